"""Finding given sites among the partitions, whose boxes never overlap."""

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.geometry.linear import boxes_reached, squared_distance_to_box


def keys_by_partition(
    positions: FloatArray, keys: IntArray, boxes: FloatArray
) -> dict[int, IntArray]:
    holders = boxes_reached(positions, np.zeros(len(keys)), boxes) if len(keys) else []
    return {i: keys[squared_distance_to_box(positions, boxes[i]) == 0] for i in holders}


def rows_of_keys(keys: IntArray, wanted: IntArray) -> IntArray:
    """Where each wanted key is. All must be there."""
    order = np.argsort(keys)
    return order[np.searchsorted(keys, wanted, sorter=order)]
