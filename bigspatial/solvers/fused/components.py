"""The two parts of an FGP, as users write them. A number is fixed; None is estimated."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace

import xarray as xr
from numpy.typing import ArrayLike

from bigspatial.arrays import FloatArray
from bigspatial.covariance.kernels import Parameter, check_parameter, describe_settings, is_fixed
from bigspatial.errors import DataError
from bigspatial.solvers.arguments import check_choice, check_count, is_auto
from bigspatial.space.units import parse_length
from bigspatial.wording import counted

MOST_FUNCTIONS = 4000
WIDEST_NEIGHBORHOOD = 4

# None stands for functions that a fit holds as their values on its cells.
Functions = Callable[[FloatArray, FloatArray], ArrayLike] | xr.DataArray | xr.Dataset | None


@dataclass(frozen=True, repr=False)
class MarkovField:
    variance: Parameter = None
    gamma: Parameter = None

    def __post_init__(self) -> None:
        check_parameter("variance", self.variance)
        check_parameter("gamma", self.gamma)

    def __repr__(self) -> str:
        return describe_settings(self)


@dataclass(frozen=True, repr=False)
class Autoregression(MarkovField):
    _: KW_ONLY
    neighborhood: int | str = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_auto(self.neighborhood):
            if is_fixed(self.gamma):
                raise DataError(
                    "The valid values of gamma depend on the neighborhood. Give that as a number, "
                    "or leave gamma to be estimated."
                )
            return
        check_count('neighborhood, if not "auto",', self.neighborhood)
        if int(self.neighborhood) > WIDEST_NEIGHBORHOOD:
            raise DataError(
                f"neighborhood may be at most {WIDEST_NEIGHBORHOOD}, not {self.neighborhood}. "
                "For a longer reach, use larger cells or a bs.Spline."
            )


class CAR(Autoregression):
    """A conditional autoregression on an `FGP`'s cells, with precision (I - gamma H) / variance.

    H is the 0/1 adjacency of the cells. This is the paper's field, which is equally rough at every
    scale. On smoother data it takes too little variance into the gaps: on the MODIS scene of Heaton
    et al. (2019), its 95% intervals cover 81%. A cell with fewer neighbours has less variance, so
    the field leans towards the basis along edges and coasts. `Spline` mends both.

    Parameters
    ----------
    variance : float, optional
        That of a cell, given its neighbours. None estimates it.
    gamma : float, optional
        The weight of each neighbour. None estimates it. It must lie between the reciprocals of H's
        extreme eigenvalues: about -1/4 and 1/4 for squares, and up to about 1/6 for hexagons.
    neighborhood : int or "auto"
        H joins all cells within so many steps across their sides, which go round barriers. 1 to 4
        steps join 4, 12, 24 or 40 squares, and `gamma` is at most about one over that number.
        "auto" widens it while BIC improves. A step costs about as much as a `Spline`'s stiffness.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.FGP(field=bs.CAR(neighborhood=2))
    FGP(field=CAR(neighborhood=2))
    """


class SAR(Autoregression):
    """A simultaneous autoregression on an `FGP`'s cells, with precision (I - gamma H)² / variance.

    H is the 0/1 adjacency of the cells. The field is smoother than a `CAR`, and is near a Matérn
    with nu = 1.

    Parameters
    ----------
    variance : float, optional
        That of a cell less gamma times the sum of its neighbours. None estimates it.
    gamma : float, optional
        The weight of each neighbour, within the limits of `CAR`'s. None estimates it.
    neighborhood : int or "auto"
        H joins all cells within so many steps, up to 4. "auto" widens it while BIC improves.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.FGP(field=bs.SAR(gamma=0.2))
    FGP(field=SAR(gamma=0.2))
    """


@dataclass(frozen=True, repr=False)
class Spline(MarkovField):
    """A Markov field on an `FGP`'s cells whose smoothness is fitted, from a CAR's to a Matérn 2's.

    Its precision is (I - gamma H + stiffness2 L² + stiffness3 L³) / variance, where H is the cells'
    adjacency and L their Laplacian. The terms penalise slope, curvature and change of curvature.
    Each rules its own scales, so the variance in a gap is fitted apart from that between cells.

    Parameters
    ----------
    variance : float, optional
        The scale of the field. None estimates it. If a stiff spline's parameters are all estimated,
        it is at most four times the data's variance, and smooth data often leave it there.
    gamma : float, optional
        The weight of each neighbour, up to one over the most neighbours that a cell has.
    stiffness : tuple
        Up to two values: the multiples of L² and of L³. None estimates one. Each takes about
        as much memory again as the field without it.

    Notes
    -----
    The edges are free: in H, a cell counts itself in place of each neighbour that it lacks. So the
    field is not drawn to zero at a coast. It flattens there, and has more variance, most of all up
    a narrow creek with no data. In a connected body of n cells, I means (1 + 1/n) I, which keeps
    the variance of a lake's level within `variance`.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.FGP(field=bs.Spline(stiffness=(None,)))
    FGP(field=Spline(stiffness=(None,)))
    """

    stiffness: tuple[Parameter, ...] = (None, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.stiffness, list | tuple) or len(self.stiffness) > 2:
            raise DataError(
                f"stiffness must be a tuple of at most two values, such as (None,) or (5.0, 1.0), "
                f"not {self.stiffness!r}."
            )
        object.__setattr__(self, "stiffness", tuple(self.stiffness))
        for value in self.stiffness:
            check_parameter("stiffness", value)
            check_stiffness(value)


def check_stiffness(value: Parameter) -> None:
    if is_fixed(value) and value < 0:
        raise DataError(f"A stiffness cannot be negative; got {value!r}. Use 0 for none.")


def stiffness_of(field: MarkovField | str | None) -> dict[str, Parameter]:
    """By the parameters' names."""
    given = field.stiffness if isinstance(field, Spline) else ()
    return {f"stiffness{power}": value for power, value in enumerate(given, 2)}


def order_of(field: MarkovField | str | None) -> int:
    """The highest power of H in its precision: 0 for no field, and the least for "auto"."""
    return 0 if field is None else 2 if isinstance(field, SAR) else 1 + len(stiffness_of(field))


def neighborhood_of(field: MarkovField | str | None) -> int:
    """How many links H spans; the least for "auto"."""
    given = field.neighborhood if isinstance(field, Autoregression) else 1
    return 1 if is_auto(given) else int(given)


def span_of(field: MarkovField | str | None) -> int:
    """How many links its precision spans, which decides the cost. It is at least 1."""
    return max(order_of(field), 1) * neighborhood_of(field)


@dataclass(frozen=True, repr=False)
class Bisquare:
    """An `FGP`'s default basis: bumps of the form (1 - (distance / radius)²)², of a few sizes.

    Their centres lie on a square lattice, or over the whole globe on a Fibonacci one. A function
    with no data within three quarters of its radius is left out, so far beyond the data the sd
    lacks the basis's share.

    Parameters
    ----------
    functions : int, optional
        The most to place over all levels, up to 4,000. By default it is three times the root of the
        number of observations, but from 60 to 300.
    levels : int
        How many resolutions there are. Each has half the spacing of the one before.
    radius : float
        In spacings of a function's own level. At the customary 1.5, gaps are filled much less well.
    covariance : "structured" or "free"
        That of the coefficients, K. Under "structured" the levels are independent, and each has
        variance × exp(-distance / range). "free" is any matrix, fitted by EM as in the paper. One
        data set cannot identify that: it tends to rank one, and its intervals are too narrow.
    variance, range : float or list, optional
        Of a structured K: one number for all levels, or one for each, coarsest first. An estimated
        variance is at most the data's. With a `Spline` or barriers, that bound is on a level's
        independent functions together.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.FGP(basis=bs.Bisquare(100, levels=2), field=None)  # Fixed rank kriging.
    FGP(basis=Bisquare(functions=100, levels=2), field=None)
    """

    functions: int | None = None
    _: KW_ONLY
    levels: int = 3
    radius: float = 3.0
    covariance: str = "structured"
    variance: Parameter = None
    range: Parameter = None

    def __post_init__(self) -> None:
        check_count("levels", self.levels)
        check_choice("covariance", self.covariance, ("structured", "free"))
        if self.functions is not None:
            check_count("functions", self.functions)
            if self.functions > MOST_FUNCTIONS:
                raise DataError(
                    f"A basis may have at most {MOST_FUNCTIONS:,} functions, not "
                    f"{self.functions:,}. Leave the finer scales to the field."
                )
        if not (is_fixed(self.radius) and 1 <= self.radius <= 10):
            raise DataError(f"radius is in spacings, from 1 to 10, not {self.radius!r}.")
        for name in ("variance", "range"):
            _check_by_level(self, name)

    def __repr__(self) -> str:
        return describe_settings(self)


@dataclass(frozen=True, repr=False, eq=False)
class CustomBasis:
    """Your own basis functions for an `FGP`, such as wavelets or a model's EOFs.

    They are taken at the centres of the cells. Where one is NaN or its raster ends, it is 0, and
    the summary counts those cells. Barriers do not split them, so one that spans a wall ties its
    two sides. A saved fit and `Fit.model` hold their values on the cells, and never a callable.

    Parameters
    ----------
    functions : callable, DataArray, Dataset, or a list of those
        A callable from two arrays of n of the fit's coordinates to (n, functions) values; a raster
        on any grid, with a layer for each function along its first dimension; or a Dataset with a
        raster for each. In a list, each entry is one level.
    covariance : "structured" or "free"
        That of the coefficients, K. Under "structured" they are independent, and those of a level
        share a variance. "free" is any matrix, fitted by EM.
    variance : float or list, optional
        Of a structured K: one number for all levels, or one for each. To give a known K, multiply
        the functions by its Cholesky factor, and set this to 1.

    Examples
    --------
    >>> import numpy as np
    >>> import bigspatial as bs
    >>> def waves(x, y):
    ...     return np.column_stack([np.cos(x), np.cos(y)])
    >>> model = bs.FGP(0.5, basis=bs.CustomBasis(waves), field=bs.CAR())
    >>> "basis1.variance" in model.fit(bs.samples.soils(), "zinc").params
    True
    """

    functions: Functions | Sequence[Functions]
    _: KW_ONLY
    covariance: str = "structured"
    variance: Parameter = None

    def __post_init__(self) -> None:
        kinds = xr.DataArray | xr.Dataset | None
        if not (self.sources and all(callable(s) or isinstance(s, kinds) for s in self.sources)):
            raise DataError(
                "functions must be a DataArray or a Dataset of rasters, a callable of two "
                "coordinates, or a list of those. Open a file with xarray first."
            )
        check_choice("covariance", self.covariance, ("structured", "free"))
        _check_by_level(self, "variance")

    @property
    def sources(self) -> tuple[Functions, ...]:
        """One for each level."""
        given = self.functions
        return tuple(given) if isinstance(given, Sequence) else (given,)

    @property
    def levels(self) -> int:
        return len(self.sources)

    def __repr__(self) -> str:
        free = ", covariance='free'" * (self.covariance == "free")
        variance = f", variance={self.variance!r}" * (self.variance is not None)
        return f"CustomBasis(<{counted(self.levels, 'level')}>{free}{variance})"


def without_functions(basis: CustomBasis) -> CustomBasis:
    """For a model that has their values, so that no code or raster need be kept."""
    return replace(basis, functions=(None,) * basis.levels)


def _check_by_level(basis: Bisquare | CustomBasis, name: str) -> None:
    given = getattr(basis, name)
    if given is not None and basis.covariance == "free":
        raise DataError(f'A free K has no {name}. Leave out that, or covariance="free".')
    if isinstance(given, list | tuple):
        if len(given) != basis.levels:
            raise DataError(f"{name} needs one value for each of the {basis.levels} levels.")
        object.__setattr__(basis, name, tuple(given))
    for value in by_level(basis, name):
        if name == "range" and isinstance(value, str):
            parse_length(value)
        else:
            check_parameter(name, value)


def by_level(basis: Bisquare | CustomBasis, name: str) -> tuple[Parameter, ...]:
    given = getattr(basis, name)
    return given if isinstance(given, tuple) else (given,) * basis.levels


@dataclass(frozen=True)
class SavedCells:
    """Stands in a loaded fit's model, for display. The fit holds the cells themselves."""

    kind: str
