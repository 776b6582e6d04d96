"""Chordal graphs, the clique core and covariance selection, on graphs that have no geometry."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

from bigspatial.errors import DataError
from bigspatial.gaussian.cliques import covariance_selection
from bigspatial.gaussian.cliques.covariance_selection import (
    Selection,
    SelectionPattern,
    scale_proportionally,
)
from bigspatial.gaussian.cliques.likelihood import CliqueBatch, FactoredCliques, covariance_times
from bigspatial.graphs.chordal import complete, count_edges, covering_cliques, perfect_cliques


def random_graph(count, density, seed):
    upper = np.triu(np.random.default_rng(seed).uniform(size=(count, count)) < density, 1)
    return upper | upper.T


def random_covariance(count, seed):
    root = np.random.default_rng(seed).normal(size=(count, count + 3))
    return root @ root.T / count


def has_chordless_cycle(graph):
    for size in range(4, len(graph) + 1):
        for chosen in combinations(range(len(graph)), size):
            part = graph[np.ix_(chosen, chosen)]
            if (part.sum(axis=1) == 2).all() and connected_components(part)[0] == 1:
                return True
    return False


def is_clique(graph, members):
    return graph[np.ix_(members, members)].sum() == len(members) * (len(members) - 1)


def plain_minimum_fill(graph):
    graph, left = graph.copy(), list(range(len(graph)))
    while left:
        around = [[b for b in left if graph[a, b]] for a in left]
        best = np.argmin([(~graph[np.ix_(near, near)]).sum() - len(near) for near in around])
        graph[np.ix_(around[best], around[best])] = ~np.eye(len(around[best]), dtype=bool)
        del left[best]
    return graph


def pattern_of(graph):
    completed = complete(graph)
    return SelectionPattern.of(graph, completed, perfect_cliques(completed))


def implied(cliques, matrix, batch_size=3):
    batches = [
        CliqueBatch.of(cliques[i : i + batch_size]) for i in range(0, len(cliques), batch_size)
    ]
    factored = [FactoredCliques(b, matrix[np.ix_(b.members, b.members)]) for b in batches]
    return covariance_times(factored, np.eye(len(matrix))), factored


def assert_selected(found, parent, graph, tolerance=1e-8):
    kept = graph | np.eye(len(graph), dtype=bool)
    assert_allclose(found[kept], parent[kept], atol=tolerance, rtol=0)
    assert_allclose(np.linalg.inv(found)[~kept], 0, atol=tolerance)


@pytest.mark.parametrize("density", [0.15, 0.35, 0.7])
def test_completion_is_chordal_and_adds_edges_only_where_it_must(density):
    for seed in range(25):
        graph = random_graph(8, density, seed)
        completed = complete(graph)
        assert (completed >= graph).all()
        assert not has_chordless_cycle(completed)
        assert (completed != graph).any() == has_chordless_cycle(graph)
        assert_array_equal(connected_components(completed)[1], connected_components(graph)[1])


@pytest.mark.parametrize(("count", "density"), [(64, 0.05), (70, 0.5), (130, 0.03)])
def test_completion_is_by_minimum_fill_and_stops_at_its_limit(count, density):
    graph = random_graph(count, density, 0)
    expected = plain_minimum_fill(graph)
    fill = count_edges(expected & ~graph)
    assert_array_equal(complete(graph, fill), expected)
    assert complete(graph, fill - 1) is None
    assert_array_equal(complete(expected, 0), expected)


@pytest.mark.parametrize("seed", range(8))
def test_the_cliques_are_all_the_maximal_ones_in_a_perfect_order(seed):
    graph = complete(random_graph(9, 0.3, seed))
    subsets = (c for size in range(1, 10) for c in combinations(range(9), size))
    every = [set(chosen) for chosen in subsets if is_clique(graph, chosen)]
    maximal = [sorted(one) for one in every if not any(one < other for other in every)]
    cliques = perfect_cliques(graph)
    assert sorted(sorted(clique.members) for clique in cliques) == sorted(maximal)
    earlier = [set()]
    for members, separator in cliques:
        assert set(members[:separator]) == set(members) & set.union(*earlier)
        assert any(set(members[:separator]) <= one for one in earlier)
        earlier.append(set(members))


def test_covering_cliques_hold_every_edge_and_no_other():
    graph, covered = random_graph(40, 0.08, 1), np.zeros((40, 40), dtype=bool)
    for members in covering_cliques(graph):
        covered[np.ix_(members, members)] = True
    assert_array_equal(covered, graph | np.eye(40, dtype=bool))


@pytest.mark.parametrize("batch_size", [1, 3, 99])
def test_the_clique_core_equals_dense_algebra_however_it_is_batched(batch_size):
    graph = complete(random_graph(25, 0.25, 2))
    cliques, parent = perfect_cliques(graph), random_covariance(25, 0)
    columns = np.random.default_rng(1).normal(size=(25, 2))
    changes = [random_covariance(25, 3), np.eye(25)]
    dense, factored = implied(cliques, parent, batch_size)
    assert_selected(dense, parent, graph)

    parts = [
        part.sums(columns[rows], [change[np.ix_(rows, rows)] for change in changes])
        for part in factored
        for rows in [part.batch.members]
    ]
    sums, precision = sum(parts[1:], parts[0]), np.linalg.inv(dense)
    moved = [[implied(cliques, parent + h * c)[0] for h in (1e-6, -1e-6)] for c in changes]
    slopes = [precision @ (up - down) / 2e-6 for up, down in moved]
    assert sums.count == 25
    assert sums.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    assert_allclose(sums.gram, columns.T @ precision @ columns)
    assert_allclose(sums.log_determinant_slopes, [s.trace() for s in slopes], rtol=1e-6)
    expected = [-columns.T @ slope @ precision @ columns for slope in slopes]
    assert_allclose(sums.gram_slopes, expected, rtol=1e-6)
    expected = [[(a @ b).trace() / 2 for a in slopes] for b in slopes]
    assert_allclose(sums.information, expected, rtol=1e-6)


def test_proportional_scaling_selects_by_itself():
    graph, parent = random_graph(20, 0.3, 0), random_covariance(20, 1) + np.eye(20)
    assert_selected(scale_proportionally(parent, covering_cliques(graph)), parent, graph)


@pytest.mark.parametrize("sweeps", [0, 30])
def test_selection_and_its_slope_on_a_strongly_correlated_parent(sweeps, monkeypatch):
    monkeypatch.setattr(covariance_selection, "MOST_SWEEPS", sweeps)
    graph, change = random_graph(20, 0.4, 3), random_covariance(20, 5)
    pattern, parent = pattern_of(graph), 1 + 0.02 * random_covariance(20, 4)
    found = Selection(parent, pattern)
    assert_selected(implied(pattern.cliques, found.matrix)[0], parent, graph, 1e-6)
    up, down = (Selection(parent + h * change, pattern).matrix for h in (1e-5, -1e-5))
    assert_allclose(found.slope(change), (up - down) / 2e-5, atol=1e-4)


def test_a_selection_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(covariance_selection, "MOST_SWEEPS", 1)
    monkeypatch.setattr(covariance_selection, "MOST_STEPS", 1)
    with pytest.raises(DataError, match="did not converge"):
        Selection(1 + 0.02 * random_covariance(20, 4), pattern_of(random_graph(20, 0.4, 3)))
