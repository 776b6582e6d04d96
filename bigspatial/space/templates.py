"""Labels results with the coordinates of the targets that they belong to."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.aliases import Array
from bigspatial.errors import DataError
from bigspatial.space.chunks import in_runs, is_left_stored
from bigspatial.space.coordinates import CoordinateLayout, bounds_variables, surplus_dims
from bigspatial.space.crs import (
    GRID_MAPPING,
    axis_attrs,
    declared_crs,
    grid_mapping,
    grid_mapping_name,
    is_grid_mapping,
    role_by_attributes,
    role_of,
)
from bigspatial.space.points import POINT, is_points

# What a result may add to the name of its value. Such a column of the targets is an earlier result.
_ENDINGS = (
    *("", "_sd", "_lower", "_upper", "_exceedance", "_anomaly"),
    *("_observed", "_share_observed", "_rejected"),
)


@dataclass(frozen=True)
class Template:
    """The dimensions and coordinates of a result.

    `mapping` names its grid mapping, and `place` the coordinates that say where it is.
    `columns` are the rest of a table of targets, which become coordinates too.
    """

    sizes: Mapping[str, int]
    coords: Mapping[str, xr.Variable]
    mapping: str | None = None
    place: Sequence[str] = ()
    columns: Mapping[str, xr.Variable] = field(default_factory=dict)

    def wrap(
        self, arrays: Mapping[str, Array], dims: Sequence[str], extra_dim: str | None
    ) -> xr.Dataset:
        """Label arrays on `dims` and then `extra_dim`, adding the dimensions of length one."""
        extra = [] if extra_dim is None else [extra_dim]
        self._check_names([*arrays, *extra])
        lacking = {dim: 1 for dim in self.sizes if dim not in dims}
        attrs = {} if self.mapping is None else {"grid_mapping": self.mapping}
        variables = {}
        for name, array in arrays.items():
            padded = array[(None,) * len(lacking)] if lacking else array
            variable = xr.Variable((*lacking, *dims, *extra), padded, dict(attrs))
            variables[name] = variable.transpose(*extra, *self.sizes)
        taken = {*arrays, *extra}
        coords = {name: coord.copy() for name, coord in self.coords.items() if name not in taken}
        superseded = result_names(arrays)
        for name, column in self.columns.items():
            if name not in superseded:
                while name in (*coords, *taken, *self.sizes):
                    name = f"target_{name}"
                coords[name] = column.copy()
        return xr.Dataset(variables, coords)

    def _check_names(self, names: Sequence[str]) -> None:
        """xarray would silently let one of two things with the same name replace the other."""
        for name in names:
            if names.count(name) > 1 or name in (*self.sizes, *self.place, self.mapping):
                raise DataError(
                    f"The result needs the name {name!r} twice: it is also that of one of its "
                    "dimensions or coordinates. Rename the value, or the targets' coordinate."
                )


def result_names(values: Iterable[Hashable]) -> set[str]:
    return {f"{value}{ending}" for value in values for ending in _ENDINGS}


def as_labels(column: xr.Variable) -> xr.Variable:
    """A copy that any format can hold: objects become text, empty where they are missing."""
    column = _detached(column)
    if is_left_stored(column):
        data: Any = in_runs(column)
        data = data.map_blocks(_as_text, meta=np.empty(0, object)) if data.dtype == object else data
    else:
        data = _as_text(column.to_numpy()) if column.dtype == object else column.to_numpy()
    return xr.Variable(column.dims, data, column.attrs, column.encoding)


def _as_text(values: np.ndarray) -> np.ndarray:
    return pd.Series(values, dtype=object).astype("string").to_numpy(object, na_value="")


def template_of(dataset: xr.Dataset, layout: CoordinateLayout) -> Template:
    dims = _result_dims(dataset, layout)
    # The levels of a stacked dimension are kept, but its tuples could not be written to a file.
    stacked = [dim for dim in dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked)
    mapping, crs_coords = _grid_mapping(dataset, layout)
    coords = {
        str(name): _detached(dataset[name].variable)
        for name in dict.fromkeys((*dataset.coords, *layout.names))
        if {*dataset[name].dims} <= {*dims} and not is_grid_mapping(dataset[name].attrs)
    }
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    columns = {name: as_labels(dataset.variables[name]) for name in _columns(dataset, layout)}
    if layout.conversion.source is None and any(role_of(n, c.attrs) for n, c in columns.items()):
        # Other columns look like coordinates too, so the result says which are its own.
        for name, attrs in zip(layout.names, axis_attrs(layout.space), strict=True):
            if role_by_attributes(coords[name].attrs) is None:
                coords[name].attrs["standard_name"] = attrs["standard_name"]
    return Template(sizes, coords | crs_coords, mapping, layout.names, columns)


def _columns(dataset: xr.Dataset, layout: CoordinateLayout) -> list[Any]:
    """All of a table's other columns. Of a file of stations, their names and identifiers."""
    if len(layout.dims) != 1 or is_points(dataset):
        return []
    return [
        name
        for name, array in dataset.data_vars.items()
        if array.dims == layout.dims
        and name not in layout.names
        and (layout.dims == (POINT,) or array.dtype.kind in "OSUT" or _is_identifier(array))
    ]


def _is_identifier(array: xr.DataArray) -> bool:
    is_packed = not {"scale_factor", "add_offset", "units"}.isdisjoint(array.attrs)
    return "cf_role" in array.attrs or (array.dtype.kind in "iu" and not is_packed)


def _result_dims(dataset: xr.Dataset, layout: CoordinateLayout) -> list[str]:
    """The dimensions of the targets, in their own order, with those of length one."""
    bounds = bounds_variables(dataset)
    arrays = [
        array
        for name, array in dataset.data_vars.items()
        if {*layout.dims} <= {*array.dims} and name not in bounds and name not in layout.names
    ]
    surplus = [dim for array in arrays for dim in surplus_dims(array, layout.dims)]
    axes = [] if arrays else [str(dim) for dim in dataset.xindexes if dim in dataset.dims]
    axes = [dim for dim in axes if dim not in layout.dims]
    for dim in surplus + [dim for dim in axes if dataset.sizes[dim] != 1]:
        raise DataError(
            f"The targets have {dataset.sizes[dim]} entries along {dim!r}, but a map has one "
            f"value at each place. Select one first, as in .isel({dim}=0)."
        )
    widest = max(arrays, key=lambda array: array.ndim, default=None)
    return [*axes, *layout.dims] if widest is None else [str(dim) for dim in widest.dims]


def _grid_mapping(
    dataset: xr.Dataset, layout: CoordinateLayout
) -> tuple[str | None, dict[str, xr.Variable]]:
    """The targets' own grid mapping, unless another CRS was given or taken from the fit."""
    try:
        name, declared = grid_mapping_name(dataset), declared_crs(dataset)
    except DataError:
        name, declared = None, None  # crs= has overruled it, or the layout would have failed.
    if name is not None and layout.crs == declared:
        own = dataset[name].variable.squeeze().compute()
        return name, {name: _detached(own)}
    if layout.crs is None:
        return None, {}
    return GRID_MAPPING, {GRID_MAPPING: grid_mapping(layout.crs)}


def _detached(variable: xr.Variable) -> xr.Variable:
    """A copy without ties to the file that it came from, or to variables left behind."""
    copy = variable.to_base_variable().copy(deep=True)
    copy.attrs.pop("bounds", None)
    copy.encoding = {k: v for k, v in copy.encoding.items() if k in ("units", "calendar")}
    if copy.dtype.kind == "f" and "_FillValue" not in copy.attrs:
        copy.encoding["_FillValue"] = None  # CF allows coordinates none.
    return copy
