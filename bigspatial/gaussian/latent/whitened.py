"""The determinant and the inverse of the nodes' precision, without its exact factor.

The precision is H and its incomplete root is M, so A = M'^-1 H M^-1 is near the identity, and

    log det H = 2 log det M + trace log A        H^-1 = (M^-1 A^-1/2) (M^-1 A^-1/2)'

A few products with A give either function of it. The trace is by stochastic Lanczos quadrature
(Ubaru, Chen and Saad, 2017), whose noise is small because log A is. The root is a polynomial.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.gaussian.latent.density import Density
from bigspatial.gaussian.latent.probes import ColouredProbes, random_signs
from bigspatial.jit import compiled
from bigspatial.linalg import triangle_blocks as blocks
from bigspatial.linalg.incomplete_cholesky import Triangle
from bigspatial.linalg.triangle_blocks import COLUMNS, new_block

MOST_STEPS = 200
_TRACE_CHANGE = 1e-3  # In a step that is the last.
_ROOT_ERROR = 0.05  # At the worst eigenvalue, as a share of what normal draws would err by.


@dataclass(frozen=True, eq=False)
class Spectrum:
    """What some steps of Lanczos's method have seen of A."""

    steps: int
    trace_of_log: float
    least: float
    greatest: float

    @staticmethod
    def of(diagonals: FloatArray, couplings: FloatArray, size: float) -> "Spectrum":
        """From the (steps, COLUMNS) entries of each probe's tridiagonal matrix."""
        steps = np.arange(len(diagonals))
        matrices = np.zeros((COLUMNS, len(steps), len(steps)))
        matrices[:, steps, steps] = diagonals.T
        matrices[:, steps[1:], steps[:-1]] = couplings[:-1].T
        values, vectors = np.linalg.eigh(matrices)
        if not values.min() > 0:
            raise np.linalg.LinAlgError("The precision is not positive definite.")
        trace = size * np.sum(vectors[:, 0] ** 2 * np.log(values)) / COLUMNS
        greatest = values[:, -1] + couplings[-1] * np.abs(vectors[:, -1, -1])
        return Spectrum(len(steps), float(trace), float(values.min()), float(greatest.max()))


class WhitenedPrecision:
    """A, given Gaussian data with these `precisions`."""

    def __init__(self, density: Density, precisions: FloatArray, root: Triangle) -> None:
        self._density, self._root, self._room = density, root, new_block(len(root.parents))
        self._band = density.information(precisions)[:, -density.loadings.shape[1] :].copy()

    def coloured(self, block: FloatArray) -> FloatArray:
        """M^-1 block."""
        out = new_block(len(block))
        blocks.solve(self._root.parents, self._root.entries, block, out)
        return out

    def _precision_times(self, block: FloatArray, out: FloatArray) -> None:
        prior = self._density.prior
        blocks.band_times(self._band, block, out)
        blocks.add_gram_times(prior.parents, prior.entries, block, out)

    def _times(self, block: FloatArray, out: FloatArray) -> None:
        blocks.solve(self._root.parents, self._root.entries, block, self._room)
        self._precision_times(self._room, out)
        blocks.transpose_solve(self._root.parents, self._root.entries, out)

    def spectrum(self, signs: FloatArray, fewest: int = 2, most: int = MOST_STEPS) -> Spectrum:
        """Until the trace settles. At a fixed number of steps it is smooth in the parameters."""
        size = float(np.count_nonzero(signs[:, 0]))
        former, vector, product = (new_block(len(signs)) for _ in range(3))
        np.multiply(signs, max(size, 1.0) ** -0.5, out=vector)
        diagonals, couplings = np.zeros((2, most, COLUMNS))
        ones, last, check = np.ones(COLUMNS), np.inf, fewest - (fewest < most)
        for step in range(most):
            self._times(vector, product)
            blocks.column_dots(vector, product, diagonals[step])
            before = couplings[step - 1] if step else 0 * ones
            blocks.combine(np.array([ones, -diagonals[step], -before]), product, vector, former)
            blocks.column_dots(product, product, couplings[step])
            # A probe that has seen all that it can goes on as zeros, which add log 1.
            diagonals[step, diagonals[step] == 0] = 1.0
            couplings[step] = np.sqrt(couplings[step]) * (couplings[step] > 1e-18)
            if step + 1 in (check, most):
                found = Spectrum.of(diagonals[: step + 1], couplings[: step + 1], size)
                if abs(found.trace_of_log - last) < _TRACE_CHANGE:
                    break
                last, check = found.trace_of_log, check + 1 + step // 10
            product *= np.divide(1, couplings[step], out=0 * ones, where=couplings[step] > 0)
            former, vector, product = vector, product, former
        return found

    def deviations(self, probes: ColouredProbes) -> Iterator[FloatArray]:
        """Blocks of M^-1 A^-1/2 times the probes, whose outer products sum to about H^-1."""
        # The more probes there are, the more it pays to know the ends of the spectrum well.
        seen = self.spectrum(random_signs(self._density.piece), 2 + probes.count // 32)
        slack = 0.1 * (1 - seen.least / seen.greatest) + 1e-6
        ends = np.array([seen.least * (1 - slack), seen.greatest * (1 + slack)])
        series = _inverse_root(ends, _ROOT_ERROR / probes.count**0.5)
        return (self.coloured(self._series_times(series, block)) for block in probes.blocks())

    def _series_times(self, series: Chebyshev, block: FloatArray) -> FloatArray:
        """By Clenshaw's recurrence."""
        (offset, scale), ones = series.mapparms(), np.ones(COLUMNS)
        later, now, product = (new_block(len(block)) for _ in range(3))
        np.multiply(block, series.coef[-1], out=now)
        for degree in range(series.degree() - 1, -1, -1):
            twice = 2.0 if degree else 1.0
            self._times(now, product)
            blocks.combine(np.outer([-1, twice * scale, twice * offset], ones), later, product, now)
            blocks.combine(np.outer([1, series.coef[degree], 0], ones), later, block, block)
            later, now = now, later
        return now

    def variances(
        self, deviations: Iterable[FloatArray], first: IntArray, loadings: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Two parts of the variance of each row's `loadings` on the nodes from its `first` on.

        The variance given all else is known. Only that of the mean given all else is estimated,
        which keeps the small gap between a strong observation's variance and its node's.
        """
        prior = self._density.prior
        band = self._band[:, -loadings.shape[1] :].copy()
        band[:, -1] += _column_squares(prior.parents, prior.entries)
        lengths, forms = np.square(loadings).sum(axis=1), np.zeros(len(first))
        for a, b in zip(*np.tril_indices(loadings.shape[1]), strict=True):
            forms += (1 + (a != b)) * loadings[:, a] * loadings[:, b] * band[first + a, b - a - 1]
        shares, squares = lengths / forms, np.zeros(len(first))
        pulls = new_block(len(band))
        for block in deviations:
            self._precision_times(block, pulls)
            _add_squared_means(first, loadings, shares, block, pulls, squares)
        return lengths * shares, squares


def _inverse_root(ends: FloatArray, error: float) -> Chebyshev:
    """The shortest series for x^-1/2 between the `ends` that has this relative error."""
    for degree in (*range(16), *range(16, MOST_STEPS + 1, 4)):
        series = Chebyshev.interpolate(lambda x: x**-0.5, degree, ends)
        if np.abs(series(ends) * np.sqrt(ends) - 1).max() < error:
            break
    return series


@compiled
def _column_squares(parents: IntArray, entries: FloatArray) -> FloatArray:
    out = np.zeros(len(parents))
    for i in range(len(parents)):
        for k in range(parents.shape[1]):
            out[parents[i, k]] += entries[i, k] ** 2
    return out


@compiled
def _add_squared_means(
    first: IntArray,
    loadings: FloatArray,
    shares: FloatArray,
    block: FloatArray,
    pulls: FloatArray,
    out: FloatArray,
) -> None:
    for row in range(len(first)):
        total = 0.0
        for column in range(COLUMNS):
            mean = 0.0
            for k in range(loadings.shape[1]):
                node = first[row] + k
                mean += loadings[row, k] * (block[node, column] - shares[row] * pulls[node, column])
            total += mean * mean
        out[row] += total
