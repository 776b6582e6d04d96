"""Predictions and draws at points and over polygons, from those of their cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.fused.batches import packed
from bigspatial.engine.fused.elimination import CellPatches, Elimination, Stretches
from bigspatial.engine.prediction import covariate_chunks, predict_stored, windows
from bigspatial.engine.routing import probe_window
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import Broadcast, Persisted, compute, inline, persist, task
from bigspatial.errors import warn
from bigspatial.gaussian.fused.woodbury import CellSums, Coefficients, Reduced
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.transforms import Transform, is_bent
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.graphs.hashing import hash_rows
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.solvers.fused.basis import CellsAndBasis
from bigspatial.solvers.fused.cells import STAND_INS, WHOLLY, Cells
from bigspatial.space.chunks import each_chunk
from bigspatial.space.crs import Conversion
from bigspatial.space.polygons import Polygons
from bigspatial.space.targets import Lattice, Scattered, Window

_CHUNK, _LARGEST_CHUNK, _MOST_CHUNKS_ACROSS = 512, 2048**2, 64


# Takes what was found, and the field's row for each of its ranks.
Reader = Callable[..., Any]

_SUMS_AT_ONCE, _BATCHES_AT_ONCE = 512, 8


@dataclass(frozen=True, eq=False)
class TargetCells(HoldsArrays):
    """Those of `count` targets that can be predicted, their cells' ranks, and their X."""

    count: int
    valid: IntArray
    ranks: IntArray
    columns: FloatArray

    def spread(self, values: FloatArray) -> FloatArray:
        """From the valid targets to all."""
        result = np.full((self.count, *values.shape[1:]), np.nan)
        result[self.valid] = values
        return result


class Atlas:
    """A field is given as `parts`: for each patch, a task with a row for each of its cells."""

    def __init__(
        self, ground: CellsAndBasis, patchwork: CellPatches, boxes: FloatArray, trend: Trend
    ) -> None:
        """`boxes` (patches, 2, axes) hold every site that lies in one of each patch's cells."""
        self.cells, self.patchwork, self.trend = ground.cells, patchwork, trend
        self._boxes, self._has_barriers = boxes, ground.sketch.barriers is not None

    def find(self, targets: Scattered) -> Persisted[TargetCells]:
        where = Broadcast(targets.positions), Broadcast(targets.covariates)
        return Persisted.of(_find, self.cells, self.patchwork.rank, *where, trend=self.trend)

    def reading(
        self, read: Reader, found: Persisted[Any], parts: Sequence[Delayed], **how: Any
    ) -> Delayed:
        field = self.patchwork.gathered(parts, self.patchwork.touched([found.task()])[0])
        return task(_read, found.task(), field, read=read, **how)

    def read(
        self, read: Reader, found: Persisted[Any], parts: Sequence[Delayed], **how: Any
    ) -> Any:
        return compute([self.reading(read, found, parts, **how)])[0]

    def over_lattice(
        self, read: Reader, lattice: Lattice, parts: Sequence[Delayed], depth: int, **how: Any
    ) -> da.Array:
        """Lazy (rows, columns, depth) results."""
        chunks = lattice.chunks
        if not chunks or max(chunks[0]) * max(chunks[1]) > _LARGEST_CHUNK:
            side = min(max(_CHUNK, max(lattice.shape) // _MOST_CHUNKS_ACROSS), 2048)
            chunks = da.core.normalize_chunks(side, lattice.shape)
        covariates = covariate_chunks(lattice, chunks).to_delayed(optimize_graph=False)
        finders, how = (self.cells.task(), self.patchwork.rank.task()), {"read": read, "how": how}
        blocks: list[list[Any]] = [[] for _ in chunks[0]]
        for (i, j), window in windows(lattice, chunks):
            inputs = (
                *finders,
                covariates[i, j, 0],
                self.patchwork.gathered(parts, self._near(window)),
            )
            block = task(_in_window, *inputs, window=window, trend=self.trend, **how)
            blocks[i].append([da.from_delayed(block, (*window.shape, depth), float)])
        return da.block(blocks)

    def over_stored(
        self, read: Reader, targets: Scattered, parts: Sequence[Delayed], depth: int, **how: Any
    ) -> da.Array:
        """As `predict_stored`. Each block takes only the patches that hold its cells."""
        finders = self.cells.task(), self.patchwork.rank.task()

        def plan(blocks: list[Delayed]) -> list[Delayed]:
            found = [inline(_find_in, *finders, block, trend=self.trend) for block in blocks]
            fields = (self.patchwork.gathered(parts, p) for p in self.patchwork.touched(found))
            each = zip(blocks, found, fields, strict=True)
            return [inline(_read_block, *inputs, read=read, **how) for inputs in each]

        return predict_stored(targets, task(Rule), np.eye(targets.positions.shape[1]), plan, depth)

    def _near(self, window: Window) -> IntArray:
        """The patches that may hold its cells. None of those is visited."""
        if len(self.patchwork.ends) == 1:
            return np.arange(1)
        probes, (lows, highs) = probe_window(window), self._boxes.swapaxes(0, 1)
        centres, radii = probes.centres, probes.radii

        def within(radii: FloatArray) -> Any:
            low = (centres - radii[:, None]).min(axis=0, initial=np.inf)
            high = (centres + radii[:, None]).max(axis=0, initial=-np.inf)
            return ((lows <= high) & (highs >= low)).all(axis=1)

        if self._has_barriers:
            # A site may take one of its nearest cells, which are no further than a whole patch's.
            usable = self.patchwork.ends - self.patchwork.starts >= STAND_INS
            usable = near if (near := usable & within(radii)).any() else usable
            corners = np.maximum(highs[usable] - centres[:, None], centres[:, None] - lows[usable])
            radii = 2 * radii + np.linalg.norm(corners, axis=2).min(axis=1, initial=np.inf)
        return np.flatnonzero(within(radii))

    def warn_of_outside(self, targets: Lattice | Scattered) -> None:
        """A lattice is judged by a sample of its rows and columns, the outermost among them."""
        if isinstance(targets, Lattice):
            lines = [np.unique(np.linspace(0, size - 1, 64).astype(int)) for size in targets.shape]
            positions = targets.window(*lines).positions()
        else:
            positions = targets.positions
        if isinstance(positions, da.Array):
            count = sum(each_chunk(_outside, self.cells.task(), positions))
        else:
            count = self.cells.ask(_outside, Broadcast(positions))
        if count:
            some = "Some" if isinstance(targets, Lattice) else f"{count:,}"
            warn(
                f"{some} of the targets lie outside the model's cells, and are left empty. To "
                "predict there, fit with cells= that cover them."
            )


def _outside(cells: Cells, positions: FloatArray) -> int:
    return int((cells.tiling.locate(positions[cells.is_open(positions)]) < 0).sum())


def _find(
    cells: Cells, rank: IntArray, positions: FloatArray, covariates: FloatArray, trend: Trend
) -> TargetCells:
    own = cells.locate(positions)
    valid = np.flatnonzero((own >= 0) & np.isfinite(covariates).all(axis=1))
    columns = trend.columns(positions[valid], covariates[valid])
    return TargetCells(len(own), valid, rank[own[valid]].astype(np.int64), columns)


def _read(found: TargetCells, field: Stretches, read: Reader, **how: Any) -> Any:
    return read(found, field.at(found.ranks), **how)


def _find_in(cells: Cells, rank: IntArray, block: Rows, trend: Trend) -> TargetCells:
    return _find(cells, rank, block.positions, block.values, trend)


def _read_block(block: Rows, *inputs: Any, **how: Any) -> tuple[IntArray, FloatArray]:
    return block.rows, _read(*inputs, **how)


def _in_window(
    cells: Cells,
    rank: IntArray,
    covariates: FloatArray,
    field: Stretches,
    window: Window,
    trend: Trend,
    read: Reader,
    how: dict[str, Any],
) -> FloatArray:
    positions = window.positions()
    covariates = covariates.reshape(len(positions), covariates.shape[-1])
    found = _find(cells, rank, positions, covariates, trend)
    return _read(found, field, read, **how).reshape(*window.shape, -1)


@dataclass(frozen=True, eq=False)
class Level:
    """The trend, for one or more (columns, k) values of its coefficients."""

    base: float
    beta: FloatArray

    def at(self, columns: FloatArray) -> FloatArray:
        # Not by BLAS, whose rounding depends on how many rows there are.
        return self.base + np.einsum("tc,ck->tk", columns, self.beta)


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a target's moments need, beyond those of its cell."""

    level: Level
    beta_covariance: FloatArray
    jitter: float


def moments_at(
    found: TargetCells, own: FloatArray, fitted: Fitted
) -> tuple[FloatArray, FloatArray]:
    """For each of the ranks found. `own` are their rows of `cell_moments`."""
    shared = 2 * own[:, 2:] + np.einsum("tc,cd->td", found.columns, fitted.beta_covariance)
    variance = own[:, 1] + np.einsum("tc,tc->t", found.columns, shared) - fitted.jitter
    return own[:, 0] + fitted.level.at(found.columns)[:, 0], np.maximum(variance, 0.0)


def predict_points(
    found: TargetCells, own: FloatArray, fitted: Fitted, marginals: Marginals
) -> FloatArray:
    mean, variance = moments_at(found, own, fitted)
    return found.spread(marginals(mean[None], variance[None]))


def draws_at(found: TargetCells, own: FloatArray, level: Level, transform: Transform) -> FloatArray:
    return transform.back(own + level.at(found.columns))


def draw_points(
    found: TargetCells, own: FloatArray, level: Level, transform: Transform
) -> FloatArray:
    return found.spread(draws_at(found, own, level, transform))


def keeping_measured(outputs: da.Array, measured: da.Array, marginals: Marginals) -> da.Array:
    aligned = measured.rechunk(outputs.chunks[:2])[:, :, None]
    return da.map_blocks(_keep_measured, outputs, aligned, marginals=marginals, meta=outputs._meta)


def _keep_measured(outputs: FloatArray, measured: FloatArray, marginals: Marginals) -> FloatArray:
    return np.where(np.isnan(measured), outputs, marginals.of_known(measured[..., 0]))


@dataclass(frozen=True, eq=False)
class Cover(HoldsArrays):
    weights: Any  # Sparse (polygons, cells).
    covariates: FloatArray  # For each polygon.
    at_cells: FloatArray | None = None  # For each entry of `weights`, in place of its polygon's.
    beyond: int = 0  # How many of the polygons reach beyond the cells.


@dataclass(frozen=True, eq=False)
class Areas(TargetCells):
    """Its ranks and columns are entries: one for each cell of each valid polygon."""

    starts: IntArray
    weights: FloatArray

    def summing(self, weights: FloatArray) -> Any:
        """Sparse (valid polygons, entries)."""
        shape = len(self.valid), len(weights)
        return sparse.csr_array((weights, np.arange(len(weights)), self.starts), shape)


def find_polygons(atlas: Atlas, polygons: Polygons) -> Persisted[Areas]:
    inputs = Broadcast(polygons.shapes), Broadcast(polygons.covariates)
    cover = Persisted.of(_cover, atlas.cells, *inputs, to_fit=polygons.placement.conversion)
    if beyond := cover.ask(_beyond):
        warn(
            f"{beyond:,} of the polygons reach beyond the model's cells. Each gets the mean "
            "of its part within them, or is left empty."
        )
    if polygons.overlay is None:
        return find_cover(atlas, cover)
    return find_cover(atlas, Broadcast(_overlaid(polygons, *cover.ask(_entries, atlas.cells))))


def find_cover(atlas: Atlas, cover: Persisted) -> Persisted[Areas]:
    return Persisted.of(_areas, cover, atlas.cells, atlas.patchwork.rank, trend=atlas.trend)


def draw_areas(areas: Areas, own: FloatArray, level: Level, transform: Transform) -> FloatArray:
    return areas.spread(areas.summing(areas.weights) @ draws_at(areas, own, level, transform))


def _cover(cells: Cells, shapes: np.ndarray, covariates: FloatArray, to_fit: Conversion) -> Cover:
    weights, covered = cells.averages(shapes, to_fit)
    return Cover(weights, covariates, beyond=int((covered < WHOLLY).sum()))


def _beyond(cover: Cover) -> int:
    return cover.beyond


def _entries(cover: Cover, cells: Cells) -> tuple[Any, FloatArray]:
    return cover.weights.copy(), cells.centres(cover.weights.indices)


def _overlaid(polygons: Polygons, weights: Any, centres: FloatArray) -> Cover:
    """Rasters and a mask, which the client reads, change the weights and the covariates."""
    covariates = np.repeat(polygons.covariates, np.diff(weights.indptr), axis=0)
    for index in range(len(polygons)):
        own = slice(*weights.indptr[index : index + 2])
        found = polygons.at_points(index, centres[own], weights.data[own])
        weights.data[own], covariates[own] = found
    covariates = covariates[weights.data != 0]
    weights.eliminate_zeros()
    return Cover(weights, polygons.covariates, covariates)


def _areas(cover: Cover, cells: Cells, rank: IntArray, trend: Trend) -> Areas:
    weights, covariates = cover.weights, cover.covariates
    valid = np.flatnonzero((np.diff(weights.indptr) > 0) & np.isfinite(covariates).all(axis=1))
    # Neighbours go together, so that a batch touches few subdomains.
    valid = valid[np.argsort(rank[weights.indices[weights.indptr[valid]]], kind="stable")]
    order = np.arange(weights.nnz), weights.indices, weights.indptr
    entries = sparse.csr_array(order, weights.shape)[valid]
    if cover.at_cells is None:
        own = np.repeat(covariates[valid], np.diff(entries.indptr), axis=0)
    else:
        own = cover.at_cells[entries.data]
    ranks = rank[entries.indices].astype(np.int64)
    found = valid, ranks, trend.columns(cells.centres(entries.indices), own)
    return Areas(len(covariates), *found, entries.indptr, weights.data[entries.data])


@dataclass(frozen=True, eq=False)
class _Weighed(HoldsArrays):
    areas: Areas
    moments: FloatArray  # Each entry's mean and variance, on the Gaussian scale.
    shares: FloatArray  # Its weight times its value's slope.
    bends: FloatArray  # Its weight times the sd that the slope leaves.
    means: FloatArray  # Of the valid polygons.


@dataclass(frozen=True, eq=False)
class _Batch(CellSums):
    columns: FloatArray  # Each sum's X.
    groups: list[FloatArray]  # If the sums are single cells: for each polygon, see `_curvatures`.


def area_moments(
    atlas: Atlas,
    areas: Persisted[Areas],
    elimination: Elimination,
    coefficients: Coefficients,
    parts: Sequence[Delayed],
    fitted: Fitted,
    transform: Transform,
) -> tuple[FloatArray, FloatArray]:
    """Of each polygon's mean, or NaN. They are of the Gaussian that is `matched` to it."""
    weighed = persist([atlas.reading(_weigh, areas, parts, fitted=fitted, transform=transform)])[0]
    count, valid, sizes, mean, bends = compute([task(_outline, weighed)])[0]

    def in_batches(
        sums: IntArray, make: Callable[..., Any], use: Callable[..., Any], **given: Any
    ) -> FloatArray:
        """Each polygon takes so many `sums`."""
        spans = [slice(run[0], run[-1] + 1) for run in packed(sums, _SUMS_AT_ONCE)]
        results = [np.empty(0)]
        for start in range(0, len(spans), _BATCHES_AT_ONCE):
            some = spans[start : start + _BATCHES_AT_ONCE]
            batches = persist([task(make, weighed, polygons=span) for span in some])
            pairs = zip(batches, elimination.sums(batches), strict=True)
            results += compute(
                [task(use, *pair, root=coefficients.root, **given) for pair in pairs]
            )
        return np.concatenate(results)

    variance = in_batches(np.ones_like(sizes), _whole, _variances)
    if is_bent(bends, variance).any():
        sums = sizes.clip(max=_SUMS_AT_ONCE)
        variance += in_batches(sums, _cell_by_cell, _curvatures, transform=transform)
    if len(valid):
        mean, variance = np.transpose([*map(transform.matched, mean, variance)])
    both = np.full((2, count), np.nan)
    both[:, valid] = mean, variance
    return both[0], both[1]


def _weigh(areas: Areas, own: FloatArray, fitted: Fitted, transform: Transform) -> _Weighed:
    mean, variance = moments_at(areas, own, fitted)
    expected, slopes, bends = areas.weights * transform.linearized(mean, variance)
    totals = areas.summing(expected).sum(axis=1)
    return _Weighed(areas, np.array([mean, variance]), slopes, bends, totals)


def _outline(weighed: _Weighed) -> tuple[int, IntArray, IntArray, FloatArray, FloatArray]:
    areas = weighed.areas
    bends = areas.summing(weighed.bends).sum(axis=1)
    return areas.count, areas.valid, np.diff(areas.starts), weighed.means, bends


def _batch(areas: Areas, sums: Any, groups: list[FloatArray]) -> _Batch:
    """From sparse (sums, entries) weights."""
    which, entries = (listed := sums.tocoo()).coords
    order = np.argsort(ranks := areas.ranks[entries], kind="stable")
    return _Batch(ranks[order], which[order], listed.data[order], sums @ areas.columns, groups)


def _whole(weighed: _Weighed, polygons: slice) -> _Batch:
    return _batch(weighed.areas, weighed.areas.summing(weighed.shares)[polygons], [])


def _cell_by_cell(weighed: _Weighed, polygons: slice) -> _Batch:
    """A subset of a polygon's cells stands for them, if they are many."""
    areas, chosen, groups = weighed.areas, [], []
    for start, end in pairwise(areas.starts[polygons.start : polygons.stop + 1]):
        few = start + np.argsort(hash_rows(areas.ranks[start:end, None]))[:_SUMS_AT_ONCE]
        chances = weighed.bends[few] / (weighed.bends[start:end].sum() or 1.0)
        chosen.append(few)
        groups.append(np.vstack([weighed.moments[:, few], areas.weights[few], chances]))
    entries = np.concatenate(chosen)
    ones = np.ones(len(entries)), entries, np.arange(len(entries) + 1)
    each = sparse.csr_array(ones, (len(entries), len(areas.ranks)))
    return _batch(areas, each, groups)


@one_blas_thread()
def _joint(batch: _Batch, reduced: Reduced, root: FloatArray) -> FloatArray:
    """The covariance of the sums. `root` is that of eta and beta."""
    loadings = reduced.crossed[:-1].T.copy()
    loadings[:, len(root) - batch.columns.shape[1] :] += batch.columns
    shared = loadings @ root
    return shared @ shared.T - reduced.gram


def _variances(batch: _Batch, reduced: Reduced, root: FloatArray) -> FloatArray:
    return _joint(batch, reduced, root).diagonal().clip(0)


def _curvatures(
    batch: _Batch, reduced: Reduced, root: FloatArray, transform: Transform
) -> FloatArray:
    joint, results, start = _joint(batch, reduced, root), [], 0
    for means, variances, weights, chances in batch.groups:
        own = slice(start, start := start + len(means))
        chance = chances.sum() or 1.0
        results.append(transform.curvature(means, variances, weights, joint[own, own], chance))
    return np.array(results)
