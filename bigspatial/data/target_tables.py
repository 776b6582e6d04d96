"""Tables of targets as one Dataset, which is lazy if they are large Dask DataFrames."""

import uuid
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from bigspatial.data import chunkwise
from bigspatial.data.clock import Clock
from bigspatial.data.columns import as_numbers, as_times, is_numeric
from bigspatial.data.points import POINT
from bigspatial.data.roles import role_of
from bigspatial.data.sources import Part
from bigspatial.data.stacks import own_time
from bigspatial.data.tables import attrs_of, table_to_dataset
from bigspatial.data.tabular.joined_times import date_order_in, time_parts, with_whole_times
from bigspatial.errors import DataError


class _Glance(NamedTuple):
    size: int
    date_order: str | None  # The order of day and month that its dates prove.
    types: dict[Any, np.dtype]


def one_dataset(parts: Sequence[Part], clock: Clock | None) -> xr.Dataset:
    """With a `clock` of dates, the tables' times are put together as the observations' were."""
    clock = clock if clock is not None and clock.has_usual_dates else None
    tables = [part.dask_table for part in parts if part.dask_table is not None]
    partitions = [table.to_delayed() for table in tables]
    glance = dask.delayed(partial(_glance, clock=clock))
    found = dask.compute(*([glance(one) for one in some] for some in partitions))
    is_large = sum(one.size for some in found for one in some) > chunkwise.MOST_LOADED
    glances, datasets = zip(partitions, found, strict=True), []
    for part in parts:
        if part.dask_table is None:
            datasets.append(_dated(part.dataset, clock) if part.is_table else part.dataset)
            continue
        (some, seen), attrs = next(glances), attrs_of(part.dask_table)
        if is_large and any(one.size for one in seen):
            datasets.append(_lazy(some, seen, attrs, clock))
        else:
            datasets.append(_dated(_labelled(part.dask_table.compute(), attrs), clock))
    return datasets[0] if len(parts) == 1 else _joined(parts, datasets)


def _joined(parts: Sequence[Part], datasets: Sequence[xr.Dataset]) -> xr.Dataset:
    if all(part.is_table for part in parts):  # One with no rows cannot show how times are written.
        datasets = [one for one in datasets if one.sizes.get(POINT)] or datasets
    labels = [
        (list(d.variables), d.encoding, [c.attrs for c in d.coords.values()]) for d in datasets
    ]
    if not all(part.is_table for part in parts) or any(label != labels[0] for label in labels):
        raise DataError(
            "Several sources of targets must be tables with the same columns and CRS. "
            "Predict at each in turn."
        )
    joined = xr.concat(datasets, POINT, coords="minimal", compat="override")
    joined.encoding = datasets[0].encoding
    return joined


def _labelled(table: pd.DataFrame, attrs: dict[Any, Any]) -> xr.Dataset:
    table = table.copy(deep=False)
    table.attrs = attrs
    return table_to_dataset(table)


def _dated(table: xr.Dataset, clock: Clock | None, order: str | None = None) -> xr.Dataset:
    if clock is None:
        return table
    return with_whole_times(table, clock.name if clock.name in table else None, order)


def _glance(partition: pd.DataFrame, clock: Clock | None) -> _Glance:
    table, order = table_to_dataset(partition), None
    if clock is not None:
        order = date_order_in(table[time_parts(table, own_time(table, clock.name))])
    return _Glance(len(partition), order, dict(table.dtypes))


def _lazy(
    partitions: Sequence[Any],
    glances: Sequence[_Glance],
    attrs: dict[Any, Any],
    clock: Clock | None,
) -> xr.Dataset:
    """The first partition that has rows says what the columns are."""
    order = next(filter(None, (one.date_order for one in glances)), None)
    read = partial(_read, attrs=attrs, clock=clock, order=order)
    filled = [(one, seen.size) for one, seen in zip(partitions, glances, strict=True) if seen.size]
    head = dask.delayed(_head)(filled[0][0], read).compute()
    sizes, name = tuple(size for _, size in filled), f"table-{uuid.uuid4().hex}"
    layer: dict[Any, Any] = {(name, i): (read, one.key) for i, (one, _) in enumerate(filled)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[filled[0][0]])
    starts, columns = [0, *accumulate(sizes[:-1])], {}
    for number, (label, like) in enumerate(head.variables.items()):
        like = _wide_enough(like, str(label), glances)
        own, take = f"column{number}-{name}", partial(_column, str(label), like.dtype)
        layer = {(own, i): (take, (name, i), start) for i, start in enumerate(starts)}
        whole = HighLevelGraph({**graph.layers, own: layer}, {**graph.dependencies, own: {name}})
        array = da.Array(whole, own, (sizes,), meta=like.to_numpy())
        columns[label] = xr.Variable(POINT, array, like.attrs, like.encoding)
    dataset = xr.Dataset(columns)
    dataset.encoding = head.encoding
    return dataset


def _wide_enough(like: xr.Variable, name: str, glances: Sequence[_Glance]) -> xr.Variable:
    """Remarks may be empty for a million rows, and codes may be numbers for as long."""
    types = {one.types[name] for one in glances if one.size and name in one.types}
    if len(types) < 2 or like.dtype.kind not in "biuf" or role_of(name, like.attrs):
        return like
    return like.astype(np.result_type(*types) if all(t.kind in "biuf" for t in types) else object)


def _read(
    partition: pd.DataFrame, attrs: dict[Any, Any], clock: Clock | None, order: str | None
) -> xr.Dataset:
    table = _dated(_labelled(partition, attrs), clock, order)
    name = None if clock is None else own_time(table, clock.name)
    if name is None or table[name].dtype != object:
        return table
    return table.assign({name: (POINT, as_times(table[name].to_numpy(), name, None, order))})


def _head(partition: pd.DataFrame, read: Any) -> xr.Dataset:
    return read(partition).isel({POINT: slice(0)}).copy(deep=True)


def _column(name: str, dtype: np.dtype, table: xr.Dataset, start: int) -> np.ndarray:
    if name in table.variables:
        values = table[name].to_numpy()
        if dtype.kind == "f" and not is_numeric(values):
            return as_numbers(values, name, start)
        if np.can_cast(values.dtype, dtype) or values.dtype.kind == dtype.kind == "M":
            return values.astype(dtype, copy=False)
    raise DataError(
        f"From row {start:,} on, the targets' {name!r} is of another type than before ({dtype}). "
        "Give it one type throughout."
    )
