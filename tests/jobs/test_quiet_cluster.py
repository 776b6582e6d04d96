"""Ordinary jobs give Dask nothing to warn of."""

import logging

import numpy as np
import pytest
import xarray as xr
from distributed import Client
from support import oracle

import bigspatial as bs


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_chunked_array_and_a_long_table(caplog, monkeypatch):
    cells = oracle.with_waves(oracle.sites(400))["z"].to_numpy().reshape(20, 20)
    cells = xr.DataArray(cells, {"y": np.arange(20.0), "x": np.arange(20.0)}, name="z")
    model = bs.NNGP(bs.Matern(0.5, 1.0, 5.0), nugget=0.1, neighbors=5)
    how = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with Client(**how, host="127.0.0.1", protocol="tcp://"):
        monkeypatch.setattr(
            logging.getLogger("distributed.scheduler"), "handlers", [caplog.handler]
        )
        bs.fill(cells.where(cells < 1).chunk(8) + 1, model=model, background=cells / 2 + 1)
        assert bs.grid(oracle.sites(700_000), 0.5).sizes == {"x": 2, "y": 2}
    assert "run_spec" not in caplog.text
