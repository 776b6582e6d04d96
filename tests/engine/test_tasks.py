"""When persisted results are computed, and when they are computed again."""

import operator
import pickle
from functools import partial

import dask
from dask.callbacks import Callback

from bigspatial.engine.tasks import Broadcast, Persisted, compute, inline, task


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
