"""The fitted field of a response model: kriging, draws and leave-one-out."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from bigspatial.arrays import GROUP_AXIS, BoolArray, FloatArray, IntArray
from bigspatial.covariance.kernels import (
    FittedNoise,
)
from bigspatial.covariance.parameters import Values
from bigspatial.engine.likelihood import Likelihood
from bigspatial.engine.partitions import spanning_instants, time_span
from bigspatial.engine.polygons import observed_shares, predict_polygons, simulate_polygons
from bigspatial.engine.prediction import (
    Predictor,
    predict_lattice,
    predict_points,
    response_criteria,
)
from bigspatial.engine.simulation import Draws, simulate_lattice, simulate_points
from bigspatial.engine.tasks import compute, task
from bigspatial.engine.visibility import DistantSites
from bigspatial.errors import DataError, DataWarning, warn
from bigspatial.fit.fit import Fit, Model, Targets
from bigspatial.fit.posterior import Posterior, Scored
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.least_squares import Trend, profile
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.vecchia.prediction import FittedField, Residuals, left_out
from bigspatial.inference.chains import ResponseDraws
from bigspatial.io.read.targets import as_targets
from bigspatial.solvers.arguments import check_count, given_coefficients, overridden
from bigspatial.solvers.conditioning import MOST_NEIGHBORS, Conditioning
from bigspatial.solvers.dependence import (
    KrigedAccess,
    correlation_predictor,
    observation_covariance,
)
from bigspatial.solvers.interface import Access, Moments, moments_of, pair_covariances, step_of
from bigspatial.solvers.kernel_values import fixed_kernel
from bigspatial.solvers.neighbor_graph import NeighborGraph, graph_of
from bigspatial.solvers.observation_table import ObservationTable, gathered, joined_rows, remaining
from bigspatial.solvers.response.estimation import ResponseEstimate, check_nugget, jitter_note
from bigspatial.solvers.response.storage import save_fit
from bigspatial.solvers.response.uneven import local_parameters
from bigspatial.solvers.response.windows import observed_between, windowed_outputs
from bigspatial.solvers.sites import covering_grid, observe_rows
from bigspatial.solvers.summary import coefficients, framed, posterior_lines, summarize
from bigspatial.solvers.trends import column_names, trend_name
from bigspatial.space.coordinates import axis_names
from bigspatial.space.polygons import Polygons
from bigspatial.space.stacks import Stack, at_time
from bigspatial.space.targets import Lattice, Scattered
from bigspatial.space.times import Frequency

_PARTITIONS_AT_ONCE = 64

# Given the covariance, a prediction is exact, beta included. So few draws leave little error.
_PREDICTION_DRAWS = 64


def fixed_model(model: Any, estimate: ResponseEstimate) -> Any:
    """The model with every parameter of its covariance as estimated, and its trend as chosen."""
    parameters, values = estimate.parameters, estimate.values
    nugget = values[parameters.nuggets[0]]
    if parameters.noises != ["nugget"]:
        nugget = FittedNoise(nugget, {name: values[name] for name in parameters.noises})
    trend = trend_name(estimate.field.trend)
    kernel, uneven = fixed_kernel(parameters, values), estimate.field.covariance.uneven or False
    return replace(model, kernel=kernel, nugget=nugget, trend=trend, uneven=uneven)


class ConditionalFit(Fit):
    def __init__(
        self, model: Model, conditioning: Conditioning, estimate: ResponseEstimate
    ) -> None:
        self._model, self._conditioning, self._estimate = model, conditioning, estimate
        self._observed, self._labels = conditioning.observed, conditioning.observed.labels
        self._predictors: dict[int | None, Predictor] = {}
        self._lookouts = DistantSites(self._observed.partitions, estimate.field.metric)

    @property
    def params(self) -> dict[str, Any]:
        return {**self._estimate.values, "beta": self._coefficients()["estimate"].rename("beta")}

    @property
    def standard_errors(self) -> dict[str, Any]:
        errors = self._estimate.report.standard_errors
        return {**errors, "beta": self._coefficients()["standard error"].rename("beta")}

    @property
    def converged(self) -> bool:
        return self._estimate.report.converged

    @property
    def model(self) -> Any:
        return fixed_model(self._model, self._estimate)

    @property
    def neighbor_graph(self) -> NeighborGraph:
        """The sites that each site is conditioned on. It can be saved, and given to a fit."""
        return graph_of(self._conditioning)

    @property
    def _trend(self) -> Trend:
        return self._estimate.field.trend

    def _coefficients(self) -> pd.DataFrame:
        return coefficients(self._estimate.field, self._observed.labels.covariates)

    def log_likelihood(self, **overrides: Any) -> float:
        values, trend = self._estimate.values, self._estimate.field.trend
        beta = overrides.pop("beta", None)
        values = overridden(values, overrides, self._labels.space)
        covariance = self._estimate.parameters.covariance(values)
        covariance = replace(covariance, uneven=self._estimate.field.covariance.uneven)
        check_nugget(self._observed, max([covariance.nugget, *covariance.other_nuggets]))
        sums, jitter = Likelihood(self._conditioning.factors(), trend).sums(covariance)
        if jitter and overrides:
            warn(jitter_note(jitter))
        best = profile(sums, trend.size)
        if beta is None:
            return best.log_likelihood
        beta = given_coefficients(beta, self.params["beta"].index)
        matrix, offset = trend.to_user_units()
        miss = np.linalg.solve(matrix, beta - offset) - best.beta
        return best.log_likelihood - float(miss @ sums.gram[1:, 1:] @ miss) / 2

    def covariance(self) -> FloatArray:
        return observation_covariance(self._conditioning, self._estimate.field)

    def correlation(
        self, site: Sequence[float], where: Any = None, *, time: Any = None
    ) -> xr.DataArray:
        """How the field at one site goes with the field elsewhere, before any data are seen.

        It is their covariance under the model, over the variance at the site. `site` is a pair
        of the fit's coordinates, and `where` is by default the fit's `grid`. For a fit in time,
        both are at `time`, by default the last one observed.
        """
        space = self._observed.labels.space
        width, timing = self._labels.width, self._timing(time)
        day = time_span(self._observed.partitions)[1] if timing else 0.0
        day = timing.days[0] if timing and timing.days is not None else day
        at = at_time(as_targets(np.reshape(site, (1, -1)), space), width, day)
        if not (isinstance(at, Scattered) and self._conditioning.rule.value.is_open(at.positions)):
            raise DataError(f"The site {site!r} is on a barrier, or nowhere. Choose one in water.")
        predictor = correlation_predictor(self._conditioning, self._estimate.field, at.positions)
        where = self.grid() if where is None else where
        targets = at_time(as_targets(where, space, coords=self._labels.coords), width, day)
        outputs = self._kriged(predictor, targets, Marginals(logarithm=False))
        result = targets.wrap({"correlation": outputs[..., 0]})["correlation"]
        name = "correlation with the field at ({:g}, {:g})".format(*np.ravel(site))
        return result.assign_attrs(long_name=name, units="1")

    def local_parameters(self, where: Any = None) -> xr.Dataset:
        """The `variance` and the `nugget` at each place, which differ only in an uneven fit.

        `where` is a lattice or a table; by default, a coarse grid over the observations.
        """
        if where is None:
            step = max(self._observed.scales.extent / 400, self._observed.scales.spacing)
            where = self.grid(f"{step:f}km" if self._labels.space.spherical else step)
        targets = as_targets(where, self._labels.space, coords=self._labels.coords)
        return local_parameters(self._estimate.field.covariance, targets)

    def grid(
        self, resolution: float | str | None = None, *, bounds: Sequence[float] | None = None
    ) -> xr.Dataset:
        labels = self._observed.labels
        names = axis_names(labels.space, labels.coords, labels.value)
        lattice = covering_grid(self._observed, resolution, bounds)
        return lattice.rename(dict(zip(labels.space.names, names, strict=True)))

    def _nuggets(self) -> tuple[float, ...]:
        covariance = self._estimate.field.covariance
        return (covariance.nugget + covariance.shared,)

    def _schedule(self, every: Frequency) -> xr.Variable:
        partitions, clock = self._observed.partitions, self._labels.clock
        assert clock is not None
        return clock.coordinate(spanning_instants(partitions, every, clock), "time")

    def _windowed(
        self,
        targets: Targets | Stack,
        marginals: Marginals,
        neighbors: int | None,
        measured: list[Any],
        window: tuple[float, float],
    ) -> Any:
        if type(self) is not ConditionalFit:
            return super()._windowed(targets, marginals, neighbors, measured, window)
        if neighbors is not None:
            check_count("neighbors", neighbors)
        # A model that is fixed already must owe nothing to these data, not even its trend.
        model: Any = self.model if self._estimate.parameters.free else self._model
        whole, trend = self._observed, self._estimate.field.trend

        def fit_at(day: float) -> Fit:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # Given already.
                span = day + window[0], day + window[1]
                return model._fit_observed(observed_between(whole, trend, model.trend, *span))

        return windowed_outputs(whole, fit_at, targets, marginals, neighbors, measured)

    def _observed_shares(self, polygons: Stack) -> FloatArray:
        scales, steps, flat = (
            self._observed.scales,
            np.diff(np.unique(polygons.days)),
            polygons.flat(),
        )
        assert isinstance(flat, Polygons)
        days = float(np.median(steps) if len(steps) else scales.step) / 2
        shares = observed_shares(self._predictor(None), flat, scales.spacing, days)
        return shares.reshape(polygons.shape)

    def _outputs(
        self,
        targets: Targets,
        marginals: Marginals,
        neighbors: int | None,
        measured: da.Array | None,
    ) -> Any:
        self._check_reach(targets, neighbors)
        return self._kriged(self._predictor(neighbors), targets, marginals, measured)

    def _check_reach(self, targets: Targets, neighbors: int | None) -> None:
        if isinstance(targets, Polygons):
            return
        if self._lookouts.missed_by(self._predictor(neighbors), targets):
            warn(
                "Some targets get the trend alone, since the observations that they see lie beyond "
                "the search past barriers. Fit a BORAGP or a VisGP with a larger search_radius "
                "than the summary gives."
            )

    def _kriged(
        self,
        predictor: Predictor,
        targets: Targets,
        marginals: Marginals,
        measured: da.Array | None = None,
    ) -> Any:
        if isinstance(targets, Lattice):
            return predict_lattice(predictor, targets, marginals, measured)
        if isinstance(targets, Scattered):
            return predict_points(predictor, targets, marginals)
        return predict_polygons(predictor, targets, self._observed.scales.spacing, marginals)

    def _draws(self, targets: Targets, draws: Draws) -> Any:
        self._check_reach(targets, None)
        return self._simulated(self._predictor(None), targets, draws)

    def _simulated(self, predictor: Predictor, targets: Targets, draws: Draws) -> Any:
        if isinstance(targets, Lattice):
            return simulate_lattice(predictor, targets, draws)
        if isinstance(targets, Scattered):
            return simulate_points(predictor, targets, draws)
        return simulate_polygons(predictor, targets, self._observed.scales.spacing, draws)

    def _predictor(self, neighbors: int | None) -> Predictor:
        if neighbors is not None:
            check_count("neighbors", neighbors)
        if neighbors not in self._predictors:
            self._predictors[neighbors] = self._make_predictor(neighbors)
        return self._predictors[neighbors]

    def _make_predictor(self, neighbors: int | None) -> Predictor:
        return self._conditioning.predictor(self._estimate.field, neighbors)

    def _provenance(self) -> dict[str, str]:
        estimate = self._estimate
        return {
            "kernel": repr(estimate.parameters.kernel),
            "trend": trend_name(estimate.field.trend),
            "notes": "\n".join(estimate.report.notes),
        }

    def _settings(self, neighbors: int | None) -> dict[str, Any]:
        return {"neighbors": self._predictor(neighbors).neighbors}

    def summary(self) -> str:
        return summarize(self._model, self._observed, self._estimate)

    def _save(self, path: Any, overwrite: bool) -> None:
        save_fit(path, self._model, self._observed, self._estimate, overwrite)


class LeftOut:
    """Predicts each observation without itself, or without its surroundings too.

    `neighbors` is as in `predict`. `spare` more are searched, in place of those left out.
    `data` is a fit to the same variables, whose observations to take instead of `fit`'s own.
    """

    def __init__(
        self,
        fit: ConditionalFit,
        neighbors: int | None = None,
        spare: int = 0,
        data: ConditionalFit | None = None,
    ) -> None:
        usual = fit._conditioning.predictor(fit._estimate.field, neighbors, anchored=False)
        self._observed = (data or fit)._observed
        partitions = self._observed.partitions
        self._count = min(usual.neighbors, MOST_NEIGHBORS)
        searched, anchors = min(self._count + spare + 1, partitions.sites), np.empty((0, 0))
        around = Predictor(partitions, usual.rule, usual.fitted, searched, False, anchors).planner()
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
        settings = {"radii": radii, "days": self._observed.scales.step / 2, "count": self._count}
        pairs = zip(self._around, self._observed.partitions.tasks(), strict=True)
        return [task(left_out, around, part, rows, **settings) for around, part in pairs]


def field_at(conditioning: Conditioning, estimate: ResponseEstimate, values: Values) -> FittedField:
    """The field given these covariance parameters, with beta's conditional distribution."""
    trend, covariance = estimate.field.trend, estimate.parameters.covariance(values)
    sums, jitter = Likelihood(conditioning.factors(), trend).sums(covariance)
    found, covariance = profile(sums, trend.size), replace(covariance, jitter=jitter)
    return FittedField(covariance, trend, found.beta, found.beta_covariance, estimate.field.metric)


class ResponsePosterior(Posterior, ConditionalFit, Scored):
    def __init__(
        self,
        model: Model,
        conditioning: Conditioning,
        estimate: ResponseEstimate,
        chains: ResponseDraws,
        priors: dict[str, str],
    ) -> None:
        ConditionalFit.__init__(self, model, conditioning, estimate)
        self._chains, self._priors = chains, priors

    @property
    def trace(self) -> xr.Dataset:
        chains, dims, trend = self._chains, ("chain", "draw"), self._estimate.field.trend
        matrix, offset = trend.to_user_units()
        trace = xr.Dataset(
            {
                name: (dims, chains.values[..., i].copy())
                for i, name in enumerate(self._estimate.values)
            },
            {dim: np.arange(size) for dim, size in zip(dims, chains.beta.shape, strict=False)},
        )
        trace["beta"] = (*dims, "coefficient"), chains.beta @ matrix.T + offset
        return trace.assign_coords(
            coefficient=column_names(trend, self._observed.labels.covariates)
        )

    def _coefficients(self) -> pd.DataFrame:
        names = {"median": "estimate", "sd": "standard error"}
        return self._tables["beta"].rename(columns=names)

    def dic(self) -> pd.Series:
        """The deviance information criterion, `dic`, and `effective_parameters`.

        The deviance is that of the observations with the field integrated out, and its plug-in
        value is taken at the medians.
        """
        mean, plug_in = (
            -2 * self._chains.log_likelihood.mean(),
            -2 * self.log_likelihood(**self.params),
        )
        return pd.Series({"dic": 2 * mean - plug_in, "effective_parameters": mean - plug_in})

    def _criteria(self) -> FloatArray:
        return self._sums

    @cached_property
    def _sums(self) -> FloatArray:
        return response_criteria(self._predictor(None))

    @cached_property
    def _fields(self) -> tuple[FittedField, ...]:
        """At draws spread evenly through all the chains."""
        draws = self._chains.values.reshape(-1, len(self._estimate.values))
        count = min(_PREDICTION_DRAWS, len(draws)) if self._priors else 1
        chosen = draws[((np.arange(count) + 0.5) * len(draws) / count).astype(int)]
        named = (dict(zip(self._estimate.values, draw.tolist(), strict=True)) for draw in chosen)
        return tuple(field_at(self._conditioning, self._estimate, values) for values in named)

    def _nuggets(self) -> tuple[float, ...]:
        return tuple(field.covariance.nugget + field.covariance.shared for field in self._fields)

    def _make_predictor(self, neighbors: int | None) -> Predictor:
        central, prepared = super()._make_predictor(neighbors), self._conditioning.for_prediction
        return central.averaging([prepared(field, central.dense) for field in self._fields])

    def _draws(self, targets: Targets, draws: Draws) -> Any:
        """Successive draws of the field take successive draws of the parameters."""
        self._check_reach(targets, None)
        members = self._predictor(None).members
        numbers = [some for k in range(len(members)) if (some := draws.numbers[k :: len(members)])]
        parts = [
            self._simulated(member, targets, replace(draws, numbers=some))
            for member, some in zip(members, numbers, strict=False)
        ]
        join = da.concatenate if isinstance(targets, Lattice) else np.concatenate
        return join(parts, axis=-1)[..., np.argsort(np.concatenate(numbers))]

    def summary(self) -> str:
        """Medians and intervals, priors, R-hat and effective sample sizes, and all the notes."""
        estimate, shape = self._estimate, self._chains.log_likelihood.shape
        body = posterior_lines(self._table, estimate.values, self._priors, shape)
        about = estimate.parameters.kernel, estimate.field.trend
        return framed(self._model, self._observed, *about, body, estimate.report.notes)

    def _save(self, path: Any, overwrite: bool) -> None:
        """As for a `Fit`, with every draw."""
        draws = self._chains, self._priors
        save_fit(path, self._model, self._observed, self._estimate, overwrite, draws)


class ConditionalAccess(KrigedAccess):
    def __init__(self, fit: ConditionalFit) -> None:
        self.fit, self._observed, self._field = fit, fit._observed, fit._estimate.field
        self.labels, self.barriers = [fit._labels], self._observed.barriers
        self.count = self._observed.partitions.observations
        self.step = step_of(self._observed.scales)

    def _gather(self, share: float, run: int) -> ObservationTable:
        rows = joined_rows(gathered(self._observed.partitions.tasks(), share, run))
        values, covariates = rows.values[:, 0], rows.values[:, 1:]
        sensors = self._field.trend.made_by(rows.values).argmax(axis=1)
        marks = rows.rows, np.zeros_like(sensors), sensors
        return ObservationTable(rows.positions, values, covariates, rows.error_variances, *marks)

    def without(self, hidden: BoolArray, model: Any) -> Access:
        whole, model = self._observed, model or self.fit.model
        sizes = [outline.observations for outline in whole.partitions.outlines]
        rest = observe_rows(
            remaining(whole.partitions.tasks(), sizes, hidden),
            int((~hidden).sum()),
            whole.labels,
            whole.partitions.order,
            model.trend,
            whole.trend.periods,
            whole.scales.sensors,
            whole.barriers,
        )
        return ConditionalAccess(model._fit_observed(rest))

    def field(self, observations: ObservationTable) -> Moments:
        mean, variance = moments_of(self.fit, observations)
        return mean, variance + self._field.covariance.shared

    def left_out(self, observations: ObservationTable) -> Moments:
        dense = self.fit._predictor(None).dense and not self._field.covariance.uneven
        if dense and MOST_NEIGHBORS < self.count <= DENSE_LIMIT:
            misses, variances = self._left_out_densely(observations)
        else:
            found = Residuals.join(compute(LeftOut(self.fit).tasks()))
            misses, variances = found.residuals[:, 0], found.variances[:, 0]
        return observations.values - misses, variances - self.noise(observations)

    def _left_out_densely(self, observations: ObservationTable) -> tuple[FloatArray, FloatArray]:
        """Dubrule's formula, where the neighbours are too many to factor for each observation."""
        order, trend = np.argsort(np.argsort(observations.rows)), self._field.trend
        precision = np.linalg.inv(self.fit.covariance()[np.ix_(order, order)])
        columns = trend.columns(observations.positions, observations.covariates)
        weighted = precision @ columns
        precision -= weighted @ np.linalg.solve(columns.T @ weighted, weighted.T)
        variances = 1 / precision.diagonal()
        return variances * (precision @ (observations.values - trend.level)), variances

    def noise(self, observations: ObservationTable) -> FloatArray:
        covariance = self._field.covariance
        nuggets = np.array([covariance.nugget, *covariance.other_nuggets])[observations.groups]
        factors = covariance.nugget_factors(observations.positions)
        return observations.errors + (nuggets * factors + covariance.jitter)

    def trend(self, observations: ObservationTable) -> FloatArray:
        trend = self._field.trend
        columns = trend.columns(observations.positions, observations.covariates)
        return trend.level + columns @ self._field.beta

    def covariances(self, observations: ObservationTable, a: IntArray, b: IntArray) -> FloatArray:
        covariance, first, second = self._field.covariance, *observations.positions[[a, b]]
        total = pair_covariances(covariance, first, second)
        factors = covariance.field_factors(observations.positions)
        total *= (factors[a] + factors[b]) / 2  # So a pair has the variogram of its own region.
        if covariance.shared:
            total += covariance.shared * (first[:, GROUP_AXIS] == second[:, GROUP_AXIS])
        return total

    def _alone(self, variable: int) -> tuple[Conditioning, FittedField]:
        return self.fit._conditioning, self._field
