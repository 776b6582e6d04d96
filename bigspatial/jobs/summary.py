"""The few plain lines that end a job: what was chosen, what the map holds, and how far it errs.

The command ``bigspatial fill`` ends with these lines. In Python they are in the result's attribute
``bigspatial_summary``; a map that stays lazy has only the model, the choices and the data's range.

Model
    The method, and the kernel, trend and transform that it came to.
Chosen
    Each choice that limits the values or leaves cells empty, and how to undo it.
Range
    The least and the greatest value of the map, and of the data without their outliers. Counts are
    for each trial or unit of exposure.
Empty
    The share of the cells or targets that have no value. With ``--append``, this and the range are
    of the times that the run wrote.
Held-out error
    The RMSE and the coverage on hidden observations that lie as far from the data as the map's
    cells do, and any share of the map that lies further.

The held-out error is a quick, rough form of `bs.validate`, with two or three folds and the
covariance held as fitted. Of larger data it takes about 6,000 observations of each variable, some
scattered and some in whole patches, and in time nine steps. That costs two more passes over the
source. Lasting patterns are held too, unless the map is of places that were never observed, and
their small layers are taken over more steps. Polygons get none.
"""

from collections.abc import Iterator, Mapping, Sequence

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial import progress
from bigspatial.errors import DataError, FetchError, Notes
from bigspatial.evaluate.cells import MapCells
from bigspatial.evaluate.scores import scores_of
from bigspatial.fit.fitted import FittedModel
from bigspatial.jobs.held_out import held_out
from bigspatial.jobs.plan import CHOICES, FillPlan
from bigspatial.linalg.dense import singular_as_error
from bigspatial.space.points import ROW, among, key_of
from bigspatial.wording import counted, percent, shortened, units_after
from bigspatial.workers import computed

SUMMARY = "bigspatial_summary"  # The attribute that holds the lines.


def summary_lines(
    plan: FillPlan, fitted: FittedModel, filled: xr.Dataset, cells: Sequence[MapCells]
) -> list[str]:
    """There are no `cells` of a map that is still lazy."""
    lines = [f"Model: {shortened(_model(fitted))}."]
    lines += [f"Chosen: {choice}" for choice in filled.attrs.get(CHOICES, "").splitlines()]
    errors = _errors(plan, fitted, {i: one for i, one in enumerate(cells) if len(one.probes)})
    for i, (low, high) in enumerate(_data_ranges(plan, fitted)):
        of = f" of {fitted.labels[i].value!r}" * (len(fitted.labels) > 1)
        data = f"{low:.4g} to {high:.4g}{units_after(fitted.attrs(i))}"
        if not cells:
            lines.append(f"Range{of}: the data run from {data}. The map is not computed yet.")
            continue
        one, what = cells[i], "cell" if plan.request.at is None else "target"
        own = f"runs from {one.low:.4g} to {one.high:.4g}" if one.empty < one.size else "is empty"
        lines.append(f"Range{of}: the map {own}, and the data run from {data}.")
        share = percent(one.empty / one.size) if one.empty else "none"
        lines.append(f"Empty{of.replace(' of', ' in', 1)}: {share} of {counted(one.size, what)}.")
        error = errors.get(i, "not tested, since this result has no predicted cells or points.")
        single = " (single values, not means)" * plan.request.period_mean
        lines.append(f"Held-out error{of}{single}: {error}")
    return lines


def _model(fitted: FittedModel) -> str:
    model, made = fitted.field.model, fitted.field.provenance()
    settings = {key: made.get(key) for key in ("kernel", "trend")} | {"transform": model.transform}
    settings["family"] = None if model.family == "gaussian" else model.family
    given = [f"{key} {one}" for key, one in settings.items() if one]
    given += ["lasting patterns"] * ("patterns" in made)
    given += [f"as {made['values']}"] if "values" in made else []
    return "; ".join([type(model).__name__, *given])


def _data_ranges(plan: FillPlan, fitted: FittedModel) -> Iterator[tuple[float, float]]:
    """Without the outliers. Counts are for each trial or unit of exposure, as a map has them."""
    ends = []
    for variable in plan.observations.variables:
        points, size = variable.points, plan.observations.roles.size
        values = points[key_of(points, variable.labels.value)].data
        kept = da.ones_like(values, dtype=bool)
        if (rejected := fitted.steps.rejected.get(variable.name)) is not None:
            kept = ~among(points[ROW].data, rejected.rows)
        if size is not None:
            sizes = points[key_of(points, size)].data
            values, kept = values / da.where(sizes > 0, sizes, 1), kept & (sizes > 0)
        ends += [da.where(kept, values, np.inf).min(), da.where(kept, values, -np.inf).max()]
    found = computed(*ends)
    return zip(found[::2], found[1::2], strict=True)


def _errors(plan: FillPlan, fitted: FittedModel, cells: Mapping[int, MapCells]) -> dict[int, str]:
    if not cells:
        return {}
    quietly = progress.listen(lambda _: None)
    try:
        with progress.stage("Testing the map"), quietly, Notes(held=True), singular_as_error():
            outcome = held_out(plan, fitted, cells)
    except FetchError:
        raise
    except DataError as error:  # The map is good without it.
        return dict.fromkeys(cells, f"not known. {error}")
    errors = dict.fromkeys(cells, "not known. Too few observations could be hidden.")
    for i in cells.keys() & outcome.tables.keys():
        scores, untested = scores_of(outcome.tables[i]), outcome.untested(i)
        rough = np.format_float_positional(scores["rmse"], 2, False, False).rstrip(".")
        units = " in the counts" if fitted.is_counted else units_after(fitted.attrs(i))
        errors[i] = (
            f"RMSE about {rough}{units}; the 95% intervals "
            f"held {scores['coverage']:.0%} of {len(outcome.tables[i]):,} hidden values."
        )
        if untested >= 0.01:
            errors[i] += f" {untested:.0%} of the map lies too far from the data to be tested."
    return errors
