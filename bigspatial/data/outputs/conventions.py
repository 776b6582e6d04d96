"""The metadata that every output carries: CF's, and a record of what made it."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bigspatial import __version__
from bigspatial.data.credentials import without_credentials
from bigspatial.data.crs import grid_mapping_name
from bigspatial.data.outputs.georeferencing import georeference, georeferenced
from bigspatial.data.outputs.inheritance import without_dangling
from bigspatial.data.points import TIME

FORMAT_VERSION = 1

# These describe an input's stored numbers. On predictions, readers would mask good cells by them.
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
_FILL_VALUES = ("_FillValue", "missing_value")
_TEMPERATURE = re.compile(r"k|kelvins?|celsius|(°|deg(rees?)?)[ _]?(c|k|f|celsius|fahrenheit)")
_DIFFERENCE = re.compile(r"standard_error|anomaly|difference|_sd$")
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian", "julian")


def as_output(dataset: xr.Dataset, command: str | None) -> xr.Dataset:
    """A copy of `dataset` that is ready to store. It stays lazy."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        _clean(variable, is_axis=variable.dims == (name,))
    attrs = {key: value for key, value in dataset.attrs.items() if not _is_blank(value)}
    dataset.attrs = _portable({"title": _title(dataset)} | attrs | _provenance(attrs, command))
    dataset = without_dangling(georeferenced(dataset))
    for name, variable in dataset.variables.items():
        variable.attrs = _implied(str(name), variable) | variable.attrs
    return dataset


def _is_blank(value: Any) -> bool:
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


def _portable_value(value: Any) -> Any:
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
