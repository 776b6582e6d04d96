"""Where latent chains start: round the mode that Laplace's method finds, piece by piece."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.engine.latent.blocks import BlockTree
from bigspatial.engine.latent.runners import DaskBlockRunner, runners_for
from bigspatial.engine.tasks import persist, task, total
from bigspatial.gaussian.latent import moves
from bigspatial.gaussian.latent.density import Curvature, Density, Mode, Ridge
from bigspatial.gaussian.latent.frames import Guide
from bigspatial.gaussian.latent.moves import BlockState, stand_ins
from bigspatial.gaussian.latent.pieces import LatentPiece, LatentSetting
from bigspatial.gaussian.latent.propagation import approximated
from bigspatial.inference.mcmc import Tuning
from bigspatial.linalg.dense import floored_inverse, one_blas_thread
from bigspatial.solvers.latent.guides import in_blocks, with_better_shifts
from bigspatial.solvers.latent.laplace import LaplaceOptimizer
from bigspatial.solvers.latent.parameters import LatentPriors
from bigspatial.solvers.latent.problem import LatentProblem
from bigspatial.solvers.latent.sampler import FIRST_LEAP, LatentChain, Position, frames_at

# A covariate that separates successes from failures would have no posterior under a flat prior.
COUNT_BETA_SD = 10.0

_TOLERANCE = 0.05
_LEAST_BEND = 0.1
_DISPERSION = 1.5
_WORST_MISFIT = 10.0  # Beyond it the chromatic sampler's parameters mix several times slower.


@dataclass(frozen=True, eq=False)
class ChainStart:
    kernel: int  # Among the problem's.
    mode: FloatArray
    covariance: FloatArray
    sampler: str

    def tuning(self, priors: LatentPriors) -> Tuning:
        kept = slice(priors.unknowns.drift_slice.start)
        return Tuning.first(self.mode[kept], self.covariance[kept, kept])


def priors_of(problem: LatentProblem, kernel: int, given: object) -> LatentPriors:
    """`given` is the user's prior on beta."""
    precision = 0.0 if problem.layout.kind.link == "identity" else COUNT_BETA_SD**-2
    return LatentPriors(
        problem.unknowns(problem.kernels()[kernel], problem.beta_prior(precision, given))
    )


def find_start(
    problem: LatentProblem, pieces: list[Delayed], sampler: str, beta_prior: object
) -> tuple[ChainStart, LaplaceOptimizer]:
    alone, tried = persist([task(LatentPiece.alone, piece) for piece in pieces]), []
    for kernel in range(len(problem.kernels())):
        priors = priors_of(problem, kernel, beta_prior)
        surface = LaplaceOptimizer(alone, priors.unknowns, priors)
        first = surface.best_start(problem.start and problem.start.values)
        top, chosen = surface.maximize(first, _TOLERANCE), sampler
        if sampler == "auto":
            rough = problem.small and surface.misfit(top.point) > _WORST_MISFIT
            chosen = "collapsed" if rough else "chromatic"
        if chosen != "chromatic":
            surface.moral = problem.moral()
            top = surface.maximize(top.point, _TOLERANCE)
        tried.append((top, kernel, chosen, surface))
    top, kernel, sampler, surface = max(tried, key=lambda one: one[0].evaluation.log_likelihood)
    covariance = floored_inverse(surface.curvature(top.point), _LEAST_BEND)
    return ChainStart(kernel, top.point, covariance, sampler), surface


@dataclass(frozen=True, eq=False)
class ChainSetup:
    """What the chains run on."""

    chains: int
    tree: BlockTree
    priors: LatentPriors
    method: Delayed
    pieces: list[Delayed]  # Those on which the start is found.
    groups: list[range]  # Their partitions.
    entries: int  # Of the prior.

    def runners(self) -> list[DaskBlockRunner]:
        """They are made anew for each batch, so that the chains follow a cluster that changes."""
        return runners_for(self.tree, self.chains, self.entries)


def first_chains(
    setup: ChainSetup, start: ChainStart, surface: LaplaceOptimizer, seed: int
) -> list[LatentChain]:
    """Spread wider than the posterior, so that R-hat means something."""
    priors, tree, method, runners = setup.priors, setup.tree, setup.method, setup.runners()
    first = runners[0]
    setting = priors.unknowns.setting(priors.values(start.mode))
    pairs = zip(surface.pieces, surface.modes, strict=True)
    local = persist([task(_local_guide, *pair, setting=setting) for pair in pairs])
    pooled = total([task(_weighted_beta, one) for one in local])
    beta = np.linalg.lstsq(pooled[:, :-1], pooled[:, -1])[0] if len(pooled) else np.empty(0)
    arrays = [task(_guide_arrays, one, beta=beta) for one in local]
    guides = first.each(_guide, in_blocks(first, tree, surface.pieces, setup.groups, arrays))
    if len(local) > 1 and len(beta):  # The pieces' own do not meet.
        guides = with_better_shifts(first, frames_at(first, setting, guides, method), guides)
    guides = first.keep(guides)

    def chain_at(number: int, point: FloatArray) -> tuple[LatentChain, float]:
        """And its log-density, in the frame's coordinates."""
        runner, setting = runners[number], priors.unknowns.setting(priors.values(point))
        frames = frames_at(runner, setting, guides, method)
        states = runner.down(moves.drawn, frames, seed=(seed, number, 0, 1))
        log_density = runner.total(runner.each(_log_density, states))
        del frames
        position = Position(point, priors.log_density(point[None])[0], beta)
        chain = LatentChain(number, position, FIRST_LEAP, guides, runner.keep(states))
        return chain, runner.fetch(log_density)

    at_mode, nodes = (
        chain_at(0, start.mode)[1],
        sum(tree.sizes) * priors.unknowns.layout.structure.depth,
    )
    made, root = [], np.linalg.cholesky(start.covariance)
    for number in range(len(runners)):
        normals = np.random.default_rng([seed, number, 0, 0]).normal(size=len(root))
        step = np.clip(_DISPERSION * root @ normals, -2, 2)
        step *= np.isfinite(priors.log_density((start.mode + step)[None])[0])
        # Where the incomplete root fits badly, the first field is so far out that no move returns.
        for share in (1.0, 0.5, 0.25, 0.125, 0.0):
            chain, log_density = chain_at(number, start.mode + share * step)
            if log_density > at_mode - nodes:
                break
        made.append(chain)
    return made


def _log_density(state: BlockState) -> float:
    return state.log_density() + state.frame.log_volume


@dataclass(frozen=True, eq=False)
class _Local(HoldsArrays):
    """What a piece makes of its own data."""

    guide: Guide
    information: FloatArray  # On beta.


@one_blas_thread()
def _local_guide(piece: LatentPiece, mode: Mode | None, setting: LatentSetting) -> _Local:
    density, mode = Density(piece, setting), mode or Mode.plain(piece)
    eta = density.predictor(mode.nodes, mode.beta)
    unit = density.family.precision_unit
    scores = approximated(density, mode.cavities).family.stand_in(eta)
    shares, targets = stand_ins(eta, *(one / unit for one in scores))
    precisions = shares * unit
    shifts = Curvature(density, precisions).shifts(share=1e-8)
    information = Ridge(density, precisions, shifts).information + setting.beta_prior.precision
    return _Local(Guide(mode.nodes, mode.beta, shifts, shares, targets), information)


def _weighted_beta(local: _Local) -> FloatArray:
    return np.column_stack([local.information, local.information @ local.guide.beta])


def _guide_arrays(local: _Local, beta: FloatArray) -> dict[str, Any]:
    guide = local.guide
    return vars(replace(guide, nodes=guide.nodes - (beta - guide.beta) @ guide.shifts, beta=beta))


def _guide(arrays: dict[str, FloatArray]) -> Guide:
    return Guide(**arrays)
