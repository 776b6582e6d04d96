"""Gap-free maps with honest uncertainty, from scattered, gappy, noisy measurements.

The names in ``__all__`` are the public interface. Submodules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigspatial import accessor as _accessor  # noqa: F401  (Registers `.bigspatial` with xarray.)
from bigspatial.errors import ConvergenceWarning, DataError, DataWarning

if TYPE_CHECKING:
    from bigspatial import samples
    from bigspatial.covariance.kernels import DampedCosine, Kernel, Matern, SpaceTime
    from bigspatial.displays import show_progress
    from bigspatial.evaluate.cross_validation import compare, cross_validate
    from bigspatial.evaluate.scores import score
    from bigspatial.evaluate.validation import Validation
    from bigspatial.fit.covariates import Classes, Smooth
    from bigspatial.fit.fit import Fit, Posterior
    from bigspatial.fit.per_variable import PerVariable
    from bigspatial.io.read.domain import Domain
    from bigspatial.io.read.grids import grid
    from bigspatial.io.read.observations import read
    from bigspatial.io.write.output import write
    from bigspatial.jobs.dry_run import dry_run
    from bigspatial.jobs.fill import fill
    from bigspatial.jobs.validate import validate
    from bigspatial.models.boragp import BORAGP
    from bigspatial.models.fgp import FGP
    from bigspatial.models.graphical import GraphicalGP
    from bigspatial.models.loading import load
    from bigspatial.models.nngp import NNGP
    from bigspatial.models.visgp import VisGP
    from bigspatial.regressor import SpatialRegressor as SpatialRegressor
    from bigspatial.solvers.fused.components import CAR, SAR, Bisquare, CustomBasis, Spline
    from bigspatial.solvers.neighbor_graph import NeighborGraph

__version__ = "0.2.0"

__all__ = [
    "BORAGP",
    "CAR",
    "FGP",
    "NNGP",
    "SAR",
    "Bisquare",
    "Classes",
    "ConvergenceWarning",
    "CustomBasis",
    "DampedCosine",
    "DataError",
    "DataWarning",
    "Domain",
    "Fit",
    "GraphicalGP",
    "Kernel",
    "Matern",
    "NeighborGraph",
    "PerVariable",
    "Posterior",
    "Smooth",
    "SpaceTime",
    "Spline",
    "Validation",
    "VisGP",
    "compare",
    "cross_validate",
    "dry_run",
    "fill",
    "grid",
    "load",
    "read",
    "samples",
    "score",
    "show_progress",
    "validate",
    "write",
]

# Imported on first use, so that `import bigspatial` and `--help` load neither numba nor Dask.
_HOMES = {
    "BORAGP": "models.boragp",
    "Bisquare": "solvers.fused.components",
    "Classes": "fit.covariates",
    "CustomBasis": "solvers.fused.components",
    "CAR": "solvers.fused.components",
    "DampedCosine": "covariance.kernels",
    "Domain": "io.read.domain",
    "FGP": "models.fgp",
    "Fit": "fit.fit",
    "GraphicalGP": "models.graphical",
    "Kernel": "covariance.kernels",
    "Matern": "covariance.kernels",
    "NNGP": "models.nngp",
    "NeighborGraph": "solvers.neighbor_graph",
    "PerVariable": "fit.per_variable",
    "Posterior": "fit.fit",
    "SAR": "solvers.fused.components",
    "Smooth": "fit.covariates",
    "Spline": "solvers.fused.components",
    "SpaceTime": "covariance.kernels",
    "SpatialRegressor": "regressor",  # Not in __all__, since it needs an extra.
    "Validation": "evaluate.validation",
    "VisGP": "models.visgp",
    "compare": "evaluate.cross_validation",
    "cross_validate": "evaluate.cross_validation",
    "dry_run": "jobs.dry_run",
    "fill": "jobs.fill",
    "grid": "io.read.grids",
    "load": "models.loading",
    "read": "io.read.observations",
    "score": "evaluate.scores",
    "show_progress": "displays",
    "validate": "jobs.validate",
    "write": "io.write.output",
}


def __getattr__(name: str) -> Any:
    if name == "samples":
        return import_module("bigspatial.samples")
    if name not in _HOMES:
        raise AttributeError(f"module 'bigspatial' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"bigspatial.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
