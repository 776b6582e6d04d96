"""Longitude and latitude as points in space, where straight lines are chords in km."""

import numpy as np

from bigspatial.arrays import FloatArray

EARTH_RADIUS_KM = 6371.0


def to_cartesian(lon: FloatArray, lat: FloatArray) -> FloatArray:
    """(n, 3) positions in km. Every spelling of one place (190, -170; a pole) gives one row."""
    lon = np.asarray(lon, dtype=np.float64)
    lat = np.asarray(lat, dtype=np.float64)
    east = np.radians(lon - 360.0 * np.floor((lon + 180.0) / 360.0))
    north = np.radians(lat)
    ring = np.where(np.abs(lat) == 90.0, 0.0, EARTH_RADIUS_KM * np.cos(north))
    return np.stack(
        [ring * np.cos(east) + 0.0, ring * np.sin(east) + 0.0, EARTH_RADIUS_KM * np.sin(north)],
        axis=-1,
    )


def to_lon_lat(points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Degrees east in [-180, 180] and north, of the directions of (n, 3) points."""
    x, y, z = points[..., 0], points[..., 1], points[..., 2]
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def local_frame(direction: FloatArray) -> FloatArray:
    """Unit vectors east, north and up, as rows, where `direction` meets the sphere."""
    lon, lat = np.radians(to_lon_lat(direction))
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.array([east, np.cross(up, east), up])
