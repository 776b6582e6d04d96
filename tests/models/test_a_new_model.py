"""A model that the source has never seen gets all that is shared."""

import numpy as np
import pytest
import shapely
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from promises.stores import survey
from support import toy_model
from support.toy_model import Cauchy

import bigspatial as bs

TABLE = survey(60)[["x", "y", "z", "mass"]]
AXIS = np.linspace(-1, 2, 4)
SLOPE = xr.DataArray(np.add.outer(AXIS, 2 * AXIS), {"y": AXIS, "x": AXIS})


@pytest.fixture(scope="module")
def fit():
    return Cauchy().fit(TABLE, "z", covariates={"slope": SLOPE})


def test_it_is_short():
    with open(toy_model.__file__) as source:
        assert len(source.readlines()) < 200


def test_fill_keeps_a_lattices_cells_and_masks_others():
    axis = np.linspace(0, 1, 12)
    whole = xr.DataArray(np.exp(np.sin(3 * axis) + axis[:, None]), {"y": axis, "x": axis}, name="v")
    gappy = whole.where(abs(whole.x - 0.5) > 0.1)
    gappy[2, 2] = -8888
    with pytest.warns(bs.DataWarning, match="as gross errors"):
        filled = bs.fill(
            gappy, model=Cauchy(1e-4), transform="log", mask=shapely.box(0.8, -1, 2, 2)
        )
    assert filled.v.where(filled.x > 0.8).isnull().all()
    assert_allclose(filled.v[:, :9], whole[:, :9], rtol=0.02)
    assert (filled.v_sd[:, :9] > 0).equals(~filled.v_observed[:, :9].rename("v_sd"))


def test_rasters_and_backgrounds_reach_the_targets(fit):
    table = TABLE.assign(slope=TABLE.y + 2 * TABLE.x)
    by_column = Cauchy().fit(table, "z", covariates=["slope"])
    assert_allclose(fit.predict(TABLE).z, by_column.predict(table).z, atol=1e-6)
    shifted = Cauchy().fit(table.assign(z=table.z + table.slope), "z", background=SLOPE)
    assert_allclose(
        shifted.predict(TABLE).z_anomaly, Cauchy().fit(TABLE, "z").predict(TABLE).z, atol=1e-6
    )


def test_it_is_saved_and_drawn_from(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    again, at = bs.load(tmp_path / "fit.zarr"), TABLE[:4][["x", "y"]]
    assert again.summary() == fit.summary()
    xr.testing.assert_allclose(again.predict(at), fit.predict(at))
    assert_allclose(
        again.simulate(at, draws=2000, seed=0).z.std("draw"), fit.predict(at).z_sd, rtol=0.1
    )


def test_it_is_validated_plotted_and_reported(fit, tmp_path):
    one_by_one = bs.cross_validate(fit, folds="loo").predictions
    assert_allclose(one_by_one.z, bs.cross_validate(fit, folds=60).predictions.z, atol=1e-6)
    for plot in (fit.plot.correlation, fit.plot.neighbors):
        assert plot((0.3, 0.3), Figure().add_subplot()).has_data()
    assert "Cauchy() fitted to z" in fit.report(tmp_path / "report.html").read_text()


def test_what_it_lacks_is_refused_by_name(fit):
    with pytest.raises(bs.DataError, match="Cauchy takes no sensor="):
        Cauchy().fit(survey(30), "z", sensor="ship")
    with pytest.raises(bs.DataError, match="Cauchy has no sampler"):
        Cauchy().sample(TABLE, "z")
    with pytest.raises(bs.DataError, match="Cauchy has no graph"):
        _ = fit.graph
