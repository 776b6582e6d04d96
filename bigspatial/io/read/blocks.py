"""A source's arrays in lazy blocks of rows, and the spool that saves unpacking one twice.

Reading makes one pass to count the valid rows, in blocks of about a million, and a second pass if
it finds an undeclared fill value. Data in memory are copied. Reading the result of `bs.read` again
costs nothing, unless it has been changed.

One task opens, screens and counts each file. It keeps the valid pixels in a temporary file, so that
they need not be unpacked again. That file lies in Dask's ``temporary-directory``, or else the
system's. The Dask setting ``bigspatial.read-cache`` limits its size in each process: the default is
``"4GiB"``, and 0 turns it off. Pixels that have been overwritten there, or that are on another
worker, are read from their source again.

With `region` or `period`, only the part of a grid or a cube that is needed is read. Among several
files, one whose attributes put it outside is skipped, once its coordinates or times confirm that.
For a NetCDF-4 or HDF5 swath of over 65,536 pixels, only the first, middle and last lines are
checked. If four such swaths all confirm their attributes, the attributes are trusted for others of
the same shape, in each batch of 256 files.
"""

import atexit
import math
import os
import shutil
import tempfile
import threading
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import IO, TYPE_CHECKING

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from bigspatial.io.read.contents import FileHandle
from bigspatial.space.tables import table_columns
from bigspatial.workers import temporary_folder

if TYPE_CHECKING:
    import dask.dataframe as dd

BLOCK_ROWS = 2**20
_FEWEST_BLOCKS, _SMALL_BLOCK = 4, 2**17  # So that a laptop's cores share a middling array.
# A block may be so many times as large, to take in whole pieces of a compressed file.
_STRETCH = 16

# Arrays of one shape, by name.
Block = Mapping[str, np.ndarray]

_DEFAULT_SIZE = "4GiB"

_Entry = tuple[int, list[tuple[str, np.dtype, int]]]


@dataclass(frozen=True)
class FileBlock:
    """A block that is still in its file. One task opens the file and reads all of it."""

    handle: FileHandle
    columns: Mapping[str, xr.Variable]
    dims: tuple[str, ...]

    def read(self) -> Block:
        with self.handle.held():
            arrays = [_spread(column, self.dims) for column in self.columns.values()]
        return dict(zip(self.columns, np.broadcast_arrays(*arrays), strict=True))


def _spread(variable: xr.Variable, dims: Sequence[str]) -> np.ndarray:
    cells = np.asarray(variable.values)
    cells = cells.transpose([variable.dims.index(dim) for dim in dims if dim in variable.dims])
    return cells[tuple(slice(None) if dim in variable.dims else None for dim in dims)]


def file_blocks(
    handle: FileHandle,
    columns: Mapping[str, xr.Variable],
    sizes: Mapping[str, int],
    stored: Mapping[Hashable, int],
) -> list[FileBlock]:
    """`stored` are the sizes of the pieces in which the value is compressed."""
    if 0 in sizes.values():
        return []
    chunks = _slab_chunks(sizes, BLOCK_ROWS)
    for dim, most in _slab_chunks(sizes, _STRETCH * BLOCK_ROWS).items():
        if chunks[dim] < sizes[dim]:
            whole = stored.get(dim, 1) * max(1, chunks[dim] // stored.get(dim, 1))
            later = list(sizes)[list(sizes).index(dim) + 1 :]
            if all(chunks[other] == sizes[other] for other in later):
                chunks[dim] = min(whole, most)
    cuts = [
        [slice(at, at + chunks[dim]) for at in range(0, size, chunks[dim])]
        for dim, size in sizes.items()
    ]
    windows = (dict(zip(sizes, parts, strict=True)) for parts in product(*cuts))
    return [
        FileBlock(
            handle, {name: _bare(column, window) for name, column in columns.items()}, tuple(sizes)
        )
        for window in windows
    ]


def _bare(variable: xr.Variable, window: Mapping[str, slice]) -> xr.Variable:
    part, key = variable.to_base_variable(), tuple(window[str(dim)] for dim in variable.dims)
    if any(cut.start or cut.stop < size for cut, size in zip(key, part.shape, strict=True)):
        part = part[key]
    part.attrs, part.encoding = {}, {}
    return part


def table_blocks(table: "dd.DataFrame", names: Mapping[str, str]) -> list[Delayed]:
    """`names` gives the table's own name for each column of the blocks."""
    labels = {str(label): label for label in table.columns}
    partitions = table[[labels[own] for own in dict.fromkeys(names.values())]].to_delayed()
    convert = dask.delayed(_partition_columns, pure=True)
    return [convert(partition, tuple(names.items())) for partition in partitions]


def _partition_columns(partition: pd.DataFrame, names: Sequence[tuple[str, str]]) -> Block:
    columns = table_columns(partition)
    return {name: columns[own] for name, own in names}


def array_blocks(columns: Mapping[str, xr.Variable], sizes: Mapping[str, int]) -> list[Delayed]:
    if 0 in sizes.values():
        return []
    share = max(-(-math.prod(sizes.values()) // _FEWEST_BLOCKS), _SMALL_BLOCK)
    chunks = _slab_chunks(sizes, min(share, BLOCK_ROWS))
    for dim in (dim for dim in sizes if chunks[dim] < sizes[dim]):
        # Whole chunks of the source, so that no two blocks need the same one.
        own = next((v.chunksizes[dim] for v in columns.values() if dim in v.chunksizes), [1])[0]
        if 0 < own <= chunks[dim]:
            chunks[dim] -= chunks[dim] % own
    pieces = {name: _pieces(variable, chunks) for name, variable in columns.items()}
    counts = [math.ceil(sizes[dim] / chunks[dim]) for dim in sizes]
    pieces = {name: np.broadcast_to(piece, counts) for name, piece in pieces.items()}
    flatten = dask.delayed(_flatten, pure=True)
    return [
        flatten(tuple(pieces), *(piece[index] for piece in pieces.values()))
        for index in np.ndindex(*counts)
    ]


def _slab_chunks(sizes: Mapping[str, int], room: int) -> dict[str, int]:
    """Chunks that are each an unbroken run of flat indices."""
    chunks = {}
    for dim in reversed(list(sizes)):
        chunks[dim] = max(1, min(sizes[dim], room))
        room //= sizes[dim]
    return {dim: chunks[dim] for dim in sizes}


def _pieces(variable: xr.Variable, chunks: Mapping[str, int]) -> np.ndarray:
    """A variable's delayed chunks, with an axis of length one for each dimension that it lacks."""
    variable = variable.to_base_variable()
    if variable.chunks is None:
        variable = variable.copy(deep=True)  # Copies memory, and leaves a file unread.
    variable = variable.chunk({dim: chunks[str(dim)] for dim in variable.dims})
    ordered = variable.transpose(*(dim for dim in chunks if dim in variable.dims)).data
    spread = tuple(slice(None) if dim in variable.dims else None for dim in chunks)
    return np.asarray(ordered[spread].to_delayed(), dtype=object)


def _flatten(names: Sequence[str], *arrays: np.ndarray) -> Block:
    return {
        name: array.ravel() for name, array in zip(names, np.broadcast_arrays(*arrays), strict=True)
    }


class _Ring:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.file: IO[bytes] | None = None
        self.capacity = self.written = 0  # `written` only grows, and counts from the first lap.
        self.entries: dict[str, _Entry] = {}

    def put(self, arrays: Mapping[str, np.ndarray], limit: int) -> str | None:
        if self.file is None:
            folder = temporary_folder()
            self.capacity = min(limit, shutil.disk_usage(folder).free // 4)
            self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            atexit.register(self.file.close)
        size = sum(array.nbytes for array in arrays.values())
        if size >= self.capacity:
            return None
        room = self.capacity - self.written % self.capacity
        start = self.written + (room if size > room else 0)
        self.written = start + size
        while self.entries and next(iter(self.entries.values()))[0] < self.written - self.capacity:
            del self.entries[next(iter(self.entries))]
        self.file.seek(start % self.capacity)
        for array in arrays.values():
            self.file.write(np.ascontiguousarray(array).view(np.uint8).data)
        self.file.flush()
        key = uuid.uuid4().hex
        self.entries[key] = start, [(name, a.dtype, len(a)) for name, a in arrays.items()]
        return key

    def get(self, key: str) -> dict[str, np.ndarray] | None:
        if self.file is None or key not in self.entries:
            return None
        start, layout = self.entries[key]
        self.file.seek(start % self.capacity)
        arrays = {name: np.empty(size, dtype) for name, dtype, size in layout}
        for array in arrays.values():
            self.file.readinto(array.view(np.uint8).data)  # type: ignore[attr-defined]
        return arrays


_RINGS: dict[int, _Ring] = {}  # By process, since a forked one must not share its parent's.


def spool_block(arrays: Mapping[str, np.ndarray]) -> str | None:
    """The key of these 1-D arrays, or None if they could not be kept."""
    limit = dask.utils.parse_bytes(dask.config.get("bigspatial.read-cache", _DEFAULT_SIZE))
    if not limit or any(array.dtype.kind not in "biufM" for array in arrays.values()):
        return None
    ring = _RINGS.setdefault(os.getpid(), _Ring())
    try:
        with ring.lock:
            return ring.put(arrays, limit)
    except OSError:
        return None


def spooled_block(key: str | None) -> dict[str, np.ndarray] | None:
    if key is None or (ring := _RINGS.get(os.getpid())) is None:
        return None
    with ring.lock:
        return ring.get(key)
