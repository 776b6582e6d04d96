"""Dense algebra for several variables. It shares no code with the package."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import bigspatial as bs

NAMES = ["a", "b", "c", "d"]
PATH = [("a", "b"), ("b", "c"), ("c", "d")]
CYCLE = [*PATH, ("a", "d")]
DIAMOND = [*PATH, ("a", "c"), ("b", "d")]
TRUTH = {
    **{f"{n}.variance": v for n, v in zip(NAMES, (1.0, 2.5, 0.6, 1.7), strict=True)},
    **{f"{n}.range": v for n, v in zip(NAMES, (0.2, 0.3, 0.15, 0.25), strict=True)},
    **{f"{n}.nu": v for n, v in zip(NAMES, (0.5, 0.8, 1.3, 0.7), strict=True)},
    **{f"{n}.nugget": v for n, v in zip(NAMES, (0.1, 0.2, 0.05, 0.15), strict=True)},
    **{"a~b.correlation": 0.7, "b~c.correlation": -0.6, "c~d.correlation": 0.65},
    **{"a~c.correlation": -0.2, "b~d.correlation": -0.1, "a~d.correlation": 0.1},
}


def fixed_model(edges, names=NAMES, params=TRUTH, **settings):
    return bs.GraphicalGP(
        {n: bs.Matern(*(params[f"{n}.{k}"] for k in ("nu", "variance", "range"))) for n in names},
        graph={(a, b): params[f"{a}~{b}.correlation"] for a, b in edges},
        nugget={n: params[f"{n}.nugget"] for n in names},
        **settings,
    )


def cross(params, a, here, b, there):
    """The multivariate Matérn, or zeros for a pair that has no correlation."""
    v, length, nus = (
        np.array([params[f"{n}.{k}"] for n in (a, b)]) for k in ("variance", "range", "nu")
    )
    r = params.get(f"{a}~{b}.correlation", params.get(f"{b}~{a}.correlation", float(a == b)))
    nu, phi = nus.mean(), np.sqrt(np.mean(length**-2.0))
    scale = (
        r
        * np.sqrt(v.prod() / gamma(nus).prod())
        * np.prod(length**-nus)
        * gamma(nu)
        / phi ** (2 * nu)
    )
    if f"{a}.shift_x" in params:
        here, there = (
            p + [params[f"{n}.shift_{k}"] for k in "xy"] for p, n in ((here, a), (there, b))
        )
    x = phi * cdist(here, there)
    with np.errstate(invalid="ignore"):
        return scale * np.where(x > 1e-14, 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x), 1.0)


def parent(params, sites, noise=True):
    """`sites` maps each name to its positions."""
    whole = np.block([[cross(params, a, sites[a], b, sites[b]) for b in sites] for a in sites])
    return whole + noise * np.diag([params[f"{n}.nugget"] for n in owners(sites)])


def owners(sites):
    return np.repeat(list(sites), [len(one) for one in sites.values()])


def joined(sites, edges):
    """Whether each pair of values is of one variable, or of two that the graph joins."""
    linked = {*edges, *(pair[::-1] for pair in edges), *((n, n) for n in sites)}
    return np.array([[(a, b) in linked for b in owners(sites)] for a in owners(sites)])


def selected(matrix, sites, edges):
    """Iterative proportional scaling of the precision, edge by edge."""
    precision, names = np.diag(1 / matrix.diagonal()), owners(sites)
    blocks = [np.ix_(*[np.isin(names, pair)] * 2) for pair in [*edges, *([n] for n in sites)]]
    for _ in range(2000):
        before = precision.copy()
        for block in blocks:
            precision[block] += np.linalg.inv(matrix[block]) - np.linalg.inv(
                np.linalg.inv(precision)[block]
            )
        if np.abs(precision - before).max() < 1e-12 * np.abs(precision).max():
            return np.linalg.inv(precision)
    raise AssertionError("The oracle did not converge.")


def sites_of(table, names):
    return {n: table.loc[table[n].notna(), ["x", "y"]].to_numpy() for n in names}


def values_of(table, names):
    return np.concatenate([table[n].dropna() for n in names])


def design_of(table, names, covariates=()):
    return block_diag(
        *(
            np.c_[np.ones(table[n].count()), table.loc[table[n].notna(), [*covariates]]]
            for n in names
        )
    )


def gls(covariance, design, values):
    weighted = np.linalg.solve(covariance, design)
    spread = np.linalg.inv(design.T @ weighted)
    return spread @ weighted.T @ values, spread


def log_density(covariance, design, values):
    return multivariate_normal(design @ gls(covariance, design, values)[0], covariance).logpdf(
        values
    )


def survey(count, edges=PATH, names=NAMES, params=TRUTH, blank=0.0, seed=0):
    """A table drawn from the stitched model, with a covariate `u`. The graph must be a forest."""
    random = np.random.default_rng(seed)
    at = random.uniform(size=(count, 2))
    table = pd.DataFrame({"x": at[:, 0], "y": at[:, 1], "u": random.normal(size=count)})
    drawn = {}
    for name in names:
        mean, covariance = 0.0, parent(params, {name: at})
        for other in (a for a, b in edges if b == name):
            between = cross(params, other, at, name, at)
            weights = np.linalg.solve(parent(params, {other: at}), between).T
            mean, covariance = weights @ drawn[other], covariance - weights @ between
        drawn[name] = mean + np.linalg.cholesky(covariance) @ random.normal(size=count)
        table[name] = np.where(random.uniform(size=count) < blank, np.nan, drawn[name] + 3)
    return table
