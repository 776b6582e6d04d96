"""Clusters that start with no workers and grow, and workers with a disk of their own."""

import time
from contextlib import contextmanager
from pathlib import Path

import dask
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from support import oracle

import bigspatial as bs
from bigspatial.engine import sizing
from bigspatial.engine.scratch import Scratch
from bigspatial.io import locations

MODEL = bs.NNGP(bs.Matern(0.5, 1.0, 0.1), nugget=0.05, neighbors=8)
TABLE = oracle.with_waves(oracle.sites(500))
GIB = 2**30
QUIET = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@contextmanager
def empty_cluster(**settings):
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    worker = {"threads_per_worker": 1, "memory_limit": 4 * GIB, **settings}
    with (
        dask.config.set({"distributed.worker.memory.pause": False}),  # It shares pytest's memory.
        LocalCluster(n_workers=0, **QUIET, **local, **worker) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.filterwarnings("error::UserWarning")
def test_each_call_wakes_a_cluster_that_has_no_workers(tmp_path):
    grid = bs.grid(TABLE, 0.1)
    expected = MODEL.fit(TABLE, "z").predict(grid).compute()
    with empty_cluster() as client:

        def from_none(call):
            client.cluster.adapt(minimum=0, maximum=0).stop()
            while client.nthreads() or client.cluster.plan:
                client.cluster.scale(0)
                time.sleep(0.02)
            client.sync(client.cluster._correct_state)
            client.cluster.adapt(minimum=0, maximum=2, interval="20ms", wait_count=10**6)
            return call()

        fit = from_none(lambda: MODEL.fit(TABLE, "z"))
        xr.testing.assert_allclose(from_none(lambda: fit.predict(grid).compute()), expected)
        from_none(lambda: bs.write(fit.predict(grid), tmp_path / "map.zarr"))
        forecast = from_none(lambda: bs.dry_run(TABLE, "z", model=MODEL, resolution=0.1))
        assert forecast.worker_bytes > 0
        assert from_none(sizing.capacity).per_worker == 4 * GIB
    xr.testing.assert_allclose(
        xr.open_zarr(tmp_path / "map.zarr")["z_sd"], expected["z_sd"], atol=1e-6
    )


def test_memory_is_checked_against_what_the_cluster_may_grow_to():
    def check(size):
        sizing.check_cluster_holds(size * GIB, "It stays", "Add workers.")

    with empty_cluster() as client:
        autoscaler = client.cluster.adapt(minimum=0, maximum=5, interval="20ms", wait_count=10**6)
        check(19)
        with pytest.raises(bs.DataError, match=r"where there is 20.00 GiB"):
            check(21)
        with pytest.raises(bs.DataError, match=r"where there is 4.00 GiB"):
            sizing.check_worker_holds(5 * GIB, "It stays", "Use larger workers.")
        with Client(client.scheduler.address):
            with pytest.raises(bs.DataError, match=r"4.00 GiB.*bigspatial\.max-workers"):
                check(19)
            with dask.config.set({"bigspatial.max-workers": 5}):
                check(19)
            with (
                dask.config.set({"bigspatial.max-workers": "many"}),
                pytest.raises(bs.DataError, match="must be a count"),
            ):
                check(19)
        autoscaler.stop()
        with pytest.raises(bs.DataError, match=r"where there is 4.00 GiB"):
            check(19)


def test_a_small_disk_does_not_stop_a_job_that_more_workers_would_hold(monkeypatch):
    monkeypatch.setattr(sizing, "_free_space", lambda _: 0)
    with empty_cluster() as client:
        client.cluster.adapt(minimum=0, maximum=50, interval="20ms", wait_count=10**6)
        assert not isinstance(sizing.keeper_for(10**7, sizing.Budget(30)), Scratch)
        with pytest.raises(bs.DataError, match="of scratch"):
            sizing.keeper_for(10**9, sizing.Budget(30))


def test_temporary_files_go_to_the_workers_local_directory(tmp_path):
    def fetched():
        copy = locations._fetch(locations.Location("a.csv", "a.csv", content=b"x"))
        return str(copy.path)

    with empty_cluster(local_directory=str(tmp_path)) as client:
        client.cluster.scale(1)
        assert Path(client.submit(fetched).result()).is_relative_to(tmp_path)
        with dask.config.set({"bigspatial.spill": True}):
            fit = MODEL.fit(TABLE, "z")
        assert list(tmp_path.glob("*/bigspatial-*/neighbors-*/0"))
        del fit
