"""`write`: from a lazy result to a finished file."""

import errno
import os
import signal
import sys
import tempfile
import uuid
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from bigspatial.aliases import PathLike
from bigspatial.errors import warn
from bigspatial.io.storage import Place, discard, reaching
from bigspatial.io.write.appending import Archive, appendable
from bigspatial.io.write.chunks import FinishedStore, Reader, as_stored, write_chunks
from bigspatial.io.write.destinations import CHUNKS, check_destination, swap_in, working_beside
from bigspatial.io.write.formats import Format, format_of
from bigspatial.io.write.metadata import as_output, storable_names


def write(
    dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False, append: bool = False
) -> None:
    """Write a map or other predictions to a file, a chunk at a time.

    The file appears only when it is whole, so an interrupted write leaves nothing that looks
    finished. Unlike the command line, it does not resume.

    Parameters
    ----------
    dataset : xarray.Dataset
        A result of `bs.fill`, `Fit.predict` or `Fit.simulate`. It may be lazy, and larger than
        memory.
    path : str or path
        Its suffix chooses the format: .nc, .zarr, .tif, .csv or .parquet. It may be in an object
        store, as in ``"s3://bucket/map.zarr"``.
    overwrite : bool
        Replace an existing file or Zarr store, once the new one is finished.
    append : bool
        Add the result's times to a Zarr store, in place of any of those times that it already
        holds.

    Examples
    --------
    >>> import bigspatial as bs
    >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
    >>> bs.write(fit.predict(fit.grid(0.5)), "nickel.nc")
    >>> import xarray as xr
    >>> list(xr.load_dataset("nickel.nc").data_vars)
    ['nickel', 'nickel_sd']

    Notes
    -----
    The manual's reference has more under :ref:`output formats`, :ref:`attributes` and
    :ref:`appending`.
    """
    destination = appendable(path) if append else Output.checked(path, overwrite=overwrite).path
    # Nothing identifies a Dataset from one call to the next, so its work is never kept.
    with working_beside(destination, uuid.uuid4().hex) as partial:
        try:
            if isinstance(destination, Path) and append:
                Archive.open(destination).append(dataset, partial.folder)
            else:
                Output(destination, format_of(path), overwrite).write(dataset, partial.folder)
        finally:
            discard(partial.folder)


@dataclass(frozen=True)
class Output:
    """Where a result is to go. Made before the work, so that a refusal costs nothing."""

    path: Place
    format: Format
    overwrite: bool

    @classmethod
    def checked(
        cls, path: PathLike, *, overwrite: bool, inputs: Sequence[PathLike] = ()
    ) -> "Output":
        chosen = format_of(path)
        destination = check_destination(path, overwrite=overwrite, inputs=inputs)
        for ending in chosen.companions:
            check_destination(f"{destination}{ending}", overwrite=overwrite, inputs=inputs)
        return cls(destination, chosen, overwrite)

    def write(
        self,
        dataset: xr.Dataset,
        folder: Place,
        command: str | None = None,
        reader: Reader | None = None,
    ) -> None:
        """Work in `folder`, going on from whatever this same `dataset` left there before."""
        given, dataset = dataset, self.format.arrange(as_output(dataset, command))
        self.format.check_holds(dataset)
        store = folder / CHUNKS
        renamed = storable_names(dataset)
        write_chunks(dataset.rename(renamed), store)
        if reader is not None:
            with reaching(store):
                reader(as_stored(given, store, {}))
        names = self._final_names(dataset, renamed)
        if self.format.convert is None:
            swap_in(store, self.path, overwrite=self.overwrite)
            return
        with _draft_file(folder) as draft:
            with reaching(store), _minding_size_limit():
                self.format.convert(FinishedStore(store, names, [*dataset.coords]), draft)
            swap_in(draft, self.path, overwrite=self.overwrite)
            for ending in self.format.companions:
                companion = self.path.with_name(f"{self.path.name}{ending}")
                swap_in(Path(f"{draft}{ending}"), companion, overwrite=True)

    def _final_names(
        self, dataset: xr.Dataset, renamed: dict[Hashable, str]
    ) -> dict[Hashable, Hashable]:
        """From each name in the store to that in the output, which is its own where allowed."""
        if self.format.takes_any_name:
            return {renamed.get(name, name): name for name in dataset.variables}
        if renamed:
            changes = ", ".join(f"{old!r} is written as {new!r}" for old, new in renamed.items())
            warn(f"Zarr and NetCDF cannot hold every name, so {changes}.")
        return {name: name for name in dataset.rename(renamed).variables}


@contextmanager
def _minding_size_limit() -> Iterator[None]:
    """HDF5 and GDAL hide that a write passed `ulimit -f`, but the system signals it too."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGXFSZ})
    try:
        yield
    finally:
        is_passed = signal.SIGXFSZ in signal.sigpending()
        signal.pthread_sigmask(signal.SIG_SETMASK, before)  # Python ignores the signal.
        if is_passed:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))


@contextmanager
def _draft_file(folder: Place) -> Iterator[Path]:
    """A file for an object store is made on this machine, and then uploaded."""
    if isinstance(folder, Path):
        (folder / "draft").unlink(missing_ok=True)
        yield folder / "draft"
    else:
        with tempfile.TemporaryDirectory(prefix="bigspatial-") as local:
            yield Path(local, "draft")
