"""Where and when a granule says that it lies, and the time at which each pixel was seen."""

import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bigspatial.space.crs import DEGREES, role_of
from bigspatial.space.packing import packing_of
from bigspatial.space.points import TIME
from bigspatial.space.regions import Bounds, Region
from bigspatial.space.times import COUNTS_LEAP_SECONDS, OFFSETS, WHERE_MISSING, Period, decoder_of

if TYPE_CHECKING:
    import h5py

Span = tuple[np.datetime64, np.datetime64]
# Coordinates, or parts of them, with their names.
Samples = Sequence[tuple[str, xr.Variable]]

_BOXES = (
    ("geospatial_lon_min", "geospatial_lat_min", "geospatial_lon_max", "geospatial_lat_max"),
    (
        "westernmost_longitude",
        "southernmost_latitude",
        "easternmost_longitude",
        "northernmost_latitude",
    ),
    tuple(f"{side.upper()}BOUNDINGCOORDINATE" for side in ("West", "South", "East", "North")),
    tuple(f"{side}BoundingCoordinate" for side in ("West", "South", "East", "North")),
)
# The parts of the start, and of the end.
_SPANS = (
    (("time_coverage_start",), ("time_coverage_end",)),
    (("start_time",), ("stop_time",)),
    (("rangeBeginningDateTime",), ("rangeEndingDateTime",)),
    (("RANGEBEGINNINGDATE", "RANGEBEGINNINGTIME"), ("RANGEENDINGDATE", "RANGEENDINGTIME")),
    (("RangeBeginningDate", "RangeBeginningTime"), ("RangeEndingDate", "RangeEndingTime")),
)
_DECODING = ("_FillValue", "scale_factor", "add_offset", "units", "calendar")
_MOST_READ_WHOLE = 2**16  # Cells.
_WITNESSES = 4
_SLACK_DEGREES = 0.05
# Nearer a pole than this, a granule's longitudes are seldom stated rightly.
_POLAR = 80
_SLACK_TIME = np.timedelta64(1, "m")
_IN_NAMES = (
    (r"(?<!\d)((?:19|20)\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)(?:\d{4}|\d{6})?(?!\d)", "%Y%m%d"),
    (r"(?:(?<=A)|(?<=doy)|(?<=_))((?:19|20)\d\d)_?([0-3]\d\d)(?!\d)", "%Y%j"),
)

_STORAGE = ("_FillValue", "scale_factor", "add_offset", "valid_min", "valid_max", "valid_range")


def claims_to_miss(attrs: Mapping[str, Any], region: Region | None, period: Period | None) -> bool:
    return bool(_box_outside(attrs, region) or _span_outside(attrs, period))


def _box_outside(attrs: Mapping[str, Any], region: Region | None) -> Bounds | None:
    box = None if region is None else _box(attrs)
    return box if region and box and not region.may_meet(box) else None


def _span_outside(attrs: Mapping[str, Any], period: Period | None) -> Span | None:
    if period is None or not (span := time_span(attrs)):
        return None
    span = span[0] - _SLACK_TIME, span[1] + _SLACK_TIME
    return None if period.meets(*span) else span


class CoverageFilter:
    """Tells which HDF5 files lie outside, by their attributes if their coordinates bear those out.

    It is several times as quick as opening a file with NetCDF, which visits every variable.
    """

    def __init__(self, region: Region | None, period: Period | None) -> None:
        self.region, self.period = region, period
        self._verdicts: dict[object, list[bool]] = {}

    def lies_outside(self, path: str) -> bool:
        import h5py

        try:
            access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
            access.set_file_locking(False, True)
            file = h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, access)
            try:
                attrs: Any = _Attributes(file)
                span = _span_outside(attrs, self.period)
                if span and self._bears_out(file, _is_time, partial(_times_lie_in, span)):
                    return True
                box = _box_outside(attrs, self.region)
                return bool(box and self._bears_out(file, _is_place, partial(_places_lie_in, box)))
            finally:
                file.close()
        except (OSError, RuntimeError, KeyError, ValueError, TypeError):
            return False  # Opening it in earnest will say what is wrong.

    def _bears_out(
        self,
        file: "h5py.h5f.FileID",
        is_wanted: Callable[[str], bool],
        agree: Callable[[Samples], bool],
    ) -> bool:
        """Large swaths are slow to unpack. Joining or cutting changes a swath's shape, so a few
        that are all sound vouch for the others of their shape."""
        from h5py import h5d

        paths: list[bytes] = []
        file.links.visit(paths.append)
        names = {path: path.rpartition(b"/")[2].decode() for path in paths}
        arrays = {path: h5d.open(file, path) for path in paths if is_wanted(names[path])}
        shapes = tuple((path, array.shape) for path, array in arrays.items())
        verdicts = self._verdicts.setdefault(shapes, [])
        large = {math.prod(shape) > _MOST_READ_WHOLE for _, shape in shapes}
        if any(large) and len(verdicts) >= _WITNESSES and all(verdicts):
            arrays = {
                p: one for p, one in arrays.items() if math.prod(one.shape) <= _MOST_READ_WHOLE
            }
            if not arrays:
                return True
        verdicts.append(agree([(names[path], _sample(array)) for path, array in arrays.items()]))
        return verdicts[-1]


def _is_place(name: str) -> bool:
    return role_of(name, {}) in DEGREES


def _is_time(name: str) -> bool:
    return "time" in name.lower()


def _places_lie_in(box: Bounds, samples: Samples) -> bool:
    west, south, east, north = box
    for name, stored in samples:
        degrees = packing_of(name, stored).valid_values(stored.to_numpy())
        degrees = degrees[np.isfinite(degrees)]
        if role_of(name, {}) == "lon":
            is_within = (degrees - west) % 360 <= east - west
        else:
            is_within = (degrees >= south) & (degrees <= north)
        if not (degrees.size and is_within.all()):
            return False
    return {role_of(name, {}) for name, _ in samples} == {*DEGREES}


def _times_lie_in(span: Span, samples: Samples) -> bool:
    """False too if the file has times of a kind that only the full reader understands."""
    offsets = [packing_of(n, v).valid_values(v.to_numpy()) for n, v in samples if n == OFFSETS]
    seconds = np.concatenate([[0], *offsets])
    early, late = (np.timedelta64(round(end(seconds)), "s") for end in (np.nanmin, np.nanmax))
    references = [(name, stored) for name, stored in samples if name != OFFSETS]
    for name, stored in references:
        if (decoder := decoder_of(name, stored)).epoch is None:
            return False
        times = decoder(stored.to_numpy())
        if not ((times + early >= span[0]) & (times + late <= span[1])).all():
            return False
    return bool(references)


def _sample(stored: "h5py.h5d.DatasetID") -> xr.Variable:
    """A coordinate as it is stored, flattened. Of a large swath, three lines that span it."""
    import h5py

    shape = stored.shape
    if math.prod(shape) <= _MOST_READ_WHOLE:
        stored.read(h5py.h5s.ALL, h5py.h5s.ALL, cells := np.empty(shape, stored.dtype))
    elif len(shape) > 1 and math.prod(shape[:-2]) == 1:
        lines = sorted({0, shape[-2] // 2, shape[-2] - 1})
        cells = h5py.Dataset(stored)[..., lines, :]
    else:
        raise ValueError("It is too large for a glance.")
    attrs = _Attributes(stored)
    known = {name: attrs.whole(name) for name in _DECODING if name in attrs}
    return xr.Variable("cell", cells.ravel(), known, fastpath=True)


class _Attributes:
    def __init__(self, holder: "h5py.h5f.FileID | h5py.h5d.DatasetID") -> None:
        self._holder = holder

    def __contains__(self, name: str) -> bool:
        from h5py import h5a

        return bool(h5a.exists(self._holder, name.encode()))

    def __getitem__(self, name: str) -> np.generic:
        if name not in self:
            raise KeyError(name)
        return np.ravel(self.whole(name))[0]

    def whole(self, name: str) -> str | np.ndarray:
        from h5py import h5a, h5t

        stored = h5a.open(self._holder, name.encode())
        if stored.get_type().get_class() == h5t.FLOAT:  # Most of the cost is in translating types.
            stored.read(value := np.empty(stored.shape), h5t.NATIVE_DOUBLE)
            return value
        value = np.empty(stored.shape, stored.dtype)
        stored.read(value)
        first = value.flat[0]
        return first.decode() if isinstance(first, bytes) else value


def _box(attrs: Mapping[str, Any]) -> Bounds | None:
    for keys in _BOXES:
        with suppress(KeyError, ValueError, TypeError, IndexError):
            west, south, east, north = (float(attrs[key]) for key in keys)
            if not (-90 <= south < north <= 90 and max(abs(west), abs(east)) <= 360):
                continue
            if max(-south, north) > _POLAR or west == east:
                west, east = -180, 180
            east += 360 if east < west else 0
            slack = _SLACK_DEGREES
            return west - slack, south - slack, east + slack, north + slack
    return None


def time_span(attrs: Mapping[str, Any]) -> Span | None:
    for keys in _SPANS:
        with suppress(KeyError, ValueError, TypeError, IndexError):
            first, last = ("T".join(str(attrs[key]).strip() for key in end) for end in keys)
            start, end = _instant(first), _instant(last)
            if len(last) <= 10:  # A bare date stands for all of that day.
                end += np.timedelta64(1, "D")
            if start <= end:
                return start, end
    return None


def _instant(text: str) -> np.datetime64:
    when = datetime.fromisoformat(text)
    return np.datetime64(when.astimezone(UTC).replace(tzinfo=None) if when.tzinfo else when, "us")


def middle_time(attrs: Mapping[str, Any]) -> np.datetime64 | None:
    if (span := time_span(attrs)) is None:
        return None
    middle = span[0] + (span[1] - span[0]) // 2 + np.timedelta64(500, "ms")
    return middle.astype("M8[s]").astype("M8[us]")


def date_in_name(name: str) -> np.datetime64 | None:
    for pattern, form in _IN_NAMES:
        if match := re.search(pattern, name):
            with suppress(ValueError):
                return np.datetime64(datetime.strptime("".join(match.groups()), form), "us")
    return None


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
        dataset = dataset.rename_dims(days)
        times.dims = tuple(days.get(str(d), d) for d in times.dims)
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
