"""Models, kernels, labels, trends and scales as the JSON of a store's header, and back."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from bigspatial.covariance.kernels import (
    DampedCosine,
    ExtendedCosine,
    ExtendedMatern,
    Kernel,
    Matern,
    SpaceTime,
    is_fixed,
    joined,
)
from bigspatial.covariance.parameters import Scales
from bigspatial.deferred import is_a
from bigspatial.gaussian.least_squares import Trend
from bigspatial.solvers.sites import Labels
from bigspatial.space.crs import Space
from bigspatial.space.times import Clock

_KERNELS = {kind.__name__: kind for kind in (Matern, DampedCosine, ExtendedMatern, ExtendedCosine)}


def settings_of(thing: Any) -> Any:
    """A model or kernel as JSON. A prior becomes None: `fit` ignored it."""
    if isinstance(thing, SpaceTime):
        return _fields(thing)
    if isinstance(thing, Kernel):
        return [_fields(part) for part in thing.parts]
    return _fields(thing)


def _fields(thing: Any) -> dict[str, Any]:
    described: dict[str, Any] = {"type": type(thing).__name__}
    for name, value in ((f.name, getattr(thing, f.name)) for f in fields(thing)):
        value = repr(value) if is_a(value, "io.read.domain", "Domain") else value
        plain = value if is_fixed(value) or isinstance(value, str | np.bool_ | tuple) else None
        described[name] = settings_of(value) if isinstance(value, Kernel) else plain
    return described


def restored_kernel(parts: list[dict[str, Any]] | dict[str, Any] | None) -> Kernel | None:
    if parts is None:
        return None
    if isinstance(parts, dict):
        return SpaceTime(restored_kernel(parts["kernel"]), parts["time_range"])
    return joined([_KERNELS[part["type"]](**tupled(part)) for part in parts])


def described(labels: Labels, trend: Trend, scales: Scales) -> dict[str, Any]:
    return {"labels": asdict(labels), "trend": asdict(trend), "scales": asdict(scales)}


def restored(header: dict[str, Any]) -> tuple[Labels, Trend, Scales]:
    """The inverse of `described`."""
    scales = Scales(**tupled(header["scales"]) | {"frame": np.array(header["scales"]["frame"])})
    return (
        restored_labels(header["labels"]),
        restored_trend(header["trend"], len(scales.frame)),
        scales,
    )


def restored_labels(named: Any) -> Labels:
    tuples = {name: tuple(named[name]) for name in ("covariates", "coords", "namesakes")}
    clock = Clock(**named["clock"]) if named["clock"] else None
    return Labels(**named | tuples | {"space": Space(**named["space"]), "clock": clock})


def restored_trend(saved: dict[str, Any], dimensions: int) -> Trend:
    arrays = {name: np.array(saved[name], dtype=float) for name in ("centres", "spreads")}
    return Trend(**tupled(saved) | arrays | {"axes": np.reshape(saved["axes"], (-1, dimensions))})


def restored_errors(errors: dict[str, float | None]) -> dict[str, float]:
    """JSON has no NaN."""
    return {name: np.nan if error is None else error for name, error in errors.items()}


def tupled(settings: dict[str, Any]) -> Any:
    return {k: tuple(v) if isinstance(v, list) else v for k, v in settings.items() if k != "type"}
