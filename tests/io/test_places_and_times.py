"""Each observation lands where and when its file says, however the file says it."""

import gc
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyhdf.SD import SD, SDC
from support.granule_makers import eos_grid, write_hdf4, write_l2p, write_netcdf

import bigspatial as bs
from bigspatial.io.read import coverage

MODEL = bs.NNGP(bs.Matern(1.5, 1.0, 3.0), nugget=0.01, neighbors=5)


def lattice(x, y, units, mapping):
    axes = {
        name: (name, values, {"units": units, "standard_name": f"projection_{name}_coordinate"})
        for name, values in (("x", x), ("y", y))
    }
    cells = np.arange(float(len(x) * len(y))).reshape(len(y), -1)
    return xr.Dataset(
        {"v": (("y", "x"), cells, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)}, axes
    )


def without_wkt(crs):
    return {key: value for key, value in pyproj.CRS(crs).to_cf().items() if key != "crs_wkt"}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
@pytest.mark.parametrize("is_swath", [False, True])
@pytest.mark.parametrize("choice", [{"region": (29, 0, 40, 9)}, {"period": "2022-03-03"}])
def test_a_joined_file_is_judged_by_its_coordinates(tmp_path, monkeypatch, form, is_swath, choice):
    monkeypatch.setattr(coverage, "_MOST_READ_WHOLE", 6)

    def piece(day):
        lon, when = 10.0 * day + np.arange(2), pd.Timestamp(2022, 3, day, 6)
        data = xr.DataArray(np.full((2, 2), float(day)), {"lat": [1.0, 2], "lon": lon}, name="v")
        data = data.assign_coords(time=("lon", [when] * 2)).to_dataset()
        if is_swath:
            places = {name: data[name].broadcast_like(data.v) for name in ("lon", "lat", "time")}
            data = xr.Dataset({n: (("a", "b"), v.values) for n, v in (places | dict(data)).items()})
        box = {"lon_min": lon[0], "lon_max": lon[1], "lat_min": 1.0, "lat_max": 2.0}
        data.attrs = {f"geospatial_{key}": value for key, value in box.items()}
        return data.assign_attrs({f"time_coverage_{e}": when.isoformat() for e in ("start", "end")})

    for days in ((1, 3), (5, 6)):
        joined = xr.concat(map(piece, days), "a" if is_swath else "lon")
        joined.to_netcdf(tmp_path / f"{days[0]}.nc", format=form)
    points = bs.read(str(tmp_path / "*.nc"), "v", **choice)
    assert_array_equal(points.v, [3] * 4)
    assert "Skipped 1 of 2 sources" in points.bigspatial_notes


def test_sound_swaths_do_not_vouch_for_one_of_another_shape(tmp_path, monkeypatch):
    monkeypatch.setattr(coverage, "_MOST_READ_WHOLE", 6)
    paths = [write_l2p(tmp_path / f"{day}.nc", 10.0 * day, day) for day in range(1, 8)]
    last = [xr.load_dataset(path, decode_cf=False).isel(time=0) for path in paths[-2:]]
    xr.concat(last, "nj", data_vars="minimal", compat="override", coords="minimal").to_netcdf(
        paths[-1]
    )
    points = bs.read(paths, "sst", region=(69, 40, 75, 60))
    assert points.sizes["point"] == 18
    assert "Skipped 6 of 7" in points.bigspatial_notes


def test_offsets_can_carry_a_granule_beyond_its_stated_end(tmp_path):
    paths = [write_l2p(tmp_path / f"{day}.nc", day=day) for day in (1, 2)]
    granule = xr.load_dataset(paths[0], decode_cf=False)
    granule.assign(sst_dtime=granule.sst_dtime * 60).to_netcdf(paths[0])
    points = bs.read(paths, "sst", period=("2020-07-01T12:00", "2020-07-01T12:30"))
    assert_array_equal(points.time.dt.hour, [12] * 4)


@pytest.mark.parametrize(
    ("units", "size", "origin"), [("km", 1e3, 1e3), ("ft", 0.3048, 0.3048), ("km", 1e3, 1)]
)
def test_the_false_origin_has_the_units_of_the_axes(tmp_path, units, size, origin):
    mapping = without_wkt(3035)
    mapping |= {key: mapping[key] / origin for key in ("false_easting", "false_northing")}
    x, y = np.array([4.0e6, 4.01e6, 4.02e6]), np.array([3.0e6, 3.01e6])
    data = lattice(x / size, y / size, units, mapping)
    expected = pyproj.Transformer.from_crs(3035, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    bs.write(data, tmp_path / "a.nc")
    bs.write(data, tmp_path / "a.tif")
    for source, name in ((data, "v"), (tmp_path / "a.nc", "v"), (tmp_path / "a.tif", "band_1")):
        points = bs.read(source, name, distance="sphere")
        points = points.isel(point=np.argsort(points[name].values))
        assert_allclose([points.lon, points.lat], np.reshape(expected, (2, -1)), atol=1e-6)


@pytest.mark.parametrize(
    ("units", "size"), [("rad", 1), ("microradian", 1e-6), ("degrees", np.pi / 180)]
)
def test_scan_angles_are_placed_by_the_satellites_height(tmp_path, units, size):
    crs, height = "+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80", 35786023
    # The worked example of the GOES-R Product User Guide.
    x, y = -0.024052 + np.arange(3) * 1e-4, 0.095340 - np.arange(3) * 1e-4
    data = lattice(x / size, y / size, units, without_wkt(crs))
    summary = {"mean": ((), 4.0, {"grid_mapping": "box"}), "box": ((), 0, without_wkt(4326))}
    points = bs.read(data.assign(summary), "v")
    assert_allclose([points.lon[0], points.lat[0]], [-84.690932, 33.846162], atol=1e-5)
    bs.write(filled := MODEL.fit(data, "v").predict(data), tmp_path / "a.tif")
    assert_allclose(filled.v, data.v, atol=0.2)
    with rasterio.open(tmp_path / "a.tif") as image:
        assert_allclose(image.xy(0, 0), [x[0] * height, y[0] * height])


@pytest.mark.parametrize("units", ["degrees", "urad", "arcsec"])
def test_other_projections_refuse_angles(units):
    with pytest.raises(bs.DataError, match=f"angles, in {units}.*takes lengths"):
        bs.read(lattice([1.0, 2], [1.0, 2], units, without_wkt(32633)), "v")


def test_longitudes_in_radians():
    places = {"lon": [100.0, 101, 103], "lat": [-40.0, -41, -39]}
    cells = xr.Dataset({n: ("cell", np.radians(v), {"units": "radian"}) for n, v in places.items()})
    cells["v"] = "cell", [1.0, 2, 3]
    points = bs.read(cells, "v")
    assert_allclose([points.lon, points.lat], list(places.values()))
    fit = MODEL.fit(pd.DataFrame(places).assign(v=cells.v.values), "v")
    assert_allclose(fit.predict(cells).v, cells.v, atol=0.05)


@pytest.mark.parametrize(
    ("origin", "first"), [("UL", (11, 43)), ("UR", (15, 43)), ("LL", (11, 41)), ("LR", (15, 41))]
)
def test_a_grid_is_stored_from_its_origin(tmp_path, origin, first):
    arrays = {"v": (("YDim", "XDim"), np.arange(6, dtype="f4").reshape(2, 3), {})}
    kind = f"GCTP_GEO\nGridOrigin=HDFE_GD_{origin}"
    grid = eos_grid((2, 3), arrays, (10e6, 44e6, 16e6, 40e6), kind)
    points = bs.read(write_hdf4(tmp_path / "a.hdf", "ANY", grid, arrays), "v").compute()
    assert (points.v[0], points.lon[0], points.lat[0]) == (0, *first)
    assert (points.v[5], points.lon[5], points.lat[5]) == (5, 26 - first[0], 84 - first[1])


@pytest.mark.parametrize(
    ("lines", "offset", "step", "half"),
    [(10, 2, 5, 0), (20, 5, 10, 0.5), (20, 0, 2, 0.5), (40, 1, 4, 0.5)],
)
def test_each_scan_of_modis_is_placed_by_its_own_positions(tmp_path, lines, offset, step, half):
    def latitude(line):  # A scan overlaps the next by half.
        return 0.1 * (line // lines) + 0.2 * (line % lines) / lines

    rows = np.arange(offset + half, 3 * lines, step)
    lon, lat = np.float32(np.meshgrid([0.0, 0.01], latitude(rows)))
    maps = "".join(
        f'GeoDimension="{coarse}"\nDataDimension="{fine}"\nOffset={start}\nIncrement={every}\n'
        for coarse, fine, start, every in (("r", "line", offset, step), ("c", "pixel", 0, 2))
    )
    arrays = {
        "Longitude": (("r", "c"), lon, {}),
        "Latitude": (("r", "c"), lat, {}),
        "v": (("line", "pixel"), np.ones((3 * lines, 3), "f4"), {}),
    }
    path = write_hdf4(tmp_path / "a.hdf", "MOD10_L2", f'SwathName="Snow"\n{maps}', arrays)
    file = SD(str(path), SDC.WRITE)
    setattr(file, "HDFEOS_FractionalOffset_line_Snow", float(half))  # noqa: B010
    file.end()
    assert_allclose(bs.read(path, "v").lat[::3], latitude(np.arange(3 * lines)), atol=1e-6)


@pytest.mark.parametrize("units", ["milliseconds", "milliseconds since 2020-05-01 00:00:00"])
@pytest.mark.parametrize("form", ["file", "xarray", "durations", "joined"])
def test_tropomi_lines_count_from_the_start_of_the_day(tmp_path, units, form):
    cube, cells = ("time", "scanline", "ground_pixel"), np.arange(4.0).reshape(1, 2, 2)
    arrays = {name: (cube, cells, {}) for name in ("longitude", "latitude", "no2")}
    arrays["time"] = ["time"], np.int32([121 * 86400]), {"units": "seconds since 2020-01-01"}
    arrays["delta_time"] = cube[:2], np.int32([[3_600_000, 3_600_840]]), {"units": units}
    source = write_netcdf(tmp_path / "a.nc", arrays)
    expected = np.repeat(np.array(["2020-05-01T01:00", "2020-05-01T01:00:00.840"], "M8[ms]"), 2)
    if form != "file":
        source = xr.load_dataset(source, decode_timedelta=form == "durations")
    if form == "joined":
        source, expected = xr.concat([source] * 2, "time"), np.tile(expected, 2)
    assert_array_equal(bs.read(source, "no2").time, expected)


def test_a_file_of_strings_that_xarray_holds_open_can_be_read_in_any_role(tmp_path):
    axes = {"time": pd.date_range("2020", periods=1), "lat": np.arange(4.0), "lon": np.arange(4.0)}
    cube = xr.DataArray(np.random.default_rng(0).normal(size=(1, 4, 4)), axes, name="v")
    cube.assign_coords(run=("time", np.array(["a"], object)), kind="b").to_netcdf(tmp_path / "a.nc")
    program = """
import sys, xarray, bigspatial as bs
from bigspatial.io.read.rasters import open_raster
from bigspatial.space.crs import SPHERE
from bigspatial.io.read.targets import as_targets
held = xarray.open_dataset(path := sys.argv[1])
for _ in range(3):
    bs.read(path, ["v", "run"]).load(), bs.grid(path), as_targets(path, SPHERE)
    open_raster(path, "v", "The background", SPHERE, ("lon", "lat"), None)
assert held.run.item() == "a" and xarray.load_dataset(path).kind == "b"
"""
    freed_is_spoilt = os.environ | {"MALLOC_PERTURB_": "165"}
    subprocess.run(
        [sys.executable, "-c", program, tmp_path / "a.nc"], check=True, env=freed_is_spoilt
    )


def test_no_file_stays_open_whether_whole_or_cut_off(tmp_path):
    whole = write_l2p(tmp_path / "whole.nc")
    (tmp_path / "cut.nc").write_bytes(whole.read_bytes()[:3000])
    with pytest.warns(bs.DataWarning, match="as bad"):
        bs.read([whole, tmp_path / "cut.nc"], "sst", skip_bad=True).load()
    gc.collect()
    assert not [one for one in psutil.Process().open_files() if str(tmp_path) in one.path]


@pytest.mark.parametrize("kind", ["Float64", "float64[pyarrow]", "category", "string"])
def test_pandas_types_in_a_dataset_read_as_in_a_table(kind):
    table = pd.DataFrame({"x": [0, 1, 2], "y": [0, 2, 1], "v": [1.5, None, 2.5]}).astype(kind)
    table["site"] = pd.Categorical(["b", "c", "a"])
    table["time"] = pd.date_range("2021-07-01T09:00", periods=3, freq="h", tz="Asia/Tokyo")
    fit = MODEL.fit(pd.DataFrame({"x": [0, 1, 2], "y": [0, 2, 1], "v": [1, 2, 3]}), "v")
    for data in (table.to_xarray(), table.set_index("time").to_xarray()):
        points = bs.read(data, ["v", "site"])
        assert_array_equal([points.x, points.v, points.site], [[0, 2], [1.5, 2.5], [1, 0]])
        assert_array_equal(points.time, np.array(["2021-07-01T00", "2021-07-01T02"], "M8[h]"))
        assert_allclose(fit.predict(data).v, [1, 2, 3], atol=0.1)


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta([6, 12, 18], "h"),
        pd.date_range("2021", periods=3, freq="6h", tz="Etc/GMT-2"),
    ],
)
def test_a_cube_is_filled_along_lead_times_and_zoned_times(tmp_path, times):
    cells = np.arange(3.0)[:, None, None] + np.random.default_rng(0).normal(0, 0.05, (3, 5, 5))
    cube = xr.DataArray(cells, {"time": times, "y": np.arange(5.0), "x": np.arange(5.0)}, name="v")
    model = bs.NNGP(bs.SpaceTime(bs.Matern(1.5, 1.0, 9.0), 0.2), nugget=0.01, neighbors=8)
    filled = bs.fill(cube.where(cube.x != 2), model=model).compute()
    assert_allclose(filled.v.sel(x=2).mean("y"), [0, 1, 2], atol=0.15)
    plain = times if times.dtype.kind == "m" else times.tz_convert(None)
    bs.write(filled, tmp_path / "a.nc")
    assert_array_equal(xr.load_dataset(tmp_path / "a.nc", decode_timedelta=True).time, plain)
    assert bs.read(cube, period=(times[1], None)).sizes["point"] == 50
    middle = model.fit(cube).predict([[2, 2]], times=[times[1]])
    assert_allclose(middle.v, 1, atol=0.15)
