"""Sight on the plane, against shapely and exact arithmetic."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import geopandas
import numba
import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal
from support.barrier_tools import islands, lines, on_plane, on_sphere

import bigspatial as bs
from bigspatial.geometry.barriers import fingerprint, from_arrays, to_arrays
from bigspatial.geometry.visibility import blocked, sees, visible


@pytest.fixture(scope="module")
def bay(shared_data):
    path = shared_data / "chesapeake" / "water.gpkg"
    water = shapely.multipolygons(shapely.get_parts(geopandas.read_file(path).geometry))
    shapely.prepare(water)
    return bs.Domain(inside=path, crs="plane"), water


def test_random_segments_in_the_bay_equal_shapely(bay):
    domain, water = bay
    rng = np.random.default_rng(0)
    anywhere = rng.uniform(water.bounds[:2], water.bounds[2:], (50_000, 2))
    coastal = rng.choice(shapely.get_coordinates(water), 50_000) + rng.normal(0, 1e-3, (50_000, 2))
    a = np.concatenate([anywhere, coastal])
    b = a + rng.normal(size=a.shape) * 10 ** rng.uniform(-4, 0, (len(a), 1))

    expected = shapely.contains_xy(water, *a.T) & shapely.contains_xy(water, *b.T)
    expected[expected] = shapely.contains_properly(water, lines(a[expected], b[expected]))

    assert 10_000 < expected.sum() < 90_000
    assert_array_equal(domain.visible(a, b), expected)


def test_segments_at_the_bays_vertices_and_edges_equal_shapely(bay):
    domain, water = bay
    rng = np.random.default_rng(1)
    vertices = shapely.get_coordinates(water)
    row = rng.integers(len(vertices) - 1, size=3000)
    here, along = vertices[row], vertices[row + 1] - vertices[row]
    step = rng.normal(0, 1e-4, here.shape)
    a = np.concatenate([here, here, here - step, here + along / 4, here + along / 2])
    b = np.concatenate([here + step, here + along, here + step, here + along / 2, here + step])

    assert_array_equal(domain.visible(a, b), shapely.contains_properly(water, lines(a, b)))


@pytest.mark.parametrize("offset", [0.0, 7e6])
def test_lattice_full_of_ties_equals_shapely(offset):
    rng = np.random.default_rng(2)
    corners = rng.integers(0, 40, (25, 1, 2)) + rng.integers(0, 5, (25, 2, 2)) + offset
    walls = lines(corners[:, 0], corners[:, 1] + [1, 0] * (corners[:, 0] == corners[:, 1]))
    boxes = [shapely.box(*low, *(low + 3)) for low in rng.integers(0, 40, (12, 2)) + offset]
    a = rng.integers(-4, 90, (20_000, 2)) / 2 + offset
    b = a + rng.integers(-6, 7, a.shape) * rng.integers(0, 3, (len(a), 1))

    expected = ~shapely.intersects(lines(a, b)[:, None], [*walls, *boxes]).any(axis=1)

    domain = bs.Domain([*walls, *boxes])
    assert_array_equal(domain.visible(a, b), expected)
    assert_array_equal(domain.visible(b, a), expected)


def test_sides_are_exact_to_the_last_bit():
    start, end = (0.1, 0.3), (24.7, 12.9)
    steps = np.stack(np.meshgrid(np.arange(-12, 13), np.arange(-12, 13)), axis=-1).reshape(-1, 2)
    middle = np.add(start, end) / 2
    near = middle + steps * np.spacing(middle)
    (x0, y0), (x1, y1) = (map(Fraction, point) for point in (start, end))
    is_left = [(x1 - x0) * (Fraction(y) - y0) > (y1 - y0) * (Fraction(x) - x0) for x, y in near]

    assert_array_equal(bs.Domain(shapely.LineString([start, end])).visible(near, [5, 20]), is_left)


def test_barriers_and_an_inside_with_a_hole_combine():
    rng = np.random.default_rng(3)
    land = islands(rng)
    water = shapely.Point(0.5, 0.5).buffer(0.5) - shapely.box(0.4, 0.4, 0.6, 0.6)
    points = rng.uniform(-0.5, 1.5, (20_000, 2))

    is_open = shapely.contains_xy(water - shapely.union_all(land), *points.T)

    assert_array_equal(blocked(on_plane(bs.Domain(land, inside=water)), points), ~is_open)


def test_ends_far_outside_the_barriers():
    domain = bs.Domain(shapely.box(0, 0, 1, 1))
    a, b = [[-1e8, 0.5], [-1e8, 1.0], [-1e8, 1.001]], [[1e8, 0.5], [1e8, 1.0], [1e8, 1.001]]
    assert domain.visible(a, b).tolist() == [False, False, True]


def test_many_coincident_lines_keep_the_index_small():
    barriers = on_plane(bs.Domain([shapely.LineString([(0, 0), (1, 1)])] * 100))
    assert len(barriers.nodes) < 1000


def test_compiled_callers_need_one_version_and_allocate_nothing():
    @numba.njit
    def call(barriers, a, b):
        return sees(barriers, a, b)

    wall = bs.Domain(shapely.LineString([(0, -1), (0, 1)]))
    assert not call(on_plane(wall), (-1.0, 0.0, 0.0), (1.0, 0.0, 0.0))
    assert not call(on_sphere(wall), (6370.9, -35.0, 0.0), (6370.9, 35.0, 0.0))
    assert call(on_plane(bs.Domain([])), (-1.0, 0.0, 0.0), (1.0, 0.0, 0.0))
    assert len(call.signatures) == 1
    assert "NRT_MemInfo_alloc" not in call.inspect_llvm(call.signatures[0])


def test_threads_share_barriers():
    rng = np.random.default_rng(4)
    barriers = on_plane(bs.Domain(islands(rng)))
    a, b = rng.uniform(size=(2, 20_000, 2))
    with ThreadPoolExecutor(4) as pool:
        for answers in pool.map(lambda _: visible(barriers, a, b), range(8)):
            assert_array_equal(answers, visible(barriers, a, b))


@pytest.mark.parametrize("resolve", [on_plane, on_sphere])
def test_arrays_and_pickles_restore_the_same_barriers(resolve):
    rng = np.random.default_rng(5)
    barriers = resolve(bs.Domain(islands(rng), inside=shapely.box(0, 0, 1, 1)))
    for copy in (from_arrays(to_arrays(barriers)), pickle.loads(pickle.dumps(barriers))):
        assert fingerprint(copy) == fingerprint(barriers)
        assert numba.typeof(copy) == numba.typeof(barriers)
        for restored, original in zip(copy, barriers, strict=True):
            assert_array_equal(restored, original)


def test_fingerprint_tells_a_barrier_from_an_inside_and_from_a_moved_one():
    box = shapely.box(0, 0, 1, 1)
    domains = bs.Domain(box), bs.Domain(inside=box), bs.Domain(shapely.box(0, 0, 1, 1 + 1e-12))
    assert len({fingerprint(on_plane(domain)) for domain in domains}) == 3


def test_first_stored_format_keeps_its_meaning():
    corners = [[0, 0], [0, 1], [1, 1], [1, 0], [0, 0], [0.5, 0], [0.5, 0.5]]
    stored = {"format": [1], "cover": [1], "points": corners, "kinds": [2, 2, 2, 2, 0, 1, 0]}
    barriers = from_arrays(stored)

    points = np.array([[0.2, 0.2], [0.5, 0.2], [2, 2]])
    assert blocked(barriers, points).tolist() == [False, True, True]
    assert fingerprint(barriers) == "86d83d0dea07fdd932fd331fb218bdbe"
    with pytest.raises(bs.DataError, match="later release"):
        from_arrays({**stored, "format": [2]})
    with pytest.raises(bs.DataError, match="damaged"):
        from_arrays({**stored, "kinds": [2] * 7})
