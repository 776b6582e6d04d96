"""What every model is: immutable settings, with the verbs `fit` and `sample`."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, cast

import bigspatial as bs
from bigspatial.aliases import Background, Covariates, PathLike, Source
from bigspatial.covariance.kernels import (
    Kernel,
    Matern,
    Parameter,
    SpaceTime,
    describe_settings,
    has_time,
)
from bigspatial.docstrings import sharing
from bigspatial.engine.checkpoints import has_first_format
from bigspatial.errors import Notes
from bigspatial.fit.fit import Fit, Posterior, fit_observations, start_of
from bigspatial.fit.options import FitOptions
from bigspatial.fit.variables import is_in_time, open_data, read_observations
from bigspatial.inference.chains import Schedule
from bigspatial.io.read.observations import read
from bigspatial.markup import settings_card
from bigspatial.solvers.arguments import (
    check_choice,
    check_count,
    check_domain,
    check_transform,
    is_auto,
    with_settings,
)
from bigspatial.solvers.features import Feature, require
from bigspatial.solvers.interface import Reuse, Solver
from bigspatial.solvers.observations import Roles
from bigspatial.solvers.trends import TRENDS

if TYPE_CHECKING:
    from bigspatial.io.read.domain import Domain
    from bigspatial.models.conditional import ConditionalModel
    from bigspatial.solvers.neighbor_graph import NeighborGraph

# A store names its model, which must be one of these: nothing is imported because a file says so.
MODELS_BY_NAME: dict[str, type["Model"]] = {}

_JUDGE_NEIGHBORS = 20


class Model(ABC):
    """A model is a frozen dataclass of its settings, which names the `Solver` that fits it.

    One that has no setting for any of these behaves as if it had been left at the value here.
    """

    kernel: Any = None
    domain: "Domain | None" = None
    nugget: Parameter | None = None
    trend: str = "constant"
    transform: str | Mapping[str, str | None] | None = None
    family: str = "gaussian"
    varying: Sequence[str] | Mapping[str, Kernel | None] = ()
    dynamic: bool = False
    patterns: bool | str = False

    _needs_domain: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        MODELS_BY_NAME.setdefault(cls.__name__, cls)

    def __post_init__(self) -> None:
        check_choice("trend", self.trend, TRENDS)
        check_transform(self.transform)
        if isinstance(self.transform, Mapping):
            object.__setattr__(self, "transform", dict(self.transform))
        check_domain(self.domain)

    def __repr__(self) -> str:
        return describe_settings(self)

    def _repr_html_(self) -> str:
        return settings_card(self)

    @abstractmethod
    def solver(self, variables: int = 1) -> type[Solver]:
        """The family that fits it to so many variables. Its `supports` are what the fit can do."""

    @sharing(read)
    def fit(
        self,
        data: Source,
        value: str | Sequence[str] | None = None,
        *,
        covariates: Covariates = (),
        error: str | Mapping[str, str] | None = None,
        scale_error: bool = False,
        variable: str | None = None,
        trials: str | None = None,
        exposure: str | None = None,
        sensor: str | None = None,
        shared_error: str | None = None,
        footprint: str | None = None,
        average: float | str | Sequence[float | str] | None = None,
        background: Background | None = None,
        outliers: float | str | None = None,
        circular: float | str | None = "auto",
        vector: bool | str | None = "auto",
        start: Fit | None = None,
        checkpoint: PathLike | None = None,
        neighbor_graph: "NeighborGraph | PathLike | None" = None,
        **reading: Any,
    ) -> Fit:
        """Estimate the model's parameters from data, by maximum likelihood.

        Parameters that the model gives as numbers stay fixed. An argument that a model does not
        support is refused with a `DataError`; the manual's "Choosing a model" has a table.

        Parameters
        ----------
        data : path, URL, list, DataFrame, Dataset or DataArray
            The observations: files or a glob, a table, or an xarray object that holds points, a
            grid, a cube or a swath. It may be anything that `bs.read` takes.
        value : str or list of str, optional
            The variable to model. It may be left out if there is only one. With a list, the
            variables are modelled jointly, and each may be missing wherever it was not measured.
        covariates : str, dict or list, optional
            What the mean depends on. A name, such as ``"elevation"``, is a variable of the data,
            which the targets must have too. A dict such as ``{"elevation": "dem.tif"}`` gives a
            raster on any grid, which is sampled at both. A list may mix them. Numbers get one
            slope. Text, categoricals, CF flags and `bs.Classes` get a level for each class, and a
            `bs.Smooth` gets a curve. `bs.PerVariable` gives each of several values its own.
        error : str or dict, optional
            A variable that holds each observation's known standard deviation, in the value's units.
            Its square adds to the nugget. For several values, give a dict from their names.
        scale_error : bool
            Estimate ``error_scale``, a multiplier of `error`. Use it where the stated errors rank
            the observations well, but may all be too small or too large.
        variable : str, optional
            For a `GraphicalGP` of a long table: the column that says which variable each row holds.
            `value` is then the one column of numbers. For a cube, it is the dimension whose layers
            are the variables.
        trials : str, optional
            For binomial counts: the variable that holds the number of trials. By default it is 1.
        exposure : str, optional
            For Poisson or negative binomial counts: the variable that holds the area or time over
            which each was counted. By default it is 1.
        sensor : str, optional
            A variable that names each observation's instrument, of up to 32. Each gets its own
            nugget, and an offset from the reference, which is the one whose name sorts first.
            Predictions are of what the reference would read. For granules, ``"platform"`` is the
            instrument that each file names.
        shared_error : str, optional
            A variable whose groups, up to 5,000, each share one random error, as the pixels of an
            overpass do. Without it, the sd of an area's mean can be far too small. ``"granule"`` is
            each observation's file.
        footprint : str, optional
            For an `FGP`: a column of the polygons that the observations average over, or a variable
            that holds the widths of squares around them. A missing polygon or a width of 0 is a
            point.
        average : length or (length, duration), optional
            Merge the observations in cells of this size, such as ``"5km"``, which makes dense
            swaths quicker to fit. In time a cell lasts an hour, or as long as in ``("5km", "3h")``.
        background : raster or dict, optional
            A first guess, such as a climatology, as a file or a DataArray. It is taken off before
            the fit and added back afterwards, so wide gaps return to it, and results gain
            ``<value>_anomaly``. Under ``transform="log"`` it divides and multiplies instead, and
            must be positive. For several values, give a dict from their names.
        outliers : float or "auto", optional
            A number, often 4, rejects the observations that are more than so many sds from what the
            others predict. "auto" rejects only gross errors: a few values that lie far beyond all
            the rest, and that their neighbours do not confirm. By default all are kept.
            `Fit.rejected` lists the rejected ones.
        circular : float, "auto" or None
            The period of an angle, such as 360, or 24 for an hour of the day. The results are then
            circular too. "auto" recognises a direction by a name such as ``wind_direction``, and
            None fits plain numbers.
        vector : True, "auto" or None
            True fits two values, east first, as the components of one vector, which stays right
            across a pole. "auto" recognises names such as ``eastward_wind`` or ``u10``, and None
            fits two plain values.
        start : Fit, optional
            An earlier fit of the same kind of model, whose estimates the search starts from. Its
            kernel and trend are taken over, where the model leaves them open. One with another
            transform is ignored, with a warning.
        checkpoint : str or path, optional
            A folder in which to save progress. After an interruption, the same call on the same
            data resumes from it, and reaches the same result.
        neighbor_graph : NeighborGraph or path, optional
            The `Fit.neighbor_graph` of an earlier fit on the same sites and barriers, which saves
            searching for neighbours again.
        **reading
            How to read the data: the other parameters below.

        Returns
        -------
        Fit
            Print it for the estimates, and for all that was dropped, merged or chosen.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5))
        >>> fit = model.fit(bs.samples.stations(), "salinity", error="salinity_sd")
        >>> fit.converged
        True
        >>> list(fit.params)
        ['variance', 'range', 'nu', 'nugget', 'beta']

        With a raster as a covariate:

        >>> height = bs.samples.terrain()["elevation"]
        >>> fit = model.fit(bs.samples.soils(), "nickel", covariates={"height": height})
        >>> list(fit.params["beta"].index)
        ['intercept', 'height']

        Other Parameters
        ----------------
        censored : {"bound", "half", "limit", "drop"}
            What a value beyond a detection limit, such as ``<0.01``, becomes. "bound" enters it in
            the likelihood as somewhere below 0.01. That is the default for an `NNGP` or a `BORAGP`
            of Gaussian values, which then becomes a latent model. Other models take "half" the
            limit, which gives intervals that are too narrow. "limit" takes the limit itself, and
            "drop" leaves the value out.
        coords, crs, time, quality, region, period, distance, select, skip_bad, sheet, date_order
        decimal, encoding, time_units, depth, detection_limit, detection_flag

        Notes
        -----
        A fit needs three distinct sites. Values that are all equal give that constant, with a
        warning. Observations at one site are replicates, whose scatter informs the nugget.

        A field whose range is too short to reach the next site cannot be told from noise, so a weak
        prior gives such variance to the nugget. A range that is longer than the data's extent is
        poorly known, and the summary says so. An estimated nugget is at least 1e-9 of the data's
        variance. A fixed one may be 0. If a matrix is then singular, the least jitter that works is
        added, from 1e-12 of the variance, and the summary reports it.

        The manual's reference has more under :ref:`rasters`, :ref:`sensors and replicates`,
        :ref:`outliers`, :ref:`directions and vectors` and :ref:`depth`.
        """
        options = FitOptions.of(
            self,
            reading,
            covariates=covariates,
            error=error,
            scale_error=scale_error,
            variable=variable,
            trials=trials,
            exposure=exposure,
            sensor=sensor,
            shared_error=shared_error,
            footprint=footprint,
            average=average,
            background=background,
            outliers=outliers,
            circular=circular,
            vector=vector,
            reuse=Reuse(start_of(start), checkpoint, neighbor_graph),
        )
        return self._fitted(data, value, options, None)

    @sharing(fit)
    def sample(
        self,
        data: Source,
        value: str | Sequence[str] | None = None,
        *,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int | None = None,
        sampler: str = "auto",
        conjugate: bool = False,
        beta_prior: object = None,
        covariates: Covariates = (),
        error: str | Mapping[str, str] | None = None,
        scale_error: bool = False,
        variable: str | None = None,
        trials: str | None = None,
        exposure: str | None = None,
        sensor: str | None = None,
        shared_error: str | None = None,
        footprint: str | None = None,
        average: float | str | Sequence[float | str] | None = None,
        background: Background | None = None,
        outliers: float | str | None = None,
        circular: float | str | None = "auto",
        vector: bool | str | None = "auto",
        start: Fit | None = None,
        checkpoint: PathLike | None = None,
        neighbor_graph: "NeighborGraph | PathLike | None" = None,
        **reading: Any,
    ) -> Posterior:
        """Draw the model's parameters from their posterior, by Markov chain Monte Carlo.

        Unlike `model.fit`, its predictions include the uncertainty of the covariance parameters,
        which matters most with few observations. A parameter that the model gives as a frozen
        `scipy.stats` distribution has that prior, and one left as None has a weak prior scaled to
        the data. If the model leaves its kernel or trend open, the likelihood chooses those first.
        Ctrl-C after the warm-up returns the draws so far, with a warning.

        Parameters
        ----------
        data, value
        draws : int
            How many steps each chain keeps.
        warmup : int
            How many steps each chain takes first, to tune itself. They are not kept.
        chains : int
            How many chains to run, side by side. R-hat compares them.
        seed : int, optional
            One seed gives the same draws on any number of workers. By default it is 0 with a
            checkpoint, and is otherwise fresh.
        sampler : {"auto", "chromatic", "block", "collapsed"}
            For a latent model, how the field is updated. "chromatic" updates many sites at a time,
            and serves any size. "block" draws the whole field at once, and "collapsed" also
            integrates it out when it updates the parameters; both need a sparse Cholesky factor.
            "auto" takes "chromatic", or "collapsed" for a small problem with a smooth field.
        conjugate : bool
            Hold the correlation parameters, and the nugget's ratio to the variance, at their
            likelihood estimates. The variance is then inverse gamma and the coefficients are
            normal, so the draws are exact, independent and nearly free. It takes one kernel, and no
            known errors, sensors, shared errors or `beta_prior`. The variance's prior is a
            ``stats.invgamma``: by default with shape 2, and the values' variance about their trend
            as its scale.
        beta_prior : distribution or dict, optional
            A normal prior on the mean's coefficients, in the units of ``params["beta"]``.
            ``stats.norm(0, 10)`` is for each, the intercept too. A dict such as
            ``{"elevation": stats.norm(-0.0065, 0.001)}`` is for those named, and ``"Cd.elevation"``
            names one of several values'. A ``stats.multivariate_normal`` is for all, in the order
            of ``params``. In a dynamic model it is for the first time. A Graphical GP's latent
            sampler takes none that links two variables.
        covariates, error, scale_error, variable, trials, exposure, sensor, shared_error, footprint
        average, background, outliers, circular, vector, start, neighbor_graph
        checkpoint : str or path, optional
            A folder in which the chains are saved every 5 seconds. The same call resumes to the
            same draws, and a call with more `draws` extends them.
        **reading
            How to read the data: the other parameters below.

        Returns
        -------
        Posterior
            It is a `Fit` whose `params` are medians, with the draws in `Posterior.trace`.

        Warns
        -----
        ConvergenceWarning
            Unless every R-hat is under 1.05, and every effective sample size is at least 100.

        Examples
        --------
        >>> import bigspatial as bs
        >>> from scipy import stats
        >>> kernel = bs.Matern(nu=0.5, range=stats.lognorm(0.5, scale=2))
        >>> model = bs.NNGP(kernel, nugget=4.0, neighbors=5)
        >>> posterior = model.sample(bs.samples.soils(), "nickel", draws=500, chains=2, seed=1)
        >>> posterior.trace["range"].shape
        (2, 500)

        Other Parameters
        ----------------
        coords, crs, time, quality, region, period, distance, select, skip_bad, sheet, date_order
        decimal, censored, encoding, time_units, depth, detection_limit, detection_flag
        """
        if seed is None:  # A run that can be resumed needs the same seed each time.
            seed = secrets.randbits(31) if checkpoint is None else 0
        for name, count, least in (
            ("draws", draws, 1),
            ("chains", chains, 1),
            ("warmup", warmup, 0),
            ("seed", seed, 0),
        ):
            check_count(name, count, least)
        check_choice("sampler", sampler, ("auto", "chromatic", "block", "collapsed"))
        counts = int(draws), int(warmup), int(chains), int(seed)
        schedule = Schedule(*counts, sampler, conjugate, beta_prior)
        options = FitOptions.of(
            self,
            reading,
            covariates=covariates,
            error=error,
            scale_error=scale_error,
            variable=variable,
            trials=trials,
            exposure=exposure,
            sensor=sensor,
            shared_error=shared_error,
            footprint=footprint,
            average=average,
            background=background,
            outliers=outliers,
            circular=circular,
            vector=vector,
            reuse=Reuse(start_of(start), checkpoint, neighbor_graph),
        )
        return cast(Posterior, self._fitted(data, value, options, schedule))

    def _fitted(
        self,
        data: Source,
        value: str | Sequence[str] | None,
        options: FitOptions,
        schedule: Schedule | None,
    ) -> Fit:
        with Notes():
            is_conjugate = schedule is not None and schedule.conjugate
            opened = open_data(self, data, value, options, "conjugate=True" * is_conjugate)
            if schedule is not None:
                asked = [Feature.CONJUGATE] * schedule.conjugate + [Feature.SAMPLER] * (
                    schedule.sampler != "auto"
                )
                asked += [Feature.BETA_PRIOR] * (schedule.beta_prior is not None)
                require(self, len(opened.values), Feature.SAMPLE, *asked)
            timed = is_in_time(self, opened, options.reuse.start)
            return fit_observations(
                self, read_observations(opened, options, timed), options, schedule
            )

    def _values(
        self, value: str | Sequence[str] | None, roles: Roles
    ) -> str | Sequence[str] | None:
        """The names of the values, where the model itself can tell them."""
        return value

    def _for_saving(self) -> "Model":
        """Without any setting that is too large for a store's header."""
        return self

    def _reusing(self, reuse: Reuse) -> "Model":
        """With any setting that a stored graph or checkpoint decides."""
        is_open = is_auto(self.transform) and has_first_format(reuse.checkpoint)
        return with_settings(self, transform=None) if is_open else self

    def _trend_judge(self) -> "Model":
        """The model whose likelihood settles `trend="auto"`."""
        return self

    def _outlier_judge(self, timed: bool, **settings: Any) -> "ConditionalModel":
        """The response model that screens for `outliers=`, with this one's barriers and mean."""
        kernel = settings.pop("kernel", Matern())
        kernel = SpaceTime(kernel) if timed and not has_time(kernel) else kernel
        settings |= {
            "trend": self.trend,
            "transform": self.transform,
            "neighbors": _JUDGE_NEIGHBORS,
        }
        if self.domain is None:
            return bs.NNGP(kernel, **settings)
        return bs.BORAGP(kernel, domain=self.domain, **settings)
