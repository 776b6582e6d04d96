"""A fit in words and tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from bigspatial.arrays import TIME_AXIS, FloatArray
from bigspatial.covariance.kernels import Kernel
from bigspatial.covariance.parameters import GLOBAL_TERMS
from bigspatial.engine.levels import depth_span
from bigspatial.engine.partitions import Partitions
from bigspatial.gaussian.least_squares import Trend
from bigspatial.markup import card, note_box, paragraph, table_of
from bigspatial.solvers.observations import Labels
from bigspatial.solvers.trends import column_names, trend_name
from bigspatial.space.crs import Space
from bigspatial.wording import shortened, units_after, with_units

# Numbers by name, and for each variable a Series of the mean's coefficients.
Params = dict[str, Any]


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self) -> list[str]:
        rows = [self.header, *self.rows]
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]) for row in rows]


Section = Table | list[str]


@dataclass(frozen=True)
class Summary:
    """What was fitted to what, its estimates, and all that was dropped, merged or chosen."""

    title: str
    facts: Sequence[str]
    sections: Sequence[Section]
    notes: Sequence[str]

    def text(self) -> str:
        sections = (one.lines() if isinstance(one, Table) else one for one in self.sections)
        parts = [[self.title, *self.facts], *sections, [f"Note: {note}" for note in self.notes]]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def html(self) -> str:
        parts = [table_of(*s) if isinstance(s, Table) else paragraph(s) for s in self.sections]
        return card(self.title, self.facts, *parts, *map(note_box, self.notes))


class Convergence(Protocol):
    @property
    def log_likelihood(self) -> float: ...
    @property
    def converged(self) -> bool: ...
    @property
    def iterations(self) -> int: ...


def coefficient_table(
    trend: Trend, beta: FloatArray, covariance: FloatArray, covariates: Sequence[str]
) -> pd.DataFrame:
    """Those of the mean, for the covariates and coordinates as the user has them."""
    matrix, offset = trend.to_user_units()
    errors = np.sqrt(np.diag(matrix @ covariance @ matrix.T))
    columns = {"estimate": matrix @ beta + offset, "standard error": errors}
    return pd.DataFrame(columns, index=column_names(trend, covariates))


def _label(key: str) -> str:
    """The entries of a worldwide anisotropy mean nothing one by one, so they are just numbered."""
    for number, term in enumerate(GLOBAL_TERMS, 1):
        key = key.replace(term, f"global anisotropy {number}")
    return key


def estimate_table(params: Params, errors: Params) -> Table:
    """From a fit's `params` and `standard_errors`."""
    rows: list[tuple[str, ...]] = []
    for key, value in params.items():
        style = ".8g" if key == "gamma" else ".5g"  # Its distance from its limit is what counts.
        if isinstance(value, pd.Series):
            each = zip(value.index, value, errors[key], strict=True)
            rows += [
                (key.removesuffix("beta") + name, f"{v:.5g}", f"{e:.2g}") for name, v, e in each
            ]
        elif (error := errors.get(key)) is None:
            rows.append((_label(key), format(value, style), "fixed"))
        else:
            doubt = "at a bound" if math.isnan(error) else f"{error:.2g}"
            rows.append((_label(key), format(value, style), doubt))
    return Table(("", "estimate", "standard error"), rows)


def outcome_line(errors: Params, outcome: Convergence) -> str:
    how = "converged" if outcome.converged else "NOT converged"
    how += f" after {outcome.iterations} iteration{'s' * (outcome.iterations != 1)}"
    if all(isinstance(error, pd.Series) for error in errors.values()):
        how = "all covariance parameters fixed"
    return f"Log-likelihood {outcome.log_likelihood:,.2f}, {how}"


def jitter_note(jitter: float, is_share: bool = False) -> str:
    size = f"{jitter:.2g}" + " times each variance" * is_share
    return (
        f"The covariance was singular to rounding error, so a jitter of {size} was added to its "
        "diagonal. A nugget or a rougher kernel would avoid that."
    )


def draws_line(shape: tuple[int, ...]) -> str:
    return f"Posterior from {shape[0]} chain{'s' * (shape[0] != 1)} of {shape[1]:,} draws"


def posterior_sections(
    table: pd.DataFrame, values: dict[str, float], priors: dict[str, str], beta_prior: str = "flat"
) -> list[Section]:
    formats = ".5g", ".2g", ".4g", ".4g", ".3f", ",.0f"
    rows = [(_label(str(name)), *map(format, row, formats)) for name, row in table.iterrows()]
    fixed = [f"{name} = {value:.5g}" for name, value in values.items() if name not in priors]
    lines = [
        *([f"Held fixed: {', '.join(fixed)}"] if fixed else []),
        "Priors:",
        *(f"  {_label(name)}: {prior}" for name, prior in priors.items()),
        f"  beta: {beta_prior}",
    ]
    return [Table(("", *table.columns), rows), lines]


def site_facts(
    labels: Labels,
    partitions: Partitions,
    kernel: Kernel,
    trend: Trend,
    days: FloatArray | None = None,
) -> list[str]:
    """`days` are the times, where the sites' positions do not hold them."""
    counts = f"{partitions.observations:,} observations at {partitions.sites:,} sites"
    facts = [
        f"{counts} on {surface(labels.space)}",
        f"Kernel: {shortened(repr(kernel))}; trend: {trend_name(trend)}",
    ]
    if (clock := labels.clock) is not None:
        days = partitions.boxes[:, :, TIME_AXIS] if days is None else days
        facts.append(
            f"Times: {clock.describe(days.min())} to {clock.describe(days.max())}; lags in days"
        )
    if labels.depth is not None:
        (low, high), units = depth_span(partitions), units_after(labels.depth_attrs)
        facts.append(f"Vertical coordinate: {labels.depth}, from {low:g} to {high:g}{units}")
    return facts + error_facts(labels)


def error_facts(labels: Labels) -> list[str]:
    return [f"Known errors: {labels.error}"] if labels.error else []


def title_of(model: object, labels: Labels) -> str:
    value = with_units(labels.value, labels.attrs.get("units"))
    return f"{shortened(repr(model))} fitted to {value}"


def surface(space: Space) -> str:
    where = "the sphere" if space.spherical else "a plane"
    return f"{where}, distances in {space.units}" if space.units else where
