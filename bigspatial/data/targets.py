"""The places to predict at: a lattice, scattered sites or polygons."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.data.clock import Clock
from bigspatial.data.coordinates import Layout, axis_names, find_layout, layout_in
from bigspatial.data.crs import axis_attrs, space_for
from bigspatial.data.glances import first_rows
from bigspatial.data.lattices import Lattice, Window
from bigspatial.data.placement import (
    covariate_axes,
    placement_of,
    target_layout,
)
from bigspatial.data.points import POINT
from bigspatial.data.polygons import Polygons, as_polygon_table
from bigspatial.data.roles import role_of
from bigspatial.data.scattered import Scattered
from bigspatial.data.sources import Part, open_parts, open_source
from bigspatial.data.space import Space
from bigspatial.data.stacks import Stack, Timing, own_time
from bigspatial.data.tables import GEOMETRY_NAMES, is_dask_table, is_instance
from bigspatial.data.tabular.joined_times import with_whole_times
from bigspatial.data.target_tables import one_dataset
from bigspatial.errors import DataError

__all__ = ["Lattice", "Polygons", "Scattered", "Window", "as_targets", "is_lattice", "narrowed"]


def open_targets(where: Any, clock: Clock | None = None) -> Any:
    """Polygons and bare coordinates as they are, and all else as one Dataset."""
    where = open_source(where)
    if as_polygon_table(where) is not None or _as_pairs(where) is not None:
        return where
    if isinstance(where, pd.DataFrame) and _has_nameless_labels(where):
        where = where.rename_axis("index")
    return one_dataset(open_parts(where), clock)


def _has_nameless_labels(table: pd.DataFrame) -> bool:
    return table.index.names == [None] and pd.api.types.is_string_dtype(table.index)


def as_targets(
    where: Any,
    space: Space,
    covariates: Sequence[str] = (),
    *,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    value: str | None = None,
    namesakes: Sequence[str] = (),
) -> Lattice | Scattered | Polygons:
    """The targets in `where`, for a fit in `space`. None is dropped: a bad one holds NaN.

    `coords` are the names that the fit's coordinates had in its data, which are tried first.
    `crs` is that of the targets, and overrides what they declare. `value` is the name that
    the result will have, and `namesakes` are as in `covariate_axes`.
    """
    where = open_targets(where)
    found = as_timed_targets(
        where, space, covariates, None, coords=coords, crs=crs, value=value, namesakes=namesakes
    )
    assert not isinstance(found, Stack)
    return found


def as_timed_targets(
    where: Any,
    space: Space,
    covariates: Sequence[str],
    timing: Timing | None,
    *,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    value: str | None = None,
    namesakes: Sequence[str] = (),
    may_be_lazy: bool = False,
) -> Lattice | Scattered | Polygons | Stack:
    """As `as_targets`, from `open_targets`, for a fit whose positions may be more than places."""
    if (table := as_polygon_table(where)) is not None:
        polygons = Polygons(table, space, covariates, coords, crs)
        return polygons if timing is None else timing.spread(polygons)
    if (pairs := _as_pairs(where)) is not None:
        dataset, layout = _label_pairs(pairs, space, crs, coords, value)
    else:
        dataset, layout = where, target_layout(where, space, coords, crs)
    axes = covariate_axes(dataset, layout, space, covariates, coords, namesakes)
    if len(set(covariates)) < len(covariates):
        raise DataError(f"A covariate is named twice in {list(covariates)}. Name each once.")
    placement, sources = placement_of(layout, space), dict(zip(covariates, axes, strict=True))

    def make(layer: xr.Dataset) -> Lattice | Scattered:
        if layout.is_lattice:
            return Lattice(layer, layout, placement, sources)
        return Scattered(layer, layout, placement, sources, may_be_lazy)

    return make(dataset) if timing is None else timing.apply(dataset, layout, covariates, make)


def has_own_times(where: Any, time: Any) -> bool:
    """Whether opened targets have a time, of that name or any other."""
    if as_polygon_table(where) is not None or _as_pairs(where) is not None:
        return False
    parts = open_parts(where)
    first = next((top for top in map(_top, parts) if top is not None), parts[0].dataset)
    first = with_whole_times(first, None, None) if parts[0].is_table else first
    return own_time(first, time) is not None


def is_lattice(source: Any, *, coords: Sequence[str] | None = None, crs: Any = None) -> bool:
    """Whether an opened source is an xarray object whose coordinates are two 1-D axes."""
    if not isinstance(source, xr.Dataset | xr.DataArray):
        return False
    dataset = open_parts(source)[0].dataset
    if coords is not None and not {*coords} <= {*dataset.variables} and POINT in dataset.dims:
        return False
    try:
        return find_layout(dataset, coords, crs).is_lattice
    except DataError:
        # The shape does not depend on a system that only `crs=` could have supplied.
        return find_layout(dataset, coords, "plane").is_lattice


def is_cube(
    source: Any, coords: Sequence[str] | None = None, crs: Any = None, time: Any = None
) -> bool:
    """Whether an opened source is a lattice with layers at several times."""
    if time is False or not is_lattice(source, coords=coords, crs=crs):
        return False
    dataset = open_parts(source)[0].dataset
    name = own_time(dataset, time)
    return name is not None and dataset[name].ndim == 1 and dataset[name].size > 1


def narrowed(source: xr.Dataset | xr.DataArray, names: Sequence[str]) -> xr.Dataset:
    """The named variables with the coordinates and grid mapping, which indexing would lose."""
    dataset = open_parts(source)[0].dataset
    time = own_time(dataset)
    kept = [
        name
        for name, array in dataset.data_vars.items()
        if name in names or array.size <= 1 or role_of(str(name), array.attrs) or name == time
    ]
    return dataset[kept]


def _top(part: Part) -> xr.Dataset | None:
    """Enough to tell its times by, unless it has no rows."""
    if part.dask_table is not None:
        return first_rows(part.dask_table, 200)
    return None if part.is_empty else part.dataset


def _as_pairs(where: Any) -> FloatArray | None:
    """Bare coordinates as a (k, 2) array, or None if `where` is anything else."""
    items = where if isinstance(where, list | tuple) else [where]
    if len(items) and all(is_instance(item, "shapely", "Point") for item in items):
        return np.array([(np.nan, np.nan) if p.is_empty else (p.x, p.y) for p in items])
    if not isinstance(where, np.ndarray | list | tuple):
        return None
    sources = pd.DataFrame | xr.DataArray | xr.Dataset | str
    if any(isinstance(item, sources) or is_dask_table(item) for item in items):
        return None
    try:
        pairs = np.atleast_2d(np.ma.filled(np.ma.array(where, dtype=np.float64), np.nan))
    except (TypeError, ValueError):
        return None
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise DataError(f"An array of targets must have shape (k, 2), not {np.shape(where)}.")
    return pairs


def _label_pairs(
    pairs: FloatArray, space: Space, crs: object, coords: Sequence[str] | None, value: str | None
) -> tuple[xr.Dataset, Layout]:
    own = space if crs is None else space_for(crs)[0]
    names = axis_names(own, coords if crs is None else GEOMETRY_NAMES, value)
    columns = zip(names, pairs.T, axis_attrs(own), strict=True)
    dataset = xr.Dataset(coords={name: (POINT, values, attrs) for name, values, attrs in columns})
    if crs is None:
        return dataset, layout_in(dataset, names, space)
    return dataset, target_layout(dataset, space, None, crs)
