"""A fit that has to read its source again notices if that has changed."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose
from support import oracle

import bigspatial as bs
from bigspatial.engine import partitions
from bigspatial.solvers.fused import problem

TABLE = oracle.with_waves(oracle.sites(60)).assign(sd=0.1, width=0.1)
NNGP = bs.NNGP(bs.Matern(0.5, 1.0, 0.3), nugget=0.1, neighbors=5)
FGP = bs.FGP(0.25, basis=None, field=bs.CAR(1.0, 0.2), nugget=0.1)
REFUSAL = r"changed since this fit.*Fit again"
COLUMNS = {}


def column(name):
    return COLUMNS[name].copy()


@pytest.mark.parametrize(
    ("model", "options"),
    [(NNGP, {"error": "sd"}), (FGP, {"error": "sd", "footprint": "width"})],
    ids=["nngp", "fgp"],
)
def test_changed_data_are_refused_and_rounding_is_not(model, options, monkeypatch):
    COLUMNS.update({name: TABLE[name].to_numpy() for name in TABLE})
    lazy = {name: da.map_blocks(column, name, chunks=(60,), dtype=float) for name in TABLE}
    data, at = xr.Dataset({name: ("p", one) for name, one in lazy.items()}), TABLE[["x", "y"]][:3]
    with monkeypatch.context() as first_pass:
        first_pass.setattr(partitions, "_reread", None)
        first_pass.setattr(problem.Assignment, "reread", None)
        fit = model.fit(data.set_coords(["x", "y"]), "z", **options)
        expected = fit.predict(at).z.to_numpy()
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with Client(n_workers=1, dashboard_address=None, **local):
        refusals = []  # A notebook keeps the last traceback, and with it what was read.
        for name in "z", *options.values():
            with monkeypatch.context() as changed:
                changed.setitem(COLUMNS, name, COLUMNS[name] + 0.2 * (TABLE.index == 7))
                with pytest.raises(bs.DataError, match=REFUSAL) as refusal:
                    fit.predict(at)
                refusals.append(refusal)
        COLUMNS["z"] = np.nextafter(COLUMNS["z"], np.inf)
        assert_allclose(fit.predict(at).z, expected)
