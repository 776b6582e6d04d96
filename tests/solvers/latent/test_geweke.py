"""Geweke's test: new data between the steps of a right sampler leave the prior as it is."""

from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import oracle
from support.solvers import solver_for

import bigspatial as bs
from bigspatial.engine.latent.runners import BlockRunner
from bigspatial.engine.tasks import compute
from bigspatial.gaussian.latent import gibbs, moves
from bigspatial.gaussian.latent.frames import Frame, Guide, Method
from bigspatial.inference.mcmc import Tuning, effective_size
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.solvers.latent.parameters import LatentPriors
from bigspatial.solvers.latent.sampler import LatentChain, Position, Stepper, Walk, frames_at

PRIORS = {
    "variance": stats.lognorm(0.5),
    "range": stats.uniform(0.1, 0.5),
    "nugget": stats.gamma(8, scale=0.25),
}
KERNEL = bs.Matern(0.5, PRIORS["variance"], PRIORS["range"])
SITES = oracle.sites(16)
TABLE = pd.concat([SITES, SITES[:3]]).assign(z=np.arange(19) % 2, n=2, c=np.sin(np.arange(19)))
BETA_SD = 0.5
SPLIT = {"bigspatial.partition-size": 4, "bigspatial.piece-size": 6}


def make_problem(family="gaussian", table=TABLE, value="z", covariates=(), **settings):
    noise = {"nugget": PRIORS["nugget"]} if family == "gaussian" else {}
    model = bs.NNGP(KERNEL, neighbors=3, latent=True, family=family, **noise, **settings)
    size = {"binomial": {"trials": "n"}, "poisson": {"exposure": "n"}}.get(family, {})
    return solver_for(model, table, value, covariates=covariates, **size).problem()


def in_blocks(family):
    with dask.config.set(SPLIT):
        problem = make_problem(family)
        tree = problem.blocks()
    assert max(map(len, tree.below)) > 1
    problem.blocks = lambda: tree
    return problem


def with_new_data(runner, chain, method, random):
    densities = [state.frame.density for state in chain.states]
    for number, (state, density) in enumerate(zip(chain.states, densities, strict=True)):
        values = density.family.draw(density.predictor(state.nodes, state.beta), random)
        piece = replace(density.piece, data=replace(density.piece.data, values=values))
        density.piece, density.family = piece, piece.data.under(density.setting)
        runner.blocks[number] = replace(runner.blocks[number], piece=piece)
    pairs = zip(chain.states, runner.up(Frame.of, densities, chain.guides, method), strict=True)
    return replace(chain, states=[replace(s, frame=frame, tally=None) for s, frame in pairs])


@one_blas_thread()
def worst_miss(problem, steps, sampler="chromatic", beta_prior=None, leap=0.8):
    """Of each unknown's rank in its prior, and of that rank's spread, in standard errors."""
    random, tree = np.random.default_rng(0), problem.blocks()
    unknowns = problem.unknowns(KERNEL, problem.beta_prior(BETA_SD**-2, beta_prior))
    priors, runner = LatentPriors(unknowns), BlockRunner(compute(tree.blocks), tree.above)
    moral = None if sampler == "chromatic" else compute([problem.moral()])[0]
    point, method = priors.box.from_box(unknowns.start(0.3)), Method(moral, sampler == "collapsed")
    beta, guides = np.zeros(problem.layout.by_time.size), []
    for piece in (block.piece for block in runner.blocks):
        # Any guide must do, so long as the blocks agree where they meet.
        nodes = np.sin(piece.by_node(9 * piece.graph.positions[:, 0]))
        rows, shifts = np.ones(len(piece.data.rows)), np.outer(beta + 0.3, 1 + nodes / 4)
        guides.append(Guide(nodes / 3, beta, shifts, rows / 2, rows / 5))
    frames = frames_at(runner, unknowns.setting(priors.values(point)), guides, method)
    states = [moves.BlockState(frame, 3 * frame.guide.nodes, beta) for frame in frames]
    size = unknowns.drift_slice.start
    widths = [1.0 if "range" in name or "correlation" in name else 0.3 for name in unknowns.free]
    tuning = Tuning.first(point[:size], np.diag(widths[:size]))
    stepper = Stepper(priors, tuning, 0, 0, moral is not None and not problem.layout.kind.code)
    position, draws = Position(point, priors.log_density(point[None])[0], beta), []
    chain, walk = (
        LatentChain(0, position, leap, guides, states),
        Walk(runner, stepper, method, steps),
    )
    for step in range(1, steps):
        chain = walk.step(with_new_data(runner, chain, method, random), step)
        values = priors.values(chain.position.point)
        squares = sum(np.square(s.frame.density.prior.times(s.nodes)).sum() for s in chain.states)
        of_beta = 2 * unknowns.prior_of_beta(values).penalty(chain.position.beta)
        draws.append(values | {"field": squares, "beta": of_beta})

    laws = PRIORS | {"beta": stats.chi2(len(beta))}
    laws |= {
        "field": stats.chi2(16 * problem.layout.structure.depth),
        "c.variance": PRIORS["variance"],
    }
    laws |= {name: stats.gamma(0.5, scale=2 * typical) for name, typical in unknowns.drifts.items()}
    for block, _ in unknowns.correlations:  # Under a uniform matrix of any size, each is a beta.
        size = (1 + (1 + 8 * len(block.names)) ** 0.5) / 2
        laws |= dict.fromkeys(block.names, stats.beta(size / 2, size / 2, -1, 2))
    table, misses = pd.DataFrame(draws[50:]), []
    for name in laws.keys() & {*unknowns.free, "field", "beta"}:
        ranks = laws[name].cdf(table[name])
        for uniform in (ranks, np.abs(2 * ranks - 1)):
            misses.append(abs(uniform.mean() - 0.5) * (12 * effective_size(uniform[None])) ** 0.5)
    return max(misses)


@pytest.mark.parametrize(
    ("family", "sampler"),
    [
        ("gaussian", "block"),
        ("gaussian", "collapsed"),
        ("binomial", "collapsed"),
        ("poisson", "chromatic"),
    ],
)
def test_each_sampler_keeps_the_prior(family, sampler):
    assert worst_miss(make_problem(family), 2000, sampler) < 3.5


@pytest.mark.parametrize(("family", "leap"), [("gaussian", 0.8), ("binomial", 0.7)])
def test_so_does_a_tree_of_blocks(family, leap):
    """The field's moves come in a cycle of four steps with the longer leap, and else of two."""
    assert worst_miss(in_blocks(family), 1200, leap=leap) < 3.5


def test_so_does_a_varying_slope():
    assert (
        worst_miss(make_problem(varying={"c": bs.Matern(0.5, PRIORS["variance"], 0.3)}), 2500) < 3.5
    )


def test_so_does_the_dynamic_model():
    table = pd.concat([TABLE.assign(time=day) for day in (0, 1, 3)])
    assert worst_miss(make_problem(table=table, dynamic=True), 2000) < 3.5


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"varying": ["c"]}, {"value": ["z", "w"]}])
def test_so_does_a_dynamic_model_of_several_fields_whose_coefficients_step_together(settings):
    table = pd.concat([TABLE.assign(time=day, w=TABLE["c"] + day) for day in (0, 1, 3)])
    problem = make_problem(table=table, dynamic=True, drift="full", **settings)
    assert worst_miss(problem, 3000) < 3.5


@pytest.mark.parametrize("family", ["gaussian", pytest.param("binomial", marks=pytest.mark.slow)])
def test_so_does_a_users_prior_on_beta(family):
    prior = stats.multivariate_normal([1.0, -0.5], [[0.3, 0.2], [0.2, 0.4]])
    assert worst_miss(make_problem(family, covariates=["c"]), 1000, beta_prior=prior) < 3.5


def test_it_fails_when_the_sweep_forgets_the_children(monkeypatch):
    whole = gibbs._Entries.of

    def own_conditional_only(piece):
        entries = whole(piece)
        return entries._make(column[entries.nodes == entries.conditionals] for column in entries)

    monkeypatch.setattr(gibbs._Entries, "of", own_conditional_only)
    assert worst_miss(make_problem(), 600) > 5


def test_it_fails_when_the_parameters_move_without_their_jacobian(monkeypatch):
    monkeypatch.setattr(Frame, "log_volume", 0.0)
    assert worst_miss(make_problem(), 600) > 5
