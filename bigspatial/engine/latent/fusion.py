"""Many small calls, recorded one by one and then run as few Dask tasks.

A chain's step is hundreds of calls on blocks, and each exchange between tasks costs milliseconds.
So the calls of one *lane* share a task for as long as they need nothing new from another lane.
What goes to another worker is first picked out of its task's results, and the rest stays put.
"""

import itertools
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dask
from dask.delayed import Delayed

from bigspatial.deferred import distributed
from bigspatial.engine.tasks import compute, persist, task
from bigspatial.linalg.dense import one_blas_thread
from bigspatial.workers import leave_pool

Results = dict[int, Any]  # By their numbers.

_turns: weakref.WeakKeyDictionary[object, threading.Semaphore] = weakref.WeakKeyDictionary()


class Lane(NamedTuple):
    name: Hashable
    worker: str | None  # Where it runs while that worker lives.
    ahead: int = 0  # Above 0, its results are wanted later: the sooner, the lower this is.


class _RecordedCall(NamedTuple):
    function: Callable[..., Any]
    inputs: list[int]
    constants: dict[str, Any]
    results: list[int]
    is_single: bool


@dataclass(eq=False)
class _Stage:
    """The calls that make one task. They need only stages of lower `depth`."""

    lane: Lane
    depth: int
    calls: list[_RecordedCall] = field(default_factory=list)
    values: Results = field(default_factory=dict)  # Inputs from the client.
    held: dict[int, Delayed] = field(default_factory=dict)  # Inputs that are on the workers.
    needs: dict["_Stage", set[int]] = field(default_factory=lambda: defaultdict(set))


class Pending:
    """The result of a recorded call. Once that has been submitted, it is `held`."""

    def __init__(self, number: int, stage: _Stage) -> None:
        self.number, self.stage = number, stage
        self.held: Delayed | None = None


class Recorder:
    def __init__(self) -> None:
        self._stages: dict[tuple[Lane, int], _Stage] = {}
        self._wanted: weakref.WeakSet[Pending] = weakref.WeakSet()
        self._numbers = itertools.count()

    def call(
        self,
        lane: Lane,
        function: Callable[..., Any],
        inputs: Sequence[Any],
        constants: dict[str, Any],
        results: int | None,
    ) -> list[Pending]:
        """An input is a `Pending`, a `Delayed` or a value. See `BlockRunner.call` for `results`."""
        inputs = [_current(one) for one in inputs]
        earlier = (one.stage for one in inputs if isinstance(one, Pending))
        depth = max((stage.depth + (stage.lane != lane) for stage in earlier), default=0)
        if (lane, depth) not in self._stages:
            self._stages[lane, depth] = _Stage(lane, depth)
        stage, numbers = self._stages[lane, depth], []
        for one in inputs:
            numbers.append(
                number := one.number if isinstance(one, Pending) else next(self._numbers)
            )
            if not isinstance(one, Pending):
                (stage.held if isinstance(one, Delayed) else stage.values)[number] = one
            elif one.stage is not stage:
                stage.needs[one.stage].add(number)
        made = [Pending(next(self._numbers), stage) for _ in range(results or 1)]
        outputs = [one.number for one in made]
        stage.calls.append(_RecordedCall(function, numbers, constants, outputs, results is None))
        self._wanted.update(made)
        return made

    def keep(self, items: Sequence[Any]) -> list[Any]:
        """Submit all that is recorded. The items become plain `Delayed`, but for values."""
        if self._stages:
            self._submit()
        return [_current(one) for one in items]

    def fetch(self, item: Any) -> Any:
        if not isinstance(item, Pending | Delayed):
            return item
        return compute(self.keep([item]))[0]

    def _submit(self) -> None:
        stages, wanted = sorted(self._stages.values(), key=lambda s: s.depth), [*self._wanted]
        self._stages, self._wanted = {}, weakref.WeakSet()
        outputs: dict[_Stage, set[int]] = defaultdict(set)
        sent: dict[tuple[_Stage, str | None], set[int]] = defaultdict(set)
        for one in wanted:
            outputs[one.stage].add(one.number)
        for stage in stages:
            for source, numbers in stage.needs.items():
                outputs[source] |= numbers
                if source.lane.worker != stage.lane.worker:
                    sent[source, stage.lane.worker] |= numbers
        tasks: dict[_Stage, Delayed] = {}
        parcels: dict[tuple[_Stage, str | None], Delayed] = {}
        for stage in stages:
            inputs = []
            for source in stage.needs:
                if (route := (source, stage.lane.worker)) in sent and route not in parcels:
                    parcels[route] = _at(source.lane, _parcel, tasks[source], numbers=sent[route])
                inputs.append(parcels.get(route, tasks[source]))
            held = {one.key: one for one in stage.held.values()}
            places = {key: place for place, key in enumerate(held)}
            program = _Program(
                stage.calls,
                stage.values,
                {number: places[one.key] for number, one in stage.held.items()},
                len(held),
                outputs[stage],
                bool(stage.lane.ahead and stage.lane.worker),
            )
            tasks[stage] = _at(stage.lane, _block_moves, *held.values(), *inputs, program=program)
        kept = [_at(one.stage.lane, _result, tasks[one.stage], number=one.number) for one in wanted]
        for one, delayed in zip(wanted, persist(kept), strict=True):
            one.held = delayed
            del one.stage  # Its inputs would otherwise stay on the workers.


def _current(item: Any) -> Any:
    return item.held if isinstance(item, Pending) and item.held is not None else item


def _at(lane: Lane, function: Callable[..., Any], *inputs: Delayed, **constants: Any) -> Delayed:
    """Picking a result out is instant and frees another worker to go on, so it comes first."""
    where = {"workers": [lane.worker], "allow_other_workers": True} if lane.worker else {}
    with dask.annotate(priority=-lane.ahead if function is _block_moves else 1, **where):
        return task(function, *inputs, **constants)


class _Program(NamedTuple):
    calls: list[_RecordedCall]
    values: Results
    held: dict[int, int]  # Places among the task's inputs.
    held_count: int  # The task's further inputs are other stages' results.
    outputs: set[int]
    in_background: bool


@one_blas_thread()
def _block_moves(*inputs: Any, program: _Program) -> Results:
    known = program.values | {number: inputs[place] for number, place in program.held.items()}
    for results in inputs[program.held_count :]:
        known.update(results)
    with _background() if program.in_background else nullcontext():
        for function, arguments, constants, numbers, is_single in program.calls:
            found = function(*[known[number] for number in arguments], **constants)
            known.update(zip(numbers, [found] if is_single else found, strict=True))
    return _parcel(known, program.outputs)


def _background() -> threading.Semaphore:
    """Leave the worker's pool, and take turns with other such tasks, as many as it has threads.

    Dask interrupts no task. In the pool, long work for later steps would hold up each of the short
    exchanges of this step, and the other workers with it.
    """
    worker = distributed.get_worker()
    leave_pool()
    return _turns.setdefault(worker, threading.Semaphore(worker.state.nthreads))


def _parcel(results: Results, numbers: set[int]) -> Results:
    return {number: results[number] for number in numbers}


def _result(results: Results, number: int) -> Any:
    return results[number]
