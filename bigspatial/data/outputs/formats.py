"""The formats that a result can be written in."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from bigspatial.data.outputs import geotiff, netcdf, tables
from bigspatial.data.outputs.chunks import Stored
from bigspatial.data.outputs.swapping import PathLike
from bigspatial.errors import DataError


@dataclass(frozen=True)
class Format:
    """Every result is computed into a Zarr store, from which `convert(store, path)` makes the file.

    So all formats are computed in parallel and resume alike, though most allow only one writer.
    `companions` are the endings added to `path` for any further files that `convert` writes.
    """

    convert: Callable[[Stored, Path], None] | None
    check_holds: Callable[[xr.Dataset], None] = lambda dataset: None
    companions: tuple[str, ...] = ()
    takes_any_name: bool = True
    arrange: Callable[[xr.Dataset], xr.Dataset] = lambda dataset: dataset


_GEOTIFF = Format(geotiff.copy_to_geotiff, geotiff.check_lattice)

FORMATS = {
    ".zarr": Format(convert=None, takes_any_name=False),
    ".nc": Format(netcdf.copy_to_netcdf, takes_any_name=False, arrange=netcdf.sites_first),
    ".tif": _GEOTIFF,
    ".tiff": _GEOTIFF,
    ".csv": Format(tables.copy_to_csv, companions=(tables.CSV_COMPANION,)),
    ".parquet": Format(tables.copy_to_parquet),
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
