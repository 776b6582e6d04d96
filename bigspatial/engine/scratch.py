"""Where the results of a stage wait for the next: in memory, or in files that workers share.

A file is a header, a table of (label, start, stop), and the values. A value is the length and
CRC of a JSON outline, the outline, and the bytes of its arrays, whose CRCs the outline holds. Only
this package's own holders of arrays are rebuilt from an outline, so nothing is unpickled.
"""

import hashlib
import importlib
import io
import json
import uuid
import weakref
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof
from dask.utils import key_split
from scipy import sparse

from bigspatial import __version__, progress
from bigspatial.arrays import HoldsArrays
from bigspatial.engine.tasks import LEASES, Persisted, compute, inline, persist, task
from bigspatial.graphs.kdtree import Tree
from bigspatial.graphs.neighbors import Neighbors
from bigspatial.io.remote import file_system
from bigspatial.io.storage import Place, RemotePath, StorageError, discard, reaching
from bigspatial.linalg.nested_dissection import FrontLayout
from bigspatial.workers import current_client

OWN = -1  # The label of a parcel that is for its maker.

FORMAT_VERSION = 2
_MAGIC = b"bigspatial spill" + FORMAT_VERSION.to_bytes(8, "little")
_TUPLES: dict[str, type] = {kind.__name__: kind for kind in (FrontLayout, Neighbors, Tree)}
_HOLDERS_LAYERS = tuple(
    f"bigspatial.{layer}." for layer in ("solvers", "engine", "gaussian", "graphs", "linalg")
)
_WORD = np.dtype("<i8")
_HEAD = 2**13  # Bytes that hold the table, as a rule.
_LONGEST_TABLE = 2**28
_CHANGED = "it has changed since it was written"

_LIGHT_BYTES = 2**23
_FEW_SENDERS = 32  # With more, the scheduler would spend longer on their parcels than a disk does.

_PASSING, _MARKER, _COUNT = "passing-", "bigspatial-scratch", "count"


@dataclass(frozen=True, eq=False)
class Parcels(HoldsArrays):
    """The results of one task for many others, each of which takes only its own."""

    by_label: dict[int, Any]


class Keeper:
    """`calls` are `inline`, so that a keeper can do its own work in the same task."""

    def keep(self, calls: Sequence[Delayed], stage: str | None = None) -> list[Delayed]:
        """For as long as anything refers to the results."""
        return persist(calls, stage)

    def keep_parcels(
        self, calls: Sequence[Delayed], stage: str | None = None, bulky: bool = False
    ) -> list[dict[int, Delayed]]:
        """Each call gives `Parcels`. `bulky` ones hold all the rows, and not just their edges.

        A parcel travels alone only as a task's result. Light ones travel together, and so cost
        the scheduler nothing.
        """
        kept, found = persist(calls, stage), []
        listings = compute([task(_listing, parcels) for parcels in kept])
        for parcels, (labels, size) in zip(kept, listings, strict=True):
            is_light = size <= _LIGHT_BYTES and not bulky
            sent = task(_for_others, parcels) if is_light and OWN in labels else parcels
            take = inline if is_light else task
            found.append(
                {
                    i: inline(_parcel, parcels, label=i)
                    if i == OWN
                    else take(_parcel, sent, label=i)
                    for i in labels
                }
            )
        return found

    def hold(
        self, make: Callable[[], Sequence[Delayed]], name: str, stage: str | None
    ) -> Persisted:
        """For as long as the fit lives. Whatever has the same `name` must have the same results."""
        return Persisted(make, stage)

    def exchange(
        self,
        questions: Sequence[dict[int, Delayed]],
        answer: Callable[..., object],
        holders: Sequence[Delayed],
        *shared: Delayed,
        **constants: object,
    ) -> list[list[Delayed]]:
        """`questions[i][j]` is put to j, as `answer(holders[j], question, *shared, **constants)`.

        Each gets its answers in the order of its questions. One task answers all that j is asked.
        """
        inboxes: dict[int, dict[int, Delayed]] = defaultdict(dict)
        for asker, asked in enumerate(questions):
            for other in asked.keys() - {OWN}:
                inboxes[other][asker] = asked[other]
        how = {"answer": answer, "constants": constants}
        calls = [
            inline(_answers, holders[other], *shared, *inbox.values(), askers=list(inbox), **how)
            for other, inbox in sorted(inboxes.items())
        ]
        answers = dict(zip(sorted(inboxes), self.keep_parcels(calls) if calls else [], strict=True))
        return [
            [answers[other][asker] for other in asked if other != OWN]
            for asker, asked in enumerate(questions)
        ]


def _listing(parcels: Parcels) -> tuple[list[int], int]:
    """The labels, and the bytes of all that is for others."""
    return list(parcels.by_label), sizeof(_for_others(parcels))


def _for_others(parcels: Parcels) -> Parcels:
    return Parcels({label: one for label, one in parcels.by_label.items() if label != OWN})


def _parcel(parcels: Parcels, label: int) -> object:
    return parcels.by_label[label]


def _answers(
    holder: object,
    *inputs: object,
    askers: list[int],
    answer: Callable[..., object],
    constants: dict[str, object],
) -> Parcels:
    shared, questions = inputs[: -len(askers)], inputs[-len(askers) :]
    pairs = zip(askers, questions, strict=True)
    return Parcels({i: answer(holder, question, *shared, **constants) for i, question in pairs})


def write_values(where: Place, values: Mapping[int, object]) -> None:
    """The file appears whole or not at all. Its folder must be there."""
    encoded = [_encoded(value) for value in values.values()]
    sizes = [sum(map(len, pieces)) for pieces in encoded]
    ends = len(_MAGIC) + 8 + 24 * len(values) + np.cumsum([0, *sizes])
    table = np.column_stack([list(values), ends[:-1], ends[1:]]).astype(_WORD)
    head = _MAGIC + len(values).to_bytes(8, "little") + table.tobytes()
    pieces = [head, *(piece for some in encoded for piece in some)]
    if isinstance(where, RemotePath):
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


def _stretch(where: Place, start: int, size: int) -> io.BufferedIOBase:
    """At least those bytes. An object store is asked for them in one request."""
    if isinstance(where, RemotePath):
        system, key = file_system(where.url)
        return io.BytesIO(system.cat_file(key, start=start, end=start + size))
    file = where.open("rb")
    file.seek(start)
    return file


def _encoded(value: object) -> list[bytes | memoryview]:
    arrays: list[memoryview] = []
    outline = json.dumps(_outline(value, arrays)).encode()
    return [np.array([len(outline), zlib.crc32(outline)], "<u4").tobytes() + outline, *arrays]


def _outline(value: object, arrays: list[memoryview]) -> object:
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(_as_bytes(np.ascontiguousarray(value)))
        return ["array", [value.dtype.str, value.shape, zlib.crc32(arrays[-1])]]
    if isinstance(value, dict):
        return ["dict", [[key, _outline(one, arrays)] for key, one in value.items()]]
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return [type(value).__name__, [_outline(one, arrays) for one in value]]
    if isinstance(value, sparse.csr_array):
        entries = value.data, value.indices, value.indptr
        return ["sparse", [_outline(entries, arrays), [*map(int, value.shape)]]]
    fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
    name = type(value).__name__ if isinstance(value, tuple) else _full_name(type(value))
    return [name, {key: _outline(one, arrays) for key, one in fields.items()}]


def _rebuilt(outline: object, file: io.BufferedIOBase) -> object:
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
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_rebuilt(one, file) for one in content)
    if kind == "sparse":
        return sparse.csr_array(_rebuilt(content[0], file), tuple(content[1]))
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
    """A new worker's first task may read a holder whose module it has not yet imported."""
    module = name.rpartition(".")[0]
    if module.startswith(_HOLDERS_LAYERS):
        with suppress(ImportError):
            importlib.import_module(module)
    return {_full_name(kind): kind for kind in HoldsArrays.__subclasses__()}[name]


class _Lease:
    """The place is deleted when this is."""

    def __init__(self, place: Place) -> None:
        weakref.finalize(self, discard, place)


_leases: weakref.WeakValueDictionary[Place, _Lease] = weakref.WeakValueDictionary()


class Folder:
    """If `passing`, it is deleted once nothing in this process refers to it or its lease."""

    def __init__(self, place: Place, passing: bool = False, parent: "Folder | None" = None) -> None:
        self.place, self._parent = place, parent
        self.lease = _leases.get(place)
        if passing and self.lease is None:
            self.lease = _leases[place] = _Lease(place)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker's copy deletes nothing. Nor may a copy keep a stage's files from being deleted:
        # a scheduler in this process remembers its latest tasks.
        is_leased = self.lease is not None and self._parent is None
        return Folder, (self.place,), None if is_leased else {"lease": None}

    def __truediv__(self, name: int | str) -> Place:
        return self.place / str(name)

    def create(self) -> "Folder":
        if isinstance(self.place, Path):
            with reaching(self.place):
                self.place.mkdir(parents=True, exist_ok=True)
        return self


class Scratch(Keeper):
    """Should its folder be deleted, it keeps all in memory from then on.

    If `roomy`, what is only kept between stages stays in memory. If `resident`, what is held is
    read into memory too, which spares the disk at every iteration.
    """

    def __init__(self, root: Folder, roomy: bool, resident: bool) -> None:
        self.root, self._roomy, self.resident = root.create(), roomy, resident
        _write(None, root, _MARKER)
        LEASES[root] = root.lease

    @property
    def is_there(self) -> bool:
        return (self.root / _MARKER).is_file()

    def is_shared(self) -> bool:
        """Whether every worker sees it. A cluster with no workers is asked when one joins."""
        if (client := current_client()) is None:
            return True
        if not compute([task(_is_file, where=self.root / _MARKER)])[0]:  # Wakes an autoscaler.
            return False
        seen = client.run(_is_file, self.root / _MARKER, on_error="ignore")
        return False not in seen.values()

    def clear_leftovers(self) -> None:
        """Those of a run that was killed between stages."""
        for entry in self.root.place.iterdir():
            if entry.name.startswith(_PASSING):
                discard(entry)

    def keep(self, calls: Sequence[Delayed], stage: str | None = None) -> list[Delayed]:
        if self._roomy or not self.is_there:
            return super().keep(calls, stage)
        return [parcels[OWN] for parcels in self.keep_parcels(calls, stage)]

    def keep_parcels(
        self, calls: Sequence[Delayed], stage: str | None = None, bulky: bool = False
    ) -> list[dict[int, Delayed]]:
        if (self._roomy and not (bulky and len(calls) > _FEW_SENDERS)) or not self.is_there:
            return super().keep_parcels(calls, stage, bulky)
        # What is made from them in memory may be lost with a worker, so then they must last.
        passing = not self._roomy
        folder = Folder(self.root / f"{_PASSING}{uuid.uuid4().hex}", passing, self.root).create()
        written = _write_all(folder, dict(enumerate(calls)), stage)
        return [
            {label: inline(_read, folder=folder, number=number, label=label) for label in labels}
            for number, labels in enumerate(written)
        ]

    def hold(
        self, make: Callable[[], Sequence[Delayed]], name: str, stage: str | None
    ) -> Persisted:
        digest = hashlib.sha256(f"{__version__} {FORMAT_VERSION} {name}".encode()).hexdigest()
        folder = Folder(self.root / f"{name.split()[0]}-{digest[:24]}", parent=self.root)
        return _Shelved(make, stage, self, folder)


class _Shelved(Persisted):
    """Files that a later run takes up, if the scratch lasts until then."""

    def __init__(
        self,
        make: Callable[[], Sequence[Delayed]],
        stage: str | None,
        scratch: Scratch,
        folder: Folder,
    ) -> None:
        super().__init__(make, stage)
        self._scratch, self._folder = scratch, folder
        self._reads: list[Delayed] = []
        self._loaded = Persisted(self._reads.copy)

    def tasks(self) -> list[Delayed]:
        if not self._scratch.is_there:
            return super().tasks()
        if not self._reads:
            numbers = range(self._finished() or self._write())
            self._reads += [inline(_read, folder=self._folder, number=i) for i in numbers]
        return self._loaded.tasks() if self._scratch.resident else self._reads

    def _finished(self) -> int:
        if not (self._folder / _COUNT).is_file():
            return 0
        count = _read(self._folder, _COUNT)
        with progress.stage(self._stage or "Finding neighbours", count) as stage:
            stage.advance(count, "kept from an earlier run")
        return count

    def _write(self) -> int:
        calls, folder = self._make(), self._folder.create()
        written = {entry.name for entry in folder.place.iterdir()}
        missing = {i: call for i, call in enumerate(calls) if str(i) not in written}
        _write_all(folder, missing, self._stage)
        _write(len(calls), folder, _COUNT)
        return len(calls)


def _is_file(where: Place) -> bool:
    try:
        return where.is_file()
    except (OSError, StorageError):
        return False


def _write_all(folder: Folder, calls: dict[int, Delayed], stage: str | None) -> list[list[int]]:
    writes = []
    for number, call in calls.items():
        write: Any = partial(_write, folder=folder, number=number)
        write.__name__ = key_split(call.key)  # A dashboard should name the work, not its end.
        writes.append(task(write, call))
    return compute(writes if stage is None else persist(writes, stage))


def _write(value: object, folder: Folder, number: int | str) -> list[int]:
    values = value.by_label if isinstance(value, Parcels) else {OWN: value}
    with reaching(folder.place):
        try:
            write_values(folder / number, values)
        except FileNotFoundError:
            raise _unseen(folder) from None
    return list(values)


def _read(folder: Folder, number: int | str, label: int = OWN) -> Any:
    with reaching(folder.place):
        try:
            return read_value(folder / number, label)
        except FileNotFoundError:
            raise _unseen(folder) from None
        except (ValueError, LookupError, TypeError) as error:
            raise StorageError(
                f"{folder / number} is damaged ({error}). Delete {folder.place}, and run the same "
                "job again."
            ) from None


def _unseen(folder: Folder) -> StorageError:
    return StorageError(
        f"A worker cannot find the fit's files in {folder.place}. Keep that folder while the fit "
        "and its maps are in use. If the workers do not share it, name a place that they do in "
        "the Dask setting bigspatial.scratch."
    )
