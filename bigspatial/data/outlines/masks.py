"""Boolean rasters as polygons."""

import numpy as np
import shapely
import xarray as xr

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.data.coordinates import find_layout
from bigspatial.data.crs import declared_crs
from bigspatial.data.outlines.sheets import LON_LAT, Shapes
from bigspatial.errors import DataError


def outline_raster(raster: xr.DataArray, crs: object) -> tuple[Shapes, object]:
    """Polygons that cover the true cells, and their CRS: the raster's own, or else `crs`."""
    raster = raster.squeeze()
    dataset = raster.to_dataset(name="barrier")
    layout = find_layout(dataset, crs=declared_crs(dataset) or raster.attrs.get("crs", crs))
    if raster.ndim != 2 or not layout.is_lattice:
        raise DataError(
            "A raster of barriers must be a lattice of two dimensions, each with a 1-D coordinate. "
            f"This one has {dict(raster.sizes)}. Select one slice, or put it on a regular grid."
        )
    values = raster.transpose(*layout.dims[::-1]).to_numpy()
    if not np.isin(values, (0, 1)).all():
        raise DataError(
            "A raster of barriers must hold only true and false (or 1 and 0). "
            "Pass a condition, such as `depth <= 0` or `sst.isnull()`."
        )
    x, y = (
        raster[name].to_numpy().astype(float) * layout.conversion.scale for name in layout.names
    )
    if layout.space.spherical and np.abs(y).max() <= 90.0:
        x, y = _closed_round_globe(_cell_edges(np.unwrap(x, period=360.0))), _to_poles(y)
    else:
        x, y = _cell_edges(x), _cell_edges(y)
    own = layout.crs or (LON_LAT if layout.space.spherical else None)
    return outline_cells(values.astype(np.bool_), x, y), own


def outline_cells(mask: BoolArray, x: FloatArray, y: FloatArray) -> Shapes:
    """Polygons round the true cells. Cell (i, j) spans x[i] to x[i + 1] and y[j] to y[j + 1]."""
    borders = np.concatenate([_borders(mask), _borders(mask.T)[..., ::-1]])
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(borders)))
    i, j = shapely.get_coordinates(shapely.point_on_surface(faces)).astype(np.int64).T

    def place(corners: FloatArray) -> FloatArray:
        return np.column_stack([x[corners[:, 0].astype(int)], y[corners[:, 1].astype(int)]])

    return shapely.transform(faces[mask[i, j]], place)


def _borders(mask: BoolArray) -> FloatArray:
    """(k, 2, 2) straight borders between one row and the next, in cell numbers."""
    steps = np.diff(np.pad(mask, 1).astype(np.int8), axis=0)
    changes = steps[:, 1:] != steps[:, :-1]
    starts = np.argwhere(changes & (steps[:, 1:] != 0))
    ends = np.argwhere(changes & (steps[:, :-1] != 0))
    return np.stack([starts, ends], axis=1).astype(np.float64)


def _cell_edges(centres: FloatArray) -> FloatArray:
    steps = np.diff(centres)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise DataError("The raster's coordinates must rise or fall steadily. Use `sortby`.")
    inner = centres[:-1] + steps / 2
    return np.concatenate([[centres[0] - steps[0] / 2], inner, [centres[-1] + steps[-1] / 2]])


def _closed_round_globe(edges: FloatArray) -> FloatArray:
    """Rounded centres leave a global grid's ends a hair apart, which would be a wall or a leak."""
    step, span = edges[1] - edges[0], edges[-1] - edges[0]
    if abs(abs(span) - 360.0) < 0.1 * abs(step):
        edges[-1] = edges[0] + np.copysign(360.0, span)
    return edges


def _to_poles(centres: FloatArray) -> FloatArray:
    edges = _cell_edges(centres)
    slack = 0.1 * np.abs(np.diff(centres)).min()
    return np.where(np.abs(edges) > 90.0 - slack, np.copysign(90.0, edges), edges)
