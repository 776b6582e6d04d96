"""Opens whatever is given as data: files of any format, globs, URLs, data frames and xarray.

A file of arrays is recognised by its first bytes, whatever its name.

NetCDF, HDF5 and Zarr
    Variables are found in every group by their last name. A name that is in two groups needs its
    path, as in ``north/tb``. The coordinates are the longitude and latitude that fit the value's
    shape, from its own group first. In a GHRSST file, ``sst`` stands for
    ``sea_surface_temperature`` or ``analysed_sst``.
HDF-EOS swaths, in HDF4 or HDF5
    HDF4 needs the extra ``hdf4``. Positions that are stored only every 5 km or 1 km are
    interpolated within each scan of 10, 20 or 40 lines.
HDF-EOS grids
    The projection comes from ``StructMetadata``: sinusoidal, geographic, UTM, polar stereographic,
    Lambert azimuthal or cylindrical equal-area. ``GridOrigin`` says which corner is stored first.
    Variables of coarser grids over the same tile can be read too. Cells of a sinusoidal tile that
    lie off the Earth stay empty in its map.
NASA's binned Level 3
    The value is each product's sum over its weight, at the centre of its bin.
GeoTIFF, and GDAL's other rasters
    These include ESRI grids, ENVI, Erdas, SAGA, Surfer, GeoPackage, JPEG 2000 and SRTM. A band is
    named by its description, or else ``band_1``, ``band_2`` and so on.
GRIB 1 and 2
    A variable has GDAL's name for its element, such as ``2T``, and if it has several levels, the
    level too: ``TMP_2_HTGL``. Messages of one time lie along ``member``. Units are the file's own.
    A file with several grids is refused.

No file can make GDAL fetch from another host. So a VRT is read only if it is a plain mosaic of
GeoTIFFs on your machine. Web services, and formats that point to other files (PDS, ISIS, ER Mapper,
MRF), must be converted with ``gdal_translate`` first. A raster that needs a header or a ``.prj``
beside it must be on a disk.

These layouts are understood, in a Dataset as in a file:

- CF's ragged arrays, contiguous or indexed or both. Each value gets the place, the time and the
  other variables of its station or track.
- Several rates or passes in one file, as in Jason and SMAP Level 3. The value has its own
  coordinates, time, flags and grid mapping.
- ERA5's ``expver``. Each cell comes from the final version, or else from the provisional one.
  ``select={"expver": 5}`` takes one alone.
- MCD19A2's orbits, as a cube whose times are in ``Orbit_time_stamp``.

A file that is truncated, damaged, empty, in another format or without the variable is an error,
which names it. So is a variable of over 4,000,000,000 cells (the Dask setting
``bigspatial.max-cells``), or of over 100,000,000 cells and 10,000 for each byte of its file.
``skip_bad=True`` turns these errors into warnings. A file whose units differ from the others' is
always an error, but spellings such as ``K`` and ``kelvin`` agree. Among several files, one with no
valid pixel is skipped with a warning.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bigspatial.aliases import Table
from bigspatial.errors import DataError
from bigspatial.io.locations import Location, expand_paths, is_file, locate
from bigspatial.io.read import csv, gdal, gdal_formats, hdf4, netcdf
from bigspatial.io.read.contents import Driver, FileHandle
from bigspatial.io.read.conventions import in_plain_form
from bigspatial.io.read.coverage import CoverageFilter
from bigspatial.io.read.granules import HANDLE, open_granule, open_zarr, with_plain_coordinates
from bigspatial.io.read.options import ReadingOptions, reading_options
from bigspatial.io.read.quality import with_layers_selected
from bigspatial.io.read.tables import open_parquet, open_workbook
from bigspatial.io.storage import is_zarr_store
from bigspatial.space.tables import (
    attrs_of,
    is_dask_table,
    is_geo_series,
    table_to_dataset,
    with_numpy_types,
)
from bigspatial.wording import listed

if TYPE_CHECKING:
    import dask.dataframe as dd
    import geopandas

_TEXT = (".csv", ".txt", ".tsv", ".tab", ".dat", ".xyz", ".asc", ".prn", ".psv")
_VECTOR = (".gpkg", ".geojson", ".json", ".shp", ".fgb", ".kml", ".gml", ".geojsonl", ".shp.zip")
_WORKBOOK = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PARQUET = (".parquet", ".geoparquet", ".pq")
_MUCH_PARQUET = 2**26  # bytes
_HDF5 = b"\x89HDF"
_DRIVERS = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5): netcdf.DRIVER,
    (b"\x0e\x03\x13\x01",): hdf4.DRIVER,
}
_FORMATS = (
    "NetCDF, HDF5, HDF4, Zarr, GRIB, GeoTIFF and other rasters, Parquet, tables in text (.csv, "
    ".tsv, .txt), workbooks and vector files"
)
# What a file that cannot be read is, by its first bytes, and the remedy.
_FOREIGN = {
    (gdal_formats.GZIP, b"BZh", b"\xfd7zX", b"\x1f\x9d"): "is compressed. Unpack it first.",
    (b"PK\x03\x04",): "is a zip archive. Unpack it, and name the files in it.",
    (b"BUFR",): "is BUFR. Convert it to a table first, as with pdbufr or bufr_dump.",
    (b"<!DO", b"<!do", b"<htm", b"<HTM"): "is a web page, such as a failed download or a login "
    "leaves. Fetch the data again.",
    (b"<GDA", b"<WCS", b"<WMT", b"<MRF", b"<?xm"): "is XML, which can only describe data that lie "
    "elsewhere. Name the data's own file, or for a service, save it with gdal_translate.",
}
_ORIGIN = "bigspatial_file"

_DEFAULTS = ReadingOptions()


def is_text(location: Location) -> bool:
    name = location.name.lower()
    return (name.rpartition(".")[0] if name.endswith(csv.COMPRESSIONS) else name).endswith(_TEXT)


def is_table(location: Location) -> bool:
    return is_text(location) or location.name.lower().endswith((*_VECTOR, *_WORKBOOK, *_PARQUET))


def is_store(location: Location) -> bool:
    if location.is_remote:
        return not is_table(location) and location.is_remote_store
    return Path(location.address).is_dir()


def are_large_tables(items: Sequence[object]) -> bool:
    """Whether to read them by blocks. Text of one block is parsed at once, and so only once."""
    local = [item for item in items if isinstance(item, Location) and not item.is_remote]
    sizes = (csv.text_size(Path(item.address)) for item in local if is_text(item))
    packed = [Path(item.address) for item in local if item.name.lower().endswith(_PARQUET)]
    are_many = len(packed) > 1 and sum(path.stat().st_size for path in packed) > _MUCH_PARQUET
    return are_many or sum(sizes) > csv.BLOCK_BYTES


def origin_of(opened: xr.Dataset | Table) -> str | None:
    """The name of the file that `open_file` took this from."""
    return (opened.encoding if isinstance(opened, xr.Dataset) else attrs_of(opened)).get(_ORIGIN)


def plainly_outside(locations: Sequence[Location], options: ReadingOptions) -> list[bool]:
    """Which are local HDF5 files that a glance shows to miss the region or the period."""
    if options.coords or options.crs is not None or options.time not in (None, True, "time"):
        return [False] * len(locations)  # A glance knows only the usual coordinates.
    glancer = CoverageFilter(options.region, options.period)
    return [not one.is_remote and glancer.lies_outside(one.address) for one in locations]


def open_file(
    location: Location,
    names: Sequence[str],
    options: ReadingOptions,
    lazy: bool,
    is_brief: bool = False,
) -> xr.Dataset | Table:
    """A Dataset, or a pandas, GeoPandas or Dask DataFrame."""
    names = [*names, *options.vertical] if names else names
    opened = _open(location, names, options, lazy and not location.is_remote, is_brief)
    if isinstance(opened, xr.Dataset):
        opened.encoding[_ORIGIN] = location.label
    else:
        opened.attrs = {**attrs_of(opened), _ORIGIN: location.label}
    return opened


def _open(
    location: Location, names: Sequence[str], options: ReadingOptions, lazy: bool, is_brief: bool
) -> xr.Dataset | Table:
    if location.is_remote and is_store(location):
        return open_zarr(location, names)
    copy, name, label = location.local(), location.name.lower(), location.label
    if copy.path.is_dir():
        return _open_folder(location, names)
    signature = _signature(copy.path, label)
    if driver := _driver(signature, name):
        if driver is hdf4.DRIVER:
            hdf4.check_installed(label)
        return open_granule(FileHandle(location, driver), names, is_brief)
    if signature in gdal_formats.TIFF or (
        is_text(location) and gdal_formats.is_no_table(copy.path)
    ):
        return _open_raster(location, copy.path, names)
    if signature == b"PAR1" or (signature and name.endswith(_PARQUET)):
        return open_parquet(copy.path, label, False if location.is_remote else lazy or None)
    is_packed = signature in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    if name.endswith(_WORKBOOK) and is_packed:
        return open_workbook(copy.path, label, options.sheet, options.decimal, options.date_order)
    if is_text(location) or (signature and name.endswith(".xls")):  # Some programs so name text.
        return csv.open_text(
            copy.path,
            label,
            lazy=lazy,
            decimal=options.decimal,
            date_order=options.date_order,
            encoding=options.encoding,
        )
    if not signature:
        raise DataError(f"{label} is empty: it has no bytes. Fetch it again.")
    if name.endswith(_VECTOR) and not (
        name.endswith(".gpkg") and _has_only_rasters(copy.path, label)
    ):
        return _open_vector(copy.path, label, options.sheet, options.encoding)
    if gdal_formats.is_raster(copy.path, label):
        return _open_raster(location, copy.path, names)
    for starts, fault in _FOREIGN.items():
        if signature.startswith(starts):
            raise DataError(f"{label} is in none of the formats that can be read. It {fault}")
    raise DataError(
        f"{label} is in none of the formats that can be read: {_FORMATS}. If GDAL knows it, "
        "convert it with gdal_translate."
    )


def _open_raster(location: Location, path: Path, names: Sequence[str]) -> xr.Dataset:
    gdal_formats.check_references(path, location.label, location.is_remote)
    return open_granule(FileHandle(location, gdal.DRIVER), names, False)


def _has_only_rasters(path: Path, label: str) -> bool:
    import geopandas

    with suppress(OSError, RuntimeError):
        if len(geopandas.list_layers(path)):
            return False
    return gdal_formats.is_raster(path, label)


def _driver(signature: bytes, name: str) -> Driver | None:
    found = next((driver for starts, driver in _DRIVERS.items() if signature in starts), None)
    # HDF5 may begin with a block of the user's own.
    return found or (netcdf.DRIVER if signature and name.endswith((".h5", ".he5")) else None)


def _open_folder(location: Location, names: Sequence[str]) -> xr.Dataset | Table:
    path = Path(location.address)
    if is_zarr_store(path):
        return open_zarr(location, names)
    if location.name.lower().endswith(_PARQUET):
        return open_parquet(path, location.label, None)
    if (path / "hdr.adf").is_file():  # ESRI's binary grid.
        return _open_raster(location, path / "hdr.adf", names)
    raise DataError(
        f"{location.label} is a folder, and not a Zarr store. To read the files in it, give a "
        f"pattern such as '{Path(location.label, '*.nc')}'."
    )


def _signature(path: Path, label: str) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(4)
    except OSError as error:
        raise DataError(f"{label} cannot be read ({error.strerror}).") from error


def _open_vector(
    path: Path, label: str, layer: str | int | None, encoding: str | None
) -> "geopandas.GeoDataFrame":
    import geopandas

    try:
        layers = list(geopandas.list_layers(path)["name"])
        if len(layers) == 1 or layer in layers:
            return geopandas.read_file(
                path, layer=layer if layer in layers else None, encoding=encoding
            )
    except (OSError, RuntimeError, ValueError) as error:
        raise DataError(f"{label} cannot be opened ({error}). Is it whole?") from error
    raise DataError(f"{label} has the layers {listed(layers)}. Choose one with sheet=.")


@dataclass(frozen=True)
class Part:
    """One file or object of a source. For a Dask table, `dataset` has its columns but no rows."""

    label: str
    dataset: xr.Dataset
    is_table: bool
    dask_table: "dd.DataFrame | None" = None
    is_file: bool = False

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to read, and nothing to tell the columns' types by."""
        has_no_rows = self.is_table and self.dask_table is None and 0 in self.dataset.sizes.values()
        return has_no_rows or not self.dataset.variables

    @property
    def handle(self) -> FileHandle | None:
        return self.dataset.encoding.get(HANDLE)


def open_source(source: object, names: Sequence[str] | str | None = None, **reading: Any) -> Any:
    """The Dataset or DataFrame in a single file. Anything else is returned unchanged.

    `names`, the value first, choose among its groups, grids and coordinates. Where `select` names
    a dimension, it is applied.
    """
    options = reading_options(**reading)
    only = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
    items = source_items(source) if is_file(only) else []
    wanted = [names] if isinstance(names, str) else [name for name in names or () if name]
    if len(items) == 1 and isinstance(items[0], Location):
        source = open_file(items[0], wanted, options, are_large_tables(items))
        if isinstance(source, xr.Dataset):
            source = with_plain_coordinates(source)
    if isinstance(source, xr.Dataset | xr.DataArray):
        source = with_numpy_types(source)
    if wanted and isinstance(source, xr.Dataset | xr.DataArray):
        dataset = _as_part(source, "").dataset
        plain = in_plain_form(dataset, wanted, options)
        source = source if plain is dataset else plain
    if isinstance(source, xr.Dataset | xr.DataArray) and options.select.keys() & {*source.dims}:
        return with_layers_selected(_as_part(source, "").dataset, options.select)
    return source


def source_items(source: object) -> list[object]:
    """The location of each file, and each object as it is."""
    return [locate(item) if is_file(item) else item for item in expand_paths(source)]


def open_parts(source: object, options: ReadingOptions = _DEFAULTS) -> list[Part]:
    items = source_items(source)
    lazy = are_large_tables(items)
    return [open_part(item, place, (), options, lazy) for place, item in enumerate(items)]


def open_part(
    item: object,
    place: int,
    names: Sequence[str],
    options: ReadingOptions,
    lazy: bool,
    is_brief: bool = False,
) -> Part:
    if not isinstance(item, Location):
        return _as_part(item, f"item {place}")
    return _as_part(open_file(item, names, options, lazy, is_brief), item.label)


def _as_part(opened: object, label: str) -> Part:
    if isinstance(opened, xr.DataArray):
        return Part(label, with_numpy_types(_array_to_dataset(opened)), False)
    if is_geo_series(opened):
        opened = opened.to_frame("geometry")
    if not isinstance(opened, xr.Dataset | pd.DataFrame) and not is_dask_table(opened):
        raise DataError(
            f"A {type(opened).__name__} cannot be read as data. Give a path, a glob, an open file, "
            "a DataFrame, an xarray Dataset or DataArray, or a list of these."
        )
    origin = origin_of(opened)
    if isinstance(opened, xr.Dataset):
        return Part(origin or label, with_numpy_types(opened), False, None, origin is not None)
    if isinstance(opened, pd.DataFrame):
        return Part(origin or label, table_to_dataset(opened), True, None, origin is not None)
    opened = _with_index_as_columns(opened)
    empty = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in opened.dtypes.items()})
    empty.attrs = attrs_of(opened)
    return Part(origin or label, table_to_dataset(empty), True, opened, origin is not None)


def _with_index_as_columns(table: "dd.DataFrame") -> "dd.DataFrame":
    """A Dask table's named levels, as those of a pandas table are read."""
    names = table._meta.index.names
    levels = [name for name in names if name is not None and name not in table.columns]
    if not levels:
        return table
    if len(levels) == len(names):
        reset = table.reset_index()
    else:  # Dask resets all levels or none.
        reset = table.map_partitions(pd.DataFrame.reset_index, levels)
    reset.attrs = attrs_of(table)
    return reset


def _array_to_dataset(array: xr.DataArray) -> xr.Dataset:
    if array.name in array.coords:
        return array.coords.to_dataset()
    return array.to_dataset(name="value" if array.name is None else str(array.name))
