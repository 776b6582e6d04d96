"""Vectors that stand in for normal draws: a determinant or a variance is estimated from a few.

Their entries follow from the sites' keys, so pieces that overlap agree where they do.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.gaussian.latent.pieces import LatentPiece
from bigspatial.graphs.hashing import hash_rows, standard_normals
from bigspatial.jit import compiled
from bigspatial.linalg.triangle_blocks import COLUMNS, new_block

_FEWEST_COLOURS = 16  # Of sites, however many nodes each has.
_NEAREST = 30  # Of a site's neighbours, so many count in its colour.


def _bits(piece: LatentPiece, seed: int) -> IntArray:
    """A hash for each node."""
    keys, depth = piece.graph.keys, piece.structure.depth
    return hash_rows(np.c_[keys.repeat(depth), np.tile(np.arange(depth), len(keys))], seed)


def random_signs(piece: LatentPiece) -> FloatArray:
    """A block of independent ±1, with zeros at the nodes that are not free."""
    block = new_block(len(piece.parents))
    block[:] = 1 - 2 * (_bits(piece, 2)[:, None] >> np.arange(COLUMNS) & 1)
    block[~piece.free] = 0.0
    return block


@dataclass(frozen=True, eq=False)
class ColouredProbes:
    """Each node's entries are the row of a Hadamard matrix that its colour names, with any sign.

    The probes' outer products then sum to the identity but between nodes of one colour, which are
    far apart. So a variance has a fraction of the error that as many normal draws would leave.

    Nodes that were coloured apart are in different groups. Each group flips the matrix's columns
    in its own way, so that two such nodes are nearly orthogonal whatever their colours.
    """

    count: int  # A power of two, from `COLUMNS` up.
    colours: IntArray
    groups: IntArray
    signs: FloatArray

    @staticmethod
    def of(piece: LatentPiece, count: int, by_site: IntArray | None = None) -> "ColouredProbes":
        """`by_site` has rows of groups and of `spread_colours`, among so many `site_colours`."""
        graph, depth = piece.graph, piece.structure.depth
        among, own = site_colours(count, depth), np.arange(len(graph.keys))
        if by_site is None:
            by_site = np.array([0 * own, spread_colours(graph.keys, own, graph.neighbors, among)])
        colours = (by_site[1, :, None] * (count // among) + np.arange(depth)).ravel() % count
        signs = (1.0 - 2 * (_bits(piece, 3) & 1)) * piece.free
        return ColouredProbes(count, colours, piece.by_node(by_site[0]), signs)

    def blocks(self) -> Iterator[FloatArray]:
        groups, places = np.unique(self.groups, return_inverse=True)
        flips = np.sign(standard_normals(groups.astype(np.int64), range(self.count), 0))
        rows, matrix = places * self.count + self.colours, hadamard(self.count) / self.count**0.5
        for some in np.arange(self.count).reshape(-1, COLUMNS):
            table = (flips[:, None, some] * matrix[:, some]).reshape(-1, COLUMNS)
            yield np.multiply(table.take(rows, 0), self.signs[:, None], out=new_block(len(rows)))


def site_colours(probes: int, depth: int) -> int:
    """Each stands for a run of the probes, which a site's nodes take in turn."""
    return max(probes // depth, _FEWEST_COLOURS)


def spread_colours(keys: IntArray, own: IntArray, neighbors: IntArray, count: int) -> IntArray:
    """For each of the `own` sites, one of so many colours. Close neighbours of a site differ."""
    members = np.c_[own, neighbors[:, :_NEAREST]].astype(np.int32)
    places = np.argsort(members.ravel(), kind="stable")
    starts = np.searchsorted(members.ravel()[places], np.arange(len(keys) + 1))
    colours = np.full(len(keys) + 1, count)  # Padding's -1 lands on the spare entry.
    firsts = hash_rows(keys[:, None], 4) % count
    _colour(own[np.argsort(keys[own])], members, places, starts, firsts, colours)
    return colours[own]


@compiled
def _colour(
    order: IntArray,
    members: IntArray,
    places: IntArray,
    starts: IntArray,
    firsts: IntArray,
    colours: IntArray,
) -> None:
    """Each site takes the colour that weighs least in the conditionals that it is in."""
    count, width = colours[-1], members.shape[1]
    weights, costs = 1 / (1.0 + np.arange(width)), np.zeros(count + 1)
    for site in order:
        costs[:] = 0.0
        for place in places[starts[site] : starts[site + 1]]:
            row = place // width
            weight = weights[place - row * width]
            for k in range(width):
                costs[colours[members[row, k]]] += weight * weights[k]
        best = colour = firsts[site]
        for _ in range(count - 1):
            if costs[best] == 0.0:
                break
            colour = colour + 1 if colour + 1 < count else 0
            if costs[colour] < costs[best]:
                best = colour
        colours[site] = best
