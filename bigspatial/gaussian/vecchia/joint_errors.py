"""The joint distribution of the prediction errors at many targets, and of their weighted mean."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.vecchia.kriging import add_weighted_rows
from bigspatial.gaussian.vecchia.prediction import Prediction, Surroundings, batches
from bigspatial.graphs.hashing import hash_rows
from bigspatial.graphs.neighbors import Index, nearest_among, nearest_earlier
from bigspatial.jit import compiled
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.linalg.lanes import PIVOT_FLOOR

_DENSE_TARGETS = 4096
_EARLIER_TARGETS = 30
_MOST_OBSERVATIONS = 200

_CURVATURE_POINTS = 1500


@dataclass(frozen=True, eq=False)
class DenseErrors(HoldsArrays):
    keys: IntArray  # One for each normal.
    root: FloatArray

    @one_blas_thread()
    def draw(self, normals: FloatArray, known: FloatArray | None = None) -> FloatArray:
        return self.root @ normals

    def loadings_of_sum(self, weights: FloatArray) -> FloatArray:
        return np.einsum("t,tk->k", weights, self.root)


@dataclass(frozen=True, eq=False)
class ChainedErrors(HoldsArrays):
    """Each target regressed on observations, whose errors are zero, and on earlier targets."""

    keys: IntArray
    neighbors: IntArray  # Rows of the targets, followed by the sites already drawn.
    weights: FloatArray
    sds: FloatArray

    def draw(self, normals: FloatArray, known: FloatArray | None = None) -> FloatArray:
        """`known` holds the errors at the sites already drawn."""
        errors = self.sds[:, None] * normals
        every = errors if known is None else np.vstack([errors, known])
        errors = every[: len(self.keys)]
        add_weighted_rows(self.weights, self.neighbors, np.argsort(self.keys), every, errors)
        return errors

    def loadings_of_sum(self, weights: FloatArray) -> FloatArray:
        """A weighted sum of the errors, as a combination of the normals."""
        shares = weights.copy()
        _pass_back(self.weights, self.neighbors, np.argsort(-self.keys), shares)
        return shares * self.sds


@compiled
def _pass_back(
    weights: FloatArray, neighbors: IntArray, order: IntArray, shares: FloatArray
) -> None:
    """Hand each target's share of the sum on to the earlier ones that it leans on."""
    for row in order:
        for k in range(weights.shape[1]):
            if neighbors[row, k] >= 0:
                shares[neighbors[row, k]] += weights[row, k] * shares[row]


def joint_errors(
    around: Surroundings, targets: FloatArray, drawn: FloatArray | None = None
) -> DenseErrors | ChainedErrors:
    """`drawn` are the positions of sites that come before all the targets."""
    if around.dense is not None and drawn is None and len(targets) <= _DENSE_TARGETS:
        return _dense_errors(around, targets)
    sites = targets if drawn is None else np.vstack([targets, drawn])
    keys = hash_rows(sites)
    keys[len(targets) :] += np.iinfo(np.int64).min
    index = Index(sites, keys, around.fitted.metric)
    own_keys = keys[: len(targets)]
    rule = around.rule
    nearest = nearest_earlier(index.points, keys, _EARLIER_TARGETS, len(targets))
    earlier = rule.in_sight(index, targets, nearest, own_keys, 4 * nearest.reach).rows

    positions = np.vstack([sites, around.index.positions])
    points = np.vstack([index.points, around.index.points])
    noise = np.concatenate([np.zeros(len(sites)), around.nodes.noise])
    count = min(around.count, _MOST_OBSERVATIONS)
    weights, variances = np.empty(earlier.shape), np.empty(len(targets))
    for batch in batches(len(targets), count + _EARLIER_TARGETS):
        observed = rule.observations(around.index, targets[batch], count).rows
        rows = np.hstack([np.where(observed < 0, -1, observed + len(sites)), earlier[batch]])
        rows = nearest_among(points, rows, index.in_metric(targets[batch]), rows.shape[1])
        rows = around.with_second_kind(targets[batch], rows, len(sites))
        rows, every, variances[batch] = rule.regress(
            targets[batch], positions, noise, rows, around.fitted.covariance
        )
        rows = np.where(rows < len(sites), rows, -1)
        kept = np.argsort(rows < 0, axis=1, kind="stable")[:, :_EARLIER_TARGETS]
        earlier[batch], weights[batch] = (
            np.take_along_axis(a, kept, axis=1) for a in (rows, every)
        )
    return ChainedErrors(own_keys, earlier, weights, np.sqrt(variances))


@one_blas_thread()
def _dense_errors(around: Surroundings, targets: FloatArray) -> DenseErrors:
    assert around.dense is not None
    keys, first, inverse = np.unique(hash_rows(targets), return_index=True, return_inverse=True)
    covariance = around.dense.error_covariance(targets[first])
    floor = PIVOT_FLOOR * around.fitted.covariance.variance
    factor, pivots, rank, _ = lapack.dpstrf(covariance, floor, True)
    if covariance.diagonal().max() <= floor:
        rank = 0
    root = np.tril(factor[:, :rank])[np.argsort(pivots)]
    return DenseErrors(keys[pivots[:rank] - 1], root[inverse])


@one_blas_thread()
def gaussian_mean(
    around: Surroundings, positions: FloatArray, prediction: Prediction, weights: FloatArray
) -> tuple[float, float]:
    """Its mean and variance."""
    loadings = weights @ prediction.loadings
    errors = joint_errors(around, positions)
    own = np.square(errors.loadings_of_sum(weights * prediction.stretches)).sum()
    shared = loadings @ prediction.among_used(around.fitted.coefficient_covariance) @ loadings
    return float(weights @ prediction.mean), float(own + shared)


@one_blas_thread()
def lognormal_mean(
    around: Surroundings, positions: FloatArray, prediction: Prediction, weights: FloatArray
) -> tuple[float, float]:
    """The log-scale mean and variance of the lognormal that matches the mean of exp(field).

    With shares s of the expected total, its relative variance is s' (exp(C) - 1) s. The part
    s' C s uses all the points, and the smaller remainder a subset where they are many.
    """
    beta_covariance = around.fitted.coefficient_covariance
    shares = weights * np.exp(prediction.mean + prediction.variance(beta_covariance) / 2)
    total = shares.sum()
    shares /= total
    relative = gaussian_mean(around, positions, prediction, shares)[1]

    few = np.sort(np.argsort(hash_rows(positions))[:_CURVATURE_POINTS])
    errors, loadings = joint_errors(around, positions[few]), prediction.loadings[few]
    root = prediction.stretches[few, None] * errors.draw(np.eye(len(errors.keys)))
    covariance = root @ root.T + loadings @ prediction.among_used(beta_covariance) @ loadings.T
    remainder = np.expm1(covariance) - covariance
    # A pair is in the subset with about the square of the chance that one point is.
    chance = shares[few].sum()
    remainder[np.diag_indices(len(few))] *= chance
    variance = np.log1p(relative + shares[few] @ remainder @ shares[few] / chance**2)
    return np.log(total) - variance / 2, variance
