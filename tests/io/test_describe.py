import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.io.read.description import describe
from bigspatial.io.read.observations import candidate_values


def test_a_table():
    table = pd.DataFrame(
        {"lon": [179, -179], "lat": [1, 2], "date": ["2020-01-01", "2020-01-03"], "t": [5, None]}
    ).assign(depth=3.0)
    assert candidate_values(table) == ["t", "depth"]
    assert describe(table).text.splitlines() == [
        "Kind:        table, 2 rows",
        "Coordinates: lon, lat (degrees, on the sphere)",
        "CRS:         not declared",
        "Extent:      lon 179 to 181, lat 1 to 2",
        "Times:       2020-01-01 to 2020-01-03",
        "Variables:",
        "  t      1 valid  5 to 5",
        "  depth  2 valid  3 to 3",
    ]


def test_an_all_cloud_lattice():
    scene = xr.DataArray(np.full((2, 3), np.nan), {"y": [0, 1], "x": [0, 1, 2]}, name="t")
    text = describe(scene.assign_attrs(units="K"), crs=32633).text
    assert "lattice, 2 y x 3 x" in text
    assert "EPSG:32633" in text
    assert "t  K  0 valid" in text


def test_a_source_without_coordinates_still_shows_its_contents():
    text = describe(pd.DataFrame({"a": [1], "b": [2]})).text
    assert "'a', 'b'" in text
    assert "coords=" in text


def test_a_real_swath(shared_data):
    text = describe(shared_data / "granules" / "SS_MODIS_T*.nc").text
    assert "swath" in text
    assert "314,120 valid" in text
