"""Targets that are areas. shapely and geopandas are imported on first use."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.data.columns import as_numbers
from bigspatial.data.coordinates import check_degrees
from bigspatial.data.crs import (
    GRID_MAPPING,
    Conversion,
    axis_attrs,
    grid_mapping,
    is_located,
    onward,
    space_for,
)
from bigspatial.data.date_line import short_way
from bigspatial.data.fill_codes import is_unmistakable
from bigspatial.data.placement import Placement, check_covariates
from bigspatial.data.space import SPHERE, Space
from bigspatial.data.tables import GEOMETRY_NAMES, is_geo_table, is_instance, table_columns
from bigspatial.data.templates import Template, as_labels
from bigspatial.errors import DataError, warn

POLYGON = "polygon"
_NODES_FOR_CENTRE = 64
_AREAL = ("Polygon", "MultiPolygon", "GeometryCollection")


def as_polygon_table(where: Any) -> Any:
    """`where` as a GeoDataFrame if it holds polygons, or else None."""
    shapes = [where] if _is_shape(where) else where
    if _is_list_of_shapes(shapes):
        import geopandas

        where = geopandas.GeoSeries(list(shapes))
    if is_instance(where, "geopandas", "GeoSeries"):
        where = where.to_frame("geometry")
    if not is_geo_table(where):
        return None
    return where if where.geom_type.isin(_AREAL).any() else None


def _is_shape(item: object) -> bool:
    return is_instance(item, "shapely", "Geometry")


def _is_list_of_shapes(where: Any) -> bool:
    is_list = isinstance(where, list | tuple) or (isinstance(where, np.ndarray) and where.ndim == 1)
    return is_list and len(where) > 0 and all(map(_is_shape, where))


def outline(table: Any) -> Any:
    """Points along the edges of polygons, close enough together to survive reprojection."""
    import geopandas
    import shapely

    shapes = table.geometry.to_numpy()
    shapes = short_way(shapes) if table.crs is not None and table.crs.is_geographic else shapes
    west, south, east, north = shapely.total_bounds(shapes)
    dense = shapely.segmentize(shapes, max(east - west, north - south) / 360)
    vertices = geopandas.points_from_xy(*shapely.get_coordinates(dense).T)
    return geopandas.GeoDataFrame(geometry=vertices, crs=table.crs)


class Polygons:
    """Areas to average over. `covariates` is (k, c), with one value for each polygon."""

    overlay: Any = None  # Gives the points of a polygon their own covariates, and other weights.
    is_lazy = False

    def __init__(
        self,
        table: Any,
        space: Space,
        covariates: Sequence[str],
        coords: Sequence[str] | None,
        crs: object,
    ) -> None:
        crs = table.crs if crs is None else crs
        own, conversion = (space, Conversion()) if crs is None else space_for(crs)
        _check_comparable(table, own, conversion, space)
        self.shapes = _mended(table, own.spherical)
        self._own = own
        self._to_own = Placement(conversion, own)
        self.placement = Placement(onward(conversion, own, space), space)
        self._labels = table.index.to_numpy() if table.index.nlevels == 1 else np.arange(len(table))
        self._columns = table_columns(table)
        self.covariates = self._covariates(self._columns, covariates, coords or space.names)

    def __len__(self) -> int:
        return len(self.shapes)

    def quadrature(self, index: int, count: int) -> tuple[FloatArray, FloatArray]:
        """About `count` positions that cover a polygon evenly, and weights that sum to one.

        A polygon without area gives one position of NaN.
        """
        first, second, weights = self._nodes(index, count)
        return self.placement.positions(first, second), weights

    def at_points(
        self, index: int, positions: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The weights and covariates of points that cover a polygon. Weights may become 0."""
        covariates = np.tile(self.covariates[index], (len(weights), 1))
        if self.overlay is not None:
            weights = self.overlay(index, positions, weights, covariates)
        return weights / (weights.sum() or 1.0), covariates

    def wrap(self, arrays: Mapping[str, Any], extra_dim: str | None = None) -> xr.Dataset:
        """Label (k,) arrays, or (k, draws) ones with `extra_dim` put first."""
        import shapely

        inside = shapely.point_on_surface(self.shapes)
        inside[shapely.is_empty(inside)] = None
        place = self._to_own.conversion(shapely.get_x(inside), shapely.get_y(inside))
        coords = {POLYGON: xr.Variable(POLYGON, self._labels)}
        names = self._own.names if {*arrays}.isdisjoint(self._own.names) else GEOMETRY_NAMES
        for name, values, attrs in zip(names, place, axis_attrs(self._own), strict=True):
            coords[name] = xr.Variable(POLYGON, values, attrs)
        if self._own.crs is not None:
            coords[GRID_MAPPING] = grid_mapping(self._own.crs)
        mapping = GRID_MAPPING if GRID_MAPPING in coords else None
        columns = {name: as_labels(xr.Variable(POLYGON, c)) for name, c in self._columns.items()}
        template = Template({POLYGON: len(self)}, coords, mapping, columns=columns)
        return template.wrap(arrays, [POLYGON], extra_dim)

    def _nodes(self, index: int, count: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        from bigspatial.data.quadrature import cover

        shape = self.shapes[index]
        if shape is None or not shape.area > 0:
            return np.full(1, np.nan), np.full(1, np.nan), np.ones(1)
        nodes, areas = cover(shape, max(1, int(count)), self._own.spherical)
        first, second = nodes.T
        weights = areas * self._true_scale(first, second, np.sqrt(areas.mean()) / 100)
        return first, second, weights / weights.sum()

    def _true_scale(self, first: FloatArray, second: FloatArray, step: float) -> FloatArray:
        """Area on the ground for each unit of area in the polygon's own coordinates."""
        if self._own.spherical:
            return np.cos(np.radians(second))
        if not is_located(self._own):
            return np.ones(len(first))
        try:
            at = Placement(onward(Conversion(), self._own, SPHERE), SPHERE).positions
            here = at(first, second)
        except DataError:  # A local system, which has no place on the Earth.
            return np.ones(len(first))
        normals = np.cross(at(first + step, second) - here, at(first, second + step) - here)
        scale = np.linalg.norm(normals, axis=1)
        return scale if (scale > 0).all() else np.ones(len(first))

    def _covariates(
        self, columns: Mapping[str, np.ndarray], names: Sequence[str], coords: Sequence[str]
    ) -> FloatArray:
        check_covariates([name for name in names if name not in coords], list(columns))
        values = np.empty((len(self), len(names)))
        for place, name in enumerate(names):
            if name in coords:
                values[:, place] = self._mean_coordinate(list(coords).index(name))
            else:
                values[:, place] = as_numbers(columns[name], name)
        return np.where(np.isfinite(values) & ~is_unmistakable(values), values, np.nan)

    def _mean_coordinate(self, axis: int) -> list[float]:
        covers = (self._nodes(index, _NODES_FOR_CENTRE) for index in range(len(self)))
        return [float(self.placement.conversion(x, y)[axis] @ w) for x, y, w in covers]


def _check_comparable(table: Any, own: Space, conversion: Conversion, space: Space) -> None:
    if own.spherical != space.spherical and not (is_located(own) and is_located(space)):
        raise DataError(
            "Of the polygons and the fit, one is in longitude and latitude and the other on a "
            "plane with no known system. Give both a CRS, or both in the same coordinates."
        )
    west, south, east, north = table.total_bounds
    if own.spherical and conversion.source is None and np.isfinite(west):
        check_degrees(("x", "y"), (west, east), (south, north))


def _mended(table: Any, in_degrees: bool) -> np.ndarray:
    import shapely

    from bigspatial.data.quadrature import areal_parts

    is_other = ~table.geom_type.isin(_AREAL) & table.geom_type.notna() & ~table.is_empty
    if is_other.any():
        row = int(np.argmax(is_other))
        raise DataError(
            f"Row {row} is a {table.geom_type.iloc[row]} among polygons. "
            "Predict at points and over polygons separately."
        )
    shapes = areal_parts(np.array(table.geometry.to_numpy(), dtype=object))
    shapes = short_way(shapes) if in_degrees else shapes
    is_broken = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    if is_broken.any():
        row = int(np.argmax(is_broken))
        warn(
            f"Mended {is_broken.sum():,} of the polygons, which were not valid "
            f"(first: row {row}, {shapely.is_valid_reason(shapes[row])})."
        )
        shapes[is_broken] = shapely.make_valid(
            shapes[is_broken], method="structure", keep_collapsed=False
        )
    return shapes
