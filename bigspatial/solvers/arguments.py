"""Checks of what users pass to models and fits."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from bigspatial.aliases import Where
from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import (
    Duration,
    Kernel,
    Parameter,
    check_parameter,
    duration_in_days,
    has_time,
    is_fixed,
    joined,
)
from bigspatial.covariance.terms import Unevenness
from bigspatial.deferred import is_a
from bigspatial.engine.patterns import Patterns
from bigspatial.errors import DataError
from bigspatial.gaussian.transforms import Transform
from bigspatial.space.crs import Space, to_distance
from bigspatial.space.units import parse_length
from bigspatial.wording import listed

if TYPE_CHECKING:
    from bigspatial.io.read.domain import Domain
    from bigspatial.models.model import Model
    from bigspatial.space.regions import WaterBody

AnyModel = TypeVar("AnyModel", bound="Model")


def name_of(key: object) -> str:
    """A label as text. A day has no time."""
    if isinstance(key, pd.Timestamp | np.datetime64):
        return pd.Timestamp(key).isoformat().removesuffix("T00:00:00")
    return str(int(key) if isinstance(key, float) and key.is_integer() else key)


def check_choice(name: str, value: object, choices: Sequence[str | None]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_transform(setting: object) -> None:
    for one in setting.values() if isinstance(setting, Mapping) else [setting]:
        if not is_auto(one):
            Transform.parse(one)


def transform_setting(model: "Model", variable: str) -> str | None:
    setting = model.transform
    return setting.get(variable) if isinstance(setting, Mapping) else setting


def transform_of(model: "Model", variable: str) -> Transform:
    """Of a model whose "auto" has been settled."""
    return Transform.parse(transform_setting(model, variable))


def check_count(name: str, value: object, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_interval(interval: object) -> None:
    if interval is not None and not (isinstance(interval, Real) and 0 < float(interval) < 1):
        raise DataError(f"interval is a probability such as 0.95, not {interval!r}.")


def check_domain(domain: object) -> None:
    if domain is not None and not is_a(domain, "io.read.domain", "Domain"):
        raise DataError(f'domain must be like bs.Domain("land"), not a {type(domain).__name__}.')


def check_length(length: float | str | None) -> None:
    if length is not None:
        parse_length(length)


def check_family_parameter(name: str, value: Parameter) -> None:
    """As `check_parameter`, and for the parameters that a family has of its own."""
    check_parameter(name, value)
    kind = name.rpartition(".")[2]
    if kind in ("dispersion", "df") and is_fixed(value) and cast(float, value) <= 0:
        raise DataError(f"{name} must be positive, not {value!r}.")
    if kind == "power" and is_fixed(value) and not 1 < cast(float, value) < 2:
        raise DataError(f"{name} must lie between 1 and 2, not {value!r}.")


def check_kernel(kernel: object) -> None:
    if kernel is None:
        return
    if not isinstance(kernel, Kernel):
        raise DataError(f"kernel must be like bs.Matern(nu=0.5), or None, not {kernel!r}.")
    for part in kernel.parts:
        if isinstance(part.range, str):
            parse_length(part.range)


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
        check_family_parameter(name, value)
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


def check_uneven(uneven: object) -> None:
    if not isinstance(uneven, bool | np.bool_ | Unevenness) and not is_auto(uneven):
        raise DataError(f'uneven must be True, False or "auto", not {uneven!r}.')


def is_auto(uneven: object) -> bool:
    return isinstance(uneven, str) and uneven == "auto"


def must_be_uneven(uneven: object) -> bool:
    return bool(uneven) and not is_auto(uneven)


def has_kernel_in_time(model: "Model") -> bool:
    """A model may have no kernel, or a mapping of them."""
    return isinstance(model.kernel, Kernel) and has_time(model.kernel)


def refuse_uneven(uneven: object, what: str) -> None:
    """Where the variance must be even. "auto" then leaves it so."""
    if must_be_uneven(uneven):
        raise DataError(f"{what} takes the variance to be the same everywhere. Leave uneven= out.")


def refuse_patterns(patterns: object, what: str) -> None:
    """Where there can be none. "auto" then takes none."""
    if patterns and not is_auto(patterns):
        raise DataError(f"{what} takes no lasting patterns. Leave patterns= out.")


def with_patterns_setting(model: AnyModel, patterns: object) -> AnyModel:
    """A model that has no such setting stays as it is."""
    return with_settings(model, patterns=patterns) if model.patterns else model


def with_patterns_of(fixed: AnyModel, original: "Model") -> AnyModel:
    """A fit's fixed model, which learns its patterns again if the `original` learnt them."""
    return fixed if isinstance(original.patterns, Patterns) else with_patterns_setting(fixed, True)


def with_settings(model: AnyModel, **settings: object) -> AnyModel:
    """A copy with these changed. Every model is a dataclass, though their base class is not."""
    return replace(cast(Any, model), **settings)


def takes(model: "Model", setting: str) -> bool:
    return setting in {one.name for one in fields(cast(Any, model))}


def check_names(argument: str, mentioned: Iterable[object], names: Sequence[str]) -> None:
    if unknown := [name for name in dict.fromkeys(mentioned) if name not in names]:
        raise DataError(
            f"{argument} names {listed(unknown, limit=5)}, which is not among the variables: "
            f"{listed(names, limit=12)}. Correct it, or add it to value."
        )


def changes_in_time(domain: "Domain | None") -> bool:
    return domain is not None and domain._changes


def waters_of(domain: "Domain | None") -> "list[WaterBody]":
    """The bodies of water that it is `inside`."""
    return [] if domain is None else domain._waters


class ReferenceSites:
    """The sites given as `reference`, which a model can show and compare."""

    def __init__(self, where: Where) -> None:
        self.where = where

    def __repr__(self) -> str:
        return "<sites>"


def threshold_of(threshold: object, variable: str, variables: Sequence[str]) -> float | None:
    """One for all the variables, or some of them by name."""
    check_threshold(threshold)
    if isinstance(threshold, Mapping):
        check_names("threshold", [*threshold], variables)
        threshold = threshold.get(variable)
    return cast("float | None", threshold)


def check_threshold(threshold: object) -> None:
    if isinstance(threshold, Mapping):
        for level in threshold.values():
            check_threshold(level)
    elif threshold is not None and not (
        isinstance(threshold, Real) and np.isfinite(float(threshold))
    ):
        raise DataError(f"threshold must be a number in the value's units, not {threshold!r}.")
