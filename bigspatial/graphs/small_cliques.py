"""The maximal cliques of many small graphs, each held as one 64-bit mask a vertex."""

import numpy as np

from bigspatial.arrays import BoolArray, IntArray
from bigspatial.jit import compiled, inlined

MOST_VERTICES = 63
MOST_CLIQUES = 64  # A graph among many islands can have far more; the search then stops.


def maximal_cliques(adjacent: BoolArray, present: BoolArray) -> tuple[IntArray, BoolArray]:
    """For (graphs, k, k) adjacency: each clique's graph, in order, and its (k,) members."""
    bits = 1 << np.arange(adjacent.shape[1], dtype=np.int64)
    masks = np.zeros((len(adjacent), MOST_CLIQUES), dtype=np.int64)
    stack = np.empty((MOST_VERTICES + 2, 4), dtype=np.int64)
    _bron_kerbosch((adjacent * bits).sum(axis=2), (present * bits).sum(axis=1), stack, masks)
    graphs, places = np.nonzero(masks)
    return graphs, (masks[graphs, places, None] & bits) != 0


@inlined
def _size(mask: int) -> int:
    size = 0
    while mask:
        mask &= mask - 1
        size += 1
    return size


@inlined
def _branches(links: IntArray, graph: int, candidates: int, excluded: int) -> int:
    """Only the candidates that the best-linked vertex misses need trying."""
    fewest = candidates
    for vertex in range(links.shape[1]):
        missed = candidates & ~links[graph, vertex]
        if (candidates | excluded) >> vertex & 1 and _size(missed) < _size(fewest):
            fewest = missed
    return fewest


@compiled
def _bron_kerbosch(links: IntArray, present: IntArray, stack: IntArray, masks: IntArray) -> None:
    for graph in range(len(links)):
        found = depth = 0
        stack[0, 0], stack[0, 1], stack[0, 2] = 0, present[graph], 0
        stack[0, 3] = _branches(links, graph, present[graph], 0)
        while depth >= 0 and found < masks.shape[1]:
            clique, candidates, excluded, untried = (
                stack[depth, 0], stack[depth, 1], stack[depth, 2], stack[depth, 3]
            )  # fmt: skip
            if not untried:
                depth -= 1
                continue
            bit = untried & -untried
            stack[depth, 1], stack[depth, 2] = candidates ^ bit, excluded | bit
            stack[depth, 3] = untried ^ bit
            linked = links[graph, _size(bit - 1)]
            candidates, excluded = candidates & linked, excluded & linked
            if candidates:
                depth += 1
                stack[depth, 0], stack[depth, 1], stack[depth, 2] = (
                    clique | bit,
                    candidates,
                    excluded,
                )
                stack[depth, 3] = _branches(links, graph, candidates, excluded)
            elif not excluded:
                masks[graph, found] = clique | bit
                found += 1


def disjoint_cliques(graphs: IntArray, members: BoolArray) -> tuple[IntArray, BoolArray]:
    """From all maximal cliques: the largest, then the largest of what is left, and so on."""
    taken_graphs, taken_members = [graphs[:0]], [members[:0]]
    while len(graphs):
        largest = best_of_each(graphs, -members.sum(axis=1))
        taken_graphs.append(graphs[largest])
        taken_members.append(members[largest])
        members = members & ~members[largest][np.searchsorted(graphs[largest], graphs)]
        left = members.any(axis=1)
        graphs, members = graphs[left], members[left]
    return np.concatenate(taken_graphs), np.concatenate(taken_members)


def best_of_each(groups: IntArray, costs: np.ndarray) -> IntArray:
    """The place of each group's lowest cost; of equal ones, the first."""
    order = np.lexsort((costs, groups))
    return order[np.diff(groups[order], prepend=-1) != 0]
