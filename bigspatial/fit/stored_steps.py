"""A fit's rasters and outliers, in a group of its store."""

import json
import math
from dataclasses import asdict, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.aliases import PathLike
from bigspatial.deferred import zarr
from bigspatial.engine.stores import (
    CODECS,
    FORMAT_VERSION,
    damage_as_error,
    read_header,
    seal,
    stored_header,
)
from bigspatial.engine.tasks import as_task, compute, task
from bigspatial.errors import warn
from bigspatial.fit.rasters import probes
from bigspatial.fit.steps import Rejected, Steps, coordinates
from bigspatial.io.read.targets import as_targets
from bigspatial.io.storage import Place, place, zarr_store
from bigspatial.solvers.interface import Field
from bigspatial.space.crs import Conversion, Space
from bigspatial.space.packing import Packing
from bigspatial.space.rasters import Raster, RasterGrid, RasterLayers
from bigspatial.space.times import Clock

_ATTRIBUTE, _GROUP = "bigspatial_steps", "steps"
_MOST_SAVED = 2**26  # Values of one raster. A larger one is cut to the data's surroundings.
_MARGIN, _CHUNK = 0.5, 1024


def save_steps(field: Field, steps: Steps, store: Place) -> None:
    with zarr_store(store) as target:
        _save(field, steps, zarr.open_group(target, mode="r+", zarr_format=3))
    seal(store)


def _save(field: Field, steps: Steps, root: Any) -> None:
    group = root.create_group(_GROUP)
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "middle_day": steps.middle_day}
    header["clock"] = steps.clock and asdict(steps.clock)
    for kind in ("covariates", "backgrounds"):
        header[kind] = {
            name: _save_raster(_small_enough(raster, field), group.create_group(f"{kind}{number}"))
            for number, (name, raster) in enumerate(getattr(steps, kind).items())
        }
    for number, rejected in enumerate(steps.rejected.values()):
        arrays = {name: one for name, one in vars(rejected).items() if one is not None}
        _save_arrays(group.create_group(f"rejected{number}"), arrays)
    header["rejected"] = [*steps.rejected]
    # Lists, since the order of a mapping need not survive.
    header |= {kind: [*header[kind].items()] for kind in ("covariates", "backgrounds")}
    root.attrs[_ATTRIBUTE] = json.loads(json.dumps(header))


def _save_arrays(group: Any, arrays: dict[str, np.ndarray]) -> None:
    for name, array in arrays.items():
        chunks = tuple(max(size, 1) for size in array.shape)
        stored = group.create_array(
            name, shape=array.shape, dtype=array.dtype, chunks=chunks, compressors=CODECS
        )
        stored.with_config({"write_empty_chunks": True})[...] = array


def _small_enough(raster: Raster, field: Field) -> Raster:
    if raster.stored.size <= _MOST_SAVED:
        return raster
    space = field.labels[0].space
    places = coordinates(
        probes(as_targets(field.grid(None, None), space, coords=space.names)), space
    )
    index = raster.grid.index(space, *places)
    low, high = np.nanmin(index, axis=0), np.nanmax(index, axis=0)
    slack = _MARGIN * (high - low) + 2
    rows, columns = (
        slice(max(math.floor(a), 0), math.ceil(b) + 1)
        for a, b in zip(low - slack, high + slack, strict=True)
    )
    if raster.grid.wraps and not 0 <= low[1] - slack[1] < high[1] + slack[1] < raster.grid.shape[1]:
        columns = slice(None)
    cut = replace(
        raster, stored=raster.stored[..., rows, columns], grid=raster.grid.cropped(rows, columns)
    )
    if cut.stored.size < raster.stored.size:
        warn(f"{raster.label} is large, so only its part round the data is saved with the fit.")
    return cut


def _save_raster(raster: Raster, group: Any) -> dict[str, Any]:
    grid, count = raster.grid, len(raster.layers.keys) or 1
    _save_arrays(group, {"first": grid.first, "second": grid.second})
    chunks = (1, *(min(size, _CHUNK) for size in grid.shape))
    values = group.create_array(
        "values", shape=(count, *grid.shape), dtype=float, chunks=chunks, compressors=CODECS
    )
    node, values = as_task(raster), values.with_config({"write_empty_chunks": True})
    compute([task(_save_chunk, node, to=values, at=at) for at in np.ndindex(values.cdata_shape)])
    return {
        "label": raster.label,
        "units": raster.units,
        "conversion": asdict(grid.conversion),
        "space": asdict(grid.space),
        "by": raster.layers.by,
        "keys": raster.layers.keys,
        "legend": None if raster.legend is None else [*raster.legend.items()],
    }


def _save_chunk(raster: Raster, to: Any, at: tuple[int, ...]) -> None:
    rows, columns = (slice(i * _CHUNK, (i + 1) * _CHUNK) for i in at[1:])
    to[at[0], rows, columns] = raster.read(at[0], rows, columns)


def load_steps(path: PathLike) -> Steps:
    if stored_header(path, _ATTRIBUTE) is None:
        return Steps()
    header = read_header(path, _ATTRIBUTE, "fit")
    with damage_as_error(path), zarr_store(place(path).resolve() / _GROUP) as source:
        group: Any = zarr.open_group(source, mode="r", zarr_format=3)
        clock = Clock(**header["clock"]) if header["clock"] else None
        covariates, backgrounds = (
            {
                name: _load_raster(group[f"{kind}{number}"], about, clock)
                for number, (name, about) in enumerate(header[kind])
            }
            for kind in ("covariates", "backgrounds")
        )
        rejected = {
            name: Rejected(
                **{key: _whole(a)[...] for key, a in group[f"rejected{number}"].arrays()}
            )
            for number, name in enumerate(header["rejected"])
        }
        return Steps(covariates, backgrounds, rejected, clock, header["middle_day"])


def _whole(array: Any) -> Any:
    if array.size and array.nchunks_initialized < array.nchunks:  # Zarr would read zeros.
        raise FileNotFoundError(f"part of {array.name!r} is missing")
    return array


def _load_raster(group: Any, about: dict[str, Any], clock: Clock | None) -> Raster:
    axes = (_whole(group[name])[...] for name in ("first", "second"))
    values = _whole(group["values"])
    grid = RasterGrid(
        next(axes), next(axes), Conversion(**about["conversion"]), Space(**about["space"])
    )
    layers = RasterLayers(about["by"], tuple(about["keys"]), clock if about["by"] else None)
    if values.shape != (len(layers.keys) or 1, *grid.shape):
        raise ValueError("a raster and its axes differ in size")
    cells = values[...] if values.size <= _CHUNK**2 else da.from_zarr(values)
    stored = xr.Variable(("layer", "row", "column"), cells)
    label, legend = about["label"], None if about.get("legend") is None else dict(about["legend"])
    return Raster(label, about["units"], stored, Packing(label), grid, layers, legend)
