"""BORA-GP's Algorithms 1, 2 and S1: neighbours round a corner, for a site that sees few or none.

`add_second_order` is the second half of Algorithms 1 and 2, and `via_waypoint` is S1. Their
first half is `visible_neighbors.Sight.nearest`. The whole of Algorithm 2, for targets, is
`gaussian.vecchia.kriging.DetourRule.observations`.
"""

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.geometry.barriers import Barriers, by_epoch
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM
from bigspatial.geometry.predicates import Point, dot, point_at
from bigspatial.geometry.visibility import sees
from bigspatial.graphs.kdtree import distance_to_point, in_three_columns
from bigspatial.graphs.visible_neighbors import Sight
from bigspatial.jit import compiled, inlined

# The paper's grid of waypoints has the barrier's thickness as its step, which is zero for a line.
# These are rings instead, as shares of the distance to the furthest hidden candidate.
_RINGS = np.array([0.03, 0.06, 0.125, 0.19, 0.25, 0.375, 0.5, 0.75, 1.0, 1.41])
_HEADINGS = 24
_MOST_CANDIDATES = 16


def via_waypoint(
    sight: Sight, positions: FloatArray, sites: FloatArray, hidden: IntArray
) -> IntArray:
    """Those of each position's `hidden` sites that are seen from its nearest useful waypoint.

    This is BORA-GP's Algorithm S1. Try waypoints l in order of distance from the position r, and
    stop at the first that r sees and that sees any of r's nearest sites. Those that it sees become
    r's neighbours. The paper's l lie on a square grid; here they lie on `_RINGS`, and only the
    first `_MOST_CANDIDATES` of `hidden` are tried.

    No waypoint is further outside the data's fence than the position is, so that none leads
    round the end of a wall that parts the data.
    """
    proxies = np.full(hidden.shape, -1, dtype=np.int32)
    candidates = np.ascontiguousarray(hidden[:, :_MOST_CANDIDATES])
    for barriers, some in by_epoch(sight.barriers, positions):
        at, out = in_three_columns(positions[some]), proxies[some]
        _escape(barriers, sight.fence, at, in_three_columns(sites), candidates[some], out)
        proxies[some] = out
    return proxies


@inlined
def _waypoint(spherical: bool, start: Point, heading: float, distance: float) -> Point:
    east, north = distance * np.cos(heading), distance * np.sin(heading)
    if not spherical:
        return start[0] + east, start[1] + north, 0.0
    lon, lat = np.arctan2(start[1], start[0]), np.arctan2(start[2], np.hypot(start[0], start[1]))
    x = start[0] - east * np.sin(lon) - north * np.sin(lat) * np.cos(lon)
    y = start[1] + east * np.cos(lon) - north * np.sin(lat) * np.sin(lon)
    z = start[2] + north * np.cos(lat)
    scale = EARTH_RADIUS_KM / np.sqrt(x * x + y * y + z * z)
    return x * scale, y * scale, z * scale


@inlined
def _strays(fence: FloatArray, start: Point, waypoint: Point) -> bool:
    strays = False
    for side in range(len(fence)):
        outward = point_at(fence, side)
        strays |= dot(outward, waypoint) > max(fence[side, 3], dot(outward, start))
    return strays


@compiled
def _escape(
    barriers: Barriers,
    fence: FloatArray,
    positions: FloatArray,
    sites: FloatArray,
    hidden: IntArray,
    proxies: IntArray,
) -> None:
    for query in range(len(positions)):
        start, radius, size = point_at(positions, query), 0.0, 0
        for site in hidden[query]:
            radius = max(radius, distance_to_point(sites, site, *start)) if site >= 0 else radius
        walled = 0  # One bit for each heading that has met a barrier.
        for trial in range(len(_RINGS) * _HEADINGS):
            ring, turn = divmod(trial, _HEADINGS)
            if walled >> turn & 1:
                continue
            heading = (turn + 0.3) * 2 * np.pi / _HEADINGS
            waypoint = _waypoint(barriers.spherical, start, heading, _RINGS[ring] * np.sqrt(radius))
            if _strays(fence, start, waypoint) or not sees(barriers, start, waypoint):
                walled |= 1 << turn
                continue
            for site in hidden[query]:
                if site >= 0 and sees(barriers, waypoint, point_at(sites, site)):
                    proxies[query, size] = site
                    size += 1
            if size:
                break


def add_second_order(
    positions: FloatArray,
    sites: FloatArray,
    keys: IntArray,
    rows: IntArray,
    list_of_site: IntArray,
    lists: IntArray,
    count: int,
) -> IntArray:
    """Fill each position's `rows` up to `count` with its neighbours' neighbours.

    This is BORA-GP's Algorithm 2, steps 8 to 12, and one pass of Algorithm 1, steps 11 to 16. A
    position u reaches a candidate r2 through a neighbour r1, and takes those with the least

        excess = |u - r1| + |r1 - r2| - |u - r2|

    The paper's [u] is a row of `rows`, [r1] is `lists[list_of_site[r1]]`, and m is `count`.

    The paper leaves two things open. A candidate with several routes is scored by the shortest,
    and ties go to the shorter route and then to the smaller key.
    """
    filled = np.array(rows, dtype=np.int32)
    padded = in_three_columns(positions), in_three_columns(sites)
    _fill(*padded, keys, filled, list_of_site, lists, count, np.full(len(sites), np.inf))
    return filled


@compiled
def _fill(
    positions: FloatArray,
    sites: FloatArray,
    keys: IntArray,
    rows: IntArray,
    list_of_site: IntArray,
    lists: IntArray,
    count: int,
    routes: FloatArray,
) -> None:
    candidates = np.empty(rows.shape[1] * (lists.shape[1] + 1), dtype=np.int64)
    for query in range(len(rows)):
        start, size = point_at(positions, query), 0
        while size < rows.shape[1] and rows[query, size] >= 0:
            candidates[size], routes[rows[query, size]] = rows[query, size], -1.0
            size += 1
        total = size
        for first in rows[query, :size]:
            leg, corner = np.sqrt(distance_to_point(sites, first, *start)), point_at(sites, first)
            for second in lists[list_of_site[first]]:
                if second < 0:
                    continue
                if routes[second] == np.inf:
                    candidates[total] = second
                    total += 1
                route = leg + np.sqrt(distance_to_point(sites, second, *corner))
                routes[second] = min(routes[second], route)
        for place in range(size, min(count, total)):
            best, best_score = place, (np.inf, np.inf, 0)
            for k in range(place, total):
                site = candidates[k]
                excess = routes[site] - np.sqrt(distance_to_point(sites, site, *start))
                # On a lattice many routes are straight, and must tie in spite of rounding.
                score = excess if excess > 1e-12 * routes[site] else 0.0, routes[site], keys[site]
                if score < best_score:
                    best, best_score = k, score
            candidates[place], candidates[best] = candidates[best], candidates[place]
            rows[query, place] = candidates[place]
        for site in candidates[:total]:
            routes[site] = np.inf
