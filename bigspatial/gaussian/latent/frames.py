"""Coordinates in which a piece's free nodes are nearly independent normals, given the data.

Holding these coordinates while the parameters change is almost integrating the nodes out. Any
frame gives a valid chain; the better it fits the posterior, the faster the chain mixes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.gaussian.latent.density import Density, Root
from bigspatial.gaussian.latent.modes import Curvature, Factorize, Ridge

SAMPLERS = ("auto", "chromatic", "block", "collapsed")


@dataclass(frozen=True, eq=False)
class Guide(HoldsArrays):
    """A typical state. It changes during the warm-up only."""

    nodes: FloatArray
    beta: FloatArray
    shifts: FloatArray  # See `Curvature.shifts`.
    precisions: FloatArray  # Of Gaussian stand-ins for counts, observed at `targets`.
    targets: FloatArray


@dataclass(frozen=True, eq=False)
class Method:
    """Which moves take the exact root: that of the nodes (block), or of the parameters too."""

    factorize: Factorize | None = None
    collapsed: bool = False


class Frame:
    def __init__(self, density: Density, guide: Guide, method: Method) -> None:
        self.density, self.guide, self.method, family = density, guide, method, density.family
        self.precisions: FloatArray
        self.precisions, self.targets = (
            (guide.precisions, guide.targets) if family.code else (1 / family.sizes, family.values)
        )
        self.root = self.best_root if method.collapsed else density.incomplete_root(self.precisions)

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
        near, offset = self._centre(root, nodes, beta)
        return root.times(nodes - near) - offset

    def colour(self, white: FloatArray, nodes: FloatArray, beta: FloatArray) -> FloatArray:
        """The inverse of `whiten` under `root`. Only the shared ones of `nodes` are used."""
        near, offset = self._centre(self.root, nodes, beta)
        return near + self.root.solve(white + offset)

    def _centre(
        self, root: Root, nodes: FloatArray, beta: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """A point near the mean, and a Newton step from it, whitened."""
        guide, density = self.guide, self.density
        near = np.where(density.piece.free, guide.nodes - (beta - guide.beta) @ guide.shifts, nodes)
        slopes = self.precisions * (self.targets - density.predictor(near, beta))
        return near, root.transpose_solve(density.gradient(near, slopes))

    def better_shifts(self) -> FloatArray:
        curvature = Curvature(self.density, self.precisions, self.root)
        return curvature.shifts(self.guide.shifts, share=1e-3)
