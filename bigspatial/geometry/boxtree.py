"""A balanced tree of boxes round runs of edges, for questions of distance.

Node k has children 2k and 2k + 1, and the root is 1. With n runs, node n + i holds run i.
"""

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.geometry.lean import uncounted
from bigspatial.geometry.predicates import Point
from bigspatial.geometry.sphere import EARTH_RADIUS_KM
from bigspatial.jit import inlined

_RUN_EDGES = 8


def build_boxtree(
    spherical: bool, points: FloatArray, is_edge: BoolArray, origin: FloatArray
) -> tuple[FloatArray, IntArray]:
    """`boxes` (2n, 6), low then high corners less `origin`, and `runs` (n, 2) of edges.

    n is a power of two, which some runs are repeated to reach.
    """
    edges = np.flatnonzero(is_edge)
    if len(edges) == 0:
        return np.zeros((2, 6), dtype=np.float32), np.zeros((1, 2), dtype=np.int32)
    starts, ends = points[edges] - origin, points[edges + 1] - origin
    bulge = ((ends - starts) ** 2).sum(axis=1, keepdims=True) * spherical / (4 * EARTH_RADIUS_KM)
    heads = _run_heads(edges)
    low = np.minimum.reduceat(np.minimum(starts, ends) - bulge, heads).astype(np.float32)
    high = np.maximum.reduceat(np.maximum(starts, ends) + bulge, heads).astype(np.float32)
    runs = np.column_stack([edges[heads], edges[heads] + np.diff(heads, append=len(edges))])
    order = _median_order(np.add(low, high, dtype=np.float64))
    # Rounded outwards, single precision only loosens a box.
    levels = [np.hstack([np.nextafter(low, -np.inf), np.nextafter(high, np.inf)])[order]]
    while len(levels[-1]) > 1:
        left, right = levels[-1][::2], levels[-1][1::2]
        levels.append(np.hstack([np.minimum(left, right)[:, :3], np.maximum(left, right)[:, 3:]]))
    return np.concatenate([levels[-1], *levels[::-1]]), runs[order].astype(np.int32)


def _run_heads(edges: IntArray) -> IntArray:
    """Where in `edges` each run of a few consecutive ones starts."""
    place = np.arange(len(edges))
    chain_head = np.maximum.accumulate(np.where(np.diff(edges, prepend=-2) > 1, place, 0))
    return np.flatnonzero((place - chain_head) % _RUN_EDGES == 0)


def _median_order(centres: FloatArray) -> IntArray:
    """Rows, padded to a power of two, so that each half of each half is compact."""
    size = 1 << (len(centres) - 1).bit_length()
    order = (np.arange(size) * len(centres) // size)[None, :]
    axes = np.ascontiguousarray(centres.T)
    while order.shape[1] > 2:
        sample = axes[:, order[:, :: max(order.shape[1] // 64, 1)].T]
        widest = np.ptp(sample, axis=1).argmax(axis=0)
        half = order.shape[1] // 2
        ranks = np.argpartition(axes[widest[:, None], order], half, axis=1)
        order = np.take_along_axis(order, ranks, axis=1).reshape(-1, half)
    return order.ravel()


@uncounted
@inlined
def squared_gap(boxes: FloatArray, node: int, p: Point) -> float:
    """From a point, less the origin, to a box."""
    x = max(max(boxes[node, 0] - p[0], p[0] - boxes[node, 3]), 0.0)
    y = max(max(boxes[node, 1] - p[1], p[1] - boxes[node, 4]), 0.0)
    z = max(max(boxes[node, 2] - p[2], p[2] - boxes[node, 5]), 0.0)
    return x * x + y * y + z * z


@uncounted
@inlined
def squared_diagonal(boxes: FloatArray, node: int) -> float:
    x, y = boxes[node, 3] - boxes[node, 0], boxes[node, 4] - boxes[node, 1]
    z = boxes[node, 5] - boxes[node, 2]
    return float(x) * x + float(y) * y + float(z) * z
