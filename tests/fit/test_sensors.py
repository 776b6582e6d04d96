"""Several sensors, errors that groups share, and averaging into cells."""

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose
from support import oracle
from support.time_tools import START, assert_gradient, drifting, events, spacetime

import bigspatial as bs

KERNEL, FIXED = oracle.isotropic(0.5, 1.0, 0.3), bs.Matern(0.5, 1.0, 0.3)


def two_sensors(count):
    """Some sites are seen by both, or twice."""
    table = oracle.sites(count)
    table = pd.concat([table, table[:12]], ignore_index=True)
    rng = np.random.default_rng(0)
    table["made_by"] = rng.choice(["radiometer", "buoy"], len(table))
    table["overpass"] = rng.integers(6, size=len(table))
    table["error"] = rng.uniform(0, 0.2, len(table))
    rough = table["made_by"] == "radiometer"
    table = oracle.with_field(table, KERNEL, np.where(rough, 0.5, 0.02) + table["error"] ** 2)
    return table.assign(z=table["z"] + 2 * rough + rng.normal(size=6)[table["overpass"]] * 0.5)


def design(table):
    rough = table["made_by"] == "radiometer" if "made_by" in table else np.zeros(len(table))
    return np.c_[np.ones(len(table)), rough]


def with_shared(kernel, variance):
    def total(a, b):
        if "overpass" not in a or "overpass" not in b:
            return kernel(a, b)
        return kernel(a, b) + variance * np.equal.outer(*(t["overpass"].to_numpy() for t in (a, b)))

    return total


@pytest.mark.parametrize("count", [50, 120])  # By blocks, and by one factorisation.
@pytest.mark.parametrize("shared", [None, "overpass"])
def test_sensors_and_shared_errors_are_those_of_dense_algebra(count, shared, tmp_path):
    table, targets = two_sensors(count), oracle.sites(7, 1)
    model = bs.NNGP(FIXED, neighbors=999)
    fit = model.fit(table, "z", sensor="made_by", error="error", shared_error=shared)
    params, common = fit.params, fit.params.get("shared_variance", 0.0)
    noise = np.array([params[f"{name}.nugget"] for name in table["made_by"]]) + table["error"] ** 2
    dense = oracle.Kriging(table, with_shared(KERNEL, common), noise, design)
    assert fit.log_likelihood() == pytest.approx(dense.log_likelihood(), abs=1e-7)
    assert list(params["beta"].index) == ["intercept", "made_by[radiometer]"]
    assert_allclose(params["beta"], dense.beta, atol=1e-8)
    assert_allclose(fit.covariance(), dense.covariance, atol=1e-8)
    mean, sd = dense.predict(targets)
    assert_allclose(fit.predict(targets).to_dataarray(), [mean, sd], atol=1e-7)
    noisy = np.sqrt(sd**2 + params["buoy.nugget"] + common)
    assert_allclose(fit.predict(targets, noise=True)["z_sd"], noisy, atol=1e-7)
    assert_gradient(fit)

    fit.save(tmp_path / "fit.zarr")
    loaded = bs.load(tmp_path / "fit.zarr")
    again = loaded.model.fit(table, "z", sensor="made_by", error="error", shared_error=shared)
    assert list(again.standard_errors) == ["beta"]
    for other in (loaded, again):
        assert_allclose(other.predict(targets).to_dataarray(), [mean, sd], atol=1e-7)


def test_the_information_of_the_nuggets_is_the_dense_one():
    table = two_sensors(50)[:50]
    fit = bs.NNGP(FIXED, neighbors=999).fit(table, "z", sensor="made_by")
    precision, names = np.linalg.inv(fit.covariance()), ["buoy", "radiometer"]
    own = np.array([table["made_by"] == name for name in names], dtype=float)
    wanted = np.sqrt(np.diag(np.linalg.inv(own @ precision**2 @ own.T / 2)))
    assert_allclose([fit.standard_errors[f"{name}.nugget"] for name in names], wanted, rtol=1e-5)


def test_offsets_and_noises_are_found_across_partitions():
    table, rng = drifting(events(3000), noise=0), np.random.default_rng(1)
    table["made_by"] = rng.integers(3, size=len(table))
    offsets, sds = np.array([0.0, 1.0, -0.5]), np.array([0.1, 0.5, 0.25])
    table["z"] += rng.normal(offsets[table["made_by"]], sds[table["made_by"]])
    with dask.config.set({"bigspatial.partition-size": 800}):
        fit = bs.NNGP(bs.SpaceTime(bs.Matern(2.5)), neighbors=15).fit(table, "z", sensor="made_by")
    assert_allclose(fit.params["beta"][1:], offsets[1:], atol=0.05)
    assert_allclose([fit.params[f"{k}.nugget"] for k in range(3)], sds**2, rtol=0.2, atol=0.005)
    late = table[(table["made_by"] > 0) | (table["time"] < "2021-03-03")]
    with pytest.warns(bs.DataWarning, match="lack the sensor '0'"):
        bs.fill(
            late,
            "z",
            model=fit.model,
            sensor="made_by",
            times="2021-03-06",
            window=(-1, 0),
            resolution=0.5,
        )


def test_a_shared_error_widens_a_polygons_series_as_dense_algebra_does():
    kernel, table = spacetime(0.5, 1.0, 0.3, 2.0), events(500, whole_days=True, span=4)
    table["overpass"] = table["time"].dt.day
    table = oracle.with_field(table, with_shared(kernel, 0.3), 0.05)
    model = bs.NNGP(bs.SpaceTime(FIXED, 2.0), nugget=0.05)
    fit, time = model.fit(table, "z", shared_error="overpass"), START + pd.Timedelta("1D")
    x, y = np.meshgrid(*[np.linspace(0.1, 0.9, 61)[1::2]] * 2)
    cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "time": time})
    dense = oracle.Kriging(table, with_shared(kernel, fit.params["shared_variance"]), 0.05)
    mean, covariance = dense.joint(cells)
    bay = [shapely.box(0.1, 0.1, 0.9, 0.9)]
    found, plain = (one.predict(bay, times=time) for one in (fit, model.fit(table, "z")))
    drawn = fit.simulate(bay, times=time, draws=1000, seed=0)["z"]
    assert drawn.std() == pytest.approx(found["z_sd"].item(), rel=0.1)
    lattice = fit.simulate(bs.grid(cells, 0.1), times=time, draws=1000, seed=0)["z"]
    assert lattice.mean(("x", "y")).std().compute() == pytest.approx(drawn.std().item(), rel=0.15)
    assert found["z_sd"].item() == pytest.approx(np.sqrt(covariance.mean()), rel=0.05)
    assert found["z"].item() == pytest.approx(mean.mean(), abs=0.2 * found["z_sd"].item())
    assert found["z_sd"].item() > 3 * plain["z_sd"].item()


def test_averaging_is_kriging_from_the_cells_weighted_means():
    table = oracle.with_waves(oracle.sites(2000))
    table["error"] = np.random.default_rng(0).uniform(0.05, 2, len(table))
    fit = bs.NNGP(FIXED, nugget=0.1, neighbors=99).fit(table, "z", error="error", average=0.2)
    assert "Averaged 2,000 observations into 25 cells" in fit.summary()
    weights = 1 / (0.1 + table["error"] ** 2)
    cells = pd.DataFrame({"w": weights, "wz": weights * table["z"]})
    cells = cells.groupby([(table[axis] // 0.2 + 0.5) * 0.2 for axis in "xy"]).sum().reset_index()
    dense = oracle.Kriging(cells.assign(z=cells["wz"] / cells["w"]), KERNEL, 1 / cells["w"])
    targets = oracle.sites(7, 1)
    assert_allclose(fit.predict(targets).to_dataarray(), dense.predict(targets), atol=1e-8)


def test_cells_on_the_sphere_are_of_even_size_and_keep_times_apart():
    table = drifting(events(6000, sphere=True, whole_days=True, span=2))
    model = bs.NNGP(bs.SpaceTime(bs.Matern(0.5, 1, 3000), 2), nugget=0.1)
    sites = model.fit(table, "z", average="2000km")._field.observed.partitions.sites
    assert sites == pytest.approx(2 * 4 * np.pi * 6371**2 / 2000**2, rel=0.03)


def test_averaging_never_carries_a_value_across_a_barrier():
    table = oracle.sites(300)
    table = table.assign(z=10.0 * (table["x"] > 0.43))
    wall = bs.Domain(shapely.LineString([(0.43, -1), (0.43, 2)]))
    fit = bs.BORAGP(FIXED, domain=wall, nugget=0.1, trend="none").fit(table, "z", average=0.2)
    assert fit.predict([[0.42, 0.5]])["z"].item() == pytest.approx(0, abs=1e-9)
    assert fit.predict([[0.5, 0.5]])["z"].item() == pytest.approx(10, abs=0.3)


def test_bad_groups_are_refused():
    table, model = two_sensors(50), bs.NNGP(FIXED)
    for settings, message in [
        ({"sensor": "error"}, "at most 32 sensors"),
        ({"sensor": "nobody"}, "no variable 'nobody'"),
        ({"shared_error": ["overpass"]}, "name of a variable"),
        ({"average": (0.1, "0h")}, "a duration"),
    ]:
        with pytest.raises(bs.DataError, match=message):
            model.fit(table, "z", **settings)


@pytest.mark.parametrize(("neighbors", "tolerance"), [(999, 1e-6), (20, 0.01)])
def test_the_predictive_loss_counts_a_shared_error_as_part_of_the_field(neighbors, tolerance):
    table = two_sensors(50)
    model = bs.NNGP(FIXED, nugget=0.1, neighbors=neighbors)
    fit = model.fit(table, "z", shared_error="overpass")
    with pytest.warns(bs.ConvergenceWarning):  # All but beta is fixed, so one draw is enough.
        posterior = fit.model.sample(table, "z", shared_error="overpass", draws=1, warmup=0)
    dense = oracle.Kriging(table, with_shared(KERNEL, fit.params["shared_variance"]), 0.1)
    mean, sd = dense.predict(table)
    expected = np.sum((table["z"] - mean) ** 2), np.sum(sd**2 + 0.1)
    assert_allclose(posterior.gpd()[["G", "P"]], expected, rtol=tolerance)
