"""Vectors that stand in for normal draws: a determinant or a variance is estimated from a few.

Their entries follow from the sites' keys, so pieces that overlap agree where they do.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.gaussian.latent.pieces import LatentPiece
from bigspatial.graphs.hashing import hash_rows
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
class Probes:
    """Each node has ±1 in the vector of its colour, and 0 in the others.

    Their outer products sum to the identity but between nodes of one colour, which are far apart.
    So a variance has a fraction of the error that as many normal draws would leave.
    """

    count: int  # A multiple of `COLUMNS`.
    colours: IntArray
    signs: FloatArray

    @staticmethod
    def of(piece: LatentPiece, count: int, by_site: IntArray | None = None) -> "Probes":
        """`by_site` are `spread_colours`, of which there are `site_colours`."""
        graph, depth = piece.graph, piece.structure.depth
        among = site_colours(count, depth)
        if by_site is None:
            own = np.arange(len(graph.keys))
            by_site = spread_colours(graph.positions, graph.keys, own, graph.neighbors, among)
        colours = (by_site[:, None] * (count // among) + np.arange(depth)).ravel() % count
        return Probes(count, colours, (1.0 - 2 * (_bits(piece, 3) & 1)) * piece.free)

    def blocks(self) -> Iterator[FloatArray]:
        for first in range(0, self.count, COLUMNS):
            block = new_block(len(self.colours))
            nodes = np.flatnonzero((self.colours >= first) & (self.colours < first + COLUMNS))
            block[nodes, self.colours[nodes] - first] = self.signs[nodes]
            yield block


def site_colours(probes: int, depth: int) -> int:
    """Each stands for a run of the probes, which a site's nodes take in turn."""
    return max(probes // depth, _FEWEST_COLOURS)


def spread_colours(
    positions: FloatArray, keys: IntArray, own: IntArray, neighbors: IntArray, count: int
) -> IntArray:
    """For each of the `own` sites, one of so many colours. Close neighbours of a site differ.

    The other sites' colours are chosen elsewhere. So a site that has such neighbours keeps to
    one half of the colours, by the side that they are on, and they will keep to the other.
    """
    members = np.c_[own, neighbors[:, :_NEAREST]].astype(np.int32)
    places = np.argsort(members.ravel(), kind="stable")
    starts = np.searchsorted(members.ravel()[places], np.arange(len(keys) + 1))
    colours = np.full(len(keys) + 1, count)  # Padding's -1 lands on the spare entry.
    foreign = np.append(~np.isin(np.arange(len(keys)), own), False)[members]
    border = np.flatnonzero(foreign.any(axis=1))
    offsets = positions[members[border]] - positions[own[border], None]
    pulls = (offsets * foreign[border, :, None]).sum(axis=1)
    is_above = pulls[np.arange(len(border)), np.abs(pulls).argmax(axis=1)] > 0
    ranges = np.tile([0, count], (len(keys), 1))
    ranges[own[border]] = count // 2 * np.c_[is_above, is_above + 1]
    order, hashes = own[np.argsort(keys[own])], hash_rows(keys[:, None], 4)
    _colour(order, members, places, starts, ranges, hashes, colours)
    return colours[own]


@compiled
def _colour(
    order: IntArray,
    members: IntArray,
    places: IntArray,
    starts: IntArray,
    ranges: IntArray,
    hashes: IntArray,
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
        low, high = ranges[site, 0], ranges[site, 1]
        best = colour = low + hashes[site] % (high - low)
        for _ in range(high - low - 1):
            if costs[best] == 0.0:
                break
            colour = colour + 1 if colour + 1 < high else low
            if costs[colour] < costs[best]:
                best = colour
        colours[site] = best
