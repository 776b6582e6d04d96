"""From a Gaussian mean and variance to what users are told, in their own units."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from bigspatial.arrays import FloatArray


@dataclass(frozen=True)
class Marginals:
    """`logarithm` says that the Gaussian quantity is the logarithm of the user's."""

    logarithm: bool
    added_variance: float = 0.0
    interval: float | None = None
    median: bool = False

    @property
    def suffixes(self) -> list[str]:
        return ["", "_sd", *([] if self.interval is None else ["_lower", "_upper"])]

    def __call__(self, mean: FloatArray, variance: FloatArray) -> FloatArray:
        """(targets, suffixes)"""
        variance = variance + self.added_variance
        centre, sd = mean, np.sqrt(variance)
        reach = [] if self.interval is None else [-1, 1] * ndtri([(1 + self.interval) / 2])
        bounds = [mean + sds * sd for sds in reach]
        if self.logarithm:
            expected = np.exp(mean + variance / 2)
            centre = np.exp(mean) if self.median else expected
            sd, bounds = expected * np.sqrt(np.expm1(variance)), [np.exp(b) for b in bounds]
        return np.stack([centre, sd, *bounds], axis=-1)

    def of_known(self, values: FloatArray) -> FloatArray:
        """The same outputs, for values that are already in the user's units and certain."""
        return np.stack([values - values if end == "_sd" else values for end in self.suffixes], -1)
