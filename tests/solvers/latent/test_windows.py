"""Large latent fits go by windows. Here small ones do, beside dense algebra and exact factors."""

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from support import oracle
from support.latent_oracle import laplace, nngp_covariance
from support.solvers import solver_for

import bigspatial as bs
from bigspatial.engine.tasks import compute
from bigspatial.gaussian.latent import windows
from bigspatial.gaussian.latent.density import Density
from bigspatial.gaussian.latent.probes import ColouredProbes, random_signs
from bigspatial.gaussian.latent.whitened import WhitenedPrecision

RANDOM = np.random.default_rng(0)
FIXED = bs.Matern(0.5, 1.0, 0.15)


def cut(sites, parts=4, **others):
    sizes = {"partition-size": sites / parts, "window-size": sites / parts, **others}
    return dask.config.set({f"bigspatial.{name}": size for name, size in sizes.items()})


def surveyed(count, seed=0, level=0.0, sphere=False):
    random, table = np.random.default_rng(seed), oracle.sites(count, seed, sphere)
    kernel = oracle.isotropic(0.5, 1.0, 3000 if sphere else 0.15)
    field = np.linalg.cholesky(kernel(table, table)) @ random.normal(size=count)
    cover = random.normal(size=count)
    eta = level + field + 0.8 * cover
    seen, counted = random.binomial(1, expit(eta)), random.poisson(np.exp(eta))
    return table.assign(
        cover=cover, seen=seen, count=counted, z=eta + 0.3 * random.normal(size=count)
    )


def assert_maps_alike(found, exact, name, mean=0.05, sd=0.02):
    """Root mean squares, as shares of the exact sd."""
    misses = (found[name] - exact[name]) / exact[f"{name}_sd"]
    assert np.sqrt(np.mean(misses.values**2)) < mean
    assert np.sqrt(np.mean((found[f"{name}_sd"] / exact[f"{name}_sd"] - 1).values ** 2)) < sd


TABLE = surveyed(1200)
TARGETS = oracle.sites(200, 1).assign(cover=RANDOM.normal(size=200))


def test_the_determinant_and_the_variances_are_those_of_the_dense_precision():
    model = bs.NNGP(bs.Matern(1.5, 1, 0.2), nugget=0.1, neighbors=8, varying=["cover"])
    problem = solver_for(model, TABLE[:300], "z", covariates=["cover"]).problem()
    unknowns, piece = problem.unknowns(model.kernel), compute([problem.whole()])[0]
    density = Density(piece, unknowns.setting(unknowns.decode(unknowns.start(0.2) + 0.3)))
    precisions = RANDOM.uniform(0, 20, 300)
    dense = np.array([density.precision_times(precisions, one) for one in np.eye(600)])
    root = density.incomplete_root(precisions)
    whitened, gap = WhitenedPrecision(density, precisions, root), np.linalg.slogdet(dense)[1]
    gap -= 2 * root.log_diagonal().sum()
    assert abs(gap) > 5
    assert whitened.spectrum(random_signs(piece)).trace_of_log == pytest.approx(gap, abs=2)

    covariance, each_its_own = (
        np.linalg.inv(dense),
        ColouredProbes(1024, np.arange(600), np.zeros(600, int), np.ones(600)),
    )
    deviations = np.hstack([*whitened.deviations(each_its_own)])
    assert_allclose(deviations @ deviations.T, covariance, atol=5e-3 * covariance.max())
    seen = np.array([density.seen(one) for one in np.eye(600)]).T
    draws = whitened.deviations(ColouredProbes.of(piece, 256))
    found = sum(whitened.variances(draws, piece.data.nodes, density.loadings))
    assert np.std(found / np.diag(seen @ covariance @ seen.T)) < 0.02


def test_the_likelihood_and_the_coefficients_are_those_of_a_dense_laplace_fit():
    table = TABLE[:500]
    model = bs.NNGP(FIXED, neighbors=10, order="given", family="binomial")
    with cut(500):
        fit = model.fit(table, "seen", covariates=["cover"])
    prior = nngp_covariance(table, oracle.isotropic(0.5, 1.0, 0.15), 10)
    design = np.c_[np.ones(500), table["cover"]]
    height, mode, covariance = laplace(
        "binomial", table["seen"].values, np.ones(500), design, prior
    )
    errors = np.sqrt(covariance.diagonal()[500:])
    assert fit.log_likelihood() == pytest.approx(height, abs=0.3)
    assert fit.log_likelihood(beta=mode[500:]) == pytest.approx(height, abs=0.3)
    assert_allclose((fit.params["beta"] - mode[500:]) / errors, 0, atol=0.05)
    assert_allclose(fit.standard_errors["beta"], errors, rtol=0.02)


@pytest.mark.parametrize(
    ("family", "value", "nu", "neighbors"),
    [("binomial", "seen", 0.5, 16), ("poisson", "count", 1.5, 10)],
)
def test_estimates_and_maps_are_those_of_the_exact_factor(family, value, nu, neighbors):
    model = bs.NNGP(bs.Matern(nu), neighbors=neighbors, family=family)
    exact = model.fit(TABLE, value, covariates=["cover"])
    with cut(1200):
        fit = model.fit(TABLE, value, covariates=["cover"])
        alike = bs.NNGP(exact._field.fixed_model().kernel, neighbors=neighbors, family=family)
        alike = alike.fit(TABLE, value, covariates=["cover"])
    assert fit.converged
    for name in ("variance", "range"):
        error = exact.standard_errors[name]
        assert fit.params[name] == pytest.approx(exact.params[name], abs=error / 3)
        assert fit.standard_errors[name] == pytest.approx(error, rel=0.2)
    assert_maps_alike(alike.predict(TARGETS), exact.predict(TARGETS), value)


def test_rare_presences_are_mapped_from_all_the_data_however_thin_the_margin(monkeypatch):
    """The field that they tell of is wider than a window."""
    monkeypatch.setattr(windows, "_REACHES", 1.5)
    table = surveyed(1500, 2, level=-3)
    model = bs.NNGP(bs.Matern(0.5, 0.5, 1.0), neighbors=30, family="binomial")
    exact = model.fit(table, "seen").predict(TARGETS)
    with cut(1500):
        found = model.fit(table, "seen").predict(TARGETS)
    assert_maps_alike(found, exact, "seen", 0.08, 0.04)
    assert_allclose(found["seen_sd"], exact["seen_sd"], rtol=0.12)


def _cases():
    wall = bs.Domain(shapely.LineString([(0.4, -1), (0.4, 0.8)]))
    few, plain = {"neighbors": 10}, TABLE[:600]
    timed = plain.assign(day=np.arange(600) % 3)
    later = TARGETS.assign(day=2)
    moving = bs.SpaceTime(FIXED, time_range=3.0)
    globe = surveyed(600, sphere=True)
    yield "barriers", bs.BORAGP(FIXED, domain=wall, family="poisson", **few), plain, TARGETS, {}
    yield "time", bs.NNGP(moving, family="poisson", **few), timed, later, {"time": "day"}
    on_globe = bs.NNGP(bs.Matern(0.5, 1, 3000), family="poisson", **few)
    yield "sphere", on_globe, globe, oracle.sites(100, 1, True), {}
    referenced = bs.NNGP(FIXED, family="poisson", reference=oracle.sites(200, 3), **few)
    yield "reference", referenced, plain, TARGETS, {}
    twice = pd.concat([plain[:400], plain[:200].assign(count=1)])
    yield "replicates", bs.NNGP(FIXED, family="poisson", **few), twice, TARGETS, {}


@pytest.mark.parametrize("case", [*_cases()], ids=lambda case: case[0])
def test_every_kind_of_graph_is_served(case):
    _, model, table, targets, roles = case
    exact = model.fit(table, "count", **roles)
    with cut(600):
        fit = model.fit(table, "count", **roles)
    assert fit.log_likelihood() == pytest.approx(exact.log_likelihood(), abs=1.5)
    assert_maps_alike(fit.predict(targets), exact.predict(targets), "count")


@pytest.mark.parametrize("structure", [{"varying": ["cover"]}, {"dynamic": True}])
def test_several_fields_at_a_site_are_served(structure):
    table, roles = TABLE[:400], {"time": "day"} if "dynamic" in structure else {}
    table, targets = (
        one.assign(day=np.arange(len(one)) % 3) if roles else one for one in (table, TARGETS)
    )
    model = bs.NNGP(FIXED, nugget=0.5, neighbors=6, **structure)
    exact = model.fit(table, "z", **roles)
    with cut(400):
        fit = model.fit(table, "z", start=exact, **roles)
    estimates = {name: fit.params[name] for name in fit.standard_errors if "beta" not in name}
    assert exact.log_likelihood(**estimates) > exact.log_likelihood() - 0.3
    assert_maps_alike(fit.predict(targets), exact.predict(targets), "z", 0.1, 0.05)


@pytest.mark.parametrize("noise", [{"latent": True}, {"family": "student", "df": 4.0}])
def test_leaving_one_out_is_as_with_the_exact_factor(noise):
    model, table = bs.NNGP(FIXED, nugget=0.02, neighbors=10, **noise), TABLE[:600]
    exact = model.fit(table, "z", covariates=["cover"])._field
    with cut(600):
        field = model.fit(table, "z", covariates=["cover"])._field
    (means, variances), (wanted, spreads) = (
        one.leave_one_out(one.observations(1.0, 1)) for one in (field, exact)
    )
    rows, others = (np.argsort(one.observations(1.0, 1).rows) for one in (field, exact))
    assert np.std((means[rows] - wanted[others]) / np.sqrt(spreads[others])) < 0.08
    assert np.std(variances[rows] / spreads[others]) < 0.08


def test_neither_the_rows_order_nor_the_scratch_nor_a_store_changes_the_map(tmp_path):
    model, table = bs.NNGP(bs.Matern(0.5), neighbors=6, family="poisson"), TABLE[:600]
    with cut(600, 8):
        fit = model.fit(table, "count")
        fit.save(tmp_path / "fit")
        expected = fit.predict(TARGETS).to_dataarray()
        assert_array_equal(bs.load(tmp_path / "fit").predict(TARGETS).to_dataarray(), expected)
    with cut(600, 8, spill=True, scratch=str(tmp_path)):
        spilt = model.fit(table.sample(frac=1, random_state=0), "count")
        assert_allclose(spilt.predict(TARGETS).to_dataarray(), expected, rtol=1e-6)


def test_a_window_that_no_worker_can_hold_is_refused():
    model = bs.NNGP(FIXED, family="binomial")
    small = cut(1200, 1, **{"window-size": 1000, "memory-limit": "2MB", "spill": False})
    with small, pytest.raises(bs.DataError, match="sites of the latent model is solved"):
        model.fit(TABLE, "seen")
    with cut(1200, **{"window-size": "wide"}), pytest.raises(bs.DataError, match="number of sites"):
        model.fit(TABLE, "seen")
