"""The fitted field of a response model: kriging, draws and leave-one-out.

A target is kriged from its nearest observations N, less the trend. With b the weights, the doubt in
beta adds u' cov(beta) u to its variance, where u = x - X_N' b. A neighbour that nearer ones
determine to 1e-13 of its variance carries no information, and gets no weight.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from bigspatial.aliases import Array
from bigspatial.arrays import GROUP_AXIS, BoolArray, FloatArray, IntArray
from bigspatial.covariance.kernels import FittedNoise
from bigspatial.covariance.parameters import Values
from bigspatial.engine.levels import depth_span
from bigspatial.engine.likelihood import Likelihood
from bigspatial.engine.partitions import spanning_instants, time_span
from bigspatial.engine.periods import kriged_cross_terms
from bigspatial.engine.polygons import observed_shares, simulate_polygons
from bigspatial.engine.prediction import Predictor, response_criteria
from bigspatial.engine.simulation import Draws, simulate_lattice, simulate_points
from bigspatial.engine.survey import Rows
from bigspatial.engine.tasks import compute, task
from bigspatial.engine.visibility import DistantSites
from bigspatial.errors import Notes, warn
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.least_squares import log_likelihood_at, profile
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.gaussian.vecchia.prediction import FittedField, Residuals, left_out
from bigspatial.solvers.arguments import (
    check_count,
    given_coefficients,
    kernel_in_units,
    overridden,
    with_patterns_of,
    with_patterns_setting,
    with_settings,
)
from bigspatial.solvers.conditioning import MOST_NEIGHBORS, Conditioning, stretch_of
from bigspatial.solvers.dependence import KrigedField, krige, observation_covariance
from bigspatial.solvers.interface import Field, Moments, SampledField, Targets, pair_covariances
from bigspatial.solvers.kernel_values import fixed_kernel
from bigspatial.solvers.neighbor_graph import NeighborGraph, graph_of
from bigspatial.solvers.observation_table import ObservationTable, gathered, remaining
from bigspatial.solvers.records import (
    Record,
    chains_group,
    settings_of,
    sites_header,
    surfaces_group,
)
from bigspatial.solvers.response.estimation import (
    ResponseEstimate,
    check_nugget,
    estimate,
    long_range_notes,
)
from bigspatial.solvers.response.kernel_choice import kernel_ladder, tries_motion
from bigspatial.solvers.response.patterns import with_patterns
from bigspatial.solvers.response.sampler import ResponseDraws
from bigspatial.solvers.response.uneven import local_parameters, made_uneven
from bigspatial.solvers.response.windows import observed_between, window_fits, windowed_outputs
from bigspatial.solvers.sites import ObservedSites, covering_grid, observe_rows
from bigspatial.solvers.stored_patterns import patterns_group
from bigspatial.solvers.summary import (
    Params,
    Section,
    Summary,
    Table,
    coefficient_table,
    draws_line,
    estimate_table,
    jitter_note,
    outcome_line,
    posterior_sections,
    site_facts,
    title_of,
)
from bigspatial.solvers.trends import column_names, in_user_units, trend_name
from bigspatial.space.polygons import Polygons
from bigspatial.space.stacks import Stack
from bigspatial.space.targets import Lattice, Scattered
from bigspatial.space.times import Frequency

if TYPE_CHECKING:
    from bigspatial.models.conditional import ConditionalModel

_PARTITIONS_AT_ONCE = 64

# Given the covariance, a prediction is exact, beta included. So few draws leave little error.
_PREDICTION_DRAWS = 64


class ResponseField(KrigedField):
    model: "ConditionalModel"

    def __init__(
        self, model: "ConditionalModel", conditioning: Conditioning, estimate: ResponseEstimate
    ) -> None:
        self.model, self.conditioning, self.estimate = model, conditioning, estimate
        self.observed, self._field = conditioning.observed, estimate.field
        self.labels, self.trends = [self.observed.labels], [estimate.field.trend]
        self.count, self.barriers = self.observed.partitions.observations, self.observed.barriers
        self.step = float(self.observed.scales.step or 0.0)
        self.duration = self.observed.scales.duration
        self.stretch = stretch_of(estimate.field.metric, self.observed.scales)
        self._predictors: dict[int | None, Predictor] = {}
        self._distant = DistantSites(self.observed.partitions, estimate.field.metric)

    @staticmethod
    def of(
        model: "ConditionalModel", conditioning: Conditioning, found: ResponseEstimate
    ) -> "ResponseField":
        """With its variance made uneven, if the model asks for that."""
        found = found.noted(*long_range_notes(conditioning.observed, found))
        found = made_uneven(model.uneven, conditioning, found)
        return ResponseField(model, conditioning, found)

    @staticmethod
    def fitted(model: "ConditionalModel", observed: ObservedSites) -> "ResponseField":
        """To sites that are already partitioned, such as some of another fit's."""
        observed = with_patterns(model.patterns, observed, model.trend)
        conditioning = model._conditioning(observed)
        kernel = kernel_in_units(model.kernel, observed.labels.space)
        ladder = kernel_ladder(observed, kernel, model.nugget)
        chooses, may_move = model.trend == "auto", tries_motion(kernel, ladder)
        found = estimate(observed, ladder, chooses, conditioning, None, may_move=may_move)
        return ResponseField.of(model, conditioning, found)

    @property
    def params(self) -> Params:
        return {**self.estimate.values, "beta": self._coefficients()["estimate"].rename("beta")}

    @property
    def standard_errors(self) -> Params:
        errors = self.estimate.report.standard_errors
        return {**errors, "beta": self._coefficients()["standard error"].rename("beta")}

    @property
    def converged(self) -> bool:
        return self.estimate.report.converged

    def mean_coefficients(self, variable: int) -> tuple[FloatArray, FloatArray]:
        return in_user_units(self._field.trend, self._field.beta, self._field.beta_covariance)

    def _coefficients(self) -> pd.DataFrame:
        field, covariates = self._field, self.labels[0].covariates
        return coefficient_table(field.trend, field.beta, field.beta_covariance, covariates)

    def log_likelihood(self, overrides: Params) -> float:
        values, trend = self.estimate.values, self.estimate.field.trend
        overrides = dict(overrides)
        beta = overrides.pop("beta", None)
        values = overridden(values, overrides, self.labels[0].space)
        covariance = self.estimate.parameters.covariance(values)
        covariance = replace(covariance, uneven=self.estimate.field.covariance.uneven)
        check_nugget(self.observed, max([covariance.nugget, *covariance.other_nuggets]))
        sums, jitter = Likelihood(self.conditioning.factors(), trend).sums(covariance)
        if jitter and overrides:
            warn(jitter_note(jitter))
        if beta is None and trend.precisions:
            return profile(sums, trend).log_likelihood
        if beta is None:
            is_own = self.estimate.report.at_own_beta and not overrides
            at = self._field.beta if is_own else profile(sums, trend).beta
        else:
            matrix, offset = trend.to_user_units()
            at = np.linalg.solve(
                matrix, given_coefficients(beta, self.params["beta"].index) - offset
            )
        return log_likelihood_at(sums, at)

    def covariance(self) -> FloatArray:
        own = slice(self.count)  # Any reference sites come last.
        return observation_covariance(self.conditioning, self.estimate.field)[own, own]

    def fixed_model(self) -> "ConditionalModel":
        parameters, values = self.estimate.parameters, self.estimate.values
        nugget = values[parameters.nuggets[0]]
        if parameters.noises != ["nugget"]:
            nugget = FittedNoise(nugget, {name: values[name] for name in parameters.noises})
        kernel, uneven = fixed_kernel(parameters, values), self._field.covariance.uneven or False
        trend = trend_name(self._field.trend)
        model = with_settings(self.model, kernel=kernel, nugget=nugget, trend=trend, uneven=uneven)
        mapped = self.observed.patterns
        return with_patterns_setting(model, mapped is not None and mapped.patterns)

    def summary(self) -> Summary:
        report, errors = self.estimate.report, self.standard_errors
        sections: list[Section] = [estimate_table(self.params, errors)]
        if candidates := report.candidates:
            best = candidates[0].bic
            rows = [(_briefly(c.kernel, c.trend), f"{c.bic - best:,.1f}") for c in candidates]
            sections.append(Table(("Models compared", "BIC above best"), rows))
        return self._summary(outcome_line(errors, report), sections)

    def _summary(self, outcome: str, sections: list[Section]) -> Summary:
        labels, kernel = self.labels[0], self.estimate.parameters.kernel
        facts = [*site_facts(labels, self.observed.partitions, kernel, self._field.trend), outcome]
        return Summary(title_of(self.model, labels), facts, sections, self.estimate.report.notes)

    def provenance(self) -> dict[str, str]:
        estimate = self.estimate
        return {
            **({} if self.observed.patterns is None else {"patterns": "lasting"}),
            "kernel": repr(estimate.parameters.kernel),
            "trend": trend_name(estimate.field.trend),
            "notes": "\n".join(estimate.report.notes),
        }

    def record(self) -> Record:
        estimate, field = self.estimate, self._field
        header = sites_header(self.observed) | {
            "kernel": settings_of(estimate.parameters.kernel),
            "values": estimate.values,
            "jitter": field.covariance.jitter,
            "trend": asdict(field.trend),
            "beta": field.beta,
            "beta_covariance": field.beta_covariance,
            "metric": field.metric,
            "report": asdict(estimate.report),
            "sampled": False,
            "uneven": (surfaces := field.covariance.uneven) is not None,
            "patterns": (mapped := self.observed.patterns) is not None,
        }
        groups = {} if surfaces is None else {"surfaces": surfaces_group(surfaces)}
        groups |= {} if mapped is None else {"patterns": patterns_group(mapped.patterns)}
        return Record(header, self.observed.measured.tasks(), groups)

    def grid(self, resolution: float | str | None, bounds: Sequence[float] | None) -> xr.Dataset:
        return covering_grid(self.observed, resolution, bounds)

    def grid_growth(self, more: float) -> float:
        own, whole = (covering_grid(self.observed, None, None, times) for times in (1, more))
        return math.prod(whole.sizes.values()) / math.prod(own.sizes.values())

    def nuggets(self, variable: int) -> tuple[float, ...]:
        return (self._field.covariance.nugget + self._field.covariance.shared,)

    def predict(
        self,
        variable: int,
        targets: Targets,
        marginals: Marginals,
        neighbors: int | None = None,
        measured: da.Array | None = None,
    ) -> Array:
        self._check_reach(targets, neighbors)
        spacing = self.observed.scales.spacing
        return krige(self._predictor(neighbors), targets, spacing, marginals, measured)

    def simulate(self, targets: Mapping[int, Targets], draws: Draws) -> dict[int, Array]:
        self._check_reach(targets[0], None)
        return {0: self._simulated(self._predictor(None), targets[0], draws)}

    def settings(self, neighbors: int | None) -> dict[str, int | None]:
        return {"neighbors": self._predictor(neighbors).neighbors}

    def _check_reach(self, targets: Targets, neighbors: int | None) -> None:
        if isinstance(targets, Polygons):
            return
        if self._distant.missed_by(self._predictor(neighbors), targets):
            warn(
                "Some targets get the trend alone, since the observations that they see lie beyond "
                "the search past barriers. Fit a BORAGP or a VisGP with a larger search_radius "
                "than the summary gives."
            )

    def _simulated(self, predictor: Predictor, targets: Targets, draws: Draws) -> Array:
        if isinstance(targets, Lattice):
            return simulate_lattice(predictor, targets, draws)
        if isinstance(targets, Scattered):
            return simulate_points(predictor, targets, draws)
        return simulate_polygons(predictor, targets, self.observed.scales.spacing, draws)

    def _predictor(self, neighbors: int | None) -> Predictor:
        if neighbors is not None:
            check_count("neighbors", neighbors)
        if neighbors not in self._predictors:
            self._predictors[neighbors] = self._make_predictor(neighbors)
        return self._predictors[neighbors]

    def _make_predictor(self, neighbors: int | None) -> Predictor:
        plain = self.conditioning.predictor(self.estimate.field, neighbors)
        return plain.adding(self.observed.patterns)

    def observations(self, share: float, run: int) -> ObservationTable:
        rows = Rows.join(gathered(self.observed.measured.tasks(), share, run))
        values, covariates = rows.values[:, 0], rows.values[:, 1:]
        sensors = self._field.trend.made_by(rows.values).argmax(axis=1)
        marks = rows.rows, np.zeros_like(sensors), sensors
        return ObservationTable(rows.positions, values, covariates, rows.error_variances, *marks)

    def without(self, hidden: BoolArray, model: "ConditionalModel | None") -> "ResponseField":
        whole = self.observed
        if model is None:  # Patterns that have seen the hidden values would flatter the fit.
            model = with_patterns_of(self.fixed_model(), self.model)
        sizes = [outline.observations for outline in whole.partitions.outlines]
        rest = observe_rows(
            remaining(whole.measured.tasks(), sizes, hidden),
            int((~hidden).sum()),
            whole.labels,
            whole.partitions.order,
            model.trend,
            whole.trend.periods,
            whole.scales.sensors,
            whole.barriers,
        )
        return ResponseField.fitted(model, rest)

    def moments(self, observations: ObservationTable) -> Moments:
        mean, variance = super().moments(observations)
        return mean, variance + self._field.covariance.shared

    def leave_one_out(self, observations: ObservationTable) -> Moments:
        dense = self._predictor(None).dense and not self._field.covariance.uneven
        if self.model.reference is not None or (
            dense and MOST_NEIGHBORS < self.count <= DENSE_LIMIT
        ):
            misses, variances = self._left_out_densely(observations)
        else:
            found = Residuals.join(compute(LeftOut(self).tasks()))
            misses, variances = found.residuals[:, 0], found.variances[:, 0]
        return observations.values - misses, variances - self.noise(observations)

    def _left_out_densely(self, observations: ObservationTable) -> tuple[FloatArray, FloatArray]:
        """Dubrule's formula, where the neighbours are too many to factor for each observation."""
        order, trend = np.argsort(np.argsort(observations.rows)), self._field.trend
        precision = np.linalg.inv(self.covariance()[np.ix_(order, order)])
        columns = trend.columns(observations.positions, observations.covariates)
        weighted = precision @ columns
        information = columns.T @ weighted + np.diag(trend.prior_precisions)
        precision -= weighted @ np.linalg.solve(information, weighted.T)
        variances = 1 / precision.diagonal()
        left = observations.values - trend.level - self._patterned(observations)
        return variances * (precision @ left), variances

    def _patterned(self, observations: ObservationTable) -> FloatArray | float:
        mapped = self.observed.patterns
        return 0.0 if mapped is None else mapped.means(observations.positions)

    def noise(self, observations: ObservationTable) -> FloatArray:
        covariance = self._field.covariance
        nuggets = np.array([covariance.nugget, *covariance.other_nuggets])[observations.groups]
        factors = covariance.nugget_factors(observations.positions)
        return covariance.error_variances(observations.errors) + (
            nuggets * factors + covariance.jitter
        )

    def prior_mean(self, observations: ObservationTable) -> FloatArray:
        trend = self._field.trend
        columns = trend.columns(observations.positions, observations.covariates)
        return trend.level + columns @ self._field.beta + self._patterned(observations)

    def prior_covariance(
        self, observations: ObservationTable, a: IntArray, b: IntArray
    ) -> FloatArray:
        covariance, first, second = self._field.covariance, *observations.positions[[a, b]]
        total = pair_covariances(covariance, first, second)
        factors = covariance.field_factors(observations.positions)
        total *= (factors[a] + factors[b]) / 2  # So a pair has the variogram of its own region.
        if covariance.shared:
            total += covariance.shared * (first[:, GROUP_AXIS] == second[:, GROUP_AXIS])
        return total

    def _alone(self, variable: int) -> tuple[Conditioning, FittedField]:
        return self.conditioning, self._field

    def depth_span(self) -> tuple[float, float]:
        return depth_span(self.observed.partitions)

    def time_span(self) -> tuple[float, float]:
        return time_span(self.observed.partitions)

    def instants(self, every: Frequency) -> FloatArray:
        clock = self.labels[0].clock
        assert clock is not None
        return spanning_instants(self.observed.partitions, every, clock)

    def observed_shares(self, polygons: Stack) -> FloatArray:
        scales = self.observed.scales
        steps = np.diff(np.unique(polygons.days))
        flat = polygons.flat()
        assert isinstance(flat, Polygons)
        days = float(np.median(steps) if len(steps) else scales.step) / 2
        shares = observed_shares(self._predictor(None), flat, scales.spacing, days)
        return shares.reshape(polygons.shape)

    def cross_terms(
        self, variable: int, layers: Stack, loadings: Array, neighbors: int | None = None
    ) -> Array:
        spacing = self.observed.scales.spacing
        return kriged_cross_terms(self._predictor(neighbors), layers, loadings, spacing)

    def predict_in_windows(
        self,
        targets: Targets | Stack,
        marginals: Marginals,
        neighbors: int | None,
        measured: Sequence[da.Array | None],
        window: tuple[float, float],
    ) -> Array:
        fits = partial(self.in_windows, window=window)
        return windowed_outputs(fits, targets, marginals, neighbors, measured)

    def in_windows(self, days: FloatArray, window: tuple[float, float]) -> Iterator[Field | None]:
        # A model that is fixed already must owe nothing to these data, not even its trend.
        model = self.fixed_model() if self.estimate.parameters.free else self.model
        whole, trend = self.observed, self._field.trend

        def fit_at(day: float) -> ResponseField:
            with Notes(held=True):  # The whole fit gave them.
                span = day + window[0], day + window[1]
                return ResponseField.fitted(
                    model, observed_between(whole, trend, model.trend, *span)
                )

        return window_fits(whole, fit_at, days)

    def neighbor_graph(self) -> NeighborGraph:
        return graph_of(self.conditioning)

    def coarse_resolution(self) -> float | str:
        step = max(self.observed.scales.extent / 400, self.observed.scales.spacing)
        return f"{step:f}km" if self.labels[0].space.spherical else step

    def local_parameters(self, targets: Targets) -> xr.Dataset:
        return local_parameters(self._field.covariance, targets)


class ResponsePosterior(SampledField, ResponseField):
    def __init__(
        self,
        model: "ConditionalModel",
        conditioning: Conditioning,
        estimate: ResponseEstimate,
        draws: ResponseDraws,
        priors: dict[str, str],
    ) -> None:
        super().__init__(model, conditioning, estimate)
        self._chains, self.priors = draws, priors

    def trace(self) -> xr.Dataset:
        chains, dims, trend = self._chains, ("chain", "draw"), self.estimate.field.trend
        matrix, offset = trend.to_user_units()
        trace = xr.Dataset(
            {
                name: (dims, chains.values[..., i].copy())
                for i, name in enumerate(self.estimate.values)
            },
            {dim: np.arange(size) for dim, size in zip(dims, chains.beta.shape, strict=False)},
        )
        trace["beta"] = (*dims, "coefficient"), chains.beta @ matrix.T + offset
        return trace.assign_coords(coefficient=column_names(trend, self.observed.labels.covariates))

    def _coefficients(self) -> pd.DataFrame:
        names = {"median": "estimate", "sd": "standard error"}
        return self.tables["beta"].rename(columns=names)

    def deviances(self) -> tuple[float, float]:
        """Of the observations with the field integrated out. The plug-in is at the medians."""
        return -2 * self._chains.log_likelihood.mean(), -2 * self.log_likelihood(self.params)

    def criteria(self) -> FloatArray:
        return self._sums

    @cached_property
    def _sums(self) -> FloatArray:
        return response_criteria(self._predictor(None), self.conditioning.observed_parts())

    @cached_property
    def _fields(self) -> tuple[FittedField, ...]:
        """At draws spread evenly through all the chains."""
        draws = self._chains.values.reshape(-1, len(self.estimate.values))
        count = min(_PREDICTION_DRAWS, len(draws)) if self.priors else 1
        chosen = draws[((np.arange(count) + 0.5) * len(draws) / count).astype(int)]
        named = (dict(zip(self.estimate.values, draw.tolist(), strict=True)) for draw in chosen)
        return tuple(field_at(self.conditioning, self.estimate, values) for values in named)

    def nuggets(self, variable: int) -> tuple[float, ...]:
        return tuple(field.covariance.nugget + field.covariance.shared for field in self._fields)

    def _make_predictor(self, neighbors: int | None) -> Predictor:
        central, prepared = super()._make_predictor(neighbors), self.conditioning.for_prediction
        fields = (prepared(field, central.dense) for field in self._fields)
        return central.averaging([_offsets_under(self.estimate.beta_prior, one) for one in fields])

    def simulate(self, targets: Mapping[int, Targets], draws: Draws) -> dict[int, Array]:
        """Successive draws of the field take successive draws of the parameters."""
        self._check_reach(targets[0], None)
        members = self._predictor(None).members
        numbers = [some for k in range(len(members)) if (some := draws.numbers[k :: len(members)])]
        parts = [
            self._simulated(member, targets[0], replace(draws, numbers=some))
            for member, some in zip(members, numbers, strict=False)
        ]
        join = da.concatenate if isinstance(targets[0], Lattice) else np.concatenate
        return {0: join(parts, axis=-1)[..., np.argsort(np.concatenate(numbers))]}

    def summary(self) -> Summary:
        of_beta = (self.estimate.beta_prior or NormalPrior.flat(0)).description
        sections = posterior_sections(self.table, self.estimate.values, self.priors, of_beta)
        return self._summary(draws_line(self._chains.log_likelihood.shape), sections)

    def record(self) -> Record:
        prior = self.estimate.beta_prior
        priors = {"priors": self.priors, "beta_prior": prior and asdict(prior)}
        record, draws = super().record(), chains_group(vars(self._chains), priors)
        return Record(record.header | {"sampled": True}, record.parts, {"draws": draws})


def field_at(conditioning: Conditioning, estimate: ResponseEstimate, values: Values) -> FittedField:
    """The field given these covariance parameters, with beta's conditional distribution."""
    trend, covariance = estimate.field.trend, estimate.parameters.covariance(values)
    sums, jitter = Likelihood(conditioning.factors(), trend).sums(covariance)
    sums = estimate.beta_prior.added_to(sums) if estimate.beta_prior else sums
    found, covariance = profile(sums, trend), replace(covariance, jitter=jitter)
    return FittedField(covariance, trend, found.beta, found.beta_covariance, estimate.field.metric)


def _offsets_under(prior: NormalPrior | None, field: FittedField) -> FittedField:
    """Groups' offsets come estimated together with beta, as if its prior were flat."""
    if prior is None or (offsets := field.offsets) is None:
        return field
    means, joint = prior.updated(np.append(field.beta, offsets.means), offsets.joint)
    size = field.trend.size
    offsets = replace(offsets, means=means[size:], joint=joint)
    return replace(field, beta=means[:size], beta_covariance=joint[:size, :size], offsets=offsets)


class LeftOut:
    """Predicts each observation without itself, or without its surroundings too.

    `neighbors` is as in `predict`. `spare` more are searched, in place of those left out.
    `data` is a fit to the same variables, whose observations to take instead of `fit`'s own.
    """

    def __init__(
        self,
        fit: ResponseField,
        neighbors: int | None = None,
        spare: int = 0,
        data: ResponseField | None = None,
    ) -> None:
        usual = fit.conditioning.predictor(fit.estimate.field, neighbors, anchored=False)
        self._sites = (data or fit).observed
        partitions = self._sites.partitions
        self._count = min(usual.neighbors, MOST_NEIGHBORS)
        searched = min(self._count + spare + 1, partitions.sites)
        around = Predictor(partitions, usual.rule, usual.fitted, searched, False).around()
        parts = partitions.tasks()
        self._around = [
            around(positions)
            for start in range(0, len(parts), _PARTITIONS_AT_ONCE)
            for positions in compute(
                [task(getattr, p, "positions") for p in parts[start : start + _PARTITIONS_AT_ONCE]]
            )
        ]

    def tasks(
        self, radii: Sequence[float] = (0.0,), ignored: IntArray | None = None
    ) -> list[Delayed]:
        """One `Residuals` for each partition. A radius of 0 is plain leave-one-out.

        In time, surroundings last half a step each way. `ignored` rows predict nothing.
        """
        rows = task(np.asarray, a=np.empty(0, dtype=np.int64) if ignored is None else ignored)
        settings = {"radii": radii, "days": self._sites.scales.step / 2, "count": self._count}
        pairs = zip(self._around, self._sites.partitions.tasks(), strict=True)
        return [task(left_out, around, part, rows, **settings) for around, part in pairs]


def _briefly(kernel: str, trend: str) -> str:
    """The parts of a default sum are all anisotropic or none is, so that is said once."""
    plain = re.sub(r"(, )?anisotropic=True", "", kernel)
    return f"{plain}{', anisotropic' * (plain != kernel)}, {trend} trend"
