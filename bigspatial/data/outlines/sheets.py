"""Shapes that share one system of coordinates."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import CRS
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bigspatial.arrays import FloatArray, IntArray

Shapes = NDArray[Any]  # Of shapely geometries.

LON_LAT = CRS.from_epsg(4326)

_HAIRLINE = 1e-11  # Of the coordinates' size. A narrower gap between polygons is rounding.


def _no_shapes() -> Shapes:
    return np.empty(0, dtype=object)


@dataclass(frozen=True, eq=False)
class Sheet:
    """Valid polygons and lines, whose edges are straight in `crs` (None: the data's own)."""

    crs: CRS | None
    polygons: Shapes = field(default_factory=_no_shapes)
    lines: Shapes = field(default_factory=_no_shapes)
    is_water: bool = False  # The polygons are an inside, not barriers.
    is_coast: bool = False  # The built-in land, whose polygons are apart already.

    @property
    def is_geographic(self) -> bool:
        return self.crs is not None and self.crs.is_geographic

    @property
    def shapes(self) -> Shapes:
        return np.concatenate([self.polygons, self.lines])

    def holding(self, shapes: Shapes) -> "Sheet":
        """The same sheet with other shapes, of any types."""
        parts = simple_parts(shapes)
        dimensions = shapely.get_dimensions(parts)
        lines = _no_shapes() if self.is_water else parts[dimensions == 1]
        return replace(self, polygons=parts[dimensions == 2], lines=lines)

    def clipped(self, region: shapely.Geometry) -> "Sheet":
        shapely.prepare(region)
        shapes = self.shapes
        shapes = shapes[shapely.intersects(region, shapes)]
        cut = ~shapely.covers(region, shapes)
        pieces, owner = shapely.get_parts(
            shapely.intersection(shapes[cut], region), return_index=True
        )
        # A polygon that only touches the region leaves a line, which is no wall.
        kept = shapely.get_dimensions(pieces) == shapely.get_dimensions(shapes[cut])[owner]
        return self.holding(np.concatenate([shapes[~cut], pieces[kept]]))


def simple_parts(shapes: Shapes) -> Shapes:
    """The points, lines and polygons in the shapes, but for empty and missing ones."""
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes = shapely.get_parts(shapes)
    return shapes[~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)]


def repaired(shapes: Shapes) -> Shapes:
    """Valid shapes. A polygon with no area becomes a line, so that a wall stays one."""
    shapes = shapes.copy()
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure")
    return shapes


def segments(paths: Shapes) -> tuple[FloatArray, FloatArray, IntArray]:
    """The starts and ends of the edges of rings or lines, and the path of each."""
    vertices, path = shapely.get_coordinates(paths, return_index=True)
    edges = np.flatnonzero(path[1:] == path[:-1])
    return vertices[edges], vertices[edges + 1], path[edges]


def dissolved(polygons: Shapes) -> Shapes:
    """Polygons with those that overlap or share a border made one."""
    if len(polygons) < 2:
        return polygons
    hairline = _HAIRLINE * np.abs(shapely.total_bounds(polygons)).max()
    first, second = _neighbours(polygons, hairline)
    polygons = _snapped(polygons, first, second, hairline)
    joined = ~shapely.relate_pattern(polygons[first], polygons[second], "F***0****")
    links = coo_array((joined[joined], (first[joined], second[joined])), (len(polygons),) * 2)
    _, group = connected_components(links, directed=False)
    sizes = np.bincount(group)
    merged = [shapely.union_all(polygons[group == k]) for k in np.flatnonzero(sizes > 1)]
    return simple_parts(np.array([*polygons[sizes[group] == 1], *merged]))


def _neighbours(polygons: Shapes, distance: float) -> tuple[IntArray, IntArray]:
    """Each pair within `distance` once, with the more detailed polygon first, and prepared."""
    low, high = np.hsplit(shapely.bounds(polygons), 2)
    boxes = shapely.box(*(low - distance).T, *(high + distance).T)
    first, second = shapely.STRtree(polygons).query(boxes)
    rank = np.argsort(np.argsort(shapely.get_num_coordinates(polygons), kind="stable"))
    first, second = first[rank[first] > rank[second]], second[rank[first] > rank[second]]
    shapely.prepare(polygons[first])
    near = shapely.dwithin(polygons[first], polygons[second], distance)
    return first[near], second[near]


def _snapped(polygons: Shapes, first: IntArray, second: IntArray, distance: float) -> Shapes:
    """Give each polygon the vertices that its neighbours have along its edges.

    Such a vertex is seldom exactly on the edge, and the sliver beside it would be a wall.
    """
    result = polygons.copy()
    for row in np.union1d(first, second):
        others = np.concatenate([second[first == row], first[second == row]])
        near = shapely.get_coordinates(polygons[others])
        low, high = np.reshape(polygons[row].bounds, (2, 2))
        near = near[((near >= low - distance) & (near <= high + distance)).all(axis=1)]
        own = shapely.get_coordinates(polygons[row])
        points = shapely.points(near[~np.isin(near @ [1, 1j], own @ [1, 1j])])
        border = polygons[row].boundary
        shapely.prepare(border)
        points = points[shapely.dwithin(border, points, distance)]
        if len(points):
            result[row] = shapely.snap(polygons[row], shapely.multipoints(points), distance)
            result[[row]] = repaired(result[[row]])
    return result
