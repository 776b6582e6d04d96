"""Chooses, among a dataset's variables, the two that are its coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from bigspatial.data.crs import declared_crs, is_plain_degrees, space_for
from bigspatial.data.lengths import radians_in
from bigspatial.data.points import is_points, space_of
from bigspatial.data.roles import (
    DEGREES,
    PLANAR,
    ROTATED,
    Pair,
    role_by_attributes,
    role_of,
    split_unit,
)
from bigspatial.data.wording import listed
from bigspatial.errors import DataError

# The attribute in which a table's geometry column names the pair made from it.
GEOMETRY_COORDS = "geometry_coordinates"


def checked_pair(dataset: xr.Dataset, coords: Sequence[str]) -> Pair:
    names = () if isinstance(coords, str) else tuple(str(name) for name in coords)
    if len(names) != 2 or names[0] == names[1]:
        raise DataError(f"coords= takes two different names, such as ('x', 'y'), not {coords!r}.")
    missing = [name for name in names if name not in dataset.variables]
    if missing:
        raise DataError(
            f"There is no coordinate {listed(missing)}. "
            f"Choose coords= from {listed(dataset.variables)}."
        )
    return names[0], names[1]


def find_pair(dataset: xr.Dataset, crs: object, variables: Sequence[str]) -> Pair:
    if is_points(dataset):
        return space_of(dataset).names
    if GEOMETRY_COORDS in dataset.encoding:
        return dataset.encoding[GEOMETRY_COORDS]
    bounds = bounds_variables(dataset)
    attrs = {str(name): v.attrs for name, v in dataset.variables.items() if name not in bounds}
    attrs = {name: own for name, own in attrs.items() if role_of(name, own)}
    kinds = DEGREES, PLANAR, ROTATED
    found = {kind: _pairs(dataset, attrs, kind, variables[:1]) for kind in kinds}
    degrees, others = found[DEGREES], found[PLANAR] + found[ROTATED]
    pairs = _choose_kind(dataset, degrees, others, crs) if degrees and others else degrees + others
    pairs = _avoiding(variables, pairs or _pairs_by_axis(dataset))
    if len(pairs) > 1:
        raise DataError(
            f"The coordinates could be {' or '.join(map(str, pairs))}. "
            f"Choose with coords=, such as coords={pairs[0]}."
        )
    if not pairs:
        raise DataError(
            f"No coordinates were found among {listed(dataset.variables)}. Call them lon and "
            "lat, or x and y, or name them with coords=(first, second)."
        )
    return pairs[0]


def _pairs(
    dataset: xr.Dataset, attrs: Mapping[str, Any], kind: Pair, value: Sequence[str]
) -> list[Pair]:
    firsts, seconds = (_candidates(dataset, attrs, role) for role in kind)
    pairs = _avoiding(value, [(first, second) for first in firsts for second in seconds])
    return [pair for pair in pairs if _belong_together(*pair)] or pairs


def _avoiding(names: Sequence[str], pairs: list[Pair]) -> list[Pair]:
    return [pair for pair in pairs if {*pair}.isdisjoint(names)] or pairs


def _belong_together(first: str, second: str) -> bool:
    """A letter goes with a letter in the same case: beside x and y, Y is likely yttrium."""
    first, second = split_unit(first)[0], split_unit(second)[0]
    if len(first) > 1 and len(second) > 1:
        return True
    return len(first) == len(second) and first.islower() == second.islower()


def _candidates(dataset: xr.Dataset, attrs: Mapping[str, Any], role: str) -> list[str]:
    names = [name for name in attrs if role_by_attributes(attrs[name]) == role]
    names = names or [name for name in attrs if role_of(name, attrs[name]) == role]
    # The position of a satellite or of a projection's centre is no rival to that of the data.
    names = [name for name in names if dataset.variables[name].ndim] or names
    return [name for name in names if name in dataset.coords] or names


def bounds_variables(dataset: xr.Dataset) -> set[str]:
    variables = dataset.variables.values()
    return {str(v.attrs.get("bounds") or v.encoding.get("bounds")) for v in variables}


def _pairs_by_axis(dataset: xr.Dataset) -> list[Pair]:
    firsts, seconds = (
        [str(name) for name, v in dataset.variables.items() if v.attrs.get("axis") == axis]
        for axis in "XY"
    )
    return [(first, second) for first in firsts for second in seconds]


def _choose_kind(
    dataset: xr.Dataset, degrees: list[Pair], others: list[Pair], crs: object
) -> list[Pair]:
    """Choose between longitude and latitude and other coordinates, where there are both."""
    if crs is not None:
        return degrees if is_plain_degrees(crs) else others
    if are_axes(dataset, degrees[0]) or not dataset[others[0][0]].ndim:
        return degrees
    if are_axes(dataset, others[0]):
        declared = declared_crs(dataset)
        is_scan_angle = radians_in(dataset[others[0][0]].attrs.get("units")) is not None
        is_scan_angle &= declared is not None and not space_for(declared)[0].spherical
        usable = declared is not None and not is_plain_degrees(declared) and not is_scan_angle
        return others if usable or not dataset[degrees[0][0]].ndim else degrees
    pairs = degrees + others
    return [pair for pair in pairs if role_by_attributes(dataset[pair[0]].attrs)] or pairs


def are_axes(dataset: xr.Dataset, names: Pair) -> bool:
    return all(dataset[name].dims == (name,) for name in names)
