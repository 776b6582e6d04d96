"""The rules of CF that the IOOS checker has found outputs to break."""

import geopandas
import netCDF4
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import bigspatial as bs
from bigspatial.fit.attributes import with_source_attributes

MODEL = bs.NNGP(bs.SpaceTime(bs.Matern(0.5, 1.0, "50km"), 2.0), nugget=0.1, neighbors=6)
DAYS = pd.date_range("2021", periods=2)
SHAPES = geopandas.GeoDataFrame({"n": [1]}, geometry=[shapely.box(0, 70, 0.3, 70.3)], crs=4326)


@pytest.fixture(scope="module")
def fit():
    x, y = np.random.default_rng(0).uniform(size=(2, 30))
    table = pd.DataFrame({"lon": x, "lat": 70 + y, "t": 270 + x, "time": np.resize(DAYS, 30)})
    points = table.to_xarray()
    points["t"].attrs = {"units": "K", "standard_name": "air_temperature"}
    return MODEL.fit(points, "t")


@pytest.mark.parametrize("kind", ["degrees", "polar", "points", "polygons"])
def test_a_netcdf_file_follows_cf(fit, kind, tmp_path):
    where = {
        "degrees": fit.grid(0.5),
        "polar": bs.grid(SHAPES, "20km", crs="EPSG:3413"),
        "points": pd.DataFrame({"lon": [0.1, 0.2], "lat": 70.5, "n": [1, 2]}),
        "polygons": SHAPES,
    }[kind]
    bs.write(fit.predict(where, times=DAYS, interval=0.9), tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert all((file.title, file.history))
        for name, variable in file.variables.items():
            attrs = vars(variable)
            assert attrs.keys() & {"long_name", "standard_name"}, name
            assert variable.dimensions != (name,) or "_FillValue" not in attrs
            for key in ("coordinates", "ancillary_variables", "grid_mapping"):
                assert {*attrs.get(key, "").split()} <= {*file.variables}
        assert file["t"].units_metadata == "temperature: on_scale"
        assert file["t_sd"].units_metadata == "temperature: difference"
        assert file["time"].units_metadata == "leap_seconds: none"
        assert file["t"].dimensions.index("time") == (kind in ("points", "polygons"))
        if kind == "polar":
            assert file[file["t"].grid_mapping].latitude_of_projection_origin == 90


def test_a_map_does_not_pass_for_its_source():
    own = {"id": "A", "uuid": "B", "processing_level": "L3C", "creator_name": "Agency"}
    own |= {"tracking_id": "C", "date_created": "2020", "LocalGranuleID": "D", "product_version": 2}
    shared = {"license": "CC-BY", "platform": "Aqua", "grid": "native", "valid": "yes"}
    source = xr.Dataset(attrs=own | shared | {"bigspatial_appends": "{}"})
    found = with_source_attributes(xr.Dataset(), source).attrs
    assert found == shared | {f"source_{key}": value for key, value in own.items()}


def test_no_attribute_names_an_absent_variable(tmp_path):
    stale = {"cell_measures": "area: areacella", "ancillary_variables": "flags sea t_sd"}
    dataset = xr.Dataset(
        {
            "t": ("x", [1.0], stale | {"cell_methods": "depth: mean"}),
            "sea t": ("x", [1.0], {"ancillary_variables": "sea t_sd", "cell_measures": "area: a"}),
            "sea t_sd": ("x", [1.0], {"cell_methods": "x: mean (interval: 1 m)"}),
            "a": ("x", [1.0]),
        },
        {"x": ("x", [0.0], {"bounds": "x_bnds", "formula_terms": "a: a b: b"})},
    )
    bs.write(dataset, tmp_path / "a.nc")
    found = xr.load_dataset(tmp_path / "a.nc")
    assert found["t"].attrs.keys() == {"long_name", "source_cell_methods"}
    assert found["x"].attrs.keys() == {"long_name"}
    for name in ("sea t", "sea t_sd"):
        assert found[name].attrs.items() >= dataset[name].attrs.items()


def test_fill_renames_its_source_s_identity():
    cells = xr.DataArray(np.arange(36.0).reshape(6, 6) % 7, {"y": range(6), "x": range(6)})
    source = xr.Dataset({"t": cells.assign_attrs(cell_measures="area: a")}, attrs={"id": "A"})
    filled = bs.fill(source, "t", model=bs.NNGP(bs.Matern(0.5, 1.0, 2.0), nugget=0.1))
    assert (filled.attrs.get("id"), filled.attrs["source_id"]) == (None, "A")
    assert "cell_measures" not in filled["t"].attrs
