"""Binds quality rules and selections to the variables of one dataset."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import BoolArray
from bigspatial.data import quality
from bigspatial.data.columns import as_numbers, as_times, is_numeric, looks_numeric, text_entries
from bigspatial.data.granules.products import recommended_rules
from bigspatial.data.packing import Packing, numbers_in, packing_of
from bigspatial.data.points import POINT
from bigspatial.data.quality import Columns, Quality
from bigspatial.data.variables import check_names, surplus_dims
from bigspatial.data.wording import listed
from bigspatial.errors import DataError


@dataclass(frozen=True)
class Flag:
    """One meaning of a variable of flags: the bits under `mask` equal `value`, or any is set."""

    variable: str
    mask: int = -1
    value: int | None = None

    def is_set(self, codes: np.ndarray) -> BoolArray:
        bits = codes & self.mask
        return bits != 0 if self.value is None else bits == self.value


@dataclass(frozen=True)
class Check:
    """A quality rule. A row that lacks one of its variables fails it. Text has no packing."""

    rule: str | Callable[[xr.Dataset], Any]
    packings: Mapping[str, Packing | None]
    flags: Mapping[str, Flag] = field(default_factory=dict)
    product: str | None = None

    @property
    def text(self) -> str:
        return self.rule if isinstance(self.rule, str) else "the function given"

    def passes(self, block: Columns) -> BoolArray:
        columns, known = {}, np.True_
        for name, packing in self.packings.items():
            columns[name], is_known = _decoded(block[name], packing)
            known = known & is_known
        if not isinstance(self.rule, str):
            rows = xr.Dataset({name: (POINT, column) for name, column in columns.items()})
            return np.asarray(self.rule(rows), dtype=bool)
        with np.errstate(invalid="ignore"):
            names = {flag.variable for flag in self.flags.values()}
            codes = {name: columns[name].astype(np.int64, copy=False) for name in names}
        columns |= {name: flag.is_set(codes[flag.variable]) for name, flag in self.flags.items()}
        return quality.passes(self.rule, columns) & known


def _decoded(stored: np.ndarray, packing: Packing | None) -> tuple[np.ndarray, Any]:
    if packing is None:
        return text_entries(stored).to_numpy(object, na_value=""), np.True_
    if stored.dtype.kind in "iu" and packing.is_plain:
        return stored.astype(np.int64), ~packing.is_fill(stored)
    values = packing.decimal_values(stored)
    if packing.for_gaps is not None:
        values[np.isnan(values)] = packing.for_gaps
    # Compared as stored, so that a float32 of 0.1 is at most 0.1.
    values = values.astype(np.float32) if stored.dtype == np.float32 else values
    return values, ~np.isnan(values)


def flags_of(name: str, attrs: Mapping[Any, Any]) -> dict[str, Flag]:
    """The meanings that CF attributes give to a variable's bits or values."""
    meanings = str(attrs.get("flag_meanings", "")).replace(",", " ").split()
    masks, values = (
        [int(number) for number in numbers_in(attrs.get(key))]
        for key in ("flag_masks", "flag_values")
    )
    count = min(len(meanings), len(masks or values))
    has_values = len(values) >= count
    flags = {
        meanings[i]: Flag(name, masks[i] if masks else -1, values[i] if has_values else None)
        for i in reversed(range(count))
    }
    return {meaning: flags[meaning] for meaning in meanings[:count]}  # The first of a name holds.


def quality_checks(
    dataset: xr.Dataset, value: str | None, dims: Sequence[str], asked: Quality
) -> Iterator[Check]:
    if asked.recommended and value is not None:
        for product, rule in recommended_rules(dataset, value):
            check = _bound(rule, dataset)
            if not any(surplus_dims(dataset[name], dims) for name in check.packings):
                yield replace(check, product=product)
    for rule in asked.own:
        if callable(rule):
            names = [str(name) for name in dataset.variables if {*dataset[name].dims} <= {*dims}]
            numeric = [name for name in names if dataset[name].ndim and is_numeric(dataset[name])]
            yield Check(rule, {name: _rule_packing(name, dataset) for name in numeric})
        else:
            yield _bound(rule, dataset)


def _bound(rule: str, dataset: xr.Dataset) -> Check:
    names = quality.names_in(rule)
    if not names:
        raise DataError(
            f"quality={rule!r} names no variable. For no screening, pass quality=False."
        )
    flags = {name: _flag_named(name, dataset) for name in names if name not in dataset.variables}
    variables = [flags[name].variable if name in flags else name for name in names]
    return Check(rule, {name: _rule_packing(name, dataset) for name in variables}, flags)


def _flag_named(meaning: str, dataset: xr.Dataset) -> Flag:
    every = [flags_of(str(name), variable.attrs) for name, variable in dataset.variables.items()]
    found = [flags[meaning] for flags in every if meaning in flags]
    if len(found) > 1:
        owners = listed(flag.variable for flag in found)
        raise DataError(f"{meaning!r} is a flag of each of {owners}. In quality=, test its bits.")
    if not found:
        meanings = [name for flags in every for name in flags]
        raise DataError(
            f"quality= names {meaning!r}, which is no variable or flag. The variables are "
            f"{listed(dataset.variables)}, and the flags are {listed(meanings)}."
        )
    return found[0]


def _rule_packing(name: str, dataset: xr.Dataset) -> Packing | None:
    variable = dataset.variables[name]
    if not is_numeric(variable):
        cells = variable.to_numpy().ravel()
        if not looks_numeric(cells):
            return None
        # Flags of one character may mix letters with their digits.
        entries = text_entries(cells).dropna()
        is_mixed = (entries.str.len() == 1).all() and not entries.str.isdigit().all()
        return None if is_mixed else Packing(name)
    packing = packing_of(name, variable)
    if not packing.is_plain:
        return packing
    # Some flags declare a real code as their fill: 0, the best, in MODIS temperatures' QC.
    declared = numbers_in({**variable.encoding, **variable.attrs}.get("_FillValue"))
    is_whole = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "iu"
    is_real = is_whole and declared.size and declared[0] == 0
    return replace(packing, fills=(), for_gaps=0.0) if is_real else packing


def is_selected(stored: np.ndarray, wanted: Sequence[Any], packing: Packing) -> BoolArray:
    """Which entries equal one of `wanted`, as numbers, as instants or as text."""
    texts = np.array([str(value).strip() for value in wanted], dtype=object)
    if stored.dtype.kind == "M":
        return np.isin(stored, as_times(texts, packing.name, None))
    if stored.dtype.kind == "b" or not is_numeric(stored):
        entries = text_entries(stored).str.casefold()
        numbers = pd.to_numeric(pd.Series(texts), errors="coerce").dropna()
        is_equal = entries.isin([text.casefold() for text in texts])
        if len(numbers):
            is_equal |= pd.to_numeric(entries, errors="coerce").isin(numbers)
        return is_equal.to_numpy(bool)
    try:
        targets = as_numbers(texts, packing.name)
    except DataError:
        raise DataError(
            f"{packing.name!r} holds numbers, so select= cannot be {listed(texts)}."
        ) from None
    values = packing.decimal_values(stored)
    is_rounded = stored.dtype == np.float32 or not packing.is_plain
    close = np.isclose(values[:, None], targets, 2e-7 if is_rounded else 1e-14, 0)
    return np.asarray(close.any(axis=1))


def with_layers_selected(dataset: xr.Dataset, select: Mapping[str, Sequence[Any]]) -> xr.Dataset:
    """Apply the selections that name a dimension. One with no coordinate is counted from 0."""
    for name, wanted in select.items():
        if name not in dataset.dims:
            check_names(dataset, [name], [*map(str, {**dataset.variables, **dataset.sizes})])
            continue
        axis = dataset[name].variable
        found = np.flatnonzero(is_selected(axis.to_numpy(), wanted, packing_of(name, axis)))
        if not found.size:
            raise DataError(
                f"select= asks for {listed(wanted)} along {name!r}, which has "
                f"{listed(axis.values)}."
            )
        dataset = dataset.assign_coords({name: axis})
        dataset = dataset.isel({name: found[0] if found.size == 1 else found})
    return dataset
