"""The notebooks' inputs: real ones if BIGSPATIAL_DATA names their folder, or else simulated.

Each function says which it gave. Whatever is simulated is written to `notebook-output`.
"""

import os
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import bigspatial as bs
from bigspatial.samples.scenes import cloudy_scene
from bigspatial.space.shapes import land

MODIS = "granules/SS_MODIS_T-JPL-L2P-v2014.0.nc"
AMSR2 = "granules/SS_AMSR2-L2B_v08_r38622-v02.0-fv01.0.nc"


def output(name):
    """A path in the folder for all that the notebooks write."""
    Path("notebook-output").mkdir(exist_ok=True)
    return Path("notebook-output") / name


def _real(about, *names):
    folder = os.environ.get("BIGSPATIAL_DATA")
    paths = [Path(folder or "") / name for name in names]
    if folder and all(path.exists() for path in paths):
        print(f"Real data: {about}.")
        return paths
    why = f"it lacks {' or '.join(names)}" if folder else "it is not set"
    print(f"Simulated data. BIGSPATIAL_DATA would give real ones, but {why}.")
    return []


def _field(seed, scale, *axes):
    """A random field of variance 1, about `scale` across, at the points of these axes."""
    rng, points = np.random.default_rng(seed), np.stack(np.broadcast_arrays(*axes), axis=-1)
    waves = rng.normal(size=(len(axes), 300)) / np.sqrt(rng.chisquare(2, 300)) / scale
    return np.cos(points @ waves + rng.uniform(0, 2 * np.pi, 300)).sum(axis=-1) / 150**0.5


def scene():
    """`temperature`, with gaps, and the `truth`."""
    about = "MODIS land-surface temperature, 4 August 2016 (Heaton et al. 2019)"
    if not (paths := _real(about, "heaton_modis_lst/satellite.nc")):
        return cloudy_scene(100, seed=3).rename(sst="temperature")
    part = xr.load_dataset(paths[0]).isel(lat=slice(35, 115), lon=slice(60, 170))
    part = part.rename(temp_train="temperature", temp_true="truth", lon="x", lat="y")
    part["temperature"].attrs["long_name"] = "land-surface temperature"
    # The file's coordinates are sinusoidal, in units of 100 km.
    return part.assign_coords({a: (a, 100 * part[a].to_numpy(), {"units": "km"}) for a in "xy"})


def granules():
    """Files of swaths off Patagonia."""
    about = "one Terra MODIS granule of 5 August 2019 (NASA), so the cube has a single day"
    if paths := _real(about, MODIS):
        return paths
    rng, (along, across) = np.random.default_rng(0), np.mgrid[-1:1:60j, -1:1:60j]
    for day in range(3):
        lon, lat = -67.3 + 2.4 * across + 0.4 * along, -51 + 1.5 * along - 0.2 * across + day / 50
        sst = 279.5 + 0.5 * _field(1, 1.0, lon, 1.6 * lat, day / 5) + rng.normal(0, 0.08, lon.shape)
        sst[_field(day + 2, 0.3, lon, 1.6 * lat) > 0.3] = 270.0  # The tops of clouds.
        sst[shapely.contains_xy(_coast(-71, -54, -64, -48), lon, lat)] = np.nan
        pixels, time = ("nj", "ni"), pd.Timestamp(2019, 8, 5 + day, 14)
        xr.Dataset(
            {"sea_surface_temperature": (pixels, sst, {"units": "kelvin"})},
            {"lon": (pixels, lon), "lat": (pixels, lat), "time": time},
        ).to_netcdf(output(f"granule-{day}.nc"))
        paths.append(output(f"granule-{day}.nc"))
    return paths


def _coast(*box):
    return shapely.union_all(shapely.clip_by_rect(land().polygons, *box))


def salinity():
    """A table of salinity, and a file of barriers with the layers `land` and `sea_ice`."""
    about = "SMAP salinity for August 2020 (NASA JPL) and sea ice (NSIDC), from Jin et al. 2024"
    if paths := _real(about, "smap_arctic_2020_08/sss.csv.gz", "smap_arctic_2020_08/barriers.gpkg"):
        return paths
    paths, coast = [output("sss.csv"), output("barriers.gpkg")], _coast(30, 64, 100, 84)
    ice = shapely.Polygon(
        [(30, 84), (30, 82.2), (62, 81), (68, 79), (82, 77.6), (100, 77.8), (100, 84)]
    )
    for layer, shape in {"land": coast, "sea_ice": shapely.segmentize(ice, 1)}.items():
        geopandas.GeoSeries([shape], crs=4326).to_file(paths[1], layer=layer)
    lon, lat = np.mgrid[45.2:80:0.7, 68.2:83:0.25].reshape(2, -1)
    rivers = 9 * np.exp(-(((lon - 74) / 12) ** 2) - ((lat - 73) / 3) ** 2)
    kara = lon > np.interp(lat, [68, 70.5, 72, 74, 75.3, 77], [66, 57.5, 54, 56.5, 60, 68])
    sss = 34.5 - rivers - 3.5 * kara * np.clip(77.5 - lat, 0, 1) + 0.4 * _field(2, 4, lon, 3 * lat)
    sss += np.random.default_rng(0).normal(0, 0.2, len(lon))
    table = pd.DataFrame({"lon": lon, "lat": lat, "sss": sss})
    table[~shapely.contains_xy((coast | ice).buffer(0.15), lon, lat)].to_csv(paths[0], index=False)
    return paths


def instruments():
    """Tables of `sst` from an infrared instrument and a microwave one."""
    about = "MODIS on 5 August 2019 (NASA) and AMSR2 on 21 August (Remote Sensing Systems)"
    box, name = (-68, -52.5, -65, -50.3), "sea_surface_temperature"
    if paths := _real(about, MODIS, AMSR2):
        rules, sizes = (f"{name} > 278", "recommended"), (1200, 60)
        return [
            bs.read(path, name, region=box, quality=rule)
            .to_dataframe()[["lon", "lat", name]]
            .rename(columns={name: "sst"})
            .sample(size, random_state=0)
            for path, rule, size in zip(paths, rules, sizes, strict=True)
        ]
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(box[:2], box[2:], (2000, 2)).T
    sst = 279.5 + 0.5 * _field(3, 0.9, lon, 1.6 * lat) + rng.normal(0, 0.1, 2000)
    clear = _field(4, 0.5, lon, 1.6 * lat) < 0.2
    infrared = pd.DataFrame({"lon": lon, "lat": lat, "sst": sst})[clear]
    lon, lat = np.mgrid[-67.7:-65.1:0.3, -52.3:-50.4:0.25].reshape(2, -1, 1)
    east, north = np.mgrid[-0.32:0.32:7j, -0.32:0.32:7j].reshape(2, -1)
    means = _field(3, 0.9, lon + east, 1.6 * lat + north).mean(axis=1)
    sst = 279.8 + 0.5 * means + rng.normal(0, 0.08, len(means))
    return infrared, pd.DataFrame({"lon": lon[:, 0], "lat": lat[:, 0], "sst": sst})


def soil():
    """Metals in topsoil, in mg/kg, on a local grid in km."""
    if paths := _real("metals in the soil of the Swiss Jura (Goovaerts 1997)", "jura/jura.csv"):
        return pd.read_csv(paths[0]).rename(columns={"x_km": "x", "y_km": "y"})[
            ["x", "y", "Cd", "Zn", "Ni", "Cr", "Pb"]
        ]
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 5, (2, 250))
    own = [_field(seed, 0.4, x, y) for seed in range(5)]
    zinc = own[0]
    nickel = 0.7 * zinc + 0.7 * own[1]
    fields = {"Cd": 0.8 * zinc + 0.6 * own[2], "Zn": zinc, "Ni": nickel}
    fields |= {"Cr": 0.8 * nickel + 0.6 * own[3], "Pb": 0.6 * zinc + 0.8 * own[4]}
    levels = {"Cd": 1.1, "Zn": 70, "Ni": 18, "Cr": 33, "Pb": 48}
    metals = {m: levels[m] * np.exp(0.4 * f + rng.normal(0, 0.1, 250)) for m, f in fields.items()}
    return pd.DataFrame({"x": x, "y": y, **metals})


def chlorophyll():
    """A table of `chl` in the Aral Sea, and the outline of its water."""
    about = "SeaWiFS chlorophyll in the Aral Sea, 1998 to 2002 (the R package gamair)"
    if paths := _real(about, "aral_sea/chlorophyll.csv", "aral_sea/boundary.geojson"):
        return pd.read_csv(paths[0]).dropna().sample(150, random_state=0), paths[1]
    water = shapely.Point(59.4, 45.1).buffer(1.1) - shapely.box(59.0, 43.5, 59.25, 45.5)
    geopandas.GeoSeries([water], crs=4326).to_file(path := output("lake.geojson"))
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform((58.3, 44), (60.5, 46.2), (220, 2)).T
    chl = 7 * np.exp(0.4 * _field(5, 0.5, lon, 1.4 * lat) + rng.normal(0, 0.1, 220))
    table = pd.DataFrame({"lon": lon, "lat": lat, "chl": chl})
    return table[shapely.contains_xy(water.buffer(-0.01), lon, lat)], path


def floats():
    """A file of ocean temperature, `temp100`, from all over the world."""
    about = "Argo temperatures at 100 dbar, early 2016 (the R package GpGp)"
    if paths := _real(about, "global_tracks/argo2016.csv.gz"):
        return paths[0]
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 15_000), np.degrees(np.arcsin(rng.uniform(-0.9, 0.9, 15_000)))
    east, north = np.radians([lon, lat])
    on_sphere = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    temperature = 25 * np.cos(north) ** 3 + 2 * _field(6, 0.3, *on_sphere)
    table = pd.DataFrame({"lon": lon, "lat": lat, "temp100": rng.normal(temperature, 0.5)})
    ashore = shapely.STRtree(shapely.points(lon, lat)).query(land().polygons, "contains")[1]
    table.drop(index=ashore).to_csv(path := output("floats.csv"), index=False)
    return path
