"""Chordal completion of a large sparse graph, one part at a time.

Eliminating a vertex joins all its neighbours, and eliminating every vertex in turn makes a graph
chordal. The joined neighbours are kept as one list, an *element*, so the fill is never written out.
This is the quotient graph of sparse Cholesky orderings, with the approximate degrees of Amestoy,
Davis and Duff (1996) and the approximate minimum fill of Rothberg and Eisenstat (1998).

A saved fit completes its graph again when it is loaded, so a change here changes its likelihood.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.geometry.barriers import Barriers, Epochs, by_epoch
from bigspatial.geometry.predicates import point_at
from bigspatial.geometry.visibility import sees
from bigspatial.graphs.chordal import Clique
from bigspatial.graphs.kdtree import in_three_columns
from bigspatial.jit import compiled, helper, inlined, uncounted

# Two nested cliques become one if no more than this share of its edges is new. Otherwise most
# would differ from the next by a site or two, and each would still be factored whole.
_EXTRA_FILL = 0.1
# Fill between sites in sight only costs time, but fill through a barrier carries covariance there.
_THROUGH_BARRIER, _TESTED_PAIRS = 20, 32


@dataclass(frozen=True, eq=False)
class Remainder(HoldsArrays):
    """What is still to be eliminated of a graph."""

    edges: IntArray  # (2, edges), each once
    elements: list[IntArray]  # The vertices of each are all joined.

    def renumbered(self, numbers: IntArray) -> "Remainder":
        return Remainder(numbers[self.edges], [numbers[one] for one in self.elements])

    @staticmethod
    def join(parts: Sequence["Remainder"]) -> "Remainder":
        elements = [one for part in parts for one in part.elements]
        return Remainder(np.hstack([part.edges for part in parts]), elements)


def eliminate(
    graph: Remainder,
    positions: FloatArray,
    barriers: Barriers | Epochs,
    largest: int,
    inner: BoolArray | None = None,
) -> tuple[list[Clique], Remainder] | None:
    """The cliques in a perfect order, and what is left. None if one has over `largest` vertices.

    With `inner`, this is one part of a graph, and only those vertices, whose edges are all here,
    may go. Any that would add fill through a barrier stays too: the whole graph can often be
    worked inward from a channel's head with none. The remainder's cliques come before these.
    """
    count, places = len(positions), in_three_columns(positions)
    if not count:
        return [], graph
    # They only guide the order, so where they change, those of one time will do.
    links, (standing, _) = _links(graph, count), next(by_epoch(barriers, positions))
    quotient, turns = _Quotient.of(links, graph.elements), np.full(count, count)
    members = np.concatenate([np.empty(0, dtype=np.int64), *graph.elements])
    ends, is_part = np.cumsum([0, *map(len, graph.elements)]), inner is not None
    is_free = np.ones(count, dtype=bool) if inner is None else inner
    if not _order(quotient, members, ends, is_free, is_part, places, standing, largest, turns):
        return None
    leaders = quotient.leaders
    while (leaders != leaders[leaders]).any():
        leaders = leaders[leaders]
    return _cliques(graph, links, turns[leaders])


def _links(graph: Remainder, count: int) -> sparse.csr_array:
    """For each vertex: the neighbours that no element joins it to, then its elements."""
    sizes = [len(one) for one in graph.elements]
    members = np.concatenate([np.empty(0, dtype=np.int64), *graph.elements])
    within = _pattern(members, np.repeat(np.arange(len(sizes)), sizes), (count, len(sizes)))
    a, b = graph.edges[:, within[graph.edges[0]].multiply(within[graph.edges[1]]).sum(axis=1) == 0]
    return sparse.hstack(
        [_pattern(np.append(a, b), np.append(b, a), (count, count)), within], "csr"
    )


def _pattern(rows: IntArray, columns: IntArray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape)


class _Branch(NamedTuple):
    """Of the tree of cliques."""

    element: IntArray  # What it leaves joined.
    clique: Clique | None  # None where that is another part's.
    children: "list[_Branch]"


def _cliques(
    graph: Remainder, links: sparse.csr_array, groups: IntArray
) -> tuple[list[Clique], Remainder]:
    """Eliminate the groups in turn; one numbered `len(groups)` stays.

    This is exact, whatever estimates put them in their order.
    """
    count = len(groups)
    gone = np.flatnonzero(groups < count)
    gone = gone[np.argsort(groups[gone], kind="stable")]
    waiting: dict[int, list[_Branch]] = defaultdict(list)  # For the first of their groups to go.
    for element in graph.elements:
        waiting[groups[element].min()].append(_Branch(element, None, []))
    for own in np.split(gone, np.flatnonzero(np.diff(groups[gone])) + 1) if len(gone) else ():
        group = int(groups[own[0]])
        children = waiting.pop(group, [])
        lists = [links.indices[links.indptr[one] : links.indptr[one + 1]] for one in own]
        around = np.unique(np.concatenate([*lists, *(child.element for child in children)]))
        around = around[around < count]
        separator = around[groups[around] > group].astype(np.int64)
        branch = _Branch(separator, Clique(np.append(separator, own), len(separator)), children)
        waiting[groups[separator].min(initial=count)].append(branch)
    branches, cliques = waiting[count], []
    elements = [branch.element for branch in branches if len(branch.element) > 1]
    while branches:  # Depth first, so that cliques which overlap stay together.
        _, clique, children = branches.pop()
        cliques += [] if clique is None else [clique]
        branches += children
    edges = graph.edges[:, (groups[graph.edges] == count).all(axis=0)]
    return cliques, Remainder(edges, elements)


class _Quotient(NamedTuple):
    """Numbers from `len(weights)` are elements: the given ones, then one for each elimination.

    A vertex stands for any others that have been found to have the same neighbours.
    """

    starts: IntArray  # Of each vertex's stretch of `listed`,
    stops: IntArray  # which never needs to grow.
    listed: IntArray  # Its neighbours and its elements, in rising order.
    weights: IntArray  # How many each vertex stands for; 0 once it has gone.
    leaders: IntArray  # The vertex that each goes with, or itself.
    sizes: IntArray  # The weight of each element's vertices; 0 once another has taken it in.
    outside: IntArray  # That of those which the newest element lacks.
    marks: IntArray  # Of vertices and elements: the last step that met each.
    makers: IntArray  # The vertex whose elimination left each element,
    owned: IntArray  # how many went with that,
    extra: IntArray  # and the fill that came of their going together.

    @staticmethod
    def of(links: sparse.csr_array, elements: list[IntArray]) -> "_Quotient":
        count, starts = links.shape[0], links.indptr.astype(np.int64)
        sizes, *others = np.zeros((6, 2 * count + len(elements)), dtype=np.int64)
        sizes[count : count + len(elements)] = [len(one) for one in elements]
        lists = starts, starts[1:].copy(), links.indices.astype(np.int64)
        return _Quotient(*lists, np.ones(count, np.int64), np.arange(count), sizes, *others)


@uncounted
@inlined
def _list(graph: _Quotient, vertex: int) -> range:
    """Its places in `listed`."""
    return range(graph.starts[vertex], graph.stops[vertex])


@uncounted
@helper
def _fill(graph: _Quotient, vertex: int, newest: int) -> float:
    """About how many edges its elimination would add. There is no `newest` element if negative."""
    weight, count = graph.weights[vertex], len(graph.weights)
    degree = joined = graph.sizes[newest] - weight if newest >= 0 else 0
    for place in _list(graph, vertex):
        other = graph.listed[place]
        if other < count:
            degree += graph.weights[other]
        elif other != newest:
            degree += graph.outside[other] if newest >= 0 else graph.sizes[other] - weight
            joined = max(joined, graph.sizes[other] - weight)
    return (degree * (degree - 1) - joined * (joined - 1)) / 2


@helper
def _surround(
    graph: _Quotient, elements: list[IntArray], vertex: int, step: int, found: IntArray
) -> tuple[IntArray, int]:
    """Its neighbours, marked, as a view of `found`; and how many of them, the first, its largest
    element has joined already."""
    count, largest, size = len(graph.weights), -1, 0
    for place in _list(graph, vertex):
        other = graph.listed[place]
        if other >= count and (largest < 0 or graph.sizes[other] > graph.sizes[largest]):
            largest = other
    graph.marks[vertex] = step
    if largest >= 0:
        size = _gather(graph, elements[largest - count], step, found, size)
    joined = size
    for place in _list(graph, vertex):
        other = graph.listed[place]
        some = graph.listed[place : place + 1] if other < count else elements[other - count]
        size = _gather(graph, some, step, found, size)
    return found[:size], joined


@uncounted
@helper
def _gather(graph: _Quotient, vertices: IntArray, step: int, found: IntArray, size: int) -> int:
    for vertex in vertices:
        if graph.weights[vertex] and graph.marks[vertex] != step:
            graph.marks[vertex], found[size] = step, vertex
            size += 1
    return size


@uncounted
@helper
def _weight(graph: _Quotient, vertices: IntArray) -> int:
    total = 0
    for vertex in vertices:
        total += graph.weights[vertex]
    return total


@uncounted
@helper
def _reached_at(graph: _Quotient, vertices: IntArray, weight: float) -> int:
    for vertex in vertices:
        weight -= graph.weights[vertex]
        if weight < 0:
            return vertex
    return vertices[-1]


@uncounted
@helper
def _hidden_share(
    graph: _Quotient, these: IntArray, those: IntArray, places: FloatArray, barriers: Barriers
) -> float:
    """How often a barrier lies between one of these and one of those."""
    hidden, first, second = 0, _weight(graph, these), _weight(graph, those)
    for k in range(_TESTED_PAIRS if first else 0):  # A Fibonacci lattice over the pairs.
        a = _reached_at(graph, these, (k + 0.5) / _TESTED_PAIRS * first)
        b = _reached_at(graph, those, (k * 0.618034 + 0.3) % 1 * second)
        hidden += not sees(barriers, point_at(places, a), point_at(places, b))
    return hidden / _TESTED_PAIRS


@uncounted
@helper
def _take_in(graph: _Quotient, vertex: int, newest: int, size: int, largest: int) -> None:
    """The vertex goes, and its elements with it. So do their makers, where that adds little."""
    own, extra = graph.weights[vertex], 0
    for place in _list(graph, vertex):
        old = graph.listed[place]
        if old >= len(graph.weights):
            both = own + graph.owned[old]
            added = extra + graph.extra[old] + graph.owned[old] * (size + own - graph.sizes[old])
            is_cheap = added <= _EXTRA_FILL * both * (size + both / 2)
            if graph.owned[old] and is_cheap and size + both <= largest:
                graph.leaders[graph.makers[old]], own, extra = vertex, both, added
            graph.sizes[old] = 0
    graph.weights[vertex], graph.sizes[newest] = 0, size
    graph.makers[newest], graph.owned[newest], graph.extra[newest] = vertex, own, extra


@uncounted
@helper
def _join(graph: _Quotient, around: IntArray, newest: int, step: int) -> None:
    """List the new element for its vertices, in place of all that it makes redundant."""
    count = len(graph.weights)
    for vertex in around:
        for place in _list(graph, vertex):
            other = graph.listed[place]
            if other >= count and graph.sizes[other]:
                if graph.marks[other] != step:
                    graph.marks[other], graph.outside[other] = step, graph.sizes[other]
                graph.outside[other] -= graph.weights[vertex]
    for vertex in around:
        stop = graph.starts[vertex]
        for place in _list(graph, vertex):
            other = graph.listed[place]
            if other < count:
                stays = graph.weights[other] > 0 and graph.marks[other] != step
            else:
                stays = graph.sizes[other] > 0 and graph.outside[other] > 0
            if stays:
                graph.listed[stop] = other
                stop += 1
        graph.listed[stop], graph.stops[vertex] = newest, stop + 1


@uncounted
@helper
def _are_alike(graph: _Quotient, a: int, b: int) -> bool:
    shift = graph.starts[b] - graph.starts[a]
    are_alike = graph.stops[b] - graph.stops[a] == shift
    for place in _list(graph, a):
        are_alike = are_alike and graph.listed[place] == graph.listed[place + shift]
    return are_alike


@helper
def _merge_alike(graph: _Quotient, around: IntArray, is_free: BoolArray) -> None:
    """Those with the same lists are found through a hash table, and will go together."""
    table = np.full(2 * len(around) + 1, -1)
    for vertex in around:
        slot = 0
        for place in _list(graph, vertex):
            slot = (31 * slot + graph.listed[place]) % len(table)
        while table[slot] >= 0 and not (
            is_free[table[slot]] == is_free[vertex] and _are_alike(graph, table[slot], vertex)
        ):
            slot = (slot + 1) % len(table)
        if table[slot] < 0:
            table[slot] = vertex
        else:
            graph.weights[table[slot]] += graph.weights[vertex]
            graph.weights[vertex], graph.leaders[vertex] = 0, table[slot]


@compiled
def _order(
    graph: _Quotient,
    members: IntArray,
    ends: IntArray,
    is_free: BoolArray,
    is_part: bool,
    places: FloatArray,
    barriers: Barriers,
    largest: int,
    turns: IntArray,
) -> bool:
    """Eliminate the cheapest vertex again and again, and note the `turns` of those that go.

    `members` has the given elements' vertices, from each of `ends` to the next.
    """
    count, step = len(turns), 0
    elements = [members[ends[k] : ends[k + 1]] for k in range(len(ends) - 1)]
    costs, found = np.empty(count), np.empty(count, dtype=np.int64)
    is_tested = np.full(count, False)  # Whether its cost allows for barriers.
    for vertex in range(count):
        costs[vertex] = _fill(graph, vertex, -1)
    queue = [(costs[vertex], vertex) for vertex in range(count) if is_free[vertex]]
    heapq.heapify(queue)
    while queue:
        cost, vertex = heapq.heappop(queue)
        if not graph.weights[vertex] or cost != costs[vertex]:
            continue
        step += 1
        around, joined = _surround(graph, elements, vertex, step, found)
        if cost > 0 and not is_tested[vertex]:
            hidden = _hidden_share(graph, around[joined:], around, places, barriers)
            if hidden > 0:
                costs[vertex], is_tested[vertex] = cost * (1 + _THROUGH_BARRIER * hidden), True
                if not is_part:
                    heapq.heappush(queue, (costs[vertex], vertex))
                continue
        newest, size = count + len(elements), _weight(graph, around)
        if size + graph.weights[vertex] > largest:
            return False
        turns[vertex] = len(elements) - (len(ends) - 1)
        elements.append(around.copy())
        _take_in(graph, vertex, newest, size, largest)
        _join(graph, around, newest, step)
        _merge_alike(graph, around, is_free)
        for other in around:
            if graph.weights[other] and is_free[other]:
                costs[other], is_tested[other] = _fill(graph, other, newest), False
                heapq.heappush(queue, (costs[other], other))
    return True
