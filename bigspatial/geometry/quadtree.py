"""A quadtree on each chart, whose leaves list the edges that pass through them.

A leaf also holds its cover: how many barriers lie over one reference point in it. Counting
crossings from that point, among the leaf's own edges, gives the cover anywhere in the leaf.
"""

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.geometry.charts import DEPTH, Frame, clip, project, unproject
from bigspatial.geometry.lean import uncounted
from bigspatial.geometry.predicates import Point, crossing, may_meet, point_at
from bigspatial.jit import compiled, helper, inlined

# What runs from a row of `points` to the next: nothing, a line, or a shore, which has its
# barrier on the left.
GAP, LINE, SHORE = 0, 1, 2

# Columns of `nodes`. A branch has a COUNT of -1, and four children from row FIRST. A leaf has
# COUNT edges from `members[FIRST]`. A node's side is 2**SCALE.
FIRST, COUNT, SCALE, COVER = 0, 1, 2, 3

_LEAF_EDGES = 12
_ENTRY_LEVELS = 8
_MARGIN = 0.25  # Edges this near a cell belong to it, which absorbs all rounding on the chart.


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


# Columns of the cells of one level, while the tree is built.
_CHART, _U, _V, _COUNT, _COVER = range(5)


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
