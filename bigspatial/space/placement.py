"""Brings the coordinates of targets into the space of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.errors import DataError
from bigspatial.space.chunks import by_cells, each_chunk
from bigspatial.space.coordinates import (
    GEOMETRY_COORDS,
    CoordinateLayout,
    check_degrees,
    find_layout,
    layout_in,
)
from bigspatial.space.crs import (
    SPHERE,
    Conversion,
    Space,
    crs_name,
    extend_conversion,
    is_located,
    parse_crs,
    role_by_attributes,
    role_of,
)
from bigspatial.space.packing import ValueRange, degree_fills, packing_of, planar_fills, value_range
from bigspatial.space.points import is_points
from bigspatial.space.units import metres_in
from bigspatial.wording import listed


@dataclass(frozen=True)
class Placement:
    """Takes stored coordinates to those of a fit, and on to its positions."""

    conversion: Conversion
    space: Space

    def positions(self, first: FloatArray, second: FloatArray) -> FloatArray:
        """(k, d) positions, whose rows are wholly NaN where a coordinate is."""
        positions = self.space.embed(*self.conversion(first.ravel(), second.ravel()))
        positions[~np.isfinite(positions).all(axis=1)] = np.nan
        return positions


def target_layout(
    dataset: xr.Dataset, space: Space, coords: Sequence[str] | None, crs: object
) -> CoordinateLayout:
    """The layout of targets for a fit in `space`, whose data had the coordinates `coords`."""
    layout = _guess_layout(dataset, space, coords, crs)
    if space.projection is not None and not is_located(layout.space):
        return find_layout(dataset, layout.names, space.projection)
    if crs is None and layout.crs is None and _repeats_the_fit(dataset, layout, space, coords):
        return layout_in(dataset, layout.names, space)
    if layout.space.spherical and not is_located(space):
        raise DataError(
            f"The targets' coordinates {listed(layout.names)} are longitude and latitude, but the "
            "fit's are planar, in no known system. Give the targets in the fit's coordinates, "
            "or read the data with crs= and fit again."
        )
    if space.spherical and not is_located(layout.space):
        raise DataError(
            f"The targets' coordinates {listed(layout.names)} are planar, in no known system, but "
            "the fit's are longitude and latitude. Call them lon and lat, or give their CRS."
        )
    if not is_located(layout.space) and space.crs is not None:
        _check_not_degrees(dataset, layout, space)
        return replace(layout, crs=space.crs)
    return layout


def placement_of(layout: CoordinateLayout, space: Space) -> Placement:
    return Placement(extend_conversion(layout.conversion, layout.space, space), space)


def stored_coordinates(dataset: xr.Dataset, layout: CoordinateLayout) -> list[xr.Variable]:
    """The two coordinates in float64, with NaN for fill values. Lazy as in `unpacked`."""
    cleaned, ranges = [], []
    for axis, name in enumerate(layout.names):
        values, spread = unpacked(dataset, name)
        if layout.space.spherical:
            values = without_codes(values, degree_fills(spread, is_latitude=axis == 1))
        elif not layout.is_lattice:
            # A few targets say little about their extent, so only the plainest codes count.
            fills = [code for code in planar_fills(spread) if not 0 < code < 1e19]
            values = without_codes(values, fills)
        cleaned.append(values)
        ranges.append((spread.low, spread.high))
    if layout.in_degrees:
        check_degrees(layout.names, *ranges)
    return cleaned


def covariate_axes(
    dataset: xr.Dataset,
    layout: CoordinateLayout,
    space: Space,
    covariates: Sequence[str],
    coords: Sequence[str] | None,
    namesakes: Sequence[str] = (),
) -> list[int | None]:
    """For each covariate, which of the fit's coordinates it is, or None for a variable.

    `namesakes` are covariates that only sound like coordinates, so none can stand in for them.
    """

    def axis_of(name: str) -> int | None:
        if name in namesakes:
            return None
        if coords is not None and name in coords:
            return list(coords).index(name)
        if name in space.names and (name in layout.names or name not in dataset.variables):
            return space.names.index(name)
        return None

    axes = [axis_of(name) for name in covariates]
    check_covariates(
        [name for name, axis in zip(covariates, axes, strict=True) if axis is None],
        list(map(str, dataset.variables)),
    )
    for name in {*namesakes} & {*layout.names}:
        raise DataError(
            f"The targets lack the covariate {name!r}: their {name!r} is a coordinate. Give "
            "them the covariate, and their coordinates under other names."
        )
    return axes


def check_covariates(covariates: Sequence[str], present: Sequence[str]) -> None:
    if missing := [name for name in covariates if name not in present]:
        raise DataError(
            f"The targets lack the covariate {listed(missing)}, which the fit needs at every "
            f"target. They have: {listed(present)}."
        )


def unpacked(dataset: xr.Dataset, name: str) -> tuple[xr.Variable, ValueRange]:
    """A variable's valid values, which are lazy if it is large and not in memory."""
    stored = dataset[name].variable
    values = by_cells(packing_of(name, stored).valid_values, stored)
    return values, sum(each_chunk(value_range, values.data), ValueRange())


def without_codes(values: xr.Variable, codes: Sequence[float]) -> xr.Variable:
    return by_cells(partial(_blanked, codes=codes), values) if codes else values


def _blanked(values: FloatArray, codes: Sequence[float]) -> FloatArray:
    return np.where(np.isin(values, codes), np.nan, values)


def _guess_layout(
    dataset: xr.Dataset, space: Space, coords: Sequence[str] | None, crs: object
) -> CoordinateLayout:
    if is_points(dataset) or GEOMETRY_COORDS in dataset.encoding:
        return find_layout(dataset, None, crs)
    guesses = [pair for pair in (coords, space.names) if pair and {*pair} <= {*dataset.variables}]
    try:
        found = find_layout(dataset, None, crs)
    except DataError:
        if not guesses:
            raise
    else:
        is_complete = found.is_lattice and is_located(found.space) and is_located(space)
        if is_complete or not guesses or (tuple(guesses[0]) != tuple(coords or ())):
            return found
    try:
        return find_layout(dataset, guesses[0], crs)
    except DataError:
        is_rotated = any(role_of(name, dataset[name].attrs) == "rlon" for name in guesses[0])
        if crs is not None or guesses[0] is not coords or is_rotated:
            raise
        # Names that mean nothing by themselves were given their meaning when the fit was made.
        return find_layout(dataset, coords, space.projection or space.crs or "plane")


def _repeats_the_fit(
    dataset: xr.Dataset, layout: CoordinateLayout, space: Space, coords: Sequence[str] | None
) -> bool:
    """Whether these are the fit's own columns, whose names belie what they hold."""
    if layout.names != tuple(coords or ()) or layout.space.spherical == space.spherical:
        return False
    if space.spherical or space.crs is None:
        return True
    is_labelled = role_by_attributes(dataset[layout.names[0]].attrs) is not None
    in_small_units = (metres_in(space.units) or 1.0) <= 1.0
    return not (_could_be_degrees(dataset, layout) and (is_labelled or in_small_units))


def _could_be_degrees(dataset: xr.Dataset, layout: CoordinateLayout) -> bool:
    first, second = (unpacked(dataset, name)[1] for name in layout.names)
    return max(-first.low, first.high) <= 360 and max(-second.low, second.high) <= 90


def _check_not_degrees(dataset: xr.Dataset, layout: CoordinateLayout, space: Space) -> None:
    """Refuse small numbers where the fit's projection is not used anywhere near its origin."""
    area = parse_crs(space.crs).area_of_use
    if area is None or layout.space.units or not _could_be_degrees(dataset, layout):
        return
    if not unpacked(dataset, layout.names[0])[1].has_others:
        return
    lon, lat = extend_conversion(Conversion(), space, SPHERE)(np.zeros(1), np.zeros(1))
    width = (area.east - area.west) % 360 or 360
    if not ((lon[0] - area.west) % 360 <= width and area.south <= lat[0] <= area.north):
        raise DataError(
            f"The targets' coordinates {listed(layout.names)} look like degrees, but the fit's are "
            f"in {crs_name(space.crs)}. Call them lon and lat, or give their CRS."
        )
