"""Compiled functions that neither allocate nor count references."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bigspatial.jit import Function

SCRATCH_SIZE = 64


def uncounted(function: Function) -> Function:
    """Let a `helper` or `inlined` function borrow its arrays. It must not make or return one.

    Counting references to each array of a tuple would cost more than a short query does.
    """
    function.targetoptions["_nrt"] = False  # type: ignore[attr-defined]
    return function


@intrinsic
def _scratch(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.float64), SCRATCH_SIZE)

    return types.CPointer(types.float64)(), generate


# `scratch()` gives SCRATCH_SIZE floats on the stack, which last until the caller returns.
scratch: Any = _scratch
