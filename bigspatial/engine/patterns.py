"""Lasting patterns as tasks: learnt tile by tile, mapped for each layer, and handed to blocks."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray
from bigspatial.engine.layers import PlaceSample, in_cells
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.routing import Block, box_of, spatial_blocks
from bigspatial.engine.scratch import Parcels
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import Broadcast, Persisted, compute, inline, task
from bigspatial.errors import DataError
from bigspatial.gaussian.layers import Layers
from bigspatial.gaussian.patterns.learning import TilePatterns, TileValues, binned, learn
from bigspatial.gaussian.patterns.levels import Climate, TileLevels
from bigspatial.gaussian.patterns.maps import TileMaps, known_places, map_layers
from bigspatial.gaussian.patterns.persistence import time_ranges
from bigspatial.gaussian.patterns.term import PatternOverview, PatternTerm, PatternTiles
from bigspatial.gaussian.sites import Sites
from bigspatial.graphs.hashing import hash_rows
from bigspatial.graphs.kdtree import Cut, apply_cuts, plan_cuts

MOST_LAYERS = 10_000

# With its margins, a tile has about so many places × layers. The maps depend on these sizes.
_TILE_CELLS, _FEWEST_PLACES, _MOST_PLACES = 4_000_000, 1000, 16_000
_MARGIN = 0.2  # Of a tile's width.
_RUN_CELLS, _SHORTEST_RUN = 500_000, 16
_NEAR = 0.75  # In spacings: an observation counts for a place so near.


@dataclass(frozen=True, eq=False, repr=False)
class Patterns:
    """Those that a fit learnt. A model that has them fits only their amplitudes."""

    tiling: PatternTiles
    bases: Persisted  # A `TilePatterns` for each tile.
    climate: Climate
    slopes: FloatArray  # The covariates' effects, which the patterns leave out.
    spacing: float

    def __repr__(self) -> str:
        return f"<patterns {_digest(self.climate.normals, self.climate.variances)}>"

    def share_known(self, places: FloatArray) -> float:
        """Of these, the share that the patterns were learnt at, and need not be kriged to."""
        places = np.ascontiguousarray(places[:, : self.tiling.boxes.shape[2]])
        shared, cell = Broadcast(places).task(), self.tiling.cell
        each = [task(known_places, basis, shared, cell=cell) for basis in self.bases.tasks()]
        return float(np.any(compute(each), axis=0).mean())


def _digest(*arrays: FloatArray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:8]


def _tile_places(layers: Layers) -> int:
    return min(max(_TILE_CELLS // len(layers), _FEWEST_PLACES), _MOST_PLACES)


def plan_tiles(sample: PlaceSample, cell: float, layers: Layers) -> PatternTiles:
    places, shares = sample.places, sample.count / _tile_places(layers)
    count = 1 if shares <= 1 else math.ceil(shares * (1 + 2 * _MARGIN) ** 2)
    cut = plan_cuts(places, count)
    groups = [places[rows] for rows in apply_cuts(cut, places, np.arange(len(places)))]
    sides = np.sort([np.ptp(group, axis=0) for group in groups], axis=1)
    # Places along a line have no second side to go by.
    widths = np.maximum(np.sqrt(sides[:, -1] * sides[:, -2]), sides[:, -1] / 4)
    width = float(np.median(widths)) or float(np.ptp(places, axis=0).max()) or 1.0
    everywhere = np.full((2, places.shape[1]), np.inf) * [[-1], [1]]
    return PatternTiles(
        np.array([*_boxes(cut, everywhere)]),
        _MARGIN * np.where(widths > 0, widths, width),
        np.array([group.mean(axis=0) for group in groups]),
        width,
        cell,
    )


def _boxes(cut: Cut | None, box: FloatArray) -> Iterator[FloatArray]:
    if cut is None:
        yield box
        return
    below, above = box.copy(), box.copy()
    below[1, cut.axis] = above[0, cut.axis] = cut.level
    yield from _boxes(cut.below, below)
    yield from _boxes(cut.above, above)


@dataclass(frozen=True, eq=False)
class MappedPatterns:
    """The patterns, with their amplitudes and levels in the layers of some observations."""

    patterns: Patterns
    partitions: Partitions
    atlas: Broadcast[PatternOverview]
    maps: Persisted  # `TileMaps`, tile by tile and within that run by run.

    @staticmethod
    def learnt(
        partitions: Partitions,
        tiling: PatternTiles,
        spacing: float,
        layers: Layers,
        slopes: FloatArray,
    ) -> "MappedPatterns":
        ranges = time_ranges(layers.days)
        name = _digest(slopes)
        make = partial(_table_tasks, partitions, tiling, layers, slopes, None)
        tables = partitions.hold(make, f"tables {name}", "Sorting by place")
        make = partial(_each, learn, tables, spans=layers.spans, ranges=ranges)
        bases = partitions.hold(make, f"patterns {name}", "Learning patterns")
        maps, levels = _mapped(partitions, bases, tables, layers, name)
        climate = Climate.of(levels, layers.days, tiling.centres, ranges)
        patterns = Patterns(tiling, bases, climate, slopes, spacing)
        return MappedPatterns(patterns, partitions, _atlas(patterns, layers, levels), maps)

    @staticmethod
    def given(partitions: Partitions, layers: Layers, patterns: Patterns) -> "MappedPatterns":
        bases, name = patterns.bases, repr(patterns)
        make = partial(_table_tasks, partitions, patterns.tiling, layers, patterns.slopes, bases)
        tables = partitions.hold(make, f"tables {name}", "Sorting by place")
        maps, levels = _mapped(partitions, bases, tables, layers, name)
        if np.isnan(levels).all():
            raise DataError(
                "None of the observations is at a place for which the model has patterns. Fit "
                'these data afresh, with patterns="auto".'
            )
        return MappedPatterns(patterns, partitions, _atlas(patterns, layers, levels), maps)

    def around(self) -> Callable[[Block], Delayed]:
        """Gives a `Block` its `PatternTerm`."""
        shared, maps = self.atlas.task(), self.maps.tasks()

        def of_block(block: Block) -> Delayed:
            numbers = self.atlas.value.parts_for(*box_of(block))
            return inline(_term, shared, *(maps[i] for i in numbers), numbers=numbers)

        return of_block

    def residuals(self) -> Partitions:
        """The same sites, with the term taken off their values."""
        whole, name = self.partitions, f"residuals {self.patterns!r}"
        return whole.rearranged(self._residual_tasks, name)

    def _residual_tasks(self) -> list[Delayed]:
        pairs, around = (
            zip(self.partitions.tasks(), self.partitions.boxes, strict=True),
            self.around(),
        )
        return [inline(_less_term, part, around(box)) for part, box in pairs]

    def means(self, positions: FloatArray) -> FloatArray:
        blocks, around, means = spatial_blocks(positions), self.around(), np.empty(len(positions))
        tasks = [task(_mean, around(positions[rows]), positions=positions[rows]) for rows in blocks]
        for rows, found in zip(blocks, compute(tasks), strict=True):
            means[rows] = found
        return means


def _each(function: Callable[..., object], held: Persisted, **constants: object) -> list[Delayed]:
    return [inline(function, one, **constants) for one in held.tasks()]


def _table_tasks(
    partitions: Partitions,
    tiling: PatternTiles,
    layers: Layers,
    slopes: FloatArray,
    bases: Persisted | None,
) -> list[Delayed]:
    shared, pieces = Broadcast(tiling).task(), defaultdict(list)
    calls = [inline(_by_tile, part, shared, slopes=slopes) for part in partitions.tasks()]
    for parcels in partitions.keeper.keep_parcels(calls):
        for tile, rows in parcels.items():
            pieces[tile].append(rows)
    how = {"layers": layers, "cell": tiling.cell}
    if bases is None:
        axes = tiling.boxes.shape[2]
        return [inline(_own_table, *pieces[i], axes=axes, **how) for i in range(len(tiling))]
    return [inline(_table, basis, *pieces[i], **how) for i, basis in enumerate(bases.tasks())]


def less_effects(values: FloatArray, slopes: FloatArray) -> FloatArray:
    """One column, from those of the value and the covariates."""
    return values[:, :1] - (values[:, 1:] * slopes).sum(axis=1, keepdims=True)


def _by_tile(sites: Sites, tiling: PatternTiles, slopes: FloatArray) -> Parcels:
    positions = np.repeat(sites.positions, sites.counts, axis=0)
    values = less_effects(sites.values, slopes)
    nothing = np.empty((len(values), 0))
    rows, parcels = Rows(positions, values, nothing, nothing.astype(np.int64)), {}
    for tile in tiling.meeting(positions.min(axis=0), positions.max(axis=0)).tolist():
        if len(reached := tiling.weights(tile, positions)[0]):
            parcels[tile] = rows.take(reached)
    return Parcels(parcels)


def _own_table(*pieces: Rows, axes: int, layers: Layers, cell: float) -> TileValues:
    rows = Rows.join(pieces)
    at = rows.positions[:, :axes]
    keys = hash_rows(in_cells(at, cell))
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    places = at[first]
    if cell:  # The mean, rounded so that the rows' order cannot reach it.
        middles = in_cells(places, cell)
        offsets = np.rint((at - middles[which]) / cell * 2**16)
        sums = np.column_stack([np.bincount(which, axis) for axis in offsets.T])
        places = middles + sums / np.bincount(which)[:, None] * (cell / 2**16)
    return _binned(places, rows, layers, 2 * cell or np.inf)


def _table(basis: TilePatterns, *pieces: Rows, layers: Layers, cell: float) -> TileValues:
    places = basis.sketch.places
    if not pieces:
        return TileValues(places, np.full((len(layers), len(places)), np.nan))
    return _binned(places, Rows.join(pieces), layers, 2 * cell or _NEAR * basis.sketch.spacing)


def _binned(places: FloatArray, rows: Rows, layers: Layers, within: float) -> TileValues:
    numbers = layers.latest(rows.positions[:, TIME_AXIS])
    return binned(places, rows.positions, numbers, rows.values[:, 0], len(layers), within)


def _run_of(layers: Layers) -> int:
    return max(_RUN_CELLS // _tile_places(layers), _SHORTEST_RUN)


def _mapped(
    partitions: Partitions, bases: Persisted, tables: Persisted, layers: Layers, name: str
) -> tuple[Persisted, FloatArray]:
    """The `TileMaps`, and their (layers, tiles) levels."""
    maps = partitions.hold(
        partial(_map_tasks, bases, tables, layers), f"maps {name}", "Fitting patterns to each time"
    )
    found = compute([task(_levels, part) for part in maps.tasks()])
    runs = -(-len(layers) // _run_of(layers))
    levels = np.full((len(layers), len(found) // runs), np.nan)
    for number, (rows, values) in enumerate(found):
        levels[rows, number // runs] = values
    return maps, levels


def _map_tasks(bases: Persisted, tables: Persisted, layers: Layers) -> list[Delayed]:
    run = _run_of(layers)
    return [
        inline(map_layers, *tile, spans=layers.spans, first=first, stop=first + run)
        for tile in zip(bases.tasks(), tables.tasks(), strict=True)
        for first in range(0, len(layers), run)
    ]


def _levels(maps: TileMaps) -> tuple[IntArray, FloatArray]:
    return maps.layers, maps.levels


def _atlas(patterns: Patterns, layers: Layers, levels: FloatArray) -> Broadcast[PatternOverview]:
    kriged = TileLevels(patterns.climate, levels, layers.days, patterns.tiling.centres)
    return Broadcast(
        PatternOverview(patterns.tiling, layers, kriged, _run_of(layers), patterns.spacing)
    )


def _term(atlas: PatternOverview, *maps: TileMaps, numbers: list[int]) -> PatternTerm:
    return PatternTerm(atlas, dict(zip(numbers, maps, strict=True)))


def _less_term(sites: Sites, term: PatternTerm) -> Sites:
    values = sites.values.copy()
    values[:, 0] -= np.repeat(term.at(sites.positions)[0], sites.counts)
    return replace(sites, values=values)


def _mean(term: PatternTerm, positions: FloatArray) -> FloatArray:
    return term.at(positions)[0]
