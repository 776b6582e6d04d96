"""Predictions and joint draws of several variables, each block from the sites around it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.engine.gathering import Gatherer
from bigspatial.engine.polygons import covers_of, joined_covers
from bigspatial.engine.prediction import (
    BlockPredictor,
    covariate_chunks,
    predict_lattice,
    predict_points,
)
from bigspatial.engine.routing import Block
from bigspatial.engine.simulation import MOST_SCATTERED_TARGETS, Draws
from bigspatial.engine.sizing import SEARCH_BYTES, check_worker_holds
from bigspatial.engine.stitching import Variables, as_variable
from bigspatial.engine.tasks import compute, inline, task
from bigspatial.errors import DataError
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.stitching.cokriging import ERROR_NEIGHBORS, Cokriger, CokrigingModel
from bigspatial.gaussian.stitching.variables import Variable
from bigspatial.gaussian.transforms import Transform, is_bent
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.graphs.hashing import hash_rows, standard_normals
from bigspatial.linalg.dense import covariance_root
from bigspatial.space.polygons import Polygons
from bigspatial.space.targets import Lattice, Scattered, Window

_CURVATURE_DRAWS = 200

Targets = Lattice | Scattered | Polygons

_POINTS_PER_POLYGON = 4096


@dataclass(frozen=True, eq=False)
class Panel:
    """The variables that a block is predicted from, as far as they are within its reach."""

    rule: Rule
    variables: dict[int, Variable]
    count: int | None

    def cokriger(self, model: CokrigingModel) -> Cokriger:
        variables = [self.variables[i] for i in model.members]
        return Cokriger(variables, model, self.rule, self.count)


@dataclass(frozen=True, eq=False)
class _CokrigingModels:
    """One, or one for each of a posterior's draws."""

    parts: Sequence[CokrigingModel]

    def moments(
        self, panel: Panel, positions: FloatArray, covariates: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        means, variances = np.empty((2, len(self.parts), len(positions)))
        for i, model in enumerate(self.parts):
            for some, found in panel.cokriger(model).in_batches(positions, covariates):
                means[i, some] = found.mean
                variances[i, some] = found.variance(model.beta_covariance)
        return means, variances


class Cokriging(BlockPredictor):
    """From `count` of the variable's own values, as in `Cokriger`."""

    def __init__(
        self, variables: Variables, models: Sequence[CokrigingModel], count: int | None
    ) -> None:
        self._variables, self._models, self._count = variables, models, count
        self._members = sorted({i for one in models for i in one.members}) or [0]  # For a factor.
        # The largest sets the chunks, which every variable's map must share.
        largest = variables.partitions[int(np.argmax(variables.sites))]
        # With one to spare, a cokriger can tell whether it has all of a variable's sites.
        wanted = largest.sites if count is None else max(count, ERROR_NEIGHBORS) + 1
        metric = np.eye(largest.boxes.shape[2])
        first, *others = (variables.partitions[i] for i in self._members)
        along = [Gatherer(one, wanted, variables.rule.value, metric) for one in others]
        gatherer = Gatherer(first, wanted, variables.rule.value, metric, along=along)
        super().__init__(largest, variables.rule, metric, gatherer)
        self._gatherers = [gatherer, *along]

    def mixture(self) -> Delayed:
        return task(_CokrigingModels, parts=self._models)

    def around(self) -> Callable[[Any], Delayed]:
        """Gives a block its `Panel`."""
        variables, rule = self._variables, self.rule.task()
        planners = [
            gatherer.around(as_variable, trend=variables.trends[i], sd=variables.sds[i])
            for i, gatherer in zip(self._members, self._gatherers, strict=True)
        ]
        settings = {"members": self._members, "count": self._count}
        return lambda block: inline(_convene, rule, *(one(block) for one in planners), **settings)

    def predict(
        self, targets: Targets, spacing: float, marginals: Marginals, measured: da.Array | None
    ) -> Any:
        """The targets' shape, then the outputs. Lazy for a lattice."""
        if isinstance(targets, Lattice):
            return predict_lattice(self, targets, marginals, measured)
        if isinstance(targets, Scattered):
            return predict_points(self, targets, marginals)
        outputs = np.full((len(targets), len(marginals.suffixes)), np.nan)
        for indices, covers in covers_of(self.rule.value, targets, spacing):
            around, mixture = self.around(), self.mixture()
            outputs[indices] = compute(
                [
                    task(_areal_mean, around(one["positions"]), mixture, marginals=marginals, **one)
                    for one in covers
                ]
            )
        return outputs


def _convene(rule: Rule, *variables: Variable, members: list[int], count: int | None) -> Panel:
    return Panel(rule, dict(zip(members, variables, strict=True)), count)


def _areal_mean(
    panel: Panel,
    models: _CokrigingModels,
    positions: FloatArray,
    weights: FloatArray,
    covariates: FloatArray,
    marginals: Marginals,
) -> FloatArray:
    moments = [
        _mean_moments(panel.cokriger(model), positions, weights, covariates, marginals.transform)
        for model in models.parts
    ]
    return marginals(*np.array(moments).T[:, :, None])[0]


def _mean_moments(
    cokriger: Cokriger,
    positions: FloatArray,
    weights: FloatArray,
    covariates: FloatArray,
    transform: Transform,
) -> tuple[float, float]:
    """As `transformed_mean`. Only the curvature comes from draws."""
    found, errors = cokriger.predict(positions, covariates), cokriger.errors(positions)
    of_beta = cokriger.model.beta_covariance
    expected, slopes, bends = transform.linearized(found.mean, found.variance(of_beta))
    shares = weights * slopes
    loadings = shares @ found.loadings
    variance = errors.variance_of_sum(shares) + float(loadings @ of_beta @ loadings)
    if is_bent(weights @ bends, variance):
        keys = np.append(errors.keys, -1 - np.arange(len(of_beta)))
        own, shared = np.split(standard_normals(keys, range(_CURVATURE_DRAWS), 0), [len(positions)])
        drawn = errors.draw(own) + found.loadings @ covariance_root(of_beta) @ shared
        variance += (weights @ transform.back(found.mean[:, None] + drawn) - shares @ drawn).var()
    return transform.matched(float(weights @ expected), variance)


class Simulation:
    """Joint draws at some targets: each variable's mean, plus a draw of its error.

    Variables are drawn in turn, each given the errors of its neighbours that came before.
    """

    def __init__(
        self,
        variables: Variables,
        count: int | None,
        targets: Mapping[int, Targets],
        spacing: float,
    ) -> None:
        """The variables that are wanted have the same `targets`, but for their covariates."""
        self._variables, self._count = variables, count
        distinct = {id(own): own for own in targets.values()}
        found = {key: _points_of(own, variables, spacing) for key, own in distinct.items()}
        shapes, blocks, points = zip(*found.values(), strict=True)
        self._points = {i: found[id(own)][2] for i, own in targets.items()}
        self._shape, self._positions = shapes[0], task(_all_positions, *points)
        self._block: Block = blocks[0] if isinstance(blocks[0], Window) else _united(blocks)

    def draw(
        self, models: Sequence[CokrigingModel], beta_errors: Sequence[FloatArray], draws: Draws
    ) -> dict[int, da.Array]:
        """`models` are in the order of drawing. Each has draws from its `beta_covariance`."""
        errors: dict[int, Delayed] = {}
        values, shape = {}, (*self._shape, len(draws.numbers))
        for model, own in zip(models, beta_errors, strict=True):
            inputs = self._panel(model), self._positions
            drawn = {place: errors[i] for place, i in enumerate(model.vertices) if i in errors}
            variable = model.vertices[0]
            settings: dict[str, Any] = {"model": model, "draws": draws}
            errors[variable] = task(_errors, *inputs, *drawn.values(), places=[*drawn], **settings)
            if variable not in self._points:  # It is drawn only for the others' sake.
                continue
            settings |= {"beta_errors": own, "shape": shape}
            finished = task(_values, *inputs, self._points[variable], errors[variable], **settings)
            values[variable] = da.from_delayed(finished, shape, float)
        return values

    def _panel(self, model: CokrigingModel) -> Delayed:
        cokriging = Cokriging(self._variables, [model], self._count)
        sites = cokriging.gatherer.planner.sites_for(self._block)
        check_worker_holds(
            SEARCH_BYTES * sites,
            f"To draw a variable, a GraphicalGP holds the {sites:,.0f} values around the targets",
            "Draw one region at a time, or use larger workers.",
        )
        return cokriging.around()(self._block)


@dataclass(frozen=True, eq=False)
class _Points:
    positions: FloatArray
    covariates: FloatArray
    rows: IntArray  # The targets that get a value.
    reduce: Callable[[FloatArray], FloatArray] = np.asarray


def _united(each: Sequence[FloatArray]) -> FloatArray:
    """They differ only where some variable's covariates have gaps."""
    same = all(np.array_equal(each[0], positions) for positions in each[1:])
    return each[0] if same else np.unique(np.vstack(each), axis=0)


def _all_positions(*each: _Points) -> FloatArray:
    return _united([points.positions for points in each])


def _points_of(
    targets: Targets, variables: Variables, spacing: float
) -> tuple[tuple[int, ...], Block, Delayed]:
    """The targets' shape, the block to gather sites for, and their `_Points`."""
    rule, axes = variables.rule, variables.partitions[0].boxes.shape[2]
    shape = targets.shape if isinstance(targets, Lattice) else (len(targets),)
    most = MOST_SCATTERED_TARGETS // (16 if isinstance(targets, Polygons) else 1)
    if (count := int(np.prod(shape))) > most:
        raise DataError(
            f"A GraphicalGP draws each variable in one task, at no more than {most:,} targets, "
            f"but there are {count:,}. Use a coarser grid, or a part of it."
        )
    if isinstance(targets, Lattice):
        whole = tuple((size,) for size in shape)
        covariates = covariate_chunks(targets, whole).to_delayed(optimize_graph=False).item()
        window = targets.window(slice(None), slice(None))
        return shape, window, task(_cells, rule.task(), covariates, window=window)
    if isinstance(targets, Scattered):
        points = _usable(rule.value, targets.positions, targets.covariates)
    else:
        each = min(MOST_SCATTERED_TARGETS // max(count, 1), _POINTS_PER_POLYGON)
        found = list(covers_of(rule.value, targets, spacing, each))
        rows = np.array([index for indices, _ in found for index in indices], dtype=int)
        points = _quadratures([cover for _, some in found for cover in some], rows, axes)
    return shape, points.positions, task(_Points, **vars(points))


def _usable(rule: Rule, positions: FloatArray, covariates: FloatArray) -> _Points:
    rows = np.flatnonzero(rule.usable(positions, covariates))
    return _Points(positions[rows], covariates[rows], rows)


def _cells(rule: Rule, covariates: FloatArray, window: Window) -> _Points:
    positions = window.positions()
    return _usable(rule, positions, covariates.reshape(len(positions), -1))


def _quadratures(covers: list[dict[str, FloatArray]], rows: IntArray, axes: int) -> _Points:
    if not covers:
        return _Points(np.empty((0, axes)), np.empty((0, 0)), rows)
    joined, reduce = joined_covers(covers)
    return _Points(joined["positions"], joined["covariates"], rows, reduce)


def _errors(
    panel: Panel,
    positions: FloatArray,
    *drawn: FloatArray,
    places: list[int],
    model: CokrigingModel,
    draws: Draws,
) -> FloatArray:
    if not len(positions):
        return np.empty((0, len(draws.numbers)))
    errors = panel.cokriger(model).errors(positions, places)
    keys = hash_rows(errors.keys[:, None], seed=model.vertices[0])
    return errors.draw(draws.normals(keys), drawn)


def _values(
    panel: Panel,
    positions: FloatArray,
    points: _Points,
    errors: FloatArray,
    model: CokrigingModel,
    beta_errors: FloatArray,
    draws: Draws,
    shape: tuple[int, ...],
) -> FloatArray:
    whole = np.full((int(np.prod(shape[:-1])), shape[-1]), np.nan)
    if len(points.rows):
        if not np.array_equal(positions, points.positions):  # They are distinct, and sorted.
            both = np.vstack([positions, points.positions])
            errors = errors[
                np.unique(both, axis=0, return_inverse=True)[1].ravel()[len(positions) :]
            ]
        values = errors.copy()
        for some, found in panel.cokriger(model).in_batches(points.positions, points.covariates):
            values[some] = found.mean[:, None] + errors[some] + found.loadings @ beta_errors
        whole[points.rows] = points.reduce(draws.transforms[model.members[0]].back(values))
    return whole.reshape(shape)
