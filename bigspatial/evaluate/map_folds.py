"""Folds that test a given map, and the weights by which their errors stand for its cells.

A map's errors grow with the distance from a cell to the nearest observation of its time (in the
code, its depth). So `bs.validate` hides observations at the distances that the map's predicted
cells have. Cells that are empty or were measured do not count.

1. The data are cut into squares of several sizes, each about four times as wide as some of those
   distances. Where cells are no further from the data than the observations are from one another,
   single sites take the place of squares. Each region gets its share of the large squares.
2. The squares are dealt into folds, so every observation is hidden once. No square holds over a
   quarter of the data, or over half of a sensor's or of a remote region's.
3. Each hidden value gets a weight, so that the distances of the hidden values match those of the
   cells. All the scores use those weights, whatever `by` is.

In time, a square is hidden at one time if the map's gaps pass, as clouds do. It is hidden at all
times if they last, as between stations.

The folds count as a test of distances up to 1.25 times one that several hidden values reached: one
in fifty of them, but from 3 to 20. Cells that are further from the data are *untested*, and no
score holds for them. A time with no observations counts as tested only if the folds hid whole
times.

Validation has these limits:

- Only observed ground can be hidden. If the gaps cover other ground, such as rain forest that a
  sensor cannot see through, the scores do not show it.
- A few large squares stand for the widest gaps, so the scores move with `seed`.
- `limits` and `window` are not applied in the folds.
- Several variables are hidden together. So the scores are too harsh for a variable that has others
  measured beside it.
- No map is judged for polygons, or where a new grid would need a table's own covariates. The folds
  are then those of ``by="gaps"`` if they hide 300 values, and are otherwise random.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.evaluate.cells import MapCells, SampledCells
from bigspatial.evaluate.folds import Scheme
from bigspatial.evaluate.places import Chart, Nearness
from bigspatial.evaluate.regions import Regions
from bigspatial.fit.fitted import FittedModel
from bigspatial.graphs.hashing import as_fraction, hash_rows

_SIDE = 4.0  # Of a block, in depths. Its middle is then twice as deep as the cell that it tests.
_DEEPEST = 0.98  # The quantile of the cells' depths that the largest blocks are cut for.
_MOST_OF_ALL, _MOST_OF_A_KIND = 0.25, 0.5  # The observations' share that one block may hold.
_LEVELS = 24

_BAND, _FEWEST_A_BAND = 2**0.5, 30
_STRETCH = 1.25  # A test speaks for cells that are up to so many times as deep.


@dataclass(frozen=True, eq=False)
class MapDepths:
    """A map, and how far each of its probes lies from the nearest observation of its time."""

    cells: MapCells
    depths: FloatArray

    @staticmethod
    def of(fitted: FittedModel, variable: int, cells: MapCells) -> "MapDepths":
        own = fitted.observations.take(fitted.observations.variables == variable)
        return MapDepths(cells, cells.probes.depths(fitted.located(own), own.days))

    @property
    def deep(self) -> float:
        """Where the deepest tenth of the cells starts."""
        return float(np.quantile(self.depths, 0.9, method="lower"))

    @property
    def wide_square(self) -> float:
        """The side of those that test it."""
        return _SIDE * self.deep

    @staticmethod
    def reach(tested: FloatArray) -> float:
        """The greatest depth that hidden values at these depths speak for. It takes several."""
        several = int(np.clip(len(tested) // 50, 3, 20))
        return _STRETCH * float(np.sort(tested)[-several:][0])

    def untested(self, tested: FloatArray) -> float:
        return float(np.mean(self.depths > self.reach(tested)))

    def weights(self, tested: FloatArray) -> FloatArray:
        """In each band of depth, hidden values weigh as the cells in reach do. The mean is 1."""
        ranked, edges, first = np.sort(tested), [], 0
        while first + 2 * _FEWEST_A_BAND <= len(ranked):
            # A little above a depth that occurs, so that rounding does not part a lattice's ties.
            edge = 1.001 * max(ranked[first + _FEWEST_A_BAND - 1], ranked[first] * _BAND)
            first = int(np.searchsorted(ranked, edge, side="right"))
            edges += [edge] * (first + _FEWEST_A_BAND <= len(ranked))
        bands = np.searchsorted(edges, tested)
        within = self.depths[self.depths <= self.reach(tested)]
        cells = np.searchsorted(edges, within if len(within) else self.depths)
        weights = np.bincount(cells, minlength=len(edges) + 1)[bands] / np.bincount(bands)[bands]
        return weights / weights.mean()


@dataclass(frozen=True)
class MapScheme(Scheme):
    """Every observation is hidden once, in a square whose size suits some of the map's depths."""

    maps: tuple[MapDepths, ...] = field(default=(), compare=False)

    def describe(self, folds: int) -> str:
        return f"{folds} fold{'s' * (folds != 1)} of gaps as wide as the map's"

    def hidden(self, fitted: FittedModel) -> list[BoolArray]:
        assert isinstance(self.folds, int)
        depths = np.concatenate([one.depths for one in self.maps])
        squares = _Squares(fitted, self.maps[0].cells.probes, depths, self.seed).keys()
        dealt = self._dealt(squares, self.folds)
        return [dealt == fold for fold in range(self.folds)]


class _Squares:
    """A quadtree over the observations, whose leaves are of the sizes that the map calls for."""

    def __init__(
        self, fitted: FittedModel, probes: SampledCells, depths: FloatArray, seed: int
    ) -> None:
        observations, labels = fitted.observations, fitted.labels[0]
        self._places = observations.places[:, fitted.place_axes]
        self._probes, self._depths = probes, depths
        self._points = Chart.around(self._places, labels.space).flat(self._places)
        self._points = self._points - self._points.min(axis=0)
        regions, self._seed = Regions(self._places, labels), seed
        self._regions = regions.of(self._places)
        self._deepest = float(np.quantile(depths, _DEEPEST, method="lower"))
        # A dynamic model's groups are times, which `spared` looks after.
        sensors = observations.groups * (not fitted.field.model.dynamic)
        kinds = observations.variables * (sensors.max() + 1) + sensors
        # Hidden all at once, a sensor could not be fitted, and a far region would lie too deep.
        remote = np.flatnonzero(regions.gaps() > self._deepest)
        self._never_whole = [kinds == kind for kind in np.unique(kinds)]
        self._never_whole += [self._regions == region for region in remote]
        self._times = probes.slices(observations.days) * (not self._lasts())
        self._located = self._places
        if fitted.field.stretch and not self._are_columns():  # The squares become cubes.
            self._located = fitted.located(observations)
            heights = self._located[:, -1]
            self._points = np.column_stack([self._points, heights - heights.min()])

    @cached_property
    def _distinct(self) -> Nearness:
        return Nearness(self._places[np.unique(hash_rows(self._places + 0.0), True)[1]])

    @cached_property
    def _spacing(self) -> float:
        places = self._distinct.points
        some = places[:: len(places) // 2000 + 1]
        return float(np.median(self._distinct.distances(some, rank=2)))

    @cached_property
    def _ever(self) -> float:
        """How far the map's cells lie from any place that was observed, at any time or depth."""
        places = self._probes.places[:, : self._places.shape[1]]
        return float(np.median(self._distinct.distances(places)))

    def _are_columns(self) -> bool:
        """Whether the map's gaps are at all levels, as between profiles, or only at some."""
        return self._ever > 0.1 * self._spacing

    def _lasts(self) -> bool:
        """Whether the map's gaps last, as between stations, or pass, as clouds do.

        A hidden value must not be helped by its place's other times, unless the cells are.
        """
        if not self._probes.step:
            return True
        ever = self._ever
        places_repeat = 2 * len(self._distinct.points) <= len(self._places)
        return ever > (0.1 * self._spacing if places_repeat else float(np.median(self._depths)) / 2)

    def keys(self) -> IntArray:
        """Of each observation's square; or of its site, where single sites are deep enough."""
        keys = hash_rows(np.column_stack([self._located, self._times]) + 0.0, self._seed)
        extent = float(self._points.max())
        sides = _SIDE * (np.minimum(self._depths, min(self._deepest, extent)) - self._spacing)
        shift = extent * as_fraction(
            hash_rows(np.arange(self._points.shape[1])[:, None], self._seed)
        )
        free = np.arange(len(keys))
        for level in range(_LEVELS):
            side = 2 * extent / 2**level
            if side < 1.5 * self._spacing or not len(free):
                break
            # Errors in one large square go together, so the root gives those more than their share.
            wanted = len(keys) * np.mean(sides > side / 2**0.5) ** 0.5 - (len(keys) - len(free))
            if wanted > 0:
                corners = np.floor((self._points[free] + shift) / side)
                own = hash_rows(np.column_stack([corners, self._times[free]]), self._seed + level)
                taken = self._taken(own, free, wanted)
                keys[free[taken]], free = own[taken], free[~taken]
        return keys

    def _taken(self, keys: IntArray, rows: IntArray, wanted: float) -> BoolArray:
        """The rows of squares that hold about `wanted`, from each region in turn."""
        _, square, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        allowed = sizes <= _MOST_OF_ALL * len(self._places)
        for kind in self._never_whole:
            held = np.bincount(square[kind[rows]], minlength=len(sizes))
            allowed &= held <= max(_MOST_OF_A_KIND * kind.sum(), 1)
        sizes, regions = sizes * allowed, np.zeros(len(sizes), dtype=np.int64)
        np.maximum.at(regions, square, self._regions[rows])
        before = pd.Series(sizes).groupby(regions).cumsum().to_numpy() - sizes
        order = np.argsort(before / np.bincount(self._regions)[regions], kind="stable")
        taken = np.zeros(len(sizes), dtype=bool)
        taken[order] = np.cumsum(sizes[order]) - sizes[order] < wanted
        return (taken & allowed)[square]
