"""Held-out errors by region, by sensor and deep in the gaps, beside those of plain rivals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.evaluate.map_folds import MapDepths
from bigspatial.evaluate.regions import Regions
from bigspatial.evaluate.scores import mean_and_error, scores_of, weights_of
from bigspatial.fit.fitted import FittedModel
from bigspatial.graphs.hashing import hash_rows
from bigspatial.solvers.summary import Table

_COLUMNS = {
    "observed": ("Observed", ",.0f"),
    "hidden": ("Hidden", ",.0f"),
    "map_share": ("Of the map", ".0%"),
    "rmse": ("RMSE", ".3g"),
    "coverage": ("Coverage", ".1%"),
    "skill_over_mean": ("Skill vs mean", "+.2f"),
    "skill_over_interpolation": ("vs interpolation", "+.2f"),
}


@dataclass(frozen=True, eq=False)
class ScoredPart:
    """Some hidden values. Their table has the rivals' predictions: `average` and `plain`."""

    name: str
    where: str  # Its name within a sentence.
    table: pd.DataFrame
    observed: int | None = None
    map_share: float | None = None

    @property
    def is_scored(self) -> bool:
        return bool(weights_of(self.table).sum())

    def _squares(self, rival: str) -> tuple[pd.DataFrame, FloatArray, FloatArray]:
        """The rows that the rival predicted, then the model's squared errors, and the rival's."""
        table = self.table[self.table[rival].notna() & (weights_of(self.table) > 0)]
        own, other = ((table[name] - table["measured"]).to_numpy() ** 2 for name in ("mean", rival))
        return table, own, other

    def ratio(self, rival: str) -> float:
        """Of the model's RMSE to the rival's."""
        table, own, other = self._squares(rival)
        below = weights_of(table) @ other
        return float(np.sqrt(weights_of(table) @ own / below)) if below else np.nan

    def loses_to(self, rival: str, ratio: float) -> bool:
        """By over that ratio, and by more than chance."""
        if not self.ratio(rival) > ratio:
            return False
        table, own, other = self._squares(rival)
        # Roots, so that a few large errors do not hide a loss by swelling its standard error.
        excess, error = mean_and_error(np.sqrt(own) - np.sqrt(other), table)
        return excess > 2 * error


def parts_of(
    fitted: FittedModel, variable: int, table: pd.DataFrame, judged: MapDepths | None
) -> list[ScoredPart]:
    every = fitted.observations
    own = every.variables == variable
    table = table.assign(place=hash_rows(every.places[table.index] + 0.0))
    parts = [ScoredPart("all", "in all", table, int(own.sum()), None if judged is None else 1.0)]

    def add(name: str, where: str, chosen: BoolArray, share: float | None = None) -> None:
        if count := int((chosen & own).sum()):
            parts.append(ScoredPart(name, where, table[chosen[table.index]], count, share))

    regions = Regions(every.places, fitted.labels[variable])
    numbers = regions.of(every.places)
    cells = None if judged is None else regions.of(judged.cells.probes.places)
    for number, name in enumerate(regions.names if len(regions.names) > 1 else ()):
        add(name, name, numbers == number, None if cells is None else np.mean(cells == number))
    names, numbers = _sensors(fitted, variable)
    for number, name in enumerate(names):
        add(f"sensor {name}", f"of the sensor {name!r}", numbers == number)
    if judged is not None and not (rows := table["distance"] >= judged.deep).all():
        parts.append(ScoredPart("furthest from data", "furthest from the data", table[rows]))
    return parts


def _sensors(fitted: FittedModel, variable: int) -> tuple[list[str], IntArray]:
    """Their names, if there are several, and each observation's."""
    trend, every = fitted.field.trends[variable], fitted.observations
    if not (others := [name[name.index("[") + 1 : -1] for name in trend.sensors]):
        return [], every.groups
    # The first has no offset, so it is named only by its nugget, before the second's.
    keys, ending = [*fitted.field.params], f"{others[0]}.nugget"
    lead = next((key.removesuffix(ending) for key in keys if key.endswith(ending)), "")
    nuggets = (key for key in keys if key.startswith(lead) and key.endswith(".nugget"))
    first = next(nuggets, "(the first)").removeprefix(lead).removesuffix(".nugget")
    return [first, *others], trend.made_by(every.covariates).argmax(axis=1)


def parts_table(parts: Sequence[ScoredPart]) -> pd.DataFrame:
    rows = []
    for part in parts:
        scores = scores_of(part.table)[["rmse", "coverage"]] if part.is_scored else [np.nan] * 2
        skills = (1 - part.ratio(rival) for rival in ("average", "plain"))
        rows.append([part.observed, len(part.table), part.map_share, *scores, *skills])
    index = pd.Index([part.name for part in parts], name="part")
    return pd.DataFrame(rows, index, [*_COLUMNS], dtype=float)


def shown_parts(parts: Sequence[ScoredPart]) -> Table:
    table = parts_table(parts).dropna(axis=1, how="all")
    titles, styles = zip(*(_COLUMNS[name] for name in table), strict=True)
    rows = [
        [
            str(name),
            *("" if np.isnan(x) else format(x, s) for x, s in zip(row, styles, strict=True)),
        ]
        for name, row in table.iterrows()
    ]
    return Table(["", *titles], rows)
