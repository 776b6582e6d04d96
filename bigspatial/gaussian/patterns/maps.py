"""One tile's part of the term: mapped at its places for each layer, and from there to any site."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.patterns.amplitudes import (
    FEWEST_CONTRASTS,
    AmplitudePrior,
    amplitude_prior,
    amplitudes,
)
from bigspatial.gaussian.patterns.learning import (
    FOLDS,
    TilePatterns,
    TileSummary,
    TileValues,
    left_out_misses,
)
from bigspatial.gaussian.patterns.network import Network
from bigspatial.gaussian.patterns.persistence import correlation_after
from bigspatial.gaussian.patterns.pooling import pooled_prior
from bigspatial.gaussian.vecchia.kriging import kriging_weights
from bigspatial.gaussian.vecchia.prediction import batches
from bigspatial.graphs.kdtree import build_tree
from bigspatial.graphs.neighbors import nearest
from bigspatial.linalg.dense import one_blas_thread

_SAME_PLACE = 1e-2  # In spacings. Coordinates may have been through single precision.
_NEIGHBORS, _NEIGHBORS_AMONG_CELLS = 40, 12
_NEVER = 1e30  # Days.


@dataclass(frozen=True, eq=False)
class TileMaps(HoldsArrays):
    """A run of the layers that a tile has data in, with the usual pattern before and after all."""

    sketch: TileSummary
    layers: IntArray  # Their numbers among all the layers.
    levels: FloatArray
    days: FloatArray  # This and the rest have the two further entries.
    values: FloatArray  # (layers, places) float32
    variances: FloatArray
    roughness: FloatArray


class Reading(NamedTuple):
    """The patterns' mean at some sites, the parts of their error's variance, and one's range."""

    mean: FloatArray
    passing: FloatArray
    own: FloatArray  # At a place that was never seen: what it shares with no other,
    kriged: FloatArray  # and what it shares with those around.
    reach: FloatArray  # The range of that last.


@one_blas_thread()
def map_layers(
    basis: TilePatterns, table: TileValues, spans: FloatArray, first: int, stop: int
) -> TileMaps:
    """Those from `first` to `stop`, and the nearest with data on either side."""
    sketch, seen = basis.sketch, np.flatnonzero(np.isfinite(table.values).any(axis=1))
    start, end = np.searchsorted(seen, [first, stop])
    layers = seen[max(start - 1, 0) : end + 1]
    values = np.tile(sketch.usual, (len(layers) + 2, 1))
    variances, regression = np.zeros(values.shape), _Regression(basis)
    for row, layer in enumerate(layers, 1):
        values[row], variances[row] = regression.given(table.values[layer], spans[layer])
    misses, expected = left_out_misses(sketch, values.T)
    roughness = np.mean(misses**2 / expected[:, None], axis=0)
    roughness[[0, -1]] = sketch.roughness
    values = values.astype(np.float32)
    levels = np.nanmean(table.values[layers] - values[1:-1], axis=1)
    days = np.r_[-_NEVER, spans[layers].mean(axis=1), _NEVER]
    return TileMaps(sketch, layers, levels, days, values, variances.astype(np.float32), roughness)


class _Regression:
    def __init__(self, basis: TilePatterns) -> None:
        self._basis, self._network = basis, Network(basis.sketch.places, basis.sketch.spacing)
        self._patterns = basis.patterns.astype(np.float64)
        self._covariances = [one.T @ one / len(one) for one in self._patterns]
        self._completed = basis.completed.astype(np.float32)

    def given(self, values: FloatArray, span: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A layer's patterns, and the variance of their error that its residuals do not show."""
        basis, seen = self._basis, np.isfinite(values)
        others = (basis.spans[:, 0] > span[1]) | (basis.spans[:, 1] < span[0])
        contrasts = self._network.contrasts(seen)
        if contrasts.shape[0] < FEWEST_CONTRASTS:
            return basis.sketch.usual, basis.sketch.spreads
        if not others.any():
            return np.zeros(len(values)), np.zeros(len(values))
        fold = int(np.argmin(others)) % FOLDS
        patterns, prior = self._patterns[fold], self._prior(fold, others)
        found = amplitudes(contrasts @ patterns, contrasts @ np.nan_to_num(values), prior)

        errors = basis.patterns[fold] @ found.root.astype(np.float32)
        errors -= errors[seen].mean(axis=0)  # The level takes that up.
        own = np.einsum("pk,pk->p", errors, errors)
        borrowed = self._completed @ (found.mean**2 * basis.doubts[fold]).astype(np.float32)
        return patterns @ found.mean, own + np.maximum(borrowed - borrowed[seen].mean(), 0.0)

    def _prior(self, fold: int, others: BoolArray) -> AmplitudePrior:
        if self._basis.are_pooled:
            return pooled_prior(self._patterns.shape[2])
        prior = amplitude_prior(self._covariances[fold][np.ix_(others, others)])
        directions = np.zeros((len(others), others.sum() + 1))
        directions[others] = prior.directions
        return prior._replace(directions=directions)


def known_places(basis: TilePatterns, places: FloatArray, cell: float) -> BoolArray:
    """Which are among those that the patterns were learnt at. `cell` is as in `PatternTiles`."""
    sketch = basis.sketch
    squares = nearest(build_tree(sketch.places, np.arange(len(sketch.places))), places, 1).reach
    return squares <= (cell or _SAME_PLACE * sketch.spacing) ** 2


def read_maps(
    maps: TileMaps, places: FloatArray, days: FloatArray, ranges: FloatArray, cell: float
) -> Reading:
    """Patterns are kriged between places, and between layers. `cell` is as in `PatternTiles`."""
    sketch = maps.sketch
    tree = build_tree(sketch.places, np.arange(len(sketch.places)))
    rows, squares = nearest(tree, places, 1)
    found = np.array(_combined(maps, rows, np.ones(rows.shape), days, ranges))
    between = np.flatnonzero(squares > (_SAME_PLACE * sketch.spacing) ** 2)
    count = _NEIGHBORS_AMONG_CELLS if cell else _NEIGHBORS
    noise, unknown = np.full(len(sketch.places), sketch.nugget), np.zeros(len(places))
    for some in (between[batch] for batch in batches(len(between), count)):
        rows = nearest(tree, places[some], count).rows
        weights, unknown[some] = kriging_weights(
            places[some], sketch.places, noise, rows, sketch.covariance()
        )
        found[:, some] = _combined(maps, rows, weights, days[some], ranges)
    # Observations lie between the middles of cells too, so the field's variance has that much.
    own, kriged = np.zeros(len(places)), np.maximum(unknown - cell / sketch.reach, 0.0)
    own[between] = 0.0 if cell else sketch.nugget
    # Close by, the error has the patterns' own variogram. This is where that meets its variance.
    return Reading(found[0], found[1], found[2] * own, found[2] * kriged, unknown * sketch.reach)


def _combined(
    maps: TileMaps, rows: IntArray, weights: FloatArray, days: FloatArray, ranges: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The mean, its variance and its roughness, from weighted places in the layers either side."""
    sketch, (times, which) = maps.sketch, np.unique(days, return_inverse=True)
    before = np.searchsorted(maps.days, times, "right") - 1
    back, on, across = (
        correlation_after(lags, sketch.persistence, ranges)
        for lags in (
            times - maps.days[before],
            maps.days[before + 1] - times,
            np.diff(maps.days)[before],
        )
    )
    pair = np.array([back - across * on, on - across * back]) / np.maximum(1 - across**2, 1e-12)
    unexplained = np.maximum(1 - pair[0] * back - pair[1] * on, 0.0)[which]
    usual = sketch.usual[rows]
    values, variances = usual.copy(), unexplained[:, None] * sketch.spreads[rows]
    roughness = unexplained * sketch.roughness
    for layer, share in zip((before[which], before[which] + 1), pair[:, which], strict=True):
        values += share[:, None] * (maps.values[layer[:, None], rows] - usual)
        variances += share[:, None] ** 2 * maps.variances[layer[:, None], rows]
        roughness += (
            (1 - unexplained)
            * maps.roughness[layer]
            * np.abs(share)
            / (np.abs(pair).sum(axis=0)[which] + 1e-300)
        )
    closeness = weights**2 + 1e-300 * (rows >= 0)
    variance = (closeness * variances).sum(axis=1) / closeness.sum(axis=1)
    return (weights * values).sum(axis=1), variance, roughness
