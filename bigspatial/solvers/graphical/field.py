"""The fitted fields of a Graphical GP, predicted by cokriging."""

import copy
import math
import secrets
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from importlib import import_module
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.covariance.kernels import Matern
from bigspatial.covariance.multivariate import MARGINALS, NU, NUGGET, RANGE, SHIFT, VARIANCE
from bigspatial.covariance.parameters import Parameters
from bigspatial.covariance.terms import Covariance
from bigspatial.engine.cokriging import Cokriging, Simulation
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.simulation import Draws
from bigspatial.engine.stitching import ExactForm, Form, NeighborForm, all_parts
from bigspatial.engine.tasks import Held
from bigspatial.errors import warn
from bigspatial.fit.attributes import joined
from bigspatial.fit.fit import Fit, Targets
from bigspatial.fit.posterior import Posterior
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.stitching.cokriging import CokrigingModel
from bigspatial.gaussian.stitching.exact import generalized_least_squares
from bigspatial.gaussian.stitching.variables import Share
from bigspatial.gaussian.vecchia.kriging import VisibleRule
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.graphs.colouring import Edge, Factor, VariableGraph
from bigspatial.io.read.sources import open_source
from bigspatial.solvers.arguments import check_count
from bigspatial.solvers.conditioning import Conditioning, VisibleConditioning
from bigspatial.solvers.dependence import KrigedAccess, bare_field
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
from bigspatial.solvers.graphical.settings import check_names
from bigspatial.solvers.graphical.state import (
    GraphicalDraws,
    GraphicalProblem,
    GraphicalState,
    coefficient_map,
    jitter_note,
    parts,
    state_of,
)
from bigspatial.solvers.interface import Access, Moments, moments_of, pair_covariances, unlearnt
from bigspatial.solvers.observation_table import ObservationTable, gathered, joined_rows, remaining
from bigspatial.solvers.sites import covering_grid
from bigspatial.solvers.summary import aligned_rows, outcome_line, surface, with_notes
from bigspatial.space.coordinates import axis_names
from bigspatial.space.targets import Lattice

# Given the covariance, a response prediction is exact, beta included. So few draws are enough.
_PREDICTION_DRAWS = 32
_PRIORS_SHOWN = 12

# As a share of the variance. With less noise, taking a value out again is lost in rounding.
_LEAST_NUGGET = 1e-5


class Scenario(NamedTuple):
    state: GraphicalState
    beta_covariance: FloatArray
    fields: FloatArray | None = None


def outlook_of(problem: GraphicalProblem, scenario: Scenario, variable: int) -> CokrigingModel:
    state, beta_covariance, fields = scenario
    members = (variable, *sorted(state.graph.around[variable]))
    witnesses = [
        Factor(tuple(map(members.index, f.members)), f.given)
        for f in state.graph.witnesses(variable)
    ]
    own = problem.coefficients(members)
    known = state.cross.among(members), state.beta[own], beta_covariance[np.ix_(own, own)]
    if fields is None:
        return CokrigingModel(members, witnesses, *known)
    reference = problem.measured.reference.positions
    return CokrigingModel(members, witnesses, *known, reference, fields[[*members]])


def joint_draws(
    problem: GraphicalProblem, scenarios: Sequence[Scenario], simulation: Simulation, draws: Draws
) -> dict[int, da.Array]:
    """For each variable, the targets' shape and then the draws."""
    numbers: list[int] = []
    parts = []
    for k, scenario in enumerate(scenarios[: len(draws.numbers)]):
        order = [factor.members[-1] for factor in scenario.state.graph.conditionals]
        outlooks = [outlook_of(problem, scenario, variable) for variable in order]
        places = [problem.coefficients(outlook.members) for outlook in outlooks]
        some = replace(draws, numbers=draws.numbers[k :: len(scenarios)])
        parts.append(simulation.draw(outlooks, places, scenario.beta_covariance, some))
        numbers += some.numbers
    wholes = [da.concatenate([part[i] for part in parts], axis=-1) for i in range(problem.size)]
    return {
        i: whole.rechunk(-1).map_blocks(np.take, np.argsort(numbers), axis=-1, meta=whole._meta)
        for i, whole in enumerate(wholes)
    }


def summarize(
    fit: Any, heading: list[str], errors: Mapping[str, Any], ending: tuple[str, ...] = ()
) -> str:
    problem, params = fit._problem, fit._params
    names, variables, space = problem.measured.names, fit._form.variables, fit._labels.space
    kinds = MARGINALS if problem.asymmetric else MARGINALS[:SHIFT]

    def shown(value: float, error: float | None) -> str:
        remark = "fixed" if error is None else "bound" if math.isnan(error) else f"{error:.2g}"
        return f"{value:.4g} ({remark})"

    def entry(key: str) -> str:
        return shown(params[key], errors.get(key))

    rows = [("", "values", *kinds, *params[f"{names[0]}.beta"].index)]
    for name, count in zip(names, variables.observations, strict=True):
        beta = map(shown, params[f"{name}.beta"], errors[f"{name}.beta"])
        rows.append((name, f"{count:,}", *(entry(f"{name}.{kind}") for kind in kinds), *beta))
    edges: list[tuple[str, ...]] = [("Edge", "correlation")]
    edges += [(f"{a}~{b}", entry(f"{a}~{b}.correlation")) for a, b in fit.graph]
    if fit._model.graph is None and hasattr(fit, "edge_probabilities"):
        chances = [f"{fit.edge_probabilities.loc[pair]:.3f}" for pair in fit.graph]
        edges = [(*row, last) for row, last in zip(edges, ["probability", *chances], strict=True)]

    how = "exact"
    if isinstance(fit._form, NeighborForm):
        how = f"with {min(fit._form.neighbors, max(variables.sites))} neighbours"
    lines = [
        f"{fit._model!r} fitted to {len(names):,} variable{'s' * (len(names) != 1)}",
        f"{sum(variables.observations):,} observations on {surface(space)}; likelihood {how}",
        *heading,
        "",
        *aligned_rows(rows),
        "",
        *(aligned_rows(edges) if fit.graph else ["The graph has no edges."]),
        "",
        "Standard errors are in brackets.",
        *ending,
    ]
    return with_notes(lines, fit._estimate.report.notes)


class GraphicalFit(Fit):
    _model: Any

    def __init__(
        self, model: Any, problem: GraphicalProblem, form: Form, estimate: GraphicalEstimate
    ) -> None:
        self._model, self._problem, self._form, self._estimate = model, problem, form, estimate
        self._names, self._focus, self._labels = (
            problem.measured.names,
            0,
            problem.measured.labels[0],
        )
        self._drawn: dict[int, da.Array] = {}

    @property
    def graph(self) -> list[tuple[str, str]]:
        """The pairs of variables that are joined."""
        return [
            (self._names[a], self._names[b]) for a, b in sorted(self._estimate.state.graph.edges)
        ]

    @property
    def params(self) -> dict[str, Any]:
        return {name: copy.copy(value) for name, value in self._params.items()}

    @cached_property
    def _params(self) -> dict[str, Any]:
        graph, cross, beta = vars(self._estimate.state).values()
        named = self._problem.named(graph, cross.marginals, cross.correlations)
        params: dict[str, Any] = {name: float(value) for name, value in named.items()}
        for i, name in enumerate(self._names):
            columns, matrix, offset = coefficient_map(self._problem, i)
            values = matrix @ beta[self._problem.coefficients([i])] + offset
            params[f"{name}.beta"] = pd.Series(values, columns, name=f"{name}.beta")
        return params

    @property
    def standard_errors(self) -> dict[str, Any]:
        errors: dict[str, Any] = dict(self._estimate.report.standard_errors)
        for i, name in enumerate(self._names):
            columns, matrix, _ = coefficient_map(self._problem, i)
            own = self._problem.coefficients([i])
            covariance = matrix @ self._estimate.beta_covariance[np.ix_(own, own)] @ matrix.T
            errors[f"{name}.beta"] = pd.Series(
                covariance.diagonal() ** 0.5, columns, name=f"{name}.beta"
            )
        return errors

    @property
    def converged(self) -> bool:
        return self._estimate.report.converged

    @property
    def model(self) -> Any:
        """The model with its graph and its covariance fixed as fitted, to fit to other data."""
        cross, numbered = self._estimate.state.cross, sorted(self._estimate.state.graph.edges)
        rows = dict(zip(self._names, cross.marginals.tolist(), strict=True))
        return replace(
            self._model,
            kernel={name: Matern(row[NU], row[VARIANCE], row[RANGE]) for name, row in rows.items()},
            nugget={name: row[NUGGET] for name, row in rows.items()},
            graph={
                pair: float(cross.correlations[at])
                for pair, at in zip(self.graph, numbered, strict=True)
            },
            asymmetric=self._problem.asymmetric
            and {name: tuple(row[SHIFT:]) for name, row in rows.items()},
        )

    def log_likelihood(self, **overrides: Any) -> float:
        given = {
            i: overrides.pop(key)
            for i, n in enumerate(self._names)
            if (key := f"{n}.beta") in overrides
        }
        state, total = self._total(overridden(self._problem, self._estimate.state, overrides))
        if state.cross.jitter and overrides:
            warn(jitter_note(state.cross.jitter))
        return with_betas(self._problem, state, total, given)

    @property
    def _trend(self) -> Trend:
        return self._problem.measured.trends[self._focus]

    def _total(self, state: GraphicalState) -> tuple[GraphicalState, Share]:
        return self._problem.evaluate(self._form, state)

    def covariance(self) -> FloatArray:
        return response_covariance(self._problem, self._form, self._estimate.state)

    def grid(
        self, resolution: float | str | None = None, *, bounds: Sequence[float] | None = None
    ) -> xr.Dataset:
        space, coords = self._labels.space, self._labels.coords
        clash = next(
            (name for name in self._names if name in (*space.names, *coords)), self._names[0]
        )
        lattice = covering_grid(self._problem.measured.whole, resolution, bounds)
        return lattice.rename(dict(zip(space.names, axis_names(space, coords, clash), strict=True)))

    def _views(self, variables: str | Sequence[str] | None = None) -> list["GraphicalFit"]:
        """To the base class, each of these is the fit of one variable."""
        wanted = [variables] if isinstance(variables, str) else variables
        wanted = self._names if wanted is None else [*wanted]
        check_names("variables", wanted or [None], self._names)
        _ = self._params, self._scenarios  # Worked out once, for all the views.
        drawn: dict[int, da.Array] = {}
        views = []
        for name in dict.fromkeys(wanted):
            view = copy.copy(self)
            view._focus, view._drawn = self._names.index(name), drawn
            view._labels = self._problem.measured.labels[view._focus]
            views.append(view)
        return views

    def predict(self, where: Any, *, variables: Any = None, **options: Any) -> xr.Dataset:
        """As `Fit.predict`, for every variable or for those in `variables`, by cokriging."""
        where = self._opened(where)
        return joined([Fit.predict(view, where, **options) for view in self._views(variables)])

    def simulate(
        self, where: Any, *, seed: int | None = None, variables: Any = None, **options: Any
    ) -> xr.Dataset:
        """As `Fit.simulate`, for every variable or for those in `variables`, jointly."""
        where, seed = open_source(where), secrets.randbits(31) if seed is None else seed
        results = [
            Fit.simulate(view, where, seed=seed, **options) for view in self._views(variables)
        ]
        lazy = isinstance(self._targets(where, options.get("coords"), options.get("crs")), Lattice)
        return joined(results) if lazy else joined(results).compute()

    @cached_property
    def _scenarios(self) -> list[Scenario]:
        return [Scenario(self._estimate.state, self._estimate.beta_covariance)]

    def _scenario_at(self, state: GraphicalState) -> Scenario:
        state, total = self._total(state)
        change, covariance = generalized_least_squares(total.gram)
        return Scenario(replace(state, beta=state.beta + change), covariance)

    def _count(self, neighbors: int | None) -> int | None:
        """How many of a variable's own values a target uses. None is all, of every variable."""
        if neighbors is None and isinstance(self._form, ExactForm):
            return None
        measured, most = self._problem.measured, max(self._form.variables.sites)
        if neighbors is None:
            assert isinstance(self._form, NeighborForm)
            return min(2 * self._form.neighbors, forms.MOST_NEIGHBORS)
        check_count("neighbors", neighbors)
        if neighbors >= most and measured.barriers is None:
            forms.check_exact(
                self._names, measured.variables.sites, self._estimate.state.graph.pieces
            )
            return None
        forms.check_neighbors(min(neighbors, most))
        return int(neighbors)

    def _nuggets(self) -> tuple[float, ...]:
        return tuple(
            float(one.state.cross.marginals[self._focus, NUGGET]) for one in self._scenarios
        )

    def _outputs(
        self,
        targets: Targets,
        marginals: Marginals,
        neighbors: int | None,
        measured: da.Array | None,
    ) -> Any:
        outlooks = [outlook_of(self._problem, one, self._focus) for one in self._scenarios]
        spacing, count = self._problem.measured.scales[self._focus].spacing, self._count(neighbors)
        return Cokriging(self._form.variables, outlooks, count).predict(
            targets, spacing, marginals, measured
        )

    def _draws(self, targets: Targets, draws: Draws) -> Any:
        """The first view to ask lays out every variable's tasks."""
        if not self._drawn:
            spacing = min(scales.spacing for scales in self._problem.measured.scales)
            simulation = Simulation(self._form.variables, self._count(None), targets, spacing)
            self._drawn |= joint_draws(self._problem, self._scenarios, simulation, draws)
        return self._drawn[self._focus]

    def _provenance(self) -> dict[str, str]:
        edges = ", ".join("~".join(pair) for pair in self.graph)
        return {"graph": edges, "notes": "\n".join(self._estimate.report.notes)}

    def _settings(self, neighbors: int | None) -> dict[str, Any]:
        return {"neighbors": self._count(neighbors)}

    def summary(self) -> str:
        errors = self.standard_errors
        return summarize(self, [outcome_line(errors, self._estimate.report)], errors)

    def _save(self, path: Any, overwrite: bool) -> None:
        import_module("bigspatial.solvers.graphical.solver").save_fit(self, path, overwrite)


class GraphicalPosterior(Posterior, GraphicalFit):
    """Its `graph` has the edges that are more likely than not, while it stays decomposable."""

    _model: Any

    def __init__(
        self,
        model: Any,
        problem: GraphicalProblem,
        form: Form,
        record: GraphicalDraws,
        jitter: float,
        notes: tuple[str, ...],
        priors: dict[str, str],
    ) -> None:
        size, self._record, self._priors = problem.size, record, priors
        self._like = problem.blank(jitter)
        self._marginal_draws, self._beta_draws, codes, _ = parts(record.rows, self._like)
        counts = np.bincount(codes[codes >= 0], minlength=size**2).reshape(size, size)
        self._chances = (counts + counts.T) / (codes.shape[0] * codes.shape[1])
        graph = self._likeliest(model)
        self._correlation_draws = self._correlations_of(graph)
        report = GraphicalReport(np.nan, {}, True, 0, 0.0, notes)
        GraphicalFit.__init__(
            self, model, problem, form, GraphicalEstimate(self._medians(graph), np.eye(0), report)
        )

    @property
    def _is_latent(self) -> bool:
        return bool(self._record.fields.shape[-1])

    def _likeliest(self, model: Any) -> VariableGraph:
        wanted = VariableGraph.of(self._chances > 0.5)
        if model.graph is not None:
            return wanted
        graph, waiting = (
            self._like.graph,
            sorted(wanted.edges, key=lambda p: (-self._chances[p], p)),
        )
        while pair := next((p for p in waiting if graph.can_toggle(p, model.max_clique)), None):
            graph = graph.toggled(pair)
            waiting.remove(pair)
        return graph

    def _correlations_of(self, graph: VariableGraph) -> dict[Edge, FloatArray]:
        """In a draw that lacks an edge, its correlation is what the others imply."""
        rows, pairs = self._record.rows, sorted(graph.edges)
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

    @property
    def edge_probabilities(self) -> pd.DataFrame:
        """For each pair of variables, the share of the draws in which they are joined."""
        return pd.DataFrame(self._chances.copy(), self._names, self._names)

    @property
    def trace(self) -> xr.Dataset:
        """Each of `params` on (chain, draw). A `beta` has a further dimension, `coefficient`."""
        dims, shape = ("chain", "draw"), self._record.rows.shape[:2]
        marginals = np.moveaxis(self._marginal_draws, (0, 1), (2, 3))
        named = self._problem.named(self._estimate.state.graph, marginals, self._correlation_draws)
        trace: dict[str, Any] = {name: (dims, draws.copy()) for name, draws in named.items()}
        for i, name in enumerate(self._names):
            columns, matrix, offset = coefficient_map(self._problem, i)
            own = self._beta_draws[..., self._problem.coefficients([i])]
            trace[f"{name}.beta"] = (*dims, "coefficient"), own @ matrix.T + offset
        coords: dict[str, Any] = {
            dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)
        }
        return xr.Dataset(trace, coords | {"coefficient": columns})

    @cached_property
    def _params(self) -> dict[str, Any]:
        state = self._estimate.state
        named = self._problem.named(state.graph, state.cross.marginals, state.cross.correlations)
        betas = (f"{name}.beta" for name in self._names)
        medians = {name: self._tables[name]["median"].rename(name) for name in betas}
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
        record = self._record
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

    def summary(self) -> str:
        """Medians and sds, the worst R-hat and effective sample size, priors, and all the notes."""
        (chains, draws), table = self._record.rows.shape[:2], self._table
        heading = [
            f"Posterior medians from {chains} chain{'s' * (chains != 1)} of {draws:,} draws, by "
            f"the {'latent' if self._is_latent else 'response'} sampler"
        ]
        if len(table):
            hats, sizes = table["R-hat"], table["effective draws"]
            heading.append(
                f"Largest R-hat {hats.max():.3f} ({hats.idxmax()}); fewest effective draws "
                f"{sizes.min():,.0f} ({sizes.idxmin()})"
            )
        priors = [f"  {name}: {prior}" for name, prior in self._priors.items()]
        if len(priors) > _PRIORS_SHOWN:
            rest = Counter(
                prior.partition("(")[0] for prior in [*self._priors.values()][_PRIORS_SHOWN:]
            )
            priors[_PRIORS_SHOWN:] = [
                "  and " + ", ".join(f"{n} more {k}" for k, n in rest.items())
            ]
        return summarize(self, heading, self.standard_errors, ("Priors:", *priors))


class GraphicalAccess(KrigedAccess):
    def __init__(self, fit: GraphicalFit) -> None:
        self.fit, self._measured, self._state = fit, fit._problem.measured, fit._estimate.state
        self.labels, self.barriers = self._measured.labels, self._measured.barriers
        self.count = sum(self._measured.variables.observations)

    def _gather(self, share: float, run: int) -> ObservationTable:
        partitions = self._measured.partitions
        each = gathered(all_parts(partitions), share, run)
        owners = [i for i, one in enumerate(partitions) for _ in one.outlines]
        rows, variables = joined_rows(each), np.repeat(owners, [len(r.rows) for r in each])
        measured = rows.positions, rows.values[:, 0], rows.values[:, 1:], rows.error_variances
        return ObservationTable(*measured, rows.rows, variables, np.zeros_like(variables))

    def without(self, hidden: BoolArray, model: Any) -> Access:
        masks = np.split(hidden, np.cumsum(self._measured.variables.observations)[:-1])
        each = zip(self._measured.partitions, masks, strict=True)
        left = [Partitions(Held(partial(_remaining, *pair)), "random") for pair in each]
        measured = replace(self._measured, partitions=left)
        problem = replace(self.fit._problem, measured=measured)
        exact = isinstance(self.fit._form, ExactForm)
        form = forms.form_for(measured, None if exact else self._neighbors)
        if model is None:
            return self._held(problem, form, self._state)
        found = maximize(model, problem, form, None, True)
        return GraphicalAccess(GraphicalFit(model, problem, form, found))

    @property
    def _neighbors(self) -> int:
        return forms.neighbors_of(self.fit._model)

    def _held(
        self, problem: GraphicalProblem, form: Form, state: GraphicalState
    ) -> "GraphicalAccess":
        """With this covariance, and the mean that it gives."""
        fit = GraphicalFit(self.fit._model, problem, form, self.fit._estimate)
        state, spread, _ = fit._scenario_at(state)
        fit._estimate = replace(fit._estimate, state=state, beta_covariance=spread)
        return GraphicalAccess(fit)

    def field(self, observations: ObservationTable) -> Moments:
        name = self.labels[observations.variables[0]].value
        return moments_of(self.fit._views(name)[0], observations)

    def left_out(self, observations: ObservationTable) -> Moments:
        marginals, own = self._state.cross.marginals.copy(), observations.variables[0]
        least = _LEAST_NUGGET * marginals[own, VARIANCE]
        marginals[own, NUGGET] = max(marginals[own, NUGGET], least)
        held = self._held(self.fit._problem, self.fit._form, self._state.with_marginals(marginals))
        return unlearnt(held.field(observations), observations.values, held.noise(observations))

    def noise(self, observations: ObservationTable) -> FloatArray:
        return observations.errors + self._state.cross.noise(observations.variables[0])

    def trend(self, observations: ObservationTable) -> FloatArray:
        own = observations.variables[0]
        trend, sd = self._measured.trends[own], self._measured.variables.sds[own]
        beta = sd * self._state.beta[self.fit._problem.coefficients([own])]
        return trend.level + trend.columns(observations.positions, observations.covariates) @ beta

    def _marginal(self, variable: int) -> Covariance:
        variance, length, nu, nugget = self._state.cross.marginals[variable, :SHIFT].tolist()
        own = Parameters(Matern(nu, variance, length), nugget, self._measured.scales[variable])
        return own.covariance(own.decode(np.empty(0)))

    def covariances(self, observations: ObservationTable, a: IntArray, b: IntArray) -> FloatArray:
        covariance = self._marginal(observations.variables[0])
        return pair_covariances(covariance, *observations.positions[[a, b]])

    def _alone(self, variable: int) -> tuple[Conditioning, FittedField]:
        observed, rule = self._observed_alone(variable, False), self._measured.variables.rule.value
        conditioning = Conditioning(observed, self._neighbors)
        if isinstance(rule, VisibleRule):
            conditioning = VisibleConditioning(observed, self._neighbors, rule, "visible")
        return conditioning, bare_field(conditioning, self._marginal(variable))


def _remaining(partitions: Partitions, hidden: BoolArray) -> list[Delayed]:
    sizes = [outline.observations for outline in partitions.outlines]
    return remaining(partitions.tasks(), sizes, hidden, _kept_sites)


def _kept_sites(sites: Sites, kept: BoolArray) -> Sites:
    counts = np.add.reduceat(kept.astype(np.int64), sites.starts)
    left, rows = counts > 0, (sites.values[kept], sites.error_variances[kept], sites.rows[kept])
    return Sites(sites.positions[left], sites.keys[left], counts[left], *rows)
