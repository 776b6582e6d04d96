"""visGP's likelihoods, against shapely's sight and a convex solver."""

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from support import oracle

import bigspatial as bs
from bigspatial.engine.likelihood import Likelihood
from bigspatial.inference.optimizers import estimate_gradient
from bigspatial.solvers.kernel_values import plain_start
from bigspatial.solvers.response import cliques
from bigspatial.solvers.response.likelihood import SampledLikelihood, approach, evaluate, profile_at

ISLAND = shapely.box(0.35, 0.35, 0.65, 0.65)
SLIT = shapely.LineString([(0.5, -9), (0.5, 0.7)])
FIXED = {"kernel": bs.Matern(0.5, 1, 0.3), "nugget": 0.1}
KERNEL = oracle.isotropic(0.5, 1, 0.3)

FORMS = pytest.mark.parametrize("form", ["exact", "chordal", "nearest"])
WHOLE_FORMS = pytest.mark.parametrize("form", ["exact", "chordal"])


def water(count, barrier=ISLAND):
    table = oracle.sites(count)
    table = table[~shapely.intersects_xy(barrier, table["x"], table["y"])]
    return oracle.with_field(table.reset_index(drop=True), KERNEL, 0.1)


def fitted(form, table, barrier=ISLAND, error=None, neighbor_graph=None, **settings):
    model = bs.VisGP(**FIXED | settings, domain=bs.Domain(barrier), likelihood=form)
    return model.fit(table, "z", error=error, neighbor_graph=neighbor_graph)


def with_replicates(table):
    rng = np.random.default_rng(5)
    table = pd.concat([table, table[:6], table[:2]], ignore_index=True)
    return table.assign(
        z=table["z"] + rng.normal(0, 0.3, len(table)), e=rng.uniform(0.1, 0.5, len(table))
    )


def in_sight(table, barrier):
    """The diagonal is true."""
    points = oracle.positions(table)
    pairs = np.stack(np.broadcast_arrays(points[:, None], points[None]), axis=2)
    return ~shapely.intersects(barrier, shapely.linestrings(pairs))


def greatest_determinant(parent, kept):
    """Dempster's selection is the completion of the kept entries that has most entropy."""
    free = np.nonzero(np.triu(~kept))

    def filled(values):
        matrix = parent.copy()
        matrix[free] = matrix[free[::-1]] = values
        return matrix

    def loss(values):
        matrix = filled(values)
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            return 1e9, np.zeros(len(values))
        return -np.linalg.slogdet(matrix)[1], -2 * np.linalg.inv(matrix)[free]

    return filled(minimize(loss, parent[free], jac=True, method="BFGS", tol=1e-10).x)


def density(fit, table, covariance):
    return multivariate_normal(cov=covariance).logpdf(table["z"] - fit.params["beta"].item())


def parts_of(fit):
    likelihood = Likelihood(fit._field.conditioning.factors(), fit._field.estimate.field.trend)
    return likelihood, fit._field.estimate.parameters


@FORMS
def test_a_convex_domain_gives_the_euclidean_gp(form):
    table, targets = with_replicates(water(70)), oracle.sites(20, 1)
    kernel = bs.Matern(1.5, 2, 0.2, ratio=2, angle=30)
    domain = bs.Domain(inside=shapely.Point(0.5, 0.5).buffer(0.8))
    model = bs.VisGP(kernel, domain=domain, nugget=0.1, neighbors=999, likelihood=form)
    fit = model.fit(table, "z", error="e")
    parent = oracle.elliptic(1.5, 2, 0.2, 2, 30)
    dense = oracle.Kriging(table, parent, 0.1 + table["e"] ** 2)
    assert_allclose(fit.covariance(), dense.covariance, atol=1e-6, rtol=0)
    assert fit.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=1e-6)
    found = fit.predict(targets)
    assert_allclose([found["z"], found["z_sd"]], dense.predict(targets), atol=1e-6, rtol=0)
    expected = parent(targets[:1], targets)[0] / 2
    assert_allclose(fit.correlation(targets.iloc[0], targets), expected, atol=1e-6, rtol=0)
    other = oracle.Kriging(table, oracle.elliptic(1.5, 2, 0.1, 2, 30), 0.3 + table["e"] ** 2)
    changed = fit.log_likelihood(range=0.1, nugget=0.3)
    assert changed == pytest.approx(other.log_likelihood(), abs=1e-6)


@pytest.mark.parametrize("max_distance", [None, 0.5])
def test_exact_keeps_the_covariance_in_sight_and_has_no_precision_elsewhere(max_distance):
    table = water(100).assign(e=lambda table: table["x"] / 2)
    fit = fitted("exact", table, error="e", max_distance=max_distance)
    points, found = oracle.positions(table), fit.covariance()
    kept = in_sight(table, ISLAND) & (cdist(points, points) <= (max_distance or 9))
    parent = KERNEL(table, table) + np.diag(0.1 + table["e"] ** 2)
    assert_allclose(found[kept], parent[kept], atol=1e-8, rtol=0)
    assert_allclose(np.linalg.inv(found)[~kept], 0, atol=1e-7)
    assert fit.log_likelihood() == pytest.approx(density(fit, table, found))


def test_exact_with_replicates_equals_a_convex_solver_on_all_the_rows():
    table = with_replicates(water(24))
    fit = fitted("exact", table, error="e")
    assert "selection on it converged" in fit.summary()
    parent = KERNEL(table, table) + np.diag(0.1 + table["e"] ** 2)
    expected = greatest_determinant(parent, in_sight(table, ISLAND))
    assert_allclose(fit.covariance(), expected, atol=1e-6, rtol=0)
    assert fit.log_likelihood() == pytest.approx(density(fit, table, expected), abs=1e-5)


def test_chordal_reports_the_pairs_that_get_covariance_through_the_barrier():
    table = with_replicates(water(250))
    fit = fitted("chordal", table, error="e")
    found, seen = fit.covariance(), in_sight(table, ISLAND)
    joined = np.abs(found - KERNEL(table, table) - np.diag(0.1 + table["e"] ** 2)) < 1e-9
    assert joined[seen].all()
    assert_allclose(np.linalg.inv(found)[~joined], 0, atol=1e-8)
    assert fit.log_likelihood() == pytest.approx(density(fit, table, found))
    edges, fill = (np.triu(pairs[:-8, :-8], 1).sum() for pairs in (seen, joined & ~seen))
    assert f"has {edges:,} edges; completion added a fill of {fill:,} " in fit.summary()


def test_on_a_chordal_graph_cliques_conditionals_and_selection_agree():
    table = water(26, SLIT)
    seen, parent = in_sight(table, SLIT), KERNEL(table, table) + 0.1 * np.eye(26)
    order = []
    for _ in table.index:  # In this order a site's earlier neighbours see one another.
        order.append(max(set(table.index) - set(order), key=lambda i: seen[i, order].sum()))
    expected = greatest_determinant(parent, seen)[np.ix_(order, order)]
    for form in ("exact", "chordal", "nearest"):
        fit = fitted(form, table.loc[order], SLIT, order="given")
        assert_allclose(fit.covariance(), expected, atol=1e-6, rtol=0)
        assert fit.log_likelihood() == pytest.approx(density(fit, table.loc[order], expected))
        assert ("no fill" in fit.summary()) == (form != "nearest")


@WHOLE_FORMS
def test_convex_pieces_that_share_a_site_give_geodesic_distances(form):
    pieces = [oracle.sites(12, seed) * 0.9 + 0.05 + [seed, seed % 2] for seed in range(3)]
    table = pd.concat([*pieces, pd.DataFrame({"x": [1.0, 2.0], "y": 1.0})], ignore_index=True)
    land = shapely.MultiPolygon(
        [shapely.box(x, y, x + 1, y + 1).buffer(-1e-7) for x, y in ((0, 1), (1, 0), (2, 1))]
    )
    fit = fitted(form, oracle.with_waves(table), land, kernel=bs.Matern(0.5, 1, 2), nugget=0)
    points = oracle.positions(table)
    geodesic = shortest_path(cdist(points, points) * in_sight(table, land))
    assert_allclose(fit.covariance(), np.exp(-geodesic / 2), atol=1e-8, rtol=0)


@WHOLE_FORMS
@pytest.mark.parametrize(
    "kernel", [bs.Matern(anisotropic=True), bs.Matern(1.5) + bs.Matern(0.5)], ids=["one", "sum"]
)
def test_the_gradient_equals_finite_differences(form, kernel):
    fit = fitted(form, with_replicates(water(40)), error="e")
    likelihood, fixed = parts_of(fit)
    parameters = type(fixed)(kernel, None, fixed.scales)
    point = parameters.encode(plain_start(parameters)) + 0.1

    def at(point):
        return profile_at(likelihood, parameters, parameters.decode(point)).log_likelihood

    expected = [(at(point + h) - at(point - h)) / 2e-4 for h in 1e-4 * np.eye(len(point))]
    assert_allclose(evaluate(likelihood, parameters, point).gradient, expected, atol=1e-5)


def test_the_exact_information_is_fishers():
    table, step = water(40), 1e-4
    likelihood, fixed = parts_of(fit := fitted("exact", table))
    parameters = type(fixed)(bs.Matern(0.5, 1), None, fixed.scales)
    sums, _ = likelihood.sums(fit._field.estimate.field.covariance, parameters.slopes)
    ends = [
        [{"kernel": bs.Matern(0.5, 1, 0.3 / np.sqrt(1 + h))} for h in (step, -step)],
        [{"nugget": 0.1 + h} for h in (step, -step)],
    ]
    moved = [[fitted("exact", table, **end).covariance() for end in pair] for pair in ends]
    slopes = [np.linalg.solve(fit.covariance(), up - down) / (2 * step) for up, down in moved]
    expected = [[(a @ b).trace() / 2 for a in slopes] for b in slopes]
    assert_allclose(sums.information, expected, rtol=1e-5)


@WHOLE_FORMS
@pytest.mark.parametrize("sphere", [False, True])
def test_a_complete_wall_gives_exactly_block_diagonal_covariance(form, sphere):
    table = oracle.with_waves(oracle.sites(90, sphere=sphere))
    if sphere:  # Each hemisphere has a shorter wall too, so that there is fill.
        walls = [shapely.box(lon - 1e-5, -90, lon + 1e-5, 90) for lon in (0, 180)]
        walls += [shapely.LineString([(lon, -20), (lon, 20)]) for lon in (-90, 90)]
        east, kernel = table["lon"].to_numpy() > 0, bs.Matern(0.5, 1, 9000)
    else:
        walls = [shapely.LineString([(0.5, -9), (0.5, 9)])]
        walls += [shapely.LineString([(x, 0.4), (x, 0.6)]) for x in (0.25, 0.75)]
        east, kernel = table["x"].to_numpy() > 0.5, FIXED["kernel"]
    fit = fitted(form, table, walls, kernel=kernel)
    assert "no fill" not in fit.summary()
    assert_array_equal(fit.covariance() != 0, east[:, None] == east)
    assert not fit.correlation(table[east].iloc[0, :2], table[~east]).any()


@WHOLE_FORMS
def test_a_site_that_sees_nothing_is_reported(form):
    table = water(30)
    pond = shapely.Point(table.loc[4, ["x", "y"]]).buffer(1e-3).exterior
    with pytest.warns(bs.DataWarning, match=r"1 site sees no other site \(first: row 4"):
        assert np.count_nonzero(fitted(form, table, pond).covariance()[4]) == 1


@WHOLE_FORMS
def test_a_singular_covariance_gets_a_jitter_and_a_warning(form):
    with pytest.warns(bs.DataWarning, match="jitter"):
        fit = fitted(form, water(40), kernel=bs.Matern(8, 1, 1), nugget=0)
    assert np.isfinite(fit.covariance()).all()


def test_rows_partitions_tasks_and_workers_change_nothing(monkeypatch):
    table = with_replicates(water(500))
    expected = fitted("chordal", table, error="e", max_distance=0.2)
    monkeypatch.setattr("bigspatial.engine.cliques._TASK_WORK", 1e7)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=2, **local), dask.config.set({"bigspatial.partition-size": 60}):
        fit = fitted("chordal", table[::-1], error="e", max_distance=0.2)
        assert len(fit._field.conditioning.factors().tasks()) > 3
        assert fit.log_likelihood() == pytest.approx(expected.log_likelihood(), rel=1e-12)
    assert_allclose(fit.covariance()[::-1, ::-1], expected.covariance(), atol=1e-12)


@pytest.mark.parametrize(("count", "form"), [(40, "exact"), (100, "chordal"), (600, "nearest")])
def test_auto_says_what_it_chose_and_a_saved_fit_keeps_it(count, form, tmp_path, monkeypatch):
    table, targets = water(count), oracle.sites(10, 1)
    fit = fitted("auto", table, kernel=bs.Matern(0.5, anisotropic=True), nugget=None)
    assert f'"{form}", which "auto" chose' in fit.summary()
    assert ("only near the kernel's" in fit.summary()) == (form == "nearest")
    fit.save(tmp_path / "fit.zarr")
    limit = 1000 if form == "nearest" else 0
    monkeypatch.setattr(cliques, "AUTO_SITES", {"exact": 0, "chordal": limit})
    loaded = bs.load(tmp_path / "fit.zarr")
    assert loaded.summary() == fit.summary()
    assert loaded.log_likelihood() == fit.log_likelihood()
    assert_array_equal(loaded.covariance(), fit.covariance())
    xr.testing.assert_identical(loaded.predict(targets), fit.predict(targets))


def test_the_visibility_graph_serves_both_forms_and_any_neighbors(tmp_path, monkeypatch):
    table, targets = water(60), oracle.sites(10, 1)
    graph = fitted("chordal", table).neighbor_graph
    listed, found = graph.to_dataset()["neighbors"], np.eye(len(table), dtype=bool)
    for site, row in zip(listed["site"].data, listed.data, strict=True):
        found[site, row[row >= 0]] = True
    assert_array_equal(found | found.T, in_sight(table, ISLAND))

    graph.save(tmp_path / "graph.zarr")
    other = oracle.with_waves(table[::-1])
    kernel = bs.Matern(0.5, 1, 0.3, ratio=5, angle=0)
    settings = {"neighbors": 3, "search_radius": 2, "kernel": kernel}
    expected = fitted("exact", other, **settings)
    for form, changed in (("nearest", {}), ("exact", {"max_distance": 0.5})):
        with pytest.raises(bs.DataError, match="other settings"):
            fitted(form, other, neighbor_graph=graph, **changed)
    monkeypatch.delattr("bigspatial.engine.visibility._adjacent_earlier")
    fit = fitted("exact", other, neighbor_graph=tmp_path / "graph.zarr", **settings)
    assert fit.log_likelihood() == expected.log_likelihood()
    xr.testing.assert_equal(fit.predict(targets), expected.predict(targets))


@pytest.mark.parametrize(
    ("form", "count", "message"),
    [
        ("exact", 501, r'500 sites, but there are 501.*"chordal".*"nearest"'),
        ("chordal", 10_001, r'10,000 sites with no max_distance, but there are 10,001.*"nearest"'),
        ("chordal", 6000, r'5,000,000 edges, but about.*max_distance.*"nearest"'),
    ],
)
def test_too_many_sites_or_edges_are_refused_before_the_graph(form, count, message, monkeypatch):
    monkeypatch.delattr("bigspatial.engine.visibility._adjacent_earlier")
    with pytest.raises(bs.DataError, match=message):
        fitted(form, oracle.with_waves(oracle.sites(count)), SLIT)


def test_too_much_fill_or_work_is_refused(monkeypatch):
    with pytest.raises(bs.DataError, match=r'2,500 edges of fill.*"chordal"'):
        fitted("exact", water(400))
    monkeypatch.setattr(cliques, "MOST_WORK", 1e6)
    with pytest.raises(bs.DataError, match=r"operations.*max_distance"):
        fitted("chordal", water(100))


def test_sgd_is_not_for_the_exact_form():
    with pytest.raises(bs.DataError, match="no sum over cliques"):
        bs.VisGP(likelihood="exact", optimizer="sgd")
    summary = fitted("auto", water(30), optimizer="sgd").summary()
    assert '"chordal"' in summary
    assert "Graph SGD" not in summary  # There was nothing to estimate.


@pytest.mark.parametrize("form", ["chordal", "nearest"])
def test_the_stochastic_gradient_is_unbiased(form):
    with dask.config.set({"bigspatial.partition-size": 20}):
        likelihood, fixed = parts_of(fitted(form, with_replicates(water(50)), error="e"))
    parameters = type(fixed)(bs.Matern(), None, fixed.scales)
    sampled = SampledLikelihood(likelihood, parameters, plain_start(parameters))
    terms, point = len(sampled.index), sampled.start
    exact = np.append(evaluate(likelihood, parameters, point[:-1]).gradient, 0.0)
    for size in (1, 3):  # Every term is in equally many of these batches.
        batches = np.sort((np.arange(terms)[:, None] + 2 * np.arange(size)) % terms)
        estimates = [estimate_gradient(sampled.gradient, point, some, terms) for some in batches]
        assert_allclose(np.mean(estimates, axis=0), exact, atol=1e-7)


@pytest.mark.parametrize("form", ["chordal", "nearest"])
def test_sgd_nears_the_maximum_alone_and_reaches_it_when_finished(form):
    table = water(300)
    settings = {"kernel": bs.Matern(0.5), "nugget": None, "max_distance": 0.25}
    best = fitted(form, table, **settings)
    start = {"variance": 5.0, "range": 0.03, "nu": 0.5, "nugget": 1.0}
    assert best.log_likelihood(**start) < best.log_likelihood() - 100
    assert best.log_likelihood(**approach(*parts_of(best), start)) > best.log_likelihood() - 0.5
    fit = fitted(form, table, optimizer="sgd", **settings)
    assert fit.log_likelihood() == pytest.approx(best.log_likelihood(), abs=1e-3)
    assert "Graph SGD" in fit.summary()
    assert "Graph SGD" not in best.summary()
