"""Finding given sites among the partitions, whose boxes never overlap."""

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.geometry.linear import balls_by_box


def keys_by_partition(
    positions: FloatArray, keys: IntArray, boxes: FloatArray
) -> dict[int, IntArray]:
    return {
        i: keys[rows] for i, rows in balls_by_box(positions, np.zeros(len(keys)), boxes).items()
    }


def rows_of_keys(keys: IntArray, wanted: IntArray) -> IntArray:
    """Where each wanted key is. All must be there."""
    order = np.argsort(keys)
    return order[np.searchsorted(keys, wanted, sorter=order)]
