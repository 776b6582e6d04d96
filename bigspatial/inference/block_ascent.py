"""Maximises a sum of pieces, each of which depends on a few blocks of coordinates.

Blocks of one colour share no piece, so coordinate descent moves a whole colour at once and judges
each block's step by itself. It creeps where blocks are strongly coupled. So after the opening
sweeps, all the blocks that still have something to gain take scoring steps together, and only
the pieces that they touch are evaluated again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.inference.optimizers import Evaluation, secant_corrected

_LEAST_DAMPING, _LONGEST_STEP, _SHORT_STEP = 1e-3, 2.0, 0.5
_PATIENCE = 4  # Failures in a row, after which a step that promises little ends the ascent.

Piece = TypeVar("Piece", bound=Evaluation)


@dataclass(frozen=True, eq=False)
class BlockPattern:
    touched: Sequence[IntArray]  # For each piece, the coordinates that it depends on.
    blocks: IntArray  # For each coordinate, its block.
    colours: Sequence[Sequence[int]]  # Of blocks.
    lower: FloatArray
    upper: FloatArray


def assembled(
    touched: Sequence[IntArray], parts: Sequence[FloatArray], size: int
) -> sparse.csr_array:
    """The sum of small square matrices, each on its own rows and columns."""
    rows = np.concatenate([np.repeat(some, len(some)) for some in touched])
    columns = np.concatenate([np.tile(some, len(some)) for some in touched])
    values = np.concatenate([part.ravel() for part in parts])
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))


class BlockAscent(Generic[Piece]):
    """`evaluate(point, numbers)` gives those pieces, with derivatives in what they touch."""

    def __init__(
        self,
        evaluate: Callable[[FloatArray, list[int]], list[Piece]],
        structure: BlockPattern,
        start: FloatArray,
    ) -> None:
        self._evaluate, self._structure, self._touched = evaluate, structure, structure.touched
        self.point, self.rounds, self.shortfall = start.copy(), 0, np.inf
        self.pieces = evaluate(self.point, list(range(len(self._touched))))
        self._secants: list[list[tuple[FloatArray, FloatArray]]] = [[] for _ in self.pieces]
        self._damping = np.full(len(start), _LEAST_DAMPING)
        self._failures = np.zeros(len(start), dtype=int)
        self._links = assembled(
            self._touched, [np.ones(len(t) ** 2) for t in self._touched], len(start)
        )

    @property
    def log_likelihood(self) -> float:
        return sum(piece.log_likelihood for piece in self.pieces)

    def sweep(self) -> None:
        """Coordinate descent: one step for each block, colour by colour."""
        for colour in self._structure.colours:
            self._model()
            self._try(*self._step(np.isin(self._structure.blocks, colour), self._damping))

    def finish(self, tolerance: float, most_rounds: int) -> bool:
        """Whether it converged, so that no block's step is worth `tolerance`."""
        blocks, least = self._structure.blocks, np.full(len(self.point), _LEAST_DAMPING)
        stuck = np.zeros(len(self.point), dtype=bool)
        while len(self.point):
            self._model()
            step, clusters = self._step(np.ones(len(self.point), dtype=bool), least)
            promised = self._promised(step, clusters)
            self.shortfall = float(promised.sum())
            entries = self._curvature.tocoo()
            inside = blocks[entries.row] == blocks[entries.col]
            energies = entries.data * step[entries.row] * step[entries.col] * inside / 2
            worth = np.bincount(blocks[entries.row], energies, blocks.max() + 1)[blocks]
            moving = (worth > tolerance) & (promised[clusters] > tolerance) & ~stuck
            if not moving.any():
                return bool(promised.max() < 0.5)
            if self.rounds >= most_rounds:
                return False
            step, clusters = self._step(moving, self._damping)
            slight = (self._promised(step, clusters) < tolerance)[clusters]
            stuck |= moving & slight & ((self._failures >= _PATIENCE) | (step == 0))
            self._try(step, clusters)
        self.shortfall = 0.0
        return True

    def _model(self) -> None:
        """The quadratic about the current point."""
        self._parts = [
            secant_corrected(piece.information, secants[-len(piece.gradient) :])
            for piece, secants in zip(self.pieces, self._secants, strict=True)
        ]
        self._curvature = assembled(self._touched, self._parts, len(self.point))
        gradients = np.concatenate([piece.gradient for piece in self.pieces])
        self._gradient = np.bincount(np.concatenate(self._touched), gradients, len(self.point))

    def _promised(self, step: FloatArray, clusters: IntArray) -> FloatArray:
        gains = step * (self._gradient - self._curvature @ step / 2)
        return np.bincount(clusters, gains).astype(float)

    def _step(self, moving: BoolArray, damping: FloatArray) -> tuple[FloatArray, IntArray]:
        """A damped step, and the clusters of coordinates that no piece links to one another."""
        only = sparse.diags_array(moving * 1.0)
        clusters = connected_components(only @ self._links @ only > 0, directed=False)[1]
        damping = damping + 1e-11 * self._curvature.diagonal()
        for _ in range(60):
            step = self._within_bounds(moving, damping)
            poor = (np.abs(step) > _LONGEST_STEP) | (self._promised(step, clusters) < 0)[clusters]
            if not poor.any():
                break
            blocks = self._structure.blocks
            damping = np.where(np.isin(blocks, blocks[poor]), 4 * damping, damping)
        return step, clusters

    def _within_bounds(self, moving: BoolArray, damping: FloatArray) -> FloatArray:
        low, high = self._structure.lower - self.point, self._structure.upper - self.point
        pressed = np.where(self._gradient < 0, low, high) == 0
        free, step = moving & ~pressed, np.zeros(len(self.point))
        damped = self._curvature + sparse.diags_array(damping)
        while free.any():
            rows = np.flatnonzero(free)
            step[rows] += spsolve(damped[rows][:, rows], (self._gradient - damped @ step)[rows])
            outside = (step < low) | (step > high)
            if not outside.any() or np.abs(step).max() > 8 * _LONGEST_STEP:
                break
            step, free = np.clip(step, low, high), free & ~outside
        return step

    def _try(self, step: FloatArray, clusters: IntArray) -> None:
        """Each cluster keeps its step if its pieces gain. Damping rises where they disappoint."""
        numbers = [i for i, touched in enumerate(self._touched) if step[touched].any()]
        if not numbers:
            return
        lower, upper = self._structure.lower, self._structure.upper
        trial = np.where(step == lower - self.point, lower, self.point + step)
        trial = np.clip(np.where(step == upper - self.point, upper, trial), lower, upper)
        self.rounds += 1
        pieces = self._evaluate(trial, numbers)
        moves = [step[self._touched[i]] for i in numbers]
        owners = [
            clusters[self._touched[i][s != 0][0]] for i, s in zip(numbers, moves, strict=True)
        ]
        gains, bends, misses = np.zeros((3, len(numbers)))
        for k, (i, move, there) in enumerate(zip(numbers, moves, pieces, strict=True)):
            here = self.pieces[i]
            gains[k] = there.log_likelihood - here.log_likelihood
            bends[k] = move @ self._parts[i] @ move / 2
            misses[k] = here.gradient @ move - bends[k] - gains[k]
        kept = np.bincount(owners, gains, clusters.max() + 1) > 0
        worst = np.zeros(len(kept))
        np.maximum.at(worst, owners, misses)

        damping = np.where(
            kept[clusters], np.maximum(self._damping / 6, _LEAST_DAMPING), self._damping
        )
        for k, (i, move, there) in enumerate(zip(numbers, moves, pieces, strict=True)):
            touched, owner = self._touched[i], owners[k]
            if misses[k] >= 0.3 * worst[owner] and (misses[k] > bends[k] or not kept[owner]):
                raised = np.maximum(4 * self._damping[touched], bends[k] / (move @ move))
                damping[touched] = np.maximum(damping[touched], raised)
            if np.abs(move).max() < _SHORT_STEP and np.isfinite(gains[k]):
                self._secants[i].append((move, self.pieces[i].gradient - there.gradient))
            elif kept[owner]:
                self._secants[i].clear()
            if kept[owner]:
                self.pieces[i] = there
        moved = step != 0
        self._damping = np.where(moved, damping, self._damping)
        self._failures = np.where(kept[clusters], 0, self._failures + moved)
        self.point = np.where(kept[clusters], trial, self.point)
