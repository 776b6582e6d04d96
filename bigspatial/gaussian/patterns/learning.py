"""A tile's patterns: its clearest layers, with their gaps completed from one another."""

from dataclasses import dataclass, replace

import numpy as np

from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.covariance.terms import Covariance, Term
from bigspatial.gaussian.patterns.amplitudes import FEWEST_CONTRASTS, amplitude_prior, amplitudes
from bigspatial.gaussian.patterns.network import Network, spacing_of
from bigspatial.gaussian.patterns.persistence import variances_by_range
from bigspatial.gaussian.patterns.pooling import pooled
from bigspatial.gaussian.vecchia.kriging import kriging_weights, weighted_sums
from bigspatial.graphs.hashing import hash_rows
from bigspatial.graphs.kdtree import build_tree
from bigspatial.graphs.neighbors import nearest
from bigspatial.linalg.dense import one_blas_thread

MOST_PATTERNS = 128
FOLDS = 2

_MOST_POOLED = 2048  # Layers.
# A pool has only its fold's layers, and cloudier ones. It needs so many times the clearest's data.
_WORTH_POOLING = 2
_LEAST_COVER = 0.05
_COVER_GRADES = 10  # Among layers about as clear, the choice is spread over the seasons by hash.
_SAMPLED_PLACES, _SAMPLED_PATTERNS, _LEFT_OUT_NEIGHBORS = 500, 16, 16
_NUGGETS = (0.0, *np.geomspace(0.03, 30, 7))  # Over the variogram at one spacing.

# Some completed layers; and the `patterns`, `completed` and `doubts` of `TilePatterns`.
_Learnt = tuple[FloatArray, FloatArray, BoolArray, FloatArray]


@dataclass(frozen=True, eq=False)
class TileValues(HoldsArrays):
    """The observations of one tile."""

    places: FloatArray  # In a random order.
    values: FloatArray  # (layers, places), with NaN where there is none


@dataclass(frozen=True, eq=False)
class TileSummary(HoldsArrays):
    """What a tile is like at any time. Patterns have a mean of zero over it."""

    places: FloatArray
    usual: FloatArray  # (places,): the common pattern
    spreads: FloatArray  # (places,): the variance about it, from time to time
    persistence: FloatArray  # That variance's parts, by time range.
    spacing: float
    reach: float  # The range with which patterns are kriged between places.
    nugget: float
    roughness: float  # A typical pattern's variance under that kernel.

    def covariance(self) -> Covariance:
        scaling = np.eye(self.places.shape[1]) / self.reach
        return Covariance((Term("matern", 0.5, 1.0, scaling),), self.nugget)


@dataclass(frozen=True, eq=False)
class TilePatterns(HoldsArrays):
    """Version f of the patterns is for the layers whose column is f, modulo `FOLDS`.

    In it those layers completed no other. So none of them meets its own values among its
    patterns, and its residuals are as large as its errors in a gap will be.

    A pattern is one layer. But a long series is pooled: see `pooling`. Layer i of `spans` then has
    no part in version i, modulo `FOLDS`.
    """

    sketch: TileSummary
    spans: FloatArray  # (layers, 2): the first and last time of each that they were learnt from
    patterns: FloatArray  # (FOLDS, places, patterns) float32
    completed: BoolArray  # (places, patterns)
    doubts: FloatArray  # (FOLDS, patterns): the variance of a completed value

    @property
    def are_pooled(self) -> bool:
        return len(self.spans) > self.patterns.shape[2]


def binned(
    places: FloatArray,
    positions: FloatArray,
    layers: IntArray,
    values: FloatArray,
    count: int,
    within: float,
) -> TileValues:
    """The mean, in each of `count` layers, of the values nearest to each place."""
    _, first, inverse = np.unique(
        hash_rows(positions[:, :TIME_AXIS] + 0.0), return_index=True, return_inverse=True
    )
    at, tree = positions[first, : places.shape[1]], build_tree(places, np.arange(len(places)))
    rows = nearest(tree, at, 1, within=np.full(len(at), within**2)).rows[inverse, 0]
    cells, size = (layers * len(places) + rows)[rows >= 0], count * len(places)
    totals, counts = (np.bincount(cells, w, size) for w in (values[rows >= 0], None))
    return TileValues(
        places, (totals / np.where(counts, counts, np.nan)).reshape(count, len(places))
    )


@one_blas_thread()
def learn(table: TileValues, spans: FloatArray, ranges: FloatArray) -> TilePatterns:
    """`spans` are of the table's layers, and `ranges` are as in `persistence`."""
    spacing = spacing_of(table.places)
    network = Network(table.places, spacing)
    chosen = _clearest(table, network, spans)
    make = _pooled if len(chosen) > MOST_PATTERNS else _one_for_each
    own, patterns, gaps, doubts = make(table.values[chosen], network)
    usual = np.zeros(len(table.places))
    if len(chosen):
        usual = own @ amplitude_prior(own.T @ own / len(own)).directions[:, 0]

    some = table.values[:, :_SAMPLED_PLACES] - usual[:_SAMPLED_PLACES]
    some -= np.nansum(some, axis=1)[:, None] / np.isfinite(some).sum(axis=1).clip(1)[:, None]
    persistence = variances_by_range(spans.mean(axis=1), some, ranges)
    # One further layer's worth of the tile's mean keeps a few layers from claiming certainty.
    spreads = np.square(own - usual[:, None]).sum(axis=1) + (np.mean(own**2) if own.size else 0.0)
    reach = max(float(np.ptp(table.places, axis=0).max()), spacing)
    sketch = TileSummary(
        table.places, usual, spreads / (own.shape[1] + 1), persistence, spacing, reach, 0.0, 0.0
    )
    sketch = _with_kernel(sketch, own[:, :_SAMPLED_PATTERNS])
    return TilePatterns(sketch, spans[chosen], patterns.astype(np.float32), gaps, doubts)


def _one_for_each(layers: FloatArray, network: Network) -> _Learnt:
    inside = np.arange(len(layers)) % FOLDS
    versions = [_completed(layers, network, inside == fold) for fold in range(FOLDS)]
    patterns, doubts = (np.stack(each) for each in zip(*versions, strict=True))
    return patterns[0], patterns, np.isnan(layers).T.copy(), doubts


def _pooled(layers: FloatArray, network: Network) -> _Learnt:
    """The components hold the errors of completed values, so none is marked."""
    pools = []
    for fold in range(FOLDS):
        others = layers[np.arange(len(layers)) % FOLDS != fold]
        start = _completed(others[:MOST_PATTERNS], network, np.zeros(MOST_PATTERNS, bool))[0]
        pools.append(pooled(others, start, network))
    patterns = np.stack([pool.patterns for pool in pools])
    unmarked = np.zeros(patterns.shape[1:], bool), np.zeros((FOLDS, patterns.shape[2]))
    return pools[0].layers, patterns, *unmarked


def _clearest(table: TileValues, network: Network, spans: FloatArray) -> IntArray:
    seen = np.isfinite(table.values)
    cover, chosen = seen.mean(axis=1), list[int]()
    order = np.lexsort((hash_rows(spans[:, :1]), -np.ceil(_COVER_GRADES * cover)))
    for layer in order[cover[order] >= _LEAST_COVER].tolist():
        values = table.values[layer, seen[layer]]
        varies = np.ptp(values) > 1e-9 * np.abs(values).max()
        if varies and network.contrasts(seen[layer]).shape[0] >= FEWEST_CONTRASTS:
            chosen.append(layer)
        if len(chosen) == _MOST_POOLED:
            break
    if cover[chosen].sum() / FOLDS <= _WORTH_POOLING * cover[chosen[:MOST_PATTERNS]].sum():
        chosen = chosen[:MOST_PATTERNS]
    return np.array(chosen, dtype=np.int64)[np.argsort(-cover[chosen], kind="stable")]


def _completed(
    layers: FloatArray, network: Network, inside: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Each layer outside the fold from the clearer ones; then those inside it from all of those."""
    count, size = layers.shape
    order, sources = np.argsort(inside, kind="stable"), int((~inside).sum())
    done, doubts, covariance = np.zeros((size, count)), np.zeros(count), np.zeros((count, count))
    for place, values in enumerate(layers[order]):
        seen, known, guess = np.isfinite(values), min(place, sources), np.zeros(size)
        if known and not seen.all():
            contrasts = network.contrasts(seen)
            columns, whitened = (contrasts @ done)[:, :known], contrasts @ np.nan_to_num(values)
            found = amplitudes(columns, whitened, amplitude_prior(covariance[:known, :known]))
            guess = done[:, :known] @ found.mean
        whole = guess + network.filled(values - guess)
        done[:, place], doubts[place] = whole - whole.mean(), np.var((values - guess)[seen])
        if place < sources:
            covariance[place] = covariance[:, place] = done[:, place] @ done / size
    return done[:, np.argsort(order)], doubts[np.argsort(order)]


def left_out_misses(sketch: TileSummary, patterns: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Of kriging some places' patterns from the others', and the kernel's variances for those."""
    places, covariance = sketch.places, sketch.covariance()
    at, tree = places[:_SAMPLED_PLACES], build_tree(places, np.arange(len(places)))
    rows = nearest(tree, at, _LEFT_OUT_NEIGHBORS + 1).rows[:, 1:].copy()
    noise = np.full(len(places), sketch.nugget)
    weights, variances = kriging_weights(at, places, noise, rows, covariance)
    misses = patterns[: len(at)] - weighted_sums(weights, rows, np.ascontiguousarray(patterns))
    return misses, variances + sketch.nugget + 1e-12


def _with_kernel(sketch: TileSummary, patterns: FloatArray) -> TileSummary:
    """With the nugget under which a left-out place's patterns are likeliest."""
    if not patterns.size:
        return sketch
    tried = []
    for share in _NUGGETS:
        one = replace(sketch, nugget=float(share * sketch.spacing / sketch.reach))
        misses, variances = left_out_misses(one, patterns)
        scales = np.mean(misses**2 / variances[:, None], axis=0) + 1e-300
        deviance = np.log(scales).mean() + np.log(variances).mean()
        tried.append((deviance, replace(one, roughness=float(scales.mean()))))
    return min(tried, key=lambda pair: pair[0])[1]
