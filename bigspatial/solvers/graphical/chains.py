"""The chains side by side: their first proposals, their record and their checkpoint."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bigspatial import progress
from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import is_fixed
from bigspatial.covariance.multivariate import MARGINALS, NUGGET, correlation_slope
from bigspatial.engine.checkpoints import Checkpoint, load_arrays, save_arrays
from bigspatial.engine.stitching import ExactForm, Form
from bigspatial.errors import DataError, warn
from bigspatial.inference.chains import Schedule
from bigspatial.linalg.dense import floored_inverse
from bigspatial.solvers.graphical.estimation import GraphicalEstimate
from bigspatial.solvers.graphical.field import GraphicalPosterior
from bigspatial.solvers.graphical.priors import GraphPriors
from bigspatial.solvers.graphical.sampler import (
    GraphicalChain,
    LatentSampler,
    ResponseSampler,
    Sampler,
)
from bigspatial.solvers.graphical.state import (
    GraphicalDraws,
    GraphicalProblem,
    GraphicalState,
    flattened,
    jitter_note,
    state_of,
)
from bigspatial.solvers.graphical.variables import LARGEST_CLIQUE, pilot_for

_SECONDS_BETWEEN_SAVES = 30.0
_FIELDS_KEPT = 128  # At least so many draws of the latent fields, and under twice as many.
_MOST_SPREAD = 2  # The sites of all the variables, over those of the commonest one.
_RESPONSE_NOTE = (
    "The graph is on the measurements, so two variables may be joined only because one between "
    "them is noisy or has blanks. The graph that fit chooses allows for that."
)


def is_latent(model: Any, problem: GraphicalProblem, form: Form) -> bool:
    """Among measurements, two variables are linked wherever the one between them is noisy or
    blank. So a graph that is to be learnt is put on the fields, unless that costs far more."""
    obstacle = _obstacle_to_latent(problem, form)
    if model.latent and obstacle:
        raise DataError(obstacle)
    if model.latent is not None or model.graph is not None or obstacle:
        return bool(model.latent)
    most = max(form.variables.sites)
    affordable = min(_MOST_SPREAD * most, LARGEST_CLIQUE // min(model.max_clique, problem.size))
    return most <= affordable and len(problem.measured.reference.positions) <= affordable


def _obstacle_to_latent(problem: GraphicalProblem, form: Form) -> str | None:
    if not isinstance(form, ExactForm):
        return (
            "The latent sampler is exact, so it takes neither neighbors nor a domain. For many "
            "sites, leave latent out."
        )
    for name, given in zip(problem.measured.names, problem.marginals, strict=True):
        if is_fixed(given[NUGGET]) and given[NUGGET] == 0:
            return f"With nugget=0, {name!r} has no latent field. Leave latent out."
    return None


def sample_posterior(
    model: Any,
    problem: GraphicalProblem,
    form: Form,
    start: GraphicalEstimate,
    latent: bool,
    largest: int | None,
    schedule: Schedule,
    checkpoint: Checkpoint | None,
) -> GraphicalPosterior:
    priors, notes = GraphPriors(problem, start.state.graph), [*start.report.notes]
    state = priors.within(replace(start.state, cross=replace(start.state.cross, jitter=0.0)))
    state = problem.evaluate(form, state)[0]
    if state.cross.jitter:
        notes.append(jitter_note(state.cross.jitter))
        warn(notes[-1])
    sampler: Sampler = ResponseSampler(problem, form, priors, largest, state.beta)
    if latent:
        sampler = LatentSampler(problem, form, priors, largest)
    elif largest is not None:
        notes.append(_RESPONSE_NOTE)
    record = run_chains(sampler, state, schedule, checkpoint)
    posterior = GraphicalPosterior(
        model, problem, form, record, state.cross.jitter, tuple(notes), {}
    )
    posterior._priors = priors.descriptions(posterior._estimate.state.graph)
    return posterior


def first_steps(sampler: Sampler, state: GraphicalState) -> tuple[FloatArray, FloatArray]:
    """Proposals as wide as the information says that each block's conditional is."""
    problem, priors, width = sampler.problem, sampler.priors, len(MARGINALS)
    pilot, size = pilot_for(problem.measured), problem.size
    factors = [f for f in state.graph.conditionals if state.graph.is_clique(f.members)]
    requests = []
    for factor in factors:
        count = len(factor.members)
        pairs = [correlation_slope(count, *places) for places, _ in factor.edges()]
        requests.append(problem.request(state, factor, [*range(count * width), *pairs]))
    of_variables, of_edges = np.zeros((size, width, width)), np.zeros((size, size))
    for factor, share in zip(factors, pilot.shares(requests), strict=True):
        child, count = factor.members[-1], len(factor.members)
        information = share.information * pilot.variables.sites[child] / pilot.rows(child)
        for place, member in enumerate(factor.members):
            own = slice(place * width, (place + 1) * width)
            of_variables[member] += information[own, own]
        for k, (_, pair) in enumerate(factor.edges(), count * width):
            of_edges[pair] += information[k, k] * (1 - state.cross.correlations[pair] ** 2) ** 2
    roots = np.zeros_like(of_variables)
    for i, free in enumerate(priors.free):
        precision = priors.precision(i, state.cross.marginals[i], of_variables[i])
        root = np.linalg.cholesky(floored_inverse(precision, 1.0))
        roots[i, : len(free), : len(free)] = root * 2.2 / np.sqrt(max(len(free), 1))
    usual = min(pilot.variables.sites) / 2
    return roots, 2.4 / np.sqrt(np.where(of_edges > 0, of_edges, usual) + 1)


def start_chains(
    sampler: Sampler, state: GraphicalState, count: int, seed: int
) -> list[GraphicalChain]:
    """Each starts a step away from the estimate, so that R-hat means something."""
    roots, sds = first_steps(sampler, state)
    priors, latent, chains = sampler.priors, isinstance(sampler, LatentSampler), []
    sites = len(sampler.problem.measured.reference.positions) if latent else 0
    for number in range(count):
        random, marginals = (
            np.random.default_rng([seed, number, 0, 1]),
            state.cross.marginals.copy(),
        )
        for i, free in enumerate(priors.free):
            step = roots[i, : len(free), : len(free)] @ random.normal(size=len(free))
            row = priors.moved(i, marginals[i], step)
            if row is not None and np.isfinite(priors.of_variable(i, row)):
                marginals[i] = row
        moved = state.with_marginals(marginals)
        requests = [sampler.problem.request(moved, f) for f in sampler.form.factors(state.graph)]
        sound = all(np.isfinite(share.log_density) for share in sampler.form.shares(requests))
        fields = np.zeros((len(roots), sites))
        chains.append(GraphicalChain(moved if sound else state, roots.copy(), sds.copy(), fields))
        if isinstance(sampler, LatentSampler):
            sampler.start_fields(chains[-1], random)
    return chains


def run_chains(
    sampler: Sampler, state: GraphicalState, schedule: Schedule, checkpoint: Checkpoint | None
) -> GraphicalDraws:
    size, total = sampler.problem.size, schedule.warmup + schedule.draws
    slots = len(state.graph.edges) if sampler.largest is None else (sampler.largest - 1) * size
    stored = checkpoint and load_arrays(checkpoint, "chains")
    if stored and stored["sweeps"] <= total:
        chains, done = _resumed(stored, state), int(stored["sweeps"])
        rows = list(stored["rows"])
        fields = dict(zip(stored["field_draws"].tolist(), stored["kept_fields"], strict=True))
    else:
        chains, done, rows, fields = (
            start_chains(sampler, state, schedule.chains, schedule.seed),
            0,
            [],
            {},
        )
    saved = time.monotonic()
    with progress.stage("Sampling", total) as stage:
        stage.advance(done)
        for sweep in range(done, total):
            sampler.advance(chains, schedule.seed, sweep, sweep < schedule.warmup)
            if sweep >= schedule.warmup:
                rows.append(np.array([flattened(chain.state, slots) for chain in chains]))
                # The spacing doubles as draws mount, so that a chain can be extended.
                every = 1 << (max(len(rows) * len(chains) // _FIELDS_KEPT, 1).bit_length() - 1)
                fields[len(rows) - 1] = np.array([chain.fields for chain in chains])
                fields = {draw: kept for draw, kept in fields.items() if draw % every == 0}
            if checkpoint and (
                sweep + 1 == total or time.monotonic() - saved > _SECONDS_BETWEEN_SAVES
            ):
                kept = {"field_draws": list(fields), "kept_fields": list(fields.values())}
                save_arrays(
                    checkpoint,
                    "chains",
                    _packed(chains, slots) | kept | {"sweeps": sweep + 1, "rows": rows},
                )
                saved = time.monotonic()
            stage.advance()
    return GraphicalDraws(
        np.stack(rows, axis=1), np.array(list(fields)), np.stack(list(fields.values()), axis=1)
    )


def _packed(chains: Sequence[GraphicalChain], slots: int) -> dict[str, Any]:
    names = "variable_steps", "edge_steps", "fields"
    arrays = {name: [getattr(chain, name) for chain in chains] for name in names}
    return arrays | {"states": [flattened(chain.state, slots) for chain in chains]}


def _resumed(stored: dict[str, Any], like: GraphicalState) -> list[GraphicalChain]:
    arrays = (stored[name] for name in ("states", "variable_steps", "edge_steps", "fields"))
    return [GraphicalChain(state_of(row, like), *rest) for row, *rest in zip(*arrays, strict=True)]
