"""Nested dissection of a graph with positions, and the symbolic factorisation that follows."""

from typing import NamedTuple

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.jit import compiled, helper, inlined
from bigspatial.linalg.coarse_dissection import heights_of

_LEAF = 24  # Smaller fronts would cost more in calls to BLAS than they save in zeros.
_SAMPLE = 255
_LEFT, _RIGHT, _SEPARATOR = 0, 1, 2


def dissect(indptr: IntArray, indices: IntArray, positions: FloatArray) -> tuple[IntArray, ...]:
    """Order a symmetric graph for elimination, as a binary tree of fronts.

    Nodes beyond those that have `positions` are a boundary, which is left out.

    Returns
    -------
    order : (n,)
        The nodes, in the order of their elimination.
    starts : (fronts + 1,)
        Each front's stretch of `order`. Children come before their parent.
    children : (fronts, 2)
        Padded with -1.
    """
    heights = np.ascontiguousarray(heights_of(positions - positions[:1]))
    order = np.arange(len(positions))
    ends, parents = np.empty((2, 2 * len(order) + 1), dtype=np.int64)
    scratch = np.zeros((4, len(indptr) - 1), dtype=np.int32)
    count = _dissect(indptr, indices, heights, order, ends, parents, scratch)
    # Fronts were made parent first and right side first: the reverse of elimination.
    parents = count - 1 - parents[:count][:0:-1]
    children = np.full((count, 2), -1)
    second = np.ones(count - 1, dtype=np.int64)
    second[np.unique(parents, return_index=True)[1]] = 0
    children[parents, second] = np.arange(count - 1)
    return order, np.append(0, ends[:count][::-1]), children


@compiled
def _dissect(
    indptr: IntArray,
    indices: IntArray,
    heights: FloatArray,
    order: IntArray,
    ends: IntArray,
    parents: IntArray,
    scratch: IntArray,
) -> int:
    owner, sides, place, copy = scratch[0], scratch[1], scratch[2], scratch[3]
    pending = [(0, len(order), -1)]
    count = 0
    while pending:
        low, high, parent = pending.pop()
        front, count = count, count + 1
        ends[front], parents[front] = high, parent
        if high - low <= _LEAF:
            continue
        nodes = order[low:high]
        for node in nodes:
            owner[node] = count
        _halve(indptr, indices, heights, nodes, owner, sides)
        _cover(indptr, indices, nodes, owner, sides, place)
        for i in range(len(nodes)):
            copy[i] = nodes[i]
        filled = low
        for side in range(3):
            start = filled
            for node in copy[: len(nodes)]:
                if sides[node] == side:
                    order[filled] = node
                    filled += 1
            if side != _SEPARATOR and filled > start:
                pending.append((start, filled, front))
    return count


@helper
def _halve(
    indptr: IntArray,
    indices: IntArray,
    heights: FloatArray,
    nodes: IntArray,
    owner: IntArray,
    sides: IntArray,
) -> None:
    """Set `sides` by the direction whose median cut has the shortest edge for its balance."""
    directions, size = heights.shape[1], len(nodes)
    medians = np.empty(directions)
    sample = np.empty(min(_SAMPLE, 7 + 2 * (size // 64)))
    for d in range(directions):
        for i in range(len(sample)):
            # Golden-ratio steps, as a fixed stride could fall in step with a lattice's rows.
            height = heights[nodes[int((i + 0.5) * 0.6180339887 % 1.0 * size)], d]
            while i and sample[i - 1] > height:
                sample[i] = sample[i - 1]
                i -= 1
            sample[i] = height
        medians[d] = sample[len(sample) // 2]
    tally = np.zeros((3, directions), np.int64)  # Nodes on the cut, by side; nodes on the right.
    for node in nodes:
        bits = np.int64(0)
        for d in range(directions):
            above = np.int64(heights[node, d] > medians[d])
            bits |= above << d
            tally[2, d] += above
        sides[node] = bits
    for node in nodes:
        crossed = 0
        for k in range(indptr[node], indptr[node + 1]):
            if owner[indices[k]] == owner[node]:
                crossed |= sides[indices[k]] ^ sides[node]
        if crossed:
            for d in range(directions):
                tally[sides[node] >> d & 1, d] += crossed >> d & 1
    best, least = -1, np.inf
    for d in range(directions):
        smaller = min(tally[2, d], size - tally[2, d])
        if 10 * smaller > size:
            cost = (min(tally[0, d], tally[1, d]) + 1) / (smaller * (size - smaller))
            if cost < least:
                best, least = d, cost
    for i in range(size):
        sides[nodes[i]] = sides[nodes[i]] >> best & 1 if best >= 0 else 2 * i // size


@helper
def _cover(
    indptr: IntArray,
    indices: IntArray,
    nodes: IntArray,
    owner: IntArray,
    sides: IntArray,
    place: IntArray,
) -> None:
    """Move the fewest nodes to the separator that leave no edge between the sides.

    That is a minimum vertex cover, which König's theorem reads off a maximum matching.
    """
    cut = [np.int64(node) for node in nodes[:0]]
    for node in nodes:
        for k in range(indptr[node], indptr[node + 1]):
            if owner[indices[k]] == owner[node] and sides[indices[k]] != sides[node]:
                place[node] = len(cut)
                cut.append(node)
                break
    size = len(cut)
    mate, reached_from = np.empty(size, np.int64), np.empty(size, np.int64)
    root, queue = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(size):
        mate[i] = -1
    grown = True
    while grown:
        # A forest of alternating paths grows from the unmatched nodes of the left.
        grown, head, tail = False, 0, 0
        for i in range(size):
            reached_from[i] = root[i] = -1
            if sides[cut[i]] == _LEFT and mate[i] < 0:
                root[i], queue[tail] = i, i
                tail += 1
        while head < tail:
            i, head = queue[head], head + 1
            for k in range(indptr[cut[i]], indptr[cut[i] + 1]):
                other = indices[k]
                if mate[root[i]] >= 0:
                    break
                if owner[other] != owner[cut[i]] or sides[other] != _RIGHT:
                    continue
                j = np.int64(place[other])
                if reached_from[j] >= 0:
                    continue
                reached_from[j] = i
                if mate[j] >= 0:
                    root[mate[j]], queue[tail] = root[i], mate[j]
                    tail += 1
                    continue
                grown = True
                while j >= 0:
                    left = reached_from[j]
                    mate[j] = left
                    mate[left], j = j, mate[left]
    for i in range(size):
        if root[i] < 0 if sides[cut[i]] == _LEFT else reached_from[i] >= 0:
            sides[cut[i]] = _SEPARATOR


class EliminationTree(NamedTuple):
    """Fronts in the order of elimination, with nodes numbered in that order too."""

    starts: IntArray  # Front f eliminates the nodes starts[f]:starts[f + 1].
    children: IntArray  # (fronts, 2), padded with -1.
    row_starts: IntArray
    rows: IntArray  # The later nodes that each front updates, ascending.

    def below(self, front: int) -> IntArray:
        return self.rows[self.row_starts[front] : self.row_starts[front + 1]]

    @property
    def factor_size(self) -> int:
        widths = np.diff(self.starts)
        return int(widths @ (widths + np.diff(self.row_starts)))

    @property
    def tallest(self) -> int:
        return int((np.diff(self.starts) + np.diff(self.row_starts)).max())


class FrontLayout(NamedTuple):
    """A tree's place in memory. Panels and updates are in column order, lower triangles only."""

    starts: IntArray
    children: IntArray
    row_starts: IntArray
    rows: IntArray
    in_parent: IntArray  # For each of `rows`, its row of the parent's front.
    panels: IntArray  # Where each front's columns of the factor start.
    updates: IntArray  # Where each front's Schur complement waits on the stack.


def eliminate(
    indptr: IntArray, indices: IntArray, positions: np.ndarray
) -> tuple[IntArray, EliminationTree]:
    """The order of elimination of a symmetric graph, and its fronts.

    Nodes beyond those that have `positions` are eliminated elsewhere, and keep their numbers.
    """
    indptr, indices = indptr.astype(np.int64), indices.astype(np.int32, copy=False)
    order, starts, children = dissect(indptr, indices, positions)
    rank = np.arange(len(indptr) - 1)
    rank[order] = np.arange(len(order))
    row_starts = np.zeros(len(starts), dtype=np.int64)
    rows = np.empty(8 * len(rank), dtype=np.int64)
    while not _find_rows(
        indptr, indices, order, rank, EliminationTree(starts, children, row_starts, rows)
    ):
        rows = np.empty(4 * len(rows), dtype=np.int64)
    rows = rows[: row_starts[-1]]
    shift = len(rank) * np.repeat(np.arange(len(children)), np.diff(row_starts))
    return order, EliminationTree(starts, children, row_starts, np.sort(rows + shift) - shift)


@compiled
def _find_rows(
    indptr: IntArray, indices: IntArray, order: IntArray, rank: IntArray, tree: EliminationTree
) -> bool:
    """Fill in the tree's rows, unsorted. False if they do not fit."""
    starts, children, row_starts, rows = tree
    seen = np.zeros(len(rank), np.int64)
    count = 0
    for front in range(len(children)):
        end = starts[front + 1]
        if count + len(rank) > len(rows):
            return False
        for node in order[starts[front] : end]:
            for k in range(indptr[node], indptr[node + 1]):
                row = rank[indices[k]]
                if row >= end and seen[row] <= front:
                    seen[row], rows[count] = front + 1, row
                    count += 1
        for child in children[front]:
            if child >= 0:
                for row in rows[row_starts[child] : row_starts[child + 1]]:
                    if row >= end and seen[row] <= front:
                        seen[row], rows[count] = front + 1, row
                        count += 1
        row_starts[front + 1] = count
    return True


def lay_out(tree: EliminationTree) -> tuple[FrontLayout, int]:
    """The layout, and the size of its stack."""
    widths = np.diff(tree.starts)
    panels = np.append(0, np.cumsum(widths * (widths + np.diff(tree.row_starts))))
    layout = FrontLayout(*tree, np.empty_like(tree.rows), panels, np.empty_like(widths))
    return layout, _link(layout)


@compiled
def _link(layout: FrontLayout) -> int:
    starts, children, row_starts, rows, in_parent, _, updates = layout
    # Generations take turns on two stacks, so a parent's update never has to be moved.
    stack = np.zeros(len(children), np.int64)
    for front in range(len(children) - 1, -1, -1):
        for child in children[front]:
            if child >= 0:
                stack[child] = 1 - stack[front]
    tops, peaks = np.zeros(2, np.int64), np.zeros(2, np.int64)
    for front in range(len(children)):
        own = stack[front]
        updates[front] = tops[own]
        tops[own] += (row_starts[front + 1] - row_starts[front]) ** 2
        peaks[own] = max(peaks[own], tops[own])
        for child in children[front]:
            if child < 0:
                continue
            tops[1 - own] -= (row_starts[child + 1] - row_starts[child]) ** 2
            match = row_starts[front]
            for k in range(row_starts[child], row_starts[child + 1]):
                if rows[k] < starts[front + 1]:
                    in_parent[k] = rows[k] - starts[front]
                else:
                    while rows[match] != rows[k]:
                        match += 1
                    in_parent[k] = starts[front + 1] - starts[front] + match - row_starts[front]
    for front in range(len(children)):
        updates[front] += stack[front] * peaks[0]
    return peaks[0] + peaks[1]


@inlined
def packed_column(column: int, size: int) -> int:
    """Add a row to this for an entry's place in a lower triangle that is packed by columns."""
    return column * size - column * (column + 1) // 2


@compiled
def locate(layout: FrontLayout, front_of: IntArray, first: IntArray, second: IntArray) -> IntArray:
    """Where entries lie in the panels, or after them in the boundary's triangle; else -1."""
    starts, _, row_starts, rows, _, panels, _ = layout
    own, boundary = starts[-1], row_starts[-1] - row_starts[-2]
    slots = np.empty(len(first), np.int64)
    for k in range(len(first)):
        row, column = max(first[k], second[k]), min(first[k], second[k])
        if column >= own:
            slots[k] = panels[-1] + packed_column(column - own, boundary) + row - own
            continue
        front = front_of[column]
        width = starts[front + 1] - starts[front]
        low, end = row_starts[front], row_starts[front + 1]
        top = panels[front] + (column - starts[front]) * (width + end - low)
        if row < starts[front + 1]:
            slots[k] = top + row - starts[front]
            continue
        high = end
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
        found = low < end and rows[low] == row
        slots[k] = top + width + low - row_starts[front] if found else -1
    return slots
