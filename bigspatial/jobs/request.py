"""`fill`'s arguments, sorted by the step that takes them, and the model that they ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

import bigspatial as bs  # It imports each model, and `Domain`, on first use.
from bigspatial.aliases import Depths, Offsets, ShapeSource, Source, Times, Where
from bigspatial.covariance.kernels import Duration
from bigspatial.errors import DataError, Notes, if_possible, kind_of
from bigspatial.fit.fit import start_of
from bigspatial.fit.options import AskedExtent, FitOptions, implied_family
from bigspatial.fit.outputs import as_limits, as_mask
from bigspatial.fit.variables import listed_values, open_data, read_observations
from bigspatial.fit.vectors import is_vector
from bigspatial.io.read.options import ReadingOptions, as_region
from bigspatial.io.read.sources import open_source
from bigspatial.io.read.targets import has_own_times
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import (
    check_interval,
    check_threshold,
    is_auto,
    takes,
    with_settings,
)
from bigspatial.solvers.features import Feature, require
from bigspatial.solvers.interface import Reuse
from bigspatial.space.levels import as_depths
from bigspatial.space.polygons import as_polygon_table
from bigspatial.space.times import as_period
from bigspatial.space.units import parse_length

_MOST_WITH_BOUNDS = 3  # Values. A latent model of more has too many parameters to be quick.

# These are arguments of `model.fit`.
FITTING = (
    *("covariates", "error", "trials", "exposure", "sensor", "footprint", "shared_error"),
    *("average", "background", "outliers", "start", "checkpoint", "circular", "vector"),
)
# And these to `fit.predict`.
PREDICTING = {"noise": True, "interval": None, "threshold": None, "limits": "auto", "mask": "auto"}


@dataclass(frozen=True, eq=False)
class FillRequest:
    data: Source
    value: str | Sequence[str] | None = None
    # The model.
    model: Model | None = None
    barriers: ShapeSource | None = None
    inside: ShapeSource | None = None
    transform: str | Mapping[str, str | None] | None = "auto"
    finds_errors: bool = False  # `error` is "auto".
    family: str | None = None
    # The map's cells and times.
    resolution: float | str | None = None
    grid: object = None
    at: Where | None = None
    every: Duration | None = None
    period_mean: bool = False
    times: Times | None = None
    window: Offsets | None = None
    depths: Depths | None = None
    bathymetry: Source | None = None
    reach: float | str | None = "auto"

    reading: dict[str, Any] = field(default_factory=dict)
    fitting: dict[str, Any] = field(default_factory=dict)
    predicting: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(
        data: Source, value: str | Sequence[str] | None = None, **arguments: Any
    ) -> "FillRequest":
        """Whatever no other step takes is for `read`, which refuses what it does not know."""
        names = [one.name for one in fields(FillRequest)[2:-3]]
        own = {name: arguments.pop(name) for name in names if name in arguments}
        arguments.setdefault("outliers", "auto")
        if is_auto(arguments.setdefault("error", "auto")):
            own["finds_errors"], arguments["error"] = True, None
        for name in ("circular", "vector"):  # None would pass for one that was left out.
            arguments[name] = False if arguments.get(name, "auto") is None else arguments.get(name)
        fitting = {name: one for name in FITTING if (one := arguments.pop(name, None)) is not None}
        predicting = {name: arguments.pop(name, usual) for name, usual in PREDICTING.items()}
        check_interval(predicting["interval"])
        if own.get("period_mean") and own.get("every") is None:
            raise DataError('period_mean=True needs the periods. Give them, as in every="1D".')
        if own.get("depths") is not None:
            as_depths(own["depths"])
        if own.get("at") is not None:
            if own.get("resolution") is not None or own.get("grid") is not None:
                raise DataError("at= gives the targets, so leave out resolution= and grid=.")
            own["at"] = open_source(own["at"])
            predicting["noise"] &= as_polygon_table(own["at"]) is None  # No one measures a mean.
        if not is_auto(predicting["limits"]):
            as_limits(predicting["limits"])
        check_threshold(predicting["threshold"])
        if own.get("reach") is not None and not is_auto(own["reach"]):
            parse_length(own["reach"])
        if predicting["mask"] is not None and not is_auto(predicting["mask"]):
            predicting["mask"] = as_mask(predicting["mask"])
        if "variable" in arguments:
            raise DataError(
                "fill needs a column for each variable, and takes no variable=. Pivot the table, "
                "or use bs.GraphicalGP().fit(table, value, variable=...)."
            )
        return FillRequest(
            data, value, **own, reading=arguments, fitting=fitting, predicting=predicting
        )

    @property
    def region(self) -> Any:
        return self.reading.get("region")

    @property
    def flags_outliers(self) -> bool:
        """Only on request, so that every day's map in a series has the same variables."""
        return self.fitting.get("outliers") != "auto"

    @property
    def has_dated_targets(self) -> bool:
        return self.at is not None and has_own_times(self.at, self.reading.get("time"))

    @property
    def asks_for_time(self) -> bool:
        """A `period` with a named time asks for one map of that period."""
        time, period = self.reading.get("time"), self.reading.get("period")
        is_named = isinstance(time, str) and period is None
        return is_named or (time is not False and self.has_dated_targets)

    def fit_options(self, model: Model) -> FitOptions:
        """Rasters must cover the region and the period, but not the margins that are read too."""
        fitting, region, period = dict(self.fitting), self.region, self.reading.get("period")
        reuse = Reuse(start_of(fitting.pop("start", None)), fitting.pop("checkpoint", None))
        extent = AskedExtent(
            None if region is None else as_region(region),
            None if period is None else as_period(period),
        )
        return replace(FitOptions.of(model, self.reading, reuse=reuse, **fitting), extent=extent)


def chosen_model(request: FillRequest) -> Model:
    model = _default(request) if request.model is None else request.model
    if not isinstance(model, Model):
        raise DataError(f"model must be like bs.NNGP(), or None, not {kind_of(model)}.")
    # A model that the user spelt out keeps its own, unless another is named or "auto" turned off.
    is_open = request.model is None or is_auto(model.transform)
    is_named = request.transform not in (None, "auto")
    settings: dict[str, Any] = {"transform": request.transform} if is_open or is_named else {}
    return with_settings(model, **settings | _family(request, model) | _domain(request, model))


def default_model(data: Source, value: str | Sequence[str] | None, given: dict[str, Any]) -> Model:
    """The one that `fill` would fit with these arguments, some of which may be for others."""
    known = {*FITTING, *(one.name for one in fields(ReadingOptions))}
    return chosen_model(FillRequest.of(data, value, **{k: given[k] for k in known & given.keys()}))


def _is_several(value: str | Sequence[str] | None) -> bool:
    return not isinstance(value, str) and np.iterable(value) and len([*value]) > 1


def needs_neighbors(request: FillRequest) -> bool:
    """Whether several values are a vector, or have depths or bounds, which a Graphical GP lacks."""
    if request.reading.get("depth"):
        return True
    if not _is_several(request.value) or len(listed_values(request.value)) > _MOST_WITH_BOUNDS:
        return False
    with Notes(held=True), if_possible():  # The job's own reading will say it all.
        options = request.fit_options(model := bs.NNGP())
        opened = open_data(model, request.data, request.value, options)
        found = read_observations(opened, options, timed=False)
        return is_vector(found) or any(one.labels.censored for one in found.variables)
    return False


def _default(request: FillRequest) -> Model:
    if _is_several(request.value) and not needs_neighbors(request):
        return bs.GraphicalGP(neighbors="auto")
    if "footprint" in request.fitting:
        return bs.FGP()
    if request.barriers is None and request.inside is None:
        return bs.NNGP(trend="auto", uneven="auto", patterns="auto")
    return bs.BORAGP(trend="auto", uneven="auto")


def _family(request: FillRequest, model: Model) -> dict[str, Any]:
    family = request.family or implied_family(request.fitting)
    if family is None or family == model.family:
        return {}
    if not takes(model, "family"):
        require(model, 1, Feature.COUNTS)
    return {"family": family} if request.family or model.family == "gaussian" else {}


def _domain(request: FillRequest, model: Model) -> dict[str, Any]:
    given = [one for one in (request.barriers, request.inside) if one is not None]
    if not given:
        return {}
    if model.domain is not None or not takes(model, "domain"):
        why = "knows no barriers" if model.domain is None else "has a domain already"
        raise DataError(
            f"The model {type(model).__name__} {why}. With barriers= or inside=, leave the model "
            "out, or give a BORAGP or a VisGP that has no domain."
        )
    is_domain = len(given) == 1 and isinstance(given[0], bs.Domain)
    return {"domain": given[0] if is_domain else bs.Domain(request.barriers, inside=request.inside)}
