"""A piece's joint density, and its mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.latent.pieces import Dynamic, LatentPiece, LatentSetting, Regression
from bigspatial.jit import compiled
from bigspatial.linalg.incomplete_cholesky import Triangle

_MOST_NEWTON_STEPS, _MOST_GRADIENT_STEPS = 60, 300
_NEAR_ENOUGH = 1e-6  # In log-density. The step that promises less is still taken.
_SOLVED = 1e-12
_SAME_ROOT = 0.5  # In the linear predictor.


class Root(Protocol):
    """An M for which M'M is, or is near, the precision of the free nodes given the data."""

    def times(self, vector: FloatArray) -> FloatArray: ...
    def solve(self, vector: FloatArray) -> FloatArray: ...
    def transpose_solve(self, vector: FloatArray) -> FloatArray: ...
    def log_diagonal(self) -> FloatArray: ...


class Density:
    def __init__(
        self,
        piece: LatentPiece,
        setting: LatentSetting,
        regressions: list[Regression] | None = None,
    ) -> None:
        self.piece, self.setting, self.family = piece, setting, piece.data.under(setting)
        self.loadings = piece.data.design.fields @ setting.mixing
        regressions = regressions or [*map(piece.graph.regression, setting.covariances)]
        self.prior = piece.prior(regressions, setting.unmixing)

    def __sizeof__(self) -> int:
        """Without the piece, which Dask has counted already."""
        return self.prior.entries.nbytes + self.loadings.nbytes

    def seen(self, nodes: FloatArray) -> FloatArray:
        """The fields' part of each observation's linear predictor."""
        return _seen(self.piece.data.nodes, self.loadings, nodes)

    def passed_back(self, by_row: FloatArray) -> FloatArray:
        """The transpose of `seen`."""
        return _passed_back(self.piece.data.nodes, self.loadings, by_row, len(self.prior.parents))

    def predictor(self, nodes: FloatArray, beta: FloatArray) -> FloatArray:
        return self.piece.data.design.mean @ beta + self.seen(nodes)

    def log_density(self, nodes: FloatArray, beta: FloatArray) -> float:
        """The factors of NNGP's equation 9 that hold the field: its prior, and the likelihood.

            prod_i N(w_i | B_i w_N(i), F_i) × prod_t N(y_t | x_t' beta + z_t' w_t, D)

        w is `nodes`, z_t a row of `loadings`, and `prior` the matrix F^-1/2 (I - B). Any other
        `family` takes the place of the second normal, as in section 4.3.

        The logarithm is returned without constants, and without the terms in log F_i.
        """
        innovations = self.prior.times(nodes)
        fit = self.family.log_kernel(self.predictor(nodes, beta)).sum()
        return float(fit - innovations @ innovations / 2)

    def gradient(self, nodes: FloatArray, slopes: FloatArray) -> FloatArray:
        """In the nodes, given the slopes of the observations' log-densities."""
        return self.passed_back(slopes) - self.prior.transpose_times(self.prior.times(nodes))

    def precision_times(self, precisions: FloatArray, vector: FloatArray) -> FloatArray:
        """The nodes' precision, given Gaussian data with these `precisions`, times a vector."""
        return -self.gradient(vector, -precisions * self.seen(vector))

    def information(self, precisions: FloatArray) -> FloatArray:
        """What such data add to the prior's precision, laid out like its entries."""
        addition = np.zeros(self.prior.entries.shape)
        _add_information(self.piece.data.nodes, self.loadings, precisions, addition)
        return addition

    def quadratic_forms(self, blocks: FloatArray) -> FloatArray:
        """Each observation's loadings, on a matrix that is laid out like `information`'s end."""
        first, loadings = self.piece.data.nodes, self.loadings.T
        total = np.zeros(len(first))
        for a, b in zip(*np.tril_indices(len(loadings)), strict=True):
            total += (1 + (a != b)) * loadings[a] * loadings[b] * blocks[first + a, b - a - 1]
        return total

    def incomplete_root(self, precisions: FloatArray) -> Triangle:
        return self.eliminated(self.information(precisions))

    def eliminated(self, information: FloatArray, first: int = 0) -> Triangle:
        """As `Triangle.updated`, of the prior."""
        piece, graph = self.piece, self.piece.graph
        fields = piece.structure.width if isinstance(piece.structure, Dynamic) else 0
        lag = graph.neighbors.shape[1] * fields
        full = graph.complete and not lag  # Fill reaches later times, which no pattern holds.
        return self.prior.updated(information, piece.free, full, lag, fields, first)


@compiled
def _seen(first: IntArray, loadings: FloatArray, nodes: FloatArray) -> FloatArray:
    out = np.zeros(len(first))
    for row in range(len(first)):
        for k in range(loadings.shape[1]):
            out[row] += loadings[row, k] * nodes[first[row] + k]
    return out


@compiled
def _passed_back(
    first: IntArray, loadings: FloatArray, by_row: FloatArray, count: int
) -> FloatArray:
    out = np.zeros(count)
    for row in range(len(first)):
        for k in range(loadings.shape[1]):
            out[first[row] + k] += loadings[row, k] * by_row[row]
    return out


@compiled
def _add_information(
    first: IntArray, loadings: FloatArray, precisions: FloatArray, out: FloatArray
) -> None:
    last = out.shape[1] - 1
    for row in range(len(first)):
        for a in range(loadings.shape[1]):
            for b in range(a + 1):
                out[first[row] + a, last - a + b] += (
                    precisions[row] * loadings[row, a] * loadings[row, b]
                )


# Makes an exact root from a density and its data's precisions.
Factorize = Callable[[Density, FloatArray], Root]


def conjugate_gradients(
    times: Callable[[FloatArray], FloatArray],
    precondition: Callable[[FloatArray], FloatArray],
    right: FloatArray,
    share: float,
) -> tuple[FloatArray, bool]:
    """And whether it got there. It goes by the error's energy, which does not depend on units."""
    solution, residual, direction = np.zeros(len(right)), right.copy(), precondition(right)
    energy = first = float(residual @ direction)
    for _ in range(_MOST_GRADIENT_STEPS):
        if not energy > max(share * first, _SOLVED):
            return solution, bool(np.isfinite(energy))
        product = times(direction)
        length = energy / (direction @ product)
        solution += length * direction
        residual -= length * product
        improved = precondition(residual)
        former, energy = energy, float(residual @ improved)
        direction = improved + energy / former * direction
    return solution, False


class Curvature:
    """Of the free nodes and the coefficients, given Gaussian data with these `precisions`."""

    def __init__(self, density: Density, precisions: FloatArray, root: Root | None = None) -> None:
        self.density, self.precisions = density, precisions
        self.root = root or density.incomplete_root(precisions)

    def nearly_solve(self, vector: FloatArray) -> FloatArray:
        return self.root.solve(self.root.transpose_solve(vector))

    def _times(self, vector: FloatArray) -> FloatArray:
        return self.density.precision_times(self.precisions, vector) * self.density.piece.free

    def misfit(self) -> float:
        """About the sum of the squared errors of the precision that the root whitens."""
        probes = np.random.default_rng(0).normal(size=(8, len(self.density.piece.free)))
        errors = [self.root.transpose_solve(self._times(self.root.solve(z))) - z for z in probes]
        return float(np.square(errors * self.density.piece.free).sum() / len(probes))

    def shifts(self, share: float | None = None) -> FloatArray:
        """(coefficients, nodes): how far the nodes fall as each coefficient rises by one.

        Without a `share` of the error to leave, they are only as good as the root.
        """
        density, columns = self.density, self.density.piece.data.design.mean.T
        shifts = np.zeros((len(columns), len(density.piece.free)))
        for shift, column in zip(shifts, columns, strict=True):
            right = density.passed_back(self.precisions * column)
            if share is None:
                shift += self.nearly_solve(right)
            else:
                right *= density.piece.free
                shift += conjugate_gradients(self._times, self.nearly_solve, right, share)[0]
        return shifts


class Ridge(HoldsArrays):
    """What changes, per unit, along the directions in which the nodes make up for beta."""

    def __init__(self, density: Density, precisions: FloatArray, shifts: FloatArray) -> None:
        self.predictor = density.piece.data.design.mean.T.copy()
        self.innovations = np.empty(shifts.shape)
        for k, shift in enumerate(shifts):
            self.predictor[k] -= density.seen(shift)
            self.innovations[k] = -density.prior.times(shift)
        weighted = self.predictor * precisions
        self.information = weighted @ self.predictor.T + self.innovations @ self.innovations.T


@dataclass(frozen=True, eq=False)
class Mode(HoldsArrays):
    nodes: FloatArray
    beta: FloatArray
    converged: bool = False
    cavities: FloatArray | None = None  # (2, observations), if the mode is `propagate`'s mean.

    @staticmethod
    def plain(piece: LatentPiece) -> "Mode":
        return Mode(np.zeros(len(piece.parents)), np.zeros(piece.data.design.mean.shape[1]))


def find_mode(
    density: Density,
    start: Mode,
    hold_beta: bool = False,
    factorize: Factorize | None = None,
    root: Root | None = None,
) -> Mode:
    """With `factorize`, the exact root takes over any step that the incomplete one cannot solve.

    A root only preconditions, so one from near the start serves until the steps move away.
    """
    nodes, beta, linear = start.nodes, start.beta, density.family.code == 0
    share = 1e-18 if linear else 1e-4

    def log_posterior(nodes: FloatArray, beta: FloatArray) -> float:
        return density.log_density(nodes, beta) - float(density.setting.beta_prior.penalty(beta))

    rooted = density.predictor(nodes, beta)
    for _ in range(_MOST_NEWTON_STEPS):
        eta, here = density.predictor(nodes, beta), (density, nodes, beta, hold_beta)
        if root is None or np.abs(eta - rooted).max(initial=0.0) > _SAME_ROOT:
            root, rooted = density.incomplete_root(density.family.stand_in(eta)[1]), eta
        step, beta_step, promised, solved = newton_step(*here, root, share)
        if factorize is not None and not solved:
            root = factorize(density, density.family.stand_in(eta)[1])
            step, beta_step, promised, solved = newton_step(*here, root, share)
        if promised < _NEAR_ENOUGH or linear:
            return Mode(nodes + step, beta + beta_step, solved)
        length, height = 1.0, log_posterior(nodes, beta)
        while (
            length > 1e-6
            and not log_posterior(nodes + length * step, beta + length * beta_step) > height
        ):
            length /= 2
        if length <= 1e-6:  # Only rounding error is left.
            return Mode(nodes, beta, promised < 1e-2)
        nodes, beta = nodes + length * step, beta + length * beta_step
    return Mode(nodes, beta)


def newton_step(
    density: Density,
    nodes: FloatArray,
    beta: FloatArray,
    hold_beta: bool,
    root: Root,
    share: float,
) -> tuple[FloatArray, FloatArray, float, bool]:
    """For the nodes and for beta, the gain that it promises, and whether it was solved in full.

    It leaves that `share` of the error.
    """
    slopes, precisions = density.family.stand_in(density.predictor(nodes, beta))
    curvature = Curvature(density, precisions, root)
    free, count = density.piece.free, len(nodes)
    columns, prior = density.piece.data.design.mean, density.setting.beta_prior
    shifts: FloatArray = np.zeros((len(beta), count))
    covariance: FloatArray = np.zeros((len(beta), len(beta)))
    if not hold_beta:
        shifts = curvature.shifts()
        information = Ridge(density, precisions, shifts).information + prior.precision
        covariance = np.linalg.pinv(information, hermitian=True)

    def gradient(nodes: FloatArray, beta: FloatArray, slopes: FloatArray) -> FloatArray:
        in_nodes = density.gradient(nodes, slopes) * free
        return np.concatenate([in_nodes, slopes @ columns - prior.precision @ beta])

    def times(both: FloatArray) -> FloatArray:
        parts = both[:count], both[count:]
        return -gradient(*parts, -precisions * density.predictor(*parts))

    def precondition(both: FloatArray) -> FloatArray:
        beta_step = covariance @ (both[count:] - shifts @ both[:count])
        return np.concatenate(
            [curvature.nearly_solve(both[:count]) - beta_step @ shifts, beta_step]
        )

    right = gradient(nodes, beta, slopes)
    right[count:] += prior.target @ prior.root
    step, solved = conjugate_gradients(times, precondition, right, share)
    return step[:count], step[count:], float(step @ right) / 2, solved
