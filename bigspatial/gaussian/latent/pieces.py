"""The latent model as one task holds it: its fields' structure, some sites, and their data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular

from bigspatial.arrays import BoolArray, FloatArray, HoldsArrays, IntArray
from bigspatial.covariance.terms import Covariance
from bigspatial.gaussian.dense import field_covariance
from bigspatial.gaussian.latent.families import BY_NAME, Censored, Family
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.kriging import kriging_weights
from bigspatial.linalg.incomplete_cholesky import Triangle

# For one covariance: each site's weights on its neighbours, and its conditional variance.
Regression = tuple[FloatArray, FloatArray]

# Each field has this share of its variance as white noise, so that no site is determined.
JITTER = 1e-10


@dataclass(frozen=True, eq=False)
class LatentSetting:
    """All the parameters but the coefficients of the mean."""

    covariances: tuple[Covariance, ...]
    mixing: FloatArray  # Turns the independent fields into the correlated ones.
    nuggets: FloatArray  # See `FieldLayout.nugget_of`.
    beta_prior: NormalPrior
    error_scales: FloatArray  # What multiplies each response's known sds.
    # Turns a dynamic model's nodes at the first time, which have a mixing of their own, into
    # independent fields. It is lower triangular.
    unmixing: FloatArray
    dispersions: FloatArray  # For each response, as a `Family` has them.
    shapes: FloatArray

    def family(
        self,
        kind: type[Family],
        values: FloatArray,
        sizes: FloatArray,
        responses: IntArray,
        nuggets: IntArray,
        sides: FloatArray | None = None,
    ) -> Family:
        """Of some observations. The arguments are as in `Data`."""
        sizes = sizes * np.square(self.error_scales)[responses] + self.nuggets[nuggets]
        shapes = self.shapes[responses] if sides is None else sides
        return kind(values, sizes, self.dispersions[responses], shapes)


@dataclass(frozen=True, eq=False)
class Design:
    """What some observations or targets see of the unknowns."""

    mean: FloatArray  # (rows, coefficients)
    fields: FloatArray  # (rows, width): their weights on the correlated fields
    layers: IntArray  # (rows,): the first of the site's nodes that each sees


class NodeStructure(ABC):
    """A node's last slots are for the other nodes that its observations see, and for itself."""

    depth: int
    covariances: int
    errors: list[int]  # The covariance of each independent field that makes up a kriging error.
    width: int  # How many consecutive nodes an observation sees.

    @abstractmethod
    def parents(self, neighbors: IntArray) -> IntArray:
        """(sites, depth, slots) nodes, with a negative number for none."""

    @abstractmethod
    def prior(self, regressions: list[Regression], unmixing: FloatArray) -> FloatArray:
        """(sites, depth, slots): the rows that turn the nodes into independent normals."""

    @abstractmethod
    def shares(self, design: Design, setting: LatentSetting) -> list[tuple[FloatArray, FloatArray]]:
        """For each covariance, the targets' weights on its kriged nodes, and on its `errors`."""

    def _nodes(self, sites: IntArray, layers: IntArray) -> IntArray:
        return np.where((sites < 0) | (layers < 0), -1, sites * self.depth + layers)


def _whitened(regression: Regression) -> tuple[FloatArray, FloatArray]:
    weights, variances = regression
    inverse_sds = variances**-0.5
    return weights * -inverse_sds[:, None], inverse_sds


class Coregional(NodeStructure):
    """Independent fields, mixed. The posterior links them, so the pattern does too."""

    def __init__(self, fields: int) -> None:
        self.depth = self.width = self.covariances = fields
        self.errors = list(range(fields))

    def parents(self, neighbors: IntArray) -> IntArray:
        count, layers = len(neighbors), np.arange(self.depth, dtype=np.int32)
        theirs = self._nodes(neighbors[:, None], layers[:, None]).reshape(count, 1, -1)
        here = np.arange(count, dtype=np.int32)[:, None, None]
        own = self._nodes(here, layers[:, None] - layers[::-1])
        return np.concatenate([theirs.repeat(self.depth, axis=1), own], axis=2)

    def prior(self, regressions: list[Regression], unmixing: FloatArray) -> FloatArray:
        count, width = regressions[0][0].shape
        rows = np.zeros((count, self.depth, self.depth * (width + 1)))
        for k, regression in enumerate(regressions):
            rows[:, k, k * width : (k + 1) * width], rows[:, k, -1] = _whitened(regression)
        return rows

    def shares(self, design: Design, setting: LatentSetting) -> list[tuple[FloatArray, FloatArray]]:
        loadings = design.fields @ setting.mixing
        return [(loadings * one, (loadings @ one)[None]) for one in np.eye(self.depth)]


class Dynamic(NodeStructure):
    """A first field, to which each later time adds an independent one: NNGP's equation 12.

        u_t(s) = u_(t-1)(s) + w_t(s)      w_t ~ NNGP(0, C)

    The paper gives each w_t its own parameters. Here they share one C, multiplied by the time
    between the two layers, and the first field has another.

    Several fields are coregionalised. The nodes are the u_t before the steps' mixing, time by
    time, so their changes are independent. The covariances are the first fields', then the steps'.
    """

    def __init__(self, elapsed: FloatArray, fields: int) -> None:
        """`elapsed` is each time's distance from the first, in steps."""
        self.elapsed, self.width, self.depth = elapsed, fields, len(elapsed) * fields
        self.covariances = 2 * fields
        self.errors = np.repeat(
            np.arange(2 * fields), [1] * fields + [len(elapsed) - 1] * fields
        ).tolist()

    def parents(self, neighbors: IntArray) -> IntArray:
        """All the neighbours' fields a time earlier and now; then the site's own, likewise."""
        count, layers = len(neighbors), np.arange(self.depth, dtype=np.int32)[:, None]
        fields = np.arange(self.width, dtype=np.int32)
        first = layers - layers % self.width
        now, so_far = first + fields, layers - fields[::-1]
        here = np.arange(count, dtype=np.int32)[:, None, None]
        theirs = [
            self._nodes(neighbors[:, None, None], at[:, :, None]).reshape(count, self.depth, -1)
            for at in (now - self.width, now)
        ]
        own = [
            self._nodes(here, at) for at in (now - self.width, np.where(so_far < first, -1, so_far))
        ]
        return np.concatenate([*theirs, *own], axis=2)

    def prior(self, regressions: list[Regression], unmixing: FloatArray) -> FloatArray:
        (count, width), fields = regressions[0][0].shape, self.width
        lag, rates = fields * width, np.diff(self.elapsed) ** -0.5
        rows = np.zeros((count, len(self.elapsed), fields, 2 * (lag + fields)))
        for k, shares in enumerate(unmixing):
            (first, first_own), (step, step_own) = map(_whitened, regressions[k::fields])
            rows[:, 0, k, lag : 2 * lag] = (shares[:, None] * first[:, None]).reshape(count, lag)
            rows[:, 0, k, -1 - k :] = first_own[:, None] * shares[: k + 1]
            theirs = k * width + np.arange(width)
            slots = np.r_[theirs, lag + theirs, 2 * lag + k, -1]
            change = np.column_stack([-step, step, -step_own, step_own])
            rows[:, 1:, k][:, :, slots] = change[:, None] * rates[:, None]
        return rows.reshape(count, self.depth, -1)

    def shares(self, design: Design, setting: LatentSetting) -> list[tuple[FloatArray, FloatArray]]:
        loadings, one_hot = design.fields @ setting.mixing, np.eye(self.depth)
        at_first = np.linalg.solve(setting.unmixing.T, loadings.T)
        firsts = [
            (np.outer(own, shares @ one_hot[: self.width]), own[None])
            for own, shares in zip(at_first, setting.unmixing, strict=True)
        ]
        taken = design.layers >= np.arange(1, len(self.elapsed))[:, None]
        sds, now = taken * np.sqrt(np.diff(self.elapsed))[:, None], design.layers * self.width
        steps = [
            (own[:, None] * (one_hot[now + k] - one_hot[k]), own * sds)
            for k, own in enumerate(loadings.T)
        ]
        return firsts + steps


@dataclass(frozen=True, eq=False)
class ParentGraph(HoldsArrays):
    """Sites, each after its neighbours."""

    positions: FloatArray
    keys: IntArray
    neighbors: IntArray  # (sites, m) int32, padded with -1
    own: BoolArray  # The others are only parents here: another piece has their conditionals.
    complete: bool  # Site i has all of 0 to i - 1 as neighbours, in that order.

    def regression(self, covariance: Covariance) -> Regression:
        positions, jitter = self.positions, JITTER * covariance.variance
        noise = np.full(len(positions), jitter)
        if self.complete:
            dense = field_covariance(covariance, positions, positions) + np.diag(noise)
            root = cholesky(dense, lower=True, check_finite=False)
            contrasts = solve_triangular(root, np.eye(len(root)), lower=True)
            sds = root.diagonal()
            return -np.tril(contrasts * sds[:, None], -1)[:, :-1], sds**2
        first = int(self.own.argmax())  # A block's front, which leads it, needs no weights.
        weights, variances = kriging_weights(
            positions[first:], positions, noise, self.neighbors[first:], covariance
        )
        if first:
            weights, variances = (
                np.pad(weights, ((first, 0), (0, 0))),
                np.pad(variances, (first, 0)),
            )
        return weights, np.where(self.own, variances + jitter, np.inf)


@dataclass(frozen=True, eq=False)
class Data(HoldsArrays):
    """Observations, in the order of their nodes."""

    kind: type[Family]
    nodes: IntArray  # The first of those that each sees.
    design: Design
    values: FloatArray
    sizes: FloatArray  # Known variances of error, trials or exposures.
    nuggets: IntArray  # Places among the setting's.
    responses: IntArray
    rows: IntArray  # In the user's data.
    sides: FloatArray | None = None  # See `Censored`.

    def under(self, setting: LatentSetting) -> Family:
        marks = self.responses, self.nuggets, self.sides
        return setting.family(self.kind, self.values, self.sizes, *marks)


@dataclass(frozen=True, eq=False)
class LatentPiece(HoldsArrays):
    structure: NodeStructure
    graph: ParentGraph
    data: Data
    shared: BoolArray  # Sites that are held still, since they are another piece's.
    parents: IntArray  # As in a `Triangle`.

    @staticmethod
    def of(
        structure: NodeStructure, graph: ParentGraph, data: Data, shared: BoolArray
    ) -> "LatentPiece":
        parents = structure.parents(graph.neighbors)
        parents = parents.reshape(-1, parents.shape[2])
        parents = np.where(parents < 0, parents[:, -1:], parents).astype(np.uint32)
        return LatentPiece(structure, graph, data, shared, parents)

    @cached_property
    def free(self) -> BoolArray:
        """The nodes that are not `shared`."""
        return self.by_node(~self.shared)

    def by_node(self, by_site: np.ndarray) -> np.ndarray:
        return np.repeat(by_site, self.structure.depth)

    def alone(self) -> "LatentPiece":
        """As if the other pieces' sites were not there."""
        graph = self.graph
        if not self.shared.any():
            return self
        neighbors = np.where(graph.own[graph.neighbors], graph.neighbors, np.int32(-1))
        return LatentPiece.of(
            self.structure, replace(graph, neighbors=neighbors), self.data, ~graph.own
        )

    def prior(self, regressions: list[Regression], unmixing: FloatArray) -> Triangle:
        rows = self.structure.prior(regressions, unmixing)
        return Triangle(self.parents, rows.reshape(self.parents.shape))


@dataclass(frozen=True, eq=False)
class FieldLayout:
    """Each response has a field, and one more for each covariate whose slope varies.

    In a dynamic model each response has its coefficients at the first time, then their changes.
    In `Sites.values`, the covariates are followed by the side of any bound, the response's number
    and the time's.
    """

    family: str
    trends: tuple[Trend, ...]  # One for each response. Any varying covariates lead them all alike.
    varying: tuple[int, ...]  # Among the covariates.
    days: FloatArray | None = None  # The times of a dynamic model.
    censored: bool = False

    @property
    def kind(self) -> type[Family]:
        return Censored if self.censored else BY_NAME[self.family]

    def covariates(self, values: FloatArray) -> FloatArray:
        return values[:, 1 : -2 - self.censored]

    def sides(self, values: FloatArray) -> FloatArray | None:
        return values[:, -3].copy() if self.censored else None

    @cached_property
    def elapsed(self) -> FloatArray | None:
        """See `Dynamic`."""
        days = self.days
        return None if days is None else (days - days[0]) / np.median(np.diff(days))

    @cached_property
    def structure(self) -> NodeStructure:
        fields = len(self.trends) * (1 + len(self.varying))
        return Coregional(fields) if self.elapsed is None else Dynamic(self.elapsed, fields)

    @property
    def times(self) -> int:
        return 1 if self.days is None else len(self.days)

    @cached_property
    def by_time(self) -> IntArray:
        """(times, coefficients of all the responses): their places in beta."""
        places = [np.arange(self.times * t.size).reshape(self.times, t.size) for t in self.trends]
        starts = np.cumsum([0, *(own.size for own in places)])
        return np.hstack([own + start for own, start in zip(places, starts, strict=False)])

    @property
    def nuggets(self) -> int:
        """Of each response: one for each sensor. Under a link they differ only in level."""
        return 1 + len(self.trends[0].sensors) * (self.kind.link == "identity")

    def nugget_of(self, responses: IntArray, covariates: FloatArray) -> IntArray:
        """Each row's place among the nuggets, which go by response and then by sensor."""
        if self.nuggets == 1:
            return responses
        return responses * self.nuggets + self.trends[0].made_by(covariates).argmax(axis=1)

    def design(
        self, positions: FloatArray, covariates: FloatArray, responses: IntArray, times: IntArray
    ) -> tuple[Design, FloatArray]:
        """And the level that is added to each row's linear predictor."""
        count, varying = len(positions), list(self.varying)
        starts = np.cumsum([0, *(trend.size for trend in self.trends)])
        mean = np.zeros((count, starts[-1]))
        fields, levels = np.zeros((count, len(self.trends), 1 + len(varying))), np.empty(count)
        for response in np.unique(responses).tolist():
            rows, trend = np.flatnonzero(responses == response), self.trends[response]
            own = slice(starts[response], starts[response + 1])
            mean[rows, own] = trend.columns(positions[rows], covariates[rows])
            centred = trend.own(covariates[rows])[:, varying] - trend.centres[varying]
            fields[rows, response], levels[rows] = np.c_[np.ones(len(rows)), centred], trend.level
        if self.elapsed is not None:
            taken = times[:, None] >= np.arange(len(self.elapsed))
            at_each, mean = mean[:, None] * taken[:, :, None], np.empty((count, self.by_time.size))
            mean[:, self.by_time] = at_each
        return Design(mean, fields.reshape(count, fields.shape[1] * fields.shape[2]), times), levels

    def data(self, sites: Sites, places: IntArray) -> Data:
        """The observations at these sites, which are at `places` in a piece."""
        responses, times = sites.values[:, -2:].astype(np.int64).T
        nodes = np.repeat(places, sites.counts) * self.structure.depth
        nodes += times * self.structure.width
        order = np.lexsort((*sites.values.T, nodes))
        positions, values = np.repeat(sites.positions, sites.counts, axis=0), sites.values[order]
        covariates, responses = self.covariates(values), responses[order]
        design, levels = self.design(positions[order], covariates, responses, times[order])
        observed, sizes = values[:, 0].copy(), sites.error_variances[order]
        if self.kind.link == "log":
            sizes *= np.exp(levels)
        else:  # Under a logit, the level is zero.
            observed -= levels
        marks = self.nugget_of(responses, covariates), responses, sites.rows[order]
        return Data(self.kind, nodes[order], design, observed, sizes, *marks, self.sides(values))

    def to_user_units(self) -> tuple[FloatArray, FloatArray]:
        """As for a `Trend`, for each response in turn, and for each of its times."""
        maps = [trend.to_user_units() for trend in self.trends]
        matrix = block_diag(*(np.kron(np.tri(self.times), own) for own, _ in maps))
        return matrix, np.concatenate([np.tile(offset, self.times) for _, offset in maps])
