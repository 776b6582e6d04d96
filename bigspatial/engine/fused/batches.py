"""The observations in batches, and bounded samples of them that do not depend on the split."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from dask.delayed import Delayed
from scipy.spatial import KDTree

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.engine.tasks import Persisted, compute, inline, task
from bigspatial.gaussian.fused.patches import Measurements
from bigspatial.graphs.hashing import hash_rows

Result = TypeVar("Result")

BATCH_ROWS = 500_000

_FAN_IN = 8


def packed(sizes: Iterable[int], most: int) -> list[list[int]]:
    """Runs of places whose sizes add to at most so much, or that are alone. None has size 0."""
    runs: list[list[int]] = []
    room = 0
    for place, size in enumerate(sizes):
        if size > room:
            runs.append([])
            room = most
        if size:
            runs[-1].append(place)
            room = max(room - size, 0)
    return runs


def batched(
    parts: Sequence[Delayed], sizes: Iterable[int], join: Callable[..., object]
) -> list[Delayed]:
    """Consecutive parts, joined while they are small."""
    runs = packed(sizes, BATCH_ROWS)
    return [inline(_joined, *(parts[place] for place in run), join=join) for run in runs]


def _joined(*parts: object, join: Callable[..., Result]) -> Result:
    return join(parts)


class Batches:
    """Each is `Measurements` on all the cells.

    `counts` has the number of observations in each cell.
    """

    def __init__(self, make: Callable[[], Sequence[Delayed]], sensors: int) -> None:
        self._batches = Persisted(make)
        tallies = compute([task(_tally, batch, sensors=sensors) for batch in self._batches.tasks()])
        sizes, widest, pairs, least_errors = map(np.array, zip(*tallies, strict=True))
        self._batches.skip_empty(sizes)
        self.count = int(sizes.sum())
        self.widest, self.pairs = int(widest.max()), float(pairs.sum())  # Of cells, in footprints.
        self.least_errors = least_errors.min(axis=0)  # Each sensor's smallest known variance.
        self.counts: Persisted[IntArray] = Persisted(partial(_counts, self._batches))
        self.occupied = int(self.counts.ask(np.count_nonzero)) if self.count else 0

    def tasks(self) -> list[Delayed]:
        return self._batches.tasks()

    def release(self) -> None:
        self._batches.release()


def _counts(batches: Persisted[Measurements]) -> list[Delayed]:
    return [counted(batches.tasks())]


def counted(batches: Sequence[Delayed]) -> Delayed:
    """How many cover each cell. The batches are added in turn, so few such arrays exist at once."""
    counts, each = task(_no_counts, batches[0]), [task(Measurements.counts, b) for b in batches]
    for start in range(0, len(each), _FAN_IN):
        counts = task(_with_counts, counts, *each[start : start + _FAN_IN])
    return counts


def _no_counts(batch: Measurements) -> IntArray:
    return np.zeros(batch.averages.shape[1], dtype=np.int32)


def _with_counts(earlier: IntArray, *parts: tuple[IntArray, IntArray]) -> IntArray:
    counts = earlier.copy()
    for cells, more in parts:
        counts[cells] += more
    return counts


def _tally(batch: Measurements, sensors: int) -> tuple[int, int, float, FloatArray]:
    widths, least = batch.widths, np.full(sensors, np.inf)
    np.minimum.at(least, batch.sensors, batch.error_variances)
    return len(batch), widths.max(initial=0), np.square(widths, dtype=float).sum(), least


def reduce_parts(
    parts: Sequence[Delayed], keep: Callable[..., object], *shared: Delayed, **constants: object
) -> Delayed:
    """`keep(*shared, *parts, **constants)` gives what matters of some parts, in the form of one."""
    parts = [task(keep, *shared, part, **constants) for part in parts]
    while len(parts) > 1:
        groups = (parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN))
        parts = [task(keep, *shared, *group, **constants) for group in groups]
    return parts[0]


def lowest(tables: Sequence[Delayed], count: int) -> Delayed:
    """The distinct rows that have the smallest hashes, in order of those."""
    return reduce_parts(tables, _distinct, count=count)


def nearest(tables: Sequence[Delayed], probes: Delayed, count: int) -> Delayed:
    """The distinct rows that are among the `count` nearest to a probe. Positions come first."""
    return reduce_parts(tables, _nearest, probes, count=count)


def _distinct(*tables: FloatArray, count: int | None = None) -> FloatArray:
    table = np.vstack(tables)
    return table[np.unique(hash_rows(table), return_index=True)[1][:count]]


def _nearest(probes: FloatArray, *tables: FloatArray, count: int) -> FloatArray:
    if len(table := _distinct(*tables)) <= count:
        return table
    tree = KDTree(table[:, : probes.shape[1]], balanced_tree=False)
    return table[np.unique(tree.query(probes, count)[1])]
