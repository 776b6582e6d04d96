"""Samples of the sea's temperature: a cloudy scene, a satellite's swath and profiles."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from bigspatial.samples.fields import land_in, random_field
from bigspatial.samples.scenes import cloudy_scene

_SCENE_SEED = 3
_DEPTHS = (5, 25, 50, 75, 100, 150, 200, 300)


def scene(clouds: bool = True, *, width: int = 96) -> xr.Dataset:
    """Sea-surface temperature across a front in the Atlantic, 40% of it under cloud.

    Parameters
    ----------
    clouds : bool
        False gives the same scene under a clear sky, to score a filled one against.
    width : int
        The number of cells from west to east. Each width is another scene.

    Returns
    -------
    xarray.Dataset
        `sst` in °C on (lat, lon), with NaN under the clouds.

    Examples
    --------
    >>> import bigspatial as bs
    >>> sst = bs.samples.scene()["sst"]
    >>> sst.shape, int(sst.isnull().sum())
    ((72, 96), 2765)
    """
    both = cloudy_scene(width, _SCENE_SEED)
    return both["sst" if clouds else "truth"].to_dataset(name="sst")


def granule(day: int = 0) -> xr.Dataset:
    """One overpass of an infrared radiometer off south-west Portugal, laid out as GHRSST's L2P.

    Cold water wells up along the coast. Cloud makes pixels read too cold, and those have a
    `quality_level` under 4.

    Parameters
    ----------
    day : int
        Days after 1 July 2024. The track, the clouds and the sea change from day to day.
        Two satellites take turns, and that of the odd days reads 0.3 K too warm.

    Returns
    -------
    xarray.Dataset
        `sea_surface_temperature` in kelvin, `quality_level` and `sses_standard_deviation`, on the
        swath's lines and pixels (nj, ni). `lon` and `lat` are two-dimensional.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.samples.granule(day=1)["sea_surface_temperature"].shape
    (64, 56)
    """
    rng = np.random.default_rng(day % 2**32)
    along, across = np.meshgrid(np.linspace(-1, 1, 64), np.linspace(-1, 1, 56), indexing="ij")
    lon = -9.6 + 1.5 * across - 0.3 * along + rng.uniform(-0.15, 0.15)
    lat = 37.3 + 1.3 * along + 0.2 * across + rng.uniform(-0.05, 0.05)
    east, north = 88 * (lon + 9.6), 111 * (lat - 37.3)  # In km.

    ground = land_in(-12.5, 35, -6.5, 40)
    offshore = 100 * shapely.distance(ground, shapely.points(lon, lat))
    eddies = random_field(1, east / 30, north / 30, day / 1.5)
    upwelling = (
        3.2 * np.exp(-offshore / (35 * np.exp(0.5 * eddies))) / (1 + np.exp(-north / 25 - 2))
    )
    sea = (
        292.6 - 0.005 * north - upwelling + 0.3 * random_field(2, east / 15, north / 15, day / 1.5)
    )

    cloud = random_field(int(rng.integers(100, 2**31)), east / 20, north / 20) - 0.35
    quality = np.select([offshore == 0, cloud > 0.15, cloud > 0, cloud > -0.2], [0, 1, 3, 4], 5)
    error = np.where(quality == 5, 0.1, 0.2)
    measured = sea + 0.3 * (day % 2) + rng.normal(0, error) - 8 * np.clip(cloud, 0, None)

    pixels, kelvin = ("nj", "ni"), {"units": "kelvin"}
    about = {"long_name": "sea-surface temperature", "standard_name": "sea_surface_temperature"}
    meanings = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"
    flags = {"flag_values": np.arange(6, dtype=np.int8), "flag_meanings": meanings}
    return xr.Dataset(
        {
            "sea_surface_temperature": (
                pixels,
                np.where(quality, measured, np.nan),
                kelvin | about,
            ),
            "quality_level": (pixels, quality.astype(np.int8), flags),
            "sses_standard_deviation": (pixels, np.where(quality, error, np.nan), kelvin),
        },
        {
            "lon": (pixels, lon, {"units": "degrees_east"}),
            "lat": (pixels, lat, {"units": "degrees_north"}),
            "time": pd.Timestamp("2024-07-01T13:30" if day % 2 else "2024-07-01T10:30")
            + pd.Timedelta(days=day),
        },
        {"short_name": "simulated L2P", "platform": "B" if day % 2 else "A"},
    )


def profiles() -> pd.DataFrame:
    """Temperature at eight depths in each of 70 casts, across a front in the Atlantic.

    Returns
    -------
    pandas.DataFrame
        `lon`, `lat`, `depth` in m and `temperature` in °C.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.samples.profiles().groupby("depth").size().index.tolist()
    [5, 25, 50, 75, 100, 150, 200, 300]
    """
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform((-60, 34), (-54, 38.5), (70, 2)).round(3).repeat(len(_DEPTHS), axis=0).T
    depth = np.resize(_DEPTHS, len(lon))
    warmth = 0.5 * random_field(3, lon / 1.2, lat, smoothness=2.5) - np.tanh(0.7 * (lat - 36.2))
    thermocline = 95 * np.exp(0.3 * warmth)  # It lies deeper under warm water.
    upper = 1 / (1 + np.exp((depth - thermocline) / 28))
    temperature = 13 - depth / 150 + 0.4 * warmth + (7 + 1.5 * warmth) * upper
    temperature += 0.25 * random_field(4, lon / 0.8, lat / 0.7, depth / 80)
    temperature += rng.normal(0, 0.05, len(lon))
    return pd.DataFrame(
        {"lon": lon, "lat": lat, "depth": depth, "temperature": temperature.round(2)}
    )
