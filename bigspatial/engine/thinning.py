"""A few sites drawn evenly from all the partitions, by a hash of their keys."""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from bigspatial.engine.halos import complete
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import Held, task
from bigspatial.gaussian.sites import Sites
from bigspatial.graphs.hashing import as_fraction, hash_rows


def thin_patch(partitions: Partitions, count: int) -> Held:
    """A single `Patch` of about `count` sites, each with all earlier ones as neighbours."""
    return Held(partial(_tasks, partitions, count / partitions.sites))


def _tasks(partitions: Partitions, rate: float) -> list[Delayed]:
    return [task(complete, *(task(_thin, part, rate=rate) for part in partitions.tasks()))]


def _thin(sites: Sites, rate: float) -> Sites:
    return sites.take(np.flatnonzero(as_fraction(hash_rows(sites.keys[:, None], seed=2)) < rate))
