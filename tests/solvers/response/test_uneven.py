import shutil

import dask
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from support import oracle
from support.raster_tools import leave_out

import bigspatial as bs
from benchmarks.uneven import quarters, scene
from bigspatial.covariance.terms import Mesh, Unevenness

KERNEL, DENSE, NUGGET = bs.Matern(0.5, 2.0, 0.3), oracle.isotropic(0.5, 2.0, 0.3), 0.2
MESH = Mesh(np.eye(2), np.array([-0.5, -0.5]), 0.25, (9, 9))
SURFACES = Unevenness(MESH, 1.5 * np.random.default_rng(0).normal(size=(2, 9, 9)))


def survey(count, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.uniform(size=(count, 3)), columns=["x", "y", "error"])
    return table.assign(z=np.sin(5 * table.x) + random.normal(size=count))


def fixed(table, neighbors, **options):
    model = bs.NNGP(KERNEL, nugget=NUGGET, neighbors=neighbors, order="given", uneven=SURFACES)
    return model.fit(table, "z", error="error", **options)


def local(fit, table):
    """The factor on the field's conditional variance, and the nugget."""
    found = fit.local_parameters(table)
    return found["variance"].data / 2.0, found["nugget"].data


@pytest.mark.parametrize(("count", "neighbors"), [(40, 5), (40, 39), (120, 200)])
def test_the_likelihood_is_that_of_scaled_conditionals(count, neighbors):
    table = survey(count)
    fit = fixed(table, neighbors)
    factors, nuggets = local(fit, table)
    assert factors.max() > 5 * factors.min()
    even = DENSE(table, table) + np.diag((nuggets + table.error**2) / factors)
    distances, contrasts, sds = cdist(*[oracle.positions(table)] * 2), np.eye(count), []
    for i in range(count):
        near = np.argsort(distances[i, :i])[:neighbors]
        contrasts[i, near] = -np.linalg.solve(even[np.ix_(near, near)], even[near, i])
        sds.append(np.sqrt(factors[i] * contrasts[i] @ even[i]))
    root = np.linalg.solve(contrasts, np.diag(sds))
    assert_allclose(fit.covariance(), root @ root.T, atol=1e-8)
    law = multivariate_normal(np.full(count, 0.3), root @ root.T)
    assert fit.log_likelihood(beta=[0.3]) == pytest.approx(law.logpdf(table.z))
    assert f"Log-likelihood {fit.log_likelihood():,.2f}" in fit.summary()


def test_replicates_keep_their_own_noise():
    table = pd.concat([survey(30), survey(30).head(8).assign(z=0.5, error=0.1)], ignore_index=True)
    fit = fixed(table, 6)
    covariance, nuggets = fit.covariance(), local(fit, table)[1]
    law = multivariate_normal(np.zeros(38), covariance)
    assert fit.log_likelihood(beta=[0.0]) == pytest.approx(law.logpdf(table.z))
    apart = covariance[0, 0] + covariance[30, 30] - 2 * covariance[0, 30]
    assert apart == pytest.approx(2 * nuggets[0] + table.error[0] ** 2 + 0.01)


def joint(fit, table, targets):
    factors, nuggets = local(fit, table)
    even = oracle.Kriging(table, DENSE, NUGGET + table.error**2)
    noise = np.diag((nuggets + table.error**2) / factors)
    cross, rough = DENSE(targets, table), local(fit, targets)[0]
    weights = np.linalg.solve(DENSE(table, table) + noise, cross.T).T
    loadings = 1 - weights.sum(axis=1, keepdims=True)
    own = DENSE(targets, targets) - weights @ cross.T
    added = (rough - 1) * own.diagonal()
    added = np.where(added > 0, 4 * np.tanh(added / 4), added)  # At most twice the variance of 2.
    stretches = np.sqrt(1 + added / own.diagonal())
    own *= np.outer(stretches, stretches)
    return even.beta + weights @ even.residuals, own + loadings @ even.beta_covariance @ loadings.T


def test_predictions_draws_and_areal_means_are_the_dense_ones():
    table, targets = survey(50), survey(6, seed=1)[["x", "y"]]
    fit = fixed(table, 50)
    mean, covariance = joint(fit, table, targets)
    found = fit.predict(targets, noise=True)
    assert_allclose(found.z, mean, atol=1e-8)
    assert_allclose(found.z_sd**2, covariance.diagonal() + local(fit, targets)[1], rtol=1e-7)

    draws, sds = fit.simulate(targets, draws=4000, seed=0).z.data, covariance.diagonal() ** 0.5
    assert_allclose(np.cov((draws / sds).T), covariance / np.outer(sds, sds), atol=0.08)

    steps = 0.1 + 0.3 * (np.arange(25) + 0.5) / 25
    cells = pd.DataFrame({"x": np.repeat(steps, 25), "y": np.tile(steps, 25)})
    area = fit.predict(geopandas.GeoDataFrame(geometry=[shapely.box(0.1, 0.1, 0.4, 0.4)]))
    assert area.z_sd.item() == pytest.approx(joint(fit, table, cells)[1].mean() ** 0.5, rel=0.01)


def test_a_site_left_out_is_predicted_as_a_target_is():
    table = survey(40)
    model = bs.NNGP(KERNEL, nugget=NUGGET, neighbors=40, trend="none", uneven=SURFACES)
    found, last = leave_out(model.fit(table, "z")), model.fit(table[:-1], "z")
    expected = last.predict(table[-1:], noise=True)
    assert found.residuals[-1, 0] == pytest.approx(table.z[39] - expected.z.item())
    assert found.variances[-1, 0] == pytest.approx(expected.z_sd.item() ** 2)


@pytest.mark.parametrize("kind", ["field", "noise"])
def test_fill_covers_both_the_rough_and_the_smooth(kind):
    data = scene(kind, side=130, seed=5)
    filled = bs.fill(data.seen)
    assert "The field is uneven" in filled.attrs["bigspatial_notes"]
    assert all(0.92 <= coverage <= 0.98 for coverage in quarters(data, filled))


AUTO = bs.NNGP(bs.Matern(nu=1.0), neighbors=12, uneven="auto")


def test_an_even_field_is_left_even():
    fit = AUTO.fit(scene("neither", side=80).seen)
    assert "left even" in fit.summary()
    assert fit.model.uneven is False
    assert np.ptp(fit.local_parameters()["variance"].data) == 0


@pytest.fixture(scope="module")
def table():
    return scene("both", side=80).to_dataframe().reset_index().dropna()


@pytest.fixture(scope="module")
def fit(table):
    return AUTO.fit(table, "seen")


def assert_same(a, b, at, **tolerance):
    first, second = (one.predict(at, noise=True).to_dataarray() for one in (a, b))
    assert_allclose(first, second, **tolerance)


def test_the_surfaces_follow_the_truth(table, fit):
    for found in fit.local_parameters(table).values():
        assert np.corrcoef(np.log(found), np.log(table.sd))[0, 1] > 0.9


def test_validation_scores_the_uneven_intervals(table, fit):
    found = bs.cross_validate(fit.model, table, "seen", folds=2).predictions
    assert np.corrcoef(found.seen_sd, table.sd)[0, 1] > 0.7


def test_the_correlation_is_the_kernels(fit):
    at = pd.DataFrame({"x": [10.2, 70.0], "y": [10.2, 70.0]})
    assert fit.correlation((10.2, 10.2), at)[0] == pytest.approx(1.0, abs=1e-3)


def test_rows_partitions_spilling_and_threads_change_nothing(table, fit):
    settings = {"bigspatial.partition-size": 500, "bigspatial.spill": True}
    with dask.config.set(settings, scheduler="synchronous"):
        other = AUTO.fit(table.sample(frac=1, random_state=0), "seen")
    assert other.summary() == fit.summary()
    assert_same(other, fit, table[::50] + 0.4, rtol=1e-7)


def test_the_surfaces_are_saved_and_reused(table, fit, tmp_path):
    again = fit.model.fit(table, "seen")
    assert_same(again, fit, table[::50] + 0.4, rtol=1e-9)
    for one in (fit, again):
        one.save(tmp_path / "fit.zarr", overwrite=True)
        loaded = bs.load(tmp_path / "fit.zarr")
        assert (loaded.summary(), loaded.log_likelihood()) == (one.summary(), one.log_likelihood())
        assert_same(loaded, one, table[::50] + 0.4, rtol=0)
    shutil.rmtree(tmp_path / "fit.zarr" / "surfaces" / "logs" / "c")
    with pytest.raises(bs.DataError, match="damaged"):
        bs.load(tmp_path / "fit.zarr")


@pytest.mark.parametrize("how", [{"nugget": 0.3}, {"error": "known"}])
def test_noise_that_is_given_stays_as_it_is(table, how):
    model = bs.NNGP(bs.Matern(nu=1.0), neighbors=12, uneven=True, nugget=how.get("nugget"))
    fit = model.fit(table.assign(known=0.1), "seen", error=how.get("error"))
    found = fit.local_parameters(table)
    assert (found["nugget"] == fit.params["nugget"]).all()
    assert found["variance"].max() > 4 * found["variance"].min()


def test_round_the_world_and_in_time():
    random = np.random.default_rng(0)
    lon, sine = random.uniform(-180, 180, 3000), random.uniform(-1, 1, 3000)
    days = pd.to_datetime("2020-01-01") + pd.to_timedelta(random.integers(3, size=3000), "D")
    noise = 0.1 * 5 ** (np.cos(np.radians(lon)) / 2 + 0.5) * random.normal(size=3000)
    table = pd.DataFrame({"lon": lon, "lat": np.degrees(np.arcsin(sine)), "time": days})
    model = bs.NNGP(bs.SpaceTime(bs.Matern(1.5, 1.0, 3000), 10), neighbors=8, uneven="auto")
    fit = model.fit(table.assign(z=np.sin(3 * sine) + noise), "z")
    at = pd.DataFrame({"lon": [0, 179.99, -179.99], "lat": 0.0, "time": days[0]})
    rough, east, west = fit.predict(at, noise=True).z_sd.data
    assert rough > 2.5 * east
    assert east == pytest.approx(west, rel=0.01)
    assert fit.local_parameters(at)["nugget"][0] == pytest.approx(0.25, rel=0.4)
    assert min(fit.local_parameters().sizes.values()) > 10


WALL = bs.Domain(shapely.box(40.2, -5, 40.8, 50))


@pytest.mark.parametrize("kind", [bs.BORAGP, bs.VisGP])
def test_with_barriers(table, kind):
    fit = kind(bs.Matern(nu=1.0), domain=WALL, neighbors=8, uneven=True).fit(table[::3], "seen")
    sds = fit.predict(table[1::3], noise=True).seen_sd
    assert np.corrcoef(sds, table.sd[1::3])[0, 1] > 0.7


@pytest.mark.parametrize("kind", [bs.BORAGP, bs.VisGP])
def test_a_lake_without_data_has_the_whole_variance_beside_a_calm_sea(kind):
    domain = bs.Domain(inside=[shapely.box(0, 0, 1, 1), shapely.box(1.1, 0.4, 1.3, 0.6)])
    calm = Unevenness(MESH, np.full((2, 9, 9), -3.0))
    model = kind(KERNEL, domain=domain, nugget=NUGGET, uneven=calm, trend="none")
    fit, targets = model.fit(survey(60), "z"), [(1.2, 0.5), (0.9, 0.5)]
    lake, sea = fit.predict(targets)["z_sd"].values ** 2
    assert lake == pytest.approx(KERNEL.variance)
    assert sea < np.exp(-3) * KERNEL.variance
    draws = fit.simulate(targets, draws=2000, seed=0)["z"]
    assert float(draws.var("draw")[0]) == pytest.approx(lake, rel=0.1)


BAD = {
    "must be True, False or": lambda t: bs.NNGP(uneven="yes"),
    "sample takes": lambda t: bs.NNGP(uneven=True).sample(t, "z"),
    "latent model takes": lambda t: bs.NNGP(uneven=True, family="poisson"),
    "shared error takes": lambda t: bs.NNGP(uneven=True).fit(t, "z", shared_error="error"),
    '"chordal" takes': lambda t: bs.VisGP(domain=WALL, uneven=True, likelihood="chordal"),
    "other coordinates": lambda t: fixed(t.rename(columns={"x": "lon", "y": "lat"}), 5),
}


@pytest.mark.parametrize("message", BAD)
def test_what_must_be_even_says_so(message):
    with pytest.raises(bs.DataError, match=message):
        BAD[message](survey(20))


def test_too_few_sites_are_reported():
    with pytest.warns(bs.DataWarning, match="200 sites"):
        bs.NNGP(KERNEL, uneven=True).fit(survey(30), "z")
