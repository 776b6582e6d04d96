"""Wild values: fill codes and slipped decimal points, a few of which would rule a fit.

``outliers="auto"`` leaves out gross errors (in the code, wild values). No model is fitted to find
them, since they would spoil it. A value is left out only if both of these hold:

1. It lies beyond a gap in the sorted values that is too wide for their own tail. It is at least 2.5
   times as far out as the last ordinary value, and a tail as heavy as theirs would leave such a gap
   less than once in a thousand times. So skewed data, such as smoke or rain, keep their extremes.
2. Its neighbours do not confirm it. Of its eight nearest observations, by place or at the same
   time, no more are raised than chance would give. So a plume or a storm stays.

A value also stays if its covariates, its background, its known error or its sensor's offset could
explain it. Apart from fill codes, at most a tenth of the values are left out. Counts are not
screened.

A repeated value is taken for a fill code if it looks like one (-8888, 655.35), is negative among
positive values, or is over a hundred times the values' spread away. A patch of such values does not
confirm itself. Rows with such a code in a covariate are dropped too. A target is left empty, with a
warning, if its covariate looks like a fill code, is over 10 sds from the observations' mean, and is
2.5 times as far from it as any other target's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.special import bdtrc

from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray, IntArray, with_time
from bigspatial.engine.survey import Rows, row_tasks
from bigspatial.engine.tasks import compute, inline, task, total
from bigspatial.errors import DataError, warn
from bigspatial.fit.steps import Rejected, coordinates
from bigspatial.graphs.hashing import hash_rows
from bigspatial.graphs.neighbors import Index
from bigspatial.space.packing import looks_like_a_code
from bigspatial.space.points import (
    POINT,
    TIME,
    depth_of,
    key_of,
    space_of,
    with_columns,
    without_rows,
)
from bigspatial.space.times import Clock
from bigspatial.vertical import DEPTH_AXIS, has_depth, positioned, with_depth
from bigspatial.wording import counted

_DISTINCT = 2048  # Values that are kept of each tail, and as a sample of all.
_FEWEST_DISTINCT, _FEWEST_ROWS = 5, 8  # Inside a void, to say what is ordinary.
_TAIL = 50  # Values whose spacing tells how heavy the tail is.
_VOID = math.log(2.5)  # The least gap in `Tail.heights`.
_VOID_CHANCE = 1e-3
_FEW, _MOST_SUSPECTS = 0.1, 20_000  # More rows than these are a second population.
_MOST_CODES, _FEWEST_REPEATS, _MOST_CODED_ROWS = 4, 3, 5_000_000
_CODED_ROWS_JUDGED = 200
_RAISED = math.log1p(3.0)  # The height of a skirt: 4 sds, for normal values.
_VAST = math.log(100.0)
_NEIGHBORS, _FALSE_DISCOVERIES = 8, 0.05
_DAYS = "time (days)"


@dataclass(frozen=True, eq=False)
class Extremes:
    """A variable's lowest and highest distinct values, and a sample of all its distinct ones."""

    values: FloatArray  # Sorted.
    counts: IntArray
    sample: FloatArray
    rows: int

    @staticmethod
    def of(column: FloatArray) -> "Extremes":
        values, counts = np.unique(column + 0.0, return_counts=True)
        return Extremes._trimmed(values, counts, values, len(column))

    def __add__(self, other: "Extremes") -> "Extremes":
        values, which = np.unique(np.append(self.values, other.values), return_inverse=True)
        counts = np.bincount(which, np.append(self.counts, other.counts)).astype(np.int64)
        sample = np.union1d(self.sample, other.sample)
        return Extremes._trimmed(values, counts, sample, self.rows + other.rows)

    @staticmethod
    def _trimmed(values: FloatArray, counts: IntArray, sample: FloatArray, rows: int) -> "Extremes":
        if len(sample) > _DISTINCT:
            sample = sample[np.argpartition(hash_rows(sample[:, None]), _DISTINCT)[:_DISTINCT]]
        middle = slice(_DISTINCT, max(len(values) - _DISTINCT, _DISTINCT))
        return Extremes(np.delete(values, middle), np.delete(counts, middle), sample, rows)


@dataclass(frozen=True)
class Tail:
    """One side of the values, with a void in it. All but `codes` are multiplied by `sign`."""

    sign: int
    centre: float
    spread: float
    edge: float  # The last value before the void.
    codes: tuple[float, ...] = ()

    def heights(self, values: FloatArray) -> FloatArray:
        """How far out they are, on a scale that gives even a power law an exponential tail."""
        return np.log1p(np.maximum(self.sign * values - self.centre, 0.0) / self.spread)

    def is_beyond(self, values: FloatArray) -> BoolArray:
        return self.sign * values > self.edge


def void_in(extremes: Extremes, sign: int) -> Tail | None:
    """The innermost void on one side that leaves only codes and a few other values beyond it."""
    values = (sign * extremes.values)[::sign][-_DISTINCT:]
    counts, sample = extremes.counts[::sign][-_DISTINCT:], sign * extremes.sample
    reach = values[:-1] - np.quantile(sample, 0.25)
    for last in np.flatnonzero((reach >= 0) & (np.diff(values) > reach / 4)):
        inner = sample[sample <= values[last]]
        beyond, repeats = values[last + 1 :], counts[last + 1 :]
        ordinary = extremes.rows - int(repeats.sum())
        if len(inner) < _FEWEST_DISTINCT or ordinary < _FEWEST_ROWS:
            continue
        centre, quartile = np.quantile(inner, [0.5, 0.75])
        tail = Tail(sign, centre, 2 * (quartile - centre), values[last])
        codes = _codes(tail, sign * beyond[repeats >= _FEWEST_REPEATS], sign * inner)
        suspects = repeats[~np.isin(sign * beyond, codes)].sum()
        if suspects > min(max(_FEW * (ordinary + suspects), 2), _MOST_SUSPECTS):
            continue
        heights = tail.heights(sign * values[: last + 2])
        if _is_void(heights[-2 - min(_TAIL, len(inner) // 2) :], int(repeats.sum())):
            return Tail(sign, centre, tail.spread, tail.edge, codes)
    return None


def _is_void(heights: FloatArray, beyond: int) -> bool:
    """Whether the last step is too long for an exponential tail whose mean the others tell."""
    gap, excesses = heights[-1] - heights[-2], heights[1:-1] - heights[0]
    if gap < _VOID or not excesses.any():
        return False
    return bool((1 + beyond * gap / excesses.sum()) ** -len(excesses) < _VOID_CHANCE)


def _codes(tail: Tail, repeated: FloatArray, ordinary: FloatArray) -> tuple[float, ...]:
    """Codes come in patches, as of land or cloud, so they cannot vouch for one another."""
    if len(repeated) > _MOST_CODES:
        return ()
    is_odd = (repeated < 0) & (ordinary.min() >= 0) | (tail.heights(repeated) > _VAST)
    pairs = zip(repeated.tolist(), is_odd, strict=True)
    return tuple(value for value, odd in pairs if value and (odd or looks_like_a_code(value)))


def _tails(points: xr.Dataset, name: str) -> list[Tail]:
    chunks = points[key_of(points, name)].data.to_delayed(optimize_graph=False)
    extremes = total([task(Extremes.of, chunk) for chunk in chunks])
    return [tail for sign in (-1, 1) if (tail := void_in(extremes, sign))]


def has_void(points: xr.Dataset, value: str) -> bool:
    return bool(_tails(points, value))


def without_coded_covariates(points: xr.Dataset, covariates: Sequence[str]) -> xr.Dataset:
    """A covariate need not be like its neighbours, so only its codes are sought."""
    for name in covariates:
        is_variable = key_of(points, name) in points.data_vars
        if is_variable and (codes := [c for tail in _tails(points, name) for c in tail.codes]):
            is_coded = da.isin(points[key_of(points, name)].data, codes)
            note = (
                f"Dropped the rows in which the covariate {name!r} is {_listed(codes)}, which was "
                "taken for a fill code. To keep them, pass outliers=None."
            )
            warn(note)
            points = without_rows(points, is_coded, note)
    return points


def without_wild_values(
    points: xr.Dataset, value: str, covariates: Sequence[str], error: str | None, sensor: str | None
) -> tuple[xr.Dataset, Rejected | None]:
    """The points without them, and those, if there are any."""
    if not (tails := _tails(points, value)):
        return points, None
    space, rows = space_of(points), _row_tasks(points, [value, *covariates], error, sensor)
    each = [_wild(rows, tail, tails) for tail in tails]
    wild = Rows.join(each)
    if not len(wild.rows):
        return points, None
    scores = [
        tail.sign * np.expm1(tail.heights(one.values[:, 0]))
        for tail, one in zip(tails, each, strict=True)
    ]
    order = np.argsort(wild.rows)
    wild = wild.take(order)
    low, high = (next((t.sign * t.edge for t in tails if t.sign == s), None) for s in (-1, 1))
    bounds = [
        f"{word} {end:.4g}" for word, end in (("below", low), ("above", high)) if end is not None
    ]
    note = (
        f"Rejected {len(wild.rows):,} of the {points.sizes[POINT]:,} values of {value!r} as gross "
        f"errors: {_listed(np.unique(wild.values[:, 0]).tolist())} (first: row {wild.rows[0]}). "
        f"They lie far {' or '.join(bounds)}, where the other values end, and their neighbours "
        "do not confirm them. To keep them, pass outliers=None."
    )
    warn(note)
    rejected = Rejected(
        wild.rows,
        np.column_stack(coordinates(wild.positions, space)),
        wild.positions[:, TIME_AXIS] if TIME in points.coords else np.full(len(order), np.nan),
        np.concatenate(scores)[order],
        wild.positions[:, DEPTH_AXIS] if has_depth(wild.positions) else None,
    )
    return without_rows(points, wild.rows, note), rejected


def _listed(values: Sequence[float]) -> str:
    more = f" and {counted(len(values) - 4, 'other')}" * (len(values) > 4)
    return ", ".join(f"{value:.7g}" for value in values[:4]) + more


def _row_tasks(
    points: xr.Dataset, names: list[str], error: str | None, sensor: str | None
) -> list[Delayed]:
    """Their positions end with the time and any depth, and their values with the sensor."""
    days = 0 * points[space_of(points).names[0]].data
    if TIME in points.coords:
        days = np.nan_to_num(Clock.of(points[TIME]).count(points[TIME].data))
    depth = depth_of(points)
    extras = [sensor or names[0], _DAYS, depth or _DAYS]
    how = {"has_sensor": sensor is not None, "width": 1 + (DEPTH_AXIS if depth else TIME_AXIS)}
    timed = with_columns(points, {_DAYS: days})
    chunks = row_tasks(timed, space_of(points), [*names, *extras], error)
    return [inline(_in_time, chunk, **how) for chunk in chunks]


def _in_time(rows: Rows, has_sensor: bool, width: int) -> Rows:
    values = rows.values[:, :-2].copy()
    values[:, -1] *= has_sensor
    positions = positioned(rows.positions, width, *rows.values[:, -2:].T)
    return Rows(positions, values, rows.error_variances, rows.rows)


@dataclass(frozen=True, eq=False)
class _Ordinary:
    """What the rows inside the voids say of the rest."""

    products: FloatArray  # Of a column of ones, the value and the covariates.
    sensors: FloatArray
    box: FloatArray
    raised: int  # Rows that would bear a neighbour out, inside the void or not.
    uncoded: int

    def __add__(self, other: "_Ordinary") -> "_Ordinary":
        both = np.vstack([self.box, other.box])
        return _Ordinary(
            self.products + other.products,
            np.union1d(self.sensors, other.sensors),
            np.array([both.min(axis=0), both.max(axis=0)]),
            self.raised + other.raised,
            self.uncoded + other.uncoded,
        )

    def regression(self, rows: Rows) -> FloatArray:
        """What least squares on the covariates expects of these rows."""
        means = self.products[0, 1:] / self.products[0, 0]
        scatter = self.products[1:, 1:] / self.products[0, 0] - np.outer(means, means)
        sds = np.sqrt(np.maximum(scatter.diagonal()[1:], 1e-300))
        slopes = np.linalg.pinv(scatter[1:, 1:] / np.outer(sds, sds)) @ (scatter[1:, 0] / sds)
        return means[0] + (rows.values[:, 1:-1] - means[1:]) / sds @ slopes


def _ordinary(rows: Rows, tail: Tail, tails: list[Tail]) -> _Ordinary:
    values = rows.values[:, 0]
    inside = rows.values[~np.any([one.is_beyond(values) for one in tails], axis=0)]
    columns = np.column_stack([np.ones(len(inside)), inside[:, :-1]])
    uncoded = values[~np.isin(values, tail.codes)]
    return _Ordinary(
        columns.T @ columns,
        np.unique(inside[:, -1]),
        np.array([rows.positions.min(axis=0), rows.positions.max(axis=0)]),
        int(np.count_nonzero(_is_raised(uncoded, tail))),
        len(uncoded),
    )


def _is_raised(values: FloatArray, tail: Tail) -> BoolArray:
    return (tail.heights(values) > _RAISED) | tail.is_beyond(values)


def _beyond(rows: Rows, tail: Tail) -> Rows:
    return rows.take(np.flatnonzero(tail.is_beyond(rows.values[:, 0])))


def _count_beyond(rows: Rows, tail: Tail) -> int:
    return int(np.count_nonzero(tail.is_beyond(rows.values[:, 0])))


def _wild(rows: list[Delayed], tail: Tail, tails: list[Tail]) -> Rows:
    """Of those beyond one void."""
    if (
        tail.codes
        and total([task(_count_beyond, one, tail=tail) for one in rows]) > _MOST_CODED_ROWS
    ):
        raise DataError(
            f"Over {_MOST_CODED_ROWS:,} values are {_listed(tail.codes)}, which seems to be a fill "
            "code. Leave it out with a quality= rule; or, if it is real, pass outliers=None."
        )
    beyond = Rows.join(compute([task(_beyond, one, tail=tail) for one in rows]))
    ordinary = total([task(_ordinary, one, tail=tail, tails=tails) for one in rows])
    values = beyond.values[:, 0]
    heights, is_code = tail.heights(values), np.isin(values, tail.codes)
    is_real = np.zeros(len(values), dtype=bool)
    if not is_code.all():
        suspects = beyond.take(np.flatnonzero(~is_code))
        is_real[~is_code] = (
            _is_borne_out(rows, suspects, tail, ordinary)
            | (tail.heights(ordinary.regression(suspects)) > heights[~is_code] - _VOID)
            | ~np.isin(suspects.values[:, -1], ordinary.sensors)  # Its offset is estimated.
        )
    for code in tail.codes:  # An instrument that saturates repeats its maximum round a peak.
        own = np.flatnonzero(values == code)
        some = own[np.argsort(hash_rows(beyond.positions[own]))[:_CODED_ROWS_JUDGED]]
        is_real[own] = _is_borne_out(rows, beyond.take(some), tail, ordinary).mean() > 0.5
    is_real |= tail.sign * values - tail.edge < 4 * np.sqrt(beyond.error_variances)
    return beyond.take(np.flatnonzero(~is_real))


def _is_borne_out(
    rows: list[Delayed], suspects: Rows, tail: Tail, ordinary: _Ordinary
) -> BoolArray:
    """Whether more of the nearest rows are raised than if the raised ones lay at random.

    The nearest are sought by place, and again among those at about the same time or depth.
    """
    sides = np.ptp(ordinary.box, axis=0)
    extent, duration = sides[:TIME_AXIS].max(), sides[TIME_AXIS]
    speeds = [1e-9 * extent / duration, extent / min(1.0, duration / 8)] if duration else [1.0]
    metrics = [with_time(np.eye(TIME_AXIS), speed) for speed in speeds]
    if has_depth(ordinary.box):
        stretches = np.array([1e-9, 32.0]) * extent / (sides[DEPTH_AXIS] or 1.0)
        metrics = [with_depth(metric, stretch) for metric in metrics for stretch in stretches]
    own, ranks = tail.heights(suspects.values[:, :1]), np.arange(1, _NEIGHBORS + 1)
    share = max(ordinary.raised - 1, 1) / (ordinary.uncoded - 1)
    chances, lists = np.ones(len(own)), []
    for metric in metrics:
        how = {"metric": metric, "codes": tail.codes}
        near = total([task(_nearest, one, suspects=suspects, **how) for one in rows])
        support = np.cumsum(_is_raised(near.values, tail), axis=1)
        # Two slips may lie side by side, but no real peak is so high with nothing on its flanks.
        enough = support >= np.where(own > _VAST, 2, 1)
        chance = np.where(enough, bdtrc(support - 1, ranks, share), 1.0).min(axis=1)
        comparable = tail.heights(near.values).max(axis=1) >= own[:, 0] / 2
        chances = np.minimum(chances, np.where(comparable, chance, 1.0))
        lists.append(np.where(tail.heights(near.values) >= own / 2, near.rows, -1))
    # Benjamini and Hochberg's rule, since among many suspects some lie together by chance.
    ordered = np.sort(chances)
    passing = ordered <= _FALSE_DISCOVERIES * np.arange(1, len(own) + 1) / len(own)
    is_real = chances <= ordered[passing].max(initial=-1.0)
    return is_real | np.isin(np.hstack(lists), suspects.rows[is_real]).any(axis=1)


@dataclass(frozen=True, eq=False)
class _Nearest:
    """Each array is (suspects, neighbours), nearest first."""

    distances: FloatArray
    keys: IntArray  # These break ties alike in any order of the rows.
    values: FloatArray
    rows: IntArray

    def __add__(self, other: "_Nearest") -> "_Nearest":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Nearest(*map(np.hstack, pairs)).closest()

    def closest(self) -> "_Nearest":
        order = np.lexsort([self.keys, self.distances])[:, :_NEIGHBORS]
        return _Nearest(*(np.take_along_axis(a, order, axis=1) for a in vars(self).values()))


def _nearest(rows: Rows, suspects: Rows, metric: FloatArray, codes: Sequence[float]) -> _Nearest:
    keys = hash_rows(np.column_stack([rows.positions, rows.values[:, 0]])) // 4
    found = np.full((len(suspects.rows), _NEIGHBORS + 1), -1)
    if len(uncoded := np.flatnonzero(~np.isin(rows.values[:, 0], codes))):
        index = Index(rows.positions[uncoded], keys[uncoded], metric)
        found = index.nearest(suspects.positions, _NEIGHBORS + 1).rows
        found = np.where(found < 0, -1, uncoded[found])
    is_other = (found >= 0) & (rows.rows[found] != suspects.rows[:, None])
    gaps = (rows.positions[found] - suspects.positions[:, None]) * metric.diagonal()
    return _Nearest(
        np.where(is_other, np.square(gaps).sum(axis=2), np.inf),
        keys[found],
        np.where(is_other, rows.values[found, 0], np.nan),
        np.where(is_other, rows.rows[found], -1),
    ).closest()
