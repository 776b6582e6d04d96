"""The length of the way by water between two places, through the waypoints that they see.

Each waypoint is linked to near ones that it sees, and a route is the shortest way along the links.
Routes join only places of one basin: a part of the domain that is connected within the data's
convex hull. Beyond the end of a complete wall each place takes the nearer basin, so a map has a
step there, outside the hull.

There are at most 100,000 waypoints, or 24,000 for data over 2,000 km across, shared among the
epochs of barriers that change. A creek that is too narrow for them gets the paper's detours, or
else the trend. The client finds the routes, in about 8 s for the Chesapeake's 275,000 vertices, and
refits to the same region use them again.
"""

import hashlib
import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.geometry.barriers import Barriers, as_epochs, by_epoch, fingerprint, is_fenced
from bigspatial.geometry.visibility import nearest_edges
from bigspatial.graphs.boragp_neighbors import via_waypoint
from bigspatial.graphs.hub_labels import hub_labels, shortest_through
from bigspatial.graphs.kdtree import LAST_KEY
from bigspatial.graphs.neighbors import Index, nearest_earlier
from bigspatial.graphs.visible_neighbors import Sight
from bigspatial.graphs.waypoints import place_waypoints

_MOST_WAYPOINTS = 100_000
_OCEAN_KM, _MOST_IN_AN_OCEAN = 2000.0, 24_000  # On a map so wide, creeks do not show.
_FEWEST_IN_AN_EPOCH = 1000
_LINKS, _REPAIRS = 6, 2
_STEPS_A_SPACING = 4
_MARGIN = 3  # Spacings.

# Searches go this many times as far as they would with no barriers. Both are squared.
_USUAL, _WIDE = 3.0**2, 8.0**2


class _Network(HoldsArrays):
    """Waypoints, linked to near ones that they see."""

    def __init__(self, sight: Sight, positions: FloatArray) -> None:
        self.positions, count = positions, len(positions)
        index = Index(positions, np.arange(count), np.eye(positions.shape[1]))
        coarser = nearest_earlier(positions, index.keys, _LINKS, count).reach
        near = index.nearest(positions, _LINKS).reach
        lists = [
            sight.nearest(index, positions, _LINKS, index.keys, _USUAL * coarser).rows,
            sight.nearest(index, positions, _LINKS // 2 + 1, None, _USUAL * near).rows,
        ]
        for _ in range(_REPAIRS):
            lists.append(self._bridges(sight, self._linked(lists), _WIDE * near))
        self.links = self._linked(lists)
        self.labels = hub_labels(self.links)

    def _bridges(self, sight: Sight, links: sparse.csr_array, within: FloatArray) -> IntArray:
        """From each part of the network to a larger one: down a long creek, or round one bend."""
        positions, count = self.positions, len(within)
        parts = csgraph.connected_components(links)[1]
        ranks = np.argsort(np.argsort(-np.bincount(parts), kind="stable"))[parts] * count
        index = Index(positions, ranks + np.arange(count), np.eye(positions.shape[1]))
        rows = sight.nearest(index, positions, 1, ranks, within).rows
        near = index.nearest(positions, _LINKS, ranks, within).rows
        stuck = (near[:, 0] >= 0) & ~np.isin(parts, parts[rows[:, 0] >= 0])
        rows[stuck] = via_waypoint(sight, positions[stuck], positions, near[stuck])[:, :1]
        return rows

    def _linked(self, lists: list[IntArray]) -> sparse.csr_array:
        rows = np.hstack(lists)
        own, places = np.nonzero(rows >= 0)
        ends = own.astype(np.int32), rows[own, places]
        links = sparse.csr_array((np.ones(len(own)), ends), (len(rows), len(rows)))
        links = (links + links.T).tocoo()
        links.data = np.linalg.norm(self.positions[links.row] - self.positions[links.col], axis=1)
        return links.tocsr()


# Folds, trials and refits have nearly the same data, and so the same network. The latest is kept,
# under each request that led to it and under its waypoints' digest.
_LATEST: dict[tuple[object, ...], _Network] = {}


def _network(sight: Sight, box: FloatArray, spacing: float, most: int) -> _Network | None:
    """Its region and its step are rounded, on the barriers' own scale. None if it is empty."""
    barriers = sight.barriers
    assert isinstance(barriers, Barriers)
    if not len(barriers.points):
        return None
    origin, unit = np.array([*barriers.frame[:2], 0.0])[: box.shape[1]], barriers.frame[2]
    diagonal = max(float(np.linalg.norm(box[1] - box[0])), spacing)
    radius, finest = (
        unit * 2.0 ** math.ceil(math.log2(length / unit))
        for length in (diagonal, spacing / _STEPS_A_SPACING)
    )
    centre = origin + np.round((box.mean(axis=0) - origin) * 2 / radius) * radius / 2
    name = fingerprint(barriers)
    request = name, *centre.tolist(), radius, finest, most
    if (found := _LATEST.get(request)) is None:
        positions = place_waypoints(barriers, centre, radius, finest, most)
        if not len(positions):
            return None
        digest = name, hashlib.sha256(positions.tobytes()).digest()
        if (found := _LATEST.get(digest)) is None:
            _LATEST.clear()
            found = _Network(replace(sight, fence=sight.fence[:0]), positions)
        _LATEST[request] = _LATEST[digest] = found
    return found


class _Waters(HoldsArrays):
    """A network, cut into the basins that are apart within the data's fence.

    No route joins two basins, so none leads round the end of a wall that parts the data. But a
    river may wind outside the fence and back, so water there counts as inside if it is nowhere a
    `spacing` from a shore. Any other waypoint is in the nearest basin that reaches it without
    leaving the data's box and turning back. Behind a wall that spans the box, that is none, or -1.
    """

    def __init__(self, sight: Sight, network: _Network, spacing: float) -> None:
        self.sight, self.network = sight, network
        positions, links = network.positions, network.links
        inside, count = is_fenced(sight.fence, positions), len(positions)
        outside, barriers = np.flatnonzero(~inside), as_epochs(sight.barriers).barriers[0]
        if len(outside):
            parts = csgraph.connected_components(links[outside][:, outside])[1]
            is_wide = nearest_edges(barriers, positions[outside], spacing)[1] < 0
            inside[outside] = ~np.isin(parts, parts[is_wide])
        self.index = Index(positions, np.arange(count) + count * ~inside, np.eye(len(positions.T)))
        self.sides = np.where(inside, 0, _sides_passed(sight.fence, positions))
        self.basins, within = np.full(count, -1), np.flatnonzero(inside).astype(np.int32)
        if len(within):
            self.basins[within] = csgraph.connected_components(links[within][:, within])[1]
            onward = links.tocoo(copy=True)
            onward.data[(self.sides[onward.row] & ~self.sides[onward.col]) > 0] = 0.0
            onward.eliminate_zeros()
            sources = csgraph.dijkstra(onward.tocsr(), True, within, True, min_only=True)[2]
            self.basins = np.where(sources < 0, -1, self.basins[np.maximum(sources, 0)])

    def lengths(self, targets: FloatArray, sites: FloatArray, rows: IntArray) -> FloatArray:
        used, pairs = _used(rows)
        (starts, first), (ends, last) = self._ways_in(targets), self._ways_in(sites[used])
        pairs[(first[:, None] != last[pairs]) | (first[:, None] < 0)] = -1
        lengths = np.empty(rows.shape)
        shortest_through(self.network.labels, starts, ends, pairs, lengths)
        return lengths

    def in_basin(self, targets: FloatArray, sites: FloatArray, rows: IntArray) -> BoolArray:
        """A target of no basin may use the data that it sees."""
        used, pairs = _used(rows)
        first, last = self._ways_in(targets)[1][:, None], self._ways_in(sites[used])[1][pairs]
        return (first == last) | ((first < 0) & is_fenced(self.sight.fence, sites[used])[pairs])

    def _ways_in(self, positions: FloatArray) -> tuple[tuple[IntArray, FloatArray], IntArray]:
        """The nearest waypoints in sight with their distances, and each position's basin."""
        index, sight = self.index, self.sight
        at = np.ascontiguousarray(positions[:, : index.positions.shape[1]])
        before = np.where(is_fenced(sight.fence, at), len(index.keys), LAST_KEY)
        near = index.nearest(at, _LINKS)
        rows = sight.nearest(index, at, _LINKS, before, _USUAL * near.reach).rows
        blind = rows[:, 0] < 0
        rows[blind] = sight.nearest(index, at[blind], _LINKS, None, _WIDE * near.reach[blind]).rows
        blind = rows[:, 0] < 0
        rows[blind] = via_waypoint(sight, at[blind], index.positions, near.rows[blind])
        onward = (rows >= 0) & ((self.sides[rows] & ~_sides_passed(sight.fence, at)[:, None]) == 0)
        first = rows[np.arange(len(rows)), onward.argmax(axis=1)]
        distances = np.linalg.norm(index.positions[rows] - at[:, None], axis=2)
        return (rows, distances), np.where(onward.any(axis=1), self.basins[first], -1)


def _box(fence: FloatArray) -> FloatArray:
    return fence[:: max(len(fence) // 4, 1)].copy()


def _sides_passed(fence: FloatArray, positions: FloatArray) -> IntArray:
    """One bit for each side of the data's box."""
    passed = np.zeros(len(positions), dtype=np.int64)
    for bit, side in enumerate(_box(fence)):
        passed[~is_fenced(side[None], positions)] += 1 << bit
    return passed


def _used(rows: IntArray) -> tuple[IntArray, IntArray]:
    """The distinct rows but -1, and each entry's place among them, or -1."""
    places = np.zeros(rows.max(initial=0) + 2, dtype=np.int64)
    places[rows] = 1
    used = np.flatnonzero(places[:-1])
    places[used], places[-1] = np.arange(len(used)), -1
    return used, places[rows]


class Routes(HoldsArrays):
    """For the data in a `box`. Where barriers change, a target goes by those of its own time.

    A target keeps to its basin, but for what it sees from well outside the box.
    """

    def __init__(self, sight: Sight, box: FloatArray, spacing: float) -> None:
        self._sight, epochs = sight, as_epochs(sight.barriers).barriers
        is_ocean = epochs[0].spherical and np.linalg.norm(box[1] - box[0]) > _OCEAN_KM
        most = _MOST_IN_AN_OCEAN if is_ocean else _MOST_WAYPOINTS
        most = max(most // len(epochs), _FEWEST_IN_AN_EPOCH)
        self._margin = _box(sight.fence)
        self._margin[:, 3] += _MARGIN * spacing * np.linalg.norm(self._margin[:, :3], axis=1)
        self._waters: list[_Waters | None] = []
        for barriers in epochs:
            own = replace(sight, barriers=barriers, max_distance=math.inf)
            network = _network(own, box, spacing, most)
            self._waters.append(None if network is None else _Waters(own, network, spacing))

    def walled_throughout(self) -> "Routes":
        other = copy(self)
        other._margin = self._margin[:0]
        return other

    def lengths(self, targets: FloatArray, sites: FloatArray, rows: IntArray) -> FloatArray:
        """From each target to its `rows` of `sites`; infinite for -1, and where there is no way."""
        lengths = np.full(rows.shape, np.inf)
        for waters, some in self._asking(targets, rows):
            lengths[some] = waters.lengths(targets[some], sites, rows[some])
        return np.where(lengths <= self._sight.max_distance, lengths, np.inf)

    def in_basin(self, targets: FloatArray, sites: FloatArray, rows: IntArray) -> IntArray:
        """With -1 for the sites that a target might see past the end of a wall."""
        fence, (used, pairs) = self._sight.fence, _used(rows)
        inside = np.append(is_fenced(fence, sites[used]), True)[pairs]
        inside &= is_fenced(fence, targets)[:, None]
        doubts, rows = ~inside & is_fenced(self._margin, targets)[:, None], rows.copy()
        asked = np.where(doubts, rows, -1)
        for waters, some in self._asking(targets, asked):
            kept = waters.in_basin(targets[some], sites, asked[some]) | ~doubts[some]
            rows[some] = np.where(kept, rows[some], -1)
        return rows

    def _asking(self, targets: FloatArray, rows: IntArray) -> Iterator[tuple[_Waters, IntArray]]:
        """The targets that have any rows, by epoch."""
        asking, epochs = np.flatnonzero((rows >= 0).any(axis=1)), as_epochs(self._sight.barriers)
        for barriers, some in by_epoch(self._sight.barriers, targets[asking]):
            waters = self._waters[[own is barriers for own in epochs.barriers].index(True)]
            if waters is not None and len(asking):
                yield waters, asking[some]
