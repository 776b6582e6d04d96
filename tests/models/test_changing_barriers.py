"""The barrier models in time, and barriers that change."""

import dask
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import oracle
from support.time_tools import START, days, drifting, events, spacetime

import bigspatial as bs

KERNEL = bs.SpaceTime(bs.Matern(0.5, 1.0, 0.5), 4.0)
WALL, FLOE = shapely.box(0.499, -1, 0.501, 2), shapely.box(0.6, 0.6, 0.9, 0.9)
MODELS = [
    (bs.BORAGP, {}),
    (bs.VisGP, {"likelihood": "nearest"}),
    (bs.VisGP, {"likelihood": "chordal", "predictor": "maximum_precision"}),
]


@pytest.fixture(scope="module")
def table():
    table = drifting(events(150, whole_days=True, span=4))
    return table[abs(table["x"] - 0.5) > 0.002].reset_index(drop=True)


@pytest.mark.parametrize(("kind", "settings"), MODELS)
def test_a_wall_parts_two_dense_processes(table, kind, settings):
    model = kind(KERNEL, domain=bs.Domain(WALL), nugget=0.1, neighbors=999, **settings)
    east = (table["x"] > 0.5).to_numpy()
    dense = spacetime(0.5, 1.0, 0.5, 4.0)(table, table) * (east[:, None] == east)
    assert_allclose(model.fit(table, "z").covariance(), dense + 0.1 * np.eye(len(table)), atol=1e-8)


@pytest.mark.parametrize(("kind", "settings"), MODELS)
def test_a_wall_blocks_only_while_it_stands(table, kind, settings, tmp_path):
    domain = bs.Domain({"2021-03-01": [], "2021-03-04": WALL})
    model = kind(KERNEL, domain=domain, nugget=0.1, neighbors=12, trend="none", **settings)
    fit, targets = model.fit(table, "z"), [[0.47, 0.5], [0.5, 0.5]]
    raised = model.fit(table.assign(z=table["z"] + 10 * (table["x"] > 0.5)), "z")
    times = ["2021-03-02", "2021-03-03"]
    before, after = (one.predict(targets, times=times)["z"].data for one in (fit, raised))
    assert after[0, 0] > before[0, 0] + 1
    assert after[1, 0] == pytest.approx(before[1, 0], abs=1e-9)
    assert_array_equal(np.isnan(before[:, 1]), [False, True])

    fit.save(tmp_path / "fit.zarr")
    loaded = bs.load(tmp_path / "fit.zarr")
    assert_array_equal(loaded.predict(targets, times=times)["z"], before)
    assert loaded.model.fit(table, "z").log_likelihood() == pytest.approx(fit.log_likelihood())


def test_neighbours_are_the_nearest_in_sight_at_the_sites_time():
    table = drifting(events(400))
    table = table[abs(table["x"] - 0.5) > 0.002].reset_index(drop=True)
    domain = bs.Domain({"2021-03-01": [], "2021-03-07": WALL})
    model = bs.BORAGP(KERNEL, domain=domain, nugget=0.1, neighbors=5, order="given")
    with dask.config.set({"bigspatial.partition-size": 64}):
        found = model.fit(table, "z").neighbor_graph.to_dataset()["neighbors"].to_numpy()
    points, east = np.c_[oracle.positions(table), days(table) * 0.5 / 4], table["x"] > 0.5
    for site in range(30, len(table)):
        seen = np.flatnonzero((east[:site] == east[site]) | (days(table)[site] <= 3))
        nearest = seen[np.argsort(np.linalg.norm(points[seen] - points[site], axis=1))[:5]]
        assert_array_equal(found[site], nearest)


def test_every_form_of_changing_barrier_agrees():
    centres, times = np.arange(0.05, 1, 0.1), START + pd.to_timedelta([0, 3], "D")
    ice = xr.DataArray(np.zeros((2, 10, 10), bool), {"time": times, "y": centres, "x": centres})
    ice[1, 6:9, 6:9] = True
    dated = geopandas.GeoDataFrame({"day": times}, geometry=[shapely.box(5, 5, 6, 6), FLOE])
    forms = bs.Domain(ice), bs.Domain(dated, time="day"), bs.Domain({times[0]: [], times[1]: FLOE})
    for domain in forms:
        seen = [domain.visible([0.5, 0.7], [0.95, 0.7], time=time)[0] for time in times]
        assert seen == [True, False]
    with pytest.raises(bs.DataError, match="time="):
        domain.visible([0, 0], [1, 1])


def test_fill_leaves_each_days_ice_empty(table):
    ice = {"2021-03-01": [], "2021-03-04": FLOE}
    with pytest.warns(bs.DataWarning, match="Dropped|Moved"):
        found = bs.fill(table, "z", barriers=ice, resolution=0.1, model=bs.BORAGP(bs.Matern(1.5)))
    assert_array_equal(found["z"].isnull().sum(("x", "y")), [0, 0, 9, 9])
    with pytest.raises(bs.DataError, match="change with time"):
        bs.BORAGP(bs.Matern(), domain=bs.Domain(ice)).fit(table, "z")
