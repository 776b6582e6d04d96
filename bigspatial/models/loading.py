"""Opens what was saved: a fit of any model, or a neighbour graph."""

import os
from importlib import import_module
from typing import Any

from bigspatial.engine.stores import check_seal, damage_as_error, stored_header
from bigspatial.errors import DataError
from bigspatial.models import graph
from bigspatial.models.boragp import BORAGP
from bigspatial.models.conditional_fit import ConditionalFit
from bigspatial.models.fit import Fit
from bigspatial.models.nngp import NNGP
from bigspatial.models.response_posterior import ResponsePosterior
from bigspatial.models.steps.storing import load_steps
from bigspatial.models.storage import is_fit, read_draws, read_fit
from bigspatial.models.visgp import VisGP

_MODELS = {model.__name__: model for model in (NNGP, BORAGP, VisGP)}

# The attribute that marks a store of another layout, and the module whose `load_fit` opens it.
_OTHER_STORES = {
    "bigspatial_fgp": "bigspatial.models.fgp.storage",
    "bigspatial_latent": "bigspatial.models.latent.loading",
    "bigspatial_graphical": "bigspatial.models.graphical.storage",
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved `Fit`, which predicts exactly as the original did, or a `NeighborGraph`."""
    return graph.load_graph(path) if stored_header(path, graph.ATTRIBUTE) else load_fit(path)


def is_saved_fit(path: str | os.PathLike[str]) -> bool:
    """Of any model."""
    return is_fit(path) or any(stored_header(path, attribute) for attribute in _OTHER_STORES)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    check_seal(path)
    fit = _without_steps(path)
    fit._steps = load_steps(path)
    return fit


def _without_steps(path: str | os.PathLike[str]) -> Fit:
    for attribute, module in _OTHER_STORES.items():
        if stored_header(path, attribute):
            return import_module(module).load_fit(path)
    settings, observed, estimate = read_fit(path)
    kind = settings.pop("type", None)
    if kind not in _MODELS:
        raise DataError(
            f"{path} holds a model, {kind!r}, that this release lacks. Upgrade bigspatial."
        )
    with damage_as_error(path):
        model = _MODELS[kind](**settings)
        as_fitted = _MODELS[kind](**settings | estimate.report.resolved)
    conditioning = as_fitted._conditioning(observed)
    conditioning.graph(estimate.field.metric)
    if draws := read_draws(path):
        return ResponsePosterior(model, conditioning, estimate, *draws)
    return ConditionalFit(model, conditioning, estimate)
