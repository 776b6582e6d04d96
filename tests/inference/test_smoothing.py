import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter

from bigspatial.inference.local_likelihood import nearby_maxima, spline_weights


def test_spline_weights_are_scipys():
    knots, at = np.linspace(-4.5, 4.5, 7), np.linspace(-4.5, 4.5, 50)
    for order, weights in enumerate(spline_weights(knots, at)):
        assert_allclose(weights, CubicSpline(knots, np.eye(7))(at, order), atol=1e-12)


@pytest.mark.parametrize("reach", [0, 1, 3, 6, 40])
def test_nearby_maxima_are_scipys(reach):
    values = np.random.default_rng(0).normal(size=(3, 17, 30))
    window = 1, 2 * reach + 1, 2 * reach + 1
    assert_array_equal(nearby_maxima(values, reach), maximum_filter(values, window))
