"""What the page for newcomers says of other packages is so."""

import gpboost
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pykrige.ok import OrdinaryKriging

import bigspatial as bs

SITES = bs.samples.soils().eval("z = log(zinc)")[["x", "y", "z"]] / [10, 10, 1]
DATA, TARGETS = SITES[:60], SITES[60:70]


@pytest.mark.parametrize(("ratio", "angle"), [(1, 0), (3, 30)])
def test_pykrige(ratio, angle):
    theirs = OrdinaryKriging(
        *(DATA[name] for name in "xyz"),
        variogram_model="exponential",
        variogram_parameters={"psill": 1, "range": 0.3, "nugget": 0.1},
        anisotropy_scaling=ratio,
        anisotropy_angle=angle,
    )
    mean, variance = theirs.execute("points", TARGETS["x"], TARGETS["y"])
    kernel = bs.Matern(0.5, 1, 0.3 / 3 / ratio**0.5, anisotropic=True, ratio=ratio, angle=angle)
    ours = bs.NNGP(kernel, nugget=0.1, neighbors=5000).fit(DATA, "z").predict(TARGETS, noise=True)
    assert_allclose(ours["z"], mean, atol=1e-7)
    assert_allclose(ours["z_sd"] ** 2, variance, atol=1e-7)


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5, 2.5])
def test_gpboost(nu):
    theirs = gpboost.GPModel(gp_coords=DATA[["x", "y"]], cov_function="matern", cov_fct_shape=nu)
    kernel = bs.Matern(nu, 2, 0.3 / np.sqrt(2 * nu))
    ours = bs.NNGP(kernel, nugget=0.1, neighbors=5000, trend="none").fit(DATA, "z")
    expected = theirs.neg_log_likelihood(np.array([0.1, 2, 0.3]), DATA["z"].to_numpy())
    assert -ours.log_likelihood() == pytest.approx(expected, rel=1e-7)
