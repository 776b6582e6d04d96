"""What the folds found: `Validation`, the results behind it, and the likely outliers."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bigspatial.arrays import BoolArray, IntArray
from bigspatial.evaluate.folds import HeldOut, Scheme, blocks
from bigspatial.evaluate.map_folds import MapDepths
from bigspatial.evaluate.parts import ScoredPart, parts_of, parts_table, shown_parts
from bigspatial.evaluate.places import Nearness, time_slices
from bigspatial.evaluate.rivals import rival_predictions
from bigspatial.evaluate.scores import Predictive, scores_of
from bigspatial.evaluate.verdicts import Verdict, judge, judge_map
from bigspatial.fit.fit import Fit
from bigspatial.fit.fitted import FittedModel
from bigspatial.gaussian.transforms import IDENTITY
from bigspatial.geometry.coordinates import to_lon_lat
from bigspatial.graphs.hashing import hash_rows
from bigspatial.markup import card, prose, table_of
from bigspatial.solvers.summary import Table
from bigspatial.space.coordinates import axis_names
from bigspatial.space.crs import axis_attrs
from bigspatial.space.levels import nearest_level

_BLOCKS, _FEWEST_BLOCKS = 40, 8  # Errors in different ones are taken as independent.

_FALSE_ALARMS, _LEAST_SDS = 0.05, 4.0
_SURROUNDINGS = 8

_COLUMNS = {
    "mean": "held-out prediction of {}",
    "sd": "standard deviation of the held-out prediction of {}",
    "lower": "lower bound of the 95% interval of {}",
    "upper": "upper bound of the 95% interval of {}",
    "measured": "{} as measured",
    "z": "standardised error of the held-out prediction of {}",
    "distance": "distance to the nearest observation of {} that was not held out",
    "weight": "weight by which the held-out prediction of {} stands for the map's cells",
}


@dataclass(frozen=True, eq=False)
class FoldResults:
    fitted: FittedModel
    held: HeldOut
    scheme: Scheme
    refitted: bool
    notes: tuple[str, ...]  # The warnings that the folds gave.
    hidden: Sequence[BoolArray] | None  # By each fold, unless they were left out one by one.
    maps: Mapping[int, MapDepths] = field(default_factory=dict)  # Those that are judged.
    unmapped: str = ""  # Why none is, though one was asked for.

    @cached_property
    def tables(self) -> dict[int, pd.DataFrame]:
        """For each variable that was scored. The index is the place among the observations."""
        fitted, held, observations = self.fitted, self.held, self.fitted.observations
        levels = fitted.background(observations)
        columns = observations.values + levels, held.means + levels, held.variances
        sizes, *shapes = held.noise
        every = Predictive(fitted.family, IDENTITY, *columns, sizes, observations.rows, *shapes)
        squares = hash_rows(blocks(fitted, observations, _BLOCKS))
        tables = {}
        for variable in np.unique(observations.variables[held.folds >= 0]).tolist():
            own = (observations.variables == variable) & (held.folds >= 0)
            some = replace(every.take(own), transform=fitted.transform(variable))
            table = some.table.set_axis(np.flatnonzero(own))
            marks = {"distance": held.distances, "fold": held.folds, "block": squares}
            tables[variable] = table.assign(**{name: one[own] for name, one in marks.items()})
            if variable in self.maps:
                tables[variable] = self._weighed(variable, tables[variable])
        return tables

    def _slices(self, variable: int) -> IntArray:
        days = self.fitted.observations.days
        if variable in self.maps:
            return self.maps[variable].cells.probes.slices(days)
        return time_slices(days, self.fitted.step)[0]

    def _weighed(self, variable: int, table: pd.DataFrame) -> pd.DataFrame:
        """With the `weight` by which each stands for the map's cells."""
        every, distances = self.fitted.observations, self.held.distances.copy()
        if self.fitted.step:  # They must be of the same slices of time as the map's are.
            slices, own = self._slices(variable), every.variables == variable
            places = self.fitted.located(every)
            for number, hidden in enumerate(self.hidden or [np.zeros_like(own)]):
                some = own & (self.held.folds == number) if self.hidden else own
                if (left := own & ~hidden).any():
                    near, rank = Nearness(places[left], slices[left]), 1 if self.hidden else 2
                    distances[some] = near.distances(places[some], slices[some], rank)
        distances = distances[table.index]
        # The errors in one wide square go together, so no block is smaller, while there are enough.
        side = self.maps[variable].wide_square
        sizes = [None, *[side] * (0 < side < np.inf)]
        wide = (hash_rows(blocks(self.fitted, every, _FEWEST_BLOCKS, size)) for size in sizes)
        coarse = max((keys[table.index] for keys in wide), key=lambda keys: len(np.unique(keys)))
        if side and len(np.unique(coarse)) < table["block"].nunique():
            table = table.assign(block=coarse)
        return table.assign(distance=distances, weight=self.maps[variable].weights(distances))

    def untested(self, variable: int) -> float:
        """The share of the map's predicted cells that lie deeper than the folds could test."""
        return self.maps[variable].untested(self.tables[variable]["distance"].to_numpy())

    @cached_property
    def parts(self) -> dict[int, list[ScoredPart]]:
        """The whole comes first."""
        parts = {}
        for i, table in self.tables.items():
            levels = self.fitted.levels  # The rivals work on one level at a time.
            level = nearest_level(levels, self.fitted.observations.depths)
            slices = self._slices(i) * len(levels) + level
            rivals = rival_predictions(self.fitted, i, slices, self.held.folds, self.hidden)
            average, plain = (one[table.index] for one in rivals)
            table = table.assign(average=average, plain=plain)
            parts[i] = parts_of(self.fitted, i, table, self.maps.get(i))
        return parts

    @cached_property
    def verdicts(self) -> dict[int, Verdict]:
        verdicts = {i: judge(self.fitted, i, parts) for i, parts in self.parts.items()}
        for i in verdicts.keys() & self.maps.keys():
            verdicts[i] = judge_map(verdicts[i], self.fitted, i, self.maps[i], self.tables[i])
        return verdicts

    def method(self) -> str:
        held = self.held.folds[self.held.folds >= 0]
        covariance = "estimated afresh in each" if self.refitted else "held as fitted"
        weighted = " The scores are weighted to match the map's distances from the data."
        return (
            f"{len(held):,} of {self.fitted.count:,} observations were held out, by "
            f"{self.scheme.describe(len(np.unique(held)))}, with the covariance {covariance}."
        ) + (weighted if self.maps else f" {self.unmapped}".rstrip())

    def places(self, chosen: BoolArray | IntArray) -> dict[str, Any]:
        """The coordinates of these observations, with any depth, as xarray takes them."""
        places, labels = self.fitted.observations.places[chosen], self.fitted.labels[0]
        space, names = labels.space, axis_names(labels.space, labels.coords, labels.value)
        axes = np.round(to_lon_lat(places), 10) if space.spherical else places.T[:2]
        each = zip(names, axes, axis_attrs(space), strict=True)
        coords = {name: ("point", axis, attrs) for name, axis, attrs in each}
        if labels.depth is not None:
            depths = self.fitted.observations.depths[chosen]
            coords[labels.depth] = "point", depths, labels.depth_attrs
        return coords


def likely_outliers(outcome: FoldResults, variable: int) -> tuple[pd.DataFrame, float]:
    """Worst first, and the number of sds that they exceed, which a true model seldom would.

    An outlier spoils its neighbours' predictions too, so only the worst among neighbours counts.
    """
    table, fitted = outcome.tables[variable], outcome.fitted
    some, sizes = fitted.observations.take(table.index.to_numpy()), table["z"].abs().to_numpy()
    threshold = max(_LEAST_SDS, float(-ndtri(_FALSE_ALARMS / 2 / len(table))))
    suspects = np.flatnonzero(sizes > threshold)
    if len(suspects):
        near = Nearness(fitted.located(some), time_slices(some.days, fitted.step)[0])
        ranks = range(1, min(_SURROUNDINGS + 1, len(some)) + 1)
        around = near.tree.query(near.tree.data[suspects], ranks)[1]
        suspects = suspects[sizes[suspects] >= sizes[around].max(axis=1)]
    return table.iloc[suspects[np.argsort(-sizes[suspects], kind="stable")]], threshold


class Validation:
    """How well hidden observations were predicted: what `bs.validate` returns.

    `bs.cross_validate` returns one too. Print it for the scores and the verdict.

    Examples
    --------
    >>> import bigspatial as bs
    >>> model = bs.NNGP(bs.Matern(nu=0.5))
    >>> check = bs.cross_validate(model, bs.samples.soils(), "nickel", folds="loo")
    >>> check.scores.round(2)
    mae                2.54
    rmse               3.40
    crps               1.87
    interval_score    17.35
    coverage           0.96
    dtype: float64
    >>> worst = abs(check.predictions["nickel_z"]).argmax("point")
    >>> int(check.predictions["row"][worst])
    44

    Notes
    -----
    Under a transform, the scores are in the original units. Counts are predicted and scored as
    counts. Each gets a random place within its own step of the distribution, so that a right model
    covers 95% of them too. A posterior is validated at its medians. Rows that the fit dropped, as
    `outliers` does, are not scored.
    """

    def __init__(self, outcome: FoldResults) -> None:
        self._outcome, self._fitted = outcome, outcome.fitted

    @property
    def fit(self) -> Fit:
        """The `Fit` to all the data."""
        return self._fitted.fit

    @property
    def scores(self) -> pd.Series | pd.DataFrame:
        """The scores of all the hidden values, as a Series.

        It has ``mae``, ``rmse``, ``crps``, ``interval_score`` and ``coverage``, which `bs.score`
        explains. With several variables, it is a DataFrame with a row for each.
        """
        labels = self._fitted.labels
        each = {labels[i].value: scores_of(table) for i, table in self._outcome.tables.items()}
        return pd.DataFrame(each).T if len(labels) > 1 else each[labels[0].value]

    @property
    def parts(self) -> pd.DataFrame:
        """The scores by region and by sensor, beside those of simple methods, as a DataFrame.

        It has a row for all the hidden values, for each of up to six regions, for each sensor, and
        for the distances of the tenth of the map that is furthest from the data. Regions are cut by
        area, so a small survey far from the rest gets its own. With several variables, the index
        has the variable first. The columns are:

        - ``observed`` and ``hidden``: counts of observations.
        - ``map_share``: the share of the map's predicted cells that lie nearest to the region.
        - ``rmse`` and ``coverage``.
        - ``skill_over_mean``: 1 - RMSE / the RMSE of the mean of the remaining data. Above 0, the
          model does better.
        - ``skill_over_interpolation``: the same, against linear interpolation in triangles among
          the observations of that time. Beyond their hull, and under "loo", that rival weights the
          nearest by inverse squared distance.

        Skills are taken on at most 30,000 hidden values.
        """
        labels = self._fitted.labels
        each = {labels[i].value: parts_table(parts) for i, parts in self._outcome.parts.items()}
        return pd.concat(each, names=["variable"]) if len(labels) > 1 else each[labels[0].value]

    @property
    def untested(self) -> float | pd.Series:
        """The share of the map's predicted cells that are too far from the data to be tested.

        No score holds for those cells. It is NaN if no map was judged. With several variables, it
        is a Series.
        """
        outcome, labels = self._outcome, self._fitted.labels
        each = {
            labels[i].value: outcome.untested(i) if i in outcome.maps else np.nan
            for i in outcome.tables
        }
        return pd.Series(each) if len(labels) > 1 else each[labels[0].value]

    @cached_property
    def predictions(self) -> xr.Dataset:
        """The prediction of each observation while it was hidden, as a Dataset on ``point``.

        It is in the order of the rows, with the coordinates ``row`` and ``fold``. An observation
        that no fold hid has NaN, and the fold -1. The variables are:

        - ``<value>``, ``<value>_sd``, ``<value>_lower`` and ``<value>_upper``: the prediction of
          the measurement, with its own noise and its sensor's offset, and the 95% interval.
        - ``<value>_measured``: what was hidden. A `background` is put back as it is at that point,
          so this may differ from the source where the fit took the background over cells or from
          several times.
        - ``<value>_z``: the error as a normal score, which is standard normal if the model is
          right.
        - ``<value>_distance``: to the nearest remaining observation of the same time.
        - ``<value>_weight``: its weight in the scores, if a map was judged. The mean weight is 1.
        """
        observations, labels = self._fitted.observations, self._fitted.labels
        keys = hash_rows(observations.positions)
        order = np.lexsort((keys, observations.rows))
        starts = np.r_[True, (np.diff(observations.rows[order]) != 0) | (np.diff(keys[order]) != 0)]
        points, first = np.empty_like(order), order[starts]
        points[order] = np.cumsum(starts) - 1
        arrays, folds = {}, np.full(len(first), -1)
        np.maximum.at(folds, points, self._outcome.held.folds)
        for variable, table in self._outcome.tables.items():
            value, attrs = labels[variable].value, self._fitted.attrs(variable)
            for column, about in _COLUMNS.items():
                if column not in table:
                    continue
                values = np.full(len(first), np.nan)
                values[points[table.index]] = table[column]
                units = {"z": "1", "weight": "1", "distance": labels[0].space.units}.get(
                    column, attrs.get("units")
                )
                described = {"long_name": about.format(attrs.get("long_name", value))}
                name = value if column == "mean" else f"{value}_{column}"
                arrays[name] = "point", values, described | ({"units": units} if units else {})
        coords = self._outcome.places(first) | {"row": ("point", observations.rows[first])}
        coords["fold"] = "point", folds
        if labels[0].clock is not None:
            coords["time"] = labels[0].clock.coordinate(observations.days[first], "point")
        return xr.Dataset(arrays, {name + "_" * (name in arrays): c for name, c in coords.items()})

    @property
    def verdict(self) -> str:
        """A few sentences: whether the error bars hold, how large the errors are, and where.

        The gravest finding comes first. The manual's reference gives the rules, under
        :ref:`the verdict`.
        """
        labels, several = self._fitted.labels, len(self._fitted.labels) > 1
        return "\n".join(
            f"{labels[i].value}: " * several + " ".join([one.headline, *one.findings])
            for i, one in self._outcome.verdicts.items()
        )

    @property
    def plot(self) -> Any:
        """The plots of the hidden values.

        They are `validation.plot.calibration`, `validation.plot.error_by_distance` and
        `validation.plot.errors`.
        """
        return import_module("bigspatial.plot.validations").ValidationPlots(self._outcome)

    def report(
        self, path: str | os.PathLike[str] = "report.html", *, overwrite: bool = False
    ) -> Path:
        """Write one web page with the verdict, the scores, maps, plots and likely outliers.

        The page is a single file, with no script and no link. It ends with all that was dropped or
        merged, and the fit's summary. Of many variables, all are scored and six are drawn, the
        doubtful ones first. If no map was judged, it draws the field over the data's whole extent.

        Parameters
        ----------
        path : str or path
            The page's name, which ends in .html.
        overwrite : bool
            Replace an existing page.

        Returns
        -------
        pathlib.Path
            The page.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5))
        >>> check = bs.cross_validate(model, bs.samples.soils(), "nickel", folds="loo")
        >>> check.report("nickel.html").name
        'nickel.html'

        Notes
        -----
        A likely outlier is over 4 sds from its leave-one-out prediction, and further than its eight
        nearest neighbours are from theirs. With many observations that bar rises, so that a true
        model raises a false alarm in one report of twenty.
        """
        import_module("bigspatial.report").write_report(self._outcome, path, overwrite)
        return Path(path)

    def _score_table(self) -> pd.DataFrame:
        scores = self.scores
        return scores if scores.ndim == 2 else scores.to_frame(self._fitted.labels[0].value).T

    def _part_tables(self) -> list[Table]:
        """Of one variable only: many would bury the verdict."""
        each = self._outcome.parts
        return [*map(shown_parts, each.values())] if len(each) == 1 else []

    def __repr__(self) -> str:
        table = self._score_table().to_string(float_format="{:.4g}".format)
        parts = ("\n".join(one.lines()) for one in self._part_tables())
        return "\n\n".join([self._outcome.method(), table, *parts, self.verdict])

    def _repr_html_(self) -> str:
        scores = self._score_table()
        rows = [[str(name), *map("{:.4g}".format, row)] for name, row in scores.iterrows()]
        table = table_of(["", *scores.columns], rows)
        parts = (table_of(*one) for one in self._part_tables())
        return card("Validation", [self._outcome.method()], table, *parts, prose(self.verdict))
