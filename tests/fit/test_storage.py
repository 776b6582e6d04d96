import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from support import oracle

import bigspatial as bs
from bigspatial.engine.likelihood import Likelihood


@pytest.fixture(scope="module")
def table():
    rows = oracle.with_waves(
        oracle.sites(7000, sphere=True).query("lat < 50").iloc[np.r_[:6000, :400]]
    )
    return rows.assign(z=np.exp(rows["z"]), a=np.cos(rows["lat"]), sd=0.01).reset_index(drop=True)


@pytest.fixture(scope="module")
def fit(table):
    kernel = bs.Matern(1.5, anisotropic=True) + bs.DampedCosine(range=scipy.stats.expon())
    model = bs.NNGP(kernel, neighbors=np.int64(12), order="maxmin", trend="linear", transform="log")
    return model.fit(table, "z", covariates=["a"], error="sd")


@pytest.fixture
def store(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    return tmp_path / "fit.zarr"


def test_a_new_process_predicts_identically(fit, store, tmp_path):
    targets = xr.Dataset.from_dataframe(oracle.sites(200, 1, sphere=True).assign(a=0.3))
    targets.to_netcdf(tmp_path / "at.nc")
    script = "import bigspatial as bs; bs.load('fit.zarr').predict('at.nc').to_netcdf('out.nc')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), fit.predict(targets))


def test_a_loaded_fit_is_whole(fit, store):
    loaded = bs.load(store)
    loaded.save(store, overwrite=True)
    loaded = bs.load(store)
    shutil.rmtree(store)
    assert loaded.summary() == fit.summary().replace("range=<prior>", "")
    assert loaded.log_likelihood(nugget=0.3) == fit.log_likelihood(nugget=0.3)
    pd.testing.assert_series_equal(loaded.params["beta"], fit.params["beta"])
    xr.testing.assert_equal(loaded.neighbor_graph.to_dataset(), fit.neighbor_graph.to_dataset())
    xr.testing.assert_identical(loaded.grid(), fit.grid())


def test_an_existing_store_is_kept(fit, store):
    with pytest.raises(bs.DataError, match="overwrite"):
        fit.save(store)


def test_foreign_newer_and_damaged_stores_are_refused(store, tmp_path):
    with pytest.raises(bs.DataError, match="does not exist"):
        bs.load(tmp_path / "nothing.zarr")
    with pytest.raises(bs.DataError, match="not a saved fit"):
        bs.load(tmp_path)
    shutil.rmtree(store / "values" / "c" / "0")
    with pytest.raises(bs.DataError, match=r"damaged.*'values'"):
        bs.load(store)
    header = json.loads((store / "zarr.json").read_text())
    header["attributes"]["bigspatial_fit"]["format_version"] = 99
    (store / "zarr.json").write_text(json.dumps(header))
    with pytest.raises(bs.DataError, match=r"version 99.*Upgrade"):
        bs.load(store)


def test_an_interrupted_fit_resumes_without_repeating_itself(table, tmp_path, monkeypatch):
    calls, reduce = [], Likelihood._reduce

    def counted(*arguments):
        if len(calls) == stop_at:
            raise KeyboardInterrupt
        calls.append(1)
        return reduce(*arguments)

    monkeypatch.setattr(Likelihood, "_reduce", counted)
    model, rows, stop_at = bs.NNGP(transform="log"), table[:500], None
    expected, needed = model.fit(rows, "z"), len(calls)
    calls.clear()
    stop_at = needed // 2
    with pytest.raises(KeyboardInterrupt):
        model.fit(rows, "z", checkpoint=tmp_path / "progress")
    stop_at = None
    assert model.fit(rows, "z", checkpoint=tmp_path / "progress").summary() == expected.summary()
    assert len(calls) <= needed

    with pytest.raises(bs.DataError, match="other data or another model"):
        model.fit(rows[1:], "z", checkpoint=tmp_path / "progress")
    with pytest.raises(bs.DataError, match="not a checkpoint"):
        model.fit(rows, "z", checkpoint=tmp_path)
