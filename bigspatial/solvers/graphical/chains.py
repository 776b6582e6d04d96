"""The chains side by side: their first proposals, their record and their checkpoint."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import is_fixed
from bigspatial.covariance.multivariate import correlation_slope, marginal_slope
from bigspatial.engine.checkpoints import Checkpoint, load_arrays, save_arrays
from bigspatial.engine.stitching import CollapsedForm, ExactForm, Form
from bigspatial.engine.tasks import compute
from bigspatial.errors import DataError
from bigspatial.graphs.colouring import Factor
from bigspatial.inference.chains import Schedule
from bigspatial.linalg.dense import floored_inverse
from bigspatial.solvers.graphical.factors import oriented
from bigspatial.solvers.graphical.sampler import (
    GraphicalChain,
    LatentSampler,
    Sampler,
)
from bigspatial.solvers.graphical.state import (
    GraphicalDraws,
    GraphicalProblem,
    GraphicalState,
    flattened,
    state_of,
)
from bigspatial.solvers.graphical.variables import LARGEST_CLIQUE, pilot_for

if TYPE_CHECKING:
    from bigspatial.models.graphical import GraphicalGP

_FIELDS_KEPT = 128  # At least so many draws of the latent fields, and under twice as many.
_MOST_SPREAD = 2  # The sites of all the variables, over those of the commonest one.


def is_latent(model: "GraphicalGP", problem: GraphicalProblem, form: Form) -> bool:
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
            "The latent sampler is exact, so it takes neither neighbors nor a domain, nor more "
            "sites than the exact likelihood does. Leave latent out."
        )
    for name, given in zip(problem.measured.names, problem.marginals, strict=True):
        if any(is_fixed(given[kind]) and given[kind] == 0 for kind in problem.nuggets):
            return f"With nugget=0, {name!r} has no latent field. Leave latent out."
    return None


def first_steps(sampler: Sampler, state: GraphicalState) -> tuple[FloatArray, FloatArray]:
    """Proposals as wide as the information says that each block's conditional is."""
    problem, priors, width = sampler.problem, sampler.priors, len(sampler.problem.kinds)
    form, size, requests = sampler.form, problem.size, []
    factors, weights = form.factors(state.graph), [1.0]
    if not isinstance(form, CollapsedForm):
        form = pilot = pilot_for(problem.measured)
        factors = [
            f if state.graph.is_clique(f.members) else Factor(f.members[-1:])  # On a cycle: alone.
            for f in state.graph.conditionals
        ]
        weights = [
            pilot.variables.sites[f.members[-1]] / pilot.rows(f.members[-1]) for f in factors
        ]
    for factor in factors:
        count = len(factor.members)
        pairs = [correlation_slope(count, *places) for places, _ in factor.edges()]
        own = [marginal_slope(count, a, kind) for a in range(count) for kind in range(width)]
        requests.append(problem.request(state, factor, [*own, *pairs]))
    of_variables, of_edges = np.zeros((size, width, width)), np.zeros((size, size))
    for factor, share, weight in zip(factors, form.shares(requests), weights, strict=True):
        information, count = share.information * weight, len(factor.members)
        for place, member in enumerate(factor.members):
            block = slice(place * width, (place + 1) * width)
            of_variables[member] += information[block, block]
        for k, (_, pair) in enumerate(factor.edges(), count * width):
            of_edges[pair] += information[k, k] * (1 - state.cross.correlations[pair] ** 2) ** 2
    roots = np.zeros_like(of_variables)
    for i, free in enumerate(priors.free):
        precision = priors.precision(i, state.cross.marginals[i], of_variables[i])
        root = np.linalg.cholesky(floored_inverse(precision, 1.0))
        roots[i, : len(free), : len(free)] = root * 2.2 / np.sqrt(max(len(free), 1))
    usual = min(form.variables.sites) / 2
    return roots, 2.4 / np.sqrt(np.where(of_edges > 0, of_edges, usual) + 1)


def start_chains(
    sampler: Sampler, state: GraphicalState, count: int, seed: int
) -> list[GraphicalChain]:
    """Each starts a step away from the estimate, so that R-hat means something."""
    roots, sds = first_steps(sampler, state)
    priors, latent, chains = sampler.priors, isinstance(sampler, LatentSampler), []
    sites = len(sampler.problem.measured.reference.positions) if latent else 0

    def log_density(at: GraphicalState) -> float:
        requests = [sampler.problem.request(at, f) for f in sampler.form.factors(state.graph)]
        return sum(share.log_density for share in sampler.form.shares(requests))

    # A step of the intended size costs about 1 a parameter. After a far longer one, return is slow.
    lowest = log_density(state) - 2 * sum(map(len, priors.free))
    for number in range(count):
        random = np.random.default_rng([seed, number, 0, 1])
        marginals = state.cross.marginals.copy()
        for i, free in enumerate(priors.free):
            step = roots[i, : len(free), : len(free)] @ random.normal(size=len(free))
            row = priors.moved(i, marginals[i], step)
            if row is not None and np.isfinite(priors.of_variable(i, row)):
                marginals[i] = row
        moved = state.with_marginals(marginals)
        sound = log_density(moved) > lowest
        fields = sampler.held(np.zeros((len(roots), sites)))
        chains.append(GraphicalChain(moved if sound else state, roots.copy(), sds.copy(), fields))
        if isinstance(sampler, LatentSampler):
            sampler.start_fields(chains[-1], random)
    return chains


class GraphicalTransition:
    def __init__(
        self,
        sampler: Sampler,
        state: GraphicalState,
        schedule: Schedule,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._sampler, self._schedule, self._checkpoint = sampler, schedule, checkpoint
        self._oriented = partial(oriented, sampler.problem, like=state)
        most = None if sampler.largest is None else (sampler.largest - 1) * sampler.problem.size
        self._slots = len(state.graph.edges) if most is None else most
        self._rows: list[FloatArray] = []
        self._fields: dict[int, Any] = {}  # By draw, then chain. See `_gathered`.
        self._packed: dict[str, Any] = {}  # The chains, as the last whole sweep left them.
        stored = checkpoint and load_arrays(checkpoint, "chains")
        if stored and stored["sweeps"] <= schedule.steps:
            self._chains, self.steps = _resumed(stored, state, sampler), int(stored["sweeps"])
            self._rows = list(stored["rows"])
            self._fields = dict(
                zip(stored["field_draws"].tolist(), stored["kept_fields"], strict=True)
            )
        else:
            self._chains = start_chains(sampler, state, schedule.chains, schedule.seed)
            self.steps = 0

    def advance(self, last: int) -> None:
        chains, draw = self._chains, self.steps - self._schedule.warmup
        self._sampler.advance(chains, self._schedule.seed, self.steps, draw < 0)
        rows, fields = self._rows, self._fields
        if draw >= 0:
            states = (self._oriented(chain.state) for chain in chains)
            rows = [*rows, np.array([flattened(state, self._slots) for state in states])]
            # The spacing doubles as draws mount, so that a chain can be extended.
            every = 1 << (max(len(rows) * len(chains) // _FIELDS_KEPT, 1).bit_length() - 1)
            fields = fields | {draw: [[*chain.fields] for chain in chains]}
            fields = {number: kept for number, kept in fields.items() if number % every == 0}
        packed = _packed(chains, self._slots) if self._checkpoint else {}
        self._rows, self._fields, self._packed, self.steps = rows, fields, packed, self.steps + 1

    def save(self, is_last: bool) -> None:
        """Dask remembers how each field was drawn. Sent afresh, they cut that record short."""
        self._fields = dict(zip(self._fields, _gathered([*self._fields.values()]), strict=True))
        if not is_last:
            (now,) = _gathered([[chain.fields for chain in self._chains]])
            for chain, fields in zip(self._chains, now, strict=True):
                chain.fields = self._sampler.held(fields)
        if self._checkpoint is not None and self._packed:
            (self._packed["fields"],) = _gathered([self._packed["fields"]])
            kept = {"field_draws": [*self._fields], "kept_fields": [*self._fields.values()]}
            progress = {"sweeps": self.steps, "rows": self._rows}
            save_arrays(self._checkpoint, "chains", self._packed | kept | progress)

    def draws(self) -> GraphicalDraws:
        fields = np.stack(_gathered([*self._fields.values()]), axis=1)
        return GraphicalDraws(np.stack(self._rows, axis=1), np.array([*self._fields]), fields)


def _gathered(draws: list[Any]) -> list[FloatArray]:
    """Each as (chains, variables, reference sites), from such an array or from chains' `fields`."""
    lists = [draw for draw in draws if isinstance(draw, list)]
    held = {f.key: f for draw in lists for chain in draw for f in chain if isinstance(f, Delayed)}
    found = dict(zip(held, compute([*held.values()]) if held else (), strict=True))
    return [
        np.array([[found[f.key] if isinstance(f, Delayed) else f for f in chain] for chain in draw])
        if isinstance(draw, list)
        else draw
        for draw in draws
    ]


def _packed(chains: Sequence[GraphicalChain], slots: int) -> dict[str, Any]:
    names = "variable_steps", "edge_steps"
    arrays = {name: np.array([vars(chain)[name] for chain in chains]) for name in names}
    states = np.array([flattened(chain.state, slots) for chain in chains])
    return arrays | {"states": states, "fields": [[*chain.fields] for chain in chains]}


def _resumed(
    stored: dict[str, Any], like: GraphicalState, sampler: Sampler
) -> list[GraphicalChain]:
    arrays = (stored[name] for name in ("states", "variable_steps", "edge_steps", "fields"))
    return [
        GraphicalChain(state_of(row, like), of_variables, of_edges, sampler.held(fields))
        for row, of_variables, of_edges, fields in zip(*arrays, strict=True)
    ]
