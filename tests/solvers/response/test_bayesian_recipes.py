"""The papers' Bayesian analyses."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist
from support import oracle

import bigspatial as bs
from benchmarks import recipes
from benchmarks.recipes import uniform_in_phi

SHORT = {"draws": 700, "warmup": 150, "chains": 2, "seed": 0}


def scores(posterior, test, neighbors=None):
    found = posterior.predict(test, noise=True, neighbors=neighbors)
    return bs.score(test["z"].to_numpy(), found["z"].data, found["z_sd"].data)


def likeliest_nugget(train):
    """By the dense likelihood, with the variance and the mean profiled out."""
    distances = cdist(train[["x", "y"]], train[["x", "y"]])
    columns = np.c_[np.ones(len(train)), train["a"], train["z"]]

    def profiled(logs):
        reach, share = np.exp(logs)
        root = linalg.cholesky(np.exp(-distances / reach) + share * np.eye(len(train)), lower=True)
        white = linalg.solve_triangular(root, columns, lower=True)
        variance = np.linalg.lstsq(white[:, :2], white[:, 2])[1][0] / len(train)
        return len(train) * np.log(variance) + 2 * np.log(root.diagonal()).sum(), variance * share

    best = optimize.minimize(lambda logs: profiled(logs)[0], np.log([1 / 12, 0.1]), tol=0.01)
    return profiled(best.x)[1]


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.slow
def test_the_nngp_papers_first_table(latent):
    kernel = oracle.isotropic(0.5, 1.0, 1 / 12)
    table = oracle.with_field(oracle.sites(2500), kernel, 0.1, mean=1.0)
    table = table.assign(a=np.random.default_rng(0).normal(size=2500))
    table["z"] += 5 * table["a"]
    train, test = table[:2000], table[2000:]
    priors = bs.Matern(0.5, stats.invgamma(2, scale=1), uniform_in_phi(3, 30))
    model = bs.NNGP(priors, nugget=stats.invgamma(2, scale=0.1), neighbors=10, latent=latent)
    posterior = model.sample(train, "z", covariates=["a"], **SHORT)
    low, high = (posterior.trace.quantile(share, ("chain", "draw")) for share in (0.025, 0.975))
    for name, truth in {"variance": 1, "range": 1 / 12}.items():
        assert low[name] < truth < high[name], name
    # This field is rough: the true nugget lies on the very edge of the exact posterior's interval.
    assert posterior.params["nugget"] == pytest.approx(likeliest_nugget(train), abs=0.006)
    assert low["beta"][1] < 5 < high["beta"][1]
    dense = oracle.Kriging(train, kernel, 0.1, lambda rows: np.c_[np.ones(len(rows)), rows["a"]])
    # This field's own mean is low: exact GLS, given the true covariance, is 1.85 sds under 1.
    assert posterior.params["beta"]["intercept"] == pytest.approx(dense.beta[0], abs=0.04)
    found = scores(posterior, test)
    assert found["rmse"] < 1.02 * np.sqrt(np.mean((dense.predict(test)[0] - test["z"]) ** 2))
    assert 0.93 <= found["coverage"] <= 0.97


@pytest.mark.filterwarnings("ignore::bigspatial.DataWarning")
@pytest.mark.parametrize(("split", "published"), [(1, 0.1815), (20, 0.1723)])
@pytest.mark.slow
def test_novaya_zemlya_with_the_authors_priors(shared_data, split, published):
    cells, splits, land = recipes.novaya_zemlya_data(shared_data)
    kernel = bs.Matern(1, stats.invgamma(2, scale=1.269), uniform_in_phi(0.002, 0.007))
    model = bs.BORAGP(
        kernel, domain=land, nugget=stats.invgamma(2, scale=0.01), neighbors=15, order="x"
    )
    ids = splits[split - 1]
    posterior = model.sample(cells.loc[ids], "z", **SHORT)
    assert scores(posterior, cells.drop(ids), neighbors=15)["rmse"] == pytest.approx(
        published, rel=0.02
    )
