"""Tilings, masks, barriers and the placing of the basis."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import fused_oracle as dense

import bigspatial as bs
from bigspatial.geometry.coordinates import to_cartesian
from bigspatial.solvers.fused.hexagons import Geodesic

CELLS = dense.lattice(12, 9)
CENTRES = dense.centres_of(CELLS)
DATA = dense.scattered(120, 12, 9)
PLAIN = {"basis": None, "field": bs.CAR(0.5, 0.15), "nugget": 0.1}


def check(fit, sites, centres, neighbors, z, targets):
    prior = dense.cell_covariance(fit, centres, neighbors)
    truth, found = (
        dense.krige_cells(prior, dense.nearest(sites, centres), 0.1, z),
        fit.predict(targets),
    )
    assert_allclose(fit.covariance(), truth.covariance, atol=1e-10)
    assert_allclose(
        [found.z.values.ravel(), found.z_sd.values.ravel()], [truth.mean, truth.sd], atol=1e-9
    )


def squares_as_polygons():
    corners = CENTRES + np.random.default_rng(0).normal(scale=1e-13, size=CENTRES.shape)
    return geopandas.GeoSeries(shapely.box(*(corners - 0.5).T, *(corners + 0.5).T))


@pytest.mark.parametrize(
    "cells",
    [
        CELLS,
        CELLS.isel(y=slice(None, None, -1)),
        xr.zeros_like(CELLS.x * CELLS.y),
        squares_as_polygons(),
    ],
    ids=["plain", "north first", "transposed", "polygons"],
)
def test_any_spelling_of_a_lattice_gives_the_same_field(cells):
    fit = bs.FGP(cells, **PLAIN).fit(DATA, "z")
    check(fit, DATA[["x", "y"]], CENTRES, dense.neighbors_of(CENTRES), DATA.z, CELLS)
    whole = fit.predict([shapely.box(1.5, 1, 4, 3)])
    assert_allclose(
        whole.z, fit.predict(CELLS).z[1:3, 1:4].mean("y") @ xr.DataArray([0.2, 0.4, 0.4], dims="x")
    )


def test_a_mask_removes_cells_and_isolated_ones_do_no_harm():
    mask = ((CELLS.x != 6.5) & (CELLS.x != 8.5) & ((CELLS.x != 7.5) | (CELLS.y % 2 < 1))).T
    mask = mask & xr.ones_like(CELLS.y, bool)
    kept = CENTRES[mask.transpose("y", "x").values.ravel()]
    inside = dense.nearest(DATA[["x", "y"]], CENTRES) @ mask.transpose("y", "x").values.ravel() > 0
    with pytest.warns(bs.DataWarning, match=f"Dropped {(~inside).sum()} observations outside"):
        fit = bs.FGP(mask, **PLAIN).fit(DATA, "z")
    check(fit, DATA[inside][["x", "y"]], kept, dense.neighbors_of(kept), DATA.z[inside], kept)
    assert_array_equal(fit.predict(CELLS).z.notnull(), mask.transpose("y", "x"))
    assert f"Dropped {(~inside).sum()}" in fit.summary()


@pytest.mark.parametrize("west", [-165, 15])
def test_a_global_lattice_is_periodic(west):
    cells = xr.Dataset(
        coords={"lat": np.arange(-75.0, 90, 30), "lon": west + np.arange(0.0, 360, 30)}
    )
    rng = np.random.default_rng(0)
    column, row = rng.integers(12, size=60), rng.integers(6, size=60)
    data = pd.DataFrame(
        {"lon": west + 30.0 * column + 374, "lat": 30.0 * row - 80, "z": rng.normal(size=60)}
    )
    data["lon"] = (data.lon + 180) % 360 - 180
    places = dense.centres_of(dense.lattice(12, 6))
    neighbors = dense.neighbors_of(places)
    ends = np.arange(0, 72, 12)
    neighbors[ends, ends + 11] = neighbors[ends + 11, ends] = 1
    check(
        bs.FGP(cells, **PLAIN).fit(data, "z"),
        np.c_[column, row] + 0.5,
        places,
        neighbors,
        data.z,
        cells,
    )


def test_a_footprint_may_straddle_the_date_line():
    cells = xr.Dataset(
        coords={"lat": [-1.5, -0.5, 0.5, 1.5], "lon": [178.5, 179.5, -179.5, -178.5]}
    )
    shapes = [
        shapely.box(179, 0, -179, 1),
        shapely.box(179, 0, 181, 1),
        *shapely.points([179.5, -179.5], 0.5),
    ]
    data = geopandas.GeoDataFrame({"z": [1.0, 2, 3, 5]}, geometry=shapes, crs=4326)
    field = bs.FGP(cells, **PLAIN).fit(data, "z", footprint="geometry").covariance() - 0.1 * np.eye(
        4
    )
    assert_allclose(field[:2], np.tile(field[2:].mean(axis=0), (2, 1)))


def test_planar_hexagons_have_six_neighbours_and_average_by_area():
    fit = bs.FGP(1.0, tiling="hexagon", **PLAIN).fit(DATA, "z")
    centres = fit._field._problem.ground.cells.ask(
        lambda cells: cells.centres(np.arange(len(cells)))
    )
    neighbors = dense.neighbors_of(centres)
    assert neighbors.sum(axis=1).max() == 6
    check(fit, DATA[["x", "y"]], centres, neighbors, DATA.z, centres)
    samples = np.random.default_rng(0).uniform([2, 2], [7, 5], size=(40_000, 2))
    assert_allclose(
        fit.predict([shapely.box(2, 2, 7, 5)]).z, fit.predict(samples).z.mean(), atol=0.02
    )


def test_geodesic_hexagons_tile_the_globe_evenly():
    tiling = Geodesic.spaced(None, 700.0)
    points, links = tiling.centres(every := np.arange(len(tiling))), tiling.touching(every)
    links = np.column_stack(links)[links[0] < links[1]]
    assert np.bincount(np.bincount(links.ravel())).tolist() == [0, 0, 0, 0, 0, 12, len(points) - 12]
    assert_allclose(
        np.linalg.norm(points[links[:, 0]] - points[links[:, 1]], axis=1), 700, rtol=0.2
    )


@pytest.mark.parametrize("tiling", ["hexagon", "square"])
def test_data_across_the_date_line_give_what_they_give_elsewhere(tiling):
    basis = bs.Bisquare(40, levels=2, variance=0.3, range="500km")
    model = bs.FGP("1deg", tiling=tiling, **PLAIN | {"basis": basis})
    results = []
    for west in (20, 174):
        data = DATA.assign(x=(DATA.x + west + 180) % 360 - 180, y=DATA.y + 50).rename(
            columns={"x": "lon", "y": "lat"}
        )
        results.append(model.fit(data, "z").predict(data)[["z", "z_sd"]].to_dataarray().values)
    assert_allclose(*results, atol=1e-6)


def test_scattered_data_on_the_globe_are_mapped_up_to_the_poles():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 360, 900), np.degrees(np.arcsin(rng.uniform(-1, 1, 900)))
    truth = to_cartesian(lon, lat) @ [1.0, 0.5, 2.0] / 6371
    fit = bs.FGP(field=bs.CAR()).fit(
        pd.DataFrame({"lon": lon, "lat": lat, "z": truth + 0.1 * rng.normal(size=900)})
    )
    assert "hexagonal" in fit.summary()
    assert_allclose(
        fit.predict([[0, 90], [0, -90], [-180, 0], [180, 0]]).z, [2, -2, -1, -1], atol=0.15
    )


def test_the_default_cells_of_gappy_lattice_data_are_its_own():
    image = np.sin(CELLS.x / 3) + np.cos(2 * CELLS.y)
    image = image.where(image < 1.5)
    image = image.assign_coords(x=(0.1 * CELLS.x.values + 7).astype("f4"), y=0.3 * CELLS.y.values)
    grid = bs.FGP(**PLAIN).fit(image.rename("z")).grid()
    assert_allclose(grid.x, image.x, rtol=1e-6)
    assert_allclose(grid.y, image.y)


@pytest.mark.parametrize("names", [("x", "y"), ("lon", "lat")])
def test_nothing_crosses_a_wall(names):
    # It cuts through cells, so some sites do not see the centres of their own.
    domain = bs.Domain(shapely.LineString([(5.8, -5), (6.3, 15)]))
    wall = lambda table: table.x > 5.8 + (table.y + 5) / 40  # noqa: E731
    clear = DATA[abs(DATA.x - 5.8 - (DATA.y + 5) / 40) > 0.02]
    basis = bs.Bisquare(40, levels=2, variance=1.0)
    model = bs.FGP(1.0, domain=domain, trend="none", **PLAIN | {"basis": basis})
    data = clear.assign(z=10.0 * wall(clear)).rename(columns=dict(zip("xy", names, strict=True)))
    found = model.fit(data, "z").predict(data).z.values
    assert_allclose(found[~wall(clear)], 0, atol=1e-9)
    assert_allclose(found[wall(clear)], 10, atol=0.7)


@pytest.mark.parametrize("optimizer", ["direct", "em"])
def test_a_pond_has_its_own_level_or_else_the_data_s_variance(optimizer, tmp_path):
    ponds = [shapely.box(x - 0.4, 3.6, x + 0.4, 4.4) for x in (2, 6, 10)]
    cells = xr.Dataset(coords={"y": np.arange(0, 9.1, 0.5), "x": np.arange(0, 12.1, 0.5)})
    sea = DATA[shapely.distance(shapely.union_all(ponds), shapely.points(DATA.x, DATA.y)) > 0.3]
    sea = sea.assign(z=sea.x + 0.1 * np.random.default_rng(0).normal(size=len(sea)))
    data = pd.concat([sea, pd.DataFrame({"x": [2.0], "y": 4.0, "z": 11.0})])
    model = bs.FGP(
        cells,
        domain=bs.Domain(shapely.union_all(shapely.boundary(ponds))),
        basis=bs.Bisquare(40, levels=2),
        field=bs.CAR(0.01, 0.2),
        nugget=0.01,
        optimizer=optimizer,
    )
    fit, middles = model.fit(data, "z"), [[2, 4], [6, 4], [10, 4]]
    found = fit.predict(middles)
    assert_allclose(found.z[0], 11, atol=0.05)
    assert (found.z_sd[1:] > data.z.std(ddof=0)).all()
    assert "cut 2 cells off" in fit.summary()
    fit.save(tmp_path / "fit.zarr")
    assert_allclose(bs.load(tmp_path / "fit.zarr").predict(middles).z_sd, found.z_sd)

    # The empty ponds share a constant, which must not link them once they have data.
    more = pd.concat([data, pd.DataFrame({"x": [6.0, 10.0], "y": 4.0, "z": [0.0, 12.0]})])
    assert_allclose(fit.model.fit(more, "z").predict(middles).z, [11, 0, 12], atol=0.05)


def test_an_island_removes_its_cells():
    island = shapely.box(4, 3, 7, 6)
    data = DATA[~shapely.intersects_xy(island, DATA.x, DATA.y)]
    fit = bs.FGP(CELLS, domain=bs.Domain(island), **PLAIN).fit(data, "z")
    kept = CENTRES[~shapely.intersects_xy(island, *CENTRES.T)]
    check(fit, data[["x", "y"]], kept, dense.neighbors_of(kept), data.z, kept)
    assert fit.predict([[5, 5]]).z.isnull().all()
    assert "removed 9 cells" in fit.summary()


def test_the_basis_is_pruned_far_from_the_data():
    model = bs.FGP(
        dense.lattice(60, 9), **PLAIN | {"basis": bs.Bisquare(60, radius=1.5, variance=1, range=3)}
    )
    fit = model.fit(DATA, "z")
    basis = fit._field._problem.basis
    assert 40 < len(basis) <= 60
    assert (basis.centres[:, 0] < 12 + basis.radii).all()
    assert np.isfinite(fit.predict(fit.grid()).z_sd).all()
