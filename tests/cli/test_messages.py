import errno
import io
import os
import socket
import sys
from pathlib import Path

import dask
import pytest

from bigspatial import progress
from bigspatial.cli import terminal
from bigspatial.cli.commands import for_command_line
from bigspatial.io.write import chunks


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fill absent.nc --out o.nc", "absent.nc"),
        ("fill '[red]*.nc' --out o.nc", "'[red]*.nc'"),
        ("fill junk.nc --out o.nc", "junk.nc"),
        ("fill scene.nc --out o.nc", "--value"),
        ("fill scene.nc --value sts --out o.nc", "'truth'"),
        ("fill scene.nc --value sst --out o.png", ".zarr, .nc"),
        ("fill scene.nc --value sst --out absent/o.nc", "no folder"),
        ("fill scene.nc --value sst --out junk.nc", "Pass --overwrite to"),
        ("fill scene.nc --value sst --out scene.nc --overwrite", "change the input"),
        ("fill '*.nc' --value sst --out scene.nc --overwrite", "change the input"),
        ("fill scene.nc --value sst --at uneven.nc -o uneven.nc --overwrite", "change the input"),
        ("fill scene.nc --covariate a=uneven.nc -o uneven.nc --overwrite", "change the input"),
        ("validate scene.nc --value sst --folds many", "neither a number of folds nor loo"),
        ("fill scene.nc --value sst --out o.nc --crs nonsense", "--crs nonsense"),
        ("fill scene.nc --value sst --out o.nc --resolution 1m", "cells"),
        ("fill scene.nc --value sst --out o.nc --resolution wide", "wide"),
        ("fill scene.nc --value sst --out o.nc --interval 95", "--interval"),
        ("fill scene.nc --value sst --out o.nc --nu nan", "nu"),
        ("fill scene.nc --value sst --out o.nc --scheduler ''", "--scheduler is empty"),
        ("fill https://me:secret@example.org/a.nc --out o.nc", "https://example.org/a.nc"),
        ("fill uneven.nc --value sst --nu 1.5 --out o.tif", "evenly spaced"),
        ("fit scene.nc --value sst --out fit.nc", ".zarr"),
        ("predict scene.nc --out o.nc", "scene.nc"),
        ("predict scene.nc --at scene.nc --resolution 1km --out o.nc", "--at"),
        ("info junk.nc", "junk.nc"),
        ("demo --out junk.nc", "junk.nc"),
    ],
)
def test_bad_input_exits_2_and_changes_nothing(run, scene, line, message):
    Path("junk.nc").write_text("not NetCDF")
    scene.drop_isel(lon=3).to_netcdf("uneven.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run(line, status=2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_unreachable_scheduler_is_named(run, scene):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        result = run(f"fill scene.nc --value sst --out o.nc --scheduler {address}", status=2)
    assert f"Cannot reach a Dask scheduler at {address}" in result.stderr
    assert os.listdir() == ["scene.nc"]


def test_a_full_disk_is_reported_and_spares_the_old_output(run, scene, monkeypatch):
    def fail(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(chunks, "_write_block", fail)
    Path("o.nc").write_text("old")
    result = run("fill scene.nc --value sst --nu 1.5 --out o.nc --overwrite", status=2)
    assert "No space left" in result.stderr
    assert Path("o.nc").read_text() == "old"


def test_a_warning_is_one_line_even_when_quiet(run, survey):
    survey.loc[0, "lon"] = None
    survey.to_csv("survey.csv", index=False)
    (line,) = run("fit survey.csv --value sst --nu 1.5 --out f.zarr -q").output.splitlines()
    assert line.startswith("Warning: ")
    assert "coordinate" in line


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Pass overwrite=True.", "Pass --overwrite."),
        ("Try noise=False, or crs=.", "Try --no-noise, or --crs."),
        ("Use coords=('x', 'y z') (or crs='plane')", "Use --coords x 'y z' (or --crs plane)"),
        ("Pass nugget=0.1.", "Pass nugget=0.1."),
        ("No file crs=4326/a.nc or a/crs=1", "No file crs=4326/a.nc or a/crs=1"),
        ("No variable \x1b[2J", "No variable \\x1b[2J"),
    ],
)
def test_messages_name_flags(python, shell):
    assert for_command_line(python, {"--overwrite", "--no-noise", "--crs", "--coords"}) == shell


def test_a_terminal_gets_bars_that_show_text_as_it_is(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    with terminal.reporting(str, quiet=False), progress.stage("Reading [/red]", 2) as stage:
        stage.advance(2, "[bold]:smile:")
    assert "━" in screen.getvalue()
    assert "Reading [/red]" in screen.getvalue()
    assert "2/2, [bold]:smile:" in screen.getvalue()


def test_the_summary_names_flags_too(run, survey):
    survey.loc[0, "sst"] *= 100
    survey.to_csv("survey.csv", index=False)
    said = run("fit survey.csv --value sst --nu 0.5 --even --outliers none -o f.zarr").stdout
    assert "pass --outliers auto or --outliers 4." in said
    assert "trend='auto'" in said
