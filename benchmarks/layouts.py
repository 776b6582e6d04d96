"""The neighbour graph on site designs that defeat naive searches."""

from functools import partial

import numpy as np
import pandas as pd

import bigspatial as bs
from benchmarks.harness import timed, verdict

SITES = 500_000


def layouts() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    cluster, along = rng.integers(20, size=SITES), rng.uniform(size=SITES)
    widths = np.geomspace(1e-5, 0.05, 20)[cluster, None]
    return {
        "uniform": rng.uniform(size=(SITES, 2)),
        "clusters": rng.uniform(size=(20, 2))[cluster] + widths * rng.normal(size=(SITES, 2)),
        "tracks": np.c_[along, cluster / 20 + 0.4 * along * (-1) ** cluster],
        "lattice": np.c_[np.divmod(np.arange(SITES), 700)] / 700,
    }


def main() -> None:
    model, seconds = bs.NNGP(bs.Matern(0.5, 1.0, 0.1), nugget=0.1), {}
    values = np.random.default_rng(1).normal(size=SITES)
    for name, points in layouts().items():
        table = pd.DataFrame(points, columns=["x", "y"]).assign(z=values)
        seconds[name] = timed(partial(model.fit, table, "z"), 3)[0]
        print(f"{name}: {seconds[name]:.2f} s for partitions, neighbours and one likelihood")
    verdict("Slowest over uniform", max(seconds.values()) / seconds["uniform"], most=1.25)
