"""Whether a job is in time, and when its maps are.

What `bs.fill` returns depends on the input:

- A cube comes back as the same cube. Its empty layers are filled too.
- `every` gives a map for each period that the data span, and `times` a map at each instant.
- Targets in `at` that have times are each predicted at their own, if the data are dated.
  ``time=False`` ignores the times.
- A `time` that you name, and that has several values, gives daily maps, unless there is a `period`.
- Other points, swaths or files give one map of all their times. They give daily maps if the model
  is in time, or if there is a `window`.

A map is the field at one instant, unless you ask for `period_mean`. If all the observations are
whole periods apart, as daily values are, the maps are at their times. Otherwise each map is at the
middle of its period. Periods are calendar months, or are counted from 1970, so daily maps of swaths
are at noon UTC. Means over several days are counted from the start of `period`, or else from the
data's first day; but with ``--append`` from 1970, so that every run has the same periods.

For maps in time, a `model` whose kernel is purely spatial gets it wrapped in a `bs.SpaceTime`, and
an FGP or a Graphical GP is refused. With `period`, the fit also takes the data of 5 days on either
side; or of one `every`, or of the `window`. To map daily files of one grid on that grid, pass one
of them as `grid`, or open them as a cube with ``xarray.open_mfdataset``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import SpaceTime
from bigspatial.errors import DataError
from bigspatial.fit.period_means import PeriodMeans
from bigspatial.fit.prediction import FittedVariable
from bigspatial.fit.variables import OpenData, needs_time
from bigspatial.io.read.sources import open_parts
from bigspatial.io.read.targets import is_cube
from bigspatial.jobs.request import FillRequest
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import changes_in_time, has_kernel_in_time, with_settings
from bigspatial.solvers.features import Feature, require
from bigspatial.solvers.interface import Field
from bigspatial.space.periods import Periods, with_time_bounds
from bigspatial.space.points import TIME
from bigspatial.space.stacks import own_time
from bigspatial.space.times import (
    EVERY_OR_TIMES,
    SAME_INSTANT,
    STANDARD,
    Clock,
    Frequency,
    Period,
    as_period,
    as_window,
)
from bigspatial.workers import computed

_MARGIN_DAYS = 5.0


@dataclass(frozen=True, eq=False)
class When:
    every: Frequency | None = None  # None for one map of all the data.
    times: Any = None
    layers: xr.DataArray | None = None  # A cube's own times.
    keeps_layers: bool = False
    period: Period | None = None
    lags: tuple[float, float] = (-math.inf, math.inf)

    @staticmethod
    def asked(request: FillRequest, model: Model, opened: OpenData, start: Field | None) -> "When":
        every, times, window = request.every, request.times, request.window
        data, reading = opened.data, opened.reading
        if every is not None and times is not None:
            raise DataError(EVERY_OR_TIMES)
        layers = None
        if is_cube(data, reading.get("coords"), reading.get("crs"), reading.get("time")):
            dataset = open_parts(data)[0].dataset
            layers = dataset[own_time(dataset, reading.get("time"))]
        if not (
            any(given is not None for given in (layers, every, times, window))
            or changes_in_time(model.domain)
            or needs_time(model, start)
        ):
            return When()
        frequency = Frequency.parse("1D" if every is None else every)
        return When(
            frequency.for_means() if request.period_mean else frequency,
            times,
            layers,
            layers is not None and every is None and times is None,
            None if reading.get("period") is None else as_period(reading["period"]),
            When.lags if window is None else as_window(window),
        )

    @staticmethod
    def daily(reading: dict[str, Any]) -> "When":
        period = None if reading.get("period") is None else as_period(reading["period"])
        return When(Frequency.parse("1D"), period=period)

    def model_for(self, model: Model, variables: int) -> Model:
        if self.every is None:
            return model
        require(model, variables, Feature.TIME)
        if has_kernel_in_time(model) or model.dynamic:
            return model
        return with_settings(model, kernel=SpaceTime(model.kernel))

    def margin(self) -> dict[str, Any]:
        """The period to read, with the days that its maps may borrow from."""
        if self.every is None or self.period is None:
            return {}
        usual = max(_MARGIN_DAYS, self.every.days, 31.0 * self.every.months)
        before, after = (
            usual if math.isinf(lag) else max(round(lag, 6), 0.0)
            for lag in (-self.lags[0], self.lags[1])
        )
        return {"period": self.period.widened(before, after)}

    def time_first(self, data: Any) -> Any:
        return data if self.layers is None else data.transpose(*self.layers.dims, ...)

    def times_for(
        self, schedule: Callable[[Frequency], xr.Variable], own_grid: bool = False
    ) -> Any:
        """As `predict` takes them. `schedule` gives times that span the observations."""
        if self.every is None or self.times is not None or (self.keeps_layers and own_grid):
            return self.times
        times = self.layers if self.keeps_layers else schedule(self.every)
        assert times is not None
        if self.every.origin is None and self.period is not None:
            origin = self.period.first_day(Clock.for_times(times))
            times = schedule(replace(self.every, origin=origin))
        return times[self._in_period(times)]

    def period_means(self, variable: FittedVariable, points: xr.Dataset) -> PeriodMeans:
        """The variable, made to predict the means over the periods of the maps' times."""
        clock, field = variable.labels.clock, variable.field
        assert self.every is not None
        assert clock is not None
        days = clock.instants(self.times_for(variable.schedule))
        if self.layers is None:
            layers = _regular_times(clock.count(points[TIME].data), field)
        else:
            layers = np.unique(clock.days(self.layers, "time"))
        periods = Periods.of(days, self.every.bounds(clock, days), layers)
        return PeriodMeans(field, variable.steps, variable.index, periods)

    def with_bounds(self, maps: xr.Dataset, clock: Clock | None) -> xr.Dataset:
        assert self.every is not None
        assert clock is not None
        time = TIME if TIME in maps.dims else str(own_time(maps))
        bounds = self.every.bounds(clock, clock.days(maps[time], time))
        return with_time_bounds(maps, time, bounds, clock)

    def like_source(self, filled: xr.Dataset, data: Any, value: str) -> xr.Dataset:
        """A cube that was filled in its own cells, in its own order, and within the period."""
        if self.layers is None:
            return filled
        if self.keeps_layers and self.period is not None:
            filled = filled.isel({self.layers.dims[0]: self._in_period(self.layers)})
        original = data[value] if isinstance(data, xr.Dataset) else data
        return filled.transpose(*original.dims, ..., missing_dims="ignore")

    def _in_period(self, times: Any) -> Any:
        if self.period is None:
            return slice(None)
        clock = Clock.for_times(times)
        days = clock.days(times, "time")
        as_read = clock.coordinate(days, "time").data if clock.calendar == STANDARD else days
        inside = np.flatnonzero(self.period.contains(as_read, clock.calendar))
        if not len(inside):
            raise DataError("None of the maps' times is within period=. Widen it, or give times=.")
        return inside


def _regular_times(days: Any, field: Field) -> FloatArray | None:
    """Those of layers, if all the observations are whole steps apart, as daily values are."""
    first, last = field.time_span()
    # A few granules in a row are evenly spaced too, but they are no series.
    for step in (field.step, 1.0, 1 / 24) if last - first > 0.5 else (1.0,):
        steps = (days - first) / step
        if step and computed(abs(steps - np.rint(steps)).max())[0] * step <= SAME_INSTANT:
            return first + step * computed(np.unique(np.rint(steps)))[0]
    return None
