"""The fitted field of an FGP."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from scipy.linalg import block_diag

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.covariance.kernels import FittedNoise, check_parameter, is_fixed
from bigspatial.engine.fused.batches import Batches
from bigspatial.engine.fused.elimination import CellPatches, Elimination
from bigspatial.engine.fused.residents import Input, Resident
from bigspatial.engine.simulation import Draws
from bigspatial.engine.tasks import Held, Shared, compute, task
from bigspatial.errors import DataError
from bigspatial.fit.fit import Fit, Targets
from bigspatial.gaussian.fused.moments import Prior
from bigspatial.gaussian.fused.patches import BODIES, Measurements
from bigspatial.gaussian.fused.woodbury import Coefficients, Eliminated
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.marginals import Marginals
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.io.read.grids import grid
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.solvers.arguments import check_choice, given_coefficients, range_in_units
from bigspatial.solvers.fused.basis import FittedCells, LinksAndBasis
from bigspatial.solvers.fused.cells import Cells, default_step, is_length
from bigspatial.solvers.fused.estimation import FusedEstimate, estimate, failure_as_error
from bigspatial.solvers.fused.parameters import Levels
from bigspatial.solvers.fused.prediction import (
    Areas,
    Atlas,
    Cover,
    Fitted,
    Level,
    TargetCells,
    area_moments,
    draw_areas,
    draw_points,
    find_cover,
    find_polygons,
    keeping_measured,
    moments_at,
    predict_points,
)
from bigspatial.solvers.fused.problem import FusedProblem
from bigspatial.solvers.fused.system import System
from bigspatial.solvers.interface import Access, Moments, unlearnt
from bigspatial.solvers.observation_table import ObservationTable, remaining
from bigspatial.solvers.summary import coefficient_table, estimate_lines, surface, titled
from bigspatial.space.coordinates import axis_names
from bigspatial.space.crs import Conversion, axis_attrs
from bigspatial.space.polygons import Polygons
from bigspatial.space.targets import Lattice

if TYPE_CHECKING:
    from bigspatial.models.fgp import FGP

_MOST_DENSE_ROWS = 5000

_KINDS = {"Squares": "square cells", "Hexagons": "hexagonal cells", "Shapes": "polygonal cells"}


class FusedFit(Fit):
    _model: "FGP"

    def __init__(self, model: "FGP", system: System, estimate: FusedEstimate) -> None:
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
        return cell_grid(self._problem, self._model, resolution, bounds)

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
        from bigspatial.solvers.fused.solver import (
            save_fit,  # It needs the model, which needs this.
        )

        save_fit(path, self._model, self._system, self._estimate, overwrite)


def summarize(
    model: "FGP",
    problem: FusedProblem,
    estimate: FusedEstimate,
    log_likelihood: float,
    beta: pd.DataFrame,
) -> str:
    labels, basis, sketch = problem.labels, problem.basis, problem.ground.sketch
    lines = [
        f"{problem.count:,} observations in {problem.batches.occupied:,} of {sketch.cells:,} "
        f"{_KINDS[sketch.kind]} on {surface(labels.space)}",
    ]
    if (is_bisquare := basis.levels != BODIES).any():
        counts = " + ".join(map(str, np.unique(basis.levels[is_bisquare], return_counts=True)[1]))
        radii = ", ".join(f"{radius:.3g}" for radius in np.unique(basis.radii[is_bisquare])[::-1])
        lines.append(
            f"Basis: {counts} functions of radius {radii} {labels.space.units or ''}".strip()
        )
    if len(problem.sensors) > 1:
        lines.append(f"Predictions are on the scale of the sensor {problem.sensors[0]}")
    body = estimate_lines(
        {**estimate.values, "beta": beta["estimate"]},
        {**estimate.standard_errors, "beta": beta["standard error"]},
        SimpleNamespace(
            log_likelihood=log_likelihood,
            converged=estimate.converged,
            iterations=max(len(estimate.history) - 1, 0),
        ),
    )
    return titled(model, labels, lines, body, [*problem.notes, *estimate.notes])


def cell_grid(
    problem: FusedProblem,
    model: "FGP",
    resolution: float | str | None,
    bounds: Sequence[float] | None,
) -> xr.Dataset:
    """By default the cells themselves, if they are a lattice, less any margin that was added."""
    labels, space, tiling = problem.labels, problem.labels.space, problem.ground.sketch.lattice
    west, south, east, north = problem.bounds
    own = resolution is None and bounds is None
    if resolution is None and is_length(model.cells):
        resolution = model.cells
    elif resolution is None:
        resolution = default_step(problem.spacing, problem.count, problem.bounds, space.spherical)
    if bounds is None:  # Data along one parallel or meridian still need a row of cells.
        hair = 1e-6 * max(east - west, north - south)
        bounds = west, min(south, north - hair), max(east, west + hair), north
    axes = list(zip(space.names, (west, north), axis_attrs(space), strict=True))
    corner = xr.Dataset(coords={name: ("point", [at], attrs) for name, at, attrs in axes})
    lattice = grid(corner, resolution, bounds=bounds, crs=space.crs)
    if own and tiling is not None and tiling.chart.conversion == Conversion():
        centres = [tiling.first, tiling.second]
        if model.cells is None or is_length(model.cells):
            centres = tiling.within(problem.bounds)
        for name, values in zip(space.names, centres, strict=True):
            axis = lattice[name].variable
            lattice = lattice.drop_vars(name).assign_coords(
                {name: xr.Variable(name, values, axis.attrs, axis.encoding)}
            )
    names = axis_names(space, labels.coords, labels.value)
    return lattice.rename(dict(zip(space.names, names, strict=True)))


class FusedAccess(Access):
    def __init__(self, fit: FusedFit) -> None:
        self.fit, self._problem, self._patchwork = fit, fit._problem, fit._system.patchwork
        self.labels, self.barriers = [fit._labels], fit._problem.ground.sketch.barriers
        self.count, self._cells = fit._problem.count, fit._problem.ground.cells

    def _gather(self, share: float, run: int) -> ObservationTable:
        rank, batches = self._patchwork.rank.task(), self._patchwork.measurements()
        some = compute([task(_sampled, batch, rank, share=share, run=run) for batch in batches])
        measured, trend = Measurements.join(some), self._problem.trend
        columns = measured.design[:, :-1]
        values = trend.level + columns @ self._problem.least_squares + measured.design[:, -1]
        raw = columns[:, int(trend.intercept) :] * trend.spreads + trend.centres
        return ObservationTable(
            measured.positions,
            values,
            raw[:, : raw.shape[1] - len(trend.axes)],
            measured.error_variances,
            measured.rows,
            np.zeros_like(measured.sensors),
            measured.sensors,
            measured.averages,
        )

    def without(self, hidden: BoolArray, model: Any) -> Access:
        sensors = len(self._problem.nugget_names)
        batches = Batches(partial(_remaining, self._patchwork, hidden), sensors)
        rest = replace(self._problem, batches=batches)
        if model is None:
            model = self.fit._model
            return FusedAccess(FusedFit(model, System(rest, model), self.fit._estimate))
        return FusedAccess(FusedFit(*estimate(model, rest, None, {})))

    def _columns(self, observations: ObservationTable) -> FloatArray:
        return self._problem.trend.columns(observations.positions, observations.covariates)

    def field(self, observations: ObservationTable) -> Moments:
        fit, weights = self.fit, observations.footprints
        inputs = Shared(weights.indices[weights.indptr[:-1]]), Shared(self._columns(observations))
        found = Resident.of(_in_cells, self._patchwork.rank, *inputs)
        mean, variance = fit._atlas.read(
            moments_at, found, fit._moments.tasks(), fitted=fit._fitted
        )
        if len(wide := np.flatnonzero(np.diff(weights.indptr) > 1)):
            cover = Shared(Cover(weights[wide], observations.covariates[wide]))
            mean, variance = mean.copy(), variance.copy()
            mean[wide], variance[wide] = fit._area_moments(find_cover(fit._atlas, cover), False)
        return mean, variance

    def left_out(self, observations: ObservationTable) -> Moments:
        mean, variance = self.field(observations)
        jitter = self.fit._fitted.jitter * (np.diff(observations.footprints.indptr) == 1)
        noise = np.maximum(self.noise(observations), self.fit._system.least_noise)
        return unlearnt((mean, variance + jitter), observations.values, noise)

    def noise(self, observations: ObservationTable) -> FloatArray:
        return observations.errors + np.array(self.fit._setting.nuggets)[observations.groups]

    def trend(self, observations: ObservationTable) -> FloatArray:
        return self.fit._fitted.level.at(self._columns(observations))[:, 0]

    def _ask_prior(self, question: Any, *inputs: Input) -> FloatArray:
        return self.fit._system.ask_prior(self.fit._setting, self.fit._root, question, *inputs)

    def covariances(self, observations: ObservationTable, a: IntArray, b: IntArray) -> FloatArray:
        return self._ask_prior(Prior.between, *map(Shared, (observations.footprints, a, b)))

    def _cell(self, site: FloatArray) -> int:
        if (cell := self._cells.ask(Cells.locate, positions=site)[0]) < 0:
            raise DataError("The site is in none of the model's cells. Choose one among the data.")
        return int(cell)

    def correlation(self, variable: int, site: FloatArray, targets: FloatArray) -> FloatArray:
        return self._ask_prior(_correlation, self._cells, Shared(self._cell(site)), Shared(targets))

    def neighbors(self, variable: int, site: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        return self._cells.ask(_linked, self._problem.ground.structure, cell=self._cell(site)), None


def _sampled(batch: Measurements, rank: IntArray, share: float, run: int) -> Measurements:
    """Cells that are near in the elimination are near in space."""
    chances = as_fraction(hash_rows(batch.earliest(rank)[:, None] // run))
    return batch if share >= 1 else batch.take(np.flatnonzero(chances < share))


def _remaining(patchwork: CellPatches, hidden: BoolArray) -> list[Delayed]:
    batches = patchwork.measurements()
    return remaining(batches, compute([task(len, batch) for batch in batches]), hidden, _kept)


def _kept(batch: Measurements, kept: BoolArray) -> Measurements:
    return batch.take(np.flatnonzero(kept))


def _in_cells(rank: IntArray, cells: IntArray, columns: FloatArray) -> TargetCells:
    return TargetCells(len(cells), np.arange(len(cells)), rank[cells], columns)


def _correlation(prior: Prior, cells: Cells, cell: int, targets: FloatArray) -> FloatArray:
    column = prior.with_cell(cell)
    return np.append(column / column[cell], np.nan)[cells.locate(targets)]


def _linked(cells: Cells, structure: LinksAndBasis, cell: int) -> FloatArray:
    touching = structure.links[(structure.links == cell).any(axis=1)]
    return cells.centres[touching[touching != cell]]
