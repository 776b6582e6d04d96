import inspect
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support.raster_tools import KERNEL, raster, survey

import bigspatial as bs
from bigspatial.cli.main import main
from bigspatial.io.read.options import KEYWORDS
from bigspatial.io.write import appending, destinations

DAILY = "--value v --model fit.zarr --every 1D --window -2D 0D --region 0 0 10 10 --resolution 2"


def day(number, seed=0):
    return survey(25, 100 * seed + number)[["x", "y", "v"]].assign(time=f"2020-01-{number:02}")


@pytest.fixture
def days(run):
    """Writes days' tables, beside a saved fit."""
    model = bs.NNGP(bs.SpaceTime(KERNEL, 2.0), nugget=0.05, neighbors=6)
    model.fit(pd.concat([day(1), day(2)]), "v").save("fit.zarr")

    def write(*numbers):
        for number in numbers:
            day(number).to_csv(f"day{number:02}.csv", index=False)

    return write


def maps(path="map.zarr"):
    return xr.load_dataset(path, engine="zarr")


def files(path="map.zarr"):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


def layers(*numbers):
    scenes = [raster(lambda x, y, n=n: x * n + y, 2.0, 0, 10) for n in numbers]
    times = pd.Index(pd.to_datetime([f"2020-01-{n:02}" for n in numbers]), name="time")
    cube = xr.concat(scenes, times).assign_attrs(units="K").chunk(time=1, x=3)
    return xr.Dataset({"v": cube, "v_observed": cube > 9})


def test_every_argument_of_fill_has_a_flag():
    wanted = {*inspect.signature(bs.fill).parameters, *KEYWORDS} - {"data", "reading"}
    flags = {flag for option in main.commands["fill"].params for flag in option.opts}
    assert {f"--{name.replace('_', '-')}" for name in wanted} <= flags


def test_twelve_days_one_by_one_equal_those_made_at_once(run, days):
    for number in range(1, 13):
        days(number)
        date = f"2020-01-{number:02}"
        run(f"fill 'day*.csv' {DAILY} --period {date} {date} --append --out map.zarr")
    run(f"fill 'day*.csv' {DAILY} --out once.zarr")
    assert maps().sizes["time"] == 12
    assert maps().v.notnull().all()
    xr.testing.assert_allclose(maps(), maps("once.zarr"), rtol=1e-9)

    before = files()
    said = run(f"fill 'day*.csv' {DAILY} --append --out map.zarr").stdout
    assert "0 added, 0 redone, 12 up to date" in said
    assert "Left map.zarr as it was" in said
    assert files() == before
    assert not [*Path().glob("map.zarr.*")]


def test_a_late_granule_redoes_the_days_that_it_touches(run, days):
    days(1, 2, 3, 4, 5)
    run(f"fill 'day*.csv' {DAILY} --append --out map.zarr")
    before = maps()
    day(2, seed=1).to_csv("day02b.csv", index=False)
    said = run(f"fill 'day*.csv' {DAILY} --append --out map.zarr").stdout
    assert "0 added, 3 redone, 2 up to date" in said
    assert "Updated map.zarr" in said
    assert (maps().v != before.v).any(["x", "y"]).values.tolist() == [0, 1, 1, 1, 0]
    run(f"fill 'day*.csv' {DAILY} --out once.zarr")
    xr.testing.assert_allclose(maps(), maps("once.zarr"), rtol=1e-9)

    # Inputs that no longer reach back must not spoil the days that were made with more.
    days(6)
    result = run(f"fill 'day0[456].csv' {DAILY} --append --out map.zarr")
    assert "Kept 2 of the store's maps (first: 2020-01-04)" in result.stderr
    xr.testing.assert_allclose(maps().isel(time=slice(5)), maps("once.zarr"), rtol=1e-9)
    assert maps().sizes["time"] == 6


def test_a_map_of_place_alone_is_appended_at_its_datas_time(run):
    line = "--value v --nu 0.5 --trend constant --neighbors 5 --append --out map.zarr"
    for number in (2, 1):
        scene = raster(lambda x, y: np.sin(x) + y, 1.0, 0, 6) + number
        scene = scene.where(scene.x != 2.5).assign_coords(time=pd.Timestamp(2020, 1, number, 6))
        scene.to_dataset(name="v").to_netcdf("scene.nc")
        run(f"fill scene.nc {line}")
    assert maps().time.dt.strftime("%d %H").values.tolist() == ["01 06", "02 06"]
    np.testing.assert_allclose(maps().v.diff("time"), 1, atol=1e-3)
    day(3).drop(columns="time").to_csv("timeless.csv")
    assert "--append adds maps along time" in run(f"fill timeless.csv {line}", 2).stderr


def test_another_grid_or_variable_leaves_the_store_as_it_was(run, days):
    days(1)
    run(f"fill day01.csv {DAILY} --append --out map.zarr")
    day(2).assign(w=1.0 + np.arange(25)).to_csv("next.csv", index=False)
    before = files()
    for line, message in [
        (f"{DAILY} --resolution 1", "on another grid (time, y: 5, x: 5)"),
        (f"{DAILY} --region 2 0 12 10", "its 'x' differs. Give every run the same --region"),
        (DAILY.replace("value v", "value w"), "holds the variables 'v', 'v_sd'"),
        (f"{DAILY} --interval 0.9", "holds the variables"),
        (f"{DAILY} --region 50 50 60 60", "no valid observation"),
    ]:
        assert message in run(f"fill next.csv {line} --append --out map.zarr", 2).stderr
    assert files() == before
    assert "--append takes a Zarr store" in run(f"fill next.csv {DAILY} --append -o m.nc", 2).stderr
    xr.Dataset({"v": ("time", [1.0])}).to_zarr("other.zarr", zarr_format=2)
    assert "not a map" in run(f"fill next.csv {DAILY} --append -o other.zarr", 2).stderr


def test_times_are_put_in_order_and_old_chunks_are_not_rewritten(tmp_path):
    store = tmp_path / "map.zarr"
    bs.write(layers(2, 5), store)
    inode = (store / "v" / "1.0.0").stat().st_ino
    bs.write(layers(1).isel(time=0), store, append=True)
    bs.write(layers(2, 3).compute(), store, append=True)
    xr.testing.assert_equal(maps(store), layers(1, 2, 3, 5))
    assert (store / "v" / "3.0.0").stat().st_ino == inode
    with pytest.raises(bs.DataError, match="in 'K', but the new maps are in 'degC'"):
        bs.write(layers(6).assign(v=layers(6).v.assign_attrs(units="degC")), store, append=True)
    bs.write(layers(1, 2).compute(), store, overwrite=True)  # In one chunk.
    bs.write(layers(3), store, append=True)
    xr.testing.assert_equal(maps(store), layers(1, 2, 3))


@pytest.mark.parametrize("in_one_step", [True, False])
def test_a_stop_at_any_step_loses_no_day(tmp_path, monkeypatch, in_one_step):
    if not in_one_step:
        monkeypatch.setattr(destinations, "_swapped", lambda *_: False)
    bs.write(layers(1, 2), tmp_path / "first.zarr")
    changed, states = layers(2, 3).assign(v=layers(2, 3).v + 1), []

    def watched(call):
        def step(*arguments, **options):
            call(*arguments, **options)
            states.append(shutil.copytree(tmp_path / "work", tmp_path / f"state{len(states)}"))

        return step

    store = shutil.copytree(tmp_path / "first.zarr", tmp_path / "work" / "map.zarr")
    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", watched(os.rename))
        patch.setattr(appending, "write_chunks", watched(appending.write_chunks))
        bs.write(changed, store, append=True)
    assert len(states) >= 3
    for state in states:
        assert (state / "map.zarr").exists() or not in_one_step
        found = appending.Archive.open(state / "map.zarr").maps
        assert found.equals(layers(1, 2)) or found.equals(maps(store))


def test_a_killed_append_loses_no_day_and_resumes(run, days):
    days(1, 2)
    line = f"fill day*.csv {DAILY} --append --out map.zarr"
    run(line)
    days(3, 4)
    before = files()
    script = (
        "import os, signal; from bigspatial.io.write import chunks\n"
        "write = chunks._write_block\n"
        "def fatal(*blocks, block_id, **given):\n"
        "    write(*blocks, block_id=block_id, **given); os.kill(os.getpid(), signal.SIGKILL)\n"
        "chunks._write_block = fatal\n"
        f"from bigspatial.cli.main import main; main({line.split()!r})"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(bs.__file__).parents[1])}
    killed = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert files() == before
    assert "Resuming" in run(line).stderr
    run(f"fill day*.csv {DAILY} --out once.zarr")
    xr.testing.assert_allclose(maps(), maps("once.zarr"), rtol=1e-9)
    ledger = json.loads(maps().attrs["bigspatial_appends"])
    assert (ledger["format_version"], len(ledger["maps"])) == (1, 4)


def test_several_values_and_series_are_appended(run, days):
    for number in (1, 2):
        scene = xr.Dataset({"v": raster(np.hypot, 2.0, 0, 8), "w": raster(np.arctan2, 2.0, 0, 8)})
        scene = scene.assign_coords(time=pd.Timestamp(2020, 1, number))
        if number == 1:
            model = bs.GraphicalGP(KERNEL, graph={("v", "w"): 0.3}, nugget=0.05)
            model.fit(scene, ["v", "w"]).save("both.zarr")
            day(1)[["x", "y"]].to_csv("sites.csv", index=False)
        scene.to_netcdf("scene.nc")
        run("fill scene.nc --value v --value w --model both.zarr --append --out map.zarr")
        run(f"predict fit.zarr --at sites.csv --times 2020-01-0{number} --append --out at.zarr")
    assert maps().w.sizes == {"time": 2, "y": 4, "x": 4}
    wanted = bs.load("fit.zarr").predict("sites.csv", times=["2020-01-01", "2020-01-02"])
    np.testing.assert_allclose(maps("at.zarr").v, wanted.v)


@pytest.mark.filterwarnings("ignore:Object at")
@pytest.mark.parametrize("consolidated", [True, False])
def test_what_a_user_adds_to_a_store_outlives_appends(tmp_path, consolidated):
    store = tmp_path / "map.zarr"
    bs.write(layers(2).assign_attrs(title="run", batch="first"), store, append=True)
    root = zarr.open_group(store, mode="a", use_consolidated=False)
    root.attrs.update(title="Bay", contact={"name": "Ana", "public": True})
    root["v"].attrs["comment"] = "checked"
    root.create_group("buoys/north").create_array("sst", data=np.arange(3.0))
    root.create_array("bare", data=np.arange(4))
    for name, dim, values in (("weight", "x", np.arange(root["x"].size)), ("score", "time", [7])):
        root.create_array(name, data=np.array(values), fill_value=None)
        root[name].attrs["_ARRAY_DIMENSIONS"] = [dim]
    if consolidated:
        zarr.consolidate_metadata(store)
    for name in ("notes.partial", "v/notes.txt"):
        (store / name).write_text(name)
    (store / "latest").symlink_to("buoys")
    for number in (3, 1, 2):
        bs.write(layers(number).assign_attrs(title="run"), store, append=True)

    root = zarr.open_consolidated(store, mode="r")
    assert (root.attrs["title"], root.attrs["contact"]) == ("Bay", {"name": "Ana", "public": True})
    assert "batch" not in root.attrs  # A run wrote that, and the last did not.
    assert root["v"].attrs["comment"] == "checked"
    np.testing.assert_equal(root["v"][:], layers(1, 2, 3).v.to_numpy())
    np.testing.assert_equal(root["score"][:], [np.nan, 7, np.nan])
    assert [root[name][2] for name in ("buoys/north/sst", "bare", "weight")] == [2, 2, 2]
    assert all((store / name).read_text() == name for name in ("notes.partial", "v/notes.txt"))
    assert (store / "latest").readlink() == Path("buoys")


def test_a_store_lends_its_grid_to_its_own_append(run, days):
    days(1, 2)
    run(f"fill day01.csv {DAILY} --append --out map.zarr")
    job = "fill day02.csv --value v --model fit.zarr --every 1D --grid ./map.zarr --out map.zarr"
    assert "would change the input" in run(f"{job} --overwrite", status=2).stderr
    assert "1 added" in run(f"{job} --append").stdout
    assert "0 added, 0 redone, 1 up to date" in run(f"{job} --append").stdout
    assert maps().v.notnull().all()
    assert maps().sizes["time"] == 2


def test_named_stations_take_appends_as_their_columns_change(run, days):
    days(1, 2)
    stations = pd.DataFrame({"Site Name": ["A", "B"], "x": [2, 4], "y": 5, "since": "1999-03-04"})
    job = "--value v --nu 0.5 --at at.csv --append --out map.zarr"
    for number, more in ((1, {"state": "new"}), (2, {"state": "old", "owner": "Ana"})):
        stations.assign(**more).to_csv("at.csv", index=False)
        run(f"fill day0{number}.csv {job}")
    assert [*maps()["time"].dt.day] == [1, 2]
    assert [maps()[name].values[1] for name in ("Site Name", "state", "owner")] == [
        "B",
        "old",
        "Ana",
    ]
    stations.assign(x=[2, 5]).to_csv("at.csv", index=False)
    assert "its 'x' differs" in run(f"fill day02.csv {job}", status=2).stderr
