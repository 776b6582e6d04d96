"""Writing a lattice as a tiled GeoTIFF, with a band for each variable."""

import itertools
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bigspatial import progress
from bigspatial.arrays import FloatArray
from bigspatial.data.outputs.chunks import Stored
from bigspatial.data.outputs.conventions import public_attrs
from bigspatial.data.outputs.georeferencing import Georeference, georeference
from bigspatial.errors import DataError

_TILE = 256
_WINDOW = 4 * _TILE
_CACHE_MEGABYTES = 128
_UNEVENNESS = 0.02  # Of a cell: enough for coordinates stored in single precision.
_OTHER_FORMATS = "Write .zarr, .nc, .csv or .parquet instead."


def check_installed() -> None:
    if find_spec("rasterio") is None:
        raise DataError(
            "Writing GeoTIFF needs rasterio. Install it with: pip install rasterio "
            '(or, in a clone of bigspatial: pip install ".[geotiff]")'
        )


def check_lattice(dataset: xr.Dataset) -> None:
    _north_up(dataset)


def copy_to_geotiff(store: Stored, path: Path) -> None:
    import rasterio

    with store.open() as stored:
        bands, place, transform = _north_up(stored)
        height, width = bands.sizes[place.north], bands.sizes[place.east]
        dtype = np.result_type(np.float32, *(band.dtype for band in bands.values()))
        layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
        packing = {"compress": "deflate", "predictor": 3, "bigtiff": "if_safer"}
        with (
            rasterio.Env(GDAL_CACHEMAX=_CACHE_MEGABYTES),
            rasterio.open(
                path,
                "w",
                driver="GTiff",
                height=height,
                width=width,
                count=len(bands),
                dtype=dtype,
                nodata=np.nan,
                crs=place.crs.to_wkt() if place.crs else None,
                transform=rasterio.Affine(*transform),
                **layout,
                **packing,
            ) as file,
        ):
            _write_tags(file, bands)
            _write_cells(file, bands, place)


def _write_tags(file: Any, bands: xr.Dataset) -> None:
    file.update_tags(**_tags(bands.attrs))
    for number, (name, band) in enumerate(bands.items(), start=1):
        file.set_band_description(number, str(name))
        file.set_band_unit(number, str(band.attrs.get("units", "")))
        file.update_tags(number, **_tags(public_attrs(band.variable)))


def _tags(attrs: dict[str, Any]) -> dict[str, Any]:
    """Without the names that rasterio would take for arguments of its own."""
    return {key: value for key, value in attrs.items() if key not in ("bidx", "ns")}


def _write_cells(file: Any, bands: xr.Dataset, place: Georeference) -> None:
    rows, columns = (
        [(start, min(start + _WINDOW, size)) for start in range(0, size, _WINDOW)]
        for size in file.shape
    )
    with progress.stage("Writing GeoTIFF", len(rows) * len(columns)) as stage:
        for window in itertools.product(rows, columns):
            part = bands.isel({place.north: slice(*window[0]), place.east: slice(*window[1])})
            cells = np.stack([band.values for band in part.values()], dtype=file.dtypes[0])
            file.write(cells, window=window)
            stage.advance()


def _north_up(dataset: xr.Dataset) -> tuple[xr.Dataset, Georeference, tuple[float, ...]]:
    """The bands as an image is laid out, and the affine map from its pixels to coordinates."""
    place = georeference(dataset)
    if place is None or not {place.east, place.north} <= set(dataset.dims):
        raise DataError(f"A GeoTIFF holds a regular lattice, and this is not one. {_OTHER_FORMATS}")
    axes = {place.east, place.north}
    bands = dataset[[name for name, cells in dataset.items() if axes <= set(cells.dims)]]
    if layers := [str(dim) for dim, size in bands.sizes.items() if dim not in axes and size > 1]:
        raise DataError(f"A GeoTIFF has no room for the dimension {layers[0]!r}. {_OTHER_FORMATS}")
    bands = bands.squeeze([dim for dim in bands.dims if dim not in axes])
    east, north = (
        dataset[name].values.astype(np.float64) * place.scale for name in (place.east, place.north)
    )
    if place.crs is not None and place.crs.is_geographic:
        east = np.unwrap(east, period=360.0)
    across, up = _step(east, place.east), _step(north, place.north)
    flips = {place.east: int(np.sign(across)), place.north: -int(np.sign(up))}
    bands = bands.isel({name: slice(None, None, step) for name, step in flips.items()})
    width, height = abs(across), abs(up)
    transform = (width, 0.0, east.min() - width / 2, 0.0, -height, north.max() + height / 2)
    return bands.transpose(place.north, place.east), place, transform


def _step(centres: FloatArray, name: str) -> float:
    step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    even = centres[0] + step * np.arange(len(centres))
    if not np.abs(centres - even).max() < _UNEVENNESS * abs(step):
        raise DataError(
            f"A GeoTIFF needs two or more evenly spaced cells along {name!r}. {_OTHER_FORMATS}"
        )
    return float(step)
