"""From a table's cells of text to a DataFrame: its header, its footers and its numbers.

A table is recognised by the end of its name:

- Text: .csv, .tsv, .txt, .tab, .dat, .xyz, .asc, .prn or .psv, also compressed as .gz, .bz2 or .xz.
- Workbooks: .xlsx, .xlsm, .xlsb, .xls or .ods.
- Parquet or GeoParquet, a file or a folder: .parquet, .geoparquet or .pq.
- Points in a vector file: .gpkg, .geojson, .shp, .fgb, .kml or .gml.

These forms need no option:

Separators
    Commas, semicolons, tabs, bars, spaces, aligned columns, or a first line ``sep=;``.
Around the rows
    Titles, metadata, comments (``#``, ``//``, ``%``), a row of units, empty rows, a repeated header
    and closing notes are passed over.
Names
    They match in any letter case. A column ``T (K)`` answers to ``T``, and has the units K.
Numbers
    Decimal points or commas, thousands marks, and ``1.5D3``. Angles may be like ``76°30'W``.
Missing values
    Empty cells, ``NA``, ``N/A``, ``NaN``, ``null``, ``none``, ``nil``, ``missing``, ``-``, ``.``,
    ``?``, and spreadsheets' errors such as ``#DIV/0!``, in any letter case.
Dates
    ISO 8601, ``2021/04/03``, ``13/04/2021``, ``03.04.2021`` (day first), ``3-Apr-21``,
    ``April 3, 2021`` and ``20210403``, each with any time of day and UTC offset. Two-digit years
    run from 1969 to 2068.
Times in several columns
    A date and a time of day. Or ``year`` with ``month`` and ``day``, or with a day of the year such
    as ``doy`` or ``julian_day``; and any ``hour``, ``minute`` and ``second``. Tables of targets may
    have these forms too.

Where a table is ambiguous:

- Dates such as ``03/04/2021``, with no day above 12 in the column, need `date_order`. Without it
  they are an error where times are needed, and are otherwise left out with a warning.
- For ``1,234``, if nothing in its column shows the decimal mark, the other columns decide. A
  warning says so if that makes it thousands. Failing those, it is a decimal in a file separated by
  semicolons, and otherwise an error. `decimal` settles it.
- A time with no units that has the size of Unix seconds or milliseconds is taken as such, with a
  warning. So is a ``date`` that has the size of a spreadsheet's day number or of a Julian day.
  Under any other name, a spreadsheet's day numbers stay plain days, with a warning.
- A last row such as ``Total`` or ``Mean (n=40)`` is left out, with a warning. A site such as
  ``Max-1`` or ``Mean Creek`` stays, and so does a ``Max`` that a row above it exceeds.
- Several dates and times of day are paired by name, and then by order: ``Date GMT`` goes with
  ``Time GMT``, and ``end_date`` with ``end_time``. `time` names either of a pair. A date whose only
  time of day is of another zone is taken at midnight, with a warning.
- A line with too few fields has its last columns empty, with a warning.
- These are errors: an unfinished last line, a line with too many fields, an unclosed quote, other
  text among numbers, and a column of longitudes in °W.

**Large tables.** Text of up to 32 MiB in all is parsed once and kept in memory. More is parsed
block by block, in the form that its first 256 KiB show, and there a short line is an error. A
compressed file is unpacked once beforehand, to find any closing total. UTF-16, aligned columns and
URLs are always parsed whole. Parquet without geometry is read in blocks too, if it is on a disk and
has over four million rows, or is several files of over 64 MiB in all. The first block shows how the
times are written; if it leaves the order of day and month open, later blocks are read until one
settles it. A compressed table or a workbook may unpack to 2 GiB, and an .xlsx sheet may span
50,000,000 cells.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from bigspatial.errors import DataError
from bigspatial.space.columns import (
    MISSING_SPELLINGS,
    as_times,
    looks_dated,
    looks_numeric,
    text_entries,
)
from bigspatial.space.crs import role_of
from bigspatial.space.tables import REMARKS, UNITS

# Besides the two marks: a column whose commas could be either, and one that has both.
UNKNOWN, MIXED = "?", "both"

_GAPS = " '\u00a0\u202f\u2009\u2019"
_SIGN = "(?:[<>≤≥]=? ?)?[-+\u2212]?"
_EXPONENT = "(?:[eEdD][-+\u2212]?\\d+)?"
_EITHER = rf"{_SIGN}[1-9]\d{{0,2}}[.,]\d{{3}}"
_ANGLE = re.compile(
    r"([NSEW-])?\s*([\d.]+)(?:\s*[°º: ]\s*(?:([\d.]+)\s*['\u2032\u2019: ]?\s*"
    r"(?:([\d.]+)\s*(?:\"|''|\u2033|\u201d)?)?)?)?\s*([NSEW])?"
)
_TIME_WORDS = re.compile(
    "year|month|day|doy|week|hour|min|sec|time|date|epoch|utc|gmt|zeit|heure|hora|yy|mm|dd|hh"
    "|^(yr|mo|dy|hr|mn|ss|t)$",
    re.IGNORECASE,
)

Row = Sequence[str]

COMMENT_MARKS = ("#", "//", "%")
_MISSING = frozenset(MISSING_SPELLINGS)
_STATISTIC = r"(?:grand |sub-?)?(?:totals?|sum|summe|mean|average|avg|median|count|min|max)"
# A label that names nothing else, as "Total:" or "Mean (n=9)", and one that begins a phrase.
_SUMMARY = re.compile(rf"{_STATISTIC}(?:\W+{_STATISTIC})*\W*(?:\(n\W.*\))?", re.I)
_SUMMARY_PHRASE = re.compile(rf"{_STATISTIC}[\s:(].*", re.I)
_RULE = re.compile(r"[-=_+|:* ]*")

Cells = dict[str, pd.Series]


def _written_with(mark: str) -> str:
    other = "," if mark == "." else "."
    grouped = [rf"[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+", r"[1-9]\d?(?:,\d\d)+,\d{3}"]
    whole = "|".join([r"\d+", *grouped[: 2 if mark == "." else 1]])
    return rf"{_SIGN}(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"


_FORMS = {mark: _written_with(mark) for mark in ".,"}
NUMBER = re.compile(
    "|".join([*_FORMS.values(), r"[-+]?(?i:inf(?:inity)?)", r"-?\d[\d.,]*\s*°.*|[\d.,]+ ?[NSEW]"])
)


def plain_numbers(entries: pd.Series) -> np.ndarray | None:
    """The column as float64, if it is all written as programs write numbers."""
    try:
        return pa.array(entries).cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def decimal_marks(
    columns: Mapping[str, pd.Series], separator: str, given: str | None
) -> tuple[dict[str, str], dict[str, str]]:
    """The decimal mark of each column of numbers, and remarks on those that only others showed."""
    numeric = {name: entries for name, entries in columns.items() if _is_numbers(name, entries)}
    if given is not None:
        return dict.fromkeys(numeric, given), {}
    if not any(entries.str.contains(r",|\..*\.").any() for entries in numeric.values()):
        return dict.fromkeys(numeric, "."), {}
    shown = {name: _marks_shown(name, entries) for name, entries in numeric.items()}
    in_file = set().union(*shown.values())
    marks, remarks = {}, {}
    for name, own in shown.items():
        doubtful = numeric[name][_matches(numeric[name], _EITHER)]
        if own or doubtful.empty:
            marks[name] = MIXED if len(own) > 1 else next(iter(own or in_file), ".")
            continue
        written = "," if "," in doubtful.iloc[0] else "."
        if len(in_file) != 1:
            marks[name] = written if written == "." or separator == ";" else UNKNOWN
            continue
        (marks[name],) = in_file
        if marks[name] != written:
            remarks[name] = (
                f"In {name!r}, {doubtful.iloc[0]} was read with {written!r} between thousands, "
                f"since other columns have {marks[name]!r} before their decimals. If that is "
                f"wrong, pass decimal={written!r}."
            )
    return marks, remarks


def _matches(entries: pd.Series, pattern: str) -> np.ndarray:
    return entries.str.fullmatch(pattern, na=False).to_numpy(bool)


def _is_angle(name: str) -> bool:
    return role_of(name, {}) in ("lon", "lat")


def _is_codes(name: str, entries: pd.Series) -> bool | np.bool_:
    """Digits that a number would not give back, such as the gauge 01646500. They stay text."""
    if role_of(name, {}) or _TIME_WORDS.search(name) or not _matches(entries[:1], r"\d+").all():
        return False
    return _matches(entries, r"0\d+|\d{16,}").any() and _matches(entries, r"\d+").all()


def _is_numbers(name: str, entries: pd.Series) -> bool:
    if _is_codes(name, entries.dropna()):
        return False
    sample = entries.dropna()[:200]
    is_dotted_date = _matches(sample, r"\d\d?\.\d\d?\.\d+|\d{4}\.\d\d?\.\d\d?").any()
    return (
        _is_angle(name)
        or sample.empty
        or (looks_numeric(sample.to_numpy(object)) and not is_dotted_date)
    )


def _marks_shown(name: str, entries: pd.Series) -> set[str]:
    if _is_angle(name):  # No angle has thousands.
        return {mark for mark in ".," if entries.str.contains(mark, regex=False).any()}
    point, comma = (_matches(entries, _FORMS[mark]) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def as_written(name: str, entries: pd.Series, mark: str) -> np.ndarray:
    """Float64, or else text in which every number that could be read is written plainly."""
    if mark == "." and (numbers := plain_numbers(entries)) is not None:
        return numbers
    marks = {UNKNOWN: "", MIXED: ".,"}.get(mark, mark)
    is_open = ~_matches(entries, _EITHER) if mark == MIXED else np.ones(len(entries), bool)
    for own in marks:
        plain = entries.str.replace(f"[{',' if own == '.' else '.'}{_GAPS}]", "", regex=True)
        plain = plain.str.replace(",", ".").str.replace("\u2212", "-")
        is_number = _matches(entries, _FORMS[own]) & is_open
        entries = entries.mask(is_number, plain.str.replace("[dD]", "e", regex=True))
        is_open = is_open & ~is_number
    if _is_angle(name) and plain_numbers(entries) is None:
        entries = entries.map(_in_degrees, na_action="ignore").astype("string[pyarrow]")
    numbers = plain_numbers(entries)
    return entries.to_numpy(object, na_value=None) if numbers is None else numbers


def _in_degrees(text: str) -> str:
    if not (match := _ANGLE.fullmatch(text.replace(",", ".").replace("\u2212", "-"))):
        return text
    try:
        degrees, minutes, seconds = (float(part or 0) for part in match.group(2, 3, 4))
    except ValueError:
        return text
    if max(minutes, seconds) >= 60:
        return text
    sign = -1 if {match[1], match[5]} & {"S", "W", "-"} else 1
    return repr(sign * (degrees + minutes / 60 + seconds / 3600))


@dataclass(frozen=True)
class TableHeader:
    """`length` counts the rows before the data. `numeric` are the places of columns of numbers."""

    names: tuple[str, ...]
    units: dict[str, str]
    numeric: tuple[int, ...]
    length: int

    @property
    def width(self) -> int:
        """Up to the last column that has a name."""
        return max(i + 1 for i, name in enumerate(self.names) if not name.startswith("Unnamed: "))

    def is_data(self, row: Row) -> bool:
        """Not a blank row, a comment, a rule or the header over again."""
        cells = [cell.strip() for cell in row]
        if all(_RULE.fullmatch(cell) for cell in cells):
            return False
        if _is_commented(cells):  # A site may be called "#12".
            return (
                0 not in self.numeric
                and len(cells[0]) > 1
                and cells[0][1] != " "
                and self._has_numbers(cells)
            )
        named = [(c, n) for c, n in zip(cells, self.names, strict=False) if c]
        return len(named) < 2 or any(cell != name for cell, name in named)

    def is_footer(self, row: Row, above: Sequence[Row] = ()) -> bool:
        """Whether a row at the end of the table is a note, or sums up the rows `above`."""
        is_note = sum(bool(cell.strip()) for cell in row) == 1 and not self._has_numbers(row)
        if is_note or not any(char.isdigit() for cell in row for char in cell):
            return True
        label = _label(row)
        cells = zip(self.names, [*row, *[""] * len(self.names)], strict=False)
        if any(role_of(name, {}) and not is_number(cell) for name, cell in cells):
            return bool(_SUMMARY.fullmatch(label) or _SUMMARY_PHRASE.fullmatch(label))
        if sign := {"max": 1, "min": -1}.get(label.lower()):  # Also the names of places.
            return not self._is_exceeded(row, above, sign)
        return bool(_SUMMARY.fullmatch(label))

    def _is_exceeded(self, row: Row, above: Sequence[Row], sign: int) -> bool:
        return any(
            sign * _number(other, place) > sign * _number(row, place)
            for other in above
            if not _SUMMARY.fullmatch(_label(other))
            for place in self.numeric
        )

    def _has_numbers(self, row: Row) -> bool:
        return any(place < len(row) and is_number(row[place]) for place in self.numeric)


def is_number(cell: str) -> bool:
    return len(cell) < 60 and NUMBER.fullmatch(cell.strip()) is not None


def _label(row: Row) -> str:
    return next((cell.strip() for cell in row if cell.strip()), "")


def _number(row: Row, place: int) -> float:
    try:
        return float(row[place].replace(",", "."))
    except (IndexError, ValueError):
        return math.nan


def _is_blank(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def _is_commented(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(COMMENT_MARKS) and not _is_blank(row[0])


def find_header(rows: Sequence[Row], label: str) -> TableHeader:
    """`rows` are the first of the file. The header is the fullest row above the numbers."""
    numeric = _numeric_columns(rows)
    first = _first_data(rows, numeric)
    above = {i: _uncommented(row) for i, row in enumerate(rows[:first])}
    candidates = [i for i in above if len(_words(above[i])) >= 2]
    if not candidates:
        fault = "holds numbers, not the names of the columns" if numeric else "is not a table"
        shown = " ".join(next((row for row in rows if any(row)), ()))[:60]
        raise DataError(
            f"{label} has no header: its first line, {shown!r}, {fault}. Put the names of the "
            "columns in a line above the rows."
        )

    def merit(i: int) -> tuple[object, ...]:
        row = above[i]
        covers = sum(place < len(row) and bool(row[place].strip()) for place in numeric)
        fits = first == len(rows) or _used(row) <= len(rows[first])
        is_own = not _is_commented(rows[i])
        return (
            _has_coordinates(row) and fits and covers >= 2,
            fits,
            covers,
            is_own,
            len(_words(row)),
            -i,
        )

    at = max(candidates, key=merit)
    names = _names(above[at], label)
    units: dict[str, str] = {}
    length = at + 1
    for i in range(at + 1, min(first, len(rows))):
        cells = (cell.strip() for cell in above[i][: len(names)])
        if any(is_number(cell) and cell != "1" for cell in cells) or _is_plain_data(
            above[i], numeric
        ):
            break
        if not units and not _is_commented(rows[i]):
            pairs = (
                (names[p], above[i][p].strip(" ()[]"))
                for p in numeric
                if p < min(len(names), len(above[i]))
            )
            units = {name: unit for name, unit in pairs if not _RULE.fullmatch(unit)}
        length = i + 1
    return TableHeader(names, units, numeric, length if numeric else at + 1)


def _numeric_columns(rows: Sequence[Row]) -> tuple[int, ...]:
    places = [[p for p, cell in enumerate(row) if is_number(cell)] for row in rows]
    data = [
        (row, own)
        for row, own in zip(rows, places, strict=True)
        if len(own) > 1 and not _is_commented(row)
    ]
    numbers = Counter(place for _, own in data for place in own)
    filled = Counter(p for row, _ in data for p, cell in enumerate(row) if not _is_blank(cell))
    return tuple(sorted(place for place in numbers if 2 * numbers[place] >= filled[place]))


def _first_data(rows: Sequence[Row], numeric: Sequence[int]) -> int:
    """Lines of metadata may hold numbers too, but they come before the coordinates' names."""
    plain = [i for i, row in enumerate(rows) if _is_plain_data(row, numeric)]
    if not plain:
        return len(rows)
    width = Counter(len(rows[i]) for i in reversed(plain)).most_common(1)[0][0]
    named = next((i for i, row in enumerate(rows[: plain[-1]]) if _has_coordinates(row)), -1)
    return next((i for i in plain if i > named and len(rows[i]) == width), plain[-1])


def _is_plain_data(row: Row, numeric: Sequence[int]) -> bool:
    cells = [row[place] for place in numeric if place < len(row) and not _is_blank(row[place])]
    is_full = len(cells) >= max(2, len(numeric) / 2)
    return is_full and all(map(is_number, cells)) and not _is_commented(row)


def _has_coordinates(row: Row) -> bool:
    return len({role_of(cell, {}) for cell in row if len(cell) < 60} - {None}) >= 2


def _uncommented(row: Row) -> Row:
    if not _is_commented(row) or not row[0].strip().lstrip("#/%"):
        return row
    return [row[0].strip().lstrip("#/% "), *row[1:]]


def _words(row: Row) -> list[str]:
    return [cell for cell in row if not _RULE.fullmatch(cell) and not is_number(cell)]


def _used(row: Row) -> int:
    return max((place + 1 for place, cell in enumerate(row) if cell.strip()), default=0)


def _names(row: Row, label: str) -> tuple[str, ...]:
    names = [" ".join(cell.split()) or f"Unnamed: {place}" for place, cell in enumerate(row)]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise DataError(f"In {label}, more than one column is called {name!r}. Rename one.")
    return tuple(names)


def cells_of(
    rows: Iterable[Row], header: TableHeader, label: str, is_last: bool = True
) -> tuple[Cells, list[str]]:
    """The columns of the rows that are data, and remarks on what was mended."""
    kept = [row for row in rows if header.is_data(row)]
    count, remarks = without_footers(kept, header, label) if is_last else (len(kept), [])
    del kept[count:]
    width = len(header.names)
    for row in kept:
        if any(cell.strip() for cell in row[width:]):
            raise DataError(
                f"In {label}, the line {_shown(row)} has {len(row)} fields where the header has "
                f"{width}, as happens with decimal commas and with separators in unquoted text. "
                "Mend it, or save the table with semicolons between its fields."
            )
    needed = header.width
    if short := [row for row in kept if len(row) < needed]:
        remarks.append(
            f"{len(short):,} of the lines of {label} end early (first: {_shown(short[0])}). "
            "Their last columns were taken as empty."
        )
    columns = ([row[place] if place < len(row) else "" for row in kept] for place in range(width))
    return {n: text_entries(c) for n, c in zip(header.names, columns, strict=True)}, remarks


def without_footers(rows: Sequence[Row], header: TableHeader, label: str) -> tuple[int, list[str]]:
    """How many rows come before the closing notes and totals, and a remark on each total."""
    count, remarks = len(rows), []
    while count and header.is_footer(last := rows[count - 1], rows[: count - 1]):
        count -= 1
        if any(char.isdigit() for cell in last[1:] for char in cell):
            remarks.append(f"Left out the total {_shown(last)} at the end of {label}.")
    return count, remarks


def _shown(row: Row) -> str:
    return repr(" | ".join(row)[:80])


def typed(cells: Cells, marks: Mapping[str, str]) -> dict[str, object]:
    """`marks` has the decimal mark of each column of numbers."""
    return {
        name: as_written(name, entries, marks[name])
        if name in marks
        else entries.to_numpy(object, na_value=None)
        for name, entries in cells.items()
    }


def frame_of(
    cells: Cells,
    header: TableHeader,
    remarks: Iterable[str],
    separator: str,
    decimal: str | None,
    date_order: str | None,
) -> pd.DataFrame:
    marks, on_columns = decimal_marks(cells, separator, decimal)
    columns = typed(cells, marks)
    for name in cells.keys() - marks.keys():
        if looks_dated(cells[name]):
            with suppress(DataError):  # It is reported if this column is needed.
                columns[name] = as_times(cells[name].to_numpy(object), name, 0, date_order)
    table = pd.DataFrame(columns)
    on_table = " ".join(remarks)
    table.attrs = {UNITS: header.units, REMARKS: on_columns | ({"": on_table} if on_table else {})}
    return table
