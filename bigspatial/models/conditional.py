"""The settings that NNGP, BORA-GP and visGP share, and which solver they ask for."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from bigspatial.aliases import Where
from bigspatial.covariance.kernels import Kernel, Parameter, check_parameter, has_time, is_fixed
from bigspatial.errors import DataError
from bigspatial.gaussian.latent.families import BY_NAME, FAMILIES
from bigspatial.graphs.orderings import ORDERS
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import (
    ReferenceSites,
    check_choice,
    check_count,
    check_family_parameter,
    check_kernel,
    check_uneven,
    refuse_patterns,
    refuse_uneven,
)
from bigspatial.solvers.conditioning import Conditioning
from bigspatial.solvers.interface import Solver
from bigspatial.solvers.response.solver import ResponseSolver
from bigspatial.solvers.sites import ObservedSites
from bigspatial.wording import listed


class ConditionalModel(Model):
    """Each of these models is its `Conditioning`: who is conditioned on whom."""

    kernel: Kernel | None
    neighbors: int
    order: str
    uneven: bool | str
    reference: Where | ReferenceSites | None

    def __post_init__(self) -> None:
        check_parameter("nugget", self.nugget)
        super().__post_init__()
        check_kernel(self.kernel)
        check_count("neighbors", self.neighbors)
        check_choice("order", self.order, ORDERS)
        check_uneven(self.uneven)
        if not isinstance(self.reference, ReferenceSites | None):
            object.__setattr__(self, "reference", ReferenceSites(self.reference))

    def solver(self, variables: int = 1) -> type[Solver]:
        return ResponseSolver

    @abstractmethod
    def _conditioning(self, observed: ObservedSites) -> Conditioning: ...

    @property
    def _uses_sgd(self) -> bool:
        return False

    def _outlier_judge(self, timed: bool, **settings: Any) -> "ConditionalModel":
        """With this model's covariance too, if it has one."""
        if self.kernel is not None and self.kernel.parts:
            settings |= {"kernel": self.kernel, "nugget": self.nugget}
        return super()._outlier_judge(timed, **settings)


class NeighborModel(ConditionalModel):
    """A response model, or a latent one if any of its settings or its data ask for that."""

    latent: bool | None
    drift: str
    dispersion: Parameter
    power: Parameter
    df: Parameter

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_settings(self)

    def solver(self, variables: int = 1) -> type[Solver]:
        if not _is_latent(self, variables):
            return ResponseSolver
        # A response model needs none of it.
        from bigspatial.solvers.latent.solver import LatentSolver

        return LatentSolver


def _check_settings(model: NeighborModel) -> None:
    """And put `varying` in one form."""
    check_choice("family", model.family, FAMILIES)
    for name in ("latent", "dynamic"):
        if vars(model)[name] not in (None, True, False):
            raise DataError(f"{name} must be True or False, not {vars(model)[name]!r}.")
    given = [model.varying] if isinstance(model.varying, str) else model.varying or ()
    varying = dict(given) if isinstance(given, Mapping) else tuple(given)
    if not all(isinstance(name, str) for name in varying) or len({*varying}) < len(varying):
        raise DataError(f"varying takes the names of covariates, once each, not {given!r}.")
    object.__setattr__(model, "varying", varying)
    for kernel in varying.values() if isinstance(varying, dict) else ():
        check_kernel(kernel)
    _check_family(model)
    check_choice("drift", model.drift, ("diagonal", "full"))
    if model.drift == "full" and not model.dynamic:
        raise DataError('drift="full" is for the steps of a dynamic model. Give dynamic=True too.')
    if model.dynamic and (has_time(model.kernel) or model.trend == "seasonal"):
        raise DataError("A dynamic model takes no SpaceTime kernel or seasonal trend. Drop one.")
    _is_latent(model, 1)


def _check_family(model: NeighborModel) -> None:
    kind, named = BY_NAME[model.family], f'family="{model.family}"'
    noiseless = model.nugget is None or (is_fixed(model.nugget) and not model.nugget)
    if kind.link != "identity" and (model.transform not in (None, "auto") or not noiseless):
        raise DataError(
            f"{named} has a link and a noise of its own, and takes no transform or nugget. For "
            'overdispersed counts, use family="negative_binomial".'
        )
    for name in ("dispersion", "power", "df"):
        check_family_parameter(name, given := getattr(model, name))
        if given is not None and name not in kind.parameters:
            owners = listed(family for family, own in BY_NAME.items() if name in own.parameters)
            raise DataError(f"{named} has no {name}. Leave it out, or use one of: {owners}.")


def _is_latent(model: NeighborModel, variables: int) -> bool:
    needs = {
        f'family="{model.family}"': model.family != "gaussian",
        "varying=": bool(model.varying),
        "reference=": model.reference is not None,
        "dynamic=True": model.dynamic,
        "a list of several values": variables > 1,
    }
    reasons = [reason for reason, holds in needs.items() if holds]
    if reasons and model.latent is False:
        raise DataError(f"Only the latent model takes {reasons[0]}. Leave latent=False out.")
    if reasons or model.latent:
        refuse_uneven(model.uneven, "The latent model")
        refuse_patterns(model.patterns, "The latent model")
    return bool(reasons or model.latent)
