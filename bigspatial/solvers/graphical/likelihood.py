"""The dense covariance, and the likelihood at parameters that a user gives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.covariance.kernels import check_parameter, is_fixed
from bigspatial.covariance.multivariate import RANGE
from bigspatial.engine.stitching import CollapsedForm, Form, NeighborForm
from bigspatial.errors import DataError
from bigspatial.gaussian.least_squares import occam_cost
from bigspatial.gaussian.stitching.exact import field_noise, stitched_times
from bigspatial.gaussian.stitching.variables import Share, normal_constant, spans
from bigspatial.linalg.dense import singular_as_error, whiten
from bigspatial.solvers.arguments import given_coefficients, range_in_units
from bigspatial.solvers.graphical.settings import check_correlation
from bigspatial.solvers.graphical.state import GraphicalProblem, GraphicalState, coefficient_map
from bigspatial.solvers.sites import refuse_replicates
from bigspatial.wording import listed


def _among_rows(
    problem: GraphicalProblem, state: GraphicalState, of_sites: FloatArray
) -> FloatArray:
    """From that of the noise-free values at each variable's sites."""
    variables = problem.measured.variables
    site_of: list[IntArray] = []
    noise = []
    for i, (variable, place) in enumerate(zip(variables.here, spans(variables.sites), strict=True)):
        sites, order = variable.sites, np.argsort(variable.sites.rows)
        site_of.append(np.repeat(np.arange(place.start, place.stop), sites.counts)[order])
        noise.append(variable.noise(state.cross, i)[order])
    rows = np.concatenate(site_of)
    return ((of_sites + of_sites.T) / 2)[np.ix_(rows, rows)] + np.diag(np.concatenate(noise))


def response_covariance(problem: GraphicalProblem, form: Form, state: GraphicalState) -> FloatArray:
    nodes = [one.nodes(state.cross, i) for i, one in enumerate(form.variables.here)]
    positions, noise = [one.positions for one in nodes], [one.noise for one in nodes]
    if isinstance(form, NeighborForm):
        pooled = form.covariance([problem.request(state, f) for f in form.factors(state.graph)])
    elif isinstance(form, CollapsedForm):
        pooled = form.covariance(problem.request(state, form.factors(state.graph)[0]))
    else:
        every = np.eye(sum(form.variables.sites))
        pooled = stitched_times(state.graph.pieces, state.cross, positions, noise, every)
    # A replicate is its site's mean, plus a scatter that is independent of all the means.
    return _among_rows(problem, state, pooled - np.diag(np.concatenate(noise)))


def latent_covariance(problem: GraphicalProblem, state: GraphicalState) -> FloatArray:
    (positions, rows), size = problem.measured.reference, problem.size
    observed = np.concatenate([i * len(positions) + own for i, own in enumerate(rows)])
    chosen = np.zeros((size * len(positions), len(observed)))
    chosen[observed, np.arange(len(observed))] = 1.0
    noise = list(field_noise(state.cross, len(positions)))
    fields = stitched_times(state.graph.pieces, state.cross, [positions] * size, noise, chosen)
    return _among_rows(problem, state, fields[observed])


@singular_as_error()
def latent_share(problem: GraphicalProblem, state: GraphicalState) -> Share:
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
    residual = np.concatenate([b[:, 0] for b in blocks])
    design = block_diag(*(b[:, 1:] for b in blocks))
    whitened = whiten(root, np.c_[residual, design])
    gram = whitened.T @ whitened
    constant = normal_constant(len(root), 2 * np.log(root.diagonal()).sum())
    return Share(constant - gram[0, 0] / 2, gram, np.zeros(0), np.zeros((0, 0)))


def overridden(
    problem: GraphicalProblem, state: GraphicalState, overrides: Mapping[str, Any]
) -> GraphicalState:
    if not overrides:
        return state
    places, cross = problem.places(state.graph), state.cross
    marginals = cross.marginals.copy()
    for name, value in overrides.items():
        if name not in places:
            raise DataError(f"There is no parameter {name!r}. There are {listed(places, limit=8)}.")
        is_pair, row, column = places[name]
        if not is_pair and column == RANGE:
            value = range_in_units(value, problem.measured.labels[0].space)
        if not is_fixed(value):
            raise DataError(f"{name} must be a number, not {value!r}.")
        (check_correlation if is_pair else check_parameter)(name, value)
        if is_pair:
            cross = cross.with_correlation(row, column, value)
        else:
            marginals[row, column] = value
        if not is_pair and column in problem.nuggets and value == 0:
            refuse_replicates(problem.measured.partitions[row], problem.measured.names[row])
    state = replace(state, cross=replace(cross, marginals=marginals, jitter=0.0))
    if not state.is_valid():
        raise DataError("No covariance has these correlations: they are not positive definite.")
    return state


def with_betas(
    problem: GraphicalProblem, state: GraphicalState, total: Share, given: Mapping[int, Any]
) -> float:
    """The log-density with some variables' coefficients `given`, and the rest at their best.

    Any of the rest that are shrunk are integrated out.
    """
    change, free = np.zeros(len(state.beta)), np.ones(len(state.beta), dtype=bool)
    for i, beta in given.items():
        columns, matrix, offset = coefficient_map(problem, i)
        beta = given_coefficients(beta, columns, f"{problem.measured.names[i]}.beta")
        own = problem.coefficients([i])
        change[own] = np.linalg.solve(matrix, beta - offset) - state.beta[own]
        free[own] = False
    precisions = problem.precisions * free
    gram, score = (
        total.gram[1:, 1:] + np.diag(precisions),
        total.gram[1:, 0] - precisions * state.beta,
    )
    change[free] = np.linalg.solve(gram[np.ix_(free, free)], (score - gram @ change)[free])
    penalty = precisions @ (state.beta + change) ** 2 / 2
    return float(total.moved(change) - penalty - occam_cost(gram, precisions))
