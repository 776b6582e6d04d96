"""Held-out errors, judged in plain words.

Neighbouring errors are correlated, so the standard errors here come from 40 spatial blocks. A map
with wide gaps has fewer, but at least 8. The error bars are:

- **too narrow**, if the coverage of the 95% intervals is under 91%, and two standard errors under
  95%;
- **too wide**, if it is over 98.5%, and the mean of z² is two standard errors under 0.7;
- **in doubt**, if it is under 91% but that could be chance, or if under 20 values were hidden;
- otherwise **about right**.

The verdict starts with its gravest finding. It says "about right", and the report is green, only if
none of these is found either:

Much of the map could not be tested
    Over 10% of its cells are further from the data than the folds could test.
No skill
    The RMSE is over 0.97 times that of the data's mean.
Worse than a plain interpolation
    The RMSE is over 1.1 times that one's, and by more than chance. In one region, 1.5 times.
Too narrow in places
    The coverage of a region or a sensor with at least 20 places is under 85%, and two standard
    errors under 95%.
Part of the data was hardly tested
    A region or a sensor had under a quarter of its share of the hidden values, or none at the map's
    distances from the data.
Outside the data's range
    Over a tenth of the map is, as when a trend is carried far from the data.
Biased
    The mean error is over a fifth of the RMSE, and over three standard errors.
Uneven
    The errors, in sds, are twice as large in one quarter of the area as in another.
Not converged
    The fit stopped early.

The report is red if the error bars are too narrow, or if the RMSE is over 1.5 times that of the
mean or of the interpolation.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bigspatial.arrays import FloatArray
from bigspatial.evaluate.map_folds import MapDepths
from bigspatial.evaluate.parts import ScoredPart
from bigspatial.evaluate.scores import is_covered, mean_and_error, scores_of, weights_of
from bigspatial.fit.fitted import FittedModel
from bigspatial.wording import percent, units_after

GRADES = ("bad", "doubtful", "good")

# Coverage between these is close enough to 95% for any use, however sure its estimate.
_LEAST_COVERAGE, _MOST_COVERAGE = 0.91, 0.985
_FEWEST_SCORED, _FEWEST_A_BLOCK = 20, 100
_MOST_BEYOND = 0.1
_UNEVEN = 2.0  # The ratio of the roughest quarter's errors to the smoothest's, in sds.
_LEAST_IN_A_PART = 0.85  # Coverage.
_LEAST_HIDDEN = 0.25  # Of a part's observations, as a share of what is usual.
_NO_SKILL, _WORSE, _MUCH_WORSE = 0.97, 1.1, 1.5  # Ratios of the RMSE to a rival's.
_RIVALS = {"average": "the data's mean", "plain": "a plain interpolation"}


@dataclass(frozen=True)
class Verdict:
    grade: str  # One of `GRADES`.
    headline: str
    findings: tuple[str, ...] = ()

    def with_findings(self, *findings: str) -> "Verdict":
        return replace(self, findings=(*self.findings, *findings))

    def doubted(self, doubts: Iterable["Verdict"]) -> "Verdict":
        """The first of the gravest gives the headline, so a doubted map is never called right."""
        every = [self, *doubts]
        worst = min(every, key=lambda one: GRADES.index(one.grade))
        lost = [self.headline] * (worst is not self and self.grade != "good")
        return replace(worst, findings=(*lost, *(text for one in every for text in one.findings)))


def _doubt(headline: str, finding: str, grade: str = "doubtful") -> Verdict:
    return Verdict(grade, headline, (finding,))


def judge(fitted: FittedModel, variable: int, parts: Sequence[ScoredPart]) -> Verdict:
    """The whole is the first of the parts."""
    units, whole = units_after(fitted.attrs(variable)), parts[0]
    grade, headline, finding = _calibration(whole.table)
    size = f"The typical error (RMSE) is {scores_of(whole.table)['rmse']:.3g}{units}"
    size += f": {_against(whole, 'average')}, and {_against(whole, 'plain')}."
    doubts = [*_lack_of_skill(whole), *_doubts(whole.table, units)]
    doubts += [doubt for part in parts[1:] for doubt in _doubts_of_part(part, whole)]
    if not fitted.fit.converged:
        doubts.append(_doubt("The fit did not converge.", "Its parameters may be off."))
    return Verdict(grade, headline, (finding, size)).doubted(doubts)


def judge_map(
    verdict: Verdict, fitted: FittedModel, variable: int, judged: MapDepths, table: pd.DataFrame
) -> Verdict:
    """With what the folds could not test of the map."""
    tested, cells, every = table["distance"].to_numpy(), judged.cells, fitted.observations
    share, reach = judged.untested(tested), judged.reach(tested)
    measured = fitted.rates(every.take(every.variables == variable))
    doubts = extrapolation(cells.means[cells.predicted], measured)
    if not share:
        within = "All the map's cells lie within the distances from the data that were tested."
        return verdict.with_findings(within).doubted(doubts)
    length = f"{reach:.3g} {fitted.labels[variable].space.units or ''}".rstrip()
    beyond = (
        f"{percent(share)} of the map's predicted cells lie beyond anything that was tested: over "
        f"{length} from an observation{' of their time' * bool(fitted.step)}."
    )
    if share <= _MOST_BEYOND:
        return verdict.with_findings(beyond).doubted(doubts)
    beyond += " No score here holds for them."
    beyond += " To leave them empty, set reach= to that distance." * (not fitted.step)
    if verdict.grade == "bad":
        return verdict.with_findings(beyond).doubted(doubts)
    findings = beyond, *[verdict.headline] * (verdict.grade != "good"), *verdict.findings
    return Verdict("doubtful", "Much of the map could not be tested.", findings).doubted(doubts)


def _against(part: ScoredPart, rival: str) -> str:
    ratio = part.ratio(rival)
    if not np.isfinite(ratio):
        return f"not comparable with that of {_RIVALS[rival]}"
    size = f"{abs(1 - ratio):.0%} {'less' if ratio < 1 else 'more'} than"
    size = f"{ratio:,.1f} times" if ratio >= 2 else "about" if abs(1 - ratio) < 0.01 else size
    return f"{size} that of {_RIVALS[rival]}"


def _lack_of_skill(whole: ScoredPart) -> Iterator[Verdict]:
    if whole.ratio("average") > _NO_SKILL:
        yield _doubt(
            "The map has no skill.",
            "At these distances from the data, the map is no better than their mean.",
            "bad" if whole.loses_to("average", _MUCH_WORSE) else "doubtful",
        )
    if whole.loses_to("plain", _WORSE):
        yield _doubt(
            "The map is worse than a plain interpolation.",
            "Straight lines between the observations did better, by more than chance.",
            "bad" if whole.loses_to("plain", _MUCH_WORSE) else "doubtful",
        )


def _doubts_of_part(part: ScoredPart, whole: ScoredPart) -> Iterator[Verdict]:
    """There are many parts, so each must fail more plainly than the whole."""
    hidden = len(part.table)
    if part.observed is not None:
        usual = part.observed * len(whole.table) / (whole.observed or 1)
        if hidden < _LEAST_HIDDEN * usual and usual >= _FEWEST_SCORED / 2:
            yield _doubt(
                "Part of the data was hardly tested.",
                f"Only {hidden:,} of the {part.observed:,} observations {part.where} were hidden.",
            )
        elif hidden >= _FEWEST_SCORED and part.map_share and not part.is_scored:
            yield _doubt(
                "Part of the data was hardly tested.",
                f"No hidden value {part.where} lay at the distances of the map's cells.",
            )
    # One station's errors go together, however many times it has.
    by_place = pd.Series(weights_of(part.table)).groupby(part.table["place"].to_numpy()).sum()
    if not part.is_scored or _effective_count(by_place.to_numpy()) < _FEWEST_SCORED:
        return
    coverage, error = _coverage(part.table)
    if coverage < _LEAST_IN_A_PART and coverage + 2 * min(error, 0.1) < 0.95:
        yield _doubt(
            "The error bars are too narrow in places.",
            f"The intervals held only {coverage:.0%} {part.where}.",
        )
    if part.loses_to("plain", _MUCH_WORSE):
        yield _doubt(
            "In places, the map is worse than a plain interpolation.",
            f"The error {part.where} is {_against(part, 'plain')}.",
        )


def extrapolation(mapped: FloatArray, measured: FloatArray) -> list[Verdict]:
    """Folds hide only what was observed, so they cannot test a map far beyond the data."""
    low, high = np.nanmin(measured), np.nanmax(measured)
    beyond = (mapped < low) | (mapped > high)
    if low == high or beyond.sum() <= _MOST_BEYOND * len(mapped):
        return []
    finding = (
        f"{beyond.mean():.0%} of the map is outside the observed {low:.4g} to {high:.4g}: it runs "
        f"from {mapped.min():.4g} to {mapped.max():.4g}. No fold tests that. If it is a trend "
        'carried far from the data, narrow the map with region=, or use trend="constant".'
    )
    return [_doubt("Much of the map is outside the data's range.", finding)]


def _effective_count(weights: FloatArray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def _coverage(table: pd.DataFrame) -> tuple[float, float]:
    coverage, error = mean_and_error(is_covered(table["z"].to_numpy()).astype(float), table)
    return coverage, max(error, np.sqrt(0.95 * 0.05 / _effective_count(weights_of(table))))


def _calibration(table: pd.DataFrame) -> tuple[str, str, str]:
    z = table["z"].to_numpy()
    (coverage, error), order = _coverage(table), np.argsort(np.abs(z))
    seen = f"The 95% intervals held {coverage:.1%} of the {len(z):,} hidden values."
    below = np.cumsum(weights_of(table)[order])
    factor = abs(z[order[np.searchsorted(below, 0.95 * below[-1])]]) / ndtri(0.975)
    # Nearly all are covered once the sds are a little too large, so the z tell more on that side.
    square, square_error = mean_and_error(np.minimum(z**2, 25.0), table)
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


def _doubts(table: pd.DataFrame, units: str) -> list[Verdict]:
    doubts, errors = [], (table["mean"] - table["measured"]).to_numpy()
    bias, error = mean_and_error(errors, table)
    if abs(bias) > max(3 * error, 0.2 * scores_of(table)["rmse"]):
        side = "high" if bias > 0 else "low"
        finding = f"The predictions run {side}, by {abs(bias):.2g}{units} on average."
        doubts.append(_doubt("The map is biased.", finding))
    by_block = table["z"].abs().groupby(table["block"]).agg(["mean", "size"])
    sizes = by_block["mean"][by_block["size"] >= _FEWEST_A_BLOCK].sort_values()
    if len(sizes) >= 8:
        smooth, rough = sizes.iloc[: len(sizes) // 4], sizes.iloc[-(len(sizes) // 4) :]
        if rough.mean() > _UNEVEN * smooth.mean():
            low, high = (
                is_covered(table["z"][table["block"].isin(part.index)].to_numpy()).mean()
                for part in (rough, smooth)
            )
            finding = (
                f"They do not suit every part: the intervals held {low:.0%} in the worst quarter "
                f"of the region, and {high:.0%} in the calmest."
            )
            doubts.append(_doubt("The error bars are uneven.", finding))
    return doubts
