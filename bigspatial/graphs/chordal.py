"""Chordal completion, cliques in a perfect order, and the maximal cliques of small graphs."""

from typing import NamedTuple

import numpy as np

from bigspatial.arrays import BoolArray, IntArray, KeyArray
from bigspatial.jit import compiled, helper, inlined

_ONE = np.uint64(1)

MOST_VERTICES = 63
MOST_CLIQUES = 64  # A graph among many islands can have far more; the search then stops.


class Clique(NamedTuple):
    """A maximal clique. The members that earlier cliques hold, its separator, come first."""

    members: IntArray
    separator: int  # How many those are.


def from_lists(neighbors: IntArray) -> BoolArray:
    """The graph that joins each vertex to its row of `neighbors`, which is padded with -1."""
    count = len(neighbors)
    adjacent = np.zeros((count, count + 1), dtype=bool)  # Padding lands on the spare column.
    adjacent[np.arange(count)[:, None], neighbors] = True
    return adjacent[:, :-1] | adjacent[:, :-1].T


def count_edges(adjacent: BoolArray) -> int:
    return int(np.count_nonzero(adjacent)) // 2


def complete(adjacent: BoolArray, most_fill: float = np.inf) -> BoolArray | None:
    """A chordal graph that contains this one, or None if that takes over `most_fill` new edges.

    It eliminates the vertex whose neighbours lack the fewest edges, and adds those. So a chordal
    graph gains nothing, and separate components stay separate.

    This is the chordal completion of visGP's section 3.1, which takes igraph's linear-time one.
    """
    count = len(adjacent)
    packed = np.packbits(adjacent, axis=1, bitorder="little")
    links = np.pad(packed, ((0, 0), (0, -packed.shape[1] % 8))).view("<u8")
    completed, degrees = adjacent.copy(), adjacent.sum(axis=1)
    lacking = _count_lacking(links, np.empty(count, dtype=np.int64))
    return completed if _eliminate(links, degrees, lacking, completed, float(most_fill)) else None


def perfect_cliques(chordal: BoolArray) -> list[Clique]:
    """The perfect ordering K_1, ..., K_c of visGP's section 3.1, by maximum cardinality search.

        S_j = the members of K_j that are in any of K_1, ..., K_(j-1)

    K_j is a `Clique`'s `members`, and S_j the first `separator` of them. Each separator lies
    within a single earlier clique.
    """
    count = len(chordal)
    order, earlier = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64)
    seen = np.zeros(count, dtype=np.int64)
    for place in range(count):
        vertex = seen.argmax()
        order[place], earlier[place] = vertex, seen[vertex]
        seen += chordal[vertex]
        seen[vertex] = -count
    # A clique grows for as long as each vertex has more earlier neighbours than the last.
    starts = np.flatnonzero(np.diff(earlier, prepend=count) <= 0)
    cliques = []
    for start, stop in zip(starts, [*starts[1:], count], strict=True):
        separator = order[:start][chordal[order[start], order[:start]]]
        cliques.append(Clique(np.append(separator, order[start:stop]), len(separator)))
    return cliques


def covering_cliques(adjacent: BoolArray) -> list[IntArray]:
    """Maximal cliques of any graph, chosen greedily until they hold every vertex and edge."""
    uncovered, cliques = adjacent | np.eye(len(adjacent), dtype=bool), []
    while uncovered.any():
        members = _grow_clique(adjacent, uncovered, uncovered.sum(axis=1).argmax())
        uncovered[np.ix_(members, members)] = False
        cliques.append(members)
    return cliques


@compiled
def _grow_clique(adjacent: BoolArray, uncovered: BoolArray, vertex: int) -> IntArray:
    count = len(adjacent)
    members, gains = np.empty(count, dtype=np.int64), np.zeros(count, dtype=np.int64)
    size = 0
    while vertex >= 0:
        members[size], best = vertex, -1
        size += 1
        for other in range(count):
            fits = gains[other] >= 0 and adjacent[vertex, other]
            gains[other] = gains[other] + uncovered[vertex, other] if fits else -1
            if fits and (best < 0 or gains[other] > gains[best]):
                best = other
        vertex = best
    return members[:size]


@inlined
def _count_bits(word: np.uint64) -> int:
    count = 0
    while word:  # The compiler makes this one instruction.
        word &= word - _ONE
        count += 1
    return count


@inlined
def _bit(vertex: int) -> np.uint64:
    return _ONE << np.uint64(vertex & 63)


@helper
def _list_common(links: KeyArray, a: int, b: int, found: IntArray) -> IntArray:
    """The vertices that are joined to both, as a view of `found`."""
    size = 0
    for index in range(links.shape[1]):
        word = links[a, index] & links[b, index]
        while word:
            found[size] = 64 * index + _count_bits(~word & (word - _ONE))
            word &= word - _ONE
            size += 1
    return found[:size]


@compiled
def _count_lacking(links: KeyArray, scratch: IntArray) -> IntArray:
    """For each vertex, the pairs of its neighbours that are not joined."""
    lacking = np.empty(len(links), dtype=np.int64)
    for vertex in range(len(links)):
        around, joined = _list_common(links, vertex, vertex, scratch), 0
        for other in around:
            for index in range(links.shape[1]):
                joined += _count_bits(links[vertex, index] & links[other, index])
        lacking[vertex] = (len(around) * (len(around) - 1) - joined) // 2
    return lacking


@helper
def _join(
    links: KeyArray, degrees: IntArray, lacking: IntArray, a: int, b: int, scratch: IntArray
) -> None:
    common = _list_common(links, a, b, scratch)
    for vertex in common:
        lacking[vertex] -= 1
    for one, other in ((a, b), (b, a)):
        lacking[one] += degrees[one] - len(common)
        degrees[one] += 1
        links[one, other >> 6] |= _bit(other)


@compiled
def _eliminate(
    links: KeyArray, degrees: IntArray, lacking: IntArray, completed: BoolArray, most_fill: float
) -> bool:
    count, fill = len(links), 0
    listed, scratch = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64)
    for _ in range(count):
        vertex = int(lacking.argmin())
        around = _list_common(links, vertex, vertex, listed)
        fill += lacking[vertex]
        if fill > most_fill:
            return False
        for place, a in enumerate(around):
            for b in around[: place if lacking[vertex] else 0]:
                if not completed[a, b]:
                    completed[a, b] = completed[b, a] = True
                    _join(links, degrees, lacking, a, b, scratch)
        for a in around:
            lacking[a] -= degrees[a] - len(around)
            degrees[a] -= 1
            links[a, vertex >> 6] &= ~_bit(vertex)
        lacking[vertex] = count * count  # More than any vertex that is left.
    return True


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
                stack[depth, 0] = clique | bit
                stack[depth, 1] = candidates
                stack[depth, 2] = excluded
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
