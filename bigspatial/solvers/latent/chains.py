"""The latent chains side by side, and the fields that they keep.

A prediction is the mixture of those from the kept fields: at most 512 over all the chains, falling
to 128 for large problems, spread evenly and in single precision. Memory therefore stops growing
with the draws. The fields stay on the workers while the chains run; see `kept_for_good`.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray
from bigspatial.engine.latent.runners import BlockRunner, DaskBlockRunner
from bigspatial.engine.sizing import capacity, spare_folder
from bigspatial.errors import warn
from bigspatial.gaussian.latent import moves
from bigspatial.gaussian.latent.blocks import LatentBlock
from bigspatial.gaussian.latent.frames import Frame, Method
from bigspatial.gaussian.latent.moves import BlockState
from bigspatial.inference.mcmc import window_ends
from bigspatial.io.storage import StorageError
from bigspatial.solvers.latent.guides import with_better_shifts
from bigspatial.solvers.latent.sampler import LatentChain, Position, Stepper, Walk
from bigspatial.solvers.latent.saved_runs import Run, SavedRun, Snapshots, record
from bigspatial.solvers.latent.start import ChainSetup, ChainStart
from bigspatial.workers import current_client

_BATCH_SECONDS = 2.0
_LONGER_IF_SHARED = 3  # The workers of a chain that is shared out run dry at the end of each batch.
_FIRST_STEPS = 3  # They start on these while the rest of it is recorded.


def stride(draws: int, most: int) -> int:
    """The least power of two that thins so many draws to `most`. Later strides keep a subset."""
    return 1 << ((draws - 1) // most).bit_length() if draws > 0 else 1


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Some steps of one chain."""

    chain: LatentChain
    records: FloatArray
    snapshots: Snapshots


@dataclass(frozen=True, eq=False)
class _StepBatch:
    stepper: Stepper
    steps: range
    every: int  # So many draws from one snapshot to the next.

    def kept_draw(self, step: int) -> int | None:
        draw = step - self.stepper.warmup - 1
        return draw if draw >= 0 and draw % self.every == 0 else None


class BatchRunner:
    def __init__(self, setup: ChainSetup, stepper: Stepper, most_snapshots: int) -> None:
        """`stepper` has the first tuning. `most_snapshots` is for each chain."""
        self._setup, self._stepper = setup, stepper
        self._most, self._length = most_snapshots, 2
        self._windows = [0, *window_ends(stepper.warmup)]

    def advanced(self, run: Run, last: int) -> Run:
        """By a batch of steps. Where the batches end makes no difference to the draws."""
        warmup, size = self._stepper.warmup, len(self._stepper.tuning.centre)
        while len(self._windows) > 1 and self._windows[1] <= run.steps:
            start = self._windows.pop(0)
            window = np.array(run.history[start : self._windows[0] + 1])[:, :, :size]
            self._stepper = replace(
                self._stepper, tuning=self._stepper.tuning.retuned(window, start)
            )
        end, began = min(last, run.steps + self._length, *self._windows[1:]), time.monotonic()
        batch = _StepBatch(
            self._stepper, range(run.steps + 1, end + 1), stride(end - warmup, self._most)
        )
        runners = self._setup.runners()
        at_once = len(run.chains) if current_client() else capacity().threads
        with ThreadPoolExecutor(at_once) as threads:
            stretch = partial(_on_workers, method=self._setup.method, batch=batch)
            stretches = list(threads.map(stretch, runners, run.chains))
        pace = (time.monotonic() - began) / len(batch.steps)
        seconds = _BATCH_SECONDS * (1 if runners[0].is_one_task else _LONGER_IF_SHARED)
        self._length = int(np.clip(seconds / pace, 1, 4 * self._length))
        kept = {key: parts for key, parts in run.snapshots.items() if key[1] % batch.every == 0}
        return Run(
            [stretch.chain for stretch in stretches],
            [*run.history, *np.stack([stretch.records for stretch in stretches], axis=1)],
            kept
            | {key: parts for stretch in stretches for key, parts in stretch.snapshots.items()},
        )


def _on_workers(
    runner: DaskBlockRunner, chain: LatentChain, method: Delayed, batch: _StepBatch
) -> _Stretch:
    count = len(runner.blocks)
    draws = [draw for step in batch.steps if (draw := batch.kept_draw(step)) is not None]
    if (
        runner.is_one_task
    ):  # Its steps then need no recording, which would cost more than small ones.
        inputs = method, *runner.blocks, *chain.guides, *chain.states
        bare = {
            "chain": replace(chain, guides=[], states=[]),
            "above": runner.above,
            "batch": batch,
        }
        outline, *held = runner.once(
            _in_one_task, *inputs, results=1 + count * (2 + len(draws)), **bare
        )
    else:
        outline, *held = _flattened(runner, chain, method, batch)
    guides, states, *fields = _split(runner.keep(held), count)
    position, leap, records = runner.fetch(outline)
    snapshots = {(chain.number, draw): parts for draw, parts in zip(draws, fields, strict=True)}
    return _Stretch(LatentChain(chain.number, position, leap, guides, states), records, snapshots)


def _in_one_task(
    method: Method, *parts: Any, chain: LatentChain, above: list[int | None], batch: _StepBatch
) -> list[Any]:
    blocks, guides, states = _split([*parts], len(above))
    chain = replace(chain, guides=guides, states=states)
    return _flattened(BlockRunner(blocks, above), chain, method, batch)


def _split(items: list[Any], count: int) -> list[list[Any]]:
    return [items[first : first + count] for first in range(0, len(items), count)]


def _flattened(
    runner: BlockRunner, chain: LatentChain, method: Any, batch: _StepBatch
) -> list[Any]:
    """The batch's outline, and then block by block: the guides, the states, and each snapshot."""
    walk, warmup = Walk(runner, batch.stepper, method, batch.steps[-1]), batch.stepper.warmup
    positions, snapshots, windows = [], [], window_ends(warmup)
    for step in batch.steps:
        chain = walk.step(chain, step)
        if step in windows:  # A batch ends with a window.
            chain = _with_new_guides(runner, chain, method)
        if step in windows or step == warmup:
            chain = replace(chain, states=runner.each(_untallied, chain.states))
        if batch.kept_draw(step) is not None:
            snapshots += runner.each(_snapshot, runner.blocks, chain.states)
        positions.append(chain.position)
        if len(positions) == _FIRST_STEPS < len(batch.steps) / 2:
            runner.keep([])
    return [runner.once(_outline, chain.leap, *positions), *chain.guides, *chain.states, *snapshots]


def _with_new_guides(runner: BlockRunner, chain: LatentChain, method: Any) -> LatentChain:
    """Those of the draws tallied."""
    old, guides = (
        runner.each(getattr, chain.states, "frame"),
        runner.each(moves.mean_guide, chain.states),
    )
    if runner.fetch(chain.position).beta.size:
        guides = with_better_shifts(runner, old, guides)
    frames = runner.up(Frame.of, runner.each(getattr, old, "density"), guides, method)
    return replace(chain, guides=guides, states=runner.each(_in_frame, chain.states, frames))


def _in_frame(state: BlockState, frame: Frame) -> BlockState:
    return replace(state, frame=frame)


def _untallied(state: BlockState) -> BlockState:
    return replace(state, tally=None)


def _snapshot(block: LatentBlock, state: BlockState) -> np.ndarray:
    return state.nodes[block.front :].astype(np.float32)


def _outline(leap: float, *positions: Position) -> tuple[Position, float, FloatArray]:
    """What the client needs of a batch."""
    return positions[-1], leap, np.array([*map(record, positions)])


class LatentTransition:
    """It puts the run in files now and then, and goes on from those.

    Dask remembers how every state was made, so as to make a lost one again. Uncut, that record
    grows with the steps, and a lost worker costs them all. The files are the `checkpoint` if there
    is one, and are otherwise in the scratch, where they take about `size` bytes.
    """

    def __init__(
        self,
        run: Run,
        batches: BatchRunner,
        checkpoint: SavedRun | None,
        start: ChainStart,
        setup: ChainSetup,
        size: int,
    ) -> None:
        self.run, self._batches, self._checkpoint = run, batches, checkpoint
        self._start, self._setup, self._size = start, setup, size
        self._has_no_scratch = False

    @property
    def steps(self) -> int:
        return self.run.steps

    def advance(self, last: int) -> None:
        self.run = self._batches.advanced(self.run, last)

    def save(self, is_last: bool) -> None:
        if self._checkpoint is not None:
            self._through(self._checkpoint)
        elif not (is_last or self._has_no_scratch):
            self._through_scratch()

    def _through(self, saved: SavedRun) -> None:
        saved.save(self.run, self._start, self._setup)
        self.run = saved.load(self._setup)

    def _through_scratch(self) -> None:
        """The run does not need it, and so goes on if it fails."""
        if current_client() is None or dask.config.get("bigspatial.spill", "auto") is False:
            return  # Local threads keep no record.
        try:
            if self._scratch is not None:
                return self._through(self._scratch)
            cause = "The workers share no folder that has room for the chains."
        except StorageError as error:
            cause = str(error)
        self._has_no_scratch = True
        warn(
            f"{cause} Sampling goes on, but a lost worker will repeat many steps. "
            "Give checkpoint=, or name a shared place in the Dask setting bigspatial.scratch.",
            UserWarning,
        )

    @cached_property
    def _scratch(self) -> SavedRun | None:
        self._folder = spare_folder(self._size)  # It is deleted once nothing refers to it.
        return None if self._folder is None else SavedRun(self._folder.place)
