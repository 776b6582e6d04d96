"""The rows and the field stay on the workers, and how they are split changes nothing."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pytest
import shapely
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose
from support import fused_oracle as dense

import bigspatial as bs
from bigspatial.engine.fused import batches
from bigspatial.engine.fused.spectrum import gamma_limit
from bigspatial.engine.sizing import Capacity
from bigspatial.fit.fit import fitted_model
from bigspatial.solvers.fused import choice_of_cells as spread
from bigspatial.solvers.fused import estimation, memory, parameters
from bigspatial.solvers.fused import estimation as pilot
from bigspatial.solvers.fused import problem as detrending
from bigspatial.space.crs import grid_mapping

BASIS = bs.Bisquare(12, levels=1, variance=0.3, range=50.0)
FIXED = {"basis": BASIS, "field": bs.CAR(0.3, 0.15), "nugget": 0.1}
DATA = dense.scattered(900, 24, 20)


def test_the_client_receives_neither_the_rows_nor_the_cells_nor_the_field(tmp_path, monkeypatch):
    monkeypatch.setattr(detrending, "_SAMPLE", 50)
    monkeypatch.setattr(spread, "_PROBES", 4)
    rows, side, received = 20_000, 130, []
    table = dense.scattered(rows, side, side)[["x", "y", "z"]]
    table.to_xarray().drop_vars("index").chunk(rows // 2).to_zarr(
        tmp_path / "in.zarr", zarr_format=2
    )
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "memory_limit": 0}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        Client(n_workers=2, threads_per_worker=1, dashboard_address=None, **local) as client,
    ):
        gather = client.gather

        def counting(*futures, **how):
            received.append(len(pickle.dumps(results := gather(*futures, **how))))
            return results

        monkeypatch.setattr(client, "gather", counting)
        bs.FGP(1.0, tiling="hexagon", **FIXED).fit(tmp_path / "in.zarr", "z").save(tmp_path / "fit")
        fit = bs.load(tmp_path / "fit")
        bs.write(fit.predict(fit.grid()), tmp_path / "map.zarr")
        whole = fit.predict([shapely.box(0, 0, side, side)]).z.item()
    assert 0 < sum(received) < 3 * min(rows, side**2)  # Bytes, where one number each would be 8.
    assert_allclose([xr.load_dataset(tmp_path / "map.zarr").z.mean(), whole], table.z.mean(), 0.01)


@pytest.mark.parametrize("on_lattice", [False, True])
def test_batches_and_the_order_of_rows_change_nothing(on_lattice, monkeypatch, tmp_path):
    monkeypatch.setattr(parameters, "_PROBES", 20)
    monkeypatch.setattr(detrending, "_SAMPLE", 100)
    monkeypatch.setattr(pilot, "_CELLS", 400)
    data = DATA.assign(kind=DATA.x < 3, width=np.where(DATA.index % 40, 0.0, 1.5))
    data = data.round({"x": 0, "y": 0}) if on_lattice else data
    field = {} if on_lattice else {"field": bs.CAR(0.3, 0.2)}
    model = bs.FGP(basis=BASIS, nugget="semivariogram", subdomains=5, **field)

    def results(fit):
        found = fit.predict(DATA)
        return np.r_[fit.log_likelihood(), fit.params["True.nugget"], found.z, found.z_sd]

    how = {"covariates": ["cover"], "error": "sd", "sensor": "kind", "footprint": "width"}
    data["kind"] = data["kind"].astype(str)
    expected = results(model.fit(data, "z", **how))
    monkeypatch.setattr(batches, "BATCH_ROWS", 100)
    fit = model.fit(dd.from_pandas(data.sort_values("x", ignore_index=True), 9), "z", **how)
    assert len(fit._field._problem.batches.tasks()) > 4
    assert_allclose(results(fit), expected, rtol=1e-7)
    fit.save(tmp_path / "fit")
    assert (results(bs.load(tmp_path / "fit")) == results(fit)).all()


def on_the_globe(table):
    return table.assign(lon=15 * table.x - 180, lat=9 * table.y - 90).drop(columns=["x", "y"])


CORNERS = np.mgrid[:24, :20].reshape(2, -1)
# The channel's cells are all on land, so its sites take far ones at its mouth.
CHANNEL = bs.Domain(shapely.box(3, -50, 80, 50) - shapely.box(0, 10.6, 99, 11.4))


@pytest.mark.parametrize(
    ("settings", "data"),
    [
        ({"cells": 1.0}, DATA),
        ({"cells": 1.0, "tiling": "hexagon"}, DATA),
        ({"cells": list(shapely.box(*CORNERS, *CORNERS + 1))}, DATA),
        ({"cells": "10deg"}, on_the_globe(DATA)),
        ({"cells": dense.lattice(24, 20), "domain": CHANNEL}, DATA.assign(x=DATA.x / 9)),
    ],
    ids=["squares", "hexagons", "polygons", "periodic", "channel"],
)
def test_each_chunk_of_a_map_gets_the_subdomains_that_it_needs(settings, data):
    fit = bs.FGP(**FIXED, **settings, subdomains=24).fit(data, "z")
    grid = fit.grid(6) if "lon" in data else bs.grid(DATA, 0.4)
    first, second = (grid[dim] for dim in grid.dims)
    blank = xr.zeros_like(first * second).chunk(12).rename("blank")
    lazy, table = fit.predict(blank), blank.to_dataframe().reset_index()
    assert_allclose(lazy.z_sd.values.ravel(), fit.predict(table).z_sd, rtol=1e-12)
    corner = fitted_model(fit).variables[0].targets(blank).window(slice(6), slice(6))
    assert len(fit._field._atlas._near(corner)) < 0.7 * len(fit._field._system.patchwork.ends)


def test_chunks_find_cells_that_are_in_another_crs():
    axis = 1e5 * np.arange(-11.5, 12)
    cells = xr.Dataset(coords={"y": axis, "x": axis, "spatial_ref": grid_mapping("EPSG:3413")})
    data = on_the_globe(DATA).assign(lat=83 + DATA.y / 3)
    fit = bs.FGP(cells, **FIXED, subdomains=24).fit(data, "z")
    lon, lat = (
        xr.DataArray(a, {n: a}) for n, a in (("lon", 9 * axis / 6e4), ("lat", 85 + axis / 3e5))
    )
    blank = xr.zeros_like(lat * lon).chunk(6).rename("blank")
    table = blank.to_dataframe().reset_index()
    assert_allclose(fit.predict(blank).z.values.ravel(), fit.predict(table).z, equal_nan=False)


def test_crowded_cells_get_smaller_subdomains():
    crowd = dense.scattered(20_000, 6, 6)
    fit = bs.FGP(dense.lattice(40, 40), subdomains=24, **FIXED).fit(crowd, "z")
    assert fit._field._system.patchwork.sizes.max() < 0.7 * len(crowd)


def test_a_task_too_large_for_one_worker_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: Capacity(1000, 1000, 10**10))
    with pytest.raises(bs.DataError, match=r"on a worker at once.* would fit"):
        bs.FGP(0.1).fit(DATA, "z")


@pytest.mark.parametrize("columns", [2, 5, 6])
def test_a_whole_lattice_s_limits_of_gamma_are_those_of_its_spectrum(columns):
    lon = (np.arange(columns) + 0.5) * 360 / columns - 180
    cells = xr.Dataset(coords={"lat": [-60.0, 0.0, 60.0], "lon": lon})
    system = (
        bs.FGP(cells, **FIXED | {"basis": None}).fit(on_the_globe(DATA[:30]), "z")._field._system
    )
    found = [gamma_limit(system.patchwork, sign, 4) for sign in (-1, 1)]
    assert_allclose([system.gamma_limit(-1), system.gamma_limit(1)], found)


def test_the_pilot_takes_all_the_data_if_no_footprint_fits_its_windows(monkeypatch):
    def windows_only(model, fields, problem, *_):
        assert pilot._windows(problem) is problem
        raise SystemExit

    monkeypatch.setattr(pilot, "_CELLS", 10)
    monkeypatch.setattr(estimation, "with_chosen_field", windows_only)
    with pytest.raises(SystemExit):
        bs.FGP().fit(DATA[:200].assign(width=12.0), "z", footprint="width")
