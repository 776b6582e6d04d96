"""The neighbour graph, found partition by partition, and still exact.

1. Each partition searches its own sites and the coarse ones that all share. That bounds how far
   each site's true neighbours can be.
2. A site whose bound reaches into another partition's box asks that partition.
3. The sites that asked search again, with the answers: the halo.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import Held, compute, persist, task
from bigspatial.gaussian.likelihood import Patch
from bigspatial.gaussian.sites import Sites
from bigspatial.geometry.linear import balls_by_box, mapped, mapped_boxes
from bigspatial.graphs.kdtree import Tree, build_tree
from bigspatial.graphs.neighbors import Neighbors, nearest, nearest_earlier


@dataclass(frozen=True, eq=False)
class _Shared(HoldsArrays):
    coarse: Sites
    owners: IntArray  # The partition of each coarse site.
    boxes: FloatArray  # In the metric.
    first_other_keys: IntArray
    metric: FloatArray
    count: int


@dataclass(frozen=True, eq=False)
class _Draft(HoldsArrays):
    sites: Sites  # The partition's own, then the others' coarse ones.
    own: int
    points: FloatArray  # Positions in the metric.
    tree: Tree  # Over the own sites that are not coarse.
    found: Neighbors
    asking: dict[int, IntArray]  # For each other partition, the sites that must ask it.


@dataclass(frozen=True, eq=False)
class _Question(HoldsArrays):
    points: FloatArray
    keys: IntArray
    reach: FloatArray


def neighbor_patches(partitions: Partitions, count: int, metric: FloatArray) -> Held:
    """One `Patch` a partition, with `count` neighbours a site, nearest in |metric @ difference|."""
    return Held(partial(_patches, partitions, count, metric))


def complete_patch(partitions: Partitions) -> Held:
    """A single `Patch` in which every site has all earlier ones as neighbours."""
    return Held(partial(_complete_tasks, partitions))


def _complete_tasks(partitions: Partitions) -> list[Delayed]:
    return [task(complete, *partitions.tasks())]


def complete(*parts: Sites) -> Patch:
    sites = Sites.join(parts)
    return Patch(sites, np.arange(len(sites)), None, np.ones(len(sites)))


def _patches(partitions: Partitions, count: int, metric: FloatArray) -> list[Delayed]:
    outlines = partitions.outlines
    shared = task(
        _Shared,
        coarse=partitions.coarse,
        owners=np.repeat(np.arange(len(outlines)), [len(one.coarse) for one in outlines]),
        boxes=mapped_boxes(partitions.boxes, metric),
        first_other_keys=np.array([one.first_other_key for one in outlines]),
        metric=metric,
        count=count,
    )
    drafts = persist(
        [task(_draft, part, shared, index=i) for i, part in enumerate(partitions.tasks())],
        "Finding neighbours",
    )
    patches = []
    for draft, others in zip(drafts, compute([task(_asked, d) for d in drafts]), strict=True):
        halo = [task(_answer, drafts[i], task(_question, draft, other=i)) for i in others]
        patches.append(task(_settle, draft, *halo, metric=metric))
    return patches


def _draft(own: Sites, shared: _Shared, index: int) -> _Draft:
    sites = Sites.join([own, shared.coarse.take(np.flatnonzero(shared.owners != index))])
    points = mapped(sites.positions, shared.metric)
    found = nearest_earlier(points, sites.keys, shared.count, len(own))
    asking = {}
    for other, rows in balls_by_box(points[: len(own)], found.reach, shared.boxes).items():
        rows = rows[own.keys[rows] > shared.first_other_keys[other]]
        if other != index and len(rows):
            asking[other] = rows
    fine = np.flatnonzero(own.keys >= shared.first_other_keys[index]).astype(np.int32)
    tree = build_tree(points[fine], own.keys[fine])
    return _Draft(sites, len(own), points, tree._replace(rows=fine[tree.rows]), found, asking)


def _asked(draft: _Draft) -> list[int]:
    return sorted(draft.asking)


def _question(draft: _Draft, other: int) -> _Question:
    rows = draft.asking[other]
    return _Question(draft.points[rows], draft.sites.keys[rows], draft.found.reach[rows])


def _answer(draft: _Draft, question: _Question) -> Sites:
    count = draft.found.rows.shape[1]
    rows = nearest(draft.tree, question.points, count, question.keys, question.reach).rows
    return draft.sites.take(np.unique(rows[rows >= 0]))


def _settle(draft: _Draft, *halo: Sites, metric: FloatArray) -> Patch:
    sites, neighbors = Sites.join([draft.sites, *halo]), draft.found.rows
    if halo:
        points = mapped(sites.positions, metric)
        rows = np.unique(np.concatenate(list(draft.asking.values())))
        neighbors = neighbors.copy()
        neighbors[rows] = nearest(
            build_tree(points, sites.keys),
            points[rows],
            neighbors.shape[1],
            sites.keys[rows],
            draft.found.reach[rows],
        ).rows
    return Patch.trimmed(sites, np.arange(draft.own), neighbors, np.ones(draft.own))
