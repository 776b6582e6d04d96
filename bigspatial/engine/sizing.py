"""What memory the workers have and a job needs: partitions' sizes, spilling, and refusals."""

import hashlib
import math
import os
import shutil
import tempfile
import uuid
import weakref
from dataclasses import dataclass
from typing import NamedTuple

import dask
import numpy as np
from dask.utils import format_bytes, parse_bytes

from bigspatial.engine.checkpoints import may_hold_checkpoint
from bigspatial.engine.scratch import Folder, Keeper, Scratch
from bigspatial.errors import DataError, warn
from bigspatial.io.read.blocks import BLOCK_ROWS
from bigspatial.io.storage import Place, RemotePath, StorageError, place
from bigspatial.workers import current_client, most_workers, present_workers, thread_count

# Of a task's memory for each site that it searches among: the sites, their tree and residuals.
SEARCH_BYTES = 300

_NEGLIGIBLE_HELD = 2**20  # bytes

_IF_IT_GROWS = (
    " If the cluster will grow, give its largest number of workers in the Dask setting "
    "bigspatial.max-workers."
)

_SMALLEST_PARTITION = 25_000  # Tens of milliseconds of work for one likelihood.
_AMPLE_PARTITION = 500_000  # Its tasks take hundreds of times as long as their scheduling.
_LARGEST_PARTITION = 2_000_000
_FEWEST_FOR_A_THREAD, _AMPLE_FOR_A_THREAD = 2, 4  # More even out the work, where it is uneven.
_MOST_GROWTH = 64
_LARGE = 1_000_000  # Fewer sites are partitioned again in seconds.
_NEGLIGIBLE = 2**26  # bytes
_BIN_ROWS, _SORTING_BYTES, _MOST_BOXES_IN_BIN = 2_000_000, 200, 32

# Shares of the memory. Dask starts to spill at 60%, and the libraries need room too.
_PEAK_SHARE, _HELD_SHARE, _TASK_SHARE = 0.3, 0.2, 0.2
_roots: weakref.WeakValueDictionary[Place, Folder] = weakref.WeakValueDictionary()


_READING_BYTES = 200  # For each row of a chunk.
_SITES_A_BLOCK, _BATCH_BYTES = 1_200_000, 2**25  # Of a block of targets.
_TASKS_A_PARTITION = 25  # Over a whole job.
_SECONDS_A_TASK = 1e-3  # Of the scheduler's and the client's.
_DISK_SPEED = 1e9  # Bytes a second, for each worker.
_PASSES = 8  # Over the graph.


@dataclass(frozen=True)
class Capacity:
    """Of the workers that are present. With no Client, this machine is the one worker."""

    workers: int
    threads: int  # In all.
    memory: int  # In all.
    growth: float = 1.0  # How many times as large the cluster may become. It may be infinite.

    @property
    def most_memory(self) -> float:
        """A job is refused only if it needs more than this."""
        return self.memory * self.growth

    @property
    def most_threads(self) -> int:
        """To share a job among. An autoscaler adds workers only while tasks are waiting."""
        return round(self.threads * min(self.growth, _MOST_GROWTH))

    @property
    def per_worker(self) -> float:
        return self.memory / self.workers

    @property
    def per_thread(self) -> float:
        return self.memory / self.threads


def capacity() -> Capacity:
    """A cluster with no workers is woken, since their size is not known until one joins.

    The Dask setting `bigspatial.memory-limit` overrides the total that is found.
    """
    from distributed.system import MEMORY_LIMIT

    if (client := current_client()) is None:
        workers, threads, memory, growth = 1, thread_count(), MEMORY_LIMIT, 1.0
    else:
        each = present_workers(client).values()
        workers, threads = len(each), sum(worker["nthreads"] for worker in each)
        growth = max(most_workers(client) / workers, 1.0)
        unlimited = {worker["host"] for worker in each if not worker["memory_limit"]}
        memory = sum(worker["memory_limit"] or 0 for worker in each) + len(unlimited) * MEMORY_LIMIT
    if (limit := dask.config.get("bigspatial.memory-limit", None)) is not None:
        memory, growth = parse_bytes(limit), 1.0
    return Capacity(workers, threads, int(memory), growth)


def held_bytes(neighbors: int) -> int:
    """Of a site for as long as its fit lives: in its partition, and in its patch with the halo."""
    return 135 + 4 * neighbors


def peak_bytes(neighbors: int) -> int:
    """Of a site while its neighbours are found."""
    return held_bytes(neighbors) + 125 + 4 * neighbors


def check_client_holds(size: float, what: str, remedy: str) -> None:
    """The Dask setting `bigspatial.client-memory-limit` overrides this machine's memory."""
    if (limit := dask.config.get("bigspatial.client-memory-limit", None)) is None:
        if size <= _NEGLIGIBLE_HELD:
            return
        from distributed.system import MEMORY_LIMIT

        limit = MEMORY_LIMIT
    _check(size, parse_bytes(limit), f"{what} in this process", remedy)


def check_worker_holds(size: float, what: str, remedy: str) -> None:
    if size > _NEGLIGIBLE_HELD:
        _check(size, capacity().per_worker, f"{what} on one worker", remedy)


def check_cluster_holds(size: float, what: str, remedy: str) -> None:
    """Once it has grown, if it can: Dask spills what waits for the new workers."""
    if size > _NEGLIGIBLE_HELD:
        remedy += _IF_IT_GROWS * (current_client() is not None)
        _check(size, capacity().most_memory, f"{what} in the workers' memory", remedy)


def _check(size: float, room: float, what: str, remedy: str) -> None:
    if size > room:
        raise DataError(
            f"{what}, which takes about {format_bytes(int(size))} where there is "
            f"{format_bytes(int(room))}. {remedy}"
        )


@dataclass(frozen=True)
class Budget:
    """What some data are partitioned for, which decides the partitions' size and their keeper.

    With no `neighbors` they are not a new fit's own, and keep to the smallest partitions.
    """

    neighbors: int | None = None
    checkpoint: Place | None = None
    variables: int = 1  # Each is partitioned apart, but they share the memory.

    @staticmethod
    def of(
        neighbors: int, checkpoint: str | os.PathLike[str] | None, variables: int = 1
    ) -> "Budget":
        folder = None if checkpoint is None else place(checkpoint).resolve()
        return Budget(
            neighbors, folder if folder and may_hold_checkpoint(folder) else None, variables
        )


NO_FIT = Budget()
_USUAL_NEIGHBORS = 30


def partition_count(count: int, budget: Budget) -> int:
    """A large fit has a few for each thread, and more only if they would not fit in its memory."""
    size = dask.config.get("bigspatial.partition-size", None)
    if size is not None or budget.neighbors is None or count <= _LARGE:
        size = size or _SMALLEST_PARTITION  # A latent chain's draws depend on the partitions.
        return 1 if count <= size / 4 else 4 * math.ceil(count / size / 4)
    room = capacity()
    largest = min(_TASK_SHARE * room.per_thread / draft_bytes(budget.neighbors), _LARGEST_PARTITION)
    share = count / room.most_threads
    each = np.clip(share // _AMPLE_PARTITION, _FEWEST_FOR_A_THREAD, _AMPLE_FOR_A_THREAD)
    boxes = room.most_threads * max(int(each), math.ceil(share / largest))
    return min(boxes, math.ceil(count / _SMALLEST_PARTITION))


def boxes_in_bin(count: int, boxes: int) -> int:
    """How many partitions' rows one task may sort."""
    rows = _BIN_ROWS
    if count > _LARGE:
        rows = min(rows, int(_TASK_SHARE * capacity().per_thread / _SORTING_BYTES))
    return int(np.clip(rows * boxes // count, 1, _MOST_BOXES_IN_BIN))


def sites_for_a_search(room: Capacity, site_bytes: int = SEARCH_BYTES) -> float:
    """The most that one task should search among."""
    return _TASK_SHARE * room.per_thread / site_bytes


def draft_bytes(neighbors: int) -> int:
    """Of a task's memory for each site whose neighbours it finds."""
    return 400 + 12 * neighbors


def _fits_in_memory(count: int, neighbors: int) -> bool:
    size = count * peak_bytes(neighbors)
    return size <= _NEGLIGIBLE or size <= _PEAK_SHARE * capacity().memory


def can_stay_in_memory(size: float) -> bool:
    return size <= _NEGLIGIBLE or size <= _HELD_SHARE * capacity().memory


def spills(count: int, neighbors: int, checkpointed: bool) -> bool:
    """The Dask setting `bigspatial.spill` forces the answer."""
    wanted = dask.config.get("bigspatial.spill", "auto")
    if wanted not in ("auto", True, False):
        raise DataError(f'bigspatial.spill must be "auto", True or False, not {wanted!r}.')
    if wanted != "auto":
        return wanted
    return (checkpointed and count > _LARGE) or not _fits_in_memory(count, neighbors)


class Keeping(NamedTuple):
    """As in `Scratch`."""

    roomy: bool
    resident: bool

    @staticmethod
    def of(count: int, neighbors: int) -> "Keeping":
        if dask.config.get("bigspatial.spill", "auto") is True:
            return Keeping(False, False)
        return Keeping(
            _fits_in_memory(count, neighbors), can_stay_in_memory(count * held_bytes(neighbors))
        )


def keeper_for(count: int, budget: Budget, what: str = "observations") -> Keeper:
    neighbors = _USUAL_NEIGHBORS if budget.neighbors is None else budget.neighbors
    total = count * budget.variables
    if not spills(total, neighbors, budget.checkpoint is not None):
        return Keeper()
    keeping = Keeping.of(total, neighbors)
    size = total * peak_bytes(neighbors)
    # The scratch is chosen for the workers that are present, but more of them can do without.
    is_forced = dask.config.get("bigspatial.spill", "auto") is True
    needed = is_forced or not (keeping.roomy or size <= _PEAK_SHARE * capacity().most_memory)
    named = dask.config.get("bigspatial.scratch", None)
    scratch = _scratch_at(*_location(named, budget.checkpoint), keeping)
    where = scratch.root.place
    if (free := _free_space(where)) < size:
        if not needed:
            return Keeper()
        raise StorageError(
            f"{count:,} {what} need about {format_bytes(size)} of scratch, but {where} has "
            f"room for {format_bytes(int(free))}. Name a larger place in the Dask setting "
            f"bigspatial.scratch{', or merge close ones with average=' * (what != 'targets')}."
        )
    if scratch.is_shared():
        return scratch
    if named is not None:
        raise DataError(
            f"Some workers cannot see {named}, which the Dask setting bigspatial.scratch names. "
            "Name a folder or an object store that all of them share with this process."
        )
    if needed:
        warn(
            f"{count:,} {what} are too many for the workers' memory, and the workers share "
            "no folder with this process. Each will spill to its own disk, which is slower. Name "
            "a shared folder or a URL in the Dask setting bigspatial.scratch.",
            UserWarning,
        )
    return Keeper()


def spare_folder(size: float) -> Folder | None:
    """A new one in the scratch, if the workers all see that and it has room for so many bytes."""
    where, passing = _location(dask.config.get("bigspatial.scratch", None), None)
    scratch = _scratch_at(where, passing, Keeping(True, True))
    return scratch.root if _free_space(where) >= size and scratch.is_shared() else None


def _scratch_at(where: Place, passing: bool, keeping: Keeping) -> Scratch:
    is_new = where not in _roots
    root = Folder(where, passing) if is_new else _roots[where]
    scratch, _roots[where] = Scratch(root, *keeping), root
    if is_new:
        scratch.clear_leftovers()
    return scratch


def _location(named: str | None, checkpoint: Place | None) -> tuple[Place, bool]:
    """And whether it goes with the fit. A checkpoint's is found again after a kill."""
    if named is None and checkpoint is not None:
        return checkpoint / ".scratch", False
    within = named or dask.config.get("temporary-directory", None) or _workers_folder()
    digest = hashlib.sha256(str(checkpoint or uuid.uuid4()).encode()).hexdigest()
    return place(
        f"{os.path.expanduser(within).rstrip('/')}/bigspatial-{digest[:16]}"
    ).resolve(), True


def _workers_folder() -> str:
    """Their `local-directory`, if they have the same one and this process can write there too."""
    if (client := current_client()) is not None:
        own = [worker["local_directory"] for worker in present_workers(client).values()]
        folder, *others = {os.path.dirname(one) for one in own}
        if not others and all(map(os.path.isdir, own)) and os.access(folder, os.W_OK):
            return folder
    return tempfile.gettempdir()


def _free_space(where: Place) -> float:
    """What an earlier run left there need not be written again."""
    if isinstance(where, RemotePath):
        return math.inf
    return shutil.disk_usage(where).free + sum(f.stat().st_size for f in where.glob("*-*/*"))


@dataclass(frozen=True)
class Costs:
    partitions: int
    task_bytes: float  # Of the largest task.
    held_bytes: float  # In all the workers' memory, at the peak.
    scratch_bytes: float
    seconds: float  # Spent on scheduling and on the scratch, which a small job does not show.


def conditional_costs(count: int, neighbors: int, checkpointed: bool) -> Costs:
    partitions = partition_count(count, Budget(neighbors))
    largest = max(
        _READING_BYTES * min(count, BLOCK_ROWS),
        draft_bytes(neighbors) * count / partitions,
        SEARCH_BYTES * min(count, _SITES_A_BLOCK, sites_for_a_search(capacity())) + _BATCH_BYTES,
    )
    peak, lasting = count * peak_bytes(neighbors), count * held_bytes(neighbors)
    seconds, held, scratch = partitions * _TASKS_A_PARTITION * _SECONDS_A_TASK, peak, 0
    if spills(count, neighbors, checkpointed):
        keeping = Keeping.of(count, neighbors)
        held = peak if keeping.roomy else lasting * keeping.resident
        scratch = lasting if keeping.roomy else peak
        moved = 2 * scratch + _PASSES * lasting * (not keeping.resident)
        seconds += moved / _DISK_SPEED / capacity().workers
    return Costs(partitions, largest, held, scratch, seconds)
