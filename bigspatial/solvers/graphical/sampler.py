"""Chromatic Metropolis within Gibbs, with reversible jumps among decomposable graphs.

A sweep updates the variables colour by colour, then the edges, then the graph. It is written for
one chain, as a generator that yields what it needs evaluated. `advance` runs all the chains side
by side, and hands each round's work to Dask as one batch. A graph that is to be learnt gets two
tries at a jump for each variable, in each sweep.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.covariance.multivariate import CrossMatern
from bigspatial.engine.stitching import Form, Job, dense_work, run_jobs
from bigspatial.engine.tasks import as_task, inline, persist, task
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.gaussian.stitching.exact import VariableClique, field_density, update_field
from bigspatial.gaussian.stitching.variables import Share, ShareRequest, Variable
from bigspatial.graphs.colouring import Edge, Factor, VariableGraph, colour_classes, edge
from bigspatial.linalg.dense import one_blas_thread, whiten
from bigspatial.solvers.graphical.graph_search import Room
from bigspatial.solvers.graphical.priors import GraphPriors, own_beta_priors
from bigspatial.solvers.graphical.state import GraphicalProblem, GraphicalState

_ACCEPTANCE_OF_ONE, _ACCEPTANCE_OF_SEVERAL = 0.44, 0.28
_JUMPS_PER_VARIABLE = 2
# With fewer, the density of two fields is quicker to compute than to ask a worker for.
_FEWEST_SITES_ON_WORKERS = 170

Result = TypeVar("Result")
Steps = Generator[list[Any], list[Any], Result]
Powers = list[tuple[Factor, int]]


@dataclass(eq=False)
class GraphicalChain:
    state: GraphicalState
    variable_steps: FloatArray  # (variables, k, k): roots of the proposals' covariances.
    edge_steps: FloatArray  # (variables, variables): their sds, in atanh(correlation).
    fields: list[Any]  # Each variable's at the reference sites, as `Sampler.held` gives them.
    known: dict[Factor, Share] = field(default_factory=dict)  # Under the present state.

    def forget(self, *variables: int) -> None:
        """The factors that hold all of these."""
        self.known = {
            f: s for f, s in self.known.items() if not all(v in f.members for v in variables)
        }


class SweepSchedule(NamedTuple):
    """A graph's factors, and the batches of variables and of edges that share none."""

    powers: Counter[Factor]
    of_variable: list[Powers]
    of_edge: dict[Edge, Powers]
    variable_colours: list[list[int]]
    edge_colours: list[list[Edge]]
    cliques: Counter[Factor]  # The prior's factors, and those that hold each edge.
    cliques_of_edge: dict[Edge, Powers]


class Proposal(NamedTuple):
    variable: int
    row: FloatArray | None  # None if the prior rules it out.
    prior_gain: float
    threshold: float  # It is accepted if the whole gain exceeds this.
    normals: FloatArray


class Sampler(ABC):
    """With `largest`, the graph moves too, among those with no larger clique."""

    def __init__(
        self, problem: GraphicalProblem, form: Form, priors: GraphPriors, largest: int | None
    ) -> None:
        self.problem, self.form, self.priors, self.largest = problem, form, priors, largest
        self.plan: Callable[[VariableGraph], SweepSchedule] = lru_cache(maxsize=128)(self._plan)
        self._prior_at: Callable[..., float] = lru_cache(maxsize=64 * problem.size)(self._prior)
        self._spread = min(3 / math.sqrt(min(form.variables.sites)), 0.5)

    @abstractmethod
    def evaluate(self, questions: list[Any]) -> list[Any]: ...

    @abstractmethod
    def _densities(
        self, chain: GraphicalChain, asked: Sequence[tuple[Factor, CrossMatern]]
    ) -> Steps[list[Share]]: ...

    @abstractmethod
    def _log_density(self, chain: GraphicalChain, factor: Factor, share: Share) -> float:
        """A factor's log-density in the chain."""

    @abstractmethod
    def _move_variables(
        self, chain: GraphicalChain, proposals: list[Proposal], random: np.random.Generator
    ) -> Steps[list[float]]:
        """Those of one colour. It returns each proposal's gain in likelihood."""

    def _finish(self, chain: GraphicalChain, random: np.random.Generator) -> Steps[None]:
        yield from ()

    def held(self, fields: FloatArray) -> list[Any]:
        """(variables, reference sites) as a chain holds them. Only the latent model has any."""
        return list(fields)

    def _plan(self, graph: VariableGraph) -> SweepSchedule:
        """The Graphical GP's two colourings (section 3.4): of the variables, and of the edges.

        Each touches the factors of equation 6 that hold it; see `colour_classes`.
        """
        powers, cliques = self.form.powers(graph), self.form.cliques(graph)
        of_variable: list[Powers] = [[] for _ in range(graph.size)]
        for factor, power in sorted(powers.items()):
            for member in factor.members:
                of_variable[member].append((factor, power))
        pairs = self.problem.free_edges(graph)
        of_edge = _holding(pairs, powers)
        edge_colours = [[pairs[k] for k in some] for some in colour_classes(list(of_edge.values()))]
        colours = colour_classes(of_variable), edge_colours
        return SweepSchedule(
            powers, of_variable, of_edge, *colours, cliques, _holding(pairs, cliques)
        )

    def advance(
        self, chains: Sequence[GraphicalChain], seed: int, sweep: int, tuning: bool
    ) -> None:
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

    def _sweep(
        self, chain: GraphicalChain, random: np.random.Generator, rate: float
    ) -> Steps[None]:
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

    def _propose(
        self, chain: GraphicalChain, variable: int, random: np.random.Generator
    ) -> Proposal:
        size, row = len(self.priors.free[variable]), chain.state.cross.marginals[variable]
        normals, threshold = random.normal(size=size), -random.exponential()
        new = self.priors.moved(
            variable, row, chain.variable_steps[variable, :size, :size] @ normals
        )
        gain = -math.inf
        if size and new is not None:
            gain = self._prior_at(variable, new.tobytes()) - self._prior_at(variable, row.tobytes())
        return Proposal(variable, new if gain > -math.inf else None, gain, threshold, normals)

    def _gains(
        self, chain: GraphicalChain, moves: Sequence[tuple[Powers, Powers, CrossMatern]]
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
            terms = [(power, self._log_density(chain, f, chain.known[f])) for f, power in old]
            terms += [(power, self._log_density(chain, f, shares[f])) for f, power in new]
            valid = all(math.isfinite(log_density) for _, log_density in terms)
            results.append((sum(p * h for p, h in terms) if valid else -math.inf, shares))
        return results

    def _move_edges(
        self, chain: GraphicalChain, pairs: list[Edge], random: np.random.Generator, rate: float
    ) -> Steps[None]:
        cross, plan = chain.state.cross, self.plan(chain.state.graph)
        moves, prior_gains = [], []
        for pair in pairs:
            now = cross.correlations[pair]
            value = math.tanh(math.atanh(now) + chain.edge_steps[pair] * random.normal())
            new, powers = cross.with_correlation(*pair, value), plan.of_edge[pair]
            cliques = plan.cliques_of_edge[pair]
            before, after = (self.priors.of_correlations(c, cliques, pair) for c in (cross, new))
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

    def jump(self, chain: GraphicalChain, random: np.random.Generator) -> Steps[None]:
        """Add or remove one pair's edge.

        Every pair is as likely to be tried, so only the new correlation's density enters the
        proposal ratio. The chain is on graphs, so no count of junction trees does.

        This replaces the Graphical GP's jumps among junction trees (sections 4.3 and S2.3).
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
        before, after = self.plan(state.graph), self.plan(graph)
        odds = self.edge_odds(cross, _changes(before.cliques, after.cliques), pair, room, born)
        if not math.isfinite(odds):
            return
        changed = _changes(before.powers, after.powers)
        new = [(f, power) for f, power in changed if born and {*pair} <= {*f.members}]
        old = [one for one in changed if one not in new]
        [(gain, shares)] = yield from self._gains(chain, [(old, new, cross)])
        if gain + odds > -random.exponential():
            chain.state = GraphicalState(graph, cross, state.beta)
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


def _holding(pairs: Sequence[Edge], powers: Counter[Factor]) -> dict[Edge, Powers]:
    of_edge: dict[Edge, Powers] = {pair: [] for pair in pairs}
    for factor, power in sorted(powers.items()):
        for _, pair in factor.edges():
            of_edge.get(pair, []).append((factor, power))
    return of_edge


def _changes(before: Counter[Factor], after: Counter[Factor]) -> Powers:
    changes = after.copy()
    changes.subtract(before)
    return [(factor, power) for factor, power in sorted(changes.items()) if power]


def negated(powers: Powers) -> Powers:
    return [(factor, -power) for factor, power in powers]


def _resumed(steps: Steps[Any], answers: Any) -> list[Any] | None:
    try:
        return steps.send(answers)
    except StopIteration:
        return None


def _tune(chain: GraphicalChain, proposal: Proposal, gain: float, rate: float) -> None:
    """Vihola's (2012) rule: stretch the proposal along a step that did well, or else shrink it."""
    if not (size := len(proposal.normals)):
        return
    wanted = _ACCEPTANCE_OF_ONE if size == 1 else _ACCEPTANCE_OF_SEVERAL
    root = chain.variable_steps[proposal.variable, :size, :size]
    along = proposal.normals / np.linalg.norm(proposal.normals)
    stretch = min(size * rate, 1.0) * (math.exp(min(gain, 0.0)) - wanted)
    root[:] = root @ np.linalg.cholesky(np.eye(size) + stretch * np.outer(along, along))


def _with_row(cross: CrossMatern, proposal: Proposal) -> CrossMatern:
    marginals = cross.marginals.copy()
    marginals[proposal.variable] = proposal.row
    return replace(cross, marginals=marginals)


class ResponseSampler(Sampler):
    """Shares are evaluated at one `beta`. Their Gram matrices carry them to each chain's own."""

    def __init__(
        self,
        problem: GraphicalProblem,
        form: Form,
        priors: GraphPriors,
        largest: int | None,
        beta: FloatArray,
    ) -> None:
        super().__init__(problem, form, priors, largest)
        self._beta = beta

    def evaluate(self, questions: list[Any]) -> list[Any]:
        return self.form.shares(questions) if questions else []

    def _densities(
        self, chain: GraphicalChain, asked: Sequence[tuple[Factor, CrossMatern]]
    ) -> Steps[list[Share]]:
        places = self.problem.coefficients
        return (
            yield [
                ShareRequest(f, c.among(f.members), self._beta[places(f.members)]) for f, c in asked
            ]
        )

    def _log_density(self, chain: GraphicalChain, factor: Factor, share: Share) -> float:
        places = self.problem.coefficients(factor.members)
        return share.moved(chain.state.beta[places] - self._beta[places])

    def _move_variables(
        self, chain: GraphicalChain, proposals: list[Proposal], random: np.random.Generator
    ) -> Steps[list[float]]:
        of_variable, cross = self.plan(chain.state.graph).of_variable, chain.state.cross
        moves = [
            ([], [], cross)
            if one.row is None
            else (
                negated(of_variable[one.variable]),
                of_variable[one.variable],
                _with_row(cross, one),
            )
            for one in proposals
        ]
        results = yield from self._gains(chain, moves)
        for one, (gain, shares) in zip(proposals, results, strict=True):
            if gain + one.prior_gain > one.threshold:
                chain.state = replace(chain.state, cross=_with_row(chain.state.cross, one))
                chain.forget(one.variable)
                chain.known |= shares
        return [gain for gain, _ in results]

    def _finish(self, chain: GraphicalChain, random: np.random.Generator) -> Steps[None]:
        """All the coefficients at once, from their normal conditional."""
        if not len(self._beta):
            return
        powers = sorted(self.plan(chain.state.graph).powers.items())
        yield from self._gains(chain, [(powers, [], chain.state.cross)])
        shares = [replace(chain.known[f], gram=power * chain.known[f].gram) for f, power in powers]
        gram = self.problem.total([f for f, _ in powers], shares).gram
        gram += self.problem.whole_prior.gram(self._beta)
        prior = self.priors.beta_precision
        try:
            root = np.linalg.cholesky(gram[1:, 1:] + prior * np.eye(len(self._beta)))
        except np.linalg.LinAlgError:  # That does not depend on beta, which may thus stay.
            return
        whitened = whiten(root, gram[1:, 0] - prior * self._beta) + random.normal(size=len(root))
        chain.state = replace(
            chain.state, beta=self._beta + whiten(root, whitened, transposed=True)
        )


class LatentSampler(Sampler):
    """A variable's parameters move with its field integrated out, and the field is then redrawn.

    A field stays on the worker that drew it, and goes straight to the tasks of its neighbours in
    the graph. The client gets gains and coefficients. Only small fields are plain arrays here.
    """

    @property
    def _on_workers(self) -> bool:
        return len(self.problem.measured.reference.positions) >= _FEWEST_SITES_ON_WORKERS

    def held(self, fields: FloatArray) -> list[Any]:
        return persist([*map(as_task, fields)]) if self._on_workers else list(fields)

    @cached_property
    def _beta_priors(self) -> list[NormalPrior]:
        return own_beta_priors(self.problem)

    def evaluate(self, questions: list[Any]) -> list[Any]:
        """The jobs that have a variable among their members draw its field."""
        variables = self.form.variables
        if not self._on_workers:
            return run_jobs(variables, questions)
        draws = {
            k: task(_drawn, variables.whole()[job.members[0]], *job.others, run=job.run)
            for k, job in enumerate(questions)
            if job.members
        }
        draws = dict(zip(draws, persist([*draws.values()]), strict=True))
        jobs = [
            Job(_outcome, (), 0.0, [draws[k]]) if k in draws else job
            for k, job in enumerate(questions)
        ]
        found = run_jobs(variables, jobs)
        for k, drawn in draws.items():
            found[k] = *found[k], inline(operator.getitem, drawn, -1)
        return found

    def _job(
        self, run: Callable[..., Any], members: list[int], work: float, fields: list[Any]
    ) -> Job:
        if self._on_workers:
            return Job(run, members, work, fields)
        return Job(partial(_given_fields, run=run, fields=fields), members, work)

    def _densities(
        self, chain: GraphicalChain, asked: Sequence[tuple[Factor, CrossMatern]]
    ) -> Steps[list[Share]]:
        positions, jobs = self.problem.measured.reference.positions, []
        for (members, _, _), cross in asked:
            run = partial(_density, cross=cross.among(members), positions=positions)
            work = dense_work(len(members) * len(positions))
            jobs.append(self._job(run, [], work, [chain.fields[i] for i in members]))
        return (yield jobs)

    def _log_density(self, chain: GraphicalChain, factor: Factor, share: Share) -> float:
        return share.log_density

    def _cliques_of(
        self, chain: GraphicalChain, variable: int, cross: CrossMatern
    ) -> list["_Clique"]:
        cliques = []
        for factor, power in self.plan(chain.state.graph).of_variable[variable]:
            others = [i for i in factor.members if i != variable]
            cliques.append(_Clique(power, cross.among([*others, variable]), others))
        return cliques

    def _move_variables(
        self, chain: GraphicalChain, proposals: list[Proposal], random: np.random.Generator
    ) -> Steps[list[float]]:
        (positions, rows), cross, jobs = self.problem.measured.reference, chain.state.cross, []
        for one in proposals:
            present = self._cliques_of(chain, one.variable, cross)
            unknowns = len(positions) + len(self.problem.coefficients([one.variable]))
            around = sorted({i for clique in present for i in clique.others})
            run = partial(
                _updated,
                around=around,
                positions=positions,
                rows=rows[one.variable],
                present=present,
                proposed=None
                if one.row is None
                else self._cliques_of(chain, one.variable, _with_row(cross, one)),
                beta_precision=self.priors.beta_precision,
                beta_prior=self._beta_priors[one.variable],
                threshold=one.threshold - one.prior_gain,
                normals=random.normal(size=unknowns),
            )
            work = sum(3 * dense_work(len(clique.cross) * len(positions)) for clique in present)
            fields = [chain.fields[i] for i in (one.variable, *around)]
            jobs.append(self._job(run, [one.variable], work, fields))
        results = yield jobs
        beta = chain.state.beta.copy()
        for one, (gain, coefficients, drawn) in zip(proposals, results, strict=True):
            cross = _with_row(cross, one) if gain > one.threshold - one.prior_gain else cross
            chain.fields[one.variable] = drawn
            if coefficients is not None:
                beta[self.problem.coefficients([one.variable])] = coefficients
        chain.state, chain.known = replace(chain.state, cross=cross, beta=beta), {}
        return [gain for gain, *_ in results]

    def start_fields(self, chain: GraphicalChain, random: np.random.Generator) -> None:
        """From each variable's data alone, as if there were no graph."""
        state = chain.state
        chain.state = replace(state, graph=replace(state.graph, edges=frozenset()))
        still = [Proposal(i, None, -np.inf, 0.0, np.zeros(0)) for i in range(self.problem.size)]
        self.drive([self._move_variables(chain, still, random)])
        chain.state = replace(chain.state, graph=state.graph)


class _Clique(NamedTuple):
    """A `VariableClique`, with its other members' numbers in place of their fields."""

    power: int
    cross: CrossMatern
    others: list[int]


def _density(_: object, *fields: FloatArray, **arguments: Any) -> Share:
    return Share.empty(1, 0, field_density(fields=np.array(fields), **arguments))


def _updated(
    variables: Sequence[Variable],
    own: FloatArray,
    *fields: FloatArray,
    around: list[int],
    present: list[_Clique],
    proposed: list[_Clique] | None,
    **arguments: Any,
) -> tuple[float, FloatArray | None, FloatArray]:
    """As `update_field`: the gain, any new coefficients, and the field. `fields` are `around`'s."""
    table = np.reshape(fields, (len(around), len(own)))

    def filled(cliques: list[_Clique]) -> list[VariableClique]:
        return [VariableClique(p, c, table[[*map(around.index, of)]]) for p, c, of in cliques]

    new = None if proposed is None else filled(proposed)
    gain, drawn = update_field(variables, present=filled(present), proposed=new, **arguments)
    return (gain, None, own) if drawn is None else (gain, drawn[1], drawn[0])


def _given_fields(variables: Sequence[Variable], run: Callable[..., Any], fields: list[Any]) -> Any:
    return run(variables, *fields)


@one_blas_thread()
def _drawn(variable: Variable, *fields: FloatArray, run: Callable[..., Any]) -> Any:
    return run([variable], *fields)


def _outcome(_: object, drawn: tuple[Any, ...]) -> tuple[Any, ...]:
    return drawn[:-1]
