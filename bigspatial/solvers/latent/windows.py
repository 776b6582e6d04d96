"""The likelihood of a large latent model, summed over its windows, and the way to its top."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.latent.windows import window_modes, window_sums
from bigspatial.engine.tasks import persist, task, total
from bigspatial.gaussian.latent.iterative import WindowSums
from bigspatial.gaussian.latent.pieces import FieldLayout, LatentSetting
from bigspatial.inference.optimizers import Optimum, best_step
from bigspatial.solvers.latent.laplace import (
    STEP,
    LaplaceLikelihood,
    LaplaceOptimizer,
    Stencil,
    along_gradients,
)
from bigspatial.solvers.latent.parameters import LatentParameters

_MOST_BETA_STEPS = 40
_NEARLY, _QUITE = 1.0, 1e-3  # The gain that a Newton step in beta promises, and is then taken.
_SAME_MODES = 0.3  # In the coordinates: a longer move gets new modes to start from.
# A move longer than either, in standard errors or in the coordinates, gets its own curvature.
_FEW_ERRORS, _SHORT_MOVE = 4.0, 0.05
AT_TOP, _CLOSE = 0.02, 2.0  # Gains that are left: a fifth of a standard error's, and two's.
_LONGEST_UNSEEN = 0.3  # Of the step that is taken before the curvature is measured.


@dataclass(frozen=True, eq=False)
class BetaStep:
    """Newton's, from some beta, under one of the sums' settings."""

    end: FloatArray
    information: FloatArray  # With the prior's.
    gain: float

    @staticmethod
    def of(sums: WindowSums, row: int, setting: LatentSetting, beta: FloatArray) -> "BetaStep":
        prior = setting.beta_prior
        gradient = sums.gradients[row] + prior.gradient(beta)
        information = sums.informations[row] + prior.precision
        # A few windows may say nothing of some coefficient, which then stays as it is.
        bends, axes = np.linalg.eigh(information)
        told = bends > 1e-12 * bends.max(initial=0.0)
        step = axes[:, told] @ (gradient @ axes[:, told] / bends[told])
        return BetaStep(beta + step, information, float(step @ gradient) / 2)


class WindowLikelihood:
    """It follows beta and the fields' modes from one evaluation to the next.

    Each round of tasks is a function of the rounds before it, so a lost worker's modes are found
    again. A round that a `checkpoint` recalls is run only if a later one needs its modes.
    """

    def __init__(
        self, windows: list[Delayed], layout: FieldLayout, checkpoint: Checkpoint | None = None
    ) -> None:
        self._windows, self._layout, self._rounds = windows, layout, 0
        self._modes: list[list[Delayed]] = [[] for _ in windows]  # One for each, or none yet.
        self._are_persisted = True
        self._checkpoint = checkpoint
        size = layout.by_time.size
        self.step = BetaStep(np.zeros(size), np.zeros((size, size)), np.inf)  # The latest.

    def _total(self, question: str, terms: Callable[[], list[Delayed]]) -> WindowSums:
        if self._checkpoint is None:
            return total(terms())
        self._rounds += 1
        question = f"windows {len(self._windows)} {self._rounds} {question}"
        return WindowSums(**self._checkpoint.recall_arrays(question, lambda: vars(total(terms()))))

    def _held_modes(self) -> list[list[Delayed]]:
        if not self._are_persisted:
            self._modes = [[one] for one in persist([one for (one,) in self._modes])]
            self._are_persisted = True
        return self._modes

    def _each(self, function: Callable[..., object], **how: object) -> list[Delayed]:
        pairs = zip(self._windows, self._modes, strict=True)
        return [task(function, one, *start, layout=self._layout, **how) for one, start in pairs]

    def settle(self, setting: LatentSetting, tolerance: float = _QUITE) -> bool:
        """Move beta and the modes to the top of the joint density. Whether they got there."""
        beta, best, last = self.step.end, -np.inf, None
        for _ in range(_MOST_BETA_STEPS):
            before = self._modes
            self._modes = [[one] for one in self._each(window_modes, setting=setting, beta=beta)]
            self._are_persisted = False
            try:
                sums = self._total(f"{beta.tolist()}", self._joint_sums)
            except np.linalg.LinAlgError:
                self._modes, self._are_persisted = before, not before[0]
                raise
            height = sums.values[0] - setting.beta_prior.penalty(beta)
            if last is not None and not height > best - _NEARLY:
                self._modes, beta = before, (beta + last) / 2
                continue
            if not np.isfinite(height):
                self._modes, self._are_persisted = before, not before[0]
                raise np.linalg.LinAlgError("The joint density is not finite.")
            self.step, best, last = BetaStep.of(sums, 0, setting, beta), height, beta
            beta = self.step.end
            if self.step.gain < tolerance:
                return not sums.failures
        return False

    def _joint_sums(self) -> list[Delayed]:
        return [task(getattr, one, "sums") for (one,) in self._held_modes()]

    def _sums(self, settings: Sequence[LatentSetting], beta: FloatArray) -> list[Delayed]:
        self._held_modes()
        return self._each(window_sums, settings=settings, beta=beta)

    def at_beta(self, setting: LatentSetting, beta: FloatArray) -> float:
        return float(total(self._sums([setting], beta)).values[0])

    def at(
        self, settings: Sequence[LatentSetting], label: str = ""
    ) -> tuple[FloatArray, FloatArray, bool]:
        """As `LaplaceOptimizer.log_likelihoods`, at settings close to the last that was settled.

        Beta moves to the joint mode of each by one Newton step, whose effect is added. Those
        coefficients that have normal priors are integrated out.
        """
        beta = self.step.end
        sums = self._total(label, partial(self._sums, settings, beta))
        if not all(np.isfinite(array).all() for array in vars(sums).values()):
            raise np.linalg.LinAlgError("The likelihood is not finite.")
        steps = [BetaStep.of(sums, row, setting, beta) for row, setting in enumerate(settings)]
        totals = sums.values + [step.gain + sums.tilt @ (step.end - beta) for step in steps]
        for row, (setting, step) in enumerate(zip(settings, steps, strict=True)):
            prior = setting.beta_prior
            if (random := prior.root.any(axis=0)).any():
                volume = np.linalg.slogdet(step.information[np.ix_(random, random)])[1]
                totals[row] += prior.log_volume - prior.penalty(beta) - volume / 2
        self.step = steps[0]
        return totals, sums.regions, not sums.failures and steps[0].gain < _NEARLY


class WindowOptimizer(LaplaceOptimizer):
    """Each setting costs a pass over the data, so it takes as few as it can."""

    def __init__(
        self, windows: list[Delayed], unknowns: LatentParameters, checkpoint: Checkpoint | None
    ) -> None:
        super().__init__(windows, unknowns)
        self.likelihood = WindowLikelihood(windows, unknowns.layout, checkpoint)
        self._settled: FloatArray | None = None  # The point that the modes are for.
        self._steps: dict[bytes, BetaStep] = {}  # By point.
        self._bends: FloatArray = np.ones(len(unknowns.free))  # The latest information's diagonal.
        self._measured: tuple[FloatArray, FloatArray] | None = None  # A point, and its curvature.

    def _at(self, points: FloatArray) -> tuple[FloatArray, FloatArray, bool]:
        settings = [self.setting(point) for point in points]
        try:
            if self._settled is None or _apart(points[0], self._settled) > _SAME_MODES:
                self.likelihood.settle(settings[0], _NEARLY)
                self._settled = points[0]
            found = self.likelihood.at(settings, str(points.tolist()))
        except np.linalg.LinAlgError:  # Parameters too extreme to factor are no place to go.
            return np.full(len(points), -np.inf), np.zeros((len(points), 1)), False
        self._steps[points[0].tobytes()] = self.likelihood.step
        return found

    def beta_at(self, point: FloatArray) -> BetaStep:
        """At one that has been evaluated."""
        return self._steps.get(point.tobytes(), self.likelihood.step)

    def _by_forward_differences(
        self, point: FloatArray, curvature: FloatArray
    ) -> LaplaceLikelihood:
        """The `curvature` takes the bend out of them."""
        steps = np.minimum(STEP, 0.03 / np.sqrt(self._bends))
        steps = np.where(point + steps > self.bounds[1], -steps, steps)
        totals, _, converged = self.log_likelihoods(np.vstack([point, point + np.diag(steps)]))
        if not np.isfinite(totals).all():
            return LaplaceLikelihood.nowhere(len(point))
        gradient = (totals[1:] - totals[0]) / steps + steps * curvature.diagonal() / 2
        return LaplaceLikelihood(float(totals[0]), gradient, curvature, converged)

    def _with_curvature(self, point: FloatArray) -> LaplaceLikelihood:
        """In place of the information. A parameter at a bound keeps its rough bend."""
        if self._measured is not None:
            move, curvature = point - self._measured[0], self._measured[1]
            if move @ curvature @ move < _FEW_ERRORS**2 and np.abs(move).max() < _SHORT_MOVE:
                return self._by_forward_differences(point, curvature)
        steps, (lower, upper) = Stencil.steps_for(self._bends), self.bounds
        room = np.minimum(point - lower, upper - point)
        inside = room > steps / 10
        stencil, axes = Stencil(np.minimum(steps, room)[inside]), np.eye(len(point))
        inwards = np.where(point - lower < upper - point, 1, -1)[~inside] * steps[~inside] / 10
        moves = np.vstack([stencil.moves @ axes[inside], inwards[:, None] * axes[~inside]])
        totals, _, converged = self.log_likelihoods(point + moves)
        if not np.isfinite(totals).all():
            return LaplaceLikelihood.nowhere(len(point))
        heights, others = np.split(totals, [len(stencil.moves)])
        gradient, curvature = np.empty(len(point)), np.diag(self._bends)
        gradient[inside], gradient[~inside] = (
            stencil.gradient(heights),
            (others - totals[0]) / inwards,
        )
        bends, directions = np.linalg.eigh(stencil.curvature(heights))
        curvature[np.ix_(inside, inside)] = directions * bends.clip(0) @ directions.T
        self._measured = point, curvature
        return LaplaceLikelihood(float(totals[0]), gradient, curvature, converged)

    def maximize(self, start: FloatArray, tolerance: float) -> Optimum[LaplaceLikelihood]:
        """The top's information is the curvature that was measured."""
        if not len(start):
            return super().maximize(start, tolerance)
        near = along_gradients(self, start, self.bounds, _CLOSE)
        self._bends = near.evaluation.information.diagonal()
        return self._finish(near, tolerance)

    def maximize_after(
        self, trial: "WindowOptimizer", top: Optimum[LaplaceLikelihood]
    ) -> Optimum[LaplaceLikelihood]:
        """From the `top` of a cheaper surface: one of fewer windows, or of fewer neighbours."""
        guess = top.evaluation.information * len(self.pieces) / len(trial.pieces)
        self.likelihood.step, self._bends = trial.beta_at(top.point), guess.diagonal()
        if len(self.pieces) == len(trial.pieces):
            self._measured = top.point, guess
            return self._finish(top, AT_TOP)
        guided = partial(self._by_forward_differences, curvature=guess)
        near = along_gradients(guided, top.point, self.bounds, _CLOSE)
        room = (np.clip(end - near.point, -_LONGEST_UNSEEN, _LONGEST_UNSEEN) for end in self.bounds)
        point = near.point + best_step(near.evaluation.gradient, guess, 0.0, *room)[0]
        iterations = top.iterations + near.iterations + 1
        near = replace(near, point=np.clip(point, *self.bounds), iterations=iterations)
        return self._finish(near, AT_TOP)

    def _finish(
        self, near: Optimum[LaplaceLikelihood], tolerance: float
    ) -> Optimum[LaplaceLikelihood]:
        top = along_gradients(self._with_curvature, near.point, self.bounds, tolerance)
        return replace(top, iterations=near.iterations + top.iterations)


def _apart(first: FloatArray, second: FloatArray) -> float:
    return float(np.abs(first - second).max(initial=0.0))
