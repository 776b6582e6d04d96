"""A stretch of time that includes both of its ends."""

import datetime
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bigspatial.arrays import BoolArray
from bigspatial.data.columns import DAYS_SINCE
from bigspatial.errors import DataError

_DATE = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?(?::.*)?))?)?)?")
_TICK = np.timedelta64(1, "us")
_DAY = np.timedelta64(1, "D")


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

    def contains(self, times: np.ndarray, calendar: str | None = None) -> BoolArray:
        """`times` are as `read` gives them, with the calendar from their attributes."""
        return self.meets(times, times, calendar)

    def meets(self, first: Any, last: Any, calendar: str | None = None) -> BoolArray:
        is_dated = first.dtype.kind == "M"
        inside = ~np.isnan(first)
        if self.start is not None:
            inside &= last >= _placed(self.start, False, -self.before, is_dated, calendar)
        if self.end is not None:
            inside &= first <= _placed(self.end, True, self.after, is_dated, calendar)
        return inside


def as_period(period: Any) -> Period:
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


def _as_end(given: Any) -> float | str | None:
    if given is None or (isinstance(given, str) and given.strip() in ("", "..")):
        return None
    if isinstance(given, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(given) / _DAY)
    if isinstance(given, Real):
        return float(given)
    if isinstance(given, datetime.datetime) and given.tzinfo is not None:
        given = given.astimezone(datetime.UTC).replace(tzinfo=None)
    text = str(given).strip()
    if _DATE.fullmatch(text):
        return text
    try:
        return float(text)
    except ValueError:
        raise DataError(
            f"period= takes dates such as 2021-04-03 or 2021-04-03T12:00, not {given!r}."
        ) from None


def _placed(end: float | str, is_last: bool, shift: float, is_dated: bool, calendar: Any) -> Any:
    """An end on the data's own axis. A date with no time of day stands for all of it."""
    if not is_dated and not calendar:
        if isinstance(end, str) and not end.isdigit():
            raise DataError(
                "The times are plain numbers, not dates, so give period= in those numbers."
            )
        return float(end) + shift
    match = _DATE.fullmatch(end) if isinstance(end, str) else None
    if match is None:
        raise DataError(f"The times are dates, so give period= as dates, not as {end!r}.")
    try:
        instant = _instant(match, is_last, calendar or "proleptic_gregorian")
    except ValueError as error:
        raise DataError(f"{end!r} in period= is not a date ({error}).") from None
    instant += np.timedelta64(round(shift * 86_400e6), "us")
    return np.datetime64(0, "us") + instant if is_dated else instant / _DAY


def _instant(match: re.Match[str], is_last: bool, calendar: str) -> np.timedelta64:
    """The time since 1970."""
    import cftime

    year, month, day = (int(part or 1) for part in match.groups()[:3])
    if is_last and not match[3]:
        year, month = divmod(12 * year + (month if match[2] else 12), 12)
        month += 1
    date = cftime.datetime(year, month, day, calendar=calendar)
    since = int(cftime.date2num(date, DAYS_SINCE, calendar)) * _DAY.astype("m8[us]")
    if match[4]:
        return since + (
            pd.Timestamp(f"1970-01-01T{match[4]}").to_datetime64() - np.datetime64(0, "us")
        )
    return since + (_DAY if match[3] else 0 * _DAY) - _TICK if is_last else since
