"""BORA-GP's and visGP's neighbours and predictors, against brute force with shapely."""

import itertools

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from support import oracle

import bigspatial as bs

KERNEL, FIXED = oracle.isotropic(0.5, 1.0, 0.3), {"kernel": bs.Matern(0.5, 1, 0.3), "nugget": 0.1}
_ENDS = np.random.default_rng(0).uniform(size=(45, 1, 2)) + np.random.default_rng(1).normal(
    0, 0.12, (45, 2, 2)
)
WALLS = shapely.multilinestrings(shapely.linestrings(_ENDS))
MAZE = bs.Domain(WALLS)

pytestmark = pytest.mark.filterwarnings("ignore:.*no other site")


def sight(a, b):
    lines = shapely.linestrings(np.stack(np.broadcast_arrays(a[:, None], b[None]), axis=2))
    shapely.prepare(WALLS)
    return ~shapely.intersects(WALLS, lines)


@pytest.fixture(scope="module")
def maze():
    table = oracle.with_field(oracle.sites(600), KERNEL, 0.1)
    points = oracle.positions(table)
    return table, cdist(points, points), sight(points, points)


def lists(model, table):
    with dask.config.set({"bigspatial.partition-size": 60}):
        graph = model.fit(table, "z").neighbor_graph.to_dataset()
    return [[j for j in row if j >= 0] for row in graph["neighbors"].sortby("site").data.tolist()]


def visible_earlier(i, distances, sees, count, radius):
    earlier = np.argsort(distances[i, :i], kind="stable")
    reach = distances[i, earlier[count - 1]] if i >= count else np.inf
    return [j for j in earlier if sees[i, j] and distances[i, j] <= 2 * reach + radius]


@pytest.mark.parametrize("radius", [0.01, 5.0])
def test_bora_takes_the_nearest_visible_then_the_smallest_detours(maze, radius):
    table, distances, sees = maze
    settings = {"neighbors": 8, "order": "given", "search_radius": radius, "routes": False}
    model = bs.BORAGP(**FIXED, domain=MAZE, **settings)
    found = lists(model, table)
    first = [visible_earlier(i, distances, sees, 8, radius)[:8] for i in range(600)]
    borrowed = 0
    for i, own in enumerate(first):
        assert found[i][: len(own)] == own
        assert len(set(found[i])) == len(found[i])
        assert max(found[i], default=-1) < i
        if own and all(first[j] or not found[j] for j in own):  # None came by a waypoint.
            routes = {}
            for j, k in [(a, b) for a in own for b in first[a] if b not in own]:
                routes[k] = min(routes.get(k, np.inf), distances[i, j] + distances[j, k])
            second = sorted(routes, key=lambda k: routes[k] - distances[i, k])[: 8 - len(own)]
            assert found[i][len(own) :][: len(second)] == second
            borrowed += len(second)
    assert borrowed > 50
    if radius > 1:  # Then the blocked edges are exactly those added to the first-order lists.
        blocked = sum(not sees[i, j] for i, row in enumerate(found) for j in row)
        assert blocked == sum(map(len, found)) - sum(map(len, first))


@pytest.mark.parametrize("longest", [None, 0.1])
def test_visgp_takes_the_nearest_that_see_the_site_and_one_another(maze, longest):
    table, distances, sees = maze
    sees = sees & (distances <= (longest or np.inf))
    settings = {"neighbors": 8, "order": "given", "search_radius": 0.05, "max_distance": longest}
    model, expected = bs.VisGP(**FIXED, domain=MAZE, likelihood="nearest", **settings), []
    for i in range(600):
        clique = []
        for j in visible_earlier(i, distances, sees, 8, 0.05)[:16]:
            clique += [j] if sees[j, clique].all() else []
        expected.append(clique[:8])
    assert lists(model, table) == expected
    assert_allclose(np.linalg.inv(model.fit(table, "z").covariance())[~sees], 0, atol=1e-9)


@pytest.mark.parametrize("kind", ["uniform", "lattice"])
def test_without_barriers_both_are_the_nngp(kind):
    table = oracle.with_waves(pd.DataFrame(oracle.layout(kind, 900), columns=["x", "y"]))
    targets, nothing = oracle.sites(50, 1), bs.Domain([])
    expected = bs.NNGP(**FIXED).fit(table, "z")
    for model in (
        bs.BORAGP(**FIXED, domain=nothing),
        bs.VisGP(**FIXED, domain=nothing, likelihood="nearest"),
    ):
        assert lists(model, table) == lists(bs.NNGP(**FIXED), table)
        fit = model.fit(table, "z")
        assert fit.log_likelihood() == pytest.approx(expected.log_likelihood(), rel=1e-12)
        assert_allclose(*(f.predict(targets).to_dataarray() for f in (fit, expected)), atol=1e-9)


@pytest.mark.parametrize("routes", [False, True])
def test_a_site_that_sees_nothing_escapes_round_a_corner_but_not_through_a_wall(routes):
    table = oracle.with_waves(oracle.sites(800)).query("x < 0.5 and y < 0.47")
    extra = pd.DataFrame({"x": [0.51, 0.55], "y": [0.9, 0.45], "z": [0.0, 50.0]})
    table, hiding = pd.concat([table, extra]), shapely.box(0.505, 0.8, 0.6, 0.81)

    def last_neighbors(end):
        domain = bs.Domain([shapely.LineString([(0.5, -9), (0.5, end)]), hiding])
        assert not domain.visible([0.55, 0.45], table[["x", "y"]][:-1]).any()
        return lists(bs.BORAGP(**FIXED, domain=domain, order="given", routes=routes), table)[-1]

    # Only the paper's rule fills the list, with sites that lie far round the corner.
    found = len(last_neighbors(end=0.5))
    assert 0 < found < 30 if routes else found == 30
    with pytest.warns(
        bs.DataWarning, match=f"2 sites see no other site .first: row {len(table) - 2}"
    ):
        assert last_neighbors(end=9) == []


def test_a_target_that_sees_few_borrows_from_round_the_corner():
    table = pd.DataFrame({"x": [0.1, 0.5, 0.6, 0.7], "y": [0.9, 0.6, 0.5, 0.6], "z": [0, 1, 3, 2]})
    domain = bs.Domain(shapely.LineString([(0.3, -5), (0.3, 0.6)]))
    fit = bs.BORAGP(**FIXED, domain=domain, neighbors=4, trend="none", routes=False).fit(table, "z")
    targets = pd.DataFrame({"x": [0.1], "y": [0.1]})
    assert_array_equal(domain.visible([0.1, 0.1], table[["x", "y"]]), [True, False, False, False])
    dense = oracle.Kriging(table, KERNEL, 0.1, lambda rows: np.empty((len(rows), 0)))
    assert_allclose(fit.predict(targets).to_dataarray(), dense.predict(targets), atol=1e-9)


def maximal_cliques(sees):
    every = range(len(sees))
    subsets = [s for size in every for s in itertools.combinations(every, size + 1)]
    cliques = [set(s) for s in subsets if sees[np.ix_(s, s)].all()]
    return [sorted(c) for c in cliques if not any(c < other for other in cliques)]


@pytest.mark.parametrize(
    "predictor", ["nearest_clique", "maximum_precision", "precision_weighted", "standard"]
)
def test_visgps_predictors(maze, predictor):
    table, _, sees = maze
    table, targets = table[:150], oracle.sites(120, 1) * 0.8 + 0.1
    model = bs.VisGP(**FIXED, domain=MAZE, likelihood="nearest", predictor=predictor, trend="none")
    fit = model.fit(table, "z")
    fit._field._predictor(7)._layout = None
    found = fit.predict(targets, neighbors=7)
    among, cross = KERNEL(table, table) + 0.1 * np.eye(150), KERNEL(targets, table)
    seen, split = sight(oracle.positions(targets), oracle.positions(table)), 0

    def regress(t, rows):
        weights = np.zeros(150)
        weights[rows] = np.linalg.solve(among[np.ix_(rows, rows)], cross[t, rows])
        return weights, 1 - weights @ cross[t]

    for t in np.flatnonzero(seen.any(axis=1)):
        near = np.array([j for j in np.argsort(-cross[t]) if seen[t, j]][:7])
        cliques = [near[c] for c in maximal_cliques(sees[np.ix_(near, near)])]
        if predictor == "standard":
            weights = regress(t, near)[0]
        elif predictor == "nearest_clique":
            weights = regress(t, min(cliques, key=lambda c: list(-cross[t, c])))[0]
        elif predictor == "maximum_precision":
            weights = min((regress(t, clique) for clique in cliques), key=lambda r: r[1])[0]
        else:
            parts, tied = [], False
            while cliques := [clique for clique in cliques if len(clique)]:
                largest = max(cliques, key=len)
                tied |= any(len(c) == len(largest) and {*c} != {*largest} for c in cliques)
                parts.append(regress(t, largest))
                cliques = [np.setdiff1d(clique, largest) for clique in cliques]
            if tied:  # The paper leaves open which of two largest cliques comes first.
                continue
            weights = np.average([w for w, _ in parts], axis=0, weights=[1 / v for _, v in parts])
        split += not sees[np.ix_(near, near)].all()
        assert found["z"][t] == pytest.approx(weights @ table["z"], abs=1e-8)
        variance = 1 - 2 * weights @ cross[t] + weights @ among @ weights
        assert found["z_sd"][t] ** 2 == pytest.approx(variance, abs=1e-8)
    assert split > 10


def test_clique_prediction_preserves_the_variance(maze):
    table, targets = maze[0][:120], oracle.sites(60, 1)
    fit = bs.VisGP(**FIXED, domain=MAZE, likelihood="exact").fit(table, "z")
    from bigspatial.gaussian.sites import Sites
    from bigspatial.gaussian.vecchia.prediction import Surroundings

    sites = Sites.join(dask.compute(*fit._field.observed.partitions.tasks()))
    around = Surroundings(
        sites, fit._field.conditioning.rule.value, fit._field.estimate.field, 10, False
    )
    at, selected = oracle.positions(targets), fit.covariance()
    for rows, weights, own in zip(*around.regress(at, around.observations(at).rows), strict=True):
        used, weights = sites.rows[rows[rows >= 0]], weights[rows >= 0]
        assert weights @ selected[np.ix_(used, used)] @ weights + own == pytest.approx(1, abs=1e-6)
