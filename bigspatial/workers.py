"""Running Dask tasks, on this machine's threads or on a cluster that has this release."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from queue import Empty, SimpleQueue
from types import MethodType
from typing import Any, TypeVar
from weakref import WeakSet

import dask
import dask.threaded
import xarray as xr
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.typing import Key

from bigspatial import __version__
from bigspatial.deferred import distributed
from bigspatial.errors import DataError
from bigspatial.fusion import fused_graph

Result = TypeVar("Result")

_NAMED = 3
_REMEDY = "Install the same release everywhere, and restart the cluster."
_LARGE_GRAPH = "distributed.admin.large-graph-warning-threshold"
_USUALLY, _WITH_DATA = "10MB", "1GB"
_checked: "WeakSet[distributed.Client]" = WeakSet()


def current_client() -> "distributed.Client | None":
    """The Client that would run a task now, if any."""
    get = get_scheduler()
    if "distributed" not in sys.modules or not isinstance(get, MethodType):
        return None
    return get.__self__ if isinstance(get.__self__, distributed.Client) else None


def present_workers(client: "distributed.Client") -> dict[str, dict[str, Any]]:
    """What the scheduler knows of each, by address. If there is none, this waits for the first."""
    while not (workers := client.scheduler_info(n_workers=-1)["workers"]):
        client.submit(int, pure=False).result()  # An autoscaler adds none until there is work.
    return workers


def worker_of_each_thread() -> list[str | None]:
    """The addresses of the workers that are present, in order. This machine's threads have None."""
    if (client := current_client()) is None:
        return [None] * local_threads()
    workers = sorted(present_workers(client).items())
    return [address for address, one in workers for _ in range(one["nthreads"])]


def thread_count() -> int:
    return len(worker_of_each_thread())


def local_threads() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


def most_workers(client: "distributed.Client") -> float:
    """How many the cluster may grow to, or 0 if that is not known. It may be infinite.

    A scheduler does not know its autoscaler's limit. So a Client that was given an address has
    only the Dask setting `bigspatial.max-workers` to go by.
    """
    if (named := dask.config.get("bigspatial.max-workers", None)) is not None:
        if isinstance(named, bool) or not isinstance(named, int) or named < 1:
            raise DataError(f"bigspatial.max-workers must be a count of workers, not {named!r}.")
        return named
    autoscaler = getattr(client.cluster, "_adaptive", None)  # Dask has no public way to it.
    if autoscaler is not None and autoscaler.periodic_callback is not None:
        return autoscaler.maximum
    return len(getattr(client.cluster, "plan", ()))  # Some may still wait in a queue.


def temporary_folder() -> str:
    """In a worker's task, the worker's `local-directory`. Elsewhere Dask's, or the system's."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            # Beside the worker's own folder, since Python imports from that one.
            return os.path.dirname(distributed.get_worker().local_directory)
    if not (named := dask.config.get("temporary-directory", None)):
        return tempfile.gettempdir()
    os.makedirs(folder := os.path.expanduser(named), exist_ok=True)
    return folder


def sending_data() -> AbstractContextManager[object]:
    """Data in the client's memory can only travel in a graph, so Dask need not warn of that."""
    is_usual = current_client() is not None and dask.config.get(_LARGE_GRAPH) == _USUALLY
    return dask.config.set({_LARGE_GRAPH: _WITH_DATA}) if is_usual else nullcontext()


def computed(*collections: Any) -> tuple[Any, ...]:
    """As `dask.compute`, for what comes of the points.

    A scheduler remembers the tasks that a fit came from, and warns if they come again fused.
    """
    with sending_data():
        return dask.compute(*collections, optimize_graph=current_client() is None)


class _Wanted:
    """Some keys of a graph, as one Dask collection.

    Given a `Delayed` for each key, Dask would copy and simplify a graph for each. And without a
    token, it would pickle every task several times, only to name them.
    """

    __dask_scheduler__ = staticmethod(dask.threaded.get)

    def __init__(self, graph: Mapping[Key, Any], keys: Sequence[Key]) -> None:
        self._graph, self._keys = graph, list(dict.fromkeys(keys))

    def __dask_tokenize__(self) -> int:
        return id(self)

    def __dask_graph__(self) -> Mapping[Key, Any]:
        return self._graph

    def __dask_keys__(self) -> list[Key]:
        return self._keys

    def __dask_postcompute__(self) -> tuple[Callable[..., Any], tuple[()]]:
        return list, ()

    def __dask_postpersist__(self) -> tuple[Callable[..., Any], tuple[()]]:
        return dict, ()


def leave_pool() -> None:
    """In a worker's task: let a new thread take this one's place. This one ends with the task."""
    worker = distributed.get_worker()
    # Python 3.11 can deadlock if a thread starts or ends while stacks are sampled (gh-106883).
    if sys.version_info < (3, 12) and (sampler := worker.periodic_callbacks.get("profile")):
        worker.loop.add_callback(sampler.stop)
    distributed.secede()


def started(graph: Mapping[Key, Any], keys: Sequence[Key], **locally: Any) -> dict[Key, Any]:
    """Each key's future, on a cluster. Elsewhere its result, from a scheduler given `locally`."""
    if not keys:
        return {}
    if current_client() is not None:
        # A job that is itself a task must give its thread to the tasks that it will wait for.
        with suppress(ValueError, KeyError, AttributeError):  # It is none, or has done so.
            leave_pool()
    with sending_data():
        return dask.persist(_Wanted(graph, keys), optimize_graph=False, **locally)[0]


def results(graph: Mapping[Key, Any], keys: Sequence[Key]) -> list[Any]:
    found = started(graph, keys)
    if (client := current_client()) is None:
        return [found[key] for key in keys]
    try:
        return client.gather([found[key] for key in keys])
    finally:  # Or a traceback would keep the tasks running, and their results in memory.
        for future in found.values():
            future.release()


def computed_by_chunk(chunks: Sequence[Delayed]) -> list[Any]:
    """As `computed`, with each chunk's steps in one task."""
    keys = [chunk.key for chunk in chunks]
    return results(fused_graph(merged_graph(chunks), keys, thread_count()), keys)


def merged_graph(tasks: Sequence[Delayed]) -> HighLevelGraph:
    """As `HighLevelGraph.merge`, which also takes the plain graph of a persisted task."""
    layers, needs = dict[str, Any](), dict[str, set[str]]()
    for one in tasks:
        if isinstance(graph := one.dask, HighLevelGraph):
            layers |= graph.layers
            needs |= graph.dependencies
        else:
            (name,) = one.__dask_layers__()
            layers[name], needs[name] = graph, set()
    return HighLevelGraph(layers, needs)


def loaded(dataset: xr.Dataset) -> xr.Dataset:
    """As `computed`."""
    with sending_data():
        return dataset.compute(optimize_graph=current_client() is None)


def check_workers() -> None:
    """Refuse a cluster of another release, whose results might quietly differ. It is asked once."""
    if (client := current_client()) is None or client in _checked:
        return

    def release() -> str:  # Being local, it is sent whole, and so runs where the package is not.
        try:
            import bigspatial
        except ImportError:
            return "no bigspatial"
        return f"bigspatial {bigspatial.__version__}"

    present_workers(client)
    # The scheduler imports the package too, when it unpacks a task graph.
    found = {"the scheduler": client.run_on_scheduler(release)}
    found |= {f"worker {at}": one for at, one in client.run(release, on_error="ignore").items()}
    if unlike := [f"{who} has {one}" for who, one in found.items() if one != release()]:
        more = f" (and {len(unlike) - _NAMED:,} more differ)" if len(unlike) > _NAMED else ""
        raise DataError(f"This is {release()}, but {', '.join(unlike[:_NAMED])}{more}. {_REMEDY}")
    _checked.add(client)


def run_as(
    version: str, function: Callable[..., Result], /, *inputs: object, **constants: object
) -> Result:
    """Run a task that the client's `version` made. This catches a worker that joined later."""
    if version != __version__:
        raise DataError(
            f"A worker has bigspatial {__version__}, but the job is from {version}. {_REMEDY}"
        )
    return function(*inputs, **constants)


def local_scheduler() -> AbstractContextManager[Any]:
    """Names Dask's own defaults meanwhile, if no Client can exist and the user has named none."""
    if "distributed" in sys.modules or dask.config.get("scheduler", None):
        return nullcontext()
    method = dask.config.get("array.rechunk.method", None) or "tasks"
    return dask.config.set({"scheduler": dask.threaded.get, "array.rechunk.method": method})


def run_tasks(graph: HighLevelGraph, keys: Sequence[Key], on_done: Callable[[], None]) -> None:
    """Compute `keys` on the current Client or else on threads. `on_done` runs in this thread."""
    tasks = fused_graph(graph, keys, thread_count())
    if (client := current_client()) is not None:
        _run_on_cluster(client, tasks, keys, on_done)
    else:
        _run_locally(tasks, keys, on_done)


def _run_locally(
    graph: Mapping[Key, Any], keys: Sequence[Key], on_done: Callable[[], None]
) -> None:
    wanted = set(keys)

    def count(key: Key, *_: object) -> None:
        if key in wanted:
            on_done()

    get = get_scheduler() or dask.threaded.get
    # Leaving the pool waits for running tasks, so that none writes after a failure is tidied up.
    with ThreadPoolExecutor(thread_count()) as pool, Callback(posttask=count):
        get(graph, list(keys), **({"pool": pool} if get is dask.threaded.get else {}))


def as_finished(futures: "Sequence[distributed.Future]") -> "Iterator[distributed.Future]":
    """As Dask's `as_completed`, which would wake this thread ten times a second."""
    done: SimpleQueue[distributed.Future] = SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    left = len(futures)
    while left:
        with suppress(Empty):  # On Windows, Ctrl-C gets through only between waits.
            yield done.get(timeout=2)
            left -= 1


def _run_on_cluster(
    client: "distributed.Client",
    graph: Mapping[Key, Any],
    keys: Sequence[Key],
    on_done: Callable[[], None],
) -> None:
    futures = list(started(graph, keys).values())
    try:
        for future in as_finished(futures):
            if future.status != "finished":
                future.result()  # Raises what the task raised.
            on_done()
    except BaseException:
        client.cancel(futures)
        raise
