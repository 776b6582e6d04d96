"""Tasks that predict one variable of several, each block from the sites around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray
from bigspatial.data.targets import Lattice, Polygons, Scattered
from bigspatial.engine.areal import covers_of
from bigspatial.engine.gathering import Gatherer
from bigspatial.engine.prediction import BlockPredictor, predict_lattice, predict_points
from bigspatial.engine.tasks import compute, inline, task
from bigspatial.engine.variables import Variables, as_variable
from bigspatial.gaussian.cokriging import ERROR_NEIGHBORS, Cokriger, Outlook
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.rules import Rule
from bigspatial.gaussian.shares import Variable
from bigspatial.graphs.hashing import standard_normals
from bigspatial.linalg.dense import covariance_root

_CURVATURE_DRAWS = 200

Targets = Lattice | Scattered | Polygons


@dataclass(frozen=True, eq=False)
class Panel:
    """The variables that a block is predicted from, as far as they are within its reach."""

    rule: Rule
    variables: dict[int, Variable]
    count: int | None

    def cokriger(self, outlook: Outlook) -> Cokriger:
        variables = [self.variables[i] for i in outlook.members]
        return Cokriger(variables, outlook, self.rule, self.count)


@dataclass(frozen=True, eq=False)
class _Outlooks:
    """One, or one for each of a posterior's draws."""

    parts: Sequence[Outlook]

    def moments(
        self, panel: Panel, positions: FloatArray, covariates: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        means, variances = np.empty((2, len(self.parts), len(positions)))
        for i, outlook in enumerate(self.parts):
            found = panel.cokriger(outlook).predict(positions, covariates)
            means[i], variances[i] = found.mean, found.variance(outlook.beta_covariance)
        return means, variances


class Cokriging(BlockPredictor):
    """From `count` of the variable's own values, as in `Cokriger`."""

    def __init__(
        self, variables: Variables, outlooks: Sequence[Outlook], count: int | None
    ) -> None:
        self._variables, self._outlooks, self._count = variables, outlooks, count
        self._members = sorted({i for one in outlooks for i in one.members})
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
        return task(_Outlooks, parts=self._outlooks)

    def planner(self) -> Callable[[Any], Delayed]:
        """Gives a block its `Panel`."""
        variables, rule = self._variables, self.rule.task()
        planners = [
            gatherer.planner(as_variable, trend=variables.trends[i], sd=variables.sds[i])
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
            around, mixture = self.planner(), self.mixture()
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
    outlooks: _Outlooks,
    positions: FloatArray,
    weights: FloatArray,
    covariates: FloatArray,
    marginals: Marginals,
) -> FloatArray:
    moments = [
        _mean_moments(panel.cokriger(outlook), positions, weights, covariates, marginals.logarithm)
        for outlook in outlooks.parts
    ]
    return marginals(*np.array(moments).T[:, :, None])[0]


def _mean_moments(
    cokriger: Cokriger,
    positions: FloatArray,
    weights: FloatArray,
    covariates: FloatArray,
    logarithm: bool,
) -> tuple[float, float]:
    """Under a logarithm, those of the matching lognormal. Only its curvature comes from draws."""
    found, errors = cokriger.predict(positions, covariates), cokriger.errors(positions)
    of_beta = cokriger.outlook.beta_covariance
    variances = found.variance(of_beta)
    shares = weights * np.exp(found.mean + variances / 2) if logarithm else weights
    total, shares = shares.sum(), shares / shares.sum()
    loadings = shares @ found.loadings
    variance = errors.variance_of_sum(shares) + float(loadings @ of_beta @ loadings)
    if not logarithm:
        return float(weights @ found.mean), variance
    keys = np.append(errors.keys, -1 - np.arange(len(of_beta)))
    own, shared = np.split(standard_normals(keys, range(_CURVATURE_DRAWS), 0), [len(positions)])
    drawn = errors.draw(own) + found.loadings @ covariance_root(of_beta) @ shared
    curvature = shares @ (np.exp(drawn - variances[:, None] / 2) - drawn)
    variance = np.log1p(variance + curvature.var())
    return np.log(total) - variance / 2, variance
