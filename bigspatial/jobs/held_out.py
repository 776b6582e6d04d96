"""A map's error, from a bounded sample of the data with the covariance held as fitted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.engine.patterns import Patterns
from bigspatial.engine.tasks import as_task, compute, task
from bigspatial.evaluate.cells import MapCells, SampledCells
from bigspatial.evaluate.cross_validation import validate
from bigspatial.evaluate.map_folds import MapDepths, MapScheme
from bigspatial.evaluate.places import Nearness
from bigspatial.evaluate.validation import FoldResults
from bigspatial.fit.fit import fitted_model
from bigspatial.fit.fitted import FittedModel
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.jobs.plan import FillPlan
from bigspatial.solvers.arguments import with_patterns_of, with_settings
from bigspatial.solvers.interface import Reuse
from bigspatial.solvers.observations import ObservedVariable
from bigspatial.space.crs import Space
from bigspatial.space.points import POINT, ROW, TIME
from bigspatial.workers import loaded

_FOLDS, _ENOUGH = 3, 500  # Of more observations than these, the last fold is spared.
# A sample is thin everywhere, which tests wide gaps, and whole in patches, which tests small ones.
_THIN, _PATCHES, _A_PATCH = 4000, 20, 100
_STEPS = 4.5  # In time, it is of at least so many steps each way from one of the maps.
_JOINED_AT_ONCE = 16


def held_out(plan: FillPlan, fitted: FittedModel, cells: Mapping[int, MapCells]) -> FoldResults:
    """`cells` are of the variables whose maps predict any."""
    if fitted.count <= (_THIN + _PATCHES * _A_PATCH) * len(fitted.labels):
        maps = {i: MapDepths.of(fitted, i, one) for i, one in cells.items()}
    else:
        fitted, maps = _refitted_to_sample(plan, fitted, cells)
    scheme = MapScheme(_FOLDS, maps=(*maps.values(),))
    folds = scheme.hidden(fitted)[: _FOLDS - (fitted.count > _ENOUGH)]
    return replace(validate(fitted, scheme, folds), maps=maps)


def _refitted_to_sample(
    plan: FillPlan, fitted: FittedModel, cells: Mapping[int, MapCells]
) -> tuple[FittedModel, dict[int, MapDepths]]:
    """The maps' depths are from all the data."""
    variables, maps, first = [], dict[int, MapDepths](), next(iter(cells.values()))
    patterns = fitted.fit.model.patterns
    for i, variable in enumerate(plan.observations.variables):
        found = _sample(fitted, variable, cells.get(i, first).probes, bool(patterns))
        points = loaded(variable.points.isel({POINT: found.chosen()})).chunk()
        variables.append(replace(variable, points=points))
        maps |= {i: MapDepths(cells[i], found.depths)} if i in cells else {}
    model = fitted.fit.model
    # A sample would teach worse patterns than the map had, and no layer is among its own. But for a
    # map of places that were never seen, they must not know the hidden ones.
    if isinstance(patterns, Patterns) and patterns.share_known(first.probes.places) < 0.5:
        model = with_patterns_of(model, plan.model)
    sample = replace(plan.observations, variables=variables)
    if model.trend == "seasonal":  # A few steps cannot tell the seasons.
        model = with_settings(model, trend="constant")
    options = replace(plan.options, outliers=None, reuse=Reuse())
    return fitted_model(
        replace(plan, model=model, observations=sample, options=options).fit()
    ), maps


@dataclass(frozen=True, eq=False)
class _Sample:
    """Of some chunks. The indices are among all the points."""

    depths: FloatArray
    thin: IntArray
    distances: FloatArray  # From the middle of each patch, (patches, nearest), ascending.
    nearest: IntArray

    def __add__(self, other: "_Sample") -> "_Sample":
        distances = np.hstack([self.distances, other.distances])
        order = np.argsort(distances, axis=1)[:, :_A_PATCH]
        return _Sample(
            np.minimum(self.depths, other.depths),
            np.r_[self.thin, other.thin],
            np.take_along_axis(distances, order, axis=1),
            np.take_along_axis(np.hstack([self.nearest, other.nearest]), order, axis=1),
        )

    def chosen(self) -> IntArray:
        """A patch leaves out all that tie with its furthest, or the chunks would choose them."""
        return np.union1d(self.thin, self.nearest[self.distances < 0.999 * self.distances[:, -1:]])


def _sample(
    fitted: FittedModel, variable: ObservedVariable, probes: SampledCells, has_patterns: bool
) -> _Sample:
    points, labels = variable.points.unify_chunks(), variable.labels
    rows, count, speed = points[ROW].data, float(points.sizes[POINT]), 0.0
    days = da.zeros_like(rows) if labels.clock is None else labels.clock.count(points[TIME].data)
    reach = _STEPS
    if probes.step:
        steps = (fitted.field.duration or np.ptp(fitted.field.time_span())) / fitted.step + 1
        spacing = np.linalg.norm(np.ptp(probes.places, axis=0)) / math.sqrt(2 * count / steps)
        if has_patterns:  # A small layer's errors go together, so it takes many to tell their size.
            reach = max(reach, _THIN / count * steps / 2)
        count, speed = count * min(2 * reach / steps, 1), spacing / probes.step
    rejected = fitted.steps.rejected.get(variable.name)
    given: dict[str, Any] = {"space": labels.space, "share": _THIN / count, "speed": speed}
    shared = as_task(probes), as_task(np.empty(0, int) if rejected is None else rejected.rows)
    heights = [points[labels.depth].data * fitted.field.stretch] if labels.depth else [0 * rows]
    given |= {"is_volume": labels.depth is not None, "within": reach * probes.step}
    arrays: list[Any] = [*(points[name].data for name in labels.space.names), *heights, days, rows]
    chunks = zip(*(array.to_delayed(optimize_graph=False) for array in arrays), strict=True)
    pairs = zip(np.cumsum([0, *rows.chunks[0][:-1]]).tolist(), chunks, strict=True)
    each = [task(_of_chunk, *chunk, *shared, start=start, **given) for start, chunk in pairs]
    while len(each) > 1:
        runs = range(0, len(each), _JOINED_AT_ONCE)
        each = [task(_joined, *each[at : at + _JOINED_AT_ONCE]) for at in runs]
    return compute(each)[0]


def _joined(*samples: _Sample) -> _Sample:
    return reduce(_Sample.__add__, samples)


def _of_chunk(
    first: FloatArray,
    second: FloatArray,
    heights: FloatArray,
    days: FloatArray,
    rows: IntArray,
    probes: SampledCells,
    rejected: IntArray,
    *,
    start: int,
    space: Space,
    share: float,
    speed: float,
    is_volume: bool,
    within: float,
) -> _Sample:
    own, middle = np.flatnonzero(~np.isin(rows, rejected)), probes.days[0]
    places, days = space.embed(first[own], second[own]), days[own]
    axes, places = places.shape[1], np.column_stack([places, heights[own]]) if is_volume else places
    depths = probes.depths(places, days) if len(own) else np.full(len(probes), np.inf)
    now = np.abs(days - middle) <= within
    index, places, days = start + own[now], places[now], days[now]
    # By place alone, so that a place keeps its other times and depths.
    thin = index[as_fraction(hash_rows(places[:, :axes] + 0.0, seed=2)) < share]
    middles = np.column_stack([probes.places, speed * (probes.days - middle)])
    middles = middles[np.abs(probes.days - middle) <= within][:_PATCHES]
    if not len(index):
        blank = np.full((len(middles), _A_PATCH), np.inf)
        return _Sample(depths, thin, blank, np.zeros(blank.shape, int))
    near = Nearness(np.column_stack([places, speed * (days - middle)]))
    distances, found = near.tree.query(middles, _A_PATCH)
    return _Sample(depths, thin, distances, index[found % len(index)])
