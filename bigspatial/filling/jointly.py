"""Several variables, each filled with help from the others."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.data.grids import names_a_lattice
from bigspatial.data.reading import open_source, read_variables
from bigspatial.data.targets import narrowed
from bigspatial.errors import DataWarning
from bigspatial.filling.clipping import clipped, with_margin
from bigspatial.filling.new_grid import new_grid, water_of, with_rejections
from bigspatial.filling.own_grid import fill_lattice
from bigspatial.filling.plan import check_new_grid_serves, keeps_its_grid, measurements
from bigspatial.filling.request import Request
from bigspatial.filling.timing import When
from bigspatial.models.design import has_several_times
from bigspatial.models.graphical import GraphicalGP
from bigspatial.models.graphical.fit import GraphicalFit
from bigspatial.models.graphical.sources import listed_values
from bigspatial.models.results import joined


@dataclass(frozen=True, eq=False)
class JointPlan:
    """As a `Plan`, but each variable has its own sites, which the model reads."""

    request: Request
    model: GraphicalGP
    data: Any
    names: list[str]
    reading: dict[str, Any]

    @staticmethod
    def of(request: Request, model: GraphicalGP) -> "JointPlan":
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
