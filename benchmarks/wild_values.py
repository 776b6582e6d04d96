"""What `outliers="auto"` leaves out of real data, which should be next to nothing.

python -m benchmarks.wild_values
"""

import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

import bigspatial as bs
from benchmarks.harness import DATA
from bigspatial.fit.wild_values import without_wild_values

GRANULES = {
    "SMAP_L2*": "soil_moisture",
    "A2007*": "chlor_a",
    "SS_AMSR2*": "sea_surface_temperature",
    "SS_MODIS_T*": "sea_surface_temperature",
    "MOD11B2*": "LST_Day_6km",
    "MOD04*": "Optical_Depth_Land_And_Ocean",
    "MOD09GA*": "sur_refl_b01_1",
    "MOD13A1*": "band_1",
}


def sources() -> Iterator[tuple[str, Any, str]]:
    for pattern, value in GRANULES.items():
        yield pattern, next((DATA / "granules").glob(pattern)), value
    yield "Heaton", DATA / "heaton_modis_lst" / "satellite.nc", "temp_train"
    smoke = DATA / "pm25_california_2020"
    sites = pd.read_csv(smoke / "sites.csv")[["site", "lon", "lat"]]
    season = pd.read_csv(smoke / "daily.csv.gz").merge(sites, on="site")
    yield "PM2.5 season", season, "pm25"
    for path in sorted((DATA / "fields").glob("[!m]*.nc")) + sorted(DATA.glob("fields/modis*")):
        for name, array in xr.load_dataset(path).data_vars.items():
            if array.ndim == 2:
                yield path.stem, path, str(name)
    release = pd.read_csv(DATA / "points" / "sic2004.csv")
    yield "SIC2004, training", release[release.test == 0], "joker_nSv_h"


def main() -> None:
    warnings.simplefilter("ignore", bs.DataWarning)
    for name, source, value in sources():
        points = bs.read(source, value)
        rejected = without_wild_values(points, value, (), None, None)[1]
        count, size = 0 if rejected is None else len(rejected.rows), points.sizes["point"]
        print(f"{name}, {value}: {count} of {size:,} ({count / size:.3%})")


if __name__ == "__main__":
    main()
