"""Held-out errors, judged in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bigspatial.arrays import FloatArray
from bigspatial.evaluate.scores import is_covered, scores_of
from bigspatial.fit.fitted import FittedModel

# Coverage between these is close enough to 95% for any use, however sure its estimate.
_LEAST_COVERAGE, _MOST_COVERAGE = 0.91, 0.985
_FEWEST_SCORED, _FEWEST_A_BLOCK = 20, 100
_MOST_BEYOND = 0.1
_UNEVEN = 2.0  # The ratio of the roughest quarter's errors to the smoothest's, in sds.


@dataclass(frozen=True)
class Verdict:
    grade: str  # "good", "doubtful" or "bad"
    headline: str
    findings: tuple[str, ...]

    def doubted(self, doubts: Sequence[str]) -> "Verdict":
        grade = "doubtful" if doubts and self.grade == "good" else self.grade
        return Verdict(grade, self.headline, (*self.findings, *doubts))


def mean_and_error(values: FloatArray, blocks: pd.Series) -> tuple[float, float]:
    """The mean, and a standard error which allows that neighbours err together."""
    mean = float(np.mean(values))
    totals = pd.Series(values - mean).groupby(blocks.to_numpy()).sum()
    if len(totals) < 2:
        return mean, np.inf
    return mean, float(np.sqrt(totals.var() * len(totals)) / len(values))


def judge(fitted: FittedModel, variable: int, table: pd.DataFrame) -> Verdict:
    units = fitted.attrs(variable).get("units", "1")
    units = "" if units == "1" else f" {units}"
    grade, headline, finding = _calibration(table)
    doubts = [*_doubts(table, units)]
    if not fitted.fit.converged:
        doubts.append("The fit did not converge, so its parameters may be off.")
    rmse, spread = scores_of(table)["rmse"], table["measured"].std(ddof=0)
    size = (
        f"The typical error (RMSE) is {rmse:.3g}{units}; the values' own sd is {spread:.3g}{units}."
    )
    if rmse > 0.97 * spread > 0:
        doubts.append("At these distances from the data, the map is no better than their mean.")
    return Verdict(grade, headline, (finding, size)).doubted(doubts)


def extrapolation(mapped: FloatArray, measured: FloatArray) -> list[str]:
    """Folds hide only what was observed, so they cannot test a map far beyond the data."""
    low, high = np.nanmin(measured), np.nanmax(measured)
    beyond = (mapped < low) | (mapped > high)
    if low == high or beyond.sum() <= _MOST_BEYOND * len(mapped):
        return []
    return [
        f"{beyond.mean():.0%} of the map is outside the observed {low:.4g} to {high:.4g}: it runs "
        f"from {mapped.min():.4g} to {mapped.max():.4g}. No fold tests that. If it is a trend "
        'carried far from the data, narrow the map with region=, or use trend="constant".'
    ]


def _calibration(table: pd.DataFrame) -> tuple[str, str, str]:
    z = table["z"].to_numpy()
    coverage, error = mean_and_error(is_covered(z).astype(float), table["block"])
    error = max(error, np.sqrt(0.95 * 0.05 / len(z)))
    seen = f"The 95% intervals held {coverage:.1%} of the {len(z):,} hidden values."
    factor = np.quantile(np.minimum(np.abs(z), 1e300), 0.95) / ndtri(0.975)
    # Nearly all are covered once the sds are a little too large, so the z tell more on that side.
    square, square_error = mean_and_error(np.minimum(z**2, 25.0), table["block"])
    if coverage < _LEAST_COVERAGE and coverage + 2 * min(error, 0.1) < 0.95:
        remedy = f" To hold 95%, they would have to be {factor:.2g} times as wide."
        remedy = remedy if factor < 1e6 else ""
        return "bad", "The model is overconfident: its error bars are too narrow.", seen + remedy
    if len(z) < _FEWEST_SCORED:
        return "doubtful", "Too few values were held out to judge the error bars.", seen
    if coverage > _MOST_COVERAGE and square + 2 * square_error < 0.7:
        remedy = f" At {factor:.0%} of their width they would still hold 95%."
        return "doubtful", "The model is too cautious: its error bars are too wide.", seen + remedy
    if coverage < _LEAST_COVERAGE:
        return "doubtful", "The error bars may be too narrow, but that could be chance.", seen
    return "good", "The error bars are about right.", seen


def _doubts(table: pd.DataFrame, units: str) -> list[str]:
    doubts, errors = [], (table["mean"] - table["measured"]).to_numpy()
    bias, error = mean_and_error(errors, table["block"])
    if abs(bias) > max(3 * error, 0.2 * np.sqrt(np.mean(errors**2))):
        side = "high" if bias > 0 else "low"
        doubts.append(f"The predictions run {side}, by {abs(bias):.2g}{units} on average.")
    by_block = table["z"].abs().groupby(table["block"]).agg(["mean", "size"])
    sizes = by_block["mean"][by_block["size"] >= _FEWEST_A_BLOCK].sort_values()
    if len(sizes) >= 8:
        smooth, rough = sizes.iloc[: len(sizes) // 4], sizes.iloc[-(len(sizes) // 4) :]
        if rough.mean() > _UNEVEN * smooth.mean():
            low, high = (
                is_covered(table["z"][table["block"].isin(part.index)].to_numpy()).mean()
                for part in (rough, smooth)
            )
            doubts.append(
                f"They do not suit every part: the intervals held {low:.0%} in the worst quarter "
                f"of the region, and {high:.0%} in the calmest."
            )
    return doubts
