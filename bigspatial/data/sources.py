"""Opens whatever is given as data: paths, globs, lists, data frames and xarray objects."""

import glob
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.data import csv_files
from bigspatial.data.tables import is_dask_table, is_instance, table_to_dataset
from bigspatial.errors import DataError

_CSV = (".csv", ".csv.gz", ".txt", ".txt.gz", ".tsv", ".dat")
_VECTOR = (".gpkg", ".geojson", ".json", ".shp", ".fgb")
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_FORMATS = "NetCDF, Zarr, CSV (also .csv.gz) and vector files such as GeoPackage"


@dataclass(frozen=True)
class Part:
    """One file or object of a source. For a Dask table, `dataset` has its columns but no rows."""

    label: str
    dataset: xr.Dataset
    is_table: bool
    dask_table: Any = None

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to read, and nothing to tell the columns' types by."""
        has_no_rows = self.is_table and self.dask_table is None and 0 in self.dataset.sizes.values()
        return has_no_rows or not self.dataset.variables


def open_source(source: Any) -> Any:
    """The Dataset or DataFrame in a single file. Anything else is returned unchanged."""
    is_single = isinstance(source, list | tuple) and len(source) == 1
    if not _is_path(source[0] if is_single else source):
        return source
    items = expand_paths(source)
    return _open_all(items)[0] if len(items) == 1 else source


def open_parts(source: Any) -> list[Part]:
    items = expand_paths(source)
    return [
        _as_part(opened, str(item) if _is_path(item) else f"item {place}")
        for place, (item, opened) in enumerate(zip(items, _open_all(items), strict=True))
    ]


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def expand_paths(source: Any) -> list[Any]:
    if isinstance(source, list | tuple):
        if not source:
            raise DataError("The list of sources is empty. Give at least one file or table.")
        return [item for entry in source for item in expand_paths(entry)]
    if not _is_path(source):
        return [source]
    name = os.path.expanduser(os.fspath(source))
    if "://" in name:
        raise DataError(f"{name} is a URL. Download it, or open it with xarray and pass that.")
    matches = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
    if not matches:
        fault = "No file matches" if any(mark in name for mark in "*?[") else "There is no file"
        raise DataError(f"{fault} {name!r}. Check the path.")
    return [Path(match) for match in matches]


def _open_all(items: list[Any]) -> list[Any]:
    tables = [item for item in items if _is_path(item) and item.name.lower().endswith(_CSV)]
    # Text of no more than one block is parsed here and now, and so only once.
    lazy = sum(map(csv_files.text_size, tables)) > csv_files.BLOCK_BYTES
    return [_open_file(item, lazy) if _is_path(item) else item for item in items]


def _open_file(path: Path, lazy: bool) -> Any:
    name = path.name.lower()
    if path.is_dir():
        if not any((path / mark).exists() for mark in _ZARR_MARKS):
            raise DataError(
                f"{path} is a folder, and not a Zarr store. To read the files in it, give a "
                f"pattern such as '{path / '*.nc'}'."
            )
        return _open_arrays(path, "zarr")
    if path.stat().st_size == 0:
        return pd.DataFrame()
    if name.endswith(_CSV):
        return csv_files.open_csv(path, lazy=lazy)
    if name.endswith(_VECTOR):
        return _open_vector(path)
    signature = _signature(path)
    if signature.startswith(b"CDF"):
        return _checked_for_length(_open_arrays(path, "netcdf4"), path)
    if signature.startswith(b"\x89HDF"):
        return _open_arrays(path, "netcdf4")
    raise DataError(f"{path} is in none of the formats that can be read: {_FORMATS}.")


def _signature(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(8)
    except OSError as error:
        raise DataError(f"{path} cannot be read ({error.strerror}).") from error


def _open_arrays(path: Path, engine: str) -> xr.Dataset:
    def open_with(decode_times: bool) -> xr.Dataset:
        return xr.open_dataset(
            path.resolve(),
            engine=engine,
            chunks="auto",
            decode_coords="all",
            decode_times=decode_times,
            decode_timedelta=False,
        )

    with warnings.catch_warnings(), dask.config.set({"array.chunk-size": "8MiB"}):
        # xarray remarks on metadata that do not bear on the values.
        warnings.simplefilter("ignore")
        try:
            try:
                return open_with(decode_times=True)
            except (ValueError, OverflowError, NotImplementedError):
                return open_with(decode_times=False)
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise DataError(f"{path} cannot be opened ({error}). Is it whole?") from error


def _checked_for_length(dataset: xr.Dataset, path: Path) -> xr.Dataset:
    """The NetCDF library reads zeros beyond the end of a classic file, and says nothing."""
    variables = dataset.variables.values()
    needed = sum(v.size * np.dtype(v.encoding.get("dtype", "i1")).itemsize for v in variables)
    if (size := path.stat().st_size) < needed:
        raise DataError(
            f"{path} is cut off: it has {size:,} bytes, but its variables need {needed:,}. "
            "Fetch it again."
        )
    return dataset


def _open_vector(path: Path) -> Any:
    import geopandas

    try:
        layers = list(geopandas.list_layers(path)["name"])
        if len(layers) == 1:
            return geopandas.read_file(path)
    except (OSError, RuntimeError) as error:
        raise DataError(f"{path} cannot be opened ({error}). Is it whole?") from error
    raise DataError(
        f"{path} has the layers {layers}. Pass one, as geopandas.read_file(path, layer=...)."
    )


def _as_part(opened: Any, label: str) -> Part:
    if isinstance(opened, xr.DataArray):
        return Part(label, _array_to_dataset(opened), False)
    if isinstance(opened, xr.Dataset):
        return Part(label, opened, False)
    if is_instance(opened, "geopandas", "GeoSeries"):
        opened = opened.to_frame("geometry")
    if isinstance(opened, pd.DataFrame):
        return Part(label, table_to_dataset(opened), True)
    if is_dask_table(opened):
        empty = {name: pd.Series(dtype=dtype) for name, dtype in opened.dtypes.items()}
        return Part(label, table_to_dataset(pd.DataFrame(empty)), True, opened)
    raise DataError(
        f"A {type(opened).__name__} cannot be read as data. Give a path, a glob, a DataFrame, "
        "an xarray Dataset or DataArray, or a list of these."
    )


def _array_to_dataset(array: xr.DataArray) -> xr.Dataset:
    if array.name in array.coords:
        return array.coords.to_dataset()
    return array.to_dataset(name="value" if array.name is None else str(array.name))
