"""Sheets cut, shifted and merged to suit the data's space, still in their own coordinates."""

from dataclasses import replace

import numpy as np
import shapely
from pyproj import CRS, Transformer

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.data.crs import crs_name, parse_crs
from bigspatial.data.date_line import NEARLY_ROUND, short_way
from bigspatial.data.lengths import metres_in
from bigspatial.data.outlines.masks import outline_cells
from bigspatial.data.outlines.projection import crs_of, same_crs, transformer, unit_km
from bigspatial.data.outlines.sheets import Shapes, Sheet, dissolved, repaired, segments
from bigspatial.data.space import Space
from bigspatial.errors import DataError, warn

GLOBE = shapely.box(-180, -90, 180, 90)
SEAM_DEGREES = 1e-6  # Files give the date line and the poles to about this.

_LEAST_MARGIN_KM = 2000.0
_CELL_DEGREES = 2.0
_CENTRAL_MERIDIAN_CODES = {"8802", "8812", "8822", "8833"}  # EPSG's, for various projections.


def place(sheets: list[Sheet], space: Space, low: FloatArray, high: FloatArray) -> list[Sheet]:
    """One sheet of barriers for each CRS, and at most one of water, with no polygons adjoining."""
    groups: list[list[Sheet]] = []
    for sheet in sheets:
        sheet = _fitted(sheet, space, low, high)
        group = next((group for group in groups if _belong_together(group[0], sheet)), None)
        if group is None:
            groups.append([sheet])
        else:
            group.append(sheet)
    return [_merged(group) for group in groups]


def _belong_together(first: Sheet, second: Sheet) -> bool:
    if first.is_water or second.is_water:
        return first.is_water and second.is_water
    return same_crs(first.crs, second.crs) and not (first.is_coast or second.is_coast)


def _merged(group: list[Sheet]) -> Sheet:
    first = group[0]
    if first.is_coast and len(group) == 1:
        return first
    polygons = np.concatenate([_reprojected(sheet, first.crs) for sheet in group])
    lines = np.concatenate([sheet.lines for sheet in group])
    return replace(first, polygons=dissolved(polygons), lines=lines, is_coast=False)


def _reprojected(sheet: Sheet, crs: CRS | None) -> Shapes:
    if crs is None or sheet.crs is None or same_crs(sheet.crs, crs):
        return sheet.polygons
    dense = shapely.segmentize(sheet.polygons, 2.0 / unit_km(sheet.crs))
    polygons = shapely.transform(dense, transformer(sheet.crs, crs).transform, interleaved=False)
    starts, ends, _ = segments(shapely.get_rings(polygons))
    if not np.isfinite(starts).all() or (np.abs(ends - starts) * unit_km(crs) > 1000.0).any():
        raise DataError(
            f"The inside in {crs_name(sheet.crs)} cannot be joined to that in {crs_name(crs)}. "
            "Give all of inside= in one CRS."
        )
    return sheet.holding(repaired(polygons)).polygons


def _fitted(sheet: Sheet, space: Space, low: FloatArray, high: FloatArray) -> Sheet:
    target = crs_of(space)
    if target is None:
        return _in_unknown_plane(sheet, space)
    is_flat = target.is_geographic and not space.spherical
    if sheet.crs is None:
        own = target if space.projection is None else parse_crs(space.projection)
        sheet = replace(sheet, crs=own)
        if is_flat:
            return sheet
        if sheet.is_geographic:
            sheet = replace(sheet, polygons=repaired(short_way(sheet.polygons, NEARLY_ROUND)))
    if sheet.crs is None or not sheet.is_geographic or len(sheet.shapes) == 0:
        return sheet
    source = sheet.crs
    if not sheet.is_coast:
        _check_degrees(sheet)
        sheet = _wrapped(sheet)
    if is_flat:
        return _repeated(sheet, low[0], high[0])
    if space.spherical:
        return sheet
    margin = max(2 * float(np.linalg.norm(high - low)), _LEAST_MARGIN_KM / unit_km(target))
    margin = margin if sheet.is_coast else np.inf
    return sheet.clipped(_mapped_region(source, target, low - margin, high + margin))


def _in_unknown_plane(sheet: Sheet, space: Space) -> Sheet:
    """Data with no CRS are taken to share the sheet's coordinates, apart from their units."""
    metres = metres_in(space.units)
    if sheet.is_coast or (sheet.is_geographic and metres):
        raise DataError(
            "The barriers are in longitude and latitude, but the data are on a plane whose place "
            "on the Earth is not known. Name the data's coordinate system with crs=."
        )
    if sheet.crs is not None and metres and not np.isclose(1e3 * unit_km(sheet.crs), metres, 1e-5):
        scale = 1e3 * unit_km(sheet.crs) / metres
        sheet = sheet.holding(repaired(shapely.transform(sheet.shapes, lambda xy: scale * xy)))
    return replace(sheet, crs=None)


def _check_degrees(sheet: Sheet) -> None:
    west, south, east, north = shapely.total_bounds(sheet.shapes)
    if max(-south, north) > 90.0 + 1e-3 or max(-west, east) > 720.0:
        raise DataError(
            f"The barriers are taken as longitude and latitude, but span {west:g} to {east:g} and "
            f"{south:g} to {north:g}. Give their CRS with crs=, or swap their coordinates."
        )
    starts, ends, _ = segments(np.concatenate([shapely.get_rings(sheet.polygons), sheet.lines]))
    spans = np.abs(ends - starts)[np.abs(starts[:, 1]) < 89.9, 0]
    if ((spans > 300.0) & (spans < 360.0 - 1e-3)).any():
        warn(
            "An edge of the barriers spans over 300 degrees of longitude, and is taken the long "
            "way round. To cross the date line, write longitudes beyond 180 (181 for -179)."
        )


def _shifted(shapes: Shapes, degrees: float) -> Shapes:
    # Rounding makes the two ends of a global grid, such as -0.05 and 359.95 - 360, equal.
    return repaired(shapely.transform(shapes, lambda xy: np.round(xy + np.array([degrees, 0]), 10)))


def snap_to_seams(lon_lat: FloatArray) -> FloatArray:
    limits = np.array([180.0, 90.0])
    at_limit = np.abs(np.abs(lon_lat) - limits) <= SEAM_DEGREES
    return np.where(at_limit, np.copysign(limits, lon_lat), lon_lat)


def _wrapped(sheet: Sheet) -> Sheet:
    """The sheet between -180 and 180 degrees."""
    sheet = sheet.holding(repaired(shapely.transform(sheet.shapes, snap_to_seams)))
    west, south, east, north = shapely.total_bounds(sheet.shapes)
    if max(-west, east) <= 180.0 and max(-south, north) <= 90.0:
        return sheet
    copies = [
        sheet.holding(_shifted(sheet.shapes, -360.0 * turn)).clipped(GLOBE).shapes
        for turn in _turns(west, east)
    ]
    return sheet.holding(np.concatenate(copies))


def _turns(west: float, east: float) -> range:
    return range(int(np.floor((west + 180) / 360)), int(np.ceil((east + 180) / 360)))


def _repeated(sheet: Sheet, west: float, east: float) -> Sheet:
    """Copies a turn apart, for data whose longitudes are planar and may run past 180."""
    turns = _turns(max(min(west, -180.0), -540.0), min(max(east, 180.0), 540.0))
    copies = [_shifted(sheet.shapes, 360.0 * turn) for turn in turns]
    if len(copies) == 1:
        return sheet
    sheet = sheet.holding(np.concatenate(copies))
    cut = (shapely.bounds(sheet.polygons)[:, ::2] % 360.0 == 180.0).any(axis=1)
    polygons = np.concatenate([sheet.polygons[~cut], dissolved(sheet.polygons[cut])])
    return replace(sheet, polygons=polygons)


def _mapped_region(source: CRS, target: CRS, low: FloatArray, high: FloatArray) -> shapely.Geometry:
    """The longitudes and latitudes that a projection maps soundly into a box, or near it."""
    cut = (_central_meridian(target) + 360.0) % 360.0 - 180.0
    lon = np.arange(-180.0, 181.0, _CELL_DEGREES)
    if abs(cut) != 180.0:  # A sliver of cells astride the map's cut, to drop if it is torn.
        slit = [cut - SEAM_DEGREES, cut + SEAM_DEGREES]
        lon = np.union1d(lon[np.abs(lon - cut) > 2 * SEAM_DEGREES], slit)
    lat = np.arange(-90.0, 91.0, _CELL_DEGREES)
    forward = transformer(source, target)
    nodes = _sound_images(forward, lon, lat)
    centres = _sound_images(forward, (lon[1:] + lon[:-1]) / 2, (lat[1:] + lat[:-1]) / 2)
    corners = np.stack([nodes[1:, 1:], nodes[1:, :-1], nodes[:-1, 1:], nodes[:-1, :-1]])
    least, most = corners.min(axis=0), corners.max(axis=0)
    bulge = np.abs(centres - corners.mean(axis=0)).max(axis=-1)
    sound: BoolArray = bulge < 0.2 * (most - least).max(axis=-1)
    wanted = ((most >= low) & (least <= high)).all(axis=-1)
    return shapely.multipolygons(outline_cells(sound & wanted, lon, lat))


def _central_meridian(crs: CRS) -> float:
    conversion = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    for parameter in conversion.params if conversion else []:
        if parameter.code in _CENTRAL_MERIDIAN_CODES:
            radians = float(parameter.value) * parameter.unit_conversion_factor
            return round(float(np.degrees(radians)), 9)
    return 0.0


def _sound_images(forward: Transformer, lon: FloatArray, lat: FloatArray) -> FloatArray:
    """(lon, lat, 2) projected nodes of a grid, NaN where the inverse does not lead back."""
    lon, lat = np.meshgrid(lon, lat, indexing="ij")
    x, y = forward.transform(lon, lat)
    back_lon, back_lat = forward.transform(x, y, direction="INVERSE")
    with np.errstate(invalid="ignore"):
        east = ((back_lon - lon + 180.0) % 360.0 - 180.0) * np.cos(np.radians(lat))
        returns = np.hypot(east, back_lat - lat) < 1e-2
    return np.where(returns[..., None], np.stack([x, y], axis=-1), np.nan)
