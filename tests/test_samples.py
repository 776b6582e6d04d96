"""The simulated samples, and their files."""

import numpy as np
import pytest
import shapely
from click.testing import CliRunner

import bigspatial as bs
from bigspatial.cli.main import main
from bigspatial.space.shapes import land


def on_land(lon, lat):
    points = shapely.points(np.ravel(lon), np.ravel(lat))
    return len(shapely.STRtree(points).query(land().polygons, "contains").T)


@pytest.mark.parametrize(("sample", "name"), [("scene", "sst"), ("cube", "soil_moisture")])
def test_clouds_hide_two_fifths_and_change_nothing_else(sample, name):
    cloudy, clear = (getattr(bs.samples, sample)(clouds)[name] for clouds in (True, False))
    assert cloudy.count() / clear.count() == pytest.approx(0.6, abs=0.01)
    assert cloudy.equals(clear.where(cloudy.notnull()))


def test_values_lie_on_their_own_side_of_the_built_in_coast():
    stations = bs.samples.stations()
    assert shapely.contains_xy(bs.samples.bay(), stations["lon"], stations["lat"]).all()
    pixels = bs.samples.granule().to_dataframe().dropna()
    assert on_land(stations["lon"], stations["lat"]) == on_land(pixels["lon"], pixels["lat"]) == 0
    cells = bs.samples.cube(clouds=False).isel(time=0).to_dataframe().dropna().reset_index()
    assert on_land(cells["lon"], cells["lat"]) == len(cells)


def test_the_granules_flags_remove_its_cold_pixels():
    kept, every = (
        bs.read(bs.samples.granule(), "sea_surface_temperature", **options).to_dataframe()
        for options in ({}, {"quality": False})
    )
    assert every["sea_surface_temperature"].min() < 285 < kept["sea_surface_temperature"].min()


def test_the_command_replaces_no_file_of_the_users_unless_asked(tmp_path):
    def run(*flags):
        return CliRunner().invoke(main, ["samples", str(tmp_path), *flags])

    (tmp_path / "survey.csv").write_text("mine")
    assert "survey.csv. Name another folder, or pass --overwrite" in run().output
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert run("--overwrite").exit_code == run().exit_code == 0
    assert bs.read(tmp_path / "survey.csv", "count").sizes["point"] == 300
