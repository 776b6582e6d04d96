"""Lengths as people write them: 10, "10km", "500 m", "0.25deg"."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from bigspatial.data.space import Space
from bigspatial.errors import DataError
from bigspatial.geometry.sphere import EARTH_RADIUS_KM

KM_PER_DEGREE = math.radians(EARTH_RADIUS_KM)

METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "US_survey_foot": 1200 / 3937, "mi": 1609.344}
_SPELLINGS = {
    "m": ("m", "meter", "meters", "metre", "metres"),
    "km": ("km", "kilometer", "kilometers", "kilometre", "kilometres"),
    "ft": ("ft", "foot", "feet"),
    "US_survey_foot": ("us_survey_foot", "us survey foot", "us_survey_feet"),
    "mi": ("mi", "mile", "miles"),
    "deg": ("deg", "degree", "degrees", "°"),
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings}
_RADIANS = {
    r"rad(ian)?s?": 1.0,
    r"(m|milli[-_ ]?)rad(ian)?s?": 1e-3,
    r"([uµμ]|micro[-_ ]?)rad(ian)?s?": 1e-6,
    r"°\s?\w?|(arc[-_ ]?|angular_|decimal[_ ])?deg(ree)?s?([_ ]?(e|n|east|north))?": math.pi / 180,
    r"(arc[-_ ]?|angular_)min(ute)?s?": math.pi / 180 / 60,
    r"(arc[-_ ]?|angular_)sec(ond)?s?": math.pi / 180 / 3600,
}
_LENGTH = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(.*?)\s*", re.IGNORECASE)
_MULTIPLE_OF_METRE = re.compile(r"(\d[\d.e+-]*) m")


def unit_named(spelling: object) -> str | None:
    """The short name of a unit of length or angle, or None if it is not one."""
    text = str(spelling).strip()
    return text if _MULTIPLE_OF_METRE.fullmatch(text) else _UNITS.get(text.lower())


def axis_unit(name: str, attrs: Mapping[Any, Any]) -> str | None:
    """From a coordinate's attributes, or else from the end of its name."""
    suffix = re.search(r"[_ (\[](k?m)[)\]]?$", name.lower())
    return unit_named(attrs.get("units", suffix[1] if suffix else ""))


def radians_in(spelling: object) -> float | None:
    """The size of a unit of angle, or None if it is not one."""
    text = str(spelling).strip().lower()
    return next((size for form, size in _RADIANS.items() if re.fullmatch(form, text)), None)


def metres_in(unit: str | None) -> float | None:
    """The size of a unit of length, which may be a multiple such as "100000 m"."""
    multiple = _MULTIPLE_OF_METRE.fullmatch(unit or "")
    return float(multiple[1]) if multiple else METRES.get(unit or "")


def unit_of_size(metres: float) -> str:
    named = (unit for unit, size in METRES.items() if math.isclose(size, metres, rel_tol=1e-9))
    return next(named, f"{metres:.15g} m")


def parse_length(length: float | str) -> tuple[float, str | None]:
    """A positive amount and its unit, which is None for a bare number."""
    amount, unit = math.nan, None
    if isinstance(length, Real) and not isinstance(length, bool):
        amount = float(length)
    elif isinstance(length, str) and (match := _LENGTH.fullmatch(length)):
        unit = _UNITS.get(match[2].lower())
        amount = float(match[1]) if unit or not match[2] else math.nan
    if not 0 < amount < math.inf:
        raise DataError(
            f"{length!r} is not a length. Give a positive number, with a decimal point if need "
            "be, and optionally one of the units km, m, mi, ft or deg: '10km', '0.25deg'."
        )
    return amount, unit


def to_distance(length: float | str, space: Space) -> float:
    """`length` in the units of distance of `space`: km on the sphere, where 1deg is 111.19 km."""
    amount, unit = parse_length(length)
    if unit is None:
        return amount
    if space.spherical:
        return amount * (KM_PER_DEGREE if unit == "deg" else METRES[unit] / 1000)
    if unit == "deg":
        raise DataError(
            f"The length {length!r} is in degrees, but the coordinates are planar. "
            "Give it in km or m, or as a number in the coordinates' own units."
        )
    size = metres_in(space.units)
    if size is None:
        raise DataError(
            f"The length {length!r} cannot be converted, since the units of the coordinates are "
            "not known. Give a plain number in their units, or name their system with crs=."
        )
    return amount * METRES[unit] / size


def to_axis_step(length: float | str, space: Space) -> float:
    """`length` in the units of a grid's axes: degrees on the sphere.

    A distance becomes the nearest angle along a meridian that divides 90 degrees, so that
    cells tile the globe and the step does not depend on where the data lie.
    """
    if not space.spherical:
        return to_distance(length, space)
    amount, unit = parse_length(length)
    if unit in (None, "deg"):
        return amount
    cells = 90 * KM_PER_DEGREE / to_distance(length, space)
    return 90 / max(1.0, round(cells, 0))
