"""Stored numbers become the values that their file means, whichever way they arrive."""

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp
from support.granule_makers import eos_grid, write_hdf4

import bigspatial as bs
from bigspatial.io.read.observations import candidate_values
from bigspatial.io.read.rasters import open_raster
from bigspatial.space.crs import Space

FORMS = ["file", "zarr", "raw", "decoded", "lazy"]
GRID = ("YDim:Grid", "XDim:Grid")


def track(**columns):
    """Each column is its cells and its attributes."""
    size = len(next(iter(columns.values()))[0])
    places = {"x": ("n", np.arange(size) * 1.0), "y": ("n", np.zeros(size))}
    return xr.Dataset({name: ("n", *column) for name, column in columns.items()} | places)


def arriving(raw, form, folder):
    if form == "file":
        raw.to_netcdf(folder / "a.nc")
        return folder / "a.nc"
    if form == "zarr":
        raw.to_zarr(folder / "a.zarr", consolidated=False, zarr_format=2)
        return folder / "a.zarr"
    return {"raw": raw, "decoded": xr.decode_cf(raw), "lazy": xr.decode_cf(raw).chunk(3)}[form]


def rows(source, *names, **options):
    return bs.read(source, *names, **options).row.values.tolist()


def write_tiff(path, bands, tags=(), band_tags=(), colours=None, **profile):
    count, height, width = bands.shape
    profile |= {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    place = rasterio.Affine(1, 0, 0, 0, -1, height)
    with rasterio.open(path, "w", driver="GTiff", crs=32633, transform=place, **profile) as file:
        if colours:
            file.colorinterp = [ColorInterp[colour] for colour in colours]
        file.write(bands)
        file.update_tags(**dict(tags))
        file.update_tags(1, **dict(band_tags))
    return path


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["i2", "u2", "i4", "u4"])
def test_netcdfs_default_fill_is_a_gap(tmp_path, form, kind):
    stored = np.array([10, netCDF4.default_fillvals[kind], 30], kind)
    raw = track(v=(stored, {"scale_factor": np.float32(0.1), "add_offset": np.float32(7.3)}))
    assert_allclose(bs.read(arriving(raw, form, tmp_path), "v").v, [8.3, 10.3], 1e-6)


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (np.uint8([1, 255]), {}),
        (np.int16([1, -32767]), {"_FillValue": np.int16(0)}),
        (np.uint16([1, 65535]), {"valid_range": np.uint16([0, 65535])}),
        (np.int16([1, -32767]), {"_Unsigned": "true"}),
    ],
)
def test_the_default_fill_is_a_value_where_the_variable_says_so(stored, attrs):
    assert rows(track(v=(stored, {"scale_factor": 0.5, **attrs})), "v") == [0, 1]


@pytest.mark.parametrize("form", FORMS)
def test_signed_numbers_in_unsigned_bytes(tmp_path, form):
    attrs = {"_Unsigned": "false", "scale_factor": 0.5, "_FillValue": np.uint8(128)}
    attrs["valid_range"] = np.int8([-100, 100]).view("u1")
    raw = track(v=(np.int8([-4, 6, -128, -101, 101, -100]).view("u1"), attrs))
    assert_array_equal(bs.read(arriving(raw, form, tmp_path), "v").v, [-2, 3, -50])


@pytest.mark.parametrize(("kind", "unsigned", "fill"), [("u1", "false", -1), ("i1", "true", 255)])
def test_a_fill_may_be_given_with_either_sign(kind, unsigned, fill):
    attrs = {"_Unsigned": unsigned, "missing_value": fill}
    assert rows(track(v=(np.uint8([3, 255, 4]).view(kind), attrs)), "v") == [0, 2]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("scale", "offset"), [(0.01, 0), (0.005, 273.15), (0.1, -3), (1 / 255, 0)])
def test_a_packed_flag_equals_its_decimal(tmp_path, form, scale, offset):
    attrs = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset)}
    raw = track(v=(np.ones(256), {}), q=(np.arange(256, dtype="u1"), attrs))
    source = arriving(raw.chunk() if form == "raw" else raw, form, tmp_path)
    source = source.chunk(-1) if form == "lazy" else source
    counts = [0, 51, 255] if scale == 1 / 255 else [0, 10, 30, 57, 80, 255]
    steps = [round(count * scale + offset, 6) for count in counts]
    assert rows(source, "v", quality={"q": steps}) == counts
    assert rows(source, "v", select={"q": steps}) == counts
    between = f"{steps[1]} <= q <= {steps[2]}"
    assert rows(source, "v", quality=between) == [*range(counts[1], counts[2] + 1)]


def test_a_flag_that_has_lost_its_packing_still_equals_its_decimal():
    raw = track(v=(np.ones(99), {}), q=(np.uint8(range(99)), {"scale_factor": np.float32(0.01)}))
    masked = xr.decode_cf(raw).where(raw.x >= 0)
    assert len(rows(masked, "v", quality={"q": np.arange(99) / 100})) == 99


@pytest.mark.parametrize("form", ["file", "decoded", "zarr", "text"])
@pytest.mark.parametrize("last", ["2", "A"])
def test_flags_of_one_character(tmp_path, form, last):
    flags = np.array([["1", "4", "2"], ["4", "1", last]], "S1")
    with netCDF4.Dataset(source := tmp_path / "a.nc", "w") as file:
        for name, size in (("y", 2), ("x", 3)):
            file.createDimension(name, size)
            file.createVariable(name, "f8", name)[:] = np.arange(size)
        file.createVariable("v", "f8", ("y", "x"))[:] = 1
        file.createVariable("qc", "S1", ("y", "x"), fill_value=b" ")[:] = flags
    if form != "file":
        source = xr.load_dataset(source)
    if form == "text":
        source["qc"] = ("y", "x"), flags.astype(str)
    if form == "zarr":
        source["qc"] = ("y", "x"), flags.astype(object).astype(str).astype(object)
        source.to_zarr(source := tmp_path / "a.zarr", consolidated=False)
    for rule in ("qc != '4'", "qc != 4", "qc != b'4'", "qc not in ('3', 4)"):
        assert rows(source, "v", quality=rule) == [0, 2, 4, 5]
    assert rows(source, "v", quality={"qc": ["1", "A"]}) == [0, 4, 5][: 2 + (last == "A")]


def test_argos_flags_from_its_file(shared_data):
    path, top = shared_data / "products" / "2902696_prof.nc", {"N_LEVELS": 0}
    flags = xr.load_dataset(path).PSAL_QC.values[:, 0]
    good = np.flatnonzero(flags == b"1").tolist()
    assert rows(path, "PSAL", select=top, quality="PSAL_QC == '1'") == good


def test_characters_in_hdf4(tmp_path):
    arrays = {
        "v": (GRID, np.int16([[1, -32767], [3, 4]]), {"scale_factor": 0.5}),
        "grade": (GRID, np.array([["A", "A"], ["C", "B"]], "S1"), {}),
    }
    path = write_hdf4(tmp_path / "a.hdf", "X", eos_grid((2, 2), arrays), arrays)
    assert_array_equal(bs.read(path, "v", quality="grade != 'C'").v, [0.5, 2])


def test_a_word_is_not_compared_with_numbers():
    with pytest.raises(bs.DataError, match="numbers with the text 'bad'"):
        rows(track(v=(np.ones(2), {}), q=(np.int8([1, 2]), {})), "v", quality="q != 'bad'")


@pytest.mark.parametrize("where", ["tags", "band_tags"])
@pytest.mark.parametrize(
    "codes",
    [
        {"valid_range": "0, 100"},
        {"valid_range": "{0,100}"},
        {"valid_max": "100", "valid_min": "0"},
        {"missing_value": "{-7,250}"},
        {"missing_value": "250", "_FillValue": "-7"},
    ],
)
def test_a_geotiffs_tags_say_what_its_numbers_mean(tmp_path, where, codes):
    cells = np.int16([[[0, 250, 100], [-7, 40, -1]]])
    tags = {where: {"scale_factor": "0.1", "add_offset": "5", **codes}}
    path = write_tiff(tmp_path / "a.tif", cells, nodata=-1, **tags)
    assert_allclose(bs.read(path, "band_1").band_1, [5, 15, 9])
    space = Space(False)
    raster = open_raster(str(path), "band_1", "The covariate", space, ("x", "y"), None)
    assert_allclose(raster.read(0, slice(2), slice(3)), [[5, np.nan, 15], [np.nan, 9, np.nan]])


def test_a_bands_own_scale_comes_before_its_files(tmp_path):
    tags = {"scale_factor": "100", "add_offset": "3", "sst#valid_max": "3"}
    own = {"scale_factor": "0.5", "NETCDF_VARNAME": "sst"}
    path = write_tiff(tmp_path / "a.tif", np.uint16([[[1, 2], [3, 4]]]), tags, own)
    assert_array_equal(bs.read(path, "band_1").band_1, [0.5, 1, 1.5])


def test_a_files_scale_is_not_applied_to_floats(tmp_path):
    tags = {"scale_factor": "0.02", "valid_range": "7500, 65535"}
    path = write_tiff(tmp_path / "a.tif", np.float32([[[280, 281], [282, 283]]]), tags)
    with pytest.warns(bs.DataWarning, match="unpacked already"):
        assert_array_equal(bs.read(path, "band_1").band_1, [280, 281, 282, 283])


def test_a_geotiff_has_no_default_fill(tmp_path):
    cells = np.uint16([[[1, 2], [3, 65535]]])
    assert len(rows(write_tiff(tmp_path / "a.tif", cells, {"scale_factor": 0.5}), "band_1")) == 4


@pytest.mark.parametrize("kind", ["u1", "i2", "f4"])
@pytest.mark.parametrize(("count", "nodata"), [(1, None), (1, 9), (2, None), (3, 9)])
def test_transparent_cells_are_gaps(tmp_path, kind, count, nodata):
    bands = np.array([[[1, 2], [3, 9]]] * count + [[[255, 0], [128, 255]]], kind)
    colours = ["gray", *["undefined"] * (count - 1), "alpha"]
    path = write_tiff(tmp_path / "a.tif", bands, colours=colours, nodata=nodata)
    assert rows(path, "band_1") == ([0, 2] if nodata else [0, 2, 3])
    assert len(candidate_values(path)) == count


def test_a_fourth_band_of_measurements_masks_nothing(tmp_path):
    bands = np.uint8([[[1, 2], [3, 4]]] * 3 + [[[0, 60], [70, 80]]])
    points = bs.read(write_tiff(tmp_path / "a.tif", bands))
    assert_array_equal([points.band_1, points.band_4], [[1, 2, 3, 4], [0, 60, 70, 80]])


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("change", [np.log, lambda v: v - 273.15, lambda v: v * 1000, np.sqrt])
def test_a_range_from_before_arithmetic_is_set_aside(change, is_lazy):
    attrs = {"valid_min": np.float32(2), "valid_max": np.float32(400)}
    source = track(v=(change(np.geomspace(2, 300, 200, dtype="f4")), attrs))
    with pytest.warns(bs.DataWarning, match="valid range of 'v', 2 to 400, was not applied"):
        assert len(rows(source.chunk(70) if is_lazy else source, "v")) == 200


def test_a_range_still_holds_after_masking(tmp_path):
    attrs = {"valid_range": np.uint8([0, 100]), "_FillValue": np.uint8(255)}
    snow = xr.decode_cf(track(v=(np.uint8([*range(30), *[250] * 9, 239, 255]), attrs)))
    assert rows(snow.where(snow.x > 0), "v") == [*range(1, 30)]
    typed = track(v=(np.arange(100) + 0.5, {"valid_range": [0, 70]}))
    assert len(rows(typed, "v")) == 70


def test_real_chlorophyll_keeps_its_range_until_it_is_transformed(shared_data):
    path = next((shared_data / "granules").glob("A2007*"))
    chl = xr.load_dataset(path, group="geophysical_data").chlor_a
    chl = chl.assign_coords({d: np.arange(n) for d, n in chl.sizes.items()})
    chl = chl.rename(dict(zip(chl.dims, "yx", strict=True)))
    assert len(rows(chl.where(chl.x >= 0))) == 35526
    with pytest.warns(bs.DataWarning, match="was not applied"):
        assert len(rows(np.sqrt(chl) - 0.3)) == 35595


def test_longitudes_may_be_turned_out_of_their_range():
    attrs = {"units": "degrees_east", "valid_min": -180.0, "valid_max": 180.0}
    axes = {"lat": [0.0, 1], "lon": ("lon", [179.0, 180, 181], attrs)}
    assert len(rows(xr.DataArray(np.ones((2, 3)), axes, ("lat", "lon")))) == 6
