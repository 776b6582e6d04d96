"""Lines of sight over Chesapeake Bay: `Domain.visible` against the best way to ask shapely.

Run with ``python -m benchmarks.visibility``. Times are CPU time, the least of a few runs, from
arrays of coordinates to an array of answers. Every index is built before the clock starts.
"""

import time
from collections.abc import Callable
from functools import partial

import geopandas
import numpy as np
import shapely

import bigspatial as bs
from benchmarks.harness import DATA
from bigspatial.arrays import BoolArray, FloatArray

Method = Callable[[FloatArray, FloatArray], BoolArray]

SEGMENTS = 100_000


def shapely_methods(water: shapely.Geometry) -> dict[str, Method]:
    shore = water.boundary
    shapely.prepare([water, shore])
    vertices, ring = shapely.get_coordinates(shapely.get_parts(shore), return_index=True)
    edges = np.stack([vertices[:-1], vertices[1:]], axis=1)[ring[1:] == ring[:-1]]
    tree = shapely.STRtree(shapely.linestrings(edges))

    def misses_tree(lines: np.ndarray) -> BoolArray:
        return ~np.isin(np.arange(len(lines)), tree.query(lines, predicate="intersects")[0])

    def ask(is_clear: Callable, ends: int, a: FloatArray, b: FloatArray) -> BoolArray:
        """Test as many ends as asked first, which spares the segments that start on land."""
        seen = np.ones(len(a), dtype=np.bool_)
        for end in (a, b)[:ends]:
            seen[seen] = shapely.contains_xy(water, *end[seen].T)
        seen[seen] = is_clear(shapely.linestrings(np.stack([a[seen], b[seen]], axis=1)))
        return seen

    def misses_shore(lines: np.ndarray) -> BoolArray:
        return ~shapely.intersects(shore, lines)

    return {
        "prepared polygon": partial(ask, partial(shapely.contains_properly, water), 0),
        "prepared shore": partial(ask, misses_shore, 1),
        "prepared shore, ends first": partial(ask, misses_shore, 2),
        "STRtree of edges": partial(ask, misses_tree, 2),
    }


def workloads(water: shapely.Geometry) -> dict[str, tuple[FloatArray, FloatArray]]:
    rng = np.random.default_rng(0)
    anywhere = rng.uniform(water.bounds[:2], water.bounds[2:], (12 * SEGMENTS, 2))
    wet = anywhere[shapely.contains_xy(water, *anywhere.T)][:SEGMENTS]
    coastal = rng.choice(shapely.get_coordinates(water), SEGMENTS)
    coastal += rng.normal(0, 0.002, coastal.shape)
    return {
        "anywhere in the box": (anywhere[:SEGMENTS], anywhere[-SEGMENTS:]),
        "water to water": (wet, rng.permutation(wet)),
        "2 km, from water": (wet, wet + rng.normal(0, 0.015, wet.shape)),
        "500 m, at the shore": (coastal, coastal + rng.normal(0, 0.004, coastal.shape)),
    }


def timed(method: Method, a: FloatArray, b: FloatArray) -> tuple[float, BoolArray]:
    """Microseconds for each segment, and the answers."""
    method(a[:100], b[:100])
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < 1.5:
        start = time.process_time()
        answers = method(a, b)
        seconds.append(time.process_time() - start)
    return 1e6 * min(seconds) / len(a), answers


def main() -> None:
    path = DATA / "chesapeake" / "water.gpkg"
    if not path.exists():
        print("This needs the real data; point BIGSPATIAL_DATA at it.")
        return
    domain, on_sphere = bs.Domain(inside=path, crs="plane"), bs.Domain(inside=path)
    water = shapely.union_all(geopandas.read_file(path).geometry)
    methods = shapely_methods(water)
    total = np.zeros(2)
    for name, (a, b) in workloads(water).items():
        ours, answers = timed(domain.visible, a, b)
        # A sample picks the best method, since the worst takes minutes on the long segments.
        best = min(methods, key=lambda method: timed(methods[method], a[:2000], b[:2000])[0])
        theirs, expected = timed(methods[best], a, b)
        total += ours, theirs
        print(
            f"{name:20} ours {ours:5.2f} us, shapely {theirs:6.2f} us ({best}): "
            f"{theirs / ours:.0f} times faster, {np.count_nonzero(answers != expected)} differ"
        )
        curved, answers = timed(on_sphere.visible, a, b)
        differ = np.count_nonzero(answers != expected)
        print(f"{'  on great circles':20} ours {curved:5.2f} us, {differ} differ")
    print(f"all four: {total[1] / total[0]:.0f} times faster")
