"""Kriging round corners: a site that a target cannot see counts as far away as it is by water.

Predictions, anchors, draws and leave-one-out rank a hidden site by the length of its route, and
move it out along its bearing to that distance. A site that is moved far gets some more noise, since
its new place is only approximate. The likelihood ranks it likewise but leaves it in place, and so
takes it only if its route is nearly straight. Correlation then turns a corner through the sites
that lie along the way. The one nearest by route is always taken, so that no creek is cut off. That
link lets a little correlation cross land. Without it, 95% intervals in the Chesapeake cover 92%.

Routes through waypoints are a little too long. A detour therefore counts for nothing up to 1.1
times the straight line, and in full from 1.5 times, so a map has no step at the edge of a shadow.

Barriers do not always help. Leaving one station out, for 17 variables in the Chesapeake, the RMSE
with barriers over that without has a mean of 1.01 and a median of 0.98, and is lower for 11 of them
(`python -m benchmarks barriers`). 95% intervals cover 0.943, against 0.938. Three of the four
measures of nitrogen are 8% to 29% worse, since the heads of neighbouring rivers are alike in it.
Narrow straits count like any other passage: round Novaya Zemlya, where salinity differs sharply
across them, routes raise the RMSE of the paper's rule by a few per cent.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray, IntArray
from bigspatial.covariance.terms import Covariance
from bigspatial.gaussian.vecchia.kriging import (
    DetourRule,
    Regression,
    VisibleRule,
    first_in_row,
    kriging_weights,
    padded_last,
)
from bigspatial.geometry.coordinates import mapped
from bigspatial.graphs.neighbors import Index, Neighbors
from bigspatial.graphs.routes import Routes

_CANDIDATES = 4  # Times the neighbours wanted.

# Routes through waypoints are often a tenth too long, and sometimes more. So a detour comes to
# count gradually between these ratios, which leaves no step where a site goes out of sight.
_IGNORED, _IN_FULL = 1.1, 1.5

# The place of a site that is moved far is known only to this share of its move. The field's
# variation over that is added to its noise, lest two that land together be read as a steep slope.
_MISPLACEMENT = 0.25

# A neighbour that is left in place has its straight-line covariance. With many such, the model is
# the one without barriers, so their routes must be nearly straight.
_MOST_STRETCH_UNMOVED = 1.1
_ROOM = 1 + 1e-6  # For rounding.


@dataclass(frozen=True, eq=False)
class WaterRule(VisibleRule):
    """The sites that are nearest by water. Each hidden one is moved out along its bearing.

    A regression is then that of the kernel at other places, so it is always a valid one.
    """

    routes: Routes

    def can_anchor(self, positions: FloatArray) -> BoolArray:
        return self.is_open(positions)

    def for_anchors(self) -> "WaterRule":
        """They would carry values round the end of a wall, so each keeps to its basin."""
        return replace(self, routes=self.routes.walled_throughout())

    def stretches(self, targets: FloatArray, positions: FloatArray, rows: IntArray) -> FloatArray:
        """The distance by water over the straight one: 1 in sight, infinite with no way."""
        hidden = np.where(super().admitted(targets, positions, rows) < 0, rows, -1)
        lengths = self.routes.lengths(targets, positions, hidden)
        own, places = np.nonzero(hidden >= 0)
        lags = (positions[rows[own, places]] - targets[own])[:, :TIME_AXIS]
        stretches, straight = np.where(rows < 0, np.inf, 1.0), np.linalg.norm(lags, axis=1)
        ratios = lengths[own, places] / np.maximum(straight, 1e-100)
        share = np.clip((ratios - _IGNORED) / (_IN_FULL - _IGNORED), 0.0, 1.0)
        stretches[own, places] = 1 + (ratios - 1) * share
        return stretches

    def admitted(self, targets: FloatArray, positions: FloatArray, rows: IntArray) -> IntArray:
        rows = self.routes.in_basin(targets, positions, rows)
        return np.where(np.isfinite(self.stretches(targets, positions, rows)), rows, -1)

    def in_sight(
        self,
        index: Index,
        targets: FloatArray,
        nearest: Neighbors,
        before: IntArray | None,
        within: FloatArray,
    ) -> Neighbors:
        """The nearest by water, among those in sight and a few times as many in a straight line."""
        found = super().in_sight(index, targets, nearest, before, within)
        found.rows[:] = padded_last(self.routes.in_basin(targets, index.positions, found.rows))
        doubts = np.flatnonzero((found.rows != nearest.rows).any(axis=1))
        at, count, reach = targets[doubts], found.rows.shape[1], found.reach[doubts]
        keys = None if before is None else before[doubts]
        others = index.nearest(at, _CANDIDATES * count, keys, reach).rows
        others = self.routes.in_basin(at, index.positions, others)
        rows, squares, _ = self._ranked(
            at, index.positions, index.metric, found.rows[doubts], others
        )
        found.rows[doubts] = np.where(squares <= _ROOM * reach[:, None], rows, -1)[:, :count]
        found.reach[doubts] = np.minimum(squares[:, count - 1], reach)
        return found

    def linked(
        self,
        targets: FloatArray,
        positions: FloatArray,
        metric: FloatArray,
        seen: IntArray,
        others: IntArray,
    ) -> IntArray:
        """Sites' neighbours in the likelihood, which moves none, and so takes no long way round.

        They are the nearest by water of those `seen` and the `others`. The first may be any.
        """
        rows, _, stretches = self._ranked(targets, positions, metric, seen, others)
        rows[:, 1:][stretches[:, 1:] > _MOST_STRETCH_UNMOVED] = -1
        return padded_last(rows)[:, : seen.shape[1]]

    def _ranked(
        self,
        targets: FloatArray,
        positions: FloatArray,
        metric: FloatArray,
        seen: IntArray,
        others: IntArray,
    ) -> tuple[IntArray, FloatArray, FloatArray]:
        """Both sets as one, nearest first; their squared distances; and their stretches."""
        both = np.hstack([seen, others])
        others = np.where(first_in_row(both, both >= 0)[:, seen.shape[1] :], others, -1)
        rows = np.hstack([seen, others])
        stretches = np.where(seen < 0, np.inf, 1.0), self.stretches(targets, positions, others)
        stretch, squares = np.hstack(stretches), np.full(rows.shape, np.inf)
        own, places = np.nonzero(np.isfinite(stretch))
        lags = positions[rows[own, places]] - targets[own]
        lags[:, :TIME_AXIS] *= stretch[own, places, None]
        squares[own, places] = np.square(mapped(lags, metric)).sum(axis=1)
        order = np.argsort(squares, axis=1, kind="stable")
        rows = np.take_along_axis(np.where(np.isfinite(stretch), rows, -1), order, axis=1)
        return rows, np.take_along_axis(squares, order, 1), np.take_along_axis(stretch, order, 1)

    def regress(
        self,
        targets: FloatArray,
        positions: FloatArray,
        noise: FloatArray,
        rows: IntArray,
        covariance: Covariance,
    ) -> Regression:
        doubts = self.sight.in_doubt(targets, positions, rows, mutual=False)
        stretches = self.stretches(targets[doubts], positions, rows[doubts])
        own, places = np.nonzero((stretches > 1) & np.isfinite(stretches))
        stretches, own = stretches[own, places, None], doubts[own]
        hidden, moved = rows[own, places], rows.copy()
        moves = (positions[hidden] - targets[own]) * (stretches - 1)
        moves[:, TIME_AXIS:] = 0.0
        slips = _MISPLACEMENT * moves * np.minimum(stretches - 1, 1.0)
        doubt = sum(
            2 * term.variance * (1 - term.correlation(_lengths(slips, term.scaling)))
            for term in covariance.terms
        )
        moved[own, places] = len(positions) + np.arange(len(hidden))
        positions = np.vstack([positions, positions[hidden] + moves])
        noise = np.append(noise, noise[hidden] + np.maximum(doubt, 0.0))
        return Regression(rows, *kriging_weights(targets, positions, noise, moved, covariance))


def _lengths(lags: FloatArray, scaling: FloatArray) -> FloatArray:
    return np.linalg.norm(mapped(lags, scaling), axis=1)


@dataclass(frozen=True, eq=False)
class WaterDetourRule(DetourRule, WaterRule):
    """BORA-GP by water. Its own detours remain for water that is too narrow for the waypoints."""

    def observations(self, index: Index, targets: FloatArray, count: int) -> Neighbors:
        rows, reach = super().observations(index, targets, count)
        return Neighbors(padded_last(self.routes.in_basin(targets, index.positions, rows)), reach)
