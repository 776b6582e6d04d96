"""The anchors' joint distribution given the observations y.

Deepest first, each anchor is regressed on observations and on earlier anchors:

    a = B a + W y + D z        so        mean = (I - B)^-1 W y        root = (I - B)^-1 D

D holds the conditional sds, and z independent normals. The shore screens distant anchors from
one another, so a row of the root has a few dozen entries that matter.

Each anchor is regressed on its own nearest observations, on its 24 nearest earlier anchors, and on
the shore all round it. The shore is the observations that are among some anchor's 32 nearest. Rings
of 5 to 36 points, at 1, 2 and 4 times the anchor's distance from the data, pick those nearest to
them. A row of the root keeps its entries of over 1e-5 of its variance. With very many anchors, or
under a posterior, the shore is thinner and a row keeps as few as 16.

A target that has an anchor among its nearest observations is regressed on those and on its 16
nearest anchors. With weights b on the anchors, its mean takes theirs, and its variance is the
regression's own plus |b' root|^2. The trend's columns and shared errors pass through the anchors in
the same way. There are no anchors when the neighbours are all the data.

`python -m benchmarks gaps` gives the largest departures from exact kriging across a round gap, half
as wide as a square of 4,800 sites. Smooth kernels are the hard case, since exact kriging then draws
on many hundreds of observations behind the shore.

    Kernel                                  Mean, in sds    Sd
    Exponential                             0.08            0.2%
    Exponential + broad Matérn 3/2          0.07            0.3%
    Short Matérn 5/2 + broad Matérn 3/2     0.20            2.5%
    Matérn 5/2                              0.29            6.2%
    Matérn 5/2, nearly free of noise        0.14            1.9%
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.gaussian.vecchia.kriging import add_weighted_rows, first_in_row, weighted_sums
from bigspatial.gaussian.vecchia.prediction import (
    Anchors,
    FittedField,
    Surroundings,
    anchor_noise,
    batches,
    weights_by_group,
)
from bigspatial.geometry.coordinates import mapped
from bigspatial.graphs.anchors import Layout
from bigspatial.graphs.kdtree import LAST_KEY
from bigspatial.graphs.neighbors import Index, nearest
from bigspatial.linalg.sparse_recursion import sparse_recursion

_EARLIER = 24

# An anchor looks round its gap from rings of points, at these multiples of its depth. Deep anchors
# are few and matter most, so with each grade come more points on a ring, and more
# observations of the shore for each point of each ring.
_RINGS = 1.0, 2.0, 4.0
_EFFORTS = (5, (1, 1, 1)), (12, (3, 1, 1)), (20, (6, 2, 1)), (36, (10, 2, 1))
_SKEW = np.array([0.7861513777574233, 0.5436890126920764, 0.2955977425220848])

# The shore, and the root's entries, are limited in all: many tasks hold them.
_SHORE_EACH, _SHORE_IN_ALL = 32, 1_000_000
_FEWEST_ENTRIES, _MOST_ENTRIES, _ENTRIES_IN_ALL = 16, 256, 10_000_000


@dataclass(frozen=True, eq=False)
class ShorePart(HoldsArrays):
    """The observations that are among the nearest of some anchors."""

    positions: FloatArray
    keys: IntArray
    columns: FloatArray
    noise: FloatArray
    blind: IntArray  # The anchors that have none.


def shore_part(around: Surroundings, layout: Layout, chosen: IntArray) -> ShorePart:
    count = min(_SHORE_EACH, _SHORE_IN_ALL // len(layout), around.count)
    rows = (
        around.rule.for_anchors().observations(around.index, layout.positions[chosen], count).rows
    )
    used, nodes = np.unique(rows[rows >= 0]), around.nodes
    places = nodes.positions[used], around.index.keys[used]
    return ShorePart(*places, nodes.columns[used], nodes.noise[used], chosen[rows[:, 0] < 0])


class Shore(HoldsArrays):
    """All the parts, and the anchors, made ready for searches."""

    def __init__(self, layout: Layout, *parts: ShorePart, metric: FloatArray) -> None:
        every = ShorePart(
            *map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        )
        keys, first = np.unique(every.keys, return_index=True)
        self.layout, self.columns, self.noise = layout, every.columns[first], every.noise[first]
        self.index = Index(every.positions[first], keys, metric) if len(keys) else None
        order = np.arange(len(layout))
        order[every.blind] = LAST_KEY  # It would only pull others to the trend. No search finds it.
        self.anchors = Index(layout.positions, order, metric)

    def round_about(self, chosen: IntArray, radii: FloatArray, effort: int) -> IntArray:
        """For each chosen anchor, rows of the shore in all directions, with repeats."""
        assert self.index is not None
        centres, (across, along) = self.anchors.points[chosen], self._tangents(chosen)
        found, (headings, counts) = [], _EFFORTS[effort]
        for ring, count in zip(_RINGS, counts, strict=True):
            turns = ring + 2 * np.pi * np.arange(headings)[:, None, None] / headings
            steps = ring * radii[:, None] * (np.cos(turns) * across + np.sin(turns) * along)
            rows = nearest(self.index.tree, np.concatenate(centres + steps), count).rows
            found += np.split(rows, headings)
        return np.hstack(found)

    def _tangents(self, chosen: IntArray) -> tuple[FloatArray, FloatArray]:
        """Two directions along the surface at each anchor, orthonormal in the metric."""
        frame = self.layout.frame
        first, second = (np.tile(axis, (len(chosen), 1)) for axis in frame[:2])
        if len(frame) == 3:
            up = self.layout.positions[chosen, :3]
            first = np.cross(up, _SKEW @ frame)  # No lattice has a point in that direction.
            second = np.cross(up, first)
        metric = self.anchors.metric[:, : len(frame)]
        first, second = _unit(mapped(first, metric)), mapped(second, metric)
        return first, _unit(second - first * (first * second).sum(axis=1, keepdims=True))


def _unit(vectors: FloatArray) -> FloatArray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Equations(HoldsArrays):
    """Some anchors' rows of W y, B and D, and of W summed by group."""

    chosen: IntArray
    known: FloatArray
    earlier: IntArray
    weights: FloatArray
    sds: FloatArray
    groups: sparse.csr_array | None


def anchor_equations(around: Surroundings, shore: Shore, chosen: IntArray) -> list[Equations]:
    around = around.for_anchors()
    efforts, parts = np.minimum(shore.layout.grades[chosen], len(_EFFORTS) - 1), []
    for effort, (headings, counts) in enumerate(_EFFORTS):
        alike, width = chosen[efforts == effort], around.count + headings * sum(counts)
        parts += [_equations(around, shore, alike[b], effort) for b in batches(len(alike), width)]
    return parts


def _equations(around: Surroundings, shore: Shore, chosen: IntArray, effort: int) -> Equations:
    anchors, nodes, rule = shore.anchors, around.nodes, around.rule
    at, fitted = anchors.positions[chosen], around.fitted
    near = around.with_second_kind(at, around.observations(at).rows)
    found = anchors.nearest(at, _EARLIER, chosen)
    earlier = rule.in_sight(anchors, at, found, chosen, 4 * found.reach).rows
    positions, columns, noise = nodes.positions, nodes.columns, nodes.noise
    if shore.index is not None:
        depths = np.linalg.norm(around.index.points[near[:, 0]] - anchors.points[chosen], axis=1)
        far = shore.round_about(chosen, depths, effort)
        keys = np.hstack([around.index.keys[near], shore.index.keys[far]])
        is_new = first_in_row(keys, np.hstack([near, far]) >= 0)[:, near.shape[1] :]
        far = rule.admitted(
            at, shore.index.positions, np.where(is_new & (near[:, :1] >= 0), far, -1)
        )
        near = np.hstack([near, np.where(far < 0, -1, far + len(noise))])
        positions = np.vstack([positions, shore.index.positions])
        columns, noise = np.vstack([columns, shore.columns]), np.append(noise, shore.noise)
    rows = np.hstack([near, np.where(earlier < 0, -1, earlier + len(noise))])
    every = np.vstack([positions, anchors.positions])
    every_noise = np.append(noise, np.full(len(anchors.keys), anchor_noise(fitted.covariance)))
    found_on = around.regress_on(at, every, every_noise, rows)
    observed = np.where(found_on.rows < len(noise), found_on.rows, -1)
    groups = None
    if fitted.offsets is not None:
        groups = weights_by_group(found_on.weights, observed, positions, fitted.offsets.codes)
    known = weighted_sums(found_on.weights, observed, columns)
    earlier, weights = found_on.among(len(noise), len(every), _EARLIER)
    return Equations(chosen, known, earlier, weights, np.sqrt(found_on.variances), groups)


def solved(shore: Shore, *blocks: list[Equations], fitted: FittedField, copies: int) -> Anchors:
    """`copies` is the number of such results that a task will hold at once."""
    parts, count = [part for block in blocks for part in block], len(shore.layout)
    columns, sds = np.empty((count, fitted.trend.size + 1)), np.empty(count)
    earlier, weights = np.empty((count, _EARLIER), dtype=np.int32), np.empty((count, _EARLIER))
    for part in parts:
        columns[part.chosen], sds[part.chosen] = part.known, part.sds
        earlier[part.chosen], weights[part.chosen] = part.earlier, part.weights
    add_weighted_rows(weights, earlier, np.arange(count), columns, columns)
    most = min(max(_ENTRIES_IN_ALL // (count * copies), _FEWEST_ENTRIES), _MOST_ENTRIES)
    root = sparse_recursion(earlier, weights, sparse.csr_array(sparse.diags(sds)), most)
    groups = None
    if fitted.offsets is not None:
        in_order = np.argsort(np.concatenate([part.chosen for part in parts]))
        own = sparse.vstack([part.groups for part in parts], "csr")[in_order]
        groups = sparse_recursion(earlier, weights, own, _MOST_ENTRIES)
    return Anchors(shore.anchors, columns, root, groups)
