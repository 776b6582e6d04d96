"""A plain-text account of what a source holds."""

from collections.abc import Iterator, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.data.census import Census, counted
from bigspatial.data.coordinates import listed
from bigspatial.data.crs import crs_name
from bigspatial.data.extents import enclose, point_footprints
from bigspatial.data.points import TIME, space_of
from bigspatial.data.reading import (
    assemble,
    candidate_values,
    survey_parts,
    without_empty,
)
from bigspatial.data.sources import Part, open_parts
from bigspatial.errors import DataError

__all__ = ["candidate_values", "describe"]


def describe(source: Any, *, coords: Sequence[str] | None = None, crs: Any = None) -> str:
    """The kind, coordinates, extent, CRS, times and variables of a source.

    A source that opens but cannot be read is described as far as possible, with the reason.
    """
    parts = open_parts(source)
    first = without_empty(parts)[0]
    try:
        census, notes = survey_parts(parts, None, coords, crs, None)
    except DataError as error:
        return f"Contents:    {listed(first.dataset.variables)}\nUnreadable:  {error}"
    facts = {"Kind": _kind(parts, census), **dict(_place(census))}
    lines = [f"{label + ':':<13}{text}" for label, text in facts.items()]
    remarks = [f"  {note.text}" for note in notes if note.is_repair]
    return "\n".join([*lines, *_variables(census), *(["Notes:", *remarks] if remarks else [])])


def _kind(parts: Sequence[Part], census: Census) -> str:
    plan = census.plans[0]
    kind = "table" if plan.part.is_table else plan.layout.kind
    if len(parts) > 1:
        return f"{kind}, {len(parts):,} sources, {counted(census.size, 'row')} in all"
    if len(plan.layout.dims) < 2:
        return f"{kind}, {counted(census.size, 'row')}"
    dataset = plan.part.dataset
    dims = dataset[plan.variables[0]].dims if plan.variables else plan.layout.dims
    return f"{kind}, {' x '.join(f'{dataset.sizes[dim]:,} {dim}' for dim in dims)}"


def _place(census: Census) -> Iterator[tuple[str, str]]:
    layout = census.plans[0].layout
    space = layout.space
    units = "degrees" if space.spherical else space.units or "units unknown"
    surface = "on the sphere" if space.spherical else "planar"
    yield "Coordinates", f"{', '.join(layout.names)} ({units}, {surface})"
    yield "CRS", crs_name(layout.crs) if layout.crs else "not declared"
    if not census.kept:
        return
    points = assemble(census, [])
    west, south, east, north = enclose(point_footprints(points, space_of(points)), space.spherical)
    first, second = space.names
    yield "Extent", f"{first} {west:.8g} to {east:.8g}, {second} {south:.8g} to {north:.8g}"
    yield "Times", _times(points[TIME]) if TIME in points.coords else "none"


def _times(times: xr.DataArray) -> str:
    ends = [dask.delayed(_ends)(block) for block in da.asarray(times.data).to_delayed()]
    found = _ends(np.concatenate(dask.compute(*ends)))
    if not found.size:
        return "none"
    if found.dtype.kind == "M":
        texts = [str(end.astype("datetime64[s]")).removesuffix("T00:00:00") for end in found]
        return " to ".join(dict.fromkeys(texts))
    units = times.attrs.get("units", "units unknown")
    return f"{' to '.join(dict.fromkeys(f'{end:.8g}' for end in found))} ({units})"


def _ends(times: np.ndarray) -> np.ndarray:
    times = times[~np.isnan(times)]
    return np.array([times.min(), times.max()]) if times.size else times


def _variables(census: Census) -> list[str]:
    plan = census.plans[0]
    if not plan.variables:
        return ["Variables:   none"]
    table = [_variable(census, name) for name in plan.variables]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = (
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width)
        for row in table
    )
    return ["Variables:", *(f"  {row}".rstrip() for row in rows)]


def _variable(census: Census, name: str) -> list[str]:
    attrs, spread = census.plans[0].attrs[name], census.variable_spread(name)
    values = [*spread.codes, *([spread.low, spread.high] if spread.has_others else [])]
    return [
        name,
        str(attrs.get("units", "")),
        f"{census.valid(name):,} valid",
        f"{min(values):.6g} to {max(values):.6g}" if values else "",
        str(attrs.get("long_name", "")),
    ]
