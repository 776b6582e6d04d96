"""Observations under the clique core: the `Factors` of a model whose graph joins sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.covariance.terms import Covariance
from bigspatial.gaussian.cliques import Batch, Factored, covariance_times, in_batches
from bigspatial.gaussian.conditional import Nodes
from bigspatial.gaussian.dense import node_covariance, node_covariance_slopes
from bigspatial.gaussian.likelihood import pooled_sums
from bigspatial.gaussian.selection import Pattern, Selection
from bigspatial.gaussian.sites import Pooled, Sites
from bigspatial.gaussian.sums import Sums
from bigspatial.gaussian.trend import Trend
from bigspatial.linalg.threads import one_blas_thread


@dataclass(frozen=True, eq=False)
class CliqueFactors(HoldsArrays):
    """Each clique's density given its separator.

    With a `pattern` the fill gets selected covariances, not the kernel's. That ties the cliques
    together, so they must then all be here.
    """

    sites: Sites
    batches: Sequence[Batch]
    pattern: Pattern | None = None

    @property
    def size(self) -> int:
        return sum(len(batch.tails) for batch in self.batches)

    def subset(self, chosen: IntArray) -> "CliqueFactors":
        cliques = [clique for batch in self.batches for clique in batch.cliques()]
        return self.with_batches(in_batches([cliques[index] for index in chosen]))

    def with_batches(self, batches: Sequence[Batch]) -> "CliqueFactors":
        """Without the sites that they do not hold."""
        assert self.pattern is None
        used = np.unique(np.concatenate([batch.members for batch in batches]))
        renumbered = [replace(b, members=np.searchsorted(used, b.members)) for b in batches]
        return CliqueFactors(self.sites.take(used), renumbered)

    @one_blas_thread()
    def sums(self, trend: Trend, covariance: Covariance, slopes: IntArray) -> Sums:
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
        factored = list(map(Factored, self.batches, blocks))
        if times is not None:
            return covariance_times(factored, times[:, None])[:, 0]
        dense = covariance_times(factored, np.eye(len(self.sites)))
        return (dense + dense.T) / 2

    def _chordal_sums(self, nodes: Nodes, covariance: Covariance, slopes: IntArray) -> Sums:
        total = Sums.zeros(nodes.columns.shape[1], len(slopes))
        for batch in self.batches:
            held = _among(nodes, batch)
            factored = Factored(batch, node_covariance(held, covariance))
            total += factored.sums(held.columns, node_covariance_slopes(held, covariance, slopes))
        return total

    def _selected_sums(self, nodes: Nodes, covariance: Covariance, slopes: IntArray) -> Sums:
        assert self.pattern is not None
        selection = Selection(node_covariance(nodes, covariance), self.pattern)
        derivatives = list(map(selection.slope, node_covariance_slopes(nodes, covariance, slopes)))
        total = Sums.zeros(nodes.columns.shape[1], len(slopes))
        for batch in self.batches:
            factored = Factored(batch, _block(selection.matrix, batch))
            blocks = [_block(derivative, batch) for derivative in derivatives]
            total += factored.sums(nodes.columns[batch.members], blocks)
        return total


def _among(nodes: Nodes, batch: Batch) -> Nodes:
    return Nodes(*(array[batch.members] for array in nodes))


def _block(matrix: FloatArray, batch: Batch) -> FloatArray:
    return matrix[np.ix_(batch.members, batch.members)]
