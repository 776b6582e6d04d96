"""Units as people write them: lengths such as "10km", and spellings that mean the same."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

from bigspatial.errors import DataError
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM

_UNSTATED = {"", "1", "none", "unitless", "dimensionless", "n/a", "na", "unknown", "-"}
_UNIT_PATTERNS = {
    "K": r"(deg(ree)?s?)?(k|kelvins?)",
    "degC": r"(deg(ree)?s?|°)(c|celsius|centigrade)|c|celsius",
    "degF": r"(deg(ree)?s?|°)(f|fahrenheit)|f|fahrenheit",
    "psu": r"psu|pss(78)?|ppt|1e0?3|0?\.001|g/kg|gkg1|practicalsalinity(units?|scale)?",
    "volumefraction": r"(c?m)[*^]*[3³]/?\1[*^]*[3³]",
    "%": r"%|percent(age)?",
    "mg m-3": r"[uµμ]g(/l|l\^?1)|mg/m\^?3|mgm\^?3",
}
_WORDS = {"milli": "m", "kilo": "k", "centi": "c", "micro": "u", "µ": "u", "μ": "u"}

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
_WORDS |= {r"met(er|re)s?": "m", "grams?": "g", r"lit(er|re)s?": "l", r"sec(ond)?s?": "s"}
_WORDS |= {"days?": "d", "²": "2", "³": "3", r"\*\*|\^": "", r"\bper\b": "/"}


def same_units(one: str | None, other: str | None) -> bool | None:
    """None if either is not stated."""
    return None if _is_unstated(one) or _is_unstated(other) else are_alike(str(one), str(other))


def are_alike(one: str, other: str) -> bool:
    """As `same_units`, where "1" and its like are the unit of a plain number."""
    if _is_unstated(one) or _is_unstated(other):
        return _is_unstated(one) and _is_unstated(other)
    return _squeezed(one) == _squeezed(other) or _plain(one) == _plain(other)


def _is_unstated(units: str | None) -> bool:
    return str(units).strip().lower() in _UNSTATED


def _squeezed(units: str) -> str:
    """So that "ms-1" is "m s-1" and "m/s"."""
    text = re.sub(r"degrees?|°", "deg", re.sub(r"[_ *^]", "", units.lower()))
    return re.sub(r"/([a-z]+)(\d?)", lambda match: f"{match[1]}-{match[2] or 1}", text)


def _plain(units: str) -> dict[str, int]:
    """Each symbol's power."""
    text = units.lower()
    for plain, pattern in _UNIT_PATTERNS.items():
        if re.fullmatch(pattern, re.sub(r"[\s_-]", "", text)):
            text = plain.lower()
            break
    for word, symbol in _WORDS.items():
        text = re.sub(word, symbol, text)
    powers: Counter[str] = Counter()
    for divided, symbol, power in re.findall(
        r"(/?)\s*([^\W\d]+|%|[\d.]+(?:e-?\d+)?)(-?\d+)?", text
    ):
        powers[symbol] += int(power or 1) * (-1 if divided else 1)
    return dict(powers)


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
