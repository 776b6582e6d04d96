"""Correlations as piecewise cubics in the squared scaled distance u.

The pieces are equal within each power of two of u, so the leading bits of u number its piece,
and a lookup needs no root, exponential or Bessel function. Every kernel then costs the same,
with an error under 1e-10 that shrinks with 1 - correlation, where accuracy matters most.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from bigspatial.arrays import FloatArray
from bigspatial.covariance.correlations import FAMILIES
from bigspatial.jit import inlined
from bigspatial.simd import (
    LANES,
    Pointer,
    Vector,
    add_product,
    advance,
    broadcast,
    clear_low_bits,
    clip,
    gather_by_high_bits,
    load,
)

_PIECE_BITS = 6
_PIECES = 2**_PIECE_BITS
_SHIFT = 52 - _PIECE_BITS
_FIRST_OCTAVE, _LAST_OCTAVE = -110, 19
_SMALLEST, _LARGEST = 2.0**_FIRST_OCTAVE, 2.0 ** (_LAST_OCTAVE + 1)
_ROWS_BEFORE_FIRST = (1023 + _FIRST_OCTAVE) * _PIECES
_SAMPLES = 22  # Per octave; interpolates every family to rounding error.


@lru_cache(maxsize=16)
def correlation_table(family: str, shape: float) -> FloatArray:
    """(pieces, 4) coefficients, in powers of u less the start of its piece."""
    table = _tabulate(FAMILIES[family](_sample_distances(), shape))
    table[0] = 1.0, 0.0, 0.0, 0.0
    return table


@lru_cache(maxsize=16)
def shape_slope_table(family: str, shape: float) -> FloatArray:
    """As `correlation_table`, for the derivative in log(shape)."""
    step = 2e-3
    at = [FAMILIES[family](_sample_distances(), shape * np.exp(k * step)) for k in (-2, -1, 1, 2)]
    table = _tabulate((8 * (at[2] - at[1]) - (at[3] - at[0])) / (12 * step))
    table[0] = 0.0
    return table


@cache
def _sample_distances() -> FloatArray:
    octaves = 2.0 ** np.arange(_FIRST_OCTAVE, _LAST_OCTAVE + 1)
    return np.sqrt(octaves[:, None] * (1.5 + chebpts1(_SAMPLES) / 2))


@cache
def _interpolator() -> FloatArray:
    """Maps one octave's samples to four values on each of its pieces, the ends among them."""
    knots = (np.arange(_PIECES)[:, None] + _KNOTS).ravel() / _PIECES
    basis = chebvander(chebpts1(_SAMPLES), _SAMPLES - 1)
    return np.linalg.solve(basis.T, chebvander(2 * knots - 1, _SAMPLES - 1).T)


_KNOTS = np.array([0.0, 1 - np.sqrt(0.5), np.sqrt(0.5), 1.0])


def _tabulate(samples: FloatArray) -> FloatArray:
    level = samples[:, :1]  # Taken off so that rounding is relative to the variation.
    values = np.einsum("os,sk->ok", samples - level, _interpolator()).reshape(-1, _PIECES, 4)
    cubics = np.einsum("opk,ck->opc", values, np.linalg.inv(np.vander(_KNOTS, increasing=True)))
    cubics[..., 0] += level
    widths = 2.0 ** np.arange(_FIRST_OCTAVE, _LAST_OCTAVE + 1) / _PIECES
    cubics /= widths[:, None, None] ** np.arange(4)
    cubics[np.abs(samples).max(axis=1) < 1e-30] = 0.0  # Their products would be slow subnormals.
    return np.vstack([cubics.reshape(-1, 4), np.zeros(4)])


def evaluate(table: FloatArray, u: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A table's values and their derivatives in u, for whole arrays."""
    u = np.clip(u, _SMALLEST, _LARGEST)
    piece = u.view(np.int64) >> _SHIFT
    t = u - (piece << _SHIFT).view(np.float64)
    piece -= _ROWS_BEFORE_FIRST
    c0, c1, c2, c3 = (column.take(piece) for column in table.T)
    return c0 + t * (c1 + t * (c2 + t * c3)), c1 + t * (2 * c2 + 3 * t * c3)


@inlined
def within_table(u: Vector) -> Vector:
    return clip(u, broadcast(_SMALLEST), broadcast(_LARGEST))


@inlined
def look_up(table: Pointer, u: Pointer) -> tuple[Vector, Vector]:
    """As `evaluate`, for one vector that has been through `within_table`."""
    origin = advance(table, -_ROWS_BEFORE_FIRST * 4 // LANES)
    c0, c1, c2, c3 = gather_by_high_bits(origin, u, _SHIFT)
    t = load(u, 0) - clear_low_bits(load(u, 0), _SHIFT)
    inner = add_product(c2, t, c3)
    outer = add_product(c1, t, inner)
    return add_product(c0, t, outer), add_product(outer, t, add_product(inner, t, c3))
