"""The neighbour graph dissected into a tree of blocks, whose levels are a chain's colours.

Space is halved again and again. A site belongs to the smallest box that holds it and all its
descendants in the graph, and a block is the sites of one box. So a site's neighbours are in its own
block or in blocks above it, and two blocks of which neither is above the other share no edge of the
moral graph. Whatever runs through the graph in order, such as a sweep, an elimination or a
triangular solve, can therefore run through the tree, on all the blocks of a level at once.

A block's *front* is the sites above it that it, or any block below it, has as neighbours. Values
come down the tree, and sums go up it, as arrays over the fronts.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.latent.gibbs import Border, SweepPlan
from bigspatial.gaussian.latent.pieces import FieldLayout, LatentPiece, ParentGraph
from bigspatial.gaussian.sites import Sites
from bigspatial.graphs.orderings import parents_first
from bigspatial.jit import compiled

Arrays = dict[str, np.ndarray]


def places_of(keys: IntArray, wanted: IntArray) -> IntArray:
    """Where each wanted key is, or -1."""
    if not len(keys):
        return np.full(wanted.shape, -1, dtype=np.int32)
    order = np.argsort(keys).astype(np.int32)
    places = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[places] == wanted, places, np.int32(-1))


@dataclass(frozen=True, eq=False)
class LinkedSites(HoldsArrays):
    sites: Sites
    neighbors: IntArray  # (sites, m): their keys, padded with -1

    def __len__(self) -> int:
        return len(self.sites)

    def take(self, chosen: IntArray) -> "LinkedSites":
        return LinkedSites(self.sites.take(chosen), self.neighbors[chosen])

    def front(self, *below: IntArray) -> IntArray:
        """The keys of its front, given those of the blocks just below it."""
        needed = np.concatenate([self.neighbors[self.neighbors >= 0], *below])
        return np.unique(needed[~np.isin(needed, self.sites.keys)])


@dataclass(frozen=True, eq=False)
class Borrowers(HoldsArrays):
    """For each site that is a neighbour in another leaf's box, the first and last such leaf."""

    keys: IntArray
    first: IntArray
    last: IntArray

    @staticmethod
    def of(*fronts: IntArray) -> "Borrowers":
        """From each leaf's `LinkedSites.front`."""
        every, leaves = np.concatenate(fronts), np.repeat(range(len(fronts)), [*map(len, fronts)])
        keys, first = np.unique(every, return_index=True)
        last = np.unique(every[::-1], return_index=True)[1]
        return Borrowers(keys, leaves[first], leaves[::-1][last])

    def outside(self, leaves: range) -> IntArray:
        return self.keys[(self.first < leaves.start) | (self.last >= leaves.stop)]


def separated(
    borrowers: Borrowers, *parts: LinkedSites, leaves: range
) -> tuple[LinkedSites, LinkedSites]:
    """The sites whose descendants all lie in these leaves' box, parents first; and the others."""
    sites = Sites.join([part.sites for part in parts])
    linked = LinkedSites(sites, np.vstack([part.neighbors for part in parts]))
    neighbors = places_of(sites.keys, linked.neighbors)
    order, leaving = parents_first(neighbors), np.isin(sites.keys, borrowers.outside(leaves))
    _mark_ancestors(neighbors, order, leaving)
    return linked.take(order[~leaving[order]]), linked.take(order[leaving[order]])


@compiled
def _mark_ancestors(neighbors: IntArray, order: IntArray, marked: BoolArray) -> None:
    for site in order[::-1]:
        if marked[site]:
            for parent in neighbors[site]:
                if parent >= 0:
                    marked[parent] = True


class Front(NamedTuple):
    """As the block above knows it."""

    positions: FloatArray
    keys: IntArray
    neighbors: IntArray  # Keys.

    @staticmethod
    def within(above: LatentPiece, keys: IntArray) -> "Front":
        graph = above.graph
        rows = np.sort(places_of(graph.keys, keys))  # Near sites stay near in memory.
        neighbors = np.append(graph.keys, -1)[graph.neighbors[rows]]
        return Front(graph.positions[rows], graph.keys[rows], neighbors)


def block_piece(
    own: LinkedSites, front: Front | None = None, *, layout: FieldLayout
) -> LatentPiece:
    """The front comes first. It keeps its edges within the piece, which is where fill may go."""
    whole = Front(own.sites.positions, own.sites.keys, own.neighbors)
    if front is not None:
        whole = Front._make(map(np.concatenate, zip(front, whole, strict=True)))
    is_own = np.arange(len(whole.keys)) >= len(whole.keys) - len(own)
    neighbors = places_of(whole.keys, whole.neighbors)
    graph = ParentGraph(whole.positions, whole.keys, neighbors, is_own, False)
    data = layout.data(own.sites, np.flatnonzero(is_own))
    return LatentPiece.of(layout.structure, graph, data, ~is_own)


@dataclass(frozen=True, eq=False)
class LatentBlock(HoldsArrays):
    number: int
    piece: LatentPiece
    front: int  # So many of the first nodes are the front's.
    links: tuple[IntArray, ...]  # For each block just below, the nodes here that are its front.
    plan: SweepPlan

    @staticmethod
    def of(piece: LatentPiece, *below: tuple[IntArray, Border], number: int) -> "LatentBlock":
        """`below` has the `border` of each block just below."""
        links = tuple(_nodes_of(piece, keys) for keys, _ in below)
        plan = SweepPlan.of(piece, links, [border for _, border in below])
        return LatentBlock(number, piece, int(np.sum(~piece.free)), links, plan)

    def border(self) -> tuple[IntArray, Border]:
        return self.piece.graph.keys[self.piece.shared], self.plan.border

    @property
    def is_whole(self) -> bool:
        return not (self.front or self.links)

    def fronts_below(self, table: FloatArray) -> list[FloatArray]:
        """Of an array whose last axis is the nodes."""
        return [table[..., link] for link in self.links]

    def with_front(
        self, table: FloatArray, front: FloatArray | None = None
    ) -> tuple[FloatArray, ...]:
        """A step down the tree: the array with the `front` from above, then the fronts below."""
        if front is not None:
            table = np.concatenate([front, table[..., self.front :]], axis=-1)
        return table, *self.fronts_below(table)

    def add_from_below(self, table: FloatArray, sums: Iterable[FloatArray]) -> None:
        """To an array whose first axis is the nodes."""
        for link, part in zip(self.links, sums, strict=True):
            table[link] += part


def _nodes_of(piece: LatentPiece, keys: IntArray) -> IntArray:
    depth = piece.structure.depth
    sites = places_of(piece.graph.keys, keys).astype(np.int64)
    return (sites[:, None] * depth + np.arange(depth)).ravel()


@dataclass(frozen=True, eq=False)
class Columnar(HoldsArrays):
    """Named arrays that belong to a piece, by what their last axis runs over."""

    by_node: Arrays
    by_row: Arrays
    others: Arrays

    @staticmethod
    def of(arrays: Mapping[str, np.ndarray], by_node: set[str], by_row: set[str]) -> "Columnar":
        """Those sets hold the names' last parts."""
        kinds: tuple[Arrays, ...] = {}, {}, {}
        for name, array in arrays.items():
            last = name.rpartition(".")[2]
            kinds[0 if last in by_node else 1 if last in by_row else 2][name] = array
        return Columnar(*kinds)

    def picked(self, piece: LatentPiece, keys: IntArray) -> "Picked":
        """At those of these sites that are the piece's own."""
        graph, sites = piece.graph, piece.data.nodes // piece.structure.depth
        chosen = graph.own & np.isin(graph.keys, keys)
        nodes, rows = piece.by_node(chosen), chosen[sites]
        by_node = {name: array[..., nodes] for name, array in self.by_node.items()}
        by_row = {name: array[..., rows] for name, array in self.by_row.items()}
        columns = Columnar(by_node, by_row, self.others)
        return Picked(graph.keys[chosen], graph.keys[sites[rows]], columns)


@dataclass(frozen=True, eq=False)
class Picked(HoldsArrays):
    keys: IntArray
    row_keys: IntArray  # Of each observation's site.
    columns: Columnar


def placed(block: LatentBlock, *parts: Picked) -> Columnar:
    """In the block's order, with zeros in its front."""
    piece, first, by_node, by_row = block.piece, parts[0].columns, {}, {}
    nodes = _nodes_of(piece, np.concatenate([part.keys for part in parts]))
    for name, like in first.by_node.items():
        by_node[name] = np.zeros((*like.shape[:-1], len(piece.parents)), like.dtype)
        by_node[name][..., nodes] = np.concatenate([p.columns.by_node[name] for p in parts], -1)
    sites = places_of(piece.graph.keys, np.concatenate([part.row_keys for part in parts]))
    rows = np.argsort(sites, kind="stable")  # A site's own are in one order everywhere.
    for name in first.by_row:
        by_row[name] = np.concatenate([p.columns.by_row[name] for p in parts], -1).take(rows, -1)
    return Columnar(by_node, by_row, first.others)
