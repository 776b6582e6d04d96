"""Polygons in degrees whose longitudes jump at the date line, redrawn without the jump."""

from typing import Any

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.deferred import shapely
from bigspatial.errors import warn

NEARLY_ROUND = 300.0  # Degrees. A longer edge is seldom meant as it is written.
_SLACK = 1e-3  # A global grid's two ends are 360 degrees apart to about this.


def short_way(shapes: np.ndarray, longest: float = 180.0) -> np.ndarray:
    """With each edge of over `longest` degrees of longitude taken the other way round the globe.

    One of 360 degrees stays. So does a wide shape that is sound as it is written: valid, and
    anticlockwise as GeoJSON and `shapely.box` have it. A ring round the globe holds its pole.
    """
    shapes, bounds = shapes.copy(), shapely.bounds(shapes)
    for index in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > longest):
        before = shapely.get_parts(shapely.get_parts(shapes[index]))
        parts = [_redrawn(part, longest) for part in before]
        if any(part is not old for part, old in zip(parts, before, strict=True)):
            areal = [part for part in parts if isinstance(part, shapely.Polygon)]
            shapes[index] = areal[0] if len(areal) == 1 else shapely.MultiPolygon(areal)
    return shapes


def _redrawn(polygon: Any, longest: float) -> Any:
    if not isinstance(polygon, shapely.Polygon) or polygon.is_empty:
        return polygon
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    spans = np.abs(_steps(rings[0]))
    if (span := spans[spans < 360 - _SLACK].max(initial=0)) <= longest:
        return polygon
    is_sound = polygon.is_valid and polygon.exterior.is_ccw
    if is_sound and span < NEARLY_ROUND:
        return polygon
    if is_sound or (polygon.is_valid and span < NEARLY_ROUND):
        warn(
            f"A polygon's edge spans {span:g} degrees of longitude, and was taken the short way "
            "round. If the long way was meant, add vertices along it, as shapely.segmentize does."
        )
    shell, *holes = map(_unwrapped, rings)
    for hole in holes:
        hole[:, 0] -= 360 * np.floor((hole[:, 0].min() - shell[:, 0].min()) / 360)
    return shapely.Polygon(shell, holes)


def _steps(ring: FloatArray) -> FloatArray:
    """In longitude, from each vertex to the next. An edge along a pole has no length."""
    is_polar = np.abs(ring[:, 1]) > 90 - _SLACK
    return np.where(is_polar[1:] & is_polar[:-1], 0.0, np.diff(ring[:, 0]))


def _unwrapped(ring: FloatArray) -> FloatArray:
    steps = _steps(ring)
    turns = np.where(np.abs(steps) > 180, -np.rint(steps / 360), 0)
    if not (partial := np.where(np.abs(steps) < 360 - _SLACK, turns, 0)).sum():
        turns = partial
    ring = np.column_stack([ring[:, 0] + 360 * np.r_[0, np.cumsum(turns)], ring[:, 1]])
    if turns.sum():
        pole = np.copysign(90.0, ring[:, 1].mean())
        ring = np.vstack([ring, (ring[-1, 0], pole), (ring[0, 0], pole), ring[0]])
    ring[:, 0] += 360 * (ring[:, 0].min() < -180)
    return ring
