"""Passes that ready the rows: times, groups, responses, means by cell, and moves off barriers."""

from dataclasses import dataclass, replace

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import GROUP_AXIS, TIME_AXIS, FloatArray, HoldsArrays, IntArray
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import compute, task
from bigspatial.gaussian.least_squares import seasonal_columns
from bigspatial.gaussian.sites import Sites
from bigspatial.geometry.barriers import Barriers, Epochs, as_epochs, by_epoch
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM, to_cartesian, to_lon_lat
from bigspatial.geometry.visibility import between_waters, nearest_open, visible
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.vertical import DEPTH_AXIS, positioned

_EXAMPLES = 5


@dataclass(frozen=True, eq=False)
class Stamps:
    """What the last columns of the values are: any time, depth, group and sensor, in that order."""

    width: int  # Of the positions.
    timed: bool
    grouped: bool
    periods: tuple[float, ...]
    sensors: FloatArray  # Their codes, the first being the reference; empty for none.
    group_names: FloatArray | None  # For codes that depend on the data, numbers that do not.


def stamp(chunk: Rows, stamps: Stamps) -> Rows:
    grouped, vertical = stamps.grouped, stamps.width > DEPTH_AXIS
    count = chunk.values.shape[1] - stamps.timed - vertical - grouped - bool(len(stamps.sensors))
    values, extras = chunk.values[:, :count], iter(chunk.values[:, count:].T)
    days, depths = (next(extras) if is_there else 0.0 for is_there in (stamps.timed, vertical))
    positions = positioned(chunk.positions, stamps.width, days, depths + 0.0)
    if grouped:
        groups = next(extras) + 0.0
        names = groups if stamps.group_names is None else stamps.group_names[groups.astype(int)]
        positions[:, GROUP_AXIS] = as_fraction(hash_rows(names[:, None]))
    others = next(extras)[:, None] == stamps.sensors[1:] if len(stamps.sensors) else values[:, :0]
    values = np.hstack([values, seasonal_columns(positions, stamps.periods), others])
    return replace(chunk, positions=positions, values=values)


def into_cells(
    chunk: Rows, barriers: Barriers | Epochs | None, size: float, days: float, spherical: bool
) -> Rows:
    """Move each row to the middle of its cell, if it sees that, and round its time to `days`.

    The rows of a cell are then replicates, which are merged exactly, with their errors.
    """
    positions, place = chunk.positions.copy(), slice(3 if spherical else 2)
    own = chunk.positions[:, place]
    middles = _middles_on_sphere(own, size) if spherical else (np.floor(own / size) + 0.5) * size
    if days:
        positions[:, TIME_AXIS] = np.rint(positions[:, TIME_AXIS] / days) * days
    for standing, some in by_epoch(barriers, positions) if barriers is not None else ():
        seen = visible(standing, own[some], middles[some])
        middles[some] = np.where(seen[:, None], middles[some], own[some])
    positions[:, place] = middles
    return replace(chunk, positions=positions)


def _middles_on_sphere(places: FloatArray, size: float) -> FloatArray:
    """Bands of latitude, each cut into a whole number of nearly square cells."""
    lon, lat = to_lon_lat(places)
    bands = max(1, round(np.pi * EARTH_RADIUS_KM / size))
    band = np.minimum(np.floor((lat + 90) / 180 * bands), bands - 1)
    lat = (band + 0.5) * 180 / bands - 90
    cells = np.maximum(np.rint(2 * bands * np.cos(np.radians(lat))), 1)
    return to_cartesian(
        (np.floor((lon + 180) / 360 * cells) % cells + 0.5) * 360 / cells - 180, lat
    )


@dataclass(frozen=True, eq=False)
class BarriersToLeave(HoldsArrays):
    barriers: Barriers | Epochs
    tolerance: float


@dataclass(frozen=True, eq=False)
class ShoreCounts:
    """What became of the observations on barriers."""

    kept: int
    moved: int
    dropped: int
    furthest: float
    dropped_rows: IntArray  # The first few.


def move_to_water(
    chunks: list[Delayed], barriers: Barriers | Epochs, tolerance: float
) -> tuple[list[Delayed], ShoreCounts]:
    """The chunks that still hold any rows, all now in the water."""
    shared = task(BarriersToLeave, barriers=barriers, tolerance=tolerance)
    results = [task(_refloat, chunk, shared) for chunk in chunks]
    tallies: list[ShoreCounts] = compute([task(_tally, result) for result in results])
    total = ShoreCounts(
        kept=sum(tally.kept for tally in tallies),
        moved=sum(tally.moved for tally in tallies),
        dropped=sum(tally.dropped for tally in tallies),
        furthest=max(tally.furthest for tally in tallies),
        dropped_rows=np.concatenate([tally.dropped_rows for tally in tallies])[:_EXAMPLES],
    )
    if not total.moved and not total.dropped:
        return chunks, total
    return [task(_rows, r) for r, tally in zip(results, tallies, strict=True) if tally.kept], total


def _refloat(chunk: Rows, shore: BarriersToLeave) -> tuple[Rows, ShoreCounts]:
    positions, afloat = chunk.positions.copy(), np.empty(len(chunk.rows), dtype=np.bool_)
    place = slice(3 if as_epochs(shore.barriers).barriers[0].spherical else 2)
    for barriers, some in by_epoch(shore.barriers, chunk.positions):
        before = chunk.positions[some, place]
        after, is_open = nearest_open(barriers, before, shore.tolerance)
        moved = np.flatnonzero((after != before).any(axis=1))
        is_open[moved] = ~between_waters(barriers, before[moved], after[moved])
        positions[some, place], afloat[some] = after, is_open
    moves = np.linalg.norm(positions - chunk.positions, axis=1) * afloat
    counts = int(afloat.sum()), int(np.count_nonzero(moves)), int((~afloat).sum())
    tally = ShoreCounts(*counts, float(moves.max()), chunk.rows[~afloat][:_EXAMPLES])
    return replace(chunk, positions=positions).take(np.flatnonzero(afloat)), tally


def _tally(result: tuple[Rows, ShoreCounts]) -> ShoreCounts:
    return result[1]


def _rows(result: tuple[Rows, ShoreCounts]) -> Rows:
    return result[0]


def padded(values: FloatArray, width: int) -> FloatArray:
    """The value and so many covariates, the first of which are zeros. See `Trend.own`."""
    lacking = 1 + width - values.shape[1]
    return np.insert(values, [1] * lacking, 0.0, axis=1) if lacking else values


@dataclass(frozen=True, eq=False)
class BoundedRows(HoldsArrays):
    """The observations whose values are only bounds, by sorted keys, and the side of each."""

    keys: IntArray
    sides: FloatArray

    @staticmethod
    def of(chunk: Rows) -> "BoundedRows":
        """Its values are followed by their sides."""
        some = chunk.take(np.flatnonzero(chunk.values[:, 1]))
        return BoundedRows(_keys(some), some.values[:, 1])

    @staticmethod
    def join(*parts: "BoundedRows") -> "BoundedRows":
        keys = np.concatenate([np.empty(0, np.int64), *(part.keys for part in parts)])
        order = np.argsort(keys)
        return BoundedRows(
            keys[order], np.concatenate([[], *(part.sides for part in parts)])[order]
        )

    def at(self, sites: Sites) -> FloatArray:
        places = np.searchsorted(self.keys, keys := _keys(sites))
        return np.append(self.sides, 0.0)[places] * (np.append(self.keys, 0)[places] == keys)


def _keys(some: Rows | Sites) -> IntArray:
    """Points that were joined may repeat a row. Processors differ in a logarithm's last digit."""
    return hash_rows(np.column_stack([some.rows, some.values[:, 0].astype(np.float32)]))


def marked(
    sites: Sites,
    bounds: BoundedRows | None,
    response: int,
    width: int,
    days: FloatArray | None,
    counted: bool,
    sized: bool,
) -> Rows:
    """In the form that a `Layout` takes. Any trials or exposure came as the sites' errors.

    With `days`, the times become marks, so that all the rows at one place are at one site.
    """
    positions, sizes = np.repeat(sites.positions, sites.counts, axis=0), sites.error_variances
    marks = np.full((len(sizes), 2), [response, 0])
    if days is not None:
        marks[:, 1] = np.searchsorted(days, positions[:, TIME_AXIS])
        positions[:, TIME_AXIS] = 0.0
    if counted:
        sizes = np.sqrt(sizes) if sized else np.ones(len(sizes))
    sides = [] if bounds is None else [bounds.at(sites)]
    values = np.column_stack([padded(sites.values, width), *sides, marks])
    return Rows(positions, values, sizes, sites.rows)


def distinct_days(sites: Sites, most: int) -> FloatArray:
    return np.unique(sites.positions[:, TIME_AXIS])[: most + 1]
