"""Latent models by dense algebra and brute force, sharing no code with the package."""

import numpy as np
from scipy import stats
from scipy.special import expit
from support import oracle


def nngp_covariance(table, kernel, count, reference=None):
    """Rows in order, each on its nearest earlier ones; or all on the nearest `reference` rows."""
    if reference is not None:
        weights, variances = regressions(table, reference, kernel, count)
        return weights @ nngp_covariance(reference, kernel, count) @ weights.T + np.diag(variances)
    weights, variances = regressions(table, table, kernel, count, earlier=True)
    inverse = np.linalg.inv(np.eye(len(table)) - weights)
    return inverse @ np.diag(variances) @ inverse.T


def regressions(targets, sites, kernel, count, earlier=False):
    among, cross = kernel(sites, sites), kernel(targets, sites)
    distances = oracle.cdist(oracle.positions(targets), oracle.positions(sites))
    weights = np.zeros(cross.shape)
    for row in range(len(targets)):
        near = np.argsort(distances[row, : row if earlier else None], kind="stable")[:count]
        weights[row, near] = np.linalg.solve(among[np.ix_(near, near)], cross[row, near])
    return weights, among[0, 0] - (weights * cross).sum(axis=1)


def gaussian_fit(values, design, covariance):
    """The profile log-likelihood, and beta."""
    precision = np.linalg.inv(covariance)
    beta = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ values)
    return stats.multivariate_normal(design @ beta, covariance).logpdf(values), beta


def universal_kriging(values, design, covariance, wanted, cross, variances):
    """The mean and sd of targets with the mean's columns `wanted`."""
    precision, beta = np.linalg.inv(covariance), gaussian_fit(values, design, covariance)[1]
    weights = cross @ precision
    loadings = wanted - weights @ design
    of_beta = np.einsum(
        "ti,ij,tj->t", loadings, np.linalg.inv(design.T @ precision @ design), loadings
    )
    mean = wanted @ beta + weights @ (values - design @ beta)
    return mean, np.sqrt(variances - (weights * cross).sum(axis=1) + of_beta)


def counts(family, sizes, eta):
    return (
        stats.binom(sizes, expit(eta))
        if family == "binomial"
        else stats.poisson(sizes * np.exp(eta))
    )


def laplace(family, values, sizes, design, covariance):
    """The log-likelihood, the joint mode of (field, beta), and the covariance about it."""
    count, both = len(values), np.hstack([np.eye(len(values)), design])
    prior, mode = np.zeros((both.shape[1],) * 2), np.zeros(both.shape[1])
    prior[:count, :count] = np.linalg.inv(covariance)
    for _ in range(30):
        law = counts(family, sizes, both @ mode)
        curvature = prior + both.T @ (law.var()[:, None] * both)
        step = np.linalg.solve(curvature, both.T @ (values - law.mean()) - prior @ mode)
        mode += step / max(1.0, np.abs(step).max())
    log_likelihood = law.logpmf(values).sum() - mode @ prior @ mode / 2
    log_likelihood -= np.linalg.slogdet(covariance @ curvature[:count, :count])[1] / 2
    return log_likelihood, mode, np.linalg.inv(curvature)
