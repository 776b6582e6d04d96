"""The cells that a field lives on. Nothing here has a number for each: they are worked out.

A tile is a cell of the tiling, by its number there. The cells are the tiles that are kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import shapely
from dask.delayed import Delayed
from scipy import sparse
from scipy.spatial import KDTree

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.engine.tasks import Persisted, compute, task
from bigspatial.errors import DataError
from bigspatial.geometry.barriers import Barriers
from bigspatial.geometry.visibility import blocked, visible
from bigspatial.graphs.hashing import hash_rows
from bigspatial.linalg.runs import BlockComponents, Labelling, Runs, joined_components
from bigspatial.solvers.fused.tilings import Recipe, Shapes, Tiling, unwrapped
from bigspatial.space.crs import Conversion

WHOLLY = 0.98  # Of a footprint's area, within the error of reckoning it on the sphere.
STAND_INS = 6  # So many cells nearby may serve a site that does not see its own.
_SLIVER = 1e-9  # Of a polygon's area.
_POLYGONS_AT_ONCE = 2000

BLOCK_CELLS = 250_000  # So many consecutive ones go to a task that visits each.


@dataclass(frozen=True, eq=False)
class KeptTiles(HoldsArrays):
    wanted: Runs  # Before any barriers.
    kept: Runs
    cut: IntArray  # The ascending `_codes` of the links that barriers cut.
    shore: IntArray  # Among barriers, the kept tiles that touch one that is not.


class Cells(HoldsArrays):
    def __init__(self, tiling: Tiling, tiles: KeptTiles, barriers: Barriers | None) -> None:
        self.tiling, self.barriers = tiling, barriers
        self.wanted, self.kept, self.cut, self._shore = vars(tiles).values()

    def __len__(self) -> int:
        return len(self.kept)

    def only(self, cells: IntArray) -> "Cells":
        """These ascending ones, with the links among them."""
        kept = Runs.of(self.kept.at(cells))
        return Cells(self.tiling, KeptTiles(kept, kept, self.cut, self._shore[:0]), None)

    def centres(self, cells: IntArray) -> FloatArray:
        return self.tiling.centres(self.kept.at(cells))

    def layout(self, cells: IntArray) -> FloatArray:
        return self.tiling.layout(self.kept.at(cells))

    def touching(self, cells: IntArray) -> tuple[IntArray, IntArray]:
        """As the tiling's, less what barriers part."""
        tiles = self.kept.at(cells)
        which, others = self.tiling.touching(tiles)
        numbers = self.kept.places(others)
        is_linked = numbers >= 0
        if len(self.cut):
            is_linked &= ~Runs(self.cut, self.cut + 1).holds(_codes(tiles[which], others))
        return which[is_linked], numbers[is_linked]

    def around(self, cells: IntArray, steps: int) -> tuple[IntArray, IntArray]:
        """The ascending cells within so many links of these, and those (links, 2) as places."""
        near, last, links = Runs.of(cells), cells, [np.empty((0, 2), np.int64)]
        for step in range(steps):
            which, others = self.touching(last)
            is_new = ~near.holds(others)
            # A link within the near cells is met from both ends, and a last one from only one.
            once = (others > last[which]) | (is_new & (step == steps - 1))
            links.append(np.column_stack([last[which[once]], others[once]]))
            last = np.unique(others[is_new])
            near = Runs.of(cells := np.sort(np.append(cells, last), kind="stable"))
        return cells, near.places(np.concatenate(links).ravel()).reshape(-1, 2)

    def onward(self, block: IntArray) -> tuple[IntArray, IntArray]:
        """Consecutive cells and the later ones that they touch; and those (2, links), as places."""
        which, others = self.touching(block)
        is_later = others > block[which]
        cells = np.append(block, np.unique(others[others > block[-1]]))
        return cells, np.array([which[is_later], Runs.of(cells).places(others[is_later])])

    def is_open(self, positions: FloatArray) -> BoolArray:
        return _is_open(positions, self.barriers)

    def locate(self, positions: FloatArray) -> IntArray:
        """Each site's cell, or -1. Behind a barrier, it is the nearest whose centre is in sight."""
        valid = np.flatnonzero(self.is_open(positions))
        sites, result = positions[valid], np.full(len(positions), -1)
        tiles = self.tiling.locate(sites)
        cells = self.kept.places(tiles)
        if self.barriers is not None:
            hidden = cells < 0
            hidden[~hidden] = ~visible(self.barriers, sites[~hidden], self.centres(cells[~hidden]))
            if (hidden := hidden & self.wanted.holds(tiles)).any():
                cells[hidden] = self._in_sight(self.barriers, sites[hidden], tiles[hidden])
        result[valid] = cells
        return result

    def _in_sight(self, barriers: Barriers, sites: FloatArray, tiles: IntArray) -> IntArray:
        cells, pool = np.full(len(sites), -1), self._pool(sites, tiles)
        centres = self.centres(pool)
        distances, places = _nearest(KDTree(centres, balanced_tree=False), sites)
        # Ties go by number, so that other sites' cells in the pool change nothing.
        places = np.take_along_axis(places, np.lexsort((places, distances)), axis=1)
        for candidates in places[:, :STAND_INS].T[::-1]:
            seen = visible(barriers, sites, centres[candidates])
            cells[seen] = pool[candidates[seen]]
        return cells

    def _pool(self, sites: FloatArray, tiles: IntArray) -> IntArray:
        """Ascending cells, among which are the nearest to these sites in these tiles.

        On a lattice, ever nearer cells lead from any cell to a site's tile, or to the shore.
        """
        if isinstance(self.tiling, Shapes):
            return np.arange(len(self))
        if len(self._shore):
            tiles = np.append(tiles, self._shore[_nearest(self._shore_tree, sites)[1]])
        tiles = np.unique(tiles)
        for _ in range(STAND_INS):
            tiles = np.union1d(tiles, self.tiling.touching(tiles)[1])
        cells = self.kept.places(tiles)
        return cells[cells >= 0]

    @cached_property
    def _shore_tree(self) -> KDTree:
        return KDTree(self.tiling.centres(self._shore), balanced_tree=False)

    def averages(self, shapes: np.ndarray, to_fit: Conversion) -> tuple[Any, FloatArray]:
        """Sparse (polygons, cells) shares of the area in cells, and the share within the tiling.

        `to_fit` takes the polygons' coordinates to the fit's. One that meets no cell has no entry.
        """
        blocks = [sparse.csr_array((0, len(self)))]
        covered = np.zeros(len(shapes))
        for start in range(0, len(shapes), _POLYGONS_AT_ONCE):
            some = self._on_chart(shapes[start : start + _POLYGONS_AT_ONCE], to_fit)
            real = np.flatnonzero(shapely.area(some) > 0)
            owners, tiles, areas = self.tiling.overlaps(some[real])
            whole = self.tiling.on_ground(
                shapely.area(some[real]), shapely.get_y(shapely.centroid(some[real]))
            )
            covered[start + real] = np.bincount(owners, areas, len(real)) / whole
            cells = self.kept.places(tiles)
            used = (cells >= 0) & (areas > _SLIVER * whole[owners])
            owners, cells, areas = owners[used], cells[used], areas[used]
            shares = areas / np.bincount(owners, areas)[owners]
            blocks.append(sparse.csr_array((shares, (real[owners], cells)), (len(some), len(self))))
        return sparse.vstack(blocks, format="csr"), covered

    def _on_chart(self, shapes: np.ndarray, to_fit: Conversion) -> np.ndarray:
        chart = self.tiling.chart
        if to_fit == chart.conversion:
            return shapes
        bounds = shapely.bounds(shapes)
        longest = np.nan_to_num((bounds[:, 2:] - bounds[:, :2]).max(axis=1))
        shapes = shapely.segmentize(shapes, np.where(longest > 0, longest / 8, 1.0))
        shapes = shapely.transform(shapes, lambda points: chart.from_fit(*to_fit(*points.T)))
        shapes[~np.isfinite(shapely.area(shapes))] = None
        return shapely.make_valid(
            unwrapped(shapes) if chart.in_degrees else shapes,
            method="structure",
            keep_collapsed=False,
        )


def _nearest(tree: KDTree, sites: FloatArray) -> tuple[Any, Any]:
    """With some to spare for ties."""
    return tree.query(sites, list(range(1, min(2 * STAND_INS, tree.n) + 1)))


def _codes(first: IntArray, second: IntArray) -> IntArray:
    return np.minimum(first, second) << 32 | np.maximum(first, second)


def _is_open(positions: FloatArray, barriers: Barriers | None) -> BoolArray:
    valid: Any = np.isfinite(positions).all(axis=1)
    if barriers is not None:
        valid[valid] = ~blocked(barriers, positions[valid])
    return valid


@dataclass(frozen=True, eq=False)
class CellSurvey:
    links: int
    degree: int  # The most links that a cell has.
    step: float  # The usual length of one.
    mean: FloatArray  # Of the centres.
    box: FloatArray
    digest: int


class CellIndex(Persisted[Cells]):
    """The `Cells` on the workers, with tasks that visit all of them a block at a time."""

    @staticmethod
    def made(recipe: Persisted[Recipe], barriers: Persisted[Barriers | None]) -> "CellIndex":
        return CellIndex(partial(_made, recipe, barriers))

    @cached_property
    def count(self) -> int:
        return self.ask(len)

    def each(
        self, visit: Callable[..., object], *inputs: Delayed, **constants: object
    ) -> list[Delayed]:
        """`visit(cells, *inputs, block, **constants)`, where `block` is an array of numbers."""
        how = {"visit": visit, "constants": constants}
        return [task(_visit, self.task(), *inputs, block=b, **how) for b in _blocks(self.count)]

    @cached_property
    def survey(self) -> CellSurvey:
        links, degrees, steps, sums, boxes, digests = map(
            np.array, zip(*compute(self.each(_survey)), strict=True)
        )
        step = float(np.median(steps[links > 0])) if links.any() else 1.0
        places = sums.sum(axis=0) / self.count, box_of(np.vstack([*boxes]))
        digest = sum(digests.sum(axis=0).tolist())
        return CellSurvey(int(links.sum()), int(degrees.max()), step, *places, digest)

    @cached_property
    def bodies(self) -> Persisted[Labelling]:
        """The connected components."""
        return Persisted(partial(_bodies, self))


def box_of(positions: FloatArray) -> FloatArray:
    return np.array([positions.min(axis=0, initial=np.inf), positions.max(axis=0, initial=-np.inf)])


def _blocks(count: int) -> list[range]:
    size = math.ceil(count / math.ceil(count / BLOCK_CELLS))
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def _visit(
    *inputs: object, block: range, visit: Callable[..., object], constants: dict[str, object]
) -> object:
    return visit(*inputs, np.arange(block.start, block.stop), **constants)


def _made(recipe: Persisted[Recipe], barriers: Persisted[Barriers | None]) -> list[Delayed]:
    inputs, blocks = (recipe.task(), barriers.task()), _blocks(recipe.ask(len))
    parts = [task(_visit, *inputs, block=b, visit=_kept_tiles, constants={}) for b in blocks]
    return [task(_joined, *inputs, *parts)]


def _kept_tiles(recipe: Recipe, barriers: Barriers | None, block: IntArray) -> KeptTiles:
    tiling, wanted = recipe.tiling, block[recipe.wants(block)]
    kept = wanted[_is_open(tiling.centres(wanted), barriers)]
    if barriers is None:
        return KeptTiles(Runs.of(wanted), Runs.of(kept), block[:0], block[:0])
    which, others = tiling.touching(kept)
    is_kept = Runs.of(kept).holds(others)
    beyond = np.flatnonzero((others < block[0]) | (others > block[-1]))
    is_kept[beyond] = recipe.wants(others[beyond])
    is_kept[beyond] &= _is_open(tiling.centres(others[beyond]), barriers)
    links = np.array([kept[which], others])[:, is_kept & (others > kept[which])]
    cut = links[:, ~visible(barriers, *map(tiling.centres, links))]
    shore = np.unique(kept[which[~is_kept]])
    return KeptTiles(Runs.of(wanted), Runs.of(kept), np.sort(_codes(*cut)), shore)


def _joined(recipe: Recipe, barriers: Barriers | None, *parts: KeptTiles) -> Cells:
    wanted, kept, cut, shore = zip(*(vars(part).values() for part in parts), strict=True)
    tiles = KeptTiles(Runs.join(wanted), Runs.join(kept), *map(np.concatenate, (cut, shore)))
    if not len(tiles.kept):
        raise DataError("No cell is left: all are masked or on a barrier. Check the cells.")
    return Cells(recipe.tiling, tiles, barriers)


def _survey(cells: Cells, block: IntArray) -> tuple[Any, ...]:
    centres, (which, others) = cells.centres(block), cells.touching(block)
    links = np.column_stack([block[which], others])[others > block[which]]
    first, second = map(cells.centres, links[:: max(1, len(links) // 1000)].T)
    step = np.median(np.linalg.norm(first - second, axis=1)) if len(links) else 0.0
    digests = hash_rows(centres).sum(), hash_rows(links).sum()
    degree = np.bincount(which).max(initial=0)
    return len(links), degree, step, centres.sum(axis=0), box_of(centres), digests


def _bodies(cells: CellIndex) -> list[Delayed]:
    return [task(_joined_bodies, *cells.each(_block_bodies))]


def _block_bodies(cells: Cells, block: IntArray) -> BlockComponents:
    nodes, links = cells.onward(block)
    return BlockComponents.of(nodes, len(block), links, np.ones(len(nodes), dtype=np.bool_))


def _joined_bodies(*blocks: BlockComponents) -> Labelling:
    return joined_components(blocks)
