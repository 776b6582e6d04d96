"""Telling a failure for want of memory from others, whichever library it surfaces in."""

import errno
import re
import sys
from collections.abc import Iterator

if sys.platform != "win32":  # Loaded now, since there may be no room for it later.
    import resource

_SIGNS = re.compile(
    "can't start new thread|failed to map segment|cannot allocate memory|bad_alloc|out of memory"
    "|allocation failed|memory allocation|cannot map zero-fill",
    re.IGNORECASE,
)


def memory_shortage(error: BaseException) -> str | None:
    """The cause and the remedy, if `error` came from one."""
    if not any(map(_is_shortage, _chain(error))):
        return None
    if (limit := _address_limit()) is None:
        return (
            "This machine ran out of memory or threads. Close other programs, set DASK_NUM_WORKERS "
            "to use fewer threads, or use a cluster with --scheduler."
        )
    return (
        f"Out of memory: this process may address only {limit / 2**20:,.0f} MiB (ulimit -v). "
        "Libraries and threads reserve far more than they use, so raise or remove that limit, or "
        "set DASK_NUM_WORKERS=1, OPENBLAS_NUM_THREADS=1 and MALLOC_ARENA_MAX=1 to reserve less."
    )


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__context__


def _is_shortage(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    # An extension that cannot allocate while it loads may fail without saying why.
    is_mute = isinstance(error, SystemError) and _address_limit() is not None
    return is_mute or bool(_SIGNS.search(str(error)))


def _address_limit() -> int | None:
    if sys.platform == "win32":
        return None
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit
