"""From a source to the `Observations` that a solver takes.

**Replicates.** Observations at one site, to about 1e-10 of the data's extent, are replicates; in a
fit in time, they must share a time too. They are combined exactly, and their scatter informs the
nugget. Copies of one measurement drive the nugget to zero, with a warning.

**Dated data in a purely spatial model** are pooled. The summary says so, and the maps carry the
first and last times as ``time_coverage_start`` and ``time_coverage_end``. Such a model refuses a
named `time` that has several values, unless that is needed for `period` or for a raster's layers.

**Sensors.** Each sensor's noise variance takes the place of the nugget, as in ``buoy.nugget``, and
known errors add to it. A `nugget` that is given as a number fixes them all. In ``params["beta"]``,
an entry such as ``platform[modis]`` is what that sensor reads above the reference. Predictions are
of what the reference would read, and ``noise=True`` adds its nugget. With several values, each has
its own nuggets and offsets, and all must have been measured by the same sensors. Counts have no
nugget, so their sensors get offsets only, on the scale of the link. In a dynamic model an offset
changes with time, as every coefficient does. A `window` estimates the offsets from its own data,
and warns if it lacks the reference.

**Shared errors.** The pixels of one overpass share errors of calibration and atmosphere. Taken as
independent they average away, and the sd of an area's mean comes out far too small. The likelihood
takes each group's offset as part of the covariance, with the variance ``shared_variance``, which
``noise=True`` adds too. For prediction the offsets are estimated together with the trend, and their
uncertainty goes into every sd, areal mean and draw. Only groups that overlap, or that lie within
the kernel's range of one another, can tell an offset from the field.

**Averaging.** The cells of `average` are squares on a plane, and on the sphere are bands of
latitude cut into near squares. Each observation moves to the middle of its cell, unless a barrier
is in the way, and its time is rounded; a dynamic model's times are rounded only if you give a
duration. Those of one cell are then replicates: the cell has their mean weighted by precision, with
the variance ``1 / sum(1 / (nugget + error²))``. So the nugget includes the variation within a cell.
Sensors keep their own noise and offsets, and groups that share an error are not merged with one
another. The fit then costs by the cell, but the observations themselves stay in memory.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.errors import DataError, warn
from bigspatial.fit.covariates import Classes
from bigspatial.fit.design import class_names, with_terms
from bigspatial.fit.options import FitOptions, is_by_name
from bigspatial.fit.rasters import sampled_at, uncovered
from bigspatial.fit.shrinkage import with_settled_sds
from bigspatial.fit.steps import Steps
from bigspatial.fit.transform_choice import settled_transform
from bigspatial.fit.wild_values import without_coded_covariates, without_wild_values
from bigspatial.gaussian.transforms import Transform
from bigspatial.io.read.rasters import open_raster
from bigspatial.solvers.arguments import check_names, is_auto, transform_setting, with_settings
from bigspatial.solvers.observations import (
    Labels,
    Observations,
    ObservedVariable,
    first_and_last,
    for_each_variable,
)
from bigspatial.space.points import (
    POINT,
    ROW,
    TIME,
    coords_of,
    key_of,
    space_of,
    with_columns,
    without_rows,
)
from bigspatial.space.rasters import Raster
from bigspatial.space.times import SAME_INSTANT, Clock
from bigspatial.space.units import same_units
from bigspatial.wording import listed
from bigspatial.workers import computed

if TYPE_CHECKING:
    from bigspatial.models.model import Model


_MOST_RATIO = 50.0
_KELVIN, _KELVIN_SLACK = 273.15, 30.0


_MOST_UNCOVERED = {"background": 0.1, "covariate": 0.5}
_BACKGROUND = "(background)"


def check_units(
    value: str, units: str | None, values: da.Array, raster: Raster, levels: da.Array
) -> None:
    """Where either has no stated units, the sizes of the two must tell."""
    same = same_units(units, raster.units)
    if same is False:
        raise DataError(
            f"{raster.label} is in {raster.units!r}, but {value!r} is in {units!r}. Convert it; "
            "or, if those are the same units, spell them alike."
        )
    if same:
        return
    mean, spread, size, level, extent = computed(
        values.mean(), values.std(), abs(values).mean(), levels.mean(), abs(levels).mean()
    )
    in_kelvin = abs(abs(mean - level) - _KELVIN) < _KELVIN_SLACK > spread
    if in_kelvin or 0 < _MOST_RATIO * min(size, extent) < max(size, extent):
        raise DataError(
            f"{raster.label} averages {level:.4g} at the observations, and {value!r} {mean:.4g}, "
            "so they seem to be in other units. Convert it; or, if they are not, give both the "
            "same units attribute."
        )


def prepare(
    model: "Model", observations: Observations, options: FitOptions
) -> tuple["Model", Observations, Steps]:
    """Sample rasters, drop wild values, settle the transform, take off a background, and screen.

    The model comes back with its transform settled. The `Steps` record what else was done,
    which predictions must follow.
    """
    background, names = options.background, observations.names
    if observations.roles.variable is None:
        _check_backgrounds(background, names)
    check_names("transform", model.transform if isinstance(model.transform, Mapping) else (), names)
    preparation = _Preparation(model, options)
    by_name = dict(zip(names, observations.variables, strict=True))
    columns = {name: one.labels.value for name, one in by_name.items()}
    variables = for_each_variable(columns, lambda name: preparation.prepared(by_name[name]))
    each, one = preparation.transforms, preparation.transforms[names[0]]
    model = with_settings(model, transform=one if {*each.values()} == {one} else each)
    return model, replace(observations, variables=variables), preparation.steps


def _check_backgrounds(background: Any, values: list[str]) -> None:
    if len(values) > 1 and background is not None and not is_by_name(background):
        raise DataError(
            f"Several values need a background each: give a mapping such as "
            f"{{{values[0]!r}: raster}}, or on the command line {values[0]}=FILE."
        )
    if is_by_name(background) and (odd := {*background} - {*values}):
        raise DataError(f"background= names {listed(odd)}, which is not among the values.")


def _check_terms(model: "Model", labels: Labels) -> None:
    for name in (term.name for term in labels.terms):
        if name in model.varying:
            raise DataError(
                f"{name!r} has classes or a curve, and so no one slope to vary. Leave it out of "
                "varying=."
            )
        if model.dynamic:
            raise DataError(
                f"A dynamic model lets each coefficient change, and the classes or the curve of "
                f"{name!r} have too many. Use a bs.SpaceTime kernel."
            )


class _Preparation:
    """Its `steps` grow as each variable is prepared. They all share the rasters."""

    def __init__(self, model: "Model", options: FitOptions) -> None:
        self._model, self._options, self.steps = model, options, Steps()
        self.transforms: dict[str, str | None] = {}
        time = options.reading.get("time")
        self._time = time if isinstance(time, str) else None

    def prepared(self, variable: ObservedVariable) -> ObservedVariable:
        options, points, labels = self._options, variable.points, variable.labels
        value, background, rejected = labels.value, None, None
        if self.steps.clock is None and TIME in points.coords:
            self.steps = replace(self.steps, clock=Clock.of(points[TIME], self._time))
        for name in filter(labels.covariates.__contains__, options.rasters):
            points = self._with_covariate(points, name)
        source = options.background
        if is_by_name(source):
            source = source.get(variable.name, source.get(value))
        if source is not None:
            background = self._open(points, source, value, "The background", is_climate=True)
            transform = settled_transform(self._model, variable, options, has_background=True)[0]
            points = self._with_background(points, background, transform)
            self.steps.backgrounds[variable.name] = background
        if screens := is_auto(options.outliers) and self._model.family == "gaussian":
            classes = class_names(points, labels, options.declared)
            numbers = [name for name in labels.covariates if name not in classes]
            points = without_coded_covariates(points, numbers)
        points, labels = with_terms(points, labels, options.declared)
        _check_terms(self._model, labels)
        variable = replace(variable, labels=labels)
        if screens:
            known = [*labels.covariates, *[_BACKGROUND] * (background is not None)]
            points, rejected = without_wild_values(
                points, value, known, labels.error, labels.sensor
            )
        if background is not None:
            points = self._less_background(points, value, labels.error, background, transform)
        else:  # Only now, since a wild value would sway the choice.
            variable = replace(variable, points=points)
            transform, note = settled_transform(self._model, variable, options, False)
            points = with_columns(points, {}, note) if note else points
        self.transforms[variable.name] = transform.setting
        variable = replace(variable, points=points)
        variable = with_settled_sds(self._model, variable, options.roles, transform)
        points = variable.points
        if options.outliers is not None and not isinstance(options.outliers, str):
            from bigspatial.fit.outliers import screened

            own = with_settings(self._model, transform=transform.setting)
            judge = own._outlier_judge(timed=labels.clock is not None)
            points, rejected = screened(
                judge, replace(variable, points=points), options.roles, options.outliers
            )
        if rejected is not None:
            self.steps.rejected[variable.name] = rejected
        is_chosen = is_auto(transform_setting(self._model, variable.name))
        variable = replace(variable, points=points, chose_transform=is_chosen)
        return self._pooled(variable) if labels.clock is None else variable

    def _pooled(self, variable: ObservedVariable) -> ObservedVariable:
        """A named time must be used, if only to choose a period or a raster's layers."""
        if (span := first_and_last(points := variable.points)) is None:
            return variable
        first, last = map(Clock.of(points[TIME]).describe, span)
        is_used = (
            self._options.reading.get("period") is not None or self.steps.middle_day is not None
        )
        if span[1] - span[0] > SAME_INSTANT and self._time is not None and not is_used:
            raise DataError(
                f"time={self._time!r} has several times, but this {type(self._model).__name__} "
                "maps one time. To use them, fit an NNGP, a BORAGP or a VisGP whose kernel is None "
                "or a bs.SpaceTime. To pool them, leave time= out, or choose some with period=."
            )
        note = f"The observations, from {first} to {last}, are pooled: their times are not used."
        labels = replace(variable.labels, period=(first, last))
        points = with_columns(points, {}, note * (first != last))
        return replace(variable, labels=labels, points=points)

    def _open(self, points: xr.Dataset, source: Any, name: str, role: str, **kind: Any) -> Raster:
        clock, where = self.steps.clock, (space_of(points), coords_of(points))
        raster = open_raster(source, name, role, *where, clock, **kind)
        if clock is not None and raster.layers.by and self.steps.middle_day is None:
            days = clock.count(points[TIME].data)
            ends = computed(np.nanmin(days), np.nanmax(days))
            self.steps = replace(self.steps, middle_day=float(np.mean(ends)))
        return raster

    def _with_covariate(self, points: xr.Dataset, name: str) -> xr.Dataset:
        if name in (*points.coords, *coords_of(points), POINT):
            raise DataError(f"The covariate {name!r} is called like a coordinate. Rename it.")
        rasters = self.steps.covariates
        if name not in rasters:
            given = self._options.declared.get(name)
            source, role = self._options.rasters[name], f"The covariate {name!r}"
            has_classes = None if given is None else isinstance(given, Classes)
            rasters[name] = self._open(points, source, name, role, has_classes=has_classes)
        points = with_columns(points, {name: sampled_at(points, rasters[name])})
        if (legend := rasters[name].legend) is not None:
            flags = {"flag_values": [*map(float, legend)], "flag_meanings": [*legend.values()]}
            points[name].attrs = flags
        return self._where_covered(points, name, rasters[name], "covariate")

    def _with_background(
        self, points: xr.Dataset, raster: Raster, transform: Transform
    ) -> xr.Dataset:
        levels: Any = sampled_at(points, raster)
        if transform.multiplies:
            levels = np.where(levels > 0, levels, np.nan)
        points = with_columns(points, {_BACKGROUND: levels})
        what = "positive value" if transform.multiplies else "value"
        return self._where_covered(points, _BACKGROUND, raster, "background", what)

    def _less_background(
        self,
        points: xr.Dataset,
        value: str,
        error: str | None,
        raster: Raster,
        transform: Transform,
    ) -> xr.Dataset:
        divides, key, name = transform.multiplies, key_of(points, value), _BACKGROUND
        values, levels = points[key].data, points[name].data
        check_units(value, points[key].attrs.get("units"), values, raster, levels)
        changed = {key: values / levels if divides else values - levels}
        if divides and error is not None:
            changed[key_of(points, error)] = points[key_of(points, error)].data / levels
        note = f"{raster.label} was {'divided out' if divides else 'taken off'}"
        note += f"{raster.layers.describe()}, so the estimates describe what it leaves."
        return with_columns(points.drop_vars(name), changed, note)

    def _where_covered(
        self, points: xr.Dataset, name: str, raster: Raster, kind: str, what: str = "value"
    ) -> xr.Dataset:
        gaps = np.isnan(points[name].data)
        lacking, within, of, first = uncovered(points, gaps, self._options.extent)
        if not lacking:
            return points
        when = " at their times" * bool(raster.layers.by)
        if within > _MOST_UNCOVERED[kind] * of or lacking == points.sizes[POINT]:
            raise DataError(
                f"{raster.label} does not cover the data: it has no {what} for "
                f"{within or lacking:,} of the {of or lacking:,} observations{when} (first: row "
                f"{first}). Give one that does, check its coordinate system, or narrow the job "
                "with region= or period=."
            )
        note = (
            f"{raster.label} has no {what} for {lacking:,} of the {points[ROW].size:,} "
            f"observations{when} (first: row {first}), so those were dropped."
        )
        if within:  # Those in a job's margin were never asked for.
            warn(note)
        return without_rows(points, gaps, note)
