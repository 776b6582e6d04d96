"""The latent samplers against quadrature, and on the paper's recipe and simulated counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit
from support import oracle
from support.latent_oracle import counts, laplace
from support.quadrature import KERNEL, PRIORS, TABLE, TARGETS, Quadrature, misses

import bigspatial as bs

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")


@pytest.fixture(scope="module")
def exact():
    return Quadrature(PRIORS, steps=28)


@pytest.mark.parametrize("sampler", ["chromatic", "block", "collapsed"])
def test_the_posterior_matches_quadrature(exact, sampler):
    model = bs.NNGP(KERNEL, nugget=PRIORS["nugget"], neighbors=40, latent=True)
    found = model.sample(TABLE, "z", draws=1000, warmup=160, chains=2, seed=0, sampler=sampler)
    assert found.converged
    assert f"{sampler} sampler" in found.summary()
    assert misses(found, exact, PRIORS).max() < 3.5
    predicted, (mean, sd) = found.predict(TARGETS), exact.moments(exact.means, exact.variances)
    assert np.abs((predicted["z"] - mean) / sd).max() < 0.1
    assert_allclose(predicted["z_sd"], sd, rtol=0.05)
    if sampler == "chromatic":
        draws = found.simulate(TARGETS, draws=2000, seed=0)["z"]
        assert_allclose(draws.std("draw"), sd, rtol=0.08)


def test_the_criteria_match_their_closed_forms():
    """At fixed parameters the field is normal, and the two models are one."""
    dense = oracle.Kriging(TABLE, oracle.isotropic(0.5, 1.0, 0.2), 0.3)
    mean, sd = dense.predict(TABLE)
    miss = TABLE["z"] - mean
    penalty = np.sum(sd**2 * (sd**2 + 2 * miss**2)) / (2 * 0.3**2)
    waic = 2 * (penalty - stats.norm.logpdf(miss, scale=np.sqrt(0.3 + sd**2)).sum())
    for latent, tolerance in ((False, 1e-6), (True, 0.04)):
        model = bs.NNGP(bs.Matern(0.5, 1.0, 0.2), nugget=0.3, neighbors=40, latent=latent)
        found = model.sample(TABLE, "z", draws=1500, warmup=10, chains=1, seed=0)
        assert_allclose(found.waic(), [waic, penalty], rtol=tolerance)
        assert_allclose(found.gpd()[["G", "P"]], [miss @ miss, np.sum(0.3 + sd**2)], rtol=tolerance)
    assert found.dic()["effective_parameters"] == pytest.approx(np.sum(sd**2) / 0.3, rel=0.04)


def covered_at_the_truth(family, table, eta):
    """By the dense Laplace approximation to the first 800 rows, under the true covariance."""
    places, seen = table[["x", "y"]].to_numpy(), table[:800]
    between, design = (
        0.8 * np.exp(-cdist(places, places[:800]) / 0.1),
        np.c_[np.ones(len(table)), table["c"]],
    )
    mode, spread = laplace(family, *seen[["k", "n"]].to_numpy().T, design[:800], between[:800])[1:]
    weights = np.linalg.solve(between[:800], between.T).T
    both = np.c_[weights, design]
    variances = 0.8 - (weights * between).sum(axis=1) + (both @ spread * both).sum(axis=1)
    return np.abs(both @ mode - eta.to_numpy()) < 1.96 * np.sqrt(variances)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_counts_cover_their_true_rates(family):
    random, link = np.random.default_rng(0), expit if family == "binomial" else np.exp
    table = oracle.with_field(oracle.sites(1500), oracle.isotropic(0.5, 0.8, 0.1), 0.0, mean=-0.5)
    table = table.assign(n=random.integers(1, 15, 1500), c=random.normal(size=1500))
    eta = table["z"] + 0.5 * table["c"]
    table["k"] = counts(family, table["n"], eta).rvs(random_state=1)
    model, size = (
        bs.NNGP(bs.Matern(0.5), family=family, neighbors=10),
        {"binomial": "trials", "poisson": "exposure"},
    )
    found = model.sample(
        table[:800],
        "k",
        covariates=["c"],
        draws=250,
        warmup=100,
        chains=2,
        seed=0,
        **{size[family]: "n"},
    )
    predicted = found.predict(table, interval=0.95)
    inside = (predicted["k_lower"] < link(eta)) & (link(eta) < predicted["k_upper"])
    assert 0.92 < inside.mean() < 0.98
    ideal = covered_at_the_truth(family, table, eta)  # One field's share strays from 0.95.
    for some in (slice(800), slice(800, None)):
        assert float(inside[some].mean()) == pytest.approx(ideal[some].mean(), abs=0.02)
    assert abs(found.params["beta"]["c"] - 0.5) < 3 * found.standard_errors["beta"]["c"]


def test_a_small_smooth_field_is_collapsed_unasked():
    table = oracle.with_field(oracle.sites(500), oracle.isotropic(2.5, 1, 0.1), 0.3)
    model = bs.NNGP(bs.Matern(2.5), neighbors=10, latent=True)
    assert "collapsed sampler" in model.sample(table, "z", draws=8, warmup=0, chains=1).summary()
