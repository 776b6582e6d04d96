"""The whole term: overlapping tiles blended without a seam, and its error as a random field."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.layers import Layers
from bigspatial.gaussian.patterns.levels import TileLevels
from bigspatial.gaussian.patterns.maps import TileMaps, read_maps
from bigspatial.graphs.hashing import standard_normals
from bigspatial.linalg.dense import one_blas_thread

_WAVES, _SITES_AT_ONCE = 128, 4096
_FIRST_KEY = -(2**40)  # Of the waves' normals. Sites and coefficients have others.


@dataclass(frozen=True, eq=False)
class PatternTiles(HoldsArrays):
    """Boxes that fill space. Each reaches a margin beyond its faces, fading as it goes."""

    boxes: FloatArray  # (tiles, 2, axes), infinite on the outside
    margins: FloatArray
    centres: FloatArray
    width: float  # Of a typical tile.
    cell: float  # The side of the cells that stand for places, if the sites never repeat; or 0.

    def __len__(self) -> int:
        return len(self.boxes)

    def meeting(self, low: FloatArray, high: FloatArray) -> IntArray:
        """The tiles that reach into a box."""
        axes, margins = self.boxes.shape[2], self.margins[:, None]
        meets = (self.boxes[:, 0] - margins < high[:axes]) & (
            self.boxes[:, 1] + margins > low[:axes]
        )
        return np.flatnonzero(meets.all(axis=1))

    def weights(self, tile: int, positions: FloatArray) -> tuple[IntArray, FloatArray]:
        """The rows that a tile reaches, and its weight at each, which has no kink."""
        (low, high), margin = self.boxes[tile], self.margins[tile]
        places = positions[:, : len(low)]
        rows = np.flatnonzero(((places > low - margin) & (places < high + margin)).all(axis=1))
        depths = np.hstack([places[rows] - low, high - places[rows]])
        shares = np.minimum(0.5 + depths / (2 * margin), 1.0)
        return rows, (shares**2 * (3 - 2 * shares)).prod(axis=1)


@dataclass(frozen=True, eq=False)
class PatternErrors:
    """Independent parts, each an sd at every site times a field of variance 1.

    Those fields are sums of plane waves, whose lengths and periods spread evenly, in logarithms,
    over the scales at which that part varies. So draws need no neighbours, and have no seams.
    In the last part each site weighs the waves, for an exponential correlation of its own range.
    """

    positions: FloatArray
    variances: FloatArray  # (parts, sites)
    scales: FloatArray  # (parts, 4): the least and greatest length, and the same for time
    reaches: FloatArray  # (sites,): the last part's ranges

    @property
    def variance(self) -> FloatArray:
        return self.variances.sum(axis=0)

    def take(self, chosen: IntArray) -> "PatternErrors":
        return PatternErrors(
            self.positions[chosen], self.variances[:, chosen], self.scales, self.reaches[chosen]
        )

    @one_blas_thread()
    def draw(self, normals: Callable[[IntArray], FloatArray]) -> FloatArray:
        """(sites, draws). `normals` gives (keys, draws)."""
        each = normals(_FIRST_KEY - np.arange(len(self.scales) * 2 * _WAVES))
        errors = np.zeros((len(self.positions), each.shape[1]))
        for rows, columns, loadings in self._loadings():
            errors[rows] += loadings @ each[columns]
        return errors

    def variance_of_sum(self, weights: FloatArray) -> float:
        return float(np.square(self.loadings_of_sum(weights)).sum())

    def loadings_of_sum(self, weights: FloatArray) -> FloatArray:
        sums = np.zeros(len(self.scales) * 2 * _WAVES)
        for rows, columns, loadings in self._loadings():
            sums[columns] += weights[rows] @ loadings
        return sums

    def correlations_in_time(self, days: FloatArray) -> FloatArray:
        """(parts, days, days), at any one place."""
        rates = np.array([self._waves(part)[:, TIME_AXIS] for part in range(len(self.scales))])
        turns = np.exp(1j * rates[:, None] * days[:, None])
        return (turns @ turns.conj().swapaxes(1, 2)).real / _WAVES

    def covariance(self) -> FloatArray:
        root = self.draw(lambda keys: np.eye(len(keys)))
        return root @ root.T

    def _waves(self, part: int) -> FloatArray:
        scales = self.scales[part]
        waves = standard_normals(np.arange(_WAVES), range(TIME_AXIS + 1), part)
        waves[:, :TIME_AXIS] /= np.geomspace(scales[0], scales[1], _WAVES)[:, None]
        waves[:, TIME_AXIS] /= np.geomspace(scales[2], scales[3], _WAVES)
        return waves

    def _shares(self, part: int, rows: IntArray) -> FloatArray | float:
        """Of each site's variance, by wave."""
        if part < len(self.scales) - 1:
            return 1 / _WAVES
        # An exponential is a mixture of Gaussian correlations, whose lengths are half-normal.
        least, greatest = self.scales[part, :2]
        ratios = np.geomspace(least, greatest, _WAVES) / self.reaches[rows, None].clip(least)
        shares = ratios * np.exp(-(ratios**2) / 2)
        return shares / shares.sum(axis=1, keepdims=True)

    def _loadings(self) -> Iterator[tuple[IntArray, slice, FloatArray]]:
        for part, variances in enumerate(self.variances):
            waves = self._waves(part)
            some, columns = (
                np.flatnonzero(variances),
                slice(2 * _WAVES * part, 2 * _WAVES * (part + 1)),
            )
            for rows in np.split(some, range(_SITES_AT_ONCE, len(some), _SITES_AT_ONCE)):
                phases = self.positions[rows, : TIME_AXIS + 1] @ waves.T
                sds = np.sqrt(variances[rows, None] * self._shares(part, rows))
                yield rows, columns, np.hstack([sds * np.cos(phases), sds * np.sin(phases)])


@dataclass(frozen=True, eq=False)
class PatternOverview(HoldsArrays):
    """All of the term but its tiles' maps, which come in runs of layers."""

    tiling: PatternTiles
    layers: Layers
    levels: TileLevels
    run: int  # Layers in each.
    spacing: float

    @property
    def runs(self) -> int:
        return -(-len(self.layers) // self.run)

    def parts_for(self, low: FloatArray, high: FloatArray) -> list[int]:
        """The numbers of the `TileMaps` that a box of places and times needs."""
        first, last = self.layers.latest(np.array([low[TIME_AXIS], high[TIME_AXIS]])) // self.run
        tiles = self.tiling.meeting(low, high)
        return (tiles[:, None] * self.runs + np.arange(first, last + 1)).ravel().tolist()


@dataclass(frozen=True, eq=False)
class PatternTerm(HoldsArrays):
    """With the maps that some block of sites needs."""

    atlas: PatternOverview
    maps: dict[int, TileMaps]

    def at(self, positions: FloatArray) -> tuple[FloatArray, PatternErrors]:
        atlas, tiling, ranges = self.atlas, self.atlas.tiling, self.atlas.levels.climate.ranges
        days = atlas.layers.snapped(positions[:, TIME_AXIS])
        runs, sums = atlas.layers.latest(days) // atlas.run, np.zeros((7, len(positions)))
        for tile in sorted({number // atlas.runs for number in self.maps}):
            reached, weights = tiling.weights(tile, positions)
            for run in np.unique(runs[reached]).tolist():
                rows, shares = (one[runs[reached] == run] for one in (reached, weights))
                places = np.ascontiguousarray(positions[rows, : tiling.boxes.shape[2]])
                maps = self.maps[tile * atlas.runs + run]
                mean, *errors = read_maps(maps, places, days[rows], ranges, tiling.cell)
                level, doubt = atlas.levels.at(tile, days[rows])
                sums[:, rows] += shares * np.array(
                    [np.ones(len(rows)), level + mean, doubt, *errors]
                )
        soon, never = (5 * ranges[0], 20 * ranges[0]), (1e9 * ranges[-1],) * 2
        fine, broad = (atlas.spacing / 2, tiling.width / 4), (tiling.width, 8 * tiling.width)
        point, every = (1e-4 * atlas.spacing,) * 2, (atlas.spacing / 50, tiling.width)
        scales = np.array([(*broad, *soon), (*fine, *soon), (*point, *never), (*every, *never)])
        blended = sums[1:] / sums[0]
        return blended[0], PatternErrors(positions, blended[1:-1], scales, blended[-1])
