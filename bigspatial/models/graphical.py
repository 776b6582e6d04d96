"""The Graphical GP (Dey, Datta and Banerjee 2022), and graphs for common kinds of dependence."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np

from bigspatial.covariance.kernels import check_parameter, describe_settings
from bigspatial.errors import ConvergenceWarning, DataError, warn
from bigspatial.fit.preparation import with_steps
from bigspatial.inference.chains import Schedule
from bigspatial.io.read.domain import Domain
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import check_choice, check_count, check_domain, name_of
from bigspatial.solvers.graphical import settings, variables
from bigspatial.solvers.graphical.chains import is_latent, sample_posterior
from bigspatial.solvers.graphical.field import GraphicalFit, GraphicalPosterior
from bigspatial.solvers.graphical.graph_search import largest_clique, maximize
from bigspatial.solvers.graphical.priors import check_priors
from bigspatial.solvers.graphical.state import jitter_note, open_checkpoint, read_problem
from bigspatial.solvers.trends import TRENDS

Pairs = list[tuple[str, str]]


_EDGES_SHOWN = 6


def autoregressive_graph(names: Iterable[Any], order: int = 1) -> Pairs:
    """Each of `names`, given in order of time, is joined to the `order` before it."""
    check_count("order", order)
    steps = _distinct(names)
    return [
        (earlier, name) for t, name in enumerate(steps) for earlier in steps[max(t - order, 0) : t]
    ]


def vector_autoregressive_graph(
    series: Mapping[str, Iterable[Any]],
    links: Iterable[Sequence[str]] | None = None,
    order: int = 1,
) -> Pairs:
    """The moral graph of a vector autoregression, which need not be decomposable.

    Parameters
    ----------
    series
        For each quantity, the names of its variables in order of time.
    links
        Pairs (cause, effect) of quantities: the effect depends on the cause's past, as well as
        on its own. By default every quantity depends on all.
    order
        How many steps back that reaches.
    """
    check_count("order", order)
    steps = {quantity: _distinct(names) for quantity, names in series.items()}
    _distinct(name for names in steps.values() for name in names)
    if len({len(names) for names in steps.values()}) != 1:
        raise DataError("Every series must name one variable for each of the same times.")
    causes = {quantity: [quantity] for quantity in steps}
    for cause, effect in product(steps, steps) if links is None else links:
        if unknown := [one for one in (cause, effect) if one not in steps]:
            raise DataError(f"links names {unknown[0]!r}, which is not among the series.")
        causes[effect] += [cause] * (cause not in causes[effect])
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for effect, names in steps.items():
        for t, name in enumerate(names):
            parents = [
                one for cause in causes[effect] for one in steps[cause][max(t - order, 0) : t]
            ]
            pairs = {frozenset(pair): pair for pair in combinations([*parents, name], 2)} | pairs
    return sorted(pairs.values())


def factor_graph(names: Iterable[Any], factors: Iterable[Any]) -> Pairs:
    """The `factors` are joined to one another and to the rest, who are independent given them."""
    hubs = _distinct(factors)
    rest = [name for name in _distinct(names) if name not in hubs]
    return [*combinations(hubs, 2), *product(hubs, rest)]


def _distinct(names: Iterable[Any]) -> list[str]:
    texts = [names] if isinstance(names, str) else [name_of(name) for name in names]
    if len({*texts}) < len(texts):
        twice = next(name for name in texts if texts.count(name) > 1)
        raise DataError(f"{twice!r} is named twice. Name each variable once.")
    return texts


@dataclass(frozen=True, repr=False)
class GraphicalGP(Model):
    """Several variables, each a Matérn field, and independent given the rest unless joined.

    Parameters
    ----------
    kernel
        One `Matern`, whose free parameters are estimated for each variable apart, or a mapping
        from the variables' names to theirs.
    graph
        Pairs of names, or None to learn them. A mapping from pairs gives each one's correlation:
        a number, None or a prior. `autoregressive_graph`, `vector_autoregressive_graph` and
        `factor_graph` make common ones.
    neighbors
        None for the exact likelihood. For many sites, how many of its own variable's values each
        value is conditioned on, beside about as many of the variables before it in the graph.
        "auto" takes the exact likelihood where that is quick, and otherwise 20.
    domain
        Barriers that no neighbour is taken across. It implies ``neighbors=20``.
    max_clique
        The most variables that a learnt graph may join all to all.
    asymmetric
        Give each variable a shift, so that one can lie downwind of another. True estimates
        them, and a mapping from names to (x, y) fixes them.
    latent
        For `sample`: put the graph on the noise-free fields, rather than on the measurements.
        By default a graph that is sampled is on the fields, where that is affordable.
    nugget
        One for all the variables, or a mapping from their names.
    trend, transform
        As in `NNGP`, with coefficients for each variable.
    """

    kernel: Any = None
    _: KW_ONLY
    graph: Any = None
    neighbors: int | str | None = None
    domain: Domain | None = None
    max_clique: int = 3
    asymmetric: Any = False
    latent: bool | None = None
    nugget: Any = None
    trend: str = "constant"
    transform: str | None = None

    autoregressive_graph = staticmethod(autoregressive_graph)
    vector_autoregressive_graph = staticmethod(vector_autoregressive_graph)
    factor_graph = staticmethod(factor_graph)

    def __post_init__(self) -> None:
        check_choice("trend", self.trend, TRENDS)
        check_choice("transform", self.transform, (None, "log"))
        if not isinstance(self.latent, bool | np.bool_ | None):
            raise DataError(f"latent must be True, False or None, not {self.latent!r}.")
        check_domain(self.domain)
        check_count("max_clique", self.max_clique, least=2)
        if self.neighbors not in (None, "auto"):
            check_count("neighbors", self.neighbors)
        for kernel in settings.each_of(self.kernel):
            settings.check_matern(kernel)
        for nugget in settings.each_of(self.nugget):
            check_parameter("nugget", nugget)
        settings.check_shifts(self.asymmetric)
        for name in ("kernel", "nugget", "asymmetric"):
            if isinstance(getattr(self, name), Mapping):
                object.__setattr__(self, name, dict(getattr(self, name)))
        if self.graph is not None:
            object.__setattr__(self, "graph", settings.checked_graph(self.graph))

    def __repr__(self) -> str:
        text = describe_settings(self)
        if self.graph is None or len(self.graph) <= _EDGES_SHOWN:
            return text
        return text.replace(repr(self.graph), f"<{len(self.graph)} edges>")

    @with_steps
    def fit(
        self,
        data: Any,
        value: Any = None,
        *,
        variable: str | None = None,
        covariates: Sequence[str] = (),
        error: str | Mapping[str, str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **reading: Any,
    ) -> GraphicalFit:
        """Maximise the likelihood, after choosing a graph if the model has none.

        Parameters
        ----------
        data, **reading
            As in `read`. A variable may be blank wherever it was not measured.
        value
            The variables' names. For a long table, the one column of numbers.
        variable
            For a long table, the column that says which variable each row holds. For a cube,
            the dimension whose layers are the variables.
        covariates
            They enter each variable's mean, with coefficients of its own.
        error
            A variable of known standard deviations, or a mapping from names to such variables.
        checkpoint
            A folder in which to keep progress. The same call again resumes from it.
        """
        if self.latent:
            raise DataError("latent=True is for sample. fit puts the graph on the measurements.")
        problem = read_problem(self, data, value, variable, covariates, error, reading, checkpoint)
        form = variables.form_for(problem.measured, self.neighbors)
        found = maximize(self, problem, form, open_checkpoint(self, checkpoint, problem, ""), True)
        report, notes = found.report, []
        if found.state.cross.jitter:
            notes.append(jitter_note(found.state.cross.jitter))
            warn(notes[-1])
        if not report.converged:
            notes.append(
                f"The fit did not converge in {report.iterations} iterations; the log-likelihood "
                f"may rise by about {report.shortfall:.2g} more. Fix a parameter, such as nu."
            )
            warn(notes[-1], ConvergenceWarning)
        report = replace(report, notes=(*report.notes, *notes))
        return GraphicalFit(self, problem, form, replace(found, report=report))

    @with_steps
    def sample(
        self,
        data: Any,
        value: Any = None,
        *,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int | None = None,
        variable: str | None = None,
        covariates: Sequence[str] = (),
        error: str | Mapping[str, str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **reading: Any,
    ) -> GraphicalPosterior:
        """Draw from the posterior, of the graph too if the model has none.

        Parameters
        ----------
        data, value, draws, warmup, chains, seed
            These and the rest are as in `fit` and in `NNGP.sample`.
        """
        schedule = Schedule.checked(draws, warmup, chains, seed, checkpoint is not None)
        problem = read_problem(self, data, value, variable, covariates, error, reading, checkpoint)
        form = variables.form_for(problem.measured, self.neighbors)
        task = f"{check_priors(problem)} {warmup} {chains} {schedule.seed}"
        latent = is_latent(self, problem, form)
        progress = open_checkpoint(self, checkpoint, problem, task)
        settled = replace(self, latent=latent)
        start = maximize(settled, problem, form, progress, False)
        largest = (
            None if self.graph is not None else largest_clique(settled, problem.measured, form)
        )
        posterior = sample_posterior(
            self, problem, form, start, latent, largest, schedule, progress
        )
        posterior._warn_if_unsettled()
        return posterior
