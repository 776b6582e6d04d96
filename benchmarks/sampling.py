"""What an iteration of the response sampler costs, and what it yields."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bigspatial as bs
from benchmarks import jobs
from benchmarks.harness import timed, verdict
from bigspatial import progress
from bigspatial.inference.mcmc import effective_size

SITES, WARMUP, DRAWS, CHAINS = 100_000, 80, 220, 2


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = np.load(jobs.simulate(SITES, Path(folder)))[:SITES]
    table, moments = pd.DataFrame(rows, columns=["x", "y", "z"]), []
    model = bs.NNGP(bs.Matern(nu=0.5), neighbors=jobs.NEIGHBORS)
    with progress.listen(
        lambda s: moments.append(time.perf_counter()) if s.name == "Sampling" else None
    ):
        posterior = model.sample(table, "z", draws=DRAWS, warmup=WARMUP, chains=CHAINS, seed=0)
    seconds = moments[-1] - moments[0]
    bare = float(np.mean([timed(posterior.log_likelihood)[0] for _ in range(30)]))
    sizes = {
        name: effective_size(posterior.trace[name].data) for name in ("variance", "range", "nugget")
    }
    slowest = min(sizes, key=sizes.__getitem__)
    print(f"{SITES:,} sites, {CHAINS} chains of {WARMUP} + {DRAWS} steps in {seconds:.0f} s")
    print(
        f"Effective draws a second, of {slowest}, warm-up included: {sizes[slowest] / seconds:.2f}"
    )
    verdict("Likelihoods an iteration", seconds / (CHAINS * (WARMUP + DRAWS)) / bare, most=1.3)
