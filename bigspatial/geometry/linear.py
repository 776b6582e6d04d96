"""Linear maps of positions."""

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.jit import compiled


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


def balls_by_box(
    centres: FloatArray, squared_radii: FloatArray, boxes: FloatArray
) -> dict[int, IntArray]:
    """For each box that any ball touches, those balls."""
    radii = np.sqrt(squared_radii)[:, None] * (1 + 1e-12)
    low, high = (
        (centres - radii).min(axis=0, initial=np.inf),
        (centres + radii).max(axis=0, initial=-np.inf),
    )
    near = np.flatnonzero(((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(axis=1))
    touching = {
        int(i): np.flatnonzero(squared_distance_to_box(centres, boxes[i]) <= squared_radii)
        for i in near
    }
    return {index: balls for index, balls in touching.items() if len(balls)}
