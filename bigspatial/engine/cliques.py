"""From a graph of the sites to tasks over its cliques."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays
from bigspatial.engine.sizing import check_worker_holds
from bigspatial.engine.tasks import Broadcast, Persisted, compute, task
from bigspatial.engine.tiles import box_of, boxes_near, is_near
from bigspatial.gaussian.cliques.covariance_selection import SelectionPattern
from bigspatial.gaussian.cliques.likelihood import CliqueFactors, in_batches
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.kriging import VisibleRule
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.graphs.chordal import Clique, complete, count_edges, from_lists, perfect_cliques
from bigspatial.graphs.elimination import Remainder, eliminate

_TASK_WORK = 5e8  # Enough to be worth a task.
_MOST_TASKS = 64

_BYTES_AN_EDGE = 120  # While a graph is completed.
_BYTES_A_CONTRAST = 24  # For each edge of a completed graph.


class Completion(NamedTuple):
    edges: int  # Before the fill.
    fill: int
    cliques: int
    largest: int
    work: float

    @staticmethod
    def of(edges: int, cliques: Sequence[Clique], factors: CliqueFactors) -> "Completion":
        pairs = sum(len(m) * (len(m) - 1) - s * (s - 1) for m, s in cliques) // 2
        largest = max((len(clique.members) for clique in cliques), default=0)
        work = sum(batch.work for batch in factors.batches)
        return Completion(edges, pairs - edges, len(cliques), largest, work)

    @staticmethod
    def total(parts: Sequence["Completion"]) -> "Completion":
        edges, fill, cliques, largest, work = zip(*parts, strict=True)
        return Completion(sum(edges), sum(fill), sum(cliques), max(largest), sum(work))


@dataclass(frozen=True, eq=False)
class _Cliques(HoldsArrays):
    completion: Completion
    factors: CliqueFactors


@dataclass(frozen=True, eq=False)
class _Seam(HoldsArrays):
    """What a tile leaves for the last task."""

    sites: Sites
    graph: Remainder


@dataclass(frozen=True, eq=False)
class _Tile(_Cliques):
    seam: _Seam


@dataclass(frozen=True, eq=False)
class CliqueGraph:
    """A chordal completion: the cliques that one task found, and any that tiles did."""

    completion: Completion
    factors: Persisted[CliqueFactors]
    ordered: Persisted[CliqueFactors]  # The same cliques, in a perfect order.

    def covariance(self, field: FittedField, times: FloatArray | None) -> FloatArray:
        check_worker_holds(
            _BYTES_A_CONTRAST * (self.completion.edges + self.completion.fill),
            "The model's covariance needs the factors of all its cliques",
            "Fit a smaller region, or use larger workers.",
        )
        return compute([task(_covariance, *self.ordered.tasks(), field=field, times=times)])[0]


def whole_cliques(
    graph: Persisted[Patch], exact: bool, most_fill: int, most_edges: int
) -> CliqueGraph | None:
    """Of a single patch, by minimum fill; if `exact`, with selection on the fill.

    None if that takes more fill, or more edges in all, than is allowed.
    """
    settings = {"exact": exact, "most_fill": most_fill, "most_edges": most_edges}
    whole = Persisted(partial(_whole_tasks, graph, **settings), "Finding cliques")
    if (completion := whole.ask(_completion)) is None:
        return None
    shares = 1 if exact and completion.fill else _share_count(completion)
    return CliqueGraph(
        completion,
        Persisted(partial(_shares, whole, shares)),
        Persisted(partial(_shares, whole, 1)),
    )


def tiled_cliques(
    graph: Persisted[Patch], rule: Broadcast[VisibleRule], largest: int
) -> CliqueGraph | None:
    """Of the patches of `Tiles`. None if a clique would have more than `largest` sites.

    Each tile eliminates sites that no earlier tile can reach, and one task then eliminates the
    rest. No two tiles eliminate adjacent sites, so none waits for another.
    """
    tiles = Persisted(partial(_tile_tasks, graph, rule, largest), "Finding cliques")
    found = compute([task(_outcome, tile) for tile in tiles.tasks()])
    if None in found:
        return None
    completions, left = zip(*found, strict=True)
    check_worker_holds(
        _BYTES_AN_EDGE * sum(left),
        f"The {sum(left):,} edges along the tiles' borders and near barriers are completed",
        'Set a smaller max_distance, or use larger workers or likelihood="nearest".',
    )
    seams = Persisted(partial(_seam_tasks, tiles, rule, largest), "Joining the tiles' cliques")
    if (last := seams.ask(_completion)) is None:
        return None
    filled = [number for number, one in enumerate(completions) if one.cliques]
    factors, ordered = (
        Persisted(partial(_all_factors, seams, shares, tiles, filled))
        for shares in (_share_count(last), 1)
    )
    return CliqueGraph(Completion.total([last, *completions]), factors, ordered)


def _whole_tasks(graph: Persisted, **settings: int) -> list[Delayed]:
    return [task(_find_cliques, *graph.tasks(), **settings)]


def _find_cliques(patch: Patch, exact: bool, most_fill: int, most_edges: int) -> _Cliques | None:
    assert patch.neighbors is not None
    adjacent = from_lists(patch.neighbors)
    edges = count_edges(adjacent)
    allowed = min(most_fill, most_edges - edges)
    if allowed < 0 or (completed := complete(adjacent, allowed)) is None:
        return None
    cliques = perfect_cliques(completed)
    factors = CliqueFactors(patch.sites, in_batches(cliques))
    completion = Completion.of(edges, cliques, factors)
    if exact and completion.fill:
        factors = replace(factors, pattern=SelectionPattern.of(adjacent, completed, cliques))
    return _Cliques(completion, factors)


def _tile_tasks(graph: Persisted, rule: Broadcast[VisibleRule], largest: int) -> list[Delayed]:
    patches, reach = graph.tasks(), rule.value.sight.max_distance
    boxes = np.array(compute([task(_own_box, patch) for patch in patches]))
    return [
        task(_tile_cliques, rule.task(), patch, earlier=boxes[near[near < number]], largest=largest)
        for number, patch in enumerate(patches)
        for near in [boxes_near(boxes, number, reach)]
    ]


def _own_box(patch: Patch) -> FloatArray:
    return box_of(patch.sites.take(patch.own))


def _tile_cliques(
    rule: VisibleRule, patch: Patch, earlier: FloatArray, largest: int
) -> _Tile | None:
    assert patch.neighbors is not None
    sites, (rows, ranks) = patch.sites, np.nonzero(patch.neighbors >= 0)
    graph = Remainder(np.array([patch.own[rows], patch.neighbors[rows, ranks]]), [])
    inner = np.zeros(len(sites), dtype=bool)
    inner[patch.own] = True
    for box in earlier:
        inner &= ~is_near(sites, box, rule.sight.max_distance)
    if (found := eliminate(graph, sites.positions, rule.sight.barriers, largest, inner)) is None:
        return None
    (cliques, rest), stays = found, np.ones(len(sites), dtype=bool)
    for members, separator in cliques:
        stays[members[separator:]] = False
    seam = _Seam(sites.take(np.flatnonzero(stays)), rest.renumbered(np.cumsum(stays) - 1))
    factors = CliqueFactors(sites, in_batches(cliques))
    return _Tile(Completion.of(len(rows), cliques, factors), factors, seam)


def _outcome(tile: _Tile | None) -> tuple[Completion, int] | None:
    return None if tile is None else (tile.completion, tile.seam.graph.edges.shape[1])


def _seam_tasks(tiles: Persisted, rule: Broadcast[VisibleRule], largest: int) -> list[Delayed]:
    seams = [task(_seam, tile) for tile in tiles.tasks()]
    return [task(_seam_cliques, rule.task(), *seams, largest=largest)]


def _seam(tile: _Tile) -> _Seam:
    return tile.seam


def _seam_cliques(rule: VisibleRule, *seams: _Seam, largest: int) -> _Cliques | None:
    sites, places = Sites.union([seam.sites for seam in seams])
    graphs = [seam.graph.renumbered(place) for seam, place in zip(seams, places, strict=True)]
    found = eliminate(Remainder.join(graphs), sites.positions, rule.sight.barriers, largest)
    if found is None:
        return None
    factors = CliqueFactors(sites, in_batches(found[0]))
    return _Cliques(Completion.of(0, found[0], factors), factors)


def _completion(found: _Cliques | None) -> Completion | None:
    return None if found is None else found.completion


def _all_factors(
    seams: Persisted, shares: int, tiles: Persisted, filled: list[int]
) -> list[Delayed]:
    each = tiles.tasks()
    return [*_shares(seams, shares), *(task(_share, each[i], index=0, count=1) for i in filled)]


def _share_count(completion: Completion) -> int:
    return int(np.clip(completion.work / _TASK_WORK, 1, _MOST_TASKS))


def _shares(whole: Persisted, count: int) -> list[Delayed]:
    count = min(count, whole.ask(_count_batches))
    return [task(_share, whole.task(), index=i, count=count) for i in range(count)]


def _count_batches(found: _Cliques) -> int:
    return len(found.factors.batches)


def _share(found: _Cliques, index: int, count: int) -> CliqueFactors:
    """The batches are dealt out from the largest down, which evens the tasks' work."""
    if count == 1:
        return found.factors
    batches = sorted(found.factors.batches, key=lambda batch: -len(batch.members))
    return found.factors.with_batches(batches[index::count])


def _covariance(*parts: CliqueFactors, field: FittedField, times: FloatArray | None) -> FloatArray:
    return CliqueFactors.join(parts).covariance(field.trend, field.covariance, times)
