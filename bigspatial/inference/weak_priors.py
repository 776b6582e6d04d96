"""What a fit takes for granted where the likelihood is flat, or is misled by a model too simple.

These are penalties: minus the logarithms of priors, at about 1 where a value stops being usual.
A kernel that the user wrote bears only the one for its likeness to noise.

`fit` maximises the log-likelihood less the penalties, and reports the log-likelihood alone. Each
term of the default kernel bears these, where v is the variance of the values about their trend:

    variance / 2v + (variance / 2.5v)^4 + range / extent
        Up the ridge where only their ratio is known, sds far from the data become absurd.
    (nu / 3)^4 + (0.25 / nu)^2
        Resampled products look infinitely smooth at their finest scale.
    A wall in the anisotropy's ratio
        A few long features, or scan lines, can pass for a direction.

They serve the response models, the Graphical GP, and the default kernel of a Gaussian latent model.
"""

import math
from collections.abc import Callable

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.covariance.parameters import GLOBAL_TERMS, Parameters, Scales, Values, to_shears

_STEP = 1e-2

_LEAST_REACH, _NOISE_WEIGHT = 0.8, 30.0  # The first is in spacings.
_SHEAR_SD, _SHEAR_WALL = 0.4, 0.7  # A ratio of 4 costs 2, one of 10 costs 12, and one of 30, 140.
_ROUGHEST, _SMOOTHEST = 0.25, 3.0
_AMPLEST = 2.5  # Times the data's variance. Under a logarithm, far means grow as its exponential.


def penalty(parameters: Parameters, point: FloatArray, is_default: bool = False) -> float:
    values, free, total = parameters.decode(point), {*parameters.free}, 0.0
    is_default |= parameters.is_default
    for prefix in parameters.prefixes:
        own = {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}
        rivals_noise = {*parameters.nuggets, prefix + "variance", prefix + "range"} <= free
        total += part_penalty(own, parameters.scales, rivals_noise, is_default)
    return total


def part_penalty(part: Values, scales: Scales, rivals_noise: bool, is_default: bool) -> float:
    """A part of a kernel `rivals_noise` if its variance, its range and the nugget are free."""
    return rivals_noise * _likeness_to_noise(part, scales) + (is_default and _oddness(part, scales))


def _likeness_to_noise(part: Values, scales: Scales) -> float:
    """A field too short to reach a neighbour fits as well as a nugget, but maps noise as signal.

    This gives such a tie to the nugget. It is zero for any longer field.
    """
    nu = part.get("nu", 0.5)
    shortfall = math.log(_LEAST_REACH * scales.spacing / part["range"]) - math.log(2 * nu) / 2
    roughness = max(shortfall, 0.0) ** 2 + max(math.log(_ROUGHEST / nu), 0.0) ** 2
    return _NOISE_WEIGHT * math.sqrt(part["variance"] / scales.variance) * roughness


def _oddness(part: Values, scales: Scales) -> float:
    shears = *to_shears(part.get("ratio", 1.0), 0.0), *(part.get(n, 0.0) for n in GLOBAL_TERMS)
    squares, share = sum(shear**2 for shear in shears), part["variance"] / scales.variance
    return (
        share / 2
        + (share / _AMPLEST) ** 4
        + part["range"] / scales.extent
        + (part["nu"] / _SMOOTHEST) ** 4
        + (_ROUGHEST / part["nu"]) ** 2
        + _SHEAR_WALL * math.expm1(squares / _SHEAR_WALL) / (2 * _SHEAR_SD**2)
    )


def to_second_order(
    function: Callable[[FloatArray], float], point: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """Its value, its gradient, and a diagonal of bends that are never negative."""
    here, moves = function(point), _STEP * np.eye(len(point))
    up, down = (np.array([function(point + move) for move in sign * moves]) for sign in (1, -1))
    return here, (up - down) / (2 * _STEP), np.diag(np.maximum(up + down - 2 * here, 0) / _STEP**2)
