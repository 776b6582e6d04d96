"""Joins the many small tasks that Dask's arrays spend on one chunk into a single task.

Dask's own fusion joins chains, but a chunk's columns fork and meet again. A scheduler pays as much
for a task that picks a column as for one that kriges a million cells.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.core
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import TaskRef
from dask.typing import Key

_FEWEST_CHUNKS = 8
_MOST_STEPS = 48  # A chunk with more is a computation of its own, which the workers should share.


@dataclass(frozen=True, eq=False)
class Subgraph:
    """Called with the results of its `inputs`, it gives that of `key`."""

    steps: Mapping[Key, Any]
    key: Key
    inputs: Sequence[Key]

    def __call__(self, *results: object) -> Any:
        known = dict(zip(self.inputs, results, strict=True))
        return dask.core.get(self.steps, [self.key], known)[0]


def by_chunk(
    graph: HighLevelGraph, keys: Sequence[Key], threads: int
) -> tuple[list[Subgraph], dict[Key, Any]] | None:
    """For each key the steps that it alone needs, and then the steps that several share.

    None where fusing would leave threads idle, or lose the user's annotations.
    """
    if len(keys) < max(_FEWEST_CHUNKS, threads / 2):
        return None
    if any(getattr(layer, "annotations", None) for layer in graph.layers.values()):
        return None
    steps, needs, waiting = dict(graph), dict[Key, set[Key]](), list(keys)
    while waiting:
        if (key := waiting.pop()) not in needs:
            if key not in steps:  # A future that is an argument.
                return None
            needs[key] = set() if isinstance(steps[key], TaskRef) else _needs(steps, key)
            waiting += needs[key]
    owners: dict[Key, Key | None] = {key: key for key in keys}
    groups: dict[Key | None, dict[Key, Any]] = defaultdict(dict)
    for key in reversed(dask.core.toposort(needs, needs)):
        owner = None if isinstance(steps[key], TaskRef) else owners[key]
        groups[owner][key] = steps[key]
        for needed in needs[key]:
            owners[needed] = owner if owners.get(needed, owner) == owner else None
    if any(key not in groups[key] or len(groups[key]) > _MOST_STEPS for key in keys):
        return None
    inputs = (set().union(*map(needs.__getitem__, groups[key])) - {*groups[key]} for key in keys)
    fused = [Subgraph(groups[key], key, [*own]) for key, own in zip(keys, inputs, strict=True)]
    return fused, groups[None]


def _needs(steps: Mapping[Key, Any], key: Key) -> set[Key]:
    return set(dask.core.get_dependencies(steps, key))


def fused_graph(graph: HighLevelGraph, keys: Sequence[Key], threads: int) -> Mapping[Key, Any]:
    """The same keys, by as few tasks as `by_chunk` allows."""
    if (found := by_chunk(graph, keys, threads)) is None:
        return graph.cull(set(keys))
    return found[1] | {one.key: (one, *one.inputs) for one in found[0]}
