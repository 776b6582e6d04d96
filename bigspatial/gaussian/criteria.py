"""The sums from which DIC, WAIC and the predictive loss follow, where the noise is Gaussian."""

import numpy as np
from scipy.special import logsumexp

from bigspatial.arrays import FloatArray
from bigspatial.deferred import stats


@np.errstate(divide="ignore", invalid="ignore")  # With no noise, the densities are NaN.
def criteria_sums(
    values: FloatArray, means: FloatArray, spreads: FloatArray, noises: FloatArray
) -> FloatArray:
    """In the order of `SampledField.criteria`.

    The last three arguments are (draws, observations): given each draw of the parameters, the
    field's mean and variance, and the variance of the noise. The field is integrated out exactly.
    """
    misses = values - means
    expected = stats.norm.logpdf(misses, scale=np.sqrt(noises)) - spreads / noises / 2
    wobble = spreads * (spreads + 2 * misses**2) / noises**2 / 2
    densities = stats.norm.logpdf(misses, scale=np.sqrt(noises + spreads))
    by_row = [
        expected.mean(axis=0),
        stats.norm.logpdf(misses.mean(axis=0), scale=np.sqrt(np.median(noises, axis=0))),
        logsumexp(densities, axis=0) - np.log(len(means)),
        expected.var(axis=0) + wobble.mean(axis=0),
        misses.mean(axis=0) ** 2,
        misses.var(axis=0) + (noises + spreads).mean(axis=0),
    ]
    return np.sum(by_row, axis=1)
