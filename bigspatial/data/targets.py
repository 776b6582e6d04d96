"""The places to predict at: a lattice, scattered sites or polygons."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.data.coordinates import Layout, axis_names, find_layout, layout_in, role_of
from bigspatial.data.crs import axis_attrs, space_for
from bigspatial.data.fill_codes import spread_of, value_fills
from bigspatial.data.lattices import Lattice, Window
from bigspatial.data.packing import packing_of
from bigspatial.data.placement import (
    Placement,
    covariate_axes,
    placement_of,
    stored_coordinates,
    target_layout,
)
from bigspatial.data.points import POINT
from bigspatial.data.polygons import Polygons, as_polygon_table
from bigspatial.data.sources import Part, open_parts, open_source
from bigspatial.data.space import Space
from bigspatial.data.tables import GEOMETRY_NAMES, is_instance, table_to_dataset
from bigspatial.data.templates import template_of
from bigspatial.data.variables import surplus_dims
from bigspatial.errors import DataError, warn

__all__ = ["Lattice", "Polygons", "Scattered", "Window", "as_targets", "is_lattice", "narrowed"]


class Scattered:
    """Targets that each have their own coordinates: rows of a table, or pixels of a swath.

    `positions` is (k, d), in the fit's space, and `covariates` is (k, c).
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        layout: Layout,
        placement: Placement,
        covariates: Mapping[str, int | None],
    ) -> None:
        self._template = template_of(dataset, layout)
        first, second = map(self._flat, stored_coordinates(dataset, layout))
        self.positions = placement.positions(first, second)
        self.covariates = np.empty((len(first), len(covariates)))
        for place, (name, axis) in enumerate(covariates.items()):
            self.covariates[:, place] = (
                self._variable(dataset, name)
                if axis is None
                else placement.conversion(first, second)[axis]
            )

    def __len__(self) -> int:
        return len(self.positions)

    def wrap(self, arrays: Mapping[str, Any], extra_dim: str | None = None) -> xr.Dataset:
        """Shape (k,) arrays, or (k, draws) ones with `extra_dim` put first, like the targets."""
        sizes = self._template.sizes
        shaped = {
            name: array.reshape((*sizes.values(), *array.shape[1:]))
            for name, array in arrays.items()
        }
        return self._template.wrap(shaped, list(sizes), extra_dim)

    def _flat(self, variable: xr.Variable) -> FloatArray:
        sizes = self._template.sizes
        variable = variable.squeeze([dim for dim in variable.dims if dim not in sizes])
        return variable.set_dims(dict(sizes)).to_numpy().ravel()

    def _variable(self, dataset: xr.Dataset, name: str) -> FloatArray:
        array = dataset[name]
        if surplus_dims(array, list(self._template.sizes)):
            raise DataError(f"The covariate {name!r} has more than one value at each target.")
        packing = packing_of(name, array.variable)
        values = packing.valid_values(array.to_numpy())
        # A few targets say little about a covariate's range, so only the plainest codes count.
        fills = [code for code in value_fills(spread_of(values)) if not -900 < code < 1e19]
        if fills and not packing.has_range:
            warn(f"The covariate {name!r} is {fills[0]:.7g} at some targets, taken as missing.")
            values[np.isin(values, fills)] = np.nan
        return self._flat(xr.Variable(array.dims, values))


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
    where = open_source(where)
    if (polygons := as_polygon_table(where)) is not None:
        return Polygons(polygons, space, covariates, coords, crs)
    if (pairs := _as_pairs(where)) is not None:
        dataset, layout = _label_pairs(pairs, space, crs, coords, value)
    else:
        dataset = _one_dataset(open_parts(where))
        layout = target_layout(dataset, space, coords, crs)
    axes = covariate_axes(dataset, layout, space, covariates, coords, namesakes)
    kind = Lattice if layout.is_lattice else Scattered
    if len(set(covariates)) < len(covariates):
        raise DataError(f"A covariate is named twice in {list(covariates)}. Name each once.")
    return kind(
        dataset, layout, placement_of(layout, space), dict(zip(covariates, axes, strict=True))
    )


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


def narrowed(source: xr.Dataset | xr.DataArray, names: Sequence[str]) -> xr.Dataset:
    """The named variables with the coordinates and grid mapping, which indexing would lose."""
    dataset = open_parts(source)[0].dataset
    kept = [
        name
        for name, array in dataset.data_vars.items()
        if name in names or array.size <= 1 or role_of(str(name), array.attrs)
    ]
    return dataset[kept]


def _as_pairs(where: Any) -> FloatArray | None:
    """Bare coordinates as a (k, 2) array, or None if `where` is anything else."""
    items = where if isinstance(where, list | tuple) else [where]
    if len(items) and all(is_instance(item, "shapely", "Point") for item in items):
        return np.array([(np.nan, np.nan) if p.is_empty else (p.x, p.y) for p in items])
    if not isinstance(where, np.ndarray | list | tuple):
        return None
    if any(isinstance(item, pd.DataFrame | xr.DataArray | xr.Dataset | str) for item in items):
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


def _one_dataset(parts: Sequence[Part]) -> xr.Dataset:
    datasets = [
        part.dataset if part.dask_table is None else table_to_dataset(part.dask_table.compute())
        for part in parts
    ]
    if len(parts) == 1:
        return datasets[0]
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
