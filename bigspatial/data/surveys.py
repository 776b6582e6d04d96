"""Goes through a source's parts. Each granule is opened, planned and counted by one task."""

import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, compress
from typing import Any

from dask.delayed import Delayed

from bigspatial.data import files, screening
from bigspatial.data.agreement import agree_on_time, check_alike, check_units
from bigspatial.data.block_times import with_block_times
from bigspatial.data.blocks import Block, Slab
from bigspatial.data.census import Census, Note, take_census
from bigspatial.data.granules.contents import keeping_open
from bigspatial.data.granules.coverage import claims_to_miss
from bigspatial.data.locations import Location
from bigspatial.data.plans import Plan, Request, plan_part
from bigspatial.data.reading_options import ReadingOptions
from bigspatial.data.screening import Rules, Tally
from bigspatial.data.sources import Part, open_part
from bigspatial.data.wording import counted, listed
from bigspatial.errors import DataError

_BLANK, _OUTSIDE = "blank", "outside"
_GLANCES_A_TASK = 256
_ONE_GLANCER = threading.Lock()  # Threads that take turns at h5py's own lock are twice as slow.


@dataclass(frozen=True)
class Visit:
    """What became of one part: a plan, or else a fault, or the word for why it has none."""

    label: str
    outcome: Plan | DataError | str
    tallies: Sequence[Tally] | None = None


def survey_items(items: Sequence[Any], request: Request) -> tuple[Census, list[Note]]:
    """Count the valid rows of files, objects or `Part`s, and say what becomes of the others."""
    visits = _visit_all(items, request)
    faults = [visit for visit in visits if isinstance(visit.outcome, DataError)]
    planned = [visit for visit in visits if isinstance(visit.outcome, Plan)]
    if faults and (not request.options.skip_bad or len(faults) == len(visits)):
        raise _refusal(faults, len(visits), request.options.skip_bad)
    outside = sum(visit.outcome == _OUTSIDE for visit in visits)
    if not planned:
        raise _nothing_to_read(visits, outside)
    plans: list[Any] = [visit.outcome for visit in planned]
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
            Note(f"Skipped {outside:,} {of_all} unread, as outside the region or period.", False)
        )
    empty = [visit.label for visit in visits if visit.outcome == _BLANK] + census.empty_parts()
    if empty and len(visits) > 1:
        notes.append(
            Note(f"Skipped {len(empty):,} {of_all} with no valid observation: {listed(empty, 5)}.")
        )
    if faults:
        names = listed((visit.label for visit in faults), 5)
        notes.append(
            Note(
                f"Skipped {len(faults):,} {of_all} as bad: {names}. The first: {_fault(faults[0])}"
            )
        )
    return census, notes


def _visit_all(items: Sequence[Any], request: Request) -> list[Visit]:
    lazy, visits, waiting = files.are_large_tables(items), {}, []
    for place, item in enumerate(items):
        is_granule = isinstance(item, Location) and not files.is_table(item)
        if is_granule and len(items) > 1 and request.names is not None and not files.is_store(item):
            waiting.append(place)
            continue
        visits[place] = visit = _visit(item, place, request, lazy, counts=False)
        if isinstance(visit.outcome, DataError) and not request.options.skip_bad:
            raise _refusal([visit], len(items), False)
        if isinstance(visit.outcome, Plan) and request.names is None:
            request = replace(request, names=visit.outcome.rules.variables, needs_all=False)
    if request.options.region or request.options.period:
        # A glance takes less time than a task's overhead, so they go in batches.
        batches = [[items[p] for p in batch] for batch in _batched(waiting, _GLANCES_A_TASK)]
        found = _run_all([partial(_glance, batch, request.options) for batch in batches])
        outside = compress(waiting, chain.from_iterable(found))
        visits |= {place: Visit(items[place].label, _OUTSIDE) for place in outside}
        waiting = [place for place in waiting if place not in visits]
    found = _run_all([partial(_visit_granule, items[p], p, request) for p in waiting])
    visits |= dict(zip(waiting, found, strict=True))
    return [visits[place] for place in range(len(items))]


def _batched(places: list[int], size: int) -> list[list[int]]:
    return [places[start : start + size] for start in range(0, len(places), size)]


def _run_all(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    """Each as a task."""
    if not calls:
        return []
    name = f"survey-{uuid.uuid4().hex}"
    graph: dict[Any, Any] = {(name, place): (call,) for place, call in enumerate(calls)}
    graph[name, -1] = (list, list(graph))
    with warnings.catch_warnings():  # Libraries that change the filters in threads can lose them.
        return Delayed((name, -1), graph).compute()


def _glance(items: Sequence[Location], options: ReadingOptions) -> list[bool]:
    with _ONE_GLANCER:
        return files.plainly_outside(items, options)


def _visit_granule(item: Location, place: int, request: Request) -> Visit:
    is_brief = not request.options.names_variables
    visit = _visit(item, place, request, False, counts=True, is_brief=is_brief)
    if is_brief and not isinstance(visit.outcome, Plan) and visit.outcome != _OUTSIDE:
        return _visit(item, place, request, False, counts=True)  # For a fuller message.
    return visit


def _visit(
    item: Any, place: int, request: Request, lazy: bool, counts: bool, is_brief: bool = False
) -> Visit:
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
                return Visit(part.label, _BLANK)
            attrs = part.dataset.attrs
            is_doubted = counts and claims_to_miss(attrs, options.region, options.period)
            try:
                plan = plan_part(part, request)
            except DataError:
                if is_doubted:  # What is wrong with a file from elsewhere does not matter.
                    return Visit(label, _OUTSIDE)
                raise
            if is_doubted and part.handle and not any(_meets(s, plan.rules) for s in plan.blocks):
                return Visit(label, _OUTSIDE)
            if not counts or part.handle is None:
                return Visit(part.label, plan)
            return Visit(label, plan, [screening.survey(slab, plan.rules) for slab in plan.blocks])
    except DataError as error:
        return Visit(label, DataError(str(error)))  # Without the frames that its traceback holds.


def _meets(slab: Slab, rules: Rules) -> bool:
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


def _fault(visit: Visit) -> str:
    text = str(visit.outcome)
    return text if visit.label in text else f"In {visit.label}: {text}"


def _refusal(faults: Sequence[Visit], total: int, is_skipping: bool) -> DataError:
    if total == 1:
        return DataError(str(faults[0].outcome))
    if is_skipping or len(faults) == total:
        return DataError(f"{_fault(faults[0])} None of the {total:,} sources can be read.")
    more = f" Also bad: {listed((visit.label for visit in faults[1:]), 5)}." if faults[1:] else ""
    return DataError(f"{_fault(faults[0])}{more} To go on without bad files, pass skip_bad=True.")


def _nothing_to_read(visits: Sequence[Visit], outside: int) -> DataError:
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
