"""A few of a likelihood's factors, picked by their places among all of them."""

from functools import partial

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import IntArray
from bigspatial.engine.tasks import Held, compute, task
from bigspatial.gaussian.likelihood import Factors


class FactorIndex:
    def __init__(self, factors: Held) -> None:
        self._factors = factors
        self._starts = np.cumsum([0, *compute([task(_size, part) for part in factors.tasks()])])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def pick(self, places: IntArray) -> Held:
        """`places` must be sorted."""
        return Held(partial(self._tasks, places))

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
