"""The latent model's estimates: by exact factors if it is small, and by windows if it is large."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import Kernel
from bigspatial.covariance.parameters import Values, standard_errors
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.tasks import compute, inline, task
from bigspatial.errors import ConvergenceWarning, warn
from bigspatial.gaussian.latent.laplace import log_likelihood
from bigspatial.gaussian.latent.pieces import LatentSetting
from bigspatial.gaussian.latent.windows import WindowSites
from bigspatial.inference.optimizers import Optimum
from bigspatial.linalg.dense import singular_as_error
from bigspatial.solvers.latent.laplace import LaplaceLikelihood, LaplaceOptimizer
from bigspatial.solvers.latent.parameters import LatentParameters
from bigspatial.solvers.latent.problem import LatentProblem
from bigspatial.solvers.latent.windows import AT_TOP, BetaStep, WindowLikelihood, WindowOptimizer

_ROUGHLY, _EXACTLY = 0.02, 1e-4  # The gain that a further step may promise.
_TRIAL_SHARE, _MOST_TRIAL_WINDOWS = 4, 4  # One window in so many, and how many at most.
_TRIAL_NEIGHBORS, _TRIAL_GAIN = 10, 0.3
_WELL_TOLD = 0.2  # The least curvature with which a trial's top is trusted as a start.

Top = Optimum[LaplaceLikelihood]


@dataclass(frozen=True, eq=False)
class LatentEstimate:
    values: Values
    errors: Values  # NaN at a bound; absent for a fixed parameter.
    log_likelihood: float
    converged: bool
    iterations: int
    betas: list[list[float]] | None = None  # Of a fit by windows; see `coefficients_at`.


def estimate(
    problem: LatentProblem, checkpoint: Checkpoint | None
) -> tuple[LatentParameters, LatentEstimate]:
    search = _by_factors if problem.is_factored else _by_windows
    tried = [
        search(problem, kernel, checkpoint and checkpoint.labelled(repr(kernel)))
        for kernel in problem.kernels()
    ]
    top, surface = max(tried, key=lambda one: one[0].evaluation.log_likelihood)
    unknowns, converged = surface.unknowns, top.converged and top.evaluation.converged
    if isinstance(surface, WindowOptimizer):
        curvature, betas = top.evaluation.information, _with_deviations(surface.beta_at(top.point))
    else:
        curvature, betas = surface.curvature(top.point), None
    errors = standard_errors(unknowns, top.point, curvature)
    maximum = top.evaluation.log_likelihood + float(surface.penalties(top.point[None])[0])
    if not converged:
        warn(
            f"The fit did not converge in {top.iterations} iterations. Fix a parameter or simplify "
            "the kernel; for counts, check whether a covariate separates the zeros from the rest.",
            ConvergenceWarning,
        )
    values = unknowns.decode(top.point)
    return unknowns, LatentEstimate(values, errors, maximum, converged, top.iterations, betas)


def _has_weak_priors(problem: LatentProblem) -> bool:
    return problem.model.kernel is None and problem.layout.family == "gaussian"


def _by_factors(
    problem: LatentProblem, kernel: Kernel, checkpoint: Checkpoint | None
) -> tuple[Top, LaplaceOptimizer]:
    """The incomplete root finds the top's whereabouts, and the exact one finishes."""
    moral, surface = problem.moral(), LaplaceOptimizer([problem.whole()], problem.unknowns(kernel))
    surface.checkpoint, surface.is_default = checkpoint, _has_weak_priors(problem)
    near = surface.maximize(surface.best_start(problem.start and problem.start.values), _ROUGHLY)
    surface.moral = moral
    top = surface.maximize(near.point, _EXACTLY)
    return replace(top, iterations=near.iterations + top.iterations), surface


def _by_windows(
    problem: LatentProblem, kernel: Kernel, checkpoint: Checkpoint | None
) -> tuple[Top, LaplaceOptimizer]:
    """A few windows with few neighbours, then all of them, and then with all their neighbours."""
    windows, unknowns = problem.windows.for_likelihood(), problem.unknowns(kernel)
    stages, known = [windows], problem.start and problem.start.values
    if unknowns.free and len(windows) > 1 and problem.model.neighbors > 1.5 * _TRIAL_NEIGHBORS:
        stages += [
            [inline(WindowSites.narrowed, one, neighbors=_TRIAL_NEIGHBORS) for one in windows]
        ]
    if unknowns.free and (count := min(len(windows) // _TRIAL_SHARE, _MOST_TRIAL_WINDOWS)):
        stages += [[stages[-1][i * len(windows) // count] for i in range(count)]]
    trial: tuple[WindowOptimizer, Top] | None = None
    for number, some in enumerate(reversed(stages)):
        own = checkpoint and checkpoint.labelled(f"{checkpoint.label} {number}")
        surface = WindowOptimizer(some, unknowns, own)
        surface.is_default = _has_weak_priors(problem)
        if trial is not None:
            top = surface.maximize_after(*trial)
        else:
            start = surface.best_start(known) if unknowns.free else np.empty(0)
            top = surface.maximize(start, AT_TOP if len(some) == len(windows) else _TRIAL_GAIN)
        weakest = np.linalg.eigvalsh(top.evaluation.information).min(initial=np.inf)
        is_trusted = len(some) == len(windows) or (top.converged and weakest > _WELL_TOLD)
        trial, known = (surface, top) if is_trusted else None, unknowns.decode(top.point)
    return top, surface


@singular_as_error()
def _with_deviations(step: BetaStep) -> list[list[float]]:
    root = np.linalg.cholesky(step.information)
    deviations = solve_triangular(root, np.eye(len(root)), lower=True)
    return np.vstack([step.end, deviations]).tolist()


@singular_as_error()
def _settled(problem: LatentProblem, setting: LatentSetting) -> WindowLikelihood:
    likelihood = WindowLikelihood(problem.windows.for_likelihood(), problem.layout)
    if not likelihood.settle(setting):
        warn(
            "The search for the field's mode did not converge at these parameters. For counts, "
            "check whether a covariate separates the zeros from the rest.",
            ConvergenceWarning,
        )
    return likelihood


def coefficients_at(problem: LatentProblem, setting: LatentSetting) -> list[list[float]]:
    """By windows: those at the joint mode, then rows whose squares sum to their covariance."""
    return _with_deviations(_settled(problem, setting).step)


@singular_as_error()
def log_likelihood_at(
    problem: LatentProblem, setting: LatentSetting, beta: FloatArray | None
) -> float:
    """Beta is as given, or at the joint mode."""
    if problem.is_factored:
        inputs = problem.whole(), problem.moral()
        return compute([task(log_likelihood, *inputs, setting=setting, beta=beta)])[0]
    if beta is None:
        return float(_settled(problem, setting).at([setting])[0][0])
    return WindowLikelihood(problem.windows.for_likelihood(), problem.layout).at_beta(setting, beta)
