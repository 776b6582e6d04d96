"""Turns what a user asks about into targets, in a fit's own space and time."""

from collections.abc import Sequence
from typing import Any, Protocol

import xarray as xr

from bigspatial.data.schedules import EVERY_OR_TIMES, Every
from bigspatial.data.stacks import Stack, Timing
from bigspatial.data.targets import Lattice, Polygons, Scattered, as_timed_targets, open_targets
from bigspatial.errors import DataError
from bigspatial.gaussian.trend import Trend
from bigspatial.models.observed import Labels
from bigspatial.models.steps.at_targets import with_rasters
from bigspatial.models.steps.finishing import Finish
from bigspatial.models.steps.record import Steps
from bigspatial.models.steps.target_codes import without_codes

Targets = Lattice | Scattered | Polygons


class Model(Protocol):
    @property
    def transform(self) -> str | None: ...


class Targeting:
    """The part of a `Fit` that finds its targets, which is the same for every model."""

    _model: Model
    _labels: Labels
    _steps = Steps()

    @property
    def _trend(self) -> Trend:
        raise NotImplementedError

    def _schedule(self, every: Every) -> xr.Variable:
        """The times of maps that span the observations."""
        raise NotImplementedError

    def _times(self, every: Any, times: Any) -> Any:
        """The instants that one of the two asks for, if either does."""
        if every is None:
            return times
        if times is not None:
            raise DataError(EVERY_OR_TIMES)
        self._check_timed("every")
        return self._schedule(Every.parse(every))

    def _check_timed(self, argument: str) -> None:
        if self._labels.clock is None:
            raise DataError(
                f"{argument}= needs a fit in time, but this one is of place alone. Fit a model "
                "whose kernel is a bs.SpaceTime."
            )

    def _timing(self, times: Any) -> Timing | None:
        labels = self._labels
        if times is not None:
            self._check_timed("times")
        days = None if times is None or labels.clock is None else labels.clock.instants(times)
        return Timing(labels.width, labels.clock, days) if labels.width > 3 else None

    def _targets(self, where: Any, coords: Sequence[str] | None = None, crs: Any = None) -> Targets:
        targets = self._timed_targets(where, coords, crs, None)
        if isinstance(targets, Stack):
            raise DataError("This takes targets at one time. Select one first.")
        return targets

    def _opened(self, where: Any) -> Any:
        by_time = self._steps.clock if self._steps.middle_day is not None else None
        return open_targets(where, self._labels.clock or by_time)

    def _timed_targets(
        self,
        where: Any,
        coords: Sequence[str] | None,
        crs: Any,
        times: Any,
        may_be_lazy: bool = False,
    ) -> Targets | Stack:
        labels, steps, where = self._labels, self._steps, self._opened(where)
        targets = as_timed_targets(
            where,
            labels.space,
            [name for name in labels.covariates if name not in steps.covariates],
            self._timing(times),
            coords=coords or labels.coords,
            crs=crs,
            value=labels.value,
            namesakes=labels.namesakes,
            may_be_lazy=may_be_lazy,
        )
        targets = with_rasters(targets, where, labels, steps, self._model.transform == "log")
        if {*labels.covariates} <= {*steps.covariates}:
            return targets
        return without_codes(targets, labels.covariates, self._trend)

    def _finish(self, targets: Any, limits: Any = None, mask: Any = None) -> Finish:
        has_background = self._labels.value in self._steps.backgrounds
        return Finish.of(targets, self._labels, has_background, limits, mask)
