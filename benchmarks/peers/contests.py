"""The cases, who enters each, and how far ahead we mean to be."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from benchmarks import jobs
from benchmarks.harness import DATA, THREADS, isolated, timed, verdict
from benchmarks.peers import entrants

Runs = dict[str, dict[str, Any]]

_SET_UP_SECONDS = 5.0  # A stopped peer is not charged for its imports.


@dataclass(frozen=True)
class Case:
    """Unless `patient`, GPBoost is stopped once it has taken `patience` times as long as we did."""

    sites: int
    layout: str = "uniform"
    nu: float | None = 0.5
    family: str = "gaussian"
    lead: float | None = None  # The least that we aim for.
    patience: float | None = None
    optimizers: tuple[str, ...] = ("fisher_scoring",)


CASES: dict[str, Case | None] = {
    "10k": Case(10_000, optimizers=("fisher_scoring", "lbfgs")),
    "100k": Case(100_000, lead=60),
    "clustered": Case(100_000, "clustered"),
    "lattice": Case(100_000, "lattice"),
    "smoothness": Case(100_000, nu=None, lead=60, patience=70, optimizers=("lbfgs",)),
    "binomial": Case(100_000, family="binomial", lead=3, patience=4, optimizers=("lbfgs",)),
    "heaton": None,
    "1m": Case(1_000_000, lead=40, patience=60),
    "10m": Case(10_000_000, optimizers=()),  # GPBoost would need about 80 GiB.
}


def _simulated(case: Case, patient: bool, folder: Path) -> Runs:
    path = jobs.simulate(case.sites, folder, case.layout, case.family)
    quick = case.sites <= 100_000 and case.family == "gaussian"
    ours = isolated(jobs.run_bigspatial, path, 3 if quick else 1, case.nu, case.family)
    runs, parts = {"bigspatial": ours}, jobs.halves(path)
    limit = None if patient or not case.patience else case.patience * ours["job"] + _SET_UP_SECONDS
    for optimizer in case.optimizers:
        run = isolated(entrants.gpboost_job, *parts, case.nu, case.family, optimizer, limit=limit)
        if "stopped" in run:
            run |= {"job": run["stopped"] - _SET_UP_SECONDS, "stopped": True}
        if "likelihood" in ours:
            run["likelihood"] = isolated(entrants.gpboost_likelihood, parts[0])["likelihood"]
        runs[f"GPBoost, {optimizer}"] = run
    if case.sites <= 10_000:
        runs["scikit-learn"] = isolated(entrants.scikit_learn, *parts)
        runs["PyKrige"] = isolated(entrants.pykrige, *parts)
        if entrants.has_fields():
            runs["R fields"] = isolated(entrants.fields, *parts, folder)
    return runs


def _fill_scene(scene: xr.Dataset, hidden: xr.DataArray) -> dict[str, Any]:
    import bigspatial as bs

    bs.fill(scene["temp_train"][100:130, 100:130])  # Loads the compiled kernels.
    seconds, found = timed(partial(bs.fill, scene["temp_train"]))
    arrays = scene["temp_true"], found["temp_train"], found["temp_train_sd"]
    return {"job": seconds, **jobs.accuracy(*(a.to_numpy()[hidden] for a in arrays))}


def _heaton() -> Runs:
    scene = xr.load_dataset(DATA / "heaton_modis_lst" / "satellite.nc")
    hidden = scene["temp_train"].isnull() & scene["temp_true"].notnull()
    cells = scene.assign(hidden=hidden).to_dataframe().reset_index()
    cells = cells.rename(columns={"lon": "x", "lat": "y", "temp_true": "z"})
    parts = cells[cells["temp_train"].notna()], cells[cells["hidden"]]
    return {
        "bigspatial": isolated(_fill_scene, scene, hidden),
        "GPBoost, lbfgs": isolated(entrants.gpboost_job, *parts, 0.5, "gaussian", "lbfgs"),
    }


def _judge(table: pd.DataFrame, case: Case | None) -> None:
    ours, peers = table.iloc[0], table[table.index.str.startswith("GPBoost")]
    if peers.empty or not (lead := 15 if case is None else case.lead):
        return
    best = peers.min(numeric_only=True)
    bound = "at the least, " * ("stopped" in table)
    verdict(f"Times faster, {bound}whole job", best["job"] / ours["job"], least=lead)
    if "likelihood" in table:
        verdict("Times faster, one likelihood", best["likelihood"] / ours["likelihood"], least=25)
    if "stopped" not in table:
        excess = 100 * (ours["rmse"] / best["rmse"] - 1)
        verdict("RMSE above GPBoost's, in %", excess, most=0 if case is None else 0.5)
    if case is not None and case.sites >= 1_000_000:
        verdict("Memory over GPBoost's", ours["memory"] / best["memory"], most=0.25)


def main(names: Sequence[str] = (), patient: bool = False, plot: Path | None = None) -> None:
    tables = {}
    for name in names or CASES:
        if (case := CASES[name]) is None and not DATA.is_dir():
            print(f"{name} needs the real data; point BIGSPATIAL_DATA at it.")
            continue
        with tempfile.TemporaryDirectory() as folder:
            runs = _heaton() if case is None else _simulated(case, patient, Path(folder))
        tables[name] = pd.DataFrame.from_dict(runs, orient="index")
        print(f"\n{name}, {THREADS} threads; seconds and GiB\n{tables[name].round(4).to_string()}")
        _judge(tables[name], case)
    if plot is not None:
        from benchmarks.peers.drawing import draw

        draw(tables, plot)
