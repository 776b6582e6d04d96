"""The columns of the mean, centred and scaled so that no unit or offset costs accuracy."""

from dataclasses import dataclass, replace

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.geometry.linear import mapped


@dataclass(frozen=True, eq=False)
class Trend:
    """An intercept if any, then the covariates, then the positions along each of `axes`."""

    intercept: bool
    level: float  # Taken off the values.
    centres: FloatArray  # (covariates + axes,)
    spreads: FloatArray
    axes: FloatArray  # (axes, d)

    @property
    def size(self) -> int:
        return self.intercept + len(self.centres)

    def without_axes(self) -> "Trend":
        kept = len(self.centres) - len(self.axes)
        return replace(
            self, centres=self.centres[:kept], spreads=self.spreads[:kept], axes=self.axes[:0]
        )

    def columns(self, positions: FloatArray, covariates: FloatArray) -> FloatArray:
        raw = np.hstack([covariates, mapped(positions, self.axes)])
        ones = np.ones((len(positions), int(self.intercept)))
        return np.hstack([ones, (raw - self.centres) / self.spreads])

    def with_values(self, positions: FloatArray, values: FloatArray) -> FloatArray:
        """The centred value, then `columns`. `values` holds the value, then the covariates."""
        return np.hstack([values[:, :1] - self.level, self.columns(positions, values[:, 1:])])

    def to_user_units(self) -> tuple[FloatArray, FloatArray]:
        """The matrix and offset that turn our coefficients into those of the raw columns."""
        matrix = np.diag(np.concatenate([np.ones(int(self.intercept)), 1 / self.spreads]))
        offset = np.zeros(self.size)
        if self.intercept:
            matrix[0, 1:], offset[0] = -self.centres / self.spreads, self.level
        return matrix, offset
