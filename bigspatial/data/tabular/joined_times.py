"""Times that a table spreads over several columns, or writes as bare numbers."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.data.columns import as_times, is_numeric, text_entries
from bigspatial.data.tabular.dates import TIME_OF_DAY, is_ambiguous, order_shown, parse_dates
from bigspatial.data.variables import REMARK, time_name
from bigspatial.data.wording import listed
from bigspatial.errors import DataError

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_CLOCK_WORDS = "time|hour|utc|gmt|zeit|heure|hora"
_UNTELLING = r"date|datum|fecha|day|time|hours?|(uhr)?zeit|heure|hora|\b(yy|mm|dd|hh|ss)+\b"
_SYNONYMS = {
    **dict.fromkeys(("gmt", "ut", "z", "zulu"), "utc"),
    **dict.fromkeys(("loc", "lt", "lst", "ldt", "lokal", "locale"), "local"),
    **dict.fromkeys(("cet", "cest", "bst", "jst", "ist", "aest", "nzst", "hst"), "local"),
    **{f"{zone}{season}t": "local" for zone in "aecmp" for season in "sd"},
    **{"begin": "start", "stop": "end"},
}
# A date and a time of day that have different words of one of these sets do not go together.
_EXCLUSIVE = ({"utc", "local"}, {"start", "end"})
_SERIALS = (31_000, 55_000)
# Unix's and spreadsheets' times, from about 1985 to 2050, and a word that the name must hold.
_BY_SIZE = (
    ("seconds since 1970-01-01", (5e8, 2.5e9), ""),
    ("milliseconds since 1970-01-01", (5e11, 2.5e12), ""),
    ("days since 1899-12-30", _SERIALS, "date"),
)


def with_whole_times(table: xr.Dataset, time: str | None, date_order: str | None) -> xr.Dataset:
    """With one variable of instants, where the columns can make one."""
    columns = {str(name).strip().lower(): str(name) for name in table.variables}
    clocks = [name for name in columns.values() if _is_clock(name, table[name].values)]
    rest = table.drop_vars(clocks)
    date = _date_for(str(time), table, rest) if time in clocks else time_name(rest, time)
    if date is None:
        parts = {part: table[columns[part]].values for part in _PARTS if part in columns}
        if (
            time is not None
            or not {*_PARTS[:3]} <= {*parts}
            or not all(map(is_numeric, parts.values()))
        ):
            return table
        times = pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy("M8[us]")
        if np.isnat(times).all():
            return table
        table, date = table.assign(datetime=(table[columns["day"]].dims, times)), "datetime"
    stored = table[date].variable
    if stored.dtype.kind in "iuf" and not stored.attrs.get("units"):
        table = table.assign({date: _from_numbers(date, stored)})
    if not clocks or is_numeric(table[date]):
        return table
    clock = time if time in clocks else _partner(date, clocks, table, _dates_in(rest))
    if clock is None:
        return _remarked(table, date, clocks, date_order)
    try:
        days = as_times(table[date].values, date, 0, date_order)
    except DataError:  # It is reported when the dates are read.
        return table.drop_vars(clock) if time != clock else table.assign({clock: stored})
    if _has_hours(days):
        return table
    hours, _ = parse_dates("1970/01/01 " + text_entries(table[clock].values).fillna("0:00"), None)
    whole = xr.Variable(stored.dims, days + (hours - np.datetime64(0, "us")))
    return table.drop_vars(clock).assign({time or date: whole})


def _dates_in(table: xr.Dataset) -> list[str]:
    return [str(name) for name in table.data_vars if time_name(table[[name]]) == name]


def _date_for(clock: str, table: xr.Dataset, rest: xr.Dataset) -> str | None:
    dates = _dates_in(rest)
    date = _partner(clock, dates, table, [], is_after=False)
    if dates and date is None:
        raise DataError(
            f"The time of day {clock!r} has no date of its own: {listed(dates)} is of another "
            "zone or event, going by the names. Name the date with time=, or rename the columns."
        )
    return date


def _partner(
    name: str,
    choices: Sequence[str],
    table: xr.Dataset,
    rivals: Sequence[str],
    is_after: bool = True,
) -> str | None:
    """The clock for a date, or the date for a clock: by their names, then by their order.

    A choice that is named just like one of the `rivals` belongs to that.
    """
    own, taken = _qualifiers(name), [_qualifiers(rival) for rival in rivals]
    order = list(table.variables)

    def fits(choice: str) -> bool:
        words = _qualifiers(choice)
        differs = any(own & kind and words & kind and not own & words & kind for kind in _EXCLUSIVE)
        return words == own or not (differs or words in taken)

    def merit(choice: str) -> tuple[int, ...]:
        words, step = _qualifiers(choice), order.index(choice) - order.index(name)
        return words == own, len(words & own), (step > 0) == is_after, -abs(step)

    return max(filter(fits, choices), key=merit, default=None)


def _qualifiers(name: str) -> set[str]:
    """What a name says besides "date" or "time", such as the zone."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = re.findall(r"[^\W_]+", re.sub(_UNTELLING, " ", spaced))
    return {_SYNONYMS.get(word, word) for word in words}


def _remarked(
    table: xr.Dataset, date: str, clocks: Sequence[str], date_order: str | None
) -> xr.Dataset:
    """Says that bare dates get no time of day, although the table has some."""
    with suppress(DataError):
        if not _has_hours(as_times(table[date].values, date, 0, date_order)):
            table = table.copy()
            table.variables[date].encoding[REMARK] = (
                f"{date!r} was taken at midnight, since {listed(clocks)} is of another zone or "
                "event, going by the names. If the two belong together, rename them."
            )
    return table


def _has_hours(times: np.ndarray) -> bool:
    return bool((times.astype("M8[D]") != times)[~np.isnat(times)].any())


def time_parts(table: xr.Dataset, time: str | None) -> list[str]:
    """The columns that `with_whole_times` may use, going by their names and types."""
    words = re.compile(rf"{_CLOCK_WORDS}|date|^\s*({'|'.join(_PARTS)})\s*$", re.IGNORECASE)
    columns = ((str(name), column.dtype.kind) for name, column in table.variables.items())
    return [name for name, kind in columns if name == time or kind == "M" or words.search(name)]


def date_order_in(table: xr.Dataset) -> str | None:
    """The order of day and month that some text in the table proves."""
    return next(filter(None, map(order_shown, _yearless_starts(table))), None)


def needs_date_order(table: xr.Dataset) -> bool:
    """Whether some text in the table is a date that begins with its day or its month."""
    return any(is_ambiguous(text) for texts in _yearless_starts(table) for text in texts.unique())


def _yearless_starts(table: xr.Dataset) -> Iterator[pd.Series]:
    texts = (text_entries(one.to_numpy()) for one in table.values() if one.dtype == object)
    return (one[one.str.match(r"\d\d?[-/.]", na=False)] for one in texts)


def _is_clock(name: str, column: np.ndarray) -> bool:
    if column.dtype.kind != "O" or not re.search(_CLOCK_WORDS, name.lower()):
        return False
    entries = text_entries(column[:200]).dropna()
    return not entries.empty and bool(entries.str.fullmatch(TIME_OF_DAY).all())


def _from_numbers(name: str, stored: xr.Variable) -> xr.Variable:
    """Such as 20210403, which would otherwise be taken for a count of days."""
    numbers = stored.to_numpy().astype(np.float64)
    known = numbers[np.isfinite(numbers)]
    if not known.size:
        return stored
    if known.min() > 19e6 and known.max() < 21e12 and not (known % 1).any():
        entries = (
            pd.Series(np.where(np.isinf(numbers), np.nan, numbers))
            .astype("Int64")
            .astype("string[pyarrow]")
        )
        if not np.isnat(parse_dates(entries.dropna()[:1], None)[0]).any():
            times, _ = parse_dates(entries, None)
            if np.isnat(times).sum() == numbers.size - known.size:
                return xr.Variable(stored.dims, times)
    for units, (low, high), in_name in _BY_SIZE:
        if low < known.min() and known.max() < high and in_name in name.lower():
            remark = f"{name!r} has no units, and by its size was taken for {units}."
            return xr.Variable(stored.dims, numbers, {"units": units}, {REMARK: remark})
    if _SERIALS[0] < known.min() and known.max() < _SERIALS[1]:
        remark = (
            f"{name!r} has no units, and was taken for plain days. If it holds a spreadsheet's "
            "dates, as its size suggests, call it 'date'."
        )
        return xr.Variable(stored.dims, stored.data, stored.attrs, {REMARK: remark})
    return stored
