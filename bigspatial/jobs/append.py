"""Which of a job's maps a store lacks, or holds from other inputs.

``bigspatial fill --append`` adds a job's times to a Zarr store on a disk, in order, and begins the
store if there is none. Each time records a digest of the flags, of the other input files, and of
the observations in its window. It is the observations that count, and not their files, since a
table may grow and a granule may arrive late. For each time that the job asks for:

- If the store lacks it, it is added.
- If the store has it from the same inputs, it is left. If that holds for all, nothing is fitted.
- If the store has it from other inputs, it is redone. Without ``--window``, any change to the data
  redoes all the times.
- If the store has it from data at times that the inputs no longer reach, it is kept, with a
  warning.

``--overwrite`` redoes all the times that are asked for, and keeps the others. ``--period`` limits
what each run reads. With ``--model fit.zarr`` and a window, days that are appended one by one equal
those made at once. With a model that is estimated, each time keeps the parameters of its own run.
Means over periods and instants cannot share a store.

A purely spatial map is put at its data's one time, or at noon of their one day. Otherwise it is put
at the middle of their times, and needs ``--period``. ``predict --append``, `bs.write` with
``append=True``, and a fill of several values that keeps its source's time always replace the times
that are there.
"""

import hashlib
import json
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.engine.tasks import compute, task
from bigspatial.errors import DataError, warn
from bigspatial.graphs.hashing import hash_rows
from bigspatial.io.write.appending import Archive, Entry, check_variables
from bigspatial.io.write.metadata import storable_names
from bigspatial.jobs.plan import FillPlan
from bigspatial.space.points import LABELS, TIME, space_of
from bigspatial.space.stacks import own_time
from bigspatial.space.times import SAME_INSTANT, Clock, Frequency
from bigspatial.workers import computed


@dataclass(frozen=True, eq=False)
class Update:
    """The maps to make. `plan` makes no others."""

    plan: FillPlan
    times: xr.Variable
    entries: list[Entry]
    added: int
    current: int  # Maps of the job that the store holds already.

    @staticmethod
    def of(plan: FillPlan, archive: Archive, settings: str, force: bool = False) -> "Update":
        """`settings` is a digest of all else that decides a map."""
        if TIME not in plan.variable.points.coords:
            raise DataError(
                "append= adds maps along time, but the observations have no times. Name those "
                "with time=."
            )
        if archive.maps is not None:
            renamed = storable_names(xr.Dataset({plan.variable.name: 0}))
            check_variables(
                archive.maps, [renamed.get(plan.variable.name, plan.variable.name)], archive.path
            )
        seen = _Seen.of(plan.variable.points)
        days, periods = _map_times(plan, seen)
        entries = _entries(plan, seen, days, periods, settings)
        places = archive.places(seen.clock.coordinate(days, TIME), entries)
        before = [archive.entries[place] if place >= 0 else {} for place in places]
        stale = [
            i for i, old in enumerate(before) if force or old.get("inputs") != entries[i]["inputs"]
        ]
        cut_off = [] if force else [i for i in stale if not seen.reaches(before[i].get("span"))]
        if cut_off:
            warn(
                f"Kept {len(cut_off):,} of the store's maps (first: "
                f"{seen.clock.describe(days[cut_off[0]])}), which were made from data at times "
                "that these inputs do not reach. To redo them all the same, pass overwrite=True."
            )
        made = [i for i in stale if i not in {*cut_off}]
        times = seen.clock.coordinate(days[made] if made else days, TIME)[: len(made)]
        if plan.when.every is not None:
            plan = replace(plan, when=replace(plan.when, times=times, keeps_layers=False))
        added = sum(places[i] < 0 for i in made)
        return Update(plan, times, [entries[i] for i in made], added, len(days) - len(stale))

    def stamped(self, filled: xr.Dataset) -> xr.Dataset:
        """A map of place alone is given its time."""
        name = own_time(filled)  # A column of the targets' dates is not the map's time.
        if self.plan.when.every is not None or (name and filled[name].dims in ((), (name,))):
            return filled
        if TIME in filled.coords:
            filled = filled.rename({TIME: f"target_{TIME}"})
        return filled.assign_coords({TIME: self.times[0]})


@dataclass(frozen=True, eq=False)
class _Seen:
    """The times of the observations."""

    clock: Clock
    days: Any  # Lazy.
    first: float
    last: float

    @staticmethod
    def of(points: xr.Dataset) -> "_Seen":
        clock = Clock.of(points[TIME])
        days = clock.count(points[TIME].data)
        return _Seen(clock, days, *map(float, computed(np.nanmin(days), np.nanmax(days))))

    def reaches(self, span: list[float] | None) -> bool:
        return (
            not span or self.first - SAME_INSTANT <= span[0] <= span[1] <= self.last + SAME_INSTANT
        )

    def schedule(self, every: Frequency) -> xr.Variable:
        """As a fit's."""
        stepped = False
        if every.days:
            steps = (self.days - (self.first if self.last > self.first else 0.0)) / every.days
            stepped = float(abs(steps - np.rint(steps)).max()) * every.days <= SAME_INSTANT
        return self.clock.coordinate(
            every.instants(self.clock, self.first, self.last, stepped), TIME
        )


def _map_times(plan: FillPlan, seen: _Seen) -> tuple[FloatArray, list[str | None]]:
    """And the periods that they stand for, in which more data may yet move a map's time."""
    when = plan.when
    if when.every is not None:
        when = replace(when, every=(every := replace(when.every, origin=0.0)))  # As in every run.
        days = seen.clock.instants(when.times_for(seen.schedule))
        if when.times is not None or when.keeps_layers or every.months:
            return days, [None] * len(days)
        step = every.days
        return days, [f"{step:g} days, {math.floor((day + SAME_INSTANT) / step)}" for day in days]
    asked = plan.options.extent.period
    period = None if asked is None else f"{asked.start} to {asked.end}"
    if seen.last - seen.first <= SAME_INSTANT:
        return np.array([seen.first]), [period]
    if math.floor(seen.first) == math.floor(seen.last):
        return np.array([math.floor(seen.first) + 0.5]), [period]
    if period is None:
        raise DataError(
            "These data span several days, so one map of them has no time to append at. Map each "
            'day with every="1D", or say what the map stands for with period=.'
        )
    return np.array([(seen.first + seen.last) / 2]), [period]


def _entries(
    plan: FillPlan, seen: _Seen, days: FloatArray, periods: list[str | None], settings: str
) -> list[Entry]:
    points = plan.variable.points.unify_chunks()
    names = [*space_of(points).names, *sorted(map(str, points.data_vars))]
    arrays = [seen.days.rechunk(points[TIME].chunks), *(points[name].data for name in names)]
    codes = [_label_codes(points[name]) for name in names]
    how = {"codes": codes, "starts": days + plan.when.lags[0], "ends": days + plan.when.lags[1]}
    chunks = zip(*(array.to_delayed(optimize_graph=False) for array in arrays), strict=True)
    sums, firsts, lasts = zip(*compute([task(_tally, *one, **how) for one in chunks]), strict=True)
    totals: Any = np.sum(sums, axis=0, dtype=np.uint64)
    spans = np.min(firsts, 0), np.max(lasts, 0)
    entries: list[Entry] = []
    for day, period, total, *span in zip(days, periods, totals, *spans, strict=True):
        digest = hashlib.sha256(f"{settings} {day:.8f} {total}".encode()).hexdigest()[:16]
        entry = {"inputs": digest, "span": [*map(float, span)] if np.isfinite(span).all() else None}
        entries.append(entry | ({} if period is None else {"period": period}))
    return entries


def _label_codes(variable: xr.DataArray) -> FloatArray | None:
    """A label's number depends on what others there are, so its text is taken instead."""
    if LABELS not in variable.attrs:
        return None
    digests = (
        hashlib.sha256(text.encode()).digest() for text in json.loads(variable.attrs[LABELS])
    )
    return np.array([int.from_bytes(digest[:6]) for digest in digests], dtype=float)


def _tally(
    days: FloatArray, *columns: FloatArray, codes: list[Any], starts: FloatArray, ends: FloatArray
) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """For each window: the sum of its rows' hashes, and its first and last times."""
    pairs = zip(columns, codes, strict=True)
    table = np.column_stack([days, *(c if own is None else own[c.astype(int)] for c, own in pairs)])
    order = np.argsort(days)
    sums = np.r_[np.uint64(0), np.cumsum(hash_rows(table).view(np.uint64)[order])]
    days = days[order]
    low, high = np.searchsorted(days, starts), np.searchsorted(days, ends, side="right")
    first, last = days[np.minimum(low, len(days) - 1)], days[high - 1]
    return (
        sums[high] - sums[low],
        np.where(high > low, first, np.inf),
        np.where(high > low, last, -np.inf),
    )
