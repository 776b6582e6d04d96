"""The patches on the workers, and the passes up and down their tree that eliminate the field."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Any, Protocol

import dask
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.fused.batches import Batches, batched
from bigspatial.engine.partitions import shuffled
from bigspatial.engine.scratch import Keeper, Scratch
from bigspatial.engine.simulation import Draws
from bigspatial.engine.tasks import (
    PerClient,
    Persisted,
    as_task,
    compute,
    inline,
    persist,
    task,
    total,
)
from bigspatial.gaussian.fused import moments
from bigspatial.gaussian.fused.moments import KnownBoundary, cell_draws, cell_moments
from bigspatial.gaussian.fused.patches import CellPatch, Measurements, load, owners
from bigspatial.gaussian.fused.woodbury import (
    Coefficients,
    Eliminated,
    FusedSetting,
    Reduced,
    eliminate,
    reduce_sums,
)
from bigspatial.graphs.kdtree import plan_cuts
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.workers import worker_of_each_thread

_ROWS_IN_BIN, _MOST_PATCHES_IN_BIN = 1_000_000, 32


class BarePatches(Protocol):
    """The patches in order of elimination, as yet with no observations."""

    children: list[list[int]]  # The inputs of each.
    ends: IntArray

    def bare(self) -> list[Delayed]: ...

    def rank(self) -> list[Delayed]: ...

    def release(self) -> None: ...


class Subdomains:
    """Parts that stay on the workers. `children` lists the inputs of each; the root is last.

    A pass calls `step(part, *what it kept earlier, *messages)` on every part.
    """

    def __init__(self, parts: Persisted, children: list[list[int]]) -> None:
        self._parts, self.children = parts, children

    def tasks(self) -> list[Delayed]:
        return self._parts.tasks()

    def up(
        self,
        step: Callable[..., tuple[object, object]],
        *kept: Sequence[Delayed | None],
        **constants: object,
    ) -> tuple[list[Delayed], Delayed]:
        """`step` returns what to keep, and a message. Gives the former, and the root's message."""
        results: list[Delayed] = []
        messages: list[Delayed] = []
        for inputs, *own in zip(self.children, self.tasks(), *kept, strict=True):
            both = task(step, *own, *(messages[i] for i in inputs), **constants)
            # Taken apart where they were made, so that only the message has to travel.
            results.append(inline(getitem, both, 0))
            messages.append(task(getitem, both, 1))
        return results, messages[-1]

    def total(self, step: Callable[..., object], *kept: Sequence[Delayed | None]) -> Delayed:
        """As `up`, for a `step` that returns only its message."""
        messages: list[Delayed] = []
        for inputs, *own in zip(self.children, self.tasks(), *kept, strict=True):
            messages.append(task(step, *own, *(messages[i] for i in inputs)))
        return messages[-1]

    def down(
        self,
        step: Callable[..., tuple[object, Sequence[object]]],
        first: object,
        *kept: Sequence[Delayed | None],
        **constants: object,
    ) -> list[Delayed]:
        """`step` returns what to keep, and a message for each input. The root gets `first`."""
        parts = list(zip(self.tasks(), *kept, strict=True))
        messages, results = {len(parts) - 1: as_task(first)}, []
        for place in reversed(range(len(parts))):
            both = task(step, *parts[place], messages[place], **constants)
            results.append(task(getitem, both, 0))
            for side, child in enumerate(self.children[place]):
                messages[child] = task(_message, both, side=side)
        return results[::-1]


def _message(both: tuple[object, Sequence[object]], side: int) -> object:
    return both[1][side]


class CellPatches(Subdomains):
    """A cell's `rank` is its place in the elimination. Patch i owns the ranks up to `ends[i]`."""

    def __init__(self, dissection: BarePatches, batches: Batches, keeper: Keeper) -> None:
        self.ends = ends = dissection.ends
        self.starts, self.keeper = np.append(0, ends[:-1]), keeper
        # By way of the keeper, since a lost worker's copy must be rebuilt from what lasts.
        self.rank: Persisted[IntArray] = Persisted(self.hold(dissection.rank, "rank").tasks)
        self.sizes = tally(_addressed(batches, self.rank, ends), len(ends))
        make = partial(_patches, dissection, self.rank, batches, self.sizes, keeper)
        super().__init__(self.hold(make, "patches", "Partitioning"), dissection.children)
        self.tasks()

    def hold(
        self, make: Callable[[], Sequence[Delayed]], name: str, stage: str | None = None
    ) -> Persisted:
        """As `Keeper.hold`. No other fit takes these up."""
        return self.keeper.hold(make, f"{name} {uuid.uuid4().hex}", stage)

    def top(self, setting: FusedSetting) -> Eliminated:
        """All that the likelihood needs. No factor outlives its task."""
        return compute([self.up(eliminate, setting=setting)[1]])[0]

    def measurements(self) -> list[Delayed]:
        """Batches of them, on all the cells again."""
        each = [
            inline(CellPatch.on_all_cells, one, cells=int(self.ends[-1])) for one in self.tasks()
        ]
        return batched(each, self.sizes, Measurements.join)

    def touched(self, holders: Sequence[Delayed]) -> list[IntArray]:
        """For each thing that has `ranks`, the patches that own them."""
        return compute([task(_touched, holder, ends=self.ends) for holder in holders])

    def gathered(self, parts: Sequence[Delayed], patches: IntArray) -> Delayed:
        """The `Stretches` of some patches. Each part has a row for each of its patch's cells."""
        patches = patches if len(patches) else np.zeros(1, dtype=np.int64)
        ranges = {"starts": self.starts[patches], "ends": self.ends[patches]}
        return inline(_stretches, *(parts[patch] for patch in patches.tolist()), **ranges)


@dataclass(frozen=True, eq=False)
class Stretches:
    """Rows for the cells of some ascending ranges of ranks."""

    rows: FloatArray
    starts: IntArray
    ends: IntArray

    def at(self, ranks: IntArray) -> FloatArray:
        within = owners(ranks, self.ends)
        if (within == len(self.ends)).any() or (ranks < self.starts[within]).any():
            raise RuntimeError("A target's subdomain was not sent to it. Please report this.")
        return self.rows[ranks + (np.cumsum(self.ends - self.starts) - self.ends)[within]]


def _stretches(*parts: FloatArray, starts: IntArray, ends: IntArray) -> Stretches:
    return Stretches(np.concatenate(parts), starts, ends)


def _touched(holder: Any, ends: IntArray) -> IntArray:
    return np.flatnonzero(np.bincount(owners(holder.ranks, ends)))


@dataclass(frozen=True, eq=False)
class Addressed(HoldsArrays):
    """Items whose one coordinate is the number of their place, for `shuffled` to cut."""

    positions: IntArray
    items: Any  # With `take` and `join`.

    def take(self, chosen: IntArray) -> "Addressed":
        return Addressed(self.positions[chosen], self.items.take(chosen))

    @staticmethod
    def join(parts: Sequence["Addressed"]) -> "Addressed":
        positions = np.concatenate([part.positions for part in parts])
        return Addressed(positions, parts[0].items.join([part.items for part in parts]))


def tally(addressed: Sequence[Delayed], places: int) -> IntArray:
    """How many items are for each place."""
    return total([task(_sizes, one, places=places) for one in addressed])


def delivered(
    addressed: Sequence[Delayed], sizes: IntArray, keeper: Keeper
) -> dict[int, list[Delayed]]:
    """The `Addressed` pieces of each place that has any. `sizes` are their `tally`."""
    if not len(filled := np.flatnonzero(sizes)):
        return {}
    cut = plan_cuts(filled[:, None].astype(float), len(filled))
    in_bin = int(np.clip(_ROWS_IN_BIN // sizes.max(), 1, _MOST_PATCHES_IN_BIN))
    return dict(zip(filled.tolist(), shuffled(addressed, cut, in_bin, keeper), strict=True))


def _addressed(batches: Batches, rank: Persisted[IntArray], ends: IntArray) -> list[Delayed]:
    return [inline(_address, batch, rank.task(), ends=ends) for batch in batches.tasks()]


def _address(batch: Measurements, rank: IntArray, ends: IntArray) -> Addressed:
    return Addressed(owners(batch.earliest(rank), ends)[:, None], batch)


def _sizes(addressed: Addressed, places: int) -> IntArray:
    return np.bincount(addressed.positions[:, 0], minlength=places)


def _patches(
    dissection: BarePatches,
    rank: Persisted[IntArray],
    batches: Batches,
    sizes: IntArray,
    keeper: Keeper,
) -> list[Delayed]:
    pieces = delivered(_addressed(batches, rank, dissection.ends), sizes, keeper)
    patches, homes = [], _homes(load(np.diff(dissection.ends, prepend=0), sizes))
    call = inline if isinstance(keeper, Scratch) else task  # A file needs no home.
    for place, (bare, home) in enumerate(zip(dissection.bare(), homes, strict=True)):
        with _preferring(home):
            patches.append(call(_observed, bare, *pieces.get(place, ())))
    dissection.release()
    return patches


def _preferring(*addresses: str | None) -> AbstractContextManager[object]:
    workers = sorted({one for one in addresses if one is not None})
    return dask.annotate(workers=workers, allow_other_workers=True) if workers else nullcontext()


def beside_inputs() -> AbstractContextManager[object]:
    """Dask would take many tasks with one input for roots, and send that input to every worker."""
    return _preferring(*worker_of_each_thread())


def _homes(loads: FloatArray) -> list[str | None]:
    """A worker for each patch. Runs of patches are subtrees, whose messages then need not move."""
    seats = worker_of_each_thread()
    middles = (np.cumsum(loads) - loads / 2) / (loads.sum() + 1)
    return [seats[int(middle * len(seats))] for middle in middles]


def _observed(bare: CellPatch, *pieces: Addressed) -> CellPatch:
    return bare.observed(Addressed.join(pieces).items) if pieces else bare


class Elimination:
    """The factors at one setting, which the patches' keeper holds for as long as this lives."""

    def __init__(self, patchwork: CellPatches, setting: FusedSetting) -> None:
        self._patchwork, self._setting = patchwork, setting
        self._held = PerClient(partial(_eliminated, patchwork, setting))
        self.top: Eliminated = compute(self._held.get()[-1:])[0]

    def _factors(self) -> list[Delayed]:
        return self._held.get()[:-1]

    def score(self, coefficients: Coefficients, with_gamma: bool) -> tuple[FloatArray, Reduced]:
        """As `moments.inform` gives them. `with_gamma` asks for the stiffnesses' too."""
        tree, factors = self._patchwork, self._factors()
        # Each pass is run by itself, since building one graph for all costs more than it saves.
        expected = persist(
            tree.down(moments.expect, _known(coefficients, with_beta=False), factors)
        )
        spread: Sequence[Delayed | None] = [None] * len(factors)
        if with_gamma:
            halves = persist(tree.up(moments.spread_up, factors, expected)[0])
            nothing = np.empty((0, 1 + len(self._setting.stiffness))), np.empty(0)
            spread = persist(tree.down(moments.spread_down, nothing, factors, halves))
        return compute([tree.total(moments.inform, factors, expected, spread)])[0]

    @one_blas_thread()
    def moments(self, coefficients: Coefficients) -> list[Delayed]:
        """Those of `cell_moments`, for each patch."""
        known = _known(coefficients, with_beta=True)
        return self._patchwork.down(cell_moments, known, self._factors())

    def draws(self, coefficients: Coefficients, draws: Draws) -> tuple[list[Delayed], FloatArray]:
        """Draws, in columns: lazy ones of S eta + xi for each patch, and those of beta."""
        noise = draws.normals(-1 - np.arange(len(coefficients.mean)))  # No cell is negative.
        drawn = coefficients.mean[:, None] + coefficients.root @ noise
        known = KnownBoundary(np.vstack([-drawn, np.ones(len(draws.numbers))]))
        how = {"numbers": draws.numbers, "seed": draws.seed}
        parts = self._patchwork.down(cell_draws, known, self._factors(), **how)
        return parts, drawn[coefficients.functions :]

    def sums(self, each: Sequence[Delayed]) -> list[Delayed]:
        """The `Reduced` of each `Sums`, which must be persisted. Untouched patches are left out."""
        tree, results = self._patchwork, []
        for sums, touched in zip(each, map(set, tree.touched(each)), strict=True):
            messages: list[Any] = []
            for place, own in enumerate(zip(tree.tasks(), self._factors(), strict=True)):
                inputs = [messages[child] for child in tree.children[place]]
                is_needed = place in touched or any(one is not None for one in inputs)
                messages.append(task(reduce_sums, *own, sums, *inputs) if is_needed else None)
            results.append(messages[-1])
        return results


def _eliminated(patchwork: CellPatches, setting: FusedSetting) -> list[Delayed]:
    factors, top = patchwork.up(eliminate, setting=setting)
    return patchwork.keeper.keep([*factors, top])


def _known(coefficients: Coefficients, with_beta: bool) -> KnownBoundary:
    return KnownBoundary(
        np.append(-coefficients.mean, 1.0)[:, None], coefficients.covariance(with_beta)
    )
