"""Boxes and polygons: the extent of the data or of a body of water, and a job's region."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.errors import DataError
from bigspatial.space.coordinates import CoordinateLayout, check_degrees
from bigspatial.space.crs import SPHERE, Conversion, Space, extend_conversion, is_located, space_for
from bigspatial.space.packing import packing_of
from bigspatial.space.points import space_of
from bigspatial.space.units import metres_in
from bigspatial.workers import computed

if TYPE_CHECKING:
    import pyproj
    import shapely

Bounds = tuple[float, float, float, float]

# Longitudes with no gap as wide as this go all the way round.
_GLOBAL_GAP = 10.0
_LATTICE_SAMPLES = 361

TOLERATED = 0.05
_DISTORTION_SAMPLES = 9
_STEP_KM = 0.1

_SAMPLES = 101

_FEWEST_ACROSS_WATER, _MOST_ACROSS_WATER = 200, 2000
_WET_CELLS = 20_000


@dataclass(frozen=True)
class Extent:
    """The box of some places, and their least and greatest longitude in each whole degree."""

    low: FloatArray
    high: FloatArray
    longitudes: FloatArray


def extent_of(
    first: FloatArray, second: FloatArray, conversion: Conversion, spherical: bool
) -> Extent:
    places = np.array(conversion(first, second)).reshape(2, -1)
    places = places[:, np.isfinite(places).all(axis=0)]
    least, greatest = np.full(360, np.inf), np.full(360, -np.inf)
    if spherical:
        east = places[0] % 360
        degree = np.minimum(east.astype(np.intp), 359)
        np.minimum.at(least, degree, east)
        np.maximum.at(greatest, degree, east)
    longitudes = np.concatenate([least, greatest])
    return Extent(
        places.min(axis=1, initial=np.inf),
        places.max(axis=1, initial=-np.inf),
        longitudes[np.isfinite(longitudes)],
    )


def point_extents(points: xr.Dataset, target: Space) -> list[Extent]:
    space = space_of(points)
    conversion = dask.delayed(extend_conversion(Conversion(), space, target), traverse=False)
    first, second = (points[name].data.to_delayed(optimize_graph=False) for name in space.names)
    task = dask.delayed(extent_of)
    pairs = zip(first, second, strict=True)
    return list(computed(*(task(*pair, conversion, target.spherical) for pair in pairs)))


def lattice_extent(dataset: xr.Dataset, layout: CoordinateLayout, target: Space) -> Extent:
    """The footprint of a lattice's cells, not only of their centres."""
    first, second = (
        packing_of(name, dataset[name].variable).valid_values(dataset[name].to_numpy())
        for name in layout.names
    )
    first, second = first[np.isfinite(first)], second[np.isfinite(second)]
    if not first.size or not second.size:
        raise DataError("The lattice has no cells.")
    if layout.in_degrees:
        check_degrees(layout.names, (first.min(), first.max()), (second.min(), second.max()))
    if layout.space.spherical and np.abs(np.diff(first)).max(initial=0) > 180:
        first = np.unwrap(first, period=360)
    first, second = _across_cells(first), _across_cells(second)
    if layout.space.spherical:
        second = np.clip(second, -90, 90)
    conversion = extend_conversion(layout.conversion, layout.space, target)
    found = extent_of(*np.meshgrid(first, second), conversion, target.spherical)
    if target.spherical and conversion.source is not None:
        back = Conversion(1.0, conversion.target, conversion.source)
        box = conversion.scale * np.array([first[0], second[0], first[-1], second[-1]])
        has_south, has_north = poles_within(box, back)
        found.low[1] = -90 if has_south else found.low[1]
        found.high[1] = 90 if has_north else found.high[1]
    return found


def poles_within(box: Sequence[float] | FloatArray, from_degrees: Conversion) -> BoolArray:
    """Whether the south pole, and the north one, lie in a box of a projection."""
    (west, south, east, north), (x, y) = box, from_degrees(np.zeros(2), np.array([-90.0, 90.0]))
    return (x >= west) & (x <= east) & (y >= south) & (y <= north)


def as_bounds(given: Any) -> Bounds:
    """NaN, unless it is four numbers."""
    try:
        west, south, east, north = (float(bound) for bound in given)
    except (TypeError, ValueError):
        west = south = east = north = np.nan
    return west, south, east, north


def _across_cells(centres: FloatArray) -> FloatArray:
    """Samples from edge to edge, a hair short so that rounding adds no row of cells."""
    centres = np.unique(centres)
    steps = np.diff(centres) if len(centres) > 1 else np.zeros(1)
    edges = centres[0] - 0.495 * steps[0], centres[-1] + 0.495 * steps[-1]
    return np.linspace(*edges, _LATTICE_SAMPLES)


def enclose(footprints: Sequence[Extent], spherical: bool) -> Bounds:
    """West, south, east and north. On the sphere east may exceed 180, and never precedes west."""
    if not footprints:
        raise DataError("The data have no valid coordinates, so there is nothing to cover.")
    west, south = np.min([found.low for found in footprints], axis=0)
    east, north = np.max([found.high for found in footprints], axis=0)
    if west > east:
        raise DataError("None of the data has a place in that coordinate system. Check crs=.")
    if spherical:
        longitudes = np.unique(np.concatenate([found.longitudes for found in footprints]))
        west, east = _short_way_round(longitudes, west, east)
    return float(west), float(south), float(east), float(north)


def _short_way_round(longitudes: FloatArray, least: float, greatest: float) -> tuple[float, float]:
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    widest = int(np.argmax(gaps))
    span = 360 - gaps[widest]
    if gaps[widest] < _GLOBAL_GAP:
        return -180.0, 180.0
    if greatest - least <= span + 1e-9:
        return least, greatest  # The source's own convention serves.
    west = (longitudes[(widest + 1) % len(longitudes)] + 180) % 360 - 180
    return west, west + span


def distortion(space: Space, box: Bounds) -> float:
    """The greatest share by which the plane stretches or shrinks a short distance in `box`."""
    west, south, east, north = box
    x, y = (
        a.ravel()
        for a in np.meshgrid(
            np.linspace(west, east, _DISTORTION_SAMPLES),
            np.linspace(south, north, _DISTORTION_SAMPLES),
        )
    )
    step = _STEP_KM * 1000 / (metres_in(space.units) or 1.0)
    try:
        lon, lat = extend_conversion(Conversion(), space, SPHERE)(
            np.r_[x, x + step, x], np.r_[y, y, y + step]
        )
    except DataError:  # A local system, with no place on the Earth.
        return 0.0
    here, right, up = SPHERE.embed(lon, lat).reshape(3, -1, 3)
    jacobians = np.stack([right - here, up - here], axis=-1) / _STEP_KM
    jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
    with np.errstate(divide="ignore"):
        scales = 1 / np.linalg.svd(jacobians, compute_uv=False)
    return float(np.abs(scales - 1).max(initial=0))


@dataclass(frozen=True)
class Region:
    """`crs` is None for bare numbers, which are degrees if they can be, and else the data's own."""

    box: Bounds
    shape: "shapely.Geometry | None" = None
    crs: str | None = None
    margin: float = 0.0
    planar: "Region | None" = None  # As it was written, if it is redrawn for the date line.

    def widened(self, share: float) -> "Region":
        """The box around this region, with that share of its longer side added all round."""
        return replace(self, margin=share)

    def contains(self, first: FloatArray, second: FloatArray, space: Space) -> BoolArray:
        own = self._space(space)
        if self.planar is not None and not own.spherical:
            return self.planar.widened(self.margin).contains(first, second, space)
        first, second = extend_conversion(Conversion(), space, own)(first, second)
        west, south, east, north = self._box(own)
        if own.spherical:
            first = np.where((first < west) | (first > east), west + (first - west) % 360, first)
        inside = (first >= west) & (first <= east) & (second >= south) & (second <= north)
        if self.shape is not None and not self.margin:
            import shapely

            inside[inside] = shapely.intersects_xy(self.shape, first[inside], second[inside])
        return inside

    def bounds_in(self, space: Space) -> Bounds:
        """The box that holds the region, in the coordinates of `space`."""
        own = self._space(space)
        if self.planar is not None and not own.spherical:
            return self.planar.widened(self.margin).bounds_in(space)
        return _moved(self._box(own), own, space)

    def may_meet(self, degrees: Bounds) -> bool:
        """Whether anything within these longitudes and latitudes could lie in the region."""
        if self.crs is None and not self._could_be_degrees:
            return True
        west, south, east, north = self.bounds_in(SPHERE)
        left, bottom, right, top = degrees
        is_beside = (left - west) % 360 > east - west and (west - left) % 360 > right - left
        return not is_beside and bottom <= north and top >= south

    @property
    def _could_be_degrees(self) -> bool:
        west, south, east, north = self.box
        return max(abs(west), abs(east)) <= 540 and south >= -90 and north <= 90

    def _space(self, data: Space) -> Space:
        if self.crs is not None:
            if not is_located(data):
                raise DataError(
                    "region= has a coordinate system, but the data's is not known. Name it with "
                    "crs=, or give the region as four numbers in the data's coordinates."
                )
            return space_for(self.crs)[0]
        if is_located(data) and self._could_be_degrees:
            return data if data.spherical else SPHERE
        if data.projection is not None:
            return space_for(data.projection)[0]
        if data.spherical:
            raise DataError(
                f"region={self.box} is not in degrees. Give west, south, east and north."
            )
        return data

    def _box(self, own: Space) -> Bounds:
        west, south, east, north = self.box
        if east < west:
            if not own.spherical:
                raise DataError(f"region={self.box} has its west beyond its east. Swap the two.")
            east += 360  # Across the date line.
        shrink = math.cos(math.radians((south + north) / 2)) if own.spherical else 1.0
        up = across = self.margin * max((east - west) * shrink, north - south)
        if not own.spherical or not self.margin:
            return west - across, south - up, east + across, north + up
        south, north = max(south - up, -90), min(north + up, 90)
        across /= max(math.cos(math.radians(max(-south, north))), 1e-9)
        if east - west + 2 * across >= 360:
            return -180, south, 180, north
        return west - across, south, east + across, north


@lru_cache(maxsize=32)
def _moved(box: Bounds, own: Space, space: Space) -> Bounds:
    conversion = extend_conversion(Conversion(), own, space)
    if conversion == Conversion():
        return box
    west, south, east, north = box
    mesh = np.meshgrid(np.linspace(west, east, _SAMPLES), np.linspace(south, north, _SAMPLES))
    found = enclose([extent_of(*mesh, conversion, space.spherical)], space.spherical)
    if space.spherical and not own.spherical:
        has_south, has_north = poles_within(box, extend_conversion(Conversion(), space, own))
        if has_south or has_north:
            return -180, -90 if has_south else found[1], 180, 90 if has_north else found[3]
    return found


def _union(shapes: np.ndarray, crs: str | None) -> Region:
    import shapely

    shape = shapely.union_all(shapely.make_valid(shapes))
    if not shape.area:
        raise DataError("region= holds no polygon. Give one, or west, south, east and north.")
    shapely.prepare(shape)
    return Region(shape.bounds, shape, crs)


class WaterBody(NamedTuple):
    box: Bounds
    crs: str | None  # None for the data's own coordinates.
    share: float  # Of the box.

    @staticmethod
    def round(polygons: np.ndarray, crs: "pyproj.CRS | None") -> "WaterBody":
        import shapely

        west, south, east, north = shapely.total_bounds(polygons).tolist()
        share = float(shapely.area(polygons).sum()) / ((east - west) * (north - south))
        return WaterBody((west, south, east, north), None if crs is None else crs.to_wkt(), share)


def grid_over(waters: Sequence[WaterBody], data: Space, space: Space) -> tuple[Bounds, float]:
    """Bounds and a step in `space`, for data in another. Narrow waters get finer cells."""
    boxes = []
    for box, crs, _ in waters:
        crs = (crs or data.projection or data.crs) if data.spherical or data.crs else None
        boxes.append(
            box if crs is None and not data.spherical else Region(box, None, crs).bounds_in(space)
        )
    area = sum(
        (e - w) * (n - s) * one.share for (w, s, e, n), one in zip(boxes, waters, strict=True)
    )
    wests, souths, easts, norths = zip(*boxes, strict=True)
    bounds = min(wests), min(souths), max(easts), max(norths)
    longest = max(bounds[2] - bounds[0], bounds[3] - bounds[1])
    step = min(longest / _FEWEST_ACROSS_WATER, math.sqrt(area / _WET_CELLS))
    return bounds, round_step(max(step, longest / _MOST_ACROSS_WATER))


def round_step(step: float) -> float:
    """The nearest of 1, 2, 2.5 and 5 times a power of ten."""
    power = math.floor(math.log10(step))
    steps = [float(f"{digits}e{power}") for digits in (1, 2, 2.5, 5, 10)]
    return min(steps, key=lambda other: abs(math.log(other / step)))
