"""Hexagonal tilings of a plane, of part of the Earth, and of all of it."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from scipy.spatial import ConvexHull, KDTree

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.errors import DataError
from bigspatial.gaussian.fused.patches import adjacency
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM, Flattening, local_frame
from bigspatial.solvers.fused.tilings import Overlaps, Tiling, TilingPlane, joined, listed

ROW_HEIGHT = np.sqrt(3) / 2  # In spacings.
_REACH = 0.7  # A little beyond the corners, which on the sphere are not all equally far.
_SAMPLES_ACROSS_CELL, _FEWEST_SAMPLES, _MOST_SAMPLES = 8, 24, 2000
_MOST_MEASURED = 50_000  # Cells, for their spacing.
_SITES_AT_ONCE = 20_000

_EDGE = np.arctan(2)  # The angle between two corners of an icosahedron.
_STEPS = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1], [-1, 1, 0], [-1, 0, 1], [0, -1, 1]])
_ENDS = np.array([[1, 2], [0, 2], [0, 1]])  # Of the side that faces each corner of a triangle.


class HexagonalTiling(Tiling):
    """Each cell is what lies nearest to its centre."""

    @abstractmethod
    def _nearest(self, positions: FloatArray) -> tuple[FloatArray, IntArray]:
        """The distance to a centre, and its cell."""

    @cached_property
    def _spacing(self) -> float:
        cells = np.linspace(0, len(self) - 1, min(len(self), _MOST_MEASURED)).round().astype(int)
        which, others = self.touching(cells)
        links = self.centres(cells[which]) - self.centres(others)
        return float(np.median(np.linalg.norm(links, axis=1)))

    def locate(self, positions: FloatArray) -> IntArray:
        cells = np.empty(len(positions), dtype=np.int64)
        for start in range(0, len(cells), _SITES_AT_ONCE):
            some = slice(start, start + _SITES_AT_ONCE)
            distances, nearest = self._nearest(positions[some])
            cells[some] = np.where(distances < _REACH * self._spacing, nearest, -1)
        return cells

    def box(self, cells: IntArray) -> FloatArray:
        points, reach = self.centres(cells), _REACH * self._spacing
        return np.array([points.min(axis=0) - reach, points.max(axis=0) + reach])

    def overlaps(self, shapes: np.ndarray) -> Overlaps:
        """By a fine grid of samples in each polygon."""
        step = self._spacing / _SAMPLES_ACROSS_CELL
        step = np.degrees(step / EARTH_RADIUS_KM) if self.chart.space.spherical else step
        parts: list[Any] = []
        for owner, piece in zip(*shapely.get_parts(shapes, return_index=True)[::-1], strict=True):
            low, high = np.reshape(piece.bounds, (2, 2))
            counts = np.clip(np.ceil((high - low) / step), _FEWEST_SAMPLES, _MOST_SAMPLES)
            sides = (high - low) / counts
            axes = [low[i] + sides[i] * (np.arange(counts[i]) + 0.5) for i in range(2)]
            samples = np.reshape(np.meshgrid(*axes), (2, -1))
            samples = samples[:, shapely.contains_xy(piece, *samples)]
            if not samples.size:  # A sliver.
                samples = shapely.get_coordinates(piece.point_on_surface()).T
            areas = self.on_ground(
                np.full(samples.shape[1], piece.area / samples.shape[1]), samples[1]
            )
            cells, which = np.unique(
                self.locate(self.chart.positions(*samples)), return_inverse=True
            )
            inside = cells >= 0
            parts.append(
                (np.full(inside.sum(), owner), cells[inside], np.bincount(which, areas)[inside])
            )
        return joined(parts)


class Hexagons(HexagonalTiling):
    """With every centre and link listed, as in the stores of release 0.1.0."""

    def __init__(self, chart: TilingPlane, points: FloatArray, pairs: IntArray) -> None:
        self.chart, self._points, self._pairs = chart, points, pairs
        self._tree = KDTree(points, balanced_tree=False)
        self._neighbors = adjacency(pairs, len(points)).astype(np.bool_)

    def __len__(self) -> int:
        return len(self._points)

    def centres(self, cells: IntArray) -> FloatArray:
        return self._points[cells]

    def touching(self, cells: IntArray) -> tuple[IntArray, IntArray]:
        return listed(self._neighbors, cells)

    def _nearest(self, positions: FloatArray) -> tuple[Any, Any]:
        return self._tree.query(positions)

    def arrays(self) -> dict[str, Any]:
        return {"points": self._points, "pairs": self._pairs}


class _Regular(HexagonalTiling):
    """Centres and links follow from the cells' numbers, so any number of cells takes no memory."""

    @abstractmethod
    def _around(self, cells: IntArray) -> IntArray:
        """(cells, 6) neighbours, or -1."""

    @abstractmethod
    def _guess(self, positions: FloatArray) -> IntArray:
        """A cell near each."""

    def touching(self, cells: IntArray) -> tuple[IntArray, IntArray]:
        others = self._around(cells)
        return np.nonzero(others >= 0)[0], others[others >= 0]

    def _nearest(self, positions: FloatArray) -> tuple[FloatArray, IntArray]:
        cells, moving = self._guess(positions), np.arange(len(positions))
        distances = np.empty(len(cells))
        while len(moving):  # Each steps to its nearest neighbour, until it is the nearest itself.
            own, others = cells[moving, None], self._around(cells[moving])
            near = np.hstack([own, np.where(others >= 0, others, own)])
            misses = self.centres(near.ravel()).reshape(*near.shape, -1) - positions[moving, None]
            squares = np.square(misses).sum(axis=2)
            best = np.arange(len(near)), squares.argmin(axis=1)
            cells[moving], distances[moving] = near[best], np.sqrt(squares[best])
            moving = moving[best[1] > 0]
        return distances, cells


class Honeycomb(_Regular):
    """Rows of cells that cover a `box` of the map that is flattened about `middle`."""

    def __init__(
        self, chart: TilingPlane, middle: FloatArray, box: FloatArray, spacing: Any
    ) -> None:
        self.chart, self._middle, self._box = chart, middle, box
        self._flat, self._steps = Flattening(middle[None]), spacing * np.array([1.0, ROW_HEIGHT])
        self._columns, self._rows = (np.ceil(np.ptp(box, axis=0) / self._steps) + 2).astype(int)
        firsts = self._columns * np.array([0, 1, self._rows - 2, self._rows - 1])
        if not np.isfinite(self.centres(np.append(firsts, firsts + self._columns - 1))).all():
            raise DataError(
                f"Cells of {self._steps[0]:g} km are too large for the Earth. Give smaller ones."
            )

    def __len__(self) -> int:
        return int(self._columns * self._rows)

    def centres(self, cells: IntArray) -> FloatArray:
        row, column = np.divmod(cells, self._columns)
        offsets = column + row % 2 / 2 - (self._columns - 0.5) / 2, row - (self._rows - 1) / 2
        return self._flat.positions(self._box.mean(axis=0) + np.column_stack(offsets) * self._steps)

    def _around(self, cells: IntArray) -> IntArray:
        row, column = np.divmod(cells[:, None], self._columns)
        up = np.array([-1, -1, 0, 0, 1, 1])
        rows, columns = row + up, column + np.array([-1, 0, -1, 1, -1, 0]) + row % 2 * (up != 0)
        there = (rows >= 0) & (rows < self._rows) & (columns >= 0) & (columns < self._columns)
        return np.where(there, rows * self._columns + columns, -1)

    def _guess(self, positions: FloatArray) -> IntArray:
        if positions.shape[1] == 3:
            local = positions @ local_frame(self._flat.positions(np.zeros((1, 2)))[0]).T
            positions = local[:, :2] * np.sqrt(2 / (1 + local[:, 2:] / EARTH_RADIUS_KM).clip(1e-9))
        across, up = ((positions - self._box.mean(axis=0)) / self._steps).T
        row = np.round(up + (self._rows - 1) / 2).clip(0, self._rows - 1)
        column = np.round(across + (self._columns - 0.5) / 2 - row % 2 / 2)
        return (row * self._columns + column.clip(0, self._columns - 1)).astype(np.int64)

    def arrays(self) -> dict[str, Any]:
        return {"middle": self._middle, "box": self._box, "spacing": self._steps[:1]}


def icosahedron() -> tuple[FloatArray, IntArray]:
    """Its twelve corners, and the three of each face."""
    golden = (1 + np.sqrt(5)) / 2
    corners = np.array(
        [np.roll([0, a, b], k) for a in (1, -1) for b in (golden, -golden) for k in range(3)]
    )
    return corners, np.unique(np.sort(ConvexHull(corners).simplices, axis=1), axis=0)


class Geodesic(_Regular):
    """An icosahedron over the Earth, with each edge in so many `cuts`. Twelve cells are pentagons.

    A cell lies on a face, with whole shares of its three corners that add to `cuts`. The corners
    are numbered first, then the cells along the edges, and then each face's inner ones by rows.
    """

    def __init__(self, chart: TilingPlane, cuts: Any) -> None:
        self.chart, self._cuts = chart, int(np.ravel(cuts)[0])
        count, (corners, self._faces) = self._cuts, icosahedron()
        self._corners = corners[self._faces]
        self._edges = np.unique(self._faces[:, _ENDS] @ [12, 1], return_inverse=True)[1]
        # Sines of the shares space the cells evenly along the arcs, rather than along the chords.
        self._sines = np.sin(np.arange(count + 1) / count * _EDGE)
        self._on_edges = 12 + 30 * (count - 1)
        self._row_starts = np.append(0, np.cumsum(np.arange(count - 2, 0, -1)))

    @staticmethod
    def spaced(chart: TilingPlane, spacing: float) -> "Geodesic":
        count = 4 * np.pi * EARTH_RADIUS_KM**2 / (ROW_HEIGHT * spacing**2)
        return Geodesic(chart, max(1, round(np.sqrt(count / 10))))

    def __len__(self) -> int:
        return 10 * self._cuts**2 + 2

    def _numbers(self, faces: IntArray, shares: IntArray) -> IntArray:
        rows = (shares[:, 0] - 1).clip(0, len(self._row_starts) - 1)
        within = self._row_starts[rows] + shares[:, 1] - 1
        cells = self._on_edges + faces * self._row_starts[-1] + within
        rim = np.flatnonzero((shares[:, 0] == 0) | (shares[:, 1] == 0) | (shares[:, 2] == 0))
        faces, side = faces[rim], shares[rim].argmin(axis=1)
        along = shares[rim, _ENDS[side, 1]]
        on_edge = 12 + self._edges[faces, side] * (self._cuts - 1) + along - 1
        corner = self._faces[faces, shares[rim].argmax(axis=1)]
        cells[rim] = np.where(along % self._cuts, on_edge, corner)
        return cells

    @cached_property
    def _rim(self) -> tuple[IntArray, IntArray, IntArray]:
        """For each cell on an edge: a face, its shares there, and its neighbours on any face."""
        along = np.arange(self._cuts + 1)
        side = np.column_stack([0 * along, along, self._cuts - along])
        shares = np.tile(np.vstack([np.roll(side, k, axis=1) for k in range(3)]), (20, 1))
        faces = np.repeat(np.arange(20), 3 * len(along))
        cells, beside = self._numbers(faces, shares), shares[:, None] + _STEPS
        which, step = np.nonzero((beside >= 0).all(axis=2))
        others = self._numbers(faces[which], beside[which, step])
        own, others = np.divmod(np.unique(cells[which] * len(self) + others), len(self))
        around = np.full((self._on_edges, 6), -1)
        around[own, np.arange(len(own)) - np.searchsorted(own, own)] = others
        first = np.unique(cells, return_index=True)[1]
        return faces[first], shares[first], around

    def _places(self, cells: IntArray) -> tuple[IntArray, IntArray]:
        faces, within = np.divmod(cells - self._on_edges, max(self._row_starts[-1], 1))
        first = np.searchsorted(self._row_starts, within, side="right")
        second = within - self._row_starts[first - 1] + 1
        shares = np.column_stack([first, second, self._cuts - first - second])
        rim = np.flatnonzero(cells < self._on_edges)
        faces[rim], shares[rim] = (known[cells[rim]] for known in self._rim[:2])
        return faces, shares

    def centres(self, cells: IntArray) -> FloatArray:
        faces, shares = self._places(cells)
        points = sum(self._sines[shares[:, [k]]] * self._corners[faces, k] for k in range(3))
        return points * (EARTH_RADIUS_KM / np.linalg.norm(points, axis=1, keepdims=True))

    def _around(self, cells: IntArray) -> IntArray:
        around, inner = np.empty((len(cells), 6), np.int64), cells >= self._on_edges
        faces, shares = self._places(cells[inner])
        around[inner] = np.column_stack([self._numbers(faces, shares + step) for step in _STEPS])
        around[~inner] = self._rim[2][cells[~inner]]
        return around

    def _guess(self, positions: FloatArray) -> IntArray:
        faces = (positions @ self._corners.sum(axis=1).T).argmax(axis=1)
        sines = np.einsum("pa,pak->pk", positions, np.linalg.inv(self._corners)[faces]).clip(0)
        sines *= np.sin(_EDGE) / sines.sum(axis=1, keepdims=True)
        for _ in range(3):  # Newton's steps, to the multiple whose angles add to an edge's.
            angles = np.arcsin(sines)
            sines *= 1 - ((angles.sum(axis=1) - _EDGE) / np.tan(angles).sum(axis=1))[:, None]
        ends = np.round(np.cumsum(np.arcsin(sines[:, :2]), axis=1) / _EDGE * self._cuts)
        ends = ends.astype(np.int64).clip(0, self._cuts)
        return self._numbers(faces, np.diff(ends, axis=1, prepend=0, append=self._cuts))

    def arrays(self) -> dict[str, Any]:
        return {"cuts": np.array([self._cuts])}
