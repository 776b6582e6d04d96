"""Predictions from the observations and anchors around: at targets, and at sites left out."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bigspatial.arrays import (
    GROUP_AXIS,
    TIME_AXIS,
    BoolArray,
    FloatArray,
    HoldsArrays,
    IntArray,
    is_timed,
)
from bigspatial.covariance.terms import Covariance
from bigspatial.gaussian.dense import DenseKriging
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.sites import Pooled, Sites, noise_variances
from bigspatial.gaussian.vecchia.kriging import (
    Regression,
    Rule,
    first_in_row,
    padded_last,
    weighted_sums,
)
from bigspatial.geometry.coordinates import mapped
from bigspatial.graphs.neighbors import Index, Neighbors, nearest_among
from bigspatial.vertical import DEPTH_AXIS, has_depth

if TYPE_CHECKING:
    from bigspatial.gaussian.patterns.term import PatternErrors, PatternTerm

_BATCH_ENTRIES = 2**19  # Targets × neighbours handled at a time, which bounds the memory.
_BRIDGE_STEP, _BRIDGE_SITES = 4, 4
_NEAREST_ANCHORS = 16
_WIDTH_STEP = 8
_TABLE_ERROR = 1e-9  # Of a correlation, with a margin.

_IGNORED = 1e15  # An ignored observation's error variance, in variances of the field.
_MOST_LEVERAGE = 0.95  # Nearer to 1, the neighbours' approximation would be magnified.


@dataclass(frozen=True, eq=False)
class Offsets:
    """Those that groups of observations share. `joint` is the covariance of beta, then of them."""

    codes: FloatArray  # Sorted.
    means: FloatArray
    joint: FloatArray


def weights_by_group(
    weights: FloatArray, rows: IntArray, positions: FloatArray, codes: FloatArray
) -> sparse.csr_array:
    """(targets, groups): the total weight that each target puts on each group."""
    targets, places = np.nonzero(rows >= 0)
    groups = np.searchsorted(codes, positions[rows[targets, places], GROUP_AXIS])
    return sparse.csr_array((weights[targets, places], (targets, groups)), (len(rows), len(codes)))


@dataclass(frozen=True, eq=False)
class FittedField:
    """The few numbers that, with the observations, decide every prediction."""

    covariance: Covariance
    trend: Trend
    beta: FloatArray  # For the trend's own columns.
    beta_covariance: FloatArray
    metric: FloatArray
    offsets: Offsets | None = None
    second_metric: FloatArray | None = None  # Targets take a few more neighbours in this one.

    @property
    def coefficient_covariance(self) -> FloatArray:
        """Of beta, and then of any offsets."""
        return self.beta_covariance if self.offsets is None else self.offsets.joint


def weight_matrix(rows: IntArray, weights: FloatArray, columns: int) -> sparse.csr_array:
    used = rows >= 0
    starts = np.append(0, np.cumsum(used.sum(axis=1))).astype(np.int32)
    return sparse.csr_array((weights[used], rows[used], starts), (len(rows), columns))


@dataclass(frozen=True, eq=False)
class Anchors(HoldsArrays):
    """The field at the anchors, given the observations; see `vecchia.anchors`."""

    index: Index
    columns: FloatArray  # The nodes' columns, kriged.
    root: sparse.csr_array  # Their errors, as combinations of one normal for each anchor.
    groups: sparse.csr_array | None  # As `weights_by_group`.

    def nearest(self, rule: Rule, targets: FloatArray, observed: Neighbors) -> IntArray:
        """Within twice the observations' reach, for a target that has one within the reach.

        A target that sees no observation has none.
        """
        is_near = self.index.nearest(targets, 1, within=observed.reach).rows[:, 0] >= 0
        within = np.where(is_near & (observed.rows[:, 0] >= 0), 4 * observed.reach, -1.0)
        nearest = self.index.nearest(targets, _NEAREST_ANCHORS, within=within)
        return rule.in_sight(self.index, targets, nearest, None, within).rows


def anchor_noise(covariance: Covariance) -> float:
    """Anchors are exact, but for what keeps a very smooth kernel's matrix positive."""
    return covariance.jitter + _TABLE_ERROR * covariance.variance


@dataclass(frozen=True, eq=False)
class Prediction:
    """The noise-free field. Its error is a part of its own, plus `loadings` times beta's."""

    mean: FloatArray
    field_variance: FloatArray
    loadings: FloatArray  # (targets, coefficients)
    stretches: FloatArray  # What the even field's `joint_errors` are multiplied by.
    used: IntArray | None = None  # With offsets: the coefficients that the loadings are on.
    patterned: "PatternErrors | None" = None  # A further error, independent of those.

    def among_used(self, covariance: FloatArray) -> FloatArray:
        return covariance if self.used is None else covariance[np.ix_(self.used, self.used)]

    def variance(self, beta_covariance: FloatArray) -> FloatArray:
        if self.used is None:
            spread = mapped(self.loadings, beta_covariance)
        else:
            spread = sparse.csr_array(self.loadings) @ self.among_used(beta_covariance)
        from_beta = np.einsum("ti,ti->t", spread, self.loadings)
        variance = self.field_variance + np.maximum(from_beta, 0.0)
        return variance if self.patterned is None else variance + self.patterned.variance


class Surroundings(HoldsArrays):
    """Observations that include all that the rule may pick, for any target that will be asked."""

    def __init__(
        self, sites: Sites, rule: Rule, fitted: FittedField, count: int, dense: bool
    ) -> None:
        self.rule, self.count, self._sites = rule, min(count, len(sites)), sites
        self.index = Index(sites.positions, sites.keys, fitted.metric)
        second = None if dense else fitted.second_metric
        self._second = None if second is None else Index(sites.positions, sites.keys, second)
        self._term: PatternTerm | None = None
        self._take_up(fitted, dense)

    def _take_up(self, fitted: FittedField, dense: bool) -> None:
        nodes = Pooled(self._sites, fitted.trend, fitted.covariance).nodes
        columns = nodes.columns
        columns[:, 0] -= mapped(columns[:, 1:], fitted.beta[None])[:, 0]
        if (offsets := fitted.offsets) is not None:
            groups = np.searchsorted(offsets.codes, nodes.positions[:, GROUP_AXIS])
            columns[:, 0] -= offsets.means[groups]
        self.fitted, self.nodes = fitted, nodes  # The nodes' first column is now the residual.
        self.dense = DenseKriging(nodes, fitted.covariance) if dense else None

    def under(self, fitted: FittedField) -> "Surroundings":
        """The same sites and metric, with other parameters."""
        other = copy(self)
        other._take_up(fitted, self.dense is not None)
        return other

    def adding(self, term: "PatternTerm") -> "Surroundings":
        other = copy(self)
        other._term = term
        return other

    def pattern_errors(self, targets: FloatArray) -> "PatternErrors | None":
        return None if self._term is None else self._term.at(targets)[1]

    def for_anchors(self) -> "Surroundings":
        other = copy(self)
        other.rule = self.rule.for_anchors()
        return other

    def predict(
        self, targets: FloatArray, covariates: FloatArray, anchors: Anchors | None
    ) -> Prediction:
        trend = self.fitted.trend
        kriged, variances = np.empty((len(targets), trend.size + 1)), np.empty(len(targets))
        on_groups, is_cut_off = [], np.zeros(len(targets), dtype=np.bool_)
        for batch in batches(len(targets), self.count):
            if self.dense is not None:
                kriged[batch], variances[batch] = self.dense.krige(targets[batch])
            else:
                found = self._krige(targets[batch], anchors)
                kriged[batch], variances[batch], is_cut_off[batch], groups = found
                on_groups.append(groups)
        columns = trend.columns(targets, covariates)
        mean = trend.level + (mapped(columns, self.fitted.beta[None])[:, 0] + kriged[:, 0])
        if (
            effects := trend.broad_effects(self.fitted.beta, self.fitted.covariance.variance)
        ).any():
            unknown = variances / self.fitted.covariance.variance  # The share of the field.
            mean += unknown * mapped(columns - kriged[:, 1:], effects[None])[:, 0]
        factors = self.fitted.covariance.target_factors(targets, variances)
        factors[is_cut_off] = 1.0  # A calm sea says nothing of a basin that is parted from it.
        variances, stretches = variances * factors, np.sqrt(factors)
        if self.fitted.offsets is None:
            added, errors = (0.0, None) if self._term is None else self._term.at(targets)
            loadings = columns - kriged[:, 1:]
            return Prediction(mean + added, variances, loadings, stretches, None, errors)
        every = sparse.vstack(on_groups or [sparse.csr_array((0, 0))], "csr")
        used = np.unique(every.indices)
        loadings = np.hstack([columns - kriged[:, 1:], -every[:, used].toarray()])
        return Prediction(
            mean, variances, loadings, stretches, np.r_[: trend.size, trend.size + used]
        )

    def observations(self, targets: FloatArray) -> Neighbors:
        return self.rule.observations(self.index, targets, self.count)

    def with_second_kind(self, targets: FloatArray, rows: IntArray) -> IntArray:
        """Add the observations that any second metric calls for.

        Beyond its nearest, these are bridges: the places of a few of the day's own neighbours,
        on other days. Only those tell how this day differs from the ones that fill its gap.
        """
        if self._second is None:
            return rows
        half = -(-self.count // 2)
        slow, fast = sorted(
            (self.index, self._second), key=lambda one: one.metric[TIME_AXIS, TIME_AXIS]
        )
        lasting, passing = (self.rule.observations(one, targets, half) for one in (slow, fast))
        ends = passing.rows[:, ::_BRIDGE_STEP]
        within = np.where(ends < 0, -1.0, lasting.reach[:, None]).ravel()
        bridges = _nearest_to_sites(slow, ends.ravel(), _BRIDGE_SITES, within)
        bridges = self.rule.in_sight(slow, slow.positions[ends.ravel()], bridges, None, within)
        second = passing if fast is self._second else lasting
        more = np.hstack(
            [second.rows, bridges.rows.reshape(len(rows), ends.shape[1] * _BRIDGE_SITES)]
        )
        rows = np.hstack([rows, more])
        return padded_last(np.where(first_in_row(rows, rows >= 0), rows, -1))

    def regress(self, targets: FloatArray, rows: IntArray) -> Regression:
        nodes, rows = self.nodes, self.with_second_kind(targets, rows)
        return self.rule.regress(
            targets, nodes.positions, nodes.noise, rows, self.fitted.covariance
        )

    def regress_on(
        self, targets: FloatArray, positions: FloatArray, noise: FloatArray, rows: IntArray
    ) -> Regression:
        """On any `rows` of any sites. Targets with about as many are factored together."""
        sizes, in_metric = (rows >= 0).sum(axis=1), self.index.in_metric
        rows = nearest_among(in_metric(positions), rows, in_metric(targets), max(sizes.max(), 1))
        found = Regression(rows.astype(np.int32), np.zeros(rows.shape), np.empty(len(rows)))
        widths = sizes | (_WIDTH_STEP - 1)  # The target itself takes the last place.
        for width in np.unique(widths):
            some = np.flatnonzero(widths == width)
            near = np.ascontiguousarray(found.rows[some, :width])
            found.rows[some, :width], found.weights[some, :width], found.variances[some] = (
                self.rule.regress(targets[some], positions, noise, near, self.fitted.covariance)
            )
        return found

    def _krige(
        self, targets: FloatArray, anchors: Anchors | None
    ) -> tuple[FloatArray, FloatArray, BoolArray, sparse.csr_array | None]:
        """The nodes' columns, the variances, which targets reach no site, and weights on groups.

        With weights b on the anchors, the variance is the regression's own plus |b' root|².
        """
        nodes, offsets, observed = self.nodes, self.fitted.offsets, self.observations(targets)
        near = None if anchors is None else anchors.nearest(self.rule, targets, observed)
        if anchors is None or near is None or near.max() < 0:
            (rows, weights, variances), on_anchors = self.regress(targets, observed.rows), None
        else:
            first, count = len(nodes.noise), len(anchors.columns)
            rows = self.with_second_kind(targets, observed.rows)
            found = self.regress_on(
                targets,
                np.vstack([nodes.positions, anchors.index.positions]),
                np.append(nodes.noise, np.full(count, anchor_noise(self.fitted.covariance))),
                np.hstack([rows, np.where(near < 0, -1, near + first)]),
            )
            on_anchors = weight_matrix(found.rows - first, found.weights, count)
            rows, weights = np.where(found.rows < first, found.rows, -1), found.weights
            variances = found.variances
        kriged, groups = weighted_sums(weights, rows, nodes.columns), None
        if offsets is not None:
            groups = weights_by_group(weights, rows, nodes.positions, offsets.codes)
        if anchors is not None and on_anchors is not None:
            errors = on_anchors @ anchors.root
            errors.data **= 2
            kriged += on_anchors @ anchors.columns
            variances += errors.sum(axis=1)
            groups = None if groups is None else groups + on_anchors @ anchors.groups
        return kriged, variances, observed.rows[:, 0] < 0, groups


def _nearest_to_sites(index: Index, sites: IntArray, count: int, within: FloatArray) -> Neighbors:
    """The targets in a gap share a few sites of its shore, so each is searched from only once."""
    distinct, which = np.unique(sites, return_inverse=True)
    rows = index.nearest(index.positions[distinct], count).rows
    squares = np.square(index.points[rows] - index.points[distinct, None]).sum(axis=2)[which]
    is_near = squares <= within[:, None] * (1 + 1e-9)  # A lattice's ties must not hang on rounding.
    return Neighbors(
        np.where(is_near, rows[which], np.int32(-1)), np.minimum(squares[:, -1], within)
    )


@dataclass(frozen=True, eq=False)
class Mixture(HoldsArrays):
    """Equally likely fields, each with its anchors. None stands for the surroundings' own."""

    parts: list[tuple[FittedField | None, Anchors | None]]

    def each(self, around: Surroundings) -> Iterator[tuple[Surroundings, Anchors | None]]:
        for fitted, anchors in self.parts:
            yield around if fitted is None else around.under(fitted), anchors

    def moments(
        self, around: Surroundings, targets: FloatArray, covariates: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """(parts, targets) means and variances."""
        means, variances = [], []
        for near, anchors in self.each(around):
            prediction = near.predict(targets, covariates, anchors)
            means.append(prediction.mean)
            variances.append(prediction.variance(near.fitted.coefficient_covariance))
        return np.array(means), np.array(variances)


def batches(targets: int, neighbors: int) -> list[slice]:
    step = max(16, _BATCH_ENTRIES // neighbors)
    return [slice(start, start + step) for start in range(0, targets, step)]


@dataclass(frozen=True, eq=False)
class Residuals(HoldsArrays):
    """An entry for each observation. All are on the scale of the transform."""

    rows: IntArray  # In the user's data.
    positions: FloatArray
    values: FloatArray
    residuals: FloatArray  # (observations, radii): the value less its prediction
    variances: FloatArray  # Of those, with the noise and the uncertainty of the mean.

    @property
    def scores(self) -> FloatArray:
        return self.residuals / np.sqrt(self.variances)

    def take(self, chosen: IntArray | BoolArray) -> "Residuals":
        return Residuals(*(column[chosen] for column in vars(self).values()))

    @staticmethod
    def join(parts: Sequence["Residuals"]) -> "Residuals":
        return Residuals(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


def left_out(
    around: Surroundings,
    sites: Sites,
    ignored: IntArray,
    radii: Sequence[float],
    days: float,
    count: int,
) -> Residuals:
    """For the observations of `sites`, each from `count` of the neighbours that `around` finds.

    A radius of 0 leaves out the observation alone. Any other leaves out all that lie within
    it, at any depth, and within `days`. The `ignored` rows are predicted, but predict nothing.
    """
    around = _ignoring(around, ignored) if len(ignored) else around
    parts = []
    for batch in batches(len(sites), around.count):
        some = sites.take(np.arange(len(sites))[batch])
        candidates = around.observations(some.positions).rows
        each = []
        for radius in radii:
            found = _regress(around, some.positions, candidates, radius, days, count)
            each.append(_compare(around, some, found, None if radius else ignored))
        positions = np.repeat(some.positions, some.counts, axis=0)
        residuals, variances = np.transpose(each, (1, 2, 0))
        parts.append(Residuals(some.rows, positions, some.values[:, 0], residuals, variances))
    return Residuals.join(parts)


def _ignoring(around: Surroundings, rows: IntArray) -> Surroundings:
    """Their sites stay among the neighbours, so that a search reaches no further than it did."""
    sites, other = around._sites, copy(around)
    vast = _IGNORED * around.fitted.covariance.variance
    errors = np.where(np.isin(sites.rows, rows), vast, sites.error_variances)
    other._sites = replace(sites, error_variances=errors)
    return other.under(around.fitted)


def _regress(
    around: Surroundings, at: FloatArray, rows: IntArray, radius: float, days: float, count: int
) -> Regression:
    nodes, covariance = around.nodes, around.fitted.covariance
    kept = nodes.noise < 1e-6 * _IGNORED * covariance.variance

    def allowed(rows: IntArray) -> IntArray:
        gaps = [
            axis[rows] - own[:, None] for axis, own in zip(nodes.positions.T, at.T, strict=True)
        ]
        near = sum(gap**2 for gap in gaps[:TIME_AXIS]) <= radius**2
        if is_timed(at):
            near &= np.abs(gaps[TIME_AXIS]) <= (days if radius else 0.0)
        if not radius and len(gaps) > TIME_AXIS + 1:
            near &= gaps[GROUP_AXIS] == 0  # In another group, it is another site.
        if not radius and has_depth(at):
            near &= gaps[DEPTH_AXIS] == 0
        return padded_last(np.where(near | ~kept[rows], np.int32(-1), rows))

    rows = np.ascontiguousarray(allowed(rows)[:, :count])
    if around._second is not None:
        rows = allowed(around.with_second_kind(at, rows))
    return around.rule.regress(at, nodes.positions, nodes.noise, rows, covariance)


def _compare(
    around: Surroundings, sites: Sites, found: Regression, ignored: IntArray | None
) -> tuple[FloatArray, FloatArray]:
    """The residuals and their variances. Without `ignored`, replicates are left out as well."""
    fitted, site = around.fitted, np.repeat(np.arange(len(sites)), sites.counts)
    columns = fitted.trend.with_values(sites.positions[site], sites.values)
    columns[:, 0] -= columns[:, 1:] @ fitted.beta
    groups = None
    if (offsets := fitted.offsets) is not None:
        own = np.arange(len(sites))[:, None]
        groups = weights_by_group(np.ones(own.shape), own, sites.positions, offsets.codes)
        columns[:, 0] -= (groups @ offsets.means)[site]
        groups -= weights_by_group(found.weights, found.rows, around.nodes.positions, offsets.codes)
    misses = columns - weighted_sums(found.weights, found.rows, around.nodes.columns)[site]
    noise = noise_variances(sites, fitted.trend, fitted.covariance)
    factors = fitted.covariance.target_factors(sites.positions, found.variances)
    unknown = (found.variances * factors)[site]
    kept = np.ones(len(site))
    if ignored is not None and sites.replicated:
        precisions = 1 / np.maximum(noise, 1e-12 * fitted.covariance.variance)
        weighted = np.where(np.isin(sites.rows, ignored), 0.0, precisions)[:, None]
        weighted = np.hstack([weighted, weighted * misses])
        others = np.add.reduceat(weighted, sites.starts, axis=0)[site] - weighted
        kept = 1 / (1 + unknown * others[:, 0])
        misses = misses - (unknown * kept)[:, None] * others[:, 1:]
    variances = np.maximum(unknown * kept + noise, 1e-300)

    # The mean was estimated with the observation. This takes that back, exactly for a lone one.
    loadings = sparse.csr_array(misses[:, 1:])
    if groups is not None:
        loadings = sparse.hstack([loadings, groups[site].multiply(kept[:, None])], "csr")
    spread = loadings.multiply(loadings @ fitted.coefficient_covariance).sum(axis=1)
    rest = 1 - np.minimum(np.ravel(spread) / variances, _MOST_LEVERAGE)
    return misses[:, 0] / rest, variances / rest
