"""The first levels of a nested dissection, found without ever holding the whole graph.

Straight cuts, planned on a sample, halve the nodes into regions. Where an edge crosses a cut, its
end in the earlier region moves to that cut's separator. So a node's part follows from its own
position and its neighbours'. Regions and separators are the `parts`, numbered children first.
"""

from itertools import combinations

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.linalg.runs import Labelling


def heights_of(positions: FloatArray) -> FloatArray:
    """Along the diagonals, and then the axes."""
    axes = [*positions.T]
    # Diagonal cuts of a lattice with four neighbours enclose twice the area for their length.
    slants = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
    return np.column_stack([*slants, *axes])


def parts_below(depth: int) -> list[list[int]]:
    """Each part's children, after so many rounds of cuts."""
    if not depth:
        return [[]]
    half = parts_below(depth - 1)
    other = [[child + len(half) for child in children] for children in half]
    return [*half, *other, [len(half) - 1, 2 * len(half) - 1]]


class Bisections(HoldsArrays):
    """`heights` are of a sample of the nodes, and `reaches` how far their edges go along each."""

    def __init__(self, heights: FloatArray, reaches: FloatArray, depth: int) -> None:
        self._depth = depth
        self._directions = np.zeros(2**depth, dtype=np.int64)  # Cut i is followed by 2i and 2i + 1.
        self._levels = np.full(2**depth, np.inf)
        samples = {1: np.arange(len(heights))}
        for cut in range(1, 2**depth):
            some = samples.pop(cut)
            if len(some):
                self._directions[cut], self._levels[cut] = _shortest(heights[some], reaches[some])
            above = heights[some, self._directions[cut]] > self._levels[cut]
            samples |= {2 * cut: some[~above], 2 * cut + 1: some[above]}

    def regions(self, positions: FloatArray) -> IntArray:
        heights, each = heights_of(positions), np.arange(len(positions))
        cuts = np.ones_like(each)
        for _ in range(self._depth):
            cuts = 2 * cuts + (heights[each, self._directions[cuts]] > self._levels[cuts])
        return cuts - 2**self._depth

    @staticmethod
    def part(region: IntArray, latest: IntArray) -> IntArray:
        """Of nodes in these regions, whose edges reach no region after `latest`."""
        rounds = np.frexp(region ^ latest)[1].astype(np.int64)  # Up to the cut that parts the two.
        last = region | ((1 << rounds) - 1)
        return 2 * last - np.bitwise_count(last) + rounds


def _shortest(heights: FloatArray, reaches: FloatArray) -> tuple[int, float]:
    """The direction and level of the median cut that takes the fewest nodes."""
    low, middle, high = np.quantile(heights, [0.4, 0.5, 0.6], axis=0)
    # Nodes are as dense at a cut as those quantiles are close, and one reach deep must go.
    gaps, reach = high - low, np.median(reaches, axis=0)
    best = int(np.divide(reach, gaps, out=np.full(len(gaps), np.inf), where=gaps > 0).argmin())
    return best, float(middle[best] + 1e-7 * np.pi * gaps[best])  # Not through a row of nodes.


class CoarseOrder(HoldsArrays):
    """The nodes ranked by their parts. Within a region, these ranks are provisional."""

    def __init__(self, parts: Labelling, count: int) -> None:
        self.parts, self._firsts = parts, np.append(0, np.cumsum(parts.sizes(count)))
        self._order = np.argsort(parts.labels, kind="stable")
        lengths = (parts.ends - parts.starts)[self._order]
        self._ascending = np.cumsum(lengths) - lengths
        self._first_ranks = self._ascending[np.argsort(self._order)]

    def span(self, part: int) -> range:
        return range(*self._firsts[part : part + 2].tolist())

    def ranks(self, nodes: IntArray) -> IntArray:
        run = np.searchsorted(self.parts.ends, nodes, side="right")
        return self._first_ranks[run] + nodes - self.parts.starts[run]

    def nodes(self, ranks: IntArray) -> IntArray:
        place = np.searchsorted(self._ascending, ranks, side="right") - 1
        return self.parts.starts[self._order[place]] + ranks - self._ascending[place]
