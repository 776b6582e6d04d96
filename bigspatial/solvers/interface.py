"""What validation and plots ask of a fit. Values and moments are on the model's own scale."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray, IntArray
from bigspatial.covariance.parameters import Scales
from bigspatial.covariance.terms import Covariance
from bigspatial.engine.sizing import check_client_holds
from bigspatial.errors import DataError
from bigspatial.fit.fit import Fit
from bigspatial.fit.steps import coordinates
from bigspatial.gaussian.marginals import Marginals
from bigspatial.geometry.barriers import Barriers, Epochs, by_epoch
from bigspatial.geometry.coordinates import mapped
from bigspatial.geometry.visibility import blocked
from bigspatial.solvers.observation_table import ObservationTable
from bigspatial.solvers.sites import Labels
from bigspatial.space.targets import Scattered
from bigspatial.wording import listed

Moments = tuple[FloatArray, FloatArray]  # Means and variances.
_BYTES_EACH = 400


class Access(ABC):
    """Where a method takes observations, they are of one variable, and need not be the fit's."""

    fit: Any
    labels: list[Labels]  # One for each variable.
    count: int  # Of all the observations.
    barriers: Barriers | Epochs | None
    family = "gaussian"
    step = 0.0  # The usual number of days between looks at one place; 0 without time.

    @property
    def logarithm(self) -> bool:
        return self.fit._model.transform == "log"

    @cached_property
    def observations(self) -> ObservationTable:
        check_client_holds(
            _BYTES_EACH * self.count,
            f"Validation holds all {self.count:,} observations and their predictions",
            "Validate a fit to part of them, chosen with region= or period=.",
        )
        return self._gather(1.0, 1)

    def sample(self, variable: int, most: int, run: int = 1) -> ObservationTable:
        """About `most` of a variable's observations at most, in clusters of `run`."""
        share = most * len(self.labels) / self.count
        some = self.observations if share >= 1 else self._gather(share, run)
        return some.take(some.variables == variable)

    def variable(self, name: str | None) -> int:
        """By default the first."""
        names = [labels.value for labels in self.labels]
        if name is not None and name not in names:
            raise DataError(f"The fit has no variable {name!r}. It has {listed(names)}.")
        return 0 if name is None else names.index(name)

    def attrs(self, variable: int) -> dict[str, str]:
        """Those of its measurements. A count has none, since its labels are of its rate."""
        return self.labels[variable].attrs if self.family == "gaussian" else {}

    def background(self, observations: ObservationTable) -> FloatArray:
        """What was taken off their values before the fit, as `predict` puts it back."""
        steps, levels = self.fit._steps, np.zeros(len(observations))
        for variable, labels in enumerate(self.labels):
            if (raster := steps.backgrounds.get(labels.value)) is None:
                continue
            some = observations.take(own := observations.variables == variable)
            days = some.days if labels.clock else np.array([steps.middle_day], dtype=float)
            places = coordinates(some.positions, labels.space)
            found = raster.sample(labels.space, places, raster.layers.at(days))
            levels[own] = np.log(found) if self.logarithm else found
        return levels

    def measured(self, observations: ObservationTable) -> FloatArray:
        """Their values in the user's terms."""
        values = observations.values + self.background(observations)
        return np.exp(values) if self.logarithm else values

    def blocked(self, positions: FloatArray) -> BoolArray:
        """Whether each position is on a barrier."""
        result, axes = np.zeros(len(positions), dtype=np.bool_), self.place_axes
        for barriers, some in () if self.barriers is None else by_epoch(self.barriers, positions):
            result[some] = blocked(barriers, np.ascontiguousarray(positions[some, axes]))
        return result

    @property
    def place_axes(self) -> slice:
        return slice(2 + self.labels[0].space.spherical)

    @abstractmethod
    def _gather(self, share: float, run: int) -> ObservationTable: ...

    @abstractmethod
    def without(self, hidden: BoolArray, model: Any) -> "Access":
        """A fit to the rest of `observations`: of `model`, or if None, of the mean alone."""

    @abstractmethod
    def field(self, observations: ObservationTable) -> Moments:
        """What they would be without their own noise."""

    @abstractmethod
    def left_out(self, observations: ObservationTable) -> Moments:
        """As `field`, for all of a variable's own observations, each without itself."""

    @abstractmethod
    def noise(self, observations: ObservationTable) -> FloatArray:
        """The variance of each one's own Gaussian noise."""

    @abstractmethod
    def trend(self, observations: ObservationTable) -> FloatArray: ...

    @abstractmethod
    def covariances(self, observations: ObservationTable, a: IntArray, b: IntArray) -> FloatArray:
        """The field's, before any data are seen, between these pairs of them."""

    @abstractmethod
    def correlation(self, variable: int, site: FloatArray, targets: FloatArray) -> FloatArray:
        """As a conditional fit's `correlation`. `site` is one row of positions."""

    @abstractmethod
    def neighbors(self, variable: int, site: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """The positions that the field at a site leans on, and their weights if it has any."""


def step_of(scales: Scales) -> float:
    return float(scales.step or 0.0)


def moments_of(fit: Fit, observations: ObservationTable, neighbors: int | None = None) -> Moments:
    """As at any other targets: a new look, which shares no group's error."""
    positions = observations.positions.copy()
    positions[:, TIME_AXIS + 1 :] = 0.0
    targets = Scattered.bare(positions, observations.covariates)
    outputs = np.asarray(fit._outputs(targets, Marginals(logarithm=False), neighbors, None))
    return outputs[:, 0], outputs[:, 1] ** 2


def pair_covariances(covariance: Covariance, a: FloatArray, b: FloatArray) -> FloatArray:
    """Between each row of positions and its fellow."""
    total = np.zeros(len(a))
    for term in covariance.terms:
        distances = np.linalg.norm(mapped(a - b, term.scaling), axis=1)
        total += term.variance * term.correlation(distances)
    return total


def unlearnt(known: Moments, values: FloatArray, noise: FloatArray) -> Moments:
    """The field's moments before they took in these values, each of which has this noise."""
    mean, variance = known
    with np.errstate(divide="ignore", invalid="ignore"):
        before = np.where(variance < noise, variance * noise / (noise - variance), np.nan)
    return mean - before / noise * (values - mean), before
