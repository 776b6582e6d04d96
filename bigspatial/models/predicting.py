"""From a model's bare outputs at some targets to the Dataset that a user gets."""

import math
from abc import ABC, abstractmethod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import is_fixed
from bigspatial.data.schedules import as_window
from bigspatial.data.stacks import Stack
from bigspatial.data.targets import Polygons
from bigspatial.engine.simulation import MOST_SCATTERED_TARGETS, Draws
from bigspatial.errors import DataError
from bigspatial.gaussian.marginals import Marginals
from bigspatial.models.arguments import check_choice, check_interval
from bigspatial.models.results import describe_result
from bigspatial.models.steps.finishing import Finish
from bigspatial.models.targeting import Targeting, Targets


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
