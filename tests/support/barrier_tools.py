"""Short ways to a `Barriers`."""

import numpy as np
import shapely

from bigspatial.geometry.visibility import nearest_edges
from bigspatial.space.crs import Space

RADIUS = 6371.0
PLANE, SPHERE = Space(False), Space(True, None, "km")


def on_plane(domain):
    return domain._resolve(PLANE, np.full(2, -1e9), np.full(2, 1e9))


def on_sphere(domain):
    return domain._resolve(SPHERE, np.full(3, -RADIUS), np.full(3, RADIUS))


def distance_to_barrier(barriers, positions):
    return nearest_edges(barriers, positions)[0]


def places(lon_lat):
    return SPHERE.embed(*np.array(lon_lat, dtype=float).reshape(-1, 2).T)


def onto_sphere(points):
    return RADIUS * points / np.linalg.norm(points, axis=-1, keepdims=True)


def lines(a, b):
    """Segments for shapely, which takes one of no length only as a point."""
    shapes = shapely.linestrings(np.stack([a, b], axis=1))
    return np.where((a == b).all(axis=1), shapely.points(a), shapes)


def islands(rng, count=40):
    """Ragged polygons in the unit square, some of which overlap."""
    angles = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    radii = rng.uniform(0.02, 0.07, (count, 30, 1))
    return shapely.polygons(rng.uniform(size=(count, 1, 2)) + radii * circle)
