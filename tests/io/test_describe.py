import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigspatial as bs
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


def test_a_tables_text_columns_are_listed_but_not_its_dates_or_censored_numbers(tmp_path):
    bs.samples.stations().assign(date="2024-05-01").to_csv(path := tmp_path / "a.csv", index=False)
    assert re.search(r"^Text, .*:\n  instrument\n", describe(path).text + "\n", re.MULTILINE)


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


@pytest.mark.parametrize(
    ("pattern", "value", "select"),
    [
        ("products/2902696*", "TEMP", ["N_LEVELS=0"]),
        ("products/ESACCI*", "sm", []),
        ("products/JA1*", "ssha", []),
        ("products/S2008001*", "Rrs_443", []),
        ("products/ascat*", "wind_speed", []),
        ("products/wrf*", "T2", []),
        ("granules/SMAP_L2*", "soil_moisture", []),
    ],
)
def test_a_product_fits_a_screen_and_is_counted_as_it_is_read(shared_data, pattern, value, select):
    found = describe(path := shared_data / pattern)
    assert (found.values[0], found.select) == (value, select)
    assert len(lines := found.text.splitlines()) <= 28
    assert max(map(len, lines)) <= 100
    assert f" {bs.read(path, value, select=select).sizes['point']:,} " in found.text
    unscreened = bs.read(path, value, select=select, quality=False).sizes["point"]
    assert re.search(rf"  {value} .* {unscreened:,} valid", found.text)


def test_a_variable_is_counted_along_its_own_dimensions():
    axes = {"time": pd.date_range("2020", periods=3), "lat": [0], "lon": [0, 1]}
    cube = xr.Dataset({"t": ([*axes], np.ones((3, 1, 2))), "z": (("lat", "lon"), [[1, 2]])}, axes)
    assert re.findall(r"(\w) +(\d+) valid", describe(cube).text) == [("t", "6"), ("z", "2")]


def test_stamps_and_flags_are_not_suggested_and_dates_are_dates():
    layers = {
        "seen": {"units": "hours since 2020-01-01"},
        "state": {"flag_values": [0, 1], "flag_meanings": "good bad"},
        "spread": {"units": "K"},
        "SolarZenithAngle": {"units": "degree"},
        "warmth": {"units": "K", "ancillary_variables": "spread"},
        **{f"other{number}": {} for number in range(200)},
    }
    arrays = {name: (("lat", "lon"), [[0, 36]], attrs) for name, attrs in layers.items()}
    scene = xr.Dataset(arrays, {"lat": [0], "lon": [0, 1]})
    found, whole = describe(scene), describe(scene, in_full=True).text
    assert found.values[0] == "warmth"
    assert "199 other variables" in found.text
    assert "other199" not in found.text
    assert "other199" in whole
    assert re.search(r"seen +2 valid  2020-01-01 to 2020-01-02T12:00:00", whole)


def test_times_of_another_calendar_are_shown_as_dates():
    times = xr.date_range("2020-02-29", periods=2, calendar="360_day", use_cftime=True)
    cube = xr.DataArray(np.ones((2, 1, 1)), {"time": times, "lat": [0], "lon": [0]}, name="t")
    assert "2020-02-29 to 2020-02-30" in describe(cube).text
