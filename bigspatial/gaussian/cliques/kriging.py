"""visGP's predictors, which krige from neighbours that also see one another."""

from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.covariance.terms import Covariance
from bigspatial.gaussian.dense import field_covariance
from bigspatial.gaussian.vecchia.kriging import Regression, VisibleRule, kriging_weights
from bigspatial.graphs.chordal import MOST_VERTICES, best_of_each, disjoint_cliques, maximal_cliques

PREDICTORS = ("nearest_clique", "maximum_precision", "precision_weighted", "standard")

_TARGETS_AT_ONCE = 256  # Each may have dozens of cliques.


@dataclass(frozen=True, eq=False)
class CliqueRule(VisibleRule):
    predictor: str

    def regress(
        self,
        targets: FloatArray,
        positions: FloatArray,
        noise: FloatArray,
        rows: IntArray,
        covariance: Covariance,
    ) -> Regression:
        """Where the candidates are a clique already, all the predictors are plain kriging."""
        if self.predictor == "standard":
            return super().regress(targets, positions, noise, rows, covariance)
        rows, doubts = rows.copy(), self.sight.in_doubt(targets, positions, rows, mutual=True)
        if self.predictor == "nearest_clique":
            width, at = rows.shape[1], targets[doubts]
            rows[doubts] = self.sight.first_clique(positions, rows[doubts], width, at)
            return super().regress(targets, positions, noise, rows, covariance)

        rows[doubts, MOST_VERTICES:] = -1
        found = super().regress(targets, positions, noise, rows, covariance)
        for start in range(0, len(doubts), _TARGETS_AT_ONCE):
            some = doubts[start : start + _TARGETS_AT_ONCE]
            near = np.ascontiguousarray(rows[some, :MOST_VERTICES])
            adjacent = self.sight.adjacency(positions, near, near)
            cliques = maximal_cliques(adjacent | adjacent.transpose(0, 2, 1), near >= 0)
            combine = _most_precise if self.predictor == "maximum_precision" else _weighted
            found.weights[some, :MOST_VERTICES], found.variances[some] = combine(
                targets[some], positions, noise, near, covariance, *cliques
            )
        return found


def _most_precise(
    targets: FloatArray,
    positions: FloatArray,
    noise: FloatArray,
    rows: IntArray,
    covariance: Covariance,
    owners: IntArray,
    members: BoolArray,
) -> tuple[FloatArray, FloatArray]:
    """visGP's maximum precision predictor (section S3.4).

    Of the maximal cliques Q among a target u's neighbours, it uses the one with the least

        C_uu - C_uQ C_QQ^-1 C_Qu

    Each row of `members` marks a Q, and `owners` gives its u.
    """
    cliques = np.where(members, rows[owners], -1)
    weights, variances = kriging_weights(targets[owners], positions, noise, cliques, covariance)
    best = best_of_each(owners, variances)
    return weights[best], variances[best]


def _weighted(
    targets: FloatArray,
    positions: FloatArray,
    noise: FloatArray,
    rows: IntArray,
    covariance: Covariance,
    owners: IntArray,
    members: BoolArray,
) -> tuple[FloatArray, FloatArray]:
    """visGP's precision-weighted predictor (section S3.4), from disjoint cliques p.

        mean = sum_p K_p mu_p / sum_p K_p

    mu_p is the kriging mean from clique p, and K_p, in `precisions`, is 1 over its variance.

    The paper gives no variance. The cliques' errors are not independent, so this returns that of
    the `combined` weights v: C_uu - 2 v' C_Nu + v' C_NN v.
    """
    owners, members = disjoint_cliques(owners, members)
    cliques = np.where(members, rows[owners], -1)
    weights, variances = kriging_weights(targets[owners], positions, noise, cliques, covariance)
    precisions = 1 / np.maximum(variances, 1e-30 * covariance.variance)
    combined = np.zeros(rows.shape)
    np.add.at(
        combined, owners, weights * (precisions / np.bincount(owners, precisions)[owners])[:, None]
    )
    variances = np.empty(len(rows))
    for index, (target, near, weight) in enumerate(zip(targets, rows, combined, strict=True)):
        used = near[near >= 0]
        sites, contrast = np.vstack([target, positions[used]]), np.append(-1.0, weight[near >= 0])
        from_field = np.einsum(
            "i,ij,j", contrast, field_covariance(covariance, sites, sites), contrast
        )
        variances[index] = max(from_field + np.sum(noise[used] * contrast[1:] ** 2), 0.0)
    return combined, variances
