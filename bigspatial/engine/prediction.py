"""Predictions block by block, with no seams: at targets, held or stored, and at sites for WAIC."""

import itertools
import math
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from bigspatial import progress
from bigspatial.aliases import Array
from bigspatial.arrays import GROUP_AXIS, FloatArray, IntArray
from bigspatial.engine.anchors import predict_anchors
from bigspatial.engine.gathering import Gatherer, Planner
from bigspatial.engine.partitions import Partitions, shuffled
from bigspatial.engine.patterns import MappedPatterns
from bigspatial.engine.routing import Block, Bounds, Rectangle, Routed, part_of, spatial_blocks
from bigspatial.engine.scratch import Keeper
from bigspatial.engine.sizing import Budget, capacity, check_client_holds, keeper_for
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import Broadcast, Persisted, compute, fused, inline, ordered_sum, task
from bigspatial.gaussian.criteria import criteria_sums
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.sites import Sites, noise_variances
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.gaussian.vecchia.prediction import (
    Anchors,
    FittedField,
    Mixture,
    Prediction,
    Surroundings,
)
from bigspatial.graphs.anchors import Layout
from bigspatial.graphs.kdtree import plan_cuts
from bigspatial.space.targets import Lattice, Scattered, Window

Chunks = tuple[tuple[int, ...], ...]

_MOMENTS_AT_ONCE = 2**20  # Targets × draws of the parameters.
_BLOCKS_AT_ONCE, _BYTES_A_TARGET = 64, 150
_LARGEST_CHUNK = 1024**2
_SITES_PER_CHUNK = 500_000
_AMPLE_CHUNK, _CHUNKS_A_THREAD = 512**2, 4

BLOCK_ROWS = 2**16
_SAMPLE_A_BLOCK, _HALVINGS = 128, 8
_ROWS_A_SORT = 2**20
_BLOCKS_PLANNED_AT_ONCE = 256


# From blocks of `Rows`, whose values are the covariates, to `inline` calls that each give the
# numbers of some rows and their results.
Plan = Callable[[list[Delayed]], list[Delayed]]


class BlockPredictor(ABC):
    """What predicts a table or a lattice block by block."""

    def __init__(
        self, partitions: Partitions, rule: Broadcast[Rule], metric: FloatArray, gatherer: Gatherer
    ) -> None:
        self.partitions, self.rule, self.metric, self.gatherer = partitions, rule, metric, gatherer

    @abstractmethod
    def around(self) -> Callable[[Block], Delayed]:
        """Gives a `Block` what is around it, which has a `rule`."""

    @abstractmethod
    def mixture(self) -> Delayed:
        """Like a `Mixture`, it has `parts`, and gives their `moments` from what is around."""

    def usable(self, targets: Scattered) -> IntArray:
        return np.flatnonzero(self.rule.value.usable(targets.positions, targets.covariates))


class Predictor(BlockPredictor):
    """Hands a block of targets the observations and the anchors that it needs."""

    def __init__(
        self,
        partitions: Partitions,
        rule: Broadcast[Rule],
        fitted: FittedField,
        neighbors: int,
        dense: bool,
        layout: Layout | None = None,
        gatherer: Gatherer | None = None,
        copies: int = 1,
    ) -> None:
        self.fitted, self.dense = fitted, dense
        self.neighbors, self._layout, self._copies = neighbors, layout, copies
        metrics = fitted.metric, fitted.second_metric
        gatherer = gatherer or Gatherer(partitions, neighbors, rule.value, *metrics)
        super().__init__(partitions, rule, fitted.metric, gatherer)
        self._anchors = Persisted(self._predict_anchors)
        self.members: list[Predictor] = []
        self._patterns: MappedPatterns | None = None

    def adding(self, patterns: MappedPatterns | None) -> "Predictor":
        """For sites whose values are what these patterns leave."""
        other = copy(self)
        other._patterns = patterns
        return other

    def averaging(self, fields: Sequence[FittedField]) -> "Predictor":
        """A predictor of the equal mixture of these fields."""
        mixture = self._under(self.fitted, 1)
        first, second = self.fitted.metric, self.fitted.second_metric
        mixture.members = [
            self._under(replace(field, metric=first, second_metric=second), len(fields))
            for field in fields
        ]
        return mixture

    def _under(self, fitted: FittedField, copies: int) -> "Predictor":
        settings = self.neighbors, self.dense, self._layout, self.gatherer, copies
        return Predictor(self.partitions, self.rule, fitted, *settings)

    def mixture(self) -> Delayed:
        """The `Mixture` that blocks of targets are predicted under."""
        fields: list[FittedField | None] = [member.fitted for member in self.members] or [None]
        return task(_mix, *(member.anchors() for member in self.members or [self]), fields=fields)

    def anchors(self) -> Delayed:
        """`Anchors`, or None if there are none."""
        return self._anchors.tasks()[0]

    def _predict_anchors(self) -> list[Delayed]:
        if not self._layout:
            return [task(_no_anchors)]
        blocks = self.gatherer.point_blocks(self._layout.positions, self.fitted.metric)
        return [predict_anchors(self._layout, blocks, self.fitted, self.around(), self._copies)]

    def around(self) -> Callable[[Block], Delayed]:
        """Gives a `Block` its `Surroundings`."""
        settings = {"fitted": self.fitted, "count": self.neighbors, "dense": self.dense}
        around = self.gatherer.around(_surround, self.rule.task(), **settings)
        if self._patterns is None:
            return around
        term = self._patterns.around()
        return lambda block: inline(Surroundings.adding, around(block), term(block))


def _mix(*anchors: Anchors | None, fields: list[FittedField | None]) -> Mixture:
    return Mixture(list(zip(fields, anchors, strict=True)))


def _no_anchors() -> None:
    return None


def _surround(
    rule: Rule, *parts: Sites, fitted: FittedField, count: int, dense: bool
) -> Surroundings:
    return Surroundings(Sites.join(parts), rule, fitted, count, dense)


def predict_points(predictor: BlockPredictor, targets: Scattered, marginals: Marginals) -> Array:
    """(targets, outputs), with NaN for a target that is not usable. Lazy if the targets are."""
    if targets.is_lazy:
        plan = partial(kriged, predictor, partial(_predict_block, marginals=marginals))
        rule, columns = predictor.rule.task(), len(marginals.suffixes)
        return predict_stored(targets, rule, predictor.metric, plan, columns)
    check_client_holds(
        len(targets) * (_BYTES_A_TARGET + 8 * len(marginals.suffixes)),
        f"A table of {len(targets):,} targets is held, with its results,",
        "Give it as a Dask DataFrame, or as a Parquet, CSV or Zarr file, without window=.",
    )
    valid = predictor.usable(targets)
    blocks = predictor.gatherer.point_blocks(targets.positions[valid], predictor.metric)
    around, mixture = predictor.around(), predictor.mixture()
    outputs = np.full((len(targets), len(marginals.suffixes)), np.nan)

    def predicted(rows: IntArray, routed: Routed) -> Delayed:
        at, covariates = (a.take(rows, axis=0) for a in (targets.positions, targets.covariates))
        settings = {"positions": at, "covariates": covariates, "marginals": marginals}
        return task(_predict_block, around(routed), mixture, **settings)

    step = _BLOCKS_AT_ONCE  # The scheduler keeps a copy of all the targets that it is sent.
    step = max(step, 8 * capacity().threads) if len(blocks) > step else step
    with progress.stage("Predicting"):
        for start in range(0, len(blocks), step):
            batch = [(valid[rows], routed) for rows, routed in blocks[start : start + step]]
            found = compute([predicted(*one) for one in batch])
            for (rows, _), block in zip(batch, found, strict=True):
                outputs[rows] = block
    return outputs


def _predict_block(
    around: Surroundings,
    mixture: Mixture,
    positions: FloatArray,
    covariates: FloatArray,
    marginals: Marginals,
) -> FloatArray:
    outputs = np.empty((len(positions), len(marginals.suffixes)))
    step = _MOMENTS_AT_ONCE // len(mixture.parts)
    for some in (slice(start, start + step) for start in range(0, len(positions), step)):
        means, variances = mixture.moments(around, positions[some], covariates[some])
        factors: FloatArray | float = 1.0
        if isinstance(around, Surroundings):
            factors = around.fitted.covariance.nugget_factors(positions[some])
        outputs[some] = marginals(means, variances, factors)
    return outputs


def predict_lattice(
    predictor: BlockPredictor,
    lattice: Lattice,
    marginals: Marginals,
    measured: da.Array | None = None,
) -> da.Array:
    """Lazy (rows, columns, outputs). Cells where `measured` is not NaN keep that, exactly."""
    gatherer = predictor.gatherer
    chunks = map_chunks(lattice, predictor.partitions.sites_at_once, gatherer.planner)
    around, mixture = predictor.around(), predictor.mixture()
    arrays = [covariate_chunks(lattice, chunks)]
    if measured is not None:
        arrays.append(measured[:, :, None].rechunk((*chunks, 1)))
    name, inputs = f"predict-{uuid.uuid4().hex}", {}
    layer: dict[Key, object] = {}
    every = dict(windows(lattice, chunks))
    planned = gatherer.planned(Planner.window_parts, [*every.values()])
    for ((i, j), window), parts in zip(every.items(), planned, strict=True):
        keys = [(f"part-{name}", i, j, k) for k in range(len(parts))]
        if len(parts) == 1:
            keys = [(name, i, j, 0)]
        else:
            rectangles = [cells for cells, _ in parts]
            layer[name, i, j, 0] = (partial(_joined, rectangles=rectangles), *keys)
        for key, (cells, block) in zip(keys, parts, strict=True):
            predict = partial(_predict_window, window=window, cells=cells, marginals=marginals)
            run, taken = fused(predict, around(block), mixture, *[None] * len(arrays))
            taken = taken[: -len(arrays)]
            inputs.update({one.key: one for one in taken})
            layer[key] = (run, *(one.key for one in taken), *((a.name, i, j, 0) for a in arrays))
    outputs = (len(marginals.suffixes),)
    return assemble(name, layer, [*inputs.values(), *arrays], (*chunks, outputs))


def _joined(*parts: FloatArray, rectangles: list[Rectangle]) -> FloatArray:
    whole = np.empty((*(side.stop for side in rectangles[-1]), parts[0].shape[2]))
    for cells, part in zip(rectangles, parts, strict=True):
        whole[cells] = part
    return whole


def _predict_window(
    around: Surroundings,
    mixture: Mixture,
    covariates: FloatArray,
    measured: FloatArray | None = None,
    *,
    window: Window,
    cells: Rectangle,
    marginals: Marginals,
) -> FloatArray:
    window = part_of(window, cells)
    positions = window.positions()
    covariates = covariates[cells].reshape(len(positions), -1)
    known = np.full(len(positions), np.nan) if measured is None else measured[cells].ravel()
    outputs = marginals.of_known(known)
    valid = around.rule.usable(positions, covariates) & np.isnan(known)
    outputs[valid] = _predict_block(around, mixture, positions[valid], covariates[valid], marginals)
    return outputs.reshape(*window.shape, -1)


def map_chunks(lattice: Lattice, sites: int, planner: Planner | None = None) -> Chunks:
    """The lattice's own, or squares: smaller ones where a coarse map lies over many sites."""
    if lattice.chunks and max(lattice.chunks[0]) * max(lattice.chunks[1]) <= _LARGEST_CHUNK:
        return lattice.chunks
    cells = lattice.shape[0] * lattice.shape[1]
    side = 256 if cells <= 4096**2 else 512 if cells <= 32768**2 else 1024
    while side > 16 and sites * min(side**2 / cells, 1) > _SITES_PER_CHUNK:
        side //= 2
    if planner is not None and planner.room is not None:  # Long tasks spare the scheduler.
        threads = planner.room.most_threads
        fewest = max(_CHUNKS_A_THREAD * threads, 1.25 * sites / planner.most_sites)
        while (2 * side) ** 2 <= min(cells / fewest, _AMPLE_CHUNK):
            side *= 2
    return da.core.normalize_chunks(side, lattice.shape)


def windows(lattice: Lattice, chunks: Chunks) -> Iterator[tuple[tuple[int, int], Window]]:
    rows, columns = (
        [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
        for sizes in chunks
    )
    for (i, down), (j, across) in itertools.product(enumerate(rows), enumerate(columns)):
        yield (i, j), lattice.window(down, across)


def covariate_chunks(lattice: Lattice, chunks: Chunks) -> da.Array:
    if lattice.covariates is None:
        return da.zeros((*lattice.shape, 0), chunks=(*chunks, (0,)))
    return lattice.covariates.rechunk((*chunks, -1))


def assemble(name: str, layer: dict[Any, Any], inputs: list[Any], chunks: Chunks) -> da.Array:
    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks)))


def predict_stored(
    targets: Scattered, rule: Delayed, metric: FloatArray, plan: Plan, columns: int
) -> da.Array:
    """(targets, columns) results, with NaN for a target that the `Rule` finds unusable.

    They are computed now, since any chunk may depend on every block, and wait in a `Keeper`.
    """
    keeper = keeper_for(len(targets), Budget(0), "targets")
    sizes = targets.chunks
    blocks, filled = _in_blocks(targets, rule, metric, keeper)
    pieces: dict[int, list[Delayed]] = {}
    if filled:
        calls = (inline(_addressed, call, step=sizes[0]) for call in plan(blocks))
        blocks = keeper.keep([*calls], "Predicting")
        cut = plan_cuts(np.array(filled, dtype=float)[:, None], len(filled))
        dealt = shuffled(blocks, cut, max(_ROWS_A_SORT // sizes[0], 1), keeper)
        pieces = dict(zip(filled, dealt, strict=True))
    name, layer, inputs = f"predict-{uuid.uuid4().hex}", dict[Key, object](), []
    for number, size in enumerate(sizes):
        where = {"start": number * sizes[0], "shape": (size, columns)}
        run, taken = fused(np.asarray, inline(_in_order, *pieces.get(number, ()), **where))
        layer[name, number, 0] = (run, *(one.key for one in taken))
        inputs += taken
    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    return da.Array(graph, name, (sizes, (columns,)), meta=np.empty((0, 0)))


def _in_blocks(
    targets: Scattered, rule: Delayed, metric: FloatArray, keeper: Keeper
) -> tuple[list[Delayed], list[int]]:
    """The usable targets as compact `Rows`, and the numbers of the chunks that have any."""
    step = targets.chunks[0]
    arrays: list[Any] = [targets.positions, targets.covariates]
    pairs = zip(*(array.to_delayed(optimize_graph=False).ravel() for array in arrays), strict=True)
    calls = [inline(_usable, rule, *pair, start=i * step) for i, pair in enumerate(pairs)]
    chunks = keeper.keep(calls, "Reading the targets")
    samples = compute([task(_sample, chunk, rate=_SAMPLE_A_BLOCK / BLOCK_ROWS) for chunk in chunks])
    if not (filled := [i for i, some in enumerate(samples) if len(some)]):
        return [], []
    sample = np.vstack(samples)[:, : len(metric)]
    count, scales = math.ceil(len(sample) / _SAMPLE_A_BLOCK), np.linalg.norm(metric, axis=0)
    cut = plan_cuts(sample, count, scales)
    dealt = shuffled(chunks, cut, max(_ROWS_A_SORT // BLOCK_ROWS, 1), keeper)
    return keeper.keep([inline(_arranged, *some, metric=metric) for some in dealt]), filled


def _usable(rule: Rule, positions: FloatArray, covariates: FloatArray, start: int) -> Rows:
    valid = np.flatnonzero(rule.usable(positions, covariates))
    return _rows(positions[valid], covariates[valid], start + valid)


def _rows(positions: FloatArray, values: FloatArray, rows: IntArray) -> Rows:
    return Rows(positions, values, np.empty((len(rows), 0)), rows)


def _sample(chunk: Rows, rate: float) -> FloatArray:
    """At random, since a stride could pick the same few columns of a swath."""
    count = len(chunk.rows)
    random = np.random.default_rng(chunk.rows[:1])
    return chunk.positions[random.choice(count, min(math.ceil(rate * count), count), replace=False)]


def _arranged(*pieces: Rows, metric: FloatArray) -> Rows:
    block = Rows.join(pieces)
    return block.take(np.concatenate(spatial_blocks(block.positions, metric)))


def _outline(block: Rows) -> tuple[IntArray, Bounds]:
    """The edges of the runs of rows that are nodes of the block's tree, and their boxes."""
    edges = np.array([0, len(block.rows)])
    for _ in range(_HALVINGS):
        edges = np.union1d(edges, edges[:-1] + np.diff(edges) // 2)
    low, high = (end.reduceat(block.positions, edges[:-1]) for end in (np.minimum, np.maximum))
    return edges, Bounds(low, high)


def kriged(
    predictor: BlockPredictor, predict: Callable[..., FloatArray], blocks: list[Delayed]
) -> list[Delayed]:
    """The `Plan` of `predict(surroundings, mixture, positions, covariates)`."""
    around, mixture, calls = predictor.around(), predictor.mixture(), []

    for first in range(0, len(blocks), _BLOCKS_PLANNED_AT_ONCE):
        some = blocks[first : first + _BLOCKS_PLANNED_AT_ONCE]
        outlines = compute([task(_outline, block) for block in some])
        for block, parts in zip(some, predictor.gatherer.planned(_runs, outlines), strict=True):
            calls += [
                inline(_predicted, around(routed), mixture, block, part=part, predict=predict)
                for part, routed in parts
            ]
    return calls


def _runs(planner: Planner, outline: tuple[IntArray, Bounds]) -> list[tuple[slice, Routed]]:
    """Of a block's rows, none of them crowded."""
    edges, bounds = outline
    if not ((half := len(bounds.low) // 2) and planner.is_crowded(bounds)):
        return [(slice(int(edges[0]), int(edges[-1])), planner.routed(bounds))]
    first = edges[: half + 1], Bounds(bounds.low[:half], bounds.high[:half])
    second = edges[half:], Bounds(bounds.low[half:], bounds.high[half:])
    return _runs(planner, first) + _runs(planner, second)


def _predicted(
    around: object, mixture: object, block: Rows, part: slice, predict: Callable[..., FloatArray]
) -> tuple[IntArray, FloatArray]:
    return block.rows[part], predict(around, mixture, block.positions[part], block.values[part])


def _addressed(results: tuple[IntArray, FloatArray], step: int) -> Rows:
    """In place of its position, each has the number of its chunk."""
    rows, outputs = results
    return _rows((rows // step).astype(float)[:, None], outputs, rows.copy())


def _in_order(*pieces: Rows, start: int, shape: tuple[int, int]) -> FloatArray:
    outputs = np.full(shape, np.nan)
    for piece in pieces:
        outputs[piece.rows - start] = piece.values
    return outputs


def response_criteria(predictor: Predictor, parts: list[Delayed]) -> FloatArray:
    """Over these of its sites. See `SampledField.criteria`."""
    around, mixture = predictor.around(), predictor.mixture()
    places = [task(getattr, part, "positions") for part in parts]
    sums = [
        task(_sums, part, around(compute([positions])[0]), mixture)
        for part, positions in zip(parts, places, strict=True)
    ]
    return compute([ordered_sum(sums)])[0]


def _sums(sites: Sites, around: Surroundings, mixture: Mixture) -> FloatArray:
    positions = np.repeat(sites.positions, sites.counts, axis=0)
    each = [
        _moments(near.predict(positions, sites.values[:, 1:], anchors), near.fitted, positions)
        for near, anchors in mixture.each(around)
    ]
    means, spreads = np.swapaxes(each, 0, 1)
    fields = [fitted or around.fitted for fitted, _ in mixture.parts]
    noises = np.array([noise_variances(sites, f.trend, f.covariance) for f in fields])
    return criteria_sums(sites.values[:, 0], means, spreads, noises)


def _moments(
    prediction: Prediction, fitted: FittedField, positions: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """With the offset of each position's own group, which a prediction leaves out."""
    variances = prediction.variance(fitted.coefficient_covariance)
    if (offsets := fitted.offsets) is None:
        return prediction.mean, variances
    groups = np.searchsorted(offsets.codes, positions[:, GROUP_AXIS])
    own = fitted.trend.size + groups
    cross = np.einsum("tc,ct->t", prediction.loadings, offsets.joint[prediction.used][:, own])
    return prediction.mean + offsets.means[groups], variances + 2 * cross + offsets.joint[own, own]
