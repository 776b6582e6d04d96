"""The accessor, the regressor and progress."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import oracle

import bigspatial as bs
from bigspatial import progress
from bigspatial.samples.scenes import cloudy_scene

MODEL = bs.NNGP(bs.Matern(0.5, 1.0, 0.3), nugget=0.05, neighbors=99)


@pytest.mark.parametrize("code", ["import bigspatial, xarray", "import xarray, bigspatial"])
def test_the_accessor_is_there_in_either_order(code):
    check = "; xarray.DataArray().bigspatial.fill; xarray.Dataset().bigspatial.fit"
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code + check], check=True)


def test_importing_adds_no_hook_and_loads_no_heavy_library():
    code = """
import sys, xarray
finders = [*sys.meta_path]
import bigspatial
assert sys.meta_path == finders
assert not {"dask", "numba", "scipy"} & {*sys.modules}
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_accessor_gives_what_the_functions_do():
    scene, model = cloudy_scene(20), bs.NNGP(bs.Matern(1.5, 4, 200), nugget=0.01, neighbors=5)
    filled = bs.fill(scene["sst"], model=model)
    xr.testing.assert_equal(scene["sst"].bigspatial.fill(model=model), filled)
    fit = scene.bigspatial.fit("sst", model=model)
    found = scene["sst"].bigspatial.cross_validate(model=model, folds="loo")
    assert_allclose(found.scores, bs.cross_validate(fit, folds="loo").scores)


def test_the_accessor_takes_the_model_that_fill_would(survey):
    data = survey(25).to_xarray().set_coords(["x", "y"])
    assert data.bigspatial.fit(["z", "w"]).graph == [("z", "w")]
    assert data.bigspatial.fit("successes", trials="trials").model.family == "binomial"


@parametrize_with_checks([bs.SpatialRegressor(bs.NNGP(bs.Matern(0.5), neighbors=5))])
@pytest.mark.filterwarnings(
    "ignore::bigspatial.DataWarning", "ignore::bigspatial.ConvergenceWarning"
)
def test_the_regressor_passes_the_estimator_checks(estimator, check):
    check(estimator)


def test_the_regressor_is_universal_kriging(survey):
    table, targets = survey(50), survey(8, seed=1)
    columns = ["depth", "twice", "y", "x", "one"]
    features = [t.assign(twice=2 * t.depth, one=1.0)[columns] for t in (table, targets)]
    regressor = bs.SpatialRegressor(MODEL, coords=("x", "y")).fit(features[0], table.z)
    mean, sd = oracle.Kriging(
        table, oracle.isotropic(0.5, 1.0, 0.3), 0.05, lambda t: np.c_[np.ones(len(t)), t.depth]
    ).predict(targets)
    found = regressor.predict(features[1], return_std=True)
    assert_allclose(found, [mean, np.hypot(sd, 0.05**0.5)], atol=1e-7)
    assert [*regressor.ignored_features_] == [1, 4]
    with pytest.raises(bs.DataError, match="two of the columns"):
        bs.SpatialRegressor(coords=("lon", "lat")).fit(features[0], table.z)


def test_a_log_gets_plain_lines_only_while_they_are_asked_for(survey, capsys):
    fit = MODEL.fit(survey(30), "z")
    with bs.show_progress():
        bs.cross_validate(fit, folds=2)
        with pytest.raises(KeyError), progress.stage("Doomed\x1b"):
            raise KeyError
    bs.cross_validate(fit, folds=2)
    started, ended, doomed = capsys.readouterr().err.splitlines()
    assert (started, doomed) == ("Validating folds ...", "Doomed\\x1b ...")
    assert ended.startswith("Validating folds: done in")
    assert ended.endswith("(2/2)")
    with pytest.raises(bs.DataError, match="running notebook"):
        bs.show_progress("notebook")
