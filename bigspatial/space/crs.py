"""The sphere and the plane, their coordinate reference systems and axes, and conversions.

pyproj is imported on first use.
"""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.errors import DataError
from bigspatial.geometry.coordinates import to_cartesian
from bigspatial.space.units import (
    KM_PER_DEGREE,
    METRES,
    axis_unit,
    metres_in,
    parse_length,
    unit_of_size,
)

if TYPE_CHECKING:
    import pyproj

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
    **dict.fromkeys(("lon", "long", "lng", "longitude", "xlong", "xlong_m"), "lon"),
    **dict.fromkeys(("lat", "latitude", "xlat", "xlat_m"), "lat"),
    **dict.fromkeys(("x", "easting"), "x"),
    **dict.fromkeys(("y", "northing"), "y"),
    "rlon": "rlon",
    "rlat": "rlat",
}
DEGREES, PLANAR, ROTATED = ("lon", "lat"), ("x", "y"), ("rlon", "rlat")
_DEGREE_WORDS = re.compile(r"^decimal_?(?=l)|(?<=\w{3})[_ ](dd|deg|degrees)$")

PLANE = "plane"
GRID_MAPPING = "spatial_ref"
ASSUMED_FOR_DEGREES = "EPSG:4326"
_MAPPING_KEYS = ("crs_wkt", "spatial_ref", "grid_mapping_name")
_FALSE_ORIGIN = ("false_easting", "false_northing")
_LEAST_RADIUS = 6.3e6  # Metres. Less than any of the Earth's.
_FURTHEST_ORIGIN = 7e7  # Metres. Gauss-Krüger eastings begin with a zone of up to 64.


@dataclass(frozen=True)
class Space:
    """The sphere (degrees east and north) or a plane (in its own units).

    `crs` is WKT, where known. `units` are those of distance: "km" on the sphere, and on a
    plane whatever its coordinates are in, if that is known. `projection` is the WKT of the plane
    that the data came in, where they have been moved from it onto the sphere.
    """

    spherical: bool
    crs: str | None = None
    units: str | None = None
    projection: str | None = None

    @property
    def names(self) -> tuple[str, str]:
        return ("lon", "lat") if self.spherical else ("x", "y")

    def embed(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """(n, 2) or (n, 3) positions whose Euclidean distances are this space's."""
        if self.spherical:
            return to_cartesian(first, second)
        return np.stack([first, second], axis=-1).astype(np.float64) + 0.0  # No negative zero.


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


SPHERE = Space(True, None, "km")  # Degrees on no stated datum.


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


@dataclass(frozen=True)
class Conversion:
    """Scales coordinates, then takes them from one CRS to another. Small enough to ship."""

    scale: float = 1.0
    source: str | None = None
    target: str | None = None

    def __call__(self, first: FloatArray, second: FloatArray) -> tuple[FloatArray, FloatArray]:
        if self.scale != 1.0:
            first, second = first * self.scale, second * self.scale
        if self.source is None or self.target is None:
            return first, second
        # pyproj takes an array of one element for a scalar, so there is always a spare.
        padded = np.append(first, 0.0), np.append(second, 0.0)
        moved = np.array(_transformer(self.source, self.target).transform(*padded))[:, :-1]
        moved[:, ~np.isfinite(moved).all(axis=0)] = np.nan
        return moved[0].reshape(np.shape(first)), moved[1].reshape(np.shape(second))

    def beyond_outline(self, first: FloatArray, second: FloatArray) -> BoolArray | bool:
        """Which places are in the empty corners of a world map, where PROJ wraps them round."""
        if self.source is None or self.target is None or not _has_corners(self.source):
            return False
        back = Conversion(1.0, self.target, self.source)(*self(first, second))[0]
        return ~np.isclose(back, first * self.scale, rtol=1e-3, atol=1e-3)


@lru_cache(maxsize=32)
def _has_corners(crs: str) -> bool:
    operation = parse_crs(crs).coordinate_operation
    method = "" if operation is None else operation.method_name.lower()
    return any(name in method for name in ("sinu", "equal earth", "natural earth", "hammer"))


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> "pyproj.Transformer":
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise DataError(
            f"There is no way from {crs_name(source)} to {crs_name(target)}. "
            "Give both sets of coordinates in one system."
        ) from error


def is_plane(crs: object) -> bool:
    return isinstance(crs, str) and crs.strip().lower() == PLANE


def parse_crs(crs: object) -> "pyproj.CRS":
    """The horizontal pyproj CRS for anything that pyproj understands."""
    import pyproj

    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise DataError(
            f"crs={crs!r} is not a known coordinate system. Give an EPSG code such as "
            "'EPSG:32633', a PROJ string, WKT, or 'plane' for planar coordinates without one."
        ) from error
    parsed = parsed.sub_crs_list[0] if parsed.is_compound else parsed
    if parsed.is_geocentric or len(parsed.axis_info) < 2:
        raise DataError(f"{parsed.name} is not a system of map coordinates. Give another crs=.")
    return parsed


def crs_name(crs: object) -> str:
    parsed = parse_crs(crs)
    authority = parsed.to_authority(min_confidence=100)
    if authority:
        return f"{parsed.name} ({':'.join(authority)})"
    operation = parsed.coordinate_operation
    is_unnamed = parsed.name in ("unknown", "undefined", "unnamed")
    return str(operation.method_name if is_unnamed and operation else parsed.name)


def space_for(crs: object) -> tuple[Space, Conversion]:
    """The space of coordinates in `crs`, and what brings them into it.

    Angles that are not degrees from Greenwich and the equator (a rotated pole, grads from
    Paris) are converted to those.
    """
    return _space_for_text(crs) if isinstance(crs, str) else _space_for(crs)


@lru_cache(maxsize=32)
def _space_for_text(crs: str) -> tuple[Space, Conversion]:
    return _space_for(crs)


def _space_for(crs: object) -> tuple[Space, Conversion]:
    if is_plane(crs):
        return Space(False), Conversion()
    parsed = parse_crs(crs)
    size = parsed.axis_info[0].unit_conversion_factor
    if not parsed.is_geographic:
        return Space(False, parsed.to_wkt(), unit_of_size(size)), Conversion()
    plain = _unbound(parsed)
    is_shifted = plain.prime_meridian is not None and plain.prime_meridian.longitude
    if plain.is_derived or is_shifted or not np.isclose(size, np.pi / 180):
        usual = parse_crs(ASSUMED_FOR_DEGREES).to_wkt()
        return Space(True, usual, "km"), Conversion(1.0, parsed.to_wkt(), usual)
    return Space(True, parsed.to_wkt(), "km"), Conversion()


def _unbound(crs: "pyproj.CRS") -> "pyproj.CRS":
    """Without any transformation to another datum that is attached to it."""
    source = crs.source_crs if crs.is_bound else None
    return crs if source is None else source


def beyond_disc(first: FloatArray, second: FloatArray, crs: str) -> BoolArray:
    """Which places in a geostationary satellite's view are in space, beside the Earth."""
    is_beyond = np.zeros(first.shape, bool)
    if height := satellite_height(crs):
        size = parse_crs(crs).axis_info[0].unit_conversion_factor
        surely_within = height * np.arcsin(_LEAST_RADIUS / (_LEAST_RADIUS + height)) / size
        doubted = np.hypot(first, second) > surely_within
        moved = Conversion(1.0, crs, ASSUMED_FOR_DEGREES)(first[doubted], second[doubted])
        is_beyond[doubted] = np.isnan(moved[0])
    return is_beyond


@lru_cache(maxsize=32)
def satellite_height(crs: str) -> float | None:
    """In metres, if this is the view of a geostationary satellite."""
    operation = _unbound(parse_crs(crs)).coordinate_operation
    terms = (
        term
        for term in (() if operation is None else operation.params)
        if term.name.lower().replace("_", " ") == "satellite height"
    )
    return next((float(term.value) * term.unit_conversion_factor for term in terms), None)


def is_plain_degrees(crs: object) -> bool:
    space, conversion = space_for(crs)
    return space.spherical and conversion.source is None


def is_located(space: Space) -> bool:
    """Whether coordinates in `space` name places on the Earth."""
    return space.spherical or space.crs is not None


def same_space(one: Space, other: Space) -> bool:
    """Whether coordinates mean the same in both. Degrees without a CRS suit any datum."""
    if (one.spherical, one.units) != (other.spherical, other.units):
        return False
    if one.crs is None or other.crs is None:
        return one.spherical or one.crs == other.crs
    return one.crs == other.crs or parse_crs(one.crs).equals(other.crs, ignore_axis_order=True)


def extend_conversion(conversion: Conversion, space: Space, target: Space) -> Conversion:
    """Extend a conversion that ends in `space` to end in `target`.

    Planes that are not both located are taken to be one plane, apart from their units.
    """
    if same_space(space, target):
        return conversion
    if is_located(space) and is_located(target):
        source = conversion.source or space.crs or ASSUMED_FOR_DEGREES
        return Conversion(conversion.scale, source, target.crs or ASSUMED_FOR_DEGREES)
    have, want = metres_in(space.units), metres_in(target.units)
    return Conversion(conversion.scale * (have / want if have and want else 1.0))


def is_grid_mapping(attrs: Mapping[Any, Any]) -> bool:
    return any(key in attrs for key in _MAPPING_KEYS)


def cited_by(variable: xr.Variable, key: str) -> set[str]:
    """The variables that a CF attribute names, without their groups."""
    words = str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()
    return {word.rstrip(":").rpartition("/")[2] for word in words}


def grid_mapping_name(dataset: xr.Dataset) -> str | None:
    """The variable that holds the dataset's CRS."""
    holders = [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.size <= 1 and is_grid_mapping(variable.attrs)
    ]
    # A file's summaries may cite a system of their own, as GOES's do, so its images come first.
    for least_ndim in (0, 2):
        citing = (one for one in dataset.variables.values() if one.ndim >= least_ndim)
        cited = {name for one in citing for name in cited_by(one, "grid_mapping")}
        holders = [name for name in holders if name in cited] or holders
    # One variable may cite a projection for its axes, and a datum for its longitudes.
    if len(holders) > 1 and any(
        {*holders} <= cited_by(one, "grid_mapping") for one in dataset.variables.values()
    ):
        kinds = {name: dataset[name].attrs.get("grid_mapping_name") for name in holders}
        holders = [name for name in holders if kinds[name] != "latitude_longitude"] or holders
    if len({str(dataset[name].attrs) for name in holders}) > 1:
        raise DataError(
            f"The data have several coordinate systems ({', '.join(holders)}). "
            "Say which holds with crs=."
        )
    return holders[0] if holders else None


def declared_crs(dataset: xr.Dataset) -> str | None:
    """The WKT of the CRS that a dataset declares, if it declares one."""
    name = grid_mapping_name(dataset)
    if name is None:
        return None
    return _from_grid_mapping(name, dataset[name].attrs, _axis_metres(dataset))


def _axis_metres(dataset: xr.Dataset) -> float:
    """The size of the unit of a dataset's eastings."""
    sizes = (
        metres_in(axis_unit(str(name), variable.attrs))
        for name, variable in dataset.variables.items()
        if role_of(str(name), variable.attrs) == "x" or variable.attrs.get("axis") == "X"
    )
    return next(filter(None, sizes), 1.0)


def _with_origin_in_metres(attrs: Mapping[Any, Any], unit: float) -> dict[Any, Any]:
    """CF gives the false origin in the units of the axes, where pyproj takes it for metres."""
    origin = {key: float(np.ravel(attrs[key])[0]) * unit for key in _FALSE_ORIGIN if key in attrs}
    # Some files give metres all the same, and would lie further off than any origin does.
    is_possible = all(abs(metres) < _FURTHEST_ORIGIN for metres in origin.values())
    return {**attrs, **origin} if is_possible else dict(attrs)


def _from_grid_mapping(name: str, attrs: Mapping[Any, Any], unit: float) -> str:
    import pyproj

    try:
        if isinstance(attrs.get("crs_wkt"), str):
            return _normal_wkt(attrs["crs_wkt"])
        return str(pyproj.CRS.from_cf(_with_origin_in_metres(attrs, unit)).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError) as error:
        raise DataError(
            f"The grid mapping {name!r} cannot be understood ({error}). "
            "Name the coordinate system with crs=."
        ) from error


@lru_cache(maxsize=32)
def _normal_wkt(crs: str) -> str:
    import pyproj

    return str(pyproj.CRS(crs).to_wkt())


def grid_mapping(crs: str) -> xr.Variable:
    """The scalar CF variable that declares `crs` to xarray and GDAL."""
    return xr.Variable((), np.int32(0), {**_in_cf(crs), "crs_wkt": crs})


@lru_cache(maxsize=32)
def _in_cf(crs: str) -> dict[str, Any]:
    with warnings.catch_warnings():  # What CF cannot say is in `crs_wkt`, which readers prefer.
        warnings.filterwarnings("ignore", ".* lost in conversion to CF")
        return dict(parse_crs(crs).to_cf())


def axis_attrs(space: Space) -> tuple[dict[str, str], dict[str, str]]:
    """CF attributes of the two coordinates."""
    if space.spherical:
        return (
            {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
        )
    units = {"units": space.units} if space.units else {}
    return (
        {"standard_name": "projection_x_coordinate", "long_name": "x", **units},
        {"standard_name": "projection_y_coordinate", "long_name": "y", **units},
    )
