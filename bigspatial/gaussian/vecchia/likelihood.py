"""One partition's share of the likelihood, replicates included, summed or site by site.

The response model (NNGP, section 4.2) conditions each value z_i on its nearest earlier ones, N.
Of two at one distance, the earlier is taken. With C the covariance, noise included:

    b = C_NN^-1 C_Ni        F = C_ii - C_iN b        e = z_i - b' z_N
    log-likelihood = -1/2 sum(log(2 pi F) + e^2 / F)

The gradient and the expected information I come from the same Cholesky factor, in the one pass of
Guinness (2021). With a = (-b, 1), Z the block's rows of [value, trend columns], and d a derivative
of the block's covariance S:

    dF = a' dS a        db = C_NN^-1 (dS a)_N        e = Z' a        de = -Z_N' db
    G = sum(e e' / F)        I_jk = sum(d_j b' C_NN d_k b / F + d_j F d_k F / (2 F^2))

These add over sites, and so over partitions. Only then is beta profiled out, from G.

Replicates enter as their precision-weighted mean, whose variance is the site's noise. Their scatter
about that mean is independent of it, and adds a term of its own. Both are exact, also where their
covariates or known errors differ. Where known errors differ, the information leaves out one small
term: the way the weights move with the nugget.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.covariance.terms import Covariance, Slope
from bigspatial.gaussian.dense import dense_sums, node_covariance
from bigspatial.gaussian.least_squares import Sums, Trend
from bigspatial.gaussian.sites import Nodes, Pooled, Sites
from bigspatial.gaussian.vecchia.conditional import conditional_sums
from bigspatial.gaussian.vecchia.kriging import kriging_weights, weighted_sums
from bigspatial.linalg.dense import one_blas_thread


def innovations(
    nodes: Nodes, own: IntArray, neighbors: IntArray, covariance: Covariance
) -> tuple[FloatArray, FloatArray]:
    """Those of the `own` nodes' columns, and their variances before any unevenness."""
    positions, columns, noise, _ = nodes
    weights, variances = kriging_weights(positions[own], positions, noise, neighbors, covariance)
    return columns[own] - weighted_sums(weights, neighbors, columns), variances + noise[own]


@one_blas_thread()
def _dense_innovations(nodes: Nodes, covariance: Covariance) -> tuple[FloatArray, FloatArray]:
    root = np.linalg.cholesky(node_covariance(nodes, covariance))
    sds = root.diagonal()
    return sds[:, None] * solve_triangular(root, nodes.columns, lower=True), sds**2


def uneven_sums(
    nodes: Nodes, own: IntArray, neighbors: IntArray | None, covariance: Covariance
) -> Sums:
    """Without derivatives. With no `neighbors`, each of `own` has all those before it."""
    empty = Sums.zeros(nodes.columns.shape[1], 0)
    rest: Sequence[FloatArray] = empty.log_determinant_slopes, empty.gram_slopes, empty.information
    try:
        if neighbors is None:
            misses, variances = _dense_innovations(Nodes(*(a[own] for a in nodes)), covariance)
        else:
            misses, variances = innovations(nodes, own, neighbors, covariance)
    except np.linalg.LinAlgError:
        variances = np.zeros(1)
    if not variances.all():
        return Sums(0.0, 1.0, 0.0, empty.gram, *rest)
    variances = variances * covariance.field_factors(nodes.positions[own])
    gram = np.einsum("si,sj->ij", misses / variances[:, None], misses)
    return Sums(float(len(own)), 0.0, float(np.log(variances).sum()), gram, *rest)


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
        def core(nodes: Nodes) -> Sums:
            if covariance.uneven:
                own = np.argsort(self.sites.keys) if self.neighbors is None else self.own
                return uneven_sums(nodes, own, self.neighbors, covariance)
            if self.neighbors is None:
                return dense_sums(nodes, covariance, slopes)
            return conditional_sums(
                nodes, self.own, self.neighbors, self.weights, covariance, slopes
            )

        site_weights = np.zeros(len(self.sites))
        site_weights[self.own] = self.weights
        return pooled_sums(self.sites, site_weights, trend, covariance, slopes, core)


def pooled_sums(
    sites: Sites,
    site_weights: FloatArray,
    trend: Trend,
    covariance: Covariance,
    slopes: IntArray,
    core: Callable[[Nodes], Sums],
) -> Sums:
    """A core's sums for one value a site, and those of the replicates, counted so many times."""
    pooled = Pooled(sites, trend, covariance)
    nodes, width = pooled.nodes, trend.size + 1
    moving = pooled.column_slopes() if Slope.NUGGET in slopes[:, 0] else None
    if moving is None:
        return core(nodes) + pooled.scatter_sums(site_weights, slopes)
    # As further columns, their share of the gradient is in the Gram matrix.
    sums = core(nodes._replace(columns=np.hstack([nodes.columns, moving])))
    gram_slopes = sums.gram_slopes[:, :width, :width].copy()
    of_noise = slopes[:, 0] == Slope.NUGGET
    cross = sums.gram[width:, :width].reshape(-1, width, width)[slopes[of_noise, 2]]
    gram_slopes[of_noise] += cross.transpose(0, 2, 1) + cross
    sums = replace(sums, gram=sums.gram[:width, :width], gram_slopes=gram_slopes)
    return sums + pooled.scatter_sums(site_weights, slopes)
