"""Where files are: paths, globs, URLs and open files.

A remote file is fetched by whichever process reads it.
"""

import glob
import io
import os
import re
import tempfile
import threading
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard
from urllib.parse import unquote

from bigspatial.errors import DataError
from bigspatial.io import remote
from bigspatial.io.redaction import without_credentials
from bigspatial.workers import temporary_folder

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_COPIES_KEPT = 4
# Asking the server about each of thousands of granules would take minutes.
_NEVER_STORES = (".nc", ".nc4", ".h5", ".he5", ".hdf", ".tif", ".tiff", ".grib", ".grib2", ".grb2")


@dataclass(frozen=True)
class LocalCopy:
    """A file on this machine. A fetched one lasts as long as this object does."""

    path: Path
    folder: object = None


@dataclass(frozen=True)
class Location:
    """One file or store. `label` names it in messages, and holds no credentials."""

    address: str = field(repr=False)  # Workers log the arguments of a task that fails.
    label: str
    # Keeps a later read of a URL from using this one's copy.
    visit: str = field(default="", repr=False)
    # Of an open file: the file system that opened it, or else, if it has none, its bytes.
    opener: "AbstractFileSystem | None" = field(default=None, repr=False, compare=False)
    content: bytes | None = field(default=None, repr=False, compare=False)

    @property
    def is_remote(self) -> bool:
        return bool(self.visit)

    @property
    def name(self) -> str:
        last = re.split(r"[/\\]", self.label.rstrip("/\\"))[-1]
        return unquote(last) if self.is_remote else last

    @cached_property
    def is_remote_store(self) -> bool:
        name, was_open = self.name.lower(), self.opener is not None or self.content is not None
        if was_open or name.endswith(_NEVER_STORES):
            return False
        return name.endswith(".zarr") or remote.holds_store(self.address)

    def local(self) -> LocalCopy:
        return _copier(self).copy() if self.is_remote else LocalCopy(Path(self.address))


def is_path(source: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(source, str | os.PathLike)


def is_file(source: object) -> bool:
    """A path, a URL or an open file."""
    return is_path(source) or isinstance(source, io.IOBase) or _has_file_system(source)


def _has_file_system(source: object) -> bool:
    """A table may have a column named fs."""
    return hasattr(getattr(source, "fs", None), "unstrip_protocol") and hasattr(source, "path")


def locate(source: object) -> Location:
    if not is_path(source):
        return _locate_open(source)
    if "://" in (name := os.fspath(source)):
        return Location(name, without_credentials(name), uuid.uuid4().hex)
    return Location(os.path.abspath(name), name)


def _locate_open(file: Any) -> Location:
    """The file itself is never sent to a worker: earthaccess's would log in again there."""
    # Another process would not find a file of fsspec's memory://.
    if _has_file_system(file) and not isinstance(file, io.BytesIO):
        if (url := file.fs.unstrip_protocol(file.path)).startswith("file://"):
            return locate(file.path)
        return Location(
            url, without_credentials(url), uuid.uuid4().hex, opener=remote.opener_of(file)
        )
    name = getattr(file, "name", None) or getattr(file, "path", None)
    stored = getattr(file, "buffer", file)
    if isinstance(getattr(stored, "raw", stored), io.FileIO) and is_path(name):
        return locate(name)
    label = without_credentials(name) if name and isinstance(name, str) else "The open file"
    try:
        file.seek(0)
        content = file.read()
    except (OSError, ValueError) as error:
        raise DataError(
            f"{label} cannot be read from its start ({error}). Give its path or URL."
        ) from None
    label = re.sub(r"\.(gz|bz2|xz)$", "", label)  # It has been unpacked.
    if isinstance(content, str):
        label, content = label if name else "text.csv", content.encode()
    return Location("", label, uuid.uuid4().hex, content=content)


def expand_paths(source: object) -> Sequence[object]:
    """The items of a source, with the name of each file that a glob matches."""
    if isinstance(source, list | tuple):
        if not source:
            raise DataError("The list of sources is empty. Give at least one file or table.")
        return [item for entry in source for item in expand_paths(entry)]
    if not is_path(source):
        return [source]
    name = os.path.expanduser(os.fspath(source).removeprefix("file://"))
    if "://" in name:
        matches = remote.matches(name) if "*" in name.split("?")[0] else [name]
    else:
        matches = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
    if not matches:
        fault = "No file matches" if any(mark in name for mark in "*?[") else "There is no file"
        raise DataError(f"{fault} {without_credentials(name)!r}. Check the path.")
    return matches


class _Copier:
    """Threads that want the same file wait for one download."""

    def __init__(self, location: Location) -> None:
        self._location, self._guard = location, threading.Lock()
        self._copy: LocalCopy | None = None

    def copy(self) -> LocalCopy:
        with self._guard:
            self._copy = self._copy or _fetch(self._location)
            return self._copy


_copier = lru_cache(maxsize=_COPIES_KEPT)(_Copier)


def _fetch(location: Location) -> LocalCopy:
    folder = tempfile.TemporaryDirectory(
        prefix="bigspatial-", dir=temporary_folder(), ignore_cleanup_errors=True
    )
    path = Path(folder.name, re.sub(r"[^\w.-]", "_", location.name)[-100:].lstrip(".") or "file")
    if location.content is None:
        remote.download(location.address, location.opener, path)
    else:
        path.write_bytes(location.content)
    return LocalCopy(path, folder)
