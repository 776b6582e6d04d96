"""Work on the rows of targets: at once if they are in memory, and otherwise chunk by chunk."""

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from numpy.typing import DTypeLike

Result = TypeVar("Result")

MOST_LOADED = 1_000_000  # Targets. More are left where they are stored.
CHUNK_ROWS = 2**18
_CHUNKS_A_READ = 16  # A file may be compressed in large pieces, which each read unpacks whole.


def is_left_stored(variable: xr.Variable) -> bool:
    return variable.size > MOST_LOADED and not variable._in_memory


def in_runs(variable: xr.Variable) -> da.Array:
    """In chunks that are each an unbroken run of flat indices, and all but the last alike."""
    variable = variable.to_base_variable()
    if variable.chunks is None:
        variable = variable.chunk(_runs(variable.sizes, _CHUNKS_A_READ * CHUNK_ROWS))
    return variable.chunk(_runs(variable.sizes, CHUNK_ROWS)).data


def flat_in_runs(variable: xr.Variable, sizes: Mapping[str, int]) -> da.Array:
    """As `in_runs`, spread along those of these dimensions that it lacks, and then flattened."""
    shape, runs = tuple(sizes.values()), tuple(_runs(sizes, CHUNK_ROWS).values())
    cells = xr.Variable(variable.dims, in_runs(variable)).set_dims(list(sizes)).data
    return da.broadcast_to(cells.rechunk(runs), shape, runs).reshape(-1)


def _runs(sizes: Mapping[Any, int], rows: int) -> dict[Any, int]:
    outer = next((dim for dim, size in sizes.items() if size > 1), None)
    line = math.prod(size for dim, size in sizes.items() if dim != outer)
    return {dim: max(rows // line, 1) if dim == outer else -1 for dim in sizes}


def by_cells(function: Callable[[np.ndarray], np.ndarray], variable: xr.Variable) -> xr.Variable:
    """The float that each of a variable's cells gives. Lazy if it `is_left_stored`."""
    if not is_left_stored(variable):
        return xr.Variable(variable.dims, function(variable.to_numpy()))
    meta = np.empty((0,) * variable.ndim)
    return xr.Variable(variable.dims, in_runs(variable).map_blocks(function, meta=meta))


def by_rows(
    function: Callable[..., np.ndarray],
    *inputs: object,
    columns: int | None = None,
    dtype: DTypeLike = float,
) -> Any:
    """`function(*inputs)`, which gives (rows,) or (rows, columns).

    It is lazy if any input is a Dask array. Those must have the same chunks of whole rows, and
    each task gets the other inputs whole.
    """
    lead = next((one for one in inputs if isinstance(one, da.Array)), None)
    if lead is None:
        return function(*inputs)
    name, across = f"rows-{uuid.uuid4().hex}", [] if columns is None else [(columns,)]
    calls, needs = _calls(function, inputs)
    layer: dict[Key, object] = {(name, i, *[0] * len(across)): call for i, call in enumerate(calls)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=needs)
    meta = np.empty((0,) * (1 + len(across)), dtype)
    return da.Array(graph, name, (lead.chunks[0], *across), meta=meta)


def each_chunk(function: Callable[..., Result], *inputs: object) -> list[Result]:
    """As `by_rows`, for a small summary of each chunk, which is computed now."""
    if not any(isinstance(one, da.Array) for one in inputs):
        return [function(*inputs)]
    name, (calls, needs) = f"summary-{uuid.uuid4().hex}", _calls(function, inputs)
    layer: dict[Key, object] = {(name, i): call for i, call in enumerate(calls)}
    layer[name] = (list, list(layer))
    graph = HighLevelGraph.from_collections(name, layer, dependencies=needs)
    return Delayed(name, graph).compute(optimize_graph=False)


def _calls(
    function: Callable[..., object], inputs: Sequence[object]
) -> tuple[list[tuple[object, ...]], list[Any]]:
    """The function is one node of the graph, since it may hold a raster or a coast."""
    key = f"function-{uuid.uuid4().hex}"
    needs: list[Any] = [Delayed(key, HighLevelGraph({key: {key: function}}, {key: set()}))]
    needs += [one for one in inputs if isinstance(one, da.Array | Delayed)]
    arguments = (
        flatten(one.__dask_keys__())
        if isinstance(one, da.Array)
        else repeat(one.key if isinstance(one, Delayed) else one)
        for one in inputs
    )
    return [(_call, key, *each) for each in zip(*arguments, strict=False)], needs


def _call(function: Callable[..., Result], *inputs: object) -> Result:
    return function(*inputs)
