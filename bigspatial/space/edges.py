"""A vector layer is cut and projected to the data's space, and becomes edges there.

An edge is straight in its source's own coordinates, so the edges of a box in longitude and latitude
follow parallels. When it is projected, an edge is cut into pieces that stay within 1 m of that
course among the data, or within 20 m for ``"land"``.

- The cuts that a flat map needs at 180° and at the poles are not walls. A polygon's edge that spans
  over 300° goes the short way round. A line's goes the long way, with a warning: to draw one across
  the date line, write longitudes beyond 180.
- A projected world map that is cut at another meridian keeps its cut as a wall. Give such an
  `inside` in longitude and latitude.
- For projected data, sources in longitude and latitude are clipped to where the projection holds.
  ``"land"`` is also clipped to a margin round the data: twice the diagonal of their box, and at
  least 2,000 km. There is no land beyond it.
- Planar data with no CRS are taken to share the source's coordinates, apart from known units.

On a plane the tests of sight are exact, and agree with shapely. On the sphere, a point within a
micrometre of an edge touches it.

An invalid polygon is repaired with a warning, and a barrier of no area becomes a line. Points among
the shapes, and lines in `inside`, are left out with a warning, or are an error if there is nothing
else. An empty source is a warning for `barriers` and an error for `inside`, but ``barriers=[]``
simply means none. Barriers that come nowhere near the data get a warning, since their CRS may be
wrong. Metres that are taken for degrees are an error, and so is a raster with values other than 0
and 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.errors import DataError, warn
from bigspatial.geometry.barriers import cover_at_anchor
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM
from bigspatial.space.crs import Space, crs_name, parse_crs
from bigspatial.space.polygons import NEARLY_ROUND, unwrap_date_line
from bigspatial.space.shapes import (
    LON_LAT,
    Shapes,
    VectorLayer,
    dissolved,
    outline_cells,
    repaired,
    segments,
)
from bigspatial.space.units import KM_PER_DEGREE, metres_in

_LONGEST_KM = 100.0
_ROUNDS = 12

GLOBE = shapely.box(-180, -90, 180, 90)
SEAM_DEGREES = 1e-6  # Files give the date line and the poles to about this.

_LEAST_MARGIN_KM = 2000.0
_CELL_DEGREES = 2.0
_CENTRAL_MERIDIAN_CODES = {"8802", "8812", "8822", "8833"}  # EPSG's, for various projections.

# How far a traced edge may stray from the true one. The built-in coast is itself good to 1 km.
_ERROR_KM, _COAST_ERROR_KM = 0.001, 0.02


def crs_of(space: Space) -> CRS | None:
    """The CRS of the data's own coordinates."""
    if space.crs is None:
        return LON_LAT if space.spherical else None
    return CRS.from_user_input(space.crs).to_2d()


def unit_km(crs: CRS) -> float:
    """About how long one unit of a CRS is."""
    return KM_PER_DEGREE if crs.is_geographic else crs.axis_info[0].unit_conversion_factor / 1e3


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.equals(second, ignore_axis_order=True)


def transformer(source: CRS, target: CRS) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise DataError(
            f"Barriers in {crs_name(source)} cannot be reprojected to {crs_name(target)}. "
            "Give them in the data's own coordinates, with no CRS."
        ) from error


def subdivide(
    starts: FloatArray, ends: FloatArray, pieces: IntArray
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Edges cut into equal pieces, and the edge of each. The original vertices stay exact."""
    edge = np.repeat(np.arange(len(pieces)), pieces)
    last = np.cumsum(pieces) - 1
    share = (np.arange(len(edge)) - (last + 1 - pieces)[edge]) / pieces[edge]
    new_starts = starts[edge] + share[:, None] * (ends - starts)[edge]
    new_ends = np.roll(new_starts, -1, axis=0)
    new_ends[last] = ends
    return new_starts, new_ends, edge


def lengths(vectors: FloatArray) -> FloatArray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


class Projection:
    """Takes (n, 2) coordinates in `crs` to a space. With either CRS unknown, they are one."""

    def __init__(self, crs: CRS | None, space: Space) -> None:
        target = crs_of(space)
        if target is not None and space.spherical and not target.is_geographic:
            target = target.geodetic_crs
        self.space, self.crs, self._transformer = space, crs, None
        self._source_km = self._target_km = 1.0
        if crs is not None and target is not None:
            self._source_km = unit_km(crs)
            self._target_km = 1.0 if space.spherical else unit_km(target)
            self._transformer = None if same_crs(crs, target) else transformer(crs, target)

    @property
    def bends(self) -> bool:
        return self.space.spherical or self._transformer is not None

    def coordinates(self, points: FloatArray) -> FloatArray:
        """Longitude and latitude on the sphere; otherwise the data's x and y."""
        if self._transformer is None:
            return points
        result = np.column_stack(self._transformer.transform(points[:, 0], points[:, 1]))
        if not np.isfinite(result).all():
            raise self._failure()
        return result

    def positions(self, points: FloatArray) -> FloatArray:
        return self.space.embed(*self.coordinates(points).T)

    def jacobians(self, points: FloatArray) -> FloatArray:
        """(n, 2, 2 or 3): how far positions move for a unit of each coordinate."""
        if not self.bends:
            return np.tile(np.eye(2), (len(points), 1, 1))
        # Stepping towards zero stays on the map at its borders.
        steps = np.where(points > 0, -1e-3, 1e-3) / self._source_km
        here = self.positions(points)
        moves = [self.positions(points + steps * axis) - here for axis in np.eye(2)]
        return np.stack(moves, axis=1) / steps[:, :, None]

    def mirrors(self, points: FloatArray) -> bool:
        """Whether left and right change places, going by a few of the points."""
        points = points[:: len(points) // 50 + 1]
        jacobians = self.jacobians(points)
        if self.space.spherical:
            jacobians = np.concatenate([jacobians, self.positions(points)[:, None]], axis=1)
        return bool(np.sign(np.linalg.det(jacobians)).sum() < 0)

    def densify(
        self, starts: FloatArray, ends: FloatArray, error_km: float
    ) -> tuple[FloatArray, FloatArray, IntArray]:
        """As `subdivide`, until straight lines or great circles follow the edges' images."""
        origin = np.arange(len(starts))
        if not self.bends:
            return starts, ends, origin
        pieces = 1 + (lengths(ends - starts) * self._source_km / _LONGEST_KM).astype(np.int64)
        unchecked: BoolArray = np.ones(len(starts), dtype=np.bool_)
        for _ in range(_ROUNDS):
            starts, ends, edge = subdivide(starts, ends, pieces)
            origin, unchecked = origin[edge], unchecked[edge]
            pieces = np.ones(len(starts), dtype=np.int64)
            pieces[unchecked] = self._pieces(starts[unchecked], ends[unchecked], error_km)
            unchecked = pieces > 1
            if not unchecked.any():
                return starts, ends, origin
        raise self._failure()

    def _pieces(self, starts: FloatArray, ends: FloatArray, error_km: float) -> IntArray:
        first, last = self.positions(starts), self.positions(ends)
        along, error = last - first, error_km / self._target_km
        off = self.positions((starts + ends) / 2) - (first + last) / 2
        span = lengths(along)
        if self.space.spherical:
            bend = np.einsum("ij,ij->i", off, np.cross(first, along)) / EARTH_RADIUS_KM
        else:
            bend = off[:, 0] * along[:, 1] - off[:, 1] * along[:, 0]
        pieces = np.ceil(np.sqrt(np.abs(bend) / np.maximum(span, error) / error))
        jumps = lengths(off) > np.maximum(0.25 * span, error)
        return np.clip(pieces, 1 + jumps, 32).astype(np.int64)

    def _failure(self) -> DataError:
        return DataError(
            f"Some barriers in {crs_name(self.crs)} lie where that projection or "
            "the data's does not hold. Check both CRSs, or clip the barriers to the data's region."
        )


def place_layer(
    sheets: list[VectorLayer], space: Space, low: FloatArray, high: FloatArray
) -> list[VectorLayer]:
    """One sheet of barriers for each CRS, and at most one of water, with no polygons adjoining."""
    groups: list[list[VectorLayer]] = []
    for sheet in sheets:
        sheet = _fitted(sheet, space, low, high)
        group = next((group for group in groups if _belong_together(group[0], sheet)), None)
        if group is None:
            groups.append([sheet])
        else:
            group.append(sheet)
    return [_merged(group) for group in groups]


def _belong_together(first: VectorLayer, second: VectorLayer) -> bool:
    if first.is_water or second.is_water:
        return first.is_water and second.is_water
    return same_crs(first.crs, second.crs) and not (first.is_coast or second.is_coast)


def _merged(group: list[VectorLayer]) -> VectorLayer:
    first = group[0]
    if first.is_coast and len(group) == 1:
        return first
    polygons = np.concatenate([_reprojected(sheet, first.crs) for sheet in group])
    lines = np.concatenate([sheet.lines for sheet in group])
    return replace(first, polygons=dissolved(polygons), lines=lines, is_coast=False)


def _reprojected(sheet: VectorLayer, crs: CRS | None) -> Shapes:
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


def _fitted(sheet: VectorLayer, space: Space, low: FloatArray, high: FloatArray) -> VectorLayer:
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
            sheet = replace(
                sheet, polygons=repaired(unwrap_date_line(sheet.polygons, NEARLY_ROUND))
            )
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


def _in_unknown_plane(sheet: VectorLayer, space: Space) -> VectorLayer:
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


def _check_degrees(sheet: VectorLayer) -> None:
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


def _wrapped(sheet: VectorLayer) -> VectorLayer:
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


def _repeated(sheet: VectorLayer, west: float, east: float) -> VectorLayer:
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


class Edges(NamedTuple):
    """The arguments of `from_edges`."""

    starts: FloatArray
    ends: FloatArray
    is_shore: BoolArray
    cover: int


def trace_edges(sheet: VectorLayer, space: Space) -> Edges:
    projection = Projection(sheet.crs, space)
    error_km = _COAST_ERROR_KM if sheet.is_coast else _ERROR_KM
    starts, ends, cover = _shores(sheet, projection, error_km)
    line_starts, line_ends, _ = projection.densify(*segments(sheet.lines)[:2], error_km)
    lines = projection.positions(line_starts), projection.positions(line_ends)
    return join_edges(
        space,
        [
            Edges(starts, ends, np.ones(len(starts), dtype=np.bool_), cover),
            Edges(*lines, np.zeros(len(line_starts), dtype=np.bool_), 0),
        ],
    )


def join_edges(space: Space, parts: list[Edges]) -> Edges:
    """All the edges of the parts, but for those of no length."""
    nothing = np.empty((0, 3 if space.spherical else 2))
    starts = np.concatenate([nothing, *(part.starts for part in parts)])
    ends = np.concatenate([nothing, *(part.ends for part in parts)])
    is_shore = np.concatenate([np.empty(0, np.bool_), *(part.is_shore for part in parts)])
    kept = lengths(ends - starts) > 0
    return Edges(starts[kept], ends[kept], is_shore[kept], sum(part.cover for part in parts))


def rings_round_barrier(polygons: Shapes, is_water: bool) -> Shapes:
    """The rings of polygons, each with the barrier on its left."""
    return shapely.get_rings(shapely.orient_polygons(polygons, exterior_cw=is_water))


def _shores(
    sheet: VectorLayer, projection: Projection, error_km: float
) -> tuple[FloatArray, FloatArray, int]:
    """Starts and ends with the barrier on their left, and the cover that they imply."""
    rings = rings_round_barrier(sheet.polygons, sheet.is_water)
    starts, ends, _ = projection.densify(*segments(rings)[:2], error_km)
    if len(starts) == 0:
        return projection.positions(starts), projection.positions(ends), int(sheet.is_water)
    mirrored = projection.mirrors(starts)
    area = _rough_area(sheet, starts, ends)
    if projection.space.spherical:
        lon_lat = (snap_to_seams(projection.coordinates(each)) for each in (starts, ends))
        starts, ends = (projection.space.embed(*each.T) for each in _without_seams(*lon_lat))
    else:
        if sheet.is_geographic and projection.bends:
            starts, ends = _without_closed_seams(starts, ends, projection)
        starts, ends = projection.positions(starts), projection.positions(ends)
    if mirrored:
        starts, ends = ends[::-1], starts[::-1]
    if not projection.space.spherical:
        return starts, ends, int(sheet.is_water)
    if len(starts) == 0:  # The polygons are the whole sphere.
        return starts, ends, int(not sheet.is_water)
    return starts, ends, sheet.is_water + cover_at_anchor(starts, ends, area)


def _rough_area(sheet: VectorLayer, starts: FloatArray, ends: FloatArray) -> float:
    """Steradians, negative for water, to within a hemisphere."""
    if sheet.is_geographic:
        latitudes = np.radians(starts[:, 1] + ends[:, 1]) / 2
        return float(-np.sin(latitudes) @ np.radians(ends[:, 0] - starts[:, 0]))
    return (2 * np.pi - 1e-9) * (-1 if sheet.is_water else 1)


def _on_date_line(starts: FloatArray, ends: FloatArray) -> BoolArray:
    return (np.abs(starts[:, 0]) == 180.0) & (np.abs(ends[:, 0]) == 180.0)


def _on_pole(starts: FloatArray, ends: FloatArray) -> BoolArray:
    return (np.abs(starts[:, 1]) == 90.0) & (starts[:, 1] == ends[:, 1])


def _without_seams(starts: FloatArray, ends: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Drop edges along a pole, and cancel those that run both ways along the date line."""
    seam = _on_date_line(starts, ends)
    kept = ~seam & ~_on_pole(starts, ends)
    net_starts, net_ends = _net_date_line(starts[seam, 1], ends[seam, 1])
    return np.concatenate([starts[kept], net_starts]), np.concatenate([ends[kept], net_ends])


def _net_date_line(starts: FloatArray, ends: FloatArray) -> tuple[FloatArray, FloatArray]:
    """What is left of edges between these latitudes once opposite ones have cancelled."""
    latitudes, place = np.unique(np.concatenate([starts, ends]), return_inverse=True)
    northward = np.cumsum(np.bincount(place, np.repeat([1, -1], len(starts))))[:-1]
    spans = np.flatnonzero(northward)
    south, north, goes_north = latitudes[spans], latitudes[spans + 1], northward[spans] > 0
    meridian = np.full(len(spans), 180.0)
    return (
        np.column_stack([meridian, np.where(goes_north, south, north)]),
        np.column_stack([meridian, np.where(goes_north, north, south)]),
    )


def _without_closed_seams(
    starts: FloatArray, ends: FloatArray, projection: Projection
) -> tuple[FloatArray, FloatArray]:
    """As `_without_seams`, where a projection closes them: Mercator's borders must stay."""
    assert projection.crs is not None
    hair = 1e-3 * lengths(projection.jacobians(starts[:1])[0]).max() / unit_km(projection.crs)

    def coincide(first: FloatArray, second: FloatArray) -> BoolArray:
        return lengths(projection.positions(first) - projection.positions(second)) < hair

    closed = _on_date_line(starts, ends)
    middles = (starts[closed] + ends[closed]) / 2
    closed[closed] = coincide(middles, middles * [-1, 1])
    polar = _on_pole(starts, ends)
    closed[polar] = coincide(starts[polar], ends[polar])
    net_starts, net_ends = _without_seams(starts[closed], ends[closed])
    return np.concatenate([starts[~closed], net_starts]), np.concatenate([ends[~closed], net_ends])
