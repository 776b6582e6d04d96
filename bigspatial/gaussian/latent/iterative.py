"""Laplace's method and expectation propagation on one window, with no exact factor.

The coefficients are common to all the windows, so each holds them and reports on them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.latent.density import Curvature, Density, Mode, Ridge, find_mode
from bigspatial.gaussian.latent.families import Propagated
from bigspatial.gaussian.latent.laplace import (
    DEVIATIONS,
    LaplaceMode,
    by_region,
    laplace_mode,
    log_joint_terms,
)
from bigspatial.gaussian.latent.pieces import LatentPiece, LatentSetting
from bigspatial.gaussian.latent.probes import ColouredProbes, random_signs
from bigspatial.gaussian.latent.propagation import approximated, by_probes, propagate
from bigspatial.gaussian.latent.whitened import MOST_STEPS, WhitenedPrecision
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.linalg.incomplete_cholesky import Triangle

_SHIFT_ERROR = 1e-10  # As a share of its energy. A covariate's shift may all but cancel it.
_NUDGE = 1e-4  # Of a linear predictor.
_LAST_SWEEPS = 0.05  # The cavities' change, in sds, at which sweeps with all the probes stop.


@dataclass(frozen=True, eq=False)
class WindowSums(HoldsArrays):
    """A log-likelihood at some settings, and how its joint density changes with beta there."""

    values: FloatArray  # (settings,)
    gradients: FloatArray  # (settings, coefficients), with the nodes at their mode.
    informations: FloatArray  # (settings, coefficients, coefficients), likewise.
    tilt: FloatArray  # The gradient of the determinant's term, at the first setting.
    regions: FloatArray  # (settings, regions): see `log_likelihoods_near`.
    failures: FloatArray  # How many searches did not converge.

    def __add__(self, other: "WindowSums") -> "WindowSums":
        return WindowSums(*map(np.add, vars(self).values(), vars(other).values()))

    def given(self, margin: "WindowSums") -> "WindowSums":
        """Of the own sites' observations, given the margin's."""
        less = WindowSums(*map(np.subtract, vars(self).values(), vars(margin).values()))
        return replace(less, regions=self.regions, failures=self.failures + margin.failures)


class _AtMode:
    """The Gaussian about a mode."""

    def __init__(self, density: Density, mode: Mode, root: Triangle | None = None) -> None:
        self.density, self.mode = density, mode
        self.eta = density.predictor(mode.nodes, mode.beta)
        self.slopes, self.precisions = density.family.stand_in(self.eta)
        self.root = root or density.incomplete_root(self.precisions)

    @staticmethod
    def of(piece: LatentPiece, base: LaplaceMode) -> "_AtMode":
        root = base.root if isinstance(base.root, Triangle) else None
        return _AtMode(base.density(piece, base.setting), base.mode, root)

    def whitened(self) -> WhitenedPrecision:
        return WhitenedPrecision(self.density, self.precisions, self.root)

    def shifts(self) -> FloatArray:
        return Curvature(self.density, self.precisions, self.root).shifts(share=_SHIFT_ERROR)

    def sums(self, shifts: FloatArray, trace_of_log: float = 0.0) -> WindowSums:
        density, nodes = self.density, self.mode.nodes
        terms = log_joint_terms(density, nodes, self.mode.beta) - self.root.log_diagonal()
        gradient = self.slopes @ density.piece.data.design.mean
        gradient -= shifts @ density.gradient(nodes, self.slopes)
        return WindowSums(
            np.array([terms.sum() - trace_of_log / 2]),
            gradient[None],
            Ridge(density, self.precisions, shifts).information[None],
            np.zeros(len(shifts)),
            # Each piece starts elsewhere, so that sums do not pile up their earliest sites.
            np.roll(by_region(terms), density.piece.graph.keys[0] % 2**16)[None],
            np.array(float(not self.mode.converged)),
        )

    def tilt(self, shifts: FloatArray, draws: FloatArray) -> FloatArray:
        """Beta moves the linear predictor, which moves the precisions and so the determinant."""
        density = self.density
        above, below = (density.family.stand_in(self.eta + s * _NUDGE)[1] for s in (1, -1))
        variances = np.mean([density.seen(draw) ** 2 for draw in draws.T.copy()], axis=0)
        moves = Ridge(density, self.precisions, shifts).predictor
        return moves @ (variances * (below - above)) / (4 * _NUDGE)


@one_blas_thread()
def joint_mode(
    piece: LatentPiece, start: Mode | None, setting: LatentSetting, beta: FloatArray
) -> tuple[Mode, WindowSums]:
    """The sums' value is that of the joint density, which is what beta maximises."""
    at = _AtMode.of(piece, laplace_mode(piece, start, None, setting, beta))
    sums = at.sums(at.shifts())
    return at.mode, replace(sums, values=sums.values + at.root.log_diagonal().sum())


@one_blas_thread()
def likelihood_sums(
    piece: LatentPiece, start: Mode | None, settings: Sequence[LatentSetting], beta: FloatArray
) -> WindowSums:
    """The later settings are a small step from the first, whose probes and cavities they share."""
    base = laplace_mode(piece, start, None, settings[0], beta)
    first, signs = _AtMode.of(piece, base), random_signs(piece)
    shifts, whitened = first.shifts(), first.whitened()
    seen = whitened.spectrum(signs)
    each = [first.sums(shifts, seen.trace_of_log)]
    for setting in settings[1:]:
        density = base.density(piece, setting)
        at = _AtMode(density, find_mode(density, base.mode, True, None, first.root))
        trace = at.whitened().spectrum(signs, seen.steps, seen.steps).trace_of_log
        each.append(at.sums(shifts, trace))
    return WindowSums(
        np.concatenate([one.values for one in each]),
        np.concatenate([one.gradients for one in each]),
        np.concatenate([one.informations for one in each]),
        first.tilt(shifts, whitened.coloured(signs)),
        np.concatenate([one.regions for one in each]),
        np.array(sum(one.failures for one in each) + (seen.steps == MOST_STEPS)),
    )


@one_blas_thread()
def ensemble_columns(
    piece: LatentPiece,
    colours: IntArray | None,
    wanted: IntArray,
    setting: LatentSetting,
    betas: FloatArray,
) -> tuple[FloatArray, FloatArray | None]:
    """An `Ensemble`'s (nodes, columns) at the `wanted` nodes, in single precision; any cavities.

    `betas` are the coefficients and then their deviations. `colours` are for `ColouredProbes`.
    """
    base = laplace_mode(piece, None, None, setting, betas[0])
    probes = ColouredProbes.of(piece, DEVIATIONS, colours)
    if issubclass(piece.data.kind, Propagated):
        plain = Density(piece, setting, base.regressions)
        mode = propagate(plain, base.mode, True, _LAST_SWEEPS, by_probes(probes))
        at = _AtMode(approximated(plain, mode.cavities), mode)
    else:
        at = _AtMode.of(piece, base)
    table = np.empty((len(wanted), len(betas) + DEVIATIONS), dtype=np.float32)
    table[:, 0] = at.mode.nodes[wanted]
    table[:, 1 : len(betas)] = (-betas[1:] @ at.shifts()).T[wanted]
    deviations, whitened = table[:, len(betas) :], at.whitened()

    def recorded() -> Iterator[FloatArray]:
        for number, block in enumerate(whitened.deviations(probes)):
            width = block.shape[1]
            deviations[:, number * width : (number + 1) * width] = block[wanted]
            yield block

    known, rest = whitened.variances(recorded(), wanted, np.ones((len(wanted), 1)))
    squares = np.einsum("nc,nc->n", deviations, deviations, dtype=float)
    deviations *= np.sqrt((known + rest) / squares)[:, None].astype(np.float32)
    return table, at.mode.cavities
