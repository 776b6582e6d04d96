"""Chromatic Metropolis within Gibbs, with reversible jumps among decomposable graphs.

A sweep updates the variables colour by colour, then the edges, then the graph. It is written for
one chain, as a generator that yields what it needs evaluated. `advance` runs all the chains side
by side, and hands each round's work to Dask as one batch.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.covariance.multivariate import CrossMatern
from bigspatial.engine.stitched_forms import Form
from bigspatial.gaussian.shares import Share
from bigspatial.graphs.variables import Edge, Factor, Graph, colour_classes, edge
from bigspatial.models.graphical.priors import GraphPriors
from bigspatial.models.graphical.search import Room
from bigspatial.models.graphical.state import Problem, State

_ACCEPTANCE_OF_ONE, _ACCEPTANCE_OF_SEVERAL = 0.44, 0.28
_JUMPS_PER_VARIABLE = 2

Result = TypeVar("Result")
Steps = Generator[list[Any], list[Any], Result]
Powers = list[tuple[Factor, int]]


@dataclass(eq=False)
class Chain:
    state: State
    variable_steps: FloatArray  # (variables, k, k): roots of the proposals' covariances.
    edge_steps: FloatArray  # (variables, variables): their sds, in atanh(correlation).
    fields: FloatArray  # (variables, reference sites), which are none but in the latent model.
    known: dict[Factor, Share] = field(default_factory=dict)  # Under the present state.

    def forget(self, *variables: int) -> None:
        """The factors that hold all of these."""
        self.known = {
            f: s for f, s in self.known.items() if not all(v in f.members for v in variables)
        }


class Plan(NamedTuple):
    """A graph's factors, and the batches of variables and of edges that share none."""

    powers: Counter[Factor]
    of_variable: list[Powers]
    of_edge: dict[Edge, Powers]
    variable_colours: list[list[int]]
    edge_colours: list[list[Edge]]


class Proposal(NamedTuple):
    variable: int
    row: FloatArray | None  # None if the prior rules it out.
    prior_gain: float
    luck: float  # It is accepted if the whole gain exceeds this.
    normals: FloatArray


class Sampler(ABC):
    """With `largest`, the graph moves too, among those with no larger clique."""

    def __init__(
        self, problem: Problem, form: Form, priors: GraphPriors, largest: int | None
    ) -> None:
        self.problem, self.form, self.priors, self.largest = problem, form, priors, largest
        self.plan: Callable[[Graph], Plan] = lru_cache(maxsize=128)(self._plan)
        self._prior_at: Callable[..., float] = lru_cache(maxsize=64 * problem.size)(self._prior)
        self._spread = min(3 / math.sqrt(min(form.variables.sites)), 0.5)

    @abstractmethod
    def evaluate(self, questions: list[Any]) -> list[Any]: ...

    @abstractmethod
    def _densities(
        self, chain: Chain, asked: Sequence[tuple[Factor, CrossMatern]]
    ) -> Steps[list[Share]]: ...

    @abstractmethod
    def _height(self, chain: Chain, factor: Factor, share: Share) -> float:
        """A factor's log-density in the chain."""

    @abstractmethod
    def _move_variables(
        self, chain: Chain, proposals: list[Proposal], random: np.random.Generator
    ) -> Steps[list[float]]:
        """Those of one colour. It returns each proposal's gain in likelihood."""

    def _finish(self, chain: Chain, random: np.random.Generator) -> Steps[None]:
        yield from ()

    def _plan(self, graph: Graph) -> Plan:
        powers = self.form.powers(graph)
        of_variable: list[Powers] = [[] for _ in range(graph.size)]
        of_edge: dict[Edge, Powers] = {pair: [] for pair in self.problem.free_edges(graph)}
        for factor, power in sorted(powers.items()):
            for member in factor.members:
                of_variable[member].append((factor, power))
            for _, pair in factor.edges():
                of_edge.get(pair, []).append((factor, power))
        pairs = list(of_edge)
        edge_colours = [[pairs[k] for k in some] for some in colour_classes(list(of_edge.values()))]
        return Plan(powers, of_variable, of_edge, colour_classes(of_variable), edge_colours)

    def advance(self, chains: Sequence[Chain], seed: int, sweep: int, tuning: bool) -> None:
        """One sweep of every chain. Its random numbers depend on the seed and its numbers alone."""
        rate = (sweep + 10) ** -0.6 if tuning else 0.0
        generators = (np.random.default_rng([seed, number, sweep]) for number in range(len(chains)))
        self.drive(
            [self._sweep(c, random, rate) for c, random in zip(chains, generators, strict=True)]
        )

    def drive(self, running: list[Steps[Any]]) -> None:
        answers: list[Any] = [None] * len(running)
        while running:
            asked = [(steps, _resumed(steps, a)) for steps, a in zip(running, answers, strict=True)]
            waiting = [(steps, some) for steps, some in asked if some is not None]
            found = iter(self.evaluate([question for _, some in waiting for question in some]))
            running = [steps for steps, _ in waiting]
            answers = [[next(found) for _ in some] for _, some in waiting]

    def _sweep(self, chain: Chain, random: np.random.Generator, rate: float) -> Steps[None]:
        plan = self.plan(chain.state.graph)
        for colour in plan.variable_colours:
            proposals = [self._propose(chain, variable, random) for variable in colour]
            gains = yield from self._move_variables(chain, proposals, random)
            for proposal, gain in zip(proposals, gains, strict=True) if rate else ():
                _tune(chain, proposal, gain + proposal.prior_gain, rate)
        for pairs in plan.edge_colours:
            yield from self._move_edges(chain, pairs, random, rate)
        if self.largest is not None and self.problem.size > 1:
            for _ in range(_JUMPS_PER_VARIABLE * self.problem.size):
                yield from self.jump(chain, random)
        yield from self._finish(chain, random)

    def _prior(self, variable: int, row: bytes) -> float:
        return self.priors.of_variable(variable, np.frombuffer(row))

    def _propose(self, chain: Chain, variable: int, random: np.random.Generator) -> Proposal:
        size, row = len(self.priors.free[variable]), chain.state.cross.marginals[variable]
        normals, luck = random.normal(size=size), -random.exponential()
        new = self.priors.moved(
            variable, row, chain.variable_steps[variable, :size, :size] @ normals
        )
        gain = -math.inf
        if size and new is not None:
            gain = self._prior_at(variable, new.tobytes()) - self._prior_at(variable, row.tobytes())
        return Proposal(variable, new if gain > -math.inf else None, gain, luck, normals)

    def _gains(
        self, chain: Chain, moves: Sequence[tuple[Powers, Powers, CrossMatern]]
    ) -> Steps[list[tuple[float, dict[Factor, Share]]]]:
        """A move weighs some factors as they are, and others under new parameters."""
        lacking = [*dict.fromkeys(f for old, _, _ in moves for f, _ in old if f not in chain.known)]
        asked = [(f, chain.state.cross) for f in lacking]
        asked += [(f, cross) for _, new, cross in moves for f, _ in new]
        found = iter((yield from self._densities(chain, asked)) if asked else ())
        chain.known |= {factor: next(found) for factor in lacking}
        results = []
        for old, new, _ in moves:
            shares = {factor: next(found) for factor, _ in new}
            terms = [(power, self._height(chain, f, chain.known[f])) for f, power in old]
            terms += [(power, self._height(chain, f, shares[f])) for f, power in new]
            valid = all(math.isfinite(height) for _, height in terms)
            results.append((sum(p * h for p, h in terms) if valid else -math.inf, shares))
        return results

    def _move_edges(
        self, chain: Chain, pairs: list[Edge], random: np.random.Generator, rate: float
    ) -> Steps[None]:
        cross, of_edge = chain.state.cross, self.plan(chain.state.graph).of_edge
        moves, prior_gains = [], []
        for pair in pairs:
            now = cross.correlations[pair]
            value = math.tanh(math.atanh(now) + chain.edge_steps[pair] * random.normal())
            new, powers = cross.with_correlation(*pair, value), of_edge[pair]
            before, after = (self.priors.of_correlations(c, powers, pair) for c in (cross, new))
            after += math.log((1 - value**2) / (1 - now**2)) if abs(value) < 1 else -math.inf
            prior_gains.append(after - before)
            moves.append((negated(powers), powers, new) if after > -math.inf else ([], [], new))
        results = yield from self._gains(chain, moves)
        for pair, move, prior_gain, (gain, shares) in zip(
            pairs, moves, prior_gains, results, strict=True
        ):
            if gain + prior_gain > -random.exponential():
                new = chain.state.cross.with_correlation(*pair, move[2].correlations[pair])
                chain.state = replace(chain.state, cross=new)
                chain.forget(*pair)
                chain.known |= shares
            chance = math.exp(min(gain + prior_gain, 0.0))
            chain.edge_steps[pair] *= math.exp(2 * rate * (chance - _ACCEPTANCE_OF_ONE))

    def jump(self, chain: Chain, random: np.random.Generator) -> Steps[None]:
        """Add or remove one pair's edge.

        Every pair is as likely to be tried, so only the new correlation's density enters the
        proposal ratio. The chain is on graphs, so no count of junction trees does.
        """
        assert self.largest is not None
        state, size = chain.state, self.problem.size
        first = int(random.integers(size))
        pair = edge(first, (first + int(random.integers(1, size))) % size)
        if not state.graph.can_toggle(pair, self.largest):
            return
        graph, cross = state.graph.toggled(pair), state.cross
        room, born = Room.of(cross, pair, graph.common(pair)), pair in graph.edges
        if born:
            cross = cross.with_correlation(*pair, self.birth(pair, room, random))
        changes = self.plan(graph).powers.copy()
        changes.subtract(self.plan(state.graph).powers)
        changed = [(factor, power) for factor, power in sorted(changes.items()) if power]
        odds = self.edge_odds(cross, changed, pair, room, born)
        if not math.isfinite(odds):
            return
        new = [(f, power) for f, power in changed if born and {*pair} <= {*f.members}]
        old = [one for one in changed if one not in new]
        [(gain, shares)] = yield from self._gains(chain, [(old, new, cross)])
        if gain + odds > -random.exponential():
            chain.state = State(graph, cross, state.beta)
            chain.forget(*pair)
            chain.known |= shares

    def birth(self, pair: Edge, room: Room, random: np.random.Generator) -> float:
        """Mostly near where the edge would add nothing, and otherwise anywhere."""
        partial = self._spread * random.normal() if random.random() < 0.7 else random.uniform(-1, 1)
        return room.centre + room.width * partial

    def edge_odds(
        self, cross: CrossMatern, changed: Powers, pair: Edge, room: Room, born: bool
    ) -> float:
        """The jump's log-ratio of priors and of proposals."""
        if not abs(offset := cross.correlations[pair] - room.centre) < room.width:
            return -math.inf
        near = math.exp(-((offset / room.width / self._spread) ** 2) / 2) / math.sqrt(2 * math.pi)
        proposal = math.log((0.7 * near / self._spread + 0.15) / room.width)
        cost = proposal + self.problem.edge_cost
        return self.priors.of_correlations(cross, changed, pair) + (-cost if born else cost)


def negated(powers: Powers) -> Powers:
    return [(factor, -power) for factor, power in powers]


def _resumed(steps: Steps[Any], answers: Any) -> list[Any] | None:
    try:
        return steps.send(answers)
    except StopIteration:
        return None


def _tune(chain: Chain, proposal: Proposal, gain: float, rate: float) -> None:
    """Vihola's (2012) rule: stretch the proposal along a step that did well, or else shrink it."""
    if not (size := len(proposal.normals)):
        return
    wanted = _ACCEPTANCE_OF_ONE if size == 1 else _ACCEPTANCE_OF_SEVERAL
    root = chain.variable_steps[proposal.variable, :size, :size]
    along = proposal.normals / np.linalg.norm(proposal.normals)
    stretch = min(size * rate, 1.0) * (math.exp(min(gain, 0.0)) - wanted)
    root[:] = root @ np.linalg.cholesky(np.eye(size) + stretch * np.outer(along, along))
