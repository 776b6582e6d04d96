"""Which variables of a dataset are its coordinates, its time and its values, and in what space.

Coordinates are found by their CF attributes, and then by name in any letter case: ``lon``,
``long``, ``lng`` or ``longitude`` with ``lat`` or ``latitude``; or ``x`` or ``easting`` with ``y``
or ``northing``. Other names, such as ``x_km``, count as coordinates only if `coords` gives them. A
table that has both kinds needs `coords` or `crs`. A grid that has both uses its own axes, if it
declares their projection.

Of several possible pairs, the one along the value's dimensions is taken, and then the one that the
value cites in its ``coordinates``. A cell's centre comes before its centroid, and ``x`` goes with
``y`` rather than with ``Y`` or ``northing``. A pair that includes the value, a covariate or the
error comes last.

Longitude and latitude
    They lie on a sphere of radius 6371 km. Longitudes may run from -180 to 180, 0 to 360, or 20 to
    380. Radians and arcseconds are converted, if the ``units`` say so. A rotated pole is converted
    too, and needs its grid mapping. Numbers that cannot be degrees are an error. With no CRS, they
    are taken as WGS 84 whenever they must be projected.
Other coordinates, or any under a projected `crs`
    They lie on a plane. Its units come from the CRS, from a ``units`` attribute, or from a name
    that ends in ``_km`` or ``_m``. Axes in km under a CRS in metres are converted to metres.
Scan angles of a geostationary satellite
    They are multiplied by its height. Pixels beside the Earth's disc have no coordinates. Under any
    other projection, axes whose units are angles are an error.

Without `crs`, the system is that of the value's CF grid mapping, of ``spatial_ref``, or of the
GeoDataFrame. A grid mapping's ``false_easting`` and ``false_northing`` are in the units of the
axes, as CF has it. If that would make one exceed 70,000 km, it is taken to be in metres.

Where a projection stretches or shrinks distances by over 5% anywhere in the data's box, as MODIS's
sinusoidal tiles do, the points are converted to longitude and latitude, and a note says so. So are
sources in several different systems. A grid still comes back on its own cells, and targets may
still be in the projection.

In `bs.fill` and `model.fit` a variable may have any name, even ``y`` on a plane. A new grid whose
axis would have that name takes the names of the source's coordinates instead. `bs.read` refuses a
variable that is named like a coordinate of its result, unless it is that coordinate.
"""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from bigspatial.errors import DataError
from bigspatial.space.columns import is_numeric, looks_dated, looks_numeric, text_entries
from bigspatial.space.crs import (
    ASSUMED_FOR_DEGREES,
    DEGREES,
    PLANAR,
    ROTATED,
    SPHERE,
    Conversion,
    Pair,
    Space,
    crs_name,
    declared_crs,
    is_plain_degrees,
    loose_roles,
    parse_crs,
    role_by_attributes,
    role_of,
    satellite_height,
    space_for,
    split_unit,
)
from bigspatial.space.points import is_points, space_of
from bigspatial.space.units import axis_unit, metres_in, radians_in
from bigspatial.wording import listed

# The attribute in which a table's geometry column names the pair made from it.
GEOMETRY_COORDS = "geometry_coordinates"

_LONGITUDE_LIMITS = (-540.0, 720.0)

_TIME_NAMES = ("time", "datetime", "date_time", "date time", "date/time", "timestamp", "date")
# In a variable's encoding: that it was brought from a coarser grid, and what was assumed of it.
AUXILIARY, REMARK = "bigspatial_auxiliary", "bigspatial_remark"
# In a Dataset's encoding: the file's variables that lie on other pixels.
ELSEWHERE = "bigspatial_elsewhere"


def checked_pair(dataset: xr.Dataset, coords: Sequence[str]) -> Pair:
    names = () if isinstance(coords, str) else tuple(str(name) for name in coords)
    if len(names) != 2 or names[0] == names[1]:
        raise DataError(f"coords= takes two different names, such as ('x', 'y'), not {coords!r}.")
    missing = [name for name in names if name not in dataset.variables]
    if missing:
        raise DataError(
            f"There is no coordinate {listed(missing)}. "
            f"Choose coords= from {listed(dataset.variables)}."
        )
    return names[0], names[1]


def find_pair(dataset: xr.Dataset, crs: object, variables: Sequence[str]) -> Pair:
    if is_points(dataset):
        return space_of(dataset).names
    if GEOMETRY_COORDS in dataset.encoding:
        return dataset.encoding[GEOMETRY_COORDS]
    bounds = bounds_variables(dataset)
    attrs = {str(name): v.attrs for name, v in dataset.variables.items() if name not in bounds}
    attrs = {name: own for name, own in attrs.items() if role_of(name, own)}
    kinds = DEGREES, PLANAR, ROTATED
    found = {kind: _pairs(dataset, attrs, kind, variables[:1]) for kind in kinds}
    degrees, others = found[DEGREES], found[PLANAR] + found[ROTATED]
    pairs = _choose_kind(dataset, degrees, others, crs) if degrees and others else degrees + others
    pairs = _avoiding(variables, pairs or _pairs_by_axis(dataset))
    if len(pairs) > 1:
        raise DataError(
            f"The coordinates could be {' or '.join(map(str, pairs))}. "
            f"Choose with coords=, such as coords={pairs[0]}."
        )
    if not pairs:
        raise DataError(
            f"No coordinates were found among {listed(dataset.variables)}. Call them lon and "
            "lat, or x and y, or name them with coords=(first, second)."
        )
    return pairs[0]


def _pairs(
    dataset: xr.Dataset, attrs: Mapping[str, Any], kind: Pair, value: Sequence[str]
) -> list[Pair]:
    firsts, seconds = (_candidates(dataset, attrs, role) for role in kind)
    pairs = _avoiding(value, [(first, second) for first in firsts for second in seconds])
    return [pair for pair in pairs if _belong_together(*pair)] or pairs


def _avoiding(names: Sequence[str], pairs: list[Pair]) -> list[Pair]:
    return [pair for pair in pairs if {*pair}.isdisjoint(names)] or pairs


def _belong_together(first: str, second: str) -> bool:
    """A letter goes with a letter in the same case: beside x and y, Y is likely yttrium."""
    first, second = split_unit(first)[0], split_unit(second)[0]
    if len(first) > 1 and len(second) > 1:
        return True
    return len(first) == len(second) and first.islower() == second.islower()


def _candidates(dataset: xr.Dataset, attrs: Mapping[str, Any], role: str) -> list[str]:
    names = [name for name in attrs if role_by_attributes(attrs[name]) == role]
    names = names or [name for name in attrs if role_of(name, attrs[name]) == role]
    # The position of a satellite or of a projection's centre is no rival to that of the data.
    names = [name for name in names if dataset.variables[name].ndim] or names
    names = [name for name in names if name in dataset.coords] or names
    # Nor is the centroid of the footprints in a cell, to the cell's own centre.
    return [name for name in names if "centroid" not in name.lower()] or names


def bounds_variables(dataset: xr.Dataset) -> set[str]:
    variables = dataset.variables.values()
    return {str(v.attrs.get("bounds") or v.encoding.get("bounds")) for v in variables}


def _pairs_by_axis(dataset: xr.Dataset) -> list[Pair]:
    firsts, seconds = (
        [str(name) for name, v in dataset.variables.items() if v.attrs.get("axis") == axis]
        for axis in "XY"
    )
    return [(first, second) for first in firsts for second in seconds]


def _choose_kind(
    dataset: xr.Dataset, degrees: list[Pair], others: list[Pair], crs: object
) -> list[Pair]:
    """Choose between longitude and latitude and other coordinates, where there are both."""
    if crs is not None:
        return degrees if is_plain_degrees(crs) else others
    if are_axes(dataset, degrees[0]) or not dataset[others[0][0]].ndim:
        return degrees
    if are_axes(dataset, others[0]):
        declared = declared_crs(dataset)
        is_scan_angle = radians_in(dataset[others[0][0]].attrs.get("units")) is not None
        is_scan_angle &= declared is not None and not space_for(declared)[0].spherical
        usable = declared is not None and not is_plain_degrees(declared) and not is_scan_angle
        return others if usable or not dataset[degrees[0][0]].ndim else degrees
    pairs = degrees + others
    return [pair for pair in pairs if role_by_attributes(dataset[pair[0]].attrs)] or pairs


def are_axes(dataset: xr.Dataset, names: Pair) -> bool:
    return all(dataset[name].dims == (name,) for name in names)


@dataclass(frozen=True)
class CoordinateLayout:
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
) -> CoordinateLayout:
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


def layout_in(dataset: xr.Dataset, names: Pair, space: Space) -> CoordinateLayout:
    """The layout of coordinates that are known to be in `space`."""
    first, second = (dataset.variables[name].dims for name in names)
    dims = tuple(str(dim) for dim in dict.fromkeys((*second, *first)))
    is_lattice = len(first) == len(second) == 1 and first != second
    return CoordinateLayout(names, dims, is_lattice, space, Conversion(), space.crs)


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


def time_name(dataset: xr.Dataset, time: str | bool | None = None) -> str | None:
    """The variable that `time` names, or else the one that looks most like a time."""
    if time is False:
        return None
    if isinstance(time, str):
        check_names(dataset, [time], list(map(str, dataset.variables)))
        return time
    bounds = bounds_variables(dataset)
    variables = {str(name): v for name, v in dataset.variables.items() if name not in bounds}
    dated = [name for name, variable in variables.items() if _is_dated(variable)]
    labelled = [
        name
        for name, variable in variables.items()
        if variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"
    ]
    named = [
        name for word in _TIME_NAMES for name in variables if split_unit(name)[0].lower() == word
    ]
    ranked = labelled + [name for name in named if name in dated] + named
    # Of several others: WRF's, the one that the values cite, or that of the observation.
    for likely in (
        dated,
        [name for name, one in variables.items() if name == "Times" and one.dims == ("Time",)],
        [name for name in dated if name in dataset.coords and variables[name].ndim],
        [name for name in dated if re.search(r"(?<![a-z])obs|Obs", name)],
    ):
        ranked += likely if len(likely) == 1 else []
    return next(iter(ranked), None)


def may_be_time(name: str, variable: xr.Variable) -> bool:
    """By its labels and its type, without a look at its values."""
    attrs = variable.attrs
    return (
        variable.dtype.kind == "M"
        or name.lower() in _TIME_NAMES
        or " since " in str(attrs.get("units"))
        or str(attrs.get("standard_name")) == "time"
        or str(attrs.get("axis")) == "T"
    )


def _is_dated(variable: xr.Variable) -> bool:
    if variable.dtype.kind in "OS" and variable.ndim == 1 and variable.chunks is None:
        return looks_dated(text_entries(variable[:200].to_numpy()))
    is_in_a_file = "dtype" in variable.encoding and " since " in str(variable.attrs.get("units"))
    return variable.dtype.kind == "M" or is_in_a_file


def value_names(dataset: xr.Dataset, layout: CoordinateLayout, time: str | None) -> list[str]:
    """The variables that could be mapped, with columns of numbers that some text has spoilt."""
    taken = {*layout.names, time, *bounds_variables(dataset)}
    is_degrees_twin = ("lon", "lat") if len(layout.dims) > 1 else ()
    return [
        str(name)
        for name, array in dataset.data_vars.items()
        if name not in taken
        and AUXILIARY not in array.encoding
        and {*layout.dims} <= {*array.dims}
        and role_of(str(name), array.attrs) not in is_degrees_twin
        and not re.fullmatch(r"Unnamed: \d+", str(name))
        and (is_numeric(array) or _is_spoilt(array))
    ]


def _is_spoilt(array: xr.DataArray) -> bool:
    return array.dtype.kind in "OU" and array.ndim == 1 and looks_numeric(array[:1000].to_numpy())


def check_names(dataset: xr.Dataset, names: Sequence[str], choices: Sequence[str]) -> None:
    for name in names:
        if name not in dataset.variables:
            choices = [*choices, *dataset.encoding.get(ELSEWHERE, ())]
            lowered = {choice.lower(): choice for choice in choices}
            close = difflib.get_close_matches(name.lower(), lowered, n=1)
            hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
            raise DataError(f"There is no variable {name!r}. There are: {listed(choices)}.{hint}")


def own_name(dataset: xr.Dataset, name: str, is_file: bool) -> str:
    """The variable that `name` means: it may lack a unit, or add a group. Headers' case is free."""
    if name in dataset.variables:
        return name
    fold = str.casefold if is_file else str
    for meant in (name, name.rpartition("/")[2]):
        found = [
            str(own)
            for own in dataset.variables
            if fold(meant) in (fold(str(own).strip()), fold(split_unit(str(own))[0]))
        ]
        if len(found) == 1:
            return found[0]
    return name


def surplus_dims(array: xr.DataArray | xr.Variable, known: Sequence[object]) -> list[str]:
    """Dimensions along which a variable has several values for one place."""
    return [str(dim) for dim, size in array.sizes.items() if dim not in known and size != 1]
