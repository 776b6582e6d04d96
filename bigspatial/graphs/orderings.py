"""The orders in which sites are conditioned on one another, and are held in memory."""

import heapq

import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray, is_timed
from bigspatial.geometry.coordinates import to_lon_lat
from bigspatial.graphs.hashing import hash_rows
from bigspatial.graphs.kdtree import Tree, build_tree, event_at, event_to_box, event_to_point
from bigspatial.jit import compiled, helper

ORDERS = ("random", "maxmin", "x", "y", "sum", "given")

# These rank all sites in one task, which bounds how many there may be.
RANKED_LIMITS = {"maxmin": 5_000_000, "x": 50_000_000, "y": 50_000_000, "sum": 50_000_000}


def random_keys(positions: FloatArray, corner: FloatArray, resolution: float) -> IntArray:
    """A hash of each site's place in the data's box, so a shift or a new unit changes little."""
    return hash_rows(np.rint((positions - corner) / resolution).astype(np.int64))


def ranks(positions: FloatArray, keys: IntArray, order: str) -> IntArray:
    """Places 0 to n - 1 under one of `RANKED_LIMITS`. The random `keys` settle maxmin's ties."""
    if order == "maxmin":
        sequence = _maxmin_sequence(positions, keys)
    else:
        planar = positions.shape[1] == 2 or (is_timed(positions) and not positions[:, 2].any())
        x, y = positions[:, :2].T if planar else _plain_degrees(positions)
        by_place = {"x": (y, x), "y": (x, y), "sum": (x, x + y)}[order]
        sequence = np.lexsort((*positions[:, TIME_AXIS:].T[::-1], *by_place))
    places = np.empty(len(positions), dtype=np.int64)
    places[sequence] = np.arange(len(positions))
    return places


def _plain_degrees(positions: FloatArray) -> FloatArray:
    """Rounded, so that the sites of one meridian or parallel tie as they did in the input."""
    return np.round(to_lon_lat(positions), 10)


def _maxmin_sequence(positions: FloatArray, keys: IntArray) -> IntArray:
    """Start nearest the middle of the box; always take the site furthest from those taken."""
    tree = build_tree(positions, keys)
    middle = (tree.points.min(axis=0) + tree.points.max(axis=0)) / 2
    start = np.lexsort((tree.keys, np.square(tree.points - middle).sum(axis=1)))[0]
    sequence = np.empty(len(positions), dtype=np.int64)
    _take_furthest(tree, start, np.full(len(positions), np.inf), np.empty(64, np.int64), sequence)
    return tree.rows[sequence]


@compiled
def _take_furthest(
    tree: Tree, start: int, gaps: FloatArray, stack: IntArray, sequence: IntArray
) -> None:
    sequence[0] = start
    _close_gaps(tree, start, gaps, stack)
    queue = [(-gaps[i], tree.keys[i], i) for i in range(len(gaps)) if i != start]
    heapq.heapify(queue)
    taken = 1
    while queue:
        gap, key, site = heapq.heappop(queue)
        if -gap > gaps[site]:  # Its gap has shrunk since it joined the queue.
            heapq.heappush(queue, (-gaps[site], key, site))
        else:
            sequence[taken] = site
            taken += 1
            _close_gaps(tree, site, gaps, stack)


@helper
def _close_gaps(tree: Tree, site: int, gaps: FloatArray, stack: IntArray) -> None:
    """No gap is wider than that of the site just taken, so only sites within it can change."""
    point = event_at(tree.points, site)
    reach, depth, stack[0] = gaps[site], 1, 1
    while depth:
        depth -= 1
        node = stack[depth]
        if event_to_box(tree.boxes, node, point) > reach:
            continue
        if 2 * node < len(tree.boxes):
            stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
            depth += 2
        else:
            for i in range(tree.spans[node, 0], tree.spans[node, 1]):
                gaps[i] = min(gaps[i], event_to_point(tree.points, i, point))


@compiled
def parents_first(neighbors: IntArray) -> IntArray:
    """Visit the sites as they lie, each after its ancestors. `neighbors` is padded with -1."""
    count, width = neighbors.shape
    order, stack = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64)
    tried, placed = np.full(count, -1), 0
    for start in range(count):
        if tried[start] >= 0:
            continue
        stack[0], depth, tried[start] = start, 1, 0
        while depth:
            site = stack[depth - 1]
            if tried[site] == width:
                order[placed], placed, depth = site, placed + 1, depth - 1
                continue
            parent = neighbors[site, tried[site]]
            tried[site] += 1
            if parent >= 0 and tried[parent] < 0:
                stack[depth], depth, tried[parent] = parent, depth + 1, 0
    return order
