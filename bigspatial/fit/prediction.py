"""One variable of a fit: from what a user asks about to targets, and from outputs to a Dataset."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.aliases import Array, Mask, Offsets, Times, Where
from bigspatial.arrays import FloatArray
from bigspatial.engine.simulation import MOST_SCATTERED_TARGETS
from bigspatial.errors import DataError, warn
from bigspatial.fit.attributes import describe_result
from bigspatial.fit.design import MeanColumns
from bigspatial.fit.outputs import Finish
from bigspatial.fit.rasters import with_rasters, without_codes
from bigspatial.fit.steps import Steps
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.transforms import Transform
from bigspatial.io.read.targets import as_timed_targets, levels_of, open_targets
from bigspatial.solvers.arguments import check_choice, check_count, check_interval, threshold_of
from bigspatial.solvers.features import Feature, require
from bigspatial.solvers.interface import Field, SampledField, Targets
from bigspatial.solvers.observations import Labels
from bigspatial.space.levels import DepthLevels, as_depths
from bigspatial.space.points import TIME
from bigspatial.space.polygons import Polygons
from bigspatial.space.stacks import Stack, TargetTimes
from bigspatial.space.targets import Lattice
from bigspatial.space.times import EVERY_OR_TIMES, Clock, Frequency, as_window

_BEYOND = 0.05  # Of the span of the observations' depths.


@dataclass(frozen=True, eq=False)
class FittedVariable:
    field: Field
    steps: Steps
    index: int

    @property
    def labels(self) -> Labels:
        return self.field.labels[self.index]

    def schedule(self, every: Frequency) -> xr.Variable:
        """The times of maps that span the observations."""
        return self._clock("every").coordinate(self.field.instants(every), "time")

    def times(self, every: object, times: Times | None) -> Times | None:
        """The instants that one of the two asks for, if either does."""
        if every is None:
            return times
        if times is not None:
            raise DataError(EVERY_OR_TIMES)
        return self.schedule(Frequency.parse(every))

    def _clock(self, argument: str) -> Clock:
        if self.labels.clock is None:
            raise DataError(
                f"{argument}= needs a fit in time, but this one is purely spatial. Fit a model "
                "whose kernel is a bs.SpaceTime."
            )
        return self.labels.clock

    def days(self, times: Times) -> FloatArray:
        return self._clock("times").instants(times)

    def opened(self, where: Where) -> Any:
        by_time = self.steps.clock if self.steps.middle_day is not None else None
        return open_targets(where, self.labels.clock or by_time)

    def levels(
        self, where: Where, depths: Any, coords: Sequence[str] | None = None, crs: object = None
    ) -> Any:
        """The `DepthLevels` of opened targets; or if they have none, the targets."""
        labels = self.labels
        if labels.depth is None:
            if depths is not None:
                raise DataError("depths= needs a fit with a vertical coordinate. Fit with depth=.")
            return where
        asked = None if depths is None else as_depths(depths)
        sources = MeanColumns.of(labels, self.steps.covariates).sources
        vertical = labels.space, labels.depth, labels.depth_attrs, asked, sources
        time = labels.clock.name if labels.clock else None
        return levels_of(where, *vertical, coords=coords or labels.coords, crs=crs, time=time)

    def by_level(self, levels: Any, work: Callable[[Any], xr.Dataset]) -> xr.Dataset:
        """The result of `work` on each of `levels`' targets, as one."""
        if not isinstance(levels, DepthLevels):
            return work(levels)
        return self.stacked(levels, [*map(work, levels.targets)])

    def stacked(self, levels: DepthLevels, results: Sequence[xr.Dataset]) -> xr.Dataset:
        clock = self.labels.clock
        return levels.joined(results, ["draw", *({TIME, clock.name} - {None} if clock else ())])

    def targets(
        self,
        where: Where,
        coords: Sequence[str] | None = None,
        crs: object = None,
        times: Times | None = None,
        may_be_lazy: bool = False,
    ) -> Targets | Stack:
        """In the fit's own space and time, and with all its covariates."""
        columns, where = MeanColumns.of(self.labels, self.steps.covariates), self.opened(where)
        labels = replace(self.labels, covariates=columns.sources)
        days = None if times is None else self.days(times)
        own = [name for name in labels.covariates if name not in self.steps.covariates]
        targets = as_timed_targets(
            where,
            labels.space,
            own,
            TargetTimes(labels.width, labels.clock, days) if labels.width > 3 else None,
            coords=coords or labels.coords,
            crs=crs,
            value=labels.value,
            namesakes=labels.namesakes,
            may_be_lazy=may_be_lazy,
            classes=[term for term in columns.classes if term.name in own],
            depth=labels.depth,
        )
        if labels.depth is not None:
            self._check_depths(targets)
        targets = with_rasters(targets, where, labels, self.steps, self.transform.multiplies)
        if own:
            moments = columns.moments(self.field.trends[self.index])
            targets = without_codes(targets, labels.covariates, moments)
        return columns.at(targets)

    def _check_depths(self, targets: Targets | Stack) -> None:
        """A wrong sign or unit would otherwise pass for a map of the trend."""
        (low, high), name = self.field.depth_span(), self.labels.depth
        depths = (targets.layers[0] if isinstance(targets, Stack) else targets).depths
        slack = _BEYOND * (high - low)
        if np.any((depths < low - slack) | (depths > high + slack)):
            warn(
                f"Some targets lie beyond the observations' {name!r}, which runs from {low:g} to "
                f"{high:g}. The mean profile is not known there, and the sd leaves that out."
            )

    @property
    def transform(self) -> Transform:
        return self.field.link(self.index)

    def finish(
        self, targets: Targets | Stack, limits: object = None, mask: Mask | None = None
    ) -> Finish:
        has_background = self.labels.value in self.steps.backgrounds
        return Finish.of(targets, self.labels, has_background, limits, mask)

    def marginals(
        self,
        noise: bool = False,
        interval: float | None = None,
        statistic: str = "mean",
        threshold: float | Mapping[str, float] | None = None,
    ) -> Marginals:
        check_interval(interval)
        check_choice("statistic", statistic, ("mean", "median"))
        threshold = threshold_of(threshold, self.labels.value, [v.value for v in self.field.labels])
        if threshold is not None and self.labels.circular:
            raise DataError("No direction is above another, so leave out threshold=.")
        level = None if threshold is None else float(threshold)
        plain = Marginals(self.transform, (0.0,), interval, statistic == "median", level)
        return self.field.with_noise(self.index, plain) if noise else plain

    def predict(
        self,
        finish: Finish,
        marginals: Marginals,
        neighbors: int | None = None,
        measured: Any = None,
        window: Offsets | None = None,
    ) -> xr.Dataset:
        """`measured` is an array for a lattice, and a list of them for a cube."""
        value, targets, known = self.labels.value, finish.targets, [measured]
        if isinstance(targets, Stack):
            known = measured or [None] * len(targets.layers)
        marginals = replace(marginals, transform=finish.held(marginals.transform))
        outputs = self._outputs(targets, marginals, neighbors, finish.skipping(known), window)
        arrays = {
            value + end: a for end, a in finish.predictions(outputs, marginals, known).items()
        }
        if isinstance(targets, Stack) and isinstance(targets.layers[0], Polygons):
            shares = self.field.observed_shares(finish.by_area(self.labels))
            arrays |= {} if shares is None else {f"{value}_share_observed": shares}
        settings = self._settings(finish, marginals, neighbors, window)
        return self._described(targets.wrap(arrays), settings)

    def flags(self, finish: Finish, cells: Mapping[str, Any]) -> dict[str, xr.DataArray]:
        """Variables, by name, that say which of a lattice's cells were "observed" and so on."""
        value, flags = self.labels.value, {}
        for what, own in cells.items():
            name = f"{value}_{what}"
            flag = finish.targets.wrap({name: finish.masked(own, False)})[name]
            flags[name] = flag.assign_attrs(long_name=f"whether {value} was {what}")
        return flags

    def _settings(
        self, finish: Finish, marginals: Marginals, neighbors: int | None, window: Offsets | None
    ) -> dict[str, object]:
        settings: dict[str, object] = {
            "noise": marginals.has_noise,
            "threshold": marginals.threshold,
            "interval": marginals.interval,
            "statistic": "median" if marginals.median else "mean",
        }
        own = self.field.settings(neighbors) if window is None else {"window": [*map(str, window)]}
        return {**own, **settings, **finish.settings}

    def _lags(self, window: Offsets) -> tuple[float, float]:
        self._clock("window")
        require(self.field.model, len(self.field.labels), Feature.WINDOW)
        if isinstance(self.field, SampledField):
            raise DataError(Feature.WINDOW.refusal.format("A posterior"))
        return as_window(window)

    def _outputs(
        self,
        targets: Targets | Stack,
        marginals: Marginals,
        neighbors: int | None,
        measured: list[da.Array | None],
        window: Offsets | None,
    ) -> Array:
        field, index = self.field, self.index
        if neighbors is not None:
            require(field.model, len(field.labels), Feature.NEIGHBORS)
            check_count("neighbors", neighbors)
        if window is not None:
            lags = self._lags(window)
            return field.predict_in_windows(targets, marginals, neighbors, measured, lags)
        if not isinstance(targets, Stack):
            return field.predict(index, targets, marginals, neighbors, measured[0])
        if targets.is_lazy:
            pairs = zip(targets.layers, measured, strict=True)
            return da.stack(
                [field.predict(index, one, marginals, neighbors, m) for one, m in pairs]
            )
        return field.predict(index, targets.flat(), marginals, neighbors).reshape(
            *targets.shape, -1
        )

    def labelled_draws(self, finish: Finish, values: Array, seed: int) -> xr.Dataset:
        """`values` are the field's draws at `drawn_together` of the targets."""
        targets, count = finish.targets, values.shape[-1]
        if isinstance(targets, Stack):
            values = values[None] if _is_one_map(targets) else values.reshape(*targets.shape, -1)
        values = finish.draws(values, self.transform)
        result = targets.wrap({self.labels.value: values}, extra_dim="draw")
        settings: dict[str, object] = {**self.field.settings(None), "seed": seed}
        return self._described(result.assign_coords(draw=np.arange(count)), settings)

    def _described(self, result: xr.Dataset, settings: dict[str, object]) -> xr.Dataset:
        made_by = {"model": repr(self.field.model), **self.field.provenance()}
        result = describe_result(result, self.labels, made_by, self.field.params, settings)
        ends = zip(("start", "end"), self.labels.period, strict=False)
        return result.assign_attrs({f"time_coverage_{e}": at.replace(" ", "T") for e, at in ends})


def drawn_together(targets: Targets | Stack) -> Targets:
    if not isinstance(targets, Stack):
        return targets
    if _is_one_map(targets):
        return targets.layers[0]
    if (count := math.prod(targets.shape)) > MOST_SCATTERED_TARGETS:
        raise DataError(
            f"Several times are drawn together, so there may be at most "
            f"{MOST_SCATTERED_TARGETS:,} targets in all, not {count:,}. Take fewer times."
        )
    return targets.flat()


def levels_together(levels: Sequence[Targets | Stack]) -> Targets:
    """For draws that are joint across the levels, and across any times."""
    layers = [
        layer for one in levels for layer in (one.layers if isinstance(one, Stack) else [one])
    ]
    if (count := sum(math.prod(_shape(one)) for one in levels)) > MOST_SCATTERED_TARGETS:
        raise DataError(
            f"Several levels are drawn together, so there may be at most "
            f"{MOST_SCATTERED_TARGETS:,} targets in all, not {count:,}. Take fewer levels."
        )
    return Stack(layers, np.zeros(len(layers)), xr.Variable((), 0.0)).flat()


def draws_by_level(values: Array, levels: Sequence[Targets | Stack]) -> list[Array]:
    """From those at `levels_together`, each level's as `drawn_together` would have them."""
    first = levels[0]
    shape = _shape(first)[isinstance(first, Stack) and _is_one_map(first) :]
    return [*values.reshape(len(levels), *shape, -1)]


def _shape(targets: Targets | Stack) -> tuple[int, ...]:
    return targets.shape if isinstance(targets, Stack | Lattice) else (len(targets),)


def _is_one_map(targets: Stack) -> bool:
    return targets.is_cube and len(targets.layers) == 1
