"""From a lazy result to a finished file."""

import shutil
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from bigspatial.data.outputs.chunks import Stored, write_chunks
from bigspatial.data.outputs.conventions import as_output
from bigspatial.data.outputs.formats import Format, format_of
from bigspatial.data.outputs.names import storable_names
from bigspatial.data.outputs.partials import CHUNKS, working_beside
from bigspatial.data.outputs.swapping import PathLike, check_destination, swap_in
from bigspatial.errors import warn


def write(dataset: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result, chunk by chunk, in the format that the suffix of `path` names.

    Parameters
    ----------
    dataset : xarray.Dataset
        As `fill` or `Fit.predict` returns it.
    path : str or path
        Ends in .zarr, .nc, .tif, .csv or .parquet. It appears only when it is whole.
    overwrite : bool
        Replace an existing file or Zarr store, once the new one is finished.
    """
    output = Output.checked(path, overwrite=overwrite)
    # Nothing identifies a Dataset from one call to the next, so its work is never kept.
    with working_beside(output.path, uuid.uuid4().hex) as partial:
        try:
            output.write(dataset, partial.folder)
        finally:
            shutil.rmtree(partial.folder, ignore_errors=True)


@dataclass(frozen=True)
class Output:
    """Where a result is to go. Made before the work, so that a refusal costs nothing."""

    path: Path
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

    def write(self, dataset: xr.Dataset, folder: Path, command: str | None = None) -> None:
        """Work in `folder`, going on from whatever this same `dataset` left there before."""
        dataset = as_output(dataset, command)
        self.format.check_holds(dataset)
        store = folder / CHUNKS
        renamed = storable_names(dataset)
        write_chunks(dataset.rename(renamed), store)
        names = self._final_names(dataset, renamed)
        draft = store
        if self.format.convert is not None:
            draft = folder / "draft"
            draft.unlink(missing_ok=True)
            self.format.convert(Stored(store, names), draft)
        swap_in(draft, self.path, overwrite=self.overwrite)
        for ending in self.format.companions:
            swap_in(Path(f"{draft}{ending}"), Path(f"{self.path}{ending}"), overwrite=True)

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
