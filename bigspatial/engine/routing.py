"""Which part of which partitions a block of targets needs, judged from the coarse sites."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.threaded
import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray, is_timed
from bigspatial.geometry.coordinates import (
    mapped,
    mapped_boxes,
)
from bigspatial.geometry.sheared_boxes import ShearedBoxes
from bigspatial.graphs.anchors import Tile
from bigspatial.graphs.kdtree import build_tree
from bigspatial.graphs.neighbors import Index, nearest
from bigspatial.space.targets import Window

_PROBES_ACROSS = 17
_CLOSER_PROBES_ACROSS = 33  # Among many sites, where the slack is paid for in sites.
_MANY_COARSE = 8192
_POINTS_PER_PROBE, _FEWEST_PROBES = 64, 256
_POINTS_PER_BLOCK, _POINTS_FOR_THREADS = 16_384, 200_000
_ROOM = 1 + 1e-9  # For rounding.
Furthest = Callable[[FloatArray], FloatArray]

Rectangle = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Bounds:
    """The corners of boxes that cover a block of targets which the client does not hold."""

    low: FloatArray
    high: FloatArray


@dataclass(frozen=True, eq=False)
class Probes:
    """Balls that cover a block of targets."""

    centres: FloatArray
    radii: FloatArray


@dataclass(frozen=True, eq=False)
class Reach:
    """For each partition that a block needs, a box in the metric that holds all it needs of it."""

    clips: dict[int, FloatArray]
    metric: FloatArray

    @staticmethod
    def whole(partitions: int, metric: FloatArray) -> "Reach":
        everything = np.full((2, len(metric)), np.inf) * [[-1], [1]]
        return Reach(dict.fromkeys(range(partitions), everything), metric)


@dataclass(frozen=True, eq=False)
class Routed:
    """A block whose needs are known: its box, and its `Reach` by each planner's name."""

    box: FloatArray
    reaches: dict[str, Reach]


Shape = FloatArray | Window | Tile | Bounds
Block = Shape | Routed


class _Balls(NamedTuple):
    """In the metric, for each probe: all that the searches of its targets may find."""

    centres: FloatArray
    radii: FloatArray
    probe_radii: FloatArray
    reach: FloatArray  # Of the coarse sites that are nearest to the centre.
    rows: IntArray  # Those.

    def take(self, chosen: Any) -> "_Balls":
        return _Balls(*(column[chosen] for column in self))


def probe_points(positions: FloatArray) -> Probes:
    """Tight where consecutive positions are close."""
    step = int(np.clip(len(positions) // _FEWEST_PROBES, 1, _POINTS_PER_PROBE))
    starts = np.arange(0, len(positions), step)
    low, high = np.minimum.reduceat(positions, starts), np.maximum.reduceat(positions, starts)
    return Probes((low + high) / 2, np.linalg.norm(high - low, axis=1) / 2)


def probe_window(window: Window, count: int = _PROBES_ACROSS) -> Probes:
    """From a coarse sub-lattice, so that planning a map never visits its cells."""
    rows, columns = (
        np.sort(axis)[np.linspace(0, len(axis) - 1, count).astype(int)]
        for axis in (window.rows, window.columns)
    )
    mesh = Window(rows, columns, window.rows_are_first, window.placement).positions()
    if not np.isfinite(mesh).all():  # Part of the window is off the Earth.
        positions = window.positions()
        return probe_points(positions[np.isfinite(positions).all(axis=1)])
    mesh = mesh.reshape(count, count, -1)
    steps = (np.linalg.norm(np.diff(mesh, axis=axis), axis=2).max() for axis in (0, 1))
    # Along a short side, every cell has a probe.
    radius = sum(step for step, cells in zip(steps, window.shape, strict=True) if cells > count)
    return Probes(mesh.reshape(count**2, -1), np.full(count**2, float(radius)))


def _probe(block: FloatArray | Window | Tile, across: int) -> Probes:
    if isinstance(block, Tile):
        centres, radius = block.probes(across - 1)
        return Probes(centres, np.full(len(centres), radius))
    return probe_window(block, across) if isinstance(block, Window) else probe_points(block)


def box_of(block: Block) -> FloatArray:
    """The lowest and the highest corner round all of a block's targets."""
    if isinstance(block, Routed):
        return block.box
    if isinstance(block, Bounds):
        return np.array([block.low.min(axis=0), block.high.max(axis=0)])
    if isinstance(block, np.ndarray):
        return np.array([block.min(axis=0, initial=np.inf), block.max(axis=0, initial=-np.inf)])
    probes = _probe(block, _PROBES_ACROSS)
    box = box_of(probes.centres)
    box[:, :TIME_AXIS] += probes.radii.max(initial=0.0) * np.array([[-1], [1]])
    return box


def spatial_blocks(
    positions: FloatArray, metric: FloatArray | None = None, most: float = np.inf
) -> list[IntArray]:
    """The rows in compact groups of at most about `most`, with close rows together.

    `metric` says how times and depths compare with places.
    """
    if metric is not None and is_timed(metric):
        positions = mapped(positions, metric)
    rows, most = np.arange(len(positions), dtype=np.int32), min(most + 1, _POINTS_PER_BLOCK)
    if len(rows) <= _POINTS_FOR_THREADS:
        return _tree_blocks(positions, rows, most)
    widest = np.ptp(positions[::_POINTS_PER_PROBE], axis=0).argmax()
    halves = np.array_split(np.argpartition(positions[:, widest], len(rows) // 2), 2)
    sorting = {
        f"half-{i}": (partial(_tree_blocks, positions, h, most),) for i, h in enumerate(halves)
    }
    return [block for blocks in dask.threaded.get(sorting, [*sorting]) for block in blocks]


def _tree_blocks(positions: FloatArray, rows: IntArray, most: float) -> list[IntArray]:
    rows = rows[build_tree(positions.take(rows, axis=0), rows).rows]
    blocks = [rows] if len(rows) else []
    while blocks and len(blocks[0]) > most:  # The tree's own halves.
        blocks = [half for block in blocks for half in np.split(block, [len(block) // 2])]
    return blocks


class Router:
    def __init__(
        self, boxes: FloatArray, positions: FloatArray, keys: IntArray, metric: FloatArray
    ) -> None:
        self._stretch = np.linalg.norm(metric[:TIME_AXIS, :TIME_AXIS], 2)
        unmeasured = np.diag(~metric.any(axis=1)) * 1e-30  # Along such an axis all is in reach.
        self._inverse = np.linalg.inv(metric + unmeasured)
        self._boxes = ShearedBoxes.of(boxes, metric)
        self._coarse = Index(positions, keys, metric)

    def reach(
        self,
        block: Shape,
        count: int,
        furthest: Furthest,
        onward: "Router | None" = None,
        one_target: bool = False,
    ) -> Reach:
        """What surely holds the `count` nearest sites of every point of a block.

        The coarse sites near a probe's centre bound how far away those can be. `furthest` widens
        that for a search that looks further, and a search may go on from the sites that it finds,
        in the metric of `onward`.

        With `one_target`, it is for just the block's two points that search least and most far.
        """
        metric = self._coarse.metric
        balls = self._balls(block, count, furthest, one_target)
        if not len(balls.radii):
            return Reach.whole(1, metric)
        some = [balls.radii.argmin(), balls.radii.argmax()] if one_target else slice(None)
        if onward is None:
            return Reach(self._clips(balls.take(some)), metric)
        radii, second = balls.radii, onward._balls(block, count, furthest, one_target).radii
        at = mapped(balls.centres[some], self._inverse)
        halves = sum(
            np.outer(reach[some], np.linalg.norm(router._inverse, axis=1) * _ROOM)
            for reach, router in ((radii, self), (second, onward))
        )
        boxes = self._boxes.own[:, :, : at.shape[1]]
        return Reach(_box_clips(at - halves, at + halves, boxes), np.eye(at.shape[1]))

    def _balls(self, block: Shape, count: int, furthest: Furthest, centres_only: bool) -> _Balls:
        if isinstance(block, Bounds):
            boxes = mapped_boxes(np.stack([block.low, block.high], axis=1), self._coarse.metric)
            centres, radii = boxes.mean(axis=1), np.linalg.norm(np.ptp(boxes, axis=1), axis=1) / 2
        elif isinstance(block, np.ndarray) and is_timed(block):  # Windows and tiles have one time.
            probes = probe_points(self._coarse.in_metric(block))
            centres, radii = probes.centres, probes.radii
        else:
            many = len(self._coarse.keys) > _MANY_COARSE
            probes = _probe(block, _CLOSER_PROBES_ACROSS if many else _PROBES_ACROSS)
            centres, radii = self._coarse.in_metric(probes.centres), self._stretch * probes.radii
        radii = 0 * radii if centres_only else radii
        rows, reach = nearest(self._coarse.tree, centres, count)
        reach = np.sqrt(reach)
        return _Balls(centres, furthest(reach + radii) + radii, radii, reach, rows)

    def _clips(self, balls: _Balls) -> dict[int, FloatArray]:
        """For each partition that a ball touches, the bounds of what the balls cut out of it."""
        clips, narrowed = {}, self._narrowing(balls)
        for index, some in self._boxes.touched(balls.centres, (_ROOM * balls.radii) ** 2).items():
            at, box = balls.centres[some], self._boxes.corners[index]
            gaps = np.square(at - at.clip(*box))
            spare = (_ROOM * narrowed(some, box)) ** 2 - gaps.sum(axis=1)
            if (meets := spare >= 0).any():
                at = at[meets]
                halves = np.sqrt(spare[meets, None] + gaps[meets]) + 1e-12 * np.abs(at)
                clips[index] = np.array([(at - halves).min(axis=0), (at + halves).max(axis=0)])
        return clips

    def _narrowing(self, balls: _Balls) -> Callable[[IntArray, FloatArray], FloatArray]:
        """Some balls' radii within one box. Seen from afar, a swath is cut much less deeply.

        If a site s is no further from a target than one q of the centre c's nearest coarse sites,
        and the target is within r of c, then |c - s|² <= |c - q|² + 2 r |s - q|.
        """
        plain = balls.reach + balls.probe_radii + balls.probe_radii
        if not np.array_equal(balls.radii, plain) or np.isinf(plain).any():
            return lambda some, _: balls.radii[some]
        nearest_sites = self._coarse.points[balls.rows.T]
        low, high = nearest_sites.min(axis=0), nearest_sites.max(axis=0)

        def narrowed(some: IntArray, box: FloatArray) -> FloatArray:
            apart = np.linalg.norm(np.maximum(box[1] - low[some], high[some] - box[0]), axis=1)
            bound = np.sqrt(balls.reach[some] ** 2 + 2 * balls.probe_radii[some] * apart)
            return np.minimum(bound, balls.radii[some])

        return narrowed


def _box_clips(lows: FloatArray, highs: FloatArray, boxes: FloatArray) -> dict[int, FloatArray]:
    """As `Router._clips`, for boxes in place of balls."""
    near = (boxes[:, 0] <= highs.max(axis=0)) & (boxes[:, 1] >= lows.min(axis=0))
    clips = {}
    for index in np.flatnonzero(near.all(axis=1)).tolist():
        if (meets := ((boxes[index, 0] <= highs) & (boxes[index, 1] >= lows)).all(axis=1)).any():
            clips[index] = np.array([lows[meets].min(axis=0), highs[meets].max(axis=0)])
    return clips


def part_of(window: Window, cells: Rectangle) -> Window:
    axes = window.rows[cells[0]], window.columns[cells[1]]
    return Window(*axes, window.rows_are_first, window.placement)
