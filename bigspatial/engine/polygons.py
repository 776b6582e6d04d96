"""Means over polygons, with variances from the joint covariance of their points."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bigspatial import progress
from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray
from bigspatial.deferred import spatial
from bigspatial.engine.prediction import Predictor
from bigspatial.engine.routing import spatial_blocks
from bigspatial.engine.simulation import MOST_SCATTERED_TARGETS, Draws, draw_together
from bigspatial.engine.tasks import compute, task
from bigspatial.errors import DataError
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.vecchia.joint_errors import transformed_mean
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.gaussian.vecchia.prediction import Mixture, Surroundings
from bigspatial.space.polygons import Polygons

_FEWEST_POINTS, _MOST_POINTS = 1024, 65_536
_POINTS_PER_SITE = 4
_POLYGONS_AT_ONCE = 128
_SHARE_POINTS = 4096
_NEAR = 0.75  # In spacings: just over half a cell's diagonal.


def predict_polygons(
    predictor: Predictor, polygons: Polygons, spacing: float, marginals: Marginals
) -> FloatArray:
    """(polygons, outputs), with NaN for a polygon that lacks an area or a covariate."""
    outputs = np.full((len(polygons), len(marginals.suffixes)), np.nan)
    for indices, covers in covers_of(predictor.rule.value, polygons, spacing):
        around, mixture = predictor.around(), predictor.mixture()
        tasks = [
            task(_areal_mean, around(cover["positions"]), mixture, marginals=marginals, **cover)
            for cover in covers
        ]
        outputs[indices] = compute(tasks)
    return outputs


def observed_shares(
    predictor: Predictor, polygons: Polygons, spacing: float, days: float
) -> FloatArray:
    """How much of each polygon's water was near an observation, within so many days of its time."""
    shares = np.full(len(polygons), np.nan)
    for indices, covers in covers_of(predictor.rule.value, polygons, spacing, _SHARE_POINTS):
        around, limits = predictor.around(), {"radius": _NEAR * spacing, "days": days}
        shares[indices] = compute(
            [
                task(
                    _share,
                    around(c["positions"]),
                    at=c["positions"],
                    weights=c["weights"],
                    **limits,
                )
                for c in covers
            ]
        )
    return shares


def _share(
    around: Surroundings, at: FloatArray, weights: FloatArray, radius: float, days: float
) -> float:
    sites = around.index.positions
    lags = sites[:, TIME_AXIS] - at[0, TIME_AXIS]
    current = spatial.KDTree(sites[(lags >= -days) & (lags < days), :TIME_AXIS])
    return float(
        weights @ np.isfinite(current.query(at[:, :TIME_AXIS], distance_upper_bound=radius)[0])
    )


def simulate_polygons(
    predictor: Predictor, polygons: Polygons, spacing: float, draws: Draws
) -> FloatArray:
    """(polygons, draws). All their points are drawn together, so the means are joint too."""
    values = np.full((len(polygons), len(draws.numbers)), np.nan)
    most = min(MOST_SCATTERED_TARGETS // max(len(polygons), 1), _MOST_POINTS)
    if most < 16:
        raise DataError(
            f"At most {MOST_SCATTERED_TARGETS // 16:,} polygons can be simulated together, "
            f"not {len(polygons):,}. Simulate on a lattice instead."
        )
    found = list(covers_of(predictor.rule.value, polygons, spacing, most))
    if covers := [cover for _, batch in found for cover in batch]:
        block, reduce = joined_covers(covers)
        inputs = predictor.around()(block["positions"]), predictor.anchors()
        drawn = task(draw_together, *inputs, draws=draws, reduce=reduce, **block)
        values[[index for indices, _ in found for index in indices]] = compute([drawn])[0]
    return values


def joined_covers(
    covers: list[dict[str, FloatArray]],
) -> tuple[dict[str, FloatArray], Callable[[FloatArray], FloatArray]]:
    """All their positions and covariates, and what turns values there into the polygons' means."""
    points = {name: np.concatenate([cover[name] for cover in covers]) for name in covers[0]}
    starts = np.cumsum([0, *(len(cover["weights"]) for cover in covers[:-1])])
    return points, partial(_sums_by_polygon, weights=points.pop("weights"), starts=starts)


def _sums_by_polygon(values: FloatArray, weights: FloatArray, starts: IntArray) -> FloatArray:
    return np.add.reduceat(weights[:, None] * values, starts)


def covers_of(
    rule: Rule, polygons: Polygons, spacing: float, most: int = _MOST_POINTS
) -> Iterator[tuple[list[int], list[dict[str, FloatArray]]]]:
    """The usable polygons and their quadratures, a batch at a time to bound the memory."""
    with progress.stage("Averaging over polygons", len(polygons)) as stage:
        for start in range(0, len(polygons), _POLYGONS_AT_ONCE):
            batch = range(start, min(start + _POLYGONS_AT_ONCE, len(polygons)))
            covers = {
                i: cover for i in batch if (cover := cover_of(rule, polygons, i, spacing, most))
            }
            if covers:
                yield list(covers), list(covers.values())
            stage.advance(len(batch))


def cover_of(
    rule: Rule, polygons: Polygons, index: int, spacing: float, most: int
) -> dict[str, FloatArray] | None:
    """Points dense enough to feel every observation, up to `most`, less those on barriers."""
    positions, weights = polygons.quadrature(index, min(_FEWEST_POINTS, most))
    if not (np.isfinite(positions).all() and np.isfinite(polygons.covariates[index]).all()):
        return None
    step = np.median(spatial.KDTree(positions).query(positions, 2)[0][:, 1])
    wanted = min(len(positions) * _POINTS_PER_SITE * (step / spacing) ** 2, most)
    share = max(rule.is_open(positions).mean(), _FEWEST_POINTS / _MOST_POINTS)
    wanted = min(max(wanted, len(positions) / share), most)  # Enough on the water, too.
    if wanted > 1.5 * len(positions):
        positions, weights = polygons.quadrature(index, int(wanted))
    water = np.flatnonzero(rule.is_open(positions))
    if not len(water):
        return None
    rows = water[np.concatenate(spatial_blocks(positions[water]))]
    weights, covariates = polygons.at_points(index, positions[rows], weights[rows])
    cover = {"positions": positions[rows], "weights": weights, "covariates": covariates}
    return {name: array[weights > 0] for name, array in cover.items()} if weights.any() else None


def _areal_mean(
    around: Surroundings,
    mixture: Mixture,
    positions: FloatArray,
    weights: FloatArray,
    covariates: FloatArray,
    marginals: Marginals,
) -> FloatArray:
    moments = partial(transformed_mean, weights=weights, transform=marginals.transform)
    parts = [
        moments(near, anchors, positions, near.predict(positions, covariates, anchors))
        for near, anchors in mixture.each(around)
    ]
    means, variances = np.array(parts).T[:, :, None]
    factors = around.fitted.covariance.nugget_factors(positions)
    return marginals(means, variances, float(np.average(factors, weights=weights)))[0]
