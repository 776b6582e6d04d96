"""One pass over a source, which counts its valid rows and explains the rest."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate

import dask
import dask.threaded
import numpy as np

from bigspatial.data import screening
from bigspatial.data.blocks import Slab
from bigspatial.data.coordinates import check_degrees
from bigspatial.data.fill_codes import (
    Spread,
    axis_of_failed_fixes,
    degree_fills,
    planar_fills,
    value_fills,
)
from bigspatial.data.plans import Plan
from bigspatial.data.screening import Reason, Rules, Tally
from bigspatial.data.wording import counted
from bigspatial.data.workers import computed


@dataclass(frozen=True)
class Note:
    """A sentence on what was dropped. Ordinary gaps are not repairs."""

    text: str
    is_repair: bool = True


@dataclass(frozen=True)
class Census:
    """For each part, its plan and the tallies of its blocks."""

    plans: Sequence[Plan]
    tallies: Sequence[Sequence[Tally]]
    fill_notes: Sequence[Note] = ()

    @property
    def all_tallies(self) -> list[Tally]:
        return [tally for tallies in self.tallies for tally in tallies]

    @cached_property
    def starts(self) -> list[int]:
        """The first row of each part."""
        return [0, *accumulate(self._sizes[:-1])]

    @property
    def _sizes(self) -> list[int]:
        parts = zip(self.plans, self.tallies, strict=True)
        return [_unread(plan) + sum(tally.size for tally in part) for plan, part in parts]

    @cached_property
    def size(self) -> int:
        return sum(self._sizes)

    @cached_property
    def kept(self) -> int:
        return sum(tally.kept for tally in self.all_tallies)

    def valid(self, name: str) -> int:
        return sum(tally.valid[name] for tally in self.all_tallies)

    def labels(self, name: str) -> list[str]:
        return sorted(set().union(*(tally.labels[name] for tally in self.all_tallies)))

    def variable_spread(self, name: str) -> Spread:
        return sum((tally.spreads[name] for tally in self.all_tallies), Spread())

    def coordinate_spread(self, axis: int) -> Spread:
        parts = zip(self.plans, self.tallies, strict=True)
        spreads = (t.spreads[plan.rules.layout.names[axis]] for plan, part in parts for t in part)
        return sum(spreads, Spread())

    def notes(self) -> list[Note]:
        remarks = dict.fromkeys(remark for plan in self.plans for remark in plan.remarks)
        censored = sum((tally.censored for tally in self.all_tallies), Counter[str]())
        limits = [_limit_note(*entry, self.plans[0].rules.censored) for entry in censored.items()]
        return [*map(Note, remarks), *self.fill_notes, *limits, *self._dropped_notes()]

    def empty_parts(self) -> list[str]:
        """Those with no valid row, but for any that the region, period or selection emptied."""
        by_choice = (screening.OUTSIDE, screening.UNSELECTED)
        return [
            plan.label
            for plan, part in zip(self.plans, self.tallies, strict=True)
            if not any(t.kept or any(cause in by_choice for cause, _ in t.dropped) for t in part)
            and not _unread(plan)
        ]

    def _dropped_notes(self) -> Iterator[Note]:
        counts: Counter[Reason] = Counter()
        first_rows: dict[Reason, int] = {}
        for plan, tallies, start in zip(self.plans, self.tallies, self.starts, strict=True):
            counts[screening.OUTSIDE, ""] += _unread(plan)
            offset = 0
            for tally in tallies:
                counts.update(tally.dropped)
                for reason, row in tally.first_dropped.items():
                    if reason not in first_rows:
                        own = np.array([row + offset])
                        moved = start + int((plan.crop.source_rows(own) if plan.crop else own)[0])
                        first_rows[reason] = row if plan.rules.keeps_rows else moved
                offset += tally.size
        for reason, count in (+counts).items():
            yield _explain(reason, count, first_rows.get(reason, 0), self)


def _unread(plan: Plan) -> int:
    return plan.crop.left_out if plan.crop else 0


def take_census(plans: Sequence[Plan], known: Sequence[Sequence[Tally] | None]) -> Census:
    """Survey the parts not yet `known`, and all again if undeclared fill values turn up."""
    found = iter(_survey([plan for plan, own in zip(plans, known, strict=True) if own is None]))
    census = Census(plans, [next(found) if own is None else own for own in known])
    coordinate_fills = [_coordinate_fills(census, axis) for axis in (0, 1)]
    numeric = [name for name in plans[0].rules.variables if name in plans[0].rules.packings]
    fills = {name: _variable_fills(census, name) for name in numeric}
    notes = [_fill_note(census, name, codes) for name, codes in fills.items() if codes]
    if (axis := _failed_fixes(census)) is not None:
        coordinate_fills[axis] += (0.0,)
    if any((*coordinate_fills, *fills.values())):
        for plan in plans:
            places = dict(zip(plan.rules.layout.names, coordinate_fills, strict=True))
            plan.rules = replace(plan.rules, fills=fills | places)
        census = Census(plans, _survey(plans), notes)
    _check_places(census)
    return census


def _survey(plans: Sequence[Plan]) -> list[list[Tally]]:
    tasks = [[_survey_task(block, plan.rules) for block in plan.blocks] for plan in plans]
    # What is in this process's memory is not worth a trip to a cluster to be counted.
    if all(plan.is_local for plan in plans):
        return list(dask.compute(*tasks, scheduler=dask.threaded.get))
    return list(computed(*tasks))


def _survey_task(block: object, rules: Rules) -> object:
    if isinstance(block, Slab):
        return dask.delayed(partial(screening.survey, block, rules))()
    return dask.delayed(screening.survey)(block, dask.delayed(rules, traverse=False))


def _coordinate_fills(census: Census, axis: int) -> tuple[float, ...]:
    layout, spread = census.plans[0].rules.layout, census.coordinate_spread(axis)
    if any(plan.rules.layout.space.spherical != layout.space.spherical for plan in census.plans):
        return ()
    if layout.space.spherical:
        return degree_fills(spread, is_latitude=axis == 1)
    return () if layout.is_lattice else planar_fills(spread)


def _failed_fixes(census: Census) -> int | None:
    layouts = [plan.rules.layout for plan in census.plans]
    if any(one.is_lattice or one.space.spherical != layouts[0].space.spherical for one in layouts):
        return None
    spreads = census.coordinate_spread(0), census.coordinate_spread(1)
    return axis_of_failed_fixes(*spreads, layouts[0].space.spherical)


def _variable_fills(census: Census, name: str) -> tuple[float, ...]:
    rules = census.plans[0].rules
    packing = rules.packings[name]
    if name in rules.layout.names:
        return ()
    # A declared range that admits a code says that it is a real value.
    return () if packing.has_range else value_fills(census.variable_spread(name))


def _check_places(census: Census) -> None:
    for plan, tallies in zip(census.plans, census.tallies, strict=True):
        if (layout := plan.rules.layout).in_degrees:
            lon, lat = (sum((t.spreads[name] for t in tallies), Spread()) for name in layout.names)
            check_degrees(layout.names, (lon.low, lon.high), (lat.low, lat.high))


def _limit_note(name: str, count: int, rule: str) -> Note:
    fate = {
        "half": "Each '<limit' was taken as half its limit, and each '>limit' as the limit",
        "limit": "Each was taken as its limit",
        "drop": "Each was taken as missing",
    }
    return Note(
        f"{name!r} is beyond a detection limit, as in '<0.01', in {counted(count, 'row')}. "
        f"{fate[rule]}. The choices are censored='half', censored='limit' and censored='drop'."
    )


def _fill_note(census: Census, name: str, codes: Sequence[float]) -> Note:
    spread = census.variable_spread(name)
    found = " and ".join(f"{code:.7g} ({counted(spread.codes[code], 'time')})" for code in codes)
    others = f"its other values lie between {spread.low:.6g} and {spread.high:.6g}"
    return Note(
        f"{name!r} holds {found}, while {others if spread.has_others else 'it has no other value'}"
        ". That was taken for an undeclared fill value and treated as missing. If it is real, "
        "give the variable a valid_range attribute that includes it."
    )


def _explain(reason: Reason, count: int, first_row: int, census: Census) -> Note:
    cause, name = reason
    rows, first = counted(count, "row"), f"(first: row {first_row})"
    if cause == screening.GAP:
        what = f"no value of {name!r}" if name else "no value of any variable"
        return Note(f"Left out {count:,} of {counted(census.size, 'row')} with {what}.", False)
    if cause == screening.OUT_OF_RANGE:
        packing = census.plans[0].rules.packings[name]
        limits = f"{packing.low:.6g} to {packing.high:.6g}"
        # A range that rejects most values is more likely to be in other units than to be right.
        return Note(
            f"Left out {rows} with {name!r} outside its declared valid range, {limits}.",
            count > census.kept,
        )
    if cause == screening.UNSELECTED:
        return Note(f"Left out {rows} whose {name!r} was not selected.", False)
    if cause == screening.OUTSIDE:
        return Note(f"Left out {rows} outside the region or period.", False)
    if cause == screening.FLAGGED:
        advice = " To keep them, pass quality=False." if not census.kept else ""
        return Note(f"Quality: left out {rows} by {name}.{advice}", False)
    if cause == screening.NO_PLACE:
        origin = any(0.0 in codes for codes in census.plans[0].rules.fills.values())
        what = "missing or a fill value" + ", such as (0, 0)" * origin
        return Note(f"Dropped {rows} with a coordinate that is {what} {first}.")
    return Note(f"Dropped {rows} with a value but no {name!r} {first}.")
