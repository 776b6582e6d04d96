import dask
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import oracle

import bigspatial as bs
from bigspatial.engine.likelihood import Likelihood
from bigspatial.inference import optimizers
from bigspatial.solvers.kernel_values import plain_start
from bigspatial.solvers.response import likelihood as estimation

KERNELS = {
    "matern": bs.Matern(),
    "anisotropic": bs.Matern(anisotropic=True),
    "fixed range": bs.Matern(0.5, range=0.3, anisotropic=True),
    "sum": bs.Matern(1.5, anisotropic=True) + bs.Matern(0.5),
    "cosine": bs.DampedCosine(),
    "cosine of fixed frequency": bs.DampedCosine(frequency=1e-4),
    "cosine of fixed range": bs.DampedCosine(range=0.5),
}


@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
@pytest.mark.parametrize("neighbors", [9, 200])
@pytest.mark.parametrize("sphere", [False, True])
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_gradient_matches_finite_differences(kernel, sphere, neighbors, monkeypatch):
    monkeypatch.setattr(optimizers, "MOST_ITERATIONS", 0)
    rng = np.random.default_rng(1)
    table = oracle.sites(130, sphere=sphere).iloc[np.r_[:130, rng.integers(130, size=30)]]
    table = oracle.with_waves(table).assign(a=rng.normal(size=160), sd=rng.uniform(0, 0.5, 160))
    with dask.config.set({"bigspatial.partition-size": 40}):
        fit = bs.NNGP(kernel, neighbors=neighbors).fit(table, "z", covariates="a", error="sd")
    parameters = fit._field.estimate.parameters
    point = parameters.encode(plain_start(parameters))
    point += rng.uniform(-0.05, 0.05, len(point))
    point = np.clip(point, parameters.lower + 0.01, parameters.upper - 0.01)

    likelihood = Likelihood(fit._field.conditioning.factors(), fit._field.estimate.field.trend)
    gradient = estimation.evaluate(likelihood, parameters, point).gradient
    differences = [
        fit.log_likelihood(**parameters.decode(point + step))
        - fit.log_likelihood(**parameters.decode(point - step))
        for step in 1e-4 * np.eye(len(point))
    ]
    assert_allclose(gradient, np.array(differences) / 2e-4, rtol=1e-5, atol=1e-5)


def assert_recovered(fit, truth):
    assert fit.converged
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3.5 * fit.standard_errors[name], name


def test_recovers_an_anisotropic_matern():
    truth = {"nu": 1.2, "variance": 2.0, "range": 0.03, "ratio": 3.0, "angle": -35.0}
    table = oracle.with_field(oracle.sites(2000), oracle.elliptic(**truth), 0.1)
    fit = bs.NNGP(bs.Matern(anisotropic=True)).fit(table, "z")
    assert_recovered(fit, truth | {"nugget": 0.1})
    assert fit.standard_errors["angle"] < 3


def test_recovers_a_damped_cosine():
    def kernel(a, b):
        distance = cdist(oracle.positions(a), oracle.positions(b))
        return np.exp(-distance / 0.05) * np.cos(16 * distance)

    table = oracle.with_field(oracle.sites(2000), kernel, 0.1)
    fit = bs.NNGP(bs.DampedCosine()).fit(table, "z")
    assert_recovered(fit, {"variance": 1.0, "range": 0.05, "frequency": 16.0, "nugget": 0.1})
    with pytest.raises(bs.DataError, match="range × frequency is at most 1"):
        bs.NNGP(bs.DampedCosine(range=1, frequency=2)).fit(table, "z")


def test_default_finds_a_direction_and_a_slope_only_where_there_is_one():
    sites, model = oracle.sites(1200), bs.NNGP(trend="auto")
    plain = model.fit(oracle.with_field(sites, oracle.isotropic(0.5, 1, 0.05), 0.05), "z")
    assert list(plain.params) == ["variance", "range", "nu", "nugget", "beta"]
    assert list(plain.params["beta"].index) == ["intercept"]

    table = oracle.with_field(sites, oracle.elliptic(0.5, 1, 0.05, 4, 60), 0.05)
    turned = model.fit(table.assign(z=table["z"] + 9 * table["x"]), "z")
    assert turned.params["angle"] == pytest.approx(60, abs=6)
    assert turned.params["beta"]["trend_x"] == pytest.approx(9, abs=1.5)
    assert "Models compared" in turned.summary()
    assert "\nMatern(), anisotropic, " in turned.summary()


def test_a_subsampled_start_still_ends_at_the_maximum():
    fit = bs.NNGP(bs.Matern(0.5)).fit(oracle.with_waves(oracle.sites(30_000)), "z")
    best = fit.log_likelihood()
    for name in ("variance", "range", "nugget"):
        for factor in (0.995, 1.005):
            assert fit.log_likelihood(**{name: fit.params[name] * factor}) < best


def test_stops_cleanly_at_no_nugget_and_on_the_ridge():
    table = oracle.with_field(oracle.sites(800), oracle.isotropic(0.9, 50.0, 5.0), 0.0)
    fit = bs.NNGP(bs.Matern(0.5)).fit(table, "z")
    assert fit.converged
    assert fit.params["nugget"] < 1e-9 * fit.params["variance"]
    assert np.isnan(fit.standard_errors["nugget"])
    assert "at a bound" in fit.summary()


@pytest.mark.parametrize("kernel", [None, bs.Matern(), bs.Matern(2.5)])
def test_a_noise_free_analytic_function_is_interpolated(kernel):
    table, targets = (
        t.assign(z=np.sin(5 * t["x"]) * np.cos(3 * t["y"]))
        for t in (oracle.sites(1500), oracle.sites(200, 1))
    )
    found = bs.NNGP(kernel).fit(table, "z").predict(targets)
    assert_allclose(found["z"], targets["z"], atol=2e-3)


def test_a_prior_is_estimated_and_ignored():
    table = oracle.with_waves(oracle.sites(200))
    prior = bs.NNGP(bs.Matern(0.5, range=scipy.stats.uniform(5, 1)), nugget=scipy.stats.expon())
    plain = bs.NNGP(bs.Matern(0.5))
    assert prior.fit(table, "z").params["range"] == plain.fit(table, "z").params["range"]


def test_an_unfinished_fit_says_so(monkeypatch):
    monkeypatch.setattr(optimizers, "MOST_ITERATIONS", 1)
    with pytest.warns(bs.ConvergenceWarning, match="did not converge in 1 iteration"):
        fit = bs.NNGP(bs.Matern()).fit(oracle.with_waves(oracle.sites(500)), "z")
    assert not fit.converged
    assert "NOT converged" in fit.summary()


def test_the_papers_recipe_matches_exact_kriging():
    kernel, rng = oracle.isotropic(0.5, 1.0, 1 / 12), np.random.default_rng(0)
    table = oracle.with_field(oracle.sites(2500), kernel, 0.1, mean=1.0)
    table = table.assign(a=rng.normal(size=2500))
    table["z"] += 5 * table["a"]
    train, test = table[:2000], table[2000:]
    fit = bs.NNGP(bs.Matern(0.5), neighbors=10).fit(train, "z", covariates=["a"])
    assert_recovered(fit, {"variance": 1.0, "range": 1 / 12, "nugget": 0.1})
    found = fit.predict(test, noise=True)
    scores = bs.score(test["z"].to_numpy(), found["z"].data, found["z_sd"].data)
    dense = oracle.Kriging(train, kernel, 0.1, lambda t: np.c_[np.ones(len(t)), t["a"]])
    assert scores["rmse"] < 1.02 * np.sqrt(np.mean((dense.predict(test)[0] - test["z"]) ** 2))
    assert 0.93 <= scores["coverage"] <= 0.97


def test_limits_are_stated():
    table = oracle.with_waves(oracle.sites(6000))
    with pytest.raises(bs.DataError, match="at most 500, or else all of up to 5,000"):
        bs.NNGP(neighbors=6000).fit(table, "z")
    with pytest.raises(bs.DataError, match="at most 5,000 observations"):
        bs.NNGP(bs.Matern(0.5, 1, 1), nugget=1).fit(table, "z").covariance()


def test_names_stay_text_in_a_notebook():
    table = oracle.with_waves(oracle.sites(40)).rename(columns={"z": "<script>"})
    shown = bs.NNGP().fit(pd.DataFrame(table))._repr_html_()
    assert "<script>" not in shown
    assert "&lt;script&gt;" in shown
