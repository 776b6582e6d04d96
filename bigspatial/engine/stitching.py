"""Several variables on the workers, their halos in one another, and their likelihoods.

In the neighbour form, variables are ordered by maximum cardinality search, so each one's earlier
neighbours in the graph form a clique. A value is conditioned on the nearest earlier values of its
own variable, and on under twice as many of those neighbours' values. A third of these are the
nearest of all their sites, and the rest the nearest earlier ones. That is a true density with the
graph's zeros, and with all the sites it is exact stitching.

This form runs out of core. Each variable is cut into its own partitions, so one may be far denser
than another. A task takes one partition with the values that it is conditioned on. A variable of at
most four partitions is taken whole by each task that searches it or predicts from it, and variables
with the same sites share their searches.
"""

import hashlib
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.checkpoints import Checkpoint, load_arrays, save_arrays
from bigspatial.engine.partitions import Partitions, site_tolerance
from bigspatial.engine.rows import padded
from bigspatial.engine.scratch import Keeper, Parcels
from bigspatial.engine.sizing import Budget
from bigspatial.engine.tasks import Broadcast, Persisted, compute, inline, task
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.stitching.collapsed import (
    Collapsed,
    Conditionals,
    FieldsPosterior,
    collapsed_fields,
    collapsed_share,
    whole_factor,
)
from bigspatial.gaussian.stitching.conditional import (
    implied_covariance,
    neighbor_lists,
    neighbor_share,
    parent_count,
)
from bigspatial.gaussian.stitching.exact import exact_share
from bigspatial.gaussian.stitching.variables import Share, ShareRequest, Variable, index_of, spans
from bigspatial.gaussian.vecchia.kriging import Rule
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.geometry.coordinates import balls_by_box, squared_distance_to_box
from bigspatial.graphs.colouring import Factor, VariableGraph
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.graphs.neighbors import Index
from bigspatial.graphs.orderings import random_keys
from bigspatial.linalg.dense import one_blas_thread

_FEW_PARTITIONS = 4  # So few that every search may as well take them all.
_PROBES = 2048  # Queries of a partition whose bounds stand for those near them.
_SITES_A_QUERY = 4  # Up to so many are handed over unsearched.
_ROOM = 1 + 1e-9  # For rounding.

# In floating-point operations: what makes a task worth its cost, and what is quicker done here.
_TASK_WORK, _TRIFLE = 3e8, 3e7

_KEPT_BYTES = 2**29  # Of the conditionals that a sampler may ask for again.

_EARLIEST_SHARE = 1 / 16  # Of a sample. They tell the range, and the rest are drawn evenly.


def recall_shares(
    checkpoint: Checkpoint, requests: Sequence[ShareRequest], run: Callable[[], list[Share]]
) -> list[Share]:
    digest = hashlib.sha256(checkpoint.label.encode())
    for factor, cross, beta, slopes in requests:
        digest.update(repr((factor, slopes, cross.jitter)).encode())
        digest.update(cross.marginals.tobytes() + cross.correlations.tobytes() + beta.tobytes())
    name = digest.hexdigest()[:32]
    if (stored := load_arrays(checkpoint, name)) is None:
        shares = run()
        numbers = [np.ravel(part) for share in shares for part in vars(share).values()]
        save_arrays(checkpoint, name, {"numbers": np.concatenate([[], *numbers])})
        return shares
    like = [np.asarray(part) for r in requests for part in vars(Share.refused(r)).values()]
    places = spans([one.size for one in like])
    parts = [
        stored["numbers"][at].reshape(one.shape)[()] for at, one in zip(places, like, strict=True)
    ]
    return [Share(*parts[i : i + 4]) for i in range(0, len(parts), 4)]


class NeighborSource:
    """A variable's partitions, and all its sites with keys before `first_late`."""

    def __init__(self, partitions: Partitions) -> None:
        self.partitions, coarse = partitions, partitions.coarse
        self.first_late = min(outline.first_other_key for outline in partitions.outlines)
        self.early = Broadcast(coarse.take(np.flatnonzero(coarse.keys < self.first_late)))


@dataclass(frozen=True, eq=False)
class _CrossQuestion(HoldsArrays):
    positions: FloatArray
    keys: IntArray
    radii: FloatArray


def cross_patches(
    queries: Sequence[Delayed],
    twins: Sequence[NeighborSource],
    rule: Delayed,
    count: int,
    own: bool,
    keeper: Keeper,
) -> list[list[Delayed]]:
    """For each of some sources with the same sites, an `inline` `Patch` for each `Sites` that asks.

    Its neighbours are those of `neighbor_lists`. It has own sites only if the queries are `own`.
    """
    if twins[0].partitions.are_few(_FEW_PARTITIONS):
        near = [[twin.partitions.tasks()] * len(queries) for twin in twins]
    else:
        near = _within_reach(queries, twins, rule, count, keeper)
    found = [
        task(_search, sites, rule, *pieces, count=count, own=own)
        for sites, pieces in zip(queries, near[0], strict=True)
    ]
    return [
        [inline(_with_values, patch, *pieces) for patch, pieces in zip(found, each, strict=True)]
        for each in near
    ]


def _within_reach(
    queries: Sequence[Delayed],
    twins: Sequence[NeighborSource],
    rule: Delayed,
    count: int,
    keeper: Keeper,
) -> list[list[list[Delayed]]]:
    """For each twin and each lot of queries, `Sites` that hold all that those may find."""
    first, parts = twins[0], [twin.partitions.tasks() for twin in twins]
    early, boxes = task(index_of, first.early.task()), task(np.array, object=first.partitions.boxes)
    asked = keeper.keep_parcels(
        [inline(_ask, sites, early, boxes, rule, count=count) for sites in queries]
    )
    settings = {"count": count, "first_late": first.first_late}
    near: list[list[list[Delayed]]] = [[[twin.early.task()] for _ in asked] for twin in twins]
    for lot, questions in enumerate(asked):
        for i, question in questions.items():
            inputs = parts[0][i], question, rule
            if len(twins) == 1:  # This halves the tasks, and the reading.
                near[0][lot].append(task(_answered, *inputs, **settings))
                continue
            rows = task(_answer, *inputs, **settings)
            for pieces, own in zip(near, parts, strict=True):
                pieces[lot].append(task(Sites.take, own[i], rows))
    return near


def _ask(queries: Sites, early: Index, boxes: FloatArray, rule: Rule, count: int) -> Parcels:
    """A late query is after all the early sites. Any other finds its earlier ones among those."""
    at, step = queries.positions, -(-len(queries) // _PROBES)
    probes = np.arange(len(at)) // step
    reach = np.sqrt(early.nearest(at[::step], count).reach)[probes]
    radii = _ROOM * rule.furthest(reach + np.linalg.norm(at - at[::step][probes], axis=1))
    asking = balls_by_box(at, radii**2, boxes).items()
    return Parcels(
        {i: _CrossQuestion(at[rows], queries.keys[rows], radii[rows]) for i, rows in asking}
    )


def _answer(
    sites: Sites, question: _CrossQuestion, rule: Rule, count: int, first_late: int
) -> IntArray:
    at, radii = question.positions, question.radii
    box = np.array([(at - radii[:, None]).min(axis=0), (at + radii[:, None]).max(axis=0)])
    inside = squared_distance_to_box(sites.positions, box) == 0
    rows = np.flatnonzero(inside & (sites.keys >= first_late))
    if len(rows) <= _SITES_A_QUERY * len(at):
        return rows
    index, used = index_of(sites.take(rows)), np.zeros(len(rows) + 1, dtype=bool)
    for before in (None, question.keys):
        plain = index.nearest(at, count, before, radii**2)
        within = np.minimum(_ROOM * rule.furthest(np.sqrt(plain.reach)), radii) ** 2
        used[plain.rows] = used[rule.in_sight(index, at, plain, before, within).rows] = True
    return rows[used[:-1]]


def _answered(sites: Sites, question: _CrossQuestion, rule: Rule, **settings: int) -> Sites:
    return sites.take(_answer(sites, question, rule, **settings))


def _search(queries: Sites, rule: Rule, *pieces: Sites, count: int, own: bool) -> Patch:
    """In place of values, its sites have their `rows` among the pieces."""
    index = index_of(Sites.join(pieces))
    size, neighbors = len(index.keys), neighbor_lists(rule, index, queries, count, own)
    selves = index.nearest(queries.positions, 1).rows[:, 0] if own else np.empty(0, dtype=int)
    rows = np.empty((size, 0)), np.zeros(size), np.arange(size)
    numbered = Sites(index.positions, index.keys, np.ones(size, dtype=int), *rows)
    return Patch.trimmed(numbered, selves, neighbors, np.ones(len(selves)))


def _with_values(found: Patch, *pieces: Sites) -> Patch:
    return replace(found, sites=Sites.join(pieces).take(found.sites.rows))


def equivalent_neighbors(neighbors: int) -> int:
    """An NNGP with so many keeps as much for a site as a variable with a parent or two does."""
    return 2 * neighbors + 30


def keyed_within(partitions: Partitions, box: FloatArray, width: int) -> Partitions:
    """Given one box, a site has the same key in every variable. All are `padded` to one width."""
    held = Persisted(partial(_keyed_tasks, partitions, box, width), recompute=True)
    return Partitions(held, partitions.order, partitions.keeper)


def _keyed_tasks(partitions: Partitions, box: FloatArray, width: int) -> list[Delayed]:
    return [inline(_keyed, part, box=box, width=width) for part in partitions.tasks()]


def _keyed(sites: Sites, box: FloatArray, width: int) -> Sites:
    keys = random_keys(sites.positions, box[0], site_tolerance(box))
    return replace(sites, keys=keys, values=padded(sites.values, width))


def all_parts(each: Sequence[Partitions]) -> list[Delayed]:
    return [part for partitions in each for part in partitions.tasks()]


class Variables:
    """Each variable has its own partitions. `digest` tells these data and this rule from others."""

    def __init__(
        self,
        partitions: Sequence[Partitions],
        trends: Sequence[Trend],
        sds: Sequence[float],
        rule: Rule,
        digest: str,
    ) -> None:
        self.partitions, self.trends, self.sds, self.rule = partitions, trends, sds, Broadcast(rule)
        self.sites = [one.sites for one in partitions]
        self.observations = [one.observations for one in partitions]
        self.sources, self._digest = [NeighborSource(one) for one in partitions], digest
        self._whole = Persisted(partial(_whole_tasks, partitions, trends, sds))

    def __len__(self) -> int:
        return len(self.sds)

    def is_replicated(self, variable: int) -> bool:
        return self.observations[variable] > self.sites[variable]

    @cached_property
    def _layouts(self) -> list[list[str]]:
        digests = compute([task(_layout, part) for part in all_parts(self.partitions)])
        return [digests[own] for own in spans([len(one.outlines) for one in self.partitions])]

    @cached_property
    def twins(self) -> list[int]:
        """For each variable, the first that has the same sites, laid out alike."""
        return [self._layouts.index(layout) for layout in self._layouts]

    @property
    def name(self) -> str:
        return f"{self._digest} {self._layouts}"

    @cached_property
    def keeper(self) -> Keeper:
        """That of the largest, which was chosen as if all were so large."""
        budget = Budget(equivalent_neighbors(20), None, len(self))  # For a fit that was loaded.
        return self.partitions[int(np.argmax(self.observations))].keeper_within(budget)

    def whole(self) -> list[Delayed]:
        """Each `Variable` on one worker, for data that are known to be small."""
        return self._whole.tasks()

    @cached_property
    def here(self) -> list[Variable]:
        """Copies of those on the client."""
        return compute(self.whole())


def _whole_tasks(
    partitions: Sequence[Partitions], trends: Sequence[Trend], sds: Sequence[float]
) -> list[Delayed]:
    each = zip(partitions, trends, sds, strict=True)
    return [task(as_variable, *one.tasks(), trend=trend, sd=sd) for one, trend, sd in each]


def as_variable(*parts: Sites, trend: Trend, sd: float) -> Variable:
    return Variable(Sites.join(parts), trend, sd)


def _layout(sites: Sites) -> str:
    return hashlib.sha256(sites.positions.tobytes() + sites.keys.tobytes()).hexdigest()[:32]


class Job(NamedTuple):
    """`run(variables, *others)`, for the whole variables of these numbers."""

    run: Callable[..., Any]
    members: Sequence[int]
    work: float
    others: Sequence[Delayed] = ()


def run_jobs(variables: Variables, jobs: Sequence[Job]) -> list[Any]:
    """Small jobs share a task. No result depends on how they were grouped."""
    total = sum(job.work for job in jobs)
    if total < _TRIFLE and not any(job.others for job in jobs):
        with one_blas_thread():
            return [job.run([variables.here[i] for i in job.members]) for job in jobs]
    groups: list[list[Job]] = []
    held, work = variables.whole() if any(job.members for job in jobs) else [], np.inf
    for job in jobs:
        if work >= min(_TASK_WORK, max(total / 4, _TRIFLE)):
            groups.append([])
            work = 0.0
        groups[-1].append(job)
        work += job.work
    tasks = [
        task(
            _run_group,
            *(one for job in group for one in (*(held[i] for i in job.members), *job.others)),
            calls=[(job.run, len(job.members), len(job.others)) for job in group],
        )
        for group in groups
    ]
    return [result for results in compute(tasks) for result in results]


def _run_group(*inputs: Any, calls: list[tuple[Callable[..., Any], int, int]]) -> list[Any]:
    given = iter(inputs)
    return [
        run([next(given) for _ in range(members)], *[next(given) for _ in range(others)])
        for run, members, others in calls
    ]


def dense_work(nodes: int) -> float:
    return nodes**3 / 3 + 100 * nodes**2 + 1e6


class Form(ABC):
    """A way to split the likelihood into factors, and to evaluate them."""

    variables: Variables
    checkpoint: Checkpoint | None = None

    @abstractmethod
    def factors(self, graph: VariableGraph) -> list[Factor]:
        """Conditional densities whose product is the likelihood."""

    def powers(self, graph: VariableGraph) -> Counter[Factor]:
        """The same product, in the factors that a small change of graph disturbs least."""
        return Counter(self.factors(graph))

    def cliques(self, graph: VariableGraph) -> Counter[Factor]:
        """The factors, with their powers, of the prior on the correlations."""
        return self.powers(graph)

    def forget(self) -> None:  # noqa: B027
        """Let go of what was kept only for a sampler's next move."""

    def shares(self, requests: Sequence[ShareRequest], keep: bool = True) -> list[Share]:
        """Without `keep`, any neighbours that had to be found for these are forgotten again."""
        run = partial(self._shares, requests, keep)
        return run() if self.checkpoint is None else recall_shares(self.checkpoint, requests, run)

    @abstractmethod
    def _shares(self, requests: Sequence[ShareRequest], keep: bool) -> list[Share]: ...


class ExactForm(Form):
    def __init__(self, variables: Variables) -> None:
        self.variables = variables

    def factors(self, graph: VariableGraph) -> list[Factor]:
        return graph.pieces

    def powers(self, graph: VariableGraph) -> Counter[Factor]:
        return graph.marginals()

    def _shares(self, requests: Sequence[ShareRequest], keep: bool) -> list[Share]:
        jobs = []
        for request in requests:
            members = request.factor.members
            work = dense_work(sum(self.variables.sites[i] for i in members))
            work *= 4 if request.slopes else 1
            jobs.append(Job(partial(exact_share, request=request), members, work))
        return run_jobs(self.variables, jobs)


class CollapsedForm(ExactForm):
    """With fields at the `reference` sites, integrated out: so many factors, or the variables' own.

    That leaves one factor of the likelihood, and so one job for each request.
    """

    def __init__(self, variables: Variables, reference: FloatArray, factors: int) -> None:
        self.variables, self.reference = variables, reference
        self.largest = max(variables.sites) + max(factors, 1) * len(reference)  # Of a matrix.
        self._work = (len(variables) if factors else 3 * len(variables)) * dense_work(self.largest)

    def factors(self, graph: VariableGraph) -> list[Factor]:
        return [whole_factor(graph)]

    def powers(self, graph: VariableGraph) -> Counter[Factor]:
        return Counter(self.factors(graph))

    def cliques(self, graph: VariableGraph) -> Counter[Factor]:
        return graph.marginals()

    def _conditionals(self, kept: int) -> Conditionals:
        sites = [one.sites.positions for one in self.variables.here]
        return Conditionals(self.reference, sites, kept)

    @cached_property
    def _remembered(self) -> Conditionals:
        return self._conditionals(_KEPT_BYTES // (8 * self.largest**2))

    def forget(self) -> None:
        vars(self).pop("_remembered", None)

    def _job(self, run: Callable[..., Any], request: ShareRequest, made: Conditionals) -> Job:
        work = self._work * (6 if request.slopes else 1)
        return Job(
            partial(run, request=request, conditionals=made), range(len(self.variables)), work
        )

    def _shares(self, requests: Sequence[ShareRequest], keep: bool) -> list[Share]:
        again = keep and not any(request.slopes for request in requests)
        made = self._remembered if again else self._conditionals(0)
        return run_jobs(self.variables, [self._job(collapsed_share, r, made) for r in requests])

    def fields(self, request: ShareRequest) -> FieldsPosterior:
        job = self._job(collapsed_fields, request, self._conditionals(0))
        return run_jobs(self.variables, [job])[0]

    def covariance(self, request: ShareRequest) -> FloatArray:
        """Among all the sites, which must be few."""
        return Collapsed(self.variables.here, request, self._conditionals(0)).covariance()


class _Search(NamedTuple):
    """Variables with the same sites share theirs, which is named by the first of them."""

    child: int
    source: int
    length: int
    own: bool


_Wanted = dict[_Search, list[int]]  # The variables whose values each search is to pick.


class NeighborForm(Form):
    """With `sample`, only about so many of each variable's conditionals: a quick, rough likelihood.

    A job takes one partition of a factor's last member, with a `Patch` of each member.
    """

    def __init__(self, variables: Variables, neighbors: int, sample: int | None = None) -> None:
        self.variables, self.neighbors, self._sample = variables, neighbors, sample
        self._found: dict[tuple[_Search, int], tuple[Persisted, slice]] = {}

    def factors(self, graph: VariableGraph) -> list[Factor]:
        return graph.conditionals

    def rows(self, variable: int) -> int:
        return sum(self._sizes[variable])

    @cached_property
    def _samples(self) -> dict[int, Persisted]:
        variables, size = self.variables, self._sample
        large = (i for i in variables.twins if size and variables.sites[i] > size)
        return {i: Persisted(partial(_sample_tasks, variables, i, size or 0)) for i in large}

    @cached_property
    def _sizes(self) -> list[list[int]]:
        """Of each variable's lots of queries."""
        counts = compute([task(len, *held.tasks()) for held in self._samples.values()])
        sampled = dict(zip(self._samples, counts, strict=True))
        return [
            [sampled[i]] if i in sampled else [one.sites for one in partitions.outlines]
            for i, partitions in zip(self.variables.twins, self.variables.partitions, strict=True)
        ]

    def _searches(self, factor: Factor) -> list[tuple[_Search, int]]:
        """With the member that each is among."""
        *parents, child = (self.variables.twins[i] for i in factor.members)
        # Graphs are compared on a sample, where a further parent must take nothing from the rest.
        count = self.neighbors if self._sample else parent_count(self.neighbors, len(parents))
        searches = [_Search(child, parent, count, False) for parent in parents]
        own = _Search(child, child, self.neighbors, True)
        return list(zip([*searches, own], factor.members, strict=True))

    @property
    def _keeper(self) -> Keeper:
        return Keeper() if self._sample else self.variables.keeper

    def _patch_tasks(self, wanted: _Wanted) -> list[Delayed]:
        variables, tasks = self.variables, []
        for (child, _, count, own), members in wanted.items():
            queries = self._samples.get(child, variables.partitions[child]).tasks()
            twins, rule = [variables.sources[i] for i in members], variables.rule.task()
            for patches in cross_patches(queries, twins, rule, count, own, self._keeper):
                tasks += patches
        return tasks

    def _patches(
        self, needed: Sequence[tuple[_Search, int]], keep: bool
    ) -> dict[tuple[_Search, int], list[Delayed]]:
        wanted: _Wanted = defaultdict(list)
        for search, member in dict.fromkeys(one for one in needed if one not in self._found):
            wanted[search].append(member)
        new = [(search, member) for search, members in wanted.items() for member in members]
        places = zip(new, spans([len(self._sizes[search.child]) for search, _ in new]), strict=True)
        passing = {}
        if new and keep:
            name = f"stitched {self.variables.name} {[*wanted.items()]}"
            stage = None if self._sample else "Finding neighbours"
            held = self._keeper.hold(partial(self._patch_tasks, wanted), name, stage)
            self._found |= {one: (held, place) for one, place in places}
        elif new:
            tasks = self._patch_tasks(wanted)
            passing = {one: tasks[place] for one, place in places}
        kept = ((one, self._found[one]) for one in {*needed} - passing.keys())
        tasks_of: Callable[[Persisted], list[Delayed]] = cache(lambda held: held.tasks())
        return passing | {one: tasks_of(held)[place] for one, (held, place) in kept}

    def _shares(self, requests: Sequence[ShareRequest], keep: bool) -> list[Share]:
        each, jobs = [self._searches(request.factor) for request in requests], []
        patches = self._patches([one for searches in each for one in searches], keep)
        lots = [self._sizes[request.factor.members[-1]] for request in requests]
        for request, searches, sizes in zip(requests, each, lots, strict=True):
            scaled = [(self.variables.trends[i], self.variables.sds[i]) for _, i in searches]
            run = partial(_share, request=request, scaled=scaled)
            a_row = sum(s.length for s, _ in searches) ** 2 * (100 if request.slopes else 40)
            for rows, *inputs in zip(sizes, *(patches[one] for one in searches), strict=True):
                jobs.append(Job(run, (), 1e7 + rows * a_row, inputs))
        shares = run_jobs(self.variables, jobs)
        return [reduce(add, shares[place]) for place in spans([*map(len, lots)])]

    def covariance(self, requests: Sequence[ShareRequest]) -> FloatArray:
        """Among all the sites, which must be few."""
        here, rule, factors = self.variables.here, self.variables.rule.value, []
        for request in requests:
            lists = [
                neighbor_lists(rule, here[source].index, here[child].sites, count, own)
                for (child, source, count, own), _ in self._searches(request.factor)
            ]
            factors.append((request, lists))
        return implied_covariance(here, factors)


def _sample_tasks(variables: Variables, variable: int, size: int) -> list[Delayed]:
    parts, rate = variables.partitions[variable].tasks(), size / variables.sites[variable]
    return [task(_joined, *(task(_sampled, part, rate=rate) for part in parts))]


def _sampled(sites: Sites, rate: float) -> Sites:
    early = as_fraction(sites.keys) < _EARLIEST_SHARE * rate
    drawn = as_fraction(hash_rows(sites.keys[:, None], seed=1)) < (1 - _EARLIEST_SHARE) * rate
    return sites.take(np.flatnonzero(early | drawn))


def _joined(*parts: Sites) -> Sites:
    return Sites.join(parts)


def _share(
    _: object, *patches: Patch, request: ShareRequest, scaled: Sequence[tuple[Trend, float]]
) -> Share:
    variables = [Variable(patch.sites, *its) for patch, its in zip(patches, scaled, strict=True)]
    lists = [patch.neighbors for patch in patches if patch.neighbors is not None]
    return neighbor_share(variables, request, patches[-1].own, lists)
