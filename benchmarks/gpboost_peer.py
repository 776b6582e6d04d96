"""bigspatial beside GPBoost: the same data, model, neighbours and threads."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import jobs
from benchmarks.harness import THREADS, isolated, timed, verdict

SITES = 100_000


def run_gpboost(path: Path, optimizer: str) -> dict[str, Any]:
    import gpboost

    # Column by column, since GPBoost silently misreads a strided response.
    train, test = map(np.asfortranarray, np.split(np.load(path), 2))
    ones = np.ones((len(train), 1))

    def job() -> tuple[Any, Any]:
        model = gpboost.GPModel(
            gp_coords=train[:, :2],
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=jobs.NEIGHBORS,
            num_parallel_threads=THREADS,
        )
        model.fit(y=train[:, 2], X=ones, params={"optimizer_cov": optimizer})
        return model, model.predict(gp_coords_pred=test[:, :2], X_pred=ones, predict_var=True)

    seconds, (model, found) = timed(job)
    parameters = np.array([jobs.NUGGET, jobs.VARIANCE, jobs.RANGE])
    once, _ = timed(lambda: model.neg_log_likelihood(cov_pars=parameters, y=train[:, 2]), 5)
    scores = jobs.accuracy(test[:, 2], found["mu"], np.sqrt(found["var"]))
    return {"likelihood": once, "job": seconds, **scores}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = jobs.simulate(SITES, Path(folder))
        runs = {"bigspatial": isolated(jobs.run_bigspatial, path, 1)}
        for optimizer in ("lbfgs", "fisher_scoring"):
            runs[f"GPBoost, {optimizer}"] = isolated(run_gpboost, path, optimizer)
    table = pd.DataFrame(runs).T
    print(f"{SITES:,} sites, {THREADS} threads; seconds and GiB\n{table.round(4)}")
    ours, best = table.iloc[0], table.iloc[1:].min()
    verdict("Times faster, one likelihood", best["likelihood"] / ours["likelihood"], least=8)
    verdict("Times faster, whole job", best["job"] / ours["job"], least=15)
    verdict("RMSE above GPBoost's, in %", 100 * (ours["rmse"] / best["rmse"] - 1), most=0.5)
