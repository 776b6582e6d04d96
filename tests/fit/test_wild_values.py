import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigspatial as bs
from bigspatial.fit.wild_values import without_wild_values

MODEL = bs.NNGP(bs.Matern(1.5, 1.0, 0.3), nugget=0.01, neighbors=8)
REJECTS = pytest.mark.filterwarnings("ignore:Rejected:bigspatial.DataWarning")


def stations(count=240, seed=0):
    rng = np.random.default_rng(seed)
    east, north = rng.uniform(size=(2, count))
    level = 14 + np.cos(4 * east) * np.sin(3 * north) + rng.normal(0, 0.1, count)
    return pd.DataFrame({"x": east, "y": north, "v": level})


def wild_rows(data, covariates=(), error=None, sensor=None):
    points = bs.read(data, ["v", *covariates, *filter(None, [error, sensor])])
    rejected = without_wild_values(points, "v", covariates, error, sensor)[1]
    return [] if rejected is None else rejected.rows.tolist()


def scene():
    axis = np.linspace(0, 1, 30)
    noise = np.random.default_rng(1).normal(0, 0.05, (30, 30))
    return xr.DataArray(285 + np.sin(4 * axis) + axis[:, None] + noise, {"y": axis, "x": axis})


@REJECTS
@pytest.mark.parametrize(
    "wild",
    [
        [-7777] * 6 + [-9998] * 6,
        [655.35] * 9,
        [0.0] * 5,
        [1420, 1377, 1466],
        [141.2, 0.139, 14100],
        [1e30, -8888, 77],
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-7])
def test_codes_and_slips_are_found(wild, unit):
    table = stations()
    table.loc[: len(wild) - 1, "v"] = wild
    table = table[table.v < 1e29].reset_index(drop=True).assign(v=lambda t: t.v * unit)
    assert wild_rows(table) == [*range(sum(value < 1e29 for value in wild))]


@REJECTS
def test_patches_of_two_codes_do_not_vouch_for_each_other():
    whole = scene().rename("v")
    coded = whole.where(whole.x > 0.3, -8888).where(whole.y > 0.4, -327.68)
    filled = bs.fill(coded, model=MODEL)
    np.testing.assert_array_equal(filled.v_observed, coded > 0)
    assert abs(filled.v - whole).max() < 2
    assert {*filled} == {"v", "v_sd", "v_observed"}
    assert "as gross errors: -8888, -327.68" in filled.attrs["bigspatial_notes"]
    assert bs.fill(coded, model=MODEL, outliers=None).v.min() == -8888


@pytest.mark.parametrize("height", [30, 3000])
@pytest.mark.parametrize("shape", ["plume", "saturated", "block", "river"])
def test_extremes_that_their_neighbours_confirm_stay(shape, height):
    field = scene()
    bump = np.exp(-((field.x - 0.5) ** 2 + (field.y - 0.4) ** 2) / 0.003)
    shapes = {
        "plume": field + height * bump,
        "saturated": (field + 100 * height * bump).clip(max=999),
        "block": field + height * (bump > 0.3),
        "river": field + height * (field.x == field.x[7]),
    }
    assert wild_rows(shapes[shape].rename("v")) == []


def test_a_storm_is_confirmed_by_the_stations_of_its_own_day():
    days = pd.concat([stations(60).assign(time=day) for day in range(12)], ignore_index=True)
    days["v"] += np.random.default_rng(0).normal(0, 0.1, len(days))
    days.loc[(days.time == 5) & (days.x < 0.4) & (days.y < 0.4), "v"] *= 6
    assert wild_rows(days) == []


@pytest.mark.parametrize("draw", ["normal", "lognormal", "pareto", "student", "rain", "whole"])
@pytest.mark.parametrize("count", [15, 200])
def test_a_heavy_tail_explains_its_own_extremes(draw, count):
    rng = np.random.default_rng(0)
    draws = {
        "normal": lambda: rng.normal(size=count),
        "lognormal": lambda: rng.lognormal(0, 2, count),
        "pareto": lambda: rng.pareto(1.5, count),
        "student": lambda: rng.standard_t(3, count),
        "rain": lambda: np.round(rng.gamma(0.2, 20, count), 1),
        "whole": lambda: rng.poisson(3, count),
    }
    for _ in range(8):
        assert wild_rows(stations(count).assign(v=draws[draw]())) == []


@REJECTS
def test_a_covariate_an_error_or_a_sensor_may_explain_a_value():
    table = stations().assign(height=np.linspace(0, 100, 240), sd=0.1, by="a")
    table.loc[7, ["height", "sd", "by"]] = 9000, 30, "b"
    table["v"] -= table.height / 100
    assert wild_rows(table) == [7]
    for role in ({"covariates": ["height"]}, {"error": "sd"}, {"sensor": "by"}):
        assert wild_rows(table, **role) == []


@REJECTS
def test_neither_chunks_nor_the_rows_order_matter():
    spoilt = scene().rename("v")
    spoilt[::7, ::9] = spoilt[::7, ::9] * 10
    spoilt[11:14, 3:6] += 2000
    expected = np.flatnonzero(spoilt > 2500).tolist()
    assert wild_rows(spoilt) == wild_rows(spoilt.chunk(7)) == expected
    assert sorted(899 - np.array(wild_rows(spoilt[::-1, ::-1]))) == expected


EVERY_FAMILY = pytest.mark.parametrize(
    "model",
    [
        MODEL,
        bs.NNGP(MODEL.kernel, nugget=0.01, neighbors=8, latent=True),
        bs.FGP(0.1, basis=None, field=bs.CAR(1.0, 0.2), nugget=0.01),
        bs.GraphicalGP(MODEL.kernel, graph=[], nugget=0.01),
    ],
    ids=["response", "latent", "fused", "graphical"],
)


@EVERY_FAMILY
def test_the_map_is_that_of_the_other_values(model):
    table, at = stations(80), stations(10, seed=1).drop(columns="v")
    table.loc[[3, 40], "v"] = -888, 1410
    with pytest.warns(bs.DataWarning, match="Rejected 2 of the 80 values of 'v' as gross errors"):
        filled = bs.fill(table, "v", model=model, at=at)
    rest = bs.fill(table.drop([3, 40]), "v", model=model, at=at)
    np.testing.assert_allclose(filled.v, rest.v, atol=1e-7)


def test_a_code_in_a_covariate_drops_its_rows():
    table = stations().assign(height=lambda t: 300 * t.x)
    table.loc[:4, "height"] = -7777
    with pytest.warns(bs.DataWarning, match="'height' is -7777"):
        fit = MODEL.fit(table, "v", covariates=["height"], outliers="auto")
    rest = MODEL.fit(table[5:], "v", covariates=["height"])
    np.testing.assert_allclose(fit.params["beta"], rest.params["beta"])


@EVERY_FAMILY
@pytest.mark.parametrize(("code", "lattice"), [(-8888, False), (9999, True), (3276.7, False)])
def test_a_code_in_a_targets_covariate_leaves_it_empty(code, lattice, model):
    fit = model.fit(stations(60).assign(height=lambda t: 300 * t.x), "v", covariates=["height"])
    heights = np.array([[code, 100], [888, 950.0]])
    targets = xr.Dataset({"height": (("y", "x"), heights)}, {"y": [0.2, 0.4], "x": [0.2, 0.4]})
    with pytest.warns(bs.DataWarning, match=f"'height' is {code}"):
        found = fit.predict(targets if lattice else targets.to_dataframe().reset_index())
    assert np.isnan(found.v.values).ravel().tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    ("names", "corner", "size"),
    [
        (("lon", "lat"), (-0.5, 51), 1),
        (("lon", "lat"), (-120, 28), 20),
        (("x", "y"), (5e5, 6e6), 1e4),
    ],
)
def test_failed_position_fixes_are_dropped(names, corner, size):
    table = stations()
    table[["x", "y"]] = table[["x", "y"]] * size + np.array(corner)
    table.loc[[5, 6], ["x", "y"]] = 0
    table = table.rename(columns=dict(zip("xy", names, strict=True)))
    with pytest.warns(bs.DataWarning, match=r"Dropped 2 rows .*\(0, 0\).*row 5"):
        assert bs.read(table, "v").sizes["point"] == 238


def test_an_origin_among_the_sites_stays():
    corner = stations().assign(x=lambda t: t.x + 0.3, y=lambda t: t.y + 0.3)
    corner.loc[0, ["x", "y"]] = 0
    lon, lat = np.meshgrid([0.0, 1, 2], [0.0, 1, 2])
    for table in corner, pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "v": range(9)}):
        assert bs.read(table, "v").sizes["point"] == len(table)
