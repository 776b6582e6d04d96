"""python -m benchmarks.scheduling [--points 1e7] [--replay]

How many cores one client and one scheduler can feed: the workers' processor time over theirs.
With --replay, what they would spend on a billion points and a thousand cores.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from multiprocessing import Pipe, get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import dask
import dask.array
import distributed
import numpy as np
import xarray as xr

from benchmarks import large_jobs
from benchmarks.harness import isolated, verdict
from bigspatial.workers import started

Result = TypeVar("Result")

_TARGETS = {10**7: 100, 10**8: 300}
# Upkeep is taken off the result. The less there is, the less its scatter blurs what remains.
_QUIET = {
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "2s",
}

BILLION, THREADS, THREAD_MEMORY = 10**9, 1000, 4 * large_jobs.GIB
_SHRINKING = 1024  # The miniature has the tasks of the whole job, each with so many times less.


def _stand_idle(memory: str, orders: Connection) -> None:
    """Each worker is at one long task. Between two orders, it measures its share of a core."""
    with dask.config.set(_QUIET), large_jobs.local_cluster(2, memory) as client:
        over = distributed.Event()
        waiting = [client.submit(distributed.Event.wait, over, pure=False) for _ in range(2)]
        orders.send("ready")
        orders.recv()
        start, began = time.perf_counter(), time.process_time()
        orders.recv()
        orders.send((time.process_time() - began) / (time.perf_counter() - start))
        over.set()
        client.gather(waiting)


def beside_idle_cluster(memory: str, job: Callable[[], Result]) -> tuple[Result, float]:
    """The job's result, and the share of a core that an idle client and scheduler took meanwhile.

    Upkeep is as large as the rest of their time, and doubles when a shared machine is busy. So a
    sample of it from before or after the job will not do.
    """
    ours, theirs = Pipe()
    twin = get_context("spawn").Process(target=_stand_idle, args=(memory, theirs))
    twin.start()
    theirs.close()
    with ours:  # If the job fails, this ends the twin.
        ours.recv()
        ours.send("begin")
        result = job()
        ours.send("end")
        share = ours.recv()
    twin.join()
    return result, share


def shares(options: argparse.Namespace, path: Path, out: Path) -> dict[str, Any]:
    with dask.config.set(_QUIET), large_jobs.local_cluster(2, options.memory) as client:
        job = partial(large_jobs.run, client, options, path, options.points, out)
        found, idle = beside_idle_cluster(options.memory, job)
    return found | {"upkeep": idle * found["job"]}


def _miniature(options: argparse.Namespace, folder: Path) -> tuple[list[dict], float]:
    """The graphs that the job submits, and the processor time of the client's own thread."""
    from distributed.diagnostics.plugin import SchedulerPlugin

    import bigspatial as bs
    from bigspatial.engine import anchors, gathering, partitions, prediction, sizing, tasks
    from bigspatial.io.read import blocks

    graphs, points = [], BILLION // _SHRINKING

    class Recorder(SchedulerPlugin):
        def update_graph(self, scheduler: Any, *, keys: Any, tasks: Any, **_: Any) -> None:
            new = (scheduler.tasks[key] for key in tasks if key not in seen)
            graph = {one.key: [needed.key for needed in one.dependencies] for one in new}
            seen.update(graph)
            graphs.append({"tasks": graph, "wanted": set(keys)})

    seen: set[Any] = set()
    room = sizing.Capacity(THREADS // 8, THREADS, THREADS * THREAD_MEMORY)
    with mock.patch.object(sizing, "capacity", return_value=room):
        boxes = sizing.partition_count(BILLION, sizing.Budget(30))
        binned = sizing.boxes_in_bin(BILLION, boxes)
    side = round(512 / _SHRINKING**0.5)
    table = np.random.default_rng(0).uniform(size=(3, points))
    source = dict(zip("xyz", (("row", column) for column in table), strict=True))
    rows = blocks.BLOCK_ROWS // _SHRINKING
    data = xr.Dataset(source).set_coords(["x", "y"])
    data["z"] = data.z + (20 * data.x) ** 0.5 + data.y
    data.chunk(rows).to_zarr(folder / "points.zarr", zarr_format=2)
    shrunk = [
        (blocks, "BLOCK_ROWS", rows),
        (blocks, "_SMALL_BLOCK", rows),
        (partitions, "partition_count", lambda *_: boxes),
        (partitions, "boxes_in_bin", lambda *_: binned),
        (partitions, "_COARSE_PER_PARTITION", 32),
        (sizing, "_LARGE", 0),
        (tasks, "thread_count", lambda: THREADS),
        (anchors, "_COARSE_PER_TILE", 64),
        (gathering, "capacity", lambda: room),
        (prediction, "map_chunks", lambda at, *_: dask.array.core.normalize_chunks(side, at.shape)),
    ]
    with ExitStack() as stack:
        for patch in shrunk:
            stack.enter_context(mock.patch.object(*patch))
        stack.enter_context(dask.config.set(_QUIET))
        client = stack.enter_context(large_jobs.local_cluster(2, options.memory))
        client.cluster.scheduler.add_plugin(Recorder())
        began = time.thread_time()
        stored = xr.open_zarr(folder / "points.zarr")
        model = bs.NNGP(bs.Matern(nu=0.5), neighbors=5)
        fit = model.fit(stored, "z", checkpoint=folder / "checkpoint")
        bs.write(fit.predict(fit.grid((points * options.cells) ** -0.5)), folder / "map.zarr")
        return graphs, time.thread_time() - began


def _nothing(*inputs: object) -> None:
    return None


def _replay(client: Any, graphs: list[dict]) -> tuple[float, float]:
    """The seconds that it took, and those of this process's processor time."""
    last_use, held = {key: i for i, one in enumerate(graphs) for key in _inputs(one)}, {}
    start, began = time.perf_counter(), time.process_time()
    for number, one in enumerate(graphs):
        graph = {key: (_nothing, *needs) for key, needs in one["tasks"].items()}
        wanted = [k for k in graph if k in one["wanted"] or last_use.get(k, 0) > number]
        if wanted:
            graph |= {key: held[key] for key in _inputs(one) - graph.keys()}
            held |= started(graph, wanted)
            client.gather([held[key] for key in wanted])
        held = {key: future for key, future in held.items() if last_use.get(key, 0) > number}
    return time.perf_counter() - start, time.process_time() - began


def replayed(options: argparse.Namespace, folder: Path) -> dict[str, Any]:
    """The same graphs in the same order, with tasks that do nothing."""
    graphs, planning = _miniature(options, folder)
    with dask.config.set(_QUIET), large_jobs.local_cluster(2, options.memory) as client:
        (seconds, spent), idle = beside_idle_cluster(
            options.memory, partial(_replay, client, graphs)
        )
    return {
        "graphs": len(graphs),
        "tasks": sum(len(one["tasks"]) for one in graphs),
        "seconds of the replay's client and scheduler": spent - idle * seconds,
        "seconds of the job's client, to plan and build the graphs": planning,
    }


def _inputs(graph: dict[str, Any]) -> set[Any]:
    return {key for needs in graph["tasks"].values() for key in needs}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    large_jobs.add_arguments(parser, 1e7)
    parser.add_argument("--replay", action="store_true")
    parser.set_defaults(memory="8GiB", cells=0.25)
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory(dir=options.folder) as work:
        if options.replay:
            print(isolated(replayed, options, Path(work)))
            return
        place = options.layout, options.folder or Path(work)
        path = isolated(large_jobs.make_input, options.points, *place)["path"]
        found = isolated(shares, options, path, Path(work, "map.zarr"))
    print({name: round(value, 2) for name, value in found.items() if name != "answer"})
    ratio = found["worker CPU"] / (found["client CPU"] - found["upkeep"])
    name = "The workers' processor time over the client's and the scheduler's"
    verdict(name, ratio, least=_TARGETS.get(options.points, 0))


if __name__ == "__main__":
    main()
