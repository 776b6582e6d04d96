"""What `fit.plot` holds. Each plot takes matplotlib axes, or makes its own, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import FuncFormatter, NullFormatter
from scipy.sparse.csgraph import depth_first_order, shortest_path

from bigspatial.aliases import Source, Time
from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.covariance.kernels import duration_in_days
from bigspatial.docstrings import sharing
from bigspatial.errors import DataError
from bigspatial.evaluate.variograms import variogram
from bigspatial.fit.fit import Fit, fitted_model
from bigspatial.plot.canvas import BLUE, ORANGE, axes_for, finish, set_title
from bigspatial.plot.effects import draw_effect
from bigspatial.plot.maps import FitMaps, Scenes
from bigspatial.solvers.arguments import check_choice, check_count
from bigspatial.solvers.features import Feature
from bigspatial.solvers.interface import Field, SampledField
from bigspatial.space.crs import to_distance
from bigspatial.wording import listed, shown_units, with_units

_MOST_TRACES = 12

_LEAST_PROBABILITY = 0.05
_MOST_LABELLED_EDGES = 25
_LONGEST_ROW = 8  # A graph that is longer than this, and as thin as a chain, is drawn as a ring.

_SeveralAxes = Axes | Sequence[Axes] | np.ndarray


def plots_of(fit: Fit) -> "FitPlots":
    return FitPlots(Scenes(fitted_model(fit)))


class FitPlots(FitMaps):
    @sharing(FitMaps.mean)
    def __call__(
        self,
        ax: _SeveralAxes | None = None,
        *,
        variable: str | None = None,
        time: Time | None = None,
        mask: Source | None = None,
    ) -> _SeveralAxes:
        """Map the observations, the predicted field and its sd, side by side.

        Parameters
        ----------
        ax : three matplotlib axes, optional
            Where to draw. By default it makes a new figure.
        variable, time, mask

        Returns
        -------
        array of matplotlib.axes.Axes
            The three axes.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=1.5), neighbors=10)
        >>> axes = model.fit(bs.samples.scene(width=48), "sst").plot()
        """
        if ax is None:
            from matplotlib import pyplot

            height = 0.9 + 3.4 * min(self._scenes.aspect(variable), 1.5)
            ax = pyplot.subplots(1, 3, figsize=(14, height), layout="compressed")[1]
        first, second, third = _several(ax, 3)
        self.data(first, variable=variable, time=time)
        self.mean(second, variable=variable, time=time, mask=mask)
        self.sd(third, variable=variable, time=time, mask=mask)
        return ax

    @sharing(FitMaps.data)
    def variogram(
        self,
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        lag: str = "space",
        max_lag: float | str | None = None,
        bins: int = 20,
    ) -> Axes:
        """Plot the empirical variogram about the fitted trend, and the model's beside it.

        Parameters
        ----------
        ax, variable
        lag : {"space", "time"}
            "space" takes pairs at one time, which with barriers must see each other. "time" takes
            pairs at one place.
        max_lag : float or str, optional
            The longest lag: a length such as ``"50km"``, or a duration such as ``"5D"``. By default
            it is half the data's span.
        bins : int
            How many classes of lag there are. Lags that span a factor of 50 get a logarithmic axis.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> ax = fit.plot.variogram()

        Notes
        -----
        The model's curve is its expectation for the same pairs, from a sample of up to 100,000
        observations. So it allows for anisotropy, known errors, sensors and footprints, and need
        not be smooth. For counts it is of their rates, at the mean rate that was seen. An FGP's
        comes from 256 draws, and is good to about 10% at the longest lags.
        """
        check_choice("lag", lag, ("space", "time"))
        check_count("bins", bins, least=2)
        own, in_time = self._fitted.variable(variable), lag == "time"
        labels = self._fitted.labels[own]
        if in_time and labels.clock is None:
            raise DataError('lag="time" needs a fit in time, but this one is purely spatial.')
        if max_lag is not None and in_time:
            max_lag = duration_in_days(max_lag, "max_lag")
        elif max_lag is not None:
            max_lag = to_distance(max_lag, labels.space)
        table, ax = variogram(self._fitted, own, in_time, bins, max_lag), axes_for(ax)
        sizes = 14 + 30 * np.sqrt(table["pairs"] / table["pairs"].max())
        ax.scatter(table["lag"], table["empirical"], sizes, BLUE, zorder=3, label="the data")
        ax.plot(table["lag"], table["fitted"], color=ORANGE, linewidth=2, label="the model")
        _scale(ax, table)
        units = shown_units(labels.attrs.get("units"))
        name = self._fitted.transform(own).name
        what, units = (
            (labels.value, units) if name == "identity" else (f"{name} {labels.value}", "")
        )
        squared = units and (f"{units}²" if units.isalpha() else f"({units})²")
        across = "lag (days)" if in_time else with_units("distance", labels.space.units)
        title = "Variogram in time" if in_time else "Variogram"
        return finish(ax, title, across, with_units(f"semivariance of {what}", squared))

    @sharing(FitMaps.data, Fit.effect)
    def effect(
        self, covariate: str | None = None, ax: Axes | None = None, *, variable: str | None = None
    ) -> Axes:
        """Plot what a covariate's classes or its curve add to the mean, with 95% intervals.

        Parameters
        ----------
        covariate, ax, variable

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5))
        >>> fit = model.fit(bs.samples.soils(), "cadmium", covariates="land_use")
        >>> ax = fit.plot.effect("land_use")
        """
        own, table = (
            self._fitted.variable(variable),
            self._fitted.fit.effect(covariate, variable=variable),
        )
        labels, scale = self._fitted.labels[own], self._fitted.field.link(own).name
        plain = with_units(labels.value, labels.attrs.get("units"))
        label = plain if scale == "identity" else f"{scale} {labels.value}"
        return draw_effect(table, f"change in {label}", ax)

    @sharing(FitMaps.data)
    def graph(self, ax: Axes | None = None, *, show: str | None = None) -> Axes:
        """Draw a Graphical GP's variables, and the edges between them.

        Parameters
        ----------
        ax
        show : {"correlation", "probability"}, optional
            What colours the edges. By default it is the probability if the graph was sampled, and
            then edges less probable than 0.05 are left out.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.GraphicalGP(bs.Matern(nu=0.5), transform="log")
        >>> fit = model.fit(bs.samples.soils().head(120), ["cadmium", "nickel", "zinc"])
        >>> ax = fit.plot.graph()
        """
        if not self._fitted.supports(Feature.GRAPH):
            raise DataError("Only a GraphicalGP has a graph of variables. Try plot.neighbors.")
        return draw_graph(self._fitted.field, ax, show)

    def trace(
        self, names: str | Sequence[str] | None = None, ax: _SeveralAxes | None = None
    ) -> _SeveralAxes:
        """Plot a posterior's chains, with each parameter's R-hat and effective sample size.

        Chains that have mixed well overlap, and do not wander.

        Parameters
        ----------
        names : str or list of str, optional
            The parameters, as the summary names them. By default they are the first 12.
        ax : matplotlib axes, optional
            One for each name. By default it makes a new figure.

        Returns
        -------
        array of matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=0.5), neighbors=8)
        >>> posterior = model.sample(bs.samples.soils(), "nickel", conjugate=True, seed=1)
        >>> axes = posterior.plot.trace(["variance", "intercept"])
        """
        if not isinstance(field := self._fitted.field, SampledField):
            raise DataError("Only a posterior has chains. Use the model's sample, not its fit.")
        table, series = field.table, _series(field)
        names = [names] if isinstance(names, str) else names or [*series][:_MOST_TRACES]
        if unknown := [name for name in names if name not in series]:
            raise DataError(f"{unknown[0]!r} was not sampled. These were: {listed(series)}.")
        if ax is None:
            from matplotlib import pyplot

            rows, columns = -(-len(names) // 2), min(len(names), 2)
            figure = pyplot.figure(figsize=(5.5 * columns, 0.4 + 1.7 * rows), layout="constrained")
            ax = np.array([figure.add_subplot(rows, columns, i + 1) for i in range(len(names))])
        for i, (name, one) in enumerate(zip(names, _several(ax, len(names)), strict=True)):
            one.plot(series[name].T, linewidth=0.5, alpha=0.8)
            finish(one, "", "draw" * (i >= len(names) - 2), self._units(name), legend=False)
            set_title(one, name)
            mixing = "R-hat {:.2f}, {:,.0f} effective draws".format(*table.loc[name].iloc[-2:])
            one.set_title(mixing, loc="right", fontsize=8)
        return ax

    def _units(self, name: str) -> str:
        labels, kind = self._fitted.labels, name.rpartition(".")[2]
        if kind == "vertical_range":
            return labels[0].depth_attrs.get("units", "")
        if kind in ("range", "time_range"):
            return "days" if kind == "time_range" else labels[0].space.units or ""
        if kind.startswith("velocity"):
            return f"{labels[0].space.units or ''} a day".strip()
        plain = (
            len(labels) == 1
            and self._fitted.family in ("gaussian", "student")
            and self._fitted.transform(0).is_identity
        )
        units = shown_units(labels[0].attrs.get("units")) if plain else ""
        squared = units and f"({units})²"
        return {"variance": squared, "nugget": squared, "intercept": units}.get(name, "")

    def __repr__(self) -> str:
        maps = "data, mean, sd, vectors, correlation, neighbors"
        return f"<plots: {maps}, variogram, effect, graph, trace>"


def _series(posterior: SampledField) -> dict[str, FloatArray]:
    """(chains, draws) for each row of the posterior's table."""
    each = [np.moveaxis(np.atleast_3d(one.data), 2, 0) for one in posterior.sampled().values()]
    return dict(zip(posterior.table.index, np.concatenate(each), strict=True))


def _several(ax: _SeveralAxes, count: int) -> np.ndarray:
    axes = np.asarray(ax).ravel()
    if len(axes) != count:
        raise DataError(f"This plot needs {count} axes, not {len(axes)}.")
    return axes


def _scale(ax: Axes, table: pd.DataFrame) -> None:
    values = table[["empirical", "fitted"]].to_numpy()
    if not table.attrs["logarithmic"]:
        ax.set_xlim(left=0)
    else:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(FuncFormatter(lambda at, _: f"{at:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    if table.attrs["logarithmic"] and 0 < 20 * values.min() < values.max():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(FuncFormatter(lambda at, _: f"{at:g}"))
    else:
        ax.set_ylim(0, 1.08 * values.max() or 1)


def draw_graph(field: Field, ax: Axes | None, show: str | None) -> Axes:
    names, sampled = field.vertices(), isinstance(field, SampledField)
    is_learnt = field.model.graph is None and not field.model.factors
    show = show or ("probability" if sampled and is_learnt else "correlation")
    if show != "correlation" and not (show == "probability" and sampled):
        raise DataError(f'show is "correlation" or, for a posterior, "probability"; not {show!r}.')
    adjacent, values = field.graph()
    drawn = adjacent
    colours = ScalarMappable(Normalize(-1, 1), colormaps["coolwarm"])
    if show == "probability" and isinstance(field, SampledField):
        values = field.edge_probabilities()
        drawn = values >= _LEAST_PROBABILITY
        colours = ScalarMappable(Normalize(0, 1), colormaps["viridis_r"])
    side = float(np.clip(1.4 * np.sqrt(len(names)), 4.5, 14))
    ax = axes_for(ax, side + 1, side)
    _draw(ax, names, layout(adjacent), values, drawn, colours)
    ax.figure.colorbar(colours, ax=ax, shrink=0.6, label=f"edge {show}")
    return ax


def _draw(
    ax: Axes,
    names: list[str],
    places: FloatArray,
    values: FloatArray,
    drawn: BoolArray,
    colours: ScalarMappable,
) -> None:
    edges, size = np.argwhere(np.triu(drawn, 1)), 10 if len(names) <= 40 else 7
    centred: dict[str, Any] = {"ha": "center", "va": "center", "parse_math": False}
    taken = [*places]
    for a, b in sorted(edges, key=lambda ends: abs(values[*ends])):
        ends, value = places[[a, b]], values[a, b]
        ax.plot(*ends.T, color=colours.to_rgba(value), linewidth=1 + 3 * abs(value), zorder=1)
        if len(edges) <= _MOST_LABELLED_EDGES:
            backing = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.85}
            x, y = _clear_spot(ends, np.array(taken))
            taken.append(np.array([x, y]))
            ax.text(x, y, f"{value:.2f}", size=size - 2, bbox=backing, **centred)
    box = {"boxstyle": "round,pad=0.3", "facecolor": "white", "edgecolor": "0.3"}
    for name, (x, y) in zip(names, places, strict=True):
        ax.text(x, y, name, size=size, bbox=box, zorder=4, **centred)
    margin = 0.08 * np.ptp(places, axis=0).max() + 0.2
    ax.update_datalim([places.min(axis=0) - margin, places.max(axis=0) + margin])
    ax.autoscale_view()
    ax.set(aspect="equal")
    ax.set_axis_off()


def _clear_spot(ends: FloatArray, taken: FloatArray) -> FloatArray:
    """For an edge's label: near its middle, but away from other labels, as where edges cross."""
    spots = ends[0] + np.array([0.5, 0.4, 0.6, 0.3, 0.7])[:, None] * (ends[1] - ends[0])
    room = np.linalg.norm(spots[:, None] - taken, axis=2).min(axis=1)
    return spots[np.minimum(room, 0.25).argmax()]


def layout(adjacent: BoolArray) -> FloatArray:
    """Places whose distances are close to those along the graph, by stress majorisation."""
    count, steps = len(adjacent), shortest_path(adjacent, unweighted=True)
    longest = steps[np.isfinite(steps)].max()
    steps = np.where(np.isfinite(steps), steps, longest / 2 + 1.5)
    first = depth_first_order(adjacent, steps.max(axis=1).argmax())[0]
    order = np.argsort(np.append(first, np.setdiff1d(np.arange(count), first)))
    angles = np.pi / 2 - 2 * np.pi * order / (count + 1)
    places = np.c_[np.cos(angles), np.sin(angles)] * max(count / 6, 1)
    if count < 3 or longest > max(_LONGEST_ROW, count / 3):
        return places
    lengths = steps**0.8  # Far variables are drawn in, which leaves more room for the labels.
    weights = 1 / np.where(lengths > 0, lengths, np.inf) ** 2
    solver = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(300):
        gaps = places[:, None] - places
        pulls = weights * lengths / np.maximum(np.linalg.norm(gaps, axis=2), 1e-9)
        places = solver @ np.einsum("ij,ijk->ik", pulls, gaps)
    return places @ np.linalg.svd(places, full_matrices=False)[2].T
