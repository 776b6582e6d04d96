"""Which coordinate a variable is, going by its attributes and its name."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import xarray as xr

Pair = tuple[str, str]

_BY_STANDARD_NAME = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
    "grid_longitude": "rlon",
    "grid_latitude": "rlat",
}
_BY_NAME = {
    **dict.fromkeys(("lon", "long", "lng", "longitude"), "lon"),
    **dict.fromkeys(("lat", "latitude"), "lat"),
    **dict.fromkeys(("x", "easting"), "x"),
    **dict.fromkeys(("y", "northing"), "y"),
    "rlon": "rlon",
    "rlat": "rlat",
}
DEGREES, PLANAR, ROTATED = ("lon", "lat"), ("x", "y"), ("rlon", "rlat")
_DEGREE_WORDS = re.compile(r"^decimal_?(?=l)|(?<=\w{3})[_ ](dd|deg|degrees)$")


def role_of(name: str, attrs: Mapping[Any, Any]) -> str | None:
    """One of lon, lat, x, y, rlon and rlat, if the variable looks like such a coordinate."""
    return role_by_attributes(attrs) or _BY_NAME.get(
        _DEGREE_WORDS.sub("", split_unit(name)[0].lower())
    )


@lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str]:
    """A column's name and its unit, from such as "depth (m)"."""
    match = re.fullmatch(r"(.*\S)\s*(?:\(([^()]*)\)|\[([^][]*)\])", name.strip())
    return (match[1], (match[2] or match[3] or "").strip()) if match else (name.strip(), "")


def role_by_attributes(attrs: Mapping[Any, Any]) -> str | None:
    return _role_by(str(attrs.get("standard_name")), str(attrs.get("units")))


@lru_cache(maxsize=4096)
def _role_by(standard_name: str, spelling: str) -> str | None:
    role = _BY_STANDARD_NAME.get(standard_name)
    units = re.fullmatch(r"degrees?[_ ]?(e|east|n|north)", spelling.lower())
    return role or (units and ("lon" if units[1].startswith("e") else "lat"))


def loose_roles(dataset: xr.Dataset, names: Pair) -> tuple[str | None, ...]:
    """Roles, also from the words of names such as "lon_dd" and "decimalLatitude"."""

    def role(name: str) -> str | None:
        words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
        by_word = (_BY_NAME[word] for word in words if word in _BY_NAME)
        return role_of(name, dataset[name].attrs) or next(by_word, None)

    return tuple(role(name) for name in names)
