"""Small random problems for every family, each of which must fit, sample and match its own data.

python -m benchmarks.soundness [--family NAME ...] [--seeds 200] [--first 0]
"""

import argparse
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.special import expit

import bigspatial as bs
from bigspatial.arrays import FloatArray

SHORT_CHAIN = {"draws": 10, "warmup": 10, "chains": 1}
# A fit may be this far from its data, in sds of the noise plus sds of the signal. The noise is at
# most 0.3 of the signal, so a flat map fails.
NOISE_ALLOWED, SIGNAL_ALLOWED = 1.5, 0.5


@dataclass(frozen=True, eq=False)
class Problem:
    model: Any
    rows: pd.DataFrame
    truth: dict[str, FloatArray]  # Each value without its noise, on the scale of its predictions.
    options: dict[str, Any] = field(default_factory=dict)
    sampling: dict[str, Any] | None = field(default_factory=dict)  # None if it has no `sample`.


class Scene:
    """Sites in the unit square, and the units in which a user would have them."""

    def __init__(self, random: np.random.Generator, fewest: int = 36, most: int = 70) -> None:
        self.random, size = random, int(random.integers(fewest, most))
        self.sites = self._layout(self.pick("uniform", "clusters", "lattice", "tracks"), size)
        if random.random() < 0.3:  # Replicates.
            self.sites = np.vstack([self.sites, random.choice(self.sites, size // 5)])
        self.length = 10 ** random.uniform(-2, 5)
        self.origin = self.length * self.pick(0.0, 0.0, 500.0)

    def pick(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]

    def _layout(self, kind: str, size: int) -> FloatArray:
        random = self.random
        if kind == "lattice":
            side = np.linspace(0.02, 0.98, 2 * round(size**0.5 / 2))
            return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
        sites = random.uniform(size=(size, 2))
        if kind == "clusters":
            return sites[np.arange(size) % 8] + random.normal(0, 0.04, (size, 2))
        if kind == "tracks":
            sites[:, 1] = np.arange(size) % 4 / 4 + 0.2 * sites[:, 0]
        return sites

    def placed(self, sites: FloatArray) -> FloatArray:
        return self.origin + self.length * sites

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.placed(self.sites), columns=["x", "y"])

    def signal(self) -> FloatArray:
        """A few long waves, with mean 0 and sd 1 over the sites."""
        angles, phases = self.random.uniform(0, 2 * np.pi, (2, 4))
        waves = self.random.uniform(2, 5, 4) * np.array([np.cos(angles), np.sin(angles)])
        total = np.sin(self.sites @ waves + phases).sum(axis=1)
        return (total - total.mean()) / total.std()

    def related(self, count: int) -> dict[str, FloatArray]:
        """Signals on a random tree. Some are their parent's very signal, or its negative."""
        signals = [self.signal()]
        while len(signals) < count:
            share = self.pick(1.0, -1.0, 0.9, 0.7, -0.7, 0.0)
            signals.append(share * self.pick(*signals) + (1 - share**2) ** 0.5 * self.signal())
        return {f"v{k}": signal for k, signal in enumerate(signals)}

    def measured(
        self, signals: dict[str, FloatArray]
    ) -> tuple[pd.DataFrame, dict[str, FloatArray]]:
        """Each in units of its own, with noise and blanks; and the truth in those units."""
        rows, truth, random = self.table(), {}, self.random
        missing = self.pick(0.0, 0.0, 0.1, 0.25)
        for name, signal in signals.items():
            unit, noise = 10 ** random.uniform(-4, 4), self.pick(0.003, 0.03, 0.1, 0.3)
            truth[name] = unit * (signal / signal.std() + self.pick(0.0, 3.0, 300.0))
            values = truth[name] + unit * noise * random.normal(size=len(rows))
            rows[name] = np.where(random.random(len(rows)) < missing, np.nan, values)
        return rows, truth

    def kernel(self) -> bs.Matern:
        return bs.Matern(self.pick(0.5, 0.5, 1.5, 2.5))

    def neighbors(self) -> int:
        return self.pick(5, 8, 15, 100)

    def wall(self) -> bs.Domain:
        ends = np.array([[0.5, -1.0], [0.501, self.random.uniform(0.3, 0.8)]])
        return bs.Domain(barriers=shapely.LineString(self.placed(ends)))

    def sampler(self) -> dict[str, str]:
        return {"sampler": self.pick("auto", "auto", "chromatic", "block", "collapsed")}

    def one_value(self) -> tuple[pd.DataFrame, dict[str, FloatArray], dict[str, Any]]:
        """Now and then with a covariate."""
        if self.random.random() < 0.7:
            return *self.measured({"v": self.signal()}), {}
        cover = self.random.normal(size=len(self.sites))
        rows, truth = self.measured({"v": self.signal() + 0.5 * cover})
        return rows.assign(cover=1000 + 50 * cover), truth, {"covariates": ["cover"]}


def response(random: np.random.Generator) -> Problem:
    scene = Scene(random)
    kernel = scene.pick(scene.kernel(), scene.kernel(), bs.Matern(), None)
    trend = scene.pick("constant", "linear", "auto")
    model = bs.NNGP(kernel, neighbors=scene.neighbors(), trend=trend)
    return Problem(model, *scene.one_value(), {"conjugate": scene.pick(False, False, True)})


def latent(random: np.random.Generator) -> Problem:
    scene = Scene(random)
    model = bs.NNGP(scene.kernel(), neighbors=scene.neighbors(), latent=True)
    return Problem(model, *scene.one_value(), scene.sampler())


def counts(random: np.random.Generator) -> Problem:
    scene = Scene(random)
    family, rows = scene.pick("poisson", "binomial"), scene.table()
    rows["size"] = random.integers(1, 3, len(rows)) * scene.pick(20, 100, 5000)
    eta = scene.signal() + random.uniform(-1, 1)
    mean = np.exp(eta) if family == "poisson" else expit(eta)
    rows["v"] = (
        random.poisson(rows["size"] * mean)
        if family == "poisson"
        else random.binomial(rows["size"], mean)
    )
    model = bs.NNGP(scene.kernel(), neighbors=scene.neighbors(), family=family)
    options = {"exposure" if family == "poisson" else "trials": "size"}
    return Problem(model, rows, {"v": mean}, options, scene.sampler())


def slopes(random: np.random.Generator) -> Problem:
    scene = Scene(random)
    cover = random.normal(size=len(scene.sites))
    rows, truth = scene.measured({"v": scene.signal() + cover * scene.signal() * scene.pick(0, 1)})
    rows["cover"] = scene.pick(1, 100) * (cover + scene.pick(0, 5))
    model = bs.NNGP(scene.kernel(), neighbors=scene.neighbors(), varying=["cover"])
    return Problem(model, rows, truth, {}, scene.sampler())


def several(random: np.random.Generator) -> Problem:
    scene = Scene(random)
    model = bs.NNGP(scene.kernel(), neighbors=scene.neighbors())
    return Problem(model, *scene.measured(scene.related(2)), {}, scene.sampler())


def dynamic(random: np.random.Generator) -> Problem:
    scene, count = Scene(random, 50, 80), int(random.integers(2, 5))
    if scene.pick(True, False, False):  # The same stations each day.
        scene.sites = np.repeat(scene.sites[:25], count, axis=0)
    day = np.arange(len(scene.sites)) % count
    steps = [scene.signal() + random.normal() for _ in range(count)]
    walk = scene.pick(0.0, 0.1, 0.5) * np.cumsum(steps, axis=0)
    rows, truth = scene.measured({"v": scene.signal() + walk[day, np.arange(len(day))]})
    dates = pd.Timestamp("2021") + pd.to_timedelta(random.integers(1, 4, count).cumsum(), "D")
    model = bs.NNGP(scene.kernel(), neighbors=scene.neighbors(), dynamic=True)
    return Problem(model, rows.assign(time=dates[day]), truth, {}, scene.sampler())


def boragp(random: np.random.Generator) -> Problem:
    scene = Scene(random)
    model = bs.BORAGP(
        scene.kernel(),
        domain=scene.wall(),
        neighbors=scene.neighbors(),
        latent=scene.pick(None, None, True),
    )
    return Problem(model, *scene.one_value())


def visgp(random: np.random.Generator) -> Problem:
    scene = Scene(random, 30, 45)
    model = bs.VisGP(
        scene.kernel(),
        domain=scene.wall(),
        neighbors=scene.neighbors(),
        likelihood=scene.pick("auto", "exact", "chordal", "nearest"),
    )
    return Problem(model, *scene.one_value())


def fgp(random: np.random.Generator) -> Problem:
    scene = Scene(random)
    model = bs.FGP(
        scene.pick(None, scene.length / 12, scene.length / 16),
        field=scene.pick(bs.CAR(), bs.CAR(), bs.SAR()),
        basis=scene.pick(bs.Bisquare(12, levels=1), bs.Bisquare(30, levels=2), None),
    )
    return Problem(model, *scene.one_value(), None)


def cycle(random: np.random.Generator) -> Problem:
    scene = Scene(random, 22, 32)
    names = [*(signals := scene.related(scene.pick(4, 4, 4, 5)))]
    graph = [*zip(names, names[1:] + names[:1], strict=True)]
    model = bs.GraphicalGP(scene.kernel(), graph=graph, neighbors=scene.pick(None, None, None, 8))
    short = {"draws": 4, "warmup": 2}  # Each move of a sweep is a covariance selection.
    return Problem(model, *scene.measured(signals), {}, short)


def learnt(random: np.random.Generator) -> Problem:
    scene = Scene(random, 25, 45)
    kernel = scene.pick(scene.kernel(), scene.kernel(), bs.Matern())
    model = bs.GraphicalGP(kernel, neighbors=scene.pick(None, None, None, 8))
    return Problem(model, *scene.measured(scene.related(scene.pick(2, 3, 4))))


FAMILIES: dict[str, Callable[[np.random.Generator], Problem]] = {
    make.__name__: make
    for make in (
        *(response, boragp, visgp, fgp),
        *(latent, counts, slopes, several, dynamic),
        *(cycle, learnt),
    )
}


def problem_of(family: str, seed: int) -> Problem:
    return FAMILIES[family](np.random.default_rng([seed, *family.encode()]))


def misses(problem: Problem, result: Any) -> Iterator[str]:
    rows = problem.rows
    found = result.predict(rows.drop(columns=[*problem.truth]))
    for name, truth in problem.truth.items():
        mean, sd = found[name].to_numpy(), found[f"{name}_sd"].to_numpy()
        observed = (rows[name] / rows.get("size", 1)).to_numpy()
        error, noise = (np.sqrt(np.nanmean((observed - one) ** 2)) for one in (mean, truth))
        seen = ~np.isnan(observed)
        if not np.isfinite([mean[seen], sd[seen]]).all():
            yield f"has predictions of {name} that are not finite"
        elif error > NOISE_ALLOWED * noise + SIGNAL_ALLOWED * truth.std():
            yield (
                f"misses {name} by {error / truth.std():.2f} sds of its signal, "
                f"with noise of {noise / truth.std():.2f}"
            )


def faults(family: str, seed: int) -> list[str]:
    """A line for each. These data are ordinary, so a refusal is a fault too."""
    problem, found = problem_of(family, seed), []
    names = [*problem.truth]
    verbs: dict[str, dict[str, Any]] = {"fit": {}}
    if problem.sampling is not None:
        verbs["sample"] = SHORT_CHAIN | problem.sampling | {"seed": seed}
    for verb, options in verbs.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", bs.DataWarning)
                warnings.simplefilter("ignore", bs.ConvergenceWarning)
                warnings.simplefilter("error", RuntimeWarning)
                result = getattr(problem.model, verb)(
                    problem.rows, names if names[1:] else names[0], **problem.options, **options
                )
                found += [f"{verb} {miss}" for miss in misses(problem, result)]
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            path = [frame.name for frame in frames if "bigspatial" in frame.filename][-4:]
            found.append(f"{verb} raises {error!r} in {' > '.join(path)}")
    return [f"{family} {seed}: {line}" for line in found]


def main(arguments: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=[*FAMILIES])
    parser.add_argument("--seeds", type=int, default=200, help="how many problems of each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given, total = parser.parse_args(arguments), 0
    for family in given.family:
        began, failed = time.process_time(), 0
        for seed in range(given.first, given.first + given.seeds):
            if lines := faults(family, seed):
                print(*lines, sep="\n", flush=True)
                failed += 1
        seconds, total = time.process_time() - began, total + failed
        print(f"{family}: {failed} of {given.seeds} failed, in {seconds:.0f} CPU s", flush=True)
    return int(total > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
