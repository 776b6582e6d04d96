"""Real tracks and floats, in brief. benchmarks/tracks.py takes all the data."""

import dask
import numpy as np
import pandas as pd
from distributed import Client
from numpy.testing import assert_allclose
from support.time_tools import drifting, events

import bigspatial as bs


def test_space_time_beats_daily_fits_on_jason(shared_data):
    from benchmarks.tracks import STRETCH, held_out, jason

    table = jason(shared_data)
    scores = held_out(
        table[table["time"] < "2016-08-07"], STRETCH["Jason-3"], bs.NNGP(bs.Matern(0.5))
    )
    assert scores["rmse"]["space-time"] < scores["rmse"]["day by day"]
    assert 0.92 < scores["coverage"]["space-time"] < 0.98


def test_argos_longitudes_work_as_they_are(shared_data):
    floats = pd.read_csv(shared_data / "global_tracks" / "argo2016.csv.gz")
    assert floats["lon"].max() > 360
    train, test = floats[::4], floats[1::40]
    fit = bs.NNGP(bs.SpaceTime(bs.Matern(0.5)), neighbors=15).fit(train, "temp100", time="day")
    found = fit.predict(test, noise=True)
    scores = bs.score(test["temp100"].to_numpy(), found["temp100"], found["temp100_sd"])
    assert scores["rmse"] < 0.25 * test["temp100"].std()
    assert 0.92 < scores["coverage"] < 0.98
    wrapped = fit.predict(test.assign(lon=(test["lon"] + 180) % 360 - 180), noise=True)
    assert_allclose(wrapped.to_dataarray(), found.to_dataarray(), atol=1e-6)
    assert fit.grid(5).sizes["lon"] == 72


def test_a_cluster_gives_the_same_windows():
    table = drifting(events(400, whole_days=True, span=3))
    table = table.assign(pass_=table["time"].dt.day, made_by=np.resize(["a", "b"], len(table)))
    groups = {"sensor": "made_by", "shared_error": "pass_"}
    model = bs.NNGP(bs.SpaceTime(bs.Matern(1.5)), neighbors=8).fit(table, "z", **groups).model
    settings = {"model": model, "window": (-2, 2), "resolution": 0.25, **groups}
    local = bs.fill(table, "z", **settings)
    with (
        Client(
            processes=False,
            n_workers=2,
            threads_per_worker=1,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address=None,
        ),
        dask.config.set({"bigspatial.partition-size": 128}),
    ):
        assert_allclose(
            bs.fill(table[::-1], "z", **settings).to_dataarray(), local.to_dataarray(), atol=1e-9
        )
