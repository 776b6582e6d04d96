"""Predictions and draws against dense cokriging."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from support.graphical_oracle import (
    CYCLE,
    DIAMOND,
    NAMES,
    PATH,
    TRUTH,
    cross,
    design_of,
    fixed_model,
    gls,
    owners,
    parent,
    selected,
    sites_of,
    survey,
    values_of,
)

import bigspatial as bs

TRIANGLE, THREE = [("a", "b"), ("b", "c"), ("a", "c")], NAMES[:3]


def targets_near(table, count=3):
    """New sites, and two where `b` is missing but others are known."""
    new = pd.DataFrame(np.random.default_rng(1).uniform(size=(count, 3)), columns=["x", "y", "u"])
    return pd.concat([new, table.loc[table.b.isna(), ["x", "y", "u"]].head(2)], ignore_index=True)


def universal(covariance, between, prior, design, columns, values):
    beta, spread = gls(covariance, design, values)
    weights = np.linalg.solve(covariance, between).T
    loadings = columns - weights @ design
    mean = columns @ beta + weights @ (values - design @ beta)
    return mean, prior - weights @ between + loadings @ spread @ loadings.T


def dense_cokriging(table, names, at, covariates=()):
    """Jointly for every variable at every target, under the full multivariate Matérn."""
    sites, wanted = sites_of(table, names), dict.fromkeys(names, at[["x", "y"]].to_numpy())
    between = np.block([[cross(TRUTH, a, sites[a], b, wanted[b]) for b in names] for a in names])
    columns = np.kron(np.eye(len(names)), np.c_[np.ones(len(at)), at[[*covariates]]])
    known = design_of(table, names, covariates), columns, values_of(table, names)
    return universal(parent(TRUTH, sites), between, parent(TRUTH, wanted, noise=False), *known)


@pytest.fixture(scope="module")
def triangle():
    table = survey(18, blank=0.3)
    return table, fixed_model(TRIANGLE, THREE).fit(table, THREE, covariates=["u"])


def stacked(result, names, suffix=""):
    return np.concatenate([result[name + suffix] for name in names], axis=-1)


def test_a_complete_graph_gives_universal_cokriging(triangle):
    table, fit = triangle
    at = targets_near(table)
    mean, covariance = dense_cokriging(table, THREE, at, ["u"])
    fit_counts = fit.predict(at), fit.predict(at, neighbors=max(table[THREE].count()) + 1)
    for found in fit_counts:
        assert_allclose(stacked(found, THREE), mean, atol=1e-8)
        assert_allclose(stacked(found, THREE, "_sd") ** 2, covariance.diagonal(), atol=1e-8)
    noisy = fit.predict(at, noise=True, interval=0.95, variables="b")
    assert [*noisy.data_vars] == ["b", "b_sd", "b_lower", "b_upper"]
    assert_allclose(noisy.b_sd**2, fit_counts[0].b_sd ** 2 + TRUTH["b.nugget"])


@pytest.mark.parametrize("edges", [PATH, DIAMOND])
def test_a_target_is_stitched_in_as_one_more_site(edges):
    table = survey(12, blank=0.3)
    table.loc[0, "b"] = np.nan
    fit, at = fixed_model(edges, trend="none").fit(table, NAMES), targets_near(table, 1)
    found, values = fit.predict(at), values_of(table, NAMES)
    for name, row in [("b", 0), ("b", 1), ("d", 0)]:
        sites = sites_of(table, NAMES)
        sites[name] = np.vstack([sites[name], at.loc[row, ["x", "y"]].to_numpy(float)])
        last, whole = np.flatnonzero(owners(sites) == name)[-1], parent(TRUTH, sites)
        whole[last, last] -= TRUTH[f"{name}.nugget"]
        precision = np.linalg.inv(selected(whole, sites, edges))[last]
        mean = -np.delete(precision, last) @ values / precision[last]
        assert found[name][row] == pytest.approx(mean, abs=1e-7)
        assert found[f"{name}_sd"][row] == pytest.approx(precision[last] ** -0.5, abs=1e-7)


def test_neighbours_come_close_to_all_sites():
    table = survey(150, blank=0.3)
    fit, at = fixed_model(CYCLE).fit(table.head(60), NAMES), targets_near(table, 20)
    every, near = fit.predict(at), fit.predict(at, neighbors=30)
    assert_allclose(stacked(near, NAMES), stacked(every, NAMES), atol=0.1)
    assert_allclose(stacked(near, NAMES, "_sd"), stacked(every, NAMES, "_sd"), rtol=0.03)


@pytest.mark.parametrize("neighbors", [None, 6])
def test_a_target_depends_on_itself_alone(neighbors):
    table = survey(40, blank=0.2)
    fit = fixed_model(PATH, neighbors=neighbors).fit(table, NAMES)
    lazy = fit.predict(fit.grid(0.2))
    assert lazy.c.chunks is not None
    cells = lazy.to_dataframe().reset_index()
    some = cells.iloc[[7, 3, 3]].assign(x=lambda t: t.x.where(np.arange(3) < 2))
    found = fit.predict(some[["x", "y"]])
    for name in ("a", "c", "c_sd"):
        assert_allclose(found[name], [*some[name][:2], np.nan], atol=1e-10)


@pytest.mark.parametrize("neighbors", [None, 6])
def test_with_no_nugget_an_observed_site_is_certain(neighbors):
    table, exact = survey(25, blank=0.2), TRUTH | {f"{n}.nugget": 0 for n in NAMES}
    found = fixed_model(DIAMOND, params=exact, neighbors=neighbors).fit(table, NAMES).predict(table)
    seen = table.b.notna().to_numpy()
    assert_allclose(found.b[seen], table.b[seen], atol=1e-7)
    assert found.b_sd[seen].max() < 1e-6 < 0.1 < found.b_sd[~seen].min()


def test_draws_have_the_joint_covariance(triangle):
    table, fit = triangle
    at = targets_near(table).iloc[[0, 1, 3, 3]]
    at = at.assign(x=at.x + np.array([0, 0, 0, 0.02]))
    mean, covariance = dense_cokriging(table, THREE, at, ["u"])
    drawn = fit.simulate(at, draws=20_000, seed=1)
    values, sds = stacked(drawn, THREE), covariance.diagonal() ** 0.5
    assert_allclose((values.mean(axis=0) - mean) / sds, 0, atol=0.03)
    assert_allclose((np.cov(values.T) - covariance) / np.outer(sds, sds), 0, atol=0.04)
    again = fit.simulate(at, draws=5, seed=1, variables=["c"])
    assert_allclose(again.c, drawn.c[:5], atol=1e-12)


def test_draws_on_a_lattice_agree_with_predictions():
    fit = fixed_model(PATH, neighbors=8).fit(survey(80, blank=0.3), NAMES)
    grid = fit.grid(0.1)
    drawn, found = fit.simulate(grid, draws=1500, seed=0), fit.predict(grid).compute()
    assert drawn.b.dims == ("draw", "y", "x")
    assert drawn.b.chunks is not None
    drawn = drawn.compute()
    for name in NAMES:
        assert abs((drawn[name].mean("draw") - found[name]) / found[f"{name}_sd"]).max() < 0.12
        assert_allclose(drawn[name].std("draw"), found[f"{name}_sd"], rtol=0.12)


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_polygon_has_the_sd_of_its_mean(transform):
    table, names, square = survey(20, blank=0.3), NAMES[:2], shapely.box(0.2, 0.3, 0.6, 0.7)
    steps = (np.arange(20) + 0.5) / 50
    at = pd.DataFrame([(0.2 + x, 0.3 + y) for x in steps for y in steps], columns=["x", "y"])
    mean, covariance = (part[..., -400:] for part in dense_cokriging(table, names, at))
    covariance = covariance[-400:]
    if transform:
        mean = np.exp(mean + covariance.diagonal() / 2)
        covariance, table[names] = np.outer(mean, mean) * np.expm1(covariance), np.exp(table[names])
    fit = fixed_model(PATH[:1], names, transform=transform).fit(table, names)
    found = fit.predict([square], variables="b")
    assert found.b.item() == pytest.approx(mean.mean(), rel=3e-3)
    assert found.b_sd.item() == pytest.approx(covariance.mean() ** 0.5, rel=0.04)
    drawn = fit.simulate([square], draws=400, seed=0).b
    assert drawn.mean() == pytest.approx(mean.mean(), abs=0.2 * found.b_sd.item())


def test_logarithms_come_back_in_the_original_units():
    table = survey(20, blank=0.3)
    at, positive = targets_near(table), table.assign(**{n: np.exp(table[n]) for n in NAMES})
    plain = fixed_model(PATH).fit(table, NAMES).predict(at, interval=0.9)
    fit = fixed_model(PATH, transform="log").fit(positive, NAMES)
    assert_allclose(fit.predict(at).c, np.exp(plain.c + plain.c_sd**2 / 2))
    median = fit.predict(at, statistic="median", interval=0.9)
    xr.testing.assert_allclose(median[["c", "c_lower"]], np.exp(plain[["c", "c_lower"]]))


def test_a_wall_parts_every_variable():
    table = survey(120, blank=0.2).query("abs(x - 0.5) > 0.02")
    wall = bs.Domain(barriers=shapely.box(0.49, -5, 0.51, 5))
    model = fixed_model(PATH, domain=wall, neighbors=8, trend="none")
    at = pd.DataFrame({"x": [0.48, 0.3, 0.5, 0.52], "y": 0.5})
    raised = table.assign(**{n: table[n] + 10 * (table.x > 0.5) for n in NAMES})
    before, after = (model.fit(data, NAMES).predict(at) for data in (table, raised))
    for name in NAMES:
        assert_allclose(after[name][:2], before[name][:2], atol=1e-12)
        assert np.isnan(after[name][2])
        assert after[name][3] > before[name][3] + 3
    east = np.concatenate([table.x[table[n].notna()] > 0.5 for n in NAMES])
    assert not model.fit(table, NAMES).covariance()[np.ix_(east, ~east)].any()
