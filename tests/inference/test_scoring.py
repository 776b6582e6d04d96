from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from bigspatial.inference.optimizers import maximize


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("misjudged", [1.0, 0.2, 5.0])
def test_finds_the_top_of_a_quadratic_within_bounds(seed, misjudged):
    rng = np.random.default_rng(seed)
    matrix, target = 10 * rng.normal(size=(9, 5)), 30 * rng.normal(size=9)

    def evaluate(point):
        miss = target - matrix @ point
        return SimpleNamespace(
            log_likelihood=-miss @ miss / 2,
            gradient=matrix.T @ miss,
            information=misjudged * matrix.T @ matrix,
        )

    found = maximize(evaluate, np.zeros(5), -np.ones(5), np.ones(5), 1e-9, 100)
    assert found.converged
    assert_allclose(found.point, lsq_linear(matrix, target, (-1, 1), "bvls").x, atol=1e-4)
