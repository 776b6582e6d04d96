"""Guards the mean's intercept and slopes, to which predictions return in a wide gap.

With dense data and a smooth kernel, GLS reads the overall level off the gradients at the edges
of gaps. The pixels at a cloud's edge are often spoilt, and the level can then come out far from
any observation. Sites drawn thinly from everywhere tell it about as well, without that fault.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from bigspatial.arrays import FloatArray
from bigspatial.engine.halos import thin_patch
from bigspatial.engine.likelihood import Likelihood
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import Persisted, compute
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.solvers.sites import ObservedSites

_THIN_SITES = 800

# GLS gives way only if it is grossly out: by this many sds of the values, or by 8 standard errors.
_SPREADS = 2.0
_OVERWHELMING = 8.0**2


def thin_sample(partitions: Partitions) -> Persisted | None:
    """A `Patch` to judge the mean by. None if the sites are few enough to need no judging."""
    return thin_patch(partitions, _THIN_SITES) if partitions.sites > DENSE_LIMIT else None


def doubts(surprise: float, freedoms: int, finding: str) -> list[str]:
    """A note, if chance gives so large a chi-square less than once in a thousand times."""
    note = f"Wide gaps return to the mean, which is in doubt: {finding}"
    return [note] if surprise > chdtri(freedoms, 0.001) else []


def guarded_trend(observed: ObservedSites, field: FittedField) -> tuple[FittedField, list[str]]:
    """The field as it is, unless a thin sample grossly contradicts its mean; and any note."""
    trend = field.trend
    broad = np.ones(trend.size, dtype=bool)
    broad[trend.intercept : trend.size - len(trend.axes)] = False  # Covariates stay as they are.
    sample = thin_sample(observed.partitions)
    if sample is None or not broad.any() or observed.scales.grouped:
        return field, []
    gram = Likelihood(sample, trend).sums(field.covariance)[0].gram
    information = gram[1:, 1:][np.ix_(broad, broad)]
    shift = np.linalg.solve(information, (gram[1:, 0] - gram[1:, 1:] @ field.beta)[broad])
    beta = field.beta.copy()
    beta[broad] += shift
    levels = (
        f"{trend.level + field.beta[0]:.5g} at the data's centre, where a thin sample of the sites "
        f"gives {trend.level + beta[0]:.5g}"
    )
    surprise = shift @ information @ shift
    spread = compute(sample.tasks())[0].sites.values[:, 0].std()
    # The columns are standardised, so the shift's length is its typical size over the data.
    outlandish = np.linalg.norm(shift) > _SPREADS * spread
    if not outlandish and surprise < _OVERWHELMING:
        return field, doubts(surprise, broad.sum(), f"GLS puts it at {levels}.")

    note = (
        f"GLS puts the mean at {levels}. The sample's is used: values at the edges of gaps can "
        "mislead GLS."
    )
    covariance = _covariance(gram[1:, 1:], broad, field.beta_covariance)
    return replace(field, beta=beta, beta_covariance=covariance), [note]


def _covariance(information: FloatArray, broad: np.ndarray, former: FloatArray) -> FloatArray:
    """The broad coefficients have their own error, and inherit some from the covariates'."""
    own = np.linalg.inv(information[np.ix_(broad, broad)])
    inherited = np.eye(len(broad))[:, ~broad]
    inherited[broad] = -own @ information[np.ix_(broad, ~broad)]
    covariance = inherited @ former[np.ix_(~broad, ~broad)] @ inherited.T
    covariance[np.ix_(broad, broad)] += own
    return covariance
