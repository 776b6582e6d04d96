"""Where on Earth a result lies, and saying so in the terms that other programs read."""

from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from bigspatial.data.coordinates import Layout, find_layout
from bigspatial.data.crs import (
    ASSUMED_FOR_DEGREES,
    GRID_MAPPING,
    axis_attrs,
    grid_mapping,
    grid_mapping_name,
)
from bigspatial.data.roles import role_by_attributes
from bigspatial.deferred import pyproj
from bigspatial.errors import DataError


@dataclass(frozen=True)
class Georeference:
    """The coordinates that run east and north. Times `scale`, they are in the units of `crs`."""

    east: str
    north: str
    crs: "pyproj.CRS | None"
    scale: float


def georeference(dataset: xr.Dataset) -> Georeference | None:
    """None if `dataset` has no recognisable coordinates."""
    layout = _layout(dataset)
    if layout is None:
        return None
    crs = layout.crs or (ASSUMED_FOR_DEGREES if layout.in_degrees else None)
    return Georeference(*layout.names, pyproj.CRS(crs) if crs else None, layout.conversion.scale)


def with_labelled_axes(
    dataset: xr.Dataset, coords: Sequence[str] | None = None, crs: object = None
) -> xr.Dataset:
    """Mark the coordinates as CF does, unless they are marked. Arguments are as for `read`."""
    layout = _layout(dataset, coords, crs)
    if layout is None or layout.conversion.source is not None:  # Rotated: not plain degrees.
        return dataset
    dataset = dataset.copy()
    for name, attrs, axis in zip(layout.names, axis_attrs(layout.space), "XY", strict=True):
        variable = dataset.variables[name]
        if role_by_attributes(variable.attrs) is None:
            variable.attrs["standard_name"] = attrs["standard_name"]
        if layout.conversion.scale == 1 and "units" in attrs:
            variable.attrs.setdefault("units", attrs["units"])
        if layout.in_degrees and variable.attrs.get("units") in ("deg", "degree", "degrees", "°"):
            variable.attrs["units"] = attrs["units"]
        if layout.is_lattice:
            variable.attrs.setdefault("axis", axis)
    return dataset


def georeferenced(dataset: xr.Dataset) -> xr.Dataset:
    """With the labels, the order of dimensions and the CRS that xarray and GDAL look for."""
    dataset = with_labelled_axes(dataset)
    place = georeference(dataset)
    if place is None:
        return dataset
    east, north = (dataset.variables[name].dims for name in (place.east, place.north))
    if len(east) == len(north) == 1 and east != north:  # GDAL takes the last two as y and x.
        dataset = dataset.transpose(..., *north, *east)
    if place.crs is None:
        return dataset
    mapping = grid_mapping_name(dataset)
    if mapping is None:
        mapping = GRID_MAPPING
        dataset = dataset.assign_coords({mapping: grid_mapping(place.crs.to_wkt())})
    dataset = dataset.set_coords(mapping).copy()
    attrs: dict[str, object] = {"grid_mapping": mapping}
    if place.scale == 1:  # GDAL's Zarr driver reads this instead, and ignores the axes' units.
        attrs["_CRS"] = {"wkt": place.crs.to_wkt()}
    for name in dataset.data_vars:
        if {*east, *north} <= set(dataset[name].dims):
            dataset.variables[name].attrs |= attrs
    return dataset


def _layout(
    dataset: xr.Dataset, coords: Sequence[str] | None = None, crs: object = None
) -> Layout | None:
    try:
        return find_layout(dataset, coords, crs)
    except DataError:
        return None
