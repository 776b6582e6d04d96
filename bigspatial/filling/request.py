"""`fill`'s arguments, sorted by the step that takes them."""

from dataclasses import dataclass, field, fields
from typing import Any

from bigspatial.data.periods import as_period
from bigspatial.data.polygons import as_polygon_table
from bigspatial.data.regions import as_region
from bigspatial.data.sources import open_source
from bigspatial.data.targets import has_own_times
from bigspatial.errors import DataError
from bigspatial.models.arguments import check_interval
from bigspatial.models.steps.at_points import Core
from bigspatial.models.steps.finishing import as_limits
from bigspatial.models.steps.masks import as_mask

# These go to `model.fit` as they are, if given: not every model takes each.
FITTING = (
    *("covariates", "error", "trials", "exposure", "sensor", "footprint", "shared_error"),
    *("average", "background", "outliers", "start", "checkpoint"),
)
# And these to `fit.predict`.
PREDICTING = {"noise": True, "interval": None, "limits": None, "mask": None}


@dataclass(frozen=True, eq=False)
class Request:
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
    def of(data: Any, value: Any = None, **arguments: Any) -> "Request":
        """Whatever no other step takes is for `read`, which refuses what it does not know."""
        names = [one.name for one in fields(Request)[2:-3]]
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
        return Request(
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
    def core(self) -> Core:
        """Rasters must cover this, but need not cover the margins that are read round it."""
        region, period = self.region, self.reading.get("period")
        return Core(
            None if region is None else as_region(region),
            None if period is None else as_period(period),
        )
