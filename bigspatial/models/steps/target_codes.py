"""Fill codes in the targets' covariates, which the fit's own covariates show to be no values."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.data.fill_codes import looks_like_a_code
from bigspatial.data.stacks import Stack
from bigspatial.engine.tasks import compute, task
from bigspatial.errors import warn
from bigspatial.gaussian.trend import Trend

_ORDINARY_SDS = 4.0
_VOID = 2.5  # A code is this many times as far out as any other value.
_MOST_CODES = 4  # On each side.


def without_codes(targets: Any, names: Sequence[str], trend: Trend) -> Any:
    """With NaN in their place. `names` are those of the trend's first columns."""
    if not names:
        return targets
    layers = targets.layers if isinstance(targets, Stack) else [targets]
    arrays = {id(layer.covariates): layer.covariates for layer in layers}
    ends = _ends_of([*arrays.values()])
    codes = [
        _codes(np.unique(np.concatenate(values)), centre, sd)
        for *values, centre, sd in zip(*ends, trend.centres, trend.spreads, strict=False)
    ]
    if not any(codes):
        return targets
    for name, own in zip(names, codes, strict=True):
        if own:
            listed = " or ".join(f"{code:.7g}" for code in own)
            warn(
                f"The covariate {name!r} is {listed} at some targets, far from all its other "
                "values. That was taken for a fill code, so those targets are left empty."
            )
    blank: Any = partial(_blanked, codes=codes)
    layers = [copy(layer) for layer in layers]
    for layer in layers:
        array = layer.covariates
        layer.covariates = array.map_blocks(blank) if isinstance(array, da.Array) else blank(array)
    return replace(targets, layers=layers) if isinstance(targets, Stack) else layers[0]


def _ends_of(arrays: Sequence[Any]) -> list[list[FloatArray]]:
    lazy = [array.to_delayed().ravel() for array in arrays if isinstance(array, da.Array)]
    found = compute([task(_ends, block) for blocks in lazy for block in blocks]) if lazy else []
    return found + [_ends(array) for array in arrays if not isinstance(array, da.Array)]


def _ends(covariates: FloatArray) -> list[FloatArray]:
    """Each covariate's few lowest and highest values."""
    columns = covariates.reshape(-1, covariates.shape[-1]).T
    distinct = (np.unique(column[np.isfinite(column)]) for column in columns)
    return [np.r_[one[: _MOST_CODES + 1], one[-_MOST_CODES - 1 :]] for one in distinct]


def _codes(values: FloatArray, centre: float, sd: float) -> list[float]:
    codes: list[float] = []
    for outermost in (values[values < centre], values[values > centre][::-1]):
        distances = np.append(np.abs(outermost - centre), 0.0).clip(min=_ORDINARY_SDS * sd)
        count = 0
        for place, value in enumerate(outermost[:_MOST_CODES]):
            if not looks_like_a_code(value):
                break
            count = place + 1 if distances[place] > _VOID * distances[place + 1] else count
        codes += outermost[:count].tolist()
    return codes


def _blanked(covariates: FloatArray, codes: Sequence[Sequence[float]]) -> FloatArray:
    is_code = [np.isin(covariates[..., i], own) for i, own in enumerate(codes)]
    return np.where(np.stack(is_code, axis=-1), np.nan, covariates)
