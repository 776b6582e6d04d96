"""A scratch, bins, clipped searches and halved blocks change no result."""

import gc
import pickle
import shutil
import tracemalloc

import dask
import dask.dataframe as dd
import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from support import oracle

import bigspatial as bs
from bigspatial import progress
from bigspatial.engine import gathering, partitions, scratch, sizing
from bigspatial.engine.scratch import Keeper
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import task
from bigspatial.graphs.kdtree import apply_cuts, plan_cuts

FIXED = {"kernel": bs.Matern(0.5, 1.0, 0.1), "nugget": 0.05, "neighbors": 8}
WALL = bs.Domain(shapely.box(0.5, -1, 0.5001, 0.51))
MODEL = bs.NNGP(**FIXED)


def settings(**given):
    return dask.config.set({f"bigspatial.{k.replace('_', '-')}": v for k, v in given.items()})


def swath(count):
    """Nearly all the sites are in a thin band."""
    table = oracle.sites(count)
    table.loc[40:, "y"] = 0.4 + 0.2 * table["x"] + 0.03 * table["y"]
    return oracle.with_waves(table)


def uses(model, data, grid):
    fit = model.fit(data, "z")
    results = fit.predict(grid), fit.predict(oracle.sites(50, seed=3))
    maps = [array.to_numpy().ravel() for one in results for array in one.data_vars.values()]
    return np.concatenate([[fit.log_likelihood()], *maps])


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "model",
    [
        bs.NNGP(**FIXED, order="x"),
        bs.BORAGP(**FIXED, domain=WALL),
        bs.VisGP(**FIXED, domain=WALL, likelihood="nearest"),
    ],
)
def test_a_scratch_gives_what_memory_gives(model, tmp_path):
    table = swath(3000)
    grid, chunks = bs.grid(table, 0.05), dd.from_pandas(table, 6)
    expected = uses(model, table, grid)
    with settings(spill=True, scratch=str(tmp_path), partition_size=150):
        assert_allclose(uses(model, chunks, grid), expected, rtol=1e-12, atol=1e-9)
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("sorted_by", [None, "x"])
def test_rounds_of_sorting_give_the_boxes_of_one(sorted_by, monkeypatch):
    table = oracle.sites(2000) if sorted_by is None else oracle.sites(2000).sort_values(sorted_by)
    at, rows = table[["x", "y"]].to_numpy(), np.arange(2000)
    chunks = [task(Rows(at, at, at[:, 0], rows).take, chosen=i) for i in np.split(rows, 10)]
    monkeypatch.setattr(partitions, "_FAN_OUT", 4)
    cut, stages = plan_cuts(at, 45), set()
    with progress.listen(stages.add):
        boxes = partitions.shuffled(chunks, cut, 2, Keeper())
    assert len(stages) > 2
    found = [Rows.join(pieces).rows.tolist() for pieces in dask.compute(*boxes)]
    assert found == [box.tolist() for box in apply_cuts(cut, at, rows)]


def test_no_task_gathers_a_dense_swath_whole(monkeypatch):
    table = swath(20_000)
    grid = bs.grid(table, 0.03)
    expected, gathered, join = uses(MODEL, table, grid), [], gathering.Gatherer.around

    def counting(self, function, *inputs, **constants):
        def counted(*given, **named):
            gathered.append(sum(map(len, given[len(inputs) :])))
            return function(*given, **named)

        return join(self, counted, *inputs, **constants)

    monkeypatch.setattr(gathering.Gatherer, "around", counting)
    monkeypatch.setattr(gathering, "_MOST_SITES", 5000)
    with settings(partition_size=1000):
        assert_allclose(uses(MODEL, table, grid), expected, rtol=1e-12, atol=1e-9)
    assert max(gathered) < len(table) / 2


def test_with_a_scratch_a_fit_holds_only_an_outline(tmp_path):
    table = oracle.with_waves(oracle.sites(60_000))
    held = {}
    for spill in (False, True):
        with settings(spill=spill, scratch=str(tmp_path), partition_size=15_000):
            MODEL.fit(table[:100], "z")
            tracemalloc.start()
            fit = MODEL.fit(table, "z")
            gc.collect()
            held[spill] = tracemalloc.get_traced_memory()[0] / len(table)
            tracemalloc.stop()
            del fit
    assert held[True] < 50 < 150 < held[False]  # The table's own copy takes 24 bytes a row.


def test_a_lazy_map_keeps_its_scratch_and_an_object_store_serves_as_one():
    table = swath(500)
    grid = bs.grid(table, 0.1)
    with settings(spill=True, scratch="memory://bucket/scratch", partition_size=100):
        lazy = MODEL.fit(table, "z").predict(grid)
    gc.collect()
    xr.testing.assert_allclose(lazy, MODEL.fit(table, "z").predict(grid), rtol=0, atol=1e-9)


def test_a_checkpoint_keeps_the_partitions_and_the_graph_of_its_own_data(tmp_path):
    table, folder, stages = swath(600), tmp_path / "checkpoint", []
    with settings(spill=True, partition_size=150):
        expected = MODEL.fit(table, "z", checkpoint=folder).log_likelihood()
        kept = files(folder / ".scratch" / next((folder / ".scratch").glob("neighbors-*")))
        with progress.listen(lambda stage: stages.append((stage.name, stage.detail))):
            fit = MODEL.fit(table, "z", checkpoint=folder)
        assert fit.log_likelihood() == expected
        assert kept.items() <= files(folder).items()
        assert ("Partitioning", "kept from an earlier run") in stages

        # The same values in other rows may resume the fit, but not with the old rows' numbers.
        backwards = MODEL.fit(table[::-1].reset_index(drop=True), "z", checkpoint=folder)
        assert_allclose(backwards.covariance(), fit.covariance()[::-1, ::-1], atol=1e-12)

        path = next(path for path in kept if path.name == "0")
        path.write_bytes(path.read_bytes()[:-100])
        with pytest.raises(bs.DataError, match=r"damaged .*Delete"):
            fit.log_likelihood()
        shutil.rmtree(folder)
        assert fit.log_likelihood() == pytest.approx(expected, rel=1e-12)
        assert not folder.exists()


def test_a_large_saved_fit_is_read_part_by_part(tmp_path, monkeypatch):
    table = swath(600)
    with settings(partition_size=150):
        fit = MODEL.fit(table, "z")
    fit.save(tmp_path / "fit.zarr")
    monkeypatch.setattr("bigspatial.engine.sizing._NEGLIGIBLE", 0)
    with settings(memory_limit="10kB", scratch=str(tmp_path)):
        loaded = bs.load(tmp_path / "fit.zarr")
        assert loaded.log_likelihood() == pytest.approx(fit.log_likelihood(), rel=1e-12)
        xr.testing.assert_allclose(loaded.predict(table[:20]), fit.predict(table[:20]))
    assert list(tmp_path.glob("bigspatial-*/neighbors-*/0"))


def test_a_spill_file_rebuilds_only_holders_of_numbers(tmp_path):
    rows = Rows(np.eye(2), np.empty((2, 0)), np.ones(2), np.arange(2, dtype=np.int32))
    scratch.write_values(path := tmp_path / "0", {7: None, -1: {3: rows}})
    found = scratch.read_value(path, -1)[3]
    for name, array in vars(rows).items():
        np.testing.assert_array_equal(getattr(found, name), array, strict=True)
    whole = path.read_bytes()
    for old, new in ((b"survey.Rows", b"survey.task"), (b'"<i4"', b'"|O8"')):
        path.write_bytes(whole.replace(old, new))
        with pytest.raises((KeyError, ValueError)):
            scratch.read_value(path, -1)


def test_a_scratch_that_is_too_small_is_refused_at_once(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=70_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with (
        settings(spill=True, scratch=str(tmp_path)),
        pytest.raises(bs.DataError, match=r"room for .* bigspatial\.scratch"),
    ):
        MODEL.fit(swath(600), "z")


def test_a_refusal_counts_the_observations_once_for_several_variables(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=70_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with (
        settings(spill=True, scratch=str(tmp_path)),
        pytest.raises(bs.DataError, match=r"^600 observations need"),
    ):
        sizing.keeper_for(600, sizing.Budget(8, variables=3))


def test_what_must_be_held_in_one_place_is_refused_if_that_is_too_small():
    table = oracle.with_waves(oracle.sites(5000)).assign(n=np.arange(5000) % 3, w=lambda t: t["x"])
    fit = MODEL.fit(table[:100], "z")
    with (
        settings(client_memory_limit="100kB"),
        pytest.raises(bs.DataError, match=r"5,000 targets .* in this process.* Dask"),
    ):
        fit.predict(table)
    pair = bs.GraphicalGP(**FIXED, graph={("z", "w"): 0.5}).fit(table, ["z", "w"])
    with settings(memory_limit="1MB"):
        with pytest.raises(bs.DataError, match=r"10,000 values .*on one worker"):
            pair.simulate(table[:5])
        with pytest.raises(bs.DataError, match=r"5,000 observations .* workers' memory.* NNGP"):
            bs.FGP().fit(table, "z")
        with pytest.raises(bs.DataError, match=r"4 chains .* workers' memory.* fewer"):
            bs.NNGP(family="poisson").sample(table, "n")


def test_a_schedulers_copy_does_not_keep_a_finished_stages_files(tmp_path):
    stage = scratch.Folder(tmp_path / "stage", True, scratch.Folder(tmp_path)).create()
    copy = pickle.loads(pickle.dumps(stage))
    assert copy.place.is_dir()
    del stage
    assert not copy.place.exists()
