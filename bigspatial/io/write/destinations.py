"""How an output gets safely in place, on a disk or in a bucket, from a folder that can resume.

The output's name is checked before the work starts. An existing output is replaced only on request,
and only once the new one is whole, so the disk must have room for both. A folder that is not a Zarr
store is never replaced. An output may not be an input, contain one, or lie inside an input store.
With ``--append`` it may be its own ``--grid``, ``--at`` or ``--cells``.

A job works in ``OUT.partial``, and ``OUT`` appears by a rename at the end::

    filled.nc.partial/
      bigspatial.lock       held while a job runs, so that a second one is refused
      3f2a9c0d5e1b7a46/     the job's fingerprint
        checkpoint/         the optimiser's state, and a large fit's partitions and graph
        chunks/             the map, as a Zarr store

Each task computes one chunk of the map and writes it into that store. For the other formats, the
store is then copied a piece at a time. So memory is bounded in every format, and the disk briefly
holds the map twice, or for a GeoTIFF three times.

After a failure, a full disk, a limit set by ``ulimit``, Ctrl-C or a kill, run the same command
again. It reads the data again, goes on from the checkpoint, and computes only the missing chunks.

The fingerprint covers the package's version, every flag that affects the result, and the path, size
and time of change of each input file. It leaves out ``--scheduler``, ``--overwrite``, ``--quiet``
and ``--checkpoint``, so a job that began on a laptop can finish on a cluster. A URL counts by its
address, size, and ``ETag`` or time of change, so a new password or signature makes no difference.
If its server gives neither, it is fetched and compared by checksum. A store on a web server counts
by its consolidated metadata.

A job with another fingerprint starts afresh, in a folder of its own. When any job succeeds, all of
``OUT.partial`` is deleted. You may delete it by hand whenever no job is running.
"""

import ctypes
import hashlib
import json
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import locket

from bigspatial import __version__
from bigspatial.aliases import PathLike
from bigspatial.errors import DataError, FetchError
from bigspatial.io import remote
from bigspatial.io.redaction import without_credentials
from bigspatial.io.remote import ZARR_ROOTS
from bigspatial.io.storage import (
    Place,
    RemotePath,
    StorageError,
    discard,
    is_zarr_store,
    place,
    reaching,
)

_HERE, _EXCHANGE = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE.

_UNFINISHED = "bigspatial.unfinished"


CHUNKS = "chunks"
_LOCK = "bigspatial.lock"

_ASKED_AT_ONCE = 8  # A remote file takes a round trip or several.


def exchange(draft: Path, destination: Path) -> None:
    """`draft` becomes `destination`, and what stood there is deleted."""
    if not destination.exists():
        os.rename(draft, destination)
    elif _swapped(draft, destination):
        # Were it left under the draft's name, it could pass for unfinished work.
        os.rename(draft, _aside(destination))
    else:
        os.rename(destination, _aside(destination))
        os.rename(draft, destination)
    recover(destination)


def recover(destination: Path) -> None:
    """Tidy up after `exchange`, wherever that was stopped."""
    aside = _aside(destination)
    if aside.exists() and not destination.exists():
        os.rename(aside, destination)
    shutil.rmtree(aside, ignore_errors=True)


def _aside(destination: Path) -> Path:
    return destination.with_name(f"{destination.name}.bigspatial-old")


def _swapped(one: Path, other: Path) -> bool:
    """In one step, where the system and the disk allow."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return swap is not None and not swap(_HERE, bytes(one), _HERE, bytes(other), _EXCHANGE)


def _check_in_bucket(destination: RemotePath, overwrite: bool, inputs: Iterable[object]) -> None:
    target = f"{destination}/"
    for source in inputs:
        read = f"{str(source).rstrip('/')}/"
        if read.startswith(target) or target.startswith(read):
            raise DataError(
                f"Writing {destination} would change the input "
                f"{without_credentials(str(source))}. Choose another output."
            )
    probe = destination.with_name(f"{destination.name}.partial") / "probe"
    probe.write_bytes(b"")
    probe.unlink()
    _check_replaceable_in_bucket(destination, overwrite)


def _put_in_bucket(draft: Path | RemotePath, destination: RemotePath, overwrite: bool) -> None:
    """`draft` is a file on this machine, or a file or store beside `destination`."""
    _check_replaceable_in_bucket(destination, overwrite)  # It may have appeared during the work.
    if isinstance(draft, Path):
        destination.upload(draft)
        return
    if draft.is_file():
        destination.write_bytes(draft.read_bytes())
        return
    names, old = draft.contents(), destination.contents()
    if destination.is_file():
        destination.unlink()
    (destination / _UNFINISHED).write_bytes(b"")
    destination.delete([name for name in old if name in ZARR_ROOTS])
    destination.delete([name for name in old if name not in (*ZARR_ROOTS, _UNFINISHED)])
    draft.copy([name for name in names if name not in ZARR_ROOTS], destination)
    draft.copy([name for name in names if name in ZARR_ROOTS], destination)
    (destination / _UNFINISHED).unlink()


def _check_replaceable_in_bucket(destination: RemotePath, overwrite: bool) -> None:
    if not destination.is_file():
        names = {entry.name for entry in destination.iterdir()}
        if not names or _UNFINISHED in names:
            return
        if names.isdisjoint(ZARR_ROOTS):
            raise DataError(
                f"{destination} holds objects that are not a Zarr store, so it is never replaced. "
                "Choose another output."
            )
    if not overwrite:
        raise DataError(f"{destination} already exists. Pass overwrite=True to replace it.")


@contextmanager
def replacing(path: PathLike, *, overwrite: bool) -> Iterator[Place]:
    """Yield an unused path beside `path`, whose file or directory becomes `path` on success."""
    destination = check_destination(path, overwrite=overwrite)
    with _folder_beside(destination) as folder:
        draft = folder / destination.name
        yield draft
        swap_in(draft, destination, overwrite=overwrite)


@contextmanager
def _folder_beside(destination: Place) -> Iterator[Place]:
    folder = destination.with_name(f"{destination.name}.{uuid.uuid4().hex[:8]}.partial")
    if isinstance(folder, Path):
        folder.mkdir()
    try:
        yield folder
    finally:
        discard(folder)


def check_destination(path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Place:
    """The real location of `path`, or a `DataError` if an output may not be put there."""
    if isinstance(destination := place(path), RemotePath):
        _check_in_bucket(destination, overwrite, inputs)
        return destination
    destination = Path(os.path.realpath(os.path.expanduser(destination)))
    for source in inputs:
        _check_apart(destination, source)
    _check_replaceable(destination, overwrite)
    _check_folder(destination)
    return destination


def swap_in(draft: Place, destination: Place, *, overwrite: bool) -> None:
    """Rename `draft` to `destination`, which is on the same file system."""
    if isinstance(destination, RemotePath):
        _put_in_bucket(draft, destination, overwrite)
        return
    assert isinstance(draft, Path)
    _check_replaceable(destination, overwrite)  # It may have appeared during the work.
    if not destination.exists() or (draft.is_file() and destination.is_file()):
        os.replace(draft, destination)
        return
    # A rename cannot replace a directory, so the old one steps aside until the new one is in.
    aside = tempfile.mkdtemp(prefix=f"{destination.name}.", suffix=".old", dir=destination.parent)
    old = Path(aside) / destination.name
    try:
        os.rename(destination, old)
        os.rename(draft, destination)
    finally:
        if not destination.exists():
            os.rename(old, destination)
        shutil.rmtree(aside)


def _check_apart(destination: Path, source: PathLike) -> None:
    real = Path(os.path.realpath(os.path.expanduser(source)))
    same = real.exists() and destination.exists() and real.samefile(destination)
    inside_store = destination.is_relative_to(real) and is_zarr_store(real)
    if same or inside_store or real.is_relative_to(destination):
        raise DataError(
            f"Writing {destination} would change the input {source}. Choose another output."
        )


def _check_replaceable(destination: Path, overwrite: bool) -> None:
    if not destination.exists():
        return
    if not destination.is_file() and not is_zarr_store(destination):
        raise DataError(
            f"{destination} exists and is neither a plain file nor a Zarr store, "
            "so it is never replaced. Choose another output."
        )
    if not overwrite:
        raise DataError(f"{destination} already exists. Pass overwrite=True to replace it.")


def _check_folder(destination: Path) -> None:
    folder = destination.parent
    if not folder.is_dir():
        raise DataError(f"Cannot write {destination.name}: there is no folder {folder}.")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"Cannot write in {folder}: {error.strerror}.") from error


@dataclass(frozen=True)
class WorkFolder:
    """The work of one job. `others` says that another job left work for the same output."""

    folder: Place
    resumed: bool
    others: bool

    @property
    def checkpoint(self) -> Place:
        return self.folder / "checkpoint"


@contextmanager
def working_beside(destination: Place, fingerprint: str) -> Iterator[WorkFolder]:
    """Work in `destination.partial`, which goes on success and otherwise keeps what is done.

    Each fingerprint has a folder of its own in there. So jobs cannot mix, even through the late
    writes of a killed job's workers, and one run with a mistyped flag discards nothing.
    """
    root = destination.with_name(f"{destination.name}.partial")
    if isinstance(root, RemotePath):
        yield from _working_in_bucket(root / fingerprint)
        return
    _claim(root)
    folder = root / fingerprint
    with _locked(root):
        others = any(entry.is_dir() and entry != folder for entry in root.iterdir())
        partial = WorkFolder(folder, resumed=_holds_work(folder), others=others)
        folder.mkdir(exist_ok=True)
        try:
            with reaching(root):
                yield partial
        except BaseException as error:
            # The same job would meet the same refusal, unless that came while it wrote the map.
            refused = isinstance(error, DataError) and not partial.resumed
            refused = refused and not isinstance(error, StorageError | FetchError)
            refused = refused and not isinstance(error.__cause__, FetchError)
            if not _holds_work(folder) or (refused and not (folder / CHUNKS).exists()):
                shutil.rmtree(folder, ignore_errors=True)
            raise
        for finished_or_stale in [entry for entry in root.iterdir() if entry.is_dir()]:
            shutil.rmtree(finished_or_stale, ignore_errors=True)


def _working_in_bucket(folder: RemotePath) -> Iterator[WorkFolder]:
    """With no lock to show that other jobs have ended, their work is left alone."""
    begun = folder.parent.iterdir()
    yield WorkFolder(folder, resumed=folder in begun, others=any(one != folder for one in begun))
    discard(folder)


def _claim(root: Path) -> None:
    ours = root.is_dir() and ((root / _LOCK).exists() or not any(root.iterdir()))
    if os.path.lexists(root) and not ours:
        raise DataError(
            f"{root} is needed for unfinished work, but something else has that name. "
            "Move it, or choose another output."
        )
    root.mkdir(exist_ok=True)


@contextmanager
def _locked(root: Path) -> Iterator[None]:
    """Hold a lock that the system releases when this process ends, however it ends."""
    lock = locket.lock_file(str(root / _LOCK), timeout=0)
    try:
        lock.acquire()
    except locket.LockError:
        raise DataError(f"Another job is writing this output now, in {root}.") from None
    except OSError:  # Some cluster file systems have no locks.
        lock = None
    try:
        yield
    finally:
        if lock is not None:
            lock.release()
        _remove_if_unused(root)


def _holds_work(folder: Path) -> bool:
    return any(entry.is_file() for entry in folder.rglob("*"))


def _remove_if_unused(root: Path) -> None:
    with suppress(OSError):
        if [entry.name for entry in root.iterdir()] == [_LOCK]:
            (root / _LOCK).unlink()
            root.rmdir()


def fingerprint_of(inputs: Iterable[PathLike], settings: Mapping[str, object]) -> str:
    """A digest of the version, the settings, and each input file's place, size and time."""
    digest = hashlib.sha256(json.dumps([__version__, settings], sort_keys=True).encode())
    with ThreadPoolExecutor(_ASKED_AT_ONCE) as pool:
        for state in chain.from_iterable(pool.map(_states, map(os.fspath, inputs))):
            digest.update(json.dumps(state).encode())
    return digest.hexdigest()[:16]


def _states(source: str) -> list[object]:
    if "://" in source:
        return remote.states(source)
    found = ((file, file.stat()) for file in _files(Path(source).expanduser().resolve()))
    return [[str(file), status.st_size, status.st_mtime_ns] for file, status in found]


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    if path.suffix.lower() == ".shp":
        parts = (path.with_suffix(suffix) for suffix in (".dbf", ".prj"))
        return [path, *(part for part in parts if part.exists())]
    return [path]
