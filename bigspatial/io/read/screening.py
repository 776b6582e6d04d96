"""Which rows are valid observations, and which part of a lattice need not be read at all."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.errors import DataError
from bigspatial.io.read import blocks
from bigspatial.io.read.blocks import Block, FileBlock
from bigspatial.io.read.detection import Detection, by_rule
from bigspatial.io.read.quality import QualityCheck, is_selected
from bigspatial.space.columns import is_numeric, text_entries, with_limits
from bigspatial.space.coordinates import CoordinateLayout
from bigspatial.space.crs import beyond_disc, satellite_height
from bigspatial.space.packing import Packing, ValueRange, value_range
from bigspatial.space.points import ROW, sides_name
from bigspatial.space.regions import Region
from bigspatial.space.times import Period, TimeDecoder

GAP, OUT_OF_RANGE, NO_PLACE, NO_TIME, INCOMPLETE = "gap", "range", "place", "time", "incomplete"
UNSELECTED, OUTSIDE, FLAGGED = "select", "outside", "quality"
# Keys that no variable can have.
TIMES, ROWS, _INDEX = "\0times", "\0rows", "\0index"
_WRITTEN = "\0written "  # A fill code is below any limit, so it is sought before those apply.

# A cause, and the variable or rule that it concerns.
Reason = tuple[str, str]


@dataclass(frozen=True)
class ScreeningRules:
    """How one part is screened. `fills` are undeclared fill values, by variable.

    `labels` are those of `variables` that hold text, which have no packing.
    """

    layout: CoordinateLayout
    variables: tuple[str, ...]
    packings: Mapping[str, Packing]
    needs_all: bool
    decoder: TimeDecoder
    time: str | None = None
    calendar: str | None = None
    needs_time: bool = False
    keeps_rows: bool = False
    labels: tuple[str, ...] = ()
    checks: tuple[QualityCheck, ...] = ()
    select: Mapping[str, tuple[Packing, Sequence[object]]] = field(default_factory=dict)
    region: Region | None = None
    period: Period | None = None
    censored: str = "half"
    detections: Mapping[str, Detection] = field(default_factory=dict)
    fills: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    depth: str | None = None  # Which of `variables` is the vertical coordinate.

    @property
    def kept_columns(self) -> list[str]:
        others = [name for name in (self.time, ROW if self.keeps_rows else None) if name]
        others += [name for one in self.detections.values() for name in one.columns]
        return list(dict.fromkeys([*self.packings, *self.labels, *others]))

    def censoring(self, name: str) -> str:
        """Only a value can be a bound."""
        is_value = name in (self.variables[:1] if self.needs_all else self.variables)
        return "half" if self.censored == "bound" and not is_value else self.censored


@dataclass
class BlockCounts:
    """What one block holds. Each dropped row is counted under its first reason only."""

    size: int
    kept: int = 0
    dropped: Counter[Reason] = field(default_factory=Counter)
    first_dropped: dict[Reason, int] = field(default_factory=dict)
    valid: dict[str, int] = field(default_factory=dict)
    spreads: dict[str, ValueRange] = field(default_factory=dict)
    labels: dict[str, set[str]] = field(default_factory=dict)
    censored: Counter[str] = field(default_factory=Counter)
    spooled: str | None = None


def survey(block: Block | FileBlock, rules: ScreeningRules) -> BlockCounts:
    tally, stored, values = _screen(block.read() if isinstance(block, FileBlock) else block, rules)
    tally.spreads = {n: value_range(values.get(_WRITTEN + n, values[n])) for n in rules.packings}
    tally.valid = dict.fromkeys(rules.variables, tally.kept)
    if not rules.needs_all:
        tally.valid = {name: int(np.isfinite(values[name]).sum()) for name in rules.variables}
    tally.labels = {name: set(text_entries(stored[name]).unique()) for name in rules.labels}
    if isinstance(block, FileBlock) and tally.kept:
        tally.spooled = blocks.spool_block(stored)
    return tally


def select(
    block: Block | FileBlock,
    rules: ScreeningRules,
    tally: BlockCounts,
    labels: Mapping[str, Sequence[str]],
) -> dict[str, np.ndarray]:
    """A block's valid rows, unpacked. Unless the rules keep rows, those count from its start."""
    if (stored := blocks.spooled_block(tally.spooled)) is None:
        found, stored, values = _screen(
            block.read() if isinstance(block, FileBlock) else block, rules
        )
        if found.kept != tally.kept:
            raise DataError("The source has changed since it was read. Read it again.")
    else:
        values = {}
        for name in rules.packings:
            values |= _numbers(stored.__getitem__, name, rules)[0]
    for name in rules.labels:
        values[name] = pd.Index(labels[name]).get_indexer(text_entries(stored[name])).astype(float)
    times = {} if rules.time is None else {TIMES: rules.decoder(stored[rules.time])}
    rows = stored[ROW if rules.keeps_rows else _INDEX].astype(np.int64)
    return {**values, **times, ROWS: rows}


class _Sieve:
    """The rows of a block that are still in the running."""

    def __init__(self, block: Block, rules: ScreeningRules) -> None:
        self.block, self.rules = block, rules
        self.tally = BlockCounts(block[rules.layout.names[0]].size)
        self.keep = np.ones(self.tally.size, dtype=bool)
        self.rows: IntArray | None = None
        self.columns: dict[str, np.ndarray] = {}

    def drop(self, reason: Reason, is_faulty: BoolArray) -> None:
        if not is_faulty.any():
            return
        is_faulty = is_faulty & self.keep
        if count := int(np.count_nonzero(is_faulty)):
            first = int(np.argmax(is_faulty))
            if self.rules.keeps_rows:
                first = int(self[ROW][first])
            elif self.rows is not None:
                first = int(self.rows[first])
            self.tally.dropped[reason] += count
            self.tally.first_dropped.setdefault(reason, first)
            self.keep ^= is_faulty

    def narrow(self) -> IntArray | slice:
        """Let go of the dropped rows, and give the places of the others among those held."""
        if self.keep.all():
            return slice(None)
        places = np.flatnonzero(self.keep)
        self.rows = places if self.rows is None else self.rows[places]
        self.keep = np.ones(len(places), dtype=bool)
        self.columns = {name: column[places] for name, column in self.columns.items()}
        return places

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.columns:
            cells = self.block[name]
            if self.rows is None:
                self.columns[name] = cells.ravel()
            elif cells.flags.c_contiguous or 8 * len(self.rows) > cells.size:
                self.columns[name] = cells.ravel().take(self.rows)
            else:  # An axis is not worth spreading over cells that are mostly empty.
                self.columns[name] = cells[np.unravel_index(self.rows, cells.shape)]
        return self.columns[name]


def _screen(
    block: Block, rules: ScreeningRules
) -> tuple[BlockCounts, dict[str, np.ndarray], dict[str, FloatArray]]:
    """The kept rows, as stored and as numbers. Gaps go first, so that they cost little."""
    sieve = _Sieve(block, rules)
    for name, (packing, wanted) in rules.select.items():
        sieve.drop((UNSELECTED, name), ~is_selected(sieve[name], wanted, packing))
    leading = rules.variables[:1] if rules.needs_all else rules.variables
    leading = tuple(name for name in leading if name in rules.packings and name != rules.depth)
    gap = GAP, leading[0] if len(leading) == 1 else ""
    # A blank may stand for a value below its limit.
    is_plain = all(is_numeric(block[name]) and name not in rules.detections for name in leading)
    if leading and is_plain:
        gaps = (rules.packings[name].is_fill(sieve[name]) for name in leading)
        sieve.drop(gap, _all_of(gaps))
    values: dict[str, FloatArray] = {}
    if len(leading) == 1 and is_plain:
        is_outside = rules.packings[leading[0]].stored_out_of_range(sieve[leading[0]])
        sieve.drop((OUT_OF_RANGE, leading[0]), is_outside)
    sieve.narrow()
    for name in rules.packings:
        found, beyond = _numbers(sieve.__getitem__, name, rules)
        values |= found
        if leading == (name,) and beyond is not None:
            sieve.drop((OUT_OF_RANGE, name), beyond)
    if leading:
        sieve.drop(gap, _all_of(np.isnan(values[name]) for name in leading))
    for reason, is_faulty in _faults(sieve.__getitem__, values, rules):
        sieve.drop(reason, is_faulty)
    for name in (name for name in rules.packings if sides_name(name) in values):
        counted = (values[sides_name(name)] != 0) & (sieve.keep | (rules.censored == "drop"))
        sieve.tally.censored[name] = int(np.count_nonzero(counted))
    sieve.columns = {name: sieve[name] for name in rules.kept_columns}
    places = sieve.narrow()
    tally = sieve.tally
    tally.kept = len(sieve.keep)
    rows = np.arange(tally.size) if sieve.rows is None else sieve.rows
    stored = sieve.columns | {_INDEX: rows.astype(np.min_scalar_type(tally.size))}
    return tally, stored, {name: column[places] for name, column in values.items()}


def _all_of(masks: Iterator[BoolArray]) -> BoolArray:
    result = next(masks)
    for mask in masks:
        result &= mask
    return result


def _numbers(
    columns: Callable[[str], np.ndarray], name: str, rules: ScreeningRules
) -> tuple[dict[str, FloatArray], BoolArray | None]:
    """Values with NaN where they are not valid, and any sides of limits; and those out of range."""
    packing, stored, is_outside, sides = rules.packings[name], columns(name), None, None
    detection, rule = rules.detections.get(name), rules.censoring(name)
    if stored.dtype.kind in "OU":
        stored, sides = with_limits(stored, name, rule == "drop" or detection is not None, None)
    values = packing.unpack(stored, None)
    if not packing.admits(values):
        is_outside = packing.out_of_range(values)
        values[is_outside] = np.nan
    if rules.fills.get(name):
        values[np.isin(values, rules.fills[name])] = np.nan
    found = {name: values}
    if detection is not None:
        found[_WRITTEN + name] = values
        values, sides = detection.applied(name, values, sides, columns, rule)
    if sides is not None:
        found |= {name: by_rule(values, sides, rule), sides_name(name): sides}
    return found, is_outside


def _faults(
    stored: Callable[[str], np.ndarray], values: Mapping[str, FloatArray], rules: ScreeningRules
) -> Iterator[tuple[Reason, BoolArray]]:
    layout = rules.layout
    first, second = (values[name] for name in layout.names)
    yield (NO_PLACE, ""), np.isnan(first) | np.isnan(second)
    if layout.space.crs is not None and satellite_height(layout.space.crs):
        yield (NO_PLACE, ""), beyond_disc(*layout.conversion(first, second), layout.space.crs)
    if rules.region is not None:
        inside = rules.region.contains(*layout.conversion(first, second), layout.space)
        yield (OUTSIDE, ""), ~inside
    if rules.time is not None and rules.needs_time:
        times = rules.decoder(stored(rules.time))
        yield (NO_TIME, rules.time), np.isnan(times)
        if rules.period is not None:
            yield (OUTSIDE, ""), ~rules.period.contains(times, rules.calendar)
    for check in rules.checks:
        passes = check.passes({name: stored(name) for name in check.packings})
        yield (FLAGGED, check.failure), ~passes
    for name in rules.variables[1:] if rules.needs_all else filter(None, [rules.depth]):
        is_text = name in rules.labels
        yield (
            (INCOMPLETE, name),
            text_entries(stored(name)).isna().to_numpy() if is_text else np.isnan(values[name]),
        )


@dataclass(frozen=True)
class Crop:
    """`window` is a slice of each of the source's `sizes`."""

    window: Mapping[str, slice]
    sizes: Mapping[str, int]

    @property
    def shape(self) -> dict[str, int]:
        return {dim: part.stop - part.start for dim, part in self.window.items()}

    @property
    def left_out(self) -> int:
        return math.prod(self.sizes.values()) - math.prod(self.shape.values())

    def source_rows(self, rows: IntArray) -> IntArray:
        """From flat indices in the window to those in the source."""
        if not self.left_out:
            return rows
        indices = np.unravel_index(rows, list(self.shape.values()))
        moved = [at + part.start for at, part in zip(indices, self.window.values(), strict=True)]
        return np.ravel_multi_index(moved, list(self.sizes.values()))


def crop_of(
    columns: Mapping[str, xr.Variable], sizes: Mapping[str, int], rules: ScreeningRules
) -> Crop:
    wanted: dict[Any, BoolArray] = {}
    layout = rules.layout
    if rules.region is not None and layout.is_lattice and layout.conversion.source is None:
        west, south, east, north = rules.region.bounds_in(layout.space)
        for name, low, high in zip(layout.names, (west, south), (east, north), strict=True):
            axis = rules.packings[name].valid_values(columns[name].values) * layout.conversion.scale
            slack = 0.01 * (high - low)  # A curved outline is only sampled.
            above = axis - (low - slack)
            above = above % 360 if layout.space.spherical and name == layout.names[0] else above
            wanted[columns[name].dims[0]] = (above >= 0) & (above <= high - low + 2 * slack)
    if rules.period is not None and rules.time is not None:
        times = columns[rules.time]
        if times.ndim <= 1 and times.chunks is None and not {*times.dims} & {*layout.dims}:
            inside = rules.period.contains(rules.decoder(times.values.ravel()), rules.calendar)
            if times.ndim or not inside.all():
                wanted[(*times.dims, *sizes)[0]] = inside
    window = {dim: slice(0, size) for dim, size in sizes.items()}
    for dim, inside in wanted.items():
        found = np.flatnonzero(inside)
        window[dim] = slice(int(found[0]), int(found[-1]) + 1) if found.size else slice(0, 0)
    return Crop(window, sizes)
