"""The estimate: kernels are compared on a subsample, and the best is fitted to all the data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray
from bigspatial.covariance.kernels import Kernel, Matern, Parameter, SpaceTime, is_fixed
from bigspatial.covariance.parameters import Parameters, Scales, Values, standard_errors
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.likelihood import Likelihood, subsample
from bigspatial.errors import ConvergenceWarning, DataError, warned
from bigspatial.gaussian.least_squares import Trend, profile
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.inference.optimizers import Optimum
from bigspatial.solvers.conditioning import (
    Conditioning,
    at_speed,
    neighbor_metric,
    second_metric,
    variogram,
)
from bigspatial.solvers.kernel_values import plain_start
from bigspatial.solvers.response.likelihood import (
    SGD_NOTE,
    LikelihoodAt,
    approach,
    best_start,
    evaluate,
    fisher_scoring,
)
from bigspatial.solvers.sites import ObservedSites
from bigspatial.solvers.trends import SLOPES_PENALTY, trend_name

PILOT_TOLERANCE = 0.05

# Fewer sites than this cannot tell a smoothness, a second scale or a direction.
_FEWEST_TO_CHOOSE = 50
_MOST_VARIANCE = 10.0

_TOLERANCE = 1e-4  # In log-likelihood: about a hundredth of a standard error.

# A field this weakly correlated at one spacing, and with so little support, is called noise.
_NOISE_CORRELATION = 0.25
_NOISE_GAIN = 4.0

_LEAST_SHARE = 0.01  # Of the variance and the nugget. The range of a lesser part changes nothing.


@dataclass(frozen=True)
class Candidate:
    """One line of the comparison. The lowest BIC wins."""

    kernel: str
    trend: str
    log_likelihood: float
    bic: float


@dataclass(frozen=True, eq=False)
class Choice:
    parameters: Parameters
    values: Values
    trend: Trend
    candidates: tuple[Candidate, ...] = ()


def default_scales(scales: Scales) -> Scales:
    """Far up the ridge where only variance/range is known, the likelihood gains little, but the
    mean and the sd that wide gaps return to become absurd."""
    return replace(scales, most_variance=_MOST_VARIANCE)


def default_kernels(
    sites: int, timed: bool = False, time_range: Parameter = None
) -> list[tuple[Kernel, ...]]:
    """Real scenes often have a short, smooth scale over a long, rough one, and a direction.

    Within a tuple, each kernel starts from the one before.
    """
    if timed:
        return [tuple(SpaceTime(k, time_range) for k in some) for some in default_kernels(sites)]
    if sites < _FEWEST_TO_CHOOSE:
        return [(Matern(nu=0.5),)]
    return [
        tuple(Matern(anisotropic=turns) for turns in (False, True)),
        tuple(Matern(1.5, anisotropic=t) + Matern(0.5, anisotropic=t) for t in (False, True)),
    ]


def choose(
    observed: ObservedSites,
    families: list[tuple[Kernel, ...]],
    nugget: Parameter,
    trends: list[Trend],
    pilot: Likelihood,
    whole: Likelihood,
) -> Choice:
    """The likelihoods hold the columns of the widest trend, which is the last."""
    fitted = []
    for family in families:
        values = None
        for kernel in family:
            parameters, title = Parameters(kernel, nugget, observed.scales), f"Trying {kernel!r}"
            optima = [
                fisher_scoring(pilot, parameters, start, PILOT_TOLERANCE, title)
                for start in ([values] if values else _starts(pilot, parameters))
            ]
            optimum = max(optima, key=lambda found: found.evaluation.log_likelihood)
            values = parameters.decode(optimum.point)
            fitted.append(Choice(parameters, values, trends[-1]))
    if len(fitted) == len(trends) == 1:
        return fitted[0]

    scored = []
    for choice in fitted:
        sums = whole.sums(choice.parameters.covariance(choice.values))[0]
        for trend in trends:
            log_likelihood = profile(sums, trend.size).log_likelihood
            penalty = (len(choice.parameters.free) + trend.size) * math.log(sums.count)
            penalty += SLOPES_PENALTY * (trend is not trends[0])
            name = repr(choice.parameters.kernel)
            line = Candidate(name, trend_name(trend), log_likelihood, penalty - 2 * log_likelihood)
            scored.append((line, replace(choice, trend=trend)))
    scored.sort(key=lambda pair: pair[0].bic)
    return replace(scored[0][1], candidates=tuple(line for line, _ in scored))


def _starts(pilot: Likelihood, parameters: Parameters) -> list[Values]:
    """In time, two scales have several peaks: the broad one may last, or pass and be smooth.

    Each is tried, from either side of the one scale that fits best alone.
    """
    if not parameters.scales.step or len(parameters.prefixes) != 2:
        return [best_start(pilot, parameters)]
    single = Parameters(SpaceTime(Matern(0.5)), parameters.nugget, parameters.scales)
    optimum = fisher_scoring(pilot, single, best_start(pilot, single), 1.0, "Finding a start")
    alone, plain = single.decode(optimum.point), plain_start(parameters)
    smooth, rough = sorted(parameters.prefixes, key=lambda prefix: plain[prefix + "range"])
    starts, step = [], parameters.scales.step
    for fine, broad, lasting in (
        (smooth, rough, rough),
        (smooth, rough, smooth),
        (rough, smooth, rough),
    ):
        values = plain | {name: alone[name] for name in parameters.noises}
        for prefix, reach in ((fine, 1 / 3), (broad, 4.0)):
            values[prefix + "variance"] = alone["variance"] / 2
            values[prefix + "range"] = alone["range"] * reach
            lag = alone["time_range"]
            values[prefix + "time_range"] = (
                10 * max(lag, step) if prefix == lasting else min(lag, 2 * step) / 2
            )
        starts.append(values)
    return starts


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


@dataclass(frozen=True, eq=False)
class ResponseEstimate:
    parameters: Parameters
    values: Values
    field: FittedField
    report: ResponseReport


def estimate(
    observed: ObservedSites,
    kernel: Kernel | None,
    nugget: Parameter,
    choose_trend: bool,
    conditioning: Conditioning,
    checkpoint: Checkpoint | None,
    stochastic: bool = False,
    start: Mapping[str, float] | None = None,
    chosen: Kernel | None = None,
) -> ResponseEstimate:
    """`start` holds starting values, and `chosen` is the default kernel that they are of."""
    check_nugget(observed, nugget)
    if kernel is None or not kernel.parts:
        kernel = chosen or kernel
        observed = replace(observed, scales=default_scales(observed.scales))
    choice = _pilot(
        observed, kernel, nugget, choose_trend, conditioning, checkpoint, stochastic, start
    )
    parameters = choice.parameters
    metric = neighbor_metric(parameters.covariance(choice.values), observed.scales)
    metric = _likelier_metric(conditioning, choice, metric)
    factors, metric = conditioning.factors(metric), conditioning.metric

    label = f"final {choice.trend.size} {metric.tolist()}"
    likelihood = Likelihood(factors, choice.trend, checkpoint and checkpoint.labelled(label))
    notes = [*observed.notes, *conditioning.notes()]
    times = observed.partitions.boxes[:, :, TIME_AXIS : TIME_AXIS + 1]
    if any(name.endswith("time_range") for name in parameters.free) and not np.ptp(times):
        notes.append(
            warned(
                "All the observations are at one time, so time_range is only a guess. Fix it to "
                "predict at other times."
            )
        )
    if parameters.free and not observed.featureless:
        notes += [SGD_NOTE] * stochastic
        optimum = fisher_scoring(likelihood, parameters, choice.values, _TOLERANCE, "Fitting")
        if noise := _as_white_noise(likelihood, parameters, optimum):
            optimum = noise
            notes.append("The values show no spatial correlation; the nugget has all the variance.")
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
    if final.jitter:
        notes.append(warned(jitter_note(final.jitter)))
    if not optimum.converged:
        notes.append(
            warned(
                f"The fit did not converge in {optimum.iterations} iterations; the log-likelihood "
                f"may rise by about {optimum.shortfall:.2g} more. Fix a parameter or simplify the "
                "kernel.",
                ConvergenceWarning,
            )
        )
    gls = profile(final.sums, choice.trend.size)
    covariance = parameters.covariance(values, final.jitter)
    field = FittedField(covariance, choice.trend, gls.beta, gls.beta_covariance, metric)
    errors = standard_errors(parameters, optimum.point, final.information)
    report = ResponseReport(
        final.log_likelihood,
        errors,
        optimum.converged,
        optimum.iterations,
        choice.candidates,
        tuple(notes),
        conditioning.resolved(),
    )
    return ResponseEstimate(parameters, values, field, report)


def _copies_took_the_nugget(
    observed: ObservedSites, parameters: Parameters, optimum: Optimum[LikelihoodAt]
) -> bool:
    repeated = any(len(outline.exact_repeats) for outline in observed.partitions.outlines)
    if observed.featureless or not repeated or "nugget" not in parameters.free:
        return False
    return bool(optimum.point[-1] == parameters.lower[-1])


def jitter_note(jitter: float) -> str:
    return (
        f"The covariance was singular to rounding error, so a jitter of {jitter:.2g} was added "
        "to its diagonal. A nugget or a rougher kernel would avoid that."
    )


def check_nugget(observed: ObservedSites, nugget: Parameter) -> None:
    if not is_fixed(nugget) or nugget > 0:
        return
    repeats = [o.exact_repeats for o in observed.partitions.outlines if len(o.exact_repeats)]
    if repeats:
        rows = " and ".join(map(str, min(repeats, key=lambda rows: rows[0])[:6]))
        raise DataError(
            f"With nugget=0 a site can have only one value, but rows {rows} (counted from 0) "
            "share a site, and others may too. Let the nugget be estimated, or average them."
        )


def _pilot(
    observed: ObservedSites,
    kernel: Kernel | None,
    nugget: Parameter,
    choose_trend: bool,
    conditioning: Conditioning,
    checkpoint: Checkpoint | None,
    stochastic: bool,
    start: Mapping[str, float] | None,
) -> Choice:
    timed, time_range = bool(observed.scales.step), getattr(kernel, "time_range", None)
    defaults = default_kernels(observed.partitions.sites, timed, time_range)
    kernel = kernel if kernel and kernel.parts else None
    families: list[tuple[Kernel, ...]] = defaults if kernel is None else [(kernel,)]
    sloped = choose_trend and len(observed.trend.axes)
    trends = [observed.trend.without_axes(), observed.trend] if sloped else [observed.trend]
    first = Parameters(families[0][0], nugget, observed.scales)
    if observed.featureless or not (first.free or sloped):
        return Choice(first, plain_start(first), observed.trend)
    if start is not None and not sloped:
        values = first.decode(first.encode(plain_start(first) | dict(start)))
        return Choice(first, values, observed.trend)
    factors = conditioning.factors(observed.scales.metric)
    pilot, whole = (
        Likelihood(held, observed.trend, checkpoint and checkpoint.labelled(label))
        for label, held in (("pilot", subsample(factors, observed.partitions)), ("whole", factors))
    )
    if not (stochastic and first.free):
        return choose(observed, families, nugget, trends, pilot, whole)
    if kernel is None or sloped:  # Comparing models takes each one's maximum.
        choice = choose(observed, families, nugget, trends, pilot, whole)
    else:
        choice = Choice(first, best_start(pilot, first), observed.trend)
    whole = Likelihood(factors, choice.trend)
    return replace(choice, values=approach(whole, choice.parameters, choice.values))


def _likelier_metric(conditioning: Conditioning, choice: Choice, metric: FloatArray) -> FloatArray:
    """Terms that change at very different speeds may be served best by neighbours of both kinds."""
    covariance, scales = choice.parameters.covariance(choice.values), conditioning.observed.scales
    if second_metric(covariance, scales, metric) is None:
        return metric

    def log_likelihood(tried: FloatArray) -> float:
        sums = Likelihood(conditioning.factors(tried), choice.trend).sums(covariance)[0]
        return profile(sums, choice.trend.size).log_likelihood

    return max((at_speed(metric, scales.speed, scales), metric), key=log_likelihood)


def _as_white_noise(
    likelihood: Likelihood, parameters: Parameters, optimum: Optimum[LikelihoodAt]
) -> Optimum[LikelihoodAt] | None:
    """A field too short to reach a neighbour fits as well as a nugget, but maps noise as signal."""
    variances = [prefix + "variance" for prefix in parameters.prefixes]
    if not {"nugget", *variances} <= {*parameters.free}:
        return None
    values = parameters.decode(optimum.point)
    covariance = parameters.covariance(values)
    scales = parameters.scales
    lost = sum(variogram(term, scales.spacing, scales) for term in covariance.terms)
    if scales.step:  # A place's own history is signal too.
        lags = [scales.step * term.scaling[TIME_AXIS, TIME_AXIS, None] for term in covariance.terms]
        kept = sum(
            t.variance * t.correlation(lag)[0]
            for t, lag in zip(covariance.terms, lags, strict=True)
        )
        lost = min(lost, covariance.variance - kept)
    if 1 - lost / covariance.variance > _NOISE_CORRELATION:
        return None
    total = covariance.variance + covariance.nugget
    point = parameters.encode(values | dict.fromkeys(variances, 1e-12 * total) | {"nugget": total})
    noise = evaluate(likelihood, parameters, point)
    if optimum.evaluation.log_likelihood - noise.log_likelihood > _NOISE_GAIN:
        return None
    return replace(optimum, point=point, evaluation=noise, converged=True)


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
