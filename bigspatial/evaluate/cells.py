"""A map as validation and pictures take it: its tallies, and a bounded sample of its cells."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.errors import Notes
from bigspatial.evaluate.places import Nearness
from bigspatial.fit.fitted import FittedModel
from bigspatial.graphs.hashing import hash_rows
from bigspatial.io.read.targets import as_targets
from bigspatial.solvers.observations import Labels
from bigspatial.space.levels import depths_in
from bigspatial.space.placement import target_layout
from bigspatial.space.stacks import own_time
from bigspatial.space.targets import Lattice, Scattered
from bigspatial.workers import loaded

_MOST_PLACES, _MOST_CELLS = 400_000, 2_000_000  # Of one time, and of all.
_MOST_PROBES = 4000


def _nothing() -> np.ndarray:
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class SampledCells:
    """Some of the cells that a map predicts, in an order of their positions alone."""

    places: FloatArray  # See `FittedModel.in_volume`.
    days: FloatArray
    step: float  # Times that are within half of this are one. It is 0 without time.

    def __len__(self) -> int:
        return len(self.days)

    def slices(self, days: FloatArray) -> IntArray:
        steps = (days - self.days[0]) / self.step if self.step else 0 * days
        return np.rint(steps).astype(np.int64)

    def depths(self, places: FloatArray, days: FloatArray) -> FloatArray:
        """How far each probe is from the nearest of these, of its own time."""
        places = places[:, : self.places.shape[1]]  # In time, a plane's have a third, of zeros.
        return Nearness(places, self.slices(days)).distances(self.places, self.slices(self.days))


@dataclass(frozen=True, eq=False)
class MapCells:
    """One variable of a map. The tallies are of every cell, and the arrays of evenly spaced ones.

    Those are (times, places). Polygons have no places.
    """

    size: int
    empty: int
    low: float
    high: float
    places: FloatArray = field(default_factory=_nothing)
    days: FloatArray = field(default_factory=_nothing)
    means: FloatArray = field(default_factory=_nothing)
    sds: FloatArray = field(default_factory=_nothing)
    predicted: BoolArray = field(default_factory=_nothing)  # Neither empty nor measured.
    step: float = 0.0
    diagonal: float = 0.0  # The longest between the places, if they are a lattice.
    levels: FloatArray = field(default_factory=_nothing)  # The vertical coordinate, or zeros.
    stretch: float = 0.0  # The distance that a unit of it counts for.

    @staticmethod
    def of(
        fitted: FittedModel,
        variable: int,
        filled: xr.Dataset,
        coords: Sequence[str] | None = None,
        crs: object = None,
        is_areal: bool = False,
    ) -> "MapCells":
        """A lazy map is computed once, and only its sample comes to the client."""
        labels = fitted.labels[variable]
        value, seen = labels.value, f"{labels.value}_observed"
        values, names = filled[value].variable, [value, f"{value}_sd", *{seen} & {*filled}]
        if is_areal or not values.size:
            return MapCells(values.size, *_tallied(values, xr.Dataset())[0])
        with Notes(held=True):  # The map gave them.
            coords = coords or labels.coords
            across: Sequence[Hashable] = target_layout(filled, labels.space, coords, crs).dims
            filled = filled.set_coords(labels.depth or ())
            tallies, some = _tallied(values, _thinned(filled[names], across))
            layer = some[[value]].isel({dim: 0 for dim in values.dims if dim not in across})
            targets = as_targets(layer, labels.space, coords=coords, crs=crs)
        if isinstance(targets, Lattice):
            across, places = targets.dims, targets.whole.positions()
            rows = places.reshape(*targets.shape, -1)
            lengths = np.linalg.norm(
                [rows[1:, 1:] - rows[:-1, :-1], rows[1:, :-1] - rows[:-1, 1:]], axis=-1
            )
            diagonal = float(lengths[np.isfinite(lengths)].max(initial=0.0))
        else:
            assert isinstance(targets, Scattered)
            across, places, diagonal = layer[value].dims, targets.positions, 0.0

        def table(array: xr.Variable) -> np.ndarray:
            spread = array.set_dims(dict(some[value].sizes)).transpose(..., *across)
            return spread.to_numpy().reshape(-1, len(places))

        means, sds, *measured = (table(some[name].variable) for name in names)
        predicted = np.isfinite(means) & ~np.any(measured, axis=0)
        days, step = table(_days(some, labels)), fitted.step
        # Layers may come in bursts, which the fit's mean step would merge.
        if len(days) > 1 and len(steps := np.diff(np.unique(_days(filled, labels)))):
            step = min(step, float(np.median(steps)))
        levels = table(depths_in(some, labels.depth) if labels.depth else xr.Variable((), 0.0))
        arrays = places, days, means, sds, predicted
        return MapCells(
            values.size, *tallies, *arrays, step, diagonal, levels, fitted.field.stretch
        )

    @cached_property
    def probes(self) -> SampledCells:
        time, place = np.nonzero(self.predicted)
        places, days = self.places[place], self.days[time, place]
        if self.stretch:
            places = np.column_stack([places, self.stretch * self.levels[time, place]])
        keys = hash_rows(np.column_stack([np.float32(places), days]) + 0.0)
        chosen = np.argsort(keys)[:_MOST_PROBES]
        return SampledCells(places[chosen], days[chosen], self.step)


def _tallied(values: xr.Variable, some: xr.Dataset) -> tuple[tuple[int, float, float], xr.Dataset]:
    """How many are empty, the least and the greatest; and `some`, computed in the same pass."""
    if not values.size:
        return (0, np.nan, np.nan), some
    tallies = values.isnull().sum(), values.fillna(np.inf).min(), values.fillna(-np.inf).max()
    names = "(empty)", "(low)", "(high)"
    some = loaded(some.assign(dict(zip(names, tallies, strict=True))))
    empty, low, high = (some[name].item() for name in names)
    return (empty, low, high), some


def _thinned(filled: xr.Dataset, across: Sequence[Hashable]) -> xr.Dataset:
    """Strides are odd, since gaps such as a scanner's stripes tend to repeat in even numbers."""
    places = math.prod(filled.sizes[dim] for dim in across)
    stride = math.ceil((places / _MOST_PLACES) ** (1 / len(across))) | 1
    some = filled.isel(dict.fromkeys(across, slice(None, None, stride)))
    stride = math.ceil(max(array.size for array in some.values()) / _MOST_CELLS)
    others = [dim for dim in some.dims if dim not in across and some.sizes[dim] > 1]
    stride = math.ceil(stride ** (1 / max(len(others), 1)))
    return some.isel(dict.fromkeys(others, slice(None, None, stride)))


def _days(filled: xr.Dataset, labels: Labels) -> xr.Variable:
    if labels.clock is None:
        return xr.Variable((), 0.0)
    # Times that were asked for are a dimension. They overrule any that the targets have.
    name = "time" if "time" in filled.dims else own_time(filled, labels.clock.name)
    return labels.clock.days_in(filled[name])
