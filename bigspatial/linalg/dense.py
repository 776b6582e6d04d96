"""Dense factors, held to the same floor on their pivots as the lanes' one, and their failure."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.linalg import lapack

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.errors import DataError
from bigspatial.linalg.lanes import PIVOT_FLOOR


def cholesky(matrix: FloatArray, variances: FloatArray) -> FloatArray:
    """Raises `LinAlgError` if rounding error is all that is left of one of the variances."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not (factor.diagonal() ** 2 > PIVOT_FLOOR * variances).all():
        raise np.linalg.LinAlgError("The covariance is singular.")
    return factor


def pivoted_root(matrix: FloatArray) -> tuple[IntArray, FloatArray]:
    """The rows that the others do not determine to rounding error, and their lower factor."""
    sds = np.sqrt(matrix.diagonal())
    factor, pivots, rank, _ = lapack.dpstrf(matrix / np.outer(sds, sds), PIVOT_FLOOR, True)
    kept = pivots[:rank] - 1
    return kept, np.asfortranarray(sds[kept, None] * np.tril(factor[:rank, :rank]))


def covariance_root(covariance: FloatArray) -> FloatArray:
    """A square R for which R R' is the covariance. It is Cholesky's, unless that is singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        strengths, axes = np.linalg.eigh(covariance)
        return axes * np.sqrt(np.maximum(strengths, 0.0))


def floored_inverse(information: FloatArray, least: float) -> FloatArray:
    """With its eigenvalues first raised to `least`, so that the inverse is a covariance."""
    bends, axes = np.linalg.eigh(information)
    return (axes / np.maximum(bends, max(least, PIVOT_FLOOR * bends.max(initial=0.0)))) @ axes.T


@contextmanager
def singular_as_error() -> Iterator[None]:
    """For work that has no other parameters to turn to."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise DataError(
            "The covariance is singular in floating point at these parameters. Use a nugget, a "
            "rougher kernel or a shorter range, and leave out any covariate or variable that the "
            "others determine."
        ) from error
