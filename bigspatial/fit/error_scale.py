"""Which variables' known errors have a multiplier, and whether the data can tell it.

Under ``scale_error=True`` the noise has the variance ``nugget + (error_scale × error)²``. With
``nugget=0`` the errors are all the noise. A nugget that is left free takes the part that all the
observations have alike. Errors that are all equal cannot be told from a nugget, so a free nugget is
then 0, and the summary says so.

The scale lies between 0.002 and 500. Sensors share one scale, and each of several values has its
own, such as ``Cd.error_scale``. Where replicates at a site have unequal errors, the standard errors
of the scale and the nugget are somewhat too large. `Fit.model` holds the scale fixed, and applies
it to the errors of any data that it is fitted to.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from bigspatial.covariance.kernels import ERROR_SCALE, Parameter, fixed_noise, is_fixed
from bigspatial.engine.survey import Rows, row_tasks
from bigspatial.engine.tasks import compute, task
from bigspatial.errors import DataError
from bigspatial.solvers.arguments import transform_of, with_settings
from bigspatial.solvers.observations import Observations, ObservedVariable

if TYPE_CHECKING:
    from bigspatial.models.model import Model

_ROUNDING = 1e-6  # Of errors that were stored in single precision.


def _nugget(model: "Model", variable: ObservedVariable) -> Parameter:
    return model.nugget.get(variable.name) if isinstance(model.nugget, Mapping) else model.nugget


def _is_held(model: "Model", variable: ObservedVariable) -> bool:
    """As by a fit's own model."""
    return bool(fixed_noise(_nugget(model, variable), [ERROR_SCALE]))


def with_scaled_errors(model: "Model", observations: Observations) -> Observations:
    """Its labels say which have a multiplier: one that was asked for, or that the model holds."""

    def marked(one: ObservedVariable) -> ObservedVariable:
        is_wanted = observations.roles.scale_error or _is_held(model, one)
        is_scaled = bool(is_wanted and one.labels.error)
        return replace(one, labels=replace(one.labels, scale_error=is_scaled))

    return replace(observations, variables=[*map(marked, observations.variables)])


def identified(model: "Model", observations: Observations) -> tuple["Model", Observations]:
    """Equal errors cannot be told from a nugget, so the scale then takes all the noise."""
    free = [v for v in observations.variables if v.labels.scale_error and not _is_held(model, v)]
    tied = [v for v in free if _has_equal_errors(model, v) and not is_fixed(_nugget(model, v))]
    if not tied:
        return model, observations
    if model.nugget is not None or len(tied) < len(observations.variables):
        raise DataError(
            f"The errors in {tied[0].labels.error!r} are all equal, so their scale cannot be told "
            "from the nugget. Fix the nugget, as with nugget=0, or leave scale_error out."
        )
    note = "The errors are all equal, so their scale takes all the noise, and the nugget is 0."
    return with_settings(model, nugget=0.0), observations.noted(note)


def _has_equal_errors(model: "Model", variable: ObservedVariable) -> bool:
    """On the scale of the transform. Errors that are all zero have no scale, and are refused."""
    labels, transform = variable.labels, transform_of(model, variable.name)
    chunks = row_tasks(variable.points, labels.space, [labels.value], labels.error, transform)
    ends = [end for pair in compute([task(_ends, chunk) for chunk in chunks]) for end in pair]
    if not any(ends):
        raise DataError(
            f"The errors in {labels.error!r} are all zero, so they have no scale. Leave error= "
            "and scale_error out."
        )
    return min(ends) > (1 - _ROUNDING) * max(ends)


def _ends(rows: Rows) -> tuple[float, ...]:
    errors = rows.error_variances
    return (float(errors.min()), float(errors.max())) if len(errors) else ()
