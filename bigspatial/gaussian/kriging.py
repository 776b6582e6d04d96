"""Kriging weights of targets on their neighbours."""

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.covariance.terms import Covariance, TermArrays
from bigspatial.gaussian.blocks import Block, fill_covariance, make_block, place_site
from bigspatial.jit import compiled
from bigspatial.linalg.lanes import cholesky, innovation_weights, row_of
from bigspatial.simd import LANES, advance, pointer_to


def kriging_weights(
    targets: FloatArray,
    positions: FloatArray,
    noise: FloatArray,
    neighbors: IntArray,
    covariance: Covariance,
) -> tuple[FloatArray, FloatArray]:
    """Regress the noise-free field at each target on noisy values at its neighbours.

    Parameters
    ----------
    targets : (t, d) float64
    positions, noise : (n, d) and (n,) float64
        Sites and the variances of their noise.
    neighbors : (t, m) int32
        Rows of `positions`, padded with -1.

    Returns
    -------
    weights : (t, m) float64
        Zero at padding, and for a neighbour that nearer ones determine to rounding error.
    variances : (t,) float64
        Conditional variances, never negative.
    """
    weights, variances = np.empty(neighbors.shape), np.empty(len(targets))
    block = make_block(neighbors.shape[1], len(covariance.terms))
    _regress(targets, positions, noise, neighbors, covariance.arrays(), block, weights, variances)
    return weights, variances


@compiled
def _regress(
    targets: FloatArray,
    positions: FloatArray,
    noise: FloatArray,
    neighbors: IntArray,
    terms: TermArrays,
    block: Block,
    weights: FloatArray,
    variances: FloatArray,
) -> None:
    factor, contrast, last = pointer_to(block.matrix), pointer_to(block.weights), block.size - 1
    for first in range(0, len(targets), LANES):
        for lane in range(LANES):
            row = min(first + lane, len(targets) - 1)
            place_site(block, lane, targets, row, positions, noise, neighbors, row)
        fill_covariance(block, terms)
        cholesky(factor, block.size)
        innovation_weights(factor, block.size, contrast)
        inverse_sd = advance(row_of(factor, last), last)
        for lane in range(min(LANES, len(targets) - first)):
            inverse = inverse_sd[lane]
            variances[first + lane] = 1.0 / (inverse * inverse) if inverse > 0.0 else 0.0
            for k in range(neighbors.shape[1]):
                weights[first + lane, k] = -contrast[k * LANES + lane]


def weighted_sums(weights: FloatArray, neighbors: IntArray, values: FloatArray) -> FloatArray:
    """(t, columns) combinations of the neighbours' rows of `values`."""
    sums = np.zeros((len(weights), values.shape[1]))
    add_weighted_rows(weights, neighbors, np.arange(len(weights)), values, sums)
    return sums


@compiled
def add_weighted_rows(
    weights: FloatArray, neighbors: IntArray, order: IntArray, values: FloatArray, out: FloatArray
) -> None:
    """Rows are done in the given order, so where `out` is part of `values` this is a recursion."""
    for row in order:
        for k in range(weights.shape[1]):
            other, weight = neighbors[row, k], weights[row, k]
            if other >= 0:
                for column in range(values.shape[1]):
                    out[row, column] += weight * values[other, column]
