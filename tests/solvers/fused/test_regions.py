"""Cells that are visited in blocks, dissected in regions and factored into a scratch."""

import asyncio
import gc
import tracemalloc
import warnings
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import shapely
from distributed import Client, Worker
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree
from support import fused_oracle as dense

import bigspatial as bs
from benchmarks.faults import watching
from bigspatial.engine import scratch
from bigspatial.engine.fused import elimination
from bigspatial.engine.sizing import Capacity
from bigspatial.geometry.coordinates import to_cartesian
from bigspatial.geometry.visibility import visible
from bigspatial.solvers.fused import cells, estimation, memory, optimizers
from bigspatial.solvers.fused.hexagons import Geodesic, Honeycomb

COLUMNS, ROWS = 26, 21
CELLS = dense.lattice(COLUMNS, ROWS)
CENTRES = dense.centres_of(CELLS)
DATA = dense.scattered(300, COLUMNS, ROWS)
BASIS = bs.Bisquare(40, levels=2, radius=1.5, variance=(0.8, 0.3), range=(9.0, 4.0))
FIXED = {"basis": BASIS, "field": bs.CAR(0.4, 0.15), "nugget": 0.1}
# Two seas and a pond. One row joins the western sea's two arms, far from their first cells.
WALLS = shapely.union_all(
    [
        shapely.box(12.2, -9, 13.8, 30),
        shapely.box(4.2, -9, 5.1, 19.8),
        shapely.box(17.9, 7.9, 20.1, 10.1).boundary,
    ]
)


@contextmanager
def in_pieces(region=80, block=97):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "_REGION_CELLS", region)
        patch.setattr(cells, "BLOCK_CELLS", block)
        yield


def subdomains(fit):
    return sum(not inputs for inputs in fit._field._patches.children)


@pytest.mark.parametrize(
    ("field", "region"),
    [(bs.CAR(0.4, 0.24), 80), (bs.SAR(0.1, 0.22), 300), (bs.Spline(0.4, 0.24, (3.0, 8.0)), 60)],
    ids=["car", "sar", "spline with empty regions"],
)
def test_regions_in_a_scratch_equal_dense_kriging(field, region, tmp_path):
    mask = (CELLS.x != 20.5) & (np.hypot(CELLS.x - 8, CELLS.y - 8) > 3)  # Two bodies.
    is_kept = mask.transpose("y", "x").values.ravel()
    kept, on_cells = CENTRES[is_kept], dense.nearest(DATA[["x", "y"]], CENTRES)[:, is_kept]
    data = DATA[on_cells.any(axis=1)]
    data = data.assign(width=np.where(data.index % 10, 0, 4.5))
    corners = [data[["x", "y"]].values + sign * data[["width"]].values / 2 for sign in (-1, 1)]
    shapes, boxes = (
        shapely.box(*np.hstack(corners).T),
        shapely.box(*(kept - 0.5).T, *(kept + 0.5).T),
    )
    areas = shapely.area(shapely.intersection(shapes[:, None], boxes))
    areas[data.width == 0] = on_cells[data.index][data.width == 0]

    model = bs.FGP(mask, **FIXED | {"field": field}, subdomains=11)
    spilling = {"bigspatial.spill": True, "bigspatial.scratch": str(tmp_path)}
    with in_pieces(region), dask.config.set(spilling), pytest.warns(match="were clipped"):
        fit = model.fit(data, "z", footprint="width")

    prior = dense.cell_covariance(fit, kept, dense.neighbors_of(kept), dense.order_of(field))
    truth = dense.krige_cells(prior, areas / areas.sum(axis=1, keepdims=True), 0.1, data.z)
    found = fit.predict(kept)
    assert_allclose(fit.log_likelihood(), truth.log_likelihood, atol=1e-8, rtol=0)
    assert_allclose([found.z, found.z_sd], [truth.mean, truth.sd], atol=1e-9, rtol=0)
    whole = fit.predict([shapely.box(0, 0, COLUMNS, ROWS)])
    assert_allclose(whole.z_sd**2, truth.joint.mean())
    assert list(tmp_path.glob("*/patches-*/0"))
    assert list(tmp_path.glob("*/passing-*/0"))
    del fit, found, whole
    gc.collect()
    assert not list(tmp_path.iterdir())


def on_the_globe(table):
    places = {"lon": 360 / COLUMNS * table.x - 180, "lat": 180 / ROWS * table.y - 90}
    return table.assign(**places).drop(columns=["x", "y"])


DRY = DATA[shapely.distance(WALLS, shapely.points(DATA.x, DATA.y)) > 0.01]
SHUFFLED = np.random.default_rng(0).permutation(CENTRES)


@pytest.mark.parametrize(
    ("settings", "data"),
    [
        ({"cells": "12deg", "field": bs.SAR(0.1, 0.2)}, on_the_globe(DATA)),
        ({"cells": "1000km", "tiling": "hexagon"}, on_the_globe(DATA)),
        ({"cells": 1.5, "tiling": "hexagon", "field": bs.CAR(1, 0.05, neighborhood=2)}, DATA),
        ({"cells": list(shapely.box(*(SHUFFLED - 0.5).T, *(SHUFFLED + 0.5).T))}, DATA),
        ({"cells": CELLS, "field": None}, DATA),
        ({"cells": CELLS, "domain": bs.Domain(WALLS), "field": bs.Spline(1, 0.2, (2,))}, DRY),
    ],
    ids=["ring", "globe", "wide hexagons", "polygons", "no field", "barriers"],
)
def test_blocks_and_regions_change_nothing(settings, data, tmp_path):
    basis = bs.Bisquare(40, levels=2, variance=0.3, range=9.0 if "x" in data else "5000km")
    model = bs.FGP(**FIXED | {"basis": basis} | settings)

    def results(fit):
        found, basis = fit.predict(data), fit._field._problem.basis
        return np.r_[fit.log_likelihood(), found.z, found.z_sd, basis.centres.ravel()]

    whole = model.fit(data, "z")
    with in_pieces(160):
        fit = model.fit(data, "z")
        fit.save(tmp_path / "fit")
        assert_array_equal(results(bs.load(tmp_path / "fit")), results(fit))
    assert subdomains(whole) == 1 < subdomains(fit)
    assert_allclose(results(fit), results(whole), rtol=1e-9, atol=1e-9)
    assert fit._field._problem.digest == whole._field._problem.digest


def test_estimates_and_the_choice_of_field_are_those_of_one_region(monkeypatch):
    monkeypatch.setattr(estimation, "_CELLS", 300)
    sites = np.random.default_rng(0).normal(CENTRES, 0.01)  # So that no two are equally near.
    polygons = shapely.voronoi_polygons(shapely.multipoints(sites)).geoms
    model = bs.FGP([*shapely.clip_by_rect(polygons, 0, 0, COLUMNS, ROWS)], basis=BASIS, nugget=0.3)
    whole = model.fit(DATA, "z")
    with in_pieces(600):
        fit = model.fit(DATA, "z")
    assert_allclose(fit.history, whole.history, rtol=1e-8)


def test_a_seed_gives_one_field_whatever_the_subdomains_of_the_regions():
    with in_pieces(150):
        fits = [bs.FGP(CELLS, **FIXED, subdomains=n).fit(DATA, "z") for n in (1, 13)]
    assert [*map(subdomains, fits)] == [4, 13]
    assert_allclose(*(fit.simulate(CELLS, draws=2, seed=1).z for fit in fits))


def test_the_limits_of_gamma_are_those_of_the_dense_spectrum():
    with in_pieces(400):
        field = bs.FGP(1.2, tiling="hexagon", **FIXED | {"basis": None}).fit(DATA, "z")._field
    centres = field._cells.ask(lambda index: index.centres(np.arange(len(index))))
    ends = np.linalg.eigvalsh(dense.neighbors_of(centres, 1.21))[[0, -1]]
    assert_allclose([field._system.gamma_limit(sign) for sign in (-1, 1)], 1 / ends, rtol=1e-11)


def test_a_hidden_site_takes_the_nearest_of_six_cells_that_it_sees():
    rng = np.random.default_rng(0)
    islets = shapely.buffer(shapely.points(rng.uniform(0, [11, 21], (80, 2))), 0.3, quad_segs=2)
    inlet = shapely.box(15, -9, 40, 30) - shapely.box(0, 10.52, 99, 11.48)
    domain = bs.Domain(shapely.union_all([*islets, inlet]))
    with in_pieces(1000), pytest.warns(bs.DataWarning):
        field = bs.FGP(CELLS, domain=domain, **FIXED).fit(DATA, "z")._field
    index = field._cells.ask(lambda index: index)
    sites = rng.uniform(size=(4000, 2)) * [COLUMNS, ROWS]
    sites, centres = sites[index.is_open(sites)], index.centres(np.arange(len(index)))
    expected = np.full(len(sites), -1)
    for candidates in KDTree(centres).query(sites, 6)[1].T[::-1]:
        seen = visible(index.barriers, sites, centres[candidates])
        expected[seen] = candidates[seen]
    assert (np.linalg.norm(centres[expected] - sites, axis=1)[expected >= 0] > 7).any()
    assert_array_equal(index.locate(sites), expected)


MIDDLE, BOX = to_cartesian(170.0, 60.0), np.array([[-4000.0, -3000], [5000, 4000]])


@pytest.mark.parametrize(
    "tiling",
    [*(Geodesic(None, cuts) for cuts in (1, 2, 3, 40)), Honeycomb(None, MIDDLE, BOX, 300.0)],
)
def test_hexagons_find_the_nearest_centre_and_touch_the_nearest_others(tiling):
    sites = np.random.default_rng(0).normal(size=(3000, 3))
    centres = tiling.centres(every := np.arange(len(tiling)))
    sites = np.vstack([6371 * sites / np.linalg.norm(sites, axis=1, keepdims=True), centres])
    distances, nearest = (tree := KDTree(centres)).query(sites)
    expected = np.where(distances < 0.7 * tiling._spacing, nearest, -1)
    assert_array_equal(tiling.locate(sites), expected)
    links = np.column_stack(tiling.touching(every))
    assert {*map(tuple, links)} == {*map(tuple, links[:, ::-1])}
    assert {*map(tuple, links[links[:, 0] < links[:, 1]])} == tree.query_pairs(
        1.35 * tiling._spacing
    )


def test_memory_grows_by_little_for_each_further_cell():
    def peak(side):
        model = bs.FGP(dense.lattice(side, side), basis=None, field=bs.CAR(1, 0.2), nugget=1)
        tracemalloc.start()
        model.fit(DATA, "z").predict(DATA)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    with in_pieces(8000, 8000), dask.config.set({"bigspatial.spill": True}, scheduler="sync"):
        _, small, large = map(peak, (30, 170, 340))
    assert (large - small) / (340**2 - 170**2) < 100  # In one task, ordering alone takes 800.


def test_a_global_grid_of_4_km_is_within_reach_of_workers_of_8_gib(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: Capacity(2, 2, 16 * 2**30))
    monkeypatch.setattr(memory, "_scratch_room", lambda: 200e9)
    demand = memory.Demand(8640 * 4320, levels=3, span=1, has_barriers=True)
    assert demand.of_worker(guess_front=True) < 0.6 * 8 * 2**30
    memory.check_memory(demand, "4km")
    monkeypatch.setattr(memory, "_scratch_room", lambda: 50e9)
    with pytest.raises(bs.DataError, match=r"for its factors.* Cells of 7.\dkm .*\.scratch"):
        memory.check_memory(demand, "4km")


def test_a_separator_too_long_for_a_worker_is_refused_before_it_is_factored(monkeypatch):
    monkeypatch.setattr(elimination, "eliminate", None)
    model = bs.FGP(dense.lattice(60, 60), basis=None, field=bs.Spline(1, 0.2, (1, 1)), nugget=1)
    with (
        in_pieces(900, 900),
        dask.config.set({"bigspatial.memory-limit": "1.5MB"}),
        pytest.raises(bs.DataError, match=r"on a worker at once.*stiffness=\(\)"),
    ):
        model.fit(DATA, "z")


def test_workers_that_share_no_scratch_are_told_so(monkeypatch):
    monkeypatch.setattr(memory, "spare_folder", lambda _: None)
    with (
        in_pieces(300),
        dask.config.set({"bigspatial.memory-limit": "500kB", "bigspatial.spill": True}),
        pytest.warns(UserWarning, match="share no folder"),
    ):
        fit = bs.FGP(CELLS, **FIXED).fit(DATA, "z")
    assert_allclose(fit.log_likelihood(), bs.FGP(CELLS, **FIXED).fit(DATA, "z").log_likelihood())


@pytest.mark.parametrize("spill", [True, False])
def test_lost_workers_and_a_lost_cluster_change_nothing(spill):
    model = bs.FGP(CELLS, **FIXED | {"field": bs.Spline(0.4, 0.2, ())}, domain=bs.Domain(WALLS))
    local = {"threads_per_worker": 1, "processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    settings = {"bigspatial.spill": spill, "distributed.worker.profile.enabled": False}
    data, joining = DRY.assign(width=np.where(DRY.index % 20, 0, 1.5)), []

    def results(fit):
        found, draws = fit.predict(data), fit.simulate(data, seed=0)
        return np.r_[fit.log_likelihood(), found.z, found.z_sd, draws.z.values.ravel()]

    async def replace(address):
        """Its results go with it, and an empty one joins."""
        await scheduler.remove_worker(address, stimulus_id="lost")
        return await Worker(scheduler.address, host="127.0.0.1", nthreads=1, memory_limit=0)

    def lose(address):
        joining.append(asyncio.ensure_future(replace(address)))

    with in_pieces(300, 300), dask.config.set(settings), warnings.catch_warnings(action="ignore"):
        with Client(n_workers=2, memory_limit=0, dashboard_address=None, **local) as client:
            scheduler = client.cluster.scheduler
            with watching(client) as whole:
                calm = results(model.fit(data, "z", footprint="width"))
            moments = np.linspace(0.05, 0.95, 10) * whole.done.total()
            with watching(client, moments.astype(int).tolist(), lose):
                fit = model.fit(data, "z", footprint="width")
                assert_allclose(results(fit), calm, atol=1e-9, rtol=0)
            for joined in joining:
                client.sync(asyncio.wait_for, joined, 30)
                client.sync(joined.result().close)
        assert_allclose(results(fit), calm, atol=1e-9, rtol=0)


def test_the_scratch_holds_the_factors_of_one_iteration_at_a_time(tmp_path, monkeypatch):
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "memory_limit": 0}
    settings = {"bigspatial.spill": True, "distributed.worker.profile.enabled": False}
    stages, keep = [], scratch.Scratch.keep

    def counting(self, *calls):
        stages.append(len(list(tmp_path.glob("*/passing-*"))))
        return keep(self, *calls)

    monkeypatch.setattr(scratch.Scratch, "keep", counting)
    monkeypatch.setattr(optimizers, "_TOLERANCE", 0.5)
    with (
        dask.config.set(settings | {"bigspatial.scratch": str(tmp_path)}),
        Client(n_workers=1, dashboard_address=None, **local),
    ):
        bs.FGP(CELLS, basis=None, field=bs.CAR(gamma=0.2), nugget=0.1).fit(DATA, "z")
    assert len(stages) > 2
    assert not any(stages)
