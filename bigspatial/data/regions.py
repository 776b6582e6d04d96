"""A box or polygon that bounds a job. shapely and geopandas are imported on first use."""

import math
import os
import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.data.crs import Conversion, is_located, onward, space_for
from bigspatial.data.date_line import short_way
from bigspatial.data.extents import Bounds, as_bounds, enclose, footprint, poles_within
from bigspatial.data.locations import expand_paths, is_path, locate
from bigspatial.data.space import SPHERE, Space
from bigspatial.data.tables import is_instance
from bigspatial.errors import DataError

_SAMPLES = 101


@dataclass(frozen=True)
class Region:
    """`crs` is None for bare numbers, which are degrees if they can be, and else the data's own."""

    box: Bounds
    shape: Any = None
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
        first, second = onward(Conversion(), space, own)(first, second)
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
    conversion = onward(Conversion(), own, space)
    if conversion == Conversion():
        return box
    west, south, east, north = box
    mesh = np.meshgrid(np.linspace(west, east, _SAMPLES), np.linspace(south, north, _SAMPLES))
    found = enclose([footprint(*mesh, conversion, space.spherical)], space.spherical)
    if space.spherical and not own.spherical:
        has_south, has_north = poles_within(box, onward(Conversion(), space, own))
        if has_south or has_north:
            return -180, -90 if has_south else found[1], 180, 90 if has_north else found[3]
    return found


def as_region(region: Any) -> Region:
    if isinstance(region, Region):
        return region
    if isinstance(region, str) and re.fullmatch(r"[-+\d.eE,\s]+", region):
        region = region.replace(",", " ").split()
    elif is_path(region):
        region = _read_shapes(os.fspath(region))
    if is_instance(region, "shapely", "Geometry"):
        return _around([region], None)
    if any(is_instance(region, "geopandas", kind) for kind in ("GeoDataFrame", "GeoSeries")):
        return _around(region.geometry.to_numpy(), region.crs and region.crs.to_wkt())
    west, south, east, north = as_bounds(region)
    if not (south < north and west != east and math.isfinite(east - west + north - south)):
        raise DataError(
            f"region= takes west, south, east and north in that order, or a polygon, "
            f"not {region!r}."
        )
    return Region((west, south, east, north))


def _read_shapes(name: str) -> Any:
    from bigspatial.data.outlines.sources import read_file

    remedy = "region= takes a vector file of polygons, or west, south, east and north."
    first, *others = (one for path in expand_paths(name) for one in read_file(path, None, remedy))
    if others:
        raise DataError(
            f"The region {locate(name).label} is {1 + len(others)} files or layers. Give one, or "
            "read them with GeoPandas and pass the shapes that you mean."
        )
    return first


def _around(shapes: Any, crs: str | None) -> Region:
    shapes = np.array(shapes, dtype=object)
    written = _union(shapes, crs)
    in_degrees = space_for(crs)[0].spherical if crs else written._could_be_degrees
    if not in_degrees or all((redrawn := short_way(shapes)) == shapes):
        return written
    return replace(_union(redrawn, crs), planar=written)


def _union(shapes: Any, crs: str | None) -> Region:
    import shapely

    shape = shapely.union_all(shapely.make_valid(shapes))
    if not shape.area:
        raise DataError("region= holds no polygon. Give one, or west, south, east and north.")
    shapely.prepare(shape)
    return Region(shape.bounds, shape, crs)
