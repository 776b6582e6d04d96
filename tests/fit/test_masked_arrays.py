import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bigspatial as bs


def regressor():
    return bs.SpatialRegressor(bs.NNGP(bs.Matern(0.5, 1.0, 0.3), nugget=0.1, neighbors=6))


def test_what_lies_under_a_mask_is_never_used():
    X = np.random.default_rng(0).uniform(size=(40, 3))
    y = X @ [1, 2, 3] + np.sin(9 * X[:, 0])
    plain = regressor().fit(X[4:], y[4:])
    X[2, 0], X[3, 2], y[0], y[1] = 7, 7, 7, np.nan
    X, y = np.ma.masked_equal(X, 7), np.ma.array(y, mask=np.arange(40) < 2)
    with pytest.warns(bs.DataWarning, match="4 of the 40 rows"):
        masked = regressor().fit(X, y)
    found = masked.predict(X)
    assert [*np.flatnonzero(np.isnan(found))] == [2, 3]
    assert_array_equal(found[4:], plain.predict(X.data[4:]))
    with pytest.warns(bs.DataWarning, match="4 of the 40 rows"):
        assert masked.score(X, y) == plain.score(X.data[4:], y.data[4:])
