"""FGP's Proposition 1: the inverse and determinant, by eliminating xi, and then eta and beta.

For the data's covariance C = S K S' + A Q^-1 A' + V, it says that

    C^-1 = D - D S (K^-1 + S'D S)^-1 S'D                        (3.1)
    log|C| = log|K^-1 + S'D S| + log|K| + log|D^-1|             (3.2)

where D = (A Q^-1 A' + V)^-1. `eliminate` computes what involves D, and `Coefficients` the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cholesky, solve_triangular

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.fused.patches import CellPatch
from bigspatial.gaussian.least_squares import kept_in_rounding
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.linalg.sparse_cholesky import Subtree

# A block of eta, and R^-1 dK R^-T on it for one parameter. None stands for the identity.
Slope = tuple[slice, FloatArray | None]


@dataclass(frozen=True)
class FusedSetting(HoldsArrays):
    """The field's precision Q = (I - gamma H)^order / variance, and the noise.

    Order 1 is the CAR of FGP's equation 2.4, with `variance` for tau^2 and Delta = I:

        xi_i | rest ~ N(gamma sum_j H_ij xi_j, tau^2)

    Order 2, a SAR, is not in the paper. Nor is a spline, which is of order 1 with further terms.
    In general Q = B^order / variance, and B is a sum of the matrices in a patch's `powers`.
    """

    order: int
    variance: float
    gamma: float
    nuggets: tuple[float, ...]  # One for each sensor.
    least_noise: float
    stiffness: tuple[float, ...] = ()
    error_scale: float | None = None  # The sigma of section 2.1, if the known errors have one.

    def noise(self, sensors: IntArray, error_variances: FloatArray) -> FloatArray:
        """The diagonal of V."""
        return np.array(self.nuggets)[sensors] + error_variances * (self.error_scale or 1.0) ** 2

    def noise_slopes(self, sensors: IntArray, error_variances: FloatArray) -> list[FloatArray]:
        """In the logarithm of each nugget, and then of any error scale."""
        slopes = [nugget * (sensors == sensor) for sensor, nugget in enumerate(self.nuggets)]
        if self.error_scale is not None:
            slopes.append(2 * self.error_scale**2 * error_variances)
        return slopes

    @property
    def base(self) -> FloatArray:
        """B, as multiples of the `powers`."""
        return np.array([1.0, -self.gamma, *self.stiffness, *[0.0] * (self.order - 1)])

    @property
    def base_slopes(self) -> FloatArray:
        """A column for gamma, and one for each stiffness."""
        signs = [-1.0, *[1.0] * len(self.stiffness)]
        return np.eye(len(self.base), len(signs), -1) * signs

    @property
    def polynomial(self) -> FloatArray:
        """Q, likewise."""
        squared = np.array([1.0, -2 * self.gamma, self.gamma**2])
        return (self.base if self.order == 1 else squared) / self.variance

    @property
    def polynomial_slopes(self) -> FloatArray:
        squared = np.array([[0.0], [-2.0], [2 * self.gamma]])
        return (self.base_slopes if self.order == 1 else squared) / self.variance


@dataclass(frozen=True, eq=False)
class FactoredPatch(HoldsArrays):
    setting: FusedSetting
    weights: FloatArray  # The diagonal of V^-1.
    posterior: FloatArray  # The factor L of P.
    prior: FloatArray  # That of B.
    border: FloatArray  # L^-1 A'V^-1 [S X z]


@dataclass(frozen=True, eq=False)
class Eliminated(HoldsArrays):
    """At the root, `gram` is [S X z]' D [S X z], and `log_determinant` that of D^-1."""

    posterior: FloatArray
    prior: FloatArray
    border: FloatArray
    gram: FloatArray
    log_determinant: float


@dataclass(frozen=True, eq=False)
class Reduced(HoldsArrays):
    """Some further columns, carried through an elimination that is already done."""

    which: IntArray
    boundary: FloatArray
    gram: FloatArray  # (which, which)
    crossed: FloatArray  # (the patch's columns, which)


@dataclass(frozen=True, eq=False)
class CellSums(HoldsArrays):
    """Weighted sums over cells, entry by entry in order of the cells' ranks."""

    ranks: IntArray
    which: IntArray
    weights: FloatArray


def cell_products(patch: CellPatch, weights: FloatArray) -> tuple[Any, IntArray, FloatArray]:
    """A' diag(weights) A; and the slots and values of its lower triangle."""
    averages = patch.measurements.averages
    products = (averages.T @ (sparse.diags_array(weights) @ averages)).tocsr()
    lower = sparse.tril(products)
    return products, patch.piece.slots(lower.row, lower.col), lower.data


@one_blas_thread()
@np.errstate(all="ignore")  # A failed factor leaves rubbish, and a log-determinant of NaN.
def eliminate(
    patch: CellPatch, *inputs: Eliminated, setting: FusedSetting
) -> tuple[FactoredPatch, Eliminated]:
    """One patch's part of D and log|D^-1| in FGP's Proposition 1. With P = Q + A'V^-1 A:

        D = V^-1 - V^-1 A P^-1 A'V^-1
        log|D^-1| = log|P| - log|Q| + log|V|

    V^-1 is `weights`, A `measured.averages` and P `posterior`. D is never formed: once the root
    patch is done, `gram` is [S X z]' D [S X z] and `logs` is log|D^-1|.

    The paper factors P whole. Here each patch eliminates its own cells, and hands the rest on.
    """
    piece, measured, own = patch.piece, patch.measurements, patch.piece.own
    noise = setting.noise(measured.sensors, measured.error_variances)
    weights = 1 / np.maximum(noise, setting.least_noise)
    products, slots, values = cell_products(patch, weights)
    posterior = np.zeros(piece.size)
    posterior[patch.slots] = patch.powers @ setting.polynomial
    posterior[slots] += values
    log_posterior, posterior_update = factor_in_place(
        piece, posterior, [one.posterior for one in inputs]
    )
    prior = np.zeros(piece.size)
    prior[patch.slots] = patch.powers @ setting.base
    log_prior, prior_update = factor_in_place(piece, prior, [one.prior for one in inputs])

    basis, functions = patch.basis.values(), len(patch.basis)
    weighted = weights[:, None] * measured.design
    border = np.hstack([products @ basis, measured.averages.T @ weighted])
    gram = np.empty((border.shape[1],) * 2)
    gram[:functions] = basis.T @ border
    gram[functions:, :functions] = gram[:functions, functions:].T
    gram[functions:, functions:] = measured.design.T @ weighted
    for one, (rows, columns) in zip(inputs, patch.inputs, strict=True):
        border[np.ix_(rows, columns)] += one.border
        gram[np.ix_(columns, columns)] += one.gram
    piece.solve(posterior, border)
    gram -= border[:own].T @ border[:own]

    logs = log_posterior - setting.order * log_prior + own * np.log(setting.variance)
    logs += sum(one.log_determinant for one in inputs) - np.log(weights).sum()
    message = Eliminated(posterior_update, prior_update, border[own:].copy(), gram, float(logs))
    border.resize((own, border.shape[1]), refcheck=False)
    return FactoredPatch(setting, weights, posterior, prior, border), message


def factor_in_place(
    piece: Subtree, matrix: FloatArray, updates: Sequence[FloatArray]
) -> tuple[float, FloatArray]:
    """As `Subtree.factor`. The matrix is then cut down to the factor, since that is kept."""
    log_determinant, complement = piece.factor(matrix, updates)
    complement = complement.copy()
    matrix.resize(piece.panels, refcheck=False)
    return log_determinant, complement


def reduce_columns(
    patch: CellPatch, factored: FactoredPatch, mine: Reduced, inputs: Sequence[Reduced | None]
) -> Reduced:
    """Take the field's share off the columns' products. `mine.boundary` spans all the nodes."""
    right, gram, crossed, own = mine.boundary, mine.gram, mine.crossed, patch.piece.own
    for one, (rows, columns) in zip(inputs, patch.inputs, strict=True):
        if one is not None:
            places = np.searchsorted(mine.which, one.which)
            right[np.ix_(rows, places)] += one.boundary
            gram[np.ix_(places, places)] += one.gram
            crossed[np.ix_(columns, places)] += one.crossed
    patch.piece.solve(factored.posterior, right)
    gram -= right[:own].T @ right[:own]
    crossed -= factored.border.T @ right[:own]
    return Reduced(mine.which, right[own:].copy(), gram, crossed)


@one_blas_thread()
def reduce_sums(
    patch: CellPatch, factored: FactoredPatch, sums: CellSums, *inputs: Reduced | None
) -> Reduced:
    """For sums a over cells: `gram` ends as -a'P^-1 a, and `crossed` as [S 0 0]'a - W'a."""
    first = patch.piece.first
    own = slice(*np.searchsorted(sums.ranks, [first, first + patch.piece.own]))
    below = [one.which for one in inputs if one is not None]
    which = np.unique(np.concatenate([sums.which[own], *below]))
    right = np.zeros((len(patch.cells), len(which)))
    places = sums.ranks[own] - first, np.searchsorted(which, sums.which[own])
    np.add.at(right, places, sums.weights[own])
    crossed = np.zeros((len(patch.columns), len(which)))
    crossed[: len(patch.basis)] = patch.basis.values().T @ right
    mine = Reduced(which, right, np.zeros((len(which), len(which))), crossed)
    return reduce_columns(patch, factored, mine, inputs)


class Coefficients:
    """eta and beta given the data, and the likelihood by FGP's Proposition 1.

    The priors are eta ~ N(0, K), and a flat one for beta. With K = R R' and e = z - X beta,
    equations 3.1 and 3.2 become

        e' C^-1 e = e'D e - e'D S R (I + R'S'D S R)^-1 R'S'D e
        log|C| = log|I + R'S'D S R| + log|D^-1|

    These are `squares` and `logs`, at the best beta. `roots` are the blocks of R, and `top` has
    the products under D. The paper inverts K; the work here is on R^-1 eta, so K may be singular.

    `prior` holds the means and the precisions of any of beta that are shrunk. Those are put next
    to eta and integrated out with it, so that the first `integrated` unknowns are.
    """

    def __init__(
        self,
        top: Eliminated,
        roots: Sequence[FloatArray],
        observations: int,
        prior: tuple[FloatArray, FloatArray] | None = None,
    ) -> None:
        self.functions = r = sum(map(len, roots))
        self._roots, size = roots, len(top.gram) - 1
        means, precisions = np.zeros((2, size - r)) if prior is None else prior
        precisions = kept_in_rounding(precisions, top.gram[r:-1, r:-1])
        self._prior, self.integrated = (means, precisions), r + np.count_nonzero(precisions)
        self._order = np.r_[:r, r + np.argsort(precisions == 0, kind="stable"), size]
        rows = np.sqrt(precisions)[:, None] * np.column_stack([np.eye(size - r), means])
        gram = top.gram.copy()
        gram[r:, r:] += rows.T @ rows
        gram = self.whitened(self.whitened(gram).T)
        precision = gram[:-1, :-1] + np.diag(np.arange(size) < r)
        self._factor = cholesky(precision, lower=True, check_finite=False)
        half = _solved(self._factor, gram[:-1, -1])
        self._white = _solved(self._factor, half, "T")
        logs = top.log_determinant + 2 * np.log(self._factor.diagonal()[:r]).sum()
        squares = gram[-1, -1] - half @ half
        self._occam = np.log(self._factor.diagonal()[r : self.integrated]).sum()
        self._occam -= np.log(precisions[precisions > 0]).sum() / 2
        twice = observations * np.log(2 * np.pi) + logs + squares
        self.log_likelihood = float(-twice / 2 - self._occam)
        if not np.isfinite(self.log_likelihood):
            raise np.linalg.LinAlgError("The covariance is not positive definite.")

    @property
    def flat(self) -> IntArray:
        """The places in `mean` of the coefficients that have no prior."""
        return self._order[self.integrated : -1]

    def whitened(self, rows: FloatArray) -> FloatArray:
        """R' times the rows that belong to eta, and the rest in the order of elimination."""
        result, start = rows[self._order], 0
        for root in self._roots:
            result[start : start + len(root)] = root.T @ rows[start : start + len(root)]
            start += len(root)
        return result

    @cached_property
    def _colouring(self) -> FloatArray:
        blocks = block_diag(*self._roots, np.eye(len(self._factor) - self.functions))
        return blocks[:, self._order[:-1]]

    @cached_property
    def _inverse_factor(self) -> FloatArray:
        return _solved(self._factor, np.eye(len(self._factor)))

    @cached_property
    def mean(self) -> FloatArray:
        """eta, then beta."""
        return self._colouring @ self._white

    @cached_property
    def root(self) -> FloatArray:
        """Of the covariance of eta and beta. Its `integrated` columns hold the rest fixed."""
        return self._colouring @ self._inverse_factor.T

    def covariance(self, with_beta: bool) -> FloatArray:
        """Among all the border's columns, with zeros for z."""
        root = self.root if with_beta else self.root[:, : self.integrated]
        return np.pad(root @ root.T, (0, 1))

    def penalty(self, beta: FloatArray) -> float:
        """What the log-likelihood loses when all of beta is given."""
        r, (means, precisions) = self.functions, self._prior
        misses = (beta - self.mean[r:])[self._order[r:-1] - r]
        squares = np.square(misses @ self._factor[r:, r:]).sum() - precisions @ (beta - means) ** 2
        return float(squares / 2 - self._occam)

    def score(self, slopes: Sequence[Slope]) -> tuple[FloatArray, FloatArray]:
        """The gradient and expected information of K's parameters."""
        r = self.functions
        inverse = self._inverse_factor[: self.integrated, :r]
        learnt = np.eye(r) - inverse.T @ inverse
        products = [
            learnt[:, at] if slope is None else learnt[:, at] @ slope for at, slope in slopes
        ]
        blocks = [at for at, _ in slopes]
        traces = [np.trace(product[at]) for at, product in zip(blocks, products, strict=True)]
        gradient = self._white[:r] @ self._working(slopes)[:r] - traces
        information = [
            [
                np.vdot(mine[theirs], other[at].T)
                for theirs, other in zip(blocks, products, strict=True)
            ]
            for at, mine in zip(blocks, products, strict=True)
        ]
        return gradient / 2, np.reshape(information, (len(slopes),) * 2) / 2

    def _working(self, slopes: Sequence[Slope]) -> FloatArray:
        columns = np.zeros((len(self._white), len(slopes)))
        for place, (at, slope) in enumerate(slopes):
            columns[at, place] = self._white[at] if slope is None else slope @ self._white[at]
        return columns

    def average_information(
        self, gram: FloatArray, crossed: FloatArray, slopes: Sequence[Slope]
    ) -> FloatArray:
        """Of the parameters whose working columns have these products under D, then of K's."""
        half = self._inverse_factor @ self.whitened(crossed)[:-1]
        working = self._working(slopes)
        other = self._inverse_factor @ working
        between = half.T @ other
        blocks = [
            [gram - half.T @ half, between],
            [between.T, working.T @ working - other.T @ other],
        ]
        return np.block(blocks) / 2


def _solved(factor: FloatArray, right: FloatArray, trans: str = "N") -> FloatArray:
    return solve_triangular(factor, right, trans=trans, lower=True, check_finite=False)
