"""Each product's layout gives the values, places, times and screening that it documents."""

import warnings

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support.granule_makers import (
    RADIUS,
    TILE,
    eos_grid,
    swath,
    write_hdf4,
    write_hdf5,
    write_l2p,
    write_netcdf,
)

import bigspatial as bs

SST = "sea_surface_temperature"
GRID = ("YDim:Grid", "XDim:Grid")


def at(text):
    return np.datetime64(text, "us")


@pytest.mark.parametrize(
    ("pattern", "name", "count", "mean", "screened", "box", "day"),
    [
        ("SMAP*", "soil_moisture", 5544, 0.265478, 2013, (-125, -55, -58, 79), "2019-08-22"),
        ("A2007*", "chlor_a", 35526, 0.759312, 15614, (-88.7, 18.4, -75.2, 34), "2007-05-25"),
        ("SS_AMSR2*", SST, 105536, 279.1965, 32609, (-77.3, -89.4, 0, 0), "2019-08-21"),
        ("SS_MODIS*", SST, 314120, 277.8993, 314120, (-78.7, -53.8, -60.6, -44), "2019-08-05"),
        ("MOD11B2*", "LST_Day_6km", 3119, 266.8290, 782, (-60, 46.5, -52.6, 50), "2017-01-05"),
        (
            "MOD04*",
            "Optical_Depth_Land_And_Ocean",
            327,
            0.07993,
            327,
            (57, 53, 124, 77),
            "2016-06-01",
        ),
        (
            "MOD09GA*",
            "sur_refl_b01_1",
            14643,
            0.834283,
            3,
            (179.9, -80.41, 187.3, -80),
            "2008-10-22",
        ),
        ("MOD13A1*", "NDVI", 7746, 0.440622, 7746, (9.1, 45.6, 9.7, 46.2), "2016-01-17"),
    ],
)
def test_real_granules(shared_data, pattern, name, count, mean, screened, box, day):
    path = shared_data / "granules" / pattern
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*declares no scale")
        if pattern in ("SS_MODIS*", "MOD13A1*"):  # These extracts have lost their flags.
            warnings.filterwarnings("ignore", ".*was not screened")
        points = bs.read(path, name, quality=False).compute()
        assert bs.read(path, name).sizes["point"] == screened
    assert points.sizes["point"] == count
    assert float(points[name].mean()) == pytest.approx(mean, rel=5e-6)
    west, south, east, north = box
    assert ((points.lon - west) % 360 <= east - west).all()
    assert south <= points.lat.min() <= points.lat.max() <= north
    assert (points.time.dt.floor("D") == at(day)).all()


def test_real_scan_times_match_the_files_own_words(shared_data):
    path = next((shared_data / "granules").glob("SMAP*"))
    points = bs.read(path, "soil_moisture")
    stated = xr.load_dataset(path, group="Soil_Moisture_Retrieval_Data").tb_time_utc.values
    seconds = np.array([text[:19] for text in stated[points.row]], "M8[s]")
    assert abs(points.time - seconds).max() < np.timedelta64(1010, "ms")  # The text is cut short.
    aerosol = bs.read(shared_data / "granules" / "MOD04*", "Scan_Start_Time")
    assert abs(aerosol.time.values.min() - at("2016-06-01T05:55")) < np.timedelta64(2, "s")


@pytest.mark.parametrize("form", ["file", "xarray", "raw", "zarr"])
def test_ghrsst_swath(tmp_path, form):
    source = write_l2p(tmp_path / "a.nc")
    if form == "zarr":
        xr.load_dataset(source).to_zarr(source := tmp_path / "a.zarr", consolidated=False)
    elif form != "file":
        source = xr.load_dataset(source, decode_cf=form == "xarray")
    points = bs.read(source, [SST, "sses_standard_deviation"])
    rows = np.arange(2, 20)
    assert_array_equal(points.row, rows)
    assert_allclose(points[SST], 273.15 + rows / 10)
    assert_allclose(points.sses_standard_deviation, 0.5)
    assert_array_equal(points.lon, swath()[0].ravel()[rows])
    assert_array_equal(points.time, at("2020-07-01T10:00") + (rows // 4).astype("m8[m]"))
    assert "4 rows that failed the test quality_level >= 4, as is rec" in points.bigspatial_notes


def test_ghrsst_lattices(tmp_path):
    cube = ("time", "lat", "lon")
    axes = {
        "time": (["time"], np.int32([86400]), {"units": "seconds since 1981-01-01 00:00:00"}),
        "lat": (["lat"], np.float32([1, 0]), {}),
        "lon": (["lon"], np.float32([5, 6]), {}),
    }
    packed = np.int16([[[0, 1000], [-32768, 2000]]])
    attrs = {"_FillValue": -32768, "scale_factor": 0.001, "add_offset": 298.15}
    l4 = write_netcdf(tmp_path / "l4.nc", axes | {"analysed_sst": (cube, packed, attrs)})
    assert_allclose(bs.read(l4).analysed_sst, [298.15, 299.15, 300.15])
    more = {"quality_level": (cube, np.int8([[[5, 3], [0, 5]]]), {})}
    more["sst_dtime"] = cube, np.int32([[[60, 0], [0, -60]]]), {}
    l3 = write_netcdf(tmp_path / "l3.nc", axes | more | {SST: (cube, packed, attrs)})
    assert_array_equal(bs.read(l3, SST).time, [at("1981-01-02")] * 2)
    seen = bs.read(l3, SST, time="sst_dtime").time
    assert_array_equal(seen, [at("1981-01-02T00:01"), at("1981-01-01T23:59")])


@pytest.mark.parametrize("shape", [(3, 5), (4, 4)])
def test_jpl_salinity_swath(tmp_path, shape):
    lon, lat = swath(shape)
    salinity, flags = np.full(shape, 35, "f4"), np.zeros(shape, "u2")
    salinity[0, :2], flags[1, :2] = (-9999, 50), (1, 64)
    seconds = np.float32(86390 + 5 * np.arange(shape[1]))
    arrays = {
        "lon": (lon, {"units": "Degrees"}),
        "lat": (lat, {"units": "Degrees"}),
        "smap_sss": (salinity, {"_FillValue": np.float32(-9999), "valid_max": np.float32(45)}),
        "quality_flag": (flags, {"_FillValue": np.uint16(65535)}),
        "row_time": (seconds, {"valid_max": np.float32(86400)}),
    }
    attrs = {"REV_START_YEAR": 2020, "REV_START_DAY_OF_YEAR": 60}
    points = bs.read(write_hdf5(tmp_path / "a.h5", arrays, attrs), "smap_sss")
    rows = np.delete(np.arange(lon.size), [0, 1, shape[1]])
    assert_array_equal(points.row, rows)
    assert_array_equal(points.time, at("2020-02-29") + seconds[rows % shape[1]].astype("m8[s]"))


def test_rss_salinity_swath_has_two_looks(tmp_path):
    dims = ("ydim_grid", "xdim_grid", "look")
    lon, lat = (np.stack([a, a + 0.0625], axis=-1) for a in swath((2, 2), west=350))
    flags = np.int32([0, 4, 2048, 32, 0, 0, 0, 1024]).reshape(lon.shape)
    arrays = {
        "cellon": (dims, lon, {"units": "degrees_east"}),
        "cellat": (dims, lat, {"units": "degrees_north"}),
        "time": (
            dims,
            np.arange(8.0).reshape(lon.shape),
            {"units": "seconds since 2000-1-1 0:0:0 0"},
        ),
        "sss_smap": (dims, lon * 0 + 34, {}),
        "iqc_flag": (dims, flags, {}),
    }
    points = bs.read(write_netcdf(tmp_path / "a.nc", arrays), "sss_smap")
    assert_array_equal(points.lon, lon.ravel()[[0, 2, 4, 5, 6]])
    assert_array_equal(points.time, at("2000-01-01") + np.array([0, 2, 4, 5, 6], "m8[s]"))


@pytest.mark.parametrize(
    ("names", "value"),
    [
        (("latitude", "longitude"), "smap_sss"),
        (("nydim", "nxdim"), "sss_smap"),
        (("lat", "lon"), "chlor_a"),
    ],
)
def test_mapped_salinity_and_ocean_colour(tmp_path, names, value):
    axes = names if names[0] != "nydim" else ("lat", "lon")
    arrays = {
        axes[0]: (names[:1], np.float32([10, 9]), {"units": "degrees_north", "_FillValue": -999}),
        axes[1]: (names[1:], np.float32([1, 2, 3]), {"units": "degrees_east"}),
        value: (names, np.float32([[1, -9999, 3], [4, 5, 6]]), {"_FillValue": -9999}),
        "palette": (("rgb", "eightbitcolor"), np.zeros((3, 256), "u1"), {}),
    }
    span = {
        "time_coverage_start": "2020-06-30T23:00:00.000Z",
        "time_coverage_end": "2020-07-02T01:00:00Z",
    }
    points = bs.read(write_netcdf(tmp_path / "a.nc", arrays, span))
    assert_array_equal(
        [points[value], points.lon, points.lat],
        [[1, 3, 4, 5, 6], [1, 3, 1, 2, 3], [10, 10, 9, 9, 9]],
    )
    assert (points.time == at("2020-07-01T12:00")).all()


def test_soil_moisture_keeps_morning_and_evening_apart(tmp_path):
    arrays, fill = {}, {"_FillValue": np.float32(-9999)}
    for half, suffix, west, hour in (("AM", "", 10, 6), ("PM", "_pm", 20, 18)):
        lon, lat = swath((2, 2), west)
        own = {
            "longitude": (lon, fill),
            "latitude": (lat, fill),
            "soil_moisture": (np.float32([[0.1, 0.2], [0.3, -9999]]), fill),
            "retrieval_qual_flag": (
                np.uint16([[0, 8], [1, 7]] if suffix else [[9, 0], [8, 7]]),
                {},
            ),
            "tb_time_seconds": (np.full((2, 2), (hour - 12) * 3600.0), {"units": "seconds"}),
        }
        arrays |= {f"Soil_Moisture_Retrieval_Data_{half}/{k}{suffix}": v for k, v in own.items()}
    path = write_hdf5(tmp_path / "a.h5", arrays)
    for source in (path, [path, path]):
        morning, evening = (
            bs.read(source, n).isel(point=[0, 1]) for n in ("soil_moisture", "soil_moisture_pm")
        )
        assert_allclose(
            [morning.soil_moisture, evening.soil_moisture_pm], [[0.2, 0.3], [0.1, 0.2]], 1e-6
        )
        assert_array_equal([morning.lon, evening.lon], [[10.25, 10.125], [20, 20.25]])
        assert (morning.time.dt.hour == 6).all()
        assert (evening.time.dt.hour == 18).all()


def test_a_name_in_two_groups_needs_its_path(tmp_path):
    arrays = {}
    for group, west in (("north", 10), ("south", 20)):
        lon, lat = swath(west=west)
        arrays |= {
            f"{group}/{k}": (v, {}) for k, v in (("lon", lon), ("lat", lat), ("tb", lon * 2))
        }
    path = write_hdf5(tmp_path / "a.h5", arrays)
    with pytest.raises(bs.DataError, match="'north/tb', 'south/tb'"):
        bs.read(path, "tb")
    points = bs.read(path, "south/tb")
    assert points.lon.min() == 20
    assert_array_equal(points.tb, 2 * points.lon)


def test_ocean_swath_with_control_points(tmp_path):
    lon, lat = swath((3, 9), west=179)
    lines, coarse = ("number_of_lines",), ("number_of_lines", "pixel_control_points")
    pixels = (*lines, "pixels_per_line")
    arrays = {
        "geophysical_data/sst": (pixels, lat, {}),
        "geophysical_data/qual_sst": (pixels, np.int8(np.indices(lon.shape)[0] + 1), {}),
        "navigation_data/longitude": (coarse, (lon[:, ::4] + 180) % 360 - 180, {}),
        "navigation_data/latitude": (coarse, lat[:, ::4], {}),
        "navigation_data/cntl_pt_cols": (coarse[1:], np.int32([1, 5, 9]), {}),
        "scan_line_attributes/year": (lines, np.int32([2019, 2020, 2020]), {}),
        "scan_line_attributes/day": (lines, np.int32([365, 1, 1]), {}),
        "scan_line_attributes/msec": (lines, np.int32([86399500, 500, 1500]), {}),
    }
    points = bs.read(write_netcdf(tmp_path / "a.nc", arrays), "sst")
    assert_allclose([points.lon % 360, points.lat], [lon[:2].ravel(), lat[:2].ravel()], atol=2e-3)
    assert_array_equal(points.time[::9], [at("2019-12-31T23:59:59.5"), at("2020-01-01T00:00:00.5")])


def test_modis_temperature_tile(tmp_path):
    arrays = {
        "LST_Day_1km": (
            GRID,
            np.uint16([[0, 15000], [14000, 14500]]),
            {"_FillValue": 0, "scale_factor": 0.02, "valid_range": [7500, 65535]},
        ),
        "QC_Day": (GRID, np.uint8([[2, 0], [65, 0]]), {"_FillValue": 0}),
        "Emis_31": (GRID, np.full((2, 2), 250, "u1"), {"scale_factor": 0.002, "add_offset": 0.49}),
    }
    path = write_hdf4(tmp_path / "a.hdf", "MOD11A1", eos_grid((2, 2), arrays), arrays)
    points = bs.read(path, ["LST_Day_1km", "Emis_31"])
    assert_allclose([points.LST_Day_1km, points.Emis_31], [[300, 290], [0.99, 0.99]])
    lat = np.array([47.5, 42.5])
    assert_allclose([points.lon, points.lat], [-52.5 / np.cos(np.radians(lat)), lat], atol=1e-6)
    assert (points.time == at("2020-07-01T12:00")).all()
    planar = bs.read(path, "LST_Day_1km", distance="plane")
    assert_allclose([planar.x, planar.y], np.array([[-5.25, -5.25], [4.75, 4.25]]) * TILE)


def test_modis_vegetation_divides_by_its_scale(tmp_path):
    arrays = {
        "1 km 16 days NDVI": (
            GRID,
            np.int16([[5000, -3000], [2500, 9000]]),
            {"_FillValue": -3000, "scale_factor": 10000.0, "add_offset": 0.0},
        ),
        "1 km 16 days pixel reliability": (GRID, np.int8([[0, -1], [1, 3]]), {"_FillValue": -1}),
    }
    path = write_hdf4(tmp_path / "a.hdf", "MYD13A2", eos_grid((2, 2), arrays), arrays)
    assert_allclose(bs.read(path, "1 km 16 days NDVI")["1 km 16 days NDVI"], [0.5, 0.25])


def test_modis_climate_grid_subtracts_its_offset_first(tmp_path):
    stored = np.int16(np.arange(8).reshape(2, 4) * 100)
    arrays = {
        "Cloud_Top_Temperature": (GRID, stored, {"scale_factor": 0.01, "add_offset": -15000.0})
    }
    structure = eos_grid((2, 4), arrays, (-180e6, 90e6, 180e6, -90e6), "GCTP_GEO")
    points = bs.read(write_hdf4(tmp_path / "a.hdf", "MOD08_D3", structure, arrays))
    assert_allclose(points.Cloud_Top_Temperature, 150 + np.arange(8))
    assert_allclose([points.lon, points.lat], [[-135, -45, 45, 135] * 2, [45] * 4 + [-45] * 4])


def test_modis_swath_is_placed_scan_by_scan(tmp_path):
    along, across = np.indices((20, 14))
    # The second scan overlaps the first, as at the edge of a real swath.
    lon, lat = 20 + 0.01 * across, 40 + 0.01 * along - 0.03 * (along // 10)
    fine, coarse = ("Along_1km:S", "Across_1km:S"), ("Along_5km:S", "Across_5km:S")
    arrays = {
        "Longitude": (coarse, np.float32(lon[2::5, 2::5]), {}),
        "Latitude": (coarse, np.float32(lat[2::5, 2::5]), {}),
        "LST": (fine, np.full(lon.shape, 15000, "u2"), {"scale_factor": 0.02}),
        "QC": (fine, np.uint16(across == 0), {}),
    }
    structure = "".join(
        f'GeoDimension="{way}_5km"\nDataDimension="{way}_1km"\nOffset=2\nIncrement=5\n'
        for way in ("Along", "Across")
    )
    points = bs.read(write_hdf4(tmp_path / "a.hdf", "MOD11_L2", structure, arrays), "LST")
    assert_allclose([points.lon, points.lat], [lon[:, 1:].ravel(), lat[:, 1:].ravel()], atol=3e-5)


def test_an_hdf_eos5_grid(tmp_path):
    structure = eos_grid((2, 2), ["albedo"], projection="HE5_GCTP_SNSOID")
    arrays = {
        "HDFEOS INFORMATION/StructMetadata.0": (np.bytes_(structure), {}),
        "HDFEOS/GRIDS/Grid/Data Fields/albedo": (np.int16([[1, 2], [3, 4]]), {"scale_factor": 0.1}),
    }
    points = bs.read(write_hdf5(tmp_path / "a.h5", arrays), "albedo")
    assert_allclose([points.albedo, points.lat], [[0.1, 0.2, 0.3, 0.4], [47.5, 47.5, 42.5, 42.5]])


@pytest.mark.parametrize("turn", [0, 30])
def test_geotiff(tmp_path, turn):
    transform = rasterio.Affine(100, turn, 5e5, turn, -100, 6e6)
    shape = {"width": 3, "height": 2, "count": 2, "dtype": "int16", "nodata": -1}
    path = tmp_path / "lst_2021-04-03.tif"
    with rasterio.open(path, "w", crs="EPSG:32633", transform=transform, **shape) as file:
        file.write(np.int16([[[1, -1, 3], [4, 5, 6]], np.ones((2, 3))]))
        file.scales, file.offsets, file.descriptions = (0.5, 1), (10, 0), ("t", None)
        centres = file.xy([0, 0, 1, 1, 1], [0, 2, 0, 1, 2])
    points = bs.read(path, ["t", "band_2"])
    assert_array_equal(points.t, [10.5, 11.5, 12, 12.5, 13])
    assert_array_equal(bs.read(path, "band_1").band_1, points.t)
    assert_allclose([points.x, points.y], centres)
    assert (points.time == at("2021-04-03")).all()


def test_a_distorting_projection_is_measured_on_the_sphere():
    sinusoidal = pyproj.CRS(f"+proj=sinu +R={RADIUS}")
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": rng.uniform(-6, -5.9, 30) * TILE, "y": rng.uniform(4, 4.1, 30) * TILE}
    )
    table["t"] = rng.normal(size=30)
    lat = np.degrees(table.y / RADIUS)
    degrees = pd.DataFrame(
        {"lon": np.degrees(table.x / RADIUS) / np.cos(np.radians(lat)), "lat": lat}
    )
    model = bs.NNGP(bs.Matern(0.5, 1.0, "30km"), nugget=0.1, neighbors=30)
    fit, expected = model.fit(table, "t", crs=sinusoidal), model.fit(degrees.assign(t=table.t), "t")
    assert fit.log_likelihood() == pytest.approx(expected.log_likelihood())
    assert_allclose(fit.predict(table[["x", "y"]]).t, expected.predict(degrees).t)
    assert "x" in bs.read(table.assign(x=table.x + 6 * TILE), crs=sinusoidal).coords
    assert "lon" in bs.read(table.assign(x=5e5), crs=32633, distance="sphere").coords


def test_the_cells_of_a_tile_that_are_off_the_earth_stay_empty():
    x, y = np.linspace(-4, -3, 24) * TILE, np.linspace(-7.5, -8.5, 24) * TILE
    on_earth = np.abs(x) < np.pi * RADIUS * np.cos(y / RADIUS)[:, None]
    values = np.where(on_earth, np.random.default_rng(0).normal(size=on_earth.shape), np.nan)
    values[2, -3:] = np.nan
    tile = xr.DataArray(values, {"y": y, "x": x}, name="t")
    model = bs.NNGP(bs.Matern(0.5, 1.0, 100.0), nugget=0.1)
    filled = bs.fill(tile, model=model, crs=f"+proj=sinu +R={RADIUS}")
    assert 0.2 < on_earth.mean() < 0.8
    assert (filled.t.notnull() == on_earth).all()
