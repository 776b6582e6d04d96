"""How far class levels and curves are shrunk: by marginal likelihood, in a pilot fit.

The levels of `bs.Classes`, and the bends of a `bs.Smooth` curve, have a normal prior about zero,
whose sd the summary gives. Unless you fix that sd, it is estimated first by marginal likelihood,
with a weak prior that keeps it above zero. That is done in a small NNGP of the same family, on up
to 4,000 observations (1,500 unless they are Gaussian), so that one estimate serves every model. The
fit, its chains and its validation then hold it fixed.

``params["beta"]`` has an entry for each column, such as ``land_use[forest]`` and
``elevation[bend1]``. `Fit.log_likelihood` integrates the shrunk ones out, unless ``beta`` is given.
A `beta_prior` multiplies their prior. A dynamic model takes neither classes nor curves, and
`varying` cannot name one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

import bigspatial as bs
from bigspatial import progress
from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import Matern, SpaceTime
from bigspatial.errors import Notes, if_possible
from bigspatial.fit.trend_choice import thinned
from bigspatial.gaussian.transforms import Transform
from bigspatial.solvers.interface import Reuse
from bigspatial.solvers.observations import Observations, ObservedVariable, Roles
from bigspatial.solvers.terms import ClassLevels, Term
from bigspatial.solvers.trends import column_names
from bigspatial.space.points import key_of, with_columns
from bigspatial.workers import computed

if TYPE_CHECKING:
    from bigspatial.models.model import Model

_GAUSSIAN_SAMPLE, _OTHER_SAMPLE, _NEIGHBORS = 4000, 1500, 10
_IN_OWN_UNITS = ("gaussian", "student")  # Any other family has a link, on which 1 is large.


def with_settled_sds(
    model: "Model", variable: ObservedVariable, roles: Roles, transform: Transform
) -> ObservedVariable:
    """Every term comes back with an sd, and the points with a note of it."""
    terms = variable.labels.terms
    if not terms:
        return variable
    if free := [term for term in terms if term.sd is None]:
        size = _GAUSSIAN_SAMPLE if model.family == "gaussian" else _OTHER_SAMPLE
        sample = replace(variable, points=thinned(variable, size))
        scale = _scale(sample, transform) if model.family in _IN_OWN_UNITS else 1.0
        sds = np.full(len(free), scale)
        quietly = progress.listen(lambda _: None)
        with progress.stage("Estimating penalties"), quietly, Notes(held=True), if_possible():
            found = _pilot(model, _with_sds(sample, sds), roles, transform, free)
            sds = likeliest_sds(*found, [len(term.shrunk) for term in free], scale)
        variable = _with_sds(variable, sds)
    points = variable.points
    for term in variable.labels.terms:
        points = with_columns(points, {}, _note(term))
    return replace(variable, points=points)


def _with_sds(variable: ObservedVariable, sds: FloatArray) -> ObservedVariable:
    """To three digits, so that no rounding error reaches the fit."""
    each = (float(f"{sd:.3g}") for sd in sds)
    terms = tuple(replace(term, sd=term.sd or next(each)) for term in variable.labels.terms)
    return replace(variable, labels=replace(variable.labels, terms=terms))


def _scale(sample: ObservedVariable, transform: Transform) -> float:
    values = computed(sample.points[key_of(sample.points, sample.labels.value)].data)[0]
    values = transform.forward(values[~transform.refuses(values)])
    return float(f"{values.std():.3g}") or 1.0 if len(values) else 1.0


def _pilot(
    model: "Model",
    sample: ObservedVariable,
    roles: Roles,
    transform: Transform,
    terms: Sequence[Term],
) -> tuple[FloatArray, FloatArray]:
    """The mean and covariance of the coefficients that these terms shrink."""
    kernel = Matern() if model.family == "gaussian" else Matern(0.5)
    pilot = bs.NNGP(
        kernel if sample.labels.clock is None else SpaceTime(kernel),
        neighbors=_NEIGHBORS,
        family=model.family,
        trend="constant" if model.trend == "auto" else model.trend,
        transform=transform.setting,
    )
    data = Observations([sample], replace(roles, average=None, footprint=None))
    field = pilot.solver()(pilot, data, Reuse()).maximize()
    names = column_names(field.trends[0], sample.labels.covariates)
    own = [names.index(column) for term in terms for column in term.shrunk]
    mean, covariance = field.mean_coefficients(0)
    return mean[own], covariance[np.ix_(own, own)]


def likeliest_sds(
    mean: FloatArray, covariance: FloatArray, sizes: Sequence[int], scale: float
) -> FloatArray:
    """For groups of coefficients, from their posterior under independent priors of sd `scale`.

    Without that prior the data give them an information G and a score b. With the priors'
    variances on the diagonal of T, the marginal log-likelihood is, but for a constant,

        (b' (G + T^-1)^-1 b - log|I + T G|) / 2

    Each sd has the weak prior sd / (sd² + scale²), since one of zero would make a new class as
    certain as any other.
    """
    from scipy.optimize import minimize  # Slow to import.

    precision = np.linalg.inv(covariance / scale**2)
    score, identity = precision @ mean / scale, np.eye(len(mean))
    strengths, axes = np.linalg.eigh(precision - identity)
    information, starts = (axes * strengths.clip(0)) @ axes.T, np.cumsum([0, *sizes[:-1]])

    def cost(logs: FloatArray) -> tuple[float, FloatArray]:
        sds = np.repeat(np.exp(logs), sizes)
        inner = identity + information * np.outer(sds, sds)
        inverse = np.linalg.inv(inner)
        white = inverse @ (sds * score)
        value = (white @ (sds * score) - np.linalg.slogdet(inner)[1]) / 2
        slopes = np.add.reduceat(white**2 + inverse.diagonal() - 1, starts) - np.tanh(logs)
        return np.log(np.cosh(logs)).sum() - value, -slopes

    limits, close = [(-12.0, 6.0)] * len(sizes), {"ftol": 1e-13, "gtol": 1e-7}
    found = minimize(cost, np.zeros(len(sizes)), jac=True, bounds=limits, options=close)
    return scale * np.exp(found.x)


def _note(term: Term) -> str:
    if isinstance(term, ClassLevels):
        count = len(term.classes)
        what = f"{count} class{'es' * (count > 1)}, whose levels are shrunk"
    else:
        what = f"a curve on {len(term.knots)} knots, whose bends are shrunk"
    return f"The covariate {term.name!r} has {what} with sd={term.sd:g}."
