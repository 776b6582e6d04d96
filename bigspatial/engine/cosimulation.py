"""Joint draws of several variables. Each is drawn in one task, given those before it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.data.targets import Lattice, Polygons, Scattered, Window
from bigspatial.engine.areal import covers_of, joined_covers
from bigspatial.engine.capacity import SEARCH_BYTES
from bigspatial.engine.cokriging import Cokriging, Panel, Targets
from bigspatial.engine.limits import check_worker_holds
from bigspatial.engine.prediction import covariate_chunks
from bigspatial.engine.routing import Block
from bigspatial.engine.simulation import MOST_SCATTERED_TARGETS, Draws
from bigspatial.engine.tasks import task
from bigspatial.engine.variables import Variables
from bigspatial.errors import DataError
from bigspatial.gaussian.cokriging import Outlook
from bigspatial.gaussian.rules import Rule
from bigspatial.graphs.hashing import hash_rows
from bigspatial.linalg.dense import covariance_root

_POINTS_PER_POLYGON = 4096


class Simulation:
    """Joint draws at some targets: each variable's mean, plus a draw of its error.

    Variables are drawn in turn, each given the errors of its neighbours that came before.
    """

    def __init__(
        self, variables: Variables, count: int | None, targets: Targets, spacing: float
    ) -> None:
        self._variables, self._count = variables, count
        self._shape, self._block, self._points = _points_of(targets, variables, spacing)

    def draw(
        self,
        outlooks: Sequence[Outlook],
        coefficients: Sequence[IntArray],
        beta_covariance: FloatArray,
        draws: Draws,
    ) -> dict[int, da.Array]:
        """`outlooks` are in the order of drawing, and `coefficients` place theirs among all."""
        beta_errors = covariance_root(beta_covariance) @ draws.normals(
            -1 - np.arange(len(beta_covariance))
        )
        errors: dict[int, Delayed] = {}
        values, shape = {}, (*self._shape, len(draws.numbers))
        for outlook, own in zip(outlooks, coefficients, strict=True):
            inputs = self._panel(outlook), self._points
            drawn = {place: errors[i] for place, i in enumerate(outlook.members) if i in errors}
            variable = outlook.members[0]
            settings: dict[str, Any] = {"outlook": outlook, "draws": draws}
            errors[variable] = task(_errors, *inputs, *drawn.values(), places=[*drawn], **settings)
            settings |= {"beta_errors": beta_errors[own], "shape": shape}
            finished = task(_values, *inputs, errors[variable], **settings)
            values[variable] = da.from_delayed(finished, shape, float)
        return values

    def _panel(self, outlook: Outlook) -> Delayed:
        cokriging = Cokriging(self._variables, [outlook], self._count)
        sites = cokriging.gatherer.sites_for(self._block)
        check_worker_holds(
            SEARCH_BYTES * sites,
            f"To draw a variable, a GraphicalGP holds the {sites:,.0f} values around the targets",
            "Draw one region at a time, or use larger workers.",
        )
        return cokriging.planner()(self._block)


@dataclass(frozen=True, eq=False)
class _Points:
    positions: FloatArray
    covariates: FloatArray
    rows: IntArray  # The targets that get a value.
    reduce: Callable[[FloatArray], FloatArray] = np.asarray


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
    points: _Points,
    *drawn: FloatArray,
    places: list[int],
    outlook: Outlook,
    draws: Draws,
) -> FloatArray:
    if not len(points.rows):
        return np.empty((0, len(draws.numbers)))
    errors = panel.cokriger(outlook).errors(points.positions, places)
    keys = hash_rows(errors.keys[:, None], seed=outlook.members[0])
    return errors.draw(draws.normals(keys), drawn)


def _values(
    panel: Panel,
    points: _Points,
    errors: FloatArray,
    outlook: Outlook,
    beta_errors: FloatArray,
    draws: Draws,
    shape: tuple[int, ...],
) -> FloatArray:
    whole = np.full((int(np.prod(shape[:-1])), shape[-1]), np.nan)
    if len(points.rows):
        found = panel.cokriger(outlook).predict(points.positions, points.covariates)
        values = found.mean[:, None] + errors + found.loadings @ beta_errors
        whole[points.rows] = points.reduce(np.exp(values) if draws.logarithm else values)
    return whole.reshape(shape)
