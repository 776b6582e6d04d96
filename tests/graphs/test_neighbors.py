import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from support import oracle

import bigspatial as bs
from bigspatial.graphs.hashing import standard_normals
from bigspatial.graphs.kdtree import build_tree
from bigspatial.graphs.neighbors import nearest, nearest_earlier

FIXED = bs.Matern(0.5, 1.0, 1.0)


def graph_of(table, kernel=FIXED, **settings):
    """The rows in conditioning order, and each row's neighbours, across many small partitions."""
    with dask.config.set({"bigspatial.partition-size": 250}):
        fit = bs.NNGP(kernel, nugget=0.1, **settings).fit(oracle.with_waves(table), "z")
    graph = fit.neighbor_graph.to_dataset()
    return graph["site"].to_numpy(), graph["neighbors"].sortby("site").to_numpy()


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 700), st.integers(1, 70), st.integers(2, 3), st.integers(2, 50))
def test_search_equals_brute_force_among_many_ties(size, count, dimensions, levels):
    rng = np.random.default_rng(size)
    points, keys = rng.integers(levels, size=(size, dimensions)) * 1.0, rng.permutation(size)
    found = nearest_earlier(points, keys, count, size).rows
    assert_array_equal(found, oracle.earlier_neighbors(points, keys, count))


@pytest.mark.parametrize("order", ["random", "maxmin", "x", "y", "sum", "given"])
@pytest.mark.parametrize("kind", oracle.LAYOUTS)
def test_partitioned_graph_equals_brute_force(kind, order):
    points = oracle.layout(kind, 2500)
    sequence, neighbors = graph_of(pd.DataFrame(points, columns=["x", "y"]), order=order)
    assert_array_equal(neighbors, oracle.earlier_neighbors(points, np.argsort(sequence), 30))


def test_graph_on_the_sphere_equals_brute_force():
    table = oracle.sites(2500, sphere=True)
    sequence, neighbors = graph_of(table, neighbors=12)
    expected = oracle.earlier_neighbors(oracle.positions(table), np.argsort(sequence), 12)
    assert_array_equal(neighbors, expected)


def test_neighbors_are_nearest_in_the_anisotropic_metric():
    table = oracle.sites(2500)
    sequence, neighbors = graph_of(table, bs.Matern(0.5, 1.0, 1.0, ratio=4, angle=90))
    squeezed = table.to_numpy() * [4, 1]
    assert_array_equal(neighbors, oracle.earlier_neighbors(squeezed, np.argsort(sequence), 30))


@pytest.mark.parametrize("sphere", [False, True])
def test_sorted_orders_follow_their_coordinates(sphere):
    table = oracle.sites(600, sphere=sphere)
    first, second = table.to_numpy().T
    for order, by in {"x": first, "y": second, "sum": first + second, "given": table.index}.items():
        assert_array_equal(graph_of(table, order=order)[0], np.argsort(by))


@pytest.mark.parametrize("kind", oracle.LAYOUTS)
def test_maxmin_always_takes_the_furthest_site(kind):
    points = oracle.layout(kind, 500)
    ordered = points[graph_of(pd.DataFrame(points, columns=["x", "y"]), order="maxmin")[0]]
    gaps = np.minimum.accumulate(cdist(ordered, ordered), axis=0)
    assert_array_equal(gaps.diagonal(1), gaps.max(axis=1)[:-1])


def test_counter_based_normals_are_independent_and_local():
    from scipy.stats import kstest

    keys = np.arange(3000)
    normals = standard_normals(keys, range(40), seed=1)
    assert kstest(normals.ravel(), "norm").pvalue > 0.001
    assert np.abs(np.corrcoef(normals.T) - np.eye(40)).max() < 0.09
    assert abs(np.mean(normals[1:] * normals[:-1])) < 0.012
    assert abs(np.mean(normals * standard_normals(keys, range(40), seed=2))) < 0.012
    assert_array_equal(standard_normals(keys[7:9], range(5, 8), seed=1), normals[7:9, 5:8])


@pytest.mark.parametrize("count", [8, 30, 130])
@pytest.mark.parametrize("columns", [2, 4])
@pytest.mark.parametrize("layout", ["uniform", "lattice", "clusters"])
def test_runs_of_close_queries_find_what_brute_force_does(layout, columns, count):
    rng = np.random.default_rng(count)
    points, queries = rng.uniform(size=(2, 1500, columns))
    if layout == "lattice":  # Ties everywhere.
        points, queries = np.round(24 * points), np.round(24 * queries)
    if layout == "clusters":  # The reach leaps, and pools overflow.
        points = points**6
    queries = queries[build_tree(queries, np.arange(1500)).rows]
    keys, before = rng.permutation(1500), rng.integers(100, 2500, size=1500)
    squares = sum(np.square(queries[:, [axis]] - points[:, axis]) for axis in range(columns))
    within = np.where(rng.uniform(size=1500) < 0.8, np.inf, np.sort(squares)[:, count // 2])
    within[::97] = -1.0

    found = nearest(build_tree(points, keys), queries, count, before, within)

    squares[(keys >= before[:, None]) | (squares > within[:, None])] = np.inf
    rows = np.lexsort((np.broadcast_to(keys, squares.shape), squares))[:, :count]
    squares = np.take_along_axis(squares, rows, axis=1)
    assert_array_equal(found.rows, np.where(np.isinf(squares), -1, rows))
    assert_array_equal(found.reach, np.minimum(squares[:, -1], within))
