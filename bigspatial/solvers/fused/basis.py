"""The basis functions' places and supports, found in tasks that each see a block of cells."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.delayed import Delayed
from scipy.spatial import KDTree

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.fused.batches import Batches, reduce_parts
from bigspatial.engine.tasks import Broadcast, Persisted, task
from bigspatial.errors import DataError
from bigspatial.gaussian.fused.patches import BODIES, Basis, PlacedBasis
from bigspatial.geometry.barriers import Barriers
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM, Flattening, sunflower
from bigspatial.graphs.hashing import hash_rows
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.linalg.runs import BlockComponents, Labelling, joined_components
from bigspatial.solvers.fused.cells import CellIndex, Cells, CellSurvey, box_of
from bigspatial.solvers.fused.components import Bisquare, CustomBasis
from bigspatial.solvers.fused.custom_basis import is_tabulated, tabulated
from bigspatial.solvers.fused.tilings import Squares, TilingPlane
from bigspatial.solvers.observations import Labels
from bigspatial.space.crs import Space, same_space

if TYPE_CHECKING:
    from bigspatial.models.fgp import FGP

_OVERHANG = 1.0  # Spacings by which a centre may lie beyond the cells.
_REACH = 0.75  # The part of its radius within which a function must find data.
_MOST_PROBES = 30_000
_SMALLEST_SHARE = 0.05  # Of a function's support, for a part behind a barrier to get its own.
_MOST_BODIES = 300


@dataclass(frozen=True, eq=False)
class Sketch:
    """Nothing here has an entry for each cell."""

    cells: int
    kind: str  # The name of the tiling's class.
    chart: TilingPlane
    lattice: Squares | None  # The tiling, if its two axes say all.
    barriers: Barriers | None
    basis: Basis  # On no cells.
    degree: int  # The most links that a cell has.
    step: float  # The usual length of one.
    spectrum: tuple[float, float] | None  # H's least and greatest eigenvalues, if they are known.
    notes: tuple[str, ...]
    digest: int
    # Of a user's functions: how many reach a cell, and each one's level's mean sum of squares.
    overlap: float = 0.0
    squares: FloatArray | None = None


class CellsAndBasis:
    def __init__(self, cells: CellIndex, basis: Persisted[PlacedBasis]) -> None:
        self.cells, self.basis = cells, basis
        self.sketch = cells.ask(_sketch, basis, survey=cells.survey)


def _sketch(cells: Cells, placed: PlacedBasis, survey: CellSurvey) -> Sketch:
    tiling, basis = cells.tiling, placed.functions
    lattice = tiling if isinstance(tiling, Squares) else None
    sketch = Sketch(
        len(cells),
        type(tiling).__name__,
        tiling.chart,
        lattice,
        cells.barriers,
        basis,
        survey.degree,
        survey.step,
        None if lattice is None else lattice.spectrum(survey.links),
        placed.notes,
        survey.digest,
    )
    if not is_tabulated(basis):
        return sketch
    values = placed.table
    squares = np.bincount(basis.levels, values.power(2).sum(axis=0))[basis.levels] / len(cells)
    digest = sketch.digest + int(hash_rows(np.column_stack([values.indices, values.data])).sum())
    return replace(sketch, digest=digest, overlap=values.nnz / len(cells), squares=squares)


@dataclass(frozen=True, eq=False)
class FittedCells:
    """The `cells` of a fit's own model. Its parameters mean nothing on others, or another basis."""

    ground: CellsAndBasis
    free_root: FloatArray | None

    def for_data_in(self, space: Space) -> CellIndex:
        if not same_space(space, self.ground.sketch.chart.space):
            raise DataError(
                "The fitted model's cells are in other coordinates than these data. Fit a new FGP."
            )
        return self.ground.cells


def kept_basis(model: "FGP") -> FittedCells | None:
    """A fit's own model keeps that fit's basis, unless it was given other functions since."""
    if not isinstance(cells := model.cells, FittedCells) or model.basis is None:
        return None
    was_custom = is_tabulated(cells.ground.sketch.basis)
    if isinstance(model.basis, CustomBasis):
        return cells if was_custom and all(s is None for s in model.basis.sources) else None
    return None if was_custom else cells


def basis_for(
    model: "FGP", cells: CellIndex, batches: Batches, labels: Labels
) -> Persisted[PlacedBasis]:
    settings, fitted = model.basis, kept_basis(model)
    is_parted = cells.ask(_is_parted)
    if fitted is not None:
        placed = Persisted.of(replace, fitted.ground.basis, notes=())
    elif isinstance(settings, CustomBasis):
        placed = Persisted.of(_tabulated, cells, Broadcast(settings), labels=labels)
    elif settings is None:
        placed = Persisted.of(_no_functions, axes=len(cells.survey.mean))
    else:
        most = settings.functions or default_functions(batches.count)
        placed = Persisted(partial(_placed, settings, most, cells, batches.counts))
        if is_parted:
            placed = Persisted(partial(_split, placed, cells, batches.counts))
    if not is_parted:
        return placed
    is_open = isinstance(settings, Bisquare) and (fitted is None or fitted.free_root is None)
    inputs = placed, cells, cells.bodies, batches.counts
    return Persisted.of(_among_bodies, *inputs, is_open=is_open)


def _is_parted(cells: Cells) -> bool:
    return cells.barriers is not None and bool(len(cells.cut) or len(cells) < len(cells.wanted))


def _tabulated(cells: Cells, settings: CustomBasis, labels: Labels) -> PlacedBasis:
    return PlacedBasis.of(*tabulated(settings, cells.centres(np.arange(len(cells))), labels))


def _no_functions(axes: int) -> PlacedBasis:
    nowhere = np.empty((0, axes))
    return PlacedBasis(Basis(nowhere, nowhere, np.empty(0), np.empty(0, dtype=np.int64)))


def default_functions(observations: int) -> int:
    return int(np.clip(3 * math.sqrt(observations), 60, 300))


@dataclass(frozen=True, eq=False)
class _Probes(HoldsArrays):
    """Some positions, thinned to the first in each small box."""

    boxes: IntArray
    positions: FloatArray

    @staticmethod
    def of(positions: FloatArray, bounds: FloatArray) -> "_Probes":
        side = np.ptp(bounds, axis=0).max() / math.sqrt(_MOST_PROBES) or 1.0
        places = ((positions - bounds[0]) / side).astype(np.int64)
        return _thinned(_Probes(places @ 1024 ** np.arange(places.shape[1]), positions))


def _thinned(*parts: _Probes) -> _Probes:
    boxes, first = np.unique(np.concatenate([part.boxes for part in parts]), return_index=True)
    return _Probes(boxes, np.vstack([part.positions for part in parts])[first])


def _placed(
    settings: Bisquare, most: int, cells: CellIndex, counts: Persisted[IntArray]
) -> list[Delayed]:
    survey = cells.survey
    bounds = task(_box_of_boxes, *cells.each(_observed_box, counts.task()))
    near_data = reduce_parts(cells.each(_data_probes, counts.task(), bounds), _thinned)
    near_cells = reduce_parts(cells.each(_cell_probes, bounds=survey.box), _thinned)
    outlines = cells.each(_outline, mean=survey.mean)
    how = {"settings": settings, "most": most, "mean": survey.mean}
    return [task(place_basis, near_cells, near_data, *outlines, **how)]


def _observed_box(cells: Cells, counts: IntArray, block: IntArray) -> FloatArray:
    return box_of(cells.centres(block[counts[block] > 0]))


def _box_of_boxes(*boxes: FloatArray) -> FloatArray:
    lows, highs = np.swapaxes(boxes, 0, 1)
    return np.array([lows.min(axis=0), highs.max(axis=0)])


def _data_probes(cells: Cells, counts: IntArray, bounds: FloatArray, block: IntArray) -> _Probes:
    return _Probes.of(cells.centres(block[counts[block] > 0]), bounds)


def _cell_probes(cells: Cells, block: IntArray, bounds: FloatArray) -> _Probes:
    return _Probes.of(cells.centres(block), bounds)


def _outline(cells: Cells, block: IntArray, mean: FloatArray) -> FloatArray | None:
    """The block's box on the map that is flattened about the mean, unless it lies too far out."""
    centres, flat = cells.centres(block), Flattening(mean[None])
    furthest = centres[np.argmin(centres @ flat.positions(np.zeros((1, 2)))[0])]
    if Flattening(np.array([furthest, 2 * mean - furthest])).worldwide:  # These have that mean too.
        return None
    return np.array(flat.box(centres))


@one_blas_thread()
def place_basis(
    cells: _Probes,
    data: _Probes,
    *outlines: Any,
    settings: Bisquare,
    most: int,
    mean: FloatArray,
) -> PlacedBasis:
    """The finest basis of at most so many functions."""
    flat, worldwide = Flattening(mean[None]), any(outline is None for outline in outlines)
    whole_earth = np.zeros(2), np.full(2, 3.5 * EARTH_RADIUS_KM)
    low, high = whole_earth if worldwide else _box_of_boxes(*outlines)
    near_cells, near_data = KDTree(cells.positions), KDTree(data.positions)

    def level(spacing: float) -> FloatArray:
        if worldwide:
            centres = sunflower(spacing)
        else:
            counts = np.floor((high - low) / spacing + 2 * _OVERHANG - 1e-9) + 1
            axes = [spacing * (np.arange(count) - (count - 1) / 2) for count in counts]
            centres = flat.positions((low + high) / 2 + np.reshape(np.meshgrid(*axes), (2, -1)).T)
            centres = centres[np.isfinite(centres).all(axis=1)]
        centres = centres[near_cells.query(centres)[0] <= _OVERHANG * spacing]
        return centres[near_data.query(centres)[0] <= _REACH * settings.radius * spacing]

    def levels(finest: float) -> tuple[FloatArray, list[FloatArray]]:
        spacings = finest * 2.0 ** np.arange(settings.levels)[::-1]
        return spacings, [level(spacing) for spacing in spacings]

    # From a spacing that is surely fine enough, in steps too small to pass over many functions.
    extent = float((high - low).max()) or 1.0
    finest = extent / math.sqrt(most) / 4
    while (count := sum(map(len, levels(finest)[1]))) > most:
        if finest > 2 * extent:
            raise DataError(
                f"{most} basis functions are too few for {settings.levels} levels, which need "
                f"{count} here. Give more functions, or fewer levels."
            )
        finest *= max(1.01, (count / most) ** 0.4)
    spacings, centres = levels(finest)
    which = np.repeat(np.arange(settings.levels), [len(some) for some in centres])
    radii = settings.radius * spacings[which]
    return PlacedBasis(Basis(cells.positions[:0], np.vstack(centres), radii, which))


def _split(
    placed: Persisted[PlacedBasis], cells: CellIndex, counts: Persisted[IntArray]
) -> list[Delayed]:
    blocks = cells.each(_support_parts, placed.task())
    return [task(split_at_barriers, placed.task(), counts.task(), *blocks)]


def _support_parts(
    cells: Cells, placed: PlacedBasis, block: IntArray
) -> dict[int, BlockComponents]:
    """For each function that may reach the block."""
    (nodes, links), basis = cells.onward(block), placed.functions
    axes = np.ascontiguousarray(cells.centres(nodes).T)
    parts = {}
    for function in basis.near(axes.T).tolist():
        squares = np.square(axes - basis.centres[function, :, None]).sum(axis=0)
        inside = squares < basis.radii[function] ** 2
        parts[function] = BlockComponents.of(nodes, len(block), links, inside)
    return parts


def split_at_barriers(
    placed: PlacedBasis, counts: IntArray, *blocks: dict[int, BlockComponents]
) -> PlacedBasis:
    """One function for each connected part of a support, so that none reaches over a barrier."""
    functions, supports, before = [], [], _observed_before(counts)
    for function in sorted({function for block in blocks for function in block}):
        parts = joined_components([block[function] for block in blocks if function in block])
        sizes, data = parts.sizes(), parts.totals(before[parts.ends] - before[parts.starts])
        for part in np.flatnonzero((sizes >= _SMALLEST_SHARE * sizes.sum()) & (data > 0)):
            functions.append(function)
            supports.append(parts.where(int(part)))
    chosen = placed.functions.take(np.arange(0), np.array(functions, dtype=np.int64))
    return PlacedBasis.split(chosen, supports)


def _observed_before(counts: IntArray) -> IntArray:
    before = np.zeros(len(counts) + 1, dtype=np.int32)
    np.minimum(counts, 1, out=before[1:])
    return np.cumsum(before, out=before)


def _among_bodies(
    placed: PlacedBasis, cells: Cells, bodies: Labelling, counts: IntArray, is_open: bool
) -> PlacedBasis:
    """With notes on the barriers. `is_open` says that the basis can take further functions."""
    before, removed = _observed_before(counts), len(cells.wanted) - len(cells)
    data = bodies.totals(before[bodies.ends] - before[bodies.starts])
    notes = [
        *placed.notes,
        f"The barriers removed {removed:,} cells, and cut {len(cells.cut):,} links between others.",
    ]
    if unseen := bodies.sizes()[data == 0].sum():
        notes.append(f"The barriers cut {unseen:,} cells off from all data, so they get the trend.")
    return replace(with_bodies(placed, bodies, data) if is_open else placed, notes=(*notes,))


def with_bodies(placed: PlacedBasis, bodies: Labelling, data: IntArray) -> PlacedBasis:
    """A split basis, with a constant over each body of cells that no function reaches.

    A lake would otherwise be held to the trend, with only the field's small variance. The bodies
    with no data share one constant, which costs nothing and gives each its right variance.
    `data` has each body's number of observed cells.
    """
    assert placed.supports is not None
    kept = np.flatnonzero(placed.functions.levels != BODIES)
    basis, supports = placed.functions.take(np.arange(0), kept), [placed.supports[i] for i in kept]
    is_bare = np.ones(len(data), dtype=np.bool_)
    is_bare[bodies.at(np.array([one.starts[0] for one in supports], dtype=np.int64))] = False
    own = np.flatnonzero(is_bare & (data > 0))
    own = own[np.argsort(-data[own], kind="stable")[:_MOST_BODIES]]
    supports += map(bodies.where, own.tolist())
    if not data.all():
        supports.append(bodies.where(np.flatnonzero(data == 0)))
    count = len(supports) - len(basis)
    centres = np.vstack([basis.centres, np.zeros((count, basis.centres.shape[1]))])
    radii, levels = np.append(basis.radii, np.full(count, np.inf)), np.full(len(supports), BODIES)
    levels[: len(basis)] = basis.levels
    return PlacedBasis.split(Basis(basis.positions, centres, radii, levels), supports)
