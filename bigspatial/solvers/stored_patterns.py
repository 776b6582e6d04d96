"""Learnt patterns as a group of a store: a part for each tile, with its arrays laid flat."""

from types import SimpleNamespace

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.engine.patterns import Patterns
from bigspatial.engine.tasks import task
from bigspatial.gaussian.patterns.learning import FOLDS, TilePatterns, TileSummary
from bigspatial.gaussian.patterns.levels import Climate
from bigspatial.gaussian.patterns.term import PatternTiles
from bigspatial.solvers.records import Group, Header, StoredRecord

_NUMBERS = "spacing", "reach", "nugget", "roughness"


def patterns_group(patterns: Patterns) -> Group:
    header: Header = {"tiling": vars(patterns.tiling), "climate": vars(patterns.climate)}
    header |= {"slopes": patterns.slopes, "spacing": patterns.spacing}
    return Group([task(_flat, basis) for basis in patterns.bases.tasks()], header)


def _flat(basis: TilePatterns) -> SimpleNamespace:
    sketch = dict(vars(basis.sketch))
    numbers = np.array([sketch.pop(name) for name in _NUMBERS])
    own = {name: array.ravel() for name, array in vars(basis).items() if name != "sketch"}
    return SimpleNamespace(numbers=numbers, **sketch, **own)


def restored_patterns(record: StoredRecord) -> Patterns:
    header = record.header
    tiling, climate = _with_arrays(header["tiling"]), _with_arrays(header["climate"])
    boxes = tiling["boxes"]  # JSON has no infinity.
    tiling["boxes"] = np.where(np.isnan(boxes), [[-np.inf], [np.inf]], boxes)
    slopes = np.array(header["slopes"], dtype=float)
    return Patterns(
        PatternTiles(**tiling), record.parts(_basis), Climate(**climate), slopes, header["spacing"]
    )


def _with_arrays(saved: Header) -> Header:
    return {k: np.array(v, dtype=float) if isinstance(v, list) else v for k, v in saved.items()}


def _basis(
    numbers: FloatArray,
    spans: FloatArray,
    patterns: FloatArray,
    completed: FloatArray,
    doubts: FloatArray,
    **arrays: FloatArray,
) -> TilePatterns:
    fields: Header = arrays | dict(zip(_NUMBERS, numbers.tolist(), strict=True))
    sketch = TileSummary(**fields)
    shape = len(sketch.places), len(doubts) // FOLDS
    return TilePatterns(
        sketch,
        spans.reshape(-1, 2),
        patterns.reshape(FOLDS, *shape),
        completed.reshape(shape).astype(bool),
        doubts.reshape(FOLDS, -1),
    )
