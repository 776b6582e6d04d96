"""Covariates that are not one slope: classes and curves, as the user asks for them."""

import math
from dataclasses import KW_ONLY, dataclass

from bigspatial.aliases import Source
from bigspatial.covariance.kernels import is_fixed
from bigspatial.errors import DataError, kind_of
from bigspatial.solvers.arguments import check_count

_MOST_KNOTS = 50


@dataclass(frozen=True, eq=False)
class Declared:
    name: str
    raster: Source | None = None
    _: KW_ONLY
    sd: float | None = None

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if not isinstance(self.name, str):
            raise DataError(
                f"{kind} takes a covariate's name, not {kind_of(self.name)}. A raster comes "
                f'second, as in {kind}("name", raster).'
            )
        if self.sd is not None and not (is_fixed(self.sd) and 0 < self.sd < math.inf):
            raise DataError(f"The sd of {kind} must be a positive number or None, not {self.sd!r}.")

    @property
    def settings(self) -> tuple[object, ...]:
        """Its kind and its arguments, without the raster: what two equal declarations share."""
        return type(self), {**vars(self), "raster": None}


@dataclass(frozen=True, eq=False)
class Classes(Declared):
    """A covariate whose numbers stand for classes, each of which gets a level of its own.

    Give it among the `covariates` of a fit. Text, pandas categoricals and CF flags are classes
    without it. But nothing tells class numbers from quantities in a CSV file or in most GeoTIFFs,
    so those would get one slope. The levels are shrunk towards the overall level, the more so the
    rarer the class.

    Parameters
    ----------
    name : str
        A variable in the data, or the name to give the raster.
    raster : path or DataArray, optional
        The classes on any grid, which is sampled at the observations and at the targets. It is
        never interpolated.
    sd : float, optional
        The prior sd of the levels, on the scale of the transform or the link. By default it is
        estimated.

    Examples
    --------
    >>> import bigspatial as bs
    >>> cover = bs.Classes("cover", bs.samples.terrain()["land_use"])
    >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel", covariates=cover)
    >>> list(fit.effect("cover").index)
    ['arable', 'meadow', 'forest', '(new)']

    Notes
    -----
    A covariate may have at most 200 classes, since each is one more column for every observation. A
    class that no observation has gets the overall level and a wider sd, with a warning. In joint
    draws, all such classes share one level.

    Targets may name a class by its text, its flag value or its flag meaning. Where both sides have
    meanings, those are compared. Letter case does not matter, unless the observations have classes
    that differ only in that, which gets a warning. Text such as ``NA`` or ``none`` is missing, and
    text that is mostly numbers is read as numbers.
    """


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(Declared):
    """A covariate that acts through a curve, where one slope would not do.

    Give it among the `covariates` of a fit. The curve is a natural cubic spline, which is shrunk
    towards a straight line. Its uncertainty is part of every sd. Beyond the observed range both the
    curve and its uncertainty level off, so the sd there does not allow for a trend that goes on.

    Parameters
    ----------
    name : str
        A variable in the data, or the name to give the raster.
    raster : path or DataArray, optional
        The covariate on any grid, which is sampled at the observations and at the targets.
    sd : float, optional
        The prior sd of the curve's departure from a line, on the scale of the transform or the
        link. By default it is estimated.
    knots : int
        The spline's knots, from 3 to 50, at quantiles of the covariate's distinct values. More
        allow a wigglier curve.

    Examples
    --------
    >>> import bigspatial as bs
    >>> height = bs.Smooth("height", bs.samples.terrain()["elevation"])
    >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel", covariates=height)
    >>> list(fit.effect("height").columns)
    ['effect', 'sd']
    """

    knots: int = 12

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("knots", self.knots, least=3)
        if self.knots > _MOST_KNOTS:
            raise DataError(f"Smooth takes at most {_MOST_KNOTS} knots, not {self.knots}.")
