"""Opens what was saved: a fit of any model, or a neighbour graph."""

import os
from importlib import import_module
from typing import Any

from bigspatial.engine.stores import check_seal, damage_as_error, stored_header
from bigspatial.errors import DataError
from bigspatial.fit.fit import Fit
from bigspatial.fit.store import load_steps
from bigspatial.models.boragp import BORAGP
from bigspatial.models.nngp import NNGP
from bigspatial.models.visgp import VisGP
from bigspatial.solvers import neighbor_graph
from bigspatial.solvers.response.field import ConditionalFit, ResponsePosterior
from bigspatial.solvers.response.storage import is_fit, read_draws, read_fit

_MODELS = {model.__name__: model for model in (NNGP, BORAGP, VisGP)}

# The attribute that marks a store of another layout, and the module whose `load_fit` opens it.
_OTHER_STORES = {
    "bigspatial_fgp": "bigspatial.solvers.fused.solver",
    "bigspatial_latent": "bigspatial.solvers.latent.solver",
    "bigspatial_graphical": "bigspatial.solvers.graphical.solver",
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved `Fit`, which predicts exactly as the original did, or a `NeighborGraph`."""
    return (
        neighbor_graph.load_graph(path)
        if stored_header(path, neighbor_graph.ATTRIBUTE)
        else load_fit(path)
    )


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
