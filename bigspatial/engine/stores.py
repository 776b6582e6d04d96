"""Zarr stores that workers write and read part by part, under a JSON header.

Each field of a part is one array, with one chunk for each part, padded to the longest.
A finished store is sealed: its root lists a checksum of every file.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from dask.delayed import Delayed

from bigspatial import __version__
from bigspatial.aliases import PathLike
from bigspatial.deferred import zarr
from bigspatial.engine.sizing import can_stay_in_memory
from bigspatial.engine.tasks import Persisted, compute, inline, task
from bigspatial.errors import DataError
from bigspatial.io.storage import Place, place, reaching, zarr_store
from bigspatial.io.write.destinations import replacing

Result = TypeVar("Result")


FORMAT_VERSION = 2
_UNSEALED_VERSION = 1
_METADATA, _SEAL = "zarr.json", "bigspatial_checksums"
_FILES_A_TASK = 32
# The seal is checked once, but large arrays are read many times. Zarr checks the CRC at each.
CODECS: Any = ({"name": "zstd", "configuration": {"level": 0}}, {"name": "crc32c"})


@contextmanager
def saving(path: PathLike, overwrite: bool) -> Iterator[Place]:
    """Yield the place to write a store in, which is then sealed and becomes `path`."""
    with replacing(path, overwrite=overwrite) as draft:
        yield draft
        seal(draft)


def write_parts(
    path: PathLike | Place, parts: list[Delayed], attribute: str, header: Mapping[str, Any]
) -> None:
    """Each part is a dataclass of arrays. The header is written last."""
    store, layouts = place(path).resolve(), compute([task(_layout, part) for part in parts])
    lengths = {name: [layout[name][0][0] for layout in layouts] for name in layouts[0]}
    if any(len({layout[name][0][1:] for layout in layouts}) > 1 for name in lengths):
        raise ValueError("The parts of an array may differ only in their number of rows.")
    with zarr_store(store) as target:
        group = zarr.create_group(target, zarr_format=3, overwrite=True)
        for name, (shape, dtype) in layouts[0].items():
            shape = (max(lengths[name]), *shape[1:])
            group.create_array(
                name,
                shape=(len(parts), *shape),
                chunks=(1, *(max(size, 1) for size in shape)),
                dtype=dtype,
                compressors=CODECS,
                dimension_names=["part", f"{name}_row", f"{name}_column"][: len(shape) + 1],
            )
    compute([task(_write_part, part, store=store, index=i) for i, part in enumerate(parts)])
    stamp = {"format_version": FORMAT_VERSION, "written_by": __version__, "lengths": lengths}
    text = json.dumps({**header, **stamp}, default=_listed)
    with reaching(store):
        group.attrs[attribute] = json.loads(text, parse_constant=lambda _: None)  # JSON has no NaN.


def _listed(array: np.ndarray | np.generic) -> object:
    return array.tolist()


def _layout(part: object) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
    return {name: (array.shape, array.dtype) for name, array in vars(part).items()}


def _write_part(part: object, store: Place, index: int) -> None:
    with zarr_store(store) as target:
        group: Any = zarr.open_group(target, mode="r+", zarr_format=3)
        for name, array in vars(part).items():
            if array.size:
                group[name].with_config({"write_empty_chunks": True})[index, : len(array)] = array


def seal(store: Place) -> None:
    """Record the checksums of all that the store holds now."""
    if isinstance(store, Path):
        names = [one.relative_to(store).as_posix() for one in store.rglob("*") if one.is_file()]
    else:
        names = store.contents()
    files = _checksums(store, sorted({*names} - {_METADATA}))
    headers: dict[str, Any] = stored_headers(store)
    headers |= {_SEAL: {"format_version": FORMAT_VERSION, "files": files}}
    with zarr_store(store) as target:
        root = zarr.open_group(target, mode="r+", zarr_format=3)
        root.attrs[_SEAL] = headers[_SEAL] | {"headers": _header_checksum(headers)}


def check_seal(path: PathLike) -> None:
    """Refuse a store that is not as it was saved. Files and root attributes may have been added."""
    store = place(path).resolve()
    headers = stored_headers(store)
    versions = {_version(path, header) for header in headers.values()}
    if _SEAL not in headers and versions <= {_UNSEALED_VERSION}:
        return
    with damage_as_error(path):
        if headers.get(_SEAL, {}).pop("headers", None) != _header_checksum(headers):
            raise ValueError("its header has changed since it was saved")
        saved = headers[_SEAL]["files"]
        for name, found in _checksums(store, [*saved]).items():
            if found != saved[name]:
                for header in stored_headers((store / name).parent).values():
                    _version(path, header)
                part, _, file = name.partition("/")
                what = "is missing" if found is None else "has changed since it was saved"
                raise ValueError(f"the file {file} of {part!r} {what}")


def _checksums(store: Place, names: Sequence[str]) -> dict[str, str | None]:
    batches = (names[i : i + _FILES_A_TASK] for i in range(0, len(names), _FILES_A_TASK))
    found = compute([task(_file_checksums, store=store.resolve(), names=b) for b in batches])
    return {name: checksum for some in found for name, checksum in some.items()}


def _file_checksums(store: Place, names: Sequence[str]) -> dict[str, str | None]:
    return {
        name: _checksum((store / name).read_bytes()) if (store / name).is_file() else None
        for name in names
    }


def _header_checksum(headers: Mapping[str, Any]) -> str:
    return _checksum(json.dumps(headers, sort_keys=True).encode())


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def stored_headers(group: Place) -> dict[str, dict[str, Any]]:
    """A group's attributes that this package wrote."""
    try:
        attributes = json.loads((group / _METADATA).read_bytes())["attributes"].items()
    except DataError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}
    return {k: v for k, v in attributes if k.startswith("bigspatial_") and isinstance(v, dict)}


def _version(path: PathLike | Place, header: Mapping[str, Any]) -> int:
    if (version := header.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise DataError(
            f"{path} has format version {version!r}, but this release reads versions up to "
            f"{FORMAT_VERSION}. Upgrade bigspatial."
        )
    return header["format_version"]


def stored_header(path: PathLike | Place, attribute: str) -> dict[str, Any] | None:
    return stored_headers(place(path)).get(attribute)


def read_header(path: PathLike | Place, attribute: str, what: str) -> dict[str, Any]:
    header = stored_header(path, attribute)
    if header is None:
        why = f"is not a saved {what}, or is damaged" if place(path).exists() else "does not exist"
        raise DataError(f"{path} {why}. Name a store that a {what}'s save wrote.")
    _version(path, header)
    return header


@contextmanager
def damage_as_error(path: PathLike | Place) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (KeyError, TypeError, ValueError, OSError, RuntimeError, IndexError) as error:
        raise DataError(f"{path} is damaged ({error}). Copy or save it again.") from error


def read_parts(
    path: PathLike | Place, header: Mapping[str, Any], kind: Callable[..., object]
) -> Persisted:
    """`kind` makes a part from its arrays, by name. Parts too many to hold are read at each use."""
    size = 10 * sum(map(sum, header["lengths"].values()))  # A row is one number, or a few.
    reads = partial(_read_tasks, place(path).resolve(), header["lengths"], kind)
    if can_stay_in_memory(size):
        return Persisted(reads)
    return Persisted(partial(list, reads()), recompute=True)  # The tasks are built only once.


def _read_tasks(
    store: Place, lengths: dict[str, list[int]], kind: Callable[..., object]
) -> list[Delayed]:
    parts = [
        dict(zip(lengths, sizes, strict=True)) for sizes in zip(*lengths.values(), strict=True)
    ]
    return [
        inline(_read_part, store=store, index=i, lengths=p, kind=kind) for i, p in enumerate(parts)
    ]


def _read_part(
    store: Place, index: int, lengths: dict[str, int], kind: Callable[..., Result]
) -> Result:
    with damage_as_error(store):
        return kind(**{name: _read_rows(store, name, index, n) for name, n in lengths.items()})


def _read_rows(store: Place, name: str, index: int, length: int) -> np.ndarray:
    with zarr_store(store) as source:
        array = zarr.open_array(source, path=name, mode="r", zarr_format=3)
    chunk = store / "/".join([name, "c", str(index), *"0" * (array.ndim - 1)])
    if array.size and length and not chunk.is_file():  # Zarr would read it as zeros.
        raise FileNotFoundError(f"part {index} of {name!r} is missing")
    with reaching(store):
        return np.ascontiguousarray(array[index, :length])
