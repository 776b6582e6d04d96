"""Neighbour searches that barriers obstruct. Distance is in a metric; sight is in true space."""

from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.geometry.barriers import Barriers
from bigspatial.geometry.lean import uncounted
from bigspatial.geometry.predicates import Point, point_at
from bigspatial.geometry.proximity import clearance
from bigspatial.geometry.visibility import sees
from bigspatial.graphs.kdtree import (
    LAST_KEY,
    Tree,
    distance_to_box,
    distance_to_point,
    in_three_columns,
)
from bigspatial.graphs.neighbors import Index, Neighbors, sink
from bigspatial.jit import compiled, helper, inlined


@dataclass(frozen=True, eq=False)
class Sight(HoldsArrays):
    """Two sites are adjacent if no barrier is between them and they are within `max_distance`."""

    barriers: Barriers
    fence: FloatArray  # Round the data; see `geometry.hull`.
    search_radius: float
    max_distance: float = np.inf

    def limits(self, reach: FloatArray) -> FloatArray:
        """Where a search stops, given how far it would go with no barriers; both squared.

        A fixed radius would be too short for the earliest sites, or too long for the latest.
        """
        return np.square(2 * np.sqrt(reach) + self.search_radius)

    def in_doubt(
        self, positions: FloatArray, sites: FloatArray, rows: IntArray, mutual: bool
    ) -> IntArray:
        """The positions that are not adjacent to all their `rows` of `sites`.

        With `mutual`, those rows must be adjacent to one another too.
        """
        doubtful = np.empty(len(rows), dtype=np.bool_)
        padded = in_three_columns(positions), in_three_columns(sites)
        _find_doubts(self.barriers, self.max_distance, *padded, rows, mutual, doubtful)
        return np.flatnonzero(doubtful)

    def nearest(
        self,
        index: Index,
        positions: FloatArray,
        count: int,
        before: IntArray | None,
        within: FloatArray,
    ) -> Neighbors:
        """As `neighbors.nearest`, among the sites adjacent to each position."""
        total = len(positions)
        found = Neighbors(np.empty((total, count), dtype=np.int32), np.empty(total))
        stretch = np.linalg.norm(index.metric, 2) * (1 + 1e-9)
        _search(
            index.tree,
            in_three_columns(index.positions),
            in_three_columns(index.in_metric(positions)),
            in_three_columns(positions),
            np.full(total, LAST_KEY) if before is None else np.array(before, dtype=np.int64),
            np.minimum(within, (stretch * self.max_distance) ** 2),
            self.barriers,
            self.max_distance,
            found,
        )
        return found

    def first_clique(self, sites: FloatArray, rows: IntArray, count: int) -> IntArray:
        """Take each row in turn that is adjacent to all those taken, up to `count`."""
        kept = np.full((len(rows), count), -1, dtype=np.int32)
        _keep_cliques(self.barriers, self.max_distance, in_three_columns(sites), rows, kept)
        return kept

    def adjacency(self, sites: FloatArray, rows: IntArray, others: IntArray) -> BoolArray:
        """(queries, k, l): whether each of a query's k `rows` is adjacent to its l `others`.

        Only pairs whose first row is the greater are tested; the rest are False.
        """
        adjacent = np.zeros((len(rows), rows.shape[1], others.shape[1]), dtype=np.bool_)
        padded = in_three_columns(sites)
        _fill_adjacency(self.barriers, self.max_distance, padded, rows, others, adjacent)
        return adjacent


@uncounted
@inlined
def are_adjacent(barriers: Barriers, longest: float, a: Point, b: Point) -> bool:
    squared = (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2
    return squared <= longest * longest and sees(barriers, a, b)


@uncounted
@helper
def _joins(
    barriers: Barriers,
    longest: float,
    sites: FloatArray,
    site: int,
    rows: IntArray,
    query: int,
    count: int,
) -> bool:
    """Whether a site is adjacent to the first `count` of a query's rows."""
    point = point_at(sites, site)
    k = 0
    while k < count and are_adjacent(barriers, longest, point, point_at(sites, rows[query, k])):
        k += 1
    return k == count


@compiled
def _find_doubts(
    barriers: Barriers,
    longest: float,
    positions: FloatArray,
    sites: FloatArray,
    rows: IntArray,
    mutual: bool,
    doubtful: BoolArray,
) -> None:
    for query in range(len(rows)):
        point, count, radius = point_at(positions, query), 0, 0.0
        while count < rows.shape[1] and rows[query, count] >= 0:
            radius = max(radius, distance_to_point(sites, rows[query, count], *point))
            count += 1
        radius = np.sqrt(radius)
        doubtful[query] = False
        if 2 * radius <= longest and clearance(barriers, point, 1.01 * radius) > radius:
            continue  # Open water.
        for k in range(count - 1, -1, -1):
            site = rows[query, k]
            if not are_adjacent(barriers, longest, point, point_at(sites, site)) or (
                mutual and not _joins(barriers, longest, sites, site, rows, query, k)
            ):
                doubtful[query] = True
                break


@compiled
def _search(
    tree: Tree,
    sites: FloatArray,
    points: FloatArray,
    positions: FloatArray,
    before: IntArray,
    limits: FloatArray,
    barriers: Barriers,
    longest: float,
    found: Neighbors,
) -> None:
    """Nearer boxes first, testing sight only for a site that would make the list."""
    count = found.rows.shape[1]
    distances, places = np.empty(count + 1), np.empty(count + 1, dtype=np.int64)
    stack = np.empty(64, dtype=np.int64)
    for query in range(len(points)):
        (x, y, z), position = point_at(points, query), point_at(positions, query)
        bound, size, depth, stack[0] = limits[query], 0, 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if (
                tree.earliest[node] >= before[query]
                or distance_to_box(tree.boxes, node, x, y, z) > bound
            ):
                continue
            if 2 * node < len(tree.boxes):
                left = distance_to_box(tree.boxes, 2 * node, x, y, z)
                nearer = 2 * node + (distance_to_box(tree.boxes, 2 * node + 1, x, y, z) < left)
                stack[depth], stack[depth + 1] = nearer ^ 1, nearer
                depth += 2
                continue
            for i in range(tree.spans[node, 0], tree.spans[node, 1]):
                distance = distance_to_point(tree.points, i, x, y, z)
                if distance > bound or tree.keys[i] >= before[query]:
                    continue
                if are_adjacent(barriers, longest, position, point_at(sites, tree.rows[i])):
                    distances[size], places[size] = distance, i
                    sink(distances, places, size, tree.keys)
                    size = min(size + 1, count)
                    bound = distances[count - 1] if size == count else bound
        for k in range(count):
            found.rows[query, k] = tree.rows[places[k]] if k < size else -1
        found.reach[query] = bound


@compiled
def _keep_cliques(
    barriers: Barriers, longest: float, sites: FloatArray, rows: IntArray, kept: IntArray
) -> None:
    for query in range(len(rows)):
        size = 0
        for site in rows[query]:
            if site >= 0 and _joins(barriers, longest, sites, site, kept, query, size):
                kept[query, size] = site
                size += 1
                if size == kept.shape[1]:
                    break


@compiled
def _fill_adjacency(
    barriers: Barriers,
    longest: float,
    sites: FloatArray,
    rows: IntArray,
    others: IntArray,
    adjacent: BoolArray,
) -> None:
    for query in range(len(rows)):
        for j in range(rows.shape[1]):
            for k in range(others.shape[1]):
                a, b = rows[query, j], others[query, k]
                if a > b >= 0:
                    adjacent[query, j, k] = are_adjacent(
                        barriers, longest, point_at(sites, a), point_at(sites, b)
                    )
