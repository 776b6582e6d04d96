"""Who conditions on whom: the part of a model that the conditional core leaves open."""

from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.engine.anchors import anchor_positions
from bigspatial.engine.halos import complete_patch, neighbor_patches
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.prediction import Predictor
from bigspatial.engine.tasks import Held
from bigspatial.errors import DataError
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.surroundings import FittedField
from bigspatial.models.observed import Observed

MOST_NEIGHBORS = 500

# With all sites as neighbours, one dense factorisation is quicker from about this many.
_DENSE_FROM = 100


@dataclass(frozen=True)
class Conditioning:
    """The nearest earlier sites."""

    neighbors: int

    def patches(self, partitions: Partitions, metric: FloatArray) -> Held:
        count = _limited(self.neighbors, partitions.sites - 1, partitions.sites)
        if count == partitions.sites - 1 and partitions.sites >= _DENSE_FROM:
            return complete_patch(partitions)
        return neighbor_patches(partitions, count, metric)

    def prediction_neighbors(self, sites: int) -> int:
        """Twice as many, since a target is predicted once but a site is fitted many times."""
        return sites if self.neighbors >= sites - 1 else min(2 * self.neighbors, MOST_NEIGHBORS)

    def predictor(self, observed: Observed, field: FittedField, neighbors: int | None) -> Predictor:
        partitions, scales = observed.partitions, observed.scales
        count = neighbors or self.prediction_neighbors(partitions.sites)
        count = _limited(count, partitions.sites, partitions.sites)
        if count == partitions.sites:
            return Predictor(partitions, field, count, True, np.empty((0, len(scales.frame))))
        anchors = anchor_positions(partitions, scales.frame, scales.spacing)
        return Predictor(partitions, field, count, False, anchors)


def _limited(neighbors: int, available: int, sites: int) -> int:
    if neighbors > MOST_NEIGHBORS and (neighbors < available or sites > DENSE_LIMIT):
        raise DataError(
            f"neighbors may be at most {MOST_NEIGHBORS}, or else all of up to {DENSE_LIMIT:,} "
            f"sites, but it is {neighbors:,} with {sites:,} sites. About 30 is usually enough."
        )
    return int(min(neighbors, available))
