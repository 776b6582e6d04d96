"""The small stores that every later release must open, each zipped with what it should give.

`python -m promises.stores`, run in tests/, adds those that this release lacks. It changes no other.
"""

import shlex
import sys
import tempfile
import warnings
import zipfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import bigspatial as bs
from bigspatial.cli.main import main

FOLDER = Path(__file__).parents[1] / "stores"
STORE, DATA, TARGETS, EXPECTED = "store.zarr", "data.csv", "targets.csv", "expected.csv"
PARAMETERS, DRAWS, CHECKPOINT = "parameters.csv", "draws.csv", "checkpoint"

ROUGH, FIXED = bs.Matern(0.5), bs.Matern(0.5, 1.0, 0.25)
SHORT = {"draws": 6, "warmup": 6, "chains": 2, "seed": 1}
APPEND = f"fill {DATA} --value z --nu 0.5 --resolution 0.25 --region 0 0 1 1 --append -o {STORE}"


def survey(count=90, seed=0):
    """Values have few digits, so that every machine reads the same bits."""
    rng = np.random.default_rng(seed)
    x, y, depth = rng.uniform(size=(3, count))
    x = np.where(abs(x - 0.5) < 0.03, x + 0.06, x)  # Off the wall.
    day, noise = np.arange(count) % 3, rng.normal(0, 0.15, (2, count))
    z = np.sin(6 * x + day / 3) * np.cos(5 * y) + depth / 2 + noise[0]
    columns = {"x": x, "y": y, "depth": depth, "z": z, "w": z + y + noise[1], "mass": np.exp(z)}
    columns |= {"sigma": 0.02 + depth / 10, "hours": 1 + depth, "count": rng.poisson(np.exp(1 + z))}
    dates = [f"2020-01-0{1 + one}" for one in day]
    table = pd.DataFrame(columns).round(4).assign(time=dates, ship=rng.choice(["a", "b"], count))
    return table.assign(cast=np.arange(count) // 15)


def _on_the_sphere(table):
    return table.assign(x=179.5 + table["x"], y=60 + table["y"]).rename(
        columns={"x": "lon", "y": "lat"}
    )


def _wall():
    return bs.Domain(barriers=shapely.box(0.49, 0.2, 0.51, 0.8))


def _with_steps(table):
    axis = np.linspace(-0.25, 1.25, 7)
    cells = xr.Dataset(coords={"y": axis, "x": axis})
    rasters = {"covariates": {"height": cells.y * cells.x**2}, "background": cells.y - cells.x / 4}
    spoilt = table.assign(z=table["z"].where(table.index != 7, 9.0))
    return bs.NNGP(ROUGH, neighbors=8).fit(spoilt, "z", outliers=4, **rasters)


def _in_time(table):
    model = bs.NNGP(bs.SpaceTime(ROUGH), neighbors=8)
    return model.fit(table, "z", sensor="ship", shared_error="cast")


def _uneven(_):
    table = survey(400)
    table["z"] *= np.exp(2 * table["x"])
    return bs.NNGP(ROUGH, neighbors=8, uneven=True).fit(table, "z")


def _sum_on_the_sphere(table):
    kernel = bs.Matern(1.5, anisotropic=True) + bs.DampedCosine(0.1, "10km", 0.05)
    model = bs.NNGP(kernel, neighbors=8, order="maxmin", trend="linear", transform="log")
    return model.fit(_on_the_sphere(table), "mass", covariates=["depth"], error="sigma")


def _with_bounds(table):
    text = table["mass"].astype(str).where(table["mass"] > 0.8, "<0.8")
    return bs.NNGP(ROUGH, neighbors=8, transform="log").fit(table.assign(mass=text), "mass")


def _with_patterns(table):
    days = pd.DataFrame({"time": [f"2020-01-0{day}" for day in range(1, 7)], "size": range(2, 8)})
    rows = table[["x", "y", "w"]].merge(days, how="cross")
    rows["z"] = rows["size"] * rows["w"] + np.random.default_rng(0).normal(0, 0.1, len(rows))
    return bs.NNGP(bs.SpaceTime(ROUGH), neighbors=8, patterns=True).fit(
        rows[rows.index % 7 > 0], "z"
    )


def _poisson(**settings):
    return bs.NNGP(ROUGH, neighbors=8, family="poisson", **settings)


def _fused():
    return bs.FGP(0.125, basis=bs.Bisquare(9, levels=1))


def _pair(**settings):
    return bs.GraphicalGP(ROUGH, **settings)


FITS = {
    "nngp": _sum_on_the_sphere,
    "nngp-time": _in_time,
    "nngp-uneven": _uneven,
    "nngp-rasters": _with_steps,
    "nngp-posterior": lambda t: bs.NNGP(ROUGH, neighbors=8).sample(t, "z", **SHORT),
    "boragp": lambda t: bs.BORAGP(ROUGH, domain=_wall(), neighbors=8).fit(t, "z"),
    "visgp": lambda t: bs.VisGP(ROUGH, domain=_wall(), neighbors=8).fit(t[:40], "z"),
    "fgp": lambda t: _fused().fit(t, "z", covariates=["depth"], sensor="ship"),
    "graphical": lambda t: _pair(graph=[("z", "w")], neighbors=8).fit(t, ["z", "w"]),
    "graphical-posterior": lambda t: _pair().sample(t[:40], ["z", "w"], **SHORT),
    "latent": lambda t: _poisson().fit(t, "count", exposure="hours"),
    "latent-posterior": lambda t: _poisson(varying=["depth"]).sample(t, "count", **SHORT),
    "bounds": _with_bounds,
    "depth": lambda t: bs.NNGP(ROUGH, neighbors=8).fit(t, "z", depth="depth"),
    "direction": lambda t: bs.NNGP(ROUGH, neighbors=8).fit(
        t.assign(z=60 * t["z"] % 360), "z", circular=360
    ),
    "factor": lambda t: _pair(factors=1).fit(t[:40], ["z", "w"]),
    "gamma": lambda t: bs.NNGP(ROUGH, neighbors=8, family="gamma").fit(t, "mass"),
    "patterns": _with_patterns,
    "terms": lambda t: bs.NNGP(ROUGH, neighbors=8, transform="sqrt").fit(
        t, "mass", covariates=[bs.Smooth("depth"), "ship"]
    ),
}

# Each takes the data, the checkpoint and, if it samples, the schedule.
CHECKPOINTS = {
    "nngp": lambda t, **how: bs.NNGP(FIXED, nugget=0.1, neighbors=8).fit(t, "z", **how),
    "fgp": lambda t, **how: _fused().fit(t, "z", **how),
    "latent": lambda t, **how: _poisson().fit(t[:40], "count", **how),
    "nngp-chains": lambda t, **how: bs.NNGP(ROUGH, neighbors=8).sample(t, "z", **how),
    "default-chains": lambda t, **how: bs.NNGP(neighbors=8, trend="auto").sample(
        t.assign(z=t["z"] + 20 * t["x"]), "z", **how
    ),
    "boragp": lambda t, **how: bs.BORAGP(FIXED, domain=_wall(), nugget=0.1, neighbors=8).fit(
        t, "z", **how
    ),
    "car": lambda t, **how: bs.FGP(0.2, field=bs.CAR(), basis=None).fit(t, "z", **how),
    "globe": lambda t, **how: bs.FGP("3000km", tiling="hexagon", field=bs.CAR(), basis=None).fit(
        t.assign(lon=360 * t["x"] - 180, lat=160 * t["y"] - 80)[["lon", "lat", "z"]], "z", **how
    ),
    "graphical-chains": lambda t, **how: _pair().sample(t[:40], ["z", "w"], **how),
    "latent-chains": lambda t, **how: _poisson().sample(t, "count", sampler="chromatic", **how),
}


def read_table(path):
    """Python parses the numbers, since pandas' last digit has changed between releases."""
    numeric = pd.read_csv(path).select_dtypes("number").columns
    return pd.read_csv(path, converters=dict.fromkeys(numeric, float))


def unpacked(archive, folder):
    with zipfile.ZipFile(archive) as packed:
        packed.extractall(folder)
    return folder


def run(line):
    assert not main(shlex.split(line), standalone_mode=False)  # The exit status.


def parameters_of(fit):
    """With each coefficient apart, and the log-likelihood."""
    each = {name: pd.Series(value) for name, value in fit.params.items()}
    flat = {f"{name}[{key}]": v for name, values in each.items() for key, v in values.items()}
    return pd.DataFrame([flat | {"log_likelihood": fit.log_likelihood()}])


def draws_of(trace):
    """A row for each draw of each chain."""
    each = {name: np.atleast_3d(one.transpose("chain", "draw", ...)) for name, one in trace.items()}
    return pd.DataFrame(
        {f"{name}[{i}]": a[..., i].ravel() for name, a in each.items() for i in range(a.shape[2])}
    )


def values_of(result):
    return pd.DataFrame({name: one.to_numpy().ravel() for name, one in result.data_vars.items()})


def _write_fit(name):
    fit, targets = FITS[name](survey()), survey(6, seed=1)[["x", "y", "depth", "time", "ship"]]
    (_on_the_sphere(targets) if name == "nngp" else targets).to_csv(TARGETS, index=False)
    fit.save(STORE)
    values_of(fit.predict(TARGETS, interval=0.9)).to_csv(EXPECTED, index=False)
    parameters_of(fit).to_csv(PARAMETERS, index=False)
    if isinstance(fit, bs.Posterior):
        draws_of(fit.trace).to_csv(DRAWS, index=False)


def _write_checkpoint(name):
    survey().to_csv(DATA, index=False)
    schedule = SHORT if name.endswith("chains") else {}
    fit = CHECKPOINTS[name](read_table(DATA), checkpoint=CHECKPOINT, **schedule)
    (draws_of(fit.trace) if schedule else parameters_of(fit)).to_csv(EXPECTED, index=False)


def _write_graph(name):
    survey().to_csv(DATA, index=False)
    graph = CHECKPOINTS[name](read_table(DATA)).neighbor_graph
    graph.save(STORE)
    values_of(graph.to_dataset()).to_csv(EXPECTED, index=False)


def _write_map(_):
    survey().to_csv(DATA, index=False)
    for day in ("2020-01-01", "2020-01-02"):
        run(f"{APPEND} --period {day} {day} --quiet")
    values_of(xr.load_dataset(STORE, engine="zarr")).to_csv(EXPECTED, index=False)


def _pack(archive):
    files = sorted(file for file in Path().rglob("*") if file.is_file())
    with zipfile.ZipFile(archive, "x") as packed:
        for file in files:
            packed.writestr(
                zipfile.ZipInfo(file.as_posix()), file.read_bytes(), zipfile.ZIP_DEFLATED
            )


def add_missing():
    kinds = {
        "fit": (_write_fit, FITS),
        "checkpoint": (_write_checkpoint, CHECKPOINTS),
        "graph": (_write_graph, ["nngp", "boragp"]),
        "map": (_write_map, ["daily"]),
    }
    (folder := FOLDER / bs.__version__).mkdir(exist_ok=True)
    for kind, (write, names) in kinds.items():
        for name in names:
            if not (archive := folder / f"{kind}-{name}.zip").exists():
                with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
                    write(name)
                    _pack(archive)
                print("Added", archive.name, file=sys.stderr)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):  # So few draws do not settle.
        add_missing()
