"""The job of the runs at scale: points in a Zarr store are fitted, and mapped into another."""

import argparse
import math
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

GIB = 2**30
RANGE, NUGGET = 20.0, 0.1  # The sites' spacing is 1, however many they are.
_CHUNK, _FIELD_CELLS, _FIELD_STEP = 1_000_000, 4096, 0.25
_SWATH_SHARE = 0.01


def add_arguments(parser: argparse.ArgumentParser, points: float) -> None:
    add = parser.add_argument
    add("--points", type=lambda text: int(float(text)), default=int(points))
    add("--neighbors", type=int, default=30)
    add("--cells", type=float, default=1.0, help="of the map, for each point")
    add("--memory", default="1.5GiB", help="of each worker")
    add("--layout", choices=("uniform", "swath"), default="uniform")
    add(
        "--model",
        choices=("nngp", "default", "boragp", "visgp", "graphical", "fgp"),
        default="nngp",
    )
    add("--folder", type=Path, help="keeps the inputs for later runs")


def describe(options: argparse.Namespace) -> str:
    how = "fixed parameters" if options.model == "fgp" else f"{options.neighbors} neighbours"
    return (
        f"{options.model}, {options.layout}, {how}, "
        f"{options.cells:g} cells for each point, workers of {options.memory} and one thread"
    )


def side_of(points: int, layout: str) -> float:
    return math.sqrt(points / (_SWATH_SHARE if layout == "swath" else 1))


def make_input(points: int, layout: str, folder: Path) -> dict[str, Any]:
    """Rows in no order. A swath has all but a thousandth of them in 1% of the square.

    Every other row has a second variable, `w`, which is correlated with `z`.
    """
    import xarray as xr
    from scipy import fft

    path = folder / f"{layout}-{points}.zarr"
    if path.exists():
        return {"path": path}
    rng, side = np.random.default_rng(0), side_of(points, layout)
    lags = np.minimum(np.arange(_FIELD_CELLS), _FIELD_CELLS - np.arange(_FIELD_CELLS)) * _FIELD_STEP
    spectrum = fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / RANGE)).real.clip(0)
    field = fft.irfft2(np.sqrt(spectrum) * fft.rfft2(rng.normal(size=(_FIELD_CELLS,) * 2)))
    draft = path.with_suffix(".partial")
    for start in range(0, points, _CHUNK):
        x, y = side * rng.uniform(size=(2, min(_CHUNK, points - start)))
        if layout == "swath":
            inside = rng.uniform(size=len(x)) > 1e-3
            y = np.where(inside, 0.3 * side + 0.3 * x + _SWATH_SHARE * y, y)
        cells = [(at / _FIELD_STEP).astype(int) % _FIELD_CELLS for at in (x, y)]
        z = field[*cells] + math.sqrt(NUGGET) * rng.normal(size=len(x))
        noise = math.sqrt(NUGGET) * np.random.default_rng([1, start]).normal(size=len(x))
        w = 0.6 * field[*cells] + 0.8 * field.T[*cells] + noise
        w[::2] = np.nan
        values = {"z": ("row", z), "w": ("row", w)}
        rows = xr.Dataset(values, {"x": ("row", x), "y": ("row", y)}).chunk(_CHUNK)
        how: Any = {"append_dim": "row"} if start else {"mode": "w"}
        rows.to_zarr(draft, zarr_format=2, **how)
    draft.rename(path)
    return {"path": path}


def model_of(options: argparse.Namespace, side: float) -> Any:
    import shapely

    import bigspatial as bs

    if options.model == "default":
        return bs.NNGP(trend="auto", uneven="auto", transform="auto", neighbors=options.neighbors)
    if options.model == "nngp":
        return bs.NNGP(bs.Matern(nu=0.5), neighbors=options.neighbors)
    if options.model == "graphical":
        return bs.GraphicalGP(bs.Matern(nu=0.5), graph=[("z", "w")], neighbors=options.neighbors)
    if options.model == "fgp":  # On the map's own cells.
        step = resolution_of(options, 1)
        basis = bs.Bisquare(variance=0.01, range=side / 10)
        return bs.FGP(step, basis=basis, field=bs.CAR(0.05 * step, 0.2495), nugget=NUGGET)
    wall = shapely.box(0.5 * side, -side, 0.5 * side + 0.01, 0.7 * side)
    kind = bs.BORAGP if options.model == "boragp" else bs.VisGP
    return kind(bs.Matern(nu=0.5), domain=bs.Domain(wall), neighbors=options.neighbors)


def value_of(options: argparse.Namespace) -> str | list[str]:
    return ["z", "w"] if options.model == "graphical" else "z"


def resolution_of(options: argparse.Namespace, points: int) -> float:
    return side_of(points, options.layout) / math.sqrt(options.cells * points)


def peak_memory() -> float:
    """Of this process, in GiB."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / GIB


def warm_up(model: str) -> None:
    """Imports, and loads the compiled kernels, so that a run's time is that of its data."""
    import dask
    import pandas as pd
    import scipy.spatial  # noqa: F401

    import bigspatial as bs

    table = pd.DataFrame(np.random.default_rng(0).uniform(size=(400, 3)), columns=["x", "y", "z"])
    small = {"scheduler": "synchronous", "bigspatial.partition-size": 50}
    with tempfile.TemporaryDirectory() as folder, dask.config.set(small):
        table.to_xarray().to_zarr(path := Path(folder, "warm.zarr"), zarr_format=2)
        fit = (bs.FGP(0.05) if model == "fgp" else bs.NNGP(bs.Matern(nu=0.5))).fit(path, "z")
        bs.write(fit.predict(bs.grid(table, 0.1)), Path(folder, "map.zarr"))


def _tasks_so_far(dask_scheduler: Any) -> int:
    return dask_scheduler.n_tasks


def run(
    client: Any, options: argparse.Namespace, path: Path, points: int, out: Path | None
) -> dict:
    """Seconds and GiB. With no `out`, only the fit is made."""
    import psutil

    import bigspatial as bs
    from bigspatial import progress
    from bigspatial.jobs.fill import plan_fill

    client.run(warm_up, options.model)
    warm_up(options.model)
    workers, stages, last = set(client.nthreads()), Counter[str](), [time.perf_counter()]

    def clock(stage: Any) -> None:
        name = (
            stage.name.split()[0] if stage.done or stage.finished else f"(before {stage.name[:7]})"
        )
        stages[name] += (now := time.perf_counter()) - last[0]
        last[0] = now

    start, busy = time.perf_counter(), client.run(time.process_time)
    own, idle = time.process_time(), psutil.cpu_times().idle
    earlier = client.run_on_scheduler(_tasks_so_far)
    with progress.listen(clock):
        model, step = (
            model_of(options, side_of(points, options.layout)),
            resolution_of(options, points),
        )
        # The default job makes all of `fill`'s choices too.
        is_default = options.model == "default"
        plan = plan_fill(path, "z", model=model, resolution=step) if is_default else None
        fit = plan.fit() if plan else model.fit(path, value_of(options))
        figures = {"fit": time.perf_counter() - start}
        if out is not None:
            bs.write(plan.map(fit) if plan else fit.predict(fit.grid(step)), out, overwrite=True)
    figures["job"] = time.perf_counter() - start
    if set(client.nthreads()) != workers:
        raise RuntimeError("A worker was lost, perhaps for want of memory.")
    print(f"{points:,} points, seconds by stage:", {k: round(v, 1) for k, v in stages.items()})
    if options.model == "fgp":
        iterations, log_likelihood = len(fit.history[1:]), fit._field._coefficients.log_likelihood
    else:
        iterations, log_likelihood = (
            fit._field.estimate.report.iterations,
            fit._field.estimate.report.log_likelihood,
        )
    return figures | {
        "iterations": iterations,
        "tasks": client.run_on_scheduler(_tasks_so_far) - earlier,
        "worker CPU": sum(now - busy[at] for at, now in client.run(time.process_time).items()),
        "client CPU": time.process_time() - own,
        "idle CPU": psutil.cpu_times().idle - idle,
        "worker GiB": max(client.run(peak_memory).values()),
        "client GiB": peak_memory(),
        "answer": np.hstack([log_likelihood, *fit.params.values()]).tolist(),
    }


def on_local_cluster(
    options: argparse.Namespace, path: Path, points: int, workers: int, out: Path
) -> dict[str, Any]:
    """The scheduler is in this process, and so counts as the client's memory."""
    with local_cluster(workers, options.memory) as client:
        return run(client, options, path, points, out)


def local_cluster(workers: int, memory: str = "auto") -> Any:
    from distributed import Client

    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    return Client(
        n_workers=workers, threads_per_worker=1, memory_limit=memory, host="127.0.0.1", **quiet
    )
