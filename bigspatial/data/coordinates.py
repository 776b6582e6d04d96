"""What a dataset's coordinates mean: their dimensions, their space and their units."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import xarray as xr

from bigspatial.data.coordinate_pairs import GEOMETRY_COORDS, are_axes, checked_pair, find_pair
from bigspatial.data.crs import (
    ASSUMED_FOR_DEGREES,
    Conversion,
    crs_name,
    declared_crs,
    is_plain_degrees,
    parse_crs,
    satellite_height,
    space_for,
)
from bigspatial.data.lengths import axis_unit, metres_in, radians_in
from bigspatial.data.points import is_points, space_of
from bigspatial.data.roles import DEGREES, ROTATED, Pair, loose_roles, role_by_attributes, role_of
from bigspatial.data.space import SPHERE, Space
from bigspatial.data.wording import listed
from bigspatial.errors import DataError

_LONGITUDE_LIMITS = (-540.0, 720.0)


@dataclass(frozen=True)
class Layout:
    """Where a dataset keeps its coordinates.

    `conversion` takes the stored numbers into `space`. `crs` is the system that they are
    stored in, if it was declared or given.
    """

    names: Pair
    dims: tuple[str, ...]
    is_lattice: bool
    space: Space
    conversion: Conversion
    crs: str | None = None

    @property
    def kind(self) -> str:
        return "lattice" if self.is_lattice else "swath" if len(self.dims) > 1 else "points"

    @property
    def in_degrees(self) -> bool:
        """Whether the stored numbers are plain longitude and latitude."""
        return self.space.spherical and self.conversion.source is None


def find_layout(
    dataset: xr.Dataset,
    coords: Sequence[str] | None = None,
    crs: object = None,
    variables: Sequence[str] = (),
) -> Layout:
    """Find coordinates by CF attributes, then by name. `coords` and `crs` override.

    `variables`, the value first, are taken for coordinates only if no other pair would do.
    """
    if is_points(dataset) and crs is None:
        space = space_of(dataset)
        if coords is None or tuple(coords) == space.names:
            return layout_in(dataset, space.names, space)
    names = find_pair(dataset, crs, variables) if coords is None else checked_pair(dataset, coords)
    if crs is None:
        crs = _crs_that_applies(dataset, names)
    if crs is None:
        space, conversion = _space_from_labels(dataset, names), Conversion()
    else:
        space, conversion = space_for(crs)
    if space.spherical:
        scaled = _in_degrees(dataset, names, space, conversion)
    elif crs is not None:
        space, scaled = _with_axis_units(dataset, names, space)
    else:
        scaled = conversion
    layout = layout_in(dataset, names, space)
    return replace(layout, conversion=scaled, crs=conversion.source or space.crs)


def layout_in(dataset: xr.Dataset, names: Pair, space: Space) -> Layout:
    """The layout of coordinates that are known to be in `space`."""
    first, second = (dataset.variables[name].dims for name in names)
    dims = tuple(str(dim) for dim in dict.fromkeys((*second, *first)))
    is_lattice = len(first) == len(second) == 1 and first != second
    return Layout(names, dims, is_lattice, space, Conversion(), space.crs)


def check_degrees(names: Pair, lon: tuple[float, float], lat: tuple[float, float]) -> None:
    """Refuse (least, greatest) longitudes and latitudes that cannot be degrees."""
    lon_fits = lon[0] >= _LONGITUDE_LIMITS[0] and lon[1] <= _LONGITUDE_LIMITS[1]
    if lon_fits and lat[0] >= -90 and lat[1] <= 90:
        return
    raise DataError(
        f"{names[0]!r} runs from {lon[0]:.8g} to {lon[1]:.8g} and {names[1]!r} from "
        f"{lat[0]:.8g} to {lat[1]:.8g}, which cannot be degrees of longitude and latitude. "
        "If they are projected, name their system with crs= (such as crs='EPSG:32633', or "
        "crs='plane' if it is not known). If the two are swapped, swap them back or pass "
        f"coords=({names[1]!r}, {names[0]!r}) with crs='EPSG:4326'."
    )


def axis_names(space: Space, coords: Sequence[str] | None, value: str | None) -> Pair:
    """Names for new coordinates: the usual ones, or the source's if the value has one of those."""
    if value not in space.names:
        return space.names
    if coords is None or value in coords or role_of(coords[0], {}) in ROTATED:
        raise DataError(
            f"The value {value!r} has the name of a coordinate of the result. Rename it, or "
            "name other coordinates with coords=."
        )
    return coords[0], coords[1]


def _crs_that_applies(dataset: xr.Dataset, names: Pair) -> str | None:
    """The declared CRS, unless it describes other coordinates than these."""
    declared = declared_crs(dataset)
    if declared is None or dataset.encoding.get(GEOMETRY_COORDS) == names:
        return declared
    if GEOMETRY_COORDS in dataset.encoding:
        return None
    roles = loose_roles(dataset, names)
    if is_plain_degrees(declared):
        in_lengths = metres_in(_axis_unit(dataset, names[0])) is not None
        return None if in_lengths or roles in (ROTATED, DEGREES[::-1]) else declared
    if roles != DEGREES:
        return declared
    # Files in a projection often carry longitudes and latitudes as well.
    is_rotated = space_for(declared)[0].spherical
    is_labelled = role_by_attributes(dataset[names[0]].attrs) is not None
    return declared if are_axes(dataset, names) and (is_rotated or not is_labelled) else None


def _space_from_labels(dataset: xr.Dataset, names: Pair) -> Space:
    roles = loose_roles(dataset, names)
    if roles == DEGREES:
        _check_hemispheres(dataset, names)
        return SPHERE
    if {*roles} & {*ROTATED}:
        raise DataError(
            f"{listed(names)} are rotated-pole coordinates, but the pole is not given. Keep the "
            "grid-mapping variable with the data, or name the system with crs=."
        )
    if {*roles} & {*DEGREES}:
        raise DataError(
            f"The coordinates {listed(names)} are not a longitude followed by a latitude. Give "
            "coords= in that order, or say what they are with crs= ('EPSG:4326' if the first is "
            "a longitude all the same, 'plane' if they are planar)."
        )
    if _axis_unit(dataset, names[0]) == "deg":
        raise DataError(
            f"{listed(names)} are in degrees, but do not say of what. Pass crs='EPSG:4326' if "
            "they are longitude and latitude, or crs='plane' to treat them as planar."
        )
    return _with_axis_units(dataset, names, Space(False))[0]


def _check_hemispheres(dataset: xr.Dataset, names: Pair) -> None:
    for name in names:
        units = str(dataset.variables[name].attrs.get("units", "")).lower()
        if re.fullmatch(r"(° ?|deg\w*[_ ])(w|west|s|south)", units):
            raise DataError(
                f"{name!r} is in {units!r}, so its signs are in doubt. Give degrees east and "
                "north, or if the signs are right as they are, pass crs='EPSG:4326'."
            )


def _axis_unit(dataset: xr.Dataset, name: str) -> str | None:
    return axis_unit(name, dataset[name].attrs)


def _axis_angle(dataset: xr.Dataset, names: Pair) -> float | None:
    """The radians in the unit of both axes, if that is an angle."""
    units = [dataset.variables[name].attrs.get("units") for name in names]
    sizes = {radians_in(unit) for unit in units} - {None}
    if len(sizes) > 1:
        raise _mixed_units(names, units)
    return next(iter(sizes), None)


def _mixed_units(names: Pair, units: Sequence[object]) -> DataError:
    return DataError(
        f"{names[0]!r} is in {units[0]} but {names[1]!r} in {units[1]}. Give both in one unit."
    )


def _in_degrees(
    dataset: xr.Dataset, names: Pair, space: Space, conversion: Conversion
) -> Conversion:
    """For longitudes and latitudes in another unit of angle, as ICON's and MPAS's radians."""
    angle = _axis_angle(dataset, names)
    if angle is None or math.isclose(math.degrees(angle), 1):
        return conversion
    target = space.crs or ASSUMED_FOR_DEGREES
    source = conversion.source or target
    return Conversion(angle / parse_crs(source).axis_info[0].unit_conversion_factor, source, target)


def _from_scan_angles(dataset: xr.Dataset, names: Pair, space: Space) -> Conversion | None:
    """A geostationary projection's lengths are its scan angles times the satellite's height."""
    if space.crs is None or (angle := _axis_angle(dataset, names)) is None:
        return None
    if height := satellite_height(space.crs):
        return Conversion(angle * height / (metres_in(space.units) or 1.0))
    if loose_roles(dataset, names) == DEGREES:  # Mislabelled, as whoever named the CRS knows.
        return None
    raise DataError(
        f"{listed(names)} are angles, in {dataset[names[0]].attrs.get('units')}, but "
        f"{crs_name(space.crs)} takes lengths. Correct their units, or name their own system "
        "with crs= ('EPSG:4326' if they are longitude and latitude)."
    )


def _with_axis_units(dataset: xr.Dataset, names: Pair, space: Space) -> tuple[Space, Conversion]:
    """Reconcile a plane with the units of its axes: CF allows km where the CRS has metres."""
    if conversion := _from_scan_angles(dataset, names, space):
        return space, conversion
    units = [_axis_unit(dataset, name) for name in names]
    first, second = (metres_in(unit) for unit in units)
    if first and second and first != second:
        raise _mixed_units(names, units)
    size = metres_in(space.units)
    if size is None:
        return replace(space, units=units[0] if first else None), Conversion()
    # Files say "feet" for either foot, and the CRS knows which.
    differs = first is not None and abs(first / size - 1) > 1e-5
    return space, Conversion(first / size if first and differs else 1.0)
