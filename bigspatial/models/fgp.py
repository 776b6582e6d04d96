"""The Fused Gaussian process of Ma and Kang.

Where the paper's results are computed:

    Equation 2.1: noise of variance σ² v(s), by `scale_error=True`
        fit.error_scale.with_scaled_errors
    Equation 2.3: the basis S: bisquares, or any other by `bs.CustomBasis`
        gaussian.fused.patches.Basis.values
    Equation 2.4: the CAR field's precision Q
        gaussian.fused.woodbury.FusedSetting
    Section 2.1: a wider `neighborhood`, chosen by BIC
        solvers.fused.estimation.with_chosen_field
    Proposition 1: D = (A Q⁻¹ A' + V)⁻¹, and its determinant
        gaussian.fused.woodbury.eliminate
    Proposition 1, equations 3.1 and 3.2: the inverse and determinant of cov(z), and the
    likelihood
        gaussian.fused.woodbury.Coefficients
    Section 3.1: EM
        solvers.fused.optimizers.fit_by_em
    Equation 3.3: the predictive mean and variance
        gaussian.fused.moments.cell_moments

Other graphical models for the field, such as an NNGP's (section 2.2), are only cited.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Real

from bigspatial.aliases import Where
from bigspatial.covariance.kernels import Parameter, check_parameter, describe_settings
from bigspatial.errors import DataError
from bigspatial.io.read.domain import Domain
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import check_choice, check_count, is_auto
from bigspatial.solvers.fused.choice_of_cells import is_length
from bigspatial.solvers.fused.components import (
    CAR,
    Autoregression,
    Bisquare,
    CustomBasis,
    MarkovField,
    SavedCells,
    without_functions,
)
from bigspatial.solvers.fused.estimation import SEMIVARIOGRAM
from bigspatial.solvers.fused.solver import FusedSolver
from bigspatial.solvers.interface import Solver
from bigspatial.space.units import parse_length


@dataclass(frozen=True, repr=False, eq=False)
class FGP(Model):
    """Kriging of values that are means over areas: the Fused Gaussian process.

    The field is a few broad basis functions plus a Markov field on cells. Each observation is the
    mean of the cells under its `footprint`, so instruments of any resolution fuse in one fit.
    Likelihoods, means and sds are exact for this model. It maps one time, and has no `sample`.

    Parameters
    ----------
    cells : length, grid, DataArray or polygons, optional
        The cells, within each of which the field is constant.

        - By default they are the data's own grid. Scattered data get cells near their spacing:
          hexagons on the sphere, and squares on a plane.
        - A size, such as ``"10km"`` or ``0.5``, gives squares as `grid` does, or hexagons.
        - A grid or its file gives the cells' centres, in any CRS.
        - A boolean DataArray gives those cells of its grid that are true.
        - Polygons that do not overlap are the cells. Two are neighbours if they share a side.

        The first two add a margin of up to 30 cells. Observations outside the cells are dropped and
        counted, and targets there are NaN, with a warning.
    basis : Bisquare, CustomBasis or None
        The broad functions. None leaves a plain Markov field.
    field : Spline, CAR, SAR, "auto" or None
        The Markov field. None leaves fixed rank kriging. "auto" fits a `Spline` with no stiffness
        to 10,000 cells, or more if the data are sparse, and adds terms while BIC improves. With no
        basis, or a free covariance of the basis, "auto" is the paper's `CAR`.
    tiling : "square" or "hexagon", optional
        The cells' shape, where `cells` is a size or is left out. Hexagons over more than a
        continent come from a subdivided icosahedron, and include twelve pentagons.
    domain : Domain, optional
        Barriers, which nothing but the trend crosses. See the notes.
    nugget : float or "semivariogram", optional
        The variance of the noise, and of whatever varies within a cell. None estimates it.
        "semivariogram" takes the intercept of a line through the robust semivariogram's first lags,
        less any known errors. 0 needs known errors, or at most one point in a cell; a noise of 1e-8
        of the data's variance is then added, and reported.
    trend : str
        The mean: "constant", "linear", "bounded_linear", "auto" or "none". It and the covariates
        are taken at each site itself, and not at the centre of its cell.
    transform : str, optional
        The scale on which the values are Gaussian, such as "log", or "auto". A footprint then
        averages the transformed value, but a target polygon the value itself.
    optimizer : "direct" or "em", optional
        "direct", the default, is scoring with the exact gradient, which gives standard errors too.
        "em" is the paper's. It is slower, and is the only way to a free covariance of the basis.
    subdomains : int, optional
        How many parts the cells are factored in. It changes the speed, and not the result. A
        large grid has at least one for each 300,000 cells.

    Notes
    -----
    **Results.** `Fit.params` holds ``variance``, ``gamma``, a spline's ``stiffness2`` and
    ``stiffness3``, ``nugget``, ``basis1.variance``, ``basis1.range`` and so on, and ``beta``.
    `Fit.history` is the log-likelihood after each iteration. `Fit.model` keeps the cells and the
    basis, and `Fit.grid` gives the cells where they are a grid in the data's coordinates.
    Longitudes that go all the way round are joined.

    **Footprints.** The `footprint` of `fit` names a column of shapes or of WKT, in which a point or
    a blank is a point. Or it names a variable of the widths of squares, in km on the sphere. Cells
    are weighted by the area that they share with a footprint: exactly for squares and polygons, and
    by 64 samples a cell for hexagons. A footprint that reaches beyond the cells is clipped, with a
    warning. Polygons as targets are treated alike. `average` serves points, and not footprints.

    **Barriers** remove the cells whose centres they cover, and cut the links that cross them. A
    site that cannot see the centre of its cell takes the nearest centre that it can see. Each basis
    function is split into the connected parts of its support, with independent coefficients. A lake
    too small for any function gets a constant of its own, with the data's variance; the 300 with
    the most data do. Lakes with no data get the trend, and the summary counts their cells. Those
    share one constant, so their draws are alike, and a mean over several has too wide an interval.

    **The source.** When a Dask `Client` starts or ends, a fit reads its data again, and raises a
    `DataError` if they have changed. So `save` a fit before you overwrite its source.

    Examples
    --------
    >>> import bigspatial as bs
    >>> fit = bs.FGP(0.5, basis=None).fit(bs.samples.soils(), "nickel")
    >>> list(fit.params)
    ['variance', 'gamma', 'nugget', 'beta']
    """

    cells: Where | float | SavedCells | None = None
    _: KW_ONLY
    basis: Bisquare | CustomBasis | None = Bisquare()  # noqa: RUF009  It is frozen.
    field: MarkovField | str | None = "auto"
    tiling: str | None = None
    domain: Domain | None = None
    nugget: Parameter = None
    trend: str = "constant"
    transform: str | Mapping[str, str | None] | None = None
    optimizer: str | None = None
    subdomains: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.nugget, str):
            check_choice("nugget, if not a number,", self.nugget, (SEMIVARIOGRAM, None))
        else:
            check_parameter("nugget", self.nugget)
        super().__post_init__()
        check_choice("tiling", self.tiling, (None, "square", "hexagon"))
        check_choice("optimizer", self.optimizer, (None, "direct", "em"))
        if self.subdomains is not None:
            check_count("subdomains", self.subdomains)
        if isinstance(self.cells, Real):
            parse_length(self.cells)  # type: ignore[arg-type]
        if self.tiling and self.cells is not None and not is_length(self.cells):
            raise DataError("These cells have their own shape. Leave tiling out, or give a size.")
        if not isinstance(self.basis, Bisquare | CustomBasis | None):
            raise DataError(
                f"basis must be like bs.Bisquare() or bs.CustomBasis(functions), or None, not "
                f"{self.basis!r}."
            )
        if not isinstance(self.field, MarkovField | None) and self.field != "auto":
            raise DataError(
                f'field must be "auto", None, or like bs.CAR(), bs.SAR() or bs.Spline(), not '
                f"{self.field!r}."
            )
        if self.basis is None and self.field is None:
            raise DataError("An FGP needs a basis, a field or both. Leave one at its default.")
        if self.optimizer == "direct" and self.basis and self.basis.covariance == "free":
            raise DataError('A free K has no maximum to find directly. Use optimizer="em".')

    def _settings(self) -> tuple[object, ...]:
        """Arrays and tables have no single truth value, so such cells count by identity."""
        cells = self.cells if isinstance(self.cells, str | Real | None) else (id(self.cells),)
        return cells, *(getattr(self, one.name) for one in fields(self)[1:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FGP) and self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash(self._settings())

    def __repr__(self) -> str:
        if isinstance(self.cells, str | Real | None):
            return describe_settings(self)
        kind = self.cells.kind if isinstance(self.cells, SavedCells) else type(self.cells).__name__
        return describe_settings(self, cells=f"<{kind}>")

    def solver(self, variables: int = 1) -> type[Solver]:
        return FusedSolver

    @property
    def _chooses_field(self) -> bool:
        """The paper's special cases keep its CAR."""
        return self.field == "auto" and getattr(self.basis, "covariance", None) == "structured"

    def _trend_judge(self) -> "FGP":
        """Two likelihoods compare only under one field, so it is the cheapest."""
        if isinstance(self.field, Autoregression) and is_auto(self.field.neighborhood):
            return replace(self, field=replace(self.field, neighborhood=1))
        return replace(self, field=CAR()) if self.field == "auto" else self

    def _for_saving(self) -> "FGP":
        is_plain = isinstance(self.cells, str | SavedCells | None) or is_length(self.cells)
        cells = self.cells if is_plain else SavedCells(type(self.cells).__name__)
        basis = without_functions(self.basis) if isinstance(self.basis, CustomBasis) else self.basis
        return replace(self, cells=cells, basis=basis)
