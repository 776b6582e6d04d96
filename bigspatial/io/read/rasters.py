"""From a file or an xarray object to a `Raster`."""

import os
import re
from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np
import xarray as xr

from bigspatial.aliases import Source
from bigspatial.errors import DataError, warn
from bigspatial.io.locations import is_file, locate
from bigspatial.io.read.sources import open_parts, open_source
from bigspatial.space.classes import factorized, holds_classes, legend_of
from bigspatial.space.coordinates import (
    REMARK,
    CoordinateLayout,
    check_names,
    surplus_dims,
    time_name,
    value_names,
)
from bigspatial.space.crs import Space
from bigspatial.space.packing import packing_of
from bigspatial.space.placement import stored_coordinates, target_layout
from bigspatial.space.rasters import Raster, RasterGrid, RasterLayers, find_layers
from bigspatial.space.times import Clock
from bigspatial.wording import listed

Given = TypeVar("Given")

_MOST_HELD = 2**22  # Values. A larger raster stays in its file.


def file_and_variable(source: Given) -> tuple[Given | str, str | None]:
    """A path may end in a colon and the name of a variable."""
    if not isinstance(source, str) or os.path.exists(source):
        return source, None
    found = re.fullmatch(r"(.+\.[a-zA-Z]\w*/?):([^\W\d][^:]*)", source)
    return (found[1], found[2]) if found else (source, None)


def open_raster(
    source: Source,
    name: str,
    role: str,
    space: Space,
    coords: Sequence[str],
    clock: Clock | None,
    is_climate: bool = False,
    has_classes: bool | None = False,
) -> Raster:
    """For data in `space`. Of several variables, it is the one called `name`.

    `role`, such as "The background", begins every message. With `has_classes` None, the raster
    itself says whether it has.
    """
    source, chosen = file_and_variable(source)
    label = f"{role} {locate(source).label}" if is_file(source) else role
    opened = open_source(source, chosen or name) if is_file(source) else source
    if not isinstance(opened, xr.Dataset | xr.DataArray):
        raise DataError(
            f"{label} must be one raster: a DataArray, or a NetCDF, GeoTIFF, HDF or Zarr file."
        )
    dataset = open_parts(opened)[0].dataset
    dataset = dataset if has_classes is False else _with_coded_text(dataset, chosen or name)
    try:
        layout = target_layout(dataset, space, coords, None)
    except DataError as error:
        text = str(error).replace("targets'", "raster's").replace("the targets", "the raster")
        raise DataError(f"{label} cannot be placed. {text}") from error
    name = _variable(dataset, layout, chosen, name, label)
    grid, dims = _grid(dataset, layout, label)
    variable, extra = dataset[name].variable.to_base_variable(), surplus_dims(dataset[name], dims)
    if len(extra) > 1:
        raise DataError(f"{label} has layers along {listed(extra)}. Select along all but its time.")
    layers = find_layers(dataset, extra[0], clock, label, is_climate) if extra else RasterLayers()
    stored = variable.isel({dim: 0 for dim in variable.dims if dim not in (*extra, *dims)})
    stored = stored.transpose(*extra, *dims)
    stored = stored.compute() if stored.size <= _MOST_HELD else stored
    units, packing = variable.attrs.get("units"), packing_of(name, variable)
    for remark in filter(None, (packing.remark, variable.encoding.get(REMARK))):
        warn(f"{label}: {remark}")
    has_classes = holds_classes(variable) if has_classes is None else has_classes
    legend = legend_of(variable.attrs) if has_classes else None
    return Raster(label, units and str(units), stored, packing, grid, layers, legend)


def _with_coded_text(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """The variable of this name, or the only one, as CF flags if it is text."""
    maps = [key for key, array in dataset.data_vars.items() if array.ndim > 1]
    if (
        len(own := [name] if name in maps else maps) != 1
        or dataset[own[0]].dtype.kind not in "OUST"
    ):
        return dataset
    places, names = factorized(dataset[own[0]].to_numpy())
    attrs = {"flag_values": (ranks := np.argsort(np.argsort(names))), "flag_meanings": names}
    codes = np.append(ranks, np.nan)[places]
    old = dataset[own[0]].variable
    return dataset.assign({own[0]: xr.Variable(old.dims, codes, old.attrs | attrs, old.encoding)})


def _variable(
    dataset: xr.Dataset, layout: CoordinateLayout, chosen: str | None, name: str, label: str
) -> str:
    choices = value_names(dataset, layout, time_name(dataset))
    if chosen is not None:
        chosen = chosen if chosen in dataset.variables else chosen.rpartition("/")[2]
        check_names(dataset, [chosen], choices)
        return chosen
    if name in choices or len(choices) == 1:
        return name if name in choices else choices[0]
    if not choices:
        raise DataError(f"{label} has no numeric variable on its grid.")
    raise DataError(
        f"{label} has the variables {listed(choices)}. Choose one, as in FILE:{choices[0]}."
    )


def _grid(
    dataset: xr.Dataset, layout: CoordinateLayout, label: str
) -> tuple[RasterGrid, tuple[Hashable, ...]]:
    """And the dimensions of its rows and its columns."""
    first, second = stored_coordinates(dataset, layout)
    if layout.is_lattice:
        dims = *second.dims, *first.dims
    else:
        first, second = first.squeeze(), second.squeeze()
        dims = first.dims
        second = second.transpose(*dims) if {*dims} == {*second.dims} else second
    is_plain = len(dims) == 2 and (layout.is_lattice or second.dims == dims)
    grid = RasterGrid(first.to_numpy(), second.to_numpy(), layout.conversion, layout.space)
    if not is_plain or min(grid.shape) < 2 or not grid.is_ordered():
        raise DataError(
            f"{label} must be a grid of at least 2 by 2 cells, whose axes are in order."
        )
    return grid, dims
