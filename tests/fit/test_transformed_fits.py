"""Transforms and limits on every family, and the choice of a transform."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import bigspatial as bs

KERNEL = bs.Matern(0.5, 0.5, 0.3)
TARGETS = pd.DataFrame({"x": [0.1, 0.5, 0.9, 1.3], "y": [0.2, 0.5, 0.8, 1.3]})


def field(count, seed=0):
    rng = np.random.default_rng(seed)
    sites = rng.uniform(size=(count, 2))
    covariance = np.exp(-cdist(sites, sites) / 0.2) + 0.02 * np.eye(count)
    z = np.linalg.cholesky(covariance) @ rng.normal(size=count)
    return pd.DataFrame(sites, columns=["x", "y"]).assign(z=(z - z.mean()) / z.std())


@pytest.fixture(scope="module")
def table():
    rows = field(120)
    return rows.assign(rain=(0.7 * rows["z"] + 0.2).clip(0) ** 2, other=field(120, 1)["z"])


@pytest.fixture(scope="module")
def many():
    return field(600)


FAMILIES = {
    "response": lambda transform: bs.NNGP(KERNEL, nugget=0.02, transform=transform),
    "latent": lambda transform: bs.NNGP(KERNEL, nugget=0.02, latent=True, transform=transform),
    "fused": lambda transform: bs.FGP(cells=0.125, basis=None, nugget=0.02, transform=transform),
    "graphical": lambda transform: bs.GraphicalGP(
        KERNEL, nugget=0.02, graph=(), transform=transform
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_points_and_polygons_summarise_their_own_draws(table, family):
    """With exact zeros, and a limit that often binds."""
    values = ["other", "rain"] if family == "graphical" else "rain"
    fit = FAMILIES[family]({"rain": "sqrt"}).fit(table, values)
    x, y = table.loc[(table["rain"] - 0.1).abs().idxmin(), ["x", "y"]]
    box = geopandas.GeoDataFrame(geometry=[shapely.box(x - 0.08, y - 0.05, x + 0.08, y + 0.05)])
    how = {"limits": (None, 0.3), "variables": "rain"}
    for where, count in ((TARGETS[:3], 2000), (box, 400)):
        draws = fit.simulate(where, draws=count, seed=1, **how)["rain"]
        found = fit.predict(where, interval=0.5, threshold=0.1, **how)
        slack = 4 * float(draws.std("draw").max()) / count**0.5
        assert 0 <= draws.min() < draws.max() <= 0.3 + 1e-12
        assert_allclose(found["rain"], draws.mean("draw"), atol=slack)
        assert_allclose(found["rain_sd"], draws.std("draw"), atol=slack)
        assert_allclose(found["rain_upper"], draws.quantile(0.75, "draw"), atol=4 * slack)
        assert_allclose(found["rain_exceedance"], (draws > 0.1).mean("draw"), atol=3 / count**0.5)


@pytest.mark.parametrize("transform", [None, "log"])
def test_limits_cut_the_distribution_that_a_background_has_moved(table, transform):
    axes = {name: np.linspace(-1, 2, 4) for name in "yx"}
    background = xr.DataArray(np.tile([2.0, 3, 4, 5], (4, 1)), axes)
    rows = table.assign(v=(3 + table["x"]) * np.exp(0.2 * table["z"]))
    fit = FAMILIES["response"](transform).fit(rows, "v", background=background)
    draws = fit.simulate(TARGETS, draws=3000, seed=0, limits=(3.2, 4.0))["v"]
    found = fit.predict(TARGETS, limits=(3.2, 4.0))
    assert_allclose(found["v"], draws.mean("draw"), atol=0.02)
    assert_allclose(found["v_sd"], draws.std("draw"), atol=0.02)
    with pytest.raises(bs.DataError, match='does not go with transform="sqrt"'):
        FAMILIES["response"]("sqrt").fit(rows, "v", background=background)


def test_the_logit_finds_its_scale_and_a_store_keeps_it(table, tmp_path):
    rows = table.assign(v=(50 + 45 * table["z"]).clip(0, 100))
    fit = FAMILIES["response"]("logit").fit(rows, "v")
    assert fit.model.transform == "logit((x + 2.5) / 105)"
    by_hand = rows.assign(v=np.log((rows["v"] + 2.5) / (102.5 - rows["v"])))
    middle = FAMILIES["response"](None).fit(by_hand, "v").predict(TARGETS)["v"]
    fit.save(tmp_path / "fit.zarr")
    found = bs.load(tmp_path / "fit.zarr").predict(TARGETS, statistic="median")["v"]
    assert_allclose(found, (105 / (1 + np.exp(-middle)) - 2.5).clip(0, 100))


def test_impossible_values_and_unknown_names_are_refused(table):
    with pytest.raises(bs.DataError, match=r"needs values of 0 or more.*of the 120 in all"):
        bs.NNGP(transform="sqrt").fit(table, "z")
    with pytest.raises(bs.DataError, match="fractions or percentages, but 'z' runs from -"):
        bs.NNGP(transform="logit").fit(table, "z")
    with pytest.raises(bs.DataError, match="transform names 'snow'"):
        bs.NNGP(transform={"snow": "sqrt"}).fit(table, "rain")


@pytest.mark.parametrize(
    ("shape", "wanted"),
    [
        (lambda z: z, None),
        (lambda z: z + 4, None),
        (lambda z: np.exp(1.2 * z), "log"),
        (lambda z: z.clip(0) ** 2, "sqrt"),
        (lambda z: 100 * np.sin((0.8 + 0.8 * z).clip(0, np.pi / 2)) ** 2, "arcsine(x / 100)"),
    ],
)
def test_auto_finds_the_scale_that_made_the_values(many, shape, wanted):
    fit = FAMILIES["response"]("auto").fit(many.assign(v=shape(many["z"])), "v")
    assert fit.model.transform == wanted
    assert (f'chosen to be "{wanted}"' in fit.summary()) == (wanted is not None)


def test_values_whose_logarithms_are_still_skewed_get_a_root(many):
    rows = many.assign(v=np.exp(2 * np.exp(0.35 * many["z"])))
    assert FAMILIES["response"]("auto").fit(rows, "v").model.transform in ("sqrt", "cbrt")


def test_a_skewed_trend_with_even_noise_gets_no_transform_and_no_hint(many):
    rows = many.assign(c=np.exp(1.2 * field(600, 2)["z"]))
    rows["v"] = 0.5 + rows["c"] + 0.1 * rows["z"]
    fit = FAMILIES["response"]("auto").fit(rows, "v", covariates=["c"])
    assert fit.model.transform is None
    assert "chosen to be none" in fit.summary()
    assert "skewed" not in fit.summary()


def test_each_variable_gets_its_own_and_a_start_passes_them_on(many, tmp_path):
    rows = many.assign(v=np.exp(1.2 * many["z"]), w=field(600, 1)["z"])
    model = bs.GraphicalGP(KERNEL, nugget=0.02, graph=(), transform="auto")
    fit = model.fit(rows, ["w", "v"])
    fit.save(tmp_path / "fit.zarr")
    assert bs.load(tmp_path / "fit.zarr").model.transform == {"w": None, "v": "log"}
    later = model.fit(rows[:30], ["w", "v"], start=fit)
    assert later.model.transform == {"w": None, "v": "log"}


def test_a_start_on_another_scale_is_passed_over(many):
    rows = many[:200].assign(v=1000 * np.exp(1.2 * many["z"]))
    start = bs.NNGP(bs.Matern(0.5), transform="log").fit(rows, "v")
    rows.loc[3, "v"] = -0.01
    model = bs.NNGP(bs.Matern(0.5), transform="auto")
    with pytest.warns(bs.DataWarning, match="starts afresh"):
        later = model.fit(rows, "v", start=start)
    assert later.model.transform is None
    assert later.params["range"] == model.fit(rows, "v").params["range"]


def test_the_judge_sees_the_same_sample_in_any_order_and_chunks():
    from bigspatial.fit.transform_choice import _sample
    from bigspatial.jobs.fill import plan_fill

    rows = pd.DataFrame(np.random.default_rng(0).uniform(size=(9000, 3)), columns=[*"xyv"])
    shuffled = xr.Dataset.from_dataframe(rows.sample(frac=1, random_state=0)).chunk(2000)
    first, second = (
        _sample(plan_fill(one, "v").variable) for one in (rows, shuffled.drop_vars("index"))
    )
    assert 2500 < len(first.rows) < 3500
    assert np.array_equal(first.values, second.values)


def test_fill_says_its_choice_and_none_turns_it_off(many):
    rows = many.assign(v=np.exp(1.2 * many["z"]))
    model = FAMILIES["response"]("auto")
    chosen = bs.fill(rows, "v", model=model, at=TARGETS, interval=0.95)
    assert 'transform="log"' in chosen.attrs["bigspatial_choices"]
    with pytest.warns(bs.DataWarning, match="strongly skewed"):
        plain = bs.fill(rows, "v", model=model, at=TARGETS, transform=None)
    assert "transform=" not in plain.attrs["bigspatial_choices"]
    assert "limited to at least 0" in plain.attrs["bigspatial_choices"]  # They crowd against it.
