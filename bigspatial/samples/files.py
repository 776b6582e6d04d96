"""The samples as files."""

import json
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import shapely
import xarray as xr

from bigspatial.aliases import PathLike
from bigspatial.errors import DataError
from bigspatial.samples.estuary import bay, stations
from bigspatial.samples.ground import cube, soils, survey, terrain
from bigspatial.samples.ocean import granule, profiles, scene

FILES: dict[str, Callable[[], object]] = {
    "scene.nc": scene,
    "cube.nc": cube,
    "granule.nc": granule,
    "stations.csv": stations,
    "bay.geojson": bay,
    "profiles.csv": profiles,
    "soils.csv": soils,
    "survey.csv": survey,
    "terrain.nc": terrain,
}


def write(folder: PathLike = ".", *, overwrite: bool = False) -> None:
    """Write each sample as a file, as the command `bigspatial samples` does.

    The files are scene.nc, cube.nc, granule.nc, stations.csv, bay.geojson, profiles.csv,
    soils.csv, survey.csv and terrain.nc.

    Parameters
    ----------
    folder : str or path
        It is made if need be.
    overwrite : bool
        Whether to replace other files that have these names. Without it they are an error, and
        nothing is written. The samples' own files are never in the way.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.samples.write("samples")
    >>> bs.read("samples/stations.csv", "salinity").sizes["point"]
    160
    """
    folder = Path(folder).expanduser()
    contents = {folder / name: _as_bytes(make()) for name, make in FILES.items()}
    others = [
        path.name for path, own in contents.items() if path.exists() and path.read_bytes() != own
    ]
    if others and not overwrite:
        raise DataError(
            f"The samples would replace other files in {folder.resolve()}: {', '.join(others)}. "
            "Name another folder, or pass overwrite=True."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for path, own in contents.items():
        path.write_bytes(own)


def _as_bytes(sample: object) -> bytes:
    if isinstance(sample, xr.Dataset):
        return bytes(sample.to_netcdf(engine="scipy"))
    if isinstance(sample, pd.DataFrame):
        return sample.to_csv(index=False).encode()
    feature = {"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(sample)}
    return json.dumps({"type": "FeatureCollection", "features": [feature]}).encode()
