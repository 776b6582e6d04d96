"""The data as a model takes them: partitioned, checked, and measured for their scales."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray
from bigspatial.covariance.parameters import Scales
from bigspatial.data.clock import Clock
from bigspatial.data.lengths import to_distance
from bigspatial.data.points import TIME, key_of
from bigspatial.data.reading import coords_of, notes_of, space_of
from bigspatial.data.space import Space
from bigspatial.engine.offsets import group_codes
from bigspatial.engine.partitions import Partitions, partition, typical_spacing
from bigspatial.engine.stamping import into_cells, stamp
from bigspatial.engine.survey import Survey, row_tasks
from bigspatial.engine.tasks import task
from bigspatial.errors import DataError, warn
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.trend import Trend
from bigspatial.geometry.barriers import Barriers
from bigspatial.geometry.epochs import Epochs
from bigspatial.geometry.sphere import EARTH_RADIUS_KM, local_frame
from bigspatial.models.design import Design, clock_of, plan_stamps, pooled_period, position_width
from bigspatial.models.placing import place_in_domain
from bigspatial.models.steps.logarithms import counting_zeros, skewness_notes
from bigspatial.models.steps.wild_values import wild_value_notes
from bigspatial.models.trends import make_trend, residual_variance

if TYPE_CHECKING:
    from bigspatial.data.domain import Domain

FEWEST_SITES = 3
_DAYS = "time (days)"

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
    clock: Clock | None = None  # For a fit in time.
    sensor: str | None = None
    shared_error: str | None = None
    period: Sequence[str] = ()  # The first and the last time that a fit of place alone pools.

    @property
    def width(self) -> int:
        """Of the positions."""
        return position_width(self.space.spherical, bool(self.clock), bool(self.shared_error))


@dataclass(frozen=True, eq=False)
class Observed:
    labels: Labels
    partitions: Partitions
    trend: Trend
    scales: Scales
    digest: int
    notes: tuple[str, ...]
    featureless: bool  # The trend alone explains the values exactly.
    barriers: Barriers | Epochs | None


def observe(
    points: xr.Dataset,
    value: str,
    covariates: Sequence[str],
    error: str | None,
    *,
    order: str,
    trend: str,
    logarithm: bool,
    domain: "Domain | None",
    design: Design | None = None,
    counts: bool = False,
) -> Observed:
    """`points` come from `read`. `counts` are skewed by nature, and get no hint of it."""
    space, count = space_of(points), points.sizes["point"]
    check_enough(count, "valid observation", value)
    design, barriers, notes = design or Design(), None, notes_of(points)
    clock = clock_of(points, design)
    period, pooling = ((), []) if design.timed else pooled_period(points)
    notes += pooling
    labels = replace(
        labels_of(points, value, covariates, error),
        period=period,
        clock=clock,
        sensor=design.sensor,
        shared_error=design.shared_error,
    )
    stamps, sensors = plan_stamps(points, design, clock, space.spherical, trend == "seasonal")
    if clock is not None:
        points = points.assign({_DAYS: (points[TIME].dims, clock.count(points[TIME].data))})
    extras = [*[_DAYS] * design.timed, *design.groupings]
    chunks = row_tasks(points, space, [value, *covariates, *extras], error, logarithm)
    if extras:
        chunks = [task(stamp, chunk, stamps=stamps) for chunk in chunks]
    if domain is not None:
        with counting_zeros(points, value, logarithm):
            barriers, chunks, count, moves = place_in_domain(domain, space, chunks, clock)
        notes += moves
        check_enough(count, "valid observation", value)
    if design.average is not None:
        size, days = design.cells
        cells = {"size": to_distance(size, space), "days": days * design.timed}
        shared = task(_same, thing=barriers)
        chunks = [task(into_cells, c, shared, spherical=space.spherical, **cells) for c in chunks]
    with counting_zeros(points, value, logarithm):
        observed = observe_rows(
            chunks,
            count,
            labels,
            order,
            trend,
            stamps.periods,
            sensors,
            barriers,
            not (counts or error),
        )
    notes += _merging_notes(observed.partitions, design)
    if not (logarithm or counts):
        notes += skewness_notes(value, observed.partitions.coarse.values[:, 0])
    if len(sensors) > 1:
        notes.append(
            f"Predictions are at the level, and with the noise, of the sensor {sensors[0]!r}."
        )
    return replace(observed, notes=(*notes, *observed.notes))


def _same(thing: Any) -> Any:
    return thing


def observe_rows(
    chunks: list[Delayed],
    count: int,
    labels: Labels,
    order: str,
    trend: str,
    periods: tuple[float, ...],
    sensors: tuple[str, ...],
    barriers: Barriers | Epochs | None,
    doubt_extremes: bool = False,
) -> Observed:
    """From `Rows` that are stamped, and off the barriers."""
    value, notes = labels.value, []
    partitions, survey = partition(chunks, count, order)
    check_enough(partitions.sites, "distinct site", value)
    notes += wild_value_notes(value, survey) if doubt_extremes else []

    if labels.shared_error is not None and len(group_codes(partitions)) == 1:
        notes.append(
            f"{labels.shared_error!r} has one value, so its error cannot be told from the mean."
        )
        warn(notes[-1])

    frame, worldwide = frame_of(survey, labels.space.spherical)
    offsets = tuple(f"{labels.sensor}[{sensor}]" for sensor in sensors[1:])
    design = make_trend(survey, trend, labels.covariates, frame, worldwide, periods, offsets)
    variance = residual_variance(survey, design)
    rounding = float(1e-14 * (max(abs(survey.low[0]), abs(survey.high[0])) or 1.0)) ** 2
    featureless = variance <= max(rounding, 1e-14 * survey.scatter[0, 0] / count)
    if featureless:
        what = "is the same everywhere" if survey.low[0] == survey.high[0] else "equals its trend"
        notes.append(f"{value!r} {what}, so there is no covariance to estimate.")
        warn(notes[-1])
        variance = rounding
    variance = min(variance, _credible_variance(partitions.coarse, design))
    scales = Scales(variance, typical_spacing(partitions, survey), survey.extent, frame, worldwide)
    scales = replace(scales, sensors=sensors, grouped=labels.shared_error is not None)
    if labels.clock is not None:
        scales = replace(scales, **survey.pace._asdict())
    return Observed(
        labels, partitions, design, scales, survey.digest, tuple(notes), featureless, barriers
    )


def _credible_variance(sample: Sites, trend: Trend) -> float:
    """A bound that wild values cannot raise, if their errors are declared to be wild too."""
    precise = sample.values[sample.error_variances <= np.median(sample.error_variances), 0]
    if len(precise) == len(sample.rows) or len(precise) < 10 or not np.ptp(precise):
        return np.inf
    return 1e3 * float(np.var(precise) if trend.intercept else np.mean(precise**2))


def check_enough(count: int, what: str, value: str) -> None:
    if count < FEWEST_SITES:
        raise DataError(
            f"{value!r} has too few observations: {count} {what}{'s' * (count != 1)}, where a "
            f"fit needs at least {FEWEST_SITES}. Check the variable, or add data."
        )


def frame_of(survey: Survey, spherical: bool) -> tuple[FloatArray, bool]:
    """East, north and up at the middle of the data, and whether they span much of the sphere."""
    if not spherical:
        return np.eye(2), False
    # Rounded, so that the order of the rows cannot reach even the last digit.
    middle = np.round(survey.mean[-survey.dimensions :][:3] / EARTH_RADIUS_KM, 7)
    depth = 1 - np.linalg.norm(middle)
    return local_frame(middle if depth < 0.9 else np.array([0.0, 0.0, 1.0])), bool(
        depth > _REGIONAL_DEPTH
    )


def _merging_notes(partitions: Partitions, design: Design) -> list[str]:
    if design.average is not None:
        return [
            f"Averaged {partitions.observations:,} observations into {partitions.sites:,} cells "
            f"of {design.cells[0]}, each weighted by its precision."
        ]
    if partitions.observations == partitions.sites:
        return []
    return [
        f"{partitions.observations - partitions.sites:,} observations repeat a site, and were "
        "merged with it exactly, as replicates."
    ]


def labels_of(
    points: xr.Dataset, value: str, covariates: Sequence[str], error: str | None
) -> Labels:
    space, attrs = space_of(points), _describing(points[key_of(points, value)].attrs)
    variables = {name for name in covariates if key_of(points, name) in points.data_vars}
    namesakes = sorted(variables & {"x", "y", *space.names} - {*coords_of(points)})
    return Labels(value, attrs, (*covariates,), error, space, coords_of(points), (*namesakes,))


def _describing(attrs: dict[Any, Any]) -> dict[str, str]:
    return {key: str(attrs[key]) for key in ("units", "long_name", "standard_name") if key in attrs}
