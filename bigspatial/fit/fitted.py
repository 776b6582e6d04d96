"""A fit as validation, plots and jobs take it: its field, and its data in the user's terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.engine.sizing import check_client_holds
from bigspatial.errors import DataError
from bigspatial.fit.components import Components
from bigspatial.fit.prediction import FittedVariable
from bigspatial.fit.steps import Steps, coordinates
from bigspatial.gaussian.latent.families import BY_NAME
from bigspatial.gaussian.transforms import Transform
from bigspatial.gaussian.wrapped import Circle
from bigspatial.geometry.barriers import Barriers, Epochs
from bigspatial.geometry.visibility import blocked
from bigspatial.solvers.arguments import transform_of
from bigspatial.solvers.features import Feature
from bigspatial.solvers.interface import Field
from bigspatial.solvers.observation_table import ObservationTable
from bigspatial.solvers.observations import Labels
from bigspatial.space.levels import usual_levels
from bigspatial.wording import listed

if TYPE_CHECKING:
    from bigspatial.fit.fit import Fit

_BYTES_EACH = 400
_LEVEL_SAMPLE = 50_000


@dataclass(frozen=True, eq=False)
class FittedModel:
    """It keeps the observations that it gathers, so it should not outlive its task."""

    fit: "Fit"
    field: Field
    steps: Steps
    variables: Sequence[FittedVariable]

    @property
    def labels(self) -> Sequence[Labels]:
        return self.field.labels

    @property
    def count(self) -> int:
        return self.field.count

    @property
    def barriers(self) -> Barriers | Epochs | None:
        return self.field.barriers

    @property
    def step(self) -> float:
        return self.field.step

    @property
    def circle(self) -> Circle | None:
        """That of a direction."""
        return self.field.circle if isinstance(self.field, Components) else None

    @property
    def vector(self) -> Components | None:
        """The field, if its two variables are one vector."""
        return self.field if isinstance(self.field, Components) and not self.circle else None

    @property
    def family(self) -> str:
        return self.field.model.family

    @property
    def is_counted(self) -> bool:
        """Whether the map is of a rate, and so not in the units of the observations."""
        return BY_NAME[self.family].is_count

    def transform(self, variable: int) -> Transform:
        """Of its measurements, so a count has none."""
        return transform_of(self.field.model, self.labels[variable].value)

    def supports(self, feature: Feature) -> bool:
        return feature in self.field.model.solver(len(self.labels)).supports

    @cached_property
    def observations(self) -> ObservationTable:
        check_client_holds(
            _BYTES_EACH * self.count,
            f"Validation holds all {self.count:,} observations and their predictions",
            "Validate a fit to part of them, chosen with region= or period=.",
        )
        return self.field.observations(1.0, 1)

    def sample(self, variable: int, most: int, run: int = 1) -> ObservationTable:
        """About `most` of a variable's observations at most, in clusters of `run`."""
        share = most * len(self.labels) / self.count
        some = self.observations if share >= 1 else self.field.observations(share, run)
        return some.take(some.variables == variable)

    def variable(self, name: str | None) -> int:
        """By default the first."""
        names = [labels.value for labels in self.labels]
        if name is not None and name not in names:
            raise DataError(f"The fit has no variable {name!r}. It has {listed(names)}.")
        return 0 if name is None else names.index(name)

    def attrs(self, variable: int) -> dict[str, str]:
        """Those of its measurements. A count has none, since its labels are of its rate."""
        return {} if self.is_counted else self.labels[variable].attrs

    def background(self, observations: ObservationTable) -> FloatArray:
        """What was taken off their values before the fit, as `predict` puts it back."""
        steps, levels = self.steps, np.zeros(len(observations))
        for variable, labels in enumerate(self.labels):
            if (raster := steps.backgrounds.get(labels.value)) is None:
                continue
            some = observations.take(own := observations.variables == variable)
            days = some.days if labels.clock else np.array([steps.middle_day], dtype=float)
            places = coordinates(some.positions, labels.space)
            found = raster.sample(labels.space, places, raster.layers.at(days))
            levels[own] = self.transform(variable).forward(found)
        return levels

    def measured(self, observations: ObservationTable) -> FloatArray:
        """Their values in the user's terms."""
        values = observations.values + self.background(observations)
        for variable in np.unique(observations.variables).tolist():
            own = observations.variables == variable
            values[own] = self.transform(variable).back(values[own])
        return values

    def rates(self, observations: ObservationTable) -> FloatArray:
        """As a map has them: `measured`, but counts are for each trial or unit of exposure."""
        if not self.is_counted:
            return self.measured(observations)
        return observations.values / np.where(observations.errors > 0, observations.errors, np.nan)

    @cached_property
    def levels(self) -> FloatArray:
        """Those that a map of a fit in depth has by default; or else one, at 0."""
        if self.labels[0].depth is None:
            return np.zeros(1)
        return usual_levels(self.field.observations(min(_LEVEL_SAMPLE / self.count, 1.0), 1).depths)

    def in_volume(self, places: FloatArray, depths: FloatArray) -> FloatArray:
        """For a fit in depth, with a further column: the distance that each depth counts for."""
        stretch = self.field.stretch
        return np.column_stack([places, stretch * depths]) if stretch else places

    def located(self, observations: ObservationTable) -> FloatArray:
        """Their places, `in_volume`."""
        if not self.field.stretch:
            return observations.places
        return self.in_volume(observations.places[:, self.place_axes], observations.depths)

    def blocked(self, positions: FloatArray) -> BoolArray:
        """Whether each position is on a barrier."""
        if self.barriers is None:
            return np.zeros(len(positions), dtype=np.bool_)
        return blocked(self.barriers, positions)

    @property
    def place_axes(self) -> slice:
        return slice(2 + self.labels[0].space.spherical)
