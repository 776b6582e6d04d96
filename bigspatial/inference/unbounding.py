"""Coordinates in which a box has no walls, so that a posterior pressed against one is smooth."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit

from bigspatial.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Unbounded:
    """A logistic map onto the box, with a slope of at most 1."""

    lower: FloatArray
    upper: FloatArray

    @property
    def _rates(self) -> FloatArray:
        return 4 / np.maximum(self.upper - self.lower, 4.0)

    def to_box(self, free: FloatArray) -> FloatArray:
        return self.lower + (self.upper - self.lower) * expit(self._rates * free)

    def from_box(self, point: FloatArray) -> FloatArray:
        """A point on a wall is taken a little way in."""
        shares = (point - self.lower) / (self.upper - self.lower)
        return logit(np.clip(shares, 1e-3, 1 - 1e-3)) / self._rates

    def log_slopes(self, free: FloatArray) -> FloatArray:
        scaled = self._rates * free
        return (
            np.log((self.upper - self.lower) * self._rates) + log_expit(scaled) + log_expit(-scaled)
        )
