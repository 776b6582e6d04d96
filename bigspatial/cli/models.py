"""The models that `--model` can name, and how flags become one."""

from collections.abc import Mapping
from typing import Any

import bigspatial

# The name on the command line: the class, and the flags that are its arguments.
MODELS = {
    "nngp": ("NNGP", ("neighbors", "order", "trend", "transform")),
}
_DEFAULT = "nngp"


def asks_for_model(flags: Mapping[str, Any]) -> bool:
    """Whether any flag takes the choice of model away from `fill`."""
    choices = {"model", "nu", *(name for _, names in MODELS.values() for name in names)}
    return any(flags[name] is not None for name in choices - {"transform"})


def build_model(flags: Mapping[str, Any]) -> Any:
    """The kernel and the trend are left to the data, as in `fill`, unless a flag sets them."""
    class_name, arguments = MODELS[flags["model"] or _DEFAULT]
    kernel = None if flags["nu"] is None else bigspatial.Matern(nu=flags["nu"])
    given = {name: flags[name] for name in arguments if flags[name] is not None}
    return getattr(bigspatial, class_name)(kernel, **({"trend": "auto"} | given))
