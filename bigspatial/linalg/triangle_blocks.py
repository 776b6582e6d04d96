"""A `Triangle` applied to `COLUMNS` vectors at once, which costs little more than one does.

A block is a C-contiguous array of (rows, COLUMNS).
"""

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.jit import compiled, inlined, uncounted
from bigspatial.simd import (
    LANES,
    Pointer,
    Vector,
    add_product,
    advance,
    broadcast,
    load,
    pointer_to,
    store,
    workspace,
)

COLUMNS = 8
_PARTS = COLUMNS // LANES  # Vectors to a row.


def new_block(rows: int) -> FloatArray:
    """Zeros, with each row on one cache line."""
    return workspace(_PARTS * rows).reshape(rows, COLUMNS)


@inlined
def _inverse(diagonal: float) -> Vector:
    return broadcast(1 / diagonal if diagonal != 0 else 0.0)


@uncounted
@inlined
def _gather(parents: IntArray, entries: FloatArray, row: int, slots: int, part: Pointer) -> Vector:
    even = odd = broadcast(0.0)
    for k in range(slots):
        value = load(part, _PARTS * np.int64(parents[row, k]))
        even, odd = odd, add_product(even, broadcast(entries[row, k]), value)
    return even + odd


@uncounted
@inlined
def _scatter(
    parents: IntArray, entries: FloatArray, row: int, slots: int, value: Vector, part: Pointer
) -> None:
    for k in range(slots):
        at = _PARTS * np.int64(parents[row, k])
        store(part, at, add_product(load(part, at), broadcast(entries[row, k]), value))


@compiled
def solve(parents: IntArray, entries: FloatArray, block: FloatArray, out: FloatArray) -> None:
    """out = T^-1 block."""
    source, target, last = pointer_to(block), pointer_to(out), parents.shape[1] - 1
    for i in range(len(parents)):
        for part in range(_PARTS):
            at, known = _PARTS * i + part, _gather(parents, entries, i, last, advance(target, part))
            store(target, at, (load(source, at) - known) * _inverse(entries[i, last]))


@compiled
def transpose_solve(parents: IntArray, entries: FloatArray, block: FloatArray) -> None:
    """block = T'^-1 block."""
    target, last = pointer_to(block), parents.shape[1] - 1
    for i in range(len(parents) - 1, -1, -1):
        for part in range(_PARTS):
            value = load(target, _PARTS * i + part) * _inverse(entries[i, last])
            _scatter(parents, entries, i, last, broadcast(0.0) - value, advance(target, part))
            store(target, _PARTS * i + part, value)


@compiled
def band_times(band: FloatArray, block: FloatArray, out: FloatArray) -> None:
    """out = S block, where row i of `band` is that of a symmetric S, as far as its diagonal."""
    source, target, last = pointer_to(block), pointer_to(out), band.shape[1] - 1
    for i in range(len(band)):
        for here in range(_PARTS * i, _PARTS * (i + 1)):
            own = load(source, here)
            total = broadcast(band[i, last]) * own
            for back in range(1, min(last, i) + 1):
                there, entry = here - _PARTS * back, broadcast(band[i, last - back])
                total = add_product(total, entry, load(source, there))
                store(target, there, add_product(load(target, there), entry, own))
            store(target, here, total)


@compiled
def add_gram_times(
    parents: IntArray, entries: FloatArray, block: FloatArray, out: FloatArray
) -> None:
    """out += T'T block."""
    source, target, slots = pointer_to(block), pointer_to(out), parents.shape[1]
    for i in range(len(parents)):
        for part in range(_PARTS):
            value = _gather(parents, entries, i, slots, advance(source, part))
            _scatter(parents, entries, i, slots, value, advance(target, part))


@compiled
def column_dots(first: FloatArray, second: FloatArray, out: FloatArray) -> None:
    a, b = pointer_to(first), pointer_to(second)
    for part in range(_PARTS):
        total = broadcast(0.0)
        for at in range(part, _PARTS * len(first), _PARTS):
            total = add_product(total, load(a, at), load(b, at))
        store(pointer_to(out), part, total)


@compiled
def combine(multiples: FloatArray, a: FloatArray, b: FloatArray, c: FloatArray) -> None:
    """Replace a by a sum of multiples of a, b and c. `multiples` is (3, COLUMNS)."""
    first, second, third = pointer_to(a), pointer_to(b), pointer_to(c)
    for at in range(_PARTS * len(a)):
        by = advance(pointer_to(multiples), at % _PARTS)
        total = add_product(load(by, 0) * load(first, at), load(by, _PARTS), load(second, at))
        store(first, at, add_product(total, load(by, 2 * _PARTS), load(third, at)))
