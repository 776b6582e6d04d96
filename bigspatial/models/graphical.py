"""The Graphical GP (Dey, Datta and Banerjee 2022), and graphs for common kinds of dependence.

Where the paper's results are computed:

    Equation 1: each variable's own predictors, by `bs.PerVariable`
        fit.options.split_covariates
    Section 2.2, Lemma 1: stitching, by covariance selection
        gaussian.stitching.exact.BlockSelection
    Equations 2, 3 and 5; section S2.1: any reference set, by `reference=`
        gaussian.stitching.collapsed.Collapsed
    Equations 2 and 5: prediction, which by default is cokriging
        gaussian.stitching.cokriging.Cokriger
    Equation 4: the multivariate Matérn
        covariance.multivariate.CrossMatern.pair
    Sections 3.2 and 7: nearest neighbours for many sites, by `neighbors=`
        gaussian.stitching.conditional.neighbor_share
    Section 3.3: embedding a graph in a decomposable one
        graphs.colouring.VariableGraph.completed
    Equation 6, Corollary 1: the cliques and separators
        graphs.colouring.VariableGraph.marginals
    Equation 6, section 4.5: a factor of the response model
        gaussian.stitching.exact.exact_share
    Equation 6: a factor of the latent model
        gaussian.stitching.exact.field_density
    Equation 7: the stitched covariance
        gaussian.stitching.exact.stitched_times
    Section 3.4: the colouring of variables and of edges
        graphs.colouring.colour_classes
    Section 4.1, Proposition 2: unmeasured factors, by `factors=`
        gaussian.stitching.collapsed.links_of
    Equation 9: the linear model of coregionalisation: an `NNGP` of several values
        gaussian.latent.pieces.Coregional
    Section 4.2: the graph of an autoregression
        models.graphical.autoregressive_graph
    Section 4.2: that of a vector autoregression
        models.graphical.vector_autoregressive_graph
    Sections 4.3 and S2.3: reversible jumps between graphs
        solvers.graphical.sampler.Sampler.jump
    Section 4.4: asymmetric cross-covariances
        covariance.multivariate.CrossMatern.shifted
    Equation 8, section S2.1: the sampler of the latent model
        solvers.graphical.sampler.LatentSampler
    Section S2.1: a latent field's Gibbs update
        gaussian.stitching.exact.FieldPosterior
    Section S2.1: normal priors on the coefficients, by `beta_prior=`
        solvers.graphical.priors.with_beta_prior
    Section S2.2: the sampler of the response model
        solvers.graphical.sampler.ResponseSampler
    Section S2.4: coordinate descent
        inference.block_ascent.BlockAscent.sweep
    Equation S10: the dynamic rival: an `NNGP` with `dynamic=True`
        gaussian.latent.pieces.Dynamic

These have no function:

- Theorem 1 shows that a best graphical approximation exists, but gives no way to compute it.
- Equation 4 with Δ above 0: the paper fits only Δ = 0.
- The parsimonious Matérn is only a rival. A complete graph and a fixed `range` give it.
- Loadings that vary in space (equation 9) appear only in a proof.
- The moral graph of any ordering of the variables (section 4.1) is a list of pairs, for `graph`.
- Stochastic volatility (section 4.2), the graphical lasso (section 4.3), and nonlinear means and
  areal data (section 7) are cited as possibilities, and not defined.
- Imputing blanks (sections S2.2 and S2.4) is needless: each variable is stitched at its own sites.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import combinations, product

import numpy as np

from bigspatial.aliases import Where
from bigspatial.covariance.kernels import Kernel, Parameter, check_parameter, describe_settings
from bigspatial.errors import DataError
from bigspatial.fit.variables import listed_values
from bigspatial.io.read.domain import Domain
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import ReferenceSites, check_count, name_of
from bigspatial.solvers.graphical import settings
from bigspatial.solvers.graphical.solver import GraphicalSolver
from bigspatial.solvers.interface import Solver
from bigspatial.solvers.observations import Roles

Pairs = list[tuple[str, str]]

_EDGES_SHOWN = 6


def autoregressive_graph(names: Iterable[object], order: int = 1) -> Pairs:
    """The graph of one quantity over time, with each time joined to those just before it.

    Parameters
    ----------
    names : iterable
        The variables, in order of time.
    order : int
        How many earlier times each is joined to.

    Returns
    -------
    list of pairs
        For the `graph` of a `GraphicalGP`.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.GraphicalGP.autoregressive_graph(["mon", "tue", "wed"])
    [('mon', 'tue'), ('tue', 'wed')]
    """
    check_count("order", order)
    steps = _distinct(names)
    return [
        (earlier, name) for t, name in enumerate(steps) for earlier in steps[max(t - order, 0) : t]
    ]


def vector_autoregressive_graph(
    series: Mapping[str, Iterable[object]],
    links: Iterable[Sequence[str]] | None = None,
    order: int = 1,
) -> Pairs:
    """The graph of several quantities over time: the moral graph of a vector autoregression.

    Parameters
    ----------
    series : mapping
        For each quantity, the names of its variables in order of time.
    links : list of pairs, optional
        Pairs (cause, effect) of quantities: the effect depends on the cause's past, as well as
        on its own. By default every quantity depends on all.
    order : int
        How many steps back that reaches.

    Returns
    -------
    list of pairs
        For the `graph` of a `GraphicalGP`. It need not be decomposable.

    Examples
    --------
    >>> import bigspatial as bs
    >>> series = {"no2": ["n1", "n2"], "o3": ["o1", "o2"]}
    >>> bs.GraphicalGP.vector_autoregressive_graph(series, links=[("no2", "o3")])
    [('n1', 'n2'), ('n1', 'o2'), ('o1', 'n1'), ('o1', 'o2')]
    """
    check_count("order", order)
    steps = {quantity: _distinct(names) for quantity, names in series.items()}
    _distinct(name for names in steps.values() for name in names)
    if len({len(names) for names in steps.values()}) != 1:
        raise DataError("Every series must name one variable for each of the same times.")
    causes = {quantity: [quantity] for quantity in steps}
    for cause, effect in product(steps, steps) if links is None else links:
        if unknown := [one for one in (cause, effect) if one not in steps]:
            raise DataError(f"links names {unknown[0]!r}, which is not among the series.")
        causes[effect] += [cause] * (cause not in causes[effect])
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for effect, names in steps.items():
        for t, name in enumerate(names):
            parents = [
                one for cause in causes[effect] for one in steps[cause][max(t - order, 0) : t]
            ]
            pairs = {frozenset(pair): pair for pair in combinations([*parents, name], 2)} | pairs
    return sorted(pairs.values())


def factor_graph(names: Iterable[object], factors: Iterable[object]) -> Pairs:
    """The graph in which a few measured variables explain how all the others go together.

    For factors that were not measured, use ``GraphicalGP(factors=k)``.

    Parameters
    ----------
    names : iterable
        The variables.
    factors : iterable
        Those that are joined to one another and to all the rest.

    Returns
    -------
    list of pairs
        For the `graph` of a `GraphicalGP`.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.GraphicalGP.factor_graph(["cadmium", "nickel", "zinc"], factors=["zinc"])
    [('zinc', 'cadmium'), ('zinc', 'nickel')]
    """
    hubs = _distinct(factors)
    rest = [name for name in _distinct(names) if name not in hubs]
    return [*combinations(hubs, 2), *product(hubs, rest)]


def _distinct(names: Iterable[object]) -> list[str]:
    texts = [names] if isinstance(names, str) else [name_of(name) for name in names]
    if len({*texts}) < len(texts):
        twice = next(name for name in texts if texts.count(name) > 1)
        raise DataError(f"{twice!r} is named twice. Name each variable once.")
    return texts


@dataclass(frozen=True, repr=False)
class GraphicalGP(Model):
    """Cokriging of many variables, with a graph of which depend on which: the Graphical GP.

    Each variable has its own Matérn covariance, nugget and trend. Each edge of the graph has a
    correlation, and two variables with no edge are independent, given the rest. The variables need
    not share any site. Give `fit` a list of their names, or a long table and its `variable` column.

    Parameters
    ----------
    kernel : Matern or mapping, optional
        One isotropic `Matern`, whose free parameters are estimated for each variable apart; or a
        mapping from the variables' names to theirs.
    graph : list of pairs, or mapping, optional
        The pairs of names that are joined. None learns them. A mapping from pairs gives each one's
        correlation as a number, a prior or None. `autoregressive_graph`,
        `vector_autoregressive_graph` and `factor_graph` make common graphs.
    neighbors : int or "auto", optional
        A number, up to 200, takes the form for many sites: each value is conditioned on so many of
        its own variable's values, and on under twice as many of the variables before it in the
        graph. None takes the exact likelihood up to its limits, which are in the notes, and 20
        neighbours beyond. "auto" takes 20 much sooner: once the exact one is no longer quick.
    domain : Domain, optional
        Barriers that no neighbour is taken across. It implies ``neighbors=20``.
    max_clique : int
        The most variables that a learnt graph may join all to all.
    asymmetric : bool or mapping
        True estimates a shift for each variable, as ``Cd.shift_x`` and ``Cd.shift_y``, so that one
        can lie downwind of another. A mapping from names to (x, y) fixes the shifts.
    latent : bool, optional
        For `sample`. True puts the graph on the noise-free fields, at the sites of all the
        variables. False puts it on the measurements, where a noisy or sparse variable can earn its
        neighbours a false edge, and takes `neighbors` and `domain`. The default is True where the
        graph is sampled, the likelihood is exact, no nugget is fixed at 0, and all the sites
        together are at most twice those of the best observed variable.
    nugget : float, distribution or mapping, optional
        The variance of the noise: one for all the variables, or a mapping from their names. None
        estimates each.
    trend : str
        The mean: "constant", "linear", "bounded_linear", "auto" or "none". Each variable has its
        own coefficients.
    transform : str or mapping, optional
        The scale on which the values are Gaussian, such as "log"; or a mapping from their names.
    factors : int
        How many unmeasured fields drive the variables, which are independent given them. They are
        named ``factor1``, ``factor2`` and so on, and `Fit.factors` maps them. See the notes.
    reference : grid or table, optional
        Sites at which the noise-free fields are joined along the graph, as in the paper. Elsewhere
        each is kriged from its own values there, so variables inform one another only at scales
        that these sites resolve. Use it to put the graph on the fields in `fit`, or to `sample`
        them when the variables share few sites. With `factors`, only those are held at these sites,
        and a coarse set saves time.

    Notes
    -----
    **Data.** A variable that is constant or known at under 5 sites is refused, as are two copies of
    one variable. Copies that differ by rounding get a warning. Units do not matter. The layers of a
    cube are variables under ``variable="time"``, named like "2020-08-01". A long Dask table is read
    once for each variable, and the client holds a long Dataset's column of names. `fill` takes wide
    data only.

    **Factors** are Matérn fields of mean 0 and variance 1, each with its own range and smoothness.
    `kernel` applies to them too, but for its variance, and a mapping may name them. Each variable
    keeps its own Matérn, whereas a coregionalised one is as rough as its roughest factor. A
    factor's sign is the one that goes with the variables on the whole. Factors are independent,
    unless ``graph={("factor1", "factor2"): None}`` frees their correlation. Two of like range can
    be rotated with little change to the fit, so their maps mean little until a loading is fixed, as
    by ``graph={("Cd", "factor2"): 0}``. Maps of the variables are unharmed.

    **Cycles.** A graph that is not decomposable is fitted as it is by the exact likelihood. With
    `neighbors` or `reference`, it gains the edges that make it decomposable, with a warning.

    **Starting from a fit.** ``start=fit`` begins at that fit's estimates for the variables that the
    two share. With ``graph=None`` and the very same variables, its graph is taken over too.

    **Sampling** with ``graph=None`` jumps among decomposable graphs. `Posterior.edge_probabilities`
    has each edge's chance, and `Posterior.graph` those above one half. With much noise the latent
    sampler changes its graph slowly, so compare those chances between seeds. With `neighbors`, it
    keeps the neighbours of every pair that it has tried. DIC and WAIC are sums over the variables.

    **Limits.** The exact likelihood takes 6,000 sites, summed over a clique's variables, or 4,000
    over a part that is not decomposable. For a learnt graph, the two largest variables count.
    `factors` and `reference` are always exact, take no `domain`, and compute each likelihood in one
    task. A variable's sites, plus the reference sites for each factor, may then come to 6,000.
    `simulate` draws each variable in one task, which takes two million targets and holds all the
    values around them.

    Examples
    --------
    >>> import bigspatial as bs
    >>> model = bs.GraphicalGP(bs.Matern(nu=0.5), graph=[("cadmium", "zinc")], transform="log")
    >>> fit = model.fit(bs.samples.soils(), ["cadmium", "zinc"])
    >>> round(fit.params["cadmium~zinc.correlation"], 1)
    0.9
    """

    kernel: Kernel | Mapping[str, Kernel | None] | None = None
    _: KW_ONLY
    graph: Collection[Sequence[str]] | Mapping[tuple[str, str], Parameter] | None = None
    neighbors: int | str | None = None
    domain: Domain | None = None
    max_clique: int = 3
    asymmetric: bool | Mapping[str, Sequence[float]] = False
    latent: bool | None = None
    nugget: Parameter | Mapping[str, Parameter] | None = None
    trend: str = "constant"
    transform: str | Mapping[str, str | None] | None = None
    factors: int = 0
    reference: Where | ReferenceSites | None = None

    autoregressive_graph = staticmethod(autoregressive_graph)
    vector_autoregressive_graph = staticmethod(vector_autoregressive_graph)
    factor_graph = staticmethod(factor_graph)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.latent, bool | np.bool_ | None):
            raise DataError(f"latent must be True, False or None, not {self.latent!r}.")
        check_count("max_clique", self.max_clique, least=2)
        if self.neighbors not in (None, "auto"):
            check_count("neighbors", self.neighbors)
        for kernel in settings.each_of(self.kernel):
            settings.check_matern(kernel)
        for nugget in settings.each_of(self.nugget):
            check_parameter("nugget", nugget)
        settings.check_shifts(self.asymmetric)
        for name in ("kernel", "nugget", "asymmetric"):
            if isinstance(getattr(self, name), Mapping):
                object.__setattr__(self, name, dict(getattr(self, name)))
        if self.graph is not None:
            object.__setattr__(self, "graph", settings.checked_graph(self.graph))
        check_count("factors", self.factors, least=0)
        object.__setattr__(self, "factors", int(self.factors))
        if not isinstance(self.reference, ReferenceSites | None):
            object.__setattr__(self, "reference", ReferenceSites(self.reference))
        settings.check_collapsed(self)

    def __repr__(self) -> str:
        if self.graph is None or len(self.graph) <= _EDGES_SHOWN:
            return describe_settings(self)
        return describe_settings(self, graph=f"<{len(self.graph)} edges>")

    def solver(self, variables: int = 1) -> type[Solver]:
        return GraphicalSolver

    def _values(self, value: str | Sequence[str] | None, roles: Roles) -> list[str]:
        if value is None and roles.variable is None and self.graph:
            named = dict.fromkeys(name for pair in self.graph for name in pair)
            return [name for name in named if name not in settings.factor_names(self.factors)]
        return listed_values(value)

    def _trend_judge(self) -> "GraphicalGP":
        """Each variable's own covariance tells its slopes, so no graph is searched for."""
        kernel, factors = self.kernel, settings.factor_names(self.factors)
        if isinstance(kernel, Mapping):
            kernel = {name: one for name, one in kernel.items() if name not in factors}
        apart = replace(self, kernel=kernel, graph=(), factors=0, reference=None)
        return replace(apart, neighbors="auto", asymmetric=False, latent=None)
