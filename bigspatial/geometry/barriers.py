"""Barriers as plain arrays: their edges and indexes, their epochs, and the data's hull."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray, IntArray, is_timed
from bigspatial.errors import DataError
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM, mapped
from bigspatial.geometry.predicates import Point
from bigspatial.geometry.quadtree import GAP, LINE, SHORE, Frame, build_quadtree, frame_around
from bigspatial.jit import inlined, uncounted

_RUN_EDGES = 8

# Where the cover is stated on the sphere, in km. Saved fits rely on it, so it never changes.
ANCHOR = (-3170.5437219, -4318.2291573, -3448.4170631)

_FORMAT = 1

_TURNS = np.arange(32) * np.pi / 16
_HEADINGS: FloatArray = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)]).round(15)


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


class Barriers(NamedTuple):
    """Edges that block sight, on the plane or the sphere. Make one with `from_edges`."""

    spherical: bool
    cover: int  # How many barriers lie over ANCHOR, or over the far reaches of the plane.
    frame: Frame
    points: FloatArray  # (v, 3), with a third column of zeros on the plane.
    kinds: IntArray  # (v,): GAP, LINE or SHORE. Edge k joins points k and k + 1.
    entries: IntArray  # These three are the quadtree.
    nodes: IntArray
    members: IntArray
    boxes: FloatArray  # These two are the box tree.
    runs: IntArray

    def __repr__(self) -> str:
        surface = "sphere" if self.spherical else "plane"
        return f"<Barriers: {np.count_nonzero(self.kinds):,} edges on the {surface}>"


def from_edges(starts: FloatArray, ends: FloatArray, is_shore: BoolArray, cover: int) -> Barriers:
    """Index straight edges of the plane, or great-circle arcs shorter than a hemisphere.

    Parameters
    ----------
    starts, ends : (m, 2) or (m, 3) float64
        Planar positions, or km on the sphere. Edges that follow one another share storage.
    is_shore : (m,) bool
        Shores form closed rings with the barrier on their left. Other edges are lines.
    cover : int
        How many barriers lie over `ANCHOR`, or over the far reaches of the plane.
    """
    is_last = np.ones(len(starts), dtype=np.bool_)
    is_last[:-1] = (ends[:-1] != starts[1:]).any(axis=1)
    rows = np.arange(len(starts)) + np.cumsum(is_last) - is_last
    points = np.empty((len(starts) + is_last.sum(), starts.shape[1]))
    points[rows], points[rows[is_last] + 1] = starts, ends[is_last]
    kinds = np.full(len(points), GAP, dtype=np.int8)
    kinds[rows] = np.where(is_shore, SHORE, LINE)
    return _index(points, kinds, cover)


def _index(positions: FloatArray, kinds: IntArray, cover: int) -> Barriers:
    spherical = positions.shape[1] == 3
    points = checked_points(positions, spherical)
    frame = (0.0, 0.0, 2 * EARTH_RADIUS_KM) if spherical else frame_around(points)
    anchor = ANCHOR if spherical else (frame[0], frame[1], 0.0)
    quadtree = build_quadtree(spherical, frame, points, kinds, anchor, int(cover))
    boxtree = build_boxtree(spherical, points, kinds != GAP, np.array([*frame[:2], 0.0]))
    return Barriers(spherical, int(cover), frame, points, kinds, *quadtree, *boxtree)


def checked_points(positions: FloatArray, spherical: bool) -> FloatArray:
    """A checked copy of the positions' places, in the one layout that the kernels take."""
    width = 3 if spherical else 2
    if np.ndim(positions) == 2 and is_timed(positions):
        positions = positions[:, :width]
    if np.ndim(positions) != 2 or np.shape(positions)[1] != width:
        raise DataError(f"Expected positions of shape (n, {width}), got {np.shape(positions)}.")
    points = np.zeros((len(positions), 3))
    points[:, :width] = positions
    if not np.isfinite(points).all():
        row = np.flatnonzero(~np.isfinite(points).all(axis=1))[0]
        raise DataError(f"Position {row} is not finite. Drop the rows that lack coordinates.")
    return points


def cover_at_anchor(starts: FloatArray, ends: FloatArray, area: float) -> int:
    """How often rings on the sphere cover `ANCHOR`, given their area to within 2 pi steradians.

    Triangles from the antipode to each edge add up to the area, less a sphere for each cover.
    """
    apex = -np.array(ANCHOR) / np.linalg.norm(ANCHOR)
    c, d = starts / EARTH_RADIUS_KM, ends / EARTH_RADIUS_KM
    volume = np.einsum("ij,ij->i", np.cross(apex, c), d - c)
    fan = 2 * np.arctan2(volume, 1 + c @ apex + d @ apex + np.einsum("ij,ij->i", c, d)).sum()
    return round((area - fan) / (4 * np.pi))


def to_arrays(barriers: Barriers) -> dict[str, NDArray[Any]]:
    """The edges alone, so that the indexes are free to change between releases."""
    return {
        "format": np.array([_FORMAT], dtype=np.int64),
        "cover": np.array([barriers.cover], dtype=np.int64),
        "points": barriers.points[:, : 3 if barriers.spherical else 2].copy(),
        "kinds": barriers.kinds.copy(),
    }


def from_arrays(arrays: Mapping[str, Any]) -> Barriers:
    """The inverse of `to_arrays`."""
    damaged = DataError("The saved barriers are damaged. Save the fit again.")
    if any(name not in arrays for name in ("format", "cover", "points", "kinds")):
        raise damaged
    if np.asarray(arrays["format"]).item() > _FORMAT:
        raise DataError("These barriers were saved by a later release. Upgrade bigspatial.")
    points, kinds = np.asarray(arrays["points"]), np.asarray(arrays["kinds"])
    if kinds.ndim != 1 or points.shape not in ((len(kinds), 2), (len(kinds), 3)):
        raise damaged
    if not np.isin(kinds, (GAP, LINE, SHORE)).all() or kinds[-1:].any():
        raise damaged
    return _index(points, kinds.astype(np.int8), np.asarray(arrays["cover"]).item())


def fingerprint(barriers: Barriers) -> str:
    """A digest of the edges, which is the same after saving and loading."""
    digest = hashlib.sha256(f"{barriers.spherical} {barriers.cover}".encode())
    digest.update((barriers.points + 0.0).astype("<f8").tobytes())
    digest.update(barriers.kinds.tobytes())
    return digest.hexdigest()[:32]


class Epochs(NamedTuple):
    """`barriers[k]` stands after `changes[k - 1]`, up to and including `changes[k]`."""

    barriers: tuple[Barriers, ...]
    changes: FloatArray


def as_epochs(barriers: Barriers | Epochs) -> Epochs:
    return barriers if isinstance(barriers, Epochs) else Epochs((barriers,), np.empty(0))


def by_epoch(
    barriers: Barriers | Epochs, positions: FloatArray
) -> Iterator[tuple[Barriers, IntArray | slice]]:
    """The barriers that stand at the positions' times, each with its rows."""
    if not isinstance(barriers, Epochs):
        yield barriers, slice(None)
        return
    epochs = np.searchsorted(barriers.changes, positions[:, TIME_AXIS])
    for epoch in np.unique(epochs):
        yield barriers.barriers[epoch], np.flatnonzero(epochs == epoch)


def epochs_fingerprint(barriers: Barriers | Epochs) -> str:
    if not isinstance(barriers, Epochs):
        return fingerprint(barriers)
    text = repr((list(map(fingerprint, barriers.barriers)), barriers.changes.tolist()))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def reaches(positions: FloatArray, frame: FloatArray) -> FloatArray:
    """How far the positions go in each heading; on the sphere, as the tangent of an angle."""
    local = mapped(positions, frame)
    if len(frame) == 3:
        if local[:, 2].min() <= 0:
            return np.full(len(_HEADINGS), np.inf)
        local = local[:, :2] / local[:, 2:]
    return np.array([(a * local[:, 0] + b * local[:, 1]).max() for a, b in _HEADINGS])


def fence(furthest: FloatArray, frame: FloatArray) -> FloatArray:
    """From the greatest `reaches`. Data that go beyond a hemisphere have no fence."""
    if not np.isfinite(furthest).all():
        return np.empty((0, 4))
    if len(frame) == 2:
        return np.c_[_HEADINGS, np.zeros(len(furthest)), furthest]
    return np.c_[mapped(np.c_[_HEADINGS, -furthest], frame.T), np.zeros(len(furthest))]


def _beyond(sides: FloatArray, positions: FloatArray) -> BoolArray:
    return mapped(positions, sides[:, : min(positions.shape[1], 3)]) > sides[:, 3]


def is_fenced(sides: FloatArray, positions: FloatArray) -> BoolArray:
    return ~np.asarray(_beyond(sides, positions).any(axis=1))


def may_be_crossed(sides: FloatArray, barriers: Barriers) -> bool:
    """False only if every edge lies wholly beyond one side."""
    edges = np.flatnonzero(barriers.kinds)
    for side in sides:
        ends = (_beyond(side[None], barriers.points[edges + k])[:, 0] for k in (0, 1))
        edges = edges[~np.logical_and(*ends)]
    return bool(len(edges))
