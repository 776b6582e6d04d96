"""Checks of what users pass to models and fits."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import (
    Duration,
    Kernel,
    check_parameter,
    duration_in_days,
    has_time,
    is_fixed,
    joined,
)
from bigspatial.covariance.terms import Unevenness
from bigspatial.deferred import is_a
from bigspatial.errors import DataError
from bigspatial.io.read.observations import default_value
from bigspatial.io.read.sources import open_source
from bigspatial.space.crs import Space, to_distance
from bigspatial.space.units import parse_length


def name_of(key: Any) -> str:
    """A label as text. A day has no time."""
    if isinstance(key, pd.Timestamp | np.datetime64):
        return pd.Timestamp(key).isoformat().removesuffix("T00:00:00")
    return str(int(key) if isinstance(key, float) and key.is_integer() else key)


def check_choice(name: str, value: object, choices: Sequence[str | None]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_interval(interval: Any) -> None:
    if interval is not None and not (isinstance(interval, Real) and 0 < float(interval) < 1):
        raise DataError(f"interval is a probability such as 0.95, not {interval!r}.")


def variable_names(
    data: Any,
    value: str | Sequence[str] | None,
    covariates: Sequence[str] | None,
    error: str | None,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    **reading: Any,
) -> tuple[Any, str, tuple[str, ...]]:
    """The opened data, the value's name and the covariates' names."""
    reading |= {"coords": coords, "crs": crs}
    values = [value] if isinstance(value, str) else value
    listed = covariates if isinstance(covariates, list | tuple) else [covariates]
    wanted = [name for name in (value, *listed, error) if isinstance(name, str)]
    data = open_source(data, wanted if isinstance(value, str) else None, **reading)
    if isinstance(value, str) and isinstance(data, xr.Dataset) and value not in data.variables:
        values = [last if (last := value.rpartition("/")[2]) in data.variables else value]
    if values is None:
        values = [default_value(data, **reading)]
    if not isinstance(values, Sequence) or len(values) != 1 or not isinstance(values[0], str):
        raise DataError(f"value must be the name of one variable, not {value!r}.")
    names: Any = () if covariates is None else covariates
    names = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    if isinstance(names, dict) or not all(isinstance(name, str) for name in [*names, error or ""]):
        raise DataError("covariates and error take names of variables in the data.")
    every = [values[0], *names]
    if twice := [name for name in every if every.count(name) > 1]:
        raise DataError(
            f"{twice[0]!r} is named twice among the value and the covariates, which makes them "
            "collinear. Name it once."
        )
    return data, values[0], tuple(names)


def check_domain(domain: object) -> None:
    if domain is not None and not is_a(domain, "io.read.domain", "Domain"):
        raise DataError(f'domain must be like bs.Domain("land"), not a {type(domain).__name__}.')


def check_length(length: float | str | None) -> None:
    if length is not None:
        parse_length(length)


def check_kernel(kernel: object) -> None:
    if kernel is None:
        return
    if not isinstance(kernel, Kernel):
        raise DataError(f"kernel must be like bs.Matern(nu=0.5), or None, not {kernel!r}.")
    for part in kernel.parts:
        if isinstance(part.range, str):
            parse_length(part.range)


def has_kernel_in_time(model: Any) -> bool:
    """A model may have no kernel, or a mapping of them."""
    kernel = getattr(model, "kernel", None)
    return isinstance(kernel, Kernel) and has_time(kernel)


def range_in_units(given: Any, space: Space) -> Any:
    return to_distance(given, space) if isinstance(given, str) else given


def overridden(
    values: dict[str, float], overrides: dict[str, Any], space: Space
) -> dict[str, float]:
    """A fit's parameters, with those that the user gave to `log_likelihood`."""
    values = dict(values)
    for name, value in overrides.items():
        check_choice("A parameter's name", name, [*values, "beta"])
        if name.rpartition(".")[2] == "range":
            value = range_in_units(value, space)
        elif name.endswith("time_range") and isinstance(value, Duration):
            value = duration_in_days(value, name)
        if not is_fixed(value):
            raise DataError(f"{name} must be a number, not {value!r}.")
        check_parameter(name, value)
        values[name] = float(value)
    return values


def given_coefficients(given: Any, names: Iterable[str], key: str = "beta") -> FloatArray:
    """An override of the coefficients of these names. One with names may be in any order."""
    names = list(names)
    if isinstance(given, pd.Series) and given.index.inferred_type == "string":
        given = given if list(given.index) == names else given.to_dict()
    if isinstance(given, Mapping) and {*given} == {*names}:
        given = [given[name] for name in names]
    given = np.asarray(given)
    if given.shape != (len(names),) or not all(is_fixed(b) and np.isfinite(b) for b in given):
        raise DataError(f"{key} must hold a number for each of the coefficients {names}.")
    return given.astype(float)


def kernel_in_units(kernel: Kernel | None, space: Space) -> Kernel | None:
    """The kernel with a number for each range that is written as a length."""
    if kernel is None:
        return None
    parts = tuple(replace(part, range=range_in_units(part.range, space)) for part in kernel.parts)
    return joined(parts) if parts else kernel


def in_units(length: float | str | None, space: Space) -> float | None:
    return None if length is None else to_distance(length, space)


def check_uneven(uneven: Any) -> None:
    if not isinstance(uneven, bool | np.bool_ | Unevenness) and not is_auto(uneven):
        raise DataError(f'uneven must be True, False or "auto", not {uneven!r}.')


def is_auto(uneven: Any) -> bool:
    return isinstance(uneven, str) and uneven == "auto"


def must_be_uneven(uneven: Any) -> bool:
    return bool(uneven) and not is_auto(uneven)


def refuse_uneven(uneven: Any, what: str) -> None:
    """Where the variance must be even. "auto" then leaves it so."""
    if must_be_uneven(uneven):
        raise DataError(f"{what} takes the variance to be the same everywhere. Leave uneven= out.")
