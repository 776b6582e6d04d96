"""Gives each pixel of a swath the time at which it was seen, from however its product says so."""

import re

import numpy as np
import xarray as xr

from bigspatial.data.granules.coverage import middle_time
from bigspatial.data.packing import packing_of
from bigspatial.data.points import TIME
from bigspatial.data.stored_times import COUNTS_LEAP_SECONDS, OFFSETS, WHERE_MISSING, decoder_of

_STORAGE = ("_FillValue", "scale_factor", "add_offset", "valid_min", "valid_max", "valid_range")


def with_scan_times(dataset: xr.Dataset, value: str) -> xr.Dataset:
    """With the times as the coordinate `time`, still in their stored form."""
    for recipe in (_from_offsets, _from_delta_time, _from_lines, _from_seconds):
        if (times := recipe(dataset, value)) is not None:
            break
    else:
        return dataset
    if not {*times.dims} <= {*dataset.variables[value].dims}:
        return dataset
    times.attrs["standard_name"] = "time"
    if (middle := middle_time(dataset.attrs)) is not None:
        times.attrs.setdefault(WHERE_MISSING, str(middle))
    dataset = dataset.drop_vars(TIME, errors="ignore")
    if dataset.sizes.get(TIME, 1) > 1:  # Several orbits, joined.
        days = {TIME: "orbit_time"}
        dataset, times.dims = (
            dataset.rename_dims(days),
            tuple(days.get(str(d), d) for d in times.dims),
        )
    elif TIME in dataset.dims:
        dataset, times = dataset.isel({TIME: 0}), times.isel({TIME: 0}, missing_dims="ignore")
    return dataset.assign_coords({TIME: times})


def _from_offsets(dataset: xr.Dataset, value: str) -> xr.Variable | None:
    """GHRSST has one reference time, and seconds from it."""
    variables = dataset.variables
    if OFFSETS not in variables or TIME not in variables or variables[TIME].size != 1:
        return None
    reference = decoder_of(TIME, variables[TIME])(variables[TIME].to_numpy().ravel())[0]
    if reference.dtype.kind != "M" or np.isnat(reference):
        return None
    offsets = variables[OFFSETS]
    if offsets.dtype.kind == "m":
        offsets = offsets / np.timedelta64(1, "s")
    times = _seconds_since(offsets, reference)
    times.attrs[WHERE_MISSING] = str(reference)
    return times


def _from_delta_time(dataset: xr.Dataset, value: str) -> xr.Variable | None:
    """TROPOMI's `time` is the day's start. Its lines count milliseconds from that."""
    variables = dataset.variables
    if "delta_time" not in variables:
        return None
    delta = variables["delta_time"].to_base_variable().copy(deep=False)
    units = str(delta.attrs.get("units"))
    if delta.dtype.kind == "M" or " since " in units:
        return delta
    if TIME not in variables or (delta.dtype.kind != "m" and not units.startswith("millisecond")):
        return None
    day = variables[TIME]
    starts = decoder_of(TIME, day)(day.to_numpy().ravel()).reshape(day.shape)
    if starts.dtype.kind != "M":
        return None
    if delta.dtype.kind == "m":
        seconds = delta.to_numpy() / np.timedelta64(1, "s")
    else:
        seconds = packing_of("", delta).valid_values(delta.to_numpy()) / 1000
    since = xr.Variable(day.dims, (starts - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    return _seconds_since(xr.Variable(delta.dims, seconds) + since, "1970-01-01")


def _from_lines(dataset: xr.Dataset, value: str) -> xr.Variable | None:
    """NASA's ocean products have the year, the day and the millisecond of each line."""
    names = ("year", "day", "msec")
    lines = [dataset.variables[name] for name in names if name in dataset.variables]
    if len(lines) < 3 or any(line.ndim != 1 or line.dims != lines[0].dims for line in lines):
        return None
    year, day, msec = (packing_of("", line).valid_values(line.to_numpy()) for line in lines)
    new_year = (np.nan_to_num(year, nan=1970) - 1970).astype("i8").astype("M8[Y]").astype("M8[s]")
    seconds = new_year.astype("i8") + 0 * year + (day - 1) * 86400 + msec / 1000
    return _seconds_since(xr.Variable(lines[0].dims, seconds), "1970-01-01")


def _from_seconds(dataset: xr.Dataset, value: str) -> xr.Variable | None:
    variables, attrs = dataset.variables, dataset.attrs
    if "Scan_Start_Time" in variables:  # MODIS's atmosphere products, in atomic time.
        times = _seconds_since(variables["Scan_Start_Time"], "1993-01-01")
        times.attrs[COUNTS_LEAP_SECONDS] = 1
        return times
    for name in variables:
        if re.fullmatch(r"tb_time_seconds(_pm)?", str(name)):  # SMAP's soil moisture.
            return _seconds_since(variables[name], "2000-01-01T12:00")
    if "row_time" in variables and {"REV_START_YEAR", "REV_START_DAY_OF_YEAR"} <= {*attrs}:
        year, day = (int(np.ravel(attrs[f"REV_START_{k}"])[0]) for k in ("YEAR", "DAY_OF_YEAR"))
        if " since " not in str(variables["row_time"].attrs.get("units")) and year > 0:
            start = np.datetime64(year - 1970, "Y") + np.timedelta64(day - 1, "D")
            times = _seconds_since(variables["row_time"], start)  # JPL's SMAP salinity.
            if times.shape == variables[value].shape[-1:]:  # The names of its axes say nothing.
                times.dims = variables[value].dims[-1:]
            times.attrs.pop("valid_max", None)  # An orbit runs on past midnight.
            return times
    if "row_time" in variables and " since " in str(variables["row_time"].attrs.get("units")):
        return variables["row_time"].copy(deep=False)
    return None


def _seconds_since(stored: xr.Variable, epoch: object) -> xr.Variable:
    times = stored.to_base_variable().copy(deep=False)
    if times.dtype.kind != "M":
        times.attrs = {key: stored.attrs[key] for key in _STORAGE if key in stored.attrs}
        times.attrs["units"] = f"seconds since {epoch}"
    return times
