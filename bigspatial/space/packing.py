"""What stored numbers mean: CF's scale, offset and valid range, and any fill values.

A value is missing if it is NaN, infinite, ``_FillValue`` or ``missing_value``, or outside
``valid_range``, ``valid_min`` or ``valid_max``. If the valid range rejects more rows than it keeps,
there is a warning. A range in integers over packed integers is in packed units.

A packed variable with no ``_FillValue`` takes NetCDF's default, such as -32767, or a Zarr array's
``fill_value`` other than 0. Bytes and GeoTIFFs have no default, and a valid range that includes the
number makes it a value. ``_Unsigned`` is obeyed, for the fill values and the valid range too.

**Undeclared fill values.** Common codes (-99, ±999, ±9999, ±99999, -999.9, -32768, 65535, 1e20,
9.96921e36 and the like) are left out with a warning:

- In a variable, if no other value gets halfway from zero to the code, and no valid range is
  declared.
- In a longitude or a latitude, if the code cannot be such an angle.
- In a planar coordinate, if it is further from the other coordinates than they span, or is the only
  negative one. So -9999 between -20,000 and 20,000 is a real place.

Rows at exactly (0, 0) are dropped as failed position fixes, if that place lies far outside all the
others.

**Scale and offset** follow CF, with these exceptions. What is said of MOD holds for MYD.

- HDF4: ``scale_factor * (stored - add_offset)``.
- MOD11 and MOD21: ``stored * scale_factor + add_offset``.
- HDF-EOS 5: ``stored * ScaleFactor + Offset``, with ``MissingValue`` and ``ValidRange``.
- MOD09, MOD13 and VNP13: a ``scale_factor`` of 10, 100 or another power of ten is a divisor.
- A 16-bit GeoTIFF with no scale, whose name shows it to be MOD13's NDVI or EVI or MOD11's LST, gets
  the agency's scale, with a warning.

**In a GeoTIFF** these attributes, the ``units`` and the ``flag_`` attributes come from a band's
tags, or else from the file's. A band of floats is taken as unpacked already, so a scale that only
the file declares is not applied to it, and a warning says so. A cell is missing where it is nodata,
where the file's mask hides it, or where an alpha band is 0. GDAL calls any fourth band of bytes
alpha, so that one counts as alpha only if most of its cells are 0 or 255. An alpha band is read as
a variable only if you name it.

**After arithmetic.** xarray keeps a valid range through ``np.log10`` or ``- 273.15``, after which
it no longer holds. To leave no doubt, delete those attributes. A range in a file is always applied.
For a variable in memory that has lost its encoding, a sample of up to 65,536 values decides:

- The range is ignored if it is in 8- or 16-bit integers while the values have fractions, or if it
  belongs to a longitude.
- It is applied if it rejects at most 2% of the values. It is also applied if it rejects only codes:
  at most 12 distinct values, which must be whole or repeated if they are the majority.
- Otherwise it is ignored, with a warning. The exception is a range that looks like your own, and
  rejects at most half: plain Python numbers, on a variable with no ``long_name`` or
  ``standard_name``.
"""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.space.columns import as_numbers, is_numeric

_STORAGE_ATTRS = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_ChunkSizes"),
    *("valid_range", "valid_min", "valid_max", "actual_range"),
    *("scale_factor_err", "add_offset_err", "calibrated_nt"),
    *("coordinates", "grid_mapping", "bounds"),
}
# What NetCDF leaves in cells that were never written. Bytes have no number to spare.
_DEFAULT_FILLS = {
    **{"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295},
    **{"i8": -9223372036854775806, "u8": 18446744073709551614},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}
# In a variable's encoding: the type in its file, where a mask has made floats of it.
UNMASKED_DTYPE = "bigspatial_unmasked_dtype"
# For judging a range by the values: how many are looked at, how many distinct ones can be codes,
# and the share of measurements that a sound range may reject.
_SAMPLE, _MOST_CODES, _STRAYS = 2**16, 12, 0.02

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
class Packing:
    """The steps that remain between an array and its values. `low` and `high` bound the values."""

    name: str
    fills: tuple[float, ...] = ()
    # Whether signed integers stand for unsigned ones, or the reverse.
    flips_sign: bool = False
    scale: float = 1.0
    offset: float = 0.0
    low: float = -np.inf
    high: float = np.inf
    # What stood where xarray has put NaN, if that was a real value.
    for_gaps: float | None = None
    # The scale and offset of packed integers, whether or not xarray has applied them.
    steps: tuple[float, float] | None = None
    remark: str | None = None

    @property
    def is_plain(self) -> bool:
        return (self.scale, self.offset, self.flips_sign) == (1.0, 0.0, False)

    @property
    def has_range(self) -> bool:
        return bool(np.isfinite(self.low) and np.isfinite(self.high))

    def unpack(self, stored: np.ndarray, first_row: int | None = 0) -> FloatArray:
        """A float64 copy with NaN for fill values and infinities."""
        values = as_numbers(stored, self.name, first_row)
        stored = stored if is_numeric(stored) else values
        is_missing = np.False_ if self._lacks_fills(stored) else self.is_fill(stored)
        if self.flips_sign and stored.dtype.kind in "iu":
            values = _wrapped(values, stored.itemsize, is_signed=stored.dtype.kind == "u")
        if (self.scale, self.offset) != (1.0, 0.0):
            values *= self.scale
            values += self.offset
        if is_missing.any():
            values[is_missing] = np.nan
        return values

    def decimal_values(self, stored: np.ndarray) -> FloatArray:
        """Unpacked for comparison with a number as typed: 75 steps of a float32 0.01 are 0.75."""
        values = self.unpack(stored, None)
        if self.steps is not None:
            scale, offset = self.steps
            counts = np.rint((values - offset) / scale)
            meant = np.round(
                counts * _as_meant(scale) + _as_meant(offset),
                6 - math.floor(math.log10(abs(scale))),
            )
            # Arithmetic in place keeps the encoding, but takes the values off its steps.
            slack = 2.0**-21 * (np.abs(values) + abs(offset))
        elif stored.dtype == np.float32:  # Perhaps unpacked by xarray, which rounds twice.
            meant, slack = np.round(values, 4), 2.0**-23 * np.abs(values)
        else:
            return values
        return np.where(np.abs(meant - values) <= slack, meant, values)

    def _lacks_fills(self, stored: np.ndarray) -> bool:
        """A quick look at the least and the greatest, which usually settles it."""
        if not stored.size:
            return True
        low, high = float(stored.min()), float(stored.max())
        return math.isfinite(high - low) and not any(low <= fill <= high for fill in self.fills)

    def is_fill(self, stored: np.ndarray) -> BoolArray:
        """Which stored numbers stand for no value."""
        if stored.dtype.kind == "f":
            is_missing = ~np.isfinite(stored)
        else:
            is_missing = np.zeros(stored.shape, bool)
        with np.errstate(over="ignore"):
            for fill in self.fills:
                is_whole = stored.dtype.kind in "iu" and fill.is_integer()
                is_missing |= stored == (int(fill) if is_whole else fill)
        return is_missing

    def admits(self, values: FloatArray) -> bool:
        """True only if no value is out of range."""
        if not values.size or (self.low, self.high) == (-np.inf, np.inf):
            return True
        return bool(self.low <= values.min() and values.max() <= self.high)

    def out_of_range(self, values: FloatArray) -> BoolArray:
        return (values < self.low) | (values > self.high)

    def stored_out_of_range(self, stored: np.ndarray) -> BoolArray:
        """Integers that are out of range, found without unpacking them. Others are not judged."""
        if stored.dtype.kind not in "iu" or self.flips_sign or not (self.scale and self.has_range):
            return np.zeros(1, bool)
        low, high = sorted((end - self.offset) / self.scale for end in (self.low, self.high))
        return (stored < math.floor(low + 0.75)) | (stored > math.ceil(high - 0.75))

    def valid_values(self, stored: np.ndarray) -> FloatArray:
        values = self.unpack(stored)
        if self.admits(values):
            return values
        return np.where(self.out_of_range(values), np.nan, values)


def packing_of(name: str, variable: xr.Variable) -> Packing:
    """xarray moves what it has applied from `attrs` to `encoding`, and never applies the range."""
    attrs, steps = variable.attrs, _steps(variable)
    flips_sign = _flips_sign(attrs, variable.dtype)
    fills = np.concatenate([numbers_in(attrs.get(key)) for key in ("_FillValue", "missing_value")])
    if flips_sign:  # Files give them with either sign.
        fills = _wrapped(fills, variable.dtype.itemsize, is_signed=variable.dtype.kind == "i")
    if variable.dtype == np.float32:
        with np.errstate(over="ignore"):
            fills = fills.astype(np.float32)
    packing = Packing(
        name,
        tuple(float(fill) for fill in fills),
        flips_sign,
        _number(attrs.get("scale_factor"), 1.0),
        _number(attrs.get("add_offset"), 0.0),
        *_valid_range(variable),
        steps=steps if _stored_dtype(variable).kind in "iu" else None,
    )
    packing = _without_stale_range(packing, variable)
    unwritten = _unwritten(variable) if steps else np.empty(0)
    # A declared range that admits such a number says that it is a real value.
    if packing.has_range:
        unwritten = unwritten[packing.out_of_range(packing.unpack(unwritten))]
    return replace(packing, fills=(*packing.fills, *map(float, unwritten)))


def descriptive_attrs(variable: xr.Variable) -> dict[str, Any]:
    """The attributes that still hold once the values are unpacked."""
    return {str(key): value for key, value in variable.attrs.items() if key not in _STORAGE_ATTRS}


def numbers_in(attribute: ArrayLike | None) -> np.ndarray:
    """Text gives integers if it is written as integers."""
    array = np.ravel(() if attribute is None else attribute)
    if array.dtype.kind in "iuf":
        return array
    words = re.sub(r"[,(){}\[\]]", " ", " ".join(map(str, array))).split()
    # SMAP writes the types' letters too, as in "1s, 2s".
    words = [re.sub(r"(?<=[\d.])[sbfL]$", "", word) for word in words]
    for dtype in (np.int64, np.float64):
        with suppress(ValueError, OverflowError):
            return np.array(words, dtype)
    return np.empty(0)


def _number(attribute: ArrayLike | None, default: float) -> float:
    numbers = numbers_in(attribute)
    return float(numbers[0]) if numbers.size else default


def _declared(variable: xr.Variable) -> dict[Any, Any]:
    return {**variable.encoding, **variable.attrs}


def _stored_dtype(variable: xr.Variable) -> np.dtype:
    encoding = variable.encoding
    stored = encoding.get(UNMASKED_DTYPE, encoding.get("dtype", variable.dtype))
    return np.dtype(stored) if is_numeric(variable) else np.dtype(object)


def _flips_sign(attrs: dict[Any, Any], dtype: np.dtype) -> bool:
    return (dtype.kind, str(attrs.get("_Unsigned")).lower()) in (("i", "true"), ("u", "false"))


def _wrapped(numbers: np.ndarray, size: int, is_signed: bool) -> FloatArray:
    """What the same bits mean in a signed or an unsigned integer of `size` bytes."""
    span = 2.0 ** (8 * size)
    if is_signed:
        return np.where((numbers >= span / 2) & (numbers < span), numbers - span, numbers)
    return np.where((numbers < 0) & (numbers >= -span / 2), numbers + span, numbers)


def _steps(variable: xr.Variable) -> tuple[float, float] | None:
    """The scale and offset of a packed variable."""
    declared = _declared(variable)
    scale = _number(declared.get("scale_factor"), 1.0)
    offset = _number(declared.get("add_offset"), 0.0)
    is_packed = scale and math.isfinite(scale + offset) and (scale, offset) != (1.0, 0.0)
    return (scale, offset) if is_packed else None


def _as_meant(number: float) -> float:
    """The short decimal, or the fraction such as 1/255, of which this is the single precision."""
    guesses = [float(f"{number:.6g}"), *([1 / round(1 / number)] if 0 < abs(number) < 1 else [])]
    return next((guess for guess in guesses if math.isclose(guess, number, rel_tol=6e-8)), number)


def _unwritten(variable: xr.Variable) -> np.ndarray:
    """What a packed variable with no _FillValue holds where nothing was written."""
    declared, stored = _declared(variable), _stored_dtype(variable)
    if "_FillValue" in declared or _flips_sign(declared, stored):
        return np.empty(0)
    # Zarr's own is 0 unless someone chose it, and 0 is an ordinary count.
    fills = [_DEFAULT_FILLS.get(stored.str[1:]), variable.encoding.get("fill_value")]
    cells = np.array([fill for fill in fills if fill], stored).astype(variable.dtype)
    if cells.dtype.kind == "f":  # In xarray's own order and precision, to get the same bits.
        with np.errstate(over="ignore"):
            cells *= variable.encoding.get("scale_factor", 1)
            cells += variable.encoding.get("add_offset", 0)
    return cells


def _limits(variable: xr.Variable) -> list[np.ndarray]:
    both = numbers_in(variable.attrs.get("valid_range"))
    if both.size == 2:
        return [both[:1], both[1:]]
    return [numbers_in(variable.attrs.get(key))[:1] for key in ("valid_min", "valid_max")]


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    ends = zip(_limits(variable), (-1, 1), strict=True)
    low, high = sorted(_unpacked_limit(variable, limit, side) for limit, side in ends)
    return low, high


def _unpacked_limit(variable: xr.Variable, limit: np.ndarray, side: int) -> float:
    """One end of the valid range in the units of the values, widened to absorb rounding."""
    stored, (scale, offset) = _stored_dtype(variable), _steps(variable) or (1.0, 0.0)
    is_whole = limit.dtype.kind in "iu"
    if not limit.size:
        return float(side * np.sign(scale) * np.inf)
    if stored.kind in "iu" and not is_whole:
        scale, offset = 1.0, 0.0  # A range in floats over packed integers is already unpacked.
    if is_whole and _flips_sign(_declared(variable), stored):
        limit = _wrapped(limit, stored.itemsize, is_signed=stored.kind == "u")
    value = float(limit[0])
    slack = 0.5 if is_whole and stored.kind in "iu" else 2e-7 * abs(value)
    return (value + side * slack) * scale + offset


def _without_stale_range(packing: Packing, variable: xr.Variable) -> Packing:
    """xarray keeps a range through log10 as through `where`, so only the values can tell.

    Both drop the encoding. A variable that has one, or is still packed, is as its file had it.
    """
    limits = [limit for limit in _limits(variable) if limit.size]
    is_as_stored = "dtype" in variable.encoding or not packing.is_plain
    if not limits or is_as_stored or not is_numeric(variable):
        return packing
    values = packing.unpack(_sample(variable))
    values, unbounded = values[~np.isnan(values)], replace(packing, low=-np.inf, high=np.inf)
    is_packed_range = all(end.dtype.kind in "iu" and end.itemsize <= 2 for end in limits)
    is_longitude = str(variable.attrs.get("units")).lower() in ("degrees_east", "degree_east")
    if is_longitude or (is_packed_range and (values % 1).any()):
        return unbounded
    outside = values[packing.out_of_range(values)]
    distinct = np.unique(outside)
    are_few = distinct.size <= _MOST_CODES
    if 2 * outside.size > values.size:
        holds = are_few and (outside.size >= 2 * distinct.size or not (distinct % 1).any())
    else:
        # Plain numbers on a variable that nothing describes were typed for these very values.
        given = [variable.attrs.get(key) for key in ("valid_range", "valid_min", "valid_max")]
        is_typed = not any(isinstance(end, np.ndarray | np.generic | str) for end in given)
        is_typed &= not variable.attrs.keys() & {"long_name", "standard_name"}
        holds = are_few or is_typed or outside.size <= _STRAYS * values.size
    if holds:
        return packing
    return replace(
        unbounded,
        remark=f"The valid range of {packing.name!r}, {packing.low:.6g} to {packing.high:.6g}, "
        f"was not applied. It would reject {outside.size / values.size:.0%} of the values, so it "
        "seems to date from before some arithmetic. If so, delete the attribute. If it still "
        "holds, mask the values outside it with `where`.",
    )


def _sample(variable: xr.Variable) -> np.ndarray:
    """Cells from all over the variable, in strides that are as even as its shape allows."""
    strides = [1] * variable.ndim
    while math.prod(lengths := -(-np.array(variable.shape) // strides)) > _SAMPLE:
        strides[int(np.argmax(lengths))] *= 2
    return variable[tuple(slice(None, None, stride) for stride in strides)].to_numpy().ravel()


@dataclass(frozen=True)
class ValueRange:
    """The codes found in a variable, with their counts, and the range of its other values."""

    low: float = np.inf
    high: float = -np.inf
    codes: Counter[float] = field(default_factory=Counter)
    count: int = 0  # Of those other values.
    zeros: int = 0
    nonzero: tuple[float, float] = (np.inf, -np.inf)  # Their range without the zeros.

    def __add__(self, other: "ValueRange") -> "ValueRange":
        return ValueRange(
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


def value_range(values: FloatArray) -> ValueRange:
    ends = np.array([values.min(initial=np.inf), values.max(initial=-np.inf)])
    if not np.isfinite(ends).all():
        values = values[np.isfinite(values)]
        return value_range(values) if values.size else ValueRange()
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


def _without_codes(values: FloatArray, low: float, high: float) -> ValueRange:
    zeros = values.size - np.count_nonzero(values) if low <= 0 <= high else 0
    nonzero = _ends(values[values != 0]) if 0 in (low, high) else (low, high)
    return ValueRange(low, high, Counter(), values.size, int(zeros), nonzero)


def _ends(values: FloatArray) -> tuple[float, float]:
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def looks_like_a_code(value: float) -> bool:
    """Whether someone might have chosen it to stand for "missing", as -8888 or -327.68."""
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    return bool(_CODE_DIGITS.fullmatch(digits) or _single(np.array(value)) in _CODES)


def value_fills(spread: ValueRange) -> tuple[float, ...]:
    """Codes that no other value gets even halfway to, from zero."""

    def is_fill(code: float) -> bool:
        if not spread.has_others:
            return _is_suspect_alone(code)
        return spread.low > code / 2 if code < 0 else spread.high < code / 2

    return tuple(filter(is_fill, sorted(spread.codes)))


def degree_fills(spread: ValueRange, is_latitude: bool) -> tuple[float, ...]:
    """Codes that are no angle: -99 is a longitude, but not a latitude."""
    return tuple(code for code in sorted(spread.codes) if is_latitude or abs(code) > 900)


def planar_fills(spread: ValueRange) -> tuple[float, ...]:
    """Codes further from all other coordinates than those span, or alone in being negative."""

    def is_fill(code: float) -> bool:
        if not spread.has_others or abs(code) > _NEVER_A_PLACE:
            return _is_suspect_alone(code)
        gap = max(spread.low - code, code - spread.high)
        return abs(code) > 900 and (gap > spread.high - spread.low or code < 0 <= spread.low)

    return tuple(filter(is_fill, sorted(spread.codes)))


def axis_of_failed_fixes(first: ValueRange, second: ValueRange, spherical: bool) -> int | None:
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
