"""`fill`'s arguments, sorted by the step that takes them, and the model that they ask for."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

import bigspatial as bs  # It imports each model, and `Domain`, on first use.
from bigspatial.deferred import is_a
from bigspatial.errors import DataError, kind_of
from bigspatial.fit.outputs import as_limits, as_mask
from bigspatial.fit.rasters import AskedExtent
from bigspatial.io.read.options import as_region
from bigspatial.io.read.sources import open_source
from bigspatial.io.read.targets import has_own_times
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import check_interval
from bigspatial.space.polygons import as_polygon_table
from bigspatial.space.times import as_period

# These go to `model.fit` as they are, if given: not every model takes each.
FITTING = (
    *("covariates", "error", "trials", "exposure", "sensor", "footprint", "shared_error"),
    *("average", "background", "outliers", "start", "checkpoint"),
)
# And these to `fit.predict`.
PREDICTING = {"noise": True, "interval": None, "limits": None, "mask": None}

FAMILY_OF = {"trials": "binomial", "exposure": "poisson"}


@dataclass(frozen=True, eq=False)
class FillRequest:
    data: Any
    value: Any = None
    # The model.
    model: Any = None
    barriers: Any = None
    inside: Any = None
    transform: str | None = None
    family: str | None = None
    # The map's cells and times.
    resolution: float | str | None = None
    grid: Any = None
    at: Any = None
    every: Any = None
    times: Any = None
    window: Any = None

    reading: dict[str, Any] = field(default_factory=dict)
    fitting: dict[str, Any] = field(default_factory=dict)
    predicting: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(data: Any, value: Any = None, **arguments: Any) -> "FillRequest":
        """Whatever no other step takes is for `read`, which refuses what it does not know."""
        names = [one.name for one in fields(FillRequest)[2:-3]]
        own = {name: arguments.pop(name) for name in names if name in arguments}
        arguments.setdefault("outliers", "auto")
        fitting = {name: one for name in FITTING if (one := arguments.pop(name, None)) is not None}
        predicting = {name: arguments.pop(name, usual) for name, usual in PREDICTING.items()}
        check_interval(predicting["interval"])
        if own.get("at") is not None:
            if own.get("resolution") is not None or own.get("grid") is not None:
                raise DataError("at= gives the targets, so leave out resolution= and grid=.")
            own["at"] = open_source(own["at"])
            predicting["noise"] &= as_polygon_table(own["at"]) is None  # No one measures a mean.
        as_limits(predicting["limits"])
        if predicting["mask"] is not None:
            predicting["mask"] = as_mask(predicting["mask"])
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

    @property
    def core(self) -> AskedExtent:
        """Rasters must cover this, but need not cover the margins that are read round it."""
        region, period = self.region, self.reading.get("period")
        return AskedExtent(
            None if region is None else as_region(region),
            None if period is None else as_period(period),
        )


def chosen_model(request: FillRequest) -> Any:
    model = _default(request) if request.model is None else request.model
    if not isinstance(model, Model):
        raise DataError(f"model must be like bs.NNGP(), or None, not {kind_of(model)}.")
    if _is_several(request.value) and not is_joint(model):
        raise DataError(
            f"{type(model).__name__} maps one variable. To fill several jointly, leave the model "
            "out or give a GraphicalGP."
        )
    if "footprint" in request.fitting and not isinstance(model, bs.FGP):
        raise DataError(f"{type(model).__name__} takes no footprints. Use model=bs.FGP().")
    settings: Any = {} if request.transform is None else {"transform": request.transform}
    return replace(model, **settings | _family(request, model) | _domain(request, model))  # type: ignore[type-var]


def is_joint(model: Model) -> bool:
    return is_a(model, "models.graphical", "GraphicalGP")


def default_model(value: Any, fitting: dict[str, Any]) -> Any:
    """The one that `fill` would fit with these arguments."""
    given = {name: one for name, one in fitting.items() if one is not None}
    return chosen_model(FillRequest(None, value, fitting=given))


def _is_several(value: Any) -> bool:
    return not isinstance(value, str) and np.iterable(value) and len([*value]) > 1


def _default(request: FillRequest) -> Model:
    if _is_several(request.value):
        return bs.GraphicalGP(neighbors="auto")
    if "footprint" in request.fitting:
        return bs.FGP()
    is_open = request.barriers is None and request.inside is None
    return (bs.NNGP if is_open else bs.BORAGP)(trend="auto", uneven="auto")


def _family(request: FillRequest, model: Model) -> dict[str, Any]:
    """Trials or an exposure imply theirs."""
    implied = [family for name, family in FAMILY_OF.items() if name in request.fitting]
    family = request.family or next(iter(implied), None)
    if family is None or family == getattr(model, "family", "gaussian"):
        return {}
    if not hasattr(model, "family"):
        raise DataError(f"{type(model).__name__} takes no counts. Use NNGP or BORAGP.")
    return {"family": family} if request.family or model.family == "gaussian" else {}


def _domain(request: FillRequest, model: Model) -> dict[str, Any]:
    given = [one for one in (request.barriers, request.inside) if one is not None]
    if not given:
        return {}
    if getattr(model, "domain", True) is not None:
        why = "has a domain already" if hasattr(model, "domain") else "knows no barriers"
        raise DataError(
            f"The model {type(model).__name__} {why}. With barriers= or inside=, leave the model "
            "out, or give a BORAGP or a VisGP that has no domain."
        )
    is_domain = len(given) == 1 and isinstance(given[0], bs.Domain)
    return {"domain": given[0] if is_domain else bs.Domain(request.barriers, inside=request.inside)}
