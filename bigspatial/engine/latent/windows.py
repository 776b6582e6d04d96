"""A large latent model as overlapping windows, whose tasks exchange nothing.

The likelihood is the product over the windows of p(own observations | the margin's), with margins
from earlier windows alone. That is Vecchia's approximation again, by blocks. Each factor is a
ratio of two Laplace approximations. For predictions a window has a margin on every side.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.partitions import Partitions, rows_of_keys
from bigspatial.engine.scratch import Keeper, Parcels
from bigspatial.engine.sizing import (
    Budget,
    Costs,
    check_worker_holds,
    held_bytes,
    keeper_for,
    spills,
)
from bigspatial.engine.tasks import PerClient, Persisted, inline, task
from bigspatial.errors import DataError
from bigspatial.gaussian.latent.density import Mode
from bigspatial.gaussian.latent.iterative import (
    WindowSums,
    ensemble_columns,
    joint_mode,
    likelihood_sums,
)
from bigspatial.gaussian.latent.laplace import DEVIATIONS, Cavities
from bigspatial.gaussian.latent.pieces import FieldLayout, LatentPiece, LatentSetting
from bigspatial.gaussian.latent.prediction import KnownNodes
from bigspatial.gaussian.latent.probes import site_colours, spread_colours
from bigspatial.gaussian.latent.windows import Vicinity, WindowSites
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.geometry.coordinates import mapped_boxes
from bigspatial.linalg.dense import singular_as_error

# A larger window wastes less on its margin, and a smaller one keeps more workers busy.
_WINDOW_ENTRIES, _FEWEST_WINDOWS = 4e6, 16
_ONE_WINDOW = 25_000  # So few sites are not worth the margins.
_FEWEST_NEAR, _MOST_NEAR = 8, 40  # Partitions that a margin is taken from.
_NEAR = 0.1  # As a share of the window's diagonal.
_ENTRY_BYTES = 80  # Of a task's memory, for each entry of a window's own part.
_NODE_BYTES = 4 * (DEVIATIONS + 2)  # In the ensemble.
_USUAL_NEIGHBORS = 30

CAVITIES = -2  # The label of that parcel.


def given_window_size() -> float | None:
    """The Dask setting `bigspatial.window-size`: the most sites in one, if a partition allows."""
    size = dask.config.get("bigspatial.window-size", None)
    if size is not None and not (isinstance(size, int | float) and size >= 1):
        raise DataError(f"bigspatial.window-size must be a number of sites, not {size!r}.")
    return size


def _usual_size(sites: int, entries: int) -> float:
    return min(_WINDOW_ENTRIES / entries, max(sites / _FEWEST_WINDOWS, _ONE_WINDOW))


def _task_bytes(sites: float, entries: int, depth: int) -> float:
    return sites * (_ENTRY_BYTES * entries + _NODE_BYTES * depth)


def _as_variables(depth: int) -> int:
    """The ensemble is the most that is kept, and takes the room of so many variables' graphs."""
    return 1 + _NODE_BYTES * depth // held_bytes(_USUAL_NEIGHBORS)


def with_window_costs(costs: Costs, sites: int, neighbors: int, fields: int) -> Costs:
    """`costs` are those of the graph."""
    entries = fields**2 * (neighbors + 1)
    size = min(sites, given_window_size() or max(_usual_size(sites, entries), _ONE_WINDOW))
    costs = replace(costs, task_bytes=max(costs.task_bytes, _task_bytes(size, entries, fields)))
    kept = sites * (_NODE_BYTES * fields + held_bytes(neighbors))
    if spills(sites * _as_variables(fields), _USUAL_NEIGHBORS, False):
        return replace(costs, scratch_bytes=costs.scratch_bytes + kept)
    return replace(costs, held_bytes=costs.held_bytes + kept)


class Windows:
    """They follow from the partitions and the graph, and not from the workers."""

    def __init__(
        self,
        partitions: Partitions,
        graph: Persisted,
        metric: FloatArray,
        layout: FieldLayout,
        entries: int,
        whole: Persisted,
        can_be_cut: bool,
    ) -> None:
        """A site has so many `entries` in the pattern. A lone window is the `whole` piece."""
        self._partitions, self._graph, self._metric = partitions, graph, metric
        sizes = np.array([outline.sites for outline in partitions.outlines])
        most = (given_window_size() or _usual_size(sizes.sum(), entries)) if can_be_cut else np.inf
        self._groups = _halved(range(len(sizes)), sizes, most)
        self._layout, self._whole = layout, whole if len(self._groups) == 1 else None
        largest = max(sizes[group].sum() for group in self._groups)
        check_worker_holds(
            _task_bytes(largest, entries, layout.structure.depth),
            f"A window of {largest:,} sites of the latent model is solved",
            "Use fewer neighbors, fields or times"
            + (", or lower the Dask setting bigspatial.partition-size." if can_be_cut else "."),
        )

    @cached_property
    def _keeper(self) -> Keeper:
        variables = _as_variables(self._layout.structure.depth)
        return keeper_for(self._partitions.sites, Budget(variables=variables), "sites' fields")

    @cached_property
    def _near(self) -> list[list[int]]:
        """For each window, the other partitions that its margin may reach."""
        boxes, near = mapped_boxes(self._partitions.boxes, self._metric), []
        for group in self._groups:
            low, high = boxes[group, 0].min(axis=0), boxes[group, 1].max(axis=0)
            gaps = np.linalg.norm(np.maximum(boxes[:, 0] - high, low - boxes[:, 1]).clip(0), axis=1)
            # The centres decide among boxes that the metric shears into one another.
            apart = gaps + 1e-3 * np.linalg.norm(boxes.mean(axis=1) - (low + high) / 2, axis=1)
            apart[group] = gaps[group] = np.inf
            count = int(np.count_nonzero(gaps <= _NEAR * np.linalg.norm(high - low)))
            count = min(max(count, _FEWEST_NEAR), _MOST_NEAR, len(boxes) - len(group))
            near.append(sorted(np.argsort(apart, kind="stable")[:count].tolist()))
        return near

    def _make(self) -> list[Delayed]:
        patches, calls = self._graph.tasks(), []
        for group, near in zip(self._groups, self._near, strict=True):
            some = [patches[i] for i in (*group, *(i for i in near if i < group.start))]
            calls.append(inline(_window, *some, own=len(group), metric=self._metric))
        return calls

    def for_likelihood(self) -> list[Delayed]:
        """They are kept for as long as anything refers to them."""
        return self._whole.tasks() if self._whole else self._keeper.keep(self._make())

    def ensemble(self, setting: LatentSetting, betas: FloatArray) -> "WindowEnsemble":
        """`betas` are the coefficients, and then their deviations."""
        return WindowEnsemble(partial(self._solved, setting=setting, betas=betas))

    def _solved(self, **how: Any) -> list[dict[int, Delayed]]:
        if self._whole:
            calls = [inline(_solve_whole, self._whole.task(), *self._partitions.tasks(), **how)]
            return self._keeper.keep_parcels(calls, "Finding the field", bulky=True)
        patches, calls = self._graph.tasks(), []
        count = site_colours(DEVIATIONS, self._layout.structure.depth)
        colours = [task(_colours, patch, number=i, count=count) for i, patch in enumerate(patches)]
        how |= {"metric": self._metric, "layout": self._layout}
        for group, near in zip(self._groups, self._near, strict=True):
            inputs = [each[i] for each in (patches, colours) for i in (*group, *near)]
            calls.append(inline(_solve_window, *inputs, group=group, **how))
        return self._keeper.keep_parcels(calls, "Finding the field", bulky=True)


class WindowEnsemble:
    """Each partition's `KnownNodes`, and each window's `Cavities`."""

    def __init__(self, make: "partial[list[dict[int, Delayed]]]") -> None:
        self._parcels = PerClient(make)

    def known(self) -> list[Delayed]:
        return [part for own in self._parcels.get() for label, part in own.items() if label >= 0]

    def cavities(self) -> list[Delayed]:
        return [own[CAVITIES] for own in self._parcels.get()]


def _halved(group: range, sizes: IntArray, most: float) -> list[range]:
    """As the partitions' own cuts were, so that each group fills a box."""
    if len(group) == 1 or sizes[group].sum() <= most:
        return [group]
    half = len(group) // 2
    return _halved(group[:half], sizes, most) + _halved(group[half:], sizes, most)


def _window(*patches: Patch, own: int, metric: FloatArray) -> WindowSites:
    return Vicinity(patches, own, metric).window()


@dataclass(frozen=True, eq=False)
class WindowModes(HoldsArrays):
    """Of a window and of its margin alone, from which searches nearby start."""

    modes: list[Mode]
    sums: WindowSums


def _pieces(
    window: WindowSites | LatentPiece, start: WindowModes | None, layout: FieldLayout
) -> list[tuple[LatentPiece, Mode | None]]:
    both = (
        [window]
        if isinstance(window, LatentPiece)
        else [window.piece(layout), window.margin(layout)]
    )
    return [(piece, start.modes[i] if start else None) for i, piece in enumerate(both) if piece]


def _conditional(each: Sequence[WindowSums]) -> WindowSums:
    return each[0].given(each[1]) if len(each) > 1 else each[0]


def window_modes(
    window: WindowSites | LatentPiece,
    start: WindowModes | None = None,
    *,
    layout: FieldLayout,
    setting: LatentSetting,
    beta: FloatArray,
) -> WindowModes:
    found = [joint_mode(*pair, setting, beta) for pair in _pieces(window, start, layout)]
    return WindowModes([mode for mode, _ in found], _conditional([sums for _, sums in found]))


def window_sums(
    window: WindowSites | LatentPiece,
    start: WindowModes | None = None,
    *,
    layout: FieldLayout,
    settings: Sequence[LatentSetting],
    beta: FloatArray,
) -> WindowSums:
    pairs = _pieces(window, start, layout)
    return _conditional([likelihood_sums(*pair, settings, beta) for pair in pairs])


def _colours(patch: Patch, number: int, count: int) -> IntArray:
    """Each partition colours its own sites, so that all the windows agree on them."""
    assert patch.neighbors is not None
    colours = spread_colours(patch.sites.keys, patch.own, patch.neighbors, count)
    return np.array([np.full(len(colours), number), colours], dtype=np.int32)


def _solve_window(
    *inputs: Any, group: range, metric: FloatArray, layout: FieldLayout, **how: Any
) -> Parcels:
    patches, colours = inputs[: len(inputs) // 2], np.hstack(inputs[len(inputs) // 2 :])
    vicinity = Vicinity(patches, len(group), metric)
    piece, colours = vicinity.piece_with_all_data(layout), colours[:, vicinity.rows]
    del vicinity
    parts = {i: patch.sites.take(patch.own) for i, patch in zip(group, patches, strict=False)}
    return _parcels(piece, colours, parts, False, **how)


def _solve_whole(piece: LatentPiece, *parts: Sites, **how: Any) -> Parcels:
    return _parcels(piece, None, dict(enumerate(parts)), True, **how)


@singular_as_error()
def _parcels(
    piece: LatentPiece,
    colours: IntArray | None,
    parts: dict[int, Sites],
    is_whole: bool,
    setting: LatentSetting,
    betas: FloatArray,
) -> Parcels:
    keys, depth = np.concatenate([sites.keys for sites in parts.values()]), piece.structure.depth
    wanted = (rows_of_keys(piece.graph.keys, keys)[:, None] * depth + np.arange(depth)).ravel()
    table, cavities = ensemble_columns(piece, colours, wanted, setting, betas)
    table = table.reshape(len(keys), depth, -1).transpose(0, 2, 1).reshape(len(keys), -1)
    tables = np.split(table, np.cumsum([len(sites) for sites in parts.values()])[:-1])
    pairs = zip(parts.items(), tables, strict=True)
    parcels: dict[int, Any] = {i: KnownNodes(s.positions, s.keys, own) for (i, s), own in pairs}
    if cavities is not None:
        rows = np.flatnonzero(np.isin(piece.data.nodes, wanted) | is_whole)
        parcels[CAVITIES] = Cavities.of(piece.data, cavities, rows)
    return Parcels(parcels)
