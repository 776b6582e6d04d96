"""A chunk's steps become one task, with the results and the sharing that Dask would have."""

import dask
import dask.array as da
import numpy as np
import pytest
from dask.core import flatten
from numpy.testing import assert_array_equal

from bigspatial.engine import sizing
from bigspatial.fusion import fused_graph


def forked(chunks):
    column = da.arange(10 * chunks, chunks=10).map_blocks(np.negative)
    return np.sin(column) * np.cos(column) + column


def fused(array, threads=2):
    keys = list(flatten(array.__dask_keys__()))
    graph = dict(fused_graph(array.dask, keys, threads))
    assert_array_equal(np.concatenate(dask.get(graph, keys)), array.compute())
    return graph


def test_steps_that_fork_and_meet_are_one_task_for_each_chunk():
    assert len(fused(forked(12))) == 12


def test_a_step_that_chunks_share_runs_once():
    runs = []

    def counted(block):
        runs.append(len(block))
        return block

    whole = da.arange(120, chunks=120).map_blocks(counted, meta=np.empty(0, int))
    assert len(fused(whole.rechunk(10) + forked(12))) == 12 + 2
    assert runs == [120, 120]  # Once here, and once for the comparison.


@pytest.mark.parametrize(("chunks", "threads"), [(4, 2), (12, 100)])
def test_too_few_chunks_for_the_threads_keep_their_steps(chunks, threads):
    assert len(fused(forked(chunks), threads)) > 4 * chunks


def test_annotated_steps_keep_their_annotations():
    with dask.annotate(resources={"licence": 1}):
        array = forked(12)
    graph = fused_graph(array.dask, list(flatten(array.__dask_keys__())), 2)
    assert all(
        layer.annotations == {"resources": {"licence": 1}} for layer in graph.layers.values()
    )


@pytest.mark.parametrize(
    ("sites", "threads", "gib", "expected"),
    [
        (10**6, 1000, 4, 40),  # Small jobs are cut alike everywhere.
        (10**7, 2, 8, 8),
        (10**7, 64, 4, 128),
        (10**7, 1000, 4, 400),  # No partition is too small for a task.
        (10**8, 2, 8, 50),
        (10**8, 2, 1, 354),  # Nor too large for its thread.
        (10**9, 1000, 4, 2000),
    ],
)
def test_partitions_follow_the_threads(sites, threads, gib, expected, monkeypatch):
    room = sizing.Capacity(1, threads, threads * gib * 2**30)
    monkeypatch.setattr(sizing, "capacity", lambda: room)
    assert sizing.partition_count(sites, sizing.Budget(30)) == expected
    assert sizing.partition_count(sites, sizing.NO_FIT) == sites // 25_000
