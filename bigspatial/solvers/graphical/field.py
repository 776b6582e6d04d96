"""The fitted fields of a Graphical GP, predicted by cokriging."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from bigspatial.aliases import Array
from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.covariance.kernels import Matern, fitted_noise
from bigspatial.covariance.multivariate import NU, NUGGET, RANGE, SHIFT, SHIFTS, VARIANCE
from bigspatial.covariance.parameters import Parameters
from bigspatial.covariance.terms import Covariance
from bigspatial.engine.cokriging import Cokriging, Simulation
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.simulation import Draws
from bigspatial.engine.stitching import CollapsedForm, ExactForm, Form, NeighborForm, all_parts
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import Persisted, compute
from bigspatial.errors import DataError, warn
from bigspatial.gaussian.criteria import criteria_sums
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.stitching.cokriging import CokrigingModel
from bigspatial.gaussian.stitching.collapsed import FieldsPosterior, among, links_of
from bigspatial.gaussian.stitching.exact import generalized_least_squares
from bigspatial.gaussian.stitching.variables import Share
from bigspatial.gaussian.transforms import IDENTITY, Transform
from bigspatial.gaussian.vecchia.kriging import VisibleRule
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.geometry.coordinates import to_lon_lat
from bigspatial.graphs.colouring import Edge, Factor, VariableGraph
from bigspatial.linalg.dense import covariance_root
from bigspatial.solvers.conditioning import Conditioning, VisibleConditioning
from bigspatial.solvers.dependence import KrigedField, bare_field
from bigspatial.solvers.graphical import variables as forms
from bigspatial.solvers.graphical.estimation import (
    GraphicalEstimate,
    GraphicalReport,
    implied_correlations,
)
from bigspatial.solvers.graphical.graph_search import maximize
from bigspatial.solvers.graphical.likelihood import (
    latent_covariance,
    latent_share,
    overridden,
    response_covariance,
    with_betas,
)
from bigspatial.solvers.graphical.settings import factor_names, learns_graph
from bigspatial.solvers.graphical.state import (
    GraphicalDraws,
    GraphicalProblem,
    GraphicalState,
    coefficient_map,
    flattened,
    noise_names,
    parts,
    state_of,
)
from bigspatial.solvers.interface import (
    Moments,
    SampledField,
    Targets,
    pair_covariances,
    trace_of,
    unlearnt,
)
from bigspatial.solvers.observation_table import ObservationTable, gathered, remaining
from bigspatial.solvers.records import Header, Record, arrays_group, described
from bigspatial.solvers.sites import covering_grid
from bigspatial.solvers.summary import (
    Params,
    Section,
    Summary,
    Table,
    jitter_note,
    outcome_line,
    surface,
)
from bigspatial.space.targets import Lattice, Scattered
from bigspatial.wording import counted

if TYPE_CHECKING:
    from bigspatial.models.graphical import GraphicalGP

# Given the covariance, a response prediction is exact, beta included. So few draws are enough.
_PREDICTION_DRAWS = 32
_PRIORS_SHOWN = 12

# As a share of the variance. With less noise, taking a value out again is lost in rounding.
_LEAST_NUGGET = 1e-5


class Scenario(NamedTuple):
    state: GraphicalState
    beta_covariance: FloatArray
    fields: FloatArray | None = None  # A draw of the latent sampler's.
    collapsed: FieldsPosterior | None = None


def cokriging_model(problem: GraphicalProblem, scenario: Scenario, variable: int) -> CokrigingModel:
    state, beta_covariance, fields, collapsed = scenario
    if collapsed is not None:
        return _collapsed_model(problem, state, beta_covariance, collapsed, variable)
    members = (variable, *sorted(state.graph.around[variable]))
    local_cliques = [
        Factor(tuple(map(members.index, f.members)), f.given)
        for f in state.graph.local_cliques(variable)
    ]
    own = problem.coefficients(members)
    known = state.cross.among(members), state.beta[own], beta_covariance[np.ix_(own, own)]
    if fields is None:
        return CokrigingModel(members, local_cliques, *known)
    reference = problem.measured.reference.positions
    return CokrigingModel(members, local_cliques, *known, reference, fields[[*members]])


def _collapsed_model(
    problem: GraphicalProblem,
    state: GraphicalState,
    beta_covariance: FloatArray,
    posterior: FieldsPosterior,
    variable: int,
) -> CokrigingModel:
    """A variable is kriged from its own values and its fields, and a factor from the factors."""
    observed, own = (
        links_of(state.graph, len(problem.measured.names))[1],
        problem.coefficients([variable]),
    )
    if members := (variable,) * (variable < len(observed)):
        fields = observed[variable].parents
    else:
        fields = (variable, *(one for one in observed[0].parents if one != variable))
    means, covariance = posterior.unknowns(fields, own, beta_covariance)
    cross, reference = among(state.cross, (*members, *fields)), problem.measured.reference_sites
    cliques = [Factor((0,)), Factor(tuple(range(len(cross))), 1)][: len(cross)]
    known = cross, state.beta[own], covariance
    return CokrigingModel(members, cliques, *known, reference, means, fields)


def _beta_errors(
    problem: GraphicalProblem, scenario: Scenario, models: Sequence[CokrigingModel], draws: Draws
) -> list[FloatArray]:
    """Draws from each one's `beta_covariance`, which agree in what they share."""
    count, posterior = len(scenario.beta_covariance), scenario.collapsed
    errors = covariance_root(scenario.beta_covariance) @ draws.normals(-1 - np.arange(count))
    each: list[FloatArray] = [
        errors[problem.coefficients(model.members or model.collapsed)] for model in models
    ]
    if posterior is None:
        return each
    sites = np.arange(len(problem.measured.reference_sites))
    normals = {v: draws.normals(-1 - count - v * len(sites) - sites) for v in posterior.links}
    of_fields = posterior.errors(normals, errors)
    return [
        np.vstack([own, *(of_fields[vertex] for vertex in model.collapsed)])
        for own, model in zip(each, models, strict=True)
    ]


def joint_draws(
    problem: GraphicalProblem, scenarios: Sequence[Scenario], simulation: Simulation, draws: Draws
) -> dict[int, da.Array]:
    """For each variable that is wanted, the targets' shape and then the draws."""
    numbers: list[int] = []
    parts, count = [], problem.size - problem.factors
    # Held at all the data's sites, factors are drawn at the targets too, and link the draws there.
    factors = range(count, problem.size) if problem.measured.given_reference is None else ()
    for k, scenario in enumerate(scenarios[: len(draws.numbers)]):
        order = [factor.members[-1] for factor in scenario.state.graph.conditionals]
        order = [*factors, *(variable for variable in order if variable < count)]
        models = [cokriging_model(problem, scenario, variable) for variable in order]
        some = replace(draws, numbers=draws.numbers[k :: len(scenarios)])
        parts.append(simulation.draw(models, _beta_errors(problem, scenario, models, some), some))
        numbers += some.numbers
    wholes = {i: da.concatenate([part[i] for part in parts], axis=-1) for i in parts[0]}
    return {
        i: whole.rechunk(-1).map_blocks(np.take, np.argsort(numbers), axis=-1, meta=whole._meta)
        for i, whole in wholes.items()
    }


class GraphicalField(KrigedField):
    model: "GraphicalGP"
    _factor: int | None = None  # The vertex that is predicted, if not the variables.

    def __init__(
        self,
        model: "GraphicalGP",
        problem: GraphicalProblem,
        form: Form,
        estimate: GraphicalEstimate,
    ) -> None:
        self.model, self._problem, self._form, self._estimate = model, problem, form, estimate
        self._measured = problem.measured
        self._state = estimate.state
        self._names = problem.measured.names
        self.labels, self.trends = problem.measured.labels, problem.measured.trends
        self.count, self.barriers = sum(form.variables.observations), problem.measured.barriers

    def graph(self) -> tuple[BoolArray, FloatArray]:
        return self._state.graph.adjacent, self._state.cross.correlations

    def vertices(self) -> list[str]:
        return self._problem.names

    @property
    def _edges(self) -> list[tuple[str, str]]:
        names = self.vertices()
        return [(names[a], names[b]) for a, b in sorted(self._state.graph.edges)]

    def factors(self) -> list[Self]:
        if not self._problem.factors:
            raise DataError("This GraphicalGP has no unmeasured factors. Give it factors=.")
        fields, _ = [], self._scenarios  # Made once, for all the copies.
        for k, name in enumerate(factor_names(self._problem.factors)):
            one, attrs = copy(self), {"long_name": f"unmeasured factor {k + 1}", "units": "1"}
            one.labels = [replace(self.labels[0], value=name, covariates=(), attrs=attrs)]
            one._factor = len(self._names) + k
            fields.append(one)
        return fields

    def link(self, variable: int) -> Transform:
        return super().link(variable) if self._factor is None else IDENTITY

    @property
    def params(self) -> Params:
        return {name: copy(value) for name, value in self._params.items()}

    @cached_property
    def _params(self) -> Params:
        graph, cross, beta = vars(self._state).values()
        named = self._problem.named(graph, cross.marginals, cross.correlations)
        params: dict[str, Any] = {name: float(value) for name, value in named.items()}
        for i, name in enumerate(self._names):
            columns, matrix, offset = coefficient_map(self._problem, i)
            values = matrix @ beta[self._problem.coefficients([i])] + offset
            params[f"{name}.beta"] = pd.Series(values, columns, name=f"{name}.beta")
        return params

    @property
    def standard_errors(self) -> Params:
        errors: dict[str, Any] = dict(self._estimate.report.standard_errors)
        for i, name in enumerate(self._names):
            columns, matrix, _ = coefficient_map(self._problem, i)
            own = self._problem.coefficients([i])
            covariance = matrix @ self._estimate.beta_covariance[np.ix_(own, own)] @ matrix.T
            errors[f"{name}.beta"] = pd.Series(
                covariance.diagonal() ** 0.5, columns, name=f"{name}.beta"
            )
        return errors

    def mean_coefficients(self, variable: int) -> tuple[FloatArray, FloatArray]:
        _, matrix, offset = coefficient_map(self._problem, variable)
        own = self._problem.coefficients([variable])
        covariance = self._estimate.beta_covariance[np.ix_(own, own)]
        return matrix @ self._state.beta[own] + offset, matrix @ covariance @ matrix.T

    @property
    def converged(self) -> bool:
        return self._estimate.report.converged

    def fixed_model(self) -> "GraphicalGP":
        """The model with its graph and its covariance fixed as fitted, to fit to other data."""
        cross, numbered = self._state.cross, sorted(self._state.graph.edges)
        rows = dict(zip(self.vertices(), cross.marginals.tolist(), strict=True))
        kinds, nuggets = self._problem.kinds, noise_names(self._measured)
        reference = self._measured.given_reference
        if reference is not None and self.labels[0].space.spherical:
            reference = np.column_stack(to_lon_lat(reference))
        return replace(
            self.model,
            reference=reference,
            kernel={name: Matern(row[NU], row[VARIANCE], row[RANGE]) for name, row in rows.items()},
            nugget={
                name: fitted_noise(nuggets, dict(zip(kinds, row, strict=True)))
                for name, row in rows.items()
                if name in self._names
            },
            graph={
                pair: float(cross.correlations[at])
                for pair, at in zip(self._edges, numbered, strict=True)
            },
            asymmetric=self._problem.asymmetric
            and {name: tuple(row[SHIFTS]) for name, row in rows.items()},
        )

    def log_likelihood(self, overrides: Params) -> float:
        overrides = dict(overrides)
        given = {
            i: overrides.pop(key)
            for i, n in enumerate(self._names)
            if (key := f"{n}.beta") in overrides
        }
        state, total = self._total(overridden(self._problem, self._state, overrides))
        if state.cross.jitter and overrides:
            warn(jitter_note(state.cross.jitter, is_share=True))
        return with_betas(self._problem, state, total, given)

    def _total(self, state: GraphicalState) -> tuple[GraphicalState, Share]:
        return self._problem.evaluate(self._form, state)

    def covariance(self) -> FloatArray:
        return response_covariance(self._problem, self._form, self._state)

    def summary(self) -> Summary:
        return self._summary([outcome_line(self.standard_errors, self._estimate.report)])

    def _summary(
        self, outcome: list[str], ending: Sequence[str] = (), chances: FloatArray | None = None
    ) -> Summary:
        """`chances` are the probabilities of the edges, to show beside their correlations."""
        names = self._names
        variables = self._form.variables
        params = self._params
        errors = self.standard_errors
        kinds = [self._problem.kinds[kind] for kind in self._problem.shown]

        def entry(key: str) -> str:
            return _with_error(params[key], errors.get(key))

        rows, columns = [], [*dict.fromkeys(c for n in names for c in params[f"{n}.beta"].index)]
        for name, count in zip(names, variables.observations, strict=True):
            values, spreads = params[f"{name}.beta"], errors[f"{name}.beta"]
            own = dict(zip(values.index, map(_with_error, values, spreads), strict=True))
            beta = (own.get(column, "") for column in columns)
            rows.append((name, f"{count:,}", *(entry(f"{name}.{kind}") for kind in kinds), *beta))
        marginals = Table(("", "values", *kinds, *columns), rows)
        tables: list[Section] = [marginals]
        if factors := factor_names(self._problem.factors):
            kinds = [kind for kind in kinds if f"{factors[0]}.{kind}" in params]
            rows = [(name, *(entry(f"{name}.{kind}") for kind in kinds)) for name in factors]
            tables.append(Table(("", *kinds), rows))
        edges = [[f"{a}~{b}", entry(f"{a}~{b}.correlation")] for a, b in self._edges]
        for row, pair in zip(edges, sorted(self._state.graph.edges), strict=True):
            row += [] if chances is None else [f"{chances[pair]:.3f}"]
        header = "Edge", "correlation", *["probability"] * (chances is not None)
        graph: Section = Table(header, edges) if edges else ["The graph has no edges."]

        how = "exact"
        if isinstance(self._form, NeighborForm):
            how = f"with {min(self._form.neighbors, max(variables.sites))} neighbours"
        if isinstance(self._form, CollapsedForm):
            what = counted(len(factors), "factor") if factors else "the fields"
            how += f", with {what} at {len(self._form.reference):,} reference sites"
        where = surface(self.labels[0].space)
        return Summary(
            f"{self.model!r} fitted to {counted(len(names), 'variable')}",
            [f"{self.count:,} observations on {where}; likelihood {how}", *outcome],
            [*tables, graph, ["Standard errors are in brackets.", *ending]],
            self._estimate.report.notes,
        )

    def provenance(self) -> dict[str, str]:
        edges = ", ".join("~".join(pair) for pair in self._edges)
        return {"graph": edges, "notes": "\n".join(self._estimate.report.notes)}

    def record(self) -> Record:
        state = flattened(self._state, len(self._state.graph.edges))
        return self._record({"state": state, "beta_covariance": self._estimate.beta_covariance}, {})

    def _record(self, arrays: Mapping[str, np.ndarray], more: Header) -> Record:
        measured = self._measured
        header = {
            "variables": list(map(described, measured.labels, measured.trends, measured.scales)),
            "parts": [len(one.outlines) for one in measured.partitions],
            "jitter": self._state.cross.jitter,
            "report": asdict(self._estimate.report),
        }
        if measured.given_reference is not None:
            arrays = {**arrays, "reference": measured.given_reference}
        flat = {name: array.ravel() for name, array in arrays.items()}
        shapes = {"shapes": {name: array.shape for name, array in arrays.items()}}
        groups = {"estimates": arrays_group(flat, header=shapes)}
        return Record(header | more, all_parts(measured.partitions), groups)

    def grid(self, resolution: float | str | None, bounds: Sequence[float] | None) -> xr.Dataset:
        return covering_grid(self._measured.whole, resolution, bounds)

    @cached_property
    def _scenarios(self) -> list[Scenario]:
        if isinstance(self._form, CollapsedForm):
            return [self._scenario_at(self._state)]
        return [Scenario(self._state, self._estimate.beta_covariance)]

    def _scenario_at(self, state: GraphicalState) -> Scenario:
        state, total = self._total(state)
        gram, fields = total.gram + self._problem.whole_prior.gram(state.beta), None
        change, covariance = generalized_least_squares(gram)
        state = replace(state, beta=state.beta + change)
        if isinstance(form := self._form, CollapsedForm):
            fields = form.fields(self._problem.request(state, form.factors(state.graph)[0]))
        return Scenario(state, covariance, None, fields)

    def _count(self, neighbors: int | None) -> int | None:
        """How many of a variable's own values a target uses. None is all, of every variable."""
        if neighbors is None and isinstance(self._form, ExactForm):
            return None
        measured, most = self._measured, max(self._form.variables.sites)
        if neighbors is None:
            assert isinstance(self._form, NeighborForm)
            return min(2 * self._form.neighbors, forms.MOST_NEIGHBORS)
        if neighbors >= most and isinstance(self._form, CollapsedForm):
            return None
        if neighbors >= most and measured.barriers is None:
            forms.check_exact(self._names, measured.variables.sites, self._state.graph.pieces)
            return None
        forms.check_neighbors(min(neighbors, most))
        return int(neighbors)

    def nuggets(self, variable: int) -> tuple[float, ...]:
        return tuple(float(one.state.cross.marginals[variable, NUGGET]) for one in self._scenarios)

    def predict(
        self,
        variable: int,
        targets: Targets,
        marginals: Marginals,
        neighbors: int | None = None,
        measured: da.Array | None = None,
    ) -> Array:
        variable = variable if self._factor is None else self._factor
        models = [cokriging_model(self._problem, one, variable) for one in self._scenarios]
        spacing, count = self._problem.scales[variable].spacing, self._count(neighbors)
        return Cokriging(self._form.variables, models, count).predict(
            targets, spacing, marginals, measured
        )

    def simulate(self, targets: Mapping[int, Targets], draws: Draws) -> dict[int, Array]:
        """Every variable is drawn, so that each one's draws do not depend on which are wanted."""
        alike = {self.labels[i].covariates: own for i, own in targets.items()}
        targets = {i: alike[self.labels[i].covariates] for i in targets}
        spacing = min(one.spacing for one in self._measured.scales)
        simulation = Simulation(self._form.variables, self._count(None), targets, spacing)
        drawn: dict[int, Array] = {**joint_draws(self._problem, self._scenarios, simulation, draws)}
        return drawn if isinstance(targets[min(targets)], Lattice) else dask.compute(drawn)[0]

    def settings(self, neighbors: int | None) -> dict[str, int | None]:
        return {"neighbors": self._count(neighbors)}

    def observations(self, share: float, run: int) -> ObservationTable:
        partitions = self._measured.partitions
        each = gathered(all_parts(partitions), share, run)
        owners = [i for i, one in enumerate(partitions) for _ in one.outlines]
        rows, variables = Rows.join(each), np.repeat(owners, [len(r.rows) for r in each])
        measured = rows.positions, rows.values[:, 0], rows.values[:, 1:], rows.error_variances
        return ObservationTable(*measured, rows.rows, variables, np.zeros_like(variables))

    def without(self, hidden: BoolArray, model: "GraphicalGP | None") -> "GraphicalField":
        masks = np.split(hidden, np.cumsum(self._measured.variables.observations)[:-1])
        each = zip(self._measured.partitions, masks, strict=True)
        left = [Partitions(Persisted(partial(_remaining, *pair)), "random") for pair in each]
        measured = replace(self._measured, partitions=left)
        problem = replace(self._problem, measured=measured)
        exact = isinstance(self._form, ExactForm)
        form = forms.form_for(self.model, measured, None if exact else self._neighbors)
        if model is None:
            return self._held(problem, form, self._state)
        found = maximize(model, problem, form, None, True)
        return GraphicalField(model, problem, form, found)

    @property
    def _neighbors(self) -> int:
        return forms.neighbors_of(self.model)

    def _held(
        self, problem: GraphicalProblem, form: Form, state: GraphicalState
    ) -> "GraphicalField":
        """With this covariance, and the mean that it gives."""
        one = GraphicalField(self.model, problem, form, self._estimate)._scenario_at(state)
        found = replace(self._estimate, state=one.state, beta_covariance=one.beta_covariance)
        held = GraphicalField(self.model, problem, form, found)
        held._scenarios = [one]
        return held

    def leave_one_out(self, observations: ObservationTable) -> Moments:
        marginals, own = self._state.cross.marginals.copy(), observations.variables[0]
        least = (
            _LEAST_NUGGET
            * marginals[own, VARIANCE]
            * ~self._problem.is_scale[self._problem.nuggets]
        )
        marginals[own, self._problem.nuggets] = self._state.cross.nuggets(own).clip(least)
        held = self._held(self._problem, self._form, self._state.with_marginals(marginals))
        return unlearnt(held.moments(observations), observations.values, held.noise(observations))

    def noise(self, observations: ObservationTable) -> FloatArray:
        own = observations.variables[0]
        made_by = self.trends[own].made_by(observations.covariates)
        return self._state.cross.row_noise(own, made_by, observations.errors)

    def prior_mean(self, observations: ObservationTable) -> FloatArray:
        own = observations.variables[0]
        trend, sd = self._measured.trends[own], self._measured.variables.sds[own]
        beta = sd * self._state.beta[self._problem.coefficients([own])]
        return trend.level + trend.columns(observations.positions, observations.covariates) @ beta

    def _marginal(self, variable: int) -> Covariance:
        variance, length, nu, nugget = self._state.cross.marginals[variable, :SHIFT].tolist()
        own = Parameters(
            Matern(nu, variance, length),
            nugget,
            replace(self._measured.scales[variable], sensors=()),
        )
        return own.covariance(own.decode(np.empty(0)))

    def prior_covariance(
        self, observations: ObservationTable, a: IntArray, b: IntArray
    ) -> FloatArray:
        covariance = self._marginal(observations.variables[0])
        return pair_covariances(covariance, *observations.positions[[a, b]])

    def _alone(self, variable: int) -> tuple[Conditioning, FittedField]:
        observed, rule = self._observed_alone(variable, False), self._measured.variables.rule.value
        conditioning = Conditioning(observed, self._neighbors)
        if isinstance(rule, VisibleRule):
            conditioning = VisibleConditioning(observed, self._neighbors, rule, "visible")
        return conditioning, bare_field(conditioning, self._marginal(variable))


class GraphicalPosterior(SampledField, GraphicalField):
    """Its `graph` has the edges that are more likely than not, while it stays decomposable."""

    def __init__(
        self,
        model: "GraphicalGP",
        problem: GraphicalProblem,
        form: Form,
        record: GraphicalDraws,
        jitter: float,
        notes: tuple[str, ...],
        priors: dict[str, str],
    ) -> None:
        size, self._draws, self.priors = problem.size, record, priors
        self._like = problem.blank(jitter)
        self._marginal_draws, self._beta_draws, codes, _ = parts(record.rows, self._like)
        counts = np.bincount(codes[codes >= 0], minlength=size**2).reshape(size, size)
        self._chances = (counts + counts.T) / (codes.shape[0] * codes.shape[1])
        graph = self._likeliest(model)
        self._correlation_draws = self._correlations_of(graph)
        report = GraphicalReport(np.nan, {}, True, 0, 0.0, notes)
        super().__init__(
            model, problem, form, GraphicalEstimate(self._medians(graph), np.eye(0), report)
        )

    @property
    def _is_latent(self) -> bool:
        return bool(self._draws.fields.shape[-1])

    def _likeliest(self, model: "GraphicalGP") -> VariableGraph:
        wanted = VariableGraph.of(self._chances > 0.5)
        if not learns_graph(model):
            return wanted
        graph = self._like.graph
        waiting = sorted(wanted.edges, key=lambda p: (-self._chances[p], p))
        while pair := next((p for p in waiting if graph.can_toggle(p, model.max_clique)), None):
            graph = graph.toggled(pair)
            waiting.remove(pair)
        return graph

    def _correlations_of(self, graph: VariableGraph) -> dict[Edge, FloatArray]:
        """In a draw that lacks an edge, its correlation is what the others imply."""
        rows, pairs = self._draws.rows, sorted(graph.edges)
        codes, values = parts(rows, self._like)[2:]
        table = np.empty((*rows.shape[:2], len(pairs)))
        wanted = np.array([a * graph.size + b for a, b in pairs], dtype=int)
        for at in np.ndindex(rows.shape[:2]):
            places = np.searchsorted(codes[at][codes[at] >= 0], wanted).clip(max=codes.shape[2] - 1)
            table[at] = values[at][places]
            if (codes[at][places] != wanted).any():
                state = state_of(rows[at], self._like)
                table[at] = implied_correlations(state.graph, state.cross.correlations).ravel()[
                    wanted
                ]
        return {pair: table[..., k] for k, pair in enumerate(pairs)}

    def _medians(self, graph: VariableGraph) -> GraphicalState:
        marginals, beta = (
            np.median(np.concatenate(d), axis=0) for d in (self._marginal_draws, self._beta_draws)
        )
        for average in (np.median, np.mean):  # Medians need not be positive definite together.
            correlations = np.eye(graph.size)
            for (a, b), draws in self._correlation_draws.items():
                correlations[a, b] = correlations[b, a] = average(draws)
            cross = replace(self._like.cross, marginals=marginals, correlations=correlations)
            if (state := GraphicalState(graph, cross, beta)).is_valid():
                break
        return state

    def edge_probabilities(self) -> FloatArray:
        return self._chances.copy()

    def trace(self) -> xr.Dataset:
        marginals, betas = np.moveaxis(self._marginal_draws, (0, 1), (2, 3)), {}
        named = self._problem.named(self._estimate.state.graph, marginals, self._correlation_draws)
        for i, name in enumerate(self._names):
            columns, matrix, offset = coefficient_map(self._problem, i)
            own = self._beta_draws[..., self._problem.coefficients([i])]
            betas[f"{name}.beta"] = columns, own @ matrix.T + offset
        return trace_of(named, betas)

    @cached_property
    def _params(self) -> Params:
        state = self._estimate.state
        named = self._problem.named(state.graph, state.cross.marginals, state.cross.correlations)
        betas = (f"{name}.beta" for name in self._names)
        medians = {name: self.tables[name]["median"].rename(name) for name in betas}
        return {name: float(value) for name, value in named.items()} | medians

    def _total(self, state: GraphicalState) -> tuple[GraphicalState, Share]:
        if self._is_latent:
            return state, latent_share(self._problem, state)
        return super()._total(state)

    def covariance(self) -> FloatArray:
        if self._is_latent:
            return latent_covariance(self._problem, self._estimate.state)
        return super().covariance()

    @cached_property
    def _scenarios(self) -> list[Scenario]:
        """At draws spread evenly through all the chains."""
        record = self._draws
        if self._is_latent:
            certain = np.zeros((len(self._like.beta),) * 2)
            return [
                Scenario(
                    state_of(record.rows[chain, draw], self._like), certain, record.fields[chain, k]
                )
                for k, draw in enumerate(record.field_draws)
                for chain in range(len(record.rows))
            ]
        rows = record.rows.reshape(-1, record.rows.shape[2])
        count = min(_PREDICTION_DRAWS, len(rows))
        chosen = rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]
        return [self._scenario_at(state_of(row, self._like)) for row in chosen]

    def criteria(self) -> FloatArray:
        return self._criteria

    @cached_property
    def _criteria(self) -> FloatArray:
        parts = (
            (i, part) for i, one in enumerate(self._measured.partitions) for part in one.tasks()
        )
        return np.sum([self._criteria_of(i, compute([part])[0]) for i, part in parts], axis=0)

    def _criteria_of(self, variable: int, sites: Sites) -> FloatArray:
        targets = Scattered.bare(
            np.repeat(sites.positions, sites.counts, axis=0), sites.values[:, 1:]
        )
        spacing = self._measured.scales[variable].spacing
        made_by = self.trends[variable].made_by(sites.values)
        outputs, noises = [], []
        for one in self._scenarios:
            alone = [cokriging_model(self._problem, one, variable)]
            cokriging = Cokriging(self._form.variables, alone, self._count(None))
            outputs.append(np.asarray(cokriging.predict(targets, spacing, Marginals(), None)))
            noises.append(one.state.cross.row_noise(variable, made_by, sites.error_variances))
        means, sds = np.stack(outputs).transpose(2, 0, 1)
        return criteria_sums(sites.values[:, 0], means, sds**2, np.array(noises))

    def summary(self) -> Summary:
        """Medians and sds, the worst R-hat and effective sample size, priors, and all the notes."""
        (chains, draws), table = self._draws.rows.shape[:2], self.table
        sampler = "latent" if self._is_latent else "response"
        sampler = "collapsed" if isinstance(self._form, CollapsedForm) else sampler
        heading = [
            f"Posterior medians from {chains} chain{'s' * (chains != 1)} of {draws:,} draws, by "
            f"the {sampler} sampler"
        ]
        if len(table):
            hats, sizes = table["R-hat"], table["effective draws"]
            heading.append(
                f"Largest R-hat {hats.max():.3f} ({hats.idxmax()}); fewest effective draws "
                f"{sizes.min():,.0f} ({sizes.idxmin()})"
            )
        priors = [f"  {name}: {prior}" for name, prior in self.priors.items()]
        if len(priors) > _PRIORS_SHOWN:
            rest = Counter(
                prior.partition("(")[0] for prior in [*self.priors.values()][_PRIORS_SHOWN:]
            )
            priors[_PRIORS_SHOWN:] = [
                "  and " + ", ".join(f"{n} more {k}" for k, n in rest.items())
            ]
        if self._problem.beta_prior is not None:
            priors.append(f"  beta: {self._problem.beta_prior.description}")
        chances = self._chances if learns_graph(self.model) else None
        return self._summary(heading, ["Priors:", *priors], chances)

    def record(self) -> Record:
        prior = self._problem.beta_prior
        priors = {"priors": self.priors, "beta_prior": prior and asdict(prior)}
        return self._record(vars(self._draws), priors)


def _with_error(value: float, error: float | None) -> str:
    remark = "fixed" if error is None else "bound" if math.isnan(error) else f"{error:.2g}"
    return f"{value:.4g} ({remark})"


def _remaining(partitions: Partitions, hidden: BoolArray) -> list[Delayed]:
    sizes = [outline.observations for outline in partitions.outlines]
    return remaining(partitions.tasks(), sizes, hidden, _kept_sites)


def _kept_sites(sites: Sites, kept: BoolArray) -> Sites:
    counts = np.add.reduceat(kept.astype(np.int64), sites.starts)
    left, rows = counts > 0, (sites.values[kept], sites.error_variances[kept], sites.rows[kept])
    return Sites(sites.positions[left], sites.keys[left], counts[left], *rows)
