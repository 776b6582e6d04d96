"""How work is handed to Dask (local threads, or a Client's cluster), and what it has cost."""

import ctypes
import math
import operator
import os
import platform
import threading
import time
import uuid
import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial, reduce
from typing import Any, Generic, TypeVar

import dask
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from dask.utils import key_split

from bigspatial import __version__, progress
from bigspatial.fusion import by_chunk
from bigspatial.workers import (
    as_finished,
    check_workers,
    current_client,
    merged_graph,
    results,
    run_as,
    started,
    thread_count,
)

_DASKS_DEFAULT = "65536"  # Any other value is the user's choice.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_ON_HEAP = 2**25  # As high as glibc would go by itself.

_FAN_IN = 16
_BATCHES_A_THREAD = 4

Value = TypeVar("Value")
Answer = TypeVar("Answer")


# For each scratch in use, what keeps it from being deleted. A cluster may read it to rebuild a
# lost result, so each result that is persisted meanwhile holds these.
LEASES: weakref.WeakKeyDictionary[object, object] = weakref.WeakKeyDictionary()

_seconds: dict[int, float] = defaultdict(float)  # By thread, so that none needs a lock.


@cache
def reuse_freed_memory() -> None:
    if (
        os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_DEFAULT
        and platform.libc_ver()[0] == "glibc"
    ):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
        mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_ON_HEAP)


def seconds_in_tasks() -> float:
    """The processor time that this process has spent in the package's tasks."""
    return sum([*_seconds.values()])


class _Call:
    """Nested calls as one. An argument is a further call, or None for the next input."""

    def __init__(self, function: Callable[..., object], arguments: "list[_Call | None]") -> None:
        self.function, self.arguments, self.version = function, arguments, __version__

    def __call__(self, *inputs: object) -> object:
        reuse_freed_memory()
        began = time.thread_time()
        result = run_as(self.version, self._run, iter(inputs))
        _seconds[threading.get_ident()] += time.thread_time() - began
        return result

    def _run(self, given: Iterator[object]) -> object:
        return self.function(*[next(given) if a is None else a._run(given) for a in self.arguments])


class _Inline(Delayed):
    """Most are only ever folded into other tasks, so its own graph is made on demand."""

    __slots__ = ("call", "inputs")

    def __init__(self, name: str, call: _Call, inputs: list[Any]) -> None:
        super().__init__(name, None)
        self.call, self.inputs = call, inputs

    @property
    def dask(self) -> Any:
        if self._dask is None:
            self._dask = _delayed(self.key, self.call, self.inputs).dask
        return self._dask


def task(function: Callable[..., object], /, *inputs: object, **constants: object) -> Delayed:
    """`function(*inputs, **constants)`. Dask neither hashes nor looks inside the constants."""
    return _delayed(_name(function), *fused(partial(function, **constants), *inputs))


def inline(function: Callable[..., object], /, *inputs: object, **constants: object) -> Delayed:
    """As `task`, but made afresh inside each task that takes it, and so never held or sent."""
    return _Inline(_name(function), *fused(partial(function, **constants), *inputs))


def inlined_by_chunk(calls: Sequence[Delayed]) -> list[Delayed]:
    """The same `inline` calls, each with the steps of a Dask array that it alone needs."""
    found = by_chunk(merged_graph(calls), [call.key for call in calls], thread_count())
    if found is None:
        return list(calls)
    layer = f"shared-{uuid.uuid4().hex}"
    graph = HighLevelGraph.from_collections(layer, found[1])
    return [
        _Inline(
            f"{key_split(one.key)}-{uuid.uuid4().hex}",
            *fused(one, *(Delayed(key, graph, layer=layer) for key in one.inputs)),
        )
        for one in found[0]
    ]


def fused(function: Callable[..., object], *inputs: object) -> tuple[_Call, list[Any]]:
    """A function that also does the work of its `inline` inputs, and the inputs that it takes."""
    calls = [one.call if isinstance(one, _Inline) else None for one in inputs]
    flat = [leaf for one in inputs for leaf in (one.inputs if isinstance(one, _Inline) else [one])]
    return _Call(function, calls), flat


def _name(function: Callable[..., object]) -> str:
    return f"{function.__name__.strip('_')}-{os.urandom(16).hex()}"  # Quicker than a UUID.


def _delayed(name: str, call: _Call, inputs: list[Any]) -> Delayed:
    if all(isinstance(one, Delayed) for one in inputs):  # Much the quicker way.
        known = merged_graph(inputs)
        layer: dict[Key, object] = {name: (call, *(one.key for one in inputs))}
        needs = {needed for one in inputs for needed in one.__dask_layers__()}
        layers = {**known.layers, name: layer}, {**known.dependencies, name: needs}
        return Delayed(name, HighLevelGraph(*layers))
    return dask.delayed(call, name=name)(*inputs, dask_key_name=name)


def ordered_sum(terms: Sequence[Delayed]) -> Delayed:
    """Added in one fixed tree, so the rounding does not depend on which task ends first.

    Each term is a task of its own, even if it is `inline`.
    """
    return _added_down_to(terms, 1)[0]


def total(terms: Sequence[Delayed]) -> Any:
    """The `ordered_sum` of small terms. The tree's top is added here, which saves round trips."""
    sums = compute(_added_down_to(terms, _FAN_IN**2))
    while len(sums) > 1:
        sums = [_add(*sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
    return sums[0]


def _added_down_to(terms: Sequence[Delayed], most: int) -> Sequence[Delayed]:
    while len(terms) > most:
        apart = [*map(_apart, terms)]
        terms = [task(_add, *apart[i : i + _FAN_IN]) for i in range(0, len(terms), _FAN_IN)]
    return terms


def _apart(call: Delayed) -> Delayed:
    return Delayed(call.key, call.dask) if isinstance(call, _Inline) else call


def unordered_sum(terms: Sequence[Delayed]) -> Delayed:
    """For terms whose order does not matter, so that they can be added in their `batched` tasks."""
    if count := _batch_count(terms):
        terms = [task(_add, *terms[first::count]) for first in range(count)]
    return ordered_sum(terms)


def _add(*terms: Value) -> Value:
    return reduce(operator.add, terms)


def compute(tasks: Sequence[Delayed]) -> list[Any]:
    """`inline` calls are `batched`."""
    check_workers()
    if count := _batch_count(tasks):
        batches = compute(_batches(tasks, count))
        return [batches[i % count][i // count] for i in range(len(tasks))]
    return results(merged_graph(tasks), [one.key for one in tasks])


def batched(calls: Sequence[Delayed]) -> list[Delayed]:
    """The small results of `inline` calls, each made once, by a few tasks for each thread.

    Calls share a task only if all take the same results, as when they read from a scratch.
    Otherwise a batch would drag partitions from one worker to another.
    """
    if not (count := _batch_count(calls)):
        return [*map(_apart, calls)]
    batches = _batches(calls, count)
    return [inline(_item, batches[i % count], place=i // count) for i in range(len(calls))]


def _batch_count(calls: Sequence[Delayed]) -> int:
    """0 if each is to be a task of its own."""
    inlined = [one for one in calls if isinstance(one, _Inline)]
    if len(calls) <= _FAN_IN or len(inlined) < len(calls):
        return 0
    if len({frozenset(map(id, one.inputs)) for one in inlined}) > 1:
        return 0
    count = max(_BATCHES_A_THREAD * thread_count(), math.ceil(len(calls) / _FAN_IN))
    return count if count < len(calls) else 0


def _batches(calls: Sequence[Delayed], count: int) -> list[Delayed]:
    return [task(_listed, *calls[first::count]) for first in range(count)]


def _item(batch: Sequence[Value], place: int) -> Value:
    return batch[place]


def _listed(*each: object) -> tuple[object, ...]:
    return each


def persist(tasks: Sequence[Delayed], stage: str | None = None) -> list[Delayed]:
    """Run the tasks and leave their results where they were made."""
    check_workers()
    if stage is None:
        return _leasing(_kept(tasks))
    with progress.stage(stage, len(tasks)) as current:
        if current_client() is None:
            keys = {one.key for one in tasks}
            counter = Callback(posttask=lambda key, *_: current.advance(key in keys))
            return _kept(tasks, callbacks=[counter._callback])
        from distributed import futures_of

        kept = persist(tasks)
        for _ in as_finished(futures_of(kept)):
            current.advance()
        return kept


def _kept(tasks: Sequence[Delayed], **locally: Any) -> list[Delayed]:
    found = started(merged_graph(tasks), [one.key for one in tasks], **locally)
    return [Delayed(one.key, {one.key: found[one.key]}) for one in tasks]


def _leasing(kept: list[Delayed]) -> list[Delayed]:
    if LEASES and current_client() is not None:
        from distributed import futures_of

        leases = tuple(LEASES.values())
        for future in futures_of(kept):
            weakref.finalize(future, id, leases)
    return kept


class PerClient(Generic[Value]):
    """What refers to results on a cluster: made at its first use, and again under a new Client."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make = make
        self._made: dict[str | None, Value] = {}

    def get(self) -> Value:
        owner = None if (client := current_client()) is None else client.id
        if owner not in (made := self._made):
            made = self._made = {owner: self._make()}
        return made[owner]

    def release(self) -> None:
        self._made = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_made": {}}


class Persisted(Generic[Value]):
    """The results of `make`'s tasks, each a `Value`, persisted on the workers at their first use.

    Dask rebuilds what a lost worker held. This also makes them again under a new Client, so that
    a fit can outlive its whole cluster.

    With `recompute`, nothing is persisted and each use calls `make`. That suits views of other
    results, and results that are too large for memory.
    """

    def __init__(
        self: "Persisted[Any]",
        make: Callable[[], Sequence[Delayed]],
        stage: str | None = None,
        *,
        recompute: bool = False,
    ) -> None:
        self._make, self._stage, self._recompute = make, stage, recompute
        self._kept = PerClient(partial(_persisted, make, stage))
        self._empty: set[int] = set()

    @staticmethod
    def of(
        make: Callable[..., Answer], /, *inputs: "Persisted", **constants: object
    ) -> "Persisted[Answer]":
        """The single result of `make(*inputs, **constants)`. Each input is a single result too."""
        return Persisted(partial(_one_task, make, inputs, constants))

    def tasks(self) -> list[Delayed]:
        every = list(self._make()) if self._recompute else self._kept.get()
        return (
            [one for i, one in enumerate(every) if i not in self._empty] if self._empty else every
        )

    def task(self) -> Delayed:
        """The only task, where there is a single result."""
        return self.tasks()[0]

    def ask(
        self, question: Callable[..., Answer], /, *others: "Persisted", **constants: object
    ) -> Answer:
        """`question(result, *others, **constants)`, computed where the single result is."""
        return compute(_one_task(question, (self, *others), constants))[0]

    def skip_empty(self, sizes: Iterable[int]) -> None:
        """From now on, leave out the tasks whose size is 0."""
        self._empty = {place for place, size in enumerate(sizes) if not size}

    def release(self) -> None:
        """Free the results. Any later use recomputes them."""
        self._kept.release()
        self._recompute = True


def _persisted(make: Callable[[], Sequence[Delayed]], stage: str | None) -> list[Delayed]:
    return persist(make(), stage)


def _one_task(
    function: Callable[..., object], inputs: Sequence[Persisted], constants: dict[str, object]
) -> list[Delayed]:
    return [task(function, *(one.task() for one in inputs), **constants)]


class Broadcast(Persisted[Value]):
    """A `value` that the client has and many tasks take. It is sent to the workers once.

    It travels as a task, since Dask cannot rebuild scattered data when a worker is lost.
    """

    def __init__(self, value: Value) -> None:
        super().__init__(self._send)
        self.value = value

    def _send(self) -> list[Delayed]:
        with warnings.catch_warnings():  # Its advice is to send the value once, as this does.
            warnings.filterwarnings("ignore", "Sending large graph")
            return persist([task(_given, value=self.value)])


def _given(value: Value) -> Value:
    return value


def _of_each_worker(function: Callable[[], Answer]) -> list[Answer]:
    client = current_client()
    return [function()] if client is None else list(client.run(function).values())


def _resident_bytes() -> int:
    import psutil

    return psutil.Process().memory_info().rss


def worker_bytes() -> int:
    """The memory in use now by the worker that uses most."""
    return max(_of_each_worker(_resident_bytes))


class Meter:
    """Processor seconds in tasks and in this thread. Those of some stages are counted apart."""

    def __init__(self, is_apart: Callable[[str], bool] = lambda _: False) -> None:
        self.tasks = self.client = self.apart = 0.0
        self._is_apart = is_apart

    @contextmanager
    def running(self) -> Iterator["Meter"]:
        began: dict[progress.Stage, tuple[float, float]] = {}

        def follow(stage: progress.Stage) -> None:
            if self._is_apart(stage.name) and stage not in began:
                began[stage] = _spent()
            elif stage in began and stage.finished:
                in_tasks, here = _since(began[stage])
                self.tasks, self.client = self.tasks - in_tasks, self.client - here
                self.apart += in_tasks

        start = _spent()
        with progress.listen(follow):
            yield self
        in_tasks, here = _since(start)
        self.tasks, self.client = self.tasks + in_tasks, self.client + here


def _spent() -> tuple[float, float]:
    return sum(_of_each_worker(seconds_in_tasks)), time.thread_time()


def _since(start: tuple[float, float]) -> tuple[float, float]:
    in_tasks, here = _spent()
    return max(in_tasks - start[0], 0.0), here - start[1]


def as_task(value: object) -> Delayed:
    """One node of a graph, however many tasks take it. Nothing is persisted."""
    return task(_given, value=value)
