"""The default kernel: ever richer ones are fitted to a subsample, and compared on all the data.

Nearly all of a likelihood's terms are about neighbouring sites. One Matérn fitted to a real scene
therefore describes its finest scale, and every wide gap sags to the mean. So BIC chooses among:

1. one Matérn of free smoothness;
2. the same, with anisotropy;
3. that, plus a broad term: a Matérn 3/2 whose range is fixed at a sixth of the data's extent;
4. that, plus a middle term: a Matérn of smoothness 1.

Each term of a sum has its own direction. In time, the last two are a Matérn 3/2 plus an
exponential, without anisotropy and with it. A broad term does the work of slopes, so `trend="auto"`
offers none beside it, nor beside any of the four above 5,000 sites of one time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from bigspatial.covariance.kernels import Kernel, Matern, Parameter, SpaceTime
from bigspatial.covariance.parameters import Parameters, Scales, Values
from bigspatial.engine.likelihood import Likelihood
from bigspatial.gaussian.least_squares import Trend, profile
from bigspatial.inference.weak_priors import penalty
from bigspatial.solvers.kernel_values import broad_range, in_time, plain_start
from bigspatial.solvers.response.likelihood import best_start, fisher_scoring
from bigspatial.solvers.sites import ObservedSites
from bigspatial.solvers.trends import trend_name

_TOLERANCE, _DEFAULT_TOLERANCE = 0.05, 0.2

# Fewer sites than this cannot tell a smoothness, a second scale or a direction.
_FEWEST_TO_CHOOSE = 50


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


def default_kernels(sites: int, scales: Scales, given: Kernel | None = None) -> list[Kernel]:
    """The likelihood is ruled by short distances, so a gap's width needs a term of its own."""
    kernels: list[Kernel] = [Matern(), fine := Matern(anisotropic=True)]
    if sites < _FEWEST_TO_CHOOSE:
        kernels = [Matern(nu=0.5)]
    elif scales.step:
        kernels += [Matern(1.5, anisotropic=t) + Matern(0.5, anisotropic=t) for t in (False, True)]
    else:
        broad = Matern(1.5, range=broad_range(scales), anisotropic=True)
        kernels += [fine + broad, fine + Matern(1.0, anisotropic=True) + broad]
    return [in_time(kernel, given) for kernel in kernels] if scales.step else kernels


def kernel_ladder(
    observed: ObservedSites, kernel: Kernel | None, nugget: Parameter, chosen: Kernel | None = None
) -> list[Parameters]:
    """The kernels to compare. `chosen` is a default one that an earlier fit took."""
    if kernel is not None and kernel.parts:
        return [Parameters(kernel, nugget, observed.scales)]
    usual = default_kernels(observed.partitions.sites, observed.scales, kernel)
    return [
        Parameters(one, nugget, observed.scales, True) for one in ([chosen] if chosen else usual)
    ]


def tries_motion(kernel: Kernel | None, ladder: list[Parameters]) -> bool:
    """One direction cannot serve much of the sphere, and a few sites cannot tell one."""
    scales, is_open = ladder[0].scales, getattr(kernel, "velocity", "auto") == "auto"
    return is_open and len(ladder) > 1 and bool(scales.step) and not scales.worldwide


def choose(
    ladder: list[Parameters], trends: list[Trend], pilot: Likelihood, whole: Likelihood
) -> Choice:
    """The likelihoods hold the columns of the widest trend, which is the last."""
    fitted = [*_climb(ladder, pilot, trends[0])]
    if len(fitted) == len(trends) == 1:
        return fitted[0]
    scored = []
    for choice in fitted:
        parameters = choice.parameters
        sums = whole.sums(parameters.covariance(choice.values))[0]
        cost = 2 * penalty(parameters, parameters.encode(choice.values))
        for trend in trends[:1] if _forgoes_slopes(parameters, trends[0]) else trends:
            log_likelihood = profile(sums, trend).log_likelihood
            size = (len(parameters.free) + trend.size) * math.log(sums.count)
            names = repr(parameters.kernel), trend_name(trend)
            line = Candidate(*names, log_likelihood, cost + size - 2 * log_likelihood)
            scored.append((line, replace(choice, trend=trend)))
    scored.sort(key=lambda pair: pair[0].bic)
    return replace(scored[0][1], candidates=tuple(line for line, _ in scored))


def _forgoes_slopes(parameters: Parameters, trend: Trend) -> bool:
    """A broad term does their work, and dense data show one wherever there is work to do."""
    is_dense = trend.balance is not None and not parameters.scales.step
    return parameters.is_default and (is_dense or parameters.kernel.parts[-1].range is not None)


def _climb(ladder: list[Parameters], sloped: Likelihood, level: Trend) -> Iterator[Choice]:
    below = None
    for parameters in ladder:
        pilot = replace(sloped, trend=level) if _forgoes_slopes(parameters, level) else sloped
        title = f"Trying {parameters.kernel!r}"
        tolerance = _DEFAULT_TOLERANCE if parameters.is_default else _TOLERANCE
        optima = [
            fisher_scoring(pilot, parameters, start, tolerance, title)
            for start in _starts(pilot, parameters, below)
        ]
        optimum = max(optima, key=lambda found: found.evaluation.log_likelihood)
        yield (below := Choice(parameters, parameters.decode(optimum.point), pilot.trend))


def _starts(pilot: Likelihood, parameters: Parameters, below: Choice | None) -> list[Values]:
    if below is not None and below.parameters.prefixes == parameters.prefixes:
        return [below.values]
    if parameters.scales.step and len(parameters.prefixes) == 2:
        return _starts_in_time(pilot, parameters)
    if below is None:
        return [best_start(pilot, parameters)]
    scales, first = parameters.scales, below.parameters.prefixes[0]
    fine = {name: below.values[first + name] for name in ("variance", "range", "nu")}
    values = plain_start(parameters) | {name: below.values[name] for name in parameters.noises}
    lengths = min(fine["range"], 2 * scales.spacing), broad_range(scales)
    for place, prefix in enumerate(parameters.prefixes):
        share = place / (len(parameters.prefixes) - 1)
        values[prefix + "range"] = lengths[0] ** (1 - share) * lengths[1] ** share
        values[prefix + "variance"] = (
            min(fine["variance"] / 4, scales.variance / 4) ** (1 - share) * scales.variance**share
        )
    return [values | {"k1.nu": max(fine["nu"], 1.0)}]


def _starts_in_time(pilot: Likelihood, parameters: Parameters) -> list[Values]:
    """In time, two scales have several peaks: the broad one may last, or pass and be smooth.

    Each is tried, from either side of the one scale that fits best alone.
    """
    moving = SpaceTime(Matern(0.5), velocity=parameters.scales.velocity)
    single = Parameters(moving, parameters.nugget, parameters.scales)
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
