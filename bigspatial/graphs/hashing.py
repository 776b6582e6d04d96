"""Random-looking numbers that depend on their inputs alone, not on rows, chunks or workers."""

import numpy as np
from scipy.special import ndtri

from bigspatial.arrays import FloatArray, IntArray, KeyArray


def _mix(bits: KeyArray) -> KeyArray:
    """The SplitMix64 finaliser."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def hash_rows(table: FloatArray | IntArray, seed: int = 0) -> IntArray:
    """A key in [0, 2^63) for each row of a table of 64-bit numbers."""
    bits = _mix(np.full(len(table), seed, dtype=np.uint64))
    for column in table.T:
        bits = _mix(bits ^ column.view(np.uint64))
    return (bits >> np.uint64(1)).view(np.int64)


def as_fraction(keys: IntArray) -> FloatArray:
    """Keys from `hash_rows` as uniform numbers in (0, 1)."""
    return ((keys >> 11) + 0.5) / 2.0**52


def standard_normals(keys: IntArray, draws: range, seed: int) -> FloatArray:
    """(keys, draws) independent normals. Any part of the table can be made alone."""
    counters = hash_rows(np.array(draws, dtype=np.int64)[:, None], seed).view(np.uint64)
    bits = _mix(_mix(keys.view(np.uint64))[:, None] ^ counters)
    return ndtri(as_fraction((bits >> np.uint64(1)).view(np.int64)))
