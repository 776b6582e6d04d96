"""Joins a neighbour graph's patches into pieces, each of which one task holds."""

from collections.abc import Sequence

import dask
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.engine.partitions import Partitions, site_tolerance
from bigspatial.engine.tasks import task
from bigspatial.gaussian.latent.pieces import FieldLayout, LatentPiece, ParentGraph
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.graphs.neighbors import Index
from bigspatial.graphs.orderings import parents_first

# At this size a likelihood takes about a second.
_PIECE_SIZE = 300_000


def groups_of(partitions: Partitions, most: float) -> list[range]:
    """Halved as the partitions' own cuts were, so that each group fills a box."""
    most = min(most, dask.config.get("bigspatial.piece-size", _PIECE_SIZE))
    sizes = np.array([outline.sites for outline in partitions.outlines])

    def halve(group: range) -> list[range]:
        if len(group) == 1 or sizes[group].sum() <= most:
            return [group]
        return halve(group[: len(group) // 2]) + halve(group[len(group) // 2 :])

    return halve(range(len(sizes)))


def split_pieces(patches: list[Delayed], groups: list[range], layout: FieldLayout) -> list[Delayed]:
    joined = [task(_join, *(patches[i] for i in group)) for group in groups]
    return [task(_piece, patch, layout=layout) for patch in joined]


def referenced_piece(
    patches: list[Delayed], observed: Partitions, rule: Delayed, count: int, layout: FieldLayout
) -> Delayed:
    """The patches are those of the reference sites, on which every other site is conditioned."""
    inputs = task(_join, *patches), rule, *observed.tasks()
    return task(_referenced_piece, *inputs, count=count, layout=layout)


def _join(*patches: Patch) -> Patch:
    if patches[0].neighbors is None:
        count = len(patches[0].sites)
        earlier = np.where(np.tri(count, count - 1, -1), np.arange(count - 1), -1)
        sites = Sites.in_order(patches[0].sites)
        return Patch(sites, np.arange(count), earlier.astype(np.int32), np.ones(count))
    sites, places = Sites.union([patch.sites for patch in patches])
    pairs = list(zip(places, patches, strict=True))
    own = np.concatenate([place[patch.own] for place, patch in pairs])
    neighbors = np.vstack([place[patch.neighbors] for place, patch in pairs])
    return Patch(sites, own, neighbors, np.ones(len(own)))


def _piece(patch: Patch, layout: FieldLayout) -> LatentPiece:
    graph, places = _graph(patch.sites.positions, patch.sites.keys, *_all_neighbors(patch))
    data = layout.data(patch.sites.take(patch.own), places[patch.own])
    return LatentPiece.of(layout.structure, graph, data, ~graph.own)


def _all_neighbors(patch: Patch, width: int = 0) -> tuple[IntArray, IntArray]:
    """A row for each site, the halo's being empty, and the sites that are not the halo's."""
    assert patch.neighbors is not None
    neighbors = np.full((len(patch.sites), max(width, patch.neighbors.shape[1])), -1, np.int32)
    neighbors[patch.own, : patch.neighbors.shape[1]] = patch.neighbors
    return neighbors, patch.own


def _graph(
    positions: FloatArray, keys: IntArray, neighbors: IntArray, own: Sequence[int] | IntArray
) -> tuple[ParentGraph, IntArray]:
    """And the place that each site has in it."""
    order, count = parents_first(neighbors), len(keys)
    places = np.full(count + 1, -1, dtype=np.int32)
    places[order] = np.arange(count)
    neighbors = places[neighbors[order]]
    complete = np.count_nonzero(neighbors >= 0) == count * (count - 1) // 2
    if complete:
        neighbors = np.where(np.tri(count, count - 1, -1), np.arange(count - 1), -1).astype(
            np.int32
        )
    return ParentGraph(
        positions[order], keys[order], neighbors, np.isin(order, own), bool(complete)
    ), places


def _referenced_piece(
    patch: Patch, rule: Rule, *parts: Sites, count: int, layout: FieldLayout
) -> LatentPiece:
    reference, observed = patch.sites, Sites.join(parts)
    index = Index(reference.positions, reference.keys, np.eye(min(reference.positions.shape[1], 3)))
    nearest = index.nearest(observed.positions, 1)
    both = np.vstack([reference.positions, observed.positions])
    tolerance = site_tolerance(np.array([both.min(axis=0), both.max(axis=0)]))
    apart = np.flatnonzero(nearest.reach > 3 * tolerance**2)
    count = min(count, len(reference))
    theirs = rule.observations(index, observed.positions[apart], count).rows
    ours = _all_neighbors(patch, count)[0]
    positions = np.vstack([reference.positions, observed.positions[apart]])
    keys = np.append(reference.keys, -1 - np.arange(len(apart)))  # No site has a negative key.
    graph, places = _graph(positions, keys, np.vstack([ours, theirs]), np.arange(len(keys)))
    nodes = nearest.rows[:, 0].copy()
    nodes[apart] = len(reference) + np.arange(len(apart))
    data = layout.data(observed, places[nodes])
    return LatentPiece.of(layout.structure, graph, data, np.zeros(len(keys), dtype=bool))
