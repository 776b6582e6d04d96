"""Opens a file of arrays as the lazy Dataset that the rest of the reader takes."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.data.credentials import raise_alone
from bigspatial.data.granules.contents import Contents, Handle, Window, check_size, damaged, unread
from bigspatial.data.granules.coverage import date_in_name, middle_time
from bigspatial.data.granules.products import needed_for, restate_packing
from bigspatial.data.granules.views import view_of
from bigspatial.data.locations import Location, unreachable
from bigspatial.data.packing import descriptive_attrs, packing_of
from bigspatial.data.points import TIME
from bigspatial.data.roles import role_of
from bigspatial.data.variables import time_name
from bigspatial.errors import DataError

HANDLE = "bigspatial_handle"


def open_granule(handle: Handle, names: Sequence[str], is_brief: bool) -> xr.Dataset:
    """With `is_brief`, a known product's other measurements are left out, which saves time."""
    with handle.held():
        contents = handle.contents(needed_for(names) if is_brief else bool)
        restate_packing(contents, handle.location.name)
        try:
            dataset = _dated(view_of(contents, names), handle.location.name)
        except DataError:
            raise
        except (ValueError, TypeError) as error:
            raise DataError(f"{handle.location.label} cannot be understood ({error}).") from error
    dataset.encoding[HANDLE] = handle
    return dataset


def open_zarr(location: Location, names: Sequence[str]) -> xr.Dataset:
    with warnings.catch_warnings(), dask.config.set({"array.chunk-size": "8MiB"}):
        warnings.simplefilter("ignore")  # xarray remarks on metadata that do not bear on values.
        contents = _zarr_contents(location)
        check_size(contents.variables, location.label)
        for path, stored in contents.variables.items():
            read = partial(_read_zarr, stored, location.label)
            guarded = unread(read, stored.sizes, stored.dtype, stored.attrs)
            guarded.encoding = stored.encoding
            contents.variables[path] = guarded.chunk(_chunks(stored))
        restate_packing(contents, location.name)
        return _dated(view_of(contents, names), location.name)


def _chunks(stored: xr.Variable) -> dict[Any, Any]:
    """Whole chunks of the store. Text has no size in bytes, so each entry counts as a number."""
    dtype = stored.dtype if stored.dtype.kind in "biuf" else np.float64
    own = stored.encoding.get("chunks")
    chunks = da.core.normalize_chunks("auto", stored.shape, dtype=dtype, previous_chunks=own)
    return dict(zip(stored.dims, chunks, strict=True))


def _read_zarr(stored: xr.Variable, label: str, window: Window) -> np.ndarray:
    try:
        return stored[window].to_numpy()
    except Exception as error:  # Each codec and protocol has errors of its own.
        raise_alone(damaged(label, "read", error))


def _zarr_contents(location: Location) -> Contents:
    how: dict[str, Any] = {"engine": "zarr", "decode_cf": False, "create_default_indexes": False}
    try:
        groups = xr.open_groups(location.address, chunks=None, **how)
    except Exception as error:  # Each protocol has errors of its own.
        raise_alone(
            unreachable(location.address, error)
            if location.is_remote
            else damaged(location.label, "opened", error)
        )
    variables = {
        f"{group}/{name}".lstrip("/"): variable
        for group, dataset in groups.items()
        for name, variable in dataset.variables.items()
    }
    return Contents(variables, dict(groups["/"].attrs))


def _dated(dataset: xr.Dataset, file_name: str) -> xr.Dataset:
    """With no variable for the time, it is the middle of the stated span, or the name's date."""
    if not dataset.variables or TIME in {*dataset.dims, *dataset.variables}:
        return dataset
    own = time_name(dataset)
    is_on_values = own is not None and any(
        {*dataset.variables[own].dims} <= {*array.dims} and name != own
        for name, array in dataset.data_vars.variables.items()
    )
    when = middle_time(dataset.attrs)
    for variable in dataset.data_vars.variables.values() if len(dataset.data_vars) == 1 else ():
        with suppress(KeyError, ValueError):
            when = np.datetime64(variable.attrs[TIME], "us")
    when = date_in_name(file_name) if when is None else when
    return dataset if is_on_values or when is None else dataset.assign_coords({TIME: when})


def with_plain_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """With the coordinates of a swath unpacked, since results are labelled with them."""
    plain = {
        name: unread(partial(_unpacked, stored), stored.sizes, float, descriptive_attrs(stored))
        for name, stored in dataset.coords.variables.items()
        if stored.ndim and stored.chunks is None and name not in dataset.dims
        if role_of(str(name), stored.attrs) and {"_FillValue", "scale_factor"} & {*stored.attrs}
    }
    return dataset.assign_coords(plain)


def _unpacked(stored: xr.Variable, window: Window) -> np.ndarray:
    return packing_of("", stored).valid_values(stored[window].to_numpy())
