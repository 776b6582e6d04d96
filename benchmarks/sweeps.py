"""One latent chain on two workers: the cores it keeps busy, and its effective draws a second.

    python -m benchmarks.sweeps [--release FOLDER] [--sites N] [--warmup N] [--draws N]

FOLDER is a source tree of another release, which then runs the same chain for comparison. The model
has its default settings. The schedule is shorter than the default, which is 500 and 1,000.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from distributed import Client

import bigspatial as bs
from bigspatial import progress

WORKERS = 2


def run_chain(file: str, family: str, warmup: int, draws: int) -> dict:
    """It uses only what every release has."""
    table, marks = pd.DataFrame(np.load(file), columns=[*"xyz"]), []
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=WORKERS, **local) as client, warnings.catch_warnings(action="ignore"):
        workers = [*map(psutil.Process, client.run(os.getpid).values())]

        def watch(stage: progress.Stage) -> None:
            if stage.name == "Sampling":
                busy = sum(sum(one.cpu_times()[:2]) for one in workers)
                memory = sum(one.memory_info().rss for one in workers) / 2**30
                marks.append((stage.done, time.perf_counter() - began, busy, memory))

        model, began = bs.NNGP(latent=True, family=family), time.perf_counter()
        with progress.listen(watch):
            posterior = model.sample(table, "z", draws=draws, warmup=warmup, chains=1, seed=0)
        trace = {name: one.to_numpy().ravel().tolist() for name, one in posterior.trace.items()}
        return {"marks": marks, "trace": trace, "seconds": time.perf_counter() - began}


def measured(tree: Path, file: Path, options: argparse.Namespace) -> dict[str, float]:
    from bigspatial.inference.mcmc import effective_size

    settings = json.dumps([str(file), options.family, options.warmup, options.draws])
    command = [sys.executable, "-P", __file__, "--chain", settings]
    environment = os.environ | {"PYTHONPATH": str(tree.resolve())}
    found = json.loads(subprocess.check_output(command, env=environment))
    steps, seconds, busy, memory = np.transpose(found["marks"])
    varying = {name: np.array(draws) for name, draws in found["trace"].items() if np.ptp(draws)}
    sizes = {name: effective_size(draws[None]) for name, draws in varying.items()}
    drawing = seconds[-1] - np.interp(options.warmup, steps, seconds)
    work = busy[-1] - np.interp(options.warmup, steps, busy)
    cores, least = (busy[-1] - busy[0]) / (seconds[-1] - seconds[0]), min(sizes.values())
    print(f"{tree}: {found['seconds']:.0f} s in all, {seconds[0]:.0f} s of it before the chain")
    for name, draws in varying.items():
        print(
            f"  {name}: {draws.mean():.4g} ± {draws.std():.2g}, {sizes[name]:.0f} effective draws"
        )
    print(
        f"  A draw: {drawing / options.draws:.3f} s, and {work / options.draws:.3f} s of processor"
    )
    print(f"  Cores busy: {cores:.2f}, or {work / drawing:.2f} after the warm-up")
    print(f"  The slowest parameter's effective draws a second: {least / drawing:.2f}", flush=True)
    is_late = steps > options.warmup + options.draws / 2
    return {
        "cores": cores,
        "rate": least / drawing,
        "whole rate": least / found["seconds"],
        "processor rate": least / work,
        "growth": memory[is_late].max() / memory[~is_late].max(),
    }


def main(arguments: Sequence[str] = ()) -> None:
    from benchmarks import jobs
    from benchmarks.harness import verdict

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path)
    parser.add_argument("--family", choices=["gaussian", "binomial"], default="gaussian")
    for name, default in {"sites": 200_000, "warmup": 100, "draws": 400}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        file = jobs.simulate(options.sites, Path(folder), family=options.family)
        np.save(file, np.load(file)[: options.sites])
        ours = measured(Path(bs.__file__).parents[1], file, options)
        theirs = options.release and measured(options.release, file, options)
    verdict(f"Cores busy, of {WORKERS}", ours["cores"], least=1.5)
    verdict("The workers' memory after twice the draws", ours["growth"], most=1.1)
    if theirs:
        verdict(
            "Effective draws a second, over that release's", ours["rate"] / theirs["rate"], least=3
        )
        for name, rate in {"the whole job": "whole rate", "processor": "processor rate"}.items():
            print(f"The same, for each second of {name}: {ours[rate] / theirs[rate]:.3g}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--chain"]:
        print(json.dumps(run_chain(*json.loads(sys.argv[2]))))
    else:
        main(sys.argv[1:])
