"""A posterior on 40 sites by quadrature, for any sampler to be compared with."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from support import oracle

import bigspatial as bs
from bigspatial.inference.mcmc import effective_size

PRIORS = {
    "variance": stats.invgamma(3, scale=2),
    "range": stats.uniform(0.05, 0.5),
    "nugget": stats.gamma(2, scale=0.1),
}
KERNEL = bs.Matern(0.5, PRIORS["variance"], PRIORS["range"])
TABLE = oracle.with_field(oracle.sites(40), oracle.isotropic(0.5, 1.0, 0.2), 0.15)
TARGETS = oracle.sites(6, 1)


class Quadrature:
    """The posterior on a lattice of equally probable parameters, with beta's flat prior."""

    def __init__(self, priors, nugget_of=None, steps=36):
        shares = (np.arange(steps) + 0.5) / steps
        nodes = np.meshgrid(*(prior.ppf(shares) for prior in priors.values()))
        self.nodes = {name: node.ravel() for name, node in zip(priors, nodes, strict=True)}
        self.nodes |= nugget_of(self.nodes) if nugget_of else {}
        variance, length, nugget = (
            self.nodes[n][:, None, None] for n in ("variance", "range", "nugget")
        )
        sites, z = oracle.positions(TABLE), TABLE["z"].to_numpy()
        covariance = variance * np.exp(-cdist(sites, sites) / length) + nugget * np.eye(40)
        precision = np.linalg.inv(covariance)
        self.beta_variance = 1 / precision.sum(axis=(1, 2))
        self.beta = self.beta_variance * (precision @ z).sum(axis=1)
        residuals = z - self.beta[:, None]
        squares = np.einsum("qi,qij,qj->q", residuals, precision, residuals)
        log_weights = (np.log(self.beta_variance) - np.linalg.slogdet(covariance)[1] - squares) / 2
        self.weights = np.exp(log_weights - log_weights.max())
        self.weights /= self.weights.sum()
        cross = variance * np.exp(-cdist(oracle.positions(TARGETS), sites) / length)
        kriging = cross @ precision
        self.means = self.beta[:, None] + np.einsum("qti,qi->qt", kriging, residuals)
        self.variances = variance[:, 0] - (kriging * cross).sum(axis=2)
        self.variances += (1 - kriging.sum(axis=2)) ** 2 * self.beta_variance[:, None]

    def moments(self, values, variances=0.0):
        mean = self.weights @ values
        return mean, np.sqrt(self.weights @ ((values - mean) ** 2 + variances))


def misses(posterior, exact, names):
    """Of the mean and the sd of each parameter, in Monte Carlo standard errors."""
    trace = posterior.trace
    pairs = [(np.log(trace[n].data), exact.moments(np.log(exact.nodes[n]))) for n in names]
    pairs.append((trace["beta"].data[..., 0], exact.moments(exact.beta, exact.beta_variance)))
    return np.abs(
        [
            np.array([d.mean() - mean, d.std() - sd]) / sd * effective_size(d) ** 0.5
            for d, (mean, sd) in pairs
        ]
    )
