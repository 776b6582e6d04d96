"""HDF-EOS's StructMetadata: where a grid lies, and how a swath's geolocation is spaced."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.data.crs import GRID_MAPPING, axis_attrs, grid_mapping, space_for
from bigspatial.errors import DataError

_GRID = re.compile(r"\bGROUP\s*=\s*(GRID_\d+)\b(.*?)END_GROUP\s*=\s*\1\b", re.DOTALL)
_DIMENSION_MAP = re.compile(
    r'GeoDimension="([^"]+)"\s+DataDimension="([^"]+)"\s+Offset=(-?\d+)\s+Increment=(\d+)'
)
_MODIS_RADIUS = 6371007.181
_WGS84_CODE = "12"


@dataclass(frozen=True)
class Grid:
    name: str
    entries: Mapping[str, str]
    fields: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.entries["YDim"]), int(self.entries["XDim"])

    @property
    def corners(self) -> list[list[float]]:
        return [self._numbers(key) for key in ("UpperLeftPointMtrs", "LowerRightMtrs")]

    @property
    def origin(self) -> str:
        """The corner that is stored first: UL, UR, LL or LR."""
        return self.entries.get("GridOrigin", "UL")[-2:]

    def holds(self, path: str) -> bool:
        *groups, name = path.split("/")
        return name in self.fields and (not groups or self.name in groups)

    def coordinates(self) -> dict[str, xr.Variable]:
        """The axis of the rows, that of the columns, and the CRS."""
        try:
            crs, corners = self._crs(), np.array(self.corners).reshape(2, 2)
        except (KeyError, ValueError, IndexError) as error:
            raise DataError(f"The HDF-EOS grid {self.name!r} is not fully described.") from error
        space = space_for(crs)[0]
        if space.spherical and np.abs(corners).max() > 360:
            corners = _degrees(corners)
        axes = {}
        for axis in (1, 0):
            count, (first, last) = self.shape[1 - axis], corners[:, axis]
            centres = first + (np.arange(count) + 0.5) * (last - first) / count
            centres = centres[::-1] if self.origin[1 - axis] == "RL"[axis] else centres
            name = space.names[axis]
            axes[name] = xr.Variable(name, centres, axis_attrs(space)[axis])
        return axes | {GRID_MAPPING: grid_mapping(str(space.crs))}

    def _numbers(self, key: str) -> list[float]:
        return [float(number) for number in self.entries[key].strip("()").split(",")]

    def _crs(self) -> str:
        kind = self.entries["Projection"].rpartition("GCTP_")[2]
        if kind == "GEO":
            return "EPSG:4326"
        if kind == "UTM":
            zone = int(self.entries["ZoneCode"])
            return f"EPSG:{(32600 if zone > 0 else 32700) + abs(zone)}"
        terms = self._numbers("ProjParams")
        lon, lat = _degrees(np.array(terms[4:6]))
        projections = {
            "SNSOID": "sinu",
            "LAMAZ": f"laea +lat_0={lat}",
            "PS": f"stere +lat_ts={lat} +lat_0={np.copysign(90, lat)}",
            "CEA": f"cea +lat_ts={lat}",
        }
        if kind not in projections:
            raise DataError(
                f"The HDF-EOS grid {self.name!r} is in the projection {kind}, which is not "
                "supported. Convert it to GeoTIFF or NetCDF first."
            )
        origin = f"+lon_0={lon} +x_0={terms[6]} +y_0={terms[7]}"
        return f"+proj={projections[kind]} {origin} {self._earth(*terms[:2])} +units=m"

    def _earth(self, major: float, minor: float) -> str:
        if not major:
            is_wgs84 = self.entries.get("SphereCode") == _WGS84_CODE
            return "+datum=WGS84" if is_wgs84 else f"+R={_MODIS_RADIUS}"
        if not minor:
            return f"+R={major}"
        return f"+a={major} +{'b' if abs(minor) > 1 else 'es'}={abs(minor)}"


def _degrees(packed: np.ndarray) -> np.ndarray:
    """From GCTP's DDDMMMSSS.SS."""
    degrees, rest = np.divmod(np.abs(packed), 1e6)
    return np.sign(packed) * (degrees + rest // 1e3 / 60 + rest % 1e3 / 3600)


def structure_of(attrs: Mapping[str, Any]) -> str:
    return "".join(str(attrs[key]) for key in sorted(attrs) if key.startswith("StructMetadata."))


def grids_in(structure: str) -> list[Grid]:
    grids = []
    for _, text in _GRID.findall(structure):
        entries = dict(re.findall(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|\S+)', text))
        fields = tuple(re.findall(r'DataFieldName\s*=\s*"([^"]*)"', text))
        if entries.get("XDim", "").isdigit() and entries.get("YDim", "").isdigit():
            grids.append(Grid(entries.get("GridName", "").strip('"'), entries, fields))
    return grids


def dimension_maps(attrs: Mapping[str, Any]) -> dict[tuple[str, str], tuple[float, int]]:
    """For a geolocation dimension and a data dimension, the first index located and the step."""
    structure = structure_of(attrs)
    swaths = re.findall(r'SwathName\s*=\s*"([^"]*)"', structure)

    def fraction(dim: str) -> float:
        keys = (f"HDFEOS_FractionalOffset_{dim}_{swath}" for swath in swaths)
        return next((float(np.ravel(attrs[key])[0]) for key in keys if key in attrs), 0.0)

    return {
        (coarse, fine): (int(offset) + fraction(fine), int(step))
        for coarse, fine, offset, step in _DIMENSION_MAP.findall(structure)
    }
