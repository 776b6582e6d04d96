"""A latent model joined to its data: the responses' rows, the graph and the pieces."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, widened
from bigspatial.covariance.kernels import Kernel, Matern, joined
from bigspatial.covariance.parameters import Parameters, Scales, Values
from bigspatial.engine.latent.blocks import BlockTree, dissect, leaves_of
from bigspatial.engine.latent.pieces import groups_of, referenced_piece, split_pieces
from bigspatial.engine.latent.prediction import bare_partitions
from bigspatial.engine.latent.windows import Windows, given_window_size
from bigspatial.engine.partitions import Partitions, partition
from bigspatial.engine.rows import BoundedRows, distinct_days, marked
from bigspatial.engine.sizing import NO_FIT, capacity, check_cluster_holds
from bigspatial.engine.survey import Rows, row_tasks
from bigspatial.engine.tasks import Persisted, compute, task
from bigspatial.errors import DataError
from bigspatial.gaussian.latent.families import BY_NAME
from bigspatial.gaussian.latent.laplace import EXACT_NODES, MoralGraph
from bigspatial.gaussian.latent.pieces import FieldLayout
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.geometry.barriers import Barriers, Epochs
from bigspatial.inference.priors import beta_prior_for
from bigspatial.solvers.arguments import ReferenceSites, kernel_in_units, transform_of
from bigspatial.solvers.kernel_values import in_time
from bigspatial.solvers.latent.family_parameters import FamilyParameters
from bigspatial.solvers.latent.parameters import FieldParameters, LatentParameters, column_spreads
from bigspatial.solvers.latent.support import checked_level, on_link_scale, on_robust_scale
from bigspatial.solvers.motion import first_velocities
from bigspatial.solvers.observations import Labels, Observations, ObservedVariable
from bigspatial.solvers.reference import reference_positions
from bigspatial.solvers.sites import ObservedSites, check_same_sensors, observe, place_in_domain
from bigspatial.solvers.trends import column_names
from bigspatial.space.points import sides_key

if TYPE_CHECKING:
    from bigspatial.models.conditional import NeighborModel

# Of a piece's pattern. A chain holds four arrays of floats of this size.
_USUAL_ENTRIES, MOST_ENTRIES = 5e7, 4e8
_SMALL_ENTRIES = 3e5
_MOST_EXACT_WORK = 2e9  # Entries times slots: what finding the moral graph takes.

MOST_TIMES, MOST_FIELDS = 100, 8


@dataclass(frozen=True, eq=False)
class Responses:
    labels: tuple[Labels, ...]  # One for each response.
    scales: tuple[Scales, ...]
    size: str | None  # The variable of trials or exposure.

    def prefix(self, response: int) -> str:
        return f"{self.labels[response].value}." * (len(self.labels) > 1)


class LatentStart(NamedTuple):
    """What is taken over from an earlier fit."""

    kernel: Kernel | None  # None if the model has its own.
    values: Values


class LatentProblem:
    start: LatentStart | None = None

    def __init__(
        self,
        model: "NeighborModel",
        observed: ObservedSites,
        layout: FieldLayout,
        naming: Responses,
        reference: ObservedSites | None,
    ) -> None:
        self.model, self.observed, self.layout, self.naming = model, observed, layout, naming
        self.reference, self.conditioning = reference, model._conditioning(reference or observed)
        self._neighbors = min(model.neighbors, self.conditioning.partitions.sites)
        structure = layout.structure
        self._slots = structure.parents(np.zeros((1, self._neighbors), dtype=np.int32)).shape[2]
        self._entries_a_site = structure.depth * self._slots
        self.sites = observed.partitions.sites + (reference.partitions.sites if reference else 0)
        self.groups = [range(len(self.conditioning.partitions.outlines))]
        if reference is None and self._neighbors < self.sites - 1:
            self.groups = groups_of(observed.partitions, _USUAL_ENTRIES / self._entries_a_site)
        self._whole, self._split = Persisted(self._make_whole), Persisted(self._make_split)
        self._moral = Persisted(self._make_moral)
        self._bare: dict[int, Partitions] = {}

    @cached_property
    def notes(self) -> tuple[str, ...]:
        return (*(self.reference or self.observed).notes, *self.conditioning.notes())

    @property
    def small(self) -> bool:
        """Whether a sparse Cholesky factor is cheap enough to be taken without being asked for."""
        return len(self.groups) == 1 and self.sites * self._entries_a_site <= _SMALL_ENTRIES

    @cached_property
    def is_factored(self) -> bool:
        """Whether a fit takes that factor. If not, it goes by `windows`."""
        if self.sites > (given_window_size() or math.inf):
            return False
        nodes = self.sites * self.layout.structure.depth
        return nodes <= EXACT_NODES or self.sites * self._entries_a_site <= _SMALL_ENTRIES

    @cached_property
    def windows(self) -> Windows:
        conditioning = self.conditioning
        graph = conditioning.partitions, conditioning.graph(), conditioning.metric
        can_be_cut = self.reference is None and self._neighbors < self.sites - 1
        return Windows(*graph, self.layout, self._entries_a_site, self._whole, can_be_cut)

    def check_room(self, chains: int, fields: int) -> None:
        """The chains' states change at every step, so no scratch can stand in for memory."""
        a_site = (
            self._entries_a_site * (12 + 32 * chains) + 8 * fields * self.layout.structure.depth
        )
        check_cluster_holds(
            self.sites * a_site,
            f"The states of {chains} chain{'s' * (chains > 1)} over {self.sites:,} sites stay",
            "Add workers, or use fewer chains or neighbors.",
        )

    def pieces(self) -> list[Delayed]:
        return self._split.tasks() if len(self.groups) > 1 else [self.whole()]

    def blocks(self) -> BlockTree:
        """For chains. A model that is small, complete or on reference sites is one block."""
        partitions = self.conditioning.partitions
        leaves = leaves_of(partitions, self._entries_a_site, _USUAL_ENTRIES / self._entries_a_site)
        if len(leaves) == 1 or self.reference is not None or self._neighbors >= self.sites - 1:
            return BlockTree.whole(self.whole(), partitions)
        return dissect(partitions, self.conditioning.graph().tasks(), leaves, self.layout)

    @property
    def entries(self) -> int:
        """Of the prior's sparse root."""
        return self.sites * self._entries_a_site

    def whole(self) -> Delayed:
        """The model in one piece."""
        return self._whole.tasks()[0]

    def moral(self) -> Delayed:
        """The `MoralGraph` of that piece."""
        if self.sites * self._entries_a_site * self._slots > _MOST_EXACT_WORK:
            raise self._too_large(f"{self.sites:,} sites with {self._slots} parents a node")
        moral = self._moral.tasks()[0]
        needed, available = compute([task(_factor_bytes, moral)])[0], capacity().per_worker
        if needed > available:
            raise self._too_large(
                f"{needed / 2**30:.1f} GiB, where a worker has {available / 2**30:.1f}"
            )
        return moral

    def bare_sites(self, covariates: int) -> Partitions:
        """Those that targets are kriged from. See `bare_partitions`."""
        if covariates not in self._bare:
            self._bare[covariates] = bare_partitions(self.conditioning.partitions, covariates)
        return self._bare[covariates]

    def _too_large(self, what: str) -> DataError:
        return DataError(
            f"The latent model's sparse Cholesky factor is too large for one task ({what}). Use "
            'fewer neighbors, or sample with sampler="chromatic", which needs no such factor.'
            + " With censored='half' the model need not be latent."
            * self.layout.censored
        )

    def _make_split(self) -> list[Delayed]:
        return split_pieces(self.conditioning.graph().tasks(), self.groups, self.layout)

    def _make_whole(self) -> list[Delayed]:
        if self.sites * self._entries_a_site > MOST_ENTRIES:
            raise DataError(
                f"This needs all {self.sites:,} sites in one task, which can take "
                f"{MOST_ENTRIES / self._entries_a_site:,.0f}. Use fewer neighbors, fields or times."
            )
        patches = self.conditioning.graph().tasks()
        if self.reference is None:
            return split_pieces(patches, [range(len(patches))], self.layout)
        rule, observed = self.conditioning.rule.task(), self.observed.partitions
        return [referenced_piece(patches, observed, rule, self._neighbors, self.layout)]

    def _make_moral(self) -> list[Delayed]:
        return [task(MoralGraph, self.whole())]

    def coefficient_names(self) -> dict[str, list[str]]:
        """For each key of `params` that holds coefficients."""
        each, days = {}, self.layout.days
        for response, labels in enumerate(self.naming.labels):
            names = column_names(self.layout.trends[response], labels.covariates)
            if labels.clock is not None and days is not None:
                names = [f"{name}[{labels.clock.describe(day)}]" for day in days for name in names]
            each[self.naming.prefix(response) + "beta"] = names
        return each

    def kernels(self) -> list[Kernel]:
        """Those to choose among."""
        given = kernel_in_units(self.model.kernel, self.observed.labels.space)
        if given is not None and given.parts:
            return [given]
        if self.start is not None and self.start.kernel is not None:
            return [self.start.kernel]
        usual: list[Kernel] = [Matern(nu=nu) for nu in (0.5, 1.5)[: 1 + self.small]]
        return [in_time(k, given) for k in usual] if self.observed.scales.step else usual

    def unknowns(self, kernel: Kernel, beta_prior: NormalPrior | None = None) -> LatentParameters:
        """With no `beta_prior` it is flat."""
        model, naming, layout = self.model, self.naming, self.layout
        nugget = model.nugget if layout.kind.link == "identity" else 0.0
        given_parameters = {name: getattr(model, name) for name in layout.kind.parameters}
        fields, families, drifts = [], [], {}
        for response, (scales, trend) in enumerate(zip(naming.scales, layout.trends, strict=True)):
            prefix, own = naming.prefix(response), Parameters(kernel, nugget, scales)
            covariates = naming.labels[response].covariates
            fields.append(FieldParameters(prefix[:-1] or "intercept", prefix, own, True))
            mean = math.exp(trend.level) if layout.kind.link == "log" else 1.0
            families.append(FamilyParameters(prefix, given_parameters, mean))
            for column in layout.varying:
                name = covariates[column]
                per_unit = replace(scales, variance=scales.variance / trend.spreads[column] ** 2)
                given = model.varying[name] if isinstance(model.varying, Mapping) else None
                shape = kernel_in_units(given, self.observed.labels.space) or _unscaled(kernel)
                slope = _without_noise(shape, per_unit)
                fields.append(FieldParameters(prefix + name, f"{prefix}{name}.", slope))
            for name, spread in zip(
                column_names(trend, covariates), column_spreads(trend), strict=True
            ):
                drifts[f"{prefix}{name}.drift"] = float(scales.variance / spread**2)
        beta_prior = beta_prior or NormalPrior.flat(layout.by_time.size)
        if not model.dynamic:
            return LatentParameters(fields, layout, {}, beta_prior, families)
        is_full = model.drift == "full"
        if is_full and len(drifts) > MOST_FIELDS:
            raise DataError(
                f'drift="full" correlates at most {MOST_FIELDS} coefficients, but there are '
                f"{len(drifts)}. Use fewer covariates, or leave drift out."
            )
        return LatentParameters(
            [*map(_initial, fields), *fields], layout, drifts, beta_prior, families, is_full
        )

    def beta_prior(self, precision: float, given: object = None) -> NormalPrior:
        """On the first time's coefficients. Those that are not `given` have this `precision`."""
        layout, naming, first = self.layout, self.naming, self.layout.by_time[0]
        prior, description = NormalPrior.flat(layout.by_time.size), ""
        if given is not None:
            names = [
                (naming.prefix(response), name)
                for response, (trend, labels) in enumerate(
                    zip(layout.trends, naming.labels, strict=True)
                )
                for name in column_names(trend, labels.covariates)
            ]
            matrix, offset = layout.to_user_units()
            prior, covered = beta_prior_for(given, names, matrix[first], offset[first])
            first, description = np.delete(first, covered), f"{prior.description}; otherwise "
        if not (precision and len(first)):
            return prior
        rest = NormalPrior.about_zero(np.eye(layout.by_time.size)[first] * precision**0.5)
        description += f"norm(0, {precision**-0.5:g}), for standardised columns"
        return replace(prior.times(rest), description=description)


def _without_noise(kernel: Kernel, scales: Scales) -> Parameters:
    return Parameters(kernel, 0.0, replace(scales, sensors=(), scale_error=False))


def _initial(step: FieldParameters) -> FieldParameters:
    """The field to which a dynamic model adds those steps."""
    own = _without_noise(_unscaled(step.parameters.kernel), step.parameters.scales)
    return FieldParameters(step.name, f"{step.prefix}initial.", own)


def _unscaled(kernel: Kernel) -> Kernel:
    """With its variance left to the data, for a field of another size or in other units."""
    return joined([replace(part, variance=None) for part in kernel.parts])


def _factor_bytes(moral: MoralGraph) -> int:
    return 2 * moral.analysis.factor_bytes


def latent_problem(
    model: "NeighborModel", observations: Observations, start: LatentStart | None = None
) -> LatentProblem:
    roles, counted = observations.roles, BY_NAME[model.family].link != "identity"
    named, size = roles.covariates, roles.size
    _check_noise(model, roles.error)
    _check_fields(model, len(observations.variables))
    each, levels = [], []
    for variable in observations.variables:
        level = checked_level(model.family, variable, size) if counted else 0.0
        one = observe(variable, roles, model, NO_FIT, order=model.order)
        if one.featureless and not BY_NAME[model.family].is_count:
            raise DataError(f"{variable.name!r} has no field to find. Use the response model.")
        each.append(on_robust_scale(one) if model.family == "student" else one)
        levels.append(level)
    check_same_sensors(each)
    if counted:
        each = [on_link_scale(model.family, *pair, size) for pair in zip(each, levels, strict=True)]

    kernel, known = (start.kernel or model.kernel, start.values) if start else (model.kernel, {})
    velocity = first_velocities(each[0], kernel, known)[0]  # The one graph follows it.
    each = [replace(one, scales=replace(one.scales, velocity=velocity)) for one in each]

    days = _days(each) if model.dynamic else None
    if model.dynamic:
        each = [replace(one, scales=replace(one.scales, step=0.0, duration=0.0)) for one in each]
    censored = any(one.labels.censored for one in each)
    marks = {"days": days, "counted": counted, "sized": bool(size)}
    observed = _stacked(model, each, observations.variables if censored else (), marks)
    varying = tuple(map(each[0].labels.covariates.index, model.varying))
    layout = FieldLayout(model.family, tuple(one.trend for one in each), varying, days, censored)
    naming = Responses(tuple(one.labels for one in each), tuple(one.scales for one in each), size)
    reference = None
    if isinstance(model.reference, ReferenceSites):
        reference = _reference(model, model.reference, observed, len(named))
    problem = LatentProblem(model, observed, layout, naming, reference)
    problem.start = start
    return problem


def _stacked(
    model: "NeighborModel",
    each: list[ObservedSites],
    bounded: Sequence[ObservedVariable],
    marks: dict[str, Any],
) -> ObservedSites:
    """`bounded` are all the variables, if any of them is censored."""
    barriers, chunks, count = _stacked_rows(model, each, bounded, marks)
    again = partial(_stacked_chunks, model, each, bounded, marks)
    partitions, survey = partition(chunks, count, model.order, again=again)
    notes = [f"{one.labels.value}: " * (len(each) > 1) + note for one in each for note in one.notes]
    return replace(
        each[0], partitions=partitions, barriers=barriers, digest=survey.digest, notes=(*notes,)
    )


def _stacked_rows(
    model: "NeighborModel",
    each: list[ObservedSites],
    bounded: Sequence[ObservedVariable],
    marks: dict[str, Any],
) -> tuple[Barriers | Epochs | None, list[Delayed], int]:
    """The barriers, every response's rows, and their number."""
    width = max(one.trend.covariates for one in each)
    bounds: list[Any] = [_bounds(model, variable) for variable in bounded] or [None] * len(each)
    chunks = [
        task(marked, part, bounds[response], response=response, width=width, **marks)
        for response, one in enumerate(each)
        for part in one.partitions.tasks()
    ]
    barriers, labels = each[0].barriers, each[0].labels
    if model.domain is not None and len(each) > 1:  # Each has those round its own sites only.
        return place_in_domain(model.domain, labels.space, chunks, labels.clock)[:3]
    return barriers, chunks, sum(one.partitions.observations for one in each)


def _bounds(model: "NeighborModel", variable: ObservedVariable) -> Delayed:
    points, labels = variable.points, variable.labels
    if (key := sides_key(points, labels.value)) is None:
        return task(BoundedRows.join)
    transform = transform_of(model, variable.name)
    chunks = row_tasks(points, labels.space, [labels.value, key], None, transform)
    return task(BoundedRows.join, *(task(BoundedRows.of, chunk) for chunk in chunks))


def _stacked_chunks(*arguments: Any) -> list[Delayed]:
    return _stacked_rows(*arguments)[1]


def _check_noise(model: "NeighborModel", error: object) -> None:
    is_added = BY_NAME[model.family].link == "identity"
    if not is_added and error is not None:
        raise DataError(
            f'error= holds sds of noise that is added, which family="{model.family}" lacks. Leave '
            "it out. Counts take trials= or exposure=."
        )
    if is_added and model.nugget == 0 and error is None:
        raise DataError(
            "With nugget=0 the field is observed exactly, and nothing is latent. Let the nugget "
            "be estimated, or use the response model (latent=False)."
        )


def _check_fields(model: "NeighborModel", responses: int) -> None:
    fields = responses * (1 + len(model.varying))
    if fields > MOST_FIELDS:
        raise DataError(
            f"These values and varying slopes make {fields} fields, and at most {MOST_FIELDS} can "
            "be coregionalised. Use fewer, or bs.GraphicalGP for many variables."
        )


def _days(responses: list[ObservedSites]) -> FloatArray:
    parts = [part for observed in responses for part in observed.partitions.tasks()]
    each = [task(distinct_days, part, most=MOST_TIMES) for part in parts]
    days = np.unique(np.concatenate(compute(each)))
    if not 2 <= len(days) <= MOST_TIMES:
        raise DataError(
            f"A dynamic model takes 2 to {MOST_TIMES} distinct times, but the data have "
            f"{'one' if len(days) < 2 else 'more'}. Round them, or use a bs.SpaceTime kernel."
        )
    if any(isinstance(observed.barriers, Epochs) for observed in responses):
        raise DataError("A dynamic model's barriers cannot change. Use a bs.SpaceTime kernel.")
    return days


def _reference(
    model: "NeighborModel", given: ReferenceSites, observed: ObservedSites, covariates: int
) -> ObservedSites:
    """The reference sites, as if they had been observed."""
    positions, notes = reference_positions(given, observed)
    if len(np.unique(positions, axis=0)) < 3:
        raise DataError("reference has fewer than 3 sites, barriers apart. Check its coordinates.")
    kept = len(positions)
    rows = Rows(
        widened(positions, observed.labels.width),
        np.zeros((kept, covariates + 3)),
        np.zeros(kept),
        np.arange(kept),
    )
    partitions = partition([task(Rows, **vars(rows))], kept, model.order)[0]
    return replace(observed, partitions=partitions, notes=(*observed.notes, *notes))
