"""Where files are: paths, globs and URLs, whose credentials stay out of outputs and messages.

A URL is fetched by whichever process reads it.
"""

import glob
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TypeGuard
from urllib.parse import quote, unquote

from bigspatial.errors import DataError

if TYPE_CHECKING:
    import fsspec

# An address runs to the next space, less the quote that closes it and any brackets after that.
_ADDRESS = re.compile(r"""(?<=://)\S+?(?=(['"][\]'"),;:.}]*)?(\s|$))""")
_HOST_AND_PORT = re.compile(r"[^:/]*(:\d+)?(/|$)")
_DOMAIN_AND_PATH = re.compile(r"[\w-]+(\.[\w-]+)+/")
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')

_COPIES_KEPT = 4
# Other processes write there too, so a listing is never remembered.
UNCACHED = {"use_listings_cache": False}


def without_credentials(text: str) -> str:
    """`text`, with the user, password and query (signatures, tokens) cut from each URL."""
    if _is_json(text):  # It needs no spaces between its strings, so each is taken alone.
        return _JSON_STRING.sub(lambda match: _public_string(match[0]), text)
    return _ADDRESS.sub(lambda match: _public_part(match[0]), text)


def _is_json(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict | list | str)
    except (ValueError, RecursionError):
        return False


def _public_string(literal: str) -> str:
    public = without_credentials(text := json.loads(literal))
    return literal if public == text else json.dumps(public)


def cause_of(error: BaseException, url: str) -> str:
    """What went wrong at `url`. Libraries quote pieces of a URL, so each secret is sought too."""
    cause = without_credentials(f"{type(error).__name__}: {error.__cause__ or error}")
    address = url.partition("://")[2]
    hidden = address.replace(_public_part(address), " ", 1)
    for secret in sorted(re.split(r"[ :@?#&=/]", hidden), key=len, reverse=True):
        for form in (secret, unquote(secret), quote(secret)) if len(secret) > 3 else ():
            cause = cause.replace(form, "...")
    return " ".join(cause.split())


def raise_alone(error: Exception) -> NoReturn:
    """Unlike `from None`, this drops the cause, which may hold a secret or refuse to be pickled."""
    try:
        raise error
    finally:
        error.__context__ = None


def _public_part(address: str) -> str:
    before_query = re.split(r"[?#]", address, maxsplit=1)[0]
    if _DOMAIN_AND_PATH.match(before_query):  # Any @ is in the path.
        return before_query
    if "@" in address and "@" not in before_query and not _HOST_AND_PORT.match(before_query):
        return "..."  # That was no query, but part of a password.
    return before_query.rpartition("@")[2]  # A password may hold / and @ too.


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

    @property
    def is_remote(self) -> bool:
        return bool(self.visit)

    @property
    def name(self) -> str:
        last = re.split(r"[/\\]", self.label.rstrip("/\\"))[-1]
        return unquote(last) if self.is_remote else last

    def local(self) -> LocalCopy:
        return _fetch(self) if self.is_remote else LocalCopy(Path(self.address))


def is_path(source: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(source, str | os.PathLike)


def locate(name: str) -> Location:
    if "://" in name:
        return Location(name, without_credentials(name), uuid.uuid4().hex)
    return Location(os.path.abspath(name), name)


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
        matches = _remote_matches(name)
    else:
        matches = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
    if not matches:
        fault = "No file matches" if any(mark in name for mark in "*?[") else "There is no file"
        raise DataError(f"{fault} {without_credentials(name)!r}. Check the path.")
    return matches


def _remote_matches(url: str) -> list[str]:
    if "*" not in url.split("?")[0]:
        return [url]
    try:
        system, pattern = file_system(url)
        return sorted(system.unstrip_protocol(found) for found in system.glob(pattern))
    except DataError:
        raise
    except Exception as error:  # Each protocol has errors of its own.
        raise_alone(unreachable(url, error))


def file_system(url: str) -> "tuple[fsspec.AbstractFileSystem, str]":
    import fsspec

    try:
        return fsspec.core.url_to_fs(url, **UNCACHED)
    except (ImportError, ValueError) as error:
        raise DataError(
            f"{without_credentials(url)} needs a protocol that is not installed "
            f"({cause_of(error, url)}). "
            "For s3:// run pip install s3fs, and for gs:// pip install gcsfs."
        ) from None


@lru_cache(maxsize=_COPIES_KEPT)
def _fetch(location: Location) -> LocalCopy:
    system, address = file_system(location.address)
    folder = tempfile.TemporaryDirectory(prefix="bigspatial-", ignore_cleanup_errors=True)
    path = Path(folder.name, re.sub(r"[^\w.-]", "_", location.name)[-100:].lstrip(".") or "file")
    # Streamed, since not every server can send a range of bytes.
    streaming = {"block_size": 0} if address.startswith("http") else {}
    try:
        with system.open(address, "rb", **streaming) as remote, path.open("wb") as file:
            shutil.copyfileobj(remote, file, 2**22)
    except Exception as error:  # Each protocol has errors of its own.
        raise_alone(unreachable(location.address, error))
    return LocalCopy(path, folder)


def unreachable(url: str, error: Exception) -> DataError:
    cause = cause_of(error, url)
    return DataError(f"{without_credentials(url)} cannot be fetched ({cause}). Check the address.")
