"""`buffer=` moves shores back, and never lets water through."""

import geopandas
import numpy as np
import pytest
import shapely
from shapely import LineString, Point, Polygon, box
from support.barrier_tools import distance_to_barrier, islands, on_plane, on_sphere, places

import bigspatial as bs
from bigspatial.geometry.visibility import blocked


def is_open(domain, points):
    return domain.visible(points, points).tolist()


def test_barriers_shrink_and_an_inside_grows():
    points = [[0.9, 5], [1.1, 5], [-0.9, 5], [-1.1, 5]]
    assert is_open(bs.Domain(box(0, 0, 10, 10), buffer=1), points) == [True, False, True, True]
    assert is_open(bs.Domain(inside=box(0, 0, 10, 10), buffer=1), points) == [
        True,
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("lat", [0, 75])
def test_a_length_is_true_in_every_direction_on_the_sphere(lat):
    shape, rng = box(175, lat - 2, 185, lat + 2), np.random.default_rng(0)
    points = places(rng.uniform(shape.bounds[:2], shape.bounds[2:], (20_000, 2)))
    depth = distance_to_barrier(on_sphere(bs.Domain(shape)), points)

    on_land = blocked(on_sphere(bs.Domain(shape, buffer="10km")), points)

    assert on_land[depth > 11].all()
    assert not on_land[depth < 9].any()


WALLS = {
    "line": [LineString([(0, -20), (0, 20)])],
    "hairline": [box(-1e-4, -20, 1e-4, 20)],
    "thin": [box(-0.4, -20, 0.4, 20)],
    "nearly two widths": [box(-0.95, -20, 0.95, 20)],
    "curved hairline": [Point(-30, 0).buffer(30).exterior.buffer(1e-3)],
    "neck": [Polygon([(-9, -20), (9, -20), (0.5, 0), (9, 20), (-9, 20), (-0.5, 0.3)])],
    "tips that touch": [
        Polygon([(-9, -20), (9, -20), (0, 0)]),
        Polygon([(9, 20), (-9, 20), (0, 0)]),
    ],
    "tiles": [box(-3, -20, 3, 0), box(-3, 0, 3, 20)],
    "line from a shore": [box(-3, -20, 3, 0), LineString([(0, 0), (0, 20)])],
}


@pytest.mark.parametrize("name", WALLS)
def test_walls_hold_to_their_ends(name):
    y = np.linspace(-19.7, 19.7, 4001)
    a, b = np.c_[np.full(4001, -15), y], np.c_[np.full(4001, 15), y]
    reach = slice(None) if name in ("line", "hairline") else slice(100, -100)
    assert not bs.Domain(WALLS[name], buffer=1).visible(a[reach], b[reach]).any()


def test_a_wall_stays_joined_to_the_shore_of_an_inside():
    domain = bs.Domain(box(-3, -10, 3, 10), inside=box(-10, -10, 10, 10), buffer=1)
    y = np.linspace(9, 11, 201)
    assert not domain.visible(np.c_[np.full(201, -6), y], np.c_[np.full(201, 6), y]).any()
    assert is_open(domain, [[-10.9, 0], [-2.1, 0]]) == [True, True]


def test_land_and_ice_in_two_systems_stay_joined():
    land = geopandas.GeoSeries([box(-1, -1, 1, 0)], crs=4326)
    ice = geopandas.GeoSeries([box(-1, 0, 1, 1)], crs=4326).to_crs(3857)
    lat = np.linspace(-0.2, 0.2, 201)
    domain = bs.Domain([land, ice], buffer="5km")
    assert not domain.visible(np.c_[np.full(201, -2), lat], np.c_[np.full(201, 2), lat]).any()


@pytest.mark.parametrize("seed", range(6))
def test_separate_waters_stay_separate(seed):
    rng = np.random.default_rng(seed)
    lakes = shapely.get_parts(shapely.union_all(islands(rng, 50)))
    barriers = on_plane(bs.Domain(inside=lakes, buffer=(0.005, 0.02, 0.1)[seed % 3]))
    edges = np.flatnonzero(barriers.kinds)
    shores = shapely.linestrings(np.stack([barriers.points[edges + k, :2] for k in (0, 1)], axis=1))
    faces = shapely.get_parts(shapely.polygonize(shores))

    _, face = shapely.STRtree(faces).query(shapely.point_on_surface(lakes), predicate="within")

    assert len(set(face)) == len(lakes)
    assert shapely.area(faces[face]).sum() > 1.02 * shapely.area(lakes).sum()


@pytest.mark.parametrize(
    "wall", [box(179.99, -1, 180, 1), box(179.99, -1, 180.01, 1), box(179, -1, 181, 1)]
)
def test_walls_hold_on_the_date_line(wall):
    domain = bs.Domain(wall, buffer="5km", crs=4326)
    assert not domain.visible([[178, 0], [179.995, -2]], [[182, 0], [179.995, 2]]).any()


def test_the_built_in_coast_is_forgiven_but_panama_holds():
    shore, pacific, caribbean = [-83.15, 9.95], [-79.5, 8.6], [-79.9, 9.7]
    assert is_open(bs.Domain("land"), [shore]) == [False]
    domain = bs.Domain("land", buffer="40km")
    assert domain.visible([shore, pacific], [shore, caribbean]).tolist() == [True, False]


def test_a_buffer_that_cannot_work_says_so():
    with pytest.warns(bs.DataWarning, match="leaves nothing|miss the data"):
        on_plane(bs.Domain(Polygon([(0, 0), (1, 0), (0, 1)]), buffer=100))
    with pytest.raises(bs.DataError, match="too fine"):
        on_plane(bs.Domain(box(0, 0, 1, 1), buffer=1e-9))
    with pytest.raises(bs.DataError, match="units"):
        on_plane(bs.Domain(box(0, 0, 1, 1), buffer="2km"))
