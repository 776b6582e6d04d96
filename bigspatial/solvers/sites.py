"""Observations grouped by site: partitioned, checked, and measured for their scales."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray
from bigspatial.covariance.parameters import Scales
from bigspatial.engine.checkpoints import has_first_format
from bigspatial.engine.layers import PlaceSample, find_layers, places_of, without_pauses
from bigspatial.engine.levels import with_vertical_scales
from bigspatial.engine.likelihood import group_codes
from bigspatial.engine.partitions import Partitions, partition, typical_spacing
from bigspatial.engine.patterns import MappedPatterns
from bigspatial.engine.rows import into_cells, move_to_water, stamp
from bigspatial.engine.sizing import NO_FIT, Budget
from bigspatial.engine.survey import Survey, refusal, row_tasks, survey
from bigspatial.engine.tasks import as_task, compute, inline, task
from bigspatial.errors import DataError, warn, warned
from bigspatial.gaussian.layers import Layers
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.transforms import Transform
from bigspatial.geometry.barriers import Barriers, Epochs
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM, local_frame, to_lon_lat
from bigspatial.io.read.grids import grid
from bigspatial.solvers.arguments import transform_of
from bigspatial.solvers.observations import (
    Labels,
    ObservedVariable,
    Roles,
    plan_stamps,
)
from bigspatial.solvers.trends import make_trend, residual_variance
from bigspatial.space.crs import Conversion, Space, axis_attrs, to_distance
from bigspatial.space.points import ROW, TIME, key_of, notes_of
from bigspatial.space.regions import Extent, enclose, extent_of, round_step
from bigspatial.space.times import Clock
from bigspatial.wording import counted, listed
from bigspatial.workers import computed

if TYPE_CHECKING:
    from bigspatial.io.read.domain import Domain
    from bigspatial.models.model import Model

_NEARLY_ALL = 0.9

_FEWEST = 40
_LOPSIDED, _WIDE = 3.0, 5.0  # A lognormal with an sd of 0.67 is that lopsided.

FEWEST_SITES = 3
_FEWEST_TO_DOUBT = 20
_SDS, _SHARE = 10.0, 1 / 3  # Of the others; and a wild value's share of all their variance.
_DAYS = "time (days)"

# Sites whose mean lies deeper in the Earth than this, as a share of its radius, are worldwide.
# An even cap reaches it at a radius of 37 degrees.
_REGIONAL_DEPTH = 0.1

# A default grid has at least this many cells along its longer side, so that it reads as a map.
_FEWEST_ACROSS = 50
# Tight clusters or tracks would ask for a fine grid over much emptiness.
_MOST_CELLS_PER_SITE, _ALWAYS_ALLOWED_CELLS = 16, 1_000_000


def place_in_domain(
    domain: "Domain", space: Space, chunks: list[Delayed], clock: Clock | None = None
) -> tuple[Barriers | Epochs, list[Delayed], int, list[str]]:
    """The barriers, the chunks with every row in the water, their number of rows, and notes."""
    found = survey(chunks, rate=0.0)
    box = found.box[:, : 2 + space.spherical]
    barriers = domain._resolve(space, box[0], box[1], clock)
    tolerance = domain._tolerance(space, float(np.linalg.norm(np.ptp(box, axis=0))))
    chunks, landed = move_to_water(chunks, barriers, tolerance)
    if landed.moved + landed.dropped >= _NEARLY_ALL * found.count:
        raise DataError(
            f"The barriers of {domain!r} cover {landed.moved + landed.dropped:,} of the "
            f"{found.count:,} observations. The two may be in different CRSs: check both. If the "
            "shapes outline the area to map, pass them as inside=, and otherwise as barriers=."
        )
    units = f" {space.units}" if space.units else ""
    notes = []
    if landed.moved:
        notes.append(
            f"Moved {counted(landed.moved, 'observation')} off a barrier and into the domain, "
            f"by at most {landed.furthest:.3g}{units}."
        )
    if landed.dropped:
        notes.append(
            f"Dropped {counted(landed.dropped, 'observation')} on a barrier (first: row "
            f"{landed.dropped_rows[0]}), either midway between its two sides, or further from "
            f"the domain than the tolerance of {tolerance:.3g}{units}."
        )
    for note in notes:
        warn(note)
    return barriers, chunks, landed.kept, notes


def skewness_notes(value: str, sample: FloatArray) -> list[str]:
    """Quantiles judge it, so a few wild values do not."""
    if len(sample) < _FEWEST or sample.min() < 0:
        return []
    low, middle, high = np.quantile(sample, [0.05, 0.5, 0.95])
    if not (0 < low < middle and high > _WIDE * low and high - middle > _LOPSIDED * (middle - low)):
        return []
    note = (
        f"{value!r} is positive and strongly skewed, so large values will rule the fit, and "
        'intervals may go below zero. Try transform="log", or "auto".'
    )
    warn(note)
    return [note]


@contextmanager
def counting_refused(points: xr.Dataset, value: str, transform: Transform) -> Iterator[None]:
    """A task sees only its own chunk's. They are counted in a pass that good data never pay for."""
    try:
        yield
    except DataError:
        if transform.is_identity:
            raise
        bad, rows = transform.refuses(points[key_of(points, value)].data), points[ROW].data
        count, first = computed(bad.sum(), da.where(bad, rows, rows.max()).min())
        if not count:
            raise
        rule = f"{value} > 0"
        remedy = (
            f"Drop those with quality={rule!r}, write them as below a limit, as in '<0.01',"
            if transform.multiplies
            else "Correct those, drop them with quality=,"
        )
        raise DataError(
            f"{refusal(transform, value)} row {first}: {count:,} of the {rows.size:,} in all. "
            f'{remedy} or pass transform="auto" or transform=None.'
        ) from None


@dataclass(frozen=True, eq=False)
class ObservedSites:
    labels: Labels
    partitions: Partitions
    trend: Trend
    scales: Scales
    digest: int
    notes: tuple[str, ...]
    featureless: bool  # The trend alone explains the values exactly.
    barriers: Barriers | Epochs | None
    patterns: MappedPatterns | None = None  # If so, `partitions` hold what they leave.

    @property
    def measured(self) -> Partitions:
        """With the values as they were observed."""
        return self.partitions if self.patterns is None else self.patterns.partitions

    @cached_property
    def layers(self) -> Layers:
        """For sites in time."""
        return find_layers(self.partitions, self.scales)

    @cached_property
    def places(self) -> tuple[PlaceSample, float]:
        return places_of(self.partitions, self.scales)


def observe(
    variable: ObservedVariable,
    roles: Roles,
    model: "Model",
    budget: Budget,
    *,
    order: str = "random",
    trend: str | None = None,
) -> ObservedSites:
    """`trend` takes the place of the model's."""
    points, labels, trend = variable.points, variable.labels, trend or model.trend
    value, space, clock, count = labels.value, labels.space, labels.clock, points.sizes["point"]
    transform, counts = transform_of(model, variable.name), model.family != "gaussian"
    check_enough(count, "valid observation", value)
    barriers, notes, error = None, notes_of(points), roles.size or labels.error
    stamps, sensors = plan_stamps(points, roles, labels, trend == "seasonal")
    if clock is not None:
        points = points.assign({_DAYS: (points[TIME].dims, clock.count(points[TIME].data))})
    extras = [*[_DAYS] * (clock is not None), *filter(None, [labels.depth]), *roles.groupings]
    chunks = row_tasks(points, space, [value, *labels.covariates, *extras], error, transform)
    if extras:
        chunks = [task(stamp, chunk, stamps=stamps) for chunk in chunks]
    if model.domain is not None:
        with counting_refused(points, value, transform):
            barriers, chunks, count, moves = place_in_domain(model.domain, space, chunks, clock)
        notes += moves
        check_enough(count, "valid observation", value)
    # A dynamic model exists only at the observed times, so they are rounded only on request.
    keeps_times = model.dynamic and not isinstance(roles.average, tuple | list)
    chunks = averaged(
        chunks, roles, replace(labels, clock=None) if keeps_times else labels, barriers
    )
    with counting_refused(points, value, transform):
        observed = observe_rows(
            chunks,
            count,
            labels,
            order,
            trend,
            stamps.periods,
            sensors,
            barriers,
            budget,
            doubt_extremes=not (counts or error),
        )
    notes += _merging_notes(observed.partitions, roles)
    if transform.is_identity and not (
        counts or variable.chose_transform
    ):  # Counts are skewed by nature.
        notes += skewness_notes(value, observed.partitions.coarse.values[:, 0])
    if len(sensors) > 1:
        notes.append(
            f"Predictions are at the level, and with the noise, of the sensor {sensors[0]!r}."
        )
    named = replace(labels, value=variable.name)
    return replace(observed, labels=named, notes=(*notes, *observed.notes))


def averaged(
    chunks: list[Delayed], roles: Roles, labels: Labels, barriers: Barriers | Epochs | None
) -> list[Delayed]:
    """With each row moved to the middle of its cell, if `average` asks for that."""
    if roles.average is None:
        return chunks
    (size, days), space = roles.cells, labels.space
    cells = {"size": to_distance(size, space), "days": days * (labels.clock is not None)}
    shared = as_task(barriers)
    return [task(into_cells, one, shared, spherical=space.spherical, **cells) for one in chunks]


def observe_rows(
    chunks: list[Delayed],
    count: int,
    labels: Labels,
    order: str,
    trend: str,
    periods: tuple[float, ...],
    sensors: tuple[str, ...],
    barriers: Barriers | Epochs | None,
    budget: Budget = NO_FIT,
    doubt_extremes: bool = False,
) -> ObservedSites:
    """From `Rows` that are stamped, and off the barriers."""
    partitions, survey = partition(chunks, count, order, budget)
    check_enough(partitions.sites, "distinct site", labels.value)
    notes = wild_value_notes(labels.value, survey) if doubt_extremes else []
    # A checkpoint of format 1 knows its job by a metric that counted the pauses.
    how = trend, periods, sensors, barriers, has_first_format(budget.checkpoint)
    observed = describe_sites(partitions, survey, labels, *how)
    return replace(observed, notes=(*notes, *observed.notes))


def describe_sites(
    partitions: Partitions,
    survey: Survey,
    labels: Labels,
    trend: str,
    periods: tuple[float, ...],
    sensors: tuple[str, ...],
    barriers: Barriers | Epochs | None,
    counts_pauses: bool = False,
) -> ObservedSites:
    """Their trend's columns and their scales."""
    value, count, notes = labels.value, survey.count, []
    if labels.shared_error is not None and len(group_codes(partitions)) == 1:
        notes.append(
            warned(
                f"{labels.shared_error!r} has one value, so its error cannot be told from the mean."
            )
        )

    frame, worldwide = frame_of(survey, labels.space.spherical)
    offsets = tuple(f"{labels.sensor}[{sensor}]" for sensor in sensors[1:])
    design = make_trend(
        survey, trend, labels.covariates, frame, worldwide, periods, offsets, labels.terms
    )
    variance = residual_variance(survey, design)
    rounding = float(1e-14 * (max(abs(survey.low[0]), abs(survey.high[0])) or 1.0)) ** 2
    featureless = variance <= max(rounding, 1e-14 * survey.scatter[0, 0] / count)
    if featureless:
        what = "is the same everywhere" if survey.low[0] == survey.high[0] else "equals its trend"
        notes.append(warned(f"{value!r} {what}, so there is no covariance to estimate."))
        variance = rounding
    elif trend == "auto":  # The kernel may have to do the slopes' work.
        variance = min(residual_variance(survey, design.without_axes()), 1e3 * variance)
    variance = min(variance, _credible_variance(partitions.coarse, design))
    pace = None if labels.clock is None else survey.pace
    pace = pace if pace is None or counts_pauses else without_pauses(pace, partitions)
    spacing = typical_spacing(partitions, survey, 0.0 if pace is None else pace.speed)
    scales = Scales(variance, spacing, survey.extent, frame, worldwide)
    scales = replace(scales, sensors=sensors, grouped=labels.shared_error is not None)
    scales = replace(scales, scale_error=labels.scale_error)
    if pace is not None:
        scales = replace(scales, **pace._asdict())
    if labels.depth is not None:
        scales = with_vertical_scales(scales, partitions)
    return ObservedSites(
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
            f"{value!r} has too few observations: {counted(count, what)}, where a "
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


def _merging_notes(partitions: Partitions, roles: Roles) -> list[str]:
    if roles.average is not None:
        return [
            f"Averaged {partitions.observations:,} observations into {partitions.sites:,} cells "
            f"of {roles.cells[0]}, each weighted by its precision."
        ]
    if partitions.observations == partitions.sites:
        return []
    return [
        f"{partitions.observations - partitions.sites:,} observations repeat a site, and were "
        "merged with it exactly, as replicates."
    ]


def covering_grid(
    observed: ObservedSites,
    resolution: float | str | None,
    bounds: Sequence[float] | None,
    thinned: float = 1.0,
) -> xr.Dataset:
    """`thinned` asks for the grid of so many times as many observations."""
    space = observed.labels.space
    outline = enclose(
        compute(
            [inline(_footprint, p, spherical=space.spherical) for p in observed.partitions.tasks()]
        ),
        space.spherical,
    )
    west, south, east, north = outline
    if resolution is None:
        resolution = _default_resolution(observed, east - west, north - south, thinned)
    if bounds is None:  # Data along one parallel or meridian still need a row of cells.
        hair = 1e-6 * max(east - west, north - south)
        bounds = west, min(south, north - hair), max(east, west + hair), north
    axes = zip(space.names, (west, north), axis_attrs(space), strict=True)
    corner = xr.Dataset(coords={name: ("point", [at], attrs) for name, at, attrs in axes})
    return grid(corner, resolution, bounds=bounds, crs=space.crs)


def _footprint(sites: Sites, spherical: bool) -> Extent:
    first, second = (
        np.round(to_lon_lat(sites.positions), 10) if spherical else sites.positions.T[:2]
    )
    return extent_of(first, second, Conversion(), spherical)


def refuse_replicates(partitions: Partitions, value: str) -> None:
    """For a variable with no nugget."""
    if repeats := [one.exact_repeats for one in partitions.outlines if len(one.exact_repeats)]:
        rows = " and ".join(map(str, min(repeats, key=lambda rows: rows[0])[:6]))
        raise DataError(
            f"With nugget=0 a site can have only one value of {value!r}, but rows {rows} "
            "(counted from 0) share a site, and others may too. Let the nugget be estimated, or "
            "average them."
        )


def _default_resolution(
    observed: ObservedSites, width: float, height: float, thinned: float
) -> float:
    """A round number near the observations' spacing, in the units of the axes."""
    step = observed.scales.spacing / thinned ** (1 / 3 if observed.scales.step else 1 / 2)
    if observed.labels.space.spherical:
        step = math.degrees(step / EARTH_RADIUS_KM)
    most_cells = max(
        _MOST_CELLS_PER_SITE * observed.partitions.sites_at_once * thinned, _ALWAYS_ALLOWED_CELLS
    )
    step = min(step, max(width, height) / _FEWEST_ACROSS)
    step = max(step, math.sqrt(width * height / most_cells), max(width, height) / most_cells)
    return round_step(step)


def wild_value_notes(value: str, survey: Survey) -> list[str]:
    """For a fit that was not asked to screen."""
    count, mean, total = survey.count, survey.mean[0], survey.scatter[0, 0]
    gaps = {"highest": survey.high[0] - mean, "lowest": mean - survey.low[0]}
    side = max(gaps, key=gaps.__getitem__)
    own = gaps[side] ** 2 * count / (count - 1)
    if (
        count < _FEWEST_TO_DOUBT
        or own <= _SHARE * total
        or own <= _SDS**2 * (total - own) / (count - 2)
    ):
        return []
    note = (
        f"The {side} value of {value!r} is far from the others: it makes "
        f"{math.floor(100 * own / total)}% of their variance, and will rule the fit. If it is a "
        'mistake, correct it, or pass outliers="auto" or outliers=4.'
    )
    warn(note)
    return [note]


def check_same_sensors(each: Sequence[ObservedSites]) -> None:
    """Several variables are held in one table, with a column for each sensor."""
    first = each[0]
    for one in each[1:]:
        if one.scales.sensors != first.scales.sensors:
            raise DataError(
                f"With sensor={first.labels.sensor!r}, each value needs the same sensors, but "
                f"{first.labels.value!r} has {listed(first.scales.sensors)} and "
                f"{one.labels.value!r} has {listed(one.scales.sensors)}. Fit them apart, or leave "
                "sensor= out."
            )
