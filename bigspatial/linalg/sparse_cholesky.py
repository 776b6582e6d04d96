"""Multifrontal Cholesky factors, solves and selected inverses, whole or subdomain by subdomain."""

import heapq
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.jit import compiled, helper, inlined
from bigspatial.linalg.dense import (
    LEFT,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    at,
    gemm,
    one_blas_thread,
    potrf,
    symm,
    syrk,
    trmm,
    trsm,
    trtri,
)
from bigspatial.linalg.nested_dissection import (
    EliminationTree,
    FrontLayout,
    eliminate,
    lay_out,
    locate,
    packed_column,
)

L, N, T = LOWER, PLAIN, TRANSPOSED
_YES: Any = np.True_  # Python's own would be literals, which are each compiled apart.
_NO: Any = np.False_
_index = np.uint64  # Spares an inner loop the test for a negative index.


@inlined
def _shape(layout: FrontLayout, front: int) -> tuple[int, int, int]:
    """The front's columns, its rows below them, and their sum."""
    width = layout.starts[front + 1] - layout.starts[front]
    below = layout.row_starts[front + 1] - layout.row_starts[front]
    return width, below, width + below


@helper
def _exchange(
    stack: FloatArray,
    source: int,
    places: IntArray,
    block: FloatArray,
    origin: int,
    stride: int,
    columns: tuple[int, int],
    add: bool,
) -> None:
    """Add a child's update to a range of its parent's columns, or else copy it from them."""
    size = len(places)
    for j in range(size):
        if columns[0] <= places[j] < columns[1]:
            here, there = source + j * size, origin + places[j] * stride
            if add:
                for i in range(j, size):
                    block[_index(there + places[_index(i)])] += stack[_index(here + i)]
            else:
                for i in range(j, size):
                    stack[_index(here + i)] = block[_index(there + places[_index(i)])]


@helper
def _with_children(
    layout: FrontLayout,
    front: int,
    panels: FloatArray,
    stack: FloatArray,
    in_panel: bool,
    add: bool,
) -> None:
    width, below, height = _shape(layout, front)
    for side in range(2):
        child = layout.children[front, side]
        if child >= 0:
            places = layout.in_parent[layout.row_starts[child] : layout.row_starts[child + 1]]
            source = layout.updates[child]
            if in_panel:
                block, origin, stride = panels, layout.panels[front], height
            else:
                block, origin, stride = stack, layout.updates[front] - width * (below + 1), below
            columns = (0, width) if in_panel else (width, height)
            _exchange(stack, source, places, block, origin, stride, columns, add)


@compiled
def factor(layout: FrontLayout, panels: FloatArray, stack: FloatArray) -> float:
    """Overwrite the matrix by its factor. Gives the log-determinant, or NaN if not positive."""
    total = 0.0
    for front in range(len(layout.children)):
        w, b, h = _shape(layout, front)
        start, update = layout.panels[front], layout.updates[front]
        l11, l21 = at(panels, start), at(panels, start + w)
        if w:
            _with_children(layout, front, panels, stack, _YES, _YES)
            if potrf((L, w, l11, h)):
                return np.nan
            logs = 0.0
            for j in range(w):
                logs += math.log(panels[start + j * (h + 1)])
            total += 2.0 * logs
        if w and b:
            trsm((RIGHT, L, T, N, b, w, 1.0, l11, h, l21, h))
            syrk((L, N, b, w, -1.0, l21, h, 0.0, at(stack, update), b))
        else:
            stack[update : update + b * b] = 0.0
        _with_children(layout, front, panels, stack, _NO, _YES)
    return total


@compiled
def solve_vector(
    layout: FrontLayout, panels: FloatArray, x: FloatArray, work: FloatArray, transposed: bool
) -> None:
    """x <- L^-1 x or L'^-1 x. One vector is too little work for calls to BLAS."""
    last = len(layout.children) - 1
    for step in range(last + 1):
        front = last - step if transposed else step
        w, b, h = _shape(layout, front)
        own, rows = layout.starts[front], layout.row_starts[front]
        for i in range(h):
            work[i] = x[own + i if i < w else layout.rows[rows + i - w]]
        for turn in range(w):
            j = w - 1 - turn if transposed else turn
            column = layout.panels[front] + j * h
            if transposed:
                total = work[j]
                for i in range(j + 1, h):
                    total -= panels[_index(column + i)] * work[_index(i)]
                work[j] = total / panels[column + j]
            else:
                value = work[j] = work[j] / panels[column + j]
                for i in range(j + 1, h):
                    work[_index(i)] -= panels[_index(column + i)] * value
        for i in range(w if transposed else w + b):
            x[own + i if i < w else layout.rows[rows + i - w]] = work[i]


@helper
def _gather(layout: FrontLayout, front: int, x: FloatArray, work: FloatArray) -> None:
    first, k = layout.row_starts[front], x.shape[1]
    for i in range(layout.row_starts[front + 1] - first):
        row = _index(layout.rows[first + i])
        for c in range(k):
            work[_index(i * k + c)] = x[row, c]


@compiled
def solve_block(
    layout: FrontLayout, panels: FloatArray, x: FloatArray, work: FloatArray, transposed: bool
) -> None:
    """As `solve_vector`, for the k columns of x."""
    last, k = len(layout.children) - 1, x.shape[1]
    for step in range(last + 1):
        front = last - step if transposed else step
        w, b, h = _shape(layout, front)
        if not w:
            continue
        l11, l21 = at(panels, layout.panels[front]), at(panels, layout.panels[front] + w)
        own, rest = at(x, layout.starts[front] * k), at(work, 0)
        if transposed:
            _gather(layout, front, x, work)
            gemm((N, N, k, w, b, -1.0, rest, k, l21, h, 1.0, own, k))
            trsm((RIGHT, L, N, N, k, w, 1.0, l11, h, own, k))
        else:
            trsm((RIGHT, L, T, N, k, w, 1.0, l11, h, own, k))
            gemm((N, T, k, b, w, 1.0, own, k, l21, h, 0.0, rest, k))
            for i in range(b):
                row = _index(layout.rows[layout.row_starts[front] + i])
                for c in range(k):
                    x[row, c] -= work[_index(i * k + c)]


@compiled
def invert(
    layout: FrontLayout,
    panels: FloatArray,
    inverse: FloatArray,
    stack: FloatArray,
    border: FloatArray,
    crossed: FloatArray,
    work: FloatArray,
    pivots: FloatArray,
) -> None:
    """The inverse Z on the factor's pattern, from the root down.

    A matrix may go on in k dense rows, eliminated last. `border` (nodes, k) is then the
    transpose of those rows of the factor, and `crossed` holds those columns of Z.
    """
    k = border.shape[1]
    for front in range(len(layout.children) - 1, -1, -1):
        w, b, h = _shape(layout, front)
        start, own = layout.panels[front], layout.starts[front]
        if w:
            # Z L = L'^-1, whose columns here are [L11'^-1; 0]. First, minus all known terms.
            l21, z11, z21 = at(panels, start + w), at(inverse, start), at(inverse, start + w)
            for j in range(w):
                for i in range(j, w):
                    pivots[j * w + i] = panels[start + j * h + i]
            trtri((L, N, w, at(pivots, 0), w))
            for j in range(w):
                for i in range(j + 1):
                    inverse[start + j * h + i] = pivots[i * w + j]
                inverse[start + j * h + j + 1 : start + (j + 1) * h] = 0.0
            if k:
                _gather(layout, front, crossed, work)
                mine = at(border, own * k)
                gemm((T, N, w, w, k, -1.0, at(crossed, own * k), k, mine, k, 1.0, z11, h))
                gemm((T, N, b, w, k, -1.0, at(work, 0), k, mine, k, 1.0, z21, h))
            if b:
                z22 = at(stack, layout.updates[front])
                symm((LEFT, L, b, w, -1.0, z22, b, l21, h, 1.0, z21, h))
                trmm((RIGHT, L, N, N, b, w, 1.0, at(pivots, 0), w, z21, h))
                gemm((T, N, w, w, b, -1.0, z21, h, l21, h, 1.0, z11, h))
            trmm((RIGHT, L, N, N, w, w, 1.0, at(pivots, 0), w, z11, h))
            _with_children(layout, front, inverse, stack, _YES, _NO)
        _with_children(layout, front, inverse, stack, _NO, _NO)


@compiled
def _exchange_packed(
    flat: FloatArray, own: int, height: int, places: IntArray, packed: FloatArray, add: bool
) -> None:
    """Add a packed triangle to these rows and columns of a lone front, or else copy it from them.

    `flat` is the front's panel of `own` columns, and then its boundary's packed triangle.
    """
    size = len(places)
    for j in range(size):
        here, there = packed_column(j, size), places[j] * height
        if places[j] >= own:
            there = own * height + packed_column(places[j] - own, height - own) - own
        if add:
            for i in range(j, size):
                flat[_index(there + places[_index(i)])] += packed[_index(here + i)]
        else:
            for i in range(j, size):
                packed[_index(here + i)] = flat[_index(there + places[_index(i)])]


@compiled
def _exchange_square(square: FloatArray, size: int, packed: FloatArray, add: bool) -> None:
    """Add a square's lower triangle to a packed one, or else copy it from that."""
    for j in range(size):
        here, there = packed_column(j, size), j * size
        if add:
            for i in range(j, size):
                packed[_index(here + i)] += square[_index(there + i)]
        else:
            for i in range(j, size):
                square[_index(there + i)] = packed[_index(here + i)]


def _triangle(size: int) -> int:
    return size * (size + 1) // 2


class Subtree(HoldsArrays):
    """A subdomain with all its fronts, or one separator above pieces with the boundaries `inputs`.

    Its `nodes` are its own, then the later ones on its boundary. Matrix and inverse share one flat
    form, addressed by `slots`: the `panels`, which the factor takes over, and then the boundary's
    packed triangle. What passes between pieces is packed too: the largest of those triangles
    decide how much memory a task needs.
    """

    def __init__(
        self, tree: EliminationTree, first: int, last: int, inputs: Sequence[IntArray] = ()
    ) -> None:
        low, high = tree.starts[first], tree.starts[last + 1]
        self.first, self.own = int(low), int(high - low)
        self.nodes = np.append(np.arange(low, high), tree.below(last))
        row_starts = tree.row_starts[first : last + 2]
        local = EliminationTree(
            tree.starts[first : last + 2] - low,
            np.maximum(tree.children[first : last + 1] - first, -1),
            row_starts - row_starts[0],
            self.local(tree.rows[row_starts[0] : row_starts[-1]]),
        )
        self._layout, self._stack = lay_out(local)
        self._tallest = local.tallest
        self.panels = int(self._layout.panels[-1])
        self.size = self.panels + _triangle(len(self.boundary))
        # For each input, where its boundary lies among this piece's nodes.
        self.inputs = [self.local(boundary) for boundary in inputs]

    @staticmethod
    def separator(first: int, own: int, nodes: IntArray, inputs: Sequence[IntArray]) -> "Subtree":
        """Of `own` nodes from `first` on, which are linked to these `nodes`."""
        rows = np.unique(np.concatenate([nodes, *inputs]))
        rows = rows[rows >= first + own]
        spans = np.array([first, first + own]), np.full((1, 2), -1), np.array([0, len(rows)])
        return Subtree(EliminationTree(*spans, rows), 0, 0, inputs)

    @property
    def boundary(self) -> IntArray:
        return self.nodes[self.own :]

    @property
    def working_size(self) -> int:
        """The most numbers that one matrix needs while it is factored or inverted, inputs too."""
        pivots = int(np.diff(self._layout.starts).max()) ** 2
        return self.size + max(self._stack, pivots) + sum(_triangle(len(i)) for i in self.inputs)

    def renumber(self, numbers: IntArray, offset: int) -> None:
        """Place it in a larger graph. The `numbers` ascend, and shift its own nodes by `offset`."""
        self.first, self.nodes = self.first + offset, numbers[self.nodes]

    def local(self, nodes: IntArray) -> IntArray:
        """The places of some of this piece's nodes."""
        places = nodes - self.first
        later = np.flatnonzero(places >= self.own)
        places[later] = self.own + np.searchsorted(self.boundary, nodes[later])
        return places

    def slots(self, first: IntArray, second: IntArray) -> IntArray:
        """Where the entries between these local nodes are stored; -1 if off the pattern."""
        widths = np.diff(self._layout.starts)
        front_of = np.repeat(np.arange(len(widths)), widths)
        return locate(self._layout, front_of, first.astype(np.int64), second.astype(np.int64))

    def factor(
        self, matrix: FloatArray, updates: Sequence[FloatArray] = ()
    ) -> tuple[float, FloatArray]:
        """Factor in place. Gives the log-determinant (NaN on failure) and the Schur complement."""
        for places, update in zip(self.inputs, updates, strict=True):
            _exchange_packed(matrix, self.own, len(self.nodes), places, update, True)
        stack, complement = np.empty(self._stack), matrix[self.panels :]
        log_determinant = factor(self._layout, matrix, stack)
        _exchange_square(stack[self._layout.updates[-1] :], len(self.boundary), complement, True)
        return log_determinant, complement

    def solve(self, factor: FloatArray, x: FloatArray, transposed: bool = False) -> None:
        """Overwrite x, (nodes, k) in row order, by L^-1 x or L'^-1 x.

        The first leaves an update in the boundary's rows; the second reads its solution there.
        """
        work = np.empty(self._tallest * x.shape[1])
        if x.shape[1] == 1:
            solve_vector(self._layout, factor, x.reshape(-1), work, transposed)
        elif x.shape[1]:
            solve_block(self._layout, factor, x, work, transposed)

    def invert(
        self,
        factor: FloatArray,
        boundary: FloatArray | None = None,
        border: tuple[FloatArray, FloatArray] | None = None,
    ) -> tuple[FloatArray, list[FloatArray]]:
        """The selected inverse, given that on the boundary; and that on each input's boundary.

        `border` holds the two arrays that `invert` describes.
        """
        inverse, stack = np.empty(self.size), np.empty(self._stack)
        if boundary is not None:
            inverse[self.panels :] = boundary
            _exchange_square(stack[self._layout.updates[-1] :], len(self.boundary), boundary, False)
        rows, crossed = border or np.empty((2, 0, 0))
        work = np.empty(self._tallest * rows.shape[1])
        pivots = np.empty(np.diff(self._layout.starts).max() ** 2)
        invert(self._layout, factor, inverse, stack, rows, crossed, work, pivots)
        del stack, pivots  # Before the blocks are made, which may be as large.
        blocks: list[FloatArray] = [np.empty(_triangle(len(places))) for places in self.inputs]
        for places, block in zip(self.inputs, blocks, strict=True):
            _exchange_packed(inverse, self.own, len(self.nodes), places, block, False)
        return inverse, blocks


def split(
    tree: EliminationTree, subdomains: int, loads: FloatArray
) -> tuple[list[Subtree], list[list[int]]]:
    """The pieces in order of elimination, and each one's inputs.

    Those whose nodes' `loads` are largest in all are cut first.
    """
    before = np.append(0, np.cumsum(loads))[tree.starts]

    def entry(last: int) -> tuple[float, int, int]:
        first = last
        while tree.children[first, 0] >= 0:
            first = tree.children[first, 0]
        # A single front cannot be cut, so it sorts last.
        return (before[first] - before[last + 1] if first < last else 0), last, first

    whole = [entry(len(tree.children) - 1)]
    spans: dict[int, tuple[int, list[int]]] = {}
    while len(whole) < subdomains and whole[0][0]:
        last = heapq.heappop(whole)[1]
        spans[last] = last, [int(child) for child in tree.children[last] if child >= 0]
        for child in spans[last][1]:
            heapq.heappush(whole, entry(child))
    spans |= {last: (first, []) for _, last, first in whole}
    lasts = {last: place for place, last in enumerate(sorted(spans))}
    pieces = [Subtree(tree, spans[at][0], at, [*map(tree.below, spans[at][1])]) for at in lasts]
    return pieces, [[lasts[child] for child in spans[last][1]] for last in lasts]


class Analysis(HoldsArrays):
    """The order of elimination and the fronts of a symmetric pattern.

    Parameters
    ----------
    rows, columns : (entries,) int
        The pattern. (i, j) stands for (j, i) too, so give one triangle. Repeats add up.
    positions : (nodes, dimensions) float64
        They steer the ordering, and so the cost, but not the results.
    """

    def __init__(self, rows: IntArray, columns: IntArray, positions: FloatArray) -> None:
        self.rows, self.columns, self.size = rows, columns, len(positions)
        marks = np.ones(len(rows), dtype=np.bool_)
        graph = sparse.csr_array((marks, (rows, columns)), shape=(self.size, self.size))
        graph = graph + graph.T
        self.order, self.tree = eliminate(graph.indptr, graph.indices, np.asarray(positions, float))
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(self.size)

    @property
    def factor_bytes(self) -> int:
        """What one factor takes while it is made. A selected inverse takes as much again."""
        return 8 * (self.tree.factor_size + 2 * self.tree.tallest**2)

    def factor(self, values: FloatArray) -> "SparseCholesky":
        """Factor the matrix with these entries. Raises `LinAlgError` unless it is positive."""
        return SparseCholesky(self, values)

    @cached_property
    def _whole(self) -> Subtree:
        return Subtree(self.tree, 0, len(self.tree.children) - 1)

    @cached_property
    def _slots(self) -> IntArray:
        return self._whole.slots(self.rank[self.rows], self.rank[self.columns])


class SparseCholesky(HoldsArrays):
    """The Cholesky factor of a matrix P. Vectors are (nodes,) or (nodes, k), in P's own order."""

    def __init__(self, analysis: Analysis, values: FloatArray) -> None:
        self._analysis, self._piece = analysis, analysis._whole
        self._panels = np.asarray(np.bincount(analysis._slots, values, self._piece.size), float)
        with one_blas_thread():
            self.log_determinant = self._piece.factor(self._panels)[0]
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("The sparse matrix is not positive definite.")

    def solve(self, right: FloatArray) -> FloatArray:
        """P^-1 right."""
        return self._sweep(right, False, True)

    def whiten(self, right: FloatArray) -> FloatArray:
        """Half a solve: a column's squares sum to right' P^-1 right."""
        return self._sweep(right, False)

    def sample(self, noise: FloatArray) -> FloatArray:
        """The other half, which turns standard normal noise into draws of covariance P^-1."""
        return self._sweep(noise, True)

    def selected_inverse(self) -> FloatArray:
        """The entries of P^-1 at the analysis's `rows` and `columns`."""
        with one_blas_thread():
            return self._piece.invert(self._panels)[0][self._analysis._slots]

    def _sweep(self, right: FloatArray, *transposes: bool) -> FloatArray:
        ordered = np.asarray(right, dtype=float)[self._analysis.order]
        x = np.ascontiguousarray(ordered[:, None] if ordered.ndim == 1 else ordered)
        with one_blas_thread():
            for transposed in transposes:
                self._piece.solve(self._panels, x, transposed)
        return x[self._analysis.rank].reshape(ordered.shape)
