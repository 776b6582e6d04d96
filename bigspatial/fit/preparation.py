"""From a source to the `Observations` that a solver takes."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.covariance.kernels import is_fixed
from bigspatial.errors import DataError, warn
from bigspatial.fit.rasters import AskedExtent, sampled_at, uncovered
from bigspatial.fit.steps import Rejected, Steps
from bigspatial.fit.wild_values import without_coded_covariates, without_wild_values
from bigspatial.io.read.rasters import open_raster
from bigspatial.linalg.dense import singular_as_error
from bigspatial.solvers.arguments import is_auto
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
from bigspatial.space.times import Clock
from bigspatial.space.units import same_units
from bigspatial.wording import listed
from bigspatial.workers import computed

STEPS_DOC = """
        background
            A raster, such as a climatology, that is taken off before the fit and added back
            to predictions. Under ``transform="log"`` it divides and multiplies. Its layers may
            be by ``month``, ``dayofyear`` or ``time``. Several values take a mapping.
        outliers
            Reject the observations that are more than this many sds from what the others
            predict, with or without their close surroundings. "auto" rejects only wild values:
            those far beyond all the rest, which their neighbours do not bear out.
            `Fit.rejected` lists them.
        """

_MOST_RATIO = 50.0
_KELVIN, _KELVIN_SLACK = 273.15, 30.0

Verb = TypeVar("Verb", bound=Callable[..., Any])

_MOST_UNCOVERED = {"background": 0.1, "covariate": 0.5}
_BACKGROUND = "(background)"


def split_covariates(covariates: Any) -> tuple[Any, dict[str, Any]]:
    """All their names, and the rasters by name. Mappings may stand in a list, beside names."""
    if isinstance(covariates, Iterator):  # The first look at it would use it up.
        raise DataError("covariates takes a list of names, not an iterator. Wrap it in list().")
    items = covariates if isinstance(covariates, list | tuple) else [covariates]
    if any(isinstance(item, xr.DataArray | xr.Dataset) for item in items):
        raise DataError('A raster among the covariates needs a name, as in {"elev": raster}.')
    if not any(isinstance(item, Mapping) for item in items):
        return covariates, {}
    pairs = [
        pair
        for item in items
        for pair in (item.items() if isinstance(item, Mapping) else [(item, None)])
    ]
    rasters = {name: source for name, source in pairs if source is not None}
    return tuple(name for name, _ in pairs), rasters


def is_by_name(background: Any) -> bool:
    return isinstance(background, Mapping) and not isinstance(background, xr.Dataset)


def check_steps(model: Any, background: Any, outliers: Any) -> None:
    outliers = None if is_auto(outliers) else outliers
    if outliers is not None and not (is_fixed(outliers) and 2 <= outliers < math.inf):
        raise DataError(
            f'outliers= is a number of sds, at least 2 and often 4; or "auto", or None. It cannot '
            f"be {outliers!r}."
        )
    if getattr(model, "family", "gaussian") == "gaussian":
        return
    if background is not None:
        raise DataError("Counts take no background=. Give the raster as one of the covariates=.")
    if outliers is not None:
        raise DataError("outliers= judges Gaussian values, not counts. Leave it out.")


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


def with_steps(verb: Verb) -> Verb:
    """Lets a model's `fit` or `sample` take rasters as covariates, `background` and `outliers`.

    The verb must hand the keywords that it does not know to `read_variables`.
    """

    @functools.wraps(verb)
    def stepped(model: Any, data: Any, value: Any = None, **options: Any) -> Any:
        background, outliers = options.pop("background", None), options.pop("outliers", None)
        core = options.pop("_core", None) or AskedExtent()
        options["covariates"], rasters = split_covariates(options.get("covariates", ()))
        if not rasters and background is None and outliers is None:
            with singular_as_error():
                return verb(model, data, value, **options)
        check_steps(model, background, outliers)
        steps = Preparation(model, (data, value, options), rasters, background, outliers, core)
        with singular_as_error():
            fit = verb(model, data, value, **options, steps=steps)
        fit._steps = steps.record(fit._names if options.get("variable") else None)
        return fit

    signature = inspect.signature(verb)
    *named, rest = signature.parameters.values()
    named += [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for name in ("background", "outliers")
    ]
    vars(stepped)["__signature__"] = signature.replace(parameters=[*named, rest])
    stepped.__doc__ = f"{(verb.__doc__ or '').rstrip()}{STEPS_DOC}"
    return cast(Verb, stepped)


class Preparation:
    """For one call of a verb. `call` is its data, its value and its other arguments."""

    def __init__(
        self,
        model: Any,
        call: tuple[Any, Any, dict[str, Any]],
        rasters: dict[str, Any],
        background: Any,
        outliers: float | str | None,
        core: AskedExtent,
    ) -> None:
        self._model, (self._data, value, self._options) = model, call
        self._sources, self._background, self._outliers = rasters, background, outliers
        self._core, self._steps = core, Steps()
        self._read: list[tuple[str, Raster | None, Rejected | None]] = []
        values = [value] if value is None or isinstance(value, str) else [*value]
        if len(values) > 1 and background is not None and not is_by_name(background):
            raise DataError(
                f"Several values need a background each: give a mapping such as "
                f"{{{values[0]!r}: raster}}, or on the command line {values[0]}=FILE."
            )
        if is_by_name(background) and value is not None and (odd := {*background} - {*values}):
            raise DataError(f"background= names {listed(odd)}, which is not among the values.")

    def __call__(self, read: Callable[[list[str]], xr.Dataset], names: Sequence[str]) -> xr.Dataset:
        """The points of `names`, the value first. `read` gets those that the source holds."""
        points, value = read([name for name in names if name not in self._sources]), names[0]
        self._note_times(points)
        for name in (name for name in names if name in self._sources):
            points = self._with_covariate(points, name)
        source = self._background.get(value) if is_by_name(self._background) else self._background
        background = rejected = None
        error = self._options.get("error")
        errors = [*error.values()] if isinstance(error, dict) else [error]
        error = next((name for name in names if name in errors), None)
        covariates = [name for name in names[1:] if name in self._regressors]
        if source is not None:
            background = self._open(points, source, value, "The background", is_climate=True)
            points = self._with_background(points, background)
        if is_auto(self._outliers) and getattr(self._model, "family", "gaussian") == "gaussian":
            known = [*covariates, *[_BACKGROUND] * (background is not None)]
            points = without_coded_covariates(points, covariates)
            points, rejected = without_wild_values(
                points, value, known, error, self._options.get("sensor")
            )
        if background is not None:
            points = self._less_background(points, value, error, background)
        if self._outliers is not None and not isinstance(self._outliers, str):
            from bigspatial.fit.outliers import screened  # It needs the models.

            options = self._options | {"error": error, "covariates": covariates}
            points, rejected = screened(
                self._model, self._data, points, value, self._outliers, options
            )
        self._read.append((value, background, rejected))
        return points

    @property
    def uses_times(self) -> bool:
        return self._steps.middle_day is not None

    @property
    def _regressors(self) -> list[str]:
        given = self._options["covariates"] or ()
        return [
            *([given] if isinstance(given, str) else given),
            *getattr(self._model, "varying", ()),
        ]

    def record(self, names: Sequence[str] | None) -> Steps:
        """`names` are those of a long table's variables, which were all read as one column."""
        names = names or [value for value, _, _ in self._read]
        each = [(name, *done[1:]) for name, done in zip(names, self._read, strict=True)]
        return replace(
            self._steps,
            backgrounds={name: raster for name, raster, _ in each if raster is not None},
            rejected={name: rows for name, _, rows in each if rows is not None},
        )

    def _note_times(self, points: xr.Dataset) -> None:
        if self._steps.clock is None and TIME in points.coords:
            time = self._options.get("time")
            clock = Clock.of(points[TIME], time if isinstance(time, str) else None)
            self._steps = replace(self._steps, clock=clock)

    def _open(
        self, points: xr.Dataset, source: Any, name: str, role: str, is_climate: bool = False
    ) -> Raster:
        clock, where = self._steps.clock, (space_of(points), coords_of(points))
        raster = open_raster(source, name, role, *where, clock, is_climate)
        if clock is not None and raster.layers.by and self._steps.middle_day is None:
            days = clock.count(points[TIME].data)
            ends = computed(np.nanmin(days), np.nanmax(days))
            self._steps = replace(self._steps, middle_day=float(np.mean(ends)))
        return raster

    def _with_covariate(self, points: xr.Dataset, name: str) -> xr.Dataset:
        if name in (*points.coords, *coords_of(points), POINT):
            raise DataError(f"The covariate {name!r} is called like a coordinate. Rename it.")
        rasters = self._steps.covariates
        if name not in rasters:
            rasters[name] = self._open(points, self._sources[name], name, f"The covariate {name!r}")
        points = with_columns(points, {name: sampled_at(points, rasters[name])})
        return self._where_covered(points, name, rasters[name], "covariate")

    def _with_background(self, points: xr.Dataset, raster: Raster) -> xr.Dataset:
        levels: Any = sampled_at(points, raster)
        if self._model.transform == "log":
            levels = np.where(levels > 0, levels, np.nan)
        points = with_columns(points, {_BACKGROUND: levels})
        return self._where_covered(points, _BACKGROUND, raster, "background")

    def _less_background(
        self, points: xr.Dataset, value: str, error: str | None, raster: Raster
    ) -> xr.Dataset:
        logarithm, key, name = self._model.transform == "log", key_of(points, value), _BACKGROUND
        values, levels = points[key].data, points[name].data
        check_units(value, points[key].attrs.get("units"), values, raster, levels)
        changed = {key: values / levels if logarithm else values - levels}
        if logarithm and error is not None:
            changed[key_of(points, error)] = points[key_of(points, error)].data / levels
        note = f"{raster.label} was {'divided out' if logarithm else 'taken off'}"
        note += f"{raster.layers.describe()}, so the estimates describe what it leaves."
        return with_columns(points.drop_vars(name), changed, note)

    def _where_covered(
        self, points: xr.Dataset, name: str, raster: Raster, kind: str
    ) -> xr.Dataset:
        gaps = np.isnan(points[name].data)
        lacking, within, of, first = uncovered(points, gaps, self._core)
        if not lacking:
            return points
        when = " at their times" * bool(raster.layers.by)
        what = "positive value" if kind == "background" and self._model.transform else "value"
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
