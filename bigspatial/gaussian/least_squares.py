"""The trend's columns, and the sums from which its GLS estimate and the likelihood follow."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray
from bigspatial.geometry.coordinates import mapped


def seasonal_columns(positions: FloatArray, periods: Sequence[float]) -> FloatArray:
    """A cosine and a sine of time for each period."""
    if not periods:
        return np.empty((len(positions), 0))
    phases = 2 * np.pi * positions[:, TIME_AXIS, None] / np.array(periods)
    return np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(-1, 2 * len(periods))


@dataclass(frozen=True, eq=False)
class Trend:
    """An intercept if any, then the covariates, then the positions along each of `axes`.

    Observations carry their seasonal columns, then a 0/1 column for each sensor after the first,
    as their last covariates. Targets lack these, and are taken as the first sensor would see them.
    """

    intercept: bool
    level: float  # Taken off the values.
    centres: FloatArray  # (covariates + axes,)
    spreads: FloatArray
    axes: FloatArray  # (axes, d)
    periods: tuple[float, ...] = ()  # In days.
    sensors: tuple[str, ...] = ()  # Those after the first.

    @property
    def size(self) -> int:
        return self.intercept + len(self.centres)

    def without_axes(self) -> "Trend":
        kept = len(self.centres) - len(self.axes)
        return replace(
            self, centres=self.centres[:kept], spreads=self.spreads[:kept], axes=self.axes[:0]
        )

    def columns(self, positions: FloatArray, covariates: FloatArray) -> FloatArray:
        if covariates.shape[1] < len(self.centres) - len(self.axes):
            first_sensor = np.zeros((len(positions), len(self.sensors)))
            seasons = seasonal_columns(positions, self.periods)
            covariates = np.hstack([covariates, seasons, first_sensor])
        raw = np.hstack([covariates, mapped(positions, self.axes)])
        ones = np.ones((len(positions), int(self.intercept)))
        return np.hstack([ones, (raw - self.centres) / self.spreads])

    def with_values(self, positions: FloatArray, values: FloatArray) -> FloatArray:
        """The centred value, then `columns`. `values` holds the value, then the covariates."""
        return np.hstack([values[:, :1] - self.level, self.columns(positions, values[:, 1:])])

    def made_by(self, values: FloatArray) -> FloatArray:
        """(observations, sensors): 1 for the sensor that made each."""
        others = values[:, values.shape[1] - len(self.sensors) :]
        return np.hstack([1 - others.sum(axis=1, keepdims=True), others])

    def to_user_units(self) -> tuple[FloatArray, FloatArray]:
        """The matrix and offset that turn our coefficients into those of the raw columns."""
        matrix = np.diag(np.concatenate([np.ones(int(self.intercept)), 1 / self.spreads]))
        offset = np.zeros(self.size)
        if self.intercept:
            matrix[0, 1:], offset[0] = -self.centres / self.spreads, self.level
        return matrix, offset


@dataclass(frozen=True, eq=False)
class Sums:
    """Additive over conditionals. Z is the value and then the trend's columns; C its covariance.

    `singular` counts conditional variances that were lost to rounding. The rest means nothing
    unless it is zero.
    """

    count: float
    singular: float
    log_determinant: float  # log |C|
    gram: FloatArray  # (columns, columns): Z' C^-1 Z
    log_determinant_slopes: FloatArray  # (slopes,)
    gram_slopes: FloatArray  # (slopes, columns, columns)
    information: FloatArray  # (slopes, slopes)

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @staticmethod
    def zeros(columns: int, slopes: int) -> "Sums":
        shapes = (columns, columns), (slopes,), (slopes, columns, columns), (slopes, slopes)
        return Sums(0.0, 0.0, 0.0, *(np.zeros(shape) for shape in shapes))


@dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood with the trend's coefficients at their GLS values."""

    log_likelihood: float
    gradient: FloatArray
    information: FloatArray
    beta: FloatArray
    beta_covariance: FloatArray
    mean_square: float  # Of the whitened residuals: 1 when the overall scale is right.


def profile(sums: Sums, coefficients: int) -> Profile:
    """Use the first so many of the trend's columns, so that nested trends share one pass."""
    kept = slice(coefficients + 1)
    gram = sums.gram[kept, kept]
    beta_covariance = np.linalg.inv(gram[1:, 1:])
    beta = np.linalg.solve(gram[1:, 1:], gram[1:, 0])
    contrast = np.concatenate([[1.0], -beta])
    squares = contrast @ gram @ contrast
    square_slopes = sums.gram_slopes[:, kept, kept] @ contrast @ contrast
    return Profile(
        log_likelihood=float(sums.count * np.log(2 * np.pi) + sums.log_determinant + squares) / -2,
        gradient=(sums.log_determinant_slopes + square_slopes) / -2,
        information=sums.information,
        beta=beta,
        beta_covariance=beta_covariance,
        mean_square=float(squares / sums.count),
    )
