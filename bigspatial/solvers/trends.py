"""Chooses and checks the columns of the mean, from the survey's moments alone.

The slopes of "bounded_linear" and "auto" hold within an ellipse of 2.45 sds of the sites' spread,
which passes through the corners of an evenly sampled square. Beyond it they level off within half
an sd more. Beside a ship's track, the trend is thus that of the nearest part of the track.

A response model settles "auto" by BIC, together with its kernel. The other models settle it first,
on a sample of 1,000 values of each variable.

A seasonal trend is a constant and a yearly wave, ``annual_cos`` and ``annual_sin``, whose phase is
0 on 1 January 1970. Data that span 0.9 of a year or more also get a half-yearly wave.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.engine.survey import Survey
from bigspatial.errors import DataError
from bigspatial.gaussian.least_squares import Trend
from bigspatial.solvers.terms import Term, prior_precisions

TRENDS = ("constant", "linear", "bounded_linear", "none", "auto", "seasonal")

_COLLINEAR = 1e-11  # Of the smallest eigenvalue of the columns' correlations.
FEWEST_FOR_SLOPES = 30


def column_names(trend: Trend, covariates: Sequence[str]) -> list[str]:
    spherical = trend.axes.shape[1] == 3
    axes = ("trend_east", "trend_north", "trend_up") if spherical else ("trend_x", "trend_y")
    waves = ("annual_cos", "annual_sin", "semiannual_cos", "semiannual_sin")
    derived = *waves[: 2 * len(trend.periods)], *trend.sensors, *axes[: len(trend.axes)]
    return [*["intercept"] * trend.intercept, *covariates, *derived]


def make_trend(
    survey: Survey,
    kind: str,
    covariates: Sequence[str],
    frame: FloatArray,
    worldwide: bool,
    periods: tuple[float, ...] = (),
    sensors: tuple[str, ...] = (),
    terms: Sequence[Term] = (),
) -> Trend:
    """Under "auto" the linear columns are there, for the likelihood to judge, if they can be."""
    if kind == "seasonal" and not periods:
        raise DataError('trend="seasonal" needs a model in time: an NNGP, a BORAGP or a VisGP.')
    axes = frame if worldwide else frame[:2]
    precisions = prior_precisions(covariates, terms)
    if kind == "auto":
        sloped = replace(_bounded(survey, axes), periods=periods, sensors=sensors)
        sloped = _shrinking(sloped, precisions)
        may_slope = survey.count >= FEWEST_FOR_SLOPES and survey.low[0] < survey.high[0]
        if may_slope and not _fault(survey, sloped, covariates):
            return sloped
    trend = _standardized(survey, kind != "none", axes if kind == "linear" else axes[:0])
    trend = _bounded(survey, axes) if kind == "bounded_linear" else trend
    trend = _shrinking(replace(trend, periods=periods, sensors=sensors), precisions)
    if fault := _fault(survey, trend, covariates):
        raise DataError(fault)
    return trend


def _moments(survey: Survey, intercept: bool, axes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Centres of the value and the columns, and their mean products about those centres."""
    axes = np.pad(axes, ((0, 0), (0, survey.dimensions - axes.shape[1])))
    to_columns = block_diag(np.eye(len(survey.mean) - survey.dimensions), axes)
    means, products = to_columns @ survey.mean, to_columns @ survey.scatter @ to_columns.T
    if intercept:
        return means, products / survey.count
    return np.zeros(len(means)), products / survey.count + np.outer(means, means)


def _standardized(survey: Survey, intercept: bool, axes: FloatArray) -> Trend:
    centres, products = _moments(survey, intercept, axes)
    spreads = np.sqrt(np.maximum(products.diagonal()[1:], 0.0))
    return Trend(intercept, float(centres[0]), centres[1:], spreads, axes)


def _bounded(survey: Survey, axes: FloatArray) -> Trend:
    scatter = _moments(survey, True, axes)[1][-len(axes) :, -len(axes) :]
    return replace(_standardized(survey, True, axes), scatter=scatter)


def _shrinking(trend: Trend, precisions: tuple[float, ...]) -> Trend:
    """A prior is in the units of the columns as they come, and a class may have no observation."""
    trend = replace(trend, precisions=precisions)
    is_flat = _flat(trend)
    return replace(
        trend, centres=trend.centres * is_flat, spreads=np.where(is_flat, trend.spreads, 1.0)
    )


def _flat(trend: Trend) -> BoolArray:
    """Which of the columns after the intercept have no prior."""
    return trend.prior_precisions[int(trend.intercept) :] == 0


def _fault(survey: Survey, trend: Trend, covariates: Sequence[str]) -> str | None:
    """A coefficient that has a prior needs no data."""
    own = _flat(trend)
    names, spreads = np.array(column_names(trend, covariates)[trend.intercept :]), trend.spreads
    if survey.count <= (size := trend.intercept + own.sum()) + 1:
        return (
            f"There are too few observations: {survey.count}, for a mean with {size} "
            "coefficients. Use fewer covariates or a constant trend, or add data."
        )
    noise = 1e-13 * np.abs(trend.centres)
    noise[len(noise) - len(trend.axes) :] = 1e-7 * survey.extent
    if (flat := own & (spreads <= noise)).any():
        return (
            f"{_listed(names[flat])} does not vary among the observations, so its coefficient "
            "cannot be estimated. Leave it out."
        )
    products = _moments(survey, trend.intercept, trend.axes)[1][1:, 1:]
    strengths, mixes = np.linalg.eigh((products / np.outer(spreads, spreads))[np.ix_(own, own)])
    if len(strengths) and strengths[0] < _COLLINEAR:
        return (
            f"{_listed(names[own][np.abs(mixes[:, 0]) > 1e-4])} are collinear: one follows from "
            "the rest, so their coefficients cannot be told apart. Leave one out."
        )
    return None


def _listed(names: Sequence[str] | np.ndarray) -> str:
    return " and ".join(repr(str(name)) for name in names)


def residual_variance(survey: Survey, trend: Trend) -> float:
    """Of the values about their least-squares trend."""
    products = _moments(survey, trend.intercept, trend.axes)[1]
    correlations = products[1:, 1:] / np.outer(trend.spreads, trend.spreads)
    with_value = products[1:, 0] / trend.spreads
    if not trend.precisions:
        return float(products[0, 0] - with_value @ np.linalg.solve(correlations, with_value))
    # Shrunk columns may be collinear, and so many that they would explain any values.
    own = _flat(trend) | (survey.count > 2 * trend.size)
    slopes = np.linalg.lstsq(correlations[np.ix_(own, own)], with_value[own], _COLLINEAR)[0]
    return float(products[0, 0] - with_value[own] @ slopes)


def in_user_units(
    trend: Trend, beta: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    matrix, offset = trend.to_user_units()
    return matrix @ beta + offset, matrix @ covariance @ matrix.T


def trend_name(trend: Trend) -> str:
    if trend.periods:
        return "seasonal"
    if trend.scatter is not None:
        return "bounded_linear"
    return "linear" if len(trend.axes) else "constant" if trend.intercept else "none"
