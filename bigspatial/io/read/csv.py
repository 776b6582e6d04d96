"""Delimited text in any encoding and dialect, whole or block by block.

Arrow parses the tidy files, and Python the others.
"""

import bz2
import csv
import gzip
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigspatial.aliases import Table
from bigspatial.errors import DataError
from bigspatial.io.read.table_text import (
    COMMENT_MARKS,
    Cells,
    Row,
    TableHeader,
    cells_of,
    decimal_marks,
    find_header,
    frame_of,
    is_number,
    plain_numbers,
    typed,
    without_footers,
)
from bigspatial.space.columns import text_entries

SPACES = " "
_SEPARATORS = ("\t", ";", ",", "|", SPACES)
# Code pages cannot be told apart by a few names among numbers, so only one is a candidate.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d\S*(?: [AP]M)?|[^ \t]+)')
_LINES_JUDGED = 300


BLOCK_BYTES = 32 * 2**20
MAX_UNPACKED_BYTES = 2**31
_HEAD_BYTES = 2**18
_TAIL_BYTES = 2**16
_HEAD_ROWS = 1000
_OPENERS: dict[str, Callable[..., Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
COMPRESSIONS = tuple(_OPENERS)


def decoded(data: bytes, encoding: str | None, label: str) -> str:
    """Bytes that do not fit an `encoding` that was named are an error."""
    import chardet

    body = data.removesuffix(b"\x1a")  # DOS's end of file.
    codec = (
        encoding
        or chardet.detect(body, include_encodings=_ENCODINGS, max_bytes=len(body) + 1)["encoding"]
    )
    try:
        text = codec and data.decode(codec, "strict" if encoding else "replace")
    except UnicodeError as error:
        raise DataError(f"{label} is not {codec} text ({error}). Check encoding=.") from None
    if text is None or "\0" in text:
        raise DataError(
            f"{label} holds zero bytes or control codes, so it is damaged or is not text. "
            "Save it again, or name its encoding with encoding=."
        )
    return text.removeprefix("\ufeff").removesuffix("\x1a")


def lines_of(text: str) -> list[str]:
    return _LINE.findall(text)


def find_separator(lines: Sequence[str]) -> str:
    """The one that a first line such as "sep=;" names, or else that which frees most numbers."""
    if lines and (named := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return named[1]
    lines = [line for line in lines if line.strip() and not line.startswith(COMMENT_MARKS)]
    lines = lines[:_LINES_JUDGED]

    def merit(separator: str) -> tuple[int, ...]:
        rows = [_alone(line, separator) for line in lines]
        numbers = [sum(map(is_number, row)) for row in rows]
        by_width: Counter[int] = Counter()
        for row, count in zip(rows, numbers, strict=True):
            by_width[len(row)] += count if len(row) > 1 else 0
        width, score = by_width.most_common(1)[0] if rows else (0, 0)
        # Decimal commas part numbers too, but they do not part the header.
        names = (sum(bool(cell.strip()) and not is_number(cell) for cell in row) for row in rows)
        has_header = any(
            n > 1 and len(row) >= width - 1 for n, row in zip(names, rows, strict=True)
        )
        is_plausible = has_header and score >= len(rows)
        # Spaces also part the words of a cell, so they are the last resort.
        fields = sum(map(len, rows)) * (separator != SPACES)
        return is_plausible, is_plausible and separator != SPACES, score, fields

    return max(_SEPARATORS, key=merit)


def _alone(line: str, separator: str) -> Row:
    if separator == SPACES:
        return _words(line)
    return re.sub(r'"[^"]*"', lambda match: match[0].strip('"').replace(separator, ""), line).split(
        separator
    )


def _words(line: str) -> list[str]:
    return [quoted or word for quoted, word in _WORD.findall(line.strip())]


def split_rows(lines: Sequence[str], separator: str, label: str) -> Iterator[tuple[Row, int]]:
    """Each row, and how many lines have been used up by its end."""
    if separator == SPACES:
        yield from zip(_aligned_rows(lines, label), range(1, len(lines) + 1), strict=True)
        return
    # A quotation mark in a comment opens nothing.
    safe = (line.replace('"', "") if line.startswith(COMMENT_MARKS) else line for line in lines)
    reader = csv.reader(safe, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield row, reader.line_num
    except csv.Error as error:
        raise DataError(f"{label} cannot be read as a table ({error}). Check its quotes.") from None


def _aligned_rows(lines: Sequence[str], label: str) -> list[Row]:
    """Words, unless blank cells or spaces within cells leave only the alignment to go by."""
    rows: list[Row] = [_words(re.sub(r"^\s*(#|%|//)\s+", r"\1", line)) for line in lines]
    is_data = [
        sum(map(is_number, row)) > 1 and not row[0].startswith(COMMENT_MARKS) for row in rows
    ]
    if not any(is_data):
        return rows
    first = is_data.index(True)
    widths = {len(row) for row, keep in zip(rows, is_data, strict=True) if keep}
    if len(widths) == 1 and any(len(row) in widths for row in rows[:first]):
        return rows
    texts = [line.rstrip("\r\n").expandtabs() for line in lines]
    data = [text for text, keep in zip(texts, is_data, strict=True) if keep]
    for top in range(max(first - 3, 0), first):
        edges = _column_edges([*texts[top:first], *data])
        cut = [[text[a:b].strip() for a, b in edges] for text in texts[top:]]
        is_clean = not any(_holds_two_numbers(cell) for row in cut for cell in row)
        if is_clean and len(edges) > 2 and all(cut[0][1:]):
            return [*([] for _ in range(top)), *cut]
    spaced: list[Row] = [re.split(r"\s{2,}", text.strip()) for text in texts]
    widths = {len(row) for row, keep in zip(spaced, is_data, strict=True) if keep}
    if len(widths) == 1 and min(widths) > 2 and any(len(row) in widths for row in spaced[:first]):
        return spaced
    if not first:
        return rows
    raise DataError(
        f"{label} has spaces between its fields, but its lines have different numbers of them and "
        "are not aligned. Write NA in empty cells, or save the table with commas."
    )


def _holds_two_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and all(map(is_number, words))


def _column_edges(texts: Sequence[str]) -> list[tuple[int, int]]:
    is_used = np.zeros(max(map(len, texts)) + 2, bool)
    for text in texts:
        is_used[1 : len(text) + 1] |= np.frombuffer(text.encode("utf-32-le"), np.uint32) != ord(" ")
    edges = np.flatnonzero(np.diff(is_used)).reshape(-1, 2)
    return [(int(start), int(stop)) for start, stop in edges]


@dataclass(frozen=True)
class _Form:
    label: str
    separator: str
    header: TableHeader
    encoding: str | None


def text_size(path: Path) -> int:
    """About how many bytes of text a file holds."""
    return path.stat().st_size * (4 if path.suffix.lower() in _OPENERS else 1)


def open_text(
    path: Path,
    label: str,
    *,
    lazy: bool,
    decimal: str | None,
    date_order: str | None,
    encoding: str | None,
) -> Table:
    """A pandas DataFrame, or with `lazy` a Dask one that parses the file block by block."""
    head = _read_bytes(path, label, 0, _HEAD_BYTES)
    # Blocks are cut at a newline's byte, which in UTF-16 and UTF-32 is only part of a letter.
    lazy = lazy and len(head) == _HEAD_BYTES and b"\n" in head and b"\0" not in head
    data = head[: head.rfind(b"\n") + 1] if lazy else _read_bytes(path, label, 0)
    text = decoded(data, encoding, label)
    if not text.strip():
        return pd.DataFrame()
    lines = lines_of(text[:_HEAD_BYTES])
    separator = find_separator(lines)
    if separator == SPACES:  # Only the whole table shows how it is aligned.
        text = decoded(_read_bytes(path, label, 0), encoding, label) if lazy else text
        rows = [row for row, _ in split_rows(lines_of(text), separator, label)]
        header = find_header(rows[:_HEAD_ROWS], label)
        cells, remarks = cells_of(rows[header.length :], header, label)
        return frame_of(cells, header, remarks, separator, decimal, date_order)
    top = list(islice(split_rows(lines, separator, label), _HEAD_ROWS))
    header = find_header([row for row, _ in top], label)
    form, skipped = _Form(label, separator, header, encoding), top[header.length - 1][1]
    cells, remarks = _cells(text[sum(map(len, lines[:skipped])) :], form, is_last=not lazy)
    if not lazy:
        return frame_of(cells, header, remarks, separator, decimal, date_order)
    import dask.dataframe as dd

    # The time of the last change keeps a rewritten file from being taken for the old one.
    changed = path.stat().st_mtime_ns
    end, totals = _end_of_rows(path, form, changed)
    table = frame_of(cells, header, remarks + totals, separator, decimal, date_order)
    marks, _ = decimal_marks(cells, separator, decimal)
    meta = pd.DataFrame({n: pd.Series(dtype=float if n in marks else object) for n in cells})
    fixed = (path, form, marks, changed)
    spans = _block_spans(path, sum(map(len, head.splitlines(keepends=True)[:skipped])), end)
    blocks = dd.from_map(_parse_block, spans, args=fixed, meta=meta, enforce_metadata=False)
    blocks.attrs = table.attrs
    return blocks


def _read_bytes(path: Path, label: str, start: int, size: int = -1) -> bytes:
    return b"".join(_pieces(path, label, start, size))


def _pieces(path: Path, label: str, start: int, size: int = -1) -> Iterator[bytes]:
    opener = _OPENERS.get(path.suffix.lower())
    try:
        with (opener or open)(path, "rb") as file:
            file.seek(start)
            if size >= 0 or opener is None:
                yield file.read(size)
                return
            while piece := file.read(2**24):
                if file.tell() - start > MAX_UNPACKED_BYTES:
                    raise DataError(
                        f"{label} unpacks to more than the limit of 2 GiB. Unpack it first."
                    )
                yield piece
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{label} cannot be read ({error}). Check that it is whole.") from error


@lru_cache(maxsize=256)
def _tail(path: Path, label: str, changed: int) -> tuple[int, bytes]:
    """Where the last whole lines start, and their bytes. A compressed file is unpacked to them."""
    is_packed = path.suffix.lower() in _OPENERS
    end, tail = 0 if is_packed else max(path.stat().st_size - _TAIL_BYTES, 0), b""
    for piece in _pieces(path, label, end):
        end, tail = end + len(piece), (tail + piece)[-_TAIL_BYTES:]
    tail = tail.partition(b"\n")[2]
    return end - len(tail), tail


def _end_of_rows(path: Path, form: _Form, changed: int) -> tuple[int | None, list[str]]:
    """The byte at which any closing notes and totals start, and remarks, which no task can make."""
    start, tail = _tail(path, form.label, changed)
    lines = lines_of(decoded(tail, form.encoding, form.label))
    found = split_rows(lines, form.separator, form.label)
    rows = [(row, used) for row, used in found if form.header.is_data(row)]
    count, remarks = without_footers([row for row, _ in rows], form.header, form.label)
    if count == len(rows):
        return None, []
    used = rows[count - 1][1] if count else 0
    return start + sum(map(len, tail.splitlines(keepends=True)[:used])), remarks


def _cells(text: str, form: _Form, is_last: bool) -> tuple[Cells, list[str]]:
    if text.count('"') % 2 == 0 and (cells := _tidy_cells(text, form)) is not None:
        return cells, []
    lines = lines_of(text)
    rows = [row for row, _ in split_rows([*lines, "\n", "end"], form.separator, form.label)]
    if rows.pop() != ["end"]:
        raise DataError(f"In {form.label}, a quotation mark is never closed. Close or remove it.")
    header, last = form.header, next((row for row in reversed(rows) if row), ())
    is_cut = last and len(last) < header.width and not text.endswith(("\n", "\r"))
    if is_cut and header.is_data(last) and not header.is_footer(last):
        raise DataError(
            f"{form.label} looks cut off: its last line has {len(last)} fields where the header "
            f"has {header.width}. Fetch it again, or mend that line."
        )
    return cells_of(rows, header, form.label, is_last)


def _tidy_cells(text: str, form: _Form) -> Cells | None:
    """None if any line is not plainly a row of data."""
    import pyarrow
    import pyarrow.csv

    header = form.header
    as_text = dict.fromkeys(header.names, pyarrow.string())
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=header.names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=form.separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=as_text),
        )
    except pyarrow.ArrowInvalid:
        return None
    raw = {n: pd.Series(pd.array(table[n], dtype="string[pyarrow]")) for n in header.names}
    last = [column[-1].as_py() for column in table.columns] if table.num_rows else []
    if header.is_footer(last) or f'{form.separator} "' in text:
        return None
    cells = {name: text_entries(entries) for name, entries in raw.items()}
    first = cells[header.names[0]]
    if plain_numbers(first) is None:
        is_marked = first.str.match(r"#|//|%|[-=_*]+$", na=False).any()
        if is_marked or first.isin(header.names[:1]).any():
            return None
    is_blank = pd.concat([entries.isna() for entries in cells.values()], axis=1).all(axis=1)
    return None if is_blank.any() else cells


def _block_spans(path: Path, start: int, end: int | None) -> list[tuple[int, int]]:
    """The start and size of blocks of whole lines. A compressed file cannot be entered midway."""
    edges, size = [start], end or path.stat().st_size
    with path.open("rb") as file:
        while path.suffix.lower() not in _OPENERS and edges[-1] + BLOCK_BYTES < size:
            file.seek(edges[-1] + BLOCK_BYTES)
            file.readline()
            edges.append(min(file.tell(), size))
    last = edges[-1], -1 if end is None else max(end - edges[-1], 0)
    return [*((left, right - left) for left, right in pairwise(edges)), last]


def _parse_block(
    span: tuple[int, int],
    path: Path,
    form: _Form,
    marks: dict[str, str],
    changed: int,
    columns: Sequence[str] | None = None,
) -> pd.DataFrame:
    text = decoded(_read_bytes(path, form.label, *span), form.encoding, form.label)
    cells, remarks = _cells(text, form, is_last=False)
    if any("end early" in remark for remark in remarks):  # A task has no way to warn.
        raise DataError(f"{remarks[-1].partition(' Their')[0]} In so large a table, mend them.")
    return pd.DataFrame(typed({name: cells[name] for name in columns or cells}, marks))
