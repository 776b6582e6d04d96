"""A latent chain's step, written once for any `BlockRunner`.

1. **The field at once,** by Hamiltonian Monte Carlo in the `Frame`'s coordinates, since sweeps are
   slow where data are weak.
2. **A chromatic Gibbs sweep,** whose colours are the levels of the tree of blocks.
3. **The parameters,** by Metropolis. The field is carried along at fixed coordinates in the frame.
   Were that exact, this would integrate the field out. Parameters at which nothing can be factored
   are rejected like any others.
4. **The coefficients,** along the directions in which the field makes up for them.

In several blocks the first two cost exchanges between tasks, so they take turns. If two leaps are
enough for a trajectory, the frame is so nearly exact that the field hardly holds the parameters
back, and each of the two then comes once in four steps.

The "block" sampler takes the exact factor for the first move, which with Gaussian data draws the
field whole. The "collapsed" one takes it for the third too. Both need the model in one block.

On a cluster the results of calls are not known when the next are made. So each choice between two
states is itself a call, and the calls of a step depend on nothing that it draws.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.engine.latent.runners import BlockRunner
from bigspatial.gaussian.latent import moves
from bigspatial.gaussian.latent.blocks import LatentBlock
from bigspatial.gaussian.latent.density import Density
from bigspatial.gaussian.latent.frames import Frame
from bigspatial.gaussian.latent.pieces import LatentSetting
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.inference.mcmc import Tuning
from bigspatial.solvers.latent.parameters import LatentPriors

_QUARTER_TURN = math.pi / 2  # In which the flow takes a normal to an independent one.
_MOST_LEAPS = 12
_GOOD_ACCEPTANCE = 0.75
_NEARLY_EXACT = _QUARTER_TURN / 2  # A frame in which leaps can be this long.

FIRST_LEAP = _QUARTER_TURN / 4

# Each move has its own stream of random numbers.
_PROPOSAL, _VERDICT, _BETA, _BETA_VERDICT, _PATH, _MOMENTUM, _SWEEP = range(1, 8)


class Position(NamedTuple):
    point: FloatArray  # In the priors' coordinates.
    log_prior: float
    beta: FloatArray


@dataclass(frozen=True, eq=False)
class LatentChain:
    """But for its number, each item is a value or a runner's handle on one."""

    number: int
    position: Any
    leap: Any  # The angle of one leap of a trajectory.
    guides: list[Any]
    states: list[Any]


class Trial(NamedTuple):
    """Proposed parameters, with their frame on each block."""

    position: Any
    frames: list[Any]


def frames_at(runner: BlockRunner, setting: Any, guides: list[Any], method: Any) -> list[Any]:
    densities = runner.each(_density, runner.blocks, setting)
    return runner.up(Frame.of, densities, guides, method)


def _density(block: LatentBlock, setting: LatentSetting) -> Density:
    return Density(block.piece, setting)


@dataclass(frozen=True, eq=False)
class Stepper:
    priors: LatentPriors
    tuning: Tuning  # For all the coordinates but the drifts'.
    seed: int
    warmup: int
    is_exact: bool = False  # Whether the frame's best root makes the nodes exactly normal.

    def seed_of(self, chain: int, step: int, stream: int) -> tuple[int, ...]:
        return self.seed, chain, step, stream

    def random(self, chain: int, step: int, stream: int) -> np.random.Generator:
        return np.random.default_rng(self.seed_of(chain, step, stream))

    def proposed(self, here: Position, chain: int, step: int) -> tuple[Position, LatentSetting]:
        point, size, priors = here.point.copy(), len(self.tuning.centre), self.priors
        random = self.random(chain, step, _PROPOSAL)
        point[:size] = self.tuning.propose(step, point[None, :size], [random])[0]
        log_prior = priors.log_density(point[None])[0]
        usable = point if np.isfinite(log_prior) else here.point  # It will be rejected anyway.
        return Position(point, log_prior, here.beta), priors.unknowns.setting(priors.values(usable))

    def judged(
        self,
        here: Position,
        sums: FloatArray,
        there: Position,
        new_sums: FloatArray,
        chain: int,
        step: int,
    ) -> tuple[Position, FloatArray, bool]:
        """The sums are `along_ridge`'s. `there` may have been proposed some steps ago."""
        size, log_prior = len(self.tuning.centre), there.log_prior
        point = np.concatenate([there.point[:size], here.point[size:]])
        if size < len(point):
            log_prior = self.priors.log_density(point[None])[0]
        gain = float(new_sums[0]) - float(sums[0]) + float(log_prior) - here.log_prior
        gain += self.tuning.correction(step, here.point[None, :size], point[None, :size])[0]
        if _is_taken(gain, -self.random(chain, step, _VERDICT).exponential()):
            return Position(point, log_prior, here.beta), new_sums, True
        return here, sums, False

    def proposed_beta(self, here: Position, sums: FloatArray, chain: int, step: int) -> Position:
        """Along the ridge, on which a Gaussian model's conditional is drawn exactly.

        Drifts change in the same move, so that beta is as good as integrated out for them.
        """
        unknowns, random = self.priors.unknowns, self.random(chain, step, _BETA)
        point, log_prior = here.point.copy(), here.log_prior
        if drifts := len(point[unknowns.drift_slice]):
            stride = random.uniform(1, 6) / (drifts * unknowns.layout.times) ** 0.5
            point[unknowns.drift_slice] += stride * random.normal(size=drifts)
            log_prior = self.priors.log_density(point[None])[0]
        try:
            mean, root = self._line(here, sums).proposal(self._beta_prior(point))
        except np.linalg.LinAlgError:  # Rejected, as the move back would be.
            return here
        beta = mean + np.linalg.solve(root.T, random.normal(size=len(mean)))
        return Position(point, log_prior, beta)

    def judged_beta(
        self,
        here: Position,
        sums: FloatArray,
        there: Position,
        new_sums: FloatArray,
        chain: int,
        step: int,
    ) -> tuple[Position, bool]:
        old, new = self._line(here, sums), self._line(there, new_sums)
        with suppress(np.linalg.LinAlgError):
            gain = new.log_posterior + new.log_proposal_density(here.beta, old.prior)
            gain -= old.log_posterior + old.log_proposal_density(there.beta, new.prior)
            if gain > -self.random(chain, step, _BETA_VERDICT).exponential():
                return there, True
        return here, False

    def _beta_prior(self, point: FloatArray) -> NormalPrior:
        unknowns = self.priors.unknowns
        return unknowns.prior_of_beta(self.priors.values(point) if unknowns.drifts else {})

    def _line(self, at: Position, sums: FloatArray) -> "_Line":
        prior, size = self._beta_prior(at.point), len(at.beta)
        of_beta = prior.log_volume - prior.penalty(at.beta)
        slopes = sums[1 : size + 1], sums[size + 1 :].reshape(size, size)
        return _Line(at.beta, prior, sums[0] + of_beta + at.log_prior, *slopes)


@dataclass(frozen=True, eq=False)
class _Line:
    beta: FloatArray
    prior: NormalPrior
    log_posterior: float
    gradient: FloatArray  # This and the information leave beta's prior out.
    information: FloatArray

    def proposal(self, prior: NormalPrior) -> tuple[FloatArray, FloatArray]:
        """A Newton step's end, and the Cholesky factor of the precision about it."""
        precision = self.information + prior.precision
        step = np.linalg.solve(precision, self.gradient + prior.gradient(self.beta))
        return self.beta + step, np.linalg.cholesky(precision)

    def log_proposal_density(self, beta: FloatArray, prior: NormalPrior) -> float:
        mean, root = self.proposal(prior)
        return float(np.log(root.diagonal()).sum() - np.square((beta - mean) @ root).sum() / 2)


class Walk:
    """Some consecutive steps of one chain, up to the `last`, under one tuning and guide."""

    def __init__(self, runner: BlockRunner, stepper: Stepper, method: Any, last: int) -> None:
        self._runner, self._stepper, self._method, self._last = runner, stepper, method, last
        self._held = runner.once(_same, stepper)  # It travels once, and not with each call.
        self._trials: dict[int, Trial | None] = {}

    def step(self, chain: LatentChain, step: int) -> LatentChain:
        runner, tuning = self._runner, self._stepper.tuning
        # Frames are most of the work. Those of later steps fill the waits within this one.
        for later in range(step, min(step + runner.steps_ahead, self._last) + 1):
            if later not in self._trials and (later == step or not tuning.walks(later)):
                self._trials[later] = self._trial(chain, later)
        trial = self._trials.pop(step)
        chain = replace(chain, leap=runner.fetch(chain.leap))
        cycle = 1 if len(runner.blocks) == 1 else 4 if chain.leap > _NEARLY_EXACT else 2
        if step % cycle == 0:
            chain = self._after_trajectory(chain, step)
        if step % cycle == cycle // 2:
            chain = self._after_sweep(chain, step)
        sums = runner.total(runner.each(moves.along_ridge, chain.states))
        if trial is not None:
            chain, sums = self._after_trial(chain, sums, trial, step)
        if self._stepper.priors.unknowns.layout.by_time.size:
            chain = self._after_beta(chain, sums, step)
        return replace(chain, states=runner.each(moves.tallied, chain.states))

    def _trial(self, chain: LatentChain, step: int) -> Trial | None:
        runner, when = self._runner, {"chain": chain.number, "step": step}
        if not len(self._stepper.tuning.centre):
            return None
        there, setting = runner.once(
            Stepper.proposed, self._held, chain.position, results=2, **when
        )
        try:
            return Trial(there, frames_at(runner.aside(step), setting, chain.guides, self._method))
        except np.linalg.LinAlgError:  # Only a complete graph's dense factor, in one block, fails.
            return None

    def _after_trial(
        self, chain: LatentChain, sums: Any, trial: Trial, step: int
    ) -> tuple[LatentChain, Any]:
        runner, when = self._runner, {"chain": chain.number, "step": step}
        states = runner.down(moves.carried, chain.states, trial.frames)
        both = (
            chain.position,
            sums,
            trial.position,
            runner.total(runner.each(moves.along_ridge, states)),
        )
        position, sums, is_taken = runner.once(Stepper.judged, self._held, *both, results=3, **when)
        states = runner.each(_either, is_taken, states, chain.states)
        return replace(chain, position=position, states=states), sums

    def _after_beta(self, chain: LatentChain, sums: Any, step: int) -> LatentChain:
        runner, when = self._runner, {"chain": chain.number, "step": step}
        there = runner.once(Stepper.proposed_beta, self._held, chain.position, sums, **when)
        states = runner.each(_with_beta, chain.states, there)
        unknowns = self._stepper.priors.unknowns
        if unknowns.layout.kind.code or unknowns.drifts:
            both = chain.position, sums, there, runner.total(runner.each(moves.along_ridge, states))
            there, is_taken = runner.once(Stepper.judged_beta, self._held, *both, results=2, **when)
            states = runner.each(_either, is_taken, states, chain.states)
        return replace(chain, position=there, states=states)

    def _after_sweep(self, chain: LatentChain, step: int) -> LatentChain:
        runner, seed = self._runner, self._stepper.seed_of(chain.number, step, _SWEEP)
        nodes = runner.down(LatentBlock.with_front, runner.up(moves.swept, chain.states, seed=seed))
        return replace(chain, states=runner.each(moves.with_nodes, chain.states, nodes))

    def _after_trajectory(self, chain: LatentChain, step: int) -> LatentChain:
        runner, stepper, states = self._runner, self._stepper, chain.states
        random, leap = stepper.random(chain.number, step, _PATH), chain.leap
        leaps, angle = 1, _QUARTER_TURN
        if not stepper.is_exact:
            leaps = min(math.ceil(_QUARTER_TURN / leap), _MOST_LEAPS)
            angle = min(_QUARTER_TURN / leaps, leap * random.uniform(0.7, 1.3))
        seed = stepper.seed_of(chain.number, step, _MOMENTUM)
        paths = runner.each(moves.Trajectory.of, runner.blocks, states, seed=seed)
        paths = runner.up(moves.kicked, states, paths, length=angle / 2)
        for left in range(leaps, 0, -1):
            paths = runner.down(moves.turned, states, paths, angle=angle)
            paths = runner.up(moves.kicked, states, paths, length=angle if left > 1 else angle / 2)
        gain = runner.total(runner.each(moves.Trajectory.gain, paths, states))
        if step <= stepper.warmup:
            leap = runner.once(_tuned, gain, leap=leap, rate=(1 + step / 10) ** -0.5)
        is_taken = runner.once(_is_taken, gain, threshold=-random.exponential())
        return replace(chain, leap=leap, states=runner.each(moves.landed, states, paths, is_taken))


def _same(value: Any) -> Any:
    return value


def _either(is_first: bool, first: Any, second: Any) -> Any:
    return first if is_first else second


def _with_beta(state: moves.BlockState, position: Position) -> moves.BlockState:
    return moves.with_beta(state, position.beta)


def _is_taken(gain: float, threshold: float) -> bool:
    return math.isfinite(gain) and gain > threshold


def _tuned(gain: float, leap: float, rate: float) -> float:
    chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
    return min(leap * math.exp(rate * (chance - _GOOD_ACCEPTANCE)), 2 * _QUARTER_TURN)
