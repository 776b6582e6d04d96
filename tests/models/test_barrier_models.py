"""What both barrier models owe their users."""

import dask
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from support import oracle

import bigspatial as bs

WALL = bs.Domain(shapely.LineString([(0.5, -9), (0.5, 9)]))
FIXED = {"kernel": bs.Matern(0.5, 1, 0.3), "nugget": 0.1}


def nearest_visgp(**settings):
    return bs.VisGP(likelihood="nearest", **settings)


MODELS = pytest.mark.parametrize("model", [bs.BORAGP, nearest_visgp])


def basins(sphere, count=500):
    """Two basins with a gap in each, their wall, targets, and which side each is on."""
    table, targets = oracle.sites(count).query("abs(y - 0.5) > 0.2"), oracle.sites(200, 1)
    table = oracle.with_waves(table, noise=0.1)
    sides = table["x"].to_numpy() > 0.5, targets["x"].to_numpy() > 0.5
    if not sphere:
        return table, targets, FIXED | {"domain": WALL}, *sides
    # The wall is a whole great circle: the date line, both poles and the prime meridian.
    placed = [
        rows.assign(lon=(350 + 20 * rows["x"]) % 360 - 180, lat=60 + 29 * rows["y"]).drop(
            columns=["x", "y"]
        )
        for rows in (table, targets)
    ]
    meridians = [shapely.box(lon - 1e-5, -90, lon + 1e-5, 90) for lon in (0, 180)]
    return (
        *placed,
        {"kernel": bs.Matern(0.5, 1, 900), "nugget": 0.1, "domain": bs.Domain(meridians)},
        *sides,
    )


@MODELS
@pytest.mark.parametrize("sphere", [False, True])
def test_nothing_leaks_through_a_complete_wall(model, sphere):
    table, targets, settings, east, east_targets = basins(sphere)
    fits = [
        model(**settings, trend="none").fit(table.assign(z=table["z"] + jump * east), "z")
        for jump in (0, 10)
    ]
    assert not fits[0].covariance()[np.ix_(east, ~east)].any()
    for ask in (lambda f: f.predict(targets), lambda f: f.simulate(targets, draws=2, seed=0)):
        low, high = (ask(fit).isel(point=~east_targets) for fit in fits)
        xr.testing.assert_equal(low, high)
    draws = fits[0].simulate(targets, draws=3000, seed=0)["z"].data
    assert np.abs(np.corrcoef(draws.T)[np.ix_(east_targets, ~east_targets)]).max() < 0.09
    across = fits[0].correlation(targets[east_targets].iloc[0], targets)
    assert not across[~east_targets].any()
    assert across[east_targets][0] == pytest.approx(1)


@MODELS
def test_fill_keeps_two_basins_apart_and_leaves_the_land_empty(model):
    grid = xr.Dataset(coords={"y": np.arange(30.0), "x": np.arange(41.0)})
    noise = np.random.default_rng(0).normal(0, 0.1, (30, 41))
    scene = (0 * grid["y"] + 10.0 * (grid["x"] > 20) + noise).where(abs(grid["x"] - 20) > 4)
    land = shapely.box(19.5, -99, 20.5, 99)
    for choice in (None, model(kernel=bs.Matern(0.5))):
        filled = bs.fill(scene.rename("z"), barriers=land, model=choice)["z"]
        assert_array_equal(filled.isnull().all("y"), grid["x"] == 20)
        assert abs(filled - 10.0 * (grid["x"] > 20)).max() < 0.5


@MODELS
def test_partitions_rows_and_chunks_change_nothing(model):
    table = oracle.with_waves(oracle.sites(3000).query("abs(x + y - 1) > 0.15"))
    domain = bs.Domain(
        [
            shapely.LineString([(0.1 * i, 0.3 * (i % 2)), (0.1 * i, 0.7 + 0.3 * (i % 2))])
            for i in range(1, 10)
        ]
    )
    settings = {"kernel": bs.Matern(0.5, 1, 0.3, ratio=2, angle=20), "nugget": 0.1, "neighbors": 10}
    chosen, grid = model(**settings, domain=domain, search_radius=0.05), bs.grid(table, 0.02)
    whole = chosen.fit(table, "z")
    with dask.config.set({"bigspatial.partition-size": 60}):
        parted = chosen.fit(table[::-1], "z")
    assert parted.log_likelihood() == pytest.approx(whole.log_likelihood(), rel=1e-12)
    chunked = grid.assign(blank=0 * (grid["y"] + grid["x"])).chunk(7)
    xr.testing.assert_allclose(parted.predict(chunked), whole.predict(grid), rtol=0, atol=1e-9)


def test_a_cluster_gives_the_same_map():
    table, targets, settings, *_ = basins(sphere=True)
    expected = bs.BORAGP(**settings).fit(table, "z").predict(targets)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=2, **local), dask.config.set({"bigspatial.partition-size": 50}):
        xr.testing.assert_allclose(bs.BORAGP(**settings).fit(table, "z").predict(targets), expected)


@MODELS
def test_a_lake_without_data_gets_the_prior(model):
    lake, island = shapely.box(1.1, 0.4, 1.3, 0.6), shapely.box(0.4, 0.4, 0.6, 0.6)
    domain = bs.Domain(inside=[shapely.box(0, 0, 1, 1) - island, lake])
    table = oracle.with_waves(oracle.sites(400).query("abs(x - 0.5) > 0.1"))
    fit = model(**FIXED, domain=domain).fit(table, "z")
    found = fit.predict([(1.2, 0.5), (0.5, 0.5), (0.4, 0.5)])
    assert found["z"][0] == pytest.approx(fit.params["beta"].item())
    assert found["z_sd"][0] ** 2 == pytest.approx(1 + fit.standard_errors["beta"].item() ** 2)
    assert found["z"][1:].isnull().all()
    over = fit.predict([shapely.box(0.3, 0.4, 0.6, 0.6), shapely.box(0.3, 0.4, 0.4, 0.6), island])
    assert over["z"][0] == pytest.approx(over["z"][1].item(), abs=0.02)
    assert over["z"][2].isnull()
    with pytest.raises(bs.DataError, match="not in the domain"):
        fit.correlation((0.5, 0.5))


@MODELS
def test_observations_on_a_barrier_are_moved_or_dropped_and_counted(model):
    table = oracle.with_waves(oracle.sites(200))
    ashore = pd.DataFrame({"x": [1.004, 1.008, 1.3], "y": [0.2, 0.7, 0.5], "z": [1.0, 2.0, 99.0]})
    chosen = model(**FIXED, domain=bs.Domain(shapely.box(1, -9, 9, 9)))
    with pytest.warns(bs.DataWarning) as caught:
        fit = chosen.fit(pd.concat([table, ashore]), "z")
    for text in ("".join(str(warning.message) for warning in caught), fit.summary()):
        assert "Moved 2 observations" in text
        assert "Dropped 1 observation" in text
        assert "row 202" in text
    by_hand = chosen.fit(pd.concat([table, ashore[:2].assign(x=1 - 1e-7)]), "z")
    assert_allclose(*(f.predict([(0.99, 0.2)])["z"] for f in (fit, by_hand)), atol=0.01)


def test_mixed_up_barriers_are_pointed_out():
    table = oracle.with_waves(oracle.sites(100))
    with pytest.raises(bs.DataError, match=r"cover 100 of the 100.*CRS.*inside="):
        bs.fill(table, barriers=shapely.box(-1, -1, 2, 2))
    with pytest.warns(bs.DataWarning, match="miss the data altogether"):
        bs.BORAGP(**FIXED, domain=bs.Domain(shapely.box(5e5, 7e6, 6e5, 8e6))).fit(table, "z")
    with pytest.raises(bs.DataError, match="needs barriers"):
        bs.BORAGP().fit(table, "z")
    with pytest.raises(bs.DataError, match="knows no barriers"):
        bs.fill(table, barriers=WALL, model=bs.NNGP())


def test_correlation_without_barriers_is_the_kernels():
    table, targets = oracle.with_waves(oracle.sites(300)), oracle.sites(80, 1)
    expected = oracle.isotropic(0.5, 1, 0.3)(pd.DataFrame({"x": [0.4], "y": [0.7]}), targets)[0]
    for neighbors, tolerance in ((300, 1e-7), (30, 0.03)):
        fit = bs.NNGP(**FIXED, neighbors=neighbors).fit(table, "z")
        assert_allclose(fit.correlation((0.4, 0.7), targets), expected, atol=tolerance)
    assert fit.correlation((0.4, 0.7)).dims == ("y", "x")


@MODELS
def test_a_saved_fit_needs_no_barrier_file(model, tmp_path):
    table, targets, settings, *_ = basins(sphere=True)
    wall = geopandas.GeoSeries([shapely.LineString([(175, 50), (175, 80)])], crs=4326)
    wall.to_file(tmp_path / "wall.gpkg")
    fit = model(**settings | {"domain": bs.Domain(tmp_path / "wall.gpkg")}).fit(table, "z")
    fit.save(tmp_path / "fit.zarr")
    (tmp_path / "wall.gpkg").unlink()
    loaded = bs.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(loaded.predict(targets), fit.predict(targets))
    assert loaded.log_likelihood() == fit.log_likelihood()
    assert loaded.summary() == fit.summary()


def test_the_domain_of_a_loaded_fit_still_blocks_and_serves_another_fit(tmp_path):
    table = oracle.with_waves(oracle.sites(40)).assign(w=lambda t: t["z"] + t["x"])
    wall, kernel = bs.Domain(shapely.LineString([(0.5, -1), (0.5, 2)])), bs.Matern(0.5, 1.0, 0.2)
    model = bs.GraphicalGP(kernel, graph={("z", "w"): 0.5}, nugget=0.1, domain=wall)
    (fit := model.fit(table, ["z", "w"])).save(tmp_path / "fit.zarr")
    again = bs.load(tmp_path / "fit.zarr").model
    assert again.domain.visible([0.1, 0.5], [[0.4, 0.5], [0.6, 0.5]]).tolist() == [True, False]
    assert again.fit(table, ["z", "w"]).log_likelihood() == pytest.approx(fit.log_likelihood())


def test_a_saved_fit_without_edges_loads(tmp_path):
    fit = bs.BORAGP(**FIXED, domain=bs.Domain([])).fit(oracle.with_waves(oracle.sites(50)), "z")
    fit.save(tmp_path / "fit.zarr")
    assert bs.load(tmp_path / "fit.zarr").log_likelihood() == fit.log_likelihood()


@pytest.mark.parametrize(
    "model",
    [
        bs.NNGP(**FIXED),
        bs.NNGP(**FIXED, neighbors=400),
        bs.BORAGP(**FIXED, domain=WALL),
        nearest_visgp(**FIXED, domain=WALL),
    ],
)
def test_a_saved_graph_serves_another_variable_on_the_same_sites(model, tmp_path, monkeypatch):
    today = oracle.with_waves(oracle.sites(400))
    tomorrow = oracle.with_waves(pd.concat([today[::-1], today[:9]]), seed=1)
    with dask.config.set({"bigspatial.partition-size": 50}):
        graph = model.fit(today, "z").neighbor_graph
    graph.save(tmp_path / "graph.zarr")
    xr.testing.assert_equal(bs.load(tmp_path / "graph.zarr").to_dataset(), graph.to_dataset())
    expected = model.fit(tomorrow, "z").log_likelihood()
    monkeypatch.delattr("bigspatial.engine.halos._draft")
    for given in (graph, tmp_path / "graph.zarr"):
        fit = model.fit(tomorrow, "z", neighbor_graph=given)
        assert fit.log_likelihood() == pytest.approx(expected, rel=1e-12)


def test_a_graph_of_other_sites_barriers_or_settings_is_refused():
    table = oracle.with_waves(oracle.sites(200))
    graph = bs.BORAGP(**FIXED, domain=WALL).fit(table, "z").neighbor_graph
    elsewhere = bs.Domain(shapely.LineString([(0.6, -9), (0.6, 9)]))
    for model, rows, what in [
        (bs.BORAGP(**FIXED, domain=WALL), table[1:], "other sites"),
        (bs.BORAGP(**FIXED, domain=WALL), table + np.array([1e-6, 0, 0]), "other sites"),
        (bs.BORAGP(**FIXED, domain=elsewhere), table, "other barriers"),
        (bs.BORAGP(**FIXED, domain=WALL, neighbors=9), table, "neighbors"),
        (bs.NNGP(**FIXED), table, "kind"),
    ]:
        with pytest.raises(bs.DataError, match=what):
            model.fit(rows, "z", neighbor_graph=graph)


@MODELS
@pytest.mark.parametrize("seed", range(3))
def test_a_wall_that_only_just_spans_the_data_is_complete(model, seed):
    grid = xr.Dataset(coords={"y": np.arange(40.0), "x": np.arange(41.0)})
    wall = (grid["x"] == 20) & (grid["y"] >= 0)
    cells = grid.coords.to_index(["y", "x"]).to_frame(index=False).query("x != 20")
    table = oracle.with_waves(cells.query("x < 20 or y < 28").sample(500, random_state=seed))
    chosen = model(kernel=bs.Matern(0.5, 1, 20), nugget=0.1, domain=bs.Domain(wall), trend="none")
    west, east = table["x"] < 20, cells.query("x > 20")
    low, high = (chosen.fit(table.assign(z=table["z"] + jump * west), "z") for jump in (0, 10))
    assert not low.covariance()[np.ix_(west, ~west)].any()
    xr.testing.assert_equal(low.predict(east), high.predict(east))
    assert not chosen.fit(table[west] + np.array([0, 0, 10]), "z").predict(east)["z"].any()


@pytest.mark.parametrize(
    "wall", [shapely.LineString([(10, -9), (10, 99)]), shapely.box(9.9, -9, 10.1, 99)]
)
def test_observations_on_a_wall_join_neither_side(wall):
    table = pd.DataFrame(oracle.layout("lattice", 441), columns=["x", "y"])
    table["z"] = 10.0 * (table["x"] > 10)
    corner = shapely.box(20, 20, 30, 30)  # The site on its corner is in one water, and stays.
    model = bs.BORAGP(bs.Matern(0.5, 1, 20), nugget=0.01, domain=bs.Domain([wall, corner]))
    with pytest.warns(bs.DataWarning) as caught:
        fit = model.fit(table, "z")
    assert [str(w.message).split()[:2] for w in caught] == [["Moved", "1"], ["Dropped", "21"]]
    assert_allclose(fit.predict([(9.8, 5), (10.2, 5)])["z"], [0, 10], atol=0.5)


def test_a_polygon_with_a_sliver_of_water_has_a_mean():
    fit = bs.BORAGP(**FIXED, domain=bs.Domain(shapely.box(1, -9, 9, 9))).fit(
        oracle.with_waves(oracle.sites(99)), "z"
    )
    mostly_land, water = fit.predict([shapely.box(0.997, 0, x, 1) for x in (1.9, 1)])["z"]
    assert mostly_land == pytest.approx(water.item(), abs=0.02)


@pytest.mark.filterwarnings("ignore::bigspatial.DataWarning")
def test_lakes_beside_a_real_swath_get_a_sane_prior(shared_data):
    granule = next((shared_data / "granules").glob("SS_AMSR2*.nc"))
    filled = bs.fill(granule, "sea_surface_temperature", barriers="land", resolution="0.5deg")
    assert filled["sea_surface_temperature_sd"].max() < 50
    assert (abs(filled["sea_surface_temperature"] - 285) > 30).mean() < 0.01


@MODELS
def test_a_target_that_sees_data_only_beyond_the_search_is_warned_of(model):
    dense = oracle.sites(600).query("x < 0.5")
    sparse = pd.DataFrame({"x": [0.6, 0.62, 0.64], "y": [0.05, 0.07, 0.05]})
    table = oracle.with_waves(pd.concat([dense, sparse], ignore_index=True))
    settings = {"kernel": bs.Matern(0.5, 1, 2), "nugget": 0.1, "domain": WALL, "neighbors": 5}
    short, usual = (model(**settings, search_radius=r).fit(table, "z") for r in (0.2, None))
    beside_the_wall = [(0.52, 0.9)]
    with pytest.warns(bs.DataWarning, match="larger search_radius"):
        assert short.predict(beside_the_wall)["z"] == pytest.approx(short.params["beta"].item())
    with pytest.warns(bs.DataWarning, match="larger search_radius"):
        short.simulate(bs.grid(table, 0.02), seed=0)
    assert short.predict([(0.52, 0.2)])["z_sd"] < usual.predict(beside_the_wall)["z_sd"] < 1
