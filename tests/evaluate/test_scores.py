import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bigspatial as bs


@pytest.fixture
def grids():
    rng = np.random.default_rng(0)
    coords = {"y": np.arange(6.0), "x": np.arange(6.0)}
    values = [rng.normal(size=(6, 6)), rng.normal(size=(6, 6)), rng.uniform(0.3, 2, size=(6, 6))]
    return [xr.DataArray(array, coords) for array in values]


@pytest.mark.parametrize(("truth", "mean", "sd"), [(0, 0, 1), (3, 1.5, 0.4), (-7, 2, 3)])
def test_crps_equals_its_defining_integral(truth, mean, sd):
    normal = stats.norm(mean, sd)
    below = integrate.quad(lambda x: normal.cdf(x) ** 2, -np.inf, truth)[0]
    above = integrate.quad(lambda x: normal.sf(x) ** 2, truth, np.inf)[0]
    assert_allclose(bs.score([truth], [mean], [sd])["crps"], below + above, rtol=1e-7)


def test_interval_score_and_coverage_follow_their_definitions(grids):
    truth, mean, sd = (grid.values.ravel() for grid in grids)
    lower, upper = stats.norm.interval(0.95, mean, sd)
    penalty = 40 * ((lower - truth) * (truth < lower) + (truth - upper) * (truth > upper))
    scores = bs.score(truth, mean, sd)
    assert list(scores.index) == ["mae", "rmse", "crps", "interval_score", "coverage"]
    assert_allclose(scores["interval_score"], np.mean(upper - lower + penalty))
    assert scores["coverage"] == np.mean((lower <= truth) & (truth <= upper)) < 1


def test_published_predictions_get_their_published_scores(shared_data):
    table = pd.read_csv(shared_data / "heaton_modis_lst" / "reference_predictive_process.csv.gz")
    scores = bs.score(table["temp"], table["pred"], (table["upper"] - table["lower"]) / 3.92)
    assert_allclose(scores, [2.145, 2.644, 1.552, 15.51, 0.790], rtol=7e-4)


def test_certain_predictions_are_scored_by_their_absolute_error():
    assert_allclose(bs.score([1, 2], [1, 4], 0), [1, np.sqrt(2), 1, 40, 0.5])


def test_grids_are_matched_by_dimension_name_and_coordinate(grids):
    truth, mean, sd = grids
    turned = bs.score(truth, mean.T.chunk(3), sd.isel(y=slice(None, None, -1)))
    assert_allclose(turned, bs.score(truth.values, mean.values, sd.values))


def test_series_are_matched_by_index(grids):
    truth, mean, sd = (pd.Series(grid.values.ravel()) for grid in grids)
    assert_allclose(bs.score(truth, mean[::-1], sd), bs.score(truth, mean, sd))


def test_other_sites_are_refused(grids):
    truth, mean, sd = grids
    with pytest.raises(bs.DataError, match="labels of mean's x"):
        bs.score(truth, mean.assign_coords(x=mean.x + 1), sd)
    with pytest.raises(bs.DataError, match="dimensions"):
        bs.score(truth, mean.rename(x="lon"), sd)
    with pytest.raises(bs.DataError, match="one shape"):
        bs.score(np.ones(3), np.ones((3, 1)), np.ones(3))


@pytest.mark.parametrize(
    "truth",
    [[1, np.nan], pd.Series([1, None], dtype="Int64"), np.ma.array([1, -9999], mask=[0, 1])],
)
def test_missing_truth_is_skipped(truth):
    assert_allclose(bs.score(truth, [2, np.nan], [1, 1]), bs.score([1], [2], [1]))


def test_missing_predictions_are_reported():
    with pytest.warns(bs.DataWarning, match="2 of 3 sites"):
        assert bs.score([1, 2, 3], [2, np.nan, 3], [1, 1, np.nan])["mae"] == 1


@pytest.mark.parametrize(
    ("mean", "sd", "message"),
    [(np.nan, 1, "Nothing to score"), (1, -1, "negative"), (np.inf, 1, "inf"), ("a", 1, "numbers")],
)
def test_unusable_predictions_are_refused(mean, sd, message):
    with pytest.raises(bs.DataError, match=message):
        bs.score([1], [mean], [sd])
