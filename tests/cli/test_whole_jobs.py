"""Four whole jobs on real data, from files to maps."""

import re

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from support import job_inputs

import bigspatial as bs

JOBS = {
    "daily_salinity": [
        "fit smap.csv.gz --value sss --period 2017-07-20 2017-07-23 --region 47 69 65 75 "
        "--space-time --neighbors 8 --nu 0.5 --barriers land --background climatology.nc "
        "--outliers 4 --out fit.zarr",
        "fill smap.csv.gz --value sss --period 2017-07-24 2017-07-24 --region 50 70 62 74 --model "
        "fit.zarr --background climatology.nc --outliers 4 --window -3D 0D --grid EPSG:3413 "
        "--resolution 12.5km --limits 0 none --append --out salinity.zarr",
    ],
    "land_temperature": [
        'fill "tiles/*" --value LST_Day_6km --covariate elevation=dem.tif --mask ocean --region '
        "-59.5 46.5 -52.5 50 --grid EPSG:32621 --resolution 6km --every 8D --neighbors 8 --nu 0.5 "
        "--out season.nc",
    ],
    "bay_chlorophyll": [
        'fill "granules/*.nc" --value chlor_a --region bay.geojson --transform log --outliers 4 '
        "--shared-error granule --mask land --every 1D --resolution 1km --neighbors 8 --nu 0.5 "
        "--save-fit fit.zarr --out bay.nc",
        "predict fit.zarr --at bay.geojson --every 1D --mask land --interval 0.95 --out series.csv",
    ],
    "estuary_survey": [
        "fill survey.xlsx --sheet 2019 --value din --select layer=surface --transform log "
        "--inside estuary.gpkg --neighbors 8 --nu 0.5 --out din.tif",
    ],
}


@pytest.fixture
def follow(run, shared_data):
    def follow(job):
        getattr(job_inputs, job)(shared_data)
        return [(run(line), line) for line in JOBS[job]]

    return follow


def test_daily_salinity(follow, run):
    (_, _), (said, daily) = follow("daily_salinity")
    assert "all covariance parameters fixed" in said.stdout
    assert "Times: 2017-07-21 to 2017-07-24" in said.stdout
    assert "1 up to date" in run(daily).stdout
    found = xr.load_dataset("salinity.zarr", engine="zarr")
    assert found.time.dt.day.values.tolist() == [24]
    assert 0 <= found.sss.min() < 0.1  # The mean of a distribution that is cut at 0.
    assert 0.1 < found.sss.isnull().mean() < 0.4  # Novaya Zemlya.
    assert (found.sss_anomaly.notnull() == found.sss.notnull()).all()
    # The steep fronts of the Kara Sea are no outliers.
    assert len(bs.load("fit.zarr").rejected) < 0.02 * 5184
    cells = bs.read(found, "sss", distance="sphere").to_dataframe()
    cells = cells.groupby([cells.lon // 0.25, cells.lat // 0.25]).sss.mean()
    seen = pd.read_csv("smap.csv.gz").query("date == '2017-07-24'")
    misses = (seen.groupby([seen.lon // 0.25, seen.lat // 0.25]).sss.mean() - cells).dropna()
    assert len(misses) > 500
    assert misses.abs().median() < 0.2


def test_land_temperature(follow):
    [(said, _)] = follow("land_temperature")
    assert "measured on the sphere" in said.stdout
    slope = float(re.search(r"^elevation +(\S+)", said.stdout, re.MULTILINE)[1])
    assert slope == pytest.approx(job_inputs.LAPSE_RATE, abs=0.001)
    season = xr.load_dataset("season.nc").LST_Day_6km
    assert season.sel(x=5.5e5, y=5.37e6, method="nearest").notnull().all()  # Inland.
    assert season.sel(x=4.5e5, y=5.2e6, method="nearest").isnull().all()  # At sea.
    np.testing.assert_allclose(season.mean(["x", "y"]).diff("time"), [1, 1, 1], atol=0.5)


def test_bay_chlorophyll(follow):
    follow("bay_chlorophyll")
    maps, series = xr.load_dataset("bay.nc"), pd.read_csv("series.csv")
    day, row, column = np.nonzero(maps.chlor_a_rejected.values)
    lon, lat = job_inputs.CLOUD_EDGE
    is_spoilt = (day == 1) & (
        np.hypot(maps.lon.data[column] - lon, maps.lat.data[row] - lat) < 0.04
    )
    assert is_spoilt.sum() >= 5 > (~is_spoilt).sum()
    assert maps.chlor_a.sel(lon=lon, lat=lat, method="nearest").max() < 1.5
    # The overpasses' biases are errors, and not changes in the bay.
    assert np.ptp(series.chlor_a) < 0.05
    assert (series.chlor_a_sd > 0.05).all()
    np.testing.assert_allclose(series.chlor_a, maps.chlor_a.mean(["lon", "lat"]), rtol=0.1)
    assert series.chlor_a_share_observed.argmin() == 1


def test_estuary_survey(follow, run):
    [(said, _)] = follow("estuary_survey")
    assert "beyond a detection limit in 27 rows" in said.stderr
    with rasterio.open("din.tif") as file:
        np.testing.assert_allclose(file.bounds, (-77.44, 36.7, -75.44, 39.72), atol=0.15)
        fresh, mouth, ashore = (
            v[0] for v in file.sample([(-76.05, 39.48), (-76.1, 37.1), (-76.8, 38.7)])
        )
    assert fresh > 10 * mouth > 0
    assert np.isnan(ashore)
    said = run(
        "fit survey.xlsx --sheet 2019 --value din --nu 0.5 --transform none --out plain.zarr"
    ).stderr
    assert "differ in 'layer'" in said
    assert "--select layer=" in said
    assert "strongly skewed" in said
    assert "Try --transform log" in said
