"""A plain-text account of what a source holds."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.aliases import Source
from bigspatial.errors import DataError
from bigspatial.io.read.census import Census, survey_items
from bigspatial.io.read.observations import assemble, choose_space, first_part
from bigspatial.io.read.options import reading_options
from bigspatial.io.read.plans import ReadRequest
from bigspatial.io.read.products import error_of, main_value, product_name, sensor_name
from bigspatial.io.read.quality import flags_of
from bigspatial.io.read.sources import Part, source_items
from bigspatial.space.coordinates import ELSEWHERE
from bigspatial.space.crs import crs_name, role_of
from bigspatial.space.points import TIME, space_of
from bigspatial.space.regions import enclose, point_extents
from bigspatial.wording import counted, listed
from bigspatial.workers import computed

_WIDTH = 100
_LONGEST_NAME = 60


@dataclass(frozen=True)
class Description:
    """`values` could be mapped, the likeliest first. `error` goes with that one.

    `warnings` tell of screening that the product needs but cannot have.
    """

    text: str
    values: Sequence[str] = ()
    error: str | None = None
    warnings: Sequence[str] = ()


def describe(source: Source, value: str | None = None, **reading: Any) -> Description:
    """The kind, coordinates, extent, CRS, times, variables and flags of a source.

    A source that opens but cannot be read is described as far as possible, with the reason.
    """
    items, options = source_items(source), reading_options(**reading)
    asked = None if value is None else [value]
    first = first_part(source, asked or (), options)
    items = [first] if len(items) == 1 else items
    unscreened = reading_options(**reading | {"quality": False})
    try:
        census, notes = survey_items(items, ReadRequest(asked, unscreened))
    except DataError as fault:
        return Description(f"Contents:    {listed(first.dataset.variables)}\nUnreadable:  {fault}")
    names = [name for name in census.plans[0].rules.variables if census.valid(name)]
    names = [name for name in names if role_of(name, {}) is None] or names
    main = asked[0] if asked else main_value(names)
    facts = {"Kind": _kind(first, len(items), census)}
    attrs = first.dataset.attrs
    if product := ", ".join(filter(None, dict.fromkeys([product_name(attrs), sensor_name(attrs)]))):
        facts["Product"] = product
    facts |= dict(_place(census))
    lines = [f"{label + ':':<13}{text}" for label, text in facts.items()]
    lines += _variables(census)
    lines += _section("Other variables, shown with --value", [_elsewhere(first)])
    lines += _section("Flags", _flags(first.dataset))
    screened = (
        survey_items(items, ReadRequest([main], options))[0] if main and census.kept else None
    )
    unflagged = [text for text in _remarks(screened) if text not in _remarks(census)]
    if screened is not None:
        lines += _section(f"Screening of {main}", _screening(screened, unflagged))
    remarks = [note.text for note in notes if note.is_repair]
    remarks += choose_space(census, options.distance)[1] if census.kept else []
    lines += _section("Notes", remarks)
    error = error_of(first.dataset, main) if main else None
    is_whole = error in names and main in names and census.valid(error) >= 0.99 * census.valid(main)
    values = [main] if main else names
    return Description("\n".join(lines), values, error if is_whole else None, unflagged)


def _remarks(census: Census | None) -> list[str]:
    plans = () if census is None else census.plans
    return list(dict.fromkeys(remark for plan in plans for remark in plan.remarks))


def _section(title: str, entries: Sequence[str]) -> list[str]:
    how: dict[str, Any] = {"initial_indent": "  ", "subsequent_indent": "    "}
    how |= {"break_long_words": False, "break_on_hyphens": False}
    lines = [line for entry in entries for line in textwrap.wrap(entry, _WIDTH, **how)]
    return [f"{title}:", *lines] if lines else []


def _kind(first: Part, count: int, census: Census) -> str:
    plan = census.plans[0]
    kind = "table" if first.is_table else plan.rules.layout.kind
    if count > 1:
        return f"{kind}, {count:,} sources, {counted(census.size, 'row')} in all"
    if len(plan.rules.layout.dims) < 2 or plan.crop is None:
        return f"{kind}, {counted(census.size, 'row')}"
    return f"{kind}, {' x '.join(f'{size:,} {dim}' for dim, size in plan.crop.sizes.items())}"


def _place(census: Census) -> Iterator[tuple[str, str]]:
    layout = census.plans[0].rules.layout
    space = layout.space
    units = "degrees" if space.spherical else space.units or "units unknown"
    surface = "on the sphere" if space.spherical else "planar"
    yield "Coordinates", f"{', '.join(layout.names)} ({units}, {surface})"
    yield "CRS", crs_name(layout.crs) if layout.crs else "not declared"
    if not census.kept:
        return
    points = assemble(census, [], space=choose_space(census, "auto")[0])
    space = space_of(points)
    west, south, east, north = enclose(point_extents(points, space), space.spherical)
    first, second = space.names
    yield "Extent", f"{first} {west:.8g} to {east:.8g}, {second} {south:.8g} to {north:.8g}"
    yield "Times", _times(points[TIME]) if TIME in points.coords else "none"


def _elsewhere(part: Part) -> str:
    names = part.dataset.encoding.get(ELSEWHERE, ())
    return listed(names) if names else ""


def _flags(dataset: xr.Dataset) -> list[str]:
    entries = []
    for name, variable in dataset.variables.items():
        flags = flags_of(str(name), variable.attrs)
        codes = ((f.mask if f.value is None else f.value, text) for text, f in flags.items())
        if flags:
            entries.append(
                f"{name}: {', '.join(f'{code}={text[:_LONGEST_NAME]}' for code, text in codes)}"
            )
    return entries


def _screening(census: Census, unflagged: Sequence[str]) -> list[str]:
    removed = [note.text for note in census.notes() if note.text.startswith("Quality: ")]
    rules = " and ".join(check.text for check in census.plans[0].rules.checks)
    entries = [text.removeprefix("Quality: ").replace("left", "Leaves", 1) for text in removed]
    kept = [f"Keeps {counted(census.kept, 'row')}, where {rules}."] if rules else []
    return [*kept, *entries, *(f"{text.partition('. ')[0]}." for text in unflagged)]


def _times(times: xr.DataArray) -> str:
    ends = [
        dask.delayed(_ends)(block)
        for block in da.asarray(times.data).to_delayed(optimize_graph=False)
    ]
    found = _ends(np.concatenate(computed(*ends)))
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
    if not plan.rules.variables:
        return ["Variables:   none"]
    table = [_variable(census, name) for name in plan.rules.variables]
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
        textwrap.shorten(str(attrs.get("long_name", "")), _LONGEST_NAME, placeholder=" ..."),
    ]
