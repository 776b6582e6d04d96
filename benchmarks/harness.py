"""Runs each measurement in a fresh process, with the same number of threads."""

import math
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

DATA = Path(os.environ.get("BIGSPATIAL_DATA", Path(__file__).parents[2] / "shared" / "data"))
THREADS = os.cpu_count() or 1


def isolated(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """The function's figures, and the process's peak memory in GiB as `memory`."""
    os.environ.update(OMP_NUM_THREADS=str(THREADS), DASK_NUM_WORKERS=str(THREADS))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, *arguments).result()


def _with_memory(function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    figures = function(*arguments)
    if sys.platform == "linux":  # There, getrusage would count the parent's peak too.
        peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return figures | {"memory": peak / 2**30}


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of so many runs, in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def verdict(name: str, figure: float, *, least: float = -math.inf, most: float = math.inf) -> None:
    target = f"at least {least:g}" if least > -math.inf else f"at most {most:g}"
    print(f"{name}: {figure:.3g} ({target}: {'met' if least <= figure <= most else 'MISSED'})")
