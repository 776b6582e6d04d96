"""The data as every solver takes them: prepared points, and what they mean."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.arrays import GROUP_AXIS, TIME_AXIS, FloatArray
from bigspatial.covariance.kernels import duration_in_days
from bigspatial.engine.rows import Stamps
from bigspatial.errors import DataError
from bigspatial.io.read.observations import read_variables
from bigspatial.space.points import TIME, alias_of, is_checked, key_of
from bigspatial.space.times import SAME_INSTANT, Clock
from bigspatial.space.units import parse_length
from bigspatial.workers import computed

MOST_SENSORS = 32
_AVERAGED_DAYS = 1 / 24


@dataclass(frozen=True)
class Roles:
    """Those of `fit`'s arguments that say so."""

    timed: bool = False
    time: str | None = None
    sensor: str | None = None
    shared_error: str | None = None
    average: Any = None

    def __post_init__(self) -> None:
        for name in ("sensor", "shared_error"):
            if not isinstance(getattr(self, name), str | None):
                raise DataError(f"{name} takes the name of a variable in the data.")
        if self.average is not None:
            parse_length(self.cells[0])

    @property
    def groupings(self) -> list[str]:
        return [name for name in (self.shared_error, self.sensor) if name is not None]

    @property
    def cells(self) -> tuple[Any, float]:
        """The size of the cells to average in, and their length in days."""
        if not isinstance(self.average, tuple | list):
            return self.average, _AVERAGED_DAYS
        if len(self.average) != 2 or duration_in_days(self.average[1], "average") <= 0:
            raise DataError('average takes a length, or one and a duration, as in ("5km", "3h").')
        return self.average[0], duration_in_days(self.average[1], "average")


def read_for(design: Roles, data: Any, names: list[str], reading: dict[str, Any]) -> xr.Dataset:
    """The points that have all that the design needs."""
    labels = [*design.groupings, *map(alias_of, design.groupings)]  # As a second read names them.
    names = [*names, *design.groupings]
    points = read_variables(data, names, labels=labels, **reading)
    if not design.timed or TIME not in points.coords or is_checked(points, [TIME]):
        return points
    return read_variables(points, names, time=TIME, labels=labels)


def position_width(spherical: bool, timed: bool, grouped: bool) -> int:
    return GROUP_AXIS + 1 if grouped else TIME_AXIS + 1 if timed else 2 + spherical


def clock_of(points: xr.Dataset, design: Roles) -> Clock | None:
    if not design.timed:
        return None
    if TIME not in points.coords:
        raise DataError(
            "A model in time needs the observations' times, but none were found. Name the "
            "variable that holds them with time=."
        )
    return Clock.of(points[TIME], design.time)


def first_and_last(points: xr.Dataset) -> tuple[float, float] | None:
    """The days that the points span, if any has a time."""
    if TIME not in points.coords:
        return None
    days = Clock.of(points[TIME]).count(points[TIME].data)
    ends = (da.where(da.isnan(days), end, days) for end in (np.inf, -np.inf))
    first, last = computed(next(ends).min(), next(ends).max())
    return (float(first), float(last)) if first <= last else None


def has_several_times(points: xr.Dataset) -> bool:
    span = first_and_last(points)
    return span is not None and span[1] - span[0] > SAME_INSTANT


def pooled_period(points: xr.Dataset) -> tuple[tuple[str, ...], list[str]]:
    """For a fit of place alone: its data's first and last times, and a note if those differ."""
    if (span := first_and_last(points)) is None:
        return (), []
    first, last = map(Clock.of(points[TIME]).describe, span)
    note = f"The observations, from {first} to {last}, are pooled: their times are not used."
    return (first, last), [note] * (first != last)


def check_time_is_used(model: str, points: xr.Dataset, reading: dict[str, Any]) -> None:
    """For a model of place alone. A named time may still choose a period, or a raster's layers."""
    time, steps = reading.get("time"), reading.get("steps")
    if not isinstance(time, str) or reading.get("period") is not None:
        return
    if not (steps and steps.uses_times) and has_several_times(points):
        raise DataError(
            f"time={time!r} has several times, but this {model} maps one time. To "
            "use them, fit an NNGP, a BORAGP or a VisGP whose kernel is None or a bs.SpaceTime. "
            "To pool them, leave time= out, or say which to pool with period=."
        )


def seasons(clock: Clock | None, duration: float) -> tuple[float, ...]:
    """The year, and once the data span most of one, the half year too."""
    if clock is None:
        return ()
    return (clock.year, clock.year / 2) if duration > 0.9 * clock.year else (clock.year,)


def plan_stamps(
    points: xr.Dataset, design: Roles, clock: Clock | None, spherical: bool, seasonal: bool
) -> tuple[Stamps, tuple[str, ...]]:
    """And the sensors' names, if there are several."""
    periods: tuple[float, ...] = ()
    codes: FloatArray = np.empty(0)
    sensors: list[str] = []
    if clock is not None and seasonal:
        days = clock.count(points[TIME].data)
        first, last = computed(days.min(), days.max())
        periods = seasons(clock, last - first)
    if design.sensor is not None:
        codes, sensors = sensors_of(points[key_of(points, design.sensor)], design.sensor)
    texts = design.shared_error and _texts(points[key_of(points, design.shared_error)])
    digests = [hashlib.sha256(text.encode()).digest()[:6] for text in texts or ()]
    names = np.array([int.from_bytes(digest) for digest in digests], float) if texts else None
    width = position_width(spherical, clock is not None, design.shared_error is not None)
    return Stamps(width, clock is not None, periods, codes, names), tuple(sensors)


def _texts(variable: xr.DataArray) -> list[str]:
    return json.loads(variable.attrs.get("labels", "[]"))


def sensors_of(variable: xr.DataArray, name: str) -> tuple[FloatArray, list[str]]:
    """Their codes and names, in the order of the names."""
    codes, texts = computed(da.unique(variable.data))[0], _texts(variable)
    if len(codes) > MOST_SENSORS:
        raise DataError(
            f"sensor={name!r} has {len(codes):,} values, but a fit takes at most {MOST_SENSORS} "
            "sensors. For many groups that each have an offset, use shared_error=."
        )
    if not texts:
        return codes, [f"{code:.15g}" for code in codes]
    names = sorted(texts[int(code)] for code in codes)
    return np.array([texts.index(text) for text in names], dtype=float), names
