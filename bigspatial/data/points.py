"""The Dataset that `read` gives, and what it remembers about its source."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from bigspatial.data.crs import GRID_MAPPING, axis_attrs, grid_mapping
from bigspatial.data.space import Space
from bigspatial.errors import DataError

POINT, ROW, TIME = "point", "row", "time"
_NOTES = "bigspatial_notes"
_CHECKED = "bigspatial_checked"
# Kept on `row`, so that it stays with a single variable taken from the Dataset.
_SOURCE_COORDS = "source_coordinates"


def make_points(
    arrays: Mapping[str, Any],
    attrs: Mapping[str, Mapping[str, Any]],
    space: Space,
    source_coords: Sequence[str],
    notes: Sequence[str],
    complete: Iterable[str],
) -> xr.Dataset:
    """Label Dask arrays as points. `complete` names the variables that have no gap."""
    labels = {**attrs, **dict(zip(space.names, axis_attrs(space), strict=True))}
    labels[ROW] = {"long_name": "row in the source", _SOURCE_COORDS: json.dumps([*source_coords])}
    variables = {
        name: xr.Variable(POINT, array, dict(labels.get(name, {})))
        for name, array in arrays.items()
    }
    coords = {name: variables.pop(name) for name in (*space.names, TIME, ROW) if name in variables}
    if space.crs is not None:
        coords[GRID_MAPPING] = grid_mapping(space.crs)
    checked = " ".join(arrays[name].name for name in (*space.names, *complete))
    return xr.Dataset(variables, coords, {_NOTES: "\n".join(notes), _CHECKED: checked})


def is_points(source: object) -> bool:
    """Whether `source` came from `read`, though it may have been changed since."""
    return (
        isinstance(source, xr.Dataset)
        and ROW in source.coords
        and source[ROW].dims == (POINT,)
        and _SOURCE_COORDS in source[ROW].attrs
        and any({*names} <= {*source.coords} for names in (("lon", "lat"), ("x", "y")))
    )


def is_checked(points: xr.Dataset, names: Iterable[str]) -> bool:
    """Whether these are the very arrays that `read` found whole. Any change renames an array."""
    checked = str(points.attrs.get(_CHECKED, "")).split()
    return all(
        name in points.variables
        and points[name].chunks is not None
        and points[name].data.name in checked
        for name in (*space_of(points).names, *names)
    )


def space_of(points: xr.Dataset) -> Space:
    """What the coordinates of the result of `read` mean."""
    if not is_points(points):
        raise DataError("These data did not come from bs.read. Pass them through it first.")
    crs = points[GRID_MAPPING].attrs.get("crs_wkt") if GRID_MAPPING in points.variables else None
    if "lon" in points.coords and "lat" in points.coords:
        return Space(True, crs, "km")
    return Space(False, crs, points["x"].attrs.get("units"))


def alias_of(name: str) -> str:
    """The key of a variable whose own name belongs to a coordinate of the points."""
    return f"{name} (variable)"


def key_of(points: xr.Dataset, name: str) -> str:
    """Where the points keep the source's variable of this name."""
    return alias_of(name) if alias_of(name) in points.data_vars else name


def notes_of(points: xr.Dataset) -> list[str]:
    """Plain sentences on everything that `read` dropped."""
    return str(points.attrs.get(_NOTES, "")).splitlines()


def coords_of(points: xr.Dataset) -> tuple[str, str]:
    """The names that the coordinates had in the source."""
    first, second = json.loads(points[ROW].attrs[_SOURCE_COORDS])
    return first, second
