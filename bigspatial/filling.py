"""One call from gappy data to a whole map."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.data.coordinates import axis_names
from bigspatial.data.domain import Domain
from bigspatial.data.gridding import back_on_lattice
from bigspatial.data.grids import grid
from bigspatial.data.points import key_of
from bigspatial.data.reading import coords_of, read_variables, space_of
from bigspatial.data.targets import Lattice, as_targets, is_lattice, narrowed
from bigspatial.errors import DataError, DataWarning
from bigspatial.models.arguments import check_interval, variable_names
from bigspatial.models.boragp import BORAGP
from bigspatial.models.fit import Fit
from bigspatial.models.model import Model
from bigspatial.models.nngp import NNGP

_LARGEST_IN_MEMORY = 4_000_000  # cells


def fill(
    data: Any,
    value: str | None = None,
    *,
    barriers: Any = None,
    inside: Any = None,
    resolution: float | str | None = None,
    model: Model | None = None,
    noise: bool = True,
    transform: str | None = None,
    interval: float | None = None,
    covariates: Sequence[str] = (),
    error: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    time: str | bool | None = None,
    quality: Any = None,
) -> xr.Dataset:
    """Read, choose a model, fit and predict.

    Parameters
    ----------
    data, coords, crs, time, quality
        As in `read`.
    value
        The variable to fill. It may be left out if there is only one.
    barriers, inside
        As in `Domain`, or a `Domain` itself. Correlation does not cross barriers, and cells on
        them are left empty.
    resolution
        The cell size of a new grid, as in `grid`. By default a lattice comes back on its own
        grid, and other data go onto one near their spacing.
    model
        By default an `NNGP`, or with barriers a `BORAGP`, whose kernel and trend are chosen by
        likelihood.
    noise
        True predicts the missing measurements, and leaves a lattice's observed cells as they
        are, with an sd of 0. False gives the noise-free field everywhere.
    transform
        "log" models the logarithm of a positive, skewed value.
    interval
        A probability, such as 0.95, for which to add lower and upper bounds.
    covariates, error, checkpoint
        As in `NNGP.fit`.

    Returns
    -------
    xarray.Dataset
        ``<value>`` and ``<value>_sd``, and on a lattice's own grid ``<value>_observed``.
        Beyond four million cells it is lazy.
    """
    _, filled = fit_and_fill(**locals())
    cells = max(array.size for array in filled.data_vars.values())
    return filled.compute() if cells <= _LARGEST_IN_MEMORY else filled


def fit_and_fill(
    data: Any,
    value: str | None = None,
    *,
    barriers: Any = None,
    inside: Any = None,
    resolution: float | str | None = None,
    model: Model | None = None,
    noise: bool = True,
    transform: str | None = None,
    interval: float | None = None,
    covariates: Sequence[str] = (),
    error: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> tuple[Fit, xr.Dataset]:
    """As `fill`, with the fit too, and always lazy. All that can be refused early is."""
    model = _completed(model, transform, barriers, inside)
    check_interval(interval)
    located = {name: reading.get(name) for name in ("coords", "crs")}
    data, value, covariates = variable_names(data, value, covariates, error, **located)
    points = read_variables(data, [value, *covariates, *([error] if error else [])], **reading)
    space, coords = space_of(points), coords_of(points)
    reading["coords"] = coords  # Fewer variables might not tell two pairs apart.
    fitting: dict[str, Any] = {"covariates": covariates, "error": error, "checkpoint": checkpoint}

    if resolution is None and is_lattice(data, coords=coords, crs=located["crs"]):
        own = narrowed(data, [value, *covariates])
        lattice = as_targets(own, space, covariates, coords=coords, crs=located["crs"])
        assert isinstance(lattice, Lattice)
        fit = model.fit(points, value, **fitting)
        if covariates or error:  # A cell that lacks one of these was observed all the same.
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                points = read_variables(data, [value], **reading)
        measured = points[key_of(points, value)].rename(value)
        return fit, _fill_lattice(fit, lattice, data, measured, noise, interval)

    if lacking := [name for name in covariates if name not in coords]:
        raise DataError(
            f"A new grid has no values of the covariate {lacking[0]!r}. Fit the model first, "
            "then predict at targets that have it."
        )
    axes = dict(zip(space.names, axis_names(space, coords, value), strict=True))
    where = None if resolution is None else grid(points, resolution).rename(axes)
    fit = model.fit(points, value, **fitting)
    return fit, fit.predict(fit.grid() if where is None else where, noise=noise, interval=interval)


def _completed(model: Any, transform: str | None, barriers: Any, inside: Any) -> Model:
    """The model, with those of `fill`'s arguments that belong to it."""
    if model is not None and not isinstance(model, Model):
        raise DataError(f"model must be like bs.NNGP(), or None, not a {type(model).__name__}.")
    settings: dict[str, Any] = {} if transform is None else {"transform": transform}
    if barriers is None and inside is None:
        return replace(model or NNGP(trend="auto"), **settings)  # type: ignore[type-var]
    model = model or BORAGP(trend="auto")
    if getattr(model, "domain", True) is not None:
        why = "has a domain already" if hasattr(model, "domain") else "knows no barriers"
        raise DataError(
            f"The model {type(model).__name__} {why}. With barriers= or inside=, leave the model "
            "out, or give a BORAGP or a VisGP that has no domain."
        )
    given = [one for one in (barriers, inside) if one is not None]
    is_domain = len(given) == 1 and isinstance(given[0], Domain)
    return replace(
        model, domain=given[0] if is_domain else Domain(barriers, inside=inside), **settings
    )


def _fill_lattice(
    fit: Fit,
    lattice: Lattice,
    source: xr.Dataset | xr.DataArray,
    points: xr.DataArray,
    noise: bool,
    interval: float | None,
) -> xr.Dataset:
    value = str(points.name)
    original = source[value] if isinstance(source, xr.Dataset) else source
    measured = back_on_lattice(points, lattice, original.dims)
    marginals = fit._marginals(noise, interval, "mean")
    filled = fit._predict(lattice, marginals, measured=measured if noise else None)
    flag = f"{value}_observed"
    filled[flag] = lattice.wrap({flag: ~np.isnan(measured)})[flag]
    filled[flag].attrs["long_name"] = f"whether {value} was observed"
    filled[value].attrs = points.attrs | filled[value].attrs
    filled[value].attrs["ancillary_variables"] += f" {flag}"
    filled.attrs = (source.attrs if isinstance(source, xr.Dataset) else {}) | filled.attrs
    return filled
