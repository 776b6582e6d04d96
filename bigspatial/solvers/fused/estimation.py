"""From a problem to estimates, with their standard errors and all that must be reported."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from dask.delayed import Delayed
from scipy.spatial import KDTree

from bigspatial.aliases import PathLike
from bigspatial.arrays import FloatArray, IntArray
from bigspatial.covariance.kernels import fixed_noise, is_fixed
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.fused.batches import BATCH_ROWS, Batches, reduce_parts
from bigspatial.engine.tasks import Persisted, task
from bigspatial.errors import ConvergenceWarning, DataError, warned
from bigspatial.gaussian.fused.patches import Measurements, PlacedBasis
from bigspatial.gaussian.least_squares import Trend
from bigspatial.graphs.hashing import hash_rows
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.linalg.runs import Runs
from bigspatial.solvers.arguments import is_auto
from bigspatial.solvers.fused.basis import CellsAndBasis, kept_basis
from bigspatial.solvers.fused.cells import CellIndex, Cells
from bigspatial.solvers.fused.components import (
    CAR,
    WIDEST_NEIGHBORHOOD,
    Autoregression,
    MarkovField,
    Spline,
    stiffness_of,
)
from bigspatial.solvers.fused.optimizers import FusedOptimum, fit_by_em, fit_directly
from bigspatial.solvers.fused.parameters import FusedParameters, near_origin
from bigspatial.solvers.fused.problem import FusedProblem, check_one_to_a_cell
from bigspatial.solvers.fused.system import System

if TYPE_CHECKING:
    from bigspatial.models.fgp import FGP

SEMIVARIOGRAM = "semivariogram"

_WINDOWS, _CELLS = 5, 10_000
_SPARSEST = 5  # Cells for each observed one. Sparser data get larger windows.
_TOLERANCE = 0.3


@dataclass(frozen=True, eq=False)
class FusedEstimate:
    values: dict[str, float]
    standard_errors: dict[str, float]
    history: list[float]
    converged: bool
    notes: tuple[str, ...]
    free_root: FloatArray | None


@contextmanager
def failure_as_error() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            "The covariance is not positive definite in floating point at these parameters. Use a "
            "larger nugget, or a gamma further from its limit."
        ) from error


@one_blas_thread()  # Or the result would depend on the machine's cores.
@failure_as_error()
def estimate(
    model: "FGP",
    problem: FusedProblem,
    folder: PathLike | None,
    name: str,
    start: Mapping[str, float],
) -> tuple["FGP", System, FusedEstimate]:
    """The model comes back with the fitted field. `folder` and `name` are a checkpoint's."""
    job, notes = f"{name} {problem.digest} {start}", []
    checkpoint = None if folder is None else Checkpoint.open(folder, job)
    nuggets = fixed_noise(model.nugget, problem.noise_names)
    if isinstance(model.nugget, str):
        for sensor, key in enumerate(problem.nugget_names):
            nuggets[key] = near_origin(problem, sensor)[1]
        notes.append("The nugget is the intercept of the semivariogram.")
    if is_fixed(model.nugget) and not model.nugget:
        check_one_to_a_cell(problem, model.field is not None)
    roughness = 1e-5 * problem.variance
    if len(nuggets) < len(problem.noise_names) or _needs_guesses(model.field):
        roughness = max(near_origin(problem)[0], roughness)  # Only first guesses need it.
    fields = _candidates(model, checkpoint)
    if fields and not problem.featureless:
        model, guesses = with_chosen_field(model, fields, problem, nuggets, roughness, checkpoint)
        start = {**guesses, **start}
        notes.append(f"The field was chosen to be {model.field!r}, by BIC.")
    elif model.field == "auto":
        model = replace(model, field=CAR())
    elif fields:
        model = replace(model, field=fields[0])
    system = System(problem, model)
    if isinstance(model.field, MarkovField) and is_fixed(model.field.gamma):
        system.check_gamma(model.field.gamma)
    parameters = FusedParameters(model, system, nuggets, roughness, start)
    system.settle()
    found = _search(model, system, parameters, checkpoint)
    values = parameters.values(found.outer, found.inner)
    if not found.converged:
        notes.append(
            warned(
                f"The fit stopped after {len(found.history) - 1} iterations, short of the maximum.",
                ConvergenceWarning,
            )
        )
    if system.jitter(system.setting(values)):
        notes.append(
            warned(f"A noise variance of {system.least_noise:.2g} stands in for none, as jitter.")
        )
    errors = _standard_errors(parameters, found)
    outcome = found.history, found.converged, tuple(notes), found.free_root
    return model, system, FusedEstimate(values, errors, *outcome)


def _candidates(model: "FGP", checkpoint: Checkpoint | None) -> list[MarkovField]:
    """The fields to choose among, the cheapest first."""
    if model._chooses_field and not _resumes_a_car(model, checkpoint):
        return [Spline(stiffness=(None,) * terms) for terms in range(3)]
    if isinstance(field := model.field, Autoregression) and is_auto(field.neighborhood):
        return [replace(field, neighborhood=k + 1) for k in range(WIDEST_NEIGHBORHOOD)]
    return []


def _resumes_a_car(model: "FGP", checkpoint: Checkpoint | None) -> bool:
    """A checkpoint of release 0.1.0 has a history, but no trials of the field."""
    if checkpoint is None or not checkpoint.load_history():
        return False
    if any(file.name.endswith(".npz") for file in checkpoint.folder.iterdir()):
        return False
    if model.cells is None:  # It does not say whether it took a SAR, so the fit starts afresh.
        checkpoint.save_history([])
    return model.cells is not None


def _needs_guesses(field: MarkovField | str | None) -> bool:
    if not isinstance(field, MarkovField):
        return field is not None
    return not all(map(is_fixed, [field.variance, *stiffness_of(field).values()]))


def _search(
    model: "FGP", system: System, parameters: FusedParameters, checkpoint: Checkpoint | None
) -> FusedOptimum:
    problem, outer, inner = system.problem, parameters.outer, parameters.inner
    free = model.basis is not None and model.basis.covariance == "free"
    root = fitted.free_root if free and (fitted := kept_basis(model)) else None
    if problem.featureless or not ((free and root is None) or outer.names or inner.names):
        if free and root is None:
            root = np.sqrt(problem.variance) * np.eye(len(problem.basis))
        unknown = np.zeros((len(outer.names) + len(inner.names),) * 2)
        return FusedOptimum(outer.start, inner.start, unknown, [], True, root)
    if free or model.optimizer == "em":
        return fit_by_em(system, parameters, free, checkpoint)
    return fit_directly(system, parameters, checkpoint)


def _standard_errors(parameters: FusedParameters, found: FusedOptimum) -> dict[str, float]:
    outer, inner = parameters.outer, parameters.inner
    inside = np.append(outer.is_inside(found.outer), inner.is_inside(found.inner))
    inside &= found.information.diagonal() > 1e-3  # Else as good as at a bound.
    information = found.information[np.ix_(inside, inside)]
    errors = np.full(len(inside), np.nan)
    errors[inside] = np.sqrt(
        np.abs(np.linalg.inv(information + 1e-9 * np.eye(inside.sum())).diagonal())
    )
    errors *= np.abs(np.append(outer.slopes(found.outer), inner.slopes(found.inner)))
    return dict(zip([*outer.names, *inner.names], errors.tolist(), strict=True))


def with_chosen_field(
    model: "FGP",
    fields: Sequence[MarkovField],
    problem: FusedProblem,
    nuggets: dict[str, float],
    roughness: float,
    checkpoint: Checkpoint | None,
) -> tuple["FGP", dict[str, float]]:
    """The model, with the last of these fields that each improve its BIC; and first guesses.

    The likelihood is ruled by the finest scales. A field too rough for those, as a CAR is for an
    image, takes too little variance into the gaps, and no basis is fine enough to help.
    """
    sample, best, guesses = _windows(problem), -np.inf, {}
    subdomains = None if sample.count > BATCH_ROWS or sample.ground.sketch.cells > _CELLS else 1
    basis = model.basis and replace(model.basis, covariance="structured")  # A free K has no BIC.
    for field in fields:
        candidate = replace(model, field=field, basis=basis, subdomains=subdomains)
        system = System(sample, candidate)
        parameters = FusedParameters(candidate, system, nuggets, roughness, {})
        trial = None if checkpoint is None else checkpoint.labelled(repr(field))
        found = fit_directly(system, parameters, trial, _TOLERANCE)
        score = found.history[-1] - len(stiffness_of(field)) * math.log(sample.count) / 2
        if score < best:
            break
        model, best = replace(model, field=field), score
        guesses = parameters.outer.values(found.outer)
    return model, guesses


def _windows(problem: FusedProblem) -> FusedProblem:
    """The cells around a few observed ones, with the observations that lie wholly in them."""
    ground, batches, trend = problem.ground, problem.batches, problem.trend
    size = round(_CELLS * max(ground.sketch.cells / batches.occupied / _SPARSEST, 1))
    if ground.sketch.cells <= size:
        return problem
    chosen: Persisted[IntArray] = Persisted(
        partial(_chosen, ground.cells, batches.counts, size // _WINDOWS)
    )
    batches = Batches(partial(_batches_within, batches, chosen), len(problem.nugget_names))
    if batches.count < _WINDOWS * 10:
        return problem
    cells = CellIndex(Persisted.of(Cells.only, ground.cells, chosen).tasks)
    ground = CellsAndBasis(cells, Persisted.of(_basis_within, ground.basis, ground.cells, chosen))
    # Least squares has taken the covariates off, and some may not vary within the windows.
    constant = Trend(True, 0.0, np.empty(0), np.empty(0), trend.axes[:0])
    return replace(problem, ground=ground, batches=batches, trend=constant)


def _chosen(cells: CellIndex, counts: Persisted[IntArray], each: int) -> list[Delayed]:
    """So many cells around each of a few observed ones."""
    middles = task(_lowest, *cells.each(_observed, counts.task()))
    near = reduce_parts(cells.each(_near, middles, count=each), _nearest, count=each)
    return [task(_distinct, near)]


def _lowest(*cells: IntArray) -> IntArray:
    every = np.concatenate(cells)
    return every[np.argsort(hash_rows(every[:, None]))[:_WINDOWS]]


def _observed(_: Cells, counts: IntArray, block: IntArray) -> IntArray:
    return _lowest(block[counts[block] > 0])


def _near(
    cells: Cells, middles: IntArray, block: IntArray, count: int
) -> tuple[FloatArray, IntArray]:
    """(middles, count) distances and cells."""
    tree, ranks = KDTree(cells.centres(block), balanced_tree=False), min(count, len(block))
    distances, places = tree.query(cells.centres(middles), np.arange(ranks) + 1)
    return distances, block[places]


def _nearest(*parts: tuple[FloatArray, IntArray], count: int) -> tuple[FloatArray, IntArray]:
    distances, cells = map(np.hstack, zip(*parts, strict=True))
    order = np.argsort(distances, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(distances, order, 1), np.take_along_axis(cells, order, 1)


def _distinct(near: tuple[FloatArray, IntArray]) -> IntArray:
    return np.unique(near[1])


def _basis_within(whole: PlacedBasis, cells: Cells, chosen: IntArray) -> PlacedBasis:
    return PlacedBasis.of(whole.reaching(chosen, cells.centres(chosen), np.arange(0))[1])


def _batches_within(batches: Batches, chosen: Persisted[IntArray]) -> list[Delayed]:
    return [task(_within, batch, chosen.task()) for batch in batches.tasks()]


def _within(batch: Measurements, chosen: IntArray) -> Measurements:
    inside = Runs.of(chosen).holds(batch.averages.indices)
    batch = batch.take(np.flatnonzero(np.logical_and.reduceat(inside, batch.averages.indptr[:-1])))
    batch = batch.renumbered(np.searchsorted(chosen, batch.averages.indices), len(chosen))
    return replace(batch, design=np.column_stack([np.ones(len(batch)), batch.design[:, -1]]))
