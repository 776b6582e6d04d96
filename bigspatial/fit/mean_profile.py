"""The trend of a fit in depth, which follows the mean profile.

With `depth`, each part of the kernel has a ``vertical_range``, in the coordinate's units. The
scaled distance is ``sqrt((distance / range)² + (difference in depth / vertical_range)²)``, with a
third term in a fit in time. The ranges are the same at all depths; if the coordinate's logarithm
suits the field better, name a column that holds that. By default `bs.fill` also lets the variance
differ with depth, so the calm deep sea gets narrow intervals.

The trend follows the mean profile: the coordinate enters as a `bs.Smooth` curve. To change that,
list it among the `covariates` yourself, or give the model ``trend="none"``. Two levels, or a
dynamic model, get a straight line.

Barriers stand from top to bottom. `bathymetry` masks the map, but correlation still crosses a sill.
A very wide gap may show faint facets. Recurring `patterns`, `reference` sites, the FGP and the
Graphical GP take no depth, so `bs.fill` maps several values in depth with a latent `NNGP`.

Without `depth`, rows at several depths make one map. A fit warns of that where rows of one place
and time differ in a column such as ``depth``, ``pres`` or ``z``, where a CF trajectory has a
vertical coordinate, and where several files each have their own level. `select` chooses one level.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bigspatial.fit.covariates import Smooth
from bigspatial.fit.options import FitOptions
from bigspatial.solvers.observations import Observations, ObservedVariable
from bigspatial.space.chunks import each_chunk

if TYPE_CHECKING:
    from bigspatial.models.model import Model


def with_mean_profile(
    model: "Model", observations: Observations, options: FitOptions
) -> tuple[Observations, FitOptions]:
    """The vertical coordinate acts through a curve, unless the user has made it a covariate."""
    each, name = observations.variables, observations.variables[0].labels.depth
    if name is None or model.trend == "none" or any(name in v.labels.covariates for v in each):
        return observations, options
    counts = [_levels(one, name) for one in each]
    variables = [
        replace(one, labels=replace(one.labels, covariates=(*one.labels.covariates, name)))
        if count > 1
        else one
        for one, count in zip(each, counts, strict=True)
    ]
    if min(counts) > 2 and not model.dynamic:
        options = replace(options, declared={**options.declared, name: Smooth(name)})
    return replace(observations, variables=variables), options


def _levels(variable: ObservedVariable, name: str) -> int:
    """Counted up to three."""
    found = each_chunk(_few_distinct, variable.points[name].data)
    return len(_few_distinct(np.concatenate(found)))


def _few_distinct(depths: np.ndarray) -> np.ndarray:
    return np.unique(depths)[:3]
