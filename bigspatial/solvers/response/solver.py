"""The response model's solver."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bigspatial.covariance.kernels import Kernel
from bigspatial.covariance.parameters import Parameters, Values
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.likelihood import Likelihood
from bigspatial.engine.patterns import MappedPatterns
from bigspatial.engine.sizing import Budget, conditional_costs
from bigspatial.errors import DataError, Notes
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.inference.chains import Schedule, with_angles_unwrapped
from bigspatial.inference.priors import (
    Priors,
    beta_prior_for,
    checked_priors,
    describe_beta_prior,
    describe_prior,
)
from bigspatial.solvers.arguments import (
    is_auto,
    kernel_in_units,
    refuse_patterns,
    refuse_uneven,
    with_settings,
)
from bigspatial.solvers.conditioning import MOST_NEIGHBORS, Conditioning
from bigspatial.solvers.features import Feature
from bigspatial.solvers.interface import Solver, Workload
from bigspatial.solvers.kernel_values import taken_over
from bigspatial.solvers.neighbor_graph import lend_graph
from bigspatial.solvers.observations import Observations
from bigspatial.solvers.records import (
    StoredRecord,
    restored_errors,
    restored_kernel,
    restored_prior,
    restored_sites,
    restored_surfaces,
    stacked_chains,
    tupled,
)
from bigspatial.solvers.response.estimation import (
    ResponseEstimate,
    ResponseReport,
    estimate,
)
from bigspatial.solvers.response.field import ResponseField, ResponsePosterior, field_at
from bigspatial.solvers.response.kernel_choice import Candidate, kernel_ladder, tries_motion
from bigspatial.solvers.response.migration import as_begun, old_width
from bigspatial.solvers.response.patterns import with_patterns
from bigspatial.solvers.response.sampler import (
    ResponseDraws,
    conjugate_prior,
    sample_conjugate,
    sample_response,
)
from bigspatial.solvers.sites import observe
from bigspatial.solvers.stored_patterns import restored_patterns
from bigspatial.solvers.trends import column_names, trend_name

if TYPE_CHECKING:
    from bigspatial.models.conditional import ConditionalModel


class ResponseSolver(Solver):
    model: "ConditionalModel"
    chooses_trend = True  # Together with the kernel, from the same sums.
    supports = frozenset(
        {
            *(Feature.TIME, Feature.WINDOW, Feature.SENSOR, Feature.SHARED_ERROR, Feature.AVERAGE),
            *(Feature.START, Feature.NEIGHBOR_GRAPH, Feature.NEIGHBORS, Feature.LOCAL_PARAMETERS),
            *(Feature.SAMPLE, Feature.CONJUGATE, Feature.BETA_PRIOR),
            Feature.DEPTH,
        }
    )

    def maximize(self) -> ResponseField:
        conditioning, found, _ = self._estimate(None)
        return ResponseField.of(self.model, conditioning, found)

    def sample(self, schedule: Schedule) -> ResponsePosterior:
        model = self.model
        refuse_uneven(model.uneven, "sample")
        refuse_patterns(model.patterns, "sample")
        priors = checked_priors(model.kernel, model.nugget)
        task = f" {priors} {schedule.warmup} {schedule.chains} {schedule.seed} {schedule.conjugate}"
        if schedule.beta_prior is not None:
            if schedule.conjugate:
                raise DataError(
                    "The conjugate model's prior on beta is flat. Leave one of the two out."
                )
            task += describe_beta_prior(schedule.beta_prior)
        return _posterior(model, *self._estimate(schedule, task), schedule)

    def _estimate(
        self, schedule: Schedule | None, task: str = ""
    ) -> tuple[Conditioning, ResponseEstimate, Checkpoint | None]:
        """`task` describes whatever else the checkpoint must match."""
        model, reuse, roles = self.model, self.reuse, self.observations.roles
        if roles.shared_error is not None:
            refuse_uneven(model.uneven, "A model with a shared error")
        trend, begin, chosen = self._started()
        budget = Budget.of(min(model.neighbors, MOST_NEIGHBORS), reuse.checkpoint)
        (variable,) = self.observations.variables
        observed = observe(variable, roles, model, budget, order=model.order, trend=trend)
        if schedule is None:
            observed = with_patterns(self._wanted_patterns(), observed, trend)
        kernel = kernel_in_units(model.kernel, observed.labels.space)
        conditioning = model._conditioning(observed)
        if reuse.neighbor_graph is not None:
            lend_graph(reuse.neighbor_graph, conditioning)
        checkpoint = None
        if reuse.checkpoint is not None:
            made_by = (
                conditioning.identity() | conditioning.resolved(),
                conditioning.metric.tolist(),
            )
            digests = f"{observed.digest} {observed.partitions.site_digest}"
            digests += " patterns" * (observed.patterns is not None)
            digests += " scale_error" * observed.labels.scale_error
            digests += f" {observed.trend.precisions}" * bool(observed.trend.precisions)
            job = f"{model!r} {kernel} {digests} {made_by}{task}" + f" {begin}" * bool(begin)
            checkpoint = Checkpoint.open(reuse.checkpoint, job)
        chooses, is_old = trend == "auto", False
        if schedule is not None and (width := old_width(checkpoint)):
            if chooses and len(observed.trend.axes):
                with Notes(held=True):  # They were given above.
                    observed = observe(
                        variable, roles, model, budget, order=model.order, trend="linear"
                    )
            observed, kernel = as_begun(observed, chosen or kernel, model.nugget, width, chooses)
            chooses, is_old = False, True
        ladder = kernel_ladder(observed, kernel, model.nugget, chosen)
        if schedule is not None and schedule.conjugate:  # It takes no sum.
            ladder = [one for one in ladder if len(one.prefixes) == 1] or ladder
        how = model._uses_sgd, begin, tries_motion(kernel, ladder)
        found = estimate(observed, ladder, chooses, conditioning, checkpoint, *how)
        if is_old:
            found = replace(found, field=replace(found.field, trend=observed.trend))
        return conditioning, found, checkpoint

    def _wanted_patterns(self) -> object:
        """A start's estimates suit only a fit that makes the same choice."""
        start = self.reuse.start
        if is_auto(self.model.patterns) and isinstance(start, ResponseField):
            is_patterned = start.observed.patterns is not None
            return is_patterned and "auto"
        return self.model.patterns

    def _started(self) -> tuple[str, Values | None, Kernel | None]:
        """The trend, the start's values, and any kernel to take over from it."""
        model, start = self.model, self.reuse.start
        if not isinstance(start, ResponseField):
            return model.trend, None, None
        earlier, kernel = start.estimate, start.estimate.parameters.kernel
        trend = trend_name(earlier.field.trend) if model.trend == "auto" else model.trend
        return trend, earlier.values, taken_over(model.kernel, kernel)

    @staticmethod
    def restore(model: "ConditionalModel", record: StoredRecord) -> ResponseField:
        header, said = record.header, tupled(record.header["report"])
        observed = restored_sites(record, model.order, said["notes"])
        if header.get("patterns"):
            learnt = restored_patterns(record.group("patterns"))
            mapped = MappedPatterns.given(observed.partitions, observed.layers, learnt)
            observed = replace(observed, partitions=mapped.residuals(), patterns=mapped)
        said["standard_errors"] = restored_errors(said["standard_errors"])
        said["candidates"] = tuple(Candidate(**line) for line in said["candidates"])
        report, kernel = ResponseReport(**said), restored_kernel(header["kernel"])
        assert kernel is not None
        parameters, trend = Parameters(kernel, model.nugget, observed.scales), observed.trend
        surfaces = restored_surfaces(record.group("surfaces")) if header["uneven"] else None
        field = FittedField(
            replace(parameters.covariance(header["values"], header["jitter"]), uneven=surfaces),
            trend,
            np.array(header["beta"], dtype=float),
            np.reshape(header["beta_covariance"], (trend.size, trend.size)),
            np.array(header["metric"]),
        )
        if "reference" in report.resolved:
            model = with_settings(model, reference=report.resolved["reference"])
        conditioning = with_settings(model, **report.resolved)._conditioning(observed)
        conditioning.graph(field.metric)
        found = ResponseEstimate(parameters, header["values"], field, report)
        if not header["sampled"]:
            return ResponseField(model, conditioning, found)
        group = record.group("draws")
        draws = ResponseDraws(**stacked_chains(group))
        found = replace(found, beta_prior=restored_prior(group.header.get("beta_prior")))
        return ResponsePosterior(model, conditioning, found, draws, group.header["priors"])

    @staticmethod
    def workload(
        model: "ConditionalModel", sample: Observations, more: float, checkpointed: bool
    ) -> Workload:
        count, neighbors = round(more * sample.count), min(model.neighbors, MOST_NEIGHBORS)
        is_rough = getattr(model, "likelihood", None) == "chordal"  # Cliques grow with the data.
        return Workload(model, conditional_costs(count, neighbors, checkpointed), more, is_rough)


def _posterior(
    model: "ConditionalModel",
    conditioning: Conditioning,
    start: ResponseEstimate,
    checkpoint: Checkpoint | None,
    schedule: Schedule,
) -> ResponsePosterior:
    observed, parameters = conditioning.observed, start.parameters
    if observed.featureless:
        raise DataError("Values without any variation have no posterior to sample. Use fit.")
    if schedule.beta_prior is not None:
        start = _under_prior(start, schedule.beta_prior, observed.labels.covariates)
    likelihood = Likelihood(conditioning.factors(), start.field.trend)
    if schedule.conjugate:
        prior = conjugate_prior(parameters, observed.labels.error is not None)
        chains = sample_conjugate(likelihood, parameters, prior, start.values, schedule)
        described = {"variance": describe_prior(prior)}
        described |= {"nugget": "in proportion to the variance"} if start.values["nugget"] else {}
    else:
        priors = Priors(parameters, start.beta_prior)
        chains = sample_response(likelihood, parameters, priors, start.values, schedule, checkpoint)
        described = priors.descriptions

    chains = replace(chains, values=with_angles_unwrapped(chains.values, start.values))
    medians = dict(zip(start.values, np.median(chains.values, axis=(0, 1)).tolist(), strict=True))
    medians = parameters.decode(parameters.encode(medians)) if _has_cosine(medians) else medians
    field = field_at(conditioning, start, medians)
    with Notes(held=True):  # The fit gave them.
        notes = [*observed.notes, *conditioning.notes()]
    report = replace(start.report, notes=tuple(notes), candidates=())
    estimate = ResponseEstimate(parameters, medians, field, report, start.beta_prior)
    return ResponsePosterior(model, conditioning, estimate, chains, described)


def _under_prior(
    start: ResponseEstimate, given: object, covariates: Sequence[str]
) -> ResponseEstimate:
    """A level that is fitted over the area would overrule the prior, so that is left out."""
    trend = replace(start.field.trend, balance=None, patchiness=None)
    names = [("", name) for name in column_names(trend, covariates)]
    prior = beta_prior_for(given, names, *trend.to_user_units())[0]
    return replace(start, field=replace(start.field, trend=trend), beta_prior=prior)


def _has_cosine(values: dict[str, float]) -> bool:
    """Medians taken one by one could break its bound on range × frequency."""
    return any(name.endswith("frequency") for name in values)
