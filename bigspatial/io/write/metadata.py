"""What every output carries: CF's attributes, georeferencing, storable names and provenance.

``Conventions``
    ``CF-1.11``.
``bigspatial_output_format``, ``bigspatial_version``
    The version of this layout, which is 1, and that of the package.
``bigspatial_command``, ``history``
    The command line that began the job. From Python, ``history`` names the release.
``title``
    The source's, or else one made from the value's name.
``bigspatial_choices``
    What `bs.fill` chose to transform, limit or leave empty, if anything.
``bigspatial_summary``
    From `bs.fill` in Python: the lines that end a run.
Other ``bigspatial_*``
    The model, its fitted parameters, and notes on the data.

Any URL in an attribute loses its user, password and query. JSON stays valid.

A map on its source's own grid keeps that source's attributes, but must not be mistaken for it. So
those that say which file the source is, who made it, when and how, or what it covers get a prefix:
``source_id``, ``source_processing_level``, ``source_creator_name``, ``source_date_created``,
``source_geospatial_lat_min`` and the like. ``license``, ``references``, ``platform`` and the others
keep their names. Attributes that name a variable which the result lacks, such as ``cell_measures``,
are left out.
"""

import json
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bigspatial import __version__
from bigspatial.deferred import pyproj
from bigspatial.errors import DataError
from bigspatial.io.redaction import without_credentials
from bigspatial.space.coordinates import CoordinateLayout, find_layout
from bigspatial.space.crs import (
    ASSUMED_FOR_DEGREES,
    GRID_MAPPING,
    axis_attrs,
    grid_mapping,
    grid_mapping_name,
    role_by_attributes,
)
from bigspatial.space.points import TIME

# Zarr makes a path of each name, and NetCDF is strict about the first and last characters.
_UNSTORABLE = re.compile(r"[/\\\x00-\x1f\x7f]|^\W|\s$|^$")

PREFIX = "source_"

# What says which file the source is, who made it and how, and what it covers. In ACDD's, GHRSST's,
# OBPG's and ECS's words, which are matched without case or punctuation.
_OF_THE_SOURCE = re.compile(
    r"(.*(uu|tracking|granule|dataset|product|collection|entry|file|record))?id|identifier.*|.*doi"
    r"|.*(version|versionid|revision|checksum|filename|level)|shortname|longname"
    r"|(creator|publisher|contributor|producer|production|processing|processor|product).*"
    r"|(algorithm|software|pge|metadata|naming|granule|input|l2flag|inventory).*"
    r"|institution|institute|contact|author|originator|project|program|source|summary|citation"
    r"|date.*|.*(date|datetime)|creation.*|(start|stop|end)time|range(beginning|ending).*"
    r"|(geospatial|timecoverage|spatialres|temporal).*|.*(most|bounding).*(tude|coordinate)"
    r"|data(min|max|bins).*|(numberof|percent|qa).*|(core|archive|struct)metadata.*"
    r"|cdmdatatype|featuretype|externalvariables|standardnamevocabulary"
)
_LISTS = ("ancillary_variables", "coordinates")
_REFERENCES = ("bounds", "climatology", "geometry", "grid_mapping")
_TERMS = ("cell_measures", "formula_terms")

FORMAT_VERSION = 1

# These describe an input's stored numbers. On predictions, readers would mask good cells by them.
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
_FILL_VALUES = ("_FillValue", "missing_value")
_TEMPERATURE = re.compile(r"k|kelvins?|celsius|(°|deg(rees?)?)[ _]?(c|k|f|celsius|fahrenheit)")
_DIFFERENCE = re.compile(r"standard_error|anomaly|difference|_sd$")
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")


def storable_names(dataset: xr.Dataset) -> dict[Hashable, str]:
    """New names for those variables that need one."""
    taken = {str(name) for name in dataset.variables}
    renamed = {}
    for name in dataset.variables:
        storable = _UNSTORABLE.sub("_", str(name))
        if storable != name:
            while storable in taken and storable != str(name):
                storable += "_"
            taken.add(storable)
            renamed[name] = storable
    return renamed


def inherited(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """A source's global attributes, with those that are true of it alone under other names."""
    kept = {key: value for key, value in attrs.items() if not str(key).startswith("bigspatial_")}
    own = [key for key in kept if _is_of_the_source(str(key))]
    return {key: value for key, value in kept.items() if key not in own} | {
        f"{PREFIX}{key}": kept[key] for key in own
    }


def _is_of_the_source(key: str) -> bool:
    plain = re.sub(r"[\W_]", "", key.lower())
    return not key.startswith(PREFIX) and bool(_OF_THE_SOURCE.fullmatch(plain))


def without_dangling(dataset: xr.Dataset) -> xr.Dataset:
    """A copy in which no attribute names a variable that was left behind."""
    dataset, present = dataset.copy(), {*map(str, dataset.variables)}
    for variable in dataset.variables.values():
        attrs = variable.attrs
        for key in attrs.keys() & {*_LISTS, *_REFERENCES, *_TERMS}:
            if kept := _still_there(key, str(attrs[key]), present):
                attrs[key] = kept
            else:
                del attrs[key]
        methods = re.sub(r"\(.*?\)", "", str(attrs.get("cell_methods", "")))
        if not {*re.findall(r"(\S+):", methods)} <= {"area", *present, *variable.dims}:
            attrs[f"{PREFIX}cell_methods"] = attrs.pop("cell_methods")
    return dataset


def _still_there(key: str, text: str, present: set[str]) -> str:
    if key in _LISTS:  # Our own variables may have spaces in their names.
        whole = re.sub("|".join(map(re.escape, sorted(present, key=len, reverse=True))), "", text)
        return " ".join(n for n in text.split() if n in present) if whole.strip() else text
    pattern = r"\S+:\s*(\S+)" if key in _TERMS else r"[^\s:]+"
    return text if {*re.findall(pattern, text)} <= present else ""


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
) -> CoordinateLayout | None:
    try:
        return find_layout(dataset, coords, crs)
    except DataError:
        return None


def as_output(dataset: xr.Dataset, command: str | None) -> xr.Dataset:
    """A copy of `dataset` that is ready to store. It stays lazy."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        _clean(variable, is_axis=variable.dims == (name,))
    attrs = {key: value for key, value in dataset.attrs.items() if not _is_blank(value)}
    dataset.attrs = _portable({"title": _title(dataset)} | attrs | _provenance(attrs, command))
    dataset = without_dangling(georeferenced(dataset))
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    for name, variable in dataset.variables.items():
        # CF has bounds take their units, and all else, from their axis.
        if (name in bounds or "bounds" in variable.attrs) and variable.dtype.kind in "MO":
            variable.encoding["units"] = "milliseconds since 1970-01-01"
        if name in bounds:
            variable.encoding["_FillValue"] = None
        else:
            variable.attrs = _implied(str(name), variable) | variable.attrs
    return dataset


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value


def _title(dataset: xr.Dataset) -> str:
    name = next((array.attrs.get("long_name", name) for name, array in dataset.items()), "nothing")
    return f"Estimates of {name}"


def _implied(name: str, variable: xr.Variable) -> dict[str, Any]:
    """What CF asks for, and follows from the rest."""
    attrs = variable.attrs
    implied: dict[str, Any] = {} if "standard_name" in attrs else {"long_name": name}
    if _TEMPERATURE.fullmatch(str(attrs.get("units")).lower()):
        is_difference = _DIFFERENCE.search(f"{attrs.get('standard_name')} {name}")
        kind = "difference" if is_difference else "on_scale" if not implied else "unknown"
        implied["units_metadata"] = f"temperature: {kind}"
    if variable.dtype.kind == "M" or attrs.get("calendar") in _REAL_CALENDARS:
        implied["units_metadata"] = "leap_seconds: none"  # numpy counts none.
    if attrs.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in attrs:
        pole = np.copysign(90.0, np.ravel(attrs["standard_parallel"]).astype(float)[0])
        implied["latitude_of_projection_origin"] = float(pole)  # pyproj leaves it out.
    return implied


def description(dataset: xr.Dataset) -> dict[str, Any]:
    """The metadata as JSON's types, for formats that have no attributes of their own."""
    place = georeference(dataset)
    return {
        "attributes": dataset.attrs,
        "crs_wkt": place.crs.to_wkt() if place and place.crs else None,
        "columns": {
            str(name): public_attrs(variable)
            for name, variable in dataset.variables.items()
            if name != grid_mapping_name(dataset)
        },
    }


def public_attrs(variable: xr.Variable) -> dict[str, Any]:
    """The attributes that mean something outside Zarr and NetCDF."""
    return {k: v for k, v in variable.attrs.items() if k not in ("_CRS", "grid_mapping")}


def _clean(variable: xr.Variable, *, is_axis: bool) -> None:
    """Forget how the input was stored: its packing would round or overflow a prediction."""
    encoding = variable.encoding
    attrs = {k: v for k, v in variable.attrs.items() if k not in (*_RANGES, "_CRS")}
    attrs |= {key: encoding[key] for key in ("grid_mapping", "bounds") if key in encoding}
    variable.encoding = {"calendar": encoding["calendar"]} if "calendar" in encoding else {}
    if variable.dtype.kind == "M" and variable.dims == (TIME,) and is_axis:
        attrs = {"standard_name": "time", "axis": "T"} | attrs
    if variable.dtype.kind == "f":
        attrs = {key: value for key, value in attrs.items() if key not in _FILL_VALUES}
    if is_axis:
        variable.encoding["_FillValue"] = None  # CF allows no missing value in an axis.
    variable.attrs = _portable(attrs)


def _provenance(attrs: Mapping[str, Any], command: str | None) -> dict[str, Any]:
    record = {
        "Conventions": "CF-1.11",
        "bigspatial_version": __version__,
        "bigspatial_output_format": FORMAT_VERSION,
    }
    step = command or f"Written by bigspatial {__version__}"
    record["history"] = f"{attrs['history']}\n{step}" if "history" in attrs else step
    return record if command is None else record | {"bigspatial_command": command}


def _portable(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key): _portable_value(value) for key, value in attrs.items() if value is not None}


def _portable_value(value: object) -> object:
    """Text, a number or a list of numbers: what every format can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    items = value if isinstance(value, list | tuple) else [value]
    if items and all(isinstance(x, int | float) and not isinstance(x, bool) for x in items):
        return value
    if isinstance(value, str):
        return without_credentials(value)
    return without_credentials(json.dumps(value, default=str))
