"""`fill` in time: cubes, daily maps, calendars, windows and reuse."""

from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import oracle
from support.time_tools import START, cube, days, drifting, events, spacetime

import bigspatial as bs
from bigspatial.space.times import as_period

FIXED = bs.NNGP(bs.SpaceTime(bs.Matern(1.5, 1.0, 0.2), 4.0), nugget=0.02, neighbors=10)


@pytest.fixture(scope="module")
def filled():
    return bs.fill(cube()[1], model=FIXED)


def test_a_cube_comes_back_whole_and_borrows_from_other_days():
    whole, cloudy = cube()
    found = bs.fill(cloudy)
    assert found["z"].dims == cloudy.dims
    assert found["z"].attrs["units"] == "K"
    assert_array_equal(found["time"], cloudy["time"])
    assert_array_equal(found["z_observed"], cloudy.notnull())
    assert_array_equal(found["z"].where(found["z_observed"]), cloudy)
    alone = xr.concat([bs.fill(layer)["z"] for layer in cloudy], "time")
    assert ((found["z"] - whole) ** 2).mean() < 0.5 * ((alone - whole) ** 2).mean()


def test_lasting_terrain_and_passing_weather_both_reach_a_gap():
    def kernel(a, b):
        return oracle.isotropic(0.5, 1.0, 0.1)(a, b) + spacetime(1.5, 2.0, 1.0, 0.1)(a, b)

    cloudy = cube(4, 20, 20)[1]
    cells = oracle.with_field(cloudy.to_dataframe("seen").reset_index(), kernel, 0.01)
    train, gaps = cells[cells["seen"].notna()], cells[cells["seen"].isna()]
    both = bs.Matern(0.5, 1.0, 0.1) + bs.SpaceTime(bs.Matern(1.5, 2.0, 1.0), 0.1)
    with dask.config.set({"bigspatial.partition-size": 128}):
        found = bs.NNGP(both, nugget=0.01).fit(train, "z").predict(gaps)["z"]
    dense = oracle.Kriging(train, kernel, 0.01).predict(gaps)[0]
    errors = [np.sqrt(np.mean((mean - gaps["z"]) ** 2)) for mean in (found.data, dense)]
    assert errors[0] < 0.2 * gaps["z"].std()
    assert errors[0] < 1.6 * errors[1]
    assert_allclose(bs.NNGP(both, nugget=0.01).fit(train, "z").predict(gaps)["z"], found, atol=1e-9)


def test_the_order_of_a_cubes_dimensions_is_kept(filled, tmp_path):
    turned = cube()[1].transpose("x", "time", "y").rename(time="date")
    turned.to_netcdf(tmp_path / "cube.nc")
    found = bs.fill(tmp_path / "cube.nc", model=FIXED)
    assert found["z"].dims == ("x", "date", "y")
    assert_allclose(
        found.transpose("date", "y", "x").to_dataarray(), filled.to_dataarray(), atol=1e-9
    )


def test_an_empty_layer_and_new_times_are_filled(filled):
    cloudy = cube()[1]
    halves = bs.fill(cloudy, model=FIXED, every="12h")
    assert halves.sizes["time"] == 7
    assert_allclose(
        halves.isel(time=slice(0, 7, 2)).to_dataarray(), filled.to_dataarray(), atol=1e-9
    )
    assert not halves["z_observed"][1].any()
    cloudy[0] = cloudy[2] = np.nan
    found = bs.fill(cloudy, model=FIXED)
    assert_array_equal(found["z_observed"], cloudy.notnull())
    assert found["z"].notnull().all()


def test_a_cubes_covariate_may_change_with_time():
    whole, cloudy = cube()
    extra = whole.copy(data=np.random.default_rng(0).normal(size=whole.shape))
    found = bs.fill(
        xr.Dataset({"z": cloudy + 5 * extra, "c": extra}), "z", covariates="c", model=FIXED
    )
    assert float(abs(found["z"] - whole - 5 * extra).max()) < 1.5


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_other_calendars(filled, calendar, tmp_path):
    dates = xr.date_range("2020-02-27", periods=4, calendar=calendar, use_cftime=True)
    cloudy = cube()[1].assign_coords(time=dates)
    found = bs.fill(cloudy, model=FIXED)
    assert list(found["time"].data) == list(dates)
    assert_allclose(found["z"], filled["z"], atol=1e-9)
    FIXED.fit(cloudy).save(tmp_path / "fit.zarr")
    fit = bs.load(tmp_path / "fit.zarr")
    last = fit.predict(cloudy.isel(time=0, drop=True), times=dates[3].strftime("%Y-%m-%d"))
    assert last["time"].item() == dates[3]
    assert_allclose(last["z"][0], fit.predict(cloudy)["z"][3])
    with pytest.raises(bs.DataError, match="calendar"):
        fit.predict(cloudy, times="2020-02-31")
    with pytest.raises(bs.DataError, match="all_leap calendar"):
        fit.predict(cloudy, times=xr.date_range("2020", periods=1, calendar="all_leap"))


@pytest.mark.parametrize(
    ("whole_days", "every", "first", "count"),
    [
        (True, "1D", "2021-03-01", 6),
        (False, "1D", "2021-03-01T12:00", 6),
        (False, "1M", "2021-03-16T12:00", 1),
    ],
)
def test_points_give_a_map_for_each_period(whole_days, every, first, count):
    table = drifting(events(200, whole_days=whole_days))
    found = bs.fill(table, "z", model=bs.NNGP(bs.Matern(1.5)), every=every, resolution=0.25)
    assert found["z"].dims == ("time", "y", "x")
    assert (found["time"][0], found.sizes["time"]) == (np.datetime64(first), count)
    assert "time_range" in found.attrs["bigspatial_parameters"]


def test_times_may_be_plain_days():
    table, exact = drifting(events(200)), replace(FIXED, neighbors=999)
    dated = bs.fill(table, "z", model=exact, resolution=0.25)
    plain = table.assign(day=days(table) + 736330).drop(columns="time")
    found = bs.fill(plain, "z", model=exact, resolution=0.25, time="day")
    assert_array_equal(found["time"], 736330.5 + np.arange(6))
    assert_allclose(found["z"], dated["z"], atol=1e-6)


def test_a_window_is_kriging_from_its_data_alone():
    kernel = spacetime(1.5, 1.0, 0.2, 4.0)
    table, targets = drifting(events(90)), events(6, 1, whole_days=True, span=4)
    targets["time"] += pd.Timedelta("2D")
    fit = bs.NNGP(FIXED.kernel, nugget=0.02, neighbors=99).fit(table, "z")
    found = fit.predict(targets, window=("-2D", "0D"))
    for row, day in enumerate(days(targets)):
        near = table[(days(table) >= day - 2) & (days(table) <= day)]
        wanted = oracle.Kriging(near, kernel, 0.02).predict(targets[row : row + 1])
        assert_allclose(found.to_dataarray()[:, row], np.ravel(wanted), atol=1e-8)
    with pytest.warns(bs.DataWarning, match="Left 1 of the times empty.*2021-05-01"):
        late = fit.predict(bs.grid(table, 0.5), times=["2021-03-03", "2021-05-01"], window=(-2, 0))
    assert_array_equal(late["z"].notnull().all(("x", "y")), [True, False])


def test_days_made_one_by_one_equal_those_made_at_once():
    table = events(1200, sphere=True, span=12, whole_days=True)
    table = drifting(table[table["lat"] > -20])
    kernel = bs.SpaceTime(bs.Matern(0.5, anisotropic=True))
    model = bs.NNGP(kernel, neighbors=8, trend="auto").fit(table, "z").model
    settings = {"model": model, "every": "1D", "window": ("-3D", "0D"), "resolution": 30}
    together = bs.fill(table, "z", **settings)
    assert together.sizes["time"] == 12
    for day in range(12):
        time = START + pd.Timedelta(days=day)
        so_far = table[(days(table) <= day) & (days(table) >= day - 3 - day % 2)]
        alone = model.fit(so_far, "z").predict(
            together.isel(time=0, drop=True), times=time, window=settings["window"], noise=True
        )
        assert_allclose(alone.to_dataarray()[:, 0], together.to_dataarray()[:, day], atol=1e-9)


@pytest.mark.parametrize("kernel", [None, bs.SpaceTime(bs.Matern(0.5, anisotropic=True))], ids=repr)
def test_a_fits_model_has_its_covariance_fixed(kernel):
    table = drifting(events(300, sphere=True))
    fit = bs.NNGP(kernel, neighbors=10, trend="auto").fit(table, "z")
    again = fit.model.fit(table, "z")
    assert list(again.standard_errors) == ["beta"]
    assert again.log_likelihood() == pytest.approx(fit.log_likelihood(), abs=1.0)
    for own, fitted in zip(
        fit.model.fit(table[table["lon"] > 60], "z")._field.estimate.field.covariance.terms,
        fit._field.estimate.field.covariance.terms,
        strict=True,
    ):
        assert_allclose(own.scaling, fitted.scaling)


def test_a_start_saves_the_search():
    table, model = drifting(events(400)), bs.NNGP(bs.SpaceTime(), neighbors=10, trend="auto")
    first = model.fit(table, "z")
    again = model.fit(table, "z", start=first)
    assert "Models compared" not in again.summary()
    assert again._field.estimate.report.iterations <= 5
    assert again.log_likelihood() == pytest.approx(first.log_likelihood(), abs=1.0)
    with pytest.raises(bs.DataError, match="start takes a fit"):
        model.fit(table, "z", start=model)


def test_a_cubes_own_time_can_name_its_overpasses():
    cloudy = cube()[1]
    shifted = cloudy + xr.DataArray([3.0, -3.0, 3.0, -3.0], dims="time")
    found = bs.fill(shifted.rename("z"), model=FIXED, shared_error="time", noise=False)
    assert float(np.ptp(found["z"].mean(("x", "y")).data)) < 1


def test_a_series_has_the_share_observed():
    cloudy = cube()[1]
    found = FIXED.fit(cloudy).predict([shapely.box(0, 0, 0.25, 0.8)], times=cloudy["time"])
    assert_allclose(found["z_share_observed"][[0, 2, 3], 0], [0, 1, 1], atol=0.05)


@pytest.mark.parametrize("resolution", [None, 0.125])
def test_a_region_and_a_period_bound_the_map_but_not_the_fit(resolution):
    cloudy, corner = cube()[1], shapely.Polygon([(0, 0), (0.8, 0), (0, 0.8)])
    settings = {"model": FIXED, "resolution": resolution}
    found = bs.fill(cloudy, region=corner, period=("2021-03-02", "2021-03-03"), **settings)
    assert_array_equal(found["time"], cloudy["time"][1:3])
    inside = (found["x"] + found["y"] <= 0.8).broadcast_like(found["z"])
    assert_array_equal(found["z"].notnull(), inside)
    assert found["x"].max() < 0.85
    whole = bs.fill(cloudy, **settings)["z"].sel(found["z"].indexes)
    assert_allclose(found["z"], whole.where(inside), atol=1e-9)


def test_bad_schedules_are_refused():
    table = drifting(events(30))
    for settings, message in [
        ({"every": "0D"}, "positive"),
        ({"every": "daily"}, "duration"),
        ({"every": "1s"}, "At most 100,000 times"),
        ({"every": "1D", "times": ["2021-03-01"]}, "one of them"),
        ({"window": "5D"}, "two offsets"),
    ]:
        with pytest.raises(bs.DataError, match=message):
            bs.fill(table, "z", model=FIXED, **settings)


def test_a_periods_margin_is_in_days_whatever_the_times_count():
    hours = ("point", np.arange(100.0), {"units": "hours"})
    rows = xr.Dataset({name: ("point", np.arange(100.0)) for name in "xyz"}, {"time": hours})
    found = bs.read(rows, "z", period=as_period((50, 60)).widened(1.0, 0.5))
    assert (float(found["time"].min()), float(found["time"].max())) == (26.0, 72.0)
