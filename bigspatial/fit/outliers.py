"""Finds the observations that the others cannot explain.

``outliers=4`` rejects the observations that are over 4 sds from their prediction. Bad pixels come
in clumps, whose members seem to confirm one another. So each observation is predicted twice:
without itself, and without all that lie within 2.5 times the data's spacing at its own time. That
is repeated without those found so far, which peels a clump from its edge, and takes back the good
pixels beside it. The covariance is then fitted again, and all are judged afresh. Where the errors
of the 128 nearest observations are large too, as at a front, the threshold rises with their median.

The predictions come from an NNGP, or with barriers a BORA-GP, with the model's trend and any kernel
that it was given. They cost about two more fits. A patch of over about 50 pixels looks like a
feature of the field, and is kept. Counts cannot be screened. With a `window` and a fixed model,
`bs.fill` screens each time's window apart, so that no map depends on later data.

With no screening, an NNGP, a BORA-GP or a visGP still warns of a single value that makes over a
third of the variance and is 10 sds from the rest.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.special import ndtri

from bigspatial import progress
from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray, with_time
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import compute, persist, task
from bigspatial.errors import Notes, warn
from bigspatial.fit.steps import Rejected, coordinates
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.prediction import Residuals
from bigspatial.geometry.coordinates import mapped_boxes
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.graphs.neighbors import Index
from bigspatial.solvers.interface import Reuse
from bigspatial.solvers.observations import Observations, ObservedVariable, Roles
from bigspatial.solvers.response.field import LeftOut, ResponseField
from bigspatial.solvers.response.solver import ResponseSolver
from bigspatial.solvers.sites import ObservedSites, observe_rows
from bigspatial.space.points import ROW, with_columns, without_rows
from bigspatial.vertical import DEPTH_AXIS, with_depth

if TYPE_CHECKING:
    from bigspatial.models.conditional import ConditionalModel

_SURROUNDINGS = 2.5  # In spacings. On a lattice, 20 cells.
_SPARE = 44
_EARLY_PASSES, _MOST_PASSES = 3, 9
_SETTLED = 0.01  # The share of the rejected that may still change.
_SCALE_SAMPLE = 20_000

_AROUND, _FEWEST = 128, 32
_REACH = 10.0  # In spacings.


def screened(
    judge: "ConditionalModel", variable: ObservedVariable, roles: Roles, threshold: float
) -> tuple[xr.Dataset, Rejected]:
    """The points without their outliers, and those."""
    points, labels, value = variable.points, variable.labels, variable.labels.value
    with Notes(held=True):  # The model's own fit gives those that matter.
        fit = ResponseSolver(judge, Observations([variable], roles), Reuse()).maximize()
        found = _outliers(fit, threshold)
    worst = np.abs(found.scores).argmax(axis=1)
    rejected = Rejected(
        found.rows,
        np.column_stack(coordinates(found.positions, labels.space)),
        found.positions[:, TIME_AXIS] if labels.clock else np.full(len(worst), np.nan),
        found.scores[np.arange(len(worst)), worst],
        None if labels.depth is None else found.positions[:, DEPTH_AXIS],
    )
    if not len(found.rows):
        return with_columns(
            points, {}, f"No value of {value!r} is {threshold:g} sds out."
        ), rejected
    total = points[ROW].size
    note = (
        f"Rejected {len(found.rows):,} of the {total:,} values of {value!r} "
        f"({len(found.rows) / total:.1%}) as outliers, over {threshold:g} sds from what the "
        f"others predict (first: row {found.rows[0]})."
    )
    warn(note)
    return without_rows(points, found.rows, note), rejected


def _outliers(fit: ResponseField, threshold: float) -> Residuals:
    """Outliers spoil the first fit, so its sds are rescaled, and then it is made again."""
    settle = partial(_settled, observed=fit.observed, threshold=threshold)
    judged, none = LeftOut(fit, fit.model.neighbors, _SPARE), np.empty(0, dtype=np.int64)
    found = settle(judged, none)
    if not len(found.rows):
        return found
    return settle(LeftOut(_refit(fit, found), fit.model.neighbors, _SPARE, data=fit), found.rows)


def _settled(
    judged: LeftOut, rows: IntArray, observed: ObservedSites, threshold: float
) -> Residuals:
    """Those that fail when judged without one another, starting from `rows`, if any."""
    radii = 0.0, _SURROUNDINGS * observed.scales.spacing
    sds: FloatArray = np.ones(len(radii))
    rate, is_first = _SCALE_SAMPLE / observed.partitions.observations, not len(rows)
    with progress.stage("Screening for outliers") as stage:
        for number in range(_MOST_PASSES):
            parts = judged.tasks(radii, rows)
            if is_first and number < 2:
                parts = persist(parts)
                sample = compute([task(_sample, part, rate=rate) for part in parts])
                sds = typical_sd(np.concatenate(sample))
                sds = np.where(sds > 0, sds, 1.0)
            # Until a clump is left out, it makes its whole neighbourhood look rough.
            is_early = is_first and number < _EARLY_PASSES
            if is_early:
                beyond = [task(exceeding, part, limits=threshold * sds) for part in parts]
            else:
                beyond = failing(parts, observed, threshold, sds)
            found = Residuals.join(compute(beyond))
            found, earlier, rows = found.take(np.argsort(found.rows)), rows, np.sort(found.rows)
            stage.advance(1, f"{len(rows):,} rejected")
            if not len(rows):
                return found
            if not is_early and len(np.setxor1d(rows, earlier)) <= _SETTLED * len(rows):
                return found
    return found.take(np.isin(found.rows, earlier))  # Those that come and go are kept.


def _sample(part: Residuals, rate: float) -> FloatArray:
    return part.scores[as_fraction(hash_rows(part.positions)) < rate]


def _refit(fit: ResponseField, found: Residuals) -> ResponseField:
    """With errors so large that they count for nothing, which keeps every sensor and group."""
    observed = fit.observed
    errors = 1e4 * np.maximum(np.abs(found.residuals).max(axis=1) ** 2, found.variances.max(axis=1))
    doubts = task(tuple, [task(np.asarray, a=found.rows), task(np.asarray, a=errors)])
    chunks = [task(_doubted, part, doubts) for part in observed.partitions.tasks()]
    again = observe_rows(
        chunks,
        observed.partitions.observations,
        observed.labels,
        observed.partitions.order,
        fit.model.trend,
        observed.trend.periods,
        observed.scales.sensors,
        observed.barriers,
    )
    return ResponseField.fitted(fit.model, again)


def _doubted(sites: Sites, doubts: tuple[IntArray, FloatArray]) -> Rows:
    rows, errors = doubts
    places = np.searchsorted(rows, sites.rows).clip(max=len(rows) - 1)
    added = np.where(rows[places] == sites.rows, errors[places], 0.0)
    positions = np.repeat(sites.positions, sites.counts, axis=0)
    return Rows(positions, sites.values, sites.error_variances + added, sites.rows)


def typical_sd(scores: FloatArray, axis: int = 0) -> FloatArray:
    return np.nanmedian(np.abs(scores), axis=axis) / ndtri(0.75)


def exceeding(part: Residuals, limits: FloatArray) -> Residuals:
    return part.take(np.flatnonzero((np.abs(part.scores) > limits).any(axis=1)))


def failing(
    parts: list[Delayed], observed: ObservedSites, threshold: float, sds: FloatArray
) -> list[Delayed]:
    """Each partition's `Residuals` that exceed so many of `sds`, and of the local ones too."""
    scales = observed.scales
    metric: FloatArray = np.eye(len(scales.frame))
    metric = with_time(metric, scales.speed) if scales.step else metric
    metric = with_depth(metric, scales.stretch) if scales.stretch else metric
    metric = metric / (_REACH * scales.spacing)
    low, high = mapped_boxes(observed.partitions.boxes, metric).swapaxes(0, 1)
    settings = {"metric": metric, "threshold": threshold, "sds": sds}
    tasks = []
    for i, part in enumerate(parts):
        near = np.flatnonzero(((low <= high[i] + 1) & (high >= low[i] - 1)).all(axis=1))
        tasks.append(task(_failing, part, *(parts[j] for j in near), **settings))
    return tasks


def _failing(
    part: Residuals, *near: Residuals, metric: FloatArray, threshold: float, sds: FloatArray
) -> Residuals:
    part = exceeding(part, threshold * sds)
    if not len(part.rows):
        return part
    every = Residuals.join(near)
    keys = np.abs(hash_rows(np.column_stack([every.positions, every.values])) // 4)
    within = np.ones(len(part.rows))
    rows = Index(every.positions, keys, metric).nearest(part.positions, _AROUND, None, within).rows
    local = typical_sd(np.where((rows < 0)[..., None], np.nan, every.scores[rows]), axis=1)
    local[(rows >= 0).sum(axis=1) < _FEWEST] = 0.0
    return exceeding(part, threshold * np.maximum(local, sds))
