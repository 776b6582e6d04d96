"""Dense Cholesky factors and solves, on one BLAS thread and without the GIL."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  Loaded first, so that the controller finds its BLAS too.
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.errors import DataError
from bigspatial.jit import compiled
from bigspatial.linalg.lanes import PIVOT_FLOOR

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0
_controller = cache(ThreadpoolController)

LOWER, LEFT, RIGHT, PLAIN, TRANSPOSED = map(ord, "LLRNT")

_BYTES = ir.IntType(8).as_pointer()
_INT32 = ir.IntType(32)
_SCALARS = {"c": types.int8, "i": types.int32, "d": types.float64}


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is process-wide, so the first task in sets it and the last out restores it."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def _routine(library: str, name: str, kinds: str) -> Any:
    """A function of one tuple, holding the Fortran arguments. It returns LAPACK's status, or 0.

    `kinds` has a letter for each argument: character, integer, double, or address from `at`.
    """
    symbol = f"bigspatial_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(kinds, cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True)
        pointers = []
        for kind, value, numba_type in given:
            if kind == "a":
                pointers.append(builder.inttoptr(value, _BYTES))
            else:
                scalar = context.cast(builder, value, numba_type, _SCALARS[kind])
                pointers.append(builder.bitcast(cgutils.alloca_once_value(builder, scalar), _BYTES))
        status = cgutils.alloca_once_value(builder, _INT32(0))
        if library == "lapack":
            pointers.append(builder.bitcast(status, _BYTES))
        prototype = ir.FunctionType(ir.VoidType(), [_BYTES] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return builder.load(status)

    return intrinsic(lambda context, arguments: (types.int32(arguments), codegen))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.ptrtoint(builder.gep(array.data, [values[1]]), ir.IntType(64))


# at(array, offset) is the address of an element of a contiguous array, counted flat.
at: Any = intrinsic(lambda context, array, offset: (types.int64(array, types.int64), _address))

gemm = _routine("blas", "dgemm", "cciiidaiaidai")
symm = _routine("blas", "dsymm", "cciidaiaidai")
syrk = _routine("blas", "dsyrk", "cciidaidai")
trmm = _routine("blas", "dtrmm", "cccciidaiai")
trsm = _routine("blas", "dtrsm", "cccciidaiai")
potrf = _routine("lapack", "dpotrf", "ciai")
trtri = _routine("lapack", "dtrtri", "cciai")


def cholesky(matrix: FloatArray, variances: FloatArray) -> FloatArray:
    """Raises `LinAlgError` if rounding error is all that is left of one of the variances."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not (factor.diagonal() ** 2 > PIVOT_FLOOR * variances).all():
        raise np.linalg.LinAlgError("The covariance is singular.")
    return factor


def pivoted_root(matrix: FloatArray) -> tuple[IntArray, FloatArray]:
    """The rows that the others do not determine to rounding error, and their lower factor."""
    sds = np.sqrt(matrix.diagonal())
    factor, pivots, rank, _ = lapack.dpstrf(matrix / np.outer(sds, sds), PIVOT_FLOOR, True)
    kept = pivots[:rank] - 1
    return kept, np.asfortranarray(sds[kept, None] * np.tril(factor[:rank, :rank]))


def covariance_root(covariance: FloatArray) -> FloatArray:
    """A square R for which R R' is the covariance. It is Cholesky's, unless that is singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        strengths, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(np.maximum(strengths, 0.0))


def floored_inverse(information: FloatArray, least: float) -> FloatArray:
    """With its eigenvalues first raised to `least`, so that the inverse is a covariance."""
    bends, axes = np.linalg.eigh(information)
    return (axes / np.maximum(bends, max(least, PIVOT_FLOOR * bends.max(initial=0.0)))) @ axes.T


@contextmanager
def singular_as_error() -> Iterator[None]:
    """For work that has no other parameters to turn to."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            "The covariance is singular in floating point at these parameters. Use a nugget, a "
            "rougher kernel or a shorter range, and leave out any covariate or variable that the "
            "others determine."
        ) from error


def lower_root(matrix: FloatArray, overwrite: bool = False) -> FloatArray:
    """A symmetric matrix's factor, in Fortran order. Only its lower triangle means anything.

    Raises `LinAlgError` if rounding error is all that is left of one of the variances.
    """
    variances = matrix.diagonal().copy()
    root = np.array(matrix, order="C", copy=None if overwrite else True).T
    if (
        _factor(root.ravel("F"), len(root))
        or not (root.diagonal() ** 2 > PIVOT_FLOOR * variances).all()
    ):
        raise np.linalg.LinAlgError("The covariance is singular.")
    return root


def whiten(root: FloatArray, columns: FloatArray, transposed: bool = False) -> FloatArray:
    """Solve with a lower triangle, or with its transpose."""
    solved = np.array(columns, dtype=float, order="F")
    if solved.size:
        _solve(root.ravel("F"), solved.ravel("F"), len(root), TRANSPOSED if transposed else PLAIN)
    return solved


def inverse_root(root: FloatArray) -> FloatArray:
    inverse = np.triu(root.T).T.copy("F")
    _invert(inverse.ravel("F"), len(root))
    return inverse


@compiled
def _factor(matrix: FloatArray, size: int) -> int:
    return potrf((LOWER, size, at(matrix, 0), size))


@compiled
def _solve(root: FloatArray, columns: FloatArray, size: int, how: int) -> None:
    count = len(columns) // size
    trsm((LEFT, LOWER, how, PLAIN, size, count, 1.0, at(root, 0), size, at(columns, 0), size))


@compiled
def _invert(root: FloatArray, size: int) -> None:
    trtri((LOWER, PLAIN, size, at(root, 0), size))
