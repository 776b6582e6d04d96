import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from support import oracle

import bigspatial as bs
from benchmarks.large_cubes import simulated
from bigspatial.engine import patterns as tiles
from bigspatial.engine.tasks import compute
from bigspatial.gaussian.patterns import learning
from bigspatial.gaussian.patterns.amplitudes import amplitude_prior, amplitudes
from bigspatial.gaussian.patterns.network import Network

# Times are all but independent under it, so a layer is kriged from its own sites.
KERNEL, NUGGET = bs.SpaceTime(bs.Matern(0.5, 1.0, 8.0), time_range=0.01), 0.02
FIXED = {"kernel": KERNEL, "nugget": NUGGET, "patterns": True}


def rmse(made, truth, hidden):
    return np.sqrt(np.mean((np.asarray(made) - np.asarray(truth))[hidden] ** 2))


@pytest.fixture(scope="module")
def scene():
    whole, clouds = simulated(24, 12)
    return whole, clouds, whole.where(~clouds)


@pytest.fixture(scope="module")
def fit(scene):
    return bs.NNGP(**FIXED, neighbors=10).fit(scene[2])


def dense_amplitudes(columns, values, prior):
    """By the marginal covariance of the values, where the product works in the amplitudes'."""
    prior, spread = prior
    common, others = columns @ prior[:, 0], columns @ prior[:, 1:]
    count, misses = len(values), values - common
    noise = np.mean((misses - common * (common @ misses) / (common @ common)) ** 2)
    ridges = np.sum(others**2) / count / np.geomspace(1e-3, 1e3, 25)

    def marginal(ridge):
        return np.eye(count) + np.outer(common, common) * spread / noise + others @ others.T / ridge

    def scale(ridge):
        return misses @ np.linalg.solve(marginal(ridge), misses) / count

    logs = [multivariate_normal(None, scale(r) * marginal(r)).logpdf(misses) for r in ridges]
    ridge = np.exp(np.average(np.log(ridges), weights=np.exp(logs - np.max(logs))))
    before = prior @ np.diag([spread / noise, *[1 / ridge] * others.shape[1]]) @ prior.T
    gain = before @ columns.T @ np.linalg.inv(marginal(ridge))
    return prior[:, 0] + gain @ misses, scale(ridge) * (before - gain @ columns @ before)


@pytest.mark.parametrize(("count", "size"), [(80, 6), (15, 30)])
def test_amplitudes_are_those_of_dense_algebra(count, size):
    random = np.random.default_rng(count)
    patterns = random.normal(size=(200, 1)) + random.normal(size=(200, size))
    values = patterns[:count, :3].sum(axis=1) + random.normal(size=count)
    prior = amplitude_prior(patterns.T @ patterns / 200)
    found = amplitudes(patterns[:count], values, prior)
    mean, covariance = dense_amplitudes(patterns[:count], values, prior)
    assert_allclose(found.mean, mean, atol=1e-5)
    assert_allclose(found.root @ found.root.T, covariance, atol=1e-5)


def test_a_filled_layer_is_that_of_dense_algebra():
    whole, clouds = simulated(8, 5)
    gappy, day = whole.where(~clouds), 2
    fit = bs.NNGP(**FIXED, neighbors=400, trend="none").fit(gappy)
    [basis] = compute(fit._field.observed.patterns.patterns.bases.tasks())
    places, spans = basis.sketch.places, fit._field.observed.layers.spans
    at = {"x": xr.DataArray(places[:, 0]), "y": xr.DataArray(places[:, 1])}
    values, others = gappy[day].sel(at).to_numpy().astype(float), basis.spans[:, 0] != spans[day, 0]
    seen, fold = np.isfinite(values), np.argmin(others) % 2
    patterns = basis.patterns[fold][:, others].astype(float)
    whiten = Network(places, 1.0).contrasts(seen).toarray()[:, seen]
    prior = amplitude_prior(patterns.T @ patterns / len(places))
    mean, covariance = dense_amplitudes(whiten @ patterns[seen], whiten @ values[seen], prior)

    centred = patterns - patterns[seen].mean(axis=0)
    term = values[seen].mean() + centred @ mean
    field = oracle.matern(cdist(places, places) / 8.0, 0.5, 1.0)
    weights = np.linalg.solve(field[seen][:, seen] + NUGGET * np.eye(seen.sum()), field[seen]).T
    borrowed = basis.completed[:, others] @ (mean**2 * basis.doubts[fold, others])
    variances = (
        1 - (weights * field[:, seen]).sum(axis=1) + ((centred @ covariance) * centred).sum(1)
    )
    variances += np.maximum(borrowed - borrowed[seen].mean(), 0)
    made = fit.predict(gappy)[["z", "z_sd"]].isel(time=day).sel(at)
    assert_allclose(made["z"], term + weights @ (values - term)[seen], atol=1e-4)
    assert_allclose(made["z_sd"] ** 2, variances, atol=1e-4)


def test_no_layer_is_among_its_own_patterns():
    """Were it so, independent layers would seem to explain one another."""
    noise = simulated(30, 8)[0].copy(data=np.random.default_rng(0).normal(size=(8, 30, 30)))
    fit = bs.NNGP(**FIXED, neighbors=5).fit(noise.where(~simulated(30, 8)[1]))
    left = np.concatenate([s.values[:, 0] for s in compute(fit._field.observed.partitions.tasks())])
    assert left.std() > 0.97


def test_fill_takes_patterns_where_they_help_and_covers(scene):
    whole, clouds, gappy = scene
    filled = bs.fill(gappy, interval=0.95)
    plain = bs.fill(
        gappy, model=bs.NNGP(bs.SpaceTime(bs.Matern(0.5)) + bs.Matern(0.5), neighbors=10)
    )
    assert "lasting patterns" in filled.attrs["bigspatial_summary"]
    assert rmse(filled["z"], whole, clouds) < 0.8 * rmse(plain["z"], whole, clouds)
    inside = (filled["z_lower"] <= whole) & (whole <= filled["z_upper"])
    assert 0.9 < inside.to_numpy()[clouds].mean() < 0.99


def test_independent_layers_take_none(scene):
    layers = [simulated(24, 1, seed)[0][0].to_numpy() for seed in range(6)]
    unlike = scene[2][:6].copy(data=layers).where(~scene[1][:6])
    fit = bs.NNGP(**FIXED | {"patterns": "auto"}, neighbors=5).fit(unlike)
    assert "No lasting patterns" in fit.summary()
    assert fit.model.patterns is False


def test_tiles_leave_no_seam_and_owe_nothing_to_chunks_or_order(monkeypatch, tmp_path):
    monkeypatch.setattr(tiles, "_MOST_PLACES", 900)
    monkeypatch.setattr(tiles, "_SHORTEST_RUN", 3)
    monkeypatch.setattr(tiles, "_RUN_CELLS", 1)
    whole, clouds = simulated(40, 8)
    clouds[3, :, :26] = True  # Whole tiles lack this layer.
    gappy, model = whole.where(~clouds), bs.NNGP(**FIXED, neighbors=8)
    fit = model.fit(gappy.chunk(time=3, x=17))
    assert len(fit.model.patterns.tiling) >= 4
    made = fit.predict(gappy).compute()
    assert rmse(made["z"][3] / made["z_sd"][3], whole[3] / made["z_sd"][3], clouds[3]) < 1.5

    fine = pd.DataFrame({"x": np.arange(0, 39, 0.01), "y": 17.5, "time": whole["time"].data[3]})
    steps = np.abs(np.diff(fit.predict(fine)["z"]))
    assert steps.max() < 0.1 * np.abs(made["z"][3].diff("x")).max()

    rows = gappy.to_dataframe().dropna().reset_index().sample(frac=1, random_state=0)
    spilling = {"bigspatial.spill": True, "bigspatial.scratch": str(tmp_path)}
    with dask.config.set(spilling | {"scheduler": "sync", "bigspatial.partition-size": 1500}):
        again = model.fit(rows, "z").predict(gappy.chunk(x=11, y=23)).compute()
    assert_allclose(again.to_array(), made.to_array(), atol=1e-8)


def test_a_cluster_gives_the_same_and_the_fit_outlives_it(scene, fit):
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **quiet):
        there = fit._field.model.fit(scene[2])
        made = there.predict(scene[2][:2]).compute()
    for one in made, there.predict(scene[2][:2]):
        xr.testing.assert_allclose(one, fit.predict(scene[2][:2]), atol=1e-9)


@pytest.mark.slow
def test_two_thousand_layers_at_uneven_steps():
    whole, clouds = simulated(10, 2000)
    hours = np.cumsum(np.random.default_rng(0).integers(1, 72, 2000)).astype("m8[h]")
    whole = whole.assign_coords(time=whole["time"].data[0] + hours)
    filled = bs.fill(whole.where(~clouds), interval=0.95)
    assert "lasting patterns" in filled.attrs["bigspatial_summary"]
    assert rmse(filled["z"], whole, clouds) < 0.3 * whole.std(["y", "x"]).mean()
    inside = (filled["z_lower"] <= whole) & (whole <= filled["z_upper"])
    assert 0.92 < inside.to_numpy()[clouds].mean() < 0.98


def test_empty_layers_unseen_places_and_a_years_pause(scene):
    whole, clouds, _ = scene
    days = whole["time"].data + np.repeat([0, 365], 6).astype("m8[D]")
    hidden = clouds.copy()
    hidden[4], hidden[:, 10:14, 10:14] = True, True
    gappy = whole.where(~hidden).assign_coords(time=days)
    fit = bs.NNGP(bs.SpaceTime(bs.Matern(0.5)), patterns=True, neighbors=10).fit(gappy)
    made = fit.predict(gappy, noise=True)
    scores, sds = (made["z"].to_numpy() - whole.to_numpy()) / made["z_sd"], made["z_sd"].to_numpy()
    assert 0.3 < np.sqrt((scores[4] ** 2).mean()) < 1.6
    assert 0.6 < np.sqrt((scores[:, 10:14, 10:14] ** 2).mean()) < 1.5
    assert sds[4].mean() > 2 * sds[5].mean()
    assert np.corrcoef(made["z"][4].data.ravel(), whole[4].data.ravel())[0, 1] > 0.7
    assert fit._field.step == 1


def test_two_layers_teach_each_other(scene):
    whole, clouds, gappy = (one[:2] for one in scene)
    errors = [
        rmse(
            bs.NNGP(**FIXED | {"patterns": on}, neighbors=8).fit(gappy).predict(gappy)["z"],
            whole,
            clouds,
        )
        for on in (True, False)
    ]
    assert errors[0] < 0.95 * errors[1]


def test_swaths_that_never_repeat_a_place():
    random, count = np.random.default_rng(0), 6000
    table = pd.DataFrame(random.uniform(0, 24, (count, 2)), columns=["x", "y"])
    day = random.integers(10, size=count)
    table["time"] = day + random.uniform(0, 0.01, count)
    ripples = np.sin(1.3 * table.x) * np.cos(0.9 * table.y + np.sin(table.x))
    table["z"] = random.uniform(0.5, 4, 10)[day] * ripples + 0.1 * random.normal(size=count)
    hidden = (abs(table.x - 2.4 * day) < 4).to_numpy()
    errors = []
    for on in True, False:
        model = bs.NNGP(bs.SpaceTime(bs.Matern(1.5)), patterns=on, neighbors=8)
        made = model.fit(table[~hidden], "z").predict(table)
        errors.append(rmse(made["z"], table["z"], hidden))
    assert errors[0] < 0.8 * errors[1]


def test_a_covariate_keeps_its_effect_at_stations_never_seen(scene):
    whole = scene[0]
    height = xr.DataArray(np.random.default_rng(1).normal(size=(24, 24)), dims=("y", "x"))
    table = xr.Dataset({"z": whole + 20 * height, "height": height}).to_dataframe().reset_index()
    is_station = ((table.x + 2 * table.y) % 5 == 0).to_numpy()
    model = bs.NNGP(bs.SpaceTime(bs.Matern(0.5)), patterns=True, neighbors=10)
    made = model.fit(table[is_station], "z", covariates=["height"]).predict(table, noise=True)
    assert rmse(made["z"], table["z"], ~is_station) < 2.5
    assert 0.9 < (abs(made["z"] - table["z"]) < 2 * made["z_sd"])[~is_station].mean() < 0.995


def test_draws_and_polygons_carry_the_patterns_error(scene, fit):
    later = scene[0]["time"].data[-1:] + np.timedelta64(5, "D")  # Its level is unknown.
    cells = scene[2][0, 4:12, 4:12].drop_vars("time")
    made, draws = (
        fit.predict(cells, times=later),
        fit.simulate(cells, times=later, draws=600, seed=1),
    )
    assert_allclose(draws["z"].std("draw"), made["z_sd"], rtol=0.15)
    assert abs(draws["z"].mean("draw") - made["z"]).max() < 0.2 * made["z_sd"].max()
    areal = fit.predict([shapely.box(3.5, 3.5, 11.5, 11.5)], times=later)
    assert_allclose(areal["z_sd"].item(), draws["z"].mean(["y", "x"]).std(), rtol=0.15)
    assert areal["z_sd"].item() > 0.7 * scene[0].mean(["y", "x"]).std()


def test_a_saved_fit_gives_its_patterns_to_a_daily_run(scene, tmp_path):
    whole, clouds, gappy = scene
    fit = bs.NNGP(**FIXED, neighbors=10, uneven=True).fit(gappy[:11])
    fit.save(tmp_path / "fit.zarr")
    loaded = bs.load(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(loaded.predict(gappy[8:]), fit.predict(gappy[8:]), atol=1e-9)

    today = {"times": gappy["time"][11:], "window": ("-1D", "0D")}
    alone = bs.fill(gappy[10:], model=loaded.model, **today)
    among = bs.fill(gappy, model=loaded.model, **today)
    plain = bs.fill(gappy[10:], model=bs.NNGP(KERNEL, nugget=NUGGET), **today)
    assert_allclose(alone["z"], among["z"], atol=1e-9)
    errors = [rmse(one["z"][0], whole[11], clouds[11]) for one in (alone, plain)]
    assert errors[0] < 0.7 * errors[1]

    again = loaded.model.fit(gappy[10:])
    again.save(tmp_path / "again.zarr")
    assert repr(bs.load(tmp_path / "again.zarr").model) == repr(again.model)
    with pytest.raises(bs.DataError, match="place for which the model has patterns"):
        loaded.model.fit(gappy.assign_coords(x=gappy["x"] + 500))


def test_validation_learns_again_without_the_hidden_values(scene, fit):
    table = fit._field.observations(1.0, 1)
    hidden = (table.positions[:, 0] > 8) & (table.positions[:, 0] < 13)
    some = table.take(hidden)
    mean, variance = fit._field.without(hidden, None).moments(some)
    seen = fit._field.moments(some)[0]
    assert np.std(mean - some.values) > 5 * np.std(seen - some.values)
    assert 0.6 < np.sqrt(np.mean((mean - some.values) ** 2 / variance)) < 1.5
    assert_allclose(np.sort(table.values), np.sort(scene[2].data[~scene[1]]))


def test_each_time_has_its_own_variance():
    sds = np.array([0.3, 1, 3, 1, 0.5, 2])
    layers = [simulated(20, 1, seed)[0][0].to_numpy() for seed in range(6)]
    whole, clouds = simulated(20, 6)
    whole = whole.copy(data=[sd * (one - one.mean()) for sd, one in zip(sds, layers, strict=True)])
    fit = bs.NNGP(bs.SpaceTime(bs.Matern(0.5), 0.01), uneven="auto", neighbors=10).fit(
        whole.where(~clouds)
    )
    made = fit.predict(whole, noise=True)
    scores = ((made["z"] - whole) / made["z_sd"]).where(clouds).std(["y", "x"])
    assert_allclose(scores, 1, atol=0.35)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda cube: bs.NNGP(patterns="yes"), "patterns must be"),
        (lambda cube: bs.NNGP(patterns=True, latent=True), "latent model takes no lasting"),
        (lambda cube: bs.NNGP(patterns=True).sample(cube), "sample takes no lasting"),
        (lambda cube: bs.NNGP(patterns=True).fit(cube[0].drop_vars("time")), "have times"),
        (lambda cube: bs.NNGP(patterns=True, trend="seasonal").fit(cube), "seasonal"),
    ],
)
def test_refusals(scene, call, message):
    with pytest.raises(bs.DataError, match=message):
        call(scene[2])


def test_unrelated_layers_are_mapped_from_boxes_of_their_own():
    whole, clouds = simulated(24, 12)
    model = bs.NNGP(bs.SpaceTime(bs.Matern(0.5, 1.0, 8.0), 0.01), nugget=0.1, neighbors=8)
    expected = model.fit(gappy := whole.where(~clouds)).predict(gappy).compute()
    with dask.config.set({"bigspatial.partition-size": 200}):
        fit = model.fit(gappy)
        assert_allclose(fit.predict(gappy).to_array(), expected.to_array(), atol=1e-9)
    before, after = fit._field.observed.partitions, fit._field._predictor(None).partitions
    days = [np.ptp(one.boxes[:, :, 3], axis=1).mean() for one in (before, after)]
    assert days[0] > 4
    assert days[1] == 0


def test_the_error_between_stations_averages_out_over_an_area():
    """Each station has a lasting offset of its own, which says nothing of its neighbours'."""
    random = np.random.default_rng(0)
    places = np.vstack([random.uniform(0, 400, (150, 2)), random.uniform(180, 220, (130, 2))])
    lasting = np.exp(-cdist(places, places) / 300) + 0.05 * np.eye(len(places))
    pattern = np.linalg.cholesky(lasting) @ random.normal(size=len(places))
    table = pd.DataFrame(np.tile(places, (6, 1)), columns=["x", "y"])
    table["time"] = np.repeat(np.arange(6.0), len(places))
    table["z"] = np.tile(pattern, 6) + 0.01 * random.normal(size=len(table))
    kernel = bs.SpaceTime(bs.Matern(0.5, 1e-5, 8.0), time_range=0.01)
    model = bs.NNGP(kernel, nugget=1e-4, patterns=True, neighbors=8)
    fit = model.fit(table[table.index % len(places) < 200], "z")
    draws = fit.simulate(table[200 : len(places)], draws=400, seed=1)["z"]

    shared = lasting[200:, :200]
    errors = lasting[200:, 200:] - shared @ np.linalg.solve(lasting[:200, :200], shared.T)
    assert_allclose(draws.std("draw").mean(), np.sqrt(errors.diagonal()).mean(), rtol=0.25)
    assert_allclose(draws.mean("point").std(), np.sqrt(errors.mean()), rtol=0.4)


def test_a_long_series_pools_its_layers_and_none_meets_itself(monkeypatch, tmp_path):
    monkeypatch.setattr(learning, "MOST_PATTERNS", 12)
    whole, clouds = simulated(10, 160)
    gappy, model = whole.where(~clouds), bs.NNGP(**FIXED, neighbors=8)
    fit = model.fit(gappy)
    fit.save(tmp_path / "fit.zarr")
    made = bs.load(tmp_path / "fit.zarr").predict(gappy).compute()
    xr.testing.assert_allclose(made, fit.predict(gappy), atol=1e-9)

    [before] = compute(fit.model.patterns.bases.tasks())
    day = np.flatnonzero(fit._field.observed.layers.spans[:, 0] == before.spans[5, 0])
    changed = gappy.copy()
    changed[day] *= 2
    [after] = compute(model.fit(changed).model.patterns.bases.tasks())
    assert_allclose(after.patterns[1], before.patterns[1])
    assert not np.allclose(after.patterns[0], before.patterns[0])

    monkeypatch.setattr(learning, "_MOST_POOLED", 12)
    unpooled = model.fit(gappy).predict(gappy)
    assert rmse(made["z"], whole, clouds) < 0.9 * rmse(unpooled["z"], whole, clouds)
