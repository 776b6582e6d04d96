"""Files and Zarr stores at URLs of any protocol: finding them, fetching them, and their states.

A URL can stand wherever an input file can. ``https://`` needs nothing more, ``s3://`` needs s3fs,
``gs://`` needs gcsfs, and any other protocol of fsspec works with its package. A ``*`` in a URL
matches the objects of a bucket, or the links on a folder's web page. Open files work too, such as
those from ``earthaccess.open``.

The process that reads a file fetches all of it into its temporary folder (``TMPDIR``), and keeps
only the last four. One job may fetch a file two or three times, so download files that you will map
often. Only the named file is fetched, so give a shapefile as a ``.shp.zip``.

A Zarr store is read in place, a chunk at a time, and a query on its URL goes with each request. It
may have any name that does not end like a file's (.nc, .tif, .csv). A web server cannot list a
store, so there it needs consolidated metadata.

When a transfer goes wrong:

- A slow download may last any time. Five minutes of silence count as a dropped connection.
- A dropped download goes on from where it stopped. It starts again if the file has changed, or if
  the server has no ranges or gives no version.
- The statuses 408, 429, 500, 502 to 504 and 520 to 524 are tried again after growing pauses, and no
  sooner than ``Retry-After`` says. A request to wait over 15 minutes is an error.
- After two minutes and four tries with no progress, the job stops with an error, and a command
  keeps its work for the next run. The Dask setting ``bigspatial.patience`` changes that time.
- A refused login, or a web page in place of the file, is an error that says what to check.
- A file that does not exist is an error, or under `skip_bad` a warning. `skip_bad` never skips a
  file that is only out of reach.

Each retry is logged to the logger ``bigspatial``, at the level INFO. A proxy is named in fsspec's
own settings: ``FSSPEC_HTTP='{"proxy": "http://proxy:3128"}'``. A Dask setting may be given in the
environment, as ``DASK_BIGSPATIAL__PATIENCE``, and the workers need it too.
"""

import errno
import hashlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from bigspatial.errors import DataError, FetchError
from bigspatial.io.redaction import cause_of, raise_alone, without_credentials
from bigspatial.io.retries import PassingFault, RefusedError, patiently
from bigspatial.workers import temporary_folder

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

About = dict[str, Any]  # As fsspec describes a file.

# A folder that holds one of these is a Zarr store.
ZARR_ROOTS = (".zgroup", ".zmetadata", "zarr.json", ".zarray")
# Other processes write there too, so a listing is never remembered.
UNCACHED = {"use_listings_cache": False}

_SIGNS_OF_CHANGE = ("ETag", "etag", "Last-Modified", "mtime", "created")
# The parts of a query that grant access, and do not choose the data.
_SIGNATURE = re.compile(
    r"(x-amz-.*|x-goog-.*|awsaccesskeyid|googleaccessid|signature|expires|policy|key-pair-id"
    r"|a-userid|(access_)?token|(api_?|app)key|sig|s[eptv]|spr|sk[a-z]+)=.*",
    re.IGNORECASE,
)
_LISTINGS = ("text/html", "application/json", "application/xml", "text/xml")


def is_web(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def file_system(
    url: str, opener: "AbstractFileSystem | None" = None
) -> "tuple[AbstractFileSystem, str]":
    """With the path in it. `opener` is the user's own, with its credentials."""
    import fsspec

    if is_web(url):
        from bigspatial.io.web import web_system

        return web_system(url, opener and opener.storage_options)
    if opener is not None:
        return opener, opener._strip_protocol(url)
    try:
        return fsspec.core.url_to_fs(url, **UNCACHED)
    except (ImportError, ValueError) as error:
        raise_alone(
            DataError(
                f"{without_credentials(url)} needs a protocol that is not installed "
                f"({cause_of(error, url)}). "
                "For s3:// run pip install s3fs, and for gs:// pip install gcsfs."
            )
        )


def opener_of(file: Any) -> "AbstractFileSystem":
    """The file system of one of fsspec's files, with any login that was given to `open` alone."""
    given = getattr(file, "kwargs", {}) if is_web(file.path) else {}
    login = {key: given[key] for key in ("headers", "auth", "cookies") if key in given}
    return type(file.fs)(**file.fs.storage_options | login) if login else file.fs


def unreachable(url: str, error: Exception) -> DataError:
    """Only an absent file counts as a bad one."""
    if isinstance(error, DataError):
        return error
    fault = f"{without_credentials(url)} cannot be fetched ({cause_of(error, url)})."
    if isinstance(error, FileNotFoundError | IsADirectoryError):
        return DataError(f"{fault} Check the address.")
    if isinstance(error, PermissionError):
        return FetchError(f"{fault} Check the keys, on the workers too. They may have expired.")
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return FetchError(
            f"{fault} Free some space in {temporary_folder()}, or name another folder: a worker's "
            "local-directory, or else TMPDIR."
        )
    return FetchError(f"{fault} Check the address and the network, and run the same job again.")


@contextmanager
def _fetching(url: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each protocol has errors of its own.
        raise_alone(unreachable(url, error))


def matches(pattern: str) -> list[str]:
    with _fetching(pattern):
        if not is_web(pattern):
            system, path = file_system(pattern)
            return sorted(system.unstrip_protocol(found) for found in system.glob(path))
        from bigspatial.io.web import web_system

        system, path = web_system(pattern, is_folder=True)
        site, query = "/".join(pattern.split("/")[:3]), pattern.partition("?")[2]
        found = (f"{site}/{url.split('/', 3)[3]}" for url in system.glob(path) if "?" not in url)
        return sorted(f"{url}?{query}" if query else url for url in found)


def download(url: str, opener: "AbstractFileSystem | None", target: Path) -> None:
    with _fetching(url), target.open("wb") as file:
        system, path = file_system(url, opener)
        if is_web(url):
            system.stream_to(path, file)
        else:
            patiently(partial(_copy, system, path, url, file))


def _copy(system: "AbstractFileSystem", path: str, url: str, file: BinaryIO) -> None:
    file.truncate(file.seek(0))
    try:
        with system.open(path, "rb") as remote:
            shutil.copyfileobj(remote, file, 2**22)
    except OSError as error:
        # s3fs reports a 503 as a busy device.
        if not isinstance(error, ConnectionError | TimeoutError) and error.errno != errno.EBUSY:
            raise
        fault = f"{without_credentials(url)} cannot be fetched ({cause_of(error, url)})"
        raise PassingFault(fault, is_doubtful=isinstance(error, ConnectionRefusedError)) from None


def zarr_source(url: str) -> Any:
    """What xarray takes as the store at `url`, though its annotations admit no store."""
    if not is_web(url):
        return url
    from zarr.storage import FsspecStore

    from bigspatial.io.web import web_system

    system, path = web_system(url, {"asynchronous": True}, is_folder=True)
    return FsspecStore(system, read_only=True, path=path.rstrip("/"))


def holds_store(url: str) -> bool:
    with _fetching(url):
        return not _is_plain_file(_about(url)) and bool(_roots(url))


def _about(url: str) -> About | None:
    """None for what is absent. A bucket that may not be listed refuses a key that it lacks."""
    system, path = file_system(url)
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError, RefusedError):
        return system.info(path)
    return None


def _is_plain_file(about: About | None) -> bool:
    if about is None or about.get("mimetype") in _LISTINGS:
        return False
    return about["type"] == "file" and about["size"] != 0


def _roots(url: str) -> dict[str, About]:
    """By its URL, each file that marks `url` as a Zarr store."""
    base, mark, query = url.partition("?")
    urls = [f"{base.rstrip('/')}/{name}{mark}{query}" for name in ZARR_ROOTS]
    found = {root: about for root in urls if (about := _about(root))}
    return {root: about for root, about in found.items() if about.get("mimetype") != "text/html"}


def states(url: str) -> list[object]:
    """What changes when the data at `url` do, but not with a new password or signature."""
    query = url.partition("?")[2].split("&")
    choice = [part for part in query if part and not _SIGNATURE.fullmatch(part)]
    with _fetching(url):
        found = _objects(url)
    signs = [[without_credentials(one), _sign(one, found[one], choice)] for one in sorted(found)]
    return [without_credentials(url), choice, signs]


def _objects(url: str) -> dict[str, About]:
    system, path = file_system(url)
    if not is_web(url):
        found = system.find(path, detail=True)
        return {system.unstrip_protocol(name): about for name, about in found.items()}
    # A web server cannot list a store's chunks.
    if not _is_plain_file(about := _about(url)) and (roots := _roots(url)):
        return roots
    with suppress(FileNotFoundError):  # Reading reports that, or skips it.
        # A refusal must stop the job now, before its work is taken for another job's.
        return {url: about or system.info(path)}
    return {}


def _sign(url: str, about: About, choice: list[str]) -> object:
    sign = next((sign for sign in _SIGNS_OF_CHANGE if sign in about), None)
    # The answer to a query is often dated by the moment when it is made.
    if sign and not (choice and sign == "Last-Modified"):
        return [about.get("size"), str(about[sign])]
    with tempfile.TemporaryDirectory(prefix="bigspatial-", dir=temporary_folder()) as folder:
        download(url, None, copy := Path(folder, "file"))
        with copy.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
