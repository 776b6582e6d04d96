"""The FGP's solver."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy import sparse

from bigspatial.engine.checkpoints import has_first_format
from bigspatial.engine.fused.batches import Batches
from bigspatial.engine.sizing import Costs
from bigspatial.engine.tasks import Persisted
from bigspatial.gaussian.fused.patches import Basis, Measurements, PlacedBasis
from bigspatial.geometry.barriers import Barriers, from_arrays
from bigspatial.io.read.grids import grid
from bigspatial.linalg.runs import Runs
from bigspatial.solvers.features import Feature
from bigspatial.solvers.fused.basis import CellsAndBasis
from bigspatial.solvers.fused.cells import CellIndex, Cells
from bigspatial.solvers.fused.choice_of_cells import is_length
from bigspatial.solvers.fused.components import Spline, span_of
from bigspatial.solvers.fused.estimation import FusedEstimate, estimate
from bigspatial.solvers.fused.field import FusedField, Groups
from bigspatial.solvers.fused.hexagons import Geodesic, Hexagons, Honeycomb
from bigspatial.solvers.fused.memory import Demand
from bigspatial.solvers.fused.problem import FusedProblem, fused_problem
from bigspatial.solvers.fused.system import System
from bigspatial.solvers.fused.tilings import Recipe, Shapes, Squares, TilingPlane
from bigspatial.solvers.interface import Solver, Workload
from bigspatial.solvers.observations import Observations
from bigspatial.solvers.records import (
    StoredRecord,
    restored_errors,
    restored_labels,
    restored_trend,
    tupled,
)
from bigspatial.space.crs import Conversion

if TYPE_CHECKING:
    from bigspatial.models.fgp import FGP

_TILINGS: dict[str, Any] = {
    kind.__name__: kind for kind in (Squares, Honeycomb, Geodesic, Hexagons, Shapes)
}
_FACTOR_POWER = 1.2  # Between the sweeps over a sparse factor, and its largest fronts.
_PARTITION_CELLS = 60_000


class FusedSolver(Solver):
    model: "FGP"
    supports = frozenset(
        {*(Feature.SENSOR, Feature.AVERAGE, Feature.START), *(Feature.FOOTPRINT, Feature.HISTORY)}
    )

    def maximize(self) -> FusedField:
        start = {} if self.reuse.start is None else self.reuse.start.params
        guesses = {name: value for name, value in start.items() if name != "beta"}
        problem = fused_problem(
            self.model, self.observations, has_first_format(self.reuse.checkpoint)
        )
        return FusedField(
            *estimate(self.model, problem, self.reuse.checkpoint, self.job_name, guesses)
        )

    @staticmethod
    def restore(model: "FGP", record: StoredRecord) -> FusedField:
        said = tupled(record.header["estimate"])
        groups: Persisted[Groups] = Persisted(partial(_parts, record, _grouped))
        problem = _problem(record, groups)
        errors, root = restored_errors(said["standard_errors"]), groups.ask(_free_root)
        groups.release()
        found = FusedEstimate(**said | {"standard_errors": errors, "free_root": root})
        return FusedField(model, System(problem, model), found)

    @staticmethod
    def workload(model: "FGP", sample: Observations, more: float, checkpointed: bool) -> Workload:
        """The sample gets cells of its own, about one for each observation."""
        cells = round(more * sample.count)
        if is_length(model.cells):
            cells = math.prod(grid(sample.variables[0].points, model.cells).sizes.values())
        elif isinstance(model.cells, xr.Dataset | xr.DataArray):
            cells = math.prod(sorted(model.cells.sizes.values())[-2:])
        if cells > sample.count:
            model = replace(model, cells=None)
        work = max(cells / sample.count, 1.0) ** _FACTOR_POWER
        levels = model.basis.levels if model.basis else 0
        order = span_of(Spline() if model._chooses_field else model.field)
        demand = Demand(cells, levels, order, model.domain is not None)
        held, scratch = (0.0, demand.held) if demand.spills else (demand.held, 0.0)
        costs = Costs(max(cells // _PARTITION_CELLS, 1), demand.of_worker(True), held, scratch, 0)
        return Workload(model, costs, work, is_rough=True, client_works=True)


def _parts(record: StoredRecord, make: Callable[..., object]) -> list[Delayed]:
    return record.parts(make).tasks()


def _problem(record: StoredRecord, groups: Persisted[Groups]) -> FusedProblem:
    header = record.header
    labels, plain = restored_labels(header["labels"]), tupled(header["problem"])
    chart = TilingPlane(Conversion(**header["conversion"]), labels.space)
    recipe = Persisted.of(_recipe, groups, kind=header["tiling"], chart=chart)
    cells = CellIndex.made(recipe, Persisted.of(_barriers, groups))
    ground = CellsAndBasis(cells, Persisted.of(_placed, groups, cells))
    make = partial(_parts, record.group("observations"), partial(_batch, ground.sketch.cells))
    batches = Batches(make, max(len(plain["sensors"]), 1))
    trend = restored_trend(header["trend"], ground.sketch.basis.positions.shape[1])
    least_squares = np.array(header["least_squares"], dtype=float)
    return FusedProblem(labels, ground, batches, trend, least_squares, **plain)


def _grouped(**arrays: Any) -> Groups:
    groups: Groups = {}
    for key, array in arrays.items():
        group, _, name = key.partition("-")
        groups.setdefault(group, {})[name] = array
    return groups


def _free_root(groups: Groups) -> Any:
    return groups.get("free", {}).get("root")


def _recipe(groups: Groups, kind: str, chart: TilingPlane) -> Recipe:
    """Release 0.1.0 saved a mask of the cells."""
    wanted = (
        Runs.where(groups["cells"]["wanted"]) if "cells" in groups else Runs(**groups["wanted"])
    )
    return Recipe(_TILINGS[kind](chart, **groups["tiling"]), wanted)


def _barriers(groups: Groups) -> Barriers | None:
    return from_arrays(groups["barriers"]) if "barriers" in groups else None


def _placed(groups: Groups, cells: Cells) -> PlacedBasis:
    basis = Basis(cells.centres(np.arange(1))[:0], **groups["basis"])
    if basis.centres.shape != (len(basis.radii), basis.positions.shape[1]):
        raise ValueError("its basis is misshapen")  # Compiled code trusts the shape.
    if "supports" in groups:
        each = np.split(groups["supports"]["runs"], np.cumsum(groups["supports"]["sizes"]))[:-1]
        return PlacedBasis.split(basis, [Runs(*runs.T.copy()) for runs in each])
    if "members" not in groups:
        return PlacedBasis(basis)
    members = _sparse(len(basis), **groups["members"])
    if members.dtype != np.bool_:
        return PlacedBasis.of(replace(basis, members=members))
    columns = members.tocsc()  # Release 0.1.0 saved supports so.
    each = np.split(columns.indices, columns.indptr[1:])[:-1]
    return PlacedBasis.split(basis, [Runs.of(some) for some in each])


def _batch(cells: int, data: Any, indices: Any, indptr: Any, **columns: Any) -> Measurements:
    return Measurements(_sparse(cells, data, indices, indptr), **columns)


def _sparse(columns: int, data: Any, indices: Any, indptr: Any) -> Any:
    matrix = sparse.csr_array((data, indices, indptr), (len(indptr) - 1, columns))
    matrix.check_format(full_check=True)
    return matrix
