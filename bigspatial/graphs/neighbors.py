"""Exact nearest neighbours, of which the earlier wins a tie, and observations that share a site."""

from typing import NamedTuple

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.geometry.coordinates import mapped
from bigspatial.graphs.kdtree import LAST_KEY, Tree, build_tree, in_tree_columns
from bigspatial.graphs.tree_search import search
from bigspatial.jit import compiled

# No lattice or track runs across this direction, so distinct sites spread out along it.
_SKEW = np.array(
    [0.5436890126920764, 0.2955977425220848, 0.1607132447858388, 0.0873780, 0.0475065, 0.0258288]
)


class Neighbors(NamedTuple):
    rows: IntArray  # (queries, count) int32 rows of the tree's input, nearest first, then -1
    reach: FloatArray  # (queries,) squared distance within which nothing better can lie


class Index(HoldsArrays):
    """Sites made ready for searches in which distance is |metric @ difference|."""

    def __init__(self, positions: FloatArray, keys: IntArray, metric: FloatArray) -> None:
        self.positions, self.keys, self.metric = positions, keys, metric
        self.points = self.in_metric(positions)
        self.tree = build_tree(self.points, keys)

    def in_metric(self, positions: FloatArray) -> FloatArray:
        return mapped(positions, self.metric)

    def nearest(
        self,
        positions: FloatArray,
        count: int,
        before: IntArray | None = None,
        within: FloatArray | None = None,
    ) -> Neighbors:
        return nearest(self.tree, self.in_metric(positions), count, before, within)


def nearest(
    tree: Tree,
    queries: FloatArray,
    count: int,
    before: IntArray | None = None,
    within: FloatArray | None = None,
) -> Neighbors:
    """The `count` nearest sites with keys below `before`, and squared distances up to `within`.

    Queries that follow one another in space are answered fastest.
    """
    total = len(queries)
    found = Neighbors(np.empty((total, count), dtype=np.int32), np.empty(total))
    keys = np.full(total, LAST_KEY) if before is None else np.array(before, dtype=np.int64)
    limits = np.full(total, np.inf) if within is None else np.array(within, dtype=np.float64)
    search(tree, in_tree_columns(queries), keys, limits, *found)
    return found


def nearest_earlier(points: FloatArray, keys: IntArray, count: int, first: int) -> Neighbors:
    """For each of the `first` leading points, its nearest points with smaller keys.

    These are the neighbour sets of NNGP's section 2.1: N(s_i) holds the m sites nearest to s_i
    among s_1, ..., s_(i-1). m is `count`, and `keys` give the order.

    An early point would wade through later ones, so the later half is dropped again and again.
    """
    found = Neighbors(np.empty((first, count), dtype=np.int32), np.empty(first))
    members = np.arange(len(points), dtype=np.int32)
    while len(members):
        member_keys = keys[members]
        half = len(members) // 2 if len(members) > 512 else 0
        late = member_keys >= np.partition(member_keys, half)[half]
        queries = members[late & (members < first)]
        tree = build_tree(points[members], member_keys)
        tree = tree._replace(rows=members[tree.rows])
        found.rows[queries], found.reach[queries] = nearest(
            tree, points[queries], count, keys[queries]
        )
        members = members[~late]
    return found


def nearest_among(points: FloatArray, rows: IntArray, queries: FloatArray, count: int) -> IntArray:
    """Thin each query's candidate rows (or -1) to the nearest. Ties keep their order."""
    distances = np.where(rows < 0, np.inf, 0.0)
    for axis, at in zip(points.T, queries.T, strict=True):
        distances += np.square(axis[rows] - at[:, None])
    return np.take_along_axis(rows, np.argsort(distances, axis=1, kind="stable")[:, :count], axis=1)


def find_sites(positions: FloatArray, tolerance: float) -> tuple[IntArray, IntArray]:
    """One row to stand for each site, and each row's site. Neither depends on the rows' order.

    Rows within the tolerance of one another along every axis are at one site.
    """
    along = sum((axis - axis.min()) * skew for axis, skew in zip(positions.T, _SKEW, strict=False))
    order = np.argsort(along)
    leaders = np.arange(len(order))
    _follow_leaders(positions[order], np.asarray(along)[order], tolerance, leaders)
    leads = leaders == np.arange(len(order))
    sites = np.empty_like(order)
    sites[order] = (np.cumsum(leads) - 1)[leaders]
    return order[leads], sites


@compiled
def _follow_leaders(
    positions: FloatArray, along: FloatArray, tolerance: float, leaders: IntArray
) -> None:
    for i in range(len(along)):
        j = i - 1
        while j >= 0 and along[i] - along[j] <= 2 * tolerance:
            gap = 0.0
            for axis in range(positions.shape[1]):
                gap = max(gap, abs(positions[i, axis] - positions[j, axis]))
            if gap <= tolerance:
                leaders[i] = leaders[j]
                break
            j -= 1
