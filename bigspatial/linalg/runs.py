"""Sets and labellings of a graph's nodes as runs of consecutive numbers, and connected components.

A region of a lattice is a few runs in each row, so these are far smaller than a number for each
node. Components are found in blocks of nodes, which are then joined.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bigspatial.arrays import BoolArray, HoldsArrays, IntArray


def _expanded(starts: IntArray, ends: IntArray) -> IntArray:
    lengths = ends - starts
    return np.arange(lengths.sum()) + np.repeat(ends - np.cumsum(lengths), lengths)


class Runs(HoldsArrays):
    """The numbers from each of `starts` up to its end. The runs ascend, and do not overlap."""

    def __init__(self, starts: IntArray, ends: IntArray) -> None:
        self.starts, self.ends = starts, ends
        self._before = np.append(0, np.cumsum(ends - starts))

    @staticmethod
    def of(numbers: IntArray) -> "Runs":
        """They must ascend."""
        runs = Labelling.of(numbers, np.zeros(len(numbers), dtype=np.int8))
        return Runs(runs.starts, runs.ends)

    @staticmethod
    def where(mask: BoolArray) -> "Runs":
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
        return Runs(edges[::2].copy(), edges[1::2].copy())

    @staticmethod
    def join(parts: Sequence["Runs"]) -> "Runs":
        return Runs(*map(np.concatenate, zip(*((p.starts, p.ends) for p in parts), strict=True)))

    def __len__(self) -> int:
        return int(self._before[-1])

    def numbers(self) -> IntArray:
        return _expanded(self.starts, self.ends)

    def places(self, numbers: IntArray) -> IntArray:
        """Of these among all, or -1."""
        if not len(self.starts):
            return np.full(len(numbers), -1)
        run = np.searchsorted(self.ends[:-1], numbers, side="right")
        steps = numbers - self.starts[run]
        return np.where((steps >= 0) & (numbers < self.ends[run]), self._before[run] + steps, -1)

    def holds(self, numbers: IntArray) -> BoolArray:
        return self.places(numbers) >= 0

    def holds_ascending(self, numbers: IntArray) -> BoolArray:
        """As `holds`, and quicker where the runs are long."""
        if not len(numbers):
            return np.empty(0, dtype=np.bool_)
        some = slice(*np.searchsorted(self.ends, numbers[[0, -1]], side="right") + np.array([0, 1]))
        edges = np.searchsorted(numbers, np.column_stack([self.starts[some], self.ends[some]]))
        lengths = np.diff(np.concatenate([[0], edges.ravel(), [len(numbers)]]))
        return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)

    def at(self, places: IntArray) -> IntArray:
        run = np.searchsorted(self._before, places, side="right") - 1
        return self.starts[run] + places - self._before[run]


@dataclass(frozen=True, eq=False)
class Labelling(HoldsArrays):
    """As `Runs`, with a label for each."""

    starts: IntArray
    ends: IntArray
    labels: IntArray

    @staticmethod
    def of(numbers: IntArray, labels: IntArray) -> "Labelling":
        is_edge = np.ones(len(numbers) + 1, dtype=np.bool_)
        is_edge[1:-1] = (np.diff(numbers) != 1) | (labels[1:] != labels[:-1])
        firsts, lasts = is_edge[:-1], is_edge[1:]
        starts, ends = numbers[firsts].astype(np.int64), numbers[lasts].astype(np.int64) + 1
        return Labelling(starts, ends, labels[firsts].astype(np.int64))

    @staticmethod
    def join(parts: Sequence["Labelling"]) -> "Labelling":
        return Labelling(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def at(self, numbers: IntArray) -> IntArray:
        """Each must have a label."""
        return self.labels[np.searchsorted(self.ends, numbers, side="right")]

    def where(self, labels: int | IntArray) -> Runs:
        chosen = np.isin(self.labels, labels)
        return Runs(self.starts[chosen], self.ends[chosen])

    def totals(self, of_runs: IntArray, least: int = 0) -> IntArray:
        """For each label, and at least so many."""
        return np.bincount(self.labels, of_runs, least).astype(np.int64)

    def sizes(self, least: int = 0) -> IntArray:
        return self.totals(self.ends - self.starts, least)


@dataclass(frozen=True, eq=False)
class BlockComponents(HoldsArrays):
    """Those of a block of nodes together with its `halo`: the later nodes that it is linked to."""

    own: Labelling
    halo: Labelling
    count: int

    @staticmethod
    def of(nodes: IntArray, own: int, links: IntArray, inside: BoolArray) -> "BlockComponents":
        """Among those `inside`. The first `own` nodes are the block; (2, k) `links` are places."""
        places, links = np.cumsum(inside) - 1, links[:, inside[links[0]] & inside[links[1]]]
        nodes, own = nodes[inside], int(inside[:own].sum())
        count, labels = _components(places[links], len(nodes))
        sides = (Labelling.of(nodes[at], labels[at]) for at in (slice(own), slice(own, None)))
        return BlockComponents(next(sides), next(sides), count)


def joined_components(blocks: Sequence[BlockComponents]) -> Labelling:
    """Numbered in the order of their first nodes. The blocks must ascend."""
    offsets = np.cumsum([0, *(block.count for block in blocks)])
    own, halo = (
        Labelling.join(
            [Labelling(s.starts, s.ends, s.labels + o) for s, o in zip(side, offsets, strict=False)]
        )
        for side in ([b.own for b in blocks], [b.halo for b in blocks])
    )
    first = np.searchsorted(own.ends, halo.starts, side="right")
    last = np.searchsorted(own.starts, halo.ends)
    same = np.array([np.repeat(halo.labels, last - first), own.labels[_expanded(first, last)]])
    labels = _components(same, offsets[-1])[1][own.labels]
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    return Labelling(own.starts, own.ends, np.argsort(np.argsort(firsts))[labels])


def _components(links: IntArray, size: int) -> tuple[int, IntArray]:
    if not size:
        return 0, np.arange(0)
    graph = sparse.csr_array((np.ones(links.shape[1]), tuple(links)), shape=(size, size))
    return connected_components(graph, directed=False)
