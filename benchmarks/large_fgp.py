"""python -m benchmarks.large_fgp [--cells 8e6] [--memory 4GiB] [--estimate] [--kills 0] ...

A global day in Zarr is fitted by an FGP on two workers that are too small to hold its factors, and
mapped into Zarr. With --kills it is run again, and workers are killed by SIGKILL at random moments.
"""

import argparse
import math
import os
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

import bigspatial as bs
from benchmarks.faults import difference, watching
from benchmarks.fgp import global_day
from benchmarks.harness import isolated, verdict
from benchmarks.large_jobs import GIB, local_cluster, peak_memory, warm_up

NUGGET = 0.09


def make_input(rows: int, path: Path) -> dict[str, Any]:
    day = global_day(rows)
    day.chunk(1000).to_zarr(path, zarr_format=2)
    return {"cells": day.size, "observations": int(day.count())}


def model_of(options: argparse.Namespace, day: xr.Dataset) -> bs.FGP:
    cells: Any = day.coords.to_dataset()
    settings: dict[str, Any] = {"domain": bs.Domain("land") if options.land else None}
    if options.hexagons:
        cells, settings["tiling"] = f"{24_270 / math.sqrt(options.cells):.4g}km", "hexagon"
    if options.estimate:
        field = bs.Spline(stiffness=(None,) * options.stiffness)
        return bs.FGP(cells, field=field, **settings)
    basis = bs.Bisquare(variance=1.0, range="3000km")
    field = bs.Spline(0.6, 0.9995 / (6 if options.hexagons else 4), (0.01,) * options.stiffness)
    return bs.FGP(cells, basis=basis, field=field, nugget=NUGGET, **settings)


def job(options: argparse.Namespace, source: Path, out: Path) -> Any:
    day = xr.open_zarr(source)
    with dask.config.set({"bigspatial.spill": options.spill or "auto"}):
        fit = model_of(options, day).fit(source, "sst")
        bs.write(fit.predict(day["sst"]), out, overwrite=True)
    return fit


def _watch_disk(folder: Path, sizes: list[int], done: threading.Event) -> None:
    while not done.wait(10):
        with suppress(OSError):  # A file may go meanwhile.
            sizes.append(sum(file.stat().st_size for file in folder.glob("*/*/*")))


def run(options: argparse.Namespace, source: Path, folder: Path) -> dict[str, Any]:
    (scratch := folder / "scratch").mkdir()
    slow_to_return = {"distributed.deploy.lost-worker-timeout": "10m"}
    dask.config.set({"bigspatial.scratch": str(scratch), **slow_to_return})
    sizes, done = [0], threading.Event()
    threading.Thread(target=_watch_disk, args=(scratch, sizes, done), daemon=True).start()
    with local_cluster(2, options.memory) as client:
        client.run(warm_up, "fgp")
        busy, own, start = client.run(time.process_time), time.process_time(), time.perf_counter()
        with watching(client) as whole:
            fit = job(options, source, folder / "calm.zarr")
        done.set()
        if set(now := client.run(time.process_time)) != set(busy):
            raise RuntimeError("A worker was lost, perhaps for want of memory.")
        print(fit.summary(), flush=True)
        figures = {
            "seconds": time.perf_counter() - start,
            "workers' CPU": sum(now[at] - busy[at] for at in now),
            "client's CPU": time.process_time() - own,
            "tasks": whole.done.total(),
            "worker GiB": max(client.run(peak_memory).values()),
            "client GiB": peak_memory(),
            "scratch GiB": max(sizes) / GIB,
            "noise": fit.params["nugget"] ** 0.5,  # With all that varies within a cell.
        }
        del fit
        if options.kills:
            figures["difference"] = _disturbed(client, options, source, folder, whole.done)
    return figures


def _disturbed(
    client: Any, options: argparse.Namespace, source: Path, folder: Path, done: Counter[str]
) -> float:
    def kill(address: str) -> None:
        for nanny in client.cluster.workers.values():
            if nanny.worker_address == address and nanny.pid:
                os.kill(nanny.pid, signal.SIGKILL)

    # One in each of so many stretches of the job.
    shares = (np.arange(options.kills) + np.random.default_rng(0).random()) / options.kills
    with watching(client, (0.98 * done.total() * shares).astype(int).tolist(), kill):
        job(options, source, folder / "disturbed.zarr")
    return difference(folder / "disturbed.zarr", folder / "calm.zarr")


def misfit(source: Path, out: Path) -> dict[str, Any]:
    """The map's root mean square distance from the data, and the share of cells that it fills."""
    data, found = xr.open_zarr(source)["sst"], xr.open_zarr(out)
    filled = (found["sst"].notnull() & (found["sst_sd"] > 0)).mean()
    return {"misfit": float(((found["sst"] - data) ** 2).mean() ** 0.5), "filled": float(filled)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cells", type=float, default=8e6)
    add("--memory", default="4GiB", help="of each worker")
    add("--stiffness", type=int, choices=range(3), default=0, help="the spline's terms of it")
    add("--estimate", action="store_true", help="the parameters, which are otherwise fixed")
    add("--land", action="store_true", help="as a barrier")
    add("--hexagons", action="store_true")
    add("--spill", action="store_true", help="even if the factors would fit in memory")
    add("--kills", type=int, default=0)
    add("--keep", type=Path, help="a new folder in which to leave the input and the map")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as work:
        (folder := options.keep or Path(work)).mkdir(exist_ok=True)
        source = folder / "day.zarr"
        figures = isolated(make_input, round(math.sqrt(options.cells / 2)), source)
        figures |= isolated(run, options, source, folder, threads=1)
        figures |= isolated(misfit, source, folder / "calm.zarr")
    del figures["memory"]
    print("\n".join(f"{name}: {round(figure, 3):,}" for name, figure in figures.items()))
    share = figures["worker GiB"] * GIB / parse_bytes(options.memory)
    verdict("A worker's peak, as a share of its memory", share, most=0.8)
    verdict("GiB of the client", figures["client GiB"], most=1)
    distance = figures["misfit"] / figures["noise"]
    verdict("The map's distance from the data, in noise", distance, most=1.5)
    if options.kills:
        verdict("Largest difference after the kills", figures["difference"], most=1e-9)


if __name__ == "__main__":
    main()
