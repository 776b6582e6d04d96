"""Turns columns of any type into numbers or times, or says why they are neither."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bigspatial.arrays import FloatArray
from bigspatial.errors import DataError

MISSING_SPELLINGS = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "None")
TIME_DTYPE = np.dtype("datetime64[us]")
DAYS_SINCE = "days since 1970-01-01"
_SAMPLE = 1000
_LIKE_NUMBER = re.compile(r"\W{0,3}\d[\d\s.,']*(?:[eEdD][-+]?\d+)?\W{0,2}")
_ISO_DATE = r"\d{4}-\d\d(?:-\d\d(?:[T ].*)?)?"


def is_numeric(array: Any) -> bool:
    return getattr(array.dtype, "kind", "O") in "biuf"


def looks_numeric(array: np.ndarray) -> bool:
    """Whether a column of text was meant to hold numbers: most of its entries resemble one."""
    entries = _entries(array.ravel()[:_SAMPLE]).dropna()
    return 2 * sum(bool(_LIKE_NUMBER.fullmatch(entry)) for entry in entries) > len(entries)


def as_numbers(array: np.ndarray, name: str, first_row: int | None = 0) -> FloatArray:
    """A float64 copy, with NaN for blanks. Any other text is an error."""
    if is_numeric(array):
        return array.astype(np.float64)
    if array.dtype.kind not in "OUST":
        raise DataError(f"{name!r} holds {array.dtype} values. Convert them to real numbers.")
    entries = _entries(array.ravel())
    unread = entries.notna() & pd.to_numeric(entries, errors="coerce").isna()
    if unread.any():
        has_comma = re.fullmatch(r"[-+\d. ]*,[\d,.eE+-]+", entries[unread].iloc[0])
        remedy = (
            "Write numbers with a decimal point, not a decimal comma or thousands separators."
            if has_comma
            else "Write plain numbers, and leave missing values empty."
        )
        raise DataError(f"{_first_of(entries, unread, name, first_row)}, not a number. {remedy}")
    return entries.to_numpy(object, na_value=np.nan).astype(np.float64).reshape(array.shape)


def as_times(array: np.ndarray, name: str, first_row: int | None = 0) -> np.ndarray:
    """Instants in UTC. Numbers stay numbers, and dates of other calendars become days."""
    if array.dtype.kind == "M":
        return array.astype(TIME_DTYPE)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "D")
    if is_numeric(array):
        return array.astype(np.float64)
    if calendar_of(array):
        import cftime

        return np.asarray(cftime.date2num(array, DAYS_SINCE), dtype=np.float64)
    entries = _entries(array.ravel())
    iso = entries.where(entries.str.fullmatch(_ISO_DATE, na=False))
    times = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
    unread = entries.notna() & times.isna()
    if unread.any():
        raise DataError(
            f"{_first_of(entries, unread, name, first_row)}, not a date in ISO form. "
            "Write times as 2021-04-03 or 2021-04-03T12:00."
        )
    return times.dt.tz_localize(None).to_numpy(TIME_DTYPE).reshape(array.shape)


def calendar_of(array: np.ndarray) -> str | None:
    """The calendar of an array of cftime dates."""
    return getattr(array.flat[0], "calendar", None) if array.size else None


def _entries(array: np.ndarray) -> pd.Series:
    entries = pd.Series(array, dtype=object).astype("string").str.strip()
    return entries.mask(entries.isin(MISSING_SPELLINGS))


def _first_of(entries: pd.Series, unread: pd.Series, name: str, first_row: int | None) -> str:
    position = int(np.argmax(unread.to_numpy(bool)))
    where = "" if first_row is None else f" in row {first_row + position}"
    return f"{name!r} holds {entries.iloc[position][:60]!r}{where}"
