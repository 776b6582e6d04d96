from itertools import islice

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from bigspatial.inference.optimizers import ascend, minibatches


def test_a_pass_holds_every_term_once_and_the_seed_decides_it():
    first, again, other = (np.hstack(list(islice(minibatches(100, s), 25))) for s in (0, 0, 1))
    assert_array_equal(np.sort(first), np.arange(100))
    assert_array_equal(first, again)
    assert (first != other).any()


def test_it_finds_a_mean_within_bounds():
    centres = np.random.default_rng(0).normal([2, -3, 5], 1, size=(500, 3))
    bounds = np.full(3, -9.0), np.array([9.0, 9.0, 4.0])
    found = ascend(lambda at, some: (centres[some] - at).sum(axis=0), 500, np.zeros(3), *bounds)
    assert_allclose(found, [*centres.mean(axis=0)[:2], 4], atol=0.03)
