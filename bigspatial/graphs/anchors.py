"""Where anchors go: sites in wide gaps that carry the data's influence smoothly across.

Kriging from the nearest observations alone leaves streaks in a gap, as the nearest jump from one
shore to another. Anchors are points of nested square lattices. A point is one if its lattice's
step is over half its distance to the nearest observation, and that distance marks a true gap.
Deep in a gap of one time, where anchors are few, a quarter of the distance will do.

A true gap is at least three of the data's spacings from any observation, and has 40 observations
within three times that distance. The second test tells a gap from data that are merely sparse.
On the sphere, the lattices lie on the faces of a cube.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray, HoldsArrays, IntArray, widened
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM, mapped
from bigspatial.graphs.hashing import hash_rows
from bigspatial.graphs.kdtree import Tree
from bigspatial.graphs.neighbors import nearest

_CLEAR_SPACINGS = 3.0  # No anchor is this near an observation.

# In a gap, many observations are about equally far away. Where they are merely sparse, the
# fortieth nearest is over three times as far as the first.
CROWD = 40
_CROWD_RATIO = 3.0

_DENSER_FROM = 3.0  # A step, in spacings.

_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


@dataclass(frozen=True, eq=False)
class Layout(HoldsArrays):
    """All the anchors, deepest first. One between those of a coarser lattice comes after them."""

    positions: FloatArray
    grades: IntArray  # 0 for those in between; 1 at the least depth, and 1 more at each doubling.
    frame: FloatArray

    @staticmethod
    def of(
        positions: FloatArray,
        keys: IntArray,
        gaps: FloatArray,
        steps: FloatArray,
        frame: FloatArray,
    ) -> "Layout":
        """Lengths are in spacings. Depths are rounded, so that a lattice's ties go by the keys."""
        depths = np.minimum(gaps, 2 * steps) / _CLEAR_SPACINGS
        quarters = np.floor(4 * np.log2(depths) + 1e-3).astype(np.int64)
        grades = np.where(gaps < 2 * steps, 1 + np.maximum(quarters, 0) // 4, 0)
        order = np.lexsort((keys, grades == 0, -quarters))
        return Layout(positions[order], grades[order], frame)

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, kept: BoolArray) -> "Layout":
        return Layout(self.positions[kept], self.grades[kept], self.frame)


@dataclass(frozen=True, eq=False)
class AnchorSheet:
    """A square of integer coordinates 0 to `side`: on the plane, or one face of a cube round the
    sphere. One unit is never longer than `step`."""

    number: int
    centre: FloatArray
    axes: FloatArray  # (2, d) unit vectors
    side: int
    step: float
    time: float | None = None

    def lift(self, points: IntArray | FloatArray) -> FloatArray:
        flat = self.centre + mapped((points - self.side / 2) * self.step, self.axes.T)
        if flat.shape[1] == 3:
            flat *= (EARTH_RADIUS_KM / np.sqrt(np.einsum("ij,ij->i", flat, flat)))[:, None]
        return flat if self.time is None else widened(flat, TIME_AXIS + 1, self.time)


@dataclass(frozen=True, eq=False)
class Tile:
    """A square of a sheet, which owns the points on its lower edges."""

    sheet: AnchorSheet
    corner: IntArray
    side: int

    def probes(self, across: int) -> tuple[FloatArray, float]:
        """Points of the tile, and a distance within which they cover it."""
        ticks = (np.arange(across) + 0.5) * self.side / across
        points = self.corner + np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
        return self.sheet.lift(points), self.side * self.sheet.step / across / math.sqrt(2)

    def quarters(self) -> Iterator["Tile"]:
        half = self.side // 2
        return (Tile(self.sheet, self.corner + half * corner, half) for corner in _CORNERS)


def whole_tiles(box: FloatArray, frame: FloatArray, spacing: float) -> list[Tile]:
    """The sphere, or a square at least twice as wide as the data."""
    origin = np.zeros(2, dtype=np.int64)
    if len(frame) == 2:
        side = 2 ** max(1, math.ceil(math.log2(np.ptp(box, axis=0).max() / spacing)))
        return [Tile(AnchorSheet(0, box.mean(axis=0), frame, side, 2 * spacing), origin, side)]
    side = 2 ** max(1, round(math.log2(EARTH_RADIUS_KM / spacing)))
    faces = [sign * np.roll(frame, turn, axis=0) for turn in range(3) for sign in (1, -1)]
    step = 2 * EARTH_RADIUS_KM / side
    return [
        Tile(AnchorSheet(number, EARTH_RADIUS_KM * face[2], face[:2], side, step), origin, side)
        for number, face in enumerate(faces)
    ]


def place_anchors(
    tile: Tile, tree: Tree, spacing: float, metric: FloatArray | None = None
) -> tuple[FloatArray, IntArray, FloatArray, FloatArray]:
    """The tile's anchors, their keys, their distances to the nearest observation, and their steps.

    The tree must hold the `CROWD` nearest observations of every point of the tile. With time,
    it is in `metric`, so a gap that the days around it fill well is no gap.
    """
    sheet, least = tile.sheet, _CLEAR_SPACINGS * spacing

    def distances(points: IntArray | FloatArray, rank: int) -> FloatArray:
        at = sheet.lift(points)
        return np.sqrt(nearest(tree, at if metric is None else mapped(at, metric), rank).reach)

    def deepest(steps: FloatArray | float) -> FloatArray:
        is_denser = (np.asarray(steps) >= _DENSER_FROM * spacing) & (metric is None)
        return steps * np.where(is_denser, 4.0, 2.0)

    cells, side, candidates = tile.corner[None], tile.side, [tile.corner[None]]
    while len(cells) and side > 1 and (length := side * sheet.step) > least:
        # Keep only the cells in which a finer point could pass the tests below.
        middles, radius = cells + side / 2, length / math.sqrt(2)
        gaps = distances(middles, 1)
        near = (gaps - radius < deepest(length / 2)) & (gaps + radius >= least)
        crowded = distances(middles[near], CROWD) - radius < _CROWD_RATIO * deepest(length / 2)
        side //= 2
        quarters = cells[near][crowded][:, None] + side * _CORNERS
        candidates.append(quarters[:, 1:].reshape(-1, 2))
        cells = quarters.reshape(-1, 2)

    points = np.vstack(candidates)
    gaps = distances(points, 1)
    bits = points[:, 0] | points[:, 1] | sheet.side
    steps = (bits & -bits) * sheet.step
    wide = np.flatnonzero((gaps >= least) & (gaps < deepest(steps)))
    kept = wide[distances(points[wide], CROWD) <= _CROWD_RATIO * gaps[wide]]
    return sheet.lift(points[kept]), hash_rows(points[kept], sheet.number), gaps[kept], steps[kept]
