"""Time: a fit's clock, stored times as instants, periods, and how often maps are made."""

import datetime
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.aliases import Times
from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.covariance.kernels import DAYS_IN, duration_in_days
from bigspatial.errors import DataError
from bigspatial.space.chunks import by_cells
from bigspatial.space.columns import (
    DAYS_SINCE,
    TIME_DTYPE,
    as_times,
    calendar_of,
    cf_decoded,
    is_numeric,
)
from bigspatial.space.packing import Packing, packing_of

if TYPE_CHECKING:
    import cftime

MOST_TIMES = 100_000

STANDARD = "standard"
SAME_INSTANT = 1e-8  # Days; about a millisecond.

_EPOCH, _DAY = np.datetime64("1970-01-01"), np.timedelta64(86_400_000_000, "us")
_ALIASES = {
    "gregorian": STANDARD,
    "proleptic_gregorian": STANDARD,
    "365_day": "noleap",
    "366_day": "all_leap",
}
_YEARS = {"noleap": 365.0, "all_leap": 366.0, "360_day": 360.0, "julian": 365.25}
_DATE = re.compile(r"(\d{1,4})-(\d\d)(?:-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d))?)?.*)?)?")

# Attributes of a swath's times: the time of a pixel that has none, and a mark of atomic time.
WHERE_MISSING, COUNTS_LEAP_SECONDS = "time_where_missing", "counts_leap_seconds"
# GHRSST's seconds from a granule's time to each pixel's.
OFFSETS = "sst_dtime"

_SINCE = re.compile(r"\s*(\w+?)s?\s+since\s+(\d{4}-.*?)(?: 0| 0:00| UTC)?\s*", re.IGNORECASE)
_MICROSECONDS = {
    **{"day": 864e8, "hour": 36e8, "hr": 36e8, "minute": 6e7, "min": 6e7, "second": 1e6},
    **{"sec": 1e6, "millisecond": 1e3, "microsecond": 1.0, "nanosecond": 1e-3},
}
_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_LEAP_SECONDS = np.array(
    [
        *("1993-07", "1994-07", "1996-01", "1997-07", "1999-01"),
        *("2006-01", "2009-01", "2012-07", "2015-07", "2017-01"),
    ],
    TIME_DTYPE,
)
_FURTHEST = 2.0**61

_PERIOD_END = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?(?::.*)?))?)?)?")
_TICK = np.timedelta64(1, "us")
_ONE_DAY = np.timedelta64(1, "D")

EVERY_OR_TIMES = "every= and times= both say when to map. Give one of them."

_MONTHS = re.compile(r"\s*([1-9]\d*)?\s*(M|MS|months?)\s*")


@dataclass(frozen=True)
class Clock:
    """Dates of a calendar count days from 1970. Plain numbers are days, unless `units` differ."""

    calendar: str | None  # None for plain numbers.
    units: str | None = None
    name: str | None = None  # Of the time in the source, if it had to be named.

    @staticmethod
    def of(time: xr.DataArray, name: str | None = None) -> "Clock":
        """For the time of points that were read."""
        if time.dtype.kind == "M":
            return Clock(STANDARD, None, name)
        if time.attrs.get("units") == DAYS_SINCE and "calendar" in time.attrs:
            return Clock(str(time.attrs["calendar"]), None, name)
        return Clock(None, time.attrs.get("units"), name)

    @staticmethod
    def for_times(times: Times) -> "Clock":
        """For times in any form."""
        values = _decoded(times)
        return Clock(None if _is_undated(values) else calendar_of(values) or STANDARD)

    @property
    def year(self) -> float:
        return _YEARS.get(_plain(self.calendar) or "", 365.2425)

    @property
    def has_usual_dates(self) -> bool:
        return _plain(self.calendar) == STANDARD

    @property
    def unit_days(self) -> float:
        return DAYS_IN.get(str(self.units).split(" since ")[0].strip().lower(), 1.0)

    def count(self, times: np.ndarray) -> np.ndarray:
        """Days, from times as `read` gives them. A lazy array stays lazy."""
        return (times - _EPOCH) / _DAY if times.dtype.kind == "M" else times * self.unit_days

    def days(self, times: Times, name: str) -> FloatArray:
        """From times in any form, with NaN for a missing one. They must be of this clock's kind."""
        values = _decoded(times)
        if values.size and _is_undated(values) != (self.calendar is None):
            kinds = ("dates", "plain numbers") if self.calendar else ("plain numbers", "dates")
            raise DataError(
                f"The fit's times are {kinds[0]}, but {name} holds {kinds[1]}. Give {kinds[0]}."
            )
        if values.dtype.kind == "m":
            return np.asarray(values / _DAY)
        own = calendar_of(values)
        if own is not None and _plain(own) != _plain(self.calendar):
            raise DataError(
                f"{name} is in the {own} calendar, but the fit's times are in the "
                f"{self.calendar} one. Convert it with .convert_calendar({self.calendar!r})."
            )
        if own is None and _plain(self.calendar) not in (None, STANDARD):
            values = np.reshape([self._date(str(v), name) for v in values.flat], values.shape)
        return np.asarray(self.count(as_times(values, name)), dtype=np.float64)

    def days_in(self, times: xr.DataArray) -> xr.Variable:
        """As `days`, for a variable of targets. Lazy if it is large and not in memory."""
        like = times.dims, times.attrs, repr(times.name)
        return by_cells(partial(self._days_like, *like), times.variable)

    def _days_like(
        self,
        dims: Sequence[Hashable],
        attrs: Mapping[Hashable, object],
        name: str,
        cells: np.ndarray,
    ) -> FloatArray:
        return self.days(xr.Variable(dims, cells, attrs), name)

    def _date(self, text: str, name: str) -> "cftime.datetime":
        import cftime

        found = _DATE.fullmatch(text.strip())
        try:
            year, month, day, *rest = found.groups() if found else ()
            hour, minute, second = (int(each or 0) for each in rest)
            date = int(year), int(month), int(day or 1)
            return cftime.datetime(*date, hour, minute, second, calendar=self.calendar)
        except ValueError:
            raise DataError(
                f"{name} holds {text!r}, which is no date of the {self.calendar} calendar. "
                "Write times as 2021-04-03 or 2021-04-03T12:00."
            ) from None

    def instants(self, times: Times) -> FloatArray:
        """The days of a `times=` argument."""
        days = np.atleast_1d(self.days(times, "times="))
        if days.ndim != 1 or not len(days) or not np.isfinite(days).all():
            raise DataError("times= takes one time or a list of them, with none missing.")
        return days

    def coordinate(self, days: FloatArray, dim: str) -> xr.Variable:
        if self.calendar is None:
            return xr.Variable(
                dim, days / self.unit_days, {"units": self.units} if self.units else {}
            )
        attrs = {"standard_name": "time", "axis": "T"}
        if self.calendar == STANDARD:
            dates = _EPOCH + np.rint(days * 86_400_000).astype("timedelta64[ms]")
            unit = "ns" if np.abs(days).max() < 100_000 else "us"
            return xr.Variable(dim, dates.astype(f"datetime64[{unit}]"), attrs)
        import cftime

        seconds = np.rint(days * 86_400).astype(np.int64)
        return xr.Variable(
            dim, cftime.num2date(seconds, "seconds since 1970-01-01", self.calendar), attrs
        )

    def describe(self, day: float) -> str:
        value = self.coordinate(np.array([day]), "time").to_numpy()[0]
        if self.calendar is None:
            return f"{value:.10g}"
        return str(value).replace("T", " ")[:19].removesuffix(" 00:00:00")


def _plain(calendar: str | None) -> str | None:
    return _ALIASES.get(calendar or "", calendar)


def _is_undated(values: np.ndarray) -> bool:
    return is_numeric(values) or values.dtype.kind == "m"


def _decoded(times: Times) -> np.ndarray:
    """As an array of numbers, durations, text or dates."""
    if isinstance(times, xr.DataArray | xr.Variable):
        return cf_decoded(xr.Variable(times.dims, times.to_numpy(), times.attrs)).to_numpy()
    values = np.asarray(list(times) if isinstance(times, range | pd.DatetimeIndex) else times)
    if values.dtype != object or calendar_of(values):
        return values
    is_duration = values.size and all(isinstance(one, timedelta) for one in values.flat)
    return values.astype("m8[us]" if is_duration else str)


@dataclass(frozen=True)
class TimeDecoder:
    """With an `epoch`, the numbers are counts of `step` microseconds from it."""

    packing: Packing
    epoch: np.datetime64 | None = None
    step: float = 1.0
    where_missing: str | None = None
    counts_leap_seconds: bool = False
    date_order: str | None = None

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        if not is_numeric(stored):
            return as_times(stored, self.packing.name, None, self.date_order)
        counts = self.packing.valid_values(stored)
        if self.epoch is None:
            return counts
        counts *= self.step
        is_missing = ~(np.abs(counts) < _FURTHEST)
        counts[is_missing] = 0
        times = (np.rint(counts).astype(np.int64) + self.epoch.astype(np.int64)).view(TIME_DTYPE)
        if self.counts_leap_seconds:
            times -= np.searchsorted(_LEAP_SECONDS, times).astype("m8[s]")
        times[is_missing] = np.datetime64(self.where_missing or "NaT", "us")
        return times


def decoder_of(name: str, variable: xr.Variable, date_order: str | None = None) -> TimeDecoder:
    """It has no epoch unless the variable counts from one in the usual calendar."""
    attrs, packing = variable.attrs, packing_of(name, variable)
    plain = TimeDecoder(packing, date_order=date_order)
    match = _SINCE.fullmatch(str(attrs.get("units")))
    calendar = str(attrs.get("calendar", "standard")).lower()
    if not match or match[1].lower() not in _MICROSECONDS or calendar not in _USUAL_CALENDARS:
        return plain
    try:
        epoch = pd.Timestamp(match[2]).to_datetime64().astype(TIME_DTYPE)
    except ValueError:
        return plain
    if epoch < np.datetime64("1583") and calendar != "proleptic_gregorian":
        return plain
    step = _MICROSECONDS[match[1].lower()]
    return TimeDecoder(packing, epoch, step, attrs.get(WHERE_MISSING), COUNTS_LEAP_SECONDS in attrs)


@dataclass(frozen=True)
class Period:
    """Each end is a number, ISO text or None. Text is placed once the calendar is known.

    `before` and `after` are days added at the two ends.
    """

    start: float | str | None
    end: float | str | None
    before: float = 0.0
    after: float = 0.0

    def widened(self, before: float, after: float) -> "Period":
        return Period(self.start, self.end, self.before + before, self.after + after)

    def in_steps_of(self, days: float) -> "Period":
        """For times that are plain numbers, each of which counts so many days."""
        return Period(self.start, self.end, self.before / days, self.after / days)

    def first_day(self, clock: Clock) -> float | None:
        if self.start is None:
            return None
        calendar = "proleptic_gregorian" if clock.calendar == STANDARD else clock.calendar
        start = np.float64(_placed(self.start, False, 0.0, False, calendar))
        return float(start * (1.0 if calendar else clock.unit_days))

    def contains(self, times: np.ndarray, calendar: str | None = None) -> BoolArray:
        """`times` are as `read` gives them, with the calendar from their attributes."""
        return self.meets(times, times, calendar)

    def meets(
        self,
        first: np.ndarray | np.datetime64,
        last: np.ndarray | np.datetime64,
        calendar: str | None = None,
    ) -> BoolArray:
        is_dated = first.dtype.kind == "M"
        inside = ~np.isnan(first)
        if self.start is not None:
            inside &= last >= _placed(self.start, False, -self.before, is_dated, calendar)
        if self.end is not None:
            inside &= first <= _placed(self.end, True, self.after, is_dated, calendar)
        return inside


def as_period(period: object) -> Period:
    if isinstance(period, Period):
        return period
    if isinstance(period, str):
        period = period.split("/") if "/" in period else (period, period)
    if not isinstance(period, list | tuple | np.ndarray | pd.Index) or len(period) != 2:
        raise DataError(f"period= takes a start and an end, not {period!r}.")
    start, end = (_as_end(given) for given in period)
    if isinstance(start, float) and isinstance(end, float):
        is_reversed = start > end
    else:
        first, last = (
            re.findall(r"\d+", text) if isinstance(text, str) else [] for text in (start, end)
        )
        is_reversed = bool(last) and [*map(int, first[: len(last)])] > [*map(int, last)]
    if is_reversed:
        raise DataError(f"period= ends at {end}, before its start at {start}. Swap the two.")
    return Period(start, end)


def _as_end(given: object) -> float | str | None:
    if given is None or (isinstance(given, str) and given.strip() in ("", "..")):
        return None
    if isinstance(given, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(given) / _ONE_DAY)
    if isinstance(given, Real):
        return float(given)
    if isinstance(given, datetime.datetime) and given.tzinfo is not None:
        given = given.astimezone(datetime.UTC).replace(tzinfo=None)
    text = str(given).strip()
    if _PERIOD_END.fullmatch(text):
        return text
    try:
        return float(text)
    except ValueError:
        raise DataError(
            f"period= takes dates such as 2021-04-03 or 2021-04-03T12:00, not {given!r}."
        ) from None


def _placed(
    end: float | str, is_last: bool, shift: float, is_dated: bool, calendar: str | None
) -> float | np.datetime64:
    """An end on the data's own axis. A date with no time of day stands for all of it."""
    if not is_dated and not calendar:
        if isinstance(end, str) and not end.isdigit():
            raise DataError(
                "The times are plain numbers, not dates, so give period= in those numbers."
            )
        return float(end) + shift
    match = _PERIOD_END.fullmatch(end) if isinstance(end, str) else None
    if match is None:
        raise DataError(f"The times are dates, so give period= as dates, not as {end!r}.")
    try:
        instant = _instant(match, is_last, calendar or "proleptic_gregorian")
    except ValueError as error:
        raise DataError(f"{end!r} in period= is not a date ({error}).") from None
    instant += np.timedelta64(round(shift * 86_400e6), "us")
    return np.datetime64(0, "us") + instant if is_dated else instant / _ONE_DAY


def _instant(match: re.Match[str], is_last: bool, calendar: str) -> np.timedelta64:
    """The time since 1970."""
    import cftime

    year, month, day = (int(part or 1) for part in match.groups()[:3])
    if is_last and not match[3]:
        year, month = divmod(12 * year + (month if match[2] else 12), 12)
        month += 1
    date = cftime.datetime(year, month, day, calendar=calendar)
    since = int(cftime.date2num(date, DAYS_SINCE, calendar)) * _ONE_DAY.astype("m8[us]")
    if match[4]:
        return since + (
            pd.Timestamp(f"1970-01-01T{match[4]}").to_datetime64() - np.datetime64(0, "us")
        )
    return since + (_ONE_DAY if match[3] else 0 * _ONE_DAY) - _TICK if is_last else since


@dataclass(frozen=True)
class Frequency:
    """Periods of so many days counted from `origin`, or of so many calendar months."""

    days: float = 0.0
    months: int = 0
    origin: float | None = 0.0  # In days. None for the start of the data's first day.
    is_centred: bool = False  # Whether a map is always at the middle of its period.

    def for_means(self) -> "Frequency":
        """A mean over several days should begin where the user's days do."""
        return replace(self, origin=None, is_centred=True) if self.days > 1 else self

    @staticmethod
    def parse(every: object) -> "Frequency":
        if isinstance(every, str) and (found := _MONTHS.fullmatch(every)):
            return Frequency(months=int(found[1] or 1))
        if (days := duration_in_days(every, "every")) <= SAME_INSTANT:
            raise DataError(f'every must be positive, such as "1D", not {every!r}.')
        return Frequency(days)

    def instants(self, clock: Clock, first: float, last: float, in_step: bool) -> FloatArray:
        """The middle of each period that meets the span; or steps from `first`, if `in_step`."""
        if self.months:
            edges = self._edges_of_months(clock, first, last)
            return (edges[:-1] + edges[1:]) / 2
        check_time_count((last - first) / self.days)
        if in_step and not self.is_centred:
            return first + self.days * np.arange(round((last - first) / self.days) + 1)
        origin = math.floor(first + SAME_INSTANT) if self.origin is None else self.origin
        start, stop = (math.floor((t - origin + SAME_INSTANT) / self.days) for t in (first, last))
        return origin + (np.arange(start, stop + 1) + 0.5) * self.days

    def bounds(self, clock: Clock, days: FloatArray) -> FloatArray:
        """(days, 2): the start and the end of the period that each is in."""
        if self.months:
            edges = self._edges_of_months(clock, days.min(), days.max())
            ends = np.searchsorted(edges, days, side="right")
            return np.column_stack([edges[ends - 1], edges[ends]])
        if self.is_centred:
            return days[:, None] + self.days * np.array([-0.5, 0.5])
        return (np.floor((days + SAME_INSTANT) / self.days)[:, None] + [0, 1]) * self.days

    def _edges_of_months(self, clock: Clock, first: float, last: float) -> FloatArray:
        if clock.calendar is None:
            raise DataError(
                "Months need dates, but the times are plain numbers. Give every= in days."
            )
        dates = [clock.describe(day).split("-") for day in (first, last)]
        start, stop = ((12 * int(d[0]) + int(d[1]) - 1) // self.months for d in dates)
        firsts = [divmod(period * self.months, 12) for period in range(start, stop + 2)]
        return clock.instants([f"{year:04}-{month + 1:02}-01" for year, month in firsts])


def as_window(window: object) -> tuple[float, float]:
    """The least and greatest lag of the data, in days. Both are included."""
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise DataError(f'window takes two offsets, such as ("-5D", "0D"), not {window!r}.')
    low, high = (
        sign * math.inf if end is None else duration_in_days(end, "window")
        for sign, end in zip((-1, 1), window, strict=True)
    )
    if low > high:
        raise DataError(f'window goes from earlier to later, as in ("-5D", "0D"), not {window!r}.')
    return low - SAME_INSTANT, high + SAME_INSTANT


def check_time_count(count: float) -> None:
    if count > MOST_TIMES:
        raise DataError(
            f"At most {MOST_TIMES:,} times can be predicted at once, not {count:,.0f}. "
            "Ask for fewer, as with a longer every=."
        )
