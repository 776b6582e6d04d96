"""The first minute: whole processes, beside one that only imports xarray and Dask."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import timed, verdict

_FILL = """
import sys, time, bigspatial as bs, pandas
table = pandas.read_csv(sys.argv[1])
fill = bs.fill
start = time.perf_counter()
fill(table, "z")
print(time.perf_counter() - start)
"""


def _run(*arguments: str | Path, **settings: str) -> str:
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | settings
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=environment, check=True, capture_output=True, text=True
    ).stdout


def main() -> None:
    x, y, noise = np.random.default_rng(0).uniform(size=(3, 1000))
    with tempfile.TemporaryDirectory() as folder:
        path, cache = Path(folder, "sites.csv"), {"NUMBA_CACHE_DIR": folder}
        pd.DataFrame({"x": x, "y": y, "z": np.sin(6 * x) + np.cos(5 * y) + noise}).to_csv(
            path, index=False
        )
        first = timed(lambda: _run("-c", _FILL, path, **cache))[0]
        kernels = len([*Path(folder).rglob("*.nbc")])
        whole, call = timed(lambda: float(_run("-c", _FILL, path, **cache)), 5)
    imports = timed(lambda: _run("-c", "import xarray, dask.array"), 5)[0]
    helping = timed(lambda: _run("-m", "bigspatial", "--help"), 5)[0]
    print(f"Importing xarray and Dask: {imports:.2f} s. The first fill compiles {kernels} kernels.")
    print(f"A fill of 1,000 points: {first:.1f} s at first, then {whole:.2f} s")
    verdict("--help over those imports", helping / imports, most=1 / 3)
    verdict("The call over those imports", call / imports, most=2)
    verdict("Its whole process over those imports", whole / imports, most=2)
