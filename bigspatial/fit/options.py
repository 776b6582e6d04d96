"""The arguments of `fit`, sorted by who takes them, and checked against what the model supports."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import xarray as xr

from bigspatial.aliases import Background, Covariates, Source
from bigspatial.covariance.kernels import is_fixed
from bigspatial.errors import DataError
from bigspatial.solvers.arguments import is_auto, takes
from bigspatial.solvers.features import Feature, require
from bigspatial.solvers.interface import Reuse
from bigspatial.solvers.observations import Roles
from bigspatial.space.regions import Region
from bigspatial.space.times import Period

if TYPE_CHECKING:
    from bigspatial.models.model import Model

FAMILY_OF = {"trials": "binomial", "exposure": "poisson"}


@dataclass(frozen=True)
class AskedExtent:
    """The region and the period that a job asked for, without the margins that it read."""

    region: Region | None = None
    period: Period | None = None


@dataclass(frozen=True, eq=False)
class FitOptions:
    roles: Roles = field(default_factory=Roles)
    rasters: Mapping[str, Any] = field(default_factory=dict)  # The covariates that are, by name.
    background: Background | None = None
    outliers: float | str | None = None
    reuse: Reuse = field(default_factory=Reuse)
    reading: Mapping[str, Any] = field(default_factory=dict)
    extent: AskedExtent = field(default_factory=AskedExtent)

    @staticmethod
    def of(
        model: "Model",
        reading: Mapping[str, Any],
        *,
        covariates: Covariates = (),
        background: Background | None = None,
        outliers: float | str | None = None,
        reuse: Reuse | None = None,
        **roles: Any,
    ) -> "FitOptions":
        """`roles` are the other fields of `Roles`."""
        names, rasters = split_covariates(covariates)
        names += tuple(name for name in model.varying if name not in names)
        return FitOptions(
            Roles(names, **roles), rasters, background, outliers, reuse or Reuse(), reading
        )

    @property
    def columns(self) -> list[str]:
        """The covariates that the source itself holds."""
        return [name for name in self.roles.covariates if name not in self.rasters]


def implied_family(arguments: Mapping[str, object]) -> str | None:
    """Trials or an exposure imply theirs."""
    return next((family for name, family in FAMILY_OF.items() if arguments.get(name)), None)


def check_supported(model: "Model", variables: int, options: FitOptions) -> None:
    roles, reuse = options.roles, options.reuse
    asked = {
        Feature.SEVERAL_VALUES: variables > 1 or None,
        Feature.LONG_TABLE: roles.variable,
        Feature.COUNTS: None if takes(model, "family") else roles.size,
        Feature.SENSOR: roles.sensor,
        Feature.SHARED_ERROR: roles.shared_error,
        Feature.AVERAGE: roles.average,
        Feature.FOOTPRINT: roles.footprint,
        Feature.START: reuse.start,
        Feature.NEIGHBOR_GRAPH: reuse.neighbor_graph,
    }
    require(model, variables, *(feature for feature, given in asked.items() if given is not None))
    for argument, family in FAMILY_OF.items():
        if vars(roles)[argument] is not None and model.family != family:
            raise DataError(f'{argument}= goes with a model of family="{family}". Give it that.')
    if (start := reuse.start) and start.model.solver(len(start.labels)) is not model.solver(
        variables
    ):
        raise DataError(
            f"start takes a fit of the same kind of model as {model!r}, not of {start.model!r}."
        )
    if model.domain is None and model._needs_domain:
        raise DataError(f'{type(model).__name__} needs barriers, such as domain=bs.Domain("land").')
    check_steps(model, options.background, options.outliers)


def split_covariates(covariates: Any) -> tuple[tuple[str, ...], dict[str, Any]]:
    """All their names, and the rasters by name. Mappings may stand in a list, beside names."""
    if isinstance(covariates, Iterator):  # The first look at it would use it up.
        raise DataError("covariates takes a list of names, not an iterator. Wrap it in list().")
    is_one = isinstance(covariates, str | Mapping | xr.DataArray) or not np.iterable(covariates)
    items = [] if covariates is None else [covariates] if is_one else [*covariates]
    if any(isinstance(item, xr.DataArray | xr.Dataset) for item in items):
        raise DataError('A raster among the covariates needs a name, as in {"elev": raster}.')
    pairs = [
        pair
        for item in items
        for pair in (item.items() if isinstance(item, Mapping) else [(item, None)])
    ]
    rasters = {name: source for name, source in pairs if source is not None}
    return tuple(name for name, _ in pairs), rasters


def is_by_name(background: object) -> TypeGuard[Mapping[str, Source]]:
    return isinstance(background, Mapping) and not isinstance(background, xr.Dataset)


def check_steps(model: "Model", background: Background | None, outliers: Any) -> None:
    outliers = None if is_auto(outliers) else outliers
    if outliers is not None and not (is_fixed(outliers) and 2 <= outliers < math.inf):
        raise DataError(
            f'outliers= is a number of sds, at least 2 and often 4; or "auto", or None. It cannot '
            f"be {outliers!r}."
        )
    if model.family == "gaussian":
        return
    if background is not None:
        raise DataError("Counts take no background=. Give the raster as one of the covariates=.")
    if outliers is not None:
        raise DataError("outliers= judges Gaussian values, not counts. Leave it out.")
