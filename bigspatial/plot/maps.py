"""Maps of a fit's data, predictions and neighbours, and of a lattice before and after filling."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bigspatial.aliases import Source, Time
from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.docstrings import sharing
from bigspatial.errors import DataError, Notes
from bigspatial.evaluate.cells import MapCells
from bigspatial.evaluate.places import Chart, Nearness, time_slices
from bigspatial.fit.fitted import FittedModel
from bigspatial.geometry.coordinates import to_lon_lat
from bigspatial.io.read.targets import as_targets
from bigspatial.plot.arrows import draw_arrows
from bigspatial.plot.canvas import (
    BLUE,
    EMPTY,
    FAINT,
    INK,
    ORANGE,
    Canvas,
    dots,
    label_of,
    nearest_rows,
)
from bigspatial.plot.colours import (
    CYCLIC,
    SIGNED,
    SPREADS,
    WET,
    colour_bar,
    colours_for,
    limits_of,
    norm_of,
    with_ends,
)
from bigspatial.solvers.observation_table import ObservationTable
from bigspatial.space.levels import as_depths, nearest_level, usual_levels
from bigspatial.space.targets import Scattered
from bigspatial.vertical import positioned
from bigspatial.wording import shown_units, units_after, with_units

PREDICTED_PIXELS = 50_000  # For a plain fit.
_MAPPED_PIXELS = 250_000

_MOST_DRAWN, _MOST_WITH_TIMES = 500_000, 4_000_000

_MAX_CELLS_ACROSS = 1500

# The places, or None for an image; then the means and the sds.
_Map = tuple[FloatArray | None, FloatArray, FloatArray]


def predicted(
    fitted: FittedModel, variable: int, canvas: Canvas, now: ObservationTable, mask: Source | None
) -> _Map:
    """Places, or None for pixels; then the means and sds."""
    labels = fitted.labels[variable]
    own = fitted.variables[variable]
    mixed = len(fitted.field.nuggets(variable))  # A posterior costs as much as this many fits.
    pixels = canvas.pixels(max(int(PREDICTED_PIXELS / mixed**0.5), 6000))
    places = canvas.chart.places(pixels.reshape(-1, 2))
    real = np.isfinite(places).all(axis=1)
    places[real] = _snapped(places[real], now.places[:, : places.shape[1]], pixels)
    pairs = np.column_stack(to_lon_lat(places)) if labels.space.spherical else places
    times = labels.clock and labels.clock.coordinate(np.array([canvas.day]), "time")
    marginals = own.marginals()
    try:
        where = own.levels(pairs[real], canvas.depth).targets[0] if labels.depth else pairs[real]
        targets = own.targets(where, times=times)
    except DataError:
        if not (labels.covariates and len(now)):
            raise
        bare = Scattered.bare(
            positioned(now.places, labels.width, now.days, now.depths), now.covariates
        )
        means, sds = np.asarray(fitted.field.predict(variable, bare, marginals)).T
        levels = fitted.background(now)
        if fitted.transform(variable).multiplies:
            means, sds, levels = means * np.exp(levels), sds * np.exp(levels), 0 * levels
        return now.places, means + levels, sds
    with Notes(held=True):  # Of empty margins.
        result = own.predict(own.finish(targets, None, mask), marginals)
    images = np.full((2, len(places)), np.nan)
    images[:, real] = [result[labels.value + end].to_numpy().ravel() for end in ("", "_sd")]
    means, sds = images.reshape(2, *pixels.shape[:2])
    return None, means, sds


def mapped(cells: MapCells, canvas: Canvas) -> _Map:
    """As `predicted`, from a map that was made. Each pixel takes the cell that it lies in."""
    is_now = np.abs(cells.days - canvas.day) <= cells.step / 2
    if cells.stretch and cells.diagonal:
        is_now &= cells.levels == canvas.depth
    elif cells.stretch:
        levels = usual_levels(cells.levels[np.isfinite(cells.levels)])
        is_now &= _near_level(cells.levels, canvas.depth, levels)
    layer, place = np.nonzero(is_now)
    places, values = cells.places[place], np.array([cells.means, cells.sds])[:, layer, place]
    real = np.isfinite(places.sum(axis=1) if cells.diagonal else values[0])
    if not cells.diagonal:
        return places[real], *values[:, real]
    near, pixels = Nearness(places[real]), canvas.pixels(_MAPPED_PIXELS)
    centres = canvas.chart.places(pixels.reshape(-1, 2))
    rows = nearest_rows(near, centres, 0.52 * cells.diagonal, is_grid=True)
    images = np.column_stack([values[:, real], [np.nan] * 2])[:, rows]
    means, sds = images.reshape(2, *pixels.shape[:2])
    return None, means, sds


def _near_level(depths: FloatArray, level: float, levels: FloatArray) -> BoolArray:
    """Whether each depth is nearest to the same one of `levels` as `level` is."""
    return nearest_level(levels, depths) == nearest_level(levels, np.array(level))


def _snapped(places: FloatArray, sites: FloatArray, pixels: FloatArray) -> FloatArray:
    """Pixels move onto sites as dense as they are. Between them, the sd would show moiré."""
    if len(sites) < len(places) / 16:
        return places
    near = Nearness(sites)
    if (reach := near.reach()) > 2 * abs(pixels[0, 1, 0] - pixels[0, 0, 0]):
        return places
    distances, rows = near.tree.query(places, distance_upper_bound=reach)
    return np.where(np.isfinite(distances)[:, None], sites[rows % len(sites)], places)


class Scenes:
    """What a fit's maps draw. It is computed once, for all the maps and the report.

    A variable that is among `maps` is drawn as that map has it, and any other is predicted afresh.
    """

    def __init__(self, fitted: FittedModel, maps: Mapping[int, MapCells] | None = None) -> None:
        self.fitted, self.maps = fitted, maps or {}
        self._samples: dict[int, ObservationTable] = {}
        self._last: tuple[tuple[int, float, float], object, _Map] | None = (
            None  # The latest prediction, which `mean` and `sd` share.
        )

    def sample(self, variable: int) -> ObservationTable:
        if variable not in self._samples:
            self._samples[variable] = self.fitted.sample(variable, self._most)
        return self._samples[variable]

    @property
    def _most(self) -> int:
        return _MOST_WITH_TIMES if self.fitted.step else _MOST_DRAWN

    @property
    def is_thinned(self) -> bool:
        return self.fitted.count > self._most * len(self.fitted.labels)

    @cached_property
    def chart(self) -> Chart:
        return Chart.around(self.sample(0).places, self.fitted.labels[0].space)

    def at(
        self, variable: str | None, time: Time | None, depth: float | None = None
    ) -> tuple[int, Canvas, ObservationTable]:
        """The variable's number, a canvas over all its sites, and what was observed then, there."""
        own, step = self.fitted.variable(variable), self.fitted.step
        some = self.sample(own)
        places = some.places[:: len(some) // _MOST_DRAWN + 1]
        level = self._level(own, some, depth)
        near = _near_level(some.depths, level, self.fitted.levels)
        some = some.take(near) if self.fitted.field.stretch and near.any() else some
        if own in self.maps:
            return own, *self._over_map(self.maps[own], some, level)
        slices, days = time_slices(some.days, step)
        day = (
            days[np.bincount(slices).argmax()]
            if time is None
            else self.fitted.variables[own].days(time)[0]
        )
        now = some.take(np.abs(some.days - day) <= step / 2) if step else some
        return own, Canvas(self.fitted, self.chart, places, float(day), depth=level), now

    def _level(self, variable: int, some: ObservationTable, depth: float | None) -> float:
        """The one that is asked for, or the fullest. A map's is one of its own."""
        if self.fitted.labels[variable].depth is None:
            if depth is not None:
                raise DataError("depth= needs a fit with a vertical coordinate. Leave it out.")
            return 0.0
        levels = self.fitted.levels
        if depth is None:
            depth = levels[np.bincount(nearest_level(levels, some.depths)).argmax()]
        level = float(as_depths(depth)[0])
        if variable not in self.maps:
            return level
        own = self.maps[variable].levels
        return float(own.flat[np.nanargmin(np.abs(own - level))])

    def _over_map(
        self, cells: MapCells, some: ObservationTable, level: float
    ) -> tuple[Canvas, ObservationTable]:
        """At the map's time that shows most of both: observations, and cells that are predicted."""
        dated, half = np.isfinite(cells.days), cells.step / 2
        days, which = np.unique(cells.days[dated], return_inverse=True)
        filled = np.bincount(which, cells.predicted[dated])
        before, after = np.searchsorted(np.sort(some.days), [days - half, days + half], "right")
        day = float(days[((after - before) * (filled + 1)).argmax()])
        now = some.take(np.abs(some.days - day) <= half)
        places = cells.places[np.isfinite(cells.means).any(axis=0)]
        if not (cells.diagonal and len(places)):  # A few targets are shown among the data.
            places = np.vstack([places, some.places[:, self.fitted.place_axes]])
        return Canvas(self.fitted, self.chart, places, day, depth=level), now

    def measured(self, some: ObservationTable) -> FloatArray:
        return self.fitted.rates(some)

    def predicted(
        self, variable: int, canvas: Canvas, now: ObservationTable, mask: Source | None
    ) -> _Map:
        key, last = (variable, canvas.day, canvas.depth), self._last
        if last is None or last[0] != key or last[1] is not mask:
            if variable in self.maps:
                drawn = mapped(self.maps[variable], canvas)
            else:
                drawn = predicted(self.fitted, variable, canvas, now, mask)
            last = self._last = key, mask, drawn
        return last[2]

    def aspect(self, variable: str | None) -> float:
        """The height of a variable's maps, over their width."""
        return self.at(variable, None)[1].aspect

    def mapped_and_measured(self, variable: str) -> tuple[FloatArray, FloatArray]:
        """The values that the map of the mean draws, and the observed ones of all times."""
        own, canvas, now = self.at(variable, None)
        means = self.predicted(own, canvas, now, None)[1]
        return means[np.isfinite(means)], self.measured(self.sample(own))


class FitMaps:
    """The maps among `fit.plot`."""

    def __init__(self, scenes: Scenes) -> None:
        self._scenes, self._fitted = scenes, scenes.fitted

    def data(
        self,
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        time: Time | None = None,
        depth: float | None = None,
    ) -> Axes:
        """Map the observations.

        Replicates are averaged. Counts are shown for each trial, or each unit of exposure.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default it makes a new figure.
        variable : str, optional
            Of several, the one to draw. By default it is the first.
        time : optional
            For a fit in time. By default it is the time with the most observations.
        depth : float, optional
            For a fit in depth. By default it is the level with the most observations.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> ax = fit.plot.data()
        """
        own, canvas, now = self._scenes.at(variable, time, depth)
        if not len(now) and own not in self._scenes.maps:
            raise DataError(f"Nothing was observed at {time}. Choose another time.")
        ax, labels, values = canvas.axes(ax), self._fitted.labels[own], self._scenes.measured(now)
        if not len(now):
            return canvas.finish(ax, self._title("Nothing observed", canvas))
        colours = self._colours(own, values)
        drawn = canvas.sites(ax, now.places, values, self._scenes.is_thinned, **colours)
        label = f"observed rate of {labels.value}" if self._fitted.is_counted else label_of(labels)
        return canvas.finish(ax, self._title("Observed", canvas), drawn, label)

    @sharing(data)
    def mean(
        self,
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        time: Time | None = None,
        depth: float | None = None,
        mask: Source | None = None,
    ) -> Axes:
        """Map the predicted field, without noise, in the colours of the observations.

        If the fit has covariates that are known only at the sites, it is drawn at those.

        Parameters
        ----------
        ax, variable, time, depth
        mask : "land", "ocean", polygons or raster, optional
            Where to leave the map empty.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> ax = fit.plot.mean()
        """
        own, canvas, now = self._scenes.at(variable, time, depth)
        places, means, _ = self._scenes.predicted(own, canvas, now, mask)
        like_data = self._fitted.family == "gaussian" and len(now)
        colours = self._colours(own, self._scenes.measured(now) if like_data else means)
        return self._paint(ax, canvas, "Predicted", places, means, self._label(own), **colours)

    @sharing(mean)
    def vectors(
        self,
        ax: Axes | None = None,
        *,
        time: Time | None = None,
        depth: float | None = None,
        mask: Source | None = None,
    ) -> Axes:
        """Map a wind or a current: its predicted speed in colour, under arrows.

        Parameters
        ----------
        ax, time, depth, mask

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> model = bs.NNGP(bs.Matern(nu=1.5), neighbors=8)
        >>> ax = model.fit(bs.samples.stations(), ["u", "v"]).plot.vectors()
        """
        if (field := self._fitted.vector) is None:
            raise DataError("This fit is not of a vector. Fit two values with vector=True.")
        _, canvas, now = self._scenes.at(None, time, depth)
        (places, east, _), (_, north, _) = (
            self._scenes.predicted(variable, canvas, now, mask) for variable in field.halves
        )
        lengths, units = np.hypot(east, north), self._fitted.labels[0].attrs.get("units")
        colours = {"cmap": WET, "norm": Normalize(0, limits_of(lengths)[1] * 1.3), "alpha": 0.8}
        ax = self._paint(
            ax, canvas, "Vectors", places, lengths, with_units("magnitude", units), **colours
        )
        draw_arrows(ax, canvas, places, east + 1j * north, field.frame.is_geographic)
        return ax

    @sharing(mean)
    def sd(
        self,
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        time: Time | None = None,
        depth: float | None = None,
        mask: Source | None = None,
    ) -> Axes:
        """Map the standard deviation of the predicted field, which grows away from the data.

        Parameters
        ----------
        ax, variable, time, depth, mask

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> ax = fit.plot.sd()
        """
        own, canvas, now = self._scenes.at(variable, time, depth)
        places, _, sds = self._scenes.predicted(own, canvas, now, mask)
        labels = self._fitted.labels[own]
        label = with_units(f"sd of {labels.value}", labels.attrs.get("units"))
        is_log = self._fitted.transform(own).multiplies
        norm = norm_of(sds, is_log) if is_log else Normalize(0, limits_of(sds)[1])
        return self._paint(
            ax, canvas, "Uncertainty", places, sds, label, cmap=with_ends(SPREADS), norm=norm
        )

    @sharing(data)
    def correlation(
        self,
        site: Sequence[float],
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        time: Time | None = None,
        depth: float | None = None,
    ) -> Axes:
        """Map the model's correlation with one site, as `Fit.correlation` gives it.

        Parameters
        ----------
        site : pair of floats
            In the fit's coordinates, east first.
        ax, variable, time, depth

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> ax = fit.plot.correlation((5, 4))
        """
        own, canvas, _ = self._scenes.at(variable, time, depth)
        at, pixels = self._site(site, canvas), canvas.pixels(PREDICTED_PIXELS)
        positions = canvas.positions(pixels)
        real, values = np.isfinite(positions).all(axis=1), np.full(len(positions), np.nan)
        targets = Scattered.bare(positions[real], np.empty((real.sum(), 0)))
        values[real] = self._fitted.field.correlation(own, at, targets)
        signed = np.nanquantile(values, 0.01) < -0.05
        colours = {"cmap": SIGNED if signed else "YlOrRd", "norm": Normalize(-1.0 * signed, 1)}
        title, image = "Correlation with one site", values.reshape(pixels.shape[:2])
        ax = self._paint(ax, canvas, title, None, image, "correlation", **colours)
        self._mark(ax, at)
        return ax

    @sharing(correlation)
    def neighbors(
        self,
        site: Sequence[float],
        ax: Axes | None = None,
        *,
        variable: str | None = None,
        time: Time | None = None,
        depth: float | None = None,
    ) -> Axes:
        """Map the observations that one site is predicted from, sized by their weights.

        For an FGP it shows the cells that are linked to the site's. In a latent or graphical fit,
        they are the neighbours for that variable taken alone.

        Parameters
        ----------
        site, ax, variable, time, depth

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import bigspatial as bs
        >>> bay = bs.Domain(inside=bs.samples.bay())
        >>> model = bs.BORAGP(bs.Matern(nu=0.5), domain=bay, neighbors=10)
        >>> fit = model.fit(bs.samples.stations(), "salinity")
        >>> ax = fit.plot.neighbors((-76.25, 38.1))
        """
        own, whole, now = self._scenes.at(variable, time, depth)
        at, axes = self._site(site, whole), self._fitted.place_axes
        positions, weights = self._fitted.field.neighbors(own, at)
        around = np.vstack([at[:, axes], positions[:, axes]])
        canvas = Canvas(
            self._fitted,
            self._scenes.chart,
            around,
            whole.day,
            1.0 if weights is None else 0.25,
            whole.depth,
        )
        ax, (start, *ends) = canvas.axes(ax), self._scenes.chart.flat(around)
        others = self._scenes.chart.flat(now.positions)
        near = np.abs(others - start).max(axis=1) < 4 * np.ptp([start, *ends], axis=0).max()
        dots(ax, others[near], 6, FAINT, lw=0, zorder=2, rasterized=True, label="observed")
        spokes = [[start, end] for end in ends]
        ax.add_collection(LineCollection(spokes, colors=BLUE, linewidths=0.5, zorder=2))
        shares = np.full(len(ends), 0.3) if weights is None else np.abs(weights)
        sizes = 12 + 130 * shares / (shares.max(initial=0) or 1)
        label = "linked cells" if weights is None else "neighbours, by weight"
        dots(ax, ends, sizes, BLUE, ec="white", zorder=4, label=label)
        self._mark(ax, at)
        ax.legend(fontsize="small", framealpha=0.9, loc="upper right")
        return canvas.finish(ax, self._title(f"The {len(ends)} neighbours of one site", canvas))

    def project(self, first: ArrayLike, second: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """Convert the fit's coordinates to those of its maps, to draw more on them.

        Parameters
        ----------
        first, second : float or array
            Longitudes and latitudes, or x and y.

        Returns
        -------
        x, y : numpy.ndarray
            Their places on the axes, which for data on the sphere are in km of a projection.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.stations(), "salinity")
        >>> ax = fit.plot.data()
        >>> marker = ax.plot(*fit.plot.project(-76.45, 38.32), "r^", markersize=10)
        """
        places = self._scenes.chart.space.embed(*np.atleast_1d(*np.broadcast_arrays(first, second)))
        x, y = self._scenes.chart.flat(places.reshape(-1, places.shape[-1])).T
        return x, y

    def _title(self, title: str, canvas: Canvas) -> str:
        labels = self._fitted.labels[0]
        if labels.depth is not None:
            title += f", {labels.depth} {canvas.depth:g}{units_after(labels.depth_attrs)}"
        if (clock := labels.clock) is None:
            return title
        return f"{title}, {'time ' * (clock.calendar is None)}{clock.describe(canvas.day)}"

    def _label(self, variable: int) -> str:
        return label_of(self._fitted.labels[variable])

    def _colours(self, variable: int, values: FloatArray) -> dict[str, Any]:
        if (circle := self._fitted.circle) is None:
            labels = self._fitted.labels[variable]
            is_log = self._fitted.transform(variable).multiplies
            return colours_for(labels.value, labels.attrs, values, is_log)
        return {"cmap": CYCLIC, "norm": Normalize(circle.start, circle.start + circle.period)}

    def _paint(
        self,
        ax: Axes | None,
        canvas: Canvas,
        title: str,
        places: FloatArray | None,
        values: FloatArray,
        label: str,
        **colours: Any,
    ) -> Axes:
        ax = canvas.axes(ax)
        drawn: ScalarMappable
        if np.isnan(values).all():
            return canvas.finish(ax, self._title(f"{title}: all empty", canvas))
        if places is None:
            drawn = canvas.image(ax, values, **colours)
        else:
            title += " at the sites"
            drawn = canvas.sites(ax, places, values, self._scenes.is_thinned, **colours)
        return canvas.finish(ax, self._title(title, canvas), drawn, label)

    def _site(self, site: Sequence[float], canvas: Canvas) -> FloatArray:
        labels = self._fitted.labels[0]
        if np.shape(site) != (2,):
            raise DataError(f"site is one pair of coordinates, east first, not {site!r}.")
        targets = as_targets(np.reshape(site, (1, 2)), labels.space)
        assert isinstance(targets, Scattered)
        at = positioned(targets.positions, labels.width, canvas.day, canvas.depth)
        if not np.isfinite(at).all() or self._fitted.blocked(at)[0]:
            raise DataError(f"The site {site!r} is not in the domain. Choose one off the barriers.")
        return at

    def _mark(self, ax: Axes, site: FloatArray) -> None:
        dots(ax, self._scenes.chart.flat(site), 130, ORANGE, marker="*", ec=INK, lw=0.6, zorder=5)


def before_and_after(before: xr.DataArray, mean: xr.DataArray, sd: xr.DataArray) -> Figure:
    """Draw three lattices on the same (north, east) dimensions. The first two share colours."""
    before, mean, sd = (_thinned(cells.transpose(*before.dims)) for cells in (before, mean, sd))
    # A bare Figure needs no screen, and leaves pyplot's state alone.
    figure = Figure(figsize=(13, 4.3), layout="compressed")
    panels = figure.subplots(1, 3)
    colours = colours_for(str(before.name), before.attrs, mean.to_numpy())
    _draw(panels[0], before, f"Observed ({float(before.isnull().mean()):.0%} missing)", **colours)
    filled = _draw(panels[1], mean, "Filled", **colours)
    spread = _draw(panels[2], sd, "Standard deviation", with_ends(SPREADS), Normalize(vmin=0))
    below = {"location": "bottom", "shrink": 0.8}
    colour_bar(figure, filled, _label(before), ax=panels[:2], aspect=50, **below)
    colour_bar(figure, spread, shown_units(sd.attrs.get("units")), ax=panels[2], aspect=25, **below)
    return figure


def _thinned(cells: xr.DataArray) -> xr.DataArray:
    """No more cells than a picture can show."""
    return cells.thin(-(-max(cells.shape) // _MAX_CELLS_ACROSS)).compute()


def _draw(axes: Axes, cells: xr.DataArray, title: str, cmap: Colormap, norm: Normalize) -> QuadMesh:
    north, east = (cells[dim].values for dim in cells.dims)
    colormap = cmap.with_extremes(bad=EMPTY)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
    return axes.pcolormesh(east, north, cells.values, norm=norm, cmap=colormap, rasterized=True)


def _label(cells: xr.DataArray) -> str:
    return with_units(cells.attrs.get("long_name", str(cells.name)), cells.attrs.get("units"))
