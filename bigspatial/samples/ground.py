"""Samples on land: days of soil moisture, and two surveys of one hilly district."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import ndimage, special

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.samples.fields import degrees, land_in, random_field

_DISTRICT = (10.0, 8.0)  # In km.
_LAND_USES = np.array(["arable", "meadow", "forest"])


def cube(clouds: bool = True) -> xr.Dataset:
    """Eight days of soil moisture in Sicily. Rain falls on the third and the fourth.

    Parameters
    ----------
    clouds : bool
        True leaves out 40% of the values, in patches that differ from day to day.
        False gives them all, to score a filled cube against.

    Returns
    -------
    xarray.Dataset
        `soil_moisture` in m³/m³ on (time, lat, lon), which is NaN at sea, and `elevation` in m on
        (lat, lon), which is 0 there.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.samples.cube()["soil_moisture"].shape
    (8, 27, 42)
    """
    rng = np.random.default_rng(0)
    axes = 12.36 + 0.08 * np.arange(42), 36.575 + 0.07 * np.arange(27)
    lon, lat = np.meshgrid(*axes)
    ground = land_in(11, 36, 17, 39)
    is_land = shapely.contains_xy(ground, lon, lat)
    east, north, day = 88 * (lon - 14), 111 * (lat - 37.5), np.arange(8)[:, None, None]

    inland = 100 * shapely.distance(ground.boundary, shapely.points(lon, lat))
    hills = np.exp(0.4 * random_field(7, east / 20, north / 20) + north / 150)
    elevation = np.where(is_land, 650 * -np.expm1(-inland / 14) * hills, 0)

    storm = np.exp(-(((east - 110 * (day - 2.5)) / 70) ** 2)) * np.isin(day, (2, 3))
    rain = 0.11 * storm * np.exp(0.35 * random_field(8, east / 25, north / 25, day))
    wetting = np.einsum("ij,jkl->ikl", np.tril(0.7 ** (day[..., 0] - day[:, 0, 0])), rain)
    soil = 0.018 * random_field(9, east / 12, north / 12, smoothness=1)
    weather = 0.012 * random_field(10, east / 30, north / 30, day / 2)
    moisture = 0.15 + 8e-5 * elevation + soil + weather + wetting + rng.normal(0, 0.006, rain.shape)

    cloud = random_field(11, east / 18, north / 18, 3 * day)
    is_hidden = clouds & (cloud > np.quantile(cloud[:, is_land], 0.6))
    about = {"units": "m3 m-3", "long_name": "soil moisture"}
    return xr.Dataset(
        {
            "soil_moisture": (
                ("time", "lat", "lon"),
                np.where(is_land & ~is_hidden, moisture, np.nan),
                about,
            ),
            "elevation": (("lat", "lon"), elevation.round(), {"units": "m"}),
        },
        {"time": pd.date_range("2024-04-01", periods=len(day)), **degrees(*axes)},
    )


def terrain() -> xr.Dataset:
    """Rasters of the district that `soils()` and `survey()` cover, to use as covariates.

    Returns
    -------
    xarray.Dataset
        `elevation` in m, and `land_use` as CF flags, on (y, x) in km, in cells of 200 m.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.samples.terrain()["land_use"].attrs["flag_meanings"]
    'arable meadow forest'
    """
    x, y = (np.arange(0.1, side, 0.2).round(1) for side in _DISTRICT)
    hills = ndimage.gaussian_filter(random_field(12, x / 1.1, y[:, None] / 1.1), 1.0)
    elevation = 620 + 25 * (y[:, None] - 4) + 110 * hills
    wildness = (elevation - elevation.mean()) / 150 + random_field(13, x / 0.35, y[:, None] / 0.35)
    flags = {"flag_values": np.arange(3, dtype=np.int8), "flag_meanings": " ".join(_LAND_USES)}
    return xr.Dataset(
        {
            "elevation": (("y", "x"), elevation.round(), {"units": "m"}),
            "land_use": (("y", "x"), np.digitize(wildness, [-0.6, 0.6]).astype(np.int8), flags),
        },
        {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})},
    )


def soils() -> pd.DataFrame:
    """Three metals in the topsoil at 250 sites. Cadmium was measured at only 100 of them.

    Cadmium and nickel each follow zinc, and are independent given it. Arable land has the most
    cadmium and zinc, and forest the least.

    Returns
    -------
    pandas.DataFrame
        `x` and `y` in km; `cadmium`, `nickel` and `zinc` in mg/kg; and `land_use`, as text.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.samples.soils()[["cadmium", "nickel", "zinc"]].count().tolist()
    [100, 250, 250]
    """
    rng = np.random.default_rng(1)
    x, y, _, use = _sites(rng, 250)
    shared, first, second = (random_field(k, x / 0.8, y / 0.8, smoothness=1) for k in (14, 15, 16))
    farming = np.array([0.2, 0.0, -0.2])[use]
    noise = rng.normal(0, 0.08, (3, len(x)))
    cadmium = 0.9 * np.exp(0.45 * shared + 0.2 * first + 1.5 * farming + noise[0])
    nickel = 20 * np.exp(0.28 * shared + 0.25 * second + noise[1])
    zinc = 70 * np.exp(0.35 * shared + farming + noise[2])
    cadmium[100:] = np.nan
    metals = {"cadmium": cadmium.round(2), "nickel": nickel.round(1), "zinc": zinc.round(1)}
    return pd.DataFrame({"x": x, "y": y, **metals, "land_use": _LAND_USES[use]})


def survey() -> pd.DataFrame:
    """Counts of a plant in 300 plots. It does best at about 650 m.

    Returns
    -------
    pandas.DataFrame
        `x` and `y` in km, `elevation` in m, `present` (0 or 1) and `count`.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.samples.survey().columns.tolist()
    ['x', 'y', 'elevation', 'present', 'count']
    """
    rng = np.random.default_rng(2)
    x, y, elevation, _ = _sites(rng, 300)
    suitability = special.log_expit(2 - ((elevation - 650) / 80) ** 2)
    count = rng.poisson(np.exp(0.8 + suitability + 0.9 * random_field(17, x / 0.9, y / 0.9)))
    columns = {"elevation": elevation.round(), "present": (count > 0).astype(int), "count": count}
    return pd.DataFrame({"x": x, "y": y, **columns})


def _sites(
    rng: np.random.Generator, size: int
) -> tuple[FloatArray, FloatArray, FloatArray, IntArray]:
    """Random places in the district, with their elevation and their land use."""
    x, y = rng.uniform(0.1, np.subtract(_DISTRICT, 0.1), (size, 2)).round(3).T
    rasters, cells = terrain(), [y / 0.2 - 0.5, x / 0.2 - 0.5]
    elevation = ndimage.map_coordinates(rasters["elevation"], cells, order=1, mode="nearest")
    use = ndimage.map_coordinates(rasters["land_use"], cells, order=0, mode="nearest")
    return x, y, elevation, use
