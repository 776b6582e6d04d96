"""What an FGP takes of the workers' memory and of the scratch, and the refusal of too much.

Over all the workers, or in the scratch: the patches, factors and field, about 2,500 bytes a cell
with the default basis. Each stiffness, or a SAR, adds about 2,000.

Over all the workers: 300 bytes an observation while they are dealt out.

On each worker: a count and a rank for every cell of the grid, and one task. The largest task
factors the longest separator, which is dense. It takes about 100 bytes for each cell of a global
grid, times the square of the number of links that the precision spans: 1 for a CAR, 2 for a SAR
or one stiffness, and 3 for two. Hexagons need up to twice that, and footprints widen separators
too. Cells that are polygons, and a `CustomBasis`'s values, are held whole by each worker.

On one worker: one factor of all the cells, for `covariance()` and the plots of the covariance; and
the cells of all the polygons that are predicted at once.

On the client: the basis's coefficients, the tree of subdomains, and samples of at most 20,000 rows.
Also cells that are given as polygons or as a mask; footprints that are given as shapes; loaded
targets and polygons, with their results; and the observations under cross-validation.
"""

import math
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from dask.utils import format_bytes

from bigspatial.engine.scratch import Keeper, Scratch
from bigspatial.engine.sizing import capacity, check_cluster_holds, peak_bytes, spare_folder, spills
from bigspatial.errors import DataError, warn

_REGION_CELLS = 300_000  # For a precision that spans one link.
_SUBDOMAIN_CELLS, _MANY_CELLS = 6000, 1_000_000

_BYTES_A_CELL = 400  # In its patch: links, entries, positions and observations.
_INDEX_BYTES = 12  # For each cell, on every worker.
_ORDERING_BYTES = 800  # For each cell that is ordered at once, and each link of the span.
_FRONT_BYTES = 100  # For each cell, and the span squared.
_COPIES_OF_FRONT = 2.2  # The prior's and the posterior's, with the basis's columns.
_SUPPORT_BYTES = 50  # Among barriers, for each cell and each level of the basis.
_WHOLE_SUPPORT_BYTES = 400  # The same, while those of all the cells are made at once.
_BYTES_A_VALUE = 24  # Of a user's function, in their table and in a patch.
_BYTES_AN_OBSERVATION = 300  # While they are dealt out.
_BYTES_A_TIE = 80  # Of two cells that share a footprint.
_COLUMNS_A_PATCH = 60  # For each level of the basis.
_USABLE = 0.8  # Of a worker's memory. Dask pauses it there.
_MOST_CELLS = 2**31 - 1  # Ranks have 32 bits.


def region_cells(span: int) -> float:
    """The most that one task orders."""
    return _REGION_CELLS / max(span, 1)


def subdomain_cells(cells: int) -> float:
    """It grows as the root of the count, so the scheduler's share of the time falls."""
    return _SUBDOMAIN_CELLS * math.sqrt(max(cells / _MANY_CELLS, 1))


@dataclass(frozen=True)
class Demand:
    """The sizes of the factor and of the largest task are known once the cells are dissected."""

    cells: float
    levels: int  # Of the basis.
    span: int  # Of the precision, in links.
    has_barriers: bool = False
    ties: float = 0  # For each cell.
    overlap: float = 0  # How many of a user's functions reach each cell.
    factor_size: float | None = None
    working_size: float | None = None

    @property
    def factor_bytes(self) -> float:
        """Until it is known, it is taken as a square lattice's."""
        if self.factor_size is not None:
            return 8 * self.factor_size
        return 8 * self.cells * 2.5 * self.span**1.7 * math.log2(max(self.cells, 2))

    @property
    def held(self) -> float:
        """By all the workers, or the scratch."""
        columns = 8 * max(_COLUMNS_A_PATCH * self.levels, self.overlap)
        supports = _SUPPORT_BYTES * self.levels * self.has_barriers
        # The factors of the prior and the posterior, and room to work on them.
        return 2.5 * self.factor_bytes + self.cells * (_BYTES_A_CELL + columns + supports)

    @property
    def spills(self) -> bool:
        """By the rule for an NNGP whose sites take as much."""
        return spills(math.ceil(self.held / peak_bytes(0)), 0, checkpointed=False)

    @property
    def in_one_piece(self) -> float:
        """Of the worker that orders and factors all the cells at once."""
        supports = _WHOLE_SUPPORT_BYTES * self.levels * self.has_barriers
        return self.factor_bytes + self.cells * (_ORDERING_BYTES * self.span + supports)

    def of_worker(self, guess_front: bool) -> float:
        """A narrow strip has short separators, so a guess at them is no ground for a refusal."""
        front = _FRONT_BYTES * self.span**2 * self.cells * guess_front
        if self.working_size is not None:
            front = 8 * _COPIES_OF_FRONT * self.working_size
        ordering = _ORDERING_BYTES * self.span + _BYTES_A_TIE * self.ties
        region = ordering * min(self.cells, region_cells(self.span))
        return (_INDEX_BYTES + _BYTES_A_VALUE * self.overlap) * self.cells + max(front, region)

    def coarser(self, times: float) -> "Demand":
        """With cells so many times as wide, and room for a margin of those round the data."""
        side = math.sqrt(self.cells) / times
        share = (side + min(12 + side / 15, 60)) ** 2 / self.cells
        factor, working = (n and n * share for n in (self.factor_size, self.working_size))
        return replace(self, cells=self.cells * share, factor_size=factor, working_size=working)


def check_memory(demand: Demand, step: str | float) -> None:
    """`step` is the cells' size, as a number or in the form "12.5km"."""
    room = capacity()
    each, whole = _USABLE * room.per_worker, room.most_memory
    if demand.held > whole:
        whole = max(whole, _scratch_room())
    if demand.of_worker(False) > each:
        needed, there = _bytes(demand.of_worker(True)), _bytes(each)
        lack = f"needs about {needed} on a worker at once, but one can use {there}"
        remedy = "workers with more memory"
    elif demand.held > whole:
        needed, there = _bytes(demand.held), _bytes(whole)
        lack = (
            f"needs about {needed} for its factors, but the workers or their scratch hold {there}"
        )
        remedy = "more workers, or a larger place in the Dask setting bigspatial.scratch"
    elif demand.cells > _MOST_CELLS:
        lack, remedy = f"is over the limit of {_MOST_CELLS:,}", "a smaller region"
    else:
        return
    if demand.span > 1:
        remedy += ". field=bs.Spline(stiffness=()) needs the least"
    times = 1.1
    while times**2 < demand.cells and (
        (less := demand.coarser(times)).of_worker(True) > each
        or less.held > whole
        or less.cells > _MOST_CELLS
    ):
        times *= 1.05
    number = str(step).removesuffix("km").removesuffix("deg")
    size = f"{_rounded_up(1.1 * times * float(number)):g}{str(step)[len(number) :]}"
    raise DataError(
        f"A lattice of {demand.cells:,.0f} cells {lack}. Cells of {size} would fit: give that size "
        f"as cells=, or use {remedy}."
    )


def _scratch_room() -> float:
    """With no shared scratch, each worker spills to its own disk, whose size is unknown."""
    folder = spare_folder(0)
    if folder is None or not isinstance(folder.place, Path):
        return math.inf
    return shutil.disk_usage(folder.place).free


def keeper_of(demand: Demand) -> Keeper:
    if demand.spills and (folder := spare_folder(demand.held)) is not None:
        return Scratch(folder, roomy=False, resident=False)
    return Keeper()


def warn_of_spilling(demand: Demand) -> None:
    """For a job that has no scratch."""
    if demand.spills and demand.held > capacity().most_memory:
        warn(
            f"The factors of {demand.cells:,.0f} cells are too large for the workers' memory, and "
            "the workers share no folder with this process. Each will spill to its own disk, which "
            "is slower. Name a shared folder or a URL in the Dask setting bigspatial.scratch.",
            UserWarning,
        )


def _bytes(size: float) -> str:
    return format_bytes(int(size))


def _rounded_up(size: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return math.ceil(size / unit) * unit


def check_observations(count: int) -> None:
    check_cluster_holds(
        _BYTES_AN_OBSERVATION * count,
        f"An FGP deals its {count:,} observations out to the cells",
        "Add workers, fit a smaller region or period, or use an NNGP, which can use a disk.",
    )
