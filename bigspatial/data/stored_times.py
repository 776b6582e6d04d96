"""Turns a stored column of times into instants, for just the rows that are kept."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.data.columns import TIME_DTYPE, as_times, is_numeric
from bigspatial.data.packing import Packing, packing_of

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
