"""Sides, crossings and distances for segments of the plane and arcs of the sphere.

Signs are exact on the plane. On the sphere, where rounding puts no three points on one great
circle, a point within `TOUCH_KM` of a circle is on it.
"""

import math
from typing import Any

from bigspatial.arrays import FloatArray
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM
from bigspatial.jit import helper, inlined, scratch, uncounted

Point = tuple[float, float, float]

TOUCH_KM = 1e-9
_ROUNDING = 4e-16  # Bounds the relative error of a 2 x 2 determinant of differences.
_SPLITTER = 2.0**27 + 1.0


@uncounted
@inlined
def point_at(points: FloatArray, row: int) -> Point:
    return points[row, 0], points[row, 1], points[row, 2]


@inlined
def minus(a: Point, b: Point) -> Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Point, b: Point) -> Point:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def _add_exactly(terms: Any, count: int, value: float) -> int:
    """Add to a sum that is held without rounding, as floats of growing magnitude."""
    for k in range(count):
        total = value + terms[k]
        share = total - value
        terms[k] = (value - (total - share)) + (terms[k] - share)
        value = total
    terms[count] = value
    return count + 1


@helper
def _add_product(terms: Any, count: int, x: float, y: float) -> int:
    x_high = _SPLITTER * x - (_SPLITTER * x - x)
    y_high = _SPLITTER * y - (_SPLITTER * y - y)
    x_low, y_low = x - x_high, y - y_high
    error = x_low * y_low - (((x * y - x_high * y_high) - x_low * y_high) - x_high * y_low)
    return _add_exactly(terms, _add_exactly(terms, count, error), x * y)


@helper
def _exact_side(a: Point, b: Point, c: Point) -> int:
    terms, count = scratch(), len(a) - 3  # Not a literal 0, which would compile the callees twice.
    for p, q in ((a, b), (b, c), (c, a)):
        count = _add_product(terms, count, p[0], q[1])
        count = _add_product(terms, count, -p[1], q[0])
    sign = 0
    for k in range(count):
        if terms[k] != 0.0:
            sign = 1 if terms[k] > 0.0 else -1
    return sign


@inlined
def _turn(spherical: bool, a: Point, b: Point, c: Point) -> tuple[float, bool]:
    """A number that is positive if c is left of ab, and whether its sign is beyond doubt."""
    along, towards = minus(b, a), minus(c, a)
    if spherical:
        volume = dot(cross(a, along), towards)
        return volume, volume * volume > (TOUCH_KM * EARTH_RADIUS_KM) ** 2 * dot(along, along)
    left, right = along[0] * towards[1], along[1] * towards[0]
    return left - right, abs(left - right) > _ROUNDING * (abs(left) + abs(right))


@helper
def side(spherical: bool, a: Point, b: Point, c: Point) -> int:
    """1 if c is left of the way from a to b (seen from above), -1 if right, 0 if in line."""
    turn, is_sure = _turn(spherical, a, b, c)
    if is_sure:
        return 2 * (turn > 0.0) - 1
    return 0 if spherical else _exact_side(a, b, c)


@inlined
def may_meet(spherical: bool, a: Point, b: Point, c: Point, d: Point) -> bool:
    """False if ab and cd are plainly apart. It has no branches for a processor to misguess."""
    turn_c, sure_c = _turn(spherical, a, b, c)
    turn_d, sure_d = _turn(spherical, a, b, d)
    turn_a, sure_a = _turn(spherical, c, d, a)
    turn_b, sure_b = _turn(spherical, c, d, b)
    beside_ab = sure_c & sure_d & (turn_c * turn_d > 0.0)
    return not (beside_ab | (sure_a & sure_b & (turn_a * turn_b > 0.0)))


@inlined
def between(a: Point, b: Point, c: Point) -> bool:
    """Whether c, which is in line with a and b, is on their segment or arc."""
    return dot(minus(c, a), minus(c, b)) <= 0.0


@helper
def meets(spherical: bool, a: Point, b: Point, c: Point, d: Point) -> bool:
    """Whether ab and cd share a point."""
    side_c, side_d = side(spherical, a, b, c), side(spherical, a, b, d)
    if side_c * side_d > 0:
        return False
    turn = side_d - side_c
    side_a, side_b = side(spherical, c, d, a), side(spherical, c, d, b)
    if side_a == 0 and side_b == 0:
        return between(a, b, c) or between(a, b, d) or between(c, d, a) or between(c, d, b)
    if turn == 0:
        return between(a, b, c) or between(a, b, d)
    # Matching the turn also tells a crossing from one at the antipode.
    return side_a * turn >= 0 and side_b * turn <= 0


@helper
def crossing(spherical: bool, a: Point, b: Point, c: Point, d: Point) -> int:
    """1 if the way from a to b crosses to the left of cd, -1 if to its right, or else 0.

    A point in line counts as on the right, so a way through a vertex crosses one edge of two.
    """
    c_left, d_left = side(spherical, a, b, c) > 0, side(spherical, a, b, d) > 0
    if c_left == d_left:
        return 0
    a_left, b_left = side(spherical, c, d, a) > 0, side(spherical, c, d, b) > 0
    if a_left == b_left or b_left != c_left:
        return 0
    return 1 if b_left else -1


@inlined
def squared_distance(spherical: bool, p: Point, c: Point, d: Point) -> float:
    """From p to the nearest point of cd, along the chord on the sphere."""
    along, from_c, from_d = minus(d, c), minus(p, c), minus(p, d)
    normal = cross(c, along) if spherical else (-along[1], along[0], 0.0)
    leaving = cross(normal, c) if spherical else along
    arriving = cross(normal, d) if spherical else along
    if dot(from_c, leaving) <= 0.0 or dot(from_d, arriving) >= 0.0:
        return min(dot(from_c, from_c), dot(from_d, from_d))
    height = dot(from_c, normal) ** 2 / dot(normal, normal)
    if spherical:
        return 2.0 * height / (1.0 + math.sqrt(max(1.0 - height / EARTH_RADIUS_KM**2, 0.0)))
    return height
