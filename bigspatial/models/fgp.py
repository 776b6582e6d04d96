"""The Fused Gaussian process of Ma and Kang."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any

from bigspatial.covariance.kernels import Parameter, check_parameter
from bigspatial.errors import DataError
from bigspatial.fit.preparation import with_steps
from bigspatial.io.read.domain import Domain
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import check_choice, check_count, check_domain, variable_names
from bigspatial.solvers.fused.cells import is_length
from bigspatial.solvers.fused.components import Bisquare, DefaultField, MarkovField
from bigspatial.solvers.fused.estimation import SEMIVARIOGRAM, estimate
from bigspatial.solvers.fused.field import FusedFit
from bigspatial.solvers.fused.footprints import FusedColumns, take_shapes
from bigspatial.solvers.fused.problem import fused_problem
from bigspatial.solvers.observations import Roles, check_time_is_used, read_for
from bigspatial.solvers.trends import TRENDS
from bigspatial.space.units import parse_length


@dataclass(frozen=True, repr=False, eq=False)
class FGP(Model):
    """A low-rank basis plus a Markov field on cells, with exact inference.

    Parameters
    ----------
    cells
        A lattice, whose coordinates are the centres; a boolean DataArray, true on the cells to
        keep; polygons; or a size such as ``"10km"``. By default they come from the data.
    basis, field
        Without the first it is a plain `CAR` or `SAR`. Without the second, fixed rank kriging.
        The field is a `CAR`; but if it and `cells` are both left out, and there is a basis,
        a `SAR` takes its place where the data clearly prefer that.
    tiling
        "square" or "hexagon", where `cells` is a size or left out.
    domain
        Removes the cells on barriers, and cuts the links and basis functions that cross them.
    nugget
        A variance; None to estimate it; or "semivariogram" for the intercept of that.
    trend, transform
        As in `NNGP`.
    optimizer
        "direct" or "em". By default it is direct, but for a free K.
    subdomains
        How many parts the cells are factored in. It changes the speed, not the result.
    """

    cells: Any = None
    _: KW_ONLY
    basis: Bisquare | None = Bisquare()  # noqa: RUF009  Both are frozen.
    field: MarkovField | None = DefaultField()  # noqa: RUF009
    tiling: str | None = None
    domain: Domain | None = None
    nugget: Parameter = None
    trend: str = "constant"
    transform: str | None = None
    optimizer: str | None = None
    subdomains: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.nugget, str):
            check_choice("nugget, if not a number,", self.nugget, (SEMIVARIOGRAM, None))
        else:
            check_parameter("nugget", self.nugget)
        check_choice("trend", self.trend, TRENDS)
        check_choice("transform", self.transform, (None, "log"))
        check_choice("tiling", self.tiling, (None, "square", "hexagon"))
        check_choice("optimizer", self.optimizer, (None, "direct", "em"))
        check_domain(self.domain)
        if self.subdomains is not None:
            check_count("subdomains", self.subdomains)
        if isinstance(self.cells, Real):
            parse_length(self.cells)  # type: ignore[arg-type]
        if self.tiling and self.cells is not None and not is_length(self.cells):
            raise DataError("These cells have their own shape. Leave tiling out, or give a size.")
        if not isinstance(self.basis, Bisquare | None):
            raise DataError(f"basis must be like bs.Bisquare(), or None, not {self.basis!r}.")
        if not isinstance(self.field, MarkovField | None):
            raise DataError(
                f"field must be like bs.CAR() or bs.SAR(), or None, not {self.field!r}."
            )
        if self.basis is None and self.field is None:
            raise DataError("An FGP needs a basis, a field or both. Leave one at its default.")
        if self.optimizer == "direct" and self.basis and self.basis.covariance == "free":
            raise DataError('A free K has no maximum to find directly. Use optimizer="em".')

    def _settings(self) -> tuple[Any, ...]:
        """Arrays and tables have no single truth value, so such cells count by identity."""
        cells = self.cells if isinstance(self.cells, str | Real | None) else (id(self.cells),)
        return cells, *(getattr(self, one.name) for one in fields(self)[1:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FGP) and self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash(self._settings())

    def __repr__(self) -> str:
        shown = []
        for name, default in ((one.name, one.default) for one in fields(self)):
            value = getattr(self, name)
            if name == "cells" and not isinstance(value, str | Real | None):
                kind = value.kind if isinstance(value, SavedCells) else type(value).__name__
                shown.append(f"cells=<{kind}>")
            elif value != default:
                shown.append(f"{name}={'<prior>' if hasattr(value, 'logpdf') else repr(value)}")
        return f"FGP({', '.join(shown)})"

    @with_steps
    def fit(
        self,
        data: Any,
        value: str | None = None,
        *,
        covariates: Sequence[str] = (),
        error: str | None = None,
        sensor: str | None = None,
        footprint: str | None = None,
        start: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **reading: Any,
    ) -> FusedFit:
        """Maximise the likelihood. The other arguments are those of `NNGP.fit`.

        Parameters
        ----------
        sensor
            A variable that names each row's instrument. Each gets a nugget and, but for the
            first in sorted order, an offset.
        footprint
            A column of the polygons that the rows average over, or a variable that holds the
            widths of squares around them. A missing polygon or a width of 0 is a point.
        start
            An earlier fit of an FGP, whose estimates are the first guesses.
        """
        design = Roles(sensor=sensor)
        if not isinstance(footprint, str | None):
            raise DataError("footprint takes the name of a variable in the data.")
        if not isinstance(start, FusedFit | None):
            raise DataError(f"start must be the fit of an FGP, not a {type(start).__name__}.")
        for name in ("shared_error", "average"):
            if reading.pop(name, None) is not None:
                raise DataError(f"An FGP takes no {name}. Leave it out, or use an NNGP.")
        shapes = None
        if footprint is not None:
            data, shapes = take_shapes(data, footprint, reading)
        data, value, covariates = variable_names(data, value, covariates, error, **reading)
        others = [name for name in (error, footprint if shapes is None else None) if name]
        points = read_for(design, data, [value, *covariates, *others], reading)
        check_time_is_used("FGP", points, reading)
        request = FusedColumns(
            value, covariates, error, sensor, footprint, shapes, reading.get("crs")
        )
        guesses = {} if start is None else start._estimate.values
        return FusedFit(*estimate(self, fused_problem(self, points, request), checkpoint, guesses))


@dataclass(frozen=True)
class SavedCells:
    """Stands in a loaded fit's model, for display. The fit holds the cells themselves."""

    kind: str
