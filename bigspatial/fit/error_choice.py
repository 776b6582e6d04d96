"""`error="auto"`: whether known errors bring predictions nearer to left-out values.

Many products' stated errors are mostly shared by neighbouring pixels. Taken for noise, they blur
the map. So `bs.fill` takes a product's own errors only if 99% of the values have one, and then:

- GHRSST's ``sses_standard_deviation`` is always used. It smooths the finest detail, but keeps
  spoilt pixels at the edge of ice or cloud from being carried on as a gradient.
- A CF ancillary variable whose standard name ends in ``standard_error``, or a variable with a name
  like ``soil_moisture_error``, is used only if it clearly improves leave-one-out predictions, in
  ten patches of 200 observations.

Nothing is tried for tables, for several values, or for a model whose nugget is given. Where errors
are used, the sd in a gap leaves out a pixel's own error.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.engine.survey import Rows, row_tasks
from bigspatial.engine.tasks import compute, task
from bigspatial.fit.fit import fit_observations, fitted_model
from bigspatial.fit.options import FitOptions
from bigspatial.graphs.hashing import hash_rows
from bigspatial.solvers.interface import Reuse
from bigspatial.solvers.observations import Observations, ObservedVariable
from bigspatial.space.points import ROW, TIME, among, with_columns, without_rows

if TYPE_CHECKING:
    from bigspatial.models.model import Model

_PATCHES, _PATCH = 10, 200  # Noise shows only between close neighbours, so the sample keeps them.
_LEAST_GAIN, _SURE = 0.02, 2.0  # A share of the squared misses, and standard errors.
_DAYS, _ANOTHER_DAY = "time (days)", 1e9


def errors_help(model: "Model", observations: Observations, options: FitOptions) -> bool:
    """Of one variable, which has errors."""
    some = _in_patches(observations.variables[0])
    judge = model._outlier_judge(timed=some.labels.clock is not None)
    misses, precisions = [], []
    for error in (some.labels.error, None):
        roles = replace(options.roles, error=error, average=None, footprint=None)
        plain = replace(options, roles=roles, reuse=Reuse(), outliers=None)
        variables = [replace(some, labels=replace(some.labels, error=error))]
        sample = replace(observations, variables=variables, roles=roles, shapes=None)
        fitted = fitted_model(fit_observations(judge, sample, plain))
        table, order = fitted.observations, np.argsort(fitted.observations.rows)
        means, variances = fitted.field.leave_one_out(table)
        misses.append((table.values - means)[order])
        precisions.append(1 / (variances + fitted.field.noise(table))[order])
    # Both have the same weights, so that neither gains by its sds alone.
    with_errors, without = np.square(misses) * np.minimum(*precisions)
    gains = without - with_errors
    doubt = _SURE * gains.std() / math.sqrt(len(gains))
    return bool(gains.mean() > max(_LEAST_GAIN * without.mean(), doubt))


def _in_patches(variable: ObservedVariable) -> ObservedVariable:
    """The observations nearest to a few that are drawn by hash, on the same day if possible."""
    points, labels = variable.points, variable.labels
    clock, rows = labels.clock, points[ROW].data
    timed = with_columns(
        points, {_DAYS: 0 * rows if clock is None else clock.count(points[TIME].data)}
    )
    chunks = row_tasks(timed, labels.space, [labels.value, _DAYS], None)
    centres = _first(Rows.join(compute([task(_first, chunk) for chunk in chunks])))
    near = Rows.join(compute([task(_nearest, chunk, centres=centres) for chunk in chunks]))
    others = ~among(rows, _nearest(near, centres).rows)
    return replace(variable, points=without_rows(points, others, ""))


def _first(rows: Rows) -> Rows:
    return rows.take(_least(rows, np.zeros(len(rows.rows)), _PATCHES))


def _nearest(rows: Rows, centres: Rows) -> Rows:
    each = []
    for place, day in zip(centres.positions, centres.values[:, 1], strict=True):
        lags = _ANOTHER_DAY * np.rint(np.abs(rows.values[:, 1] - day))
        each.append(_least(rows, np.linalg.norm(rows.positions - place, axis=1) + lags, _PATCH))
    return rows.take(np.unique(np.concatenate(each)))


def _least(rows: Rows, sizes: FloatArray, count: int) -> np.ndarray:
    """Hashes break ties, so that neither the rows' order nor their chunks matter."""
    last = min(count, len(sizes)) - 1
    few = np.flatnonzero(sizes <= np.partition(sizes, last)[last])
    hashes = hash_rows(np.hstack([rows.positions[few], rows.values[few]]))
    return few[np.lexsort((hashes, sizes[few]))[:count]]
