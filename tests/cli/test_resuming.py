"""Jobs in processes of their own, stopped by real signals."""

import os
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import xarray as xr

from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.io.write import output

JOB = "fill survey.csv --value sst --nu 1.5 --resolution 0.015deg --out map.zarr"

# The real command, but it halts before its third chunk, so that the signal finds it there.
HALTING = """
import itertools, signal, sys, time
import dask
from bigspatial.cli.main import main
from bigspatial.io.write import chunks

write, calls = chunks._write_block, itertools.count()

def halting(*blocks, store, names, block_id):
    if next(calls) == 2:
        print("halted", flush=True)
        time.sleep(600)
    return write(*blocks, store=store, names=names, block_id=block_id)

chunks._write_block = halting
signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs inherit "ignore".
dask.config.set(scheduler="synchronous")
main(sys.argv[1:])
"""


@contextmanager
def halfway(line):
    command = [sys.executable, "-c", HALTING, *shlex.split(line)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert "halted\n" in process.stdout, process.stderr.read()
            yield process
        finally:
            process.kill()


def chunk_times(pattern):
    return {file.name: file.stat().st_mtime_ns for file in Path().glob(f"{pattern}/sst/[0-9]*")}


def assert_as_if_undisturbed(run):
    run(JOB.replace("map.zarr", "undisturbed.zarr"))
    xr.testing.assert_equal(xr.load_dataset("map.zarr"), xr.load_dataset("undisturbed.zarr"))
    assert sorted(os.listdir()) == ["map.zarr", "scene.nc", "survey.csv", "undisturbed.zarr"]


def test_a_killed_job_resumes_without_redoing_its_work(run, survey, monkeypatch):
    with halfway(JOB) as process:
        assert "Another job" in run(JOB, status=2).stderr
    assert process.returncode == -signal.SIGKILL
    assert not Path("map.zarr").exists()
    finished = chunk_times("map.zarr.partial/*/chunks")
    assert len(finished) == 2

    recall = Checkpoint.recall

    def only_recall(self, covariance, slopes, _):
        return recall(self, covariance, slopes, lambda: pytest.fail("The fit was redone."))

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "recall", only_recall)
        assert "Resuming" in run(JOB).stderr
    assert finished.items() < chunk_times("map.zarr").items()
    assert_as_if_undisturbed(run)


def test_an_interrupted_job_is_not_mixed_with_newer_data(run, survey):
    with halfway(JOB) as process:
        process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode == 130
    assert errors.endswith("Run the same command again to resume.\n")
    assert "Traceback" not in errors

    survey.assign(sst=survey["sst"] + 1).to_csv("survey.csv", index=False)
    assert "Starting afresh" in run(JOB).stderr
    assert_as_if_undisturbed(run)


def test_other_targets_of_the_same_glob_start_afresh(run, survey, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    line = "fill survey.csv --value sst --nu 0.5 --at 'sites*.csv' --out at.csv"
    survey[:5].to_csv("sites.csv", index=False)
    with monkeypatch.context() as patch:
        patch.setattr(output, "swap_in", interrupt)
        run(line, status=130)
    survey[5:10].to_csv("sites.csv", index=False)
    assert "Starting afresh" in run(line).stderr
