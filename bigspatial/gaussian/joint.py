"""The joint distribution of the prediction errors at many targets, given beta.

Both forms are a matrix R whose product with independent normals has that distribution.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.kriging import add_weighted_rows, kriging_weights
from bigspatial.gaussian.surroundings import Surroundings, batches
from bigspatial.geometry.linear import mapped
from bigspatial.graphs.hashing import hash_rows
from bigspatial.graphs.neighbors import nearest, nearest_earlier
from bigspatial.jit import compiled
from bigspatial.linalg.lanes import PIVOT_FLOOR
from bigspatial.linalg.threads import one_blas_thread

_DENSE_TARGETS = 4096
_EARLIER_TARGETS = 30
_MOST_OBSERVATIONS = 200


@dataclass(frozen=True, eq=False)
class DenseErrors(HoldsArrays):
    keys: IntArray  # One for each normal.
    root: FloatArray

    @one_blas_thread()
    def draw(self, normals: FloatArray, known: FloatArray | None = None) -> FloatArray:
        return self.root @ normals

    def variance_of_sum(self, weights: FloatArray) -> float:
        return float(np.square(np.einsum("t,tk->k", weights, self.root)).sum())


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

    def variance_of_sum(self, weights: FloatArray) -> float:
        shares = weights.copy()
        _pass_back(self.weights, self.neighbors, np.argsort(-self.keys), shares)
        return float(np.square(shares * self.sds).sum())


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
    nodes, metric = around.nodes, around.fitted.metric
    sites = targets if drawn is None else np.vstack([targets, drawn])
    keys = hash_rows(sites)
    keys[len(targets) :] += np.iinfo(np.int64).min
    points = mapped(sites, metric)
    earlier = nearest_earlier(points, keys, _EARLIER_TARGETS, len(targets)).rows
    positions = np.vstack([sites, nodes.positions])
    noise = np.concatenate([np.zeros(len(sites)), nodes.noise])
    count = min(around.count, _MOST_OBSERVATIONS)
    weights, variances = np.empty(earlier.shape), np.empty(len(targets))
    for batch in batches(len(targets), count + _EARLIER_TARGETS):
        observed = nearest(around.tree, points[: len(targets)][batch], count).rows
        rows = np.hstack([np.where(observed < 0, -1, observed + len(sites)), earlier[batch]])
        every, variances[batch] = kriging_weights(
            targets[batch], positions, noise, rows, around.fitted.covariance
        )
        weights[batch] = every[:, count:]
    return ChainedErrors(keys[: len(targets)], earlier, weights, np.sqrt(variances))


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
