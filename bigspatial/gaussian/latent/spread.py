"""The Gaussian about the mode, as a mean and deviations whose squares sum to its covariance."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.gaussian.latent.density import Density
from bigspatial.gaussian.latent.exact import MoralGraph
from bigspatial.gaussian.latent.modes import Curvature, Mode, Ridge, find_mode
from bigspatial.gaussian.latent.pieces import Piece
from bigspatial.gaussian.latent.structures import Setting
from bigspatial.linalg.dense import singular_as_error
from bigspatial.linalg.threads import one_blas_thread

EXACT_NODES, RANDOM_DEVIATIONS = 3000, 256


@dataclass(frozen=True, eq=False)
class Spread(HoldsArrays):
    nodes: FloatArray  # (columns, nodes)
    betas: FloatArray  # (columns, coefficients)


@one_blas_thread()
@singular_as_error()
def spread_about_mode(piece: Piece, moral: MoralGraph, setting: Setting) -> Spread:
    """Many nodes get random deviations, scaled so that each node's own variance is exact."""
    density, count = Density(piece, setting), len(piece.parents)
    mode = find_mode(density, Mode.plain(piece), factorize=moral)
    precisions = density.family.derivatives(density.predictor(mode.nodes, mode.beta))[1]
    root = moral(density, precisions)
    if count <= EXACT_NODES:
        deviations = root.solve(np.eye(count)).T
    else:
        deviations = root.solve(np.random.default_rng(0).normal(size=(count, RANDOM_DEVIATIONS))).T
        deviations *= np.sqrt(moral.variances(root) / np.einsum("cn,cn->n", deviations, deviations))
    shifts = Curvature(density, precisions, root).shifts()
    information = Ridge(density, precisions, shifts).information + np.diag(setting.beta_precisions)
    of_beta = solve_triangular(np.linalg.cholesky(information), np.eye(len(shifts)), lower=True)
    return Spread(
        np.vstack([mode.nodes, -of_beta @ shifts, deviations]),
        np.vstack([mode.beta, of_beta, np.zeros((len(deviations), len(shifts)))]),
    )


@one_blas_thread()
@singular_as_error()
def dense_covariance(piece: Piece, setting: Setting) -> FloatArray:
    """Of the observations before any is seen: response by response, in the order of the rows."""
    density, data = Density(piece, setting), piece.data
    order, matrix = np.lexsort((data.rows, data.responses)), np.empty((len(data.rows),) * 2)
    for row in range(len(order)):
        pull = density.passed_back((np.arange(len(order)) == row).astype(float))
        matrix[row] = density.seen(density.prior.solve(density.prior.transpose_solve(pull)))
    random = setting.beta_precisions > 0  # As a dynamic model's changes are.
    matrix += (
        data.design.mean[:, random]
        / setting.beta_precisions[random]
        @ data.design.mean[:, random].T
    )
    if data.family == "gaussian":
        matrix += np.diag(density.family.sizes)
    return matrix[np.ix_(order, order)]
