"""Correlation functions of distance / range, each with one shape parameter."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import gamma, kv

from bigspatial.arrays import FloatArray


def matern(x: FloatArray, nu: float) -> FloatArray:
    """2^(1-nu) / Gamma(nu) x^nu K_nu(x), for x > 0."""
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
