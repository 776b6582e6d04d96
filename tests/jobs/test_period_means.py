"""Means over periods, against dense algebra."""

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from support import oracle
from support.time_tools import START, cube, events, spacetime

import bigspatial as bs

KERNEL = spacetime(0.5, 0.4, 0.3, 1.5)
FIXED = bs.SpaceTime(bs.Matern(0.5, 0.4, 0.3), 1.5)
EXACT = bs.NNGP(FIXED, nugget=0.05, neighbors=999)
SITES = oracle.sites(4, 7)
DAILY = {"every": "1D", "period_mean": True}


@pytest.fixture(scope="module")
def tracks():
    return oracle.with_field(events(90, span=2), KERNEL, 0.05, mean=1.0)


def through_the_day(places, day):
    hours = pd.to_timedelta(24 * day + 1.5 + 3 * np.arange(8), "h")
    return places.merge(pd.DataFrame({"time": START + hours}), how="cross")


def dense_days(tracks, places=SITES, days=(0, 1), kernel=KERNEL):
    """For each day and then each place, the mean and the covariance of its eight instants."""
    dense = oracle.Kriging(tracks, kernel, 0.05)
    return [
        dense.joint(through_the_day(places[i : i + 1], day))
        for day in days
        for i in range(len(places))
    ]


def linear(joints):
    return np.transpose([(mean.mean(), np.sqrt(among.mean())) for mean, among in joints])


def found(filled, *ends):
    return [filled["z" + end].transpose("time", ...).to_numpy().ravel() for end in ends]


def test_daily_means_at_sites_are_the_dense_ones(tracks):
    filled = bs.fill(tracks, "z", model=EXACT, at=SITES, interval=0.9, threshold=1.2, **DAILY)
    mean, sd = linear(dense_days(tracks))
    expected = mean, sd, norm.ppf(0.05, mean, sd), norm.sf(1.2, mean, sd)
    assert_allclose(found(filled, "", "_sd", "_lower", "_exceedance"), expected, atol=1e-6)
    assert_array_equal(filled["time"], START + pd.to_timedelta([12, 36], "h"))
    edges = START + pd.to_timedelta([0, 1, 1, 2], "D")
    assert_array_equal(filled[filled["time"].attrs["bounds"]].to_numpy().ravel(), edges)
    assert filled["z"].attrs["cell_methods"] == "time: mean"


@pytest.mark.parametrize(
    ("transform", "back"), [("log", np.exp), ("sqrt", lambda z: np.maximum(z, 0) ** 2)]
)
def test_means_are_of_the_values_under_a_transform(tracks, transform, back):
    tracks = tracks.assign(z=abs(tracks["z"] - 0.6))
    how = {"model": EXACT, "at": SITES, "transform": transform, "interval": 0.9, "threshold": 1.0}
    filled = bs.fill(tracks.assign(z=back(tracks["z"])), "z", **how, **DAILY)
    rng = np.random.default_rng(0)
    draws = [back(rng.multivariate_normal(*joint, 100_000)) for joint in dense_days(tracks)]
    means = np.mean(draws, axis=2).T
    assert_allclose(found(filled, "", "_sd"), [means.mean(axis=0), means.std(axis=0)], rtol=0.015)
    lower, upper, above = found(filled, "_lower", "_upper", "_exceedance")
    assert_allclose(((lower <= means) & (means <= upper)).mean(axis=0), 0.9, atol=0.05)
    assert_allclose(above, (means > 1).mean(axis=0), atol=0.03)


def test_a_map_is_lazy_and_near_the_dense_one_however_it_is_cut(monkeypatch):
    tracks = oracle.with_field(events(900, span=2), KERNEL, 0.05)
    tracks = tracks[np.hypot(tracks["x"] - 0.5, tracks["y"] - 0.5) > 0.25]
    how = {"model": bs.NNGP(FIXED, nugget=0.05), "resolution": 0.2, "reach": None, **DAILY}
    whole = bs.fill(tracks, "z", **how)
    mean, sd = linear(dense_days(tracks, whole["z"][0].to_dataframe().reset_index()[["x", "y"]]))
    assert_allclose((found(whole, "")[0] - mean) / sd, 0, atol=0.3)
    assert_allclose(found(whole, "_sd")[0], sd, rtol=0.04)

    monkeypatch.setattr("bigspatial.jobs.fill._LARGEST_IN_MEMORY", 0)
    monkeypatch.setattr("bigspatial.fit.period_means._VALUES_A_CHUNK", 8 * 3**2)
    with dask.config.set({"bigspatial.partition-size": 32}):
        cut = bs.fill(tracks, "z", **how)
        assert cut["z_sd"].data.chunksize == (1, 3, 3)
        assert_allclose(cut.to_dataarray(), whole.to_dataarray(), atol=1e-9)


def test_a_month_of_a_daily_cube_is_the_mean_of_its_filled_days():
    whole = cube(layers=12, height=3, width=3)[0]
    whole["time"] = whole["time"] + np.timedelta64(19, "D")  # To the end of March.
    seen = np.random.default_rng(0).random(whole.shape) < 0.6
    gappy = whole.where(seen).drop_isel(time=4)
    filled = bs.fill(gappy, model=EXACT, every="1M", period_mean=True)

    month = gappy.reindex(time=pd.date_range(START, periods=31)).to_dataframe().reset_index()
    dense, expected = oracle.Kriging(month.dropna(), KERNEL, 0.05), []
    for _, days in month.groupby(["y", "x"]):
        mean, among = dense.joint(days[days["z"].isna()])
        total, variance = days["z"].sum() + mean.sum(), among.sum() + 0.05 * len(mean)
        expected.append((total / 31, np.sqrt(variance) / 31, days["z"].count() / 31))
    mean, sd, share = np.transpose(expected)
    assert_allclose(found(filled, "", "_share_observed"), [mean, share], atol=1e-7)
    assert_allclose(found(filled, "_sd")[0], sd, rtol=0.002)
    assert_array_equal(filled["time_bnds"][0], pd.to_datetime(["2021-03-01", "2021-04-01"]))


def test_daily_values_are_their_own_daily_means():
    gappy = cube(layers=3, height=4, width=5)[1]
    plain = bs.fill(gappy, model=EXACT, interval=0.9)
    xr.testing.assert_allclose(bs.fill(gappy, model=EXACT, interval=0.9, **DAILY)[[*plain]], plain)
    table = gappy.to_dataframe().reset_index().dropna()
    how = {"model": EXACT, "at": SITES, "every": "1D"}
    means, plain = (bs.fill(table, "z", period_mean=one, **how) for one in (True, False))
    xr.testing.assert_allclose(means[[*plain]], plain)


def test_a_polygon_is_averaged_in_place_and_in_time(tracks):
    tracks = tracks[tracks["time"].dt.day == 1]
    model = bs.NNGP(FIXED, nugget=0.05)
    filled = bs.fill(tracks, "z", model=model, at=shapely.box(0.2, 0.3, 0.6, 0.7), **DAILY)
    steps = 0.4 * (np.arange(12) + 0.5) / 12
    points = pd.DataFrame({"x": np.repeat(0.2 + steps, 12), "y": np.tile(0.3 + steps, 12)})
    dense = oracle.Kriging(tracks, KERNEL, 0.05)
    expected = linear([dense.joint(through_the_day(points, 0))])
    assert_allclose(found(filled, "", "_sd"), expected, rtol=0.05)


def test_an_overpass_s_shared_error_is_not_averaged_away(tracks):
    tracks = tracks.assign(overpass=pd.factorize(tracks["time"].dt.floor("12h"))[0])
    tracks["z"] += np.array([0.8, -0.5, -0.9, 0.6])[tracks["overpass"]]
    model = bs.NNGP(FIXED, nugget=0.05)
    shared = model.fit(tracks, "z", shared_error="overpass").params["shared_variance"]
    filled = bs.fill(tracks, "z", model=model, at=SITES, shared_error="overpass", **DAILY)

    def kernel(a, b):
        groups = [np.asarray(one.get("overpass", np.nan * one["x"])) for one in (a, b)]
        return KERNEL(a, b) + shared * np.equal.outer(*groups)

    expected = linear(dense_days(tracks, kernel=kernel))[1]
    assert_allclose(found(filled, "_sd")[0], expected, rtol=0.01)


def test_the_errors_of_lasting_patterns_are_in_the_sd():
    rng, whole = np.random.default_rng(0), cube(layers=20, height=8, width=8)[0]
    whole = 0.2 * whole + rng.normal(1, 0.5, (20, 1, 1)) * rng.normal(size=(8, 8))
    gappy = whole.where(rng.random(whole.shape) < 0.6)
    gappy[:, 3:5, 3:5] = np.nan
    model, unseen = bs.NNGP(FIXED, nugget=0.05, neighbors=10, patterns=True), gappy[:, 3:5, 3:5]
    filled = bs.fill(gappy, model=model, noise=False, every="8D", period_mean=True)
    start, end = filled["time_bnds"][1].to_numpy()
    days = unseen.sel(time=slice(start, end - np.timedelta64(1, "h")))
    draws = model.fit(gappy).simulate(days, draws=2000, seed=0)["z"].mean("time")
    assert_allclose(filled["z_sd"][1, 3:5, 3:5], draws.std("draw"), rtol=0.06)


def test_any_field_has_them_through_its_draws(tracks):
    model = bs.NNGP(FIXED, nugget=0.05, neighbors=999, latent=True)
    filled = bs.fill(tracks, "z", model=model, at=SITES, **DAILY)
    assert_allclose(found(filled, "", "_sd"), linear(dense_days(tracks)), rtol=0.1)


def test_a_window_is_counted_from_the_map_s_time(tracks):
    filled = bs.fill(tracks, "z", model=EXACT, at=SITES, window=("-12h", "12h"), **DAILY)
    own = [tracks[tracks["time"].dt.day == day + 1] for day in (0, 1)]
    expected = linear([one for day in (0, 1) for one in dense_days(own[day], days=[day])])
    assert_allclose(found(filled, "", "_sd"), expected, atol=1e-6)


def test_an_empty_window_leaves_its_mean_empty(tracks):
    tracks = tracks.assign(time=tracks["time"] + pd.to_timedelta(tracks["time"].dt.day - 1, "D"))
    with pytest.warns(UserWarning, match="Left 1 of the times empty"):
        filled = bs.fill(tracks, "z", model=EXACT, resolution=0.5, window=(-0.5, 0.5), **DAILY)
    assert filled["z_sd"].isnull().all(["x", "y"]).to_numpy().tolist() == [False, True, False]


def test_a_mean_needs_its_periods(tracks):
    with pytest.raises(bs.DataError, match="needs the periods"):
        bs.fill(tracks, "z", period_mean=True)


@pytest.mark.parametrize(
    ("period", "starts"), [(None, [7, 14]), (("2020-09-09", "2020-09-15"), [9])]
)
def test_weeks_begin_with_the_period_or_else_with_the_data(period, starts):
    whole = cube(layers=14, height=4, width=4)[0]
    whole = whole.assign_coords(
        time=np.datetime64("2020-09-07", "ns") + np.arange(14) * np.timedelta64(1, "D")
    )
    model = bs.NNGP(FIXED, nugget=0.05, neighbors=10)
    weeks = bs.fill(whole, model=model, every="7D", period_mean=True, period=period)
    assert weeks["time_bnds"][:, 0].dt.day.to_numpy().tolist() == starts
    days = [whole[start - 7 : start].mean("time") for start in starts]
    assert_allclose(weeks["z"], days)
