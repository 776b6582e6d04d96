"""What a job would take, judged by running it on a sample of its observations."""

import math
import re
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.utils import format_bytes, format_time

from bigspatial.aliases import Source
from bigspatial.docstrings import sharing
from bigspatial.engine.sizing import capacity
from bigspatial.engine.tasks import Meter, worker_bytes
from bigspatial.errors import DataError, Notes
from bigspatial.fit.fit import Fit, fitted_model
from bigspatial.io.write.formats import format_of
from bigspatial.io.write.output import write
from bigspatial.jobs.fill import fill, plan_fill
from bigspatial.jobs.plan import FillPlan
from bigspatial.solvers.interface import Workload
from bigspatial.solvers.observations import Observations
from bigspatial.space.points import POINT
from bigspatial.wording import counted

_SAMPLE, _TINY = 60_000, 300
_JOINT_SAMPLE = 20_000  # Rows, each of all the variables.
_MERGES_LESS = "A sample merges less than all the data will, so the job may take less."
_ROUGH = "This model's cost is not in proportion to the data, so these figures are rough."

_TIMED_CHUNKS = 3
_TIMED_CELLS = 2**17  # More chunks are timed only while they hold fewer.


@dataclass(frozen=True, eq=False)
class SampleRun:
    """A job cut down to a sample, and how much more the whole job is."""

    plan: FillPlan
    sample: Observations
    work: Workload

    @property
    def more(self) -> float:
        return self.plan.observations.count / self.sample.count

    @property
    def notes(self) -> list[str]:
        merges = self.more > 1 and self.sample.roles.average is not None
        return [_MERGES_LESS] * merges + [_ROUGH] * (self.work.is_rough and self.work.more_work > 1)

    def warm_up(self) -> None:
        """Loads or compiles the kernels, which is no cost of the data."""
        with suppress(DataError):  # So few may not serve, as when a sensor is left out.
            self.plan.map(self._fit(_thinned(self.sample, _TINY))).head(2).compute()

    def lazy_map(self) -> tuple[xr.Dataset, float]:
        """And how many times as many cells the whole job's has."""
        fit, request = self._fit(self.sample), self.plan.request
        given = (
            self.plan.own,
            self.plan.where,
            request.at,
            request.resolution,
            request.grid,
            request.region,
        )
        # A grid that is left to the fit is about as fine as its observations.
        is_free = self.more > 1 and all(one is None for one in given)
        return self.plan.map(fit), fitted_model(fit).field.grid_growth(
            self.more
        ) if is_free else 1.0

    def _fit(self, sample: Observations) -> Fit:
        return replace(self.plan, model=self.work.model, observations=sample).fit()


def trial_of(plan: FillPlan, checkpointed: bool) -> SampleRun:
    whole, variables = plan.observations, len(plan.observations.variables)
    sample = _thinned(whole, _SAMPLE if variables == 1 else _JOINT_SAMPLE)
    solver, more = plan.model.solver(variables), whole.count / sample.count
    return SampleRun(plan, sample, solver.workload(plan.model, sample, more, checkpointed))


def _thinned(observations: Observations, most: int) -> Observations:
    """The step is odd, since sensors and lattices tend to repeat in even numbers."""
    step = math.ceil(max(one.points.sizes[POINT] for one in observations.variables) / most) | 1
    some = {POINT: slice(None, None, step)}
    return observations.with_points(lambda points: points.isel(some).compute().chunk())


@dataclass(frozen=True)
class JobForecast:
    """What `dry_run` expects of a job, on the workers that there are now."""

    observations: int
    cells: int  # Of each of the map's variables.
    workers: int
    threads: int  # In all.
    seconds: float
    worker_bytes: int  # At the peak. With no cluster, this process is the one worker.
    scratch_bytes: int
    output_bytes: int
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = {
            "Job": f"{counted(self.observations, 'observation')}, {counted(self.cells, 'cell')}",
            "On": f"{counted(self.workers, 'worker')}, {counted(self.threads, 'thread')} in all",
            "Time": f"about {_roughly(format_time(self.seconds))}",
            "Memory": f"about {_roughly(format_bytes(self.worker_bytes))} for each worker",
            "Scratch": f"about {_roughly(format_bytes(self.scratch_bytes))}"
            if self.scratch_bytes
            else "none",
            "Output": f"about {_roughly(format_bytes(self.output_bytes))}",
        }
        return "\n".join([*(f"{name:<9}{text}" for name, text in lines.items()), *self.notes])


def _roughly(amount: str) -> str:
    return re.sub(r"\d+\.\d+", lambda found: f"{float(f'{float(found[0]):.2g}'):g}", amount)


@sharing(fill)
def dry_run(
    data: Source,
    value: str | Sequence[str] | None = None,
    *,
    out: Any = "map.zarr",
    **arguments: Any,
) -> JobForecast:
    """Estimate the time, the memory and the output's size of a `bs.fill`, without doing it.

    It reads the data through twice, fits a sample of them, and times a few chunks of the map. The
    estimate is for the workers that there are now.

    Parameters
    ----------
    data, value
    out : str or path
        The output's name, of which only the suffix counts. Nothing is written there.
    **arguments
        Any other arguments of the `bs.fill` that you plan. Nothing is written to a `checkpoint`.

    Returns
    -------
    JobForecast
        It prints as a table, and has these attributes:

        - ``observations``, and ``cells`` of each variable: the job's size.
        - ``workers``, and ``threads`` in all: what it would run on.
        - ``seconds``: the time that it would take.
        - ``worker_bytes``: each worker's peak memory. With no cluster, this process is the one
          worker.
        - ``scratch_bytes`` and ``output_bytes``: the room needed for temporary files, and for the
          output.
        - ``notes``: sentences on why the estimate may be rough, or the job may not fit.

    Examples
    --------
    >>> import bigspatial as bs
    >>> job = bs.dry_run(bs.samples.soils(), "nickel", resolution=0.1, out="nickel.nc")
    >>> job.observations, job.cells
    (250, 7644)
    """
    out_format, checkpointed = format_of(out), arguments.pop("checkpoint", None) is not None
    began = time.perf_counter()
    trial = trial_of(plan_fill(data, value, **arguments), checkpointed)
    reading = time.perf_counter() - began  # The job too goes through its input twice.
    with Notes(held=True):  # They would be about the sample.
        trial.warm_up()
        with Meter(_is_pilot).running() as fitting:
            filled, more_cells = trial.lazy_map()
        with Meter().running() as mapping:
            pieces = _some_chunks(filled)
        written, writing = _written(max(pieces, key=_cells), Path(str(out)).suffix)
    room, cells = capacity(), _cells(filled) * more_cells
    share = cells / sum(map(_cells, pieces))
    chunks = share * len(pieces)
    seconds = (
        reading + _fit_seconds(trial, fitting) + mapping.tasks * share / min(room.threads, chunks)
    )
    copies = cells / max(map(_cells, pieces))
    seconds += writing * copies if out_format.convert is not None else 0.0
    costs, notes = trial.work.costs, list(trial.notes)
    threads = min(room.threads / room.workers, costs.partitions)
    memory = worker_bytes() + threads * costs.task_bytes + costs.held_bytes / room.workers
    if memory > room.per_worker:
        notes.append(
            f"A worker has only {format_bytes(int(room.per_worker))}. Give each more memory, or "
            "fewer threads."
        )
    sizes = int(memory), int(costs.scratch_bytes), int(written * copies)
    counts = trial.plan.observations.count, int(cells), room.workers, room.threads
    return JobForecast(*counts, seconds, *sizes, notes=tuple(notes))


def _is_pilot(stage: str) -> bool:
    """These run on a subsample of one size, however large the data are."""
    return stage.startswith(("Trying", "Finding a start", "Choosing edges"))


def _fit_seconds(trial: SampleRun, fitting: Meter) -> float:
    threads = min(capacity().threads, trial.work.costs.partitions)
    serial = fitting.client * (trial.work.more_work if trial.work.client_works else 1.0)
    parallel = fitting.tasks * trial.work.more_work / threads + fitting.apart / min(threads, 8)
    return serial + parallel + trial.work.costs.seconds


def _cells(dataset: xr.Dataset) -> int:
    return max(array.size for array in dataset.data_vars.values())


def _some_chunks(filled: xr.Dataset) -> list[xr.Dataset]:
    """Spread over the map, since land, gaps and observed cells differ in cost."""
    widest = max(filled.data_vars.values(), key=lambda array: array.size)
    if widest.chunks is None:
        return [filled]
    edges = [np.cumsum([0, *sizes]) for sizes in widest.chunks]
    counts, pieces = [len(sizes) for sizes in widest.chunks], []
    for number in np.random.default_rng(0).permutation(math.prod(counts)):
        places = zip(widest.dims, edges, np.unravel_index(number, counts), strict=True)
        pieces.append(filled.isel({dim: slice(at[i], at[i + 1]) for dim, at, i in places}))
        if len(pieces) >= _TIMED_CHUNKS and sum(map(_cells, pieces)) >= _TIMED_CELLS:
            break
    return list(dask.compute(*pieces))


def _written(piece: xr.Dataset, suffix: str) -> tuple[int, float]:
    """Its bytes in that format, and the processor seconds that it takes to write."""
    with tempfile.TemporaryDirectory(prefix="bigspatial-") as folder:
        write(piece, Path(folder, f"first{suffix}"))  # Imports the format's library.
        began = time.thread_time()
        write(piece, Path(folder, f"second{suffix}"))
        seconds = time.thread_time() - began
        return sum(f.stat().st_size for f in Path(folder).rglob("*") if f.is_file()) // 2, seconds
