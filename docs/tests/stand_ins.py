"""Small made-up data, under every name that the manual's examples use."""

from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import bigspatial as bs
from bigspatial.samples.scenes import cloudy_scene

BAY = (-76.6, 38.2, -76.0, 38.9)
MEASURED = ("rain", "ozone", "chla", "ph", "zinc", "sst", "sss", "co2", "height", "Cd", "Ni", "Zn")
COVARIATES = ("elevation", "depth", "snow", "cover")


def survey(size=60, seed=0, bounds=BAY):
    rng = np.random.default_rng(seed)
    u, v = rng.uniform(size=(2, size))
    west, south, east, north = bounds
    table = pd.DataFrame({"lon": west + u * (east - west), "lat": south + v * (north - south)})
    for phase, name in enumerate(MEASURED):
        table[name] = 5 + np.sin(4 * u + phase) + np.cos(3 * v) + rng.normal(0, 0.2, size)
    table["ozone"] *= 10
    return table.assign(
        **{name: rng.uniform(size=size) for name in COVARIATES},
        **dict.fromkeys(("rain_sd", "co2_sd"), 0.1),
        plots=5,
        hemlock=rng.binomial(5, 0.2 + 0.6 * u),
        grade=rng.choice(list("ABC"), size),
    )


def plots(size, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(size, 3)), columns=["x", "y", "a"])
    return table.assign(z=np.sin(5 * table.x) + table.y + table.a + rng.normal(0, 0.2, size))


def days(start, count=3):
    return pd.date_range(start, periods=count)


def in_time(table, times):
    return table.assign(time=np.resize(times, len(table)))


def granule(day, seed):
    rng = np.random.default_rng(seed)
    lon, lat = np.meshgrid(np.linspace(*BAY[::2], 8), np.linspace(*BAY[1::2], 8))
    dims, shape = ("row", "column"), lon.shape
    value = 15 + np.sin(6 * lon) + np.cos(5 * lat) + rng.normal(0, 0.2, shape) + 0.1 * seed
    measured = ("sst", "sss", "sea_surface_temperature", "chlor_a", "LST_Day_1km")
    flags = {"flag_masks": [1, 2], "flag_meanings": "CLDICE STRAYLIGHT"}
    return xr.Dataset(
        dict.fromkeys(measured, (dims, value))
        | {name: (dims, rng.uniform(0, 0.3, shape)) for name in ("aot_869", "wind")}
        | {
            "quality_level": (dims, rng.integers(4, 6, shape)),
            "QC_Day": (dims, rng.integers(0, 3, shape)),
            "l2_flags": (dims, rng.choice([0, 0, 0, 1, 2], shape), flags),
        },
        {"lon": (dims, lon + 0.01 * seed), "lat": (dims, lat + 0.003 * seed), "time": day},
        {"platform": ("Aqua", "Terra")[seed % 2]},
    )


def shapes(*boxes, **columns):
    return geopandas.GeoDataFrame(columns, geometry=[shapely.box(*box) for box in boxes], crs=4326)


def casts():
    levels = [survey(30).assign(pres=pres) for pres in (100, 150, 200)]
    rows = pd.concat(levels, ignore_index=True)
    temp = rows.sst + 1000 / rows.pres + 0.3 * np.sin(rows.pres * rows.lat / 10)
    return rows[["lon", "lat", "pres"]].assign(temp=temp)


def write_files():
    casts().to_csv("casts.csv", index=False)
    axes = {"lat": np.linspace(38, 39.1, 5), "lon": np.linspace(-76.8, -75.8, 5)}
    xr.DataArray(np.linspace(-400, -110, 25).reshape(5, 5), axes, name="bed").to_netcdf("bed.nc")
    for folder in ("granules", "scenes", "buoys"):
        Path(folder).mkdir()
    scene = cloudy_scene(width=32)[["sst"]]
    for name in ("scene.nc", "sst.nc", "scenes/a.nc"):
        scene.to_netcdf(name)
    for seed, day in enumerate(days("2021-06-01")):
        granule(day, seed).to_netcdf(f"granules/{seed}.nc")
    for name in ("stations", "survey", "soil", "stands", "buoys/a"):
        survey().to_csv(f"{name}.csv", index=False)
    survey()[["lon", "lat", "sss"]].to_csv("sss.csv", index=False)
    winds = survey().assign(u=lambda t: t.sst - 5, v=lambda t: t.Cd - 5, peak_hour=lambda t: t.ph)
    winds.assign(wind_direction=winds.u * 30 % 360).to_csv("winds.csv", index=False)
    survey(10, seed=1).to_csv("targets.csv", index=False)
    survey(bounds=(0, 0, 0.01, 0.01)).to_csv("canopy.csv", index=False)
    plots(60, 0).to_csv("plots.csv", index=False)
    (100 * plots(500, 2)).to_xarray().to_zarr("points.zarr", zarr_format=2)
    plots(10, 1).to_csv("new_plots.csv", index=False)
    bs.write(bs.grid(None, 0.05, bounds=BAY, crs=4326).pipe(_hills), "elevation.tif")
    shapes((-76.7, 38.1, -75.9, 39.0)).to_file("water.gpkg")
    shapes((-76.6, 38.2, -76.3, 38.9), (-76.3, 38.2, -76.0, 38.9)).to_file("provinces.gpkg")
    for name in ("coast", "ice", "ice_0801", "ice_0808", "land_and_ice"):
        shapes((-76.2, 38.4, -76.199, 38.6), date=["2020-08-01"]).to_file(f"{name}.gpkg")


def _hills(grid):
    return grid.assign(elevation=np.sin(9 * grid["lat"]) + np.cos(7 * grid["lon"]))


def variables():
    scene = cloudy_scene(width=32)
    cube = xr.concat(
        [cloudy_scene(32, seed) for seed in range(3)], days("2020-08-01").rename("time")
    )
    pixels = survey(seed=1)[["sst"]].assign(instrument="satellite")
    squares = [
        (x - 0.02, y - 0.02, x + 0.02, y + 0.02) for x, y in survey(seed=1)[["lon", "lat"]].values
    ]
    buoys = survey()
    return {
        "bs": bs,
        "ds": scene.assign(sss=scene["sst"] + 15),
        "cube": cube,
        "ice": (cube["lat"] - 37.5 + 0 * cube["truth"]).rename("ice"),
        "table": survey().assign(
            east=lambda t: 5e5 + 1e5 * t.lon % 1e5, north=lambda t: 1e5 * t.lat
        ),
        "stations": in_time(survey(), days("2003-05-01")),
        "tracks": in_time(survey(seed=2), days("2003-05-01")),
        "tomorrow": survey(),
        "files": "granules/*.nc",
        "box": BAY,
        "model": bs.NNGP(bs.Matern(0.5)),
        "buoys": geopandas.GeoDataFrame(
            {"sst": buoys["sst"], "instrument": "buoy"},
            geometry=geopandas.points_from_xy(buoys["lon"], buoys["lat"]),
            crs=4326,
        ),
        "pixels": shapes(*squares, **pixels),
        "provinces": geopandas.read_file("provinces.gpkg"),
    }
