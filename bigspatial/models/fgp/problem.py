"""The data as an FGP takes them: assigned to cells, with a basis and a trend."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.covariance.noise import nugget_names
from bigspatial.data.extents import Bounds
from bigspatial.data.points import key_of
from bigspatial.data.reading import notes_of
from bigspatial.engine.fused.batches import Batches
from bigspatial.engine.fused.residents import Resident
from bigspatial.engine.tasks import Shared
from bigspatial.errors import warn
from bigspatial.gaussian.fused.basis import Basis
from bigspatial.gaussian.trend import Trend
from bigspatial.models.design import pooled_period, sensors_of
from bigspatial.models.fgp.assigning import Assignment
from bigspatial.models.fgp.cells import Cells
from bigspatial.models.fgp.choosing import choose_tiling
from bigspatial.models.fgp.components import order_of
from bigspatial.models.fgp.detrending import detrend
from bigspatial.models.fgp.ground import FittedCells, Ground
from bigspatial.models.fgp.memory import check_memory, check_observations
from bigspatial.models.fgp.placement import structure_for
from bigspatial.models.fgp.sources import Request, Source
from bigspatial.models.fgp.spread import Spread, spread_of
from bigspatial.models.observed import Labels, check_enough, labels_of
from bigspatial.models.steps.logarithms import counting_zeros, skewness_notes

if TYPE_CHECKING:
    from bigspatial.models.fgp.model import FGP


@dataclass(frozen=True, eq=False)
class Problem:
    labels: Labels
    ground: Ground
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


def pose(model: "FGP", points: xr.Dataset, request: Request) -> Problem:
    value, logarithm = request.value, model.transform == "log"
    labels = labels_of(points, value, request.covariates, request.error)
    period, pooling = pooled_period(points)
    labels = replace(labels, sensor=request.sensor, period=period)
    check_enough(points.sizes["point"], "valid observation", value)
    check_observations(points.sizes["point"])
    with counting_zeros(points, value, logarithm):
        source = Source(points, request, logarithm, model.domain)
        spread = spread_of(source.tasks(), labels, bool(request.footprint), model.cells is None)
    cells = _cells(model, spread, labels, source)
    assignment = Assignment(source, cells, bool(request.sensor))
    source.release()
    notes = [*notes_of(points), *pooling, *source.notes, *map(_warned, assignment.warnings)]
    check_enough(assignment.count, "valid observation", value)

    codes, sensors = _present(points, request.sensor, assignment.codes)
    found = detrend(assignment, model.trend, labels, codes, sensors)
    assignment.release()
    notes += [] if logarithm else skewness_notes(value, found.sample)
    if found.featureless:
        what = "is the same everywhere" if found.constant else "equals its trend"
        notes.append(_warned(f"{value!r} {what}, so there is no covariance to estimate."))
    ground = Ground(cells, structure_for(model, cells, found.batches))
    parts = labels, ground, found.batches, found.trend, found.least_squares, sensors
    scales = found.variance, spread.bounds, spread.spacing, found.featureless
    digest = found.digest, assignment.digest, ground.sketch.digest
    return Problem(*parts, *scales, (*notes, *ground.sketch.notes), digest)


def _warned(text: str) -> str:
    warn(text)
    return text


def _cells(model: "FGP", spread: Spread, labels: Labels, source: Source) -> Resident[Cells]:
    if isinstance(model.cells, FittedCells):
        return model.cells.for_data_in(labels.space)
    levels, order = getattr(model.basis, "levels", 0), order_of(model.field) or 1
    guard = partial(check_memory, levels=levels, order=order, has_barriers=model.domain is not None)
    recipe = choose_tiling(model.cells, model.tiling, spread, labels, guard)
    return Resident.of(Cells.made, Shared(recipe), Shared(source.barriers))


def _present(
    points: xr.Dataset, name: str | None, present: FloatArray
) -> tuple[FloatArray, tuple[str, ...]]:
    """The codes and names of the sensors that still have rows, the reference first."""
    if not name:
        return present, ()
    codes, names = sensors_of(points[key_of(points, name)], name)
    kept = np.flatnonzero(np.isin(codes, present))
    return codes[kept], tuple(names[place] for place in kept)
