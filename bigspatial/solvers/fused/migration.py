"""The global hexagons as release 0.1.0 numbered them, which its checkpoints know their job by."""

import numpy as np

from bigspatial.geometry.coordinates import EARTH_RADIUS_KM
from bigspatial.graphs.hashing import hash_rows
from bigspatial.solvers.fused.hexagons import Geodesic, Hexagons, icosahedron


def as_first_numbered(tiling: Geodesic) -> Hexagons:
    """The same cells. The centres are worked out as they were then, to the last bit."""
    cuts, (corners, faces) = int(tiling.arrays()["cuts"][0]), icosahedron()
    i, j = np.nonzero(np.add.outer(np.arange(cuts + 1), np.arange(cuts + 1)) <= cuts)
    shares = np.column_stack([i, j, cuts - i - j])
    keys = (hash_rows(np.arange(12)[:, None]) >> 16)[faces] @ shares.T
    first = np.unique(keys, return_index=True)[1]
    points = (np.sin(shares / cuts * np.arctan(2)) @ corners[faces]).reshape(-1, 3)[first]
    points *= EARTH_RADIUS_KM / np.linalg.norm(points, axis=1, keepdims=True)
    cells = tiling.locate(points)
    which, others = tiling.touching(cells)
    links = np.unique(np.sort(np.column_stack([which, np.argsort(cells)[others]])), axis=0)
    return Hexagons(tiling.chart, points, links)
