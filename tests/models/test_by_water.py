"""Correlation that turns corners: routes against geometry, and maps that have no steps."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist
from support import oracle

import bigspatial as bs
from bigspatial.graphs.hub_labels import hub_labels, shortest_through

FIXED = {"kernel": bs.Matern(0.5, 1, 0.5), "nugget": 0.01, "trend": "none"}
MODELS = pytest.mark.parametrize("model", [bs.BORAGP, partial(bs.VisGP, predictor="by_water")])
TIP = np.array([0.5, 0.7])
SPIT = bs.Domain(shapely.LineString([(0.5, -9), TIP]))


def test_hub_labels_give_nearly_the_shortest_distances_and_none_between_parts():
    points = oracle.positions(oracle.sites(300))
    apart, west = cdist(points, points), points[:, 0] < 0.5
    graph = sparse.csr_array(apart * (apart < 0.12) * (west[:, None] == west))
    nodes, found = (np.arange(300)[:, None], np.zeros((300, 1))), np.empty((300, 300))
    shortest_through(hub_labels(graph), nodes, nodes, np.tile(np.arange(300), (300, 1)), found)
    exact = csgraph.dijkstra(graph)
    assert_allclose(found, exact, rtol=0.1)
    assert (found >= exact - 1e-12).all()


def test_routes_round_a_spit_are_a_little_longer_than_the_shortest():
    table = oracle.with_waves(oracle.sites(200))
    routes = bs.BORAGP(**FIXED, domain=SPIT).fit(table, "z")._field.conditioning.rule.value.routes
    points = oracle.positions(table.query("y < 0.7"))
    west, east = points[points[:, 0] < 0.5], points[points[:, 0] > 0.5]
    found = routes.lengths(west, east, np.tile(np.arange(len(east)), (len(west), 1)))
    ratios = found / (cdist(west, [TIP]) + cdist([TIP], east))
    assert ratios.min() >= 1
    assert np.median(ratios) < 1.1
    assert np.quantile(ratios, 0.99) < 1.25


@pytest.mark.parametrize("order", ["random", "maxmin", "x"])
@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_covariance_across_an_island_is_that_of_the_way_round(order, nu):
    """With straight-line covariances along bent routes, it was as if there were no island."""
    ends = np.array([[0.5, 0.15], [0.5, 0.85]])
    table = oracle.with_waves(oracle.sites(250))
    kernel, island = bs.Matern(nu, 1, 0.15 / nu**0.6), bs.Domain(shapely.LineString(ends))
    fit = bs.BORAGP(kernel, domain=island, nugget=0.05, order=order).fit(table, "z")

    points = oracle.positions(table)
    lines = shapely.linestrings(np.stack(np.broadcast_arrays(points[:, None], points), axis=2))
    is_hidden, straight = shapely.crosses(lines, shapely.LineString(ends)), cdist(points, points)
    to_ends = cdist(points, ends)
    way = np.where(is_hidden, (to_ends[:, None] + to_ends).min(axis=2), straight)
    direct, round_about = (
        np.exp(-h / kernel.range) * (1 + h / kernel.range * (nu == 1.5)) for h in (straight, way)
    )
    excess, across = fit.covariance() - round_about, direct - round_about > 0.2
    assert abs(excess[across].sum() / (direct - round_about)[across].sum()) < 0.25
    assert abs(excess[~is_hidden & (straight > 0) & (direct > 0.3)].mean()) < 0.02


@MODELS
def test_a_map_has_no_step_on_the_way_round_a_spit(model):
    table = oracle.sites(80).query("x < 0.45 or y > 0.85 or y < 0.1")
    table = table.assign(z=2.0 + np.sin(4 * table["y"]) * (table["x"] < 0.5))
    turns = np.linspace(-0.45 * np.pi, 0.4 * np.pi, 200)
    path = TIP + 0.14 * np.c_[np.cos(turns), np.sin(turns)]
    papers = {"routes": False} if model is bs.BORAGP else {"predictor": "nearest_clique"}
    new, old = (
        model(**FIXED, domain=SPIT, **how).fit(table, "z").predict(path) for how in ({}, papers)
    )
    for name in ("z", "z_sd"):
        bends = [np.abs(np.diff(found[name], 2)).max() for found in (new, old)]
        assert bends[0] < min(0.015, bends[1] / 2)


@pytest.mark.parametrize("sphere", [False, True])
def test_a_winding_creek_is_kriged_by_its_length(sphere):
    course = shapely.LineString([(0, 0), (0.3, 0), (0.3, 0.05), (0, 0.05), (0, 0.1), (0.3, 0.1)])
    along, spots = np.array([0.05, 0.6, 0.97]), np.array([0.1, 0.5, 0.62, 0.75])
    names, unit = (["lon", "lat"], 111.2) if sphere else (["x", "y"], 1.0)
    table, targets = (
        pd.DataFrame(shapely.get_coordinates(course.interpolate(at)), columns=names)
        for at in (along, spots)
    )
    domain = bs.Domain(inside=course.buffer(0.001, join_style="mitre"))
    model = bs.BORAGP(bs.Matern(0.5, 1, 0.5 * unit), domain=domain, nugget=0.01, trend="none")
    fit = model.fit(table.assign(z=[3.0, 1.0, 2.0]), "z")
    assert "no other site" not in fit.summary()
    straightened = pd.DataFrame({"x": along, "y": 0.0, "z": [3.0, 1.0, 2.0]})
    exact = oracle.Kriging(
        straightened, oracle.isotropic(0.5, 1, 0.5), 0.01, lambda t: np.empty((len(t), 0))
    ).predict(pd.DataFrame({"x": spots, "y": 0.0}))
    found = fit.predict(targets)
    assert_allclose(found["z"], exact[0], atol=0.5 * exact[1].max())
    assert_allclose(found["z_sd"], exact[1], rtol=0.1)


@MODELS
def test_no_route_or_anchor_leads_round_a_wall_that_just_parts_the_data(model):
    table = oracle.with_waves(oracle.sites(900).query("y < 0.5 or y > 0.95 or abs(x - 0.5) > 0.3"))
    wall = bs.Domain(shapely.LineString([(0.5, -0.001), (0.5, 1.001)]))
    ticks = np.linspace(0.001, 0.999, 12)
    west = xr.Dataset(coords={"y": ticks, "x": ticks / 2})
    low, high = (
        model(**FIXED, domain=wall).fit(table.assign(z=table["z"] + jump), "z").predict(west)
        for jump in (0, 10 * (table["x"] > 0.5))
    )
    xr.testing.assert_equal(low, high)


def test_routes_is_true_or_false():
    with pytest.raises(bs.DataError, match="routes must be True or False"):
        bs.BORAGP(routes="auto")
