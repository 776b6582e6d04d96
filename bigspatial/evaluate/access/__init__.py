"""One way into the fit of any model, for validation and for plots."""

from bigspatial.errors import DataError
from bigspatial.fit.fit import Fit
from bigspatial.solvers.fused.field import FusedAccess, FusedFit
from bigspatial.solvers.graphical.field import GraphicalAccess, GraphicalFit
from bigspatial.solvers.interface import Access
from bigspatial.solvers.latent.field import LatentAccess, LatentResult
from bigspatial.solvers.response.field import ConditionalAccess, ConditionalFit

__all__ = ["Access", "access_to"]


def access_to(fit: Fit) -> Access:
    if isinstance(fit, ConditionalFit):
        return ConditionalAccess(fit)
    if isinstance(fit, LatentResult):
        return LatentAccess(fit)
    if isinstance(fit, FusedFit):
        return FusedAccess(fit)
    if isinstance(fit, GraphicalFit):
        return GraphicalAccess(fit)
    raise DataError(f"This takes what a model's fit returns, not a {type(fit).__name__}.")
