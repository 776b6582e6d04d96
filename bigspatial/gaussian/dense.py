"""Sites that all condition on one another: one factorisation serves them all."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bigspatial.arrays import GROUP_AXIS, FloatArray, IntArray, same_group
from bigspatial.covariance.correlations import correlation_table, evaluate, shape_slope_table
from bigspatial.covariance.terms import Covariance, Slope, Term
from bigspatial.deferred import spatial
from bigspatial.gaussian.least_squares import Sums
from bigspatial.gaussian.sites import Nodes
from bigspatial.geometry.coordinates import mapped
from bigspatial.linalg.dense import cholesky, one_blas_thread
from bigspatial.linalg.lanes import PIVOT_FLOOR

DENSE_LIMIT = 5000


def field_covariance(covariance: Covariance, a: FloatArray, b: FloatArray) -> FloatArray:
    """Between two sets of positions, without noise, but with any error that they share."""
    total = (
        covariance.shared * same_group(a, b) if covariance.shared else np.zeros((len(a), len(b)))
    )
    for term in covariance.terms:
        table = correlation_table(term.family, term.shape)
        left, right = mapped(a - b[0], term.scaling), mapped(b - b[0], term.scaling)
        step = max(1, 2**15 // len(b))  # Keeps the temporaries in the cache.
        for start in range(0, len(a), step):
            u = spatial.distance.cdist(left[start : start + step], right, "sqeuclidean")
            total[start : start + step] += term.variance * evaluate(table, u)[0]
    return total


def node_covariance(nodes: Nodes, covariance: Covariance) -> FloatArray:
    """Among the nodes, noise included."""
    matrix = field_covariance(covariance, nodes.positions, nodes.positions)
    matrix[np.diag_indices(len(matrix))] += nodes.noise
    return matrix


@one_blas_thread()
def dense_sums(nodes: Nodes, covariance: Covariance, slopes: IntArray) -> Sums:
    """As `conditional_sums`, with every earlier site as a neighbour."""
    count, columns = nodes.columns.shape
    empty = Sums.zeros(columns, len(slopes))
    matrix = node_covariance(nodes, covariance)
    try:
        factor = cholesky(matrix, matrix.diagonal())
    except np.linalg.LinAlgError:
        return replace(empty, singular=1.0)
    del matrix  # It may take 200 MB.
    whitened = solve_triangular(factor, nodes.columns, lower=True)
    changes = []
    for index, derivative in enumerate(node_covariance_slopes(nodes, covariance, slopes)):
        lower = np.tril(lapack.dsygst(derivative, factor, lower=True)[0])
        changes.append(lower + np.tril(lower, -1).T)
        empty.log_determinant_slopes[index] = lower.trace()
        empty.gram_slopes[index] = -whitened.T @ (changes[-1] @ whitened)
        products = [np.vdot(change, changes[-1]) / 2 for change in changes]
        empty.information[index, : index + 1] = empty.information[: index + 1, index] = products
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    return replace(empty, count=count, log_determinant=log_determinant, gram=whitened.T @ whitened)


def node_covariance_slopes(
    nodes: Nodes, covariance: Covariance, slopes: IntArray
) -> Iterator[FloatArray]:
    """The derivatives of `node_covariance`, one at a time."""
    by_sensor = nodes.noise_slope.reshape(len(nodes.noise), -1).T
    for index, rows in groupby(slopes, lambda row: None if row[0] >= Slope.NUGGET else row[1]):
        if index is not None:
            yield from _term_slopes(nodes.positions, covariance.terms[index], list(rows))
            continue
        for kind, _, sensor, _ in rows:
            if kind == Slope.NUGGET:
                yield np.diag(by_sensor[sensor])
            else:
                yield same_group(nodes.positions, nodes.positions)


def _term_slopes(positions: FloatArray, term: Term, slopes: list[IntArray]) -> Iterator[FloatArray]:
    scaled = mapped(positions - positions[0], term.scaling)
    u = spatial.distance.cdist(scaled, scaled, "sqeuclidean")
    value, in_u = _look_up(term.variance * correlation_table(term.family, term.shape), u)
    for kind, _, p, q in slopes:
        if kind == Slope.SCALE:
            yield in_u * u
        elif kind == Slope.METRIC:
            yield in_u * (scaled[:, p, None] - scaled[:, p]) * (scaled[:, q, None] - scaled[:, q])
        elif kind == Slope.SHAPE:
            yield _look_up(term.variance * shape_slope_table(term.family, term.shape), u)[0]
        else:
            yield value.copy()


def _look_up(table: FloatArray, u: FloatArray) -> tuple[FloatArray, FloatArray]:
    """As `evaluate`, in pieces whose temporaries stay in the cache."""
    value, in_u = np.empty(u.shape), np.empty(u.shape)
    step = max(1, 2**15 // len(u))
    for start in range(0, len(u), step):
        rows = slice(start, start + step)
        value[rows], in_u[rows] = evaluate(table, u[rows])
    return value, in_u


class DenseKriging:
    """Kriging from all the sites at once. The covariance must be one that the likelihood took."""

    @one_blas_thread()
    def __init__(self, nodes: Nodes, covariance: Covariance) -> None:
        self._nodes, self._covariance = nodes, covariance
        matrix = node_covariance(nodes, covariance)
        # Pivoted, so that a site which the others determine to rounding error is left out.
        factor, pivots, rank, _ = lapack.dpstrf(matrix, PIVOT_FLOOR * covariance.variance, True)
        self._kept, self._factor = pivots[:rank] - 1, np.asfortranarray(factor[:rank, :rank])
        self._whitened = solve_triangular(self._factor, nodes.columns[self._kept], lower=True)

    def _explained(self, targets: FloatArray) -> FloatArray:
        cross = field_covariance(self._covariance, targets, self._nodes.positions[self._kept])
        return solve_triangular(self._factor, cross.T, lower=True, check_finite=False)

    @one_blas_thread()
    def krige(self, targets: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The nodes' columns at the targets, and the field's conditional variance."""
        explained = self._explained(targets)
        variances = self._covariance.variance - np.einsum("st,st->t", explained, explained)
        if self._covariance.shared:  # A target in a group has that group's error too.
            variances += self._covariance.shared * (targets[:, GROUP_AXIS] > 0)
        variances[variances <= PIVOT_FLOOR * self._covariance.variance] = 0.0
        return explained.T @ self._whitened, variances

    @one_blas_thread()
    def error_covariance(self, targets: FloatArray) -> FloatArray:
        explained = self._explained(targets)
        return field_covariance(self._covariance, targets, targets) - explained.T @ explained
