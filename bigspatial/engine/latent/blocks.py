"""Dissects the neighbour graph into its tree of blocks, and moves arrays into and out of them.

The blocks follow from the sites alone, so a chain's draws do not depend on the workers.
"""

import math
import operator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import IntArray
from bigspatial.engine.latent.pieces import groups_of
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import compute, persist, task
from bigspatial.gaussian.latent.blocks import (
    Borrowers,
    Columnar,
    Front,
    LatentBlock,
    LinkedSites,
    block_piece,
    placed,
    places_of,
    separated,
)
from bigspatial.gaussian.latent.pieces import FieldLayout
from bigspatial.gaussian.latent.prediction import KnownNodes
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.likelihood import Patch

# A step on fewer entries of the prior is about as quick as its exchanges between tasks would be.
_FEWEST_ENTRIES = 1e6
# Times the root of the number of sites: a little more than the top block has in the plane, with 30
# neighbours. All the others wait for that one, so smaller leaves would gain little.
_LEAF_WIDTH = 120


@dataclass(frozen=True, eq=False)
class BlockTree:
    """Each block comes after the one above it."""

    blocks: list[Delayed]
    above: list[int | None]
    sizes: list[int]  # Of each one's own sites.
    partitions: list[range]  # Those that its sites are from.

    @cached_property
    def below(self) -> list[list[int]]:
        return below_each(self.above)

    @staticmethod
    def whole(piece: Delayed, partitions: Partitions) -> "BlockTree":
        blocks = persist([task(LatentBlock.of, piece, number=0)])
        return BlockTree(blocks, [None], [partitions.sites], [range(len(partitions.outlines))])

    def regrouped(
        self, pieces: list[Delayed], groups: list[range], columns: list[Delayed]
    ) -> list[Delayed]:
        """Each block's `Columnar`, from each piece's. See `placed`."""
        moved = []
        for block, own in zip(self.blocks, self.partitions, strict=True):
            keys = task(_own_keys, block)
            parts = [
                task(Columnar.picked, arrays, piece, keys)
                for piece, group, arrays in zip(pieces, groups, columns, strict=True)
                if group.start < own.stop and own.start < group.stop
            ]
            moved.append(task(placed, block, *parts))
        return moved

    def known_by_partition(
        self, partitions: Partitions, columns: list[list[Delayed]]
    ) -> list[Delayed]:
        """`KnownNodes`. For each block, `columns` are arrays of its own nodes."""
        tables = [
            task(_table, block, *own) for block, own in zip(self.blocks, columns, strict=True)
        ]
        sources = [*zip(tables, self.partitions, strict=True)]
        return [
            task(_known, part, *(table for table, group in sources if index in group))
            for index, part in enumerate(partitions.tasks())
        ]


def below_each(above: list[int | None]) -> list[list[int]]:
    below: list[list[int]] = [[] for _ in above]
    for block, upper in enumerate(above):
        if upper is not None:
            below[upper].append(block)
    return below


def leaves_of(partitions: Partitions, entries_a_site: int, most: float) -> list[range]:
    """The partitions of each smallest box, which has at most so many sites."""
    wanted = max(_FEWEST_ENTRIES / entries_a_site, _LEAF_WIDTH * math.sqrt(partitions.sites))
    is_small = partitions.sites * entries_a_site <= 2 * _FEWEST_ENTRIES  # For even two workers.
    return groups_of(partitions, most if is_small else min(wanted, most))


def dissect(
    partitions: Partitions, patches: list[Delayed], leaves: list[range], layout: FieldLayout
) -> BlockTree:
    """A box's sites are cut further, in the graph's order, if they are more than a leaf holds.

    In three dimensions or under a sorted order, most sites are in such runs of blocks, one above
    another. They then share out the memory and the kriging weights, but little else.
    """
    linked = [task(_linked, *(patches[index] for index in leaf)) for leaf in leaves]
    borrowers = task(Borrowers.of, *(task(LinkedSites.front, one) for one in linked))
    boxes: dict[range, Delayed] = {}

    def passed_up(group: range) -> Delayed:
        inside = [i for i, leaf in enumerate(leaves) if leaf.start in group]
        parts = [linked[inside[0]]] if len(inside) == 1 else map(passed_up, _halves(group))
        both = task(separated, borrowers, *parts, leaves=range(inside[0], inside[-1] + 1))
        boxes[group] = task(operator.getitem, both, 0)
        return task(operator.getitem, both, 1)

    passed_up(range(len(patches)))
    boxes = dict(zip(boxes, persist([*boxes.values()]), strict=True))
    counts = dict(zip(boxes, compute([task(len, one) for one in boxes.values()]), strict=True))
    most = max(sum(partitions.outlines[index].sites for index in leaf) for leaf in leaves)
    sites, above, sizes, groups = [], [], [], []

    def descend(group: range, upper: int | None) -> None:
        cuts = np.linspace(0, counts[group], math.ceil(counts[group] / most) + 1).astype(int)
        for start, stop in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
            sites.append(task(_run_of, boxes[group], start=start, stop=stop))
            above.append(upper)
            sizes.append(stop - start)
            groups.append(group)
            upper = len(above) - 1
        for half in _halves(group) if group not in leaves else ():
            descend(half, upper)

    descend(range(len(patches)), None)
    return BlockTree(persist(_blocks(sites, above, layout)), above, sizes, groups)


def _halves(group: range) -> tuple[range, range]:
    return group[: len(group) // 2], group[len(group) // 2 :]


def _blocks(sites: list[Delayed], above: list[int | None], layout: FieldLayout) -> list[Delayed]:
    below, numbers = below_each(above), range(len(sites))
    fronts: dict[int, Delayed] = {}
    for i in reversed(numbers):
        fronts[i] = task(LinkedSites.front, sites[i], *(fronts[j] for j in below[i]))
    pieces: list[Delayed] = []
    for i, upper in enumerate(above):
        front = [] if upper is None else [task(Front.within, pieces[upper], fronts[i])]
        pieces.append(task(block_piece, sites[i], *front, layout=layout))
    blocks: dict[int, Delayed] = {}
    for i in reversed(numbers):
        borders = (task(LatentBlock.border, blocks[j]) for j in below[i])
        blocks[i] = task(LatentBlock.of, pieces[i], *borders, number=i)
    return [blocks[i] for i in numbers]


def _linked(*patches: Patch) -> LinkedSites:
    sites = Sites.join([patch.sites.take(patch.own) for patch in patches])
    keys = [np.append(patch.sites.keys, -1)[patch.neighbors] for patch in patches]
    return LinkedSites(sites, np.vstack(keys))


def _run_of(sites: LinkedSites, start: int, stop: int) -> LinkedSites:
    return sites.take(np.arange(start, stop))


def _own_keys(block: LatentBlock) -> IntArray:
    return block.piece.graph.keys[block.piece.graph.own]


def _table(block: LatentBlock, *columns: np.ndarray) -> KnownNodes:
    graph, depth = block.piece.graph, block.piece.structure.depth
    nodes = np.hstack([column.reshape(-1, depth) for column in columns])
    return KnownNodes(graph.positions[graph.own], graph.keys[graph.own], nodes)


def _known(sites: Sites, *tables: KnownNodes) -> KnownNodes:
    nodes = np.empty((len(sites), tables[0].nodes.shape[1]), tables[0].nodes.dtype)
    for table in tables:
        rows = places_of(table.keys, sites.keys)
        nodes[rows >= 0] = table.nodes[rows[rows >= 0]]
    return KnownNodes(sites.positions, sites.keys, nodes)
