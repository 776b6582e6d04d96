"""The conjugate model, which needs no chain.

With the correlation and the noise's share held, the variance is inverse gamma and beta normal.
"""

from typing import Any

import numpy as np

from bigspatial.covariance.parameters import Parameters, Values
from bigspatial.deferred import stats
from bigspatial.engine.likelihood import Likelihood
from bigspatial.errors import DataError
from bigspatial.gaussian.sums import profile
from bigspatial.linalg.dense import covariance_root
from bigspatial.models.chains import Chains, Schedule


def conjugate_prior(parameters: Parameters, has_errors: bool) -> Any:
    """The variance's, after checking that the model is conjugate."""
    given = parameters.kernel.parts[0].variance
    scalable = "variance" in parameters.free and (
        "nugget" in parameters.free or not parameters.nugget
    )
    if has_errors or not scalable or parameters.noises != ["nugget"]:
        raise DataError(
            "The conjugate model scales all the covariance by one unknown variance. It takes one "
            "kernel (not a sum) whose variance is free, a nugget that is free or 0, and no "
            "known errors, sensors or shared errors. Sample without conjugate=True."
        )
    if given is None:
        return stats.invgamma(2, scale=parameters.scales.variance)
    if getattr(getattr(given, "dist", None), "name", None) != "invgamma" or given.support()[0]:
        raise DataError(
            "The conjugate model's prior on the variance must be a scipy.stats.invgamma."
        )
    return given


def sample_conjugate(
    likelihood: Likelihood, parameters: Parameters, prior: Any, held: Values, schedule: Schedule
) -> Chains:
    sums = likelihood.sums(parameters.covariance(held))[0]
    found, width = profile(sums, likelihood.trend.size), likelihood.trend.size
    squares = found.mean_square * sums.count
    given = dict(zip(("a", "loc", "scale"), prior.args, strict=False)) | prior.kwds
    shape = given["a"] + (sums.count - width) / 2
    scale = given.get("scale", 1.0) / held["variance"] + squares / 2
    generators = [np.random.default_rng([schedule.seed, c]) for c in range(schedule.chains)]
    factors = scale / np.array(
        [generator.gamma(shape, size=schedule.draws) for generator in generators]
    )

    values = [
        [held | {name: held[name] * factor for name in ("variance", "nugget")} for factor in chain]
        for chain in factors
    ]
    change = squares * (1 - 1 / factors) - sums.count * np.log(factors)
    beta = np.broadcast_to(found.beta, (*factors.shape, width))
    roots = np.sqrt(factors)[..., None, None] * covariance_root(found.beta_covariance)
    return Chains.with_beta(values, found.log_likelihood + change / 2, beta, roots, schedule.seed)
