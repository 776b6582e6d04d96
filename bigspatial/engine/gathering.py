"""Cuts targets into blocks that a task has room for, and brings each the sites that it needs."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np
from dask.delayed import Delayed
from dask.utils import format_bytes

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.routing import (
    Block,
    Reach,
    Rectangle,
    Routed,
    Router,
    Shape,
    box_of,
    part_of,
    spatial_blocks,
)
from bigspatial.engine.sizing import SEARCH_BYTES, capacity, sites_for_a_search
from bigspatial.engine.tasks import Broadcast, Persisted, compute, inline, task
from bigspatial.errors import DataError
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.geometry.coordinates import is_mapped_within
from bigspatial.space.targets import Window

Item = TypeVar("Item")
Plan = TypeVar("Plan")

_ALL_FOR_EACH = 4  # So few partitions that every block may as well share them all.
_FEWEST_BLOCKS, _SMALL_BLOCK = 8, 8
_MOST_SITES = 2_000_000  # For one task, however much memory there is, so that the work balances.
_WORKER_SHARE = 0.6  # Of the memory.
_PLANS_A_TASK = 4  # At the least. Fewer take less time than a task's trip does.


class Planner:
    """Knows the partitions by their boxes and coarse sites alone, so a worker can hold it too."""

    def __init__(
        self,
        partitions: Partitions,
        count: int,
        rule: Rule,
        metrics: Sequence[FloatArray],
        along: Sequence["Planner"],
        site_bytes: int,
    ) -> None:
        self.name, self.is_large = uuid.uuid4().hex, not partitions.are_few()
        self._count, self._rule, self._metrics = count, rule, metrics
        self._along, self._site_bytes = along, site_bytes
        self._coarse = partitions.boxes, partitions.coarse.positions, partitions.coarse.keys
        self._sizes = [outline.sites for outline in partitions.outlines]
        self._starts = np.cumsum([0, *(len(outline.coarse) for outline in partitions.outlines)])
        self._takes_all = partitions.are_few(_ALL_FOR_EACH)
        self.room = capacity() if any(one.is_large for one in (self, *along)) else None
        self._latest: tuple[Shape, Reach] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "_routers"} | {"_latest": None}

    @cached_property
    def _routers(self) -> list[Router]:
        return [Router(*self._coarse, metric) for metric in self._metrics]

    @property
    def most_sites(self) -> float:
        """That one task should take."""
        if self.room is None:
            return np.inf
        return min(sites_for_a_search(self.room, self._site_bytes), _MOST_SITES)

    def reach(self, block: Block, one_target: bool = False) -> Reach:
        if isinstance(block, Routed):
            return block.reaches[self.name]
        if self._takes_all:
            return Reach.whole(len(self._sizes), self._metrics[0])
        first, second = self._routers[0], self._routers[1] if self._metrics[1:] else None
        if one_target:
            return first.reach(block, self._count, self._rule.furthest, second, one_target=True)
        latest = self._latest  # A block is asked about, and then planned for.
        if latest is None or latest[0] is not block:
            found = first.reach(block, self._count, self._rule.furthest, second)
            latest = self._latest = block, found
        return latest[1]

    def routed(self, block: Shape) -> Routed:
        return Routed(box_of(block), {one.name: one.reach(block) for one in (self, *self._along)})

    def sites_for(self, block: Block, one_target: bool = False) -> float:
        """About how many its task holds."""
        return sum(one._sites(one.reach(block, one_target)) for one in (self, *self._along))

    def is_crowded(self, block: Shape) -> bool:
        """Whether it needs too many sites for one task, and its parts would need fewer."""
        if (sites := self._excess(block)) is None:
            return False
        if sites > 2 * self.sites_for(block, one_target=True):
            return True
        self._check_room(sites)
        return False

    def point_parts(self, positions: FloatArray) -> list[tuple[IntArray, Routed]]:
        """Runs of these positions, none of them crowded."""

        def halved(rows: IntArray) -> Iterator[tuple[IntArray, Routed]]:
            block = positions.take(rows, axis=0)
            if len(rows) > 1 and self.is_crowded(block):
                for half in np.split(rows, [len(rows) // 2]):
                    yield from halved(half)
            else:
                yield rows, self.routed(block)

        return list(halved(np.arange(len(positions), dtype=np.int32)))

    def window_parts(self, window: Window) -> list[tuple[Rectangle, Routed]]:
        """Rectangles that tile the window, none of them crowded."""

        def halved(cells: Rectangle) -> Iterator[tuple[Rectangle, Routed]]:
            block = self._targets(part_of(window, cells))
            sides = [side.stop - side.start for side in cells]
            if max(sides) == 1 or not self.is_crowded(block):
                yield cells, self.routed(block)
                return
            axis = int(np.argmax(sides))
            start, stop = cells[axis].start, cells[axis].stop
            for half in slice(start, (start + stop) // 2), slice((start + stop) // 2, stop):
                yield from halved((half, cells[1]) if axis == 0 else (cells[0], half))

        return list(halved((slice(0, window.shape[0]), slice(0, window.shape[1]))))

    def _targets(self, window: Window) -> Shape:
        """Cells far inland would reach for half the ocean, but need nothing."""
        if type(self._rule) is Rule or self._excess(window) is None:
            return window
        positions = window.positions()
        positions = positions[self._rule.is_open(positions)]
        if not len(positions):
            return positions
        return positions[np.concatenate(spatial_blocks(positions))]

    def _excess(self, block: Shape) -> float | None:
        """The sites that the block needs, if they are more than a task should take."""
        if sum(sum(one._sizes) for one in (self, *self._along)) <= self.most_sites:
            return None
        return sites if (sites := self.sites_for(block)) > self.most_sites else None

    def _sites(self, reach: Reach) -> float:
        """Judged by the share of each partition's coarse sites that are within it."""
        positions, starts = self._coarse[1], self._starts
        return sum(
            self._sizes[i]
            * is_mapped_within(positions[starts[i] : starts[i + 1]], reach.metric, clip).mean()
            for i, clip in reach.clips.items()
        )

    def _check_room(self, sites: float) -> None:
        assert self.room is not None
        if sites > _MOST_SITES and sites * self._site_bytes > _WORKER_SHARE * self.room.per_worker:
            raise DataError(
                f"Some targets must search about {sites:,.0f} sites at once, which takes "
                f"{format_bytes(int(sites * self._site_bytes))} of one worker's memory. With "
                "barriers, a search goes twice as far as the nearest sites are. Leave out the "
                "targets that are far from all the data, lower search_radius, or use larger "
                "workers."
            )


class Gatherer:
    """For searches of `count` neighbours under a rule, in a metric and perhaps then a second.

    A task also holds what the gatherers `along` with this one bring. `parts` may take the place of
    the partitions' `Sites`, at `site_bytes` a site, if they too have `positions` and `take`.
    """

    def __init__(
        self,
        partitions: Partitions,
        count: int,
        rule: Rule,
        metric: FloatArray,
        second_metric: FloatArray | None = None,
        *,
        along: Sequence["Gatherer"] = (),
        parts: Persisted | None = None,
        site_bytes: int = SEARCH_BYTES,
    ) -> None:
        metrics = [one for one in (metric, second_metric) if one is not None]
        others = [one.planner for one in along]
        self.planner: Planner = Planner(partitions, count, rule, metrics, others, site_bytes)
        self._parts, self._sent = parts or partitions, Broadcast(self.planner)

    def around(
        self, function: Callable[..., object], *inputs: Delayed, **constants: object
    ) -> Callable[[Block], Delayed]:
        """Gives a block `function(*inputs, *the Sites that it needs, **constants)`.

        Among many sites that is `inline`: all of them at once would fill the memory.
        """
        parts, made = self._parts.tasks(), {}

        def of_block(block: Block) -> Delayed:
            reach = self.planner.reach(block)
            if self.planner.is_large:
                near = (
                    inline(_clipped, parts[i], clip=clip, metric=reach.metric)
                    for i, clip in reach.clips.items()
                )
                return inline(function, *inputs, *near, **constants)
            if (needed := tuple(reach.clips)) not in made:
                made[needed] = task(function, *inputs, *(parts[i] for i in needed), **constants)
            return made[needed]

        return of_block

    def planned(self, plan: Callable[[Planner, Item], Plan], items: Sequence[Item]) -> list[Plan]:
        """`plan(planner, item)` for each. Among many sites, the workers share that work."""
        room = self.planner.room
        if room is None or len(items) < 2 * _PLANS_A_TASK:
            return _each(self.planner, plan, items)
        step = max(-(-len(items) // room.threads), _PLANS_A_TASK)
        batches = (items[start : start + step] for start in range(0, len(items), step))
        tasks = [task(_each, self._sent.task(), plan=plan, items=some) for some in batches]
        return [*chain.from_iterable(compute(tasks))]

    def point_blocks(
        self, positions: FloatArray, metric: FloatArray
    ) -> list[tuple[IntArray, Routed]]:
        """As `spatial_blocks`, with the crowded ones halved. Few targets are shared out too."""
        most = (
            max(len(positions) / _FEWEST_BLOCKS, _SMALL_BLOCK) if self.planner.is_large else np.inf
        )
        blocks = spatial_blocks(positions, metric, most)
        found = self.planned(Planner.point_parts, [positions.take(b, axis=0) for b in blocks])
        pairs = zip(blocks, found, strict=True)
        return [(rows[some], routed) for rows, parts in pairs for some, routed in parts]


def _each(
    planner: Planner, plan: Callable[[Planner, Item], Plan], items: Sequence[Item]
) -> list[Plan]:
    return [plan(planner, item) for item in items]


def _clipped(sites: Sites, clip: FloatArray, metric: FloatArray) -> Sites:
    inside = is_mapped_within(sites.positions, metric, clip)
    return sites if inside.all() else sites.take(np.flatnonzero(inside))
