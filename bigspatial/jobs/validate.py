"""`validate`: how far to trust the map that `fill` makes with the same arguments."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial import progress
from bigspatial.aliases import Source
from bigspatial.docstrings import sharing
from bigspatial.errors import DataError, FetchError, Notes
from bigspatial.evaluate.cells import MapCells
from bigspatial.evaluate.cross_validation import cross_validate, suitably_validated
from bigspatial.evaluate.folds import Scheme, scheme_for
from bigspatial.evaluate.validation import FoldResults, Validation
from bigspatial.fit.fit import Fit, fitted_model
from bigspatial.fit.fitted import FittedModel
from bigspatial.fit.steps import coordinates
from bigspatial.jobs.bounds import MapBounds
from bigspatial.jobs.plan import FillPlan
from bigspatial.jobs.request import FillRequest, chosen_model
from bigspatial.solvers.observations import ObservedVariable
from bigspatial.space.points import POINT
from bigspatial.workers import local_scheduler

_MOST_TIMES = 5  # Of the default map of a fit in time.


@sharing(cross_validate)
def validate(
    data: Source | Fit,
    value: str | Sequence[str] | None = None,
    *,
    map: Source | None = None,
    folds: int | str = 5,
    by: str | None = None,
    block_size: float | str | None = None,
    refit: bool = False,
    seed: int = 0,
    **arguments: Any,
) -> Validation:
    """Test the map that `bs.fill` makes, by hiding observations and predicting them.

    The hidden observations lie as far from the remaining data as the map's cells lie from all the
    data. So the scores tell how large the map's errors are, and whether its error bars hold them.

    Parameters
    ----------
    data : data or Fit
        The observations, as files, a table or an xarray object. Or a fit, which brings its own.
    value
    map : Dataset or path, optional
        For a fit: a map that was made from it. By default it is the grid that `bs.fill` would
        choose for scattered data, at five times if the fit is in time. With `by`, `block_size` or
        "loo" and no `map`, a fit is tested as a model alone, as `bs.cross_validate` does.
    folds
    by : {"random", "places", "blocks", "gaps"}, optional
        By default each observation is hidden once, in squares as wide as the map's gaps. Otherwise
        a fold hides random sites, whole places with all their times, square blocks, or shifted
        copies of the data's own gaps.
    block_size
    refit : bool
        Estimate the covariance afresh in each fold, which is stricter and slower. The mean always
        is.
    seed
    **arguments
        Any other arguments of `bs.fill`, so that the same map is judged.

    Returns
    -------
    Validation
        Print it for the scores and the verdict. `Validation.report` writes them as a web page.

    Examples
    --------
    >>> import bigspatial as bs
    >>> check = bs.validate(bs.samples.soils(), "nickel", resolution=0.25)
    >>> check.scores[["rmse", "coverage"]].round(2).to_dict()
    {'rmse': 3.68, 'coverage': 0.96}
    >>> print(check.verdict)
    The error bars are about right. The 95% intervals held ...

    Notes
    -----
    The manual's reference has more under :ref:`how a map is tested` and :ref:`the verdict`.
    """
    scheme = scheme_for(folds, by, block_size, seed)
    scheme.check_refit(refit)
    with Notes(), local_scheduler():
        return Validation(judged(data, value, arguments | {"map": map}, scheme, by, refit))


def judged(
    data: Source | Fit,
    value: str | Sequence[str] | None,
    arguments: dict[str, Any],
    scheme: Scheme,
    by: str | None,
    refit: bool = False,
) -> FoldResults:
    is_open = by is None and scheme.by == "random" and not scheme.one_by_one
    if isinstance(data, Fit):
        fitted, filled = fitted_model(data), arguments.pop("map", None)
        if value is not None or arguments:
            raise DataError("A fit brings its own data and model. Leave the other arguments out.")
        if filled is not None:
            cells = _given_cells(fitted, filled)
            return _judged(fitted, lambda: cells, scheme, is_open, refit)
        # With no map named, folds that are asked for test the model alone.
        return _judged(
            fitted, lambda: _default_cells(fitted) if is_open else [], scheme, is_open, refit
        )
    if arguments.pop("map", None) is not None:
        raise DataError(
            "map= goes with a saved fit. With data, give the arguments of fill instead."
        )
    request = FillRequest.of(data, value, **arguments)
    plan = FillPlan.of(request, chosen_model(request), must_map=False).with_own_errors()
    fitted = fitted_model(plan.fit())
    outcome = _judged(
        fitted, lambda: plan.cells(fitted, plan.map(fitted.fit)), scheme, is_open, refit
    )
    windowed = "The folds use the data of all times, where each map uses only its window."
    return replace(outcome, notes=(*outcome.notes, *[windowed] * (request.window is not None)))


def _judged(
    fitted: FittedModel,
    mapped: Callable[[], list[MapCells]],
    scheme: Scheme,
    is_open: bool,
    refit: bool,
) -> FoldResults:
    try:
        with progress.stage("Computing the map"):
            cells, notes = mapped(), []
    except FetchError:
        raise
    except DataError as error:  # The model can be tested all the same.
        cells, notes = [], [f"No map is judged. {error}"]
    outcome = suitably_validated(fitted, scheme, is_open, refit, dict(enumerate(cells)))
    if cells and not outcome.maps:
        notes = ["No map is judged, since it predicts no cell and no point."]
    return replace(outcome, unmapped=" ".join(notes))


def _given_cells(fitted: FittedModel, source: Source) -> list[MapCells]:
    filled = fitted.variables[0].opened(source)
    names = [labels.value + end for labels in fitted.labels for end in ("", "_sd")]
    if lacking := [n for n in names if not isinstance(filled, xr.Dataset) or n not in filled]:
        raise DataError(f"map= has no {lacking[0]!r}. Give what fill or predict made of this fit.")
    # In a table, the places and the times are columns like any other.
    own = tuple(f"{labels.value}_" for labels in fitted.labels)
    filled = filled.set_coords([name for name in filled if not f"{name}_".startswith(own)])
    for name in (f"{start}observed" for start in own):
        if name in filled and filled[name].dtype.kind in "OUT":  # A CSV file holds it as text.
            filled[name] = filled[name] == "True"
    return [MapCells.of(fitted, i, filled) for i in range(len(fitted.labels))]


def _default_cells(fitted: FittedModel) -> list[MapCells]:
    """Of the fit's own grid, within the bounds that `fill` would choose."""
    every, variables, clock = fitted.observations, {}, fitted.labels[0].clock
    for i, labels in enumerate(fitted.labels):
        own = every.take(every.variables == i)
        names = *labels.space.names, labels.value
        columns = zip(
            names, [*coordinates(own.positions, labels.space), fitted.rates(own)], strict=True
        )
        points = xr.Dataset({name: (POINT, da.from_array(column)) for name, column in columns})
        variables[labels.value] = ObservedVariable(labels.value, labels, points)
    bounds = MapBounds(FillRequest.of(None), fitted.field.model, variables, chose_cells=True)
    days = np.unique(np.quantile(every.days, np.linspace(0.1, 0.9, _MOST_TIMES), method="lower"))
    times = clock and clock.coordinate(days, "time")
    depths = (
        fitted.levels[:: len(fitted.levels) // _MOST_TIMES + 1] if fitted.field.stretch else None
    )
    filled = fitted.fit.predict(fitted.fit.grid(), times=times, depths=depths, **bounds.arguments())
    return [MapCells.of(fitted, i, filled) for i in range(len(variables))]
