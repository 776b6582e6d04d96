"""The published experiments, with fewer runs where they are slow."""

import pytest

from benchmarks import authors_neighbors, recipes

PREDICTORS = ("nearest_clique", "maximum_precision", "precision_weighted", "standard")


def means(scores):
    return scores.assign(mse=scores["rmse"] ** 2).groupby("model").mean()


@pytest.mark.slow
def test_novaya_zemlya(shared_data):
    found = means(recipes.novaya_zemlya(shared_data))
    assert found.loc["BORA-GP", "rmse"] <= min(0.177, 0.97 * found.loc["NNGP", "rmse"])
    assert 0.93 <= found.loc["BORA-GP", "coverage"] <= 0.98


@pytest.mark.parametrize("split", [1, 20])
def test_visible_neighbors_are_the_authors(shared_data, split):
    kinds = authors_neighbors.differences_from_authors(shared_data, split)
    assert kinds["the same"] > 550
    assert kinds["other visible neighbours"] == 0
    assert authors_neighbors.target_differences(shared_data, split)["other visible neighbours"] == 0


@pytest.mark.parametrize(("count", "published"), [(300, 0.122), (600, 0.114), (1000, 0.111)])
def test_horseshoe(shared_data, count, published):
    found = means(recipes.horseshoe(shared_data, count, runs=6))
    assert found.loc["BORA-GP, the paper's priors", "rmse"] == pytest.approx(published, rel=0.05)
    assert found.loc["BORA-GP", "rmse"] <= published


@pytest.mark.slow
def test_faults():
    found = means(recipes.faults(runs=4))
    assert found.loc["BORA-GP", "rmse"] < found.loc["NNGP", "rmse"]


@pytest.mark.slow
def test_fork():
    found = means(recipes.fork(1200, 10, PREDICTORS))["mse"]
    assert found.drop("Euclidean").max() <= 0.042
    assert found["Euclidean"] > 0.5
