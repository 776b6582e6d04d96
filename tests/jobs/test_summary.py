"""The lines that end a job, and its quick look."""

import re
import shlex

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure

import bigspatial as bs
from benchmarks.large_cubes import simulated
from bigspatial.cli.main import main
from bigspatial.jobs import fill, held_out
from bigspatial.jobs.plan import FillPlan
from bigspatial.samples.scenes import cloudy_scene

MODEL = bs.NNGP(bs.Matern(1.5, 2, 60), nugget=0.01, neighbors=8)


@pytest.fixture(scope="module")
def scene():
    return cloudy_scene(width=32)


def lines(text):
    return dict(re.findall(r"^(Range|Empty|Held-out error): (.*)", text, re.MULTILINE))


def range_of(filled, data):
    return (
        f"the map runs from {float(filled.min()):.4g} to {float(filled.max()):.4g}, and the data "
        f"run from {float(data.min()):.4g} to {float(data.max()):.4g} degC."
    )


def test_the_summary_is_of_the_map_and_of_the_data_that_were_kept(scene):
    spoilt = scene.sst.copy()
    spoilt[np.unravel_index(np.isnan(spoilt.values).argmax(), spoilt.shape)] = 900
    with pytest.warns(bs.DataWarning):
        filled = bs.fill(spoilt, model=MODEL, reach="30km", limits=(17, None))
    said = lines(filled.attrs["bigspatial_summary"])
    assert said["Range"] == range_of(filled.sst, scene.sst)
    assert said["Empty"] == f"{float(filled.sst.isnull().mean()):.0%} of 768 cells."


def test_a_sample_foretells_the_error_whatever_the_chunks(monkeypatch):
    monkeypatch.setattr(held_out, "_THIN", 900)
    monkeypatch.setattr(held_out, "_PATCHES", 6)
    scene = cloudy_scene(width=100)
    rows = scene.sst.to_dataframe().reset_index().dropna()
    cloudy = scene.truth.where(scene.sst.isnull()).to_dataframe().reset_index().dropna()
    said = []
    for data in (rows, bs.read(rows[::-1], "sst").chunk(700)):
        filled = bs.fill(data, "sst", model=MODEL, at=cloudy[["lon", "lat"]])
        said.append(lines(filled.attrs["bigspatial_summary"])["Held-out error"])
    assert said[0] == said[1]
    error, count = re.search(r"about ([\d.]+).* of ([\d,]+) hidden", said[0]).groups()
    assert int(count.replace(",", "")) < 1500 < len(rows) / 2
    truly = np.sqrt(np.mean((filled.sst.values - cloudy.truth.values) ** 2))
    assert float(error) == pytest.approx(truly, rel=0.35)


@pytest.mark.parametrize("gaps", ["clouds", "between stations"])
def test_a_sample_foretells_the_error_of_lasting_patterns(gaps, monkeypatch):
    monkeypatch.setattr(held_out, "_THIN", 1200)
    monkeypatch.setattr(held_out, "_PATCHES", 6)
    whole, hidden = simulated(16, 60)
    if gaps == "between stations":
        hidden[:] = np.random.default_rng(0).random((16, 16)) < 0.5
    model = bs.NNGP(bs.SpaceTime(bs.Matern(0.5)), patterns=True, neighbors=8)
    filled = bs.fill(whole.where(~hidden), model=model)
    said = lines(filled.attrs["bigspatial_summary"])["Held-out error"]
    error, coverage = map(float, re.search(r"about ([\d.]+).* held (\d+)%", said).groups())
    truly = np.sqrt(np.mean((filled.z - whole).values[hidden] ** 2))
    assert error == pytest.approx(truly, rel=0.35)
    assert coverage >= 88


@pytest.fixture
def computed(monkeypatch):
    """The sizes of the chunks of a map, as they are computed."""
    sizes, mapped = [], FillPlan.map

    def counted(block):
        sizes.append(block.size)
        return block

    def counting(plan, fit):
        filled = mapped(plan, fit)
        cells = filled.sst.data
        return filled.assign(sst=filled.sst.copy(data=cells.map_blocks(counted, meta=cells._meta)))

    monkeypatch.setattr(FillPlan, "map", counting)
    return sizes


def test_a_lazy_map_is_left_lazy(scene, computed, monkeypatch):
    monkeypatch.setattr(fill, "_LARGEST_IN_MEMORY", 100)
    assert "not computed yet" in bs.fill(scene.sst, model=MODEL).attrs["bigspatial_summary"]
    assert not computed


@pytest.mark.parametrize("out", ["map.nc", "map.zarr --append"])
def test_the_command_ends_with_the_map_that_it_wrote_once(
    scene, out, computed, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    for day, level in ((5, 10), (2, 0))[("append" not in out) :]:  # The later one is there first.
        computed.clear()
        data = (scene.sst + level).assign_attrs(scene.sst.attrs).T
        data.assign_coords(time=np.datetime64(f"2020-01-0{day}")).to_netcdf("in.nc")
        line = f"fill in.nc --nu 0.5 --even --neighbors 8 --out {out}"
        said = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False).stdout
    written = xr.load_dataset(out.split()[0]).sst
    written = written.isel(time=0, missing_dims="ignore")
    assert lines(said)["Range"] == range_of(written, data)
    assert said.splitlines()[-1].startswith("Held-out error: RMSE about")
    assert sum(computed) == data.size


def test_the_command_gives_each_warning_once_and_keeps_an_old_picture(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = scene.sst.to_dataframe().reset_index().dropna()
    rows.iloc[7, -1] = 900
    rows.to_csv("in.csv", index=False)
    line = shlex.split("fill in.csv --value sst --nu 0.5 --even --out map.nc --quicklook map.png")
    said = CliRunner().invoke(main, line, catch_exceptions=False).output
    (warning,) = re.findall("^Warning: (.*)", said, re.MULTILINE)
    assert said.count(warning) == 1
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "map.nc").unlink()
    assert "map.png already exists" in CliRunner().invoke(main, line).output


@pytest.mark.parametrize("kind", ["lattice", "new grid", "cube", "points"])
def test_the_quick_look_draws_the_values_that_were_mapped(scene, kind, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    data, model, how = scene.sst, MODEL, {}
    if kind == "new grid":
        how = {"resolution": 0.4, "reach": "25km"}
    elif kind == "points":
        how = {"at": gpd.GeoSeries.from_xy([-58, -57], [35, 36], crs=4326).to_crs(3857).to_frame()}
    elif kind == "cube":  # The first day has no gap to show.
        data = xr.concat([scene.truth + 5, data], pd.date_range("2020", periods=2, name="time"))
        data, model = data.rename("sst"), bs.NNGP(bs.SpaceTime(MODEL.kernel, 1), nugget=0.01)
    filled = bs.fill(data, model=model, quicklook=tmp_path / "look.png", **how)
    filled = filled.isel(time=-1, missing_dims="ignore")
    for ax, name in zip(figures[0].axes[1:3], ("sst", "sst_sd"), strict=True):
        shown = np.ma.masked_invalid((ax.images or ax.collections)[0].get_array()).compressed()
        values = filled[name].values
        np.testing.assert_allclose(np.unique(shown), np.unique(values[np.isfinite(values)]))


@pytest.mark.parametrize(
    ("path", "at", "message"),
    [
        ("look.jpg", None, r"ends in \.png"),
        ("none/look.png", None, "no folder"),
        ("look.png", gpd.GeoDataFrame(geometry=[shapely.box(-59, 35, -58, 36)]), "not polygons"),
    ],
)
def test_a_quick_look_is_refused_before_the_fit(scene, path, at, message, tmp_path, monkeypatch):
    monkeypatch.delattr(FillPlan, "fit")
    with pytest.raises(bs.DataError, match=message):
        bs.fill(scene.sst, at=at, quicklook=tmp_path / path)
