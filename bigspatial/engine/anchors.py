"""Places the anchors tile by tile, and finds their distribution block by block."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from dask.delayed import Delayed

from bigspatial import progress
from bigspatial.arrays import (
    TIME_AXIS,
    BoolArray,
    FloatArray,
    HoldsArrays,
    IntArray,
    carried,
    widened,
    with_time,
)
from bigspatial.engine.gathering import Gatherer, Planner
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.routing import Block, Routed
from bigspatial.engine.tasks import as_task, batched, compute, inline, task, unordered_sum
from bigspatial.gaussian.layers import Layers
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.anchors import Shore, anchor_equations, shore_part, solved
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.graphs.anchors import CROWD, Layout, Tile, place_anchors, whole_tiles
from bigspatial.graphs.neighbors import Index

MOST_ANCHORS = 500_000  # Every block of targets is sent them all.
_COARSE_PER_TILE = 2048
_MOST_TICKS = 512


@dataclass(frozen=True, eq=False)
class _Placed(HoldsArrays):
    """Adding two keeps those in the widest gaps, and one more than are allowed."""

    positions: FloatArray
    keys: IntArray
    gaps: FloatArray
    steps: FloatArray

    def take(self, chosen: BoolArray) -> "_Placed":
        return _Placed(*(column[chosen] for column in vars(self).values()))

    def __add__(self, other: "_Placed") -> "_Placed":
        both = [
            np.concatenate(p) for p in zip(vars(self).values(), vars(other).values(), strict=True)
        ]
        if len(both[2]) <= MOST_ANCHORS + 1:
            return _Placed(*both)
        widest = np.argpartition(both[2], -MOST_ANCHORS - 1)[-MOST_ANCHORS - 1 :]
        return _Placed(*(column[widest] for column in both))


def anchor_layout(
    partitions: Partitions,
    frame: FloatArray,
    spacing: float,
    ticks: FloatArray | None = None,
    speed: float = 0.0,
    velocity: FloatArray | None = None,
) -> Layout:
    """Past the limit, the narrowest gaps go without.

    With time, they are placed on the days `ticks`, and a day counts for the distance `speed`.
    A gap is then what stays unobserved while the field moves at `velocity`.
    """
    box = np.array([partitions.boxes[:, 0].min(axis=0), partitions.boxes[:, 1].max(axis=0)])
    metric = with_time(np.eye(len(frame)), speed) if speed else np.eye(len(frame))
    metric = metric if velocity is None else carried(metric, velocity)
    gatherer = Gatherer(partitions, CROWD, Rule(), metric)
    whole = whole_tiles(box[:, : len(frame)], frame, spacing)
    coarse = partitions.coarse.positions[:, : len(frame)]
    around = gatherer.around(_index, metric=metric)
    most = max(_COARSE_PER_TILE, 2 * len(coarse) // len(partitions.outlines))
    if ticks is None:
        tiles = [(tile, math.inf) for tile in _tiles(whole, coarse, most)]
    else:
        tiles = list(_in_time(whole, partitions, ticks, speed, most))
    with progress.stage("Preparing wide gaps"):
        parts = gatherer.planned(_uncrowded, [tile for tile, _ in tiles])
        placed = [
            inline(_place, around(routed), tile=part, spacing=spacing, span=span)
            for (_, span), own in zip(tiles, parts, strict=True)
            for part, routed in own
        ]
        found = compute([unordered_sum(placed)])[0]
    if len(found.keys) > MOST_ANCHORS:
        found = found.take(found.gaps > np.sort(found.gaps)[-MOST_ANCHORS - 1])
    times = found.positions[:, TIME_AXIS] if speed else 0.0
    positions = widened(found.positions, box.shape[1], times)
    return Layout.of(positions, found.keys, found.gaps / spacing, found.steps / spacing, frame)


def anchor_ticks(layers: Layers, step: float) -> FloatArray:
    """The days on which to place anchors: a cube's own, or else one in each step."""
    first, last = layers.spans[0, 0], layers.spans[-1, 1]
    steps = round((last - first) / step)
    if layers.are_instants and len(layers) <= min(steps, _MOST_TICKS) + 1:
        return layers.days
    stride = math.ceil(steps / _MOST_TICKS) or 1
    return first + np.arange(math.ceil(steps / stride) + 1) * stride * step


def _in_time(
    whole: list[Tile], partitions: Partitions, ticks: FloatArray, speed: float, most: int
) -> Iterator[tuple[Tile, float]]:
    """Each tile at each tick, with the widest gap that gets anchors then: ticks are nested too."""
    starts, ends = partitions.boxes[:, :, TIME_AXIS].T
    step = float(np.median(np.diff(ticks))) if len(ticks) > 1 else math.inf
    for tick, time in enumerate(ticks.tolist()):
        current = np.flatnonzero((starts <= time + step) & (ends >= time - step))
        coarse = [partitions.outlines[i].coarse.positions for i in current]
        places = np.vstack([partitions.coarse.positions[:0], *coarse])[
            :, : len(whole[0].sheet.centre)
        ]
        span, every = math.inf, tick & -tick
        if 0 < tick < len(ticks) - 1:
            lags = time - ticks[tick - every], ticks[min(tick + every, len(ticks) - 1)] - time
            span = 2 * max(lags) * speed
        for tile in _tiles(whole, places, most):
            sheet = replace(tile.sheet, time=time, number=tile.sheet.number + 6 * tick)
            yield replace(tile, sheet=sheet), span


def _tiles(tiles: list[Tile], coarse: FloatArray, most: int) -> list[Tile]:
    """Quarter the tiles until each lies over at most so many coarse sites."""
    small = []
    for tile in tiles:
        centre, radius = tile.probes(1)
        gaps = coarse - centre
        inside = coarse.compress(np.einsum("ij,ij->i", gaps, gaps) <= radius**2, axis=0)
        crowded = len(inside) > most and tile.side > 2
        small += _tiles(list(tile.quarters()), inside, most) if crowded else [tile]
    return small


def _uncrowded(planner: Planner, tile: Tile) -> list[tuple[Tile, Routed]]:
    if tile.side <= 2 or not planner.is_crowded(tile):
        return [(tile, planner.routed(tile))]
    return [part for quarter in tile.quarters() for part in _uncrowded(planner, quarter)]


def _index(*parts: Sites, metric: FloatArray) -> Index:
    sites = Sites.join(parts)
    return Index(sites.positions, sites.keys, metric)


def _place(index: Index, tile: Tile, spacing: float, span: float) -> _Placed:
    metric = None if tile.sheet.time is None else index.metric
    placed = _Placed(*place_anchors(tile, index.tree, spacing, metric))
    return placed.take(placed.gaps < span)


def predict_anchors(
    layout: Layout,
    blocks: list[tuple[IntArray, Routed]],
    fitted: FittedField,
    around: Callable[[Block], Delayed],
    copies: int,
) -> Delayed:
    """`Anchors`. `around` gives the `Surroundings` of the positions in one of the blocks."""
    pairs, shared = [(around(routed), rows) for rows, routed in blocks], as_task(layout)
    parts = batched([inline(shore_part, near, shared, chosen=rows) for near, rows in pairs])
    shore = task(Shore, shared, *parts, metric=fitted.metric)
    equations = [inline(anchor_equations, near, shore, chosen=rows) for near, rows in pairs]
    return task(solved, shore, *batched(equations), fitted=fitted, copies=copies)
