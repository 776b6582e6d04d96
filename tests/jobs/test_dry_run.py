"""Its times are judged in `python -m benchmarks.larger_than_memory`."""

import os

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from support import oracle

import bigspatial as bs
from bigspatial.cli.main import main
from bigspatial.jobs import dry_run

MODEL = bs.NNGP(bs.Matern(0.5), neighbors=8)


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(dry_run, "_SAMPLE", 1000)
    monkeypatch.setattr(dry_run, "_JOINT_SAMPLE", 700)


@pytest.fixture(scope="module")
def table():
    return oracle.with_waves(oracle.sites(5000))


@pytest.mark.parametrize(("suffix", "resolution"), [(".zarr", 0.01), (".csv", None)])
def test_the_map_and_its_size_are_foretold(table, suffix, resolution, tmp_path):
    job, out = {"model": MODEL, "resolution": resolution}, tmp_path / f"map{suffix}"
    forecast = bs.dry_run(table, "z", out=out, checkpoint=tmp_path / "checkpoint", **job)
    assert not list(tmp_path.iterdir())
    bs.write(filled := bs.fill(table, "z", **job), out)
    size = sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())
    assert forecast.observations == 5000
    assert 0.5 < forecast.cells / filled["z"].size < 2
    assert 0.5 < forecast.output_bytes / size < 2
    assert forecast.scratch_bytes == 0


def test_a_lattice_keeps_its_cells_and_a_scratch_is_foretold():
    values = np.random.default_rng(0).normal(size=(60, 70)).cumsum(axis=0)
    values[20:40, 10:30] = np.nan
    scene = xr.DataArray(values, {"y": np.arange(60.0), "x": np.arange(70.0)}, name="z")
    with dask.config.set({"bigspatial.spill": True, "bigspatial.memory-limit": "100MB"}):
        forecast = bs.dry_run(scene, model=MODEL)
    assert (forecast.observations, forecast.cells) == (3800, 4200)
    assert 200 < forecast.scratch_bytes / 3800 < 600
    assert "Give each more memory" in repr(forecast)


@pytest.mark.parametrize(
    ("value", "model"),
    [
        ("z", bs.FGP(0.01, basis=None)),
        (["z", "w"], bs.GraphicalGP(bs.Matern(0.5), graph=[], neighbors=5)),
    ],
)
def test_the_other_models_get_rough_figures(table, value, model):
    table = table.assign(w=oracle.with_waves(table, seed=1)["z"] + table["x"])
    forecast = bs.dry_run(table, value, model=model, resolution=0.05)
    assert (forecast.observations, forecast.cells) == (
        5000 * len(value),
        bs.grid(table, 0.05)["x"].size ** 2,
    )
    assert "rough" in repr(forecast)


def test_the_flag_prints_it_and_writes_nothing(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table[:200].to_csv("sites.csv", index=False)
    words = "fill sites.csv --value z --nu 0.5 --resolution 0.1 --out map.nc --dry-run"
    result = CliRunner().invoke(main, words.split())
    assert result.exit_code == 0, result.output
    assert "200 observations" in result.stdout
    assert os.listdir() == ["sites.csv"]
