"""Dense space-time covariances, cheap fields, and a check of gradients."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import oracle

from bigspatial.engine.likelihood import Likelihood
from bigspatial.solvers.response.likelihood import evaluate

START = pd.Timestamp("2021-03-01")


def days(table):
    return ((table["time"] - START) / pd.Timedelta("1D")).to_numpy()


def spacetime(nu, variance, range, time_range):
    def kernel(a, b):
        lags = (days(a)[:, None] - days(b)) / time_range
        distances = cdist(oracle.positions(a), oracle.positions(b)) / range
        return oracle.matern(np.hypot(distances, lags), nu, variance)

    return kernel


def events(count, seed=0, sphere=False, span=6.0, whole_days=False):
    when = np.random.default_rng([seed, 9]).uniform(0, span, count)
    when = np.floor(when) if whole_days else when.round(4)
    return oracle.sites(count, seed, sphere).assign(time=START + pd.to_timedelta(when, "D"))


def drifting(table, seed=0, noise=0.1, pace=0.25):
    """A cheap field that changes smoothly with time."""
    rng = np.random.default_rng([seed, 8])
    points = np.c_[oracle.positions(table) / np.ptp(oracle.positions(table), axis=0).max()]
    points = np.c_[6 * points, pace * days(table)]
    waves = (
        rng.normal(size=(40, points.shape[1])) / np.abs(rng.normal(size=(40, 3))).mean(1)[:, None]
    )
    field = np.cos(points @ waves.T + rng.uniform(0, 7, 40)).sum(axis=1) / np.sqrt(20)
    return table.assign(z=field + noise * rng.normal(size=len(table)))


def cube(layers=4, height=14, width=16):
    """The whole cube, and the same with a cloud that moves."""
    times = START + pd.to_timedelta(np.arange(layers), "D")
    axes = {"time": times, "y": np.arange(height) / width, "x": np.arange(width) / width}
    table = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    values = drifting(table)["z"].to_numpy().reshape(layers, height, width)
    whole = xr.DataArray(values, axes, name="z", attrs={"units": "K"})
    layer = xr.DataArray(np.arange(layers), dims="time")
    return whole, whole.where(abs(whole["x"] - (layer + 0.5) / layers) > 0.15)


def assert_gradient(fit):
    parameters = fit._field.estimate.parameters
    likelihood = Likelihood(fit._field.conditioning.factors(), fit._field.estimate.field.trend)
    point = parameters.encode(fit._field.estimate.values) + 0.2
    point = np.clip(point, parameters.lower + 0.01, parameters.upper - 0.01)
    ends = [
        [evaluate(likelihood, parameters, point + s * step).log_likelihood for s in (1, -1)]
        for step in 1e-4 * np.eye(len(point))
    ]
    found = evaluate(likelihood, parameters, point).gradient
    assert_allclose(found, np.subtract(*np.transpose(ends)) / 2e-4, rtol=1e-4, atol=1e-4)
