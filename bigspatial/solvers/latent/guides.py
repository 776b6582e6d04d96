"""A chain's `Guide` on the tree of blocks: brought there from pieces, and improved."""

from dataclasses import replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray
from bigspatial.engine.latent.blocks import BlockTree
from bigspatial.engine.latent.runners import BlockRunner
from bigspatial.engine.tasks import task
from bigspatial.gaussian.latent.blocks import Arrays, Columnar, LatentBlock
from bigspatial.gaussian.latent.frames import Frame, Guide, solved, transpose_solved

# Among the members of a `Guide` and of `RunningSums`.
_BY_NODE, _BY_ROW = {"nodes", "shifts"}, {"precisions", "targets", "rows", "log_density"}

_MOST_STEPS = 100
_SHARE_LEFT = 1e-3  # Of the error's energy.
_SOLVED = 1e-12


def in_blocks(
    runner: BlockRunner,
    tree: BlockTree,
    pieces: list[Delayed],
    groups: list[range],
    arrays: list[Delayed],
) -> list[Any]:
    """Each block's named arrays, from each piece's. `groups` are the pieces' partitions."""
    columns = [task(Columnar.of, one, by_node=_BY_NODE, by_row=_BY_ROW) for one in arrays]
    return runner.down(_with_fronts, tree.regrouped(pieces, groups, columns))


def _with_fronts(
    block: LatentBlock, own: Columnar, front: Arrays | None = None
) -> tuple[Arrays, ...]:
    each = {name: block.with_front(a, (front or {}).get(name)) for name, a in own.by_node.items()}
    here, *below = (dict(zip(each, one, strict=True)) for one in zip(*each.values(), strict=True))
    return here | own.by_row | own.others, *below


def with_better_shifts(runner: BlockRunner, frames: list[Any], guides: list[Any]) -> list[Any]:
    """The `guides`, with the frames' own shifts improved by conjugate gradients.

    These run in the frames' coordinates, on all the coefficients' shifts at once.
    """

    def dot(first: list[Any], second: list[Any]) -> float:
        return runner.fetch(runner.total(runner.each(np.vdot, first, second)))

    shifts = runner.each(_shifts, frames)
    residuals = directions = runner.up(
        _whitened, frames, runner.each(Frame.shift_residuals, frames)
    )
    energy = first = dot(residuals, residuals)
    for _ in range(_MOST_STEPS):
        if not energy > max(_SHARE_LEFT * first, _SOLVED):
            break
        steps = runner.down(_coloured, frames, directions)
        products = runner.up(_whitened, frames, runner.each(_precision_times, frames, steps))
        length = energy / dot(directions, products)
        shifts = runner.each(_plus, shifts, steps, length)
        residuals = runner.each(_plus, residuals, products, -length)
        former, energy = energy, dot(residuals, residuals)
        directions = runner.each(_plus, residuals, directions, energy / former)
    return runner.each(_with_shifts, guides, shifts)


def _shifts(frame: Frame) -> FloatArray:
    return frame.guide.shifts


def _whitened(block: LatentBlock, frame: Frame, *tables: FloatArray) -> tuple[FloatArray, ...]:
    each = (transpose_solved(block, frame.root, *rows) for rows in zip(*tables, strict=True))
    return tuple(map(np.array, zip(*each, strict=True)))


def _coloured(block: LatentBlock, frame: Frame, *tables: FloatArray) -> tuple[FloatArray, ...]:
    each = (solved(block, frame.root, *rows) for rows in zip(*tables, strict=True))
    return tuple(map(np.array, zip(*each, strict=True)))


def _precision_times(frame: Frame, table: FloatArray) -> FloatArray:
    return np.array([frame.density.precision_times(frame.precisions, row) for row in table])


def _plus(table: FloatArray, other: FloatArray, multiple: float) -> FloatArray:
    return table + multiple * other


def _with_shifts(guide: Guide, shifts: FloatArray) -> Guide:
    return replace(guide, shifts=shifts)
