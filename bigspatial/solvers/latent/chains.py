"""The latent chains side by side, the fields that they keep, and their files."""

import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import cached_property
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.engine.latent.pieces import PieceRunner, SweepPlan
from bigspatial.engine.sizing import spare_folder
from bigspatial.engine.tasks import compute, persist, task
from bigspatial.errors import DataError, warn
from bigspatial.gaussian.latent import moves
from bigspatial.gaussian.latent.density import Density, Frame, Guide, Method
from bigspatial.gaussian.latent.moves import PieceState, RunningSums
from bigspatial.gaussian.latent.pieces import LatentSetting
from bigspatial.inference.mcmc import window_ends
from bigspatial.io.storage import ObjectStoreError, Place, StorageError, read_arrays, write_arrays
from bigspatial.solvers.latent.parameters import LatentPriors
from bigspatial.solvers.latent.sampler import ChainStart, LatentChain, Stepper
from bigspatial.workers import current_client

_BATCH_SECONDS = 2.0

# For each piece, its nodes at one draw, by (chain, draw).
Snapshots = dict[tuple[int, int], list[Any]]

_INDEX = "latent.npz"


def stride(draws: int, most: int) -> int:
    """The least power of two that thins so many draws to `most`. Later strides keep a subset."""
    return 1 << ((draws - 1) // most).bit_length() if draws > 0 else 1


@dataclass(frozen=True, eq=False)
class Run:
    """The chains after so many steps. A step makes a new one, so an interrupt spoils nothing."""

    chains: list[LatentChain]
    history: list[FloatArray]  # From step 0: each chain's point, then its beta.
    snapshots: Snapshots

    @property
    def steps(self) -> int:
        return len(self.history) - 1


@dataclass(frozen=True, eq=False)
class _Stretch(HoldsArrays):
    """Some steps of one chain."""

    chain: LatentChain
    records: FloatArray
    snapshots: Snapshots


def record(chain: LatentChain) -> FloatArray:
    return np.concatenate([chain.point, chain.beta])


class Runner:
    def __init__(self, team: PieceRunner, stepper: Stepper, most_snapshots: int) -> None:
        """`stepper` has the first tuning. `most_snapshots` is for each chain."""
        self._team, self._stepper, self._most, self._batch = team, stepper, most_snapshots, 2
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
        end, began = min(last, run.steps + self._batch, *self._windows[1:]), time.monotonic()
        steps, every = range(run.steps + 1, end + 1), stride(end - warmup, self._most)
        stretches = self._stretches(run.chains, steps, every)
        pace = (time.monotonic() - began) / len(steps)
        self._batch = int(np.clip(_BATCH_SECONDS / pace, 1, 4 * self._batch))
        kept = {key: parts for key, parts in run.snapshots.items() if key[1] % every == 0}
        return Run(
            [stretch.chain for stretch in stretches],
            [*run.history, *np.stack([stretch.records for stretch in stretches], axis=1)],
            kept
            | {key: parts for stretch in stretches for key, parts in stretch.snapshots.items()},
        )

    def _stretches(self, chains: list[LatentChain], steps: range, every: int) -> list[_Stretch]:
        team, plan = self._team, {"stepper": self._stepper, "steps": steps, "every": every}
        if team.seam is not None:
            with ThreadPoolExecutor(len(chains)) as threads:
                return list(threads.map(lambda chain: _stretch(team, chain, **plan), chains))  # type: ignore[arg-type]
        # One piece needs no round trip to the scheduler, which would cost more than a small step.
        whole = persist(
            [
                team.call(
                    _stretch_alone, team.plans[0], *c.states, chain=replace(c, states=[]), **plan
                )
                for c in chains
            ]
        )
        outlines = compute([task(_outline, stretch) for stretch in whole])
        return [_with_handles(*pair) for pair in zip(outlines, whole, strict=True)]


def _stretch(
    team: PieceRunner, chain: LatentChain, stepper: Stepper, steps: range, every: int
) -> _Stretch:
    records, snapshots, windows = [], {}, window_ends(stepper.warmup)
    for step in steps:
        chain = stepper.step(team, chain, step)
        if step in windows or step == stepper.warmup:
            tidy = moves.with_new_guide if step in windows else _untallied
            chain = replace(chain, states=team.keep(team.each(tidy, chain.states)))
        if (draw := step - stepper.warmup - 1) >= 0 and draw % every == 0:
            snapshots[chain.number, draw] = team.keep(team.each(_snapshot, chain.states))
        records.append(record(chain))
    return _Stretch(chain, np.array(records), snapshots)


def _untallied(state: PieceState) -> PieceState:
    return replace(state, tally=None)


def _snapshot(state: PieceState) -> np.ndarray:
    return state.nodes.astype(np.float32)


def _stretch_alone(
    plan: SweepPlan, state: PieceState, chain: LatentChain, **settings: Any
) -> _Stretch:
    return _stretch(PieceRunner([plan], None), replace(chain, states=[state]), **settings)


def _outline(stretch: _Stretch) -> _Stretch:
    """What the client needs of it."""
    keys: Snapshots = {key: [] for key in stretch.snapshots}
    return _Stretch(replace(stretch.chain, states=[]), stretch.records, keys)


def _with_handles(outline: _Stretch, whole: Delayed) -> _Stretch:
    state, *fields = persist([task(_part, whole, key=key) for key in (None, *outline.snapshots)])
    snapshots = {key: [field] for key, field in zip(outline.snapshots, fields, strict=True)}
    return _Stretch(replace(outline.chain, states=[state]), outline.records, snapshots)


def _part(stretch: _Stretch, key: tuple[int, int] | None) -> Any:
    return stretch.chain.states[0] if key is None else stretch.snapshots[key][0]


class SavedRun:
    """The index is replaced last, so a kill at any moment leaves a whole run."""

    def __init__(self, folder: Place) -> None:
        self._folder = folder.resolve()
        self._written: set[tuple[int, int]] = set()

    def start(self) -> ChainStart | None:
        if not (self._folder / _INDEX).exists():
            return None
        index = _read(self._folder / _INDEX)
        return ChainStart(
            int(index["kernel"]), index["mode"], index["covariance"], str(index["sampler"])
        )

    def save(self, run: Run, start: ChainStart) -> None:
        states = {
            self._path("state", chain.number, run.steps, piece): state
            for chain in run.chains
            for piece, state in enumerate(chain.states)
        }
        fields = {
            self._path("field", *key, piece): (key, part)
            for key, parts in run.snapshots.items()
            for piece, part in enumerate(parts)
        }
        writes = [task(_write_state, state, path=path) for path, state in states.items()]
        writes += [
            task(_write_field, part, path=path)
            for path, (key, part) in fields.items()
            if key not in self._written
        ]
        compute(writes)
        kept = np.reshape([*run.snapshots], (-1, 2))
        _write(self._folder / _INDEX, history=np.array(run.history), kept=kept, **vars(start))
        self._written = {*run.snapshots}
        for path in {*self._folder.iterdir()} - {*states, *fields}:
            if fnmatch(path.name, "*-*-*-*.npz"):
                path.unlink()

    def load(self, team: PieceRunner, priors: LatentPriors, method: Delayed) -> Run:
        """The result depends on no earlier task, which keeps Dask's record of the run short."""
        index, size, chains = _read(self._folder / _INDEX), len(priors.unknowns.free), []
        history, pieces = list(index["history"]), range(len(team.plans))
        for number, last in enumerate(history[-1]):
            point, beta = last[:size], last[size:]
            setting = priors.unknowns.setting(priors.values(point))
            paths = [self._path("state", number, len(history) - 1, piece) for piece in pieces]
            states = [
                team.call(_read_state, plan, method, path=path, setting=setting)
                for plan, path in zip(team.plans, paths, strict=True)
            ]
            log_prior = priors.log_density(point[None])[0]
            chains.append(LatentChain(number, point, log_prior, beta, team.keep(states)))
        snapshots = {
            (chain, draw): [
                task(_read_field, path=self._path("field", chain, draw, p)) for p in pieces
            ]
            for chain, draw in index["kept"].tolist()
        }
        self._written = {*snapshots}
        return Run(chains, history, snapshots)

    def _path(self, kind: str, chain: int, step: int, piece: int) -> Place:
        return self._folder / f"{kind}-{chain}-{step}-{piece}.npz"


def _write(path: Place, **arrays: Any) -> None:
    write_arrays(path, arrays)


def _read(path: Place) -> dict[str, np.ndarray]:
    try:
        return read_arrays(path)
    except ObjectStoreError:
        raise
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise DataError(
            f"The checkpoint's file {path} is missing or damaged ({error}). Every worker must "
            "reach the folder. To start afresh, delete it."
        ) from error


def _write_field(nodes: np.ndarray, path: Place) -> None:
    _write(path, nodes=nodes)


def _read_field(path: Place) -> np.ndarray:
    return _read(path)["nodes"]


def _write_state(state: PieceState, path: Place) -> None:
    parts = {"guide": state.frame.guide} | ({"tally": state.tally} if state.tally else {})
    named = {f"{part}.{k}": v for part, held in parts.items() for k, v in vars(held).items()}
    _write(path, nodes=state.nodes, beta=state.beta, leap=state.leap, **named)


def _read_state(plan: SweepPlan, method: Method, path: Place, setting: LatentSetting) -> PieceState:
    arrays = _read(path)
    guide, tally = (
        {k.removeprefix(part): v for k, v in arrays.items() if k.startswith(part)}
        for part in ("guide.", "tally.")
    )
    frame = Frame(Density(plan.piece, setting), Guide(**guide), method)
    state = PieceState(frame, arrays["nodes"], arrays["beta"], float(arrays["leap"]))
    return replace(state, tally=RunningSums(**tally)) if tally else state


class LatentTransition:
    """It puts the run in files now and then, and goes on from those.

    Dask remembers how every state was made, so as to make a lost one again. Uncut, that record
    grows with the steps, and a lost worker costs them all. The files are the `checkpoint` if there
    is one, and are otherwise in the scratch, where they take about `size` bytes.
    """

    def __init__(
        self,
        run: Run,
        runner: Runner,
        checkpoint: SavedRun | None,
        start: ChainStart,
        load: Callable[[SavedRun], Run],
        size: int,
    ) -> None:
        self.run, self._runner, self._checkpoint = run, runner, checkpoint
        self._start, self._load, self._size = start, load, size
        self._has_no_scratch = False

    @property
    def steps(self) -> int:
        return self.run.steps

    def advance(self, last: int) -> None:
        self.run = self._runner.advanced(self.run, last)

    def save(self, is_last: bool) -> None:
        if self._checkpoint is not None:
            self._through(self._checkpoint)
        elif not (is_last or self._has_no_scratch):
            self._through_scratch()

    def _through(self, saved: SavedRun) -> None:
        saved.save(self.run, self._start)
        self.run = self._load(saved)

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
