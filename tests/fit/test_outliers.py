import dask
import numpy as np
import pytest
import xarray as xr
from support.raster_tools import KERNEL, MODEL, raster, survey

import bigspatial as bs
from benchmarks.outliers import screening

REJECTS = pytest.mark.filterwarnings("ignore:Rejected:bigspatial.DataWarning")


def spiked(count=120):
    table = survey(count).assign(v=lambda t: t.v - t.level, w=lambda t: t.w - t.level)
    table.loc[[7, 50], "v"] += [9, -1e6]
    return table


def test_clumps_are_found_in_a_real_scene(shared_data):
    scene = xr.load_dataset(shared_data / "heaton_modis_lst" / "satellite.nc")
    scene = scene.isel(dict(zip(scene.temp_train.dims, np.s_[190:270, 340:440], strict=True)))
    figures = screening(
        scene.temp_train, scene.temp_true, model=bs.NNGP(bs.Matern(0.5), neighbors=10)
    )
    assert figures["found"] >= 0.8
    assert figures["false"] < 0.02
    assert figures["screened"] < 1.1 * figures["clean"] < figures["spoilt"]


@pytest.mark.parametrize(
    "model",
    [
        bs.NNGP(bs.Matern(0.5), neighbors=10),
        bs.NNGP(KERNEL, nugget=0.05, neighbors=10, latent=True),
        bs.FGP(1.0, basis=None, field=bs.CAR(1.0, 0.2), nugget=0.05),
    ],
    ids=["response", "latent", "fgp"],
)
def test_the_fit_is_that_of_the_rest(model, tmp_path):
    table = spiked()
    with pytest.warns(bs.DataWarning, match="Rejected 2 of the 120 values of 'v'"):
        model.fit(table, "v", outliers=4).save(tmp_path / "fit.zarr")
    fit, rest = bs.load(tmp_path / "fit.zarr"), model.fit(table.drop([7, 50]), "v")
    assert fit.rejected.row.tolist() == [7, 50]
    np.testing.assert_allclose(fit.rejected[["x", "y"]], table.loc[[7, 50], ["x", "y"]])
    assert (fit.rejected.score * [1, -1] > 4).all()
    assert "Rejected 2" in fit.summary()
    assert rest.rejected.empty
    np.testing.assert_allclose(fit.predict(table).v, rest.predict(table).v, atol=1e-7)


@REJECTS
def test_several_variables_are_screened_apart_and_flagged_on_a_new_grid():
    table, model = spiked(60), bs.GraphicalGP(KERNEL, graph={("v", "w"): -0.5}, nugget=0.05)
    filled = bs.fill(table, ["v", "w"], model=model, outliers=5, resolution=1)
    flagged = filled.v_rejected.to_series().loc[lambda flags: flags].index
    assert {*flagged} == {
        (y // 1 + 0.5, x // 1 + 0.5) for x, y in table.loc[[7, 50], ["x", "y"]].values
    }
    assert not filled.w_rejected.any()


@REJECTS
def test_a_cubes_outliers_are_flagged_and_replaced():
    cube = raster(lambda x, y: np.sin(x / 2) + y / 5, 1.0, 0, 10).expand_dims(time=[0.0, 1, 2])
    cube = cube.rename("v").transpose("y", "x", "time").copy()
    spoilt = cube.copy()
    spoilt[3:6, 4:7, 1] += 8
    model = bs.NNGP(bs.SpaceTime(KERNEL, 5.0), nugget=0.01, neighbors=10)
    filled = bs.fill(spoilt, model=model, outliers=4)
    np.testing.assert_array_equal(filled.v_rejected, spoilt != cube)
    np.testing.assert_array_equal(filled.v_observed, ~filled.v_rejected)
    np.testing.assert_allclose(filled.v, cube, atol=0.1)


@REJECTS
def test_neither_partitions_nor_the_rows_order_matter():
    table = survey(1200)
    table.loc[::40, "v"] += np.linspace(1, 3, 30)
    whole = MODEL.fit(table, "v", outliers=4).rejected.row
    with dask.config.set({"bigspatial.partition-size": 200}):
        split = MODEL.fit(table[::-1], "v", outliers=4).rejected.row
    assert 10 < len(whole) < 30
    assert sorted(1199 - split) == whole.tolist()


def test_clean_data_lose_nothing_and_bad_thresholds_are_refused():
    assert "No value of 'w' is 4 sds out" in MODEL.fit(spiked(), "w", outliers=4).summary()
    for threshold in (0.05, True, "4", np.nan):
        with pytest.raises(bs.DataError, match="outliers= is a number of sds"):
            MODEL.fit(spiked(), "w", outliers=threshold)
    with pytest.raises(bs.DataError, match="not counts"):
        bs.fill(spiked().assign(n=1, e=2.0), "n", exposure="e", outliers=4)


@REJECTS
@pytest.mark.parametrize("resolution", [None, 2])
def test_a_windows_outliers_owe_nothing_to_later_data(resolution):
    cube = raster(lambda x, y: np.sin(x / 2) + y / 5, 1.0, 0, 8).expand_dims(time=[0.0, 1, 2])
    cube = cube.rename("v").copy()
    cube[1:, 4, 4] += 1.5  # New on the second day, and borne out by the third.
    model = bs.NNGP(bs.SpaceTime(bs.Matern(0.5, 1.0, 30.0), 30.0), nugget=0.01, neighbors=10)
    asked = {"model": model, "outliers": 4, "window": (-1, 0), "resolution": resolution}
    whole, early = bs.fill(cube, **asked), bs.fill(cube[:2], **asked)
    assert early.v_rejected[1].any()
    xr.testing.assert_allclose(whole.isel(time=[0, 1]), early)
    xr.testing.assert_allclose(whole.isel(time=2), bs.fill(cube[1:], **asked).isel(time=1))
