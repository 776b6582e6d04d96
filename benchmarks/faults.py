"""python -m benchmarks.faults [--points 20000] [--seeds 2] [--jobs nngp chain ...] [--in-memory]

Each job runs undisturbed, then with workers killed, then with its client killed and run again.
A moment is a number of finished tasks, drawn from the seed. The kills are by SIGKILL.
"""

import argparse
import os
import signal
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from dask.utils import key_split
from distributed import Client, SchedulerPlugin

import bigspatial as bs
from benchmarks.harness import verdict
from benchmarks.large_jobs import local_cluster
from bigspatial.io.write.destinations import working_beside
from bigspatial.io.write.output import Output

JOBS = ("nngp", "boragp", "visgp", "fgp", "graphical", "chain", "presences")

# The tasks that a second run should not repeat, unlike those that read and check the data.
WORK = {"likelihood_sums", "eliminate", "run_group", "block_moves", "window_sums", "write_block"}
# And those that it repeats only if the first kept its partitions and graph in memory.
PREPARATION = {"make_sites", "draft", "settle", "inspect", "merge"}


def fitted(name: str, points: int, checkpoint: Any) -> Any:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(points, 2)), columns=["x", "y"])
    field = np.sin(9 * table["x"]) * np.cos(7 * table["y"])
    table["z"] = field + 0.3 * rng.normal(size=points)
    kernel, wall = bs.Matern(0.5), bs.Domain(shapely.box(0.5, -1, 0.5001, 0.6))
    if name == "graphical":
        table["w"] = field + np.sin(5 * table["y"]) + 0.3 * rng.normal(size=points)
        model = bs.GraphicalGP(kernel, graph=[("z", "w")], neighbors=6)
        return model.fit(table, ["z", "w"], checkpoint=checkpoint)
    if name == "chain":
        table["z"] = rng.poisson(np.exp(1 + field))
        steps = max(points // 500, 4)
        settings = {"draws": steps, "warmup": steps, "chains": 1, "seed": 1, "sampler": "chromatic"}
        model = bs.NNGP(kernel, neighbors=6, family="poisson")
        return model.sample(table, "z", checkpoint=checkpoint, **settings)
    if name == "presences":
        table["z"] = rng.binomial(1, 1 / (1 + np.exp(-3 * field)))
        return bs.NNGP(kernel, neighbors=6, family="binomial").fit(
            table, "z", checkpoint=checkpoint
        )
    model = {
        "nngp": bs.NNGP(kernel, neighbors=10),
        "boragp": bs.BORAGP(kernel, domain=wall, neighbors=10),
        "visgp": bs.VisGP(kernel, domain=wall, neighbors=10, likelihood="nearest"),
        "fgp": bs.FGP(2 / np.sqrt(points), basis=None, field=bs.CAR()),
    }[name]
    return model.fit(table, "z", checkpoint=checkpoint)


def job(name: str, points: int, out: Path, spill: bool) -> None:
    """As a command runs it: all its work is in a folder beside the output."""
    side = 4 * int(np.sqrt(points) / 4)
    axes = dict.fromkeys("yx", (np.arange(side) + 0.5) / side)
    grid = xr.Dataset({"blank": (("y", "x"), np.zeros((side, side)))}, axes).chunk(side // 2)
    sizes = {"partition-size": points // 4, "piece-size": points // 2 + 1, "spill": spill}
    sizes["window-size"] = points // 3
    output = Output.checked(out, overwrite=True)
    with (
        dask.config.set({f"bigspatial.{key}": value for key, value in sizes.items()}),
        warnings.catch_warnings(action="ignore"),  # So short a chain has not converged.
        working_beside(output.path, name) as partial,
    ):
        output.write(fitted(name, points, partial.checkpoint).predict(grid), partial.folder)


def difference(found: Path, expected: Path) -> float:
    one, other = (xr.load_dataset(path).to_dataarray().to_numpy() for path in (found, expected))
    if not np.array_equal(np.isnan(one), np.isnan(other)):
        return np.inf
    return float(np.nanmax(np.abs(one - other)))


class Watch(SchedulerPlugin):
    """Counts finished tasks, and at some of the counts calls `strike(that task's worker)`."""

    def __init__(self, moments: Any, strike: Callable[[str], None] | None) -> None:
        self.done, self.moments, self._strike = Counter[str](), {*moments}, strike

    def transition(self, key: Any, start: str, finish: str, *_: Any, **details: Any) -> None:
        if (start, finish) == ("processing", "memory"):
            self.done[key_split(key).strip("_")] += 1
            if self._strike and self.done.total() in self.moments:
                self.moments.remove(self.done.total())
                self._strike(details["worker"])

    @property
    def work(self) -> int:
        return sum(self.done[name] for name in WORK)

    @property
    def preparation(self) -> int:
        return sum(self.done[name] for name in PREPARATION)


@contextmanager
def watching(client: Client, moments: Any = (), strike: Any = None) -> Iterator[Watch]:
    """The scheduler must be in this process."""
    watch, scheduler = Watch(moments, strike), client.cluster.scheduler
    scheduler.add_plugin(watch, name="watch")
    try:
        yield watch
    finally:
        scheduler.remove_plugin("watch")
    if watch.moments:
        raise RuntimeError(f"The job ended before the moments {sorted(watch.moments)}.")


def _as_client(address: str, *arguments: Any) -> None:
    with Client(address):
        job(*arguments)


def _trials(client: Client, name: str, options: Any, folder: Path) -> Iterator[dict[str, Any]]:
    calm, out = folder / f"{name}.zarr", folder / "disturbed.zarr"
    settings = name, options.points, out, not options.in_memory
    with watching(client) as whole:
        job(name, options.points, calm, not options.in_memory)

    def kill_worker(address: str) -> None:
        for nanny in client.cluster.workers.values():
            if nanny.worker_address == address and nanny.pid:
                os.kill(nanny.pid, signal.SIGKILL)

    for seed in range(options.seeds):
        rng = np.random.default_rng([seed, JOBS.index(name)])
        *moments, last = (whole.done.total() * rng.uniform(0.02, 0.98, 3)).astype(int).tolist()
        client.wait_for_workers(2)
        with watching(client, moments, kill_worker):
            job(*settings)
        lost_workers = difference(out, calm)

        client.wait_for_workers(2)
        address = client.scheduler.address
        process = get_context("spawn").Process(target=_as_client, args=(address, *settings))
        with watching(client, [last], lambda _, process=process: process.kill()) as first:
            process.start()
            process.join()
        with watching(client) as second:
            job(*settings)
        yield {
            "job": name,
            "tasks": whole.done.total(),
            "workers killed at": sorted(moments),
            "difference": lost_workers,
            "client killed at": last,
            "then": difference(out, calm),
            "work": whole.work,
            "done before": first.work,
            "redone": first.work + second.work - whole.work,
            "preparation": whole.preparation,
            "prepared again": first.preparation + second.preparation - whole.preparation,
        }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--in-memory", action="store_true", help="keep nothing in a scratch")
    options, rows = parser.parse_args(arguments), []
    # Or else the cluster gives up on a worker that is slow to start again.
    dask.config.set({"distributed.deploy.lost-worker-timeout": "10m"})
    with tempfile.TemporaryDirectory() as folder, local_cluster(2) as client:
        for name in options.jobs:
            for row in _trials(client, name, options, Path(folder)):
                rows.append(row)
                print(row, flush=True)
    table = pd.DataFrame(rows)
    print(table.to_string(index=False))
    verdict("Largest difference", table[["difference", "then"]].max(axis=None), most=1e-9)


if __name__ == "__main__":
    main()
