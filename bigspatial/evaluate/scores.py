"""How well predictions match the truth, on the model's scale and in the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special
from scipy.special import ndtr, ndtri

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.errors import DataError, warn
from bigspatial.gaussian.latent.families import BY_NAME
from bigspatial.gaussian.latent.measurements import mixed_share_below
from bigspatial.gaussian.marginals import Marginals, crps_through
from bigspatial.gaussian.transforms import Transform
from bigspatial.graphs.hashing import as_fraction, hash_rows

MISS_RATE = 0.05
_HALF_WIDTH = float(ndtri(1 - MISS_RATE / 2))

_NODES = ndtri((np.arange(256) + 0.5) / 256)
_ROWS_AT_ONCE = 2048


def score(truth: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> pd.Series:
    """Score predictions against the truth, reading each as a normal distribution.

    Parameters
    ----------
    truth : array, Series or DataArray
        The true values. Where one is NaN, nothing is scored.
    mean : array, Series or DataArray
        The predictions, in the same shape. DataArrays are matched by dimension and coordinate,
        Series by index, and anything else by position. A missing prediction of a known truth is
        left out, with a warning.
    sd : float, array, Series or DataArray
        Their standard deviations.

    Returns
    -------
    pandas.Series
        Four scores in the data's units, for which lower is better, and the coverage:

        - ``mae`` and ``rmse``: the mean absolute error, and the root mean square error.
        - ``crps``: the continuous ranked probability score, which judges the mean and the sd
          together.
        - ``interval_score``: the width of the 95% interval, plus 40 times any distance by which it
          misses.
        - ``coverage``: the share of the true values in their 95% intervals, which should be near
          0.95.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.score(truth=[10, 12, 15], mean=[11, 12, 12], sd=1).round(2)
    mae                1.33
    rmse               1.83
    crps               1.09
    interval_score    17.79
    coverage           0.67
    dtype: float64
    """
    errors, spread = _scorable(*_matched(truth, mean, sd))
    distance = np.abs(errors)
    crps, reach = normal_crps(distance, spread), _HALF_WIDTH * spread
    return mean_scores(errors, crps, 2 * reach, distance - reach, distance <= reach)


def mean_scores(
    errors: FloatArray,
    crps: FloatArray,
    widths: FloatArray,
    misses: FloatArray,
    covered: BoolArray,
    weights: FloatArray | None = None,
) -> pd.Series:
    """`misses` are how far beyond its interval each value lies: negative if it is inside."""
    mean = partial(np.average, weights=weights)
    return pd.Series(
        {
            "mae": mean(np.abs(errors)),
            "rmse": np.sqrt(mean(errors**2)),
            "crps": mean(crps),
            "interval_score": mean(widths + 2 / MISS_RATE * np.maximum(misses, 0.0)),
            "coverage": mean(covered),
        }
    )


def normal_crps(distance: FloatArray, sd: FloatArray) -> FloatArray:
    """The continuous ranked probability score, which at sd = 0 is the absolute error."""
    with np.errstate(over="ignore"):
        z = np.divide(distance, sd, out=np.full_like(distance, np.inf), where=sd > 0)
        density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    return distance * (2 * ndtr(z) - 1) + sd * (2 * density - 1 / np.sqrt(np.pi))


def _matched(
    truth: ArrayLike, mean: ArrayLike, sd: ArrayLike
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The three as plain arrays in which one position means one site."""
    given = {"truth": truth, "mean": mean, "sd": sd}
    grids = {k: v for k, v in given.items() if isinstance(v, xr.DataArray) and v.ndim}
    columns = {k: v for k, v in given.items() if isinstance(v, pd.Series)}
    given |= _matched_grids(grids) | _matched_columns(columns)
    actual, predicted, spread = (_numbers(name, values) for name, values in given.items())
    if spread.ndim == 0:
        spread = np.full(predicted.shape, spread)
    if not actual.shape == predicted.shape == spread.shape:
        raise DataError(
            "truth, mean and sd must have one shape, but have "
            f"{actual.shape}, {predicted.shape} and {spread.shape}."
        )
    return actual, predicted, spread


def _matched_grids(grids: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    if not grids:
        return {}
    first_name, first = next(iter(grids.items()))
    matched = {}
    for name, grid in grids.items():
        if dict(grid.sizes) != dict(first.sizes):
            raise DataError(
                f"{name} has the dimensions {dict(grid.sizes)}, but {first_name} has "
                f"{dict(first.sizes)}. Pass .values to match them by position."
            )
        orders = {
            dim: _order(grid.indexes[dim], first.indexes[dim], f"{name}'s {dim}", first_name)
            for dim in first.dims
            if dim in grid.indexes and dim in first.indexes
        }
        matched[name] = grid.isel(orders).transpose(*first.dims)
    # Together, since a lazy mean and its sd come from the same tasks.
    computed = xr.Dataset({name: grid.variable for name, grid in matched.items()}).compute()
    return {name: computed[name] for name in matched}


def _matched_columns(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
    if not columns:
        return {}
    first_name, first = next(iter(columns.items()))
    return {
        name: column.iloc[_order(column.index, first.index, f"{name}'s index", first_name)]
        for name, column in columns.items()
    }


def _order(labels: pd.Index, wanted: pd.Index, what: str, other: str) -> slice | np.ndarray:
    """The positions that put `labels` in the order of `wanted`."""
    if labels.equals(wanted):
        return slice(None)
    if len(labels) == len(wanted) and labels.is_unique and wanted.is_unique:
        positions = labels.get_indexer(wanted)
        if (positions >= 0).all():
            return positions
    raise DataError(
        f"The labels of {what} differ from those of {other}. "
        "Select the same sites from both, or pass .values to match them by position."
    )


def _numbers(name: str, values: ArrayLike) -> FloatArray:
    try:
        if isinstance(values, pd.Series):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of numbers: {error}") from error


def _scorable(truth: FloatArray, mean: FloatArray, sd: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Errors and sds, flat, at the sites that have both a truth and a prediction."""
    known = ~np.isnan(truth)
    usable = known & ~np.isnan(mean) & ~np.isnan(sd)
    if not usable.any():
        raise DataError(
            f"Nothing to score: {known.sum():,} sites have a truth, and none has a prediction too."
        )
    for name, values in {"truth": truth, "mean": mean, "sd": sd}.items():
        if infinite := np.isinf(values[usable]).sum():
            raise DataError(f"{name} is infinite at {infinite:,} sites.")
    if negative := (sd[usable] < 0).sum():
        raise DataError(f"sd is negative at {negative:,} sites. The order is truth, mean, sd.")
    if missing := known.sum() - usable.sum():
        warn(
            f"{missing:,} of {known.sum():,} sites with a truth have no prediction (NaN). "
            "The scores leave them out."
        )
    return truth[usable] - mean[usable], sd[usable]


_NODES /= _NODES.std()


@dataclass(frozen=True, eq=False)
class Predictive:
    """A normal distribution for each value, or for its transform, or for its linear predictor."""

    family: str
    transform: Transform
    values: FloatArray  # As measured, on the model's scale.
    means: FloatArray
    variances: FloatArray
    sizes: FloatArray  # This and the last two are as in a `Family`.
    rows: IntArray
    dispersions: FloatArray | None = None
    shapes: FloatArray | None = None

    def take(self, chosen: BoolArray | slice) -> "Predictive":
        columns: Any = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **columns)

    @cached_property
    def table(self) -> pd.DataFrame:
        """`z` is standard normal if the model is right. `lower` and `upper` bound 95%."""
        if self.family == "gaussian":
            columns = _continuous(self)
            if self.shapes is not None and (bounded := self.shapes != 0).any():
                columns[:, bounded] = _bounded(self.take(bounded), columns[:, bounded])
        else:
            starts = range(0, max(len(self.values), 1), _ROWS_AT_ONCE)
            parts = [_of_family(self.take(slice(at, at + _ROWS_AT_ONCE))) for at in starts]
            columns = np.hstack(parts)
        names = ["measured", "mean", "sd", "lower", "upper", "z", "crps"]
        return pd.DataFrame(dict(zip(names, columns, strict=True)))


def scores_of(table: pd.DataFrame) -> pd.Series:
    """As `score`, but by each prediction's own distribution, and by its `weight` if it has one."""
    errors = table["measured"] - table["mean"]
    misses = np.maximum(table["lower"] - table["measured"], table["measured"] - table["upper"])
    widths = table["upper"] - table["lower"]
    covered = is_covered(table["z"].to_numpy())
    return mean_scores(errors, table["crps"], widths, misses, covered, table.get("weight"))


def weights_of(table: pd.DataFrame) -> FloatArray:
    return table["weight"].to_numpy() if "weight" in table else np.ones(len(table))


def mean_and_error(values: FloatArray, table: pd.DataFrame) -> tuple[float, float]:
    """Over the table's rows: the mean, and a standard error which allows that blocks err as one."""
    weights = weights_of(table)
    mean = float(np.average(values, weights=weights))
    sums = pd.DataFrame(np.c_[weights * (values - mean), weights]).groupby(
        table["block"].to_numpy()
    )
    totals, shares = sums.sum().to_numpy().T / weights.sum()
    # Weights may rest on very few blocks, whose spread then says little: as in Student's t.
    count = 1 / (shares @ shares) if "weight" in table else len(totals)
    if count < 1.1:
        return mean, np.inf
    wider = special.stdtrit(count - 1, 0.975) / _HALF_WIDTH if "weight" in table else 1.0
    return mean, float(wider * np.sqrt(totals @ totals * count / (count - 1)))


def is_covered(z: FloatArray, probability: float = 1 - MISS_RATE) -> BoolArray:
    return np.abs(z) <= ndtri((1 + probability) / 2)


def _continuous(given: Predictive) -> FloatArray:
    marginals = Marginals(given.transform, interval=1 - MISS_RATE)
    outputs = marginals(given.means[None], given.variances[None]).T
    sds, errors = np.sqrt(given.variances), given.values - given.means
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(errors == 0, 0.0, errors / sds)
    if given.transform.is_identity:
        return np.array([given.values, *outputs, z, normal_crps(np.abs(errors), sds)])
    measured = given.transform.back(given.values)
    if not given.transform.multiplies:
        crps = crps_through(given.transform, measured, given.means, sds, len(_NODES))
        return np.array([measured, *outputs, z, crps])
    crps = measured * (2 * ndtr(z) - 1) - 2 * outputs[0] * (ndtr(z - sds) - ndtr(-sds / 2**0.5))
    return np.array([measured, *outputs, z, crps])


def _places(given: Predictive, low: FloatArray | float, high: FloatArray) -> FloatArray:
    """A random place for each within its own step of the distribution, as a normal's z."""
    level = low + (high - low) * as_fraction(hash_rows(given.rows[:, None].astype(np.int64)))
    return ndtri(np.clip(level, 1e-15, 1 - 1e-15))


def _bounded(given: Predictive, plain: FloatArray) -> FloatArray:
    """A bound is compared with what would be reported: the prediction, cut at that bound."""
    assert given.shapes is not None
    sides, (measured, _, _, lower, upper, z, _) = given.shapes, plain
    first, second, crps = np.zeros((3, len(z)))
    for share, node in zip(ndtr(_NODES), _NODES, strict=True):
        values = given.transform.back(given.means + sides * node * np.sqrt(given.variances))
        beyond = (sides * (values - measured)).clip(0) / len(_NODES)
        first, second = first + beyond, second + beyond**2 * len(_NODES)
        crps += 2 * (1 - share) * beyond
    ends = (measured + sides * (sides * (end - measured)).clip(0) for end in (lower, upper))
    sds, places = np.sqrt((second - first**2).clip(0)), sides * _places(given, 0.0, ndtr(sides * z))
    return np.array([measured, measured + sides * first, sds, *ends, places, crps])


def _of_family(given: Predictive) -> FloatArray:
    """Moments and z by quadrature, and the rest from one draw for each of its nodes."""
    values, sds, back = given.values, np.sqrt(given.variances), given.transform.back
    own = [0 * values if one is None else one for one in (given.dispersions, given.shapes)]
    family = BY_NAME[given.family](values, given.sizes, *own)
    predictor = given.means + sds * _NODES[:, None]
    means, spreads = family.moments(predictor)
    mean, variance = means.mean(axis=0), spreads.mean(axis=0) + means.var(axis=0)
    if not given.transform.is_identity:  # Student's t, whose centre is the field's.
        mean = given.transform.moments(given.means, variance)[0]
        variance = given.transform.moments(given.means, variance)[1]
    low = high = mixed_share_below(family, given.means, sds)
    if family.is_count:
        low = mixed_share_below(replace(family, values=values - 1), given.means, sds)
    elif family.link == "log":
        low = high * (values > 0)
    with np.errstate(over="ignore"):
        draws = np.sort(back(family.draw(predictor, np.random.default_rng(0))), axis=0)
    tails = np.quantile(draws, [MISS_RATE / 2, 1 - MISS_RATE / 2], axis=0, method="nearest")
    # Twice the mean pinball loss, in which a heavy tail's last draws weigh little.
    misses, shares = back(values) - draws, (np.arange(len(draws))[:, None] + 0.5) / len(draws)
    crps = 2 * np.mean(misses * (shares - (misses < 0)), axis=0)
    return np.array(
        [back(values), mean, np.sqrt(variance), *tails, _places(given, low, high), crps]
    )
