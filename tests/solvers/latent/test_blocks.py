"""The tree of blocks: its colours, and its algebra against that of one dense matrix."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import oracle
from support.solvers import solver_for

import bigspatial as bs
from bigspatial.engine.latent.runners import BlockRunner
from bigspatial.engine.tasks import compute
from bigspatial.gaussian.latent import frames, moves
from bigspatial.gaussian.latent.density import Curvature, Density
from bigspatial.gaussian.latent.frames import Guide, Method
from bigspatial.solvers.latent.guides import with_better_shifts
from bigspatial.solvers.latent.sampler import frames_at

TABLE = oracle.with_waves(oracle.sites(1500)).assign(c=np.cos(np.arange(1500)))
KERNEL = bs.Matern(0.5, 1.0, 0.2)


def dissected(model, table, size):
    with dask.config.set({"bigspatial.partition-size": size, "bigspatial.piece-size": 2.2 * size}):
        problem = solver_for(model, table, "z", covariates=["c"]).problem()
        tree = problem.blocks()
    return problem, BlockRunner(compute(tree.blocks), tree.above)


@pytest.mark.parametrize("order", ["random", "maxmin", "x"])
def test_blocks_that_run_together_share_no_moral_edge(order):
    runner = dissected(bs.NNGP(neighbors=8, order=order, latent=True), TABLE, 100)[1]
    graphs = [block.piece.graph for block in runner.blocks]
    positions, keys = (
        np.concatenate([vars(g)[n][g.own] for g in graphs]) for n in ("positions", "keys")
    )
    block_of = np.repeat(range(len(graphs)), [graph.own.sum() for graph in graphs])
    assert len(keys) == len({*keys}) == 1500
    assert np.bincount(block_of).max() <= 220
    paths = []
    for number, upper in enumerate(runner.above):
        paths.append({number} | (set() if upper is None else paths[upper]))
    for site, parents in enumerate(oracle.earlier_neighbors(positions, keys, 8)):
        assert {*block_of[parents[parents >= 0]]} <= paths[block_of[site]]
    if order != "x":
        assert len({*range(len(graphs))} - {*runner.above}) >= 8


@pytest.mark.parametrize(
    ("settings", "table"),
    [
        ({}, TABLE[:500]),
        ({"varying": {"c": KERNEL}}, TABLE[:250]),
        ({"dynamic": True}, pd.concat([TABLE[:200].assign(time=day) for day in (0, 1, 3)])),
    ],
)
def test_the_blocks_make_one_factor_of_the_whole_posterior(settings, table):
    model = bs.NNGP(KERNEL, nugget=0.5, neighbors=6, latent=True, **settings)
    problem, runner = dissected(model, table, table["x"].nunique() // 12)
    unknowns, whole = problem.unknowns(KERNEL), compute([problem.whole()])[0]
    setting, depth = unknowns.setting(unknowns.decode(unknowns.start(0.2))), whole.structure.depth
    density, count = Density(whole, setting), len(whole.parents)
    weights, beta = density.family.precision_unit, np.zeros(whole.data.design.mean.shape[1])
    precision = np.array([density.precision_times(weights, one) for one in np.eye(count)])
    row_of = {key: row for row, key in enumerate(whole.graph.keys)}
    places = [
        np.add.outer([row_of[key] * depth for key in block.piece.graph.keys], range(depth)).ravel()
        for block in runner.blocks
    ]

    def joined(tables):
        out = np.full((*tables[0].shape[:-1], count), np.nan)
        for own, block, part in zip(places, runner.blocks, tables, strict=True):
            out[..., own[block.front :]] = part[..., block.front :]
        return out

    guides = [
        Guide(np.zeros(len(p)), beta, np.zeros((len(beta), len(p))), None, None) for p in places
    ]
    each = frames_at(runner, setting, guides, Method())
    roots = [frame.root for frame in each]
    inverse = np.array(
        [joined(runner.down(frames.solved, roots, [z[p] for p in places])) for z in np.eye(count)]
    ).T
    assert len(runner.blocks) >= 7

    # It is about as near to exact as the factor of one piece, whose ways it has but for clipping.
    alone = np.array([*map(density.incomplete_root(weights).solve, np.eye(count))]).T
    ours, theirs = (np.square(m.T @ precision @ m - np.eye(count)).sum() for m in (inverse, alone))
    assert ours < 1.2 * theirs < count / 20

    volume = density.prior.log_diagonal().sum() + np.linalg.slogdet(inverse)[1]
    assert sum(frame.log_volume for frame in each) == pytest.approx(volume)

    states = runner.down(moves.drawn, each, seed=[0])
    nodes = joined([state.nodes for state in states])
    white = joined([s.frame.whiten(s.frame.root, s.nodes, beta) for s in states])
    centre = inverse @ inverse.T @ density.passed_back(weights * density.family.values)
    assert_allclose(nodes, centre + inverse @ white, atol=1e-9)
    assert sum(s.log_density() for s in states) == pytest.approx(density.log_density(nodes, beta))

    # A sweep up the tree draws each node in turn from its conditional under the dense precision.
    swept, right = nodes.copy(), density.passed_back(weights * density.family.values)
    for own, block in reversed([*zip(places, runner.blocks, strict=True)]):
        normals = np.random.default_rng([1, block.number]).normal(size=len(own) - block.front)
        for node, normal in zip(own[block.front :], normals, strict=True):
            pivot = precision[node, node]
            swept[node] += (right[node] - precision[node] @ swept) / pivot + normal / pivot**0.5
    assert_allclose(joined(runner.up(moves.swept, states, seed=[1])), swept, atol=1e-9)

    exact = Curvature(density, weights).shifts(share=1e-20)
    errors = joined([guide.shifts for guide in with_better_shifts(runner, each, guides)]) - exact
    assert np.vdot(errors @ precision, errors) < 2e-3 * np.vdot(exact @ precision, exact)
