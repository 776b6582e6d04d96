"""The work of `predict`."""

import xarray as xr

from bigspatial.cli import jobs
from bigspatial.cli.commands import typed_command
from bigspatial.cli.jobs import Flags
from bigspatial.cli.terminal import say
from bigspatial.fit.fit import Fit, fitted_model
from bigspatial.models.loading import load_fit
from bigspatial.solvers.arguments import waters_of
from bigspatial.space.regions import grid_over


def predict(flags: Flags) -> None:
    sources = [*jobs.expand([flags["fit"]]), *jobs.supporting_files(flags)]
    output = jobs.map_output(flags, sources)
    with jobs.job("predict", flags, sources, output.path) as partial:
        archive, fitted = jobs.archive_of(flags, output), load_fit(flags["fit"])
        where = _grid(fitted, flags) if flags["at"] is None else flags["at"]
        settings = jobs.pick(flags, *jobs.MAP_FLAGS, "neighbors", "statistic")
        settings["mask"] = None if flags["mask"] == ["none"] else flags["mask"]
        settings["times"] = (
            fitted_model(fitted).variables[0].times(flags["every"], list(flags["times"]) or None)
        )
        write = output.write if archive is None else archive.append
        write(fitted.predict(where, **settings), partial.folder, typed_command())
        if archive is not None:
            say(f"Updated {flags['out']}")


def _grid(fitted: Fit, flags: Flags) -> xr.Dataset:
    """Over the water that the fit is inside, or else over its data."""
    resolution, bounds, field = flags["resolution"], flags["bounds"], fitted_model(fitted).field
    space = field.labels[0].space
    if not bounds and (waters := waters_of(field.model.domain)):
        bounds, step = grid_over(waters, space, space)
        resolution = step if resolution is None else resolution
    return fitted.grid(resolution, bounds=bounds)
