"""How the cells that a field lives on are chosen for the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
import shapely
import xarray as xr
from dask.delayed import Delayed
from scipy.spatial import KDTree

from bigspatial.arrays import FloatArray
from bigspatial.engine.fused.batches import lowest, nearest, reduce_parts
from bigspatial.engine.tasks import Broadcast, compute, inline, persist, task
from bigspatial.errors import DataError
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM, Flattening
from bigspatial.io.read.targets import as_targets
from bigspatial.linalg.runs import Runs
from bigspatial.solvers.fused.footprints import RowBatch
from bigspatial.solvers.fused.hexagons import ROW_HEIGHT, Geodesic, Honeycomb
from bigspatial.solvers.fused.tilings import (
    Recipe,
    Shapes,
    Squares,
    TilingPlane,
    coordinates,
)
from bigspatial.solvers.observations import Labels
from bigspatial.solvers.sites import check_enough
from bigspatial.space.crs import Conversion, Space, to_axis_step, to_distance
from bigspatial.space.polygons import Polygons
from bigspatial.space.regions import Bounds, Extent, enclose, extent_of, round_step
from bigspatial.space.targets import Lattice
from bigspatial.space.units import KM_PER_DEGREE, parse_length

SPARSEST_LATTICE = 30  # Cells for each site.
_PROBES, _NEIGHBORS, _AREAS = 1024, 12, 20_000
_LONGEST_AXIS = 2**20

Axes = tuple[FloatArray, FloatArray] | None

_FEWEST_ACROSS = 50
_MOST_CELLS_A_SITE, _ALWAYS_ALLOWED_CELLS = 4, 40_000

# Refuses so many cells of such a size, if they are too many.
Guard = Callable[[float, str | float], None]


@dataclass(frozen=True, eq=False)
class DataExtent:
    """Of the sites as they were read: moved ones would hide the lattice that they came on."""

    sites: int
    bounds: Bounds
    spacing: float  # The step of a square lattice as dense as the median site's surroundings.
    axes: Axes  # The distinct values of each coordinate, if they are few enough for a lattice.


def spread_of(batches: list[Delayed], labels: Labels, areal: bool, with_axes: bool) -> DataExtent:
    """`areal` says that there are footprints."""
    sites = [inline(_sites, batch, largest=np.inf) for batch in batches]
    extents = [task(_extent, batch, space=labels.space) for batch in batches]
    probes, *found = compute([lowest(sites, _PROBES), *extents])
    check_enough(len(probes), "distinct site", labels.value)
    if areal:
        # The finest instrument sets the cells, unless it has too few sites to speak for all.
        areas = compute([lowest([inline(_with_areas, one) for one in batches], _AREAS)])[0][:, -1]
        largest = 1.5 * np.quantile(areas, 0.25)
        finest = persist([task(_sites, batch, largest=largest) for batch in batches])
        if len(others := compute([lowest(finest, _PROBES)])[0]) > 1:
            sites, probes = finest, others
    near = nearest(sites, Broadcast(probes).task(), _NEIGHBORS + 1)
    near, *counts = compute([near, *(task(len, some) for some in sites)])
    axes = None
    if with_axes:
        most = 4 * SPARSEST_LATTICE * sum(counts)  # Rounding may double each axis.
        axes = compute([reduce_parts([inline(_axes, some) for some in sites], _merged, most=most)])[
            0
        ]
    return DataExtent(
        sum(counts), enclose(found, labels.space.spherical), _spacing(near, probes), axes
    )


def _with_areas(batch: RowBatch) -> FloatArray:
    assert batch.footprints is not None
    return np.column_stack([batch.as_read, np.nan_to_num(shapely.area(batch.footprints.shapes))])


def _sites(batch: RowBatch, largest: float) -> FloatArray:
    """Of the rows whose footprints have at most this area."""
    return (
        batch.as_read if np.isinf(largest) else batch.as_read[_with_areas(batch)[:, -1] <= largest]
    )


def _extent(batch: RowBatch, space: Space) -> Extent:
    covered = batch.as_read
    if batch.footprints is not None:
        covered = np.vstack([covered, batch.footprints.corners(space)])
    first, second = coordinates(covered)
    return extent_of(first, second, Conversion(), space.spherical)


def _spacing(near: FloatArray, probes: FloatArray) -> float:
    count = min(_NEIGHBORS, len(near) - 1)
    radii = KDTree(near, balanced_tree=False).query(probes, [count + 1])[0]
    return float(np.median(radii) * math.sqrt(math.pi / count))


def _axes(sites: FloatArray) -> Axes:
    first, second = coordinates(sites)
    return first[np.abs(second) < 90] if sites.shape[1] == 3 else first, second


def _merged(*parts: Axes, most: int) -> Axes:
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    first, second = (np.unique(np.concatenate(axis)) for axis in zip(*known, strict=True))
    is_lattice = len(first) * len(second) <= most and max(len(first), len(second)) <= _LONGEST_AXIS
    return (first, second) if is_lattice else None


def is_length(cells: Any) -> TypeGuard[float | str]:
    try:
        parse_length(cells)
    except DataError:
        return False
    return True


def choose_tiling(
    cells: Any, shape: str | None, spread: DataExtent, labels: Labels, guard: Guard
) -> Recipe:
    if cells is not None and not is_length(cells):
        return _given(cells, labels, guard)
    space, bounds = labels.space, spread.bounds
    chart = TilingPlane(Conversion(), space)
    if cells is None and shape != "hexagon" and (own := _own_lattice(spread, space.spherical)):
        return Recipe(_squares(chart, bounds, *own, guard))
    # Scattered sites on the sphere get cells of equal area, whatever their latitude.
    if shape == "hexagon" or (cells is None and shape is None and space.spherical):
        return _hexagons(chart, spread, to_distance(cells, space) if cells else None, guard)
    step = default_step(spread.spacing, spread.sites, bounds, space.spherical)
    step = step if cells is None else to_axis_step(cells, space)
    return Recipe(_squares(chart, bounds, (step, step), (step / 2, step / 2), guard))


def default_step(spacing: float, sites: int, bounds: Bounds, spherical: bool) -> float:
    """A round number near the spacing, in the units of the axes."""
    sides = np.subtract(bounds[2:], bounds[:2])
    step = spacing / KM_PER_DEGREE if spherical else spacing
    return round_step(_within_limits(step, sites, sides))


def _margin(sides: FloatArray, steps: Any) -> FloatArray:
    """Further cells around the data keep the field's edge, where it varies less, away from them."""
    return steps * np.clip(np.minimum(sides.max() / steps / 4, 6 + sides / steps / 30), 1.5, 30)


def _within_limits(step: float, sites: int, sides: FloatArray) -> float:
    most = max(_MOST_CELLS_A_SITE * sites, _ALWAYS_ALLOWED_CELLS)
    padded = sides + 0.1 * sides.max()
    return max(min(step, sides.max() / _FEWEST_ACROSS), math.sqrt(padded.prod() / most))


def _given(cells: Any, labels: Labels, guard: Guard) -> Recipe:
    targets = as_targets(cells, labels.space, coords=labels.coords)
    if isinstance(targets, Polygons):
        chart = TilingPlane(targets.placement.conversion, labels.space)
        return Recipe(Shapes.of(chart, shapely.force_2d(targets.shapes)))
    if not isinstance(targets, Lattice):
        raise DataError(
            "cells must be a lattice with two 1-D axes, polygons, or a size such as '10km'. "
            "For points, make a lattice with bs.grid."
        )
    window = targets.window(slice(None), slice(None))
    chart = TilingPlane(window.placement.conversion, labels.space)
    first, second = (window.rows, window.columns)[:: 1 if window.rows_are_first else -1]
    if chart.in_degrees:
        first = np.unwrap(first, period=360)
    columns, rows = np.argsort(first), np.argsort(second)
    if chart.in_degrees:  # Some global grids repeat their first meridian.
        columns = columns[~(first[columns] > first.min() + 360 - 1e-6)]
    tiling = Squares(chart, first[columns], second[rows])
    step = float(np.median(np.diff(tiling.first if len(columns) > 1 else tiling.second)))
    guard(len(tiling), f"{step}deg" if chart.in_degrees else step)
    if not (isinstance(cells, xr.DataArray) and cells.dtype == bool):
        return Recipe(tiling)
    if cells.size != math.prod(targets.shape):
        raise DataError("A mask of cells must have the lattice's two dimensions, and no more.")
    mask = cells.transpose(*targets.dims, ...).to_numpy().reshape(targets.shape)
    mask = mask.T if window.rows_are_first else mask
    return Recipe(tiling, Runs.where(mask[np.ix_(rows, columns)].ravel()))


def _own_lattice(spread: DataExtent, spherical: bool) -> tuple[Any, Any] | None:
    """The steps and one centre of the lattice that the sites lie on, if they do."""
    if spread.axes is None:
        return None
    axes, west, steps, cells = [*spread.axes], spread.bounds[0] - 1e-6, [], 1.0
    if spherical:
        axes = [np.unique(axis.round(9)) for axis in ((axes[0] - west) % 360 + west, axes[1])]
    for axis in axes:
        if len(axis) < 3:
            return None
        gaps = np.diff(axis)
        counts = np.r_[0, np.cumsum(np.round(gaps / np.quantile(gaps, 0.2, method="lower")))]
        steps.append((axis[-1] - axis[0]) / counts[-1])
        cells *= counts[-1] + 1
        if np.abs(axis - axis[0] - counts * steps[-1]).max() > 0.1 * steps[-1]:
            return None
    if cells > SPARSEST_LATTICE * spread.sites or max(steps) > 10 * min(steps):
        return None
    return steps, [axis[0] for axis in axes]


def _squares(chart: TilingPlane, bounds: Bounds, steps: Any, centre: Any, guard: Guard) -> Squares:
    low, high, steps = np.array(bounds[:2]), np.array(bounds[2:]), np.array(steps)
    margin = _margin(high - low, steps)
    starts = np.ceil((low - margin - centre) / steps)
    ends = np.floor((high + margin - centre) / steps)
    if chart.space.spherical:
        around = max(round(360 / steps[0]), 3)
        if ends[0] - starts[0] + 1 >= around:
            starts[0] = np.round((low[0] - centre[0]) / steps[0])
            steps[0], ends[0] = 360 / around, starts[0] + around - 1
        starts[1] = max(starts[1], np.ceil((-90 - centre[1]) / steps[1] - 1e-6))
        ends[1] = min(ends[1], np.floor((90 - centre[1]) / steps[1] + 1e-6))
    guard(np.prod(ends - starts + 1), f"{steps[1]}deg" if chart.space.spherical else steps[1])
    first, second = (centre[i] + steps[i] * np.arange(starts[i], ends[i] + 1) for i in range(2))
    return Squares(chart, first, second.clip(-90, 90) if chart.space.spherical else second)


def _hexagons(
    chart: TilingPlane, spread: DataExtent, spacing: float | None, guard: Guard
) -> Recipe:
    west, south, east, north = spread.bounds
    mesh = np.meshgrid(np.linspace(west, east, 73), np.linspace(south, north, 37))
    covered = chart.positions(*mesh)
    flat = Flattening(covered)
    if flat.worldwide:
        sides = np.full(2, math.sqrt(4 * math.pi) * EARTH_RADIUS_KM)
    else:
        low, high = flat.box(covered)
        sides = high - low
    spacing = spacing or _within_limits(spread.spacing, spread.sites, sides)
    margin = _margin(sides, spacing)
    area = (sides + 2 * margin * (not flat.worldwide)).prod()
    guard(area / (ROW_HEIGHT * spacing**2), f"{spacing}km" if chart.space.spherical else spacing)
    if flat.worldwide:
        return Recipe(Geodesic.spaced(chart, spacing))
    box = np.array([low - margin, high + margin])
    return Recipe(Honeycomb(chart, covered.mean(axis=0), box, spacing))
