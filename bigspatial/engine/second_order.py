"""BORA-GP's second-order neighbours: a pass in which short lists borrow their members' lists."""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.lookups import keys_by_partition, rows_of_keys
from bigspatial.engine.tasks import compute, persist, task
from bigspatial.gaussian.likelihood import Patch
from bigspatial.gaussian.sites import Sites
from bigspatial.graphs.detours import add_second_order

# The paper repeats the pass until every list is full, which some never are.
_PASSES = 3


@dataclass(frozen=True, eq=False)
class _Lists(HoldsArrays):
    sites: Sites
    owners: IntArray  # Rows of `sites`, as are the lists' entries.
    lists: IntArray


def add_second_orders(patches: list[Delayed], boxes: FloatArray) -> list[Delayed]:
    for _ in range(_PASSES):
        wanted = compute([task(_members_of_short_lists, patch, boxes=boxes) for patch in patches])
        patches = persist(
            [
                task(_extend, patch, *(task(_lists, patches[i], keys=k) for i, k in asked.items()))
                for patch, asked in zip(patches, wanted, strict=True)
            ]
        )
    return patches


def _short(neighbors: IntArray) -> IntArray:
    return np.flatnonzero((neighbors[:, 0] >= 0) & (neighbors[:, -1] < 0))


def _members_of_short_lists(patch: Patch, boxes: FloatArray) -> dict[int, IntArray]:
    assert patch.neighbors is not None
    members = np.setdiff1d(patch.neighbors[_short(patch.neighbors)], [-1])
    return keys_by_partition(patch.sites.positions[members], patch.sites.keys[members], boxes)


def _lists(patch: Patch, keys: IntArray) -> _Lists:
    few = patch.subset(rows_of_keys(patch.sites.keys[patch.own], keys))
    assert few.neighbors is not None
    return _Lists(few.sites, few.own, few.neighbors)


def _extend(patch: Patch, *answers: _Lists) -> Patch:
    assert patch.neighbors is not None
    if not answers:
        return patch
    sites, places = Sites.union([patch.sites, *(answer.sites for answer in answers)])
    pairs = list(zip(answers, places[1:], strict=True))
    owners = np.concatenate([place[answer.owners] for answer, place in pairs])
    lists = np.vstack([place[answer.lists] for answer, place in pairs])
    list_of_site = np.zeros(len(sites), dtype=np.int64)
    list_of_site[owners] = np.arange(len(owners))
    short, neighbors = _short(patch.neighbors), patch.neighbors.copy()
    neighbors[short] = add_second_order(
        sites.positions[patch.own[short]],
        sites.positions,
        sites.keys,
        neighbors[short],
        list_of_site,
        lists,
        neighbors.shape[1],
    )
    return Patch(sites, patch.own, neighbors, patch.weights)
