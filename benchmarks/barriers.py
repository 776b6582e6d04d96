"""What barriers cost, beside the NNGP on the same sites."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bigspatial as bs
from benchmarks import recipes
from benchmarks.harness import isolated, timed, verdict

OCEAN_SITES = 1_000_000


def ocean(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    lon, sine = rng.uniform([-180, -1], [180, 1], (count * 3 // 2, 2)).T
    points = np.c_[lon, np.degrees(np.arcsin(sine))]
    points = points[bs.Domain("land").visible(points, points)][:count]
    return pd.DataFrame(points, columns=["lon", "lat"]).assign(z=rng.normal(size=count))


def graph_time(barriers: bool) -> dict[str, Any]:
    """With fixed parameters a fit is its partitions, its graph and one likelihood."""
    warnings.simplefilter("ignore", bs.DataWarning)  # A few sites are alone in a lake.
    table, settings = ocean(OCEAN_SITES), {"kernel": bs.Matern(0.5, 1, 300), "nugget": 0.1}
    model = bs.BORAGP(domain=bs.Domain("land"), **settings) if barriers else bs.NNGP(**settings)
    model.fit(table[:3000], "z")
    seconds, fit = timed(partial(model.fit, table, "z"))
    return {"graph": seconds - timed(fit.log_likelihood)[0]}


def u_shape_time(barriers: bool) -> dict[str, Any]:
    table, domain = recipes.u_shape(10_000)
    model = bs.VisGP(bs.Matern(0.5), domain=domain) if barriers else bs.NNGP(bs.Matern(0.5))
    seconds, scores = timed(partial(recipes.held_out, model, table[:8000], table[8000:]), 3)
    return {"job": seconds, "rmse": scores["rmse"], "coverage": scores["coverage"]}


def main() -> None:
    graphs = pd.DataFrame({n: isolated(graph_time, n != "NNGP") for n in ("NNGP", "BORA-GP")}).T
    print(f"{OCEAN_SITES:,} ocean sites and the built-in coast; seconds and GiB\n{graphs.round(2)}")
    verdict(
        "BORA-GP's graph over NNGP's", graphs["graph"].iloc[1] / graphs["graph"].iloc[0], most=4
    )
    verdict("BORA-GP's GiB", graphs["memory"].iloc[1], most=2)
    jobs = pd.DataFrame({n: isolated(u_shape_time, n != "NNGP") for n in ("NNGP", "visGP")}).T
    print(f"10,000 sites in the U shape, fitted and predicted\n{jobs.round(3)}")
    verdict("visGP's job over NNGP's", jobs["job"].iloc[1] / jobs["job"].iloc[0], most=10)
