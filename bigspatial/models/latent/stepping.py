"""One step of a latent chain: the parameters, then the fields, then the coefficients.

A step's random numbers depend on the seed, the chain, the step and the piece alone.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.engine.latent.teams import Team
from bigspatial.gaussian.latent import moves
from bigspatial.gaussian.latent.moves import State
from bigspatial.gaussian.latent.structures import Setting
from bigspatial.inference.metropolis import Tuning
from bigspatial.models.latent.unknowns import LatentPriors


@dataclass(frozen=True, eq=False)
class Chain(HoldsArrays):
    number: int
    point: FloatArray  # In the priors' coordinates.
    log_prior: float
    beta: FloatArray
    states: list[Any]  # One for each piece.


@dataclass(frozen=True, eq=False)
class Stepper:
    priors: LatentPriors
    tuning: Tuning  # For all the coordinates but the drifts'.
    seed: int
    warmup: int

    def step(self, team: Team, chain: Chain, step: int) -> Chain:
        seed = self.seed, chain.number, step
        random = np.random.default_rng([*seed, 0])
        if len(self.tuning.centre):
            chain = self._new_parameters(team, chain, step, random)
        learning = (step <= self.warmup) / (1 + step / 10) ** 0.5
        chain = replace(chain, states=team.keep(team.refreshed(chain.states, seed, learning)))
        if len(chain.beta):
            with suppress(np.linalg.LinAlgError):  # Rejected, as the move back would be.
                chain = self._new_beta(team, chain, random)
        return replace(chain, states=team.keep(team.each(moves.tallied, chain.states)))

    def _new_parameters(
        self, team: Team, chain: Chain, step: int, random: np.random.Generator
    ) -> Chain:
        point, size = chain.point.copy(), len(self.tuning.centre)
        (point[:size],), (correction,) = self.tuning.propose(step, point[None, :size], [random])
        log_prior = self.priors.log_density(point[None])[0]
        if not np.isfinite(log_prior):
            return chain
        setting = self.priors.unknowns.setting(self.priors.values(point))
        trials = team.keep(team.each(_carried, chain.states, setting=setting))
        gain = team.total(team.each(_log_ratio, trials, chain.states))
        if gain + log_prior - chain.log_prior + correction > -random.exponential():
            return replace(chain, point=point, log_prior=log_prior, states=trials)
        return chain

    def _new_beta(self, team: Team, chain: Chain, random: np.random.Generator) -> Chain:
        """Along the ridge, on which a Gaussian model's conditional is drawn exactly.

        Drifts change in the same move, so that beta is as good as integrated out for them.
        """
        unknowns, point, log_prior = self.priors.unknowns, chain.point.copy(), chain.log_prior
        if drifts := len(unknowns.drifts):
            stride = random.uniform(1, 6) / (drifts * unknowns.layout.groups) ** 0.5
            point[unknowns.drift_slice] += stride * random.normal(size=drifts)
            log_prior = self.priors.log_density(point[None])[0]
        here = self._line(team, chain)
        stiffness = unknowns.beta_precisions(self.priors.values(point) if drifts else {})
        mean, root = here.proposal(stiffness)
        beta = mean + np.linalg.solve(root.T, random.normal(size=len(mean)))
        states = team.each(moves.with_beta, chain.states, beta=beta)
        trial = Chain(chain.number, point, log_prior, beta, states)
        if unknowns.layout.family == "gaussian" and not drifts:
            return trial
        there = self._line(team, trial)
        gain = there.log_posterior + there.log_chance(chain.beta, here.stiffness)
        gain -= here.log_posterior + here.log_chance(beta, stiffness)
        return trial if gain > -random.exponential() else chain

    def _line(self, team: Team, chain: Chain) -> "_Line":
        unknowns, size = self.priors.unknowns, len(chain.beta)
        sums = team.total(team.each(moves.along_ridge, chain.states))
        stiffness = unknowns.beta_precisions(
            self.priors.values(chain.point) if unknowns.drifts else {}
        )
        of_beta = (np.log(stiffness[stiffness > 0]).sum() - stiffness @ chain.beta**2) / 2
        slopes = sums[1 : size + 1], sums[size + 1 :].reshape(size, size)
        return _Line(chain.beta, stiffness, sums[0] + of_beta + chain.log_prior, *slopes)


@dataclass(frozen=True, eq=False)
class _Line:
    beta: FloatArray
    stiffness: FloatArray
    log_posterior: float
    gradient: FloatArray  # This and the information leave beta's prior out.
    information: FloatArray

    def proposal(self, stiffness: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A Newton step's end, and the Cholesky factor of the precision about it."""
        precision = self.information + np.diag(stiffness)
        step = np.linalg.solve(precision, self.gradient - stiffness * self.beta)
        return self.beta + step, np.linalg.cholesky(precision)

    def log_chance(self, beta: FloatArray, stiffness: FloatArray) -> float:
        mean, root = self.proposal(stiffness)
        return float(np.log(root.diagonal()).sum() - np.square((beta - mean) @ root).sum() / 2)


def _carried(state: State, setting: Setting) -> State | None:
    """None where the parameters are so extreme that nothing can be factored."""
    try:
        return moves.carried(state, setting)
    except np.linalg.LinAlgError:
        return None


def _log_ratio(new: State | None, old: State) -> float:
    return -np.inf if new is None else moves.log_ratio(new, old)
