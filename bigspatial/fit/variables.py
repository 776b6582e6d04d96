"""Finds each variable in a wide table, a long one or a cube."""

from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.errors import DataError, warn
from bigspatial.io.read.options import reading_options
from bigspatial.io.read.sources import open_parts, open_source
from bigspatial.solvers.arguments import name_of
from bigspatial.space.tables import table_columns
from bigspatial.wording import listed


def listed_values(value: Any) -> list[str]:
    names = [*value] if np.iterable(value) and not isinstance(value, str) else [value]
    if not (names and all(isinstance(name, str) for name in names)):
        raise DataError(f'value must list the variables, as in ["Cd", "Zn"], but is {value!r}.')
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(f"{twice[0]!r} is named twice among the values. Name it once.")
    return [str(name) for name in names]


def variable_sources(
    data: Any, value: Any, variable: str | None, reading: dict[str, Any]
) -> dict[str, tuple[Any, str]]:
    """For each variable by name, its data and what it is called there."""
    names = listed_values(value)
    if variable is None:
        data = open_source(data, names, **reading)
        return {name: (data, name) for name in names}
    if len(names) > 1:
        raise DataError(
            f"With variable={variable!r} the table is long, so value is the one column of numbers."
        )
    return {name: (parts, names[0]) for name, parts in _split(data, variable, reading).items()}


def _split(data: Any, column: str, reading: dict[str, Any]) -> dict[str, list[Any]]:
    pieces: dict[Any, list[Any]] = {}
    for part in open_parts(data, reading_options(**reading)):
        dataset, table = part.dataset, part.dask_table
        if column not in dataset.variables or dataset[column].ndim != 1:
            raise DataError(
                f"variable={column!r} must name a column or a dimension of the data, which have "
                f"{listed(map(str, dataset.variables))}."
            )
        groups, blanks = _groups(dataset, column) if table is None else _lazy_groups(table, column)
        if blanks:
            warn(f"Dropped {blanks:,} rows with no {column!r}.")
        for key, group in groups.items():
            pieces.setdefault(key, []).append(group)
    if not pieces:
        raise DataError(f"No row has a {column!r}, so there is no valid observation.")
    ordered = sorted(pieces, key=lambda key: (isinstance(key, str), key))
    return {name_of(key): pieces[key] for key in ordered}


def _groups(dataset: xr.Dataset, column: str) -> tuple[dict[Any, Any], int]:
    """The rows that have each label, and the number that have none."""
    keys, rest = pd.Series(dataset[column].to_numpy()), dataset.drop_vars(column)
    rows, along = keys.groupby(keys).indices, dataset[column].dims[0]
    return {key: rest.isel({along: some}) for key, some in rows.items()}, int(keys.isna().sum())


def _lazy_groups(table: Any, column: str) -> tuple[dict[Any, Any], int]:
    keys, blanks = dask.compute(table[column].dropna().unique(), table[column].isna().sum())
    labels = pd.Series(table_columns(keys.to_frame(column))[column])  # As a loaded table has them.
    groups = {
        label: table[table[column].isin([*keys.iloc[some]])].drop(columns=column)
        for label, some in labels.groupby(labels).indices.items()
    }
    for group in groups.values():
        vars(group)["attrs"] = vars(table).get("attrs", {})
    return groups, int(blanks)
