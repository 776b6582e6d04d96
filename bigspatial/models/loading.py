"""Opens what was saved: a fit of any model, or a neighbour graph."""

from typing import Any

import bigspatial as bs
from bigspatial.aliases import PathLike
from bigspatial.engine.stores import stored_header
from bigspatial.errors import DataError
from bigspatial.fit import store
from bigspatial.fit.fit import Fit
from bigspatial.models.model import MODELS_BY_NAME, Model
from bigspatial.solvers import neighbor_graph


def load(path: PathLike) -> Any:
    """Open a saved `Fit`, which predicts exactly as the original did, or a `NeighborGraph`."""
    is_graph = stored_header(path, neighbor_graph.ATTRIBUTE)
    return neighbor_graph.load_graph(path) if is_graph else load_fit(path)


def load_fit(path: PathLike) -> Fit:
    def model_named(name: str) -> type[Model]:
        if name in bs.__all__:
            getattr(bs, name)  # The package imports each of its models on first use.
        if name not in MODELS_BY_NAME:
            raise DataError(
                f"{path} holds a model, {name!r}, that this release lacks. Upgrade bigspatial; or, "
                "if the model is your own, import it first."
            )
        return MODELS_BY_NAME[name]

    return store.load_fit(path, model_named)
