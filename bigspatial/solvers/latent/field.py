"""The fitted fields of a latent model: about the mode, or a posterior's draws."""

import math
import secrets
from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from scipy.special import expit

from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray, IntArray
from bigspatial.covariance.parameters import Values, standard_errors
from bigspatial.covariance.terms import Covariance
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.latent.prediction import (
    EnsemblePredictor,
    EnsembleSource,
    known_by_partition,
)
from bigspatial.engine.partitions import partition, spanning_instants
from bigspatial.engine.simulation import Draws
from bigspatial.engine.tasks import Held, compute, task, total
from bigspatial.errors import ConvergenceWarning, DataError, warn
from bigspatial.fit.attributes import joined
from bigspatial.fit.fit import Fit, Targets
from bigspatial.fit.posterior import Posterior, Scored
from bigspatial.gaussian.dense import DENSE_LIMIT, field_covariance
from bigspatial.gaussian.latent.families import BY_NAME
from bigspatial.gaussian.latent.laplace import (
    EXACT_NODES,
    dense_covariance,
    laplace_approximation,
    log_likelihood,
)
from bigspatial.gaussian.latent.pieces import Design, LatentSetting
from bigspatial.gaussian.latent.prediction import Ensemble, KnownNodes, Query
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.marginals import Marginals, Probabilities
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.inference.optimizers import Optimum
from bigspatial.solvers.arguments import check_count, given_coefficients, overridden
from bigspatial.solvers.broad_trend import doubts, thin_sample
from bigspatial.solvers.conditioning import Conditioning
from bigspatial.solvers.dependence import KrigedAccess, bare_field
from bigspatial.solvers.interface import (
    Access,
    Moments,
    moments_of,
    pair_covariances,
    step_of,
    unlearnt,
)
from bigspatial.solvers.kernel_values import fixed_kernel
from bigspatial.solvers.latent.laplace import LaplaceLikelihood, LaplaceOptimizer
from bigspatial.solvers.latent.parameters import LatentParameters
from bigspatial.solvers.latent.problem import LatentProblem
from bigspatial.solvers.latent.storage import save_latent
from bigspatial.solvers.neighbor_graph import NeighborGraph, graph_of
from bigspatial.solvers.observation_table import ObservationTable, gathered, joined_rows, remaining
from bigspatial.solvers.sites import covering_grid
from bigspatial.solvers.summary import estimate_lines, framed, posterior_lines
from bigspatial.solvers.trends import trend_name
from bigspatial.space.coordinates import axis_names
from bigspatial.space.times import Frequency

_ROUGHLY, _TOLERANCE = 0.02, 1e-4
_MOST_MISFIT = 0.1

_NEWTON_STEPS = 20


def doubts_of_mean(
    problem: LatentProblem, setting: LatentSetting, known: Held, draws: int
) -> list[str]:
    """The first `draws` columns of `known` average to the fields' mean."""
    partitions, depth = problem.conditioning.partitions, problem.layout.structure.depth
    if (sample := thin_sample(partitions)) is None:
        return []
    columns = slice(0, draws * depth, depth)
    level = total([task(_sum, part, columns=columns) for part in known.tasks()]) / partitions.sites
    at = compute(sample.tasks())[0].sites.positions
    variance = field_covariance(setting.covariances[0], at, at).mean()
    return doubts(
        level**2 / variance,
        1,
        f"at the sites the field averages {level:.3g}, where about ±{2 * variance**0.5:.2g} is "
        "expected. Values at the edges of gaps can do this. To predict far from the data, fit a "
        "thin sample of them.",
    )


def _sum(part: KnownNodes, columns: slice) -> float:
    return float(part.nodes[:, columns].mean(axis=1, dtype=float).sum())


class LatentResult(Fit):
    """Several responses, or coefficients, are predicted through a view of it for each."""

    def __init__(
        self, problem: LatentProblem, unknowns: LatentParameters, values: Values, known: Held
    ) -> None:
        self._model, self._labels, self._problem = problem.model, problem.naming.labels[0], problem
        self._unknowns, self._values, self._known = unknowns, values, known
        self._query, self._viewed = Query(problem.layout), False

    @property
    @abstractmethod
    def _ensemble(self) -> Ensemble: ...

    @property
    @abstractmethod
    def _beta(self) -> FloatArray:
        """In the user's units."""

    @cached_property
    def _doubts(self) -> list[str]:
        typical, draws = self._unknowns.setting(self._values), len(self._ensemble.settings)
        return doubts_of_mean(self._problem, typical, self._known, draws)

    @property
    def _trend(self) -> Trend:
        return self._problem.layout.trends[self._query.response]

    def _by_response(self, coefficients: FloatArray) -> dict[str, pd.Series]:
        names = self._problem.coefficient_names()
        parts = zip(names.items(), np.split(coefficients, len(names)), strict=True)
        return {key: pd.Series(part, index, name=key) for (key, index), part in parts}

    @property
    def params(self) -> dict[str, Any]:
        return {**self._values, **self._by_response(self._beta)}

    @property
    def neighbor_graph(self) -> NeighborGraph:
        """The sites that each site is conditioned on. It can be saved, and given to a fit."""
        return graph_of(self._problem.conditioning)

    @property
    def model(self) -> Any:
        (field, *others), values = self._unknowns.fields, self._values
        if others:
            raise DataError("Only a fit of one field can give its model back, with all fixed.")
        nugget = values["nugget"] if self._problem.layout.family == "gaussian" else None
        return replace(self._model, kernel=fixed_kernel(field.parameters, values), nugget=nugget)  # type: ignore[type-var]

    def _schedule(self, every: Frequency) -> xr.Variable:
        partitions, clock, days = (
            self._problem.observed.partitions,
            self._labels.clock,
            self._problem.layout.days,
        )
        assert clock is not None
        if days is None:
            days = spanning_instants(partitions, every, clock)
        return clock.coordinate(days, "time")

    def log_likelihood(self, **overrides: Any) -> float:
        """With the fields integrated out: exactly if Gaussian, or else by Laplace's method."""
        problem, beta = self._problem, None
        own = self._by_response(self._beta)
        if given := {key: overrides.pop(key) for key in own if key in overrides}:
            given = {key: given_coefficients(b, own[key].index, key) for key, b in given.items()}
            matrix, offset = problem.layout.to_user_units()
            beta = np.linalg.solve(matrix, np.concatenate([*(own | given).values()]) - offset)
        values = overridden(self._values, overrides, self._labels.space)
        setting = self._unknowns.setting(values, firm=False)
        if problem.layout.family != "gaussian" and setting.nuggets.any():
            raise DataError("Counts have no nugget. Leave it at 0.")
        return compute(
            [task(log_likelihood, problem.whole(), problem.moral(), setting=setting, beta=beta)]
        )[0]

    def covariance(self) -> FloatArray:
        """As for any fit. For counts it is that of the linear predictor."""
        problem = self._problem
        if (count := problem.observed.partitions.observations) > DENSE_LIMIT:
            raise DataError(
                f"A dense covariance is for checks on at most {DENSE_LIMIT:,} observations, but "
                f"there are {count:,}. Fit a subset."
            )
        setting = self._unknowns.setting(self._values, firm=False)
        return compute([task(dense_covariance, problem.whole(), setting=setting)])[0]

    def grid(
        self, resolution: float | str | None = None, *, bounds: Sequence[float] | None = None
    ) -> xr.Dataset:
        labels, lattice = self._labels, covering_grid(self._problem.observed, resolution, bounds)
        names = axis_names(labels.space, labels.coords, labels.value)
        return lattice.rename(dict(zip(labels.space.names, names, strict=True)))

    def coefficients(
        self,
        where: Any,
        *,
        interval: float | None = None,
        times: Any = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Maps of `intercept`, and of the slope on each `varying` covariate, with their sds.

        They are on the scale of the link or the transform. The targets need no covariates.
        """
        naming, maps = self._problem.naming, []
        for response, labels in enumerate(naming.labels):
            names = ["intercept", *(labels.covariates[i] for i in self._problem.layout.varying)]
            for coefficient, name in enumerate(names):
                about = {
                    "long_name": f"{f'slope on {name}' if coefficient else name} of {labels.value}"
                }
                bare = replace(
                    labels, value=naming.prefix(response) + name, covariates=(), attrs=about
                )
                view = self._view(response, coefficient)
                view._labels = bare
                maps.append(
                    view.predict(where, interval=interval, times=times, coords=coords, crs=crs)
                )
        return joined(maps)

    def _view(self, response: int, coefficient: int | None = None) -> Self:
        view = copy(self)
        view._labels, view._viewed = self._problem.naming.labels[response], True
        view._query = Query(self._problem.layout, response, coefficient)
        return view

    def _views(self) -> list[Self]:
        return [self._view(response) for response in range(len(self._problem.naming.labels))]

    @property
    def _link(self) -> str:
        links = {"gaussian": self._model.transform, "binomial": "logit", "poisson": "log"}
        return (
            self._query.coefficient is None and links[self._problem.layout.family]
        ) or "identity"

    def predict(self, where: Any, **options: Any) -> xr.Dataset:
        if self._viewed:
            return super().predict(where, **options)
        return joined([view.predict(where, **options) for view in self._views()])

    def simulate(self, where: Any, *, seed: int | None = None, **options: Any) -> xr.Dataset:
        if self._viewed:
            return super().simulate(where, seed=seed, **options)
        seed = secrets.randbits(31) if seed is None else seed
        return joined([view.simulate(where, seed=seed, **options) for view in self._views()])

    predict.__doc__, simulate.__doc__ = Fit.predict.__doc__, Fit.simulate.__doc__

    def _nuggets(self) -> tuple[float, ...]:
        return tuple(float(s.nuggets[self._query.response]) for s in self._ensemble.settings)

    def _marginals(
        self, noise: bool, interval: float | None, statistic: str, threshold: float | None = None
    ) -> Marginals:
        settings: Any = vars(super()._marginals(noise, interval, statistic, threshold))
        kind = Probabilities if self._link == "logit" else Marginals
        return kind(**settings | {"logarithm": self._link == "log"})

    def _forecast(self, neighbors: int | None) -> EnsemblePredictor:
        conditioning = self._problem.conditioning
        sites = conditioning.partitions.sites
        count = conditioning._limited(self._neighbors(neighbors), sites)
        source = EnsembleSource(
            self._ensemble,
            self._unknowns.setting(self._values),
            self._known,
            self._problem.bare_sites(len(self._labels.covariates)),
            conditioning.rule,
            conditioning.metric,
            count,
            count == sites and conditioning._can_be_dense(),
            conditioning.observed.scales.spacing,
        )
        links = {"identity": np.positive, "log": np.exp, "logit": expit}
        return EnsemblePredictor(source, self._query, links[self._link])

    def _neighbors(self, neighbors: int | None) -> int:
        """By default the model's own: the field is known at them, and screens off the rest."""
        sites, own = self._problem.conditioning.partitions.sites, self._problem.model.neighbors
        if neighbors is not None:
            check_count("neighbors", neighbors)
        return min(neighbors or own + (own == sites - 1), sites)

    def _outputs(
        self,
        targets: Targets,
        marginals: Marginals,
        neighbors: int | None,
        measured: da.Array | None,
    ) -> Any:
        gaussian = self._problem.layout.family == "gaussian"  # A count is not its expectation.
        return self._forecast(neighbors).predict(targets, marginals, measured if gaussian else None)

    def _draws(self, targets: Targets, draws: Draws) -> Any:
        return self._forecast(None).simulate(targets, draws)

    def _provenance(self) -> dict[str, str]:
        return {
            "kernel": repr(self._unknowns.kernel),
            "trend": trend_name(self._problem.layout.trends[0]),
            "notes": "\n".join([*self._problem.notes, *self._doubts]),
        }

    def _settings(self, neighbors: int | None) -> dict[str, Any]:
        return {"neighbors": self._neighbors(neighbors)}

    def _framed(self, body: list[str]) -> str:
        problem, naming = self._problem, self._problem.naming
        if problem.reference is not None:
            body = [f"Reference sites: {problem.reference.partitions.sites:,}", *body]
        if naming.size:
            body = [f"Trials or exposure: {naming.size}", *body]
        named = replace(self._labels, value=", ".join(labels.value for labels in naming.labels))
        named = replace(named, attrs={}) if len(naming.labels) > 1 or naming.size else named
        about = (
            replace(problem.observed, labels=named),
            self._unknowns.kernel,
            problem.layout.trends[0],
        )
        notes = (*problem.notes, *self._doubts)
        return framed(self._model, *about, body, notes, problem.layout.days)


@dataclass(frozen=True, eq=False)
class LatentEstimate:
    values: Values
    errors: Values  # NaN at a bound; absent for a fixed parameter.
    log_likelihood: float
    converged: bool
    iterations: int


def fit_latent(problem: LatentProblem, checkpoint: Checkpoint | None = None) -> "LatentFit":
    """The incomplete root finds the top's whereabouts, and the exact one finishes."""
    moral, tried = problem.moral(), []
    for kernel in problem.kernels():
        surface = LaplaceOptimizer([problem.whole()], problem.unknowns(kernel))
        surface.checkpoint = checkpoint and checkpoint.labelled(repr(kernel))
        near = surface.climb(surface.best_start(), _ROUGHLY)
        if problem.small or not _nearly_exact(surface, near):
            surface.moral = moral
        else:
            surface.touch_exact(near.point, moral)
        tried.append((surface.climb(near.point, _TOLERANCE), near.iterations, surface))
    top, before, surface = max(tried, key=lambda one: one[0].evaluation.log_likelihood)
    unknowns, converged = surface.unknowns, top.converged and top.evaluation.converged
    errors = standard_errors(unknowns, top.point, surface.curvature(top.point))
    height, iterations = top.evaluation.log_likelihood, before + top.iterations
    if not converged:
        warn(
            f"The fit did not converge in {iterations} iterations. Fix a parameter or simplify the "
            "kernel; for counts, check whether a covariate separates the zeros from the rest.",
            ConvergenceWarning,
        )
    estimate = LatentEstimate(unknowns.decode(top.point), errors, height, converged, iterations)
    fit = LatentFit(problem, unknowns, estimate)
    for doubt in fit._doubts:
        warn(doubt)
    return fit


def _nearly_exact(surface: LaplaceOptimizer, near: Optimum[LaplaceLikelihood]) -> bool:
    """The misfit is about twice the error of the incomplete root's likelihood, and of its bend."""
    weakest = np.linalg.eigvalsh(near.evaluation.information).min(initial=np.inf)
    return surface.misfit(near.point) < _MOST_MISFIT * weakest


class LatentFit(LatentResult):
    def __init__(
        self, problem: LatentProblem, unknowns: LatentParameters, estimate: LatentEstimate
    ) -> None:
        self._estimate, setting = estimate, unknowns.setting(estimate.values)
        spread = Held(partial(_spread_tasks, problem, setting))
        betas = compute([task(getattr, spread.tasks()[0], "betas")])[0]
        self._gaussian = Ensemble((setting,), betas)
        super().__init__(problem, unknowns, estimate.values, Held(partial(_known, problem, spread)))

    @property
    def _ensemble(self) -> Ensemble:
        return self._gaussian

    @property
    def _beta(self) -> FloatArray:
        matrix, offset = self._problem.layout.to_user_units()
        return matrix @ self._gaussian.betas[0] + offset

    @property
    def standard_errors(self) -> dict:
        deviations = self._gaussian.betas[1:] @ self._problem.layout.to_user_units()[0].T
        return {**self._estimate.errors, **self._by_response(np.linalg.norm(deviations, axis=0))}

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    def summary(self) -> str:
        found, gaussian = self._estimate, self._problem.layout.family == "gaussian"
        lines = estimate_lines(self.params, self.standard_errors, found)
        return self._framed(["Latent model" + ", by Laplace's method" * (not gaussian), *lines])

    def _save(self, path: Any, overwrite: bool) -> None:
        save_latent(path, overwrite, self._problem, self._unknowns, self._estimate, None)


def _spread_tasks(problem: LatentProblem, setting: LatentSetting) -> list[Delayed]:
    return [task(laplace_approximation, problem.whole(), problem.moral(), setting=setting)]


def _known(problem: LatentProblem, spread: Held) -> list[Delayed]:
    partitions, nodes = problem.conditioning.partitions, task(getattr, spread.tasks()[0], "nodes")
    return known_by_partition(
        partitions, [range(len(partitions.outlines))], [problem.whole()], [[nodes]]
    )


@dataclass(frozen=True, eq=False)
class LatentDraws:
    values: FloatArray  # (chains, draws, parameters)
    beta: FloatArray  # (chains, draws, coefficients), for the layout's own columns
    kept: IntArray  # (fields, 2): the chain and the draw of each field that was kept
    criteria: FloatArray  # See `Scored`.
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


class LatentPosterior(Posterior, LatentResult, Scored):
    def __init__(
        self, problem: LatentProblem, unknowns: LatentParameters, draws: LatentDraws, known: Held
    ) -> None:
        LatentResult.__init__(self, problem, unknowns, medians_of(draws.values, unknowns), known)
        self._sample, self._priors = draws, draws.priors
        chain, draw = draws.kept.T
        named = (
            dict(zip(unknowns.names, v, strict=True)) for v in draws.values[chain, draw].tolist()
        )
        self._members = Ensemble(tuple(map(unknowns.setting, named)), draws.beta[chain, draw])

    @property
    def _ensemble(self) -> Ensemble:
        return self._members

    @cached_property
    def _beta_draws(self) -> FloatArray:
        matrix, offset = self._problem.layout.to_user_units()
        return self._sample.beta @ matrix.T + offset

    @property
    def _beta(self) -> FloatArray:
        return np.median(self._beta_draws, axis=(0, 1))

    @property
    def trace(self) -> xr.Dataset:
        values, dims, keys = (
            self._sample.values,
            ("chain", "draw"),
            self._problem.coefficient_names(),
        )
        arrays = {name: (dims, values[..., i].copy()) for i, name in enumerate(self._values)}
        parts = zip(keys, np.split(self._beta_draws.copy(), len(keys), axis=2), strict=True)
        coords = dict(zip(dims, map(np.arange, values.shape), strict=False))
        return xr.Dataset(
            arrays | {key: ((*dims, "coefficient"), part) for key, part in parts},
            coords | {"coefficient": next(iter(keys.values()))},
        )

    def _criteria(self) -> FloatArray:
        return self._sample.criteria

    def summary(self) -> str:
        """Medians and intervals, priors, R-hat and effective sample sizes, and all the notes."""
        firmness, sample = self._unknowns.firmness, self._sample
        of_beta = f"norm(0, {firmness**-0.5:g}), for standardised columns" if firmness else "flat"
        body = posterior_lines(
            self._table, self._values, self._priors, sample.values.shape, of_beta
        )
        kept = f"Latent model, {sample.sampler} sampler; {len(sample.kept)} fields kept to predict"
        return self._framed([kept, *body])

    def _save(self, path: Any, overwrite: bool) -> None:
        """As for a `Fit`, with every draw of the parameters, and the fields that were kept."""
        save_latent(path, overwrite, self._problem, self._unknowns, self._sample, self._known)


class LatentAccess(KrigedAccess):
    def __init__(self, fit: LatentResult) -> None:
        problem = self._problem = fit._problem
        self.fit, self._layout, self.family = fit, problem.layout, problem.layout.family
        self.labels, self.barriers = [*problem.naming.labels], problem.observed.barriers
        self.count = problem.observed.partitions.observations
        self._setting, days = fit._unknowns.setting(fit._values), problem.layout.days
        self.step = step_of(problem.observed.scales) if days is None else np.diff(days).min()

    def _gather(self, share: float, run: int) -> ObservationTable:
        rows = joined_rows(gathered(self._problem.observed.partitions.tasks(), share, run))
        responses, times = rows.values[:, -2:].astype(np.int64).T
        if self._layout.days is not None:
            rows.positions[:, TIME_AXIS] = self._layout.days[times]
        measured = rows.positions, rows.values[:, 0], rows.values[:, 1:-2], rows.error_variances
        return ObservationTable(*measured, rows.rows, responses, times)

    def without(self, hidden: BoolArray, model: Any) -> Access:
        whole, parts = self._problem, self._problem.observed.partitions
        chunks = remaining(parts.tasks(), [one.observations for one in parts.outlines], hidden)
        rest = partition(chunks, int((~hidden).sum()), parts.order)[0]
        observed = replace(whole.observed, partitions=rest)
        problem = LatentProblem(whole.model, observed, whole.layout, whole.naming, whole.reference)
        return LatentAccess(self._held(problem) if model is None else fit_latent(problem))

    def _held(self, problem: LatentProblem) -> LatentFit:
        estimate = LatentEstimate(self.fit._values, {}, math.nan, True, 0)
        return LatentFit(problem, self.fit._unknowns, estimate)

    def field(self, observations: ObservationTable) -> Moments:
        return moments_of(self.fit._view(observations.variables[0]), observations)

    def left_out(self, observations: ObservationTable) -> Moments:
        """A count stands in as the Gaussian value that has the same pull at the mode."""
        problem, structure = self._problem, self._layout.structure
        mixed = problem.reference is not None or structure.width > 1
        if mixed and problem.sites * structure.depth > EXACT_NODES:
            raise DataError(
                "With reference sites, varying slopes or several responses, leave-one-out takes "
                f"at most {EXACT_NODES:,} sites × fields. Use folds=10."
            )
        fit = self.fit if isinstance(self.fit, LatentFit) else self._held(problem)
        mean, variance = LatentAccess(fit).field(observations)
        at_mode = copy(fit)
        at_mode._gaussian = replace(fit._gaussian, betas=fit._gaussian.betas[:1])
        own = LatentAccess(at_mode).field(observations)[1]  # What reference sites do not carry.
        values, noise = observations.values, self.noise(observations)
        if self.family != "gaussian":
            family, mode = BY_NAME[self.family](values, observations.errors), mean
            for _ in range(_NEWTON_STEPS):
                slope, weight = family.derivatives(mode)
                mode = mode + np.clip((mean - mode + own * slope) / (1 + own * weight), -1, 1)
            noise = 1 / np.maximum(weight, 1e-12)
            values = mode + slope * noise
        mean, variance = unlearnt((mean, variance - own), values, noise + own)
        return mean, variance + own

    def noise(self, observations: ObservationTable) -> FloatArray:
        if self.family != "gaussian":
            return np.zeros(len(observations))
        return observations.errors + self._setting.nuggets[observations.variables]

    def _design(self, some: ObservationTable) -> tuple[Design, FloatArray]:
        return self._layout.design(some.positions, some.covariates, some.variables, some.groups)

    def trend(self, observations: ObservationTable) -> FloatArray:
        design, levels = self._design(observations)
        matrix, offset = self._layout.to_user_units()
        return levels + design.mean @ np.linalg.solve(matrix, self.fit._beta - offset)

    def covariances(self, observations: ObservationTable, a: IntArray, b: IntArray) -> FloatArray:
        if (elapsed := self._layout.elapsed) is None:
            loadings = self._design(observations)[0].fields @ self._setting.mixing
            weights = (loadings[a] * loadings[b]).T
        else:
            steps = elapsed[np.minimum(observations.groups[a], observations.groups[b])]
            weights = np.array([np.ones(len(a)), steps])
        each = [
            pair_covariances(c, *observations.positions[[a, b]]) for c in self._setting.covariances
        ]
        return np.sum(weights * each, axis=0)

    def _alone(self, variable: int) -> tuple[Conditioning, FittedField]:
        """At the covariates' means; a dynamic model, at its last time."""
        layout, setting = self._layout, self._setting
        if layout.elapsed is None:
            weights = setting.mixing[variable * (1 + len(layout.varying))] ** 2
        else:
            weights = np.array([1.0, layout.elapsed[-1]])
        terms = [
            replace(term, variance=weight * term.variance)
            for weight, covariance in zip(weights, setting.covariances, strict=True)
            for term in covariance.terms
            if weight
        ]
        observed = self._observed_alone(variable, timed=layout.elapsed is None)
        conditioning = self._problem.model._conditioning(observed)
        covariance = Covariance(tuple(terms), float(setting.nuggets[variable]))
        return conditioning, bare_field(conditioning, covariance)
