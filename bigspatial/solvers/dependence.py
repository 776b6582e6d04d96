"""What a fitted model says about dependence: among the observations, and with one site."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from bigspatial.aliases import Array
from bigspatial.arrays import FloatArray
from bigspatial.covariance.terms import Covariance
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.polygons import predict_polygons
from bigspatial.engine.prediction import Predictor, predict_lattice, predict_points
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import Persisted, compute, task
from bigspatial.errors import DataError
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.sites import Pooled, Sites, noise_variances
from bigspatial.gaussian.vecchia.prediction import FittedField, Surroundings
from bigspatial.solvers.conditioning import Conditioning
from bigspatial.solvers.interface import Field, Targets, at_positions
from bigspatial.solvers.sites import ObservedSites, observe_rows
from bigspatial.space.targets import Lattice, Scattered

CORRELATION_LIMIT = 2_000_000

_FEW_SITES = 200_000


def observation_covariance(conditioning: Conditioning, field: FittedField) -> FloatArray:
    """In the order of the rows."""
    partitions, covariance = conditioning.partitions, field.covariance
    sites = Sites.in_order(*compute(partitions.tasks()))
    pooled_noise = Pooled(sites, field.trend, covariance).noise
    # A replicate is its site's mean, plus a scatter that is independent of all the means.
    among = conditioning.covariance(field) - np.diag(pooled_noise)
    order = np.argsort(sites.rows)
    site_of = np.repeat(np.arange(len(sites)), sites.counts)[order]
    own_noise = noise_variances(sites, field.trend, covariance)[order]
    return among[np.ix_(site_of, site_of)] + np.diag(own_noise)


def correlation_predictor(
    conditioning: Conditioning, field: FittedField, site: FloatArray
) -> Predictor:
    """A predictor whose mean is the field's covariance with `site`, over its variance there.

    The site joins the graph last, free of noise. Its covariances with the observations then
    stand in for their values, and kriging carries them to any target.
    """
    partitions, covariance = conditioning.partitions, replace(field.covariance, uneven=None)
    field = replace(field, covariance=covariance)
    if partitions.sites > CORRELATION_LIMIT:
        raise DataError(
            f"A map of correlation takes the whole graph, of at most {CORRELATION_LIMIT:,} sites, "
            f"but there are {partitions.sites:,}. Fit the region round the site."
        )
    sites, rule = Sites.in_order(*compute(partitions.tasks())), conditioning.rule.value
    count = min(conditioning.neighbors + 1, len(sites))
    around = Surroundings(sites, rule, field, count, dense=False)
    rows, weights, own_variance = around.regress(site, around.observations(site).rows)
    contrast = np.zeros(len(sites))
    contrast[rows[rows >= 0]] = weights[rows >= 0]
    with_sites = conditioning.covariance(field, contrast)
    variance = contrast @ with_sites + own_variance[0]

    floor = covariance.nugget + covariance.jitter
    stand_ins = Sites(
        np.vstack([sites.positions, site]),
        np.append(np.arange(1, len(sites) + 1), 0),
        np.ones(len(sites) + 1, dtype=np.int64),
        np.append(with_sites / variance, 1.0)[:, None],
        np.append(around.nodes.noise, covariance.jitter) - floor,
        np.arange(len(sites) + 1),
    )
    nothing = Trend(False, 0.0, np.empty(0), np.empty(0), field.trend.axes[:0])
    plain = replace(field, trend=nothing, beta=np.empty(0), beta_covariance=np.empty((0, 0)))
    plain = replace(plain, covariance=replace(covariance, error_scale=None))  # It is in the noise.
    held = Persisted(partial(_one_partition, stand_ins))
    return conditioning.predictor(plain, None, Partitions(held, partitions.order))


def _one_partition(sites: Sites) -> list[Delayed]:
    return [task(Sites.join, parts=[sites])]


class KrigedField(Field):
    """A field whose targets are kriged from the sites near them."""

    @abstractmethod
    def _alone(self, variable: int) -> tuple[Conditioning, FittedField]:
        """The variable as a response model of its own would take it."""

    def correlation(self, variable: int, site: FloatArray, targets: Targets) -> Array:
        conditioning, field = self._alone(variable)
        width, plain = conditioning.observed.labels.width, Marginals()
        predictor = correlation_predictor(conditioning, field, site[:, :width].copy())
        if width == site.shape[1]:
            return krige(predictor, targets, conditioning.observed.scales.spacing, plain)[..., 0]

        def by_place(positions: FloatArray) -> FloatArray:
            bare = Scattered.bare(positions[:, :width].copy(), np.empty((len(positions), 0)))
            return predict_points(predictor, bare, plain)[:, 0]

        return at_positions(targets, by_place)

    def neighbors(self, variable: int, site: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        conditioning, field = self._alone(variable)
        site = site[:, : conditioning.observed.labels.width].copy()
        partitions, count = conditioning.partitions, 2 * conditioning.neighbors
        if partitions.sites <= _FEW_SITES:
            predictor = conditioning.predictor(field, None)
        else:  # Its anchors would take a pass over all the data, and change no neighbour.
            predictor = Predictor(partitions, conditioning.rule, field, count, False)
        around = predictor.around()(site)
        return compute([task(_weighted_neighbors, around, site=site)])[0]

    def _observed_alone(self, variable: int, timed: bool) -> ObservedSites:
        share = CORRELATION_LIMIT // 2 * len(self.labels) / self.count
        some, labels = self.observations(min(share, 1.0), 1), self.labels[variable]
        some = some.take(some.variables == variable)
        labels = replace(labels, covariates=(), clock=labels.clock if timed else None)
        positions = np.ascontiguousarray(some.positions[:, : labels.width])
        rows = Rows(positions, some.values[:, None], np.zeros(len(some)), some.rows)
        chunks = [task(Rows, **vars(rows))]
        return observe_rows(chunks, len(some), labels, "random", "none", (), (), self.barriers)


def bare_field(conditioning: Conditioning, covariance: Covariance) -> FittedField:
    """With no mean, and with noise enough to be factored."""
    covariance = replace(covariance, nugget=max(covariance.nugget, 1e-6 * covariance.variance))
    nothing = np.empty(0), np.empty((0, 0))
    return FittedField(covariance, conditioning.observed.trend, *nothing, conditioning.metric)


def _weighted_neighbors(around: Surroundings, site: FloatArray) -> tuple[FloatArray, FloatArray]:
    rows, weights, _ = around.regress(site, around.observations(site).rows)
    return around.nodes.positions[rows[rows >= 0]], weights[rows >= 0]


def krige(
    predictor: Predictor,
    targets: Targets,
    spacing: float,
    marginals: Marginals,
    measured: da.Array | None = None,
) -> Array:
    if isinstance(targets, Lattice):
        return predict_lattice(predictor, targets, marginals, measured)
    if isinstance(targets, Scattered):
        return predict_points(predictor, targets, marginals)
    return predict_polygons(predictor, targets, spacing, marginals)
