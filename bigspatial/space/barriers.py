"""From a domain's vector layers to the barriers among some data, with shores buffered back.

`buffer` shrinks polygon barriers and grows the inside, by at most the given length. Unlike a plain
buffer, it never opens a way through a barrier:

- A wall or an isthmus that is less than about twice the buffer thick loses under half its thickness
  on each side.
- Lines do not move. Nor does a shore where it meets a line or a barrier in another CRS, where
  ``"land"`` meets another barrier, or where a barrier meets the border of the inside.
- The shore near such places moves less too, so a coast of creeks and spits moves only in part. To
  keep stations that lie on land, `tolerance` is the surer way.
- Islets and spits about as small as the buffer vanish, and a barrier's free end may retreat by up
  to the buffer. So draw a wall further than that beyond the data.

``"land"`` is buffered only near the data: within half the diagonal of their box, and at least 500
km. That takes seconds for a region, and one or two minutes for the globe.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.errors import DataError, warn
from bigspatial.geometry.barriers import Barriers, from_edges
from bigspatial.geometry.coordinates import to_cartesian, to_lon_lat
from bigspatial.geometry.visibility import blocked
from bigspatial.space.crs import Space, to_distance
from bigspatial.space.edges import (
    GLOBE,
    Edges,
    Projection,
    crs_of,
    join_edges,
    lengths,
    place_layer,
    rings_round_barrier,
    subdivide,
    trace_edges,
    unit_km,
)
from bigspatial.space.quantities import Surface
from bigspatial.space.shapes import (
    Shapes,
    VectorLayer,
    land,
    land_and_lakes,
    repaired,
    segments,
    simple_parts,
)

# All in widths of the buffer.
_DETAIL = 0.05  # Wiggles smaller than this are smoothed away first.
_PIECE = 0.5
_THIN = 2.5  # The strips of two pieces this near may meet.
_DISTANT = 4.0  # Pieces further apart along the shore are not merely round a corner.
_DISTANT_IF_OPPOSED = 1.5  # Keeps the ends of walls, and lets islets and short spits go.
_DEPTHS = np.array([0.0, 0.125, 0.25, 0.5, 0.75, 1.0])  # Few, so that runs of one depth are long.

_MOST_PIECES = 5_000_000
_PIECES_PER_RUN = 48
_PIECES_PER_SEARCH = 20_000
_COAST_MARGIN_KM = 500.0


class _Pieces(NamedTuple):
    starts: FloatArray  # In the sheet's coordinates, with the barrier on the left.
    ends: FloatArray
    positions: FloatArray  # Of their middles, in the data's space.
    vectors: FloatArray  # From start to end, in the data's space.
    ring: IntArray
    along: FloatArray  # The distance along the ring,
    perimeter: FloatArray  # and right round it.

    def select(self, rows: BoolArray) -> "_Pieces":
        return _Pieces._make(np.asarray(column)[rows] for column in self)


def buffer_shores(
    sheets: list[VectorLayer], space: Space, width: float, low: FloatArray, high: FloatArray
) -> list[VectorLayer]:
    """The sheets with their shores moved back by `width`; the built-in one, near the box."""
    shores = [_shore(sheet, space, width, low, high) for sheet in sheets]
    lines = [_cut(sheet.lines, Projection(sheet.crs, space), width) for sheet in sheets]
    result = []
    for sheet, shore in zip(sheets, shores, strict=True):
        if len(shore.ring):
            others = [each.positions for each in (*shores, *lines) if each is not shore]
            thickness = np.minimum(
                _thickness(shore, width, sheet.is_geographic),
                _gap(shore, np.concatenate(others), width),
            )
            depths = _depths(shore, thickness, width)
            sheet = _moved_back(sheet, shore, depths, Projection(sheet.crs, space))
        result.append(sheet)
    return result


def _shore(
    sheet: VectorLayer, space: Space, width: float, low: FloatArray, high: FloatArray
) -> _Pieces:
    projection, polygons, box = Projection(sheet.crs, space), sheet.polygons, None
    if sheet.is_coast:
        crs = crs_of(space)
        unit = 1.0 if space.spherical or crs is None else unit_km(crs)
        margin = max(float(np.linalg.norm(high - low)) / 2, _COAST_MARGIN_KM / unit)
        box = low - margin, high + margin
        vertices, owner = shapely.get_coordinates(polygons, return_index=True)
        polygons = polygons[np.unique(owner[_in_box(projection.positions(vertices), box)])]
    detail = 0.0
    if len(polygons):
        vertices = shapely.get_coordinates(polygons)
        stretch = np.abs(projection.jacobians(vertices[:: len(vertices) // 1000 + 1])).max()
        detail = _DETAIL * width / stretch
        polygons = shapely.get_parts(shapely.simplify(shapely.multipolygons(polygons), detail))
    shore = _cut(rings_round_barrier(polygons, sheet.is_water), projection, width, box)
    if not (sheet.is_geographic and projection.bends):
        return shore
    return shore.select(~_on_seam(shore, detail, width))


def _on_seam(shore: _Pieces, degrees: float, width: float) -> BoolArray:
    """Pieces along a pole, or along the date line with more of the sheet beyond it."""
    inmost = np.minimum(np.abs(shore.starts), np.abs(shore.ends))
    at_cut, on_seam = (inmost >= np.array([180.0, 90.0]) - 2 * degrees).T
    east = shore.starts[:, 0] > 0
    for side in (east, ~east):
        gaps, _ = KDTree(shore.positions[at_cut & ~side]).query(shore.positions[at_cut & side])
        on_seam[at_cut & side] |= gaps < _PIECE * width
    return on_seam


def _in_box(positions: FloatArray, box: tuple[FloatArray, FloatArray]) -> BoolArray:
    return np.asarray(((positions >= box[0]) & (positions <= box[1])).all(axis=1))


def _cut(
    paths: Shapes,
    projection: Projection,
    width: float,
    box: tuple[FloatArray, FloatArray] | None = None,
) -> _Pieces:
    starts, ends, ring = segments(paths)
    starts, ends, edge = projection.densify(starts, ends, error_km=1.0)
    ring, positions = ring[edge], projection.positions(starts)
    spans = lengths(projection.positions(ends) - positions)
    wanted = np.ones(len(ring), dtype=np.bool_) if box is None else _in_box(positions, box)
    if spans[wanted].sum() > _MOST_PIECES * _PIECE * width:
        raise DataError(
            f"A buffer of {width:g} is too fine for {spans[wanted].sum():g} of shore. "
            "Widen it, clip the barriers to the data's region, or use tolerance= instead."
        )
    counts = 1 + (wanted * spans / (_PIECE * width)).astype(np.int64)
    starts, ends, edge = subdivide(starts, ends, counts)
    steps = (spans / counts)[edge]
    along = np.cumsum(steps) - steps / 2
    perimeter = np.bincount(ring, spans).astype(float)[ring[edge]]
    first, last = projection.positions(starts), projection.positions(ends)
    pieces = _Pieces(starts, ends, (first + last) / 2, last - first, ring[edge], along, perimeter)
    return pieces.select(wanted[edge])


def _pairs(
    first: FloatArray, second: FloatArray, radius: float
) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
    """In batches, the rows of the two that are within `radius`, and their distances."""
    tree = KDTree(second)
    for start in range(0, len(first), _PIECES_PER_SEARCH):
        batch = KDTree(first[start : start + _PIECES_PER_SEARCH])
        pairs = batch.sparse_distance_matrix(tree, radius, output_type="ndarray")
        yield pairs["i"] + start, pairs["j"], pairs["v"]


def _gap(shore: _Pieces, others: FloatArray, width: float) -> FloatArray:
    """At most the distance from each piece to the pieces with these middles, if they are near."""
    gaps, _ = KDTree(others).query(shore.positions, distance_upper_bound=_THIN * width)
    return gaps - _PIECE * width


def _thickness(shore: _Pieces, width: float, wraps: bool) -> FloatArray:
    """Of the barrier behind each piece, or infinity where it is in no danger."""
    thickness = np.full(len(shore.ring), np.inf)
    headings = shore.vectors / np.maximum(lengths(shore.vectors), np.finfo(float).tiny)[:, None]
    for p, q, _ in _pairs(shore.positions, shore.positions, _THIN * width):
        apart = np.abs(shore.along[p] - shore.along[q])
        apart = np.minimum(apart, shore.perimeter[p] - apart)
        distant = (shore.ring[p] != shore.ring[q]) | (apart > _DISTANT * width)
        cosine = np.einsum("ij,ij->i", headings[p], headings[q])
        suspect = distant | ((cosine < -0.98) & (apart > _DISTANT_IF_OPPOSED * width))
        p, q, cosine = p[suspect], q[suspect], cosine[suspect]
        across_date_line = wraps & (np.abs(shore.starts[p, 0] - shore.starts[q, 0]) > 180.0)
        facing = np.where(across_date_line, cosine < 0.5, _back_to_back(shore, p, q))
        p, q = p[facing], q[facing]
        for end in (-0.5, 0.5):
            offset = shore.positions[p] + end * shore.vectors[p] - shore.positions[q]
            distance = lengths(_to_segment(offset + shore.vectors[q] / 2, shore.vectors[q]))
            np.minimum.at(thickness, p, distance)
            np.minimum.at(thickness, q, distance)
    return thickness


def _depths(shore: _Pieces, thickness: FloatArray, width: float) -> FloatArray:
    """How far each piece may move back.

    The middle of a barrier is at least half its thickness from every piece, and so at least
    half as far from a piece as the barrier's own shore is.
    """
    thin = np.flatnonzero(np.isfinite(thickness))
    room = np.full(len(thickness), np.inf)
    for p, q, distance in _pairs(shore.positions, shore.positions[thin], (_THIN + _PIECE) * width):
        np.minimum.at(room, p, np.maximum(thickness[thin[q]], distance - _PIECE * width))
    allowed = np.maximum(0.48 * room / width - _DETAIL, 0.0)
    return width * _DEPTHS[np.searchsorted(_DEPTHS, allowed, side="right") - 1]


def _to_segment(points: FloatArray, vectors: FloatArray) -> FloatArray:
    """From each point to the nearest point of a segment from the origin."""
    squared = np.maximum((vectors**2).sum(axis=1), np.finfo(float).tiny)
    return np.clip((points * vectors).sum(axis=1) / squared, 0.0, 1.0)[:, None] * vectors - points


def _back_to_back(shore: _Pieces, p: IntArray, q: IntArray) -> BoolArray:
    """Whether each piece is on the other's barrier side: so of a wall, but not of a creek."""
    along_p, along_q = shore.ends[p] - shore.starts[p], shore.ends[q] - shore.starts[q]
    x, y = _to_segment(shore.starts[p] + along_p / 2 - shore.starts[q], along_q).T
    return (along_p[:, 0] * y >= along_p[:, 1] * x) & (along_q[:, 0] * y <= along_q[:, 1] * x)


def _moved_back(
    sheet: VectorLayer, shore: _Pieces, depths: FloatArray, projection: Projection
) -> VectorLayer:
    moves = depths > 0
    if not moves.any():
        return sheet
    strip = _strip(shore.starts[moves], shore.ends[moves], depths[moves], projection)
    if sheet.is_water:
        if sheet.is_geographic and projection.bends:
            strip = shapely.intersection(strip, GLOBE)
        water = shapely.union(shapely.multipolygons(sheet.polygons), strip)
        return sheet.holding(np.array([water]))
    parts, polygons = simple_parts(np.array([strip])), sheet.polygons.copy()
    rows, part = shapely.STRtree(parts).query(polygons)
    touched, owner = np.unique(rows, return_inverse=True)
    if len(touched):
        cuts = shapely.multipolygons(parts[part], indices=owner)
        polygons[touched] = shapely.difference(polygons[touched], cuts)
    if shapely.is_empty(polygons).all() and not sheet.is_coast:
        warn("The buffer leaves nothing of the barrier polygons. Check its units.")
    return replace(sheet, polygons=simple_parts(polygons))


def _strip(
    starts: FloatArray, ends: FloatArray, depths: FloatArray, projection: Projection
) -> shapely.Geometry:
    """All that is within each piece's depth of it. Each short run is measured at its own scale."""
    is_head = np.arange(len(starts)) % _PIECES_PER_RUN == 0
    is_head[1:] |= (starts[1:] != ends[:-1]).any(axis=1) | (depths[1:] != depths[:-1])
    heads, run = np.flatnonzero(is_head), np.cumsum(is_head) - 1
    vertices, run = np.insert(ends, heads, starts[heads], axis=0), np.insert(run, heads, run[heads])
    origins = (starts + ends)[(heads + np.append(heads[1:], len(starts))) // 2] / 2
    jacobians = projection.jacobians(origins)
    to_local = np.linalg.cholesky(jacobians @ jacobians.transpose(0, 2, 1))
    local = np.einsum("ni,nij->nj", vertices - origins[run], to_local[run])
    strips = shapely.buffer(shapely.linestrings(local, indices=run), depths[heads], quad_segs=4)
    local, run = shapely.get_coordinates(strips, return_index=True)
    vertices = np.einsum("ni,nij->nj", local, np.linalg.inv(to_local)[run]) + origins[run]
    return shapely.union_all(repaired(shapely.set_coordinates(strips, vertices)))


class PlacedBarriers(NamedTuple):
    barriers: Barriers
    drawn: Edges | None  # Those of the barriers that the user drew, if there are any.


def build_barriers(
    given: Sequence[VectorLayer],
    buffer: float | str | None,
    space: Space,
    low: FloatArray,
    high: FloatArray,
) -> PlacedBarriers:
    """For data whose embedded positions span `low` to `high`."""
    is_plain_land = [(s.is_coast, s.is_water) for s in given] == [(True, False)]
    if is_plain_land and space.spherical and not buffer:
        return PlacedBarriers(_land_on_sphere(), None)
    sheets = place_layer(list(given), space, low, high)
    if buffer:
        sheets = buffer_shores(sheets, space, to_distance(buffer, space), low, high)
    traced = [trace_edges(sheet, space) for sheet in sheets]
    barriers = from_edges(*join_edges(space, traced))
    if not any(_is_drawn(sheet) and len(sheet.shapes) for sheet in given):
        return PlacedBarriers(barriers, None)
    drawn = [edges for edges, sheet in zip(traced, sheets, strict=True) if _is_drawn(sheet)]
    return PlacedBarriers(barriers, join_edges(space, drawn))


def all_miss(each: Sequence[PlacedBarriers], low: FloatArray, high: FloatArray) -> bool:
    """Whether the user drew barriers, and none of them comes near the box."""
    missed = [_misses(barriers, drawn, low, high) for barriers, drawn in each if drawn is not None]
    return bool(missed) and all(missed)


@cache
def _land_on_sphere() -> Barriers:
    return from_edges(*trace_edges(land(), Space(True)))


@cache
def _not_sea() -> Barriers:
    return from_edges(*trace_edges(land_and_lakes(), Space(True)))


def is_on(surface: Surface, lon: FloatArray, lat: FloatArray) -> BoolArray:
    """By the built-in coast. A lake is on neither surface, and so is a place that is nowhere."""
    found, located = np.zeros(len(lon), bool), np.isfinite(lon) & (np.abs(lat) <= 90)
    located &= (surface != "soil") | (lat > -60)  # Antarctica has none.
    shore = _not_sea() if surface == "sea" else _land_on_sphere()
    is_covered = blocked(shore, Space(True).embed(lon[located], lat[located]))
    found[located] = ~is_covered if surface == "sea" else is_covered
    return found


def _is_drawn(sheet: VectorLayer) -> bool:
    return not sheet.is_coast and not sheet.is_water


def _misses(barriers: Barriers, edges: Edges, low: FloatArray, high: FloatArray) -> bool:
    """Whether no edge comes near the box, which is not under a barrier either."""
    # A shore just beside the data is no mix-up. An arc bulges from its ends by under a km.
    slack = 0.25 * np.linalg.norm(high - low) + (1.0 if barriers.spherical else 0.0)
    reaches = np.maximum(edges.starts, edges.ends) >= low - slack
    reaches &= np.minimum(edges.starts, edges.ends) <= high + slack
    if reaches.all(axis=1).any():
        return False
    centre: FloatArray = (low + high) / 2
    if barriers.spherical:
        centre = to_cartesian(*to_lon_lat(centre))
    return not blocked(barriers, centre[None])[0]
