"""Running a command on a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client

from bigspatial.cli.terminal import note
from bigspatial.errors import DataError


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Send all tasks to the scheduler at `address`. With None, they run on local threads."""
    if address is None:
        yield
        return
    with _connect(address) as client:
        if not client.nthreads():
            note("The cluster has no workers yet. The job starts when one joins.")
        yield


def _connect(address: str) -> Client:
    if not address.strip():  # Dask would start a cluster of its own.
        raise DataError("--scheduler is empty. Give an address such as tcp://HOST:8786.")
    try:
        return Client(address)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        timeout = dask.config.get("distributed.comm.timeouts.connect")
        cause = f"no answer within {timeout}" if isinstance(error, OSError) else error
        raise DataError(
            f"Cannot reach a Dask scheduler at {address} ({cause}). "
            "Check the address, or leave out --scheduler to run on this machine."
        ) from error
