"""Even, deterministic covers of polygons, for averages over them."""

from typing import Any

import numpy as np
import shapely

from bigspatial.arrays import FloatArray, IntArray


def cover(polygon: Any, count: int, in_degrees: bool) -> tuple[FloatArray, FloatArray]:
    """(count, 2) nodes inside `polygon`, and the planar areas of the pieces that they stand for.

    The polygon is cut in two again and again, across its longer side, and each piece's nodes
    are shared out by area. The pieces tile it exactly, so holes, islands and slivers need no
    care of their own.
    """
    pieces, counts = np.array([polygon], dtype=object), np.array([count])
    finished = []
    while len(pieces):
        finished.append(pieces[counts == 1])
        pieces, counts = _halve(pieces[counts > 1], counts[counts > 1], in_degrees)
    cells = np.concatenate(finished)
    nodes = shapely.centroid(cells)
    is_outside = ~shapely.intersects(cells, nodes)
    nodes[is_outside] = shapely.point_on_surface(cells[is_outside])
    return shapely.get_coordinates(nodes), shapely.area(cells)


def _halve(pieces: np.ndarray, counts: IntArray, in_degrees: bool) -> tuple[np.ndarray, IntArray]:
    bounds = shapely.bounds(pieces)
    low, high = bounds[:, :2], bounds[:, 2:]
    sides = high - low
    if in_degrees:
        sides[:, 0] *= np.cos(np.radians((low[:, 1] + high[:, 1]) / 2))
    each, axis = np.arange(len(pieces)), np.argmax(sides, axis=1)
    cut = low[each, axis] + (high - low)[each, axis] * (counts // 2) / counts
    near, far = bounds.copy(), bounds.copy()
    near[each, axis + 2], far[each, axis] = cut, cut
    halves = np.array([shapely.intersection(pieces, shapely.box(*box.T)) for box in (near, far)])
    areas = shapely.area(halves)
    # A piece too thin to be cut in floating point stays whole.
    is_cut = (areas > 0).all(axis=0)
    halves, areas, shared = halves[:, is_cut], areas[:, is_cut], counts[is_cut]
    nearer = np.clip(np.rint(shared * areas[0] / areas.sum(axis=0)), 1, shared - 1).astype(int)
    return (
        np.concatenate([areal_parts(halves.ravel()), pieces[~is_cut]]),
        np.concatenate([nearer, shared - nearer, np.ones_like(counts[~is_cut])]),
    )


def areal_parts(shapes: np.ndarray) -> np.ndarray:
    """Shapes without the stray lines and points that cutting or mending leaves."""
    shapes = shapes.copy()
    is_mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    for index in np.flatnonzero(is_mixed):
        parts = shapely.get_parts(shapely.get_parts(shapes[index]))
        shapes[index] = shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
    return shapes
