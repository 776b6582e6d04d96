"""Maps of positions: from longitude and latitude into space, onto a plane, and linear ones."""

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.jit import compiled

EARTH_RADIUS_KM = 6371.0

_WIDEST = np.radians(70.0)  # Further from its middle, the map shears shapes by half or more.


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


class Flattening:
    """Lambert's azimuthal projection about the middle of some positions. A plane stays as it is.

    `worldwide` says that they spread too far for it.
    """

    def __init__(self, positions: FloatArray) -> None:
        self._frame, self.worldwide = None, False
        if positions.shape[1] == 3:
            middle = np.round(positions.mean(axis=0) / EARTH_RADIUS_KM, 9)
            self._frame = local_frame(middle if middle.any() else np.array([0.0, 0.0, 1.0]))
            lowest = (positions @ self._frame[2]).min()
            self.worldwide = bool(lowest < EARTH_RADIUS_KM * np.cos(_WIDEST))

    def box(self, positions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The least and the greatest coordinates on the map."""
        if self._frame is not None:
            local = positions @ self._frame.T
            positions = local[:, :2] * np.sqrt(2 / (1 + local[:, 2:] / EARTH_RADIUS_KM))
        return positions.min(axis=0), positions.max(axis=0)

    def positions(self, points: FloatArray) -> FloatArray:
        """Of (k, 2) points on the map. Those beyond its rim are NaN."""
        if self._frame is None:
            return points
        drop = np.square(points / (2 * EARTH_RADIUS_KM)).sum(axis=1, keepdims=True)
        drop[drop >= 1] = np.nan
        return (
            np.hstack([points * np.sqrt(1 - drop), EARTH_RADIUS_KM * (1 - 2 * drop)]) @ self._frame
        )


def sunflower(spacing: float) -> FloatArray:
    """Points spread evenly over the Earth, as dense as a square lattice of this step."""
    count = max(1, round(4 * np.pi * (EARTH_RADIUS_KM / spacing) ** 2))
    height = (2 * np.arange(count) + 1) / count - 1
    angle, ring = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - height**2)
    return EARTH_RADIUS_KM * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])


def mapped(positions: FloatArray, matrix: FloatArray) -> FloatArray:
    """positions @ matrix.T, rounded alike for a row whatever rows come with it.

    BLAS does not promise that, and a last digit can decide a tie between neighbours.
    """
    result = np.zeros((len(positions), len(matrix)))
    for (row, column), entry in np.ndenumerate(matrix):
        if entry:
            result[:, row] += entry * positions[:, column]
    return result


def mapped_boxes(boxes: FloatArray, matrix: FloatArray) -> FloatArray:
    """(boxes, 2, d) lower and upper corners that enclose the images of the given ones."""
    centres = mapped(boxes.mean(axis=1), matrix)
    halves = mapped((boxes[:, 1] - boxes[:, 0]) / 2, np.abs(matrix))
    halves += 1e-12 * (np.abs(centres).max() + halves.max())  # Room for rounding.
    return np.stack([centres - halves, centres + halves], axis=1)


def squared_distance_to_box(points: FloatArray, box: FloatArray) -> FloatArray:
    distances = np.zeros(len(points))
    _add_squared_gaps(np.ascontiguousarray(points), np.ascontiguousarray(box), distances)
    return distances


@compiled
def _add_squared_gaps(points: FloatArray, box: FloatArray, distances: FloatArray) -> None:
    for row in range(len(points)):
        for axis in range(points.shape[1]):
            at = points[row, axis]
            if not box[0, axis] <= at <= box[1, axis]:  # NaN is carried through.
                gap = box[0, axis] - at if at < box[0, axis] else at - box[1, axis]
                distances[row] += gap * gap


def is_mapped_within(positions: FloatArray, matrix: FloatArray, box: FloatArray) -> BoolArray:
    """Whether each is in the box once it is `mapped`."""
    inside = np.ones(len(positions), dtype=bool)
    positions, matrix, box = map(np.ascontiguousarray, (positions, matrix, box))
    _keep_within(positions, matrix, box, inside)
    return inside


@compiled
def _keep_within(
    positions: FloatArray, matrix: FloatArray, box: FloatArray, inside: BoolArray
) -> None:
    for row in range(len(positions)):
        for axis in range(len(matrix)):
            at = 0.0
            for column in range(matrix.shape[1]):
                if matrix[axis, column]:
                    at += matrix[axis, column] * positions[row, column]
            if not box[0, axis] <= at <= box[1, axis]:
                inside[row] = False
                break


def balls_by_box(
    centres: FloatArray, squared_radii: FloatArray, boxes: FloatArray
) -> dict[int, IntArray]:
    """For each box that any ball touches, those balls."""
    radii = np.sqrt(squared_radii)[:, None] * (1 + 1e-12)
    low = (centres - radii).min(axis=0, initial=np.inf)
    high = (centres + radii).max(axis=0, initial=-np.inf)
    near = np.flatnonzero(((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(axis=1))
    touching = {
        int(i): np.flatnonzero(squared_distance_to_box(centres, boxes[i]) <= squared_radii)
        for i in near
    }
    return {index: balls for index, balls in touching.items() if len(balls)}
