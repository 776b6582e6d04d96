"""The basis, the field's precision and the observations, dealt to the patches of a dissection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import matrix_power

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.geometry.coordinates import squared_distance_to_box
from bigspatial.jit import compiled
from bigspatial.linalg.runs import Runs
from bigspatial.linalg.sparse_cholesky import Analysis, SparseCholesky, Subtree

# The last level: functions of infinite radius, which are constant over a body of cells.
BODIES = 1000


_OBSERVATIONS_LIKE_A_CELL = 40  # In time and in memory.


@dataclass(frozen=True, eq=False)
class Basis(HoldsArrays):
    positions: FloatArray  # (cells, d)
    centres: FloatArray  # (functions, d)
    radii: FloatArray
    levels: IntArray  # Ascending, from 0 for the coarsest.
    members: Any = None  # (cells, functions) factors: true on supports, or a user's sparse values.

    def __len__(self) -> int:
        return len(self.centres)

    def take(self, cells: IntArray, functions: IntArray) -> "Basis":
        members = None if self.members is None else self.members[cells][:, functions]
        chosen = self.centres[functions], self.radii[functions], self.levels[functions]
        return Basis(self.positions[cells], *chosen, members)

    def values(self) -> FloatArray:
        """S of FGP's equation 2.3, as a dense (cells, functions) array of bisquares.

            S_j(s) = (1 - |s - c_j|^2 / r_j^2)^2 within r_j of c_j, and 0 beyond

        c is `centres` and r `radii`. The paper names these functions, but does not write them out.
        """
        values = np.empty((len(self.positions), len(self)))
        centres = np.zeros((3, len(self)))
        centres[: self.centres.shape[1]] = self.centres.T
        _bisquares(np.ascontiguousarray(self.positions), centres, self.radii**-2.0, values)
        if self.members is not None:
            values *= self.members.toarray() if sparse.issparse(self.members) else self.members
        return values

    def near(self, positions: FloatArray) -> IntArray:
        """The functions that may not be zero at all of these."""
        if not len(positions) or not len(self):
            return np.empty(0, dtype=np.int64)
        box = np.array([positions.min(axis=0), positions.max(axis=0)])
        return np.flatnonzero(squared_distance_to_box(self.centres, box) < self.radii**2)

    def reaching(self, cells: IntArray) -> IntArray:
        """The functions that are not zero on all of these cells."""
        near = self.near(self.positions[cells])
        return near[self.take(cells, near).values().any(axis=0)]


@dataclass(frozen=True, eq=False)
class PlacedBasis(HoldsArrays):
    """The basis of all the cells, which gives the `Basis` of any few.

    Its members are `supports`, if it is split at barriers; or else any `table` that has them.
    """

    functions: Basis  # On no cells.
    supports: list[Runs] | None = None
    table: Any = None
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(basis: Basis, notes: Sequence[str] = ()) -> "PlacedBasis":
        functions = basis.take(np.arange(0), np.arange(len(basis)))
        return PlacedBasis(functions, None, basis.members, (*notes,))

    @staticmethod
    def split(basis: Basis, supports: list[Runs]) -> "PlacedBasis":
        members = np.empty((0, len(basis)), dtype=np.bool_)
        return PlacedBasis(replace(basis, members=members), supports)

    def on(self, cells: IntArray, positions: FloatArray, functions: IntArray) -> Basis:
        members = None if self.table is None else self.table[cells][:, functions]
        if self.supports is not None:
            inside, order = np.empty((len(functions), len(cells)), np.bool_), np.argsort(cells)
            ascending = cells[order]
            for row, function in zip(inside, functions, strict=True):
                row[:] = self.supports[function].holds_ascending(ascending)
            members = np.empty(inside.shape[::-1], np.bool_)
            members[order] = inside.T
        chosen = self.functions.take(np.arange(0), functions)
        return replace(chosen, positions=positions, members=members)

    def reaching(
        self, cells: IntArray, positions: FloatArray, others: IntArray
    ) -> tuple[IntArray, Basis]:
        """The functions that are not zero on all of these cells, and some `others`."""
        near = np.union1d(self.functions.near(positions), others)
        basis = self.on(cells, positions, near)
        used = np.flatnonzero(basis.values().any(axis=0) | np.isin(near, others))
        return near[used], basis.take(np.arange(len(cells)), used)


@compiled
def _bisquares(
    positions: FloatArray, centres: FloatArray, inverse_squares: FloatArray, values: FloatArray
) -> None:
    for i in range(len(positions)):
        x, y = positions[i, 0], positions[i, 1]
        z = positions[i, 2] if positions.shape[1] == 3 else 0.0
        for j in range(len(inverse_squares)):
            squared = (x - centres[0, j]) ** 2 + (y - centres[1, j]) ** 2 + (z - centres[2, j]) ** 2
            values[i, j] = max(1.0 - squared * inverse_squares[j], 0.0) ** 2


@dataclass(frozen=True, eq=False)
class Measurements(HoldsArrays):
    averages: Any  # A: sparse (observations, cells), with rows that sum to one.
    design: FloatArray  # [X z]
    error_variances: FloatArray
    sensors: IntArray
    positions: FloatArray  # These and the rows in the user's data are for plots and folds.
    rows: IntArray

    @staticmethod
    def none(cells: int, columns: int, axes: int) -> "Measurements":
        averages = sparse.csr_array((0, cells))
        design = np.empty((0, columns))
        no_rows = np.arange(0)
        return Measurements(averages, design, np.empty(0), no_rows, np.empty((0, axes)), no_rows)

    @staticmethod
    def join(parts: Sequence["Measurements"]) -> "Measurements":
        if len(parts) == 1:
            return parts[0]
        averages, *others = zip(*(vars(part).values() for part in parts), strict=True)
        return Measurements(sparse.vstack(averages, format="csr"), *map(np.concatenate, others))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: IntArray) -> "Measurements":
        return Measurements(*(column[chosen] for column in vars(self).values()))

    def renumbered(self, numbers: IntArray, cells: int) -> "Measurements":
        """The same among so many other cells. `numbers` has one for each entry of A."""
        entries = self.averages.data, numbers, self.averages.indptr
        return replace(
            self, averages=sparse.csr_array(entries, (len(self), cells)).sorted_indices()
        )

    @property
    def widths(self) -> IntArray:
        """How many cells each covers."""
        return np.diff(self.averages.indptr)

    def earliest(self, rank: IntArray) -> IntArray:
        """The least rank among each one's cells."""
        ranks = rank[self.averages.indices].astype(np.int64)
        return np.minimum.reduceat(ranks, self.averages.indptr[:-1])

    def counts(self) -> tuple[IntArray, IntArray]:
        """The cells that they cover, and how many cover each."""
        return np.unique(self.averages.indices, return_counts=True)

    def ties(self) -> "Ties":
        wide = self.take(np.flatnonzero(self.widths > 1))
        cells, places = np.unique(wide.averages.indices, return_inverse=True)
        pattern = wide.renumbered(places, len(cells)).averages.astype(np.bool_)
        pairs = np.column_stack(sparse.tril(pattern.T @ pattern, -1).coords)
        return Ties(cells.astype(np.int64)[pairs])


@dataclass(frozen=True, eq=False)
class Ties(HoldsArrays):
    pairs: IntArray  # (k, 2) cells that share a footprint.

    @staticmethod
    def join(parts: Sequence["Ties"]) -> "Ties":
        return Ties(np.concatenate([np.empty((0, 2), np.int64), *(part.pairs for part in parts)]))

    def distinct(self) -> "Ties":
        codes = np.unique(self.pairs[:, 0] << 32 | self.pairs[:, 1])
        return Ties(np.column_stack([codes >> 32, codes & (2**32 - 1)]))

    def take(self, chosen: IntArray) -> "Ties":
        return Ties(self.pairs[chosen])


def adjacency(links: IntArray, cells: int, steps: int = 1) -> Any:
    """H, from (links, 2) pairs that are each given once. It joins cells within so many links."""
    half = sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(cells, cells))
    if steps == 1:
        return half + half.T
    identity = sparse.eye_array(cells, format="csr")
    return matrix_power(half + half.T + identity, steps).sign() - identity


@dataclass(frozen=True)
class FieldStencil:
    """The matrices that the field's precision is a sum of. No cell has over `degree` links."""

    order: int  # 0 for no field.
    is_spline: bool
    neighborhood: int
    degree: int

    @property
    def steps(self) -> int:
        """How many links they span. A cell's rows are right if all cells so near are given."""
        return self.order * self.neighborhood

    def terms(self, links: IntArray, cells: int, bodies: IntArray | None) -> list[Any]:
        """I, H and, for a SAR, H^2. For a spline, I + 1/n, d I - L, and L^2 up to L^order.

        L is the graph's Laplacian and d the `degree`, so d I - L is H with each missing neighbour
        replaced by the cell itself. Nothing then ties a body of cells to zero at its edge, and 1/n
        keeps the variance of its level within the field's, however small it is. `bodies` has each
        cell's n: the size of its body.
        """
        neighbors = adjacency(links, cells, self.neighborhood)
        if bodies is None:
            identity = sparse.eye_array(cells, format="csr")
            return [identity, neighbors, *([neighbors @ neighbors] if self.order == 2 else [])]
        degrees = neighbors.sum(axis=1)
        laplacian = sparse.diags_array(degrees, format="csr") - neighbors
        terms = [
            sparse.diags_array(1 + 1 / bodies, format="csr"),
            neighbors + sparse.diags_array(self.degree - degrees, format="csr"),
        ]
        return terms + [matrix_power(laplacian, power) for power in range(2, self.order + 1)]


def entries_of(terms: list[Any], pairs: IntArray) -> FloatArray:
    """(entries, terms) values at (2, entries) places."""
    if not pairs.size:
        return np.empty((0, len(terms)))
    return np.column_stack([term.tocsr()[tuple(pairs)] for term in terms])


class PrecisionPattern(HoldsArrays):
    """That of Q on all the cells at once. `powers` has the `terms` at its entries."""

    def __init__(self, terms: list[Any], positions: FloatArray) -> None:
        pairs = np.array(sparse.tril(sum(abs(term) for term in terms)).coords, dtype=np.int64)
        self.powers, self.analysis = (
            entries_of(terms, pairs),
            Analysis(pairs[0], pairs[1], positions),
        )

    def factor(self, multiples: FloatArray) -> SparseCholesky:
        """Of a sum of the first few terms, in one piece."""
        return self.analysis.factor(self.powers[:, : len(multiples)] @ multiples)


@dataclass(frozen=True, eq=False)
class CellPatch(HoldsArrays):
    """All that one task needs. Each link and observation goes with its earliest cell."""

    piece: Subtree  # Its nodes are the cells' ranks in the elimination.
    cells: IntArray
    basis: Basis
    columns: IntArray  # Its part of the border [S X z].
    inputs: list[tuple[IntArray, IntArray]]  # Each input's boundary and columns, among these.
    measurements: Measurements
    pairs: IntArray  # (2, entries) of the lower triangle of Q.
    slots: IntArray
    powers: FloatArray  # (entries, terms): those of the `FieldStencil` there.

    def observed(self, mine: Measurements) -> "CellPatch":
        """With its observations, given on all the cells. The order that they came in is lost."""
        mine, order = mine.take(np.argsort(mine.rows, kind="stable")), np.argsort(self.cells)
        places = order[np.searchsorted(self.cells[order], mine.averages.indices)]
        return replace(self, measurements=mine.renumbered(places, len(self.cells)))

    def on_all_cells(self, cells: int) -> Measurements:
        return self.measurements.renumbered(self.cells[self.measurements.averages.indices], cells)


def load(cells: IntArray | int, observations: IntArray) -> FloatArray:
    """The work, in cells."""
    return cells + observations / _OBSERVATIONS_LIKE_A_CELL


def bare_patch(
    piece: Subtree,
    cells: IntArray,
    positions: FloatArray,
    placed: PlacedBasis,
    below: Sequence[IntArray],
    entries: tuple[IntArray, FloatArray],
    design_columns: int,
    is_root: bool,
) -> CellPatch:
    """With no observations. `below` are its inputs' columns, and `entries` Q's ranks and powers."""
    count = len(placed.functions)
    inherited = np.arange(count) if is_root else np.concatenate([np.arange(0), *below])
    functions, basis = placed.reaching(cells, positions, inherited[inherited < count])
    columns = np.append(functions, count + np.arange(design_columns))
    inputs = [
        (rows, np.searchsorted(columns, theirs))
        for rows, theirs in zip(piece.inputs, below, strict=True)
    ]
    none = Measurements.none(len(cells), design_columns, positions.shape[1])
    pairs = np.array([piece.local(side) for side in entries[0]])
    slots = piece.slots(*pairs)
    return CellPatch(piece, cells, basis, columns, inputs, none, pairs, slots, entries[1])


def owners(ranks: IntArray, ends: IntArray) -> IntArray:
    """The patch of each cell, if patch i has the ranks up to `ends[i]`."""
    return np.searchsorted(ends, ranks, side="right")


def deal(ranks: IntArray, ends: IntArray) -> list[IntArray]:
    """For each patch, the items whose cell is its own."""
    whose = owners(ranks, ends)
    counts = np.bincount(whose, minlength=len(ends))
    return np.split(np.argsort(whose, kind="stable"), np.cumsum(counts)[:-1])
