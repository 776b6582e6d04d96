"""The latent model's solver."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from bigspatial import progress
from bigspatial.arrays import FloatArray
from bigspatial.engine.checkpoints import Checkpoint
from bigspatial.engine.latent.pieces import DaskPieceRunner
from bigspatial.engine.latent.prediction import kept_for_good, known_by_partition
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.stores import PathLike, damage_as_error, read_header, read_parts
from bigspatial.engine.tasks import Held, compute, ordered_sum, persist, task
from bigspatial.errors import ConvergenceWarning, DataError, warn
from bigspatial.fit.fit import Fit
from bigspatial.gaussian.latent.density import Method
from bigspatial.gaussian.latent.families import BY_NAME
from bigspatial.gaussian.latent.moves import PieceState, RunningSums
from bigspatial.gaussian.latent.pieces import FieldLayout, LatentSetting
from bigspatial.gaussian.latent.prediction import KnownNodes
from bigspatial.inference.chains import Schedule, with_angles_unwrapped
from bigspatial.inference.mcmc import FEWEST_DRAWS
from bigspatial.io.storage import place
from bigspatial.models.boragp import BORAGP
from bigspatial.models.nngp import NNGP
from bigspatial.solvers.latent.chains import Cutter, Run, Runner, SavedRun, record
from bigspatial.solvers.latent.field import (
    LatentDraws,
    LatentEstimate,
    LatentFit,
    LatentPosterior,
    medians_of,
)
from bigspatial.solvers.latent.parameters import LatentPriors
from bigspatial.solvers.latent.problem import LatentProblem, ReferenceSites, Responses
from bigspatial.solvers.latent.sampler import (
    ChainStart,
    Stepper,
    find_start,
    first_chains,
    priors_of,
)
from bigspatial.solvers.latent.storage import ATTRIBUTE, PART_ATTRIBUTE
from bigspatial.solvers.records import restored, restored_kernel
from bigspatial.solvers.response.storage import checked_sites, read_observed

# Fields kept for prediction, over all the chains: more where they are small.
_MOST_FIELDS, _FEWEST_FIELDS, _FIELD_ENTRIES = 512, 128, 2**25
_STATE_BYTES = 200  # In a file, for a node: two states of each chain are there at once.


def sample_latent(
    problem: LatentProblem, schedule: Schedule, sampler: str, checkpoint: Checkpoint | None
) -> LatentPosterior:
    problem.check_room(schedule.chains, _FEWEST_FIELDS)
    one_piece = sampler in ("block", "collapsed")
    pieces = [problem.whole()] if one_piece else problem.pieces()
    team = DaskPieceRunner.of(pieces, BY_NAME[problem.layout.family].code)
    saved = SavedRun(checkpoint.folder) if checkpoint else None
    start, surface = saved.start() if saved else None, None
    if start is None:
        start, surface = find_start(problem, pieces, sampler)
    priors = priors_of(problem, start.kernel)
    moral = None if start.sampler == "chromatic" else problem.moral()
    method = persist([task(Method, moral, start.sampler == "collapsed")])[0]
    load = partial(SavedRun.load, team=team, priors=priors, method=method)
    if surface is not None:
        chains = first_chains(team, start, surface, method, schedule.chains, schedule.seed)
        run = Run(chains, [np.array([record(chain) for chain in chains])], {})
        del surface, chains
    elif saved is not None:
        run = load(saved)
    if run.steps > schedule.warmup + schedule.draws:
        raise DataError(
            f"The checkpoint already holds {run.steps - schedule.warmup:,} draws. Ask for at "
            "least as many, or name a new folder."
        )

    nodes = problem.sites * problem.layout.structure.depth
    fields = int(np.clip(_FIELD_ENTRIES // nodes, _FEWEST_FIELDS, _MOST_FIELDS))
    stepper = Stepper(priors, start.tuning(priors), schedule.seed, schedule.warmup)
    runner = Runner(team, stepper, max(fields // schedule.chains, 2))
    cutter = Cutter(saved, start, load, nodes * (4 * fields + _STATE_BYTES * schedule.chains))
    runs = [run]  # Handed over, so that the first states can be freed.
    del run
    run = _run(runner, runs, schedule, cutter)
    groups = [range(problem.groups[-1].stop)] if one_piece else problem.groups
    return _posterior(problem, priors, start, schedule, run, pieces, groups)


def _run(runner: Runner, runs: list[Run], schedule: Schedule, cutter: Cutter) -> Run:
    run, last = runs.pop(), schedule.warmup + schedule.draws
    try:
        with progress.stage("Sampling", last) as stage:
            stage.advance(run.steps)
            while run.steps < last:
                run = runner.advanced(run, last)
                run = cutter.now_and_then(run)
                stage.advance(run.steps - stage.done)
    except KeyboardInterrupt:
        if (drawn := run.steps - schedule.warmup) < FEWEST_DRAWS:
            cutter.checkpointed(run)
            raise
        message = f"Sampling was interrupted after {drawn:,} of {schedule.draws:,} draws."
        warn(message, ConvergenceWarning)
    return cutter.checkpointed(run)


def _posterior(
    problem: LatentProblem,
    priors: LatentPriors,
    start: ChainStart,
    schedule: Schedule,
    run: Run,
    pieces: list[Delayed],
    groups: list[range],
) -> LatentPosterior:
    unknowns, kept = priors.unknowns, sorted(run.snapshots)
    history = np.array(run.history[schedule.warmup + 1 :]).swapaxes(0, 1)
    points, beta = np.split(history, [len(unknowns.free)], axis=2)
    values = np.array([[[*priors.values(point).values()] for point in chain] for chain in points])
    values = with_angles_unwrapped(values, priors.values(start.mode))
    typical = unknowns.setting(medians_of(values, unknowns))
    by_piece = zip(*(chain.states for chain in run.chains), strict=True)
    criteria = compute(
        [ordered_sum([task(_criteria, *each, setting=typical) for each in by_piece])]
    )[0]
    columns = [[run.snapshots[key][piece] for key in kept] for piece in range(len(pieces))]
    known = known_by_partition(problem.conditioning.partitions, groups, pieces, columns)
    held = kept_for_good(known, 4 * len(kept) * problem.sites * problem.layout.structure.depth)
    draws = LatentDraws(values, beta, np.array(kept), criteria, start.sampler, priors.descriptions)
    posterior = LatentPosterior(problem, unknowns, draws, held)
    posterior._warn_if_unsettled()
    for doubt in posterior._doubts:
        warn(doubt)
    return posterior


def _criteria(*states: PieceState, setting: LatentSetting) -> FloatArray:
    tallies: list[RunningSums] = [state.tally for state in states if state.tally is not None]
    family = states[0].frame.density.piece.data.under(setting)
    return sum(tallies[1:], tallies[0]).criteria(family)


def load_fit(path: PathLike) -> Fit:
    header = read_header(path, ATTRIBUTE, "fit")
    with damage_as_error(path):
        problem, said = _problem(path, header), header["outcome"]
        kernel = restored_kernel(header["kernel"])
        assert kernel is not None
        unknowns = problem.unknowns(kernel, header["firmness"])
        if not header["sampled"]:
            errors = {name: np.nan if se is None else se for name, se in said["errors"].items()}
            return LatentFit(problem, unknowns, LatentEstimate(**said | {"errors": errors}))
        chains = compute(_part(path, "draws", SimpleNamespace).tasks())
        arrays = {
            name: np.stack([vars(chain)[name] for chain in chains]) for name in vars(chains[0])
        }
        arrays |= {
            "kept": np.array(said["kept"]),
            "criteria": np.array(said["criteria"], dtype=float),
        }
        draws = LatentDraws(**said | arrays)
        return LatentPosterior(problem, unknowns, draws, _part(path, "fields", _checked_known))


def _part(path: PathLike, name: str, kind: Any) -> Held:
    where = place(path) / name
    return read_parts(where, read_header(where, PART_ATTRIBUTE, "fit"), kind)


def _problem(path: PathLike, header: dict[str, Any]) -> LatentProblem:
    settings, observed = read_observed(path, header, tuple(header["notes"]))
    slopes = {name: restored_kernel(parts) for name, parts in header["varying"].items()}
    reference = None
    settings["varying"] = slopes if any(slopes.values()) else tuple(slopes)
    if header["referenced"]:
        settings["reference"] = ReferenceSites(None)
        sites = Partitions(_part(path, "reference", checked_sites), settings["order"])
        reference = replace(observed, partitions=sites)
    model = {"NNGP": NNGP, "BORAGP": BORAGP}[settings.pop("type")](**settings)
    labels, trends, scales = zip(*map(restored, header["responses"]), strict=True)
    days = None if header["days"] is None else np.array(header["days"], dtype=float)
    layout = FieldLayout(model.family, trends, tuple(map(labels[0].covariates.index, slopes)), days)
    return LatentProblem(
        model, observed, layout, Responses(labels, scales, header["size"]), reference
    )


def _checked_known(**arrays: Any) -> KnownNodes:
    if len({len(array) for array in arrays.values()}) > 1:
        raise ValueError("its arrays differ in length")
    return KnownNodes(**arrays)
