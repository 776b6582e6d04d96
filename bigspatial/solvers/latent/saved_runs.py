"""The latent chains' files: an index, and plain arrays for each block of each state and field."""

import zipfile
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from typing import Any

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.engine.latent.runners import BlockRunner
from bigspatial.engine.tasks import compute, task
from bigspatial.errors import DataError
from bigspatial.gaussian.latent.blocks import Arrays, LatentBlock
from bigspatial.gaussian.latent.frames import Frame, Guide
from bigspatial.gaussian.latent.moves import BlockState, RunningSums
from bigspatial.io.storage import ObjectStoreError, Place, read_arrays, write_arrays
from bigspatial.solvers.latent.guides import in_blocks
from bigspatial.solvers.latent.sampler import LatentChain, Position, frames_at
from bigspatial.solvers.latent.start import ChainSetup, ChainStart

# For each block, its own nodes at one draw, by (chain, draw).
Snapshots = dict[tuple[int, int], list[Any]]

_INDEX = "latent.npz"


@dataclass(frozen=True, eq=False)
class Run:
    """The chains after so many steps. A step makes a new one, so an interrupt spoils nothing."""

    chains: list[LatentChain]
    history: list[FloatArray]  # From step 0: each chain's point, then its beta.
    snapshots: Snapshots

    @property
    def steps(self) -> int:
        return len(self.history) - 1


def record(position: Position) -> FloatArray:
    return np.concatenate([position.point, position.beta])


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

    def save(self, run: Run, start: ChainStart, setup: ChainSetup) -> None:
        states = {
            self._path("block.state", chain.number, run.steps, block): state
            for chain in run.chains
            for block, state in enumerate(chain.states)
        }
        fields = {
            self._path("block.field", *key, block): (key, part)
            for key, parts in run.snapshots.items()
            for block, part in enumerate(parts)
        }
        writes = [task(_write_state, state, path=path) for path, state in states.items()]
        writes += [
            task(_write_field, part, path=path)
            for path, (key, part) in fields.items()
            if key not in self._written
        ]
        compute(writes)
        progress = {"history": np.array(run.history), "kept": np.reshape([*run.snapshots], (-1, 2))}
        of_blocks = {"sizes": setup.tree.sizes, "leaps": [chain.leap for chain in run.chains]}
        _write(self._folder / _INDEX, **progress, **of_blocks, **vars(start))
        self._written = {*run.snapshots}
        for path in {*self._folder.iterdir()} - {*states, *fields}:
            if fnmatch(path.name, "*-*-*-*.npz"):
                path.unlink()

    def load(self, setup: ChainSetup) -> Run:
        """The result depends on no earlier task, which keeps Dask's record of the run short."""
        index, priors, chains = _read(self._folder / _INDEX), setup.priors, []
        history, kept = list(index["history"]), [(a, b) for a, b in index["kept"].tolist()]
        runners, steps = setup.runners(), len(history) - 1
        is_by_block = "sizes" in index  # Release 0.1.0 had a file for each piece instead.
        if is_by_block and index["sizes"].tolist() != setup.tree.sizes:
            raise DataError(
                "The checkpoint's chains were cut into other blocks. Give the Dask settings "
                "bigspatial.piece-size and bigspatial.partition-size the values that they had."
            )
        for number, (runner, last) in enumerate(zip(runners, history[-1], strict=True)):
            if is_by_block:
                paths = [
                    self._path("block.state", number, steps, b) for b in range(len(runner.blocks))
                ]
                arrays, leap = runner.each(_read, paths), float(index["leaps"][number])
            else:
                arrays, leap = self._states_by_piece(runner, setup, number, steps)
            point, beta = np.split(last, [len(priors.unknowns.free)])
            setting = priors.unknowns.setting(priors.values(point))
            guides = runner.each(_guide, arrays)
            states = runner.each(_state, arrays, frames_at(runner, setting, guides, setup.method))
            del arrays
            position = Position(point, priors.log_density(point[None])[0], beta)
            chains.append(LatentChain(number, position, leap, *map(runner.keep, (guides, states))))
        self._written = {*kept} if is_by_block else set()
        if not is_by_block:
            return Run(chains, history, self._fields_by_piece(runners[0], setup, kept))
        blocks = range(len(setup.tree.blocks))
        snapshots = {
            key: [task(_read_field, path=self._path("block.field", *key, b)) for b in blocks]
            for key in kept
        }
        return Run(chains, history, snapshots)

    def _states_by_piece(
        self, runner: BlockRunner, setup: ChainSetup, chain: int, step: int
    ) -> tuple[list[Any], float]:
        paths = [self._path("state", chain, step, piece) for piece in range(len(setup.pieces))]
        arrays = [task(_read, path=path) for path in paths]
        leap = float(_read(paths[0])["leap"]) * len(paths) ** -0.25  # It was tuned to one piece.
        return in_blocks(runner, setup.tree, setup.pieces, setup.groups, arrays), leap

    def _fields_by_piece(
        self, runner: BlockRunner, setup: ChainSetup, kept: list[tuple[int, int]]
    ) -> Snapshots:
        if not kept:
            return {}
        arrays = [
            task(_read_fields, paths=[self._path("field", *key, piece) for key in kept])
            for piece in range(len(setup.pieces))
        ]
        tables = in_blocks(runner, setup.tree, setup.pieces, setup.groups, arrays)
        each = [runner.each(_own_row, runner.blocks, tables, row) for row in range(len(kept))]
        return dict(zip(kept, map(runner.keep, each), strict=True))

    def _path(self, kind: str, chain: int, step: int, part: int) -> Place:
        return self._folder / f"{kind}-{chain}-{step}-{part}.npz"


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


def _read_fields(paths: list[Place]) -> Arrays:
    return {"nodes": np.array([*map(_read_field, paths)])}


def _own_row(block: LatentBlock, arrays: Arrays, row: int) -> np.ndarray:
    return arrays["nodes"][row, block.front :].copy()


def _write_state(state: BlockState, path: Place) -> None:
    parts = {"guide": state.frame.guide} | ({"tally": state.tally} if state.tally else {})
    named = {f"{part}.{k}": v for part, held in parts.items() for k, v in vars(held).items()}
    _write(path, nodes=state.nodes, beta=state.beta, **named)


def _members(arrays: Arrays, part: str) -> Arrays:
    return {k.removeprefix(part): v for k, v in arrays.items() if k.startswith(part)}


def _guide(arrays: Arrays) -> Guide:
    return Guide(**_members(arrays, "guide."))


def _state(arrays: Arrays, frame: Frame) -> BlockState:
    state, tally = BlockState(frame, arrays["nodes"], arrays["beta"]), _members(arrays, "tally.")
    return replace(state, tally=RunningSums(**tally)) if tally else state
