"""Sparse lower triangles with a few entries a row, and their incomplete Cholesky factors."""

import math
from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.jit import compiled, inlined


@dataclass(frozen=True, eq=False)
class Triangle(HoldsArrays):
    """Row i holds `entries[i]` in the columns `parents[i]`, the last of which is i itself.

    Padding is a zero in column i. A row whose diagonal is zero takes no part in a solve.
    """

    parents: IntArray  # (n, k) uint32
    entries: FloatArray  # (n, k)

    def times(self, vector: FloatArray) -> FloatArray:
        return _times(self.parents, self.entries, vector)

    def transpose_times(self, vector: FloatArray) -> FloatArray:
        return _transpose_times(self.parents, self.entries, vector)

    def solve(self, vector: FloatArray) -> FloatArray:
        return _solve(self.parents, self.entries, vector)

    def transpose_solve(self, vector: FloatArray) -> FloatArray:
        return _transpose_solve(self.parents, self.entries, vector.copy())

    def log_diagonal(self) -> FloatArray:
        diagonal = self.entries[:, -1]
        return np.log(diagonal, out=np.zeros(len(diagonal)), where=diagonal != 0)

    def updated(
        self,
        addition: FloatArray,
        free: BoolArray,
        full: bool,
        lag: int,
        fields: int,
        first: int = 0,
    ) -> "Triangle":
        """An M on this pattern for which M'M is nearly T'T + A, among the `free` rows.

        `addition` holds the lower triangle of a positive semidefinite A, and is overwritten.
        M is exact if A is zero, or the pattern is `full` and has no `lag`.

        With a `lag`, T's rows are those of steps in time. A row's slots are then so many
        neighbours' nodes one time earlier, the same now, its site's `fields` earlier, and those
        now. A site's times are consecutive runs of so many rows.

        The rows before `first` are left as A's, with what the later rows have passed on to them.
        """
        most = math.inf if full else 1.0
        _eliminate(self.parents, self.entries, addition, free, most, lag, fields, first)
        return Triangle(self.parents, addition)


@compiled
def _times(parents: IntArray, entries: FloatArray, vector: FloatArray) -> FloatArray:
    out = np.empty(len(vector))
    for i in range(len(out)):
        total = 0.0
        for k in range(parents.shape[1]):
            total += entries[i, k] * vector[parents[i, k]]
        out[i] = total
    return out


@compiled
def _transpose_times(parents: IntArray, entries: FloatArray, vector: FloatArray) -> FloatArray:
    out = np.zeros(len(vector))
    for i in range(len(out)):
        value = vector[i]
        for k in range(parents.shape[1]):
            out[parents[i, k]] += entries[i, k] * value
    return out


@compiled
def _solve(parents: IntArray, entries: FloatArray, vector: FloatArray) -> FloatArray:
    out, last = np.zeros(len(vector)), parents.shape[1] - 1
    for i in range(len(out)):
        total = vector[i]
        for k in range(last):
            total -= entries[i, k] * out[parents[i, k]]
        out[i] = total / entries[i, last] if entries[i, last] != 0 else 0.0
    return out


@compiled
def _transpose_solve(parents: IntArray, entries: FloatArray, out: FloatArray) -> FloatArray:
    last = parents.shape[1] - 1
    for i in range(len(out) - 1, -1, -1):
        value = out[i] / entries[i, last] if entries[i, last] != 0 else 0.0
        for k in range(last):
            out[parents[i, k]] -= entries[i, k] * value
        out[i] = value
    return out


@compiled
def _eliminate(
    parents: IntArray,
    old: FloatArray,
    new: FloatArray,
    free: BoolArray,
    most: float,
    lag: int,
    fields: int,
    first_row: int,
) -> None:
    """Last row first. What a row of T says beyond its row of M passes on to its parents."""
    last, spread = parents.shape[1] - 1, np.zeros((len(parents), 2))
    first, end = (lag, 2 * lag) if lag else (0, last)  # The slots of the row's own time.
    for i in range(len(parents) - 1, first_row - 1, -1):
        # Dropped fill can make the addition indefinite, which the exact one never is. So its
        # diagonal is held above zero, and the rest to Cauchy and Schwarz's bound.
        own, gained = old[i, last], max(new[i, last], 0.0)
        pivot = math.sqrt(own**2 + gained) if free[i] else 0.0
        inverse = 1 / pivot if pivot > 0 else 0.0
        of_negative, of_positive = _rescaling(old, i, first, end, most)
        for k in range(last):
            j = parents[i, k]
            limit = math.sqrt(gained * max(new[j, last], 0.0)) if j != i else 0.0
            added = min(max(new[i, k], -limit), limit)
            scaled = old[i, k]
            if k < end:  # A neighbour's two times are scaled alike, so that they still cancel.
                scaled *= of_negative if old[i, k + lag if k < first else k] < 0 else of_positive
            spread[j, 0], spread[j, 1] = scaled, (own * scaled + added) * inverse
            new[i, k] = (own * old[i, k] + added) * inverse
        new[i, last] = pivot
        for k in range(last):
            j = parents[i, k]
            before, after = spread[j, 0], spread[j, 1]
            if j == i:
                continue
            for c in range(last + 1):
                other = parents[j, c]
                new[j, c] += before * spread[other, 0] - after * spread[other, 1]
            if k < first or end <= k < end + fields:
                # No row has a slot for a later time. That fill all but cancels what the same
                # neighbour has just got, so it goes there too: dropping it would break M down.
                for c in range(first, end):
                    other = parents[j, c]
                    if other != j:
                        later = other + fields
                        new[j, c] += before * spread[later, 0] - after * spread[later, 1]
        for k in range(last):
            spread[parents[i, k], 0] = spread[parents[i, k], 1] = 0.0


@inlined
def _rescaling(
    entries: FloatArray, row: int, first: int, end: int, most: float
) -> tuple[float, float]:
    """Factors that keep some slots' sum, and hold their positive part to `most` times the diagonal.

    A smooth field's rows have large entries that cancel. Dropping some of their products, but
    not others, would break the factorisation down.
    """
    last, negative, positive = entries.shape[1] - 1, 0.0, 0.0
    for k in range(first, end):
        negative -= min(entries[row, k], 0.0)
        positive += max(entries[row, k], 0.0)
    excess = positive - most * entries[row, last]
    if not (excess > 0 and negative > 0):
        return 1.0, 1.0
    return 1 - excess / negative, 1 - excess / positive
