"""Damped Fisher scoring within bounds, and stochastic gradient ascent by RMSProp.

Each scoring step goes to the top of a damped quadratic, within the bounds. The search ends when a
step promises less than a tolerance in log-likelihood. Unlike a test of the step's length, that also
ends it on the ridge where only variance / range is known.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from bigspatial import progress
from bigspatial.arrays import FloatArray, IntArray

MOST_ITERATIONS = 100

_LEAST_DAMPING = 1e-3  # Enough to hold still on a ridge, where the information is singular.
_LONGEST_STEP = 2.0
_SHORT_STEP = 0.3  # Over such a step the likelihood is near enough quadratic to learn from.

STEPS = 300

_PASSES = 10  # Over all the terms, unless that makes a batch larger than the next.
_LARGEST_BATCH = 1000
_RATE = 0.2
_MEMORY = 0.98  # Long, so that a rare large term is not scaled down by its own size.

# The gradient, at a point, of the sum of some terms.
Gradient = Callable[[FloatArray, IntArray], FloatArray]


class Evaluation(Protocol):
    @property
    def log_likelihood(self) -> float: ...
    @property
    def gradient(self) -> FloatArray: ...
    @property
    def information(self) -> FloatArray: ...


Result = TypeVar("Result", bound=Evaluation)


@dataclass(frozen=True, eq=False)
class Optimum(Generic[Result]):
    point: FloatArray
    evaluation: Result
    converged: bool
    iterations: int
    shortfall: float  # The gain in log-likelihood that one more step promises.


def maximize(
    evaluate: Callable[[FloatArray], Result],
    start: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    tolerance: float,
    most_iterations: int,
) -> Optimum[Result]:
    """Take scoring steps until a full step promises a gain below the tolerance."""
    point, here = start, evaluate(start)
    damping, iterations, failures = _LEAST_DAMPING, 0, 0
    secants: list[tuple[FloatArray, FloatArray]] = []
    while True:
        curvature = secant_corrected(here.information, secants[-len(point) :])
        low = np.maximum(lower - point, -_LONGEST_STEP)
        high = np.minimum(upper - point, _LONGEST_STEP)
        _, shortfall = best_step(here.gradient, curvature, _LEAST_DAMPING, low, high)
        step, promised = best_step(here.gradient, curvature, damping, low, high)
        # When even short steps that promise next to nothing fail, only rounding error is left.
        stalled = failures >= 3 and promised < tolerance
        if shortfall < tolerance or stalled or iterations == most_iterations:
            converged = shortfall < tolerance or (stalled and shortfall < 0.5)
            return Optimum(point, here, converged, iterations, shortfall)

        trial = np.clip(point + step, lower, upper)
        trial = np.where(
            step == lower - point, lower, np.where(step == upper - point, upper, trial)
        )
        there = evaluate(trial)
        iterations += 1
        gain = there.log_likelihood - here.log_likelihood
        if np.abs(step).max() < _SHORT_STEP and np.isfinite(gain):
            secants.append((step, here.gradient - there.gradient))
        elif gain > 0:
            secants.clear()
        if not gain > 0.25 * promised:
            damping = max(4 * damping, promised / float(step @ step))
        elif gain > 0.6 * promised:
            damping = max(damping / 6, _LEAST_DAMPING)
        failures = 0 if gain > 0 else failures + 1
        if gain > 0:
            point, here = trial, there


def maximize_in_stage(
    at: Callable[[FloatArray], Result],
    start: FloatArray,
    bounds: tuple[FloatArray, FloatArray],
    tolerance: float,
    title: str,
) -> Optimum[Result]:
    """`maximize`, with each step reported."""
    with progress.stage(title) as stage:

        def step(point: FloatArray) -> Result:
            found = at(point)
            stage.advance(detail=f"log-likelihood {found.log_likelihood:,.2f}")
            return found

        return maximize(step, start, *bounds, tolerance, MOST_ITERATIONS)


def secant_corrected(
    information: FloatArray, secants: list[tuple[FloatArray, FloatArray]]
) -> FloatArray:
    """BFGS updates from the latest steps.

    The expected information is the curvature only if the model is true. On real data it is
    not, and plain scoring then creeps or zigzags.
    """
    curvature = information
    for step, change in secants:
        expected = curvature @ step
        if change @ step > 0.02 * (expected @ step) > 0:
            curvature = curvature + np.outer(change, change) / (change @ step)
            curvature -= np.outer(expected, expected) / (expected @ step)
    return curvature


def best_step(
    gradient: FloatArray, curvature: FloatArray, damping: float, low: FloatArray, high: FloatArray
) -> tuple[FloatArray, float]:
    """The damped quadratic's maximum within a box, by active sets, and the gain it promises."""
    damped = curvature + np.diag(damping + 1e-11 * np.abs(curvature.diagonal()))
    step, held = np.zeros(len(gradient)), np.zeros(len(gradient), dtype=bool)
    for _ in range(10 * len(gradient)):
        move = np.zeros(len(step))
        move[~held] = np.linalg.solve(
            damped[np.ix_(~held, ~held)], (gradient - damped @ step)[~held]
        )
        wall = np.where(move > 0, high, low)
        room = np.divide(wall - step, move, out=np.full(len(step), np.inf), where=move != 0)
        if room.min() < 1:
            first = room.argmin()
            step += room[first] * move
            step[first], held[first] = wall[first], True
            continue
        step += move
        multipliers = (gradient - damped @ step) * np.where(step == low, 1, -1) * held
        if multipliers.max() <= 0:
            break
        held[multipliers.argmax()] = False
    return step, float(gradient @ step - step @ curvature @ step / 2)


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
    """A point near the maximum, by visGP's Algorithm 1 (graph SGD, section S3.1).

        v = beta v + (1 - beta) g^2      theta = theta + alpha g / sqrt(v + epsilon)

    theta is `point`, g `slope`, v `squares`, beta `_MEMORY` and alpha `_RATE`.

    The paper's g is that of one clique less its separator, and its alpha is constant. Here g is
    from a batch of terms, v is corrected for starting at zero, and the steps shrink to nothing,
    which averages out their noise.
    """
    point, squares = start, np.zeros(len(start))
    for step, batch in zip(range(STEPS), minibatches(terms, seed), strict=False):
        slope = estimate_gradient(gradient, point, batch, terms)
        squares = _MEMORY * squares + (1 - _MEMORY) * slope**2
        typical = np.sqrt(squares / (1 - _MEMORY ** (step + 1)) + 1e-12)
        point = np.clip(point + _RATE * (1 - step / STEPS) ** 2 * slope / typical, lower, upper)
    return point
