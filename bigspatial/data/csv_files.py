"""Plain CSV: UTF-8, commas, decimal points and one header row. Other forms are refused by name."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from bigspatial.data.columns import (
    MISSING_SPELLINGS,
    TIME_DTYPE,
    as_numbers,
    as_times,
    is_numeric,
    looks_numeric,
)
from bigspatial.data.tables import table_columns
from bigspatial.errors import DataError

BLOCK_BYTES = 32 * 2**20
_HEAD_BYTES = 2**18
_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_REMEDY = (
    "Save it as plain CSV (UTF-8, commas between fields, decimal points, the column names in "
    "the first line), or load it with pandas.read_csv and pass the DataFrame."
)


def text_size(path: Path) -> int:
    """About how many bytes of text a file holds."""
    return path.stat().st_size * (4 if _is_compressed(path) else 1)


def open_csv(path: Path, *, lazy: bool) -> Any:
    """A pandas DataFrame, or with `lazy` a Dask one that parses the file block by block."""
    head = _read_bytes(path, 0, _HEAD_BYTES)
    names, start = _read_header(path, head)
    if not lazy:
        return _parse(path, _read_bytes(path, start), names)
    import dask.dataframe as dd

    whole_lines = head[start : head.rfind(b"\n") + 1] if len(head) == _HEAD_BYTES else head[start:]
    sample = table_columns(_parse(path, whole_lines, names, is_sample=True))
    types = {name: _column_type(column) for name, column in sample.items()}
    meta = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in types.items()})
    # The time of the last change keeps Dask from taking a rewritten file for the old one.
    fixed = (path.resolve(), types, path.stat().st_mtime_ns)
    spans = _block_spans(path, start)
    return dd.from_map(_parse_block, spans, args=fixed, meta=meta, enforce_metadata=False)


def _is_compressed(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _read_bytes(path: Path, start: int, size: int = -1) -> bytes:
    try:
        with gzip.open(path) if _is_compressed(path) else path.open("rb") as file:
            file.seek(start)
            return file.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} cannot be read ({error}). Check that it is whole.") from error


def _refusal(path: Path, cause: str) -> DataError:
    return DataError(f"{path} is not a plain CSV file: {cause}. {_REMEDY}")


def _read_header(path: Path, head: bytes) -> tuple[list[str], int]:
    """The column names, and the byte at which the rows start."""
    if b"\0" in head:
        raise _refusal(path, "it is in UTF-16, or is not text")
    match = re.match(rb'(?:\xef\xbb\xbf)?\s*((?:"[^"]*"|[^\r\n])*)', head)
    assert match is not None
    try:
        line = match[1].removeprefix(codecs.BOM_UTF8).decode()
    except UnicodeDecodeError:
        raise _refusal(path, "it is not encoded in UTF-8") from None
    fields = next(csv.reader(io.StringIO(line), skipinitialspace=True), [])
    names = [field.strip() or f"Unnamed: {place}" for place, field in enumerate(fields)]
    if cause := _header_fault(line, [field.strip() for field in fields]):
        raise _refusal(path, cause)
    return names, match.end()


def _header_fault(line: str, fields: list[str]) -> str | None:
    named = [field for field in fields if field]
    if line.startswith(("#", "sep=")):
        return f"its first line, {line[:60]!r}, is a comment"
    for separator, name in _SEPARATORS.items():
        if separator != " " and line.count(separator) > line.count(","):
            return f"its fields are separated by {name}"
    if len(named) < 2 and line:
        return f"its first line, {line[:60]!r}, is a title, or its fields are not parted by commas"
    if named and all(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", field) for field in named):
        return "its first line holds numbers, not the names of the columns"
    if len(set(named)) < len(named):
        return f"more than one column is called {max(named, key=named.count)!r}"
    return None


def _parse(
    path: Path,
    text: bytes,
    names: Sequence[str],
    wanted: Sequence[str] = (),
    is_sample: bool = False,
) -> pd.DataFrame:
    """Parse with Arrow, which rounds correctly and lets no ragged row pass."""
    import pyarrow
    import pyarrow.csv

    if not text.strip():
        return pd.DataFrame({name: pd.Series(dtype=float) for name in wanted or names})
    try:
        text.isascii() or text.decode()
    except UnicodeDecodeError:
        raise _refusal(path, "it is not encoded in UTF-8") from None
    ragged = []

    def judge(row: Any) -> str:
        if is_sample or not row.text.strip(" \t,\x1a"):
            return "skip"
        ragged.append(row)
        return "error"

    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(text),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(newlines_in_values=True, invalid_row_handler=judge),
            pyarrow.csv.ConvertOptions(null_values=MISSING_SPELLINGS, include_columns=wanted),
        )
    except pyarrow.ArrowInvalid as error:
        raise _refusal(path, _ragged_cause(ragged[0]) if ragged else str(error)) from None
    if not is_sample:
        _check_quotes(path, text, table)
    blank = {field.name: float for field in table.schema if pyarrow.types.is_null(field.type)}
    return table.to_pandas(date_as_object=False).astype(blank)


def _ragged_cause(row: Any) -> str:
    return (
        f"the line {row.text[:80]!r} has {row.actual_columns} fields where the first has "
        f"{row.expected_columns}, as happens with titles, notes, decimal commas and cut-off files"
    )


def _check_quotes(path: Path, text: bytes, table: Any) -> None:
    """A quote that is never closed swallows the rows after it, which Arrow allows."""
    if text.count(b'"') % 2 and table.num_rows < len(re.findall(rb"[^\r\n]*,[^\r\n]*", text)):
        raise _refusal(path, "a quotation mark is never closed")


def _column_type(sample: Any) -> Any:
    if sample.dtype.kind == "M":
        return TIME_DTYPE
    return "float64" if is_numeric(sample) or looks_numeric(sample) else object


def _block_spans(path: Path, start: int) -> list[tuple[int, int]]:
    """The start and size of blocks of whole lines. A compressed file cannot be entered midway."""
    if _is_compressed(path):
        return [(start, -1)]
    edges, end = [start], path.stat().st_size
    with path.open("rb") as file:
        while edges[-1] + BLOCK_BYTES < end:
            file.seek(edges[-1] + BLOCK_BYTES)
            file.readline()
            edges.append(file.tell())
    return [(left, right - left) for left, right in pairwise([*edges, end])]


def _parse_block(
    span: tuple[int, int],
    path: Path,
    types: dict[str, Any],
    changed: int,
    columns: Sequence[str] | None = None,
) -> pd.DataFrame:
    table = _parse(path, _read_bytes(path, *span), list(types), list(columns or types))
    parsed = table_columns(table)
    for name, column in parsed.items():
        if types[name] == TIME_DTYPE:
            dates = column.astype(object) if is_numeric(column) else column
            parsed[name] = as_times(dates, name, None)
        elif types[name] == "float64":
            parsed[name] = as_numbers(column, name, None)
    return pd.DataFrame(parsed)
