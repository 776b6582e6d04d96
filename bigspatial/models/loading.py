"""Opens a saved fit of any model."""

import os

from bigspatial.errors import DataError
from bigspatial.models.conditioning import Conditioning
from bigspatial.models.fit import Fit
from bigspatial.models.nngp import NNGP
from bigspatial.models.storage import read_fit

_MODELS = {"NNGP": NNGP}


def load(path: str | os.PathLike[str]) -> Fit:
    """Open what `Fit.save` wrote. It predicts exactly as the original did."""
    settings, observed, estimate = read_fit(path)
    kind = settings.pop("type", None)
    if kind not in _MODELS:
        raise DataError(
            f"{path} holds a model, {kind!r}, that this release lacks. Upgrade bigspatial."
        )
    model = _MODELS[kind](**settings)
    patches = Conditioning(model.neighbors).patches(observed.partitions, estimate.field.metric)
    return Fit(model, observed, estimate, patches)
