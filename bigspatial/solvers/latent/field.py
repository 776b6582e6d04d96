"""The fitted fields of a latent model: about the mode, or a posterior's draws."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from bigspatial.aliases import Array
from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray, IntArray
from bigspatial.covariance.kernels import Kernel, fitted_noise
from bigspatial.covariance.parameters import Values
from bigspatial.covariance.terms import Covariance
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.declustering import Weighed, areal_mean
from bigspatial.engine.latent.prediction import (
    EnsemblePredictor,
    EnsembleSource,
    known_by_partition,
)
from bigspatial.engine.levels import depth_span
from bigspatial.engine.partitions import partition, spanning_instants, time_span
from bigspatial.engine.simulation import Draws
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import Persisted, compute, inline, task
from bigspatial.errors import DataError
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.latent.families import Family, Gaussian, Propagated
from bigspatial.gaussian.latent.laplace import (
    DEVIATIONS,
    EXACT_NODES,
    Cavities,
    dense_covariance,
    laplace_approximation,
)
from bigspatial.gaussian.latent.measurements import with_family_noise
from bigspatial.gaussian.latent.pieces import Design, LatentSetting
from bigspatial.gaussian.latent.prediction import Ensemble, KnownNodes, Query
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.gaussian.transforms import IDENTITY, Transform
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.solvers.arguments import (
    given_coefficients,
    overridden,
    with_patterns_setting,
    with_settings,
)
from bigspatial.solvers.conditioning import Conditioning
from bigspatial.solvers.dependence import KrigedField, bare_field
from bigspatial.solvers.interface import (
    Moments,
    SampledField,
    Targets,
    pair_covariances,
    trace_of,
    unlearnt,
)
from bigspatial.solvers.kernel_values import fixed_kernel
from bigspatial.solvers.latent.estimation import (
    LatentEstimate,
    coefficients_at,
    estimate,
    log_likelihood_at,
)
from bigspatial.solvers.latent.parameters import LatentParameters
from bigspatial.solvers.latent.problem import LatentProblem
from bigspatial.solvers.neighbor_graph import NeighborGraph, graph_of
from bigspatial.solvers.observation_table import ObservationTable, gathered, remaining
from bigspatial.solvers.records import (
    Group,
    Header,
    Record,
    chains_group,
    described,
    settings_of,
    sites_header,
)
from bigspatial.solvers.sites import covering_grid
from bigspatial.solvers.summary import (
    Params,
    Section,
    Summary,
    draws_line,
    estimate_table,
    outcome_line,
    posterior_sections,
    site_facts,
    title_of,
)
from bigspatial.solvers.trends import trend_name
from bigspatial.space.times import Frequency

if TYPE_CHECKING:
    from bigspatial.models.conditional import NeighborModel

_NEWTON_STEPS = 20


def _mean_nodes(part: KnownNodes, draws: int, depth: int) -> Weighed:
    nodes = part.nodes[:, : draws * depth].reshape(-1, draws, depth).mean(axis=1, dtype=float)
    return Weighed(part.positions, np.ones(len(nodes)), nodes, np.ones((len(nodes), 1)))


class LatentField(KrigedField):
    """What the fit and the posterior share: an ensemble of known fields to predict from."""

    model: "NeighborModel"

    def __init__(
        self, problem: LatentProblem, unknowns: LatentParameters, values: Values, known: Persisted
    ) -> None:
        self.model, self._problem, self._layout = problem.model, problem, problem.layout
        self._unknowns, self.values, self._known = unknowns, values, known
        self.labels, self.trends = problem.naming.labels, problem.layout.trends
        self.count = problem.observed.partitions.observations
        self.barriers = problem.observed.barriers
        days, self._setting = problem.layout.days, unknowns.setting(values)
        self.duration = problem.observed.scales.duration
        self.stretch = problem.observed.scales.stretch
        self.step = (
            float(problem.observed.scales.step or 0.0) if days is None else np.diff(days).min()
        )
        self._coefficient: Query | None = None  # What is predicted, if not the responses.

    @property
    def kernel(self) -> Kernel:
        return self._unknowns.kernel

    @property
    @abstractmethod
    def _ensemble(self) -> Ensemble: ...

    @property
    @abstractmethod
    def _beta(self) -> FloatArray:
        """In the user's units."""

    @cached_property
    def _levels(self) -> FloatArray | None:
        """Each field's mean over the area, for the same reason as a `balanced` trend."""
        conditioning, depth = self._problem.conditioning, self._layout.structure.depth
        if conditioning.partitions.sites <= DENSE_LIMIT or not self.trends[0].intercept:
            return None
        how = {"draws": len(self._ensemble.settings), "depth": depth}
        parts = [inline(_mean_nodes, part, **how) for part in self._known.tasks()]
        return areal_mean(parts, conditioning.observed.scales)[0][0]

    def _by_response(self, coefficients: FloatArray) -> dict[str, pd.Series]:
        parts = self._split(coefficients).items()
        return {key: pd.Series(part, index, name=key) for key, (index, part) in parts}

    def _split(self, coefficients: FloatArray) -> dict[str, tuple[list[str], FloatArray]]:
        """Each response's names, and its part of the last axis."""
        names = self._problem.coefficient_names()
        parts = np.split(coefficients, np.cumsum([*map(len, names.values())])[:-1], axis=-1)
        return {key: (names[key], part) for key, part in zip(names, parts, strict=True)}

    @property
    def params(self) -> Params:
        return {**self.values, **self._by_response(self._beta)}

    def link(self, variable: int) -> Transform:
        if self._coefficient is not None:
            return IDENTITY
        name = self._layout.kind.link
        return super().link(variable) if name == "identity" else Transform(name)

    def log_likelihood(self, overrides: Params) -> float:
        """With the fields integrated out: exactly if Gaussian, and otherwise nearly."""
        problem, overrides, beta = self._problem, dict(overrides), None
        own = self._by_response(self._beta)
        if given := {key: overrides.pop(key) for key in own if key in overrides}:
            given = {key: given_coefficients(b, own[key].index, key) for key, b in given.items()}
            matrix, offset = problem.layout.to_user_units()
            beta = np.linalg.solve(matrix, np.concatenate([*(own | given).values()]) - offset)
        values = overridden(self.values, overrides, self.labels[0].space)
        setting = self._unknowns.setting(values, with_prior=False)
        if problem.layout.kind.link != "identity" and setting.nuggets.any():
            raise DataError(f'family="{problem.layout.family}" has no nugget. Leave it at 0.')
        return log_likelihood_at(problem, setting, beta)

    def covariance(self) -> FloatArray:
        """Under a family that is not Gaussian, that of the linear predictor."""
        setting = self._unknowns.setting(self.values, with_prior=False)
        if not self.model.dynamic:  # Shrunk coefficients are a part of the mean.
            setting = replace(setting, beta_prior=NormalPrior.flat(self._layout.by_time.size))
        return compute([task(dense_covariance, self._problem.whole(), setting=setting)])[0]

    def fixed_model(self) -> "NeighborModel":
        (field, *others), values = self._unknowns.fields, self.values
        if others:
            raise DataError("Only a fit of one field can give its model back, with all fixed.")
        is_noisy = self._layout.kind.link == "identity"
        nugget = fitted_noise(field.parameters.noises, values) if is_noisy else None
        own = {name: values[name] for name in self._layout.kind.parameters}
        even = with_patterns_setting(self.model, False)
        return with_settings(
            even, kernel=fixed_kernel(field.parameters, values), nugget=nugget, **own
        )

    def _summary(self, outcome: list[str], sections: list[Section]) -> Summary:
        problem, size = self._problem, self._problem.naming.size
        named = replace(self.labels[0], value=", ".join(labels.value for labels in self.labels))
        named = replace(named, attrs={}) if len(self.labels) > 1 or size else named
        about = self._unknowns.kernel, self.trends[0], self._layout.days
        facts = site_facts(named, problem.observed.partitions, *about)
        facts += [f"Trials or exposure: {size}"] if size else []
        if problem.reference is not None:
            facts.append(f"Reference sites: {problem.reference.partitions.sites:,}")
        notes = problem.notes
        return Summary(title_of(self.model, named), [*facts, *outcome], sections, notes)

    def provenance(self) -> dict[str, str]:
        return {
            "kernel": repr(self._unknowns.kernel),
            "trend": trend_name(self._problem.layout.trends[0]),
            "notes": "\n".join(self._problem.notes),
        }

    def _record(self, outcome: Header, groups: dict[str, Group]) -> Record:
        problem, naming, layout = self._problem, self._problem.naming, self._layout
        header = sites_header(problem.observed) | {
            "responses": [*map(described, naming.labels, layout.trends, naming.scales)],
            "size": naming.size,
            "days": layout.days,
            "kernel": settings_of(self._unknowns.kernel),
            "beta_prior": asdict(prior) if len((prior := self._unknowns.beta_prior).root) else None,
            "notes": (problem.reference or problem.observed).notes,
            "referenced": problem.reference is not None,
            "sampled": "draws" in groups,
            "outcome": outcome,
        }
        if problem.reference is not None:
            groups = groups | {"reference": Group(problem.reference.partitions.tasks())}
        return Record(header, problem.observed.partitions.tasks(), groups)

    def grid(self, resolution: float | str | None, bounds: Sequence[float] | None) -> xr.Dataset:
        return covering_grid(self._problem.observed, resolution, bounds)

    def _query(self, variable: int) -> Query:
        return self._coefficient or Query(self._layout, variable)

    def nuggets(self, variable: int) -> tuple[float, ...]:
        family = self._new_measurements(variable)
        noise = family.moments(family.values)[1] * (family.link == "identity")
        return tuple(noise.tolist())

    def with_noise(self, variable: int, plain: Marginals) -> Marginals:
        """Binomial and Poisson predictions stay those of the rate."""
        noisy = super().with_noise(variable, plain)
        if self._layout.kind.parameters:
            return with_family_noise(noisy, self._new_measurements(variable))
        return noisy

    def _new_measurements(self, variable: int) -> Family:
        """A row for each setting: by the first sensor, with no known error, at an exposure of 1."""
        kind, response = self._layout.kind, self._query(variable).response
        first, settings = response * self._layout.nuggets, self._ensemble.settings
        rows = [
            (
                0.0,
                s.nuggets[first] if kind.link == "identity" else 1.0,
                s.dispersions[response],
                s.shapes[response],
            )
            for s in settings
        ]
        return kind(*np.transpose(rows))

    def predict(
        self,
        variable: int,
        targets: Targets,
        marginals: Marginals,
        neighbors: int | None = None,
        measured: da.Array | None = None,
    ) -> Array:
        known = measured if self._layout.family == "gaussian" else None  # A count is not its mean.
        return self._predictor(variable, neighbors).predict(targets, marginals, known)

    def simulate(self, targets: Mapping[int, Targets], draws: Draws) -> dict[int, Array]:
        each = {i: replace(draws, transforms=(draws.transforms[i],)) for i in targets}
        return {i: self._predictor(i, None).simulate(own, each[i]) for i, own in targets.items()}

    def settings(self, neighbors: int | None) -> dict[str, int | None]:
        return {"neighbors": self._neighbors(neighbors)}

    def _predictor(self, variable: int, neighbors: int | None) -> EnsemblePredictor:
        conditioning = self._problem.conditioning
        sites = conditioning.partitions.sites
        count = conditioning._limited(self._neighbors(neighbors), sites)
        source = EnsembleSource(
            replace(self._ensemble, levels=self._levels),
            self._setting,
            self._known,
            self._problem.bare_sites(len(self.labels[variable].covariates)),
            conditioning.rule,
            conditioning.metric,
            count,
            count == sites and conditioning._can_be_dense(),
            conditioning.observed.scales.spacing,
        )
        return EnsemblePredictor(source, self._query(variable))

    def _neighbors(self, neighbors: int | None) -> int:
        """By default the model's own: the field is known at them, and screens off the rest."""
        sites, own = self._problem.conditioning.partitions.sites, self._problem.model.neighbors
        return min(neighbors or own + (own == sites - 1), sites)

    def observations(self, share: float, run: int) -> ObservationTable:
        rows = Rows.join(gathered(self._problem.observed.partitions.tasks(), share, run))
        responses, times = rows.values[:, -2:].astype(np.int64).T
        if self._layout.days is not None:
            rows.positions[:, TIME_AXIS] = self._layout.days[times]
        covariates, sides = self._layout.covariates(rows.values), self._layout.sides(rows.values)
        measured = rows.positions, rows.values[:, 0], covariates, rows.error_variances
        return ObservationTable(*measured, rows.rows, responses, times, sides=sides)

    def without(self, hidden: BoolArray, model: "NeighborModel | None") -> "LatentField":
        whole, parts = self._problem, self._problem.observed.partitions
        chunks = remaining(parts.tasks(), [one.observations for one in parts.outlines], hidden)
        rest = partition(chunks, int((~hidden).sum()), parts.order)[0]
        observed = replace(whole.observed, partitions=rest)
        problem = LatentProblem(whole.model, observed, whole.layout, whole.naming, whole.reference)
        return self._held(problem) if model is None else fit_latent(problem)

    def _held(self, problem: LatentProblem) -> "LaplaceField":
        estimate = LatentEstimate(self.values, {}, math.nan, True, 0)
        return LaplaceField(problem, self._unknowns, estimate)

    def leave_one_out(self, observations: ObservationTable) -> Moments:
        """Any other value stands in as the Gaussian one that has the same score at the mode."""
        problem, structure = self._problem, self._layout.structure
        if issubclass(self._layout.kind, Propagated):
            fit = self if isinstance(self, LaplaceField) else self._held(problem)
            return fit.cavities(observations)
        mixed = problem.reference is not None or structure.width > 1
        if mixed and problem.sites * structure.depth > EXACT_NODES:
            raise DataError(
                "With reference sites, varying slopes or several responses, leave-one-out takes "
                f"at most {EXACT_NODES:,} sites × fields. Use folds=10."
            )
        fit = self if isinstance(self, LaplaceField) else self._held(problem)
        mean, variance = fit.moments(observations)
        at_mode = copy(fit)
        at_mode._gaussian = replace(fit._gaussian, betas=fit._gaussian.betas[:1])
        own = at_mode.moments(observations)[1]  # What reference sites do not carry.
        values, noise = observations.values, self.noise(observations)
        if (family := self.family(observations)) is not None:
            mode = mean
            for _ in range(_NEWTON_STEPS):
                slope, weight = family.stand_in(mode)
                mode = mode + np.clip((mean - mode + own * slope) / (1 + own * weight), -1, 1)
            noise = 1 / np.maximum(weight, 1e-12)
            values = mode + slope * noise
        mean, variance = unlearnt((mean, variance - own), values, noise + own)
        return mean, variance + own

    def noise(self, observations: ObservationTable) -> FloatArray:
        family = self._family(observations)
        return family.sizes * isinstance(family, Gaussian)

    def family(self, observations: ObservationTable) -> Family | None:
        return self._family(observations) if self._layout.kind.code else None

    def _family(self, some: ObservationTable) -> Family:
        marks = some.variables, self._layout.nugget_of(some.variables, some.covariates), some.sides
        return self._setting.family(self._layout.kind, some.values, some.errors, *marks)

    def _design(self, some: ObservationTable) -> tuple[Design, FloatArray]:
        return self._layout.design(some.positions, some.covariates, some.variables, some.groups)

    def prior_mean(self, observations: ObservationTable) -> FloatArray:
        design, levels = self._design(observations)
        matrix, offset = self._layout.to_user_units()
        return levels + design.mean @ np.linalg.solve(matrix, self._beta - offset)

    def prior_covariance(
        self, observations: ObservationTable, a: IntArray, b: IntArray
    ) -> FloatArray:
        fields, times = self._design(observations)[0].fields, observations.groups
        weights = self._weights(fields[a], fields[b], np.minimum(times[a], times[b]))
        each = [
            pair_covariances(c, *observations.positions[[a, b]]) for c in self._setting.covariances
        ]
        return np.sum(weights * each, axis=0)

    def _weights(self, first: FloatArray, second: FloatArray, times: IntArray) -> FloatArray:
        """(covariances, pairs): each one's share in the covariance of two mixes of the fields.

        `times` are the earlier of each pair's.
        """
        mixing, elapsed = self._setting.mixing, self._layout.elapsed
        weights = ((first @ mixing) * (second @ mixing)).T
        if elapsed is None:
            return weights
        initial = mixing @ np.linalg.inv(self._setting.unmixing)
        return np.vstack([((first @ initial) * (second @ initial)).T, weights * elapsed[times]])

    def _alone(self, variable: int) -> tuple[Conditioning, FittedField]:
        """At the covariates' means; a dynamic model, at its last time."""
        layout, setting = self._layout, self._setting
        own = np.eye(layout.structure.width)[[variable * (1 + len(layout.varying))]]
        weights = self._weights(own, own, np.array([-1]))[:, 0]
        terms = [
            replace(term, variance=weight * term.variance)
            for weight, covariance in zip(weights, setting.covariances, strict=True)
            for term in covariance.terms
            if weight
        ]
        observed = self._observed_alone(variable, timed=layout.elapsed is None)
        conditioning = self._problem.model._conditioning(observed)
        covariance = Covariance(tuple(terms), float(setting.nuggets[variable * layout.nuggets]))
        return conditioning, bare_field(conditioning, covariance)

    def depth_span(self) -> tuple[float, float]:
        return depth_span(self._problem.observed.partitions)

    def time_span(self) -> tuple[float, float]:
        days = self._layout.days
        return time_span(self._problem.observed.partitions) if days is None else (days[0], days[-1])

    def instants(self, every: Frequency) -> FloatArray:
        clock, days = self.labels[0].clock, self._layout.days
        assert clock is not None
        return (
            spanning_instants(self._problem.observed.partitions, every, clock)
            if days is None
            else days
        )

    def neighbor_graph(self) -> NeighborGraph:
        return graph_of(self._problem.conditioning)

    def coefficients(self) -> list[Self]:
        fields = []
        for response, labels in enumerate(self.labels):
            names = ["intercept", *(labels.covariates[i] for i in self._layout.varying)]
            for coefficient, name in enumerate(names):
                what = f"slope on {name}" if coefficient else name
                attrs = {"long_name": f"{what} of {labels.value}"}
                value = self._problem.naming.prefix(response) + name
                one = copy(self)
                one.labels = [replace(labels, value=value, covariates=(), attrs=attrs)]
                one._coefficient = Query(self._layout, response, coefficient)
                fields.append(one)
        return fields


def fit_latent(problem: LatentProblem, checkpoint: Checkpoint | None = None) -> "LaplaceField":
    return LaplaceField(problem, *estimate(problem, checkpoint))


class LaplaceField(LatentField):
    """The Gaussian about the mode, at the estimated parameters."""

    def __init__(
        self, problem: LatentProblem, unknowns: LatentParameters, estimate: LatentEstimate
    ) -> None:
        self._estimate, setting = estimate, unknowns.setting(estimate.values)
        if problem.is_factored:
            spread = Persisted(partial(_spread_tasks, problem, setting))
            betas = compute([task(getattr, spread.tasks()[0], "betas")])[0]
            known = Persisted(partial(_known, problem, spread))
            self._cavities: Callable[[], list[Delayed]] = partial(_cavities, spread)
        else:
            betas = np.array(estimate.betas or coefficients_at(problem, setting))
            ensemble = problem.windows.ensemble(setting, betas)
            betas = np.vstack([betas, np.zeros((DEVIATIONS, betas.shape[1]))])
            known, self._cavities = Persisted(ensemble.known, recompute=True), ensemble.cavities
        self._gaussian = Ensemble((setting,), betas)
        super().__init__(problem, unknowns, estimate.values, known)

    @property
    def _ensemble(self) -> Ensemble:
        return self._gaussian

    @property
    def _beta(self) -> FloatArray:
        matrix, offset = self._problem.layout.to_user_units()
        return matrix @ self._gaussian.betas[0] + offset

    def mean_coefficients(self, variable: int) -> tuple[FloatArray, FloatArray]:
        deviations = self._gaussian.betas[1:] @ self._problem.layout.to_user_units()[0].T
        own = [*self._split(np.vstack([self._beta, deviations])).values()][variable][1]
        return own[0], own[1:].T @ own[1:]

    @property
    def standard_errors(self) -> Params:
        deviations = self._gaussian.betas[1:] @ self._problem.layout.to_user_units()[0].T
        return {**self._estimate.errors, **self._by_response(np.linalg.norm(deviations, axis=0))}

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    def cavities(self, observations: ObservationTable) -> Moments:
        """Of all of one variable's observations: the field at each, given the others."""
        variable, found = int(observations.variables[0]), np.empty((2, len(observations)))
        order = np.lexsort((observations.values, observations.rows))
        found[:, order] = Cavities.in_order(compute(self._cavities()), variable)
        return found[0] + self.trends[variable].level, found[1]

    def summary(self) -> Summary:
        kind, errors = "Latent model", self.standard_errors
        if issubclass(self._layout.kind, Propagated):
            kind += ", by expectation propagation"
        elif self._layout.kind.code:
            kind += ", by Laplace's method"
        outcome = [kind, outcome_line(errors, self._estimate)]
        return self._summary(outcome, [estimate_table(self.params, errors)])

    def record(self) -> Record:
        """No field is stored: the mode is found again."""
        return self._record({k: v for k, v in vars(self._estimate).items() if v is not None}, {})


def _spread_tasks(problem: LatentProblem, setting: LatentSetting) -> list[Delayed]:
    return [task(laplace_approximation, problem.whole(), problem.moral(), setting=setting)]


def _cavities(spread: Persisted) -> list[Delayed]:
    return [task(getattr, spread.task(), "cavities")]


def _known(problem: LatentProblem, spread: Persisted) -> list[Delayed]:
    partitions, nodes = problem.conditioning.partitions, task(getattr, spread.tasks()[0], "nodes")
    return known_by_partition(
        partitions, [range(len(partitions.outlines))], [problem.whole()], [[nodes]]
    )


@dataclass(frozen=True, eq=False)
class LatentDraws:
    values: FloatArray  # (chains, draws, parameters)
    beta: FloatArray  # (chains, draws, coefficients), for the layout's own columns
    kept: IntArray  # (fields, 2): the chain and the draw of each field that was kept
    criteria: FloatArray  # See `SampledField.criteria`.
    sampler: str
    priors: dict[str, str]


def medians_of(values: FloatArray, unknowns: LatentParameters) -> Values:
    """Or the draw nearest to them, if medians taken one by one make no valid model."""
    draws = values.reshape(-1, values.shape[2])
    middle = np.median(draws, axis=0)
    try:
        unknowns.setting(dict(zip(unknowns.names, middle, strict=True)))
    except DataError:
        middle = draws[np.square((draws - middle) / (draws.std(axis=0) + 1e-300)).sum(1).argmin()]
    return dict(zip(unknowns.names, middle.tolist(), strict=True))


class LatentPosterior(SampledField, LatentField):
    def __init__(
        self,
        problem: LatentProblem,
        unknowns: LatentParameters,
        draws: LatentDraws,
        known: Persisted,
    ) -> None:
        super().__init__(problem, unknowns, medians_of(draws.values, unknowns), known)
        self._sample, self.priors = draws, draws.priors
        chain, draw = draws.kept.T
        named = (
            dict(zip(unknowns.names, v, strict=True)) for v in draws.values[chain, draw].tolist()
        )
        # Prediction needs no prior, and a dynamic model's are large.
        settings = (replace(unknowns.setting(v), beta_prior=NormalPrior.flat(0)) for v in named)
        self._members = Ensemble(tuple(settings), draws.beta[chain, draw])

    @property
    def _ensemble(self) -> Ensemble:
        return self._members

    @cached_property
    def _beta_draws(self) -> FloatArray:
        matrix, offset = self._problem.layout.to_user_units()
        return self._sample.beta @ matrix.T + offset

    @property
    def _beta(self) -> FloatArray:
        return np.median(np.concatenate(list(self._beta_draws)), axis=0)

    def trace(self) -> xr.Dataset:
        values = self._sample.values
        named = {name: values[..., i] for i, name in enumerate(self.values)}
        return trace_of(named, self._split(self._beta_draws))

    def criteria(self) -> FloatArray:
        return self._sample.criteria

    def summary(self) -> Summary:
        of_beta, sample = self._unknowns.beta_prior.description, self._sample
        sections = posterior_sections(self.table, self.values, self.priors, of_beta)
        kept = f"Latent model, {sample.sampler} sampler; {len(sample.kept)} fields kept to predict"
        return self._summary([kept, draws_line(sample.values.shape)], sections)

    def record(self) -> Record:
        outcome = dict(vars(self._sample))
        draws = chains_group({name: outcome.pop(name) for name in ("values", "beta")})
        return self._record(outcome, {"fields": Group(self._known.tasks()), "draws": draws})
