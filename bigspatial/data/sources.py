"""Opens whatever is given as data: paths, globs, URLs, lists, data frames and xarray objects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from bigspatial.data import files
from bigspatial.data.checks import with_layers_selected
from bigspatial.data.granules.contents import Handle
from bigspatial.data.granules.opening import HANDLE, with_plain_coordinates
from bigspatial.data.locations import Location, expand_paths, is_path, locate
from bigspatial.data.reading_options import ReadingOptions, reading_options
from bigspatial.data.tables import (
    attrs_of,
    is_dask_table,
    is_instance,
    table_to_dataset,
    with_numpy_types,
)
from bigspatial.errors import DataError

__all__ = ["Part", "expand_paths", "open_part", "open_parts", "open_source", "source_items"]

_DEFAULTS = ReadingOptions()


@dataclass(frozen=True)
class Part:
    """One file or object of a source. For a Dask table, `dataset` has its columns but no rows."""

    label: str
    dataset: xr.Dataset
    is_table: bool
    dask_table: Any = None
    is_file: bool = False

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to read, and nothing to tell the columns' types by."""
        has_no_rows = self.is_table and self.dask_table is None and 0 in self.dataset.sizes.values()
        return has_no_rows or not self.dataset.variables

    @property
    def handle(self) -> Handle | None:
        return self.dataset.encoding.get(HANDLE)


def open_source(source: Any, names: Sequence[str] | str | None = None, **reading: Any) -> Any:
    """The Dataset or DataFrame in a single file. Anything else is returned unchanged.

    `names`, the value first, choose among a granule's groups and grids. Where `select` names
    a dimension, it is applied.
    """
    options = reading_options(**reading)
    is_single = isinstance(source, list | tuple) and len(source) == 1
    if is_path(source[0] if is_single else source) and len(items := source_items(source)) == 1:
        wanted = [names] if isinstance(names, str) else [name for name in names or () if name]
        source = files.open_file(items[0], wanted, options, files.are_large_tables(items))
        if isinstance(source, xr.Dataset):
            source = with_plain_coordinates(source)
    if isinstance(source, xr.Dataset | xr.DataArray):
        source = with_numpy_types(source)
    if isinstance(source, xr.Dataset | xr.DataArray) and options.select.keys() & {*source.dims}:
        return with_layers_selected(_as_part(source, "").dataset, options.select)
    return source


def source_items(source: Any) -> list[Location | Any]:
    """The location of each file, and each object as it is."""
    return [locate(item) if is_path(item) else item for item in expand_paths(source)]


def open_parts(source: Any, options: ReadingOptions = _DEFAULTS) -> list[Part]:
    items = source_items(source)
    lazy = files.are_large_tables(items)
    return [open_part(item, place, (), options, lazy) for place, item in enumerate(items)]


def open_part(
    item: Any,
    place: int,
    names: Sequence[str],
    options: ReadingOptions,
    lazy: bool,
    is_brief: bool = False,
) -> Part:
    if not isinstance(item, Location):
        return _as_part(item, f"item {place}")
    return _as_part(files.open_file(item, names, options, lazy, is_brief), item.label)


def _as_part(opened: Any, label: str) -> Part:
    if isinstance(opened, xr.DataArray):
        return Part(label, with_numpy_types(_array_to_dataset(opened)), False)
    if is_instance(opened, "geopandas", "GeoSeries"):
        opened = opened.to_frame("geometry")
    if not isinstance(opened, xr.Dataset | pd.DataFrame) and not is_dask_table(opened):
        raise DataError(
            f"A {type(opened).__name__} cannot be read as data. Give a path, a glob, a DataFrame, "
            "an xarray Dataset or DataArray, or a list of these."
        )
    origin = files.origin_of(opened)
    if isinstance(opened, xr.Dataset):
        return Part(origin or label, with_numpy_types(opened), False, None, origin is not None)
    if isinstance(opened, pd.DataFrame):
        return Part(origin or label, table_to_dataset(opened), True, None, origin is not None)
    opened = _with_index_as_columns(opened)
    empty = pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in opened.dtypes.items()})
    empty.attrs = attrs_of(opened)
    return Part(origin or label, table_to_dataset(empty), True, opened, origin is not None)


def _with_index_as_columns(table: Any) -> Any:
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
