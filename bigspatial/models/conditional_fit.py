"""The fit of a model on the conditional core."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.data.coordinates import axis_names
from bigspatial.data.schedules import Every
from bigspatial.data.stacks import Stack, at_time
from bigspatial.data.targets import Lattice, Polygons, Scattered, as_targets
from bigspatial.engine.areal import observed_shares, predict_polygons, simulate_polygons
from bigspatial.engine.likelihood import Likelihood
from bigspatial.engine.lookouts import Lookouts
from bigspatial.engine.periods import spanning_instants, time_span
from bigspatial.engine.prediction import Predictor, predict_lattice, predict_points
from bigspatial.engine.simulation import Draws, simulate_lattice, simulate_points
from bigspatial.errors import DataError, DataWarning, warn
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.sums import profile
from bigspatial.gaussian.trend import Trend
from bigspatial.models.arguments import check_count, given_coefficients, overridden
from bigspatial.models.conditioning import Conditioning
from bigspatial.models.dependence import correlation_predictor, observation_covariance
from bigspatial.models.fit import Fit, Model, Targets
from bigspatial.models.fitting import Estimate, check_nugget, jitter_note
from bigspatial.models.graph import NeighborGraph, graph_of
from bigspatial.models.grids import covering_grid
from bigspatial.models.reuse import fixed_model
from bigspatial.models.selection import trend_name
from bigspatial.models.storage import save_fit
from bigspatial.models.summary import coefficients, summarize
from bigspatial.models.uneven.maps import local_parameters
from bigspatial.models.windows import observed_between, windowed_outputs


class ConditionalFit(Fit):
    def __init__(self, model: Model, conditioning: Conditioning, estimate: Estimate) -> None:
        self._model, self._conditioning, self._estimate = model, conditioning, estimate
        self._observed, self._labels = conditioning.observed, conditioning.observed.labels
        self._predictors: dict[int | None, Predictor] = {}
        self._lookouts = Lookouts(self._observed.partitions, estimate.field.metric)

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

    def _schedule(self, every: Every) -> xr.Variable:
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
