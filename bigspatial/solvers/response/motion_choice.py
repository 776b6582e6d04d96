"""The velocity that a fit starts from, and whether the default kernel takes one.

The likelihood has many peaks in the velocity. So a fit bins successive times into images, and
starts from the shift at which they correlate best, which may be up to half the data's extent. The
default kernel is tried in motion if that shift is clear, or if the likelihood rises steeply from a
velocity of zero. It keeps the velocity if BIC falls by 10, and by 0.02 for each site compared,
which is what sds that are 1% smaller would give. The same kernel must also do that much worse
without its velocity.

A velocity is in km a day on the sphere, and otherwise in the coordinates' units a day. Neighbours,
draws and means over polygons all follow it. For data that span much of the globe, one that you ask
for gives a warning. A `Fit` takes the velocity as known, and `model.sample` includes its
uncertainty.

Times after the last observation are forecasts. Their means move with the field and fade to the
trend, and their sds grow. Where an uneven variance is low, it returns to the usual one as the field
loses its correlation, since a calm place need not stay calm.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bigspatial.covariance.kernels import STILL, Kernel, Matern, SpaceTime, moves
from bigspatial.covariance.parameters import VELOCITY, Parameters
from bigspatial.engine.likelihood import Likelihood
from bigspatial.gaussian.least_squares import Trend, profile
from bigspatial.solvers.motion import Pair, matches
from bigspatial.solvers.response.kernel_choice import Choice, choose
from bigspatial.solvers.response.likelihood import best_start, evaluate, fisher_scoring
from bigspatial.solvers.sites import ObservedSites

# One to fit kernels by, and one to compare them by, with neighbours that follow a velocity.
Likelihoods = Callable[[Pair], tuple[Likelihood, Likelihood]]

# Beyond what BIC asks, motion must add this to each site's log-density: it must shrink the sds by
# 1%. Among many sites, a velocity that changes no map is still significant.
_LEAST_GAIN = 0.01
_LEAST_EVIDENCE = 10.0  # In BIC.


def from_velocity(parameters: Parameters, velocity: Pair) -> Parameters:
    """The same parameters, whose fits start from it."""
    scales = replace(parameters.scales, velocity=velocity)
    return Parameters(parameters.kernel, parameters.nugget, scales, parameters.is_default)


def likeliest(velocities: list[Pair], parameters: Parameters, likelihoods: Likelihoods) -> Pair:
    """The best that a plain kernel reaches from any of them."""
    kernel: Kernel = SpaceTime(Matern(0.5), velocity=None)
    if not all(map(moves, parameters.kernel.parts)):
        kernel += Matern(0.5)
    found = []
    for velocity in velocities:
        plain = Parameters(kernel, parameters.nugget, replace(parameters.scales, velocity=velocity))
        pilot = likelihoods(velocity)[0]
        start = best_start(pilot, plain)
        optimum = fisher_scoring(pilot, plain, start, 0.5, "Finding a start for the motion")
        values = plain.decode(optimum.point)
        found.append((optimum.evaluation.log_likelihood, values[VELOCITY[0]], values[VELOCITY[1]]))
    return max(found)[1:]


def with_any_motion(
    still: Choice,
    observed: ObservedSites,
    ladder: list[Parameters],
    trends: list[Trend],
    likelihoods: Likelihoods,
) -> Choice:
    """The choice among the same kernels in motion, if that is clearly better than the `still` one.

    Data that show no motion pay only for their images' correlations, and for one gradient.
    """
    pilot = replace(likelihoods(STILL)[0], trend=still.trend)
    promised, sites = _promised_gain(still, pilot)
    found = matches(observed)
    if not (found.is_clear or _is_clear(2 * (promised - math.log(sites)), sites)):
        return still
    ladder = [_set_moving(parameters) for parameters in ladder]
    velocity = likeliest(
        found.velocities[:1] if found.is_clear else [STILL], ladder[0], likelihoods
    )
    moving = choose(
        [from_velocity(one, velocity) for one in ladder], trends, *likelihoods(velocity)
    )
    if not _is_clear(still.candidates[0].bic - moving.candidates[0].bic, sites):
        return still
    if not _is_clear(2 * _owed_to_motion(moving, likelihoods(velocity)[0]), sites):
        return still
    lines = sorted([*moving.candidates, *still.candidates], key=lambda line: line.bic)
    return replace(moving, candidates=tuple(lines))


def _owed_to_motion(moving: Choice, pilot: Likelihood) -> float:
    """In log-likelihood, on the same neighbours.

    A fast velocity also keeps each site's neighbours to its own time. Where the times are
    unrelated, that alone is a gain.
    """
    parameters, pilot = moving.parameters, replace(pilot, trend=moving.trend)
    each = moving.values, moving.values | dict.fromkeys(VELOCITY, 0.0)
    sums = (pilot.sums(parameters.covariance(values))[0] for values in each)
    with_it, without = (profile(one, moving.trend).log_likelihood for one in sums)
    return with_it - without


def _is_clear(fall_in_bic: float, sites: float) -> bool:
    return fall_in_bic > max(_LEAST_EVIDENCE, 2 * _LEAST_GAIN * sites)


def _set_moving(parameters: Parameters) -> Parameters:
    kernel = parameters.kernel
    assert isinstance(kernel, SpaceTime)
    return Parameters(replace(kernel, velocity=None), parameters.nugget, parameters.scales, True)


def _promised_gain(still: Choice, pilot: Likelihood) -> tuple[float, float]:
    """In log-likelihood, by one step of the velocity from zero; and the sites that it is over.

    This is the score test. It finds a motion that is too slow for the images to show.
    """
    parameters = _set_moving(still.parameters)
    found = evaluate(pilot, parameters, parameters.encode(still.values))
    own = [parameters.free.index(name) for name in VELOCITY]
    gradient, information = found.gradient[own], found.information[np.ix_(own, own)]
    return float(gradient @ np.linalg.pinv(information) @ gradient) / 2, found.sums.count
