"""A fit's rasters at its observations and at its targets, and fill codes in their covariates.

A raster is a DataArray, or a NetCDF, GeoTIFF, HDF or Zarr file, in any CRS. Its coordinates are two
axes, or are 2-D. Of a file's several variables, the one with the covariate's name is taken, and
``"file.nc:name"`` chooses another. A large raster is read only where it is sampled.

- A row of a table, a pixel of a swath or the centre of a footprint gets the bilinear interpolation.
- A cell of a grid gets the mean over the cell, from up to 32 × 32 samples, where the raster is
  finer. Empty cells are left out of the mean.
- A polygon gets the raster at each of the points that it is averaged over.
- A raster of classes is never interpolated. A point takes the cell that it lies in, a larger cell
  its commonest class, and a polygon each class's share.

Observations where the raster has no value are dropped and counted; if they are over half, that is
an error. Those in the margin round a `region` or a `period` need none. A target with no value is
left empty.

A raster may have one more dimension. With ``month``, each time takes its own month's layer. With
``dayofyear``, ``day_of_year`` or ``doy``, it takes the nearest day's, round the year. With a time,
it takes the nearest layer, within one step. Twelve times from January to December serve every year
if they are a background's, or have CF's ``climatology`` attribute. In a purely spatial fit, a
target takes the layer of its own time, or else that of the middle of the observations' times.

A background is refused if it has no value for over a tenth of the observations, or if its ``units``
differ from the value's other than in spelling. If either has no units, it is refused where the two
differ by about 273, or by a factor of over 50. Counts take no background, and the only transform
that goes with one is "log". With a background, a posterior's `threshold` treats its mixture as one
Gaussian, and `limits` cut a polygon's mean instead of each of its points.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray
from bigspatial.engine.tasks import as_task, compute, task
from bigspatial.errors import DataError, warn
from bigspatial.fit.design import MeanColumns
from bigspatial.fit.options import AskedExtent
from bigspatial.fit.steps import Steps, coordinates
from bigspatial.solvers.observations import Labels
from bigspatial.space.chunks import by_rows, each_chunk
from bigspatial.space.crs import Conversion, Space, extend_conversion
from bigspatial.space.packing import looks_like_a_code
from bigspatial.space.points import ROW, TIME, cells_of, space_of
from bigspatial.space.polygons import Polygons
from bigspatial.space.rasters import Raster
from bigspatial.space.stacks import Stack, own_time
from bigspatial.space.targets import Lattice, Scattered, Window
from bigspatial.workers import computed

_PROBES_ACROSS = 40

_ORDINARY_SDS = 4.0
_VOID = 2.5  # A code is this many times as far out as any other value.
_MOST_CODES = 4  # On each side.


def sampled_at(points: xr.Dataset, raster: Raster) -> da.Array:
    """Lazy. Points that were a lattice's cells get its mean over each."""
    space, clock = space_of(points), raster.layers.clock
    columns = [points[name].data for name in space.names]
    columns += [] if clock is None else [clock.count(points[TIME].data)]
    settings = {"space": space, "cells": cells_of(points), "raster": as_task(raster)}
    return da.map_blocks(_sample, *columns, meta=np.empty(0), **settings)


def _sample(
    first: FloatArray,
    second: FloatArray,
    days: FloatArray | None = None,
    *,
    space: Space,
    cells: tuple[float, float, Space] | None,
    raster: Raster,
) -> FloatArray:
    edges = []
    if cells is not None:
        width, height, own = cells
        x, y = extend_conversion(Conversion(), space, own)(first, second)
        back = extend_conversion(Conversion(), own, space)
        edges = [back(x + width / 2, y), back(x, y + height / 2)]
    layers = 0 if days is None else raster.layers.at(days)
    return raster.sample(space, (first, second), layers, edges)


def uncovered(points: xr.Dataset, gaps: da.Array, core: AskedExtent) -> tuple[int, int, int, int]:
    """How many gaps there are, how many in the core, the core's size, and the first gap's row."""
    space, inside = space_of(points), da.ones_like(gaps)
    meta: BoolArray = np.empty(0, dtype=bool)
    if core.region is not None:
        place = (points[name].data for name in space.names)
        inside &= da.map_blocks(core.region.contains, *place, space=space, meta=meta)
    if core.period is not None and TIME in points.coords:
        calendar = points[TIME].attrs.get("calendar")
        inside &= points[TIME].data.map_blocks(core.period.contains, calendar=calendar, meta=meta)
    first = da.where(gaps, points[ROW].data, np.iinfo(np.int64).max).min()
    return computed(gaps.sum(), (gaps & inside).sum(), inside.sum(), first)


@dataclass(frozen=True, eq=False)
class Overlay:
    """What rasters and a mask make of the points that cover each polygon.

    The model decides which points those are, so `levels` notes the background's mean over them.
    """

    space: Space
    covariates: dict[int, Raster] = field(default_factory=dict)
    background: Raster | None = None
    layers: dict[Raster, int] = field(default_factory=dict)
    multiplies: bool = False
    masked: Callable[[FloatArray], BoolArray] | None = None
    levels: dict[int, float] = field(default_factory=dict)
    # With classes or curves: each polygon's own covariates, and what makes columns of them.
    sources: FloatArray | None = None
    columns: MeanColumns | None = None

    def __call__(
        self, index: int, positions: FloatArray, weights: FloatArray, covariates: FloatArray
    ) -> FloatArray:
        """Fills in `covariates`, and gives the new weights, which are 0 for a point left out."""
        places = coordinates(positions, self.space)
        levels: FloatArray = np.ones(len(weights))
        own = covariates if self.sources is None else np.tile(self.sources[index], (len(levels), 1))
        for column, raster in self.covariates.items():
            own[:, column] = raster.sample(self.space, places, self.layers[raster])
        if self.columns is not None:
            self.columns.warn_of_new_classes([own])
            covariates[:] = self.columns(own)
        if self.background is not None:
            levels = self.background.sample(self.space, places, self.layers[self.background])
        weights = weights if self.masked is None else weights * ~self.masked(positions)
        known = np.isfinite(covariates.sum(axis=1) + levels) & (
            (levels > 0) | (not self.multiplies)
        )
        if weights[~known].sum() > 0.01 * weights.sum():
            warn("A raster has no value in part of a polygon, whose mean is that of the rest.")
        weights, levels = weights * known, np.where(known, levels, 0.0)
        covariates[~known] = 0.0
        if weights.any():
            self.levels[index] = float(weights @ levels / weights.sum())
        return weights * levels if self.multiplies else weights


def with_rasters(targets: Any, where: Any, labels: Labels, steps: Steps, multiplies: bool) -> Any:
    """`targets` have all the fit's covariates but those from rasters. `where` is their source."""
    places = {
        i: steps.covariates[n] for i, n in enumerate(labels.covariates) if n in steps.covariates
    }
    background = steps.backgrounds.get(labels.value)
    if not places and background is None:
        return targets
    sampler = _Sampler(labels, places, background, multiplies)
    if isinstance(targets, Stack):
        pairs = zip(targets.layers, targets.days, strict=True)
        result = replace(targets, layers=[sampler.give(*pair) for pair in pairs])
    else:
        result = sampler.give(targets, _days(targets, where, labels, steps))
    for text in sampler.gaps:
        warn(text)
    return result


def _days(targets: Any, where: Any, labels: Labels, steps: Steps) -> Any:
    """Targets of a fit of place alone may still have times, by which to choose layers."""
    if labels.clock is not None:
        if isinstance(targets, Scattered):
            return targets.positions[:, TIME_AXIS]
        return np.nanmax(probes(targets)[:, TIME_AXIS])
    if steps.middle_day is None or steps.clock is None:
        return np.nan
    if not isinstance(where, xr.Dataset) or (name := own_time(where, steps.clock.name)) is None:
        return steps.middle_day
    days = steps.clock.days_in(where[name])
    if isinstance(targets, Scattered):
        return targets.flat(days)
    return days.values.item() if days.size == 1 else steps.middle_day


@dataclass(eq=False)
class _Sampler:
    labels: Labels
    places: dict[int, Raster]  # By their columns among the covariates.
    background: Raster | None
    multiplies: bool
    gaps: dict[str, None] = field(default_factory=dict)
    _lazy: dict[tuple[Raster, int], da.Array] = field(default_factory=dict)
    _nodes: dict[Raster, Any] = field(default_factory=dict)

    def give(self, targets: Any, days: Any) -> Any:
        targets, count = copy(targets), len(self.labels.covariates)
        if isinstance(targets, Polygons):
            layer = {raster: int(_layers(raster, days)[0]) for raster in self._rasters()}
            zeros = dict.fromkeys(self.places, np.zeros(len(targets)))
            targets.covariates = _merged(targets.covariates, zeros, count)
            targets.overlay = Overlay(
                self.labels.space, self.places, self.background, layer, self.multiplies
            )
            return targets
        columns = {i: self._values(targets, raster, days) for i, raster in self.places.items()}
        targets.covariates = _merged(targets.covariates, columns, count)
        if self.background is not None:
            levels = self._values(targets, self.background, days)
            targets.background = np.where(levels > 0, levels, np.nan) if self.multiplies else levels
        return targets

    def _rasters(self) -> list[Raster]:
        return [*self.places.values(), *filter(None, [self.background])]

    def _values(self, targets: Lattice | Scattered, raster: Raster, days: Any) -> Any:
        space = self.labels.space
        if isinstance(targets, Scattered):
            self._check_reach(raster, targets.positions, days)
            return by_rows(partial(_sample_sites, raster, space), targets.positions, days)
        if (key := (raster, int(_layers(raster, days)[0]))) not in self._lazy:
            self._check_reach(raster, probes(targets), days)
            node = self._nodes.setdefault(raster, as_task(raster))
            self._lazy[key] = over_cells(targets, _sample_cells, float, raster=node, layer=key[1])
        return self._lazy[key]

    def _check_reach(self, raster: Raster, positions: FloatArray, days: Any) -> None:
        if not all(each_chunk(partial(_reaches, raster, self.labels.space), positions, days)):
            text = f"{raster.label} does not reach all the targets. Those are left empty."
            self.gaps[text] = None


def _layers(raster: Raster, days: Any) -> np.ndarray:
    layers = raster.layers.at(days := np.atleast_1d(days))
    if len(lacking := days[(layers < 0) & np.isfinite(days)]):
        assert raster.layers.clock is not None
        raise DataError(
            f"{raster.label} has no layer for {raster.layers.clock.describe(lacking[0])}. "
            "Give it one and fit again, or predict at other times."
        )
    return layers


def _reaches(raster: Raster, space: Space, positions: FloatArray, days: Any) -> bool:
    """Whether it covers the places. A time that it lacks is an error."""
    _layers(raster, days)
    places = coordinates(positions[np.isfinite(positions).all(axis=1)], space)
    return bool(raster.grid.covers(raster.grid.index(space, *places)).all())


def _sample_sites(raster: Raster, space: Space, positions: FloatArray, days: Any) -> FloatArray:
    return raster.sample(space, coordinates(positions, space), _layers(raster, days))


def _merged(own: Any, sampled: dict[int, Any], count: int) -> Any:
    if not sampled:
        return own
    others: Iterator[Any] = (own[..., i] for i in range(count - len(sampled)))
    merged = np.stack([sampled[i] if i in sampled else next(others) for i in range(count)], axis=-1)
    return merged.rechunk({-1: -1}) if isinstance(merged, da.Array) else merged


def probes(targets: Any) -> FloatArray:
    """Positions that span the targets."""
    if isinstance(targets, Stack):
        return probes(targets.layers[0])
    if isinstance(targets, Polygons):
        return np.vstack([targets.quadrature(i, 16)[0] for i in range(len(targets))])
    if isinstance(targets, Scattered):
        return np.vstack(each_chunk(_corners, targets.positions))
    lines = (
        np.unique(np.linspace(0, size - 1, _PROBES_ACROSS).astype(int)) for size in targets.shape
    )
    return targets.window(*lines).positions()


def _corners(positions: FloatArray) -> FloatArray:
    located = positions[np.isfinite(positions).all(axis=1)]
    return np.array([located.min(axis=0), located.max(axis=0)]) if len(located) else located


def over_cells(
    lattice: Lattice, function: Callable[..., Any], dtype: Any, **given: Any
) -> da.Array:
    """Lazy (rows, columns) results of `function(window, steps, **given)`."""
    whole, side = lattice.whole, 256 if np.prod(lattice.shape) <= 4096**2 else 1024
    chunks = da.core.normalize_chunks(lattice.chunks or side, lattice.shape)
    rows, columns = (
        da.from_array(np.c_[axis, cell_steps(axis)], (sizes, 2))
        for axis, sizes in zip((whole.rows, whole.columns), chunks, strict=True)
    )
    how = {"function": function, "like": replace(whole, rows=np.empty(0), columns=np.empty(0))}
    meta = np.empty((0, 0), dtype)
    return da.blockwise(
        _in_window, "ij", rows, "ik", columns, "jk", concatenate=True, meta=meta, **how, **given
    )


def cell_steps(axis: FloatArray) -> FloatArray:
    """The smaller gap beside each centre, which a jump at the date line does not spoil."""
    gaps = np.abs(np.diff(axis))
    return np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]) if len(gaps) else np.zeros(1)


def _in_window(
    rows: FloatArray, columns: FloatArray, function: Any, like: Window, **given: Any
) -> Any:
    window = replace(like, rows=rows[:, 0], columns=columns[:, 0])
    return function(window, (rows[:, 1], columns[:, 1]), **given).reshape(window.shape)


def _sample_cells(
    window: Window, steps: Sequence[FloatArray], raster: Raster, layer: int
) -> FloatArray:
    down = replace(window, rows=window.rows + steps[0] / 2)
    across = replace(window, columns=window.columns + steps[1] / 2)
    centres, *edges = (
        window.placement.conversion(*map(np.ravel, one.stored())) for one in (window, down, across)
    )
    return raster.sample(window.placement.space, centres, layer, edges)


def without_codes(
    targets: Any, names: Sequence[str], moments: Sequence[tuple[float, float]]
) -> Any:
    """With NaN in their place. `moments` are each covariate's centre and spread."""
    if not names:
        return targets
    layers = targets.layers if isinstance(targets, Stack) else [targets]
    arrays = {id(layer.covariates): layer.covariates for layer in layers}
    ends = _ends_of([*arrays.values()])
    codes = [
        _codes(np.unique(np.concatenate(values)), centre, sd)
        for *values, (centre, sd) in zip(*ends, moments, strict=True)
    ]
    if not any(codes):
        return targets
    for name, own in zip(names, codes, strict=True):
        if own:
            listed = " or ".join(f"{code:.7g}" for code in own)
            warn(
                f"The covariate {name!r} is {listed} at some targets, far from all its other "
                "values. That was taken for a fill code, so those targets are left empty."
            )
    blank: Any = partial(_blanked, codes=codes)
    layers = [copy(layer) for layer in layers]
    for layer in layers:
        array = layer.covariates
        layer.covariates = array.map_blocks(blank) if isinstance(array, da.Array) else blank(array)
    return replace(targets, layers=layers) if isinstance(targets, Stack) else layers[0]


def _ends_of(arrays: Sequence[Any]) -> list[list[FloatArray]]:
    lazy = [array.to_delayed().ravel() for array in arrays if isinstance(array, da.Array)]
    found = compute([task(_ends, block) for blocks in lazy for block in blocks]) if lazy else []
    return found + [_ends(array) for array in arrays if not isinstance(array, da.Array)]


def _ends(covariates: FloatArray) -> list[FloatArray]:
    """Each covariate's few lowest and highest values."""
    columns = covariates.reshape(-1, covariates.shape[-1]).T
    distinct = (np.unique(column[np.isfinite(column)]) for column in columns)
    return [np.r_[one[: _MOST_CODES + 1], one[-_MOST_CODES - 1 :]] for one in distinct]


def _codes(values: FloatArray, centre: float, sd: float) -> list[float]:
    codes: list[float] = []
    for outermost in (values[values < centre], values[values > centre][::-1]):
        distances = np.append(np.abs(outermost - centre), 0.0).clip(min=_ORDINARY_SDS * sd)
        count = 0
        for place, value in enumerate(outermost[:_MOST_CODES]):
            if not looks_like_a_code(value):
                break
            count = place + 1 if distances[place] > _VOID * distances[place + 1] else count
        codes += outermost[:count].tolist()
    return codes


def _blanked(covariates: FloatArray, codes: Sequence[Sequence[float]]) -> FloatArray:
    is_code = [np.isin(covariates[..., i], own) for i, own in enumerate(codes)]
    return np.where(np.stack(is_code, axis=-1), np.nan, covariates)
