"""Stochastic gradient ascent by RMSProp, for an objective that is a sum of many terms."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from bigspatial.arrays import FloatArray, IntArray

STEPS = 300

_PASSES = 10  # Over all the terms, unless that makes a batch larger than the next.
_LARGEST_BATCH = 1000
_RATE = 0.2
_MEMORY = 0.98  # Long, so that a rare large term is not scaled down by its own size.

# The gradient, at a point, of the sum of some terms.
Gradient = Callable[[FloatArray, IntArray], FloatArray]


def minibatches(terms: int, seed: int) -> Iterator[IntArray]:
    """Shuffled passes over the terms. Each batch, taken alone, is a uniform sample."""
    rng = np.random.default_rng(seed)
    size = min(math.ceil(_PASSES * terms / STEPS), _LARGEST_BATCH)
    while True:
        for batch in np.array_split(rng.permutation(terms), terms // size):
            yield np.sort(batch)


def estimate_gradient(
    gradient: Gradient, point: FloatArray, batch: IntArray, terms: int
) -> FloatArray:
    """Unbiased for the whole sum. Weighting the terms by their sizes would spoil that."""
    return gradient(point, batch) * terms / len(batch)


def ascend(
    gradient: Gradient,
    terms: int,
    start: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    seed: int = 0,
) -> FloatArray:
    """A point near the maximum. The steps shrink to nothing, which averages out their noise."""
    point, squares = start, np.zeros(len(start))
    for step, batch in zip(range(STEPS), minibatches(terms, seed), strict=False):
        slope = estimate_gradient(gradient, point, batch, terms)
        squares = _MEMORY * squares + (1 - _MEMORY) * slope**2
        typical = np.sqrt(squares / (1 - _MEMORY ** (step + 1)) + 1e-12)
        point = np.clip(point + _RATE * (1 - step / STEPS) ** 2 * slope / typical, lower, upper)
    return point
