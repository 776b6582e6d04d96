"""Coordinates in which the nodes' posterior is nearly a standard normal, block by block.

They are z = M (w - m), where M'M is near the posterior's precision and m near its mean. M is an
incomplete Cholesky factor on the neighbour graph, which costs about as much as the kriging weights.
It is one factor of the whole graph: each block eliminates its own rows, and passes what falls on
its front up the tree. So a chain in many blocks mixes as it would in one, broad modes included.

The incomplete factor fits rough fields almost exactly. For nu above 1 it fits less well, and
`order="maxmin"` mends most of that. Every move is corrected, so a poor fit only slows the chain.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.gaussian.latent.blocks import LatentBlock
from bigspatial.gaussian.latent.density import Density, Factorize, Ridge, Root
from bigspatial.linalg.incomplete_cholesky import Triangle


@dataclass(frozen=True, eq=False)
class Guide(HoldsArrays):
    """A typical state. It changes during the warm-up only."""

    nodes: FloatArray
    beta: FloatArray
    shifts: FloatArray  # See `Curvature.shifts`.
    precisions: FloatArray  # Of Gaussian data at `targets`, in the family's `precision_unit`.
    targets: FloatArray


@dataclass(frozen=True, eq=False)
class Method:
    """Which moves take the exact root: that of the nodes (block), or of the parameters too."""

    factorize: Factorize | None = None
    collapsed: bool = False


def solved(
    block: LatentBlock, root: Root, white: FloatArray, front: FloatArray | None = None
) -> tuple[FloatArray, ...]:
    """A step down the tree of M⁻¹ z."""
    if front is not None:
        white = np.concatenate([front, white[block.front :]])
    vector = root.solve(white)
    return vector, *block.fronts_below(vector)


def transpose_solved(
    block: LatentBlock, root: Root, gradient: FloatArray, *below: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """A step up the tree of M⁻ᵀ g, where g is the sum of the blocks' `gradient`."""
    if below:
        block.add_from_below(gradient := gradient.copy(), below)
    white = root.transpose_solve(gradient)
    sent, white[: block.front] = white[: block.front].copy(), 0.0
    return white, sent


def _incomplete_root(
    block: LatentBlock, density: Density, precisions: FloatArray, below: list[FloatArray]
) -> tuple[Triangle, FloatArray]:
    """The front's rows are the identity's, so that a solve carries the front's values through."""
    information = density.information(precisions)
    block.add_from_below(information, below)
    root = density.eliminated(information, block.front)
    parents, rows = root.parents[: block.front], root.entries[: block.front]
    is_padding = parents == parents[:, -1:]
    is_padding[:, -1] = False
    sent = np.where(is_padding, 0.0, rows)
    rows[:, :-1], rows[:, -1] = 0.0, 1.0
    return root, sent


class Frame:
    root: Root

    def __init__(self, density: Density, guide: Guide, method: Method) -> None:
        self.density, self.guide, self.method, family = density, guide, method, density.family
        shares = guide.precisions if family.code else np.ones(len(family.values))
        self.precisions: FloatArray = shares * family.precision_unit
        self.targets = guide.targets if family.code else family.values
        self._offset: FloatArray | None = None

    @staticmethod
    def of(
        block: LatentBlock,
        density: Density,
        guide: Guide,
        method: Method,
        *below: tuple[FloatArray, FloatArray],
    ) -> tuple["Frame", tuple[FloatArray, FloatArray] | None]:
        """A step up the tree. It needs no state, so it can be taken ahead of the chain."""
        frame = Frame(density, guide, method)
        if method.collapsed:
            frame.root = frame.best_root
            return frame, None
        frame.root, rows = _incomplete_root(block, density, frame.precisions, [b[0] for b in below])
        if block.is_whole:
            return frame, None
        # The guide's beta serves for all: along the ridge the error is of the order of one sd,
        # times the parameters' relative change, and that is small where there are many blocks.
        gradient = frame._gradient(guide.nodes, guide.beta)
        frame._offset, rest = transpose_solved(block, frame.root, gradient, *(b[1] for b in below))
        return frame, (rows, rest)

    def __sizeof__(self) -> int:
        return 2 * self.density.__sizeof__()

    @cached_property
    def best_root(self) -> Root:
        if (factorize := self.method.factorize) is None:
            return self.root
        try:
            return factorize(self.density, self.precisions)
        except np.linalg.LinAlgError:  # Every move is corrected, so any root will do.
            return self.density.incomplete_root(self.precisions)

    @cached_property
    def ridge(self) -> Ridge:
        return Ridge(self.density, self.precisions, self.guide.shifts)

    @cached_property
    def log_volume(self) -> float:
        """The prior's normalising constant, and the Jacobian of `whiten`'s inverse."""
        return float(self.density.prior.log_diagonal().sum() - self.root.log_diagonal().sum())

    def whiten(self, root: Root, nodes: FloatArray, beta: FloatArray) -> FloatArray:
        """With zeros in the front."""
        near, offset = self._centre(root, beta)
        return (root.times(nodes - near) - offset) * self.density.piece.free

    def coloured(
        self, block: LatentBlock, white: FloatArray, beta: FloatArray, front: FloatArray | None
    ) -> tuple[FloatArray, ...]:
        """A step down the tree of the inverse of `whiten` under `root`."""
        near, offset = self._centre(self.root, beta)
        change, *below = solved(block, self.root, white + offset, front)
        return near + change, *below

    def _centre(self, root: Root, beta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A point near the mean, and a Newton step from it, whitened."""
        near = self.guide.nodes - (beta - self.guide.beta) @ self.guide.shifts
        if self._offset is not None:
            return near, self._offset
        return near, root.transpose_solve(self._gradient(near, beta))

    def _gradient(self, nodes: FloatArray, beta: FloatArray) -> FloatArray:
        slopes = self.precisions * (self.targets - self.density.predictor(nodes, beta))
        return self.density.gradient(nodes, slopes)

    def shift_residuals(self) -> FloatArray:
        """(coefficients, nodes): this block's share of what the guide's shifts leave unsolved."""
        density, ridge = self.density, self.ridge
        return np.array(
            [
                density.passed_back(self.precisions * predictor)
                + density.prior.transpose_times(innovations)
                for predictor, innovations in zip(ridge.predictor, ridge.innovations, strict=True)
            ]
        )
