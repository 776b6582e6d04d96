"""What the latent model's fit and its posterior have in common."""

import secrets
from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from bigspatial.arrays import FloatArray
from bigspatial.covariance.parameters import Values
from bigspatial.data.coordinates import axis_names
from bigspatial.data.schedules import Every
from bigspatial.engine.latent.prediction import Forecast, Source
from bigspatial.engine.periods import spanning_instants
from bigspatial.engine.simulation import Draws
from bigspatial.engine.tasks import Held, compute, task
from bigspatial.errors import DataError
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.latent.chances import Chances
from bigspatial.gaussian.latent.ensembles import Ensemble, Query
from bigspatial.gaussian.latent.laplace import log_likelihood
from bigspatial.gaussian.latent.spread import dense_covariance
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.trend import Trend
from bigspatial.models.arguments import check_count, given_coefficients, overridden
from bigspatial.models.fit import Fit, Targets
from bigspatial.models.graph import NeighborGraph, graph_of
from bigspatial.models.grids import covering_grid
from bigspatial.models.latent.levels import doubts_of_mean
from bigspatial.models.latent.problem import Problem
from bigspatial.models.latent.unknowns import Unknowns
from bigspatial.models.results import joined
from bigspatial.models.reuse import fixed_kernel
from bigspatial.models.selection import trend_name
from bigspatial.models.summary import framed


class LatentResult(Fit):
    """Several responses, or coefficients, are predicted through a view of it for each."""

    def __init__(self, problem: Problem, unknowns: Unknowns, values: Values, known: Held) -> None:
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

    def _schedule(self, every: Every) -> xr.Variable:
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
        kind = Chances if self._link == "logit" else Marginals
        return kind(**settings | {"logarithm": self._link == "log"})

    def _forecast(self, neighbors: int | None) -> Forecast:
        conditioning = self._problem.conditioning
        sites = conditioning.partitions.sites
        count = conditioning._limited(self._neighbors(neighbors), sites)
        source = Source(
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
        return Forecast(source, self._query, links[self._link])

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
