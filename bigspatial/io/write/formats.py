"""Copies a finished Zarr store into NetCDF, cloud-optimised GeoTIFF, CSV or Parquet.

.zarr
    Zarr format 2, consolidated, with CF attributes, and ``_CRS`` for GDAL. If the axes are in other
    units than their CRS, such as km under a CRS in metres, GDAL sees no CRS there: write GeoTIFF or
    NetCDF for it.
.nc
    NetCDF-4, compressed, with CF attributes. Grids, cubes, draws, points and polygons pass the IOOS
    compliance checker for CF 1.11. For that, a series at points or polygons has time as its last
    dimension, though it is first in memory and in the other formats. Your own names and units are
    written as given, so the checker objects to any that CF does not know, and to planar coordinates
    without units.
.tif, .tiff
    Cloud-optimised GeoTIFF, for an evenly spaced grid or cube. It is north up, with NaN for no
    data. There is a band for each variable and time, up to 4,096: every time of the first variable,
    then of the next. A cube's bands are named like ``sst 2021-04-03``, and have a ``time`` tag.
.csv
    UTF-8, with a row for each cell or site. The CRS, units and settings are in ``OUT.csv.json``,
    beside it. A name or text that starts with ``=``, ``+``, ``-``, ``@``, a tab or a carriage
    return gets a leading apostrophe, so that no spreadsheet runs it. Numbers are untouched, and
    whole numbers have no ``.0``.
.parquet
    GeoParquet, with a row for each cell or site. The CRS, units and settings are in the schema's
    ``geo`` and ``bigspatial`` metadata.

GDAL opens one variable at a time, as ``NETCDF:"filled.nc":sst`` or ``ZARR:"filled.zarr":/sst``. For
a cube in Zarr, add the time's index: ``ZARR:"filled.zarr":/sst:0``.

Longitude and latitude with no declared CRS are labelled EPSG:4326. An input's packing and valid
range are not carried over, since they would round or hide predictions.

Zarr and NetCDF cannot hold a name such as ``zinc mg/kg``, which becomes ``zinc mg_kg`` with a
warning. In those two, a targets' column with a space in its name is a plain variable, since CF
cannot list it as a coordinate. A GeoTIFF has no place for the targets' own columns. Neither it nor
a table has a place for ``time_bnds``.
"""

import itertools
import json
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from bigspatial import progress
from bigspatial.aliases import PathLike
from bigspatial.arrays import FloatArray
from bigspatial.deferred import netCDF4, parquet, shapely
from bigspatial.errors import DataError
from bigspatial.io.write.chunks import FinishedStore
from bigspatial.io.write.metadata import Georeference, description, georeference, public_attrs
from bigspatial.space.columns import calendar_of
from bigspatial.space.coordinates import time_name
from bigspatial.space.crs import grid_mapping_name

if TYPE_CHECKING:
    from rasterio.io import DatasetWriter

MAX_BANDS = 4096
_TILE = 256
_WINDOW = 4 * _TILE
_CACHE_MEGABYTES = 128
_UNEVENNESS = 0.02  # Of a cell: enough for coordinates stored in single precision.
_OTHER_FORMATS = "Write .zarr, .nc, .csv or .parquet instead."

CSV_COMPANION = ".json"

_BATCH_ROWS = 250_000
_FORMULA_STARTS = ("=", "+", "-", "@")


def sites_first(dataset: xr.Dataset) -> xr.Dataset:
    """CF wants a series at each of several sites to have its time last."""
    place, time = georeference(dataset), time_name(dataset)
    if place is None or time not in dataset.dims:
        return dataset
    is_sites = len({*dataset[place.east].dims, *dataset[place.north].dims}) == 1
    bounds = dataset.variables.get(dataset[time].attrs.get("bounds"))  # Their ends stay last.
    last = (time,) if bounds is None else bounds.dims
    return dataset.transpose(..., *last) if is_sites else dataset


def copy_to_netcdf(store: FinishedStore, path: Path) -> None:
    # Left encoded, since the store already follows the conventions that the file should.
    with (
        store.open(decode=False) as stored,
        netCDF4.Dataset(path, "w") as file,
    ):
        file.setncatts(stored.attrs)
        for dim, size in stored.sizes.items():
            file.createDimension(str(dim), size)
        total = sum(len(_blocks(variable)) for variable in stored.variables.values())
        with progress.stage("Writing NetCDF", total) as stage:
            for name, variable in stored.variables.items():
                target = _create(file, str(name), variable)
                for block in _blocks(variable):
                    values = variable[block].values
                    target[block] = values.astype(object if _is_text(variable) else target.dtype)
                    stage.advance()


def _create(file: "netCDF4.Dataset", name: str, variable: xr.Variable) -> "netCDF4.Variable":
    attrs = {key: value for key, value in variable.attrs.items() if key != "_CRS"}
    fill_value = attrs.pop("_FillValue", False)
    dims = tuple(map(str, variable.dims))
    target: netCDF4.Variable
    if _is_text(variable):
        target = file.createVariable(name, str, dims)
    else:
        dtype = np.dtype(variable.dtype.name)
        if dtype.kind == "b":  # NetCDF has no booleans; xarray restores them from this attribute.
            dtype, attrs["dtype"] = np.dtype("i1"), "bool"
        if "flag_values" in attrs:
            attrs["flag_values"] = np.asarray(attrs["flag_values"], dtype=dtype)
        chunks = variable.encoding["chunks"] if variable.ndim and variable.size else None
        target = file.createVariable(
            name, dtype, dims, compression="zlib", chunksizes=chunks, fill_value=fill_value
        )
    target.set_auto_maskandscale(False)
    target.setncatts(attrs)
    return target


def _blocks(variable: xr.Variable) -> list[tuple[slice, ...]]:
    edges = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(variable.shape, variable.encoding["chunks"], strict=True)
    )
    return list(itertools.product(*edges))


def _is_text(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "OSUT"


def check_lattice(dataset: xr.Dataset) -> None:
    _north_up(dataset)


def copy_to_geotiff(store: FinishedStore, path: Path) -> None:
    """GDAL lays out a cloud-optimised file only by copying, so a plain one comes first."""
    import rasterio
    import rasterio.shutil

    plain = path.with_name(f"{path.name}.plain")
    packing = {"compress": "deflate", "bigtiff": "if_safer"}
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_MEGABYTES, GDAL_PAM_ENABLED="NO"):
        _write_plain(store, plain)
        with progress.stage("Adding overviews", 1) as stage:
            layout = {"blocksize": _TILE, "predictor": "yes", "overview_resampling": "average"}
            rasterio.shutil.copy(plain, path, driver="COG", **layout, **packing)
            stage.advance()
    plain.unlink()


def _write_plain(store: FinishedStore, path: Path) -> None:
    import rasterio

    with store.open() as stored:
        cells, place, transform = _north_up(stored)
        bands = list(_bands(cells, place))
        layout = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
        with rasterio.open(
            path,
            "w",
            driver="GTiff",
            height=cells.sizes[place.north],
            width=cells.sizes[place.east],
            count=len(bands),
            dtype=np.result_type(np.float32, *(array.dtype for array in cells.values())),
            nodata=np.nan,
            crs=place.crs.to_wkt() if place.crs else None,
            transform=rasterio.Affine(*transform),
            bigtiff="if_safer",
            **layout,
        ) as file:
            file.update_tags(**_tags(cells.attrs))
            for number, (name, tags, band) in enumerate(bands, start=1):
                file.set_band_description(number, name)
                file.set_band_unit(number, str(band.attrs.get("units", "")))
                file.update_tags(number, **_tags(public_attrs(band) | tags))
            _write_cells(file, [band for _, _, band in bands])


def _bands(
    cells: xr.Dataset, place: Georeference
) -> Iterator[tuple[str, dict[str, str], xr.Variable]]:
    """The name, tags and cells of each band: every layer of one variable, then of the next."""
    for name, array in cells.items():
        dims = [str(dim) for dim in array.dims if dim not in (place.north, place.east)]
        labels = [_labels(cells[dim].values) for dim in dims]
        for index in np.ndindex(array.shape[: len(dims)]):
            tags = {dim: own[i] for dim, own, i in zip(dims, labels, index, strict=True)}
            varying = [tags[dim] for dim in dims if cells.sizes[dim] > 1]
            yield " ".join([str(name), *varying]), tags, array.variable[index]


def _labels(values: np.ndarray) -> list[str]:
    texts = values.astype("M8[s]") if values.dtype.kind == "M" else values
    labels = [text.isoformat() if hasattr(text, "calendar") else str(text) for text in texts]
    is_daily = all(label.endswith("T00:00:00") for label in labels)
    return [label.removesuffix("T00:00:00") for label in labels] if is_daily else labels


def _tags(attrs: dict[str, Any]) -> dict[str, Any]:
    """Without the names that rasterio would take for arguments of its own."""
    return {key: value for key, value in attrs.items() if key not in ("bidx", "ns")}


def _write_cells(file: "DatasetWriter", bands: list[xr.Variable]) -> None:
    rows, columns = (
        [(start, min(start + _WINDOW, size)) for start in range(0, size, _WINDOW)]
        for size in file.shape
    )
    with progress.stage("Writing GeoTIFF", len(bands) * len(rows) * len(columns)) as stage:
        for (number, band), *window in itertools.product(enumerate(bands, 1), rows, columns):
            cells = band[slice(*window[0]), slice(*window[1])].values
            file.write(cells.astype(file.dtypes[0]), number, window=tuple(window))
            stage.advance()


def _north_up(dataset: xr.Dataset) -> tuple[xr.Dataset, Georeference, tuple[float, ...]]:
    """The bands as an image is laid out, and the affine map from its pixels to coordinates."""
    place = georeference(dataset)
    if place is None or not {place.east, place.north} <= set(dataset.dims):
        raise DataError(f"A GeoTIFF holds a regular lattice, and this is not one. {_OTHER_FORMATS}")
    axes = {place.east, place.north}
    bands = dataset[[name for name, cells in dataset.items() if axes <= set(cells.dims)]]
    count = sum(array.size for array in bands.values()) // math.prod(bands.sizes[a] for a in axes)
    if count > MAX_BANDS:
        raise DataError(
            f"This GeoTIFF would have {count:,} bands, beyond the limit of {MAX_BANDS:,}. "
            f"{_OTHER_FORMATS}"
        )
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
    return bands.transpose(..., place.north, place.east), place, transform


def _step(centres: FloatArray, name: str) -> float:
    step = (centres[-1] - centres[0]) / max(len(centres) - 1, 1)
    even = centres[0] + step * np.arange(len(centres))
    if not np.abs(centres - even).max() < _UNEVENNESS * abs(step):
        raise DataError(
            f"A GeoTIFF needs two or more evenly spaced cells along {name!r}. {_OTHER_FORMATS}"
        )
    return float(step)


def copy_to_csv(store: FinishedStore, path: Path) -> None:
    """The metadata go in a JSON file beside the table, since comment lines trip up CSV readers."""
    with store.open() as stored:
        place = georeference(stored)
        labels = {*stored.coords} - ({place.east, place.north} if place else set())
        with path.open("w", encoding="utf-8", newline="") as file:
            for number, rows in enumerate(_batches(stored, "Writing CSV")):
                rows = rows.assign(**{name: _as_typed(rows[name]) for name in labels & {*rows}})
                # With this line ending, text that holds either of its characters is quoted.
                _inert(rows).to_csv(file, header=number == 0, index=False, lineterminator="\r\n")
        metadata = json.dumps(description(stored), indent=2)
    path.with_name(path.name + CSV_COMPANION).write_text(metadata + "\n", encoding="utf-8")


def copy_to_parquet(store: FinishedStore, path: Path) -> None:
    """As GeoParquet, where the rows are points."""
    with store.open() as stored:
        place = None if "geometry" in stored.variables else georeference(stored)
        metadata = {"bigspatial": json.dumps(description(stored))}
        if place is not None:
            metadata["geo"] = json.dumps(_geoparquet_metadata(place))
        tables = (_arrow_table(rows, place) for rows in _batches(stored, "Writing Parquet"))
        first = next(tables)
        with parquet.ParquetWriter(path, first.schema.with_metadata(metadata)) as file:
            for table in itertools.chain([first], tables):
                file.write_table(table)


def _batches(dataset: xr.Dataset, stage_name: str) -> Iterator[pd.DataFrame]:
    """All rows in the result's own order, a bounded number at a time."""
    sizes = max(dataset.data_vars.values(), key=lambda variable: variable.ndim).sizes
    columns = [
        name
        for name in (*dataset.coords, *dataset.data_vars)
        if set(dataset[name].dims) <= set(sizes) and name != grid_mapping_name(dataset)
    ]
    slabs = _slabs(dict(sizes))
    with progress.stage(stage_name, len(slabs)) as stage:
        for slab in slabs:
            shape = {dim: part.stop - part.start for dim, part in slab.items()}
            parts = (dataset.variables[name].isel(slab, missing_dims="ignore") for name in columns)
            values = (_plain(part.set_dims(shape).values.ravel()) for part in parts)
            yield pd.DataFrame(dict(zip(columns, values, strict=True)))
            stage.advance()


def _slabs(sizes: dict[Hashable, int]) -> list[dict[Hashable, slice]]:
    """Blocks that follow one another in row-major order."""
    room, cuts = _BATCH_ROWS, []
    for size in reversed(sizes.values()):
        step = max(min(size, room), 1)
        room = room // step if step == size else 1
        cuts.append([slice(at, min(at + step, size)) for at in range(0, max(size, 1), step)])
    return [dict(zip(sizes, parts, strict=True)) for parts in itertools.product(*cuts[::-1])]


def _plain(values: np.ndarray) -> np.ndarray:
    """Numbers and times as they are, and all else as text."""
    if values.dtype.kind in "biufmM":
        return values
    if calendar_of(values):  # Dates that only another calendar has.
        return np.array([date.isoformat() for date in values], dtype=object)
    text = (item.decode(errors="replace") if isinstance(item, bytes) else item for item in values)
    return np.array([str(item) for item in text], dtype=object)


def _as_typed(labels: pd.Series) -> pd.Series:
    """A file's numbers are read as floats, but station 17 is not to come back as 17.0."""
    if labels.dtype.kind != "f":
        return labels
    is_whole = (labels.abs() <= 2**53) & (labels == labels.round())
    return labels.astype("Int64") if (is_whole | labels.isna()).all() else labels


def _inert(rows: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before any name or text that a spreadsheet would run as a formula."""
    text = [name for name in rows if rows[name].dtype.kind not in "biufmM"]
    return rows.assign(**{name: rows[name].map(_inert_text) for name in text}).rename(
        columns=_inert_text
    )


def _inert_text(text: str) -> str:
    risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky else text


def _arrow_table(rows: pd.DataFrame, place: Georeference | None) -> pa.Table:
    table = pa.Table.from_pandas(rows, preserve_index=False)
    if place is None:
        return table
    points = shapely.points(rows[[place.east, place.north]].to_numpy(np.float64) * place.scale)
    return table.append_column("geometry", pa.array(shapely.to_wkb(points), pa.binary()))


def _geoparquet_metadata(place: Georeference) -> dict[str, object]:
    crs = place.crs.to_json_dict() if place.crs else None
    column = {"encoding": "WKB", "geometry_types": ["Point"], "crs": crs}
    return {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}


@dataclass(frozen=True)
class Format:
    """Every result is computed into a Zarr store, from which `convert(store, path)` makes the file.

    So all formats are computed in parallel and resume alike, though most allow only one writer.
    `companions` are the endings added to `path` for any further files that `convert` writes.
    """

    convert: Callable[[FinishedStore, Path], None] | None
    check_holds: Callable[[xr.Dataset], None] = lambda dataset: None
    companions: tuple[str, ...] = ()
    takes_any_name: bool = True
    arrange: Callable[[xr.Dataset], xr.Dataset] = lambda dataset: dataset


_GEOTIFF = Format(copy_to_geotiff, check_lattice)

FORMATS = {
    ".zarr": Format(convert=None, takes_any_name=False),
    ".nc": Format(copy_to_netcdf, takes_any_name=False, arrange=sites_first),
    ".tif": _GEOTIFF,
    ".tiff": _GEOTIFF,
    ".csv": Format(copy_to_csv, companions=(CSV_COMPANION,)),
    ".parquet": Format(copy_to_parquet),
}


def format_of(path: PathLike) -> Format:
    """The format that the suffix of `path` asks for."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise DataError(
            f"Cannot tell the format of {Path(path).name!r}. "
            f"End its name in one of {', '.join(FORMATS)}."
        )
    return FORMATS[suffix]
