"""Several values, in `fill` and on the command line."""

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support.graphical_oracle import survey

import bigspatial as bs
from bigspatial.cli.main import main

EXPONENTIAL, TWO = bs.Matern(nu=0.5), ["a", "b"]
PAIR = bs.GraphicalGP(EXPONENTIAL, graph=[TWO])


@pytest.fixture(scope="module")
def table():
    return survey(80, blank=0.15)


def test_what_cannot_be_joint_is_refused(table):
    with pytest.raises(bs.DataError, match="Pivot the table"):
        bs.fill(table.melt(["x", "y"], TWO), "value", variable="variable")
    with pytest.raises(bs.DataError, match="maps one variable"):
        bs.fill(table, TWO, model=bs.FGP())
    with pytest.raises(bs.DataError, match="maps one time"):
        bs.fill(table, TWO, every="1D")


def test_an_nngp_fills_several_values(table):
    model = bs.NNGP(bs.Matern(0.5), neighbors=8)
    filled = bs.fill(table, TWO, model=model, resolution=0.25)
    expected = model.fit(table, TWO).predict(xr.Dataset(coords=filled.coords), noise=True)
    for name in ("a", "b", "a_sd", "b_sd"):
        np.testing.assert_allclose(filled[name], expected[name], rtol=1e-6)


def test_fill_takes_a_gap_from_the_other_variable():
    x, random = np.linspace(0, 1, 14), np.random.default_rng(0)
    waves = np.sin(14 * x) * np.cos(11 * x)[:, None]
    layers = {
        name: (("y", "x"), size * (waves + 0.03 * random.normal(size=waves.shape)))
        for name, size in (("a", 1), ("b", 50))
    }
    data = xr.Dataset(layers, {"y": x, "x": x})
    gappy = data.assign(b=data.b.where((abs(data.x - 0.5) > 0.3) | (abs(data.y - 0.5) > 0.3)))
    filled = bs.fill(gappy, TWO, model=bs.GraphicalGP(bs.Matern(nu=1.5)))
    assert {*filled} == {f"{name}{end}" for name in TWO for end in ("", "_sd", "_observed")}
    xr.testing.assert_equal(filled.b.where(filled.b_observed), gappy.b)
    assert abs(filled.b - data.b).max() < 8


def test_several_values_on_the_command_line(table, tmp_path):
    table.to_csv(tmp_path / "in.csv", index=False)
    flags = ["--value", "a", "--value", "b", "--nu", "0.5", "--resolution", "0.25", "--quiet"]
    files = str(tmp_path / "in.csv"), "--out", str(tmp_path / "out.nc")
    assert CliRunner().invoke(main, ["fill", *files, *flags]).exit_code == 0
    with xr.open_dataset(tmp_path / "out.nc") as found:
        expected = bs.fill(table, TWO, resolution=0.25, model=bs.GraphicalGP(EXPONENTIAL))
        assert_allclose(found.b_sd, expected.b_sd, rtol=1e-4)
        assert found.attrs["bigspatial_graph"] == "a~b"
    region = bs.fill(table, TWO, region=(0, 0, 0.5, 0.5), resolution=0.25, model=PAIR)
    assert region.a.shape == (2, 2)


def test_each_variable_may_have_its_own_threshold(table):
    fit = PAIR.fit(table, TWO)
    own, shared = (fit.predict([[0.5, 0.5]], threshold=level) for level in ({"b": 0.3}, 0.3))
    assert "a_exceedance" not in own
    assert_allclose(own["b_exceedance"], shared["b_exceedance"])
    with pytest.raises(bs.DataError, match="threshold names 'c'"):
        fit.predict([[0.5, 0.5]], threshold={"c": 0.3})
