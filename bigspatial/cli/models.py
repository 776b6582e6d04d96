"""The models that `--model` can name, and how flags become one."""

from collections.abc import Mapping
from typing import Any

import bigspatial
from bigspatial.errors import DataError

_COMMON = ("neighbors", "order", "trend", "transform")

# The name on the command line: the class, and the flags that are its arguments.
MODELS = {
    "nngp": ("NNGP", _COMMON),
    "boragp": ("BORAGP", (*_COMMON, "search_radius")),
    "visgp": (
        "VisGP",
        (*_COMMON, "search_radius", "max_distance", "likelihood", "predictor", "optimizer"),
    ),
}
_DOMAIN_OPTIONS = ("layer", "buffer", "tolerance")


def build_model(flags: Mapping[str, Any]) -> Any:
    """The kernel and the trend are left to the data, as in `fill`, unless a flag sets them."""
    bounded = bool(flags["barriers"] or flags["inside"])
    name = flags["model"] or ("boragp" if bounded else "nngp")
    if bounded == (name == "nngp"):
        need = (
            "knows no barriers; use boragp or visgp" if bounded else "needs --barriers or --inside"
        )
        raise DataError(f"--model {name} {need}.")
    class_name, arguments = MODELS[name]
    usable = {*arguments, *(_DOMAIN_OPTIONS if bounded else ())}
    for flag in (*_DOMAIN_OPTIONS, *(flag for _, names in MODELS.values() for flag in names)):
        if flags[flag] is not None and flag not in usable:
            raise DataError(f"--{flag.replace('_', '-')} does not apply to --model {name}.")

    given = {flag: flags[flag] for flag in arguments if flags[flag] is not None}
    if bounded:
        barriers, inside = (list(flags[role]) or None for role in ("barriers", "inside"))
        options = {option: flags[option] for option in _DOMAIN_OPTIONS}
        given["domain"] = bigspatial.Domain(barriers, inside=inside, **options)
    kernel = None if flags["nu"] is None else bigspatial.Matern(nu=flags["nu"])
    return getattr(bigspatial, class_name)(kernel, **({"trend": "auto"} | given))


def domain_files(flags: Mapping[str, Any]) -> list[str]:
    """They are inputs too: a change to one starts a job afresh."""
    return [source for source in (*flags["barriers"], *flags["inside"]) if source != "land"]
