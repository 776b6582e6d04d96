"""A variable may have any name, and a range may be written as a length."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import bigspatial as bs

MODEL = bs.NNGP(bs.Matern(0.5, 1, 0.3), nugget=0.1)
COORDS = ("s1", "s2")
SQUARE = shapely.box(0.2, 0.2, 0.4, 0.4)


@pytest.fixture
def table():
    columns = np.random.default_rng(0).uniform(size=(60, 5))
    return pd.DataFrame(columns, columns=[*COORDS, "v", "c", "e"])


def predicted(table, value="v", covariate="c", error="e", **reading):
    fit = MODEL.fit(table, value, covariates=[covariate], error=error, **reading)
    assert covariate in fit.params["beta"]
    return fit.predict(table)[[value, f"{value}_sd"]].to_dataarray().to_numpy()


@pytest.mark.parametrize("name", ["x", "y", "row", "time", "lat", "spatial_ref"])
@pytest.mark.parametrize(("role", "old"), [("value", "v"), ("covariate", "c"), ("error", "e")])
def test_a_name_changes_no_number(table, name, role, old):
    dated = table.assign(date=pd.Timestamp("2020-01-01")).rename(columns={old: name})
    assert_allclose(
        predicted(dated, coords=COORDS, **{role: name}), predicted(table, coords=COORDS)
    )


@pytest.mark.parametrize("pair", [("easting", "northing"), ("lon", "lat"), ("X", "Y")])
def test_named_variables_yield_to_another_pair(table, pair):
    table = table.rename(columns=dict(zip(COORDS, pair, strict=True)))
    renamed = table.rename(columns={"v": "y", "c": "x"})
    assert_allclose(predicted(renamed, "y", "x"), predicted(table))
    assert_allclose(predicted(dd.from_pandas(renamed, npartitions=2), "y", "x"), predicted(table))


@pytest.mark.parametrize(("value", "covariate"), [("v", "c"), ("Y", "c"), ("v", "y"), ("v", "Y")])
def test_x_goes_with_y_and_not_with_yttrium(table, value, covariate):
    table = table.rename(columns={"s1": "x", "s2": "y"}).assign(Y=table["e"] ** 2)
    expected = predicted(table, value, covariate, coords=("x", "y"))
    assert_allclose(predicted(table, value, covariate), expected)


def test_two_free_pairs_stay_ambiguous(table):
    table.columns = ["Lon", "lat", "v", "x", "y"]
    with pytest.raises(bs.DataError, match=r"\('Lon', 'lat'\) or \('x', 'y'\)"):
        MODEL.fit(table, "v")


def test_a_coordinate_cannot_stand_in_for_its_namesake(table, tmp_path):
    fit = MODEL.fit(table.rename(columns={"c": "x"}), "v", covariates=["x"], coords=COORDS)
    fit.save(tmp_path / "fit.zarr")
    for one in (fit, bs.load(tmp_path / "fit.zarr")):
        for where in (one.grid(), table, np.zeros((1, 2)), SQUARE):
            with pytest.raises(bs.DataError, match="lack the covariate 'x'"):
                one.predict(where)


@pytest.mark.parametrize("resolution", [None, 0.1])
def test_a_new_grid_takes_the_names_of_the_source(table, resolution):
    settings = {"coords": COORDS, "model": MODEL, "resolution": resolution}
    filled = bs.fill(table.rename(columns={"v": "y"}), "y", **settings)
    assert filled["y"].dims == ("s2", "s1")
    assert_allclose(filled["y"], bs.fill(table, "v", **settings)["v"])


def test_a_lattice_with_a_value_called_y_is_filled(table):
    values = np.where(table["c"] < 0.2, np.nan, table["v"]).reshape(6, 10)
    axes = {"northing": np.arange(6.0), "easting": np.arange(10.0)}
    lattice = xr.DataArray(values, axes, attrs={"units": "K"})
    filled = bs.fill(lattice.rename("y"), model=MODEL)
    assert filled["y"].attrs["units"] == "K"
    assert_allclose(filled["y"], bs.fill(lattice.rename("v"), model=MODEL)["v"])


def test_bare_targets_keep_their_coordinates_beside_a_value_called_y(table):
    fit = MODEL.fit(table.rename(columns={"v": "y"}), "y", coords=COORDS)
    assert fit.predict([(0.1, 0.2)])["s2"] == 0.2
    assert_allclose(fit.predict(SQUARE)["geometry_y"], 0.3)
    with pytest.raises(bs.DataError, match="name 'y' twice"):
        fit.predict(bs.grid(table, 0.5, coords=COORDS))


@pytest.mark.parametrize("name", ["draw", "point", "polygon"])
def test_a_value_named_like_a_dimension_is_refused(table, name):
    fit = MODEL.fit(table.rename(columns={"v": name}), name, coords=COORDS)
    with pytest.raises(bs.DataError, match=f"name '{name}' twice"):
        fit.simulate(SQUARE if name == "polygon" else table)
    assert name in fit.predict(fit.grid(0.5)).data_vars


def test_a_coordinate_named_like_a_result_is_refused(table):
    fit = MODEL.fit(table, "v", coords=COORDS)
    with pytest.raises(bs.DataError, match="name 'v_sd' twice"):
        fit.predict(table.rename(columns={"s1": "v_sd"}), coords=("v_sd", "s2"))


def test_a_range_may_be_a_length(table, tmp_path):
    def fitted(first, second):
        kernel = bs.Matern(0.5, 1, first) + bs.DampedCosine(1, second, 0.01)
        return bs.NNGP(kernel, nugget=0.1).fit(table, "v", coords=COORDS, crs="EPSG:4326")

    fit, plain = fitted("10km", "5000 m"), fitted(10, 5)
    fit.save(tmp_path / "fit.zarr")
    for one in (fit, bs.load(tmp_path / "fit.zarr")):
        assert (one.params["k1.range"], one.params["k2.range"]) == (10, 5)
        assert_allclose(one.predict(table)["v"], plain.predict(table)["v"])
        assert one.log_likelihood(**{"k1.range": "2000m"}) == pytest.approx(
            plain.log_likelihood(**{"k1.range": 2})
        )


def test_a_bad_length_is_refused(table):
    with pytest.raises(bs.DataError, match="not a length"):
        bs.NNGP(bs.Matern(range="ten km"))
    with pytest.raises(bs.DataError, match="units of the coordinates"):
        bs.NNGP(bs.Matern(range="10km")).fit(table, "v", coords=COORDS)
    with pytest.raises(bs.DataError, match="not a length"):
        MODEL.fit(table, "v", coords=COORDS).log_likelihood(range="-1km")
