"""What follows a prediction: the background goes back on, and limits and a mask apply."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np

from bigspatial.aliases import Mask
from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.covariance.kernels import is_fixed
from bigspatial.engine.tasks import as_task
from bigspatial.errors import DataError
from bigspatial.fit.rasters import Overlay, over_cells, probes
from bigspatial.gaussian.marginals import Marginals
from bigspatial.gaussian.transforms import Transform
from bigspatial.geometry.barriers import Barriers, Epochs, by_epoch
from bigspatial.geometry.visibility import blocked
from bigspatial.solvers.observations import Labels
from bigspatial.space.chunks import by_rows
from bigspatial.space.polygons import Polygons
from bigspatial.space.stacks import Stack
from bigspatial.space.targets import Lattice

if TYPE_CHECKING:
    from bigspatial.io.read.domain import Domain

_IN_UNITS = ("", "_lower", "_upper")


def as_mask(mask: Any) -> "Domain":
    """The domain whose barriers are what is masked."""
    from bigspatial.io.read.domain import Domain

    if isinstance(mask, Domain):
        return mask
    sources = [*mask] if isinstance(mask, list | tuple) else [mask]
    others = [one for one in sources if not (isinstance(one, str) and one == "ocean")]
    try:
        return Domain(others or None, inside="land" if len(others) < len(sources) else None)
    except DataError as error:
        raise DataError(f'mask= takes "land", "ocean", polygons or a raster. {error}') from error


def placed_mask(mask: "Domain", positions: FloatArray, labels: Labels) -> Barriers | Epochs:
    """Among targets that these positions span."""
    places = positions[np.isfinite(positions).all(axis=1), : 2 + labels.space.spherical]
    places = places if len(places) else np.zeros((1, places.shape[1]))
    if mask._changes and labels.clock is None:
        raise DataError("mask= changes with time, but the fit is purely spatial. Select one time.")
    slack = 0.1 * np.ptp(places, axis=0).max()
    box = places.min(axis=0) - slack, places.max(axis=0) + slack
    far = "mask= lies far from all the targets. Check the coordinate systems of both."
    barriers = mask._resolve(labels.space, *box, labels.clock, if_missed=far)
    return barriers


def is_covered(mask: Barriers | Epochs, positions: FloatArray) -> BoolArray:
    covered = np.zeros(len(positions), bool)
    located = np.flatnonzero(np.isfinite(positions).all(axis=1))
    for barriers, some in by_epoch(mask, positions[located]):
        covered[located[some]] = blocked(barriers, positions[located[some]])
    return covered


def as_limits(limits: object) -> tuple[float, float]:
    ends: Any = [None, None] if limits is None else limits if np.iterable(limits) else ()
    if isinstance(ends, str) or len(ends) != 2 or not all(e is None or is_fixed(e) for e in ends):
        raise DataError(
            f"limits= takes a low and a high, either of which may be None, not {limits!r}."
        )
    low, high = (
        float(usual if end is None else end)
        for end, usual in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if not low < high:
        raise DataError(f"limits= goes from low to high, but is {limits!r}.")
    return low, high


@dataclass(frozen=True, eq=False)
class Blanks:
    """A `mask` that leaves more empty: for one layer of targets, `more` may flag some."""

    given: "Mask | Blanks | None"
    more: Callable[[Any, Labels], Any]
    by_layer: bool = False  # Whether its flags may differ between the layers.


@dataclass(frozen=True, eq=False)
class Finish:
    """For one call of `predict` or `simulate`, which must work on `targets`."""

    targets: Any
    limits: tuple[float, float]
    hidden: list[Any] | None  # For each layer, the targets that a mask covers.
    has_background: bool

    @staticmethod
    def of(
        targets: Any,
        labels: Labels,
        has_background: bool,
        limits: object,
        mask: "Mask | Blanks | None",
    ) -> "Finish":
        if isinstance(mask, Blanks):
            finish = Finish.of(targets, labels, has_background, limits, mask.given)
            if (more := mask.more(_layers(targets)[0], labels)) is None:
                return finish
            own = finish.hidden or [False] * len(_layers(targets))
            later = (
                mask.more(one, labels) if mask.by_layer else more for one in _layers(targets)[1:]
            )
            return replace(finish, hidden=[a | b for a, b in zip([more, *later], own, strict=True)])
        limits = as_limits(limits.get(labels.value) if isinstance(limits, Mapping) else limits)
        if labels.circular and np.isfinite(limits).any():
            raise DataError("A direction wraps round, and has no limits. Leave out limits=.")
        layers = _layers(targets)
        if mask is None:
            return Finish(targets, limits, None, has_background)
        barriers = placed_mask(as_mask(mask), probes(targets), labels)
        if isinstance(layers[0], Polygons):
            masked = partial(is_covered, barriers)
            return Finish(_overlaid(targets, labels, masked=masked), limits, None, has_background)
        if not isinstance(layers[0], Lattice):
            covered = partial(is_covered, barriers)
            hidden = [by_rows(covered, layer.positions, dtype=bool) for layer in layers]
        else:
            over = partial(
                over_cells, function=_covered_cells, dtype=bool, barriers=as_task(barriers)
            )
            changes = isinstance(barriers, Epochs)
            hidden = [over(one) for one in layers] if changes else [over(layers[0])] * len(layers)
        return Finish(targets, limits, hidden, has_background)

    @property
    def settings(self) -> dict[str, Any]:
        """For a result's attributes."""
        ends = [end if np.isfinite(end) else None for end in self.limits]
        return {} if ends == [None, None] else {"limits": ends}

    def of_layers(self, run: slice) -> "Finish":
        """For some of a `Stack`."""
        return replace(
            self, targets=self.targets.take(run), hidden=self.hidden and self.hidden[run]
        )

    def held(self, transform: Transform) -> Transform:
        """What the model is to carry its Gaussians through. Limits must wait for a background."""
        return transform if self.has_background else transform.within(self.limits)

    def skipping(self, measured: Sequence[Any]) -> list[Any]:
        """Masked cells pass for measured, so that no model works on them."""
        if self.hidden is None or not isinstance(_layers(self.targets)[0], Lattice):
            return [*measured]
        pairs = zip(self.hidden, measured, strict=True)
        return [da.where(hidden, 1.0, np.nan if own is None else own) for hidden, own in pairs]

    def by_area(self, labels: Labels) -> Any:
        """Polygons whose points weigh as their areas, whatever the background."""
        if not self.has_background:
            return self.targets
        return _overlaid(self.targets, labels, multiplies=False)

    def predictions(
        self, outputs: Any, marginals: Marginals, measured: Sequence[Any]
    ) -> dict[str, Any]:
        """By suffix, from the model's outputs."""
        arrays = {end: outputs[..., i] for i, end in enumerate(marginals.suffixes)}
        if self.has_background:
            levels = _like(self._levels(), arrays[""])
            arrays = _with_background(arrays, levels, marginals, self.limits)
            if measured[0] is not None:  # They came through as they were, and must stay so.
                known = _like(self._joined(measured), levels)
                exact = marginals.of_known(known)
                for i, end in enumerate(marginals.suffixes):
                    arrays[end] = np.where(np.isnan(known), arrays[end], exact[..., i])
        low, high = self.limits
        if np.isfinite(self.limits).any():  # For measured cells, and bounds on a background.
            arrays |= {end: arrays[end].clip(low, high) for end in _IN_UNITS if end in arrays}
            if marginals.threshold is not None and not low <= marginals.threshold < high:
                arrays["_exceedance"] = 0 * arrays["_exceedance"] + (marginals.threshold < low)
        if self.has_background:
            arrays["_anomaly"] = arrays[""] - levels
        return {end: self.masked(array) for end, array in arrays.items()}

    def draws(self, values: Any, transform: Transform) -> Any:
        """The draws are on the last axis."""
        if self.has_background:
            levels = _like(self._levels(), values[..., 0])[..., None]
            values = values * levels if transform.multiplies else values + levels
        values = values.clip(*self.limits) if np.isfinite(self.limits).any() else values
        if self.hidden is None:
            return values
        return np.where(_like(self._joined(self.hidden), values[..., 0])[..., None], np.nan, values)

    def masked(self, array: Any, blank: Any = np.nan) -> Any:
        if self.hidden is None:
            return array
        return np.where(_like(self._joined(self.hidden), array), blank, array)

    def _levels(self) -> Any:
        return self._joined([_background(layer) for layer in _layers(self.targets)])

    def _joined(self, each: Sequence[Any]) -> Any:
        return np.stack(each) if isinstance(self.targets, Stack) else each[0]


def _layers(targets: Any) -> Sequence[Any]:
    return targets.layers if isinstance(targets, Stack) else [targets]


def _overlaid(targets: Any, labels: Labels, **changes: Any) -> Any:
    layers = [copy(layer) for layer in _layers(targets)]
    for layer in layers:
        layer.overlay = replace(layer.overlay or Overlay(labels.space), levels={}, **changes)
    return replace(targets, layers=layers) if isinstance(targets, Stack) else layers[0]


def _covered_cells(window: Any, _: object, barriers: Any) -> Any:
    return is_covered(barriers, window.positions())


def _background(layer: Any) -> Any:
    if not isinstance(layer, Polygons):
        return layer.background
    return np.array([layer.overlay.levels.get(index, np.nan) for index in range(len(layer))])


def _like(array: Any, other: Any) -> Any:
    """In the other's chunks, which the output must keep; or computed, if the other is."""
    if not isinstance(other, da.Array):
        return np.asarray(array)
    return da.asarray(array).rechunk(other.chunks)


def _with_background(
    arrays: dict[str, Any], levels: Any, marginals: Marginals, limits: tuple[float, float]
) -> dict[str, Any]:
    multiplies = marginals.transform.multiplies
    moved = {
        end: a * levels if multiplies else a + levels
        for end, a in arrays.items()
        if end in _IN_UNITS
    }
    moved["_sd"] = arrays["_sd"] * levels if multiplies else arrays["_sd"] + 0 * levels
    is_held = np.isfinite(limits).any()
    if is_held or marginals.threshold is not None:
        held = marginals.transform.within(limits)
        own = Marginals(held, median=marginals.median, threshold=marginals.threshold)
        again: Any = partial(_summarized, marginals=own)
        if isinstance(levels, da.Array):
            chunks = *levels.chunks, (len(own.suffixes),)
            again = partial(da.map_blocks, again, new_axis=levels.ndim, chunks=chunks, dtype=float)
        outputs = again(moved[""], moved["_sd"])
        ends = own.suffixes if is_held else ["_exceedance"]
        moved |= {end: outputs[..., own.suffixes.index(end)] for end in ends}
    return {end: moved[end] for end in arrays}


def _summarized(centres: FloatArray, sds: FloatArray, marginals: Marginals) -> FloatArray:
    """The model knew neither the limits nor the threshold. A mixture counts as one Gaussian."""
    variances = sds**2
    if marginals.transform.multiplies:
        squares = variances / centres**2
        variances = np.log(0.5 + np.sqrt(0.25 + squares)) if marginals.median else np.log1p(squares)
        centres = np.log(centres) - (0.0 if marginals.median else variances / 2)
    outputs = marginals(centres.reshape(1, -1), variances.reshape(1, -1))
    outputs[np.isnan(centres).ravel()] = np.nan
    return outputs.reshape(*centres.shape, len(marginals.suffixes))
