"""BORA-GP (Jin, Herring and Dunson 2024): an NNGP whose neighbours respect barriers.

Where the paper's results are computed:

    Equation 1: the density of the reference sites
        gaussian.vecchia.conditional.conditional_sums
    Equation 2: the density of the targets
        gaussian.vecchia.kriging.kriging_weights
    Equation 3: the covariance that follows
        engine.halos.implied_covariance
    Algorithm 1: the neighbours of reference sites
        engine.visibility.visible_patches
    Algorithm 2: the neighbours of targets
        gaussian.vecchia.kriging.DetourRule.observations
    Algorithm 1, steps 4 to 10; Algorithm 2, steps 1 to 7: first-order neighbours
        graphs.visible_neighbors.Sight.nearest
    Algorithm 1, steps 11 to 16; Algorithm 2, steps 8 to 12: second-order neighbours
        graphs.boragp_neighbors.add_second_order
    Algorithm S1: neighbours for a site that sees none
        graphs.boragp_neighbors.via_waypoint
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

from bigspatial.aliases import Where
from bigspatial.covariance.kernels import Kernel, Parameter
from bigspatial.engine.checkpoints import has_first_format
from bigspatial.errors import DataError
from bigspatial.gaussian.vecchia.by_water import WaterDetourRule
from bigspatial.gaussian.vecchia.kriging import DetourRule
from bigspatial.models.conditional import NeighborModel
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import ReferenceSites, check_length, in_units, with_settings
from bigspatial.solvers.conditioning import (
    Conditioning,
    VisibleConditioning,
    routes_among,
    sight_among,
)
from bigspatial.solvers.interface import Reuse
from bigspatial.solvers.neighbor_graph import kind_of_graph
from bigspatial.solvers.sites import ObservedSites

if TYPE_CHECKING:
    from bigspatial.io.read.domain import Domain

_PAPERS = "BORA-GP's neighbours"


@dataclass(frozen=True, repr=False)
class BORAGP(NeighborModel):
    """Kriging among barriers, such as coasts: an NNGP whose neighbours are not taken across them.

    Two sites *see* each other if no barrier crosses the straight line between them. Each site is
    conditioned on the nearest earlier sites that it sees, or that a short route reaches. With no
    barrier in the way, this is the `NNGP`.

    Parameters
    ----------
    kernel : Kernel, optional
        The field's covariance function. By default, BIC chooses among four.
    domain : Domain
        The barriers. It may be left out for `fill`, whose `barriers` or `inside` then gives them.
    neighbors : int
        How many earlier sites each is conditioned on: up to 500, or all of up to 1,200 sites.
    order : str
        Which sites count as earlier: "random", "maxmin", "x", "y", "sum" or "given".
    search_radius : float or str, optional
        A search for sites in sight stops this far beyond twice the distance that it would have gone
        with no barriers. By default it is the data's extent times sqrt(1000 / sites), counting in
        time the sites of one step, so among 1,000 sites nothing is out of reach. Beside a densely
        observed basin, a sparse one's few sites can be out of reach, and a target then gets the
        trend. `predict` and `simulate` try about 2,000 targets and warn of that: raise it then.
    routes : bool
        True counts a site that is out of sight by the length of the route round the barrier.
        False keeps to the paper, where a site or a target that sees too few borrows its
        neighbours' neighbours. So does a fit that is given such a `neighbor_graph`.
    nugget : float or distribution, optional
        The variance of the independent noise. None estimates it.
    uneven : bool or "auto"
        Whether the variance and the nugget may vary in space. Their maps ignore the barriers.
    trend : str
        The mean: "constant", "linear", "bounded_linear", "auto", "seasonal" or "none".
    transform : str or mapping, optional
        The scale on which the values are Gaussian, such as "log", or "auto".
    latent : bool, optional
        True takes the latent model, which each of the arguments below implies.
    family : str
        The distribution of an observation, such as "poisson". `NNGP` lists them.
    dispersion, power, df : float or distribution, optional
        The family's own parameters, which `NNGP` defines.
    varying : list of str, or mapping
        Covariates whose slopes vary in space.
    reference : grid or table, optional
        The sites that carry the field. Any on a barrier is left out and counted.
    dynamic : bool
        True lets the field and the coefficients take a random step between observed times.
    drift : "diagonal" or "full"
        Whether the coefficients' steps are independent or correlated.

    See Also
    --------
    NNGP : Explains the shared arguments in full.
    VisGP : Lets still less correlation pass a barrier.

    Notes
    -----
    - An observation on a barrier is moved off it, within the domain's `tolerance`. Otherwise it is
      dropped, as is one midway across. Both are counted, with a warning.
    - If nine in ten observations are on barriers, the fit is refused: check the CRS, or use
      `inside`.
    - A target on a barrier is NaN, though `fill` keeps a grid's observed cells even there.
    - A polygon's mean is taken over the part of it that is not on a barrier.
    - A target that reaches no observation gets the trend, with the field's whole sd.
    - An observation that reaches no other has no neighbours, and gives a warning. The first site of
      each basin has none either, which the summary notes.
    - A target takes twice `neighbors` among the sites that it sees, and borrows only to reach
      `neighbors`.
    - With `routes`, the likelihood takes a hidden neighbour only if its route is nearly straight,
      or is the site's shortest. Lists near a barrier may then be shorter than `neighbors`.
    - A wall is complete if it spans the data's convex hull. Nothing but the trend then passes it,
      even round its end.

    Examples
    --------
    >>> import pandas as pd
    >>> import bigspatial as bs
    >>> bay = bs.Domain(inside=bs.samples.bay())
    >>> fit = bs.BORAGP(bs.Matern(nu=1.5), domain=bay).fit(bs.samples.stations(), "salinity")
    >>> in_bay_and_on_land = pd.DataFrame({"lon": [-76.15, -76.6], "lat": [37.8, 37.95]})
    >>> fit.predict(in_bay_and_on_land)["salinity"].round().values
    array([20., nan])
    """

    kernel: Kernel | None = None
    _: KW_ONLY
    domain: "Domain | None" = None
    neighbors: int = 30
    order: str = "random"
    search_radius: float | str | None = None
    routes: bool = True
    nugget: Parameter = None
    uneven: bool | str = False
    trend: str = "constant"
    transform: str | Mapping[str, str | None] | None = None
    latent: bool | None = None
    family: str = "gaussian"
    dispersion: Parameter = None
    power: Parameter = None
    df: Parameter = None
    varying: Sequence[str] | Mapping[str, Kernel | None] = ()
    reference: Where | ReferenceSites | None = None
    dynamic: bool = False
    drift: str = "diagonal"

    _needs_domain: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_length(self.search_radius)
        if self.routes not in (True, False):
            raise DataError(f"routes must be True or False, not {self.routes!r}.")

    def _reusing(self, reuse: Reuse) -> Model:
        """A graph of the paper's neighbours keeps that rule, as does a checkpoint of format 1."""
        model, is_papers = super()._reusing(reuse), kind_of_graph(reuse.neighbor_graph) == _PAPERS
        is_papers |= has_first_format(reuse.checkpoint)
        return with_settings(model, routes=False) if is_papers else model

    def _conditioning(self, observed: ObservedSites) -> Conditioning:
        sight = sight_among(observed, in_units(self.search_radius, observed.labels.space), None)
        if self.routes:
            rule = WaterDetourRule(sight, routes_among(observed, sight), self.neighbors)
            return VisibleConditioning(observed, self.neighbors, rule, "neighbours by route")
        paper = DetourRule(sight, self.neighbors)
        return VisibleConditioning(observed, self.neighbors, paper, _PAPERS)
