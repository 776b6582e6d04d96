"""The latent sampler on a million sites: one worker process against two, and its memory."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from distributed import Client, wait

import bigspatial as bs
from benchmarks import jobs
from benchmarks.harness import timed, verdict
from bigspatial import progress
from bigspatial.engine.latent.pieces import DaskPieceRunner
from bigspatial.engine.tasks import persist, task
from bigspatial.fit.options import FitOptions
from bigspatial.fit.variables import open_data, read_observations
from bigspatial.gaussian.latent.density import Method
from bigspatial.solvers.latent.problem import latent_problem
from bigspatial.solvers.latent.sampler import find_start, first_chains

SITES, NEIGHBORS, WARMUP, DRAWS = 1_000_000, 10, 40, 260
FIXED = bs.NNGP(
    bs.Matern(0.5, jobs.VARIANCE, jobs.RANGE), nugget=jobs.NUGGET, neighbors=NEIGHBORS, latent=True
)


def cluster(workers: int) -> Client:
    return Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def sweep_seconds(table: pd.DataFrame, workers: int) -> float:
    """Of the chromatic sweep alone: the pieces' inner nodes, and then their seam."""
    with cluster(workers):
        options = FitOptions()
        observations = read_observations(open_data(FIXED, table, "z", options), options, False)
        problem = latent_problem(FIXED, observations)
        team, method = DaskPieceRunner.of(problem.pieces(), 0), persist([task(Method)])[0]
        start, surface = find_start(problem, problem.pieces(), "chromatic")
        states = first_chains(team, start, surface, method, 1, 0)[0].states

        def ten() -> None:
            for step in range(10):
                states[:] = team.keep(team.refreshed(states, (0, 0, step), None))
                wait(states)

        return timed(ten, 3)[0] / 10


def chain(table: pd.DataFrame) -> None:
    memory: dict[int, float] = {}
    moments: list[float] = []

    def watch(stage: progress.Stage) -> None:
        if stage.name == "Sampling":
            processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
            memory[stage.done - WARMUP] = sum(p.memory_info().rss for p in processes) / 2**30
            moments.append(time.perf_counter())

    model = bs.NNGP(bs.Matern(0.5), neighbors=NEIGHBORS, latent=True)
    with cluster(2), progress.listen(watch), warnings.catch_warnings(action="ignore"):
        posterior = model.sample(table, "z", draws=DRAWS, warmup=WARMUP, chains=1, seed=0)
    seconds, sizes = moments[-1] - moments[0], posterior._field.table["effective draws"]
    print(posterior.summary())
    print(f"A whole step on two workers: {seconds / (WARMUP + DRAWS):.2f} s")
    print(f"Effective draws a second, of {sizes.idxmin()}: {sizes.min() / seconds:.3f}")
    early, late = (
        max(size for draw, size in memory.items() if (draw > DRAWS // 2) == half)
        for half in (False, True)
    )
    print(f"All processes' memory: {early:.2f} GiB in the first half, {late:.2f} in the second")
    verdict("Memory after twice the draws", late / early, most=1.1)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = np.load(jobs.simulate(SITES, Path(folder)))[:SITES]
    table = pd.DataFrame(rows, columns=["x", "y", "z"])
    one, two = sweep_seconds(table, 1), sweep_seconds(table, 2)
    print(f"A sweep of {SITES:,} sites: {one:.3f} s on one worker, {two:.3f} s on two")
    verdict("Two workers against one", one / two, least=1.5)
    chain(table)
