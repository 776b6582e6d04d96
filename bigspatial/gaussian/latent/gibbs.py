"""Gibbs sweeps, node by node (NNGP's section 3.2), up a tree of blocks.

A block's nodes appear in its own conditionals, and in those of blocks below it. So each block is
swept from its own terms and those that the blocks just below send it, and then sends on the terms
in which its front appears.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.latent.families import row_kernel
from bigspatial.gaussian.latent.pieces import LatentPiece
from bigspatial.jit import compiled


class Columns(NamedTuple):
    """For each node of a sweep, the conditionals and the observations that it appears in."""

    starts: IntArray  # (nodes + 1,) into the next two
    conditionals: IntArray
    entries: IntArray  # Places in `Terms.entries`.
    spans: IntArray  # (nodes, 3): its first observation, one past its last, and its loading


class Terms(NamedTuple):
    """The present state of those conditionals and observations. A sweep updates it."""

    entries: FloatArray
    innovations: FloatArray
    loadings: FloatArray
    predictor: FloatArray
    precisions: FloatArray  # Of the data, or of their Gaussian approximations.
    targets: FloatArray
    values: FloatArray
    sizes: FloatArray
    dispersions: FloatArray
    shapes: FloatArray


class _Entries(NamedTuple):
    """Those of the prior's that can be other than zero."""

    nodes: IntArray
    conditionals: IntArray
    places: IntArray

    @staticmethod
    def of(piece: LatentPiece) -> "_Entries":
        graph, structure = piece.graph, piece.structure
        used = (graph.neighbors >= 0).astype(float), np.where(graph.own, 1.0, np.inf)
        prior = piece.prior([used] * structure.covariances, np.tri(structure.width))
        places = np.flatnonzero(prior.entries)
        nodes = piece.parents.ravel()[places].astype(np.int64)
        return _Entries(nodes, places // piece.parents.shape[1], places)

    def columns(self, piece: LatentPiece, chosen: BoolArray) -> Columns:
        ours, conditionals, places = (column[chosen[self.nodes]] for column in self)
        shape = conditionals.max(initial=0) + 1, len(chosen)
        by_node = sparse.csc_array((places + 1, (conditionals, ours)), shape=shape)
        nodes = np.flatnonzero(chosen)
        loading = nodes % piece.structure.width
        first = np.searchsorted(piece.data.nodes, nodes - loading, "left")
        last = np.searchsorted(piece.data.nodes, nodes - loading, "right")
        return Columns(
            np.append(by_node.indptr[nodes], len(places)).astype(np.int64),
            by_node.indices.astype(np.int32),
            (by_node.data - 1).astype(np.int32),
            np.column_stack([first, last, loading]),
        )


def columns_of(piece: LatentPiece, chosen: BoolArray) -> Columns:
    return _Entries.of(piece).columns(piece, chosen)


class Border(NamedTuple):
    """For each entry that a block sends up: its node in the front, and its innovation's place."""

    nodes: IntArray
    conditionals: IntArray


@dataclass(frozen=True, eq=False)
class SweepPlan(HoldsArrays):
    """It numbers a block's own terms first, and then those from each block below."""

    columns: Columns
    border: Border
    sent_entries: IntArray
    sent_innovations: IntArray

    @staticmethod
    def of(piece: LatentPiece, links: Sequence[IntArray], below: Sequence[Border]) -> "SweepPlan":
        parts, rows, size = [_Entries.of(piece)], len(piece.parents), piece.parents.size
        for link, (nodes, conditionals) in zip(links, below, strict=True):
            parts.append(_Entries(link[nodes], conditionals + rows, size + np.arange(len(nodes))))
            rows, size = rows + conditionals.max(initial=-1) + 1, size + len(nodes)
        every = _Entries(*map(np.concatenate, zip(*parts, strict=True)))
        nodes, conditionals, places = (column[~piece.free[every.nodes]] for column in every)
        sent, renumbered = np.unique(conditionals, return_inverse=True)
        return SweepPlan(every.columns(piece, piece.free), Border(nodes, renumbered), places, sent)


def sweep(columns: Columns, terms: Terms, family: int, random: np.random.Generator) -> FloatArray:
    """How much each node changes, when drawn from the full conditional of NNGP's section 3.2.

        w_i | rest ~ N(V mu, V)
        1 / V = z^2 / D + 1 / F_i + sum_t B_ti^2 / F_t
        mu = z (y_i - x_i' beta) / D + B_i w_N(i) / F_i + sum_t B_ti a_ti / F_t

    t runs over the sites that have i as a neighbour, and a_ti is w_t less its regression on the
    others. `terms.entries` hold F^-1/2 (I - B), `terms.loadings` z, and `terms.precisions` 1 / D.
    In `_sweep`, `precision` is 1 / V and `gradient` is mu - w_i / V.

    The paper draws all of a site's fields together; here a node is one field at one site, and it
    may have several observations. Under another family, a Gaussian approximation proposes and
    Metropolis decides.
    """
    count = len(columns.spans)
    changes = random.standard_normal(count)
    exponentials = random.standard_exponential(count * (family > 0))
    _sweep(columns, terms, family, changes, exponentials)
    return changes


@compiled
def _sweep(
    columns: Columns, terms: Terms, family: int, changes: FloatArray, exponentials: FloatArray
) -> None:
    starts, conditionals, places, spans = columns
    entries, innovations, loadings, predictor, precisions, targets = terms[:6]
    values, sizes, dispersions, shapes = terms[6:]
    for node in range(len(changes)):
        first, last, loading = spans[node, 0], spans[node, 1], spans[node, 2]
        precision = gradient = 0.0
        for k in range(starts[node], starts[node + 1]):
            precision += entries[places[k]] ** 2
            gradient -= entries[places[k]] * innovations[conditionals[k]]
        for row in range(first, last):
            weight = precisions[row] * loadings[row, loading]
            precision += weight * loadings[row, loading]
            gradient += weight * (targets[row] - predictor[row])
        change = gradient / precision + changes[node] / math.sqrt(precision)
        if family:
            gain = 0.0
            for row in range(first, last):
                old = predictor[row]
                new = old + loadings[row, loading] * change
                own = values[row], sizes[row], dispersions[row], shapes[row]
                gain += row_kernel(family, own[0], own[1], own[2], own[3], new)
                gain -= row_kernel(family, own[0], own[1], own[2], own[3], old)
                gain += precisions[row] * (new - old) * ((new + old) / 2 - targets[row])
            change = change if gain > -exponentials[node] else 0.0
        changes[node] = change
        for k in range(starts[node], starts[node + 1]):
            innovations[conditionals[k]] += entries[places[k]] * change
        for row in range(first, last):
            predictor[row] += loadings[row, loading] * change
