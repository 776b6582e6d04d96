"""The top of the likelihood with the fields integrated out, by differences and scoring."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.tasks import compute, persist, task
from bigspatial.gaussian.latent.density import Curvature, Density, Mode
from bigspatial.gaussian.latent.families import Propagated
from bigspatial.gaussian.latent.laplace import LaplaceMode, laplace_mode, log_likelihoods_near
from bigspatial.gaussian.latent.pieces import LatentPiece, LatentSetting
from bigspatial.gaussian.latent.propagation import approximated
from bigspatial.inference.optimizers import Optimum, maximize_in_stage
from bigspatial.inference.weak_priors import penalty
from bigspatial.solvers.latent.parameters import LatentParameters, LatentPriors

STEP = 2e-3
_LEAST_BEND = 0.05
_SHORT_STEP = 0.3


@dataclass(frozen=True, eq=False)
class LaplaceLikelihood:
    log_likelihood: float
    gradient: FloatArray
    information: FloatArray
    converged: bool  # The search for the fields' mode.

    @staticmethod
    def nowhere(size: int) -> "LaplaceLikelihood":
        return LaplaceLikelihood(-np.inf, np.zeros(size), np.eye(size), False)


class LaplaceOptimizer:
    """Over the unknowns' own coordinates, or times the `priors` and over theirs.

    Several pieces are taken as independent. With `moral`, the one piece's determinant is exact.
    """

    def __init__(
        self, pieces: list[Delayed], unknowns: LatentParameters, priors: LatentPriors | None = None
    ) -> None:
        self.pieces, self.unknowns, self.priors = pieces, unknowns, priors
        self.moral: Delayed | None = None
        self.checkpoint: Checkpoint | None = None
        self.is_default = False  # Whether the default kernel's weak priors apply, without `priors`.
        self._calls = itertools.count()
        self.modes: list[Delayed | None] = [None] * len(pieces)  # At the last point.
        far = np.full(len(unknowns.free), np.inf)
        self.bounds = (-far, far) if priors else (unknowns.lower, unknowns.upper)

    def setting(self, point: FloatArray) -> LatentSetting:
        unknowns = self.unknowns
        return unknowns.setting(
            self.priors.values(point) if self.priors else unknowns.decode(point)
        )

    def misfit(self, point: FloatArray) -> float:
        """That of the first piece's incomplete root."""
        return compute([task(_misfit, self.pieces[0], self.modes[0], setting=self.setting(point))])[
            0
        ]

    def log_likelihoods(self, points: FloatArray) -> tuple[FloatArray, FloatArray, bool]:
        """At each point, the total and its shares by region; and whether the mode was found.

        The later points must be a small step from the first.
        """
        totals, regions, converged = (self._recalled if self.checkpoint else self._at)(points)
        totals += self.priors.log_density(points) if self.priors else -self.penalties(points)
        return totals, regions, converged

    def penalties(self, points: FloatArray) -> FloatArray:
        totals = np.zeros(len(points))
        for field, own in zip(self.unknowns.fields, self.unknowns.slices, strict=True):
            if self.is_default:
                totals += [penalty(field.parameters, point[own], True) for point in points]
        return totals

    def _recalled(self, points: FloatArray) -> tuple[FloatArray, FloatArray, bool]:
        """The mode is kept too, since the next search starts from it. There is one piece."""
        assert self.checkpoint is not None

        def run() -> dict[str, Any]:
            found = dict(zip(("totals", "regions", "converged"), self._at(points), strict=True))
            mode = None if (last := self.modes[0]) is None else compute([last])[0]
            kept = {name: getattr(mode, name, None) for name in ("nodes", "beta", "cavities")}
            return found | {name: array for name, array in kept.items() if array is not None}

        found = self.checkpoint.recall_arrays(f"{next(self._calls)} {points.tolist()}", run)
        if "nodes" in found:
            self.modes = [
                task(Mode, nodes=found["nodes"], beta=found["beta"], cavities=found.get("cavities"))
            ]
        return found["totals"], found["regions"], bool(found["converged"])

    def _at(self, points: FloatArray) -> tuple[FloatArray, FloatArray, bool]:
        first, *others = (self.setting(point) for point in points)
        settings = [None, *others]
        # Exact factors are large, so they are made one after another.
        batches = [[one] for one in settings] if self.moral is None else [settings]
        pairs = zip(self.pieces, self.modes, strict=True)
        bases = [task(laplace_mode, *pair, self.moral, setting=first) for pair in pairs]
        tables = [
            task(
                _stacked,
                base,
                *(
                    task(log_likelihoods_near, piece, base, self.moral, settings=batch)
                    for batch in batches
                ),
            )
            for piece, base in zip(self.pieces, bases, strict=True)
        ]
        try:
            kept = persist([*tables, *(task(_mode, base) for base in bases)])
            found, converged = zip(*compute(kept[: len(tables)]), strict=True)
        except np.linalg.LinAlgError:  # Parameters too extreme to factor are no place to go.
            return np.full(len(points), -np.inf), np.zeros((len(points), 1)), False
        totals = np.sum([table[:, 0] for table in found], axis=0)
        if np.isfinite(totals).all() and all(converged):
            self.modes = [*kept[len(tables) :]]
        return totals, np.hstack([table[:, 1:] for table in found]), all(converged)

    def __call__(self, point: FloatArray) -> LaplaceLikelihood:
        size = len(point)
        # One-sided differences would push the estimates up the ridge of variance and range.
        points = np.clip(
            point + STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]), *self.bounds
        )
        totals, regions, converged = self.log_likelihoods(points)
        if not np.isfinite(totals).all():
            return LaplaceLikelihood.nowhere(size)
        spans = (points[1 : size + 1] - points[size + 1 :]).diagonal()
        gradient, scores = ((a[1 : size + 1] - a[size + 1 :]).T / spans for a in (totals, regions))
        scores -= scores.mean(axis=0)
        floor = np.full(size, 1.0 if self.priors else _LEAST_BEND)
        # The scores' scatter has the right shape, but on real data is many times too large.
        information = scores.T @ scores + np.diag(floor)
        bends = np.abs(totals[1 : size + 1] + totals[size + 1 :] - 2 * totals[0]) / STEP**2
        bends = np.where(spans > 1.99 * STEP, bends + _LEAST_BEND, information.diagonal())
        scales = np.sqrt(bends / information.diagonal())
        information = information * np.outer(scales, scales)
        return LaplaceLikelihood(float(totals[0]), gradient, information, converged)

    def best_start(self, known: Mapping[str, float] | None = None) -> FloatArray:
        """The best of a few guesses, and of any values that are `known` from an earlier fit."""
        scales = self.unknowns.fields[0].parameters.scales
        reaches = np.geomspace(min(2 * scales.spacing, scales.extent / 8), scales.extent / 4, 3)
        starts = [self.unknowns.start(reach) for reach in reaches]
        starts += [self.unknowns.encode(known, starts[1])] if known else []
        starts = [self.priors.box.from_box(start) if self.priors else start for start in starts]
        return max(
            starts,
            key=lambda point: np.nan_to_num(self.log_likelihoods(point[None])[0][0], nan=-np.inf),
        )

    def maximize(self, start: FloatArray, tolerance: float) -> Optimum[LaplaceLikelihood]:
        if not len(start):
            return Optimum(start, self(start), True, 0, 0.0)
        if issubclass(self.unknowns.layout.kind, Propagated):
            return along_gradients(self, start, self.bounds, tolerance)
        return maximize_in_stage(self, start, self.bounds, tolerance, "Fitting")

    def curvature(self, point: FloatArray) -> FloatArray:
        """By second differences over half a standard error. It leaves the modes at `point`."""
        rough = self(point).information.diagonal()
        room = np.maximum(np.minimum(point - self.bounds[0], self.bounds[1] - point), 1e-5)
        stencil = Stencil(np.minimum(Stencil.steps_for(rough), room))
        points = np.clip(point + stencil.moves, *self.bounds)
        heights = np.array([self.log_likelihoods(one[None])[0][0] for one in points])
        self.log_likelihoods(point[None])
        return stencil.curvature(heights) if np.isfinite(heights).all() else np.diag(rough)


class Stencil:
    """No move; then one along each axis, and one along each pair of them; then those backwards."""

    def __init__(self, steps: FloatArray) -> None:
        self._steps, self._pairs = steps, np.tril_indices(len(steps), -1)
        along = np.diag(steps)
        forwards = np.vstack([along, along[self._pairs[0]] + along[self._pairs[1]]])
        self.moves = np.vstack([0 * steps, forwards, -forwards])

    @staticmethod
    def steps_for(bends: FloatArray) -> FloatArray:
        return np.minimum(0.5 / np.sqrt(bends), 0.2)

    def gradient(self, heights: FloatArray) -> FloatArray:
        ahead, behind = heights[1:].reshape(2, -1)[:, : len(self._steps)]
        return (ahead - behind) / (2 * self._steps)

    def curvature(self, heights: FloatArray) -> FloatArray:
        """Minus the second derivatives."""
        bends, size = (heights[0] - heights[1:]).reshape(2, -1).sum(axis=0), len(self._steps)
        matrix, (rows, columns) = np.diag(bends[:size]), self._pairs
        across = (bends[size:] - bends[rows] - bends[columns]) / 2
        matrix[rows, columns] = matrix[columns, rows] = across
        return matrix / np.outer(self._steps, self._steps)


Surface = Callable[[FloatArray], LaplaceLikelihood]


def along_gradients(
    surface: Surface, start: FloatArray, bounds: tuple[FloatArray, FloatArray], tolerance: float
) -> Optimum[LaplaceLikelihood]:
    path = _AlongGradients(surface)
    top = maximize_in_stage(path, start, bounds, tolerance, "Fitting")
    return replace(top, evaluation=path.found)


class _AlongGradients:
    """Judges a short step by the gradients at its ends.

    Cavities are only nearly settled, and so are sums over windows. The likelihood's own small
    changes would then mislead.
    """

    def __init__(self, surface: Surface) -> None:
        self._surface, self._height = surface, -np.inf
        self._point: FloatArray = np.empty(0)
        self.found: LaplaceLikelihood

    def __call__(self, point: FloatArray) -> LaplaceLikelihood:
        new = self._surface(point)
        height = new.log_likelihood
        if np.isfinite([height, self._height]).all():
            step, gain = point - self._point, height - self.found.log_likelihood
            if np.abs(step).max() < _SHORT_STEP:
                gain = float(step @ (new.gradient + self.found.gradient)) / 2
            height = self._height + gain
        if height > self._height or not len(self._point):
            self._point, self._height, self.found = point, height, new  # The best so far.
        return replace(new, log_likelihood=height)


def _misfit(piece: LatentPiece, mode: Mode | None, setting: LatentSetting) -> float:
    mode = mode or Mode.plain(piece)
    density = approximated(Density(piece, setting), mode.cavities)
    precisions = density.family.stand_in(density.predictor(mode.nodes, mode.beta))[1]
    return Curvature(density, precisions).misfit()


def _stacked(base: LaplaceMode, *tables: FloatArray) -> tuple[FloatArray, bool]:
    return np.vstack(tables), base.mode.converged


def _mode(base: LaplaceMode) -> Mode:
    return base.mode
