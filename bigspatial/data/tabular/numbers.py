"""Numbers as a file writes them: decimal commas, thousands marks, degrees and minutes."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from bigspatial.data.columns import looks_numeric
from bigspatial.data.roles import role_of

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
