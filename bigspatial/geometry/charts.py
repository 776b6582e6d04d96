"""Square charts on which lines of sight are straight.

The plane has one chart. The sphere has six, the faces of a cube seen from its centre, so
neither a pole nor the date line is special. A chart's coordinates run from 0 to `SIDE`.
"""

import math

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.geometry.predicates import Point, dot
from bigspatial.geometry.sphere import EARTH_RADIUS_KM
from bigspatial.jit import inlined

DEPTH = 24
SIDE = 1 << DEPTH

# The plane's chart: its least x, its least y, and its side in the plane's units.
Frame = tuple[float, float, float]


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
