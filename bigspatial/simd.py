"""A numba type that holds one float64 for each of several sites, in one vector register.

A neighbour matrix is too small for BLAS or for vector loops along its rows, so the hot loops
work on `LANES` matrices at once. Spelling the vectors out, rather than hoping that the compiler
finds them, lets a block of a matrix stay in registers, and compiles quickly.

Memory is reached through bare pointers, which carry no reference counts. The caller must
therefore keep the array behind a pointer alive: take it as an argument from Python.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bigspatial.arrays import FloatArray
from bigspatial.jit import processor_features

# Without AVX-512, eight lanes would overflow the registers. Workers may so differ in their lanes.
LANES = 8 if "+avx512f" in processor_features() else 4
RANKED_AT_ONCE = 16

Vector = Any  # Exists in compiled code only.
Pointer = Any

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_PAIR = ir.VectorType(_DOUBLE, 2)
_POINTER = types.CPointer(types.float64)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def workspace(vectors: int) -> FloatArray:
    """Zeroed room for so many vectors, starting on a cache line."""
    room = np.zeros(vectors * LANES + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + vectors * LANES]


def _instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)` into a function for compiled code."""

    def define(emit: Callable[..., Any]) -> Any:
        def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
            result = emit(builder, *values)
            return context.get_dummy_value() if result is None else result

        # numba reads the number of arguments off the typing function.
        typers = {
            1: lambda context, a: (signature, codegen),
            2: lambda context, a, b: (signature, codegen),
            3: lambda context, a, b, c: (signature, codegen),
        }
        return intrinsic(typers[len(signature.args)])

    return define


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, values)


def _address(builder: Any, pointer: Any, index: Any, kind: Any = _VECTOR) -> Any:
    return builder.gep(builder.bitcast(pointer, kind.as_pointer()), [index])


def _from_lanes(builder: Any, lanes: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in enumerate(lanes):
        vector = builder.insert_element(vector, value, _INT32(lane))
    return vector


def _pointer_to(context: Any, array: Any) -> Any:
    """The start of a C-contiguous float64 array."""
    if array.layout != "C" or array.dtype != types.float64:
        return None

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(signature.args[0])(context, builder, values[0]).data

    return _POINTER(array), codegen


pointer_to: Any = intrinsic(_pointer_to)


@_instruction(_POINTER(_POINTER, types.int64))
def advance(builder: Any, pointer: Any, vectors: Any) -> Any:
    return builder.bitcast(_address(builder, pointer, vectors), _DOUBLE.as_pointer())


@_instruction(_POINTER(_POINTER, types.int64))
def shifted(builder: Any, pointer: Any, numbers: Any) -> Any:
    return builder.gep(pointer, [numbers])


@_instruction(_vector(_POINTER, types.int64))
def load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(_address(builder, pointer, index), align=8)


@_instruction(types.void(_POINTER, types.int64, _vector))
def store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, pointer, index), align=8)


@_instruction(_vector(types.float64))
def broadcast(builder: Any, value: Any) -> Any:
    return _from_lanes(builder, [value] * LANES)


@_instruction(_vector(_vector, _vector, _vector))
def add_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return _call(builder, "fmuladd", a, b, total)


@_instruction(_vector(_vector, _vector, _vector))
def subtract_product(builder: Any, total: Any, a: Any, b: Any) -> Any:
    return _call(builder, "fmuladd", builder.fneg(a), b, total)


@_instruction(_vector(_vector, _vector))
def inverse_root_above(builder: Any, value: Any, floor: Any) -> Any:
    """1/sqrt(value) where value exceeds the floor, and 0 elsewhere."""
    inverse = builder.fdiv(_VECTOR([1.0] * LANES), _call(builder, "sqrt", value))
    return builder.select(builder.fcmp_ordered(">", value, floor), inverse, _VECTOR([0.0] * LANES))


@_instruction(_vector(_vector, _vector, _vector))
def clip(builder: Any, value: Any, low: Any, high: Any) -> Any:
    """NaN becomes `high`, so the result is always safe to index a table with."""
    value = builder.select(builder.fcmp_ordered("<", value, high), value, high)
    return builder.select(builder.fcmp_ordered(">", value, low), value, low)


@_instruction(_vector(_vector, types.int64))
def clear_low_bits(builder: Any, value: Any, count: Any) -> Any:
    mask = builder.bitcast(builder.shl(_INT64(-1), count), _DOUBLE)
    integers = ir.VectorType(_INT64, LANES)
    masks = builder.bitcast(_from_lanes(builder, [mask] * LANES), integers)
    return builder.bitcast(builder.and_(builder.bitcast(value, integers), masks), _VECTOR)


@_instruction(types.UniTuple(_vector, 4)(_POINTER, _POINTER, types.int64))
def gather_by_high_bits(builder: Any, table: Any, values: Any, shift: Any) -> Any:
    """The four columns of a table, at the rows numbered by the bits of `values[0]` >> shift."""
    rows = []
    for lane in range(LANES):
        # Atomic keeps these as plain integer loads, which beat unpacking a vector.
        bits = builder.load_atomic(_address(builder, values, _INT64(lane), _INT64), "monotonic", 8)
        rows.append(_address(builder, table, builder.lshr(bits, shift), ir.ArrayType(_DOUBLE, 4)))
    columns = []
    for half in range(2):
        pairs = [builder.load(_address(builder, row, _INT64(half), _PAIR), align=8) for row in rows]
        even, odd = _joined(builder, pairs[::2]), _joined(builder, pairs[1::2])
        for place in range(2):
            picks = [lane - lane % 2 + place + LANES * (lane % 2) for lane in range(LANES)]
            columns.append(_shuffled(builder, even, odd, picks))
    return cgutils.pack_array(builder, columns)


def _joined(builder: Any, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    first, second = _joined(builder, parts[:half]), _joined(builder, parts[half:])
    return _shuffled(builder, first, second, list(range(2 * first.type.count)))


def _shuffled(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(picks))(picks))


def _rank(context: Any, codes: Any, size: Any, ranks: Any) -> Any:
    """`ranks[i]` becomes the number of the first `size` `codes` that are below `codes[i]`.

    For a few dozen, comparing all pairs beats any sort that must guess its branches. Both arrays
    are int32, with room for a multiple of `RANKED_AT_ONCE`, and no code is negative.
    """
    kind = ir.VectorType(_INT32, RANKED_AT_ONCE)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, out = (
            context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 2)
        )
        total = cgutils.alloca_once(builder, kind)
        groups = builder.udiv(builder.add(values[1], _INT64(kind.count - 1)), _INT64(kind.count))
        with cgutils.for_range(builder, groups) as group:
            own = builder.load(_address(builder, source, group.index, kind), align=4)
            builder.store(kind(None), total)
            with cgutils.for_range(builder, values[1]) as other:
                code = builder.load(builder.gep(source, [other.index]))
                first = builder.insert_element(kind(None), code, _INT32(0))
                gap = builder.sub(_shuffled(builder, first, first, [0] * kind.count), own)
                is_below = builder.lshr(gap, kind([31] * kind.count))
                builder.store(builder.add(builder.load(total), is_below), total)
            builder.store(builder.load(total), _address(builder, out, group.index, kind), align=4)
        return context.get_dummy_value()

    return types.void(codes, types.int64, ranks), codegen


rank: Any = intrinsic(_rank)


def _define_operator(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(operation)
    def _(context: Any) -> Any:
        return lambda a, b: _vector if a == b == _vector else None

    @lower_builtin(operation, _VectorType, _VectorType)
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
