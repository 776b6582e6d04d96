"""Copying a finished Zarr store into a NetCDF-4 file, a chunk at a time."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bigspatial import progress
from bigspatial.data.outputs.chunks import Stored
from bigspatial.data.outputs.georeferencing import georeference
from bigspatial.data.variables import time_name
from bigspatial.deferred import netCDF4


def sites_first(dataset: xr.Dataset) -> xr.Dataset:
    """CF wants a series at each of several sites to have its time last."""
    place, time = georeference(dataset), time_name(dataset)
    if place is None or time not in dataset.dims:
        return dataset
    is_sites = len({*dataset[place.east].dims, *dataset[place.north].dims}) == 1
    return dataset.transpose(..., time) if is_sites else dataset


def copy_to_netcdf(store: Stored, path: Path) -> None:
    # Left encoded, since the store already follows the conventions that the file should.
    with (
        store.open(decode=False) as stored,
        netCDF4.Dataset(path, "w") as file,
    ):
        file.setncatts(stored.attrs)
        for dim, size in stored.sizes.items():
            file.createDimension(str(dim), size)
        total = sum(len(_blocks(variable)) for variable in stored.variables.values())
        with progress.stage("Writing NetCDF", total) as stage:
            for name, variable in stored.variables.items():
                target = _create(file, str(name), variable)
                for block in _blocks(variable):
                    values = variable[block].values
                    target[block] = values.astype(object if _is_text(variable) else target.dtype)
                    stage.advance()


def _create(file: "netCDF4.Dataset", name: str, variable: xr.Variable) -> Any:
    attrs = {key: value for key, value in variable.attrs.items() if key != "_CRS"}
    fill_value = attrs.pop("_FillValue", False)
    dims = tuple(map(str, variable.dims))
    target: Any
    if _is_text(variable):
        target = file.createVariable(name, str, dims)
    else:
        dtype = np.dtype(variable.dtype.name)
        if dtype.kind == "b":  # NetCDF has no booleans; xarray restores them from this attribute.
            dtype, attrs["dtype"] = np.dtype("i1"), "bool"
        if "flag_values" in attrs:
            attrs["flag_values"] = np.asarray(attrs["flag_values"], dtype=dtype)
        chunks = variable.encoding["chunks"] if variable.ndim and variable.size else None
        target = file.createVariable(
            name, dtype, dims, compression="zlib", chunksizes=chunks, fill_value=fill_value
        )
    target.set_auto_maskandscale(False)
    target.setncatts(attrs)
    return target


def _blocks(variable: xr.Variable) -> list[tuple[slice, ...]]:
    edges = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(variable.shape, variable.encoding["chunks"], strict=True)
    )
    return list(itertools.product(*edges))


def _is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OSUT"
