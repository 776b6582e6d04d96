"""A fitted FGP."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from scipy.linalg import block_diag

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import check_parameter, is_fixed
from bigspatial.covariance.noise import FittedNoise
from bigspatial.data.targets import Lattice, Polygons
from bigspatial.engine.fused.elimination import Elimination
from bigspatial.engine.fused.residents import Resident
from bigspatial.engine.simulation import Draws
from bigspatial.engine.tasks import Held
from bigspatial.errors import DataError
from bigspatial.gaussian.fused.coefficients import Coefficients
from bigspatial.gaussian.fused.elimination import Eliminated
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.trend import Trend
from bigspatial.linalg.threads import one_blas_thread
from bigspatial.models.arguments import check_choice, given_coefficients, range_in_units
from bigspatial.models.fgp.area_moments import area_moments
from bigspatial.models.fgp.areas import Areas, draw_areas, find_polygons
from bigspatial.models.fgp.atlas import Atlas
from bigspatial.models.fgp.describing import covering_grid, summarize
from bigspatial.models.fgp.estimation import Estimate, failure_as_error
from bigspatial.models.fgp.ground import FittedCells
from bigspatial.models.fgp.parameters import Levels
from bigspatial.models.fgp.prediction import (
    Fitted,
    Level,
    draw_points,
    keeping_measured,
    predict_points,
)
from bigspatial.models.fgp.system import System
from bigspatial.models.fit import Fit, Targets
from bigspatial.models.summary import coefficient_table

if TYPE_CHECKING:
    from bigspatial.models.fgp.model import FGP

_MOST_DENSE_ROWS = 5000


class FusedFit(Fit):
    _model: "FGP"

    def __init__(self, model: "FGP", system: System, estimate: Estimate) -> None:
        problem = system.problem
        self._model, self._system, self._estimate = model, system, estimate
        self._problem, self._labels = problem, problem.labels
        self._levels = Levels(problem.basis, problem.variance)
        self._atlas = Atlas(problem.ground, system.settle(), problem.trend)
        self._setting = system.setting(estimate.values)
        self._elimination = Elimination(system.patchwork, self._setting)
        self._coefficients = self._given(self._elimination.top, estimate.values)
        self._moments = Held(partial(self._elimination.moments, self._coefficients))

    @property
    def _trend(self) -> Trend:
        return self._problem.trend

    def _roots(self, values: Mapping[str, float]) -> list[FloatArray]:
        free = self._estimate.free_root
        return self._levels.roots(values) if free is None else [free]

    @cached_property
    def _root(self) -> FloatArray:
        """Of K."""
        return block_diag(np.empty((0, 0)), *self._roots(self._estimate.values))

    @one_blas_thread()
    @failure_as_error()
    def _given(self, top: Eliminated, values: Mapping[str, float]) -> Coefficients:
        return Coefficients(top, self._roots(values), self._problem.count)

    @cached_property
    def _beta(self) -> tuple[FloatArray, FloatArray]:
        """Its mean and covariance, for what least squares left."""
        r = self._coefficients.functions
        root = self._coefficients.root[r:]
        return self._coefficients.mean[r:], root @ root.T

    def _beta_table(self) -> pd.DataFrame:
        problem, (beta, covariance) = self._problem, self._beta
        beta = beta + problem.least_squares
        return coefficient_table(problem.trend, beta, covariance, self._labels.covariates)

    @property
    def params(self) -> dict[str, Any]:
        return {**self._estimate.values, "beta": self._beta_table()["estimate"].rename("beta")}

    @property
    def standard_errors(self) -> dict[str, Any]:
        beta = self._beta_table()["standard error"].rename("beta")
        return {**self._estimate.standard_errors, "beta": beta}

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def model(self) -> "FGP":
        """The model, with its cells, basis and covariance fixed as fitted."""
        model, values, problem = self._model, self._estimate.values, self._problem
        basis, field = model.basis, model.field
        if field is not None:
            field = replace(field, variance=values["variance"], gamma=values["gamma"])
        if basis is not None and basis.covariance == "structured":
            names = [f"basis{level + 1}" for level in range(basis.levels)]
            variances = tuple(values.get(f"{name}.variance") for name in names)
            ranges = tuple(values.get(f"{name}.range") for name in names)
            basis = replace(basis, variance=variances, range=ranges)
        nuggets = {name: values[name] for name in problem.nugget_names}
        nugget = FittedNoise(self._setting.nuggets[0], nuggets)
        cells, root = model.cells, self._estimate.free_root
        # Otherwise a series of fits would each keep the one before alive.
        if not (isinstance(cells, FittedCells) and cells.free_root is root):
            cells = FittedCells(problem.ground, root)
        return replace(model, cells=cells, tiling=None, basis=basis, field=field, nugget=nugget)

    @property
    def history(self) -> list[float]:
        """The log-likelihood at the start, and after each iteration."""
        return list(self._estimate.history)

    def log_likelihood(self, **overrides: Any) -> float:
        values, beta = dict(self._estimate.values), overrides.pop("beta", None)
        for name, value in overrides.items():
            check_choice("A parameter's name", name, [*values, "beta"])
            value = range_in_units(value, self._labels.space) if name.endswith(".range") else value
            if not is_fixed(value):
                raise DataError(f"{name} must be a number, not {value!r}.")
            check_parameter(name, value)
            values[name] = float(value)
        if "gamma" in overrides:
            self._system.check_gamma(values["gamma"])
        best = self._given(self._system.patchwork.top(self._system.setting(values)), values)
        if beta is None:
            return best.log_likelihood
        trend = self._problem.trend
        beta = given_coefficients(beta, self.params["beta"].index)
        matrix, offset = trend.to_user_units()
        own = np.linalg.solve(matrix, beta - offset)
        return best.log_likelihood - best.penalty(own - self._problem.least_squares)

    def covariance(self) -> FloatArray:
        if (rows := self._problem.count) > _MOST_DENSE_ROWS:
            raise DataError(
                f"The covariance is dense, so it is refused above {_MOST_DENSE_ROWS:,} rows, and "
                f"this fit has {rows:,}. Fit a subset."
            )
        return self._system.covariance(self._setting, self._root)

    def grid(
        self, resolution: float | str | None = None, *, bounds: Sequence[float] | None = None
    ) -> xr.Dataset:
        return covering_grid(self._problem, self._model, resolution, bounds)

    def _nuggets(self) -> tuple[float, ...]:
        return self._setting.nuggets[:1]

    def _level(self, beta: FloatArray) -> Level:
        """For (columns, k) coefficients of what least squares left."""
        return Level(self._problem.trend.level, beta + self._problem.least_squares[:, None])

    @cached_property
    def _fitted(self) -> Fitted:
        beta, covariance = self._beta
        return Fitted(self._level(beta[:, None]), covariance, self._system.jitter(self._setting))

    def _area_moments(
        self, areas: Resident[Areas], logarithm: bool
    ) -> tuple[FloatArray, FloatArray]:
        posterior = self._elimination, self._coefficients, self._moments.tasks(), self._fitted
        return area_moments(self._atlas, areas, *posterior, logarithm)

    def _outputs(
        self,
        targets: Targets,
        marginals: Marginals,
        neighbors: int | None,
        measured: da.Array | None,
    ) -> Any:
        if neighbors is not None:
            raise DataError("An FGP predicts from all the data, exactly. Leave neighbors out.")
        atlas, depth = self._atlas, len(marginals.suffixes)
        if isinstance(targets, Polygons):
            mean, variance = self._area_moments(find_polygons(atlas, targets), marginals.logarithm)
            outputs, valid = np.full((len(mean), depth), np.nan), ~np.isnan(mean)
            outputs[valid] = marginals(mean[None, valid], variance[None, valid])
            return outputs
        atlas.warn_of_outside(targets)
        parts, how = self._moments.tasks(), {"fitted": self._fitted, "marginals": marginals}
        if not isinstance(targets, Lattice):
            if targets.is_lazy:
                return atlas.over_stored(predict_points, targets, parts, depth, **how)
            return atlas.read(predict_points, atlas.find(targets), parts, **how)
        lazy = atlas.over_lattice(predict_points, targets, parts, depth, **how)
        return lazy if measured is None else keeping_measured(lazy, measured, marginals)

    def _draws(self, targets: Targets, draws: Draws) -> Any:
        atlas, each = self._atlas, map(self._drawn, draws.batches())
        if isinstance(targets, Polygons):
            areas = find_polygons(atlas, targets)
            return np.hstack([atlas.read(draw_areas, areas, parts, **how) for parts, how in each])
        atlas.warn_of_outside(targets)
        if isinstance(targets, Lattice):
            blocks = [
                atlas.over_lattice(draw_points, targets, parts, how["level"].beta.shape[1], **how)
                for parts, how in each
            ]
            return da.concatenate(blocks, axis=2)
        found = atlas.find(targets)
        return np.hstack([atlas.read(draw_points, found, parts, **how) for parts, how in each])

    def _drawn(self, draws: Draws) -> tuple[list[Delayed], dict[str, Any]]:
        """The field's parts, and the arguments that go with them."""
        parts, beta = self._elimination.draws(self._coefficients, draws)
        return parts, {"level": self._level(beta), "logarithm": draws.logarithm}

    def _provenance(self) -> dict[str, str]:
        return {"notes": "\n".join([*self._problem.notes, *self._estimate.notes])}

    def summary(self) -> str:
        fitted = self._estimate, self._coefficients.log_likelihood, self._beta_table()
        return summarize(self._model, self._problem, *fitted)

    def _save(self, path: Any, overwrite: bool) -> None:
        from bigspatial.models.fgp.storage import save_fit  # It needs the model, which needs this.

        save_fit(path, self._model, self._system, self._estimate, overwrite)
