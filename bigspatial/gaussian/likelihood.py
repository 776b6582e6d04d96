"""One partition's share of the likelihood, replicates included."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.covariance.terms import Covariance, Slope
from bigspatial.gaussian.conditional import conditional_sums
from bigspatial.gaussian.dense import dense_sums
from bigspatial.gaussian.sites import Pooled, Sites
from bigspatial.gaussian.sums import Sums
from bigspatial.gaussian.trend import Trend


class Factors(Protocol):
    """Some of the conditional densities whose product is the likelihood."""

    @property
    def size(self) -> int: ...

    def subset(self, chosen: IntArray) -> "Factors": ...

    def sums(self, trend: Trend, covariance: Covariance, slopes: IntArray) -> Sums: ...


@dataclass(frozen=True, eq=False)
class Patch(HoldsArrays):
    """Some sites' conditionals, with every other site that they refer to (the halo)."""

    sites: Sites
    own: IntArray  # (own,) rows of `sites`
    neighbors: IntArray | None  # (own, m) rows of `sites`; None where each has all earlier ones
    weights: FloatArray  # (own,) how many sites each stands for: 1, except in a subsample

    @staticmethod
    def trimmed(sites: Sites, own: IntArray, neighbors: IntArray, weights: FloatArray) -> "Patch":
        """Without the sites that nothing refers to."""
        used = np.zeros(len(sites) + 1, dtype=bool)  # Padding's -1 lands on the spare entry.
        used[own] = used[neighbors] = True
        renumbered = np.cumsum(used, dtype=np.int32) - 1
        renumbered[-1] = -1
        kept = sites.take(np.flatnonzero(used[:-1]))
        return Patch(kept, renumbered[own].astype(np.int64), renumbered[neighbors], weights)

    @property
    def size(self) -> int:
        return len(self.own)

    def subset(self, chosen: IntArray) -> "Patch":
        assert self.neighbors is not None
        return Patch.trimmed(
            self.sites, self.own[chosen], self.neighbors[chosen], self.weights[chosen]
        )

    def sums(self, trend: Trend, covariance: Covariance, slopes: IntArray) -> Sums:
        pooled = Pooled(self.sites, trend, covariance)
        nodes, width = pooled.nodes, trend.size + 1
        moving = pooled.column_slopes() if Slope.NUGGET in slopes[:, 0] else None
        if (
            moving is not None
        ):  # As further columns, their share of the gradient is in the Gram matrix.
            nodes = nodes._replace(columns=np.hstack([nodes.columns, moving]))
        if self.neighbors is None:
            sums = dense_sums(nodes, covariance, slopes)
        else:
            sums = conditional_sums(
                nodes, self.own, self.neighbors, self.weights, covariance, slopes
            )
        if moving is not None:
            gram_slopes = sums.gram_slopes[:, :width, :width].copy()
            gram_slopes[-1] += sums.gram[:width, width:] + sums.gram[width:, :width]
            sums = replace(sums, gram=sums.gram[:width, :width], gram_slopes=gram_slopes)
        site_weights = np.zeros(len(self.sites))
        site_weights[self.own] = self.weights
        return sums + pooled.scatter_sums(site_weights, slopes)
