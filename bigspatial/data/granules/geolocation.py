"""Finds the longitudes and latitudes of a value, in whichever group and at whatever spacing."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.data.granules.contents import Contents, group_of, last_name
from bigspatial.data.granules.hdfeos import dimension_maps, structure_of
from bigspatial.data.granules.resampling import interpolated
from bigspatial.data.roles import role_of

# Dimensions that the libraries make up, whose names say nothing.
_NAMELESS = ("phony_dim", "fakeDim")
# A scan of MODIS is 10 km long. It has 10, 20 or 40 lines, and positions every 5 km or 1 km.
# By the lines from one position to the next:
_MODIS_SCAN_LINES = {5: 10, 10: 20, 20: 40, 2: 20, 4: 40}


def degree_pairs(variables: Mapping[str, xr.Variable]) -> list[tuple[str, str]]:
    """The paths of each longitude and latitude that share a group."""
    roles = {path: _role(path, variable) for path, variable in variables.items() if variable.ndim}
    lons, lats = ([path for path in roles if roles[path] == role] for role in ("lon", "lat"))
    return [(lon, lat) for lon in lons for lat in lats if group_of(lon) == group_of(lat)]


def _role(path: str, variable: xr.Variable) -> str | None:
    """SMAP has latitude_pm, cell_lat and cellat."""
    name = re.sub(r"^cell_|^cel|_pm$", "", last_name(path).lower())
    return role_of(name, variable.attrs)


def aligned(variable: xr.Variable, sizes: Mapping[Any, int], is_beside: bool) -> xr.Variable:
    """With the value's dimensions in place of others of the same lengths.

    In the value's own group, a dimension with a name of its own is taken to be another one.
    """
    free = [dim for dim in sizes if dim not in variable.dims]
    dims = []
    for dim, size in variable.sizes.items():
        if dim not in sizes and (not is_beside or str(dim).startswith(_NAMELESS)):
            dim = next((other for other in free if sizes[other] == size), dim)
            free = [other for other in free if other != dim]
        dims.append(dim)
    if tuple(dims) != variable.dims:
        variable = variable.copy(deep=False)
        variable.dims = tuple(dims)
    return variable


def geolocation(
    contents: Contents, value: str, pairs: Sequence[tuple[str, str]]
) -> dict[str, xr.Variable]:
    """The longitude and latitude on the value's dimensions, by path, if one pair is the best."""
    variables, target = contents.variables, contents.variables[value]
    cited = {last_name(word) for word in str(target.attrs.get("coordinates", "")).split()}
    ranked = []
    for pair in pairs:
        is_beside = group_of(pair[0]) == group_of(value)
        found = [aligned(variables[path], target.sizes, is_beside) for path in pair]
        dims = {dim for variable in found for dim in variable.dims}
        is_direct = dims <= {*target.dims}
        if not is_direct:
            found = _spread(contents, found, target)
        if found:
            names = [last_name(path) for path in pair]
            is_plain = all(role_of(name, {}) for name in names)
            rank = len(dims), is_beside, {*names} <= cited, is_direct, is_plain
            ranked.append((rank, dict(zip(pair, found, strict=True))))
    ranked.sort(key=lambda entry: entry[0], reverse=True)
    is_clear = len(ranked) == 1 or (ranked and ranked[0][0] > ranked[1][0])
    return ranked[0][1] if is_clear else {}


def _spread(
    contents: Contents, pair: Sequence[xr.Variable], target: xr.Variable
) -> list[xr.Variable]:
    """Geolocation that is stored for only some of the pixels, at all of them."""
    if pair[0].ndim != 2 or pair[0].shape != pair[1].shape or target.ndim < 2:
        return []
    for dims in (target.dims[-2:], target.dims[:2]):
        sizes = {dim: target.sizes[dim] for dim in dims}
        ties = [
            _ties(contents, pair[0], axis, str(dim), sizes[dim]) for axis, dim in enumerate(dims)
        ]
        if ties[0] is not None and ties[1] is not None:
            scan = _MODIS_SCAN_LINES.get(round(np.ptp(ties[0][:2])), 0)
            is_modis = scan and structure_of(contents.attrs) and not sizes[dims[0]] % scan
            return interpolated(pair, [ties[0], ties[1]], sizes, scan if is_modis else 0)
    return []


def _ties(
    contents: Contents, coarse: xr.Variable, axis: int, dim: str, size: int
) -> FloatArray | None:
    """The pixels along one dimension that have a stored position."""
    own, count = str(coarse.dims[axis]), coarse.shape[axis]
    if own == dim:
        return np.arange(float(size))
    if not 1 < count < size:
        return None
    for path, listed in contents.variables.items():
        if last_name(path) == ("cntl_pt_rows", "cntl_pt_cols")[axis] and listed.shape == (count,):
            return listed.to_numpy() - 1.0
    structure = structure_of(contents.attrs)
    if (own, dim) in (maps := dimension_maps(contents.attrs)):
        offset, step = maps[own, dim]
    elif structure and count in (size // 5, -(-size // 5)):
        offset, step = 2, 5  # MODIS's 5 km positions, which some of its products leave unstated.
    else:
        return None
    return offset + step * np.arange(float(count))
