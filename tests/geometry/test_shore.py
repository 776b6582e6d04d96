"""Distances to barriers, and positions beside them."""

import numba
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from support.barrier_tools import (
    SPHERE,
    distance_to_barrier,
    islands,
    on_plane,
    on_sphere,
    onto_sphere,
    places,
)

import bigspatial as bs
from bigspatial.geometry.visibility import blocked, clearance, nearest_open, visible


@numba.njit
def clearances(barriers, points, limit):
    out = np.empty(len(points))
    for row in range(len(points)):
        out[row] = clearance(barriers, (points[row, 0], points[row, 1], points[row, 2]), limit)
    return out


@pytest.mark.parametrize("offset", [0.0, 7e6])
def test_distance_equals_shapely(offset):
    rng = np.random.default_rng(0)
    land = shapely.transform(shapely.union_all(islands(rng)), lambda xy: 100 * xy + offset)
    points = rng.uniform(-100, 200, (2000, 2)) + offset
    expected = shapely.distance(land.boundary, shapely.points(points))
    assert_allclose(distance_to_barrier(on_plane(bs.Domain(land)), points), expected, atol=1e-8)


@pytest.mark.parametrize("limit", [0.05, 30.0, np.inf])
@pytest.mark.parametrize("spherical", [False, True])
def test_clearance_is_a_close_lower_bound(spherical, limit):
    rng = np.random.default_rng(1)
    barriers = (on_sphere if spherical else on_plane)(bs.Domain(islands(rng)))
    points = rng.uniform(-1, 2, (5000, 2))
    points = places(points) if spherical else points
    exact = distance_to_barrier(barriers, points)

    bound = clearances(barriers, points if spherical else np.c_[points, np.zeros(5000)], limit)

    assert (bound < exact).all()
    assert (bound <= limit).all()
    assert (bound >= np.minimum(0.66 * exact - 1e-8, limit)).all()


def test_points_within_the_clearance_see_each_other_even_far_round_the_sphere():
    barriers, centre = on_sphere(bs.Domain(shapely.box(-5, -5, 5, 5))), places([180, 0])
    points = onto_sphere(np.random.default_rng(2).normal(size=(5000, 3)))
    near = points[np.linalg.norm(points - centre, axis=1) <= clearances(barriers, centre, np.inf)]
    assert visible(barriers, near, near[::-1].copy()).all()


def test_no_barriers():
    barriers, points = on_plane(bs.Domain([])), np.zeros((1, 2))
    assert distance_to_barrier(barriers, points)[0] == np.inf
    assert clearances(barriers, np.zeros((1, 3)), 7.0)[0] == 7.0
    assert nearest_open(barriers, points, 1.0)[1].all()


def test_blocked_points_move_to_the_nearest_water():
    rng = np.random.default_rng(3)
    land, points = shapely.union_all(islands(rng)), rng.uniform(size=(5000, 2))
    barriers = on_plane(bs.Domain(land))
    depth = shapely.distance(shapely.box(-1, -1, 2, 2) - land, shapely.points(points))

    moved, succeeded = nearest_open(barriers, points, 0.01)

    assert_array_equal(succeeded, depth <= 0.01)
    assert_array_equal(blocked(barriers, moved), ~succeeded)
    assert_allclose(np.linalg.norm(moved - points, axis=1), depth * succeeded, atol=1e-5)
    assert_array_equal(moved[(depth == 0) | ~succeeded], points[(depth == 0) | ~succeeded])


def test_points_move_past_a_shore_that_another_barrier_covers():
    barriers = on_plane(bs.Domain(shapely.box(-5, 4, 15, 6), inside=shapely.box(0, 0, 10, 10)))
    moved, succeeded = nearest_open(barriers, np.array([[-0.1, 4.5], [-3.0, 5.0]]), 1.0)
    assert succeeded.tolist() == [True, False]
    assert_allclose(moved[0], [0, 4], atol=0.05)


def test_points_on_lines_and_vertices_move_with_no_tolerance():
    barriers = on_plane(bs.Domain([shapely.LineString([(2, 0), (2, 1)]), shapely.box(0, 0, 1, 1)]))
    points = np.array([[2, 0.5], [2, 1], [1, 1], [0.5, 0]])
    moved, succeeded = nearest_open(barriers, points, 0.0)
    assert succeeded.all()
    assert_allclose(moved, points, atol=1e-4)


def test_the_default_tolerance_keeps_every_chesapeake_station(shared_data):
    stations = pd.read_csv(shared_data / "chesapeake" / "stations_2018_2019.csv")
    points = places(stations.filter(regex="(?i)^lon").join(stations.filter(regex="(?i)^lat")))
    domain = bs.Domain(inside=shared_data / "chesapeake" / "water.gpkg")
    low, high = points.min(axis=0), points.max(axis=0)
    barriers = domain._resolve(SPHERE, low, high)

    moved, succeeded = nearest_open(
        barriers, points, domain._tolerance(SPHERE, np.linalg.norm(high - low))
    )

    steps = np.linalg.norm(moved - points, axis=1)
    assert succeeded.all()
    assert np.count_nonzero(steps) == 6
    assert steps.max() == pytest.approx(2.6, abs=0.1)
    assert_allclose(np.linalg.norm(moved, axis=1), 6371.0)
