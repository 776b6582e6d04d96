"""What a user added to a store, which its successor must keep: files, arrays and attributes."""

import hashlib
import json
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.arrays import IntArray
from bigspatial.data.outputs.inheritance import PREFIX
from bigspatial.deferred import zarr

# A digest of each attribute that a run wrote, by variable, and under "" for the root.
Written = Mapping[str, Mapping[str, str]]

_ROOT = ""
_METADATA = (".zgroup", ".zattrs", ".zarray", ".zmetadata")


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


def _digest(value: Any) -> str:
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
