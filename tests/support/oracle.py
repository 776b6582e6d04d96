"""Dense algebra and brute force, sharing no code with the package."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal


def matern(distance, nu, variance=1.0, range=1.0):
    if nu == 0.5:
        return variance * np.exp(-distance / range)
    x = np.maximum(np.asarray(distance, dtype=float) / range, 1e-20)
    return variance * np.where(distance == 0, 1.0, 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x))


def positions(table):
    if "lon" not in table:
        return table[["x", "y"]].to_numpy()
    lon, lat = np.radians(table["lon"].to_numpy()), np.radians(table["lat"].to_numpy())
    return 6371.0 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def isotropic(nu, variance, range):
    return lambda a, b: matern(cdist(positions(a), positions(b)), nu, variance, range)


def elliptic(nu, variance, range, ratio, angle):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    axes = np.array([[cos, sin], [-sin, cos]]) / np.sqrt([[ratio], [1 / ratio]])
    return lambda a, b: matern(
        cdist(positions(a) @ axes.T, positions(b) @ axes.T), nu, variance, range
    )


class Kriging:
    """Universal kriging of `z`. `design` gives a table's columns of the mean."""

    def __init__(self, table, kernel, noise, design=lambda table: np.ones((len(table), 1))):
        self.table, self.kernel, self.design = table, kernel, design
        self.covariance = kernel(table, table) + np.diag(np.broadcast_to(noise, len(table)))
        self.x, self.precision = design(table), np.linalg.inv(self.covariance)
        self.beta_covariance = np.linalg.inv(self.x.T @ self.precision @ self.x)
        self.beta = self.beta_covariance @ self.x.T @ self.precision @ table["z"].to_numpy()
        self.residuals = table["z"].to_numpy() - self.x @ self.beta

    def log_likelihood(self):
        return multivariate_normal(cov=self.covariance).logpdf(self.residuals)

    def joint(self, targets):
        cross = self.kernel(targets, self.table)
        weights = cross @ self.precision
        loadings = self.design(targets) - weights @ self.x
        covariance = self.kernel(targets, targets) - weights @ cross.T
        mean = self.design(targets) @ self.beta + weights @ self.residuals
        return mean, covariance + loadings @ self.beta_covariance @ loadings.T

    def predict(self, targets):
        mean, covariance = self.joint(targets)
        return mean, np.sqrt(np.maximum(covariance.diagonal(), 0))


def earlier_neighbors(points, keys, count):
    """Rows of the nearest points with smaller keys; of two at one distance, the earlier."""
    found = np.full((len(points), count), -1)
    for i, point in enumerate(points):
        earlier = np.flatnonzero(keys < keys[i])
        squares = sum((points[earlier, axis] - point[axis]) ** 2 for axis in range(len(point)))
        nearest = earlier[np.lexsort((keys[earlier], squares))][:count]
        found[i, : len(nearest)] = nearest
    return found


def sites(count, seed=0, sphere=False):
    a, b = np.random.default_rng([seed, 1]).uniform(size=(2, count))
    if sphere:
        return pd.DataFrame({"lon": 360 * a - 180, "lat": np.degrees(np.arcsin(2 * b - 1))})
    return pd.DataFrame({"x": a, "y": b})


def with_field(table, kernel, noise, seed=0, mean=3.0):
    covariance = kernel(table, table) + np.diag(np.broadcast_to(noise + 1e-10, len(table)))
    normals = np.random.default_rng([seed, 2]).normal(size=len(table))
    return table.assign(z=mean + np.linalg.cholesky(covariance) @ normals)


def with_waves(table, seed=0, noise=0.2):
    """A cheap, rough field for tables too long to simulate densely."""
    rng = np.random.default_rng([seed, 3])
    points = positions(table) / np.ptp(positions(table), axis=0).max()
    frequencies = 6 * rng.normal(size=(40, points.shape[1])) / np.abs(rng.normal(size=(40, 1)))
    field = sum(np.cos(points @ f + rng.uniform(0, 7)) for f in frequencies) / np.sqrt(20)
    return table.assign(z=field + noise * rng.normal(size=len(table)))


def layout(kind, count, seed=0):
    """Site designs that defeat naive searches."""
    rng = np.random.default_rng([seed, 4])
    if kind == "uniform":
        return rng.uniform(size=(count, 2))
    if kind == "clusters":
        which = rng.integers(12, size=count)
        widths = np.geomspace(1e-5, 0.1, 12)[which, None]
        return rng.uniform(size=(12, 2))[which] + widths * rng.normal(size=(count, 2))
    if kind == "tracks":
        along, track = rng.uniform(size=count), rng.integers(6, size=count)
        return np.c_[along, (track / 6 + 0.3 * along * (-1) ** track)]
    side = int(np.ceil(np.sqrt(count)))
    return np.c_[np.divmod(np.arange(count), side)].astype(float)


LAYOUTS = ["uniform", "clusters", "tracks", "lattice"]
