"""Many files at once: bad ones, remote ones, rules, regions and periods."""

import functools
import http.server
import pickle
import threading

import dask
import fsspec
import geopandas as gpd
import netCDF4
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from support.granule_makers import eos_grid, write_hdf4, write_l2p

import bigspatial as bs
from bigspatial.cli.main import main
from bigspatial.io.read import blocks
from bigspatial.io.read.contents import FileHandle
from bigspatial.io.read.grids import target_grid

SST = "sea_surface_temperature"


@pytest.fixture
def granules(tmp_path):
    """Four days, each 10 degrees east of the last."""
    return [
        write_l2p(tmp_path / f"{day}.nc", 10.0 * day, day, platform="Aqua" if day > 2 else "Terra")
        for day in range(1, 5)
    ]


@pytest.fixture
def reads(monkeypatch):
    """The file and the variable of each read of an array."""
    calls, read = [], FileHandle.read

    @functools.wraps(read)
    def noting(self, name, window):
        calls.append((self.location.name, name, window))
        return read(self, name, window)

    monkeypatch.setattr(FileHandle, "read", noting)
    return calls


@pytest.mark.parametrize(
    ("quality", "rows"),
    [
        (False, range(2, 24)),
        (True, range(2, 20)),
        ("quality_level == 5", range(2, 12)),
        ("quality_level = 5", range(2, 12)),
        ({"quality_level": [2, 4]}, range(12, 24)),
        ("not best and quality_level & 4 != 0", range(12, 20)),
        ("(quality_level < 3) | (`sst_dtime` == 0)", [2, 3, 20, 21, 22, 23]),
        ([True, f"274.2 < {SST} <= 280"], range(11, 20)),
        (lambda rows: rows.quality_level == 2, range(20, 24)),
    ],
)
def test_quality_rules(granules, quality, rows):
    assert_array_equal(bs.read(granules[0], SST, quality=quality).row, rows)
    assert bs.read(granules, SST, quality=quality).sizes["point"] == 4 * len(rows)


def test_each_rule_has_its_count(granules):
    notes = bs.read(granules, SST, quality="not worst and sst_dtime < 200").bigspatial_notes
    assert "16 rows flagged worst" in notes
    assert "16 rows that failed the test sst_dtime < 200" in notes


@pytest.mark.parametrize(
    ("quality", "message"),
    [
        ("__import__('os').getcwd()", "not a rule"),
        ("quality_level.real > 1", "not a rule"),
        ("2 ** 99999999 > quality_level", "not a rule"),
        ("level > 3", "no variable or flag.*'best'"),
        ("quality_level", "not a condition"),
        ("quality_level > 9", "88 rows that failed.*quality=False"),
    ],
)
def test_bad_rules_are_explained(granules, quality, message):
    with pytest.raises(bs.DataError, match=message):
        bs.read(granules, SST, quality=quality)


@pytest.mark.parametrize("fault", ["cut", "foreign", "blank", "other", "corrupt", "cut hdf4"])
def test_a_bad_file_stops_the_job_unless_skipped(granules, tmp_path, fault):
    bad, whole = tmp_path / "bad.nc", granules[0].read_bytes()
    bad.write_bytes({"cut": whole[:-500], "foreign": b"<html>"}.get(fault, b""))
    if fault == "other":
        xr.Dataset({"wind": ("n", [1.0])}, {"lon": ("n", [1]), "lat": ("n", [1])}).to_netcdf(bad)
    elif fault == "corrupt":
        whole = write_l2p(bad, compression="zlib").read_bytes()
        bad.write_bytes(whole.replace(b"\x78\x5e", b"\0\0"))
    elif fault == "cut hdf4":
        arrays = {SST: (("y", "x"), np.ones((50, 50), "i2"), {})}
        whole = write_hdf4(tmp_path / "a.hdf", "X", eos_grid((50, 50), arrays), arrays).read_bytes()
        bad.write_bytes(whole[:3000])
    with pytest.raises(bs.DataError, match=r"bad\.nc.*skip_bad=True"):
        bs.read([bad, *granules], SST)
    with pytest.warns(bs.DataWarning, match=r"Skipped 1 of 5 sources as bad.*bad\.nc"):
        assert bs.read([bad, *granules], SST, skip_bad=True).sizes["point"] == 72
    with pytest.raises(bs.DataError, match=r"bad\.nc"):
        bs.read([bad, bad], SST, skip_bad=True)


def test_a_damaged_zarr_chunk_is_named(tmp_path):
    cells = xr.DataArray(np.ones((2, 2)), {"y": [0, 1], "x": [0, 1]}, name="t")
    cells.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (tmp_path / "a.zarr" / "t" / "0.0").write_bytes(b"cut")
    with pytest.raises(bs.DataError, match=r"a\.zarr cannot be read"):
        bs.read(tmp_path / "a.zarr")


def test_sst_is_short_for_ghrssts_name(granules):
    assert_array_equal(bs.read(granules, "sst").sst, bs.read(granules, SST)[SST])


def test_other_units_are_refused_and_cloud_is_counted(granules, tmp_path):
    celsius, kelvin = (write_l2p(tmp_path / f"{u}.nc", units=u) for u in ("celsius", "K"))
    with pytest.raises(bs.DataError, match=r"celsius\.nc.* is in celsius, but .* kelvin"):
        bs.read([*granules, celsius], SST, skip_bad=True)
    with pytest.warns(bs.DataWarning, match=r"Skipped 1 of 6 sources with no valid.*cloud\.nc"):
        bs.read([write_l2p(tmp_path / "cloud.nc", cloud=True), kelvin, *granules], SST)


@pytest.mark.parametrize("side", [50_000, 2_000_000_000])
def test_an_absurd_size_is_refused_unread(tmp_path, reads, side):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name in ("lat", "lon"):
            file.createDimension(name, side)
            file.createVariable(name, "f4", name, chunksizes=[10])
        file.createVariable("t", "i1", ("lat", "lon"), chunksizes=[10, 10])
    with pytest.raises(bs.DataError, match=r"a\.nc declares .* beyond the limit"):
        bs.read(tmp_path / "a.nc", "t")
    assert not reads


def test_points_know_their_file_and_sensor(granules):
    for source in (granules, bs.read(granules, SST)):
        points = bs.read(source, [SST, "granule", "sensor"])
        assert_array_equal(points.granule, np.arange(4).repeat(18))
        assert_array_equal(points.sensor, [1] * 36 + [0] * 36)
        assert points.sensor.labels == '["Aqua MODIS", "Terra MODIS"]'
    with pytest.raises(bs.DataError, match="holds labels"):
        bs.NNGP().fit(granules, SST, covariates=["sensor"])


@pytest.mark.parametrize(("cache", "passes"), [("1MiB", 1), (0, 2)])
def test_a_granule_is_unpacked_once_if_the_cache_has_room(granules, reads, cache, passes):
    with dask.config.set({"bigspatial.read-cache": cache}):
        points = pickle.loads(pickle.dumps(bs.read(granules, SST))).compute()
    assert_allclose(points[SST], np.tile(273.15 + np.arange(2, 20) / 10, 4))
    assert sum(name == SST for _, name, _ in reads) == 4 * passes


def test_the_cache_never_gives_what_it_has_overwritten():
    ring, rng, kept = blocks._Ring(), np.random.default_rng(0), {}
    for _ in range(200):
        cells = rng.normal(size=rng.integers(1, 60))
        kept[ring.put({"a": cells}, 1000)] = cells
        found = {key: ring.get(key) for key in kept}
        assert list(found.values())[-1] is not None
        assert all(np.array_equal(own["a"], kept[key]) for key, own in found.items() if own)


def test_workers_read_the_same(granules):
    expected = bs.read(granules, SST, region=(15, 0, 35, 60)).compute()
    with Client(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    ):
        xr.testing.assert_equal(bs.read(granules, SST, region=(15, 0, 35, 60)).compute(), expected)


def test_urls(granules, tmp_path):
    expected = bs.read(granules, SST).compute()
    memory = fsspec.filesystem("memory")
    for path in granules:
        memory.pipe(f"/granules/{path.name}", path.read_bytes())
    xr.testing.assert_equal(bs.read("memory://granules/*.nc", SST).compute(), expected)
    memory.rm("/granules", recursive=True)

    (tmp_path / "a.csv").write_text("x;y;t\n1;2;3,5\n")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        base = f"http://me:hunter2@127.0.0.1:{server.server_port}"
        try:
            points = bs.read([f"{base}/{path.name}?token=hunter3" for path in granules], SST)
            xr.testing.assert_equal(points.compute(), expected)
            assert "hunter" not in str(points.row.attrs)
            xr.testing.assert_equal(bs.read(f"{base}/*.nc?token=hunter3", SST).compute(), expected)
            assert bs.read(f"{base}/a.csv").t.values == [3.5]
            with pytest.raises(bs.DataError, match=r"absent\.nc cannot be fetched") as caught:
                bs.read(f"{base}/absent.nc?token=hunter3")
            assert "hunter" not in str(caught.value)
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("choice", "days"),
    [
        ({"region": (19, 40, 32, 60)}, [2, 3]),
        ({"region": (35, 40, 15, 60)}, [1, 4]),
        ({"region": gpd.GeoSeries([shapely.box(18, 45, 24, 55)], crs=4326).to_crs(3035)}, [2]),
        ({"period": ("2020-07-02", "2020-07-03")}, [2, 3]),
        ({"period": (pd.Timestamp("2020-07-04T10:00"), None)}, [4]),
    ],
)
def test_granules_outside_are_not_read(granules, reads, choice, days):
    points = bs.read(granules, SST, **choice)
    assert_array_equal(points.time.dt.day, np.repeat(days, 18))
    assert {file for file, _, _ in reads} == {f"{day}.nc" for day in days}
    assert f"Skipped {4 - len(days)} of 4 sources unread" in points.bigspatial_notes


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("form", ["memory", "file"])
def test_only_the_wanted_part_of_a_cube_is_read(tmp_path, reads, calendar, form):
    days = xr.date_range("2021-01-28", periods=8, calendar=calendar)
    coords = {"time": days, "lat": np.arange(20.0)[::-1], "lon": np.arange(0.0, 360, 10)}
    source = cube = xr.DataArray(np.arange(5760.0).reshape(8, 20, 36), coords, name="t")
    if form == "file":
        cube.to_netcdf(source := tmp_path / "a.nc")
    points = bs.read(source, region=(-60, 3, -30, 5), period=("2021-01-29", "2021-01"))
    expected = cube.sel(time=slice("2021-01-29", "2021-01"), lat=[5, 4, 3], lon=slice(300, 330))
    assert_array_equal([points.t, points.row], [expected.values.ravel()] * 2)
    sizes = [[p.stop - p.start for p in window] for _, name, window in reads if name == "t"]
    assert sizes == ([list(expected.shape)] if form == "file" else [])


def test_a_polygon_clips_exactly(granules):
    triangle = shapely.Polygon([(10, 50), (12, 50), (10, 52)])
    every, points = bs.read(granules[0], SST), bs.read(granules[0], SST, region=triangle)
    assert_array_equal(points.row, every.row.values[(every.lon + every.lat <= 62).values])
    assert_array_equal(bs.read(every, region=triangle).row, points.row)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"region": (100, 0, 110, 10)}, "no valid observation in the region"),
        ({"region": (10, 60, 20, 50)}, "west, south, east and north"),
        ({"region": (5e5, 5e6, 6e5, 6e6)}, "not in degrees"),
        ({"period": ("2020-07-03", "2020-07-02")}, "before its start"),
        ({"period": ("03/07/2020", None)}, "dates such as"),
        ({"period": ("2020-02-30", None)}, "not a date"),
        ({"distance": "flat"}, "'auto', 'sphere', 'plane'"),
        ({"select": "depth"}, "column and its value"),
    ],
)
def test_bad_choices_are_explained(granules, choice, message):
    with pytest.raises(bs.DataError, match=message):
        bs.read(granules, SST, **choice)


def test_target_grids(granules, tmp_path):
    points = bs.read(granules[0], SST)
    polar = target_grid(points, "10km", "EPSG:3413")
    polar.assign(t=polar.x * polar.y).expand_dims(time=3).to_netcdf(other := tmp_path / "other.nc")
    assert np.diff(polar.x)[0] == 10_000
    xr.testing.assert_equal(target_grid(points, None, str(other)), polar)
    xr.testing.assert_equal(bs.grid(points, "10km", crs=other), polar)
    days = [target_grid(bs.read(path, SST), None, None, (9, 49, 25, 53)) for path in granules[:2]]
    xr.testing.assert_identical(*days)
    with pytest.raises(bs.DataError, match="needs a resolution"):
        bs.grid(points)


def test_info_shows_flags_and_the_next_command(granules, tmp_path):
    arguments = ["info", str(tmp_path / "*.nc"), "--region", "-5", "40", "25", "60"]
    text = CliRunner().invoke(main, arguments).output
    assert "2020-07-01T10:00:00 to 2020-07-02T10:05:00" in text
    assert "quality_level: 2=worst, 4=fair, 5=best" in text
    assert "Keeps 36 rows, where quality_level >= 4" in text
    assert f"--value {SST} --region -5,40,25,60 --error sses_standard_deviation --out" in text
