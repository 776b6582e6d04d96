"""A fit's neighbour graph, and the covariance that it implies, brought to the client."""

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import Held, compute
from bigspatial.errors import DataError
from bigspatial.gaussian.dense import DENSE_LIMIT, field_covariance
from bigspatial.gaussian.kriging import kriging_weights
from bigspatial.gaussian.likelihood import Patch
from bigspatial.gaussian.sites import Pooled, Sites
from bigspatial.gaussian.surroundings import FittedField


class NeighborGraph:
    """The sites that each site is conditioned on. It stays on the workers until asked for."""

    def __init__(self, patches: Held) -> None:
        self._patches = patches

    def to_dataset(self) -> xr.Dataset:
        """`neighbors` (site, rank), nearest first and padded with -1, in conditioning order.

        Sites go by their first row in the data, which is also the coordinate `site`.
        """
        sites, neighbors = _in_order(compute(self._patches.tasks()))
        if neighbors is None:
            neighbors = np.where(
                np.tri(len(sites), len(sites) - 1, -1), np.arange(len(sites) - 1), -1
            )
        rows = np.minimum.reduceat(sites.rows, sites.starts)
        named = np.where(neighbors >= 0, rows[neighbors], -1)
        return xr.Dataset({"neighbors": (("site", "rank"), named)}, {"site": rows})


def _in_order(patches: list[Patch]) -> tuple[Sites, IntArray | None]:
    """All sites by key, and their neighbours as places in that order."""
    sites = Sites.join([patch.sites.take(patch.own) for patch in patches])
    order = np.argsort(sites.keys)
    sites, places = sites.take(order), []
    for patch in patches:
        if patch.neighbors is None:
            return sites, None
        place = np.append(np.searchsorted(sites.keys, patch.sites.keys), -1).astype(np.int32)
        places.append(place[patch.neighbors])
    return sites, np.vstack(places)[order]


def implied_covariance(patches: Held, partitions: Partitions, field: FittedField) -> FloatArray:
    if partitions.observations > DENSE_LIMIT:
        raise DataError(
            f"A dense covariance is for checks on at most {DENSE_LIMIT:,} observations, but there "
            f"are {partitions.observations:,}. Fit a subset."
        )
    sites, neighbors = _in_order(compute(patches.tasks()))
    covariance = field.covariance
    positions, _, noise, _ = Pooled(sites, field.trend, covariance).nodes
    if neighbors is None:
        among = field_covariance(covariance, positions, positions) + np.diag(noise)
    else:
        weights, variances = kriging_weights(positions, positions, noise, neighbors, covariance)
        contrasts = np.eye(len(sites))
        rows, ranks = np.nonzero(neighbors >= 0)
        contrasts[rows, neighbors[rows, ranks]] = -weights[rows, ranks]
        root = solve_triangular(contrasts, np.diag(np.sqrt(variances + noise)), lower=True)
        among = root @ root.T
    # A replicate is its site's mean, plus a scatter that is independent of all the means.
    order = np.argsort(sites.rows)
    site_of = np.repeat(np.arange(len(sites)), sites.counts)[order]
    own_noise = sites.error_variances[order] + covariance.nugget + covariance.jitter
    return (among - np.diag(noise))[np.ix_(site_of, site_of)] + np.diag(own_noise)
