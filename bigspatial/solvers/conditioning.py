"""Who conditions on whom in one fit, and the metric under which they are nearest.

In time, neighbours are nearest in ``sqrt(h² + (speed × lag)²)``. For a kernel of one part the speed
is range / time_range, so they are the most correlated sites. For a sum, it is the speed at which a
short lag and a short distance lose the same correlation. It comes from a first, rough fit, and is
saved. Where places repeat, as in a cube or at stations, it is at least a quarter of the places'
spacing for each time step, or one place's own history would crowd out all the others.

The parts of a sum may want different neighbours: lasting terrain is told by the same place on other
days, and passing weather by other places on the same day. Where a part's own speed is over four
times more or less, each target takes half as many neighbours again at that speed. It also takes the
places of a few of its own day's neighbours on other days, which tell how the days differ. The fit
then keeps the likelier of two graphs: that at the sum's speed, and that at which the data are as
dense in time as in space.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from bigspatial import progress
from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray, is_timed, velocity_of, with_time
from bigspatial.covariance.parameters import Scales, carried_metric
from bigspatial.covariance.terms import Covariance, Term
from bigspatial.engine.anchors import anchor_layout, anchor_ticks
from bigspatial.engine.halos import complete_patch, implied_covariance, neighbor_patches
from bigspatial.engine.likelihood import (
    group_codes,
    is_own_subsample,
    subsample,
    subsample_alone,
    with_offsets,
)
from bigspatial.engine.partitions import Partitions, recut, time_span
from bigspatial.engine.prediction import Predictor
from bigspatial.engine.survey import rounded
from bigspatial.engine.tasks import Broadcast, Persisted
from bigspatial.engine.visibility import fence_round, isolated_sites, visible_patches
from bigspatial.errors import DataError, warn
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.vecchia.kriging import Rule, VisibleRule
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.geometry.barriers import epochs_fingerprint
from bigspatial.graphs.routes import Routes
from bigspatial.graphs.visible_neighbors import Sight
from bigspatial.solvers.sites import ObservedSites
from bigspatial.vertical import DEPTH_AXIS, has_depth, with_depth

_UNLIKE_SPEEDS = 4.0
_LEAST_SHARE = 0.02  # Of the variance, for a term to deserve neighbours of its own.
_FASTEST = 1e3  # Times the data's own speed. By then no other time is near.
# Times the data's own stretch. With less, one long profile would crowd out all the others.
_STRETCHES = 0.25, 1e3

MOST_NEIGHBORS = 500
_MOST_IN_SIGHT = 1200  # With barriers each site needs a factorisation of its own.

# With all sites as neighbours, one dense factorisation is quicker from about this many.
_DENSE_FROM = 100
# The default search radius would hold about three times this many sites, were they spread evenly.
_SEARCH_SITES = 1000


def _in_space(term: Term, scales: Scales) -> FloatArray:
    return term.scaling[: len(scales.frame), : len(scales.frame)]


def _typical_range(scaling: FloatArray) -> float:
    return float(np.abs(np.linalg.det(scaling)) ** (-1 / len(scaling)))


def variogram(term: Term, distance: float, scales: Scales) -> float:
    scaled = distance / _typical_range(_in_space(term, scales))
    return term.variance * (1 - term.correlation(np.array([scaled]))[0])


def neighbor_metric(covariance: Covariance, scales: Scales) -> FloatArray:
    """The anisotropy and the motion of the term that varies most among a site's neighbours.

    Capped, since a flattened globe would bring its far side near, and the other terms need
    neighbours too. Rounded, so that the last digits of a pilot fit cannot change the graph.
    """
    if scales.step:  # A term too short to reach any neighbour is as good as a nugget.
        reaching = [
            t
            for t in covariance.terms
            if variogram(t, scales.spacing / 4, scales) < 0.95 * t.variance
        ]
        covariance = replace(covariance, terms=tuple(reaching) or covariance.terms)
    term = max(covariance.terms, key=lambda term: variogram(term, 2 * scales.spacing, scales))
    stretches, axes = np.linalg.eigh(_in_space(term, scales))
    stretches = np.minimum(stretches / stretches[0], 4 if scales.worldwide else 10)
    metric = np.round((axes * stretches) @ axes.T, 2) + 0.0
    distance = min(2 * scales.spacing, _typical_range(_in_space(term, scales)))
    if scales.stretch:
        stretch = distance / _equivalent_lag(covariance, distance, scales, DEPTH_AXIS)
        stretch = float(np.clip(stretch, *np.multiply(_STRETCHES, scales.stretch)))
        metric = with_depth(metric, rounded(stretch / _typical_range(metric)))
    if not scales.step:
        return metric
    speed = distance / _equivalent_lag(covariance, distance, scales, TIME_AXIS)
    return at_speed(metric, speed, scales, velocity_of(term.scaling))


def _equivalent_lag(covariance: Covariance, distance: float, scales: Scales, axis: int) -> float:
    """The lag in time, or in depth, that loses as much correlation as the distance does."""
    step, span = scales.step, scales.duration
    if axis == DEPTH_AXIS:
        step, span = scales.vertical_step, scales.vertical_extent
    lags, terms = np.geomspace(1e-6 * step, 1e4 * span, 4000), covariance.terms
    lost = sum(t.variance * (1 - t.correlation(lags * t.scaling[axis, axis])) for t in terms)
    wanted = sum(variogram(term, distance, scales) for term in terms)
    return float(np.interp(wanted, np.maximum.accumulate(lost), lags))


def _steadied_spacing(scales: Scales) -> float:
    """In steps of 0.5%, so that one site more or less moves no anchor."""
    return scales.extent * 2 ** (round(128 * math.log2(scales.spacing / scales.extent)) / 128)


def speed_of(metric: FloatArray, scales: Scales) -> float:
    """The true distance that a day counts for; 0 without time."""
    axes = len(scales.frame)
    return (
        float(metric[TIME_AXIS, TIME_AXIS] * _typical_range(metric[:axes, :axes]))
        if scales.step
        else 0.0
    )


def stretch_of(metric: FloatArray, scales: Scales) -> float:
    """The true distance that a unit of depth counts for; 0 without depth."""
    in_space = metric[: len(scales.frame), : len(scales.frame)]
    return float(scales.stretch and metric[DEPTH_AXIS, DEPTH_AXIS] * _typical_range(in_space))


def at_speed(
    metric: FloatArray, speed: float, scales: Scales, velocity: FloatArray | None = None
) -> FloatArray:
    """By default it keeps its motion."""
    velocity = velocity_of(metric) if velocity is None else velocity
    in_space = metric[: len(scales.frame), : len(scales.frame)]
    speed = min(max(speed, scales.least_speed), _FASTEST * scales.speed)
    timed = carried_metric(with_time(in_space, rounded(speed / _typical_range(in_space))), velocity)
    return with_depth(timed, metric[DEPTH_AXIS, DEPTH_AXIS]) if has_depth(metric) else timed


def second_metric(covariance: Covariance, scales: Scales, first: FloatArray) -> FloatArray | None:
    """That of a term which the first serves badly, as a day's weather does the lasting terrain."""
    if not scales.step or len(covariance.terms) < 2:
        return None
    own = [
        at_speed(first, speed_of(term.scaling, scales), scales, velocity_of(term.scaling))
        for term in covariance.terms
        if term.variance > _LEAST_SHARE * covariance.variance
    ]
    unlike = np.abs(np.log([speed_of(one, scales) / speed_of(first, scales) for one in own]))
    # A term that moves otherwise is as ill served as one that changes so much faster.
    apart = np.array([np.linalg.norm(velocity_of(one) - velocity_of(first)) for one in own])
    unlike += np.log1p(_UNLIKE_SPEEDS * apart / speed_of(first, scales))
    return own[unlike.argmax()] if unlike.max() > np.log(_UNLIKE_SPEEDS) else None


class Conditioning:
    """Each site on its nearest earlier sites. The graph is made for one metric at a time."""

    kind = "nearest neighbours"
    is_ordered = True  # Whether the likelihood is each site's density given some earlier ones.

    def __init__(self, observed: ObservedSites, neighbors: int, rule: Rule | None = None) -> None:
        self.observed, self.partitions, self.neighbors = observed, observed.partitions, neighbors
        self.rule: Broadcast[Any] = Broadcast(rule or Rule())
        self.metric: FloatArray = observed.scales.metric
        self._graph: Persisted | None = None
        self._frozen = False

    def graph(self, metric: FloatArray | None = None) -> Persisted:
        """Patches in which neighbours are nearest under `metric`, unless an earlier one stands."""
        if metric is not None and not self._frozen and not np.array_equal(metric, self.metric):
            self.metric, self._graph = metric, None
        if self._graph is None:
            self._graph = self._find_graph()
        return self._graph

    def adopt(self, graph: Persisted, metric: FloatArray) -> None:
        self._graph, self.metric, self._frozen = graph, metric, True

    def factors(self, metric: FloatArray | None = None) -> Persisted:
        """The `Factors` of the likelihood."""
        return self.graph(metric)

    def trial(self, metric: FloatArray, by_scale: bool) -> Persisted:
        """A `subsample` of the factors. In time or depth, the fit will end in another metric."""
        factors, whole = self.factors(metric), self.partitions
        is_plain = type(self) is Conditioning and not self._frozen and self._count() < _DENSE_FROM
        if is_plain and is_timed(metric) and not is_own_subsample(whole, by_scale):
            return subsample_alone(whole, self._count(), metric, by_scale)
        return subsample(factors, whole, by_scale)

    def identity(self) -> dict[str, Any]:
        """All that decides the graph but the sites and the metric. Each entry names itself."""
        return {"kind": self.kind, "neighbors": self._count(), "order": self.partitions.order}

    def resolved(self) -> dict[str, Any]:
        """The model's arguments as they were settled for these data. A saved fit keeps them."""
        return {}

    def notes(self) -> list[str]:
        return []

    def covariance(self, field: FittedField, times: FloatArray | None = None) -> FloatArray:
        """Among the sites' pooled observations, by key; or that times a vector."""
        return implied_covariance(self.graph(), field, times)

    def predictor(
        self,
        field: FittedField,
        neighbors: int | None,
        partitions: Partitions | None = None,
        anchored: bool = True,
    ) -> Predictor:
        """By default a target has twice the neighbours: it is predicted once, not at every step."""
        partitions, scales = partitions or self.partitions, self.observed.scales
        sites = partitions.sites
        if neighbors is None:
            every = self.neighbors >= self.partitions.sites - 1
            neighbors = sites if every else min(2 * self.neighbors, MOST_NEIGHBORS)
        count = self._limited(neighbors, sites)
        if scales.step and len(field.covariance.terms) > 1:
            metric = neighbor_metric(field.covariance, scales)
            field = replace(
                field, metric=metric, second_metric=second_metric(field.covariance, scales, metric)
            )
        if scales.step and field.covariance.uneven:
            covariance = replace(field.covariance, observed_days=time_span(partitions))
            field = replace(field, covariance=covariance)
        anchors, is_own = None, partitions is self.partitions
        if count < sites and anchored and not scales.stretch:  # Anchors lie on a surface.
            if is_own and scales.step:
                metrics = (one for one in (field.metric, field.second_metric) if one is not None)
                slowest = min(speed_of(one, scales) for one in metrics)
                partitions = recut(partitions, slowest)
            anchors = anchor_layout(
                partitions,
                scales.frame,
                _steadied_spacing(scales),
                anchor_ticks(self.observed.layers, scales.step) if scales.step else None,
                speed_of(field.metric, scales),
                velocity_of(field.metric) if scales.step else None,
            )
            anchors = anchors.take(self.rule.value.can_anchor(anchors.positions))
        dense = count == sites and self._can_be_dense()
        field = self.for_prediction(field, dense) if is_own else field
        return Predictor(partitions, self.rule, field, count, dense, anchors)

    def for_prediction(self, field: FittedField, dense: bool) -> FittedField:
        """Dense kriging takes a shared error as it is. Any other needs it as offsets."""
        if dense or not field.covariance.shared:
            return field
        return with_offsets(field, self.short_lists(), group_codes(self.partitions))

    def observed_parts(self) -> list[Delayed]:
        """The observed sites, as its predictors hold them."""
        return self.partitions.tasks()

    def short_lists(self) -> Persisted:
        """A graph in which every site lists its neighbours."""
        if self._count() == self.partitions.sites - 1 >= _DENSE_FROM:
            return neighbor_patches(self.partitions, _DENSE_FROM - 1, self.metric)
        return self.graph()

    def _can_be_dense(self) -> bool:
        return self.partitions.sites <= DENSE_LIMIT

    def _count(self) -> int:
        return self._limited(self.neighbors, self.partitions.sites - 1)

    def _limited(self, neighbors: int, available: int) -> int:
        count = int(min(neighbors, available))
        if count > MOST_NEIGHBORS and not (
            count == available and (self._can_be_dense() or count <= _MOST_IN_SIGHT)
        ):
            raise DataError(
                f"neighbors may be at most {MOST_NEIGHBORS}, or else all of up to {DENSE_LIMIT:,} "
                f"sites ({_MOST_IN_SIGHT:,} with barriers), but it is {neighbors:,} with "
                f"{self.partitions.sites:,} sites. About 30 is usually enough."
            )
        return count

    def _find_graph(self) -> Persisted:
        if self._count() == self.partitions.sites - 1 >= _DENSE_FROM:
            return complete_patch(self.partitions)
        return neighbor_patches(self.partitions, self._count(), self.metric)


def sight_among(
    observed: ObservedSites, search_radius: float | None, max_distance: float | None
) -> Sight:
    assert observed.barriers is not None
    scales = observed.scales
    looks = scales.duration / scales.step if scales.step else 1
    usual = scales.extent * math.sqrt(_SEARCH_SITES * looks / observed.partitions.sites)
    fence = fence_round(observed.partitions, observed.scales.frame)
    return Sight(
        observed.barriers, fence, float(search_radius or usual), float(max_distance or math.inf)
    )


def routes_among(observed: ObservedSites, sight: Sight) -> Routes:
    boxes = observed.partitions.boxes[:, :, : len(observed.scales.frame)]
    with progress.stage("Finding routes round barriers"):
        box = np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
        return Routes(sight, box, observed.scales.spacing)


def isolation_notes(rows: IntArray) -> list[str]:
    """Warn of the sites that see no other."""
    if not len(rows):
        return []
    note = (
        f"{len(rows):,} site{' sees' if len(rows) == 1 else 's see'} no other "
        f"site (first: row {rows[0]}). Such a site is independent of the rest."
    )
    warn(note)
    return [note]


class VisibleConditioning(Conditioning):
    """Each site on the nearest earlier sites that the rule lets it see."""

    def __init__(
        self, observed: ObservedSites, neighbors: int, rule: VisibleRule, kind: str
    ) -> None:
        super().__init__(observed, neighbors, rule)
        self.sight, self.kind = rule.sight, kind

    def identity(self) -> dict[str, Any]:
        return super().identity() | self._obstacles() | {"search_radius": self.sight.search_radius}

    def _obstacles(self) -> dict[str, Any]:
        return {
            "barriers": epochs_fingerprint(self.sight.barriers),
            "max_distance": repr(self.sight.max_distance),
        }

    def notes(self) -> list[str]:
        orphans, isolated = isolated_sites(self.graph())
        notes = [self._describe()]
        if orphans > 1:
            notes.append(f"{orphans:,} sites see no earlier site, and so have no neighbours.")
        return notes + isolation_notes(isolated)

    def _describe(self) -> str:
        units = self.observed.labels.space.units
        return (
            "Where barriers hide a site's nearest neighbours, others are sought further away "
            f"(search_radius is {self.sight.search_radius:.3g}{f' {units}' if units else ''})."
        )

    def _can_be_dense(self) -> bool:
        return False

    def short_lists(self) -> Persisted:
        return self.graph()

    def _find_graph(self) -> Persisted:
        return visible_patches(self.partitions, self._count(), self.metric, self.rule)
