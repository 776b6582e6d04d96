"""The nearest-neighbour Gaussian process (Datta, Banerjee, Finley and Gelfand 2016).

Where the paper's results are computed:

    Section 2.1: the nearest earlier neighbours
        graphs.neighbors.nearest_earlier
    Equation 3, section 4.2: the conditional, and the response model's likelihood
        gaussian.vecchia.conditional.conditional_sums
    Equations 3 and 6: the weights B and variances F, at sites and at targets
        gaussian.vecchia.kriging.kriging_weights
    Section 2.2, equation 7: the process beyond any reference set, by `reference=`
        gaussian.latent.pieces.FieldLayout
    Equation 8, section 5.2: several responses and varying slopes
        gaussian.latent.pieces.Coregional
    Equation 9: the latent model's joint density
        gaussian.latent.density.Density.log_density
    Section 3.2: the field's Gibbs update
        gaussian.latent.gibbs.sweep
    Section 3.4: DIC, and Gelfand and Ghosh's loss
        gaussian.criteria.criteria_sums
    Equation 11: the precision for the field's block update
        gaussian.latent.laplace.MoralGraph.__call__
    Section 4.2: the field integrated out, by `sampler="collapsed"`
        gaussian.latent.frames.Frame
    Section 4.3: counts and other families
        gaussian.latent.families.Family
    Equation 12: the dynamic model
        gaussian.latent.pieces.Dynamic
    Equation 13: the Matérn correlation
        covariance.correlations.matern
    Appendix I: the damped cosine. `far_neighbors=` gives Stein's near and far neighbours
        covariance.kernels.DampedCosine

Appendices A, B, D and E are proofs. The sandwich variance (section 3.4) is only cited, and the
cardinal sine (section 6) is a covariance that the authors could not fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from bigspatial.aliases import Where
from bigspatial.covariance.kernels import Kernel, Parameter
from bigspatial.engine.checkpoints import has_first_format
from bigspatial.engine.patterns import Patterns
from bigspatial.errors import DataError
from bigspatial.models.conditional import NeighborModel
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import ReferenceSites, check_count, is_auto, with_settings
from bigspatial.solvers.conditioning import Conditioning
from bigspatial.solvers.far_neighbors import NearAndFar
from bigspatial.solvers.interface import Reuse
from bigspatial.solvers.sites import ObservedSites


@dataclass(frozen=True, repr=False)
class NNGP(NeighborModel):
    """Kriging for any number of sites: the nearest-neighbour Gaussian process.

    The values are a trend, plus a Gaussian field, plus noise. The likelihood conditions each
    observation on a few near ones, so its cost grows in proportion to the number of sites.
    A model holds settings only: `fit` and `sample` take the data.

    A parameter given as a number is fixed. One left as None is estimated. So is one given as a
    frozen `scipy.stats` distribution, which `sample` takes as its prior.

    Parameters
    ----------
    kernel : Kernel, optional
        The field's covariance function, such as ``bs.Matern(nu=1.5)``. By default, BIC chooses
        among four, from one Matérn to a sum of three. Below 50 sites it is the exponential. A
        latent model takes the exponential, or in a small problem a Matérn 3/2 if that fits better.
    neighbors : int
        How many earlier sites each is conditioned on, up to 500. A prediction uses twice as many,
        or in a latent model as many. For up to 5,000 sites it may be all of them, which gives the
        exact Gaussian process.
    order : str
        Which sites count as earlier. "random" shuffles them by a hash of their positions, and
        "given" keeps the order of the rows. "maxmin" takes next the site that is furthest from all
        those taken, and serves up to 5 million observations. "x", "y" and "sum" sort by the
        coordinates, and serve up to 50 million.
    nugget : float or distribution, optional
        The variance of the independent noise.
    uneven : bool or "auto"
        True lets the field's variance and the nugget vary smoothly in space, and from one time or
        depth to another. "auto" does so if that predicts held-out gaps better. See the notes.
    patterns : bool or "auto"
        For data in time. True learns the spatial patterns that last, as those of terrain and land
        cover do, and gives each time its own mix of them and its own level. "auto" does so if that
        lowers the error in held-out gaps by a tenth. See the notes.
    trend : str
        The mean, to which any covariates add. It is "constant"; "linear" in the coordinates;
        "bounded_linear", which levels off beyond the data; "auto", for the better of that and a
        constant by BIC; "seasonal", for a constant and a yearly wave; or "none". On the sphere,
        slopes are per km east and north of the data's middle, and for worldwide data up too.
        Under 30 observations, "auto" is constant.
    transform : str or mapping, optional
        The scale on which the values are Gaussian: "log", "sqrt" or "cbrt"; for fractions and
        percentages, "logit" or "arcsine"; or a formula like "log(x + 0.5)". "auto" goes by the
        known quantity, or else by held-out score. Several values may have a mapping from their
        names. Predictions are always in the original units.
    latent : bool, optional
        True conditions the field on its neighbours' field, and adds the observations afterwards.
        The default, the response model, conditions the noisy values on one another. `family`,
        `varying`, `reference`, `dynamic` and a list of several values each imply True.
    family : str
        The distribution of an observation, given the field. "gaussian" and "student" have no link.
        "binomial" and "beta" have a logit link. "poisson", "negative_binomial", "gamma" and
        "tweedie" have a log link. A family with a link takes no `nugget` or `transform`.
    dispersion : float or distribution, optional
        The d in a family's variance at a mean of m: m + d m² for the negative binomial, d m² for
        the gamma, d m^power for the Tweedie, and m (1 - m) d / (1 + d) for the beta.
    power : float or distribution, optional
        The Tweedie's power, from 1.05 to 1.95.
    df : float or distribution, optional
        The degrees of freedom of Student's t, from 0.5 to 100. The nugget is its scale, squared.
    varying : list of str, or mapping
        Covariates whose slopes are fields, which `Fit.coefficients` maps. Each takes the model's
        kernel with a variance of its own, unless a mapping gives it another kernel.
    reference : grid or table, optional
        Up to 5 million sites that carry the field, in place of the observed ones. They are
        conditioned on one another, and every other site or target on its nearest among them.
    dynamic : bool
        True lets the field and the coefficients take a random step from each observed time to the
        next, for up to 100 times. It predicts only at those. `SpaceTime` has a value at any time.
    drift : "diagonal" or "full"
        Whether the coefficients' steps in a dynamic model are independent or correlated. "full"
        takes up to 8 coefficients over all the values.
    far_neighbors : int
        How many of the `neighbors` are not the nearest, but are spread over all the earlier sites
        by their rank in distance. The paper tries a quarter. It takes at most 20,000 sites, and
        predictions still use the nearest.

    See Also
    --------
    BORAGP : The same model, with barriers.
    fill : Chooses a model, fits it and makes a map, in one call.

    Notes
    -----
    **Uneven fields.** It takes 200 sites to map a variance. `Fit.local_parameters` gives the maps,
    which `Fit.model` and a saved fit keep. `Fit.params`, the standard errors and `Fit.correlation`
    stay those of the even model, and the sd leaves out the maps' own uncertainty. `sample`, the
    latent model and `shared_error` stay even, and refuse True.

    **Lasting patterns** serve cubes, daily files of one grid, swaths and station networks. They
    take 2 to 10,000 times, which on average see 2% of the places. Predictions include their error,
    while `Fit.params`, `log_likelihood`, `covariance` and `correlation` describe the field that
    they leave. `Fit.model` and a saved fit keep them, so a new day at the same places needs only
    its own data. Fit again when the land has changed, or a season is new. With `sample`, a latent
    model, `depth`, `sensor`, `shared_error` or a seasonal trend, True is refused and "auto" takes
    none.

    **Families.** A value that the family cannot take is refused with its row, as are counts that
    are all zero. Under a link, the field's variance is at most 100. Student's t may have no
    variance, so its noise counts in an sd as the normal with the same central 68% would.

    **Detection limits.** A value that is only known to lie beyond a limit enters the latent model's
    likelihood as the probability of that. On a grid, such a cell is predicted like a gap.
    Validation cuts a prediction at the limit before scoring it against the bound.

    **Several fields.** Each value has a field, and one more for each varying slope: at most 8 in
    all. They are mixtures of independent fields, by the Cholesky factor of their covariance. So
    the first has its own kernel, and each later one has its own and those before it.
    In `Fit.params`, with a slope on ``cover`` or the values ``Cd`` and ``Zn``:

    - ``variance`` and ``range`` are the field's at the mean of the varying covariates.
    - ``cover.variance`` and ``cover.range`` are the slope's, per unit of the covariate.
    - ``correlation[intercept,cover]`` is between two fields at one place. Its prior is uniform over
      valid matrices.
    - With several values every key has a prefix, as in ``Cd.variance`` and ``Cd.beta``.

    **The dynamic model.** A step's variance grows in proportion to the gap between two times, and
    the median gap counts as 1. The sites may differ from time to time. Every field takes steps,
    and the first fields and the steps each have their own correlations. In `Fit.params`:

    - ``variance``, ``range`` and ``correlation[Cd,Zn]`` describe the steps.
    - ``initial.variance``, ``initial.range`` and ``initial.correlation[Cd,Zn]`` describe the first
      fields.
    - ``intercept.drift`` is the variance of that coefficient's step, at the covariates' means.
    - ``drift.correlation[intercept,cover]`` is between two coefficients' steps.
    - ``beta`` has an entry for each coefficient and time.

    A few times say little about the steps' correlations, and `fit` then often leaves them near ±1.
    `sample` does not.

    Examples
    --------
    >>> import bigspatial as bs
    >>> soils = bs.samples.soils()
    >>> fit = bs.NNGP(bs.Matern(nu=0.5), transform="log").fit(soils, "zinc")
    >>> list(fit.params)
    ['variance', 'range', 'nu', 'nugget', 'beta']
    >>> list(fit.predict(fit.grid(0.5)).data_vars)
    ['zinc', 'zinc_sd']
    """

    kernel: Kernel | None = None
    _: KW_ONLY
    neighbors: int = 30
    order: str = "random"
    nugget: Parameter = None
    uneven: bool | str = False
    patterns: bool | str = False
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
    far_neighbors: int = 0

    def __post_init__(self) -> None:
        if not (isinstance(self.patterns, bool | np.bool_ | Patterns) or is_auto(self.patterns)):
            raise DataError(f'patterns must be True, False or "auto", not {self.patterns!r}.')
        super().__post_init__()
        check_count("far_neighbors", self.far_neighbors, least=0)
        if self.far_neighbors >= self.neighbors:
            raise DataError(
                f"far_neighbors are among the {self.neighbors} neighbors, so there must be fewer. "
                "A quarter is usual."
            )

    def _reusing(self, reuse: Reuse) -> Model:
        """A checkpoint of format 1 is of a fit without patterns."""
        model = super()._reusing(reuse)
        is_open = is_auto(self.patterns) and has_first_format(reuse.checkpoint)
        return with_settings(model, patterns=False) if is_open else model

    def _conditioning(self, observed: ObservedSites) -> Conditioning:
        if self.far_neighbors:
            return NearAndFar(observed, self.neighbors, self.far_neighbors)
        return Conditioning(observed, self.neighbors)
