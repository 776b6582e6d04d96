"""Cholesky factors and solves for `LANES` small matrices at once.

A symmetric matrix or its factor is a lower triangle of vectors, packed row by row. Its size is
a multiple of `BLOCK`. A factor holds the *inverses* of its diagonal, and 0 for a row that the
earlier rows already determine to rounding error; solves then give that row no weight.
"""

from bigspatial.jit import helper, inlined
from bigspatial.simd import (
    Pointer,
    Vector,
    add_product,
    advance,
    broadcast,
    inverse_root_above,
    load,
    store,
    subtract_product,
)

BLOCK = 4

# A pivot below this share of its diagonal entry is rounding error.
PIVOT_FLOOR = 1e-13


def padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


@inlined
def row_of(matrix: Pointer, row: int) -> Pointer:
    return advance(matrix, (row * (row + 1)) >> 1)


@helper
def solve_four(factor: Pointer, size: int, a: Pointer, b: Pointer, c: Pointer, d: Pointer) -> None:
    """Replace four right-hand sides by L^-1 times them, two entries at a time."""
    for j in range(0, size, 2):
        upper, lower = row_of(factor, j), row_of(factor, j + 1)
        a0, b0, c0, d0 = load(a, j), load(b, j), load(c, j), load(d, j)
        a1, b1, c1, d1 = load(a, j + 1), load(b, j + 1), load(c, j + 1), load(d, j + 1)
        for k in range(j):
            u, v = load(upper, k), load(lower, k)
            x = load(a, k)
            a0, a1 = subtract_product(a0, x, u), subtract_product(a1, x, v)
            x = load(b, k)
            b0, b1 = subtract_product(b0, x, u), subtract_product(b1, x, v)
            x = load(c, k)
            c0, c1 = subtract_product(c0, x, u), subtract_product(c1, x, v)
            x = load(d, k)
            d0, d1 = subtract_product(d0, x, u), subtract_product(d1, x, v)
        corner = load(upper, j), load(lower, j), load(lower, j + 1)
        _finish_pair(a, j, a0, a1, corner)
        _finish_pair(b, j, b0, b1, corner)
        _finish_pair(c, j, c0, c1, corner)
        _finish_pair(d, j, d0, d1, corner)


@inlined
def _finish_pair(
    row: Pointer, j: int, first: Vector, second: Vector, corner: tuple[Vector, Vector, Vector]
) -> None:
    solved = first * corner[0]
    store(row, j, solved)
    store(row, j + 1, subtract_product(second, solved, corner[1]) * corner[2])


@helper
def cholesky(matrix: Pointer, size: int) -> None:
    """Factor in place, four rows at a time."""
    share = broadcast(PIVOT_FLOOR)
    for i in range(0, size, BLOCK):
        a, b = row_of(matrix, i), row_of(matrix, i + 1)
        c, d = row_of(matrix, i + 2), row_of(matrix, i + 3)
        solve_four(matrix, i, a, b, c, d)
        aa = load(a, i)
        ba, bb = load(b, i), load(b, i + 1)
        ca, cb, cc = load(c, i), load(c, i + 1), load(c, i + 2)
        da, db, dc, dd = load(d, i), load(d, i + 1), load(d, i + 2), load(d, i + 3)
        for k in range(i):
            w, x, y, z = load(a, k), load(b, k), load(c, k), load(d, k)
            aa = subtract_product(aa, w, w)
            ba, bb = subtract_product(ba, x, w), subtract_product(bb, x, x)
            ca, cb = subtract_product(ca, y, w), subtract_product(cb, y, x)
            da, db = subtract_product(da, z, w), subtract_product(db, z, x)
            cc, dc = subtract_product(cc, y, y), subtract_product(dc, z, y)
            dd = subtract_product(dd, z, z)
        aa = inverse_root_above(aa, share * load(a, i))
        ba, ca, da = ba * aa, ca * aa, da * aa
        bb = inverse_root_above(subtract_product(bb, ba, ba), share * load(b, i + 1))
        cb, db = subtract_product(cb, ca, ba) * bb, subtract_product(db, da, ba) * bb
        cc = subtract_product(subtract_product(cc, ca, ca), cb, cb)
        cc = inverse_root_above(cc, share * load(c, i + 2))
        dc = subtract_product(subtract_product(dc, da, ca), db, cb) * cc
        dd = subtract_product(subtract_product(subtract_product(dd, da, da), db, db), dc, dc)
        dd = inverse_root_above(dd, share * load(d, i + 3))
        store(a, i, aa)
        store(b, i, ba)
        store(b, i + 1, bb)
        store(c, i, ca)
        store(c, i + 1, cb)
        store(c, i + 2, cc)
        store(d, i, da)
        store(d, i + 1, db)
        store(d, i + 2, dc)
        store(d, i + 3, dd)


@helper
def innovation_weights(factor: Pointer, size: int, weights: Pointer) -> None:
    """The contrast (-b, 1), where b regresses the last row's variable on all the others."""
    zero = broadcast(0.0)
    for k in range(size):
        store(weights, k, zero)
    for j in range(size - 1, 0, -2):
        lower, upper = row_of(factor, j), row_of(factor, j - 1)
        second = broadcast(1.0) if j == size - 1 else load(weights, j) * load(lower, j)
        first = subtract_product(load(weights, j - 1), second, load(lower, j - 1))
        first = first * load(upper, j - 1)
        store(weights, j, second)
        store(weights, j - 1, first)
        for k in range(j - 1):
            rest = subtract_product(load(weights, k), second, load(lower, k))
            store(weights, k, subtract_product(rest, first, load(upper, k)))


@helper
def symmetric_product(matrix: Pointer, size: int, vector: Pointer, out: Pointer) -> None:
    """out = matrix @ vector, two rows at a time."""
    for i in range(0, size, 2):
        upper, lower = row_of(matrix, i), row_of(matrix, i + 1)
        x, y = load(vector, i), load(vector, i + 1)
        first = add_product(load(upper, i) * x, load(lower, i), y)
        second = add_product(load(lower, i) * x, load(lower, i + 1), y)
        for k in range(i):
            u, v, z = load(upper, k), load(lower, k), load(vector, k)
            first, second = add_product(first, u, z), add_product(second, v, z)
            store(out, k, add_product(add_product(load(out, k), u, x), v, y))
        store(out, i, first)
        store(out, i + 1, second)


@inlined
def dot(a: Pointer, b: Pointer, size: int) -> Vector:
    even = odd = broadcast(0.0)
    for k in range(0, size, 2):
        even = add_product(even, load(a, k), load(b, k))
        odd = add_product(odd, load(a, k + 1), load(b, k + 1))
    return even + odd
