"""Maximum likelihood on a given graph: where to start, and the ascent.

It starts from separate fits, and sweeps by coordinate descent over colours: edges that share no
clique move together, and then such variables. Joint scoring steps finish the fit, since coordinate
descent creeps where a variance, a range and a correlation pull on one another. Where the best
correlations on a cycle are all but 1, it may still stop just short, and warns by how much.
Proportional scaling is slow there too, if there is almost no noise.

With no graph given, `graph_search` takes the best forest, then adds and removes edges while the
graph stays decomposable. An edge must gain log(n) / 2 + log((q - 3) / 2) in log-likelihood, for n
sites and q variables. The second term applies above five variables. In the neighbour form, starting
values and that search use about 4,000 of each variable's conditional densities, drawn by hash.

With factors or a reference set, scoring starts from the principal axes of the pairs' correlations,
or from the fit without a reference set. The fields are eliminated clique by clique, so the cost is
in proportion to the number of variables, and to the cube of the sites.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from bigspatial import progress
from bigspatial.arrays import FloatArray
from bigspatial.covariance.multivariate import (
    NU,
    NUGGET,
    SHIFT,
    SHIFTS,
    VARIANCE,
    CrossMatern,
    correlation_slope,
)
from bigspatial.engine.stitching import Form, NeighborForm
from bigspatial.errors import DataError
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.gaussian.stitching.exact import completed_correlations, generalized_least_squares
from bigspatial.gaussian.stitching.variables import Share, ShareRequest
from bigspatial.graphs.colouring import Edge, Factor, VariableGraph
from bigspatial.inference.block_ascent import BlockAscent
from bigspatial.solvers.graphical.coordinates import CliquePiece, GraphicalCoordinates
from bigspatial.solvers.graphical.likelihood import with_betas
from bigspatial.solvers.graphical.state import GraphicalProblem, GraphicalState, jittered
from bigspatial.wording import counted

# In log-likelihood, for one variable or one edge.
_ROUGH, _FINE = 0.1, 2e-4
_ROUGH_ROUNDS, MOST_ROUNDS = 25, 150
_FAR_WORSE = 5.0  # A joint estimate may fall short of a guess by a little, for one variable alone.
_SHIFT_STEPS = np.arange(-4, 5) * 0.75  # In spacings.


@dataclass(frozen=True)
class GraphicalReport:
    log_likelihood: float
    standard_errors: dict[str, float]  # NaN at a bound; absent for a fixed parameter.
    converged: bool
    iterations: int
    shortfall: float
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class GraphicalEstimate:
    state: GraphicalState
    beta_covariance: FloatArray
    report: GraphicalReport


def separate_start(problem: GraphicalProblem, pilot: NeighborForm) -> GraphicalState:
    """No edges, and for each variable the best of a few ranges, at the scale that suits it."""
    size, scales = problem.size, problem.measured.scales
    fixed = problem.fixed_marginals()
    beta = np.zeros(len(problem.coefficients(range(size))))
    best, highest = np.zeros_like(fixed), np.full(size, -np.inf)
    for reach in (0.05, 0.45, 0.85) if np.isnan(fixed).any() else (0.0,):
        nus = np.where(np.isnan(fixed[:, NU]), 0.7, fixed[:, NU])
        marginals = np.zeros_like(best)
        for row, one, nu in zip(marginals, scales, nus, strict=True):
            length = one.spacing ** (1 - reach) * (one.extent / 2) ** reach / math.sqrt(2 * nu)
            row[:NUGGET] = (0.9 * one.variance, length, nu)
            row[problem.nuggets] = 0.1 * one.variance
            row[problem.is_scale] = 1.0
        marginals = np.where(np.isnan(fixed), marginals, fixed)
        state = GraphicalState(
            VariableGraph(size), CrossMatern(marginals, np.eye(size), problem.axes, 1e-8), beta
        )
        shares = pilot.shares([problem.request(state, Factor((i,))) for i in range(size)])
        for i, share in enumerate(shares):
            scalable = [kind for kind in (VARIANCE, *problem.nuggets) if np.isnan(fixed[i, kind])]
            scalable = [kind for kind in scalable if not problem.is_scale[kind]]
            count, squares = pilot.rows(i), share.gram[0, 0]
            can_scale = VARIANCE in scalable and not problem.measured.variables.is_replicated(i)
            factor = max(squares / count, 1e-6) if can_scale else 1.0
            log_likelihood = (
                share.log_density + (squares * (1 - 1 / factor) - count * math.log(factor)) / 2
            )
            if log_likelihood >= highest[i]:
                best[i], highest[i] = marginals[i], log_likelihood
                best[i, scalable] *= factor
    return GraphicalState(VariableGraph(size), CrossMatern(best, np.eye(size), problem.axes), beta)


def with_graph(
    problem: GraphicalProblem, state: GraphicalState, graph: VariableGraph
) -> GraphicalState:
    """The free edges start where they add nothing to the fixed ones."""
    correlations: FloatArray = np.eye(problem.size)
    fixed = VariableGraph(problem.size, graph.edges - {*problem.free_edges(graph)})
    for a, b in fixed.edges:
        correlations[a, b] = correlations[b, a] = problem.correlations[a, b]
    for members, _, gaps in fixed.pieces:
        block = np.ix_(members, members)
        try:
            correlations[block] = completed_correlations(correlations[block], gaps)
        except np.linalg.LinAlgError:
            names = ", ".join(repr(problem.names[i]) for i in sorted(members))
            raise DataError(
                f"No covariance has the correlations given among {names}: they are not positive "
                "definite. Weaken one, or let it be estimated."
            ) from None
    correlations = implied_correlations(fixed.completed(), correlations)
    return GraphicalState(graph, replace(state.cross, correlations=correlations), state.beta)


def with_earlier_marginals(
    problem: GraphicalProblem, pilot: Form, plain: GraphicalState, earlier: Mapping[str, float]
) -> tuple[GraphicalState, bool]:
    """An earlier fit's, for each variable that they suit better; and whether they suit all."""
    marginals, every = plain.cross.marginals.copy(), range(problem.size)
    shifts = [SHIFT, SHIFT + 1] * problem.moves_shifts
    for i, free in enumerate(problem.free_marginals(VariableGraph(problem.size))):
        for kind in (*free, *shifts):
            marginals[i, kind] = earlier.get(problem.marginal_name(i, kind), marginals[i, kind])
    states = plain.with_marginals(marginals), plain
    shares = pilot.shares([problem.request(state, Factor((i,))) for state in states for i in every])
    theirs, ours = np.reshape([share.log_density for share in shares], (2, -1))
    suits = theirs >= ours - _FAR_WORSE
    marginals = np.where(suits[:, None], marginals, plain.cross.marginals)
    return plain.with_marginals(marginals), bool(suits.all())


def with_earlier_correlations(
    problem: GraphicalProblem, state: GraphicalState, earlier: Mapping[Edge, float]
) -> GraphicalState:
    """Likewise, unless they make no covariance on this graph."""
    cross = state.cross
    for pair in {*problem.free_edges(state.graph)} & {*earlier}:
        cross = cross.with_correlation(*pair, earlier[pair])
    return moved if (moved := replace(state, cross=cross)).is_valid() else state


def implied_correlations(graph: VariableGraph, correlations: FloatArray) -> FloatArray:
    """Those off a decomposable graph, as they follow from those on it."""
    whole, earlier = np.eye(graph.size), np.empty(0, dtype=int)
    for members, given, _ in graph.conditionals:
        parents, child = np.array(members[:given], dtype=int), members[-1]
        weights = np.linalg.solve(whole[np.ix_(parents, parents)], correlations[parents, child])
        whole[child, earlier] = whole[earlier, child] = weights @ whole[np.ix_(parents, earlier)]
        whole[child, parents] = whole[parents, child] = correlations[child, parents]
        earlier = np.append(earlier, child)
    return whole


def with_shifts(
    problem: GraphicalProblem, pilot: NeighborForm, state: GraphicalState
) -> GraphicalState:
    """Each variable's shift from its first parent: of a few, that with the strongest score."""
    links = [Factor((f.members[0], f.members[-1]), 1) for f in state.graph.conditionals if f.given]
    steps, marginals = np.array([*product(_SHIFT_STEPS, repeat=2)]), state.cross.marginals.copy()
    marginals[:, SHIFTS] = 0.0
    for link in links:
        spacing = max(problem.measured.scales[i].spacing for i in link.members)
        request, requests = problem.request(state, link, [correlation_slope(2, 0, 1)]), []
        for step in steps:
            moved = request.cross.marginals.copy()
            moved[:, SHIFTS] = (0, 0), spacing * step
            cross = replace(request.cross, marginals=moved, correlations=np.eye(2))
            requests.append(request._replace(cross=cross))
        scores = [
            s.gradient[0] ** 2 / (s.information[0, 0] + 1e-300) for s in pilot.shares(requests)
        ]
        parent, child = link.members
        # A little off the lattice: where two variables' sites coincide, the likelihood has a cusp.
        marginals[child, SHIFTS] = marginals[parent, SHIFTS] + spacing * (
            steps[np.argmax(scores)] + 0.03
        )
    return state.with_marginals(marginals)


def ascend_blocks(
    problem: GraphicalProblem,
    form: Form,
    start: GraphicalState,
    tolerance: float,
    title: str,
    sweeps: int = 0,
) -> tuple[GraphicalCoordinates, BlockAscent[CliquePiece], bool]:
    """And whether it converged."""
    with progress.stage(title) as stage:

        def shares_of(requests: Sequence[ShareRequest]) -> list[Share]:
            stage.advance(detail=counted(len(requests), "likelihood term"))
            return form.shares(requests)

        for trial in jittered(replace(start, cross=replace(start.cross, jitter=0.0))):
            coordinates = GraphicalCoordinates(problem, trial, form.factors(start.graph))
            evaluate = partial(coordinates.pieces, shares_of)
            ascent = BlockAscent(evaluate, coordinates.structure, coordinates.encode())
            if np.isfinite(ascent.log_likelihood):
                break
        for _ in range(sweeps):
            ascent.sweep()
        most = MOST_ROUNDS if tolerance == _FINE else _ROUGH_ROUNDS
        return coordinates, ascent, ascent.finish(tolerance, most)


def roughly(
    problem: GraphicalProblem, pilot: Form, start: GraphicalState, title: str, sweeps: int = 0
) -> GraphicalState:
    coordinates, ascent, _ = ascend_blocks(problem, pilot, start, _ROUGH, title, sweeps)
    return coordinates.decode(ascent.point)[0]


def finely(
    problem: GraphicalProblem, form: Form, start: GraphicalState, sweeps: int = 0
) -> GraphicalEstimate:
    if not (any(problem.free_marginals(start.graph)) or problem.free_edges(start.graph)):
        state, total = problem.evaluate(form, start)
        return _with_best_beta(problem, state, total, GraphicalReport(0.0, {}, True, 0, 0.0))
    coordinates, ascent, converged = ascend_blocks(problem, form, start, _FINE, "Fitting", sweeps)
    state = coordinates.decode(ascent.point)[0]
    errors = coordinates.standard_errors(ascent.point, ascent.pieces)
    total = problem.total([*coordinates.factors], [piece.share for piece in ascent.pieces])
    report = GraphicalReport(0.0, errors, converged, ascent.rounds, ascent.shortfall)
    return _with_best_beta(problem, state, total, report)


def _with_best_beta(
    problem: GraphicalProblem, state: GraphicalState, total: Share, report: GraphicalReport
) -> GraphicalEstimate:
    gram = total.gram + NormalPrior.shrinking(problem.precisions).gram(state.beta)
    change, covariance = generalized_least_squares(gram)
    report = replace(report, log_likelihood=with_betas(problem, state, total, {}))
    return GraphicalEstimate(replace(state, beta=state.beta + change), covariance, report)
