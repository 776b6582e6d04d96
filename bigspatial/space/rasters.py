"""Rasters on any grid, with layers in time: their values at points and means over cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.deferred import spatial
from bigspatial.errors import DataError
from bigspatial.geometry.commonest import commonest
from bigspatial.geometry.resampling import resample
from bigspatial.space.classes import Legend
from bigspatial.space.coordinates import time_name
from bigspatial.space.crs import Conversion, Space, extend_conversion, parse_crs
from bigspatial.space.packing import Packing, is_unmistakable
from bigspatial.space.times import SAME_INSTANT, Clock

_SLACK = 1e-6  # Of a cell.

_CYCLES = {
    **dict.fromkeys(("month", "months", "mon"), "month"),
    **dict.fromkeys(("dayofyear", "day_of_year", "doy", "yearday"), "dayofyear"),
}
_LONGEST = {"month": 12, "dayofyear": 366}

Coordinates = tuple[FloatArray, FloatArray]

_TILE = 1024  # Cells read at a time, each way.


@dataclass(frozen=True, eq=False)
class RasterGrid:
    """The cells' centres as stored: an axis for the columns and one for the rows, or 2-D.

    `conversion` takes them into `space`.
    """

    first: FloatArray
    second: FloatArray
    conversion: Conversion
    space: Space

    @property
    def shape(self) -> tuple[int, ...]:
        return self.first.shape if self.first.ndim == 2 else (len(self.second), len(self.first))

    @property
    def wraps(self) -> bool:
        """Whether the columns go all round the Earth."""
        if not self._in_degrees:
            return False
        return bool(abs(np.ptp(self._columns) * (1 + 1 / (len(self.first) - 1)) - 360) < 1e-3)

    @cached_property
    def _in_degrees(self) -> bool:
        source = self.conversion.source
        is_projected = source is not None and not parse_crs(source).is_geographic
        return self.space.spherical and self.first.ndim == 1 and not is_projected

    @property
    def _columns(self) -> FloatArray:
        return np.unwrap(self.first, period=360) if self._in_degrees else self.first

    def is_ordered(self) -> bool:
        steps = (np.diff(axis) for axis in (self._columns, self.second))
        return self.first.ndim == 2 or all((s > 0).all() or (s < 0).all() for s in steps)

    def cropped(self, rows: slice, columns: slice) -> "RasterGrid":
        ends = (columns, rows) if self.first.ndim == 1 else ((rows, columns),) * 2
        return RasterGrid(self.first[ends[0]], self.second[ends[1]], self.conversion, self.space)

    def index(self, space: Space, first: FloatArray, second: FloatArray) -> FloatArray:
        """(k, 2) fractional rows and columns of coordinates in `space`. They may lie outside."""
        first, second = extend_conversion(Conversion(), space, self.space)(first, second)
        if self.first.ndim == 2:
            return self._among_curves(self.space.embed(first, second))
        own, columns = self.conversion, self._columns
        first, second = Conversion(1.0, own.target, own.source)(first, second)
        first, second = first / own.scale, second / own.scale
        if self._in_degrees:
            opposite = (columns[0] + columns[-1]) / 2 - 180
            first = opposite + (first - opposite) % 360
        return np.stack([_along(self.second, second), _along(columns, first)], axis=-1)

    def covers(self, index: FloatArray) -> BoolArray:
        inside = (index >= -0.5 - _SLACK) & (index <= np.array(self.shape) - 0.5 + _SLACK)
        return inside[:, 0] & (np.isfinite(index[:, 1]) if self.wraps else inside[:, 1])

    def between(self, start: FloatArray, end: FloatArray) -> FloatArray:
        """The shorter way from one index to another."""
        steps, width = end - start, self.shape[1]
        if self.wraps:
            steps[:, 1] = (steps[:, 1] + width / 2) % width - width / 2
        return steps

    @cached_property
    def _mesh(self) -> tuple[FloatArray, np.ndarray, "spatial.KDTree"]:
        centres = self.space.embed(*self.conversion(self.first.ravel(), self.second.ravel()))
        known = np.flatnonzero(np.isfinite(centres).all(axis=1))
        return centres.reshape(*self.shape, -1), known, spatial.KDTree(centres[known])

    def _among_curves(self, positions: FloatArray) -> FloatArray:
        """From the nearest centre, along the grid's two directions there."""
        (centres, known, tree), index = self._mesh, np.full((len(positions), 2), np.nan)
        valid = np.isfinite(positions).all(axis=1)
        i, j = np.unravel_index(known[tree.query(positions[valid])[1]], self.shape)
        (up, down), (left, right) = (
            (np.maximum(at - 1, 0), np.minimum(at + 1, size - 1))
            for at, size in zip((i, j), self.shape, strict=True)
        )
        downward = (centres[down, j] - centres[up, j]) / (down - up)[:, None]
        rightward = (centres[i, right] - centres[i, left]) / (right - left)[:, None]
        basis = np.nan_to_num(np.stack([downward, rightward], axis=-1))
        offsets = np.linalg.pinv(basis) @ (positions[valid] - centres[i, j])[..., None]
        index[valid] = np.stack([i, j], axis=-1) + offsets[..., 0]
        return index


def _along(axis: FloatArray, at: FloatArray) -> FloatArray:
    if axis[0] > axis[-1]:
        return _along(-axis, -at)
    below = np.clip(np.searchsorted(axis, at) - 1, 0, len(axis) - 2)
    return below + (at - axis[below]) / (axis[below + 1] - axis[below])


@dataclass(frozen=True)
class RasterLayers:
    """`by` is "month", "dayofyear", "time", or None for one layer. `keys` are those, or days."""

    by: str | None = None
    keys: tuple[float, ...] = ()
    clock: Clock | None = None

    def at(self, days: FloatArray) -> IntArray:
        """The layer for each, or -1. A month needs its own, and a day takes the nearest."""
        found = np.full(len(days), 0 if self.by is None else -1)
        if self.by is None or not (valid := np.isfinite(days)).any():
            return found
        keys, asked = np.array(self.keys), days[valid]
        distinct, back = np.unique(
            asked if self.by == "time" else np.floor(asked + SAME_INSTANT), return_inverse=True
        )
        reach = float(np.median(np.diff(np.sort(keys)))) if self.by != "month" else 1.0
        order = np.argsort(keys)
        keys = keys[order]
        if self.by != "time":
            distinct = _part_of_dates(self.clock, distinct, self.by)
        if self.by == "dayofyear":  # The year closes, and day 366 may have no layer.
            keys = np.r_[keys[-1] - 366, keys, keys[0] + 366]
            order = np.r_[order[-1], order, order[0]]
            reach += 0.5
        nearest = np.searchsorted((keys[1:] + keys[:-1]) / 2, distinct)
        is_near = np.abs(keys[nearest] - distinct) < reach - SAME_INSTANT
        found[valid] = np.where(is_near, order[nearest], -1)[back]
        return found

    def describe(self) -> str:
        return {
            "month": ", by month",
            "dayofyear": ", by day of the year",
            "time": ", by time",
        }.get(self.by or "", "")


def find_layers(
    dataset: xr.Dataset, dim: str, clock: Clock | None, label: str, is_climate: bool
) -> RasterLayers:
    """With `is_climate`, twelve times from a January to its December serve every year."""
    by, name = _CYCLES.get(dim.lower()), time_name(dataset)
    if by is None and (name is None or dataset[name].dims != (dim,)):
        raise DataError(
            f"{label} has {dataset.sizes[dim]} layers along {dim!r}. Select one, or call that "
            "dimension month, dayofyear or time."
        )
    if clock is None or (by and clock.calendar is None):
        raise DataError(
            f"{label} has a layer for each {dim}, but the observations have no dates. Name "
            "them with time=, or select one layer."
        )
    if by is not None:
        given = dataset[dim].to_numpy() if dim in dataset.variables else None
        keys = np.arange(dataset.sizes[dim]) + 1 if given is None else given
        is_valid = keys.dtype.kind in "iuf" and len({*keys}) == len(keys)
        if not (is_valid and np.isin(keys, np.arange(_LONGEST[by]) + 1).all()):
            raise DataError(f"{label} must number each {dim} once, from 1 to {_LONGEST[by]}.")
        return RasterLayers(by, tuple(map(float, keys)), clock)
    time = dataset[name]
    if clock.calendar is not None and _is_a_year_of_months(time, is_climate):
        return RasterLayers("month", tuple(map(float, range(1, 13))), clock)
    days = clock.days(time, f"the time of {label}")
    if not np.isfinite(days).all() or len({*days}) < len(days):
        raise DataError(f"{label} has a layer with no time, or two with the same. Drop those.")
    return RasterLayers("time", tuple(map(float, days)), clock)


def _is_a_year_of_months(time: xr.DataArray, is_climate: bool) -> bool:
    if time.size != 12 or not (is_climate or "climatology" in time.attrs):
        return False
    if str(time.attrs.get("units", "")).startswith("months since"):  # No calendar decodes these.
        return bool((np.floor(time.to_numpy()) == np.arange(12)).all())
    clock = Clock.for_times(time)
    if clock.calendar is None:
        return False
    months = _part_of_dates(clock, clock.days(time, "time"), "month")
    return bool((months == np.arange(1, 13)).all())


def _part_of_dates(clock: Clock | None, days: FloatArray, part: str) -> FloatArray:
    assert clock is not None
    return getattr(xr.DataArray(clock.coordinate(days, "time")).dt, part).to_numpy().astype(float)


@dataclass(frozen=True, eq=False)
class Raster(HoldsArrays):
    """`stored` is (layers, rows, columns), or one layer. Only what is sampled is read.

    One that holds classes has a `legend`, if only an empty one.
    """

    label: str
    units: str | None
    stored: xr.Variable
    packing: Packing
    grid: RasterGrid
    layers: RasterLayers
    legend: Legend | None = None

    def sample(
        self,
        space: Space,
        centres: Coordinates,
        layers: IntArray | int = 0,
        edges: Sequence[Coordinates] = (),
    ) -> FloatArray:
        """Interpolated at coordinates in `space`, with NaN where it has no value or no layer.

        With `edges`, the middles of two adjacent sides of a cell round each centre, it is
        averaged over those cells where it is finer than they are. Classes are neither interpolated
        nor averaged: the commonest is taken.
        """
        index = self.grid.index(space, *centres)
        sides = np.zeros((len(index), 2, 2))
        for axis, edge in enumerate(edges):
            sides[:, axis] = 2 * self.grid.between(index, self.grid.index(space, *edge))
        sides[~(np.abs(sides) < 2 * max(self.grid.shape))] = 0.0  # An edge off the Earth.
        layers, values = np.broadcast_to(layers, len(index)), np.full(len(index), np.nan)
        inside = np.flatnonzero(self.grid.covers(index) & (layers >= 0))
        rows, columns = (np.maximum(index[inside], 0) // _TILE).astype(np.int64).T
        tiles = (layers[inside] << 40) + (rows << 20) + columns
        order = np.argsort(tiles, kind="stable")
        for some in np.split(inside[order], np.flatnonzero(np.diff(tiles[order])) + 1):
            if len(some):
                values[some] = self._in_tile(int(layers[some[0]]), index[some], sides[some])
        return values

    def _in_tile(self, layer: int, index: FloatArray, sides: FloatArray) -> FloatArray:
        reach, (height, width) = np.abs(sides).sum(axis=1) / 2, self.grid.shape
        top, left = np.floor((index - reach).min(axis=0)).astype(int)
        bottom, right = np.floor((index + reach).max(axis=0)).astype(int) + 2
        top = max(top, 0)
        if not self.grid.wraps:
            left, right = max(left, 0), min(right, width)
        laps = range(left // width * width, right, width)
        spans = [slice(max(left - lap, 0), min(right - lap, width)) for lap in laps]
        cells = np.hstack([self.read(layer, slice(top, min(bottom, height)), s) for s in spans])
        values = np.empty(len(index))
        take = resample if self.legend is None else commonest
        take(np.ascontiguousarray(cells), index - (top, left), sides, values)
        return values

    def read(self, layer: int, rows: slice, columns: slice) -> FloatArray:
        window = self.stored[(layer, rows, columns)[-self.stored.ndim :]]
        # This runs inside a task, which must not wait for others.
        values = self.packing.valid_values(window.compute(scheduler="synchronous").to_numpy())
        return np.where(is_unmistakable(values), np.nan, values)
