import pickle

import dask
import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bigspatial as bs
from bigspatial.io.read.targets import as_targets, is_lattice, narrowed
from bigspatial.space.crs import Space
from bigspatial.space.targets import Lattice, Scattered

SPHERE, PLANE = Space(True, None, "km"), Space(False)
UTM = Space(False, pyproj.CRS(32633).to_wkt(), "m")


def on_sphere(lon, lat):
    lon, lat = np.radians(np.ravel(lon)), np.radians(np.ravel(lat))
    ring = np.cos(lat)
    return 6371 * np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])


@pytest.fixture
def scene():
    coords = {"lat": ("lat", [3.0, 2, 1], {"units": "degrees_north"}), "lon": [10.0, 11, 12, 13]}
    return xr.Dataset({"elev": (("lat", "lon"), np.arange(12.0).reshape(3, 4))}, coords)


def test_a_table_keeps_every_row_in_order():
    table = pd.DataFrame({"lon": [190, -9999, 5], "lat": [1, 2, 3], "c": [np.nan, 1, 2]}, [9, 4, 7])
    targets = as_targets(table, SPHERE, ["c", "lat"])
    assert_allclose(targets.positions[[0, 2]], on_sphere([190, 5], [1, 3]))
    assert np.isnan(targets.positions[1]).all()
    assert_array_equal(targets.covariates, [[np.nan, 1], [1, 2], [2, 3]])
    result = targets.wrap({"v": np.arange(6).reshape(3, 2)}, "draw")
    assert result.v.dims == ("draw", "point")
    assert_array_equal(result.v, [[0, 2, 4], [1, 3, 5]])
    assert_array_equal(result.lat, table.lat)
    assert len(as_targets([table, table], SPHERE).positions) == 6
    assert as_targets(table[:0], SPHERE).positions.shape == (0, 3)


def test_bare_coordinates_are_in_the_space_of_the_fit():
    for where in (np.array([[1, 2]]), [(1, 2)], (1, 2), shapely.Point(1, 2)):
        assert_array_equal(as_targets(where, UTM).positions, [[1, 2]])
        assert_allclose(as_targets(where, SPHERE).positions, on_sphere(1, 2))
    with pytest.raises(bs.DataError, match=r"\(k, 2\)"):
        as_targets(np.zeros((4, 3)), PLANE)


def test_targets_are_transformed_to_the_fit():
    # UTM zone 33 has its origin at 15 degrees east on the equator.
    degrees = pd.DataFrame({"lon": [15.0], "lat": [0.0]})
    assert_allclose(as_targets(degrees, UTM).positions, [[5e5, 0]], atol=1e-6)
    metres = gpd.GeoSeries([shapely.Point(5e5, 0), None], crs=32633)
    targets = as_targets(metres, SPHERE, ["lon"])
    assert_allclose(targets.positions, on_sphere([15, np.nan], [0, np.nan]), atol=1e-6)
    assert_allclose(targets.covariates, [[15], [np.nan]])
    assert targets.wrap({"v": np.zeros(2)}).v.attrs["grid_mapping"] == "spatial_ref"


def test_degrees_and_unknown_planes_do_not_mix():
    degrees = pd.DataFrame({"lon": [15.0], "lat": [1.0]})
    planar = degrees.rename(columns={"lon": "x", "lat": "y"})
    for where, space in ((degrees, PLANE), (planar, SPHERE), (planar, UTM)):
        with pytest.raises(bs.DataError, match="fit's"):
            as_targets(where, space)
    assert_array_equal(as_targets(degrees, PLANE, coords=("lon", "lat")).positions, [[15, 1]])
    assert_array_equal(as_targets(degrees * 1e4, UTM, coords=("lon", "lat")).positions[0, 1], 1e4)
    assert_allclose(as_targets(planar, SPHERE, coords=("x", "y")).positions, on_sphere(15, 1))


def test_the_names_of_the_fit_are_only_a_first_guess():
    both = pd.DataFrame({"e": [1.0], "n": [2.0], "x": [3.0], "y": [4.0], "lon": 5.0, "lat": 6.0})
    assert_array_equal(as_targets(both, PLANE, coords=("e", "n")).positions, [[1, 2]])
    targets = as_targets(both.drop(columns=["e", "n"]), PLANE, ["n"], coords=("e", "n"))
    assert_array_equal([*targets.positions[0], *targets.covariates[0]], [3, 4, 4])
    swapped = as_targets(both, SPHERE, coords=("lat", "lon"))
    assert_allclose(swapped.positions, on_sphere(6, 5))


def test_a_missing_covariate_is_named(scene):
    for where in (scene, scene.to_dataframe(), shapely.box(0, 0, 1, 1)):
        with pytest.raises(bs.DataError, match="lack the covariate 'slope'"):
            as_targets(where, SPHERE, ["slope"])


def test_a_swath_keeps_its_shape(scene):
    lat, lon = (axis.to_numpy() for axis in xr.broadcast(scene.lat, scene.lon))
    swath = xr.Dataset(
        {"elev": (("time", "j", "i"), [scene.elev])},
        {"lon": (("i", "j"), lon.T), "lat": (("j", "i"), lat)},
    )
    targets = as_targets(swath, SPHERE, ["elev"])
    assert isinstance(targets, Scattered)
    assert not is_lattice(swath)
    assert_allclose(targets.positions, on_sphere(lon, lat))
    xr.testing.assert_equal(targets.wrap({"elev": targets.covariates[:, 0]}), swath)


@pytest.mark.parametrize("order", [("lat", "time", "lon"), ("time", "lon", "lat")])
def test_a_lattice_keeps_its_order(scene, order):
    where = scene.expand_dims(time=[np.datetime64("2020-01-01")]).transpose(*order).chunk(lat=2)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        targets = as_targets(where, SPHERE, ["elev", "lat"])
        result = targets.wrap({"elev": targets.covariates[..., 0]})
    assert isinstance(targets, Lattice)
    assert is_lattice(where)
    xr.testing.assert_identical(result, where)

    elev = where.elev.squeeze()
    lon, lat = (where[name].broadcast_like(elev).transpose(*elev.dims) for name in ("lon", "lat"))
    assert (targets.shape, targets.chunks) == (elev.shape, elev.chunks)
    assert_array_equal(targets.covariates[..., 1], lat)
    window = pickle.loads(pickle.dumps(targets.window(slice(0, 3, 2), np.array([2, 0]))))
    assert_allclose(window.positions(), on_sphere(lon[0:3:2, [2, 0]], lat[0:3:2, [2, 0]]))
    assert targets.wrap({"v": da.zeros((*elev.shape, 5))}, "draw").v.dims == ("draw", *order)


def test_a_cube_is_refused(scene):
    with pytest.raises(bs.DataError, match="2 entries along 'time'"):
        as_targets(scene.expand_dims(time=2), SPHERE)


def test_a_lattice_can_be_parted_from_a_cube_beside_it(scene):
    where = scene.assign(cube=scene.elev.expand_dims(z=2), crs=((), 0, pyproj.CRS(4269).to_cf()))
    result = as_targets(narrowed(where, ["elev"]), SPHERE).wrap({"v": np.zeros((3, 4))})
    assert pyproj.CRS.from_cf(result[result.v.grid_mapping].attrs).to_epsg() == 4269


def test_stacked_targets_can_be_written(scene, tmp_path):
    targets = as_targets(scene.stack(cell=("lat", "lon")), SPHERE)
    targets.wrap({"v": np.zeros(12)}).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(xr.load_dataset(tmp_path / "a.nc").lat, np.repeat([3, 2, 1], 4))


def test_a_projected_lattice_keeps_its_crs_through_a_file(tmp_path):
    grid = bs.grid(None, "1km", bounds=(499e3, 0, 502e3, 2e3), crs=32633)
    targets = as_targets(grid, SPHERE)
    targets.wrap({"v": np.zeros((2, 3))}).to_netcdf(tmp_path / "a.nc")
    again = as_targets(tmp_path / "a.nc", SPHERE)
    again.wrap({"v": np.zeros((2, 3))}).to_netcdf(tmp_path / "b.nc")
    lon, lat = pyproj.Proj(32633)(*np.meshgrid(grid.x, grid.y), inverse=True)
    assert_allclose(again.window(slice(None), slice(None)).positions(), on_sphere(lon, lat))
    assert xr.load_dataset(tmp_path / "b.nc").v.attrs["grid_mapping"] == "spatial_ref"


SHAPES = {
    "holed": shapely.box(0, 0, 4, 4) - shapely.box(0.5, 1, 3, 3),
    "islands": shapely.box(0, 0, 1, 1) | shapely.box(1000, 500, 1000.1, 500.1),
    "sliver": shapely.LineString([(0, 0), (100, 70)]).buffer(1e-4),
    "ring": shapely.Point(3, 1).buffer(1).exterior.buffer(0.01),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_quadrature_lies_inside_and_finds_the_centroid(shape):
    positions, weights = as_targets(shape, PLANE).quadrature(0, 200)
    assert len(weights) == 200
    assert weights.sum() == pytest.approx(1)
    assert weights.max() < 2 / 200
    assert shapely.intersects_xy(shape, *positions.T).all()
    assert_allclose(weights @ positions, shape.centroid.coords[0], atol=1e-3)


@pytest.mark.parametrize("crs", [4326, 3857])
def test_quadrature_weights_are_true_areas(crs):
    band = gpd.GeoSeries([shapely.box(0, 0, 40, 80)], crs=4326).to_crs(crs)
    positions, weights = as_targets(band, SPHERE).quadrature(0, 400)
    # Area on a sphere is uniform in height.
    assert weights @ positions[:, 2] == pytest.approx(6371 * np.sin(np.radians(80)) / 2, rel=2e-3)


def test_polygons_from_a_file(tmp_path):
    shapes = [shapely.box(14, 1, 16, 2), None]
    gpd.GeoDataFrame({"c": [1.0, 2.0]}, geometry=shapes, crs=4326).to_file(tmp_path / "a.gpkg")
    targets = as_targets(tmp_path / "a.gpkg", UTM, ["c"])
    assert len(targets) == 2
    assert_array_equal(targets.covariates, [[1], [2]])
    positions, weights = targets.quadrature(0, 64)
    assert weights @ positions[:, 0] == pytest.approx(5e5)
    assert np.isnan(targets.quadrature(1, 64)[0]).all()
    assert targets.wrap({"v": np.zeros((2, 3))}, "draw").v.dims == ("draw", "polygon")


def test_a_crossed_polygon_is_mended():
    with pytest.warns(bs.DataWarning, match="Self-intersection"):
        targets = as_targets([shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])], PLANE)
    positions, weights = targets.quadrature(0, 50)
    assert_allclose(weights @ positions, [1, 1])
