"""The quick form of `python -m benchmarks.faults`, with workers in this process."""

import asyncio
import errno
import gc
import os

import dask
import numpy as np
import pytest
from distributed import Client, Worker
from support import oracle

import bigspatial as bs
from benchmarks.faults import JOBS, difference, job, watching
from bigspatial import progress
from bigspatial.engine import scratch
from bigspatial.engine.tasks import persist
from bigspatial.io.write import chunks

POINTS = 1200
JOINED = []


@pytest.fixture(scope="module")
def client():
    local = {"threads_per_worker": 1, "processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    quiet = {"distributed.worker.profile.enabled": False}
    with (
        dask.config.set(quiet),
        Client(n_workers=2, memory_limit=0, dashboard_address=None, **local) as client,
    ):
        yield client
        for worker in JOINED:
            client.sync(worker.close)


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    ("name", "spill"), [(name, name in ("nngp", "boragp", "graphical", "chain")) for name in JOBS]
)
def test_a_lost_worker_or_client_changes_nothing(client, name, spill, tmp_path, monkeypatch):
    monkeypatch.setattr("bigspatial.inference.chains._SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr("bigspatial.inference.chains._WORK_A_SAVE", 0)
    calm, out, scheduler = tmp_path / "calm.zarr", tmp_path / "out.zarr", client.cluster.scheduler
    with watching(client) as whole:
        job(name, POINTS, calm, spill)
    rng, replaced = np.random.default_rng(JOBS.index(name)), []

    async def replace(address):
        """Its results go with it, and an empty one joins."""
        await scheduler.remove_worker(address, stimulus_id="lost")
        JOINED.append(await Worker(scheduler.address, host="127.0.0.1", nthreads=1, memory_limit=0))

    def lose(address):
        replaced.append(asyncio.ensure_future(replace(address)))

    def stop_late(stage):
        if first.work >= 0.7 * whole.work:
            raise Killed

    moments = (whole.done.total() * rng.uniform([0.02, 0.25], [0.2, 0.45])).astype(int).tolist()
    with watching(client, moments, lose):
        job(name, POINTS, out, spill)
    assert len(replaced) == 2
    assert difference(out, calm) <= 1e-9

    with watching(client) as first, progress.listen(stop_late), pytest.raises(Killed):
        job(name, POINTS, tmp_path / "resumed.zarr", spill)
    assert not (tmp_path / "resumed.zarr").exists()
    with watching(client) as second:
        job(name, POINTS, tmp_path / "resumed.zarr", spill)
    assert difference(tmp_path / "resumed.zarr", calm) <= 1e-9
    assert second.work <= 0.5 * whole.work
    if spill and name != "chain":
        assert second.preparation == 0 < whole.preparation


@pytest.mark.parametrize("where", ["scratch", "map"])
def test_a_full_disk_is_named_and_the_job_resumes(where, tmp_path, monkeypatch):
    module, name = (scratch, "write_values") if where == "scratch" else (chunks, "_open")
    real, calls, out = getattr(module, name), [], tmp_path / "out.zarr"

    def filling_up(*arguments):
        calls.append(None)
        if len(calls) > (20 if where == "scratch" else 6):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(*arguments)

    with dask.config.set(scheduler="synchronous"):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, filling_up)
            with pytest.raises(bs.DataError, match=r"No space left .* Free some space"):
                job("nngp", POINTS, out, True)
        assert not out.exists()
        assert list(tmp_path.glob("out.zarr.partial/nngp/checkpoint/.scratch/sites-*/count"))
        job("nngp", POINTS, out, True)
        job("nngp", POINTS, tmp_path / "calm.zarr", True)
    assert difference(out, tmp_path / "calm.zarr") == 0


def test_a_scratch_lasts_as_long_as_results_that_would_be_rebuilt_from_it(client, tmp_path):
    table, model = oracle.with_waves(oracle.sites(50)), bs.NNGP(bs.Matern(0.5, 1, 1), nugget=1)
    with dask.config.set({"bigspatial.spill": True, "bigspatial.scratch": str(tmp_path)}):
        for _ in range(4):
            kept = persist(model.fit(table, "z")._field.observed.partitions.tasks())
            gc.collect()
    assert len(dask.compute(*kept)[0]) == 50
    assert len(list(tmp_path.iterdir())) == 1
    del kept
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_workers_that_do_not_see_the_scratch_are_reported(client, tmp_path, monkeypatch):
    table, model = oracle.with_waves(oracle.sites(50)), bs.NNGP(bs.Matern(0.5, 1, 1), nugget=1)
    monkeypatch.setattr(client, "run", lambda *_, **__: {"one": True, "other": False})
    with dask.config.set({"bigspatial.spill": True}):
        with pytest.warns(UserWarning, match="share no folder"):
            model.fit(table, "z")
        with (
            dask.config.set({"bigspatial.scratch": str(tmp_path)}),
            pytest.raises(bs.DataError, match="Some workers cannot see"),
        ):
            model.fit(table, "z")
