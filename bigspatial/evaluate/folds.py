"""Which observations each fold hides (gaps, blocks or places), and their predictions.

Folds depend on the sites alone, and not on the rows' order. A site's replicates are hidden
together. A sensor, a variable or a dynamic model's time that would keep under three observations is
not hidden, with a warning. Up to ten folds run side by side, as the threads and the memory allow.
All the observations and their predictions must fit in the client's memory, at about 400 bytes each.

**by="gaps".** A gap is any area inside the data's convex hull with no observation nearby at that
time. Barriers do not count as gaps. On a grid, the gaps are its empty cells. The pattern of gaps is
shifted, in time too, and perhaps turned by half a turn, and the observations under it are hidden.
Of eight such moves for each fold, those are kept whose hidden values lie about as far from the
remaining data as the real gaps do.

A fold hides at most about 40% of evenly spread data, and under 80% of clustered data. An
observation is scored in the first fold that hides it, and some are in none. Data with no gaps are
refused. The scores assume that the gaps hide ground like the rest, and say nothing of a map beyond
the hull. Where the data fill little of their hull, whole regions may go untested, and `bs.validate`
is the better test.

**folds="loo"** leaves out one value at a time: that site's replicates and other variables stay. It
costs about one prediction for each observation. Compared with a new fit without that value, at the
same covariance:

- An NNGP, a BORA-GP or a visGP gives the same result if all sites are neighbours and there are no
  barriers, or with ``trend="none"``. Otherwise the small change in the trend is approximated, and
  each value is predicted from its nearest neighbours alone.
- An FGP gives the same result, on the same cells and basis.
- A Gaussian latent model gives the same result if all sites are neighbours. Otherwise the neighbour
  graph stays that of all the sites. Counts use Laplace's approximation. With reference sites,
  varying slopes or several responses, it takes up to 3,000 sites × fields.
- A Graphical GP gives the same result in its exact form, except that the nugget is at least 1e-5 of
  the variance.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from bigspatial import progress
from bigspatial.arrays import GROUP_AXIS, BoolArray, FloatArray, IntArray, widened
from bigspatial.deferred import shapely, stats
from bigspatial.engine.sizing import capacity, peak_bytes
from bigspatial.errors import DataError, Notes, warn
from bigspatial.evaluate.places import Chart, Nearness, time_slices
from bigspatial.fit.fitted import FittedModel
from bigspatial.gaussian.latent.families import Family
from bigspatial.graphs.hashing import hash_rows
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import check_choice, check_count
from bigspatial.solvers.observation_table import ObservationTable
from bigspatial.space.crs import to_distance
from bigspatial.space.units import parse_length
from bigspatial.vertical import DEPTH_AXIS
from bigspatial.workers import local_threads

_PROBES, _THINNED = 2**15, 20_000
_LEAST_GAP_SHARE, _MOST_HIDDEN = 0.002, 0.4
_MOVES_TRIED = 8  # For each fold.

_KINDS = ("random", "places", "blocks", "gaps")
_MOST_FOLDS = 1000
_BLOCKS_A_FOLD = 8
_FEWEST_LEFT = 3

T = TypeVar("T")


_MOST_AT_ONCE, _USUAL_NEIGHBORS, _FEW = 10, 30, 10_000


@dataclass(frozen=True)
class _Move:
    shift: FloatArray  # Along both axes and time, as shares of the extent. It wraps round.
    turned: bool  # By half a turn, which keeps the gaps' shapes and bearings.
    band: float  # Where the part of the region starts that it is laid on.


class Gaps:
    """The water within the data's outline that no observation of its own time stands for."""

    def __init__(self, fitted: FittedModel) -> None:
        observations, self._fitted = fitted.observations, fitted
        self._chart = Chart.around(observations.places, fitted.labels[0].space)
        self._points = self._chart.flat(observations.positions)
        self._slices, self._days = time_slices(observations.days, fitted.step)
        # In an order of the sites alone, and each site once.
        keys = hash_rows(np.column_stack([self._points, self._slices]))
        self._sites = np.unique(keys, return_index=True)[1]
        self._near = self._nearness(self._sites)
        self._reach, self._low = self._near.reach(), self._points.min(axis=0)
        self._size = np.ptp(self._points, axis=0)
        self._outline = shapely.convex_hull(shapely.linestrings(self._points[self._sites]))
        shapely.prepare(self._outline)

        unit = stats.qmc.Sobol(3, seed=0).random(_PROBES)
        points = self._low + unit[:, :2] * self._size
        slices = (unit[:, 2] * len(self._days)).astype(np.int64)
        is_gap = self._holds(points, slices)
        self._probes = points[is_gap], slices[is_gap]
        self._share = float(is_gap.sum() / max(self._is_open(points, slices).sum(), 1))

    def _nearness(self, rows: IntArray) -> Nearness:
        return Nearness(self._points[rows], self._slices[rows])

    def _is_open(self, points: FloatArray, slices: IntArray) -> BoolArray:
        inside = shapely.contains_xy(self._outline, *points.T) & (self._outline.area > 0)
        if self._fitted.barriers is not None:
            places, width = self._chart.places(points[inside]), self._fitted.labels[0].width
            real = np.isfinite(places.sum(axis=1))
            days = self._days[slices[inside]][real]
            real[real] = ~self._fitted.blocked(widened(places[real], width, days))
            inside[inside] = real
        return inside

    def _holds(self, points: FloatArray, slices: IntArray) -> BoolArray:
        empty = np.isinf(self._near.distances(points, slices, within=self._reach))
        empty[empty] = self._is_open(points[empty], slices[empty])
        return empty

    def _hidden(self, move: _Move, rows: IntArray | slice) -> BoolArray:
        unit, count = (self._points[rows] - self._low) / self._size, len(self._days)
        moved = ((-unit if move.turned else unit) + move.shift[:2]) % 1
        slices = (self._slices[rows] + int(move.shift[2] * count)) % count
        hidden = (unit[:, self._size.argmax()] - move.band) % 1 < _MOST_HIDDEN / self._share
        hidden[hidden] = self._holds(self._low + moved[hidden] * self._size, slices[hidden])
        return hidden

    def folds(self, count: int, seed: int) -> list[BoolArray]:
        """Of many moves, those that hide observations about as deep as the real gaps are."""
        if self._share < _LEAST_GAP_SHARE:
            raise DataError('The data have no gaps to copy. Use by="blocks" or by="random".')
        thin = self._sites[:_THINNED]
        wanted = self._scaled(self._nearness(thin).distances(*self._probes))
        draws = stats.qmc.Halton(4, seed=seed).random(_MOVES_TRIED * count)
        moves = [_Move(draw[:3], bool(i % 2), draw[3]) for i, draw in enumerate(draws)]
        depths = {i: self._depths(move, thin) for i, move in enumerate(moves)}
        pooled, chosen = np.full(len(thin), np.nan), []
        for _ in range(count):
            tried = {i: np.where(np.isnan(pooled), one, pooled) for i, one in depths.items()}
            scored = np.isfinite(pooled).sum()
            misfits = {
                i: stats.wasserstein_distance(one[np.isfinite(one)], wanted)
                for i, one in tried.items()
                if np.isfinite(one).sum() > scored
            }
            if not misfits:
                break
            chosen.append(min(misfits, key=misfits.__getitem__))
            pooled = tried[chosen[-1]]
        if not chosen:
            raise DataError('The gaps hide no observation. Use by="blocks" or by="random".')
        return [self._hidden(moves[i], slice(None)) for i in chosen]

    def _depths(self, move: _Move, rows: IntArray) -> FloatArray:
        """Of those of the rows that the move hides; NaN for the rest."""
        hidden, depths = self._hidden(move, rows), np.full(len(rows), np.nan)
        if 0 < hidden.mean() < 2 * _MOST_HIDDEN:
            near, under = self._nearness(rows[~hidden]), rows[hidden]
            depths[hidden] = self._scaled(near.distances(self._points[under], self._slices[under]))
        return depths

    def _scaled(self, distances: FloatArray) -> FloatArray:
        """Errors grow about as this does."""
        return np.sqrt(np.minimum(distances, self._size.max()))


@dataclass(frozen=True)
class Scheme:
    """The arguments of `cross_validate` that settle the folds."""

    folds: int | str = 5
    by: str = "random"
    block_size: float | str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("by", self.by, _KINDS)
        check_count("seed", self.seed, least=0)
        if isinstance(self.folds, str):
            check_choice("folds, if not a number,", self.folds, ("loo",))
            if self.by != "random":
                raise DataError(f'folds="loo" hides one value at a time. Leave by={self.by!r} out.')
        else:
            check_count("folds", self.folds, least=2)
            if self.folds > _MOST_FOLDS:
                raise DataError(f'folds may be at most {_MOST_FOLDS:,}. For more, use folds="loo".')
        if self.block_size is not None:
            parse_length(self.block_size)
            if self.by != "blocks":
                raise DataError('block_size= goes with by="blocks". Give both, or neither.')

    @property
    def one_by_one(self) -> bool:
        return self.folds == "loo"

    def check_refit(self, refit: bool | None) -> None:
        if refit and self.one_by_one:
            raise DataError('folds="loo" holds the covariance as fitted. Leave refit=True out.')

    def describe(self, folds: int) -> str:
        if self.one_by_one:
            return "leave-one-out"
        kinds = "at random", "of whole places", "of spatial blocks", "shaped like the data's gaps"
        return f"{folds} fold{'s' * (folds != 1)} {kinds[_KINDS.index(self.by)]}"

    def hidden(self, fitted: FittedModel) -> list[BoolArray] | None:
        """For each fold, or None if one by one. Only gaps may overlap, or miss observations."""
        if isinstance(self.folds, str):
            return None
        observations = fitted.observations
        if self.by == "gaps":
            return Gaps(fitted).folds(self.folds, self.seed)
        if self.by == "blocks":
            space = fitted.labels[0].space
            size = None if self.block_size is None else to_distance(self.block_size, space)
            units = blocks(fitted, observations, _BLOCKS_A_FOLD * self.folds, size)
        else:
            sites = np.hstack(np.split(observations.positions, [GROUP_AXIS, DEPTH_AXIS], 1)[::2])
            units = observations.places if self.by == "places" else sites
        dealt = self._dealt(hash_rows(units + 0.0, self.seed), self.folds)
        return [dealt == fold for fold in range(self.folds)]

    def _dealt(self, keys: IntArray, count: int) -> IntArray:
        """In the keys' order, into `count` folds of about as many observations."""
        _, units, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        if len(sizes) < count:
            unit = "blocks" if self.by == "blocks" else "sites"
            raise DataError(
                f"{count} folds need as many {unit}, but the data have {len(sizes)}. Use "
                f"fewer folds{' or a smaller block_size' * (self.by == 'blocks')}."
            )
        folds = ((np.cumsum(sizes) - sizes / 2) * count / len(keys)).astype(np.int64)
        if len(np.unique(folds)) < count:  # One unit holds more than a fold's share.
            folds = np.arange(len(sizes)) % count
        return folds[units]


def scheme_for(
    folds: int | str, by: str | None, block_size: float | str | None = None, seed: int = 0
) -> Scheme:
    """Without `by`, it is the one to fall back on if the data have too few gaps."""
    return Scheme(folds, by or ("random" if block_size is None else "blocks"), block_size, seed)


def blocks(
    fitted: FittedModel, observations: ObservationTable, count: int, size: float | None = None
) -> FloatArray:
    """Each observation's square. By default about `count` of the squares hold some."""
    points = Chart.around(observations.places, fitted.labels[0].space).flat(observations.positions)
    points = points - points.min(axis=0)
    if size is None:
        size = float(points.max()) * (1 + 1e-6) or 1.0
        some = points[np.argsort(hash_rows(points))[:20_000]]
        count = min(count, len(np.unique(hash_rows(some))))
        for _ in range(100):
            if len(np.unique(hash_rows(np.floor(some / size)))) >= count:
                break
            size /= 1.2
    return np.floor(points / size)


def spared(observations: ObservationTable, hidden: BoolArray) -> BoolArray:
    """Less any sensor, variable or time that would be left with too few to be fitted."""
    kinds = observations.variables * (observations.groups.max() + 1) + observations.groups
    needed = hidden & (np.bincount(kinds, ~hidden) < _FEWEST_LEFT)[kinds]
    if needed.any():
        warn(
            f"{needed.sum():,} observations were not held out, since their fold would have left "
            f"fewer than {_FEWEST_LEFT} of their variable, sensor or time."
        )
    return hidden & ~needed


def noting(work: Callable[[], T]) -> tuple[T, tuple[str, ...]]:
    """The result, and the warnings that a report should note."""
    with Notes() as notes:
        return work(), tuple(note.text for note in notes.raised)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """For each of a fit's observations; NaN, and the fold -1, where it was never predicted."""

    folds: IntArray
    means: FloatArray
    variances: FloatArray  # Of the measurement.
    distances: FloatArray  # To the nearest observation of its variable that was left.
    noise: FloatArray  # (3, observations): the sizes, dispersions and shapes of any `Family`.

    @staticmethod
    def blank(count: int) -> "HeldOut":
        means, variances, distances = np.full((3, count), np.nan)
        return HeldOut(np.full(count, -1), means, variances, distances, np.zeros((3, count)))

    def note_family(self, chosen: BoolArray, family: Family | None) -> None:
        if family is not None:
            self.noise[:, chosen] = family.sizes, family.dispersions, family.shapes


def leave_one_out(fitted: FittedModel, wanted: BoolArray) -> HeldOut:
    observations, held = fitted.observations, HeldOut.blank(fitted.count)
    slices = time_slices(observations.days, fitted.step)[0]
    with progress.stage("Leaving one out"):
        for variable in np.unique(observations.variables[wanted]):
            own = observations.variables == variable
            some = observations.take(own)
            held.means[own], variances = fitted.field.leave_one_out(some)
            held.variances[own], held.folds[own] = variances + fitted.field.noise(some), some.rows
            held.note_family(own, fitted.field.family(some))
            near = Nearness(places := fitted.located(some), slices[own])
            held.distances[own] = near.distances(places, slices[own], rank=2)
    return _checked(held)


def hold_out(fitted: FittedModel, folds: Sequence[BoolArray], model: Model | None) -> HeldOut:
    """An observation is predicted in the first fold that hides it. See `Field.without`."""
    held = HeldOut.blank(fitted.count)
    folds = [spared(fitted.observations, hidden) for hidden in folds]
    for number, hidden in reversed([*enumerate(folds)]):
        held.folds[hidden] = number
    notes, said = Notes(held=True), fitted.fit.summary()
    try:
        with notes:
            _all_folds(fitted, folds, model, held)
    finally:  # They may explain a failure.
        for note in notes.raised:
            if note.text not in said:
                warn(f"In a fold: {note.text}", note.category)
    return _checked(held)


def _all_folds(
    fitted: FittedModel, folds: Sequence[BoolArray], model: Model | None, held: HeldOut
) -> None:
    numbers = np.unique(held.folds[held.folds >= 0])
    quietly = progress.listen(lambda _: None)  # The folds' own stages would be interleaved.
    with progress.stage("Validating folds", len(numbers)) as stage, quietly:
        pool = ThreadPoolExecutor(_folds_at_once(fitted.count))
        try:
            calls = (partial(_fold, fitted, folds[n], model, n, held) for n in numbers)
            for done in [pool.submit(copy_context().run, call) for call in calls]:
                done.result()
                stage.advance()
        finally:
            pool.shutdown(cancel_futures=True)


def _folds_at_once(observations: int) -> int:
    """Each holds a copy of most of the data, and together they may take half the memory."""
    if observations <= _FEW:  # Asking about memory would import more than they cost.
        return min(local_threads(), _MOST_AT_ONCE)
    room = capacity()
    fitting = room.memory // (2 * observations * peak_bytes(_USUAL_NEIGHBORS))
    return int(np.clip(min(room.threads, fitting), 1, _MOST_AT_ONCE))


def _fold(
    fitted: FittedModel, hidden: BoolArray, model: Model | None, number: int, held: HeldOut
) -> None:
    observations = fitted.observations
    slices = time_slices(observations.days, fitted.step)[0]
    try:
        rest = fitted.field.without(hidden, model)
    except DataError as error:
        raise DataError(f"Without fold {number}, the data cannot be fitted. {error}") from error
    for variable in np.unique(observations.variables[held.folds == number]):
        own = observations.variables == variable
        scored, left = own & (held.folds == number), own & ~hidden
        some = observations.take(scored)
        held.means[scored], variances = rest.moments(some)
        held.variances[scored] = variances + rest.noise(some)
        held.note_family(scored, rest.family(some))
        near = Nearness(fitted.located(observations)[left], slices[left])
        held.distances[scored] = near.distances(fitted.located(some), slices[scored])


def _checked(held: HeldOut) -> HeldOut:
    failed = (held.folds >= 0) & ~np.isfinite(held.means + held.variances)
    held.folds[failed], held.means[failed], held.variances[failed] = -1, np.nan, np.nan
    if (held.folds < 0).all():
        raise DataError("No observation could be held out and predicted. Add data.")
    if failed.any():
        warn(f"{failed.sum():,} held-out observations could not be predicted, and are not scored.")
    return held
