"""The families that have parameters of their own, and bounds, against dense fits and quadrature."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp
from support import oracle
from support.latent_oracle import (
    expectation_propagation,
    laplace_by_differences,
    law_of,
    log_density,
    nngp_covariance,
    regressions,
)

import bigspatial as bs
from bigspatial.engine.tasks import compute
from bigspatial.gaussian.latent import laplace, tweedie
from bigspatial.gaussian.latent.density import Density, Mode, find_mode
from bigspatial.gaussian.latent.families import BY_NAME
from bigspatial.gaussian.latent.measurements import NewMeasurements
from bigspatial.gaussian.transforms import Transform

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond a detection limit")

OWN = {
    "negative_binomial": {"dispersion": 0.5},
    "gamma": {"dispersion": 0.3},
    "beta": {"dispersion": 0.1},
    "tweedie": {"dispersion": 1.5, "power": 1.4},
    "student": {"nugget": 0.09, "df": 3.0},
    "gaussian": {"nugget": 0.09},  # With its lower half censored.
}
BY_LAPLACE = [*OWN][:4]
KERNEL, FIXED = oracle.isotropic(0.5, 0.8, 0.2), bs.Matern(0.5, 0.8, 0.2)


def simulated(family, count, seed=0, kernel=KERNEL, **changes):
    random, table = np.random.default_rng(seed), oracle.sites(count, seed)
    eta = 0.5 + np.linalg.cholesky(kernel(table, table)) @ random.normal(size=count)
    values = law_of(family, eta, **OWN[family] | changes).rvs(random_state=random)
    mean = {"student": eta, "gaussian": eta, "beta": expit(eta)}.get(family, np.exp(eta))
    limit = np.median(values) if family == "gaussian" else -np.inf
    reported = {"z": np.maximum(values, limit), "below": values < limit}
    return table.assign(mean=mean, truth=values, **reported)


def fitted(family, table, kernel=FIXED, verb="fit", options=None, **settings):
    model = bs.NNGP(kernel, family=family, **{"neighbors": 5, "order": "given"} | settings)
    flags = {"detection_flag": "below"} if family == "gaussian" else {}
    return getattr(model, verb)(table, "z", **flags, **options or {})


def density_of(family, table, **changes):
    values, sides = table["z"].to_numpy(), table["below"].to_numpy(float)
    return lambda eta: log_density(law_of(family, eta, **OWN[family] | changes), values, sides)


@pytest.mark.parametrize("family", BY_LAPLACE)
def test_the_fit_matches_a_dense_laplace_fit(family):
    table, targets = simulated(family, 60), oracle.sites(5, 1)
    fit, prior = fitted(family, table), nngp_covariance(table, KERNEL, 5)
    own = {name: fit.params[name] for name in OWN[family]}

    def dense(**changes):
        density = density_of(family, table, **own | changes)
        return laplace_by_differences(density, np.ones((60, 1)), prior, [0.5])

    top, mode, covariance = dense()
    assert fit.log_likelihood() == pytest.approx(top, abs=1e-4)
    assert fit.params["beta"].item() == pytest.approx(mode[-1], abs=1e-4)
    for name, value in own.items():
        step = fit.standard_errors[name] / 5
        nearby = [dense(**{name: value + side * step})[0] for side in (-1, 1)]
        assert max(nearby) < top
        assert fit.log_likelihood(**{name: value + step}) == pytest.approx(nearby[1], abs=1e-4)

    weights, left = regressions(targets, table, KERNEL, 5)
    rows = np.c_[weights, np.ones(5)]
    upper = stats.norm(rows @ mode, np.sqrt(left + np.diag(rows @ covariance @ rows.T))).ppf(0.95)
    link = expit if family == "beta" else np.exp
    assert_allclose(fit.predict(targets, interval=0.9)["z_upper"], link(upper), rtol=1e-3)


def test_the_censored_likelihood_has_the_dense_mode():
    table = simulated("gaussian", 60)
    field = fitted("gaussian", table, nugget=0.09)._field
    piece = compute([field._problem.whole()])[0]
    mode = find_mode(Density(piece, field._setting), Mode.plain(piece))
    base = laplace.LaplaceMode(
        field._setting, [piece.graph.regression(*field._setting.covariances)], mode, False, None
    )
    found = laplace.log_likelihoods_near(piece, base, laplace.MoralGraph(piece), [None])[0, 0]
    given = density_of("gaussian", table), np.ones((60, 1)), nngp_covariance(table, KERNEL, 5)
    assert found == pytest.approx(laplace_by_differences(*given, [0.5])[0], abs=1e-4)


@pytest.mark.parametrize(
    ("family", "changes", "tolerance"),
    # Under heavy tails, stand-ins with negative precisions are shared out among the rest.
    [("gaussian", {}, 1e-3), ("student", {"df": 30.0}, 1e-3), ("student", {}, 0.1)],
)
def test_the_fit_matches_dense_expectation_propagation(family, changes, tolerance):
    table = simulated(family, 40, **changes)
    fit = fitted(family, table, trend="none", **OWN[family] | changes)
    density, prior = density_of(family, table, **changes), nngp_covariance(table, KERNEL, 5)
    total, mean, covariance = expectation_propagation(density, 0.0, prior)
    found = fit.predict(table[["x", "y"]])
    assert fit.log_likelihood() == pytest.approx(total, abs=tolerance)
    assert_allclose(found["z"], mean, atol=tolerance)
    misses = np.sort(np.abs(found["z_sd"] / covariance.diagonal() ** 0.5 - 1))
    assert np.median(misses) < tolerance
    assert misses[-1] < 2.5 * tolerance  # A doubtful outlier's.


def on_a_lattice(family, table, **changes):
    """Three sites' linear predictors, with no mean, and the logarithms of their weights."""
    axis, prior = np.linspace(-4.5, 4.5, 73), stats.multivariate_normal(cov=KERNEL(table, table))
    each = density_of(family, table, **changes)(axis[:, None] + np.zeros(3))
    places = np.indices((73,) * 3).reshape(3, -1).T
    logs = prior.logpdf(axis[places]) + each[places, np.arange(3)].sum(axis=1)
    return axis[places], logs + 3 * np.log(0.125)


def tiny(family):
    return simulated(family, 3, 3).assign(x=[0.0, 0.1, 0.3], y=[0.0, 0.1, 0.0])


@pytest.mark.parametrize("family", OWN)
def test_three_sites_match_quadrature(family):
    table = tiny(family)
    if family == "gaussian":  # A fit needs three measurements.
        table = pd.concat([table.assign(z=[0.2, 0.5, 0.9], below=[True, True, False])])
        far = table.assign(x=table["x"] + 100, below=False)
        extra = stats.multivariate_normal(cov=KERNEL(far, far) + 0.09 * np.eye(3)).logpdf(far["z"])
    else:
        far, extra = None, 0.0
    fit = fitted(family, pd.concat([table, far]), trend="none", **OWN[family])
    eta, logs = on_a_lattice(family, table)
    assert fit.log_likelihood() == pytest.approx(logsumexp(logs) + extra, abs=0.1)
    weights, found = np.exp(logs - logsumexp(logs)), fit.coefficients(table[["x", "y"]])
    sds = np.sqrt(weights @ (eta - weights @ eta) ** 2)
    # Laplace's method gives the mode, which a skewed posterior keeps apart from its mean.
    assert_allclose(
        (found["intercept"] - weights @ eta) / sds, 0, atol=0.25 if family in BY_LAPLACE else 0.02
    )
    assert_allclose(found["intercept_sd"], sds, rtol=0.25 if family == "student" else 0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
@pytest.mark.parametrize("family", OWN)
def test_the_sampler_matches_quadrature_over_a_parameter_and_three_sites(family):
    table, name = tiny(family), next(iter(OWN[family]))
    if family == "gaussian":
        table = table.assign(z=[0.2, 0.5, 0.9], below=[True, True, False])
    far = table.assign(x=table["x"] + 100, below=False) if family == "gaussian" else table[:0]
    prior = stats.lognorm(0.6, scale=OWN[family][name])
    scores = np.linspace(-5, 5, 25)  # The posterior may reach far into the prior's tails.
    points, totals, means = prior.ppf(stats.norm.cdf(scores)), [], []
    for point in points:
        eta, logs = on_a_lattice(family, table, **{name: point})
        means.append(np.exp(logs - logsumexp(logs)) @ eta)
        noisy = KERNEL(far, far) + point * np.eye(len(far))
        totals.append(
            logsumexp(logs) + (len(far) and stats.multivariate_normal(cov=noisy).logpdf(far["z"]))
        )
    totals += stats.norm.logpdf(scores)
    weights = np.exp(totals - logsumexp(totals))
    run = {"draws": 2500, "warmup": 200, "chains": 1, "seed": 0, "sampler": "chromatic"}
    own = OWN[family] | {name: prior, "trend": "none", "latent": True}
    posterior = fitted(family, pd.concat([table, far]), FIXED, "sample", run, **own)
    draws, centre = np.log(posterior.trace[name].data), weights @ np.log(points)
    assert draws.mean() == pytest.approx(centre, abs=0.07)
    assert draws.std() == pytest.approx(np.sqrt(weights @ (np.log(points) - centre) ** 2), rel=0.12)
    assert_allclose(
        posterior.coefficients(table[["x", "y"]])["intercept"], weights @ means, atol=0.09
    )


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
def test_tweedies_series_are_densities_with_the_right_mean(power):
    for dispersion in (0.002, 0.3):
        logs = np.linspace(-30, 3.5, 40_000)
        values, ones = np.exp(logs), np.ones(len(logs))
        family = BY_NAME["tweedie"](values, ones, dispersion * ones, power * ones)
        masses = np.exp(family.log_kernel(0 * ones) + logs) * (logs[1] - logs[0])
        zero = tweedie.share_below(*np.array([[0.0], [1.0], [dispersion], [power]])).item()
        assert_allclose([zero + masses.sum(), masses @ values], 1, atol=1e-6)
        some = np.searchsorted(values, [0.5, 0.97, 1.05, 2.0])
        shares = zero + masses.cumsum() - masses / 2
        assert_allclose(
            tweedie.share_below(values[some], 1.0, dispersion, power), shares[some], atol=2e-4
        )


@pytest.mark.parametrize("family", [*OWN][:5])
@pytest.mark.parametrize("noise", [0.05, 2.0])
def test_a_new_measurement_has_the_mixed_distribution(family, noise):
    own, kind = OWN[family] | {next(iter(OWN[family])): noise}, BY_NAME[family]
    columns = own.get("nugget", 1.0), own.get("dispersion", 0.0), own.get("power", own.get("df", 0))
    threshold = 0.6 if family == "beta" else 1.5
    marginals = NewMeasurements(
        Transform(kind.link), (0.0,), 0.9, False, threshold, kind, *zip(columns)
    )
    means, sds = (
        np.array([-1.5, 0.0, 0.3]),
        np.array([0.5, 0.0, 0.4 if family == "tweedie" else 1.0]),
    )
    mean, sd, lower, upper, above = marginals(means[None], sds[None] ** 2).T
    normals = np.linspace(-6, 6, 301)
    weights = stats.norm.pdf(normals) * 0.04
    law = law_of(family, means + sds * normals[:, None], **own)
    assert_allclose(above, 1 - weights @ law.cdf(np.full(3, threshold)), atol=1e-3)
    for bound, share in ((lower, 0.05), (upper, 0.95)):
        assert (weights @ law.cdf(bound + 1e-12) > share - 1e-3).all()
        under = bound - 1 if kind.is_count else bound * (1 - 1e-12)
        assert (weights @ law.cdf(under) * (bound != 0) < share + 1e-3).all()
    if family != "student":
        random = np.random.default_rng(0)
        eta = means + sds * random.normal(size=(100_000, 1))
        draws = law_of(family, eta, **own).rvs(random_state=random)
        assert_allclose([mean, sd], [draws.mean(axis=0), draws.std(axis=0)], rtol=0.05)


def coverages(family, seed, **changes):
    table = simulated(family, 1000, seed, **changes)
    fit, test = (
        fitted(family, table[:700], bs.Matern(0.5), neighbors=12, order="random"),
        table[700:],
    )
    shares = []
    for column, noise in (("mean", False), ("truth", True)):
        found = fit.predict(test[["x", "y"]], noise=noise, interval=0.95).to_dataframe()
        shares.append(test[column].between(found["z_lower"].array, found["z_upper"].array).mean())
    return [*shares, bs.cross_validate(fit, folds="loo").scores["coverage"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "changes"), [*((family, {}) for family in OWN), ("student", {"df": 1.0})]
)
def test_simulations_are_covered(family, changes):
    of_mean, of_values, left_out = np.mean([coverages(family, s, **changes) for s in range(8)], 0)
    print(f"{family} {changes}: {of_mean:.3f} {of_values:.3f} {left_out:.3f}")
    assert 0.92 < of_mean < 0.98
    assert 0.92 < left_out < 0.98
    # An interval holds the whole of the atom at each of its ends.
    assert 0.92 < of_values < (0.99 if family in ("negative_binomial", "tweedie") else 0.98)


def test_students_t_maps_through_cauchy_noise():
    random, table = np.random.default_rng(0), oracle.sites(700)
    field, errors = np.sin(5 * table["x"]) * np.cos(4 * table["y"]), {}
    for family, noise in (("gaussian", random.normal), ("student", random.standard_cauchy)):
        data = table.assign(z=field + 0.3 * noise(size=700))[:500]
        model = bs.NNGP(bs.Matern(1.5), neighbors=10, family=family)
        found = bs.fill(data, "z", model=model, at=table[500:])
        errors[family] = np.sqrt(np.mean((found["z"].values - field[500:]) ** 2))
    print(errors)
    assert errors["student"] < 2 * errors["gaussian"]
    assert np.isfinite(found["z_sd"]).all()


@pytest.mark.parametrize("family", ["student", "gaussian", "tweedie"])
def test_a_fit_by_windows_is_nearly_the_exact_one(family):
    table = simulated(family, 300)
    exact = fitted(family, table, bs.Matern(0.5))
    with dask.config.set({"bigspatial.window-size": 200}):
        rough = fitted(family, table, bs.Matern(0.5))
    for name in ("variance", "range", *OWN[family].keys() - {"df"}):
        error = exact.standard_errors[name]
        assert rough.params[name] == pytest.approx(exact.params[name], abs=error / 3)
        assert rough.standard_errors[name] == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize("family", ["tweedie", "student", "gaussian"])
def test_units_and_the_rows_order_change_nothing(family):
    table = simulated(family, 80)
    one = fitted(family, table, bs.Matern(0.5), order="random")
    other = fitted(family, table[::-1].assign(z=1e6 * table["z"]), bs.Matern(0.5), order="random")
    expected, found = (
        fit.predict(oracle.sites(5, 1), noise=True, interval=0.8) for fit in (one, other)
    )
    assert_allclose(found.to_array() / 1e6, expected.to_array(), rtol=2e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
@pytest.mark.parametrize("family", OWN)
def test_every_verb_serves(family, tmp_path):
    table, targets = simulated(family, 60), oracle.sites(4, 1)
    fit = fitted(family, table)
    run = {"draws": 30, "warmup": 20, "chains": 1, "seed": 0}
    for number, one in enumerate([fit, fitted(family, table, FIXED, "sample", run)]):
        one.save(tmp_path / f"{number}.zarr")
        expected = one.predict(targets, noise=True, interval=0.9, threshold=0.5).to_array()
        found = bs.load(tmp_path / f"{number}.zarr").predict(
            targets, noise=True, interval=0.9, threshold=0.5
        )
        assert_allclose(found.to_array(), expected, rtol=1e-9)
        assert all(name in one.summary() for name in OWN[family])
    assert np.isfinite(one.waic()).all()
    assert all(getattr(fit.model, name) == fit.params[name] for name in OWN[family])
    assert bs.cross_validate(fit, folds=2).scores["coverage"] > 0.8
    draws, mean = fit.simulate(targets, draws=200, seed=0)["z"], fit.predict(targets)
    assert_allclose((draws.mean("draw") - mean["z"]) / mean["z_sd"], 0, atol=0.3)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("negative_binomial", 0.5, "cannot be fractional"),
        ("gamma", 0.0, 'cannot be 0 .*family="tweedie"'),
        ("tweedie", -1.0, "cannot be negative"),
        ("beta", 1.0, "cannot be exactly 0 or 1"),
        ("beta", 40.0, "cannot exceed 1.*percentages"),
    ],
)
def test_a_value_outside_the_support_is_refused_by_row(family, value, message):
    table = simulated(family, 20).astype({"z": float})
    table.loc[7, "z"] = value
    with pytest.raises(bs.DataError, match=message) as caught:
        fitted(family, table)
    assert f"row 7, with z = {value:g}" in str(caught.value)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "tweedie", "power": 2.0}, "between 1 and 2"),
        ({"family": "gamma", "dispersion": 0}, "must be positive"),
        ({"family": "poisson", "dispersion": 1.0}, "has no dispersion.*negative_binomial"),
        ({"family": "gamma", "transform": "log"}, "takes no transform"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(bs.DataError, match=message):
        bs.NNGP(**settings)


def test_an_exposure_multiplies_a_negative_binomials_mean():
    table = simulated("negative_binomial", 60)
    plain = fitted("negative_binomial", table)
    exposed = fitted("negative_binomial", table.assign(n=4.0), options={"exposure": "n"})
    assert exposed.params["dispersion"] == pytest.approx(plain.params["dispersion"])
    assert_allclose(4 * exposed.predict(table[:3])["z"], plain.predict(table[:3])["z"])
