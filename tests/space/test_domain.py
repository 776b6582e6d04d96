"""The sources of a Domain, and bad input."""

import pickle

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_array_equal
from shapely import LineString, Point, Polygon, box
from support.barrier_tools import PLANE, SPHERE, on_plane, on_sphere, places

import bigspatial as bs
from bigspatial.geometry.visibility import blocked
from bigspatial.space.crs import Space, grid_mapping, space_for

WALL = box(4, 0, 6, 10)
UTM = space_for(32631)[0]


@pytest.fixture
def two_layers(tmp_path):
    path = tmp_path / "barriers.gpkg"
    geopandas.GeoSeries([WALL], crs=4326).to_file(path, layer="land")
    geopandas.GeoSeries([LineString([(20, 0), (20, 10)])], crs=4326).to_file(path, layer="ice")
    return path


@pytest.mark.parametrize(
    "source",
    [
        WALL,
        [WALL],
        np.array([WALL, None]),
        shapely.force_3d(WALL, 9.0),
        shapely.GeometryCollection([shapely.MultiPolygon([WALL])]),
        WALL.exterior,
        geopandas.GeoSeries([WALL, None]),
        geopandas.GeoSeries([WALL]).values,
        geopandas.GeoDataFrame(geometry=[WALL], crs=32631),
    ],
)
def test_every_kind_of_shape_blocks(source):
    assert bs.Domain(source).visible([[0, 5], [0, 11]], [[9, 5], [9, 11]]).tolist() == [False, True]


def test_all_layers_or_a_named_one(two_layers):
    a, b = [[0, 5], [19, 5]], [[9, 5], [21, 5]]
    assert bs.Domain(two_layers).visible(a, b).tolist() == [False, False]
    assert bs.Domain(str(two_layers), layer="ice").visible(a, b).tolist() == [True, False]
    with pytest.raises(bs.DataError, match=r"no layer 'sea'.*'land', 'ice'"):
        bs.Domain(two_layers, layer="sea")


def test_geoparquet(tmp_path):
    geopandas.GeoDataFrame(geometry=[WALL], crs=4326).to_parquet(tmp_path / "wall.parquet")
    assert not bs.Domain(tmp_path / "wall.parquet").visible([0, 5], [9, 5])[0]


def test_adjacent_polygons_are_one_body_of_water():
    assert bs.Domain(inside=[box(0, 0, 1, 1), box(1, 0, 2, 2)]).visible([0.5, 0.5], [1.5, 0.5])[0]
    corner_to_corner = bs.Domain(inside=[box(0, 0, 1, 1), box(1, 1, 2, 2)])
    assert not corner_to_corner.visible([0.5, 0.5], [1.5, 1.5])[0]


@pytest.mark.parametrize("share", [0.1, 0.3, 1 / 3, 0.7, 0.9])
def test_a_vertex_rounded_off_its_neighbours_edge_leaves_no_wall(share):
    start, end = np.array([0.1, 0.2]), np.array([1.3, 2.9])
    middle = start + share * (end - start)
    water = [Polygon([start, end, (-3, 3)]), Polygon([start, (4, 0), end, middle])]
    assert bs.Domain(inside=water).visible([0, 1.5], [1.5, 1.5])[0]


def test_overlapping_insides_in_two_systems_are_joined():
    west = geopandas.GeoSeries([box(0, 0, 2, 2)], crs=4326)
    east = geopandas.GeoSeries([box(1, 0, 4, 2)], crs=4326).to_crs(32631)
    assert bs.Domain(inside=[west, east]).visible([0.5, 1], [[3.5, 1], [5, 1]]).tolist() == [
        True,
        False,
    ]


def test_bare_shapes_are_in_the_datas_coordinates():
    domain = bs.Domain(WALL)
    assert blocked(on_sphere(domain), places([5, 5]))[0]
    assert blocked(domain._resolve(UTM, np.zeros(2), np.full(2, 10.0)), np.array([[5.0, 5.0]]))[0]


def test_data_with_units_but_no_crs():
    space, low, high = Space(False, None, "km"), np.zeros(2), np.ones(2)
    barriers = bs.Domain(box(0, 0, 500, 500), crs=32631)._resolve(space, low, high)
    assert blocked(barriers, np.array([[0.4, 0.4], [0.6, 0.6]])).tolist() == [True, False]
    with pytest.raises(bs.DataError, match="crs="):
        bs.Domain(WALL, crs=4326)._resolve(space, low, high)


def test_longitudes_taken_as_planar_may_run_to_360():
    flat = Space(False, space_for(4326)[0].crs)
    domain = bs.Domain(inside=[box(170, 0, 180, 9), box(-180, 0, -170, 9)], crs=4326)
    barriers = domain._resolve(flat, np.array([175.0, 1.0]), np.array([185.0, 2.0]))
    points = np.array([[175.0, 1], [180, 1], [185, 1], [195, 1]])
    assert blocked(barriers, points).tolist() == [False, False, False, True]


@pytest.mark.parametrize("role", ["barriers", "inside"])
@pytest.mark.parametrize("flip", [1, -1])
def test_a_raster_covers_its_true_cells(role, flip):
    rng = np.random.default_rng(0)
    mask = rng.uniform(size=(30, 40)) < 0.55
    raster = xr.DataArray(mask, {"y": np.arange(30.0), "x": np.arange(40.0)}, ("y", "x"))
    points = rng.uniform(-0.5, [39.5, 29.5], (5000, 2))
    column, row = np.round(points).astype(int).T

    barriers = on_plane(bs.Domain(**{role: raster[::flip].T if flip < 0 else raster}))

    assert_array_equal(blocked(barriers, points), mask[row, column] == (role == "barriers"))


@pytest.mark.parametrize("first", [0.0, 1.2, -180.0, -178.8, 20.3])
def test_a_global_raster_has_no_seams(first):
    lon, lat = (first + 2.4 * np.arange(150)).astype("f4"), np.arange(-88.8, 90, 2.4).astype("f4")
    north = xr.DataArray(np.tile(lat[:, None] > 10, 150), {"lat": lat, "lon": lon}, ("lat", "lon"))
    ring = np.c_[np.arange(0, 360.0), np.full(360, 40)]
    domain = bs.Domain(inside=north)
    assert domain.visible(ring, np.roll(ring, 3, axis=0)).all()
    assert domain.visible(ring, np.roll(ring, 180, axis=0)).all()
    assert not domain.visible([0, 40], [0, 0])[0]


def test_a_raster_keeps_its_crs_and_units():
    x = ("x", [450.0, 550.0], {"units": "km"})
    y = ("y", [50.0, 150.0], {"units": "km"})
    coords = {"x": x, "y": y, "spatial_ref": grid_mapping(UTM.crs)}
    raster = xr.DataArray([[1, 0], [0, 0]], coords, ("y", "x"))
    points = places([[2.5, 0.5], [3.5, 0.5]])
    assert blocked(on_sphere(bs.Domain(raster)), points).tolist() == [True, False]


def test_invalid_polygons_are_repaired_with_a_warning():
    bowtie, flat = Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), Polygon([(5, 0), (5, 1), (5, 2)])
    with pytest.warns(bs.DataWarning, match="Repaired 2 invalid"):
        domain = bs.Domain([bowtie, flat])
    a, b = [[0.2, 1], [1.8, 1], [1, 0.2], [4, 1]], [[0.3, 1], [1.7, 1], [1, 0.3], [6, 1]]
    assert domain.visible(a, b).tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"barriers": [WALL, Point(0, 0)]}, "left out"),
        ({"barriers": Polygon()}, "blocks nothing"),
        ({"barriers": LineString([(179, 0), (-179, 0)]), "crs": 4326}, "long way"),
    ],
)
def test_doubtful_shapes_warn(arguments, message):
    with pytest.warns(bs.DataWarning, match=message):
        bs.Domain(**arguments).visible([0, 1], [1, 1])


GRID = {"y": [0.0, 1.0, 2.0], "x": [0.0, 1.0, 2.0]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs barriers"),
        ({"barriers": WALL, "inside": []}, "needs barriers"),
        ({"barriers": "lnad"}, "Cannot read"),
        ({"barriers": 3}, "cannot be a barrier"),
        ({"barriers": np.ones((3, 3), bool)}, "cannot be a barrier"),
        ({"barriers": Point(0, 0)}, "no polygons or lines"),
        ({"barriers": LineString([(0, 0), (np.inf, 1)])}, "not finite"),
        ({"inside": WALL.exterior}, "no polygons"),
        ({"inside": Polygon()}, "no polygons"),
        ({"barriers": WALL, "layer": "land"}, "no file"),
        ({"barriers": WALL, "buffer": -1}, "not a length"),
        ({"barriers": WALL, "tolerance": "near"}, "not a length"),
        ({"barriers": WALL, "crs": "nowhere"}, "not a known"),
        ({"barriers": box(4e5, 5e6, 5e5, 6e6), "crs": 4326}, "taken as longitude"),
        ({"barriers": xr.DataArray(np.full((3, 3), np.nan), GRID)}, "only true and false"),
        ({"barriers": xr.DataArray(np.eye(3), {**GRID, "x": [0, 2, 1]})}, "rise or fall"),
        ({"barriers": xr.DataArray(np.ones((2, 3, 3)), {"t": [0, 1], **GRID})}, "two dimensions"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, message):
    with pytest.raises(bs.DataError, match=message):
        bs.Domain(**arguments).visible([0, 0], [1, 1])


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (np.zeros((3, 2)), np.zeros((2, 2)), "shape"),
        (np.zeros((2, 3)), np.zeros((2, 3)), "shape"),
        ([["a", "b"]], [[0, 0]], "numbers"),
        ([[0, np.nan]], [[0, 0]], "not finite"),
        ([[0, 95]], [[0, 0]], "cannot be degrees"),
    ],
)
def test_bad_points_name_the_cause(a, b, message):
    with pytest.raises(bs.DataError, match=message):
        bs.Domain(WALL, crs=4326).visible(a, b)


def test_no_points():
    assert bs.Domain(WALL).visible(np.empty((0, 2)), np.empty((0, 2))).shape == (0,)


def test_land_needs_a_crs():
    with pytest.raises(bs.DataError, match="crs="):
        on_plane(bs.Domain("land"))


def test_barriers_that_miss_the_data_suggest_a_mix_up():
    with pytest.warns(bs.DataWarning, match="miss the data.*CRS.*inside="):
        bs.Domain(WALL)._resolve(PLANE, np.array([4e5, 5e6]), np.array([5e5, 6e6]))
    ocean = places([[-140, -40], [-139, -39]])
    with pytest.warns(bs.DataWarning, match="miss the data"):
        bs.Domain(WALL)._resolve(SPHERE, ocean.min(axis=0), ocean.max(axis=0))


def test_open_water_is_no_mix_up():
    ocean = places([[-140, -40], [-139, -39]])
    bs.Domain("land")._resolve(SPHERE, ocean.min(axis=0), ocean.max(axis=0))
    bs.Domain("land")._resolve(space_for(32712)[0], np.array([4e5, 4e6]), np.array([4.1e5, 4.1e6]))
    bs.Domain(inside=WALL)._resolve(PLANE, np.array([4.5, 1.0]), np.array([5.5, 2.0]))


def test_tolerance():
    assert bs.Domain(WALL)._tolerance(PLANE, 1000.0) == 20.0
    assert bs.Domain(WALL)._tolerance(SPHERE, 1000.0) == 5.0
    assert bs.Domain(WALL)._tolerance(UTM, 1e6) == 5000.0
    assert bs.Domain(WALL, tolerance="2km")._tolerance(UTM, 1.0) == 2000.0
    assert bs.Domain(WALL, tolerance=0)._tolerance(UTM, 1.0) == 0.0


def test_a_domain_is_immutable_picklable_and_brief():
    table = geopandas.GeoSeries([WALL])
    domain = bs.Domain([table, WALL], inside=box(-9, -9, 20, 20), tolerance="1km", crs=32631)
    table.iloc[0] = box(0, 10, 9, 12)

    with pytest.raises(AttributeError, match="cannot be changed"):
        domain.buffer = 1
    assert pickle.loads(pickle.dumps(domain)).visible([0, 11], [9, 11])[0]
    assert repr(domain) == (
        "Domain(barriers=[<GeoSeries>, <1 shape>], inside=<1 shape>, tolerance='1km', "
        "crs='WGS 84 / UTM zone 31N (EPSG:32631)')"
    )
