"""The latent model's solver."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.latent.blocks import BlockTree
from bigspatial.engine.latent.prediction import kept_for_good
from bigspatial.engine.latent.windows import with_window_costs
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.sizing import conditional_costs
from bigspatial.engine.tasks import compute, ordered_sum, persist, task
from bigspatial.errors import DataError
from bigspatial.gaussian.latent.frames import Method
from bigspatial.gaussian.latent.moves import BlockState, RunningSums
from bigspatial.gaussian.latent.pieces import FieldLayout, LatentSetting
from bigspatial.gaussian.latent.prediction import KnownNodes
from bigspatial.inference.chains import Schedule, run_chains, with_angles_unwrapped
from bigspatial.inference.priors import checked_priors, describe_beta_prior
from bigspatial.solvers.conditioning import MOST_NEIGHBORS
from bigspatial.solvers.features import Feature
from bigspatial.solvers.interface import Solver, Workload
from bigspatial.solvers.kernel_values import taken_over
from bigspatial.solvers.latent.chains import BatchRunner, LatentTransition
from bigspatial.solvers.latent.family_parameters import checked_family_priors
from bigspatial.solvers.latent.field import (
    LaplaceField,
    LatentDraws,
    LatentEstimate,
    LatentField,
    LatentPosterior,
    fit_latent,
    medians_of,
)
from bigspatial.solvers.latent.parameters import LatentPriors
from bigspatial.solvers.latent.problem import LatentProblem, LatentStart, Responses, latent_problem
from bigspatial.solvers.latent.sampler import Stepper
from bigspatial.solvers.latent.saved_runs import Run, SavedRun, record
from bigspatial.solvers.latent.start import (
    ChainSetup,
    ChainStart,
    find_start,
    first_chains,
    priors_of,
)
from bigspatial.solvers.neighbor_graph import lend_graph
from bigspatial.solvers.observations import Observations
from bigspatial.solvers.records import (
    StoredRecord,
    checked_sites,
    restored,
    restored_errors,
    restored_kernel,
    restored_prior,
    restored_sites,
    stacked_chains,
)

if TYPE_CHECKING:
    from bigspatial.models.conditional import NeighborModel

# Fields kept for prediction, over all the chains: more where they are small.
_MOST_FIELDS, _FEWEST_FIELDS, _FIELD_ENTRIES = 512, 128, 2**25
_STATE_BYTES = 200  # In a file, for a node: two states of each chain are there at once.


class LatentSolver(Solver):
    model: "NeighborModel"
    title = "The latent model"
    supports = frozenset(
        {
            *(Feature.SEVERAL_VALUES, Feature.COUNTS, Feature.TIME, Feature.NEIGHBOR_GRAPH),
            *(Feature.SENSOR, Feature.AVERAGE, Feature.START, Feature.BETA_PRIOR),
            *(Feature.NEIGHBORS, Feature.COEFFICIENTS, Feature.SAMPLE, Feature.SAMPLER),
            *(Feature.DEPTH, Feature.CENSORED),
        }
    )

    def maximize(self) -> LaplaceField:
        problem = self.problem()
        return fit_latent(problem, self._checkpoint(problem, "fit"))

    def sample(self, schedule: Schedule) -> LatentPosterior:
        model = self.model
        slopes = model.varying.values() if isinstance(model.varying, Mapping) else ()
        priors = [checked_priors(kernel, model.nugget) for kernel in (model.kernel, *slopes)]
        if own := checked_family_priors(model):
            priors.append(own)
        if schedule.beta_prior is not None:
            priors.append([describe_beta_prior(schedule.beta_prior)])
        problem = self.problem()
        task = priors, schedule.sampler, schedule.warmup, schedule.chains, schedule.seed
        return sample_latent(problem, schedule, self._checkpoint(problem, task))

    def problem(self) -> LatentProblem:
        earlier, start = self.reuse.start, None
        if isinstance(earlier, LatentField):
            start = LatentStart(taken_over(self.model.kernel, earlier.kernel), earlier.values)
        problem = latent_problem(self.model, self.observations, start)
        if self.reuse.neighbor_graph is not None:
            lend_graph(self.reuse.neighbor_graph, problem.conditioning)
        return problem

    def _checkpoint(self, problem: LatentProblem, task: object) -> Checkpoint | None:
        if self.reuse.checkpoint is None:
            return None
        conditioning = problem.conditioning
        digests = problem.observed.digest, conditioning.partitions.site_digest
        job = f"{self.job_name} {digests} {conditioning.identity()} {problem.groups} {task}"
        if (days := problem.layout.days) is not None:  # The rows hold only their ranks.
            job += f" {days.tolist()}"
        if problem.start is not None:
            job += f" {problem.start}"
        return Checkpoint.open(self.reuse.checkpoint, job)

    @staticmethod
    def restore(model: "NeighborModel", record: StoredRecord) -> LatentField:
        header, said = record.header, record.header["outcome"]
        observed, reference = restored_sites(record, model.order, header["notes"]), None
        if header["referenced"]:
            sites = Partitions(record.group("reference").parts(checked_sites), model.order)
            reference = replace(observed, partitions=sites)
        labels, trends, scales = zip(*map(restored, header["responses"]), strict=True)
        days = None if header["days"] is None else np.array(header["days"], dtype=float)
        varying = tuple(map(labels[0].covariates.index, model.varying))
        layout = FieldLayout(
            model.family, trends, varying, days, any(one.censored for one in labels)
        )
        responses = Responses(labels, scales, header["size"])
        problem = LatentProblem(model, observed, layout, responses, reference)
        kernel = restored_kernel(header["kernel"])
        assert kernel is not None
        prior = restored_prior(header.get("beta_prior"))
        unknowns = problem.unknowns(kernel, prior or problem.beta_prior(header.get("firmness", 0)))
        if not header["sampled"]:
            found = LatentEstimate(**said | {"errors": restored_errors(said["errors"])})
            return LaplaceField(problem, unknowns, found)
        arrays = {"kept": np.array(said["kept"]), "criteria": np.array(said["criteria"], float)}
        draws = LatentDraws(**said | arrays | stacked_chains(record.group("draws")))
        return LatentPosterior(
            problem, unknowns, draws, record.group("fields").parts(_checked_known)
        )

    @staticmethod
    def workload(
        model: "NeighborModel", sample: Observations, more: float, checkpointed: bool
    ) -> Workload:
        count, neighbors = round(more * sample.count), min(model.neighbors, MOST_NEIGHBORS)
        costs = conditional_costs(count, neighbors, checkpointed)
        fields = len(sample.variables) * (1 + len(model.varying))
        costs = with_window_costs(costs, count, neighbors, fields)
        is_rough = model.family != "gaussian" or any(v.labels.censored for v in sample.variables)
        return Workload(model, costs, more, is_rough)


def sample_latent(
    problem: LatentProblem, schedule: Schedule, checkpoint: Checkpoint | None
) -> LatentPosterior:
    problem.check_room(schedule.chains, _FEWEST_FIELDS)
    sampler = schedule.sampler
    one_piece = sampler in ("block", "collapsed")
    pieces = [problem.whole()] if one_piece else problem.pieces()
    saved = SavedRun(checkpoint.folder) if checkpoint else None
    start, surface = saved.start() if saved else None, None
    if start is None:
        start, surface = find_start(problem, pieces, sampler, schedule.beta_prior)
    priors = priors_of(problem, start.kernel, schedule.beta_prior)
    moral = None if start.sampler == "chromatic" else problem.moral()
    method = persist([task(Method, moral, start.sampler == "collapsed")])[0]
    partitions = problem.conditioning.partitions
    tree = problem.blocks() if moral is None else BlockTree.whole(problem.whole(), partitions)
    groups = [range(len(partitions.outlines))] if one_piece else problem.groups
    setup = ChainSetup(schedule.chains, tree, priors, method, pieces, groups, problem.entries)
    if surface is not None:
        chains = first_chains(setup, start, surface, schedule.seed)
        run = Run(chains, [np.array([record(chain.position) for chain in chains])], {})
        del surface, chains
    elif saved is not None:
        run = saved.load(setup)
    if run.steps > schedule.warmup + schedule.draws:
        raise DataError(
            f"The checkpoint already holds {run.steps - schedule.warmup:,} draws. Ask for at "
            "least as many, or name a new folder."
        )

    nodes = problem.sites * problem.layout.structure.depth
    fields = int(np.clip(_FIELD_ENTRIES // nodes, _FEWEST_FIELDS, _MOST_FIELDS))
    is_exact = moral is not None and not problem.layout.kind.code
    stepper = Stepper(priors, start.tuning(priors), schedule.seed, schedule.warmup, is_exact)
    batches = BatchRunner(setup, stepper, max(fields // schedule.chains, 2))
    size = nodes * (4 * fields + _STATE_BYTES * schedule.chains)
    transition = LatentTransition(run, batches, saved, start, setup, size)
    del run  # So that the first states can be freed.
    run_chains(transition, schedule)
    return _posterior(problem, priors, start, schedule, transition.run, tree)


def _posterior(
    problem: LatentProblem,
    priors: LatentPriors,
    start: ChainStart,
    schedule: Schedule,
    run: Run,
    tree: BlockTree,
) -> LatentPosterior:
    unknowns, kept = priors.unknowns, sorted(run.snapshots)
    history = np.array(run.history[schedule.warmup + 1 :]).swapaxes(0, 1)
    points, beta = np.split(history, [len(unknowns.free)], axis=2)
    values = np.array([[[*priors.values(point).values()] for point in chain] for chain in points])
    values = with_angles_unwrapped(values, priors.values(start.mode))
    typical = unknowns.setting(medians_of(values, unknowns))
    by_block = zip(*(chain.states for chain in run.chains), strict=True)
    criteria = compute(
        [ordered_sum([task(_criteria, *each, setting=typical) for each in by_block])]
    )[0]
    columns = [[run.snapshots[key][block] for key in kept] for block in range(len(tree.blocks))]
    known = tree.known_by_partition(problem.conditioning.partitions, columns)
    held = kept_for_good(known, 4 * len(kept) * problem.sites * problem.layout.structure.depth)
    draws = LatentDraws(values, beta, np.array(kept), criteria, start.sampler, priors.descriptions)
    return LatentPosterior(problem, unknowns, draws, held)


def _criteria(*states: BlockState, setting: LatentSetting) -> FloatArray:
    tallies: list[RunningSums] = [state.tally for state in states if state.tally is not None]
    family = states[0].frame.density.piece.data.under(setting)
    return sum(tallies[1:], tallies[0]).criteria(family)


def _checked_known(**arrays: Any) -> KnownNodes:
    if len({len(array) for array in arrays.values()}) > 1:
        raise ValueError("its arrays differ in length")
    return KnownNodes(**arrays)
