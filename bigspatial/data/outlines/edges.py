"""A placed sheet as edges among the data's positions."""

from typing import NamedTuple

import numpy as np
import shapely

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.data.outlines.placing import snap_to_seams
from bigspatial.data.outlines.projection import Projection, lengths, unit_km
from bigspatial.data.outlines.sheets import Shapes, Sheet, segments
from bigspatial.data.space import Space
from bigspatial.geometry.barriers import cover_at_anchor

# How far a traced edge may stray from the true one. The built-in coast is itself good to 1 km.
_ERROR_KM, _COAST_ERROR_KM = 0.001, 0.02


class Edges(NamedTuple):
    """The arguments of `from_edges`."""

    starts: FloatArray
    ends: FloatArray
    is_shore: BoolArray
    cover: int


def trace(sheet: Sheet, space: Space) -> Edges:
    projection = Projection(sheet.crs, space)
    error_km = _COAST_ERROR_KM if sheet.is_coast else _ERROR_KM
    starts, ends, cover = _shores(sheet, projection, error_km)
    line_starts, line_ends, _ = projection.densify(*segments(sheet.lines)[:2], error_km)
    lines = projection.positions(line_starts), projection.positions(line_ends)
    return join(
        space,
        [
            Edges(starts, ends, np.ones(len(starts), dtype=np.bool_), cover),
            Edges(*lines, np.zeros(len(line_starts), dtype=np.bool_), 0),
        ],
    )


def join(space: Space, parts: list[Edges]) -> Edges:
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
    sheet: Sheet, projection: Projection, error_km: float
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


def _rough_area(sheet: Sheet, starts: FloatArray, ends: FloatArray) -> float:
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
