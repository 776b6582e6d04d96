"""Decides which rows of a block are valid observations, and counts the others."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.data.blocks import Block
from bigspatial.data.columns import as_times
from bigspatial.data.coordinates import Layout
from bigspatial.data.fill_codes import Spread, spread_of
from bigspatial.data.packing import Packing
from bigspatial.data.points import ROW, TIME, alias_of
from bigspatial.errors import DataError

GAP, OUT_OF_RANGE, NO_PLACE, NO_TIME, INCOMPLETE = "gap", "range", "place", "time", "incomplete"

# A cause, and the variable that it concerns.
Reason = tuple[str, str]


@dataclass(frozen=True)
class Rules:
    """How one part is screened. `fills` are undeclared fill values, by variable."""

    layout: Layout
    variables: tuple[str, ...]
    packings: Mapping[str, Packing]
    needs_all: bool
    time: str | None = None
    needs_time: bool = False
    keeps_rows: bool = False
    fills: Mapping[str, tuple[float, ...]] = field(default_factory=dict)


@dataclass
class Tally:
    """What one block holds. Each dropped row is counted under its first reason only."""

    size: int
    kept: int = 0
    dropped: Counter[Reason] = field(default_factory=Counter)
    first_dropped: dict[Reason, int] = field(default_factory=dict)
    valid: dict[str, int] = field(default_factory=dict)
    spreads: dict[str, Spread] = field(default_factory=dict)


def survey(block: Block, rules: Rules) -> Tally:
    values, faults = _screen(block, rules)
    keep = np.ones(len(values[rules.layout.names[0]]), dtype=bool)
    tally = Tally(len(keep))
    for reason, is_faulty in faults.items():
        if count := int(np.count_nonzero(is_faulty & keep)):
            first = int(np.argmax(is_faulty & keep))
            tally.dropped[reason] = count
            tally.first_dropped[reason] = int(block[ROW][first]) if rules.keeps_rows else first
            keep &= ~is_faulty
    tally.kept = int(np.count_nonzero(keep))
    tally.valid = {name: int(np.isfinite(values[name][keep]).sum()) for name in rules.variables}
    tally.spreads = {name: spread_of(column[keep]) for name, column in values.items()}
    return tally


def select(
    block: Block, rules: Rules, first_row: int, expected: int, namesakes: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """The valid rows of a block, under the names that they have in the points."""
    values, faults = _screen(block, rules)
    rows = np.flatnonzero(~np.logical_or.reduce(list(faults.values())))
    if len(rows) != expected:
        raise DataError("The source has changed since it was read. Read it again.")
    names = rules.layout.names
    values = {name: column[rows] for name, column in values.items()}
    place = rules.layout.conversion(values[names[0]], values[names[1]])
    values.update(zip(names, place, strict=True))
    columns = {name: values[name] for name in rules.variables}
    columns.update({alias_of(name): columns.pop(name) for name in namesakes})
    columns.update(zip(rules.layout.space.names, place, strict=True))
    if rules.time is not None:
        columns[TIME] = as_times(block[rules.time][rows], rules.time, None)
    columns[ROW] = (block[ROW][rows] if rules.keeps_rows else rows + first_row).astype(np.int64)
    return columns


def _screen(block: Block, rules: Rules) -> tuple[dict[str, FloatArray], dict[Reason, BoolArray]]:
    """Values with NaN where they are not valid, and the rows to drop, by reason in order."""
    values, faults = {}, {}
    leading = rules.variables[:1] if rules.needs_all else rules.variables
    for name, packing in rules.packings.items():
        values[name] = column = packing.unpack(block[name])
        is_outside = packing.out_of_range(column)
        column[is_outside] = np.nan
        if name in rules.fills:
            column[np.isin(column, rules.fills[name])] = np.nan
        if leading == (name,):
            faults[OUT_OF_RANGE, name] = is_outside
    if leading:
        is_gap = np.logical_and.reduce([np.isnan(values[name]) for name in leading])
        faults[GAP, leading[0] if len(leading) == 1 else ""] = is_gap
    first, second = (values[name] for name in rules.layout.names)
    faults[NO_PLACE, ""] = np.isnan(first) | np.isnan(second)
    if rules.time is not None and rules.needs_time:
        faults[NO_TIME, rules.time] = np.isnan(as_times(block[rules.time], rules.time, None))
    for name in rules.variables[1:] if rules.needs_all else ():
        faults[INCOMPLETE, name] = np.isnan(values[name])
    return values, faults
