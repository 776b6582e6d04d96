"""The report's page: the verdict first, then the evidence, then the record of the fit."""

import base64
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from markupsafe import Markup
from matplotlib.axes import Axes

from bigspatial import __version__, progress
from bigspatial.aliases import PathLike
from bigspatial.errors import DataError, Notes
from bigspatial.evaluate.cross_validation import validate
from bigspatial.evaluate.folds import Scheme, scheme_for
from bigspatial.evaluate.parts import shown_parts
from bigspatial.evaluate.scores import scores_of
from bigspatial.evaluate.validation import FoldResults, likely_outliers
from bigspatial.evaluate.verdicts import GRADES, Verdict, extrapolation
from bigspatial.fit.fit import Fit
from bigspatial.io.storage import Place
from bigspatial.io.write.destinations import check_destination, replacing
from bigspatial.jobs.validate import judged
from bigspatial.markup import render
from bigspatial.plot.files import png_of
from bigspatial.plot.fits import FitPlots
from bigspatial.plot.maps import Scenes
from bigspatial.plot.validations import ValidationPlots
from bigspatial.solvers.features import Feature
from bigspatial.solvers.summary import Table

Plot = Callable[..., Axes]

_MOST_DRAWN = 6  # Variables.
_MOST_SOURCES = 3

_MOST_OUTLIERS = 15
_SCORES = {
    "coverage": ("Coverage", "of the 95% intervals"),
    "rmse": ("RMSE", "root mean square error"),
    "mae": ("MAE", "mean absolute error"),
    "crps": ("CRPS", "error and spread together"),
    "interval_score": ("Interval score", "interval width, plus a penalty for misses"),
}
_CAPTIONS = {
    "data": "The observations that were fitted.",
    "mean": "The predicted field, without noise.",
    "sd": "The standard deviation of that prediction. It grows away from the observations.",
    "errors": "Each hidden value against its prediction. Dark patches were predicted badly.",
    "calibration": "On the line, intervals hold as many values as they promise. The band is two "
    "standard errors.",
    "error_by_distance": "Where the two agree, the error bars are right at that distance.",
    "variogram": "Half the squared difference of two values about the trend. The short distances "
    "matter most for a map; the long ones are few and noisy.",
    "time": "The same for pairs at one place, by the time between them.",
}
_OF_A_MAP = {"mean": "The map that is judged, with the cells that it leaves empty."}


class Score(NamedTuple):
    title: str
    value: str
    about: str


class Picture(NamedTuple):
    """A plot that the data cannot give has no image, and its caption is the reason."""

    png: str | None  # In base 64.
    caption: str


class Outliers(NamedTuple):
    finding: str
    worst: Table | None


class Evidence(NamedTuple):
    """All that the page shows of one variable."""

    name: str
    verdict: Verdict
    scores: list[Score]
    parts: Table
    maps: list[Picture]
    curves: list[Picture]
    variograms: list[Picture]
    outliers: Outliers


def check_report_path(path: PathLike, overwrite: bool, inputs: Sequence[str] = ()) -> Place:
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if suffix not in (".html", ".htm"):
        raise DataError(f"A report is a web page, so its name must end in .html, unlike {path!r}.")
    return check_destination(path, overwrite=overwrite, inputs=inputs)


def report_on(fit: Fit, path: PathLike, folds: int | str, by: str | None, overwrite: bool) -> Path:
    check_report_path(path, overwrite)
    write_report(judged(fit, None, {}, scheme_for(folds, by), by), path, overwrite)
    return Path(path)


def write_report(
    outcome: FoldResults, path: PathLike, overwrite: bool, sources: Sequence[str] = ()
) -> None:
    check_report_path(path, overwrite)
    with progress.stage("Drawing the report"), progress.listen(lambda _: None):
        text = page(outcome, sources)
    with replacing(path, overwrite=overwrite) as draft:
        draft.write_bytes(text.encode(errors="replace"))


def page(outcome: FoldResults, sources: Sequence[str]) -> str:
    labels, summary = outcome.fitted.labels, outcome.fitted.field.summary()
    sections, verdicts = Sections(outcome), outcome.verdicts
    several = len(labels) > 1
    title = labels[0].attrs.get("long_name", labels[0].value)
    more = f" and {len(sources) - _MOST_SOURCES:,} more" * (len(sources) > _MOST_SOURCES)
    drawn = sorted(verdicts, key=lambda i: GRADES.index(verdicts[i].grade))[:_MOST_DRAWN]
    return render(
        "report.html",
        title=f"{len(labels)} variables" if several else title,
        origin=f"From {', '.join(sources[:_MOST_SOURCES])}{more}. " * bool(sources),
        method=outcome.method(),
        overview=sections.overview() if several else None,
        graph=sections.graph() if several else None,
        variables=[sections.evidence(i) for i in drawn],
        notes=[*dict.fromkeys([*summary.notes, *outcome.notes])],
        summary=Markup(replace(summary, notes=()).html()),
        version=__version__,
    )


def _shown(name: str, score: float) -> str:
    return f"{score:.1%}" if name == "coverage" else f"{score:#.3g}".rstrip(".")


class Sections:
    def __init__(self, outcome: FoldResults) -> None:
        self._outcome, self._fitted = outcome, outcome.fitted
        self._scenes = Scenes(self._fitted, {i: one.cells for i, one in outcome.maps.items()})
        self._of_fit, self._of_folds = FitPlots(self._scenes), ValidationPlots(outcome)

    def _extrapolation(self, variable: int) -> list[Verdict]:
        """Of what the page draws. The verdict on a map that is judged has it already."""
        name = self._fitted.labels[variable].value
        if variable in self._outcome.maps:
            return []
        try:
            return extrapolation(*self._scenes.mapped_and_measured(name))
        except DataError:  # The map's place on the page gives the reason.
            return []

    def _scores(self, variable: int) -> list[Score]:
        scores = scores_of(self._outcome.tables[variable])
        return [
            Score(title, _shown(name, scores[name]), about)
            for name, (title, about) in _SCORES.items()
        ]

    def overview(self) -> Table:
        rows = []
        for i, verdict in self._outcome.verdicts.items():
            scores = [score.value for score in self._scores(i)]
            rows.append([self._fitted.labels[i].value, *scores, verdict.headline])
        return Table(["", *(title for title, _ in _SCORES.values()), "Verdict"], rows)

    def graph(self) -> Picture | None:
        if not self._fitted.supports(Feature.GRAPH):
            return None
        caption = "Variables that are not joined are independent, given the rest."
        return _picture(self._of_fit.graph, caption, (10, 5))

    def evidence(self, variable: int) -> Evidence:
        name, fit, folds = self._fitted.labels[variable].value, self._of_fit, self._of_folds
        verdict = self._outcome.verdicts[variable].doubted(self._extrapolation(variable))
        captions = _CAPTIONS | (_OF_A_MAP if variable in self._outcome.maps else {})
        size = 5.8, 0.7 + 4.3 * min(self._scenes.aspect(name), 1.1)

        def pictures(plots: Iterable[Plot], size: tuple[float, float]) -> list[Picture]:
            return [_picture(partial(p, variable=name), captions[p.__name__], size) for p in plots]

        maps = pictures([fit.data, fit.mean, fit.sd, folds.errors], size)
        curves = pictures([folds.calibration, folds.error_by_distance], (5.8, 3.8))
        variograms = pictures([fit.variogram], (5.8, 3.8) if self._fitted.step else (11.6, 3.8))
        if self._fitted.step:
            in_time = partial(fit.variogram, variable=name, lag="time")
            variograms.append(_picture(in_time, _CAPTIONS["time"], (5.8, 3.8)))
        scores, outliers = self._scores(variable), self._outliers(variable)
        parts = shown_parts(self._outcome.parts[variable])
        return Evidence(name, verdict, scores, parts, maps, curves, variograms, outliers)

    @cached_property
    def _one_by_one(self) -> FoldResults:
        """Or the folds, for the few fits that cannot leave one out."""
        if self._outcome.scheme.one_by_one:
            return self._outcome
        try:
            with Notes(held=True):
                return validate(self._fitted, Scheme("loo"), None)
        except DataError:
            return self._outcome

    def _outliers(self, variable: int) -> Outliers:
        table, threshold = likely_outliers(self._one_by_one, variable)
        count, checked = len(table), len(self._one_by_one.tables[variable])
        beyond = f"more than {threshold:.1f} sds from what the others predict"
        if not count:
            return Outliers(f"None of the {checked:,} observations checked is {beyond}.", None)
        worst = table[:_MOST_OUTLIERS]
        columns = {
            name: c[1] for name, c in self._one_by_one.places(worst.index.to_numpy()).items()
        }
        texts = {"row": map(str, self._fitted.observations.rows[worst.index])}
        texts |= {name: map("{:.7g}".format, values) for name, values in columns.items()}
        if (clock := self._fitted.labels[variable].clock) is not None:
            texts["time"] = map(clock.describe, self._fitted.observations.days[worst.index])
        texts["measured value"] = map("{:.5g}".format, worst["measured"])
        texts["its prediction"] = map("{:#.5g}".format, worst["mean"])
        texts["sds apart"] = map("{:+.1f}".format, worst["z"].clip(-9999, 9999))
        said = (
            f"{count:,} of the {checked:,} observations checked {'is' if count == 1 else 'are'} "
            f"{beyond}, and worse than those around. They are still in the fit. If there are many, "
            "suspect a field with sharper edges than the model's. Rows count from 0."
        )
        said += f" These are the worst {len(worst)}." * (count > len(worst))
        rows = [*zip(*texts.values(), strict=True)]
        return Outliers(said, Table([*texts], rows))


def _picture(draw: Plot, caption: str, size: tuple[float, float]) -> Picture:
    try:
        picture = png_of(lambda figure: draw(figure.subplots()), size, dpi=140)
    except DataError as error:
        return Picture(None, f"Not drawn. {error}")
    return Picture(base64.b64encode(picture).decode(), caption)
