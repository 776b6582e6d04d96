"""`Fit` and `Posterior`: what can be asked of any fitted model."""

import math
import os
import secrets
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.aliases import Depths, Mask, Offsets, Source, Time, Times, Where
from bigspatial.arrays import FloatArray
from bigspatial.engine.simulation import Draws
from bigspatial.errors import DataError, Notes, kind_of, warn
from bigspatial.fit.attributes import joined
from bigspatial.fit.censoring import fit_for_bounds
from bigspatial.fit.components import Components, components_of
from bigspatial.fit.effects import effect_of
from bigspatial.fit.error_scale import identified, with_scaled_errors
from bigspatial.fit.fitted import FittedModel
from bigspatial.fit.mean_profile import with_mean_profile
from bigspatial.fit.options import FitOptions
from bigspatial.fit.prediction import (
    FittedVariable,
    drawn_together,
    draws_by_level,
    levels_together,
)
from bigspatial.fit.preparation import prepare
from bigspatial.fit.sea_bed import above_sea_bed
from bigspatial.fit.steps import Steps
from bigspatial.fit.trend_choice import with_chosen_trend
from bigspatial.fit.vectors import needs_components, resolved
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.inference.chains import Schedule
from bigspatial.io.read.targets import as_targets
from bigspatial.linalg.dense import singular_as_error
from bigspatial.solvers.arguments import check_count, check_names, transform_of, with_settings
from bigspatial.solvers.features import Feature, require
from bigspatial.solvers.interface import Field, Reuse, SampledField
from bigspatial.solvers.observations import Observations
from bigspatial.solvers.summary import Params
from bigspatial.space.coordinates import axis_names
from bigspatial.space.levels import DepthLevels
from bigspatial.space.stacks import at_time

if TYPE_CHECKING:
    from bigspatial.models.model import Model
    from bigspatial.plot.fits import FitPlots
    from bigspatial.solvers.neighbor_graph import NeighborGraph

_OWN_LABELS = ("value", "attrs", "error", "circular")  # A vector's others are its components'.


class Fit:
    """What `model.fit` and `load` return."""

    def __init__(self, field: Field, steps: Steps) -> None:
        self._field, self._steps = field, steps
        self._variables = [FittedVariable(field, steps, i) for i in range(len(field.labels))]

    @property
    def params(self) -> Params:
        """The covariance parameters by name, and `beta`, a Series of the mean's coefficients."""
        return self._field.params

    @property
    def standard_errors(self) -> Params:
        """Keyed like `params`, without the fixed ones. An estimate at a bound has NaN.

        A posterior's are its standard deviations.
        """
        return self._field.standard_errors

    @property
    def converged(self) -> bool:
        """For a posterior: whether every R-hat is under 1.05, with 100 effective draws or more."""
        return self._field.converged

    @property
    def model(self) -> "Model":
        """The model, with its covariance fixed as fitted. Fitting that estimates only the mean.

        A direction's or a vector's is not fixed, since each component has its own covariance.
        """
        return self._field.fixed_model()

    @property
    def rejected(self) -> pd.DataFrame:
        """What `outliers=` left out: each one's variable, row in the data, place and score."""
        labels = self._field.labels[0]
        return self._steps.rejected_table(labels.space, labels.depth)

    def summary(self) -> str:
        """Estimates with standard errors, convergence, and everything dropped or merged."""
        return self._field.summary().text()

    def log_likelihood(self, **overrides: Any) -> float:
        """The log-density of the (transformed) values, computed afresh.

        Keywords replace entries of `params`. Unless it is among them, `beta` is estimated
        again for them. The neighbours stay as they were fitted.
        """
        with singular_as_error():
            return self._field.log_likelihood(overrides)

    def covariance(self) -> FloatArray:
        """The dense covariance that the model implies among the observations, noise included.

        It is in the order of the rows that were kept, and is refused above 5,000 of them. For
        counts it is that of the linear predictor.
        """
        if (count := self._field.count) > DENSE_LIMIT:
            raise DataError(
                f"A dense covariance is for checks on at most {DENSE_LIMIT:,} observations, but "
                f"there are {count:,}. Fit a subset."
            )
        with singular_as_error():
            return self._field.covariance()

    def grid(
        self, resolution: float | str | None = None, *, bounds: Sequence[float] | None = None
    ) -> xr.Dataset:
        """An empty lattice over the observations, by default about as fine as they are."""
        labels, values = self._field.labels[0], [one.value for one in self._field.labels]
        clash = next(
            (name for name in values if name in (*labels.space.names, *labels.coords)), values[0]
        )
        names = zip(labels.space.names, axis_names(labels.space, labels.coords, clash), strict=True)
        return self._field.grid(resolution, bounds).rename(dict(names))

    def predict(
        self,
        where: Where,
        *,
        noise: bool = False,
        interval: float | None = None,
        neighbors: int | None = None,
        statistic: str = "mean",
        threshold: float | None = None,
        limits: tuple[float | None, float | None] | None = None,
        mask: Mask | None = None,
        times: Times | None = None,
        window: Offsets | None = None,
        depths: Depths | None = None,
        bathymetry: Source | None = None,
        variables: str | Sequence[str] | None = None,
        coords: Sequence[str] | None = None,
        crs: object = None,
    ) -> xr.Dataset:
        """The value and its standard deviation, shaped like `where`.

        It is lazy for a lattice, and for over a million other targets that are not in memory.

        Parameters
        ----------
        where
            A lattice, a table, a swath or polygons, which give areal means.
        noise
            Predict a measurement rather than the field: add the nugget.
        interval
            A probability, such as 0.95, for which to add lower and upper bounds.
        neighbors
            How many observations each target uses. By default, twice the model's `neighbors`.
        statistic
            "mean" or "median". They differ under a transform.
        threshold
            Adds ``<value>_exceedance``, the probability of being above it.
        limits
            A low and a high, either of which may be None. The distribution is cut at them: what
            lies beyond a limit counts as on it, in the mean and the sd too.
        mask
            "land", "ocean", or anything else that `Domain` takes as barriers. Targets there are
            left empty, and polygons are averaged over the rest. Correlation still crosses it.
        times
            For a fit in time: the instants to predict at, which add a dimension `time`. By
            default the targets' own times are used.
        window
            Two offsets, such as ``("-5D", "0D")``, that bound the data used for each time.
        depths
            For a fit with `depth`: the levels to predict at, which add a dimension. By default the
            targets' own depths are used.
        bathymetry
            A raster of the sea bed's depth or elevation. Targets under it are left empty.
        variables
            Of a fit of several variables, those to predict. By default, all.
        coords, crs
            As in `read`, for targets that do not say where they are.
        """
        with Notes(), singular_as_error():
            first, blanks = self._variables[0], above_sea_bed(mask, bathymetry, self._field)

            def predicted(level: Where) -> xr.Dataset:
                results = []
                for one in self._chosen(variables):
                    marginals = one.marginals(noise, interval, statistic, threshold)
                    targets = one.targets(level, coords, crs, times, may_be_lazy=window is None)
                    finish = one.finish(targets, limits, blanks)
                    results.append(one.predict(finish, marginals, neighbors, window=window))
                return joined(results)

            return first.by_level(first.levels(first.opened(where), depths, coords, crs), predicted)

    def simulate(
        self,
        where: Where,
        *,
        draws: int = 1,
        seed: int | None = None,
        limits: tuple[float | None, float | None] | None = None,
        mask: Mask | None = None,
        times: Times | None = None,
        depths: Depths | None = None,
        bathymetry: Source | None = None,
        variables: str | Sequence[str] | None = None,
        coords: Sequence[str] | None = None,
        crs: object = None,
    ) -> xr.Dataset:
        """Joint draws of the noise-free field given the data, on a further dimension `draw`.

        Lazy for a lattice. A seed gives the same draws on any cluster; without one, a fresh
        seed is recorded in the result's attributes. The other arguments are as in `predict`.
        The draws are joint across variables, times and levels. Only one map is lazy.
        """
        check_count("draws", draws)
        seed = secrets.randbits(31) if seed is None else seed
        check_count("seed", seed, least=0)
        with Notes(), singular_as_error():
            first, chosen = self._variables[0], self._chosen(variables)
            levels = first.levels(first.opened(where), depths, coords, crs)
            each = levels.targets if isinstance(levels, DepthLevels) else [levels]
            mask = above_sea_bed(mask, bathymetry, self._field)
            finishes = {
                one.index: [
                    one.finish(one.targets(level, coords, crs, times), limits, mask)
                    for level in each
                ]
                for one in chosen
            }
            layers = {index: [one.targets for one in own] for index, own in finishes.items()}
            targets = {
                index: levels_together(own) if len(each) > 1 else drawn_together(own[0])
                for index, own in layers.items()
            }
            transforms = tuple(
                finishes[one.index][0].held(one.transform) if one in chosen else one.transform
                for one in self._variables
            )
            drawn = self._field.simulate(
                targets, Draws(range(draws), int(seed) % 2**64, transforms)
            )
            parts = {
                index: draws_by_level(drawn[index], own) if len(each) > 1 else [drawn[index]]
                for index, own in layers.items()
            }
            results = [
                joined(
                    [
                        one.labelled_draws(finishes[one.index][k], parts[one.index][k], int(seed))
                        for one in chosen
                    ]
                )
                for k in range(len(each))
            ]
            return first.stacked(levels, results) if isinstance(levels, DepthLevels) else results[0]

    def correlation(
        self,
        site: Sequence[float],
        where: Where | None = None,
        *,
        time: Time | None = None,
        variable: str | None = None,
    ) -> xr.DataArray:
        """How the field at one site goes with the field elsewhere, before any data are seen.

        It is their covariance under the model, over the variance at the site. `site` is a pair
        of the fit's coordinates, and `where` is by default the fit's `grid`. For a fit in time,
        both are at `time`, by default the last one observed. `variable` is by default the first.
        For a fit in depth, both are halfway down the observations.
        """
        own, field = self._chosen(variable)[0], self._field
        space, width = own.labels.space, own.labels.width
        day = 0.0 if own.labels.clock is None else field.time_span()[1]
        day = day if time is None else own.days(time)[0]

        def placed(targets: Any) -> Any:
            if own.labels.depth is not None:
                targets.depths = float(np.mean(field.depth_span()))
            return at_time(targets, width, day)

        at = placed(as_targets(np.reshape(site, (1, -1)), space)).positions
        if not np.isfinite(at).all() or fitted_model(self).blocked(at).any():
            raise DataError(f"The site {site!r} is not in the domain. Choose one off the barriers.")
        where = self.grid() if where is None else where
        targets = placed(as_targets(where, space, coords=own.labels.coords))
        with singular_as_error():
            result = targets.wrap({"correlation": field.correlation(own.index, at, targets)})
        name = "correlation with the field at ({:g}, {:g})".format(*np.ravel(site))
        return result["correlation"].assign_attrs(long_name=name, units="1")

    def local_parameters(self, where: Where | None = None) -> xr.Dataset:
        """The `variance` and the `nugget` at each place, which differ only in an uneven fit.

        `where` is a lattice or a table; by default, a coarse grid over the observations.
        """
        field, labels = self._supporting(Feature.LOCAL_PARAMETERS), self._field.labels[0]
        where = self.grid(field.coarse_resolution()) if where is None else where
        return field.local_parameters(as_targets(where, labels.space, coords=labels.coords))

    def coefficients(
        self,
        where: Where,
        *,
        interval: float | None = None,
        times: Times | None = None,
        depths: Depths | None = None,
        coords: Sequence[str] | None = None,
        crs: object = None,
    ) -> xr.Dataset:
        """A latent model's maps of `intercept`, and of the slope on each `varying` covariate.

        They are on the scale of the link or the transform. The targets need no covariates.
        """
        each = (
            Fit(one, self._steps) for one in self._supporting(Feature.COEFFICIENTS).coefficients()
        )
        return joined(
            [
                one.predict(
                    where, interval=interval, times=times, depths=depths, coords=coords, crs=crs
                )
                for one in each
            ]
        )

    def factors(
        self,
        where: Where,
        *,
        interval: float | None = None,
        coords: Sequence[str] | None = None,
        crs: object = None,
    ) -> xr.Dataset:
        """Maps of a Graphical GP's unmeasured factors: `factor1`, `factor1_sd`, and so on.

        Before any data, each has a mean of 0 and an sd of 1. The targets need no covariates.
        """
        each = (Fit(one, Steps()) for one in self._supporting(Feature.FACTORS).factors())
        return joined(
            [one.predict(where, interval=interval, coords=coords, crs=crs) for one in each]
        )

    def effect(self, covariate: str | None = None, *, variable: str | None = None) -> pd.DataFrame:
        """What each class, or a curve along its covariate, adds to the mean: `effect` and its `sd`.

        It is on the scale of the transform or the link, and about its own average. A last row,
        "(new)", is for any class that no observation has. By default both names are the first.
        """
        return effect_of(self._field, self._chosen(variable)[0].index, covariate)

    @property
    def neighbor_graph(self) -> "NeighborGraph":
        """The sites that each site is conditioned on. It can be saved, and given to a fit."""
        return self._supporting(Feature.NEIGHBOR_GRAPH).neighbor_graph()

    @property
    def graph(self) -> list[tuple[str, str]]:
        """A Graphical GP's pairs of variables that are joined.

        A posterior's are those that are more likely than not, while the graph stays decomposable.
        """
        adjacent, names = self._supporting(Feature.GRAPH).graph()[0], self._field.vertices()
        return [(names[a], names[b]) for a, b in np.argwhere(np.triu(adjacent, 1))]

    @property
    def history(self) -> list[float]:
        """An FGP's log-likelihood at the start, and after each iteration."""
        return self._supporting(Feature.HISTORY).history()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one Zarr store, from which `load` predicts without the source files."""
        from bigspatial.fit.store import save_fit

        save_fit(self._field, self._steps, path, overwrite)

    @property
    def plot(self) -> "FitPlots":
        """`data`, `mean`, `sd`, `variogram`, `effect`, and the others in docs/plots.md."""
        return import_module("bigspatial.plot.fits").plots_of(self)

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        folds: int | str = 5,
        by: str | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Validate the fit, and write one self-contained web page that says how far to trust it.

        `folds` and `by` are as in `cross_validate`. By default it is as `validate`: it judges the
        map that `fill` would choose for this fit.
        """
        return import_module("bigspatial.report").report_on(self, path, folds, by, overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._field.summary().html()

    def _supporting(self, feature: Feature) -> Field:
        require(self._field.model, len(self._variables), feature)
        return self._field

    def _chosen(self, variables: str | Sequence[str] | None) -> list[FittedVariable]:
        by_name = {one.labels.value: one for one in self._variables}
        wanted = (
            [variables]
            if isinstance(variables, str)
            else [*(by_name if variables is None else variables)]
        )
        check_names("variables", wanted or [None], [*by_name])
        return [by_name[name] for name in dict.fromkeys(wanted)]


class Posterior(Fit):
    """What `model.sample` returns. Its `params` are medians, and its predictions are mixtures.

    `log_likelihood`, `covariance` and `correlation` are at the medians.
    """

    _field: SampledField

    @property
    def trace(self) -> xr.Dataset:
        """Each of `params` on (chain, draw). A `beta` has a further dimension, `coefficient`.

        Where the variables' covariates differ, that is `Cd.coefficient` for `Cd.beta`.
        """
        return self._field.trace()

    @property
    def edge_probabilities(self) -> pd.DataFrame:
        """For each pair of a Graphical GP's variables, the share of the draws that join them."""
        names = self._supporting(Feature.GRAPH).vertices()
        return pd.DataFrame(self._field.edge_probabilities(), names, names)

    def dic(self) -> pd.Series:
        """The deviance information criterion, `dic`, and `effective_parameters`.

        A response model's deviance has the field integrated out, and its plug-in value is taken
        at the medians. Any other's is given the field.
        """
        mean, plug_in = self._field.deviances()
        return pd.Series({"dic": 2 * mean - plug_in, "effective_parameters": mean - plug_in})

    def waic(self) -> pd.Series:
        """Watanabe's criterion, `waic`, on the scale of a deviance, and `effective_parameters`."""
        predictive, penalty = self._field.criteria()[2:4]
        if math.isnan(penalty):
            raise DataError(
                "WAIC takes each observation's density given the field, and one with no noise has "
                "none. Let the nugget be estimated, or compare by cross_validate."
            )
        return pd.Series({"waic": 2 * (penalty - predictive), "effective_parameters": penalty})

    def gpd(self) -> pd.Series:
        """Gelfand and Ghosh's predictive loss: misfit `G`, penalty `P`, and their sum `D`."""
        misfit, penalty = self._field.criteria()[4:]
        return pd.Series({"G": misfit, "P": penalty, "D": misfit + penalty})

    def to_arviz(self) -> Any:
        """The sampled parameters, as the installed ArviZ holds them: InferenceData or DataTree."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        posterior = self._field.sampled()
        if version("arviz").startswith("0."):
            return arviz.InferenceData(posterior=posterior)
        return xr.DataTree.from_dict({"posterior": posterior})


def fit_of(field: Field, steps: Steps) -> Fit:
    return Posterior(field, steps) if isinstance(field, SampledField) else Fit(field, steps)


def fitted_model(fit: object) -> FittedModel:
    """A fit as validation, plots and jobs take it."""
    if not isinstance(fit, Fit):
        raise DataError(f"This takes what a model's fit returns, not {kind_of(fit)}.")
    return FittedModel(fit, fit._field, fit._steps, fit._variables)


def start_of(start: object) -> Field | None:
    if not isinstance(start, Fit | None):
        raise DataError(f"start takes a fit, not {kind_of(start)}.")
    return None if start is None else start._field


def _on_one_scale(reuse: Reuse, model: "Model", names: Sequence[str]) -> Reuse:
    """From variances on another scale, the search may stall where all is noise."""
    start = reuse.start
    if start is None or all(transform_of(start.model, n) == transform_of(model, n) for n in names):
        return reuse
    warn("The fit to start from has another transform, so this one starts afresh.")
    return replace(reuse, start=None)


def fit_observations(
    model: "Model",
    observations: Observations,
    options: FitOptions,
    schedule: Schedule | None = None,
) -> Fit:
    """By maximum likelihood; or with a schedule, by sampling."""
    if needs_components(model, observations):
        return _fit_components(model, observations, options, schedule)
    if isinstance(options.reuse.start, Components):
        raise DataError(f"start is a fit of {options.reuse.start.kind}, and this is not. Omit it.")
    model = fit_for_bounds(model._reusing(options.reuse), observations, options.reuse.start)
    if observations.variables[0].labels.depth is not None:  # Points may have brought their own.
        require(model, len(observations.variables), Feature.DEPTH)
        observations, options = with_mean_profile(model, observations, options)
    with singular_as_error():
        model, observations, steps = prepare(
            model, with_scaled_errors(model, observations), options
        )
        model, observations = identified(model, observations)
        reuse = _on_one_scale(options.reuse, model, observations.names)
        family, asked = model.solver(len(observations.variables)), model
        if model.trend == "auto" and not family.chooses_trend:
            model, observations = with_chosen_trend(model, observations, reuse.start)
        solver = family(model, observations, reuse)
        if model.trend == "constant":  # A checkpoint of format 1 has it under the name "auto".
            solver.job_name = repr(asked)
        solver.job_name += " scale_error" * any(
            v.labels.scale_error for v in observations.variables
        )
        for term in (term for one in observations.variables for term in one.labels.terms):
            solver.job_name += f" {term.sd}"
        if schedule is None:
            return Fit(solver.maximize(), steps)
        field = solver.sample(schedule)
        field.warn_if_unsettled()
        return Posterior(field, steps)


def _fit_components(
    model: "Model", observations: Observations, options: FitOptions, schedule: Schedule | None
) -> Fit:
    reuse, fits = options.reuse, []
    start = reuse.start if isinstance(reuse.start, Components) else None
    with singular_as_error():
        parts = resolved(model, observations, options, start.frame if start else None)
    model = with_settings(model, transform=None)
    for k, own in enumerate(parts.components):
        folder = reuse.checkpoint and f"{str(reuse.checkpoint).rstrip('/')}/{own.names[0]}"
        first = start.fields[k] if start and start.frame is parts.frame else None
        plain = replace(options, roles=own.roles, background=None, outliers=None)
        plain = replace(plain, reuse=replace(reuse, start=first, checkpoint=folder))
        run = schedule and replace(schedule, seed=schedule.seed + k)
        fits.append(fit_observations(model, own, plain, run))
    fields, steps = [fit._field for fit in fits], fits[0]._steps
    labels = [
        replace(fields[0].labels[0], **{name: vars(one.labels)[name] for name in _OWN_LABELS})
        for one in observations.variables
    ]
    if parts.steps.middle_day is not None:  # A background has layers in time.
        steps = replace(parts.steps, covariates=steps.covariates)
    steps = replace(steps, backgrounds=parts.steps.backgrounds, rejected=parts.steps.rejected)
    field = components_of(model, labels, fields, parts.frame, parts.circle, parts.halves)
    return fit_of(field, steps)
