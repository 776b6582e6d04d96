"""The course of a fit: the variables apart, then the graph on a pilot, then all the data."""

from dataclasses import replace
from typing import Any

import numpy as np

from bigspatial.covariance.multivariate import SHIFT
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.stitched_forms import ExactForm, Form, NeighborForm
from bigspatial.errors import warn
from bigspatial.graphs.variables import Graph
from bigspatial.models.graphical import estimation, forms
from bigspatial.models.graphical.estimation import Estimate
from bigspatial.models.graphical.reading import Measured
from bigspatial.models.graphical.search import Search
from bigspatial.models.graphical.state import Problem, State

_INWARDS = 0.01


def largest_clique(model: Any, measured: Measured, form: Form) -> int:
    if not isinstance(form, ExactForm):
        return model.max_clique
    return forms.largest_exact_clique(measured.names, _sites(model, measured), model.max_clique)


def _sites(model: Any, measured: Measured) -> list[int]:
    """A latent field is held at the sites of all the variables."""
    sites = measured.variables.sites
    small = max(sites) <= forms.LARGEST_CLIQUE
    return [len(measured.reference.positions)] * len(sites) if model.latent and small else sites


def maximize(
    model: Any, problem: Problem, form: Form, checkpoint: Checkpoint | None, fully: bool
) -> Estimate:
    """A sampler's start need not be found `fully`: the pilot's will do."""
    measured, pilot = problem.measured, forms.pilot_for(problem.measured)
    if checkpoint is not None:
        pilot.checkpoint = checkpoint.labelled("pilot")
        form.checkpoint = checkpoint.labelled("final")
    notes = [*measured.notes]
    if model.graph is None:
        largest = largest_clique(model, measured, form)
        search = Search(problem, pilot, form if forms.is_quick(form, largest) else pilot, largest)
        state = search.run(_separately(problem, pilot))
        if fully:
            notes.append(search.note())
    else:
        graph = Graph(problem.size, frozenset(problem.correlations))
        if not graph.is_decomposable and (model.latent or not isinstance(form, ExactForm)):
            why = "the latent sampler" if model.latent else "the likelihood with neighbours"
            notes.append(forms.completion_note(measured.names, graph, why))
            warn(notes[-1])
            graph = graph.completed()
        if isinstance(form, ExactForm):
            forms.check_exact(measured.names, _sites(model, measured), graph.pieces)
        state = _on_graph(problem, pilot, graph)
    state = _anchored(state) if problem.moves_shifts else state
    found = Estimate(state, np.zeros((0, 0)), estimation.Report(0.0, {}, True, 0, 0.0))
    found = estimation.finely(problem, form, state) if fully else found
    form.checkpoint = None
    return replace(found, report=replace(found.report, notes=(*notes, *found.report.notes)))


def _separately(problem: Problem, pilot: NeighborForm) -> State:
    start = estimation.separate_start(problem, pilot)
    return estimation.roughly(problem, pilot, start, "Fitting each variable")


def _on_graph(problem: Problem, pilot: NeighborForm, graph: Graph) -> State:
    """The pilot's estimate. It takes the graph's completion, which holds the graph."""
    start = state = estimation.with_graph(problem, _separately(problem, pilot), graph.completed())
    if problem.moves_shifts:
        state = estimation.with_shifts(problem, pilot, state)
    state = estimation.roughly(problem, pilot, state, "Fitting the graph", sweeps=1)
    if graph.is_decomposable:
        return state
    # The pilot may end on the rim of the valid correlations. They are convex, so this is inside.
    correlations = state.cross.correlations
    correlations = correlations + _INWARDS * (start.cross.correlations - correlations)
    return State(graph, replace(state.cross, correlations=correlations), state.beta)


def _anchored(state: State) -> State:
    """With no shift for the first variable of each connected part."""
    marginals = state.cross.marginals.copy()
    for members, given, _ in state.graph.conditionals:
        if not given:
            marginals[[*state.graph.reached(members[0])], SHIFT:] -= marginals[
                members[0], SHIFT:
            ].copy()
    return state.with_marginals(marginals)
