"""With all sites as neighbours the NNGP is the dense Gaussian process."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm
from support import oracle

import bigspatial as bs

# The first goes through the conditional core, the second through one dense factor.
SIZES = [70, 160]


def assert_dense(fit, dense, targets):
    assert fit.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=1e-6)
    assert_allclose(fit.params["beta"], dense.beta, atol=1e-6)
    assert_allclose(fit.standard_errors["beta"] ** 2, dense.beta_covariance.diagonal(), rtol=1e-6)
    assert_allclose(fit.covariance(), dense.covariance, atol=1e-7)
    found, (mean, sd) = fit.predict(targets), dense.predict(targets)
    assert_allclose(found["z"], mean, rtol=0, atol=1e-6)
    assert_allclose(found["z_sd"], sd, rtol=0, atol=1e-6)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 2.5])
@pytest.mark.parametrize("sphere", [False, True])
def test_matern(size, nu, sphere):
    settings = nu, 2.0, 3000.0 if sphere else 0.2
    kernel = oracle.isotropic(*settings)
    table = oracle.with_field(oracle.sites(size, sphere=sphere), kernel, 0.05)
    fit = bs.NNGP(bs.Matern(*settings), nugget=0.05, neighbors=size - 1).fit(table, "z")
    assert_dense(fit, oracle.Kriging(table, kernel, 0.05), oracle.sites(50, 1, sphere))


@pytest.mark.parametrize("size", SIZES)
def test_sum_with_anisotropy_and_damped_cosine(size):
    def kernel(a, b):
        h = cdist(oracle.positions(a), oracle.positions(b))
        return oracle.elliptic(1.5, 1, 0.1, 3, 25)(a, b) + 0.5 * np.exp(-h / 0.3) * np.cos(3 * h)

    table = oracle.with_field(oracle.sites(size), kernel, 0.1)
    ours = bs.Matern(1.5, 1, 0.1, ratio=3, angle=25) + bs.DampedCosine(0.5, 0.3, 3)
    fit = bs.NNGP(ours, nugget=0.1, neighbors=10**6).fit(table, "z")
    assert_dense(fit, oracle.Kriging(table, kernel, 0.1), oracle.sites(50, 1))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("trend", ["none", "constant", "linear"])
@pytest.mark.parametrize("order", ["random", "maxmin", "x"])
def test_trend_covariates_errors_and_replicates(size, trend, order):
    rng, kernel = np.random.default_rng(0), oracle.isotropic(0.5, 1.0, 0.3)
    table = oracle.sites(size).iloc[np.r_[:size, rng.integers(size, size=40)]]
    table = table.assign(a=rng.normal(5, 2, size + 40), sd=10 ** rng.uniform(-2, 0, size + 40))
    noise = 0.02 + table["sd"].to_numpy() ** 2
    table = oracle.with_field(table, kernel, noise)

    def design(rows):
        names = {"none": ["a"], "constant": ["one", "a"], "linear": ["one", "a", "x", "y"]}
        return rows.assign(one=1.0)[names[trend]].to_numpy()

    model = bs.NNGP(bs.Matern(0.5, 1, 0.3), nugget=0.02, neighbors=size, trend=trend, order=order)
    fit = model.fit(table, "z", covariates=["a"], error="sd")
    targets = oracle.sites(30, 1).assign(a=rng.normal(5, 2, 30))
    assert_dense(fit, oracle.Kriging(table, kernel, noise, design), targets)


def test_no_mean_at_all():
    kernel = oracle.isotropic(0.5, 1.0, 0.3)
    table = oracle.with_field(oracle.sites(40), kernel, 0.1)
    fit = bs.NNGP(bs.Matern(0.5, 1, 0.3), nugget=0.1, neighbors=40, trend="none").fit(table, "z")
    dense = oracle.Kriging(table, kernel, 0.1, lambda rows: np.empty((len(rows), 0)))
    assert_dense(fit, dense, oracle.sites(20, 1))
    assert fit.simulate(oracle.sites(5), draws=2, seed=0)["z"].notnull().all()


def test_one_neighbor_is_exact_on_a_sorted_line():
    kernel = oracle.isotropic(0.5, 1.0, 0.2)
    table = oracle.with_field(oracle.sites(200).assign(y=0.0), kernel, 0.0)
    fit = bs.NNGP(bs.Matern(0.5, 1, 0.2), nugget=0, neighbors=1, order="x").fit(table, "z")
    expected = oracle.Kriging(table, kernel, 0.0).log_likelihood()
    assert fit.log_likelihood() == pytest.approx(expected, abs=1e-6)


def test_few_neighbors_give_the_product_of_their_conditionals():
    kernel = oracle.isotropic(1.0, 1.5, 0.1)
    table = oracle.with_field(oracle.sites(300), kernel, 0.1)
    fit = bs.NNGP(bs.Matern(1, 1.5, 0.1), nugget=0.1, neighbors=6).fit(table, "z")
    parent = kernel(table, table) + 0.1 * np.eye(300)
    residuals, total = table["z"].to_numpy() - fit.params["beta"]["intercept"], 0.0
    for site, near in enumerate(fit.neighbor_graph.to_dataset().sortby("site")["neighbors"].data):
        near = near[near >= 0]
        weights = np.linalg.solve(parent[np.ix_(near, near)], parent[near, site])
        sd = np.sqrt(parent[site, site] - weights @ parent[near, site])
        total += norm.logpdf(residuals[site], weights @ residuals[near], sd)
    assert fit.log_likelihood() == pytest.approx(total, abs=1e-6)
    assert multivariate_normal(cov=fit.covariance()).logpdf(residuals) == pytest.approx(total)


def test_overrides_are_the_likelihood_at_other_parameters():
    table = oracle.with_field(oracle.sites(60), oracle.isotropic(0.5, 1, 0.2), 0.1)
    fit = bs.NNGP(bs.Matern(0.5), neighbors=60).fit(table, "z")
    dense = oracle.Kriging(table, oracle.isotropic(1.2, 3.0, 0.1), 0.4)
    others = {"nu": 1.2, "variance": 3.0, "range": 0.1, "nugget": 0.4}
    assert fit.log_likelihood(**others) == pytest.approx(dense.log_likelihood(), abs=1e-6)
    at_one = multivariate_normal(np.ones(60), dense.covariance).logpdf(table["z"])
    assert fit.log_likelihood(**others, beta=[1.0]) == pytest.approx(at_one, abs=1e-6)
    with pytest.raises(bs.DataError, match="'variance', 'range'"):
        fit.log_likelihood(sill=1.0)


@pytest.mark.parametrize("size", [90, 160])
def test_estimates_and_standard_errors_are_the_dense_ones(size):
    names = ["nu", "variance", "range", "nugget"]
    table = pd.concat([oracle.sites(size), oracle.sites(size).head(20)])
    table = oracle.with_field(table, oracle.isotropic(1.0, 1.0, 0.12), 0.1)
    fit = bs.NNGP(bs.Matern(), neighbors=size).fit(table, "z")

    def dense(values):
        return oracle.Kriging(table, oracle.isotropic(*values[:3]), values[3])

    best = minimize(lambda x: -dense(np.exp(x)).log_likelihood(), np.log([1, 1, 0.12, 0.1]))
    assert fit.converged
    assert fit.log_likelihood() == pytest.approx(-best.fun, abs=1e-3)

    values = np.array([fit.params[name] for name in names])
    changes = [
        dense(values).precision @ (dense(values + h).covariance - dense(values - h).covariance)
        for h in np.eye(4) * 1e-5
    ]
    information = np.einsum("jab,kba->jk", changes, changes) / 2 / 2e-5**2
    expected = np.sqrt(np.linalg.inv(information).diagonal())
    assert_allclose([fit.standard_errors[name] for name in names], expected, rtol=1e-4)


def test_noise_and_intervals():
    kernel = oracle.isotropic(0.5, 1.0, 0.3)
    table, targets = oracle.with_field(oracle.sites(50), kernel, 0.2), oracle.sites(20, 1)
    mean, sd = oracle.Kriging(table, kernel, 0.2).predict(targets)
    model = {"kernel": bs.Matern(0.5, 1, 0.3), "nugget": 0.2, "neighbors": 50}
    found = bs.NNGP(**model).fit(table, "z").predict(targets, noise=True, interval=0.9)
    noisy = norm(mean, np.sqrt(sd**2 + 0.2))
    assert_allclose(found["z_sd"], noisy.std())
    assert_allclose([found["z_lower"], found["z_upper"]], noisy.interval(0.9))


def test_logarithm_gives_lognormal_moments():
    from scipy.stats import lognorm

    kernel = oracle.isotropic(0.5, 1.0, 0.3)
    table, targets = oracle.with_field(oracle.sites(50), kernel, 0.2), oracle.sites(20, 1)
    dense = oracle.Kriging(table, kernel, 0.2)
    mean, sd = dense.predict(targets)
    model = bs.NNGP(bs.Matern(0.5, 1, 0.3), nugget=0.2, neighbors=50, transform="log")
    fit, exact = model.fit(table.assign(z=np.exp(table["z"])), "z"), lognorm(sd, 0, np.exp(mean))
    found = fit.predict(targets, interval=0.95)
    assert_allclose([found["z"], found["z_sd"]], [exact.mean(), exact.std()], rtol=1e-6)
    assert_allclose([found["z_lower"], found["z_upper"]], exact.interval(0.95), rtol=1e-6)
    assert_allclose(fit.predict(targets, statistic="median")["z"], exact.median(), rtol=1e-6)
    assert fit.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=1e-6)


def test_coefficients_that_have_names_are_taken_by_name():
    table = oracle.with_waves(oracle.sites(40))
    fit = bs.NNGP(bs.Matern(0.5, 1, 0.2), nugget=0.1, trend="linear").fit(table, "z")
    beta = fit.params["beta"]
    for same in (beta[::-1], beta.to_dict(), beta.reset_index(drop=True), beta.to_xarray()):
        assert fit.log_likelihood(beta=same) == pytest.approx(fit.log_likelihood())
    for wrong in (beta.rename(str.upper), beta * np.nan, [1.0], 1.0):
        with pytest.raises(bs.DataError, match="each of the coefficients"):
            fit.log_likelihood(beta=wrong)
