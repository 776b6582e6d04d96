"""What all models share: their common arguments, and `fit`."""

import os
from collections.abc import Sequence
from typing import Any

from bigspatial.covariance.kernels import Kernel, Parameter, check_parameter, describe_settings
from bigspatial.data.reading import read_variables, space_of
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.errors import DataError
from bigspatial.graphs.orderings import ORDERS
from bigspatial.models.arguments import (
    check_choice,
    check_count,
    check_kernel,
    kernel_in_units,
    variable_names,
)
from bigspatial.models.conditioning import Conditioning
from bigspatial.models.fit import Fit
from bigspatial.models.fitting import estimate
from bigspatial.models.graph import NeighborGraph, lend_graph
from bigspatial.models.observed import Observed, observe
from bigspatial.models.trends import TRENDS


class Model:
    """A model is a frozen dataclass of these and its own arguments, with a `Conditioning`."""

    kernel: Kernel | None
    neighbors: int
    order: str
    nugget: Parameter
    trend: str
    transform: str | None

    def __post_init__(self) -> None:
        check_kernel(self.kernel)
        check_count("neighbors", self.neighbors)
        check_choice("order", self.order, ORDERS)
        check_parameter("nugget", self.nugget)
        check_choice("trend", self.trend, TRENDS)
        check_choice("transform", self.transform, (None, "log"))

    def __repr__(self) -> str:
        return describe_settings(self)

    def fit(
        self,
        data: Any,
        value: str | None = None,
        *,
        covariates: Sequence[str] = (),
        error: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        neighbor_graph: NeighborGraph | str | os.PathLike[str] | None = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
        time: str | bool | None = None,
        quality: Any = None,
    ) -> Fit:
        """Maximise the likelihood by Fisher scoring.

        Parameters
        ----------
        data, coords, crs, time, quality
            As in `read`.
        value
            The variable to model. It may be left out if there is only one.
        covariates
            Variables that enter the mean linearly. Targets must have them too.
        error
            A variable of known standard deviations, whose squares add to the nugget.
        checkpoint
            A folder in which to keep progress. The same call again resumes from it.
        neighbor_graph
            That of an earlier fit on the same sites and barriers, or the path it was saved at.
        """
        if getattr(self, "domain", True) is None:
            raise DataError(
                f'{type(self).__name__} needs barriers, such as domain=bs.Domain("land").'
            )
        data, value, covariates = variable_names(data, value, covariates, error, coords, crs)
        wanted = [value, *covariates, *([error] if error else [])]
        points = read_variables(data, wanted, coords=coords, crs=crs, time=time, quality=quality)
        kernel = kernel_in_units(self.kernel, space_of(points))
        observed = observe(
            points,
            value,
            covariates,
            error,
            order=self.order,
            trend=self.trend,
            logarithm=self.transform == "log",
            domain=getattr(self, "domain", None),
        )
        conditioning = self._conditioning(observed)
        if neighbor_graph is not None:
            lend_graph(neighbor_graph, conditioning)
        made_by = conditioning.identity() | conditioning.resolved(), conditioning.metric.tolist()
        job = f"{self!r} {kernel} {observed.digest} {observed.partitions.site_digest} {made_by}"
        progress = None if checkpoint is None else Checkpoint.open(checkpoint, job)
        choose_trend, stochastic = self.trend == "auto", getattr(self, "optimizer", None) == "sgd"
        found = estimate(
            observed, kernel, self.nugget, choose_trend, conditioning, progress, stochastic
        )
        return Fit(self, conditioning, found)

    def _conditioning(self, observed: Observed) -> Conditioning:
        raise NotImplementedError
