"""Graph SGD: a likelihood's factors, a few at a time, as the objective of `inference.sgd`."""

import numpy as np

from bigspatial import progress
from bigspatial.arrays import FloatArray, IntArray
from bigspatial.covariance.parameters import Parameters, Values
from bigspatial.engine.likelihood import Likelihood
from bigspatial.engine.minibatches import FactorIndex
from bigspatial.inference.sgd import STEPS, ascend
from bigspatial.models.estimation import profile_at

SGD_NOTE = f"Graph SGD (RMSProp) ran for {STEPS} steps, and Fisher scoring finished the fit."


class SampledLikelihood:
    """A point holds the covariance's coordinates, then the mean's in standard errors from start.

    The mean cannot be profiled out of a sample: that would bias the gradient.
    """

    def __init__(self, likelihood: Likelihood, parameters: Parameters, start: Values) -> None:
        self._trend, self._parameters = likelihood.trend, parameters
        self.index = FactorIndex(likelihood.factors)
        gls = profile_at(likelihood, parameters, start)
        self._beta, self._axes = gls.beta, np.linalg.cholesky(gls.beta_covariance)
        self.start = np.append(parameters.encode(start), np.zeros(len(gls.beta)))

    def gradient(self, point: FloatArray, chosen: IntArray) -> FloatArray:
        parameters = self._parameters
        own, shift = np.split(point, [len(parameters.free)])
        covariance = parameters.covariance(parameters.decode(own))
        sums, _ = Likelihood(self.index.pick(chosen), self._trend).sums(
            covariance, parameters.slopes
        )
        contrast = np.append(1.0, -self._beta - self._axes @ shift)
        slopes = (sums.log_determinant_slopes + sums.gram_slopes @ contrast @ contrast) / -2
        return np.append(slopes @ parameters.chain_rule(own), sums.gram[1:] @ contrast @ self._axes)


def approach(likelihood: Likelihood, parameters: Parameters, start: Values) -> Values:
    """Values near the maximum, from stochastic gradients alone."""
    sampled = SampledLikelihood(likelihood, parameters, start)
    unbounded = np.full(likelihood.trend.size, np.inf)
    bounds = np.append(parameters.lower, -unbounded), np.append(parameters.upper, unbounded)
    with progress.stage("Graph SGD", STEPS) as stage:

        def gradient(point: FloatArray, chosen: IntArray) -> FloatArray:
            stage.advance()
            return sampled.gradient(point, chosen)

        point = ascend(gradient, len(sampled.index), sampled.start, *bounds)
    return parameters.decode(point[: len(parameters.free)])
