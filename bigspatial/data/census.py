"""One pass over a source, which counts its valid rows and explains the rest."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import dask

from bigspatial.data import screening
from bigspatial.data.blocks import Plan
from bigspatial.data.coordinates import check_degrees, listed
from bigspatial.data.fill_codes import Spread, degree_fills, planar_fills, value_fills
from bigspatial.data.screening import Reason, Rules, Tally


@dataclass(frozen=True)
class Note:
    """A sentence on what was dropped. Ordinary gaps are not repairs."""

    text: str
    is_repair: bool = True


@dataclass(frozen=True)
class Census:
    """For each part, its rules and the tallies of its blocks."""

    plans: Sequence[Plan]
    rules: Sequence[Rules]
    tallies: Sequence[Sequence[Tally]]
    fill_notes: Sequence[Note] = ()

    @property
    def all_tallies(self) -> list[Tally]:
        return [tally for tallies in self.tallies for tally in tallies]

    @property
    def size(self) -> int:
        return sum(tally.size for tally in self.all_tallies)

    @property
    def kept(self) -> int:
        return sum(tally.kept for tally in self.all_tallies)

    def valid(self, name: str) -> int:
        return sum(tally.valid[name] for tally in self.all_tallies)

    def variable_spread(self, name: str) -> Spread:
        return sum((tally.spreads[name] for tally in self.all_tallies), Spread())

    def coordinate_spread(self, axis: int) -> Spread:
        parts = zip(self.rules, self.tallies, strict=True)
        spreads = (t.spreads[rules.layout.names[axis]] for rules, part in parts for t in part)
        return sum(spreads, Spread())

    def notes(self) -> list[Note]:
        remarks = dict.fromkeys(remark for plan in self.plans for remark in plan.remarks)
        return [*map(Note, remarks), *self.fill_notes, *self._dropped_notes()]

    def empty_parts(self) -> list[str]:
        parts = zip(self.plans, self.tallies, strict=True)
        return [plan.part.label for plan, part in parts if not any(t.kept for t in part)]

    def _dropped_notes(self) -> Iterator[Note]:
        counts: Counter[Reason] = Counter()
        first_rows: dict[Reason, int] = {}
        offset = 0
        for tally in self.all_tallies:
            counts += tally.dropped
            for reason, row in tally.first_dropped.items():
                first_rows.setdefault(reason, row + (0 if self.rules[0].keeps_rows else offset))
            offset += tally.size
        for reason, count in counts.items():
            yield _explain(reason, count, first_rows[reason], self)


def take_census(plans: Sequence[Plan], needs_all: bool, needs_time: bool) -> Census:
    """Survey every block. It takes a second pass only if undeclared fill values turn up."""
    rules = [
        Rules(
            plan.layout,
            tuple(plan.variables),
            plan.packings,
            needs_all,
            plan.time,
            needs_time,
            plan.keeps_rows,
        )
        for plan in plans
    ]
    census = Census(plans, rules, _survey(plans, rules))
    coordinate_fills = [_coordinate_fills(census, axis) for axis in (0, 1)]
    fills = {name: _variable_fills(census, name) for name in plans[0].variables}
    if not any((*coordinate_fills, *fills.values())):
        _check_places(census)
        return census
    notes = [_fill_note(census, name, codes) for name, codes in fills.items() if codes]
    rules = [
        replace(part, fills=fills | dict(zip(part.layout.names, coordinate_fills, strict=True)))
        for part in rules
    ]
    census = Census(plans, rules, _survey(plans, rules), notes)
    _check_places(census)
    return census


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def skipped_note(labels: Sequence[str], total: int) -> Note:
    return Note(
        f"Skipped {len(labels):,} of {total:,} sources with no valid observation: "
        f"{listed(labels, limit=5)}."
    )


def _survey(plans: Sequence[Plan], rules: Sequence[Rules]) -> list[list[Tally]]:
    survey = dask.delayed(screening.survey, pure=True)
    tasks = []
    for plan, part in zip(plans, rules, strict=True):
        shared = dask.delayed(part, traverse=False)
        tasks.append([survey(block, shared) for block in plan.blocks])
    # What is in this process's memory is not worth a trip to a cluster to be counted.
    scheduler = "threads" if all(plan.is_local for plan in plans) else None
    return list(dask.compute(*tasks, scheduler=scheduler))


def _coordinate_fills(census: Census, axis: int) -> tuple[float, ...]:
    layout, spread = census.rules[0].layout, census.coordinate_spread(axis)
    if layout.space.spherical:
        return degree_fills(spread, is_latitude=axis == 1)
    return () if layout.is_lattice else planar_fills(spread)


def _variable_fills(census: Census, name: str) -> tuple[float, ...]:
    rules = census.rules[0]
    packing = rules.packings[name]
    if name in rules.layout.names:
        return ()
    # A declared range that admits a code says that it is a real value.
    return () if packing.has_range else value_fills(census.variable_spread(name))


def _check_places(census: Census) -> None:
    layout = census.rules[0].layout
    lon, lat = census.coordinate_spread(0), census.coordinate_spread(1)
    if layout.in_degrees:
        check_degrees(layout.names, (lon.low, lon.high), (lat.low, lat.high))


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
        packing = census.rules[0].packings[name]
        limits = f"{packing.low:.6g} to {packing.high:.6g}"
        # A range that rejects most values is more likely to be in other units than to be right.
        return Note(
            f"Left out {rows} with {name!r} outside its declared valid range, {limits}.",
            count > census.kept,
        )
    if cause == screening.NO_PLACE:
        return Note(f"Dropped {rows} with a coordinate that is missing or a fill value {first}.")
    return Note(f"Dropped {rows} with a value but no {name!r} {first}.")
