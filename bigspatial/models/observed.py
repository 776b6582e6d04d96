"""The data as a model takes them: partitioned, checked, and measured for their scales."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.covariance.parameters import Scales
from bigspatial.data.domain import Domain
from bigspatial.data.points import key_of
from bigspatial.data.reading import coords_of, notes_of, space_of
from bigspatial.data.space import Space
from bigspatial.engine.partitions import Partitions, partition, typical_spacing
from bigspatial.engine.survey import Survey, row_tasks
from bigspatial.errors import DataError, warn
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.trend import Trend
from bigspatial.geometry.barriers import Barriers
from bigspatial.geometry.sphere import EARTH_RADIUS_KM, local_frame
from bigspatial.models.placing import place_in_domain
from bigspatial.models.trends import make_trend, residual_variance

_FEWEST_SITES = 3

# Sites whose mean lies deeper in the Earth than this, as a share of its radius, are worldwide.
# An even cap reaches it at a radius of 37 degrees.
_REGIONAL_DEPTH = 0.1


@dataclass(frozen=True)
class Labels:
    """What the data are called, and what they mean."""

    value: str
    attrs: dict[str, str]
    covariates: tuple[str, ...]
    error: str | None
    space: Space
    coords: tuple[str, str]  # Their names in the source.
    namesakes: tuple[str, ...] = ()  # Covariates that are called like coordinates, but are not.


@dataclass(frozen=True, eq=False)
class Observed:
    labels: Labels
    partitions: Partitions
    trend: Trend
    scales: Scales
    digest: int
    notes: tuple[str, ...]
    featureless: bool  # The trend alone explains the values exactly.
    barriers: Barriers | None


def observe(
    points: xr.Dataset,
    value: str,
    covariates: Sequence[str],
    error: str | None,
    *,
    order: str,
    trend: str,
    logarithm: bool,
    domain: Domain | None,
) -> Observed:
    """`points` come from `read`."""
    space, count = space_of(points), points.sizes["point"]
    _check_enough(count, "valid observation", value)
    chunks = row_tasks(points, space, [value, *covariates], error, logarithm)
    barriers, notes = None, notes_of(points)
    if domain is not None:
        barriers, chunks, count, moves = place_in_domain(domain, space, chunks)
        notes += moves
        _check_enough(count, "valid observation", value)
    partitions, survey = partition(chunks, count, order)
    _check_enough(partitions.sites, "distinct site", value)

    frame, worldwide = _frame(survey)
    design = make_trend(survey, trend, covariates, frame, worldwide)
    variance = residual_variance(survey, design)
    notes += _replicate_notes(partitions, points)
    rounding = float(1e-14 * (max(abs(survey.low[0]), abs(survey.high[0])) or 1.0)) ** 2
    featureless = variance <= max(rounding, 1e-14 * survey.scatter[0, 0] / count)
    if featureless:
        what = "is the same everywhere" if survey.low[0] == survey.high[0] else "equals its trend"
        notes.append(f"{value!r} {what}, so there is no covariance to estimate.")
        warn(notes[-1])
        variance = rounding
    variance = min(variance, _credible_variance(partitions.coarse, design))
    scales = Scales(variance, typical_spacing(partitions, survey), survey.extent, frame, worldwide)
    labels = _labels(points, value, covariates, error)
    return Observed(
        labels, partitions, design, scales, survey.digest, tuple(notes), featureless, barriers
    )


def _credible_variance(sample: Sites, trend: Trend) -> float:
    """A bound that wild values cannot raise, if their errors are declared to be wild too."""
    precise = sample.values[sample.error_variances <= np.median(sample.error_variances), 0]
    if len(precise) == len(sample.rows) or len(precise) < 10 or not np.ptp(precise):
        return np.inf
    return 1e3 * float(np.var(precise) if trend.intercept else np.mean(precise**2))


def _check_enough(count: int, what: str, value: str) -> None:
    if count < _FEWEST_SITES:
        raise DataError(
            f"{value!r} has too few observations: {count} {what}{'s' * (count != 1)}, where a "
            f"fit needs at least {_FEWEST_SITES}. Check the variable, or add data."
        )


def _frame(survey: Survey) -> tuple[FloatArray, bool]:
    """East, north and up at the middle of the data, and whether they span much of the sphere."""
    if survey.dimensions == 2:
        return np.eye(2), False
    # Rounded, so that the order of the rows cannot reach even the last digit.
    middle = np.round(survey.mean[-3:] / EARTH_RADIUS_KM, 7)
    depth = 1 - np.linalg.norm(middle)
    return local_frame(middle if depth < 0.9 else np.array([0.0, 0.0, 1.0])), bool(
        depth > _REGIONAL_DEPTH
    )


def _replicate_notes(partitions: Partitions, points: xr.Dataset) -> list[str]:
    if partitions.observations == partitions.sites:
        return []
    times = " Their times are not used." if "time" in points.coords else ""
    return [
        f"{partitions.observations - partitions.sites:,} observations repeat a site, and were "
        f"merged with it exactly, as replicates.{times}"
    ]


def _labels(points: xr.Dataset, value: str, covariates: Sequence[str], error: str | None) -> Labels:
    space, attrs = space_of(points), _describing(points[key_of(points, value)].attrs)
    variables = {name for name in covariates if key_of(points, name) in points.data_vars}
    namesakes = sorted(variables & {"x", "y", *space.names} - {*coords_of(points)})
    return Labels(value, attrs, (*covariates,), error, space, coords_of(points), (*namesakes,))


def _describing(attrs: dict[Any, Any]) -> dict[str, str]:
    return {key: str(attrs[key]) for key in ("units", "long_name", "standard_name") if key in attrs}
