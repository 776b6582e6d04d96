"""Cuts one part of a source into lazy blocks of flat columns, in the order of its rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.data.columns import (
    DAYS_SINCE,
    TIME_DTYPE,
    as_numbers,
    as_times,
    calendar_of,
    is_numeric,
)
from bigspatial.data.coordinates import Layout, find_layout
from bigspatial.data.crs import GRID_MAPPING
from bigspatial.data.packing import Packing, descriptive_attrs, packing_of
from bigspatial.data.points import POINT, ROW, TIME, is_points
from bigspatial.data.sources import Part
from bigspatial.data.tables import table_columns
from bigspatial.data.variables import check_names, surplus_dims, time_name, value_names
from bigspatial.errors import DataError

BLOCK_ROWS = 2**20

Block = Mapping[str, np.ndarray]


@dataclass
class Plan:
    """What is taken from one part. Blocks are keyed by the part's own names."""

    part: Part
    layout: Layout
    variables: list[str]
    time: str | None = None
    time_dtype: np.dtype = TIME_DTYPE
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)
    packings: dict[str, Packing] = field(default_factory=dict)
    blocks: list[Any] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    keeps_rows: bool = False
    is_local: bool = False

    @property
    def namesakes(self) -> list[str]:
        """The variables that have the name of a coordinate of the points, but are not it."""
        owners = dict(zip(self.layout.space.names, self.layout.names, strict=True))
        reserved = {**owners, TIME: self.time, ROW: None, POINT: None, GRID_MAPPING: None}
        return [name for name in self.variables if reserved.get(name, name) != name]


def plan_part(
    part: Part,
    variables: Sequence[str] | None,
    coords: Sequence[str] | None,
    crs: object,
    time: str | bool | None,
) -> Plan:
    dataset = part.dataset.copy()
    layout = find_layout(dataset, coords, crs, variables or ())
    plan = Plan(part, layout, [], keeps_rows=is_points(dataset))
    plan.time = time_name(dataset, time)
    choices = value_names(dataset, plan.layout, plan.time)
    known_dims = [*plan.layout.dims, *(dataset[plan.time].dims if plan.time else ())]
    if variables is None:
        plan.variables = _usable(dataset, choices, known_dims, plan)
    else:
        plan.variables = list(variables)
        check_names(dataset, variables, choices)
        _check_dims(dataset, variables, plan.layout, known_dims)
    dims = _dims(dataset, plan)
    numbers = {name: dataset[name].variable for name in (*plan.layout.names, *plan.variables)}
    plan.packings = {name: packing_of(name, variable) for name, variable in numbers.items()}
    plan.attrs = {name: descriptive_attrs(numbers[name]) for name in plan.variables}
    columns = {name: _numeric(name, variable) for name, variable in numbers.items()}
    columns.update(_time_column(dataset, plan, dims, is_asked=isinstance(time, str)))
    if plan.keeps_rows:
        columns[ROW] = dataset[ROW].variable
    if part.dask_table is not None:
        plan.blocks = _table_blocks(part.dask_table, list(columns), plan)
    else:
        plan.is_local = all(variable.chunks is None for variable in columns.values())
        plan.blocks = _array_blocks(columns, {dim: dataset.sizes[dim] for dim in dims})
    return plan


def _usable(
    dataset: xr.Dataset, choices: Sequence[str], known_dims: Sequence[object], plan: Plan
) -> list[str]:
    """The variables to read when none is named. What is left out is remarked on."""
    reserved = {*plan.layout.space.names, ROW, TIME}
    usable, faults = [], []
    for name in choices:
        try:
            _check_dims(dataset, [name], plan.layout, known_dims)
            _numeric(name, dataset[name].variable)
            if name in reserved:
                raise name_clash(name)
            usable.append(name)
        except DataError as error:
            faults.append(error)
            plan.remarks.append(f"Left out the variable {name!r}: {error}")
    if faults and not usable:
        raise faults[0]
    return usable


def name_clash(name: str) -> DataError:
    return DataError(f"{name!r} is also the name of a coordinate of the points. Rename it.")


def _check_dims(
    dataset: xr.Dataset, names: Sequence[str], layout: Layout, known_dims: Sequence[object]
) -> None:
    if names and not {*layout.dims} <= {*dataset[names[0]].dims}:
        raise DataError(
            f"{names[0]!r} has the dimensions {dataset[names[0]].dims}, but the coordinates "
            f"{layout.names} have {layout.dims}. Choose another variable, or other coords=."
        )
    for name in names:
        for dim in surplus_dims(dataset[name], known_dims):
            raise DataError(
                f"{name!r} has {dataset.sizes[dim]} values at each place, along {dim!r}. Select "
                f"one first, as in .isel({dim}=0), or name it with time= if it is a time."
            )


def _dims(dataset: xr.Dataset, plan: Plan) -> list[str]:
    """The dimensions that rows are counted along: the value's own come last, in its order."""
    own = dataset[plan.variables[0]].dims if plan.variables else plan.layout.dims
    others = [dim for name in plan.variables for dim in dataset[name].dims if dim not in own]
    return [str(dim) for dim in dict.fromkeys((*others, *own))]


def _numeric(name: str, variable: xr.Variable) -> xr.Variable:
    if is_numeric(variable):
        return variable
    return xr.Variable(variable.dims, as_numbers(variable.to_numpy(), name))


def _time_column(
    dataset: xr.Dataset, plan: Plan, dims: Sequence[str], is_asked: bool
) -> dict[str, xr.Variable]:
    """The time, as instants or numbers. One that nobody asked for is never a reason to fail."""
    if plan.time is None:
        return {}
    name, variable = plan.time, dataset[plan.time].variable
    try:
        if surplus_dims(dataset[name], dims):
            raise DataError(f"{name!r} does not lie along the dimensions of the values.")
        if plan.part.dask_table is not None and variable.dtype == object:
            first_partition = plan.part.dask_table[[name]].partitions[0].compute()
            as_times(table_columns(first_partition)[name], name)
        variable = _decoded_time(name, variable.squeeze(list({*variable.dims} - {*dims})))
    except DataError as error:
        if is_asked:
            raise
        plan.time = None
        plan.remarks.append(f"Left out the times: {error}")
        return {}
    plan.time_dtype = as_times(np.empty(0, variable.dtype), name).dtype
    if TIME not in plan.variables:  # A variable called "time" keeps its own attributes.
        plan.attrs[TIME] = {**descriptive_attrs(variable), **plan.attrs.get(TIME, {})}
    return {} if name in plan.packings else {name: variable}


def _decoded_time(name: str, variable: xr.Variable) -> xr.Variable:
    if " since " in str(variable.attrs.get("units")) and is_numeric(variable):
        try:
            variable = xr.decode_cf(xr.Dataset({"when": variable}))["when"].variable
        except (ValueError, OverflowError):
            return variable
    if is_numeric(variable) or variable.dtype.kind == "M":
        return variable
    values = variable.to_numpy()
    calendar = calendar_of(values)
    attrs = {"units": DAYS_SINCE, "calendar": calendar} if calendar else {}
    return xr.Variable(variable.dims, as_times(values, name), attrs)


def _table_blocks(table: Any, names: Sequence[str], plan: Plan) -> list[Any]:
    labels = {str(label): label for label in table.columns}
    partitions = table[[labels[name] for name in names]].to_delayed()
    convert = dask.delayed(_partition_columns, pure=True)
    return [convert(partition, tuple(plan.packings)) for partition in partitions]


def _partition_columns(partition: pd.DataFrame, numeric: Sequence[str]) -> Block:
    columns = table_columns(partition)
    return {**columns, **{name: as_numbers(columns[name], name, None) for name in numeric}}


def _array_blocks(columns: Mapping[str, xr.Variable], sizes: Mapping[str, int]) -> list[Any]:
    if 0 in sizes.values():
        return []
    chunks = _slab_chunks(sizes)
    pieces = {name: _pieces(variable, chunks) for name, variable in columns.items()}
    counts = [math.ceil(sizes[dim] / chunks[dim]) for dim in sizes]
    pieces = {name: np.broadcast_to(piece, counts) for name, piece in pieces.items()}
    flatten = dask.delayed(_flatten, pure=True)
    return [
        flatten(tuple(pieces), *(piece[index] for piece in pieces.values()))
        for index in np.ndindex(*counts)
    ]


def _slab_chunks(sizes: Mapping[str, int]) -> dict[str, int]:
    """Chunks that are each an unbroken run of flat indices."""
    chunks, room = {}, BLOCK_ROWS
    for dim in reversed(list(sizes)):
        chunks[dim] = max(1, min(sizes[dim], room))
        room //= sizes[dim]
    return {dim: chunks[dim] for dim in sizes}


def _pieces(variable: xr.Variable, chunks: Mapping[str, int]) -> np.ndarray:
    """A variable's delayed chunks, with an axis of length one for each dimension that it lacks."""
    variable = variable.to_base_variable()
    if variable.chunks is None:
        variable = variable.copy(deep=True)  # Copies memory, and leaves a file unread.
    variable = variable.chunk({dim: chunks[str(dim)] for dim in variable.dims})
    ordered = variable.transpose(*(dim for dim in chunks if dim in variable.dims)).data
    spread = tuple(slice(None) if dim in variable.dims else None for dim in chunks)
    return np.asarray(ordered[spread].to_delayed(), dtype=object)


def _flatten(names: Sequence[str], *arrays: np.ndarray) -> Block:
    return {
        name: array.ravel() for name, array in zip(names, np.broadcast_arrays(*arrays), strict=True)
    }
