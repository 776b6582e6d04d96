"""The look that plots share, and a map's frame, pixels, land, barriers and graticule.

A region or a pole of the sphere is drawn in Lambert's azimuthal equal-area projection, about the
middle of the data. Data that reach further than 75° from their middle are drawn in Equal Earth. The
axes are then in km of the projection, and `fit.plot.project` gives the place of anything that you
add. Planar data are drawn in their own coordinates. Land and coasts are drawn wherever the CRS is
known, and a model with barriers shows those instead.

A map of many observations draws a sample of 500,000, or of 4 million in a fit in time.
"""

import textwrap
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap
from matplotlib.image import AxesImage
from matplotlib.patches import PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator
from numpy.typing import ArrayLike
from pyproj import Transformer
from pyproj.exceptions import ProjError

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.evaluate.places import Chart, Nearness
from bigspatial.fit.fitted import FittedModel
from bigspatial.geometry.barriers import Barriers, by_epoch
from bigspatial.geometry.coordinates import to_lon_lat
from bigspatial.geometry.quadtree import GAP
from bigspatial.graphs.hashing import hash_rows
from bigspatial.plot.colours import colour_bar
from bigspatial.solvers.observations import Labels
from bigspatial.space.shapes import LON_LAT, Shapes, land, simple_parts
from bigspatial.vertical import positioned
from bigspatial.wording import with_units

INK, FAINT, BLUE, ORANGE = "#26313d", "#8b9099", "#2b6cb0", "#dd6b20"
LAND, EMPTY = "#d9d4ca", "#eef0f3"

Projection = Callable[[FloatArray, FloatArray], FloatArray]
Bounds = tuple[float, float, float, float]  # In degrees. East may pass 180.

_FINE = 360_000  # Pixels.
_MOST_DOTS = 25_000
_TICK_POINTS = 8
_ROUND = MaxNLocator(6, steps=[1, 2, 5, 10])
_NARROWEST = 0.3  # The shorter side, as a share of the longer.


def axes_for(ax: Axes | None, width: float = 6.0, height: float = 4.0) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Only now, so that a report needs no screen.

    return pyplot.subplots(figsize=(width, height), layout="compressed")[1]


def dots(
    ax: Axes, points: ArrayLike, sizes: ArrayLike, colours: ArrayLike, **look: Any
) -> PathCollection:
    x, y = np.reshape(points, (-1, 2)).T
    return ax.scatter(x, y, sizes, colours, **look)


def finish(ax: Axes, title: str, across: str, up: str, legend: bool = True) -> Axes:
    set_title(ax, title)
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#8b909926", linewidth=0.6)
    ax.set_axisbelow(True)
    if legend:
        ax.legend(frameon=False, fontsize="small")
    return ax


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold", parse_math=False)


def label_of(labels: Labels) -> str:
    long_name = labels.attrs.get("long_name", labels.value)
    return with_units(
        long_name if len(long_name) <= 45 else labels.value, labels.attrs.get("units")
    )


def draw_ground(ax: Axes, chart: Chart) -> None:
    """A tint, against which the palest values show. The world's has the world's outline."""
    if not chart.worldwide:
        ax.set_facecolor(EMPTY)
        return
    east = chart.of_degrees(np.full(91, chart.middle[0] + 179.999), np.linspace(-90, 90, 91))
    ax.add_artist(Polygon(np.vstack([east, -east]), facecolor=EMPTY, linewidth=0, zorder=-1))


def draw_land(ax: Axes, chart: Chart, pixels: FloatArray) -> None:
    """Under the values, with its coast over them. A plane needs a known CRS."""
    if (found := _geography(chart, pixels)) is None:
        return
    (west, south, east, north), project = found
    size = max(east - west, north - south) if not _is_polar(chart) else 3 * (north - south)
    slack = 0.0 if east - west >= 360 else size / 20
    box = west - slack, max(south - size / 20, -90), east + slack, min(north + size / 20, 90)
    shapes = _land_within(box, size / 1500)
    if not len(shapes):
        return
    rings = shapely.get_rings(shapely.orient_polygons(shapely.segmentize(shapes, size / 100)))
    rings = rings[shapely.area(shapely.polygons(rings)) > 10 * (size / 1500) ** 2]
    degrees, ring = shapely.get_coordinates(rings, return_index=True)
    points, starts = project(*degrees.T), np.diff(ring, prepend=-1) != 0
    if not np.isfinite(points).all():
        return
    path = Path(points, np.where(starts, Path.MOVETO, Path.LINETO))
    ax.add_artist(PathPatch(path, facecolor=LAND, linewidth=0, zorder=0))
    # Edges where the land was cut are no coast.
    cuts = [(0, box[0]), (0, box[2]), (0, 180), (0, -180), (1, -90)]
    for axis, at in cuts:
        on = np.abs(degrees[:, axis] - at) < 1e-4
        starts[1:] |= on[1:] & on[:-1]
    line = np.insert(points, np.flatnonzero(starts), np.nan, axis=0)
    ax.plot(*line.T, color=INK, linewidth=0.25 if chart.worldwide else 0.45, zorder=3)


def _is_polar(chart: Chart) -> bool:
    return abs(chart.middle[1]) == 90


@cache
def _land_tree() -> shapely.STRtree:
    return shapely.STRtree(land().polygons)


def _land_within(box: Bounds, finest: float) -> Shapes:
    tree, parts = _land_tree(), []
    for turn in (-360.0, 0.0, 360.0):
        own = box[0] - turn + 1e-6, box[1], box[2] - turn - 1e-6, box[3]
        near = tree.geometries[tree.query(shapely.box(*own))]
        clipped = shapely.clip_by_rect(near[shapely.area(near) > 4 * finest**2], *own)
        plain = simple_parts(shapely.simplify(clipped, finest, preserve_topology=False))
        parts.append(shapely.transform(plain, lambda xy, turn=turn: xy + np.array([turn, 0])))
    shapes = np.concatenate(parts)
    return shapes[(shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)]


def _geography(chart: Chart, pixels: FloatArray) -> tuple[Bounds, Projection] | None:
    """The degrees that the pixels span, and the way from degrees to the chart."""
    if chart.worldwide:
        return (chart.middle[0] - 180, -90, chart.middle[0] + 180, 90), chart.of_degrees
    project: Projection = chart.of_degrees
    if chart.space.spherical:
        lon, lat = to_lon_lat(chart.places(pixels))
    else:
        try:
            forth = Transformer.from_crs(LON_LAT, chart.space.crs, always_xy=True)
        except ProjError:  # No CRS, or one that is tied to no place on Earth.
            return None
        lon, lat = forth.transform(pixels[:, 0], pixels[:, 1], direction="INVERSE")

        def project(lon: FloatArray, lat: FloatArray) -> FloatArray:
            return np.column_stack(forth.transform(lon, lat))

    lon, lat = (angles[np.isfinite(lon + lat)] for angles in (lon, lat))
    if not len(lon):
        return None
    middle = lon[len(lon) // 2]
    lon = (lon - middle + 180) % 360 + middle - 180
    if np.ptp(lon) < 300:
        return (lon.min(), lat.min(), lon.max(), lat.max()), project
    south, north = (lat.min(), 90.0) if lat.mean() > 0 else (-90.0, lat.max())
    return (-180.0, south, 180.0, north), project


def draw_barriers(ax: Axes, chart: Chart, barriers: Barriers) -> None:
    points, (low, high) = chart.flat(barriers.points), _frame(ax).T
    near = (np.abs(points - (low + high) / 2) < high - low).all(axis=1)
    drawn = barriers.kinds[:-1] != GAP
    if chart.space.spherical:  # No edge may cross the chart's seam, or its far side.
        drawn &= (near[:-1] | near[1:]) & (np.abs(np.diff(points[:, 0])) < (high - low).max() / 4)
    used = np.r_[drawn, False] | np.r_[False, drawn]
    line = np.insert(points[used], np.flatnonzero(~np.r_[False, drawn][used]), np.nan, axis=0)
    ax.plot(*line.T, color=INK, linewidth=0.6, zorder=3)


def _frame(ax: Axes) -> FloatArray:
    return np.array([ax.get_xlim(), ax.get_ylim()])


def draw_graticule(ax: Axes, chart: Chart, pixels: FloatArray) -> None:
    """Each line is labelled where it meets the bottom or the left; the world's, at its edge."""
    found = _geography(chart, pixels)
    assert found is not None
    (west, south, east, north), frame = found[0], _frame(ax)
    wide = east - west >= 360
    meridians = np.arange(west, east + 1, 60 if chart.worldwide else 30)
    if not wide:  # Towards a pole they fan out, so it is the bottom that sets their step.
        ends = to_lon_lat(chart.places(np.column_stack([frame[0], frame[1, [0, 0]]])))[0]
        meridians = _ticks(west, east, np.nan_to_num(np.diff(ends)[0] % 360, nan=360))
    parallels = np.arange(-90, 91, 30.0) if chart.worldwide else _ticks(south, north, north - south)
    along, slack = np.linspace(0, 1, 400), 0.0 if wide else (east - west) / 10
    lats = np.clip(south + (north - south) * (1.2 * along - 0.1), -90, 90)
    lons = west - slack + (east - west + 2 * slack) * along
    for axis, (angles, letters) in enumerate([(meridians, "EW"), (parallels, "NS")]):
        ticks = {}
        for angle in angles:
            same = np.full(len(along), angle)
            line = chart.of_degrees(*((lons, same) if axis else (same, lats)))
            ax.plot(*line.T, color=FAINT, alpha=0.45, linewidth=0.4, zorder=2.5)
            beyond = line[:, 1 - axis] < frame[1 - axis, 0]
            text = _degrees(angle, letters)
            if chart.worldwide:
                if axis and abs(angle) < 90:
                    _write(ax, f"{text}" + " " * (1 + int(abs(angle)) // 25), line[0], "right")
            elif axis and _is_polar(chart):
                if abs(angle) < 90:
                    _write(ax, text, line[len(line) * 13 // 24], "center")
            elif len(met := np.flatnonzero(beyond[1:] != beyond[:-1])):
                ticks[line[met[0], axis]] = text
        ticks = {at: text for at, text in ticks.items() if frame[axis, 0] < at < frame[axis, 1]}
        _label_apart(ax, axis, ticks)


class _Apart(Locator):
    """Every nth of some ticks: as many as keep their labels apart at the size that is drawn."""

    def __init__(self, ax: Axes, axis: int, ticks: dict[float, str]) -> None:
        self._ax, self._axis, self._at = ax, axis, np.sort([*ticks])
        self._ems = 1.5 if axis else 0.64 * max(map(len, ticks.values()), default=0) + 0.8

    def __call__(self) -> list[float]:
        at, ax = self._at, self._ax
        dots = ax.transData.transform(np.column_stack([at, at]))[:, self._axis]
        room = self._ems * _TICK_POINTS * ax.figure.dpi / 72
        fits = (n for n in range(1, len(at)) if np.abs(np.diff(dots[::n])).min() >= room)
        return at[:: next(fits, len(at) + 1)].tolist()


def _label_apart(ax: Axes, axis: int, ticks: dict[float, str]) -> None:
    own = ax.yaxis if axis else ax.xaxis
    own.set_major_locator(_Apart(ax, axis, ticks))
    own.set_major_formatter(FuncFormatter(lambda at, _: ticks.get(at, f"{at:.10g}")))


def _write(ax: Axes, text: str, at: FloatArray, side: str) -> None:
    look: dict[str, Any] = {"size": _TICK_POINTS, "color": INK, "zorder": 4}
    look["path_effects"] = [withStroke(linewidth=2, foreground="white")]
    ax.annotate(text, (at[0], at[1]), ha=side, va="center", **look)


def _ticks(low: float, high: float, span: float) -> FloatArray:
    """Round angles, about five of them to a `span`."""
    span = float(np.clip(span, (high - low) / 4, high - low))
    step = np.diff(_ROUND.tick_values(0, span))[0]
    return step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)


def _degrees(angle: float, letters: str) -> str:
    angle = round((angle + 180) % 360 - 180, 8)
    return f"{abs(angle):.8g}°{'' if abs(angle) in (0, 180) else letters[int(angle < 0)]}"


def nearest_rows(near: Nearness, pixels: FloatArray, reach: float, is_grid: bool) -> IntArray:
    """For each pixel, the place whose value it shows, or else one past the last."""
    places = near.points
    real, rows = np.isfinite(pixels).all(axis=1), np.full(len(pixels), len(places))
    rows[real] = near.tree.query(pixels[real], distance_upper_bound=reach)[1]
    if not (is_grid and 1 < len(places) < len(pixels) / 8):  # Smaller cells show no shape.
        return rows
    # Beside a gap, a cell ends as far out as it does towards the opposite neighbour. Otherwise it
    # would be drawn as a disc, and the gap too small.
    shown = np.flatnonzero(rows < len(places))
    own, offsets = rows[shown], pixels[shown] - places[rows[shown]]
    for neighbors in near.tree.query(places, range(2, min(len(places), 9) + 1))[1].T:
        steps = places - places[neighbors]
        squares = (steps**2).sum(axis=1)
        is_open = near.tree.query(places + steps)[0] ** 2 > squares / 4
        is_beyond = (offsets * steps[own]).sum(axis=1) > 0.53 * squares[own]
        rows[shown[is_open[own] & is_beyond]] = len(places)
    return rows


class Canvas:
    def __init__(
        self,
        fitted: FittedModel,
        chart: Chart,
        places: FloatArray,
        day: float,
        margin: float = 0.02,
        depth: float = 0.0,
    ) -> None:
        self._fitted, self.chart, self.day, self.depth = fitted, chart, day, depth
        points = chart.flat(places)
        if chart.worldwide:
            edges = np.array([-179.999, 179.999, 0, 0]) + chart.middle[0], np.array([0, 0, -90, 90])
            points, margin = chart.of_degrees(*edges), 0.005
        middle, size = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0)
        size = np.maximum(size + 2 * margin * size.max(), _NARROWEST * size.max())
        self._size = size if size.any() else np.ones(2)
        self._low = middle - self._size / 2

    @property
    def aspect(self) -> float:
        return float(self._size[1] / self._size[0])

    def axes(self, ax: Axes | None) -> Axes:
        width, height = self._size / self._size.max()
        return axes_for(ax, 5.4 * width + 1.8, 5.4 * height + 0.8)

    def pixels(self, count: int) -> FloatArray:
        """(rows, columns, 2) centres on the chart, south first."""
        return self.centres(np.ceil(self._size / np.sqrt(self._size.prod() / count)).astype(int))

    def centres(self, shape: Iterable[int]) -> FloatArray:
        """As `pixels`, for so many across and up."""
        each = zip(self._low, self._size, shape, strict=True)
        axes = [low + size * (np.arange(n) + 0.5) / n for low, size, n in each]
        return np.stack(np.meshgrid(*axes), axis=-1)

    def positions(self, pixels: FloatArray) -> FloatArray:
        places = self.chart.places(pixels.reshape(-1, 2))
        return positioned(places, self._fitted.labels[0].width, self.day, self.depth)

    def image(self, ax: Axes, values: FloatArray, zorder: float = 1, **colours: Any) -> AxesImage:
        (west, south), (east, north) = self._low, self._low + self._size
        placed: dict[str, Any] = {"origin": "lower", "extent": (west, east, south, north)}
        return ax.imshow(values, interpolation="nearest", zorder=zorder, **placed, **colours)

    def sites(
        self, ax: Axes, places: FloatArray, values: FloatArray, thinned: bool, **colours: Any
    ) -> ScalarMappable:
        """Dots; or, for a lattice or a great many, each pixel takes its nearest site's value."""
        _, first, site = np.unique(hash_rows(places), return_index=True, return_inverse=True)
        if len(first) < len(places):  # Replicates would hide one another.
            places, values = places[first], np.bincount(site, values) / np.bincount(site)
        near = Nearness(places)
        steps = near.distances(places[:: len(places) // 2000 + 1], rank=2)
        low, high = np.quantile(np.minimum(steps, self._size.max()), [0.1, 0.75])
        is_grid = len(places) > 100 and high < 1.1 * low
        if len(places) <= _MOST_DOTS and not is_grid:
            size = float(np.clip(1000 / len(places) ** 0.58, 2, 45))
            colours |= {
                "ec": INK,
                "lw": 0.3 * (len(places) < 1500),
                "zorder": 2,
                "rasterized": True,
            }
            return dots(ax, self.chart.flat(places), size, values, **colours)
        pixels = self.pixels(_FINE)
        reach = max(near.reach() * (2 if thinned else 1), np.sqrt(self._size.prod() / _FINE))
        centres = self.positions(pixels)[:, : places.shape[1]]
        rows = nearest_rows(near, centres, reach, is_grid and not thinned)
        return self.image(ax, np.append(values, np.nan)[rows].reshape(pixels.shape[:2]), **colours)

    def finish(
        self, ax: Axes, title: str, colours: ScalarMappable | None = None, label: str = ""
    ) -> Axes:
        """Frames the map, and adds its geography and any colour bar."""
        fitted, chart, labels = self._fitted, self.chart, self._fitted.labels[0]
        outline = self.pixels(2500).reshape(-1, 2)
        if fitted.barriers is not None:
            pixels = self.pixels(_FINE)
            positions = self.positions(pixels)
            covered = np.isfinite(positions.sum(axis=1))
            covered[covered] = fitted.blocked(positions[covered])
            shade = np.where(covered, 1.0, np.nan).reshape(pixels.shape[:2])
            self.image(ax, shade, 1.5, cmap=ListedColormap([LAND]))
        (west, south), (east, north) = self._low, self._low + self._size
        ax.set(xlim=(west, east), ylim=(south, north), aspect="equal")
        draw_ground(ax, chart)
        if fitted.barriers is None:
            draw_land(ax, chart, outline)
        else:
            now = np.full((1, labels.width), self.day)
            draw_barriers(ax, chart, next(by_epoch(fitted.barriers, now))[0])
        if chart.space.spherical:
            draw_graticule(ax, chart, outline)
        else:
            ax.set_xlabel(with_units(labels.coords[0], chart.space.units), parse_math=False)
            ax.set_ylabel(with_units(labels.coords[1], chart.space.units), parse_math=False)
            for axis, (low, high) in enumerate(_frame(ax)):
                ticks = np.round(_ROUND.tick_values(low, high), 10) + 0.0  # No negative zero.
                _label_apart(ax, axis, {at: f"{at:.10g}" for at in ticks if low <= at <= high})
        ax.tick_params(labelsize=_TICK_POINTS, length=2, color=FAINT)
        ax.spines[:].set(color=FAINT, visible=not chart.worldwide)
        set_title(ax, title)
        if colours is not None:
            label = textwrap.fill(label, 36)  # A longer line would reach the bar's tips.
            placed = {"fraction": 0.1, "pad": 0.025, "shrink": 0.92, "aspect": 26}
            colour_bar(ax.figure, colours, label, ax=ax, **placed)
        return ax
