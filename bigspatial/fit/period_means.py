"""Means over periods, from the predictions at each period's instants.

Under ``period_mean=True`` each map is the mean of the predictions at some instants of its period,
in the value's own units. Its variance is the sum of theirs and of what the correlations among their
errors add. It serves grids, and the sites and polygons of `at`.

For a cube, or a table whose times are whole steps apart, the instants are the layers in the period.
Missing layers are predicted, as are those before the first and after the last. With ``noise=True``
a cube's observed values count as they are, so a cell that was seen on every day has an sd of 0.
``<value>_observed`` marks such cells, and ``<value>_share_observed`` is the share of the layers in
which each was seen.

For swaths and tracks, or layers that are further apart than a period, it is the mean of the
noise-free field at evenly spaced instants: two a day, but at least 8 and at most 64.

- A period holds its start but not its end. ``time_bnds`` has both, and the variables'
  ``cell_methods`` end in ``time: mean``.
- Bounds and exceedances are those of the model's kind of distribution, such as a lognormal, with
  the period's mean and sd.
- Instants at which a cell is under a barrier or a mask, such as ice, are left out of its mean.
- A `window` is counted from the map's time, and one fit serves the whole period. So make it cover
  the period, as ``("-5D", "12h")`` does for daily maps at noon.
- A latent model takes the correlations from 500 draws. That leaves an error of up to 3% in the sds,
  and the map is not lazy.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from bigspatial.aliases import Mask, Offsets, Times, Where
from bigspatial.arrays import FloatArray
from bigspatial.engine.prediction import map_chunks
from bigspatial.fit.outputs import Finish
from bigspatial.fit.prediction import FittedVariable
from bigspatial.gaussian.marginals import Marginals
from bigspatial.solvers.interface import Field
from bigspatial.space.periods import Periods
from bigspatial.space.polygons import Polygons
from bigspatial.space.stacks import Stack

_ORDERS = 4  # Of the Hermite series. The last stands for all the rest.
_VALUES_A_CHUNK = 2**21  # Cells times instants.


@dataclass(frozen=True)
class _Expansions(Marginals):
    """The mean and the sd; then the field's part of each Hermite coefficient, over that sd."""

    @property
    def suffixes(self) -> list[str]:
        orders = 1 if self.transform.is_identity else _ORDERS
        return ["", "_sd", *(f"_order{n + 1}" for n in range(orders))]

    def __call__(
        self, means: FloatArray, variances: FloatArray, noise_factors: FloatArray | float = 1.0
    ) -> FloatArray:
        outputs = super().__call__(means, variances, noise_factors)
        own = variances.mean(axis=0) + means.var(axis=0)
        total = own + np.mean(self.added_variances) * noise_factors
        terms = self.transform.hermite(means.mean(axis=0), total, len(self.suffixes) - 2)
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.sqrt(own / total) ** np.arange(1, len(terms) + 1)[:, None]
            shares *= terms / np.linalg.norm(terms, axis=0)
        return np.hstack([outputs, np.where(np.isfinite(shares), shares, 0.0).T])


@dataclass(frozen=True, eq=False)
class PeriodMeans(FittedVariable):
    """Its targets are at all the periods' instants, and its results have a time for each period."""

    periods: Periods

    def at(
        self,
        where: Where,
        noise: bool,
        interval: float | None,
        threshold: float | Mapping[str, float] | None,
        limits: object,
        mask: Mask | None,
        window: Offsets | None,
    ) -> xr.Dataset:
        """As `Fit.predict`."""
        marginals = self.marginals(noise, interval, threshold=threshold)
        return self.predict(
            self.finish(self.targets(where), limits, mask), marginals, window=window
        )

    def targets(
        self,
        where: Where,
        coords: Sequence[str] | None = None,
        crs: object = None,
        times: Times | None = None,
        may_be_lazy: bool = False,
    ) -> Stack:
        instants = self._clock("every").coordinate(np.concatenate(self.periods.instants), "time")
        stack = super().targets(where, coords, crs, instants)
        assert isinstance(stack, Stack)
        if not stack.is_cube:
            return stack
        # One task holds a chunk of all a period's instants.
        side = math.isqrt(_VALUES_A_CHUNK // max(map(len, self.periods.instants)))
        usual, layers = map_chunks(stack.layers[0], 0), [*map(copy, stack.layers)]
        if max(usual[0]) * max(usual[1]) <= side**2:
            return stack
        for layer in layers:
            layer.chunks = da.core.normalize_chunks(side, layer.shape)
        return replace(stack, layers=layers)

    def predict(
        self,
        finish: Finish,
        marginals: Marginals,
        neighbors: int | None = None,
        measured: Any = None,
        window: Offsets | None = None,
    ) -> xr.Dataset:
        stack, periods = finish.targets, self.periods
        if not periods.are_layers:  # No one measures the mean of a span of time.
            marginals, measured = marginals.without_noise(), None
        fields: Iterable[Field | None] = [self.field] * len(periods.days)
        known = measured or [None] * len(stack.layers)
        if window is not None:
            lags = self._lags(window)
            fields = self.field.in_windows(periods.days, lags)
            known = self._within(known, lags) if measured else known
        each = [
            self._of_period(field, finish.of_layers(run), marginals, neighbors, known[run])
            for field, run in zip(fields, periods.runs, strict=True)
        ]
        value = self.labels.value
        arrays = {value + end: np.stack([one[end] for one in each]) for end in each[0]}
        if isinstance(stack.layers[0], Polygons):
            shares = self.field.observed_shares(finish.by_area(self.labels))
            if shares is not None:
                arrays[f"{value}_share_observed"] = self._reduced(shares, np.mean)
        settings = self._settings(finish, marginals, neighbors, window) | {"period_mean": True}
        result = self._described(self._maps(stack).wrap(arrays), settings)
        for name in {value + end for end in each[0]} - {f"{value}_exceedance"}:
            _mark_as_mean(result[name].attrs, self.labels.attrs, str(stack.coordinate.dims[0]))
        return result

    def flags(self, finish: Finish, cells: Mapping[str, Any]) -> dict[str, xr.DataArray]:
        """A mean was observed if all its instants were."""
        if not self.periods.are_layers:
            return {}
        value, cells = self.labels.value, {k: finish.masked(v, False) for k, v in cells.items()}
        ways = {
            "observed": ("observed", np.all, f"whether {value} was observed throughout the period"),
            "share_observed": ("observed", np.mean, f"share of the period with {value} observed"),
            "rejected": ("rejected", np.any, f"whether {value} was rejected in the period"),
        }
        maps, flags = self._maps(finish.targets), {}
        for end, (what, reduce, meaning) in ways.items():
            if what in cells:
                name = f"{value}_{end}"
                flag = maps.wrap({name: self._reduced(cells[what], reduce)})[name]
                flags[name] = flag.assign_attrs(long_name=meaning)
        flags[f"{value}_share_observed"].attrs["units"] = "1"
        return flags

    def _maps(self, instants: Stack) -> Stack:
        days, dim = self.periods.days, str(instants.coordinate.dims[0])
        layers, times = [instants.layers[0]] * len(days), self._clock("every").coordinate(days, dim)
        return replace(instants, layers=layers, days=days, coordinate=times)

    def _reduced(self, array: Any, reduce: Any) -> Any:
        return np.stack([reduce(array[run], axis=0) for run in self.periods.runs])

    def _within(self, measured: list[da.Array], lags: tuple[float, float]) -> list[da.Array]:
        """What lies outside its map's window counts as missing."""
        periods = zip(self.periods.instants, self.periods.days, strict=True)
        own = np.concatenate([instants - day for instants, day in periods])
        pairs = zip(measured, own, strict=True)
        return [one if lags[0] <= lag <= lags[1] else one * np.nan for one, lag in pairs]

    def _of_period(
        self,
        field: Field | None,
        finish: Finish,
        marginals: Marginals,
        neighbors: int | None,
        measured: list[Any],
    ) -> dict[str, Any]:
        """By suffix. With no field, all that was not measured is empty."""
        stack, plain = finish.targets, Marginals(finish.held(marginals.transform))
        expansions = _Expansions(plain.transform, marginals.added_variances)
        if field is None:
            full: Any = da.full if stack.is_cube else np.full
            blank = full(stack.shape, np.nan) if measured[0] is None else da.stack(measured)
            outputs: Any = expansions.of_known(blank)
        else:
            alone = FittedVariable(field, self.steps, self.index)
            outputs = alone._outputs(stack, expansions, neighbors, finish.skipping(measured), None)
        instants = finish.predictions(outputs, plain, measured)
        exists = np.isfinite(instants[""]) | (field is None)  # As under ice, some may not.
        count = exists.sum(axis=0)
        count = np.where(count > 0, count, np.nan)
        means = {
            end: np.where(exists, one, 0.0).sum(axis=0) / count for end, one in instants.items()
        }
        sds = np.where(exists, instants["_sd"], 0.0)
        variances = np.square(sds).sum(axis=0)
        if field is not None and len(stack.days) > 1:
            loadings = np.where(sds[..., None] > 0, sds[..., None] * outputs[..., 2:], 0.0)
            variances = variances + field.cross_terms(self.index, stack, loadings, neighbors)
        means["_sd"] = np.sqrt(np.maximum(variances, 0.0)) / count
        held = Marginals(marginals.transform.within(finish.limits))
        held = replace(held, interval=marginals.interval, threshold=marginals.threshold)
        if further := held.suffixes[2:]:
            summarize: Any = partial(_summarized, marginals=held)
            if isinstance(sd := means["_sd"], da.Array):
                how = {"new_axis": sd.ndim, "chunks": (*sd.chunks, (len(further),)), "dtype": float}
                summarize = partial(da.map_blocks, summarize, **how)
                means[""] = means[""].rechunk(sd.chunks)
            summaries = summarize(means[""], sd)
            means |= {end: summaries[..., i] for i, end in enumerate(further)}
        if stack.is_cube:
            return {end: one.rechunk(outputs.chunks[1:3]) for end, one in means.items()}
        return means


def _summarized(means: FloatArray, sds: FloatArray, marginals: Marginals) -> FloatArray:
    """The outputs that follow the mean and the sd."""
    outputs, unsure = marginals.of_known(means), sds > 0
    centres, variances = marginals.transform.matched_each(means[unsure], sds[unsure] ** 2)
    outputs[unsure] = marginals(centres[None], variances[None])
    return outputs[..., 2:]


def _mark_as_mean(attrs: dict[Any, Any], source: Mapping[str, Any], dim: str) -> None:
    """After any methods of the source's, as CF orders them."""
    earlier, own = str(source.get("cell_methods", "")), f"{dim}: mean"
    earlier = earlier.replace(f"{dim}: point", "").strip()
    attrs["cell_methods"] = earlier if earlier.endswith(own) else f"{earlier} {own}".strip()
