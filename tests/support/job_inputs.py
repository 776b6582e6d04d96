"""The inputs of the guides' jobs: real data, and simulations of what those lack."""

import shutil
from pathlib import Path

import geopandas
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr

import bigspatial as bs
from bigspatial.io.read.sources import open_source

LAPSE_RATE = -0.0065
CLOUD_EDGE = (-84.05, 29.62)
BIASES = (1.0, 1.25, 0.8)


def daily_salinity(data):
    """The climatology is the coarsely smoothed mean of all the days, with a yearly wave."""
    source = data / "smap_novaya_zemlya" / "daily.csv.gz"
    shutil.copy(source, "smap.csv.gz")
    table = pd.read_csv(source).query("sss > 1")
    cells = table.groupby([table.lat // 1 + 0.5, table.lon // 4 * 4 + 2]).sss.median().to_xarray()
    smooth = cells.rolling(lat=3, lon=3, center=True, min_periods=1).mean()
    month = xr.DataArray(np.arange(1, 13), dims="month").assign_coords(month=np.arange(1, 13))
    climatology = smooth + 1 - np.cos((month - 7) * np.pi / 6)
    climatology.rename("salinity").assign_attrs(units="psu").to_netcdf("climatology.nc")


def hills(lon, lat):
    return 300 + 300 * np.sin(9 * lon) * np.cos(13 * lat)


def land_temperature(data):
    """The real tile, over invented hills, in four periods that warm and have other clouds."""
    axes = {"lat": np.arange(52, 45, -0.02), "lon": np.arange(-62, -50, 0.02)}
    grid = xr.Dataset(coords=axes)
    bs.write(hills(grid.lon, grid.lat).T.to_dataset(name="z"), "dem.tif")
    path = str(next((data / "granules").glob("MOD11B2*")))
    tile = open_source(path, "LST_Day_6km")["LST_Day_6km"]
    points = bs.read(path, "LST_Day_6km").compute()
    to_degrees = pyproj.Transformer.from_crs(tile.spatial_ref.crs_wkt, 4326, always_xy=True)
    cells = np.full(tile.shape, np.nan)
    cells.flat[points.row.values] = points.LST_Day_6km.values
    cells += LAPSE_RATE * hills(*to_degrees.transform(*np.meshgrid(tile.x, tile.y)))
    rng = np.random.default_rng(0)
    Path("tiles").mkdir()
    for period in range(4):
        clear = np.sin(tile.x.data / 5e4 + 2 * period) < 0.3
        values = np.where(clear, cells + period + rng.normal(0, 0.5, cells.shape), np.nan)
        scene = xr.DataArray(values, tile.coords, tile.dims, attrs={"units": "K"})
        scene["time"] = tile.time + np.timedelta64(8 * period, "D")
        flags = xr.zeros_like(scene, "u1").drop_attrs(deep=False)
        xr.Dataset({"LST_Day_6km": scene, "QC_Day": flags}).to_netcdf(f"tiles/{period}.nc")


def bay_chlorophyll(data):
    """The real granule on three days, with other biases. The second has a cloud with a bad edge."""
    bay = shapely.Polygon(
        [(-84.45, 29.9), (-84.2, 29.5), (-83.6, 29.5), (-83.5, 29.8), (-84.2, 30.2)]
    )
    geopandas.GeoSeries([bay], crs=4326).to_file("bay.geojson")
    Path("granules").mkdir()
    for day, bias in enumerate(BIASES):
        path = shutil.copyfile(next((data / "granules").glob("A2007*")), f"granules/{day}.nc")
        with netCDF4.Dataset(path, "a") as file:
            file["scan_line_attributes/day"][:] += day
            for end in ("time_coverage_start", "time_coverage_end"):
                file.setncattr(end, file.getncattr(end).replace("05-25", f"05-{25 + day}"))
            lon, lat = (file[f"navigation_data/{name}"][:] for name in ("longitude", "latitude"))
            chlorophyll = file["geophysical_data/chlor_a"][:] * bias
            chlorophyll *= np.exp(np.random.default_rng(day).normal(0, 0.05, lon.shape))
            if day == 1:
                chlorophyll[np.hypot(lon - CLOUD_EDGE[0], lat - CLOUD_EDGE[1]) < 0.03] *= 8
                chlorophyll[(lon > CLOUD_EDGE[0] + 0.02) & (lon < -83.7)] = np.ma.masked
            file["geophysical_data/chlor_a"][:] = chlorophyll


def estuary_survey(data):
    """The stations as a laboratory would send them: a row for each sample, with a limit."""
    shutil.copy(data / "chesapeake" / "water.gpkg", "estuary.gpkg")
    stations = pd.read_csv(data / "chesapeake" / "stations_2018_2019.csv")
    samples = pd.concat(
        stations[["station", "lon", "lat"]].assign(layer=layer, din=stations[f"din_{layer}"])
        for layer in ("surface", "bottom")
    ).dropna()
    samples["din"] = samples.din.astype(object).where(samples.din >= 0.02, "<0.02")
    with pd.ExcelWriter("survey.xlsx") as workbook:
        pd.DataFrame({"notes": ["Nitrogen in mg/L"]}).to_excel(workbook, sheet_name="About")
        samples.to_excel(workbook, sheet_name="2019", index=False)
