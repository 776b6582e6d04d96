import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from distributed import Client
from support.raster_tools import KERNEL, MODEL, raster, slope, survey

import bigspatial as bs
from bigspatial.io.read.rasters import open_raster
from bigspatial.space.crs import Space
from bigspatial.space.units import same_units

SPHERE = Space(True, None, "km")
WALL = bs.Domain(shapely.box(4.9, -1, 5.0, 6), tolerance=1)
MODELS = {
    "nngp": MODEL,
    "boragp": bs.BORAGP(KERNEL, domain=WALL, nugget=0.05, neighbors=10),
    "visgp": bs.VisGP(KERNEL, domain=WALL, nugget=0.05, neighbors=10, likelihood="nearest"),
    "latent": bs.NNGP(KERNEL, nugget=0.05, neighbors=10, latent=True),
    "fgp": bs.FGP(1.0, basis=None, field=bs.CAR(1.0, 0.2), nugget=0.05),
}


def sampled(source, lon, lat):
    opened = open_raster(source, "z", "It", SPHERE, ("lon", "lat"), None)
    return opened.sample(SPHERE, (np.array(lon, float), np.array(lat, float)))


@pytest.mark.parametrize("name", MODELS)
def test_every_model_takes_rasters_as_it_would_columns(name, tmp_path):
    model, table, targets = MODELS[name], survey(), survey(30, seed=1)
    table = table[(table.x - 4.95).abs() > 0.06]
    ramp = raster(lambda x, y: x * y)
    fit = model.fit(table, "v", covariates={"ramp": ramp}, background=raster(slope))
    by_hand = table.assign(v=table.v - table.level, ramp=table.x * table.y)
    plain = model.fit(by_hand, "v", covariates=["ramp"])
    wanted = plain.predict(targets.assign(ramp=targets.x * targets.y), interval=0.9)
    fit.save(tmp_path / "fit.zarr")
    for one in (fit, bs.load(tmp_path / "fit.zarr")):
        found = one.predict(targets[["x", "y"]], interval=0.9)
        np.testing.assert_allclose(found.v_anomaly, wanted.v, atol=1e-7)
        np.testing.assert_allclose(found.v_upper, wanted.v_upper + targets.level, atol=1e-7)
        np.testing.assert_allclose(found.v_sd, wanted.v_sd, atol=1e-7)
        assert "background was taken off" in one.summary()


def test_each_of_several_variables_has_its_own_background(tmp_path):
    table, targets = survey(40), survey(10, seed=1)
    model = bs.GraphicalGP(KERNEL, graph={("v", "w"): -0.5}, nugget=0.05)
    model.fit(table, ["v", "w"], background={"w": raster(slope)}).save(tmp_path / "fit.zarr")
    found = bs.load(tmp_path / "fit.zarr").predict(targets[["x", "y"]])
    wanted = model.fit(table.assign(w=table.w - table.level), ["v", "w"]).predict(targets)
    np.testing.assert_allclose(found.w, wanted.w + targets.level, atol=1e-7)
    np.testing.assert_allclose(found.v, wanted.v, atol=1e-7)
    with pytest.raises(bs.DataError, match="a background each"):
        model.fit(table, ["v", "w"], background=raster(slope))


@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
def test_a_posterior_takes_a_background():
    table, settings = survey(60), {"draws": 20, "chains": 1, "seed": 0, "conjugate": True}
    model = bs.NNGP(bs.Matern(0.5, range=3.0), neighbors=8)
    found = model.sample(table, "v", background=raster(slope), **settings).predict(table)
    wanted = model.sample(table.assign(v=table.v - table.level), "v", **settings).predict(table)
    np.testing.assert_allclose(found.v, wanted.v + table.level, atol=1e-5)


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_under_a_logarithm_a_background_multiplies(statistic):
    table, target = survey().assign(sd=0.3), survey(1, seed=1)
    model, level = bs.NNGP(KERNEL, nugget=0.05, neighbors=10, transform="log"), target.level[0]
    fit = model.fit(table, "v", error="sd", background=raster(slope))
    ratios = table.assign(v=table.v / table.level, sd=table.sd / table.level)
    plain, asked = model.fit(ratios, "v", error="sd"), {"interval": 0.9, "statistic": statistic}
    found = fit.predict(target, threshold=9.0, **asked)
    wanted = plain.predict(target, threshold=9.0 / level, **asked)
    for name in ("v", "v_sd", "v_lower"):
        np.testing.assert_allclose(found[name], wanted[name] * level)
    np.testing.assert_allclose(found.v_exceedance, wanted.v_exceedance)
    draws = (one.simulate(target, draws=3, seed=1).v for one in (fit, plain))
    np.testing.assert_allclose(np.divide(*draws), level)


@pytest.mark.parametrize("name", ["nngp", "fgp"])
@pytest.mark.parametrize("transform", [None, "log"])
def test_a_polygon_is_the_mean_of_its_unmasked_cells(name, transform):
    model = type(MODELS[name])(**vars(MODELS[name]) | {"transform": transform})
    steep, bumps = raster(lambda x, y: np.exp(x / 5)), raster(lambda x, y: np.sin(x))
    fit = model.fit(survey(), "v", background=steep, covariates={"bumps": bumps})
    step, land = (1.0 if name == "fgp" else 0.1), shapely.box(0, 0, 4, 5)
    cells = fit.predict(fit.grid(step, bounds=(2, 2, 8, 7)).stack(cell=("x", "y")), mask=land)
    found = fit.predict([shapely.box(2, 2, 8, 7), shapely.box(1, 1, 2, 2)], mask=land)
    assert found.v[0] == pytest.approx(float(cells.v.mean()), rel=2e-3)
    assert found.v_anomaly[0] == pytest.approx(float(cells.v_anomaly.mean()), rel=5e-3)
    assert np.isnan(found.v[1])


def test_a_finer_raster_is_averaged_over_cells_of_data_and_of_targets():
    rng = np.random.default_rng(0)
    fine = raster(lambda x, y: 0 * x, 0.25, 0, 12) + rng.normal(size=(48, 48))
    coarse = fine.coarsen(x=4, y=4).mean()
    scene = (3 * coarse + rng.normal(0, 0.1, (12, 12))).where(rng.random((12, 12)) > 0.3)
    found = bs.fill(scene.rename("v"), model=MODEL, covariates={"elev": fine})
    wanted = bs.fill(
        xr.Dataset({"v": scene, "elev": coarse}), "v", model=MODEL, covariates=["elev"]
    )
    xr.testing.assert_allclose(found, wanted, atol=1e-9)


def test_rasters_on_any_grid_are_sampled_where_they_lie(tmp_path):
    lon, lat = [14.2, 15.0, 15.9], [60.1, 60.4, 60.8]
    utm = pyproj.Transformer.from_crs(4326, 32633, always_xy=True)
    axes = {"y": np.arange(6.76e6, 6.64e6, -4e3), "x": np.arange(4.3e5, 5.8e5, 4e3)}
    grid = xr.Dataset(coords=axes | {"crs": ((), 0, pyproj.CRS(32633).to_cf())})
    bs.write(grid.assign(z=grid.y - 2 * grid.x, other=grid.y * 0 * grid.x), tmp_path / "dem.nc")
    east, north = np.array(utm.transform(lon, lat))
    np.testing.assert_allclose(sampled(str(tmp_path / "dem.nc"), lon, lat), north - 2 * east)
    assert (sampled(f"{tmp_path}/dem.nc:other", lon, lat) == 0).all()

    mesh = np.meshgrid(axes["x"], axes["y"])
    degrees = zip(("lon", "lat"), utm.transform(*mesh, direction="INVERSE"), strict=True)
    curved = xr.DataArray(mesh[1], {n: (("j", "i"), a) for n, a in degrees}, ("j", "i"))
    np.testing.assert_allclose(sampled(curved, lon, lat), north, atol=5)
    assert np.isnan(sampled(curved, [25.0], [60.0])).all()

    world = xr.Dataset(coords={"lat": np.arange(-85.0, 90, 10), "lon": np.arange(5.0, 360, 10)})
    world = (world.lon + 0 * world.lat).chunk(7)
    np.testing.assert_allclose(sampled(world, [0, -2.5, -90, 185], [0] * 4), [180, 267.5, 270, 185])


@pytest.mark.parametrize("by", ["month", "dayofyear", "time", "a year of months"])
def test_a_background_has_layers_in_time(by):
    dates = pd.to_datetime(["2020-01-30", "2020-01-31", "2020-02-01", "2020-02-02"])
    keys, own = {
        "month": (np.arange(1, 13), dates.month),
        "dayofyear": (np.arange(1, 366), dates.day_of_year),
        "time": (dates, np.arange(1, 5)),
        "a year of months": (pd.date_range("1990", periods=12, freq="MS"), dates.month),
    }[by]
    dim = by if by in ("month", "dayofyear") else "time"
    layers = xr.DataArray(np.arange(len(keys)) + 1.0, {dim: keys}, dim)
    climate = raster(slope, 2.0) + layers
    table = survey().assign(time=np.tile(dates, 30), step=np.tile(own, 30))
    model = bs.NNGP(bs.SpaceTime(KERNEL, 2.0), nugget=0.05, neighbors=10)
    found = bs.fill(table, "v", model=model, background=climate, resolution=2, every="1D")
    plain = table.assign(v=table.v - table.level - table.step)
    wanted = bs.fill(plain, "v", model=model, resolution=2, every="1D")
    np.testing.assert_allclose(found.v_anomaly, wanted.v, atol=1e-8)
    added = (found.v - found.v_anomaly - slope(found.x, found.y)).mean(["x", "y"])
    np.testing.assert_allclose(added, own)
    # A fit of place alone still takes each target's own layer.
    at = MODEL.fit(table, "v", background=climate).predict(table)
    np.testing.assert_allclose(at.v - at.v_anomaly, table.level + table.step)


def test_observed_cells_keep_their_values_exactly():
    scene = raster(lambda x, y: np.sin(x) / 3 + y, 1.0, 0, 10).rename("v")
    gappy = scene.where(abs(scene.x - 5) > 1)
    filled = bs.fill(gappy, model=MODEL, background=raster(slope), interval=0.9)
    xr.testing.assert_equal(filled.v_lower.where(filled.v_observed), gappy)
    np.testing.assert_allclose(filled.v_anomaly, filled.v - slope(scene.x, scene.y).T)


def test_a_background_that_cannot_serve_is_refused():
    table = survey().to_xarray()
    table["v"].attrs["units"] = "degC"
    months = raster(slope) * xr.DataArray([1.0, 1.0], dims="month")
    for background, message in [
        (raster(slope, units="K"), "is in 'K', but 'v' is in 'degC'"),
        (raster(slope) + 273.15, "seem to be in other units"),
        (raster(slope) * 1000, "seem to be in other units"),
        (raster(slope, high=6), "does not cover the data"),
        (months, "have no dates"),
        (months.rename(month="depth"), "2 layers along 'depth'"),
        (3.0, "must be one raster"),
    ]:
        with pytest.raises(bs.DataError, match=message):
            MODEL.fit(table, "v", background=background)
    with pytest.raises(bs.DataError, match="Counts take no background"):
        bs.NNGP(family="poisson").fit(table, "v", background=raster(slope))


def test_small_gaps_are_counted_and_a_margin_needs_no_cover():
    table, short = survey(), raster(slope, high=9.5)
    lacking = int((table[["x", "y"]] > 9.5).any(axis=1).sum())
    with pytest.warns(bs.DataWarning, match=f"no value for {lacking} of the 120"):
        fit = MODEL.fit(table, "v", covariates={"elev": short})
    with pytest.warns(bs.DataWarning, match="does not reach all the targets"):
        assert np.isnan(fit.predict([[11.0, 1.0]]).v).all()
    inner = raster(slope, low=2, high=8)
    filled = bs.fill(table, "v", model=MODEL, background=inner, region=(2, 2, 8, 8), resolution=1)
    assert filled.v.notnull().all()


def test_a_large_raster_is_saved_round_the_data(tmp_path, monkeypatch):
    monkeypatch.setattr("bigspatial.fit.stored_steps._MOST_SAVED", 100)
    table = survey()
    fit = MODEL.fit(table, "v", background=raster(slope, 1.0, -100, 100))
    with pytest.warns(bs.DataWarning, match="only its part round the data"):
        fit.save(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(bs.load(tmp_path / "fit.zarr").predict(table), fit.predict(table))
    next((tmp_path / "fit.zarr/steps/backgrounds0/values/c").rglob("0/0/0")).unlink()
    with pytest.raises(bs.DataError, match="damaged"):
        bs.load(tmp_path / "fit.zarr")


def test_spellings_of_units():
    for one, other in [("degC", "degree_Celsius"), ("kelvin", "K"), ("1e-3", "PSU")]:
        assert same_units(one, other)
    for one, other in [("mg m^-3", "milligram m-3"), ("µg/L", "mg m-3"), ("m/s", "m s**-1")]:
        assert same_units(one, other)
    assert same_units("cm**3/cm**3", "m3 m-3") is same_units("ms-1", "m/s") is True
    for one, other in [("degC", "K"), ("mg m-3", "g m-3"), ("mm/day", "mm"), ("m", "cm")]:
        assert same_units(one, other) is False
    assert same_units("1", "K") is same_units(None, "K") is None


def test_a_raster_may_stay_in_its_file_on_a_cluster(tmp_path, monkeypatch):
    monkeypatch.setattr("bigspatial.io.read.rasters._MOST_HELD", 0)
    monkeypatch.setattr("bigspatial.space.rasters._TILE", 8)
    bs.write(raster(slope).to_dataset(name="level"), tmp_path / "level.tif")
    table, asked = survey(), {"model": MODEL, "resolution": 2, "mask": shapely.box(0, 0, 2, 2)}
    wanted = bs.fill(table.assign(v=table.v - table.level), "v", **asked)
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    ):
        found = bs.fill(table, "v", background=tmp_path / "level.tif", outliers=9, **asked)
    np.testing.assert_allclose(found.v_anomaly, wanted.v, atol=1e-5)


def test_a_long_table_and_varying_slopes_take_rasters():
    table, targets = survey(40), survey(5, seed=1)
    long = table.melt(["x", "y"], ["v", "w"], "what", "amount")
    model = bs.GraphicalGP(KERNEL, graph={("v", "w"): -0.5}, nugget=0.05)
    found = model.fit(long, "amount", variable="what", background=raster(slope)).predict(targets)
    np.testing.assert_allclose(found.w - found.w_anomaly, targets.level)
    model = bs.NNGP(KERNEL, nugget=0.05, neighbors=5, varying={"level": KERNEL})
    fits = (
        model.fit(table, "v", covariates=given) for given in ({"level": raster(slope)}, ["level"])
    )
    xr.testing.assert_allclose(*(fit.coefficients(targets) for fit in fits))
