import pickle

import dask
import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bigspatial as bs
from bigspatial.io.read import blocks
from bigspatial.io.read.observations import default_value
from bigspatial.io.read.sources import open_source
from bigspatial.space.points import coords_of, notes_of, space_of

ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "lon": rng.uniform(10, 12, 50),
            "lat": rng.uniform(50, 51, 50),
            "sst": rng.normal(20, 1, 50),
            "depth": rng.uniform(0, 5, 50),
        }
    )


@pytest.fixture
def scene():
    values = np.random.default_rng(1).normal(20, 1, (6, 7))
    values[values > 20.5] = np.nan
    coords = {"lat": np.arange(6.0)[::-1], "lon": 10 + np.arange(7.0)}
    return xr.Dataset({"sst": (("lat", "lon"), values, {"units": "degC"})}, coords)


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("computed")


def written(table, path):
    table.to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    "form",
    [
        lambda table, folder: table,
        lambda table, folder: table.set_index(["lat", "lon"]),
        lambda table, folder: table.convert_dtypes(),
        lambda table, folder: dd.from_pandas(table, npartitions=4),
        lambda table, folder: table.to_xarray(),
        lambda table, folder: table.to_xarray().chunk(7),
        lambda table, folder: [table[:20], table[20:]],
        lambda table, folder: written(table, folder / "a.csv"),
        lambda table, folder: str(written(table, folder / "a[1].csv.gz")),
        lambda table, folder: gpd.GeoDataFrame(
            table[["sst"]], geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326
        ),
    ],
)
def test_every_form_of_table_gives_the_same_points(table, tmp_path, form):
    table.loc[[3, 30], "sst"] = np.nan
    points = bs.read(form(table, tmp_path), "sst")

    expected = table.dropna()
    assert list(points.data_vars) == ["sst"]
    assert points.row.dtype == np.int64
    assert_array_equal(points.row, expected.index)
    for name in ("lon", "lat", "sst"):
        assert points[name].chunks is not None
        assert_array_equal(points[name], expected[name])
    assert notes_of(points) == ["Left out 2 of 50 rows with no value of 'sst'."]


@pytest.mark.parametrize("block_rows", [3, 16, 1000])
@pytest.mark.parametrize("form", ["memory", "chunked", "transposed", "netcdf", "zarr", "unopened"])
def test_lattice_rows_are_flat_indices(scene, tmp_path, monkeypatch, form, block_rows):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", block_rows)
    source = scene = scene.transpose() if form == "transposed" else scene
    if form == "chunked":
        source = scene.chunk(lat=4, lon=2)
    elif form == "zarr":
        scene.chunk(2).to_zarr(source := tmp_path / "a.zarr", consolidated=False)
    elif form in ("netcdf", "unopened"):
        scene.to_netcdf(source := tmp_path / "a.nc")
        source = xr.open_dataset(source) if form == "unopened" else source
    points = bs.read(source, "sst")

    expected = scene.to_dataframe(scene.sst.dims).reset_index().dropna()
    assert max(points.chunks["point"]) <= block_rows
    assert points.sst.attrs == {"units": "degC"}
    assert_array_equal(points.row, expected.index)
    for name in ("lon", "lat", "sst"):
        assert_array_equal(points[name], expected[name])


def test_a_cube_gives_times_and_other_dimensions_are_refused(scene):
    days = pd.date_range("2020-01-01", periods=2)
    points = bs.read(scene.expand_dims(time=days), "sst")
    assert_array_equal(points.time, days.repeat(int(scene.sst.count())))
    assert bs.read(scene.expand_dims(depth=[0]), "sst").sizes["point"] == scene.sst.count()
    with pytest.raises(bs.DataError, match=r"2 values at each place, along 'depth'"):
        bs.read(scene.expand_dims(depth=[0, 5]), "sst")


def test_other_calendars_become_days(scene):
    days = xr.date_range("1971-02-29", periods=2, calendar="360_day", use_cftime=True)
    time = bs.read(scene.expand_dims(time=days), "sst").time
    assert_array_equal(np.unique(time), [360 + 58, 360 + 59])
    assert time.attrs["calendar"] == "360_day"


def test_times_in_text(table):
    points = bs.read(table.assign(Date="2021-04-03T12:00+02:00"), "sst")
    assert (points.time == np.datetime64("2021-04-03T10:00")).all()
    with pytest.warns(bs.DataWarning, match="Left out the times"):
        assert "time" not in bs.read(table.assign(date="03/04/2021"), "sst").coords
    with pytest.raises(bs.DataError, match="'03/04/2021' in row 0"):
        bs.read(table.assign(when="03/04/2021"), "sst", time="when")
    with pytest.warns(bs.DataWarning, match="1 row with a value but no 'when'"):
        points = bs.read(table.assign(when=[None] + ["2021-04-03"] * 49), "sst", time="when")
    assert bs.read(points, "sst", time="when").sizes["point"] == 49


def test_files_accumulate_rows_and_empty_ones_are_skipped(scene, tmp_path):
    for name, part in zip("abc", (scene, scene * np.nan, scene), strict=True):
        part.to_netcdf(tmp_path / f"{name}.nc")
    xr.Dataset().to_netcdf(tmp_path / "d.nc")
    with pytest.warns(bs.DataWarning, match=r"Skipped 2 of 4 sources.*b\.nc"):
        points = bs.read(str(tmp_path / "*.nc"), "sst")
    valid = np.flatnonzero(scene.sst.notnull())
    assert_array_equal(points.row, [*valid, *(valid + 84)])


def test_sources_that_disagree_are_refused(scene):
    kelvin = scene.assign(sst=scene.sst.assign_attrs(units="K"))
    with pytest.raises(bs.DataError, match=r"item 1: 'sst' is in K, but .* degC"):
        bs.read([scene, kelvin], "sst")
    with pytest.raises(bs.DataError, match="one system"):
        bs.read([scene, scene.rename(lon="x", lat="y")], "sst")


@pytest.mark.parametrize("bad", [np.nan, np.inf, -9999, -999, 1e20, 9.96921e36])
@pytest.mark.parametrize("name", ["lon", "lat"])
@pytest.mark.parametrize("crs", [None, "plane"])
def test_bad_coordinates_are_dropped_and_counted(table, name, bad, crs):
    table.loc[[7, 9], name] = bad
    with pytest.warns(bs.DataWarning, match=r"2 rows with a coordinate .*first: row 7"):
        points = bs.read(table, "sst", crs=crs)
    assert_array_equal(points.row, np.delete(np.arange(50), [7, 9]))


def test_codes_can_be_real_coordinates(table):
    planar = pd.DataFrame({"x": np.linspace(-2e4, 2e4, 50), "y": 0.0, "v": 1.0})
    planar.loc[4, "x"] = -9999
    assert bs.read(planar).sizes["point"] == 50
    table.loc[4, "lon"] = -99
    assert bs.read(table).sizes["point"] == 50


@pytest.mark.parametrize("code", [-9999, -999.9, 32767, 1e20])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_undeclared_fill_value_is_named_and_dropped(table, code, dtype):
    table.loc[5, "sst"] = code
    with pytest.warns(bs.DataWarning, match=f"'sst' holds {code:.7g}".replace("+", ".")):
        points = bs.read(table.astype(dtype), "sst")
    assert_array_equal(points.row, np.delete(np.arange(50), 5))


def test_a_code_among_its_like_or_in_a_declared_range_is_kept(table):
    table.loc[5, "sst"] = -9999
    assert bs.read(table.assign(sst=table.sst - 600 * table.index), "sst").sizes["point"] == 50
    declared = table.to_xarray()
    declared.sst.attrs["valid_range"] = [-1e4, 100]
    assert bs.read(declared, "sst").sizes["point"] == 50


@pytest.mark.parametrize("form", ["raw", "decoded", "file"])
def test_packing_and_valid_range(tmp_path, form):
    attrs = {
        "_FillValue": np.int16(-1),
        "scale_factor": np.float32(0.01),
        "add_offset": np.float32(273.15),
        "valid_range": np.int16([7, 5000]),
    }
    stored = np.int16([-1, 6, 7, 100, 5000, 5001])
    source = xr.Dataset({"t": ("n", stored, attrs), "x": ("n", range(6)), "y": ("n", range(6))})
    if form == "decoded":
        source = xr.decode_cf(source)
    elif form == "file":
        source.to_netcdf(source := tmp_path / "a.nc")
    points = bs.read(source, "t")
    assert_allclose(points.t, [273.22, 274.15, 323.15], rtol=1e-6)
    assert points.t.attrs == {}


def test_a_packed_range_is_not_applied_to_converted_values(scene):
    scene.sst.attrs["valid_range"] = np.int16([7500, 30000])
    assert bs.read(scene, "sst").sizes["point"] == scene.sst.count()


def test_missing_covariates_warn_only_where_there_is_a_value(table):
    table.loc[2, ["sst", "depth", "lon"]] = np.nan
    assert bs.read(table, ["sst", "depth"]).sizes["point"] == 49
    table.loc[8, "depth"] = np.nan
    with pytest.warns(bs.DataWarning, match=r"1 row with a value but no 'depth' \(first: row 8"):
        assert bs.read(table, ["sst", "depth"]).sizes["point"] == 48
    assert bs.read(table).sizes["point"] == 49


def test_a_coordinate_can_be_a_covariate(scene):
    points = bs.read(scene.rename(lat="Latitude"), ["sst", "Latitude", "lon"])
    assert_array_equal(points["Latitude"], points["lat"])


def test_later_changes_to_the_input_change_nothing(table, scene):
    points, before = bs.read(table, "sst"), table.sst.copy()
    table.loc[:, "sst"] = 0.0
    assert_array_equal(points.sst, before)
    points, total = bs.read(scene, "sst"), float(scene.sst.sum())
    scene.sst.values[:] = 0
    assert float(points.sst.sum()) == pytest.approx(total)


def test_reading_again_is_free_and_silent(table):
    table = table.rename(columns={"lon": "e", "lat": "n"})
    table.loc[1, "e"] = np.nan
    arguments = {"coords": ("e", "n"), "crs": "EPSG:32633"}
    with pytest.warns(bs.DataWarning):
        points = bs.read(table, ["sst", "depth"], **arguments)
    with dask.config.set(scheduler=refuse_to_compute):
        again = bs.read(bs.read(points, "sst", **arguments))
    assert list(again.data_vars) == ["sst"]
    for other in (again, bs.read(points.compute(), "sst")):
        assert (space_of(other), notes_of(other)) == (space_of(points), notes_of(points))
        assert coords_of(other) == ("e", "n")
        assert_array_equal(other.row, points.row)


def test_changed_or_stored_points_are_screened_again(table, tmp_path):
    table.loc[0, "sst"] = np.nan
    points = bs.read(table, "sst")
    changed = bs.read(points.assign(sst=points.sst.where(points.row != 9)), "sst")
    assert_array_equal(changed.row, np.delete(np.arange(50), [0, 9]))
    assert_array_equal(bs.read(points.sst).row, points.row)
    points.to_netcdf(tmp_path / "a.nc")
    points.to_zarr(tmp_path / "a.zarr", consolidated=False)
    for source in (tmp_path / "a.nc", tmp_path / "a.zarr", pickle.loads(pickle.dumps(points))):
        stored = bs.read(source, "sst")
        assert notes_of(stored) == notes_of(points)
        assert_array_equal(stored.row, points.row)


def test_any_variable_keeps_a_row_until_one_is_named(table):
    table.loc[4, "sst"] = np.nan
    assert bs.read(bs.read(table), "sst").sizes["point"] == 49


def test_coordinates_by_attributes_come_before_names(table):
    dataset = table.rename(columns={"lon": "a", "lat": "b"}).assign(x=1.0, y=2.0).to_xarray()
    dataset.a.attrs["units"], dataset.b.attrs["standard_name"] = "degrees_east", "latitude"
    assert_array_equal(bs.read(dataset, "sst").lon, table.lon)


@pytest.mark.parametrize(
    ("names", "named", "spherical", "units"),
    [
        (("LONGITUDE", "Latitude"), False, True, "km"),
        (("Easting", "northing"), False, False, None),
        (("decimalLongitude", "lat_dd"), True, True, "km"),
        (("x_km", "y_km"), True, False, "km"),
        (("s1", "s2"), True, False, None),
    ],
)
def test_names_say_what_coordinates_are(table, names, named, spherical, units):
    table.columns = [*names, "sst", "depth"]
    space = space_of(bs.read(table, "sst", coords=names if named else None))
    assert (space.spherical, space.units) == (spherical, units)


def test_a_projected_crs_makes_any_names_planar(table):
    points = bs.read(table.assign(lon=table.lon * 5e4), "sst", crs="EPSG:32633")
    assert pyproj.CRS(space_of(points).crs).to_epsg() == 32633
    assert_array_equal(points.x, table.lon * 5e4)


def test_axes_in_km_follow_a_crs_in_metres(scene):
    scene = scene.rename(lon="x", lat="y").assign(crs=((), 0, pyproj.CRS(3413).to_cf()))
    scene.x.attrs["units"] = scene.y.attrs["units"] = "km"
    scene = scene.assign_coords(lon=scene.x + scene.y, lat=scene.x - scene.y)
    points = bs.read(scene, "sst")
    assert space_of(points).units == "m"
    assert points.x.max() == 16000


def test_a_rotated_pole_is_undone_or_refused():
    scene = xr.Dataset({"t": (("rlat", "rlon"), [[1.0], [2.0]])}, {"rlat": [0, 5], "rlon": [0]})
    with pytest.raises(bs.DataError, match="rotated"):
        bs.read(scene)
    for names in ({}, {"rlon": "lon", "rlat": "lat"}, {"rlon": "x", "rlat": "y"}):
        points = bs.read(scene.assign(pole=((), 0, ROTATED)).rename(names), "t")
        assert_allclose([points.lon, points.lat], [[10, 10], [50, 55]], atol=1e-9)


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ({}, {"variables": "SST"}, r"no variable 'SST'. There are: 'sst', 'depth'. Did you"),
        ({"x": 1.0, "y": 2.0}, {}, r"\('lon', 'lat'\) or \('x', 'y'\)"),
        ({"Longitude": 1.0}, {}, r"\('lon', 'lat'\) or \('Longitude', 'lat'\)"),
        ({"lon": 5e5, "lat": 7e6}, {}, "crs="),
        ({"lat": 120.0}, {}, "swap"),
        ({}, {"coords": ("lat", "lon")}, "not a longitude followed by a latitude"),
        ({}, {"coords": ("a", "lat")}, "no coordinate 'a'"),
        ({}, {"coords": "lon"}, "two different names"),
        ({}, {"crs": "EPSG:0"}, "not a known coordinate system"),
        ({}, {"quality": "best"}, "quality="),
        ({"sst": np.nan}, {"variables": "sst"}, "no valid observation of 'sst'"),
        ({"sst": "lost"}, {"variables": "sst"}, "'lost' in row 0"),
        ({"x": 1.0}, {"variables": "x", "coords": ("lon", "lat"), "crs": "plane"}, "Rename"),
    ],
)
def test_bad_input_is_explained(table, change, arguments, message):
    with pytest.raises(bs.DataError, match=message):
        bs.read(table.assign(**change), **arguments)


def test_bad_sources_are_explained(scene, table, tmp_path):
    scene.to_netcdf(tmp_path / "whole.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "whole.nc").read_bytes()[:500])
    (tmp_path / "foreign.nc").write_text("<html>")
    for source, message in [
        (tmp_path / "cut.nc", "cut.nc cannot be opened"),
        (tmp_path / "foreign.nc", "none of the formats"),
        (tmp_path / "absent.nc", "no file"),
        (tmp_path / "*.zarr", "No file matches"),
        (tmp_path, "is a folder"),
        (table[:0], "no rows"),
        (scene.isel(lat=[]), "no rows"),
        (np.zeros((3, 3)), "cannot be read as data"),
    ]:
        with pytest.raises(bs.DataError, match=message):
            bs.read(source)


def test_a_cut_off_classic_netcdf_file_is_refused(scene, tmp_path):
    path = tmp_path / "a.nc"
    scene.reindex(lon=np.arange(100.0)).to_netcdf(path, format="NETCDF3_CLASSIC")
    assert bs.read(path).sizes["point"] == scene.sst.count()
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(bs.DataError, match="cut off"):
        bs.read(path)


def test_default_value(table, scene, tmp_path):
    assert default_value(scene) == "sst"
    assert default_value(scene.sst.rename(None)) == "value"
    assert default_value(table.drop(columns="depth").assign(site="a", time=1.0)) == "sst"
    for depth in (table.depth, ["n.d.", *table.depth.astype(str)[1:]]):
        with pytest.raises(bs.DataError, match="'sst', 'depth'"):
            default_value(table.assign(depth=depth))
    assert open_source(table) is table
    assert open_source([written(table, tmp_path / "a.csv")]).equals(table)


@pytest.mark.parametrize(
    ("path", "name", "count"),
    [
        ("heaton_modis_lst/satellite.nc", "temp_train", 105_569),
        ("global_tracks/argo2016.csv.gz", "temp100", 32_436),
        ("global_tracks/jason3.csv.gz", "windspeed", 18_973),
    ],
)
def test_real_files(shared_data, path, name, count):
    points = bs.read(shared_data / path, name)
    assert points.sizes["point"] == count
    assert space_of(points).spherical
