import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.ndimage import maximum_filter

from bigspatial.inference.local_likelihood import nearby_maxima


@pytest.mark.parametrize("reach", [0, 1, 3, 6, 40])
def test_nearby_maxima_are_scipys(reach):
    values = np.random.default_rng(0).normal(size=(3, 17, 30))
    window = 1, 2 * reach + 1, 2 * reach + 1
    assert_array_equal(nearby_maxima(values, reach), maximum_filter(values, window))
