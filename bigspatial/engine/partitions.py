"""Points shuffled into partitions of nearby sites, and found again by key or by period."""

import copy
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray, is_timed
from bigspatial.engine.scratch import Keeper, Parcels
from bigspatial.engine.sizing import NO_FIT, Budget, boxes_in_bin, keeper_for, partition_count
from bigspatial.engine.survey import STEADY_SAMPLE, Rows, Survey, check_unchanged, survey
from bigspatial.engine.tasks import Persisted, compute, inline, task, total
from bigspatial.errors import DataError
from bigspatial.gaussian.least_squares import Trend, seasonal_columns
from bigspatial.gaussian.sites import Sites
from bigspatial.geometry.coordinates import balls_by_box
from bigspatial.graphs.hashing import hash_rows
from bigspatial.graphs.kdtree import LAST_KEY, Cut, apply_cuts, build_tree, plan_cuts
from bigspatial.graphs.neighbors import find_sites, nearest
from bigspatial.graphs.orderings import RANKED_LIMITS, random_keys, ranks
from bigspatial.space.times import SAME_INSTANT, Clock, Frequency
from bigspatial.vertical import DEPTH_AXIS, has_depth

_FEW_CHUNKS = 4  # So few may as well go straight to the boxes.
_FAN_OUT = 32

_SAMPLE_PER_PARTITION = 256
_COARSE_PER_PARTITION = 128
_SITES_PER_COARSE = 400  # In a large partition, so that its coarse sites still bound a search well.
_FEW_PARTITIONS, _FEW_SITES = 16, 400_000
_TOO_LONG = 8  # A box's time over its width, in the metric.
_SPACING_NEIGHBORS = 12  # Lattices and random sites of one density agree on this distance.


@dataclass(frozen=True, eq=False)
class _Bin:
    cut: Cut | None  # What is still to be done to it.
    pieces: list[Delayed]  # Of `Rows`, in the order of the chunks.


def shuffled(
    chunks: Sequence[Delayed], cut: Cut | None, boxes_in_task: int, keeper: Keeper
) -> list[list[Delayed]]:
    """The `Rows` of each box that has any. One task can sort those of `boxes_in_task` boxes."""
    bins, loads = [_Bin(cut, list(chunks))], [len(chunks)]
    least = boxes_in_task if len(chunks) > _FEW_CHUNKS else None
    while any(one.cut for one in bins):
        bins = _dealt(bins, loads, least, keeper)
        loads = [math.ceil(_boxes(one.cut) / boxes_in_task) for one in bins]
    return [one.pieces for one in bins]


def _dealt(bins: list[_Bin], loads: list[int], least: int | None, keeper: Keeper) -> list[_Bin]:
    """One round, with so many tasks for each bin. None for `least` makes it the last."""
    calls, owners, rests = [], [], []
    for number, (one, load) in enumerate(zip(bins, loads, strict=True)):
        most = 1 if least is None or load == 1 else max(least, _boxes(one.cut) / _FAN_OUT * 1.5)
        top, rest = _top(one.cut, most)
        rests.append(rest)
        for some in np.array_split(np.arange(len(one.pieces)), min(load, len(one.pieces))):
            calls.append(inline(_split, *(one.pieces[i] for i in some), cut=top))
            owners.append(number)
    smaller, stage = defaultdict(list), None if least is None else "Sorting"
    for number, parcels in zip(owners, keeper.keep_parcels(calls, stage, bulky=True), strict=True):
        for label, rows in parcels.items():
            smaller[number, label].append(rows)
    return [_Bin(rests[number][label], rows) for (number, label), rows in sorted(smaller.items())]


def _top(cut: Cut | None, most: float) -> tuple[Cut | None, list[Cut | None]]:
    """The first cuts, which leave bins of at most so many boxes, and each bin's further cuts."""
    if cut is None or _boxes(cut) <= most:
        return None, [cut]
    (below, first), (above, second) = _top(cut.below, most), _top(cut.above, most)
    return Cut(cut.axis, cut.level, below, above), first + second


def _boxes(cut: Cut | None) -> int:
    return 1 if cut is None else _boxes(cut.below) + _boxes(cut.above)


def _split(*pieces: Rows, cut: Cut | None) -> Parcels:
    rows = pieces[0].join(pieces)  # Anything with `positions`, `take` and `join` will do.
    groups = apply_cuts(cut, rows.positions, np.arange(len(rows.positions)))
    return Parcels({box: rows.take(group) for box, group in enumerate(groups) if len(group)})


@dataclass(frozen=True, eq=False)
class Outline:
    """What the client knows of one partition."""

    sites: int
    observations: int
    digest: int  # Of its sites and their order.
    box: FloatArray  # (2, d)
    coarse: Sites  # Its earliest sites, which every partition may use.
    first_other_key: int  # The earliest key that is not among those.
    exact_repeats: IntArray  # Rows at one site that have no known error, if it has such a site.


class Partitions:
    """The observations on the workers, and the client's outline of them."""

    def __init__(
        self, held: Persisted, order: str, keeper: Keeper | None = None, name: str = ""
    ) -> None:
        """`name` tells these observations from any others that the keeper may have seen."""
        self._held, self.order, self._keeper, self._name = held, order, keeper, name
        self.outlines: list[Outline] = compute([inline(_outline, part) for part in held.tasks()])
        self.boxes = np.array([outline.box for outline in self.outlines])
        self.sites = sum(outline.sites for outline in self.outlines)
        self.observations = sum(outline.observations for outline in self.outlines)
        self.site_digest = sum(outline.digest for outline in self.outlines) % 2**64
        self.coarse = Sites.join([outline.coarse for outline in self.outlines])

    @property
    def sites_at_once(self) -> int:
        """The most that lie in the partitions of any one time."""
        if not is_timed(self.boxes):
            return self.sites
        starts, ends = self.boxes[:, :, TIME_AXIS].T
        sizes = np.array([outline.sites for outline in self.outlines])
        return max(int(sizes[(starts <= time) & (ends >= time)].sum()) for time in starts)

    def are_few(self, most: int = _FEW_PARTITIONS) -> bool:
        """Whether any task may as well take them whole."""
        return len(self.outlines) <= most and self.sites <= _FEW_SITES

    def tasks(self) -> list[Delayed]:
        """One `Sites` for each partition."""
        return self._held.tasks()

    @property
    def keeper(self) -> Keeper:
        return self.keeper_within(NO_FIT)

    def keeper_within(self, budget: Budget) -> Keeper:
        """The first budget that is asked for decides it."""
        self._keeper = self._keeper or keeper_for(self.observations, budget)
        return self._keeper

    def hold(
        self, make: Callable[[], Sequence[Delayed]], name: str, stage: str | None = None
    ) -> Persisted:
        """As `Keeper.hold`, for results that follow from these partitions and the name."""
        return self.keeper.hold(make, f"{name} {self._name}", stage)

    def rearranged(self, make: Callable[[], Sequence[Delayed]], name: str) -> "Partitions":
        """The same sites, in the boxes and with the values that `make`'s tasks give them."""
        return Partitions(self.hold(make, name), self.order, self.keeper, f"{name} {self._name}")


def partition(
    chunks: list[Delayed],
    count: int,
    order: str,
    budget: Budget = NO_FIT,
    again: Callable[[], list[Delayed]] | None = None,
) -> tuple[Partitions, Survey]:
    """Bucket `count` observations. The partitions depend on the set of sites alone.

    Chunks that are made from results on a cluster need `again`, for when that is gone.
    """
    if count > RANKED_LIMITS.get(order, math.inf):
        raise DataError(
            f"order={order!r} ranks all sites in one task, so it takes at most "
            f'{RANKED_LIMITS[order]:,} observations, not {count:,}. Use order="random".'
        )
    boxes, keeper = partition_count(count, budget), keeper_for(count, budget)
    kept = [keeper.keep(chunks, "Reading")]
    found = survey(kept[0], _SAMPLE_PER_PARTITION * boxes / count)
    if is_timed(found.sample) and not found.extent:
        raise DataError("All the observations are at one place, so there is nothing to map.")
    cut = plan_cuts(found.sample, boxes, _evening(found))
    make = partial(
        _bucket, again or chunks.copy, kept, found, cut, boxes_in_bin(count, boxes), order, keeper
    )
    name = f"sites {found.digest} {found.numbering} {count} {boxes} {order}"
    partitions = Partitions(keeper.hold(make, name, "Partitioning"), order, keeper, name)
    kept.clear()  # Unused, if the partitions were there already.
    return partitions, found


def _evening(found: Survey, speed: float = 0.0) -> FloatArray:
    """What to multiply each axis by, for sites about as dense along one as along another.

    Depth counts for nothing, which keeps each profile whole.
    """
    if not is_timed(found.sample):
        return np.ones(found.dimensions)
    return _evening_at(speed or found.pace.speed, found.dimensions)


def _evening_at(speed: float, dimensions: int) -> FloatArray:
    return np.array([1.0, 1.0, 1.0, speed, 0.0, 0.0])[:dimensions]


def site_tolerance(box: FloatArray) -> float:
    """Observations this close along every axis are at one site."""
    rounding = 1e-9 if box.shape[1] == 3 else 4 * np.spacing(np.abs(box).max())
    return float(max(np.ptp(box, axis=0).max() * 2.0**-33, rounding))


def _bucket(
    again: Callable[[], list[Delayed]],
    kept: list[list[Delayed]],
    found: Survey,
    cut: Cut | None,
    binned: int,
    order: str,
    keeper: Keeper,
) -> list[Delayed]:
    """`kept` lends the chunks that are already read, the first time only."""
    settings = {"box": found.box, "evening": _evening(found), "by_row": order == "given"}
    dealt = shuffled(kept.pop() if kept else _reread(again, found, keeper), cut, binned, keeper)
    parts = [inline(_make_sites, *pieces, **settings) for pieces in dealt]
    if order not in RANKED_LIMITS:
        return parts
    parts = keeper.keep(parts)
    evening = _evening(found)
    if has_depth(found.box):
        evening[DEPTH_AXIS] = found.extent / (np.ptp(found.box[:, DEPTH_AXIS]) or 1.0)
    places = task(_rank, *(task(_bare, part, evening=evening) for part in parts), order=order)
    return [inline(_rekey, part, task(operator.getitem, places, i)) for i, part in enumerate(parts)]


def recut(partitions: Partitions, speed: float) -> Partitions:
    """The same sites in boxes that suit searches in which a day counts for this distance.

    Boxes are cut before the speed is known. If the times turn out to be unrelated, each block of
    one time's targets would read all the other times too.
    """
    sides = np.median(np.ptp(partitions.boxes, axis=1), axis=0)
    across, count = sides[:TIME_AXIS].max(), len(partitions.outlines)
    if partitions.are_few() or sides[TIME_AXIS] * speed <= _TOO_LONG * across:
        return partitions
    evening = _evening_at(speed, len(sides))
    cut = plan_cuts(partitions.coarse.positions, count, evening)
    binned = boxes_in_bin(partitions.observations, count)

    def make() -> list[Delayed]:
        dealt = shuffled(partitions.tasks(), cut, binned, partitions.keeper)
        return [inline(_laid_out, *pieces, evening=evening) for pieces in dealt]

    return partitions.rearranged(make, f"recut {speed!r}")


def _laid_out(*pieces: Sites, evening: FloatArray) -> Sites:
    sites = Sites.join(pieces)
    return sites.take(build_tree(sites.positions * evening, sites.keys).rows)


def _reread(again: Callable[[], list[Delayed]], found: Survey, keeper: Keeper) -> list[Delayed]:
    # Under new keys, or a cluster would hand back a refused reading that a traceback still holds.
    chunks = keeper.keep([inline(copy.copy, chunk) for chunk in again()], "Reading")
    check_unchanged(found.matches(survey(chunks, rate=0.0)))
    return chunks


def _make_sites(*pieces: Rows, box: FloatArray, evening: FloatArray, by_row: bool) -> Sites:
    """Group replicates, and lay the sites out so that neighbours are close in memory."""
    rows = Rows.join(pieces)
    alike, tolerance, corner = rows.positions, site_tolerance(box), box[0]
    if is_timed(box):  # Times and groups get the extent of the places, and so their tolerance.
        widths, places = np.ptp(box, axis=0), slice(3 if box[:, 2].any() else 2)
        stretch = widths[places].max() / np.where(widths > 0, widths, 1.0)
        stretch[:TIME_AXIS] = 1.0
        alike = (alike - corner) * stretch
        tolerance = site_tolerance(box[:, places])
        corner = 0 * corner
    leaders, site_of_row = find_sites(alike, tolerance)
    layout = build_tree(rows.positions[leaders] * evening, leaders).rows
    hashed = random_keys(alike[leaders[layout]], corner, tolerance)
    positions = rows.positions[leaders[layout]]
    place = np.empty(len(layout), dtype=np.int64)
    place[layout] = np.arange(len(layout))
    site_of_row = place[site_of_row]
    if len(leaders) == len(site_of_row):
        rows = rows.take(leaders[layout])
    else:
        rows = rows.take(np.lexsort((rows.values[:, 0], rows.error_variances, site_of_row)))
    counts = np.bincount(site_of_row)
    keys = np.minimum.reduceat(rows.rows, np.cumsum(counts) - counts) if by_row else hashed
    return Sites(positions, keys, counts, rows.values, rows.error_variances, rows.rows)


def _bare(sites: Sites, evening: FloatArray) -> tuple[FloatArray, IntArray]:
    return sites.positions * np.where(evening > 0, evening, 1.0), sites.keys


def _rank(*parts: tuple[FloatArray, IntArray], order: str) -> list[IntArray]:
    positions, keys = map(np.concatenate, zip(*parts, strict=True))
    return np.split(ranks(positions, keys, order), np.cumsum([len(part[1]) for part in parts]))


def _rekey(sites: Sites, keys: IntArray) -> Sites:
    return replace(sites, keys=keys)


def _outline(sites: Sites) -> Outline:
    lent = max(_COARSE_PER_PARTITION, len(sites) // _SITES_PER_COARSE)
    earliest = np.argsort(sites.keys)[: lent + 1]
    complete = len(earliest) <= lent
    exact = sites.error_variances == 0
    repeated = np.flatnonzero(np.add.reduceat(exact.astype(int), sites.starts) > 1)
    first = sites.take(repeated[:1])
    return Outline(
        len(sites),
        len(sites.rows),
        int(hash_rows(np.c_[sites.positions.view(np.int64), sites.keys]).view(np.uint64).sum()),
        np.array([sites.positions.min(axis=0), sites.positions.max(axis=0)]),
        sites.take(earliest[:lent]),
        LAST_KEY if complete else int(sites.keys[earliest[-1]]),
        np.sort(first.rows[first.error_variances == 0]),
    )


@dataclass(frozen=True, eq=False)
class _Closest:
    """Each probe's smallest distances. Adding two keeps the smallest of both."""

    distances: FloatArray

    def __add__(self, other: "_Closest") -> "_Closest":
        merged = np.sort(np.hstack([self.distances, other.distances]), axis=1)
        return _Closest(merged[:, : self.distances.shape[1]])


def typical_spacing(partitions: Partitions, found: Survey, speed: float = 0.0) -> float:
    """The step of a square lattice as dense as the median site's surroundings."""
    count = min(_SPACING_NEIGHBORS, partitions.sites - 1)
    settings = {"probes": found.sample[:STEADY_SAMPLE], "evening": _evening(found, speed)}
    closest = [inline(_closest, part, count=count + 1, **settings) for part in partitions.tasks()]
    radius = np.median(total(closest).distances[:, -1])
    if has_depth(found.box) and np.isinf(radius):  # There are only a few profiles.
        return found.extent / math.sqrt(_SPACING_NEIGHBORS)
    if is_timed(found.box) and np.ptp(found.box[:, TIME_AXIS]):  # Then the lattice is cubic.
        return float(radius * (4 * math.pi / 3 / count) ** (1 / 3))
    # Groups that all see the same places can leave no distance at all.
    return float(radius * math.sqrt(math.pi / count)) or found.extent / math.sqrt(partitions.sites)


def _closest(sites: Sites, probes: FloatArray, evening: FloatArray, count: int) -> _Closest:
    points, probes = sites.positions * evening, probes * evening
    keys = sites.keys
    if has_depth(points):  # A profile counts once.
        firsts = np.unique(hash_rows(points + 0.0), return_index=True)[1]
        points, keys = points[firsts], keys[firsts]
    rows = nearest(build_tree(points, keys), probes, count).rows
    distances = np.linalg.norm(points[rows] - probes[:, None], axis=2)
    return _Closest(np.where(rows >= 0, distances, np.inf))


def keys_by_partition(
    positions: FloatArray, keys: IntArray, boxes: FloatArray
) -> dict[int, IntArray]:
    return {
        i: keys[rows] for i, rows in balls_by_box(positions, np.zeros(len(keys)), boxes).items()
    }


def rows_of_keys(keys: IntArray, wanted: IntArray) -> IntArray:
    """Where each wanted key is. All must be there."""
    order = np.argsort(keys)
    return order[np.searchsorted(keys, wanted, sorter=order)]


def time_span(partitions: Partitions) -> tuple[float, float]:
    days = partitions.boxes[:, :, TIME_AXIS]
    return float(days.min()), float(days.max())


def in_step(partitions: Partitions, step: float) -> bool:
    """Whether all the times are whole steps apart. A lone time must be whole steps from 1970."""
    first, last = time_span(partitions)
    origin = first if last > first else 0.0
    return all(compute([task(_in_step, p, origin=origin, step=step) for p in partitions.tasks()]))


def _in_step(sites: Sites, origin: float, step: float) -> bool:
    steps = (sites.positions[:, TIME_AXIS] - origin) / step
    return bool(np.abs(steps - np.rint(steps)).max() * step <= SAME_INSTANT)


@dataclass(frozen=True, eq=False)
class PeriodSites:
    parts: list[Delayed]  # Of `Sites`, none empty.
    counts: IntArray  # Of each sensor's observations.
    duration: float

    def chunks(self, trend: Trend, periods: tuple[float, ...]) -> list[Delayed]:
        """`Rows` with these seasons, and with columns for the sensors that are present only."""
        others = np.flatnonzero(self.counts)[1:]
        return [task(_rows, p, trend=trend, periods=periods, others=others) for p in self.parts]


def between(partitions: Partitions, trend: Trend, start: float, end: float) -> PeriodSites:
    first, last = partitions.boxes[:, :, TIME_AXIS].T
    every, meeting = partitions.tasks(), np.flatnonzero((first <= end) & (last >= start))
    parts = [task(_between, every[i], start=start, end=end) for i in meeting]
    tallies = compute([task(_tally, part, trend=trend) for part in parts])
    counts = sum((count for count, _ in tallies), np.zeros(len(trend.sensors) + 1, dtype=int))
    ends = [day for _, span in tallies for day in span]
    filled = [part for part, (count, _) in zip(parts, tallies, strict=True) if count.any()]
    return PeriodSites(filled, counts, float(np.ptp(ends)) if ends else 0.0)


def _between(sites: Sites, start: float, end: float) -> Sites:
    days = sites.positions[:, TIME_AXIS]
    return sites.take(np.flatnonzero((days >= start) & (days <= end)))


def _tally(sites: Sites, trend: Trend) -> tuple[IntArray, FloatArray]:
    days = np.sort(sites.positions[:, TIME_AXIS])
    return trend.made_by(sites.values).sum(axis=0).astype(int), np.append(days[:1], days[-1:])


def _rows(sites: Sites, trend: Trend, periods: tuple[float, ...], others: IntArray) -> Rows:
    positions = np.repeat(sites.positions, sites.counts, axis=0)
    own = sites.values[:, : sites.values.shape[1] - 2 * len(trend.periods) - len(trend.sensors)]
    derived = seasonal_columns(positions, periods), trend.made_by(sites.values)[:, others]
    return Rows(positions, np.hstack([own, *derived]), sites.error_variances, sites.rows)


def spanning_instants(partitions: Partitions, every: Frequency, clock: Clock) -> FloatArray:
    """The days of maps that span the observations."""
    stepped = bool(every.days) and in_step(partitions, every.days)
    return every.instants(clock, *time_span(partitions), stepped)
