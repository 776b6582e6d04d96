"""What the correlation among a period's instants adds to the variance of their mean, by blocks.

Each function takes the layers of one period, and `loadings` of their shape and then the orders.
"""

import uuid
from collections.abc import Callable, Iterator
from functools import partial

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.typing import Key

from bigspatial import progress
from bigspatial.aliases import Array
from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray
from bigspatial.engine.polygons import cover_of, joined_covers
from bigspatial.engine.prediction import Predictor, assemble, covariate_chunks, windows
from bigspatial.engine.routing import Bounds, probe_window, spatial_blocks
from bigspatial.engine.tasks import compute, fused, task
from bigspatial.gaussian.vecchia.errors_in_time import are_uncertain, cross_terms, summed_over_pairs
from bigspatial.gaussian.vecchia.joint_errors import joint_errors
from bigspatial.gaussian.vecchia.prediction import Anchors, Surroundings
from bigspatial.space.polygons import Polygons
from bigspatial.space.stacks import Stack, listed_targets
from bigspatial.space.targets import Lattice, Scattered, Window

_TARGETS_A_BLOCK, _BLOCKS_AT_ONCE = 2**14, 64
_SMALLEST_SIDE = 16
_POINTS_A_POLYGON, _FEWEST_POINTS = 2**15, 128  # At all its instants, and at each.


def kriged_cross_terms(
    predictor: Predictor, layers: Stack, loadings: Array, spacing: float
) -> Array:
    if isinstance(layers.layers[0], Lattice):
        return _on_lattice(predictor, layers, da.asarray(loadings))
    by_place = np.asarray(loadings).swapaxes(0, 1)
    if isinstance(layers.layers[0], Polygons):
        return _over_polygons(predictor, layers, by_place, spacing)
    return _at_points(predictor, layers, by_place)


def drawn_cross_terms(
    draw: Callable[[Scattered | Polygons], FloatArray], layers: Stack, loadings: Array
) -> FloatArray:
    """From the correlations of joint draws, which `draw` gives as (targets, draws). Not lazy."""
    instants, shape = len(layers.days), layers.shape[1:]
    loadings = np.asarray(loadings).reshape(instants, -1, loadings.shape[-1]).swapaxes(0, 1)

    def summed(draws: FloatArray, own: FloatArray) -> FloatArray:
        errors = np.nan_to_num(draws - draws.mean(axis=2, keepdims=True))
        return summed_over_pairs(errors @ errors.swapaxes(1, 2), own)

    if isinstance(layers.layers[0], Polygons):
        return summed(draw(layers.flat()).reshape(instants, *shape, -1).swapaxes(0, 1), loadings)
    (positions, covariates), totals = _listed(layers), np.zeros(len(loadings))
    for rows in _blocks(positions, loadings):
        flat = (np.concatenate(one[rows]) for one in (positions, covariates))
        draws = draw(Scattered.bare(*flat)).reshape(len(rows), instants, -1)
        totals[rows] = summed(draws, loadings[rows])
    return totals.reshape(shape)


def _listed(layers: Stack) -> tuple[FloatArray, FloatArray]:
    """Positions and covariates, by place and then by instant."""
    positions, covariates = zip(*map(listed_targets, layers.layers), strict=True)
    return np.stack(positions, axis=1), np.stack(covariates, axis=1)


def _blocks(positions: FloatArray, loadings: FloatArray) -> list[IntArray]:
    """Compact groups of the places that have anything to add."""
    places = np.flatnonzero(are_uncertain(loadings).any(axis=1))
    size = max(_TARGETS_A_BLOCK // positions.shape[1], 1)
    return [
        places[rows[start : start + size]]
        for rows in spatial_blocks(positions[places, 0])
        for start in range(0, len(rows), size)
    ]


def _at_points(predictor: Predictor, layers: Stack, loadings: FloatArray) -> FloatArray:
    (positions, covariates), totals = _listed(layers), np.zeros(len(loadings))

    def planned(rows: IntArray) -> Iterator[tuple[IntArray, Delayed]]:
        block = np.concatenate(positions[rows])
        if len(rows) > 1 and predictor.gatherer.planner.is_crowded(block):
            for half in np.array_split(rows, 2):
                yield from planned(half)
        else:
            own = {"positions": positions[rows], "covariates": covariates[rows]}
            yield rows, task(cross_terms, around(block), loadings=loadings[rows], **own)

    blocks = _blocks(positions, loadings)
    with progress.stage("Averaging over a period"):
        for start in range(0, len(blocks), _BLOCKS_AT_ONCE):
            around = predictor.around()
            some = [
                one for rows in blocks[start : start + _BLOCKS_AT_ONCE] for one in planned(rows)
            ]
            totals[np.concatenate([rows for rows, _ in some])] = np.concatenate(
                compute([one for _, one in some])
            )
    return totals


def _on_lattice(predictor: Predictor, layers: Stack, loadings: da.Array) -> da.Array:
    first, chunks = layers.layers[0], loadings.chunks[1:3]
    while (side := max(*chunks[0], *chunks[1])) > _SMALLEST_SIDE and any(
        predictor.gatherer.planner.is_crowded(_throughout(window, layers.days))
        for _, window in windows(first, chunks)
    ):
        chunks = da.core.normalize_chunks(-(-side // 2), first.shape)
    covariates = da.stack([covariate_chunks(one, chunks) for one in layers.layers])
    # A cluster would choose a shuffle, which holds every chunk before it gives any.
    arrays = [one.rechunk((-1, *chunks, -1), method="tasks") for one in (covariates, loadings)]
    name, around, inputs = f"period-{uuid.uuid4().hex}", predictor.around(), {}
    layer: dict[Key, object] = {}
    for (i, j), window in windows(first, chunks):
        summed = partial(_in_window, window=window, days=layers.days)
        run, (*taken, _, _) = fused(summed, around(_throughout(window, layers.days)), None, None)
        inputs.update({one.key: one for one in taken})
        layer[name, i, j] = (run, *(t.key for t in taken), *((a.name, 0, i, j, 0) for a in arrays))
    return assemble(name, layer, [*inputs.values(), *arrays], chunks)


def _throughout(window: Window, days: FloatArray) -> Bounds:
    probes = probe_window(window)
    centres = _at_each(probes.centres, days)
    halves = probes.radii[:, None, None] * (np.arange(centres.shape[2]) < TIME_AXIS)
    return Bounds(*((centres + side * halves).reshape(-1, centres.shape[2]) for side in (-1, 1)))


def _at_each(positions: FloatArray, days: FloatArray) -> FloatArray:
    repeated = np.repeat(positions[:, None], len(days), axis=1)
    repeated[:, :, TIME_AXIS] = days
    return repeated


def _in_window(
    around: Surroundings,
    covariates: FloatArray,
    loadings: FloatArray,
    window: Window,
    days: FloatArray,
) -> FloatArray:
    positions = _at_each(window.positions(), days)
    covariates, loadings = (
        one.reshape(len(days), len(positions), one.shape[-1]).swapaxes(0, 1)
        for one in (covariates, loadings)
    )
    return cross_terms(around, positions, covariates, loadings).reshape(window.shape)


def _over_polygons(
    predictor: Predictor, layers: Stack, loadings: FloatArray, spacing: float
) -> FloatArray:
    wanted, totals = are_uncertain(loadings), np.zeros(len(loadings))
    most, rule = max(_POINTS_A_POLYGON // len(layers.days), _FEWEST_POINTS), predictor.rule.value
    polygons = np.flatnonzero(wanted.any(axis=1))
    with progress.stage("Averaging over a period", len(polygons)) as stage:
        for start in range(0, len(polygons), _BLOCKS_AT_ONCE):
            some, around, tasks = polygons[start : start + _BLOCKS_AT_ONCE], predictor.around(), {}
            for index in some:
                instants = np.flatnonzero(wanted[index]).tolist()
                found = {
                    k: cover_of(rule, layers.layers[k], index, spacing, most) for k in instants
                }
                if covers := {k: cover for k, cover in found.items() if cover}:
                    near = around(np.vstack([cover["positions"] for cover in covers.values()]))
                    own = {"covers": [*covers.values()], "loadings": loadings[index, [*covers]]}
                    tasks[index] = task(_of_polygon, near, predictor.anchors(), **own)
            totals[[*tasks]] = compute([*tasks.values()])
            stage.advance(len(some))
    return totals


def _of_polygon(
    around: Surroundings,
    anchors: Anchors | None,
    covers: list[dict[str, FloatArray]],
    loadings: FloatArray,
) -> float:
    points, sums = joined_covers(covers)
    prediction = around.predict(points["positions"], points["covariates"], anchors)
    errors = joint_errors(around, anchors, points["positions"])
    weights = np.concatenate([cover["weights"] for cover in covers])
    instant = np.repeat(np.arange(len(covers)), [len(cover["weights"]) for cover in covers])
    each = [instant == k for k in range(len(covers))]
    root = np.array([errors.loadings_of_sum(own * weights * prediction.stretches) for own in each])
    if (patterned := prediction.patterned) is not None:
        rows = map(np.flatnonzero, each)
        root = np.hstack(
            [root, [patterned.take(own).loadings_of_sum(weights[own]) for own in rows]]
        )
    on_mean, among = sums(prediction.loadings), around.fitted.coefficient_covariance
    covariance = root @ root.T + on_mean @ prediction.among_used(among) @ on_mean.T
    return float(summed_over_pairs(covariance[None], loadings[None])[0])
