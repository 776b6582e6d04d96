"""The nearest-neighbour Gaussian process (Datta, Banerjee, Finley and Gelfand 2016)."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from bigspatial.covariance.kernels import Kernel, Parameter, check_parameter, describe_settings
from bigspatial.data.reading import read
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.errors import DataError
from bigspatial.graphs.orderings import ORDERS
from bigspatial.models.arguments import check_choice, check_count, variable_names
from bigspatial.models.conditioning import Conditioning
from bigspatial.models.fit import Fit
from bigspatial.models.fitting import estimate
from bigspatial.models.observed import observe
from bigspatial.models.trends import TRENDS


@dataclass(frozen=True, repr=False)
class NNGP:
    """A Gaussian process in which each observation is conditioned on a few earlier ones.

    Parameters
    ----------
    kernel
        The covariance of the field. None lets the likelihood choose among a few.
    neighbors
        How many earlier sites each is conditioned on. All of them gives the exact process.
    order
        "random", "maxmin", "x", "y", "sum" (of the coordinates) or "given" (the rows').
    nugget
        The variance of independent noise. None estimates it.
    trend
        "constant", "linear" in the coordinates, "none", or "auto" for the better of the first
        two. Covariates add to it.
    transform
        "log" models the logarithm of the value. Predictions are in the original units.
    """

    kernel: Kernel | None = None
    _: KW_ONLY
    neighbors: int = 30
    order: str = "random"
    nugget: Parameter = None
    trend: str = "constant"
    transform: str | None = None

    def __post_init__(self) -> None:
        if self.kernel is not None and not isinstance(self.kernel, Kernel):
            raise DataError(f"kernel must be like bs.Matern(nu=0.5), or None, not {self.kernel!r}.")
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
        """
        data, value, covariates = variable_names(data, value, covariates, error, coords, crs)
        wanted = [value, *covariates, *([error] if error else [])]
        points = read(data, wanted, coords=coords, crs=crs, time=time, quality=quality)
        conditioning = Conditioning(self.neighbors)
        observed = observe(
            points,
            value,
            covariates,
            error,
            order=self.order,
            trend=self.trend,
            logarithm=self.transform == "log",
        )
        job = f"{self!r} {observed.digest} {observed.partitions.coarse.keys.sum()}"
        found, patches = estimate(
            observed,
            self.kernel,
            self.nugget,
            self.trend == "auto",
            partial(conditioning.patches, observed.partitions),
            None if checkpoint is None else Checkpoint.open(checkpoint, job),
        )
        return Fit(self, observed, found, patches)
