"""visGP's clique likelihood on many sites: each worker's share, dense algebra, and lost workers."""

import argparse
import os
import signal
import sys
import time
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import pandas as pd
import shapely
from distributed import Client
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import bigspatial as bs
from benchmarks.faults import watching
from benchmarks.harness import verdict
from benchmarks.large_jobs import local_cluster
from bigspatial.engine.tasks import compute, seconds_in_tasks

IN_REACH = 30  # Sites within max_distance of each, in open water.
VARIANCE, RANGE, NUGGET = 1.0, 0.05, 0.1


def archipelago(count: int) -> tuple[pd.DataFrame, shapely.Geometry]:
    """Islands and a peninsula, and a field with the exponential covariance, plus noise."""
    rng, side = np.random.default_rng(0), 2048
    islands = shapely.buffer(
        shapely.points(rng.random((30, 2))), 0.005 + 0.06 * rng.random(30) ** 3
    )
    land = shapely.union_all([*islands, shapely.box(0.49, -1, 0.51, 0.6)])
    shapely.prepare(land)
    points = rng.random((2 * count, 2))
    points = points[~shapely.intersects_xy(land, points)][:count]
    lags = np.abs(np.fft.fftfreq(side))  # The field is drawn on a fine periodic lattice.
    spectrum = np.fft.rfft2(VARIANCE * np.exp(-np.hypot(lags[:, None], lags) / RANGE)).real.clip(0)
    field = np.fft.irfft2(np.sqrt(spectrum) * np.fft.rfft2(rng.normal(size=(side, side))))
    z = field[*(points * side).astype(int).T] + np.sqrt(NUGGET) * rng.normal(size=count)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": z}), land


def dense_log_likelihood(fit: Any, table: pd.DataFrame, land: Any, reach: float) -> float:
    """Cliques over separators, once they are seen to be in a perfect order and hold every edge."""
    points, residuals = (
        table[["x", "y"]].to_numpy(),
        table["z"].to_numpy() - fit.params["beta"].item(),
    )

    def log_density(rows: np.ndarray) -> float:
        matrix = VARIANCE * np.exp(-cdist(points[rows], points[rows]) / RANGE)
        root = np.linalg.cholesky(matrix + NUGGET * np.eye(len(rows)))
        whitened = solve_triangular(root, residuals[rows], lower=True)
        return -np.log(root.diagonal() * np.sqrt(2 * np.pi)).sum() - whitened @ whitened / 2

    cliques, owners, total = [], np.full(len(table), -1), 0.0
    for part in compute(fit._field.conditioning._cliques().ordered.tasks()):
        for members, size in (clique for batch in part.batches for clique in batch.cliques()):
            rows = part.sites.rows[members]
            assert (owners[rows[size:]] < 0).all()
            assert not size or np.isin(rows[:size], cliques[owners[rows[:size]].max()]).all()
            owners[rows[size:]] = len(cliques)
            cliques.append(rows)
            total += log_density(rows) - (log_density(rows[:size]) if size else 0.0)
    assert (owners >= 0).all()
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    held = np.concatenate([number * len(table) + rows for number, rows in enumerate(cliques)])
    is_held = np.isin(owners[pairs].max(axis=1)[:, None] * len(table) + pairs, held).all(axis=1)
    assert shapely.intersects(land, shapely.linestrings(points[pairs[~is_held]])).all()
    return total


def with_shares(client: Client, name: str, run: Callable[[], Any]) -> Any:
    before, began = client.run(seconds_in_tasks), time.process_time()
    result = run()
    spent = np.array([now - before[one] for one, now in client.run(seconds_in_tasks).items()])
    shares = ", ".join(f"{share:.0%}" for share in spent / spent.sum())
    print(f"{name}: {spent.sum():.1f} s in the workers ({shares}), ", end="")
    print(f"{time.process_time() - began:.1f} s in the client and the scheduler")
    verdict("  The idlest worker's work, over the mean", spent.min() / spent.mean(), least=0.5)
    return result


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=200_000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args(arguments or [])
    table, land = archipelago(options.sites)
    reach = np.sqrt(IN_REACH / options.sites / np.pi)
    graph = {"domain": bs.Domain(land), "max_distance": reach, "likelihood": "chordal"}
    fixed = bs.VisGP(bs.Matern(0.5, VARIANCE, RANGE), nugget=NUGGET, **graph)

    alone = fixed.fit(table, "z")
    expected = alone.log_likelihood()
    print(alone.summary())
    dense = dense_log_likelihood(alone, table, land, reach)
    verdict("Relative difference from dense algebra", abs(expected / dense - 1), most=1e-9)
    del alone

    # Or else the cluster gives up on a worker that is slow to start again.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "10m"})
    with patient, local_cluster(options.workers, "4GiB") as client:

        def kill(address: str) -> None:
            for nanny in client.cluster.workers.values():
                if nanny.worker_address == address and nanny.pid:
                    os.kill(nanny.pid, signal.SIGKILL)

        with watching(client) as calm:
            fit = with_shares(client, "Graph and likelihood", lambda: fixed.fit(table[::-1], "z"))
        found = with_shares(client, "A likelihood", lambda: fit.log_likelihood(range=RANGE))
        verdict("Relative difference on the cluster", abs(found / expected - 1), most=1e-12)

        free = bs.VisGP(bs.Matern(0.5), **graph)
        fit = with_shares(client, "A whole fit", lambda: free.fit(table, "z"))
        print(str(fit.summary()).split("Note")[0])

        moments = (calm.done.total() * np.array([0.3, 0.6, 0.9])).astype(int).tolist()
        with watching(client, moments, kill):
            found = fixed.fit(table, "z").log_likelihood()
        verdict("And with three workers killed", abs(found / expected - 1), most=1e-12)


if __name__ == "__main__":
    main(sys.argv[1:])
