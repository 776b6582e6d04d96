"""Predictions and joint draws from an ensemble of fields, whose nodes go to the partitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray
from bigspatial.covariance.terms import Covariance
from bigspatial.engine.gathering import Gatherer
from bigspatial.engine.partitions import Partitions, rows_of_keys
from bigspatial.engine.polygons import covers_of, joined_covers
from bigspatial.engine.prediction import BlockPredictor, Predictor, predict_lattice, predict_points
from bigspatial.engine.simulation import (
    MOST_SCATTERED_TARGETS,
    Draws,
    simulate_lattice,
    simulate_points,
)
from bigspatial.engine.sizing import SEARCH_BYTES
from bigspatial.engine.tasks import Broadcast, Persisted, compute, persist, task
from bigspatial.gaussian.latent.pieces import JITTER, LatentPiece, LatentSetting
from bigspatial.gaussian.latent.prediction import (
    DrawTerms,
    Ensemble,
    KnownAround,
    KnownNodes,
    Moments,
    Query,
)
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.space.polygons import Polygons
from bigspatial.space.targets import Lattice, Scattered

_MOST_ON_CLIENT = 2**28  # bytes

_DRAWS_AT_ONCE = 64
_POLYGON_DRAWS, _POLYGON_POINTS = 1024, 2048


def known_by_partition(
    partitions: Partitions, groups: list[range], pieces: list[Delayed], columns: list[list[Delayed]]
) -> list[Delayed]:
    """For each piece, `columns` are arrays of (nodes,) or (columns, nodes)."""
    parts = partitions.tasks()
    return [
        task(_known, parts[index], piece, *arrays)
        for group, piece, arrays in zip(groups, pieces, columns, strict=True)
        for index in group
    ]


def kept_for_good(parts: list[Delayed], size: int) -> Persisted:
    """A chain cannot be run again as a fit's data can be read again, so a few come to the client.

    More than that last as long as their cluster.
    """
    if size > _MOST_ON_CLIENT:
        return Persisted(partial(list, persist(parts)))
    return Persisted(partial(_sent, compute(parts)))


def _sent(parts: list[KnownNodes]) -> list[Delayed]:
    return [task(KnownNodes, **vars(part)) for part in parts]


def _known(sites: Sites, piece: LatentPiece, *arrays: FloatArray) -> KnownNodes:
    rows = rows_of_keys(piece.graph.keys, sites.keys)
    shape = (len(piece.graph.keys), piece.structure.depth)
    tables = [column.reshape(shape)[rows] for array in arrays for column in np.atleast_2d(array)]
    return KnownNodes(sites.positions, sites.keys, np.hstack(tables))


@dataclass(frozen=True, eq=False)
class EnsembleSource:
    """An ensemble, the sites that it is known at, and how targets find their neighbours."""

    ensemble: Ensemble
    typical: LatentSetting
    known: Persisted
    sites: Partitions  # Those of `bare_partitions`.
    rule: Broadcast[Rule]
    metric: FloatArray
    neighbors: int
    dense: bool
    spacing: float

    def error_predictor(self, covariance: Covariance, covariates: int) -> Predictor:
        """Its draws are the errors of kriging a field from its exact values at the sites."""
        nothing = np.zeros(covariates)
        trend = Trend(False, 0.0, nothing, nothing + 1, np.empty((0, len(self.metric))))
        exact = replace(covariance, nugget=0.0, jitter=JITTER * covariance.variance)
        field = FittedField(exact, trend, nothing, 1e-300 * np.eye(covariates), self.metric)
        return Predictor(self.sites, self.rule, field, self.neighbors, self.dense)


def bare_partitions(partitions: Partitions, covariates: int) -> Partitions:
    """The same sites, each with one value of zero."""
    return Partitions(Persisted(partial(_bare_tasks, partitions, covariates)), partitions.order)


def _bare_tasks(partitions: Partitions, covariates: int) -> list[Delayed]:
    return [task(_bare, part, covariates=covariates) for part in partitions.tasks()]


def _bare(sites: Sites, covariates: int) -> Sites:
    ones, zeros = np.ones(len(sites), dtype=np.int64), np.zeros((len(sites), 1 + covariates))
    return Sites(sites.positions, sites.keys, ones, zeros, np.zeros(len(sites)), ones - 1)


class _EnsemblePredictor(BlockPredictor):
    def __init__(self, source: EnsembleSource, moments: Moments) -> None:
        nodes = len(source.ensemble.betas) * moments.query.layout.structure.depth
        carried: Any = {"parts": source.known, "site_bytes": SEARCH_BYTES + 8 * nodes}
        search = source.neighbors, source.rule.value, source.metric
        gatherer = Gatherer(source.sites, *search, **carried)
        super().__init__(source.sites, source.rule, source.metric, gatherer)
        self._source, self._moments = source, moments

    def mixture(self) -> Delayed:
        return Broadcast(self._moments).task()

    def around(self) -> Callable[[Any], Delayed]:
        settings = {"count": self._source.neighbors, "dense": self._source.dense}
        return self.gatherer.around(_around, self.rule.task(), metric=self.metric, **settings)


def _around(rule: Rule, *parts: KnownNodes, **settings: Any) -> KnownAround:
    return KnownAround(parts, rule, **settings)


def _outputs(
    source: EnsembleSource,
    moments: Moments,
    targets: Lattice | Scattered,
    marginals: Marginals,
    measured: da.Array | None = None,
) -> Any:
    predictor = _EnsemblePredictor(source, moments)
    if isinstance(targets, Lattice):
        return predict_lattice(predictor, targets, marginals, measured)
    return predict_points(predictor, targets, marginals)


@dataclass(frozen=True)
class _Unsummarized(Marginals):
    """Hands `DrawTerms` on as they are."""

    count: int = 0

    @property
    def suffixes(self) -> list[str]:
        return [""] * self.count

    def __call__(
        self, means: FloatArray, variances: FloatArray, _: FloatArray | float = 1.0
    ) -> FloatArray:
        return np.vstack([means, variances]).T


@dataclass(frozen=True, eq=False)
class EnsemblePredictor:
    """One quantity. Its draws take the first of their transforms."""

    source: EnsembleSource
    query: Query

    def predict(
        self,
        targets: Lattice | Scattered | Polygons,
        marginals: Marginals,
        measured: da.Array | None,
    ) -> Any:
        if isinstance(targets, Polygons):
            return self._over_polygons(targets, marginals)
        moments = Moments(self.source.ensemble, self.query)
        return _outputs(self.source, moments, targets, marginals, measured)

    def simulate(self, targets: Lattice | Scattered | Polygons, draws: Draws) -> Any:
        if not isinstance(targets, Polygons):
            return draws.transforms[0].back(self._linear_draws(targets, draws))
        most = min(MOST_SCATTERED_TARGETS // max(len(targets), 1), _POLYGON_POINTS)
        found = list(covers_of(self.source.rule.value, targets, self.source.spacing, max(most, 16)))
        values = np.full((len(targets), len(draws.numbers)), np.nan)
        if covers := [cover for _, batch in found for cover in batch]:
            values[[i for indices, _ in found for i in indices]] = self._areal_draws(covers, draws)
        return values

    def _linear_draws(self, targets: Lattice | Scattered, draws: Draws) -> Any:
        source, errors = self.source, self.query.layout.structure.errors
        lattice, covariates = isinstance(targets, Lattice), targets.covariates
        width = 0 if covariates is None else covariates.shape[-1]
        predictors = [source.error_predictor(c, width) for c in source.typical.covariances]
        simulate: Any = simulate_lattice if lattice else simulate_points
        step = _DRAWS_AT_ONCE
        if isinstance(targets, Scattered):
            step = max(step, 2**23 // len(errors) // max(len(targets), 1))
        parts = []
        for start in range(0, len(draws.numbers), step):
            numbers = draws.numbers[start : start + step]
            wanted = DrawTerms(source.ensemble, self.query, source.typical, numbers, draws.seed)
            size = len(numbers)
            found = _outputs(source, wanted, targets, _Unsummarized(count=size * (1 + len(errors))))
            total = found[..., :size]
            for k, covariance in enumerate(errors, start=1):
                own = Draws(numbers, (draws.seed + k * 0x9E3779B97F4A7C15) % 2**64)
                total = total + found[..., k * size : (k + 1) * size] * simulate(
                    predictors[covariance], targets, own
                )
            parts.append(total)
        return np.concatenate(parts, axis=-1)

    def _areal_draws(self, covers: list[dict[str, FloatArray]], draws: Draws) -> FloatArray:
        points, reduce = joined_covers(covers)
        at, parts = Scattered.bare(points["positions"], points["covariates"]), []
        step = 2**23 // len(at)
        for start in range(0, len(draws.numbers), step):
            values = self.simulate(at, replace(draws, numbers=draws.numbers[start : start + step]))
            parts.append(reduce(values))
        return np.hstack(parts)

    def _over_polygons(self, polygons: Polygons, marginals: Marginals) -> FloatArray:
        """The mean is that of the points' means. All else comes from draws."""
        source, outputs = self.source, np.full((len(polygons), len(marginals.suffixes)), np.nan)
        transform = marginals.transform
        plain, draws = Marginals(transform), Draws(range(_POLYGON_DRAWS), 0, (transform,))
        noise = (
            np.sqrt(np.resize(marginals.added_variances, _POLYGON_DRAWS))
            * draws.normals(np.array([-9]))[0]
        )
        for indices, covers in covers_of(
            source.rule.value, polygons, source.spacing, _POLYGON_POINTS
        ):
            for index, cover in zip(indices, covers, strict=True):
                at = Scattered.bare(cover["positions"], cover["covariates"])
                sample = self._areal_draws([cover], draws)[0]
                sample += cover["weights"] @ self.predict(at, plain, None)[:, 0] - sample.mean()
                z = transform.forward(sample.clip(*transform.ends))
                outputs[index] = marginals.of_sample(transform.back(z + noise))
        return outputs
