"""Joins a neighbour graph's patches into pieces, and runs a chain's moves on every piece."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.partitions import Partitions, site_tolerance
from bigspatial.engine.tasks import compute, ordered_sum, persist, task
from bigspatial.gaussian.latent import moves
from bigspatial.gaussian.latent.gibbs import Border, Columns, Terms, columns_of, seam_columns, sweep
from bigspatial.gaussian.latent.moves import PieceState
from bigspatial.gaussian.latent.pieces import FieldLayout, LatentPiece, ParentGraph
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.graphs.neighbors import Index
from bigspatial.graphs.orderings import parents_first
from bigspatial.linalg.dense import one_blas_thread

# A chain mixes best in one piece, and at this size a step still takes about a second.
_PIECE_SIZE = 300_000


def groups_of(partitions: Partitions, most: float) -> list[range]:
    """Halved as the partitions' own cuts were, so that each group fills a box."""
    most = min(most, dask.config.get("bigspatial.piece-size", _PIECE_SIZE))
    sizes = np.array([outline.sites for outline in partitions.outlines])

    def halve(group: range) -> list[range]:
        if len(group) == 1 or sizes[group].sum() <= most:
            return [group]
        return halve(group[: len(group) // 2]) + halve(group[len(group) // 2 :])

    return halve(range(len(sizes)))


def split_pieces(patches: list[Delayed], groups: list[range], layout: FieldLayout) -> list[Delayed]:
    joined = persist([task(_join, *(patches[i] for i in group)) for group in groups])
    seam = task(_seam_keys, *(task(_foreign_keys, patch) for patch in joined))
    return [task(_piece, patch, seam, layout=layout) for patch in joined]


def referenced_piece(
    patches: list[Delayed], observed: Partitions, rule: Delayed, count: int, layout: FieldLayout
) -> Delayed:
    """The patches are those of the reference sites, on which every other site is conditioned."""
    inputs = task(_join, *patches), rule, *observed.tasks()
    return task(_referenced_piece, *inputs, count=count, layout=layout)


def _join(*patches: Patch) -> Patch:
    if patches[0].neighbors is None:
        count = len(patches[0].sites)
        earlier = np.where(np.tri(count, count - 1, -1), np.arange(count - 1), -1)
        sites = Sites.in_order(patches[0].sites)
        return Patch(sites, np.arange(count), earlier.astype(np.int32), np.ones(count))
    sites, places = Sites.union([patch.sites for patch in patches])
    pairs = list(zip(places, patches, strict=True))
    own = np.concatenate([place[patch.own] for place, patch in pairs])
    neighbors = np.vstack([place[patch.neighbors] for place, patch in pairs])
    return Patch(sites, own, neighbors, np.ones(len(own)))


def _foreign_keys(patch: Patch) -> IntArray:
    return np.delete(patch.sites.keys, patch.own)


def _piece(patch: Patch, seam: IntArray, layout: FieldLayout) -> LatentPiece:
    graph, places = _graph(patch.sites.positions, patch.sites.keys, *_all_neighbors(patch))
    data = layout.data(patch.sites.take(patch.own), places[patch.own])
    return LatentPiece.of(layout.structure, graph, data, np.isin(graph.keys, seam))


def _all_neighbors(patch: Patch, width: int = 0) -> tuple[IntArray, IntArray]:
    """A row for each site, the halo's being empty, and the sites that are not the halo's."""
    assert patch.neighbors is not None
    neighbors = np.full((len(patch.sites), max(width, patch.neighbors.shape[1])), -1, np.int32)
    neighbors[patch.own, : patch.neighbors.shape[1]] = patch.neighbors
    return neighbors, patch.own


def _graph(
    positions: FloatArray, keys: IntArray, neighbors: IntArray, own: Sequence[int] | IntArray
) -> tuple[ParentGraph, IntArray]:
    """And the place that each site has in it."""
    order, count = parents_first(neighbors), len(keys)
    places = np.full(count + 1, -1, dtype=np.int32)
    places[order] = np.arange(count)
    neighbors = places[neighbors[order]]
    complete = np.count_nonzero(neighbors >= 0) == count * (count - 1) // 2
    if complete:
        neighbors = np.where(np.tri(count, count - 1, -1), np.arange(count - 1), -1).astype(
            np.int32
        )
    return ParentGraph(
        positions[order], keys[order], neighbors, np.isin(order, own), bool(complete)
    ), places


def _referenced_piece(
    patch: Patch, rule: Rule, *parts: Sites, count: int, layout: FieldLayout
) -> LatentPiece:
    reference, observed = patch.sites, Sites.join(parts)
    index = Index(reference.positions, reference.keys, np.eye(min(reference.positions.shape[1], 3)))
    nearest = index.nearest(observed.positions, 1)
    both = np.vstack([reference.positions, observed.positions])
    tolerance = site_tolerance(np.array([both.min(axis=0), both.max(axis=0)]))
    apart = np.flatnonzero(nearest.reach > 3 * tolerance**2)
    count = min(count, len(reference))
    theirs = rule.observations(index, observed.positions[apart], count).rows
    ours = _all_neighbors(patch, count)[0]
    positions = np.vstack([reference.positions, observed.positions[apart]])
    keys = np.append(reference.keys, -1 - np.arange(len(apart)))  # No site has a negative key.
    graph, places = _graph(positions, keys, np.vstack([ours, theirs]), np.arange(len(keys)))
    nodes = nearest.rows[:, 0].copy()
    nodes[apart] = len(reference) + np.arange(len(apart))
    data = layout.data(observed, places[nodes])
    return LatentPiece.of(layout.structure, graph, data, np.zeros(len(keys), dtype=bool))


@dataclass(frozen=True, eq=False)
class SweepPlan(HoldsArrays):
    """A piece, and how it is swept."""

    piece: LatentPiece
    inner: Columns
    border: Border


@dataclass(frozen=True, eq=False)
class Seam(HoldsArrays):
    columns: Columns
    family: int


class PieceRunner:
    """Lists hold one item for each piece. Here the items are the values themselves."""

    def __init__(self, plans: list[Any], seam: Any) -> None:
        self.plans, self.seam = plans, seam

    @classmethod
    def of(cls, pieces: list[Any], family: int) -> "PieceRunner":
        team = cls([], None)
        keys = team.call(_seam_keys, *team.each(_shared_keys, pieces))
        team.plans = team.keep([team.call(_plan, piece, keys) for piece in pieces])
        if len(pieces) > 1:
            borders = team.each(_border, team.plans)
            team.seam = team.keep([team.call(_seam, *borders, family=family)])[0]
        return team

    def call(self, function: Callable[..., Any], *inputs: Any, **constants: Any) -> Any:
        return function(*inputs, **constants)

    def keep(self, items: list[Any]) -> list[Any]:
        return items

    def total(self, items: list[Any]) -> Any:
        return sum(items[1:], items[0])

    def each(self, function: Callable[..., Any], *lists: list[Any], **constants: Any) -> list[Any]:
        return [self.call(function, *items, **constants) for items in zip(*lists, strict=True)]

    def refreshed(
        self, states: list[Any], seed: Sequence[int], learning: float | None
    ) -> list[Any]:
        """After a chromatic sweep. Unless `learning` is None, each piece leaps first."""
        states = [
            self.call(_inner_moves, state, plan, seed=[*seed, 2 + i], learning=learning)
            for i, (state, plan) in enumerate(zip(states, self.plans, strict=True))
        ]
        if self.seam is None:
            return states
        messages = self.each(_message, states, self.plans)
        changes = self.call(_sweep_seam, self.seam, *messages, seed=[*seed, 1])
        return self.each(_take_changes, states, self.plans, [changes] * len(states))

    def agreed(self, tables: list[Any]) -> list[Any]:
        """(columns, nodes) tables in which each shared node has its owner's values."""
        if self.seam is None:
            return tables
        along = self.call(_along_seam, *self.each(_own_border, tables, self.plans))
        return self.each(_take_seam, tables, self.plans, [along] * len(tables))


class _OnOneThread:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.__name__ = function, function.__name__

    def __call__(self, *inputs: Any, **constants: Any) -> Any:
        with one_blas_thread():
            return self._function(*inputs, **constants)


class DaskPieceRunner(PieceRunner):
    """The items stay on the workers."""

    def call(self, function: Callable[..., Any], *inputs: Any, **constants: Any) -> Delayed:
        return task(_OnOneThread(function), *inputs, **constants)

    def keep(self, items: list[Any]) -> list[Any]:
        return persist(items)

    def total(self, items: list[Any]) -> Any:
        return compute([ordered_sum(items)])[0]


def _shared_keys(piece: LatentPiece) -> IntArray:
    return piece.graph.keys[piece.shared]


def _seam_keys(*keys: IntArray) -> IntArray:
    return np.unique(np.concatenate(keys))


def _plan(piece: LatentPiece, seam_keys: IntArray) -> SweepPlan:
    return SweepPlan(piece, columns_of(piece, piece.free), Border.of(piece, seam_keys))


def _border(plan: SweepPlan) -> Border:
    return plan.border


def _seam(*borders: Border, family: int) -> Seam:
    return Seam(seam_columns(borders), family)


def _inner_moves(
    state: PieceState, plan: SweepPlan, seed: list[int], learning: float | None
) -> PieceState:
    random = np.random.default_rng(seed)
    if learning is not None:
        state = moves.hamiltonian_move(state, random, learning)
    return moves.gibbs_move(state, plan.inner, random)


def _message(state: PieceState, plan: SweepPlan) -> Terms:
    return plan.border.message(state.terms())


def _sweep_seam(seam: Seam, *messages: Terms, seed: list[int]) -> FloatArray:
    terms = Terms(*map(np.concatenate, zip(*messages, strict=True)))
    return sweep(seam.columns, terms, seam.family, np.random.default_rng(seed))


def _take_changes(state: PieceState, plan: SweepPlan, changes: FloatArray) -> PieceState:
    nodes = state.nodes.copy()
    nodes[plan.border.nodes] += changes[plan.border.places]
    return replace(state, nodes=nodes)


def _own_border(table: FloatArray, plan: SweepPlan) -> tuple[IntArray, FloatArray]:
    border = plan.border
    return border.places[border.own], table[:, border.nodes[border.own]]


def _along_seam(*parts: tuple[IntArray, FloatArray]) -> FloatArray:
    places, values = zip(*parts, strict=True)
    return np.hstack(values)[:, np.argsort(np.concatenate(places))]


def _take_seam(table: FloatArray, plan: SweepPlan, along: FloatArray) -> FloatArray:
    table = table.copy()
    table[:, plan.border.nodes] = along[:, plan.border.places]
    return table
