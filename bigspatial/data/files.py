"""Tells a file's format, by its first bytes where they show it, and opens it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from bigspatial.data.granules import geotiff, hdf4, netcdf
from bigspatial.data.granules.contents import Driver, Handle
from bigspatial.data.granules.coverage import Glancer
from bigspatial.data.granules.opening import open_granule, open_zarr
from bigspatial.data.locations import Location
from bigspatial.data.places import is_zarr_store
from bigspatial.data.reading_options import ReadingOptions
from bigspatial.data.tables import attrs_of
from bigspatial.data.tabular import text_files
from bigspatial.data.tabular.parquet import open_parquet
from bigspatial.data.tabular.workbooks import open_workbook
from bigspatial.data.wording import listed
from bigspatial.errors import DataError

_TEXT = (".csv", ".txt", ".tsv", ".tab", ".dat", ".xyz", ".asc", ".prn", ".psv")
_VECTOR = (".gpkg", ".geojson", ".json", ".shp", ".fgb", ".kml", ".gml", ".geojsonl", ".shp.zip")
_WORKBOOK = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PARQUET = (".parquet", ".geoparquet", ".pq")
_MUCH_PARQUET = 2**26  # bytes
_HDF5 = b"\x89HDF"
_DRIVERS = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", _HDF5): netcdf.DRIVER,
    (b"\x0e\x03\x13\x01",): hdf4.DRIVER,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): geotiff.DRIVER,
}
_FORMATS = (
    "NetCDF, HDF5, HDF4, GeoTIFF, Zarr, Parquet, tables in text (.csv, .tsv, .txt), workbooks "
    "and vector files"
)
_ORIGIN = "bigspatial_file"


def is_text(location: Location) -> bool:
    name = location.name.lower()
    return (name.rpartition(".")[0] if name.endswith(text_files.COMPRESSIONS) else name).endswith(
        _TEXT
    )


def is_table(location: Location) -> bool:
    return is_text(location) or location.name.lower().endswith((*_VECTOR, *_WORKBOOK, *_PARQUET))


def is_store(location: Location) -> bool:
    if location.is_remote:
        return location.name.lower().endswith(".zarr")
    return Path(location.address).is_dir()


def are_large_tables(items: Sequence[Any]) -> bool:
    """Whether to read them by blocks. Text of one block is parsed at once, and so only once."""
    local = [item for item in items if isinstance(item, Location) and not item.is_remote]
    sizes = (text_files.text_size(Path(item.address)) for item in local if is_text(item))
    packed = [Path(item.address) for item in local if item.name.lower().endswith(_PARQUET)]
    are_many = len(packed) > 1 and sum(path.stat().st_size for path in packed) > _MUCH_PARQUET
    return are_many or sum(sizes) > text_files.BLOCK_BYTES


def origin_of(opened: Any) -> str | None:
    """The name of the file that `open_file` took this from."""
    return (opened.encoding if isinstance(opened, xr.Dataset) else attrs_of(opened)).get(_ORIGIN)


def plainly_outside(locations: Sequence[Location], options: ReadingOptions) -> list[bool]:
    """Which are local HDF5 files that a glance shows to miss the region or the period."""
    if options.coords or options.crs is not None or options.time not in (None, True, "time"):
        return [False] * len(locations)  # A glance knows only the usual coordinates.
    glancer = Glancer(options.region, options.period)
    return [not one.is_remote and glancer.lies_outside(one.address) for one in locations]


def open_file(
    location: Location,
    names: Sequence[str],
    options: ReadingOptions,
    lazy: bool,
    is_brief: bool = False,
) -> Any:
    """A Dataset, or a pandas, GeoPandas or Dask DataFrame."""
    opened = _open(location, names, options, lazy and not location.is_remote, is_brief)
    if isinstance(opened, xr.Dataset):
        opened.encoding[_ORIGIN] = location.label
    else:
        opened.attrs = {**attrs_of(opened), _ORIGIN: location.label}
    return opened


def _open(
    location: Location, names: Sequence[str], options: ReadingOptions, lazy: bool, is_brief: bool
) -> Any:
    if location.is_remote and is_store(location):
        return open_zarr(location, names)
    copy, name, label = location.local(), location.name.lower(), location.label
    if copy.path.is_dir():
        return _open_folder(location, names)
    signature = _signature(copy.path, label)
    if driver := _driver(signature, name):
        if driver is hdf4.DRIVER:
            hdf4.check_installed(label)
        return open_granule(Handle(location, driver), names, is_brief)
    if signature == b"PAR1" or (signature and name.endswith(_PARQUET)):
        return open_parquet(copy.path, label, False if location.is_remote else lazy or None)
    is_packed = signature in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    if name.endswith(_WORKBOOK) and is_packed:
        return open_workbook(copy.path, label, options.sheet, options.decimal, options.date_order)
    if is_text(location) or (signature and name.endswith(".xls")):  # Some programs so name text.
        how = {name: getattr(options, name) for name in ("decimal", "date_order", "encoding")}
        return text_files.open_text(copy.path, label, lazy=lazy, **how)
    if not signature:
        raise DataError(f"{label} is empty: it has no bytes. Fetch it again.")
    if name.endswith(_VECTOR):
        return _open_vector(copy.path, label, options.sheet, options.encoding)
    raise DataError(f"{label} is in none of the formats that can be read: {_FORMATS}.")


def _driver(signature: bytes, name: str) -> Driver | None:
    found = next((driver for starts, driver in _DRIVERS.items() if signature in starts), None)
    # HDF5 may begin with a block of the user's own.
    return found or (netcdf.DRIVER if signature and name.endswith((".h5", ".he5")) else None)


def _open_folder(location: Location, names: Sequence[str]) -> Any:
    path = Path(location.address)
    if is_zarr_store(path):
        return open_zarr(location, names)
    if location.name.lower().endswith(_PARQUET):
        return open_parquet(path, location.label, None)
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


def _open_vector(path: Path, label: str, layer: str | int | None, encoding: str | None) -> Any:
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
