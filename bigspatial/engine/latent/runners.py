"""Runs a chain's moves on every block: at once in this task, or shared among the workers.

Either way the same calls are made on the same arrays, and sums are added in one order. So the
draws are the same to the last digit, wherever they are made.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

from bigspatial.engine.latent.blocks import BlockTree, below_each
from bigspatial.engine.latent.fusion import Lane, Recorder
from bigspatial.engine.sizing import capacity
from bigspatial.workers import worker_of_each_thread

_BRANCHES_A_THREAD = 4  # Enough for even shares.
_TASK_ENTRIES = 5e7  # Of the prior: a chain with more is shared out, however many chains there are.
_MOST_AHEAD = 3
_FRAME_BYTES, _SHARE_FOR_FRAMES = 24, 0.3  # For an entry, with the fronts; and of all the memory.


class BlockRunner:
    """A `list` holds an item for each block, and any other input goes to them all.

    Here the items are the values themselves.
    """

    steps_ahead = 0  # For how many later steps work is worth asking for now, to fill the waits.

    def __init__(self, blocks: list[Any], above: list[int | None]) -> None:
        self.blocks, self.above, self._below = blocks, above, below_each(above)

    def call(
        self,
        block: int,
        function: Callable[..., Any],
        inputs: Sequence[Any],
        constants: dict[str, Any],
        results: int | None = None,
    ) -> Any:
        """Where that block is. With `results`, the function returns a sequence of so many."""
        return function(*inputs, **constants)

    def fetch(self, item: Any) -> Any:
        """Its value."""
        return item

    def keep(self, items: list[Any]) -> list[Any]:
        """In a form that outlasts this runner."""
        return items

    def aside(self, rank: int) -> "BlockRunner":
        """For work that nothing waits for yet. That of lower `rank`, from 1, comes first."""
        return self

    def once(
        self,
        function: Callable[..., Any],
        *inputs: Any,
        results: int | None = None,
        **constants: Any,
    ) -> Any:
        """At the top of the tree."""
        return self.call(0, function, inputs, constants, results)

    def total(self, items: list[Any]) -> Any:
        return items[0] if len(items) == 1 else self.once(_sum, *items)

    def each(self, function: Callable[..., Any], *inputs: Any, **constants: Any) -> list[Any]:
        return [
            self.call(block, function, _items(inputs, block), constants)
            for block in range(len(self.blocks))
        ]

    def up(self, function: Callable[..., Any], *inputs: Any, **constants: Any) -> list[Any]:
        """`function(block, *items, *what those below sent)` gives a result, and what it sends."""
        results: list[Any] = [None] * len(self.blocks)
        sent: dict[int, Any] = {}
        for i in reversed(range(len(self.blocks))):
            given = self.blocks[i], *_items(inputs, i), *(sent.pop(j) for j in self._below[i])
            results[i], sent[i] = self.call(i, function, given, constants, 2)
        return results

    def down(self, function: Callable[..., Any], *inputs: Any, **constants: Any) -> list[Any]:
        """`function(block, *items, any front)` gives a result, and then each front below."""
        results = []
        fronts: dict[int, list[Any]] = {}
        for i, below in enumerate(self._below):
            given = self.blocks[i], *_items(inputs, i), *fronts.pop(i, ())
            result, *sent = self.call(i, function, given, constants, 1 + len(below))
            fronts |= {j: [front] for j, front in zip(below, sent, strict=True)}
            results.append(result)
        return results


def _items(inputs: Sequence[Any], block: int) -> list[Any]:
    return [one[block] if isinstance(one, list) else one for one in inputs]


def _sum(first: Any, *others: Any) -> Any:
    return sum(others, first)


class DaskBlockRunner(BlockRunner):
    """The items stay on the workers. Calls are only recorded, until one is fetched or kept."""

    def __init__(self, tree: BlockTree, lanes: list[Lane], steps_ahead: int) -> None:
        super().__init__(tree.blocks, tree.above)
        self._lanes, self._recorder, self.steps_ahead = lanes, Recorder(), steps_ahead

    @property
    def is_one_task(self) -> bool:
        return len({*self._lanes}) == 1

    def call(
        self,
        block: int,
        function: Callable[..., Any],
        inputs: Sequence[Any],
        constants: dict[str, Any],
        results: int | None = None,
    ) -> Any:
        made = self._recorder.call(self._lanes[block], function, inputs, constants, results)
        return made[0] if results is None else made

    def fetch(self, item: Any) -> Any:
        return self._recorder.fetch(item)

    def keep(self, items: list[Any]) -> list[Any]:
        return self._recorder.keep(items)

    def aside(self, rank: int) -> "DaskBlockRunner":
        other = copy(self)
        other._lanes = [lane._replace(ahead=rank) for lane in self._lanes]
        return other


def runners_for(tree: BlockTree, chains: int, entries: int) -> list[DaskBlockRunner]:
    """One for each chain, on the threads that there are now. The prior has so many `entries`.

    Chains that run side by side exchange nothing, so each is shared out only as far as it takes to
    give every thread the same load.
    """
    threads = worker_of_each_thread()
    shares = len(threads) // math.gcd(len(threads), chains)
    shares = min(shares * math.ceil(entries / _TASK_ENTRIES / shares), len(tree.blocks))
    frames = int(_SHARE_FOR_FRAMES * capacity().memory / (chains * entries * _FRAME_BYTES))
    ahead = min(max(frames - 2, 0), _MOST_AHEAD)  # The chain and its proposal have one each.
    places, runners = _places(tree, shares), []
    for chain in range(chains):
        own = [threads[(chain * shares + share) % len(threads)] for share in range(shares)]
        runners.append(DaskBlockRunner(tree, [Lane(one, own[one[1]]) for one in places], ahead))
    return runners


def _places(tree: BlockTree, shares: int) -> list[tuple[int | None, int]]:
    """For each block, the top block of its part of the trunk (None in a branch), and its share.

    A share's branches are one lane. The trunk has lanes of its own, so that no branch waits for
    another's work before it gets its front.
    """
    if shares == 1:
        return [(None, 0)] * len(tree.blocks)
    under, even = [*tree.sizes], sum(tree.sizes) / shares
    for block in reversed(range(len(under))):
        under[block] += sum(under[lower] for lower in tree.below[block])
    in_trunk = [
        bool(below) and size > even / _BRANCHES_A_THREAD
        for below, size in zip(tree.below, under, strict=True)
    ]
    heads: list[int] = []
    weights = Counter[int]()
    for block, upper in enumerate(tree.above):
        head = block
        if upper is not None and in_trunk[upper] == in_trunk[block]:
            has_room = weights[heads[upper]] + tree.sizes[block] <= even
            head = heads[upper] if has_room or not in_trunk[block] else block
        heads.append(head)
        weights[head] += tree.sizes[block]
    loads, share_of = [0] * shares, {}
    for head, weight in weights.most_common():
        share_of[head] = loads.index(min(loads))
        loads[share_of[head]] += weight
    return [(head if in_trunk[head] else None, share_of[head]) for head in heads]
