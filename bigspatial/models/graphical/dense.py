"""The whole covariance of the observations, variable by variable, each in the order of its rows."""

import numpy as np
from scipy.linalg import block_diag

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.engine.stitched_forms import Form, NeighborForm
from bigspatial.errors import DataError
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.shares import Share, normal_constant, spans
from bigspatial.gaussian.stitched_fields import field_noise
from bigspatial.gaussian.stitching import stitched_times
from bigspatial.linalg.dense import singular_as_error
from bigspatial.linalg.triangular import whiten
from bigspatial.models.graphical.state import Problem, State


def _check_size(problem: Problem) -> None:
    if (count := sum(problem.measured.variables.observations)) > DENSE_LIMIT:
        raise DataError(
            f"A dense covariance is for checks on at most {DENSE_LIMIT:,} observations, but there "
            f"are {count:,}. Fit a subset."
        )


def _among_rows(problem: Problem, state: State, of_sites: FloatArray) -> FloatArray:
    """From that of the noise-free values at each variable's sites."""
    variables = problem.measured.variables
    site_of: list[IntArray] = []
    noise = []
    for i, (variable, place) in enumerate(zip(variables.here, spans(variables.sites), strict=True)):
        sites, order = variable.sites, np.argsort(variable.sites.rows)
        site_of.append(np.repeat(np.arange(place.start, place.stop), sites.counts)[order])
        noise.append(sites.error_variances[order] + state.cross.noise(i))
    rows = np.concatenate(site_of)
    return ((of_sites + of_sites.T) / 2)[np.ix_(rows, rows)] + np.diag(np.concatenate(noise))


def response_covariance(problem: Problem, form: Form, state: State) -> FloatArray:
    _check_size(problem)
    nodes = [one.nodes(state.cross, i) for i, one in enumerate(form.variables.here)]
    positions, noise = [one.positions for one in nodes], [one.noise for one in nodes]
    if isinstance(form, NeighborForm):
        pooled = form.covariance([problem.request(state, f) for f in form.factors(state.graph)])
    else:
        every = np.eye(sum(form.variables.sites))
        pooled = stitched_times(state.graph.pieces, state.cross, positions, noise, every)
    # A replicate is its site's mean, plus a scatter that is independent of all the means.
    return _among_rows(problem, state, pooled - np.diag(np.concatenate(noise)))


def latent_covariance(problem: Problem, state: State) -> FloatArray:
    _check_size(problem)
    (positions, rows), size = problem.measured.reference, problem.size
    observed = np.concatenate([i * len(positions) + own for i, own in enumerate(rows)])
    chosen = np.zeros((size * len(positions), len(observed)))
    chosen[observed, np.arange(len(observed))] = 1.0
    noise = list(field_noise(state.cross, len(positions)))
    fields = stitched_times(state.graph.pieces, state.cross, [positions] * size, noise, chosen)
    return _among_rows(problem, state, fields[observed])


@singular_as_error()
def latent_share(problem: Problem, state: State) -> Share:
    """With the fields integrated out, the measurements follow no graph, so this is dense."""
    root, blocks = np.linalg.cholesky(latent_covariance(problem, state)), []
    for i, variable in enumerate(problem.measured.variables.here):
        sites = variable.sites
        columns = variable.trend.with_values(
            np.repeat(sites.positions, sites.counts, 0), sites.values
        )
        blocks.append(
            columns[np.argsort(sites.rows)]
            @ variable.to_residual(state.beta[problem.coefficients([i])])
        )
    residual, design = (
        np.concatenate([b[:, 0] for b in blocks]),
        block_diag(*(b[:, 1:] for b in blocks)),
    )
    whitened = whiten(root, np.c_[residual, design])
    gram, constant = (
        whitened.T @ whitened,
        normal_constant(len(root), 2 * np.log(root.diagonal()).sum()),
    )
    return Share(constant - gram[0, 0] / 2, gram, np.zeros(0), np.zeros((0, 0)))
