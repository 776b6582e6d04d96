"""Compiling the kernels ahead of time, by running a small job of each kind."""

import warnings
from collections.abc import Callable, Sequence

import dask
import numpy as np
import pandas as pd
import shapely

import bigspatial as bs
from bigspatial import progress
from bigspatial.samples.scenes import cloudy_scene

_SITES = 600


def warm(parts: Sequence[str]) -> None:
    # Small partitions reach the kernels that only large data would.
    with dask.config.set({"bigspatial.partition-size": 200}), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for part in parts or _JOBS:
            with progress.stage(f"Compiling {part}"), progress.listen(lambda stage: None):
                _JOBS[part]()


def _survey(sites: int = _SITES) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, y, day = rng.uniform(size=(3, sites))
    z = np.sin(5 * x) + y + rng.normal(0, 0.1, sites)
    table = pd.DataFrame({"x": x, "y": y, "day": np.ceil(5 * day), "z": z, "w": z * day})
    return table[np.abs(x - 0.5) > 0.03].assign(count=lambda rows: np.floor(np.exp(rows["z"])))


def _wall() -> bs.Domain:
    return bs.Domain(barriers=shapely.box(0.48, 0.2, 0.52, 0.8))


def _mapped(fit: bs.Fit) -> bs.Fit:
    fit.predict(fit.grid(0.1)).compute()
    return fit


def _nngp() -> None:
    bs.fill(cloudy_scene(width=48)["sst"]).compute()
    fit = _mapped(bs.NNGP(bs.Matern()).fit(_survey(), "z"))
    fit.simulate(fit.grid(0.1), draws=2, seed=0).compute()
    bs.NNGP(bs.SpaceTime(bs.Matern(0.5))).fit(_survey(), "z", time="day").predict(_survey())


def _boragp() -> None:
    _mapped(bs.BORAGP(bs.Matern(0.5), domain=_wall()).fit(_survey(), "z"))
    coast = _survey().rename(columns={"x": "lon", "y": "lat"})
    _mapped(bs.BORAGP(bs.Matern(0.5), domain=_wall()).fit(coast, "z"))


def _visgp() -> None:
    for size in (30, 100, _SITES):  # One for each form of the likelihood.
        _mapped(bs.VisGP(bs.Matern(0.5), domain=_wall()).fit(_survey()[:size], "z"))
    many = _survey(11_000)  # Enough for the graph to be completed in tiles.
    kernel = bs.Matern(0.5, 1, 0.1)
    model = bs.VisGP(kernel, nugget=0.1, domain=_wall(), max_distance=0.01, likelihood="chordal")
    model.fit(many, "z")


def _fgp() -> None:
    _mapped(bs.FGP(0.05, subdomains=2).fit(_survey(), "z"))


def _graphical() -> None:
    model = bs.GraphicalGP(bs.Matern(0.5), graph=[("z", "w")])
    for size in (40, _SITES):
        _mapped(model.fit(_survey()[:size], ["z", "w"]))


def _latent() -> None:
    counts = bs.NNGP(bs.Matern(0.5), family="poisson", neighbors=10)
    _mapped(counts.fit(_survey(), "count"))
    _mapped(counts.sample(_survey(), "count", sampler="chromatic", draws=5, warmup=5, chains=1))


_JOBS: dict[str, Callable[[], None]] = {
    "nngp": _nngp,
    "boragp": _boragp,
    "visgp": _visgp,
    "fgp": _fgp,
    "graphical": _graphical,
    "latent": _latent,
}
