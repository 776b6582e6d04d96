"""Whether a fit takes lasting patterns, and the sites that they leave for its field.

"auto" takes a patch of about 40,000 observations, or up to three in a large job. It hides a fifth
of them in square gaps, and predicts those under an exponential kernel in space and time, with
patterns and without. It needs 20 places and 400 observations. `gaussian.patterns` has the model.
"""

import math
from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from bigspatial import progress
from bigspatial.arrays import TIME_AXIS, FloatArray
from bigspatial.covariance.kernels import Matern, SpaceTime
from bigspatial.covariance.parameters import Parameters
from bigspatial.engine.layers import PlaceSample
from bigspatial.engine.patterns import (
    MOST_LAYERS,
    MappedPatterns,
    Patterns,
    less_effects,
    plan_tiles,
)
from bigspatial.engine.prediction import Predictor, predict_points
from bigspatial.engine.survey import Rows, survey
from bigspatial.engine.tasks import compute, inline, task
from bigspatial.engine.unevenness import MockGaps, mesh_for
from bigspatial.errors import DataError, Notes, if_possible
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.sites import Sites
from bigspatial.graphs.hashing import hash_rows
from bigspatial.solvers.arguments import is_auto
from bigspatial.solvers.conditioning import Conditioning
from bigspatial.solvers.observation_table import rows_of
from bigspatial.solvers.response.estimation import ResponseEstimate, estimate
from bigspatial.solvers.sites import ObservedSites, describe_sites, observe_rows
from bigspatial.space.targets import Scattered
from bigspatial.wording import counted

_FEWEST_PLACES, _LEAST_COVER = 20, 0.02
_TRIAL_SITES, _TRIAL_PLACES, _TRIAL_LAYERS = 40_000, 400, 200
_MOST_TRIALS, _TRIAL_SHARE = 3, 0.1  # A further trial for each, if one holds under this share.
_FEWEST_HIDDEN, _MOST_HIDDEN = 100, 4000
_FITTED_ON, _PREDICTED_ON = 10, 30  # Neighbours.
# The trial's plain field has one scale, and the real one does about this much better with two.
_NEEDED = 0.9


def with_patterns(wanted: object, observed: ObservedSites, trend: str) -> ObservedSites:
    """`wanted` is the model's `patterns`, and `trend` the kind that the sites were given."""
    if not wanted:
        return observed
    if (obstacle := _obstacle(observed, isinstance(wanted, Patterns))) is not None:
        if is_auto(wanted):
            return observed
        raise DataError(f"Lasting patterns {obstacle}. Leave patterns= out.")
    whole, layers, verdict = observed.partitions, observed.layers, ""
    if isinstance(wanted, Patterns):
        _check_fits(wanted, observed)
        mapped, source = MappedPatterns.given(whole, layers, wanted), "an earlier fit"
    else:
        with progress.stage("Trying patterns"), progress.listen(lambda _: None), Notes(held=True):
            slopes = _slopes(observed)
            ratio = _held_out_ratio(observed, slopes) if is_auto(wanted) else 0.0
        if ratio is None:
            return observed
        if is_auto(wanted):
            verdict = f" In a trial, they changed the error in held-out gaps by {ratio - 1:+.0%}."
        if ratio > _NEEDED:
            return replace(
                observed, notes=(*observed.notes, f"No lasting patterns are used.{verdict}")
            )
        tiling = plan_tiles(*observed.places, layers)
        mapped = MappedPatterns.learnt(whole, tiling, observed.scales.spacing, layers, slopes)
        source = f"{len(layers):,} layers in {counted(len(tiling), 'tile')}"
    note = (
        f"Each time has its own level and its own mix of lasting patterns, learnt from {source}. "
        f"The estimates above are of what the patterns leave unexplained.{verdict}"
    )
    left = _less(mapped, observed, trend)
    return replace(left, notes=(*observed.notes, note))


def _obstacle(observed: ObservedSites, are_given: bool) -> str | None:
    labels = observed.labels
    if labels.clock is None:
        return "need observations that have times, and a kernel in time"
    if labels.depth is not None:
        return "are maps of one level, so they take no depth="
    if labels.sensor is not None or labels.shared_error is not None:
        return "give each time a level, which cannot be told from a sensor's or a shared error"
    if observed.trend.periods:
        return 'give each time a level, which takes the place of trend="seasonal"'
    if (count := len(observed.layers)) > MOST_LAYERS:
        return f"take at most {MOST_LAYERS:,} times, not {count:,}"
    if are_given:
        return None
    if count < 2 or observed.featureless:
        return "are learnt from two times or more, whose values differ"
    if observed.partitions.sites < _LEAST_COVER * count * observed.places[0].count:
        return f"need each time to see {_LEAST_COVER:.0%} of the places, on average"
    return None


def _check_fits(patterns: Patterns, observed: ObservedSites) -> None:
    same_axes = patterns.tiling.centres.shape[1] == len(observed.scales.frame)
    if not same_axes or len(patterns.slopes) != len(observed.labels.covariates):
        raise DataError(
            "The model's patterns were learnt in other coordinates, or with other covariates. "
            'Fit these data afresh, with patterns="auto".'
        )


def _less(mapped: MappedPatterns, observed: ObservedSites, trend: str) -> ObservedSites:
    left = mapped.residuals()
    found = survey([inline(rows_of, part) for part in left.tasks()], rate=0.0)
    with Notes(held=True):  # That the patterns leave nothing is no fault of the data.
        sites = describe_sites(left, found, observed.labels, trend, (), (), None)
    return replace(sites, digest=observed.digest, patterns=mapped)


def _plain_fit(observed: ObservedSites) -> tuple[Conditioning, ResponseEstimate]:
    conditioning = Conditioning(observed, _FITTED_ON)
    ladder = [Parameters(SpaceTime(Matern(0.5)), None, observed.scales, True)]
    return conditioning, estimate(observed, ladder, False, conditioning, None)


def _slopes(observed: ObservedSites) -> FloatArray:
    """Patterns must leave the covariates' part alone, or it is lost at places never seen."""
    if not (count := len(observed.labels.covariates)):
        return np.empty(0)
    field = _plain_fit(observed)[1].field
    first = int(field.trend.intercept)
    return field.beta[first : first + count] / field.trend.spreads[:count]


def _held_out_ratio(observed: ObservedSites, slopes: FloatArray) -> float | None:
    """Of the mean absolute errors with patterns and without. None if too little can be hidden."""
    sample, sites = observed.places[0], observed.partitions.sites
    if sample.count < _FEWEST_PLACES or sites < 4 * _FEWEST_HIDDEN:
        return None
    trials = min(math.ceil(_TRIAL_SHARE * sites / _TRIAL_SITES), _MOST_TRIALS)
    errors = []
    for number in range(trials):
        with if_possible():  # There may be too few sites there.
            errors.append(_trial(observed, _patch(observed, sample, slopes, number, trials)))
    count, plain, patterned = np.sum(errors, axis=0) if errors else np.zeros(3)
    return float(patterned / plain) if count >= _FEWEST_HIDDEN and plain > 0 else None


def _patch(
    observed: ObservedSites, sample: PlaceSample, slopes: FloatArray, number: int, of: int
) -> Rows:
    """All the observations near one place, in a run of layers, less the covariates' effects."""
    spans, whole, centre = observed.layers.spans, observed.partitions, sample.places[number]
    length = min(len(spans), _TRIAL_LAYERS)
    first = round((len(spans) - length) * (number + 0.5) / of)
    share = max(_TRIAL_SITES / whole.sites * len(spans) / length, _TRIAL_PLACES / sample.count)
    distances = np.abs(sample.places - centre).max(axis=1)
    reach = 1.001 * np.quantile(distances, share) if share < 1 else np.inf
    box = np.full((2, TIME_AXIS + 1), np.inf) * [[-1], [1]]
    box[:, : len(centre)] = centre - reach, centre + reach
    box[:, TIME_AXIS] = spans[first, 0], spans[first + length - 1, 1]
    meets = ((whole.boxes[:, 0] <= box[1]) & (whole.boxes[:, 1] >= box[0])).all(axis=1)
    parts = (part for part, needed in zip(whole.tasks(), meets, strict=True) if needed)
    if not (found := compute([task(_within, part, box=box, slopes=slopes) for part in parts])):
        raise DataError("No observation is there.")
    rows = Rows.join(found)
    return rows.take(np.argsort(hash_rows(rows.positions), kind="stable"))


def _within(sites: Sites, box: FloatArray, slopes: FloatArray) -> Rows:
    inside = ((sites.positions >= box[0]) & (sites.positions <= box[1])).all(axis=1)
    rows = rows_of(sites.take(np.flatnonzero(inside)))
    return replace(rows, values=less_effects(rows.values, slopes))


def _trial(observed: ObservedSites, rows: Rows) -> tuple[int, float, float]:
    """How many were hidden, and the sums of their absolute errors without patterns and with."""
    labels = replace(observed.labels, covariates=())

    def as_sites(some: Rows) -> ObservedSites:
        if not len(some.rows):
            raise DataError("No observation is there.")
        chunks: list[Delayed] = [task(Rows, **vars(some))]
        return observe_rows(chunks, len(some.rows), labels, "random", "constant", (), (), None)

    every = as_sites(rows)
    gaps = MockGaps(mesh_for(every.partitions, every.scales), every.scales, every.layers)
    is_hidden = gaps.hide(rows.positions)
    hidden = rows.take(np.flatnonzero(is_hidden)[:_MOST_HIDDEN])
    rest = as_sites(rows.take(np.flatnonzero(~is_hidden)))
    targets, totals = Scattered.bare(hidden.positions, hidden.values[:, 1:]), []
    for sites in rest, with_patterns(True, rest, "constant"):
        conditioning, found = _plain_fit(sites)
        count = min(_PREDICTED_ON, sites.partitions.sites)
        predictor = Predictor(sites.partitions, conditioning.rule, found.field, count, False)
        means = predict_points(predictor.adding(sites.patterns), targets, Marginals())[:, 0]
        totals.append(float(np.abs(means - hidden.values[:, 0]).sum()))
    return len(hidden.rows), totals[0], totals[1]
