"""k-d trees: a balanced one for searches, and cuts of space into boxes of equal counts."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.jit import compiled, helper, inlined, uncounted
from bigspatial.vertical import DEPTH_AXIS, has_depth

LEAF_SIZE = 32
_LEAN = 2.0**-14
LAST_KEY = np.iinfo(np.int64).max

Event = tuple[float, float, float, float, float]  # A place, a time and a depth.


class Tree(NamedTuple):
    """Node 1 is the root and node i has children 2i and 2i + 1. Points are held leaf by leaf."""

    points: FloatArray  # (n, 3), the third column being 0 on the plane; then any time and depth
    keys: IntArray  # (n,) places in the ordering
    rows: IntArray  # (n,) where each point was in the input
    boxes: FloatArray  # (nodes, 6): lower corner, upper corner; then the ends of other axes
    spans: IntArray  # (nodes, 2): first point and one past the last
    earliest: IntArray  # (nodes,) smallest key


def in_three_columns(points: FloatArray) -> FloatArray:
    """A copy, so that the plane and the sphere share one compiled search."""
    padded = np.zeros((len(points), 3))
    padded[:, : points.shape[1]] = points[:, :3]
    return padded


def in_tree_columns(points: FloatArray) -> FloatArray:
    """As `in_three_columns`, then any time and any depth."""
    if has_depth(points):
        return points.take([0, 1, 2, 3, DEPTH_AXIS], axis=1)
    return points[:, :4].copy() if points.shape[1] > 3 else in_three_columns(points)


def build_tree(points: FloatArray, keys: IntArray) -> Tree:
    count = len(points)
    nodes = 2 << (max(count - 1, 0) // LEAF_SIZE).bit_length()
    points = in_tree_columns(points)
    tree = Tree(
        points,
        np.array(keys, dtype=np.int64),
        np.arange(count, dtype=np.int32),
        np.empty((nodes, 2 * points.shape[1])),
        np.zeros((nodes, 2), dtype=np.int64),
        np.empty(nodes, dtype=np.int64),
    )
    tree.spans[1, 1] = count
    _split_nodes(tree)
    return tree


@compiled
def _split_nodes(tree: Tree) -> None:
    points, boxes, spans = tree.points, tree.boxes, tree.spans
    for node in range(1, len(boxes)):
        start, stop = spans[node, 0], spans[node, 1]
        widest, across, width = 0, 0, -1.0
        for axis in range(points.shape[1]):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, points[i, axis]), max(high, points[i, axis])
            if axis < 3:
                boxes[node, axis], boxes[node, axis + 3] = low, high
            else:
                boxes[node, 2 * axis], boxes[node, 2 * axis + 1] = low, high
            if high - low > width:
                widest, width = axis, high - low
                across = axis if axis < 3 else across
        earliest = LAST_KEY
        for i in range(start, stop):
            earliest = min(earliest, tree.keys[i])
        tree.earliest[node] = earliest
        if 2 * node < len(boxes):
            middle = (start + stop) // 2
            _select(tree, widest, across, start, stop - 1, middle)
            spans[2 * node, 0], spans[2 * node, 1] = start, middle
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = middle, stop


@uncounted
@helper
def _select(tree: Tree, axis: int, across: int, left: int, right: int, middle: int) -> None:
    """Hoare's selection: no point before `middle` is further along the axis than one after.

    A cut in time leans a little `across`. It then parts a layer along a line, where an upright
    one would deal the layer's sites to both sides at random, and every search would visit both.
    """
    points, keys, rows = tree.points, tree.keys, tree.rows
    lean = 0.0 if axis == across else _LEAN
    while left < right:
        # A scattered pivot, since lattices and tracks arrive in patterns that defeat a fixed one.
        chosen = left + (left * 40503 + right * 2654435761) % (right - left + 1)
        pivot = points[chosen, axis] + lean * points[chosen, across]
        i, j = left, right
        while i <= j:
            while points[i, axis] + lean * points[i, across] < pivot:
                i += 1
            while points[j, axis] + lean * points[j, across] > pivot:
                j -= 1
            if i <= j:
                for other in range(points.shape[1]):
                    points[i, other], points[j, other] = points[j, other], points[i, other]
                keys[i], keys[j] = keys[j], keys[i]
                rows[i], rows[j] = rows[j], rows[i]
                i, j = i + 1, j - 1
        if j < middle:
            left = i
        if middle < i:
            right = j


@uncounted
@inlined
def distance_to_box(boxes: FloatArray, node: int, x: float, y: float, z: float) -> float:
    """Squared, and never above `distance_to_point` for a point inside, even after rounding."""
    dx = max(max(boxes[node, 0] - x, x - boxes[node, 3]), 0.0)
    dy = max(max(boxes[node, 1] - y, y - boxes[node, 4]), 0.0)
    dz = max(max(boxes[node, 2] - z, z - boxes[node, 5]), 0.0)
    return dx * dx + dy * dy + dz * dz


@uncounted
@inlined
def distance_to_point(points: FloatArray, i: int, x: float, y: float, z: float) -> float:
    dx, dy, dz = points[i, 0] - x, points[i, 1] - y, points[i, 2] - z
    return dx * dx + dy * dy + dz * dz


@uncounted
@inlined
def event_at(points: FloatArray, i: int) -> Event:
    time = points[i, 3] if points.shape[1] > 3 else 0.0
    depth = points[i, 4] if points.shape[1] > 4 else 0.0
    return points[i, 0], points[i, 1], points[i, 2], time, depth


@uncounted
@inlined
def event_to_box(boxes: FloatArray, node: int, event: Event) -> float:
    """As `distance_to_box`, with time and depth if the tree has them."""
    x, y, z, t, depth = event
    distance = distance_to_box(boxes, node, x, y, z)
    if boxes.shape[1] > 6:
        lag = max(max(boxes[node, 6] - t, t - boxes[node, 7]), 0.0)
        distance += lag * lag
        if boxes.shape[1] > 8:
            drop = max(max(boxes[node, 8] - depth, depth - boxes[node, 9]), 0.0)
            distance += drop * drop
    return distance


@uncounted
@inlined
def event_to_point(points: FloatArray, i: int, event: Event) -> float:
    x, y, z, t, depth = event
    distance = distance_to_point(points, i, x, y, z)
    if points.shape[1] > 3:
        distance += (points[i, 3] - t) * (points[i, 3] - t)
        if points.shape[1] > 4:
            distance += (points[i, 4] - depth) * (points[i, 4] - depth)
    return distance


@dataclass(frozen=True)
class Cut:
    """A plane across one axis, and the further cuts on either side (None for none)."""

    axis: int
    level: float
    below: "Cut | None"
    above: "Cut | None"


def plan_cuts(sample: FloatArray, boxes: int, scales: FloatArray | float = 1.0) -> Cut | None:
    """Cut the widest axis, in `scales`, again and again. Too few sites give fewer boxes."""
    if boxes < 2 or not (widths := np.ptp(sample, axis=0) * scales).any():
        return None
    axis = int(widths.argmax())
    levels, counts = np.unique(sample[:, axis], return_counts=True)
    share = boxes // 2 / boxes
    last = int(np.abs(np.cumsum(counts)[:-1] - share * len(sample)).argmin())
    # An odd fraction of the way, so as not to pass through a row of a lattice.
    level = float(levels[last] + 0.381966 * (levels[last + 1] - levels[last]))
    below = sample[:, axis] <= levels[last]
    return Cut(
        axis,
        level,
        plan_cuts(sample[below], boxes // 2, scales),
        plan_cuts(sample[~below], boxes - boxes // 2, scales),
    )


def apply_cuts(cut: Cut | None, positions: FloatArray, rows: IntArray) -> list[IntArray]:
    """The rows that fall in each box. Boxes that are close in the list are close in space."""
    if cut is None:
        return [rows]
    below = positions[rows, cut.axis] <= cut.level
    return apply_cuts(cut.below, positions, rows[below]) + apply_cuts(
        cut.above, positions, rows[~below]
    )
