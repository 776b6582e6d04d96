"""Seeds, checkpoints, interruptions, stores and bad input."""

import dask
import numpy as np
import pytest
import shapely
import xarray as xr
from distributed import Client
from scipy import stats
from support import oracle

import bigspatial as bs
from bigspatial.inference.mcmc import Metropolis

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not settled")
MODEL = bs.NNGP(bs.Matern(0.5, range=stats.lognorm(1, scale=0.2)), neighbors=10)
TABLE = oracle.with_waves(oracle.sites(400).query("abs(x - 0.5) > 0.2"))
SHORT = {"draws": 40, "warmup": 40, "chains": 2, "seed": 3}


@pytest.fixture(scope="module")
def posterior():
    return MODEL.sample(TABLE, "z", **SHORT)


def stop_at(step, monkeypatch):
    advance = Metropolis.advance

    def interrupted(sampler):
        if len(sampler.history) == step:
            raise KeyboardInterrupt
        advance(sampler)

    monkeypatch.setattr(Metropolis, "advance", interrupted)


def test_one_seed_gives_the_same_draws_on_three_workers():
    with dask.config.set({"bigspatial.partition-size": 50}):
        with dask.config.set(scheduler="synchronous"):
            expected = MODEL.sample(TABLE, "z", **SHORT).trace
        with Client(n_workers=3, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
            xr.testing.assert_equal(MODEL.sample(TABLE, "z", **SHORT).trace, expected)
    assert not MODEL.sample(TABLE, "z", **SHORT | {"seed": 4}).trace.equals(expected)


def test_a_stopped_run_resumes_and_a_finished_one_extends(posterior, tmp_path, monkeypatch):
    def run(**changes):
        return MODEL.sample(TABLE, "z", checkpoint=tmp_path, **SHORT | changes).trace

    with monkeypatch.context() as patch:
        stop_at(27, patch)
        with pytest.raises(KeyboardInterrupt):
            run()
    stop_at(26, monkeypatch)  # Which a resumed run never revisits.
    xr.testing.assert_equal(run(draws=15), posterior.trace.isel(draw=slice(15)))
    xr.testing.assert_equal(run(), posterior.trace)
    xr.testing.assert_equal(run(draws=20), posterior.trace.isel(draw=slice(20)))

    other_prior = bs.NNGP(bs.Matern(0.5, range=stats.lognorm(1, scale=0.3)), neighbors=10)
    for model, rows in ((MODEL, TABLE[1:]), (other_prior, TABLE)):
        with pytest.raises(bs.DataError, match="other data or another model"):
            model.sample(rows, "z", checkpoint=tmp_path, **SHORT)


def test_ctrl_c_keeps_the_draws_so_far(posterior, monkeypatch):
    stop_at(61, monkeypatch)
    with pytest.warns(bs.ConvergenceWarning) as caught:
        found = MODEL.sample(TABLE, "z", **SHORT)
    assert "interrupted after 20 of 40 draws" in str(caught[0].message)
    assert "have not settled" in str(caught[1].message)
    assert not found.converged
    xr.testing.assert_equal(found.trace, posterior.trace.isel(draw=slice(20)))


def test_a_saved_posterior_is_whole(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.zarr")
    loaded, grid = bs.load(tmp_path / "posterior.zarr"), posterior.grid(0.1)
    xr.testing.assert_equal(loaded.trace, posterior.trace)
    xr.testing.assert_equal(
        loaded.predict(grid, interval=0.9), posterior.predict(grid, interval=0.9)
    )
    assert loaded.summary() == posterior.summary().replace(", range=<prior>", "")
    assert "range: lognorm(1, scale=0.2)" in loaded.summary()
    assert loaded.params["range"] == np.median(posterior.trace["range"])


@pytest.mark.parametrize("model", [bs.BORAGP, bs.VisGP])
def test_barrier_models_are_sampled_too(model):
    wall = bs.Domain(shapely.LineString([(0.5, -9), (0.5, 9)]))
    basins = TABLE.assign(z=TABLE["z"] / 10 + 10 * (TABLE["x"] > 0.5))
    found = model(bs.Matern(0.5), domain=wall).sample(basins, "z", **SHORT)
    assert np.abs(found.predict([(0.49, 0.5), (0.51, 0.5)])["z"] - [0, 10]).max() < 0.7


@pytest.mark.parametrize(
    "model",
    [
        bs.NNGP(bs.Matern(0.5, 1.0, 0.2), nugget=0.1),
        bs.NNGP(bs.Matern(1.5) + bs.DampedCosine(), nugget=0),
        bs.NNGP(transform="log", trend="auto"),
    ],
)
def test_any_model_gives_finite_predictions(model):
    found = model.sample(TABLE.assign(z=np.exp(TABLE["z"])), "z", **SHORT | {"warmup": 0})
    assert found.predict(TABLE[:5], interval=0.5, threshold=1).to_dataarray().notnull().all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (bs.NNGP(bs.Matern(range=stats.norm(1, 1))), "range, norm.1, 1., has mass below 0"),
        (bs.NNGP(nugget=stats.uniform(-1, 2)), "nugget.* mass below 0"),
        (bs.NNGP(bs.Matern(range=stats.lognorm)), "frozen"),
        (bs.NNGP(bs.Matern(range=stats.uniform(1e6, 1e6))), "Check its units"),
        (bs.NNGP(bs.Matern(ratio=stats.expon(1))), "prior on ratio is not supported"),
    ],
)
def test_impossible_priors_are_refused(model, message):
    with pytest.raises(bs.DataError, match=message):
        model.sample(TABLE, "z", **SHORT)
