"""The estimate: kernels are compared on a subsample, and the best is fitted to all the data.

Fisher scoring works in the logarithms of variance, range and smoothness, and standard errors come
from the expected information. Above 20,000 sites, the first iterations take a weighted subsample of
the conditional densities: all of the earliest 1,500 sites, whose neighbours are distant, and a
falling share of the rest.

With anisotropy, neighbours are nearest in the metric of that first fit: see `neighbor_metric`. Its
ratio is capped at 10, or at 4 for worldwide data. It is then frozen, and saved with the fit.

Above 5,000 sites, the default kernels are fitted "by scale": to that subsample, with 5,000 of the
late sites and no weights. Each doubling of the neighbours' distance then counts about alike, so a
slight misfit among millions of close pairs cannot decide what happens across a gap. The standard
errors are those of the subsample. The trend's coefficients, the log-likelihood and the map use all
the data. So does the whole fit, where `_fits_by_scale` says no.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray
from bigspatial.covariance.kernels import STILL, Parameter, is_fixed
from bigspatial.covariance.parameters import VELOCITY, Parameters, Values, standard_errors
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.declustering import balanced
from bigspatial.engine.likelihood import GRADED_ORDERS, Likelihood, subsample
from bigspatial.engine.tasks import Persisted
from bigspatial.errors import ConvergenceWarning, warned
from bigspatial.gaussian.least_squares import Trend, profile
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.inference.optimizers import Optimum
from bigspatial.solvers.conditioning import (
    Conditioning,
    at_speed,
    neighbor_metric,
    second_metric,
    speed_of,
)
from bigspatial.solvers.kernel_values import plain_start
from bigspatial.solvers.motion import first_velocities
from bigspatial.solvers.response.kernel_choice import Candidate, Choice, choose
from bigspatial.solvers.response.likelihood import (
    SGD_NOTE,
    LikelihoodAt,
    approach,
    best_start,
    evaluate,
    fisher_scoring,
)
from bigspatial.solvers.response.motion_choice import from_velocity, likeliest, with_any_motion
from bigspatial.solvers.sites import ObservedSites, refuse_replicates
from bigspatial.solvers.summary import jitter_note

_TOLERANCE = 1e-4  # In log-likelihood: about a hundredth of a standard error.
_DEFAULT_TOLERANCE = (
    0.05  # The terms of a default kernel trade places along ridges that no map shows.
)


_BLIND_SPEED = 10.0  # Times the speed at which the sites are as dense in time as in space.
_LEAST_SHARE = 0.01  # Of the variance and the nugget. The range of a lesser part changes nothing.


@dataclass(frozen=True)
class ResponseReport:
    """How the fit went."""

    log_likelihood: float
    standard_errors: Values  # NaN at a bound; absent for a fixed parameter.
    converged: bool
    iterations: int
    candidates: tuple[Candidate, ...]
    notes: tuple[str, ...]
    resolved: dict[str, Any]  # See `Conditioning.resolved`.
    at_own_beta: bool = False  # In format 1, the log-likelihood may be at another beta.


@dataclass(frozen=True, eq=False)
class ResponseEstimate:
    parameters: Parameters
    values: Values
    field: FittedField
    report: ResponseReport
    beta_prior: NormalPrior | None = None  # A posterior's.

    def noted(self, *notes: str) -> "ResponseEstimate":
        return replace(self, report=replace(self.report, notes=(*self.report.notes, *notes)))


def estimate(
    observed: ObservedSites,
    ladder: list[Parameters],
    choose_trend: bool,
    conditioning: Conditioning,
    checkpoint: Checkpoint | None,
    stochastic: bool = False,
    start: Mapping[str, float] | None = None,
    may_move: bool = False,
) -> ResponseEstimate:
    """`start` holds starting values. With `may_move`, the kernels are tried with a velocity too."""
    check_nugget(observed, ladder[0].nugget)
    how = stochastic, start, may_move
    choice = _pilot(observed, ladder, choose_trend, conditioning, checkpoint, *how)
    parameters = choice.parameters
    metric = neighbor_metric(parameters.covariance(choice.values), observed.scales)
    metric = _likelier_metric(conditioning, choice, metric)
    factors, metric = conditioning.factors(metric), conditioning.metric

    label = f"final {choice.trend.size} {metric.tolist()}"
    likelihood = whole = _labelled(factors, choice.trend, checkpoint, label)
    if _fits_by_scale(parameters, conditioning):
        some = subsample(factors, observed.partitions, by_scale=True)
        likelihood = _labelled(some, choice.trend, checkpoint, f"by scale {label}")
    notes = [*observed.notes, *conditioning.notes()]
    times = observed.partitions.boxes[:, :, TIME_AXIS : TIME_AXIS + 1]
    if any(name.endswith("time_range") for name in parameters.free) and not np.ptp(times):
        notes.append(
            warned(
                "All the observations are at one time, so time_range is only a guess. Fix it to "
                "predict at other times."
            )
        )
    if parameters.velocity != STILL and observed.scales.worldwide:
        notes.append(
            warned(
                "The velocity is one direction in space, which is east and north only near the "
                "middle of the data, but they span much of the sphere. Fit each region alone."
            )
        )
    if parameters.free and not observed.featureless:
        notes += [SGD_NOTE] * stochastic
        tolerance = _DEFAULT_TOLERANCE if parameters.is_default else _TOLERANCE
        unseen = _unseen_time_ranges(parameters, conditioning)
        optimum = fisher_scoring(
            likelihood, parameters, choice.values, tolerance, "Fitting", unseen
        )
    else:
        point = parameters.encode(choice.values)
        optimum = Optimum(point, evaluate(likelihood, parameters, point), True, 0, 0.0)

    final, values = optimum.evaluation, parameters.decode(optimum.point)
    if _copies_took_the_nugget(observed, parameters, optimum):
        notes.append(
            warned(
                "Observations that share a site have equal values, which drove the nugget to zero. "
                "If they are copies of one measurement, drop the copies and fit again."
            )
        )
    sums, jitter = final.sums, final.jitter
    if likelihood.factors is not whole.factors:
        sums, jitter = whole.sums(parameters.covariance(values))
    if jitter:
        notes.append(warned(jitter_note(jitter)))
    if not optimum.converged:
        notes.append(
            warned(
                f"The fit did not converge in {optimum.iterations} iterations; the log-likelihood "
                f"may rise by about {optimum.shortfall:.2g} more. Fix a parameter or simplify the "
                "kernel.",
                ConvergenceWarning,
            )
        )
    gls = profile(sums, choice.trend)
    covariance = parameters.covariance(values, jitter)
    field = FittedField(covariance, choice.trend, gls.beta, gls.beta_covariance, metric)
    errors = standard_errors(parameters, optimum.point, final.information)
    report = ResponseReport(
        gls.log_likelihood,
        errors,
        optimum.converged,
        optimum.iterations,
        choice.candidates,
        tuple(notes),
        conditioning.resolved(),
        at_own_beta=True,
    )
    return ResponseEstimate(parameters, values, field, report)


def _unseen_time_ranges(parameters: Parameters, conditioning: Conditioning) -> list[str]:
    """Where the pilot found times unrelated, the graph joins none, so it cannot say otherwise."""
    scales, is_sparse = (
        parameters.scales,
        conditioning.neighbors < conditioning.partitions.sites - 1,
    )
    is_blind = is_sparse and speed_of(conditioning.metric, scales) > _BLIND_SPEED * scales.speed
    return [name for name in parameters.free if is_blind and name.endswith("time_range")]


def _copies_took_the_nugget(
    observed: ObservedSites, parameters: Parameters, optimum: Optimum[LikelihoodAt]
) -> bool:
    repeated = any(len(outline.exact_repeats) for outline in observed.partitions.outlines)
    if observed.featureless or not repeated or "nugget" not in parameters.free:
        return False
    place = parameters.free.index("nugget")
    return bool(optimum.point[place] == parameters.lower[place])


def check_nugget(observed: ObservedSites, nugget: Parameter) -> None:
    if is_fixed(nugget) and nugget == 0:
        refuse_replicates(observed.partitions, observed.labels.value)


def _labelled(
    factors: Persisted, trend: Trend, checkpoint: Checkpoint | None, label: str
) -> Likelihood:
    """The label tells apart the sums that a checkpoint keeps."""
    label += " bounded" * (trend.scatter is not None)
    return Likelihood(factors, trend, checkpoint and checkpoint.labelled(label))


def _fits_by_scale(parameters: Parameters, conditioning: Conditioning) -> bool:
    """It takes an order from coarse to fine. A rare sensor or group needs all its observations."""
    is_graded = conditioning.is_ordered and conditioning.partitions.order in GRADED_ORDERS
    return parameters.is_default and is_graded and len(parameters.noises) == 1


def _pilot(
    observed: ObservedSites,
    ladder: list[Parameters],
    choose_trend: bool,
    conditioning: Conditioning,
    checkpoint: Checkpoint | None,
    stochastic: bool,
    start: Mapping[str, float] | None,
    may_move: bool,
) -> Choice:
    first, trend = ladder[0], balanced(observed.trend, observed.partitions, observed.scales)
    sloped = choose_trend and len(trend.axes)
    trends = [trend.without_axes(), trend] if sloped else [trend]
    if observed.featureless or not (first.free or sloped):
        return Choice(first, plain_start(first), trend)
    lacks_velocity = first.velocity is None and VELOCITY[0] not in (start or {})
    if start is not None and not sloped and not lacks_velocity:
        return Choice(first, first.decode(first.encode(plain_start(first) | dict(start))), trend)
    by_scale = _fits_by_scale(first, conditioning)

    @lru_cache(1)
    def likelihoods(velocity: tuple[float, float]) -> tuple[Likelihood, Likelihood]:
        """To fit kernels and to compare them, with neighbours that follow this motion."""
        metric = replace(observed.scales, velocity=velocity).metric
        factors, tag = conditioning.factors(metric), f" {metric.tolist()}" * (velocity != STILL)
        some = conditioning.trial(metric, by_scale)
        pilot = _labelled(some, trend, checkpoint, ("by scale" if by_scale else "pilot") + tag)
        return pilot, pilot if by_scale else _labelled(factors, trend, checkpoint, "whole" + tag)

    velocities = first_velocities(observed, first.kernel, start or {})
    velocity = likeliest(velocities, first, likelihoods) if lacks_velocity else velocities[0]
    ladder = [from_velocity(parameters, velocity) for parameters in ladder]
    pilot, whole = likelihoods(velocity)
    if first.is_default or sloped or not (stochastic and first.free):
        choice = choose(ladder, trends, pilot, whole)  # Comparing models takes each one's maximum.
    else:
        choice = Choice(ladder[0], best_start(pilot, ladder[0]), trend)
    if may_move:
        choice = with_any_motion(choice, observed, ladder, trends, likelihoods)
    if not (stochastic and first.free):
        return choice
    whole = Likelihood(conditioning.factors(choice.parameters.scales.metric), choice.trend)
    return replace(choice, values=approach(whole, choice.parameters, choice.values))


def _likelier_metric(conditioning: Conditioning, choice: Choice, metric: FloatArray) -> FloatArray:
    """Terms that change at very different speeds may be served best by neighbours of both kinds."""
    covariance, scales = choice.parameters.covariance(choice.values), conditioning.observed.scales
    if second_metric(covariance, scales, metric) is None:
        return metric

    def log_likelihood(tried: FloatArray) -> float:
        sums = Likelihood(conditioning.trial(tried, False), choice.trend).sums(covariance)[0]
        return profile(sums, choice.trend).log_likelihood

    return max((at_speed(metric, scales.speed, scales), metric), key=log_likelihood)


def long_range_notes(observed: ObservedSites, estimate: ResponseEstimate) -> list[str]:
    """Up that ridge, the range and the variance rise together and the likelihood hardly changes."""
    parameters, values, covariance = estimate.parameters, estimate.values, estimate.field.covariance
    extent, units = observed.scales.extent, observed.labels.space.units
    least = _LEAST_SHARE * (covariance.variance + covariance.nugget)
    units = f" {units or ''}".rstrip()
    return [
        f"{prefix}range, {values[prefix + 'range']:,.5g}{units}, is longer than the data's extent "
        f"of {extent:,.5g}{units}, so it is poorly known, and so are the mean and the sd far from "
        "the data. Predictions among the data hardly depend on it. A trend or a covariate may "
        "explain the broad pattern."
        for prefix in parameters.prefixes
        if prefix + "range" in parameters.free
        and values[prefix + "range"] > extent
        and values[prefix + "variance"] > least
        and not observed.featureless
    ]
