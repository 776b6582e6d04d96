"""Priors on the covariance parameters, as a density in the sampler's coordinates; and on beta.

A parameter that is left as None gets a weak prior, which the summary shows. With v the variance of
the values about their least-squares trend:

    variance                  Lognormal about v, with a log-sd of 2
    range                     Lognormal; the data's spacing and extent are each about one sd away
    time_range                Likewise, with their time step and duration
    vertical_range            Likewise, with their vertical step and extent
    nu                        Lognormal about 1, with a log-sd of 0.75
    nugget, shared_variance   Its root is half-normal, with scale sqrt(v)
    error_scale               Lognormal about 1, with a log-sd of 1
    anisotropy                The entries of the linear map's logarithm are normal, with sd 0.75
    velocity                  Each component is normal, with an sd of the extent in one time step
    frequency                 (range × frequency)² is uniform
    beta                      Flat; under a link, normal with sd 10 for standardised columns

A response model with `kernel=None` samples the kernel that `fit` would choose, from all the data,
under the priors of `weak_priors`. Those are densities in each term's sd, and in the rest's logs.

Every prior is cut to the bounds that estimates have: nu from 0.05 to 10, the range from a
thousandth of the spacing to a thousand extents, and the variance from 1e-9 v to 1e9 v. One that
loses over half its mass to that is refused, as is one with mass below zero.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import ERROR_SCALE, SHARED, Kernel, Parameter
from bigspatial.covariance.parameters import VELOCITY, Parameters
from bigspatial.deferred import stats
from bigspatial.errors import DataError
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.inference.mcmc import Unbounded
from bigspatial.inference.weak_priors import penalty
from bigspatial.wording import listed

_SHEAR_SD = 0.75  # Leaves a ratio of 10 plausible.
_SCALAR = ("variance", "range", "time_range", "vertical_range", "nu", "nugget", SHARED, ERROR_SCALE)


class Priors:
    """The user's where given, and otherwise weak ones scaled to the data. No `beta` is flat."""

    def __init__(self, parameters: Parameters, beta: NormalPrior | None = None) -> None:
        self._parameters, self.beta = parameters, beta
        parts = dict(zip(parameters.prefixes, parameters.kernel.parts, strict=True))
        self.by_name: dict[str, Any] = {}
        self.descriptions: dict[str, str] = {}
        self._weak: list[str] = []
        scales = parameters.scales
        self._velocity_sd = scales.extent / scales.step if scales.step else 0.0
        for name in parameters.free:
            kind = name.rpartition(".")[2]
            part = parts.get(name.removesuffix(kind))
            given = parameters.nugget if kind == "nugget" else getattr(part, kind, None)
            if name in VELOCITY:
                self.descriptions[name] = f"norm(0, {self._velocity_sd:.6g})"
            elif parameters.is_default and part is not None and given is None:
                self.descriptions[name] = "the default kernel's weak prior"
                self._weak.append(name)
            elif kind in _SCALAR:
                self.by_name[name] = _default(kind, parameters) if given is None else given
                self.descriptions[name] = describe_prior(self.by_name[name])
            elif kind == "frequency":
                self.descriptions[name] = "uniform in (range × frequency)²"
            else:
                self.descriptions[name] = f"log-linear map with entries norm(0, {_SHEAR_SD})"
        self.box = Unbounded(*self._bounds())

    def _bounds(self) -> tuple[FloatArray, FloatArray]:
        """The optimiser's, narrowed to where the priors have mass."""
        parameters = self._parameters
        typical = parameters.decode((parameters.lower + parameters.upper) / 2)
        bounds = parameters.lower.copy(), parameters.upper.copy()
        for name, prior in self.by_name.items():
            index = parameters.free.index(name)
            for bound, edge in zip(bounds, np.clip(prior.support(), 1e-300, 1e300), strict=True):
                bound[index] = parameters.encode(typical | {name: edge})[index]
            low, high = (
                parameters.decode(np.array(b))[name] for b in (parameters.lower, parameters.upper)
            )
            if name not in parameters.noises and prior.cdf(high) - prior.cdf(low) < 0.5:
                raise DataError(
                    f"Most of the prior on {name} lies outside {low:.3g} to {high:.3g}, which is "
                    "all that can be sampled for these data. Check its units."
                )
        return bounds

    def log_density(self, free: FloatArray) -> FloatArray:
        """For (chains, coordinates) of `box`, but for a constant."""
        parameters, points = self._parameters, self.box.to_box(free)
        total, values = self.box.log_slopes(free).sum(axis=1), list(map(parameters.decode, points))
        for name, coordinate in zip(parameters.free, points.T, strict=True):
            if name in self.by_name:  # Each of these changes at the rate exp(coordinate).
                total += self.by_name[name].logpdf([v[name] for v in values]) + coordinate
            elif name in self._weak:  # The penalty is a density in each sd, and in the rest's logs.
                total += coordinate / 2 * name.endswith("variance")
            elif name in VELOCITY:
                total -= np.square([v[name] / self._velocity_sd for v in values]) / 2
            elif not name.endswith("frequency"):
                total -= (coordinate / _SHEAR_SD) ** 2 / 2
        if self._weak:
            total -= [penalty(parameters, point) for point in points]
        return total


def checked_priors(kernel: Kernel | None, nugget: Parameter) -> list[str]:
    """Descriptions of the priors that the user gave. Impossible ones are refused."""
    parts = (kernel.parts or (kernel,)) if kernel else ()  # SpaceTime() has none yet.
    settings = [item for part in parts for item in vars(part).items()]
    given = [(name, one) for name, one in (*settings, ("nugget", nugget)) if hasattr(one, "logpdf")]
    for name, prior in given:
        _check_prior(name, prior)
    return [f"{name}: {describe_prior(prior)}" for name, prior in given]


def _check_prior(name: str, prior: Any) -> None:
    if name not in _SCALAR:
        raise DataError(f"A prior on {name} is not supported. Fix it, or leave it as None.")
    if not hasattr(prior, "kwds") or np.ndim(prior.support()[0]):
        raise DataError(
            f"The prior on {name} must be one frozen distribution, such as "
            "scipy.stats.invgamma(2, scale=1)."
        )
    if not prior.support()[0] >= 0:
        raise DataError(
            f"The prior on {name}, {describe_prior(prior)}, has mass below 0, where {name} cannot "
            "be. Use one for positive numbers, such as scipy.stats.lognorm."
        )


def _default(kind: str, parameters: Parameters) -> Any:
    scales = parameters.scales
    if kind == "variance":
        return stats.lognorm(2, scale=scales.variance)
    if kind == "range":  # The spacing and the extent are each about one sd away.
        spread = max(1.0, math.log(scales.extent / scales.spacing) / 2)
        return stats.lognorm(spread, scale=math.sqrt(scales.extent * scales.spacing))
    if kind == "time_range":
        spread = max(1.0, math.log(scales.duration / scales.step) / 2)
        return stats.lognorm(spread, scale=math.sqrt(scales.duration * scales.step))
    if kind == "vertical_range":
        step, extent = scales.vertical_step, scales.vertical_extent
        return stats.lognorm(max(1.0, math.log(extent / step) / 2), scale=math.sqrt(extent * step))
    if kind == "nu":
        return stats.lognorm(0.75)
    if kind == ERROR_SCALE:
        return stats.lognorm(1.0)
    return stats.gamma(0.5, scale=2 * scales.variance)  # Half-normal in the noise's sd.


def describe_prior(prior: Any) -> str:
    arguments = [f"{value:.6g}" for value in prior.args]
    arguments += [f"{name}={value:.6g}" for name, value in prior.kwds.items()]
    return f"{prior.dist.name}({', '.join(arguments)})"


def describe_beta_prior(given: object) -> str:
    """Of what a user gave as `beta_prior`. Anything but normals is refused."""
    if isinstance(given, Mapping) and given:
        return "; ".join(f"{name}: {describe_beta_prior(one)}" for name, one in given.items())
    mean, covariance = _moments(given)
    if len(mean) == 1:
        return f"norm({mean[0]:.6g}, {covariance[0, 0] ** 0.5:.6g})"
    return f"multivariate_normal({mean.tolist()}, {covariance.tolist()})"


def _moments(given: Any) -> tuple[FloatArray, FloatArray]:
    if getattr(getattr(given, "dist", None), "name", None) == "norm":
        mean, covariance = np.ravel(given.mean()), np.diag(np.ravel(given.var()))
    elif hasattr(given, "cov_object"):
        mean, covariance = given.mean, given.cov
    else:
        raise DataError(
            "beta_prior takes a scipy.stats.norm(mean, sd) for every coefficient, a mapping from "
            f"some of their names to those, or a multivariate_normal for them all; not {given!r}."
        )
    is_finite = np.isfinite(mean).all() and np.isfinite(covariance).all()
    if not (is_finite and np.linalg.eigvalsh(covariance)[0] > 0):
        raise DataError("beta_prior needs a finite mean, and variances that are all positive.")
    return mean, covariance


def beta_prior_for(
    given: Any, names: Sequence[tuple[str, str]], matrix: FloatArray, offset: FloatArray
) -> tuple[NormalPrior, list[int]]:
    """And the places among `names` that it covers.

    Each name is a response's prefix, and a coefficient. In the user's units they are
    `matrix` @ beta + `offset`.
    """
    places, full = list(range(len(names))), ["".join(pair) for pair in names]
    if not names:
        raise DataError("This model's mean has no coefficients. Leave beta_prior out.")
    if isinstance(given, Mapping):
        if unknown := {*given} - {*full, *(name for _, name in names)}:
            raise DataError(
                f"beta_prior names {listed(unknown)}, but the coefficients are {listed(full)}."
            )
        each = [given.get(prefix + name, given.get(name)) for prefix, name in names]
        places = [place for place in places if each[place] is not None]
        moments = [_moments(each[place]) for place in places]
        if any(len(mean) > 1 for mean, _ in moments):
            raise DataError("In a mapping, beta_prior takes one scipy.stats.norm for each name.")
        mean, covariance = np.ravel([m for m, _ in moments]), np.diagflat([c for _, c in moments])
    else:
        mean, covariance = _moments(given)
        if len(mean) == 1:
            mean, covariance = mean.repeat(len(names)), covariance * np.eye(len(names))
        if len(mean) != len(names):
            raise DataError(
                f"beta_prior has {len(mean)} entries, but the coefficients are {listed(full)}."
            )
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    rows = whitening @ matrix[places], whitening @ (mean - offset[places])
    return NormalPrior(*rows, describe_beta_prior(given)), places
