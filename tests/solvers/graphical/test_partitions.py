"""Cutting the variables in space changes no result, and no task takes a large one whole."""

import gc

import dask
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from support import oracle
from support.graphical_oracle import NAMES, fixed_model

import bigspatial as bs
from bigspatial.engine import gathering
from bigspatial.gaussian.sites import Sites
from bigspatial.solvers.graphical import variables

EDGES = [("a", "b"), ("b", "c"), ("a", "c"), ("c", "d")]
WALL = bs.Domain(shapely.LineString([(0.5, -1), (0.5, 0.7)]))


def uneven(count):
    """`a` and `c` share their sites, mostly in a band; `b` is sparse, and `d` in one corner."""
    table, random = oracle.sites(count), np.random.default_rng(0)
    table.loc[count // 5 :, "y"] = 0.4 + 0.2 * table["x"] + 0.05 * table["y"]
    table.loc[:20, ["x", "y"]] = table.loc[21:41, ["x", "y"]].to_numpy()
    wave = oracle.with_waves(table)["z"]
    table = table.assign(**{name: wave + 0.3 * random.normal(size=count) for name in NAMES})
    return table.assign(b=table["b"][::25], d=table["d"].where(table["x"] < 0.3))


def uses(fit):
    at = oracle.sites(30, seed=3)
    results = (
        fit.predict(fit.grid(0.08), variables="d"),
        fit.predict(at, variables="b"),
        fit.predict([shapely.box(0.1, 0.4, 0.15, 0.45)], variables="d"),
        fit.simulate(at, draws=2, seed=0),
    )
    maps = [array.to_numpy().ravel() for one in results for array in one.data_vars.values()]
    return np.concatenate([[fit.log_likelihood()], *maps])


@pytest.mark.parametrize("domain", [None, WALL])
def test_many_partitions_in_a_scratch_give_what_one_gives(domain, tmp_path):
    table, model = uneven(3000), fixed_model(EDGES, neighbors=5, domain=domain)
    expected, scratch = uses(model.fit(table, NAMES)), tmp_path / "scratch"
    cut = {"partition-size": 400, "spill": True, "scratch": str(scratch)}
    with dask.config.set({f"bigspatial.{name}": value for name, value in cut.items()}):
        fit = model.fit(table, NAMES)
        assert [len(one.outlines) for one in fit._field._form.variables.partitions] == [8, 4, 8, 4]
        assert list(scratch.glob("*/stitched-*/0"))
        fit.save(tmp_path / "fit.zarr")
    assert_allclose(uses(fit), expected, rtol=1e-11, atol=1e-9)
    del fit
    gc.collect()
    assert not list(scratch.iterdir())
    assert bs.load(tmp_path / "fit.zarr").log_likelihood() == pytest.approx(expected[0], rel=1e-11)


def test_no_task_joins_a_large_variable_and_the_estimate_stays(monkeypatch, tmp_path):
    table, names = uneven(12_000), NAMES[:2]
    model = bs.GraphicalGP(bs.Matern(0.5, range=0.3), neighbors=4)
    monkeypatch.setattr(variables, "_PILOT_SITES", 200)
    whole = model.fit(table, names)
    grid = whole.grid(0.05)
    expected, join, joined = whole.predict(grid).to_dataarray().to_numpy(), Sites.join, []

    def counting(parts):
        joined.append(sum(map(len, parts)))
        return join(parts)

    monkeypatch.setattr(Sites, "join", counting)
    monkeypatch.setattr(gathering, "_MOST_SITES", 4500)
    with dask.config.set({"bigspatial.partition-size": 600}):
        fit = model.fit(table, names)
    fit.save(tmp_path / "fit.zarr")
    assert fit.graph == whole.graph == EDGES[:1]
    assert fit.log_likelihood() == pytest.approx(whole.log_likelihood(), rel=1e-11)
    assert_allclose(
        bs.load(tmp_path / "fit.zarr").predict(grid).to_dataarray(), expected, atol=1e-8
    )
    assert max(joined) < 0.6 * len(table)
