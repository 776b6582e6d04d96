"""Under a shell's limits, a job names the limit and keeps its work."""

import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr

import bigspatial as bs
from bigspatial.io.write import output

resource = pytest.importorskip("resource")


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("suffix", ["nc", "tif", "csv", "parquet"])
@pytest.mark.parametrize("share", [0.5, 0.999])
def test_a_file_over_the_limit_replaces_nothing(tmp_path, suffix, share):
    axes = {"y": np.arange(300.0), "x": np.arange(300.0)}
    cells = xr.DataArray(np.random.default_rng(0).normal(size=(300, 300)), axes).chunk(100)
    bs.write(cells.to_dataset(name="v"), path := tmp_path / f"a.{suffix}")
    whole = path.read_bytes()
    with files_up_to(int(share * len(whole))), pytest.raises(bs.DataError, match="ulimit -f"):
        bs.write(cells.to_dataset(name="v"), path, overwrite=True)
    assert path.read_bytes() == whole


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("can't start new thread")])
def test_a_job_that_runs_out_of_memory_resumes(run, scene, monkeypatch, error):
    def fail(*_):
        raise error

    line = "fill scene.nc --value sst --nu 0.5 --out a.nc"
    with monkeypatch.context() as patch:
        patch.setattr(output, "write_chunks", fail)
        assert "out of memory" in run(line, status=2).stderr.lower()
    assert "Resuming" in run(line).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this limit.")
def test_too_little_address_space_is_named(tmp_path, scene):
    job = (  # OpenBLAS ends the process itself, so it is loaded before the limit is set.
        "import numpy, psutil, resource; from bigspatial.cli.main import main\n"
        "limit = psutil.Process().memory_info().vms + 2**24\n"
        "resource.setrlimit(resource.RLIMIT_AS, (limit, limit))\n"
        "main('fill scene.nc --value sst -o a.nc'.split())"
    )
    ended = subprocess.run(
        [sys.executable, "-c", job], cwd=tmp_path, capture_output=True, text=True
    )
    assert ended.returncode == 2
    assert "MiB (ulimit -v)" in ended.stderr
    assert "Traceback" not in ended.stderr
