import inspect
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from matplotlib.image import imread
from numpy.testing import assert_allclose

import bigspatial as bs
from bigspatial.cli.main import main
from bigspatial.samples.scenes import cloudy_scene


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from bigspatial.cli.main import main\n"
        "for command in ([], *([name] for name in main.commands)):\n"
        "    main([*command, '--help'], standalone_mode=False)\n"
        "print({'dask', 'matplotlib', 'numba', 'rich', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")


def test_the_package_runs_as_a_module():
    shown = subprocess.check_output([sys.executable, "-m", "bigspatial", "--version"], text=True)
    assert shown == f"bigspatial, version {bs.__version__}\n"


def test_every_argument_of_fill_has_a_flag():
    flags = {option.name for option in main.commands["fill"].params}
    assert set(inspect.signature(bs.fill).parameters) - flags == {"data", "reading"}


def test_every_flag_has_help_under_a_heading(run):
    options = [option for command in main.commands.values() for option in command.params]
    assert [one.name for one in options if one.opts[0].startswith("-") and not one.help] == []
    shown = run("fill --help").stdout
    assert shown.index("Reading:") < shown.index("--coords") < shown.index("The map:\n")


def test_fill_writes_what_python_returns(run, scene):
    line = "fill scene.nc --value sst --out filled.nc --interval 0.9"
    result = run(line)
    written = xr.load_dataset("filled.nc")
    expected = bs.fill(scene["sst"], interval=0.9).compute()
    assert list(written.data_vars) == list(expected.data_vars)
    for name in expected.data_vars:
        assert_allclose(written[name], expected[name], rtol=1e-9)
    assert written["sst_sd"].attrs["units"] == "degC"
    assert written.attrs["bigspatial_command"] == f"bigspatial {line}"
    assert "nugget" in result.stdout
    assert "Computing the map: done" in result.stderr
    assert "\x1b" not in result.stderr
    assert sorted(os.listdir()) == ["filled.nc", "scene.nc"]


def test_flags_reach_the_model_and_the_grid(run, survey):
    survey.rename(columns={"lon": "a", "lat": "b"}).to_csv("renamed.csv", index=False)
    result = run(
        "fill renamed.csv --value sst --coords a b --crs EPSG:4326 --error sigma --model nngp "
        "--nu 0.5 --neighbors 8 --trend linear --order maxmin --transform log --no-noise "
        "--resolution 0.5deg --out map.tif --quiet"
    )
    model = bs.NNGP(bs.Matern(nu=0.5), neighbors=8, trend="linear", order="maxmin", transform="log")
    expected = bs.fill(survey, "sst", model=model, error="sigma", noise=False, resolution="0.5deg")
    expected = expected.sortby("lat", ascending=False)
    with rasterio.open("map.tif") as file:
        assert file.res == (0.5, 0.5)
        assert file.crs == "EPSG:4326"
        assert_allclose(file.read([1, 2]), expected[["sst", "sst_sd"]].to_dataarray(), rtol=1e-6)
    assert result.output == ""


def test_a_lattice_with_unusual_axes_stays_georeferenced(run, scene):
    axes = {"n": 7e6 + 100 * scene["lat"].values, "e": 5e5 + 100 * scene["lon"].values}
    xr.Dataset({"sst": (("n", "e"), scene["sst"].values)}, axes).to_netcdf("odd.nc")
    run("fill odd.nc --coords e n --crs EPSG:32633 --nu 1.5 --out map.tif")
    with rasterio.open("map.tif") as file:
        assert file.crs == "EPSG:32633"
        assert_allclose(file.xy(0, 0), (axes["e"][0], axes["n"][-1]), rtol=1e-12)


def test_a_saved_fit_predicts_at_a_table_without_its_source(run, survey):
    run("fit survey.csv --value sst --covariates depth --nu 1.5 --out fit.zarr")
    os.remove("survey.csv")
    sites = survey.head(5).assign(lon=lambda table: table["lon"] + 0.05)
    sites.to_csv("sites.csv", index=False)
    run("predict fit.zarr --at sites.csv --noise --out predicted.csv")
    fit = bs.NNGP(bs.Matern(nu=1.5), trend="auto").fit(survey, "sst", covariates=["depth"])
    expected = fit.predict(sites, noise=True)
    for name in ("lon", "sst", "sst_sd"):
        assert_allclose(pd.read_csv("predicted.csv")[name], expected[name], rtol=1e-6)


def test_a_saved_fit_predicts_on_grids_and_over_polygons(run, survey, scene):
    run("fit survey.csv --value sst --nu 1.5 --out fit.zarr")
    gpd.GeoSeries([shapely.box(-59, 35, -58, 36)], crs=4326).to_file("bay.geojson")
    run("predict fit.zarr --at bay.geojson --out bay.parquet")
    run("predict fit.zarr --at scene.nc --out same.zarr")
    run("predict fit.zarr --resolution 0.05deg --bounds -59 35 -58 36 --out fine.nc")
    fine = xr.load_dataset("fine.nc")["sst"]
    assert fine.shape == (20, 20)
    assert pd.read_parquet("bay.parquet")["sst"].item() == pytest.approx(
        fine.values.mean(), abs=0.05
    )
    assert_allclose(xr.load_dataset("same.zarr")["sst"], bs.load("fit.zarr").predict(scene)["sst"])


def next_command(result):
    program, *arguments = shlex.split(result.stdout.splitlines()[-1])
    assert program == "bigspatial"
    return arguments


def test_info_suggests_commands_that_run(run, scene):
    name = "it's [bold]a $cene.nc"
    scene[["sst"]].rename(sst="sea [temp]").to_netcdf(name)
    result = run(f"info {shlex.quote(name)}")
    assert "sea [temp]" in result.stdout
    run(shlex.join(next_command(result)))
    assert xr.load_dataset("filled.zarr")["sea [temp]"].notnull().all()

    run(f"fit {shlex.quote(name)} --nu 1.5 --out 'my fit.zarr'")
    run(shlex.join(next_command(run("info 'my fit.zarr'"))))
    assert xr.load_dataset("map.zarr")["sea [temp]"].notnull().all()


def test_info_suggests_a_measurement_before_an_identifier(run, survey):
    survey[["depth", "lon", "lat", "sst"]].to_csv("numbered.csv", index_label="site_id")
    assert next_command(run("info numbered.csv"))[2:4] == ["--value", "sst"]


def test_info_takes_a_depth_of_something_for_a_measurement(run, tmp_path):
    header = "lon,lat,depth_m,Elevation (ft),snow_depth,station_no"
    (tmp_path / "snow.csv").write_text(f"{header}\n1,2,3,4,5,6\n2,3,4,5,6,7\n")
    assert next_command(run("info snow.csv"))[2:4] == ["--value", "snow_depth"]


def test_the_demo_runs_twice_and_reports_its_true_error(run):
    run("demo --width 32")
    result = run("demo --width 48")
    scene = cloudy_scene(48, seed=3)
    errors = xr.load_dataset("demo-output/filled.zarr")["sst"] - scene["truth"]
    rmse = float((errors.where(scene["sst"].isnull()) ** 2).mean()) ** 0.5
    assert f"RMSE      {rmse:.3f}" in result.stdout
    assert rmse < 0.25 * scene["truth"].std()
    assert imread("demo-output/demo.png")[..., :3].std() > 0.1
    assert sorted(os.listdir("demo-output")) == ["demo.png", "filled.zarr"]


@pytest.mark.filterwarnings("default::bigspatial.DataWarning")
def test_the_examples_in_the_help_run_on_the_samples(run):
    helps = "\n".join(command.help for command in main.commands.values())
    lines = re.findall(r"^ +bigspatial (.*)", helps, re.MULTILINE)
    assert len(lines) >= 7
    run("samples")
    for line in lines:
        run(line)
        assert Path(line.split()[-1]).exists()
