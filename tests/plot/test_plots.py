"""What the plots draw, read back from their axes."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.spatial.distance import pdist
from scipy.special import expit
from support import oracle

import bigspatial as bs
from bigspatial.evaluate.variograms import variogram
from bigspatial.fit.fit import fitted_model
from bigspatial.plot.colours import colours_for

KERNEL = bs.Matern(0.5, 1.0, 0.3)
MODEL = bs.NNGP(KERNEL, nugget=0.05, neighbors=8)
WALL = bs.Domain(shapely.LineString([(0.5, -1), (0.5, 2)]))
CELLS = xr.Dataset(coords={axis: np.arange(0.025, 1, 0.05) for axis in "xy"})


def axes():
    return Figure().subplots()


def pixel(ax, x, y):
    """The value that the first image shows nearest to a point, and that pixel's centre."""
    image = ax.images[0]
    (west, east, south, north), (rows, columns) = image.get_extent(), image.get_array().shape
    column, row = (
        int((x - west) / (east - west) * columns),
        int((y - south) / (north - south) * rows),
    )
    centre = (
        west + (column + 0.5) * (east - west) / columns,
        south + (row + 0.5) * (north - south) / rows,
    )
    return image.get_array()[row, column], centre


@pytest.mark.parametrize(
    "make",
    [
        lambda t: MODEL.fit(t, "z", error="sigma", covariates=["depth"], shared_error="day"),
        lambda t: bs.NNGP(KERNEL, nugget=0.05, neighbors=99, latent=True).fit(t, "z"),
        lambda t: bs.GraphicalGP(KERNEL, graph={("z", "w"): 0.8}, nugget=0.05).fit(t, ["z", "w"]),
        lambda t: bs.FGP(CELLS, basis=bs.Bisquare(20), field=bs.CAR(0.4, 0.2), nugget=0.05).fit(
            t, "z"
        ),
    ],
)
def test_the_variogram_is_that_of_all_pairs_and_of_the_models_covariance(survey, make):
    table = survey(60)
    fit = make(table)
    found = variogram(fitted_model(fit), 0, False, 4, 0.6)
    slope = fit.params.get("beta", {}).get("depth", 0.0)
    lags, squares = pdist(table[["x", "y"]]), pdist((table.z - slope * table.depth).to_frame()) ** 2
    covariance = fit.covariance()[:60, :60]
    expected = (covariance.diagonal() + covariance.diagonal()[:, None]) / 2 - covariance
    near, weights = lags <= 0.6, found["pairs"]
    assert weights.sum() == near.sum()
    assert np.average(found["empirical"], weights=weights) == pytest.approx(
        squares[near].mean() / 2
    )
    fitted = expected[np.triu_indices(60, 1)][near].mean()
    assert np.average(found["fitted"], weights=weights) == pytest.approx(fitted, rel=0.05)


@pytest.mark.parametrize(
    ("family", "value", "size"),
    [("binomial", "successes", "trials"), ("poisson", "events", "exposure")],
)
def test_the_variogram_of_counts_is_that_of_simulated_rates(survey, family, value, size):
    table, rng = survey(50), np.random.default_rng(0)
    fit = bs.NNGP(bs.Matern(0.5, 0.4, 0.3), family=family, neighbors=60).fit(
        table, value, **{size: "trials"}
    )
    eta = rng.multivariate_normal(np.full(50, fit.params["beta"].iloc[0]), fit.covariance(), 2000)
    trials, rate = table.trials.to_numpy(), np.exp if family == "poisson" else expit
    eta += brentq(lambda shift: rate(eta + shift).mean() - np.mean(table[value] / trials), -3, 3)
    counts = (
        rng.poisson(trials * np.exp(eta))
        if family == "poisson"
        else rng.binomial(trials, 1 / (1 + np.exp(-eta)))
    )
    expected = (
        pdist((counts / trials).T, "sqeuclidean")[pdist(table[["x", "y"]]) <= 0.3].mean() / 4000
    )
    found = variogram(fitted_model(fit), 0, False, 2, 0.3)
    assert np.average(found["fitted"], weights=found["pairs"]) == pytest.approx(expected, rel=0.06)


def test_maps_show_the_data_and_the_predictions_with_their_units(survey):
    table = survey(80)
    data = table.to_xarray().set_coords(["x", "y"])
    data["z"].attrs, data["x"].attrs["units"] = {"units": "K", "long_name": "$a_$"}, "km"
    data["y"].attrs["units"] = "km"
    fit, figure = MODEL.fit(data, "z"), Figure()
    given = figure.subplots(1, 3)
    assert fit.plot(given) is given
    figure.draw_without_rendering()  # It would fail on the name, were that taken as maths.
    assert_allclose(np.sort(given[0].collections[0].get_array()), np.sort(table.z))
    for ax, name in zip(given[1:], ("z", "z_sd"), strict=True):
        shown, centre = pixel(ax, 0.3, 0.8)
        assert shown == pytest.approx(fit.predict([centre])[name].item())
    assert [ax.get_ylabel() for ax in figure.axes[3:]] == ["$a_$ (K)", "$a_$ (K)", "sd of z (K)"]
    assert given[0].get_xlabel() == "x (km)"
    masked = fit.plot.mean(axes(), mask=shapely.box(0, 0, 0.5, 0.5))
    assert [pixel(masked, x, 0.2)[0] is np.ma.masked for x in (0.2, 0.8)] == [True, False]
    ax = fit.plot.variogram(axes())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("distance (km)", "semivariance of z (K²)")


@pytest.mark.parametrize("units", ["1", "None", "unitless"])
def test_a_pure_number_is_shown_with_no_units(survey, units):
    data = survey(80).to_xarray().set_coords(["x", "y"])
    data["z"].attrs["units"] = units
    fit, figure = MODEL.fit(data, "z"), Figure()
    fit.plot(figure.subplots(1, 3))
    assert [ax.get_ylabel() for ax in figure.axes[3:]] == ["z", "z", "sd of z"]
    assert fit.plot.variogram(axes()).get_ylabel() == "semivariance of z"
    assert str(fit.summary()).splitlines()[0].endswith("fitted to z")


@pytest.mark.parametrize(
    ("lon", "lat", "coast"),
    [
        ((170, 190), (-45, -30), True),
        ((0, 360), (70, 90), True),
        ((0, 360), (-80, 80), True),
        ((-42, -40), (30, 32), False),
    ],
)
def test_the_projection_suits_the_date_line_a_pole_and_the_world(lon, lat, coast):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"lon": rng.uniform(*lon, 90), "lat": rng.uniform(*lat, 90)})
    fit = bs.NNGP(bs.Matern(0.5, 1, 500), nugget=0.1, neighbors=5).fit(table.assign(z=table.lat))
    ax = fit.plot.data(axes())
    x, y = fit.plot.project(table.lon, table.lat)
    assert_allclose(np.sort(ax.collections[0].get_offsets()[:, 0]), np.sort(x))
    assert any(isinstance(patch, PathPatch) for patch in ax.patches) == coast
    if lat != (-80, 80):  # No seam parts neighbours, and no pole stretches them.
        assert_allclose(pdist(np.c_[x, y]), pdist(oracle.positions(table)), rtol=0.05)


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (bs.BORAGP(KERNEL, domain=WALL, nugget=0.05, neighbors=8), "z"),
        (bs.BORAGP(KERNEL, domain=WALL, family="poisson", neighbors=8), "events"),
        (
            bs.GraphicalGP(KERNEL, domain=WALL, graph={("z", "w"): 0.8}, nugget=0.05, neighbors=8),
            ["z", "w"],
        ),
        (bs.FGP(CELLS, domain=WALL, basis=None, field=bs.CAR(0.4, 0.249), nugget=0.05), "z"),
    ],
)
def test_correlation_and_neighbours_stop_at_a_wall(survey, model, value):
    fit = model.fit(survey(100), value)
    ax = fit.plot.correlation((0.47, 0.52), axes())
    assert pixel(ax, 0.47, 0.52)[0] > 0.9
    assert pixel(ax, 0.38, 0.52)[0] > 0.2
    assert pixel(ax, 0.56, 0.52)[0] == pytest.approx(0, abs=1e-6)
    neighbors = fit.plot.neighbors((0.47, 0.52), axes()).collections[2].get_offsets()
    assert len(neighbors) >= 3
    assert neighbors[:, 0].max() < 0.5


def test_maps_in_time_show_the_time_that_is_asked_for(survey):
    table = pd.concat(
        [survey(40).assign(day=pd.Timestamp(2020, 1, d), z=survey(40).z + d) for d in (1, 2, 3)]
    )
    fit = bs.NNGP(bs.SpaceTime(KERNEL, 2.0), nugget=0.05, neighbors=5).fit(table, "z", time="day")
    ax = fit.plot.data(axes(), time="2020-01-02")
    assert ax.get_title("left") == "Observed, 2020-01-02"
    assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(table.z[40:80]))
    dots = fit.plot.variogram(axes(), lag="time", max_lag="2D").collections[0].get_offsets()
    assert_allclose(dots, [[1, 0.5], [2, 2]])


@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
def test_a_posterior_has_traces_and_a_fit_says_why_not(survey):
    table, model = survey(50), bs.NNGP(bs.Matern(0.5), neighbors=5)
    posterior = model.sample(table, "z", draws=20, warmup=10, chains=2, seed=0)
    drawn = posterior.plot.trace(["range", "intercept"], Figure().subplots(2))
    assert_allclose([line.get_ydata() for line in drawn[0].lines], posterior.trace["range"])
    assert_allclose(drawn[1].lines[1].get_ydata(), posterior.trace["beta"][1, :, 0])
    plots = MODEL.fit(table, "z").plot
    for call, message in [
        (plots.trace, "Only a posterior"),
        (plots.graph, "Only a GraphicalGP"),
        (lambda: plots.data(variable="w"), "no variable 'w'"),
        (lambda: plots.mean(time="2020-01-01"), "needs a fit in time"),
        (lambda: plots.variogram(lag="time"), '^lag="time" needs a fit in time'),
        (lambda: plots.correlation(0.5), "one pair"),
        (lambda: posterior.plot.trace("nu"), "not sampled"),
    ]:
        with pytest.raises(bs.DataError, match=message):
            call()


def test_the_shortcut_for_many_sites_finds_the_same_neighbours(survey, monkeypatch):
    field, site = fitted_model(MODEL.fit(survey(200), "z")).field, np.array([[0.4, 0.6]])
    usual = field.neighbors(0, site)
    monkeypatch.setattr("bigspatial.solvers.dependence._FEW_SITES", 0)
    for found, expected in zip(field.neighbors(0, site), usual, strict=True):
        assert_allclose(found, expected)


def test_many_observations_are_sampled_evenly(survey):
    access = fitted_model(MODEL.fit(survey(1000), "z"))
    some = access.sample(0, 200)
    assert 150 < len(some) < 250
    assert_allclose(some.positions.mean(axis=0), 0.5, atol=0.06)
    assert "observations" not in vars(access)  # They never all came to the client.


def test_models_domains_and_fits_show_themselves(survey):
    fit = MODEL.fit(survey(30).rename(columns={"depth": "<b>"}), "z", covariates=["<b>"])
    assert ">&lt;b&gt;</td>" in fit._repr_html_()
    assert f">{fit.params['beta']['<b>']:.5g}</td>" in fit._repr_html_()
    assert repr(KERNEL) in MODEL._repr_html_()
    assert "&lt;Dataset&gt;" in bs.FGP(CELLS)._repr_html_()
    picture = bs.Domain(inside=shapely.box(0, 0, 2, 1))._repr_html_()
    assert picture.count("M") == picture.count('<path d="M') == 1


@pytest.mark.parametrize(
    ("name", "attrs", "ends", "cmap", "is_centred"),
    [
        ("soil_moisture", {}, (0.05, 0.4), "YlGnBu", False),
        ("p", {"standard_name": "precipitation_amount"}, (0, 9), "YlGnBu", False),
        ("sst", {}, (-2, 3), "RdYlBu_r", False),
        ("sst", {"standard_name": "surface_temperature_anomaly"}, (-1, 6), "RdBu_r", True),
        ("rain_anomaly", {}, (-1, 6), "BrBG", True),
        (
            "v",
            {"standard_name": "normalized_difference_vegetation_index"},
            (-0.5, 1),
            "YlGn",
            False,
        ),
        ("price", {}, (1, 2), "viridis", False),
        ("z", {}, (-1, 2), "RdBu_r", True),
    ],
)
def test_the_colours_suit_the_quantity(name, attrs, ends, cmap, is_centred):
    colours = colours_for(name, attrs, np.linspace(*ends, 100))
    assert colours["cmap"].name == cmap
    assert (colours["norm"](0.0) == 0.5) == is_centred


def test_a_colour_bar_shows_what_it_clips(survey):
    table = survey(400).assign(z=np.r_[np.zeros(100), np.linspace(0, 1, 299), 2.25])
    bar = MODEL.fit(table, "z").plot.data(axes()).collections[0].colorbar
    assert bar.extend == "max"
    assert [text.get_text() for text in bar.ax.texts] == ["max 2.25"]


@pytest.mark.parametrize("width", [2.5, 9])
def test_tick_labels_keep_apart_at_any_size(survey, width):
    table = survey(40).eval("x = 5123000 + 900 * x").eval("y = 9123000 + 900 * y")
    ax = MODEL.fit(table, "z").plot.data(Figure((width, width), layout="compressed").subplots())
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) >= (4 if width == 9 else 1)
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_a_gap_in_a_grid_keeps_its_true_shape():
    cells = CELLS.assign(z=(("y", "x"), np.random.default_rng(0).normal(size=(20, 20))))
    cells["z"][10, 10] = np.nan  # From 0.5 to 0.55.
    ax = MODEL.fit(cells, "z").plot.data(axes())
    is_empty = [pixel(ax, x, 0.525)[0] is np.ma.masked for x in (0.497, 0.505, 0.545, 0.553)]
    assert is_empty == [False, True, True, False]
