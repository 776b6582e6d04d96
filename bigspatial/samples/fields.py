"""What the samples are made from: random fields, and pieces of the built-in coast."""

import numpy as np
import shapely
from numpy.typing import ArrayLike

from bigspatial.arrays import FloatArray
from bigspatial.space.shapes import land_and_lakes

_WAVES = 300


def random_field(seed: int, *axes: ArrayLike, smoothness: float = 1.5) -> FloatArray:
    """A field of variance 1 at any points, given in units of its range.

    It is a sum of waves whose frequencies follow a Matérn spectrum, which is Student's t.
    """
    rng = np.random.default_rng(seed)
    points = np.stack(np.broadcast_arrays(*map(np.asarray, axes)), axis=-1)
    waves = rng.normal(size=(len(axes), _WAVES)) / np.sqrt(rng.chisquare(2 * smoothness, _WAVES))
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    return np.cos(points @ waves + phases).sum(axis=-1) * np.sqrt(2 / _WAVES)


def land_in(west: float, south: float, east: float, north: float) -> shapely.Geometry:
    pieces = shapely.clip_by_rect(land_and_lakes().polygons, west, south, east, north)
    return shapely.union_all(pieces[~shapely.is_empty(pieces)])


def degrees(lon: FloatArray, lat: FloatArray) -> dict[str, tuple[str, FloatArray, dict[str, str]]]:
    """The coordinates of a grid."""
    return {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
