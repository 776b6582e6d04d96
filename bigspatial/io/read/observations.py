"""`read`: any source of observations as a lazy Dataset of valid points."""

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key
from numpy.typing import DTypeLike

from bigspatial.aliases import Geometries, PathLike, Source, Time
from bigspatial.errors import DataError, FetchError, warn
from bigspatial.io.read import blocks, screening, sources
from bigspatial.io.read.blocks import Block, FileBlock
from bigspatial.io.read.census import Census, survey_items
from bigspatial.io.read.options import ReadingOptions, reading_options
from bigspatial.io.read.plans import ReadRequest, name_clash, prepared
from bigspatial.io.read.quality import QualityRule
from bigspatial.io.read.screening import BlockCounts, Crop, ScreeningRules
from bigspatial.io.read.sources import Part, open_part, source_items
from bigspatial.space.coordinates import find_layout, time_name, value_names
from bigspatial.space.crs import (
    Conversion,
    Space,
    crs_name,
    extend_conversion,
    role_of,
    same_space,
    space_for,
)
from bigspatial.space.points import (
    CELLS,
    LABELS,
    ORIGIN_NAMES,
    ROW,
    TIME,
    alias_of,
    coords_of,
    depth_of,
    is_checked,
    is_points,
    key_of,
    make_points,
    notes_of,
    origin_variable,
    origins_of,
    sides_name,
    space_of,
    with_vertical,
)
from bigspatial.space.regions import TOLERATED, distortion
from bigspatial.wording import listed
from bigspatial.workers import check_workers


@dataclass(frozen=True)
class _Selection:
    """Takes a block's valid rows to the names, the space and the numbering of the points."""

    rules: ScreeningRules
    tally: BlockCounts
    keys: Mapping[str, str]
    labels: Mapping[str, Sequence[str]]
    conversion: Conversion
    space: Space
    crop: Crop | None
    first_in_part: int
    first_of_part: int
    bounded: Sequence[str]  # The variables of which some values are bounds.

    def __call__(self, block: Block | FileBlock) -> dict[str, np.ndarray]:
        found = screening.select(block, self.rules, self.tally, self.labels)
        layout = self.rules.layout
        stored = [found[name] for name in layout.names]
        place = self.conversion(*stored)
        if self.conversion.source is not None and np.isnan(place[0]).any():
            raise DataError(
                f"Some coordinates lie off the Earth in {crs_name(self.conversion.source)}. "
                "Check crs=, or pass distance='plane'."
            )
        found.update(zip(layout.names, place, strict=True))
        columns = {key: found[name] for name, key in self.keys.items()}
        for name in self.bounded:
            columns[sides_name(self.keys[name])] = found.get(sides_name(name), 0 * found[name])
        columns.update(zip(self.space.names, place, strict=True))
        if self.rules.time is not None:
            columns[TIME] = found[screening.TIMES]
        rows = found[screening.ROWS]
        if not self.rules.keeps_rows:
            rows += self.first_in_part
            rows = (self.crop.source_rows(rows) if self.crop else rows) + self.first_of_part
        return columns | {ROW: rows}


def choose_space(census: Census, distance: str) -> tuple[Space, list[str]]:
    """The space in which distances are measured, and a note if it is not the source's own."""
    layouts = [plan.rules.layout for plan in census.plans]
    own = layouts[0].space
    sphere = space_for("EPSG:4326")[0] if own.crs or len(layouts) > 1 else own
    if not all(same_space(own, layout.space) for layout in layouts):
        return sphere, [
            "The sources are in several coordinate systems, so all were put on the sphere."
        ]
    if own.spherical or own.crs is None or distance == "plane":
        return own, []
    sphere = replace(sphere, projection=own.crs)
    if distance == "sphere":
        return sphere, []
    x, y = (census.coordinate_spread(axis) for axis in (0, 1))
    scale = layouts[0].conversion.scale
    share = distortion(own, (x.low * scale, y.low * scale, x.high * scale, y.high * scale))
    if share <= TOLERATED:
        return own, []
    return sphere, [
        f"{crs_name(own.crs)} distorts distances here by up to {share:.0%}, so they are measured "
        "on the sphere. To stay in the projection, pass distance='plane'."
    ]


def assemble(
    census: Census,
    notes: Sequence[str],
    earlier: xr.Dataset | None = None,
    *,
    space: Space | None = None,
    derived: Sequence[str] = (),
    aliases: bool = True,
) -> xr.Dataset:
    """`earlier` are the points being reread, and `derived` are variables such as "granule"."""
    plan = census.plans[0]
    rules, space = plan.rules, space or plan.rules.layout.space
    clashing = {*plan.namesakes}
    if space.names != rules.layout.space.names:
        clashing |= {*space.names} & {*rules.variables}
    if clashing and not aliases:
        raise name_clash(min(clashing))
    keys = {name: alias_of(name) if name in clashing else name for name in rules.variables}
    labels = {name: census.labels(name) for name in rules.labels}
    attrs = plan.attrs | {key: plan.attrs[name] for name, key in keys.items()}
    attrs |= {keys[name]: {LABELS: json.dumps(texts)} for name, texts in labels.items()}
    dtypes: dict[str, DTypeLike] = dict.fromkeys((*keys.values(), *space.names), np.float64)
    dtypes |= {ROW: np.int64} | ({TIME: plan.time_dtype} if rules.time else {})
    sides = [sides_name(keys[name]) for name in _bounded(census)]
    arrays = _columns(census, keys, labels, space, dtypes | dict.fromkeys(sides, np.float64))
    source_coords = rules.layout.names
    origins = [
        (start, p.label, p.sensor) for start, p in zip(census.starts, census.plans, strict=True)
    ]
    if earlier is not None:
        notes, origins = [*notes_of(earlier), *notes], origins_of(earlier)
        if source_coords == space_of(earlier).names:
            source_coords = coords_of(earlier)
    for name in derived:
        arrays[name], attrs[name] = origin_variable(name, arrays[ROW], origins)
    complete = [key for name, key in keys.items() if census.valid(name) == census.kept]
    complete += [*derived, *([TIME] if rules.needs_time else [])]
    points = make_points(arrays, attrs, space, source_coords, notes, complete, origins).set_coords(
        sides
    )
    if earlier is not None and CELLS in earlier[ROW].attrs:
        points[ROW].attrs[CELLS] = earlier[ROW].attrs[CELLS]
    elif plan.cell is not None:
        points[ROW].attrs[CELLS] = json.dumps([*plan.cell, vars(rules.layout.space)])
    return points


def _bounded(census: Census) -> list[str]:
    return [name for name in census.censored if census.plans[0].rules.censoring(name) == "bound"]


def _columns(
    census: Census,
    keys: Mapping[str, str],
    labels: Mapping[str, Sequence[str]],
    space: Space,
    dtypes: Mapping[str, DTypeLike],
) -> dict[str, da.Array]:
    token, bounded = uuid.uuid4().hex, _bounded(census)
    name, tasks, sizes, inputs = f"select-{token}", dict[Key, object](), list[int](), []
    for plan, tallies, start in zip(census.plans, census.tallies, census.starts, strict=True):
        layout, first = plan.rules.layout, 0
        conversion = extend_conversion(layout.conversion, layout.space, space)
        for block, tally in zip(plan.blocks, tallies, strict=True):
            if tally.kept:
                where = plan.crop, first, start
                how = _Selection(
                    plan.rules, tally, keys, labels, conversion, space, *where, bounded
                )
                is_slab = isinstance(block, FileBlock)
                tasks[name, len(sizes)] = (partial(how, block),) if is_slab else (how, block.key)
                inputs += [] if is_slab else [block]
                sizes.append(tally.kept)
            first += tally.size
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=inputs)
    limit = blocks.BLOCK_ROWS
    pieces = [
        (i, at, min(at + limit, size))
        for i, size in enumerate(sizes)
        for at in range(0, size, limit)
    ]
    chunks = (tuple(stop - at for _, at, stop in pieces),)
    arrays = {}
    for number, (key, dtype) in enumerate(dtypes.items()):
        own = f"column{number}-{token}"
        layer: dict[Key, object] = {
            (own, place): (partial(_piece, key, slice(at, stop)), (name, i))
            for place, (i, at, stop) in enumerate(pieces)
        }
        whole = HighLevelGraph({**graph.layers, own: layer}, {**graph.dependencies, own: {name}})
        arrays[key] = da.Array(whole, own, chunks, meta=np.empty(0, dtype))
    return arrays


def _piece(key: str, part: slice, columns: Block) -> np.ndarray:
    return columns[key][part]


def read(
    source: Source,
    variables: str | Sequence[str] | None = None,
    *,
    coords: Sequence[str] | None = None,
    crs: object = None,
    time: str | bool | None = None,
    quality: QualityRule | Sequence[QualityRule] | None = None,
    region: Sequence[float] | PathLike | Geometries | None = None,
    period: str | Sequence[Time | None] | None = None,
    distance: str = "auto",
    select: Mapping[str, object] | Sequence[str] | None = None,
    skip_bad: bool = False,
    sheet: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    censored: str = "half",
    encoding: str | None = None,
    time_units: str | None = None,
    depth: str | bool | None = None,
    detection_limit: str | float | Mapping[str, str | float] | None = None,
    detection_flag: str | Mapping[str, str] | None = None,
) -> xr.Dataset:
    """Read the valid observations from files, a table or an xarray object.

    `bs.fill` and `model.fit` call this for you, and take the same keywords. Call it yourself to see
    what a fit would be given, and what was left out.

    Parameters
    ----------
    source : path, URL, open file, list, DataFrame, Dataset or DataArray
        The observations. Files may be NetCDF, HDF5, HDF4, Zarr, GRIB, GeoTIFF or other rasters,
        text, workbooks, Parquet or vector files, and a path may be a glob such as
        ``"scenes/*.nc"``. A DataFrame may be of pandas, GeoPandas or Dask. An xarray object may
        hold points, a grid, a cube or a swath; a DataArray with no name is called ``value``.
    variables : str or list of str, optional
        The value, and then whatever else each observation needs. A row that lacks any of them is
        left out. Unless the source has such variables, "granule" (or "file", "overpass") is each
        row's file, and "sensor" (or "platform", "product") is the instrument that the file names.
        By default every numeric variable is read, and a row needs only one.
    coords : pair of str, optional
        The names of the two coordinates, east first. By default they are found by their CF
        attributes, or by names such as ``lon`` and ``lat``, or ``x`` and ``y``.
    crs : optional
        The coordinates' reference system, in any form that pyproj takes, such as ``"EPSG:32633"``.
        ``"plane"`` means plain x and y in no known system, whatever their names.
    time : str or False, optional
        The name of the time, which every row then needs. False ignores times. By default a time is
        found if there is one.
    quality : bool, str, dict, function or list, optional
        Which rows to trust. By default a known satellite product is screened by its recommended
        flags. False keeps flagged values. A rule such as ``"quality_level >= 5"`` or
        ``"not CLDICE"``, or a list of rules, replaces the recommended screening.
    region : (west, south, east, north), polygon, GeoDataFrame or path, optional
        Keep only this area. A west that is beyond the east crosses the date line. Numbers with no
        CRS are degrees if they can be and the data are located on Earth, and are otherwise in the
        data's own coordinates.
    period : (start, end), optional
        Keep only these times. Both ends are included, and either may be None. An end such as
        ``"2021-08-31"`` or ``"2021-08"`` takes in that whole day or month. Times that are plain
        numbers need numbers, and durations take days or durations.
    distance : {"auto", "sphere", "plane"}
        How distance is measured. "auto" takes the sphere for longitude and latitude, and for a
        projection that distorts distances by over 5%. "plane" takes even degrees as planar.
    select : dict or str, optional
        Keep only the rows or layers where a variable or a dimension has this value, as in
        ``{"depth": 0}``, ``{"layer": ["S", "M"]}`` or ``"depth=0"``. Text matches in any letter
        case. Several layers are pooled, and a dimension with no coordinate is counted from 0.
    skip_bad : bool
        Skip a damaged or unreadable file with a warning, where it would be an error.
    sheet : str or int, optional
        The sheet of a workbook, or the layer of a vector file, if several hold data.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read dates such as 03/04/2021.
    decimal : {".", ","}, optional
        The decimal mark, for a file of numbers such as 1,234.
    censored : {"half", "limit", "drop", "bound"}
        What a value beyond a detection limit, such as ``<0.01``, becomes: half the limit, the
        limit, or missing. "bound" keeps the limit, and marks it so that a fit takes the value as
        somewhere beyond it. Under "half", ``>100`` becomes 100. Such values are counted in a
        warning.
    encoding : str, optional
        The encoding of a text file or a shapefile, such as ``"cp1251"``. UTF-8, UTF-16, UTF-32 and
        Windows-1252 need not be named.
    time_units : str, optional
        What a time of plain numbers counts: ``"seconds since 2016-08-04"``, a bare unit such as
        ``"hours"``, or the days ``"julian"``, ``"modified_julian"`` or MATLAB's ``"datenum"``. It
        does not apply to targets, which then need dates.
    depth : str or False, optional
        The name of a vertical coordinate, which every row then needs: a depth, a height or a
        pressure, in any unit. False pools rows at several depths, with no warning.
    detection_limit : float, str or dict, optional
        A number, or the variable that holds each row's limit. A value at or under its limit is
        censored, as is text such as ``ND``, ``BDL`` or ``<LOD``. For several values, give a dict
        from their names.
    detection_flag : str or dict, optional
        A variable that marks censored values: ``<``, ``U``, ``ND``, true or 1 for one below its
        limit, and ``>`` for one above. The value is then the limit, unless that is given too. For
        several values, give a dict from their names.

    Returns
    -------
    xarray.Dataset
        It is lazy, and has one dimension, ``point``. Its variables are unpacked to float64, and
        keep attributes such as ``units``. Text that is read beside the value becomes codes from 0,
        with the texts as JSON in its attribute ``labels``.

        The coordinates are ``lon`` and ``lat``, or ``x`` and ``y``; any ``time``, depth and
        ``spatial_ref``; and ``row``. That is the position in the source, counted from 0 through a
        grid's cells and on from file to file, by which messages name rows. The attribute
        ``bigspatial_notes`` has a sentence for each kind of row that was left out.

    Raises
    ------
    DataError
        If no row is valid, or a file cannot be read.

    Warns
    -----
    DataWarning
        For undeclared fill values such as -9999, and for values that lack a coordinate or another
        of the `variables`. Rows that are empty, flagged or not selected are only counted in the
        notes.

    Examples
    --------
    A satellite granule is screened by its quality flags:

    >>> import bigspatial as bs
    >>> points = bs.read(bs.samples.granule(), "sea_surface_temperature")
    >>> points.sizes["point"]
    1773
    >>> print(points.attrs["bigspatial_notes"])
    Left out 542 of 3,584 rows with no value of 'sea_surface_temperature'.
    Quality: left out 1,269 rows that failed the test quality_level >= 4, as is ...

    Keep the best pixels of one area:

    >>> best = bs.read(
    ...     bs.samples.granule(),
    ...     "sea_surface_temperature",
    ...     quality="quality_level == 5",
    ...     region=(-11, 36, -9, 38),
    ... )
    >>> best.sizes["point"]
    811

    Notes
    -----
    The manual's reference gives the rules in full, under :ref:`file formats`, :ref:`tables`,
    :ref:`missing and packed values`, :ref:`coordinates`, :ref:`times`, :ref:`quality screening` and
    :ref:`remote files`.
    """
    return read_variables(**locals(), labels=None, aliases=False)


def read_variables(
    source: Source,
    variables: str | Sequence[str] | None,
    *,
    labels: Sequence[str] | None = (),
    covariates: Sequence[str] = (),
    aliases: bool = True,
    **reading: Any,
) -> xr.Dataset:
    """As `read`, but a variable may have any name: `key_of` tells where the points keep it.

    `labels` are the variables that tell groups apart, and so may hold text. `covariates` may
    hold text that is not meant for numbers.
    """
    options, names = reading_options(**reading), _as_names(variables)
    items, earlier = source_items(source), None
    if len(items) == 1:
        part = open_part(items[0], 0, names or (), options, sources.are_large_tables(items))
        items, earlier = [part], part.dataset if is_points(part.dataset) else None
    if earlier is not None:
        options = _as_renamed(earlier, options)
        if reading.get("censored") is None and _has_bounds(earlier):
            options = replace(options, censored="bound")
        names = names and [key_of(earlier, name) for name in names]
        _check_labels(earlier, [n for n in names or () if n not in covariates], labels)
        if _needs_no_screening(earlier, names, options):
            earlier = with_vertical(earlier, next(iter(options.vertical), None))
            return earlier.drop_vars([n for n in earlier.data_vars if names and n not in names])
    check_workers()
    census, notes = survey_items(items, ReadRequest(names, options, labels, True, covariates))
    if not census.kept:
        what = f" of {names[0]!r}" if names else ""
        reasons = " ".join(note.text for note in notes) or "The source has no rows."
        raise DataError(f"There is no valid observation{what}. {reasons}")
    space, on_space = choose_space(census, options.distance)
    own = census.plans[0].rules.variables
    derived = [name for name in names or () if name in ORIGIN_NAMES and name not in own]
    texts = [*(note.text for note in notes), *on_space]
    points = assemble(census, texts, earlier, space=space, derived=derived, aliases=aliases)
    _check_labels(points, derived, labels)
    for note in notes:
        if note.is_repair:
            warn(note.text)
    return with_vertical(points, next(iter(options.vertical), None))


def candidate_values(source: Source, **reading: Any) -> list[str]:
    """The names of the variables that could be mapped."""
    options = reading_options(**reading)
    part = first_part(source, (), options)
    if is_points(part.dataset):
        options = _as_renamed(part.dataset, options)
    dataset, layout, _ = prepared(part, ReadRequest(None, options))
    names = value_names(dataset, layout, time_name(dataset, options.time))
    names = [name for name in names if name not in (*options.select, *options.vertical)]
    return [name for name in names if role_of(name, dataset[name].attrs) is None] or names


def default_value(source: Source, **reading: Any) -> str:
    """The name of the source's only data variable."""
    names = candidate_values(source, **reading)
    if not names:
        raise DataError("The data have coordinates, but no numeric variable to map.")
    if len(names) > 1:
        raise DataError(
            f"The data have several variables: {listed(names)}. Choose one with value=, as in "
            f"value={names[0]!r}."
        )
    return names[0]


def first_part(source: Source, names: Sequence[str], options: ReadingOptions) -> Part:
    """The first that opens and is not empty."""
    items, fault = source_items(source), None
    for place, item in enumerate(items):
        try:
            part = open_part(item, place, names, options, sources.are_large_tables([item]))
        except DataError as error:
            if not options.skip_bad or isinstance(error, FetchError):
                raise
            fault = fault or error
            continue
        if not part.is_empty:
            return part
    what = part.label if not fault and len(items) == 1 and part.is_file else "The source"
    raise fault or DataError(f"{what} is empty: it has no rows, and so no valid observation.")


def _as_names(variables: str | Sequence[str] | None) -> list[str] | None:
    if variables is None:
        return None
    names = [variables] if isinstance(variables, str | int) else variables
    return list(dict.fromkeys(str(name) for name in names))


def _check_labels(points: xr.Dataset, names: Sequence[str], labels: Sequence[str] | None) -> None:
    for name in names if labels is not None else ():
        if name in points.variables and LABELS in points[name].attrs and name not in (labels or ()):
            raise DataError(
                f"{name!r} holds labels, not quantities, so it can only tell groups apart."
            )


def _as_renamed(points: xr.Dataset, options: ReadingOptions) -> ReadingOptions:
    """Options that suited the source, as they apply to the points read from it."""
    space, changes = space_of(points), dict[str, Any]()
    if options.coords is not None and tuple(options.coords) in (coords_of(points), space.names):
        changes["coords"] = None
    if (
        isinstance(options.time, str)
        and options.time not in points.variables
        and TIME in points.coords
    ):
        changes["time"] = TIME
    if options.depth is None:
        changes["depth"] = depth_of(points)
    systems = options.crs, space.projection
    if None not in systems and same_space(*(space_for(crs)[0] for crs in systems)):
        changes["crs"] = None
    if options.time_units is not None and TIME not in points.coords:
        changes["time_units"] = None
    if options.distance == "auto" and options.crs is None and not space.spherical:
        changes["distance"] = "plane"  # That choice has been made.
    if options.distance == "plane" and space.projection is not None:
        raise DataError("These points are on the sphere. Pass distance='plane' when reading them.")
    return replace(options, **changes)


def _has_bounds(points: xr.Dataset) -> bool:
    return any(sides_name(str(name)) in points.coords for name in points.data_vars)


def _needs_no_screening(
    points: xr.Dataset, names: Sequence[str] | None, options: ReadingOptions
) -> bool:
    space, time = space_of(points), options.time
    is_moved = options.distance == ("plane" if space.spherical else "sphere")
    if options.coords is not None or time not in (None, TIME) or options.narrows or is_moved:
        return False
    if options.vertical and not is_checked(points, options.vertical):
        return False
    if options.marks_limits or (options.censored != "bound" and _has_bounds(points)):
        return False
    if options.time_units is not None and points[TIME].dtype.kind != "M":
        return False
    if options.crs is not None and not same_space(
        find_layout(points, None, options.crs).space, space
    ):
        return False
    if names is None:
        return is_checked(points, ()) and (
            not points.data_vars or any(is_checked(points, [str(n)]) for n in points.data_vars)
        )
    return is_checked(points, [*names, *([TIME] if time else [])])
