"""When persisted results are computed, and when they are computed again."""

import operator
import pickle
from functools import partial

import dask
import pytest
from dask.callbacks import Callback

from bigspatial.engine.tasks import (
    Broadcast,
    Persisted,
    as_task,
    batched,
    compute,
    inline,
    persist,
    task,
    unordered_sum,
)


def counted(runs, **how):
    def run(number):
        runs.append(number)
        return number

    return Persisted(lambda: [task(run, number=number) for number in range(3)], **how)


def test_results_are_computed_once_until_they_are_released():
    results = counted(runs := [])
    assert not runs
    assert compute(results.tasks()) == compute(results.tasks()) == [0, 1, 2]
    assert len(runs) == 3
    results.skip_empty([5, 0, 5])
    results.release()
    assert compute(results.tasks()) == compute(results.tasks()) == [0, 2]
    assert len(runs) == 3 + 2 + 2


def test_recompute_keeps_nothing():
    results = counted(runs := [], recompute=True)
    assert compute(results.tasks()) == compute(results.tasks()) == [0, 1, 2]
    assert len(runs) == 6


def test_single_results_combine_and_survive_pickling():
    total = Persisted.of(operator.add, Broadcast(2), Broadcast(3))
    assert total.ask(operator.mul, Broadcast(4)) == 20
    assert pickle.loads(pickle.dumps(total)).ask(operator.neg) == -5


def test_inline_reads_survive_pickling():
    reads = Persisted(partial(list, [inline(dict, part=1)]), recompute=True)
    (read,) = pickle.loads(pickle.dumps(reads)).tasks()
    assert compute([task(list, read)]) == [["part"]]


def test_batched_calls_keep_their_order_and_are_few_tasks():
    keys = []
    with dask.config.set(num_workers=2), Callback(pretask=lambda key, *_: keys.append(key)):
        assert compute([inline(dict, number=n) for n in range(37)]) == [
            {"number": n} for n in range(37)
        ]
    assert len(keys) == 8


@pytest.mark.parametrize("is_shared", [True, False])
def test_calls_share_a_task_only_if_they_take_the_same_results(is_shared):
    one, runs, keys = as_task(1), [], []

    def scaled(factor, number):
        runs.append(number)
        return factor * number

    calls = [inline(scaled, one if is_shared else as_task(1), number=n) for n in range(37)]
    with dask.config.set(num_workers=2), Callback(pretask=lambda key, *_: keys.append(key)):
        each = batched(calls)
        assert compute([task(max, *each), task(slice, *each[20:23])]) == [36, slice(20, 21, 22)]
        assert sorted(runs) == [*range(37)]
        assert len(keys) == 2 + (1 + 8 if is_shared else 37 + 37)
        assert compute([unordered_sum(calls)]) == [sum(range(37))]


def test_a_task_may_be_asked_for_twice_or_none_at_all():
    one = as_task(1)
    assert compute([one, one]) == compute(persist([one, one])) == [1, 1]
    assert compute([]) == persist([]) == []


def test_tasks_are_not_pickled_just_to_be_named():
    pickled = []

    class Constant:
        def __reduce__(self):
            pickled.append(self)
            return int, ()

    compute(persist([task(dict, constant=Constant())]))
    assert not pickled
