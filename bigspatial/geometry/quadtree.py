"""Square charts on which lines of sight are straight, and a quadtree of the edges on each."""

import math

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM
from bigspatial.geometry.predicates import Point, crossing, dot, may_meet, point_at
from bigspatial.jit import compiled, helper, inlined, uncounted

DEPTH = 24
SIDE = 1 << DEPTH

# The plane's chart: its least x, its least y, and its side in the plane's units.
Frame = tuple[float, float, float]

# What runs from a row of `points` to the next: nothing, a line, or a shore, which has its
# barrier on the left.
GAP, LINE, SHORE = 0, 1, 2

# Columns of `nodes`. A branch has a COUNT of -1, and four children from row FIRST. A leaf has
# COUNT edges from `members[FIRST]`. A node's side is 2**SCALE.
FIRST, COUNT, SCALE, COVER = 0, 1, 2, 3

_LEAF_EDGES = 12
_ENTRY_LEVELS = 8
_MARGIN = 0.25  # Edges this near a cell belong to it, which absorbs all rounding on the chart.


# Columns of the cells of one level, while the tree is built.
_CHART, _U, _V, _COUNT, _COVER = range(5)


def frame_around(points: FloatArray) -> Frame:
    """A square that holds the points with room to spare."""
    if len(points) == 0:
        return 0.0, 0.0, 1.0
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    extent = float(max((high - low).max(), 1e-6 * np.abs(low).max())) or 1.0
    return float(low[0]) - 0.013 * extent, float(low[1]) - 0.017 * extent, 1.031 * extent


@inlined
def chart_of(spherical: bool, p: Point) -> int:
    if not spherical:
        return 0
    x, y, z = abs(p[0]), abs(p[1]), abs(p[2])
    if x >= y and x >= z:
        return 0 if p[0] > 0.0 else 3
    if y >= z:
        return 1 if p[1] > 0.0 else 4
    return 2 if p[2] > 0.0 else 5


@inlined
def project(spherical: bool, frame: Frame, chart: int, p: Point) -> Point:
    """Homogeneous (u, v, w): the point is at (u / w, v / w) if w is positive."""
    if not spherical:
        return (p[0] - frame[0]) * SIDE, (p[1] - frame[1]) * SIDE, frame[2]
    if chart == 0 or chart == 3:
        u, v, w = p[1], p[2], p[0]
    elif chart == 1 or chart == 4:
        u, v, w = p[2], p[0], p[1]
    else:
        u, v, w = p
    if chart >= 3:
        w = -w
    return (u + w) * (SIDE / 2), (v + w) * (SIDE / 2), w


@inlined
def unproject(spherical: bool, frame: Frame, chart: int, u: float, v: float) -> Point:
    if not spherical:
        return frame[0] + u / SIDE * frame[2], frame[1] + v / SIDE * frame[2], 0.0
    u, v, w = 2.0 * u / SIDE - 1.0, 2.0 * v / SIDE - 1.0, 1.0 if chart < 3 else -1.0
    if chart == 0 or chart == 3:
        p = w, u, v
    elif chart == 1 or chart == 4:
        p = v, w, u
    else:
        p = u, v, w
    scale = EARTH_RADIUS_KM / math.sqrt(dot(p, p))
    return p[0] * scale, p[1] * scale, p[2] * scale


@inlined
def _narrow(first: float, last: float, start: float, end: float) -> tuple[float, float]:
    """Narrow [first, last] to where a linear function from `start` to `end` is not negative."""
    if start < 0.0 and end < 0.0:
        return 1.0, 0.0
    if start < 0.0:
        return max(first, start / (start - end)), last
    if end < 0.0:
        return first, min(last, start / (start - end))
    return first, last


@inlined
def clip(a: Point, b: Point) -> tuple[bool, float, float, float, float]:
    """Whether a projected segment is on the chart, and the ends (u, v, u, v) of that part."""
    first, last = _narrow(0.0, 1.0, a[0] + 0.01 * a[2], b[0] + 0.01 * b[2])
    first, last = _narrow(first, last, a[1] + 0.01 * a[2], b[1] + 0.01 * b[2])
    far = SIDE + 0.01  # Charts overlap a little, so that nothing slips between two of them.
    first, last = _narrow(first, last, far * a[2] - a[0], far * b[2] - b[0])
    first, last = _narrow(first, last, far * a[2] - a[1], far * b[2] - b[1])
    du, dv, dw = b[0] - a[0], b[1] - a[1], b[2] - a[2]
    near, away = 1.0 / (a[2] + first * dw), 1.0 / (a[2] + last * dw)
    return (
        first <= last,
        (a[0] + first * du) * near,
        (a[1] + first * dv) * near,
        (a[0] + last * du) * away,
        (a[1] + last * dv) * away,
    )


@inlined
def reference(spherical: bool, frame: Frame, chart: int, u: int, v: int, scale: int) -> Point:
    """The reference point of the cell at (u, v): off centre, so that no drawn edge meets it."""
    size = 1 << scale
    return unproject(spherical, frame, chart, u + 0.4871393317 * size, v + 0.5316624791 * size)


@uncounted
@inlined
def leaf_at(entries: IntArray, nodes: IntArray, chart: int, u: int, v: int) -> int:
    """The leaf that holds a unit cell. `entries` skips the top of the tree."""
    width = entries.shape[1]
    node = entries[chart, (u * width) >> DEPTH, (v * width) >> DEPTH]
    while nodes[node, COUNT] < 0:
        scale = nodes[node, SCALE] - 1
        node = nodes[node, FIRST] + 2 * ((u >> scale) & 1) + ((v >> scale) & 1)
    return node


def build_quadtree(
    spherical: bool, frame: Frame, points: FloatArray, kinds: IntArray, anchor: Point, cover: int
) -> tuple[IntArray, IntArray, IntArray]:
    """The `entries`, `nodes` and `members` of the edges, given the cover at one point."""
    cells, pieces, edges = _roots(spherical, frame, points, kinds, anchor, cover)
    listed = np.arange(len(edges), dtype=np.int32)
    levels, members = [], []
    node_count = member_count = 0
    for scale in range(DEPTH, -1, -1):
        counts, covers = cells[:, _COUNT], cells[:, _COVER]
        split, children, child_listed = _split(
            spherical, frame, points, kinds, pieces, edges, cells, listed, scale
        )
        kept = np.where(split, 0, counts)
        node_count += len(cells)
        first_child = node_count + 4 * (np.cumsum(split) - 1)
        first = np.where(split, first_child, member_count + np.cumsum(kept) - kept)
        columns = [first, np.where(split, -1, counts), np.full(len(cells), scale), covers]
        levels.append(np.column_stack(columns).astype(np.int32))
        members.append(edges[listed[np.repeat(~split, counts)]])
        member_count += len(members[-1])
        cells, listed = children, child_listed
        if len(cells) == 0:
            break
    nodes = np.concatenate(levels)
    entries = _entries(nodes, len(levels[0]), min(len(levels) - 1, _ENTRY_LEVELS))
    return entries, nodes, np.concatenate(members)


def _entries(nodes: IntArray, charts: int, levels: int) -> IntArray:
    entries = np.arange(charts).reshape(-1, 1, 1)
    for _ in range(levels):
        entries = entries.repeat(2, axis=1).repeat(2, axis=2)
        odd = np.arange(entries.shape[1]) % 2
        child = nodes[entries, FIRST] + 2 * odd[:, None] + odd
        entries = np.where(nodes[entries, COUNT] < 0, child, entries)
    return entries.astype(np.int32)


def _roots(
    spherical: bool, frame: Frame, points: FloatArray, kinds: IntArray, anchor: Point, cover: int
) -> tuple[IntArray, FloatArray, IntArray]:
    """One cell for each chart, and the pieces of edges on the charts with their edges."""
    cells, pieces, edges = [], [], []
    ends, on_chart = np.empty((len(points), 4)), np.zeros(len(points), dtype=np.bool_)
    for chart in range(6 if spherical else 1):
        change = _chart_edges(spherical, frame, points, kinds, anchor, chart, ends, on_chart)
        edges.append(np.flatnonzero(on_chart).astype(np.int32))
        pieces.append(ends[edges[-1]])
        cells.append([chart, 0, 0, len(edges[-1]), cover + change])
    return np.array(cells, dtype=np.int64), np.concatenate(pieces), np.concatenate(edges)


@compiled
def _chart_edges(
    spherical: bool,
    frame: Frame,
    points: FloatArray,
    kinds: IntArray,
    anchor: Point,
    chart: int,
    ends: FloatArray,
    on_chart: BoolArray,
) -> int:
    """Clip each edge to a chart. Returns the change of cover from the anchor to the chart."""
    centre = reference(spherical, frame, chart, 0, 0, DEPTH)
    change = 0
    for edge in range(len(points) - 1):
        if kinds[edge] == GAP:
            continue
        c, d = point_at(points, edge), point_at(points, edge + 1)
        on_chart[edge], ends[edge, 0], ends[edge, 1], ends[edge, 2], ends[edge, 3] = clip(
            project(spherical, frame, chart, c), project(spherical, frame, chart, d)
        )
        if kinds[edge] == SHORE:
            change += crossing(spherical, anchor, centre, c, d)
    return change


def _split(
    spherical: bool,
    frame: Frame,
    points: FloatArray,
    kinds: IntArray,
    pieces: FloatArray,
    edges: IntArray,
    cells: IntArray,
    listed: IntArray,
    scale: int,
) -> tuple[BoolArray, IntArray, IntArray]:
    """Which cells to split, their children, and the children's pieces end to end."""
    split = (cells[:, _COUNT] > _LEAF_EDGES) & (scale > 0)
    children = np.empty((4 * split.sum(), 5), dtype=np.int64)
    child_listed = np.empty(4 * cells[split, _COUNT].sum(), dtype=np.int32)
    used = _fill_children(
        spherical, frame, points, kinds, pieces, edges, cells, listed, scale,
        split, children, child_listed,
    )  # fmt: skip
    return split, children[: 4 * split.sum()], child_listed[:used]


@uncounted
@inlined
def _enters(pieces: FloatArray, piece: int, u: int, v: int, size: int) -> bool:
    half = size / 2 + _MARGIN
    u0, v0 = pieces[piece, 0] - (u + size / 2), pieces[piece, 1] - (v + size / 2)
    u1, v1 = pieces[piece, 2] - (u + size / 2), pieces[piece, 3] - (v + size / 2)
    if min(u0, u1) > half or max(u0, u1) < -half or min(v0, v1) > half or max(v0, v1) < -half:
        return False
    return abs(u0 * (v1 - v0) - v0 * (u1 - u0)) <= half * (abs(u1 - u0) + abs(v1 - v0))


@uncounted
@helper
def _are_long(pieces: FloatArray, listed: IntArray, start: int, stop: int, size: int) -> bool:
    """Whether pieces dwarf their cell. They may coincide, and no splitting would part them."""
    for k in range(start, stop):
        p = listed[k]
        if abs(pieces[p, 2] - pieces[p, 0]) + abs(pieces[p, 3] - pieces[p, 1]) < 8.0 * size:
            return False
    return True


@compiled
def _fill_children(
    spherical: bool,
    frame: Frame,
    points: FloatArray,
    kinds: IntArray,
    pieces: FloatArray,
    edges: IntArray,
    cells: IntArray,
    listed: IntArray,
    scale: int,
    split: BoolArray,
    children: IntArray,
    child_listed: IntArray,
) -> int:
    half = (1 << scale) >> 1
    child = used = stop = 0
    for cell in range(len(cells)):
        start, stop = stop, stop + cells[cell, _COUNT]
        split[cell] = split[cell] and not _are_long(pieces, listed, start, stop, 2 * half)
        if not split[cell]:
            continue
        chart = cells[cell, _CHART]
        origin = reference(spherical, frame, chart, cells[cell, _U], cells[cell, _V], scale)
        for quarter in range(4):
            u, v = cells[cell, _U] + half * (quarter >> 1), cells[cell, _V] + half * (quarter & 1)
            target = reference(spherical, frame, chart, u, v, scale - 1)
            cover, before = cells[cell, _COVER], used
            for k in range(start, stop):
                if _enters(pieces, listed[k], u, v, half):
                    child_listed[used] = listed[k]
                    used += 1
                edge = edges[listed[k]]
                c, d = point_at(points, edge), point_at(points, edge + 1)
                if may_meet(spherical, origin, target, c, d) and kinds[edge] == SHORE:
                    cover += crossing(spherical, origin, target, c, d)
            children[child, _CHART], children[child, _U], children[child, _V] = chart, u, v
            children[child, _COUNT], children[child, _COVER] = used - before, cover
            child += 1
    return used
