import numpy as np
import pandas as pd
import xarray as xr

import bigspatial as bs
from bigspatial.engine.tasks import compute
from bigspatial.gaussian.vecchia.prediction import Residuals
from bigspatial.solvers.response.field import LeftOut

KERNEL = bs.Matern(0.5, 1.0, 3.0)
MODEL = bs.NNGP(KERNEL, nugget=0.05, neighbors=10)


def raster(function, step=0.5, low=-2.0, high=12.0, **attrs):
    axis = np.arange(low + step / 2, high, step)
    grid = xr.Dataset(coords={"y": axis[::-1], "x": axis})
    return (function(grid.x, grid.y) + 0 * grid.x * grid.y).transpose("y", "x").assign_attrs(attrs)


def slope(x, y):
    """Bilinear, so that interpolation is exact."""
    return 5 + 0.3 * x + 0.1 * y + 0.05 * x * y


def survey(count=120, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 10, (count, 2)), columns=["x", "y"])
    wave = np.sin(table.x) + np.cos(table.y / 2)
    table["level"] = slope(table.x, table.y)
    table["v"] = table.level + wave + rng.normal(0, 0.2, count)
    return table.assign(w=table.level - wave + rng.normal(0, 0.2, count))


def leave_out(fit, radius=0.0):
    """The residuals of all the observations, in the order of their rows."""
    spare = 4 * fit._field.conditioning.neighbors * (radius > 0)
    every = Residuals.join(compute(LeftOut(fit._field, None, spare).tasks([radius])))
    return every.take(np.argsort(every.rows, kind="stable"))
