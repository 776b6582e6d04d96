"""`transform="auto"`, by the known quantity or by held-out score; and the scale of a share.

Each variable's transform is chosen apart, after gross errors are left out. The first of these rules
that applies decides, and the summary gives the choice.

1. With `start`, it is that fit's transform, if that can take all the values.
2. Counts, footprints, values with a background, and values of which any is negative get none.
3. A known quantity gets its own transform, if that can take all the values.
4. Values that are skewed to the right are tried under "sqrt"; if none is 0, also under "cbrt"; and
   if their logarithms are not still skewed, under "log". Fractions that reach both ends are tried
   under "arcsine". All others, and fewer than 40 values, get none.

The trial takes a sample of about 3,000 observations, which does not depend on the rows' order. Each
is predicted by ordinary kriging, with any covariates, across a gap like those between the sampled
sites, and is scored in the original units. A transform replaces the best so far only if:

- It lowers the CRPS.
- Its mean gain in the CRPS and the 95% interval score is over 2%, and over two standard errors.
- With 1,000 values or more, that gain over no transform is above 10%. Smaller gains are had anyway
  by letting the variance differ from place to place.
- Its RMSE is at most 3% above that of no transform.

A transform sharpens the intervals, and seldom lowers the RMSE. "log" suits concentrations. "sqrt"
suits rain, and other values with exact zeros. "cbrt" is nearly as strong as the logarithm, and its
mean grows less in wide gaps: under "log" the mean is exp(m + v/2), which far from all data may be
well above the median. "logit" suits fractions that seldom reach either end, and "arcsine", the
arcsine of the square root, those that pile up there, such as sea ice.

A value that a transform cannot take is an error. Values are fractions if none is above 1, and are
otherwise percentages. A formula gives another range or shift: ``"logit(x / 8)"``,
``"arcsine(x / 8)"``, or ``"log(x + 0.5)"``. If any value is exactly at an end, "logit" widens the
range by 2.5% on each side. ``fit.model.transform`` gives the transform in full.

In the fit, a value at an end is an ordinary observation, and not a censored one. Known errors are
in the value's units, and are carried over by the transform's slope. Under the roots and "arcsine",
whose slope is infinite at an end, that is the mean slope within one sd.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray, widened
from bigspatial.deferred import spatial
from bigspatial.engine.survey import Repeats, Rows, row_tasks
from bigspatial.engine.tasks import compute, task
from bigspatial.errors import DataError
from bigspatial.fit.options import FitOptions
from bigspatial.gaussian.latent.families import Censored
from bigspatial.gaussian.marginals import Marginals, crps_through
from bigspatial.gaussian.transforms import IDENTITY, OF_SHARES, Transform
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.solvers.arguments import is_auto, transform_of, transform_setting
from bigspatial.solvers.observations import ObservedVariable
from bigspatial.space.points import POINT, TIME, key_of, sides_key, with_columns
from bigspatial.space.quantities import USUAL_TOPS, quantity_of
from bigspatial.workers import computed

if TYPE_CHECKING:
    from bigspatial.models.model import Model

_FEWEST, _SAMPLE = 40, 3000
_NEIGHBORS, _SEARCHED = 12, 100
_RANGES, _NUGGETS = (1.0, 8.0), (0.02, 0.2, 1.0)  # Over a neighbourhood's width, and its sill.
_LOPSIDED, _WIDE = 1.5, 2.0  # One tail's length over the other's; a high value over a low one.
# A transform must gain so much, in so many standard errors, and cost the RMSE no more than this.
_LEAST_GAIN, _SURE, _MOST_LOSS = 0.02, 2.0, 0.03
# With so many values, an uneven fit gains a little without any transform. The judge's does not.
_MANY, _LEAST_GAIN_OF_MANY = 1000, 0.1
_LOGIT_MARGIN = 0.025  # Of the range. It keeps the logit of either end finite.
_DAYS = "time (days)"


def settled_transform(
    model: "Model", variable: ObservedVariable, options: FitOptions, has_background: bool
) -> tuple[Transform, str]:
    """With a note for the summary, if there was a choice to make."""
    setting, name = transform_setting(model, variable.name), variable.name
    if not is_auto(setting):
        transform = Transform.parse(setting)
        if has_background and not (transform.is_identity or transform.multiplies):
            raise DataError(
                f'A background is taken off, or under transform="log" divided out, so it does not '
                f'go with transform="{setting}". Give the raster as one of the covariates=.'
            )
        return _on_its_scale(setting, variable) if setting in OF_SHARES else transform, ""
    start = options.reuse.start
    earlier = None if start is None else transform_of(start.model, name)
    if earlier and (earlier.is_identity or (has_background and not earlier.multiplies)):
        return IDENTITY, ""
    if earlier and not earlier.refuses(np.array(_extremes(variable))).any():
        transform, why = earlier, "as in the fit that this one started from"
    # A transform would change the meaning of a background, and of an average over a footprint.
    elif model.family != "gaussian" or has_background or options.roles.footprint:
        return IDENTITY, ""
    else:
        transform, why = _chosen(variable)
    what = "none" if transform.is_identity else f'"{transform.setting}"'
    return transform, why and f"The transform of {name!r} was chosen to be {what}, {why}."


def _extremes(variable: ObservedVariable) -> tuple[float, float]:
    values = variable.points[key_of(variable.points, variable.labels.value)].data
    least, most = computed(values.min(), values.max())
    return float(least), float(most)


def _top(least: float, most: float) -> float | None:
    """Of values that may be fractions or percentages."""
    return next((top for top in USUAL_TOPS if least >= 0 and most <= top), None)


def _on_its_scale(name: str, variable: ObservedVariable) -> Transform:
    least, most = _extremes(variable)
    if (top := _top(least, most)) is None:
        raise DataError(
            f'transform="{name}" takes fractions or percentages, but {variable.name!r} runs from '
            f'{least:.6g} to {most:.6g}. For a range from 0 to 8, say, pass "{name}(x / 8)".'
        )
    shift = _LOGIT_MARGIN * top * (name == "logit" and (least == 0 or most == top))
    return Transform(name, shift, top + 2 * shift)


def _chosen(variable: ObservedVariable) -> tuple[Transform, str]:
    least, most = _extremes(variable)
    if not 0 <= least < most:
        return IDENTITY, ""
    quantity, top = quantity_of(variable.name, variable.labels.attrs), _top(least, most)
    if quantity is not None and quantity.transform is not None:
        span = top or 1.0 if quantity.transform in OF_SHARES else 1.0
        known = Transform(quantity.transform, span=span)
        if not known.refuses(np.array([least, most])).any():
            return known, f"as suits {quantity.title}"
    if variable.points.sizes[POINT] < _FEWEST or most <= _WIDE * least:
        return IDENTITY, ""
    if (sides := sides_key(variable.points, variable.labels.value)) is not None:
        sample = _sample(replace(variable, labels=replace(variable.labels, covariates=(sides,))))
        values, marks = sample.values.T
        return _most_normal(values, marks, least), "by the likelihood of the values and bounds"
    sample = _sample(variable)
    candidates = _candidates(sample.values[:, 0], least, top)
    judge = Judge.of(sample) if candidates else None
    if judge is None:
        return IDENTITY, ""
    best = judge.scores(IDENTITY.within((0.0, math.inf)))
    plain, chosen = best, IDENTITY
    first_gain = _LEAST_GAIN_OF_MANY if len(sample.rows) >= _MANY else _LEAST_GAIN
    for transform in candidates:
        scores = judge.scores(transform)
        is_safe = scores.beats(plain, first_gain) and scores.rmse <= (1 + _MOST_LOSS) * plain.rmse
        if is_safe and scores.beats(best, _LEAST_GAIN):
            best, chosen = scores, transform
    return chosen, "by the scores in held-out gaps"


def _most_normal(values: FloatArray, sides: FloatArray, least: float) -> Transform:
    """As by Box and Cox. A pile at a limit would mislead both the quantiles and the scores."""
    from scipy.optimize import minimize

    def log_likelihood(transform: Transform) -> float:
        z = transform.forward(values)
        z, spread = (z - z.mean()) / z.std(), z.std()

        def loss(point: FloatArray) -> float:
            sizes = np.full(len(z), math.exp(np.clip(point[1], -30, 30)))
            return -Censored(z, sizes, 0 * z, sides).log_kernel(0 * z + point[0]).sum()

        exact = values[sides == 0]
        steps = 1e-6 * exact
        slopes = (transform.forward(exact + steps) - transform.forward(exact)) / steps
        return np.log(slopes / spread).sum() - minimize(loss, np.zeros(2)).fun

    # A zero has no density under a root, and so cannot vote.
    values, sides = values[values > 0], sides[values > 0]
    if len(np.unique(values[sides == 0])) < 2:
        return IDENTITY
    names = ["sqrt", *["cbrt", "log"] * (least > 0)]
    scores = {IDENTITY: log_likelihood(IDENTITY) + _SURE}
    scores |= {Transform(name): log_likelihood(Transform(name)) for name in names}
    return max(scores, key=scores.__getitem__)


def _candidates(values: FloatArray, least: float, top: float | None) -> list[Transform]:
    """The mildest first. Quantiles judge the values' shape, so a few wild ones do not."""
    if len(values) < _FEWEST:
        return []
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
    found = []
    if _is_lopsided(low, middle, high) and high > _WIDE * low:
        found += [Transform("sqrt"), *[Transform("cbrt")] * (least > 0)]
        # Logarithms that are still skewed vary most where they are high, and exp(m + v/2) explodes.
        if least > 0 and not _is_lopsided(*np.log([low, middle, high])):
            found.append(Transform("log"))
    if top is not None and low < 0.02 * top and high > 0.98 * top:
        found.append(Transform("arcsine", span=top))
    return found


def _is_lopsided(low: float, middle: float, high: float) -> bool:
    return high - middle > _LOPSIDED * (middle - low)


def _sample(variable: ObservedVariable) -> Rows:
    """By a hash of each row, so that neither their order nor their chunks matter."""
    points, labels = variable.points, variable.labels
    names = [labels.value, *labels.covariates, *filter(None, [labels.depth])]
    if labels.clock is not None:
        points = with_columns(points, {_DAYS: labels.clock.count(points[TIME].data)})
        names.append(_DAYS)
    chunks, share = row_tasks(points, labels.space, names, None), _SAMPLE / points.sizes[POINT]
    rows = _drawn(Rows.join(compute([task(_drawn, one, share=share) for one in chunks])), share)
    if not len(rows.rows):
        return rows
    positions, values = rows.positions, rows.values
    extent = float(np.ptp(positions, axis=0).max())
    if labels.clock is not None:
        days, values = values[:, -1], values[:, :-1]
        positions = widened(positions, TIME_AXIS + 1, days)
        positions[:, TIME_AXIS] *= Repeats.of(positions).pace(extent, float(np.ptp(days))).speed
    if labels.depth is not None:
        depths, values = values[:, -1], values[:, :-1]
        positions = np.column_stack([positions, depths * extent / (np.ptp(depths) or 1.0)])
    return Rows(positions, values, rows.error_variances, rows.rows)


def _drawn(rows: Rows, share: float) -> Rows:
    # Processors differ in the last digits of a sine or an exponential.
    hashes = hash_rows(np.hstack([rows.positions, rows.values]).astype(np.float32).astype(float))
    few = np.flatnonzero(as_fraction(hashes) < share)
    return rows.take(few[np.unique(hashes[few], return_index=True)[1]])


@dataclass(frozen=True, eq=False)
class Scores:
    """Of each held-out value, in the user's units."""

    crps: FloatArray
    interval: FloatArray
    rmse: float

    def beats(self, other: "Scores", least_gain: float) -> bool:
        """The CRPS judges the bulk of each prediction, and the interval score its tails."""
        gains = (other.crps - self.crps) / other.crps.mean()
        gains = (gains + (other.interval - self.interval) / other.interval.mean()) / 2
        doubt = _SURE * gains.std() / math.sqrt(len(gains))
        return bool(gains.mean() > max(least_gain, doubt) and self.crps.mean() < other.crps.mean())


@dataclass(frozen=True, eq=False)
class Judge:
    """Ordinary kriging of each value of a sample, across a gap that is cut round it.

    The weights owe nothing to the values, so one set of them serves every transform.
    """

    values: FloatArray
    columns: FloatArray  # Of the mean.
    neighbors: np.ndarray  # (values, neighbours)
    weights: FloatArray  # (kernels, values, neighbours)
    variances: FloatArray  # (kernels, values), up to a factor.

    @staticmethod
    @one_blas_thread()
    def of(sample: Rows) -> "Judge | None":
        """The gaps are as deep as those between the sites."""
        sites, count = sample.positions, len(sample.rows)
        tree = spatial.KDTree(sites)
        # The sample is in a random order, so these probes are spread over the data's hull.
        depths = tree.query((np.roll(sites, 1, axis=0) + np.roll(sites, 2, axis=0)) / 2)[0]
        distances, rows = tree.query(sites, min(_SEARCHED, count // 2))
        first = (distances <= depths[:, None]).sum(axis=1).clip(max=rows.shape[1] - _NEIGHBORS)
        rows = np.take_along_axis(rows, first[:, None] + np.arange(_NEIGHBORS), axis=1)
        offsets = sites[rows] - sites[:, None]
        away = np.linalg.norm(offsets, axis=-1)
        if not (width := np.median(away[:, -1])) > 0:
            return None
        among = np.linalg.norm(offsets[:, :, None] - offsets[:, None], axis=-1)
        system = np.ones((count, _NEIGHBORS + 1, _NEIGHBORS + 1))
        system[:, -1, -1], right = 0.0, np.ones((count, _NEIGHBORS + 1))
        weights, variances = [], []
        for length in _RANGES:
            near, right[:, :-1] = (length * np.exp(-d / (length * width)) for d in (among, away))
            for nugget in _NUGGETS:
                system[:, :-1, :-1] = near + nugget * np.eye(_NEIGHBORS)
                solved = np.linalg.solve(system, right[..., None])[..., 0]
                weights.append(solved[:, :-1])
                variances.append(length + nugget - (solved * right).sum(axis=1))
        covariates = sample.values[:, 1:] - sample.values[:, 1:].mean(axis=0)
        return Judge(sample.values[:, 0], covariates, rows, np.array(weights), np.array(variances))

    @one_blas_thread()
    def scores(self, transform: Transform) -> Scores:
        """Under the kernel and the coefficients that make the transformed errors most likely."""
        values, z = self.values, transform.forward(self.values)
        table, fits = np.column_stack([z, self.columns]), []
        for weights, variances in zip(self.weights, self.variances, strict=True):
            left = table - np.einsum("vn,vnc->vc", weights, table[self.neighbors])
            errors = left[:, 0] - left[:, 1:] @ np.linalg.lstsq(left[:, 1:], left[:, 0])[0]
            fits.append((z - errors, variances * np.mean(errors**2 / variances) + 1e-300))
        means, variances = min(fits, key=lambda fit: np.log(fit[1]).sum())
        outputs = Marginals(transform, interval=0.95)(means[None], variances[None])
        expected, _, lower, upper = outputs.T
        return Scores(
            crps_through(transform, values, means, np.sqrt(variances), 32),
            upper - lower + 40 * np.maximum(lower - values, values - upper).clip(0),
            math.sqrt(np.mean((expected - values) ** 2)),
        )
