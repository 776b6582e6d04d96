"""Targets that stay out of the client's memory get the results of those that are in it."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from distributed import Client, get_worker
from numpy.testing import assert_allclose, assert_array_equal
from support import oracle

import bigspatial as bs
from bigspatial.cli.main import main
from bigspatial.engine import gathering, prediction
from bigspatial.io.read import csv, sources, tables
from bigspatial.space import chunks

KERNEL, START = bs.Matern(0.5, 1.0, 0.1), pd.Timestamp("2021-03-10")
FIXED = {"kernel": KERNEL, "nugget": 0.05, "neighbors": 8}
WALL = bs.Domain(shapely.box(0.45, -1, 0.55, 0.51))
AXIS = np.linspace(0, 1, 9)
SLOPE = xr.DataArray(np.add.outer(AXIS, AXIS**2), {"y": AXIS, "x": AXIS})


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "MOST_LOADED", 100)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 128)
    monkeypatch.setattr(prediction, "BLOCK_ROWS", 128)
    monkeypatch.setattr(prediction, "_ROWS_A_SORT", 256)
    monkeypatch.setattr(tables, "_LARGEST_IN_MEMORY", 100)
    monkeypatch.setattr(csv, "BLOCK_BYTES", 20_000)


def rows(count, seed):
    table = oracle.sites(count, seed)
    hours = np.random.default_rng(seed).integers(5 * 24, size=count)
    return table.assign(c=np.sin(9 * table["x"]), time=START + pd.to_timedelta(hours, "h"))


@pytest.fixture(scope="module")
def data():
    return oracle.with_waves(rows(300, 0))


@pytest.fixture(scope="module")
def targets():
    """One whole chunk has no place, and some rows lack their covariate."""
    table = rows(700, 1)
    table.loc[:, ["x", "y"]] = 0.1 + 0.8 * table[["x", "y"]]
    table.loc[250:390, "x"] = table.loc[::50, "c"] = np.nan
    return table


@pytest.fixture(scope="module")
def timed(data):
    return bs.NNGP(**FIXED | {"kernel": bs.SpaceTime(KERNEL, 2.0)}).fit(data, "z")


def assert_lazy_and_equal(found, expected):
    assert all(found[name].chunks for name in (*found.data_vars, "x", "y"))
    assert not any(array.chunks for array in expected.data_vars.values())
    assert all(np.isfinite(array).sum() > 300 for array in expected.data_vars.values())
    xr.testing.assert_allclose(found.compute(), expected, rtol=0, atol=1e-10)
    assert found.attrs == expected.attrs


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (bs.BORAGP(**FIXED, domain=WALL), "z"),
        (bs.NNGP(**FIXED, latent=True), "z"),
        (bs.FGP(0.1, basis=None, field=bs.CAR(1.0, 0.2), nugget=0.05, subdomains=4), "z"),
        (bs.GraphicalGP(KERNEL, graph={("z", "w"): 0.5}, nugget=0.05), ["z", "w"]),
    ],
)
def test_each_kind_of_model(model, value, data, targets):
    data = data[abs(data["x"] - 0.5) > 0.05]
    fit = model.fit(data[:150].assign(w=data["z"] + data["y"]), value, covariates=["c", "y"])
    found, expected = (fit.predict(t, interval=0.9) for t in (dd.from_pandas(targets, 3), targets))
    assert_lazy_and_equal(found, expected)


def test_a_block_takes_only_the_sites_near_it_and_a_scratch_holds_the_results(
    targets, monkeypatch, tmp_path
):
    with dask.config.set({"bigspatial.partition-size": 400}):
        fit = bs.NNGP(**FIXED).fit(oracle.with_waves(oracle.sites(8000)), "z")
    expected, taken, surround = fit.predict(targets), [], prediction._surround

    def counting(rule, *parts, **settings):
        taken.append(sum(map(len, parts)))
        return surround(rule, *parts, **settings)

    monkeypatch.setattr(prediction, "_surround", counting)
    monkeypatch.setattr(gathering, "_MOST_SITES", 1500)
    with dask.config.set({"bigspatial.spill": True, "bigspatial.scratch": str(tmp_path)}):
        found = fit.predict(dd.from_pandas(targets, 3))
    assert len(taken) > 5
    assert max(taken) < 2500
    assert len(list(tmp_path.glob("*/passing-*"))) == 1
    assert_lazy_and_equal(found, expected)


def test_rasters_limits_and_masks_on_a_swath(data, targets, tmp_path):
    layers = xr.concat([SLOPE * n for n in range(7)], pd.date_range(START, periods=7, name="time"))
    fit = bs.NNGP(**FIXED).fit(data, "z", covariates={"e": SLOPE, "c": None}, background=layers / 9)
    cells = {
        name: (("scan", "pixel"), own.to_numpy().reshape(35, 20)) for name, own in targets.items()
    }
    swath = xr.Dataset(cells).assign(time=targets["time"][:35].to_xarray().rename(index="scan"))
    swath = swath.drop_vars("scan").expand_dims("orbit")
    swath.to_netcdf(tmp_path / "swath.nc")
    how = {"limits": (-1, 1), "mask": WALL, "threshold": 0.5}
    expected = fit.predict(swath, **how)
    assert_lazy_and_equal(fit.predict(swath.chunk(scan=10, pixel=7), **how), expected)
    assert_lazy_and_equal(fit.predict(tmp_path / "swath.nc", **how), expected)
    once = swath.assign(time=START)
    assert_lazy_and_equal(fit.predict(once.chunk()), fit.predict(once))
    in_rows = fit.predict(targets[:90])  # A small Dask table is loaded, and keeps its own times.
    xr.testing.assert_identical(fit.predict(dd.from_pandas(targets[:90], 2)), in_rows)


def test_own_times_and_given_ones(timed, targets):
    lazy = dd.from_pandas(targets, 3)
    for how in ({}, {"times": ["2021-03-11", "2021-03-13"]}):
        assert_lazy_and_equal(timed.predict(lazy, **how), timed.predict(targets, **how))


def test_what_needs_all_the_targets_at_once_loads_them(timed, targets):
    targets = targets.assign(time=START)
    lazy = dd.from_pandas(targets, 3)
    xr.testing.assert_identical(timed.simulate(lazy, seed=1), timed.simulate(targets, seed=1))
    how = {"window": ("-1D", "3D")}
    xr.testing.assert_identical(timed.predict(lazy, **how), timed.predict(targets, **how))


def test_targets_that_are_all_unusable_are_empty(timed, targets):
    assert timed.predict(dd.from_pandas(targets.assign(x=np.nan), 3))["z"].isnull().all()


def test_fill_codes_and_text_are_judged_over_all_the_rows(data, targets):
    fit, coded = bs.NNGP(**FIXED).fit(data, "z", covariates=["c"]), targets.copy()
    coded.loc[601, "c"] = coded.loc[602, "x"] = -9999
    with pytest.warns(bs.DataWarning, match="'c' is -9999"):
        found = fit.predict(dd.from_pandas(coded, 3))["z"]
    assert_array_equal(found[601:604].isnull(), [True, True, False])
    spoilt = dd.from_map(
        lambda t: t, [targets, targets.assign(x="east")], meta=targets[:0], enforce_metadata=False
    )
    with pytest.raises(bs.DataError, match="'east' in row 700"):
        fit.predict(spoilt)


@pytest.mark.parametrize(
    ("source", "suffix"), [("*.parquet", "nc"), ("at.csv", "parquet"), ("at.zarr", "csv")]
)
def test_the_command_from_each_format_to_another(
    source, suffix, timed, targets, tmp_path, monkeypatch
):
    monkeypatch.setattr(sources, "_MUCH_PARQUET", 100)
    targets = targets.assign(time=targets["time"].mask(targets.index == 5))
    targets[:90].to_parquet(tmp_path / "0.parquet")
    targets[90:].to_parquet(tmp_path / "1.parquet")
    wide = targets.assign(note="n" * 400)  # Only a file of some size is parsed by blocks.
    wide.to_csv(tmp_path / "at.csv", index=False, date_format="%d/%m/%Y %H:%M")
    targets.to_xarray().drop_vars("index").to_zarr(tmp_path / "at.zarr", zarr_format=2)
    at, out, expected = str(tmp_path / source), tmp_path / f"out.{suffix}", timed.predict(targets)
    assert timed.predict(at)["z"].chunks
    timed.save(tmp_path / "fit.zarr")
    line = ["predict", str(tmp_path / "fit.zarr"), "--at", at, "--out", str(out), "--quiet"]
    assert CliRunner().invoke(main, line, catch_exceptions=False).exit_code == 0
    found = {"nc": xr.load_dataset, "parquet": pd.read_parquet, "csv": pd.read_csv}[suffix](out)
    for name in ("x", "z", "z_sd"):
        assert_allclose(found[name], expected[name], rtol=0, atol=1e-10)
    assert_array_equal(pd.to_datetime(np.asarray(found["time"])), targets["time"])


def made_on_a_worker(seed):
    get_worker()  # Raises anywhere else.
    return rows(20_000, seed)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_the_client_neither_loads_the_rows_nor_sends_them(data, monkeypatch, tmp_path):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 30_000)
    monkeypatch.setattr(prediction, "BLOCK_ROWS", 30_000)
    model = bs.NNGP(**FIXED | {"kernel": bs.SpaceTime(KERNEL, 2.0), "neighbors": 2})
    lazy, moved = dd.from_map(made_on_a_worker, range(4), meta=rows(0, 0)), []
    how = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(**how, host="127.0.0.1", protocol="tcp://") as client:
        gather = client.gather

        def weighing(*futures, **options):
            moved.append(len(pickle.dumps(result := gather(*futures, **options))))
            return result

        monkeypatch.setattr(client, "gather", weighing)
        monkeypatch.setattr("bigspatial.jobs.fill._LARGEST_IN_MEMORY", 100)
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100kB"}):
            bs.write(bs.fill(data, "z", at=lazy, model=model), tmp_path / "out.zarr")
    assert 0 < max(moved) < 100_000  # One column is 640,000 bytes.
    found, last = xr.open_zarr(tmp_path / "out.zarr"), rows(20_000, 3)[-50:]
    xr.testing.assert_allclose(
        found.isel(point=slice(-50, None)), bs.fill(data, "z", at=last, model=model)
    )
