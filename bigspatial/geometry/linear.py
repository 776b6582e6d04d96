"""Linear maps of positions."""

import numpy as np

from bigspatial.arrays import FloatArray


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
    outside = np.maximum(np.maximum(box[0] - points, points - box[1]), 0.0)
    return np.einsum("ij,ij->i", outside, outside)


def boxes_reached(points: FloatArray, radii: FloatArray, boxes: FloatArray) -> list[int]:
    """The boxes that any of the balls touches."""
    low, high = (points - radii[:, None]).min(axis=0), (points + radii[:, None]).max(axis=0)
    near = np.flatnonzero(((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(axis=1))
    return [int(i) for i in near if (squared_distance_to_box(points, boxes[i]) <= radii**2).any()]
