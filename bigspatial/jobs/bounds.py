"""What a job's map may show: the values that are possible, and the places that the data support.

``limits="auto"`` takes a known quantity's limits, unless an observation lies beyond them, as
anomalies do. For any quantity, the low limit is 0 if that is the least value, and at least 10
values and 5% of them are exactly 0. The same goes for a high limit of 1 or 100. The low limit is
also 0 if no value is negative, the least is within a quarter of an sd of 0, and that many would be
negative if the values were normal.

``mask="auto"`` leaves empty the surface on which a known quantity does not exist, by the built-in
coastline. Lakes count as neither land nor sea. A cell stays if it was observed at any time, or if
its centre, a corner or the middle of a side is on the right surface. Nothing is masked if you give
`at`, `barriers` or `inside`, or if over 5% of the observations are on the wrong surface, as in a
study of a lake.

``reach="auto"`` fills all that you name: the input's own grid, or the cells of `grid`, `region`,
`inside` or `at`. A grid that `bs.fill` chose is filled only within the outline of the data, and a
margin round it. The outline is traced by rolling a disc, half as wide as the data, round the sites:
any gap that the disc cannot enter is filled. The margin is three times the usual distance from a
site to its fourth neighbour, and at least one cell and 1% of the data's width.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import dask.array as da
import numpy as np
from scipy.special import ndtr

from bigspatial.aliases import Array
from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.engine.tasks import as_task, compute, task
from bigspatial.errors import DataError
from bigspatial.fit.fitted import FittedModel
from bigspatial.fit.outputs import Blanks
from bigspatial.fit.rasters import cell_steps, over_cells, probes
from bigspatial.gaussian.transforms import Transform
from bigspatial.jobs.request import FillRequest
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import is_auto, transform_setting
from bigspatial.solvers.interface import Targets
from bigspatial.solvers.observations import Labels, Observations, ObservedVariable
from bigspatial.space.chunks import by_rows
from bigspatial.space.crs import Conversion, Space, extend_conversion, to_distance
from bigspatial.space.points import without_rows
from bigspatial.space.polygons import Polygons
from bigspatial.space.quantities import USUAL_TOPS, Surface, quantity_of
from bigspatial.space.rasters import RasterGrid
from bigspatial.space.targets import Lattice, Window
from bigspatial.workers import computed

if TYPE_CHECKING:
    from bigspatial.geometry.outlines import SiteOutline

Result = TypeVar("Result")

# Values are piled at a bound if so many are exactly on it, and so large a share.
_FEWEST_PILED, _LEAST_PILE = 10, 0.05
_NEAR = 0.25  # In sds.
# With more of the observations on the wrong surface, they are of a lake or of a narrow estuary.
_MOST_STRAYS = 0.05
_BOXES_ACROSS = 1024  # The sites are rounded to these, so that the client holds a bounded number.
_OFFSETS = [(i, j) for i in (0.0, -0.5, 0.5) for j in (0.0, -0.5, 0.5)]
_OTHER_SURFACE = {
    "land": "any water is",
    "sea": "any land and lakes are",
    "soil": "any water and Antarctica are",
}


@dataclass(frozen=True, eq=False)
class MapBounds:
    request: FillRequest
    model: Model
    variables: dict[str, ObservedVariable]  # Without their outliers.
    chose_cells: bool  # The user did not say where to map.
    choices: list[str] = field(default_factory=list)  # It grows as they are made.
    _outlines: "list[SiteOutline]" = field(default_factory=list)  # One, once it is found.

    @staticmethod
    def of(
        request: FillRequest,
        model: Model,
        observations: Observations,
        fitted: FittedModel,
        chose_cells: bool,
    ) -> "MapBounds":
        variables = {one.name: one for one in observations.variables}
        for name, rejected in fitted.steps.rejected.items():
            kept = without_rows(variables[name].points, rejected.rows, "")
            variables[name] = replace(variables[name], points=kept)
        choices = [
            f'{name!r} was fitted under transform="{setting}". To fit the values as they are, '
            "pass transform=None."
            for index, name in enumerate(variables)
            if is_auto(transform_setting(model, name))
            and (setting := fitted.transform(index).setting)
        ]
        if request.finds_errors and (error := observations.roles.error):
            choices.append(f"The errors in {error!r} were used. To ignore them, pass error=None.")
        return MapBounds(request, model, variables, chose_cells, choices)

    def arguments(self) -> dict[str, Any]:
        """Those of `Fit.predict` that the request sets, with each "auto" settled."""
        asked = self.request.predicting
        limits, mask = asked["limits"], asked["mask"]
        if is_auto(limits):
            limits = {name: self._limits(one) for name, one in self.variables.items()}
        blanks = Blanks(None if is_auto(mask) else mask, self._empty)
        return asked | {"limits": limits, "mask": blanks}

    def _say(self, choice: str) -> None:
        if choice not in self.choices:
            self.choices.append(choice)

    def _limits(self, variable: ObservedVariable) -> tuple[float, float] | None:
        """No observation is ever beyond them."""
        if variable.labels.circular:
            return None
        quantity = quantity_of(variable.name, variable.labels.attrs)
        low, high = (-math.inf, math.inf) if quantity is None else quantity.limits
        # A window's map must owe nothing to the data outside it.
        may_be_piled = self.request.window is None
        if self.model.family != "gaussian" or not (may_be_piled or math.isfinite(low)):
            return None
        values = variable.values
        counts = ((values == bound).sum() for bound in (0.0, *USUAL_TOPS))
        shape = values.min(), values.max(), values.mean(), values.std()
        least, most, mean, sd, *piles = computed(*shape, *counts)
        if least < low or most > high:  # Anomalies, perhaps, or other units.
            low, high = -math.inf, math.inf
        enough = max(_FEWEST_PILED, _LEAST_PILE * values.size)
        piled = {b for b, pile in zip((0.0, *USUAL_TOPS), piles, strict=True) if pile >= enough}
        if may_be_piled and least < most:
            # Values crowd against 0 if they come near it, and normal ones would often cross it.
            is_crowded = 0 <= least < _NEAR * sd and values.size * ndtr(-mean / sd) >= enough
            low = 0.0 if is_crowded or (least == 0 and least in piled) else low
            high = float(most) if least >= 0 and most in piled else high
        if math.isinf(low) and math.isinf(high):
            return None
        span = {"at least": low, "at most": high}
        words = " and ".join(f"{side} {end:g}" for side, end in span.items() if math.isfinite(end))
        name = variable.name
        setting = transform_setting(self.model, name)
        # The user's own transform may allow no other values anyway.
        if is_auto(setting) or Transform.parse(setting).range != (low, high):
            self._say(f"{name!r} is limited to {words}. To allow any value, pass limits=None.")
        return low, high

    def _empty(self, targets: Targets, labels: Labels) -> Array | None:
        first = self._beyond_reach(targets, labels.space)
        second = self._off_surface(targets, labels)
        return second if first is None else first if second is None else first | second

    def _beyond_reach(self, targets: Targets, space: Space) -> Array | None:
        reach = self.request.reach
        if reach is None or (is_auto(reach) and not self.chose_cells):
            return None
        if isinstance(targets, Polygons):
            raise DataError("reach= leaves points or cells empty, not polygons. Leave it out.")
        if not self._outlines:  # It is of all the variables, which share their targets.
            self._outlines.append(self._outline(reach, targets, space))
        (outline,) = self._outlines
        if isinstance(targets, Lattice):
            return over_cells(targets, _excluded_cells, bool, outline=as_task(outline))
        return by_rows(partial(_excluded, outline=outline), targets.positions, dtype=bool)

    def _outline(self, reach: float | str, targets: Targets, space: Space) -> "SiteOutline":
        from bigspatial.geometry.outlines import SiteOutline

        if not is_auto(reach):
            length, span = to_distance(reach, space), self._gathered(_corners, space=space)
            return SiteOutline.within(length, self._places(space, span, length / 16))
        assert isinstance(targets, Lattice)
        self._say(
            "Cells far outside the area that the data cover are left empty. To fill them all, "
            "pass reach=None."
        )
        return SiteOutline.round(self._places(space, probes(targets)), _cell_diagonal(targets))

    def _gathered(self, function: Callable[..., FloatArray], **given: Any) -> FloatArray:
        """From the coordinates of every variable."""
        each = (_by_chunk(one, function, **given) for one in self.variables.values())
        return np.vstack([part for parts in each for part in parts])

    def _places(self, space: Space, span: FloatArray, coarsest: float = math.inf) -> FloatArray:
        """Where anything was observed, rounded. `span` holds places about as far apart as those."""
        extent = float(np.linalg.norm(np.nanmax(span, axis=0) - np.nanmin(span, axis=0)))
        side = min(extent / _BOXES_ACROSS, coarsest) or 1e-9
        return side * _distinct(self._gathered(_boxes, space=space, side=side))

    def _off_surface(self, targets: Targets, labels: Labels) -> da.Array | None:
        """The user's own targets and barriers know better than the built-in coast."""
        variable, request = self.variables[labels.value], self.request
        quantity = quantity_of(variable.name, labels.attrs)
        is_map = isinstance(targets, Lattice) and request.at is None and min(targets.shape) > 1
        is_placed = labels.space.spherical or labels.space.crs is not None
        if not (is_auto(request.predicting["mask"]) and quantity and quantity.surface):
            return None
        if not (is_map and is_placed) or self.model.domain is not None:
            return None
        assert isinstance(targets, Lattice)
        how: dict[str, Any] = {"surface": quantity.surface}
        strays = np.concatenate(_by_chunk(variable, _stray_cells, cells=targets.whole, **how))
        if len(strays) > _MOST_STRAYS * variable.values.size:
            return None
        self._say(
            f"For {quantity.title}, {_OTHER_SURFACE[quantity.surface]} left empty, except in "
            "cells with an observation. To fill those cells too, pass mask=None."
        )
        return over_cells(targets, _off_cells, bool, kept=as_task(np.unique(strays)), **how)


def _by_chunk(
    variable: ObservedVariable, function: Callable[..., Result], **given: Any
) -> list[Result]:
    """Of the two coordinates."""
    points = variable.points.unify_chunks()
    axes = (
        points[name].data.to_delayed(optimize_graph=False) for name in variable.labels.space.names
    )
    return compute([task(function, *pair, **given) for pair in zip(*axes, strict=True)])


def _corners(first: FloatArray, second: FloatArray, space: Space) -> FloatArray:
    places = space.embed(first, second)
    return np.array([places.min(axis=0), places.max(axis=0)]) if len(places) else places


def _boxes(first: FloatArray, second: FloatArray, space: Space, side: float) -> FloatArray:
    return _distinct(np.rint(space.embed(first, second) / side))


def _distinct(rows: FloatArray) -> FloatArray:
    """As `np.unique` along the first axis, which is ten times slower."""
    rows = rows[np.lexsort(rows.T)]
    return rows[np.diff(rows, axis=0, prepend=np.inf).any(axis=1)]


def _cell_diagonal(lattice: Lattice) -> float:
    """So that a cell that holds an observation is within the margin."""
    middle = [slice(max(size // 2 - 1, 0), size // 2 + 1) for size in lattice.shape]
    places = lattice.window(*middle).positions()[:, : 2 + lattice.whole.placement.space.spherical]
    return float(np.nan_to_num(np.linalg.norm(places[-1] - places[0])))


def _excluded(positions: FloatArray, outline: "SiteOutline") -> BoolArray:
    return outline.excludes(positions[:, : outline.sites.m])


def _excluded_cells(window: Window, _: object, outline: "SiteOutline") -> BoolArray:
    return _excluded(window.positions(), outline)


def _is_off(
    cells: Window, centres: Sequence[FloatArray], sides: Sequence[FloatArray], surface: Surface
) -> BoolArray:
    """Whether no corner of each cell, no middle of a side, and not its centre is on the surface.

    `centres` and `sides` are along the rows and the columns.
    """
    from bigspatial.space.barriers import is_on

    placement = cells.placement
    to_degrees = extend_conversion(Conversion(), placement.space, Space(True))
    off = np.ones(len(centres[0]), bool)
    for offsets in _OFFSETS:
        stored = [c[off] + o * s[off] for c, o, s in zip(centres, offsets, sides, strict=True)]
        own = placement.conversion(*(stored if cells.rows_are_first else stored[::-1]))
        off[off] = ~is_on(surface, *to_degrees(*own))
    return off


def _stray_cells(
    first: FloatArray, second: FloatArray, cells: Window, surface: Surface
) -> np.ndarray:
    """For each observation in a cell that is off the surface, that cell, as row + i column."""
    placement, axes = cells.placement, (cells.rows, cells.columns)
    stored = axes if cells.rows_are_first else axes[::-1]
    grid = RasterGrid(stored[0], stored[1], placement.conversion, placement.space)
    index = grid.index(placement.space, first, second)
    index = np.clip(np.rint(index[grid.covers(index)]).astype(int), 0, np.subtract(grid.shape, 1))
    along = index.T[::-1] if cells.rows_are_first else index.T
    centres = [axis[at] for axis, at in zip(axes, along, strict=True)]
    sides = [cell_steps(axis)[at] for axis, at in zip(axes, along, strict=True)]
    return (centres[0] + 1j * centres[1])[_is_off(cells, centres, sides, surface)]


def _off_cells(
    window: Window, steps: Sequence[FloatArray], kept: np.ndarray, surface: Surface
) -> BoolArray:
    centres, sides = (
        [one.ravel() for one in np.meshgrid(*pair, indexing="ij")]
        for pair in ((window.rows, window.columns), steps)
    )
    return _is_off(window, centres, sides, surface) & ~np.isin(centres[0] + 1j * centres[1], kept)
