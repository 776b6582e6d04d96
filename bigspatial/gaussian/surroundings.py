"""Predictions for a block of targets, from the observations and anchors around it."""

from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.covariance.terms import Covariance
from bigspatial.gaussian.dense import DenseKriging
from bigspatial.gaussian.kriging import kriging_weights, weighted_sums
from bigspatial.gaussian.sites import Pooled, Sites
from bigspatial.gaussian.trend import Trend
from bigspatial.geometry.linear import mapped
from bigspatial.graphs.kdtree import Tree, build_tree
from bigspatial.graphs.neighbors import Neighbors, nearest, nearest_among

_BATCH_ENTRIES = 2**19  # Targets × neighbours handled at a time, which bounds the memory.


@dataclass(frozen=True, eq=False)
class FittedField:
    """The few numbers that, with the observations, decide every prediction."""

    covariance: Covariance
    trend: Trend
    beta: FloatArray  # For the trend's own columns.
    beta_covariance: FloatArray
    metric: FloatArray


@dataclass(frozen=True, eq=False)
class Anchors(HoldsArrays):
    """In the order of their keys. `residuals` are their predicted departures from the trend."""

    positions: FloatArray
    points: FloatArray  # The positions in the metric.
    tree: Tree
    noise: FloatArray
    residuals: FloatArray


@dataclass(frozen=True, eq=False)
class Prediction:
    """The noise-free field. Its error is a part of its own, plus `loadings` times beta's."""

    mean: FloatArray
    field_variance: FloatArray
    loadings: FloatArray  # (targets, coefficients)

    def variance(self, beta_covariance: FloatArray) -> FloatArray:
        from_beta = np.einsum("ti,ti->t", mapped(self.loadings, beta_covariance), self.loadings)
        return self.field_variance + np.maximum(from_beta, 0.0)


class Surroundings(HoldsArrays):
    """Observations that include the `count` nearest of every target that will be asked for."""

    def __init__(self, sites: Sites, fitted: FittedField, count: int, dense: bool) -> None:
        self.fitted, self.count = fitted, min(count, len(sites))
        nodes = Pooled(sites, fitted.trend, fitted.covariance).nodes
        columns = nodes.columns
        columns[:, 0] -= mapped(columns[:, 1:], fitted.beta[None])[:, 0]
        self.nodes = nodes  # Its first column is now the residual.
        self.points = mapped(sites.positions, fitted.metric)
        self.tree = build_tree(self.points, sites.keys)
        self.dense = DenseKriging(nodes, fitted.covariance) if dense else None

    def predict(
        self, targets: FloatArray, covariates: FloatArray, anchors: Anchors | None
    ) -> Prediction:
        """The mean uses the anchors too; the variance only the observations."""
        trend = self.fitted.trend
        kriged, variances = np.empty((len(targets), trend.size + 1)), np.empty(len(targets))
        anchored = None if anchors is None else _Anchored(self, anchors)
        for batch in batches(len(targets), self.count):
            if self.dense is not None:
                kriged[batch], variances[batch] = self.dense.krige(targets[batch])
            else:
                kriged[batch], variances[batch] = self._krige(targets[batch], anchored)
        columns = trend.columns(targets, covariates)
        mean = trend.level + (mapped(columns, self.fitted.beta[None])[:, 0] + kriged[:, 0])
        return Prediction(mean, variances, columns - kriged[:, 1:])

    def _krige(
        self, targets: FloatArray, anchored: "_Anchored | None"
    ) -> tuple[FloatArray, FloatArray]:
        points, nodes = mapped(targets, self.fitted.metric), self.nodes
        found = nearest(self.tree, points, self.count)
        weights, variances = kriging_weights(
            targets, nodes.positions, nodes.noise, found.rows, self.fitted.covariance
        )
        kriged = weighted_sums(weights, found.rows, nodes.columns)
        if anchored is not None:
            near = nearest(anchored.tree, points, 1, within=found.reach).rows[:, 0] >= 0
            observed = Neighbors(found.rows[near], found.reach[near])
            rows, weights = anchored.regress(targets[near], observed)
            kriged[near, :1] = weighted_sums(weights, rows, anchored.residuals)
        return kriged, variances

    def field_variances(self, targets: FloatArray) -> FloatArray:
        return self._krige(targets, None)[1]

    def anchor_equations(
        self, anchors: Anchors, chosen: IntArray
    ) -> tuple[FloatArray, IntArray, FloatArray]:
        """Each chosen anchor as a known part, some earlier anchors (or -1) and their weights."""
        anchored, observed = _Anchored(self, anchors), len(self.points)
        found = nearest(self.tree, anchors.points[chosen], self.count)
        rows, weights = anchored.regress(anchors.positions[chosen], found, before=chosen)
        known = weighted_sums(weights, np.where(rows < observed, rows, -1), anchored.residuals)
        return known, np.maximum(rows - observed, -1), weights


class _Anchored:
    """The observations, followed by the anchors as if they were observed too."""

    def __init__(self, around: Surroundings, anchors: Anchors) -> None:
        self.fitted, self.tree, self.observed = around.fitted, anchors.tree, len(around.points)
        self.count = around.count
        self.positions = np.vstack([around.nodes.positions, anchors.positions])
        self.points = np.vstack([around.points, anchors.points])
        self.residuals = np.concatenate([around.nodes.columns[:, 0], anchors.residuals])[:, None]
        self.noise = np.concatenate([around.nodes.noise, anchors.noise])

    def regress(
        self, targets: FloatArray, observed: Neighbors, before: IntArray | None = None
    ) -> tuple[IntArray, FloatArray]:
        """The nearest of both kinds, and their weights."""
        points = mapped(targets, self.fitted.metric)
        anchors = nearest(self.tree, points, self.count, before, observed.reach).rows
        rows = np.hstack([observed.rows, np.where(anchors < 0, -1, anchors + self.observed)])
        rows = nearest_among(self.points, rows, points, self.count)
        covariance = self.fitted.covariance
        return rows, kriging_weights(targets, self.positions, self.noise, rows, covariance)[0]


def batches(targets: int, neighbors: int) -> list[slice]:
    step = max(16, _BATCH_ENTRIES // neighbors)
    return [slice(start, start + step) for start in range(0, targets, step)]
