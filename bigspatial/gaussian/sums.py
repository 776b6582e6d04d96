"""The sums from which a Gaussian likelihood, its gradient and its information follow."""

from dataclasses import dataclass, fields

import numpy as np

from bigspatial.arrays import FloatArray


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
