"""A fitted Graphical GP. Each variable is predicted through its own view of the fit."""

import copy
import secrets
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import Matern
from bigspatial.covariance.multivariate import NU, NUGGET, RANGE, SHIFT, VARIANCE
from bigspatial.data.coordinates import axis_names
from bigspatial.data.reading import open_source
from bigspatial.data.targets import Lattice
from bigspatial.engine.cokriging import Cokriging
from bigspatial.engine.cosimulation import Simulation
from bigspatial.engine.simulation import Draws
from bigspatial.engine.stitched_forms import ExactForm, Form, NeighborForm
from bigspatial.errors import warn
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.shares import Share
from bigspatial.gaussian.stitching import generalized_least_squares
from bigspatial.gaussian.trend import Trend
from bigspatial.models.arguments import check_count
from bigspatial.models.fit import Fit, Targets
from bigspatial.models.graphical import forms
from bigspatial.models.graphical.dense import response_covariance
from bigspatial.models.graphical.estimation import Estimate
from bigspatial.models.graphical.overrides import overridden, with_betas
from bigspatial.models.graphical.scenarios import Scenario, joint_draws, outlook_of
from bigspatial.models.graphical.settings import check_names
from bigspatial.models.graphical.state import Problem, State
from bigspatial.models.graphical.summary import coefficient_map, summarize
from bigspatial.models.grids import covering_grid
from bigspatial.models.results import joined
from bigspatial.models.summary import outcome_line


def jitter_note(share: float) -> str:
    return (
        f"The covariance was singular to rounding error, so a jitter of {share:.2g} times each "
        "variance was added to its diagonal. A nugget or a rougher kernel would avoid that."
    )


class GraphicalFit(Fit):
    _model: Any

    def __init__(self, model: Any, problem: Problem, form: Form, estimate: Estimate) -> None:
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

    def _total(self, state: State) -> tuple[State, Share]:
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

    def _scenario_at(self, state: State) -> Scenario:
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
        import_module("bigspatial.models.graphical.storage").save_fit(self, path, overwrite)
