"""Each tile's level at each time: as observed, or kriged from other tiles and other times."""

from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray, HoldsArrays, widened, with_time
from bigspatial.covariance.terms import Covariance, Term
from bigspatial.gaussian.patterns.persistence import correlation_after, variances_by_range
from bigspatial.gaussian.vecchia.kriging import kriging_weights, weighted_sums
from bigspatial.graphs.kdtree import build_tree
from bigspatial.graphs.neighbors import Index, nearest

_NEIGHBORS, _ROUNDS = 24, 10


@dataclass(frozen=True, eq=False)
class Climate(HoldsArrays):
    """The tiles' usual levels, and the covariance of their anomalies."""

    normals: FloatArray
    variances: FloatArray  # By time range.
    ranges: FloatArray
    speed: float  # The distance that a day counts for.

    @staticmethod
    def of(
        levels: FloatArray, days: FloatArray, centres: FloatArray, ranges: FloatArray
    ) -> "Climate":
        """`levels` are (layers, tiles), with NaN where a tile has no data."""
        seen, by_layer = np.isfinite(levels), np.zeros((len(levels), 1))
        for _ in range(_ROUNDS):  # A tile that is clear only in summer is not thereby a warm one.
            normals = np.nansum(levels - by_layer, axis=0) / seen.sum(axis=0).clip(1)
            by_layer[:, 0] = np.nansum(levels - normals, axis=1) / seen.sum(axis=1).clip(1)
        anomalies = levels - normals
        variances = variances_by_range(days, anomalies, ranges)
        if len(centres) == 1:
            return Climate(normals, variances, ranges, 1.0)
        rows, squares = nearest(build_tree(centres, np.arange(len(centres))), centres, 2)
        halves = (anomalies - anomalies[:, rows[:, 1]]) ** 2 / 2
        half = np.nanmean(halves) if np.isfinite(halves).any() else np.inf
        lags = np.geomspace(1e-3 * ranges[0], ranges[-1], 200)
        lost = variances.sum() * (1 - correlation_after(lags, variances, ranges))
        speed = np.sqrt(np.median(squares)) / np.interp(half, lost, lags)
        return Climate(normals, variances, ranges, float(speed))


class TileLevels(HoldsArrays):
    def __init__(
        self, climate: Climate, levels: FloatArray, days: FloatArray, centres: FloatArray
    ) -> None:
        layers, tiles = np.nonzero(np.isfinite(levels))
        anomalies = levels[layers, tiles] - climate.normals[tiles]
        self.climate, self._centres, self._mean = climate, centres, anomalies.mean()
        self._anomalies = anomalies[:, None] - self._mean
        positions = widened(centres[tiles], TIME_AXIS + 1, days[layers])
        metric = with_time(np.eye(centres.shape[1]), climate.speed)
        self._index = Index(positions, np.arange(len(positions)), metric)

    def at(self, tile: int, days: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Means and variances."""
        climate, index, (times, which) = (
            self.climate,
            self._index,
            np.unique(days, return_inverse=True),
        )
        targets = widened(np.tile(self._centres[tile], (len(times), 1)), TIME_AXIS + 1, times)
        rows, total = index.nearest(targets, _NEIGHBORS).rows, climate.variances.sum()
        shares = climate.variances / total if total else np.eye(len(climate.ranges))[0]
        terms = tuple(
            Term("matern", 0.5, share, index.metric / (climate.speed * lag))
            for share, lag in zip(shares, climate.ranges, strict=True)
            if share
        )
        exact = np.zeros(len(index.keys))
        weights, variances = kriging_weights(
            targets, index.positions, exact, rows, Covariance(terms, 0.0)
        )
        means = weighted_sums(weights, rows, self._anomalies)[:, 0]
        return (climate.normals[tile] + self._mean + means)[which], total * variances[which]
