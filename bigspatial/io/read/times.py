"""A source's times: in one column, spread over several, or written as bare numbers.

The time is the variable that CF attributes mark as such; or the one called ``time``, ``datetime``,
``date_time``, ``timestamp`` or ``date``; or the only one that holds dates. Of several, it is the
one along the value's dimensions. A time that is found but cannot be read is left out with a
warning, unless you named it.

- Dates and text are converted to UTC.
- Dates of another calendar, such as ``noleap`` or ``360_day``, become days since 1970 in that
  calendar. Targets then give that calendar's dates, or ISO text such as ``"2020-02-30"``.
- Durations, such as a forecast's lead times, become days.
- Plain numbers count days, unless their ``units`` are seconds, minutes, hours or weeks. Targets
  then give numbers in the same units. Julian and modified Julian days are recognised if their name
  or attributes say so, as in ``JD`` or ``mjd``, and their size agrees.

Targets whose times are of another kind or calendar than the data's are refused. In a fit in time,
an observation with no time is dropped and counted, and a target with none is NaN.

Each pixel of these products gets its own time:

- GHRSST swaths: ``time`` plus ``sst_dtime``.
- TROPOMI: ``time`` plus the ``delta_time`` of its line.
- NASA ocean swaths: the ``year``, ``day`` and ``msec`` of its line.
- MODIS atmosphere and other HDF-EOS swaths: ``Scan_Start_Time`` or ``Time``, less leap seconds.
- SMAP: ``tb_time_seconds``, or ``row_time`` from the day on which the orbit began.

A cell of a grid has the time of its layer: in WRF that is ``Times``, and in GRIB the time at which
the message is valid. For GHRSST Level 3, ``time="sst_dtime"`` gives each cell's own. A file with no
variable for the time takes the middle of the span in its attributes, or else a date in its name.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.errors import DataError
from bigspatial.io.read.day_counts import DAY_COUNTS, JULIAN_NAMES, with_dated_numbers
from bigspatial.io.read.options import ReadingOptions
from bigspatial.io.read.sources import Part
from bigspatial.space.columns import (
    DAYS_SINCE,
    TIME_DTYPE,
    TIME_OF_DAY,
    as_times,
    calendar_of,
    cf_decoded,
    is_ambiguous,
    is_numeric,
    order_shown,
    parse_dates,
    text_entries,
)
from bigspatial.space.coordinates import REMARK, own_name, surplus_dims, time_name
from bigspatial.space.packing import Packing, descriptive_attrs
from bigspatial.space.points import POINT
from bigspatial.space.tables import table_to_dataset
from bigspatial.space.times import TimeDecoder, decoder_of
from bigspatial.wording import listed

if TYPE_CHECKING:
    import dask.dataframe as dd

Found = TypeVar("Found")

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_DAY_OF_YEAR = r"doy|day[ _]?of[ _]?year|year[ _]?day|jday|jd|julian([ _]?(day|date))?"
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
_SERIALS, _JULIAN_DAYS = (31_000, 55_000), (2_415_000, 2_470_000)
# Unix's and spreadsheets' times, from about 1985 to 2050, and a word that the name must hold.
_BY_SIZE = (
    ("seconds since 1970-01-01", (5e8, 2.5e9), ""),
    ("milliseconds since 1970-01-01", (5e11, 2.5e12), ""),
    ("days since 1899-12-30", _SERIALS, "date"),
)

_MOST_AT_ONCE = 16


def with_whole_times(table: xr.Dataset, time: str | None, date_order: str | None) -> xr.Dataset:
    """With one variable of instants, where the columns can make one."""
    table = with_dated_numbers(table, time, None)
    columns = {str(name).strip().lower(): str(name) for name in table.variables}
    clocks = [name for name in columns.values() if _is_clock(name, table[name].values)]
    rest = table.drop_vars(clocks)
    date = _date_for(str(time), table, rest) if time in clocks else time_name(rest, time)
    if date is None:
        parts = {part: table[columns[part]].values for part in _PARTS if part in columns}
        counted = (table[own].values for n, own in columns.items() if re.fullmatch(_DAY_OF_YEAR, n))
        times = None if time is not None else _from_parts(parts, next(counted, None))
        if times is None or np.isnat(times).all():
            return table
        table, date = table.assign(datetime=(table[columns["year"]].dims, times)), "datetime"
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


def _from_parts(parts: dict[str, np.ndarray], day_of_year: np.ndarray | None) -> np.ndarray | None:
    if "year" not in parts or not all(map(is_numeric, parts.values())):
        return None
    if {*_PARTS[:3]} <= {*parts}:
        return np.asarray(pd.to_datetime(pd.DataFrame(parts), errors="coerce").to_numpy("M8[us]"))
    if day_of_year is None or not is_numeric(day_of_year) or (day_of_year < 1).any():
        return None  # Days that count from 0, or from another year, are not these.
    # A day's fraction is its time of day.
    used = parts if not (day_of_year % 1 > 0).any() else {"year": parts["year"]}
    starts = pd.to_datetime(pd.DataFrame(used).assign(month=1, day=1), errors="coerce")
    days = pd.to_timedelta(np.where(day_of_year < 367, day_of_year - 1, np.nan), "D")
    return np.asarray((starts + days.round("ms")).to_numpy("M8[us]"))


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
    whole = "|".join([*_PARTS, _DAY_OF_YEAR])
    words = re.compile(rf"{_CLOCK_WORDS}|date|{JULIAN_NAMES}|^\s*({whole})\s*$", re.IGNORECASE)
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
    if _JULIAN_DAYS[0] < known.min() and known.max() < _JULIAN_DAYS[1] and "date" in name.lower():
        attrs = {"units": DAYS_SINCE, "add_offset": -DAY_COUNTS["julian"]}
        remark = f"{name!r} has no units, and by its size was taken for Julian days."
        return xr.Variable(stored.dims, numbers, attrs, {REMARK: remark})
    if _SERIALS[0] < known.min() and known.max() < _SERIALS[1]:
        remark = (
            f"{name!r} has no units, and was taken for plain days. If it holds a spreadsheet's "
            "dates, as its size suggests, call it 'date'. For other units, pass time_units=."
        )
        return xr.Variable(stored.dims, stored.data, stored.attrs, {REMARK: remark})
    return stored


def first_rows(table: "dd.DataFrame", most: int | None = None) -> xr.Dataset | None:
    """The first partition that has rows, or so many of them. A filter may leave some with none."""
    return _first_found(table, partial(_rows, most=most))


def date_order_of(table: "dd.DataFrame", first: xr.Dataset) -> str | None:
    """The order of day and month that the `first_rows` prove, or else later ones."""
    if (order := date_order_in(first)) or not needs_date_order(first):
        return order
    return _first_found(table, _date_order)


def _first_found(
    table: "dd.DataFrame", look: Callable[[pd.DataFrame], Found | None]
) -> Found | None:
    partitions, start = table.to_delayed(), 0
    while start < len(partitions):
        stop = start + min(start + 1, _MOST_AT_ONCE)
        found = dask.compute(*map(dask.delayed(look), partitions[start:stop]))
        if found := [one for one in found if one is not None]:
            return found[0]
        start = stop
    return None


def _rows(partition: pd.DataFrame, most: int | None) -> xr.Dataset | None:
    return table_to_dataset(partition.iloc[:most]) if len(partition) else None


def _date_order(partition: pd.DataFrame) -> str | None:
    return date_order_in(table_to_dataset(partition))


@dataclass(frozen=True)
class TimeColumn:
    name: str | None = None
    variable: xr.Variable | None = None
    decoder: TimeDecoder = field(default_factory=lambda: TimeDecoder(Packing("")))
    dtype: np.dtype = TIME_DTYPE
    attrs: dict[str, Any] = field(default_factory=dict)
    is_needed: bool = False
    remarks: tuple[str, ...] = ()


def time_column(
    part: Part,
    dataset: xr.Dataset,
    name: str | None,
    sizes: Mapping[str, int],
    options: ReadingOptions,
    own_names: Mapping[str, str],
) -> TimeColumn:
    is_needed = isinstance(options.time, str) or options.period is not None
    if name is None:
        if is_needed:
            raise DataError("period= needs times, and none were found. Name them with time=.")
        return TimeColumn()
    variable, order = dataset.variables[name], options.date_order
    try:
        if surplus_dims(variable, list(sizes)):
            raise DataError(f"{name!r} does not lie along the dimensions of the values.")
        if part.dask_table is not None and variable.dtype == object:
            own = own_names.get(name, name)
            if (first := first_rows(column := part.dask_table[[own]])) is not None:
                order = order or date_order_of(column, first[[own]])
                as_times(first[own].to_numpy(), name, 0, order)
        variable = variable.squeeze([dim for dim in variable.dims if dim not in sizes])
        if decoder_of(name, variable).epoch is None:
            variable = _decoded(name, variable, order)
    except DataError as error:
        if is_needed:
            raise
        return TimeColumn(remarks=(f"Left out the times: {error}",))
    decoder = decoder_of(name, variable, order)
    dtype = decoder(np.empty(0, variable.dtype)).dtype
    attrs = descriptive_attrs(variable)
    if decoder.epoch is not None:
        attrs = {key: attrs[key] for key in ("long_name", "standard_name") if key in attrs}
    return TimeColumn(name, variable, decoder, dtype, attrs, is_needed)


def _decoded(name: str, variable: xr.Variable, date_order: str | None) -> xr.Variable:
    variable = cf_decoded(variable)
    if is_numeric(variable) or variable.dtype.kind == "M":
        return variable
    values = variable.to_numpy()
    calendar = calendar_of(values)
    attrs = {"units": DAYS_SINCE, "calendar": calendar} if calendar else {}
    return xr.Variable(variable.dims, as_times(values, name, 0, date_order), attrs)


def with_block_times(part: Part, options: ReadingOptions) -> Part:
    """As `with_whole_times`, in the way that the first rows show. With none, it is empty."""
    table, empty = part.dask_table, part.dataset
    if table is None or options.time is False or options.time_units is not None:
        return part
    time = own_name(empty, options.time, part.is_file) if isinstance(options.time, str) else None
    names = [name for name in time_parts(empty, time) if name in table.columns]
    is_plain = len(names) < 2 and not any(is_numeric(empty[name]) for name in names)
    if is_plain or time not in (None, *names):
        return part
    if (first := first_rows(table[names])) is None:
        return replace(part, dask_table=None)
    order = options.date_order or date_order_of(table[names], first)
    whole = with_whole_times(first, time, order)
    if (name := time_name(whole, time)) is None:
        return part
    spent = [own for own in names if own not in whole]
    if whole[name].dtype.kind == "M" and not whole.equals(first):
        join = partial(_joined, name=name, time=time, order=order)
        times = table[names].map_partitions(join, meta=(name, TIME_DTYPE))
        table = table.drop(columns=spent).assign(**{name: times})
        like = xr.Variable(POINT, np.empty(0, TIME_DTYPE))
    elif (is_numeric(whole[name]) and not empty[name].attrs) or REMARK in whole[name].encoding:
        like = whole[name].variable[:0]
    elif whole[name].dtype == object and not whole.equals(first):
        # The dates cannot be read. They stand as the time, so that the fault reported is theirs.
        dates = next(own for own in names if first[own].variable.equals(whole[name].variable))
        table = table.assign(**{name: table[dates]})
        like = xr.Variable(POINT, np.empty(0, object), {"axis": "T"})
    else:
        return part
    dataset = empty.drop_vars(spent).assign({name: like})
    return replace(part, dataset=dataset, dask_table=table)


def _joined(columns: pd.DataFrame, name: str, time: str | None, order: str | None) -> pd.Series:
    whole = with_whole_times(table_to_dataset(columns), time, order)
    if name in whole and whole[name].dtype.kind == "M":
        return pd.Series(whole[name].to_numpy().astype(TIME_DTYPE), columns.index, name=name)
    if not columns.dropna().empty:
        raise DataError(
            f"Some rows of {listed(columns)} do not make a time as the first rows do. Write all "
            "the times in one column, as 2021-04-03T12:00."
        )
    return pd.Series(pd.NaT, columns.index, TIME_DTYPE, name)
