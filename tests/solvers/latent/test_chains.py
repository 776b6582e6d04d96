"""Latent chains on a cluster, stopped and resumed, saved, and given bad input."""

import gc
import shutil
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose
from promises.stores import read_table
from scipy import stats
from support import oracle

import bigspatial as bs
from bigspatial import progress
from bigspatial.engine.latent import blocks
from bigspatial.solvers.latent import chains, laplace, solver

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")

TABLE = oracle.with_waves(oracle.sites(300))
TABLE = TABLE.assign(
    k=(TABLE["z"] > 0) + 0.0, n=2.0, c=np.cos(np.arange(300)), time=np.arange(300) % 3
)
TARGETS = oracle.sites(5, 1).assign(c=0.3, time=1)
MODEL, BINOMIAL = (
    bs.NNGP(bs.Matern(0.5), neighbors=6, latent=True, family=f) for f in ("gaussian", "binomial")
)
SPLIT = {"bigspatial.partition-size": 80, "bigspatial.piece-size": 160}
OLD_RUN = Path(__file__).with_name("chains-in-two-pieces-0.1.0.zip")
SHORT = {"draws": 12, "warmup": 12, "chains": 2, "seed": 5}


def assert_same(a, b):
    xr.testing.assert_identical(a.trace, b.trace)
    xr.testing.assert_equal(a.predict(TARGETS), b.predict(TARGETS))
    pd.testing.assert_series_equal(a.waic(), b.waic())


def test_one_seed_gives_the_same_draws_on_one_worker_or_three():
    def both(table):
        with dask.config.set(SPLIT):
            split = BINOMIAL.sample(table, "k", **SHORT)
            assert len(split._field._problem.blocks().blocks) >= 3
        return split, MODEL.sample(table, "z", **SHORT)

    with dask.config.set(scheduler="synchronous", num_workers=1):
        alone = both(TABLE)
    with Client(n_workers=3, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        together = both(TABLE)
    for pair in zip(alone, together, strict=True):  # The second has outlived its cluster.
        assert_same(*pair)
    assert not alone[1].trace.equals(MODEL.sample(TABLE, "z", **SHORT | {"seed": 6}).trace)


def stopping(step, error, name="Sampling"):
    def listener(stage):
        if stage.name == name and stage.done >= step:
            raise error

    return progress.listen(listener)


def test_a_killed_fit_resumes_without_repeating_itself(tmp_path, monkeypatch):
    calls, peak_at = [], laplace.laplace_mode
    monkeypatch.setattr(
        laplace, "laplace_mode", lambda *a, **k: calls.append(1) or peak_at(*a, **k)
    )
    whole, needed = BINOMIAL.fit(TABLE, "k"), len(calls)
    with stopping(2, SystemExit, "Fitting"), pytest.raises(SystemExit):
        BINOMIAL.fit(TABLE, "k", checkpoint=tmp_path)
    assert BINOMIAL.fit(TABLE, "k", checkpoint=tmp_path).summary() == whole.summary()
    assert len(calls) == 2 * needed


@pytest.mark.parametrize("config", [{}, SPLIT])
def test_a_killed_run_resumes_and_a_finished_one_extends(config, tmp_path, monkeypatch):
    monkeypatch.setattr("bigspatial.inference.chains._SECONDS_BETWEEN_SAVES", 0.0)
    monkeypatch.setattr(solver, "_MOST_FIELDS", 8)
    run = SHORT | {"warmup": 20, "checkpoint": tmp_path / "run"}
    with dask.config.set(config):
        with stopping(5, SystemExit), pytest.raises(SystemExit):
            BINOMIAL.sample(TABLE, "k", **run)
        monkeypatch.setattr(solver, "find_start", None, raising=True)
        BINOMIAL.sample(TABLE, "k", **run | {"draws": 8})
        extended = BINOMIAL.sample(TABLE, "k", **run | {"draws": 19})
        with pytest.raises(bs.DataError, match="already holds 19 draws"):
            BINOMIAL.sample(TABLE, "k", **run)
        with pytest.raises(bs.DataError, match="other data or another model"):
            BINOMIAL.sample(TABLE, "k", trials="n", **run)
        monkeypatch.undo()
        monkeypatch.setattr(solver, "_MOST_FIELDS", 8)
        assert_same(
            extended, BINOMIAL.sample(TABLE, "k", **run | {"draws": 19, "checkpoint": None})
        )
    assert "6 fields kept" in extended.summary()


def test_chains_that_were_saved_by_piece_go_on_by_block(tmp_path):
    """Release 0.1.0 wrote this checkpoint, and the map of the 16 draws that it holds."""
    shutil.unpack_archive(OLD_RUN, tmp_path)
    table, expected = (read_table(tmp_path / name) for name in ("data.csv", "expected.csv"))
    run = {"warmup": 30, "chains": 2, "seed": 5, "checkpoint": tmp_path / "checkpoint"}
    with dask.config.set(SPLIT):
        for _ in range(2):  # The second time, from the files that the first has left.
            found = BINOMIAL.sample(table, "k", covariates=["c"], draws=16, **run)
            assert_allclose(found.predict(table[::30])["k"], expected["k"], rtol=1e-6)
            assert found.waic()["waic"] == pytest.approx(expected["waic"][0])
        longer = BINOMIAL.sample(table, "k", covariates=["c"], draws=48, **run)
    assert_allclose(longer.predict(table[::30])["k"], expected["k"], atol=0.15)
    with dask.config.set(SPLIT), pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_FEWEST_ENTRIES", 1)
        patch.setattr(blocks, "_LEAF_WIDTH", 1)
        with pytest.raises(bs.DataError, match="cut into other blocks"):
            BINOMIAL.sample(table, "k", covariates=["c"], draws=48, **run)


def test_with_no_checkpoint_the_scratch_cuts_the_lineage(tmp_path, monkeypatch):
    monkeypatch.setattr("bigspatial.inference.chains._SECONDS_BETWEEN_SAVES", 0.0)
    monkeypatch.setattr("bigspatial.inference.chains._WORK_A_SAVE", 0)
    monkeypatch.setattr(chains, "_BATCH_SECONDS", 0.0)
    run, known = SHORT | {"draws": 8, "warmup": 2, "chains": 1}, {}
    model = bs.NNGP(bs.Matern(0.5, range=0.3), nugget=0.1, neighbors=6, latent=True)

    def listener(stage):
        if stage.name == "Sampling" and stage.done:
            known[stage.done] = sum("block_moves" in key for key in [*scheduler.tasks])
            if stage.done == 6 and len(client.cluster.workers) == 2:
                client.sync(client.cluster.workers.pop(0).close)

    with dask.config.set(SPLIT | {"bigspatial.scratch": str(tmp_path)}):
        expected = model.sample(TABLE, "z", **run)
        local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
        with Client(n_workers=2, threads_per_worker=2, dashboard_address=None, **local) as client:
            scheduler = client.cluster.scheduler
            with progress.listen(listener):
                found = model.sample(TABLE, "z", **run)
            most = max(known.values())
            monkeypatch.setattr(client, "run", lambda *_, **__: {"elsewhere": False})
            with progress.listen(listener), pytest.warns(UserWarning, match="share no folder"):
                model.sample(TABLE, "z", **run)
    assert_same(found, expected)
    assert 2 * most < max(known.values())  # Uncut, it grows with every step.
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_a_map_from_many_partitions_is_that_from_one():
    model = bs.NNGP(bs.Matern(0.5, 1.0, 0.3), nugget=0.1, neighbors=6, latent=True)
    expected = model.fit(TABLE, "z").predict(TARGETS)
    with dask.config.set({"bigspatial.partition-size": 16}):
        fit = model.fit(TABLE, "z")
    assert len(fit._field._problem.observed.partitions.outlines) == 20
    xr.testing.assert_allclose(fit.predict(TARGETS), expected, rtol=1e-7)


def test_an_interrupt_keeps_the_draws_so_far():
    with (
        stopping(30, KeyboardInterrupt),
        pytest.warns(bs.ConvergenceWarning, match="interrupted|settled"),
    ):
        stopped = MODEL.sample(TABLE, "z", **SHORT | {"draws": 100_000})
    assert_same(stopped, MODEL.sample(TABLE, "z", **SHORT | {"draws": stopped.trace.sizes["draw"]}))


WALL = bs.Domain(shapely.LineString([(0.5, -1), (0.5, 0.6)]))


@pytest.mark.parametrize("verb", ["fit", "sample"])
@pytest.mark.parametrize(
    ("model", "value", "options"),
    [
        (bs.NNGP(bs.Matern(0.5), neighbors=5, varying={"c": bs.Matern(0.5, range=1)}), "z", {}),
        (bs.NNGP(bs.Matern(0.5, range=0.3), neighbors=5), ["z", "k"], {}),
        (bs.NNGP(bs.Matern(0.5, range=0.3), neighbors=5, dynamic=True), "z", {}),
        (
            bs.BORAGP(domain=WALL, neighbors=5, family="poisson", reference=bs.grid(TABLE, 0.15)),
            "k",
            {"exposure": "n"},
        ),
    ],
)
def test_what_is_saved_loads_whole(verb, model, value, options, tmp_path):
    options = options | (SHORT if verb == "sample" else {})
    found = getattr(model, verb)(TABLE[:80], value, **options)
    found.save(tmp_path / "fit.zarr")
    loaded = bs.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(
        loaded.predict(TARGETS, interval=0.9), found.predict(TARGETS, interval=0.9)
    )
    assert loaded.summary() == found.summary()
    assert loaded.log_likelihood() == pytest.approx(found.log_likelihood())
    if verb == "sample":
        assert_same(loaded, found)


def test_fill_maps_the_expected_count():
    filled = bs.fill(TABLE, "k", model=BINOMIAL, resolution=0.1)
    assert 0 < filled["k"].min() < 0.3 < 0.7 < filled["k"].max() < 1
    assert filled["k"].attrs["long_name"] == "probability of k"


@pytest.mark.parametrize(
    ("family", "changes", "options", "message"),
    [
        ("poisson", {"k": -1}, {}, r"cannot be negative \(first: row 7, with k = -1\)"),
        ("poisson", {"k": 0.5}, {}, "cannot be fractional.*exposure="),
        ("poisson", {"k": 1, "n": 0}, {"exposure": "n"}, "events with no exposure"),
        ("poisson", {"n": -2}, {"exposure": "n"}, "exposure 'n' cannot be negative"),
        ("binomial", {"k": 3}, {"trials": "n"}, "more successes than trials.*row 7"),
        ("binomial", {"k": 2}, {}, "more successes than trials.*trials="),
        ("binomial", {"n": 2.5}, {"trials": "n"}, "trials 'n' cannot be fractional"),
        ("binomial", {}, {"exposure": "n"}, 'exposure= goes with a model of family="poisson"'),
        ("binomial", {}, {"error": "n"}, "Counts take trials="),
        ("gaussian", {}, {"trials": "n"}, 'family="binomial"'),
        ("gaussian", {}, {"conjugate": True}, "takes no conjugate=.*response model"),
        ("gaussian", {}, {"sampler": "nuts"}, "sampler must be one of"),
    ],
)
def test_bad_counts_and_arguments_are_named(family, changes, options, message):
    table = TABLE.copy()
    table.loc[7, list(changes)] = list(changes.values())
    with pytest.raises(bs.DataError, match=message):
        bs.NNGP(family=family, latent=True).sample(table, "k", **options)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "weibull"}, "family must be one of"),
        ({"family": "poisson", "latent": False}, "Only the latent model"),
        ({"family": "poisson", "transform": "log"}, "takes no transform"),
        ({"latent": True, "nugget": 0}, "nothing is latent"),
        ({"latent": True, "nugget": stats.norm()}, "mass below 0"),
        ({"varying": ["depth"]}, "depth"),
        ({"reference": TARGETS[:2]}, "fewer than 3 sites"),
        ({"drift": "full"}, "dynamic=True too"),
    ],
)
def test_bad_models_are_named(settings, message):
    with pytest.raises(bs.DataError, match=message):
        bs.NNGP(**settings).sample(TABLE, "z")


def test_counts_that_are_all_zero_are_refused():
    with pytest.raises(bs.DataError, match="zero everywhere"):
        BINOMIAL.fit(TABLE.assign(k=0), "k")


def test_a_dynamic_fit_knows_its_days(tmp_path):
    def on(*days):
        return TABLE[:30].assign(time=pd.to_datetime([f"2020-01-{day:02}" for day in days] * 10))

    model = bs.NNGP(bs.Matern(0.5, 1.0, 0.3), nugget=0.1, neighbors=3, dynamic=True)
    fit = model.fit(on(1, 2, 31), "z", checkpoint=tmp_path)
    assert "Times: 2020-01-01 to 2020-01-31" in fit.summary()
    with pytest.raises(bs.DataError, match="other data or another model"):
        model.fit(on(1, 30, 31), "z", checkpoint=tmp_path)
