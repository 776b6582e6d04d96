"""The parameters of all the variables: which are free, their values, and their names."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.covariance.kernels import (
    ERROR_SCALE,
    Matern,
    Parameter,
    fixed_noise,
    is_fixed,
    nugget_names,
)
from bigspatial.covariance.multivariate import (
    MARGINALS,
    NU,
    NUGGET,
    RANGE,
    SHIFT,
    SHIFTS,
    VARIANCE,
    CrossMatern,
    nugget_kinds,
)
from bigspatial.covariance.parameters import Scales
from bigspatial.engine.stitching import Form
from bigspatial.errors import DataError
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.gaussian.stitching.exact import completed_correlations
from bigspatial.gaussian.stitching.variables import Share, ShareRequest, spans
from bigspatial.graphs.colouring import Edge, Factor, VariableGraph
from bigspatial.solvers.arguments import range_in_units
from bigspatial.solvers.graphical import settings
from bigspatial.solvers.graphical.variables import MeasuredVariables, common_scales
from bigspatial.solvers.trends import column_names

if TYPE_CHECKING:
    from bigspatial.models.graphical import GraphicalGP

JITTERS = (0.0, *10.0 ** np.arange(-13, -3))


@dataclass(frozen=True, eq=False)
class GraphicalState:
    graph: VariableGraph
    cross: CrossMatern
    beta: FloatArray  # Every variable's, for its trend's own columns, in units of its sd.

    def with_marginals(self, marginals: FloatArray) -> "GraphicalState":
        return replace(self, cross=replace(self.cross, marginals=marginals))

    def is_valid(self) -> bool:
        """Whether some covariance has these correlations."""
        try:
            for members, _, gaps in self.graph.pieces:
                completed_correlations(self.cross.among(members).correlations, gaps)
        except np.linalg.LinAlgError:
            return False
        return True


@dataclass(frozen=True, eq=False)
class GraphicalProblem:
    """The data, and what the user said of each parameter: a number, None or a prior."""

    measured: MeasuredVariables
    marginals: Sequence[Mapping[int, Parameter]]  # By their kinds, without the shifts.
    correlations: Mapping[Edge, Parameter]
    asymmetric: bool
    shifts: FloatArray | None = None  # (variables, 2), if they are given rather than estimated.
    defaults: frozenset[int] = frozenset()  # The variables whose kernels the user left out.
    factors: int = 0  # So many of the last variables are not measured, and have no trend.
    beta_prior: NormalPrior | None = None  # For `sample`, if the user gave one.

    @property
    def size(self) -> int:
        return len(self.marginals)

    @cached_property
    def names(self) -> list[str]:
        return [*self.measured.names, *settings.factor_names(self.factors)]

    @cached_property
    def scales(self) -> list[Scales]:
        each = self.measured.scales
        return [*each, *[replace(common_scales(each), variance=1.0)] * self.factors]

    @property
    def trend_sizes(self) -> list[int]:
        return [*(trend.size for trend in self.measured.trends), *[0] * self.factors]

    @cached_property
    def precisions(self) -> FloatArray:
        """Of the priors that shrink classes and curves, for beta in units of the variables' sds."""
        pairs = zip(self.measured.trends, self.measured.scales, strict=True)
        return np.concatenate([trend.prior_precisions * one.variance for trend, one in pairs])

    @cached_property
    def whole_prior(self) -> NormalPrior:
        """Those, times any `beta_prior`."""
        shrinking = NormalPrior.shrinking(self.precisions)
        return shrinking if self.beta_prior is None else self.beta_prior.times(shrinking)

    def without_factors(self) -> "GraphicalProblem":
        count = self.size - self.factors
        shifts = None if self.shifts is None else self.shifts[:count]
        own = self.marginals[:count]
        return replace(self, marginals=own, correlations={}, shifts=shifts, factors=0)

    @cached_property
    def kinds(self) -> list[str]:
        """The names of a variable's marginals."""
        first, *others = noise_names(self.measured)
        return [*MARGINALS[:NUGGET], first, *MARGINALS[SHIFTS], *others]

    @property
    def nuggets(self) -> list[int]:
        """Their kinds, with that of any error scale."""
        return nugget_kinds(len(self.kinds))

    @cached_property
    def is_scale(self) -> BoolArray:
        """Which of the kinds is the error scale. It moves as a nugget does, but has no units."""
        return np.array([kind == ERROR_SCALE for kind in self.kinds])

    @property
    def shown(self) -> list[int]:
        """The kinds that are among `params`."""
        return [VARIANCE, RANGE, NU, *self.nuggets, *[SHIFT, SHIFT + 1] * self.asymmetric]

    @property
    def moves_shifts(self) -> bool:
        return self.asymmetric and self.shifts is None

    @property
    def edge_cost(self) -> float:
        """The log-odds against an edge, if there are about as many edges as variables."""
        return math.log(max((self.size - 3) / 2, 1.0))

    @property
    def axes(self) -> FloatArray:
        return self.measured.scales[0].frame[:2]

    @cached_property
    def _coefficients(self) -> list[IntArray]:
        places = spans(self.trend_sizes)
        return [np.arange(place.start, place.stop) for place in places]

    def coefficients(self, members: Iterable[int]) -> IntArray:
        """Their places in beta."""
        return np.concatenate([self._coefficients[i] for i in members])

    def blank(self, jitter: float) -> GraphicalState:
        """A state of the right shape."""
        marginals = np.zeros((self.size, len(self.kinds)))
        beta = self.coefficients(range(self.size))
        cross = CrossMatern(marginals, np.eye(self.size), self.axes, jitter)
        return GraphicalState(VariableGraph(self.size), cross, np.zeros(len(beta)))

    def free_marginals(self, graph: VariableGraph) -> list[list[int]]:
        """Only differences of shifts count, so the first of each connected part has none."""
        free = [[k for k, one in given.items() if not is_fixed(one)] for given in self.marginals]
        for members, given, _ in graph.conditionals if self.moves_shifts else ():
            free[members[-1]] += [SHIFT, SHIFT + 1] * (given > 0)
        return free

    def fixed_marginals(self) -> FloatArray:
        """With NaN for those that are free. Shifts that will be estimated are 0."""
        fixed = np.zeros((self.size, len(self.kinds)))
        fixed[:, SHIFTS] = 0.0 if self.shifts is None else self.shifts
        for row, given in zip(fixed, self.marginals, strict=True):
            row[[*given]] = [one if is_fixed(one) else np.nan for one in given.values()]
        return fixed

    def free_edges(self, graph: VariableGraph) -> list[Edge]:
        return [pair for pair in sorted(graph.edges) if not is_fixed(self.correlations.get(pair))]

    def marginal_name(self, variable: int, kind: int) -> str:
        return f"{self.names[variable]}.{self.kinds[kind]}"

    def edge_name(self, pair: Edge) -> str:
        return "~".join(self.names[i] for i in pair) + ".correlation"

    def places(self, graph: VariableGraph) -> dict[str, tuple[bool, int, int]]:
        """For each name in `params`: whether it is a correlation, and its row and column."""
        kinds = [self.shown] * (self.size - self.factors)
        kinds += [[k for k in self.shown if k not in (VARIANCE, *self.nuggets)]] * self.factors
        named = {
            self.marginal_name(i, k): (False, i, k) for i, own in enumerate(kinds) for k in own
        }
        return named | {self.edge_name(pair): (True, *pair) for pair in sorted(graph.edges)}

    def named(self, graph: VariableGraph, marginals: Any, correlations: Any) -> dict[str, Any]:
        places = self.places(graph).items()
        return {name: (correlations if pair else marginals)[i, k] for name, (pair, i, k) in places}

    def request(
        self, state: GraphicalState, factor: Factor, slopes: Sequence[int] = ()
    ) -> ShareRequest:
        beta = state.beta[self.coefficients(factor.members)]
        return ShareRequest(factor, state.cross.among(factor.members), beta, tuple(slopes))

    def total(self, factors: Sequence[Factor], shares: Iterable[Share]) -> Share:
        """The factors' log-density and Gram matrix, over all the coefficients."""
        gram, log_density = np.zeros((1 + len(self.coefficients(range(self.size))),) * 2), 0.0
        for factor, share in zip(factors, shares, strict=True):
            places = np.append(0, 1 + self.coefficients(factor.members))
            gram[places[:, None], places] += share.gram
            log_density += share.log_density
        return Share(log_density, gram, np.zeros(0), np.zeros((0, 0)))

    def evaluate(self, form: Form, state: GraphicalState) -> tuple[GraphicalState, Share]:
        """With the least jitter that works, from the state's own upwards."""
        factors = form.factors(state.graph)
        for trial in jittered(state):
            total = self.total(factors, form.shares([self.request(trial, f) for f in factors]))
            if np.isfinite(total.log_density):
                break
        return trial, total


def jittered(state: GraphicalState) -> Iterable[GraphicalState]:
    """Whoever runs out of these gets an error."""
    for jitter in JITTERS:
        if jitter >= state.cross.jitter:
            yield replace(state, cross=replace(state.cross, jitter=float(jitter)))
    raise DataError(
        "The covariance is singular, even with jitter. Use a nugget or a rougher kernel, or "
        "correlations further from 1."
    )


@dataclass(frozen=True, eq=False)
class GraphicalDraws:
    """What the chains kept."""

    rows: FloatArray  # (chains, draws, numbers)
    field_draws: IntArray
    fields: FloatArray  # (chains, field_draws, variables, reference sites)


def flattened(state: GraphicalState, slots: int) -> FloatArray:
    """An edge's code is its place in a square table. Spare slots hold -1."""
    codes = np.full(slots, -1)
    codes[: len(state.graph.edges)] = sorted(a * state.graph.size + b for a, b in state.graph.edges)
    correlations = state.cross.correlations.ravel()[codes]
    return np.concatenate([state.cross.marginals.ravel(), state.beta, codes, correlations])


def parts(
    rows: FloatArray, like: GraphicalState
) -> tuple[FloatArray, FloatArray, IntArray, FloatArray]:
    marginals = like.cross.marginals
    own, beta, edges = np.split(rows, np.cumsum([marginals.size, len(like.beta)]), axis=-1)
    codes, correlations = np.split(edges, 2, axis=-1)
    return own.reshape(*rows.shape[:-1], *marginals.shape), beta, codes.astype(int), correlations


def state_of(row: FloatArray, like: GraphicalState) -> GraphicalState:
    marginals, beta, codes, values = parts(row, like)
    size, correlations = len(marginals), np.eye(len(marginals))
    ends = np.divmod(codes[codes >= 0], size)
    correlations[ends] = correlations[ends[::-1]] = values[codes >= 0]
    graph = VariableGraph(size, frozenset(zip(*(end.tolist() for end in ends), strict=True)))
    cross = replace(like.cross, marginals=marginals.copy(), correlations=correlations)
    return GraphicalState(graph, cross, beta.copy())


def noise_names(measured: MeasuredVariables) -> list[str]:
    is_scaled = any(scales.scale_error for scales in measured.scales)
    return [*nugget_names(measured.scales[0].sensors), *[ERROR_SCALE] * is_scaled]


def graphical_problem(model: "GraphicalGP", measured: MeasuredVariables) -> GraphicalProblem:
    marginals, names = [], noise_names(measured)
    kinds = VARIANCE, RANGE, NU, *nugget_kinds(len(MARGINALS) + len(names) - 1)
    for labels in measured.labels:
        kernel = settings.of_variable(model.kernel, labels.value) or Matern()
        nugget = settings.of_variable(model.nugget, labels.value)
        length = range_in_units(kernel.range, labels.space)
        known = {ERROR_SCALE: None if labels.scale_error else 1.0} | fixed_noise(nugget, names)
        nuggets = (known.get(name, nugget) for name in names)
        given = kernel.variance, length, kernel.nu, *nuggets
        marginals.append(dict(zip(kinds, given, strict=True)))
    for name in (factors := settings.factor_names(model.factors)):
        kernel = settings.of_variable(model.kernel, name) or Matern()
        length = range_in_units(kernel.range, measured.labels[0].space)
        marginals.append(dict.fromkeys(kinds, 0.0) | {VARIANCE: 1.0, RANGE: length, NU: kernel.nu})
    every, shifts = [*measured.names, *factors], None
    edges = settings.edges_of(model.graph or (), measured.names, model.factors)
    if isinstance(model.asymmetric, dict):
        shifts = np.array([model.asymmetric.get(name, (0, 0)) for name in every], float)
    kernels = (settings.of_variable(model.kernel, name) for name in every)
    defaults = frozenset(i for i, kernel in enumerate(kernels) if kernel is None)
    asymmetric = bool(model.asymmetric)
    return GraphicalProblem(measured, marginals, edges, asymmetric, shifts, defaults, len(factors))


def coefficient_map(
    problem: GraphicalProblem, variable: int
) -> tuple[list[str], FloatArray, FloatArray]:
    """The coefficients' names, and the matrix and offset that put ours in the user's units."""
    measured = problem.measured
    trend, sd = measured.trends[variable], measured.scales[variable].variance ** 0.5
    matrix, offset = trend.to_user_units()
    return column_names(trend, measured.labels[variable].covariates), sd * matrix, offset
