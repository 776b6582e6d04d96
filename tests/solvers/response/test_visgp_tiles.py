"""visGP's chordal form in tiles, against shapely's sight and dense algebra."""

import asyncio
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client, Worker
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from support import oracle

import bigspatial as bs
from benchmarks.faults import watching
from bigspatial.engine import tiles
from bigspatial.graphs.elimination import Remainder, eliminate
from bigspatial.solvers.response import cliques

WALLS = shapely.MultiLineString([[(0.3, -9), (0.3, 0.7)], [(0.8, -9), (0.8, 9)]])
LAND = shapely.union(WALLS, shapely.box(0.5, 0.4, 0.6, 0.6))
KERNEL = oracle.isotropic(0.5, 1, 0.3)
REACH = 0.11
QUIET = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setitem(cliques.MOST_SITES, "chordal", 50)
    monkeypatch.setattr(tiles, "_TILE_SITES", 100)


def water(count, land=LAND):
    table = oracle.sites(count)
    table = table[~shapely.intersects_xy(land, table["x"], table["y"])]
    return oracle.with_field(table.reset_index(drop=True), KERNEL, 0.1)


def fitted(table, land=LAND, error=None, neighbor_graph=None, **settings):
    given = {"kernel": bs.Matern(0.5, 1, 0.3), "nugget": 0.1, "max_distance": REACH} | settings
    model = bs.VisGP(**given, domain=bs.Domain(land), likelihood="chordal")
    return model.fit(table, "z", error=error, neighbor_graph=neighbor_graph)


def in_sight(table, land=LAND):
    points = oracle.positions(table)
    pairs = np.stack(np.broadcast_arrays(points[:, None], points[None]), axis=2)
    shapely.prepare(land)
    return ~shapely.intersects(land, shapely.linestrings(pairs))


def is_chordal(joined):
    """Then there is always a site whose neighbours are all joined, and it can be taken away."""
    joined, left = joined.copy(), set(range(len(joined)))
    while left:
        before = len(left)
        for site in sorted(left):
            if joined[np.ix_(joined[site], joined[site])].all():
                joined[site] = joined[:, site] = False
                left.remove(site)
        if len(left) == before:
            return False
    return True


def test_it_is_covariance_selection_on_a_chordal_graph_that_holds_every_edge():
    table = water(500)
    count, rng = len(table), np.random.default_rng(0)
    table = pd.concat([table, table[:9].assign(z=rng.normal(size=9))], ignore_index=True)
    table["e"] = rng.uniform(0.1, 0.5, len(table))
    fit, points = fitted(table, error="e"), oracle.positions(table)
    found, edges = fit.covariance(), in_sight(table) & (cdist(points, points) <= REACH)
    parent = KERNEL(table, table) + np.diag(0.1 + table["e"] ** 2)
    kept = np.abs(found - parent) < 1e-9
    assert kept[edges].all()
    assert_allclose(np.linalg.inv(found)[~kept], 0, atol=1e-9)
    assert is_chordal(kept[:count, :count])
    assert not is_chordal(edges[:count, :count])
    residuals = table["z"] - fit.params["beta"].item()
    assert fit.log_likelihood() == pytest.approx(multivariate_normal(cov=found).logpdf(residuals))
    basins = connected_components(edges)[1]
    assert basins.max() > 0
    assert_array_equal(found != 0, basins[:, None] == basins)
    first, fill = (np.triu(pairs[:count, :count], 1).sum() for pairs in (edges, kept & ~edges))
    assert f"has {first:,} edges; completion added a fill of {fill:,} " in fit.summary()


def test_on_the_sphere_it_keeps_every_edge_too():
    table = oracle.with_waves(oracle.sites(400, sphere=True))
    wall = shapely.LineString([(10, -30), (10, 30)])
    fit = fitted(table, wall, kernel=bs.Matern(0.5, 1, 3000), max_distance="2500km")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(cliques.MOST_SITES, "chordal", 400)
        whole = fitted(table, wall, kernel=bs.Matern(0.5, 1, 3000), max_distance="2500km")
        edges = listed_in(whole.neighbor_graph, len(table))
        assert_allclose(fit.covariance()[edges], whole.covariance()[edges], atol=1e-12)
    assert_array_equal(listed_in(fit.neighbor_graph, len(table)), edges)


def listed_in(graph, count):
    listed, found = graph.to_dataset()["neighbors"], np.eye(count, dtype=bool)
    for site, row in zip(listed["site"].data, listed.data, strict=True):
        found[site, row[row >= 0]] = True
    return found | found.T


def test_looking_at_the_barriers_spares_a_winding_channel_most_fill_through_them():
    ends = [(-1, 0.95), (0.05, 2)]
    walls = shapely.MultiLineString([[(k / 20, y) for y in ends[k % 2]] for k in range(1, 20)])
    points = oracle.positions(oracle.sites(4000))
    pairs = KDTree(points).query_pairs(0.045, output_type="ndarray")
    shapely.prepare(walls)

    def are_hidden(pairs):
        return shapely.intersects(walls, shapely.linestrings(points[pairs]))

    def fill_through(known):
        barriers = fitted(water(20), known, max_distance=9)._field.conditioning.sight.barriers
        first, rest = eliminate(graph, points, barriers, 999, np.ones(len(points), dtype=bool))
        # The vertices that have gone are now cliques of one, with no pairs.
        found = [*first, *eliminate(rest, points, barriers, 999)[0]]
        pairs = [(m[i], m[j]) for m, s in found for i in range(s, len(m)) for j in range(i)]
        return are_hidden(np.array(pairs)).sum()

    graph = Remainder(pairs[~are_hidden(pairs)].T, [])
    with warnings.catch_warnings(action="ignore"):  # Twenty sites hardly see one another.
        assert fill_through(walls) < fill_through(shapely.box(5, 5, 6, 6)) / 4


def test_the_fit_is_at_the_maximum_of_the_dense_likelihood():
    table = water(400)
    fit = fitted(table, kernel=bs.Matern(0.5), nugget=None)
    best = {name: fit.params[name] for name in ("variance", "range", "nugget")}

    def dense(variance, range, nugget):
        other = fitted(table, kernel=bs.Matern(0.5, variance, range), nugget=nugget)
        residuals = table["z"] - other.params["beta"].item()
        return multivariate_normal(cov=other.covariance()).logpdf(residuals)

    assert dense(**best) == pytest.approx(fit.log_likelihood())
    for name, value in best.items():
        for factor in (0.85, 1.15):
            assert dense(**best | {name: value * factor}) < fit.log_likelihood()
    stochastic = fitted(table, kernel=bs.Matern(0.5), nugget=None, optimizer="sgd")
    assert stochastic.log_likelihood() == pytest.approx(fit.log_likelihood(), abs=1e-2)


@pytest.mark.filterwarnings("ignore:.*no other site:bigspatial.DataWarning")
def test_each_fold_is_predicted_by_the_tiles_of_what_remains():
    table = water(400)
    found = bs.cross_validate(fitted(table), folds=2).predictions
    for fold in (0, 1):
        hidden = found["fold"].to_numpy() == fold
        expected = fitted(table[~hidden]).predict(table.loc[hidden, ["x", "y"]], noise=True)
        for name in ("z", "z_sd"):
            assert_allclose(found[name][hidden], expected[name], rtol=1e-7)


def test_a_saved_fit_and_a_saved_graph_give_the_same(tmp_path):
    table, targets = water(400), oracle.sites(10, 1)
    fit = fitted(table)
    fit.save(tmp_path / "fit.zarr")
    fit.neighbor_graph.save(tmp_path / "graph.zarr")
    again = fitted(table[::-1], neighbor_graph=tmp_path / "graph.zarr")
    for other in (bs.load(tmp_path / "fit.zarr"), again):
        assert other.log_likelihood() == pytest.approx(fit.log_likelihood(), rel=1e-12)
        xr.testing.assert_allclose(other.predict(targets), fit.predict(targets))
    site = table.iloc[0, :2]
    xr.testing.assert_allclose(again.correlation(site, targets), fit.correlation(site, targets))


@pytest.mark.parametrize("spill", [False, True])
def test_rows_partitions_and_lost_workers_change_nothing(spill):
    table, joined = water(500), []
    expected = fitted(table)
    local = {"threads_per_worker": 1, "processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    with (
        dask.config.set({"bigspatial.partition-size": 70, "bigspatial.spill": spill}),
        Client(n_workers=2, memory_limit=0, **QUIET, **local) as client,
    ):
        scheduler = client.cluster.scheduler

        async def replace(address):
            await scheduler.remove_worker(address, stimulus_id="lost")
            new = Worker(scheduler.address, host="127.0.0.1", nthreads=1, memory_limit=0)
            joined.append(await new)

        with watching(client) as calm:
            fitted(table[::-1])
        moments = (calm.done.total() * np.array([0.5, 0.7, 0.9, 1.1])).astype(int).tolist()
        with watching(client, moments, lambda address: asyncio.ensure_future(replace(address))):
            fit = fitted(table[::-1])
            found = fit.log_likelihood(range=0.2), fit.covariance()[::-1, ::-1]
        assert fit.summary() == expected.summary()
        for worker in joined:
            client.sync(worker.close)
    assert calm.done["tile_cliques"] == 5
    assert found[0] == pytest.approx(expected.log_likelihood(range=0.2), rel=1e-12)
    assert_allclose(found[1], expected.covariance(), atol=1e-12)


@pytest.mark.filterwarnings("ignore::bigspatial.DataWarning")
@pytest.mark.parametrize("reach", [1e-6, 5.0])
def test_a_reach_that_holds_no_site_or_all(reach):
    table, far = oracle.with_waves(oracle.sites(250)), shapely.box(5, 5, 6, 6)
    points = oracle.positions(table)
    expected = KERNEL(table, table) * (cdist(points, points) <= reach) + 0.1 * np.eye(250)
    assert_allclose(fitted(table, far, max_distance=reach).covariance(), expected, atol=1e-9)


def test_a_small_graph_with_too_much_fill_for_one_task_is_one_tile(monkeypatch):
    monkeypatch.setitem(cliques.MOST_SITES, "chordal", 1000)
    monkeypatch.setattr(cliques, "MOST_WORK", 0)
    table = water(300)
    points, found = oracle.positions(table), fitted(table).covariance()
    edges = in_sight(table) & (cdist(points, points) <= REACH)
    assert_allclose(found[edges], (KERNEL(table, table) + 0.1 * np.eye(len(table)))[edges])


def test_too_many_pairs_or_too_large_a_clique_is_refused(monkeypatch):
    table = water(500)
    monkeypatch.setattr(cliques, "LARGEST_CLIQUE", 25)
    with pytest.raises(bs.DataError, match=r"25 sites in a clique.*smaller max_distance"):
        fitted(table)
    monkeypatch.delattr(tiles, "_in_sight")
    monkeypatch.setattr(cliques, "MOST_EDGES", 3000)
    with pytest.raises(bs.DataError, match=r"3,000 pairs within max_distance in a tile, but"):
        fitted(table, max_distance=2)
    monkeypatch.setattr(cliques, "EDGES_A_SITE", 10)
    with pytest.raises(bs.DataError, match=r"pairs within max_distance, but.*\"nearest\""):
        fitted(table, max_distance=2)
