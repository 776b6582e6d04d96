"""The likelihood, the covariance and the gradient against dense algebra."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from support.graphical_oracle import (
    CYCLE,
    DIAMOND,
    NAMES,
    PATH,
    TRUTH,
    design_of,
    fixed_model,
    gls,
    joined,
    log_density,
    parent,
    selected,
    sites_of,
    survey,
    values_of,
)

import bigspatial as bs
from bigspatial.covariance.correlations import matern, matern_tables, tabulated
from bigspatial.engine.stitching import NeighborForm
from bigspatial.graphs.colouring import VariableGraph, colour_classes
from bigspatial.solvers.graphical.coordinates import GraphicalCoordinates


@pytest.mark.parametrize("nu", [0.05, 0.31, 0.5, 1.0, 2.7, 9.9])
def test_interpolated_tables_are_the_matern(nu):
    x = np.geomspace(1e-6, 40, 503)
    assert_allclose(tabulated(matern_tables(nu)[0], x**2), matern(x, nu), atol=2e-10, rtol=0)
    slope = (matern(x, nu * np.exp(1e-5)) - matern(x, nu * np.exp(-1e-5))) / 2e-5
    assert_allclose(tabulated(matern_tables(nu)[1], x**2), slope, atol=1e-7)


@pytest.mark.parametrize("blank", [0.0, 0.3])
@pytest.mark.parametrize("edges", [PATH, DIAMOND, CYCLE, [("a", "c")]])
def test_stitching_is_covariance_selection(edges, blank):
    table = survey(16, blank=blank)
    fit = fixed_model(edges).fit(table, NAMES, covariates=["u"])
    sites, covariance = sites_of(table, NAMES), fit.covariance()
    full, on_graph = parent(TRUTH, sites), joined(sites, edges)
    assert_allclose(covariance[on_graph], full[on_graph], atol=1e-9)
    assert_allclose(np.linalg.inv(covariance)[~on_graph], 0, atol=1e-8)

    oracle, design = selected(full, sites, edges), design_of(table, NAMES, ["u"])
    values = values_of(table, NAMES)
    assert_allclose(covariance, oracle, atol=1e-8)
    assert fit.log_likelihood() == pytest.approx(log_density(oracle, design, values), abs=1e-7)
    beta, spread = gls(oracle, design, values)
    for found, expected in ((fit.params, beta), (fit.standard_errors, spread.diagonal() ** 0.5)):
        assert_allclose(np.concatenate([found[f"{n}.beta"] for n in NAMES]), expected, atol=1e-7)


def test_a_common_range_and_smoothness_give_a_kronecker_product():
    common = TRUTH | {
        f"{n}.{k}": v for n in NAMES for k, v in (("nu", 0.5), ("range", 0.2), ("nugget", 0))
    }
    table, point = survey(10), dict.fromkeys(NAMES, np.zeros((1, 2)))
    among = selected(parent(common, point), point, CYCLE)
    spatial = parent(common, sites_of(table, ["a"]))
    fit = fixed_model(CYCLE, params=common).fit(table, NAMES)
    assert_allclose(fit.covariance(), np.kron(among, spatial), atol=1e-8)


def test_overrides_use_the_names_of_params():
    table = survey(15, blank=0.2)
    fit, sites = fixed_model(PATH).fit(table, NAMES), sites_of(table, NAMES)
    assert fit.graph == PATH
    changes = {"b.nugget": 0.4, "c.nu": 2.0, "a.range": 0.5, "a~b.correlation": -0.3}
    oracle = selected(parent(TRUTH | changes, sites), sites, PATH)
    design, values = design_of(table, NAMES), values_of(table, NAMES)
    assert fit.log_likelihood(**changes) == pytest.approx(log_density(oracle, design, values))
    betas = {f"{n}.beta": [k] for k, n in enumerate(NAMES)}
    expected = multivariate_normal(design @ np.arange(4), oracle).logpdf(values)
    assert fit.log_likelihood(**changes, **betas) == pytest.approx(expected)
    assert fit.log_likelihood(**fit.params) == pytest.approx(fit.log_likelihood())


def with_replicates(table):
    again = table.iloc[:5].assign(**{n: table[n].iloc[:5] + 0.3 for n in NAMES})
    both = pd.concat([table, again], ignore_index=True)
    return both.assign(sd=np.geomspace(0.01, 1, len(both)))


def test_replicates_and_known_errors_are_exact():
    table = with_replicates(survey(12, blank=0.2))
    fit, sites = fixed_model(PATH).fit(table, NAMES, error="sd"), sites_of(table, NAMES)
    errors = np.concatenate([table.sd[table[n].notna()] for n in NAMES])
    oracle = selected(parent(TRUTH, sites) + np.diag(errors**2), sites, PATH)
    assert_allclose(fit.covariance(), oracle, atol=1e-8)
    expected = log_density(oracle, design_of(table, NAMES), values_of(table, NAMES))
    assert fit.log_likelihood() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("blank", [0.0, 0.3])
def test_few_neighbours_give_a_true_density_on_the_graph(blank):
    table = survey(30, blank=blank)
    fit, sites = fixed_model(DIAMOND, neighbors=4).fit(table, NAMES), sites_of(table, NAMES)
    covariance = fit.covariance()
    expected = log_density(covariance, design_of(table, NAMES), values_of(table, NAMES))
    assert fit.log_likelihood() == pytest.approx(expected, abs=1e-8)
    assert_allclose(np.linalg.inv(covariance)[~joined(sites, DIAMOND)], 0, atol=1e-9)
    closer = fixed_model(DIAMOND, neighbors=16).fit(table, NAMES).covariance()
    errors = [
        np.abs(c - parent(TRUTH, sites))[joined(sites, DIAMOND)] for c in (covariance, closer)
    ]
    assert 0 < errors[1].mean() < errors[0].mean() / 4
    if not blank:
        alone = bs.NNGP(bs.Matern(0.5, 1.0, 0.2), nugget=0.1, neighbors=4).fit(table, "a")
        assert_allclose(covariance[:30, :30], alone.covariance(), atol=1e-9)


def test_all_neighbours_recover_stitching():
    table = with_replicates(survey(14, blank=0.2))
    exact = fixed_model(DIAMOND).fit(table, NAMES)
    beyond = fixed_model(DIAMOND, neighbors=10**6).fit(table, NAMES)
    assert beyond.log_likelihood() == exact.log_likelihood()
    beyond._field._form = NeighborForm(
        exact._field._form.variables, 40
    )  # The same through the conditional core.
    assert beyond.log_likelihood() == pytest.approx(exact.log_likelihood(), abs=1e-8)
    assert_allclose(beyond.covariance(), exact.covariance(), atol=1e-9)


@pytest.mark.parametrize(("edges", "neighbors"), [(DIAMOND, None), (CYCLE, None), (DIAMOND, 5)])
def test_gradient_matches_differences(edges, neighbors):
    table = with_replicates(survey(13, blank=0.2))
    fit = fixed_model(edges, neighbors=neighbors).fit(table, NAMES, error="sd", covariates=["u"])
    problem = replace(
        fit._field._problem,
        marginals=[dict.fromkeys(range(4))] * 4,
        correlations={},
        asymmetric=True,
    )
    state = fit._field._estimate.state
    coordinates = GraphicalCoordinates(problem, state, fit._field._form.factors(state.graph))
    assert_allclose(
        coordinates.decode(coordinates.encode())[0].cross.correlations, state.cross.correlations
    )
    random, every = np.random.default_rng(0), list(range(len(coordinates.factors)))
    point = coordinates.encode() + 0.05 * random.normal(size=len(coordinates.encode()))
    gradient = np.zeros(len(point))
    pieces = coordinates.pieces(fit._field._form.shares, point, every)
    for touched, piece in zip(coordinates.structure.touched, pieces, strict=True):
        gradient[touched] += piece.gradient
        assert np.linalg.eigvalsh(piece.information)[0] > -1e-9
    for step in 1e-5 * random.normal(size=(4, len(point))):
        up, down = (
            coordinates.pieces(fit._field._form.shares, point + s, every) for s in (step, -step)
        )
        change = sum(u.log_likelihood - d.log_likelihood for u, d in zip(up, down, strict=True))
        assert change / 2 == pytest.approx(gradient @ step, rel=1e-4)


def all_graphs(size):
    pairs = list(combinations(range(size), 2))
    subsets = (some for k in range(len(pairs) + 1) for some in combinations(pairs, k))
    return [VariableGraph(size, frozenset(some)) for some in subsets]


def junction_trees(graph):
    """By brute force: the spanning trees in which the cliques that hold any vertex are linked."""
    cliques = [set(piece.members) for piece in graph.pieces]
    links = combinations(combinations(range(len(cliques)), 2), len(cliques) - 1)
    return sum(
        len(VariableGraph(len(cliques), frozenset(tree)).reached(0)) == len(cliques)
        and all(
            sum(v in cliques[a] & cliques[b] for a, b in tree) == sum(v in c for c in cliques) - 1
            for v in range(graph.size)
        )
        for tree in links
    )


@pytest.mark.parametrize(("size", "graphs", "trees"), [(4, 61, 108), (5, 822, 2091)])
def test_counts_of_decomposable_graphs_and_junction_trees(size, graphs, trees):
    decomposable = {graph for graph in all_graphs(size) if graph.is_decomposable}
    assert (len(decomposable), sum(map(junction_trees, decomposable))) == (graphs, trees)
    for graph in decomposable:
        for pair in combinations(range(size), 2):
            assert graph.can_toggle(pair, size) == (graph.toggled(pair) in decomposable)


def test_edges_of_one_clique_never_share_a_colour():
    graph = VariableGraph(6, frozenset({*combinations(range(4), 2), (3, 4), (4, 5)}))
    edges = sorted(graph.edges)
    cliques = [{f for f in graph.marginals() if {*pair} <= {*f.members}} for pair in edges]
    classes = [{edges[k] for k in some} for some in colour_classes(cliques)]
    assert len(classes) == 6
    assert not any({(0, 1), (2, 3)} <= some for some in classes)
