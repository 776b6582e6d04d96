"""Opens the places to predict at: a lattice, scattered sites or polygons, with their times.

A result is shaped like its targets:

- A grid, which is two 1-D axes in either order and direction, gives the same grid and grid mapping.
  Any other dimension, but time in a fit in time or depth in a fit in depth, must have length one. A
  cube's covariates may change from layer to layer.
- A swath gives the same shape, with its 2-D coordinates.
- A table, points or an array of shape (k, 2) gives the dimension ``point``, in the rows' order.
- Polygons, from GeoPandas, shapely or a vector file, give the dimension ``polygon``.

No target is dropped. One with a missing coordinate or covariate gives NaN, as does a polygon with
no area. A covariate that the targets lack altogether is an error, unless it is a raster. So is a
result that would have the name of one of its own dimensions or coordinates.

Targets in a known CRS are transformed to the fit's. Arrays, shapely geometry, and planar
coordinates without a CRS are taken to be in the fit's coordinates. Longitude and latitude against a
plane in no known system, or the reverse, is an error, unless the fit's data had columns of the same
names.

A table of points or polygons keeps its other columns, as coordinates of the result. So do a named
index and an index of text, and a NetCDF file of stations keeps its text and its integer
identifiers. Text is empty where it was missing. A column with the name of a result, such as
``sst_sd``, gives way to the result. One with the name of a dimension or a coordinate gets a prefix,
as in ``target_polygon``.

**Polygons.** Each is cut into 1,024 to 65,536 pieces of about equal area, which tile it exactly and
are weighted by their area on the ground. The prediction is the mean over those, in the original
units, and its sd comes from their joint covariance. Under a transform, its bounds, median and
exceedance are those of the distribution of the same kind that has that mean and sd: under "log", a
lognormal. A latent model takes them from draws. A polygon has one value of each covariate that is
not a raster.

With `times`, polygons give a series of means over their part of the domain.
``<value>_share_observed`` is the share of that part which lies within 0.75 times the data's spacing
of an observation, in the half step either side of the time.

Edges are straight in the polygon's own coordinates. An edge that spans over 180° of longitude goes
the short way round, and a ring round the globe holds its pole. But an edge of 360° stays as it is,
and so does one under 300° in a valid anticlockwise polygon. A doubtful case gets a warning. An
invalid polygon is repaired, with a warning.
"""

import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

from bigspatial.aliases import Where
from bigspatial.arrays import FloatArray
from bigspatial.errors import DataError
from bigspatial.io.read.sources import Part, open_parts, open_source
from bigspatial.io.read.times import date_order_in, first_rows, time_parts, with_whole_times
from bigspatial.space import chunks
from bigspatial.space.classes import ClassList
from bigspatial.space.columns import as_numbers, as_times, is_numeric
from bigspatial.space.coordinates import CoordinateLayout, axis_names, find_layout, layout_in
from bigspatial.space.crs import Space, axis_attrs, role_of, space_for
from bigspatial.space.levels import DepthLevels, carrying_depth, depths_in, no_depth
from bigspatial.space.placement import covariate_axes, placement_of, target_layout
from bigspatial.space.points import POINT
from bigspatial.space.polygons import Polygons, as_polygon_table
from bigspatial.space.stacks import Stack, TargetTimes, own_time
from bigspatial.space.tables import (
    GEOMETRY_NAMES,
    attrs_of,
    is_dask_table,
    is_instance,
    table_to_dataset,
)
from bigspatial.space.targets import Lattice, Scattered
from bigspatial.space.times import Clock


class _Glance(NamedTuple):
    size: int
    date_order: str | None  # The order of day and month that its dates prove.
    types: dict[Hashable, np.dtype]


def one_dataset(parts: Sequence[Part], clock: Clock | None) -> xr.Dataset:
    """With a `clock` of dates, the tables' times are put together as the observations' were."""
    clock = clock if clock is not None and clock.has_usual_dates else None
    tables = [part.dask_table for part in parts if part.dask_table is not None]
    partitions = [table.to_delayed() for table in tables]
    glance = dask.delayed(partial(_glance, clock=clock))
    found = dask.compute(*([glance(one) for one in some] for some in partitions))
    is_large = sum(one.size for some in found for one in some) > chunks.MOST_LOADED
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
    layer: dict[Key, object] = {(name, i): (read, one.key) for i, (one, _) in enumerate(filled)}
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


def _head(partition: pd.DataFrame, read: Callable[[pd.DataFrame], xr.Dataset]) -> xr.Dataset:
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


def open_targets(where: Where, clock: Clock | None = None) -> Where:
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
    where: Where,
    space: Space,
    covariates: Sequence[str] = (),
    *,
    coords: Sequence[str] | None = None,
    crs: object = None,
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
    where: Where,
    space: Space,
    covariates: Sequence[str],
    timing: TargetTimes | None,
    *,
    coords: Sequence[str] | None = None,
    crs: object = None,
    value: str | None = None,
    namesakes: Sequence[str] = (),
    may_be_lazy: bool = False,
    classes: Sequence[ClassList] = (),
    depth: str | None = None,
) -> Lattice | Scattered | Polygons | Stack:
    """As `as_targets`, from `open_targets`, for a fit whose positions may be more than places.

    `depth` names the vertical coordinate, which the targets must carry; see `levels_of`.
    """
    if (table := as_polygon_table(where)) is not None:
        polygons = Polygons(table, space, covariates, coords, crs, classes)
        if depth is not None:
            if table[depth].nunique(dropna=False) > 1:
                raise DataError("Polygons lie at one depth at a time. Give the levels as depths=.")
            polygons.depths = float(table[depth].iloc[0])
        return polygons if timing is None else timing.spread(polygons)
    if (pairs := _as_pairs(where)) is not None:
        dataset, layout = _label_pairs(pairs, space, crs, coords, value)
    else:
        assert isinstance(where, xr.Dataset)
        dataset, layout = where, target_layout(where, space, coords, crs)
    axes = covariate_axes(dataset, layout, space, covariates, coords, namesakes)
    if len(set(covariates)) < len(covariates):
        raise DataError(f"A covariate is named twice in {list(covariates)}. Name each once.")
    placement, sources = placement_of(layout, space), dict(zip(covariates, axes, strict=True))

    def make(layer: xr.Dataset) -> Lattice | Scattered:
        depths = xr.Variable((), 0.0) if depth is None else depths_in(layer, depth)
        if layout.is_lattice and depths.size == 1:
            lattice = Lattice(layer, layout, placement, sources, classes)
            lattice.depths = depths.values.item()
            return lattice
        sites = Scattered(layer, layout, placement, sources, may_be_lazy, classes)
        sites.depths = depths.values.item() if depths.size == 1 else sites.flat(depths)
        return sites

    varying = [*covariates, *filter(None, [depth])]
    return make(dataset) if timing is None else timing.apply(dataset, layout, varying, make)


def levels_of(
    where: Where,
    space: Space,
    name: str,
    attrs: Mapping[str, str],
    depths: FloatArray | None,
    covariates: Sequence[str],
    *,
    coords: Sequence[str] | None,
    crs: object,
    time: str | None,
) -> DepthLevels | Where:
    """From `open_targets`: their levels; or, if they have none, themselves with their depths."""
    if (table := as_polygon_table(where)) is not None:
        if depths is None and name not in table.columns:
            raise no_depth(name)
        return table if depths is None else DepthLevels.given(table, name, attrs, depths)
    if (pairs := _as_pairs(where)) is not None:
        where = _label_pairs(pairs, space, crs, coords, None)[0]
    assert isinstance(where, xr.Dataset)
    if depths is not None and name not in where.variables:
        return DepthLevels.given(where, name, attrs, depths)
    dataset = carrying_depth(where, name, attrs if depths is None else {})
    known, when = target_layout(dataset, space, coords, crs).dims, own_time(dataset, time)
    dims = [
        d for d in dataset[name].dims if d not in (*known, *(dataset[when].dims if when else ()))
    ]
    if not dims:  # The one level that they have may be among those that are asked for.
        lone = DepthLevels([dataset], name, name, dataset[name].variable, [0])
        return dataset if depths is None else lone.at(depths, attrs, ())
    own = DepthLevels.along(dataset, name, str(dims[0]))
    varying = [c for c in covariates if c != name and c in dataset and dims[0] in dataset[c].dims]
    return own if depths is None else own.at(depths, attrs, varying)


def has_own_times(where: Where, time: object) -> bool:
    """Whether opened targets have a time, of that name or any other."""
    if as_polygon_table(where) is not None or _as_pairs(where) is not None:
        return False
    parts = open_parts(where)
    first = next((top for top in map(_top, parts) if top is not None), parts[0].dataset)
    first = with_whole_times(first, None, None) if parts[0].is_table else first
    return own_time(first, time) is not None


def is_lattice(source: object, *, coords: Sequence[str] | None = None, crs: object = None) -> bool:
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
    source: object, coords: Sequence[str] | None = None, crs: object = None, time: object = None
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


def _as_pairs(where: object) -> FloatArray | None:
    """Bare coordinates as a (k, 2) array, or None if `where` is anything else."""
    items: Sequence[Any] = where if isinstance(where, list | tuple) else [where]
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
) -> tuple[xr.Dataset, CoordinateLayout]:
    own = space if crs is None else space_for(crs)[0]
    names = axis_names(own, coords if crs is None else GEOMETRY_NAMES, value)
    columns = zip(names, pairs.T, axis_attrs(own), strict=True)
    dataset = xr.Dataset(coords={name: (POINT, values, attrs) for name, values, attrs in columns})
    if crs is None:
        return dataset, layout_in(dataset, names, space)
    return dataset, target_layout(dataset, space, None, crs)
