"""Joint conditional draws: the predicted mean, plus a draw of the prediction's error.

A large lattice is drawn coarsely first, and then tile by tile. Each tile conditions on the
coarse cells and on the tiles beside it that came earlier, so the tiles leave no seams.

The error is that of beta, plus that of the field. For the field's, targets are put in hash order,
and each is conditioned on its nearest observations and anchors, and on its 30 nearest earlier
targets. The anchors' errors are drawn first, so draws have the predicted sd. With all sites as
neighbours and up to 4,096 targets, it is the dense conditional distribution instead. Random numbers
are a hash of the seed, the draw and the position, so a seed gives the same draws on any cluster.

The variance of an areal mean is that of the weighted sum under the same chain of conditionals,
which one pass backwards through the chain finds.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.deferred import spatial
from bigspatial.engine.prediction import Predictor, assemble, covariate_chunks, windows
from bigspatial.engine.routing import probe_window, spatial_blocks
from bigspatial.engine.tasks import compute, task
from bigspatial.errors import DataError
from bigspatial.gaussian.transforms import IDENTITY, Transform
from bigspatial.gaussian.vecchia.joint_errors import ChainedErrors, DenseErrors, joint_errors
from bigspatial.gaussian.vecchia.prediction import Anchors, FittedField, Prediction, Surroundings
from bigspatial.geometry.coordinates import squared_distance_to_box
from bigspatial.graphs.hashing import standard_normals
from bigspatial.linalg.dense import covariance_root
from bigspatial.space.targets import Lattice, Scattered, Window

MOST_SCATTERED_TARGETS = 2_000_000
_TILE = 256  # Fixed, since the draws depend on it.
_COARSE_STEP = 16
_DRAWS_PER_CHUNK = 32


@dataclass(frozen=True)
class Draws:
    """Some of the draws. Each depends on the seed and on its own number alone."""

    numbers: range
    seed: int
    transforms: tuple[Transform, ...] = (IDENTITY,)  # Of each variable.

    def normals(self, keys: IntArray) -> FloatArray:
        return standard_normals(keys, self.numbers, self.seed)

    def batches(self) -> list["Draws"]:
        starts = range(0, len(self.numbers), _DRAWS_PER_CHUNK)
        return [replace(self, numbers=self.numbers[i : i + _DRAWS_PER_CHUNK]) for i in starts]

    def finish(self, prediction: Prediction, errors: FloatArray, fitted: FittedField) -> FloatArray:
        """Add the mean, and the part of the error that all targets share through beta."""
        covariance = fitted.coefficient_covariance
        normals = self.normals(-1 - np.arange(len(covariance)))  # No site has a negative key.
        beta_errors = covariance_root(covariance) @ normals
        if prediction.used is not None:
            beta_errors = beta_errors[prediction.used]
        shared = np.einsum("tc,cd->td", prediction.loadings, beta_errors)
        if prediction.patterned is not None:
            shared += prediction.patterned.draw(self.normals)
        values = prediction.mean[:, None] + prediction.stretches[:, None] * errors + shared
        return self.transforms[0].back(values)


def draw_together(
    around: Surroundings,
    anchors: Anchors | None,
    positions: FloatArray,
    covariates: FloatArray,
    draws: Draws,
    reduce: Callable[[FloatArray], FloatArray] = np.asarray,
) -> FloatArray:
    """(targets, draws) in one task. `reduce` may combine the targets as the draws are made."""
    prediction = around.predict(positions, covariates, anchors)
    errors = joint_errors(around, anchors, positions)
    batches = (
        batch.finish(prediction, errors.draw(batch.normals(errors.keys)), around.fitted)
        for batch in draws.batches()
    )
    return np.hstack([reduce(batch) for batch in batches])


def simulate_points(predictor: Predictor, targets: Scattered, draws: Draws) -> FloatArray:
    if len(targets) > MOST_SCATTERED_TARGETS:
        raise DataError(
            f"Scattered targets are drawn in one task, so there may be at most "
            f"{MOST_SCATTERED_TARGETS:,}, not {len(targets):,}. Simulate on a lattice instead."
        )
    values = np.full((len(targets), len(draws.numbers)), np.nan)
    valid = predictor.usable(targets)
    if len(valid):
        rows = valid[np.concatenate(spatial_blocks(targets.positions[valid]))]
        block = {"positions": targets.positions[rows], "covariates": targets.covariates[rows]}
        around = predictor.around()(block["positions"])
        values[rows] = compute(
            [task(draw_together, around, predictor.anchors(), draws=draws, **block)]
        )[0]
    return values


@dataclass(frozen=True, eq=False)
class _DrawnTile(HoldsArrays):
    """All that the draws of one tile share."""

    located: BoolArray
    errors: DenseErrors | ChainedErrors | None
    borrowed: list[IntArray]  # The cells that it conditions on, in each earlier window.


def simulate_lattice(predictor: Predictor, lattice: Lattice, draws: Draws) -> da.Array:
    """Lazy (rows, columns, draws)."""
    chunks = da.core.normalize_chunks(_TILE, lattice.shape)
    places, tiles = zip(*windows(lattice, chunks), strict=True)
    covariates = covariate_chunks(lattice, chunks)
    covariate_blocks = covariates.to_delayed(optimize_graph=False)
    around, anchors, batches = predictor.around(), predictor.anchors(), draws.batches()
    every, plan = list(tiles), [(0, [])] if len(tiles) == 1 else _plan(tiles)
    if len(tiles) > 1:
        every.append(lattice.window(*[slice(None, None, _COARSE_STEP)] * 2))

    name = f"simulate-{uuid.uuid4().hex}"
    layer: dict[tuple[object, ...], tuple[object, ...]] = {}
    inputs: list[Delayed] = []
    for index, earlier in plan:
        window, near = every[index], around(every[index])
        inputs.append(
            tile := task(
                _prepare, near, anchors, window=window, earlier=[every[i] for i in earlier]
            )
        )
        for k, batch in enumerate(batches):
            known = [(f"errors-{name}", i, k) for i in earlier]
            layer[f"errors-{name}", index, k] = (
                partial(_draw_errors, draws=batch),
                tile.key,
                *known,
            )
        if index < len(tiles):
            i, j = places[index]
            inputs.append(
                mean := task(_predict, near, anchors, covariate_blocks[i, j, 0], window=window)
            )
            for k, batch in enumerate(batches):
                finish = partial(_finish, draws=batch, fitted=predictor.fitted, shape=window.shape)
                layer[name, i, j, k] = (finish, mean.key, (f"errors-{name}", index, k))
    return assemble(name, layer, inputs, (*chunks, tuple(len(b.numbers) for b in batches)))


def _plan(tiles: tuple[Window, ...]) -> list[tuple[int, list[int]]]:
    """Each window with those drawn before it. The coarse one is numbered after the tiles.

    Tiles that touch get different colours, found in space so that the date line and the poles
    need no care. Drawing colour by colour keeps the chains of dependence short.
    """
    meshes = [probe_window(tile).centres for tile in tiles]
    meshes = [mesh if len(mesh) else np.zeros((1, mesh.shape[1])) for mesh in meshes]
    centres = np.array([(mesh.min(axis=0) + mesh.max(axis=0)) / 2 for mesh in meshes])
    radii = np.array(
        [np.linalg.norm(m - c, axis=1).max() for m, c in zip(meshes, centres, strict=True)]
    )
    touching: list[list[int]] = [[] for _ in tiles]
    for a, b in sorted(spatial.KDTree(centres).query_pairs(2.2 * radii.max())):
        if np.linalg.norm(centres[a] - centres[b]) <= 1.1 * (radii[a] + radii[b]):
            touching[a].append(b)
            touching[b].append(a)
    colours: list[int] = []
    for others in touching:
        taken = {colours[other] for other in others if other < len(colours)}
        colours.append(min(set(range(len(taken) + 1)) - taken))
    plan = [
        (index, [len(tiles), *(other for other in others if colours[other] < colours[index])])
        for index, others in enumerate(touching)
    ]
    return [(len(tiles), []), *plan]


def _prepare(
    around: Surroundings, anchors: Anchors | None, window: Window, earlier: list[Window]
) -> _DrawnTile:
    positions = window.positions()
    located = around.rule.is_open(positions)
    positions = positions[located]
    if not len(positions):
        return _DrawnTile(located, None, [])
    box = np.array([positions.min(axis=0), positions.max(axis=0)])
    step = np.linalg.norm(box[1] - box[0]) / max(window.shape)
    margin = 3 * _COARSE_STEP * step if step else np.inf
    others = [other.positions() for other in earlier]
    borrowed = [
        np.flatnonzero((squared_distance_to_box(o, box) <= margin**2) & around.rule.is_open(o))
        for o in others
    ]
    drawn = (
        np.vstack([o[rows] for o, rows in zip(others, borrowed, strict=True)]) if others else None
    )
    return _DrawnTile(located, joint_errors(around, anchors, positions, drawn), borrowed)


def _draw_errors(tile: _DrawnTile, *earlier: FloatArray, draws: Draws) -> FloatArray:
    errors = np.full((len(tile.located), len(draws.numbers)), np.nan)
    if tile.errors is not None:
        known = [other[rows] for other, rows in zip(earlier, tile.borrowed, strict=True)]
        normals = draws.normals(tile.errors.keys)
        errors[tile.located] = tile.errors.draw(normals, np.vstack(known) if known else None)
    return errors


def _predict(
    around: Surroundings, anchors: Anchors | None, covariates: FloatArray, window: Window
) -> tuple[BoolArray, Prediction]:
    positions = window.positions()
    covariates = covariates.reshape(len(positions), -1)
    valid = around.rule.usable(positions, covariates)
    return valid, around.predict(positions[valid], covariates[valid], anchors)


def _finish(
    predicted: tuple[BoolArray, Prediction],
    errors: FloatArray,
    draws: Draws,
    fitted: FittedField,
    shape: tuple[int, int],
) -> FloatArray:
    valid, prediction = predicted
    values = np.full(errors.shape, np.nan)
    values[valid] = draws.finish(prediction, errors[valid], fitted)
    return values.reshape(*shape, -1)
