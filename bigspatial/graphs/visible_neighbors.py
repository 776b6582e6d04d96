"""Neighbour searches that barriers obstruct. Distance is in a metric; sight is in true space."""

from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray, is_timed
from bigspatial.geometry.barriers import Barriers, Epochs, by_epoch
from bigspatial.geometry.predicates import Point, point_at
from bigspatial.geometry.visibility import blocked, clearance, sees
from bigspatial.graphs.kdtree import (
    LAST_KEY,
    Tree,
    distance_to_point,
    event_at,
    event_to_box,
    event_to_point,
    in_three_columns,
    in_tree_columns,
)
from bigspatial.graphs.neighbors import Index, Neighbors
from bigspatial.graphs.tree_search import sink
from bigspatial.jit import compiled, helper, inlined, uncounted


@dataclass(frozen=True, eq=False)
class Sight(HoldsArrays):
    """Two sites are adjacent if no barrier is between them and they are within `max_distance`.

    Where barriers change, a position looks through those of its own time.
    """

    barriers: Barriers | Epochs
    fence: FloatArray  # Round the data; see `geometry.barriers.fence`.
    search_radius: float
    max_distance: float = np.inf

    def limits(self, reach: FloatArray) -> FloatArray:
        """Where a search stops, given how far it would go with no barriers; both squared.

        A fixed radius would be too short for the earliest sites, or too long for the latest.
        """
        return np.square(2 * np.sqrt(reach) + self.search_radius)

    def blocked(self, positions: FloatArray) -> BoolArray:
        return blocked(self.barriers, positions)

    def in_doubt(
        self, positions: FloatArray, sites: FloatArray, rows: IntArray, mutual: bool
    ) -> IntArray:
        """The positions that are not adjacent to all their `rows` of `sites`.

        With `mutual`, those rows must be adjacent to one another too.
        """
        doubtful = np.empty(len(rows), dtype=np.bool_)
        sites = in_three_columns(sites)
        for barriers, some in by_epoch(self.barriers, positions):
            at, out = in_three_columns(positions[some]), doubtful[some]
            _find_doubts(barriers, self.max_distance, at, sites, rows[some], mutual, out)
            doubtful[some] = out
        return np.flatnonzero(doubtful)

    def nearest(
        self,
        index: Index,
        positions: FloatArray,
        count: int,
        before: IntArray | None,
        within: FloatArray,
    ) -> Neighbors:
        """As `neighbors.nearest`, among the sites adjacent to each position.

        These are the first-order neighbours of BORA-GP's Algorithm 2, steps 1 to 7, and with
        `before` those of Algorithm 1, steps 4 to 10: the m nearest sites whose straight line to the
        position meets no barrier. m is `count`. The paper searches all the sites; this search
        stops at the squared distances `within`.
        """
        total = len(positions)
        found = Neighbors(np.empty((total, count), dtype=np.int32), np.empty(total))
        stretch = np.inf if is_timed(index.metric) else np.linalg.norm(index.metric, 2) * (1 + 1e-9)
        keys = np.full(total, LAST_KEY) if before is None else np.array(before, dtype=np.int64)
        limits = np.minimum(within, (stretch * self.max_distance) ** 2)
        for barriers, some in by_epoch(self.barriers, positions):
            out = Neighbors(found.rows[some], found.reach[some])
            _search(
                index.tree,
                in_three_columns(index.positions),
                in_tree_columns(index.in_metric(positions[some])),
                in_three_columns(positions[some]),
                keys[some],
                limits[some],
                barriers,
                self.max_distance,
                out,
            )
            found.rows[some], found.reach[some] = out
        return found

    def first_clique(
        self, sites: FloatArray, rows: IntArray, count: int, positions: FloatArray
    ) -> IntArray:
        """Take each row in turn that is adjacent to all those taken, up to `count`.

        This is visGP's Algorithm 2, the nearest clique (section S3.4), with `count` for k. The
        paper stops at the first site that does not fit; this skips it and goes on.

        The `positions` whose rows these are tell which barriers stand.
        """
        kept, places = np.full((len(rows), count), -1, dtype=np.int32), in_three_columns(sites)
        for barriers, some in by_epoch(self.barriers, positions):
            out = kept[some]
            _keep_cliques(barriers, self.max_distance, places, rows[some], out)
            kept[some] = out
        return kept

    def adjacency(self, sites: FloatArray, rows: IntArray, others: IntArray) -> BoolArray:
        """(queries, k, l): whether each of a query's k `rows` is adjacent to its l `others`.

        Only pairs whose first row is the greater are tested; the rest are False. Sites of two
        epochs must see each other in both.
        """
        adjacent = np.zeros((len(rows), rows.shape[1], others.shape[1]), dtype=np.bool_)
        places = in_three_columns(sites)
        if not isinstance(self.barriers, Epochs):
            _fill_adjacency(self.barriers, self.max_distance, places, rows, others, adjacent)
            return adjacent
        backward = adjacent.copy()
        for barriers, some in by_epoch(self.barriers, sites):
            own = np.zeros(len(sites), dtype=np.bool_)
            own[some] = True
            first, second = (np.where(own[a], a, -1).astype(a.dtype) for a in (rows, others))
            _fill_adjacency(barriers, self.max_distance, places, first, others, adjacent)
            _fill_adjacency(barriers, self.max_distance, places, rows, second, backward)
        return adjacent & backward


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
        event, position = event_at(points, query), point_at(positions, query)
        bound, size, depth, stack[0] = limits[query], 0, 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if (
                tree.earliest[node] >= before[query]
                or event_to_box(tree.boxes, node, event) > bound
            ):
                continue
            if 2 * node < len(tree.boxes):
                left = event_to_box(tree.boxes, 2 * node, event)
                nearer = 2 * node + (event_to_box(tree.boxes, 2 * node + 1, event) < left)
                stack[depth], stack[depth + 1] = nearer ^ 1, nearer
                depth += 2
                continue
            for i in range(tree.spans[node, 0], tree.spans[node, 1]):
                distance = event_to_point(tree.points, i, event)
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
