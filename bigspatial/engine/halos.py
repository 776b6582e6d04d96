"""The exact neighbour graph, found partition by partition, and the covariance that it implies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy.linalg import solve_triangular

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.scratch import OWN, Parcels
from bigspatial.engine.tasks import Broadcast, Persisted, compute, inline, task
from bigspatial.gaussian.dense import node_covariance
from bigspatial.gaussian.sites import Pooled, Sites
from bigspatial.gaussian.vecchia.joint_errors import ChainedErrors
from bigspatial.gaussian.vecchia.kriging import kriging_weights
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.geometry.coordinates import mapped
from bigspatial.geometry.sheared_boxes import ShearedBoxes
from bigspatial.graphs.kdtree import Tree, build_tree
from bigspatial.graphs.neighbors import Index, Neighbors, nearest, nearest_earlier

Chosen = Callable[[IntArray], BoolArray]

_FEW_PARTITIONS = 16  # So few that each may as well search all the coarse sites.


@dataclass(frozen=True, eq=False)
class _Shared(HoldsArrays):
    coarse: Sites
    index: Index  # Of those.
    starts: IntArray  # Where each partition's are among them, and where the last one's end.
    boxes: ShearedBoxes
    first_other_keys: IntArray
    count: int


@dataclass(frozen=True, eq=False)
class _Draft(HoldsArrays):
    sites: Sites  # The partition's own, then the others' coarse ones.
    own: int
    tree: Tree  # Over the own sites that are not coarse.
    found: Neighbors
    asking: IntArray  # The sites that must ask another partition.


@dataclass(frozen=True, eq=False)
class _HaloQuestion(HoldsArrays):
    points: FloatArray
    keys: IntArray
    reach: FloatArray


def neighbor_patches(partitions: Partitions, count: int, metric: FloatArray) -> Persisted:
    """One `Patch` a partition, with `count` neighbours a site, nearest in |metric @ difference|."""
    make = partial(nearest_patches, partitions, count, metric)
    return partitions.hold(make, f"neighbors {count} {metric.tolist()}")


def complete_patch(partitions: Partitions) -> Persisted:
    """A single `Patch` in which every site has all earlier ones as neighbours."""
    return Persisted(partial(_complete_tasks, partitions))


def _complete_tasks(partitions: Partitions) -> list[Delayed]:
    return [task(complete, *partitions.tasks())]


def complete(*parts: Sites) -> Patch:
    sites = Sites.join(parts)
    return Patch(sites, np.arange(len(sites)), None, np.ones(len(sites)))


def nearest_patches(
    partitions: Partitions, count: int, metric: FloatArray, chosen: Chosen | None = None
) -> list[Delayed]:
    """Those of `neighbor_patches`, `inline`. Only the sites with `chosen` keys get neighbours."""
    outlines, coarse, keeper = partitions.outlines, partitions.coarse, partitions.keeper
    shared = task(
        _share,
        Broadcast(coarse).task()
        if len(outlines) > _FEW_PARTITIONS
        else inline(Sites, **vars(coarse)),
        metric=metric,
        starts=np.cumsum([0, *(len(one.coarse) for one in outlines)]),
        boxes=ShearedBoxes.of(partitions.boxes, metric),
        first_other_keys=np.array([one.first_other_key for one in outlines]),
        count=count,
    )
    parts = enumerate(partitions.tasks())
    calls = [inline(_draft, part, shared, index=i, chosen=chosen) for i, part in parts]
    asked = keeper.keep_parcels(calls, "Finding neighbours")
    drafts = [parcels[OWN] for parcels in asked]
    halos = zip(drafts, keeper.exchange(asked, _answer, drafts), strict=True)
    return [inline(_settle, draft, *halo, metric=metric) for draft, halo in halos]


def _share(coarse: Sites, metric: FloatArray, **others: Any) -> _Shared:
    return _Shared(coarse, Index(coarse.positions, coarse.keys, metric), **others)


def _draft(own: Sites, shared: _Shared, index: int, chosen: Chosen | None) -> Parcels:
    """Its draft, and a question for each partition that it must ask."""
    count = len(own)
    if chosen is not None:
        is_chosen = chosen(own.keys)
        own, count = own.take(np.argsort(~is_chosen, kind="stable")), int(is_chosen.sum())
    sites = Sites.join([own, shared.coarse.take(_coarse_within_reach(shared, index))])
    points, firsts = shared.index.in_metric(sites.positions), shared.first_other_keys
    found = nearest_earlier(points, sites.keys, shared.count, count)
    late = np.flatnonzero(
        own.keys[:count] > firsts.min()
    )  # The rest have seen all that is earlier.
    questions, asks = {}, np.zeros(count, dtype=bool)
    for other, places in shared.boxes.touched(points[late], found.reach[late]).items():
        if other != index and len(rows := late[places][own.keys[late[places]] > firsts[other]]):
            questions[other] = _HaloQuestion(points[rows], own.keys[rows], found.reach[rows])
            asks[rows] = True
    fine = np.flatnonzero(own.keys >= firsts[index]).astype(np.int32)
    tree = build_tree(points[fine], own.keys[fine])
    draft = _Draft(sites, count, tree._replace(rows=fine[tree.rows]), found, np.flatnonzero(asks))
    return Parcels({OWN: draft} | questions)


def _coarse_within_reach(shared: _Shared, index: int) -> IntArray:
    """Of the other partitions' coarse sites, all that may be a neighbour of one of this one's."""
    coarse, box = shared.index, shared.boxes.corners[index]
    own = slice(*shared.starts[index : index + 2])
    wanted = np.ones(len(coarse.keys) + 1, dtype=bool)  # Padding's -1 lands on the spare entry.
    if len(shared.boxes) > _FEW_PARTITIONS:
        # Every later site is after the centre's neighbours, and within half a diagonal of it.
        centre, before = box.mean(axis=0)[None], shared.first_other_keys[[index]]
        reach = np.sqrt(nearest(coarse.tree, centre, shared.count, before).reach)
        radius = (reach + np.linalg.norm(box[1] - box[0])) * (1 + 1e-9)
        wanted[:] = False
        for other in shared.boxes.touched(centre, radius**2):
            wanted[shared.starts[other] : shared.starts[other + 1]] = True
        wanted[nearest(coarse.tree, coarse.points[own], shared.count, coarse.keys[own]).rows] = True
    wanted[own] = False
    return np.flatnonzero(wanted[:-1])


def _answer(draft: _Draft, question: _HaloQuestion) -> Sites:
    count = draft.found.rows.shape[1]
    rows = nearest(draft.tree, question.points, count, question.keys, question.reach).rows
    return draft.sites.take(np.flatnonzero(np.bincount(rows[rows >= 0])))


def _settle(draft: _Draft, *halo: Sites, metric: FloatArray) -> Patch:
    sites, neighbors = Sites.join([draft.sites, *halo]), draft.found.rows
    if halo:
        rows, neighbors = draft.asking, neighbors.copy()
        # A site's neighbours are among those that it had, and the answers.
        is_near = np.zeros(len(sites) + 1, dtype=bool)  # Padding's -1 lands on the spare entry.
        is_near[neighbors[rows]] = is_near[len(draft.sites) :] = True
        near = np.flatnonzero(is_near[:-1]).astype(np.int32)
        tree = build_tree(mapped(sites.positions[near], metric), sites.keys[near])
        neighbors[rows] = nearest(
            tree._replace(rows=near[tree.rows]),
            mapped(sites.positions[rows], metric),
            neighbors.shape[1],
            sites.keys[rows],
            draft.found.reach[rows],
        ).rows
    return Patch.trimmed(sites, np.arange(draft.own), neighbors, np.ones(draft.own))


def whole_graph(graph: Persisted) -> tuple[Sites, IntArray | None]:
    """All sites by key, and their neighbours as places in that order; None for all earlier."""
    patches: list[Patch] = compute(graph.tasks())
    sites = Sites.join([patch.sites.take(patch.own) for patch in patches])
    order = np.argsort(sites.keys)
    sites, places = sites.take(order), []
    for patch in patches:
        if patch.neighbors is None:
            return sites, None
        place = np.append(np.searchsorted(sites.keys, patch.sites.keys), -1).astype(np.int32)
        places.append(place[patch.neighbors])
    return sites, np.vstack(places)[order]


def implied_covariance(
    graph: Persisted, field: FittedField, times: FloatArray | None = None
) -> FloatArray:
    """Among the sites' pooled observations in the order of their keys, or that times a vector."""
    sites, neighbors = whole_graph(graph)
    nodes = Pooled(sites, field.trend, field.covariance).nodes
    positions, noise = nodes.positions, nodes.noise
    stretches = np.sqrt(field.covariance.field_factors(positions))
    if neighbors is None:
        dense = node_covariance(nodes, field.covariance)
        if field.covariance.uneven:
            root = np.linalg.cholesky(dense) * stretches
            dense = root @ root.T
        return dense if times is None else dense @ times
    weights, variances = kriging_weights(positions, positions, noise, neighbors, field.covariance)
    sds = stretches * np.sqrt(variances + noise)
    if times is not None:
        chain = ChainedErrors(np.arange(len(sites)), neighbors, weights, sds)
        return chain.draw(chain.loadings_of_sum(times)[:, None])[:, 0]
    contrasts = np.eye(len(sites))
    rows, ranks = np.nonzero(neighbors >= 0)
    contrasts[rows, neighbors[rows, ranks]] = -weights[rows, ranks]
    root = solve_triangular(contrasts, np.diag(sds), lower=True)
    return root @ root.T
