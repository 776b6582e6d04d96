"""What a fit's times mean, and how other times become its days."""

import re
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.covariance.durations import DAYS_IN
from bigspatial.data.chunkwise import by_cells
from bigspatial.data.columns import DAYS_SINCE, as_times, calendar_of, cf_decoded, is_numeric
from bigspatial.errors import DataError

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
    def for_times(times: Any) -> "Clock":
        """For times in any form."""
        values = _decoded(times)
        return Clock(None if _is_undated(values) else calendar_of(values) or STANDARD)

    @property
    def year(self) -> float:
        return _YEARS.get(_plain(self.calendar), 365.2425)

    @property
    def has_usual_dates(self) -> bool:
        return _plain(self.calendar) == STANDARD

    @property
    def unit_days(self) -> float:
        return DAYS_IN.get(str(self.units).split(" since ")[0].strip().lower(), 1.0)

    def count(self, times: Any) -> Any:
        """Days, from times as `read` gives them. A lazy array stays lazy."""
        return (times - _EPOCH) / _DAY if times.dtype.kind == "M" else times * self.unit_days

    def days(self, times: Any, name: str) -> FloatArray:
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

    def _days_like(self, dims: Any, attrs: Any, name: str, cells: np.ndarray) -> FloatArray:
        return self.days(xr.Variable(dims, cells, attrs), name)

    def _date(self, text: str, name: str) -> Any:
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

    def instants(self, times: Any) -> FloatArray:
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


def _plain(calendar: str | None) -> Any:
    return _ALIASES.get(calendar or "", calendar)


def _is_undated(values: np.ndarray) -> bool:
    return is_numeric(values) or values.dtype.kind == "m"


def _decoded(times: Any) -> np.ndarray:
    """As an array of numbers, durations, text or dates."""
    if isinstance(times, xr.DataArray | xr.Variable):
        return cf_decoded(xr.Variable(times.dims, times.to_numpy(), times.attrs)).to_numpy()
    values = np.asarray(list(times) if isinstance(times, range | pd.DatetimeIndex) else times)
    if values.dtype != object or calendar_of(values):
        return values
    is_duration = values.size and all(isinstance(one, timedelta) for one in values.flat)
    return values.astype("m8[us]" if is_duration else str)
