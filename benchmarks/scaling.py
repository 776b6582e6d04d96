"""The standard job at ten times the size."""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import jobs
from benchmarks.harness import isolated, verdict


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            count: isolated(jobs.run_bigspatial, jobs.simulate(count, Path(folder)), 2)
            for count in (100_000, 1_000_000)
        }
    print(f"Seconds and GiB\n{pd.DataFrame(runs).T.round(4)}")
    small, large = runs.values()
    verdict("Time for ten times the sites", large["job"] / small["job"], most=12)
    verdict("GiB for a million sites", large["memory"], most=1.5)
