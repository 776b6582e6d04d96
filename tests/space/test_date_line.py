import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import bigspatial as bs
from bigspatial.space.polygons import unwrap_date_line

RING = shapely.box(179.3, 10.1, 180.6, 10.9) - shapely.box(179.8, 10.4, 180.2, 10.6)
BAY = shapely.Polygon([(179.5, 10.2), (180.5, 10.1), (180.2, 10.5), (180.7, 10.9), (179.2, 10.7)])
ISLES = shapely.box(179.9, 10.1, 180.3, 10.3) | shapely.box(180.5, 10.6, 180.8, 10.9)


def wrapped(shape, west=-180):
    return shapely.transform(shape, lambda xy: np.c_[(xy[:, 0] - west) % 360 + west, xy[:, 1]])


def redrawn(shape):
    return unwrap_date_line(np.array([shape]))[0]


@pytest.mark.filterwarnings("ignore:A polygon's edge", "ignore::bigspatial.ConvergenceWarning")
@pytest.mark.parametrize("model", [bs.NNGP(bs.Matern(0.5), neighbors=8), bs.FGP(0.2)])
def test_a_mean_is_the_same_however_the_longitudes_are_written(model):
    x, y = np.random.default_rng(0).uniform(size=(2, 80))
    fit = model.fit(pd.DataFrame({"lon": 179 + 2 * x, "lat": 10 + y, "v": np.sin(4 * x) + y}), "v")
    shapes = np.array([RING, BAY, ISLES, shapely.reverse(RING)])
    expected, found = fit.predict(shapes), fit.predict(wrapped(shapes))
    assert_allclose(found["v"], expected["v"], atol=0.01)
    assert_allclose(found["v_sd"], expected["v_sd"], rtol=0.1)
    assert (np.abs(found["lon"] % 360 - 180) < 1).all()


def test_a_grid_over_such_a_polygon_is_small():
    grid = bs.grid(geopandas.GeoSeries([wrapped(BAY)], crs=4326), 0.1)
    assert grid.sizes["lon"] < 20


def test_longitudes_from_0_to_360_jump_at_greenwich():
    shape = shapely.box(-2, 50, 3, 51)
    assert redrawn(wrapped(shape, west=0)).area == shape.area


def test_a_ring_round_the_globe_holds_its_pole():
    cap = redrawn(shapely.Polygon([(lon, -80) for lon in range(-170, 180, 20)]))
    assert (cap.area, cap.bounds[1]) == (3600, -90)


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(-180, -20, 180, 20),
        shapely.box(-100, -20, 100, 20),
        shapely.box(-179, 0, 179, 9).segmentize(90),
        shapely.box(170, 0, 180, 9) | shapely.box(-180, 0, -170, 9),
    ],
)
def test_wide_and_split_shapes_stay_as_written(shape):
    assert redrawn(shape) == shape


def test_a_shape_that_reads_either_way_is_named():
    with pytest.warns(bs.DataWarning, match="340 degrees.*short way"):
        assert redrawn(shapely.box(-170, 0, 170, 1)).area == 20


@pytest.mark.filterwarnings("ignore:A polygon's edge")
@pytest.mark.parametrize("crs", [None, 4326])
def test_regions_and_masks_go_the_short_way_too(crs):
    x, y = np.random.default_rng(0).uniform(size=(2, 80))
    table = pd.DataFrame({"lon": 179 + 2 * x, "lat": 10 + y, "v": np.sin(4 * x) + y})
    shape = wrapped(RING) if crs is None else geopandas.GeoSeries([wrapped(BAY)], crs=crs)
    inside = shapely.contains_xy(RING if crs is None else BAY, table.lon, table.lat)
    assert bs.read(table, "v", region=shape).sizes["point"] == inside.sum()
    shape = wrapped(shapely.Polygon(RING.exterior)) if crs is None else shape
    inside = shapely.contains_xy(RING.envelope if crs is None else BAY, table.lon, table.lat)
    found = bs.NNGP(bs.Matern(0.5), neighbors=8).fit(table, "v").predict(table, mask=shape)
    assert_allclose(found["v"].isnull(), inside)


def test_a_wide_region_on_a_plane_is_as_written():
    table = pd.DataFrame({"x": [10.0, 100, 200, 350], "y": [1.0, 2, 3, 4], "v": [1.0, 2, 3, 5]})
    region = shapely.Polygon([(0, 0), (0, 9), (320, 9), (320, 0)])
    assert bs.read(table, "v", region=region).sizes["point"] == 3
