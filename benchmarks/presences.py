"""Presences beside the Gaussian job, and millions of them on two small workers.

python -m benchmarks.presences [--sites N] [--many N] [--memory 4GiB]
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

import bigspatial as bs
from benchmarks import jobs
from benchmarks.harness import isolated, verdict
from benchmarks.large_jobs import local_cluster, peak_memory

SITES = 100_000
_WARMING_SITES = 26_000  # Enough for windows, so that their kernels are loaded.
_MAP_SIDE, _CHUNK = 1000, 1_000_000


def _model(family: str, *parameters: float) -> bs.NNGP:
    return bs.NNGP(bs.Matern(0.5, *parameters), neighbors=jobs.NEIGHBORS, family=family)


def _job(path: Path, family: str) -> dict[str, Any]:
    train, test = jobs.halves(path)
    _model(family, jobs.VARIANCE, jobs.RANGE).fit(train[:_WARMING_SITES], "z").predict(test[:10])
    began, started = time.process_time(), time.perf_counter()
    found = _model(family).fit(train, "z").predict(test, noise=True)
    times = {"processor": time.process_time() - began, "wall": time.perf_counter() - started}
    return times | jobs.accuracy(
        *(one.to_numpy() for one in (test["z"], found["z"], found["z_sd"]))
    )


def beside_gaussian(sites: int, folder: Path) -> None:
    runs = {}
    for family in ("gaussian", "binomial"):
        runs[family] = isolated(_job, jobs.simulate(sites, folder, family=family), family)
        _show(f"{family}, {sites:,} sites", runs[family])
    for kind in ("processor", "wall"):
        ratio = runs["binomial"][kind] / runs["gaussian"][kind]
        verdict(f"Presences over Gaussian values, in {kind} time", ratio, most=15)


def _simulate(sites: int, folder: Path) -> dict[str, Any]:
    """The presences, and the true chances on a lattice."""
    random = np.random.default_rng(1)
    places = random.uniform(size=(sites, 2))
    seen = random.uniform(size=sites) < expit(jobs.field_at(places))
    rows = xr.Dataset(
        {"z": ("row", seen * 1.0)}, {"x": ("row", places[:, 0]), "y": ("row", places[:, 1])}
    )
    rows.chunk(_CHUNK).to_zarr(folder / "presences.zarr", zarr_format=2)
    axis = (np.arange(_MAP_SIDE) + 0.4) / _MAP_SIDE
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    chances = expit(jobs.field_at(cells)).reshape(_MAP_SIDE, -1)
    xr.Dataset({"truth": (("y", "x"), chances)}, {"x": axis, "y": axis}).to_netcdf(
        folder / "truth.nc"
    )
    return {}


def _on_two_workers(folder: Path, memory: str) -> dict[str, Any]:
    truth = xr.load_dataset(folder / "truth.nc")
    with local_cluster(2, memory) as client:
        workers, began = set(client.nthreads()), time.perf_counter()

        def spent() -> float:
            return sum(client.run(time.process_time).values())

        fit = _model("binomial").fit(folder / "presences.zarr", "z")
        figures = {"workers' processor, to fit": spent()}
        print(fit.summary(), flush=True)
        bs.write(fit.predict(truth), folder / "map.zarr", overwrite=True)
        if set(client.nthreads()) != workers:
            raise RuntimeError("A worker was lost, perhaps for want of memory.")
        figures |= {
            "in all": spent(),
            "client's": time.process_time(),
            "wall": time.perf_counter() - began,
            "worker's memory": max(client.run(peak_memory).values()),
        }
    found = xr.load_dataset(folder / "map.zarr").reindex_like(truth, method="nearest")
    return figures | jobs.accuracy(truth["truth"].values, found["z"].values, found["z_sd"].values)


def _show(title: str, figures: dict[str, Any]) -> None:
    print(f"{title}:", ", ".join(f"{name} {value:.4g}" for name, value in figures.items()))


def main(sites: int = SITES, many: int = 0, memory: str = "4GiB") -> None:
    """Seconds and GiB. A size of 0 leaves that part out."""
    with tempfile.TemporaryDirectory() as folder:
        if sites:
            beside_gaussian(sites, Path(folder))
        if many:
            isolated(_simulate, many, Path(folder))
            title = f"{many:,} presences and {_MAP_SIDE**2:,} cells, on two workers of {memory}"
            _show(title, _on_two_workers(Path(folder), memory))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=SITES)
    parser.add_argument("--many", type=lambda text: int(float(text)), default=0)
    parser.add_argument("--memory", default="4GiB", help="of each worker")
    main(**vars(parser.parse_args()))
