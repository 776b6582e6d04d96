"""The compiled search of a k-d tree for each query's nearest sites.

It gathers all sites within a guessed radius and sorts them once, which beats keeping a heap. A
run of close queries walks the tree only once, for a pool of sites that they all choose from.
The guesses and the pools change the time taken, and never the answer.
"""

import math
from typing import NamedTuple

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.graphs.kdtree import LEAF_SIZE, Event, Tree, event_at, event_to_box, event_to_point
from bigspatial.jit import compiled, helper, inlined, uncounted
from bigspatial.simd import LANES, RANKED_AT_ONCE, advance, broadcast, load, pointer_to, rank, store

# These three multiply the last query's squared reach.
_GUESS, _POOL_REACH, _RUN_DIAGONAL = 1.25, 1.7, 9.0
_SHORTEST_RUN, _LONGEST_RUN = 4, 48
_FEWEST_TO_POOL = 8  # The reach of fewer neighbours varies too much from one query to the next.
_POOL_FOR_EACH = 12


class _Candidates(NamedTuple):
    distances: FloatArray
    places: IntArray  # In the tree.
    spare_distances: FloatArray
    spare_places: IntArray
    rounded: FloatArray  # float32
    codes: IntArray  # The same memory, as int32.
    ranks: IntArray
    stack: IntArray


class _Pool(NamedTuple):
    axes: FloatArray  # (axes, room)
    keys: IntArray
    places: IntArray
    distances: FloatArray
    box: FloatArray  # (2, axes), round the run's queries


def search(
    tree: Tree,
    queries: FloatArray,
    before: IntArray,
    limits: FloatArray,
    rows: IntArray,
    reach: FloatArray,
) -> None:
    """Fill `rows` and `reach`, as `neighbors.nearest` describes them."""
    count, axes = rows.shape[1], queries.shape[1]
    room = math.ceil((_POOL_FOR_EACH * count + 4 * LEAF_SIZE) / RANKED_AT_ONCE) * RANKED_AT_ONCE
    reals, whole = np.zeros((3, room)), np.empty((4, room), dtype=np.int64)
    codes, ranks = np.zeros((2, room), dtype=np.int32)
    sorting = reals[1], whole[1], codes.view(np.float32), codes, ranks
    candidates = _Candidates(reals[0], whole[0], *sorting, np.empty(64, dtype=np.int64))
    pool = _Pool(np.zeros((axes, room)), whole[2], whole[3], reals[2], np.empty((2, axes)))
    _search(tree, queries, before, limits, candidates, pool, rows, reach)


@compiled
def _search(
    tree: Tree,
    queries: FloatArray,
    before: IntArray,
    limits: FloatArray,
    candidates: _Candidates,
    pool: _Pool,
    rows: IntArray,
    reach: FloatArray,
) -> None:
    count, last = rows.shape[1], np.inf
    run_end, pooled, pool_reach = 0, 0, -1.0
    for query in range(len(queries)):
        limit, key = limits[query], before[query]
        if query >= run_end and count >= _FEWEST_TO_POOL and 0 < last < np.inf:
            run_end = _run_from(queries, query, _RUN_DIAGONAL * last, pool.box)
            pooled = -1
            if run_end - query >= _SHORTEST_RUN:
                latest, widest = key, limit
                for other in range(query, run_end):
                    latest, widest = max(latest, before[other]), max(widest, limits[other])
                pool_reach = min(_POOL_REACH * last, widest)
                pooled = _fill_pool(tree, latest, pool_reach, pool, candidates.stack)
            pool_reach = pool_reach if pooled >= 0 else -1.0

        size, bound = 0, -1.0
        if query < run_end and pool_reach >= 0:
            _measure_pool(pool, pooled, queries, query)
            for wanted in (_GUESS * last, pool_reach):
                bound = min(wanted, pool_reach, limit)
                size = _choose(pool, pooled, key, bound, candidates)
                if size >= count or bound >= limit:
                    break
        for wanted in (1.35 * last, 4 * last, 16 * last, limit):
            if size < count and bound < min(wanted, limit):
                bound = min(wanted, limit)
                size = _gather(tree, event_at(queries, query), key, bound, count, candidates)

        _sort(candidates, size, tree.keys)
        for k in range(count):
            rows[query, k] = tree.rows[candidates.places[k]] if k < size else -1
        reach[query] = candidates.distances[count - 1] if size >= count else limit
        last = reach[query] if reach[query] >= 0 else last


@uncounted
@helper
def _run_from(queries: FloatArray, first: int, most: float, box: FloatArray) -> int:
    """Where the run ends whose box has at most that squared diagonal."""
    axes, stop = queries.shape[1], min(first + _LONGEST_RUN, len(queries))
    for axis in range(axes):
        box[0, axis] = box[1, axis] = queries[first, axis]
    for query in range(first + 1, stop):
        diagonal = 0.0
        for axis in range(axes):
            at = queries[query, axis]
            side = max(box[1, axis], at) - min(box[0, axis], at)
            diagonal += side * side + 0 * at  # So that a NaN ends the run.
        if not diagonal <= most:
            return query
        for axis in range(axes):
            at = queries[query, axis]
            box[0, axis], box[1, axis] = min(box[0, axis], at), max(box[1, axis], at)
    return stop


@uncounted
@helper
def _fill_pool(tree: Tree, before: int, bound: float, pool: _Pool, stack: IntArray) -> int:
    """With the eligible sites within the bound of its box. -1 if they are too many.

    Squares are added in the order of `event_to_point`, so rounding cannot hide a site.
    """
    points, boxes, box, axes = tree.points, tree.boxes, pool.box, tree.points.shape[1]
    size, depth, stack[0] = 0, 1, 1
    while depth:
        depth -= 1
        node, distance = stack[depth], 0.0
        for axis in range(axes):
            low, high = (axis, axis + 3) if axis < 3 else (2 * axis, 2 * axis + 1)
            gap = max(boxes[node, low] - box[1, axis], box[0, axis] - boxes[node, high], 0.0)
            distance += gap * gap
        if distance > bound or tree.earliest[node] >= before:
            continue
        if 2 * node < len(boxes):
            stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
            depth += 2
            continue
        if size + LEAF_SIZE > len(pool.keys):
            return -1
        for i in range(tree.spans[node, 0], tree.spans[node, 1]):
            distance = 0.0
            for axis in range(axes):
                at = pool.axes[axis, size] = points[i, axis]
                gap = max(at - box[1, axis], box[0, axis] - at, 0.0)
                distance += gap * gap
            pool.keys[size], pool.places[size] = tree.keys[i], i
            size += (distance <= bound) & (tree.keys[i] < before)
    return size


@uncounted
@helper
def _measure_pool(pool: _Pool, size: int, queries: FloatArray, query: int) -> None:
    """To the last bit as `event_to_point` would."""
    out, vectors = pointer_to(pool.distances), (size + LANES - 1) // LANES
    for axis in range(queries.shape[1]):
        column = advance(pointer_to(pool.axes), axis * pool.axes.shape[1] // LANES)
        at = broadcast(queries[query, axis])
        for i in range(vectors):
            gap = load(column, i) - at
            store(out, i, load(out, i) + gap * gap if axis else gap * gap)


@uncounted
@helper
def _choose(pool: _Pool, pooled: int, before: int, bound: float, candidates: _Candidates) -> int:
    chosen, size = candidates.spare_places, np.uint64(0)  # Unsigned, or each index is tested.
    for i in range(pooled):
        chosen[size] = i
        size += np.uint64((pool.distances[i] <= bound) & (pool.keys[i] < before))
    for k in range(int(size)):
        one = np.uint64(chosen[k])
        candidates.distances[k], candidates.places[k] = pool.distances[one], pool.places[one]
    return int(np.int64(size))


@uncounted
@helper
def _gather(
    tree: Tree, point: Event, before: int, bound: float, count: int, candidates: _Candidates
) -> int:
    """Collect the eligible sites within the bound, which tightens if they are too many."""
    points, keys, boxes = tree.points, tree.keys, tree.boxes
    distances, places, stack = candidates.distances, candidates.places, candidates.stack
    size, depth, stack[0] = 0, 1, 1
    while depth:
        depth -= 1
        node = stack[depth]
        if event_to_box(boxes, node, point) > bound:
            continue
        while 2 * node < len(boxes) and tree.earliest[node] < before:
            left = event_to_box(boxes, 2 * node, point)
            right = event_to_box(boxes, 2 * node + 1, point)
            node = 2 * node + (right < left)
            stack[depth] = node ^ 1
            depth += max(left, right) <= bound
            if min(left, right) > bound:
                node = 0
                break
        if node == 0 or tree.earliest[node] >= before:
            continue
        for i in range(tree.spans[node, 0], tree.spans[node, 1]):
            distance = event_to_point(points, i, point)
            distances[size], places[size] = distance, i
            size += (distance <= bound) & (keys[i] < before)
        if size > 2 * count + 8:
            _sort(candidates, size, keys)
            size, bound = count, distances[count - 1]
    return size


@uncounted
@helper
def _sort(candidates: _Candidates, size: int, keys: IntArray) -> None:
    """By the distances' leading bits, which leaves only ties and near ties to insert."""
    distances, places, spare_distances, spare_places, rounded, codes, ranks, _ = candidates
    numbers = RANKED_AT_ONCE  # A code's last bits are its entry's number, so all codes differ.
    while numbers < size:
        numbers *= 2
    for i in range(size):
        spare_distances[i], spare_places[i], rounded[i] = distances[i], places[i], distances[i]
    for i in range(size):
        codes[i] = codes[i] & -numbers | i
    rank(codes, size, ranks)
    for i in range(size):
        slot = np.uint32(ranks[i])
        distances[slot], places[slot] = spare_distances[i], spare_places[i]
    for i in range(1, size):
        if distances[i - 1] >= distances[i]:
            sink(distances, places, i, keys)


@uncounted
@inlined
def sink(distances: FloatArray, places: IntArray, last: int, keys: IntArray) -> None:
    """Move entry `last` down among the sorted ones before it. This is the one rule for ties."""
    distance, place, j = distances[last], places[last], last
    while j and distances[j - 1] >= distance:
        if distances[j - 1] == distance and keys[places[j - 1]] < keys[place]:
            break
        distances[j], places[j] = distances[j - 1], places[j - 1]
        j -= 1
    distances[j], places[j] = distance, place
