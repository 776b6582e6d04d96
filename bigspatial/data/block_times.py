"""The times of a Dask table that spreads them over columns, or writes them as bare numbers."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.data.columns import TIME_DTYPE, is_numeric
from bigspatial.data.glances import date_order_of, first_rows
from bigspatial.data.points import POINT
from bigspatial.data.reading_options import ReadingOptions
from bigspatial.data.sources import Part
from bigspatial.data.tables import table_to_dataset
from bigspatial.data.tabular.joined_times import time_parts, with_whole_times
from bigspatial.data.variables import REMARK, own_name, time_name
from bigspatial.data.wording import listed
from bigspatial.errors import DataError


def with_block_times(part: Part, options: ReadingOptions) -> Part:
    """As `with_whole_times`, in the way that the first rows show. With none, it is empty."""
    table, empty = part.dask_table, part.dataset
    if table is None or options.time is False:
        return part
    time = own_name(empty, options.time, part.is_file) if isinstance(options.time, str) else None
    names = [name for name in time_parts(empty, time) if name in table.columns]
    is_plain = len(names) < 2 and not any(is_numeric(empty[name]) for name in names)
    if is_plain or time not in (None, *names):
        return part
    if (first := first_rows(table[names])) is None:
        return replace(part, dask_table=None)
    order = options.date_order or date_order_of(table[names], first)
    whole = with_whole_times(first, time, order)
    if (name := time_name(whole, time)) is None:
        return part
    spent = [own for own in names if own not in whole]
    if whole[name].dtype.kind == "M" and not whole.equals(first):
        join = partial(_joined, name=name, time=time, order=order)
        times = table[names].map_partitions(join, meta=(name, TIME_DTYPE))
        table = table.drop(columns=spent).assign(**{name: times})
        like = xr.Variable(POINT, np.empty(0, TIME_DTYPE))
    elif (is_numeric(whole[name]) and not empty[name].attrs) or REMARK in whole[name].encoding:
        like = whole[name].variable[:0]
    elif whole[name].dtype == object and not whole.equals(first):
        # The dates cannot be read. They stand as the time, so that the fault reported is theirs.
        dates = next(own for own in names if first[own].variable.equals(whole[name].variable))
        table = table.assign(**{name: table[dates]})
        like = xr.Variable(POINT, np.empty(0, object), {"axis": "T"})
    else:
        return part
    dataset = empty.drop_vars(spent).assign({name: like})
    return replace(part, dataset=dataset, dask_table=table)


def _joined(columns: pd.DataFrame, name: str, time: str | None, order: str | None) -> pd.Series:
    whole = with_whole_times(table_to_dataset(columns), time, order)
    if name in whole and whole[name].dtype.kind == "M":
        return pd.Series(whole[name].to_numpy().astype(TIME_DTYPE), columns.index, name=name)
    if not columns.dropna().empty:
        raise DataError(
            f"Some rows of {listed(columns)} do not make a time as the first rows do. Write all "
            "the times in one column, as 2021-04-03T12:00."
        )
    return pd.Series(pd.NaT, columns.index, TIME_DTYPE, name)
