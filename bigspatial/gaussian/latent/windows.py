"""Windows: some partitions' sites with a margin, each a latent model that one task can solve.

A site is in the margin if the window is within a few times the reach of its neighbours. Early
sites reach far, so the margin is whole close by and thins out with distance. Every site keeps
those of its neighbours that are in the window.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.latent.pieces import FieldLayout, LatentPiece, ParentGraph
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.geometry.coordinates import mapped, squared_distance_to_box
from bigspatial.graphs.neighbors import Index
from bigspatial.graphs.orderings import parents_first

# The margin's depth, in reaches of so many neighbours. It is whole for a dozen spacings.
_REACHES, _USUAL_NEIGHBORS = 4.0, 30
_SMALL_MARGIN = 25_000  # One of more sites is no larger than the window's own part.
_FURTHEST_MOVE = 0.5  # Of an observation to its host, over the host's distance from the window.


@dataclass(frozen=True, eq=False)
class WindowSites(HoldsArrays):
    sites: Sites  # Each after its neighbours.
    neighbors: IntArray
    own: BoolArray

    def piece(self, layout: FieldLayout) -> LatentPiece:
        return _piece(self.sites, self.neighbors, layout, self.sites, np.arange(len(self.own)))

    def narrowed(self, neighbors: int) -> "WindowSites":
        """With so many of each site's neighbours."""
        return WindowSites(self.sites, self.neighbors[:, :neighbors].copy(), self.own)

    def margin(self, layout: FieldLayout) -> LatentPiece | None:
        if not len(rows := np.flatnonzero(~self.own)):
            return None
        neighbors = _renumbered(self.neighbors, rows)
        return WindowSites(self.sites.take(rows), neighbors, self.own[rows]).piece(layout)


def _piece(
    sites: Sites, neighbors: IntArray, layout: FieldLayout, observed: Sites, places: IntArray
) -> LatentPiece:
    every = np.ones(len(sites), dtype=bool)
    graph = ParentGraph(sites.positions, sites.keys, neighbors, every, False)
    return LatentPiece.of(layout.structure, graph, layout.data(observed, places), ~every)


def _renumbered(neighbors: IntArray, rows: IntArray) -> IntArray:
    """Those of some rows, among those rows."""
    places = np.full(len(neighbors) + 1, -1, dtype=np.int32)
    places[rows] = np.arange(len(rows))
    return places[neighbors[rows]]


class Vicinity:
    """The sites of some patches, of which the first `own` are a window's."""

    def __init__(self, patches: Sequence[Patch], own: int, metric: FloatArray) -> None:
        self.sites = Sites.join([patch.sites.take(patch.own) for patch in patches])
        self._own = sum(patch.size for patch in patches[:own])
        self._points, self._metric = mapped(self.sites.positions, metric), metric
        order = np.argsort(self.sites.keys)
        keys, neighbors = self.sites.keys[order], []
        for patch in patches:
            at = np.searchsorted(keys, patch.sites.keys).clip(max=len(keys) - 1)
            places = np.append(np.where(keys[at] == patch.sites.keys, order[at], -1), -1)
            neighbors.append(places.astype(np.int32)[patch.neighbors])
        self._neighbors = np.vstack(neighbors)
        reaches = np.concatenate([_reaches(patch, metric) for patch in patches])
        chosen, self._distances = self._chosen(reaches)
        self.rows = chosen[parents_first(_renumbered(self._neighbors, chosen))]  # The window's.

    def _chosen(self, reaches: FloatArray) -> tuple[IntArray, FloatArray]:
        """And the distance of each of those from the nearest own site."""
        own, points, positions = self._own, self._points, self.sites.positions
        depth = _REACHES * math.sqrt(max(_USUAL_NEIGHBORS / self._neighbors.shape[1], 1.0))
        box = np.array([points[:own].min(axis=0), points[:own].max(axis=0)])
        distances = np.sqrt(squared_distance_to_box(points, box))
        if len(near := own + np.flatnonzero(distances[own:] <= depth * reaches[own:])):
            index = Index(positions[:own], self.sites.keys[:own], self._metric)
            distances[near] = np.sqrt(index.nearest(positions[near], 1).reach)
        depths = np.append(distances / reaches, 0.0)  # Padding's -1 lands on the spare entry.
        depths[self._neighbors[:own]] = 0.0
        margin = own + np.flatnonzero(depths[own:-1] <= depth)
        margin = margin[np.argsort(depths[margin], kind="stable")[: max(own, _SMALL_MARGIN)]]
        return np.append(np.arange(own), np.sort(margin)), distances

    def window(self) -> WindowSites:
        rows = self.rows
        return WindowSites(
            self.sites.take(rows), _renumbered(self._neighbors, rows), rows < self._own
        )

    def piece_with_all_data(self, layout: FieldLayout) -> LatentPiece:
        """The window, in which each observation at a site that is left out moves to a host.

        Where data are strong, the margin screens such moves off. Where they are weak, the field
        that they can tell of is too broad for the moves to matter, and they are all needed.
        """
        window, hosts = self.window(), self._hosts()
        places = np.full(len(hosts) + 1, -1)
        places[self.rows] = np.arange(len(self.rows))
        moves = np.linalg.norm(self._points - self._points[hosts], axis=1)
        kept = np.flatnonzero((hosts >= 0) & (moves <= _FURTHEST_MOVE * self._distances[hosts]))
        observed = self.sites.take(kept)
        return _piece(window.sites, window.neighbors, layout, observed, places[hosts[kept]])

    def _hosts(self) -> IntArray:
        """A site's nearest neighbour in the window, or else the host of its nearest neighbour.

        Going by neighbours keeps observations from crossing barriers.
        """
        neighbors, rows = self._neighbors, np.arange(len(self._neighbors))
        inside = np.zeros(len(rows) + 1, dtype=bool)
        inside[self.rows] = True
        direct = neighbors[rows, inside[neighbors].argmax(axis=1)]
        nearest = neighbors[rows, (neighbors >= 0).argmax(axis=1)]
        hosts = np.append(np.where(inside[direct], direct, nearest), -1)
        hosts[self.rows] = self.rows
        while not np.array_equal(further := hosts[hosts], hosts):
            hosts = further
        return hosts[:-1]


def _reaches(patch: Patch, metric: FloatArray) -> FloatArray:
    """From each site to its last neighbour. One that has none gets the patch's longest."""
    assert patch.neighbors is not None
    points, counts = mapped(patch.sites.positions, metric), (patch.neighbors >= 0).sum(axis=1)
    last = patch.neighbors[np.arange(patch.size), counts - 1]
    reaches = np.linalg.norm(points[patch.own] - points[last], axis=1) * (last >= 0)
    return np.where(reaches > 0, reaches, reaches.max() or np.inf)
