"""How a file of text is encoded, and what parts its fields."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from bigspatial.data.tabular.headers import COMMENT_MARKS, Row, is_number
from bigspatial.errors import DataError

SPACES = " "
_SEPARATORS = ("\t", ";", ",", "|", SPACES)
# Code pages cannot be told apart by a few names among numbers, so only one is a candidate.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d\S*(?: [AP]M)?|[^ \t]+)')
_LINES_JUDGED = 300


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
