"""visGP's likelihood, equation 6: a product over cliques, each divided by its separator.

`CliqueFactors.sums` states the formula, and `FactoredCliques` does its algebra.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import blas

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.covariance.terms import Covariance
from bigspatial.gaussian.cliques.covariance_selection import Selection, SelectionPattern
from bigspatial.gaussian.dense import node_covariance, node_covariance_slopes
from bigspatial.gaussian.least_squares import Sums, Trend
from bigspatial.gaussian.sites import Nodes, Pooled, Sites
from bigspatial.gaussian.vecchia.likelihood import pooled_sums
from bigspatial.graphs.chordal import Clique
from bigspatial.linalg.dense import cholesky, one_blas_thread

# What calls and kernel evaluations cost, in the operations that BLAS would do meanwhile.
_BATCH_WORK, _CLIQUE_WORK, _ENTRY_WORK, _COPY_WORK = 1e7, 3e6, 2000.0, 200.0


@dataclass(frozen=True, eq=False)
class CliqueBatch(HoldsArrays):
    """Some cliques in a perfect order. A clique owns the members beyond its separator."""

    members: IntArray  # Of any of the cliques. Those of all the separators come first.
    shared: int  # How many those are.
    tails: tuple[Clique, ...]  # The rest of each clique, as places in `members[shared:]`.

    @staticmethod
    def of(cliques: Sequence[Clique]) -> "CliqueBatch":
        separators = np.concatenate([c.members[: c.separator] for c in cliques])
        every, places = np.unique(np.concatenate([c.members for c in cliques]), return_inverse=True)
        counts = np.bincount(np.searchsorted(every, separators), minlength=len(every))
        in_all = counts == len(cliques)
        shared, rest = every[in_all], every[~in_all]
        places = (np.cumsum(~in_all) - 1)[places[~in_all[places]]]
        ends = np.cumsum([len(c.members) - len(shared) for c in cliques]).tolist()
        tails = tuple(
            Clique(places[end - len(members) + len(shared) : end], separator - len(shared))
            for (members, separator), end in zip(cliques, ends, strict=True)
        )
        return CliqueBatch(np.append(shared, rest), len(shared), tails)

    def cliques(self) -> list[Clique]:
        shared, rest = np.split(self.members, [self.shared])
        return [Clique(np.append(shared, rest[t]), self.shared + s) for t, s in self.tails]

    @property
    def own(self) -> IntArray:
        """Places in `members`, clique by clique."""
        return self.shared + np.concatenate([tail[separator:] for tail, separator in self.tails])

    @property
    def work(self) -> float:
        """Roughly the floating-point operations of a likelihood with three derivatives."""
        tails = np.array([len(tail.members) for tail in self.tails], dtype=float)
        per_entry = _ENTRY_WORK + self.shared / 3 + 10 * len(self.own)
        apart = _CLIQUE_WORK + tails**2 * (_COPY_WORK + tails / 2)
        return _BATCH_WORK + len(self.members) ** 2 * per_entry + float(apart.sum())


def in_batches(cliques: Sequence[Clique]) -> list[CliqueBatch]:
    """Runs of the cliques, halved wherever that saves work."""
    if not cliques:
        return []
    whole = CliqueBatch.of(cliques)
    if len(cliques) == 1:
        return [whole]
    half = len(cliques) // 2
    parts = in_batches(cliques[:half]) + in_batches(cliques[half:])
    return [whole] if whole.work <= sum(part.work for part in parts) else parts


def _solve(factor: FloatArray, right: FloatArray, transposed: bool = False) -> FloatArray:
    return blas.dtrsm(1.0, factor, right, lower=True, trans_a=transposed) if right.size else right


class FactoredCliques:
    """A batch under a covariance among its members. Entries outside the cliques are ignored.

    `contrasts` is (members, own): each own value less its regression on those before it in its
    clique, over the conditional sd.
    """

    def __init__(self, batch: CliqueBatch, matrix: FloatArray) -> None:
        self.batch, shared = batch, batch.shared
        variances = matrix.diagonal()
        self._head = cholesky(matrix[:shared, :shared], variances[:shared])
        self._cross = _solve(self._head, matrix[:shared, shared:])
        left = matrix[shared:, shared:] - self._cross.T @ self._cross
        self.contrasts = np.zeros((len(matrix), len(batch.own)))
        self._tails: list[tuple[Clique, FloatArray, slice]] = []
        start = 0
        for tail in batch.tails:
            rows, size = tail.members, len(tail.members)
            factor = cholesky(left[rows].take(rows, axis=1), variances[shared + rows])
            own = slice(start, start := start + size - tail.separator)
            last = np.eye(size, size - tail.separator, -tail.separator)
            self.contrasts[shared + rows, own] = _solve(factor, last, transposed=True)
            self._tails.append((tail, factor, own))
        through = self._cross @ self.contrasts[shared:]
        self.contrasts[:shared] = -_solve(self._head, through, transposed=True)

    def sums(self, columns: FloatArray, derivatives: Iterable[FloatArray]) -> Sums:
        """`columns` has a row for each member, and the derivatives are those of the matrix."""
        head, rest = self._whiten_head(columns)
        innovations = self.contrasts.T @ columns
        count, width = innovations.shape
        changes = [self._whiten_head(change @ self.contrasts) for change in derivatives]
        totals = Sums.zeros(width, len(changes))
        if changes:
            heads, rests = (np.stack(part, axis=1) for part in zip(*changes, strict=True))
            _add_slopes(totals, heads, heads, head, innovations)
            for tail, factor, own in self._tails:
                change, whitened = rests[tail.members, :, own], _solve(factor, rest[tail.members])
                change = _solve(factor, change.reshape(len(factor), -1)).reshape(change.shape)
                totals.log_determinant_slopes[:] += change[tail.separator :].trace(0, 0, 2)
                halved = change.copy()  # Pairs of own values are met from both ends.
                halved[tail.separator :] /= 2
                _add_slopes(totals, change, halved, whitened, innovations[own])
        inverse_sds = self.contrasts[self.batch.own].diagonal()
        slopes = totals.log_determinant_slopes, totals.gram_slopes, totals.information
        return Sums(
            count, 0.0, -2 * np.log(inverse_sds).sum(), innovations.T @ innovations, *slopes
        )

    def _whiten_head(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The shared members' rows whitened, and what they leave unexplained of the rest."""
        head = _solve(self._head, columns[: self.batch.shared])
        return head, columns[self.batch.shared :] - self._cross.T @ head


def _add_slopes(
    totals: Sums,
    change: FloatArray,
    halved: FloatArray,
    whitened: FloatArray,
    innovations: FloatArray,
) -> None:
    """`change` is (rows, slopes, own): the derivatives, whitened on both sides."""
    half = (halved @ innovations).transpose(1, 2, 0) @ whitened
    totals.gram_slopes[:] -= half + half.transpose(0, 2, 1)
    totals.information[:] += np.tensordot(change, halved, axes=([0, 2], [0, 2]))


def covariance_times(batches: Sequence[FactoredCliques], right: FloatArray) -> FloatArray:
    """The covariance that all the batches imply, times (vertices, k) columns."""
    values, normals = right.copy(), []
    for part in reversed(batches):
        members, own = part.batch.members, part.batch.own
        normals.append(_solve(part.contrasts[own].T, values[members[own]], transposed=True))
        values[members] -= part.contrasts @ normals[-1]
    values[:] = 0.0
    for part in batches:
        members, own = part.batch.members, part.batch.own
        unexplained = normals.pop() - part.contrasts.T @ values[members]
        values[members[own]] = _solve(part.contrasts[own].T, unexplained)
    return values


@dataclass(frozen=True, eq=False)
class CliqueFactors(HoldsArrays):
    """Each clique's density given its separator.

    With a `pattern` the fill gets selected covariances, not the kernel's. That ties the cliques
    together, so they must then all be here.
    """

    sites: Sites
    batches: Sequence[CliqueBatch]
    pattern: SelectionPattern | None = None

    @staticmethod
    def join(parts: Sequence["CliqueFactors"]) -> "CliqueFactors":
        """The cliques in the parts' order, and each site once, by key."""
        every = Sites.join([part.sites for part in parts])
        keys, firsts = np.unique(every.keys, return_index=True)
        batches = [
            replace(batch, members=np.searchsorted(keys, part.sites.keys[batch.members]))
            for part in parts
            for batch in part.batches
        ]
        return CliqueFactors(every.take(firsts), batches, parts[0].pattern)

    @property
    def size(self) -> int:
        return sum(len(batch.tails) for batch in self.batches)

    def subset(self, chosen: IntArray) -> "CliqueFactors":
        cliques = [clique for batch in self.batches for clique in batch.cliques()]
        return self.with_batches(in_batches([cliques[index] for index in chosen]))

    def with_batches(self, batches: Sequence[CliqueBatch]) -> "CliqueFactors":
        """Without the sites that they do not hold."""
        assert self.pattern is None
        used = np.unique(np.concatenate([batch.members for batch in batches]))
        renumbered = [replace(b, members=np.searchsorted(used, b.members)) for b in batches]
        return CliqueFactors(self.sites.take(used), renumbered)

    @one_blas_thread()
    def sums(self, trend: Trend, covariance: Covariance, slopes: IntArray) -> Sums:
        """These cliques' terms of visGP's equation 6, whose logarithm is equation 7.

            f(Y) = prod_i N(Y(K_i) | X(K_i) beta, C(K_i, K_i) + tau^2 I)
                   / prod_i N(Y(S_i) | X(S_i) beta, C(S_i, S_i) + tau^2 I)

        K_i is a `Clique`'s `members`, and S_i the first `separator` of them. X is `trend`, and
        `covariance` holds C and tau^2. `least_squares.profile` turns the sums into log f.

        No ratio is formed. With S_i ordered first, the last rows of K_i's Cholesky factor give the
        density of the rest of the clique given S_i, which is the same thing.
        """
        weights = np.zeros(len(self.sites))
        for batch in self.batches:
            weights[batch.members[batch.own]] = 1.0
        form = self._chordal_sums if self.pattern is None else self._selected_sums
        core = partial(form, covariance=covariance, slopes=slopes)
        try:
            return pooled_sums(self.sites, weights, trend, covariance, slopes, core)
        except np.linalg.LinAlgError:
            return replace(Sums.zeros(trend.size + 1, len(slopes)), singular=1.0)

    @one_blas_thread()
    def covariance(
        self, trend: Trend, covariance: Covariance, times: FloatArray | None
    ) -> FloatArray:
        """Among the sites' pooled observations, or that times a vector. It takes all cliques."""
        nodes = Pooled(self.sites, trend, covariance).nodes
        if self.pattern is None:
            blocks = (node_covariance(_among(nodes, b), covariance) for b in self.batches)
        else:
            matrix = Selection(node_covariance(nodes, covariance), self.pattern).matrix
            blocks = (_block(matrix, batch) for batch in self.batches)
        factored = list(map(FactoredCliques, self.batches, blocks))
        if times is not None:
            return covariance_times(factored, times[:, None])[:, 0]
        dense = covariance_times(factored, np.eye(len(self.sites)))
        return (dense + dense.T) / 2

    def _chordal_sums(self, nodes: Nodes, covariance: Covariance, slopes: IntArray) -> Sums:
        total = Sums.zeros(nodes.columns.shape[1], len(slopes))
        for batch in self.batches:
            held = _among(nodes, batch)
            factored = FactoredCliques(batch, node_covariance(held, covariance))
            total += factored.sums(held.columns, node_covariance_slopes(held, covariance, slopes))
        return total

    def _selected_sums(self, nodes: Nodes, covariance: Covariance, slopes: IntArray) -> Sums:
        assert self.pattern is not None
        selection = Selection(node_covariance(nodes, covariance), self.pattern)
        derivatives = list(map(selection.slope, node_covariance_slopes(nodes, covariance, slopes)))
        total = Sums.zeros(nodes.columns.shape[1], len(slopes))
        for batch in self.batches:
            factored = FactoredCliques(batch, _block(selection.matrix, batch))
            blocks = [_block(derivative, batch) for derivative in derivatives]
            total += factored.sums(nodes.columns[batch.members], blocks)
        return total


def _among(nodes: Nodes, batch: CliqueBatch) -> Nodes:
    return Nodes(*(array[batch.members] for array in nodes))


def _block(matrix: FloatArray, batch: CliqueBatch) -> FloatArray:
    return matrix[np.ix_(batch.members, batch.members)]
