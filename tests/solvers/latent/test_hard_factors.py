"""Layouts and parameters at which a factor is hard to make."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import bigspatial as bs
from bigspatial.gaussian.latent import density as modes
from bigspatial.gaussian.latent import laplace
from bigspatial.linalg.incomplete_cholesky import Triangle

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")


def cruise(seed, size=48, days=4):
    """A field that stands still, and is never measured twice at one site."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(size=(2, size))
    time = pd.Timestamp("2022-05-01") + pd.to_timedelta(np.arange(size) % days, "D")
    value = np.cos(4 * x - 2 * y) + y + 0.05 * random.normal(size=size)
    return pd.DataFrame({"x": x, "y": y, "time": time, "v": value})


def dense_kriging(rows, params):
    """The mean at the rows, under an exponential first field and a walk of exponential steps."""
    distances = cdist(*[rows[["x", "y"]]] * 2)
    day = (rows.time - rows.time.min()).dt.days.to_numpy()
    step = params["variance"] * np.exp(-distances / params["range"]) + params["intercept.drift"]
    field = params["initial.variance"] * np.exp(-distances / params["initial.range"])
    field += np.minimum.outer(day, day) * step
    inverse = np.linalg.inv(field + params["nugget"] * np.eye(len(rows)))
    level = inverse.sum(axis=0) @ rows.v / inverse.sum()
    return level + field @ inverse @ (rows.v.to_numpy() - level)


@pytest.mark.parametrize("seed", range(2))
def test_a_dynamic_fit_at_moving_sites_is_dense_kriging(seed):
    rows = cruise(seed)
    fit = bs.NNGP(bs.Matern(0.5), dynamic=True, neighbors=len(rows)).fit(rows, "v")
    assert_allclose(fit.predict(rows.drop(columns="v")).v, dense_kriging(rows, fit.params), 0, 1e-4)


@pytest.mark.parametrize("verb", ["fit", "sample"])
def test_few_neighbours_at_moving_sites_map_the_field(verb):
    rows, model = cruise(5, 80), bs.NNGP(bs.Matern(1.5), dynamic=True, neighbors=6)
    chain = {"draws": 30, "warmup": 30, "chains": 1, "seed": 0, "sampler": "chromatic"}
    found = model.fit(rows, "v") if verb == "fit" else model.sample(rows, "v", **chain)
    errors = found.predict(rows.drop(columns="v")).v - (np.cos(4 * rows.x - 2 * rows.y) + rows.y)
    assert float(np.sqrt(np.mean(errors**2))) < 0.06


def test_the_incomplete_factor_is_nearly_exact_for_small_steps():
    kernel = bs.Matern(0.5, variance=1e-7, range=0.3)
    misfits = []

    def spy(curvature, *arguments, shifts=modes.Curvature.shifts, **options):
        if isinstance(curvature.root, Triangle):
            misfits.append(curvature.misfit())
        return shifts(curvature, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(modes.Curvature, "shifts", spy)
        bs.NNGP(kernel, nugget=0.01, dynamic=True, neighbors=10).fit(cruise(1), "v")
    assert 0 < np.max(misfits) < 1


def test_the_exact_factor_finds_a_mode_that_the_incomplete_one_does_not(monkeypatch):
    rows = cruise(2)
    monkeypatch.setattr(modes, "_MOST_GRADIENT_STEPS", 4)
    fit = bs.NNGP(bs.Matern(0.5, 0.1, 0.5), nugget=0.003, dynamic=True, neighbors=60).fit(rows, "v")
    assert_allclose(fit.predict(rows.drop(columns="v")).v, dense_kriging(rows, fit.params), 0, 1e-6)


@pytest.mark.parametrize("sampler", ["block", "collapsed"])
def test_a_chain_outlives_factors_that_fail(monkeypatch, sampler):
    rows, factor, failures = cruise(3).drop(columns="time"), laplace.MoralGraph.__call__, []

    def fragile(moral, density, precisions):
        if hash(density.setting.nuggets[0]) % 20 == 0:
            failures.append(1)
            raise np.linalg.LinAlgError
        return factor(moral, density, precisions)

    monkeypatch.setattr(laplace.MoralGraph, "__call__", fragile)
    model = bs.NNGP(bs.Matern(1.5), latent=True, neighbors=8)
    posterior = model.sample(rows, "v", draws=150, warmup=50, chains=1, seed=0, sampler=sampler)
    assert failures
    assert posterior.params["nugget"] ** 0.5 == pytest.approx(0.05, rel=0.5)


def test_responses_as_correlated_as_the_coordinates_allow_can_be_mixed():
    rows = cruise(4, 20).drop(columns="time")
    names = [*"abcde"]
    rows = rows.assign(**{name: np.roll(rows.v, k) for k, name in enumerate(names)})
    unknowns = unknowns_of(rows, names)
    for signs in np.random.default_rng(0).choice([-1, 1], (20, 10)):
        point = unknowns.start(0.3)
        point[unknowns.pair_slice] = signs * unknowns.upper[unknowns.pair_slice]
        setting = unknowns.setting(unknowns.decode(point))
        variances = np.array([one.variance for one in setting.covariances])
        assert_allclose(setting.mixing**2 @ variances, variances)


def unknowns_of(rows, names):
    class Prepared(Exception):
        pass

    def stop(surface, known):
        raise Prepared(surface.unknowns)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bigspatial.solvers.latent.laplace.LaplaceOptimizer.best_start", stop)
        with pytest.raises(Prepared) as caught:
            bs.NNGP(bs.Matern(0.5), neighbors=4).fit(rows, names)
    return caught.value.args[0]
