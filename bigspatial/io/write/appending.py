"""Adding times to a Zarr store, if they can join it, and keeping what a user added to it.

Appending another grid, other variables or other units is an error, which leaves the store as it
was. Files, groups, arrays and attributes that you added or changed are kept. An array of yours
along time is empty at the new times, so its integers become floats. xarray's ``to_zarr(mode="a")``
replaces the root attributes, so give the Dataset that you add those of the store.

A store is never changed in place. Its successor is built in ``OUT.partial`` from hard links to the
old chunks, and the two change places. On Linux that is one step. Elsewhere, a kill between the two
renames leaves the store as ``OUT.bigspatial-old``, and the next append puts it back.

The root attribute ``bigspatial_appends`` is JSON. It has ``format_version`` (1); in ``maps``, each
time's ``inputs``, the ``span`` of its data in days, its ``period`` and its ``parameters``; and in
``written``, a digest of each attribute that the last run wrote, which tells yours from its own.
"""

import hashlib
import json
import os
import shutil
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.aliases import PathLike, Times
from bigspatial.arrays import FloatArray, IntArray
from bigspatial.deferred import zarr
from bigspatial.errors import DataError
from bigspatial.io.storage import Place
from bigspatial.io.write.chunks import Reader, as_stored, lay_out, write_chunks
from bigspatial.io.write.destinations import CHUNKS, check_destination, exchange, recover
from bigspatial.io.write.metadata import (
    FORMAT_VERSION,
    PREFIX,
    as_output,
    georeference,
    storable_names,
)
from bigspatial.space.coordinates import time_name
from bigspatial.space.crs import declared_crs, grid_mapping_name, same_space, space_for
from bigspatial.space.stacks import matching
from bigspatial.space.times import Clock
from bigspatial.space.units import same_units
from bigspatial.wording import listed

_SAME_GRID = "Give every run the same region= and resolution=, or choose another output."

# A digest of each attribute that a run wrote, by variable, and under "" for the root.
Written = Mapping[str, Mapping[str, str]]

_ROOT = ""
_METADATA = (".zgroup", ".zattrs", ".zarray", ".zmetadata")

LEDGER, LEDGER_VERSION = "bigspatial_appends", 1

# What made one time's map: "inputs" is a digest of them, and "period" names the one that it is for.
Entry = Mapping[str, Any]


def time_dim(dataset: xr.Dataset) -> str:
    return str(dataset[time_name(dataset)].dims[0])


def with_time_dim(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """A lone time becomes a dimension."""
    name = time_name(dataset)
    if name is None or dataset[name].dims not in ((), (name,)):
        raise DataError(
            f"{label} has no axis of time to append along. Make one with every= or times=."
        )
    if dataset[name].dims:
        return dataset
    dataset = dataset.set_coords(name)
    fixed = [own for own, array in dataset.data_vars.items() if not array.ndim]
    return dataset.expand_dims(name).assign(dataset[fixed].drop_vars(name).data_vars)


def check_variables(old: xr.Dataset, names: list[str], path: Path) -> None:
    if lacking := [name for name in names if name not in old.data_vars]:
        raise _other_variables(old, lacking, path)


def check_joins(old: xr.Dataset, new: xr.Dataset, path: Path) -> None:
    dim = time_dim(new)
    kinds = ["means over periods" if _are_means(one) else "maps of instants" for one in (old, new)]
    if kinds[0] != kinds[1]:
        raise DataError(
            f"{path} holds {kinds[0]}, but the new ones are {kinds[1]}. Give every run the same "
            "period_mean=, or choose another output."
        )
    if {*_variables(old)} != {*_variables(new)}:
        raise _other_variables(old, _variables(new), path)
    for name in _variables(new):
        units = [one[name].attrs.get("units") for one in (old, new)]
        if same_units(*units) is False:
            raise DataError(
                f"{path} holds {name!r} in {units[0]!r}, but the new maps are in {units[1]!r}. "
                "Convert the data, or choose another output."
            )
    sizes = [{d: None if d == dim else n for d, n in one.sizes.items()} for one in (old, new)]
    if sizes[0] != sizes[1]:
        shapes = [", ".join(f"{d}: {n}" if n else str(d) for d, n in one.items()) for one in sizes]
        raise DataError(
            f"{path} is on another grid ({shapes[0]}) than the new maps ({shapes[1]}). {_SAME_GRID}"
        )
    for key, own in new.drop_vars(_site_columns(new)).coords.items():
        if own.ndim and not (key in old.variables and (dim in own.dims or _same(old[key], own))):
            raise DataError(f"{path} is on another grid: its {key!r} differs. {_SAME_GRID}")
    systems = [declared_crs(one) for one in (old, new)]
    if not (all(systems) and same_space(*(space_for(crs)[0] for crs in systems))) and any(systems):
        raise DataError(f"{path} is on another grid: its coordinate system differs. {_SAME_GRID}")


def _are_means(maps: xr.Dataset) -> bool:
    return "period_mean" in json.loads(maps.attrs.get("bigspatial_settings", "{}"))


def _site_columns(dataset: xr.Dataset) -> list[Hashable]:
    """They say nothing of where a site is, and may change from run to run."""
    if (place := georeference(dataset)) is None:
        return []
    sites, own = dataset[place.east].dims, (place.east, place.north, *dataset.dims)
    if len(sites) != 1 or sites != dataset[place.north].dims:
        return []
    return [key for key, one in dataset.coords.items() if one.dims == sites and key not in own]


def _variables(dataset: xr.Dataset) -> list[str]:
    return [str(name) for name in dataset.data_vars if name != grid_mapping_name(dataset)]


def _other_variables(old: xr.Dataset, names: list[str], path: Path) -> DataError:
    return DataError(
        f"{path} holds the variables {listed(sorted(_variables(old)))}, but the new maps have "
        f"{listed(names)}. Give every run the same value and options, or choose another output."
    )


def _same(old: xr.DataArray, new: xr.DataArray) -> bool:
    one, other = old.to_numpy(), new.to_numpy()
    if old.dims != new.dims or {one.dtype.kind, other.dtype.kind} != {"f"}:
        return old.dims == new.dims and [*map(str, one.flat)] == [*map(str, other.flat)]
    slack = 1e-6 * (np.nanmax(one) - np.nanmin(one)) / one.size
    return bool(np.allclose(one, other, rtol=1e-12, atol=slack, equal_nan=True))


class _LabelledArrays(xr.backends.ZarrStore):
    """xarray refuses a whole store for one array whose dimensions have no names."""

    def array_keys(self) -> tuple[str, ...]:
        return tuple(name for name, array in self.arrays() if "_ARRAY_DIMENSIONS" in array.attrs)


@contextmanager
def _among_other_files() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        yield


def open_as_it_stands(path: Path) -> xr.Dataset:
    """The consolidated metadata are passed over, since they may lack what was added."""
    with _among_other_files():
        store = _LabelledArrays.open_group(path, mode="r", zarr_format=2, consolidated=False)
        return xr.open_dataset(store, engine="store", chunks={}, decode_timedelta=False)


def record_of(dataset: xr.Dataset) -> Written:
    return {
        name: {key: _digest(value) for key, value in attrs.items()}
        for name, attrs in _attributes(dataset).items()
    }


def _attributes(dataset: xr.Dataset) -> dict[str, dict[str, Any]]:
    return {_ROOT: dataset.attrs} | {str(name): v.attrs for name, v in dataset.variables.items()}


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:8]


def at_new_times(variable: xr.Variable, dim: str, sources: IntArray) -> xr.Variable:
    """`sources` has the old place of each time, or -1 for a time at which it is left empty."""
    moved = variable.to_base_variable().isel({dim: sources.clip(min=0)})
    moved = moved.astype(float) if moved.dtype.kind in "biu" else moved
    is_old, is_text = xr.Variable(dim, sources >= 0), moved.dtype.kind in "OSUT"
    moved = moved.astype(object).where(is_old, "") if is_text else moved.where(is_old)
    data = moved.data if moved.ndim > 1 else np.asarray(moved)
    return xr.Variable(moved.dims, data, variable.attrs)


def keep_additions(
    store: Path, draft: Path, old: xr.Dataset, new: xr.Dataset, written: Written
) -> None:
    """Complete the finished `draft`. `new` is what this run writes, and `written` the last's."""
    for entry in store.iterdir():
        if entry.name in _METADATA:
            continue
        if entry.name not in old.variables or not (draft / entry.name).exists():
            _carry(entry, draft)
            continue
        for file in entry.iterdir():
            if file.name not in _METADATA and not file.name.replace(".", "").isdigit():
                _carry(file, draft / entry.name)
    root, before = zarr.open_group(draft, zarr_format=2, use_consolidated=False), _attributes(old)
    for name, attrs in _attributes(new).items():
        if theirs := _their_attributes(before.get(name, {}), attrs, written.get(name)):
            (root if name == _ROOT else root[name]).attrs.update(theirs)
    with _among_other_files():
        zarr.consolidate_metadata(draft, zarr_format=2)
    shutil.copymode(store, draft)


def _their_attributes(
    old: Mapping[str, Any], new: Mapping[str, Any], written: Mapping[str, str] | None
) -> dict[str, Any]:
    """Those added or changed since the last run. With no record of it, those that this lacks."""
    theirs = {
        key: value
        for key, value in old.items()
        if not key.startswith("bigspatial_")
        and (
            new.keys().isdisjoint({key, f"{PREFIX}{key}"})
            if written is None
            else written.get(key) != _digest(value)
        )
    }
    if "history" in theirs and "history" in new:
        theirs["history"] = f"{theirs['history']}\n{new['history'].splitlines()[-1]}"
    return theirs


def _carry(entry: Path, folder: Path) -> None:
    target = folder / entry.name
    if target.is_symlink() or target.is_file():  # From a run that was cut short.
        target.unlink()
    shutil.rmtree(target, ignore_errors=True)
    if entry.is_symlink():
        target.symlink_to(entry.readlink())
    elif entry.is_dir():
        shutil.copytree(entry, target, symlinks=True, copy_function=link)
    else:
        link(entry, target)


def link(file: str | Path, name: str | Path) -> None:
    if os.path.exists(name):
        return
    try:
        os.link(file, name)
    except OSError:  # The file system has no hard links.
        os.replace(shutil.copy2(file, f"{name}.partial"), name)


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

    def places(self, times: Times, entries: Sequence[Entry]) -> list[int]:
        """For each new map, the one in the store that it would replace, or -1."""
        if self.maps is None:
            return [-1] * len(entries)
        found = matching(*self._days(times)).tolist()
        periods = {one["period"]: i for i, one in enumerate(self.entries) if "period" in one}
        pairs = zip(found, entries, strict=True)
        return [i if i >= 0 else periods.get(entry.get("period"), -1) for i, entry in pairs]

    def _days(self, times: Times) -> tuple[FloatArray, FloatArray]:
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
        reader: Reader | None = None,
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
        if reader is not None:
            reader(as_stored(dataset, draft, {dim: np.argsort(order)[len(stay) :]}))
        if self.maps is not None:
            keep_additions(self.path, draft, self.maps, new, self.written)
        exchange(draft, self.path)

    def _apart(self, maps: xr.Dataset, new: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
        """The maps that runs wrote, and the variables that their user added."""
        dim = time_dim(maps)
        maps = maps.set_coords([name for name in new.coords if name in maps.variables])

        def is_a_map(name: Hashable) -> bool:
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


def _encoding(array: Path) -> object:
    described = json.loads((array / ".zarray").read_text()) | {"shape": None}
    return described, json.loads((array / ".zattrs").read_text())["_ARRAY_DIMENSIONS"]
