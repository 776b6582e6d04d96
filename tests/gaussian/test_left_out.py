import dask
import numpy as np
import pandas as pd
import pytest
from support.raster_tools import leave_out

import bigspatial as bs
from bigspatial.engine.tasks import compute
from bigspatial.gaussian.vecchia.prediction import Residuals
from bigspatial.solvers.response.field import LeftOut

KERNEL = bs.Matern(0.5, 2.0, 0.3)


def survey(count, repeats=0):
    rng = np.random.default_rng(count)
    places = rng.uniform(size=(count, 2))
    table = pd.DataFrame(np.vstack([places, places[:repeats], places[:repeats]]), columns=[*"xy"])
    size = len(table)
    table["depth"], table["sd"] = rng.normal(size=size), rng.uniform(0.1, 0.5, size)
    table["v"] = np.sin(5 * table.x) + table.depth + rng.normal(size=size)
    return table.assign(overpass=rng.integers(4, size=size))


def dense(table, covariance, keep):
    """Universal kriging of each row from those that `keep` allows."""
    design, values, found = np.c_[np.ones(len(table)), table.depth], table.v.to_numpy(), []
    for i in range(len(table)):
        rest = np.flatnonzero(keep(i))
        system = np.block(
            [[covariance[np.ix_(rest, rest)], design[rest]], [design[rest].T, np.zeros((2, 2))]]
        )
        target = np.r_[covariance[i, rest], design[i]]
        weights = np.linalg.solve(system, target)
        found.append((values[i] - weights[:-2] @ values[rest], covariance[i, i] - weights @ target))
    return np.transpose(found)


@pytest.mark.parametrize("options", [{}, {"shared_error": "overpass"}])
def test_radius_zero_is_exact_leave_one_out(options):
    table = survey(40, repeats=5)
    table.loc[40:44, "overpass"] = table.overpass[:5].to_numpy()
    model = bs.NNGP(KERNEL, nugget=0.2, neighbors=60)
    fit = model.fit(table, "v", covariates=["depth"], error="sd", **options)
    found = leave_out(fit)
    residuals, variances = dense(table, fit.covariance(), lambda i: table.index != i)
    np.testing.assert_allclose(found.residuals[:, 0], residuals, atol=1e-7)
    np.testing.assert_allclose(found.variances[:, 0], variances, rtol=1e-7)


def test_surroundings_and_ignored_rows_predict_nothing():
    table, ignored = survey(60), np.array([3, 7, 20])
    fit = bs.NNGP(KERNEL, nugget=0.2, neighbors=60, trend="none").fit(table, "v")
    found = Residuals.join(compute(LeftOut(fit._field).tasks([0.2], ignored)))
    covariance, places = fit.covariance(), table[["x", "y"]].to_numpy()
    for row, residual, variance in zip(found.rows, found.residuals, found.variances, strict=True):
        rest = np.setdiff1d(np.flatnonzero(np.hypot(*(places - places[row]).T) > 0.2), ignored)
        weights = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[row, rest])
        assert residual == pytest.approx(table.v[row] - weights @ table.v[rest], abs=1e-7)
        assert variance == pytest.approx(covariance[row, row] - weights @ covariance[row, rest])


def test_partitions_do_not_matter():
    table, model = survey(1500), bs.NNGP(KERNEL, nugget=0.2, neighbors=8)
    whole = leave_out(model.fit(table, "v"), 0.03)
    with dask.config.set({"bigspatial.partition-size": 200}):
        split = leave_out(model.fit(table, "v"), 0.03)
    np.testing.assert_allclose(split.scores, whole.scores, atol=1e-9)
