"""From all that a file holds to one flat Dataset: a value, and whatever lies on its pixels."""

import re
from collections.abc import Sequence

import xarray as xr

from bigspatial.data.crs import axis_attrs
from bigspatial.data.granules.contents import Contents, group_of, last_name
from bigspatial.data.granules.geolocation import aligned, degree_pairs, geolocation
from bigspatial.data.granules.hdfeos import Grid, grids_in, structure_of
from bigspatial.data.granules.products import SHORT_NAMES, main_value
from bigspatial.data.granules.resampling import repeated
from bigspatial.data.packing import descriptive_attrs
from bigspatial.data.roles import role_by_attributes, role_of
from bigspatial.data.space import Space
from bigspatial.data.stored_times import decoder_of
from bigspatial.data.variables import AUXILIARY, ELSEWHERE, REMARK
from bigspatial.data.wording import listed
from bigspatial.errors import DataError

Variables = dict[str, xr.Variable]


def view_of(contents: Contents, names: Sequence[str]) -> xr.Dataset:
    """The Dataset around the first of `names`, or else around the file's main variable."""
    _name_band(contents, names)
    if "sst" in names and _path_of(contents, "sst") is None:
        contents.variables = {SHORT_NAMES.get(k, k): v for k, v in contents.variables.items()}
    for path, remark in contents.remarks.items():
        contents.variables[path].encoding[REMARK] = remark
    grids = grids_in(structure_of(contents.attrs))
    pairs = degree_pairs(contents.variables)
    value = _path_of(contents, names[0]) if names else None
    value = value or _main_path(contents, grids, pairs)
    if value is None:
        return xr.Dataset()
    if grid := next((grid for grid in grids if grid.holds(value)), None):
        variables, coords = _on_grid(contents, grid, grids)
    else:
        variables, coords = _on_pixels(contents, value, pairs, names)
    dataset = _flattened(variables, coords, value, names)
    dataset.attrs = {k: v for k, v in contents.attrs.items() if not k.startswith("StructMetadata")}
    shape = contents.variables[value].shape
    dataset.encoding[ELSEWHERE] = [
        last_name(path)
        for path, stored in contents.variables.items()
        if (path not in variables or AUXILIARY in variables[path].encoding)
        and stored.ndim >= len(shape)
        and not any(path in pair for pair in pairs)
    ]
    return dataset


def _name_band(contents: Contents, names: Sequence[str]) -> None:
    """An image's band also answers to its number."""
    bands = [path for path, v in contents.variables.items() if "band" in v.encoding]
    for name in names:
        match = re.fullmatch(r"(?:band[_ ]?)?(\d+)|band_data", name, re.IGNORECASE)
        if match and name not in contents.variables and 0 < int(match[1] or 1) <= len(bands):
            path = bands[int(match[1] or 1) - 1]
            contents.variables[name] = contents.variables[path].copy(deep=False)
            if path in contents.remarks:
                contents.remarks[name] = contents.remarks[path]


def _path_of(contents: Contents, name: str) -> str | None:
    if name.lstrip("/") in contents.variables:
        return name.lstrip("/")
    found = [path for path in contents.variables if path.endswith(f"/{name}")]
    if len(found) > 1:
        raise DataError(f"{name!r} is in several groups. Name one of {listed(found)}.")
    return found[0] if found else None


def _main_path(
    contents: Contents, grids: Sequence[Grid], pairs: Sequence[tuple[str, str]]
) -> str | None:
    variables = contents.variables
    places = {path for pair in pairs for path in pair}
    paths = [path for path in variables if path not in places]
    shapes = {variables[path].shape for path in places} | {grid.shape for grid in grids}
    paths = [
        path for path in paths if variables[path].shape in shapes and variables[path].ndim > 1
    ] or paths
    largest = max(paths or variables, key=lambda path: variables[path].size, default=None)
    return main_value([path for path in variables if variables[path].ndim]) or largest


def _on_grid(contents: Contents, grid: Grid, grids: Sequence[Grid]) -> tuple[Variables, Variables]:
    coords = grid.coordinates()
    sizes = dict(zip(coords, grid.shape, strict=False))
    variables = {}
    for path, stored in contents.variables.items():
        own = next((other for other in grids if other.holds(path)), None)
        if own is grid and stored.ndim >= 2:
            variables[path] = aligned(stored, sizes, is_beside=False)
        elif own and own.shape == stored.shape and _is_coarser(own, grid):
            variables[path] = repeated(stored, sizes)
            variables[path].encoding[AUXILIARY] = True
    return variables, coords


def _is_coarser(grid: Grid, fine: Grid) -> bool:
    divides = not any(size % own for size, own in zip(fine.shape, grid.shape, strict=True))
    return divides and (grid.corners, grid.origin) == (fine.corners, fine.origin)


def _on_pixels(
    contents: Contents, value: str, pairs: Sequence[tuple[str, str]], names: Sequence[str]
) -> tuple[Variables, Variables]:
    target = contents.variables[value]
    places = geolocation(contents, value, pairs)
    depth = max((place.ndim for place in places.values()), default=0)
    # A group that is located as fully by itself, such as another overpass, has other pixels.
    apart = {group_of(lon) for lon, _ in pairs if contents.variables[lon].ndim >= depth}
    apart -= {group_of(value), *map(group_of, places)}
    variables = {
        path: aligned(stored, target.sizes, group_of(path) == group_of(value))
        for path, stored in contents.variables.items()
        if path not in places and (group_of(path) not in apart or (path in names and not places))
    }
    for (path, place), attrs in zip(places.items(), axis_attrs(Space(True)), strict=False):
        is_known = role_by_attributes(place.attrs) or (
            role_of(last_name(path), {}) and len(pairs) == 1
        )
        if not is_known and not (place.ndim == 1 and place.dims[0] == last_name(path)):
            place.attrs["standard_name"] = attrs["standard_name"]
    return variables, {last_name(path): place for path, place in places.items()}


def _flattened(
    variables: Variables, coords: Variables, value: str, names: Sequence[str]
) -> xr.Dataset:
    """Each variable goes by its last name. Where two share one, the nearer to the value has it."""
    asked = {name.lstrip("/") for name in names}

    def distance(path: str) -> tuple[bool, ...]:
        return path != value, path not in asked, group_of(path) != group_of(value)

    owners = {last_name(path): path for path in sorted(variables, key=distance, reverse=True)}
    flat = {
        last_name(path) if owners[last_name(path)] == path else path: variable
        for path, variable in variables.items()
        if last_name(path) not in coords
    }
    cited = {
        last_name(word.rstrip(":"))
        for variable in flat.values()
        for key in ("coordinates", "grid_mapping", "bounds")
        for word in str({**variable.encoding, **variable.attrs}.get(key, "")).split()
    }
    for name, variable in list(flat.items()):
        is_rival = bool(coords) and role_by_attributes(variable.attrs) in ("lon", "lat")
        is_mapping = "crs_wkt" in variable.attrs and not variable.ndim
        if variable.dims == (name,) or is_mapping or (name in cited and not is_rival):
            coords[name] = flat.pop(name)
    for variable in flat.values():
        variable.attrs.pop("coordinates", None)
    return xr.Dataset(flat, {name: _plain(name, variable) for name, variable in coords.items()})


def _plain(name: str, variable: xr.Variable) -> xr.Variable:
    """An axis or a scalar as xarray would give it. Larger coordinates stay as they are stored."""
    if variable.dims not in ((name,), ()):
        return variable
    variable = variable.compute()
    is_time = " since " in str(variable.attrs.get("units")) and variable.dtype.kind in "iuf"
    if not is_time and not variable.attrs.keys() & {"scale_factor", "add_offset", "_Unsigned"}:
        return variable
    if (decoder := decoder_of(name, variable)).epoch is not None:
        times = decoder(variable.to_numpy().ravel()).reshape(variable.shape)
        attrs = descriptive_attrs(variable)
        encoding = {key: attrs.pop(key) for key in ("units", "calendar") if key in attrs}
        return xr.Variable(variable.dims, times, attrs, encoding)
    try:
        return xr.conventions.decode_cf_variable(name, variable, decode_timedelta=False).compute()
    except (ValueError, OverflowError, NotImplementedError):
        return variable
