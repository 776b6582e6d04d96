"""The notebooks' inputs: real ones if BIGSPATIAL_DATA names their folder, or else simulated ones.

Each function says which it gave.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import bigspatial as bs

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


def scene():
    """`temperature`, with gaps, and the `truth`."""
    about = "MODIS land-surface temperature, 4 August 2016 (Heaton et al. 2019)"
    if not (paths := _real(about, "heaton_modis_lst/satellite.nc")):
        truth = bs.samples.scene(clouds=False)["sst"]
        return bs.samples.scene().rename(sst="temperature").assign(truth=truth)
    part = xr.load_dataset(paths[0]).isel(lat=slice(35, 115), lon=slice(60, 170))
    part = part.rename(temp_train="temperature", temp_true="truth", lon="x", lat="y")
    part["temperature"].attrs["long_name"] = "land-surface temperature"
    # The file's coordinates are sinusoidal, in units of 100 km.
    return part.assign_coords({a: (a, 100 * part[a].to_numpy(), {"units": "km"}) for a in "xy"})


def granules():
    """Files of swaths, a region that they cover, and a quality rule."""
    about = "one Terra MODIS granule of 5 August 2019 (NASA), so the cube has a single day"
    if paths := _real(about, MODIS):
        return paths, (-69.2, -52.0, -66.0, -50.2), "sea_surface_temperature > 278"
    for day in range(3):
        paths.append(output(f"granule-{day}.nc"))
        bs.samples.granule(day).to_netcdf(paths[-1])
    return paths, (-10.5, 36.3, -8.3, 38.2), "recommended"


def salinity():
    """A table of `salinity`, the arguments of its `Domain`, a site beside the land, and a range."""
    about = "SMAP salinity for August 2020 (NASA JPL) and sea ice (NSIDC), from Jin et al. 2024"
    if paths := _real(about, "smap_arctic_2020_08/sss.csv.gz", "smap_arctic_2020_08/barriers.gpkg"):
        table = bs.read(paths[0], "sss", region=(47, 69.5, 78, 83)).rename(sss="salinity")
        return table, {"barriers": paths[1]}, (53.0, 74.0), "300km"
    # The sample bay's rivers lie too far apart for barriers to matter, so this is a narrow spit.
    rng, spit = np.random.default_rng(0), shapely.box(-30.03, 37, -29.97, 41.5)
    lon, lat = rng.uniform((-31, 40), (-29, 42), (500, 2)).T
    round_the_tip = np.arctan2(lon + 30, lat - 41.5) * np.tanh(np.hypot(lon + 30, lat - 41.5))
    table = pd.DataFrame({"lon": lon, "lat": lat, "salinity": 30 - 1.5 * round_the_tip})
    table["salinity"] += rng.normal(0, 0.2, len(table))
    table = table[~shapely.contains_xy(spit, lon, lat)]
    return table, {"barriers": spit}, (-30.1, 40.8), "100km"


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
    infrared = (
        bs.samples.scene()["sst"][:36, :48].to_dataframe().dropna().sample(600, random_state=0)
    )
    means = bs.samples.scene(clouds=False)["sst"][:36, :48].coarsen(lat=7, lon=9, boundary="trim")
    microwave = means.mean().to_dataframe() + 0.3
    microwave["sst"] += np.random.default_rng(0).normal(0, 0.08, len(microwave))
    return infrared.reset_index(), microwave.reset_index()


def soil():
    """Metals in topsoil, in mg/kg, after `x` and `y` in km."""
    if paths := _real("metals in the soil of the Swiss Jura (Goovaerts 1997)", "jura/jura.csv"):
        names = {"x_km": "x", "y_km": "y", "Cd": "cadmium", "Zn": "zinc", "Ni": "nickel"}
        names |= {"Cr": "chromium", "Pb": "lead"}
        return pd.read_csv(paths[0])[list(names)].rename(columns=names)
    return bs.samples.soils().drop(columns="land_use")


def chlorophyll():
    """A table of `chlorophyll`, the outline of the water, and a resolution that suits it."""
    about = "SeaWiFS chlorophyll in the Aral Sea, 1998 to 2002 (the R package gamair)"
    if paths := _real(about, "aral_sea/chlorophyll.csv", "aral_sea/boundary.geojson"):
        table = pd.read_csv(paths[0]).dropna().sample(150, random_state=0)
        return table.rename(columns={"chl": "chlorophyll"}), paths[1], "5km"
    return bs.samples.stations(), bs.samples.bay(), "2km"


def temperatures():
    """A file of the ocean's `temperature`, and a resolution that suits it."""
    about = "Argo temperatures at 100 dbar, early 2016 (the R package GpGp)"
    if paths := _real(about, "global_tracks/argo2016.csv.gz"):
        table, resolution = pd.read_csv(paths[0]).rename(columns={"temp100": "temperature"}), "2deg"
    else:
        scene = bs.samples.scene().rename(sst="temperature")
        table, resolution = scene.to_dataframe().dropna().reset_index(), "5km"
    table.to_csv(path := output("temperatures.csv"), index=False)
    return path, resolution
