"""Whether new maps can join those of a store."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from bigspatial.data.crs import declared_crs, grid_mapping_name, same_space, space_for
from bigspatial.data.outputs.georeferencing import georeference
from bigspatial.data.units import same_units
from bigspatial.data.variables import time_name
from bigspatial.data.wording import listed
from bigspatial.errors import DataError

_SAME_GRID = "Give every run the same region= and resolution=, or choose another output."


def time_dim(dataset: xr.Dataset) -> str:
    return str(dataset[time_name(dataset)].dims[0])


def with_time_dim(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """A lone time becomes a dimension."""
    name = time_name(dataset)
    if name is None or dataset[name].dims not in ((), (name,)):
        raise DataError(
            f"{label} has no axis of time to append along. Make one with every= or times=."
        )
    if dataset[name].dims:
        return dataset
    dataset = dataset.set_coords(name)
    fixed = [own for own, array in dataset.data_vars.items() if not array.ndim]
    return dataset.expand_dims(name).assign(dataset[fixed].drop_vars(name).data_vars)


def check_variables(old: xr.Dataset, names: list[str], path: Path) -> None:
    if lacking := [name for name in names if name not in old.data_vars]:
        raise _other_variables(old, lacking, path)


def check_joins(old: xr.Dataset, new: xr.Dataset, path: Path) -> None:
    dim = time_dim(new)
    if {*_variables(old)} != {*_variables(new)}:
        raise _other_variables(old, _variables(new), path)
    for name in _variables(new):
        units = [one[name].attrs.get("units") for one in (old, new)]
        if same_units(*units) is False:
            raise DataError(
                f"{path} holds {name!r} in {units[0]!r}, but the new maps are in {units[1]!r}. "
                "Convert the data, or choose another output."
            )
    sizes = [{d: None if d == dim else n for d, n in one.sizes.items()} for one in (old, new)]
    if sizes[0] != sizes[1]:
        shapes = [", ".join(f"{d}: {n}" if n else str(d) for d, n in one.items()) for one in sizes]
        raise DataError(
            f"{path} is on another grid ({shapes[0]}) than the new maps ({shapes[1]}). {_SAME_GRID}"
        )
    for key, own in new.drop_vars(_site_columns(new)).coords.items():
        if own.ndim and not (key in old.variables and (dim in own.dims or _same(old[key], own))):
            raise DataError(f"{path} is on another grid: its {key!r} differs. {_SAME_GRID}")
    systems = [declared_crs(one) for one in (old, new)]
    if not (all(systems) and same_space(*(space_for(crs)[0] for crs in systems))) and any(systems):
        raise DataError(f"{path} is on another grid: its coordinate system differs. {_SAME_GRID}")


def _site_columns(dataset: xr.Dataset) -> list[Hashable]:
    """They say nothing of where a site is, and may change from run to run."""
    if (place := georeference(dataset)) is None:
        return []
    sites, own = dataset[place.east].dims, (place.east, place.north, *dataset.dims)
    if len(sites) != 1 or sites != dataset[place.north].dims:
        return []
    return [key for key, one in dataset.coords.items() if one.dims == sites and key not in own]


def _variables(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name in dataset.data_vars if name != grid_mapping_name(dataset)]


def _other_variables(old: xr.Dataset, names: list[str], path: Path) -> DataError:
    return DataError(
        f"{path} holds the variables {listed(_variables(old))}, but the new maps have "
        f"{listed(names)}. Give every run the same value and options, or choose another output."
    )


def _same(old: xr.DataArray, new: xr.DataArray) -> bool:
    one, other = old.to_numpy(), new.to_numpy()
    if old.dims != new.dims or {one.dtype.kind, other.dtype.kind} != {"f"}:
        return old.dims == new.dims and [*map(str, one.flat)] == [*map(str, other.flat)]
    slack = 1e-6 * (np.nanmax(one) - np.nanmin(one)) / one.size
    return bool(np.allclose(one, other, rtol=1e-12, atol=slack, equal_nan=True))
