"""Finds a table's header among titles, comments and units, and tells its rows from the rest."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from bigspatial.data.columns import MISSING_SPELLINGS
from bigspatial.data.roles import role_of
from bigspatial.data.tabular.numbers import NUMBER
from bigspatial.errors import DataError

Row = Sequence[str]

COMMENT_MARKS = ("#", "//", "%")
_MISSING = frozenset(MISSING_SPELLINGS)
_STATISTIC = r"(?:grand |sub-?)?(?:totals?|sum|summe|mean|average|avg|median|count|min|max)"
# A label that names nothing else, as "Total:" or "Mean (n=9)", and one that begins a phrase.
_SUMMARY = re.compile(rf"{_STATISTIC}(?:\W+{_STATISTIC})*\W*(?:\(n\W.*\))?", re.I)
_SUMMARY_PHRASE = re.compile(rf"{_STATISTIC}[\s:(].*", re.I)
_RULE = re.compile(r"[-=_+|:* ]*")


@dataclass(frozen=True)
class Header:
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


def find_header(rows: Sequence[Row], label: str) -> Header:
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
    return Header(names, units, numeric, length if numeric else at + 1)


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
