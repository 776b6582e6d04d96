"""Shortest distances in a graph, from a short list for each node (pruned landmark labelling).

A node lists some hubs and its distances from them. Any two connected nodes share a hub that lies
on a nearly shortest path between them.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.jit import compiled

_SLACK = 1.04  # A path through an earlier hub will do if it is no longer than this.
_FIRST_ROOM = 12_000_000  # Entries, in all the lists.


class HubLabels(NamedTuple):
    starts: IntArray  # (nodes + 1,) places in the other two
    hubs: IntArray
    distances: FloatArray


def hub_labels(graph: sparse.csr_array) -> HubLabels:
    """Of a symmetric graph. Earlier nodes become hubs first."""
    count = len(graph.indptr) - 1
    width = min(max(_FIRST_ROOM // count, 128), count)
    edges = HubLabels(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data)
    while True:
        sizes = np.zeros(count, dtype=np.int64)
        hubs, distances = np.empty((count, width), dtype=np.int32), np.empty((count, width))
        if _label(edges, sizes, hubs, distances):
            used = np.arange(width) < sizes[:, None]
            return HubLabels(np.append(0, np.cumsum(sizes)), hubs[used], distances[used])
        width *= 2


@compiled
def _label(edges: HubLabels, sizes: IntArray, hubs: IntArray, distances: FloatArray) -> bool:
    """Dijkstra's search from each node, up to where earlier hubs serve. False if out of room."""
    count = len(sizes)
    to_hub, best, reached_by = np.full(count, np.inf), np.empty(count), np.full(count, -1)
    for hub in range(count):
        for k in range(sizes[hub]):
            to_hub[hubs[hub, k]] = distances[hub, k]
        pending, best[hub], reached_by[hub] = [(0.0, hub)], 0.0, hub
        while pending:
            distance, node = heapq.heappop(pending)
            k = 0 if distance > best[node] else sizes[node]
            while k and to_hub[hubs[node, k - 1]] + distances[node, k - 1] > _SLACK * distance:
                k -= 1
            if k or distance > best[node]:
                continue
            if sizes[node] == hubs.shape[1]:
                return False
            hubs[node, sizes[node]], distances[node, sizes[node]] = hub, distance
            sizes[node] += 1
            for edge in range(edges.starts[node], edges.starts[node + 1]):
                other, further = int(edges.hubs[edge]), distance + edges.distances[edge]
                if other > hub and (reached_by[other] != hub or further < best[other]):
                    best[other], reached_by[other] = further, hub
                    heapq.heappush(pending, (further, other))
        for k in range(sizes[hub]):
            to_hub[hubs[hub, k]] = np.inf
    return True


@compiled
def shortest_through(
    labels: HubLabels,
    starts: tuple[IntArray, FloatArray],
    ends: tuple[IntArray, FloatArray],
    pairs: IntArray,
    out: FloatArray,
) -> None:
    """The distance from start i to each end `pairs[i, k]`, and infinity for -1 or for no path.

    Each start and each end lies off the graph, and has a row of nodes (or -1) and of distances.
    """
    to_hub = np.full(len(labels.starts), np.inf)
    for row in range(len(pairs)):
        for j, node in enumerate(starts[0][row]):
            for at in range(labels.starts[max(node, 0)], labels.starts[node + 1]):
                hub = labels.hubs[at]
                to_hub[hub] = min(to_hub[hub], starts[1][row, j] + labels.distances[at])
        for k, end in enumerate(pairs[row]):
            best = np.inf
            for j in range(ends[0].shape[1] if end >= 0 else 0):
                node, least = ends[0][end, j], np.inf
                for at in range(labels.starts[max(node, 0)], labels.starts[node + 1]):
                    least = min(least, to_hub[labels.hubs[at]] + labels.distances[at])
                best = min(best, least + ends[1][end, j])
            out[row, k] = best
        for node in starts[0][row]:
            for at in range(labels.starts[max(node, 0)], labels.starts[node + 1]):
                to_hub[labels.hubs[at]] = np.inf
