"""The data as an FGP takes them: assigned to cells, less a least-squares trend."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
import xarray as xr
from dask.delayed import Delayed
from scipy import sparse

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.covariance.kernels import ERROR_SCALE, nugget_names
from bigspatial.engine.fused.batches import Batches, counted, lowest
from bigspatial.engine.survey import Rows, Survey, check_unchanged, survey
from bigspatial.engine.tasks import (
    Broadcast,
    Persisted,
    compute,
    inline,
    persist,
    task,
    total,
)
from bigspatial.errors import DataError, warned
from bigspatial.gaussian.fused.patches import Basis, Measurements
from bigspatial.gaussian.least_squares import Trend, kept_in_rounding
from bigspatial.graphs.hashing import hash_rows
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.solvers.arguments import transform_of
from bigspatial.solvers.fused.basis import CellsAndBasis, FittedCells, basis_for
from bigspatial.solvers.fused.cells import WHOLLY, CellIndex, Cells
from bigspatial.solvers.fused.choice_of_cells import DataExtent, choose_tiling, spread_of
from bigspatial.solvers.fused.components import span_of
from bigspatial.solvers.fused.footprints import RowBatch, RowBatches
from bigspatial.solvers.fused.hexagons import Geodesic
from bigspatial.solvers.fused.memory import Demand, check_memory, check_observations
from bigspatial.solvers.fused.migration import as_first_numbered
from bigspatial.solvers.observations import Labels, Observations, sensors_of
from bigspatial.solvers.sites import check_enough, counting_refused, frame_of, skewness_notes
from bigspatial.solvers.trends import make_trend
from bigspatial.space.points import key_of, notes_of
from bigspatial.space.regions import Bounds

if TYPE_CHECKING:
    from bigspatial.models.fgp import FGP

_SAMPLE = 20_000

_NAMED = 6


@dataclass(frozen=True, eq=False)
class Assigned(HoldsArrays):
    rows: Rows  # A footprint's position is its cells' mean.
    averages: Any
    dropped: IntArray
    clipped: int


@dataclass(frozen=True, eq=False)
class _Tally:
    kept: int
    dropped: int
    first_dropped: IntArray
    clipped: int
    codes: FloatArray
    digest: int
    squares: float  # Of the shares. Unlike the digest, their sum bears rounding.


class Assignment(Persisted):
    """Each task is an `Assigned`. `codes` are of the sensors that have rows, and `digest` of A."""

    def __init__(self, source: RowBatches, cells: Persisted[Cells], has_sensors: bool) -> None:
        super().__init__(partial(_assignments, source, cells))
        self._has_sensors = has_sensors
        tallies = self._tallies(self.tasks())
        self.skip_empty(tally.kept for tally in tallies)
        self.count, self.codes, self.digest, self._squares = _totals(tallies)
        self.warnings = _warnings(tallies, source.barriers is not None)

    def reread(self) -> list[Delayed]:
        """The tasks, run once more, provided that the sensors and the footprints are the same."""
        assigned = persist(self.tasks())
        tallies = self._tallies(assigned)
        count, codes, digest, squares = _totals(tallies)
        alike = digest == self.digest or math.isclose(squares, self._squares, rel_tol=1e-9)
        check_unchanged(alike and count == self.count and np.array_equal(codes, self.codes))
        return [one for one, tally in zip(assigned, tallies, strict=True) if tally.kept]

    def _tallies(self, assigned: list[Delayed]) -> list[_Tally]:
        return compute([task(_tally, one, has_sensors=self._has_sensors) for one in assigned])


def _totals(tallies: list[_Tally]) -> tuple[int, FloatArray, int, float]:
    return (
        sum(tally.kept for tally in tallies),
        np.unique(np.concatenate([tally.codes for tally in tallies])),
        sum(tally.digest for tally in tallies) % 2**64,
        sum(tally.squares for tally in tallies),
    )


def _assignments(source: RowBatches, cells: Persisted[Cells]) -> list[Delayed]:
    return [task(_assign, batch, cells.task()) for batch in source.tasks()]


def _assign(batch: RowBatch, cells: Cells) -> Assigned:
    rows, footprints, clipped = batch.rows, batch.footprints, 0
    own = cells.locate(rows.positions)
    if footprints is not None:
        own[~shapely.is_missing(footprints.shapes)] = -1
    points, shape = np.flatnonzero(own >= 0), (len(own), len(cells))
    averages = sparse.csr_array((np.ones(len(points)), (points, own[points])), shape)
    if footprints is not None:
        areal, covered = cells.averages(footprints.shapes, footprints.to_fit)
        is_areal = np.diff(areal.indptr) > 0
        averages, clipped = averages + areal, int((is_areal & (covered < WHOLLY)).sum())
        used, places = np.unique(areal.indices, return_inverse=True)
        shares = sparse.csr_array((areal.data, places, areal.indptr), (len(own), len(used)))
        means = shares @ cells.centres(used)
        rows = replace(rows, positions=np.where(is_areal[:, None], means, rows.positions))
    inside = np.diff(averages.indptr) > 0
    kept = np.flatnonzero(inside)
    return Assigned(rows.take(kept), averages[kept], rows.rows[~inside], clipped)


def _tally(assigned: Assigned, has_sensors: bool) -> _Tally:
    rows, averages, dropped = assigned.rows, assigned.averages, assigned.dropped
    values = np.repeat(rows.values[:, 0], np.diff(averages.indptr))
    hashes = hash_rows(np.column_stack([values, averages.indices, averages.data]))
    codes = np.unique(rows.values[:, -1]) if has_sensors else np.empty(0)
    sums = int(hashes.view(np.uint64).sum()), float(np.square(averages.data).sum())
    return _Tally(len(rows.rows), len(dropped), dropped[:1], assigned.clipped, codes, *sums)


def _warnings(tallies: list[_Tally], has_barriers: bool) -> list[str]:
    outside, said = sum(tally.dropped for tally in tallies), []
    if not any(tally.kept for tally in tallies):
        raise DataError(
            f"All {outside:,} observations lie outside the cells. Check that the two have the same "
            "coordinates and CRS, or leave cells out."
        )
    if clipped := sum(tally.clipped for tally in tallies):
        said.append(f"{clipped:,} of the footprints reach beyond the cells, and were clipped.")
    if outside:
        unseen = ", or in sight of no cell's centre" if has_barriers else ""
        first = np.concatenate([tally.first_dropped for tally in tallies])[0]
        said.append(
            f"Dropped {outside:,} observation{'s' * (outside != 1)} outside the cells{unseen} "
            f"(first: row {first})."
        )
    return said


@dataclass(frozen=True, eq=False)
class Detrended:
    batches: Batches
    trend: Trend
    least_squares: FloatArray
    variance: float  # Of what is left.
    featureless: bool  # Nothing is.
    constant: bool
    sample: FloatArray  # Of the values.
    digest: int


def detrend(
    assignment: Assignment, kind: str, labels: Labels, codes: FloatArray, sensors: tuple[str, ...]
) -> Detrended:
    """`codes` stand for the `sensors` in the rows, and the first is the reference."""
    rows = [inline(_with_offsets, one, codes=codes) for one in assignment.tasks()]
    found = survey(rows, rate=0.0)
    offsets = tuple(f"{labels.sensor}[{sensor}]" for sensor in sensors[1:])
    frame = frame_of(found, labels.space.spherical)
    trend = make_trend(found, kind, labels.covariates, *frame, sensors=offsets, terms=labels.terms)

    values, errors = compute([lowest([inline(_table, one) for one in rows], _SAMPLE)])[0].T[:2]
    typical = np.median(errors)
    scale = float(values[errors <= typical].var() + typical)
    gram = total([task(_gram, one, trend=trend, scale=scale) for one in rows])
    ridge = kept_in_rounding((scale or 1.0) * trend.prior_precisions, gram[:, :-1])
    least_squares = np.linalg.solve(gram[:, :-1] + np.diag(ridge), gram[:, -1])
    make = partial(
        _measurements, assignment, [assignment.tasks()], found, codes, trend, least_squares
    )
    batches = Batches(make, max(len(sensors), 1))

    weight, squares = total([task(_squares, one, scale=scale) for one in batches.tasks()])
    variance, low, high = float(squares / weight), found.low[0], found.high[0]
    rounding = float(1e-14 * (max(abs(low), abs(high)) or 1.0)) ** 2
    scatter = float(np.cov(values, aweights=_credence(errors, scale), ddof=0))
    verdicts = bool(variance <= max(rounding, 1e-14 * scatter)), bool(low == high)
    return Detrended(
        batches, trend, least_squares, max(variance, rounding), *verdicts, values, found.digest
    )


def _made_by(assigned: Assigned, codes: FloatArray) -> IntArray:
    if not len(codes):
        return np.zeros(len(assigned.rows.rows), dtype=np.int64)
    order = np.argsort(codes)
    return order[np.searchsorted(codes[order], assigned.rows.values[:, -1])]


def _with_offsets(assigned: Assigned, codes: FloatArray) -> Rows:
    """A 0/1 column for each sensor but the first takes the place of their codes."""
    if not len(codes):
        return assigned.rows
    offsets = _made_by(assigned, codes)[:, None] == np.arange(1, len(codes))
    return replace(assigned.rows, values=np.hstack([assigned.rows.values[:, :-1], offsets]))


def _table(rows: Rows) -> FloatArray:
    return np.column_stack([rows.values[:, 0], rows.error_variances, rows.positions])


def _credence(error_variances: FloatArray, scale: float) -> FloatArray:
    """Weights under which a wild value sets no scale, if its error is declared to be wild too."""
    return scale / (scale + error_variances) if scale else np.ones(len(error_variances))


@one_blas_thread()
def _gram(rows: Rows, trend: Trend, scale: float) -> FloatArray:
    """X'W [X z]."""
    both = np.roll(trend.with_values(rows.positions, rows.values), -1, axis=1)
    return (both[:, :-1].T * _credence(rows.error_variances, scale)) @ both


def _measurements(
    assignment: Assignment,
    kept: list[list[Delayed]],
    found: Survey,
    codes: FloatArray,
    trend: Trend,
    least_squares: FloatArray,
) -> list[Delayed]:
    """`kept` lends the rows that are already read, the first time only."""
    each = kept.pop() if kept else _reread(assignment, found, codes)
    how = {"codes": codes, "trend": trend, "least_squares": least_squares}
    return [task(_measure, assigned, **how) for assigned in each]


def _reread(assignment: Assignment, found: Survey, codes: FloatArray) -> list[Delayed]:
    each = assignment.reread()
    rows = [inline(_with_offsets, one, codes=codes) for one in each]
    check_unchanged(found.matches(survey(rows, rate=0.0)))
    return each


def _measure(
    assigned: Assigned, codes: FloatArray, trend: Trend, least_squares: FloatArray
) -> Measurements:
    rows = _with_offsets(assigned, codes)
    columns = trend.columns(rows.positions, rows.values[:, 1:])
    left = rows.values[:, 0] - trend.level - np.einsum("rc,c->r", columns, least_squares)
    marks = _made_by(assigned, codes), rows.positions, rows.rows
    return Measurements(
        assigned.averages, np.column_stack([columns, left]), rows.error_variances, *marks
    )


def _squares(batch: Measurements, scale: float) -> FloatArray:
    weights = _credence(batch.error_variances, scale)
    return np.array([weights.sum(), (weights * batch.design[:, -1] ** 2).sum()])


@dataclass(frozen=True, eq=False)
class FusedProblem:
    labels: Labels
    ground: CellsAndBasis
    batches: Batches  # z is what least squares leaves of the values.
    trend: Trend
    least_squares: FloatArray
    sensors: tuple[str, ...]
    variance: float  # Of z.
    bounds: Bounds
    spacing: float  # Of the observations.
    featureless: bool
    notes: tuple[str, ...]
    digest: tuple[int, ...] = ()  # What a checkpoint must match.

    @property
    def basis(self) -> Basis:
        """On no cells."""
        return self.ground.sketch.basis

    @property
    def count(self) -> int:
        return self.batches.count

    @property
    def nugget_names(self) -> list[str]:
        return nugget_names(self.sensors)

    @property
    def noise_names(self) -> list[str]:
        return [*self.nugget_names, *[ERROR_SCALE] * self.labels.scale_error]


def fused_problem(
    model: "FGP", observations: Observations, is_first_format: bool = False
) -> FusedProblem:
    """`is_first_format` is for a job whose checkpoint has that."""
    (variable,), roles = observations.variables, observations.roles
    points, labels = variable.points, variable.labels
    value, transform = labels.value, transform_of(model, variable.name)
    check_enough(points.sizes["point"], "valid observation", value)
    check_observations(points.sizes["point"])
    with counting_refused(points, value, transform):
        source = RowBatches(observations, transform, model.domain)
        spread = spread_of(source.tasks(), labels, bool(roles.footprint), model.cells is None)
    cells = _cells(model, spread, labels, source, is_first_format)
    assignment = Assignment(source, cells, bool(roles.sensor))
    source.release()
    notes = [*notes_of(points), *source.notes, *map(warned, assignment.warnings)]
    check_enough(assignment.count, "valid observation", value)

    codes, sensors = _present(points, roles.sensor, assignment.codes)
    found = detrend(assignment, model.trend, labels, codes, sensors)
    assignment.release()
    if transform.is_identity and not variable.chose_transform:
        notes += skewness_notes(value, found.sample)
    if found.featureless:
        what = "is the same everywhere" if found.constant else "equals its trend"
        notes.append(warned(f"{value!r} {what}, so there is no covariance to estimate."))
    ground = CellsAndBasis(cells, basis_for(model, cells, found.batches, labels))
    parts = labels, ground, found.batches, found.trend, found.least_squares, sensors
    scales = found.variance, spread.bounds, spread.spacing, found.featureless
    digest = found.digest, assignment.digest, ground.sketch.digest
    return FusedProblem(*parts, *scales, (*notes, *ground.sketch.notes), digest)


def _cells(
    model: "FGP", spread: DataExtent, labels: Labels, source: RowBatches, is_first_format: bool
) -> CellIndex:
    if isinstance(model.cells, FittedCells):
        return model.cells.for_data_in(labels.space)
    shape = model.basis.levels if model.basis else 0, span_of(model.field), model.domain is not None

    def guard(cells: float, step: str | float) -> None:
        check_memory(Demand(cells, *shape), step)

    recipe = choose_tiling(model.cells, model.tiling, spread, labels, guard)
    if is_first_format and isinstance(recipe.tiling, Geodesic):
        recipe = replace(recipe, tiling=as_first_numbered(recipe.tiling))
    return CellIndex.made(Broadcast(recipe), Broadcast(source.barriers))


def _present(
    points: xr.Dataset, name: str | None, present: FloatArray
) -> tuple[FloatArray, tuple[str, ...]]:
    """The codes and names of the sensors that still have rows, the reference first."""
    if not name:
        return present, ()
    codes, names = sensors_of(points[key_of(points, name)], name)
    kept = np.flatnonzero(np.isin(codes, present))
    return codes[kept], tuple(names[place] for place in kept)


def check_one_to_a_cell(problem: FusedProblem, has_field: bool) -> None:
    exact = [inline(_exact, batch) for batch in problem.batches.tasks()]
    count, shared = compute([task(_first_shared, counted(exact))])[0]
    if len(shared):
        rows = np.concatenate(compute([task(_rows_in, batch, cell=shared[0]) for batch in exact]))
        raise DataError(
            f"With nugget=0 a cell can have only one value, but rows "
            f"{' and '.join(map(str, rows[:_NAMED]))} (counted from 0) share a cell, and others "
            "may too. Let the nugget be estimated, or use finer cells."
        )
    if not has_field and count > len(problem.basis):
        raise DataError("Without a field, the data need a nugget. Let it be estimated.")


def _exact(batch: Measurements) -> Measurements:
    return batch.take(np.flatnonzero((batch.widths == 1) & (batch.error_variances == 0)))


def _first_shared(counts: IntArray) -> tuple[int, IntArray]:
    return int(counts.sum()), np.flatnonzero(counts > 1)[:1]


def _rows_in(exact: Measurements, cell: int) -> IntArray:
    return exact.rows[exact.averages.indices == cell][:_NAMED]
