"""Spots numbers such as -9999 that stand for "missing" though nothing declares them."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray

_EITHER_SIGN = (
    *(999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 32767, 2147483647),
    *(1e20, 9.999e20, 1e30, 1e32, 9.99e33, 1e34, 1e35, 1e36, 9.96921e36, 1e37, 1e38),
    *(3.4e38, 3.40282e38, 3.402823e38, 3.4028235e38, np.inf),
)
# Compared in single precision, in which many files hold them. Whatever overflows it is a code.
_CODES = np.array(
    [*_EITHER_SIGN, *(-code for code in _EITHER_SIGN), -99, -99.9, -99.99, -32768, 65535],
    dtype=np.float32,
)
_NEVER_A_PLACE = 1e19
# One digit over and over, nines, or the last values of an integer type, at any decimal scale.
_CODE_DIGITS = re.compile(r"(\d)\1\1+\d?|99|25[345]|3276[678]|6553[345]")


@dataclass(frozen=True)
class Spread:
    """The codes found in a variable, with their counts, and the range of its other values."""

    low: float = np.inf
    high: float = -np.inf
    codes: Counter[float] = field(default_factory=Counter)
    count: int = 0  # Of those other values.
    zeros: int = 0
    nonzero: tuple[float, float] = (np.inf, -np.inf)  # Their range without the zeros.

    def __add__(self, other: "Spread") -> "Spread":
        return Spread(
            min(self.low, other.low),
            max(self.high, other.high),
            self.codes + other.codes,
            self.count + other.count,
            self.zeros + other.zeros,
            (min(self.nonzero[0], other.nonzero[0]), max(self.nonzero[1], other.nonzero[1])),
        )

    @property
    def has_others(self) -> bool:
        return self.low <= self.high


def spread_of(values: FloatArray) -> Spread:
    ends = np.array([values.min(initial=np.inf), values.max(initial=-np.inf)])
    if not np.isfinite(ends).all():
        values = values[np.isfinite(values)]
        return spread_of(values) if values.size else Spread()
    low, high = _single(ends)
    possible = _CODES[(low <= _CODES) & (high >= _CODES)]
    codes: Counter[float] = Counter()
    is_code = np.isin(_single(values), possible) if possible.size else np.False_
    if not is_code.any():
        return _without_codes(values, *ends.tolist())
    found, counts = np.unique(values[is_code], return_counts=True)
    codes.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
    values = values[~is_code]
    return replace(_without_codes(values, *_ends(values)), codes=codes)


def _without_codes(values: FloatArray, low: float, high: float) -> Spread:
    zeros = values.size - np.count_nonzero(values) if low <= 0 <= high else 0
    nonzero = _ends(values[values != 0]) if 0 in (low, high) else (low, high)
    return Spread(low, high, Counter(), values.size, int(zeros), nonzero)


def _ends(values: FloatArray) -> tuple[float, float]:
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def looks_like_a_code(value: float) -> bool:
    """Whether someone might have chosen it to stand for "missing", as -8888 or -327.68."""
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    return bool(_CODE_DIGITS.fullmatch(digits) or _single(np.array(value)) in _CODES)


def value_fills(spread: Spread) -> tuple[float, ...]:
    """Codes that no other value gets even halfway to, from zero."""

    def is_fill(code: float) -> bool:
        if not spread.has_others:
            return _is_suspect_alone(code)
        return spread.low > code / 2 if code < 0 else spread.high < code / 2

    return tuple(filter(is_fill, sorted(spread.codes)))


def degree_fills(spread: Spread, is_latitude: bool) -> tuple[float, ...]:
    """Codes that are no angle: -99 is a longitude, but not a latitude."""
    return tuple(code for code in sorted(spread.codes) if is_latitude or abs(code) > 900)


def planar_fills(spread: Spread) -> tuple[float, ...]:
    """Codes further from all other coordinates than those span, or alone in being negative."""

    def is_fill(code: float) -> bool:
        if not spread.has_others or abs(code) > _NEVER_A_PLACE:
            return _is_suspect_alone(code)
        gap = max(spread.low - code, code - spread.high)
        return abs(code) > 900 and (gap > spread.high - spread.low or code < 0 <= spread.low)

    return tuple(filter(is_fill, sorted(spread.codes)))


def axis_of_failed_fixes(first: Spread, second: Spread, spherical: bool) -> int | None:
    """Receivers write (0, 0) when they have no position. This is an axis on which that is far off.

    The fewer the other rows, the wider a gap among them may be by chance. A plane's origin is
    often a real corner of a survey, so it must lie further off.
    """
    spreads = first, second
    span = max(one.nonzero[1] - one.nonzero[0] for one in spreads)
    for axis, own in enumerate(spreads):
        others, gap = own.count - own.zeros, max(own.nonzero[0], -own.nonzero[1])
        if not (0 < own.zeros <= spreads[1 - axis].zeros and others > 2 and span > 0):
            continue
        if gap > span * ((0.25 if spherical else 2.0) + 20 / others):
            return axis
    return None


def is_unmistakable(values: FloatArray) -> BoolArray:
    """Codes that are taken as missing where the other values cannot be consulted."""
    return np.isin(_single(values), _CODES[(_CODES <= -9999) | (_CODES > _NEVER_A_PLACE)])


def _is_suspect_alone(code: float) -> bool:
    return code < -900 or code > _NEVER_A_PLACE


def _single(values: FloatArray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(np.float32)
