"""Covariance selection: keep a matrix on a graph, and make its inverse zero everywhere else.

On a chordal graph the clique core does that in closed form. Any other graph is a chordal one less
its fill, so selection comes down to finding the covariances on the fill. Iterative proportional
scaling finds them; where it is slow, Newton's method on the log-determinant takes over.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, lapack

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.errors import DataError
from bigspatial.graphs.chordal import Clique, covering_cliques
from bigspatial.jit import compiled
from bigspatial.linalg.dense import cholesky

MOST_SWEEPS, MOST_STEPS = 30, 100

_SLOW = 0.5  # Scaling goes on while a sweep leaves less than this share of the mismatch.
_MATCHED = 1e-12
# In Newton's decrement, which is the error's size relative to the covariance itself.
_TOLERANCE, _ROUNDING_TOLERANCE, _QUADRATIC = 1e-9, 1e-4, 0.2


@dataclass(frozen=True, eq=False)
class SelectionPattern(HoldsArrays):
    """A graph, as selection needs it."""

    cover: list[IntArray]  # Cliques of the graph itself, which hold all its edges.
    cliques: list[Clique]  # Of its chordal completion.
    fill: IntArray  # (2, edges) that the completion added.

    @staticmethod
    def of(adjacent: BoolArray, completed: BoolArray, cliques: list[Clique]) -> "SelectionPattern":
        fill = np.array(np.nonzero(np.tril(completed & ~adjacent)))
        return SelectionPattern(covering_cliques(adjacent), cliques, fill)

    def with_fill(self, matrix: FloatArray, values: FloatArray) -> FloatArray:
        changed = matrix.copy()
        changed[*self.fill] = changed[*self.fill[::-1]] = values
        return changed


def scale_proportionally(parent: FloatArray, cover: Sequence[IntArray]) -> FloatArray:
    """Speed and Kiiveri's sweeps: each clique in turn gets its marginal, the rest following."""
    sds = np.sqrt(parent.diagonal())
    selected, before = np.diag(parent.diagonal()), np.inf
    for _ in range(MOST_SWEEPS):
        mismatch = 0.0
        for members in cover:
            block = np.ix_(members, members)
            change, factor = parent[block] - selected[block], selected[block]
            regression = _inverse(cholesky(factor, factor.diagonal())) @ selected[members]
            selected += regression.T @ (change @ regression)
            mismatch = max(mismatch, np.abs(change / np.outer(sds[members], sds[members])).max())
        if mismatch < _MATCHED or mismatch > _SLOW * before:
            break
        before = mismatch
    return selected


def _inverse(factor: FloatArray) -> FloatArray:
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


class Selection:
    """Covariance selection, L = CovSel(C + tau^2 I, G): visGP's equations 1, 2 and 5.

        L_ij = (C + tau^2 I)_ij    where i = j, or G joins i and j
        (L^-1)_ij = 0              elsewhere

    C + tau^2 I is `parent`, and G is `pattern`. The paper finds all of L by iterative proportional
    scaling. Here Newton's method finishes that, and only on the fill of G's chordal completion.

    `matrix` is the parent with the selected covariances on the fill. The clique core then gives
    the selected model. A parent that is too near singular for that raises `LinAlgError`.
    """

    def __init__(self, parent: FloatArray, pattern: SelectionPattern) -> None:
        self._pattern, self.matrix = pattern, parent
        self._log_determinant = self._measure(parent)
        with suppress(np.linalg.LinAlgError):  # Unfinished scaling may not be a covariance.
            scaled = scale_proportionally(parent, pattern.cover)
            self._move_to(scaled[*pattern.fill], self._log_determinant)
        before = np.inf
        for _ in range(MOST_STEPS):
            self._curvature, precisions = self._quadratic()
            step = self._solve(precisions)
            decrement = float(np.sqrt(2 * abs(step @ precisions)))
            only_rounding_left = before < _QUADRATIC and decrement > before / 2
            if only_rounding_left and decrement > _ROUNDING_TOLERANCE:
                raise np.linalg.LinAlgError("Rounding error swamps the selection.")
            if only_rounding_left or decrement < _TOLERANCE:
                return
            self._advance(step, decrement)
            before = decrement
        raise DataError(
            f"Covariance selection did not converge in {MOST_STEPS} steps. Try a rougher kernel, "
            "a larger nugget, or the chordal completion."
        )

    def slope(self, derivative: FloatArray) -> FloatArray:
        """The derivative of `matrix`, given the parent's: the precision stays zero on the fill."""
        right = np.zeros(self._pattern.fill.shape[1])
        for members, edges, ends, earlier, gained in self._precisions():
            block = derivative[np.ix_(members, members)]
            half = gained @ block @ (earlier + gained / 2)
            right[edges] += (half + half.T)[*ends]
        values = derivative[*self._pattern.fill] - self._solve(right)
        return self._pattern.with_fill(derivative, values)

    def _solve(self, right: FloatArray) -> FloatArray:
        return cho_solve((self._curvature, True), right, check_finite=False)

    def _advance(self, step: FloatArray, decrement: float) -> None:
        """Near the maximum a whole step is safe, and its gain is too small to measure."""
        floor = -np.inf if decrement < _QUADRATIC else self._log_determinant
        for share in 0.5 ** np.arange(30):
            with suppress(np.linalg.LinAlgError):
                if self._move_to(self.matrix[*self._pattern.fill] + share * step, floor):
                    return
        raise np.linalg.LinAlgError("Rounding error swamps the selection.")

    def _move_to(self, values: FloatArray, floor: float) -> bool:
        matrix = self._pattern.with_fill(self.matrix, values)
        log_determinant = self._measure(matrix)
        if log_determinant > floor:
            self.matrix, self._log_determinant = matrix, log_determinant
        return log_determinant > floor

    def _factors(
        self, matrix: FloatArray
    ) -> Iterator[tuple[Clique, IntArray, IntArray, FloatArray]]:
        """For each clique that holds any fill: which edges, their ends in it, and its factor."""
        for clique in self._pattern.cliques:
            places = np.full(len(matrix), -1)
            places[clique.members] = np.arange(len(clique.members))
            ends = places[self._pattern.fill]
            if len(edges := np.flatnonzero(ends.min(axis=0) >= 0)):
                block = matrix[np.ix_(clique.members, clique.members)]
                yield clique, edges, ends.take(edges, axis=1), cholesky(block, block.diagonal())

    def _measure(self, matrix: FloatArray) -> float:
        """The part of the log-determinant that depends on the fill."""
        return sum(
            2 * np.log(factor.diagonal()[clique.separator :]).sum()
            for clique, _, _, factor in self._factors(matrix)
        )

    def _precisions(self) -> Iterator[tuple[IntArray, IntArray, IntArray, FloatArray, FloatArray]]:
        """As `_factors`, with the separator's precision and what the clique's adds to it."""
        for clique, edges, ends, factor in self._factors(self.matrix):
            earlier, own = np.split(lapack.dtrtri(factor, lower=True)[0], [clique.separator])
            yield clique.members, edges, ends, earlier.T @ earlier, own.T @ own

    def _quadratic(self) -> tuple[FloatArray, FloatArray]:
        """Half the log-determinant's curvature in the fill, factored, and half its gradient."""
        count = self._pattern.fill.shape[1]
        curvature, precisions = np.zeros((count, count)), np.zeros(count)
        for _, edges, ends, earlier, gained in self._precisions():
            precisions[edges] += gained[*ends]
            _add_curvature(edges, ends, earlier + gained / 2, gained, curvature)
        return cholesky(curvature, np.zeros(count)), precisions


@compiled
def _add_curvature(
    edges: IntArray, ends: IntArray, middle: FloatArray, gained: FloatArray, curvature: FloatArray
) -> None:
    """A clique's Kronecker square less its separator's, in a form that does not cancel."""
    for p in range(len(edges)):
        i, j = ends[0, p], ends[1, p]
        for q in range(p + 1):
            k, m = ends[0, q], ends[1, q]
            curvature[edges[p], edges[q]] += (
                gained[i, k] * middle[j, m]
                + middle[i, k] * gained[j, m]
                + gained[i, m] * middle[j, k]
                + middle[i, m] * gained[j, k]
            )
