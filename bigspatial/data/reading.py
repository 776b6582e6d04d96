"""Reads any source of observations as a lazy Dataset of valid points."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.data import blocks, screening
from bigspatial.data.blocks import Plan, name_clash, plan_part
from bigspatial.data.census import Census, Note, skipped_note, take_census
from bigspatial.data.coordinates import find_layout, listed, role_of
from bigspatial.data.crs import crs_name, same_space
from bigspatial.data.points import (
    ROW,
    TIME,
    alias_of,
    coords_of,
    is_checked,
    is_points,
    key_of,
    make_points,
    notes_of,
    space_of,
)
from bigspatial.data.sources import Part, open_parts, open_source
from bigspatial.data.space import Space
from bigspatial.data.variables import time_name, value_names
from bigspatial.errors import DataError, warn

__all__ = [
    "candidate_values",
    "coords_of",
    "default_value",
    "notes_of",
    "open_source",
    "read",
    "read_variables",
    "space_of",
]


def read(
    source: Any,
    variables: str | Sequence[str] | None = None,
    *,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    time: str | bool | None = None,
    quality: Any = None,
) -> xr.Dataset:
    """Read observations as a lazy Dataset on one dimension, ``point``.

    Parameters
    ----------
    source
        A path, a glob or a list of them (NetCDF, Zarr, CSV); a pandas, GeoPandas or Dask
        DataFrame; or an xarray object that holds points, a lattice or a swath.
    variables
        The value, then whatever else each observation needs. A row that lacks any of them is
        dropped. By default every numeric variable is read, and a row needs only one.
    coords
        The names of the two coordinates, east first. By default they are found by their CF
        attributes, then by their names.
    crs
        The coordinates' system, in any form that pyproj takes, or ``"plane"``.
    time
        The name of the time, which every row then needs, or False to ignore times.
    quality
        None, True or False. No screening by quality flags is applied.

    Returns
    -------
    xarray.Dataset
        Float64 variables with the coordinates ``lon`` and ``lat`` or ``x`` and ``y``, ``time``
        if there is one, and ``row``, each point's position in the source.
    """
    return read_variables(
        source, variables, coords=coords, crs=crs, time=time, quality=quality, aliases=False
    )


def read_variables(
    source: Any,
    variables: str | Sequence[str] | None,
    *,
    coords: Sequence[str] | None = None,
    crs: Any = None,
    time: str | bool | None = None,
    quality: Any = None,
    aliases: bool = True,
) -> xr.Dataset:
    """As `read`, but a variable may have any name: `key_of` tells where the points keep it."""
    if quality is not None and not isinstance(quality, bool):
        raise DataError(
            f"quality={quality!r} is not supported: quality flags are not interpreted. "
            "Mask the flagged values before reading, with .where() for instance."
        )
    names = _as_names(variables)
    parts = open_parts(source)
    earlier = parts[0].dataset if len(parts) == 1 and is_points(parts[0].dataset) else None
    if earlier is not None:
        coords, time = _as_renamed(earlier, coords, time)
        names = names and [key_of(earlier, name) for name in names]
        if _needs_no_screening(earlier, names, coords, crs, time):
            return earlier.drop_vars([n for n in earlier.data_vars if names and n not in names])
    census, notes = survey_parts(parts, names, coords, crs, time, aliases)
    if not census.kept:
        what = f" of {names[0]!r}" if names else ""
        reasons = " ".join(note.text for note in notes) or "The source has no rows."
        raise DataError(f"There is no valid observation{what}. {reasons}")
    for note in notes:
        if note.is_repair:
            warn(note.text)
    return assemble(census, [note.text for note in notes], earlier)


def candidate_values(
    source: Any, *, coords: Sequence[str] | None = None, crs: Any = None
) -> list[str]:
    """The names of the variables that could be mapped."""
    dataset = without_empty(open_parts(source))[0].dataset
    if is_points(dataset):
        coords, _ = _as_renamed(dataset, coords, None)
    names = value_names(dataset, find_layout(dataset, coords, crs), time_name(dataset))
    return [name for name in names if role_of(name, dataset[name].attrs) is None] or names


def default_value(source: Any, *, coords: Sequence[str] | None = None, crs: Any = None) -> str:
    """The name of the source's only data variable."""
    names = candidate_values(source, coords=coords, crs=crs)
    if not names:
        raise DataError("The data have coordinates, but no numeric variable to map.")
    if len(names) > 1:
        raise DataError(f"The data have several variables: {listed(names)}. Name the value.")
    return names[0]


def without_empty(parts: Sequence[Part]) -> list[Part]:
    if filled := [part for part in parts if not part.is_empty]:
        return filled
    what = parts[0].label if len(parts) == 1 and parts[0].label != "item 0" else "The source"
    if parts[0].is_table:
        raise DataError(f"{what} is empty: it has no rows, and so no valid observation.")
    raise DataError(
        f"{what} has no variables outside groups. "
        "Open a group with xarray.open_dataset(path, group=...) and pass that."
    )


def survey_parts(
    parts: Sequence[Part],
    names: Sequence[str] | None,
    coords: Sequence[str] | None,
    crs: object,
    time: str | bool | None,
    aliases: bool = False,
) -> tuple[Census, list[Note]]:
    """Count the valid rows of all parts, and say what becomes of the others."""
    plans: list[Plan] = []
    for part in without_empty(parts):
        with _blamed_on(part, among=parts):
            plan = plan_part(part, plans[0].variables if plans else names, coords, crs, time)
            if plan.namesakes and not aliases:
                raise name_clash(plan.namesakes[0])
            if plans:
                _check_alike(plans[0], plan)
        plan.keeps_rows &= len(parts) == 1
        plans.append(plan)
    _agree_on_time(plans)
    census = take_census(plans, needs_all=names is not None, needs_time=isinstance(time, str))
    notes = census.notes()
    empty = [part.label for part in parts if part.is_empty] + census.empty_parts()
    if empty and len(parts) > 1:
        notes.append(skipped_note(empty, len(parts)))
    return census, notes


def assemble(census: Census, notes: Sequence[str], earlier: xr.Dataset | None = None) -> xr.Dataset:
    """The lazy Dataset of the rows that a census kept. `earlier` are the points being reread."""
    plan = census.plans[0]
    space = plan.layout.space
    keys = {name: alias_of(name) if name in plan.namesakes else name for name in plan.variables}
    attrs = plan.attrs | {key: plan.attrs[name] for name, key in keys.items()}
    dtypes: dict[str, Any] = dict.fromkeys((*keys.values(), *space.names), np.float64)
    dtypes |= {ROW: np.int64} | ({TIME: plan.time_dtype} if plan.time else {})
    selected = list(_selected_blocks(census))
    arrays = {name: _column(selected, name, dtype) for name, dtype in dtypes.items()}
    complete = [key for name, key in keys.items() if census.valid(name) == census.kept]
    complete += [TIME] if census.rules[0].needs_time else []
    source_coords = plan.layout.names
    if earlier is not None:
        notes = [*notes_of(earlier), *notes]
        if source_coords == space_of(earlier).names:
            source_coords = coords_of(earlier)
    return make_points(arrays, attrs, space, source_coords, notes, complete)


def _as_names(variables: str | Sequence[str] | None) -> list[str] | None:
    if variables is None:
        return None
    names = [variables] if isinstance(variables, str | int) else variables
    return list(dict.fromkeys(str(name) for name in names))


def _as_renamed(
    points: xr.Dataset, coords: Sequence[str] | None, time: str | bool | None
) -> tuple[Sequence[str] | None, str | bool | None]:
    """Arguments that suited the source, as they apply to the points read from it."""
    if coords is not None and tuple(coords) in (coords_of(points), space_of(points).names):
        coords = None
    if isinstance(time, str) and time not in points.variables and TIME in points.coords:
        time = TIME
    return coords, time


def _needs_no_screening(
    points: xr.Dataset,
    names: Sequence[str] | None,
    coords: Sequence[str] | None,
    crs: object,
    time: str | bool | None,
) -> bool:
    if coords is not None or time not in (None, TIME):
        return False
    if crs is not None and not same_space(find_layout(points, None, crs).space, space_of(points)):
        return False
    if names is None:
        return is_checked(points, ()) and (
            not points.data_vars or any(is_checked(points, [str(n)]) for n in points.data_vars)
        )
    return is_checked(points, [*names, *([TIME] if time else [])])


@contextmanager
def _blamed_on(part: Part, among: Sequence[Part]) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if len(among) == 1:
            raise
        raise DataError(f"In {part.label}: {error}") from error


def _check_alike(first: Plan, plan: Plan) -> None:
    if not same_space(first.layout.space, plan.layout.space):
        raise DataError(
            f"The coordinates are {_space_name(plan.layout.space)}, but those of "
            f"{first.part.label} are {_space_name(first.layout.space)}. Bring them into one system."
        )
    for name in {*first.namesakes} ^ {*plan.namesakes}:
        raise DataError(f"{name!r} is a coordinate in only some of the sources. Rename it.")
    for name in plan.variables:
        expected, found = (str(p.attrs[name].get("units", "")).strip() for p in (first, plan))
        if expected and found and _unit_key(expected) != _unit_key(found):
            raise DataError(
                f"{name!r} is in {found}, but in {first.part.label} it is in {expected}. "
                "Convert them to one unit."
            )


def _unit_key(units: str) -> str:
    key = units.lower().replace("_", "").replace(" ", "").replace("degrees", "deg")
    key = key.replace("degree", "deg").replace("°", "deg")
    return {"kelvin": "k", "degk": "k", "celsius": "degc", "degcelsius": "degc"}.get(key, key)


def _space_name(space: Space) -> str:
    if space.crs is not None:
        return f"in {crs_name(space.crs)}"
    return "degrees" if space.spherical else f"planar ({space.units or 'units unknown'})"


def _agree_on_time(plans: Sequence[Plan]) -> None:
    """Times are kept only if every part that has rows has them, and of one kind."""

    def kind(plan: Plan) -> object:
        attrs = plan.attrs.get(TIME, {})
        return plan.time and (plan.time_dtype, attrs.get("units"), attrs.get("calendar"))

    filled = [plan for plan in plans if plan.blocks] or plans
    if len({kind(plan) for plan in filled}) > 1:
        plans[0].remarks.append("Left out the times: the sources lack them or differ in kind.")
        for plan in plans:
            plan.time = None
    plans[0].time, plans[0].time_dtype = filled[0].time, filled[0].time_dtype


def _selected_blocks(census: Census) -> Iterator[tuple[Any, int]]:
    select = dask.delayed(screening.select, pure=True)
    first_row, namesakes = 0, tuple(census.plans[0].namesakes)
    for plan, rules, tallies in zip(census.plans, census.rules, census.tallies, strict=True):
        shared = dask.delayed(rules, traverse=False, pure=True)
        for block, tally in zip(plan.blocks, tallies, strict=True):
            if tally.kept:
                yield select(block, shared, first_row, tally.kept, namesakes), tally.kept
            first_row += tally.size


def _column(selected: Sequence[tuple[Any, int]], name: str, dtype: Any) -> da.Array:
    pieces = [da.from_delayed(block[name], (size,), dtype) for block, size in selected]
    limit = blocks.BLOCK_ROWS
    return da.concatenate([p.rechunk(limit) if p.size > limit else p for p in pieces])
