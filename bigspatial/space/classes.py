"""Variables that hold classes: how to know one, what its classes are called, and their numbers."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.errors import warn
from bigspatial.space.chunks import by_cells, each_chunk, in_runs, is_left_stored
from bigspatial.space.columns import is_numeric, looks_numeric, text_entries
from bigspatial.space.packing import is_unmistakable, numbers_in, packing_of
from bigspatial.space.points import LABELS
from bigspatial.wording import listed, shown_units

CATEGORICAL = "bigspatial_categorical"  # In a variable's encoding: pandas had it so.

_STANDARD_NAMES = ("area_type", "land_cover", "land_cover_lccs", "region", "soil_type")
_WHOLE = re.compile(r"(-?\d+)\.0+")

Legend = Mapping[str, str]  # What each code means.


def holds_classes(variable: xr.Variable) -> bool:
    """Text that is not meant for numbers, or CF flags. Measurements that list codes have units."""
    attrs = variable.attrs
    if variable.encoding.get(CATEGORICAL) or LABELS in attrs:
        return True
    if variable.dtype.kind in "OUST":
        first = variable[tuple(slice(1000) for _ in variable.dims)]
        return not looks_numeric(first.to_numpy())
    is_plain = not shown_units(attrs.get("units"))
    is_listed = "flag_values" in attrs or "flag_meanings" in attrs
    return (is_plain and is_listed) or attrs.get("standard_name") in _STANDARD_NAMES


def legend_of(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Empty unless the attributes name every code that they list."""
    if LABELS in attrs:
        return {str(code): as_name(text) for code, text in enumerate(json.loads(attrs[LABELS]))}
    codes, meanings = numbers_in(attrs.get("flag_values")), attrs.get("flag_meanings", "")
    meanings = meanings.split() if isinstance(meanings, str) else [*map(str, np.ravel(meanings))]
    if len(codes) != len(meanings) or "flag_masks" in attrs:
        return {}
    return dict(zip(map(as_name, codes.tolist()), meanings, strict=True))


def as_name(entry: object) -> str:
    """A class is the same whether it comes as 3, 3.0 or "3"."""
    text = f"{entry + 0.0:.15g}" if isinstance(entry, float) else str(entry)
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else {"True": "1", "False": "0"}.get(text, text)


def factorized(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each entry's place among the distinct ones, or -1 if it is missing; and those as text."""
    flat = values.ravel()
    places, distinct = pd.factorize(flat if is_numeric(flat) else text_entries(flat))
    return places.reshape(values.shape), [*map(as_name, distinct.tolist())]


@dataclass(frozen=True)
class ClassList:
    """The classes that a fit has seen. `codes` pair each CF flag value with its meaning."""

    name: str
    classes: tuple[str, ...]
    codes: tuple[tuple[str, str], ...] = ()

    def _known_as(self, entry: str, legend: Legend) -> str:
        """Two products may code one class differently, so meanings come before codes."""
        if entry in legend:
            is_by_code = not self.codes and legend[entry] not in self.classes
            return entry if is_by_code and entry in self.classes else legend[entry]
        if entry in self.classes:
            return entry
        alike = [one for one in self.classes if one.casefold() == entry.casefold()]
        return alike[0] if len(alike) == 1 else dict(self.codes).get(entry, entry)

    def numbers(self, values: np.ndarray, legend: Legend) -> FloatArray:
        """Places among the classes. Any new class comes after them, and a missing one is NaN."""
        places, entries = factorized(values)
        known = {name: float(place) for place, name in enumerate(self.classes)}
        found = [known.get(self._known_as(entry, legend), len(known)) for entry in entries]
        return np.array([*found, np.nan])[places]

    def new(self, values: np.ndarray, legend: Legend) -> set[str]:
        return {self._known_as(entry, legend) for entry in factorized(values)[1]} - {*self.classes}

    def warn_of(self, each: Iterable[set[str]]) -> None:
        if new := sorted(set().union(*each)):
            warn(
                f"Some targets have a class of {self.name!r} that no observation has: "
                f"{listed(new, limit=8)}. They get the overall level, and a wider sd."
            )

    def numbered(self, variable: xr.Variable) -> xr.Variable:
        """As `numbers`, with a warning of new classes."""
        variable, legend = variable.to_base_variable(), legend_of(variable.attrs)
        if LABELS in variable.attrs:  # These codes are the reader's own, and mean nothing.
            return self.numbered(_as_text(variable, legend))
        if is_numeric(variable):
            valid = partial(_valid, packing=packing_of(self.name, variable))
            variable = by_cells(valid, variable)
        values = in_runs(variable) if is_left_stored(variable) else variable.to_numpy()
        self.warn_of(each_chunk(partial(self.new, legend=legend), values))
        return by_cells(partial(self.numbers, legend=legend), variable)


def _valid(stored: np.ndarray, packing: Any) -> FloatArray:
    values = packing.valid_values(np.atleast_1d(stored)).reshape(stored.shape)
    return np.where(is_unmistakable(values), np.nan, values)


def _as_text(variable: xr.Variable, legend: Legend) -> xr.Variable:
    texts = np.array([*legend.values(), None], dtype=object)
    codes = variable.fillna(-1).astype(int).data
    if isinstance(codes, np.ndarray):
        return xr.Variable(variable.dims, texts[codes])
    return xr.Variable(variable.dims, codes.map_blocks(texts.__getitem__, dtype=object))


def with_numbered(dataset: xr.Dataset, classes: Iterable[ClassList]) -> xr.Dataset:
    return dataset.assign({one.name: one.numbered(dataset[one.name].variable) for one in classes})
