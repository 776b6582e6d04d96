"""From a table's cells of text to a DataFrame of numbers, times and text."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import pandas as pd

from bigspatial.data.columns import as_times, text_entries
from bigspatial.data.tables import REMARKS, UNITS
from bigspatial.data.tabular.dates import looks_dated
from bigspatial.data.tabular.headers import Header, Row
from bigspatial.data.tabular.numbers import as_written, decimal_marks
from bigspatial.errors import DataError

Cells = dict[str, pd.Series]


def cells_of(
    rows: Iterable[Row], header: Header, label: str, is_last: bool = True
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


def without_footers(rows: Sequence[Row], header: Header, label: str) -> tuple[int, list[str]]:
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
    header: Header,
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
