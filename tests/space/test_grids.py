import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import bigspatial as bs
from bigspatial.space.crs import Space, to_distance

SPHERE, METRES = Space(True, None, "km"), Space(False, None, "m")


def sites(lon, lat):
    return pd.DataFrame({"lon": lon, "lat": lat})


@pytest.mark.parametrize(
    ("length", "space", "expected"),
    [
        ("10km", SPHERE, 10),
        (" 500 m", SPHERE, 0.5),
        ("0.25deg", SPHERE, 2 * np.pi * 6371 / 1440),
        ("1e1 Kilometres", METRES, 1e4),
        ("2.5", METRES, 2.5),
        (np.float32(3), Space(False), 3),
    ],
)
def test_lengths(length, space, expected):
    assert to_distance(length, space) == pytest.approx(expected)


@pytest.mark.parametrize("length", ["", "km", "1,5km", "-1km", 0, np.nan, "1e999", "2 pc", True])
def test_bad_lengths(length):
    with pytest.raises(bs.DataError, match="not a length"):
        to_distance(length, SPHERE)


def test_lengths_that_do_not_suit_the_plane():
    with pytest.raises(bs.DataError, match="planar"):
        to_distance("1deg", METRES)
    with pytest.raises(bs.DataError, match="not known"):
        to_distance("1km", Space(False))


@pytest.mark.parametrize(
    ("lon", "expected"),
    [
        ([11, 29], [15, 25]),
        ([10, 30], [15, 25]),
        ([12, 12], [15]),
        ([171, -171], [175, 185]),
        ([351, 9], [-5, 5]),
        ([201, 219], [205, 215]),
        (np.arange(20, 380.1, 0.5), np.arange(-175, 180, 10)),
        (np.arange(0, 360, 5), np.arange(-175, 180, 10)),
    ],
)
def test_longitudes_go_the_short_way_round(lon, expected):
    assert_allclose(bs.grid(sites(lon, 1.0), 10).lon, expected)


@pytest.mark.parametrize("resolution", [1, 0.7, 7, "100km", 80])
def test_the_globe_has_no_duplicate_or_impossible_cells(resolution):
    grid = bs.grid(sites(np.linspace(-180, 180, 99), np.linspace(-90, 90, 99)), resolution)
    step = float(grid.lon[1] - grid.lon[0])
    assert 360 - 2 * step < grid.lon[-1] - grid.lon[0] < 360
    assert 90 - step <= abs(grid.lat).max() <= 90


def test_a_distance_on_the_sphere_is_measured_along_a_meridian():
    grid = bs.grid(sites([0, 1], [60, 61]), "10km")
    assert_allclose(np.radians([np.diff(grid.lat)[0], np.diff(grid.lon)[0]]) * 6371, 10, rtol=1e-3)


def test_a_lattice_at_its_own_resolution_is_itself():
    axes = {"lat": np.arange(40.05, 42, 0.1), "lon": np.arange(170.05, 179, 0.1)}
    grid = bs.grid(xr.Dataset(coords={k: v.astype("f4") for k, v in axes.items()}), "0.1deg")
    for name, values in axes.items():
        assert_allclose(grid[name], values)


def test_a_grid_in_another_crs():
    grid = bs.grid(bs.read(sites([14.0, 16.0], [50.0, 51.0]).assign(v=1)), "5km", crs=32633)
    x, y = pyproj.Transformer.from_crs(4326, 32633, always_xy=True).transform([14, 16], [50, 51])
    for axis, ends in ((grid.x, x), (grid.y, y)):
        assert_allclose(axis[[0, -1]], np.floor(np.array(ends) / 5000) * 5000 + 2500)
    assert pyproj.CRS.from_cf(grid.spatial_ref.attrs).to_epsg() == 32633
    assert grid.x.attrs["units"] == "m"


def test_the_crs_is_that_of_the_grid():
    both = sites([15.0], [0.0]).assign(easting=5e5, northing=0.0)
    assert_allclose(bs.grid(both, "1km", crs=32633).x, [500500])
    with pytest.raises(bs.DataError, match=r"bs\.read\(data, crs="):
        bs.grid(sites([5e5], [7e6]), "1km", crs=32633)


def test_a_polar_lattice_reaches_the_pole():
    polar = bs.grid(None, "100km", bounds=(-1e6, -1.2e6, 1.3e6, 1e6), crs="EPSG:3413")
    grid = bs.grid(polar, 0.01, crs="EPSG:4326")
    assert grid.sizes["lon"] == 36000
    assert float(grid.lat[-1]) == pytest.approx(89.995)


def test_bounds_and_polygons():
    assert_allclose(bs.grid(sites([0], [0]), 10, bounds=(170, 0, -170, 10)).lon, [175, 185])
    area = gpd.GeoSeries([shapely.box(1, 1, 19, 9)], crs=4326)
    assert_allclose(bs.grid(area, 10).lon, [5, 15])
    for bounds in [(0, 10, 5, 0), (0, 0, 5), (5e5, 7e6, 6e5, 8e6)]:
        with pytest.raises(bs.DataError, match="bounds="):
            bs.grid(area, 10, bounds=bounds)


def test_fill_values_do_not_stretch_a_grid():
    assert bs.grid(sites([1, 2, -9999], [1, 2, np.nan]), 10).sizes == {"lat": 1, "lon": 1}
    with pytest.raises(bs.DataError, match="no valid"):
        bs.grid(sites([np.nan], [1.0]), 10)


@pytest.mark.parametrize(("resolution", "advice"), [("1m", "100m"), (1e-310, "0.001")])
def test_an_absurd_grid_is_refused(resolution, advice):
    with pytest.raises(bs.DataError, match=f"limit of 4,000,000,000 cells.*Use {advice} or"):
        bs.grid(sites([-10, 40], [35, 70]), resolution)
