"""Graphs that barriers obstruct, found partition by partition, and what targets see beyond them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray, is_timed
from bigspatial.engine.halos import nearest_patches
from bigspatial.engine.partitions import Partitions, keys_by_partition, rows_of_keys
from bigspatial.engine.prediction import Predictor
from bigspatial.engine.scratch import OWN, Keeper, Parcels
from bigspatial.engine.tasks import Broadcast, Persisted, compute, inline, task
from bigspatial.gaussian.dense import field_covariance
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.by_water import WaterDetourRule
from bigspatial.gaussian.vecchia.kriging import DetourRule, VisibleRule
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.gaussian.vecchia.prediction import Surroundings
from bigspatial.geometry import barriers
from bigspatial.geometry.barriers import epochs_fingerprint
from bigspatial.geometry.coordinates import mapped
from bigspatial.geometry.sheared_boxes import ShearedBoxes
from bigspatial.graphs.boragp_neighbors import add_second_order, via_waypoint
from bigspatial.graphs.hashing import hash_rows
from bigspatial.graphs.neighbors import Index, nearest_among
from bigspatial.space.targets import Lattice, Scattered

# visGP picks a clique from this many times as many of the nearest visible sites.
_CLIQUE_CANDIDATES = 2

# The paper repeats the pass until every list is full, which some never are.
_PASSES = 3

_ADJACENCY_ROWS = 500

_CELLS_ACROSS, _CELLS_ACROSS_IN_TIME = 32, 12  # A partition.
_PROBES_ACROSS, _MOST_DOUBTS = 48, 8
_FURTHEST = 8.0  # Times the distance at which the search stops.
_LEAST_CORRELATION = 0.1  # With less, the trend is about the right answer.


@dataclass(frozen=True, eq=False)
class _Others(HoldsArrays):
    boxes: ShearedBoxes  # Of the partitions.
    earliest: IntArray  # Each one's first key.


@dataclass(frozen=True, eq=False)
class _Doubts(HoldsArrays):
    patch: Patch
    index: Index  # Of the partition's own sites, for answering.
    rows: IntArray  # Of `patch.own`.
    seen: IntArray  # What those see within the partition, as rows of `patch.sites`.
    asking: dict[int, IntArray]  # For each other partition: places in `rows`.


@dataclass(frozen=True, eq=False)
class _SightQuestion(HoldsArrays):
    positions: FloatArray
    keys: IntArray
    limits: FloatArray


@dataclass(frozen=True, eq=False)
class _Answer(HoldsArrays):
    sites: Sites
    rows: IntArray


def visible_patches(
    partitions: Partitions, count: int, metric: FloatArray, rule: Broadcast[VisibleRule]
) -> Persisted:
    """BORA-GP's graph under a `DetourRule`; otherwise visGP's, whose neighbours see one another.

    The former is BORA-GP's Algorithm 1. Each site takes its m nearest earlier sites in sight
    (steps 4 to 10, `Sight.nearest`). One that sees none uses Algorithm S1 (`via_waypoint`),
    and short lists are then filled (steps 11 to 16, `add_second_orders`). m is `count`.

    Steps 1 to 3 link the first m + 1 sites without a test of sight. Here every link is tested.
    A `WaterDetourRule` also offers each site those of its nearest that a nearly straight route
    reaches. Its lists stay short, since a neighbour's neighbour may lie right across an island.
    """
    sight = rule.value.sight
    obstacles = epochs_fingerprint(sight.barriers), sight.search_radius, sight.max_distance
    name = f"visible {type(rule.value).__name__} {count} {metric.tolist()} {obstacles}"
    return partitions.hold(partial(_patches, partitions, count, metric, rule), name)


def _patches(
    partitions: Partitions, count: int, metric: FloatArray, shared: Broadcast[VisibleRule]
) -> list[Delayed]:
    detours = isinstance(shared.value, DetourRule)
    rule, boxes = shared.task(), ShearedBoxes.of(partitions.boxes, metric)
    keeper, wanted = partitions.keeper, count if detours else _CLIQUE_CANDIDATES * count
    settings = {"metric": metric, "count": wanted, "mutual": not detours}
    earliest = np.array([outline.coarse.keys[0] for outline in partitions.outlines])
    others = task(_Others, boxes=boxes, earliest=earliest)
    asked = keeper.keep_parcels(
        [
            inline(_inspect, patch, rule, others, index=i, **settings)
            for i, patch in enumerate(nearest_patches(partitions, count, metric))
        ],
        "Looking past barriers",
    )
    doubts = [parcels[OWN] for parcels in asked]
    answers = keeper.exchange(asked, _answer, doubts, rule, count=wanted)
    patches = [inline(_merge, own, rule, *some) for own, some in zip(doubts, answers, strict=True)]
    borrows = detours and not isinstance(shared.value, WaterDetourRule)
    return add_second_orders(patches, partitions.boxes, keeper) if borrows else patches


def _inspect(
    patch: Patch,
    rule: VisibleRule,
    others: _Others,
    index: int,
    metric: FloatArray,
    count: int,
    mutual: bool,
) -> Parcels:
    """What a site sees in its own partition bounds what it need ask of the others."""
    assert patch.neighbors is not None
    sites = patch.sites.positions
    own = Index(sites[patch.own], patch.sites.keys[patch.own], metric)
    rows = rule.sight.in_doubt(own.positions, sites, patch.neighbors, mutual)
    points, last = own.points[rows], patch.neighbors[rows, -1]
    reach = np.square(points - mapped(sites[last], metric)).sum(axis=1)
    limits = rule.sight.limits(np.where(last < 0, np.inf, reach))
    seen, limits = rule.sight.nearest(own, own.positions[rows], count, own.keys[rows], limits)
    asking, questions = {}, {}
    for other, places in others.boxes.touched(points, limits).items():
        places = places[own.keys[rows[places]] > others.earliest[other]]
        if other != index and len(places):
            asking[other], some = places, rows[places]
            questions[other] = _SightQuestion(own.positions[some], own.keys[some], limits[places])
    doubts = _Doubts(patch, own, rows, np.where(seen < 0, -1, patch.own[seen]), asking)
    return Parcels({OWN: doubts} | questions)


def _answer(doubts: _Doubts, question: _SightQuestion, rule: VisibleRule, count: int) -> _Answer:
    found = rule.sight.nearest(
        doubts.index, question.positions, count, question.keys, question.limits
    )
    used = np.setdiff1d(found.rows, [-1])
    rows = np.where(found.rows < 0, -1, np.searchsorted(used, found.rows))
    return _Answer(doubts.patch.sites.take(doubts.patch.own[used]), rows)


def _merge(doubts: _Doubts, rule: VisibleRule, *answers: _Answer) -> Patch:
    patch = doubts.patch
    assert patch.neighbors is not None
    sites, places = Sites.union([patch.sites, *(answer.sites for answer in answers)])
    points, own = mapped(sites.positions, doubts.index.metric), patch.own[doubts.rows]
    seen, count = doubts.seen.astype(np.int32), doubts.seen.shape[1]
    for answer, place, asked in zip(answers, places[1:], doubts.asking.values(), strict=True):
        rows = np.hstack([seen[asked], place[answer.rows]])
        by_key = np.take_along_axis(rows, np.argsort(sites.keys[rows], axis=1), axis=1)
        seen[asked] = nearest_among(points, by_key, points[own[asked]], count)

    neighbors = patch.neighbors.copy()
    if isinstance(rule, WaterDetourRule):
        at, others = sites.positions[own], neighbors[doubts.rows]
        seen = rule.linked(at, sites.positions, doubts.index.metric, seen, others)
    if isinstance(rule, DetourRule):
        blind = seen[:, 0] < 0
        hidden = neighbors[doubts.rows[blind]]
        at = sites.positions[own[blind]]
        seen[blind] = via_waypoint(rule.sight, at, sites.positions, hidden)
        neighbors[doubts.rows] = seen
    else:
        width, at = neighbors.shape[1], sites.positions[own]
        neighbors[doubts.rows] = rule.sight.first_clique(sites.positions, seen, width, at)
    return Patch.trimmed(sites, patch.own, neighbors, patch.weights)


def fence_round(partitions: Partitions, frame: FloatArray) -> FloatArray:
    furthest = compute([task(_reaches, part, frame=frame) for part in partitions.tasks()])
    return barriers.fence(np.max(furthest, axis=0), frame)


def _reaches(sites: Sites, frame: FloatArray) -> FloatArray:
    return barriers.reaches(sites.positions, frame)


def isolated_sites(patches: Persisted) -> tuple[int, IntArray]:
    """How many sites have no neighbours, and the rows of those that are nobody's neighbour."""
    parts = patches.tasks()
    keys, rows = map(np.concatenate, zip(*compute([task(_orphans, p) for p in parts]), strict=True))
    adopted = np.any(compute([task(_refers_to, patch, keys=keys) for patch in parts]), axis=0)
    return len(keys), np.sort(rows[~adopted])


def _orphans(patch: Patch) -> tuple[IntArray, IntArray]:
    assert patch.neighbors is not None
    orphans = patch.sites.take(patch.own[patch.neighbors[:, 0] < 0])
    return orphans.keys, orphans.rows[orphans.starts]


def _refers_to(patch: Patch, keys: IntArray) -> np.ndarray:
    assert patch.neighbors is not None
    used = np.zeros(len(patch.sites) + 1, dtype=bool)
    used[patch.neighbors] = True
    return np.isin(keys, patch.sites.keys[used[:-1]])


@dataclass(frozen=True, eq=False)
class _Lists(HoldsArrays):
    sites: Sites
    owners: IntArray  # Rows of `sites`, as are the lists' entries.
    lists: IntArray


def add_second_orders(patches: list[Delayed], boxes: FloatArray, keeper: Keeper) -> list[Delayed]:
    """BORA-GP's Algorithm 1, steps 11 to 16: fill short lists with the neighbours' neighbours.

    `add_second_order` ranks the candidates. Step 16 repeats until every list is full, which
    may never happen, so this stops after `_PASSES` passes.

    The patches are `inline`, as given and as returned.
    """
    shared, patches = task(np.array, object=boxes), list(patches)
    changed = list(range(len(patches)))
    for _ in range(_PASSES):
        asked: list[dict[int, Delayed]] = [{} for _ in patches]
        kept = keeper.keep_parcels([inline(_ask, patches[i], shared) for i in changed])
        for i, parcels in zip(changed, kept, strict=True):
            asked[i], patches[i] = parcels, parcels[OWN]
        answers = keeper.exchange(asked, _lists, patches)
        changed = [i for i, some in enumerate(answers) if some]
        for i in changed:
            patches[i] = inline(_extend, patches[i], *answers[i])
    return patches


def _short(neighbors: IntArray) -> IntArray:
    return np.flatnonzero((neighbors[:, 0] >= 0) & (neighbors[:, -1] < 0))


def _ask(patch: Patch, boxes: FloatArray) -> Parcels:
    """The patch, and for each partition the keys of its sites that are in short lists."""
    assert patch.neighbors is not None
    members = np.setdiff1d(patch.neighbors[_short(patch.neighbors)], [-1])
    keys = keys_by_partition(patch.sites.positions[members], patch.sites.keys[members], boxes)
    return Parcels({OWN: patch} | keys)


def _lists(patch: Patch, keys: IntArray) -> _Lists:
    few = patch.subset(rows_of_keys(patch.sites.keys[patch.own], keys))
    assert few.neighbors is not None
    return _Lists(few.sites, few.own, few.neighbors)


def _extend(patch: Patch, *answers: _Lists) -> Patch:
    assert patch.neighbors is not None
    sites, places = Sites.union([patch.sites, *(answer.sites for answer in answers)])
    pairs = list(zip(answers, places[1:], strict=True))
    owners = np.concatenate([place[answer.owners] for answer, place in pairs])
    lists = np.vstack([place[answer.lists] for answer, place in pairs])
    list_of_site = np.zeros(len(sites), dtype=np.int64)
    list_of_site[owners] = np.arange(len(owners))
    short, neighbors = _short(patch.neighbors), patch.neighbors.copy()
    neighbors[short] = add_second_order(
        sites.positions[patch.own[short]],
        sites.positions,
        sites.keys,
        neighbors[short],
        list_of_site,
        lists,
        neighbors.shape[1],
    )
    return Patch(sites, patch.own, neighbors, patch.weights)


def visibility_patch(partitions: Partitions, rule: Broadcast[VisibleRule]) -> Persisted:
    """A single `Patch`, in the order of its keys, that lists every earlier adjacent site."""
    return Persisted(partial(_whole_graph, partitions, rule), "Testing sight")


def _whole_graph(partitions: Partitions, rule: Broadcast[VisibleRule]) -> list[Delayed]:
    sites = task(Sites.in_order, *partitions.tasks())
    starts = range(0, partitions.sites, _ADJACENCY_ROWS)
    blocks = [task(_adjacent_earlier, sites, rule.task(), start=start) for start in starts]
    return [task(_stack, sites, *blocks)]


def _adjacent_earlier(sites: Sites, rule: VisibleRule, start: int) -> IntArray:
    every = np.arange(min(start + _ADJACENCY_ROWS, len(sites)), dtype=np.int32)[None]
    adjacent = rule.sight.adjacency(sites.positions, every[:, start:].copy(), every)[0]
    width = max(adjacent.sum(axis=1).max(), 1)
    columns = np.argsort(~adjacent, axis=1, kind="stable")[:, :width]
    return np.where(np.take_along_axis(adjacent, columns, axis=1), columns, -1).astype(np.int32)


def _stack(sites: Sites, *blocks: IntArray) -> Patch:
    width = max(block.shape[1] for block in blocks)
    padded = [np.pad(b, ((0, 0), (0, width - b.shape[1])), constant_values=-1) for b in blocks]
    return Patch(sites, np.arange(len(sites)), np.vstack(padded), np.ones(len(sites)))


class DistantSites:
    """One site from each cell that has any, so that a sparse basin is not lost among dense ones."""

    def __init__(self, partitions: Partitions, metric: FloatArray) -> None:
        self._partitions, self._metric = partitions, metric

    @cached_property
    def _index(self) -> Index:
        parts = [task(_spread, part, metric=self._metric) for part in self._partitions.tasks()]
        positions = np.vstack(compute(parts))
        return Index(positions, hash_rows(positions), self._metric)

    def missed_by(self, predictor: Predictor, targets: Lattice | Scattered) -> bool:
        """Whether a target's search finds nothing, though a site in its sight would inform it."""
        rule, covariance = predictor.rule.value, predictor.fitted.covariance
        if not isinstance(rule, VisibleRule):
            return False
        index, probes = self._index, _probes(targets)
        probes = probes[rule.is_open(probes)]
        limits = rule.sight.limits(index.nearest(probes, 1).reach)
        rows, reach = rule.sight.nearest(index, probes, 1, None, _FURTHEST**2 * limits)
        beyond = np.flatnonzero((rows[:, 0] >= 0) & (reach > limits))
        if not len(beyond):
            return False
        lags = probes[beyond] - index.positions[rows[beyond, 0]]
        covariances = field_covariance(covariance, lags, 0 * lags[:1])[:, 0]
        beyond = beyond[covariances > _LEAST_CORRELATION * covariance.variance]
        doubts = probes[beyond[np.argsort(limits[beyond] / reach[beyond])[:_MOST_DOUBTS]], None]
        around = predictor.around()
        return any(compute([task(_is_blind, around(one), target=one) for one in doubts]))


def _spread(sites: Sites, metric: FloatArray) -> FloatArray:
    points = mapped(sites.positions, metric)
    across = _CELLS_ACROSS_IN_TIME if is_timed(points) else _CELLS_ACROSS
    cells = (points - points.min(axis=0)) * across // (np.ptp(points, axis=0).max() or 1.0)
    return sites.positions[np.unique(hash_rows(cells), return_index=True)[1]]


def _probes(targets: Lattice | Scattered) -> FloatArray:
    if isinstance(targets, Scattered):
        return np.asarray(targets.positions[:: len(targets) // _PROBES_ACROSS**2 + 1])
    steps = (slice(None, None, size // _PROBES_ACROSS + 1) for size in targets.shape)
    return targets.window(*steps).positions()


def _is_blind(around: Surroundings, target: FloatArray) -> bool:
    return bool(around.observations(target).rows[0, 0] < 0)
