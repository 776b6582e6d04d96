"""`SpaceTime` against dense algebra and brute force."""

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import oracle
from support.time_tools import START, assert_gradient, days, drifting, events, spacetime

import bigspatial as bs

KERNEL = spacetime(1.5, 2.0, 0.2, 1.5)
FIXED = bs.SpaceTime(bs.Matern(1.5, 2.0, 0.2), 1.5)


@pytest.fixture(scope="module")
def table():
    return oracle.with_field(events(80), KERNEL, 0.1)


@pytest.fixture(scope="module")
def exact(table):
    return bs.NNGP(FIXED, nugget=0.1, neighbors=999).fit(table, "z")


@pytest.mark.parametrize("count", [60, 130])  # By blocks, and by one factorisation.
@pytest.mark.parametrize("sphere", [False, True])
def test_all_neighbours_give_the_dense_process(count, sphere):
    reach = 3000.0 if sphere else 0.2
    kernel = spacetime(1.5, 2.0, reach, 1.5)
    table = events(count, sphere=sphere)
    table = oracle.with_field(pd.concat([table, table[:3]], ignore_index=True), kernel, 0.1)
    model = bs.NNGP(bs.SpaceTime(bs.Matern(1.5, 2.0, reach), "36h"), nugget=0.1, neighbors=999)
    fit, dense, targets = (
        model.fit(table, "z"),
        oracle.Kriging(table, kernel, 0.1),
        events(9, 1, sphere),
    )
    assert fit.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=1e-7)
    assert_allclose(fit.covariance(), dense.covariance, atol=1e-8)
    found = fit.predict(targets)
    assert_allclose([found["z"], found["z_sd"]], dense.predict(targets), atol=1e-8)
    assert_array_equal(found["time"], targets["time"])


def test_a_kernel_added_outside_is_constant_in_time(table):
    def kernel(a, b):
        return KERNEL(a, b) + oracle.isotropic(0.5, 0.7, 0.5)(a, b)

    fit = bs.NNGP(FIXED + bs.Matern(0.5, 0.7, 0.5), nugget=0.1, neighbors=99).fit(table, "z")
    assert fit.log_likelihood() == pytest.approx(
        oracle.Kriging(table, kernel, 0.1).log_likelihood()
    )
    assert "k1.time_range" in fit.params
    assert "k2.time_range" not in fit.params


@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
@pytest.mark.parametrize("neighbors", [8, 999])
@pytest.mark.parametrize(
    "kernel",
    [
        bs.SpaceTime(bs.Matern()),
        bs.SpaceTime(bs.Matern(0.5), 2.0),
        bs.SpaceTime(bs.Matern(0.5, anisotropic=True)) + bs.Matern(1.5),
        bs.SpaceTime(bs.DampedCosine(range=0.3)),
    ],
    ids=repr,
)
def test_gradients_match_differences(kernel, neighbors):
    assert_gradient(bs.NNGP(kernel, neighbors=neighbors).fit(drifting(events(105)), "z"))


@pytest.mark.parametrize("time_range", [0.25, 32.0])
def test_neighbours_are_the_most_correlated_earlier_sites(time_range):
    table = drifting(events(500))
    model = bs.NNGP(
        bs.SpaceTime(bs.Matern(0.5, 1, 0.25), time_range), nugget=0.1, neighbors=6, order="given"
    )
    with dask.config.set({"bigspatial.partition-size": 64}):
        graph = model.fit(table, "z").neighbor_graph.to_dataset()
    points = np.c_[oracle.positions(table) / 0.25, days(table) / time_range]
    assert_array_equal(graph["neighbors"], oracle.earlier_neighbors(points, np.arange(500), 6))


def test_estimates_find_the_truth():
    table = oracle.with_field(events(900, span=10), spacetime(0.5, 1.0, 0.3, 2.0), 0.05)
    fit = bs.NNGP(bs.SpaceTime(bs.Matern(0.5)), neighbors=15).fit(table, "z")
    for name, truth in {"range": 0.3, "time_range": 2.0, "nugget": 0.05}.items():
        assert abs(fit.params[name] - truth) < 3 * fit.standard_errors[name]
    assert fit.params["range"] / fit.params["time_range"] == pytest.approx(0.15, rel=0.25)


@pytest.mark.parametrize("order", ["random", "maxmin", "x"])
def test_rows_and_partitions_change_nothing(order):
    table = drifting(events(1500, whole_days=True))
    table = table[np.hypot(table["x"] - 0.5, table["y"] - 0.5) > 0.35]  # A gap, for anchors.
    model, found = bs.NNGP(FIXED, nugget=0.1, neighbors=8, order=order), []
    for size, rows in ((10**6, table), (100, table[::-1])):
        with dask.config.set({"bigspatial.partition-size": size}):
            fit = model.fit(rows, "z")
            maps = fit.predict(bs.grid(table, 0.1), times=["2021-03-02", "2021-03-04T06:00"])
            found.append((fit.log_likelihood(), maps.compute()))
    assert len(fit._field._predictor(None)._layout)
    assert found[0][0] == pytest.approx(found[1][0], abs=1e-8)
    assert_allclose(found[0][1].to_dataarray(), found[1][1].to_dataarray(), atol=1e-9)
    cells = maps.to_dataframe().reset_index()
    assert_allclose(fit.predict(cells[["x", "y", "time"]])["z"], cells["z"], atol=1e-9)


def test_times_add_a_dimension(table, exact):
    sites, times = oracle.sites(5, 3), START + pd.to_timedelta([0.5, 9.0], "D")
    found = exact.predict(sites, times=times)
    assert found["z"].dims == ("time", "point")
    assert_array_equal(found["time"], times)
    for index, time in enumerate(times):
        wanted = oracle.Kriging(table, KERNEL, 0.1).predict(sites.assign(time=time))
        assert_allclose([found["z"][index], found["z_sd"][index]], wanted, atol=1e-8)


def test_draws_are_joint_across_times(table, exact):
    lattice, times = bs.grid(table, 0.5), ["2021-03-02", "2021-03-02T12:00"]
    drawn = exact.simulate(lattice, times=times, draws=4000, seed=1)["z"]
    assert drawn.dims == ("draw", "time", "y", "x")
    cells = drawn.isel(draw=0).to_dataframe().reset_index()
    mean, covariance = oracle.Kriging(table, KERNEL, 0.1).joint(cells)
    flat, scale = drawn.to_numpy().reshape(4000, -1), covariance.max()
    assert_allclose(flat.mean(axis=0), mean, atol=0.07 * np.sqrt(scale))
    assert_allclose(np.cov(flat.T), covariance, atol=0.08 * scale)


def test_a_polygon_has_a_series(table, exact):
    found = exact.predict([shapely.box(0.2, 0.2, 0.6, 0.5)], times=["2021-03-02", "2021-04-01"])
    x, y = np.meshgrid(np.linspace(0.2, 0.6, 41)[1::2], np.linspace(0.2, 0.5, 41)[1::2])
    cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "time": pd.Timestamp("2021-03-02")})
    mean, covariance = oracle.Kriging(table, KERNEL, 0.1).joint(cells)
    assert found["z"].dims == ("time", "polygon")
    assert found["z"][0, 0] == pytest.approx(mean.mean(), abs=0.01)
    assert found["z_sd"][0, 0] == pytest.approx(np.sqrt(covariance.mean()), rel=0.02)


def test_a_saved_fit_predicts_alike(table, tmp_path):
    fit = bs.NNGP(neighbors=10).fit(table.rename(columns={"time": "when"}), "z", time="when")
    fit.save(tmp_path / "fit.zarr")
    loaded, targets = bs.load(tmp_path / "fit.zarr"), events(9, 1).rename(columns={"time": "when"})
    assert loaded.predict(targets).identical(fit.predict(targets))
    assert loaded.summary() == fit.summary()
    assert loaded.model == fit.model


def test_the_time_range_has_a_posterior(table):
    prior = stats.uniform(0.5, 4)
    model = bs.NNGP(bs.SpaceTime(FIXED.kernel, prior), nugget=0.1, neighbors=99)
    posterior = model.sample(table, "z", draws=400, warmup=100, chains=2, seed=0)
    ranges = np.linspace(0.5, 4.5, 81)
    fits = [oracle.Kriging(table, spacetime(1.5, 2.0, 0.2, r), 0.1) for r in ranges]
    density = np.exp([f.log_likelihood() + np.log(f.beta_covariance.item()) / 2 for f in fits])
    assert posterior.trace["time_range"].mean() == pytest.approx(
        np.average(ranges, weights=density), rel=0.06
    )
    assert np.isfinite(posterior.predict(events(3, 1))["z_sd"]).all()


def test_a_seasonal_trend_is_that_of_dense_algebra():
    def design(rows):
        turn = 2 * np.pi * ((rows["time"] - pd.Timestamp(0)) / pd.Timedelta("365.2425D"))
        return np.c_[turn**0, np.cos(turn), np.sin(turn), np.cos(2 * turn), np.sin(2 * turn)]

    table, targets = oracle.with_field(events(70, span=700), KERNEL, 0.1), events(5, 1, span=900)
    fit = bs.NNGP(FIXED, nugget=0.1, neighbors=99, trend="seasonal").fit(table, "z")
    dense = oracle.Kriging(table, KERNEL, 0.1, design)
    assert_allclose(fit.params["beta"], dense.beta, atol=1e-8)
    assert_allclose(fit.predict(targets).to_dataarray(), dense.predict(targets), atol=1e-8)


def test_rows_without_a_time_are_dropped_and_counted(table):
    gappy = table.assign(time=table["time"].mask(table.index < 2))
    with pytest.warns(bs.DataWarning, match="2"):
        fit = bs.NNGP(FIXED, nugget=0.1).fit(gappy, "z")
    assert "78 observations" in fit.summary()
    assert np.isnan(fit.predict(gappy[:3])["z"]).to_numpy().tolist() == [True, True, False]


def test_bad_input_is_named(table, exact):
    sites, spatial = oracle.sites(3), bs.NNGP(FIXED.kernel, nugget=0.1).fit(table, "z")
    for call, message in [
        (lambda: exact.predict(sites), "times="),
        (lambda: exact.predict(sites, times=[3.0]), "dates"),
        (lambda: exact.predict(sites, times=["soon"]), "soon"),
        (lambda: exact.predict(sites, times=[]), "one time or a list"),
        (lambda: exact.predict(table, window=("0D", "-1D")), "earlier to later"),
        (lambda: spatial.predict(sites, times=["2021-03-01"]), "SpaceTime"),
        (lambda: bs.NNGP(FIXED).fit(table.drop(columns="time"), "z"), "time="),
        (lambda: bs.NNGP(FIXED).fit(table.assign(x=0.0, y=0.0), "z"), "one place"),
        (lambda: bs.SpaceTime(FIXED), "spatial kernel"),
        (lambda: bs.SpaceTime(bs.Matern(), "10km"), "duration"),
        (lambda: bs.SpaceTime(bs.Matern(), -1), "positive"),
    ]:
        with pytest.raises(bs.DataError, match=message):
            call()


def test_a_time_range_holds_when_the_kernel_of_place_is_left_open(table, exact):
    model, few = bs.NNGP(bs.SpaceTime(time_range="36h"), neighbors=10), table[:45]
    in_space = bs.NNGP(bs.Matern(0.5, 1, 0.2), nugget=0.1).fit(few, "z")
    for start in (None, exact, in_space):
        fit = model.fit(few, "z", start=start)
        assert fit.params["time_range"] == 1.5
        assert "time_range" not in fit.standard_errors
    with pytest.raises(bs.DataError, match="time_range, norm"):
        bs.NNGP(bs.SpaceTime(time_range=stats.norm(1, 1))).sample(few, "z")


def test_a_timedelta_counts_days_whatever_its_unit(exact):
    for lag in (np.timedelta64(36, "h").astype("m8[ns]"), pd.Timedelta("36h")):
        assert bs.SpaceTime(bs.Matern(), lag).time_range == 1.5
        assert exact.log_likelihood(time_range=lag) == exact.log_likelihood()
    with pytest.raises(bs.DataError, match="number of days"):
        bs.SpaceTime(bs.Matern(), np.timedelta64(1, "M"))
