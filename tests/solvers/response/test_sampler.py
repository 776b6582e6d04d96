"""The response sampler's distribution, against quadrature and against the prior."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist
from support import oracle
from support.quadrature import KERNEL, PRIORS, TABLE, TARGETS, Quadrature, misses

import bigspatial as bs
from bigspatial.engine.likelihood import NO_SLOPES
from bigspatial.engine.tasks import compute
from bigspatial.inference import mcmc
from bigspatial.inference.mcmc import effective_size, r_hat
from bigspatial.inference.priors import Priors
from bigspatial.solvers.response.sampler import _collapsed

MODEL = bs.NNGP(KERNEL, nugget=PRIORS["nugget"], neighbors=40)


@pytest.fixture(scope="module")
def exact():
    return Quadrature(PRIORS)


@pytest.fixture(scope="module")
def posterior():
    return MODEL.sample(TABLE, "z", draws=2000, warmup=300, seed=0)


def test_parameters_match_quadrature(posterior, exact):
    assert posterior.converged
    assert misses(posterior, exact, PRIORS).max() < 3.5
    assert effective_size(posterior.trace["range"].data) > 800


@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
def test_the_comparison_catches_a_broken_sampler(exact, monkeypatch):
    monkeypatch.setattr(mcmc.Tuning, "log_density", lambda _, points: 0 * points[:, 0])
    broken = MODEL.sample(TABLE, "z", draws=1000, warmup=300, seed=0)
    assert misses(broken, exact, PRIORS).max() > 5


@pytest.mark.parametrize("noise", [False, True])
def test_predictions_match_quadrature(posterior, exact, noise):
    variances = exact.variances + noise * exact.nodes["nugget"][:, None]
    found = posterior.predict(TARGETS, noise=noise, interval=0.9, threshold=3.0)
    mean, sd = exact.moments(exact.means, variances)
    assert np.abs((found["z"] - mean) / sd).max() < 0.05
    assert_allclose(found["z_sd"], sd, rtol=0.04)

    def share_above(level):
        return exact.weights @ stats.norm.sf(level, exact.means, np.sqrt(variances))

    assert_allclose(found["z_exceedance"], share_above(3.0), atol=0.02)
    assert_allclose(share_above(found["z_lower"].data), 0.95, atol=0.01)
    assert_allclose(share_above(found["z_upper"].data), 0.05, atol=0.01)


def test_draws_and_areal_means_average_over_the_parameters_too(posterior):
    box = [shapely.box(0.2, 0.2, 0.22, 0.22)]
    for where in (TARGETS, box):
        draws, found = posterior.simulate(where, draws=3000, seed=1)["z"], posterior.predict(where)
        assert np.abs((draws.mean("draw") - found["z"]) / found["z_sd"]).max() < 0.07
        assert_allclose(draws.std("draw"), found["z_sd"], rtol=0.06)
    grid = posterior.grid(0.25)
    few, more = (posterior.simulate(grid, draws=count, seed=1)["z"] for count in (3, 70))
    assert_allclose(few, more[:3])


def test_the_conjugate_model_matches_quadrature():
    model = bs.NNGP(bs.Matern(0.5, PRIORS["variance"], 0.2), neighbors=40)
    estimates = model.fit(TABLE, "z").params

    def held(nodes):
        ratio = estimates["nugget"] / estimates["variance"]
        return {"range": 0 * nodes["variance"] + 0.2, "nugget": ratio * nodes["variance"]}

    exact = Quadrature({"variance": PRIORS["variance"]}, held, steps=2000)
    found = model.sample(TABLE, "z", conjugate=True, draws=5000, seed=0)
    assert misses(found, exact, ["variance", "nugget"]).max() < 3.5
    assert_allclose(
        found.predict(TARGETS)["z_sd"], exact.moments(exact.means, exact.variances)[1], rtol=0.04
    )
    assert found.dic()["effective_parameters"] == pytest.approx(2, abs=0.4)
    with pytest.raises(bs.DataError, match="known errors"):
        model.sample(TABLE.assign(sd=0.1), "z", error="sd", conjugate=True)


@pytest.mark.slow
def test_with_no_information_the_default_priors_come_back():
    """Every kind of coordinate has its own Jacobian, which only the prior can check."""
    table = TABLE[:8].assign(sd=1e7)
    model = bs.NNGP(bs.Matern(anisotropic=True), trend="none")
    found = model.sample(table, "z", error="sd", draws=1500, warmup=400, seed=0)
    trace, variance = found.trace, np.mean(table["z"] ** 2)
    expected = {
        "variance": stats.lognorm(2, scale=variance),
        "nu": stats.lognorm(0.75),
        "nugget": stats.gamma(0.5, scale=2 * variance),
    }
    draws = {name: trace[name].data for name in expected} | {
        "ratio": np.log(trace["ratio"].data) / 2
    }
    for name, prior in (expected | {"ratio": stats.rayleigh(scale=0.75)}).items():
        gap = stats.kstest(draws[name].ravel(), prior.cdf).statistic
        assert gap < 2 / np.sqrt(effective_size(draws[name])), name


@pytest.mark.parametrize("broken", [False, True])
def test_new_data_between_steps_leave_the_prior_as_it_is(broken, monkeypatch):
    """Geweke's test. With no trend, the flat prior on beta plays no part."""
    if broken:
        monkeypatch.setattr(mcmc.Tuning, "log_density", lambda _, points: 0 * points[:, 0])
    table, random = TABLE[:8], np.random.default_rng(0)
    fit = replace(MODEL, trend="none").fit(table, "z")
    parameters, (patch,) = (
        fit._field.estimate.parameters,
        compute(fit._field.conditioning.graph().tasks()),
    )
    priors, trend, sites = (
        Priors(parameters),
        fit._field.estimate.field.trend,
        patch.sites.positions,
    )

    class OnePatch:
        def sums_of_each(self, covariances):
            return [patch.sums(trend, covariance, NO_SLOPES) for covariance in covariances]

    likelihood, draws = OnePatch(), []
    likelihood.trend = trend
    density = partial(_collapsed, likelihood, parameters, priors)
    centre = priors.box.from_box(parameters.encode({n: p.median() for n, p in PRIORS.items()}))
    sampler = mcmc.Metropolis(density, centre, np.diag([0.4, 1, 0.6]), 1, 0, 0, [])
    for _ in range(1500):
        point = sampler.history[-1][:, :3]
        draws.append(now := parameters.decode(priors.box.to_box(point[0])))
        covariance = oracle.matern(cdist(sites, sites), 0.5, now["variance"], now["range"])
        root = np.linalg.cholesky(covariance + now["nugget"] * np.eye(8))
        patch.sites.values[:, 0] = root @ random.normal(size=8)
        sampler.history[-1] = np.hstack([point, density(point)])
        sampler.advance()
    ranks = np.array([prior.cdf([draw[name] for draw in draws]) for name, prior in PRIORS.items()])
    uniforms = [*ranks, *np.abs(2 * ranks - 1)]
    worst = max(abs(u.mean() - 0.5) * (12 * effective_size(u[None])) ** 0.5 for u in uniforms)
    assert worst > 5 if broken else worst < 3.5


def test_dic_uses_the_likelihood_of_each_draw(posterior):
    draw = posterior.trace.isel(chain=2, draw=77)
    at = {name: draw[name].data[()] for name in draw}
    assert posterior.log_likelihood(**at) == pytest.approx(
        posterior._field._chains.log_likelihood[2, 77]
    )
    assert 1 < posterior.dic()["effective_parameters"] < 4


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_diagnostics_agree_with_arviz(posterior):
    import arviz

    data = posterior.to_arviz()
    assert data.posterior["variance"].dims == ("chain", "draw")
    drifting = np.random.default_rng(0).normal(size=(4, 300)).cumsum(axis=1)
    for draws in (*(data.posterior[name].data for name in PRIORS), drifting):
        assert r_hat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-6)
        assert effective_size(draws) == pytest.approx(arviz.ess(draws), rel=0.03)
    assert "range" in arviz.summary(data).index
