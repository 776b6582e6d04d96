"""A result says which target each of its rows is."""

import dask.dataframe as dd
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import bigspatial as bs
from bigspatial.space import chunks

KERNEL = bs.Matern(0.5, 1.0, 0.3)
NAMES = ["Åby, north", "=1+1", "007", None]
KEPT = ["Åby, north", "=1+1", "007", ""]


@pytest.fixture(scope="module")
def data():
    x, y, noise = np.random.default_rng(0).uniform(size=(3, 40))
    return pd.DataFrame({"x": x, "y": y, "v": x + noise / 5, "w": y - noise / 5})


@pytest.fixture(scope="module")
def fit(data):
    return bs.NNGP(KERNEL, nugget=0.1, neighbors=6).fit(data, "v")


@pytest.fixture
def sites():
    place = {"x": [0.1, 0.4, 0.6, 0.9], "y": 0.5, "v": 99.0, "w": 99.0, "v_lower": 98.0}
    return pd.DataFrame({"site name": NAMES, "number": [4, 3, 2, 1], "km": 2.5} | place)


def assert_labelled(result):
    assert [*result["site name"].to_numpy()] == KEPT
    assert [*result["number"].to_numpy()] == [4, 3, 2, 1]
    assert [*result["km"].to_numpy()] == [2.5] * 4
    assert "v_lower" not in result
    assert result["v"].max() < 9


def test_tables_points_and_polygons_keep_their_columns(fit, sites, tmp_path):
    points = geopandas.points_from_xy(sites.x, sites.y)
    shapes = geopandas.GeoDataFrame(sites.drop(columns=["x", "y"]), geometry=points)
    sites.to_csv(tmp_path / "sites.csv", index=False)
    areas = shapes.set_geometry(shapes.buffer(0.05))
    for where in (sites, sites.set_index("number"), tmp_path / "sites.csv", shapes, areas):
        assert_labelled(fit.predict(where))
    assert_labelled(fit.simulate(sites, draws=2, seed=0))
    assert [*fit.predict(sites.set_axis([*"abcd"]))["index"]] == [*"abcd"]
    assert [*fit.predict(areas.assign(polygon=[*"abcd"]))["target_polygon"]] == [*"abcd"]


def test_stations_in_a_dataset_keep_their_names(fit, sites):
    result = fit.predict(sites.rename_axis("station").to_xarray())
    assert [*result["site name"].to_numpy()] == KEPT
    assert [*result["number"]] == [4, 3, 2, 1]


@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
def test_every_family_keeps_them(data, sites):
    counts = data.assign(v=(3 * data.v).round())
    assert_labelled(bs.fill(counts, "v", at=sites, model=bs.NNGP(KERNEL, family="poisson")))
    assert_labelled(
        bs.fill(data, "v", at=sites, model=bs.FGP(0.25, basis=bs.Bisquare(9, levels=1)))
    )
    both = bs.fill(data, ["w", "v"], at=sites, model=bs.GraphicalGP(KERNEL, graph=[("v", "w")]))
    assert_labelled(both)
    assert {*both.data_vars} == {"v", "v_sd", "w", "w_sd"}


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
@pytest.mark.parametrize("lazy", [False, True])
def test_every_format_keeps_them(fit, sites, tmp_path, monkeypatch, lazy):
    if lazy:
        monkeypatch.setattr(chunks, "MOST_LOADED", 2)
        monkeypatch.setattr(chunks, "CHUNK_ROWS", 3)
    result = fit.predict(dd.from_pandas(sites, npartitions=2) if lazy else sites)
    assert (result["site name"].chunks is not None) == lazy
    for suffix in ("zarr", "nc", "parquet", "csv"):
        bs.write(result, tmp_path / f"out.{suffix}")
    assert_labelled(xr.load_dataset(tmp_path / "out.zarr", engine="zarr"))
    assert_labelled(xr.load_dataset(tmp_path / "out.nc"))
    assert_labelled(pd.read_parquet(tmp_path / "out.parquet"))
    text = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert [*text["site name"]] == ["Åby, north", "'=1+1", "007", ""]
    assert [*text["number"]] == ["4", "3", "2", "1"]


def test_a_lazy_column_may_turn_to_text_late(fit, sites, monkeypatch):
    monkeypatch.setattr(chunks, "MOST_LOADED", 2)
    parts = [sites[["x", "y"]].assign(remark=one) for one in (np.nan, "moved")]
    table = dd.from_map(lambda i: parts[i], [0, 1], meta=parts[0], enforce_metadata=False)
    assert [*fit.predict(table)["remark"].to_numpy()] == [""] * 4 + ["moved"] * 4


def test_a_second_pair_of_coordinates_does_not_unplace_the_result(data, sites, tmp_path):
    located = data.rename(columns={"x": "lon", "y": "lat"})
    where = sites.assign(lon=sites.x, lat=sites.y, x=5e5, y=4e6)
    bs.write(bs.NNGP(bs.Matern(0.5)).fit(located, "v").predict(where), tmp_path / "out.parquet")
    found = geopandas.read_parquet(tmp_path / "out.parquet")
    assert found.geometry[0] == shapely.Point(0.1, 0.5)
    assert found["x"][0] == 5e5


def test_codes_in_a_file_keep_their_zeros_and_digits(fit, tmp_path):
    rows = "gauge,tag,x,y\n01646500,12345678901234567,0.1,0.5\n11446500,2,0.2,0.5\n"
    (tmp_path / "at.csv").write_text(rows)
    bs.write(fit.predict(tmp_path / "at.csv"), tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert [*found["gauge"], *found["tag"]] == ["01646500", "11446500", "12345678901234567", "2"]
