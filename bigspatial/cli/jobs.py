"""A command's job: its input files, its cluster, and the work that it keeps beside its output."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask

from bigspatial.cli.flags import MODELS
from bigspatial.cli.terminal import note, say
from bigspatial.deferred import distributed
from bigspatial.errors import DataError
from bigspatial.io.locations import expand_paths
from bigspatial.io.read.grids import names_a_lattice
from bigspatial.io.read.rasters import file_and_variable
from bigspatial.io.storage import Place, is_place
from bigspatial.io.write.appending import Archive, appendable
from bigspatial.io.write.destinations import WorkFolder, fingerprint_of, working_beside
from bigspatial.io.write.output import Output
from bigspatial.workers import check_workers

Flags = Mapping[str, Any]


MAP_FLAGS = ("noise", "interval", "threshold", "limits", "mask", "window", "depths", "bathymetry")
# These name files, which are fingerprinted, or change how a job runs but not its result.
_RUN_FLAGS = (
    *("inputs", "fit", "at", "out", "save_fit", "quicklook"),
    *("overwrite", "quiet", "scheduler", "checkpoint", "dry_run"),
)


def expand(patterns: Sequence[str]) -> list[str]:
    """Expand globs once, so that the files checked and fingerprinted are the files read."""
    return [str(path) for path in expand_paths(list(patterns))] if patterns else []


def one_or_all(sources: list[str]) -> str | list[str]:
    return sources[0] if len(sources) == 1 else sources


def is_one_fit(sources: Sequence[str]) -> bool:
    from bigspatial.fit.store import is_saved_fit

    return len(sources) == 1 and is_place(sources[0]) and is_saved_fit(sources[0])


def saved_model(flags: Flags) -> str | None:
    return None if flags.get("model") in (None, *MODELS) else flags["model"]


def earlier_fits(flags: Flags) -> list[str]:
    return expand([path for path in (saved_model(flags), flags.get("start")) if path is not None])


def supporting_files(flags: Flags) -> list[str]:
    """Targets, outlines and rasters. A change to one starts a job afresh."""
    outlines = [one for flag in ("barriers", "inside") for one in flags.get(flag, ())]
    maybe = [flags.get(flag) for flag in ("cells", "region", "grid")]  # Or a length, box or CRS.
    targets = [] if flags.get("at") is None else [flags["at"]]
    if flags.get("append"):  # A store may lend its own cells, which an append does not change.
        maybe = [one for one in maybe if not _is_output(one, flags)]
        targets = [one for one in targets if not _is_output(one, flags)]
    return [
        *(one for one in outlines if one != "land"),
        *(one for one in maybe if isinstance(one, str) and _names_a_file(one)),
        *expand([*targets, *_rasters(flags)]),
    ]


def _names_a_file(given: str) -> bool:
    return os.path.exists(given) or ("://" in given and names_a_lattice(given))


def _is_output(given: object, flags: Flags) -> bool:
    if not isinstance(given, str):
        return False
    one, other = (os.path.realpath(os.path.expanduser(path)) for path in (given, flags["out"]))
    return one == other


def _rasters(flags: Flags) -> list[str]:
    """The files of covariates, backgrounds, masks and the sea bed."""
    each = [one for flag in ("covariates", "classes", "smooth") for one in flags.get(flag, ())]
    each += [one for _, one in flags.get("covariate_of", ())]
    named = [one for one in each if isinstance(one, dict)]
    named.append(given if isinstance(given := flags.get("background"), dict) else {"": given})
    named.append({"": flags.get("bathymetry")})
    paths = [file_and_variable(path)[0] for one in named for path in one.values() if path]
    return paths + [
        one for one in flags.get("mask") or () if one not in ("land", "ocean", "none", "auto")
    ]


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Send all tasks to the scheduler at `address`. With None, they run on local threads."""
    if address is None:
        yield
        return
    with _connect(address) as client:
        if not client.nthreads():
            note("The cluster has no workers yet. The job starts when one joins.")
        check_workers()
        yield


def _connect(address: str) -> "distributed.Client":
    if not address.strip():  # Dask would start a cluster of its own.
        raise DataError("--scheduler is empty. Give an address such as tcp://HOST:8786.")
    try:
        return distributed.Client(address)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(
            f"Cannot reach a Dask scheduler at {address} ({_cause(address, error)}). "
            "Check the address, or leave out --scheduler to run on this machine."
        ) from error


def _cause(address: str, error: Exception) -> str:
    timeout = dask.config.get("distributed.comm.timeouts.connect")
    is_silent = isinstance(error, OSError) and str(error).startswith("Timed out")
    cause = f"no answer within {timeout}" if is_silent else str(error.__cause__ or error)
    if address.startswith("tls://"):
        return f"{cause}; TLS takes its certificates from the Dask setting distributed.comm.tls"
    return cause


@contextmanager
def job(name: str, flags: Flags, sources: Sequence[str], path: Place) -> Iterator[WorkFolder]:
    fingerprint = fingerprint_of(sources, {"command": name, **settings_of(flags)})
    with working_beside(path, fingerprint) as partial, connected(flags["scheduler"]):
        if partial.resumed:
            note(f"Resuming the unfinished work in {partial.folder.parent}.")
        elif partial.others:
            note(f"Starting afresh: the work in {partial.folder.parent} has other inputs or flags.")
        yield partial
    if not flags.get("append"):  # An append may find nothing to do, and says what it did.
        say(f"Wrote {flags['out']}")


def settings_of(flags: Flags, *apart: str) -> dict[str, Any]:
    """The flags that decide the result."""
    return {flag: value for flag, value in flags.items() if flag not in (*_RUN_FLAGS, *apart)}


def pick(flags: Flags, *names: str) -> dict[str, Any]:
    return {name: flags[name] for name in names}


def map_output(flags: Flags, inputs: Sequence[str]) -> Output:
    if flags["append"]:
        appendable(flags["out"], inputs)
    overwrite = flags["overwrite"] or flags["append"]
    return Output.checked(flags["out"], overwrite=overwrite, inputs=inputs)


def archive_of(flags: Flags, output: Output) -> Archive | None:
    return Archive.open(Path(str(output.path))) if flags["append"] else None
