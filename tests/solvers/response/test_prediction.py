import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree
from support import oracle

import bigspatial as bs
from bigspatial.engine import simulation

KERNEL = oracle.isotropic(0.5, 1.0, 0.3)
SMALL_PARTITIONS = {"bigspatial.partition-size": 200}


def fitted(table, **settings):
    return bs.NNGP(bs.Matern(0.5, 1.0, 0.3), nugget=0.05, **settings).fit(table, "z")


def lattice(count, low=0.0, high=1.0):
    centres = low + (np.arange(count) + 0.5) * (high - low) / count
    return xr.Dataset(coords={"y": centres, "x": centres})


def cells(grid):
    return pd.DataFrame(index=grid.coords.to_index(["y", "x"])).reset_index()


@pytest.fixture(scope="module")
def gappy():
    table = oracle.sites(3000)
    table = table[np.hypot(table["x"] - 0.5, table["y"] - 0.5) > 0.25]
    return oracle.with_field(table, KERNEL, 0.05)


def test_a_result_depends_on_the_fit_and_the_target_alone(gappy):
    grid = lattice(48, -0.3, 1.3)
    whole = fitted(gappy).predict(grid)
    assert whole["z"].chunks is not None
    with dask.config.set(SMALL_PARTITIONS):
        fit = fitted(gappy)
    chunked = grid.assign(blank=(("y", "x"), np.zeros((48, 48)))).chunk(x=7, y=5)
    xr.testing.assert_allclose(fit.predict(chunked), whole, rtol=0, atol=1e-9)
    rows = np.random.default_rng(0).permutation(48 * 48)[:70]
    for name, found in fit.predict(cells(grid).iloc[rows]).data_vars.items():
        assert_allclose(found, whole[name].to_numpy().ravel()[rows], rtol=0, atol=1e-9)


def test_partitions_leave_no_seam_on_the_sphere():
    table = oracle.with_waves(oracle.sites(4000, sphere=True).query("abs(lon - 100) > 40"))
    model = bs.NNGP(bs.Matern(1.0, 1.0, 900.0, ratio=2, angle=30), nugget=0.05)
    grid = bs.grid(table, 4, bounds=(-180, -90, 180, 90))
    expected = model.fit(table, "z").predict(grid)
    chunked = grid.assign(blank=0 * (grid["lat"] + grid["lon"])).chunk(9)
    with dask.config.set({"bigspatial.partition-size": 100}):
        xr.testing.assert_allclose(model.fit(table, "z").predict(chunked), expected, atol=1e-9)


def test_a_wide_gap_is_filled_smoothly_and_close_to_exact_kriging(gappy):
    grid = lattice(50, 0.33, 0.67)
    mean, sd = oracle.Kriging(gappy, KERNEL, 0.05).predict(cells(grid))
    found = fitted(gappy).predict(grid).compute()
    nearest = KDTree(oracle.positions(gappy)).query(oracle.positions(cells(grid)), 60)[1]
    streaky = [
        oracle.Kriging(gappy.iloc[rows], KERNEL, 0.05).predict(cells(grid)[i : i + 1])[0][0]
        for i, rows in list(enumerate(nearest))[::13]
    ]
    misses = [m - mean[::13] for m in (found["z"].data.ravel()[::13], np.array(streaky))]
    assert np.linalg.norm(misses[0]) < np.linalg.norm(misses[1]) / 2
    assert_allclose(found["z_sd"].data.ravel(), sd, rtol=0.15)
    steps = [np.abs(np.diff(m.reshape(50, 50))).max() for m in (found["z"].data, mean)]
    assert steps[0] < 1.5 * steps[1]


def test_a_huge_lattice_is_planned_without_being_computed(gappy):
    fit, grid = fitted(gappy), lattice(20_000)
    lazy = fit.predict(grid)
    assert len(lazy.__dask_graph__()) < 5 * lazy["z"].data.npartitions
    corner = lazy.isel(x=slice(-3, None), y=slice(-2, None))
    assert_allclose(corner["z"], fit.predict(grid.isel(x=slice(-3, None), y=slice(-2, None)))["z"])


def test_targets_without_a_place_get_nan(gappy):
    found = fitted(gappy).predict(pd.DataFrame({"x": [0.5, np.nan], "y": [0.5, 0.5]}))
    assert found["z"].isnull().data.tolist() == [False, True]
    assert fitted(gappy).predict(oracle.sites(0)).sizes["point"] == 0


@pytest.mark.parametrize("neighbors", [30, 400])
def test_a_polygons_sd_comes_from_the_joint_covariance(neighbors):
    table = oracle.with_field(oracle.sites(400), KERNEL, 0.05)
    mean, covariance = oracle.Kriging(table, KERNEL, 0.05).joint(cells(lattice(50, 0.2, 0.6)))
    found = fitted(table, neighbors=neighbors).predict([shapely.box(0.2, 0.2, 0.6, 0.6)])
    sd = np.sqrt(covariance.mean())
    assert found["z"].item() == pytest.approx(mean.mean(), abs=0.1 * sd)
    assert found["z_sd"].item() == pytest.approx(sd, rel=0.05)
    assert sd < np.sqrt(covariance.diagonal()).mean() / 4


@pytest.mark.parametrize("count", [30, 2500])
def test_polygons_are_averaged_in_the_original_units(count):
    table = oracle.with_field(oracle.sites(count), KERNEL, 0.05)
    mean, covariance = oracle.Kriging(table, KERNEL, 0.05).joint(cells(lattice(55, 0.1, 0.9)))
    expected = np.exp(mean + covariance.diagonal() / 2)
    sd = np.sqrt(expected @ np.expm1(covariance) @ expected) / len(mean)
    fit = fitted(table.assign(z=np.exp(table["z"])), transform="log")
    found = fit.predict([shapely.box(0.1, 0.1, 0.9, 0.9)])
    assert found["z"].item() == pytest.approx(expected.mean(), abs=0.25 * sd)
    assert found["z_sd"].item() == pytest.approx(sd, rel=0.08)


@pytest.mark.parametrize("neighbors", [30, 200])
def test_draws_have_the_joint_conditional_distribution(neighbors):
    table, targets = oracle.with_field(oracle.sites(200), KERNEL, 0.05), oracle.sites(120, 1)
    targets["x"] *= 2  # Half lie outside the data, where beta's uncertainty shows.
    mean, covariance = oracle.Kriging(table, KERNEL, 0.05).joint(targets)
    draws = fitted(table, neighbors=neighbors).simulate(targets, draws=6000, seed=1)["z"]
    assert draws.dims == ("draw", "point")
    sd = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean("draw").data - mean) / sd).max() < 0.15
    assert np.abs((np.cov(draws.data.T) - covariance) / np.outer(sd, sd)).max() < 0.1


def test_draws_depend_on_the_seed_and_not_on_the_rows(gappy):
    fit, targets = fitted(gappy), oracle.sites(300, 1).iloc[[*range(300), 0]]
    draws = fit.simulate(targets, draws=40, seed=5)["z"].data
    assert_allclose(fit.simulate(targets[::-1], draws=3, seed=5)["z"][:, ::-1], draws[:3])
    assert_array_equal(draws[:, 0], draws[:, -1])
    assert np.abs(fit.simulate(targets, draws=3, seed=6)["z"] - draws[:3]).min() > 0


def test_tiles_of_draws_leave_no_seam(monkeypatch):
    monkeypatch.setattr(simulation, "_TILE", 32)
    monkeypatch.setattr(simulation, "_COARSE_STEP", 4)
    table, grid = oracle.with_field(oracle.sites(120), KERNEL, 0.05), lattice(80)
    with dask.config.set({"bigspatial.partition-size": 10}):
        fit = fitted(table)
    lazy = fit.simulate(grid, draws=400, seed=0)["z"]
    assert lazy.chunks[1:] == ((32, 32, 16),) * 2
    draws, predicted = lazy.to_numpy(), fit.predict(grid).compute()
    errors = (draws - predicted["z"].data) / predicted["z_sd"].data
    assert abs(errors.mean()) < 0.02
    assert errors.std() == pytest.approx(1, abs=0.03)
    dense = oracle.Kriging(table, KERNEL, 0.05)
    for axis, along in ((1, "x"), (2, "y")):
        lines = [dense.joint(line)[1] for _, line in cells(grid).groupby(along)]
        exact = np.mean([np.diff(np.diff(line).T).diagonal() for line in lines], axis=0)
        assert_allclose(np.diff(draws, axis=axis).var(axis=0).mean(axis=2 - axis), exact, rtol=0.04)


def test_draws_of_polygons_agree_with_their_predictions(gappy):
    fit, boxes = fitted(gappy), [shapely.box(0.4, 0.4, 0.5, 0.6), shapely.box(0.5, 0.4, 0.6, 0.6)]
    draws, found = fit.simulate(boxes, draws=1500, seed=0)["z"], fit.predict(boxes)
    assert_allclose(draws.mean("draw"), found["z"], atol=0.05)
    assert_allclose(draws.std("draw"), found["z_sd"], rtol=0.08)
    assert np.corrcoef(draws.data.T)[0, 1] > 0.3
