"""The latent model's likelihood and predictions, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.linalg import block_diag
from scipy.special import expit
from support import oracle
from support.latent_oracle import (
    counts,
    gaussian_fit,
    laplace,
    nngp_covariance,
    regressions,
    universal_kriging,
)

import bigspatial as bs
from bigspatial.gaussian.latent import laplace as spread

KERNEL, FIXED = oracle.isotropic(0.5, 1.3, 0.25), bs.Matern(0.5, 1.3, 0.25)
RANDOM = np.random.default_rng(0)
TABLE = oracle.with_field(oracle.sites(60), KERNEL, 0.2).assign(c=RANDOM.normal(5, 2, 60))
TARGETS = oracle.sites(7, 1).assign(c=RANDOM.normal(5, 2, 7))


def design(table):
    return np.c_[np.ones(len(table)), table["c"]]


def assert_predicts(found, name, expected, rtol=1e-6):
    assert_allclose(found[name], expected[0], rtol=rtol, atol=1e-7)
    assert_allclose(found[f"{name}_sd"], expected[1], rtol=rtol)


@pytest.mark.parametrize("count", [60, 130])
@pytest.mark.parametrize("sphere", [False, True])
def test_all_neighbours_give_the_dense_process(count, sphere):
    length = 3000 if sphere else 0.25
    kernel, targets = oracle.isotropic(1.5, 1.3, length), oracle.sites(5, 1, sphere)
    table = pd.concat([sites := oracle.sites(count, 0, sphere), sites[:9]], ignore_index=True)
    table = oracle.with_field(table.assign(sd=RANDOM.uniform(0.01, 1, len(table))), kernel, 0.2)
    model = bs.NNGP(bs.Matern(1.5, 1.3, length), nugget=0.2, neighbors=500, latent=True)
    fit, dense = (
        model.fit(table, "z", error="sd"),
        oracle.Kriging(table, kernel, 0.2 + table["sd"] ** 2),
    )
    assert fit.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=1e-6)
    assert_allclose(fit.covariance(), dense.covariance, atol=1e-7)
    assert_allclose(fit.standard_errors["beta"] ** 2, dense.beta_covariance[0], rtol=1e-6)
    assert_predicts(fit.predict(targets), "z", dense.predict(targets))


@pytest.mark.parametrize(
    "reference", [None, pd.concat([oracle.sites(30, 2), TABLE[["x", "y"]][:4]])]
)
def test_few_neighbours_condition_the_field_and_not_the_values(reference):
    model = bs.NNGP(FIXED, nugget=0.2, neighbors=4, order="given", latent=True, reference=reference)
    fit, sites = model.fit(TABLE, "z", covariates=["c"]), TABLE if reference is None else reference
    covariance = nngp_covariance(TABLE, KERNEL, 4, reference) + 0.2 * np.eye(60)
    assert_allclose(fit.covariance(), covariance, atol=1e-8)
    log_likelihood, beta = gaussian_fit(TABLE["z"], design(TABLE), covariance)
    assert fit.log_likelihood() == pytest.approx(log_likelihood, abs=1e-6)
    assert_allclose(fit.params["beta"], beta, rtol=1e-6)
    at_zero = stats.multivariate_normal(cov=covariance).logpdf(TABLE["z"])
    assert fit.log_likelihood(beta=[0, 0]) == pytest.approx(at_zero, abs=1e-6)

    (weights, left), among = (
        regressions(TARGETS, sites, KERNEL, 4),
        nngp_covariance(sites, KERNEL, 4),
    )
    cross = weights @ among @ regressions(TABLE, sites, KERNEL, 4)[0].T
    variances = left + np.diag(weights @ among @ weights.T)
    expected = universal_kriging(
        TABLE["z"], design(TABLE), covariance, design(TARGETS), cross, variances
    )
    assert_predicts(fit.predict(TARGETS), "z", expected)


def coregional(first, second, variances, correlation):
    """Of two fields mixed by a Cholesky factor, each from its own correlation matrix."""
    root = np.sqrt(variances)[:, None] * np.linalg.cholesky([[1, correlation], [correlation, 1]])
    return np.kron(np.outer(root[:, 0], root[:, 0]), first) + np.kron(
        np.outer(root[:, 1], root[:, 1]), second
    )


def test_a_varying_slope_and_its_map():
    table = TABLE.assign(z=TABLE["z"] + TABLE["c"] * np.sin(4 * TABLE["x"]))
    model = bs.NNGP(FIXED, nugget=0.2, neighbors=60, varying={"c": bs.Matern(1.5, range=0.4)})
    fit, every = model.fit(table, "z"), pd.concat([table, TARGETS])
    params, centred = fit.params, np.diag(every["c"] - table["c"].mean())
    fields = [
        k(every, every) for k in (oracle.isotropic(0.5, 1, 0.25), oracle.isotropic(1.5, 1, 0.4))
    ]
    both = coregional(*fields, [1.3, params["c.variance"]], params["correlation[intercept,c]"])
    seen = np.hstack([np.eye(67), centred])
    covariance = (seen @ both @ seen.T)[:60, :60] + 0.2 * np.eye(60)
    assert_allclose(fit.covariance(), covariance, atol=1e-7)
    assert fit.log_likelihood() == pytest.approx(
        gaussian_fit(table["z"], design(table), covariance)[0]
    )

    def expected(rows, wanted):
        moments = rows @ both @ seen[:60].T, np.diag(rows @ both @ rows.T)
        return universal_kriging(table["z"], design(table), covariance, wanted, *moments)

    assert_predicts(fit.predict(TARGETS), "z", expected(seen[60:], design(TARGETS)), 1e-5)
    maps, slope = fit.coefficients(TARGETS[["x", "y"]]), np.eye(134)[127:]
    assert_predicts(maps, "c", expected(slope, np.tile([0, 1], (7, 1))), 1e-5)
    at_zero = np.eye(134)[60:67] - table["c"].mean() * slope
    assert_predicts(maps, "intercept", expected(at_zero, np.tile([1, 0], (7, 1))), 1e-5)
    assert np.abs(maps["c"] - np.sin(4 * TARGETS["x"])).max() < 0.5


def test_several_responses_with_blanks_are_cokriged():
    table = TABLE.assign(w=10 * (TABLE["z"] + np.sin(9 * TABLE["y"]) + RANDOM.normal(0, 0.3, 60)))
    table.loc[40:, "z"] = table.loc[:9, "w"] = np.nan
    fit = bs.NNGP(bs.Matern(0.5, range=0.25), nugget=0.2, neighbors=60).fit(table, ["z", "w"])
    params, unit = fit.params, oracle.isotropic(0.5, 1, 0.25)(table, table)
    both = coregional(
        unit, unit, [params["z.variance"], params["w.variance"]], params["correlation[z,w]"]
    )
    values = np.r_[table["z"], table["w"]]
    kept, columns = np.isfinite(values), block_diag(*[np.ones((60, 1))] * 2)
    covariance = (both + np.diag(np.repeat([params["z.nugget"], params["w.nugget"]], 60)))[kept][
        :, kept
    ]
    assert params["correlation[z,w]"] > 0.5
    assert_allclose(fit.covariance(), covariance, rtol=1e-6)
    mean, sd = universal_kriging(
        values[kept], columns[kept], covariance, columns, both[:, kept], np.diag(both)
    )
    found = fit.predict(table[["x", "y"]])
    assert_predicts(found, "z", (mean[:60], sd[:60]), 1e-4)
    assert_predicts(found, "w", (mean[60:], sd[60:]), 1e-4)


def test_the_dynamic_model_is_a_random_walk_of_fields_and_coefficients():
    days, sites = np.array([0, 1, 2, 5]), oracle.sites(20)
    table = pd.concat([sites.assign(day=day) for day in days]).sample(65, random_state=0)
    targets = pd.concat([TARGETS[:3].assign(day=day) for day in days[[0, 2, 3]]])
    every = pd.concat([table, targets])
    walked = np.minimum.outer(*[every["day"].to_numpy()] * 2)
    table = oracle.with_field(
        table, lambda a, b: (KERNEL(every, every) * (1 + walked))[:65, :65], 0.2
    )
    fit = bs.NNGP(FIXED, nugget=0.2, neighbors=20, dynamic=True).fit(table, "z", time="day")
    params = fit.params
    both = KERNEL(every, every) * (params["initial.variance"] / 1.3 + walked)
    both += params["intercept.drift"] * walked
    covariance, ones = both[:65, :65] + 0.2 * np.eye(65), np.ones((74, 1))
    assert_allclose(fit.covariance(), covariance, atol=1e-7)
    assert fit.log_likelihood() == pytest.approx(gaussian_fit(table["z"], ones[:65], covariance)[0])
    expected = universal_kriging(
        table["z"], ones[:65], covariance, ones[65:], both[65:, :65], np.diag(both)[65:]
    )
    assert_predicts(fit.predict(targets), "z", expected, 1e-5)

    draws = fit.simulate(targets, draws=3000, seed=0)["z"].to_numpy()
    change = np.eye(74)[71] - np.eye(74)[68]
    moments = (change @ both[:, :65])[None], change @ both @ change
    sd = universal_kriging(table["z"], ones[:65], covariance, np.zeros((1, 1)), *moments)[1]
    assert (draws[:, 6] - draws[:, 3]).std() == pytest.approx(sd[0], rel=0.05)
    assert fit.predict(fit.grid(0.25), times=[1, 5])["z"].sizes["time"] == 2
    with pytest.raises(bs.DataError, match="only at the times that were observed"):
        fit.predict(targets.assign(day=3))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_laplace_fit_matches_a_dense_one(family):
    sizes = RANDOM.integers(1, 12, 60) * (1 if family == "binomial" else 0.7)
    table = TABLE.assign(n=sizes, k=counts(family, sizes, TABLE["z"] - 3).rvs(random_state=0))
    size = {"trials" if family == "binomial" else "exposure": "n"}
    model = bs.NNGP(bs.Matern(0.5), neighbors=5, order="given", family=family)
    fit = model.fit(table, "k", covariates=["c"], **size)

    def dense(variance, length):
        prior = nngp_covariance(table, oracle.isotropic(0.5, variance, length), 5)
        return laplace(family, table["k"].to_numpy(), sizes, design(table), prior)

    estimates = [fit.params["variance"], fit.params["range"]]
    log_likelihood, mode, covariance = dense(*estimates)
    assert fit.log_likelihood() == pytest.approx(log_likelihood, abs=1e-5)
    assert fit.log_likelihood(range=0.1) == pytest.approx(dense(estimates[0], 0.1)[0], abs=1e-5)
    best = optimize.minimize(lambda point: -dense(*np.exp(point))[0], np.log(estimates), tol=1e-3)
    assert -best.fun < log_likelihood + 1e-3
    assert_allclose(fit.params["beta"], mode[60:], atol=1e-5)

    weights, left = regressions(TARGETS, table, oracle.isotropic(0.5, *estimates), 5)
    rows, link = np.hstack([weights, design(TARGETS)]), expit if family == "binomial" else np.exp
    eta = stats.norm(rows @ mode, np.sqrt(left + np.diag(rows @ covariance @ rows.T)))
    rates = link(eta.ppf((np.arange(200_000)[:, None] + 0.5) / 200_000))
    found = fit.predict(TARGETS, interval=0.9, threshold=0.5)
    assert_predicts(found, "k", (rates.mean(axis=0), rates.std(axis=0)), 5e-3)
    assert_allclose(found["k_upper"], link(eta.ppf(0.95)), rtol=1e-4)
    assert_allclose(found["k_exceedance"], (rates > 0.5).mean(axis=0), atol=1e-4)


def test_many_nodes_get_random_deviations_with_exact_variances(monkeypatch):
    model = bs.NNGP(FIXED, nugget=0.2, neighbors=8, latent=True)
    exact = model.fit(TABLE, "z")
    monkeypatch.setattr(spread, "EXACT_NODES", 10)
    rough = model.fit(TABLE, "z")
    assert_allclose(rough.predict(TABLE)["z_sd"], exact.predict(TABLE)["z_sd"], rtol=1e-6)
    assert_allclose(rough.predict(TARGETS)["z_sd"], exact.predict(TARGETS)["z_sd"], rtol=0.03)


def test_draws_and_areal_means_are_joint():
    fit = bs.NNGP(FIXED, nugget=0.2, neighbors=60, latent=True).fit(TABLE, "z")
    dense, close = oracle.Kriging(TABLE, KERNEL, 0.2), 0.4 + TARGETS[["x", "y"]] / 8
    draws = fit.simulate(close, draws=4000, seed=0)["z"].to_numpy()
    assert_allclose(np.cov(draws.T), dense.joint(close)[1], atol=0.03)
    x, y = np.meshgrid(*[0.305 + 0.01 * np.arange(20)] * 2)
    mean, covariance = dense.joint(pd.DataFrame({"x": x.ravel(), "y": y.ravel()}))
    found = fit.predict([shapely.box(0.3, 0.3, 0.5, 0.5)])
    assert found["z"].item() == pytest.approx(mean.mean(), abs=0.005)
    assert found["z_sd"].item() == pytest.approx(covariance.mean() ** 0.5, rel=0.08)
    grid = fit.grid(0.2)
    on_grid, predicted = fit.simulate(grid, draws=200, seed=0)["z"], fit.predict(grid)
    assert np.abs((on_grid.mean("draw") - predicted["z"]) / predicted["z_sd"]).max() < 0.3


def test_nothing_crosses_a_wall():
    wall, left = bs.Domain(shapely.LineString([(0.5, -1), (0.5, 2)])), TABLE["x"] < 0.5
    model = bs.BORAGP(FIXED, domain=wall, nugget=0.2, trend="none", latent=True)
    fit, other = (model.fit(TABLE.assign(z=TABLE["z"] + step * ~left), "z") for step in (0, 10))
    assert not fit.covariance()[np.ix_(left, ~left)].any()
    west = TARGETS[TARGETS["x"] < 0.5]
    assert_allclose(fit.predict(west)["z"], other.predict(west)["z"], atol=1e-6)


def test_a_space_time_kernel_serves_counts_and_values_alike():
    table = TABLE.assign(day=RANDOM.integers(0, 5, 60))
    kernel = bs.SpaceTime(FIXED, time_range=2.0)
    latent, response = (
        bs.NNGP(kernel, nugget=0.2, neighbors=60, latent=one).fit(table, "z", time="day")
        for one in (True, False)
    )
    assert latent.log_likelihood() == pytest.approx(response.log_likelihood(), abs=1e-6)
    expected = response.predict(TARGETS, times=[1.5])
    assert_predicts(latent.predict(TARGETS, times=[1.5]), "z", (expected["z"], expected["z_sd"]))
