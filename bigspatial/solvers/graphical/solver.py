"""The Graphical GP's solver."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from dask.delayed import Delayed

from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.sizing import Budget, conditional_costs
from bigspatial.engine.stitching import equivalent_neighbors
from bigspatial.engine.tasks import Persisted
from bigspatial.errors import ConvergenceWarning, DataError, warned
from bigspatial.gaussian.stitching.variables import spans
from bigspatial.geometry.barriers import Epochs
from bigspatial.graphs.colouring import VariableGraph, edge
from bigspatial.inference.chains import Schedule, run_chains
from bigspatial.solvers.arguments import check_names
from bigspatial.solvers.features import Feature
from bigspatial.solvers.graphical.chains import GraphicalTransition, is_latent
from bigspatial.solvers.graphical.estimation import GraphicalEstimate, GraphicalReport
from bigspatial.solvers.graphical.field import GraphicalField, GraphicalPosterior
from bigspatial.solvers.graphical.graph_search import GraphicalStart, largest_clique, maximize
from bigspatial.solvers.graphical.priors import GraphPriors, check_priors, with_beta_prior
from bigspatial.solvers.graphical.sampler import LatentSampler, ResponseSampler, Sampler
from bigspatial.solvers.graphical.settings import (
    edges_of,
    factor_names,
    is_collapsed,
    learns_graph,
    of_variable,
)
from bigspatial.solvers.graphical.state import (
    GraphicalDraws,
    GraphicalProblem,
    graphical_problem,
    state_of,
)
from bigspatial.solvers.graphical.variables import (
    MOST_NEIGHBORS,
    MeasuredVariables,
    chosen_form,
    measure,
    neighbors_of,
)
from bigspatial.solvers.interface import Solver, Workload
from bigspatial.solvers.observations import Observations
from bigspatial.solvers.records import (
    StoredRecord,
    checked_sites,
    restored,
    restored_errors,
    restored_prior,
    tupled,
)
from bigspatial.solvers.sites import refuse_replicates
from bigspatial.solvers.summary import jitter_note
from bigspatial.wording import listed

if TYPE_CHECKING:
    from bigspatial.models.graphical import GraphicalGP

_RESPONSE_NOTE = (
    "The graph is on the measurements, so two variables may be joined only because one between "
    "them is noisy or has blanks. The graph that fit chooses allows for that."
)


class GraphicalSolver(Solver):
    model: "GraphicalGP"
    supports = frozenset(
        {
            Feature.SEVERAL_VALUES,
            Feature.LONG_TABLE,
            Feature.SENSOR,
            Feature.AVERAGE,
            Feature.START,
            Feature.NEIGHBORS,
            Feature.GRAPH,
            Feature.FACTORS,
            Feature.SAMPLE,
            Feature.BETA_PRIOR,
        }
    )

    def maximize(self) -> GraphicalField:
        model = self.model
        if model.latent and not is_collapsed(model):
            raise DataError("latent=True is for sample. fit puts the graph on the measurements.")
        problem = self.problem()
        form, notes = chosen_form(model, problem.measured)
        found = maximize(model, problem, form, self._checkpoint(problem, ""), True, self._start())
        report = found.report
        if found.state.cross.jitter:
            notes.append(warned(jitter_note(found.state.cross.jitter, is_share=True)))
        if not report.converged:
            text = (
                f"The fit did not converge in {report.iterations} iterations; the log-likelihood "
                f"may rise by about {report.shortfall:.2g} more. Fix a parameter, such as nu."
            )
            notes.append(warned(text, ConvergenceWarning))
        report = replace(report, notes=(*report.notes, *notes))
        return GraphicalField(model, problem, form, replace(found, report=report))

    def sample(self, schedule: Schedule) -> GraphicalPosterior:
        model, problem = self.model, with_beta_prior(self.problem(), schedule.beta_prior)
        form, chosen = chosen_form(model, problem.measured)
        task = f"{check_priors(problem)} {schedule.warmup} {schedule.chains} {schedule.seed}"
        if problem.beta_prior is not None:
            task += f" {problem.beta_prior.description}"
        draws_fields = not is_collapsed(model) and is_latent(model, problem, form)
        settled = model if is_collapsed(model) else replace(model, latent=draws_fields)
        checkpoint = self._checkpoint(problem, task)
        start = maximize(settled, problem, form, checkpoint, False, self._start())
        largest = largest_clique(settled, problem.measured, form) if learns_graph(model) else None

        priors, notes = GraphPriors(problem, start.state.graph), [*start.report.notes, *chosen]
        state = priors.within(replace(start.state, cross=replace(start.state.cross, jitter=0.0)))
        state = problem.evaluate(form, state)[0]
        if jitter := state.cross.jitter:
            notes.append(warned(jitter_note(jitter, is_share=True)))
        sampler: Sampler = ResponseSampler(problem, form, priors, largest, state.beta)
        if draws_fields:
            sampler = LatentSampler(problem, form, priors, largest)
        elif largest is not None and not is_collapsed(model):
            notes.append(_RESPONSE_NOTE)
        transition = GraphicalTransition(sampler, state, schedule, checkpoint)
        run_chains(transition, schedule)
        form.forget()
        posterior = GraphicalPosterior(
            model, problem, form, transition.draws(), jitter, (*notes,), {}
        )
        posterior.priors = priors.descriptions(VariableGraph.of(posterior.graph()[0]))
        return posterior

    def problem(self) -> GraphicalProblem:
        model, names = self.model, self.observations.names
        edges_of(model.graph or (), names, model.factors)
        for argument in ("kernel", "nugget", "asymmetric"):
            given = vars(model)[argument]
            known = names + factor_names(model.factors * (argument != "nugget"))
            check_names(argument, given if isinstance(given, Mapping) else (), known)
        neighbors = equivalent_neighbors(min(neighbors_of(model), MOST_NEIGHBORS))
        budget = Budget.of(neighbors, self.reuse.checkpoint, len(names))
        measured = measure(model, self.observations, budget)
        for i, name in enumerate(names):
            if of_variable(model.nugget, name) == 0:
                refuse_replicates(measured.partitions[i], name)
        return graphical_problem(model, measured)

    def _checkpoint(self, problem: GraphicalProblem, task: str) -> Checkpoint | None:
        if self.reuse.checkpoint is None:
            return None
        measured, given = problem.measured, problem.correlations
        edges = {pair: one if np.isscalar(one) else None for pair, one in given.items()}
        job = f"{self.job_name} {edges} {measured.names} {measured.digest} {task}"
        if (start := self._start()) is not None:
            job += f" {start}"
        return Checkpoint.open(self.reuse.checkpoint, job)

    def _start(self) -> GraphicalStart | None:
        if (start := self.reuse.start) is None:
            return None
        vertices = [*self.observations.names, *factor_names(self.model.factors)]
        now = {name: i for i, name in enumerate(vertices)}
        names, (joined, values) = start.vertices(), start.graph()
        if not {labels.value for labels in start.labels} & {*now}:
            raise DataError(
                f"start was fitted to {listed(names)}, and so says nothing of {listed(now)}. "
                "Leave it out."
            )
        correlations = {
            edge(now[names[a]], now[names[b]]): float(values[a, b])
            for a, b in np.argwhere(np.triu(joined, 1))
            if names[a] in now and names[b] in now
        }
        marginals = {name: one for name, one in start.params.items() if isinstance(one, float)}
        return GraphicalStart(marginals, correlations, {*names} == {*now})

    @staticmethod
    def restore(model: "GraphicalGP", record: StoredRecord) -> GraphicalField:
        header, said = record.header, tupled(record.header["report"])
        labels, trends, scales = map(list, zip(*map(restored, header["variables"]), strict=True))
        partitions = _partitions(record.parts(checked_sites), header["parts"], len(labels))
        assert not isinstance(record.barriers, Epochs)
        group, jitter = record.group("estimates"), header["jitter"]
        (flat,) = group.arrays()
        arrays = {name: flat[name].reshape(shape) for name, shape in group.header["shapes"].items()}
        rest = record.barriers, said["notes"], "", arrays.pop("reference", None)
        measured = MeasuredVariables(labels, trends, scales, partitions, *rest)
        prior = restored_prior(header.get("beta_prior"))
        problem = replace(graphical_problem(model, measured), beta_prior=prior)
        form = chosen_form(model, measured)[0]
        if "priors" in header:
            sampled = GraphicalDraws(**arrays), jitter, measured.notes, header["priors"]
            return GraphicalPosterior(model, problem, form, *sampled)
        report = GraphicalReport(
            **said | {"standard_errors": restored_errors(said["standard_errors"])}
        )
        state = state_of(arrays["state"], problem.blank(jitter))
        found = GraphicalEstimate(state, arrays["beta_covariance"], report)
        return GraphicalField(model, problem, form, found)

    @staticmethod
    def workload(
        model: "GraphicalGP", sample: Observations, more: float, checkpointed: bool
    ) -> Workload:
        neighbors = equivalent_neighbors(neighbors_of(model))
        costs = conditional_costs(round(more * sample.count), neighbors, checkpointed)
        return Workload(model, costs, more, is_rough=True)


def _partitions(parts: Persisted, counts: list[int], variables: int) -> list[Partitions]:
    if len(counts) != variables or min(counts) < 1 or sum(counts) != len(parts.tasks()):
        raise ValueError("its parts are not those of its variables")
    return [
        Partitions(Persisted(partial(_some, parts, own), recompute=True), "random")
        for own in spans(counts)
    ]


def _some(parts: Persisted, chosen: slice) -> list[Delayed]:
    return parts.tasks()[chosen]
