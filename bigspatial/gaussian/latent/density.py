"""One piece's joint density of data and nodes at given parameters, and its curvature."""

from typing import Protocol

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.gaussian.latent.pieces import Piece
from bigspatial.gaussian.latent.structures import Dynamic, Regression, Setting
from bigspatial.jit import compiled
from bigspatial.linalg.triangles import Triangle


class Root(Protocol):
    """An M for which M'M is, or is near, the precision of the free nodes given the data."""

    def times(self, vector: FloatArray) -> FloatArray: ...
    def solve(self, vector: FloatArray) -> FloatArray: ...
    def transpose_solve(self, vector: FloatArray) -> FloatArray: ...
    def log_diagonal(self) -> FloatArray: ...


class Density:
    def __init__(
        self, piece: Piece, setting: Setting, regressions: list[Regression] | None = None
    ) -> None:
        self.piece, self.setting, self.family = piece, setting, piece.data.under(setting)
        self.loadings = piece.data.design.fields @ setting.mixing
        self.prior = piece.prior(regressions or [*map(piece.graph.regression, setting.covariances)])

    def __sizeof__(self) -> int:
        """Without the piece, which Dask has counted already."""
        return self.prior.entries.nbytes + self.loadings.nbytes

    def seen(self, nodes: FloatArray) -> FloatArray:
        """The fields' part of each observation's linear predictor."""
        return _seen(self.piece.data.nodes, self.loadings, nodes)

    def passed_back(self, by_row: FloatArray) -> FloatArray:
        """The transpose of `seen`."""
        return _passed_back(self.piece.data.nodes, self.loadings, by_row, len(self.prior.parents))

    def predictor(self, nodes: FloatArray, beta: FloatArray) -> FloatArray:
        return self.piece.data.design.mean @ beta + self.seen(nodes)

    def log_density(self, nodes: FloatArray, beta: FloatArray) -> float:
        """But for constants, and for the logarithms of the prior's diagonal."""
        innovations = self.prior.times(nodes)
        fit = self.family.log_kernel(self.predictor(nodes, beta)).sum()
        return float(fit - innovations @ innovations / 2)

    def gradient(self, nodes: FloatArray, slopes: FloatArray) -> FloatArray:
        """In the nodes, given the slopes of the observations' log-densities."""
        return self.passed_back(slopes) - self.prior.transpose_times(self.prior.times(nodes))

    def precision_times(self, precisions: FloatArray, vector: FloatArray) -> FloatArray:
        """The nodes' precision, given Gaussian data with these `precisions`, times a vector."""
        return -self.gradient(vector, -precisions * self.seen(vector))

    def information(self, precisions: FloatArray) -> FloatArray:
        """What such data add to the prior's precision, laid out like its entries."""
        addition = np.zeros(self.prior.entries.shape)
        _add_information(self.piece.data.nodes, self.loadings, precisions, addition)
        return addition

    def incomplete_root(self, precisions: FloatArray) -> Triangle:
        piece, graph = self.piece, self.piece.graph
        lag = graph.neighbors.shape[1] if isinstance(piece.structure, Dynamic) else 0
        full = graph.complete and not lag  # Fill reaches later times, which no pattern holds.
        return self.prior.updated(self.information(precisions), piece.free, full, lag)


@compiled
def _seen(first: IntArray, loadings: FloatArray, nodes: FloatArray) -> FloatArray:
    out = np.zeros(len(first))
    for row in range(len(first)):
        for k in range(loadings.shape[1]):
            out[row] += loadings[row, k] * nodes[first[row] + k]
    return out


@compiled
def _passed_back(
    first: IntArray, loadings: FloatArray, by_row: FloatArray, count: int
) -> FloatArray:
    out = np.zeros(count)
    for row in range(len(first)):
        for k in range(loadings.shape[1]):
            out[first[row] + k] += loadings[row, k] * by_row[row]
    return out


@compiled
def _add_information(
    first: IntArray, loadings: FloatArray, precisions: FloatArray, out: FloatArray
) -> None:
    last = out.shape[1] - 1
    for row in range(len(first)):
        for a in range(loadings.shape[1]):
            for b in range(a + 1):
                out[first[row] + a, last - a + b] += (
                    precisions[row] * loadings[row, a] * loadings[row, b]
                )
