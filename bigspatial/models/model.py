"""What every model is: immutable settings, with the verbs `fit` and `sample`."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bigspatial.covariance.kernels import (
    Kernel,
    Parameter,
    SpaceTime,
    check_parameter,
    describe_settings,
    has_time,
)
from bigspatial.covariance.parameters import Values
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.sizing import sized_for
from bigspatial.errors import DataError
from bigspatial.fit.fit import Fit
from bigspatial.fit.posterior import Posterior
from bigspatial.fit.preparation import with_steps
from bigspatial.graphs.orderings import ORDERS
from bigspatial.inference.chains import Schedule
from bigspatial.inference.priors import checked_priors
from bigspatial.io.read.targets import is_cube
from bigspatial.markup import settings_card
from bigspatial.solvers.arguments import (
    check_choice,
    check_count,
    check_kernel,
    check_uneven,
    kernel_in_units,
    refuse_uneven,
    variable_names,
)
from bigspatial.solvers.broad_trend import guarded_trend
from bigspatial.solvers.conditioning import MOST_NEIGHBORS, Conditioning
from bigspatial.solvers.kernel_values import freed
from bigspatial.solvers.neighbor_graph import NeighborGraph, lend_graph
from bigspatial.solvers.observations import Roles, check_time_is_used, read_for
from bigspatial.solvers.response.estimation import ResponseEstimate, estimate, long_range_notes
from bigspatial.solvers.response.field import ConditionalFit
from bigspatial.solvers.response.solver import sample_posterior
from bigspatial.solvers.response.uneven import made_uneven
from bigspatial.solvers.sites import ObservedSites, observe
from bigspatial.solvers.trends import TRENDS, trend_name


class Model(ABC):
    """A model is a frozen dataclass of these and its own arguments."""

    nugget: Parameter
    trend: str
    transform: str | None

    def __post_init__(self) -> None:
        check_parameter("nugget", self.nugget)
        check_choice("trend", self.trend, TRENDS)
        check_choice("transform", self.transform, (None, "log"))

    def __repr__(self) -> str:
        return describe_settings(self)

    def _repr_html_(self) -> str:
        return settings_card(self)

    @abstractmethod
    def fit(self, data: Any, value: Any = None, **options: Any) -> Fit:
        """Maximise the likelihood."""

    def sample(self, data: Any, value: Any = None, **options: Any) -> Posterior:
        """Draw from the posterior."""
        raise DataError(f"{type(self).__name__} has no sampler. Use fit.")


class ConditionalModel(Model):
    """Each of these models is its `Conditioning`."""

    kernel: Kernel | None
    neighbors: int
    order: str
    uneven: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        check_kernel(self.kernel)
        check_count("neighbors", self.neighbors)
        check_choice("order", self.order, ORDERS)
        check_uneven(self.uneven)

    @with_steps
    def fit(
        self,
        data: Any,
        value: str | None = None,
        *,
        covariates: Any = (),
        error: str | None = None,
        sensor: str | None = None,
        shared_error: str | None = None,
        average: Any = None,
        start: Fit | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        neighbor_graph: NeighborGraph | str | os.PathLike[str] | None = None,
        **reading: Any,
    ) -> Fit:
        """Maximise the likelihood by Fisher scoring.

        Parameters
        ----------
        data, **reading
            As in `read`, which takes `coords`, `crs`, `time`, `quality` and more.
        value
            The variable to model. It may be left out if there is only one.
        covariates
            Variables that enter the mean linearly. Targets must have them too. A mapping from
            names to rasters, which are files or DataArrays on any grid, has those sampled instead.
        error
            A variable of known standard deviations, whose squares add to the nugget.
        sensor
            A variable that names each observation's sensor. Each gets its own nugget, and an
            offset from the first by name, at whose level predictions are.
        shared_error
            A variable whose groups, such as overpasses, each share a random offset.
        average
            A length, such as ``"5km"``: the observations in each cell of that size are merged,
            with their errors. In time a cell lasts an hour, or as long as in ``("5km", "3h")``.
        start
            An earlier fit, whose estimates the search starts from.
        checkpoint
            A folder in which to keep progress. The same call again resumes from it.
        neighbor_graph
            That of an earlier fit on the same sites and barriers, or the path it was saved at.
        """
        options = {
            "sensor": sensor,
            "shared_error": shared_error,
            "average": average,
            "start": start,
        }
        conditioning, found, _ = self._maximize(
            data, value, covariates, error, checkpoint, neighbor_graph, reading | options
        )
        return self._as_fit(conditioning, found)

    def _fit_observed(self, observed: ObservedSites) -> Fit:
        conditioning = self._conditioning(observed)
        kernel = kernel_in_units(self.kernel, observed.labels.space)
        found = estimate(observed, kernel, self.nugget, self.trend == "auto", conditioning, None)
        return self._as_fit(conditioning, found)

    def _as_fit(self, conditioning: Conditioning, found: ResponseEstimate) -> Fit:
        field, notes = guarded_trend(conditioning.observed, found.field)
        notes += long_range_notes(conditioning.observed, found)
        report = replace(found.report, notes=(*found.report.notes, *notes))
        found = made_uneven(self.uneven, conditioning, replace(found, field=field, report=report))
        return ConditionalFit(self, conditioning, found)

    @with_steps
    def sample(
        self,
        data: Any,
        value: str | None = None,
        *,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int | None = None,
        conjugate: bool = False,
        covariates: Sequence[str] = (),
        error: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        neighbor_graph: NeighborGraph | str | os.PathLike[str] | None = None,
        **reading: Any,
    ) -> Posterior:
        """Draw from the posterior of the parameters. The other arguments are those of `fit`.

        A parameter given as a frozen `scipy.stats` distribution has that prior, and one left
        as None a weak prior scaled to the data.

        Parameters
        ----------
        draws, warmup, chains
            Each chain keeps `draws` steps, after `warmup` steps in which it tunes itself.
        seed
            One seed gives the same draws on any cluster. By default it is 0 with a checkpoint,
            and otherwise fresh.
        conjugate
            Hold the correlation, and the nugget's ratio to the variance, at their likelihood
            estimates. The draws are then exact and independent, and cost nothing.
        checkpoint
            A folder. The same call resumes to the very same draws; more `draws` extend them.
        """
        schedule = Schedule.checked(draws, warmup, chains, seed, checkpoint is not None)
        refuse_uneven(self.uneven, "sample")
        priors = checked_priors(self.kernel, self.nugget)
        task = f" {priors} {warmup} {chains} {schedule.seed} {conjugate}"
        conditioning, start, progress = self._maximize(
            data, value, covariates, error, checkpoint, neighbor_graph, reading, task
        )
        return sample_posterior(self, conditioning, start, schedule, conjugate, progress)

    def _maximize(
        self,
        data: Any,
        value: str | None,
        covariates: Sequence[str],
        error: str | None,
        checkpoint: str | os.PathLike[str] | None,
        neighbor_graph: NeighborGraph | str | os.PathLike[str] | None,
        reading: dict[str, Any],
        task: str = "",
    ) -> tuple[Conditioning, ResponseEstimate, Checkpoint | None]:
        """`task` describes whatever else the checkpoint must match."""
        model, begin, chosen = self._started(reading.get("start"))
        options = {name: given for name, given in reading.items() if name != "start"}
        with sized_for(min(self.neighbors, MOST_NEIGHBORS), checkpoint):
            observed = replace(model, kernel=chosen or self.kernel)._observe(  # type: ignore[type-var]
                data, value, covariates, error, options
            )
        kernel = kernel_in_units(self.kernel, observed.labels.space)
        task += f" {begin}" if begin else ""
        conditioning = self._conditioning(observed)
        if neighbor_graph is not None:
            lend_graph(neighbor_graph, conditioning)
        made_by = conditioning.identity() | conditioning.resolved(), conditioning.metric.tolist()
        job = (
            f"{self!r} {kernel} {observed.digest} {observed.partitions.site_digest} {made_by}{task}"
        )
        progress = None if checkpoint is None else Checkpoint.open(checkpoint, job)
        choose_trend, stochastic = model.trend == "auto", getattr(self, "optimizer", None) == "sgd"
        found = estimate(
            observed,
            kernel,
            self.nugget,
            choose_trend,
            conditioning,
            progress,
            stochastic,
            begin,
            chosen,
        )
        return conditioning, found, progress

    def _started(self, start: Any) -> tuple["ConditionalModel", Values | None, Kernel | None]:
        """The model with the start's trend, the start's values, and any kernel to take over."""
        if start is None:
            return self, None, None
        if not isinstance(start, ConditionalFit):
            raise DataError(
                f"start takes a fit of an NNGP, a BORAGP or a VisGP, not a {type(start).__name__}."
            )
        earlier, model = start._estimate, self
        if self.trend == "auto":
            model = replace(self, trend=trend_name(earlier.field.trend))  # type: ignore[type-var]
        kernel = earlier.parameters.kernel
        if self.kernel is None or not self.kernel.parts:
            time_range = getattr(self.kernel, "time_range", None)
            if has_time(self.kernel) and not has_time(kernel):
                return model, earlier.values, SpaceTime(freed(kernel), time_range)
            return model, earlier.values, freed(kernel, time_range)
        if len(self.kernel.parts) != len(kernel.parts):
            raise DataError(
                f"start was fitted with {kernel!r}, which has other parts than {self.kernel!r}. "
                "Give the model that kernel, or None."
            )
        return model, earlier.values, None

    def _is_timed(self, data: Any, reading: dict[str, Any]) -> bool:
        """The default kernel is in time for a cube, a time that is named, or changing barriers."""
        if has_time(self.kernel) or self.trend == "seasonal":
            return True
        time, changing = (
            reading.get("time"),
            getattr(getattr(self, "domain", None), "_changes", False),
        )
        return self.kernel is None and (
            changing
            or isinstance(time, str)
            or is_cube(data, reading.get("coords"), reading.get("crs"), time)
        )

    def _observe(
        self,
        data: Any,
        value: str | None,
        covariates: Sequence[str],
        error: str | None,
        options: dict[str, Any],
    ) -> ObservedSites:
        """`options` are those of `read`, and any `sensor`, `shared_error` and `average`."""
        if getattr(self, "domain", True) is None:
            raise DataError(
                f'{type(self).__name__} needs barriers, such as domain=bs.Domain("land").'
            )
        reading = dict(options)
        own = {name: reading.pop(name, None) for name in ("sensor", "shared_error", "average")}
        if own["shared_error"] is not None:
            refuse_uneven(self.uneven, "A model with a shared error")
        data, value, covariates = variable_names(data, value, covariates, error, **reading)
        time = reading.get("time")
        design = Roles(
            self._is_timed(data, reading), time if isinstance(time, str) else None, **own
        )
        wanted = [value, *covariates, *([error] if error else [])]
        points = read_for(design, data, wanted, reading)
        if not design.timed:
            check_time_is_used(type(self).__name__, points, reading)
        return observe(
            points,
            value,
            covariates,
            error,
            order=self.order,
            trend=self.trend,
            logarithm=self.transform == "log",
            domain=getattr(self, "domain", None),
            design=design,
            counts=getattr(self, "family", "gaussian") != "gaussian",
        )

    def _conditioning(self, observed: ObservedSites) -> Conditioning:
        raise NotImplementedError
