"""What a job would take, judged by running it on a sample of its observations."""

import math
import tempfile
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.utils import format_bytes, format_time

from bigspatial.engine.sizing import Costs, capacity, conditional_costs
from bigspatial.engine.stitching import equivalent_neighbors
from bigspatial.engine.tasks import Meter, worker_bytes
from bigspatial.errors import DataError
from bigspatial.io.read.grids import grid
from bigspatial.io.read.observations import read_variables
from bigspatial.io.read.targets import is_lattice
from bigspatial.io.write.formats import format_of
from bigspatial.io.write.output import write
from bigspatial.jobs.fill import plan_fill
from bigspatial.jobs.plan import FillPlan, JointPlan
from bigspatial.models.fgp import FGP
from bigspatial.solvers.conditioning import MOST_NEIGHBORS
from bigspatial.solvers.fused.components import order_of
from bigspatial.solvers.fused.memory import needed_bytes
from bigspatial.solvers.graphical.variables import neighbors_of
from bigspatial.solvers.sites import covering_grid
from bigspatial.space.points import POINT

_SAMPLE, _TINY = 60_000, 300
_JOINT_SAMPLE = 20_000  # Rows, each of all the variables.
_FACTOR_POWER = 1.2  # Between the sweeps over a sparse factor, and its largest fronts.
_ROUGH = "This model's cost is not in proportion to the data, so these figures are rough."

_TIMED_CHUNKS = 3
_TIMED_CELLS = 2**17  # More chunks are timed only while they hold fewer.


@dataclass(frozen=True, eq=False)
class Trial:
    plan: Any
    model: Any
    sample: xr.Dataset
    observations: int
    costs: Costs
    more_work: float  # The whole fit's, over the sample's.
    more_cells: float
    client_works: bool = False  # In proportion to the data.
    notes: tuple[str, ...] = ()

    def warm_up(self) -> None:
        """Loads or compiles the kernels, which is no cost of the data."""
        with suppress(DataError):  # So few may not serve, as when a sensor is left out.
            self.plan.map(self._fit(_thinned(self.sample, _TINY))).head(2).compute()

    def lazy_map(self) -> tuple[xr.Dataset, float]:
        """And how many times as many cells the whole job's has."""
        fit, more_cells = self._fit(self.sample), self.more_cells
        if more_cells > 1 and (observed := getattr(fit, "_observed", None)) is not None:
            own, whole = (covering_grid(observed, None, None, more) for more in (1, more_cells))
            more_cells = math.prod(whole.sizes.values()) / math.prod(own.sizes.values())
        return self.plan.map(fit), more_cells

    def _fit(self, sample: xr.Dataset) -> Any:
        plan = self.plan
        if isinstance(plan, JointPlan):
            return self.model.fit(sample, plan.names, **plan.request.fitting)
        return replace(plan, model=self.model, points=sample, fitting=_of_points(plan)).fit()


def trial_of(plan: FillPlan | JointPlan, checkpointed: bool) -> Trial:
    if isinstance(plan, JointPlan):
        return _joint_trial(plan, checkpointed)
    count, sample = plan.points.sizes[POINT], _thinned(plan.points, _SAMPLE)
    more = count / sample.sizes[POINT]
    # A grid that is left to the fit is about as fine as its observations.
    more_cells = more if plan.own is None and plan.where is None else 1.0
    if isinstance(plan.model, FGP):
        return _fused_trial(plan, sample, more, more_cells)
    costs = conditional_costs(count, min(plan.model.neighbors, MOST_NEIGHBORS), checkpointed)
    notes = []
    if more > 1 and "average" in plan.fitting:
        notes.append("A sample merges less than all the data will, so the job may take less.")
    if more > 1 and getattr(plan.model, "family", "gaussian") != "gaussian":
        notes.append(_ROUGH)
    return Trial(plan, plan.model, sample, count, costs, more, more_cells, notes=(*notes,))


def _thinned(points: xr.Dataset, most: int) -> xr.Dataset:
    """The step is odd, since sensors and lattices tend to repeat in even numbers."""
    step = math.ceil(points.sizes[POINT] / most) | 1
    return points.isel({POINT: slice(None, None, step)}).compute()


def _of_points(plan: FillPlan) -> dict[str, Any]:
    """A footprint's shape is not among the points, so the sample has none."""
    if "footprint" not in plan.fitting:
        return plan.fitting
    return {k: v for k, v in plan.request.fitting.items() if k != "footprint"}


def _fused_trial(plan: FillPlan, sample: xr.Dataset, more: float, more_cells: float) -> Trial:
    """The sample gets cells of its own, about one for each observation."""
    model, count = plan.model, plan.points.sizes[POINT]
    cells = count
    if isinstance(model.cells, str | int | float):
        cells = math.prod(grid(sample, model.cells).sizes.values())
    elif isinstance(model.cells, xr.Dataset | xr.DataArray):
        cells = math.prod(sorted(model.cells.sizes.values())[-2:])
    if cells > sample.sizes[POINT]:
        model = replace(model, cells=None)
    work = max(cells / sample.sizes[POINT], 1.0) ** _FACTOR_POWER
    levels, order = getattr(model.basis, "levels", 0), order_of(model.field) or 1
    costs = Costs(max(cells // _SAMPLE, 1), 0, needed_bytes(cells, levels, order), 0, 0)
    return Trial(plan, model, sample, count, costs, work, more_cells, True, (_ROUGH,) * (work > 1))


def _joint_trial(plan: JointPlan, checkpointed: bool) -> Trial:
    fitting, request = plan.request.fitting, plan.request
    errors = fitting.get("error", {})
    others = [
        *fitting.get("covariates", ()),
        *([errors] if isinstance(errors, str) else errors.values()),
    ]
    points = read_variables(plan.data, None, **plan.reading)
    points = points[[name for name in points.data_vars if name in (*plan.names, *others)]]
    sample = _thinned(points, _JOINT_SAMPLE)
    more = points.sizes[POINT] / sample.sizes[POINT]
    count = round(more * sum(int(sample[name].count()) for name in plan.names))
    costs = conditional_costs(count, equivalent_neighbors(neighbors_of(plan.model)), checkpointed)
    is_free = all(one is None for one in (request.resolution, request.grid, request.region))
    more_cells = more if is_free and not is_lattice(plan.data) else 1.0
    return Trial(
        plan, plan.model, sample, count, costs, more, more_cells, notes=(_ROUGH,) * (more > 1)
    )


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
        def counted(count: int, noun: str) -> str:
            return f"{count:,} {noun}{'s' * (count != 1)}"

        lines = {
            "Job": f"{counted(self.observations, 'observation')}, {counted(self.cells, 'cell')}",
            "On": f"{counted(self.workers, 'worker')}, {counted(self.threads, 'thread')} in all",
            "Time": f"about {format_time(self.seconds)}",
            "Memory": f"about {format_bytes(self.worker_bytes)} for each worker",
            "Scratch": f"about {format_bytes(self.scratch_bytes)}"
            if self.scratch_bytes
            else "none",
            "Output": f"about {format_bytes(self.output_bytes)}",
        }
        return "\n".join([*(f"{name:<9}{text}" for name, text in lines.items()), *self.notes])


def dry_run(
    data: Any, value: Any = None, *, out: Any = "map.zarr", **arguments: Any
) -> JobForecast:
    """Estimate the time, the memory and the output's size of a `fill`, without doing it.

    It reads the data through twice, fits a sample of them, and times a few chunks of the map.

    Parameters
    ----------
    data, value, **arguments
        As in `fill`. Nothing is written to a `checkpoint`.
    out
        The output's name, of which only the suffix counts. Nothing is written there.

    Returns
    -------
    Forecast
        It prints as a table, and has `seconds`, `worker_bytes`, `scratch_bytes` and `output_bytes`.
    """
    out_format, checkpointed = format_of(out), arguments.pop("checkpoint", None) is not None
    began = time.perf_counter()
    trial = trial_of(plan_fill(data, value, **arguments), checkpointed)
    reading = time.perf_counter() - began  # The job too goes through its input twice.
    with warnings.catch_warnings(action="ignore"):  # They would be about the sample.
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
    costs, notes = trial.costs, list(trial.notes)
    threads = min(room.threads / room.workers, costs.partitions)
    memory = worker_bytes() + threads * costs.task_bytes + costs.held_bytes / room.workers
    if memory > room.per_worker:
        notes.append(
            f"A worker has only {format_bytes(int(room.per_worker))}. Give each more memory, or "
            "fewer threads."
        )
    sizes = int(memory), int(costs.scratch_bytes), int(written * copies)
    counts = trial.observations, int(cells), room.workers, room.threads
    return JobForecast(*counts, seconds, *sizes, notes=tuple(notes))


def _is_pilot(stage: str) -> bool:
    """These run on a subsample of one size, however large the data are."""
    return stage.startswith(("Trying", "Finding a start", "Choosing edges"))


def _fit_seconds(trial: Trial, fitting: Meter) -> float:
    threads = min(capacity().threads, trial.costs.partitions)
    serial = fitting.client * (trial.more_work if trial.client_works else 1.0)
    parallel = fitting.tasks * trial.more_work / threads + fitting.apart / min(threads, 8)
    return serial + parallel + trial.costs.seconds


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
