"""Square and polygonal tilings, and the coordinates that they are drawn in."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import shapely

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.errors import DataError
from bigspatial.gaussian.fused.patches import adjacency
from bigspatial.geometry.coordinates import to_lon_lat
from bigspatial.linalg.runs import Runs
from bigspatial.space.crs import Conversion, parse_crs
from bigspatial.space.placement import Placement
from bigspatial.space.regions import Bounds

# Pairs of a polygon and a cell, with the area that they share, in any unit of its own.
Overlaps = tuple[IntArray, IntArray, FloatArray]
_MESH = 17

_ON_EDGE = 1e-9  # Of a cell.

_ROUNDING = 1e-6  # Of a cell's width: sides this near each other are one side.
_MOST_OVERLAP = 0.05


@dataclass(frozen=True)
class TilingPlane(Placement):
    """A placement that can also be run backwards."""

    @property
    def in_degrees(self) -> bool:
        source = self.conversion.source
        return self.space.spherical if source is None else parse_crs(source).is_geographic

    def from_fit(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """(k, 2) stored coordinates, from those of the fit."""
        back = Conversion(1.0, self.conversion.target, self.conversion.source)
        return np.stack(back(first, second), axis=-1) / self.conversion.scale

    def stored(self, positions: FloatArray) -> FloatArray:
        return self.from_fit(*coordinates(positions))

    def box(self, low: Any, high: Any) -> FloatArray:
        """(2, axes) bounds on the positions of a rectangle of stored coordinates."""
        first, second = np.meshgrid(*np.linspace(low, high, _MESH).T)
        mesh = self.positions(first.ravel(), second.ravel()).reshape(_MESH, _MESH, -1)
        if not np.isfinite(mesh).all():  # Part of it is off the Earth.
            return np.repeat([[-np.inf], [np.inf]], mesh.shape[2], axis=1)
        slack = sum(np.linalg.norm(np.diff(mesh, axis=axis), axis=2).max() for axis in (0, 1))
        return np.array([mesh.min(axis=(0, 1)) - slack, mesh.max(axis=(0, 1)) + slack])


def coordinates(positions: FloatArray) -> FloatArray:
    """The fit's two coordinates. Degrees are rounded back to what they were before embedding."""
    return np.round(to_lon_lat(positions), 10) if positions.shape[1] == 3 else positions.T


class Tiling(ABC, HoldsArrays):
    chart: TilingPlane

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def centres(self, cells: IntArray) -> FloatArray:
        """Positions in the fit's space."""

    @abstractmethod
    def touching(self, cells: IntArray) -> tuple[IntArray, IntArray]:
        """Pairs that share a side: the place of one among these, and the other's number."""

    @abstractmethod
    def locate(self, positions: FloatArray) -> IntArray:
        """The cell of each finite position, or -1."""

    @abstractmethod
    def box(self, cells: IntArray) -> FloatArray:
        """(2, axes) bounds on the positions that `locate` puts in these cells."""

    @abstractmethod
    def overlaps(self, shapes: np.ndarray) -> Overlaps:
        """`shapes` are valid polygons in the chart's coordinates."""

    @abstractmethod
    def arrays(self) -> dict[str, Any]:
        """The keywords that make it again, with its chart."""

    def layout(self, cells: IntArray) -> FloatArray:
        """Positions in which straight cuts cross few links."""
        return self.centres(cells)

    def turns(self) -> tuple[float, ...]:
        """The shifts in the first coordinate that lead to the same place."""
        return (0.0, -360.0, 360.0) if self.chart.in_degrees else (0.0,)

    def on_ground(self, areas: FloatArray, second: FloatArray) -> FloatArray:
        return areas * np.cos(np.radians(second)) if self.chart.in_degrees else areas


@dataclass(frozen=True, eq=False)
class Recipe(HoldsArrays):
    """A tiling, and any mask on it."""

    tiling: Tiling
    wanted: Runs | None = None

    def __len__(self) -> int:
        return len(self.tiling)

    def wants(self, cells: IntArray) -> BoolArray:
        return (
            np.ones(len(cells), dtype=np.bool_) if self.wanted is None else self.wanted.holds(cells)
        )


def joined(parts: list[Overlaps]) -> Overlaps:
    nothing = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    shapes, cells, areas = map(np.concatenate, zip(nothing, *parts, strict=True))
    return shapes, cells, areas


class Squares(Tiling):
    """Cells meet halfway between their centres. Cell k is in row k // columns.

    Both axes ascend. Longitudes that go all the way round are joined at their ends.
    """

    def __init__(self, chart: TilingPlane, first: FloatArray, second: FloatArray) -> None:
        self.chart, self.first, self.second = chart, first, second
        steps = [np.diff(axis) for axis in (first, second)]
        if len(self) < 2 or not all((step > 0).all() for step in steps):
            raise DataError(
                "A lattice of cells needs at least two, and coordinates that are finite and do "
                "not repeat. Check the axes of cells=."
            )
        # An axis of one cell is as wide as the other's.
        steps = [own if len(own) else other for own, other in (steps, steps[::-1])]
        self._edges = [
            np.r_[axis[0] - step[0] / 2, (axis[1:] + axis[:-1]) / 2, axis[-1] + step[-1] / 2]
            for axis, step in zip((first, second), steps, strict=True)
        ]
        self._slack = _ON_EDGE * min(step.min() for step in steps)
        self._in_degrees = chart.in_degrees
        periodic = self._in_degrees and np.ptp(self._edges[0]) > 360 - steps[0].min() / 2
        self._is_ring = periodic and len(first) > 2
        if periodic:
            self._edges[0][-1] = self._edges[0][0] + 360
        if self._in_degrees:
            self._edges[1] = self._edges[1].clip(-90, 90)

    def __len__(self) -> int:
        return len(self.first) * len(self.second)

    def centres(self, cells: IntArray) -> FloatArray:
        rows, columns = np.divmod(cells, len(self.first))
        return self.chart.positions(self.first[columns], self.second[rows])

    def layout(self, cells: IntArray) -> FloatArray:
        return np.column_stack(np.divmod(cells, len(self.first))).astype(float)

    def touching(self, cells: IntArray) -> tuple[IntArray, IntArray]:
        width = len(self.first)
        columns = cells % width
        beside = [(columns + step) % width for step in (-1, 1)]
        others = np.column_stack([cells - width, *(cells - columns + beside), cells + width])
        there = (others >= 0) & (others < len(self))
        if not self._is_ring:
            there[:, 1], there[:, 2] = columns > 0, columns < width - 1
        return np.nonzero(there)[0], others[there]

    def locate(self, positions: FloatArray) -> IntArray:
        first, second = self.chart.stored(positions).T + self._slack
        if self._in_degrees:
            first = (first - self._edges[0][0]) % 360 + self._edges[0][0]
        inside, places = np.ones(len(positions), dtype=np.bool_), []
        for edges, values in zip(self._edges, (first, second), strict=True):
            inside &= (values >= edges[0]) & (values <= edges[-1] + 2 * self._slack)
            places.append(np.searchsorted(edges[1:-1], values, side="right"))
        return np.where(inside, places[1] * len(self.first) + places[0], -1)

    def box(self, cells: IntArray) -> FloatArray:
        places = np.divmod(cells, len(self.first))[::-1]
        ends = [
            edges[[at.min(), at.max() + 1]] for edges, at in zip(self._edges, places, strict=True)
        ]
        return self.chart.box(*np.transpose(ends))

    def spectrum(self, links: int) -> tuple[float, float] | None:
        """The least and greatest eigenvalues of the adjacency, if so many links are all of them."""
        columns, rows = len(self.first), len(self.second)
        if links < 2 * len(self) - columns - rows * (not self._is_ring):
            return None
        down, across = (2 * math.cos(math.pi / (size + 1)) for size in (rows, columns))
        if self._is_ring:
            return 2 * math.cos(2 * math.pi * (columns // 2) / columns) - down, 2 + down
        return -across - down, across + down

    def within(self, bounds: Bounds) -> list[FloatArray]:
        """The parts of the two axes whose cells meet a box."""
        return [
            axis[(edges[1:] > low + self._slack) & (edges[:-1] <= high + self._slack)]
            for axis, edges, low, high in zip(
                (self.first, self.second), self._edges, bounds[:2], bounds[2:], strict=True
            )
        ]

    def overlaps(self, shapes: np.ndarray) -> Overlaps:
        bounds = shapely.bounds(shapes)
        is_box = shapely.area(shapes) >= (1 - 1e-12) * np.prod(
            bounds[:, 2:] - bounds[:, :2], axis=1
        )
        shapes = shapes.copy()  # Threads cannot share a prepared shape, so these are copies.
        shapes[~is_box] = shapely.transform(shapes[~is_box], np.copy)
        shapely.prepare(shapes[~is_box])
        return joined([self._overlaps(shapes, bounds, is_box, turn) for turn in self.turns()])

    def _overlaps(
        self, shapes: np.ndarray, bounds: FloatArray, is_box: Any, turn: float
    ) -> Overlaps:
        edges = self._edges[0] + turn, self._edges[1]
        starts, counts = [], []
        for axis, along in enumerate(edges):
            low = np.searchsorted(along[1:], bounds[:, axis] + self._slack)
            high = np.searchsorted(along[:-1], bounds[:, axis + 2] - self._slack)
            starts.append(low)
            counts.append(np.maximum(high - low, 0))
        sizes = counts[0] * counts[1]
        owners = np.repeat(np.arange(len(shapes)), sizes)
        within = np.arange(len(owners)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        rows, columns = np.divmod(within, counts[0][owners])
        columns, rows = columns + starts[0][owners], rows + starts[1][owners]
        low = np.maximum([edges[0][columns], edges[1][rows]], bounds[owners, :2].T)
        high = np.minimum([edges[0][columns + 1], edges[1][rows + 1]], bounds[owners, 2:].T)
        areas = np.prod(high - low, axis=0)

        odd = np.flatnonzero(~is_box[owners])
        boxes, mine = shapely.box(*low[:, odd], *high[:, odd]), shapes[owners[odd]]
        met = shapely.intersects(mine, boxes)
        cut = met & ~shapely.contains(mine, boxes)
        areas[odd[~met]] = 0.0
        areas[odd[cut]] = shapely.area(shapely.intersection(mine[cut], boxes[cut]))
        middle = (low[1] + high[1]) / 2
        return owners, rows * len(self.first) + columns, self.on_ground(areas, middle)

    def arrays(self) -> dict[str, Any]:
        return {"first": self.first, "second": self.second}


def listed(neighbors: Any, cells: IntArray) -> tuple[IntArray, IntArray]:
    """`Tiling.touching`, from a sparse adjacency."""
    which, others = neighbors[cells].tocoo().coords
    return which, others.astype(np.int64)


class Shapes(Tiling):
    """The polygons come as WKB, one after another, so that they can be stored as an array."""

    def __init__(self, chart: TilingPlane, wkb: np.ndarray, ends: IntArray) -> None:
        self.chart, self._wkb, self._ends = chart, wkb, ends

    @staticmethod
    def of(chart: TilingPlane, shapes: np.ndarray) -> "Shapes":
        if (empty := ~(shapely.area(shapes) > 0)).any():
            raise DataError(f"Cell {np.argmax(empty)} has no area. Drop it from cells=.")
        each = shapely.to_wkb(shapes)
        wkb = np.frombuffer(b"".join(each), dtype=np.uint8)
        return Shapes(chart, wkb, np.cumsum([len(one) for one in each]))

    @cached_property
    def _shapes(self) -> np.ndarray:
        return shapely.from_wkb([self._wkb[a:b].tobytes() for a, b in pairwise([0, *self._ends])])

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self._shapes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: one for name, one in vars(self).items() if name not in ("_shapes", "_tree")}

    def __len__(self) -> int:
        return len(self._ends)

    def centres(self, cells: IntArray) -> FloatArray:
        return self._centres[cells]

    def touching(self, cells: IntArray) -> tuple[IntArray, IntArray]:
        return listed(self._neighbors, cells)

    @cached_property
    def _centres(self) -> FloatArray:
        shapes = self._shapes
        points = shapely.centroid(shapes)
        outside = ~shapely.intersects(shapes, points)
        points[outside] = shapely.point_on_surface(shapes[outside])
        return self.chart.positions(*shapely.get_coordinates(points).T)

    @cached_property
    def _neighbors(self) -> Any:
        areas, links = shapely.area(self._shapes), []
        tolerance = _ROUNDING * np.sqrt(np.median(areas))
        grown = shapely.buffer(self._shapes, tolerance, join_style="mitre")
        for turn in self.turns():
            moved = _shifted(grown, turn)
            pairs = self._tree.query(moved).T
            pairs = pairs[pairs[:, 0] < pairs[:, 1]]
            # A shared side leaves a strip one tolerance wide, and a shared corner only a speck.
            shared = shapely.area(
                shapely.intersection(moved[pairs[:, 0]], self._shapes[pairs[:, 1]])
            )
            if (over := shared > _MOST_OVERLAP * areas[pairs].min(axis=1)).any():
                raise DataError(
                    "Cells {} and {} overlap. ".format(*pairs[np.argmax(over)])
                    + "cells= takes polygons that only touch; overlapping ones can be footprints."
                )
            links.append(pairs[shared > 100 * tolerance**2])
        return adjacency(np.vstack(links), len(self)).astype(np.bool_)

    def locate(self, positions: FloatArray) -> IntArray:
        stored, cells = self.chart.stored(positions), np.full(len(positions), len(self))
        for turn in self.turns():
            points = shapely.points(stored[:, 0] + turn, stored[:, 1])
            np.minimum.at(cells, *self._tree.query(points, "intersects"))
        return np.where(cells < len(self), cells, -1)

    def box(self, cells: IntArray) -> FloatArray:
        return self.chart.box(*shapely.total_bounds(self._shapes[cells]).reshape(2, 2))

    def overlaps(self, shapes: np.ndarray) -> Overlaps:
        parts = []
        for turn in self.turns():
            moved = _shifted(shapes, turn)
            owners, cells = self._tree.query(moved, "intersects")
            shared = shapely.intersection(moved[owners], self._shapes[cells])
            middle = shapely.bounds(shared)[:, 1::2].mean(axis=1)
            parts.append((owners, cells, self.on_ground(shapely.area(shared), middle)))
        return joined(parts)

    def arrays(self) -> dict[str, Any]:
        return {"wkb": self._wkb, "ends": self._ends}


def _shifted(shapes: np.ndarray, turn: float) -> np.ndarray:
    return shapely.transform(shapes, lambda points: points + np.array([turn, 0.0]))


def unwrapped(shapes: np.ndarray) -> np.ndarray:
    """Polygons in degrees, with those that jump across the date line drawn the short way."""
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    jumps = np.abs(np.diff(points[:, 0]))
    across = owners[1:][(np.diff(owners) == 0) & (jumps > 180) & (jumps < 360)]
    middle = shapely.bounds(shapes)[:, ::2].mean(axis=1)
    points[:, 0] += 360 * (np.isin(owners, across) & (points[:, 0] < middle[owners]))
    return shapely.set_coordinates(shapes.copy(), points)
