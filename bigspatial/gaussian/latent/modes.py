"""The most probable nodes and coefficients at given parameters, by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.gaussian.latent.density import Density, Root
from bigspatial.gaussian.latent.pieces import Piece

_MOST_NEWTON_STEPS, _MOST_GRADIENT_STEPS = 60, 300
_NEAR_ENOUGH = 1e-6  # In log-density. The step that promises less is still taken.
_SOLVED = 1e-12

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

    def shifts(self, start: FloatArray | None = None, share: float | None = None) -> FloatArray:
        """(coefficients, nodes): how far the nodes fall as each coefficient rises by one.

        Without a `share` of the error to leave, they are only as good as the root.
        """
        density, columns = self.density, self.density.piece.data.design.mean.T
        shifts = (
            np.zeros((len(columns), len(density.piece.free))) if start is None else start.copy()
        )
        for shift, column in zip(shifts, columns, strict=True):
            if start is None:
                pull = density.passed_back(self.precisions * column)
            else:
                pull = density.gradient(shift, self.precisions * (column - density.seen(shift)))
            if share is None:
                shift += self.nearly_solve(pull)
            else:
                pull *= density.piece.free
                shift += conjugate_gradients(self._times, self.nearly_solve, pull, share)[0]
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

    @staticmethod
    def plain(piece: Piece) -> "Mode":
        return Mode(np.zeros(len(piece.parents)), np.zeros(piece.data.design.mean.shape[1]))


def find_mode(
    density: Density, start: Mode, hold_beta: bool = False, factorize: Factorize | None = None
) -> Mode:
    """With `factorize`, the exact root takes over any step that the incomplete one cannot solve."""
    nodes, beta, linear = start.nodes, start.beta, density.family.code == 0

    def height(nodes: FloatArray, beta: FloatArray) -> float:
        penalty = float(density.setting.beta_precisions @ beta**2) / 2
        return density.log_density(nodes, beta) - penalty

    for _ in range(_MOST_NEWTON_STEPS):
        step, turn, promised, solved = _newton_step(density, nodes, beta, hold_beta, None)
        if factorize is not None and not solved:
            step, turn, promised, solved = _newton_step(density, nodes, beta, hold_beta, factorize)
        if promised < _NEAR_ENOUGH or linear:
            return Mode(nodes + step, beta + turn, solved)
        length, here = 1.0, height(nodes, beta)
        while length > 1e-6 and not height(nodes + length * step, beta + length * turn) > here:
            length /= 2
        if length <= 1e-6:  # Only rounding error is left.
            return Mode(nodes, beta, promised < 1e-2)
        nodes, beta = nodes + length * step, beta + length * turn
    return Mode(nodes, beta)


def _newton_step(
    density: Density,
    nodes: FloatArray,
    beta: FloatArray,
    hold_beta: bool,
    factorize: Factorize | None,
) -> tuple[FloatArray, FloatArray, float, bool]:
    """For the nodes and for beta, the gain that it promises, and whether it was solved in full."""
    slopes, precisions = density.family.derivatives(density.predictor(nodes, beta))
    curvature = Curvature(density, precisions, factorize and factorize(density, precisions))
    free, count = density.piece.free, len(nodes)
    columns, stiffness = density.piece.data.design.mean, density.setting.beta_precisions
    shifts: FloatArray = np.zeros((len(beta), count))
    covariance: FloatArray = np.zeros((len(beta), len(beta)))
    if not hold_beta:
        shifts = curvature.shifts()
        information = Ridge(density, precisions, shifts).information + np.diag(stiffness)
        covariance = np.linalg.pinv(information, hermitian=True)

    def gradient(nodes: FloatArray, beta: FloatArray, slopes: FloatArray) -> FloatArray:
        in_nodes = density.gradient(nodes, slopes) * free
        return np.concatenate([in_nodes, slopes @ columns - stiffness * beta])

    def times(both: FloatArray) -> FloatArray:
        parts = both[:count], both[count:]
        return -gradient(*parts, -precisions * density.predictor(*parts))

    def precondition(both: FloatArray) -> FloatArray:
        turn = covariance @ (both[count:] - shifts @ both[:count])
        return np.concatenate([curvature.nearly_solve(both[:count]) - turn @ shifts, turn])

    uphill = gradient(nodes, beta, slopes)
    share = 1e-4 if density.family.code else 1e-18
    step, solved = conjugate_gradients(times, precondition, uphill, share)
    return step[:count], step[count:], float(step @ uphill) / 2, solved
