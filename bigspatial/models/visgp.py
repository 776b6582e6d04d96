"""visGP (Gilbert and Datta): sites that do not see each other are conditionally independent.

Where the paper's results are computed:

    Equations 1, 2 and 5: covariance selection
        gaussian.cliques.covariance_selection.Selection
    Section 3: iterative proportional scaling
        gaussian.cliques.covariance_selection.scale_proportionally
    Equations 3 and 4: kriging from a clique
        gaussian.vecchia.kriging.kriging_weights
    Section 3.1: chordal completion, and the perfect ordering
        graphs.chordal.complete, graphs.chordal.perfect_cliques
    Equations 6 and 7: the likelihood: cliques over separators
        gaussian.cliques.likelihood.CliqueFactors.sums
    Algorithm 1: Graph SGD
        inference.optimizers.ascend
    Algorithm 2: the nearest clique
        graphs.visible_neighbors.Sight.first_clique
    Section S3.3: the distance threshold, for many sites
        engine.tiles.Tiles, graphs.elimination.eliminate
    Section S3.4: the maximum precision predictor
        gaussian.cliques.kriging._most_precise
    Section S3.4: the precision-weighted predictor
        gaussian.cliques.kriging._weighted

Section 3's extra sites are `reference=`, section S3.2's neighbours are `likelihood="nearest"`, and
section S3.3's threshold is `max_distance=`. The tests check Propositions 2.1 and 2.3. Pruning a
graph of convex pieces (section 3.1) has no function, since "exact" gives the same covariance.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from bigspatial.aliases import Where
from bigspatial.covariance.kernels import Kernel, Parameter
from bigspatial.errors import DataError
from bigspatial.gaussian.cliques.kriging import PREDICTORS, CliqueRule
from bigspatial.gaussian.vecchia.by_water import WaterRule
from bigspatial.gaussian.vecchia.kriging import VisibleRule
from bigspatial.io.read.domain import Domain
from bigspatial.models.conditional import ConditionalModel
from bigspatial.solvers.arguments import (
    ReferenceSites,
    check_choice,
    check_length,
    in_units,
    must_be_uneven,
    refuse_uneven,
)
from bigspatial.solvers.conditioning import Conditioning, routes_among, sight_among
from bigspatial.solvers.response.cliques import NearestForm, WholeGraphForm, form_by_size
from bigspatial.solvers.response.referenced import AddedSites, ReferencedForm
from bigspatial.solvers.sites import ObservedSites


@dataclass(frozen=True, repr=False)
class VisGP(ConditionalModel):
    """Kriging in a bay or an estuary, by which sites see each other: the visibility-graph process.

    Two sites *see* each other if no barrier crosses the straight line between them. Such a pair
    has the kernel's covariance. Every other pair is independent, given the rest of the sites.

    Parameters
    ----------
    kernel : Kernel, optional
        The covariance function between sites in sight. By default, BIC chooses among four.
    domain : Domain
        The barriers. It may be left out for `fill`, whose `barriers` or `inside` then gives them.
    max_distance : float or str, optional
        Sites further apart than this length do not see each other.
    neighbors : int
        How many sites each is conditioned on, under the "nearest" likelihood. Under any, a
        prediction starts from twice as many.
    likelihood : str
        "exact" is the model itself. "chordal" first adds edges to the graph of sites in sight,
        whose ends then get the kernel's covariance through the barrier. "nearest" conditions each
        site on near, earlier sites that see it and one another. "auto" takes the first for up to
        50 sites, the second for up to 400, and then the third. The notes give their limits.
    predictor : str
        Which of the nearest sites a target is kriged from. All but the last take only sites that it
        sees, and those four agree wherever such sites also see one another.

        - "nearest_clique" takes each in turn that sees all those taken so far.
        - "maximum_precision" takes the clique that leaves the least variance.
        - "precision_weighted" kriges from the largest clique, then the largest of what is left, and
          so on, and averages the results by their precision.
        - "standard" takes them all, with the kernel's covariance even across a barrier.
        - "by_water" follows routes round the barriers, as `BORAGP` does. It gives the smoothest
          map of a winding channel.

        The second and third consider the nearest 63 sites, and at most 64 cliques among them.
    optimizer : "fisher" or "sgd"
        Fisher scoring is the quicker. "sgd" first runs the paper's stochastic gradient ascent: 300
        shrinking steps, each on a seeded sample of about a thirtieth of the cliques, and at most
        about 1,000. The exact likelihood refuses it, so "auto" then takes the chordal one.
    order : str
        Which sites count as earlier, as in `NNGP`. The "nearest" likelihood depends on it.
    search_radius : float or str, optional
        How far beyond its usual reach a search for neighbours may go, as in `BORAGP`.
    nugget : float or distribution, optional
        The variance of the independent noise. None estimates it.
    uneven : bool or "auto"
        Whether the variance and the nugget may vary in space. It takes the "nearest" likelihood.
    trend : str
        The mean: "constant", "linear", "bounded_linear", "auto", "seasonal" or "none".
    transform : str, optional
        The scale on which the values are Gaussian, such as "log", or "auto".
    reference : grid or table, optional
        Further sites for the graph, at which nothing was observed. They carry correlation round
        bends where no two stations see each other. See the notes.

    See Also
    --------
    NNGP : Explains the shared arguments in full.
    BORAGP : The default among barriers. Its notes on sites that lie on one hold here too.

    Notes
    -----
    **Limits.** "exact" takes 500 sites, and a graph that 2,500 added edges would make chordal. One
    large island can reach that at about 200 sites. "chordal" takes 10,000 sites, 5 million edges,
    and 3e11 operations for one likelihood. Inlets and peninsulas need few added edges, but islands
    and `max_distance` need many: the summary counts them as the "fill".

    With a `max_distance`, "chordal" takes any number of sites. Above 10,000, the workers complete
    the graph in tiles of about 5,000 sites, and one task completes the tiles' borders. The tiles
    depend on the sites alone. They add more edges, though through barriers only where they must,
    as round an island. Kernels are then first compared by the "nearest" likelihood, on a sample.
    The pairs in sight may come to 100 for each site, or 5 million if that is more, and to 5 million
    in a tile. A clique may have 5,000 sites. It grows as the root of the sites times those in
    reach: 200,000 sites with 30 in reach give about 1,500.

    **The graph** has one node for each site, and the nugget and known errors are part of the
    covariance that it keeps. Under "exact" and "chordal", `Fit.neighbor_graph` is that graph, and
    serves either on the same sites, barriers, `order` and `max_distance`. If rounding keeps the
    exact covariance from being found, a jitter is added and reported.

    **Reference sites** are integrated out of the likelihood exactly, and a target's sd includes
    what is unknown of them. As in the paper each has the nugget, so a large nugget weakens the
    link. There may be 1,000 of them, and 2,000 sites in all. One on a barrier is left out and
    counted, and one at an observed site is that site. They take the exact or the chordal
    likelihood with Fisher scoring, since the order of "nearest" would cut the chains of sites. They
    take no time or `shared_error`, and leave-one-out then uses the model's whole covariance.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bay = bs.Domain(inside=bs.samples.bay())
    >>> stations = bs.samples.stations().query("lon < -76.3 and 38 < lat < 38.25")
    >>> fit = bs.VisGP(bs.Matern(nu=0.5), domain=bay).fit(stations, "salinity")
    >>> 'Likelihood: "exact"' in fit.summary()
    True
    """

    kernel: Kernel | None = None
    _: KW_ONLY
    domain: Domain | None = None
    max_distance: float | str | None = None
    neighbors: int = 30
    likelihood: str = "auto"
    predictor: str = "nearest_clique"
    optimizer: str = "fisher"
    order: str = "random"
    search_radius: float | str | None = None
    nugget: Parameter = None
    uneven: bool | str = False
    trend: str = "constant"
    transform: str | Mapping[str, str | None] | None = None
    reference: Where | ReferenceSites | None = None

    _needs_domain: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_length(self.max_distance)
        check_length(self.search_radius)
        check_choice("likelihood", self.likelihood, ("auto", "exact", "chordal", "nearest"))
        check_choice("predictor", self.predictor, ("by_water", *PREDICTORS))
        check_choice("optimizer", self.optimizer, ("fisher", "sgd"))
        if self.likelihood in ("exact", "chordal"):
            refuse_uneven(self.uneven, f'likelihood="{self.likelihood}"')
        if self.reference is not None:
            refuse_uneven(self.uneven, "A visGP with reference sites")
            if self.likelihood == "nearest" or self.optimizer == "sgd":
                raise DataError(
                    "With reference sites the likelihood takes the whole graph at once. Leave out "
                    'likelihood="nearest" and optimizer="sgd".'
                )
        if self.optimizer == "sgd" and self.likelihood == "exact":
            raise DataError(
                'optimizer="sgd" samples cliques, but likelihood="exact" is no sum over cliques. '
                'Use optimizer="fisher", or likelihood="chordal" or "nearest".'
            )

    @property
    def _uses_sgd(self) -> bool:
        return self.optimizer == "sgd"

    def _conditioning(self, observed: ObservedSites) -> Conditioning:
        space = observed.labels.space
        lengths = in_units(self.search_radius, space), in_units(self.max_distance, space)
        given = self.reference
        added = AddedSites(given, observed) if isinstance(given, ReferenceSites) else None
        nodes = observed if added is None else added.whole
        sight = sight_among(nodes, *lengths)
        rule: VisibleRule = CliqueRule(sight, self.predictor)
        if self.predictor == "by_water":
            rule = WaterRule(sight, routes_among(nodes, sight))
        form, automatic = self.likelihood, self.likelihood == "auto"
        if automatic and must_be_uneven(self.uneven):
            form = "nearest"
        elif automatic:
            form = form_by_size(nodes.partitions.sites, self.optimizer == "sgd")
        if added is not None:
            form = "chordal" if form == "nearest" else form
            return ReferencedForm(observed, added, self.neighbors, rule, form, automatic)
        if form == "nearest":
            return NearestForm(observed, self.neighbors, rule, automatic)
        return WholeGraphForm(observed, self.neighbors, rule, form, automatic)
