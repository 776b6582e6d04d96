"""The arguments of `fit` that ask for steps."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from bigspatial.covariance.kernels import is_fixed
from bigspatial.errors import DataError
from bigspatial.models.uneven.arguments import is_auto

STEPS_DOC = """
        background
            A raster, such as a climatology, that is taken off before the fit and added back
            to predictions. Under ``transform="log"`` it divides and multiplies. Its layers may
            be by ``month``, ``dayofyear`` or ``time``. Several values take a mapping.
        outliers
            Reject the observations that are more than this many sds from what the others
            predict, with or without their close surroundings. "auto" rejects only wild values:
            those far beyond all the rest, which their neighbours do not bear out.
            `Fit.rejected` lists them.
        """


def split_covariates(covariates: Any) -> tuple[Any, dict[str, Any]]:
    """All their names, and the rasters by name. Mappings may stand in a list, beside names."""
    if isinstance(covariates, Iterator):  # The first look at it would use it up.
        raise DataError("covariates takes a list of names, not an iterator. Wrap it in list().")
    items = covariates if isinstance(covariates, list | tuple) else [covariates]
    if any(isinstance(item, xr.DataArray | xr.Dataset) for item in items):
        raise DataError('A raster among the covariates needs a name, as in {"elev": raster}.')
    if not any(isinstance(item, Mapping) for item in items):
        return covariates, {}
    pairs = [
        pair
        for item in items
        for pair in (item.items() if isinstance(item, Mapping) else [(item, None)])
    ]
    rasters = {name: source for name, source in pairs if source is not None}
    return tuple(name for name, _ in pairs), rasters


def is_by_name(background: Any) -> bool:
    return isinstance(background, Mapping) and not isinstance(background, xr.Dataset)


def check_steps(model: Any, background: Any, outliers: Any) -> None:
    outliers = None if is_auto(outliers) else outliers
    if outliers is not None and not (is_fixed(outliers) and 2 <= outliers < math.inf):
        raise DataError(
            f'outliers= is a number of sds, at least 2 and often 4; or "auto", or None. It cannot '
            f"be {outliers!r}."
        )
    if getattr(model, "family", "gaussian") == "gaussian":
        return
    if background is not None:
        raise DataError("Counts take no background=. Give the raster as one of the covariates=.")
    if outliers is not None:
        raise DataError("outliers= judges Gaussian values, not counts. Leave it out.")
