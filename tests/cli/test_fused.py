"""`--model fgp`, and footprints through `fill`."""

import geopandas
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support import fused_oracle as dense

import bigspatial as bs
from bigspatial.cli.main import main

DATA = dense.scattered(150, 12, 9)
SQUARES = shapely.box(DATA.x - 1, DATA.y - 1, DATA.x + 1, DATA.y + 1)
MODEL = bs.FGP(1.0, basis=None, field=bs.SAR())


@pytest.fixture(scope="module")
def expected():
    fit = MODEL.fit(DATA.assign(width=2.0), "z", footprint="width")
    return fit.predict(fit.grid(), noise=True).compute()


def test_fill_takes_footprints(expected):
    table = geopandas.GeoDataFrame(DATA[["z"]], geometry=SQUARES)
    assert_allclose(bs.fill(table, "z", footprint="geometry", model=MODEL).z, expected.z)
    with pytest.raises(bs.DataError, match="FGP"):
        bs.fill(table, "z", footprint="geometry", model=bs.NNGP())


def test_the_commands_give_what_python_does(expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.assign(outline=shapely.to_wkt(SQUARES, rounding_precision=-1)).to_csv("in.csv")
    flags = "in.csv --value z --model fgp --cells 1 --basis 0 --field sar --footprint outline"
    lines = {
        f"fill {flags} --out filled.nc": 0,
        f"fit {flags} --out fit.zarr": 0,
        "predict fit.zarr --noise --out predicted.nc": 0,
        f"fill {flags} --neighbors 5 --out refused.nc": 2,
        "fill in.csv --value z --cells 1 --out refused.nc": 2,
    }
    for line, status in lines.items():
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == status, result.output
    for name in ("filled.nc", "predicted.nc"):
        assert_allclose(xr.load_dataset(name).z_sd, expected.z_sd, rtol=1e-5)
