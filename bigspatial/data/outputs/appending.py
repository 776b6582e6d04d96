"""Adding times to a Zarr store.

The store is never changed in place. Its successor is built beside it, from hard links to the
chunks that stay, and the two then change places. A kill at any moment leaves one or the other.
"""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.data.clock import Clock
from bigspatial.data.crs import grid_mapping_name
from bigspatial.data.outputs.additions import (
    Written,
    at_new_times,
    keep_additions,
    link,
    open_as_it_stands,
    record_of,
)
from bigspatial.data.outputs.chunks import lay_out, write_chunks
from bigspatial.data.outputs.conventions import FORMAT_VERSION, as_output
from bigspatial.data.outputs.exchanging import exchange, recover
from bigspatial.data.outputs.joining import check_joins, time_dim, with_time_dim
from bigspatial.data.outputs.names import storable_names
from bigspatial.data.outputs.partials import CHUNKS
from bigspatial.data.outputs.swapping import PathLike, check_destination
from bigspatial.data.places import Place
from bigspatial.data.stacks import matching
from bigspatial.errors import DataError

LEDGER, LEDGER_VERSION = "bigspatial_appends", 1

# What made one time's map: "inputs" is a digest of them, and "period" names the one that it is for.
Entry = Mapping[str, Any]


def appendable(path: PathLike, inputs: Sequence[PathLike] = ()) -> Path:
    """The real location of `path`, if times can be added there."""
    if "://" in os.fspath(path).removeprefix("file://") or Path(path).suffix.lower() != ".zarr":
        raise DataError(
            "append= takes a Zarr store on a disk, whose name ends in .zarr. Append there, and "
            "convert or copy it afterwards."
        )
    destination = check_destination(path, overwrite=True, inputs=inputs)
    assert isinstance(destination, Path)
    return destination


@dataclass(frozen=True, eq=False)
class Archive:
    """A store as it stands, or will begin. Open it only while working beside it."""

    path: Path
    maps: xr.Dataset | None
    entries: Sequence[Entry] = ()
    written: Written = field(default_factory=dict)

    @staticmethod
    def open(path: Path) -> "Archive":
        recover(path)
        if not path.exists():
            return Archive(path, None)
        try:
            maps = open_as_it_stands(path)
            ledger = json.loads(maps.attrs.get(LEDGER, "{}"))
            versions = maps.attrs["bigspatial_output_format"], ledger.get("format_version", 1)
        except (OSError, ValueError, KeyError, AttributeError):
            raise DataError(
                f"{path} is not a map that bigspatial wrote, or is damaged, so nothing is added "
                "to it. Choose another output. If xarray's to_zarr has replaced its root "
                "attributes, set bigspatial_output_format to 1 there."
            ) from None
        if versions != (FORMAT_VERSION, LEDGER_VERSION):
            raise DataError(f"{path} is of a later format than this release's. Upgrade bigspatial.")
        maps = with_time_dim(maps, str(path))
        count, entries = maps.sizes[time_dim(maps)], ledger.get("maps", [])
        entries = entries if len(entries) == count else [{}] * count
        return Archive(path, maps, entries, ledger.get("written", {}))

    def places(self, times: Any, entries: Sequence[Entry]) -> list[int]:
        """For each new map, the one in the store that it would replace, or -1."""
        if self.maps is None:
            return [-1] * len(entries)
        found = matching(*self._days(times)).tolist()
        periods = {one["period"]: i for i, one in enumerate(self.entries) if "period" in one}
        pairs = zip(found, entries, strict=True)
        return [i if i >= 0 else periods.get(entry.get("period"), -1) for i, entry in pairs]

    def _days(self, times: Any) -> tuple[Any, Any]:
        """Of the store's maps, and of these times."""
        own = None if self.maps is None else self.maps[time_dim(self.maps)]
        clock = Clock.for_times(times if own is None else own)
        try:
            return np.empty(0) if own is None else clock.days(own, ""), clock.days(times, "time")
        except DataError:
            raise DataError(
                f"The times of {self.path} are of another kind or calendar than the new ones. "
                "Choose another output."
            ) from None

    def append(
        self,
        dataset: xr.Dataset,
        folder: Place,
        command: str | None = None,
        entries: Sequence[Entry] | None = None,
    ) -> None:
        """Work in `folder`, going on from whatever the same append left there before."""
        new = as_output(with_time_dim(dataset, "The result"), command)
        new = new.rename(storable_names(new))
        dim, old, added = time_dim(new), self.maps, xr.Dataset()
        if old is not None:
            old, added = self._apart(old, new)
            check_joins(old, new, self.path)
            for key, outer in (("time_coverage_start", min), ("time_coverage_end", max)):
                if (own := new.attrs.pop(key, None)) and key in old.attrs:
                    new.attrs[key] = outer(own, old.attrs[key], key=str)
        entries = [{}] * new.sizes[dim] if entries is None else entries
        made_with = {"parameters": new.attrs.get("bigspatial_parameters")}
        old_days, new_days = self._days(new[dim])
        if len(np.unique(new_days)) < len(new_days):
            raise DataError("Two of the maps to append have the same time. Drop one.")

        # The old maps are numbered first, and then the new ones.
        places = self.places(new[dim], entries)
        stay = np.setdiff1d(np.arange(len(old_days)), places)
        order = np.r_[stay, len(old_days) + np.arange(len(new_days))]
        order = order[np.argsort(np.r_[old_days, new_days][order])]
        every = [*self.entries, *({**entry, **made_with} for entry in entries)]
        whole = _joined(old, new, dim, order)
        whole = _with_added(whole, added, dim, np.r_[: len(old_days), places][order])
        ledger = {"format_version": LEDGER_VERSION, "maps": [every[i] for i in order]}
        whole.attrs[LEDGER] = json.dumps(ledger | {"written": record_of(new)})

        draft = Path(str(folder), f"{CHUNKS}-{self._state(new_days, order)}")
        whole = lay_out(whole, draft)
        if old is not None:
            _link_chunks(
                self.path,
                draft,
                whole[[*new.data_vars]],
                {int(i): at for at, i in enumerate(order) if i < len(old_days)},
            )
        write_chunks(whole, draft)
        if self.maps is not None:
            keep_additions(self.path, draft, self.maps, new, self.written)
        exchange(draft, self.path)

    def _apart(self, maps: xr.Dataset, new: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
        """The maps that runs wrote, and the variables that their user added."""
        dim = time_dim(maps)
        maps = maps.set_coords([name for name in new.coords if name in maps.variables])

        def is_a_map(name: Any) -> bool:
            is_known = name in self.written or not self.written
            return is_known and name in maps.data_vars and dim in maps[name].dims

        own = {*new.variables, *new.dims, dim, grid_mapping_name(maps)}
        added = [name for name in maps.variables if name not in own and not is_a_map(name)]
        return maps.drop_vars(added), maps.drop_vars({*maps.variables} - {*added})

    def _state(self, *arrays: np.ndarray) -> str:
        """Work that was begun on another state of the store is never taken up."""
        marker = self.path / ".zmetadata"
        digest = hashlib.sha256(
            b"" if self.maps is None else str(marker.stat().st_mtime_ns).encode()
        )
        digest.update(json.dumps([self.entries, *(array.tolist() for array in arrays)]).encode())
        return digest.hexdigest()[:16]


def _joined(old: xr.Dataset | None, new: xr.Dataset, dim: str, order: np.ndarray) -> xr.Dataset:
    """Lazy, with a chunk for each time, and otherwise chunked as the store is."""
    variables = {}
    for name, variable in new.variables.items():
        if dim not in variable.dims:
            variables[name] = variable
            continue
        parts = [variable.to_base_variable()]
        if old is not None:
            parts.insert(0, old.variables[name].to_base_variable().transpose(*variable.dims))
        if name in new.data_vars:
            chunks: Any = {**parts[0].chunksizes, dim: 1} if parts[0].chunks else {dim: 1}
            parts = [part.chunk(chunks) for part in parts]
        both = xr.Variable.concat(parts, dim).isel({dim: order})
        variables[name] = xr.Variable(both.dims, both.data, variable.attrs, variable.encoding)
    data = {name: variables.pop(name) for name in new.data_vars}
    return xr.Dataset(data, variables, new.attrs)


def _with_added(whole: xr.Dataset, added: xr.Dataset, dim: str, sources: np.ndarray) -> xr.Dataset:
    """Only coordinates and what runs along time are written anew. The rest is linked as it is."""
    for name, variable in added.variables.items():
        if dim in variable.dims:
            variable = at_new_times(variable, dim, sources)
        if name in added.coords and {*variable.dims} <= {*whole.dims}:
            whole = whole.assign_coords({name: variable.compute()})
        elif dim in variable.dims:
            whole = whole.assign({name: variable})
    return whole


def _link_chunks(store: Path, draft: Path, whole: xr.Dataset, moves: dict[int, int]) -> None:
    """A variable that was stored in another way is left to be copied."""
    dim = time_dim(whole)
    for name, array in whole.data_vars.items():
        source, target = store / str(name), draft / str(name)
        if dim not in array.dims or _encoding(source) != _encoding(target):
            continue
        axis = array.dims.index(dim)
        for file in source.iterdir():
            index = file.name.split(".")
            if all(map(str.isdigit, index)) and int(index[axis]) in moves:
                index[axis] = str(moves[int(index[axis])])
                link(file, target / ".".join(index))


def _encoding(array: Path) -> Any:
    described = json.loads((array / ".zarray").read_text()) | {"shape": None}
    return described, json.loads((array / ".zattrs").read_text())["_ARRAY_DIMENSIONS"]
