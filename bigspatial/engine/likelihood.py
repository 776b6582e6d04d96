"""The likelihood as a reduction over patches or minibatches, and the offsets that groups share."""

import operator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from bigspatial.arrays import GROUP_AXIS, BoolArray, FloatArray, IntArray
from bigspatial.covariance.terms import Covariance
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.halos import nearest_patches
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import Persisted, batched, compute, inline, ordered_sum, task, total
from bigspatial.errors import DataError
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.least_squares import Sums, Trend
from bigspatial.gaussian.sites import Pooled, Sites
from bigspatial.gaussian.vecchia.kriging import kriging_weights, weighted_sums
from bigspatial.gaussian.vecchia.likelihood import Factors, Patch
from bigspatial.gaussian.vecchia.prediction import FittedField, Offsets, weights_by_group
from bigspatial.graphs.hashing import as_fraction, hash_rows

NO_SLOPES = np.zeros((0, 4), dtype=np.int64)

_JITTERS = (0.0, *10.0 ** np.arange(-12, -3))  # As shares of the field's variance.

# A subsample holds all of the earliest sites, a falling share of the next, and this many more.
_EARLIEST = 1500
_EVENLY = 10_000
_MOST_PATCHES = 8  # Of a subsample, which is too little work for more tasks.

GRADED_ORDERS = "random", "maxmin"  # Early sites alone have distant neighbours.

MOST_GROUPS = 5000


@dataclass(frozen=True, eq=False)
class Likelihood:
    factors: Persisted  # Of `Factors`.
    trend: Trend
    checkpoint: Checkpoint | None = None

    def sums(self, covariance: Covariance, slopes: IntArray = NO_SLOPES) -> tuple[Sums, float]:
        """The sums, and the least jitter with which every factorisation succeeded."""
        for share in _JITTERS:
            jittered = replace(covariance, jitter=share * covariance.variance)
            run = partial(self._reduce, jittered, slopes)
            sums = self.checkpoint.recall(jittered, slopes, run) if self.checkpoint else run()
            if not sums.singular:
                return sums, jittered.jitter
        raise DataError(
            "The covariance cannot be factored, even with jitter of 1e-4 times its variance. "
            "Check the kernel's parameters, or let the nugget be estimated."
        )

    def sums_of_each(self, covariances: list[Covariance]) -> list[Sums]:
        """Side by side, in one round of tasks."""
        found = compute([ordered_sum(self._terms(one, NO_SLOPES)) for one in covariances])
        pairs = zip(covariances, found, strict=True)
        return [self.sums(covariance)[0] if sums.singular else sums for covariance, sums in pairs]

    def _reduce(self, covariance: Covariance, slopes: IntArray) -> Sums:
        return total(self._terms(covariance, slopes))

    def _terms(self, covariance: Covariance, slopes: IntArray) -> list[Delayed]:
        settings = {"trend": self.trend, "covariance": covariance, "slopes": slopes}
        return [inline(_likelihood_sums, part, **settings) for part in self.factors.tasks()]


def _likelihood_sums(
    factors: Factors, trend: Trend, covariance: Covariance, slopes: IntArray
) -> Sums:
    return factors.sums(trend, covariance, slopes)


def subsample(patches: Persisted, partitions: Partitions, by_scale: bool = False) -> Persisted:
    """Some of the conditionals, weighted so that their sums estimate those of all.

    `by_scale` leaves them unweighted. Each doubling of the neighbours' distance then counts alike,
    where among all the conditionals the shortest distances outvote the rest.

    Thinning the sites instead would lose the short distances, which tell nugget and smoothness.
    """
    if is_own_subsample(partitions, by_scale):
        return patches
    how = {"sites": partitions.sites, "order": partitions.order, "by_scale": by_scale}
    return Persisted(partial(_subsamples, patches, **how))


def is_own_subsample(partitions: Partitions, by_scale: bool) -> bool:
    return partitions.sites <= (DENSE_LIMIT if by_scale else 2 * _EVENLY)


def subsample_alone(
    partitions: Partitions, count: int, metric: FloatArray, by_scale: bool
) -> Persisted:
    """The `subsample` of `neighbor_patches`, without a search for any other site's neighbours."""
    chosen = partial(_is_chosen, sites=partitions.sites, order=partitions.order, by_scale=by_scale)
    make = partial(nearest_patches, partitions, count, metric, chosen)
    return subsample(Persisted(make, recompute=True), partitions, by_scale)


def _subsamples(patches: Persisted, **how: Any) -> list[Delayed]:
    thinned = batched([inline(_thin, patch, **how) for patch in patches.tasks()])
    if len(thinned) <= _MOST_PATCHES:
        return thinned
    return [task(_side_by_side, *thinned[i::_MOST_PATCHES]) for i in range(_MOST_PATCHES)]


def _side_by_side(*patches: Patch) -> Patch:
    """A site that several refer to is there several times."""
    starts = np.cumsum([0, *(len(patch.sites) for patch in patches[:-1])]).tolist()
    pairs: list[Any] = list(zip(patches, starts, strict=True))
    return Patch(
        Sites.join([patch.sites for patch in patches]),
        np.concatenate([patch.own + start for patch, start in pairs]),
        np.vstack([np.where(p.neighbors < 0, -1, p.neighbors + start) for p, start in pairs]),
        np.concatenate([patch.weights for patch in patches]),
    )


def _chances(keys: IntArray, sites: int, order: str, by_scale: bool) -> FloatArray:
    chances = np.full(len(keys), (DENSE_LIMIT if by_scale else _EVENLY) / sites)
    if order in GRADED_ORDERS:
        places = as_fraction(keys) * sites if order == "random" else keys + 1.0
        chances = np.clip(_EARLIEST / places, chances, 1.0)
    return chances


def _is_chosen(keys: IntArray, sites: int, order: str, by_scale: bool) -> BoolArray:
    return as_fraction(hash_rows(keys[:, None], seed=1)) < _chances(keys, sites, order, by_scale)


def _thin(patch: Patch, sites: int, order: str, by_scale: bool) -> Patch:
    keys = patch.sites.keys[patch.own]
    chosen = _is_chosen(keys, sites, order, by_scale)
    some = patch.subset(np.flatnonzero(chosen))
    return (
        some if by_scale else replace(some, weights=1 / _chances(keys[chosen], sites, order, False))
    )


class FactorIndex:
    def __init__(self, factors: Persisted) -> None:
        self._factors = factors
        self._starts = np.cumsum([0, *compute([task(_size, part) for part in factors.tasks()])])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def pick(self, places: IntArray) -> Persisted:
        """`places` must be sorted."""
        return Persisted(partial(self._tasks, places))

    def _tasks(self, places: IntArray) -> list[Delayed]:
        by_part = np.split(places, np.searchsorted(places, self._starts[1:-1]))
        return [
            task(_subset, part, chosen=chosen - start)
            for part, chosen, start in zip(
                self._factors.tasks(), by_part, self._starts[:-1], strict=True
            )
            if len(chosen)
        ]


def _size(factors: Factors) -> int:
    return factors.size


def _subset(factors: Factors, chosen: IntArray) -> Factors:
    return factors.subset(chosen)


def group_codes(partitions: Partitions) -> FloatArray:
    codes = np.unique(np.concatenate(compute([task(_codes, part) for part in partitions.tasks()])))
    if len(codes) > MOST_GROUPS:
        raise DataError(
            f"shared_error= takes at most {MOST_GROUPS:,} groups, but there are {len(codes):,}. "
            "Name a variable with one value for each overpass, or fit a shorter period."
        )
    return codes


def _codes(sites: Sites) -> FloatArray:
    return np.unique(sites.positions[:, GROUP_AXIS])


def with_offsets(field: FittedField, graph: Persisted, codes: FloatArray) -> FittedField:
    """The same field, with the shared error moved from its covariance to its mean."""
    trend, covariance = field.trend, replace(field.covariance, shared=0.0)
    sums, jitter = Likelihood(graph, trend).sums(covariance)
    covariance = replace(covariance, jitter=jitter)
    settings = {"trend": trend, "covariance": covariance, "codes": codes}
    parts = compute([task(_products, patch, **settings) for patch in graph.tasks()])
    among, cross = (reduce(operator.add, each) for each in zip(*parts, strict=True))
    among = among.toarray() + np.eye(len(codes)) / field.covariance.shared
    of_beta = sums.gram[1:, 1:] + np.diag(trend.prior_precisions)
    information = np.block([[of_beta, cross[:, 1:].T], [cross[:, 1:], among]])
    joint = np.linalg.inv(information)
    beta, means = np.split(joint @ np.append(sums.gram[1:, 0], cross[:, 0]), [trend.size])
    own = joint[: trend.size, : trend.size].copy()
    return replace(
        field,
        covariance=covariance,
        beta=beta,
        beta_covariance=own,
        offsets=Offsets(codes, means, joint),
    )


def _products(
    patch: Patch, trend: Trend, covariance: Covariance, codes: FloatArray
) -> tuple[sparse.csr_array, FloatArray]:
    """The groups' whitened 0/1 columns, times themselves and times the other whitened columns."""
    assert patch.neighbors is not None
    positions, columns, noise, _ = Pooled(patch.sites, trend, covariance).nodes
    at = positions[patch.own]
    weights, variances = kriging_weights(at, positions, noise, patch.neighbors, covariance)
    rows = np.column_stack([patch.own, patch.neighbors]).astype(np.int32)
    contrasts = np.column_stack([np.ones(len(at)), -weights])
    contrasts /= np.sqrt(variances + noise[patch.own])[:, None]
    groups = weights_by_group(contrasts, rows, positions, codes)
    return groups.T @ groups, groups.T @ weighted_sums(contrasts, rows, columns)
