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
    """Open a saved fit, or a saved neighbour graph.

    A fit that is loaded predicts as the original did, and needs none of its source files. Nothing
    in the store is run as code.

    Parameters
    ----------
    path : str or path
        A store that was written by `Fit.save`, `NeighborGraph.save` or ``bigspatial fit``.

    Returns
    -------
    Fit, Posterior or NeighborGraph
        Whichever was saved.

    Examples
    --------
    >>> import bigspatial as bs
    >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
    >>> fit.save("nickel.zarr")
    >>> bs.load("nickel.zarr").params["range"] == fit.params["range"]
    True
    """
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
