"""The likelihood with the nodes integrated out: exact if Gaussian, and otherwise Laplace's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.covariance.terms import Covariance
from bigspatial.gaussian.latent.density import Density
from bigspatial.gaussian.latent.modes import Curvature, Factorize, Mode, Ridge, find_mode
from bigspatial.gaussian.latent.pieces import Piece
from bigspatial.gaussian.latent.structures import Regression, Setting
from bigspatial.linalg.dense import singular_as_error
from bigspatial.linalg.threads import one_blas_thread

_REGIONS = 128


@dataclass(frozen=True, eq=False)
class Peak(HoldsArrays):
    """The mode at one setting, and the kriging weights that settings nearby may share."""

    setting: Setting
    regressions: list[Regression]
    mode: Mode
    beta_held: bool

    def density(self, piece: Piece, setting: Setting) -> Density:
        pairs = zip(self.setting.covariances, self.regressions, strict=True)
        known = {_correlation(c): (regression, c.variance) for c, regression in pairs}

        def regression(covariance: Covariance) -> Regression:
            if (found := known.get(_correlation(covariance))) is None:
                return piece.graph.regression(covariance)
            (weights, variances), variance = found
            return weights, variances * (covariance.variance / variance)

        return Density(piece, setting, [*map(regression, setting.covariances)])


@one_blas_thread()
def peak_at(
    piece: Piece,
    start: Mode | None,
    factorize: Factorize | None,
    setting: Setting,
    beta: FloatArray | None = None,
) -> Peak:
    """Beta is as given, or at the mode."""
    regressions, held = [*map(piece.graph.regression, setting.covariances)], beta is not None
    start = start or Mode.plain(piece)
    start = start if beta is None else Mode(start.nodes, beta)
    mode = find_mode(Density(piece, setting, regressions), start, held, factorize)
    return Peak(setting, regressions, mode, held)


@one_blas_thread()
def heights_near(
    piece: Piece, peak: Peak, factorize: Factorize | None, settings: Sequence[Setting | None]
) -> FloatArray:
    """(settings, 1 + regions): the log-likelihood, then its shares, whose changes' scatter tells
    the information.

    The settings are a small step from the peak's, for which None stands. Coefficients with normal
    priors are integrated out. Without `factorize` the determinant is that of the incomplete root.
    """
    rows = []
    for setting in settings:
        density = peak.density(piece, setting or peak.setting)
        moved = setting and density.family.code
        mode = find_mode(density, peak.mode, factorize=factorize) if moved else peak.mode
        rows.append(np.append(*_height(density, mode, factorize, integrate=not peak.beta_held)))
    return np.array(rows)


@singular_as_error()
def log_likelihood(
    piece: Piece, factorize: Factorize, setting: Setting, beta: FloatArray | None
) -> float:
    peak = peak_at(piece, None, factorize, setting, beta)
    return float(heights_near(piece, peak, factorize, [None])[0, 0])


def _correlation(covariance: Covariance) -> tuple[object, ...]:
    total = covariance.variance
    return tuple(
        (t.family, t.shape, t.variance / total, t.scaling.tobytes()) for t in covariance.terms
    )


def _height(
    density: Density, mode: Mode, factorize: Factorize | None, integrate: bool
) -> tuple[float, FloatArray]:
    family, prior, count = density.family, density.prior, len(mode.nodes)
    slopes, precisions = family.derivatives(density.predictor(mode.nodes, mode.beta))
    curvature = Curvature(density, precisions)
    rough = curvature.root.log_diagonal()
    if factorize is not None:
        curvature = Curvature(density, precisions, factorize(density, precisions))
    # After a small step in the parameters, this is all that a Gaussian model's mode needs.
    nodes = mode.nodes + curvature.nearly_solve(density.gradient(mode.nodes, slopes))
    by_row = family.log_kernel(density.predictor(nodes, mode.beta)) + family.log_constant()
    terms = np.bincount(density.piece.data.nodes, by_row, count).astype(float)
    terms += prior.log_diagonal() - prior.times(nodes) ** 2 / 2
    total = terms.sum() - curvature.root.log_diagonal().sum()

    stiffness = density.setting.beta_precisions
    if integrate and (random := stiffness > 0).any():
        information = Ridge(density, precisions, curvature.shifts()).information
        volume = np.linalg.slogdet((information + np.diag(stiffness))[np.ix_(random, random)])[1]
        total += (np.log(stiffness[random]).sum() - stiffness @ mode.beta**2 - volume) / 2
    regions = np.arange(count) * _REGIONS // count
    return float(total), np.bincount(regions, terms - rough).astype(float)
