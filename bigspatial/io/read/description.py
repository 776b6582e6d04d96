"""A plain-text account of what a source holds."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.aliases import Source
from bigspatial.errors import DataError, FetchError
from bigspatial.io.read.census import Census, survey_items
from bigspatial.io.read.granules import PATHS
from bigspatial.io.read.observations import assemble, choose_space, first_part
from bigspatial.io.read.options import ReadingOptions, reading_options
from bigspatial.io.read.plans import ReadRequest, prepared, row_dims
from bigspatial.io.read.products import error_of, product_name, sensor_name
from bigspatial.io.read.quality import Quality, flags_of
from bigspatial.io.read.sources import Part, source_items
from bigspatial.io.read.values import is_flag, ranked_values
from bigspatial.space.columns import cf_decoded, is_numeric
from bigspatial.space.coordinates import ELSEWHERE, own_name, surplus_dims, time_name, value_names
from bigspatial.space.crs import crs_name
from bigspatial.space.points import TIME, space_of
from bigspatial.space.regions import enclose, point_extents
from bigspatial.wording import counted, listed
from bigspatial.workers import computed

_WIDTH = 100
# What fits a screen: rows of variables, and lines of each other section.
_MOST_COLUMNS, _MOST_ARRAYS, _MOST_LINES = 10, 6, 3
_LONGEST_UNITS, _ALL = 24, 10_000
_MORE = " ... (more with --all)"


@dataclass(frozen=True)
class Description:
    """`values` could be mapped, the likeliest first. `error` and `select` go with that one.

    `warnings` tell of screening that the product needs but cannot have.
    """

    text: str
    values: Sequence[str] = ()
    error: str | None = None
    warnings: Sequence[str] = ()
    select: Sequence[str] = ()


@dataclass(frozen=True)
class _Inventory:
    """Each variable that was counted, the likeliest first, and the census that counted it."""

    censuses: dict[str, Census]
    first: Census
    others: list[str]
    notes: list[str]
    select: Mapping[str, tuple[object, ...]] = field(
        default_factory=dict
    )  # Made here, not asked for.


def describe(
    source: Source, value: str | None = None, in_full: bool = False, **reading: Any
) -> Description:
    """The kind, coordinates, extent, CRS, times, variables and flags of a source.

    A source that opens but cannot be read is described as far as possible, with the reason.
    """
    items, options = source_items(source), reading_options(**reading)
    asked = None if value is None else [value]
    first = first_part(source, asked or (), options)
    items = [first] if len(items) == 1 else items
    unscreened = ReadRequest(asked, replace(options, quality=Quality(False)), needs_all=False)
    section = partial(_section, most=None if in_full else _MOST_LINES)
    try:
        if first.is_table:
            found = _columns(items, unscreened)
        else:
            found = _arrays(items, first, unscreened, in_full)
    except FetchError:
        raise
    except DataError as fault:
        contents = section("Contents", [listed(first.dataset.variables, _ALL)])
        return Description("\n".join([*contents, f"Unreadable:  {fault}"]))
    names = [name for name, census in found.censuses.items() if census.valid(name)]
    options = replace(options, select={**options.select, **found.select})
    main = next(iter(names), None)
    typed = [value] if value and names else [_as_typed(first, name) for name in names]
    whole = found.censuses[main] if main else found.first
    screened = survey_items(items, ReadRequest(typed[:1], options))[0] if main else whole
    facts = {"Kind": _kind(first, len(items), whole)}
    attrs = first.dataset.attrs
    if product := ", ".join(filter(None, dict.fromkeys([product_name(attrs), sensor_name(attrs)]))):
        facts["Product"] = textwrap.shorten(product, _WIDTH - 13, placeholder=" ...")
    facts |= dict(_place(whole))
    lines = [f"{label + ':':<13}{text}" for label, text in facts.items()]
    shown = [*found.censuses][: None if in_full else _MOST_COLUMNS]
    lines += _variables({name: found.censuses[name] for name in shown})
    others = [*[*found.censuses][len(shown) :], *found.others]
    title = f"{counted(len(others), 'other variable')}, shown with --value"
    lines += section(title, [", ".join(others)])
    texts = [] if value or not first.is_table else _text_columns(first, whole, found)
    lines += section("Text, for classes, sensors or --select", [", ".join(texts)])
    lines += section("Flags", _flags(first.dataset, screened))
    unflagged = [text for text in _remarks(screened) if text not in _remarks(whole)]
    lines += section(f"Screening of {main}", _screening(screened, unflagged))
    remarks = choose_space(screened, options.distance)[1] if screened.kept else []
    lines += section("Notes", [*_doubts(first, main, found), *found.notes, *remarks])
    error = error_of(first.dataset, main) if main else None
    if error and not _is_whole(items, [typed[0], _as_typed(first, error)], options, screened.kept):
        error = None
    select = [f"{dim}={entries[0]}" for dim, entries in found.select.items()]
    return Description("\n".join(lines), typed, error, unflagged, select)


def _columns(items: Sequence[object], request: ReadRequest) -> _Inventory:
    census, notes = survey_items(items, request)
    plan = census.plans[0]
    columns = {name: xr.Variable((), 0.0, plan.attrs[name]) for name in plan.rules.variables}
    ranked = sorted(ranked_values(columns, is_table=True), key=lambda n: not census.valid(n))
    repairs = [note.text for note in notes if note.is_repair]
    return _Inventory(dict.fromkeys(ranked, census), census, [], repairs)


def _text_columns(first: Part, census: Census, found: _Inventory) -> list[str]:
    taken = {*found.censuses, *census.plans[0].rules.layout.names, time_name(first.dataset, None)}
    columns = first.dataset.variables.items()
    return [str(name) for name, one in columns if name not in taken and one.dtype.kind in "OUS"]


def _arrays(
    items: Sequence[object], first: Part, request: ReadRequest, in_full: bool
) -> _Inventory:
    """Only the likeliest are read. Each is counted along its own dimensions, as `read` would."""
    dataset, layout, _ = prepared(first, request)
    options, time = request.options, time_name(dataset, request.options.time)
    if request.names:
        ranked = [own_name(dataset, request.names[0], False)]
    else:
        choices = {name: dataset.variables[name] for name in value_names(dataset, layout, time)}
        ranked = ranked_values({n: one for n, one in choices.items() if is_numeric(one)}, False)
        # A ragged layout's stations have variables too, such as their height.
        ranked.sort(key=lambda name: first.dataset[name].size < dataset[name].size)
    known = row_dims(dataset, layout, time, options)
    extra = {n: surplus_dims(dataset[n], known) for n in ranked if n in dataset.variables}
    layers = [dim for dim in extra.get(ranked[0], ()) if dataset.sizes[dim]] if ranked else []
    select = {dim: (dataset[dim].to_numpy()[0],) for dim in layers}
    options = replace(options, select={**options.select, **select})
    usable = [name for name in ranked if {*extra.get(name, ())} <= {*layers}] or ranked
    usable = usable[: None if in_full else _MOST_ARRAYS]
    groups = defaultdict[object, list[str]](list)
    for name in usable:
        groups[first.dataset[name].dims if name in first.dataset else name].append(name)
    censuses, repairs, surveys = dict[str, Census](), list[str](), list[Census]()
    for names in list(groups.values()) or [[]]:
        typed = request.names or [_as_typed(first, name) for name in names]
        census, notes = survey_items(items, replace(request, names=typed, options=options))
        censuses |= dict.fromkeys(census.plans[0].rules.variables, census)
        repairs += [note.text for note in notes if note.is_repair and (in_full or not surveys)]
        surveys.append(census)
    others = [
        _as_typed(first, name) for name in ranked if name not in usable and dataset[name].size
    ]
    others += first.dataset.encoding.get(ELSEWHERE, ())
    counted_ones = {name: censuses[name] for name in usable if name in censuses} or censuses
    return _Inventory(counted_ones, surveys[0], others, [*dict.fromkeys(repairs)], select)


def _as_typed(part: Part, name: str) -> str:
    """With its group, if another has a variable of this name."""
    return str(part.dataset.encoding.get(PATHS, {}).get(name, name))


def _is_whole(
    items: Sequence[object], names: list[str], options: ReadingOptions, kept: int
) -> bool:
    """Whether nearly all the values that are kept have an error."""
    try:
        return 0 < 0.99 * kept <= survey_items(items, ReadRequest(names, options))[0].kept
    except DataError:
        return False


def _doubts(first: Part, main: str | None, found: _Inventory) -> Iterator[str]:
    for dim, entries in found.select.items():
        layers = counted(first.dataset.sizes[dim], "layer")
        yield f"{main!r} has {layers} along {dim!r}. This is the one where that is {entries[0]}."
    if main in first.dataset.variables and is_flag(first.dataset.variables[main]):
        yield f"{main!r} holds flags, which are not quantities. A map of them means little."


def _remarks(census: Census) -> list[str]:
    return list(dict.fromkeys(remark for plan in census.plans for remark in plan.remarks))


def _section(title: str, entries: Sequence[str], most: int | None) -> list[str]:
    how: dict[str, Any] = {"initial_indent": "  ", "subsequent_indent": "    "}
    how |= {"break_long_words": False, "break_on_hyphens": False}
    lines = [line for entry in entries for line in textwrap.wrap(entry, _WIDTH, **how)]
    if most is not None and len(lines) > most:
        last = textwrap.wrap(lines[most - 1], _WIDTH - len(_MORE), break_on_hyphens=False)[0]
        lines = [*lines[: most - 1], last + _MORE]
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


def _flags(dataset: xr.Dataset, screened: Census) -> list[str]:
    """Those that the screening uses come first."""
    used = {name for check in screened.plans[0].rules.checks for name in check.packings}
    entries = []
    for name in sorted(map(str, dataset.variables), key=lambda name: name not in used):
        flags = flags_of(name, dataset.variables[name].attrs)
        codes = (f"{f.mask if f.value is None else f.value}={text}" for text, f in flags.items())
        entries += [f"{name}: {', '.join(codes)}"] if flags else []
    return entries


def _screening(census: Census, unflagged: Sequence[str]) -> list[str]:
    removed = [note.text for note in census.notes() if note.text.startswith("Quality: ")]
    checks = census.plans[0].rules.checks
    banned = ", ".join(flag for check in checks if (flag := check.banned_flag))
    tests = [check.text for check in checks if not check.banned_flag]
    rules = " and ".join(tests + [f"none of these flags is set: {banned}"] * bool(banned))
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
    if dates := _as_dates(found, times.attrs):
        return dates
    units = times.attrs.get("units", "units unknown")
    return f"{' to '.join(dict.fromkeys(f'{end:.8g}' for end in found))} ({units})"


def _ends(times: np.ndarray) -> np.ndarray:
    times = times[~np.isnan(times)]
    return np.array([times.min(), times.max()]) if times.size else times


def _variables(censuses: Mapping[str, Census]) -> list[str]:
    if not censuses:
        return ["Variables:   none"]
    table = [_variable(census, name) for name, census in censuses.items()]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    widths[-1] = min(widths[-1], _LONGEST_UNITS)  # A span of dates need not push all titles aside.
    lines = ["Variables:"]
    for (name, census), row in zip(censuses.items(), table, strict=True):
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width)
        line, attrs = "  ".join(["", *cells, ""]), census.plans[0].attrs[name]
        title = str(attrs.get("long_name", attrs.get("description", "")))
        room = max(_WIDTH - len(line), 0)
        lines.append(line + (textwrap.shorten(title, room, placeholder=" ...") if room > 9 else ""))
    return [line.removesuffix("  ...").rstrip() for line in lines]


def _variable(census: Census, name: str) -> list[str]:
    attrs, spread = census.plans[0].attrs[name], census.variable_spread(name)
    values = [*spread.codes, *([spread.low, spread.high] if spread.has_others else [])]
    ends = np.array([min(values), max(values)] if values else [])
    units, span = str(attrs.get("units", "")), " to ".join(f"{end:.6g}" for end in ends)
    if (dates := _as_dates(ends, attrs)) is not None:
        units, span = "", dates
    return [name, units[:_LONGEST_UNITS], f"{census.valid(name):,} valid", span]


def _as_dates(ends: np.ndarray, attrs: Mapping[str, Any]) -> str | None:
    labels = {key: attrs[key] for key in ("units", "calendar") if key in attrs}
    dates = cf_decoded(xr.Variable("end", ends, labels)).to_numpy()
    if is_numeric(dates):
        return None
    texts = [str(date)[:19].replace(" ", "T").removesuffix("T00:00:00") for date in dates]
    return " to ".join(dict.fromkeys(texts))
