"""Covariance selection among variables whose graph is not decomposable.

`Selection` takes Newton steps in every missing entry, but a missing edge is here a whole block of
them. So the small matrix of correlations is completed first, which makes the full multivariate
Matérn a valid start. The dual sweeps of proportional scaling (Speed and Kiiveri 1986) then make
each variable in turn independent of the rest, given its neighbours.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.gaussian.shares import is_positive_definite
from bigspatial.graphs.variables import Edge
from bigspatial.linalg.triangular import lower_root, whiten

_MOST_SWEEPS, _MOST_STEPS = 1000, 200
_SETTLED, _SLOPES_SETTLED = 1e-12, 1e-8
_LEAST_STRENGTH = 1e-7  # An eigenvalue. The square of a smaller one is lost in the curvature.


def _joined(count: int, gaps: Sequence[Edge]) -> BoolArray:
    joined = np.ones((count, count), dtype=bool)
    for a, b in gaps:
        joined[a, b] = joined[b, a] = False
    return joined


def completed_correlations(correlations: FloatArray, gaps: Sequence[Edge]) -> FloatArray:
    """With values in the gaps that make it positive definite, or else `LinAlgError`."""
    if gaps and (completed := _most_random(correlations, gaps)) is not None:
        return completed
    if is_positive_definite(correlations):
        return correlations
    raise np.linalg.LinAlgError("No positive definite matrix has these correlations.")


def _most_random(correlations: FloatArray, gaps: Sequence[Edge]) -> FloatArray | None:
    """Nearly the completion with the largest determinant, if there is one well inside the rim."""
    # Newton's method on a precision that is zero in the gaps. Its steps grow with the logarithm of
    # the condition number, whereas proportional scaling all but stops as correlations near 1.
    joined, root = _joined(len(correlations), gaps), np.eye(len(correlations))
    given, (rows, columns) = np.where(joined, correlations, 0.0), np.nonzero(np.tril(joined))
    for _ in range(_MOST_STEPS):
        selected, change = root @ root.T, np.zeros(root.shape)
        of_rows, of_columns = selected[rows], selected[columns]
        curvature = of_rows[:, rows] * of_columns[:, columns]
        curvature += of_rows[:, columns] * of_columns[:, rows]
        change[rows, columns] = np.linalg.solve(curvature, (selected - given)[rows, columns])
        step = root.T @ (change + change.T) @ root  # Relative to the precision itself.
        if (decrement := float(np.linalg.norm(step))) < 0.1:
            completed = np.where(joined, correlations, selected - root @ step @ root.T)
            if is_positive_definite(completed := (completed + completed.T) / 2):
                return completed
            break
        changes, axes = np.linalg.eigh(step)
        root = root @ axes / np.sqrt(1 + _best_share(changes, decrement) * changes)
        if np.linalg.svd(root, compute_uv=False)[-1] ** 2 < _LEAST_STRENGTH:
            break
    return None


def _best_share(changes: FloatArray, decrement: float) -> float:
    """How much of Newton's step to take, given its eigenvalues. The first choice is always safe."""
    shares = 2.0 ** np.arange(6) / (1 + decrement)
    shares = shares[shares * changes[0] > -1]
    gains = np.log1p(np.outer(shares, changes)).sum(axis=1)
    return float(shares[np.argmax(gains - shares * (changes.sum() - decrement**2))])


class _Step(NamedTuple):
    own: slice
    near: IntArray
    far: IntArray


class BlockSelection:
    """Overwrites the gaps of a positive definite matrix, so that its inverse is zero there."""

    def __init__(self, matrix: FloatArray, spans: Sequence[slice], gaps: Sequence[Edge]) -> None:
        self.matrix, self._steps = matrix, []
        owners = np.repeat(np.arange(len(spans)), [s.stop - s.start for s in spans])
        joined = _joined(len(spans), gaps)
        for vertex in sorted({a for a, _ in gaps}):
            near = joined[vertex, owners]
            rows = np.flatnonzero(near & (owners != vertex)), np.flatnonzero(~near)
            self._steps.append(_Step(spans[vertex], *rows))
        self._sds, before = np.sqrt(matrix.diagonal()), np.inf
        for _ in range(_MOST_SWEEPS):
            change = max(self._regress(step) for step in self._steps)
            if change < _SETTLED or before <= change < 1e-8:  # Only rounding error is left.
                return
            before = change
        raise np.linalg.LinAlgError("Covariance selection did not converge.")

    def _on_neighbors(self, step: _Step, columns: FloatArray) -> FloatArray:
        root = lower_root(self.matrix[np.ix_(step.near, step.near)], overwrite=True)
        return whiten(root, whiten(root, columns), transposed=True)

    def _regress(self, step: _Step) -> float:
        own, near, far = step
        matrix = self.matrix
        selected = matrix[np.ix_(far, near)] @ self._on_neighbors(step, matrix[near, own])
        change = (selected - matrix[far, own]) / np.outer(self._sds[far], self._sds[own])
        matrix[far, own], matrix[own, far] = selected, selected.T
        return float(np.abs(change).max())

    def pull_back(self, slopes: FloatArray) -> None:
        """Move a function's symmetric slopes in the gaps onto the entries that decide those."""
        regressions = [
            [self._on_neighbors(s, self.matrix[s.near][:, to]) for to in (s.own, s.far)]
            for s in self._steps
        ]
        units = np.outer(self._sds, self._sds)
        enough = _SLOPES_SETTLED * np.abs(slopes * units).max()
        for _ in range(_MOST_SWEEPS):
            left = 0.0
            for (own, near, far), (of_own, of_far) in zip(self._steps, regressions, strict=True):
                taken = slopes[far, own]
                left = max(left, np.abs(taken * units[far, own]).max())
                outer, inner = taken @ of_own.T, of_far @ taken
                among = inner @ of_own.T
                slopes[far, own], slopes[own, far] = 0.0, 0.0
                slopes[np.ix_(far, near)] += outer
                slopes[np.ix_(near, far)] += outer.T
                slopes[near, own] += inner
                slopes[own, near] += inner.T
                slopes[np.ix_(near, near)] -= among + among.T
            if left <= enough:
                return
