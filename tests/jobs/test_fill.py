from functools import cache

import numpy as np
import pyproj
import pytest
import xarray as xr
from dask.dataframe import from_pandas
from numpy.testing import assert_allclose, assert_array_equal
from support import oracle

import bigspatial as bs
from bigspatial.io.read import blocks

MODEL = bs.NNGP(bs.Matern(0.5))


@pytest.fixture
def scene():
    y, x = 7e6 - 100.0 * np.arange(30), 5e5 + 100.0 * np.arange(45)
    crs = xr.Variable((), 0, pyproj.CRS(32633).to_cf())
    empty = xr.Dataset(coords={"y": y, "x": x, "crs": crs}, attrs={"title": "A scene"})
    cells = oracle.with_waves(empty.coords.to_index(["y", "x"]).to_frame(index=False))
    values = cells["z"].to_numpy().reshape(30, 45).copy()
    values[8:20, 10:25] = np.nan
    attrs = {"units": "K", "comment": "by night", "grid_mapping": "crs"}
    return empty.assign(sst=(("y", "x"), values, attrs))


def test_a_lattice_comes_back_whole_on_its_own_grid(scene):
    filled, seen = bs.fill(scene, interval=0.9), scene["sst"].notnull()
    assert filled["sst"].notnull().all()
    assert_array_equal(filled["sst_observed"], seen)
    for name in ("sst", "sst_lower", "sst_upper"):
        assert_array_equal(filled[name].where(seen), scene["sst"])
    assert_array_equal(filled["sst_sd"] > 0, ~seen)
    xr.testing.assert_equal(filled.coords.to_dataset(), scene.coords.to_dataset())
    assert filled["sst"].attrs.items() >= scene["sst"].attrs.items()
    assert pyproj.CRS.from_cf(filled[filled["sst_sd"].attrs["grid_mapping"]].attrs) == 32633
    assert filled.attrs["title"] == "A scene"
    assert "Matern" in filled.attrs["bigspatial_kernel"]


def test_noise_is_the_nugget_and_without_it_every_cell_is_smoothed(scene):
    nugget, gap = MODEL.fit(scene, "sst").params["nugget"], scene["sst"].isnull().data
    noisy, smooth = (bs.fill(scene["sst"], model=MODEL, noise=noise) for noise in (True, False))
    assert_allclose((noisy["sst_sd"] ** 2 - smooth["sst_sd"] ** 2).data[gap], nugget)
    assert (smooth["sst"] != scene["sst"]).all()
    assert (smooth["sst_sd"] > 0).all()


@pytest.mark.parametrize("block_rows", [2**20, 100, 17])
def test_any_layout_of_the_same_lattice_gives_the_same_map(scene, block_rows, monkeypatch):
    expected = bs.fill(scene, model=MODEL)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", block_rows)
    other = scene.transpose("x", "y").sortby("y").expand_dims(time=[np.datetime64("2020-01-01")])
    found = bs.fill(other.chunk(x=20, y=7), model=MODEL)
    assert found["sst"].dims == ("time", "x", "y")
    found = found.squeeze("time", drop=True).transpose("y", "x").sel(y=scene["y"])
    xr.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_cell_without_its_covariate_keeps_its_value(scene):
    height = np.sin(scene["x"] / 300) * np.cos(scene["y"] / 200)
    height[0, 0] = np.nan
    with pytest.warns(bs.DataWarning, match="height"):
        filled = bs.fill(scene.assign(height=height), "sst", model=MODEL, covariates=["height"])
    assert filled["sst"].sel(x=5e5, y=7e6) == scene["sst"][0, 0]
    assert filled["sst"].notnull().all()


def test_points_go_onto_a_grid_near_their_spacing():
    table = oracle.with_waves(oracle.sites(10_000))
    filled = bs.fill(table, model=MODEL)
    assert dict(filled.sizes) == {"y": 100, "x": 100}
    assert list(filled) == ["z", "z_sd"]
    assert dict(bs.fill(table, model=MODEL, resolution=0.25).sizes) == {"y": 4, "x": 4}


def test_targets_keep_their_own_times_in_any_kind_of_table():
    table = oracle.with_waves(oracle.sites(40)).assign(time=np.arange(40) % 3)
    how = {"model": bs.NNGP(bs.SpaceTime(bs.Matern(0.5, 1.0, 0.3), 2.0), nugget=0.1)}
    expected = bs.fill(table, "z", at=table[:6], **how)["z"]
    assert expected.sizes == {"point": 6}
    for targets in (from_pandas(table[:6], npartitions=2), [table[:2], table[2:6]]):
        assert_allclose(bs.fill(table, "z", at=targets, **how)["z"], expected)


def test_what_cannot_work_is_refused_before_the_fit(scene, monkeypatch):
    monkeypatch.setattr(bs.NNGP, "fit", None)
    continent = oracle.with_waves(oracle.sites(50, sphere=True) / 4).assign(a=range(50))
    with pytest.raises(bs.DataError, match="limit of 4,000,000,000 cells"):
        bs.fill(continent, "z", resolution="1m")
    with pytest.raises(bs.DataError, match="no values of the covariate 'a'"):
        bs.fill(continent, "z", covariates=["a"])
    with pytest.raises(bs.DataError, match="not the class NNGP itself"):
        bs.fill(scene, model=bs.NNGP)
    with pytest.raises(bs.DataError, match="probability"):
        bs.fill(scene, interval=95)
    with pytest.raises(bs.DataError, match="along 'depth'"):
        bs.fill(scene.expand_dims(depth=[0, 10]))


@cache
def heaton_scores(path):
    scene = xr.load_dataset(path)
    filled = bs.fill(scene["temp_train"])
    hidden = scene["temp_true"].where(~filled["temp_train_observed"])
    return bs.score(hidden, filled["temp_train"], filled["temp_train_sd"])


# The satellite scene's bounds are the best scores of the 2019 comparison.
@pytest.mark.parametrize(
    ("name", "rmse", "crps", "coverage"),
    [("satellite", 1.53, 0.83, (0.93, 0.975)), ("simulated", 0.86, 0.45, (0.94, 0.965))],
)
def test_the_heaton_scenes(shared_data, name, rmse, crps, coverage):
    scores = heaton_scores(shared_data / "heaton_modis_lst" / f"{name}.nc")
    assert scores["rmse"] <= rmse
    assert scores["crps"] <= crps
    assert coverage[0] <= scores["coverage"] <= coverage[1]


@pytest.mark.xfail(strict=True, reason="The gaps are warmer than their shores: see performance.md.")
def test_the_heaton_satellite_scene_meets_its_aim(shared_data):
    assert heaton_scores(shared_data / "heaton_modis_lst" / "satellite.nc")["rmse"] <= 1.42
