"""Expectation propagation, for bounds and Student's t, whose modes say little about their means.

Each observation has a cavity: the normal of its linear predictor, given all the others. Its
stand-in is the quadratic that gives that cavity the same mean and variance as it does itself.
All the cavities are updated at once, until they settle.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.gaussian.latent.density import Density, Factorize, Mode, Root, newton_step
from bigspatial.gaussian.latent.families import Gaussian, Pair, Propagated
from bigspatial.gaussian.latent.probes import ColouredProbes
from bigspatial.gaussian.latent.whitened import WhitenedPrecision
from bigspatial.linalg.incomplete_cholesky import Triangle

# Each linear predictor's variance, from a root, and the precisions that it was made with.
Variances = Callable[[Density, Root, FloatArray], FloatArray]

_MOST_SWEEPS = 200
_PROBES = 32
_LEAST_DAMPING = 0.02


@dataclass(frozen=True, eq=False)
class StandIns(Gaussian):
    """Quadratics about `values`, whose precisions may be zero."""

    slopes: FloatArray
    precisions: FloatArray
    constants: FloatArray

    @staticmethod
    def of(family: Propagated, cavities: FloatArray) -> "StandIns":
        means, variances = cavities
        logs, slopes, bends = family.convolved(means, variances)
        # A doubtful outlier widens its cavity, but no factor takes a negative precision. So the
        # others give up as much, which keeps the variances right on average.
        leverages = bends * variances
        kept = leverages.clip(0)
        if leverages.min() < 0 < kept.sum():
            kept *= max(leverages.sum() / kept.sum(), 0.2)
        left = (1 - kept).clip(1e-13)
        constants = logs + (variances * slopes**2 - np.log(left)) / 2
        own = family.sizes, family.dispersions, family.shapes
        return StandIns(
            means + variances * slopes, *own, slopes, kept / left / variances, constants
        )

    def log_kernel(self, eta: FloatArray) -> FloatArray:
        offsets = eta - self.values
        return offsets * (self.slopes - self.precisions * offsets / 2)

    def log_constant(self) -> FloatArray:
        return self.constants

    def derivatives(self, eta: FloatArray) -> Pair:
        return self.slopes - self.precisions * (eta - self.values), self.precisions


def approximated(density: Density, cavities: FloatArray | None) -> Density:
    """With stand-ins for its observations, if they have cavities."""
    if cavities is None:
        return density
    assert isinstance(density.family, Propagated)
    quadratic = copy(density)
    quadratic.family = StandIns.of(density.family, cavities)
    return quadratic


def propagate(
    density: Density,
    start: Mode,
    hold_beta: bool,
    tolerance: float,
    method: tuple[Factorize, Variances] | None = None,
) -> Mode:
    """The mean, and cavities whose next change is under `tolerance`, as a root mean square in sds.

    By default the root is the incomplete one, and the variances come from a few probes.
    """
    factorize, variances_of = method or by_probes(ColouredProbes.of(density.piece, _PROBES))
    nodes, beta, cavities = start.nodes, start.beta, start.cavities
    if cavities is None:
        spread = np.square(density.loadings) @ _prior_variances(density)
        cavities = np.array([density.predictor(nodes, beta), spread])
    dampings, last = np.ones(cavities.shape), np.zeros(cavities.shape)
    for _ in range(_MOST_SWEEPS):
        quadratic = approximated(density, cavities)
        precisions = quadratic.family.derivatives(cavities[0])[1]
        root = factorize(density, precisions)
        step, beta_step, _, solved = newton_step(quadratic, nodes, beta, hold_beta, root, 1e-8)
        nodes, beta = nodes + step, beta + beta_step
        mode, eta = Mode(nodes, beta, solved, cavities), density.predictor(nodes, beta)
        variances = variances_of(density, root, precisions)
        variances = variances / (1 - precisions * variances).clip(1e-13)
        means = eta - variances * quadratic.family.derivatives(eta)[0]
        changes = np.array([means - cavities[0], np.log(variances / cavities[1])])
        size = np.sqrt(np.mean(changes[0] ** 2 / variances + changes[1] ** 2 / 4))
        if not np.isfinite(size):
            raise np.linalg.LinAlgError("The cavities are not finite.")
        if size < tolerance:
            return mode
        # Neighbours that move together overshoot, which shows as a change of direction.
        dampings = np.where(changes * last < 0, 0.7 * dampings, 1.2 * dampings)
        dampings, last = dampings.clip(_LEAST_DAMPING, 1.0), changes
        moves = dampings * changes
        cavities = np.array([cavities[0] + moves[0], cavities[1] * np.exp(moves[1])])
    return Mode(nodes, beta, solved and size < 10 * tolerance, mode.cavities)


def _prior_variances(density: Density) -> FloatArray:
    """Of the fields that an observation sees. A dynamic model's are its first ones."""
    covariances = density.setting.covariances[: density.loadings.shape[1]]
    return np.array([covariance.variance for covariance in covariances])


def by_probes(probes: ColouredProbes) -> tuple[Factorize, Variances]:
    return Density.incomplete_root, partial(_probed_variances, probes)


def _probed_variances(
    probes: ColouredProbes, density: Density, root: Root, precisions: FloatArray
) -> FloatArray:
    assert isinstance(root, Triangle)
    whitened = WhitenedPrecision(density, precisions, root)
    draws = whitened.deviations(probes)
    known, rest = whitened.variances(draws, density.piece.data.nodes, density.loadings)
    # By chance the probes may claim more variance than an observation's own precision allows.
    return np.minimum(known + rest, (0.9 + 0.1 * precisions * known) / precisions.clip(1e-300))
