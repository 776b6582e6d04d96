"""One code path: rows, chunks, threads and workers change nothing."""

import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client, get_task_stream
from numpy.testing import assert_allclose
from support import oracle

import bigspatial as bs
from bigspatial.workers import leave_pool

pytestmark = pytest.mark.filterwarnings("error:Sending large graph")
MODEL = bs.NNGP(bs.Matern(0.8, 1.0, 0.1), nugget=0.04)


def cluster(workers):
    return Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def outcome(data, grid):
    fit = MODEL.fit(data, "z")
    return fit.log_likelihood(), fit.predict(grid).compute()


def assert_same(found, expected):
    assert found[0] == pytest.approx(expected[0], rel=1e-12)
    xr.testing.assert_allclose(found[1], expected[1], rtol=0, atol=1e-9)


@pytest.fixture(scope="module")
def clustered():
    points = oracle.layout("clusters", 300_000)
    table = oracle.with_waves(pd.DataFrame(points, columns=["x", "y"]))
    grid = bs.grid(table, 0.01)
    return table, grid, outcome(table, grid)


def test_shuffled_rows_other_chunks_and_one_thread(clustered):
    table, grid, expected = clustered
    shuffled = dd.from_pandas(table.sample(frac=1, random_state=0, ignore_index=True), 7)
    chunked = grid.assign(blank=0 * (grid["y"] + grid["x"])).chunk(50)
    with dask.config.set({"scheduler": "synchronous", "bigspatial.partition-size": 9000}):
        assert_same(outcome(shuffled, chunked), expected)


def test_three_processes_agree_and_all_take_part(clustered):
    table, grid, expected = clustered
    with cluster(3) as client, get_task_stream() as stream:
        assert_same(outcome(table, grid), expected)
        workers = set(client.nthreads())
    assert {done["worker"] for done in stream.data if "likelihood_sums" in done["key"]} == workers


def test_jobs_that_are_themselves_tasks_leave_room_for_their_own():
    def job(table):
        model = bs.NNGP(bs.Matern(0.5))
        check = bs.cross_validate(model, table, "z", folds=2)
        return check.scores["rmse"], bs.fill(table, "z", model=model)["z"].mean().compute().item()

    tables = [oracle.with_waves(oracle.sites(300, seed)) for seed in (0, 1)]
    expected = [*map(job, tables)]
    with cluster(1) as client:
        found = [one.result(timeout=300) for one in client.map(job, tables)]
    assert_allclose(found, expected, rtol=1e-6)


def test_stacks_are_not_sampled_where_threads_that_end_could_deadlock_python():
    def is_sampling(dask_worker):
        return dask_worker.periodic_callbacks["profile"].is_running()

    with dask.config.set({"distributed.worker.profile.enabled": True}), cluster(1) as client:
        assert all(client.run(is_sampling).values())
        client.submit(leave_pool).result()
        assert [*client.run(is_sampling).values()] == [sys.version_info >= (3, 12)]


def test_a_fit_survives_a_lost_worker_and_then_its_whole_cluster(tmp_path):
    table = oracle.with_waves(oracle.sites(9000).query("x + y > 0.5"))
    model, grid = bs.NNGP(bs.Matern(0.5, anisotropic=True)), bs.grid(table, 0.05)

    def uses(fit):
        parts = fit.predict(grid), fit.simulate(grid, draws=2, seed=0)
        areal = fit.predict([shapely.box(0.2, 0.2, 0.4, 0.4)])
        arrays = [a.to_numpy().ravel() for part in (*parts, areal) for a in part.data_vars.values()]
        return np.concatenate([[fit.log_likelihood()], *arrays])

    expected = uses(model.fit(table, "z"))
    with cluster(2) as client:
        fit = model.fit(table, "z")
        client.restart_workers(list(client.nthreads())[:1])
        assert_allclose(uses(fit), expected, atol=1e-9)
        fit.save(tmp_path / "fit.zarr")
        assert_allclose(uses(bs.load(tmp_path / "fit.zarr")), expected, atol=1e-9)
    assert_allclose(uses(fit), expected, atol=1e-9)


def test_memory_stays_in_proportion_to_the_data():
    import tracemalloc

    table = oracle.with_waves(oracle.sites(600_000))
    MODEL.fit(table[:100], "z").predict(table[:10])  # Compiles, which is not what is measured.
    tracemalloc.start()
    try:
        with dask.config.set(num_workers=2):
            MODEL.fit(table, "z").predict(table[:50_000])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 800 * len(table)
