"""The cells ordered and cut into patches, in tasks that each see one region or one separator.

The regions depend on the cells, the field's stencil and the footprints, and never on the workers
or on `subdomains`. So neither does the order of elimination, nor the draws that a seed gives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.fused.batches import Batches, reduce_parts
from bigspatial.engine.fused.elimination import (
    Addressed,
    beside_inputs,
    delivered,
    tally,
)
from bigspatial.engine.scratch import Keeper, Parcels
from bigspatial.engine.tasks import PerClient, as_task, compute, inline, persist, task
from bigspatial.gaussian.fused.patches import (
    CellPatch,
    FieldStencil,
    Measurements,
    PlacedBasis,
    Ties,
    bare_patch,
    deal,
    entries_of,
    load,
)
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.linalg.coarse_dissection import Bisections, CoarseOrder, heights_of, parts_below
from bigspatial.linalg.nested_dissection import eliminate
from bigspatial.linalg.runs import Labelling, Runs
from bigspatial.linalg.sparse_cholesky import Subtree, split
from bigspatial.solvers.fused.basis import CellsAndBasis
from bigspatial.solvers.fused.cells import CellIndex, Cells
from bigspatial.solvers.fused.memory import region_cells, subdomain_cells

_SAMPLE_A_REGION = 500

# The labels of a part's parcels, besides the places of its patches.
_OUTLINE, _TOP, _ORDER = -2, -3, -4


@dataclass(frozen=True, eq=False)
class _Plan:
    stencil: FieldStencil
    depth: int  # The rounds of cuts that make the regions.
    design_columns: int
    subdomains: int | None

    @property
    def parts(self) -> int:
        return 2 ** (self.depth + 1) - 1


@dataclass(frozen=True, eq=False)
class _Outline(HoldsArrays):
    """What the client learns of a part's patches."""

    children: list[list[int]]
    sizes: IntArray  # (patches, 3): the own cells, the factor's numbers, and `working_size`.
    boxes: FloatArray
    degree: int


class Dissection:
    """The engine's `BarePatches`. `boxes` (patches, 2, axes) bound the sites in each."""

    def __init__(
        self,
        ground: CellsAndBasis,
        batches: Batches,
        stencil: FieldStencil,
        design_columns: int,
        subdomains: int | None,
        keeper: Keeper,
    ) -> None:
        depth = max(math.ceil(math.log2(ground.sketch.cells / region_cells(stencil.steps))), 0)
        plan = _Plan(stencil, depth, design_columns, subdomains)
        self._parcels = PerClient(partial(_dissected, ground, batches, plan, keeper))
        outlines: list[_Outline] = compute([part[_OUTLINE] for part in self._parcels.get()])
        self.children: list[list[int]] = []
        tops: list[int] = []
        for outline, below in zip(outlines, parts_below(depth), strict=True):
            own = [[len(self.children) + i for i in inputs] for inputs in outline.children]
            self.children += [[tops[part] for part in below]] if below else own
            tops.append(len(self.children) - 1)
        cells, factors, working = np.vstack([outline.sizes for outline in outlines]).T
        self.ends, self.degree = np.cumsum(cells), max(outline.degree for outline in outlines)
        self.factor_size, self.working_size = int(factors.sum()), int(working.max())
        self.boxes = np.concatenate([outline.boxes for outline in outlines])

    def bare(self) -> list[Delayed]:
        return [part[i] for part in self._parcels.get() for i in sorted(part) if i >= 0]

    def rank(self) -> list[Delayed]:
        return [inline(_rank, *(part[_ORDER] for part in self._parcels.get()))]

    def release(self) -> None:
        self._parcels.release()


def _rank(*orders: IntArray) -> IntArray:
    rank, start = np.empty(sum(map(len, orders)), dtype=np.int32), 0
    for order in orders:
        rank[order] = np.arange(start, start := start + len(order))
    return rank


def _dissected(
    ground: CellsAndBasis, batches: Batches, plan: _Plan, keeper: Keeper
) -> list[dict[int, Delayed]]:
    """Each part's parcels."""
    cells, tree = ground.cells, parts_below(plan.depth)
    ties = [inline(Measurements.ties, one) for one in batches.tasks()] if batches.widest > 1 else []
    order = persist([_coarse_order(cells, ties, plan)])[0]
    dealt = _dealt(ties, order, plan, keeper)
    bodies = cells.bodies.task() if plan.stencil.is_spline else as_task(None)
    shared, no_ties = (cells.task(), ground.basis.task(), order, bodies), inline(_distinct)

    def call(make: Any, part: int, *inputs: Delayed, **constants: object) -> Delayed:
        own = inline(_Part, *shared, dealt.get(part, no_ties), part=part, plan=plan)
        return task(make, own, *inputs, **constants)

    def kept(calls: dict[int, Delayed], stage: str | None) -> dict[int, dict[int, Delayed]]:
        with beside_inputs():
            each = keeper.keep_parcels([*calls.values()], stage, bulky=True)
        return dict(zip(calls, each, strict=True))

    regions = [part for part, below in enumerate(tree) if not below]
    counts = batches.counts.task()
    calls = {part: call(_region, part, counts, turn=turn) for turn, part in enumerate(regions)}
    parcels, separators = kept(calls, "Ordering" if plan.depth else None), {}
    tops = {part: parcels[part][_TOP] for part in regions}
    for part, below in enumerate(tree):
        if below:
            separators[part] = call(_separator, part, *(tops[child] for child in below))
            tops[part] = task(_top, separators[part])
    parcels |= kept(separators, None) if separators else {}
    return [parcels[part] for part in range(len(tree))]


def _coarse_order(cells: CellIndex, ties: Sequence[Delayed], plan: _Plan) -> Delayed:
    if not plan.depth:
        whole = Labelling(np.array([0]), np.array([cells.count]), np.array([0]))
        return task(_joined, as_task(whole), parts=1)
    cuts = task(_bisections, cells.task(), depth=plan.depth)
    crossing = [inline(_crossing, cells.task(), cuts, one) for one in ties]
    across = reduce_parts(crossing, _latest) if ties else task(_latest)
    blocks = cells.each(_parts, cuts, across, steps=plan.stencil.steps)
    return task(_joined, *blocks, parts=plan.parts)


def _bisections(cells: Cells, depth: int) -> Bisections:
    each = np.arange(min(_SAMPLE_A_REGION * 2**depth, len(cells)))
    # One from each stretch of the numbers, but at no fixed stride, which the rows could share.
    sample = (len(cells) / len(each) * (each + as_fraction(hash_rows(each[:, None])))).astype(int)
    heights, (which, others) = heights_of(cells.layout(sample)), cells.touching(sample)
    reaches = np.zeros_like(heights)
    np.maximum.at(reaches, which, np.abs(heights_of(cells.layout(others)) - heights[which]))
    return Bisections(heights, reaches, depth)


def _crossing(cells: Cells, cuts: Bisections, ties: Ties) -> IntArray:
    """(k, 2) cells, each with a later region that it is tied to."""
    regions = cuts.regions(cells.layout(ties.pairs.ravel())).reshape(-1, 2)
    return np.column_stack([ties.pairs.ravel(), regions[:, ::-1].ravel()])[
        (regions < regions[:, ::-1]).ravel()
    ]


def _latest(*crossings: IntArray) -> IntArray:
    every = np.vstack([np.empty((0, 2), np.int64), *crossings])
    every = every[np.argsort(-every[:, 1])]
    return every[np.unique(every[:, 0], return_index=True)[1]]


def _parts(
    cells: Cells, cuts: Bisections, across: IntArray, block: IntArray, steps: int
) -> Labelling:
    near, links = cells.around(block, steps)
    regions = cuts.regions(cells.layout(near))
    latest = regions.copy()
    for _ in range(steps):
        ends = latest[links]
        differ = ends[:, 0] != ends[:, 1]
        np.maximum.at(latest, links[differ], ends[differ, ::-1])
    own = slice(first := np.searchsorted(near, block[0]), first + len(block))
    tied = across[(across[:, 0] >= block[0]) & (across[:, 0] <= block[-1])]
    np.maximum.at(latest[own], tied[:, 0] - block[0], tied[:, 1])
    return Labelling.of(block, cuts.part(regions[own], latest[own]))


def _joined(*blocks: Labelling, parts: int) -> CoarseOrder:
    return CoarseOrder(Labelling.join(blocks), parts)


def _dealt(
    ties: Sequence[Delayed], order: Delayed, plan: _Plan, keeper: Keeper
) -> dict[int, Delayed]:
    """Each tie goes to the earlier of its cells' parts."""
    if not ties:
        return {}
    addressed = keeper.keep([inline(_address, one, order) for one in ties])
    pieces = delivered(addressed, tally(addressed, plan.parts), keeper)
    return {
        part: reduce_parts([inline(_items, piece) for piece in some], _distinct)
        for part, some in pieces.items()
    }


def _address(ties: Ties, order: CoarseOrder) -> Addressed:
    return Addressed(order.parts.at(ties.pairs).min(axis=1, keepdims=True), ties)


def _items(addressed: Addressed) -> Ties:
    return addressed.items


def _distinct(*parts: Ties) -> Ties:
    return Ties.join(parts).distinct()


class _Part:
    """A region or a separator, with the entries of P that join its cells to no earlier part's.

    `pairs` are Q's and `ties` the footprints', both as (2, k) ranks in the coarse order.
    """

    def __init__(
        self,
        cells: Cells,
        basis: PlacedBasis,
        order: CoarseOrder,
        bodies: Labelling | None,
        ties: Ties,
        part: int,
        plan: _Plan,
    ) -> None:
        self.cells, self.basis, self.order, self.plan = cells, basis, order, plan
        self.span, self.is_root = order.span(part), part == plan.parts - 1
        self.own = order.nodes(np.arange(self.span.start, self.span.stop))
        near, links = cells.around(self.own, plan.stencil.steps)
        sizes = None if bodies is None else bodies.sizes()[bodies.at(near)]
        rows = np.searchsorted(near, self.own)
        terms = [term.tocsr()[rows] for term in plan.stencil.terms(links, len(near), sizes)]
        self.degree = int(np.diff(terms[1].indptr).max(initial=0))
        places = np.array(sum(map(abs, terms[1:]), terms[0]).tocoo().coords, dtype=np.int64)
        first, second = places[0] + self.span.start, order.ranks(near)[places[1]]
        is_mine = (second >= self.span.stop) | ((second >= self.span.start) & (second <= first))
        self.pairs, self.ties = np.array([first, second])[:, is_mine], order.ranks(ties.pairs).T
        self.powers = entries_of(terms, places[:, is_mine])

    def patch(
        self,
        piece: Subtree,
        cells: IntArray,
        below: Sequence[IntArray],
        entries: tuple[IntArray, FloatArray],
        is_top: bool,
    ) -> CellPatch:
        where, columns = (cells, self.cells.centres(cells)), self.plan.design_columns
        is_root = is_top and self.is_root
        return bare_patch(piece, *where, self.basis, below, entries, columns, is_root)

    def parcels(self, patches: list[CellPatch], children: list[list[int]]) -> Parcels:
        pieces, own = [p.piece for p in patches], [p.cells[: p.piece.own] for p in patches]
        sizes = np.array([[piece.own, piece.panels, piece.working_size] for piece in pieces])
        nowhere = np.repeat([[np.inf], [-np.inf]], patches[0].basis.positions.shape[1], axis=1)
        tiling, kept = self.cells.tiling, self.cells.kept
        boxes = np.array([tiling.box(kept.at(some)) if len(some) else nowhere for some in own])
        others = {
            _OUTLINE: _Outline(children, sizes, boxes, self.degree),
            _TOP: (pieces[-1].boundary, patches[-1].columns),
            _ORDER: np.concatenate(own).astype(np.int32),
        }
        return Parcels(dict(enumerate(patches)) | others)


def _top(parcels: Parcels) -> tuple[IntArray, IntArray]:
    return parcels.by_label[_TOP]


def _region(part: _Part, counts: IntArray, turn: int) -> Parcels:
    """It is the region of this `turn`."""
    span, linked = part.span, np.hstack([part.pairs, part.ties])
    ranks = np.append(np.arange(span.start, span.stop), np.unique(linked[linked >= span.stop]))
    places = Runs.of(ranks).places(linked.ravel()).reshape(2, -1)
    marks = np.ones(places.shape[1], dtype=np.bool_), tuple(places)
    graph = sparse.csr_array(marks, shape=(len(ranks), len(ranks)))
    graph = graph + graph.T
    order, tree = eliminate(graph.indptr, graph.indices, part.cells.layout(part.own))
    cells = np.append(part.own[order], part.order.nodes(ranks[len(span) :]))
    final = ranks.copy()
    final[order] = ranks[: len(span)]
    pairs = final[places[:, : part.pairs.shape[1]]]

    loads, regions = load(1, counts[cells[: len(span)]]), 2**part.plan.depth
    if part.plan.subdomains is None:  # Crowded cells get smaller ones.
        subdomains = math.ceil(loads.sum() / subdomain_cells(len(part.cells)))
    else:
        subdomains = (part.plan.subdomains + turn) // regions
    pieces, children = split(tree, subdomains, loads)
    shares = deal(pairs.min(axis=0), span.start + np.cumsum([piece.own for piece in pieces]))
    patches: list[CellPatch] = []
    for piece, inputs, mine in zip(pieces, children, shares, strict=True):
        own, below = cells[piece.nodes], [patches[i].columns for i in inputs]
        piece.renumber(ranks, span.start)
        entries = pairs[:, mine], part.powers[mine]
        patches.append(part.patch(piece, own, below, entries, piece is pieces[-1]))
    return part.parcels(patches, children)


def _separator(part: _Part, *inputs: tuple[IntArray, IntArray]) -> Parcels:
    boundaries, below = zip(*inputs, strict=True)
    linked = np.append(part.pairs, part.ties)
    piece = Subtree.separator(part.span.start, len(part.span), linked, boundaries)
    patch = part.patch(piece, part.order.nodes(piece.nodes), below, (part.pairs, part.powers), True)
    return part.parcels([patch], [[]])
