"""Where the chains begin: round the posterior's mode, as Laplace's method finds it."""

from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.engine.latent.teams import Plan, Team
from bigspatial.engine.tasks import persist, task
from bigspatial.gaussian.latent.density import Density
from bigspatial.gaussian.latent.frames import Frame, Guide, Method
from bigspatial.gaussian.latent.modes import Curvature, Mode, Ridge
from bigspatial.gaussian.latent.moves import State
from bigspatial.gaussian.latent.pieces import Piece
from bigspatial.gaussian.latent.structures import Setting
from bigspatial.gaussian.latent.tallies import stand_ins
from bigspatial.inference.metropolis import Tuning
from bigspatial.linalg.dense import floored_inverse
from bigspatial.models.latent.climbing import Surface
from bigspatial.models.latent.problem import Problem
from bigspatial.models.latent.stepping import Chain
from bigspatial.models.latent.unknowns import LatentPriors

# A covariate that separates successes from failures would have no posterior under a flat prior.
COUNT_BETA_SD = 10.0

_TOLERANCE = 0.05
_LEAST_BEND = 0.1
_DISPERSION = 1.5
_WORST_MISFIT = 10.0  # Beyond it the chromatic sampler's parameters mix several times slower.


@dataclass(frozen=True, eq=False)
class Start:
    kernel: int  # Among the problem's.
    mode: FloatArray
    covariance: FloatArray
    sampler: str

    def tuning(self, priors: LatentPriors) -> Tuning:
        kept = slice(priors.unknowns.drift_slice.start)
        return Tuning.first(self.mode[kept], self.covariance[kept, kept])


def priors_of(problem: Problem, kernel: int) -> LatentPriors:
    firmness = 0.0 if problem.layout.family == "gaussian" else COUNT_BETA_SD**-2
    return LatentPriors(problem.unknowns(problem.kernels()[kernel], firmness))


def find_start(problem: Problem, pieces: list[Delayed], sampler: str) -> tuple[Start, Surface]:
    alone, tried = persist([task(Piece.alone, piece) for piece in pieces]), []
    for kernel in range(len(problem.kernels())):
        priors = priors_of(problem, kernel)
        surface = Surface(alone, priors.unknowns, priors)
        top, chosen = surface.climb(surface.best_start(), _TOLERANCE), sampler
        if sampler == "auto":
            rough = problem.small and surface.misfit(top.point) > _WORST_MISFIT
            chosen = "collapsed" if rough else "chromatic"
        if chosen != "chromatic":
            surface.moral = problem.moral()
            top = surface.climb(top.point, _TOLERANCE)
        tried.append((top, kernel, chosen, surface))
    top, kernel, sampler, surface = max(tried, key=lambda one: one[0].evaluation.log_likelihood)
    covariance = floored_inverse(surface.curvature(top.point), _LEAST_BEND)
    return Start(kernel, top.point, covariance, sampler), surface


def first_chains(
    team: Team, start: Start, surface: Surface, method: Delayed, chains: int, seed: int
) -> list[Chain]:
    """Spread wider than the posterior, so that R-hat means something."""
    priors = surface.priors
    assert priors is not None
    setting = priors.unknowns.setting(priors.values(start.mode))
    local = team.keep(team.each(_local_guide, surface.pieces, surface.modes, setting=setting))
    pooled = team.total(team.each(_weighted_beta, local))
    beta = np.linalg.lstsq(pooled[:, :-1], pooled[:, -1])[0] if len(pooled) else np.empty(0)
    tables = team.agreed(team.each(_table, local, beta=beta))
    guides = team.keep(team.each(_guide, local, tables, beta=beta))

    made, root = [], np.linalg.cholesky(start.covariance)
    for number in range(chains):
        normals = np.random.default_rng([seed, number, 0, 0]).normal(size=len(root))
        point = start.mode + np.clip(_DISPERSION * root @ normals, -2, 2)
        point = point if np.isfinite(priors.log_density(point[None])[0]) else start.mode
        setting = priors.unknowns.setting(priors.values(point))
        states = [
            team.call(
                _first_state, plan, guide, method, setting=setting, seed=[seed, number, 0, 2 + i]
            )
            for i, (plan, guide) in enumerate(zip(team.plans, guides, strict=True))
        ]
        made.append(
            Chain(number, point, priors.log_density(point[None])[0], beta, team.keep(states))
        )
    return made


@dataclass(frozen=True, eq=False)
class _Local(HoldsArrays):
    """What a piece makes of its own data."""

    guide: Guide
    information: FloatArray  # On beta.


def _local_guide(piece: Piece, mode: Mode | None, setting: Setting) -> _Local:
    density, mode = Density(piece, setting), mode or Mode.plain(piece)
    eta = density.predictor(mode.nodes, mode.beta)
    precisions, targets = stand_ins(eta, *density.family.derivatives(eta))
    shifts = Curvature(density, precisions).shifts(share=1e-8)
    information = Ridge(density, precisions, shifts).information + np.diag(setting.beta_precisions)
    return _Local(Guide(mode.nodes, mode.beta, shifts, precisions, targets), information)


def _weighted_beta(local: _Local) -> FloatArray:
    return np.column_stack([local.information, local.information @ local.guide.beta])


def _table(local: _Local, beta: FloatArray) -> FloatArray:
    guide = local.guide
    return np.vstack([guide.nodes - (beta - guide.beta) @ guide.shifts, guide.shifts])


def _guide(local: _Local, table: FloatArray, beta: FloatArray) -> Guide:
    return Guide(table[0], beta, table[1:], local.guide.precisions, local.guide.targets)


def _first_state(
    plan: Plan, guide: Guide, method: Method, setting: Setting, seed: list[int]
) -> State:
    frame = Frame(Density(plan.piece, setting), guide, method)
    white = np.random.default_rng(seed).normal(size=len(guide.nodes))
    return State(frame, frame.colour(white, guide.nodes, guide.beta), guide.beta)
