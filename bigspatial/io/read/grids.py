"""Empty lattices to predict on: over a source or a region, or those of another file."""

import math
import os
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from bigspatial.aliases import Geometries, Source
from bigspatial.errors import DataError
from bigspatial.io.locations import is_file
from bigspatial.io.read.census import survey_items
from bigspatial.io.read.observations import assemble
from bigspatial.io.read.options import as_region, reading_options
from bigspatial.io.read.plans import ReadRequest
from bigspatial.io.read.sources import Part, open_parts, open_source
from bigspatial.space.coordinates import CoordinateLayout, find_layout
from bigspatial.space.crs import (
    GRID_MAPPING,
    Space,
    axis_attrs,
    declared_crs,
    grid_mapping,
    is_located,
    is_plane,
    role_of,
    space_for,
    to_axis_step,
)
from bigspatial.space.points import POINT, is_checked, is_points, space_of
from bigspatial.space.polygons import as_polygon_table, outline
from bigspatial.space.regions import (
    Bounds,
    Extent,
    as_bounds,
    enclose,
    lattice_extent,
    point_extents,
    round_step,
)
from bigspatial.space.templates import template_of
from bigspatial.space.units import parse_length

MAX_CELLS = 4_000_000_000
MAX_AXIS_CELLS = 10_000_000
# A bound this near an edge, in cells, is on it.
_ON_EDGE = 1e-7

_ACROSS_A_REGION = 200
_FEWEST_ACROSS, _MOST_ACROSS = 50, 4000


def grid(
    like: Source | Geometries | None,
    resolution: float | str | None = None,
    *,
    bounds: Sequence[float] | None = None,
    crs: object = None,
    coords: Sequence[str] | None = None,
) -> xr.Dataset:
    """Make an empty grid to predict on.

    Parameters
    ----------
    like : data, polygons or None
        What the grid covers: anything that `bs.read` takes, or polygons. It may be None if you give
        `bounds` and `crs`.
    resolution : float or str, optional
        The side of a cell: a number in the units of the axes, or a length in km, m, mi, ft or deg,
        such as ``"10km"`` or ``"0.25deg"``. On a plane, a length needs coordinates whose own units
        are known. Without it, `like` must be a grid, and the result has the same cells.
    bounds : (west, south, east, north), optional
        What to cover instead of `like`, in the grid's coordinates. It is widened to whole cells.
    crs : optional
        The grid's reference system, or a file whose system to take. By default it is that of
        `like`.
    coords : pair of str, optional
        The names of the coordinates of `like`, east first, if they are not recognised.

    Returns
    -------
    xarray.Dataset
        It has no variables, and two ascending axes of cell centres. Cell edges lie at multiples of
        the resolution, so grids of one resolution line up.

    Examples
    --------
    >>> import bigspatial as bs
    >>> dict(bs.grid(bs.samples.stations(), "5km").sizes)
    {'lat': 22, 'lon': 28}

    A grid across the date line:

    >>> bs.grid(None, 5, bounds=(170, -10, -170, 10), crs="EPSG:4326")["lon"].values
    array([172.5, 177.5, 182.5, 187.5])

    Notes
    -----
    In longitude and latitude, a number is in degrees. A length becomes the nearest angle along a
    meridian that divides 90°, so ``"10km"`` is 90/1001°. Both axes take that step, so cells narrow
    towards the poles; for square cells, give a projected `crs`. Longitudes go the short way round,
    and always increase. Data with no gap of 10° in longitude get -180 to 180. No centre lies beyond
    a pole.

    A grid of over 4,000,000,000 cells, or 10,000,000 along one side, is refused.
    """
    if resolution is None:
        if like is None or bounds is not None or crs is not None:
            raise DataError("A new grid needs a resolution, such as '10km'.")
        return _own_lattice(like, coords)
    parse_length(resolution)
    if names_a_lattice(crs):
        own = find_layout(_parts(crs)[0].dataset)
        crs = own.crs or ("EPSG:4326" if own.space.spherical else "plane")
    if like is None and (bounds is None or crs is None):
        raise DataError("A grid needs data to cover, or else both bounds= and crs=.")
    parts = [] if like is None else _parts(like)
    layouts = [_layout(part, coords, crs) for part in parts]
    space = _grid_space(layouts, crs)
    step = to_axis_step(resolution, space)
    if bounds is None:
        box = _box(parts, layouts, space, is_crs_given=crs is not None)
    else:
        box = _checked_bounds(bounds, space)
    _check_size(box, step, space, resolution)
    return _lattice(*_cell_ranges(box, step, space), step, space)


def _parts(like: object) -> list[Part]:
    like = open_source(like)
    polygons = as_polygon_table(like)
    parts = open_parts(like if polygons is None else outline(polygons))
    if filled := [part for part in parts if not part.is_empty]:
        return filled
    raise DataError("The source is empty: it has no rows, and so nothing for a grid to cover.")


def _own_lattice(like: object, coords: Sequence[str] | None) -> xr.Dataset:
    part = _parts(like)[0]
    layout = find_layout(part.dataset, coords)
    if not layout.is_lattice:
        raise DataError(f"{part.label} is not a lattice, so a grid over it needs a resolution.")
    dataset = part.dataset
    bare = dataset.drop_dims([dim for dim in dataset.dims if dim not in layout.dims])
    template = template_of(bare, layout)
    kept = (*layout.names[::-1], template.mapping)
    return xr.Dataset(coords={name: template.coords[name] for name in kept if name})


def names_a_lattice(grid: object) -> bool:
    """Whether what was given as a target grid is a file or an xarray object, and not a CRS."""
    if isinstance(grid, str):
        return os.path.exists(grid) or bool(re.fullmatch(r"[^+[]*\.[a-zA-Z]\w*/?(\?.*)?", grid))
    return is_file(grid) or isinstance(grid, xr.Dataset | xr.DataArray)


def _layout(part: Part, coords: Sequence[str] | None, crs: object) -> CoordinateLayout:
    """Data that do not say where they are, are taken to be in the grid's system."""
    coords = None if is_points(part.dataset) else coords
    if is_plane(crs):
        return find_layout(part.dataset, coords, crs)
    try:
        layout = find_layout(part.dataset, coords)
    except DataError:
        if crs is None or declared_crs(part.dataset) is not None:
            raise
        layout = find_layout(part.dataset, coords, crs)
        if role_of(layout.names[0], part.dataset[layout.names[0]].attrs) == "rlon":
            raise
    if crs is None or is_located(layout.space):
        return layout
    return find_layout(part.dataset, layout.names, crs)


def _grid_space(layouts: Sequence[CoordinateLayout], crs: object) -> Space:
    if crs is None or (is_plane(crs) and layouts):
        if len({is_located(layout.space) for layout in layouts}) > 1:
            raise DataError("Only some of the sources have a known system. Give one with crs=.")
        return layouts[0].space
    space, conversion = space_for(crs)
    if conversion.source is not None:
        raise DataError(
            "A grid cannot be made in rotated or other unusual angles. Choose a projection or "
            "'EPSG:4326', or predict on a Dataset that has the lattice you want."
        )
    return space


def _box(
    parts: Sequence[Part], layouts: Sequence[CoordinateLayout], space: Space, is_crs_given: bool
) -> Bounds:
    try:
        pairs = zip(parts, layouts, strict=True)
        found = [each for pair in pairs for each in _extents(*pair, space)]
    except DataError as error:
        if not is_crs_given:
            raise
        raise DataError(
            f"{error} Here crs= is the system of the grid: to give that of the data, pass "
            "bs.read(data, crs=...) in their place."
        ) from error
    return enclose(found, space.spherical)


def _extents(part: Part, layout: CoordinateLayout, space: Space) -> list[Extent]:
    if layout.is_lattice:
        return [lattice_extent(part.dataset, layout, space)]
    is_as_read = is_points(part.dataset) and is_checked(part.dataset, ())
    if is_as_read and layout == find_layout(part.dataset):
        return point_extents(part.dataset, space)
    crs = layout.crs or (None if layout.space.spherical else "plane")
    options = reading_options(coords=layout.names, crs=crs, time=False)
    census, _ = survey_items([part], ReadRequest([], options))
    return point_extents(assemble(census, []), space) if census.kept else []


def _checked_bounds(bounds: Sequence[float], space: Space) -> Bounds:
    west, south, east, north = as_bounds(bounds)
    if space.spherical and east < west:
        east += 360  # Across the date line.
    if not (west < east and south < north and math.isfinite(east - west + north - south)):
        raise DataError(f"bounds= takes (west, south, east, north) in that order, not {bounds!r}.")
    if space.spherical and (south < -90 or north > 90 or max(-west, east) > 720):
        raise DataError(
            f"bounds={bounds!r} are not degrees. Give them in the grid's own coordinates, "
            "or choose those with crs=."
        )
    return west, south, east, north


def _cell_ranges(box: Bounds, step: float, space: Space) -> tuple[range, range]:
    """Cell k lies between k and k + 1 steps from zero."""
    west, south, east, north = box
    columns, rows = _covering(west, east, step), _covering(south, north, step)
    if not space.spherical:
        return columns, rows
    if len(columns) * step > 360 + step * _ON_EDGE:
        columns = _centred_within(180, step)
    on_earth = _centred_within(90, step)
    start = min(max(rows.start, on_earth.start), on_earth.stop - 1)
    return columns, range(start, max(min(rows.stop, on_earth.stop), start + 1))


def _covering(low: float, high: float, step: float) -> range:
    start = math.floor(low / step + _ON_EDGE)
    return range(start, max(math.ceil(high / step - _ON_EDGE), start + 1))


def _centred_within(limit: float, step: float) -> range:
    count = math.ceil(limit / step - 0.5 - _ON_EDGE)
    return range(-count, count)


def _fits(box: Bounds, step: float) -> bool:
    columns, rows = _cell_counts(box, step)
    return columns * rows <= MAX_CELLS and max(columns, rows) <= MAX_AXIS_CELLS


def _cell_counts(box: Bounds, step: float) -> tuple[float, float]:
    """In floats, since an absurd resolution overflows any integer."""
    west, south, east, north = box
    columns, rows = (
        max(1.0, float(np.ceil(high / step - _ON_EDGE)) - float(np.floor(low / step + _ON_EDGE)))
        if math.isfinite(max(-low, high) / step)
        else math.inf
        for low, high in ((west, east), (south, north))
    )
    return columns, rows


def _check_size(box: Bounds, step: float, space: Space, resolution: float | str) -> None:
    if space.spherical and step > 90:
        raise DataError(
            f"A resolution of {resolution!r} means {step:g} degrees on the sphere. "
            f"For a distance, add its unit, as in '{step:g}m'."
        )
    if _fits(box, step):
        return
    columns, rows = _cell_counts(box, step)
    raise DataError(
        f"A resolution of {resolution!r} makes a grid of {rows:,.12g} by {columns:,.12g} cells "
        f"({rows * columns:.2g}), beyond the limit of {MAX_CELLS:,} cells, or {MAX_AXIS_CELLS:,} "
        f"along one side. Use {_finest_that_fits(box, space, resolution)} or coarser, or "
        "smaller bounds."
    )


def _finest_that_fits(box: Bounds, space: Space, resolution: float | str) -> str:
    amount, unit = parse_length(resolution)
    powers = range(math.floor(math.log10(amount)), 308)
    lengths = (f"{digit * 10.0**power:g}{unit or ''}" for power in powers for digit in (1, 2, 5))
    return next(length for length in lengths if _fits(box, to_axis_step(length, space)))


def _lattice(columns: range, rows: range, step: float, space: Space) -> xr.Dataset:
    coords = {}
    axes = zip(space.names, (columns, rows), axis_attrs(space), "XY", strict=True)
    for name, cells, attrs, axis in reversed(list(axes)):
        centres = (np.arange(cells.start, cells.stop) + 0.5) * step
        coords[name] = xr.Variable(name, centres, {**attrs, "axis": axis}, {"_FillValue": None})
    if space.crs is not None:
        coords[GRID_MAPPING] = grid_mapping(space.crs)
    return xr.Dataset(coords=coords)


def target_grid(
    points: xr.Dataset, resolution: float | str | None, onto: object = None, region: object = None
) -> xr.Dataset:
    """`onto` is a CRS, or a lattice or its file, whose cells serve unless there is a resolution.

    The grid of a region depends on no data, so each day's job gets the same one.
    """
    if names_a_lattice(onto):
        return grid(onto, resolution)
    space = space_of(points) if onto is None else space_for(onto)[0]
    bounds = None if region is None else as_region(region).bounds_in(space)
    if resolution is None:
        west, south, east, north = bounds or enclose(point_extents(points, space), space.spherical)
        longest = max(east - west, north - south) or 1.0
        step = longest / _ACROSS_A_REGION
        if bounds is None:
            spacing = math.sqrt((east - west) * (north - south) / points.sizes[POINT])
            step = min(max(spacing, longest / _MOST_ACROSS), longest / _FEWEST_ACROSS)
        resolution = round_step(step)
    return grid(points, resolution, bounds=bounds, crs=onto)
