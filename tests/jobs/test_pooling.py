"""Dated data are fitted in time, refused, or pooled in plain sight."""

import numpy as np
import pandas as pd
import pytest

import bigspatial as bs

KERNEL = bs.Matern(1.5, 1.0, 0.4)
OF_ONE_TIME = {
    "response": bs.NNGP(KERNEL, nugget=0.01, neighbors=8),
    "latent": bs.NNGP(KERNEL, nugget=0.01, neighbors=8, latent=True),
    "fused": bs.FGP(0.2, basis=None, field=bs.CAR(1.0, 0.2), nugget=0.01),
    "graphical": bs.GraphicalGP(KERNEL, graph=[], nugget=0.01),
}


def visits(count=120):
    """The level falls by 5 each day."""
    rng, day = np.random.default_rng(3), np.arange(count) % 3
    east, north = rng.uniform(size=(2, count))
    level = np.cos(3 * east) + north - 5 * day + rng.normal(0, 0.05, count)
    dates = pd.Timestamp("2022-03-01") + pd.to_timedelta(day, "D")
    return pd.DataFrame({"x": east, "y": north, "sampled": dates, "v": level, "w": east * north})


@pytest.mark.parametrize("named", [None, "sampled"])
def test_targets_are_predicted_on_their_own_days(named):
    rows, model = visits(), bs.NNGP(bs.Matern(1.5), neighbors=10)
    at = rows[["x", "y", "sampled"]][100:]
    found = bs.fill(rows[:100], "v", at=at, time=named, model=model)
    np.testing.assert_allclose(found.v, rows.v[100:], atol=0.4)


def test_a_named_time_gives_daily_maps():
    maps = bs.fill(visits(), "v", time="sampled", resolution=0.25, model=bs.NNGP(bs.Matern(1.5)))
    np.testing.assert_allclose(maps.v.mean(["x", "y"]).diff("time"), [-5, -5], atol=0.2)


@pytest.mark.parametrize("family", OF_ONE_TIME)
def test_a_model_of_one_time_refuses_a_named_time(family):
    rows, model = visits(30), OF_ONE_TIME[family]
    with pytest.raises(bs.DataError, match=r"'sampled' has several times.*period="):
        model.fit(rows, "v", time="sampled")
    assert "pooled" not in model.fit(rows[::3], "v", time="sampled").summary()


@pytest.mark.parametrize("family", ["fused", "graphical"])
def test_a_model_of_one_time_refuses_dated_targets(family):
    rows, model = visits(30), OF_ONE_TIME[family]
    at = rows[["x", "y", "sampled"]]
    with pytest.raises(bs.DataError, match=r"maps one time.*time=False"):
        bs.fill(rows, "v", at=at, model=model)
    assert bs.fill(rows, "v", at=at, model=model, time=False).v.notnull().all()
    assert bs.fill(rows[::3], "v", at=at, model=model).v.notnull().all()


@pytest.mark.parametrize("family", OF_ONE_TIME)
def test_one_map_of_dated_data_carries_their_period(family, tmp_path):
    rows, model = visits(30), OF_ONE_TIME[family]
    model.fit(rows, "v").save(tmp_path / "fit.zarr")
    fit = bs.load(tmp_path / "fit.zarr")
    assert "from 2022-03-01 to 2022-03-03, are pooled" in fit.summary()
    asked = {"time": "sampled", "period": "2022-03-02/2022-03-05"}
    maps = fit.predict(fit.grid(0.5)), bs.fill(rows, "v", model=model, resolution=0.5, **asked)
    for filled, start in zip(maps, ["2022-03-01", "2022-03-02"], strict=True):
        assert "time" not in filled.dims
        assert (filled.time_coverage_start, filled.time_coverage_end) == (start, "2022-03-03")
