"""Sight on the sphere, against brute force and known places."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer
from scipy.spatial.transform import Rotation
from support.barrier_tools import RADIUS, distance_to_barrier, on_sphere, onto_sphere, places

import bigspatial as bs
from bigspatial.geometry.barriers import cover_at_anchor, from_edges
from bigspatial.geometry.coordinates import to_lon_lat
from bigspatial.geometry.visibility import blocked, visible
from bigspatial.space.crs import space_for


def triangles(rng, count):
    """(count, 3, 3) anticlockwise corners."""
    centres = onto_sphere(rng.normal(size=(count, 1, 3)))
    corners = onto_sphere(centres + rng.normal(0, 500, (count, 3, 3)))
    return np.where(np.linalg.det(corners)[:, None, None] > 0, corners, corners[:, ::-1])


def sides_of(corners):
    return corners.reshape(-1, 3), np.roll(corners, -1, axis=1).reshape(-1, 3)


def index(corners):
    starts, ends = sides_of(corners)
    area = np.linalg.det(corners / RADIUS).sum() / 2
    return from_edges(starts, ends, np.ones(len(starts), bool), cover_at_anchor(starts, ends, area))


def in_triangles(corners, points):
    weights = np.einsum("pi,tij->ptj", points, np.linalg.inv(corners))
    return (weights > 0).all(axis=2).any(axis=1)


def arcs_cross(a, b, starts, ends):
    """Where an edge's chord passes the plane of ab, is it a positive mix of a and b?"""
    normal = np.cross(a, b)
    before, after = normal @ starts.T, normal @ ends.T
    share = before / (before - after)
    inside = before * after < 0
    for inward in (np.cross(normal, a), np.cross(b, normal)):
        inside &= (1 - share) * (inward @ starts.T) + share * (inward @ ends.T) > 0
    return inside.any(axis=1)


def arcs(rng, count):
    a = onto_sphere(rng.normal(size=(count, 3)))
    return a, onto_sphere(a + rng.normal(size=a.shape) * 10 ** rng.uniform(1, 4.5, (count, 1)))


def test_arcs_equal_brute_force():
    rng = np.random.default_rng(0)
    corners, (a, b) = triangles(rng, 300), arcs(rng, 5000)
    expected = ~in_triangles(corners, a) & ~arcs_cross(a, b, *sides_of(corners))

    barriers = index(corners)

    assert 0.2 < expected.mean() < 0.8
    assert_array_equal(blocked(barriers, a), in_triangles(corners, a))
    assert_array_equal(visible(barriers, a, b), expected)
    assert_array_equal(visible(barriers, b, a), expected)


@pytest.mark.parametrize("seed", range(5))
def test_rotation_changes_nothing(seed):
    rng = np.random.default_rng(1)
    corners, (a, b) = triangles(rng, 500), arcs(rng, 10_000)
    turn = Rotation.random(random_state=seed).as_matrix()
    before, after = index(corners), index(corners @ turn)

    assert_array_equal(visible(after, a @ turn, b @ turn), visible(before, a, b))
    assert_allclose(distance_to_barrier(after, a @ turn), distance_to_barrier(before, a), atol=1e-8)


def test_distance_is_the_chord_to_the_nearest_point_of_an_arc():
    rng = np.random.default_rng(2)
    corners, points = triangles(rng, 10), onto_sphere(rng.normal(size=(100, 3)))
    starts, ends = sides_of(corners)
    dense = onto_sphere(np.linspace(starts, ends, 2000)).reshape(-1, 3)
    expected = [np.linalg.norm(dense - point, axis=1).min() for point in points]

    assert_allclose(distance_to_barrier(index(corners), points), expected, atol=0.02)


@pytest.mark.parametrize("lon", [0, 10, 45, 135, 180])
def test_touching_blocks_on_meridians_and_the_borders_of_charts(lon):
    domain = bs.Domain(shapely.LineString([(lon, -50), (lon, 50)]), crs=4326)
    lat = np.linspace(-50, 50, 201)
    on, east, west = (np.column_stack([np.full(201, lon + step), lat]) for step in (0, 1e-6, -1e-6))

    assert not domain.visible(on, east).any()
    assert not domain.visible(on, on[::-1]).any()
    assert not domain.visible(west[1:-1], east[1:-1]).any()
    assert not domain.visible([lon, -60], [lon, 60])[0]
    assert domain.visible([lon, 51], [lon, 60])[0]
    assert domain.visible(east, east[::-1]).all()


def test_sight_goes_over_the_pole_and_the_date_line():
    domain = bs.Domain([shapely.box(80, 60, 100, 88), shapely.box(-5, -5, 5, 5)], crs=4326)
    assert domain.visible([[0, 80], [179, 0], [179, 0]], [[180, 80], [-179, 0], [181, 0]]).all()
    assert not domain.visible([60, 80], [120, 80])[0]
    assert not domain.visible([90, 0], [-90, 0])[0]  # Antipodes.


@pytest.mark.parametrize(
    "box", [(-60, 40, 60, 70), (-180, 60, 180, 90), (100, -90, 260, -10), (-180, -80, 180, 85)]
)
@pytest.mark.parametrize("role", ["barriers", "inside"])
def test_edges_of_a_box_follow_parallels(box, role):
    west, south, east, north = box
    rng = np.random.default_rng(3)
    lon = rng.uniform(-180, 180, 4000)
    lat = np.clip(
        rng.choice([south, north], 4000) + rng.choice([-2, -1e-4, 1e-4, 2], 4000), -89, 89
    )
    within = ((lon - west) % 360 < east - west) & (lat > south) & (lat < north)

    barriers = on_sphere(bs.Domain(**{role: shapely.box(*box)}))

    assert_array_equal(blocked(barriers, places(np.c_[lon, lat])), within == (role == "barriers"))


@pytest.mark.parametrize(
    "water",
    [
        [shapely.box(170, -10, 180, 10), shapely.box(-180, -20, -170, 5)],
        [shapely.box(170, -10, 179.9999999, 10), shapely.box(-180.0000001, -10, -170, 10)],
        [shapely.box(170, -10, 190, 10)],
        [shapely.box(170, -10, 180.5, 10), shapely.box(-179.5, -10, -170, 10)],
        [shapely.box(0, -10, 360, 10)],
    ],
)
def test_the_date_line_is_no_wall_in_an_inside(water):
    domain = bs.Domain(inside=water, crs=4326)
    assert domain.visible([[175, 0], [180, 0], [-180, 1]], [-175, 0]).all()
    assert not domain.visible([175, 0], [175, 11])[0]


def test_a_real_shore_on_the_date_line_stays():
    domain = bs.Domain(
        inside=[shapely.box(170, -10, 180, 10), shapely.box(-180, -9, -170, 0)], crs=4326
    )
    assert domain.visible([179, 5], [[179.9, 5], [-179, 5], [-179, -8]]).tolist() == [
        True,
        False,
        True,
    ]


def test_neither_a_polar_cap_nor_the_globe_has_seams():
    cap = bs.Domain(inside=shapely.box(-180, 70, 180, 90), crs=4326)
    assert cap.visible([[0, 80], [170, 80], [33, 90]], [[180, 80], [-170, 80], [0, 75]]).all()
    globe = shapely.box(-180, -90, 180, 90)
    assert bs.Domain(inside=globe, crs=4326).visible([0, 0], [180, 0])[0]
    assert not bs.Domain(globe, crs=4326).visible([0, 0], [1, 0])[0]


def test_a_polar_cap_has_no_seam_in_a_polar_projection():
    cap = geopandas.GeoSeries([shapely.box(-180, 70, 180, 90)], crs=4326)
    a, b = np.random.default_rng(4).uniform(-1.5e6, 1.5e6, (2, 500, 2))
    domain = bs.Domain(inside=cap, crs=3413)
    assert domain.visible(a, b).all()
    assert domain.visible(a, -a).all()
    assert not domain.visible([0, 0], [3e6, 0])[0]


def test_a_world_map_has_no_seam_on_the_sphere():
    band = geopandas.GeoSeries([shapely.box(-180, -30, 180, 30)], crs=4326).to_crs(3857)
    barriers = on_sphere(bs.Domain(inside=band))
    assert visible(barriers, places([175, 0]), places([-175, 0]))[0]
    assert blocked(barriers, places([[0, 31], [0, 29]])).tolist() == [True, False]


def test_a_mirrored_projection_keeps_its_inside():
    crs = "+proj=tmerc +lon_0=20 +axis=wnu +datum=WGS84"
    barriers = on_sphere(bs.Domain(shapely.box(0, 0, 1e5, 1e5), crs=crs))
    assert blocked(barriers, places([[19.5, 0.5], [20.5, 0.5]])).tolist() == [True, False]


def test_arctic_barriers_in_kilometre_utm_come_out_right(shared_data):
    path = shared_data / "smap_arctic_2020_08" / "barriers.gpkg"
    layers = pd.concat(geopandas.read_file(path, layer=name) for name in ("land", "sea_ice"))
    solid = shapely.union_all(layers.geometry)
    rng = np.random.default_rng(5)
    lon, lat = rng.uniform(-180, 180, 50_000), np.append(rng.uniform(55, 90, 49_999), 90)
    x, y = Transformer.from_crs(4326, layers.crs, always_xy=True).transform(lon, lat)

    differ = blocked(on_sphere(bs.Domain(path)), places(np.c_[lon, lat]))
    differ ^= shapely.intersects_xy(solid, x, y)

    assert (shapely.distance(solid.boundary, shapely.points(x[differ], y[differ])) < 0.002).all()


WATER = {
    "North Pole": (0, 90),
    "Pacific, on the date line": (180, 0),
    "Bering Strait": (-168.5, 66),
    "Ross Sea": (180, -75),
    "Caspian": (51, 42),
    "Black Sea": (34, 43),
    "Lake Superior": (-87.5, 47.6),
    "Lake Victoria": (33, -1),
    "Chesapeake Bay": (-76.15, 37.6),
}
LAND = {
    "South Pole": (0, -90),
    "Antarctica, on the date line": (180, -85),
    "Antarctica, at Greenwich": (0, -80),
    "Chukotka, on the date line": (180, 67),
    "Wrangel Island": (-180, 71.2),
    "Greenland": (-40, 72),
    "Sahara": (10, 22),
    "Isle Royale, in Lake Superior": (-88.85, 48.0),
    "Hawaii": (-155.5, 19.6),
}


def test_land_at_known_places():
    points = places([*WATER.values(), *LAND.values()])
    expected = np.arange(len(points)) >= len(WATER)
    assert_array_equal(blocked(on_sphere(bs.Domain("land")), points), expected)
    assert_array_equal(blocked(on_sphere(bs.Domain(inside="land")), points), ~expected)


def test_land_has_no_seams_and_parts_the_oceans():
    land = bs.Domain("land")
    seams = places([[180, -85], [0, -80], [0, -90], [180, 67]])
    assert (distance_to_barrier(on_sphere(land), seams) > 30).all()
    assert land.visible(
        [[170, 0], [0, 85], [179.98, 65.36]], [[-170, 0], [180, 85], [-179.95, 65.37]]
    ).all()
    assert not land.visible(
        [[-80, 8], [32.3, 32], [52, 74]], [[-80, 10], [32.55, 29.8], [62, 74]]
    ).any()


def test_land_covers_its_share_of_the_earth():
    points = onto_sphere(np.random.default_rng(6).normal(size=(200_000, 3)))
    assert blocked(on_sphere(bs.Domain("land")), points).mean() == pytest.approx(0.29, abs=0.005)


@pytest.mark.parametrize(
    ("crs", "centre", "reach"),
    [
        (32618, (-76, 38), 1500),
        (3031, (0, -90), 3500),
        (32660, (179, 66), 1000),
        (3832, (-30, 70), 900),
    ],
)
def test_projected_land_agrees_with_the_sphere(crs, centre, reach):
    rng = np.random.default_rng(7)
    points = onto_sphere(places(centre) + rng.uniform(-reach, reach, (20_000, 3)))
    planar = np.column_stack(
        Transformer.from_crs(4326, crs, always_xy=True).transform(*to_lon_lat(points))
    )
    land, data = bs.Domain("land"), planar[:1] if crs == 32660 else planar

    barriers = land._resolve(space_for(crs)[0], data.min(axis=0), data.max(axis=0))

    differ = blocked(barriers, planar) != blocked(on_sphere(land), points)
    assert (distance_to_barrier(on_sphere(land), points[differ]) < 0.05).all()
