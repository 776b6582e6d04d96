"""A job with its data read and its model chosen, and all refused that can be before the fit."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.errors import DataError, DataWarning
from bigspatial.fit.attributes import joined
from bigspatial.fit.fit import Fit
from bigspatial.fit.preparation import split_covariates
from bigspatial.fit.variables import listed_values
from bigspatial.fit.wild_values import has_void
from bigspatial.io.read.grids import names_a_lattice
from bigspatial.io.read.observations import read_variables
from bigspatial.io.read.sources import open_source
from bigspatial.io.read.targets import as_targets, is_lattice, narrowed
from bigspatial.jobs.maps import (
    clipped,
    fill_lattice,
    new_grid,
    water_of,
    with_margin,
    with_rejections,
)
from bigspatial.jobs.request import FillRequest
from bigspatial.jobs.schedule import When
from bigspatial.models.graphical import GraphicalGP
from bigspatial.solvers.arguments import variable_names
from bigspatial.solvers.graphical.field import GraphicalFit
from bigspatial.solvers.observations import Roles, clock_of, has_several_times, read_for
from bigspatial.solvers.response.field import ConditionalFit
from bigspatial.space.points import TIME, coords_of, key_of, space_of, without_rows
from bigspatial.space.stacks import own_time

# Arguments of `fit` that name a number which each observation needs.
_QUANTITIES = ("error", "trials", "exposure")


@dataclass(frozen=True, eq=False)
class FillPlan:
    request: FillRequest
    model: Any
    when: When
    data: Any  # Opened, if it is one file.
    value: str
    points: xr.Dataset
    reading: dict[str, Any]  # With the margins that the fit takes.
    fitting: dict[str, Any]
    own: xr.Dataset | None  # The source's lattice, if the map is on that.
    where: xr.Dataset | None  # Or else the new one, unless that is left to the fit.

    @staticmethod
    def of(request: FillRequest, model: Any) -> "FillPlan":
        data, reading, fitting = request.data, dict(request.reading), dict(request.fitting)
        if "footprint" in fitting:
            from bigspatial.solvers.fused.footprints import take_shapes

            data = take_shapes(data, fitting["footprint"], reading)[0]
        names, rasters = split_covariates(fitting.get("covariates"))
        data, value, names = variable_names(
            data, request.value, names, fitting.get("error"), **reading
        )
        covariates = [name for name in names if name not in rasters]
        when = When.asked(model, data, request.every, request.times, request.window, reading)
        if request.region is not None:
            reading["region"] = with_margin(request.region)
        groupings = [*map(fitting.get, ("sensor", "shared_error", "average"))]
        wanted = [value, *covariates, *(fitting[name] for name in _QUANTITIES if name in fitting)]
        source = when.time_first(data)
        if when.every is None and request.asks_for_time and not getattr(model, "dynamic", False):
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # Given below.
                points = read_for(Roles(False, None, *groupings), source, wanted, reading)
            when = When.daily(reading) if has_several_times(points) else when
        model, design = when.model_for(model), Roles(when.every is not None, None, *groupings)
        reading |= when.margin()
        points = read_for(design, source, wanted, reading)
        if "footprint" in fitting:  # Points have no room for shapes, so the model reads the source.
            fitting |= reading
        if (clock := clock_of(points, design)) is not None:
            fitting |= {"time": reading["time"]} if isinstance(reading.get("time"), str) else {}
            if request.times is not None:
                clock.instants(request.times)

        coords, crs = coords_of(points), reading.get("crs")
        reading["coords"] = coords  # Fewer variables might not tell two pairs apart.
        own = where = None
        if keeps_its_grid(request, source, coords, crs):
            own = narrowed(source, [value, *covariates])
            if when.layers is None:
                as_targets(own, space_of(points), covariates, coords=coords, crs=crs)
        elif request.at is None:
            check_new_grid_serves(covariates, coords)
            where = new_grid(request, model, points, value)
        return FillPlan(request, model, when, data, value, points, reading, fitting, own, where)

    def fit(self) -> Fit:
        data = self.request.data if "footprint" in self.fitting else self.points
        return self.model.fit(data, self.value, **self.fitting, _core=self.request.core)

    def map(self, fit: Fit) -> xr.Dataset:
        """It is lazy."""
        filled = self._map(fit)
        return self._by_window(fit, filled) if self._screens_each_window(fit, filled) else filled

    def _screens_each_window(self, fit: Fit, filled: xr.Dataset) -> bool:
        """A fixed model's map owes nothing to data outside its window, not even its outliers."""
        if self.request.window is None or "outliers" not in self.fitting:
            return False
        time = own_time(filled)
        return (
            time in filled.dims
            and isinstance(fit, ConditionalFit)
            and not fit._estimate.parameters.free
        )

    def _by_window(self, fit: Fit, filled: xr.Dataset) -> xr.Dataset:
        clock, time, maps = fit._labels.clock, str(own_time(filled)), []
        assert clock is not None
        days, (before, after) = clock.count(self.points[TIME].data), self.when.lags
        fitting = {name: given for name, given in self.fitting.items() if name != "checkpoint"}
        where = self.where
        if self.own is None and where is None and self.request.at is None:
            where = fit.grid()
        for index, day in enumerate(clock.days(filled[time], time)):
            one, outside = (
                filled.isel({time: [index]}),
                (days < day + before) | (days > day + after),
            )
            if 0 < int(outside.sum()) < outside.size:
                when = replace(self.when, times=one[time], keeps_layers=False)
                plan = replace(self, when=when, fitting=fitting, where=where)
                # The whole fit has given the warnings, and left empty what cannot be fitted.
                with (
                    warnings.catch_warnings(action="ignore", category=DataWarning),
                    suppress(DataError),
                ):
                    within = replace(plan, points=without_rows(self.points, outside, ""))
                    if within._may_reject_otherwise(fit):
                        made = plan._map(within.fit())
                        layers = {name: made[name].transpose(*a.dims) for name, a in one.items()}
                        one = one.copy(data={name: a.data for name, a in layers.items()})
            maps.append(one)
        return xr.concat(maps, time, data_vars="minimal", coords="minimal", compat="override")

    def _may_reject_otherwise(self, whole: Fit) -> bool:
        """Than the fit to all the data did. Wild values are rare, and quick to rule out."""
        if self.request.flags_outliers or whole._steps.rejected:
            return True
        return has_void(self.points, self.value)

    def _map(self, fit: Fit) -> xr.Dataset:
        request, when = self.request, self.when
        if self.own is None:
            timing = {} if when.every is None else {"times": when.times_for(fit)}
            if request.at is not None:
                timing = {} if _has_own_times(request) else timing
                return fit.predict(
                    request.at, window=request.window, **request.predicting, **timing
                )
            where = fit.grid() if self.where is None else self.where
            filled = fit.predict(where, window=request.window, **request.predicting, **timing)
            filled = with_rejections(filled, fit) if request.flags_outliers else filled
            return clipped(filled, request.region, None, None, crop=names_a_lattice(request.grid))
        coords, crs = self.reading["coords"], self.reading.get("crs")
        targets = fit._timed_targets(self.own, coords, crs, when.times_for(fit, own_grid=True))
        source = when.time_first(self.data)
        filled = fill_lattice(fit, targets, source, self._measured(source), request)
        filled = when.like_source(filled, self.data, self.value)
        return clipped(filled, request.region, coords, crs, crop=True)

    def _measured(self, source: Any) -> xr.DataArray:
        """A cell that lacks a covariate, an error or a group was observed all the same."""
        if len(self.points.data_vars) == 1 and not self.fitting.get("covariates"):
            return self.points[key_of(self.points, self.value)].rename(self.value)
        return measurements(source, self.value, self.reading)


def _has_own_times(request: FillRequest) -> bool:
    """Targets that have times are predicted at those, unless others were asked for."""
    return request.every is None and request.times is None and request.has_dated_targets


def measurements(source: Any, value: str, reading: dict[str, Any]) -> xr.DataArray:
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit gave them.
        points = read_variables(source, [value], **reading)
    return points[key_of(points, value)].rename(value)


def keeps_its_grid(request: FillRequest, source: Any, coords: Sequence[str], crs: Any) -> bool:
    is_new = any(one is not None for one in (request.resolution, request.grid, request.at))
    return not is_new and is_lattice(source, coords=coords, crs=crs)


def check_new_grid_serves(covariates: Sequence[str], coords: Sequence[str]) -> None:
    if lacking := [name for name in covariates if name not in coords]:
        raise DataError(
            f"A new grid has no values of the covariate {lacking[0]!r}. Give it as a raster, "
            "or fit the model first, then predict at targets that have it."
        )


@dataclass(frozen=True, eq=False)
class JointPlan:
    """As a `Plan`, but each variable has its own sites, which the model reads."""

    request: FillRequest
    model: GraphicalGP
    data: Any
    names: list[str]
    reading: dict[str, Any]

    @staticmethod
    def of(request: FillRequest, model: GraphicalGP) -> "JointPlan":
        names, reading = listed_values(request.value), dict(request.reading)
        data = open_source(request.data, names, **reading)
        timing = request.every, request.times, request.window
        When.asked(model, data, *timing, reading).model_for(model)  # Refuses anything in time.
        if request.asks_for_time:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit will.
                points = read_variables(data, names[:1], **reading)
            if has_several_times(points):
                When.daily(reading).model_for(model)
        if request.region is not None:
            reading["region"] = with_margin(request.region)
        return JointPlan(request, model, data, names, reading)

    def fit(self) -> GraphicalFit:
        options = self.request.fitting | self.reading
        return self.model.fit(self.data, self.names, **options, _core=self.request.core)

    def map(self, fit: Any) -> xr.Dataset:
        request, crs = self.request, self.reading.get("crs")
        if request.at is not None:
            return fit.predict(request.at, **request.predicting)
        covariates = [name for name in fit._labels.covariates if name not in fit._steps.covariates]
        coords = fit._labels.coords
        if keeps_its_grid(request, self.data, coords, crs):
            own = narrowed(self.data, [*self.names, *covariates])
            each = [self._on_own_grid(view, own) for view in fit._views()]
            return clipped(joined(each), request.region, coords, crs, crop=True)
        check_new_grid_serves(covariates, coords)
        if request.grid is None and request.region is None and not water_of(self.model):
            where = fit.grid(request.resolution)
        else:
            where = new_grid(request, self.model, _cells(fit.grid(), self.names), self.names[0])
        filled = fit.predict(where, **request.predicting)
        filled = with_rejections(filled, fit) if request.flags_outliers else filled
        return clipped(filled, request.region, None, None, crop=names_a_lattice(request.grid))

    def _on_own_grid(self, view: GraphicalFit, own: xr.Dataset) -> xr.Dataset:
        name, coords = view._labels.value, view._labels.coords
        measured = measurements(self.data, name, self.reading | {"coords": coords})
        targets = view._targets(own, coords, self.reading.get("crs"))
        return fill_lattice(view, targets, self.data, measured, self.request)


def _cells(lattice: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """As points, which stand for the sites of all the variables."""
    ones = xr.DataArray(np.ones(tuple(lattice.sizes.values())), dims=tuple(lattice.sizes))
    return read_variables(lattice.assign({names[0]: ones}), [names[0]])
