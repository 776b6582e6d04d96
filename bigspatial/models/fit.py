"""A fitted model: its estimates, and what can be asked of it."""

import html
import os
import secrets
from collections.abc import Sequence
from typing import Any, Protocol

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import check_parameter, is_fixed
from bigspatial.data.coordinates import axis_names
from bigspatial.data.targets import Lattice, Polygons, Scattered, as_targets
from bigspatial.engine.areal import predict_polygons, simulate_polygons
from bigspatial.engine.likelihood import Likelihood
from bigspatial.engine.prediction import Predictor, predict_lattice, predict_points
from bigspatial.engine.simulation import Draws, simulate_lattice, simulate_points
from bigspatial.errors import DataError, warn
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.sums import profile
from bigspatial.models.arguments import check_choice, check_count, check_interval, range_in_units
from bigspatial.models.conditioning import Conditioning
from bigspatial.models.dependence import correlation_predictor, observation_covariance
from bigspatial.models.fitting import Estimate, check_nugget, jitter_note
from bigspatial.models.graph import NeighborGraph, graph_of
from bigspatial.models.grids import covering_grid
from bigspatial.models.results import describe_result
from bigspatial.models.storage import save_fit
from bigspatial.models.summary import coefficients, summarize


class Model(Protocol):
    @property
    def transform(self) -> str | None: ...


class Fit:
    """What `model.fit` and `load` return."""

    def __init__(self, model: Model, conditioning: Conditioning, estimate: Estimate) -> None:
        self._model, self._conditioning, self._estimate = model, conditioning, estimate
        self._observed = conditioning.observed
        self._predictors: dict[int | None, Predictor] = {}

    @property
    def params(self) -> dict[str, Any]:
        """The covariance parameters by name, and `beta`, a Series of the mean's coefficients."""
        return {**self._estimate.values, "beta": self._coefficients()["estimate"].rename("beta")}

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Keyed like `params`, without the fixed ones. An estimate at a bound has NaN."""
        errors = self._estimate.report.standard_errors
        return {**errors, "beta": self._coefficients()["standard error"].rename("beta")}

    @property
    def converged(self) -> bool:
        return self._estimate.report.converged

    @property
    def neighbor_graph(self) -> NeighborGraph:
        """The sites that each site is conditioned on. It can be saved, and given to a fit."""
        return graph_of(self._conditioning)

    def _coefficients(self) -> pd.DataFrame:
        return coefficients(self._estimate.field, self._observed.labels.covariates)

    def log_likelihood(self, **overrides: Any) -> float:
        """The Gaussian log-density of the (transformed) values, computed afresh.

        Keywords replace entries of `params`. Unless it is among them, `beta` takes its GLS
        value. The neighbours stay as they were fitted.
        """
        values, trend = self._estimate.values, self._estimate.field.trend
        beta = overrides.pop("beta", None)
        for name in overrides:
            if name.rpartition(".")[2] == "range":
                overrides[name] = range_in_units(overrides[name], self._observed.labels.space)
        for name, value in overrides.items():
            check_choice("A parameter's name", name, [*values, "beta"])
            if not is_fixed(value):
                raise DataError(f"{name} must be a number, not {value!r}.")
            check_parameter(name, value)
        values = values | {name: float(value) for name, value in overrides.items()}
        check_nugget(self._observed, values["nugget"])
        covariance = self._estimate.parameters.covariance(values)
        sums, jitter = Likelihood(self._conditioning.factors(), trend).sums(covariance)
        if jitter and overrides:
            warn(jitter_note(jitter))
        best = profile(sums, trend.size)
        if beta is None:
            return best.log_likelihood
        if np.shape(beta) != (trend.size,):
            raise DataError(f"beta must hold {trend.size} coefficients, in the order of params.")
        matrix, offset = trend.to_user_units()
        miss = np.linalg.solve(matrix, np.asarray(beta, dtype=float) - offset) - best.beta
        return best.log_likelihood - float(miss @ sums.gram[1:, 1:] @ miss) / 2

    def covariance(self) -> FloatArray:
        """The dense covariance that the model implies among the observations, noise included.

        It is in the order of the rows that were kept, and is refused above 5,000 of them.
        """
        return observation_covariance(self._conditioning, self._estimate.field)

    def correlation(self, site: Sequence[float], where: Any = None) -> xr.DataArray:
        """How the field at one site goes with the field elsewhere, before any data are seen.

        It is their covariance under the model, over the variance at the site. `site` is a pair
        of the fit's coordinates, and `where` is by default the fit's `grid`.
        """
        space = self._observed.labels.space
        at = as_targets(np.reshape(site, (1, -1)), space)
        if not (isinstance(at, Scattered) and self._conditioning.rule.value.is_open(at.positions)):
            raise DataError(f"The site {site!r} is on a barrier, or nowhere. Choose one in water.")
        predictor = correlation_predictor(self._conditioning, self._estimate.field, at.positions)
        where = self.grid() if where is None else where
        targets = as_targets(where, space, coords=self._observed.labels.coords)
        outputs = self._outputs(predictor, targets, Marginals(logarithm=False))
        result = targets.wrap({"correlation": outputs[..., 0]})["correlation"]
        name = "correlation with the field at ({:g}, {:g})".format(*np.ravel(site))
        return result.assign_attrs(long_name=name, units="1")

    def grid(
        self, resolution: float | str | None = None, *, bounds: Sequence[float] | None = None
    ) -> xr.Dataset:
        """An empty lattice over the observations, by default about as fine as they are."""
        labels = self._observed.labels
        names = axis_names(labels.space, labels.coords, labels.value)
        lattice = covering_grid(self._observed, resolution, bounds)
        return lattice.rename(dict(zip(labels.space.names, names, strict=True)))

    def predict(
        self,
        where: Any,
        *,
        noise: bool = False,
        interval: float | None = None,
        neighbors: int | None = None,
        statistic: str = "mean",
        threshold: float | None = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """The value and its standard deviation, shaped like `where`. Lazy for a lattice.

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
        coords, crs
            As in `read`, for targets that do not say where they are.
        """
        targets = self._targets(where, coords, crs)
        return self._predict(
            targets, self._marginals(noise, interval, statistic, threshold), neighbors
        )

    def _marginals(
        self, noise: bool, interval: float | None, statistic: str, threshold: float | None = None
    ) -> Marginals:
        check_interval(interval)
        check_choice("statistic", statistic, ("mean", "median"))
        if threshold is not None and not (is_fixed(threshold) and np.isfinite(threshold)):
            raise DataError(f"threshold must be a number in the value's units, not {threshold!r}.")
        added, logarithm = self._nuggets() if noise else (0.0,), self._model.transform == "log"
        level = None if threshold is None else float(threshold)
        return Marginals(logarithm, added, interval, statistic == "median", level)

    def _nuggets(self) -> tuple[float, ...]:
        return (self._estimate.values["nugget"],)

    def _predict(
        self,
        targets: Lattice | Scattered | Polygons,
        marginals: Marginals,
        neighbors: int | None = None,
        measured: da.Array | None = None,
    ) -> xr.Dataset:
        predictor = self._predictor(neighbors)
        outputs = self._outputs(predictor, targets, marginals, measured)
        value = self._observed.labels.value
        arrays = {value + end: outputs[..., i] for i, end in enumerate(marginals.suffixes)}
        settings: dict[str, Any] = {
            "noise": any(marginals.added_variances),
            "threshold": marginals.threshold,
            "interval": marginals.interval,
        }
        settings |= {"statistic": "median" if marginals.median else "mean"}
        return self._described(targets.wrap(arrays), predictor, settings)

    def _outputs(
        self,
        predictor: Predictor,
        targets: Lattice | Scattered | Polygons,
        marginals: Marginals,
        measured: da.Array | None = None,
    ) -> Any:
        if isinstance(targets, Lattice):
            return predict_lattice(predictor, targets, marginals, measured)
        if isinstance(targets, Scattered):
            return predict_points(predictor, targets, marginals)
        return predict_polygons(predictor, targets, self._observed.scales.spacing, marginals)

    def simulate(
        self,
        where: Any,
        *,
        draws: int = 1,
        seed: int | None = None,
        coords: Sequence[str] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """Joint draws of the noise-free field given the data, on a further dimension `draw`.

        Lazy for a lattice. A seed gives the same draws on any cluster; without one, a fresh
        seed is recorded in the result's attributes.
        """
        check_count("draws", draws)
        seed = secrets.randbits(31) if seed is None else seed
        check_count("seed", seed, least=0)
        targets, predictor = self._targets(where, coords, crs), self._predictor(None)
        wanted = Draws(range(draws), int(seed) % 2**64, self._model.transform == "log")
        values = self._draws(predictor, targets, wanted)
        result = targets.wrap({self._observed.labels.value: values}, extra_dim="draw")
        result = result.assign_coords(draw=np.arange(draws))
        return self._described(result, predictor, {"seed": int(seed)})

    def _draws(
        self, predictor: Predictor, targets: Lattice | Scattered | Polygons, draws: Draws
    ) -> Any:
        if isinstance(targets, Lattice):
            return simulate_lattice(predictor, targets, draws)
        if isinstance(targets, Scattered):
            return simulate_points(predictor, targets, draws)
        return simulate_polygons(predictor, targets, self._observed.scales.spacing, draws)

    def _targets(
        self, where: Any, coords: Sequence[str] | None = None, crs: Any = None
    ) -> Lattice | Scattered | Polygons:
        labels = self._observed.labels
        return as_targets(
            where,
            labels.space,
            labels.covariates,
            coords=coords or labels.coords,
            crs=crs,
            value=labels.value,
            namesakes=labels.namesakes,
        )

    def _predictor(self, neighbors: int | None) -> Predictor:
        if neighbors is not None:
            check_count("neighbors", neighbors)
        if neighbors not in self._predictors:
            self._predictors[neighbors] = self._make_predictor(neighbors)
        return self._predictors[neighbors]

    def _make_predictor(self, neighbors: int | None) -> Predictor:
        return self._conditioning.predictor(self._estimate.field, neighbors)

    def _described(
        self, result: xr.Dataset, predictor: Predictor, settings: dict[str, Any]
    ) -> xr.Dataset:
        settings = {"neighbors": predictor.neighbors, **settings}
        return describe_result(result, self._model, self._observed.labels, self._estimate, settings)

    def summary(self) -> str:
        """Estimates with standard errors, convergence, and everything dropped or merged."""
        return summarize(self._model, self._observed, self._estimate)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one Zarr store, from which `load` predicts without the source files."""
        save_fit(path, self._model, self._observed, self._estimate, overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"
