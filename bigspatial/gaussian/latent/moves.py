"""A chain's moves on one block, and the running sums of its draws.

No move changes what it is given, so a task can be run again. A step up the tree takes what the
blocks below sent, and returns its result and what it sends on. A step down takes the values of the
front, if there is one, and returns its result and the values of each front below.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.gaussian.latent.blocks import LatentBlock
from bigspatial.gaussian.latent.families import Family
from bigspatial.gaussian.latent.frames import Frame, Guide, solved, transpose_solved
from bigspatial.gaussian.latent.gibbs import Terms, sweep


@dataclass(frozen=True, eq=False)
class RunningSums(HoldsArrays):
    count: FloatArray  # (1,)
    nodes: FloatArray
    beta: FloatArray
    rows: FloatArray  # (sums, observations)
    log_density: FloatArray  # The logarithm of the sum of each observation's densities.

    @classmethod
    def of_draw(cls, family: Family, eta: FloatArray, nodes: FloatArray, beta: FloatArray) -> Self:
        kernel, (means, variances) = family.log_kernel(eta), family.moments(eta)
        misses = family.values - means
        scores = (one / family.precision_unit for one in family.derivatives(eta))
        rows = [eta, *scores, kernel, kernel**2, misses, misses**2 + variances]
        return cls(np.ones(1), nodes, beta, np.array(rows), kernel)

    def __add__(self, other: "RunningSums") -> "RunningSums":
        return RunningSums(
            self.count + other.count,
            self.nodes + other.nodes,
            self.beta + other.beta,
            self.rows + other.rows,
            np.logaddexp(self.log_density, other.log_density),
        )

    def stand_ins(self) -> tuple[FloatArray, FloatArray]:
        """Precisions and targets of Gaussian data whose mean score is that of the true ones."""
        return stand_ins(*self.rows[:3] / self.count)

    def criteria(self, plug_in: Family) -> FloatArray:
        """The sums that `criteria.Criteria` is made of."""
        eta, _, _, kernel, square, miss, loss = self.rows / self.count
        constant = plug_in.log_constant()
        predictive = self.log_density - np.log(self.count)
        by_row = [kernel + constant, plug_in.log_kernel(eta) + constant, predictive + constant]
        return np.sum([*by_row, square - kernel**2, miss**2, loss - miss**2], axis=1)


def stand_ins(
    eta: FloatArray, slopes: FloatArray, precisions: FloatArray
) -> tuple[FloatArray, FloatArray]:
    precisions = np.maximum(precisions, 1e-12)
    return precisions, eta + slopes / precisions


@dataclass(frozen=True, eq=False)
class BlockState(HoldsArrays):
    frame: Frame
    nodes: FloatArray
    beta: FloatArray
    tally: RunningSums | None = None

    def log_density(self) -> float:
        return self.frame.density.log_density(self.nodes, self.beta)

    def terms(self) -> Terms:
        frame, density = self.frame, self.frame.density
        return Terms(
            density.prior.entries.ravel(),
            density.prior.times(self.nodes),
            density.loadings,
            density.predictor(self.nodes, self.beta),
            frame.precisions,
            frame.targets,
            density.family.values,
            density.family.sizes,
            density.family.dispersions,
            density.family.shapes,
        )


def _random(block: LatentBlock, seed: Sequence[int]) -> np.random.Generator:
    return np.random.default_rng([*seed, block.number])


def drawn(
    block: LatentBlock, frame: Frame, front: FloatArray | None = None, *, seed: Sequence[int]
) -> tuple[Any, ...]:
    """Down: a state whose coordinates in the frame are independent normals."""
    white, beta = _random(block, seed).normal(size=len(frame.guide.nodes)), frame.guide.beta
    nodes, *below = frame.coloured(block, white, beta, front)
    return BlockState(frame, nodes, beta), *below


def carried(
    block: LatentBlock, state: BlockState, frame: Frame, front: FloatArray | None = None
) -> tuple[Any, ...]:
    """Down: the state at the same coordinates in the frame of other parameters."""
    white = state.frame.whiten(state.frame.root, state.nodes, state.beta)
    nodes, *below = frame.coloured(block, white, state.beta, front)
    return replace(state, frame=frame, nodes=nodes), *below


def along_ridge(state: BlockState) -> FloatArray:
    """In one row: the log-density of the coordinates in the frame, its gradient along the ridge,
    and the information there."""
    density, ridge = state.frame.density, state.frame.ridge
    eta, innovations = density.predictor(state.nodes, state.beta), density.prior.times(state.nodes)
    log_density = density.family.log_kernel(eta).sum() - innovations @ innovations / 2
    gradient = (
        ridge.predictor @ density.family.derivatives(eta)[0] - ridge.innovations @ innovations
    )
    return np.concatenate(
        [[log_density + state.frame.log_volume], gradient, ridge.information.ravel()]
    )


def with_beta(state: BlockState, beta: FloatArray) -> BlockState:
    """Moved along the ridge."""
    nodes = state.nodes - (beta - state.beta) @ state.frame.guide.shifts
    return replace(state, nodes=nodes, beta=beta)


def with_nodes(state: BlockState, nodes: FloatArray) -> BlockState:
    return replace(state, nodes=nodes)


def swept(
    block: LatentBlock,
    state: BlockState,
    *below: tuple[FloatArray, FloatArray],
    seed: Sequence[int],
) -> tuple[FloatArray, tuple[FloatArray, FloatArray]]:
    """Up: the nodes after a Gibbs sweep. Those of the front are yet to be drawn."""
    terms, nodes, plan = state.terms(), state.nodes.copy(), block.plan
    if below:
        entries, innovations = map(np.concatenate, zip(terms[:2], *below, strict=True))
        terms = terms._replace(entries=entries, innovations=innovations)
    family = state.frame.density.family.code
    nodes[block.front :] += sweep(plan.columns, terms, family, _random(block, seed))
    return nodes, (terms.entries[plan.sent_entries], terms.innovations[plan.sent_innovations])


@dataclass(frozen=True, eq=False)
class Trajectory(HoldsArrays):
    """Hamiltonian Monte Carlo in the frame's coordinates.

    The flow of a standard normal is followed exactly, and only the rest of the force gives kicks.
    With Gaussian data and an exact root there is no such rest, and a quarter turn is an
    independent draw.
    """

    nodes: FloatArray
    white: FloatArray
    momentum: FloatArray
    first_energy: float

    @staticmethod
    def of(block: LatentBlock, state: BlockState, seed: Sequence[int]) -> "Trajectory":
        white = state.frame.whiten(state.frame.best_root, state.nodes, state.beta)
        momentum = _random(block, seed).standard_normal(len(white)) * block.piece.free
        energy = float(momentum @ momentum) / 2 - state.log_density()
        return Trajectory(state.nodes, white, momentum, energy)

    def gain(self, state: BlockState) -> float:
        """This block's share of the log-odds of accepting its end."""
        log_density = state.frame.density.log_density(self.nodes, state.beta)
        return float(self.first_energy + log_density - self.momentum @ self.momentum / 2)


def kicked(
    block: LatentBlock, state: BlockState, path: Trajectory, *below: FloatArray, length: float
) -> tuple[Trajectory, FloatArray]:
    """Up."""
    density = state.frame.density
    slopes = density.family.derivatives(density.predictor(path.nodes, state.beta))[0]
    gradient = density.gradient(path.nodes, slopes)
    force, sent = transpose_solved(block, state.frame.best_root, gradient, *below)
    return replace(path, momentum=path.momentum + length * (force + path.white)), sent


def turned(
    block: LatentBlock,
    state: BlockState,
    path: Trajectory,
    front: FloatArray | None = None,
    *,
    angle: float,
) -> tuple[Any, ...]:
    """Down."""
    cos, sin = math.cos(angle), math.sin(angle)
    step = (cos - 1) * path.white + sin * path.momentum
    change, *below = solved(block, state.frame.best_root, step, front)
    momentum = cos * path.momentum - sin * path.white
    return Trajectory(path.nodes + change, path.white + step, momentum, path.first_energy), *below


def landed(state: BlockState, path: Trajectory, is_accepted: bool) -> BlockState:
    return replace(state, nodes=path.nodes) if is_accepted else state


def tallied(state: BlockState) -> BlockState:
    density = state.frame.density
    eta = density.predictor(state.nodes, state.beta)
    draw = RunningSums.of_draw(density.family, eta, state.nodes, state.beta)
    return replace(state, tally=draw if state.tally is None else state.tally + draw)


def mean_guide(state: BlockState) -> Guide:
    """That of the draws tallied, with the shifts as they were."""
    tally, shifts = state.tally, state.frame.guide.shifts
    assert tally is not None
    return Guide(tally.nodes / tally.count, tally.beta / tally.count, shifts, *tally.stand_ins())
