"""The samplers' distributions: Geweke's test, and the graph's posterior by enumeration."""

from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from dask.delayed import Delayed
from distributed import Client
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax
from support.graphical_oracle import (
    NAMES,
    TRUTH,
    design_of,
    fixed_model,
    parent,
    selected,
    sites_of,
    survey,
    values_of,
)
from support.solvers import solver_for

import bigspatial as bs
from bigspatial.graphs.colouring import VariableGraph
from bigspatial.inference.mcmc import effective_size
from bigspatial.solvers.graphical.chains import start_chains
from bigspatial.solvers.graphical.graph_search import maximize
from bigspatial.solvers.graphical.priors import GraphPriors, correlation_density
from bigspatial.solvers.graphical.sampler import LatentSampler, ResponseSampler

THREE = NAMES[:3]
pytestmark = pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")


def prior_correlations(size, count, seed=0):
    covariances = stats.invwishart(size + 1, np.eye(size)).rvs(count, seed)
    sds = covariances.diagonal(0, 1, 2) ** 0.5
    return covariances / sds[:, None] / sds[:, :, None]


def test_the_prior_on_a_clique_integrates_to_one():
    # Its reciprocal's mean over a ball, under the prior itself, is the ball's volume.
    draws = prior_correlations(3, 20_000)
    inside = draws[np.square(np.triu(draws, 1)).sum(axis=(1, 2)) < 0.6**2]
    volume = sum(np.exp(-correlation_density(one)) for one in inside) / len(draws)
    assert volume == pytest.approx(4 / 3 * np.pi * 0.6**3, rel=0.04)


def set_up(model, table, names, latent=False, largest=None, kind=None):
    problem = solver_for(model, table, names).problem()
    form = fixed_model([], names).fit(table, names)._field._form
    form.variables = problem.measured.variables
    state = maximize(model, problem, form, None, False).state
    priors = GraphPriors(problem, state.graph)
    state = priors.within(state)
    if latent:
        return LatentSampler(problem, form, priors, largest), state
    return (kind or ResponseSampler)(problem, form, priors, largest, state.beta), state


def redraw_data(sampler, chain, random):
    """Geweke's step: new observations, given all else that the chain holds."""
    variables, cross = sampler.form.variables.here, chain.state.cross
    if isinstance(sampler, LatentSampler):
        rows = sampler.problem.measured.reference.rows
        sds = cross.marginals[:, 3] ** 0.5
        drawn = [
            w[r] + sd * random.normal(size=len(r))
            for w, r, sd in zip(chain.fields, rows, sds, strict=True)
        ]
    else:
        params = sampler.problem.named(chain.state.graph, cross.marginals, cross.correlations)
        sites = {name: one.sites.positions for name, one in zip(THREE, variables, strict=True)}
        whole, (a, b, c) = (
            parent(params, sites),
            np.split(
                np.arange(sum(map(len, sites.values()))),
                np.cumsum([len(s) for s in sites.values()])[:-1],
            ),
        )
        implied = whole[np.ix_(a, b)] @ np.linalg.solve(whole[np.ix_(b, b)], whole[np.ix_(b, c)])
        whole[np.ix_(a, c)], whole[np.ix_(c, a)] = implied, implied.T
        values = np.linalg.cholesky(whole) @ random.normal(size=len(whole))
        drawn = [values[rows] for rows in (a, b, c)]
    for i, (one, values) in enumerate(zip(variables, drawn, strict=True)):
        values = values + one.trend.level + one.sd * chain.state.beta[i]
        variables[i] = replace(one, sites=replace(one.sites, values=values[:, None]))
    chain.known = {}


@pytest.mark.parametrize("latent", [False, True])
def test_geweke(latent):
    """Sweeps that alternate with fresh data must leave the prior as it is."""
    priors = stats.lognorm(0.5), stats.uniform(0.05, 0.3), stats.gamma(4, scale=0.3)
    kernels = {
        "a": bs.Matern(0.5, 1.0, 0.2),
        "b": bs.Matern(0.5, *priors[:2]),
        "c": bs.Matern(1.5, 1.0, 0.1),
    }
    nuggets = {"a": 1.0, "b": priors[2], "c": 1.0}
    model = bs.GraphicalGP(kernels, graph=[("a", "b"), ("b", "c")], nugget=nuggets, latent=latent)
    table = survey(6)
    table.loc[0, "b"] = table.loc[1, "c"] = np.nan
    sampler, state = set_up(model, table, THREE, latent)
    sampler.priors.beta_precision = 4.0
    [chain], random, shares = start_chains(sampler, state, 1, 0), np.random.default_rng(0), []
    for sweep in range(1500):
        sampler.advance([chain], 0, sweep, tuning=sweep < 100)
        redraw_data(sampler, chain, random)
        cross = chain.state.cross
        shares.append(
            [*cross.marginals[1, [0, 1, 3]], *cross.correlations[1, [0, 2]], *chain.state.beta[:2]]
        )
    laws = *priors, *[stats.uniform(-1, 2)] * 2, *[stats.norm(0, 0.5)] * 2
    for law, draws in zip(laws, np.array(shares)[100:].T, strict=True):
        uniform = law.cdf(draws)
        for moment, mean in ((uniform, 1 / 2), ((uniform - 0.5) ** 2, 1 / 12)):
            size = effective_size(moment[None])
            assert size > 40
            assert abs(moment.mean() - mean) < 3.5 * moment.std() / size**0.5


def log_densities(params, table, names, graphs):
    """Cliques over separators, from the dense covariance of each set of variables."""
    known = {}
    for factor in {factor for graph in graphs for factor in graph.marginals()}:
        some = [names[i] for i in factor.members]
        law = stats.multivariate_normal(cov=parent(params, sites_of(table, some)))
        known[factor] = law.logpdf(values_of(table, some))
    return [sum(power * known[f] for f, power in graph.marginals().items()) for graph in graphs]


def decomposable_graphs(size):
    pairs = list(combinations(range(size), 2))
    every = (
        VariableGraph(size, frozenset(s))
        for k in range(len(pairs) + 1)
        for s in combinations(pairs, k)
    )
    return [graph for graph in every if graph.is_decomposable]


def distance(visits, graphs, chances):
    return np.abs(np.array([visits[g] for g in graphs]) / visits.total() - chances).sum() / 2


def unlearnt(names):
    return replace(fixed_model([], names, trend="none"), graph=None, max_clique=4, latent=False)


def test_at_fixed_correlations_the_graph_chain_has_the_enumerated_law():
    table, graphs = survey(6), decomposable_graphs(4)
    table[NAMES] -= 3

    class Fixed(ResponseSampler):
        def birth(self, pair, room, random):
            return TRUTH[f"{NAMES[pair[0]]}~{NAMES[pair[1]]}.correlation"]

        def edge_odds(self, *_):
            return 0.0

    log_likelihoods = log_densities(TRUTH, table, NAMES, graphs)
    sites, edges = sites_of(table, NAMES), [(NAMES[a], NAMES[b]) for a, b in graphs[40].edges]
    dense = stats.multivariate_normal(cov=selected(parent(TRUTH, sites), sites, edges))
    assert log_likelihoods[40] == pytest.approx(dense.logpdf(values_of(table, NAMES)))

    sampler, state = set_up(unlearnt(NAMES), table, NAMES, largest=4, kind=Fixed)
    [chain] = start_chains(sampler, replace(state, graph=VariableGraph(4)), 1, 0)
    random, visits = np.random.default_rng(0), Counter()
    for _ in range(12_000):
        sampler.drive([sampler.jump(chain, random)])
        visits[chain.state.graph] += 1
    assert distance(visits, graphs, softmax(log_likelihoods)) < 0.07


def test_edge_probabilities_match_the_enumerated_posterior():
    table, graphs = survey(6, seed=3), decomposable_graphs(3)
    table[THREE] -= 3
    sites, values = sites_of(table, THREE), values_of(table, THREE)
    unit = parent(TRUTH | {f"{a}~{b}.correlation": 1.0 for a, b in combinations(THREE, 2)}, sites)
    wholes = np.kron(prior_correlations(3, 4000), np.ones((6, 6))) * unit

    def log_evidence(members):
        rows = np.concatenate([np.arange(6 * i, 6 * i + 6) for i in members])
        blocks = wholes[:, rows][:, :, rows]
        return (
            -(np.linalg.slogdet(blocks)[1] + np.linalg.solve(blocks, values[rows]) @ values[rows])
            / 2
        )

    # Each clique of these graphs has correlations of its own, so it is integrated by itself.
    chances = softmax(
        [
            sum(
                p * (logsumexp(log_evidence(f.members)) - np.log(4000))
                for f, p in g.marginals().items()
            )
            for g in graphs
        ]
    )
    expected = sum(chance * graph.adjacent for chance, graph in zip(chances, graphs, strict=True))
    posterior = unlearnt(THREE).sample(table, THREE, draws=600, warmup=50, chains=2, seed=0)
    assert list(posterior.edge_probabilities) == list(posterior.edge_probabilities.index) == THREE
    assert_allclose(posterior.edge_probabilities, expected, atol=0.045)


def test_the_latent_samplers_edges_match_the_enumerated_posterior():
    table, graphs = survey(6, seed=3), decomposable_graphs(3)
    table[THREE] -= 3
    sites = sites_of(table, THREE)
    ones = TRUTH | {f"{a}~{b}.correlation": 1.0 for a, b in combinations(THREE, 2)}
    wholes = np.kron(prior_correlations(3, 4000), np.ones((6, 6))) * parent(ones, sites, False)
    noise = parent(ones, sites) - parent(ones, sites, False)
    table.loc[0, "b"] = np.nan
    values, seen = values_of(table, THREE), table[THREE].notna().to_numpy().T.ravel()

    def log_evidence(graph):
        # A path's two correlations are independent, so each factor gets draws of its own.
        precisions = np.zeros_like(wholes)
        for turn, (factor, power) in enumerate(graph.marginals().items()):
            rows = np.flatnonzero(np.isin(np.arange(18) // 6, factor.members))
            blocks = np.roll(wholes, turn, axis=0)[:, rows[:, None], rows]
            precisions[:, rows[:, None], rows] += power * np.linalg.inv(blocks)
        blocks = (np.linalg.inv(precisions) + noise)[:, seen][:, :, seen]
        squares = np.linalg.solve(blocks, values) @ values
        return logsumexp(-(np.linalg.slogdet(blocks)[1] + squares) / 2)

    chances = softmax([log_evidence(graph) for graph in graphs])
    expected = sum(chance * graph.adjacent for chance, graph in zip(chances, graphs, strict=True))
    model = replace(unlearnt(THREE), latent=True)
    posterior = model.sample(table, THREE, draws=600, warmup=30, chains=1, seed=0)
    assert_allclose(posterior.edge_probabilities, expected, atol=0.06)


def test_many_variables_have_odds_against_each_edge():
    table, names = survey(6)[["x", "y"]], [*"abcdef"]
    table[names] = np.random.default_rng(0).normal(size=(6, 6))
    model = bs.GraphicalGP(bs.Matern(0.5, 1e-6, 0.2), nugget=1, max_clique=2, latent=False)
    posterior = model.sample(table, names, draws=150, warmup=10, chains=1, seed=0)
    weights = np.array([1, 15, 105, 435, 1080, 1296]) / 1.5 ** np.arange(6)  # Forests, by edges.
    edges = posterior.edge_probabilities.to_numpy().sum() / 2
    assert edges == pytest.approx(weights @ np.arange(6) / weights.sum(), abs=0.2)


@pytest.mark.parametrize("settings", [{}, {"latent": False}, {"neighbors": 6}])
def test_a_posterior_is_a_fit(settings, tmp_path):
    table = survey(50, blank=0.15)
    model = bs.GraphicalGP(bs.Matern(nu=0.5), **settings)
    run = {"warmup": 20, "chains": 2, "seed": 4}
    posterior = model.sample(table, THREE, draws=16, **run)
    trace, params = posterior.trace, posterior.params
    assert set(trace) == set(params)
    assert trace["b.range"].dims == ("chain", "draw")
    for name in ("b.nugget", "a~b.correlation", "c.beta"):
        assert_allclose(params[name], trace[name].median(("chain", "draw")))
    assert "a~b.correlation" in posterior.to_arviz().posterior
    assert "probability" in posterior.summary()
    assert f"the {'response' if settings else 'latent'} sampler" in posterior.summary()
    law = stats.multivariate_normal(
        np.repeat([params[f"{n}.beta"].item() for n in THREE], table[THREE].count()),
        posterior.covariance(),
    )
    assert posterior.log_likelihood(**params) == pytest.approx(law.logpdf(values_of(table, THREE)))

    at, plain = table.head(6).eval("x = 1 - x"), replace(model, latent=False).fit(table, THREE)
    found, near = posterior.predict(at, noise=True, variables="b"), plain.predict(at, noise=True)
    assert abs((found.b - near.b) / near.b_sd).max() < 0.8
    assert_allclose(found.b_sd, near.b_sd, rtol=0.5)
    assert posterior.simulate(at, draws=3, seed=0).c.std("draw").min() > 0

    posterior.save(tmp_path / "fit.zarr")
    loaded = bs.load(tmp_path / "fit.zarr")
    assert loaded.predict(at, noise=True, variables="b").identical(found)
    assert loaded.summary() == posterior.summary()
    model.sample(table, THREE, draws=9, checkpoint=tmp_path / "work", **run)
    extended = model.sample(table, THREE, draws=16, checkpoint=tmp_path / "work", **run)
    assert extended.trace.identical(trace)


def test_fields_on_the_workers_give_the_same_draws_and_outlive_one_of_them(tmp_path, monkeypatch):
    table, run = survey(20, blank=0.15), {"draws": 8, "warmup": 2, "chains": 1, "seed": 4}
    model, at = bs.GraphicalGP(bs.Matern(nu=0.5), latent=True), table.head(3).eval("x = 1 - x")
    expected, kinds, advance = model.sample(table, THREE, **run), set(), LatentSampler.advance

    def watched(sampler, chains, seed, sweep, tuning):
        advance(sampler, chains, seed, sweep, tuning)
        kinds.update(isinstance(field, Delayed) for field in chains[0].fields)
        if sweep == 4:
            held = client.has_what()
            workers = client.cluster.workers
            fullest = max(workers, key=lambda name: len(held[workers[name].address]))
            client.sync(workers.pop(fullest).close)

    monkeypatch.setattr(LatentSampler, "advance", watched)
    monkeypatch.setattr("bigspatial.solvers.graphical.sampler._FEWEST_SITES_ON_WORKERS", 0)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, **local) as client:
        model.sample(table, THREE, checkpoint=tmp_path, **run | {"draws": 5})
        found = model.sample(table, THREE, checkpoint=tmp_path, **run)
    assert kinds == {True}
    assert found.trace.identical(expected.trace)
    assert found.predict(at).equals(expected.predict(at))


@pytest.mark.parametrize("settings", [{}, {"latent": True}, {"reference": np.eye(3, 2)}])
def test_a_normal_prior_on_beta_gives_the_dense_posterior(settings, tmp_path):
    table, names = survey(8), NAMES[:2]
    prior = {"a.intercept": stats.norm(1, 0.3), "u": stats.norm(0.5, 0.1)}
    run = {"covariates": ["u"], "draws": 200, "warmup": 0, "chains": 1, "seed": 0}
    model = fixed_model([("a", "b")], names, **settings)
    model.sample(table, names, beta_prior=prior, **run).save(tmp_path / "fit.zarr")
    posterior = bs.load(tmp_path / "fit.zarr")
    design, values = design_of(table, names, ["u"]), values_of(table, names)
    inverse, precisions = np.linalg.inv(posterior.covariance()), np.array([1 / 0.09, 100, 0, 100])
    spread = np.linalg.inv(design.T @ inverse @ design + np.diag(precisions))
    mean = spread @ (design.T @ inverse @ values + precisions * [1, 0.5, 0, 0.5])
    draws, sds = (
        np.hstack([posterior.trace[f"{n}.beta"][0] for n in names]),
        spread.diagonal() ** 0.5,
    )
    assert (abs(draws.mean(axis=0) - mean) < 0.3 * sds).all()
    assert_allclose(draws.std(axis=0), sds, rtol=0.2)
    far = posterior.predict(table.head(1).assign(x=99.0, u=0.0), variables="a")
    assert far.a.item() == pytest.approx(mean[0], abs=0.3 * sds[0])
