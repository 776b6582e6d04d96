"""A lattice before and after filling, beside its uncertainty."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bigspatial.errors import DataError

_GAP_COLOR = "#8b9099"
_MAX_CELLS_ACROSS = 1500


def before_and_after(before: xr.DataArray, mean: xr.DataArray, sd: xr.DataArray) -> Figure:
    """Draw three lattices on the same (north, east) dimensions. The first two share colours."""
    if not (before.ndim == 2 and before.sizes == mean.sizes == sd.sizes):
        raise DataError("The three maps must be lattices on the same two dimensions.")
    before, mean, sd = (_thinned(cells.transpose(*before.dims)) for cells in (before, mean, sd))
    # A bare Figure needs no screen, and leaves pyplot's state alone.
    figure = Figure(figsize=(13, 4.3), layout="compressed")
    panels = figure.subplots(1, 3)
    values = Normalize(*np.nanpercentile(mean, [0.5, 99.5]))
    _draw(panels[0], before, f"Observed ({float(before.isnull().mean()):.0%} missing)", values)
    filled = _draw(panels[1], mean, "Filled", values)
    spread = _draw(panels[2], sd, "Standard deviation", Normalize(vmin=0), "magma")
    figure.colorbar(filled, ax=panels[:2], location="bottom", aspect=60, label=_label(before))
    figure.colorbar(spread, ax=panels[2], location="bottom", aspect=30, label=sd.attrs.get("units"))
    return figure


def _thinned(cells: xr.DataArray) -> xr.DataArray:
    """No more cells than a picture can show."""
    return cells.thin(-(-max(cells.shape) // _MAX_CELLS_ACROSS)).compute()


def _draw(
    axes: Axes, cells: xr.DataArray, title: str, norm: Normalize, colors: str = "RdYlBu_r"
) -> QuadMesh:
    north, east = (cells[dim].values for dim in cells.dims)
    colormap = colormaps[colors].with_extremes(bad=_GAP_COLOR)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    return axes.pcolormesh(east, north, cells.values, norm=norm, cmap=colormap, rasterized=True)


def _label(cells: xr.DataArray) -> str:
    name = cells.attrs.get("long_name", cells.name or "")
    return f"{name} ({cells.attrs['units']})" if "units" in cells.attrs else str(name)
