"""Rasters other than GeoTIFF, and files that would have GDAL fetch from elsewhere."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose, assert_array_equal

import bigspatial as bs

CELLS = np.float32([[1, 2, 3], [4, -9999, 6]])
ESRI = (
    "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 50\ncellsize 1\nNODATA_value -1\n1 2 3\n4 -1 6.1\n"
)


def write_tiff(path, cells=CELLS, west=10):
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(1, 0, west, 0, -1, 52)}
    with rasterio.open(
        path, "w", "GTiff", *cells.shape[::-1], 1, dtype=cells.dtype, nodata=-9999, **place
    ) as file:
        file.write(cells, 1)
    return path


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        *(("a.asc", "AAIGrid"), ("a.dat", "ENVI"), ("a.bil", "EHdr"), ("a.img", "HFA")),
        *(("a.gpkg", "GPKG"), ("a.sdat", "SAGA"), ("a.grd", "RRASTER"), ("a.vrt", "VRT")),
    ],
)
def test_a_raster_reads_as_its_geotiff_does(tmp_path, name, driver):
    rasterio.shutil.copy(write_tiff(tmp_path / "b.tif"), path := tmp_path / name, driver)
    points = bs.read(path)
    assert_array_equal(points.to_dataarray(), [[1, 2, 3, 4, 6]])
    assert_allclose(points.lon, [10.5, 11.5, 12.5, 10.5, 12.5])
    assert_allclose(points.lat, [51.5, 51.5, 51.5, 50.5, 50.5])


def test_an_esri_grid_is_told_from_a_table(tmp_path):
    (tmp_path / "grid.txt").write_text(ESRI.upper(), newline="\r\n")
    (tmp_path / "grid.asc.gz").write_bytes(gzip.compress(ESRI.encode()))
    for name in ("grid.txt", "grid.asc.gz"):
        points = bs.read([tmp_path / name] * 2, "band_1")
        assert points.band_1.values.tolist() == [1, 2, 3, 4, 6.1] * 2
    (table := tmp_path / "table.asc").write_text("ncols x y\n3 1 2\n")
    assert bs.read(table).ncols.values.tolist() == [3]


# GDAL cannot pack a message that has gaps unless it is this large and varied.
PATTERN = np.random.default_rng(0).integers(0, 9, (20, 30)).astype(np.float32)
PATTERN[0, 0] = -9999
REST = PATTERN.ravel()[1:]


def message(folder, value, hour=0, parameter="0 0", level="103 0 2", west=10):
    """One of GRIB 2. The parameter is a category and a number, and the level a kind and a size."""
    tiff = write_tiff(folder / "b.tif", np.where(PATTERN < 0, PATTERN, PATTERN + value), west)
    how = {"DISCIPLINE": 0, "IDS": "CENTER=7 REF_TIME=2020-01-01T00:00:00Z", "PDS_PDTN": 0}
    how["PDS_TEMPLATE_ASSEMBLED_VALUES"] = f"{parameter} 2 0 96 0 0 1 {hour} {level} 255 0 0"
    rasterio.shutil.copy(tiff, folder / "b.grb2", "GRIB", INPUT_UNIT="K", **how)
    return (folder / "b.grb2").read_bytes()


def test_grib_has_a_variable_for_each_element_and_level(tmp_path):
    messages = [
        message(tmp_path, 281, hour=6),
        message(tmp_path, 280),
        message(tmp_path, 250, hour=6, level="100 0 50000"),
        *(message(tmp_path, value, parameter="1 1") for value in (70, 80)),
    ]
    (path := tmp_path / "forecast").write_bytes(b"".join(messages))
    ground, aloft = bs.read(path, "TMP_2_HTGL"), bs.read(path, "TMP_50000_ISBL")
    assert_array_equal(ground.TMP_2_HTGL, [*(REST + 280), *(REST + 281)])
    assert_array_equal(ground.time.dt.hour, np.repeat([0, 6], REST.size))
    assert_array_equal(aloft.time, [np.datetime64("2020-01-01T06")] * REST.size)
    assert_allclose([ground.lon[0], ground.lat[0], ground.lat[-1]], [11.5, 51.5, 32.5])
    assert ground.TMP_2_HTGL.units == "K"
    with pytest.raises(bs.DataError, match="select='member=0'"):
        bs.read(path, "RH")
    assert_array_equal(bs.read(path, "RH", select="member=1").RH, REST + 80)


def test_grib_that_gdal_would_misread_is_refused(tmp_path):
    first, path = message(tmp_path, 280), tmp_path / "a.grib"
    for rest, fault in (
        (message(tmp_path, 281, 6, west=20), "different grids"),
        (first[:-9], "cut off|Is it whole"),
    ):
        path.write_bytes(first + rest)
        with pytest.raises(bs.DataError, match=fault):
            bs.read(path)


def test_real_grib_of_edition_1_is_in_kelvins(shared_data):
    points = bs.read(shared_data / "products" / "era5*.grib", period="2019-03-02")
    assert (points["2T"].units, points.sizes["point"]) == ("K", 24 * 33 * 49)
    assert 265 < points["2T"].min() < points["2T"].max() < 295


@pytest.fixture
def listener():
    """The address of a server on this machine, and the requests that it gets."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()


def vrt(source):
    return (
        '<VRTDataset rasterXSize="3" rasterYSize="2"><GeoTransform>10,1,0,52,0,-1</GeoTransform>'
        f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename>{source}'
        "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )


def test_no_file_makes_gdal_fetch(tmp_path, listener):
    url, requests = listener
    service = f"<GDAL_WMTS><GetCapabilitiesUrl>{url}/a</GetCapabilitiesUrl></GDAL_WMTS>"
    overview = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{url}/a</MDI></Metadata>'
    texts = {
        "remote.vrt": vrt(f"/vsicurl/{url}/a.tif"),
        "nested.vrt": vrt(tmp_path / "remote.vrt"),
        "warped.vrt": vrt("a").replace("<VRTDataset", '<VRTDataset subClass="VRTWarpedDataset"'),
        "service.xml": service,
        "masked.tif.msk": service,
        "tiled.vrt": vrt(write_tiff(tmp_path / "masked.tif")),
        "viewed.tif.aux.xml": f"<PAMDataset>{overview}</PAMDataset>",
    }
    write_tiff(tmp_path / "viewed.tif")
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    for name in texts:
        with pytest.raises(bs.DataError, match=r"VRT that|elsewhere"):
            bs.read(tmp_path / name.removesuffix(".msk").removesuffix(".aux.xml"))
    assert not requests


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (gzip.compress(b"CDF\x01" + bytes(99), mtime=0), "compressed. Unpack"),
        (b"BUFR" + bytes(99), "is BUFR"),
        (b"<!DOCTYPE html><title>Login</title>", "web page"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, fault):
    (path := tmp_path / "granule").write_bytes(content)
    with pytest.raises(bs.DataError, match=fault):
        bs.read(path)
