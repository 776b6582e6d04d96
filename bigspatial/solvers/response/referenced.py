"""visGP with reference sites: nodes of its graph at which nothing was observed."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy.spatial import KDTree

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.engine.partitions import Partitions, partition, site_tolerance
from bigspatial.engine.prediction import Predictor
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import Persisted, compute, task
from bigspatial.engine.visibility import isolated_sites
from bigspatial.errors import DataError
from bigspatial.gaussian.cliques.likelihood import CliqueFactors
from bigspatial.gaussian.cliques.marginal import MarginalFactors
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.kriging import VisibleRule
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.geometry.coordinates import to_lon_lat
from bigspatial.solvers.arguments import ReferenceSites
from bigspatial.solvers.observation_table import rows_of
from bigspatial.solvers.reference import reference_positions
from bigspatial.solvers.response.cliques import WholeGraphForm
from bigspatial.solvers.sites import ObservedSites
from bigspatial.wording import counted

MOST_SITES, MOST_ADDED = 2000, 1000  # The algebra is dense.


class AddedSites:
    """`whole` has the observed sites and these, whose rows are numbered from `first`."""

    def __init__(self, given: ReferenceSites, observed: ObservedSites) -> None:
        if observed.labels.shared_error is not None:
            raise DataError("A visGP with reference sites takes no shared_error=. Drop one.")
        positions, self.notes = reference_positions(given, observed)
        _check_size(observed.partitions.sites, len(positions))
        if not len(positions):
            raise DataError("reference has no site off the barriers. Check its coordinates.")
        rows = rows_of(Sites.join(compute(observed.partitions.tasks())))
        self.given, positions = positions, _new_places(positions, rows.positions)
        self.first, self.count = int(rows.rows.max()) + 1, (count := len(positions))
        # The values that they are given here stand for nothing: each is integrated out.
        values = np.zeros((count, rows.values.shape[1]))
        values[:, 0] = observed.trend.level
        added = Rows(positions, values, np.zeros(count), self.first + np.arange(count))
        both = Rows.join([rows, added])
        parts = partition([task(Rows, **vars(both))], len(both.rows), observed.partitions.order)[0]
        self.whole = replace(observed, partitions=parts)


def _check_size(observed: int, added: int) -> None:
    if added > MOST_ADDED or observed + added > MOST_SITES:
        raise DataError(
            f"A visGP takes at most {MOST_ADDED:,} reference sites, and {MOST_SITES:,} with the "
            f"observed ones, but there are {added:,} and {observed:,}. Give only those in the "
            "gaps, or use a BORAGP, whose routes cross gaps by themselves."
        )


def _new_places(positions: FloatArray, observed: FloatArray) -> FloatArray:
    """Without any that repeat an observed site or one another."""
    both = np.vstack([observed, positions])
    tolerance = 4 * site_tolerance(np.array([both.min(axis=0), both.max(axis=0)]))
    repeats = KDTree(both).query_pairs(tolerance, output_type="ndarray")[:, 1]
    return positions[~np.isin(len(observed) + np.arange(len(positions)), repeats)]


class ReferencedForm(WholeGraphForm):
    """Its graph and its `partitions` have the added sites, and `observed` has not.

    For kriging, each added site is an observation with an offset of its own, like the one reading
    of a further sensor. The offsets' uncertainty then reaches every sd and draw, as beta's does.
    """

    def __init__(
        self,
        observed: ObservedSites,
        added: AddedSites,
        neighbors: int,
        rule: VisibleRule,
        form: str,
        automatic: bool,
    ) -> None:
        super().__init__(added.whole, neighbors, rule, form, automatic)
        self.observed, self._added = observed, added

    def resolved(self) -> dict[str, Any]:
        positions = self._added.given
        places = np.transpose(to_lon_lat(positions)) if positions.shape[1] == 3 else positions
        return super().resolved() | {"reference": places.tolist()}

    def notes(self) -> list[str]:
        lonely = np.count_nonzero(isolated_sites(self.graph())[1] >= self._added.first)
        note = f"The graph has {counted(self._added.count, 'reference site')} too"
        note += f", of which {lonely:,} can see no other site" * bool(lonely)
        return [*super().notes(), f"{note}.", *self._added.notes]

    def _isolated(self) -> IntArray:
        rows = super()._isolated()
        return rows[rows < self._added.first]

    def factors(self, metric: FloatArray | None = None) -> Persisted:
        self.graph(metric)
        return self._marginal

    @cached_property
    def _marginal(self) -> Persisted:
        return Persisted.of(_marginal, self._cliques().ordered, first=self._added.first)

    @cached_property
    def _with_offsets(self) -> Partitions:
        how = self.partitions, self._added.first, self._added.count
        return Partitions(Persisted(partial(_offset_tasks, *how)), self.partitions.order)

    def predictor(
        self,
        field: FittedField,
        neighbors: int | None,
        partitions: Partitions | None = None,
        anchored: bool = True,
    ) -> Predictor:
        if partitions is None:
            field, partitions = self.for_prediction(field, False), self._with_offsets
        return super().predictor(field, neighbors, partitions, anchored)

    def observed_parts(self) -> list[Delayed]:
        parts = self._with_offsets.tasks()
        return [task(_observed, *parts, first=self._added.first)]

    def for_prediction(self, field: FittedField, dense: bool) -> FittedField:
        trend, covariance, count = field.trend, field.covariance, self._added.count
        left, spread = self._marginal.ask(_imputed, field=field)
        loadings = np.vstack([np.eye(trend.size), -left[:, 1:]])
        joint = loadings @ field.beta_covariance @ loadings.T
        joint[trend.size :, trend.size :] += spread
        beta = np.append(field.beta, left[:, 0] - left[:, 1:] @ field.beta)
        place = len(trend.centres) - len(trend.axes)  # The offsets come before any slopes.
        order = np.insert(
            np.arange(trend.size), trend.intercept + place, trend.size + np.arange(count)
        )
        trend = replace(
            trend,
            centres=np.insert(trend.centres, place, np.zeros(count)),
            spreads=np.insert(trend.spreads, place, np.ones(count)),
            sensors=(*trend.sensors, *[""] * count),
        )
        nuggets = (*covariance.other_nuggets, *[covariance.nugget] * count)
        covariance = replace(covariance, other_nuggets=nuggets)
        return FittedField(
            covariance, trend, beta[order], joint[np.ix_(order, order)], field.metric
        )


def _marginal(whole: CliqueFactors, first: int) -> MarginalFactors:
    return MarginalFactors(whole, whole.sites.rows[whole.sites.starts] < first)


def _imputed(factors: MarginalFactors, field: FittedField) -> tuple[FloatArray, FloatArray]:
    """In the order of the added sites' rows."""
    left, spread = factors.imputed(field.trend, field.covariance)
    sites = factors.whole.sites
    order = np.argsort(sites.rows[sites.starts][~factors.is_observed])
    return left[order], spread[np.ix_(order, order)]


def _offset_tasks(partitions: Partitions, first: int, count: int) -> list[Delayed]:
    return [task(_with_offsets, part, first=first, count=count) for part in partitions.tasks()]


def _with_offsets(sites: Sites, first: int, count: int) -> Sites:
    marks = sites.rows[:, None] == first + np.arange(count)
    return replace(sites, values=np.hstack([sites.values, marks]))


def _observed(*parts: Sites, first: int) -> Sites:
    sites = Sites.join(parts)
    return sites.take(np.flatnonzero(sites.rows[sites.starts] < first))
