"""Tables in binary files: Excel and OpenDocument workbooks, Parquet and GeoParquet."""

import datetime
import json
import re
import zipfile
from pathlib import Path

import pandas as pd

from bigspatial.aliases import Table
from bigspatial.errors import DataError
from bigspatial.io.read.table_text import cells_of, find_header, frame_of, is_number
from bigspatial.space.crs import role_of
from bigspatial.space.tables import UNITS, attrs_of
from bigspatial.wording import listed

MAX_CELLS = 50_000_000
_MAX_UNPACKED_BYTES = 2**31
_HEAD_ROWS = 1000
_CELL_ADDRESS = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"')

_LARGEST_IN_MEMORY = 4_000_000  # rows


def open_workbook(
    path: Path, label: str, sheet: str | int | None, decimal: str | None, date_order: str | None
) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    try:
        _check_size(path, label)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = _chosen(book.sheet_names, sheet, label)
            sheets = {name: book.get_sheet_by_name(name).to_python() for name in names}
    except DataError:
        raise
    except Exception as error:  # The library has a kind of error for each format.
        raise DataError(
            f"{label} cannot be opened as a workbook ({error}). Is it whole?"
        ) from error
    tables = {name: [list(map(_text, row)) for row in rows] for name, rows in sheets.items()}
    rows = _only_table(tables, label)
    if not rows:
        return pd.DataFrame()
    header = find_header(rows[:_HEAD_ROWS], label)
    cells, remarks = cells_of(rows[header.length :], header, label)
    return frame_of(cells, header, remarks, "", decimal, date_order)


def _chosen(names: list[str], sheet: str | int | None, label: str) -> list[str]:
    if sheet is None or str(sheet) in names:
        return names if sheet is None else [str(sheet)]
    if str(sheet).isdigit() and int(sheet) < len(names):
        return [names[int(sheet)]]
    raise DataError(f"{label} has no sheet {sheet!r}. Choose sheet= from {listed(names)}.")


def _only_table(sheets: dict[str, list[list[str]]], label: str) -> list[list[str]]:
    """Sheets of notes are passed over. Among several of data, none is preferred."""
    heads = {name: rows[:_HEAD_ROWS] for name, rows in sheets.items() if rows}
    numeric = [n for n, rows in heads.items() if any(sum(map(is_number, r)) > 1 for r in rows)]
    located = [
        name
        for name in numeric
        if any(len({role_of(cell, {}) for cell in row} - {None}) > 1 for row in heads[name][:50])
    ]
    names = located or numeric or list(heads)[:1]
    if len(names) > 1:
        raise DataError(
            f"{label} has tables in the sheets {listed(names)}. Choose one with sheet={names[0]!r}."
        )
    return sheets[names[0]] if names else []


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # The exponent keeps a true 1.234 from being taken for text with a thousands mark.
        return f"{text}e0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell)


def _check_size(path: Path, label: str) -> None:
    """A sheet is held as a full rectangle, however few of its cells are used."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise DataError(f"{label} unpacks to more than the limit of 2 GiB. Save it as CSV.")
        for name in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                continue
            columns, rows = set(), 0
            for match in _CELL_ADDRESS.finditer(archive.read(name)):
                columns.add(match[1])
                rows = max(rows, int(match[2]))
            width = max((_column_number(letters) for letters in columns), default=0)
            if rows * width > MAX_CELLS:
                raise DataError(
                    f"{label} has a sheet of {rows:,} by {width:,} cells, beyond the limit of "
                    f"{MAX_CELLS:,}. Delete its stray cells, or save it as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def open_parquet(path: Path, label: str, lazy: bool | None) -> Table:
    """A file or a folder of them. With None for `lazy`, a large one becomes a Dask DataFrame."""
    import pyarrow
    import pyarrow.dataset

    try:
        stored = pyarrow.dataset.dataset(path, partitioning="hive")
        metadata = stored.schema.metadata or {}
        if b"geo" in metadata:
            import geopandas

            table = geopandas.read_parquet(path)
        elif lazy is not False and stored.count_rows() > (0 if lazy else _LARGEST_IN_MEMORY):
            import dask.dataframe as dd

            table = dd.read_parquet(path, split_row_groups="adaptive", blocksize="64MiB")
        else:
            table = pd.read_parquet(path)
        columns = json.loads(metadata.get(b"bigspatial", "{}")).get("columns", {})
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{label} cannot be opened as Parquet ({error}). Is it whole?") from error
    units = {name: own["units"] for name, own in columns.items() if "units" in own}
    table.attrs = attrs_of(table) | {UNITS: units}
    return table
