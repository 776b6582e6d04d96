"""`fill`: from gappy data to a whole map, in one call."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from bigspatial import progress
from bigspatial.aliases import (
    Background,
    Covariates,
    Depths,
    Mask,
    Offsets,
    PathLike,
    ShapeSource,
    Source,
    Times,
    Where,
)
from bigspatial.covariance.kernels import Duration
from bigspatial.docstrings import sharing
from bigspatial.errors import DataError, Notes
from bigspatial.evaluate.cells import MapCells
from bigspatial.fit.fit import Fit, fitted_model
from bigspatial.fit.fitted import FittedModel
from bigspatial.io.write.destinations import check_destination
from bigspatial.jobs.plan import FillPlan, is_areal
from bigspatial.jobs.request import FillRequest, chosen_model
from bigspatial.jobs.summary import SUMMARY, summary_lines
from bigspatial.models.model import Model
from bigspatial.workers import loaded, local_scheduler

_LARGEST_IN_MEMORY = 4_000_000  # cells


@sharing(Model.fit, Fit.predict)
def fill(
    data: Source,
    value: str | Sequence[str] | None = None,
    *,
    barriers: ShapeSource | None = None,
    inside: ShapeSource | None = None,
    resolution: float | str | None = None,
    grid: object = None,
    at: Where | None = None,
    every: Duration | None = None,
    period_mean: bool = False,
    times: Times | None = None,
    window: Offsets | None = None,
    depths: Depths | None = None,
    bathymetry: Source | None = None,
    model: Model | None = None,
    noise: bool = True,
    transform: str | Mapping[str, str | None] | None = "auto",
    family: str | None = None,
    interval: float | None = None,
    threshold: float | Mapping[str, float] | None = None,
    limits: tuple[float | None, float | None] | str | None = "auto",
    mask: Mask | None = "auto",
    reach: float | str | None = "auto",
    covariates: Covariates = (),
    background: Background | None = None,
    outliers: float | str | None = "auto",
    error: str | None = "auto",
    trials: str | None = None,
    exposure: str | None = None,
    sensor: str | None = None,
    footprint: str | None = None,
    shared_error: str | None = None,
    average: float | str | Sequence[float | str] | None = None,
    circular: float | str | None = "auto",
    vector: bool | str | None = "auto",
    start: Fit | None = None,
    checkpoint: PathLike | None = None,
    quicklook: PathLike | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Make a map without gaps, with a standard deviation for each cell.

    It reads the data, chooses a model, fits it and predicts. Most calls need only `data` and
    `value`. The result's attribute ``bigspatial_summary`` says what was chosen, and how large the
    errors were on hidden observations. To keep the fit, or to spell out each step, use `model.fit`
    and `Fit.predict`.

    Parameters
    ----------
    data
    value : str or list of str, optional
        The variable to map. It may be left out if there is only one. Several are mapped jointly, so
        that each helps to predict the others. The east and north components of a wind or a current
        are mapped as one vector.
    barriers : "land", polygons, lines, raster, path or Domain, optional
        What correlation may not cross, such as land between two seas. Cells on a barrier are left
        empty. "land" is a built-in coastline, which suits cells of a few km or more. `bs.Domain`
        lists the forms, and has more options.
    inside : polygons, raster, path or Domain, optional
        The area to map, such as a bay. All outside it is a barrier. A new grid covers it, unless
        there is a `region`.
    resolution : float or str, optional
        The cell size of a new grid: a number in the units of the axes, or a length such as
        ``"10km"`` or ``"0.25deg"``. By default a grid or a cube comes back on its own cells, and
        other data go onto a grid near their spacing.
    grid : CRS, grid or path, optional
        The map's reference system, such as ``"EPSG:3413"``; or a grid, or its file, whose cells to
        take.
    at : table, polygons or path, optional
        Targets to predict at, in place of a map. Sites that have times are predicted at those.
        Polygons give the mean of the noise-free field over each.
    every : duration, optional
        Make a map for each period of this length, from one model in space and time: ``"1D"``,
        ``"6h"``, a number of days, or whole months such as ``"1M"``. By default a cube keeps its
        times, data whose `time` you name get daily maps, and other data give one map of all their
        times.
    period_mean : bool
        With `every`: make each map the mean over its period, with the sd of that mean. Otherwise a
        map is the field at one instant.
    times : time or list of times, optional
        The instants to map, in place of `every`.
    window
    depths : float or list of floats, optional
        The levels to map, for data whose vertical coordinate is named with `depth`. By default a
        volume keeps its levels. Profiles get their own depths, if those are at most 128 standard
        ones, and otherwise about twenty round ones.
    bathymetry
    model : optional
        A model, such as ``bs.NNGP(bs.Matern(nu=1.5))`` or an earlier `Fit.model`. The default is
        ``bs.NNGP(trend="auto", uneven="auto", patterns="auto")``, whose kernel and trend are chosen
        by BIC. With barriers it is a `BORAGP`, with `footprint` an `FGP`, and for several values
        usually a `GraphicalGP`.
    noise : bool
        True predicts the measurement that is missing, so the sd includes the nugget, and a grid's
        observed cells keep their values, with an sd of 0. False gives the noise-free field in every
        cell, which smooths the observations too.
    transform : str, dict or None
        The scale on which to fit skewed or bounded values: "log", "sqrt", "cbrt", "logit" or
        "arcsine". Results are always in the original units. "auto" goes by the known quantity, or
        else by held-out score, and None fits the values as they are. A `model` that you give keeps
        its own, unless one is named here.
    family : str, optional
        The distribution of an observation: "gaussian"; "student" for heavy tails; "binomial",
        "poisson" or "negative_binomial" for counts; "beta" for fractions; "gamma" for positive
        amounts, or "tweedie" if some are zero. `trials` implies "binomial", and `exposure` implies
        "poisson".
    interval, threshold
    limits : (low, high), "auto" or None
        The possible range, such as ``(0, None)``. Any probability beyond a limit is moved onto it,
        and observed cells are held to the limits too. "auto" takes a known quantity's range, or a
        bound at which the values pile up. None allows any value.
    mask : "auto", "land", "ocean", polygons, raster or None
        Where to leave the map empty. Unlike a barrier, a mask blocks no correlation. "auto" masks
        the surface on which a known quantity does not exist, such as land for sea temperature,
        except where it was observed. None masks nothing.
    reach : length, "auto" or None
        How far from the nearest observation to map, such as ``"50km"``. Cells beyond are left
        empty. "auto" fills all the cells that you name, but on a grid that `fill` chose, only the
        area that the data cover, with its gaps and a margin. A CRS or a resolution alone names no
        cells. None fills every cell.
    covariates, background
    outliers : "auto", float or None
        "auto" leaves out gross errors, with a warning: a few values that lie far beyond all the
        rest, and that their neighbours do not confirm. None keeps every value. A number, often 4,
        rejects all that are more than so many sds from what the others predict, and adds
        ``<value>_rejected``. On a grid, rejected cells are predicted.
    error : str, "auto" or None
        A variable that holds each observation's known standard deviation, in the value's units.
        "auto" takes a satellite product's own errors, where they help. None takes none.
    trials, exposure, sensor, footprint, shared_error, average, circular, vector, start, checkpoint
    quicklook : str or path, optional
        A .png file in which to draw the data, the map and its sd. One that exists is replaced. Of
        several times it shows the one with most observations and predictions, and of several values
        the first six. Polygons cannot be drawn. A lazy map is computed once for it.
    **reading
        How to read the data: the other parameters below.

    Returns
    -------
    xarray.Dataset
        ``<value>`` and its standard deviation, ``<value>_sd``. On the input's own grid it keeps
        that grid's attributes and CRS, and ``<value>_observed`` marks the cells that were measured.
        Beyond four million cells it is lazy. `bs.write` saves it.

    Examples
    --------
    Fill the clouds in a scene:

    >>> import bigspatial as bs
    >>> scene = bs.samples.scene(width=48)
    >>> filled = bs.fill(scene, "sst")
    >>> int(scene["sst"].isnull().sum()), int(filled["sst"].isnull().sum())
    (691, 0)
    >>> list(filled.data_vars)
    ['sst', 'sst_sd', 'sst_observed']

    Map a table of stations within a bay, with 95% intervals:

    >>> stations, bay = bs.samples.stations(), bs.samples.bay()
    >>> salinity = bs.fill(stations, "salinity", inside=bay, resolution="5km", interval=0.95)
    >>> list(salinity.data_vars)
    ['salinity', 'salinity_sd', 'salinity_lower', 'salinity_upper']

    Other Parameters
    ----------------
    region : (west, south, east, north), polygon, GeoDataFrame or path, optional
        The area to map. A west that is beyond the east crosses the date line. The fit also takes
        the data in a margin round it, a quarter as wide as its longer side.
    period : (start, end), optional
        The times to map. Both ends are included, and either may be None. An end such as
        ``"2021-08"`` takes in that whole month. A fit in time also takes some data on either side.
    coords, crs, time, quality, distance, select, skip_bad, sheet, date_order
    decimal, censored, encoding, time_units, depth, detection_limit, detection_flag

    Notes
    -----
    A new grid's default cell size is a round number near the data's spacing. It has at least 50
    cells across, and at most a million cells or 16 for each observation, whichever is more. With
    `region`, or else `inside`, the extent and the default cell size come from that shape and not
    from the data, so each day's run gets the same grid. An `inside` gets about 200 cells along its
    longer side, or up to 2,000 where it is narrow.

    Below 50 sites the default kernel is the exponential, and below 30 observations the trend is
    constant. Detection limits enter the likelihood as bounds for up to three values. More values
    than that are fitted by a `GraphicalGP`, which takes half of each limit.

    The manual's reference has the rules behind each "auto", under :ref:`known quantities`,
    :ref:`limits, mask and reach`, :ref:`transforms`, :ref:`products' errors` and :ref:`outliers`.
    See also :ref:`maps in time` and :ref:`the summary`.
    """
    with Notes(), local_scheduler():
        plan = plan_fill(
            data,
            value,
            barriers=barriers,
            inside=inside,
            resolution=resolution,
            grid=grid,
            at=at,
            every=every,
            period_mean=period_mean,
            times=times,
            window=window,
            depths=depths,
            bathymetry=bathymetry,
            model=model,
            noise=noise,
            transform=transform,
            family=family,
            interval=interval,
            threshold=threshold,
            limits=limits,
            mask=mask,
            reach=reach,
            covariates=covariates,
            background=background,
            outliers=outliers,
            error=error,
            trials=trials,
            exposure=exposure,
            sensor=sensor,
            footprint=footprint,
            shared_error=shared_error,
            average=average,
            circular=circular,
            vector=vector,
            start=start,
            checkpoint=checkpoint,
            quicklook=quicklook,
            **reading,
        )
        fitted = fitted_model(plan.fit())
        filled = plan.map(fitted.fit)
        if is_small := max(array.size for array in filled.values()) <= _LARGEST_IN_MEMORY:
            filled = loaded(filled)
        is_computed = is_small or quicklook is not None or not dask.is_dask_collection(filled)
        cells = plan.cells(fitted, filled) if is_computed else []
        draw(fitted, cells, quicklook)
        return filled.assign_attrs({SUMMARY: "\n".join(summary_lines(plan, fitted, filled, cells))})


def plan_fill(
    data: Source,
    value: str | Sequence[str] | None = None,
    *,
    quicklook: PathLike | None = None,
    **arguments: Any,
) -> FillPlan:
    """What `fill` does before the fit. The plan has the `model`, and can `fit` and then `map`."""
    request = FillRequest.of(data, value, **arguments)
    if quicklook is not None:
        check_quicklook(quicklook, overwrite=True, inputs=[])
        if is_areal(request):
            raise DataError("quicklook= draws cells or points, not polygons. Leave it out.")
    return FillPlan.of(request, chosen_model(request)).with_own_errors()


def check_quicklook(path: PathLike, overwrite: bool, inputs: Sequence[Any]) -> None:
    if not (isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".png"):
        raise DataError(f"quicklook= takes the name of a file that ends in .png, not {path!r}.")
    check_destination(path, overwrite=overwrite, inputs=inputs)


def draw(fitted: FittedModel, cells: Sequence[MapCells], quicklook: PathLike | None) -> None:
    if quicklook is not None:
        from bigspatial.plot.quicklook import write_quicklook  # Matplotlib is slow to load.

        with progress.stage("Drawing the quick look"):
            write_quicklook(fitted, cells, quicklook)
