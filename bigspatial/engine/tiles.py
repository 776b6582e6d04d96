"""The visibility graph under a `max_distance`, in tiles of nearby sites.

How a graph is completed decides the model, and the completion goes tile by tile. So the tiles
depend on the sites alone, unlike the partitions, which also suit the workers.
"""

import math
from functools import partial

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.deferred import spatial
from bigspatial.engine.partitions import Partitions, shuffled
from bigspatial.engine.tasks import Broadcast, Persisted, compute, inline, task
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.kriging import VisibleRule
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.geometry.barriers import epochs_fingerprint
from bigspatial.geometry.coordinates import squared_distance_to_box
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.graphs.kdtree import in_three_columns, plan_cuts

_TILE_SITES = 5000
_SAMPLE_PER_TILE = 128
_TILES_IN_BIN = 32
_MARGIN = 1 + 1e-9  # So that rounding loses no pair. `Sight` has the last word on each.


class Tiles:
    def __init__(self, partitions: Partitions, rule: Broadcast[VisibleRule]) -> None:
        self._rule, self._reach = rule, rule.value.sight.max_distance
        self._partitions, self._name = partitions, f"tiles {_TILE_SITES}"
        self._sites = partitions.hold(partial(_tiles, partitions), self._name)

    def close_pairs(self) -> IntArray:
        """Within each tile, barriers aside. They are counted quickly, however many they are."""
        tiles = self._sites.tasks()
        return np.array(compute([task(_close_pairs, one, reach=self._reach) for one in tiles]))

    def patches(self) -> Persisted[Patch]:
        """A site lists those that it sees: earlier ones of its tile, and any of later tiles."""
        obstacles = epochs_fingerprint(self._rule.value.sight.barriers), self._reach
        name = f"sight {self._name} {obstacles}"
        return self._partitions.hold(self._patches, name, "Testing sight")

    def _patches(self) -> list[Delayed]:
        tiles, rule = self._sites.tasks(), self._rule.task()
        boxes = np.array(compute([task(box_of, tile) for tile in tiles]))
        return [
            inline(_in_sight, rule, tile, *(tiles[other] for other in near if other > number))
            for number, tile in enumerate(tiles)
            for near in [boxes_near(boxes, number, self._reach)]
        ]


def box_of(sites: Sites) -> FloatArray:
    places = in_three_columns(sites.positions)
    return np.array([places.min(axis=0), places.max(axis=0)])


def boxes_near(boxes: FloatArray, number: int, reach: float) -> IntArray:
    gaps = np.maximum(boxes[:, 0] - boxes[number, 1], boxes[number, 0] - boxes[:, 1]).clip(0)
    return np.flatnonzero(np.linalg.norm(gaps, axis=1) <= _MARGIN**2 * reach)


def is_near(sites: Sites, box: FloatArray, reach: float) -> BoolArray:
    return squared_distance_to_box(in_three_columns(sites.positions), box) <= (_MARGIN * reach) ** 2


def _tiles(partitions: Partitions) -> list[Delayed]:
    count, parts = math.ceil(partitions.sites / _TILE_SITES), partitions.tasks()
    share = _SAMPLE_PER_TILE * count / partitions.sites
    sample = np.vstack(compute([task(_sample, part, share=share) for part in parts]))
    dealt = shuffled(parts, plan_cuts(sample, count), _TILES_IN_BIN, partitions.keeper)
    return [inline(Sites.in_order, *pieces) for pieces in dealt]


def _sample(sites: Sites, share: float) -> FloatArray:
    """Without times or depths, which have no say in who sees whom."""
    return sites.positions[as_fraction(hash_rows(sites.keys[:, None], seed=2)) < share, :3]


def _close_pairs(sites: Sites, reach: float) -> int:
    tree = spatial.KDTree(sites.positions[:, :3])
    return (int(tree.count_neighbors(tree, reach)) - len(sites)) // 2


def _in_sight(rule: VisibleRule, own: Sites, *later: Sites) -> Patch:
    reach, box = rule.sight.max_distance, box_of(own)
    halo = [other.take(np.flatnonzero(is_near(other, box, reach))) for other in later]
    sites, count = Sites.join([own, *halo]), len(own)
    tree = spatial.KDTree(sites.positions[:, :3])
    pairs = tree.query_pairs(_MARGIN * reach, output_type="ndarray").astype(np.int32)
    low, high = np.ascontiguousarray(pairs[pairs[:, 0] < count].T)
    seen = rule.sight.adjacency(sites.positions, high[:, None], low[:, None]).ravel()
    listing, listed = np.where(high < count, (high, low), (low, high))[:, seen]
    order = np.lexsort((listed, listing))
    lengths = np.bincount(listing, minlength=count)
    lists = np.full((count, max(lengths.max(), 1)), -1, dtype=np.int32)
    lists[np.arange(lists.shape[1]) < lengths[:, None]] = listed[order]
    return Patch.trimmed(sites, np.arange(count), lists, np.ones(count))
