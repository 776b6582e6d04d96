"""Laplace's approximation: the likelihood with the nodes integrated out, and their Gaussian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.covariance.terms import Covariance
from bigspatial.gaussian.latent.density import (
    Curvature,
    Density,
    Factorize,
    Mode,
    Ridge,
    Root,
    find_mode,
)
from bigspatial.gaussian.latent.families import Gaussian, Propagated
from bigspatial.gaussian.latent.gibbs import Columns, columns_of
from bigspatial.gaussian.latent.pieces import Data, LatentPiece, LatentSetting, Regression
from bigspatial.gaussian.latent.propagation import approximated, propagate
from bigspatial.jit import compiled
from bigspatial.linalg.dense import one_blas_thread, singular_as_error
from bigspatial.linalg.sparse_cholesky import Analysis, SparseCholesky

_REGIONS = 128

EXACT_NODES, DEVIATIONS = 3000, 256

# Of the cavities, up to `EXACT_NODES` and beyond; and of the last, exact, sweeps beyond.
_FINE, _COARSE, _LAST = 1e-4, 2e-3, 0.05


@dataclass(frozen=True, eq=False)
class ExactRoot(HoldsArrays):
    density: Density
    precisions: FloatArray
    factor: SparseCholesky

    def times(self, vector: FloatArray) -> FloatArray:
        return self.factor.whiten(self.density.precision_times(self.precisions, vector))

    def solve(self, vector: FloatArray) -> FloatArray:
        return self.factor.sample(vector)

    def transpose_solve(self, vector: FloatArray) -> FloatArray:
        return self.factor.whiten(vector)

    def log_diagonal(self) -> FloatArray:
        """Only its sum is known."""
        return np.array([self.factor.log_determinant / 2])

    @cached_property
    def inverse(self) -> FloatArray:
        """On the precision's pattern."""
        return self.factor.selected_inverse()


class MoralGraph(HoldsArrays):
    """The pattern of that precision, for a piece that shares nothing. Calling it factors."""

    def __init__(self, piece: LatentPiece) -> None:
        count, self._width = len(piece.parents), piece.structure.width
        self._columns = columns = columns_of(piece, piece.free)
        marks = np.ones(len(columns.conditionals), dtype=bool)
        by_node = sparse.csr_array((marks, columns.conditionals, columns.starts), (count, count))
        lower = sparse.tril(by_node @ by_node.T, format="csr")
        self._starts, self._others = lower.indptr.astype(np.int64), lower.indices.astype(np.int32)
        nodes = np.arange(count, dtype=np.int32)
        self.analysis = Analysis(
            np.concatenate([nodes.repeat(np.diff(lower.indptr)), nodes.repeat(self._width)]),
            np.concatenate([self._others, piece.parents[:, -self._width :].ravel().view(np.int32)]),
            np.repeat(piece.graph.positions, piece.structure.depth, axis=0),
        )

    def __call__(self, density: Density, precisions: FloatArray) -> ExactRoot:
        """Factor the nodes' precision given the data, for the block update of NNGP's equation 11.

            w | rest ~ N(V Z' D^-1 (y - X beta), V)      V^-1 = Z' D^-1 Z + (I - B)' F^-1 (I - B)

        D^-1 is `precisions`. The two terms of V^-1 are `from_data` and `products`.
        """
        prior = density.prior
        products = _products(
            self._columns, prior.parents, prior.entries, self._starts, self._others
        )
        from_data = density.information(precisions)[:, -self._width :].ravel()
        return ExactRoot(density, precisions, self.analysis.factor(np.append(products, from_data)))

    def variances(self, root: ExactRoot) -> FloatArray:
        return root.inverse[len(self._others) + self._width - 1 :: self._width]

    def predictor_variances(self, density: Density, root: Root, _: FloatArray) -> FloatArray:
        assert isinstance(root, ExactRoot)
        return density.quadratic_forms(root.inverse[len(self._others) :].reshape(-1, self._width))


@compiled
def _products(
    columns: Columns, parents: IntArray, entries: FloatArray, starts: IntArray, others: IntArray
) -> FloatArray:
    """The prior's precision, row by row of its lower triangle."""
    out, row, flat = np.empty(len(others)), np.zeros(len(parents)), entries.ravel()
    for node in range(len(parents)):
        for k in range(starts[node], starts[node + 1]):
            row[others[k]] = 0.0
        for k in range(columns.starts[node], columns.starts[node + 1]):
            child, entry = columns.conditionals[k], flat[columns.entries[k]]
            for slot in range(parents.shape[1]):
                row[parents[child, slot]] += entry * entries[child, slot]
        for k in range(starts[node], starts[node + 1]):
            out[k] = row[others[k]]
    return out


@dataclass(frozen=True, eq=False)
class LaplaceMode(HoldsArrays):
    """The mode at one setting, and the kriging weights that settings nearby may share."""

    setting: LatentSetting
    regressions: list[Regression]
    mode: Mode
    beta_held: bool
    root: Root | None  # The incomplete one, if settings nearby must find the mode again.

    def density(self, piece: LatentPiece, setting: LatentSetting) -> Density:
        pairs = zip(self.setting.covariances, self.regressions, strict=True)
        known = {_correlation(c): (regression, c.variance) for c, regression in pairs}

        def regression(covariance: Covariance) -> Regression:
            if (found := known.get(_correlation(covariance))) is None:
                return piece.graph.regression(covariance)
            (weights, variances), variance = found
            return weights, variances * (covariance.variance / variance)

        density = Density(piece, setting, [*map(regression, setting.covariances)])
        return approximated(density, self.mode.cavities)


@one_blas_thread()
def laplace_mode(
    piece: LatentPiece,
    start: Mode | None,
    moral: MoralGraph | None,
    setting: LatentSetting,
    beta: FloatArray | None = None,
) -> LaplaceMode:
    """Beta is as given, or at the mode."""
    regressions, held = [*map(piece.graph.regression, setting.covariances)], beta is not None
    start = start or Mode.plain(piece)
    start = start if beta is None else replace(start, beta=beta)
    density = Density(piece, setting, regressions)
    if not isinstance(density.family, Propagated):
        mode = find_mode(density, start, held, moral)
    else:
        mode = _propagated(density, start, held, moral)
    root = None
    if density.family.code and mode.cavities is None:
        eta = density.predictor(mode.nodes, mode.beta)
        root = density.incomplete_root(density.family.stand_in(eta)[1])
    return LaplaceMode(setting, regressions, mode, held, root)


def _propagated(density: Density, start: Mode, hold_beta: bool, moral: MoralGraph | None) -> Mode:
    tolerance = _FINE if moral and len(start.nodes) <= EXACT_NODES else _COARSE
    if moral is None:
        return propagate(density, start, hold_beta, tolerance)
    if start.cavities is None and len(start.nodes) > EXACT_NODES:
        start = propagate(density, start, hold_beta, _COARSE)
    return propagate(density, start, hold_beta, tolerance, (moral, moral.predictor_variances))


@one_blas_thread()
def log_likelihoods_near(
    piece: LatentPiece,
    base: LaplaceMode,
    factorize: Factorize | None,
    settings: Sequence[LatentSetting | None],
) -> FloatArray:
    """(settings, 1 + regions): the log-likelihood, then its shares, whose changes' scatter tells
    the information.

    The settings are a small step from `base`'s, for which None stands. Coefficients with normal
    priors are integrated out. Without `factorize` the determinant is that of the incomplete root.
    """
    rows = []
    for setting in settings:
        density = base.density(piece, setting or base.setting)
        moved = setting and density.family.code
        mode = find_mode(density, base.mode, False, factorize, base.root) if moved else base.mode
        total, shares = _log_likelihood_at(
            density, mode, None if setting else base.root, factorize, not base.beta_held
        )
        rows.append(np.append(total, shares))
    return np.array(rows)


@singular_as_error()
def log_likelihood(
    piece: LatentPiece, moral: MoralGraph, setting: LatentSetting, beta: FloatArray | None
) -> float:
    base = laplace_mode(piece, None, moral, setting, beta)
    return float(log_likelihoods_near(piece, base, moral, [None])[0, 0])


def _correlation(covariance: Covariance) -> tuple[object, ...]:
    total = covariance.variance
    return tuple(
        (t.family, t.shape, t.variance / total, t.scaling.tobytes()) for t in covariance.terms
    )


def _log_likelihood_at(
    density: Density, mode: Mode, root: Root | None, factorize: Factorize | None, integrate: bool
) -> tuple[float, FloatArray]:
    slopes, precisions = density.family.stand_in(density.predictor(mode.nodes, mode.beta))
    curvature = Curvature(density, precisions, root)
    rough = curvature.root.log_diagonal()
    if factorize is not None:
        curvature = Curvature(density, precisions, factorize(density, precisions))
    # After a small step in the parameters, this is all that a Gaussian model's mode needs.
    nodes = mode.nodes + curvature.nearly_solve(density.gradient(mode.nodes, slopes))
    terms = log_joint_terms(density, nodes, mode.beta)
    total = terms.sum() - curvature.root.log_diagonal().sum()

    of_beta = density.setting.beta_prior
    if integrate and (random := of_beta.root.any(axis=0)).any():
        information = Ridge(density, precisions, curvature.shifts()).information
        volume = np.linalg.slogdet((information + of_beta.precision)[np.ix_(random, random)])[1]
        total += of_beta.log_volume - of_beta.penalty(mode.beta) - volume / 2
    return float(total), by_region(terms - rough)


def log_joint_terms(density: Density, nodes: FloatArray, beta: FloatArray) -> FloatArray:
    """Each node's part of the log-density of the nodes and the data, without powers of 2 pi."""
    family, prior = density.family, density.prior
    by_row = family.log_kernel(density.predictor(nodes, beta)) + family.log_constant()
    terms = np.bincount(density.piece.data.nodes, by_row, len(nodes)).astype(float)
    return terms + (prior.log_diagonal() - prior.times(nodes) ** 2 / 2)


def by_region(terms: FloatArray) -> FloatArray:
    regions = np.arange(len(terms)) * _REGIONS // len(terms)
    return np.bincount(regions, terms, _REGIONS).astype(float)


@dataclass(frozen=True, eq=False)
class Cavities(HoldsArrays):
    """Some observations' linear predictors, each given all the other observations."""

    moments: FloatArray  # (2, observations)
    responses: IntArray
    rows: IntArray
    values: FloatArray

    @staticmethod
    def of(data: Data, moments: FloatArray, chosen: IntArray | slice) -> "Cavities":
        labels = data.responses[chosen], data.rows[chosen], data.values[chosen]
        return Cavities(moments[:, chosen], *labels)

    @staticmethod
    def in_order(parts: Sequence["Cavities"], response: int) -> FloatArray:
        """The moments of one response's observations, by row and then by value."""
        every = Cavities(*map(np.hstack, zip(*(vars(p).values() for p in parts), strict=True)))
        order = np.lexsort((every.values, every.rows))
        return every.moments[:, order[every.responses[order] == response]]


@dataclass(frozen=True, eq=False)
class LaplaceApproximation(HoldsArrays):
    nodes: FloatArray  # (columns, nodes)
    betas: FloatArray  # (columns, coefficients)
    cavities: Cavities | None


@one_blas_thread()
@singular_as_error()
def laplace_approximation(
    piece: LatentPiece, moral: MoralGraph, setting: LatentSetting
) -> LaplaceApproximation:
    """Many nodes get random deviations, scaled so that each node's own variance is exact."""
    density, count, data = Density(piece, setting), len(piece.parents), piece.data
    mode, root = _final_mode(density, moral)
    density, precisions, cavities = approximated(density, mode.cavities), root.precisions, None
    if mode.cavities is not None:
        cavities = Cavities.of(data, mode.cavities, slice(None))
    if count <= EXACT_NODES:
        deviations = root.solve(np.eye(count)).T
    else:
        deviations = root.solve(np.random.default_rng(0).normal(size=(count, DEVIATIONS))).T
        deviations *= np.sqrt(moral.variances(root) / np.einsum("cn,cn->n", deviations, deviations))
    shifts = Curvature(density, precisions, root).shifts()
    information = Ridge(density, precisions, shifts).information + setting.beta_prior.precision
    of_beta = solve_triangular(np.linalg.cholesky(information), np.eye(len(shifts)), lower=True)
    return LaplaceApproximation(
        np.vstack([mode.nodes, -of_beta @ shifts, deviations]),
        np.vstack([mode.beta, of_beta, np.zeros((len(deviations), len(shifts)))]),
        cavities,
    )


def _final_mode(density: Density, moral: MoralGraph) -> tuple[Mode, ExactRoot]:
    """And the exact root there. It starts afresh, so that a fit that is loaded finds the same."""
    start = Mode.plain(density.piece)
    if not isinstance(density.family, Propagated):
        mode = find_mode(density, start, factorize=moral)
        eta = density.predictor(mode.nodes, mode.beta)
        return mode, moral(density, density.family.stand_in(eta)[1])
    roots: list[ExactRoot] = []

    def factorize(density: Density, precisions: FloatArray) -> ExactRoot:
        roots.clear()
        roots.append(moral(density, precisions))
        return roots[0]

    is_large = len(start.nodes) > EXACT_NODES
    start = propagate(density, start, False, _COARSE) if is_large else start
    exact = factorize, moral.predictor_variances
    return propagate(density, start, False, _LAST if is_large else _FINE, exact), roots[0]


@one_blas_thread()
@singular_as_error()
def dense_covariance(piece: LatentPiece, setting: LatentSetting) -> FloatArray:
    """Of the observations before any is seen: response by response, in the order of the rows."""
    density, data = Density(piece, setting), piece.data
    order, matrix = np.lexsort((data.rows, data.responses)), np.empty((len(data.rows),) * 2)
    for row in range(len(order)):
        right = density.passed_back((np.arange(len(order)) == row).astype(float))
        matrix[row] = density.seen(density.prior.solve(density.prior.transpose_solve(right)))
    root = setting.beta_prior.root
    random = root.any(axis=0)  # As a dynamic model's changes are.
    loadings = np.linalg.solve(root[:, random].T, data.design.mean[:, random].T)
    matrix += loadings.T @ loadings
    if issubclass(data.kind, Gaussian):
        matrix += np.diag(density.family.sizes)
    return matrix[np.ix_(order, order)]
