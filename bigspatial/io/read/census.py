"""One pass over a source's parts, which counts the valid rows and explains the rest."""

import threading
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, chain, compress
from typing import TypeVar

import dask
import dask.threaded
import numpy as np
from dask.delayed import Delayed
from dask.typing import Key

from bigspatial.errors import DataError, FetchError
from bigspatial.io.locations import Location
from bigspatial.io.read import screening, sources
from bigspatial.io.read.blocks import Block, FileBlock
from bigspatial.io.read.contents import keeping_open
from bigspatial.io.read.coverage import claims_to_miss
from bigspatial.io.read.detection import limit_note
from bigspatial.io.read.options import ReadingOptions
from bigspatial.io.read.plans import (
    ReadPlan,
    ReadRequest,
    agree_on_time,
    check_alike,
    check_units,
    plan_part,
)
from bigspatial.io.read.pooling import level_remarks
from bigspatial.io.read.screening import BlockCounts, Reason, ScreeningRules
from bigspatial.io.read.sources import Part, open_part
from bigspatial.io.read.times import with_block_times
from bigspatial.space.coordinates import check_degrees
from bigspatial.space.packing import (
    ValueRange,
    axis_of_failed_fixes,
    degree_fills,
    planar_fills,
    value_fills,
)
from bigspatial.wording import counted, listed
from bigspatial.workers import computed_by_chunk

Result = TypeVar("Result")

_BLANK, _OUTSIDE = "blank", "outside"
_GLANCES_A_TASK = 256
_ONE_GLANCER = threading.Lock()  # Threads that take turns at h5py's own lock are twice as slow.


@dataclass(frozen=True)
class CensusNote:
    """A sentence on what was dropped. Ordinary gaps are not repairs."""

    text: str
    is_repair: bool = True


@dataclass(frozen=True)
class Census:
    """For each part, its plan and the tallies of its blocks."""

    plans: Sequence[ReadPlan]
    tallies: Sequence[Sequence[BlockCounts]]
    fill_notes: Sequence[CensusNote] = ()

    @property
    def all_tallies(self) -> list[BlockCounts]:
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

    @cached_property
    def censored(self) -> Counter[str]:
        """How many of each variable's entries are beyond a limit, if any is."""
        return sum((tally.censored for tally in self.all_tallies), Counter[str]())

    def valid(self, name: str) -> int:
        return sum(tally.valid[name] for tally in self.all_tallies)

    def labels(self, name: str) -> list[str]:
        return sorted(set().union(*(tally.labels[name] for tally in self.all_tallies)))

    def variable_spread(self, name: str) -> ValueRange:
        return sum((tally.spreads[name] for tally in self.all_tallies), ValueRange())

    def coordinate_spread(self, axis: int) -> ValueRange:
        parts = zip(self.plans, self.tallies, strict=True)
        spreads = (t.spreads[plan.rules.layout.names[axis]] for plan, part in parts for t in part)
        return sum(spreads, ValueRange())

    def notes(self) -> list[CensusNote]:
        remarks = dict.fromkeys(remark for plan in self.plans for remark in plan.remarks)
        remarks |= dict.fromkeys(level_remarks([plan.levels for plan in self.plans]))
        limits = [_limit_note(self, name, count) for name, count in self.censored.items()]
        return [*map(CensusNote, remarks), *self.fill_notes, *limits, *self._dropped_notes()]

    def empty_parts(self) -> list[str]:
        """Those with no valid row, but for any that the region, period or selection emptied."""
        by_choice = (screening.OUTSIDE, screening.UNSELECTED)
        return [
            plan.label
            for plan, part in zip(self.plans, self.tallies, strict=True)
            if not any(t.kept or any(cause in by_choice for cause, _ in t.dropped) for t in part)
            and not _unread(plan)
        ]

    def _dropped_notes(self) -> Iterator[CensusNote]:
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


def _unread(plan: ReadPlan) -> int:
    return plan.crop.left_out if plan.crop else 0


def take_census(plans: Sequence[ReadPlan], known: Sequence[Sequence[BlockCounts] | None]) -> Census:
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


def _survey(plans: Sequence[ReadPlan]) -> list[list[BlockCounts]]:
    tasks = [[_survey_task(block, plan.rules) for block in plan.blocks] for plan in plans]
    # What is in this process's memory is not worth a trip to a cluster to be counted.
    if all(plan.is_local for plan in plans):
        return list(dask.compute(*tasks, scheduler=dask.threaded.get))
    tallies = iter(computed_by_chunk([*chain.from_iterable(tasks)]))
    return [[next(tallies) for _ in own] for own in tasks]


def _survey_task(block: object, rules: ScreeningRules) -> Delayed:
    if isinstance(block, FileBlock):
        return dask.delayed(partial(screening.survey, block, rules))()
    return dask.delayed(partial(screening.survey, rules=rules))(block)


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
            lon, lat = (
                sum((t.spreads[name] for t in tallies), ValueRange()) for name in layout.names
            )
            check_degrees(layout.names, (lon.low, lon.high), (lat.low, lat.high))


def _limit_note(census: Census, name: str, count: int) -> CensusNote:
    rules = census.plans[0].rules
    measured = census.valid(name) if name in rules.variables else census.kept
    measured -= count * (rules.censored != "drop")
    return CensusNote(limit_note(name, count, measured, rules.censoring(name)))


def _fill_note(census: Census, name: str, codes: Sequence[float]) -> CensusNote:
    spread = census.variable_spread(name)
    found = " and ".join(f"{code:.7g} ({counted(spread.codes[code], 'time')})" for code in codes)
    others = f"its other values lie between {spread.low:.6g} and {spread.high:.6g}"
    return CensusNote(
        f"{name!r} holds {found}, while {others if spread.has_others else 'it has no other value'}"
        ". That was taken for an undeclared fill value and treated as missing. If it is real, "
        "give the variable a valid_range attribute that includes it."
    )


def _explain(reason: Reason, count: int, first_row: int, census: Census) -> CensusNote:
    cause, name = reason
    rows, first = counted(count, "row"), f"(first: row {first_row})"
    of_all = f"{count:,} of {counted(census.size, 'row')}"
    if cause == screening.GAP:
        what = f"no value of {name!r}" if name else "no value of any variable"
        return CensusNote(f"Left out {of_all} with {what}.", False)
    if cause == screening.OUT_OF_RANGE:
        packing = census.plans[0].rules.packings[name]
        limits = f"{packing.low:.6g} to {packing.high:.6g}"
        # A range that rejects most values is more likely to be in other units than to be right.
        return CensusNote(
            f"Left out {rows} with {name!r} outside its declared valid range, {limits}.",
            count > census.kept,
        )
    if cause == screening.UNSELECTED:
        return CensusNote(f"Left out {rows} whose {name!r} was not selected.", False)
    if cause == screening.OUTSIDE:
        return CensusNote(f"Left out {of_all} as outside the region or period.", False)
    if cause == screening.FLAGGED:
        advice = " To keep them, pass quality=False." if not census.kept else ""
        return CensusNote(f"Quality: left out {rows} {name}.{advice}", False)
    if cause == screening.NO_PLACE:
        origin = any(0.0 in codes for codes in census.plans[0].rules.fills.values())
        what = "missing or a fill value" + ", such as (0, 0)" * origin
        return CensusNote(f"Dropped {rows} with a coordinate that is {what} {first}.")
    return CensusNote(f"Dropped {rows} with a value but no {name!r} {first}.")


@dataclass(frozen=True)
class PartSurvey:
    """What became of one part: a plan, or else a fault, or the word for why it has none."""

    label: str
    outcome: ReadPlan | DataError | str
    tallies: Sequence[BlockCounts] | None = None


def survey_items(items: Sequence[object], request: ReadRequest) -> tuple[Census, list[CensusNote]]:
    """Count the valid rows of files, objects or `Part`s, and say what becomes of the others."""
    visits = _visit_all(items, request)
    faults = [visit for visit in visits if isinstance(visit.outcome, DataError)]
    planned = [visit for visit in visits if isinstance(visit.outcome, ReadPlan)]
    if faults and (not request.options.skip_bad or len(faults) == len(visits)):
        raise _refusal(faults, len(visits), request.options.skip_bad)
    outside = sum(visit.outcome == _OUTSIDE for visit in visits)
    if not planned:
        raise _nothing_to_read(visits, outside)
    plans = [visit.outcome for visit in visits if isinstance(visit.outcome, ReadPlan)]
    for plan in plans[1:]:
        with _blamed_on(plan.label):
            check_alike(plans[0], plan, request.options.distance)
    if len(items) > 1:
        for plan in plans:
            plan.rules = replace(plan.rules, keeps_rows=False)
    check_units(plans)
    agree_on_time(plans)
    census = take_census(plans, [visit.tallies for visit in planned])
    notes = census.notes()
    of_all = f"of {len(visits):,} sources"
    if outside:
        notes.append(
            CensusNote(
                f"Skipped {outside:,} {of_all} unread, as outside the region or period.", False
            )
        )
    empty = [visit.label for visit in visits if visit.outcome == _BLANK] + census.empty_parts()
    if empty and len(visits) > 1:
        notes.append(
            CensusNote(
                f"Skipped {len(empty):,} {of_all} with no valid observation: {listed(empty, 5)}."
            )
        )
    if faults:
        names = listed((visit.label for visit in faults), 5)
        notes.append(
            CensusNote(
                f"Skipped {len(faults):,} {of_all} as bad: {names}. The first: {_fault(faults[0])}"
            )
        )
    return census, notes


def _visit_all(items: Sequence[object], request: ReadRequest) -> list[PartSurvey]:
    lazy, visits, granules = sources.are_large_tables(items), {}, {}
    for place, item in enumerate(items):
        if (
            isinstance(item, Location)
            and not sources.is_table(item)
            and len(items) > 1
            and request.names is not None
            and not sources.is_store(item)
        ):
            granules[place] = item
            continue
        visits[place] = visit = _visit(item, place, request, lazy, counts=False)
        if isinstance(visit.outcome, DataError) and not request.options.skip_bad:
            raise _refusal([visit], len(items), False)
        if isinstance(visit.outcome, ReadPlan) and request.names is None:
            request = replace(request, names=visit.outcome.rules.variables, needs_all=False)
    waiting = list(granules)
    if request.options.region or request.options.period:
        # A glance takes less time than a task's overhead, so they go in batches.
        batches = [[granules[p] for p in batch] for batch in _batched(waiting, _GLANCES_A_TASK)]
        found = _run_all([partial(_glance, batch, request.options) for batch in batches])
        outside = compress(waiting, chain.from_iterable(found))
        visits |= {place: PartSurvey(granules[place].label, _OUTSIDE) for place in outside}
        waiting = [place for place in waiting if place not in visits]
    surveys = _run_all([partial(_visit_granule, granules[p], p, request) for p in waiting])
    visits |= dict(zip(waiting, surveys, strict=True))
    return [visits[place] for place in range(len(items))]


def _batched(places: list[int], size: int) -> list[list[int]]:
    return [places[start : start + size] for start in range(0, len(places), size)]


def _run_all(calls: Sequence[Callable[[], Result]]) -> list[Result]:
    """Each as a task."""
    if not calls:
        return []
    name = f"survey-{uuid.uuid4().hex}"
    graph: dict[Key, object] = {(name, place): (call,) for place, call in enumerate(calls)}
    graph[name, -1] = (list, list(graph))
    with warnings.catch_warnings():  # Libraries that change the filters in threads can lose them.
        return Delayed((name, -1), graph).compute()


def _glance(items: Sequence[Location], options: ReadingOptions) -> list[bool]:
    with _ONE_GLANCER:
        return sources.plainly_outside(items, options)


def _visit_granule(item: Location, place: int, request: ReadRequest) -> PartSurvey:
    is_brief = not request.options.names_variables
    visit = _visit(item, place, request, False, counts=True, is_brief=is_brief)
    if is_brief and not isinstance(visit.outcome, ReadPlan) and visit.outcome != _OUTSIDE:
        return _visit(item, place, request, False, counts=True)  # For a fuller message.
    return visit


def _visit(
    item: object, place: int, request: ReadRequest, lazy: bool, counts: bool, is_brief: bool = False
) -> PartSurvey:
    label = item.label if isinstance(item, Location | Part) else f"item {place}"
    options = request.options
    try:
        with keeping_open():
            part = (
                item
                if isinstance(item, Part)
                else open_part(item, place, request.names or (), options, lazy, is_brief)
            )
            part = with_block_times(part, options)
            if part.is_empty:
                return PartSurvey(part.label, _BLANK)
            attrs = part.dataset.attrs
            is_doubted = counts and claims_to_miss(attrs, options.region, options.period)
            try:
                plan = plan_part(part, request)
            except DataError as error:
                # What is wrong with a file from elsewhere does not matter.
                if is_doubted and not isinstance(error, FetchError):
                    return PartSurvey(label, _OUTSIDE)
                raise
            if is_doubted and part.handle and not any(_meets(s, plan.rules) for s in plan.blocks):
                return PartSurvey(label, _OUTSIDE)
            if not counts or part.handle is None:
                return PartSurvey(part.label, plan)
            return PartSurvey(
                label, plan, [screening.survey(slab, plan.rules) for slab in plan.blocks]
            )
    except FetchError:
        raise
    except DataError as error:
        return PartSurvey(
            label, DataError(str(error))
        )  # Without the frames that its traceback holds.


def _meets(slab: FileBlock, rules: ScreeningRules) -> bool:
    """Whether it may have rows in the region and the period. Its values stay unread."""

    def read(*names: str) -> Block:
        return replace(slab, columns={name: slab.columns[name] for name in names}).read()

    if rules.period is not None and rules.time is not None:
        times = rules.decoder(read(rules.time)[rules.time].ravel())
        if not rules.period.contains(times, rules.calendar).any():
            return False
    if rules.region is None:
        return True
    layout = rules.layout
    stored = read(*layout.names)
    places = (rules.packings[name].valid_values(stored[name].ravel()) for name in layout.names)
    return bool(rules.region.contains(*layout.conversion(*places), layout.space).any())


def _fault(visit: PartSurvey) -> str:
    text = str(visit.outcome)
    return text if visit.label in text else f"In {visit.label}: {text}"


def _refusal(faults: Sequence[PartSurvey], total: int, is_skipping: bool) -> DataError:
    if total == 1:
        return DataError(str(faults[0].outcome))
    if is_skipping or len(faults) == total:
        return DataError(f"{_fault(faults[0])} None of the {total:,} sources can be read.")
    more = f" Also bad: {listed((visit.label for visit in faults[1:]), 5)}." if faults[1:] else ""
    return DataError(f"{_fault(faults[0])}{more} To go on without bad files, pass skip_bad=True.")


def _nothing_to_read(visits: Sequence[PartSurvey], outside: int) -> DataError:
    if outside:
        return DataError(
            f"There is no valid observation in the region and period: {counted(outside, 'file')} "
            f"of {len(visits):,} lie outside them. Check region= and period=."
        )
    what = visits[0].label if len(visits) == 1 and visits[0].label != "item 0" else "The source"
    return DataError(f"{what} is empty: it has no rows, and so no valid observation.")


@contextmanager
def _blamed_on(label: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"In {label}: {error}") from error
