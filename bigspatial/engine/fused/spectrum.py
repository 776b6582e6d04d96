"""The gamma at which I - gamma H turns singular, by Lanczos's method on the patches.

A lattice's eigenvalues crowd together at the ends of the spectrum. Those of (I - shift H)^-1 are
well apart, if the shift is just short of the limit. Each product with it is a pass up and down.
"""

import math
from collections.abc import Sequence

import numpy as np
from dask.delayed import Delayed
from scipy.linalg import eigh_tridiagonal

from bigspatial.arrays import FloatArray
from bigspatial.engine.fused.elimination import CellPatches
from bigspatial.engine.tasks import compute, inline, persist
from bigspatial.gaussian.fused.patches import CellPatch
from bigspatial.gaussian.fused.woodbury import factor_in_place
from bigspatial.graphs.hashing import standard_normals
from bigspatial.linalg.dense import one_blas_thread

_STEPS = 20  # At one shift. A nearer shift is then worth its factor.
_TOLERANCE = 1e-7  # The eigenvalue's error is about its square.
_NEARER = 30


def gamma_limit(patches: CellPatches, sign: int, degree: int) -> float:
    """Of this sign. No cell has over `degree` links, so the limit is beyond 1/degree."""
    low = shift = 1 / (degree * (1 + 1e-7))
    high = math.inf
    while high - low > _TOLERANCE**2 * low:
        factors, top = patches.up(_factor, gamma=sign * shift)
        *factors, top = patches.keeper.keep([*factors, top])
        if not math.isfinite(compute([top])[0][0]):
            high, shift = shift, (low + shift) / 2
            continue
        largest, has_converged = _largest(patches, factors, sign)
        low, limit = shift, shift / (1 - 1 / largest) if largest > 1 else math.inf
        if has_converged:
            return sign * limit
        high = min(high, limit)
        shift = min(high - (high - low) / _NEARER, 2 * low) if math.isfinite(high) else 2 * low
    return sign * low


def _largest(patches: CellPatches, factors: Sequence[Delayed], sign: int) -> tuple[float, bool]:
    """A lower bound on the inverse's greatest eigenvalue, and whether it is that eigenvalue."""
    vectors = [inline(_start, patch, sign=sign) for patch in patches.tasks()]
    mix, norms, diagonal = np.array([0.0, 0.0, 1.0]), [math.inf], list[float]()
    for _ in range(_STEPS):
        halves, top = patches.up(_forward, factors, vectors, mix=mix)
        *halves, top = persist([*halves, top])
        squares, product = compute([top])[0][0]
        norm = math.sqrt(squares)
        if diagonal:
            values, axes = eigh_tridiagonal(diagonal, norms[2:])
            if norm * abs(axes[-1, -1]) <= _TOLERANCE * values[-1]:
                return float(values[-1]), True
        diagonal.append(product / squares)
        mix = np.array([-norm / norms[-1], -diagonal[-1] / norm, 1 / norm])
        norms.append(norm)
        vectors = patches.down(_backward, np.empty((0, 1)), factors, halves)
    return float(values[-1]), False


@one_blas_thread()
def _factor(
    patch: CellPatch, *inputs: tuple[float, FloatArray], gamma: float
) -> tuple[FloatArray, tuple[float, FloatArray]]:
    matrix = np.zeros(patch.piece.size)
    matrix[patch.slots] = patch.powers[:, :2] @ [1.0, -gamma]
    logs, update = factor_in_place(patch.piece, matrix, [one[1] for one in inputs])
    return matrix, (logs + sum(one[0] for one in inputs), update)


def _start(patch: CellPatch, sign: int) -> FloatArray:
    """Rows for the own cells: the last two Lanczos vectors, and the inverse times the later."""
    cells = patch.cells[: patch.piece.own].copy()
    first = np.ones(len(cells)) if sign > 0 else standard_normals(cells, range(1), 0)[:, 0]
    return np.outer([0.0, 0.0, 1.0], first)


def _forward(
    patch: CellPatch,
    factor: FloatArray,
    vectors: FloatArray,
    *inputs: tuple[FloatArray, FloatArray],
    mix: FloatArray,
) -> tuple[FloatArray, tuple[FloatArray, FloatArray]]:
    """Half a solve for the next vector u. The message adds up u'u, and u' times the inverse, u."""
    own, x = patch.piece.own, np.zeros((len(patch.cells), 1))
    x[:own, 0] = following = np.einsum("v,vc->c", mix, vectors)
    for (_, update), (rows, _) in zip(inputs, patch.inputs, strict=True):
        x[rows] += update
    patch.piece.solve(factor, x)
    kept = np.array([vectors[1], following, x[:own, 0]])
    return kept, (np.square(kept[1:]).sum(axis=1) + sum(one[0] for one in inputs), x[own:].copy())


def _backward(
    patch: CellPatch, factor: FloatArray, half: FloatArray, above: FloatArray
) -> tuple[FloatArray, list[FloatArray]]:
    x = np.vstack([half[2, :, None], above])
    patch.piece.solve(factor, x, transposed=True)
    return np.vstack([half[:2], x[: patch.piece.own].T]), [x[rows] for rows, _ in patch.inputs]
