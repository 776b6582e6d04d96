"""Finding where on Earth a result lies, and saying so in the terms that other programs read."""

from dataclasses import dataclass

import pyproj
import xarray as xr

# For each kind of coordinate: its CF standard name, then the names that it commonly goes by.
_GEOGRAPHIC = (("longitude", "lon", "long"), ("latitude", "lat"))
_PROJECTED = (
    ("projection_x_coordinate", "x", "easting"),
    ("projection_y_coordinate", "y", "northing"),
)


@dataclass(frozen=True)
class Georeference:
    """The names of the coordinates that run east and north, and their CRS if that is known."""

    east: str
    north: str
    crs: pyproj.CRS | None


def georeference(dataset: xr.Dataset) -> Georeference | None:
    """None if `dataset` has no recognisable coordinates."""
    crs = _declared_crs(dataset)
    planar, angular = _pair(dataset, _PROJECTED), _pair(dataset, _GEOGRAPHIC)
    if crs is None:
        return Georeference(*pair, None) if (pair := angular or planar) else None
    pair = (angular or planar) if crs.is_geographic else (planar or angular)
    return Georeference(*pair, crs) if pair else None


def grid_mapping_name(dataset: xr.Dataset) -> str | None:
    for variable in dataset.data_vars.values():
        name = variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
        if name in dataset.variables:
            return str(name)
    return None


def label_axes(dataset: xr.Dataset, place: Georeference) -> None:
    """Add the attributes without which GDAL ignores coordinates. Those present are kept."""
    east, north = (dataset.variables[name] for name in (place.east, place.north))
    if place.crs is not None and place.crs.is_geographic:
        east.attrs = {"standard_name": "longitude", "units": "degrees_east"} | east.attrs
        north.attrs = {"standard_name": "latitude", "units": "degrees_north"} | north.attrs
    elif place.crs is not None:
        east.attrs = {"standard_name": "projection_x_coordinate"} | east.attrs
        north.attrs = {"standard_name": "projection_y_coordinate"} | north.attrs
    if east.dims == (place.east,) and north.dims == (place.north,):
        east.attrs.setdefault("axis", "X")
        north.attrs.setdefault("axis", "Y")


def _declared_crs(dataset: xr.Dataset) -> pyproj.CRS | None:
    name = grid_mapping_name(dataset)
    try:
        return pyproj.CRS.from_cf(dataset[name].attrs) if name else None
    except pyproj.exceptions.CRSError:
        return None


def _pair(dataset: xr.Dataset, kinds: tuple[tuple[str, ...], ...]) -> tuple[str, str] | None:
    east, north = (_find(dataset, names) for names in kinds)
    return (east, north) if east and north else None


def _find(dataset: xr.Dataset, names: tuple[str, ...]) -> str | None:
    coords = dataset.coords
    marked = [name for name in coords if coords[name].attrs.get("standard_name") == names[0]]
    named = [name for name in coords if str(name).lower() in names]
    return next(map(str, marked + named), None)
