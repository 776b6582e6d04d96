"""Estimation, input, storage and the rest of what a user meets."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from support.graphical_oracle import CYCLE, DIAMOND, NAMES, PATH, TRUTH, cross, fixed_model, survey

import bigspatial as bs
from benchmarks.graphical import paper_path
from bigspatial.engine import stitching
from bigspatial.fit.variables import split_by_variable
from bigspatial.graphs.colouring import VariableGraph

EXPONENTIAL, TWO, EDGE = bs.Matern(nu=0.5), NAMES[:2], PATH[:1]
PAIR = bs.GraphicalGP(EXPONENTIAL, graph=EDGE)


@pytest.fixture(scope="module")
def table():
    return survey(120, blank=0.15)


@pytest.fixture(scope="module")
def fit(table):
    return PAIR.fit(table, TWO)


def numbers(fit):
    return {name: value for name, value in fit.params.items() if not name.endswith("beta")}


@pytest.mark.parametrize(
    ("edges", "neighbors", "rows"), [(DIAMOND, None, 60), (CYCLE, None, 30), (PATH, 8, 120)]
)
def test_the_estimate_is_a_maximum(table, edges, neighbors, rows):
    kernel = bs.Matern() if neighbors else EXPONENTIAL
    fit = bs.GraphicalGP(kernel, graph=edges, neighbors=neighbors).fit(table.head(rows), NAMES)
    top, free = (
        fit.log_likelihood(),
        {k: v for k, v in fit.standard_errors.items() if k in numbers(fit)},
    )
    assert fit.converged
    assert f"{top:,.2f}" in fit.summary()
    for name in [name for name, error in free.items() if error > 0][::2]:
        for change in (0.98, 1.0001 if "~" in name else 1.02):
            assert fit.log_likelihood(**{name: fit.params[name] * change}) < top + 2e-3


def test_standard_errors_match_the_curvature(table):
    fixed = fixed_model(EDGE, TWO)
    fit = bs.GraphicalGP(fixed.kernel, graph=EDGE, nugget=fixed.nugget).fit(table, TWO)
    name = "a~b.correlation"
    at = [fit.log_likelihood(**{name: fit.params[name] + step}) for step in (-0.01, 0, 0.01)]
    assert fit.standard_errors[name] == pytest.approx(0.01 / np.sqrt(-np.diff(at, 2)[0]), rel=0.2)


def test_the_papers_path_is_found_and_its_correlations_recovered():
    seen, _, truth = paper_path(15)
    names = list(seen)[3:]
    fit = bs.GraphicalGP(EXPONENTIAL, neighbors=10).fit(seen, names, covariates=["u"])
    path = bs.GraphicalGP.autoregressive_graph(names)
    assert {*path} <= {*fit.graph}
    assert len(fit.graph) <= 16
    assert_allclose([fit.params[f"{a}~{b}.correlation"] for a, b in path], truth, atol=0.2)


def test_jura_cadmium_gains_from_nickel_and_zinc(shared_data):
    jura = (
        pd.read_csv(shared_data / "jura" / "jura.csv")
        .drop(columns=["lon", "lat"])
        .rename(columns={"x_km": "x", "y_km": "y"})
    )
    test, seen = jura[jura.split == "test"], jura.assign(Cd=jura.Cd.where(jura.split == "train"))
    fits = (
        bs.GraphicalGP(transform="log").fit(seen, ["Cd", "Ni", "Zn"]),
        bs.NNGP(bs.Matern(), transform="log").fit(seen, "Cd"),
    )
    joint, alone = (np.abs(fit.predict(test).Cd.data - test.Cd).mean() for fit in fits)
    assert joint <= min(0.46, 0.85 * alone)


def test_a_shift_between_two_variables_is_recovered():
    shifts = {"a.shift_x": 0, "a.shift_y": 0, "b.shift_x": 0.1, "b.shift_y": -0.05}
    truth = TRUTH | shifts | {"a~b.correlation": 0.95, "a.nugget": 0.01, "b.nugget": 0.01}
    table = survey(200, EDGE, TWO, truth)
    fit = bs.GraphicalGP(graph=EDGE, asymmetric=True).fit(table, TWO)
    assert_allclose([fit.params[name] for name in shifts], [*shifts.values()], atol=0.025)
    between = fit.covariance()[:200, 200:]
    assert_allclose(
        between, cross(fit.params, "a", at := table[["x", "y"]].to_numpy(), "b", at), atol=1e-8
    )
    again = fit.model.fit(table, TWO)
    assert numbers(again) == numbers(fit)
    assert again.log_likelihood() == pytest.approx(fit.log_likelihood())
    assert fit.log_likelihood() > fit.log_likelihood(**{"b.shift_x": 0, "b.shift_y": 0}) + 10


def test_units_and_the_order_of_rows_change_nothing(table, fit):
    scaled = table.assign(
        a=table.a * 1e-6, b=table.b * 1e6 + 1e9, x=1e3 * table.x + 5e5, y=1e3 * table.y + 7e6
    )
    other = PAIR.fit(scaled.sample(frac=1, random_state=0), TWO)
    assert other.params["a~b.correlation"] == pytest.approx(fit.params["a~b.correlation"], abs=2e-3)
    here, there = fit.predict(table.head(5)), other.predict(scaled.head(5))
    assert_allclose(there.a * 1e6, here.a, atol=5e-3)
    assert_allclose(there.b_sd / 1e6, here.b_sd, rtol=1e-2)


def test_data_across_the_date_line_are_like_those_elsewhere(table):
    def outcome(west):
        placed = (
            table.head(40)
            .eval(f"lon = ({west} + x + 180) % 360 - 180\nlat = 60 + y")
            .drop(columns=["x", "y"])
        )
        model = bs.GraphicalGP(bs.Matern(0.5, 1.0, "20km"), graph={EDGE[0]: 0.6}, nugget=0.1)
        fit = model.fit(placed, TWO)
        return [fit.log_likelihood(), *fit.predict(placed.head(3)).b_sd.data]

    assert_allclose(outcome(179.5), outcome(10), rtol=1e-8)


def test_a_long_table_and_a_cube_are_read_like_a_wide_table(table, fit, tmp_path):
    long = table.melt(["x", "y"], TWO, "element", "amount").dropna()
    long.to_csv(tmp_path / "long.csv", index=False)
    found = PAIR.fit(tmp_path / "long.csv", "amount", variable="element")
    assert numbers(found) == pytest.approx(numbers(fit), rel=1e-6)
    lazy = dd.from_pandas(long, 3)
    assert numbers(PAIR.fit(lazy, "amount", variable="element")) == pytest.approx(numbers(fit))
    days = pd.date_range("2020-08-01", periods=2)
    cube = xr.Dataset(
        {"z": (("time", "site"), table[TWO].T)},
        {"time": days, **{k: ("site", table[k]) for k in "xy"}},
    )
    model = bs.GraphicalGP(EXPONENTIAL, graph=bs.GraphicalGP.autoregressive_graph(days))
    by_day = model.fit(cube, "z", variable="time")
    assert by_day.graph == [("2020-08-01", "2020-08-02")]
    assert by_day.log_likelihood() == pytest.approx(fit.log_likelihood())


def test_white_noise_goes_to_the_nugget(table):
    noisy = table.assign(c=np.random.default_rng(1).normal(size=len(table)))
    fit = bs.GraphicalGP(EXPONENTIAL).fit(noisy, NAMES[:3])
    assert fit.graph == EDGE
    assert fit.params["c.nugget"] == pytest.approx(noisy.c.var(), rel=0.1)
    assert_allclose(fit.predict(noisy.head(5)).c, noisy.c.mean(), atol=0.05)


@pytest.mark.parametrize("neighbors", [None, 10])
def test_a_very_smooth_kernel_gets_a_reported_jitter(table, neighbors):
    model = bs.GraphicalGP(
        bs.Matern(5.0, 1.0, 10.0), graph={EDGE[0]: 0.5}, nugget=0, neighbors=neighbors
    )
    with pytest.warns(bs.DataWarning, match="jitter"):
        fit = model.fit(table, TWO)
    assert "jitter" in fit.summary()
    assert np.isfinite(fit.predict(fit.grid(0.2)).to_dataarray()).all()


def test_neighbours_complete_a_cycle_and_say_so(table):
    with pytest.warns(bs.DataWarning, match="1 edge was added"):
        fit = fixed_model(CYCLE, neighbors=5).fit(table, NAMES)
    assert {*CYCLE} < {*fit.graph}


BAD = {
    "'zinc'": lambda t: bs.GraphicalGP(graph=[("a", "zinc")]).fit(t, TWO),
    "'b' is constant": lambda t: PAIR.fit(t.assign(b=2.0), TWO),
    "'b' has too few": lambda t: PAIR.fit(t.assign(b=t.u.head(4)), TWO),
    "observation of 'b'": lambda t: PAIR.fit(t.assign(b=np.nan), TWO),
    "'a' and 'c' are copies": lambda t: PAIR.fit(t.assign(c=3 - 2 * t.a), NAMES),
    "'a' is named twice": lambda t: PAIR.fit(t, ["a", "b", "a"]),
    "must list the variables": lambda t: bs.GraphicalGP().fit(t),
    "joins 'a' to itself": lambda t: bs.GraphicalGP(graph=[("a", "a")]),
    "pairs of names": lambda t: bs.GraphicalGP(graph=["a", "b"]),
    "between -1 and 1": lambda t: bs.GraphicalGP(graph={EDGE[0]: 1.0}),
    "one isotropic Matern": lambda t: bs.GraphicalGP(EXPONENTIAL + EXPONENTIAL),
    "nugget names 'z'": lambda t: bs.GraphicalGP(nugget={"z": 1}).fit(t, TWO),
    "positive definite": lambda t: bs.GraphicalGP(
        graph=dict(zip(CYCLE, (0.9, 0.9, 0.9, -0.9), strict=True))
    ).fit(t.head(20), NAMES),
    "rows 0 and 120": lambda t: bs.GraphicalGP(nugget=0).fit(pd.concat([t, t.head(1)]), ["u", "a"]),
    "needs positive values": lambda t: bs.GraphicalGP(transform="log").fit(t, ["a", "u"]),
    "collinear": lambda t: PAIR.fit(t.assign(v=2 * t.u), TWO, covariates=["u", "v"]),
    "must name a column": lambda t: PAIR.fit(t, "a", variable="element"),
    "takes no shared_error=": lambda t: PAIR.fit(t, TWO, shared_error="u"),
    "There are: .*'a'": lambda t: PAIR.fit(t, [*TWO, "z"]),
    "is for sample": lambda t: bs.GraphicalGP(latent=True).fit(t, TWO),
    "Leave latent out": lambda t: bs.GraphicalGP(latent=True, neighbors=5).sample(t, TWO),
    "mostly between": lambda t: bs.GraphicalGP(graph={EDGE[0]: stats.norm(5)}).sample(t, TWO),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(table, message):
    with pytest.raises(bs.DataError, match=message):
        BAD[message](table)


def test_a_rounded_copy_is_named(table):
    with pytest.warns(bs.DataWarning, match="'a' and 'b' are nearly copies"):
        fixed_model(EDGE, TWO).fit(table.assign(b=(2.54 * table.a).round(3)), TWO)


def test_bad_questions_are_named(fit, table):
    for ask, message in [
        (lambda: fit.log_likelihood(nugget=1), "no parameter 'nugget'"),
        (lambda: fit.log_likelihood(**{"a~b.correlation": 1.2}), "between -1 and 1"),
        (lambda: fit.predict(table, variables=["z"]), "variables names 'z'"),
        (lambda: fit.plot.graph(Figure().subplots(), show="probability"), "for a posterior"),
    ]:
        with pytest.raises(bs.DataError, match=message):
            ask()


@pytest.mark.parametrize("graph", [EDGE, None])
def test_a_clique_too_large_to_be_exact_takes_neighbours_and_says_so(graph, tmp_path):
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(3100, 4)), columns=["x", "y", *TWO])
    given = {"kernel": bs.Matern(0.5, 1, 0.1), "nugget": 0.5, "graph": graph}
    fit = bs.GraphicalGP(**given).fit(many, TWO)
    assert "6,200 values, against a limit of 6,000. So the likelihood with 20" in fit.summary()
    asked = bs.GraphicalGP(**given, neighbors=20).fit(many, TWO)
    assert fit.log_likelihood() == asked.log_likelihood()
    assert "was chosen." not in asked.summary()
    fit.save(tmp_path / "fit.zarr")
    assert bs.load(tmp_path / "fit.zarr").log_likelihood() == fit.log_likelihood()


def test_a_clique_too_large_gives_its_cost_and_the_remedy():
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(4000, 4)), columns=["x", "y", *TWO])
    with pytest.raises(bs.DataError, match=r"8,000 values.* 2\.9 GiB .*neighbors=20"):
        bs.GraphicalGP(graph=EDGE, neighbors=4000).fit(many, TWO)


def test_ready_made_graphs():
    def decomposable(pairs):
        names = sorted({name for pair in pairs for name in pair})
        edges = frozenset(tuple(sorted(map(names.index, pair))) for pair in pairs)
        return VariableGraph(len(names), edges).is_decomposable

    ready = bs.GraphicalGP
    assert ready.autoregressive_graph(NAMES) == PATH
    assert {*ready.autoregressive_graph(NAMES, order=2)} == {*DIAMOND}
    assert ready.factor_graph(NAMES, ["b", "c"]) == [
        ("b", "c"),
        ("b", "a"),
        ("b", "d"),
        ("c", "a"),
        ("c", "d"),
    ]
    series = {name: [f"{name}{t}" for t in range(4)] for name in "abc"}
    two = ready.vector_autoregressive_graph({k: series[k][:2] for k in "ab"}, [("a", "b")])
    assert {*map(frozenset, two)} == {
        *map(frozenset, [("a0", "a1"), ("b0", "b1"), ("a0", "b1"), ("a0", "b0")])
    }
    assert not decomposable(ready.vector_autoregressive_graph(series, [("a", "b"), ("b", "c")]))


def test_the_drawing_has_the_names_and_the_correlation(fit):
    ax = fit.plot.graph(Figure().subplots())
    assert {text.get_text() for text in ax.texts} == {
        "a",
        "b",
        f"{fit.params['a~b.correlation']:.2f}",
    }
    assert len(ax.lines) == 1


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {
            "domain": bs.Domain(shapely.box(2, -1, 3, 2) | shapely.box(0.5, 0.5, 0.5001, 3)),
            "neighbors": 6,
        },
    ],
)
def test_a_loaded_fit_predicts_the_same(table, settings, tmp_path):
    model = bs.GraphicalGP(
        {"a": EXPONENTIAL, "b": bs.Matern(1.0, range=0.3)}, graph={EDGE[0]: None}, **settings
    )
    fit = model.fit(table.assign(sd=0.1), TWO, covariates=["u"], error={"a": "sd"})
    fit.save(tmp_path / "fit.zarr")
    loaded = bs.load(tmp_path / "fit.zarr")
    assert loaded.predict(table.head(9)).identical(fit.predict(table.head(9)))
    assert (loaded.summary(), loaded.log_likelihood()) == (fit.summary(), fit.log_likelihood())
    assert loaded.grid().identical(fit.grid())


def test_a_checkpoint_replays_without_evaluating(table, fit, tmp_path, monkeypatch):
    PAIR.fit(table, TWO, checkpoint=tmp_path)
    monkeypatch.setattr(stitching, "run_jobs", None)
    assert numbers(PAIR.fit(table, TWO, checkpoint=tmp_path)) == numbers(fit)
    with pytest.raises(bs.DataError, match="other data or another model"):
        PAIR.fit(table.head(50), TWO, checkpoint=tmp_path)


@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
def test_workers_change_nothing(table, monkeypatch):
    def outcome():
        fit = fixed_model(PATH, neighbors=6).fit(table, NAMES)
        run = {"draws": 3, "warmup": 1, "chains": 2, "seed": 0}
        traces = [
            bs.GraphicalGP(EXPONENTIAL, latent=latent).sample(table.head(40), TWO, **run).trace
            for latent in (False, True)
        ]
        return fit.predict(table.head(5)), fit.simulate(table.head(5), seed=0), *traces

    with dask.config.set(scheduler="synchronous"):
        expected = outcome()
    monkeypatch.setattr(stitching, "_TRIFLE", 0)  # Every job becomes a task.
    with Client(
        n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ):
        for found, before in zip(outcome(), expected, strict=True):
            xr.testing.assert_equal(found, before)


@pytest.mark.parametrize(
    "keys",
    [
        pd.to_datetime(["2020-01-01", "2020-01-02"], utc=True),
        pd.array([True, False], "boolean"),
        np.array([True, False]),
        np.array([0.1, 0.2], "float32"),
        pd.Categorical(["b", "a"]),
    ],
)
def test_a_lazy_long_table_names_its_variables_as_a_loaded_one(keys):
    long = pd.DataFrame({"x": [0.0, 1.0], "y": [0.0, 1.0], "z": [1.0, 2.0], "kind": keys})
    loaded = split_by_variable(long, "kind", {})
    lazy = split_by_variable(dd.from_pandas(long, npartitions=2), "kind", {})
    assert [*lazy] == [*loaded]
    for name, parts in lazy.items():
        assert parts[0]["z"].compute().item() == loaded[name][0]["z"].item()
