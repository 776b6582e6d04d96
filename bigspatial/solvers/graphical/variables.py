"""The variables, each with its own sites, and the likelihood that suits their number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from hashlib import sha256
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.covariance.parameters import Scales
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.sizing import Budget, check_worker_holds
from bigspatial.engine.stitching import (
    CollapsedForm,
    ExactForm,
    Form,
    NeighborForm,
    Variables,
    all_parts,
    dense_work,
    keyed_within,
)
from bigspatial.engine.tasks import Persisted, compute, task
from bigspatial.errors import DataError, Notes, warned
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.stitching.exact import ReferenceSet
from bigspatial.gaussian.vecchia.kriging import Rule, VisibleRule
from bigspatial.geometry.barriers import Barriers, Epochs, fingerprint
from bigspatial.geometry.coordinates import squared_distance_to_box
from bigspatial.graphs.colouring import Factor, VariableGraph
from bigspatial.graphs.hashing import as_fraction
from bigspatial.solvers.arguments import ReferenceSites
from bigspatial.solvers.conditioning import sight_among
from bigspatial.solvers.graphical.settings import edges_of, is_collapsed
from bigspatial.solvers.observations import Labels, Observations, attributed, for_each_variable
from bigspatial.solvers.reference import reference_positions
from bigspatial.solvers.sites import ObservedSites, check_same_sensors, observe
from bigspatial.wording import listed

if TYPE_CHECKING:
    from bigspatial.models.graphical import GraphicalGP

_COMPARED_SITES, _FEWEST_LEVELS = 2000, 5
_COPY, _NEAR_COPY = 1e-10, 1e-5

FEWEST_SITES = 5

# Sites, summed over the variables of a clique, or of a part that is not decomposable.
LARGEST_CLIQUE, LARGEST_CYCLE = 6000, 4000
MOST_NEIGHBORS = 200
USUAL_NEIGHBORS = 20
_MATRICES_HELD = 6
_QUICK_WORK = 5e9
_PILOT_NEIGHBORS, _PILOT_SITES = 10, 4096


def _earliest(partitions: Partitions) -> Delayed:
    share = _COMPARED_SITES / partitions.sites
    return task(_by_key, *(task(_before, part, share=share) for part in partitions.tasks()))


def _before(sites: Sites, share: float) -> Sites:
    return sites.take(np.flatnonzero(as_fraction(sites.keys) <= share))


def _by_key(*parts: Sites) -> tuple[IntArray, FloatArray]:
    sites = Sites.in_order(*parts)
    return sites.keys, sites.values[sites.starts, 0]


def check_distinct(names: Sequence[str], each: Sequence[Partitions]) -> list[str]:
    """Copies are refused. Those that differ by little more than rounding get a warning."""
    notes = []
    samples = compute([*map(_earliest, each)])
    for (a, (keys, values)), (b, (others, theirs)) in combinations(enumerate(samples), 2):
        places = np.searchsorted(keys, others).clip(max=len(keys) - 1)
        shared = keys[places] == others
        first, second = values[places[shared]], theirs[shared]
        if len(np.unique(first)) < _FEWEST_LEVELS or not np.ptp(second):
            continue
        first, second = first - first.mean(), second - second.mean()
        unexplained = 1 - (first @ second) ** 2 / ((first @ first) * (second @ second))
        if unexplained < _COPY:
            raise DataError(
                f"{names[a]!r} and {names[b]!r} are copies of one variable: wherever both are "
                "known, one follows from the other. Leave one out."
            )
        if unexplained < _NEAR_COPY:
            notes.append(
                warned(
                    f"{names[a]!r} and {names[b]!r} are nearly copies: one explains all but "
                    f"{unexplained:.1g} of the other's variance. If they are one variable, leave "
                    "one out."
                )
            )
    return notes


def common_scales(each: Sequence[Scales]) -> Scales:
    finest = min(each, key=lambda scales: scales.spacing)
    return replace(finest, extent=max(one.extent for one in each))


@dataclass(frozen=True, eq=False)
class MeasuredVariables:
    """The variables as the model takes them. Each list has an entry for each."""

    labels: list[Labels]
    trends: list[Trend]
    scales: list[Scales]
    partitions: list[Partitions]
    barriers: Barriers | None
    notes: tuple[str, ...]
    digest: str  # Of the observations, the barriers and the reference sites.
    given_reference: FloatArray | None = None

    @property
    def names(self) -> list[str]:
        return [labels.value for labels in self.labels]

    @cached_property
    def whole(self) -> ObservedSites:
        """All their sites, as if of one variable, for what depends on positions alone."""
        partitions = Partitions(
            Persisted(partial(all_parts, self.partitions), recompute=True), "random"
        )
        first = self.labels[0], partitions, self.trends[0]
        return ObservedSites(
            *first, common_scales(self.scales), 0, self.notes, False, self.barriers
        )

    @cached_property
    def variables(self) -> Variables:
        rule = Rule()
        if self.barriers is not None:
            radius = 32 * max(scales.spacing for scales in self.scales)
            rule = VisibleRule(sight_among(self.whole, radius, None))
        sds = [scales.variance**0.5 for scales in self.scales]
        return Variables(self.partitions, self.trends, sds, rule, self.digest)

    @cached_property
    def reference(self) -> ReferenceSet:
        return ReferenceSet.of([variable.sites for variable in self.variables.here])

    @property
    def reference_sites(self) -> FloatArray:
        """Those that the user gave, or else the sites of all the variables."""
        return self.reference.positions if self.given_reference is None else self.given_reference


def measure(model: "GraphicalGP", observations: Observations, budget: Budget) -> MeasuredVariables:
    by_name, domain = {one.name: one for one in observations.variables}, model.domain

    def sites_of(name: str) -> ObservedSites:
        one = observe(by_name[name], observations.roles, model, budget)
        if one.featureless:
            raise DataError(
                f"{name!r} is constant, or equals its trend, so it has no covariance with the "
                "other variables. Leave it out."
            )
        gaps = f"no value of {by_name[name].labels.value!r}."  # Blanks are usual here.
        return replace(one, notes=tuple(note for note in one.notes if not note.endswith(gaps)))

    each = for_each_variable({name: one.labels.value for name, one in by_name.items()}, sites_of)
    for one in each:
        _check_variable(one.labels.value, one, each[0])
    check_same_sensors(each)

    corners = np.vstack(
        [one.partitions.boxes.reshape(-1, one.partitions.boxes.shape[2]) for one in each]
    )
    box = np.array([corners.min(axis=0), corners.max(axis=0)])
    width = max(one.trend.covariates for one in each)
    partitions = [keyed_within(one.partitions, box, width) for one in each]
    near_copies = check_distinct(observations.names, partitions)
    noted: dict[str, list[str]] = {}
    for one in each:
        for note in one.notes:
            noted.setdefault(note, []).append(one.labels.value)
    with Notes(held=True):  # Each variable has given them.
        barriers = None if domain is None else domain._resolve(each[0].labels.space, *box)
    assert not isinstance(barriers, Epochs)  # Those need a clock.
    notes = [*(attributed(note, names, len(each)) for note, names in noted.items()), *near_copies]
    digest = f"{[one.digest for one in each]} {barriers is not None and fingerprint(barriers)}"
    reference = None
    if isinstance(model.reference, ReferenceSites):
        reference, left_out = reference_positions(model.reference, each[0])
        reference = _checked_reference(np.unique(reference, axis=0), box)
        notes, digest = notes + left_out, f"{digest} {sha256(reference.tobytes()).hexdigest()}"
    return MeasuredVariables(
        [one.labels for one in each],
        [one.trend for one in each],
        [one.scales for one in each],
        partitions,
        barriers,
        (*notes,),
        digest,
        reference,
    )


def _checked_reference(positions: FloatArray, box: FloatArray) -> FloatArray:
    """Sites that are all far away would leave the variables independent, without a word."""
    is_near = squared_distance_to_box(positions, box) <= np.square(box[1] - box[0]).sum()
    if is_near.sum() < 3:
        raise DataError("reference has fewer than 3 sites near the data. Check its coordinates.")
    return positions


def _check_variable(name: str, one: ObservedSites, first: ObservedSites) -> None:
    if one.partitions.sites < FEWEST_SITES:
        raise DataError(
            f"{name!r} has too few values: it is known at {one.partitions.sites} sites, and each "
            f"variable needs at least {FEWEST_SITES}. Leave it out, or add data."
        )
    if one.labels.space.spherical != first.labels.space.spherical:
        raise DataError(f"{name!r} is in other coordinates than the rest. Say which with crs=.")


def _collapsed_form(measured: MeasuredVariables, factors: int) -> CollapsedForm:
    variables = measured.variables
    if (most := max(variables.sites)) >= LARGEST_CLIQUE:
        raise DataError(
            f"With {'factors' if factors else 'reference'}= the likelihood is exact, and takes "
            f"under {LARGEST_CLIQUE:,} sites a variable, but one has {most:,}. Merge some with "
            "average=; or leave that setting out, and pass neighbors=20."
        )
    reference = measured.reference_sites
    room = min((LARGEST_CLIQUE - most) // max(factors, 1), LARGEST_CLIQUE // (1 if factors else 2))
    if len(reference) > room:
        raise DataError(
            f"The {'factors' if factors else 'fields'} are held at {len(reference):,} sites, but "
            f"beside a variable's {most:,} there is room for {room:,}. Give reference= a lattice "
            "or a table of no more sites than that."
        )
    form = CollapsedForm(variables, reference, factors)
    check_worker_holds(
        8 * (len(variables) + _MATRICES_HELD) * form.largest**2,
        f"The exact likelihood of {len(variables)} variables on {len(reference):,} sites stays",
        "Give reference= fewer sites, merge observations with average=, or use larger workers.",
    )
    return form


def chosen_form(model: "GraphicalGP", measured: MeasuredVariables) -> tuple[Form, list[str]]:
    """The model's own, but with neighbours where they were left out and are needed; and why."""
    form = form_for(model, measured, model.neighbors)
    if type(form) is not ExactForm or model.neighbors not in (None, "auto"):
        return form, []
    names, sites = measured.names, measured.variables.sites
    pieces: Sequence[Factor] = [_largest_pair(sites)]  # The least that a search must compare.
    if model.graph is not None:
        pieces = VariableGraph(len(names), frozenset(edges_of(model.graph, names, 0))).pieces
    if (excess := _excess(names, sites, pieces)) is None:
        return form, []
    note = f"{excess[0]} So the likelihood with {USUAL_NEIGHBORS} neighbours was chosen."
    return form_for(model, measured, USUAL_NEIGHBORS), [note]


def form_for(
    model: "GraphicalGP", measured: MeasuredVariables, neighbors: int | str | None
) -> Form:
    if is_collapsed(model):
        return _collapsed_form(measured, model.factors)
    variables = measured.variables
    most = max(variables.sites)
    if isinstance(neighbors, str):
        neighbors = None if is_quick(ExactForm(variables), 3) else USUAL_NEIGHBORS
    if measured.barriers is None and (neighbors is None or neighbors >= most - 1):
        return ExactForm(variables)
    neighbors = neighbors or USUAL_NEIGHBORS
    check_neighbors(min(neighbors, most))
    # Enough that no parent's share of them falls short of all its sites.
    return NeighborForm(variables, neighbors if neighbors < most - 1 else most * len(variables))


def neighbors_of(model: "GraphicalGP") -> int:
    """Those that it takes, if it takes any."""
    return USUAL_NEIGHBORS if model.neighbors in (None, "auto") else int(model.neighbors)


def check_neighbors(count: int) -> None:
    if count > MOST_NEIGHBORS:
        raise DataError(
            f"neighbors may be at most {MOST_NEIGHBORS}, or else all the sites where there are no "
            f"barriers, but it comes to {count:,}. About {USUAL_NEIGHBORS} is usually enough."
        )


def pilot_for(measured: MeasuredVariables) -> NeighborForm:
    return NeighborForm(measured.variables, _PILOT_NEIGHBORS, _PILOT_SITES)


def is_quick(form: Form, largest: int) -> bool:
    """Whether graphs with cliques this large can be compared by the exact likelihood."""
    sites = form.variables.sites
    work = len(sites) * dense_work(min(largest, len(sites)) * max(sites))
    return isinstance(form, ExactForm) and work < _QUICK_WORK


def check_exact(
    names: Sequence[str],
    sites: Sequence[int],
    pieces: Sequence[Factor],
    remedy: str = f"Pass neighbors={USUAL_NEIGHBORS}.",
) -> None:
    if (excess := _excess(names, sites, pieces)) is not None:
        text, size = excess
        raise DataError(
            f"{text} Each step would take an estimated {8 * _MATRICES_HELD * size**2 / 2**30:,.1f} "
            f"GiB of memory and {size**3:.1g} operations. {remedy}"
        )


def _excess(
    names: Sequence[str], sites: Sequence[int], pieces: Sequence[Factor]
) -> tuple[str, int] | None:
    """The largest piece that the exact likelihood cannot take: a sentence, and its size."""
    for members, _, gaps in sorted(pieces, key=lambda f: -sum(sites[i] for i in f.members)):
        size, limit = sum(sites[i] for i in members), LARGEST_CYCLE if gaps else LARGEST_CLIQUE
        if size > limit:
            what = "part of the graph that is not decomposable," if gaps else "clique"
            return (
                f"The {what} {listed([names[i] for i in sorted(members)], limit=6)} is too large "
                f"for the exact likelihood: it has {size:,} values, against a limit of {limit:,}."
            ), size
    return None


def _largest_pair(sites: Sequence[int]) -> Factor:
    return Factor(tuple(sorted(range(len(sites)), key=lambda i: -sites[i])[:2]))


def largest_exact_clique(names: Sequence[str], sites: Sequence[int], wanted: int) -> int:
    """The most variables that a search may join. Even a pair may be refused."""
    order = sorted(range(len(sites)), key=lambda i: -sites[i])
    check_exact(names, sites, [_largest_pair(sites)])
    sizes = range(2, wanted + 1)
    return max(k for k in sizes if sum(sites[i] for i in order[:k]) <= LARGEST_CLIQUE)


def completion_note(names: Sequence[str], graph: VariableGraph, why: str) -> str:
    added = [f"{names[a]}~{names[b]}" for a, b in sorted(graph.completed().edges - graph.edges)]
    return (
        f"The graph is not decomposable, as {why} needs, so {len(added):,} "
        f"edge{' was' if len(added) == 1 else 's were'} added to it: {listed(added, limit=5)}."
    )
