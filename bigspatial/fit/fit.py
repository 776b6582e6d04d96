"""`Fit` and `Posterior`: what can be asked of any fitted model."""

import math
import os
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.aliases import Depths, Mask, Offsets, Source, Time, Times, Where
from bigspatial.arrays import FloatArray
from bigspatial.docstrings import sharing
from bigspatial.engine.simulation import Draws
from bigspatial.errors import DataError, Notes, kind_of, warn
from bigspatial.fit.attributes import joined
from bigspatial.fit.censoring import fit_for_bounds
from bigspatial.fit.components import Components, components_of
from bigspatial.fit.effects import effect_of
from bigspatial.fit.error_scale import identified, with_scaled_errors
from bigspatial.fit.fitted import FittedModel
from bigspatial.fit.mean_profile import with_mean_profile
from bigspatial.fit.options import FitOptions
from bigspatial.fit.prediction import (
    FittedVariable,
    drawn_together,
    draws_by_level,
    levels_together,
)
from bigspatial.fit.preparation import prepare
from bigspatial.fit.sea_bed import above_sea_bed
from bigspatial.fit.steps import Steps
from bigspatial.fit.trend_choice import with_chosen_trend
from bigspatial.fit.vectors import needs_components, resolved
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.inference.chains import Schedule
from bigspatial.io.read.targets import as_targets
from bigspatial.linalg.dense import singular_as_error
from bigspatial.solvers.arguments import check_count, check_names, transform_of, with_settings
from bigspatial.solvers.features import Feature, require
from bigspatial.solvers.interface import Field, Reuse, SampledField
from bigspatial.solvers.observations import Observations
from bigspatial.solvers.summary import Params
from bigspatial.space.coordinates import axis_names
from bigspatial.space.levels import DepthLevels
from bigspatial.space.stacks import at_time

if TYPE_CHECKING:
    from bigspatial.models.model import Model
    from bigspatial.plot.fits import FitPlots
    from bigspatial.solvers.neighbor_graph import NeighborGraph

_OWN_LABELS = ("value", "attrs", "error", "circular")  # A vector's others are its components'.


class Fit:
    """A model that has been fitted to data, which predicts, draws and describes itself.

    `model.fit` and `bs.load` return one. Print it to see its `Fit.summary`.

    Examples
    --------
    >>> import bigspatial as bs
    >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
    >>> mapped = fit.predict(fit.grid(0.25))
    >>> list(mapped.data_vars)
    ['nickel', 'nickel_sd']
    """

    def __init__(self, field: Field, steps: Steps) -> None:
        self._field, self._steps = field, steps
        self._variables = [FittedVariable(field, steps, i) for i in range(len(field.labels))]

    @property
    def params(self) -> Params:
        """The estimates, and the fixed parameters, as a dict by name.

        ``beta`` is a pandas Series of the mean's coefficients: the intercept, the covariates, and
        then a linear trend's slopes. All are on the scale of any transform or link. The parts of a
        sum of kernels have prefixes, as in ``k1.range``, and so do several values, as in
        ``Cd.range``.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> round(fit.params["range"], 1), round(fit.params["beta"]["intercept"])
        (1.6, 21)
        """
        return self._field.params

    @property
    def standard_errors(self) -> Params:
        """The standard errors of the estimates, as a dict with the keys of `Fit.params`.

        Fixed parameters are left out, and an estimate at a bound has NaN. A posterior's are its
        standard deviations.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> list(fit.standard_errors)
        ['variance', 'range', 'nugget', 'beta']
        """
        return self._field.standard_errors

    @property
    def converged(self) -> bool:
        """Whether the search reached the maximum of the likelihood.

        For a posterior: whether every R-hat is under 1.05, with at least 100 effective draws.
        """
        return self._field.converged

    @property
    def model(self) -> "Model":
        """The model, with its kernel, its noise and its kind of trend fixed as fitted.

        Fitting it to new data estimates only the mean's coefficients, which is quick, and keeps a
        series of maps consistent. It does not hold a `background`, so give that again. The model of
        a direction or a vector is not fixed, since each component has its own covariance.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> again = fit.model.fit(bs.samples.soils().head(100), "nickel")
        >>> again.params["range"] == fit.params["range"]
        True
        """
        return self._field.fixed_model()

    @property
    def rejected(self) -> pd.DataFrame:
        """The observations that `outliers` left out, as a DataFrame.

        It gives each one's variable, its row in the data, its place and its score.

        Examples
        --------
        >>> import bigspatial as bs
        >>> soils = bs.samples.soils()
        >>> soils.loc[7, "nickel"] = 120
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):
        ...     fit = bs.NNGP(bs.Matern(nu=0.5)).fit(soils, "nickel", outliers=6)
        >>> fit.rejected["row"].tolist()
        [7]
        """
        labels = self._field.labels[0]
        return self._steps.rejected_table(labels.space, labels.depth)

    def summary(self) -> str:
        """Describe the fit in words and tables.

        Returns
        -------
        str
            The estimates with their standard errors, whether the fit converged, and all that was
            dropped, merged or chosen. A posterior's has medians, 95% intervals, R-hat, effective
            sample sizes and the priors.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> print(fit.summary())
        NNGP(...) fitted to nickel
        250 observations at 250 sites on a plane
        ...
        """
        return self._field.summary().text()

    def log_likelihood(self, **overrides: Any) -> float:
        """Compute the log-likelihood, at the estimates or at other values.

        Parameters
        ----------
        **overrides
            Values to use in place of those in `Fit.params`. A range may be a length such as
            ``"10km"``. Unless ``beta`` is among them, it is estimated again for the others. The
            neighbours stay as they were fitted.

        Returns
        -------
        float
            The log-density of the values, after any transform.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> fit.log_likelihood() > fit.log_likelihood(range=5.0)
        True
        """
        with singular_as_error():
            return self._field.log_likelihood(overrides)

    def covariance(self) -> FloatArray:
        """Compute the covariance matrix that the model implies among the observations.

        It is for checks on small data, and is refused above 5,000 observations.

        Returns
        -------
        numpy.ndarray
            Of shape (n, n), in the order of the rows that were kept, with the noise included. For
            counts it is the covariance of the linear predictor.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> fit.covariance().shape
        (250, 250)
        """
        if (count := self._field.count) > DENSE_LIMIT:
            raise DataError(
                f"A dense covariance is for checks on at most {DENSE_LIMIT:,} observations, but "
                f"there are {count:,}. Fit a subset."
            )
        with singular_as_error():
            return self._field.covariance()

    def grid(
        self, resolution: float | str | None = None, *, bounds: Sequence[float] | None = None
    ) -> xr.Dataset:
        """Make an empty grid over the observations, to predict on.

        Parameters
        ----------
        resolution : float or str, optional
            The side of a cell: a number in the units of the axes, or a length such as ``"10km"`` or
            ``"0.25deg"``. By default it is about the spacing of the observations.
        bounds : (west, south, east, north), optional
            What to cover instead of the observations, in the fit's coordinates.

        Returns
        -------
        xarray.Dataset
            Two axes of cell centres. For another CRS, use `bs.grid`.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> dict(fit.grid(0.5, bounds=(0, 0, 10, 5)).sizes)
        {'y': 10, 'x': 20}
        """
        labels, values = self._field.labels[0], [one.value for one in self._field.labels]
        clash = next(
            (name for name in values if name in (*labels.space.names, *labels.coords)), values[0]
        )
        names = zip(labels.space.names, axis_names(labels.space, labels.coords, clash), strict=True)
        return self._field.grid(resolution, bounds).rename(dict(names))

    def predict(
        self,
        where: Where,
        *,
        noise: bool = False,
        interval: float | None = None,
        neighbors: int | None = None,
        statistic: str = "mean",
        threshold: float | Mapping[str, float] | None = None,
        limits: tuple[float | None, float | None] | None = None,
        mask: Mask | None = None,
        times: Times | None = None,
        window: Offsets | None = None,
        depths: Depths | None = None,
        bathymetry: Source | None = None,
        variables: str | Sequence[str] | None = None,
        coords: Sequence[str] | None = None,
        crs: object = None,
    ) -> xr.Dataset:
        """Predict the value and its standard deviation on a grid, at points or over polygons.

        Parameters
        ----------
        where : grid, table, array, polygons or path
            The targets: a grid such as `Fit.grid` gives, a cube, a swath, a table of sites, an
            array of shape (k, 2) with east first, or a file of any of these. Polygons give the mean
            over each one's area.
        noise : bool
            False predicts the noise-free field. True predicts a new measurement, so the sd includes
            the nugget.
        interval : float, optional
            A probability, such as 0.95. It adds the interval's bounds, ``<value>_lower`` and
            ``<value>_upper``.
        neighbors : int, optional
            How many observations each target is predicted from. By default it is twice the model's
            `neighbors`.
        statistic : {"mean", "median"}
            What ``<value>`` holds. The two differ under a transform or limits.
        threshold : float or dict, optional
            A level. It adds ``<value>_exceedance``, the probability of being above that level. A
            dict gives some of several variables a level each, as in ``{"cadmium": 0.8}``.
        limits : (low, high), optional
            The possible range, such as ``(0, None)``. Any probability beyond a limit is moved onto
            it. So bounds and draws may be on a limit, the mean stays inside, and the sd shrinks
            near one.
        mask : "land", "ocean", polygons or raster, optional
            Where to leave targets empty. "ocean" includes lakes. It may be anything that
            `bs.Domain` takes as barriers, and may change with time. Polygons are averaged over
            their unmasked part. Unlike a barrier, a mask blocks no correlation and drops no
            observation.
        times : time or list of times, optional
            For a fit in time: the instants to predict at, up to 100,000, which add a dimension
            ``time``. By default each target is predicted at its own time.
        window : pair of durations, optional
            For a fit in time: the data that each time may use, as offsets from it, such as
            ``("-5D", "0D")``. Both ends are included, and either may be None. For daily maps at
            noon, ``("-5D", "12h")`` takes in the whole day.
        depths : float or list of floats, optional
            For a fit with `depth`: the levels to predict at, which add a dimension. By default each
            target is predicted at its own depth. One beyond the data's depths gets a warning.
        bathymetry : raster, optional
            For a fit with `depth`: the sea bed or the ground, as a file or a DataArray. Targets
            under it, or where it has no value, are left empty. It may hold depths or elevations.
            Stated units of length are converted, and a dbar counts as a metre.
        variables : str or list of str, optional
            Of a fit of several variables, those to predict. By default, all.
        coords : pair of str, optional
            The names of the targets' coordinates, east first, if they are not recognised.
        crs : optional
            The targets' reference system, if they do not declare it and it is not the fit's.

        Returns
        -------
        xarray.Dataset
            ``<value>`` and ``<value>_sd``, shaped like `where`, in the value's original units. It
            is lazy for a grid, and for over a million other targets that are not in memory.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> found = fit.predict([[2.0, 3.0], [8.0, 6.0]], interval=0.95, threshold=25)
        >>> found.to_pandas().round(1).T
        point                 0     1
        nickel             19.8  14.3
        nickel_sd           2.7   3.1
        nickel_lower       14.4   8.3
        nickel_upper       25.1  20.4
        nickel_exceedance   0.0   0.0
        x                   2.0   8.0
        y                   3.0   6.0

        The mean over an area is surer than any point in it:

        >>> import shapely
        >>> round(fit.predict(shapely.box(1, 2, 3, 4))["nickel_sd"].item(), 1)
        0.8

        Notes
        -----
        A target's result depends on the fit and that target alone. The sd includes the uncertainty
        of the mean's coefficients. It includes that of the covariance parameters only in a
        `Posterior`.

        Under a transform, a prediction is a Gaussian on the transformed scale, which is carried
        back to the original units and cut at any limits. The mean, sd, bounds, exceedance and draws
        all describe that one distribution. So under "sqrt" a dry place has a chance of exactly no
        rain, and a lower bound of 0, while its mean is a little above 0.

        With a `window`, each time gets its own neighbours and coefficients of the mean, at the cost
        of about one likelihood, for up to 5,000 times. If the model is fixed, a map then owes
        nothing to data outside its window; with barriers, that needs a domain whose `tolerance` is
        given. A window of under three sites gives an empty map and a warning, and one of under 60
        days takes a constant in place of a seasonal trend. A `Posterior` takes no window.

        The manual's reference has more under :ref:`targets`.
        """
        with Notes(), singular_as_error():
            first, blanks = self._variables[0], above_sea_bed(mask, bathymetry, self._field)

            def predicted(level: Where) -> xr.Dataset:
                results = []
                for one in self._chosen(variables):
                    marginals = one.marginals(noise, interval, statistic, threshold)
                    targets = one.targets(level, coords, crs, times, may_be_lazy=window is None)
                    finish = one.finish(targets, limits, blanks)
                    results.append(one.predict(finish, marginals, neighbors, window=window))
                return joined(results)

            return first.by_level(first.levels(first.opened(where), depths, coords, crs), predicted)

    @sharing(predict)
    def simulate(
        self,
        where: Where,
        *,
        draws: int = 1,
        seed: int | None = None,
        limits: tuple[float | None, float | None] | None = None,
        mask: Mask | None = None,
        times: Times | None = None,
        depths: Depths | None = None,
        bathymetry: Source | None = None,
        variables: str | Sequence[str] | None = None,
        coords: Sequence[str] | None = None,
        crs: object = None,
    ) -> xr.Dataset:
        """Draw possible maps of the noise-free field, given the data.

        These are conditional simulations. Use them for the uncertainty of anything that depends on
        many targets at once, such as a peak or an area above a level: compute it in each draw.
        Draws are joint across targets, variables, times and levels.

        Parameters
        ----------
        where
        draws : int
            How many to draw.
        seed : int, optional
            One seed gives the same draws on any number of workers. By default it is fresh, and is
            recorded in the result's attributes.
        limits, mask, times, depths, bathymetry, variables, coords, crs

        Returns
        -------
        xarray.Dataset
            ``<value>``, shaped like `where` with a further dimension, ``draw``. It is lazy for a
            grid of one time and level. Other targets are drawn in one task, and may be at most two
            million in all.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> draws = fit.simulate(fit.grid(0.5), draws=50, seed=1)["nickel"]
        >>> peaks = draws.max(["x", "y"])
        >>> peaks.shape
        (50,)
        """
        check_count("draws", draws)
        seed = secrets.randbits(31) if seed is None else seed
        check_count("seed", seed, least=0)
        with Notes(), singular_as_error():
            first, chosen = self._variables[0], self._chosen(variables)
            levels = first.levels(first.opened(where), depths, coords, crs)
            each = levels.targets if isinstance(levels, DepthLevels) else [levels]
            mask = above_sea_bed(mask, bathymetry, self._field)
            finishes = {
                one.index: [
                    one.finish(one.targets(level, coords, crs, times), limits, mask)
                    for level in each
                ]
                for one in chosen
            }
            layers = {index: [one.targets for one in own] for index, own in finishes.items()}
            targets = {
                index: levels_together(own) if len(each) > 1 else drawn_together(own[0])
                for index, own in layers.items()
            }
            transforms = tuple(
                finishes[one.index][0].held(one.transform) if one in chosen else one.transform
                for one in self._variables
            )
            drawn = self._field.simulate(
                targets, Draws(range(draws), int(seed) % 2**64, transforms)
            )
            parts = {
                index: draws_by_level(drawn[index], own) if len(each) > 1 else [drawn[index]]
                for index, own in layers.items()
            }
            results = [
                joined(
                    [
                        one.labelled_draws(finishes[one.index][k], parts[one.index][k], int(seed))
                        for one in chosen
                    ]
                )
                for k in range(len(each))
            ]
            return first.stacked(levels, results) if isinstance(levels, DepthLevels) else results[0]

    def correlation(
        self,
        site: Sequence[float],
        where: Where | None = None,
        *,
        time: Time | None = None,
        variable: str | None = None,
    ) -> xr.DataArray:
        """Map the model's correlation between one site and other places.

        It shows the range, any anisotropy, and what barriers do, before any data are seen.

        Parameters
        ----------
        site : pair of floats
            In the fit's coordinates, east first.
        where : grid or table, optional
            The other places. By default it is `Fit.grid`.
        time : optional
            For a fit in time: the time of both. By default it is the last one observed. In a fit in
            depth, both are halfway down the observations.
        variable : str, optional
            Of several, the one to show, taken alone. By default it is the first.

        Returns
        -------
        xarray.DataArray
            The covariance with the site, over the variance there. With barriers it can pass 1. It
            needs the whole neighbour graph, so an NNGP, a BORA-GP or a visGP of over two million
            sites refuses it.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> fit.correlation((5, 4), [[5, 4], [5.5, 4], [8, 4]]).values.round(1)
        array([1. , 0.7, 0.2])
        """
        own, field = self._chosen(variable)[0], self._field
        space, width = own.labels.space, own.labels.width
        day = 0.0 if own.labels.clock is None else field.time_span()[1]
        day = day if time is None else own.days(time)[0]

        def placed(targets: Any) -> Any:
            if own.labels.depth is not None:
                targets.depths = float(np.mean(field.depth_span()))
            return at_time(targets, width, day)

        at = placed(as_targets(np.reshape(site, (1, -1)), space)).positions
        if not np.isfinite(at).all() or fitted_model(self).blocked(at).any():
            raise DataError(f"The site {site!r} is not in the domain. Choose one off the barriers.")
        where = self.grid() if where is None else where
        targets = placed(as_targets(where, space, coords=own.labels.coords))
        with singular_as_error():
            result = targets.wrap({"correlation": field.correlation(own.index, at, targets)})
        name = "correlation with the field at ({:g}, {:g})".format(*np.ravel(site))
        return result["correlation"].assign_attrs(long_name=name, units="1")

    def local_parameters(self, where: Where | None = None) -> xr.Dataset:
        """Map the variance and the nugget, which differ from place to place under `uneven`.

        Parameters
        ----------
        where : grid or table, optional
            By default it is a coarse grid over the observations.

        Returns
        -------
        xarray.Dataset
            ``variance`` and ``nugget``, shaped like `where`.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=1.5), neighbors=10, uneven=True)
        >>> list(model.fit(bs.samples.scene(width=48), "sst").local_parameters().data_vars)
        ['variance', 'nugget']
        """
        field, labels = self._supporting(Feature.LOCAL_PARAMETERS), self._field.labels[0]
        where = self.grid(field.coarse_resolution()) if where is None else where
        return field.local_parameters(as_targets(where, labels.space, coords=labels.coords))

    @sharing(predict)
    def coefficients(
        self,
        where: Where,
        *,
        interval: float | None = None,
        times: Times | None = None,
        depths: Depths | None = None,
        coords: Sequence[str] | None = None,
        crs: object = None,
    ) -> xr.Dataset:
        """Map the intercept and the slopes of a model whose coefficients vary in space.

        Parameters
        ----------
        where : grid, table, array or path
            The targets. They need no covariates.
        interval, times, depths, coords, crs

        Returns
        -------
        xarray.Dataset
            ``intercept``, which is the field where the covariates are zero, and the slope on each
            of the model's `varying` covariates, with their sds. They are on the scale of the link
            or the transform.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5, range=2), varying=["zinc"], neighbors=8)
        >>> fit = model.fit(bs.samples.soils().head(80), "nickel")
        >>> list(fit.coefficients([[5, 4]]).data_vars)
        ['intercept', 'intercept_sd', 'zinc', 'zinc_sd']
        """
        each = (
            Fit(one, self._steps) for one in self._supporting(Feature.COEFFICIENTS).coefficients()
        )
        return joined(
            [
                one.predict(
                    where, interval=interval, times=times, depths=depths, coords=coords, crs=crs
                )
                for one in each
            ]
        )

    @sharing(predict)
    def factors(
        self,
        where: Where,
        *,
        interval: float | None = None,
        coords: Sequence[str] | None = None,
        crs: object = None,
    ) -> xr.Dataset:
        """Map the unmeasured factors of a `GraphicalGP` that has them.

        Parameters
        ----------
        where : grid, table, array or path
            The targets. They need no covariates.
        interval, coords, crs

        Returns
        -------
        xarray.Dataset
            ``factor1``, ``factor1_sd``, and so on. Before any data are seen, each factor has a mean
            of 0 and an sd of 1.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.GraphicalGP(bs.Matern(nu=0.5), factors=1, transform="log")
        >>> fit = model.fit(bs.samples.soils().head(60), ["cadmium", "nickel", "zinc"])
        >>> list(fit.factors([[5, 4]]).data_vars)
        ['factor1', 'factor1_sd']
        """
        each = (Fit(one, Steps()) for one in self._supporting(Feature.FACTORS).factors())
        return joined(
            [one.predict(where, interval=interval, coords=coords, crs=crs) for one in each]
        )

    def effect(self, covariate: str | None = None, *, variable: str | None = None) -> pd.DataFrame:
        """Give what each class of a covariate, or a curve along it, adds to the mean.

        Parameters
        ----------
        covariate : str, optional
            A covariate of classes, or a `bs.Smooth`. By default it is the first such.
        variable : str, optional
            Of several values, the one whose mean it is. By default it is the first.

        Returns
        -------
        pandas.DataFrame
            ``effect`` and ``sd``, for each class or at steps along the covariate. They are about
            the effect's own average, and on the scale of the transform or the link. For classes, a
            last row, "(new)", is for any class that no observation has.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5))
        >>> fit = model.fit(bs.samples.soils(), "nickel", covariates="land_use")
        >>> list(fit.effect("land_use").index)
        ['arable', 'forest', 'meadow', '(new)']
        """
        return effect_of(self._field, self._chosen(variable)[0].index, covariate)

    @property
    def neighbor_graph(self) -> "NeighborGraph":
        """The sites that each site is conditioned on, as a `NeighborGraph`."""
        return self._supporting(Feature.NEIGHBOR_GRAPH).neighbor_graph()

    @property
    def graph(self) -> list[tuple[str, str]]:
        """The pairs of a `GraphicalGP`'s variables that an edge joins, as a list.

        Variables that are not joined are independent, given the rest. A posterior's pairs are those
        that are more likely than not, as far as the graph stays decomposable.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.GraphicalGP(bs.Matern(nu=0.5), transform="log")
        >>> model.fit(bs.samples.soils().head(80), ["nickel", "zinc"]).graph
        [('nickel', 'zinc')]
        """
        adjacent, names = self._supporting(Feature.GRAPH).graph()[0], self._field.vertices()
        return [(names[a], names[b]) for a, b in np.argwhere(np.triu(adjacent, 1))]

    @property
    def history(self) -> list[float]:
        """An `FGP`'s log-likelihood at the start and after each iteration, as a list."""
        return self._supporting(Feature.HISTORY).history()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the fit as one Zarr store, which `bs.load` opens.

        The store holds the observations, and any barriers, rasters and posterior draws, so it
        predicts without the source files.

        Parameters
        ----------
        path : str or path
            The store's name, such as ``"fit.zarr"``.
        overwrite : bool
            Replace an existing store, once the new one is whole.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> fit.save("nickel.zarr")
        >>> later = bs.load("nickel.zarr")
        """
        from bigspatial.fit.store import save_fit

        save_fit(self._field, self._steps, path, overwrite)

    @property
    def plot(self) -> "FitPlots":
        """The fit's plots. `fit.plot` alone, when called, draws the data, the mean and the sd.

        The maps are `fit.plot.data`, `fit.plot.mean`, `fit.plot.sd`, `fit.plot.vectors`,
        `fit.plot.correlation` and `fit.plot.neighbors`. The others are `fit.plot.variogram`,
        `fit.plot.effect`, `fit.plot.graph` and `fit.plot.trace`.
        """
        return import_module("bigspatial.plot.fits").plots_of(self)

    def report(
        self,
        path: str | os.PathLike[str] = "report.html",
        *,
        folds: int | str = 5,
        by: str | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Validate the fit, and write one web page that says how far to trust its map.

        It is the `Validation.report` of ``bs.validate(fit)``. The covariance is held as fitted,
        which flatters a model that has many parameters for its data. For a stricter test, use
        `bs.validate` with ``refit=True``.

        Parameters
        ----------
        path : str or path
            The page's name, which ends in .html.
        folds : int or "loo"
            How many folds to hide in turn, or "loo" to leave out one value at a time.
        by : {"random", "places", "blocks", "gaps"}, optional
            What each fold hides: random sites, whole places with all their times, square blocks, or
            copies of the data's own gaps. By default it hides squares as wide as the gaps in the
            map that `bs.fill` would make.
        overwrite : bool
            Replace an existing page.

        Returns
        -------
        pathlib.Path
            The page.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> fit.report("nickel.html", folds=2).name
        'nickel.html'
        """
        return import_module("bigspatial.report").report_on(self, path, folds, by, overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._field.summary().html()

    def _supporting(self, feature: Feature) -> Field:
        require(self._field.model, len(self._variables), feature)
        return self._field

    def _chosen(self, variables: str | Sequence[str] | None) -> list[FittedVariable]:
        by_name = {one.labels.value: one for one in self._variables}
        wanted = (
            [variables]
            if isinstance(variables, str)
            else [*(by_name if variables is None else variables)]
        )
        check_names("variables", wanted or [None], [*by_name])
        return [by_name[name] for name in dict.fromkeys(wanted)]


class Posterior(Fit):
    """A model's posterior given data: a `Fit` that holds many draws of the parameters.

    `model.sample` returns one. It has all the members of a `Fit`. Its `params` are medians, and its
    `log_likelihood`, `covariance` and `correlation` are taken there.

    `Fit.predict` and `Fit.simulate` average over the parameters. Unless the model is latent, a
    prediction is a mixture of the exact Gaussian predictions at 64 draws spread through the chains,
    and costs 64 times that of a fit. Intervals and exceedances are the mixture's own.

    Examples
    --------
    >>> import bigspatial as bs
    >>> model = bs.NNGP(bs.Matern(nu=0.5), neighbors=8)
    >>> posterior = model.sample(bs.samples.soils(), "nickel", conjugate=True, seed=1)
    >>> posterior.predict([[5, 4]], interval=0.95).to_dataframe().round()
           nickel  nickel_sd  nickel_lower  nickel_upper    x    y
    point
    0        29.0        4.0          22.0          35.0  5.0  4.0
    """

    _field: SampledField

    @property
    def trace(self) -> xr.Dataset:
        """The draws, as a Dataset with the keys of `Fit.params`, on (``chain``, ``draw``).

        ``beta`` has a further dimension, ``coefficient``. Where several values have different
        covariates, that of ``Cd.beta`` is ``Cd.coefficient``.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5), neighbors=8)
        >>> posterior = model.sample(bs.samples.soils(), "nickel", conjugate=True, seed=1)
        >>> posterior.trace["variance"].quantile([0.025, 0.975]).values.round(-1)
        array([60., 80.])
        """
        return self._field.trace()

    @property
    def edge_probabilities(self) -> pd.DataFrame:
        """For each pair of a `GraphicalGP`'s variables, the share of the draws that join them.

        It is a square DataFrame, with the variables' names on both sides.
        """
        names = self._supporting(Feature.GRAPH).vertices()
        return pd.DataFrame(self._field.edge_probabilities(), names, names)

    def dic(self) -> pd.Series:
        """Compute the deviance information criterion. Smaller is better.

        A response model's deviance has the field integrated out, with its plug-in value at the
        medians. Any other model's is given the field, so the two kinds cannot be compared.

        Returns
        -------
        pandas.Series
            ``dic`` and ``effective_parameters``.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5), neighbors=8)
        >>> posterior = model.sample(bs.samples.soils(), "nickel", conjugate=True, seed=1)
        >>> round(posterior.dic()["effective_parameters"])
        2
        """
        mean, plug_in = self._field.deviances()
        return pd.Series({"dic": 2 * mean - plug_in, "effective_parameters": mean - plug_in})

    def waic(self) -> pd.Series:
        """Compute Watanabe's information criterion, on the scale of a deviance. Smaller is better.

        It is given the field and any shared errors, so it can compare any of the models. It needs
        some noise: a nugget of 0 is refused.

        Returns
        -------
        pandas.Series
            ``waic`` and ``effective_parameters``.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5), neighbors=8)
        >>> posterior = model.sample(bs.samples.soils(), "nickel", conjugate=True, seed=1)
        >>> list(posterior.waic().index)
        ['waic', 'effective_parameters']
        """
        predictive, penalty = self._field.criteria()[2:4]
        if math.isnan(penalty):
            raise DataError(
                "WAIC takes each observation's density given the field, and one with no noise has "
                "none. Let the nugget be estimated, or compare by cross_validate."
            )
        return pd.Series({"waic": 2 * (penalty - predictive), "effective_parameters": penalty})

    def gpd(self) -> pd.Series:
        """Compute Gelfand and Ghosh's posterior predictive loss. Smaller is better.

        It is given the field and any shared errors, so it can compare any of the models.

        Returns
        -------
        pandas.Series
            The misfit ``G``, the penalty ``P``, and their sum ``D``.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5), neighbors=8)
        >>> posterior = model.sample(bs.samples.soils(), "nickel", conjugate=True, seed=1)
        >>> list(posterior.gpd().index)
        ['G', 'P', 'D']
        """
        misfit, penalty = self._field.criteria()[4:]
        return pd.Series({"G": misfit, "P": penalty, "D": misfit + penalty})

    def to_arviz(self) -> Any:
        """Give the draws to ArviZ, for its diagnostics and plots. It needs ``pip install arviz``.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses, with the sampled parameters in its group
            ``posterior``.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        posterior = self._field.sampled()
        if version("arviz").startswith("0."):
            return arviz.InferenceData(posterior=posterior)
        return xr.DataTree.from_dict({"posterior": posterior})


def fit_of(field: Field, steps: Steps) -> Fit:
    return Posterior(field, steps) if isinstance(field, SampledField) else Fit(field, steps)


def fitted_model(fit: object) -> FittedModel:
    """A fit as validation, plots and jobs take it."""
    if not isinstance(fit, Fit):
        raise DataError(f"This takes what a model's fit returns, not {kind_of(fit)}.")
    return FittedModel(fit, fit._field, fit._steps, fit._variables)


def start_of(start: object) -> Field | None:
    if not isinstance(start, Fit | None):
        raise DataError(f"start takes a fit, not {kind_of(start)}.")
    return None if start is None else start._field


def _on_one_scale(reuse: Reuse, model: "Model", names: Sequence[str]) -> Reuse:
    """From variances on another scale, the search may stall where all is noise."""
    start = reuse.start
    if start is None or all(transform_of(start.model, n) == transform_of(model, n) for n in names):
        return reuse
    warn("The fit to start from has another transform, so this one starts afresh.")
    return replace(reuse, start=None)


def fit_observations(
    model: "Model",
    observations: Observations,
    options: FitOptions,
    schedule: Schedule | None = None,
) -> Fit:
    """By maximum likelihood; or with a schedule, by sampling."""
    if needs_components(model, observations):
        return _fit_components(model, observations, options, schedule)
    if isinstance(options.reuse.start, Components):
        raise DataError(f"start is a fit of {options.reuse.start.kind}, and this is not. Omit it.")
    model = fit_for_bounds(model._reusing(options.reuse), observations, options.reuse.start)
    if observations.variables[0].labels.depth is not None:  # Points may have brought their own.
        require(model, len(observations.variables), Feature.DEPTH)
        observations, options = with_mean_profile(model, observations, options)
    with singular_as_error():
        model, observations, steps = prepare(
            model, with_scaled_errors(model, observations), options
        )
        model, observations = identified(model, observations)
        reuse = _on_one_scale(options.reuse, model, observations.names)
        family, asked = model.solver(len(observations.variables)), model
        if model.trend == "auto" and not family.chooses_trend:
            model, observations = with_chosen_trend(model, observations, reuse.start)
        solver = family(model, observations, reuse)
        if model.trend == "constant":  # A checkpoint of format 1 has it under the name "auto".
            solver.job_name = repr(asked)
        solver.job_name += " scale_error" * any(
            v.labels.scale_error for v in observations.variables
        )
        for term in (term for one in observations.variables for term in one.labels.terms):
            solver.job_name += f" {term.sd}"
        if schedule is None:
            return Fit(solver.maximize(), steps)
        field = solver.sample(schedule)
        field.warn_if_unsettled()
        return Posterior(field, steps)


def _fit_components(
    model: "Model", observations: Observations, options: FitOptions, schedule: Schedule | None
) -> Fit:
    reuse, fits = options.reuse, []
    start = reuse.start if isinstance(reuse.start, Components) else None
    with singular_as_error():
        parts = resolved(model, observations, options, start.frame if start else None)
    model = with_settings(model, transform=None)
    for k, own in enumerate(parts.components):
        folder = reuse.checkpoint and f"{str(reuse.checkpoint).rstrip('/')}/{own.names[0]}"
        first = start.fields[k] if start and start.frame is parts.frame else None
        plain = replace(options, roles=own.roles, background=None, outliers=None)
        plain = replace(plain, reuse=replace(reuse, start=first, checkpoint=folder))
        run = schedule and replace(schedule, seed=schedule.seed + k)
        fits.append(fit_observations(model, own, plain, run))
    fields, steps = [fit._field for fit in fits], fits[0]._steps
    labels = [
        replace(fields[0].labels[0], **{name: vars(one.labels)[name] for name in _OWN_LABELS})
        for one in observations.variables
    ]
    if parts.steps.middle_day is not None:  # A background has layers in time.
        steps = replace(parts.steps, covariates=steps.covariates)
    steps = replace(steps, backgrounds=parts.steps.backgrounds, rejected=parts.steps.rejected)
    field = components_of(model, labels, fields, parts.frame, parts.circle, parts.halves)
    return fit_of(field, steps)
