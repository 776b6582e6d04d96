"""A fit in words and tables."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bigspatial.arrays import TIME_AXIS, FloatArray
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.solvers.response.estimation import ResponseEstimate
from bigspatial.solvers.sites import Labels, ObservedSites
from bigspatial.solvers.trends import column_names, trend_name
from bigspatial.space.crs import Space


class Convergence(Protocol):
    @property
    def log_likelihood(self) -> float: ...
    @property
    def converged(self) -> bool: ...
    @property
    def iterations(self) -> int: ...


def coefficients(field: FittedField, covariates: Sequence[str]) -> pd.DataFrame:
    return coefficient_table(field.trend, field.beta, field.beta_covariance, covariates)


def coefficient_table(
    trend: Trend, beta: FloatArray, covariance: FloatArray, covariates: Sequence[str]
) -> pd.DataFrame:
    """Those of the mean, for the covariates and coordinates as the user has them."""
    matrix, offset = trend.to_user_units()
    errors = np.sqrt(np.diag(matrix @ covariance @ matrix.T))
    columns = {"estimate": matrix @ beta + offset, "standard error": errors}
    return pd.DataFrame(columns, index=column_names(trend, covariates))


def summarize(model: object, observed: ObservedSites, estimate: ResponseEstimate) -> str:
    report, beta = estimate.report, coefficients(estimate.field, observed.labels.covariates)
    lines = estimate_lines(
        {**estimate.values, "beta": beta["estimate"]},
        {**report.standard_errors, "beta": beta["standard error"]},
        report,
    )
    if report.candidates:
        best = report.candidates[0].bic
        rows = [(f"{c.kernel}, {c.trend} trend", f"{c.bic - best:,.1f}") for c in report.candidates]
        lines += ["", *aligned_rows([("Models compared", "BIC above best"), *rows])]
    return framed(
        model, observed, estimate.parameters.kernel, estimate.field.trend, lines, report.notes
    )


def estimate_lines(
    params: dict[str, Any], errors: dict[str, Any], outcome: Convergence
) -> list[str]:
    """From a fit's `params` and `standard_errors`."""
    rows: list[tuple[str, ...]] = [("", "estimate", "standard error")]
    for key, value in params.items():
        style = ".8g" if key == "gamma" else ".5g"  # Its distance from its limit is what counts.
        if isinstance(value, pd.Series):
            each = zip(value.index, value, errors[key], strict=True)
            rows += [
                (key.removesuffix("beta") + name, f"{v:.5g}", f"{e:.2g}") for name, v, e in each
            ]
        elif (error := errors.get(key)) is None:
            rows.append((key, format(value, style), "fixed"))
        else:
            rows.append(
                (key, format(value, style), "at a bound" if math.isnan(error) else f"{error:.2g}")
            )
    return [outcome_line(errors, outcome), "", *aligned_rows(rows)]


def outcome_line(errors: dict[str, Any], outcome: Convergence) -> str:
    how = "converged" if outcome.converged else "NOT converged"
    how += f" after {outcome.iterations} iteration{'s' * (outcome.iterations != 1)}"
    if all(isinstance(error, pd.Series) for error in errors.values()):
        how = "all covariance parameters fixed"
    return f"Log-likelihood {outcome.log_likelihood:,.2f}, {how}"


def posterior_lines(
    table: pd.DataFrame,
    values: dict[str, float],
    priors: dict[str, str],
    shape: tuple[int, ...],
    beta_prior: str = "flat",
) -> list[str]:
    formats = ".5g", ".2g", ".4g", ".4g", ".3f", ",.0f"
    rows = [(str(name), *map(format, row, formats)) for name, row in table.iterrows()]
    fixed = [f"{name} = {value:.5g}" for name, value in values.items() if name not in priors]
    return [
        f"Posterior from {shape[0]} chain{'s' * (shape[0] != 1)} of {shape[1]:,} draws",
        "",
        *aligned_rows([("", *table.columns), *rows]),
        "",
        *([f"Held fixed: {', '.join(fixed)}"] if fixed else []),
        "Priors:",
        *(f"  {name}: {prior}" for name, prior in priors.items()),
        f"  beta: {beta_prior}",
    ]


def framed(
    model: object,
    observed: ObservedSites,
    kernel: object,
    trend: Trend,
    body: list[str],
    notes: Sequence[str],
    days: FloatArray | None = None,
) -> str:
    """`days` are the times, where the sites' positions do not hold them."""
    labels, partitions = observed.labels, observed.partitions
    counts = f"{partitions.observations:,} observations at {partitions.sites:,} sites"
    about = [
        f"{counts} on {surface(labels.space)}",
        f"Kernel: {kernel!r}; trend: {trend_name(trend)}",
        *_span(observed, days),
    ]
    return titled(model, labels, about, body, notes)


def titled(
    model: object, labels: Labels, about: list[str], body: list[str], notes: Sequence[str]
) -> str:
    """What was fitted to what, then the body, then the notes."""
    units = f" ({labels.attrs['units']})" if "units" in labels.attrs else ""
    errors = [f"Known errors: {labels.error}"] if labels.error else []
    title = f"{model!r} fitted to {labels.value}{units}"
    return with_notes([title, *about, *errors, *body], notes)


def surface(space: Space) -> str:
    where = "the sphere" if space.spherical else "a plane"
    return f"{where}, distances in {space.units}" if space.units else where


def with_notes(lines: list[str], notes: Sequence[str]) -> str:
    return "\n".join([*lines, "", *(f"Note: {note}" for note in notes)] if notes else lines)


def _span(observed: ObservedSites, days: FloatArray | None) -> list[str]:
    if (clock := observed.labels.clock) is None:
        return []
    days = observed.partitions.boxes[:, :, TIME_AXIS] if days is None else days
    return [f"Times: {clock.describe(days.min())} to {clock.describe(days.max())}; lags in days"]


def aligned_rows(rows: list[tuple[str, ...]]) -> list[str]:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in rows]
