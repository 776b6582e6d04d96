"""The standard job: fit an exponential covariance to uniform sites, and predict as many."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

from benchmarks.harness import timed

NEIGHBORS = 30
VARIANCE, RANGE, NUGGET = 1.0, 0.05, 0.1


def simulate(count: int, folder: Path) -> Path:
    """Twice `count` rows of x, y and z, read off a fine lattice drawn by circulant embedding."""
    rng, cells, period = np.random.default_rng(0), 6000, 1.5
    lags = np.minimum(np.arange(cells), cells - np.arange(cells)) * period / cells
    spectrum = fft.rfft2(VARIANCE * np.exp(-np.hypot(lags[:, None], lags) / RANGE)).real
    field = fft.irfft2(np.sqrt(spectrum.clip(0)) * fft.rfft2(rng.normal(size=(cells, cells))))
    sites = rng.uniform(size=(2 * count, 2))
    values = field[*(sites.T * cells / period).astype(int)]
    path = folder / f"{count}.npy"
    np.save(path, np.c_[sites, values + np.sqrt(NUGGET) * rng.normal(size=2 * count)])
    return path


def accuracy(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    misses = truth - mean
    return {"rmse": np.sqrt(np.mean(misses**2)), "coverage": np.mean(np.abs(misses) < 1.96 * sd)}


def run_bigspatial(path: Path, repeats: int) -> dict[str, Any]:
    import bigspatial as bs

    train, test = (
        pd.DataFrame(half, columns=["x", "y", "z"]) for half in np.split(np.load(path), 2)
    )

    def job(count: int | None = None) -> tuple[Any, Any]:
        fit = bs.NNGP(bs.Matern(nu=0.5), neighbors=NEIGHBORS).fit(train[:count], "z")
        return fit, fit.predict(test[:count], noise=True)

    job(500)  # Imports, and loads the compiled kernels.
    seconds = min(timed(job)[0] for _ in range(repeats - 1)) if repeats > 1 else np.inf
    last, (fit, found) = timed(job)
    once, _ = timed(lambda: fit.log_likelihood(variance=VARIANCE, range=RANGE, nugget=NUGGET), 5)
    scores = accuracy(test["z"].to_numpy(), found["z"].to_numpy(), found["z_sd"].to_numpy())
    return {"likelihood": once, "job": min(seconds, last), **scores}
