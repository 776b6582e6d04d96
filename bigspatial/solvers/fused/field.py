"""The fitted field of an FGP."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from scipy import sparse
from scipy.linalg import block_diag

from bigspatial.aliases import Array
from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.covariance.kernels import FittedNoise, check_parameter, is_fixed
from bigspatial.engine.fused.batches import Batches
from bigspatial.engine.fused.elimination import CellPatches, Elimination
from bigspatial.engine.simulation import Draws
from bigspatial.engine.tasks import Broadcast, Persisted, compute, inline, task
from bigspatial.errors import DataError
from bigspatial.gaussian.fused.moments import Prior
from bigspatial.gaussian.fused.patches import BODIES, Measurements, PlacedBasis
from bigspatial.gaussian.fused.woodbury import Coefficients, Eliminated
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.transforms import IDENTITY, Transform
from bigspatial.geometry.barriers import to_arrays
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.io.read.grids import grid
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.linalg.runs import Runs
from bigspatial.solvers.arguments import check_choice, given_coefficients, range_in_units
from bigspatial.solvers.fused.basis import FittedCells, kept_basis
from bigspatial.solvers.fused.cells import Cells
from bigspatial.solvers.fused.choice_of_cells import default_step, is_length
from bigspatial.solvers.fused.components import (
    Bisquare,
    CustomBasis,
    MarkovField,
    Spline,
    check_stiffness,
    without_functions,
)
from bigspatial.solvers.fused.custom_basis import is_tabulated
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
from bigspatial.solvers.interface import Field, Moments, Targets, at_positions, unlearnt
from bigspatial.solvers.observation_table import ObservationTable, remaining
from bigspatial.solvers.records import Group, Record
from bigspatial.solvers.summary import (
    Params,
    Summary,
    coefficient_table,
    error_facts,
    estimate_table,
    outcome_line,
    surface,
    title_of,
)
from bigspatial.solvers.trends import in_user_units
from bigspatial.space.crs import Conversion, axis_attrs
from bigspatial.space.polygons import Polygons
from bigspatial.space.targets import Lattice

if TYPE_CHECKING:
    from bigspatial.models.fgp import FGP


_PLAIN = ("sensors", "variance", "bounds", "spacing", "featureless", "notes")

Groups = dict[str, dict[str, np.ndarray]]

_KINDS = {"Squares": "square", "Shapes": "polygonal"}  # The other tilings are hexagonal.


class FusedField(Field):
    model: "FGP"

    def __init__(self, model: "FGP", system: System, estimate: FusedEstimate) -> None:
        problem = system.problem
        self.model, self._system, self._estimate = model, system, estimate
        self._problem, self._patches, self._cells = problem, system.patchwork, problem.ground.cells
        self.labels, self.trends, self.count = [problem.labels], [problem.trend], problem.count
        self.barriers = problem.ground.sketch.barriers
        self._levels = Levels(problem.basis, problem.variance)
        self._atlas = Atlas(problem.ground, system.settle(), system.boxes, problem.trend)
        self._setting = system.setting(estimate.values)
        self._elimination = Elimination(system.patchwork, self._setting)
        self._coefficients = self._given(self._elimination.top, estimate.values)
        moments = partial(self._elimination.moments, self._coefficients)
        self._moments = system.patchwork.hold(moments, "moments")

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
        return self._system.coefficients(top, self._roots(values))

    @cached_property
    def _beta(self) -> tuple[FloatArray, FloatArray]:
        """Its mean and covariance, for what least squares left."""
        r = self._coefficients.functions
        root = self._coefficients.root[r:]
        return self._coefficients.mean[r:], root @ root.T

    def mean_coefficients(self, variable: int) -> tuple[FloatArray, FloatArray]:
        beta, covariance = self._beta
        return in_user_units(self._problem.trend, beta + self._problem.least_squares, covariance)

    def _beta_table(self) -> pd.DataFrame:
        problem, (beta, covariance) = self._problem, self._beta
        beta = beta + problem.least_squares
        return coefficient_table(problem.trend, beta, covariance, self.labels[0].covariates)

    @property
    def params(self) -> Params:
        return {**self._estimate.values, "beta": self._beta_table()["estimate"].rename("beta")}

    @property
    def standard_errors(self) -> Params:
        beta = self._beta_table()["standard error"].rename("beta")
        return {**self._estimate.standard_errors, "beta": beta}

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    def fixed_model(self) -> "FGP":
        """The model, with its cells, basis and covariance fixed as fitted."""
        model, values, problem = self.model, self._estimate.values, self._problem
        basis, field = model.basis, model.field
        if isinstance(field, MarkovField):
            field = replace(field, variance=values["variance"], gamma=values["gamma"])
        if isinstance(field, Spline):
            field = replace(field, stiffness=self._setting.stiffness)
        if basis is not None and basis.covariance == "structured":
            names = [f"basis{level + 1}" for level in range(basis.levels)]
            variances = tuple(values.get(f"{name}.variance") for name in names)
            ranges = tuple(values.get(f"{name}.range") for name in names)
            basis = replace(basis, variance=variances)
            basis = replace(basis, range=ranges) if isinstance(basis, Bisquare) else basis
        basis = without_functions(basis) if isinstance(basis, CustomBasis) else basis
        nuggets = {name: values[name] for name in problem.noise_names}
        nugget = FittedNoise(self._setting.nuggets[0], nuggets)
        cells, root = model.cells, self._estimate.free_root
        # Otherwise a series of fits would each keep the one before alive.
        is_same = isinstance(cells, FittedCells) and cells.free_root is root
        if not is_same or (basis is not None and kept_basis(model) is None):
            cells = FittedCells(problem.ground, root)
        return replace(model, cells=cells, tiling=None, basis=basis, field=field, nugget=nugget)

    def history(self) -> list[float]:
        """The log-likelihood at the start, and after each iteration."""
        return list(self._estimate.history)

    def log_likelihood(self, overrides: Params) -> float:
        overrides = dict(overrides)
        values, beta = dict(self._estimate.values), overrides.pop("beta", None)
        for name, value in overrides.items():
            check_choice("A parameter's name", name, [*values, "beta"])
            value = (
                range_in_units(value, self.labels[0].space) if name.endswith(".range") else value
            )
            if not is_fixed(value):
                raise DataError(f"{name} must be a number, not {value!r}.")
            check_parameter(name, value)
            if name in self._system.stiffness:
                check_stiffness(value)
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
        return self._system.covariance(self._setting, self._root)

    def summary(self) -> Summary:
        problem, estimate, labels = self._problem, self._estimate, self.labels[0]
        iterations, errors = max(len(estimate.history) - 1, 0), self.standard_errors
        outcome = _Outcome(self._coefficients.log_likelihood, estimate.converged, iterations)
        facts = [*_facts(problem), *error_facts(labels), outcome_line(errors, outcome)]
        table, notes = estimate_table(self.params, errors), [*problem.notes, *estimate.notes]
        return Summary(title_of(self.model, labels), facts, [table], notes)

    def provenance(self) -> dict[str, str]:
        return {"notes": "\n".join([*self._problem.notes, *self._estimate.notes])}

    def record(self) -> Record:
        """The cells are one part, and the observations a group of batches."""
        problem, ground, estimate = self._problem, self._problem.ground, self._estimate
        header = {
            "tiling": ground.sketch.kind,
            "conversion": asdict(ground.sketch.chart.conversion),
            "labels": asdict(problem.labels),
            "trend": asdict(problem.trend),
            "least_squares": problem.least_squares,
            "problem": {name: vars(problem)[name] for name in _PLAIN},
            "estimate": vars(estimate) | {"free_root": None},
        }
        inputs = ground.cells.task(), ground.basis.task()
        cells = inline(_ground_arrays, *inputs, free_root=estimate.free_root)
        rows = [inline(_batch_arrays, batch) for batch in self._patches.measurements()]
        return Record(header, [cells], {"observations": Group(rows)})

    def grid(self, resolution: float | str | None, bounds: Sequence[float] | None) -> xr.Dataset:
        return cell_grid(self._problem, self.model, resolution, bounds)

    def nuggets(self, variable: int) -> tuple[float, ...]:
        return self._setting.nuggets[:1]

    def _level(self, beta: FloatArray) -> Level:
        """For (columns, k) coefficients of what least squares left."""
        return Level(self._problem.trend.level, beta + self._problem.least_squares[:, None])

    @cached_property
    def _fitted(self) -> Fitted:
        beta, covariance = self._beta
        return Fitted(self._level(beta[:, None]), covariance, self._system.jitter(self._setting))

    def _area_moments(
        self, areas: Persisted[Areas], transform: Transform
    ) -> tuple[FloatArray, FloatArray]:
        posterior = self._elimination, self._coefficients, self._moments.tasks(), self._fitted
        return area_moments(self._atlas, areas, *posterior, transform)

    def predict(
        self,
        variable: int,
        targets: Targets,
        marginals: Marginals,
        neighbors: int | None = None,
        measured: da.Array | None = None,
    ) -> Array:
        atlas, depth = self._atlas, len(marginals.suffixes)
        if isinstance(targets, Polygons):
            mean, variance = self._area_moments(find_polygons(atlas, targets), marginals.transform)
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

    def simulate(self, targets: Mapping[int, Targets], draws: Draws) -> dict[int, Array]:
        return {0: self._simulated(targets[0], draws)}

    def _simulated(self, targets: Targets, draws: Draws) -> Array:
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
        return parts, {"level": self._level(beta), "transform": draws.transforms[0]}

    def observations(self, share: float, run: int) -> ObservationTable:
        rank, batches = self._patches.rank.task(), self._patches.measurements()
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

    def without(self, hidden: BoolArray, model: "FGP | None") -> "FusedField":
        sensors = len(self._problem.nugget_names)
        batches = Batches(partial(_remaining, self._patches, hidden), sensors)
        rest = replace(self._problem, batches=batches)
        if model is None:
            return FusedField(self.model, System(rest, self.model), self._estimate)
        return FusedField(*estimate(model, rest, None, "", {}))

    def _columns(self, observations: ObservationTable) -> FloatArray:
        return self._problem.trend.columns(observations.positions, observations.covariates)

    def moments(self, observations: ObservationTable) -> Moments:
        weights = observations.footprints
        inputs = (
            Broadcast(weights.indices[weights.indptr[:-1]]),
            Broadcast(self._columns(observations)),
        )
        found = Persisted.of(_in_cells, self._patches.rank, *inputs)
        mean, variance = self._atlas.read(
            moments_at, found, self._moments.tasks(), fitted=self._fitted
        )
        if len(wide := np.flatnonzero(np.diff(weights.indptr) > 1)):
            cover = Broadcast(Cover(weights[wide], observations.covariates[wide]))
            mean, variance = mean.copy(), variance.copy()
            mean[wide], variance[wide] = self._area_moments(
                find_cover(self._atlas, cover), IDENTITY
            )
        return mean, variance

    def leave_one_out(self, observations: ObservationTable) -> Moments:
        mean, variance = self.moments(observations)
        jitter = self._fitted.jitter * (np.diff(observations.footprints.indptr) == 1)
        noise = np.maximum(self.noise(observations), self._system.least_noise)
        return unlearnt((mean, variance + jitter), observations.values, noise)

    def noise(self, observations: ObservationTable) -> FloatArray:
        return self._setting.noise(observations.groups, observations.errors)

    def prior_mean(self, observations: ObservationTable) -> FloatArray:
        return self._fitted.level.at(self._columns(observations))[:, 0]

    def _ask_prior(self, question: Any, *inputs: Persisted) -> FloatArray:
        return self._system.ask_prior(self._setting, self._root, question, *inputs)

    def prior_covariance(
        self, observations: ObservationTable, a: IntArray, b: IntArray
    ) -> FloatArray:
        return self._ask_prior(Prior.between, *map(Broadcast, (observations.footprints, a, b)))

    def _cell(self, site: FloatArray) -> int:
        if (cell := self._cells.ask(Cells.locate, positions=site)[0]) < 0:
            raise DataError("The site is in none of the model's cells. Choose one among the data.")
        return int(cell)

    def neighbors(self, variable: int, site: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        how = {"cell": self._cell(site), "steps": self._system.neighborhood}
        return self._cells.ask(_linked, **how), None

    def correlation(self, variable: int, site: FloatArray, targets: Targets) -> Array:
        inputs = self._cells, Broadcast(self._cell(site))
        return at_positions(
            targets, lambda at: self._ask_prior(_correlation, *inputs, Broadcast(at))
        )


class _Outcome(NamedTuple):
    log_likelihood: float
    converged: bool
    iterations: int


def _facts(problem: FusedProblem) -> list[str]:
    labels, basis, sketch = problem.labels, problem.basis, problem.ground.sketch
    lines = [
        f"{problem.count:,} observations in {problem.batches.occupied:,} of {sketch.cells:,} "
        f"{_KINDS.get(sketch.kind, 'hexagonal')} cells on {surface(labels.space)}",
    ]
    if is_tabulated(basis):
        lines.append(f"Basis: {' + '.join(map(str, np.bincount(basis.levels)))} given functions")
    elif (is_bisquare := basis.levels != BODIES).any():
        counts = " + ".join(map(str, np.unique(basis.levels[is_bisquare], return_counts=True)[1]))
        radii = ", ".join(f"{radius:.3g}" for radius in np.unique(basis.radii[is_bisquare])[::-1])
        lines.append(
            f"Basis: {counts} functions of radius {radii} {labels.space.units or ''}".strip()
        )
    if len(problem.sensors) > 1:
        lines.append(f"Predictions are on the scale of the sensor {problem.sensors[0]}")
    return lines


def cell_grid(
    problem: FusedProblem,
    model: "FGP",
    resolution: float | str | None,
    bounds: Sequence[float] | None,
) -> xr.Dataset:
    """By default the cells themselves, if they are a lattice, less any margin that was added."""
    space, tiling = problem.labels.space, problem.ground.sketch.lattice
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
    return lattice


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
    return TargetCells(len(cells), np.arange(len(cells)), rank[cells].astype(np.int64), columns)


def _correlation(prior: Prior, cells: Cells, cell: int, targets: FloatArray) -> FloatArray:
    column = prior.with_cell(cell)
    return np.append(column / column[cell], np.nan)[cells.locate(targets)]


def _linked(cells: Cells, cell: int, steps: int) -> FloatArray:
    near = cells.around(np.array([cell]), steps)[0]
    return cells.centres(near[near != cell])


def _ground_arrays(
    cells: Cells, placed: PlacedBasis, free_root: FloatArray | None
) -> SimpleNamespace:
    basis = placed.functions
    groups: Groups = {
        "tiling": cells.tiling.arrays(),
        "wanted": {"starts": cells.wanted.starts, "ends": cells.wanted.ends},
        "barriers": {} if cells.barriers is None else to_arrays(cells.barriers),
        "basis": {"centres": basis.centres, "radii": basis.radii, "levels": basis.levels},
        "members": {} if placed.table is None else _sparse_arrays(placed.table),
        "supports": {} if placed.supports is None else _support_arrays(placed.supports),
        "free": {} if free_root is None else {"root": free_root},
    }
    flat = {f"{group}-{name}": a for group, some in groups.items() for name, a in some.items()}
    return SimpleNamespace(**flat)


def _support_arrays(supports: list[Runs]) -> dict[str, np.ndarray]:
    runs = [np.column_stack([one.starts, one.ends]) for one in supports]
    sizes = np.array([len(some) for some in runs], dtype=np.int64)
    return {"runs": np.vstack([np.empty((0, 2), np.int64), *runs]), "sizes": sizes}


def _batch_arrays(batch: Measurements) -> SimpleNamespace:
    columns = {name: array for name, array in vars(batch).items() if name != "averages"}
    entries = _sparse_arrays(batch.averages)
    for name in ("indices", "indptr"):  # All the batches must have one type.
        entries[name] = entries[name].astype(np.int64)
    return SimpleNamespace(**entries, **columns)


def _sparse_arrays(matrix: sparse.csr_array) -> dict[str, np.ndarray]:
    return {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
