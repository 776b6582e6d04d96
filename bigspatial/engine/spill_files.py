"""The files of a scratch: numbered values, each of which can be read without the others.

A file is a header, a table of (label, start, stop), and the values. A value is the length and
CRC of a JSON outline, the outline, and the bytes of its arrays, whose CRCs the outline holds. Only
this package's own holders of arrays are rebuilt from an outline, so nothing is unpickled.
"""

import io
import json
import uuid
import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import IO, Any

import numpy as np

from bigspatial.arrays import HoldsArrays
from bigspatial.data.locations import file_system
from bigspatial.data.places import Place, Remote
from bigspatial.engine.survey import Rows
from bigspatial.gaussian.likelihood import Patch
from bigspatial.gaussian.sites import Sites
from bigspatial.graphs.kdtree import Tree
from bigspatial.graphs.neighbors import Neighbors

FORMAT_VERSION = 2
_MAGIC = b"bigspatial spill" + FORMAT_VERSION.to_bytes(8, "little")
_TUPLES: dict[str, Any] = {kind.__name__: kind for kind in (Tree, Neighbors)}
# A new worker's first task may read one of these. Any other is read by its own module's tasks.
_LASTING = (Patch, Rows, Sites)
_WORD = np.dtype("<i8")
_HEAD = 2**13  # Bytes that hold the table, as a rule.
_LONGEST_TABLE = 2**28
_CHANGED = "it has changed since it was written"


def write_values(where: Place, values: Mapping[int, Any]) -> None:
    """The file appears whole or not at all. Its folder must be there."""
    encoded = [_encoded(value) for value in values.values()]
    sizes = [sum(map(len, pieces)) for pieces in encoded]
    ends = len(_MAGIC) + 8 + 24 * len(values) + np.cumsum([0, *sizes])
    table = np.column_stack([list(values), ends[:-1], ends[1:]]).astype(_WORD)
    head = _MAGIC + len(values).to_bytes(8, "little") + table.tobytes()
    pieces = [head, *(piece for some in encoded for piece in some)]
    if isinstance(where, Remote):
        where.write_bytes(b"".join(pieces))
        return
    draft = where.with_name(f"{where.name}.{uuid.uuid4().hex}")  # Two workers may run one task.
    try:
        with draft.open("wb") as file:
            file.writelines(pieces)
        draft.replace(where)
    finally:
        with suppress(OSError):
            draft.unlink()


def read_value(where: Place, label: int) -> Any:
    with _stretch(where, 0, _HEAD) as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise ValueError("it has another format")
        if (size := 24 * int.from_bytes(file.read(8), "little")) > _LONGEST_TABLE:
            raise ValueError(_CHANGED)
        table = file.read(size)
    if len(table) < size:
        with _stretch(where, len(_MAGIC) + 8, size) as file:
            table = file.read(size)
    entries = np.frombuffer(table, _WORD).reshape(-1, 3)
    _, start, stop = entries[entries[:, 0] == label][0].tolist()
    if not 0 < start < stop:
        raise ValueError(_CHANGED)
    with _stretch(where, start, stop - start) as file:
        length, crc = np.frombuffer(file.read(8), "<u4").tolist()
        if zlib.crc32(outline := file.read(min(length, stop - start))) != crc:
            raise ValueError(_CHANGED)
        return _rebuilt(json.loads(outline), file)


def _stretch(where: Place, start: int, size: int) -> IO[bytes]:
    """At least those bytes. An object store is asked for them in one request."""
    if isinstance(where, Remote):
        system, key = file_system(where.url)
        return io.BytesIO(system.cat_file(key, start=start, end=start + size))
    file = where.open("rb")
    file.seek(start)
    return file


def _encoded(value: Any) -> list[Any]:
    arrays: list[Any] = []
    outline = json.dumps(_outline(value, arrays)).encode()
    return [np.array([len(outline), zlib.crc32(outline)], "<u4").tobytes() + outline, *arrays]


def _outline(value: Any, arrays: list[Any]) -> Any:
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(_as_bytes(np.ascontiguousarray(value)))
        return ["array", [value.dtype.str, value.shape, zlib.crc32(arrays[-1])]]
    if isinstance(value, dict):
        return ["dict", [[key, _outline(one, arrays)] for key, one in value.items()]]
    fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
    name = type(value).__name__ if isinstance(value, tuple) else _full_name(type(value))
    return [name, {key: _outline(one, arrays) for key, one in fields.items()}]


def _rebuilt(outline: Any, file: Any) -> Any:
    if not isinstance(outline, list):
        return outline
    kind, content = outline
    if kind == "array":
        if (dtype := np.dtype(content[0])).kind not in "biuf":
            raise ValueError("an array is not of numbers")
        array = np.empty(content[1], dtype)
        if array.size and file.readinto(_as_bytes(array)) != array.nbytes:
            raise ValueError("it is cut short")
        if zlib.crc32(_as_bytes(array)) != content[2]:
            raise ValueError(_CHANGED)
        return array
    if kind == "dict":
        return {key: _rebuilt(one, file) for key, one in content}
    fields = {key: _rebuilt(one, file) for key, one in content.items()}
    if kind in _TUPLES:
        return _TUPLES[kind](**fields)
    value: object = object.__new__(_holder(kind))
    vars(value).update(fields)
    return value


def _as_bytes(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _full_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__name__}"


@cache
def _holder(name: str) -> type:
    return {_full_name(kind): kind for kind in (*_LASTING, *HoldsArrays.__subclasses__())}[name]
