"""What sees what, how far the barriers are, and the nearest open water. Touching blocks."""

import math

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.errors import DataError
from bigspatial.geometry.barriers import (
    Barriers,
    Epochs,
    by_epoch,
    checked_points,
    squared_diagonal,
    squared_gap,
)
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM
from bigspatial.geometry.predicates import (
    TOUCH_KM,
    Point,
    between,
    crossing,
    dot,
    may_meet,
    meets,
    point_at,
    side,
    squared_distance,
)
from bigspatial.geometry.quadtree import (
    COUNT,
    COVER,
    FIRST,
    SCALE,
    SHORE,
    SIDE,
    chart_of,
    clip,
    leaf_at,
    project,
    reference,
)
from bigspatial.jit import compiled, helper, inlined, scratch, uncounted

_ANTIPODAL_KM = 1e-3

# A box this small beside its distance stands for its edges: the bound is 2/3 of the truth or more.
_SMALL_BOX = 0.5
# A cap wider than a hemisphere does not hold the arcs between its points.
_CONVEX_KM = 1.41 * EARTH_RADIUS_KM

_TRIALS_PER_EDGE = 33


@inlined
def _unit_cell(coordinate: float) -> int:
    return int(min(coordinate, SIDE - 1.0)) if coordinate > 0.0 else 0


@uncounted
@inlined
def _meets_leaf(barriers: Barriers, leaf: int, a: Point, b: Point) -> bool:
    spherical, first = barriers.spherical, barriers.nodes[leaf, FIRST]
    for k in range(first, first + barriers.nodes[leaf, COUNT]):
        edge = barriers.members[k]
        c, d = point_at(barriers.points, edge), point_at(barriers.points, edge + 1)
        if may_meet(spherical, a, b, c, d) and meets(spherical, a, b, c, d):
            return True
    return False


@inlined
def _exit(cell: int, scale: int, start: float, step: float) -> tuple[float, int]:
    """Along one axis: how far along a segment it leaves a leaf, and the unit cell beyond."""
    low = cell >> scale << scale
    if step > 0.0:
        return (low + (1 << scale) - start) / step, low + (1 << scale)
    if step < 0.0:
        return (low - start) / step, low - 1
    return np.inf, cell


@inlined
def _advance(cell: int, beyond: int, coordinate: float) -> int:
    """The unit cell of a coordinate, which rounding may take neither back nor out of the leaf."""
    if beyond > cell:
        return max(cell, min(int(coordinate), beyond - 1))
    return min(cell, max(int(coordinate), beyond + 1))


@uncounted
@inlined
def _clear_on_chart(barriers: Barriers, chart: int, a: Point, b: Point) -> bool:
    """Walk from leaf to leaf along the part of ab that is on one chart."""
    on_chart, u0, v0, u1, v1 = clip(
        project(barriers.spherical, barriers.frame, chart, a),
        project(barriers.spherical, barriers.frame, chart, b),
    )
    u, v = _unit_cell(u0), _unit_cell(v0)
    while on_chart:
        leaf = leaf_at(barriers.entries, barriers.nodes, chart, u, v)
        if _meets_leaf(barriers, leaf, a, b):
            return False
        exit_u, next_u = _exit(u, barriers.nodes[leaf, SCALE], u0, u1 - u0)
        exit_v, next_v = _exit(v, barriers.nodes[leaf, SCALE], v0, v1 - v0)
        if not min(exit_u, exit_v) < 1.0:
            break
        if exit_u <= exit_v:
            u, v = next_u, _advance(v, next_v, v0 + exit_u * (v1 - v0))
        else:
            u, v = _advance(u, next_u, u0 + exit_v * (u1 - u0)), next_v
        on_chart = 0 <= u < SIDE and 0 <= v < SIDE
    return True


@uncounted
@helper
def sees(barriers: Barriers, a: Point, b: Point) -> bool:
    """Whether the segment or shorter arc from a to b meets no edge.

    Two points deep in one barrier see each other: `is_blocked` tells those apart. Antipodes
    have no one line of sight, and see each other only if there are no edges.
    """
    if b[0] < a[0] or (b[0] == a[0] and (b[1] < a[1] or (b[1] == a[1] and b[2] < a[2]))):
        a, b = b, a  # Both directions then round alike.
    first = last = chart_of(barriers.spherical, a)
    if chart_of(barriers.spherical, b) != first:
        middle = a[0] + b[0], a[1] + b[1], a[2] + b[2]
        if dot(middle, middle) < _ANTIPODAL_KM**2:
            return len(barriers.points) == 0
        first, last = 0, 5
    while first <= last and _clear_on_chart(barriers, first, a, b):
        first += 1
    return first > last


@uncounted
@inlined
def _locate(barriers: Barriers, p: Point) -> tuple[int, int, int, int]:
    """The leaf, chart and unit cell of a point; beyond the plane's chart, the nearest ones."""
    chart = chart_of(barriers.spherical, p)
    x, y, w = project(barriers.spherical, barriers.frame, chart, p)
    u, v = _unit_cell(x / w), _unit_cell(y / w)
    return leaf_at(barriers.entries, barriers.nodes, chart, u, v), chart, u, v


@uncounted
@helper
def is_blocked(barriers: Barriers, p: Point) -> bool:
    """Whether p is in a barrier or touches one."""
    spherical, nodes = barriers.spherical, barriers.nodes
    leaf, chart, u, v = _locate(barriers, p)
    if not (spherical or (0 < u < SIDE - 1 and 0 < v < SIDE - 1)):
        return barriers.cover > 0
    cover, scale = nodes[leaf, COVER], nodes[leaf, SCALE]
    if nodes[leaf, COUNT] == 0:
        return cover > 0
    u, v = u >> scale << scale, v >> scale << scale
    origin = reference(spherical, barriers.frame, chart, u, v, scale)
    for k in range(nodes[leaf, FIRST], nodes[leaf, FIRST] + nodes[leaf, COUNT]):
        edge = barriers.members[k]
        c, d = point_at(barriers.points, edge), point_at(barriers.points, edge + 1)
        if not may_meet(spherical, origin, p, c, d):
            continue
        if between(c, d, p) and side(spherical, c, d, p) == 0:
            return True
        if barriers.kinds[edge] == SHORE:
            cover += crossing(spherical, origin, p, c, d)
    return cover > 0


@compiled
def _fill_visible(barriers: Barriers, a: FloatArray, b: FloatArray, out: BoolArray) -> None:
    """With no edge between them both ends are blocked or neither is, so either one will tell."""
    nodes = barriers.nodes
    for row in range(len(out)):  # A pass of its own lets these reads of memory overlap.
        first, last = _locate(barriers, point_at(a, row))[0], _locate(barriers, point_at(b, row))[0]
        first_is_dry = (nodes[first, COUNT] == 0) & (nodes[first, COVER] > 0)
        out[row] = not (first_is_dry | ((nodes[last, COUNT] == 0) & (nodes[last, COVER] > 0)))
    for row in range(len(out)):
        start, end = point_at(a, row), point_at(b, row)
        out[row] = out[row] and sees(barriers, start, end) and not is_blocked(barriers, start)


@compiled
def _fill_blocked(barriers: Barriers, points: FloatArray, out: BoolArray) -> None:
    for row in range(len(out)):
        out[row] = is_blocked(barriers, point_at(points, row))


def visible(barriers: Barriers, a: FloatArray, b: FloatArray) -> BoolArray:
    """Whether each row of `a` sees the same row of `b`, with neither on a barrier."""
    a, b = checked_points(a, barriers.spherical), checked_points(b, barriers.spherical)
    if len(a) != len(b):
        raise DataError(f"Got {len(a)} starts and {len(b)} ends. Give one row for each segment.")
    out = np.empty(len(a), dtype=np.bool_)
    _fill_visible(barriers, a, b, out)
    return out


def blocked(barriers: Barriers | Epochs, positions: FloatArray) -> BoolArray:
    """Whether each position is in a barrier that stands at its time, or touches one."""
    result = np.empty(len(positions), dtype=np.bool_)
    for standing, some in by_epoch(barriers, positions):
        points = checked_points(positions[some], standing.spherical)
        _fill_blocked(standing, points, out := np.empty(len(points), dtype=np.bool_))
        result[some] = out
    return result


@uncounted
@inlined
def _squared_to_edge(barriers: Barriers, p: Point, edge: int) -> float:
    c, d = point_at(barriers.points, edge), point_at(barriers.points, edge + 1)
    return squared_distance(barriers.spherical, p, c, d)


@uncounted
@helper
def _nearest(barriers: Barriers, p: Point, limit: float, small: float) -> tuple[float, int]:
    """The distance, up to `limit`, and the edge or -1. Unless `small` is 0, a lower bound."""
    boxes, runs = barriers.boxes, barriers.runs
    local = p[0] - barriers.frame[0], p[1] - barriers.frame[1], p[2]
    best, nearest = limit * limit, -1
    pending, depth = scratch(), 0  # Pairs of a node and its gap.
    node, gap = 1, squared_gap(boxes, 1, local)
    while True:
        if gap >= best:
            pass
        elif squared_diagonal(boxes, node) < small * small * gap:
            best = gap
        elif node < len(runs):
            left = squared_gap(boxes, 2 * node, local)
            right = squared_gap(boxes, 2 * node + 1, local)
            node, gap = 2 * node + (right < left), min(left, right)
            pending[depth], pending[depth + 1] = node ^ 1, max(left, right)
            depth += 2 * (max(left, right) < best)
            continue
        else:
            for edge in range(runs[node - len(runs), 0], runs[node - len(runs), 1]):
                squared = _squared_to_edge(barriers, p, edge)
                if squared < best:
                    best, nearest = squared, edge
        if depth == 0:
            return math.sqrt(best), nearest
        depth -= 2
        node, gap = int(pending[depth]), pending[depth + 1]


@uncounted
@inlined
def clearance(barriers: Barriers, a: Point, limit: float) -> float:
    """A radius, at most `limit`, within which all points round `a` see one another.

    It is at least 2/3 of the distance to the nearest edge, and exactly `limit` if that is half
    as far again. For compiled code, as `sees` is. A smaller limit makes it quicker.
    """
    if len(barriers.points) == 0:
        return limit
    rounding = 1e-13 * barriers.frame[2] + (2 * TOUCH_KM if barriers.spherical else 0.0)
    reach = min(limit, _CONVEX_KM) if barriers.spherical else limit
    distance, _ = _nearest(barriers, a, 1.000001 * reach + 2 * rounding, _SMALL_BOX)
    return min(max(distance * (1.0 - 1e-12) - rounding, 0.0), reach)


@compiled
def _fill_nearest(
    barriers: Barriers, points: FloatArray, limit: float, distances: FloatArray, edges: IntArray
) -> None:
    for row in range(len(points)):
        distances[row], edges[row] = _nearest(barriers, point_at(points, row), limit, 0.0)


def nearest_edges(
    barriers: Barriers, positions: FloatArray, limit: float = np.inf
) -> tuple[FloatArray, IntArray]:
    """The distance to the nearest edge, and that edge; `limit` and -1 if none is nearer."""
    points = checked_points(positions, barriers.spherical)
    distances, edges = np.empty(len(points)), np.empty(len(points), dtype=np.int64)
    _fill_nearest(barriers, points, float(limit), distances, edges)
    return distances, edges


@compiled
def _fill_within(barriers: Barriers, p: Point, radius: float, out: IntArray) -> int:
    """List as many edges within the radius as fit, and count them all."""
    runs = barriers.runs
    local = p[0] - barriers.frame[0], p[1] - barriers.frame[1], p[2]
    node, count = 1, 0
    while node > 0:
        if squared_gap(barriers.boxes, node, local) <= radius * radius:
            if node < len(runs):
                node *= 2
                continue
            for edge in range(runs[node - len(runs), 0], runs[node - len(runs), 1]):
                if _squared_to_edge(barriers, p, edge) <= radius * radius:
                    if count < len(out):
                        out[count] = edge
                    count += 1
        while node & 1:
            node >>= 1
        node += node > 0
    return count


def edges_within(barriers: Barriers, centre: FloatArray, radius: float) -> IntArray:
    """The edges that come within `radius` of one position, in order."""
    point = tuple(checked_points(np.reshape(centre, (1, -1)), barriers.spherical)[0].tolist())
    out = np.empty(1024, dtype=np.int64)
    while (count := _fill_within(barriers, point, float(radius), out)) > len(out):
        out = np.empty(count, dtype=np.int64)
    return np.unique(out[:count])


def nearest_open(
    barriers: Barriers, positions: FloatArray, tolerance: float
) -> tuple[FloatArray, BoolArray]:
    """Move blocked positions just into the nearest water, if that is within `tolerance`.

    Returns the positions, and which of them are now open. Those that were open already, and
    those that are too far from water, are unchanged.
    """
    moved = np.array(positions, dtype=np.float64)
    is_open = ~blocked(barriers, moved)
    rows = np.flatnonzero(~is_open)
    _, edges = nearest_edges(barriers, moved[rows], tolerance + _offset(barriers))
    rows, edges = rows[edges >= 0], edges[edges >= 0]
    points = checked_points(moved[rows], barriers.spherical)
    trials = _off_edges(barriers, edges, _foot(barriers, edges, points))
    succeeded = ~blocked(barriers, trials)
    for k in np.flatnonzero(~succeeded):
        trials[k], succeeded[k] = _search_shore(barriers, moved[rows[k]], tolerance)
    moved[rows[succeeded]], is_open[rows[succeeded]] = trials[succeeded], True
    return moved, is_open


def between_waters(barriers: Barriers, positions: FloatArray, moved: FloatArray) -> BoolArray:
    """Whether other water, out of sight of each moved position, was just as near, as on a wall."""
    here, there = (checked_points(p, barriers.spherical) for p in (positions, moved))
    step = there - here
    opposite = _settle(barriers, here - 1.02 * step)
    parted = ~blocked(barriers, opposite) & step.any(axis=1)
    for turn in (3, -3):  # Off a corner, the two are one water.
        aside = _settle(barriers, here + turn * np.cross(step, _up(barriers, here)))
        parted &= ~(visible(barriers, aside, moved) & visible(barriers, aside, opposite))
    return parted


def _search_shore(
    barriers: Barriers, position: FloatArray, tolerance: float
) -> tuple[FloatArray, bool]:
    """Try all along the edges in reach, for when another barrier covers the nearest."""
    reach = tolerance + 200 * _offset(barriers)
    edges = edges_within(barriers, position, reach)
    foot = _foot(barriers, edges, checked_points(position[None], barriers.spherical))
    lengths = np.linalg.norm(barriers.points[edges + 1] - barriers.points[edges], axis=1)
    span = reach / np.maximum(lengths, reach) if np.isfinite(reach) else np.ones(len(edges))
    shares = foot[:, None] + span[:, None] * np.linspace(-1, 1, _TRIALS_PER_EDGE)
    trials = _off_edges(barriers, edges.repeat(_TRIALS_PER_EDGE), shares.ravel())
    distances = np.linalg.norm(trials - position, axis=1)
    usable = np.flatnonzero((distances <= reach) & ~blocked(barriers, trials))
    if len(usable) == 0:
        return position, False
    return trials[usable[distances[usable].argmin()]], True


def _foot(barriers: Barriers, edges: IntArray, points: FloatArray) -> FloatArray:
    """How far along each edge, from 0 to 1, its nearest point is."""
    start = barriers.points[edges]
    along = barriers.points[edges + 1] - start
    if barriers.spherical:  # Take the point to the chord's depth, so that it projects back.
        middle = start + along / 2
        points = points * ((middle**2).sum(axis=1) / (points * middle).sum(axis=1))[:, None]
    squared = np.maximum((along**2).sum(axis=1), np.finfo(float).tiny)
    return np.clip(((points - start) * along).sum(axis=1) / squared, 0.0, 1.0)


def _off_edges(barriers: Barriers, edges: IntArray, shares: FloatArray) -> FloatArray:
    """Positions just right of edges. They keep off the ends, where a creek has no width."""
    start, offset = barriers.points[edges], _offset(barriers)
    along = barriers.points[edges + 1] - start
    inset = 0.5 / np.maximum(np.linalg.norm(along, axis=1) / (200 * offset), 1.0)
    points = start + np.clip(shares, inset, 1 - inset)[:, None] * along
    return _settle(barriers, points + offset * _unit(np.cross(along, _up(barriers, points))))


def _offset(barriers: Barriers) -> float:
    """How far "just off" is: 13 cm on the sphere, and far more than rounding on the plane."""
    x, y, side = barriers.frame
    return max(1e-8 * side, 1e-13 * max(abs(x), abs(y)))


def _up(barriers: Barriers, points: FloatArray) -> FloatArray:
    return _unit(points) if barriers.spherical else np.array([0.0, 0.0, 1.0])


def _unit(vectors: FloatArray) -> FloatArray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def _settle(barriers: Barriers, points: FloatArray) -> FloatArray:
    """Positions on the sphere or the plane, from points in space just beside it."""
    return EARTH_RADIUS_KM * _unit(points) if barriers.spherical else points[:, :2].copy()
