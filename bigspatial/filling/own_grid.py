"""A lattice or a cube, filled in its own cells."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.data.gridding import back_in_cube, back_on_lattice
from bigspatial.data.point_edits import among
from bigspatial.data.points import ROW
from bigspatial.data.sources import open_parts
from bigspatial.data.stacks import Stack, matching, own_time
from bigspatial.filling.request import Request
from bigspatial.models.fit import Fit
from bigspatial.models.results import with_source_attributes


def fill_lattice(
    fit: Fit,
    targets: Any,
    source: xr.Dataset | xr.DataArray,
    points: xr.DataArray,
    request: Request,
) -> xr.Dataset:
    value, noise, window = str(points.name), request.predicting["noise"], request.window
    dims = (source[value] if isinstance(source, xr.Dataset) else source).dims

    def in_cells(values: da.Array) -> tuple[Any, Any]:
        """As `_predict` takes them, and whether each cell has one."""
        if isinstance(targets, Stack):
            layers = _layers(fit, targets, source, points.copy(data=values), dims)
            return layers, ~np.isnan(da.stack(layers))
        cells = back_on_lattice(points.copy(data=values), targets, dims)
        return cells, ~np.isnan(cells)

    values, flags = points.data, {}
    if (rejected := fit._steps.rejected.get(value)) is not None:
        is_out = among(points[ROW].data, rejected.rows)
        if request.flags_outliers:
            flags["rejected"] = in_cells(da.where(is_out, values, np.nan))[1]
        values = da.where(is_out, np.nan, values)
    measured, seen = in_cells(values)
    finish = fit._finish(targets, request.predicting["limits"], request.predicting["mask"])
    marginals = fit._marginals(noise, request.predicting["interval"], "mean")
    filled = fit._predict(finish, marginals, measured=measured if noise else None, window=window)
    filled[value].attrs = points.attrs | filled[value].attrs
    for what, cells in ({"observed": seen} | flags).items():
        flag = f"{value}_{what}"
        filled[flag] = targets.wrap({flag: finish.masked(cells, False)})[flag]
        filled[flag].attrs["long_name"] = f"whether {value} was {what}"
        filled[value].attrs["ancillary_variables"] += f" {flag}"
    return with_source_attributes(filled, source)


def _layers(fit: Fit, cube: Stack, source: Any, points: xr.DataArray, dims: Any) -> list[da.Array]:
    """What was measured at each of the cube's times: nothing, where the source has no layer."""
    clock, dataset = fit._labels.clock, open_parts(source)[0].dataset
    assert clock is not None
    days = clock.days(dataset[own_time(dataset, clock.name)], "time").ravel()
    layers = back_in_cube(points, cube.layers[0], dims, len(days))
    if np.array_equal(days, cube.days):  # Two layers may even share a time.
        return layers
    blank = da.full_like(layers[0], np.nan)
    return [layers[index] if index >= 0 else blank for index in matching(days, cube.days)]
