"""From a direction, or the two halves of a vector, to the fields that are fitted in their place.

**A direction** is known by its CF standard name, such as ``wind_from_direction``, or else by its
own name, such as ``wind_direction`` or ``WDIR``. Its period is 360, unless its units are radians.
Every model takes one: the sine and the cosine are fitted, and the map is the direction of their
mean. Every observation counts equally, however weak the wind. If you have the speed too, fit the
east and north components instead.

- Results run from 0 to the period, or from minus half of it to plus half if any observation is
  negative. A value more than a turn outside, such as 999 for calm, is refused.
- The sd is the circular one, ``sqrt(-2 ln R)``, where R is the mean resultant length. It grows
  without limit as all directions become equally likely.
- Intervals and draws are those of the wrapped normal distribution with that sd. An interval runs
  clockwise, so its lower bound may be the larger number. Validation measures each error the short
  way round.
- A direction takes no transform, family, background, limits, threshold or `period_mean`, and cannot
  be one of several values.

**A vector** is two values whose names or standard names differ as east and north do:
``eastward_wind`` and ``northward_wind``, or ``zonal`` and ``meridional``. On longitude and
latitude, names such as ``u10`` and ``v10`` count too. Without standard names, some value must be
negative. Rows that lack one component are dropped and counted, and `outliers` judges each component
alone. An `NNGP` or a `BORAGP` fits a vector. A model that sets something for each value, or that is
latent or graphical, fits two plain values instead, and warns near a pole.

The vector is turned onto the axes along which the observations are uncorrelated. Each of those
components is an independent field with its own kernel, so the errors of east and north are
correlated, and draws are joint. `Fit.params` names them ``component1.range`` and so on, and the
summary gives their axes. `Fit.correlation` and `fit.plot.neighbors` show the first. `Fit.model`
does not fix their covariances: to reuse such a fit, pass it as `start`.

If any observation lies beyond 60° of latitude there are three components, along axes that are fixed
to the Earth. Predictions are projected back onto each place's own east and north, so a pole is like
any other place. Compass directions are treated in the same way. A polygon's mean is projected at
its centre.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.covariance.kernels import is_fixed
from bigspatial.errors import DataError, warn
from bigspatial.fit.options import FitOptions
from bigspatial.fit.preparation import prepare
from bigspatial.fit.steps import Steps
from bigspatial.gaussian.wrapped import Circle
from bigspatial.solvers.arguments import is_auto, takes, with_settings
from bigspatial.solvers.observations import Labels, Observations, ObservedVariable
from bigspatial.space.crs import Space
from bigspatial.space.points import POINT, ROW, key_of, with_columns, without_rows
from bigspatial.space.vectors import (
    ComponentAxes,
    degrees_of,
    full_turn,
    is_bearing,
    says_east_and_north,
    says_u_and_v,
)
from bigspatial.workers import computed

if TYPE_CHECKING:
    from bigspatial.models.model import Model

_POLAR = 60.0  # Beyond this latitude, north turns by over 15 degrees in 1,000 km.
_MOST_UNPAIRED = 0.1
_ERROR = "(error of a component)"


def period_of(labels: Labels, circular: object) -> float | None:
    """That of a variable which is an angle."""
    if circular is None or circular is False:
        return None
    if circular is True or is_auto(circular):
        is_angle = circular is True or is_bearing(labels.value, labels.attrs)
        return full_turn(labels.attrs) if is_angle else None
    period: Any = circular
    if not (is_fixed(period) and 0 < period < math.inf):
        raise DataError(f"circular= is the period of an angle, such as 360, not {circular!r}.")
    return float(period)


def is_vector(observations: Observations) -> bool:
    """Whether the values are the two halves of one, measured together."""
    if len(observations.variables) != 2 or not observations.roles.vector:
        return False
    if not is_auto(observations.roles.vector):
        return True
    each = observations.variables
    if not (_is_named_so(*each) or _is_named_so(*each[::-1])):
        return False
    unpaired = len(_unpaired(*(one.points for one in each)))
    return unpaired <= _MOST_UNPAIRED * observations.count / 2


def _names(first: ObservedVariable, second: ObservedVariable) -> tuple[str, str]:
    a, b = (one.labels.attrs.get("standard_name", one.name) for one in (first, second))
    return a, b


def _is_named_so(east: ObservedVariable, north: ObservedVariable) -> bool:
    space, names = east.labels.space, _names(east, north)
    # On a projected grid, u and v often point along its own axes.
    is_plain = space.spherical and space.projection is None and says_u_and_v(*names)
    if not (is_plain or (says_east_and_north(*names) and (space.spherical or space.crs))):
        return False
    if "standard_name" in east.labels.attrs:
        return True
    return min(computed(east.values.min(), north.values.min())) < 0  # Not uranium and vanadium.


def _unpaired(first: xr.Dataset, second: xr.Dataset) -> IntArray:
    """The rows that only one of the two has."""
    a, b = first[ROW].data, second[ROW].data
    if a.size == b.size and computed((a == b).all())[0]:
        return np.empty(0, np.int64)
    a, b = computed(a, b)
    return np.setxor1d(a, b, assume_unique=True)


def needs_components(model: "Model", observations: Observations) -> bool:
    """A model that says how each of two values behaves is fitted to those, as it is spelt."""
    angles = [one.name for one in observations.variables if one.labels.circular]
    if angles and len(observations.variables) > 1:
        raise DataError(
            f"{angles[0]!r} is a direction, which cannot be fitted together with other values. "
            "Fit it alone, or give the vector's east and north components."
        )
    if observations.roles.vector is True and len(observations.variables) != 2:
        raise DataError("vector=True takes two values: the east component, then the north one.")
    if angles or not is_vector(observations):
        return bool(angles)
    settings = vars(model)
    is_plain = takes(model, "family") and not (settings["latent"] or model.varying or model.dynamic)
    is_plain &= not any(isinstance(one, Mapping) for one in settings.values())
    is_plain &= _is_untransformed(model) and not any(observations.roles.own_covariates.values())
    if not is_plain and observations.roles.vector is True:
        raise DataError(
            "vector=True needs an NNGP or a BORAGP that treats both components alike, with no "
            "transform, family, latent=True, varying= or dynamic=. Leave those out."
        )
    if not is_plain and _is_polar(_degrees(observations.variables[0])):
        warn(
            f"This model fits {' and '.join(observations.names)} as two plain values, which is "
            "wrong near a pole, where east and north turn. A plain NNGP fits them as a vector."
        )
    return is_plain


def _is_untransformed(model: "Model") -> bool:
    return model.family == "gaussian" and (model.transform is None or is_auto(model.transform))


@dataclass(frozen=True, eq=False)
class Resolved:
    """Observations as the fields that are fitted, with all that leads back from those."""

    components: list[Observations]
    frame: ComponentAxes
    circle: Circle | None
    halves: list[int]  # For each of a vector's variables: 0 if it is the east one, else 1.
    steps: Steps


def resolved(
    model: "Model", observations: Observations, options: FitOptions, frame: ComponentAxes | None
) -> Resolved:
    """Along `frame`, or else along the axes on which the observations are uncorrelated."""
    first, steps, circle, order = observations.variables[0], Steps(), None, [0, 1]
    space, roles = first.labels.space, observations.roles
    is_placed = bool(space.spherical or space.crs)
    if first.labels.circular:
        circle = _circle(model, first, options)
        halves, each = circle.vector(first.values), [first]
        is_geographic = is_placed and is_bearing(first.name, first.labels.attrs)
    else:
        each, steps = _paired(model, observations, options)
        names = _names(*each)[::-1]
        order = [1, 0] if says_east_and_north(*names) or says_u_and_v(*names) else order
        first, halves = each[0], [each[i].values for i in order]
        is_geographic = is_placed and (
            says_east_and_north(*_names(*(each[i] for i in order)))
            or (space.spherical and space.projection is None)
        )
    degrees = _degrees(first) if is_geographic else None
    if frame is None or frame.is_geographic != is_geographic:
        frame = _uncorrelated(
            ComponentAxes(np.eye(2 + _is_polar(degrees)), is_geographic), halves, degrees
        )
    errors = [v.points[key_of(v.points, v.labels.error)].data ** 2 for v in each if v.labels.error]
    shared: dict[str, Any] = {}
    if errors:
        shared[_ERROR] = np.sqrt(sum(errors) / len(errors)) / (circle.radian if circle else 1.0)
    roles = replace(roles, error=_ERROR if errors else None, vector=None)
    components = []
    for number, values in enumerate(frame.fields(halves, degrees), 1):
        name = f"component{number}"
        labels = replace(
            first.labels, value=name, attrs={}, circular=None, error=roles.error_of("")
        )
        variable = ObservedVariable(
            name, labels, with_columns(first.points, {name: values} | shared)
        )
        components.append(replace(observations, variables=[variable], roles=roles))
    return Resolved(components, frame, circle, order, steps)


def _circle(model: "Model", variable: ObservedVariable, options: FitOptions) -> Circle:
    lacked = {
        "transform or family": not _is_untransformed(model),
        "background=": options.background is not None,
        "outliers=": not (options.outliers is None or is_auto(options.outliers)),
        "detection limit": variable.labels.censored,
    }
    plain = "If it is no direction, pass circular=None."
    for what in (what for what, is_given in lacked.items() if is_given):
        raise DataError(f"{variable.name!r} is a direction, which takes no {what}. {plain}")
    period, values, rows = variable.labels.circular, variable.values, variable.points[ROW].data
    assert period is not None
    is_far = (values < -period) | (values > 2 * period)
    least, count, row = computed(values.min(), is_far.sum(), da.where(is_far, rows, np.inf).min())
    if count:
        raise DataError(
            f"{variable.name!r} is a direction with a period of {period:g}, but {count:,} of its "
            f"values lie over a turn outside that (first: row {row:.0f}). If they are codes for "
            f"calm or missing, leave them blank. {plain}"
        )
    return Circle(period, -period / 2 if least < 0 else 0.0)


def _paired(
    model: "Model", observations: Observations, options: FitOptions
) -> tuple[list[ObservedVariable], Steps]:
    """Backgrounds and outliers belong to the user's own variables. Covariates can wait."""
    each, steps = [*observations.variables], Steps()
    if options.background is not None or options.outliers is not None:
        bare = [replace(one, labels=replace(one.labels, covariates=())) for one in each]
        _, prepared, steps = prepare(
            with_settings(model, transform=None),
            replace(observations, variables=bare),
            replace(options, rasters={}, declared={}),
        )
        each = [replace(a, points=b.points) for a, b in zip(each, prepared.variables, strict=True)]
    if len(rows := _unpaired(each[0].points, each[1].points)):
        note = f"Dropped {len(rows):,} rows that have only one of {each[0].name!r} and "
        note += f"{each[1].name!r} (first: row {rows[0]})."
        if len(rows) == sum(one.points.sizes[POINT] for one in each):
            raise DataError(f"{note} None is left. To fit them apart, pass vector=None.")
        if not steps.rejected:  # Those have had their warning.
            warn(note)
        each = [replace(one, points=without_rows(one.points, rows, note)) for one in each]
    chunks = {POINT: each[0].values.chunks[0]}
    return [each[0], replace(each[1], points=each[1].points.chunk(chunks))], steps


def _degrees(variable: ObservedVariable) -> da.Array:
    space = variable.labels.space
    first, second = (variable.points[name].data for name in space.names)
    if space.spherical:
        return first + 1j * second
    return da.map_blocks(_unprojected, first, second, space=space, meta=np.empty(0, complex))


def _unprojected(x: FloatArray, y: FloatArray, space: Space) -> FloatArray:
    return degrees_of(np.column_stack([x, y]), space)


def _is_polar(degrees: da.Array | None) -> bool:
    return degrees is not None and bool(computed(abs(degrees.imag).max())[0] > _POLAR)


def _uncorrelated(
    plain: ComponentAxes, halves: list[da.Array], degrees: da.Array | None
) -> ComponentAxes:
    """The principal axes, the widest first. Each points along its own largest entry."""
    fields = da.stack(plain.fields(halves, degrees))
    centred = fields - fields.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(computed((centred[:, None] * centred).mean(axis=2))[0])[1][:, ::-1]
    return replace(plain, axes=axes * np.sign(axes[abs(axes).argmax(axis=0), range(len(axes))]))
