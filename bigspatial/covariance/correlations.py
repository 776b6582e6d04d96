"""Correlation functions, and their tables: piecewise cubics in the squared scaled distance u."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebpts1, chebvander
from scipy.special import gamma, kv

from bigspatial.arrays import FloatArray
from bigspatial.jit import compiled, inlined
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
    pointer_to,
    shifted,
    store,
)

_PIECE_BITS = 6
_PIECES = 2**_PIECE_BITS
_SHIFT = 52 - _PIECE_BITS
_FIRST_OCTAVE, _LAST_OCTAVE = -110, 19
_SMALLEST, _LARGEST = 2.0**_FIRST_OCTAVE, 2.0 ** (_LAST_OCTAVE + 1)
_ROWS_BEFORE_FIRST = (1023 + _FIRST_OCTAVE) * _PIECES
_SAMPLES = 22  # Per octave; interpolates every family to rounding error.


_KNOTS = np.array([0.0, 1 - np.sqrt(0.5), np.sqrt(0.5), 1.0])

_NODES = 13  # Leaves an error under 1e-12.


def matern(x: FloatArray, nu: float) -> FloatArray:
    """2^(1-nu) / Gamma(nu) x^nu K_nu(x), for x > 0: the Matérn of NNGP's equation 13.

    x is phi times the distance, and phi is 1 / range.
    """
    if nu <= 3:
        return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)
    # The factors overflow for large nu; this recurrence only adds positive terms.
    steps = math.ceil(nu - 3)
    order = nu - steps
    below, value = matern(x, order - 1), matern(x, order)
    for step in range(steps):
        below, value = value, value + x**2 * below / (4 * (order + step) * (order + step - 1))
    return value


def damped_cosine(x: FloatArray, squared_frequency: float) -> FloatArray:
    """exp(-x) cos(frequency x). Its slope in the frequency vanishes at 0; in the square, not."""
    return np.exp(-x) * np.cos(math.sqrt(squared_frequency) * x)


FAMILIES: dict[str, Callable[[FloatArray, float], FloatArray]] = {
    "matern": matern,
    "damped_cosine": damped_cosine,
}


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
    origin = shifted(table, -_ROWS_BEFORE_FIRST * 4)
    c0, c1, c2, c3 = gather_by_high_bits(origin, u, _SHIFT)
    t = load(u, 0) - clear_low_bits(load(u, 0), _SHIFT)
    inner = add_product(c2, t, c3)
    outer = add_product(c1, t, inner)
    return add_product(c0, t, outer), add_product(outer, t, add_product(inner, t, c3))


@cache
def _octave(number: int) -> FloatArray:
    """(nodes, table) Chebyshev coefficients."""
    nodes = chebpts1(_NODES)
    tables = [correlation_table("matern", 2 ** (number + (1 + x) / 2)).ravel() for x in nodes]
    return np.linalg.inv(chebvander(nodes, _NODES - 1)) @ tables


@cache
def _differentiator() -> FloatArray:
    return chebder(np.eye(_NODES), scl=2 / math.log(2))


@lru_cache(maxsize=32)
def matern_tables(nu: float) -> FloatArray:
    """(2, pieces, 4): the correlation's table, and that of its derivative in log(nu)."""
    octave, share = divmod(math.log2(nu), 1.0)
    basis = np.cos(np.arange(_NODES) * math.acos(2 * share - 1))
    weights = basis, basis[:-1] @ _differentiator()
    tables = (np.array(weights) @ _octave(int(octave))).reshape(2, -1, 4)
    tables[:, 0] = 0.0
    tables[0, 0, 0] = 1.0
    return tables


def tabulated(table: FloatArray, u: FloatArray, slopes: FloatArray | None = None) -> FloatArray:
    """A table's values at contiguous `u`. Any `slopes` are filled with the derivatives in u."""
    values = np.empty_like(u)
    wanted = np.empty(0) if slopes is None else slopes.reshape(-1)
    _look_up_all(table, u.reshape(-1), values.reshape(-1), wanted, np.zeros(3 * LANES))
    return values


@compiled
def _look_up_all(
    table: FloatArray, u: FloatArray, values: FloatArray, slopes: FloatArray, spare: FloatArray
) -> None:
    whole, out, last = len(u) // LANES, pointer_to(values), pointer_to(spare)
    for i in range(whole):
        store(out, i, within_table(load(pointer_to(u), i)))
    for i in range(whole):
        value, slope = look_up(pointer_to(table), advance(out, i))
        store(out, i, value)
        if len(slopes):
            store(pointer_to(slopes), i, slope)
    for i in range(whole * LANES, len(u)):
        spare[0] = u[i]
        store(last, 0, within_table(load(last, 0)))
        value, slope = look_up(pointer_to(table), last)
        store(last, 1, value)
        store(last, 2, slope)
        values[i] = spare[LANES]
        if len(slopes):
            slopes[i] = spare[2 * LANES]
