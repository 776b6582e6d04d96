"""What can be asked of any fitted model."""

import math
import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import is_fixed
from bigspatial.engine.simulation import MOST_SCATTERED_TARGETS, Draws
from bigspatial.errors import DataError
from bigspatial.fit.attributes import describe_result
from bigspatial.fit.outputs import Finish
from bigspatial.fit.rasters import with_rasters, without_codes
from bigspatial.fit.steps import Steps
from bigspatial.fit.store import save_steps
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.marginals import Marginals
from bigspatial.io.read.targets import as_timed_targets, open_targets
from bigspatial.io.write.destinations import replacing
from bigspatial.markup import summary_card
from bigspatial.solvers.arguments import check_choice, check_count, check_interval
from bigspatial.solvers.sites import Labels
from bigspatial.space.polygons import Polygons
from bigspatial.space.stacks import Stack, TargetTimes
from bigspatial.space.targets import Lattice, Scattered
from bigspatial.space.times import EVERY_OR_TIMES, Frequency, as_window

Targets = Lattice | Scattered | Polygons


class Model(Protocol):
    @property
    def transform(self) -> str | None: ...


class Targeting:
    """The part of a `Fit` that finds its targets, which is the same for every model."""

    _model: Model
    _labels: Labels
    _steps = Steps()

    @property
    def _trend(self) -> Trend:
        raise NotImplementedError

    def _schedule(self, every: Frequency) -> xr.Variable:
        """The times of maps that span the observations."""
        raise NotImplementedError

    def _times(self, every: Any, times: Any) -> Any:
        """The instants that one of the two asks for, if either does."""
        if every is None:
            return times
        if times is not None:
            raise DataError(EVERY_OR_TIMES)
        self._check_timed("every")
        return self._schedule(Frequency.parse(every))

    def _check_timed(self, argument: str) -> None:
        if self._labels.clock is None:
            raise DataError(
                f"{argument}= needs a fit in time, but this one is of place alone. Fit a model "
                "whose kernel is a bs.SpaceTime."
            )

    def _timing(self, times: Any) -> TargetTimes | None:
        labels = self._labels
        if times is not None:
            self._check_timed("times")
        days = None if times is None or labels.clock is None else labels.clock.instants(times)
        return TargetTimes(labels.width, labels.clock, days) if labels.width > 3 else None

    def _targets(self, where: Any, coords: Sequence[str] | None = None, crs: Any = None) -> Targets:
        targets = self._timed_targets(where, coords, crs, None)
        if isinstance(targets, Stack):
            raise DataError("This takes targets at one time. Select one first.")
        return targets

    def _opened(self, where: Any) -> Any:
        by_time = self._steps.clock if self._steps.middle_day is not None else None
        return open_targets(where, self._labels.clock or by_time)

    def _timed_targets(
        self,
        where: Any,
        coords: Sequence[str] | None,
        crs: Any,
        times: Any,
        may_be_lazy: bool = False,
    ) -> Targets | Stack:
        labels, steps, where = self._labels, self._steps, self._opened(where)
        targets = as_timed_targets(
            where,
            labels.space,
            [name for name in labels.covariates if name not in steps.covariates],
            self._timing(times),
            coords=coords or labels.coords,
            crs=crs,
            value=labels.value,
            namesakes=labels.namesakes,
            may_be_lazy=may_be_lazy,
        )
        targets = with_rasters(targets, where, labels, steps, self._model.transform == "log")
        if {*labels.covariates} <= {*steps.covariates}:
            return targets
        return without_codes(targets, labels.covariates, self._trend)

    def _finish(self, targets: Any, limits: Any = None, mask: Any = None) -> Finish:
        has_background = self._labels.value in self._steps.backgrounds
        return Finish.of(targets, self._labels, has_background, limits, mask)


class Predicting(Targeting, ABC):
    """The part of a `Fit` behind `predict` and `simulate`, and what each model gives it."""

    @property
    @abstractmethod
    def params(self) -> dict[str, Any]: ...

    @abstractmethod
    def _nuggets(self) -> tuple[float, ...]:
        """One for each member of the mixture that predicts."""

    @abstractmethod
    def _outputs(
        self,
        targets: Targets,
        marginals: Marginals,
        neighbors: int | None,
        measured: da.Array | None,
    ) -> Any:
        """The targets' shape, then `marginals.suffixes`. `measured` cells keep their values."""

    @abstractmethod
    def _draws(self, targets: Targets, draws: Draws) -> Any:
        """The targets' shape, then the draws."""

    @abstractmethod
    def _provenance(self) -> dict[str, str]:
        """What a result records of the fit, beyond the model and the parameters."""

    def _settings(self, neighbors: int | None) -> dict[str, Any]:
        """What a result records of how it was predicted, beyond the caller's arguments."""
        return {}

    def _windowed(
        self,
        targets: Targets | Stack,
        marginals: Marginals,
        neighbors: int | None,
        measured: list[Any],
        window: tuple[float, float],
    ) -> Any:
        """As `_outputs`, from the data whose lags are within the window."""
        raise DataError("window= serves only the plain fit of a Gaussian response. Use fit.")

    def _observed_shares(self, polygons: Stack) -> FloatArray | None:
        """For each time and polygon, how much of it was observed then."""
        return None

    def _marginals(
        self, noise: bool, interval: float | None, statistic: str, threshold: float | None = None
    ) -> Marginals:
        check_interval(interval)
        check_choice("statistic", statistic, ("mean", "median"))
        if threshold is not None and not (is_fixed(threshold) and np.isfinite(threshold)):
            raise DataError(f"threshold must be a number in the value's units, not {threshold!r}.")
        added, logarithm = self._nuggets() if noise else (0.0,), self._model.transform == "log"
        level = None if threshold is None else float(threshold)
        return Marginals(logarithm, added, interval, statistic == "median", level)

    def _predict(
        self,
        targets: Any,
        marginals: Marginals,
        neighbors: int | None = None,
        measured: Any = None,
        window: Any = None,
    ) -> xr.Dataset:
        """`measured` is an array for a lattice, and a list of them for a cube.

        `targets` may be a `Finish`, which holds them with their limits and mask.
        """
        finish = targets if isinstance(targets, Finish) else self._finish(targets)
        value, targets, known = self._labels.value, finish.targets, [measured]
        if isinstance(targets, Stack):
            known = measured or [None] * len(targets.layers)
        each = finish.skipping(known)
        if window is not None:
            self._check_timed("window")
            outputs = self._windowed(targets, marginals, neighbors, each, as_window(window))
        elif not isinstance(targets, Stack):
            outputs = self._outputs(targets, marginals, neighbors, each[0])
        elif targets.is_lazy:
            pairs = zip(targets.layers, each, strict=True)
            outputs = da.stack([self._outputs(one, marginals, neighbors, m) for one, m in pairs])
        else:
            outputs = self._outputs(targets.flat(), marginals, neighbors, None)
            outputs = outputs.reshape(*targets.shape, -1)
        arrays = {
            value + end: a for end, a in finish.predictions(outputs, marginals, known).items()
        }
        is_series = isinstance(targets, Stack) and isinstance(targets.layers[0], Polygons)
        if (
            is_series
            and (shares := self._observed_shares(finish.by_area(self._labels))) is not None
        ):
            arrays[f"{value}_share_observed"] = shares
        settings: dict[str, Any] = {
            "noise": any(marginals.added_variances),
            "threshold": marginals.threshold,
            "interval": marginals.interval,
        }
        settings |= {"statistic": "median" if marginals.median else "mean"}
        settings |= finish.settings
        own = self._settings(neighbors) if window is None else {"window": list(map(str, window))}
        return self._described(targets.wrap(arrays), own | settings)

    def _simulate(self, finish: Finish, draws: int, seed: int) -> xr.Dataset:
        targets = finish.targets
        wanted = Draws(range(draws), seed % 2**64, self._model.transform == "log")
        if not isinstance(targets, Stack):
            values = self._draws(targets, wanted)
        elif targets.is_cube and len(targets.layers) == 1:
            values = self._draws(targets.layers[0], wanted)[None]
        elif (count := math.prod(targets.shape)) > MOST_SCATTERED_TARGETS:
            raise DataError(
                f"Several times are drawn together, so there may be at most "
                f"{MOST_SCATTERED_TARGETS:,} targets in all, not {count:,}. Take fewer times."
            )
        else:
            values = self._draws(targets.flat(), wanted).reshape(*targets.shape, -1)
        values = finish.draws(values, wanted.logarithm)
        result = targets.wrap({self._labels.value: values}, extra_dim="draw")
        result = result.assign_coords(draw=np.arange(draws))
        return self._described(result, self._settings(None) | {"seed": seed})

    def _described(self, result: xr.Dataset, settings: dict[str, Any]) -> xr.Dataset:
        made_by = {"model": repr(self._model), **self._provenance()}
        result = describe_result(result, self._labels, made_by, self.params, settings)
        ends = zip(("start", "end"), self._labels.period, strict=False)
        return result.assign_attrs({f"time_coverage_{e}": at.replace(" ", "T") for e, at in ends})


class Fit(Predicting):
    """What `model.fit` and `load` return."""

    @property
    @abstractmethod
    def params(self) -> dict[str, Any]:
        """The covariance parameters by name, and `beta`, a Series of the mean's coefficients."""

    @property
    @abstractmethod
    def standard_errors(self) -> dict[str, Any]:
        """Keyed like `params`, without the fixed ones. An estimate at a bound has NaN."""

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @abstractmethod
    def log_likelihood(self, **overrides: Any) -> float:
        """The log-density of the (transformed) values, computed afresh.

        Keywords replace entries of `params`. Unless it is among them, `beta` takes its GLS
        value. The neighbours stay as they were fitted.
        """

    @abstractmethod
    def covariance(self) -> FloatArray:
        """The dense covariance that the model implies among the observations, noise included.

        It is in the order of the rows that were kept, and is refused above 5,000 of them.
        """

    @abstractmethod
    def grid(
        self, resolution: float | str | None = None, *, bounds: Sequence[float] | None = None
    ) -> xr.Dataset:
        """An empty lattice over the observations, by default about as fine as they are."""

    @abstractmethod
    def summary(self) -> str:
        """Estimates with standard errors, convergence, and everything dropped or merged."""

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one Zarr store, from which `load` predicts without the source files."""
        if not self._steps:
            return self._save(path, overwrite)
        with replacing(path, overwrite=overwrite) as draft:
            self._save(draft, False)
            save_steps(self, draft)

    @property
    def rejected(self) -> pd.DataFrame:
        """What `outliers=` left out: each one's variable, row in the data, place and score."""
        return self._steps.rejected_table(self._labels.space)

    @abstractmethod
    def _save(self, path: Any, overwrite: bool) -> None:
        """All but the steps."""

    def predict(
        self,
        where: Any,
        *,
        noise: bool = False,
        interval: float | None = None,
        neighbors: int | None = None,
        statistic: str = "mean",
        threshold: float | None = None,
        limits: tuple[float | None, float | None] | None = None,
        mask: Any = None,
        times: Any = None,
        window: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """The value and its standard deviation, shaped like `where`.

        It is lazy for a lattice, and for over a million other targets that are not in memory.

        Parameters
        ----------
        where
            A lattice, a table, a swath or polygons, which give areal means.
        noise
            Predict a measurement rather than the field: add the nugget.
        interval
            A probability, such as 0.95, for which to add lower and upper bounds.
        neighbors
            How many observations each target uses. By default, twice the model's `neighbors`.
        statistic
            "mean" or "median". They differ under a transform.
        threshold
            Adds ``<value>_exceedance``, the probability of being above it.
        limits
            A low and a high, either of which may be None. Values and bounds are held to them.
        mask
            "land", "ocean", or anything else that `Domain` takes as barriers. Targets there are
            left empty, and polygons are averaged over the rest. Correlation still crosses it.
        times
            For a fit in time: the instants to predict at, which add a dimension `time`. By
            default the targets' own times are used.
        window
            Two offsets, such as ``("-5D", "0D")``, that bound the data used for each time.
        coords, crs
            As in `read`, for targets that do not say where they are.
        """
        marginals = self._marginals(noise, interval, statistic, threshold)
        targets = self._timed_targets(where, coords, crs, times, may_be_lazy=window is None)
        return self._predict(
            self._finish(targets, limits, mask), marginals, neighbors, None, window
        )

    def simulate(
        self,
        where: Any,
        *,
        draws: int = 1,
        seed: int | None = None,
        limits: tuple[float | None, float | None] | None = None,
        mask: Any = None,
        times: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Joint draws of the noise-free field given the data, on a further dimension `draw`.

        Lazy for a lattice. A seed gives the same draws on any cluster; without one, a fresh
        seed is recorded in the result's attributes. `limits`, `mask` and `times` are as in
        `predict`; the draws are joint across the times, and are then not lazy.
        """
        check_count("draws", draws)
        seed = secrets.randbits(31) if seed is None else seed
        check_count("seed", seed, least=0)
        finish = self._finish(self._timed_targets(where, coords, crs, times), limits, mask)
        return self._simulate(finish, draws, int(seed))

    @property
    def model(self) -> Any:
        """The model, with its covariance fixed as fitted. Fitting that estimates only the mean."""
        raise DataError(f"A fit of {type(self._model).__name__} cannot give its model back.")

    @property
    def plot(self) -> Any:
        """`data`, `mean`, `sd`, `variogram`, `correlation`, `neighbors`, `graph` and `trace`."""
        return import_module("bigspatial.plot.fits").plots_of(self)

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        folds: int | str = 5,
        by: str | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Validate the fit, and write one self-contained web page that says how far to trust it.

        `folds` and `by` are as in `cross_validate`. By default the folds are shaped like the
        data's gaps, or are random if those would hide too little.
        """
        return import_module("bigspatial.report").report_on(self, path, folds, by, overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary_card(self.summary())
